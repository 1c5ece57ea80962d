"""Which cells and faces of a mesh a condition selects.

A comparison is judged at the vertices, within a tolerance, so that a cell or a face that only
touches the surface where the two sides are equal counts as wholly on one side of it.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from wgcli.mesh import geometry
from wgcli.mesh.core import Mesh
from wgcli.numerics.arrays import Bools, Floats, Ints, Ragged
from wgcli.problem.admissible import first_index
from wgcli.problem.formulas.conditions import EVERYWHERE, Condition, Truth
from wgcli.problem.formulas.formula import Formula, ProblemError
from wgcli.problem.formulas.program import Program
from wgcli.support.text import format_point, plural, suggest
from wgcli.support.threads import slices

TOLERANCE = 1e-6  # of the size of the mesh
_THIN = 1e-2  # of the thickness of a cell, if that is less
_CHUNK = 30_000  # points at once, so that the arrays of a formula stay in the cache
_MOST_LISTED = 30  # names in a message: a few lines
_MOST_ROUNDING = 10 * _THIN  # of that thickness, which a file's rounding may add at most

COMPARE = {
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
}


class Survey:
    """What the selectors need to know of one mesh, each part computed when first asked for."""

    def __init__(self, mesh: Mesh) -> None:
        self.mesh = mesh
        self._cell_sides: dict[Program, Ints] = {}

    @cached_property
    def inner_points(self) -> Floats:
        """A point inside each cell, (d, n_cells)."""
        return np.ascontiguousarray(geometry.inner_points(self.mesh).T)

    @cached_property
    def centres(self) -> Floats:
        """The mean of each cell's vertices: far cheaper, but a non-convex cell may not hold it."""
        return np.ascontiguousarray(geometry.vertex_averages(self.mesh).T)

    @cached_property
    def extent(self) -> float:
        return max(float(np.ptp(column)) for column in self.mesh.points.T)

    @cached_property
    def rounding(self) -> float:
        """How far a coordinate may be from what its author meant."""
        return max(self.mesh.rounding, 2 * float(np.spacing(np.abs(self.mesh.points).max())))

    @cached_property
    def tolerances(self) -> Floats:
        """For each vertex, the distance within which it lies on a surface."""
        mesh = self.mesh
        thickness = mesh.cell_measures / mesh.cell_diameters ** (mesh.dim - 1)
        # The rounding is that of the largest coordinate, and may exceed a cell near the origin.
        least = np.minimum(2 * self.rounding, _MOST_ROUNDING * thickness)
        of_cells = np.maximum(np.minimum(TOLERANCE * self.extent, _THIN * thickness), least)
        found = np.full(len(mesh.points), of_cells.max())
        np.minimum.at(found, mesh.cell_vertices.values, of_cells[mesh.cell_vertices.owners])
        return found

    def vertex_sides(self, level: Program, vertices: Ints | None = None) -> Ints:
        """The sign of the level: 0 if a move within the tolerance could make it vanish."""
        vertices = np.arange(len(self.mesh.points)) if vertices is None else vertices
        sides = np.empty(len(vertices), dtype=np.int8)
        for chunk in slices(len(vertices), _CHUNK):
            x, step = self.mesh.points[vertices[chunk]].T, self.tolerances[vertices[chunk]]
            value, reach = level_at(level, x), np.zeros(len(step))
            with np.errstate(invalid="ignore"):
                for move in (*np.eye(len(x)), *-np.eye(len(x))):
                    moved = level_at(level, x + move[:, None] * step)
                    reach = np.fmax(reach, np.abs(moved - value))
            sides[chunk] = np.where(np.abs(value) > reach, np.sign(value), 0)
        return sides

    def cell_sides(self, leaf: Condition) -> Ints:
        """For each cell, the side of the comparison that it lies on: 0 if it is cut."""
        assert leaf.level is not None
        if leaf.level not in self._cell_sides:
            rows = self.mesh.cell_vertices
            low, high = row_ranges(self.vertex_sides(leaf.level)[rows.values], rows)
            plane = all(isinstance(slope, float) for slope in leaf.level.results[1:])
            inner = defined_level(leaf, self.centres if plane else self.inner_points)
            below, above = (low < 0) | (inner < 0), (high > 0) | (inner > 0)
            sides = above.astype(np.int8) - below
            if not plane and not sides.all():
                # A curve that the mesh does not follow may also enter a cell between its vertices.
                with np.errstate(all="ignore"):
                    slopes = np.linalg.norm(leaf.level(self.inner_points)[1:], axis=0)
                sides[np.abs(inner) < slopes * self.mesh.cell_diameters] = 0
            self._cell_sides[leaf.level] = sides
        return self._cell_sides[leaf.level]

    def named_cells(self, leaf: Condition) -> Bools:
        mesh = self.mesh
        if leaf.name not in mesh.regions and leaf.name not in EVERYWHERE:
            raise self.no_cells(leaf.formula, leaf.name)
        return mask_of(mesh.n_cells, mesh.regions.get(leaf.name, slice(None)))

    def no_cells(self, formula: Formula, name: str = "") -> ProblemError:
        mesh = self.mesh
        found = f"{mesh.source} has no region '{name}'.{suggest(name, list(mesh.regions))}"
        on_faces = name in mesh.groups or "==" in formula.text
        return formula.error(
            f"{found if name else f'It matches no cell of {mesh.source}.'} "
            f"{_listing('regions', mesh.regions)} {self._span()}"
            + " To set a value on part of the boundary, use the key boundary."
            * on_faces
        )

    def no_faces(self, formula: Formula, name: str = "") -> ProblemError:
        mesh = self.mesh
        found = f"{mesh.source} has no group '{name}'.{suggest(name, list(mesh.groups))}"
        return formula.error(
            f"{found if name else f'It matches no boundary face of {mesh.source}.'} "
            f"{_listing('boundary groups', mesh.groups)} {self._span()}"
        )

    def _span(self) -> str:
        points = self.mesh.points
        return f"It spans {format_point(points.min(axis=0))} to {format_point(points.max(axis=0))}."


