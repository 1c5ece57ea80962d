"""Circles, cylinders and spheres, fitted to batches of points and written as equations.

A *round* is any of the three: the points at one distance from a centre, measured across an axis.
A circle and a sphere have the axis zero.
"""

from dataclasses import dataclass
from itertools import combinations, product
from typing import Self

import numpy as np

from wgcli.mesh.curve import Curve
from wgcli.mesh.primitives.vectors import dot, length, unit
from wgcli.numerics.arrays import Bools, Floats, Ints, Table

_AXIS_STEPS = 6  # From a guess that is 20° off, so many steps bring an axis to round-off.
_SETTLED = 1e-13  # A smaller turn of an axis is round-off.
_DAMPING = 1e-14  # This share of its trace makes a matrix regular in spite of round-off.
# Zeros and short numbers are settled first, so that rounding a long number does not spoil them.
# Seventeen significant digits tell any two doubles apart.
_MOST_DIGITS = 0, 3, 17
_LEEWAY = 1.5  # The numbers that were meant may miss by this multiple of the best fit's miss.
_LEAST_PIVOT = 0.1  # Dividing by a smaller component of an axis would magnify its error.


@dataclass(frozen=True)
class RoundCurve(Curve):
    """One round, whose level function is the signed distance."""

    centre: tuple[float, ...]
    axis: tuple[float, ...]  # It need not have the length 1.
    radius: float

    @property
    def kind(self) -> str:
        return "cylinder" if any(self.axis) else "circle" if len(self.axis) == 2 else "sphere"

    def level(self, points: Floats) -> tuple[Floats, Floats]:
        spokes = _across(points - self.centre, unit(np.array(self.axis)))
        return length(spokes) - self.radius, unit(spokes)


@dataclass(frozen=True, eq=False)
class Rounds(Table):
    """A batch of n rounds. Its methods take m points for each, (n, m, d)."""

    centres: Floats  # (n, d)
    axes: Floats  # (n, d), each of length 1 or 0
    radii: Floats

    @classmethod
    def of(cls, curves: list[RoundCurve]) -> Self:
        centres, axes = np.array([(curve.centre, curve.axis) for curve in curves]).swapaxes(0, 1)
        return cls(centres, unit(axes), np.array([curve.radius for curve in curves]))

    @property
    def are_cylinders(self) -> Bools:
        return length(self.axes) > 0

    def spokes(self, points: Floats) -> Floats:
        """The shortest vectors to the points from the centre, or from a cylinder's axis."""
        return _across(points - self.centres[:, None], self.axes[:, None])

    def distances(self, points: Floats) -> Floats:
        """The signed distances of the points, (n, m)."""
        return length(self.spokes(points)) - self.radii[:, None]

    def misses(self, points: Floats) -> Floats:
        """The greatest distance of any of its points from each round."""
        return np.abs(self.distances(points)).max(axis=1)

    def firmness(self, points: Floats) -> Floats:
        """How far at least these points of each round would move if it were deformed by 100%.

        The deformations are the polynomials of degree 2 in the normal, which make a circle an
        ellipse. Five are independent on a circle or a cylinder, and nine on a sphere. The result
        is the radius times their least singular value. It falls with the fourth power of an arc's
        angle, and is zero for four points of a circle and for two circles of a sphere.
        """
        normals = np.nan_to_num(unit(self.spokes(points)))
        n, m, dim = normals.shape
        i, j = np.triu_indices(dim)
        polynomials = np.concatenate([normals, normals[..., i] * normals[..., j]], axis=2)
        values = np.linalg.svd(polynomials, compute_uv=False) / np.sqrt(m)
        return self.radii * values[np.arange(n), np.where(self.are_cylinders, 4, -1)]


def _across(vectors: Floats, axes: Floats) -> Floats:
    return vectors - dot(vectors, axes)[..., None] * axes


def _least_squares(matrices: Floats, targets: Floats) -> Floats:
    """The least x that minimises |A x − b|, for each A, (n, m, p), and b, (n, m)."""
    gram, moments = matrices.mT @ matrices, matrices.mT @ targets[..., None]
    damping = _DAMPING * np.einsum("nii->n", gram) + np.finfo(float).tiny
    shift = damping[:, None, None] * np.eye(gram.shape[1])
    damped = np.linalg.solve(gram + shift, moments)
    # The second solve takes back the bias that the damping gives to the first.
    return np.linalg.solve(gram + shift, moments + shift @ damped)[..., 0]


def fit_rounds(points: Floats, axes: Floats) -> Rounds:
    """The round nearest to each set of points, (n, m, d), from a guess at its axis, (n, d).

    Across a given axis, |y − c|² = R² is linear in c and R² − |c|². Gauss and Newton's method
    turns the axis.
    """
    means = points.mean(axis=1, keepdims=True)
    scales = np.abs(points - means).max(axis=(1, 2), keepdims=True)
    local, turns = (points - means) / scales, np.zeros_like(axes)
    for _ in range(_AXIS_STEPS + 1):
        axes = unit(axes + turns)
        flat = _across(local, axes[:, None])
        linear = np.concatenate([2 * flat, np.ones_like(flat[..., :1])], axis=2)
        centres = _across(_least_squares(linear, dot(flat, flat))[:, :-1], axes)
        spokes = flat - centres[:, None]
        squares = dot(spokes, spokes)
        radii = np.sqrt(squares.mean(axis=1))
        if not axes.any():
            break
        levers = 2 * dot(local, axes[:, None])[..., None] * spokes / radii[:, None, None]
        steps = _least_squares(np.dstack([levers, linear]), squares - radii[:, None] ** 2)
        turns = steps[:, : axes.shape[1]] / radii[:, None]
        if not (length(turns) > _SETTLED).any():
            break
    return Rounds(means[:, 0] + scales[:, 0] * centres, axes, scales[:, 0, 0] * radii)


