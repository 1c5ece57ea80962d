"""The maximum norm of u − u0 and of u, as a supremum of |f| over the closed cells of a mesh.

A few samples rule out most simplices. The others, and all that hold something narrow, become
patches. Those that may hold the maximum are halved until a grid resolves f on them, and Newton's
method then climbs from the grid's peaks.
"""

from __future__ import annotations

from contextlib import suppress
from functools import cache
from itertools import count
from typing import NamedTuple

import numpy as np

from wgcli.cell.shapes import map_rule
from wgcli.core.function import WeakFunction
from wgcli.errors import ExpressionError
from wgcli.findings import Finding, Kind
from wgcli.integrate.datum import Feature, PointFunction
from wgcli.integrate.integrand import POINTS, narrow_cells
from wgcli.integrate.integration import TOLERANCE
from wgcli.integrate.narrow.fitting import EPS, Fitted, Parts
from wgcli.integrate.narrow.search import Patches, Search, fit_to_poles, reach_at_poles
from wgcli.measure.accuracy import shows
from wgcli.measure.in_slivers import largest_beside_curves
from wgcli.measure.solution import Solution
from wgcli.mesh.mesh import Mesh
from wgcli.mesh.tiling.cell_tiles import cell_simplices
from wgcli.numerics.arrays import Bools, Floats, Ints
from wgcli.numerics.polynomials import lattice, monomials
from wgcli.numerics.quadrature import rule_size, simplex_rule
from wgcli.support.text import format_point
from wgcli.support.threads import map_chunks, slices

_ROUNDINGS = 4  # Tiling a cell may move a vertex by so many roundings.
_BESIDE = 0.01  # This share of the way from a corner to the middle is clear of rounding.
_LEAST_CHECKS = 6  # So many points test an interpolant, so that no wave passes by chance.
_MISFIT_MARGIN = 8  # An interpolant's error is at most so many times its largest at those points.
_SCREEN_SPAN = 2  # That margin covers any peak if a simplex spans at most so many of its widths.


class Supremum(NamedTuple):
    value: float  # This is the largest |f| that was met.
    bound: float  # Where the search did not settle, |f| may reach this. Else it is the value.
    point: Floats | None = None  # The search did not settle here.


class Maxima(NamedTuple):
    error: float
    u: float  # It is NaN if it is not resolved.
    doubt: str  # It says why the error is uncertain, if it is.


def linf(solution: Solution, u: PointFunction, region: Region, floor: float) -> Supremum:
    """max_T sup_T |u − u0|, where each closed cell T has its own u0 and its own piece of u."""
    return region.supremum(lambda x, cells: u(x, cells) - solution.values(x, cells), floor)


def maxima(solution: Solution, floor: float) -> Maxima:
    """The maxima of |u − u0| and of |u|. Those of a vector are the largest of any component."""
    errors, sizes, doubts = zip(
        *(_of_scalar(own, floor) for own in solution.components), strict=True
    )
    return Maxima(max(errors), float(np.max(sizes)), max(doubts, key=bool))


def _of_scalar(solution: Solution, floor: float) -> Maxima:
    u = solution.data.exact
    assert u
    region = Region(solution, u.features)
    error, size = linf(solution, u, region, floor), region.supremum(u, floor)
    doubt = ""
    if error.point is not None and shows(error.bound - error.value, error.value, floor):
        cause = "may be unbounded or is" if np.isinf(error.bound) else "is"
        statement = (
            f"the search for the maximum of |u - u0| did not settle, since the exact solution "
            f"{cause} too rough near {format_point(error.point)}. The error in linf may be larger."
        )
        remedy = "Widen the feature, or put a vertex of the mesh on a singularity."
        doubt = Finding("unsettled-maximum", solution.mesh.source, statement, remedy, Kind.DOUBT)
    is_resolved = size.bound <= size.value * (1 + TOLERANCE)
    return Maxima(error.value, size.value if is_resolved else np.nan, doubt)


