"""A sparse matrix in blocks, and its scaling to a unit diagonal."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from wgcli.errors import SolverError
from wgcli.numerics.arrays import Bools, Floats, Ints, offsets_of, put_rows
from wgcli.numerics.dense import inverse_factor, inverses, invert_lower, transposed
from wgcli.solvers.catalogue import MOST_ENTRIES, Structure
from wgcli.support.threads import map_chunks, slices

if TYPE_CHECKING:
    from scipy.sparse import bsr_array, csr_array

# Scaled at once: about a megabyte, which stays in the processor's cache.
_ENTRIES, _ROWS = 2**17, 2**13
# Of a scaled entry: twice what a matrix with a definite symmetric part has along a flow.
_MOST_COUPLING = 4.0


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

    def in_blocks(self) -> bsr_array:
        """With both triangles. Blocks off the diagonal may still repeat."""
        from scipy.sparse import bsr_array

        n, size = len(self.offsets) - 1, self.blocks.shape[1]
        rows = np.repeat(np.arange(n, dtype=np.int32), np.diff(self.offsets))
        below = np.flatnonzero(self.columns < rows)
        below = below[np.argsort(self.columns[below], kind="stable")]
        # A row holds its own blocks, and then the transposes of those in its column.
        shifts = offsets_of(np.bincount(self.columns[below], minlength=n))
        own = np.arange(len(rows)) + shifts[rows]
        above = np.arange(len(below)) + self.offsets[1:][self.columns[below]]
        blocks = np.empty((len(own) + len(above), size, size))
        columns = np.empty(len(blocks), dtype=np.int32)
        columns[own], columns[above] = self.columns, rows[below]
        put_rows(blocks, own, self.blocks)
        mirror = self.blocks if self.mirror is None else self.mirror
        map_chunks(
            lambda part: put_rows(blocks, above[part], mirror.take(below[part], axis=0).mT),
            slices(len(below), _ENTRIES // size**2),
        )
        offsets = (self.offsets + shifts).astype(np.int32)
        return bsr_array((blocks, columns, offsets), shape=(n * size, n * size))

    def whole(self) -> csr_array:
        """The same entry by entry, and symmetric to the last bit if it is so at all."""
        from scipy.sparse import csr_array, tril

        matrix = self.in_blocks().tocsr()
        matrix.sum_duplicates()
        if self.mirror is None:
            return csr_array(tril(matrix, format="csr") + tril(matrix, -1, format="csr").T)
        return matrix


@dataclass(frozen=True, eq=False)
class ScaledSystem(ABC):
    """V A Wᵀ, where the block diagonal V and W make each diagonal block the identity.

    Without this scaling, short faces and faces along the flow stall an iterative solver.
    """

    scaling: Floats  # W, (n, b, b), lower triangular
    row_scaling: Floats  # V

    @staticmethod
    def of(matrix: BlockMatrix) -> ScaledSystem:
        """May overwrite the blocks of `matrix`."""
        is_definite = matrix.structure is Structure.DEFINITE
        return DefiniteSystem.of(matrix) if is_definite else GeneralSystem.of(matrix)

    @property
    def size(self) -> int:
        return self.scaling.shape[0] * self.scaling.shape[1]

    @abstractmethod
    def times(self, x: Floats) -> Floats: ...

    @abstractmethod
    def whole(self) -> csr_array: ...

    def in_blocks(self) -> bsr_array:
        return self.whole().tobsr(self.scaling.shape[1:])

    def diagonal(self) -> Floats:
        """That of A, (n, b); where it has cancelled, the size of the row."""
        factors = invert_lower(self.scaling)
        return np.einsum("nij,nij->ni", factors, factors)

    def scale_load(self, load: Floats) -> Floats:
        return np.einsum("nij,nj->ni", self.row_scaling, load).ravel()

    def unscale(self, x: Floats) -> Floats:
        return np.einsum("nij,ni->nj", self.scaling, x.reshape(len(self.scaling), -1))

    def scale_space(self, columns: bsr_array) -> csr_array:
        """Vectors of the original unknowns, in b × 1 blocks that are overwritten, as W⁻ᵀ P."""
        offsets = columns.indptr

        def scale(part: slice) -> None:
            ends = offsets[part.start : part.stop + 1]
            factors = np.repeat(invert_lower(self.scaling[part]), np.diff(ends), axis=0)
            blocks = columns.data[ends[0] : ends[-1], :, 0]
            blocks[...] = np.einsum("nij,ni->nj", factors, blocks)

        map_chunks(scale, slices(len(self.scaling), _ROWS))
        scaled = columns.tocsr()
        scaled.eliminate_zeros()
        return scaled


@dataclass(frozen=True, eq=False)
class DefiniteSystem(ScaledSystem):
    """W A Wᵀ = I + L + Lᵀ."""

    lower: csr_array  # I + L

    @classmethod
    def of(cls, matrix: BlockMatrix) -> DefiniteSystem:
        from scipy.sparse import bsr_array, csr_array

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
        return cls(scaling, scaling, lower)

    def times(self, x: Floats) -> Floats:
        return self.lower @ x + self.lower.T @ x - x

    def whole(self) -> csr_array:
        matrix = self.lower + self.lower.T
        matrix.setdiag(1.0)
        return matrix


@dataclass(frozen=True, eq=False)
class GeneralSystem(ScaledSystem):
    """W takes the symmetric part of a diagonal block to the identity, and V the whole block.

    A negative reaction on a coarse mesh cancels diagonal blocks or makes them indefinite. Such a
    block does not become the identity: there V = W, and they scale by the largest entry of its row.
    """

    matrix: bsr_array

    @classmethod
    def of(cls, matrix: BlockMatrix) -> GeneralSystem:
        if 2 * matrix.blocks.size >= MOST_ENTRIES:
            raise SolverError("the matrix has more entries than 32-bit indices can number")
        diagonals = matrix.blocks.take(matrix.offsets[1:] - 1, axis=0)
        scaling, sound = inverse_factor((diagonals + diagonals.mT) / 2)
        system, largest = cls._with(matrix.in_blocks(), diagonals, scaling, sound)
        if (cancelled := sound & (largest > _MOST_COUPLING)).any():
            return cls._with(matrix.in_blocks(), diagonals, scaling, sound & ~cancelled)[0]
        return system

    @classmethod
    def _with(
        cls, matrix: bsr_array, diagonals: Floats, scaling: Floats, sound: Bools
    ) -> tuple[GeneralSystem, Floats]:
        """Scales in place, with `scaling` where it is `sound`. Also each row's largest entry."""
        identity = np.eye(scaling.shape[1])
        if not sound.all():
            sizes = _row_maxima(matrix.data, matrix.indptr)[~sound]
            if not (sizes > 0).all():
                raise SolverError("the system is singular in double precision")
            scaling[~sound] = identity / np.sqrt(sizes)[:, None, None]
        back, row_scaling = transposed(scaling), np.empty(scaling.shape)

        def scale(part: slice) -> Floats:
            pivots = scaling[part] @ diagonals[part] @ back[part]
            pivots[~sound[part]] = identity
            row_scaling[part] = inverses(pivots) @ scaling[part]
            ends = matrix.indptr[part.start : part.stop + 1]
            blocks, columns = matrix.data[ends[0] : ends[-1]], matrix.indices[ends[0] : ends[-1]]
            rows = np.repeat(np.arange(part.start, part.stop), np.diff(ends))
            left = row_scaling.take(rows, axis=0) @ blocks
            np.matmul(left, back.take(columns, axis=0), out=blocks)
            blocks[np.flatnonzero((rows == columns) & sound[rows])] = identity
            return _row_maxima(blocks, ends - ends[0])

        # In turn: on such small products, threads would only queue for a lock in BLAS.
        largest = list(map(scale, slices(len(sound), _ENTRIES * len(sound) // matrix.data.size)))
        return cls(scaling, row_scaling, matrix), np.concatenate(largest)

    def in_blocks(self) -> bsr_array:
        return self.matrix

    def times(self, x: Floats) -> Floats:
        return self.matrix @ x

    def whole(self) -> csr_array:
        matrix = self.matrix.tocsr()
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return matrix

    def transposed(self) -> GeneralSystem:
        """W Aᵀ Vᵀ, for scaled vectors only. V is near enough to W to scale a coarse space alike."""
        return replace(self, matrix=self.matrix.T)


def _row_maxima(blocks: Floats, offsets: Ints) -> Floats:
    return np.maximum.reduceat(np.abs(blocks).ravel(), offsets[:-1] * blocks[0].size)


def row_range(matrix: csr_array, rows: slice) -> csr_array:
    """Consecutive rows of a matrix; quicker than SciPy's slicing."""
    from scipy.sparse import csr_array

    ends = matrix.indptr[rows.start : rows.stop + 1]
    own = slice(ends[0], ends[-1])
    structure = matrix.data[own], matrix.indices[own], ends - ends[0]
    return csr_array(structure, shape=(len(ends) - 1, matrix.shape[1]))
