"""The supremum of |f| over the closed cells of a mesh.

A few samples rule out most simplices. The others, and all that hold something narrow, become
patches. Those that may hold the maximum are halved until a grid resolves f on them, and Newton's
method then climbs from the grid's peaks.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, partial
from itertools import count, product

import numpy as np

from wgcli.galerkin.cell.shapes import map_rule
from wgcli.galerkin.extrema import lattice
from wgcli.galerkin.function import WeakFunction
from wgcli.galerkin.measure.ascent import ascend
from wgcli.galerkin.narrow.fitting import Fitted
from wgcli.galerkin.narrow.integrand import POINTS, narrow_cells
from wgcli.galerkin.narrow.parts import EPS, Parts
from wgcli.galerkin.narrow.patches import Patches
from wgcli.galerkin.narrow.poles import fit_to_poles, reach_at_poles
from wgcli.mesh.core import Mesh
from wgcli.mesh.tiling.cell_tiles import cell_simplices
from wgcli.numerics.arrays import Floats, Ints
from wgcli.numerics.polynomials import monomials
from wgcli.numerics.quadrature import rule_size, simplex_rule
from wgcli.problem.data import Feature, Field
from wgcli.support.threads import map_chunks, slices

_TOLERANCE = 1e-8  # relative: a smaller gain is not pursued
_NOISE = 0.01  # of the floor: nor is this, which is what the rounding of a value may give
_ROUNDINGS = 4  # by which tiling a cell may move a vertex
_LEAST_CHECKS = 6  # points that test an interpolant, so that no wave passes by chance
_MISFIT_MARGIN = 8  # an interpolant's error anywhere, over its largest at those points
_NODES = (17, 9, 7)  # along a patch in 1, 2 and more dimensions: they resolve a panel
_INSET = 1e-6  # of the outer nodes, so that those on a collapsed face still tell directions apart
_MARGIN = 2  # on what the samples say may lie between them
_RESOLVED = 1e-5  # of the maximum: ripples below this cannot reach its fourth digit
_RESOLVED_FLOOR = 0.1  # of the floor: ripples below this may be round-off
_NARROWEST = 2.0**-30  # of a box: narrower ones would show only the rounding of their points
# Across the segments of a join all is in view, and this width resolves it. What stays rough there
# is the map, where a rung leaves the simplex.
_NARROWEST_ACROSS = 2.0**-5
_MOST_STARTS = 8  # in a resolved box, which has more peaks only along a ridge
_BUDGET, _BUDGET_EACH = 20_000_000, 8  # points, some seconds' work; and boxes for each first one


@dataclass(frozen=True)
class Supremum:
    value: float  # the largest |f| that was met
    bound: float  # what |f| may reach where the search did not settle; else the value
    point: Floats | None = None  # that place


class Region:
    """A mesh in simplices, and those that hold something narrow in patches that fit it."""

    def __init__(self, function: WeakFunction, features: tuple[Feature, ...]) -> None:
        mesh = function.mesh
        cells, corners = cell_simplices(mesh, np.arange(mesh.n_cells))
        narrow = narrow_cells(features, cells)
        self.features, self.degree = features, function.method.k + 2
        self.cells, self.corners = cells[~narrow], corners[~narrow]
        self.fitted: Fitted | None = None
        self.patches: list[Patches] = []
        if narrow.any():
            cells, corners = cells[narrow], _on_vertices(mesh, cells[narrow], corners[narrow])
            xi = function.local(corners.transpose(2, 0, 1), cells).transpose(1, 2, 0)
            self.fitted, self.specks = fit_to_poles(Parts.in_cells(cells, xi, corners), features)
            self.patches = Patches.of(self.fitted.take(np.flatnonzero(~self.specks)), features)

    def supremum(self, f: Field, floor: float) -> Supremum:
        """Of a function with these features, whose values below the floor are round-off."""
        values, bounds = _screen(f, self.cells, self.corners, self.degree)
        search = _Search(f, self.features, floor, float(values.max(initial=0.0)))
        if fitted := self.fitted:
            parts = fitted.parts
            search.meet(np.abs(f(parts.x.transpose(2, 0, 1), parts.cells)))
            search.leave(*reach_at_poles(f, parts, self.specks, self.features, floor))
            search.leave(np.full(fitted.lost.sum(), np.inf), parts.x[fitted.lost, 0])
        rows = np.flatnonzero(bounds > search.bar)
        plain = Patches.whole(self.cells[rows], self.corners[rows])
        search.run(Patches.concatenate([plain, *self.patches]))
        return Supremum(search.best, max(search.best, search.bound), search.point)


def _on_vertices(mesh: Mesh, cells: Ints, corners: Floats) -> Floats:
    """The corners, with each vertex among them right to its last bit: (1e-16)^0.1 is 0.025."""
    from scipy.spatial import KDTree

    vertices = mesh.points[np.unique(mesh.cell_vertices.take(np.unique(cells)).values)]
    gaps, nearest = KDTree(vertices).query(corners, p=np.inf)
    blur = _ROUNDINGS * EPS * np.abs(corners).max(axis=(1, 2))
    return np.where((gaps <= blur[:, None])[:, :, None], vertices[nearest], corners)


def _screen(f: Field, cells: Ints, corners: Floats, degree: int) -> tuple[Floats, Floats]:
    """The largest |f| at some points of each simplex, and a bound on it everywhere there.

    That is the interpolant's largest Bernstein coefficient, with a margin for its measured error.
    """
    points, to_bernstein, to_misfits = _screening(corners.shape[2], degree)
    largest, bounds = np.empty((2, len(cells)))

    def sample(part: slice) -> None:
        own = corners[part, None]
        # From one corner, so that a face along the axes keeps its coordinate exactly.
        x = map_rule(own - own[:, :, :1], points)[:, :, 0] + own[:, 0, 0].T[:, :, None]
        values = f(x, cells[part]).T
        largest[part] = np.abs(values).max(axis=0)
        misfits = np.abs(to_misfits @ values).max(axis=0)
        bounds[part] = np.abs(to_bernstein @ values[: len(to_bernstein)]).max(axis=0)
        bounds[part] += _MISFIT_MARGIN * misfits

    map_chunks(sample, slices(len(cells), POINTS // len(points)))
    return largest, bounds


@cache
def _screening(dim: int, degree: int) -> tuple[Floats, Floats, Floats]:
    """A lattice and then Gauss points; and matrices to the coefficients, and to the misfits."""
    points, to_bernstein = lattice(dim, degree)
    order = next(n for n in count(degree + 1) if rule_size(dim, n) >= _LEAST_CHECKS)
    checks = simplex_rule(dim, order)[0]
    on_lattice, on_checks = (monomials(2 * p[:, 1:].T - 1, degree) for p in (points, checks))
    to_misfits = np.hstack([np.linalg.solve(on_lattice, on_checks).T, -np.eye(len(checks))])
    return np.vstack([points, checks]), to_bernstein.T, to_misfits


class _Search:
    """Branch and bound on patches."""

    def __init__(self, f: Field, features: tuple[Feature, ...], floor: float, best: float) -> None:
        self.f, self.features, self.floor, self.best = f, features, floor, best
        self.bound, self.point = 0.0, None

    @property
    def bar(self) -> float:
        """What a bound must exceed to be of interest."""
        return max(self.best * (1 + _TOLERANCE), self.floor)

    def meet(self, values: Floats) -> None:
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
            narrowest = np.full(ripples.shape, _NARROWEST)
            narrowest[patches.lead >= 0, :-1] = _NARROWEST_ACROSS
            ripples[patches.widths <= narrowest] = 0.0
            rough = ripples.max(axis=1) > _RESOLVED * self.best + _RESOLVED_FLOOR * self.floor
            reach = peaks + (bounds - peaks.max(axis=1))[:, None]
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
        hidden = ripples.sum(axis=1) + sum(largest(to_bulges, axis) for axis in range(dim))
        # Markov's inequality bounds the slope that leads from the outer nodes to the faces.
        hidden += dim * _INSET * len(nodes) ** 2 * np.ptp(values.reshape(-1, n), axis=0)
        peaks, indices = _peaks(np.abs(values))
        return peaks.max(axis=1) + _MARGIN * hidden, ripples, peaks, nodes[indices]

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
