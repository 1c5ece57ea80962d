"""Regions whose constant the assembled matrix loses, and an unknown of its own for each.

An island is a connected set of cells that is held far more weakly than it hangs together: a good
conductor within a poor one, or a whole domain with only a weak mass term or Robin condition. The
energy of its constant can lie below the round-off of the matrix.

With the islands' indicators as the columns of Z, write ub = w + Z c, and pin w to 0 on one face of
each island. The system for w and c has the same solution, and its condition
does not depend on the contrast, as long as A Z is formed from differences.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from wgcli.core.system.condensed_form import CondensedForm
from wgcli.mesh.primitives.rows import connect
from wgcli.numerics.arrays import Bools, Floats, Ints
from wgcli.numerics.dense import TINY
from wgcli.solvers.matrix import BlockMatrix

if TYPE_CHECKING:
    from scipy.sparse import bsr_array, csr_array

_STEP = 30.0  # Each grade of cells is so many times stiffer than the one before.
_WEAK = 0.03  # An island is held by less than this share of the stiffness of its stiffest face.


@dataclass(frozen=True, eq=False)
class Islands:
    """Islands may lie within each other. Faces are numbered as in the matrix."""

    indicators: csr_array  # Z, (faces, islands), has the innermost islands first.
    pins: Ints  # Each island is pinned on a face that is in no island within it.
    grades: Ints  # This is the least grade of a cell in each island.
    face_grades: Ints
    of_ones: Floats  # A 1, the matrix times ub = 1, (faces, n_q)

    @classmethod
    def of(cls, form: CondensedForm, matrix: BlockMatrix, free: Ints) -> Islands | None:
        """Find the islands among the connected sets of cells from some grade of stiffness up.

        Only a scalar field with no slopes gets any. Without them a solve is still verified, but it
        may fail.
        """
        from scipy.sparse import csr_array, hstack

        if form.space.shape or form.space.slopes:
            return None
        grades = _grades(form)
        candidates = []
        for grade in np.flatnonzero(np.bincount(grades))[::-1]:
            if (regions := _loose_regions(form, grades >= grade)) is not None:
                candidates.append((grade, regions[free]))
        if not candidates:
            return None
        ones = form.space.face_zeros()
        ones[free, 0] = 1.0
        of_ones = -form.less_face_terms(-form.times(ones)[0].sum(axis=0), ones)[free]
        stiffness, columns, pins, least = matrix.diagonals[:, 0, 0].copy(), [], [], []
        for grade, labels in candidates:
            holds = _holds(matrix, labels, of_ones[:, 0])
            faces = np.flatnonzero(labels >= 0)
            ranked = faces[np.argsort(-stiffness[faces], kind="stable")]
            stiffest = ranked[np.unique(labels[ranked], return_index=True)[1]]
            is_weak = np.abs(holds) < _WEAK * stiffness[stiffest]
            faces = faces[is_weak[labels[faces]]]
            places = faces, (np.cumsum(is_weak) - 1)[labels[faces]]
            columns.append(csr_array((np.ones(len(faces)), places), (len(free), is_weak.sum())))
            pins.append(stiffest[is_weak])
            least.append(np.full(is_weak.sum(), grade))
            stiffness[faces] = 0.0
        pinned = np.concatenate(pins)
        if not len(pinned):
            return None
        face_grades = np.append(grades, 0)[form.space.mesh.face_cells[free]].max(axis=1)
        return cls(hstack(columns, "csr"), pinned, np.concatenate(least), face_grades, of_ones)

    def __len__(self) -> int:
        return len(self.pins)

    def bordered(self, matrix: BlockMatrix) -> BlockMatrix:
        """The matrix for w and c. Each c is the first unknown of a further block."""
        size, diagonals = matrix.diagonals.shape[1], matrix.diagonals.copy()
        diagonals[self.pins, 0, 0] *= 2
        right = self._times_indicators(matrix, self.of_ones)
        left = right
        if matrix.mirror is not None:
            transpose = matrix.transposed()
            ones = np.tile(np.eye(size)[0], len(diagonals))
            of_ones = (transpose.in_blocks() @ ones).reshape(-1, size)
            left = self._times_indicators(transpose, of_ones)
        corner = self.indicators.T @ right[::size]
        return replace(matrix, diagonals=diagonals).bordered(left.T, right, corner)

    def _times_indicators(self, matrix: BlockMatrix, of_ones: Floats) -> csr_array:
        """A Z, as (A Z)_i = Σ_j A_ij (Z_j − Z_i) + (A 1)_i Z_i over the faces j."""
        from scipy.sparse import csr_array

        z, (count, size) = self.indicators, of_ones.shape
        innermost = self._innermost()
        rows = matrix.rows()
        across = np.flatnonzero(innermost[rows] != innermost[matrix.columns])
        lower, upper = rows[across], matrix.columns[across]

        def spread(faces: Ints, vectors: Floats) -> csr_array:
            """A matrix with each vector as a column, in the rows of its face."""
            unknowns = (faces[:, None] * size + np.arange(size)).ravel()
            places = unknowns, np.arange(len(faces)).repeat(size)
            return csr_array((vectors.ravel(), places), shape=(count * size, len(faces)))

        mirror = matrix.blocks if matrix.mirror is None else matrix.mirror
        couplings = spread(lower, matrix.blocks[across, :, 0]) - spread(upper, mirror[across, 0])
        return couplings @ (z[upper] - z[lower]) + spread(np.arange(count), of_ones) @ z

    def _innermost(self) -> Ints:
        """Each face's island, or the number of islands if it is in none."""
        found = np.full(len(self.face_grades), len(self))
        faces, islands = self.indicators.nonzero()
        np.minimum.at(found, faces, islands)
        return found

    def load(self, on_faces: Floats) -> Floats:
        """The load for w and c."""
        sums = np.zeros((len(self), on_faces.shape[1]))
        sums[:, 0] = self.indicators.T @ on_faces[:, 0]
        return np.concatenate([on_faces, sums])

    def split(self, solution: Floats) -> tuple[Floats, Floats]:
        """w, and Z c for the means of the faces."""
        return solution[: -len(self)], self.indicators @ solution[-len(self) :, 0]

    def coarse_space(self, hats: bsr_array) -> bsr_array:
        """From the vertices' hats, functions that hold the smooth ones in terms of w and c.

        Within an island the hats stay as they are. Their parts outside it join its constant.
        """
        from scipy.sparse import bsr_array

        size, count = hats.blocksize[0], hats.shape[1]
        faces = np.arange(len(self.face_grades)).repeat(np.diff(hats.indptr))
        owners = np.full(count, len(self))
        np.minimum.at(owners, hats.indices, self._innermost()[faces])
        owners = owners[hats.indices]
        is_outside = self.face_grades[faces] < np.append(self.grades, 0)[owners]
        columns = np.where(is_outside, count + owners, hats.indices)
        units = np.zeros((len(self), size, 1))
        units[:, 0] = 1.0
        own = np.arange(len(self))
        structure = (
            np.concatenate([hats.data, units]),
            np.concatenate([columns, count + own]).astype(np.int32),
            np.concatenate([hats.indptr, hats.indptr[-1] + 1 + own]).astype(np.int32),
        )
        return bsr_array(structure, shape=(hats.shape[0] + len(self) * size, count + len(self)))


