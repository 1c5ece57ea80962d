"""The condensed system on the faces, filled in place without triplets."""

import numpy as np

from wgcli.cell.shapes import Placement
from wgcli.core.space import Space
from wgcli.mesh.mesh import Mesh
from wgcli.numerics.arrays import Bools, Floats, Ints, equal_groups, offsets_of, put_rows
from wgcli.numerics.dense import transposed
from wgcli.solvers.catalogue import Structure
from wgcli.solvers.matrix import BlockMatrix
from wgcli.support.threads import map_chunks, slices

# So many cells are ranked at once, and so many entries added, so that their tables fit the cache.
_CELLS, _ENTRIES = 2**13, 2**16


def face_sides(mesh: Mesh, cells: Ints, faces: Ints) -> Ints:
    """For each cell's faces, (n, N): 0 where it is the face's first cell, 1 where the second."""
    return (mesh.face_cells.reshape(-1).take(2 * faces) != cells[:, None]).astype(np.intp)


class Assembler:
    """Collects the cells' matrices on the free faces, which it numbers as in `free`.

    Face f has two sides, 2f for its first cell and 2f + 1 for its second. Each cell writes to its
    own sides only, so threads need no lock and the sums do not depend on their order. A row of
    blocks holds the lower-numbered faces of the first cell, and then those of the second. Unless
    the matrix is symmetric, the rows of its transpose are kept in the same way.
    """

    def __init__(self, space: Space, free: Bools, structure: Structure) -> None:
        mesh, size = space.mesh, space.face_size
        self.mesh, self.size, self.structure = mesh, size, structure
        self.free = np.flatnonzero(free)
        self.count = len(self.free)
        self.numbers = np.full(mesh.n_faces, self.count, dtype=np.int32)  # Fixed faces sort last.
        self.numbers[self.free] = np.arange(self.count)
        # The rank of a side is how many free faces of its cell come before its own.
        self.ranks = np.zeros(2 * mesh.n_faces, dtype=np.int32)

        def rank(cells: Ints) -> None:
            faces = mesh.cell_faces.table(cells)
            numbers = self.numbers.take(faces.T)
            ranks = (numbers[:, None] < numbers).sum(axis=0, dtype=np.int32)
            self.ranks[self._sides(cells, faces).T] = ranks

        groups = equal_groups(mesh.cell_faces.sizes)
        map_chunks(rank, [group[part] for group in groups for part in slices(len(group), _CELLS)])
        self.offsets = offsets_of(self._both_sides(self.ranks))
        self.starts = np.zeros(2 * mesh.n_faces, dtype=np.int64)
        self.starts[2 * self.free] = self.offsets[:-1]
        self.starts[1::2] = self.starts[::2] + self.ranks[::2]
        self.blocks = np.empty((self.offsets[-1], size, size))
        self.mirror = np.empty(self.blocks.shape) if structure < Structure.SYMMETRIC else None
        self.columns = np.empty(self.offsets[-1], dtype=np.int32)
        self.diagonals = np.zeros((2 * mesh.n_faces, size, size))

    def _sides(self, cells: Ints, faces: Ints) -> Ints:
        return 2 * faces + face_sides(self.mesh, cells, faces)

    def _both_sides(self, array: np.ndarray) -> np.ndarray:
        total = np.empty((self.count, *array.shape[1:]), array.dtype)

        def add(part: slice) -> None:
            sides = 2 * self.free[part]
            np.add(array.take(sides, axis=0), array.take(sides + 1, axis=0), out=total[part])

        map_chunks(add, slices(self.count, _ENTRIES // array[0].size))
        return total

    def add_cells(self, placement: Placement, matrices: Floats) -> None:
        (n, count), size = placement.faces.shape, self.size
        sides = self._sides(placement.cells, placement.faces)
        numbers = self.numbers[placement.faces]
        strips = np.ascontiguousarray(matrices).reshape(-1, size)  # These are the blocks' rows.

        def blocks(rows: Ints, columns: Ints) -> Floats:
            """The blocks that join these faces, given by their places among those of all cells."""
            firsts = rows * (size * count) + columns % count
            return strips.take((firsts + count * np.arange(size)[:, None]).T, axis=0)

        every = np.arange(n * count)
        put_rows(self.diagonals, sides, blocks(every, every))
        free_numbers = np.where(numbers < self.count, numbers, -1)
        pairs = np.flatnonzero(free_numbers[:, :, None] > numbers[:, None])
        row = pairs // count
        column = row // count * count + pairs % count
        places = self.starts[sides].ravel()[row] + self.ranks[sides].ravel()[column]
        put_rows(self.blocks, places, blocks(row, column))
        if self.mirror is not None:
            put_rows(self.mirror, places, transposed(blocks(column, row)))
        self.columns[places] = numbers.ravel()[column]

    def add_faces(self, faces: Ints, matrices: Floats) -> None:
        """Add a term on some faces alone to their second sides, once those are filled."""
        self.diagonals[2 * faces + 1] += matrices

    def side_stiffness(self) -> Floats:
        """What each face's two cells add to its first diagonal entry, (n_faces, 2)."""
        return self.diagonals[:, 0, 0].reshape(-1, 2).copy()

    def finish(self) -> tuple[BlockMatrix, Ints]:
        """The matrix and its faces. They take over the storage, so this is called once."""
        below, free = (self.blocks, self.columns, self.offsets), self.free
        diagonals = self._both_sides(self.diagonals)
        matrix = BlockMatrix(diagonals, *below, self.structure, self.mirror)
        vars(self).clear()
        return matrix, free
