"""Names, numbers and formulas as a paper sets them, in LaTeX that needs no package."""

from __future__ import annotations

import re
import unicodedata
from typing import TYPE_CHECKING

from wgcli.errors import WgcliError
from wgcli.support.text import one_line

if TYPE_CHECKING:
    from wgcli.problem.formulas.syntax import Node

_GREEK = (
    "alpha", "beta", "gamma", "delta", "epsilon", "zeta", "eta", "theta", "iota", "kappa",
    "lambda", "mu", "nu", "xi", "pi", "rho", "sigma", "tau", "upsilon", "phi", "chi",
    "psi", "omega", "Gamma", "Delta", "Theta", "Lambda", "Xi", "Sigma", "Phi", "Psi", "Omega",
)  # fmt: skip
_LETTERS = {name: f"\\{name} " for name in _GREEK}
_LETTERS |= dict.fromkeys(("eps", "epsilon"), r"\varepsilon ") | {"lam": r"\lambda "}
_SIGNS = {
    **{
        unicodedata.lookup(f"GREEK {case} LETTER {name.replace('mbda', 'mda')}"): _LETTERS[name]
        for name in _GREEK
        for case in ["SMALL" if name.islower() else "CAPITAL"]
    },
    **{"ϵ": r"\epsilon ", "∇": r"\nabla ", "∫": r"\int ", "∞": r"\infty ", "∂": r"\partial "},
    **{"−": "-", "·": r"\cdot ", "×": r"\times ", "≤": r"\le ", "≥": r"\ge ", "‖": r"\|"},
    **{"²": "^2", "³": "^3", "±": r"\pm "},
}
_ESCAPES = {
    **{sign: "\\" + sign for sign in "&%$#_{}"},
    **{sign: "{" + sign + "}" for sign in "[]*"},
    **{sign: f"${code.strip()}$" for sign, code in _SIGNS.items()},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
}
# A subscript a, on the norms that have one here, stands for the weight of the diffusion.
_NORMS = {
    "l2": r"\|u-u_0\|",
    "h1": r"\|\nabla(u-u_0)\|",
    "energy": r"\|Q_r\nabla u-\nabla_w u_h\|_a",
    "h1_discrete": r"\|u-u_h\|_{1,h}",
    "l2_projected": r"\|Q_0u-u_0\|",
    "energy_projected": r"\|\nabla_w(Q_hu-u_h)\|_a",
    "linf": r"\|u-u_0\|_\infty",
    "estimator": r"\eta",
}
_OPERATORS = ("sin", "cos", "tan", "sinh", "cosh", "tanh", "exp", "log", "min", "max")
_NUMBER = re.compile(r"(<?)(-?[0-9]+\.?[0-9]*)(?:e([-+][0-9]+))?")
_LONGEST_WORD = 24  # letters that a line need not break: a third of a line of capitals


class Text(str):
    """Plain text, with how LaTeX sets it."""

    latex: str

    def __new__(cls, plain: str, latex: str) -> Text:
        text = super().__new__(cls, plain)
        text.latex = latex
        return text


def escape_latex(text: str) -> str:
    """Text that pdfLaTeX sets as it stands. A letter that its fonts lack becomes its code."""

    def escape(sign: str) -> str:
        if sign in _ESCAPES or sign.isascii() or ("À" <= sign <= "ÿ" and sign not in "ÐÞðþ"):
            return _ESCAPES.get(sign, sign)
        return f"(U+{ord(sign):04X})\\allowbreak{{}}"

    def word(text: str) -> str:
        between = r"\allowbreak{}" * (len(text) > _LONGEST_WORD)
        return between.join(map(escape, text)).replace("--", "-{}-").replace("--", "-{}-")

    return " ".join(map(word, one_line(text).split(" ")))


def latex_of(text: str) -> str:
    return text.latex if isinstance(text, Text) else escape_latex(text)


def phrase(*parts: str, between: str = "") -> Text:
    return Text(between.join(parts), between.join(map(latex_of, parts)))


def math(plain: str, code: str) -> Text:
    return Text(plain, f"${code.strip()}$")


def norm_name(norm: str, weighted: bool) -> str:
    """`weighted` tells whether the problem has a diffusion."""
    if norm not in _NORMS:
        return norm
    return math(norm, _NORMS[norm] if weighted else _NORMS[norm].removesuffix("_a"))