def shortest_curves(rounds: Rounds, points: Floats, error: float) -> list[RoundCurve]:
    """The rounds with the fewest digits that pass within this error of their points, (n, m, d).

    A cylinder is given by an axis with one component 1, its *pivot*, and by the point of the axis
    at which that coordinate is 0.
    """
    n, _, dim = points.shape
    sizes = np.where(np.abs(rounds.axes) > _LEAST_PIVOT, np.abs(rounds.axes), np.inf)
    cylinders = rounds.are_cylinders[:, None]
    pivots = cylinders & (np.arange(dim) == sizes.round(3).argmin(axis=1)[:, None])
    divisors = np.where(cylinders, dot(rounds.axes, pivots)[:, None], 1.0)

    # These are the derivatives of the distances by the axis, the radius and the centre.
    normals = unit(rounds.spokes(points))
    heights = dot(points - rounds.centres[:, None], rounds.axes[:, None]) * divisors
    slopes = -np.dstack([heights[..., None] * normals, np.ones_like(heights), normals])
    free = np.column_stack([cylinders & ~pivots, np.ones(n, dtype=bool), ~pivots])
    numbers = np.column_stack([rounds.axes / divisors, rounds.radii, rounds.centres])
    allowed = np.maximum(error, _LEEWAY * rounds.misses(points))
    fit = _LinearFit(numbers, free, slopes, rounds.distances(points), allowed)

    axes, radii, centres = numbers[:, :dim], numbers[:, dim], numbers[:, dim + 1 :]
    fit.shorten(range(dim))
    centres -= dot(centres, pivots)[:, None] * axes
    fit.shorten(range(dim, 2 * dim + 1))
    rows = zip(centres.tolist(), axes.tolist(), radii.tolist(), strict=True)
    return [RoundCurve(_equation(c, a, r), tuple(c), tuple(a), r) for c, a, r in rows]


@dataclass(frozen=True, eq=False)
class _LinearFit:
    """How the distances of m points from each of n rounds depend on its p numbers."""

    numbers: Floats  # (n, p)
    free: Bools  # (n, p): which numbers may still change
    slopes: Floats  # (n, m, p): the derivatives of the distances by the numbers
    distances: Floats  # (n, m)
    allowed: Floats  # (n,): the bound on the size of the distances

    def shorten(self, columns: range) -> None:
        """Round these numbers in place, each as far as the free ones can make up for it."""
        for digits, column in product(_MOST_DIGITS, columns):
            own = np.flatnonzero(self.free[:, column])
            moves, effects, lows, highs = self._play(own, column)
            values = self.numbers[own, column]
            ends = values.tolist(), (values + lows).tolist(), (values + highs).tolist()
            short = np.array([_shortest(*row, digits) for row in zip(*ends, strict=True)])
            done = ~np.isnan(short)
            own, changes = own[done], (short - values)[done, None]
            self.numbers[own] += changes * moves[done]
            self.distances[own] += changes * effects[done]
            self.numbers[own, column], self.free[own, column] = short[done], False

    def _play(self, rows: Ints, column: int) -> tuple[Floats, Floats, Floats, Floats]:
        """The best changes of the numbers, and those of the distances, as one number grows by 1.

        Last come the least and the greatest change of that number that the bound allows.
        """
        slopes, is_own = self.slopes[rows], np.arange(self.free.shape[1]) == column
        others = (slopes * (self.free[rows] & ~is_own)[:, None]).mT
        sizes = np.maximum(length(others), np.finfo(float).tiny)
        moves = _least_squares(unit(others).mT, -slopes[..., column]) / sizes + is_own
        effects = dot(slopes, moves[:, None])
        middles, halves = -self.distances[rows] / effects, self.allowed[rows, None] / abs(effects)
        lows, highs = np.fmax.reduce(middles - halves, 1), np.fmin.reduce(middles + halves, 1)
        return moves, effects, lows, highs


def _shortest(value: float, low: float, high: float, digits: int) -> float:
    """The value with the fewest digits that keep it between low and high, or NaN if too many."""
    if low <= 0 <= high:
        return 0.0
    trials = (float(f"{value:.{places}e}") for places in range(digits))
    return next((trial for trial in trials if low <= trial <= high), np.nan)


def _equation(centre: list[float], axis: list[float], radius: float) -> str:
    """The simplest form of |(x − c) × a|² / |a|² = R², or of |x − c|² = R² with no axis."""
    if not any(centre) and not any(axis):
        return f"r == {_text(radius)}"
    shifted = [
        f"({name} {'-' if at > 0 else '+'} {_text(abs(at))})" if at else name
        for name, at in zip("xyz", centre, strict=False)
    ]
    terms = [f"{x}^2" for x, a in zip(shifted, axis, strict=True) if not a]
    along = [(x, a) for x, a in zip(shifted, axis, strict=True) if a]
    crossed = [
        f"({_times(b, x)} {'-' if a * b > 0 else '+'} {_times(a, y)})^2"
        for (x, a), (y, b) in combinations(along, 2)
    ]
    if crossed:
        total = crossed[0] if len(crossed) == 1 else f"({' + '.join(crossed)})"
        terms.append(f"{total}/{sum(a * a for a in axis):.15g}")
    return f"{' + '.join(terms)} == {_text(radius)}^2"


def _times(factor: float, text: str) -> str:
    """The text times the size of the factor."""
    return text if abs(factor) == 1 else f"{_text(abs(factor))}*{text}"


def _text(value: float) -> str:
    return repr(value).removesuffix(".0")
