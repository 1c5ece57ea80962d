"""The grammar of expressions and conditions. Text becomes a tree; it is never run as code.

condition  = conjunct {"or" conjunct}
conjunct   = negation {"and" negation}
negation   = "not" negation | sum {comparison sum}
sum        = product {("+" | "-") product}
product    = signed {("*" | "/") signed}
signed     = {"+" | "-"} atom ["^" signed]
atom       = number | name | name "(" sum {"," sum} ")" | "(" condition ")"
"""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise
from typing import NamedTuple

from wgcli.problem.formulas.formula import Formula, ProblemError
from wgcli.support.text import suggest

MOST_CHARACTERS = 10_000  # of an expression: pages of it, yet parsed at once
MOST_NESTING = 32  # brackets, which keeps the parser and SymPy within Python's recursion limit
MOST_TOWER = 4  # a^b^c^d

# Functions of one argument that `math`, NumPy (or SciPy) and SymPy all know by these names.
SMOOTH = (
    *("sin", "cos", "tan", "asin", "acos", "atan", "exp", "log", "erf"),
    *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
)
_ARITY = dict.fromkeys((*SMOOTH, "abs", "heaviside", "cbrt"), 1) | {"atan2": 2, "max": 2, "min": 2}
# Functions written in terms of the others, with arguments a and b.
_DEFINED = {
    "sqrt": "a^(1/2)",
    "pow": "a^b",
    "hypot": "(a^2 + b^2)^(1/2)",
    "sign": "2*heaviside(a) - 1",
    "cot": "1/tan(a)",
    "sec": "1/cos(a)",
    "csc": "1/sin(a)",
    "coth": "1/tanh(a)",
    "sech": "1/cosh(a)",
    "csch": "1/sinh(a)",
    "log10": "log(a)/log(10)",
    "log2": "log(a)/log(2)",
    "erfc": "1 - erf(a)",
}
_ARITY |= {name: 2 if "b" in body else 1 for name, body in _DEFINED.items()}
_ALIASES = {"ln": "log", "fabs": "abs", "sgn": "sign", "step": "heaviside", "power": "pow"} | {
    "arc" + name[1:]: name for name in ("asin", "acos", "atan", "atan2", "asinh", "acosh", "atanh")
}
FUNCTIONS = tuple(_ARITY)

COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
_SPELLINGS = {
    **{"**": "^", ".^": "^", ".*": "*", "./": "/", "×": "*", "·": "*", "−": "-"},
    **{"=": "==", "≤": "<=", "≥": ">=", "≠": "!="},
    **{"&&": "and", "&": "and", "||": "or", "|": "or", "!": "not"},
}
_SIGNS = sorted([*_SPELLINGS, *COMPARISONS, *"+-*/^(),"], key=len, reverse=True)
NAME = re.compile(r"[^\W\d]\w*")
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    rf"|(?P<name>{NAME.pattern})|(?P<sign>{'|'.join(map(re.escape, _SIGNS))})|(?P<other>\S)"
)


@dataclass(frozen=True, eq=False)
class Node:
    """`kind` is number, name, call, +, *, negative, inverse, ^, a comparison, and, or, or not."""

    kind: str
    args: tuple[Node, ...] = ()
    text: str = ""  # of a number, a name or a function

    @property
    def is_condition(self) -> bool:
        return self.kind in (*COMPARISONS, "and", "or", "not")

    def substitute(self, names: dict[str, Node]) -> Node:
        if self.kind == "name":
            return names[self.text]
        return Node(self.kind, tuple(arg.substitute(names) for arg in self.args), self.text)


class _Token(NamedTuple):
    kind: str  # number, name, end, or the sign itself
    text: str
    column: int


def is_function(name: str) -> bool:
    return _ALIASES.get(name.lower(), name.lower()) in _ARITY


def parse_expression(formula: Formula) -> Node:
    parser = _Parser(formula, logic=False)
    return parser.value(parser.whole())


def parse_condition(formula: Formula) -> Node:
    """Comparisons and names of groups, joined by and, or and not."""
    return _Parser(formula, logic=True).whole()


