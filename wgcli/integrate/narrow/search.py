"""The largest |f| on some patches: resolve those that may hold it, and climb their peaks.

A patch is the union of the segments from a simplex's face A to its face B (see rules.py). The first
coordinates of the unit cube choose a segment, and the last runs along it between two breakpoints.
So a layer of any width and shape is broad in the cube, and lies along its axes.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import product

import numpy as np

from wgcli.integrate.datum import Feature, PointFunction
from wgcli.integrate.integrand import POINTS
from wgcli.integrate.narrow.fitting import Fitted, Parts, fit, is_tiny, poles_in
from wgcli.integrate.narrow.rules import Join, aitken, roots
from wgcli.numerics.arrays import Bools, Floats, Ints, Table, equal_groups
from wgcli.numerics.dense import TINY, apply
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
_FIRST_SPACING = 0.05  # A stencil starts with half the spacing of the samples that give the starts.
_SHRINK = 8  # The spacing shrinks by this factor after a step that gains nothing.
_LAST_SPACING = 5e-4  # This puts a maximum within 1e-6, and so its value within 1e-12.
_LENGTHS = np.array([1.0, 0.5, 0.15, 0.03])  # These fractions of Newton's step are tried together.
_MOST_STEPS = 200  # A peak takes about six, and only a curved ridge takes many.

_MOST_HALVINGS = 20_000  # Some points need far fewer, and no number would do for a curve.
_BLUR, _BLUR_OF_SPECK = 256, 16  # A pole lies well within so many roundings, or sizes of a speck.
_DISTANCES = np.array([1e4, 1e2, 1.0])  # f is sampled at these multiples of that distance.
# From this ratio of two steps on, no limit shows: log has 1, log log 0.85, and r^0.06 has this.
_NO_LIMIT = 0.75
_AGREEMENT = 0.1  # A value at the pole is the limit if it is within this fraction of the last gap.


@dataclass(frozen=True, eq=False)
class Patches(Table):
    """Boxes in the unit cube, each with the simplex or the slab onto which that cube is mapped."""

    cells: Ints
    corners: Floats  # (n, c, d): the corners of the simplex, first those of A
    lead: Ints  # This feature's breakpoints end the segments. It is −1 if they are whole.
    below: Ints  # A has so many corners.
    ends: Floats  # (n, 2): the two breakpoints
    start: Floats  # (n, d): the box's least corner in the unit cube
    widths: Floats  # (n, d)

    def __len__(self) -> int:
        return len(self.cells)

    @classmethod
    def whole(cls, cells: Ints, corners: Floats) -> Patches:
        """Make one patch for each simplex."""
        one, box = np.ones_like(cells), np.ones_like(corners[:, 0])
        return cls(cells, corners, -one, one, np.zeros((len(cells), 2)), np.zeros_like(box), box)

    @classmethod
    def of(cls, fitted: Fitted, features: Sequence[Feature]) -> list[Patches]:
        """Make one patch for each slab of a join, and one for each other simplex."""
        parts, found = fitted.parts, []
        for rows in equal_groups((fitted.lead + 1) * parts.x.shape[1] + fitted.below):
            own = cls.whole(parts.cells[rows], parts.x[rows])
            lead, below = fitted.lead[rows[0]], fitted.below[rows[0]]
            if lead >= 0:
                kept, ends = _slabs(Join(features[lead], parts.take(rows), below))
                leads, belows = np.full_like(kept, lead), np.full_like(kept, below)
                own = replace(own.take(kept), lead=leads, below=belows, ends=ends)
            found.append(own)
        return found

    def halved(self, axes: Ints) -> Patches:
        """Halve each patch across its own axis."""
        steps = self.widths * np.eye(self.widths.shape[1])[axes] / 2
        lower = replace(self, widths=self.widths - steps)
        return Patches.concatenate([lower, replace(lower, start=self.start + steps)])

    def points(self, features: Sequence[Feature], across: Floats, along: Floats) -> Floats:
        """x, (d, n, s m), on s segments, (n or 1, s, d − 1), at places (n or 1, s or 1, m).

        The places `across` and `along` run from 0 to 1 in each box.
        """
        across = self.start[:, None, :-1] + self.widths[:, None, :-1] * across
        along = self.start[:, None, -1:] + self.widths[:, None, -1:] * along
        dim = self.corners.shape[2]
        x = np.empty((dim, len(self), across.shape[1], along.shape[2]))
        for rows in equal_groups((self.lead + 1) * (dim + 1) + self.below):
            lead, below = self.lead[rows[0]], self.below[rows[0]]
            t: Floats = along[rows]
            a = _on_face(self.corners[rows, :below], across[rows, :, : below - 1])
            b = _on_face(self.corners[rows, below:], across[rows, :, below - 1 :])
            if lead >= 0:
                level = features[lead].level
                first, last = (roots(level, a, b - a, end)[..., None] for end in self.ends[rows].T)
                t = _between(first, last, t)
            a, b = (np.moveaxis(end, 2, 0)[..., None] for end in (a, b))
            x[:, rows] = _between(a, b, t)
        return x.reshape(dim, len(self), -1)


def _slabs(join: Join) -> tuple[Ints, Floats]:
    """The simplex and the two ends of each slab, but for shells within rounding of a pole.

    Slabs are the panels, merged across the breakpoints that meet A or B. Such a breakpoint misses
    some of the segments, and would leave a panel that is empty in most of its cube.
    """
    panels, x = join.panels(), join.parts.x
    top, bottom = join.level.over(x[:, : join.below])[1], join.level.over(x[:, join.below :])[0]
    lower = panels.ends[:, 0]
    is_clear = (lower > top[panels.parts]) & (lower < bottom[panels.parts])
    first = np.flatnonzero(is_clear | np.isneginf(lower))
    last = np.append(first[1:], len(lower)) - 1
    kept = ~np.logical_and.reduceat(panels.thin, first)
    return panels.parts[first[kept]], np.column_stack([lower[first], panels.ends[last, 1]])[kept]


def _between(a: Floats, b: Floats, t: Floats) -> Floats:
    """(1 − t) a + t b, with no rounding at either end, nor in what the two have in common."""
    is_late = t > 0.5
    return np.where(is_late, b, a) + np.where(is_late, t - 1, t) * (b - a)


def _on_face(corners: Floats, places: Floats) -> Floats:
    """Duffy's map, (n, s, d), from the unit cube, (n, s, c − 1), onto simplices (n, c, d)."""
    x = corners[:, None, 0].repeat(places.shape[1], axis=1)
    for axis in range(places.shape[2]):
        x = _between(x, corners[:, None, axis + 1], places[:, :, axis, None])
    return x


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
            return _ascend(height, places[part], values[part], tolerance)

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
                spans = feature.slicing.span(flat.min(axis=1), flat.max(axis=1), with_shells=False)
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


