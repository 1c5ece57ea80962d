"""The least and the greatest value of a Bessel function between two arguments."""

import math

import numpy as np

from wgcli.formulas.bessel import bessel_values
from wgcli.formulas.vocabulary import is_entire
from wgcli.numerics.arrays import Floats

_APART = 3.0  # the extrema of J and of Y lie beyond the order, and more than π from one another


def bessel_range(name: str, order: float, low: Floats, high: Floats) -> Floats:
    """As two rows. Only J and I of a whole order are real for a negative argument."""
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
    if name == "besselie" and order:  # it has one crest. I and a I exp(−a) rise, and I ≤ I₀
        low, high = ends
        rise = np.fmin(np.exp(high - low), high / low)
        most = np.fmin(values[1] * rise, bessel_values(name, 0, low))
    return np.array([least, most])


def _oscillating(name: str, order: float, ends: Floats, values: Floats) -> Floats:
    """For Z = J or Y, no extremum exceeds 1, and Z² + Z′²/(1 − ν²/a²) falls beyond a = ν."""
    low, high = ends
    slopes = order / ends * values - bessel_values(name, order + 1, ends)
    falls, wide = slopes < 0, ~(high - np.maximum(low, order) < _APART)
    energy = values[0] ** 2 + slopes[0] ** 2 / (1 - (order / low) ** 2)
    height = np.where(low > order, np.fmin(np.sqrt(energy), 1), 1)
    trough = np.where(wide | (falls[0] & ~falls[1]), -height, np.nan)
    crest = np.where(wide | (falls[1] & ~falls[0]), height, np.nan)
    return np.array([np.fmin.reduce([*values, trough]), np.fmax.reduce([*values, crest])])


def _reflected(name: str, order: float, ends: Floats) -> Floats:
    """The function of order −ν, as a sum of two of order ν."""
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
