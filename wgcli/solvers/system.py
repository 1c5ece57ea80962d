"""A symmetric positive definite matrix in blocks, and its scaling to a unit diagonal."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from wgcli.arrays import Floats, Ints, put_rows
from wgcli.dense import inverse_factor, invert_lower, transposed
from wgcli.errors import SolverError
from wgcli.threads import map_chunks, slices

if TYPE_CHECKING:
    from scipy.sparse import csr_array


@dataclass(frozen=True, eq=False)
class BlockMatrix:
    """The lower triangle, row by row. Each row ends with its diagonal block.

    Blocks below the diagonal may repeat, and then add up.
    """

    blocks: Floats  # (count, b, b)
    columns: Ints
    offsets: Ints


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
        from scipy.sparse import bsr_array

        blocks, offsets = matrix.blocks, matrix.offsets
        n, size = len(offsets) - 1, blocks.shape[1]
        parts = slices(n, 2**18 * n // blocks.size)
        factors = map_chunks(
            lambda part: inverse_factor(blocks.take(offsets[1:][part] - 1, axis=0)), parts
        )
        if not all(definite.all() for _, definite in factors):
            raise SolverError("the system is singular in double precision")
        scaling = np.concatenate([factor for factor, _ in factors])
        back = transposed(scaling)

        def scale(part: slice) -> None:
            ends = offsets[part.start : part.stop + 1]
            own = slice(ends[0], ends[-1])
            left = np.repeat(scaling[part], np.diff(ends), axis=0)
            np.matmul(left @ blocks[own], back.take(matrix.columns[own], axis=0), out=blocks[own])
            put_rows(blocks, ends[1:] - 1, np.eye(size))

        map_chunks(scale, parts)
        if blocks.size >= 2**31:
            raise SolverError("the matrix has more entries than 32-bit indices can number")
        structure = (blocks, matrix.columns, offsets.astype(np.int32))
        lower = bsr_array(structure, shape=(n * size, n * size)).tocsr()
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

    def scale_load(self, load: Floats) -> Floats:
        return np.einsum("nij,nj->ni", self.scaling, load).ravel()

    def unscale(self, x: Floats) -> Floats:
        return np.einsum("nij,ni->nj", self.scaling, x.reshape(len(self.scaling), -1))

    def scale_space(self, columns: csr_array) -> csr_array:
        """Vectors of the original unknowns in the scaled ones: W⁻ᵀ P."""
        from scipy.sparse import bsr_array

        n = len(self.scaling)
        numbers = np.arange(n + 1, dtype=np.int32)
        inverse = bsr_array((transposed(invert_lower(self.scaling)), numbers[:-1], numbers))
        return inverse.tocsr() @ columns
