"""Sparse matrices of blocks, by ranges of block rows.

SciPy's sparse products release the interpreter lock, so threads can share the ranges.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from wgcli.numerics.arrays import Floats, Ints, Ragged
from wgcli.support.threads import map_chunks

if TYPE_CHECKING:
    from scipy.sparse import bsr_array

_LEAST_FOR_THREADS = 2**18  # A product with so many entries repays waking a thread.
_MOST_ENTRIES = 2**19  # The result of a product with so many stays in the cache.


def row_chunks(matrix: bsr_array, entries: int) -> list[slice]:
    """Ranges of block rows with about equal numbers of entries, up to about so many."""
    marks = np.linspace(0, matrix.indptr[-1], matrix.data.size // entries + 2)[1:-1]
    ends = np.searchsorted(matrix.indptr, marks.astype(matrix.indptr.dtype)).tolist()
    return [slice(*pair) for pair in pairwise(sorted({0, *ends, len(matrix.indptr) - 1}))]


def row_range(matrix: bsr_array, rows: slice) -> bsr_array:
    """A view of consecutive block rows, which SciPy cannot slice."""
    from scipy.sparse import bsr_array

    ends = matrix.indptr[rows.start : rows.stop + 1]
    own, height = slice(ends[0], ends[-1]), (len(ends) - 1) * matrix.blocksize[0]
    structure = matrix.data[own], matrix.indices[own], ends - ends[0]
    return bsr_array(structure, shape=(height, matrix.shape[1]))


def take_rows(matrix: bsr_array, order: Ints) -> bsr_array:
    """A copy of the matrix with its block rows in this order."""
    from scipy.sparse import bsr_array

    rows = Ragged(np.arange(len(matrix.indices)), matrix.indptr).take(order)
    blocks, columns = matrix.data.take(rows.values, axis=0), matrix.indices[rows.values]
    return bsr_array((blocks, columns, rows.offsets.astype(np.int32)), shape=matrix.shape)


def unknowns_of(blocks: Ints, size: int) -> Ints:
    """The numbers of the unknowns in these blocks, along the last axis."""
    return (blocks[..., None] * size + np.arange(size)).reshape(*blocks.shape[:-1], -1)


class ThreadedRows:
    """Some ranges of the block rows of a matrix A, by default all, cut into parts for threads."""

    def __init__(self, matrix: bsr_array, ranges: list[slice] | None = None) -> None:
        size, self.parts = matrix.blocksize[0], []
        for rows in ranges or [slice(0, len(matrix.indptr) - 1)]:
            own = row_range(matrix, rows)
            for part in row_chunks(own, _MOST_ENTRIES):
                unknowns = slice((rows.start + part.start) * size, (rows.start + part.stop) * size)
                self.parts.append((unknowns, row_range(own, part)))
        self.is_small = sum(part.data.size for _, part in self.parts) < _LEAST_FOR_THREADS

    def multiply(self, x: Floats, use: Callable[[slice, Floats], object]) -> None:
        """Call `use` with each part's range of A x and its values, while those are in the cache."""
        if self.is_small:
            for rows, part in self.parts:
                use(rows, part @ x)
        else:
            map_chunks(lambda part: use(part[0], part[1] @ x), self.parts)

    def __matmul__(self, x: Floats) -> Floats:
        """A x, for a square matrix with all its rows."""
        product = np.empty(len(x))
        self.multiply(x, product.__setitem__)
        return product
