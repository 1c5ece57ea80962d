"""A sparse matrix in blocks, and its scaling to a unit diagonal."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from wgcli.errors import SolverError
from wgcli.numerics.arrays import Floats, Ints, put_rows
from wgcli.numerics.dense import inverse_factor, invert_lower, transposed
from wgcli.solvers.catalogue import MOST_ENTRIES, Structure
from wgcli.support.threads import map_chunks, slices

if TYPE_CHECKING:
    from scipy.sparse import bsr_array, csr_array

# Scaled at once: about a megabyte, which stays in the processor's cache.
_ENTRIES, _ROWS = 2**17, 2**13


@dataclass(frozen=True, eq=False)
class BlockMatrix:
    """The lower triangle of a matrix, row by row, and that of its transpose if they differ.

    Each row ends with its diagonal block. Blocks below the diagonal may repeat, and then add up.
    """

    blocks: Floats  # (count, b, b)
    columns: Ints
    offsets: Ints
    structure: Structure
    mirror: Floats | None = None  # like the blocks, of the transpose; zero on the diagonal

    def whole(self) -> csr_array:
        """With both triangles."""
        from scipy.sparse import bsr_array, csr_array, tril

        size = (len(self.offsets) - 1) * self.blocks.shape[1]
        lower = bsr_array((self.blocks, self.columns, self.offsets), shape=(size, size))
        if self.mirror is None:
            return csr_array(tril(lower, format="csr") + tril(lower, -1, format="csr").T)
        upper = bsr_array((self.mirror, self.columns, self.offsets), shape=(size, size)).T
        return csr_array(lower.tocsr() + upper.tocsr())


@dataclass(frozen=True, eq=False)
class ScaledSystem:
    """W A Wᵀ = I + L + Lᵀ, where the block diagonal W makes each diagonal block the identity.

    Without this scaling, short faces stall an iterative solver.
    """

    lower: csr_array  # I + L
    scaling: Floats  # W, (n, b, b)

    @classmethod
    def of(cls, matrix: BlockMatrix) -> ScaledSystem:
        """Overwrites the blocks of `matrix`."""
        from scipy.sparse import bsr_array, csr_array

        if matrix.structure is not Structure.DEFINITE:
            return Provisional(matrix)  # type: ignore
        blocks, offsets = matrix.blocks, matrix.offsets
        n, size = len(offsets) - 1, blocks.shape[1]
        parts = slices(n, _ENTRIES * n // blocks.size)
        factors = map_chunks(
            lambda part: inverse_factor(blocks.take(offsets[1:][part] - 1, axis=0)), parts
        )
        if not all(definite.all() for _, definite in factors):
            raise SolverError("the system is singular in double precision")
        scaling = np.concatenate([factor for factor, _ in factors])
        back = transposed(scaling)
        if blocks.size >= MOST_ENTRIES:
            raise SolverError("the matrix has more entries than 32-bit indices can number")
        # Row by row, a range of blocks fills the same stretch of memory as it does block by block.
        data, indices = blocks.reshape(-1), np.empty(blocks.size, dtype=np.int32)
        starts = np.full(n * size + 1, blocks.size, dtype=np.int32)

        def scale(part: slice) -> None:
            ends = offsets[part.start : part.stop + 1]
            columns, own = matrix.columns[ends[0] : ends[-1]], (ends - ends[0]).astype(np.int32)
            left = np.repeat(scaling[part], np.diff(ends), axis=0)
            scaled = left @ blocks[ends[0] : ends[-1]] @ back.take(columns, axis=0)
            put_rows(scaled, own[1:] - 1, np.eye(size))
            shape = (len(own) - 1) * size, n * size
            rows = bsr_array((scaled, columns, own), shape=shape).tocsr()
            stretch = slice(ends[0] * size**2, ends[-1] * size**2)
            data[stretch], indices[stretch] = rows.data, rows.indices
            starts[part.start * size : part.stop * size] = stretch.start + rows.indptr[:-1]

        map_chunks(scale, parts)
        lower = csr_array((data, indices, starts), shape=(n * size, n * size))
        lower.eliminate_zeros()
        return cls(lower, scaling)

    @property
    def size(self) -> int:
        return self.lower.shape[0]

    def times(self, x: Floats) -> Floats:
        return self.lower @ x + self.lower.T @ x - x

    def whole(self) -> csr_array:
        matrix = self.lower + self.lower.T
        matrix.setdiag(1.0)
        return matrix

    def diagonal(self) -> Floats:
        """That of A, (n, b)."""
        factors = invert_lower(self.scaling)
        return np.einsum("nij,nij->ni", factors, factors)

    def scale_load(self, load: Floats) -> Floats:
        return np.einsum("nij,nj->ni", self.scaling, load).ravel()

    def unscale(self, x: Floats) -> Floats:
        return np.einsum("nij,ni->nj", self.scaling, x.reshape(len(self.scaling), -1))

    def scale_space(self, columns: bsr_array) -> csr_array:
        """Vectors of the original unknowns, in b × 1 blocks that are overwritten, as W⁻ᵀ P."""
        offsets = columns.indptr

        def scale(part: slice) -> None:
            ends = offsets[part.start : part.stop + 1]
            inverses = np.repeat(invert_lower(self.scaling[part]), np.diff(ends), axis=0)
            blocks = columns.data[ends[0] : ends[-1], :, 0]
            blocks[...] = np.einsum("nij,ni->nj", inverses, blocks)

        map_chunks(scale, slices(len(self.scaling), _ROWS))
        scaled = columns.tocsr()
        scaled.eliminate_zeros()
        return scaled


class Provisional:
    def __init__(self, matrix: BlockMatrix) -> None:
        from scipy.sparse import diags_array

        whole = matrix.whole()
        self.sizes = np.abs(whole.diagonal()).reshape(-1, matrix.blocks.shape[1])
        self.w = self.sizes**-0.5
        self.matrix = (diags_array(self.w.ravel()) @ whole @ diags_array(self.w.ravel())).tocsr()

    def times(self, x: Floats) -> Floats:
        return self.matrix @ x

    def diagonal(self) -> Floats:
        return self.sizes

    def scale_load(self, load: Floats) -> Floats:
        return (self.w * load).ravel()

    def unscale(self, x: Floats) -> Floats:
        return self.w * x.reshape(self.w.shape)


def row_range(matrix: csr_array, rows: slice) -> csr_array:
    """Consecutive rows of a matrix; quicker than SciPy's slicing."""
    from scipy.sparse import csr_array

    ends = matrix.indptr[rows.start : rows.stop + 1]
    own = slice(ends[0], ends[-1])
    structure = matrix.data[own], matrix.indices[own], ends - ends[0]
    return csr_array(structure, shape=(len(ends) - 1, matrix.shape[1]))