def number(text: str) -> str:
    """2.220e-02 as 2.220 × 10⁻², and 1e-06 as 10⁻⁶. What is no number stays as it is."""
    return math(text, _number(match)) if (match := _NUMBER.fullmatch(text)) else text


def _number(match: re.Match[str]) -> str:
    below, digits, exponent = match.groups()
    bound = "{<}" * bool(below)
    if exponent is None:
        return bound + digits
    factor = digits.removesuffix("1") if digits in ("1", "-1") else rf"{digits}{{\times}}"
    return f"{bound}{factor}10^{{{int(exponent)}}}"


def formula(text: str) -> str:
    """An expression of the config's grammar. Anything else stays text."""
    from wgcli.problem.formulas.formula import Formula
    from wgcli.problem.formulas.syntax import parse_expression
    from wgcli.problem.formulas.vocabulary import NAME

    try:
        return math(text, _set(parse_expression(Formula(text), NAME.findall(text))))
    except WgcliError:
        return text


def greek(text: str) -> str:
    """For pictures: with a letter for each Greek name that is given a value, or stands alone."""
    letters = {code: sign for sign, code in _SIGNS.items()}
    return re.sub(
        r"(?<![^ ])[A-Za-z]+(?= = )|^[A-Za-z]+$",
        lambda name: letters.get(_LETTERS.get(name[0], ""), name[0]),
        text,
    )


def symbol(name: str) -> str:
    """A Greek name as its letter, and what follows a letter as its subscript."""
    name = _SIGNS[name[0]].strip("\\ ") + name[1:] if name[:1] in _SIGNS else name
    name = name.replace("varepsilon", "eps")
    match = re.fullmatch(r"([A-Za-z]+)(?:_?([0-9]+)|_([A-Za-z0-9]+))?", name)
    if not match or len(name) > _LONGEST_WORD:
        return rf"\mbox{{{escape_latex(name[:_LONGEST_WORD])}}}"
    stem, index = match[1], match[2] or match[3]
    letter = _LETTERS.get(stem, stem if len(stem) == 1 else rf"\mathit{{{stem}}}")
    return letter.strip() + f"_{{{index}}}" if index else letter


_SUM, _PRODUCT, _POWER, _ATOM = range(4)  # how tightly each binds
_BINDING = {"+": _SUM, "negative": _SUM, "*": _PRODUCT, "inverse": _PRODUCT, "^": _POWER}


def _set(node: Node, least: int = _SUM) -> str:
    """In brackets, if it binds less tightly than `least`. All is on one line, so it can break."""
    if _BINDING.get(node.kind, _ATOM) < least:
        return f"({_set(node)})"
    if node.kind == "number":
        return _constant(node.text, least)
    if node.kind == "name":
        return symbol("pi" if node.text.lower() in ("pi", "m_pi", "dolfin_pi") else node.text)
    if node.kind == "negative":
        return "-" + _set(node.args[0], _PRODUCT)
    if node.kind == "inverse":
        return "1/" + _set(node.args[0], _POWER)
    if node.kind == "^":
        return f"{_set(node.args[0], _ATOM)}^{{{_set(node.args[1])}}}"
    if node.kind == "+":
        terms = map(_term, node.args)
        return "".join(t if t.startswith("-") else f"+{t}" for t in terms).removeprefix("+")
    if node.kind == "*":
        return _product(node.args)
    inner = ",".join(map(_set, node.args))
    if node.text == "abs":
        return f"|{inner}|"
    name = "\\" + node.text if node.text in _OPERATORS else rf"\mathrm{{{node.text}}}"
    return f"{name}({inner})"


def _term(node: Node) -> str:
    """Where a sign needs no brackets."""
    return _set(node, _SUM if node.kind == "negative" else _PRODUCT)


def _constant(text: str, least: int) -> str:
    """From 100 up and 0.01 down, a power of ten is written as one."""
    from wgcli.problem.formulas.vocabulary import number_written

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
            code += "/" + _set(factor.args[0], _POWER)
        else:
            own = _set(factor, _POWER)
            code += (r"\cdot " if after_division or own[0].isdigit() else r"\allowbreak ") + own
        after_division = factor.kind == "inverse"
    return code