def _ascend(
    height: Callable[[Ints, Floats], Floats], starts: Floats, values: Floats, tolerance: float
) -> tuple[Floats, Floats]:
    """Climb to local maxima in the unit cube by Newton's method, from many starts (n, d) at once.

    `height(rows, points)` is the function of each of those starts, at points (rows, m, d). Give the
    heights reached, and what each may yet gain, which is 0 if it settled.
    """
    places, values, gains = starts.copy(), values.copy(), np.zeros(len(starts))
    spacings, left = np.full(len(starts), _FIRST_SPACING), np.arange(len(starts))
    offsets = _stencil(starts.shape[1])[0]
    for _ in range(_MOST_STEPS):
        here, h, every = places[left], spacings[left, None], np.arange(len(left))
        centres = np.clip(here, h, 1 - h)
        around = np.clip(centres[:, None] + h[:, None] * offsets, 0, 1)
        sampled = height(left, around)
        steps = _newton_steps(here, *_derivatives(sampled, h, here - centres))
        ahead = np.clip(here[:, None] + _LENGTHS[:, None] * steps[:, None], 0, 1)
        tried, found = np.hstack([ahead, around]), np.hstack([height(left, ahead), sampled])
        best = found.argmax(axis=1)
        gains[left] = np.maximum(found[every, best] - values[left], 0)
        places[left] = np.where(gains[left, None] > 0, tried[every, best], here)
        values[left] += gains[left]
        moved = np.where(gains[left] > tolerance, np.abs(places[left] - here).max(axis=1), 0.0)
        spacings[left] = np.clip(moved, h[:, 0] / _SHRINK, _FIRST_SPACING)
        settled = (gains[left] <= tolerance) & (spacings[left] < _LAST_SPACING)
        gains[left[settled]] = 0.0
        left = left[~settled]
        if not len(left):
            break
    return values, _MOST_STEPS * gains


@cache
def _stencil(dim: int) -> tuple[Floats, Floats]:
    """Offsets (m, d), and the matrix from values there to a gradient and a flattened Hessian."""
    offsets = np.array([p for p in product((-1.0, 0.0, 1.0), repeat=dim) if np.abs(p).sum() <= 2])
    squares = (offsets[:, :, None] * offsets[:, None]).reshape(len(offsets), -1) / 2
    return offsets, np.linalg.pinv(np.column_stack([np.ones(len(offsets)), offsets, squares]))[1:].T


