"""Products and substitutions with a sparse matrix of square blocks, by ranges of rows in threads.

SciPy's kernel for y += A x goes through the rows in turn, and releases the interpreter lock, which
PyAMG's sweeps do not. With x for y and a strictly lower A, it is forward substitution. The kernel
is private, so a test holds it to that. Every solution's residual is checked by plain products.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from wgcli.numerics.arrays import Floats
from wgcli.support.threads import map_chunks, slices

if TYPE_CHECKING:
    from scipy.sparse import bsr_array

_ENTRIES = 2**17  # moved at once: about a megabyte, which stays in the processor's cache
_ENTRIES_FOR_A_THREAD = 2**18  # of a product, which then repays waking it

# Ranges of block rows. Those of one stage depend only on themselves and on earlier stages.
Stages = list[list[slice]]


def row_chunks(matrix: bsr_array, entries: int) -> list[slice]:
    """Ranges of block rows with about so many entries each."""
    count = len(matrix.indptr) - 1
    return slices(count, entries * count // max(matrix.data.size, 1))


def row_range(matrix: bsr_array, rows: slice) -> bsr_array:
    """Consecutive block rows, which SciPy cannot slice."""
    from scipy.sparse import bsr_array

    ends = matrix.indptr[rows.start : rows.stop + 1]
    own, height = slice(ends[0], ends[-1]), (len(ends) - 1) * matrix.blocksize[0]
    structure = matrix.data[own], matrix.indices[own], ends - ends[0]
    return bsr_array(structure, shape=(height, matrix.shape[1]))


def _add_product(matrix: bsr_array, rows: slice, x: Floats, y: Floats) -> None:
    """y += A x on these block rows, for contiguous vectors."""
    from scipy.sparse._sparsetools import bsr_matvec

    size = matrix.blocksize[0]
    structure = matrix.indptr[rows.start : rows.stop + 1], matrix.indices, matrix.data.reshape(-1)
    own = y[rows.start * size : rows.stop * size]
    bsr_matvec(rows.stop - rows.start, len(x) // size, size, size, *structure, x, own)


def times(matrix: bsr_array, x: Floats) -> Floats:
    """A x."""
    x, y = np.ascontiguousarray(x), np.zeros(matrix.shape[0])
    chunks = row_chunks(matrix, _ENTRIES_FOR_A_THREAD)
    map_chunks(lambda rows: _add_product(matrix, rows, x, y), chunks)
    return y


@dataclass(frozen=True, eq=False)
class Triangle:
    """I − N, for an N that is zero on and above the diagonal."""

    below: bsr_array  # N
    stages: Stages

    @classmethod
    def of(cls, below: bsr_array, stages: Stages | None = None) -> Triangle:
        return cls(below, stages or [[slice(0, len(below.indptr) - 1)]])

    def solve(self, x: Floats) -> Floats:
        """(I − N)⁻¹ x, in place of the contiguous x."""
        for stage in self.stages:
            map_chunks(lambda rows: _add_product(self.below, rows, x, x), stage)
        return x

    def solve_reversed(self, x: Floats) -> Floats:
        """The same for the upper triangle that this is with its rows and columns reversed."""
        return self.solve(x[::-1].copy())[::-1]

    def flipped(self) -> Triangle:
        """The transpose with its rows and columns in reverse order, which makes it lower again."""
        from scipy.sparse import bsr_array, csr_array

        below, count = self.below, len(self.below.indptr) - 1
        numbers = np.arange(len(below.indices), dtype=below.indices.dtype)
        pattern = csr_array((numbers, below.indices, below.indptr), shape=(count, count)).tocsc()
        sources, blocks = pattern.data[::-1], np.empty(below.data.shape)
        area = below.blocksize[0] ** 2
        within = np.arange(area).reshape(below.blocksize).T.ravel()[::-1]

        def move(part: slice) -> None:
            found = below.data.take(sources[part], axis=0).reshape(-1, area)
            blocks[part].reshape(-1, area)[...] = found.T[within].T

        map_chunks(move, slices(len(sources), _ENTRIES // area))
        structure = blocks, count - 1 - pattern.indices[::-1], len(sources) - pattern.indptr[::-1]
        stages = [[slice(count - r.stop, count - r.start) for r in own] for own in self.stages]
        return Triangle(bsr_array(structure, shape=below.shape), stages[::-1])
