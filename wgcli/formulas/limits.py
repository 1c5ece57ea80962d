"""The limit of an expression at a point where it has no value, in hundreds of digits."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import mpmath
import numpy as np
from sympy import Expr

from wgcli.formulas.constants import GROWING
from wgcli.formulas.symbolic import STEPS, function_of, is_singular_bessel, subexpressions
from wgcli.formulas.vocabulary import ALL_BESSEL
from wgcli.numerics.arrays import Floats

# The distances that are tried are 10^-n and 10^-2n, of the way into the cell. The second n finds
# the limit of a power as low as 0.03.
_ORDERS = (20, 300)
_DIGITS_PER_ORDER = 9  # With so many, a zero of fourth order leaves n digits at 10^-2n.
_STEADY = 1e-8  # A limit changes by less than this fraction between the two; a logarithm does not.
# With a larger argument, these functions would take mpmath as long as that has digits.
_PERIODIC_OR_GROWING, _LARGEST_ARGUMENT = ("sin", "cos", "tan", *GROWING, *ALL_BESSEL), 1e300


def limit_of(
    exprs: Sequence[Expr], symbols: Sequence[Expr], point: Floats, inside: Floats
) -> Floats:
    """Each expression's limit as the symbols' values go from `inside` to `point`; else NaN."""
    found = np.full(len(exprs), np.nan)
    mp, ends = mpmath.MPContext(), list(zip(point.tolist(), inside.tolist(), strict=True))
    # In thousands of digits, mpmath takes minutes over a Bessel function that is singular at 0.
    is_slow = any(map(is_singular_bessel, subexpressions(*exprs)))
    for order in _ORDERS[:1] if is_slow else _ORDERS:
        mp.dps = _DIGITS_PER_ORDER * order
        values = []
        for distance in (1, mp.mpf(10) ** -order, mp.mpf(10) ** (-2 * order)):
            x = [a + distance * (mp.mpf(b) - a) for a, b in ends]
            value = _evaluator(mp, dict(zip(symbols, x, strict=True)))
            values.append([_real(value, expr) for expr in exprs])
        far, near, nearest = np.array(values)
        with np.errstate(invalid="ignore"):
            slack = _STEADY * np.fmax(np.abs(far), np.abs(near))
            steady = (np.abs(near - nearest) <= slack) & np.isfinite(nearest + near)
        found[steady] = np.where(np.abs(nearest) < _STEADY * slack, 0.0, nearest)[steady]
        if steady.all():
            break
    return found


def _real(value: Callable[[Expr], Any], expr: Expr) -> float:
    try:
        return float(value(expr))
    except (ArithmeticError, TypeError, ValueError):  # It has a pole, or is complex.
        return np.nan


def _evaluator(mp: Any, known: dict[Expr, Any]) -> Callable[[Expr], Any]:
    functions: dict[str, Callable[..., Any]] = {
        "abs": abs,
        "max": max,
        "min": min,
        **dict.fromkeys(STEPS, lambda a: (mp.sign(a) + 1) / 2),
        "cbrt": lambda a: mp.sign(a) * mp.cbrt(abs(a)),
        "theta": lambda y, x, start: start + (mp.atan2(y, x) - start) % (2 * mp.pi),
        "erfce": lambda a: mp.erfc(a) * mp.exp(max(a, 0) ** 2),
        "besselie": lambda order, a: mp.besseli(order, a) * mp.exp(-abs(a)),
        "besselke": lambda order, a: mp.besselk(order, a) * mp.exp(a),
    }

    @cache
    def value(expr: Expr) -> Any:
        if expr in known:
            return known[expr]
        if expr.is_number:
            return mp.mpf(expr.evalf(mp.dps)) if expr else mp.zero
        steps = [a for a in expr.args if expr.is_Mul and function_of(a) in STEPS]
        if any(value(step) == 0 for step in steps):  # The other factors need not exist there.
            return mp.zero
        found = apply(expr, [value(arg) for arg in expr.args])
        if isinstance(found, mp.mpc):
            raise ValueError
        return found

    def apply(expr: Expr, args: list[Any]) -> Any:
        if expr.is_Add or expr.is_Mul:
            return mp.fsum(args) if expr.is_Add else mp.fprod(args)
        name = function_of(expr) or "power"
        if name in _PERIODIC_OR_GROWING and abs(args[-1]) > _LARGEST_ARGUMENT:
            if name != "exp" or args[0] > 0:
                raise OverflowError
            return mp.zero
        return (functions.get(name) or getattr(mp, name))(*args)

    return value
