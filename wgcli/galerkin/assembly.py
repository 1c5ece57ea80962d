"""The condensed system on the faces, filled in place without triplets."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from wgcli.arrays import Bools, Floats, Ints, Ragged, offsets_of
from wgcli.galerkin.faces import simplex_basis
from wgcli.galerkin.shapes import Placement
from wgcli.galerkin.space import Space
from wgcli.quadrature import simplex_rule
from wgcli.solvers.cg import SlowModes
from wgcli.solvers.system import BlockMatrix

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class Assembler:
    """Collects the cells' matrices and loads on the free faces.

    Each cell writes to places of its own, so threads need no lock and the sums do not depend on
    their order. A row of blocks holds the lower-numbered faces of its first cell, then those of
    its second, and last a place for the diagonal.
    """

    def __init__(self, space: Space, free: Bools) -> None:
        mesh, size = space.mesh, space.faces.size
        self.mesh, self.free = mesh, free
        self.numbers = np.where(free, np.cumsum(free) - 1, -1)
        lower = np.zeros((2, mesh.n_faces), dtype=np.int64)
        for cells, faces in mesh.cell_faces.by_size():
            lower[self._sides(cells, faces), faces] = self._ranks(faces)
        self.offsets = offsets_of((lower[0] + lower[1] + 1)[free])
        self.starts = np.zeros_like(lower)
        self.starts[:, free] = self.offsets[:-1]
        self.starts[1] += lower[0]
        self.blocks = np.empty((self.offsets[-1], size, size))
        self.columns = np.empty(self.offsets[-1], dtype=np.int32)
        self.diagonals = np.zeros((2, mesh.n_faces, size, size))
        self.loads = np.zeros((2, mesh.n_faces, size))

    def _sides(self, cells: Ints, faces: Ints) -> Ints:
        return (self.mesh.face_cells[faces, 0] != cells[:, None]).astype(np.intp)

    def _ranks(self, faces: Ints) -> Ints:
        """For each free face of each cell, how many free faces of that cell come before it."""
        order = np.argsort(np.where(self.free[faces], faces, len(self.free)), axis=1)
        ranks = np.empty_like(order)
        np.put_along_axis(ranks, order, np.arange(faces.shape[1]), axis=1)
        return ranks

    def add_matrices(self, placement: Placement, matrices: Floats) -> None:
        faces, size = placement.faces, self.blocks.shape[1]
        n, count = faces.shape
        sides, ranks, numbers = (
            self._sides(placement.cells, faces),
            self._ranks(faces),
            self.numbers[faces],
        )
        blocks = matrices.reshape(n, count, size, count, size)
        self.diagonals[sides, faces] = np.einsum("nfifj->nfij", blocks)
        cell, row, column = np.nonzero(
            (numbers[:, :, None] > numbers[:, None]) & (numbers[:, None] >= 0)
        )
        places = self.starts[sides, faces][cell, row] + ranks[cell, column]
        self.blocks[places] = blocks[cell, row, :, column]
        self.columns[places] = numbers[cell, column]

    def add_loads(self, placement: Placement, loads: Floats) -> None:
        faces = placement.faces
        self.loads[self._sides(placement.cells, faces), faces] += loads.reshape(*faces.shape, -1)

    def add_boundary(self, faces: Ints, matrices: Floats | float, loads: Floats | float) -> None:
        """Terms on boundary faces, which have no second cell to fill that side."""
        self.diagonals[1, faces] += matrices
        self.loads[1, faces] += loads

    def load(self) -> Floats:
        return (self.loads[0] + self.loads[1])[self.free]

    def matrix(self) -> BlockMatrix:
        """The matrix. It takes over the storage, so this is called once."""
        last = self.offsets[1:] - 1
        self.blocks[last] = (self.diagonals[0] + self.diagonals[1])[self.free]
        self.columns[last] = np.arange(len(last))
        matrix = BlockMatrix(self.blocks, self.columns, self.offsets)
        del self.blocks, self.columns, self.diagonals, self.starts
        return matrix


def slow_modes(space: Space, free: Bools) -> SlowModes:
    """What the iterative solver needs to know of the mesh.

    Collinear faces between the same two cells can be nearly dependent in both, so they are a patch.
    """
    first, second = space.mesh.face_cells[free].T.astype(np.int64)
    pairs = np.maximum(first, second) * (space.mesh.n_cells + 1) + np.minimum(first, second) + 1
    order = np.argsort(pairs, kind="stable")
    runs = Ragged(order, np.flatnonzero(np.diff(pairs[order], prepend=-1, append=-1)))
    return SlowModes(_vertex_space(space, free), runs.take(np.flatnonzero(runs.sizes > 1)))


def _vertex_space(space: Space, free: Bools) -> csr_array:
    """The face unknowns of the hat functions at the vertices off the Dirichlet boundary.

    A hat is linear on each tile, so together they hold every affine function.
    """
    from scipy.sparse import bsr_array

    basis, mesh = space.faces, space.mesh
    points, weights = simplex_rule(mesh.dim - 1, basis.q + 1)
    hats = (simplex_basis(points.T, basis.q) * weights) @ points
    hats[mesh.dim :] = 0.0
    faces = np.flatnonzero(free)
    tiles, owners = basis.tiles_of(faces)
    values = np.broadcast_to(hats, (len(tiles), *hats.shape))
    if len(tiles) > len(faces):
        values = basis.shares[tiles, None, None] * (basis.transfer(tiles) @ hats)
        values[:, mesh.dim :] = 0.0

    corners = basis.corners[tiles]
    active = np.zeros(len(mesh.tile_points), dtype=bool)
    active[corners] = True
    active[basis.corners[basis.tiles_of(np.flatnonzero(~free))[0]]] = False
    kept = active[corners]
    offsets = offsets_of(np.bincount(owners, np.einsum("tc->t", kept, dtype=int)).astype(int))
    columns = (np.cumsum(active) - 1)[corners[kept]]
    matrix = bsr_array(
        (
            values.transpose(0, 2, 1)[kept][:, :, None],
            columns.astype(np.int32),
            offsets.astype(np.int32),
        ),
        shape=(len(faces) * basis.size, max(np.count_nonzero(active), 1)),
    ).tocsr()
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix
