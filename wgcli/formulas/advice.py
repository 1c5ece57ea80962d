"""What to say of a formula that is refused, or that may not mean what its author thinks.

A hint, if followed, keeps the meaning. Where there are two meanings it gives both, and a name that
means something elsewhere is never taken for a misspelling of ours.
"""

import re
import unicodedata
from collections.abc import Collection, Iterator, Sequence

from wgcli.formulas.vocabulary import (
    ALIASES,
    ARITY,
    BESSEL,
    FUNCTIONS,
    Token,
    function_called,
    function_named,
    tokens_of,
)
from wgcli.support.text import comma_advice, coordinate_names, suggest

IN_PIECES = "For a value in pieces, write a mapping such as {x < 0.5: 1, else: 2}."
ORDER_FIRST = "The order comes first, as in besselj(0, r)."

_CHOICES = ("where", "if", "ifelse", "iff", "conditional", "merge")
# These are functions of other languages, in terms of ours. A stands for the argument.
_REWRITTEN = {
    **{"log1p": "log(1+A)", "expm1": "(exp(A)-1)", "exp2": "(2^A)", "square": "(A^2)"},
    **{f"{name}d": f"{name}(pi/180*A)" for name in ("sin", "cos", "tan")},
    **{f"{name}pi": f"{name}(pi*A)" for name in ("sin", "cos")},
    **{"asec": "acos(1/A)", "acsc": "asin(1/A)", "acoth": "atanh(1/A)"},
    **{"sine": "sin(A)", "cosine": "cos(A)", "absolute": "abs(A)", "tg": "tan(A)"},
}
_WITH_TWO = {"atan": "atan2(A, B)", "near": "A == B"}
_CHARACTERS = {
    ".": "Write functions and constants without a prefix: sin(x), not np.sin(x).",
    ":": "Write functions without a prefix: sin(x), not std::sin(x).",
    "|": "Write abs(x) for |x|.",
    **dict.fromkeys("[]{}", "Use round brackets."),
    "\\": "Write sin(pi*x), not LaTeX.",
    "$": "Write sin(pi*x), not LaTeX.",
    ";": "Write one expression, with no semicolon. Define other names under parameters.",
    "%": "Remainders and comments are not supported.",
    "?": IN_PIECES,
}
_GREEK = re.compile(
    "alpha|beta|gamma|delta|epsilon|zeta|eta|iota|kappa|lambda|mu|nu|xi|rho|sigma|tau|phi|chi|psi"
)
# A definition may start with "u =", "u(x, y) =", MATLAB's "@(x, y)" or Python's "lambda x, y:".
_HEAD = re.compile(
    r"\w+\s*(\([\w\s,]*\))?\s*:?=(?!=)(\s*@\([\w\s,]*\))?|@\([\w\s,]*\)|lambda\b.*?:"
)
_INDEXED = re.compile(r"\bx\s*\[\s*([0-9])\s*\]")
_BRACKETS = {"(": 1, ")": -1}
_COORDINATES = "The coordinates are x, y and z."


class Advice:
    """The messages on one formula. `values` are the names that stand for numbers."""

    def __init__(self, text: str, tokens: Sequence[Token], values: Collection[str]) -> None:
        self.text, self.tokens, self.values = text, tokens, values

    def on_whole(self, logic: bool) -> str:
        """Say what is wrong before any parsing. The text is empty if nothing is."""
        if not logic and (head := _HEAD.match(self.text)):
            return f"Leave out '{head[0]}', and write {self.text[head.end() :].strip()}."
        if _INDEXED.search(self.text):
            return self._on_index(_INDEXED)
        others = [token for token in self.tokens if token.kind == "other"]
        if not others:
            return ""
        token = next((token for token in others if token.text == "?"), others[0])
        sign, hint = token.text, _CHARACTERS.get(token.text, "")
        above, slash, below = unicodedata.normalize("NFKC", sign).partition("\N{FRACTION SLASH}")
        if slash:
            hint = f"For the fraction alone, write ({above}/{below})."
        name = "" if sign.isascii() else f" ({unicodedata.name(sign, 'unnamed').lower()})"
        refusal = f"The character {sign!r}{name} at column {token.column} is not allowed."
        return f"{refusal} {hint}".strip()

    def _on_index(self, pattern: re.Pattern[str]) -> str:
        """Explain x[0] or x(1). FEniCS and C count from 0; MATLAB, Fortran and Julia from 1."""
        indices = [int(index) for index in pattern.findall(self.text)]

        def counted_from(first: int) -> str:
            names = coordinate_names(max(indices) - first + 1)
            return pattern.sub(lambda match: names[int(match[1]) - first], self.text)

        if 0 in indices:
            return f"{_COORDINATES} Write {counted_from(0)}."
        first, other = (0, 1) if pattern is _INDEXED else (1, 0)
        return (
            f"{_COORDINATES} If they count from {first}, write {counted_from(first)}; if from "
            f"{other}, write {counted_from(other)}."
        )

    def on_token(self, at: int, wanted: str) -> str:
        """Explain a token that cannot stand where it does."""
        token, last = self.tokens[at], self.tokens[at - 1]
        if token.kind == "end":
            return f"It ends where {wanted} should follow."
        if token.kind == "," and (comma := comma_advice(self.text, token.start)):
            return comma
        if token.kind not in ("number", "name", "(") or last.kind not in ("number", "name", ")"):
            return f"Found '{token.text}' at column {token.column}, where {wanted} should be."
        if last.kind == "name" and function_named(last.text):
            return self._on_bare_argument(at)
        missing = f"An operator is missing at column {token.column}."
        if last.kind == "number" and (token.kind == "number" or token.text[0] == "_"):
            return f"{missing} A number has one decimal point, and no spaces or separators."
        spaced = re.match(r"[eEdD]\s*[-+−–]?\s*[0-9]+\b", self.text[token.start :])
        if last.kind == "number" and spaced:
            number = last.text + "".join(spaced[0].split())
            missing += f" For a power of ten, write {number}, with no spaces."
            if token.text not in self.values:
                return missing
        return f"{missing} {self._on_product(at)}"

    def _on_product(self, at: int) -> str:
        """Explain two factors with no sign between. In print, 1/2x and e^2x bind them first."""
        start, end = self._factor_start(at - 1), self._factor_end(at)
        left, right = self._source(start, at), self._source(at, end)
        before = self.tokens[start - 1].kind
        if before == "^" or (before == "-" and self.tokens[start - 2].kind == "^"):
            together = "exponent"
        elif before == "/":
            together = "denominator"
        elif before == "raised":
            return f"For a product, put * before {right}."
        else:
            return f"For a product, write {left}*{right}."
        return f"If both are in the {together}, write ({left}*{right}); if not, {left}*{right}."

    def _on_bare_argument(self, at: int) -> str:
        """Explain sin pi*x. The argument ends at a sum, a function, or perhaps a division."""
        name, ends = self.tokens[at - 1].text, [self._factor_end(at)]
        while True:
            start = ends[-1] + 1 if self.tokens[ends[-1]].kind in ("*", "/", "^") else ends[-1]
            if self.tokens[start].kind not in ("number", "name", "(") or self._is_function(start):
                break
            ends.append(self._factor_end(start))
        hint = f"A function needs brackets: write {name}({self._source(at, ends[-1])})"
        if cut := next((end for end in ends[:-1] if self.tokens[end].kind == "/"), 0):
            other = f"{name}({self._source(at, cut)}){self._source(cut, ends[-1])}"
            return f"{hint}; or, if the function is what is divided, {other}."
        return f"{hint}."

    def on_function(self, at: int) -> str:
        """Explain a name before a bracket that is no function of ours."""
        written, arguments = self.tokens[at].text, self._arguments(at + 1)
        name = written.lower()
        if written == "x" and re.fullmatch(r"[0-9]", ",".join(arguments)):
            return self._on_index(re.compile(r"\bx\s*\(\s*([0-9])\s*\)"))
        if written in self.values:
            alone = set(arguments) <= set("xyzwr") and written not in "xyzwr"
            own = f" For its value, write {written} alone." if alone else ""
            if hidden := function_called(written):
                own += f" For the Bessel function, write {hidden}."
            return f"'{written}' is not a function.{own} {self._on_product(at + 1)}"
        start = f"Unknown function '{written}': it is not supported."
        if name in _CHOICES and len(arguments) == 3:
            condition, *values = arguments[2:] + arguments[:2] if name == "merge" else arguments
            before = self.text[: self.tokens[at].start]
            after = self.text[self.tokens[self._factor_end(at + 1)].start :]
            chosen, other = (f"{before}({v}){after}" if before or after else v for v in values)
            mapping = f"{{{condition}: {chosen}, else: {other}}}"
            return f"{start} A value in pieces is a mapping: write {mapping}."
        if name in (*_CHOICES, "piecewise"):
            return f"{start} {IN_PIECES}"
        if name in _REWRITTEN and len(arguments) == 1:
            return f"{start} Write {_filled(_REWRITTEN[name], arguments)}."
        for value in (value for value in self.values if value.lower() not in ("e", "r", "w")):
            rest = written[len(value) :]
            if written.startswith(value) and function_named(rest):
                return f"Unknown function '{written}'. For a product, write {value}*{rest}."
        if slips := [f for f in (*ARITY, *ALIASES) if _is_slip(name, f)]:
            return f"Unknown function '{written}'. Did you mean '{slips[0]}'?"
        return f"{start} The functions are {', '.join(FUNCTIONS)}."

    def on_arguments(self, written: str, bracket: int) -> str:
        """Explain a call with too many arguments, or too few."""
        name, arguments = function_called(written) or written, self._arguments(bracket)
        wanted = "1 argument" if ARITY.get(name) == 1 else "2 arguments"
        start = f"{written} takes {wanted}, not {len(arguments)}."
        if name in BESSEL and len(arguments) == 1:
            return f"{start} {ORDER_FIRST}"
        for token in self.tokens[bracket : self._factor_end(bracket)]:
            if token.kind == "," and (comma := comma_advice(self.text, token.start)):
                return f"{start} {comma}"
        if name in _WITH_TWO and len(arguments) >= 2:
            return f"{start} Write {_filled(_WITH_TWO[name], arguments)}."
        return start

    def _is_function(self, at: int) -> bool:
        text = self.tokens[at].text
        is_call = function_called(text, self.values) and self.tokens[at + 1].kind == "("
        return bool(is_call or function_named(text))

    def _source(self, start: int, end: int) -> str:
        return self.text[self.tokens[start].start : self.tokens[end - 1].end].strip()

    def _factor_end(self, at: int) -> int:
        """The index of the token after the number, name, call or bracket that starts here."""
        if self._is_function(at) and self.tokens[at + 1].kind == "(":
            at += 1
        depth = 0
        while self.tokens[at].kind != "end":
            depth += _BRACKETS.get(self.tokens[at].kind, 0)
            at += 1
            if depth <= 0:
                break
        return at

    def _factor_start(self, at: int) -> int:
        """The index of the first token of the factor that ends with this one."""
        depth = int(self.tokens[at].kind == ")")
        while depth and at:
            at -= 1
            depth -= _BRACKETS.get(self.tokens[at].kind, 0)
        return at - 1 if self.tokens[at].kind == "(" and self._is_function(at - 1) else at

    def _arguments(self, bracket: int) -> list[str]:
        commas, depth, end = [bracket], 0, self._factor_end(bracket) - 1
        for at in range(bracket + 1, end):
            depth += _BRACKETS.get(self.tokens[at].kind, 0)
            if self.tokens[at].kind == "," and not depth:
                commas.append(at)
        return [self._source(a + 1, b) for a, b in zip(commas, [*commas[1:], end], strict=True)]


def _filled(template: str, arguments: Sequence[str]) -> str:
    def argument(match: re.Match[str]) -> str:
        text = arguments["AB".index(match[0])]
        is_enclosed = template[match.start() - 1 : match.end() + 1] in ("(A)", "(A,", " B)")
        return text if is_enclosed or re.fullmatch(r"[\w.]+", text) else f"({text})"

    return re.sub("[AB]", argument, template)


def _is_slip(written: str, name: str) -> bool:
    """Whether letters are only swapped or doubled. One more or less may be another name: sinc."""
    single = [re.sub(r"(.)\1", r"\1", word) for word in (written, name)]
    return written[0] == name[0] and sorted(single[0]) == sorted(single[1])


def on_bare_function(name: str) -> str:
    if function_named(name) in BESSEL:
        return f"'{name}' is a function of an order and an argument. {ORDER_FIRST}"
    inverse = f" Its inverse is a{name}(x)." if f"a{name}" in ARITY else ""
    return f"'{name}' is a function: write {name}(x), and {name}(x)^2 for its square.{inverse}"


def on_name(name: str, text: str, parameters: Collection[str], dim: int) -> str:
    """Explain a name that stands for nothing."""
    if function_named(name):
        return on_bare_function(name)
    coordinates = coordinate_names(dim)
    if name in (*"yzw", "theta") or re.fullmatch(r"x_?[0-9]+", name):
        return f"Unknown name '{name}': in {dim}D the coordinates are {', '.join(coordinates)}."
    ours = [*coordinates, "pi", "theta"] if dim > 1 else [*coordinates, "pi"]
    hint = _likely(name, text, parameters, ours)
    return f"Unknown name '{name}'.{hint} Define your own names under parameters."


def _likely(name: str, text: str, parameters: Collection[str], ours: list[str]) -> str:
    known = [*parameters, *ours, "r"]
    if _GREEK.fullmatch(name.lower()) and name.lower() not in map(str.lower, parameters):
        return " The polar angle is theta." if name == "phi" and "theta" in ours else ""
    for first in (*known, *FUNCTIONS):
        rest = name.removeprefix(first)
        if rest != name and rest in known:
            if first not in known:
                return f" Did you mean '{first}({rest})'?"
            is_bound = re.search(rf"(/|\^|\*\*)\s*-?\s*{re.escape(name)}\b", text)
            product = f"({first}*{rest})" if is_bound else f"{first}*{rest}"
            return f" Did you mean '{product}'?"
    if name[:-1] in known and name[-1] in "23456789":
        return f" For a power, write {name[:-1]}^{name[-1]}."
    alike = [o for o in ours if _is_slip(name.lower(), o) or (o == "theta" and len(name) > 4)]
    return suggest(name, [*parameters, *alike])


def cautions(text: str, parameters: Collection[str]) -> Iterator[str]:
    """Warn of what is read by the rules, but may have been meant otherwise."""
    tokens = tokens_of(text)
    names = {token.text for token in tokens if token.kind == "name"} - set(parameters)
    numbered = sorted(names & {"x1", "x2", "x3", "x4"})
    if numbered and names & set("xyzw"):
        name = numbered[-1]
        yield (
            f"It mixes two ways to name the coordinates: {name} is {'xyzw'[int(name[1]) - 1]}. "
            f"For a power, write x^{name[1]}."
        )
    for first, second in zip(tokens, tokens[2:], strict=False):
        if first.text == ".^" and second.kind == "^":
            yield "a^b^c is a^(b^c) here, and (a^b)^c in MATLAB. Write the brackets."
