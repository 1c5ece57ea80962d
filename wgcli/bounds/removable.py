"""Quotients with a removable pole, rewritten so that no digits cancel beside it.

At x = 1e-4, the second derivative of (1 − cos x)/x² has no right digit. So near its pole such a
function of one level ψ gives way to its Taylor polynomial. The coefficients come from Cauchy's
formula on a circle in the complex plane, which keeps away from the pole.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import cache

import numpy as np
import sympy
from sympy import Add, Expr, Float, Mul

from wgcli.bounds.intervals import Enclosure
from wgcli.bounds.level_sets import PSI, Separator
from wgcli.bounds.roughness import spots_in
from wgcli.bounds.rungs import clearings
from wgcli.formulas.program import Program
from wgcli.formulas.symbolic import CALLS, function_of, subexpressions
from wgcli.formulas.vocabulary import BESSEL, SMOOTH
from wgcli.numerics.arrays import Floats

_DEGREE = 14  # exact to rounding over a tenth of the radius of convergence
_POINTS = 64  # on a circle: the upper half of their Fourier coefficients are of negative powers
_LEADING = 4  # coefficients, of which one must be the largest: on a wider circle they are lost
_NOISE = 1e-14  # of the largest coefficient: all that a pole may leave of the negative powers
_LEFT_OUT = 1e-17  # likewise: the terms beyond _DEGREE, so that two derivatives keep 13 digits
_SHARES = 2.0 ** -np.arange(1, 12)  # of the radius, tried for the reach of the polynomial


def without_cancellation(exprs: Sequence[Expr], bounds: Enclosure) -> tuple[Expr, ...]:
    """The same functions; as they were, unless they need this where `bounds` holds."""
    separate = Separator().separate

    @cache
    def rewrite(expr: Expr) -> Expr:
        if not _may_cancel(expr):
            return expr
        if not (expr.is_Add or expr.is_Mul):
            return expr.func(*map(rewrite, expr.args))
        if (form := separate(expr))[0] != expr and (mended := _mended(expr, *form, bounds)):
            return mended
        groups = defaultdict(list)
        for arg in expr.args:
            groups[separate(arg)[0]].append(arg)
        for level, own in groups.items() if expr.is_Mul else ():
            # The divisor of sin(xy)/x is made a power of the level xy.
            if level.is_Mul and (order := _order_in(expr, level)) > 0:
                part = Mul(*own) / level**order
                if mended := _mended(part, level, separate(Mul(*own))[1] / PSI**order, bounds):
                    return mended * rewrite(expr / part)
        parts = expr.args if len(groups) == 1 else (expr.func(*own) for own in groups.values())
        return expr.func(*map(rewrite, parts))

    return tuple(map(rewrite, exprs))


def _may_cancel(expr: Expr) -> bool:
    parts = subexpressions(expr)
    divides = any(part.is_Pow and part.exp < 0 and not part.is_number for part in parts)
    return divides and any(part.is_Add or part.is_Function for part in parts)


def _order_in(product: Expr, level: Expr) -> int:
    """The least power of a level, itself a product, that clears its factors from the divisor."""
    powers = product.as_powers_dict()
    return max(math.ceil(-powers.get(base, 0) / n) for base, n in level.as_powers_dict().items())


def _mended(expr: Expr, level: Expr, g: Expr, bounds: Enclosure) -> Expr | None:
    """For expr = g(level); None if it has no removable pole."""
    if {function_of(part) for part in subexpressions(g)} - {"", *SMOOTH, *BESSEL}:
        return None
    (low,), (high,) = bounds(level)
    mended, covered = expr, -np.inf
    for pole, radii in clearings(spots_in(g), low, high):
        # Rounding may split one zero, as that of exp(x) − 1, into several.
        if pole > covered and (
            series := _series(Program([g], [PSI], [sympy.Dummy()]), pole, radii)
        ):
            reach, coefficients = series
            t, covered = Float(1 / reach) * (level - Float(pole)), pole + reach / 2
            polynomial = Add(*(Float(c) * t**n for n, c in enumerate(coefficients)))
            mended = CALLS["gate"](1 - t**2) * polynomial + CALLS["gate"](t**2 - 1) * mended
    return None if mended is expr else mended


def _series(g: Program, centre: float, radii: Floats) -> tuple[float, Floats] | None:
    """A reach ρ, and Taylor's coefficients in (ψ − centre)/ρ. None if g has a true pole there."""
    powers = np.arange(_POINTS)
    circles = centre + radii[:, None] * np.exp(2j * np.pi * powers / _POINTS)
    with np.errstate(all="ignore"):
        coefficients = np.fft.fft(g(circles[None])[0]) / _POINTS
        sizes = np.abs(coefficients) / np.abs(coefficients).max(axis=1, keepdims=True)
    fit = (sizes[:, _POINTS // 2 :].max(axis=1) < _NOISE) & (sizes.argmax(axis=1) < _LEADING)
    if not fit.any():
        return None
    best, scales = fit.argmax(), _SHARES[:, None] ** powers
    share = (scales[:, _DEGREE + 1 :] @ sizes[best, _DEGREE + 1 :] < _LEFT_OUT).argmax()
    return radii[best] * _SHARES[share], (coefficients[best].real * scales[share])[: _DEGREE + 1]