def _derivatives(sampled: Floats, spacings: Floats, shifts: Floats) -> tuple[Floats, Floats]:
    """The gradient and Hessian of the quadratic that fits a stencil, this far from its centre."""
    dim = shifts.shape[1]
    fit = (sampled - sampled[:, :1]) @ _stencil(dim)[1]
    hessians = (fit[:, dim:] / spacings**2).reshape(-1, dim, dim)
    return fit[:, :dim] / spacings + apply(hessians, shifts), hessians


def _newton_steps(places: Floats, gradients: Floats, hessians: Floats) -> Floats:
    """|H|⁻¹ g, cut to the cube's size, in the coordinates that no face of the cube holds back.

    A coordinate that the step would take out of the cube stops at that face. The others follow.
    """
    free = ~((places <= 0) & (gradients < 0) | (places >= 1) & (gradients > 0))
    steps = np.zeros_like(places)
    for _ in range(places.shape[1]):
        steps[free] = 0.0
        bends, axes = np.linalg.eigh(hessians * free[:, :, None] * free[:, None])
        slopes = apply(axes.mT, free * (gradients + apply(hessians, steps)))
        steps += free * apply(axes, slopes / (np.maximum(-bends, np.abs(slopes)) + TINY))
        room = np.where(steps > 0, 1 - places, places)
        fractions = np.where(free & (np.abs(steps) > room), room / (np.abs(steps) + TINY), np.inf)
        stopped = np.isfinite(fractions) & (fractions == fractions.min(axis=1, keepdims=True))
        if not stopped.any():
            break
        steps, free = np.where(stopped, np.sign(steps) * room, steps), free & ~stopped
    return steps


def fit_to_poles(parts: Parts, features: Sequence[Feature]) -> tuple[Fitted, Bools]:
    """Fit simplices so that each cusp is at a corner or in a speck, a tiny one; and mark those."""
    done, specks, allowed = [], [], _MOST_HALVINGS
    while len(parts):
        fitted = fit(parts, features)
        hiding = np.any([poles_in(feature, fitted.parts)[1] for feature in features], axis=0)
        tiny = is_tiny(fitted.parts)
        halving = hiding & ~tiny & ~fitted.lost
        allowed -= int(halving.sum())
        if allowed < 0:
            fitted.lost[halving], halving = True, np.zeros_like(halving)
        done.append(fitted.take(np.flatnonzero(~halving)))
        specks.append((tiny & (hiding | fitted.blind))[~halving])
        parts = fitted.parts.take(np.flatnonzero(halving)).halved()
    return Fitted.concatenate(done), np.concatenate(specks)


def reach_at_poles(
    f: PointFunction, parts: Parts, specks: Bools, features: Sequence[Feature], noise: float
) -> tuple[Floats, Floats]:
    """A bound on |f| at each corner of a speck or on a pole, (n,); and those corners, (n, d).

    The steps of a power on the way to its pole are a geometric series, and the bound is infinite
    if they hardly shrink. It is 0 if the corner is the pole exactly, and f has its limit there.
    """
    near = np.repeat(specks[:, None], parts.x.shape[1], axis=1)
    missed = near.copy()
    for feature in features:
        on_pole = poles_in(feature, parts)[0]
        if on_pole.any():
            near |= on_pole
            missed |= on_pole & ~np.isin(feature.level.at(parts.x)[0], feature.slicing.poles)
    rows, corners = np.nonzero(near)
    own, x = parts.take(rows), parts.x[rows, corners]
    if not len(rows):
        return np.zeros(0), x
    inward = own.x.mean(axis=1) - x
    fractions = _BLUR * own.rounding.max(axis=1) / np.abs(inward).max(axis=1)
    fractions = np.where(specks[rows], _BLUR_OF_SPECK, np.minimum(fractions, 1 / _DISTANCES[0]))
    steps = inward.T[:, :, None] * (fractions[:, None] * np.append(_DISTANCES, 0.0))
    values = f(x.T[:, :, None] + steps, own.cells)
    before, last, at_corner = values[:, -3:].T
    with np.errstate(all="ignore"):
        limits, ratios = (found[:, -1] for found in aitken(values[:, :-1]))
    moves = np.abs(last - before) > noise
    limits = np.where(moves & np.isfinite(limits), limits, last)
    rest = np.abs(limits - last)
    is_known = ~missed[rows, corners] & (np.abs(at_corner - limits) < _AGREEMENT * rest)
    reach = np.where(moves & (ratios > _NO_LIMIT), np.inf, np.abs(limits) + _AGREEMENT * rest)
    return np.where(is_known, 0.0, reach), x
