"""Stand-ins for one number and for one truth value, which write down what is done to them.

What they write is text in our grammar. Plain numbers and truth values mix with them freely.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import partial
from typing import Any, NoReturn

import numpy as np

from wgcli.formulas.syntax import MOST_CHARACTERS
from wgcli.formulas.vocabulary import function_called

_SUM, _PRODUCT, _POWER, _ATOM = range(4)  # These rank how tightly a text binds.
_MOST_DENOMINATOR = 1000  # Fractions up to this are written as such, like the exponent 2/3.
_OPPOSITES = {"<": ">=", "<=": ">", ">": "<=", ">=": "<", "==": "!=", "!=": "=="}
_OPPOSITES |= {"and": "or", "or": "and"}
_SIGN = re.compile("([<>=!]+)")
_THIN = 2e-5  # The default tolerances of np.isclose add up to less.
_GUARD = 1e-8  # This is the default atol of np.isclose.
_TURN = 2 * math.pi

# While a callable is traced, this says which way an `if` goes on a condition.
DECIDE: ContextVar[Callable[[TracedCondition], bool]] = ContextVar("decide")


class Untraceable(BaseException):
    """A callable has no formula. This is no Exception, lest the callable's own handler hide it."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Traced:
    """A traced value. Its operators and methods, such as `sin`, serve NumPy's arrays of objects."""

    text: str
    points: frozenset[int]  # It depends on these points of the call.
    levels: frozenset[str] = frozenset()  # Each comparison in it adds the difference of its sides.

    def __post_init__(self) -> None:
        if len(self.text) > MOST_CHARACTERS:
            raise Untraceable(f"its formula is longer than {MOST_CHARACTERS} characters")

    def __getattr__(self, name: str) -> Callable[..., Any]:
        if not isinstance(ufunc := vars(np).get(name), np.ufunc):
            raise AttributeError(name)
        return partial(applied, ufunc, self)

    def __bool__(self) -> bool:
        condition = as_condition(self)
        return DECIDE.get()(condition) if isinstance(condition, TracedCondition) else condition

    def __float__(self) -> NoReturn:
        raise Untraceable("it needs the coordinates as numbers, as a table or the module math does")

    __int__ = __index__ = __complex__ = __float__


@dataclass(frozen=True, eq=False, kw_only=True)
class TracedNumber(Traced):
    binding: int = _ATOM
    choice: tuple[Any, Any, Any] | None = None  # It is set if the value is where(c, a, b).
    angle: tuple[Any, Any, float] | None = None  # It is (y, x, s) for atan2(y, x) + s.


@dataclass(frozen=True, eq=False, kw_only=True)
class TracedCondition(Traced):
    """A selector. Its `kind` is a comparison of its two parts, or else "and" or "or"."""

    kind: str
    parts: tuple[Any, ...]


def applied(ufunc: np.ufunc, *args: Any) -> Any:
    """Apply a function of NumPy or of SciPy to single values."""
    if not any(isinstance(arg, Traced) for arg in args):
        return ufunc(*args).item()
    if ufunc.__name__ in _RULES:
        return _RULES[ufunc.__name__](*args)
    if name := function_called(ufunc.__name__):
        return _call(name, *args)
    raise Untraceable(f"formulas have no function {ufunc.__name__}")


def _operator(ufunc: np.ufunc, is_reflected: bool = False) -> Callable[..., Any]:
    def method(*args: Any) -> Any:
        if isinstance(args[-1], np.ndarray):
            return NotImplemented
        if ufunc is np.add and all(map(is_truth, args)):
            raise Untraceable("it adds truth values, which may count them or join them by 'or'")
        return applied(ufunc, *(args[::-1] if is_reflected else args))

    return method


def _inherited(*args: Any) -> dict[str, Any]:
    """The points and the levels of a value that is made of these."""
    traced = [arg for arg in args if isinstance(arg, Traced)]
    return {
        "points": frozenset().union(*(arg.points for arg in traced)),
        "levels": frozenset().union(*(arg.levels for arg in traced)),
    }