def _grades(form: CondensedForm) -> Ints:
    """Each cell's grade, from 0 up, by the size of the leading weight that its matrix shows."""
    mesh = form.space.mesh
    if not form.space.metric:
        return np.zeros(mesh.n_cells, dtype=int)
    sizes, side_stiffness = np.empty(mesh.n_cells), form.side_stiffness.T.ravel()
    for part in form.parts:
        areas = mesh.face_measures[part.block.placement.faces]
        stiffness = np.abs(side_stiffness[part.sides])
        of_shape = np.einsum("nf,nf->n", areas, areas) / part.form.measures
        sizes[part.block.cells] = np.einsum("nf->n", stiffness) / of_shape
    logarithms = np.log(sizes + TINY)
    return ((logarithms - logarithms.min()) / np.log(_STEP)).astype(int)


def _loose_regions(form: CondensedForm, chosen: Bools) -> Ints | None:
    """The connected sets of these cells that have no fixed face: each face's label, or −1."""
    mesh = form.space.mesh
    if chosen.all() and form.fixed[mesh.boundary_faces].all():
        return None
    is_chosen = np.append(chosen, False)[mesh.face_cells]
    roots = connect(mesh.n_cells, *mesh.face_cells[is_chosen[:, 0] & is_chosen[:, 1]].T)
    is_loose = chosen & (roots == np.arange(mesh.n_cells))
    is_loose[roots[mesh.face_cells[form.fixed][is_chosen[form.fixed]]]] = False
    if not is_loose.any():
        return None
    labels = np.append(np.where(is_loose, np.cumsum(is_loose) - 1, -1)[roots], -1)
    return np.maximum(*labels[mesh.face_cells.T])


def _holds(matrix: BlockMatrix, labels: Ints, of_ones: Floats) -> Floats:
    """The energy of each region's indicator, given the first unknowns' rows of A 1."""
    lower, upper = labels[matrix.rows()], labels[matrix.columns]
    across, count = np.flatnonzero(lower != upper), labels.max() + 2
    mirror = matrix.blocks if matrix.mirror is None else matrix.mirror
    holds = np.bincount(labels + 1, of_ones, count)
    holds -= np.bincount(lower[across] + 1, matrix.blocks[across, 0, 0], count)
    holds -= np.bincount(upper[across] + 1, mirror[across, 0, 0], count)
    return holds[1:].astype(float)
