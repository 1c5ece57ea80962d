"""The true cells beside curves: each is its flat cell with the slivers that it gains and loses.

A cell's polynomials and its pieces of the data extend into its slivers.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from wgcli.cell.shapes import Rows
from wgcli.core.blocks import Block
from wgcli.integrate.datum import Feature, just_inside
from wgcli.integrate.integrand import POINTS, Integrand, narrow_cells, weighted_sums
from wgcli.integrate.integration import Doubt, integrate
from wgcli.mesh.curved.charts import Walls
from wgcli.mesh.curved.slivers import Slivers
from wgcli.mesh.geometry import inner_points
from wgcli.mesh.primitives.vectors import unit
from wgcli.method import Method
from wgcli.numerics.arrays import Bools, Floats, Ints, Table, matches
from wgcli.numerics.polynomials import derivatives, monomials
from wgcli.numerics.quadrature import rule_size, simplex_rule
from wgcli.support.threads import slices

# Where the data are narrow, the rule across a sliver is graded towards both its ends by so many
# halvings, with this degree on each part. So it follows a layer of 1e-9 of the sliver's width.
_HALVINGS, _GRADED_DEGREE = 30, 11
_EXTRA_ACROSS = 5  # Other data get so many degrees across a sliver beyond those of P_k squared.


@dataclass(frozen=True, eq=False)
class Sides(Table):
    """The tiles of the chords, once for each cell that has them."""

    rows: Ints  # This is the tile's row in `Slivers`.
    sides: Ints  # It is 0 for the face's first cell, and 1 for its second.
    cells: Ints

    @property
    def signs(self) -> Floats:
        """It is 1 where the face's normal points out of the cell, and else −1."""
        return 1.0 - 2 * self.sides


