"""Gauss–Seidel sweeps from a zero start, which are solves with a triangle of the matrix.

PyAMG's sweep keeps the order of the rows, but holds the interpreter lock. It serves along a flow
and within multigrid. CG's sweeps go by colours instead. Rows of one colour are not coupled, so
their sweep is a sparse product, which threads can share. That order costs CG about an eighth more
iterations on tetrahedra, and a third more for an anisotropy that follows the axes of boxes.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from wgcli.numerics.arrays import Floats, Ints, offsets_of, put_rows
from wgcli.support.threads import map_chunks, slices

if TYPE_CHECKING:
    from scipy.sparse import bsr_array, csr_array

_LEAST_FOR_THREADS = 2**18  # A product with so many entries repays waking a thread.
_MOST_ENTRIES = 2**19  # The result of a product with so many stays in the cache.

_ENTRIES = 2**16  # So many entries are moved at once, and are the least for a colour in a part.
_MOST_PARTS = 4  # So many threads take all the bandwidth of the memory.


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
    from scipy.sparse import bsr_array, csr_array

    places = np.arange(len(matrix.indices), dtype=np.int32)
    shape = len(matrix.indptr) - 1, matrix.shape[1] // matrix.blocksize[1]
    rows = csr_array((places, matrix.indices, matrix.indptr), shape=shape)[order]
    return bsr_array((matrix.data.take(rows.data, axis=0), rows.indices, rows.indptr), matrix.shape)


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


def sweep(triangle: csr_array, load: Floats, direction: str = "forward") -> Floats:
    """Solve with a lower triangle, or "backward" with an upper one. An empty row gives zero."""
    from pyamg.relaxation.relaxation import gauss_seidel

    x = np.zeros(len(load))
    gauss_seidel(triangle, x, load, sweep=direction)
    return x


def _colours(below: bsr_array) -> Ints:
    """A colour for each block row of N + Nᵀ, such that coupled rows differ."""
    from pyamg.graph import vertex_coloring
    from scipy.sparse import csr_array

    count = len(below.indptr) - 1
    links = np.ones(len(below.indices), dtype=bool)
    graph = csr_array((links, below.indices, below.indptr), shape=(count, count))
    return vertex_coloring(graph + graph.T, "MIS")


def _half(half: bsr_array, places: Ints, colours: Ints, keeps: np.ufunc, out: Floats) -> bsr_array:
    """The blocks of H + Hᵀ for which `keeps(row's colour, column's colour)`, written to `out`.

    The block row and column i of H have the number `places[i]` in the result.
    """
    from scipy.sparse import bsr_array, csr_array

    counts = np.diff(half.indptr)
    is_kept = keeps(colours.repeat(counts), colours.take(half.indices))
    rows, columns = places.repeat(counts), places.take(half.indices)
    rows, columns = np.where(is_kept, rows, columns), np.where(is_kept, columns, rows)
    # A change of format sorts the blocks by row in linear time, and keeps those that repeat.
    structure = columns, rows, np.arange(len(rows) + 1, dtype=np.int32)
    by_row = csr_array(structure, shape=(len(rows), len(places))).tocsc()

    def move(part: slice) -> None:
        sources = by_row.indices[part]
        blocks, kept = half.data.take(sources, axis=0), np.flatnonzero(is_kept[sources])
        out[part] = blocks.mT
        put_rows(out[part], kept, blocks.take(kept, axis=0))

    map_chunks(move, slices(len(rows), _ENTRIES // half.blocksize[0] ** 2))
    return bsr_array((out, by_row.data, by_row.indptr), shape=half.shape)


class SymmetricSweeps:
    """The matrix A = I − N − Nᵀ, for a strictly lower N of blocks, and sweeps with M = I − N.

    `sort_by_colour` must come before any sweep. It renumbers the blocks, and makes N that half of
    N + Nᵀ whose columns have earlier colours than their rows. The vectors of the sweeps are in the
    new order, while `times` and `whole` keep to the given one.
    """

    def __init__(self, below: bsr_array) -> None:
        self.below = below  # N
        # `order` lists the given block at each place, and `places` is its inverse.
        self.order: Ints = np.arange(len(below.indptr) - 1)
        self.places: Ints = self.order
        self.parts: list[slice] = []  # Threads share the block rows in these ranges.
        # These hold the rows of N and of Nᵀ, colour by colour.
        self._lower: list[ThreadedRows] = []
        self._upper: list[ThreadedRows] = []

    def sort_by_colour(self) -> None:
        """Prepare the sweeps. This reuses the given blocks, which the caller may still hold."""
        if self._lower:
            return
        colours, given = _colours(self.below), self.below
        count, palette = len(colours), int(colours.max()) + 1
        # Rows are sorted within each part, which so remains one region of the mesh.
        parts = 2 ** int(np.log2(np.clip(given.data.size / palette / _ENTRIES, 1, _MOST_PARTS)))
        keys = np.arange(count) * parts // count * palette + colours
        self.order = np.argsort(keys.astype(np.min_scalar_type(keys.max())), kind="stable")
        self.places = np.empty(count, dtype=np.int32)
        self.places[self.order] = np.arange(count)
        above = _half(given, self.places, colours, np.less, np.empty(given.data.shape))
        unmoved, spare = np.arange(count, dtype=np.int32), np.ascontiguousarray(given.data)
        self.below = _half(above, unmoved, colours[self.order], np.greater, spare)
        ends = offsets_of(np.bincount(keys, minlength=parts * palette)).tolist()
        self.parts = [slice(*pair) for pair in pairwise(ends[::palette])]
        ranges = [slice(*pair) for pair in pairwise(ends)]
        self._lower = [ThreadedRows(self.below, ranges[c::palette]) for c in range(palette)]
        self._upper = [ThreadedRows(above, ranges[c::palette]) for c in range(palette)]

    def sorted(self, x: Floats) -> Floats:
        """A vector in the order of the sweeps, from one in the given order."""
        return x.reshape(len(self.order), -1).take(self.order, axis=0).ravel()

    def unsorted(self, x: Floats) -> Floats:
        """A vector in the given order, from one in that of the sweeps."""
        return x.reshape(len(self.order), -1).take(self.places, axis=0).ravel()

    def forward(self, load: Floats) -> Floats:
        """M⁻¹ b."""
        return _substitute(self._lower, load)

    def backward(self, load: Floats) -> Floats:
        """M⁻ᵀ b."""
        return _substitute(self._upper[::-1], load)

    def image(self, t: Floats, p: Floats) -> Floats:
        """t + M⁻¹ (p − t). By Eisenstat's identity that is M⁻¹ (A t + b), if p = Mᵀt + b."""
        swept, image = np.empty(len(p)), np.empty(len(p))

        def finish(rows: slice, product: Floats) -> None:
            np.add(product, p[rows], out=image[rows])
            np.subtract(image[rows], t[rows], out=swept[rows])

        for colour in self._lower:
            colour.multiply(swept, finish)
        return image

    def times(self, x: Floats) -> Floats:
        """A x."""
        self.sort_by_colour()
        x, product = self.sorted(x), self.sorted(x)
        for colour in self._lower + self._upper:
            colour.multiply(x, lambda rows, part: np.subtract(product[rows], part, product[rows]))
        return self.unsorted(product)

    def whole(self) -> csr_array:
        """A, entry by entry."""
        from scipy.sparse import eye_array

        half = self.below.tocsr()
        if self._lower:
            places = unknowns_of(self.places, self.below.blocksize[0])
            half = half[places][:, places]
        half.sum_duplicates()
        return eye_array(half.shape[0], format="csr") - half - half.T


def _substitute(colours: list[ThreadedRows], load: Floats) -> Floats:
    """Solve x = b + T x, where the rows of T of each colour refer only to the earlier colours."""
    x = np.empty(len(load))
    for colour in colours:
        colour.multiply(x, lambda rows, product: np.add(product, load[rows], out=x[rows]))
    return x
