"""The largest |f| on some patches: resolve those that may hold it, and climb their peaks."""

from __future__ import annotations

from functools import cache, partial
from itertools import product

import numpy as np

from wgcli.integrate.datum import Feature, PointFunction
from wgcli.integrate.integrand import POINTS
from wgcli.integrate.narrow.ascent import ascend
from wgcli.integrate.narrow.patches import Patches
from wgcli.numerics.arrays import Floats, Ints
from wgcli.support.threads import map_chunks, slices

_TOLERANCE = 1e-8  # A smaller relative gain is not pursued.
_NOISE = 0.01  # A gain below this fraction of the floor may be the rounding of a value.
_NODES = (17, 9, 7)  # So many along a patch resolve a panel, in 1, 2 and more dimensions.
_INSET = 1e-6  # The outer nodes lie so far inside, to tell directions apart on a collapsed face.
_BULGE_MARGIN = 2  # This multiplies what the curvature at the nodes says may lie between them.
_RIPPLE_MARGIN = 30  # This multiplies the last coefficients, which may be all that shows of a peak.
_RESOLVED = 1e-5  # Ripples below this fraction of the maximum cannot reach its fourth digit.
_RESOLVED_FLOOR = 0.1  # Ripples below this fraction of the floor may be round-off.
_NARROWEST = 2.0**-30  # A narrower box would show only the rounding of its points.
_GRID_SPAN = 4  # The margins cover any peak while a box spans at most so many scales of a feature.
_MOST_STARTS = 8  # A resolved box has more peaks only along a ridge.
_BUDGET, _BUDGET_EACH = 20_000_000, 8  # A search may take so many points, and more boxes per patch.


