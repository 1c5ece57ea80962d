"""Interval arithmetic: bounds on an expression over many simplices or boxes at once.

Rounding is not directed, so a bound may be short by a few units in the last place. Where an
expression is not real, its argument counts as the nearest for which it is.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import lru_cache, partial, reduce

import numpy as np
from sympy import Add, Expr, Mul, S

from wgcli.formulas.special import ERROR_FUNCTIONS, bessel_values, erf_values
from wgcli.formulas.symbolic import CALLS, STEPS, function_of
from wgcli.formulas.vocabulary import ALL_BESSEL, is_entire
from wgcli.numerics.arrays import Floats

Interval = tuple[Floats, Floats]
Box = tuple[tuple[float, float], ...]  # It lists the two ends of each axis.

_REMEMBERED = 4096  # The formulas of a problem have fewer subexpressions.


# Each function comes with the ends of its domain.
_MONOTONE: dict[str, tuple[Callable[[Floats], Floats], float, float]] = {
    **{
        name: (getattr(np, name), -np.inf, np.inf)
        for name in ("exp", "sinh", "tanh", "atan", "asinh", "cbrt")
    },
    **{name: (getattr(np, name), -1.0, 1.0) for name in ("asin", "acos", "atanh")},
    **{name: (partial(erf_values, name), -np.inf, np.inf) for name in ERROR_FUNCTIONS},
    "log": (np.log, 0.0, np.inf),
    "acosh": (np.acosh, 1.0, np.inf),
    **dict.fromkeys(STEPS, (lambda a: np.heaviside(a, 0.5), -np.inf, np.inf)),
}
_APART = 3.0  # The extrema of J and of Y lie beyond the order, and more than π from one another.

_ABSOLUTE = ("sin", "cos", "log")  # Their error does not vanish where they do.


@lru_cache(maxsize=_REMEMBERED)
def linear_form(expr: Expr) -> tuple[dict[Expr, float], float]:
    """The expression as Σ c_i t_i + c, with no t_i a sum or a multiple: {t_i: c_i} and c."""
    if expr.is_number:
        return {}, float(expr)
    if expr.is_Add:
        terms: dict[Expr, float] = {}
        forms = [linear_form(arg) for arg in expr.args]
        for own, _ in forms:
            terms |= {term: terms.get(term, 0.0) + c for term, c in own.items()}
        return {term: c for term, c in terms.items() if c}, sum(c for _, c in forms)
    if expr.is_Mul and any(arg.is_number for arg in expr.args):
        factor = float(Mul(*(arg for arg in expr.args if arg.is_number)))
        terms, constant = linear_form(Mul(*(arg for arg in expr.args if not arg.is_number)))
        return {term: factor * c for term, c in terms.items()}, factor * constant
    return {expr: 1.0}, 0.0


class Enclosure:
    """Bounds on expressions over n convex sets, given those on Σ c_i x_i as `affine(c)`."""

    def __init__(self, coordinates: Sequence[Expr], affine: Callable[[Floats], Interval]) -> None:
        self.coordinates, self._affine = coordinates, affine
        self._known: dict[Expr, Interval] = {}

    @classmethod
    def on_simplices(cls, coordinates: Sequence[Expr], corners: Floats) -> Enclosure:
        """Bounds over the convex hulls of corners (c, n, d)."""
        return cls(coordinates, lambda slopes: _hull(corners @ slopes))

    @classmethod
    def on_box(cls, coordinates: Sequence[Expr], box: Box) -> Enclosure:
        def affine(slopes: Floats) -> Interval:
            ends = np.sort(np.array(box) * slopes[:, None], axis=1).sum(axis=0)
            return ends[:1], ends[1:]

        return cls(coordinates, affine)

    def __call__(self, expr: Expr) -> Interval:
        if expr not in self._known:
            with np.errstate(all="ignore"):
                low, high = self._sum(expr)
            self._known[expr] = np.fmax(low, -np.inf), np.fmin(high, np.inf)  # ∞ − ∞ gave NaN.
        return self._known[expr]

    def _sum(self, expr: Expr) -> Interval:
        terms, constant = linear_form(expr)
        if terms == {expr: 1.0} and expr not in self.coordinates and not constant:
            return self._term(expr)
        low, high = self._affine(np.array([terms.get(x, 0.0) for x in self.coordinates]))
        for term, factor in terms.items():
            if term not in self.coordinates:
                least, most = self(term) if factor > 0 else reversed(self(term))
                low, high = low + factor * least, high + factor * most
        return low + constant, high + constant

    def _term(self, expr: Expr) -> Interval:
        if expr.is_Symbol:  # It is a component of the normal, or a variable that is taken alike.
            zero = self(S.Zero)[0]
            return zero - 1, zero + 1
        if expr.is_Pow:
            return _power(self(expr.base), float(expr.exp))
        args = [self(arg) for arg in expr.args]
        if expr.is_Mul:
            return reduce(product, args)
        name, (low, high) = function_of(expr), args[0]
        if name in ("max", "min"):
            pick = np.maximum if name == "max" else np.minimum
            return pick(low, args[1][0]), pick(high, args[1][1])
        if name in ("atan2", "theta"):
            return _angle(args[0], args[1], float(expr.args[2]) if name == "theta" else -np.pi)
        if name in ("sin", "cos"):
            return _wave(low, high, name)
        if name in ALL_BESSEL:
            return _hull(bessel_range(name, float(expr.args[0]), *args[1]))
        if name == "tan":
            pole = _meets(low, high, np.pi / 2, np.pi)
            return np.where(pole, -np.inf, np.tan(low)), np.where(pole, np.inf, np.tan(high))
        if name in ("abs", "cosh"):
            return _hull(getattr(np, name)(magnitudes(low, high)))
        function, *domain = _MONOTONE[name]
        return _hull(function(np.clip([low, high], domain[0], domain[1])))


def _hull(values: Floats) -> Interval:
    return np.minimum.reduce(values), np.maximum.reduce(values)


def magnitudes(low: Floats, high: Floats) -> Interval:
    """The least and the greatest |a|."""
    return np.maximum(np.maximum(low, -high), 0.0), np.maximum(-low, high)


def product(a: Interval, b: Interval) -> Interval:
    ends = np.array([p * q for p in a for q in b])
    return _hull(np.where(np.isnan(ends), 0.0, ends))  # 0 · ∞ counts as 0.


def _power(base: Interval, exponent: float) -> Interval:
    low, high = base
    if exponent % 2 == 0:
        return _hull(np.array(magnitudes(low, high)) ** exponent)
    if exponent % 1:
        return _hull((np.maximum(base, 0.0) + 0.0) ** exponent)
    if exponent > 0:
        return low**exponent, high**exponent
    least = np.where((low < 0) & (high >= 0), -np.inf, high**exponent)
    return least, np.where((low <= 0) & (high > 0), np.inf, low**exponent)


def _meets(low: Floats, high: Floats, phase: float, period: float) -> np.ndarray:
    """Whether the interval holds phase + m period, for some whole m."""
    return np.floor((high - phase) / period) >= np.ceil((low - phase) / period)


def _wave(low: Floats, high: Floats, name: str) -> Interval:
    least, most = _hull(getattr(np, name)([low, high]))
    crest = np.pi / 2 if name == "sin" else 0.0
    return (
        np.where(_meets(low, high, crest + np.pi, 2 * np.pi), -1.0, least),
        np.where(_meets(low, high, crest, 2 * np.pi), 1.0, most),
    )


def _angle(y: Interval, x: Interval, start: float) -> Interval:
    """Bound atan2. A box that is clear of the cut takes its extreme angles at its corners."""
    angles = np.array([np.arctan2(b, a) for b in y for a in x])
    low, high = _hull((angles - start) % (2 * np.pi))
    cut = (high - low > np.pi) | ((x[0] < 0) & (x[1] > 0) & (y[0] < 0) & (y[1] > 0))
    return start + np.where(cut, 0.0, low), start + np.where(cut, 2 * np.pi, high)


def bessel_range(name: str, order: float, low: Floats, high: Floats) -> Floats:
    """The least and the greatest value of a Bessel function between two arguments, as two rows.

    Only J and I of a whole order are real for a negative argument.
    """
    right = _on_half_line(name, order, np.maximum([low, high], 0.0))
    if not is_entire(name, order):
        return right
    left = (-1) ** order * _on_half_line(name, order, np.maximum([-high, -low], 0.0))
    both = np.concatenate([np.where(high < 0, left, right), np.where(low < 0, left, right)])
    return np.sort(both, axis=0)[[0, -1]]


def _on_half_line(name: str, order: float, ends: Floats) -> Floats:
    if order < 0:
        return _reflected(name, -order, ends)
    values = bessel_values(name, order, ends)
    if name in ("besselj", "bessely"):
        return _oscillating(name, order, ends, values)
    # SciPy may give NaN at either end of floating point.
    limits = np.where((ends > 1) & (name == "besseli"), np.inf, 0.0)
    values = np.where(np.isnan(values), limits, values)
    least, most = np.sort(values, axis=0)
    if name == "besselie" and order:  # It has one crest. I and a I exp(−a) rise, and I ≤ I₀.
        low, high = ends
        rise = np.fmin(np.exp(high - low), high / low)
        most = np.fmin(values[1] * rise, bessel_values(name, 0, low))
    return np.array([least, most])


def _oscillating(name: str, order: float, ends: Floats, values: Floats) -> Floats:
    """Bound Z = J or Y. No extremum exceeds 1, and Z² + Z′²/(1 − ν²/a²) falls beyond a = ν."""
    low, high = ends
    slopes = order / ends * values - bessel_values(name, order + 1, ends)
    falls, wide = slopes < 0, ~(high - np.maximum(low, order) < _APART)
    energy = values[0] ** 2 + slopes[0] ** 2 / (1 - (order / low) ** 2)
    height = np.where(low > order, np.fmin(np.sqrt(energy), 1), 1)
    trough = np.where(wide | (falls[0] & ~falls[1]), -height, np.nan)
    crest = np.where(wide | (falls[1] & ~falls[0]), height, np.nan)
    return np.array([np.fmin.reduce([*values, trough]), np.fmax.reduce([*values, crest])])


def _reflected(name: str, order: float, ends: Floats) -> Floats:
    """Bound the function of order −ν, as a sum of two of order ν."""
    cos, sin = (round(wave(math.pi * (order % 2)), 15) for wave in (math.cos, math.sin))
    terms = {
        "besselj": {"besselj": cos, "bessely": -sin},
        "bessely": {"besselj": sin, "bessely": cos},
        "besseli": {"besseli": 1, "besselk": 2 / math.pi * sin},
        "besselie": {"besselie": 1, "besselke": 2 / math.pi * sin},
    }[name]
    total = np.zeros(ends.shape)
    for other, factor in terms.items():
        found = _on_half_line(other, order, ends)
        if other == "besselke":
            found *= np.exp(-2 * ends[::-1])
        total += np.sort(factor * found, axis=0) if factor else 0
    return total


def size_of(expr: Expr, known: dict[Expr, Expr] | None = None) -> Expr:
    """The size of the terms that may cancel. A few eps times this bounds the round-off."""
    known = {} if known is None else known
    if expr in known:
        return known[expr]
    if expr.is_Add:
        size = Add(*(size_of(arg, known) for arg in expr.args))
    elif expr.is_Mul:
        plain = [_magnitude(arg) for arg in expr.args]
        sizes = enumerate(size_of(arg, known) for arg in expr.args)
        size = Add(*{Mul(*plain[:i], own, *plain[i + 1 :]) for i, own in sizes})
    elif expr.is_Pow and expr.exp > 1:
        size = _magnitude(expr.base) ** (expr.exp - 1) * size_of(expr.base, known)
    else:
        size = _magnitude(expr) + (S.One if function_of(expr) in _ABSOLUTE else S.Zero)
    known[expr] = size
    return size


def _magnitude(expr: Expr) -> Expr:
    return abs(expr) if expr.is_Number else CALLS["abs"](expr)
