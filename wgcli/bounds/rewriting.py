"""Formulas rewritten so that they keep their digits, where parts would overflow or cancel.

Against overflow, each part is held as m exp(e), with m of moderate size. A product adds the
exponents, so that they cancel before exp is taken: cosh(a)/cosh(1000) becomes
exp(|a| − 1000) (1 + exp(−2|a|)). A high power aⁿ has e = n log|a|. The Bessel functions I and K,
and erfc, have their scaled forms for m.

Digits cancel beside a removable pole: at x = 1e-4, the second derivative of (1 − cos x)/x² has no
right one. So there such a function of one level ψ gives way to its Taylor polynomial. The
coefficients come from Cauchy's formula on a circle in the complex plane, away from the pole.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import cache, reduce

import numpy as np
import sympy
from sympy import Add, Expr, Float, Mul

from wgcli.bounds.breakpoints import pole_radii
from wgcli.bounds.intervals import Enclosure, magnitudes
from wgcli.bounds.level_sets import PSI, Separator
from wgcli.bounds.roughness import spots_in
from wgcli.formulas.constants import GROWING
from wgcli.formulas.program import Program
from wgcli.formulas.symbolic import CALLS, function_of, is_high_power, subexpressions
from wgcli.formulas.vocabulary import BESSEL, SCALED, SMOOTH
from wgcli.numerics.arrays import Floats

_STEEP = 100  # Up to exp of this, the cube that a second derivative divides by is far from ∞.
_MOST_BRANCHES = 4  # Each maximum in an exponent doubles its length.
_EXP, _MAX, _MIN, _ZERO = CALLS["exp"], CALLS["max"], CALLS["min"], sympy.S.Zero
# These functions have f(c a, c b) = c^n f(a, b) for c > 0, and each comes with its n.
_HOMOGENEOUS = dict.fromkeys(("abs", "max", "min"), sympy.S.One) | {"cbrt": sympy.Rational(1, 3)}
_HOMOGENEOUS |= dict.fromkeys(("heaviside", "atan2"), _ZERO)

_DEGREE = 14  # This is exact to rounding over a tenth of the radius of convergence.
_POINTS = 64  # Of so many Fourier coefficients on a circle, the upper half are of negative powers.
_LEADING = 4  # The largest coefficient must be among these, since a wider circle loses them.
_NOISE = 1e-14  # A removable pole leaves negative powers below this fraction of the largest term.
_LEFT_OUT = 1e-17  # With the omitted terms below this fraction, two derivatives keep 13 digits.
_REACHES = 2.0 ** -np.arange(1, 12)  # The polynomial is tried on these fractions of the radius.


def without_overflow(exprs: Sequence[Expr], bounds: Enclosure) -> list[Expr]:
    """Rewrite those expressions that would overflow or underflow where `bounds` holds."""
    return list(map(_Rewriter(bounds).plain, exprs))


def with_same_sign(expr: Expr, bounds: Enclosure) -> Expr:
    """A positive multiple of an expression that neither overflows nor underflows."""
    return _Rewriter(bounds).plain(CALLS["heaviside"](expr)).args[0]


def underflows(expr: Expr, bounds: Enclosure) -> bool:
    """Whether it is not zero, but too small for floating point wherever `bounds` holds."""
    rewriter = _Rewriter(bounds)
    if not any(map(rewriter.is_steep, subexpressions(expr))):
        return False
    return bool(magnitudes(*bounds(rewriter.plain(expr)))[1][0] < np.finfo(float).tiny)


def _exponents(part: Expr) -> list[Expr]:
    """The e of each exp(e) that a function, a high power or a constant is like."""
    name = function_of(part)
    if part.is_Float and part:
        return [sympy.log(abs(part))]
    if is_high_power(part):
        return [part.exp * CALLS["log"](CALLS["abs"](part.base))]
    if name == "erfc":
        return [-(_MAX(part.args[0], 0) ** 2)]
    if name in GROWING:
        return [part.args[-1]] if name == "exp" else [part.args[-1], -part.args[-1]]
    return []


def _magnified(part: Expr) -> Sequence[Expr]:
    """The arguments of which a part needs the digits, however small they are."""
    if part.is_Pow and not (part.exp.is_Integer and part.exp > 0):
        return [part.base]
    return part.args if function_of(part) in ("log", "cbrt", "heaviside", "atan2") else []


def _decayed(*exponents: Expr) -> Expr:
    """exp(min(0, ...))."""
    return _EXP(reduce(_MIN, map(_cancelled, exponents), _ZERO))


def _cancelled(exponent: Expr) -> Expr:
    """Take sums into maxima: a − max(0, a) becomes min(a, 0), whose bounds are sharp."""
    terms = [term.as_coeff_Mul() for term in Add.make_args(exponent)]
    maxima = [(factor, call) for factor, call in terms if function_of(call) == "max"]
    if not 0 < len(maxima) <= _MOST_BRANCHES:
        return exponent
    factor, call = maxima[0]
    rest = exponent - factor * call
    return (_MAX if factor > 0 else _MIN)(*(_cancelled(rest + factor * a) for a in call.args))


class _Rewriter:
    def __init__(self, bounds: Enclosure) -> None:
        self.bounds, self.split, self.reach = bounds, cache(self._split), cache(self._reach)

    def _reach(self, part: Expr) -> tuple[float, float]:
        """The least and the greatest exponent of a part, and 0."""
        ends = [0.0, *(end[0] for e in _exponents(part) for end in self.bounds(e))]
        return min(ends), max(ends)

    def is_steep(self, part: Expr) -> bool:
        return max(map(abs, self.reach(part))) > _STEEP

    def _is_safe(self, expr: Expr) -> bool:
        """Whether nothing in it overflows, and what underflows is too small to matter."""
        parts = subexpressions(expr)
        steep = set(filter(self.is_steep, parts))
        huge = {part for part in steep if self.reach(part)[1] > _STEEP}
        if huge or not steep:
            return len(steep) <= 1 and all(part.is_number for part in steep)
        small = (a for part in parts for a in _magnified(part) if self._may_be_small(a))
        return not steep & set(subexpressions(*small))

    def _may_be_small(self, expr: Expr) -> bool:
        return bool(magnitudes(*self.bounds(expr))[0][0] < np.exp(-_STEEP))

    def plain(self, expr: Expr) -> Expr:
        if self._is_safe(expr):
            return expr
        if expr.is_Add:
            return Add(*map(self.plain, expr.args))
        moderate, exponent = self.split(expr)
        if exponent.is_number:
            return moderate * sympy.exp(exponent).evalf() if exponent else moderate
        return moderate * _EXP(_cancelled(exponent))

    def _split(self, expr: Expr) -> tuple[Expr, Expr]:
        """Write an expression as m exp(e), and give m and e."""
        if expr.is_Float and self.is_steep(expr):
            return sympy.sign(expr), _exponents(expr)[0]
        if expr.is_Atom or expr.is_number:
            return expr, _ZERO
        if expr.is_Add:
            terms, exponent = self._on_one_scale(expr.args)
            return Add(*terms), exponent
        if expr.is_Mul:
            moderates, exponents = zip(*map(self.split, expr.args), strict=True)
            return Mul(*moderates), Add(*exponents)
        if expr.is_Pow:
            return self._power(expr)
        name = function_of(expr)
        if name in _HOMOGENEOUS:
            args, exponent = self._on_one_scale(expr.args)
            return expr.func(*args), _HOMOGENEOUS[name] * exponent
        if name == "log":
            moderate, exponent = self.split(expr.args[0])
            return (expr.func(moderate) if moderate != 1 else _ZERO) + exponent, _ZERO
        if not self.is_steep(expr):
            return expr.func(*map(self.plain, expr.args)), _ZERO
        a = self.plain(expr.args[-1])
        if name == "exp":
            return sympy.S.One, a
        if name == "erfc":
            return CALLS["erfce"](a), -(_MAX(a, 0) ** 2)
        if name in SCALED:
            return CALLS[SCALED[name]](expr.args[0], a), _MAX(a, -a) if name == "besseli" else -a
        sign = 1 if name == "cosh" else -1
        return (_decayed(2 * a) + sign * _decayed(-2 * a)) / 2, _MAX(a, -a)

    def _power(self, expr: Expr) -> tuple[Expr, Expr]:
        (moderate, exponent), n = self.split(expr.base), expr.exp
        if moderate.is_number or not self.is_steep(expr):
            return moderate**n, n * exponent
        if not n.is_Integer:  # It is not real where its base is negative.
            return sympy.S.One, n * (exponent + CALLS["log"](moderate))
        odd = n % 2  # One factor keeps the sign.
        return moderate**odd, n * exponent + (n - odd) * CALLS["log"](CALLS["abs"](moderate))

    def _on_one_scale(self, exprs: Sequence[Expr]) -> tuple[list[Expr], Expr]:
        """Each m_i exp(e_i) as m_i exp(e_i − e), with e the greatest e_i; and that e."""
        terms = list(map(self.split, exprs))
        exponents = list(sympy.ordered({e for m, e in terms if m != 0}))
        if _ZERO in exponents and all(self.bounds(e)[1][0] <= _STEEP for e in exponents):
            return list(map(self.plain, exprs)), _ZERO
        if len(exponents) == 1:
            return [moderate for moderate, _ in terms], exponents[0]
        scales = {e: _decayed(*(e - other for other in exponents if other != e)) for e in exponents}
        return [m * scales.get(e, 0) for m, e in terms], reduce(_MAX, exponents)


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