class Search:
    """Branch and bound on patches."""

    def __init__(
        self, f: PointFunction, features: tuple[Feature, ...], floor: float, best: float
    ) -> None:
        self.f, self.features, self.floor, self.best = f, features, floor, best
        self.bound = 0.0
        self.point: Floats | None = None

    @property
    def bar(self) -> float:
        """What a bound must exceed to be of interest."""
        return max(self.best * (1 + _TOLERANCE), self.floor)

    def meet(self, values: Floats) -> None:
        """Take note of values that |f| has."""
        self.best = float(values.max(initial=self.best))

    def leave(self, bounds: Floats, points: Floats) -> None:
        """Give up on places where |f| may reach these."""
        if bounds.max(initial=0.0) > self.bound:
            self.bound, self.point = float(bounds.max()), points[bounds.argmax()]

    def run(self, patches: Patches) -> None:
        dim = patches.corners.shape[2]
        size = len(_grid(dim)[0]) ** dim
        budget = _BUDGET // size + _BUDGET_EACH * len(patches)
        while len(patches):
            budget -= len(patches)
            chunks = [patches.take(part) for part in slices(len(patches), POINTS // size)]
            columns = zip(*map_chunks(self._survey, chunks), strict=True)
            bounds, ripples, peaks, places = map(np.concatenate, columns)
            self.meet(peaks)
            ripples[patches.widths <= _NARROWEST] = 0.0
            rough = ripples.max(axis=1) > _RESOLVED * self.best + _RESOLVED_FLOOR * self.floor
            reach = peaks + np.nan_to_num(bounds - peaks.max(axis=1))[:, None]
            rows, own = np.nonzero((reach > self.bar) & ~rough[:, None])
            self._climb(patches.take(rows), places[rows, own], peaks[rows, own])
            rows = np.flatnonzero(rough & (bounds > self.bar))
            if 2 * len(rows) > budget:
                return self.leave(bounds[rows], patches.corners[rows].mean(axis=1))
            patches = patches.take(rows).halved(ripples[rows].argmax(axis=1))

    def _survey(self, patches: Patches) -> tuple[Floats, Floats, Floats, Floats]:
        """A bound on |f|; the ripples along each axis; and the highest peaks, with their places."""
        n, dim = patches.widths.shape
        nodes, to_tail, to_bulges = _grid(dim)
        across = np.array([list(product(nodes, repeat=dim - 1))])
        x = patches.points(self.features, across, nodes[None, None])
        values = self.f(x, patches.cells).T.reshape(*[len(nodes)] * dim, n)

        def largest(matrix: Floats, axis: int) -> Floats:
            return np.abs(np.tensordot(matrix, values, (1, axis))).reshape(-1, n).max(axis=0)

        ripples = np.column_stack([largest(to_tail, axis) for axis in range(dim)])
        hidden = _RIPPLE_MARGIN * ripples.sum(axis=1)
        hidden += _BULGE_MARGIN * sum(largest(to_bulges, axis) for axis in range(dim))
        # Markov's inequality bounds the slope that leads from the outer nodes to the faces.
        hidden += dim * _INSET * len(nodes) ** 2 * np.ptp(values.reshape(-1, n), axis=0)
        peaks, indices = _peaks(np.abs(values))
        grids = x.reshape(dim, n, *values.shape[:-1])
        rows, axes = _out_of_view(self.features, grids, patches.cells)
        hidden[rows] = ripples[rows, axes] = np.inf
        return peaks.max(axis=1) + hidden, ripples, peaks, nodes[indices]

    def _climb(self, patches: Patches, places: Floats, values: Floats) -> None:
        tolerance = _TOLERANCE * self.best + _NOISE * self.floor

        def climb(part: slice) -> tuple[Floats, Floats]:
            height = partial(self._height, patches.take(part))
            return ascend(height, places[part], values[part], tolerance)

        parts = slices(len(patches), POINTS // 3 ** places.shape[1])
        for part, (tops, gains) in zip(parts, map_chunks(climb, parts), strict=True):
            self.meet(tops)
            self.leave(np.where(gains > 0, tops + gains, 0), patches.corners[part].mean(axis=1))

    def _height(self, patches: Patches, rows: Ints, places: Floats) -> Floats:
        own = patches.take(rows)
        x = own.points(self.features, places[:, :, :-1], places[:, :, -1:])
        return np.abs(self.f(x, own.cells))


def _out_of_view(features: tuple[Feature, ...], x: Floats, cells: Ints) -> tuple[Ints, Ints]:
    """The grids, (d, n, ...), that are too coarse for a feature, and the axis to halve in each."""
    axes = np.full(len(cells), -1)
    for feature in features:
        if len(rows := np.flatnonzero(feature.present[cells] & (axes < 0))):
            levels = feature.level.at(np.moveaxis(x[:, rows], 0, -1))[0]
            flat = levels.reshape(len(rows), -1)
            with np.errstate(all="ignore"):
                spans = feature.ladder.span(flat.min(axis=1), flat.max(axis=1), with_shells=False)
            wide = spans > _GRID_SPAN
            if wide.any():
                moves = [np.ptp(levels[wide], axis=1 + axis) for axis in range(len(x))]
                axes[rows[wide]] = np.reshape(moves, (len(x), wide.sum(), -1)).max(axis=2).argmax(0)
    return np.flatnonzero(axes >= 0), axes[axes >= 0]


@cache
def _grid(dim: int) -> tuple[Floats, Floats, Floats]:
    """Chebyshev's nodes in [0, 1], and two matrices for values there.

    One gives their last two Chebyshev coefficients. The other gives h² f''/8 at each inner node,
    which is how far f may bulge between it and the next.
    """
    n = _NODES[min(dim, len(_NODES)) - 1]
    angles = np.linspace(0, np.pi, n)
    nodes = 0.5 - (0.5 - _INSET) * np.cos(angles)
    to_tail = np.linalg.inv(np.cos(np.outer(angles, np.arange(n))))[-2:]
    gaps = np.diff(nodes)[:, None]
    bends = 2 * np.diff(np.diff(np.eye(n), axis=0) / gaps, axis=0) / (gaps[1:] + gaps[:-1])
    return nodes, to_tail, np.maximum(gaps[1:], gaps[:-1]) ** 2 * bends / 8


def _peaks(heights: Floats) -> tuple[Floats, Ints]:
    """The highest local maxima of n grids, (..., n), padded with −∞; and their indices."""
    *shape, n = heights.shape
    is_peak = np.ones(heights.shape, dtype=bool)
    for axis in range(len(shape)):
        own, rises = np.moveaxis(is_peak, axis, 0), np.diff(np.moveaxis(heights, axis, 0), axis=0)
        own[1:] &= rises > 0
        own[:-1] &= rises <= 0
    peaks = np.where(is_peak, heights, -np.inf).reshape(-1, n).T
    best = np.argpartition(-peaks, _MOST_STARTS, axis=1)[:, :_MOST_STARTS]
    return np.take_along_axis(peaks, best, axis=1), np.stack(np.unravel_index(best, shape), axis=2)
