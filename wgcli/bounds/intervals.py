"""Interval arithmetic: bounds on an expression over many simplices or boxes at once.

Rounding is not directed, so a bound may be short by a few units in the last place. Where an
expression is not real, its argument counts as the nearest for which it is.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import lru_cache, partial, reduce

import numpy as np
from sympy import Expr, Mul, S

from wgcli.bounds.bessel_ranges import bessel_range
from wgcli.formulas.erf import ERROR_FUNCTIONS, erf_values
from wgcli.formulas.symbolic import STEPS, function_of
from wgcli.formulas.vocabulary import ALL_BESSEL
from wgcli.numerics.arrays import Floats

Interval = tuple[Floats, Floats]
Box = tuple[tuple[float, float], ...]  # the ends of each axis

_REMEMBERED = 4096  # expressions: more than the formulas of a problem have


# Each with the ends of its domain.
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
        """Over the hulls of corners (c, n, d)."""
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
            self._known[expr] = np.fmax(low, -np.inf), np.fmin(high, np.inf)  # for ∞ − ∞
        return self._known[expr]

    def _sum(self, expr: Expr) -> Interval:
        terms, constant = linear_form(expr)
        if terms == {expr: 1.0} and expr not in self.coordinates and not constant:
            return self._term(expr)
        low, high = self._affine(np.array([terms.get(x, 0.0) for x in self.coordinates]))
        for term, factor in terms.items():
            if term not in self.coordinates:
                least, most = self(term)[:: 1 if factor > 0 else -1]
                low, high = low + factor * least, high + factor * most
        return low + constant, high + constant

    def _term(self, expr: Expr) -> Interval:
        if expr.is_Symbol:  # a component of the normal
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
    return _hull(np.where(np.isnan(ends), 0.0, ends))  # for 0 · ∞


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
    """A box that is clear of the cut takes its extreme angles at its corners."""
    angles = np.array([np.arctan2(b, a) for b in y for a in x])
    low, high = _hull((angles - start) % (2 * np.pi))
    cut = (high - low > np.pi) | ((x[0] < 0) & (x[1] > 0) & (y[0] < 0) & (y[1] > 0))
    return start + np.where(cut, 0.0, low), start + np.where(cut, 2 * np.pi, high)