class Region:
    """A mesh in simplices, and those that hold something narrow in patches that fit it."""

    def __init__(self, function: WeakFunction, features: tuple[Feature, ...]) -> None:
        mesh = function.mesh
        self.true_cells, every = function.space.true_cells, np.arange(mesh.n_cells)
        if self.true_cells:  # A cell that loses a sliver has another search, if its data allow.
            losing = self.true_cells.losing
            every = np.setdiff1d(every, losing[~narrow_cells(features, losing)])
        cells, corners = cell_simplices(mesh, every)
        narrow = narrow_cells(features, cells)
        self.features, self.degree = features, function.degree + 2
        self.cells, self.corners = cells[~narrow], corners[~narrow]
        self.wide = _wide(features, self.cells, self.corners, mesh.h)
        self.fitted: Fitted | None = None
        self.patches: list[Patches] = []
        if narrow.any():
            cells, corners = cells[narrow], _on_vertices(mesh, cells[narrow], corners[narrow])
            xi = function.local(corners.transpose(2, 0, 1), cells).transpose(1, 2, 0)
            self.fitted, self.specks = fit_to_poles(Parts.in_cells(cells, xi, corners), features)
            self.patches = Patches.of(self.fitted.take(np.flatnonzero(~self.specks)), features)

    def supremum(self, f: PointFunction, floor: float) -> Supremum:
        """sup |f|, for an f with the region's features whose round-off is below the floor."""
        values, bounds = _screen(f, self.cells, self.corners, self.degree)
        best = float(values.max(initial=0.0))
        if self.true_cells:
            with suppress(ExpressionError):  # The search below reports a pole.
                best = max(best, largest_beside_curves(self.true_cells, lambda *at: np.abs(f(*at))))
        search = Search(f, self.features, floor, best)
        try:
            return self._searched(search, bounds)
        except ExpressionError:
            if not self.fitted:
                raise
        # A point fell on a pole. It is the corner beside which f is largest.
        parts = self.fitted.parts
        beside = parts.x + _BESIDE * (parts.x.mean(axis=1, keepdims=True) - parts.x)
        values = np.abs(f(beside.transpose(2, 0, 1), parts.cells))
        point = parts.x.reshape(-1, parts.x.shape[2])[values.argmax()]
        return Supremum(max(search.best, float(values.max())), np.inf, point)

    def _searched(self, search: Search, bounds: Floats) -> Supremum:
        """The outcome of a search, given the bounds that `_screen` found on the plain simplices."""
        f, floor, fitted = search.f, search.floor, self.fitted
        if fitted:
            parts = fitted.parts
            search.meet(np.abs(f(parts.x.transpose(2, 0, 1), parts.cells)))
            search.leave(*reach_at_poles(f, parts, self.specks, self.features, floor))
            search.leave(np.full(fitted.lost.sum(), np.inf), parts.x[fitted.lost, 0])
        rows = np.flatnonzero(self.wide | (bounds > search.bar))
        plain = Patches.whole(self.cells[rows], self.corners[rows])
        search.run(Patches.concatenate([plain, *self.patches]))
        return Supremum(search.best, max(search.best, search.bound), search.point)


def _wide(features: tuple[Feature, ...], cells: Ints, corners: Floats, h: float) -> Bools:
    """The simplices in which a feature could slip through the screen."""
    found = np.zeros(len(cells), dtype=bool)
    for feature in features:
        level, slicing = feature.level, feature.slicing
        if level.slope * h > _SCREEN_SPAN * slicing.widths.min():
            rows = np.flatnonzero(feature.present[cells])
            for part in slices(len(rows), POINTS // corners.shape[1] ** 2):
                own = rows[part]
                with np.errstate(all="ignore"):
                    found[own] |= slicing.span(*level.over(corners[own])) > _SCREEN_SPAN
    return found


def _on_vertices(mesh: Mesh, cells: Ints, corners: Floats) -> Floats:
    """The corners, with each vertex among them right to its last bit: (1e-16)^0.1 is 0.025."""
    from scipy.spatial import KDTree

    vertices = mesh.points[np.unique(mesh.cell_vertices.take(np.unique(cells)).values)]
    gaps, nearest = KDTree(vertices).query(corners, p=np.inf)
    rounding = _ROUNDINGS * EPS * np.abs(corners).max(axis=(1, 2))
    return np.where((gaps <= rounding[:, None])[:, :, None], vertices[nearest], corners)


def _screen(f: PointFunction, cells: Ints, corners: Floats, degree: int) -> tuple[Floats, Floats]:
    """The largest |f| at some points of each simplex, and a bound on it everywhere there.

    That is the interpolant's largest Bernstein coefficient, with a margin for its measured error.
    """
    points, to_bernstein, to_misfits = _screening(corners.shape[2], degree)
    largest, bounds = np.empty((2, len(cells)))

    def sample(part: slice) -> None:
        own = corners[part, None]
        # Points are placed from one corner, so that a face along the axes keeps its coordinate.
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
    """The points of `_screen`, and matrices from values there to coefficients and to misfits.

    The interpolant is that on a lattice, whose points come first. Gauss points then test it.
    """
    points, to_bernstein = lattice(dim, degree)
    order = next(n for n in count(degree + 1) if rule_size(dim, n) >= _LEAST_CHECKS)
    checks = simplex_rule(dim, order)[0]
    on_lattice, on_checks = (monomials(2 * p[:, 1:].T - 1, degree) for p in (points, checks))
    to_misfits = np.hstack([np.linalg.solve(on_lattice, on_checks).T, -np.eye(len(checks))])
    return np.vstack([points, checks]), to_bernstein.T, to_misfits