def as_number(value: Any) -> TracedNumber:
    """Convert to a traced number. A truth value becomes 0 or 1."""
    if isinstance(value, TracedCondition):
        return as_number(where(value, 1, 0))
    if isinstance(value, TracedNumber):
        return value
    if isinstance(value, complex | np.complexfloating) or not math.isfinite(value):
        raise Untraceable(f"formulas cannot hold the number {value}")
    text = repr(float(value)).removesuffix(".0")
    fraction = Fraction(float(value)).limit_denominator(_MOST_DENOMINATOR)
    if float(fraction) == value and len(str(fraction)) < len(text) / 2:
        text = str(fraction)
    binding = _PRODUCT if "/" in text or text.startswith("-") else _ATOM
    return TracedNumber(text=text, points=frozenset(), binding=binding)


def _text(value: Any, binding: int = _SUM) -> str:
    """The text of a value, in brackets unless it binds as tightly as this."""
    number = as_number(value)
    return number.text if number.binding >= binding else f"({number.text})"


def _is(value: Any, number: float) -> bool:
    return not isinstance(value, Traced) and bool(value == number)


def is_truth(value: Any) -> bool:
    return isinstance(value, TracedCondition | bool | np.bool_)


def _call(name: str, *args: Any) -> Any:
    return TracedNumber(text=f"{name}({', '.join(map(_text, args))})", **_inherited(*args))


def _infix(a: Any, sign: str, b: Any, binding: int) -> TracedNumber:
    left = _text(a, _ATOM if sign == "^" else binding)
    right = _text(b, binding if sign in (" + ", "*") else binding + 1)
    return TracedNumber(text=left + sign + right, binding=binding, **_inherited(a, b))


def _add(a: Any, b: Any) -> Any:
    if is_truth(a) and is_truth(b):
        return _joined("or", a, b)
    if _is(a, 0) or _is(b, 0):
        return as_number(b if _is(a, 0) else a)
    for first, second in ((a, b), (b, a)):
        if isinstance(first, TracedNumber) and first.angle:
            if not isinstance(second, Traced):
                y, x, shift = first.angle
                return replace(_infix(a, " + ", b, _SUM), angle=(y, x, shift + second))
            if isinstance(second, TracedNumber) and second.choice:
                condition, *shifts = second.choice
                return where(condition, *(_add(first, shift) for shift in shifts))
    return _infix(a, " + ", b, _SUM)


def _negative(a: Any) -> TracedNumber:
    return TracedNumber(text=f"-{_text(a, _PRODUCT)}", binding=_PRODUCT, **_inherited(a))


def _subtract(a: Any, b: Any) -> Any:
    if _is(a, 0):
        return _negative(b)
    if _is(b, 0) or (isinstance(a, TracedNumber) and a.angle and not isinstance(b, Traced)):
        return _add(a, -b)
    return _infix(a, " - ", b, _SUM)


def _multiply(a: Any, b: Any) -> Any:
    if is_truth(a) and is_truth(b):
        return _joined("and", a, b)
    if is_truth(a) or is_truth(b):
        return where(a, b, 0) if is_truth(a) else where(b, a, 0)
    for factor, other in ((a, b), (b, a)):
        if _is(factor, 0):
            return 0.0
        if _is(factor, 1) or _is(factor, -1):
            return other if factor == 1 else -other
    return _infix(a, "*", b, _PRODUCT)


def _extreme(name: str, a: Any, b: Any) -> Any:
    """The greater of two values for the name max, and the lesser for min."""
    if _is(b, -math.inf if name == "max" else math.inf):
        return a
    found = _call(name, a, b)
    if (isinstance(a, Traced) and isinstance(b, Traced)) or "heaviside(" in found.text:
        return found
    return replace(found, choice=(_compared(">" if name == "max" else "<", a, b), a, b))


def _atan2(y: Any, x: Any) -> Any:
    return replace(_call("atan2", y, x), angle=(y, x, 0.0))


def _remainder(a: Any, b: Any) -> Any:
    """Take an angle modulo 2π. It stays one atan2, so that a corner function is recognised."""
    if not (isinstance(a, TracedNumber) and a.angle and _is(b, _TURN)):
        raise Untraceable("formulas have no remainder, but for that of an angle by 2*pi")
    y, x, shift = a.angle
    cos, sin = (-round(wave(shift), 15) for wave in (math.cos, math.sin))
    return _atan2(sin * x + cos * y, cos * x - sin * y) + math.pi


