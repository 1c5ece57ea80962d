"""A point of the domain at which a coefficient is negative, and not by rounding alone.

Bounds rule out the whole box, and then most cells. The rest are halved again and again. Each time
only the simplices with the lowest bounds are kept: overestimation halves with them, and a well
keeps its depth. A callable has no bounds, so its values stand in for them.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from sympy import Expr

from wgcli.bounds.intervals import Enclosure, size_of
from wgcli.formulas.formula import Formula
from wgcli.mesh.tiling.cell_tiles import cell_simplices
from wgcli.numerics.arrays import Bools, Floats, Ints, largest
from wgcli.problem.on_mesh.evaluation import Evaluator
from wgcli.problem.on_mesh.survey import halved
from wgcli.problem.reading import Piece
from wgcli.problem.symbolic import Recipe

# So many simplices are kept at once. NumPy takes hardly longer for these than for one.
_KEPT = 2048
_HALVINGS = 30  # They reach 1e-9 of a cell.
_BLIND_HALVINGS = 3  # They bring a callable's samples about as close as Gauss points lie.
_ROUND_OFF = 1e-13  # Terms that cancel leave this share of their size, some hundred eps.
_ROUNDINGS = 4  # A value must stay negative within so many roundings of a coordinate.
ALIKE = 3  # Of values that agree to so many digits, the first is taken.
_MOST_SAG = 0.1  # An arc of 45° lies this share of a cell's diameter from its chord.

# A measure takes points (d, n, 1) and their cells. It gives values, (n, 1), and a function that
# tells how far they may be out.
Measure = Callable[[Floats, Ints], tuple[Floats, Callable[[], Floats]]]


class Witness(NamedTuple):
    """A negative value, and the point that has it."""

    value: float
    point: Floats
    formula: Formula  # It is that of the first quantity's piece.


@dataclass(frozen=True)
class _Sizes:
    """The recipe for the sizes of the terms of another recipe."""

    recipe: Recipe

    def __call__(self, *pieces: Piece) -> Sequence[Expr]:
        return [size_of(expr) for expr in self.recipe(*pieces)]


def negative_on_faces(field: Evaluator, faces: Ints) -> tuple[Floats, Ints] | None:
    """A point, (d, 1), and its face, at which a datum that may hold the normal is negative."""
    survey, mesh, (piece,) = field.survey, field.survey.mesh, field.quantities[0].pieces
    sizes = Evaluator(survey, field.quantities, _Sizes(field.recipe))
    moves = _ROUNDINGS * survey.rounding * np.kron(np.eye(mesh.dim), [1, -1])[:, None]
    program = field.problem.program(field.recipe, (piece,), survey.box)
    own, corners = survey.face_simplices(faces)
    for _ in range(1 + (_BLIND_HALVINGS if piece.is_sampled else _HALVINGS)):
        x, normals = corners.mean(axis=1).T[:, :, None], mesh.face_normals[own]
        sides = mesh.face_cells[own, 0], normals.T[:, :, None]
        low = field.sampled(x, *sides)[0, :, 0]
        if (low < 0).any():
            size = largest(low) if piece.is_sampled else sizes.sampled(x, *sides)[0, :, 0]
            around = field.sampled(x + moves, *sides)[0].max(axis=1)
            firm = np.fmax(low, around) < -_ROUND_OFF * size
            if firm.any():
                row = np.where(firm, low, 0).argmin()
                return x[:, row], own[row, None]
        if not piece.is_sampled:  # The normal counts as d more coordinates.
            places = np.dstack(np.broadcast_arrays(corners, normals[:, None])).swapaxes(0, 1)
            low = Enclosure.on_simplices(program.symbols, places)(program.exprs[0])[0]
        rows = _lowest(low, piece.is_sampled, mesh.dim)
        if not len(rows) or mesh.dim == 1:
            break
        own, corners = halved(own[rows], corners[rows])
    return None


def _lowest(bounds: Floats, is_blind: bool, dim: int) -> Ints:
    """The simplices to halve next. The values of a callable rule none out, as bounds do."""
    rows = np.flatnonzero(bounds < (np.inf if is_blind else 0))
    return rows[np.argsort(bounds[rows], kind="stable")[: max(_KEPT // 2**dim, 1)]]


class Search:
    """A search for a negative value of a field's one expression.

    A `measure` of the same quantities may take the place of that expression's values. If `cells`
    are marked, the search keeps to those.
    """

    def __init__(
        self, field: Evaluator, measure: Measure | None = None, cells: Bools | None = None
    ) -> None:
        self._cells = True if cells is None else cells
        self.field, self.survey, self.measure = field, field.survey, measure or self._with_round_off
        self._box = field.problem.bounds(self.survey.box)
        self._sizes = Evaluator(self.survey, field.quantities, _Sizes(field.recipe))
        # A callable hides its terms, so the largest value seen stands for them.
        self._largest = 0.0

    def _with_round_off(self, x: Floats, cells: Ints) -> tuple[Floats, Callable[[], Floats]]:
        values = self.field.sampled(x, cells)[0]
        if self.field.is_sampled:
            self._largest = max(self._largest, largest(values))
        return values, lambda: _ROUND_OFF * np.fmax(self._sizes.sampled(x, cells)[0], self._largest)

    def find(self) -> Witness | None:
        return next(filter(None, map(self._within, self._combinations())), None)

    def _combinations(self, chosen: tuple[int, ...] = ()) -> Iterator[tuple[int, ...]]:
        """The choices of one piece of each quantity that share a cell, and begin with `chosen`."""
        if len(chosen) == len(self.field.quantities):
            yield chosen
            return
        pieces, partition = self.field.quantities[len(chosen)]
        met = [0] if partition is None else np.unique(partition.of_cells[self._cells_of(chosen)])
        for index in range(len(pieces)) if -1 in met else met:  # Any piece may hold in a cut cell.
            yield from self._combinations((*chosen, int(index)))

    def _cells_of(self, chosen: tuple[int, ...]) -> Bools:
        """The cells in which the chosen pieces may all hold."""
        cells = np.ones(self.survey.mesh.n_cells, dtype=bool)
        for (_, partition), index in zip(self.field.quantities, chosen, strict=False):
            if partition is not None:
                cells &= (partition.of_cells == index) | (partition.of_cells < 0)
        return cells

    def _within(self, chosen: tuple[int, ...]) -> Witness | None:
        """A negative value where the chosen pieces hold."""
        field, survey = self.field, self.survey
        pieces = tuple(q.pieces[index] for q, index in zip(field.quantities, chosen, strict=True))
        is_blind, coordinates = any(piece.is_sampled for piece in pieces), self._box.coordinates
        expr = field.problem.program(field.recipe, pieces, survey.box).exprs[0]
        if not is_blind and self._box(expr)[0][0] >= 0:
            return None
        cells: Ints = np.flatnonzero(self._cells_of(chosen) & self._cells)
        lowest = partial(_lowest, is_blind=is_blind, dim=survey.mesh.dim)
        if is_blind:
            low = self.measure(survey.inner_points[:, cells, None], cells)[0][:, 0]
        else:
            low = Enclosure(coordinates, survey.affine_ranges)(expr)[0][cells]
        cells = np.sort(cells[lowest(low)])
        if not len(cells):
            return None
        cells, corners = cell_simplices(survey.mesh, cells)
        for _ in range(1 + (_BLIND_HALVINGS if is_blind else _HALVINGS)):
            x = corners.mean(axis=1).T
            if witness := self.among(x, cells):
                return witness
            bounds = Enclosure.on_simplices(coordinates, corners.transpose(1, 0, 2))
            low = self.measure(x[:, :, None], cells)[0][:, 0] if is_blind else bounds(expr)[0]
            for (_, partition), index in zip(field.quantities, chosen, strict=True):
                if partition is not None:
                    low = np.where(partition.may_hold(index, bounds, cells), low, np.inf)
            if not len(rows := lowest(low)):
                break
            cells, corners = halved(cells[rows], corners[rows])
        return None

    def among(self, x: Floats, cells: Ints) -> Witness | None:
        """The most negative value at some points, (d, n), each of which is in its cell."""
        with np.errstate(all="ignore"):
            values, doubts = self.measure(x[:, :, None], cells)
            if not (values < 0).any():
                return None
            rows = np.flatnonzero((np.isfinite(values) & (values < -doubts()))[:, 0])
            if len(rows):
                rows = rows[self._are_firm(x[:, rows], cells[rows])]
        if not len(rows):
            return None
        row = rows[np.round(values[rows, 0] / values[rows, 0].min(), ALIKE).argmax()]
        formula, _ = self.field.blame(x[:, :, None], cells, (row, 0))
        return Witness(float(values[row, 0]), x[:, row], formula)

    def _are_firm(self, x: Floats, cells: Ints) -> Bools:
        """Whether negative points stay so nearby, and are not between a curve and its chord."""
        mesh, firm = self.survey.mesh, np.ones(len(cells), dtype=bool)
        for move in (*np.eye(len(x)), *-np.eye(len(x))):
            moved = x + _ROUNDINGS * self.survey.rounding * move[:, None]
            firm &= ~(self.measure(moved[:, :, None], cells)[0][:, 0] >= 0)
        at_points = Enclosure.on_simplices(self._box.coordinates, x.T[None])
        for _, partition in self.field.quantities:
            if partition is not None:
                pieces = partition.at(x[:, :, None], cells)[:, 0]
                for piece in np.unique(pieces):
                    firm &= (pieces != piece) | partition.may_hold(piece, at_points, cells)
        faces, own, depths = self.survey.depths(x, cells)
        if (mesh.face_cells[faces, 1] < 0).any():
            # A gap is that of the unrefined mesh, which may be more than a cell.
            sags = _MOST_SAG * mesh.cell_diameters[cells[own]]
            firm[own[depths < np.minimum(self.survey.chord_gaps[0][faces], sags)]] = False
        return firm