class Partition:
    """Which of several conditions is the first to hold, on each cell or at each point."""

    def __init__(self, survey: Survey, conditions: Sequence[Condition]) -> None:
        self.survey, self.conditions = survey, conditions
        mesh, self._key = survey.mesh, conditions[0].formula.key[:1]
        self._named: dict[str, Bools] = {}
        self.of_cells = np.full(mesh.n_cells, -1)  # stays −1 on the cells that are cut
        untouched = np.ones(mesh.n_cells, dtype=bool)
        for piece, condition in enumerate(conditions):
            surely, maybe = condition.truth(self._on_cells, mesh.regions)
            if not maybe.any():
                raise survey.no_cells(condition.formula)
            self.of_cells[surely & untouched] = piece
            untouched &= ~maybe
        if untouched.any():
            cell = int(untouched.argmax())
            raise self._uncovered(cell, survey.inner_points[:, cell])
        self.cut_cells = np.flatnonzero(self.of_cells < 0)

    def _on_cells(self, leaf: Condition) -> Truth:
        if leaf.level is None:
            return certain(self._named.setdefault(leaf.name, self.survey.named_cells(leaf)))
        if leaf.kind in ("==", "!="):
            return certain(np.full(self.survey.mesh.n_cells, leaf.kind == "!="))
        sides = self.survey.cell_sides(leaf)
        holds = COMPARE[leaf.kind](sides, 0)
        return holds & (sides != 0), holds | (sides == 0)

    def _uncovered(self, cell: int, point: Floats) -> ProblemError:
        mesh = self.survey.mesh
        return ProblemError(
            f"{self._key[0]}: no piece covers {mesh.name_cell(cell)} of {mesh.source}, at "
            f"{format_point(point)}. Add a last piece, 'else: VALUE'. "
            + _listing("regions", mesh.regions),
            self._key,
        )

    def warnings(self) -> list[str]:
        if not len(self.cut_cells):
            return []
        near = format_point(self.survey.centres[:, self.cut_cells[0]])
        return [
            f"The pieces of {self._key[0]} meet in or beside {plural(len(self.cut_cells), 'cell')} "
            f"and not along their faces, first near {near}. It is evaluated point by point there, "
            "and the rates suffer unless it is smooth. Use a mesh that follows the interface."
        ]

    def at(self, x: Floats, cells: Ints) -> Ints:
        """The piece at points x, (d, n, m): as (n, 1) if none of the cells is cut, else (n, m)."""
        pieces = self.of_cells[cells, None]
        cut = np.flatnonzero(pieces < 0)
        if not len(cut):
            return pieces
        x, cells = x[:, cut], cells[cut]
        found = self._pointwise(x, cells, 1)
        if (found < 0).any():  # a point exactly on an interface may belong to either side
            found = np.where(found < 0, self._pointwise(x, cells, -1), found)
        if (found < 0).any():
            row, column = first_index(found < 0)
            raise self._uncovered(cells[row], x[:, row, column])
        pieces = np.repeat(pieces, x.shape[2], axis=1)
        pieces[cut] = found
        return pieces

    def _pointwise(self, x: Floats, cells: Ints, tie: int) -> Ints:
        def at_points(leaf: Condition) -> Truth:
            if leaf.level is None:
                return certain(self._named[leaf.name][cells, None])
            sides, values = self.survey.cell_sides(leaf)[cells, None], level_at(leaf.level, x)
            signs = np.where(sides != 0, sides, np.where(values == 0, tie, values))
            return certain(COMPARE[leaf.kind](signs, 0))

        found = np.full(x.shape[1:], -1)
        for piece, condition in enumerate(self.conditions):
            found[(found < 0) & condition.truth(at_points, self.survey.mesh.regions)[0]] = piece
        return found


def level_at(level: Program, x: Floats) -> Floats:
    return np.broadcast_to(level(x)[0], x.shape[1:])


def defined_level(leaf: Condition, x: Floats) -> Floats:
    assert leaf.level is not None
    values = level_at(leaf.level, x)
    if (bad := np.isnan(values)).any():
        raise leaf.formula.error(f"It is not real at {format_point(x[:, bad.argmax()])}.")
    return values


def certain(holds: Bools) -> Truth:
    return holds, holds


def mask_of(count: int, members: Ints | slice) -> Bools:
    mask = np.zeros(count, dtype=bool)
    mask[members] = True
    return mask


def row_ranges(values: Ints, rows: Ragged) -> tuple[Ints, Ints]:
    starts = rows.offsets[:-1]
    return np.minimum.reduceat(values, starts), np.maximum.reduceat(values, starts)


def _listing(noun: str, named: Mapping[str, Ints]) -> str:
    if not named:
        return f"The mesh has no named {noun}; use a condition on the coordinates."
    names = ", ".join(f"'{name}'" for name in list(named)[:_MOST_LISTED])
    return f"Its {noun} are {names}{', ...' * (len(named) > _MOST_LISTED)}."