@dataclass(frozen=True, eq=False)
class TrueCells:
    """The cells that have slivers, with their bases of P_k."""

    slivers: Slivers
    k: int
    highest: int  # No polynomial on a cell or on a face has a higher degree.
    sides: Sides
    cells: Ints  # They are in ascending order, and the following arrays have a row for each.
    centres: Floats
    inverses: Floats  # J⁻¹ takes x less the centre to the cell's coordinates ξ.
    bases: Floats  # (n, n_0, n_0), in the monomials of ξ

    @classmethod
    def of(cls, slivers: Slivers, blocks: list[Block], method: Method) -> TrueCells:
        pairs = slivers.mesh.face_cells[slivers.faces]
        rows, sides = np.nonzero(pairs >= 0)
        cells, parts = np.unique(pairs[rows, sides]), []
        for block in blocks:
            own = block.take(np.flatnonzero(np.isin(block.cells, cells)))
            bases = np.broadcast_to(
                own.element.cell_basis, (len(own), *own.element.cell_basis.shape[1:])
            )
            parts.append((own.cells, own.placement.centres, own.placement.inverses, bases))
        listed, *arrays = map(np.concatenate, zip(*parts, strict=True))
        order = np.argsort(listed)
        of_cells, highest = Sides(rows, sides, pairs[rows, sides]), max(method.degree, method.q)
        return cls(slivers, method.k, highest, of_cells, cells, *(a[order] for a in arrays))

    @property
    def degree(self) -> int:
        """The degree of a rule on the tiles that is exact for products of two polynomials."""
        return 2 * self.highest + self.slivers.degree

    def parts(self, count: int) -> list[slice]:
        """So many tiles or walls, in parts that hold a bounded number of points."""
        points = rule_size(self.slivers.mesh.dim - 1, self.degree) * self.bases.shape[1]
        return slices(count, POINTS // points)

    def chunks(self) -> Iterator[Sides]:
        """The `sides`, part by part."""
        return map(self.sides.take, self.parts(len(self.sides.rows)))

    @cached_property
    def walls(self) -> tuple[Walls, Sides, Ints, Ints]:
        """Each wall once for each cell of its chord, with that side and what `lids_of` gives."""
        wall, side = matches(self.slivers.walls.rows, self.sides.rows)
        walls, sides = self.slivers.walls.take(wall), self.sides.take(side)
        return walls, sides, *self.slivers.lids_of(walls, sides.sides)

    def within(self, x: Floats, cells: Ints) -> Floats:
        """Points (n, m, d) as data take them, (d, n, m), and just inside their cells."""
        inward = unit(self.centres[self.cells.searchsorted(cells), None] - x)
        return just_inside(np.moveaxis(x, 2, 0), np.moveaxis(inward, 2, 0))

    def basis(self, x: Floats, cells: Ints) -> Floats:
        """The basis and then its gradient at points x, (n, m, d), as (n, m, 1 + d, n_0)."""
        own = self.cells.searchsorted(cells)
        inverses, bases = self.inverses[own], self.bases[own]
        xi = (x - self.centres[own, None]) @ inverses.mT
        powers = np.moveaxis(monomials(np.moveaxis(xi, 2, 0), self.k), 0, 2)
        slopes = np.einsum(
            "nji,njab->niab", inverses, bases[:, None] @ derivatives(x.shape[2], self.k)
        )
        tables = np.concatenate([bases[:, None], slopes], axis=1)
        values = powers @ tables.reshape(len(own), -1, powers.shape[2]).mT
        return values.reshape(*x.shape[:2], *tables.shape[1:3])

    def rule(self, sides: Sides) -> tuple[Floats, Floats]:
        """Points in the slivers, (n, m, d), and weights that are negative in what a cell loses."""
        dim = self.slivers.mesh.dim
        on_tiles, weights = simplex_rule(dim - 1, self.degree)
        heights, across = simplex_rule(1, 2 * self.highest + dim - 1)
        points, densities = self.slivers.lift(sides.rows, on_tiles).within(heights[:, 1])
        sizes = sides.signs * self.slivers.measures[sides.rows]
        densities = densities * np.outer(weights, across) * sizes[:, None, None]
        return points.reshape(len(sizes), -1, dim), densities.reshape(len(sizes), -1)

    @cached_property
    def side_masses(self) -> Floats:
        """∫ φ_a φ_b over the sliver of each of the `sides`, over the measure of its flat cell."""
        found = []
        for sides in self.chunks():
            points, weights = self.rule(sides)
            values = self.basis(points, sides.cells)[:, :, 0]
            found.append((values * weights[:, :, None]).mT @ values)
        return np.concatenate(found) / self.slivers.mesh.cell_measures[self.sides.cells, None, None]

    @cached_property
    def _losses(self) -> Sides:
        """Each sliver with the cells that it may cut into, in ascending order of cell.

        In 3D those are not only the chord's own, but all on that side that share an edge with it.
        """
        slivers, mesh = self.slivers, self.slivers.mesh
        order = np.argsort(mesh.cell_vertices.values, kind="stable")
        corner, found = matches(mesh.tiles[slivers.tiles].ravel(), mesh.cell_vertices.values[order])
        pairs = mesh.cell_vertices.owners[order[found]] * len(slivers) + corner // mesh.dim
        pairs, shared = np.unique(pairs, return_counts=True)
        cells, rows = np.divmod(pairs[shared >= 2], len(slivers))
        first, second = mesh.face_cells[slivers.faces[rows]].T
        is_beyond = slivers.beyond(rows, inner_points(mesh, cells)) > 0
        is_second = (cells == second) | ((cells != first) & (second >= 0) & is_beyond)
        least, most = (own[rows] for own in slivers.gaps)
        loses = np.where(is_second, most > 0, least < 0)
        return Sides(rows, is_second.astype(np.int64), cells).take(loses)

    @cached_property
    def losing(self) -> Ints:
        """The cells of which a curve may cut a part off."""
        return np.unique(self._losses.cells)

    def cuts_off(self, x: Floats, cells: Ints) -> Bools:
        """Which points of some flat cells, (n, m, d), lie outside the true ones."""
        sides = self._losses
        own, side = matches(cells, sides.cells)
        rows, points = sides.rows[side].repeat(x.shape[1]), x[own].reshape(-1, x.shape[2])
        is_held, true_sides = (a.reshape(-1, x.shape[1]) for a in self.slivers.holds(rows, points))
        found = np.zeros(x.shape[:2], dtype=bool)
        np.logical_or.at(found, own, is_held & (true_sides != sides.sides[side, None]))
        return found

    def moments(self, coefficients: Floats) -> Floats:
        """∫ v0 φ_a over each true cell, over the measure of its flat one.

        The coefficients of v0 are laid out as those of u0 are, with any further axes at the end.
        On a flat cell the result is those coefficients, since the basis is orthonormal there.
        """
        cells, found = self.sides.cells, coefficients.copy()
        own = coefficients[cells].reshape(len(cells), self.bases.shape[1], -1)
        np.add.at(found, cells, (self.side_masses @ own).reshape(len(cells), *found.shape[1:]))
        return found

    def outflow_gains(self, field: Callable[[Floats, Ints], Floats]) -> Floats:
        """What the curves add to a field's flux out of each face's two cells, (n_faces, 2).

        The `field` takes x, (d, n, m), and the cells.
        """
        slivers, mesh = self.slivers, self.slivers.mesh
        on_tiles, weights = simplex_rule(mesh.dim - 1, self.degree)
        gains = np.zeros((mesh.n_faces, 2))

        def through(points: Floats, areas: Floats, sides: Sides) -> Floats:
            values = field(self.within(points, sides.cells), sides.cells)
            return np.einsum("dnm,nmd->n", values, areas) * sides.signs

        for sides in self.chunks():
            lifted, faces = slivers.lift(sides.rows, on_tiles), slivers.faces[sides.rows]
            sizes = np.outer(slivers.measures[sides.rows], weights)[:, :, None]
            curved = through(lifted.curved, sizes * lifted.areas, sides)
            flat = through(lifted.flat, sizes * mesh.face_normals[faces, None], sides)
            np.add.at(gains, (faces, sides.sides), curved - flat)
        walls, sides, lids, lid_sides = self.walls
        if (own := lids >= 0).any():
            outflows = through(
                *slivers.on_walls(walls.take(own), 2 * self.highest), sides.take(own)
            )
            np.add.at(gains, (lids[own], lid_sides[own]), outflows)
        return gains

    def integrals(
        self,
        function: Callable[[Floats, Ints], Floats],
        features: tuple[Feature, ...],
        negligible: Floats,
        what: str,
    ) -> tuple[Floats, Floats, Doubt]:
        """What the sliver of each of the `sides` adds to its cell's integrals of w functions.

        The `function` takes x, (d, n, m), and gives (w, n, m). In each of them, a value below
        `negligible`, (w,), does not matter. Also gives how far the results may be out, and why.
        """
        mesh, is_narrow = self.slivers.mesh, narrow_cells(features, self.sides.cells)
        plain, graded = simplex_rule(1, 2 * self.highest + _EXTRA_ACROSS), _graded_rule()
        kinds = (~is_narrow, (plain[0][:, 1], plain[1])), (is_narrow, graded)
        integrands = [
            _OverSlivers(self, np.flatnonzero(own), function, features, negligible, across)
            for own, across in kinds
            if own.any()
        ]
        found = integrate(integrands, mesh.source, what, patient=False)
        totals, errors = np.zeros((2, len(is_narrow), len(negligible)))
        for index, own in enumerate(integrands):
            totals[own.places] = own.measures * found.means[index]
            if found.gaps:
                errors[own.places] = np.abs(own.measures * found.gaps[index])
        return totals, errors, found.doubt


def _graded_rule() -> tuple[Floats, Floats]:
    """Points and weights on (0, 1), on parts that shrink towards both ends."""
    points, weights = simplex_rule(1, _GRADED_DEGREE)
    ends = np.append(0.0, 0.5 ** np.arange(_HALVINGS, 0, -1))
    lower, lengths = np.column_stack([ends[:-1], ends[1:]]) @ points.T, np.diff(ends)
    return np.append(lower, 1 - lower), np.tile(np.outer(lengths, weights).ravel(), 2)


class _OverSlivers(Integrand):
    """On each tile of some chords, the integrals of some functions across the sliver."""

    def __init__(
        self,
        whole: TrueCells,
        places: Ints,
        function: Callable[[Floats, Ints], Floats],
        features: tuple[Feature, ...],
        negligible: Floats,
        across: tuple[Floats, Floats],
    ) -> None:
        self.whole, self.places, sides = whole, places, whole.sides.take(places)
        self.slivers, self.rows, self.cells = whole.slivers, sides.rows, sides.cells
        self.function, self.features, self.across = function, features, across
        self.degree, self.width = whole.degree, len(negligible)
        self.simplices, self.volumes = np.eye(self.slivers.mesh.dim)[None, None], np.ones((1, 1))
        self.measures = (sides.signs * self.slivers.measures[sides.rows])[:, None]
        self.noise = self.slivers.mesh.cell_measures[sides.cells, None] * negligible

    def points(self, degree: int) -> int:
        return super().points(degree) * len(self.across[0])

    def physical(self, rows: Rows, xi: Floats) -> Floats:
        corners = self.slivers.charts.corners[self.rows[rows]]
        return np.moveaxis(np.moveaxis(xi, 0, 2) @ corners, 2, 0)

    def evaluate(self, rows: Rows, xi: Floats, weights: Floats, degree: int | None) -> Floats:
        lifted = self.slivers.lift(self.rows[rows], np.moveaxis(xi, 0, 2))
        points, densities = lifted.within(self.across[0])
        x = self.whole.within(points.reshape(len(points), -1, points.shape[3]), self.cells[rows])
        values = self.function(x, self.cells[rows]).reshape(-1, *densities.shape)
        return weighted_sums((values * densities) @ self.across[1], weights).T

    def sizes(self, rows: Rows, means: Floats) -> tuple[Floats, Floats]:
        return np.abs(self.measures[rows] * means), self.noise[rows]

    def misfit(self, rows: Rows, means: Floats, better: Floats) -> Floats:
        return np.abs(self.measures[rows] * (means - better))