class _Parser:
    def __init__(self, formula: Formula, logic: bool) -> None:
        if not formula.text:
            raise formula.error("The expression is empty.")
        if len(formula.text) > MOST_CHARACTERS:
            raise formula.error(f"It is longer than the limit of {MOST_CHARACTERS} characters.")
        self.formula, self.logic = formula, logic
        text = formula.text.replace("²", "^2").replace("³", "^3")
        self.tokens = [*map(self._token, _TOKEN.finditer(text)), _Token("end", "", len(text) + 1)]
        self.position = self.nesting = self.tower = 0

    def _token(self, match: re.Match[str]) -> _Token:
        kind, text, column = str(match.lastgroup), match[0], match.start() + 1
        if kind == "other" or (text in ("|", "!") and not self.logic):
            hints = {
                ".": " Write functions without a prefix: sin(x), not np.sin(x).",
                "|": " Write abs(x) for |x|.",
                **dict.fromkeys("[]{}", " Use round brackets."),
                "\\": " Write sin(pi*x), not LaTeX.",
            }
            raise self.formula.error(
                f"The character {text!r} at column {column} is not allowed.{hints.get(text, '')}"
            )
        if kind == "sign" or (self.logic and text in ("and", "or", "not")):
            kind = _SPELLINGS.get(text, text)
        return _Token(kind, text, column)

    @property
    def next(self) -> _Token:
        return self.tokens[self.position]

    def take(self, *kinds: str) -> _Token | None:
        if self.next.kind not in kinds:
            return None
        self.position += 1
        return self.tokens[self.position - 1]

    def unexpected(self, wanted: str) -> ProblemError:
        token, last = self.next, self.tokens[self.position - 1]
        if token.kind == "end":
            return self.formula.error(f"It ends where {wanted} should follow.")
        if token.kind in ("number", "name", "(") and last.kind in ("number", "name", ")"):
            if is_function(last.text):
                return self.formula.error(f"A function needs brackets: {last.text}({token.text}).")
            return self.formula.error(
                f"An operator is missing at column {token.column}. "
                f"For a product, write {last.text}*{token.text}."
            )
        return self.formula.error(
            f"Found '{token.text}' at column {token.column}, where {wanted} should be."
        )

    def whole(self) -> Node:
        node = self.condition()
        if self.next.kind != "end":
            raise self.unexpected("an operator or the end")
        return node

    def value(self, node: Node) -> Node:
        if node.is_condition:
            raise self.formula.error(
                "A condition stands where a number should. For a value in pieces, "
                "write a mapping such as {x < 0.5: 1, else: 2}."
            )
        return node

    def nested(self, rule: Callable[[], Node]) -> Node:
        self.nesting += 1
        if self.nesting > MOST_NESTING:
            raise self.formula.error(f"It is nested beyond the limit of {MOST_NESTING} levels.")
        node = rule()
        self.nesting -= 1
        return node

    def joined(self, word: str, rule: Callable[[], Node]) -> Node:
        parts = [rule()]
        while self.take(word):
            parts.append(rule())
        return Node(word, tuple(parts)) if len(parts) > 1 else parts[0]

    def condition(self) -> Node:
        return self.joined("or", lambda: self.joined("and", self.negation))

    def negation(self) -> Node:
        if self.take("not"):
            return Node("not", (self.nested(self.negation),))
        sides, signs = [self.sum()], []
        while token := self.take(*COMPARISONS):
            signs.append(token.kind)
            sides.append(self.sum())
        if not signs:
            return sides[0]
        return Node("and", tuple(map(Node, signs, pairwise(map(self.value, sides)))))

    def series(self, sign: str, opposite: str, undo: str, rule: Callable[[], Node]) -> Node:
        parts = [rule()]
        while token := self.take(sign, opposite):
            part = self.value(rule())
            parts.append(part if token.kind == sign else Node(undo, (part,)))
        return Node(sign, tuple(map(self.value, parts))) if len(parts) > 1 else parts[0]

    def sum(self) -> Node:
        return self.series("+", "-", "negative", self.product)

    def product(self) -> Node:
        return self.series("*", "/", "inverse", self.signed)

    def signed(self) -> Node:
        negative = False
        while token := self.take("+", "-"):
            negative ^= token.kind == "-"
        node = self.atom()
        if self.take("^"):
            self.tower += 1
            if self.tower >= MOST_TOWER:
                raise self.formula.error(
                    f"The tower of powers is higher than the limit of {MOST_TOWER}."
                )
            node = Node("^", (self.value(node), self.value(self.signed())))
            self.tower -= 1
        return Node("negative", (self.value(node),)) if negative else node

    def atom(self) -> Node:
        if token := self.take("number"):
            return Node("number", text=token.text)
        if token := self.take("name"):
            return self.call(token.text) if self.take("(") else Node("name", text=token.text)
        if not self.take("("):
            raise self.unexpected("a number, a name or '('")
        node = self.nested(self.condition)
        self.close()
        return node

    def close(self) -> None:
        if not self.take(")"):
            raise self.unexpected("')'")

    def call(self, written: str) -> Node:
        name = _ALIASES.get(written.lower(), written.lower())
        if name not in _ARITY:
            hint = suggest(name, [*_ARITY, *_ALIASES]) if len(name) > 1 else ""
            raise self.formula.error(
                f"Unknown function '{written}'.{hint} For a product, write {written}*(...)."
            )
        args = [self.value(self.nested(self.condition))]
        while self.take(","):
            args.append(self.value(self.nested(self.condition)))
        self.close()
        if name in ("max", "min") and 2 < len(args) <= MOST_NESTING:
            return reduce(lambda a, b: Node("call", (a, b), name), args)
        if len(args) != _ARITY[name]:
            wanted = "1 argument" if _ARITY[name] == 1 else "2 arguments"
            raise self.formula.error(f"{written} takes {wanted}, not {len(args)}.")
        if name in _DEFINED:
            body = parse_expression(Formula(_DEFINED[name]))
            return body.substitute(dict(zip("ab", args, strict=False)))
        return Node("call", tuple(args), name)


def coordinate_names(dim: int) -> list[str]:
    return list("xyzw"[:dim]) if dim <= 4 else [f"x{i + 1}" for i in range(dim)]
