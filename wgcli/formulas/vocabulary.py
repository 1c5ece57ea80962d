"""The functions and signs of formulas, in each spelling that has one meaning, and their tokens."""

import re
import unicodedata
from collections.abc import Container, Iterator
from typing import NamedTuple

from wgcli.support.text import plain_dashes

# These functions of one argument have the same names in `math`, SymPy, and NumPy or SciPy.
SMOOTH = (
    *("sin", "cos", "tan", "asin", "acos", "atan", "exp", "log", "erf"),
    *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh", "erfc"),
)
# These take a constant order and an argument. No formula names the two in SCALED.
BESSEL = ("besselj", "bessely", "besseli", "besselk")
SCALED = {"besseli": "besselie", "besselk": "besselke"}
ALL_BESSEL = (*BESSEL, *SCALED.values())
ARITY = dict.fromkeys((*SMOOTH, "abs", "heaviside", "cbrt"), 1)
ARITY |= dict.fromkeys(("atan2", "max", "min", *BESSEL), 2)
# These functions are written in terms of the others, with arguments a and b.
DEFINED = {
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
}
ARITY |= {name: 2 if "b" in body else 1 for name, body in DEFINED.items()}
ALIASES = {
    **{"ln": "log", "fabs": "abs", "sgn": "sign", "step": "heaviside", "power": "pow", "√": "sqrt"},
    **{"arc" + name[1:]: name for name in ARITY if name.startswith(("asin", "acos", "atan"))},
    # These are the names in NumPy, FEniCS and C, and in Fortran for double precision.
    **{name + end: name for name in ("max", "min") for end in ("imum", "_value")},
    **{"fmax": "max", "fmin": "min", "dmax1": "max", "dmin1": "min", "alog": "log"},
    **{"d" + name: name for name in (*SMOOTH[:12], "abs", "sqrt", "atan2", "log10")},
    # These are the names in FEniCS, C++ and Fortran.
    **{start + name[-1]: name for name in BESSEL for start in ("bessel_", "cyl_bessel_")},
    **{"cyl_neumann": "bessely", "bessel_jn": "besselj", "bessel_yn": "bessely"},
    **{f"bessel_{letter}{n}": f"bessel{letter}{n}" for letter in "jy" for n in "01"},
}
FUNCTIONS = tuple(ARITY)
_OF_ONE_ORDER = {name + n: f"{name}({n}, a)" for name in BESSEL for n in "01"}
DEFINED |= _OF_ONE_ORDER
ARITY |= dict.fromkeys(_OF_ONE_ORDER, 1)
# These names from SciPy and C are as likely to be the names of parameters.
_SHORT = {name[-2:]: name for name in _OF_ONE_ORDER}
_SHORT |= {name: "bessel" + name[0] for name in ("jv", "yv", "iv", "kv", "jn", "yn", "kn")}

COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
_FORTRAN = dict(zip((".lt.", ".le.", ".gt.", ".ge.", ".eq.", ".ne."), COMPARISONS, strict=True))
_FORTRAN |= {f".{word}.": word for word in ("and", "or", "not")}
_SPELLINGS = {
    **{"**": "^", ".^": "^", ".*": "*", "./": "/", "=": "==", **_FORTRAN},
    **dict.fromkeys("×·⋅∗∙", "*"),
    **dict.fromkeys("÷∕", "/"),
    **dict.fromkeys("≤⩽", "<="),
    **dict.fromkeys("≥⩾", ">="),
    **dict.fromkeys(("≠", "~=", "/="), "!="),
    **dict.fromkeys(("&&", "&", "∧"), "and"),
    **dict.fromkeys(("||", "|", "∨"), "or"),
    **dict.fromkeys("!~¬", "not"),
}
_SIGNS = sorted([*_SPELLINGS, *COMPARISONS, *"+-*/^(),"], key=len, reverse=True)
_RAISED = "⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻⁽⁾ⁿˣʸᶻᵃᵇᵏᵐᵖ"
_NO_LETTERS = f"{_RAISED}¼-¾⅐-⅟"  # Python takes these for parts of a word.
NAME = re.compile(rf"[^\W\d{_NO_LETTERS}][^\W{_NO_LETTERS}]*")
# Fortran writes 1.5d0 and 1.5_dp, and 1.eq.x with no space.
_NUMBER = (
    rf"(?:[0-9]+(?:(?!{'|'.join(map(re.escape, _FORTRAN))})\.[0-9]*)?|\.[0-9]+)"
    r"(?:[ed][-+]?[0-9]+)?(?:_(?:[dw]p|real64|8)\b)?"
)
_TOKEN = re.compile(
    rf"(?P<number>{_NUMBER})|(?P<name>{NAME.pattern}|√)|(?P<raised>[{_RAISED}]+)"
    rf"|(?P<sign>{'|'.join(map(re.escape, _SIGNS))})|(?P<other>\S)",
    re.IGNORECASE,
)


class Token(NamedTuple):
    # It is number, name, raised (before a bracket of superscripts), other, end or a sign.
    kind: str
    text: str
    start: int
    end: int

    @property
    def column(self) -> int:
        return self.start + 1


def tokens_of(text: str, logic: bool = False) -> list[Token]:
    """Split a formula into tokens. With `logic`, the words and, or and not are signs."""
    return [*_tokens(text, logic, 0), Token("end", "", len(text), len(text))]


def _tokens(text: str, logic: bool, offset: int) -> Iterator[Token]:
    for match in _TOKEN.finditer(plain_dashes(text)):
        kind, word = str(match.lastgroup), match[0]
        start, end = offset + match.start(), offset + match.end()
        if kind == "raised":
            yield from (Token(kind, word, start, start), Token("(", "(", start, start))
            yield from _tokens(unicodedata.normalize("NFKC", word), logic, start)
            yield Token(")", ")", end, end)
        elif word in ("|", "!", "~") and not logic:
            yield Token("other", word, start, end)
        elif kind == "sign" or (logic and word in ("and", "or", "not")):
            yield Token(_SPELLINGS.get(word.lower(), word), word, start, end)
        else:
            yield Token(kind, word, start, end)


def function_named(written: str) -> str:
    """Our name for a function, or "" if there is none."""
    name = ALIASES.get(written.lower(), written.lower())
    return name if name in ARITY else ""


def function_called(written: str, values: Container[str] = ()) -> str:
    """Our name for a function before a bracket. There k0 and its like count, unless in `values`."""
    short = "" if written in values else unicodedata.normalize("NFKC", written).lower()
    return function_named(_SHORT.get(short, written))


def is_entire(name: str, order: float) -> bool:
    """Whether a Bessel function is smooth at 0, and real for a negative argument."""
    return name.startswith(("besselj", "besseli")) and float(order).is_integer()


def number_written(text: str) -> float:
    return float(text.lower().partition("_")[0].replace("d", "e"))
