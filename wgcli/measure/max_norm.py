"""The maximum norm of u − u0 and of u, and its estimate from a better solution."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from wgcli.cell.shapes import map_rule
from wgcli.findings import Finding, Kind
from wgcli.integrate.datum import Field
from wgcli.integrate.integrand import POINTS
from wgcli.integrate.integration import TOLERANCE
from wgcli.measure.doubts import shows
from wgcli.measure.solution import Solution
from wgcli.measure.supremum import Region, Supremum
from wgcli.mesh.tiling.cell_tiles import cell_simplices
from wgcli.numerics.arrays import Floats, Ints
from wgcli.numerics.polynomials import lattice_points
from wgcli.support.text import format_point
from wgcli.support.threads import map_chunks, slices

if TYPE_CHECKING:
    from wgcli.mesh.locate import Locator

_INSIDE = 1e-4  # of the way to a simplex's middle, so that a point on a face finds its own side
_DENSER = 4  # times the first lattice's degree: a maximum between its points is then within 1%
_SIMPLICES = 64  # with the largest samples, which take that lattice


class Maxima(NamedTuple):
    error: float
    u: float  # NaN if it is not resolved
    doubt: str  # why the error is uncertain, if it is


def linf(solution: Solution, u: Field, region: Region, floor: float) -> Supremum:
    """max_T sup_T |u − u0|, where each closed cell T has its own u0 and its own piece of u."""
    return region.supremum(lambda x, cells: u(x, cells) - solution.values(x, cells), floor)


def maxima(solution: Solution, floor: float) -> Maxima:
    """Of |u − u0| and of |u|."""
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
    return Maxima(
        error.value, size.value if size.bound <= size.value * (1 + TOLERANCE) else np.nan, doubt
    )


def largest_gap(one: Solution, other: Solution, locator: Locator | None) -> float:
    """max |u0 − the other u0|, to two digits, from samples in the cells of the first.

    The locator is for the other's mesh, unless that is the same. What lies outside it is left out.
    """
    dim, degree = one.mesh.dim, max(one.method.k, other.method.k)

    def gaps(cells: Ints, corners: Floats, degree: int) -> Floats:
        points = (1 - _INSIDE) * lattice_points(dim, degree) + _INSIDE / (dim + 1)

        def compare(part: slice) -> Floats:
            x, own = map_rule(corners[part, None], points)[:, :, 0], cells[part]
            if not locator:
                return np.abs(one.values(x, own) - other.values(x, own)).max(axis=1)
            there = x.reshape(dim, -1, 1)
            found = locator.find(there[:, :, 0].T)
            gap = one.values(x, own).ravel() - other.values(there, found)[:, 0]
            return np.abs(gap * (found >= 0)).reshape(len(own), -1).max(axis=1)

        return np.concatenate(map_chunks(compare, slices(len(cells), POINTS // len(points))))

    cells, corners = cell_simplices(one.mesh, np.arange(one.mesh.n_cells))
    first = gaps(cells, corners, degree + 1)
    best = np.argsort(-first, kind="stable")[:_SIMPLICES]
    return float(gaps(cells[best], corners[best], _DENSER * (degree + 1)).max())
