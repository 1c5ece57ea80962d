"""Names, numbers and formulas as a paper sets them, in LaTeX that needs no package."""

from __future__ import annotations

import re
import unicodedata

from wgcli.errors import WgcliError
from wgcli.formulas.formula import Formula
from wgcli.formulas.syntax import Node, parse_expression
from wgcli.formulas.vocabulary import NAME, number_written
from wgcli.support.text import one_line

_GREEK = {
    "alpha": "α", "beta": "β", "gamma": "γ", "delta": "δ", "epsilon": "ϵ", "zeta": "ζ", "eta": "η",
    "theta": "θ", "iota": "ι", "kappa": "κ", "lambda": "λ", "mu": "μ", "nu": "ν", "xi": "ξ",
    "pi": "π", "rho": "ρ", "sigma": "σ", "tau": "τ", "upsilon": "υ", "phi": "ϕ", "chi": "χ",
    "psi": "ψ", "omega": "ω", "varepsilon": "ε", "vartheta": "ϑ", "varpi": "ϖ", "varrho": "ϱ",
    "varsigma": "ς", "varphi": "φ", "Gamma": "Γ", "Delta": "Δ", "Theta": "Θ", "Lambda": "Λ",
    "Xi": "Ξ", "Pi": "Π", "Sigma": "Σ", "Upsilon": "Υ", "Phi": "Φ", "Psi": "Ψ", "Omega": "Ω",
}  # fmt: skip
_LETTER_NAMED = _GREEK | {"eps": "ε", "epsilon": "ε", "lam": "λ"}
# These give the LaTeX for each letter that mathematics can hold, and for each other sign.
_LETTERS = {
    **{letter: f"\\{name} " for name, letter in _GREEK.items()},
    **{g: rf"\mathrm{{{a}}}" for g, a in zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧ", "ABEZHIKMNOPTX", strict=True)},
    **{"ο": "o", "\N{MICRO SIGN}": r"\mu ", "ϒ": r"\Upsilon ", "ϴ": r"\Theta ", "ℓ": r"\ell "},
    **{"ϐ": r"\beta ", "ℏ": r"\hbar ", "ϰ": r"\ifdefined\varkappa\varkappa\else\kappa\fi "},
}
_SIGNS = {
    **{"∇": r"\nabla ", "∫": r"\int ", "∞": r"\infty ", "∂": r"\partial ", "∆": r"\Delta "},
    **{"−": "-", "·": r"\cdot ", "×": r"\times ", "≤": r"\le ", "≥": r"\ge ", "‖": r"\|"},
    **{"±": r"\pm ", "≠": r"\ne ", "≈": r"\approx ", "√": r"\surd ", "→": r"\to ", "′": "'"},
    **{"°": r"^\circ ", "∈": r"\in ", "∩": r"\cap ", "∪": r"\cup ", "÷": r"\div "},
    **{raised: f"^{sign}" for raised, sign in zip("⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻", "0123456789+-", strict=True)},
    **{lowered: f"_{sign}" for lowered, sign in zip("₀₁₂₃₄₅₆₇₈₉₊₋", "0123456789+-", strict=True)},
}
_ESCAPES = {
    **{sign: "\\" + sign for sign in "&%$#_{}"},
    **{sign: "{" + sign + "}" for sign in "[]*ßæÆøØœŒłŁı¡¿–—‘’“”…"},
    **{sign: f"${code.strip()}$" for sign, code in (_LETTERS | _SIGNS).items()},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "`": r"\`{}",
}
_ACCENTS = {
    "\u0300": "`", "\u0301": "'", "\u0302": "^", "\u0303": "~", "\u0304": "=", "\u0306": "u",
    "\u0307": ".", "\u0308": '"', "\u030a": "r", "\u030b": "H", "\u030c": "v", "\u0323": "d",
    "\u0326": "textcommabelow", "\u0327": "c",
}  # fmt: skip
_LIGATURE = re.compile(r"([-',])(?=\1)")  # TeX would set two such signs as one.
_OPERATORS = ("sin", "cos", "tan", "sinh", "cosh", "tanh", "exp", "log", "min", "max")
_NUMBER = re.compile(r"(<?)(-?[0-9]+\.?[0-9]*)(?:e([-+][0-9]+))?")
_LONGEST_WORD = 24  # A line need not break so many letters, which fill a third of it at most.


class Text(str):
    """Plain text, with how LaTeX sets it."""

    latex: str

    def __new__(cls, plain: str, latex: str) -> Text:
        text = super().__new__(cls, plain)
        text.latex = latex
        return text


def escape_latex(text: str) -> str:
    """Text that pdfLaTeX sets as it stands. A letter that its fonts lack becomes its code."""

    def word(text: str) -> str:
        between = r"\allowbreak{}" if len(text) > _LONGEST_WORD else ""
        return _LIGATURE.sub(r"\1{}", between.join(map(_escape, text)))

    return " ".join(map(word, unicodedata.normalize("NFC", one_line(text)).split(" ")))


def _escape(sign: str) -> str:
    if sign in _ESCAPES or sign.isascii():
        return _ESCAPES.get(sign, sign)
    parts = unicodedata.normalize("NFD", sign)
    letter, accent = parts[0], parts[1:]
    if letter.isascii() and accent in _ACCENTS:
        return f"\\{_ACCENTS[accent]}{{{letter}}}"
    return f"(U+{ord(sign):04X})\\allowbreak{{}}"


def latex_of(text: str) -> str:
    return text.latex if isinstance(text, Text) else escape_latex(text)


def phrase(*parts: str, between: str = "") -> Text:
    return Text(between.join(parts), between.join(map(latex_of, parts)))


def math(plain: str, code: str) -> Text:
    return Text(plain, f"${code.strip()}$")


def typewriter(names: object) -> str:
    """LaTeX for a name, or for each of a list of them, as a config writes it."""
    listed = names if isinstance(names, list) else [names]
    return ", ".join(rf"\texttt{{{escape_latex(str(name))}}}" for name in listed)


def number(text: str) -> str:
    """2.220e-02 as 2.220 × 10⁻², and 1e-06 as 10⁻⁶. What is no number stays as it is."""
    return math(text, _number(match)) if (match := _NUMBER.fullmatch(text)) else text


def _number(match: re.Match[str]) -> str:
    below, digits, exponent = match.groups()
    bound = "{<}" if below else ""
    if exponent is None:
        return bound + digits
    factor = digits.removesuffix("1") if digits in ("1", "-1") else rf"{digits}{{\times}}"
    return f"{bound}{factor}10^{{{int(exponent)}}}"


def formula(text: str) -> str:
    """An expression of the config's grammar. Anything else stays text."""
    try:
        return math(text, _code(parse_expression(Formula(text), NAME.findall(text))))
    except WgcliError:
        return text


def letter(name: str) -> str:
    """A Greek name as its letter. Any other stays as it is."""
    return _LETTER_NAMED.get(name, name)


def greek(text: str) -> str:
    """A picture's text, with a letter for each Greek name that has a value."""
    return re.sub(r"(?<![^ ])[A-Za-z]+(?= = )", lambda name: letter(name[0]), text)


def symbol(name: str) -> str:
    """A Greek name as its letter, and what follows a letter as its subscript."""
    if len(name) > _LONGEST_WORD:
        return r"\allowbreak ".join(rf"\mbox{{{escape_latex(sign)}}}" for sign in name)
    sign = f"[A-Za-z{''.join(_LETTERS)}]"
    match = re.fullmatch(rf"({sign}+)(?:_?([0-9]+)|_((?:{sign}|[0-9])+))?", name)
    if not match:
        return rf"\mbox{{{escape_latex(name)}}}"
    stem, index = letter(match[1]), match[2] or match[3]
    code = rf"\mathit{{{stem}}}" if stem.isascii() and len(stem) > 1 else stem
    code += f"_{{{index}}}" if index else ""
    return code.translate(str.maketrans(_LETTERS)).replace(" _", "_")


_SUM, _PRODUCT, _POWER, _ATOM = range(4)  # Each binds more tightly than those before it.
_BINDING = {"+": _SUM, "negative": _SUM, "*": _PRODUCT, "inverse": _PRODUCT, "^": _POWER}


def _code(node: Node, least: int = _SUM) -> str:
    """A node as LaTeX on one line, in brackets if it binds less tightly than `least`."""
    if _BINDING.get(node.kind, _ATOM) < least:
        return f"({_code(node)})"
    if node.kind == "number":
        return _constant(node.text, least)
    if node.kind == "name":
        return symbol("pi" if node.text.lower() in ("pi", "m_pi", "dolfin_pi") else node.text)
    if node.kind == "negative":
        return "-" + _code(node.args[0], _PRODUCT)
    if node.kind == "inverse":
        return "1/" + _code(node.args[0], _POWER)
    if node.kind == "^":
        return f"{_code(node.args[0], _ATOM)}^{{{_code(node.args[1])}}}"
    if node.kind == "+":
        terms = map(_term, node.args)
        return "".join(t if t.startswith("-") else f"+{t}" for t in terms).removeprefix("+")
    if node.kind == "*":
        return _product(node.args)
    inner = ",".join(map(_code, node.args))
    if node.text == "abs":
        return f"|{inner}|"
    name = "\\" + node.text if node.text in _OPERATORS else rf"\mathrm{{{node.text}}}"
    return f"{name}({inner})"


def _term(node: Node) -> str:
    """A node as LaTeX, in a place where its minus sign needs no brackets."""
    return _code(node, _SUM if node.kind == "negative" else _PRODUCT)


def _constant(text: str, least: int) -> str:
    """A number as LaTeX. From 100 up and from 0.01 down, a power of ten is written as one."""
    value = number_written(text)
    power = f"{value:.0e}"
    is_power = power.startswith("1e") and float(power) == value and abs(int(power[2:])) > 1
    text = power if is_power else repr(value).removesuffix(".0")
    match = _NUMBER.fullmatch(text)
    code = _number(match) if match else rf"\mathrm{{{text}}}"
    return f"({code})" if "^" in code and least > _PRODUCT else code


def _product(factors: tuple[Node, ...]) -> str:
    code, after_division = _term(factors[0]), False
    for factor in factors[1:]:
        if factor.kind == "inverse":
            code += "/" + _code(factor.args[0], _POWER)
        else:
            own = _code(factor, _POWER)
            code += (r"\cdot " if after_division or own[0].isdigit() else r"\allowbreak ") + own
        after_division = factor.kind == "inverse"
    return code
