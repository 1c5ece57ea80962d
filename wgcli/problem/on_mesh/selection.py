"""Which cells of a mesh a condition selects.

A comparison is judged within a tolerance, so that a cell that only touches the surface where the
two sides are equal counts as wholly on one side of it.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
from sympy import Expr

from wgcli.bounds.intervals import Enclosure
from wgcli.findings import Finding
from wgcli.formulas.conditions import Condition, Truth, means_everywhere
from wgcli.formulas.formula import ProblemError
from wgcli.formulas.program import Program
from wgcli.mesh.primitives.keys import label_equal, scramble
from wgcli.mesh.refine.chords import chords_of
from wgcli.numerics.arrays import Bools, Floats, Ints
from wgcli.problem.on_mesh.survey import (
    Survey,
    level_and_reach,
    level_at,
    listing,
    mask_of,
    row_ranges,
)
from wgcli.support.text import format_point, plural

COMPARE = {
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
}
_INEQUALITIES = ("<", "<=", ">", ">=")
_UNKNOWN = -2  # It stands for the piece in a slab that is met for the first time.


def defined_level(leaf: Condition, x: Floats) -> Floats:
    """The level of a comparison at points (d, n). One that is not real is refused."""
    assert leaf.level is not None
    values = level_at(leaf.level, x)
    if (bad := np.isnan(values)).any():
        raise leaf.formula.error(f"It is not real at {format_point(x[:, bad.argmax()])}.")
    return values


def certain(holds: Bools) -> Truth:
    """The truth of a condition that holds either throughout a cell or face, or nowhere in it."""
    return holds, holds


def cell_sides(survey: Survey, leaf: Condition, strict: bool) -> Ints:
    """For each cell, the side of the comparison that it lies on: 0 if it is cut.

    If `strict`, the tolerance is only the rounding of the coordinates.
    """
    assert leaf.level is not None
    rows = survey.mesh.cell_vertices
    at_vertices = survey.vertex_sides(leaf.level)[rows.values]
    low, high = row_ranges(at_vertices, rows)
    is_plane = all(isinstance(slope, float) for slope in leaf.level.results[1:])
    inner = defined_level(leaf, survey.centres if is_plane else survey.inner_points)
    has_above, has_below = (high > 0) | (inner > 0), (low < 0) | (inner < 0)
    sides = has_above.astype(np.int8) - has_below
    if is_plane and not strict:
        return sides
    depths = row_ranges(survey.tolerances[rows.values], rows)[1]
    depths = np.minimum(depths, 2 * survey.rounding) if strict else depths
    vertices_on = np.add.reduceat(at_vertices == 0, rows.offsets[:-1], dtype=int)
    bulging = vertices_on >= (2 if strict else 1)
    profiles = survey.problem.profiles((leaf,), survey.box, signs_only=True)
    open_to_doubt = ~_beside_chords(survey, leaf.level)
    for profile in profiles:
        entered = survey.entered(profile, depths, bulging) & open_to_doubt
        sides[entered | (not profile.slicing.complete)] = 0
    if not sides.all() and bulging.any():  # The mesh does not follow the surface.
        for profile in profiles:
            sides[survey.entered(profile, depths) & open_to_doubt] = 0
    return sides


def _beside_chords(survey: Survey, level: Program) -> Bools:
    """The cells that touch a chord whose own curve is the surface where a level vanishes.

    The surface enters such a cell only in the sliver that the chord stands for.
    """
    mesh = survey.mesh
    beside = np.zeros(mesh.n_cells, dtype=bool)
    for curve, chords in zip(mesh.curves, chords_of(mesh), strict=True):
        if len(chords):
            x = curve.project(survey.flat_points(chords).T).T
            corners = mesh.face_vertices.values[mesh.face_vertices.offsets[chords]]
            value, reach = level_and_reach(level, x, survey.tolerances[corners])
            beside |= survey.cells_touching(chords[np.abs(value) <= reach])
    return beside


class Selection:
    """Where each of several conditions holds, with one tolerance for all."""

    def __init__(self, survey: Survey, conditions: Sequence[Condition]) -> None:
        self.survey, self.conditions = survey, conditions
        leaves = [leaf for c in conditions for leaf in c.leaves() if leaf.kind in _INEQUALITIES]
        self._sides = {leaf: cell_sides(survey, leaf, strict=False) for leaf in leaves}
        if idle := self._count_idle():  # The tolerance may have swallowed a strip or a spot.
            tolerant = self._sides
            self._sides = {leaf: cell_sides(survey, leaf, strict=True) for leaf in leaves}
            if self._count_idle() >= idle:
                self._sides = tolerant

    def cells_of(self, condition: Condition) -> Truth:
        """The cells in which a condition holds throughout, and those in which it may hold.

        A condition that holds nowhere is refused.
        """
        surely, maybe = self._truth(condition)
        if not maybe.any():
            raise self.survey.no_match(condition.formula)
        return surely, maybe

    def _count_idle(self) -> int:
        """Count the pieces that win on no cell, and the comparisons that part no two cells."""
        idle, left = 0, np.ones(self.survey.mesh.n_cells, dtype=bool)
        for condition in self.conditions:
            surely, maybe = self._truth(condition)
            if not (maybe & left).any():
                idle += 1
            left &= ~surely
            for part in condition.comparing():
                surely, maybe = self._truth(part)
                if surely.all() or not maybe.any():
                    idle += 1
        return idle

    def _truth(self, condition: Condition) -> Truth:
        return condition.truth(self._on_cells, self.survey.mesh.regions)

    def _on_cells(self, leaf: Condition) -> Truth:
        mesh = self.survey.mesh
        if leaf.level is None:
            if leaf.name not in mesh.regions and not means_everywhere(leaf.name, mesh.regions):
                raise self.survey.no_match(leaf.formula, leaf.name)
            return certain(mask_of(mesh.n_cells, mesh.regions.get(leaf.name, slice(None))))
        if leaf not in self._sides:
            return certain(np.full(mesh.n_cells, leaf.kind == "!="))
        sides = self._sides[leaf]
        holds = COMPARE[leaf.kind](sides, 0)
        return holds & (sides != 0), holds | (sides == 0)


class _Slabs:
    """Places points among many comparisons, with one search for all that share a function ψ.

    The comparisons x < 0.1, x < 0.2, ... all set ψ = x against a threshold. Between two thresholds
    lies a slab, throughout which each of them has one outcome.
    """

    def __init__(self, cutting: Mapping[Condition, Bools], dim: int) -> None:
        """`cutting` has each comparison with the cells that it cuts."""
        # The left side of a comparison less its right side is sign (ψ − threshold).
        self._comparisons: dict[Condition, tuple[Program, int, float]] = {}
        self._cuts: dict[Program, Bools] = {}
        programs: dict[Expr, Program] = {}
        thresholds: dict[Program, list[float]] = {}
        for leaf, cells in cutting.items():
            assert leaf.level is not None
            coordinates, normals = leaf.level.symbols[:dim], leaf.level.symbols[dim:]
            constant, varying = leaf.difference.as_independent(*coordinates, as_Add=True)
            sign = -1 if varying.could_extract_minus_sign() else 1
            expr = sign * varying
            if expr not in programs:
                programs[expr] = Program([expr], coordinates, normals)
            psi, threshold = programs[expr], -sign * float(constant)
            self._comparisons[leaf] = psi, sign, threshold
            self._cuts[psi] = self._cuts.get(psi, False) | cells
            thresholds.setdefault(psi, []).append(threshold)
        self._thresholds = {psi: np.unique([*own, np.inf]) for psi, own in thresholds.items()}

    def difference(self, leaf: Condition, x: Floats) -> Floats:
        """The left side of a comparison less its right side, rounded as for the `keys`."""
        psi, sign, threshold = self._comparisons[leaf]
        return sign * (level_at(psi, x) - threshold)

    def keys(self, x: Floats, cells: Ints) -> Ints:
        """A key for each of the points (d, n, m), which is shared within a cell and its slabs."""
        keys = np.repeat(scramble(cells)[:, None], x.shape[2], axis=1)
        for psi, thresholds in self._thresholds.items():
            if len(rows := np.flatnonzero(self._cuts[psi][cells])):
                values = level_at(psi, x[:, rows])
                # Each threshold is a slab of its own, and NaN falls into the last one.
                slabs = thresholds.searchsorted(values) + thresholds.searchsorted(values, "right")
                keys[rows] = scramble(keys[rows] + slabs.astype(np.uint64))
        return keys.view(np.int64)


class Partition(Selection):
    """Which of several conditions is the first to hold, on each cell or at each point."""

    def __init__(self, survey: Survey, conditions: Sequence[Condition]) -> None:
        super().__init__(survey, conditions)
        self._key = conditions[0].formula.key[:1]
        self.of_cells = np.full(survey.mesh.n_cells, -1)  # It stays −1 on the cells that are cut.
        untouched = np.ones(survey.mesh.n_cells, dtype=bool)
        for piece, condition in enumerate(conditions):
            surely, maybe = self.cells_of(condition)
            self.of_cells[surely & untouched] = piece
            untouched &= ~maybe
        if untouched.any():
            cell = int(untouched.argmax())
            raise self._uncovered(cell, survey.inner_points[:, cell])
        self.cut_cells = np.flatnonzero(self.of_cells < 0)
        self._known: dict[int, int] = {}  # It has the piece in each slab that has been met.
        cuts = {leaf: (sides == 0) & (self.of_cells < 0) for leaf, sides in self._sides.items()}
        # These comparisons cut cells between two pieces, and each has those cells.
        self.cutting = {leaf: cells for leaf, cells in cuts.items() if cells.any()}
        self._slabs = _Slabs(self.cutting, survey.mesh.dim)

    @cached_property
    def _reach(self) -> Bools:
        """Whether each condition may hold in each of the cut cells, (cells, pieces)."""
        return np.column_stack([self._truth(own)[1][self.cut_cells] for own in self.conditions])

    def may_hold(self, piece: int, bounds: Enclosure, cells: Ints) -> Bools:
        """Whether a piece may hold in some parts of cells, by bounds on the comparisons there."""

        def within(leaf: Condition) -> Truth:
            if leaf not in self._sides:
                return certain(self._on_cells(leaf)[0][cells])
            low, high = (COMPARE[leaf.kind](end, 0) for end in bounds(leaf.difference))
            return low & high, low | high

        regions = self.survey.mesh.regions
        *earlier, own = (c.truth(within, regions) for c in self.conditions[: piece + 1])
        return np.logical_and.reduce([own[1], *(~surely for surely, _ in earlier)])

    def _uncovered(self, cell: int, point: Floats) -> ProblemError:
        mesh = self.survey.mesh
        return ProblemError(
            f"{self._key[0]}: no piece covers {mesh.name_cell(cell)} of {mesh.source}, at "
            f"{format_point(point)}. Add a last piece, 'else: VALUE'. "
            + listing("regions", mesh.regions),
            self._key,
        )

    def warnings(self) -> list[Finding]:
        if not len(self.cut_cells):
            return []
        name, count = str(self._key[0]), len(self.cut_cells)
        near = format_point(self.survey.centres[:, self.cut_cells[0]])
        statement = (
            f"The pieces of {name} meet in or beside {plural(count, 'cell')} and not along their "
            f"faces, first near {near}. It is evaluated point by point there, and the rates suffer "
            "unless it is smooth."
        )
        remedy = "Use a mesh that follows the interface."
        return [Finding("pieces-cut-cells", "", statement, remedy, subject=name)]

    def at(self, x: Floats, cells: Ints) -> Ints:
        """The piece at points x, (d, n, m), as (n, 1) if no cell is cut, and else as (n, m)."""
        pieces = self.of_cells[cells, None]
        cut = np.flatnonzero(pieces < 0)
        if not len(cut):
            return pieces
        x, cells = x[:, cut], cells[cut]
        found = self._pointwise(x, cells)
        if (found < 0).any():
            row, column = np.argwhere(found < 0)[0]
            raise self._uncovered(cells[row], x[:, row, column])
        pieces = np.repeat(pieces, x.shape[2], axis=1)
        pieces[cut] = found
        return pieces

    def _pointwise(self, x: Floats, cells: Ints) -> Ints:
        """The piece at points of cut cells, or −1. It is found once for each slab of a cell."""
        keys = self._slabs.keys(x, cells).ravel()
        labels, firsts = label_equal(keys)
        found = np.array([self._known.get(key, _UNKNOWN) for key in keys[firsts].tolist()], int)
        if (is_new := found == _UNKNOWN).any():
            rows, columns = np.divmod(firsts[is_new], x.shape[2])
            points, own = x[:, rows, columns], cells[rows]
            pieces = self._first_to_hold(points, own, tie=1)
            if (pieces < 0).any():  # A point exactly on an interface may belong to either side.
                pieces = np.where(pieces < 0, self._first_to_hold(points, own, tie=-1), pieces)
            found[is_new] = pieces
            self._known.update(zip(keys[firsts[is_new]].tolist(), pieces.tolist(), strict=True))
        return found[labels].reshape(x.shape[1:])

    def _first_to_hold(self, x: Floats, cells: Ints, tie: int) -> Ints:
        """The piece at points (d, n). A comparison of equal values takes the side `tie`."""

        def at_points(leaf: Condition) -> Truth:
            if leaf not in self.cutting:
                return certain(self._on_cells(leaf)[0][cells])
            sides, values = self._sides[leaf][cells], self._slabs.difference(leaf, x)
            signs = np.where(sides != 0, sides, np.where(values == 0, tie, values))
            return certain(COMPARE[leaf.kind](signs, 0))

        found, regions = np.full(len(cells), -1), self.survey.mesh.regions
        reach = self._reach[self.cut_cells.searchsorted(np.unique(cells))]
        for piece in np.flatnonzero(reach.any(axis=0)).tolist():
            found[(found < 0) & self.conditions[piece].truth(at_points, regions)[0]] = piece
            if (found >= 0).all():
                break
        return found