def _unwrapped(condition: TracedCondition, a: Any, b: Any) -> Any:
    """where(t < c, t + 2π, t) and its like as one angle; None if it is something else."""
    if condition.kind in (">", ">="):
        condition, a, b = negated(condition), b, a
    values = (condition.parts[0], a, b)
    angles = [value.angle for value in values if isinstance(value, TracedNumber) and value.angle]
    if condition.kind not in ("<", "<=") or len(angles) < 3:
        return None
    is_one_angle = len({(_text(y), _text(x)) for y, x, _ in angles}) == 1
    if isinstance(condition.parts[1], Traced) or not is_one_angle:
        return None
    cut = condition.parts[1] - angles[0][2]
    if abs(cut) >= math.pi or not math.isclose(angles[1][2] - angles[2][2], _TURN):
        return None
    return (values[0] - condition.parts[1]) % _TURN + (cut + angles[2][2])


def as_condition(value: Any) -> Any:
    """Convert to a condition or a bool. A number is true unless it is zero."""
    if isinstance(value, TracedNumber):
        return _compared("!=", value, 0)
    return value if isinstance(value, TracedCondition) else bool(value)


def _compared(sign: str, a: Any, b: Any) -> Any:
    """Compare two values. A choice is compared case by case, as it may be equal on a region."""
    for index, side in enumerate((a, b)):
        number = as_number(side) if isinstance(side, Traced) else None
        if number is not None and number.choice:
            condition, *values = number.choice
            ufunc = _COMPARISONS[sign]
            found = [applied(ufunc, *((a, value) if index else (value, b))) for value in values]
            return where(condition, *found)
    if any(not isinstance(side, Traced) and math.isinf(side) for side in (a, b)):
        return applied(_COMPARISONS[sign], *(0 if isinstance(s, Traced) else s for s in (a, b)))
    level = as_number(_subtract(a, b))
    flat = ("heaviside(", "max(", "min(") if sign in ("==", "!=") else ("heaviside(",)
    if any(name in level.text for name in flat):
        raise Untraceable("it compares values that may be equal throughout a region")
    return TracedCondition(
        text=f"{_text(a)} {sign} {_text(b)}",
        points=level.points,
        levels=level.levels | {level.text},
        kind=sign,
        parts=(a, b),
    )


def _joined(kind: str, *given: Any) -> Any:
    """Join conditions by "and" or by "or"."""
    parts: dict[str, TracedCondition] = {}
    for condition in map(as_condition, given):
        if not isinstance(condition, TracedCondition):
            if condition == (kind == "or"):
                return condition
        else:
            own = condition.parts if condition.kind == kind else (condition,)
            parts |= {part.text: part for part in own}
    if len(parts) < 2:
        return replace(*parts.values(), **_inherited(*given)) if parts else kind == "and"
    texts = (f"({p.text})" if p.kind in ("and", "or") else p.text for p in parts.values())
    return TracedCondition(
        text=f" {kind} ".join(texts), kind=kind, parts=(*parts.values(),), **_inherited(*given)
    )


def negated(value: Any) -> Any:
    condition = as_condition(value)
    if not isinstance(condition, TracedCondition):
        return not condition
    kind = _OPPOSITES[condition.kind]
    if kind in ("and", "or"):
        return replace(_joined(kind, *map(negated, condition.parts)), points=condition.points)
    left, sign, right = _SIGN.split(condition.text)
    return replace(condition, text=left + _OPPOSITES[sign] + right, kind=kind)


def is_close(a: Any, b: Any, rtol: float, atol: float) -> Any:
    """|a − b| ≤ atol + rtol |b|. As a selector it is a == b, if the band is as thin as NumPy's.

    With b = 0 it is so in a value too, where it guards a singular point and means no jump.
    """
    condition = abs(a - b) <= atol + (rtol * abs(b) if rtol else 0)
    if isinstance(condition, TracedCondition) and condition.kind == "<=" and atol + rtol < _THIN:
        kind = "==" if _is(b, 0) and atol <= _GUARD else condition.kind
        return replace(condition, text=f"{_text(a)} == {_text(b)}", kind=kind)
    return condition


def _only_if(condition: TracedCondition, value: Any) -> Any:
    """The value where the condition holds, and 0 elsewhere, even where the value does not exist.

    Two sides are equal only on a surface, which holds no volume.
    """
    if _is(value, 0) or condition.kind == "==":
        return 0
    if condition.kind == "!=":
        return value
    if condition.kind in ("and", "or"):
        found = _only_if(condition.parts[-1], value)
        for part in condition.parts[-2::-1]:
            if condition.kind == "and":
                found = _only_if(part, found)
            else:
                found = _only_if(part, value) + _only_if(negated(part), found)
        return found
    low, high = condition.parts if condition.kind in ("<", "<=") else condition.parts[::-1]
    return _multiply(_call("heaviside", _subtract(high, low)), value)


