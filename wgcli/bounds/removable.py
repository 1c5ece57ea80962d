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

from wgcli.bounds.breakpoints import pole_radii
from wgcli.bounds.intervals import Enclosure
from wgcli.bounds.level_sets import PSI, Separator
from wgcli.bounds.roughness import spots_in
from wgcli.formulas.program import Program
from wgcli.formulas.symbolic import CALLS, function_of, subexpressions
from wgcli.formulas.vocabulary import BESSEL, SMOOTH
from wgcli.numerics.arrays import Floats

_DEGREE = 14  # This is exact to rounding over a tenth of the radius of convergence.
_POINTS = 64  # Of so many Fourier coefficients on a circle, the upper half are of negative powers.
_LEADING = 4  # The largest coefficient must be among these, since a wider circle loses them.
_NOISE = 1e-14  # A removable pole leaves negative powers below this fraction of the largest term.
_LEFT_OUT = 1e-17  # With the omitted terms below this fraction, two derivatives keep 13 digits.
_REACHES = 2.0 ** -np.arange(1, 12)  # The polynomial is tried on these fractions of the radius.


def without_cancellation(exprs: Sequence[Expr], bounds: Enclosure) -> tuple[Expr, ...]:
    """Rewrite those expressions that have a removable pole where `bounds` holds."""
    separate = Separator().separate

    @cache
    def rewrite(expr: Expr) -> Expr:
        if not _may_cancel(expr):
            return expr
        if not (expr.is_Add or expr.is_Mul):
            return expr.func(*map(rewrite, expr.args))
        level, g = separate(expr)
        if level != expr and (mended := _mended(expr, level, g, bounds)):
            return mended
        groups = defaultdict(list)
        for arg in expr.args:
            groups[separate(arg)[0]].append(arg)
        for level, own in groups.items():
            # The divisor of sin(xy)/x is made a power of the level xy.
            order = _order_in(expr, level) if expr.is_Mul and level.is_Mul else 0
            if order > 0:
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
    """Rewrite expr = g(level) near its removable poles; None if it has none."""
    if {function_of(part) for part in subexpressions(g)} - {"", *SMOOTH, *BESSEL}:
        return None
    (low,), (high,) = bounds(level)
    mended, covered = expr, -np.inf
    for pole, radii in pole_radii(spots_in(g), low, high):
        if pole <= covered:  # Rounding may split one zero, as that of exp(x) − 1, into several.
            continue
        if series := _series(Program([g], [PSI], [sympy.Dummy()]), pole, radii):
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
    best, scales = fit.argmax(), _REACHES[:, None] ** powers
    reach = (scales[:, _DEGREE + 1 :] @ sizes[best, _DEGREE + 1 :] < _LEFT_OUT).argmax()
    return radii[best] * _REACHES[reach], (coefficients[best].real * scales[reach])[: _DEGREE + 1]