def where(condition: Any, a: Any, b: Any) -> Any:
    """a where the condition holds, and b elsewhere."""
    condition = as_condition(condition)
    if not isinstance(condition, TracedCondition):
        return a if condition else b
    if is_truth(a) and is_truth(b):
        if _is(a, True):
            return _joined("or", condition, b)
        if _is(b, True):
            return _joined("or", negated(condition), a)
        return _joined("or", _joined("and", condition, a), _joined("and", negated(condition), b))
    a, b = (as_number(v) if isinstance(v, Traced) else float(v) for v in (a, b))
    if _text(a) == _text(b):
        return replace(a, **_inherited(a, b)) if isinstance(a, TracedNumber) else a
    if (angle := _unwrapped(condition, a, b)) is not None:
        return angle
    total = as_number(_only_if(condition, a) + _only_if(negated(condition), b))
    return replace(total, choice=(condition, a, b), angle=None, **_inherited(condition, a, b))


def _exclusive(a: Any, b: Any) -> Any:
    return where(a, negated(b), as_condition(b))


_COMPARISONS = {"<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal}
_COMPARISONS |= {"==": np.equal, "!=": np.not_equal}
# The keys are names of ufuncs. The other functions of the grammar have the names of their ufuncs.
_RULES: dict[str, Callable[..., Any]] = {
    "add": _add,
    "subtract": _subtract,
    "multiply": _multiply,
    "divide": lambda a, b: _infix(a, "/", b, _PRODUCT),
    **dict.fromkeys(("power", "float_power"), lambda a, b: _infix(a, "^", b, _POWER)),
    "negative": _negative,
    **dict.fromkeys(("positive", "conjugate"), lambda a: a),
    "absolute": partial(_call, "abs"),
    "square": lambda a: a**2,
    "reciprocal": lambda a: 1 / a,
    "exp2": lambda a: 2**a,
    "expm1": lambda a: _call("exp", a) - 1,
    "log1p": lambda a: _call("log", 1 + a),
    "expit": lambda a: 1 / (1 + _call("exp", -a)),
    **dict.fromkeys(("radians", "deg2rad"), lambda a: a * (math.pi / 180)),
    **dict.fromkeys(("degrees", "rad2deg"), lambda a: a * (180 / math.pi)),
    **dict.fromkeys(("maximum", "fmax"), partial(_extreme, "max")),
    **dict.fromkeys(("minimum", "fmin"), partial(_extreme, "min")),
    "arctan2": _atan2,
    "remainder": _remainder,
    "sign": lambda a: where(a > 0, 1, where(a < 0, -1, 0) if a.choice else -1),
    "heaviside": lambda a, at_zero: where(a > 0, 1, where(a < 0, 0, at_zero) if a.choice else 0),
    **{ufunc.__name__: partial(_compared, sign) for sign, ufunc in _COMPARISONS.items()},
    **dict.fromkeys(("logical_and", "bitwise_and"), partial(_joined, "and")),
    **dict.fromkeys(("logical_or", "bitwise_or"), partial(_joined, "or")),
    **dict.fromkeys(("logical_xor", "bitwise_xor"), _exclusive),
    **dict.fromkeys(("logical_not", "invert"), negated),
    # A callable asks these to fill the gap at a 0/0, where a formula takes its limit.
    **dict.fromkeys(("isnan", "isinf"), lambda a: False),
    "isfinite": lambda a: True,
}
_OPERATORS = {
    **{"add": np.add, "sub": np.subtract, "mul": np.multiply, "truediv": np.divide},
    **{"pow": np.power, "mod": np.remainder, "neg": np.negative, "pos": np.positive},
    **{"abs": np.absolute, "invert": np.invert, "and": np.bitwise_and, "or": np.bitwise_or},
    **{"xor": np.bitwise_xor, "eq": np.equal, "ne": np.not_equal},
    **{"lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal},
}
for _name, _ufunc in _OPERATORS.items():
    setattr(Traced, f"__{_name}__", _operator(_ufunc))
    setattr(Traced, f"__r{_name}__", _operator(_ufunc, is_reflected=True))
