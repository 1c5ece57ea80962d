"""A sparse matrix in blocks, and its scaling to a unit diagonal."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from wgcli.errors import SolverError
from wgcli.numerics.arrays import Bools, Floats, Ints, offsets_of, put_rows
from wgcli.numerics.dense import inverse_factor, inverses, invert_lower, product
from wgcli.solvers.catalogue import MOST_ENTRIES, Structure
from wgcli.solvers.sweeps import SymmetricSweeps, row_chunks
from wgcli.support.threads import map_chunks, slices

if TYPE_CHECKING:
    from scipy.sparse import bsr_array, csr_array

_ENTRIES = 2**16  # So many entries are scaled at once, and their copies stay in the cache.
# A scaled entry along a flow has half this size, if the symmetric part is definite.
_MOST_COUPLING = 4.0


@dataclass(frozen=True, eq=False)
class BlockMatrix:
    """The diagonal blocks, and those below them row by row. These may repeat, and then add up."""

    diagonals: Floats  # (n, b, b)
    blocks: Floats  # (count, b, b)
    columns: Ints
    offsets: Ints
    structure: Structure
    mirror: Floats | None = None  # These are the `blocks` of the transpose, if that differs.

    def rows(self) -> Ints:
        """The row of each block below the diagonal."""
        return np.repeat(np.arange(len(self.diagonals), dtype=np.int32), np.diff(self.offsets))

    def decouple(self, places: Ints, projectors: Floats) -> None:
        """Overwrite the matrix, so that some directions of these blocks stand alone in it."""
        numbers = np.full(len(self.diagonals), -1)
        numbers[places] = np.arange(len(places))
        others = np.eye(projectors.shape[1]) - projectors
        of_rows, of_columns = numbers[self.rows()], numbers[self.columns]
        for blocks in (self.blocks,) if self.mirror is None else (self.blocks, self.mirror):
            own = np.flatnonzero(of_rows >= 0)
            blocks[own] = others[of_rows[own]] @ blocks[own]
            own = np.flatnonzero(of_columns >= 0)
            blocks[own] = blocks[own] @ others[of_columns[own]]
        diagonals = self.diagonals[places]
        sizes = np.abs(np.einsum("nii->ni", diagonals)).mean(axis=1)[:, None, None]
        self.diagonals[places] = others @ diagonals @ others + sizes * projectors

    def transposed(self) -> BlockMatrix:
        if self.mirror is None:
            return self
        return replace(self, diagonals=self.diagonals.mT, blocks=self.mirror, mirror=self.blocks)

    def bordered(self, below: csr_array, right: csr_array, corner: csr_array) -> BlockMatrix:
        """[[A, right], [below, corner]], with each further unknown as the first of a block.

        The other unknowns of those blocks stand alone.
        """
        from scipy.sparse import bsr_array, csr_array, hstack, kron, tril

        size, count = self.diagonals.shape[1], corner.shape[0]
        first = csr_array(np.eye(size)[:1])

        def new_rows(side: csr_array, square: csr_array) -> bsr_array:
            rows = hstack([side, kron(tril(square, -1), first)])
            return bsr_array(kron(rows, first.T, "csr"), blocksize=(size, size))

        lower, upper = new_rows(below, corner), new_rows(right.T, corner.T)
        blocks, mirror, columns, counts = lower.data, None, lower.indices, np.diff(lower.indptr)
        if self.mirror is not None:  # Each triangle gets zeros for the blocks of the other.
            rows = [np.arange(count).repeat(np.diff(own.indptr)) for own in (lower, upper)]
            order = np.argsort(np.concatenate(rows), kind="stable")
            blocks = np.concatenate([lower.data, np.zeros_like(upper.data)])[order]
            mirror = np.concatenate([np.zeros_like(lower.data), upper.data])[order]
            mirror = np.concatenate([self.mirror, mirror])
            columns = np.concatenate([lower.indices, upper.indices])[order]
            counts = counts + np.diff(upper.indptr)
        return BlockMatrix(
            np.concatenate([self.diagonals, corner.diagonal()[:, None, None] * np.eye(size)]),
            np.concatenate([self.blocks, blocks]),
            np.concatenate([self.columns, columns]).astype(np.int32),
            np.concatenate([self.offsets, self.offsets[-1] + np.cumsum(counts)]),
            self.structure,
            mirror,
        )

    def in_blocks(self) -> bsr_array:
        """The matrix with both triangles. Blocks off the diagonal may still repeat."""
        from scipy.sparse import bsr_array

        n, size, _ = self.diagonals.shape
        rows = self.rows()
        below = np.argsort(self.columns, kind="stable")
        # A row holds its own blocks, its diagonal one, and the transposes of those in its column.
        shifts = offsets_of(np.bincount(self.columns, minlength=n) + 1)
        own, middle = np.arange(len(rows)) + shifts[rows], self.offsets[1:] + shifts[:-1]
        above = np.arange(len(rows)) + (self.offsets + np.arange(n + 1))[1:][self.columns[below]]
        blocks = np.empty((2 * len(rows) + n, size, size))
        columns = np.empty(len(blocks), dtype=np.int32)
        columns[own], columns[middle], columns[above] = self.columns, np.arange(n), rows[below]
        mirror = self.blocks if self.mirror is None else self.mirror

        def fill(part: slice) -> None:
            put_rows(blocks, own[part], self.blocks[part])
            put_rows(blocks, above[part], mirror.take(below[part], axis=0).mT)

        map_chunks(fill, slices(len(rows), _ENTRIES // size**2))
        put_rows(blocks, middle, self.diagonals)
        offsets = (self.offsets + shifts).astype(np.int32)
        return bsr_array((blocks, columns, offsets), shape=(n * size, n * size))

    def whole(self) -> csr_array:
        """The matrix entry by entry, and symmetric to the last bit if it is so at all."""
        from scipy.sparse import csr_array, tril

        matrix = self.in_blocks().tocsr()
        matrix.sum_duplicates()
        if self.mirror is None:
            return csr_array(tril(matrix, format="csr") + tril(matrix, -1, format="csr").T)
        return matrix


def _scale_rows(matrix: bsr_array, rows: slice, left: Floats, right: Floats) -> Floats:
    """Overwrite the blocks of these rows with L_i A_ij R_jᵀ, and give them."""
    ends = matrix.indptr[rows.start : rows.stop + 1]
    blocks, columns = matrix.data[ends[0] : ends[-1]], matrix.indices[ends[0] : ends[-1]]
    left, right = left.repeat(np.diff(ends), axis=0), right.take(columns, axis=0)
    blocks[...] = product(left, blocks, right.mT)
    return blocks


@dataclass(frozen=True, eq=False)
class ScaledSystem(ABC):
    """V A Wᵀ, where the block diagonal V and W make each diagonal block the identity.

    Without this scaling, short faces and faces along the flow stall an iterative solver.
    """

    scaling: Floats  # W, (n, b, b), lower triangular
    row_scaling: Floats  # V

    @staticmethod
    def of(matrix: BlockMatrix) -> ScaledSystem:
        """Scale a matrix. This may overwrite any of its blocks."""
        is_definite = matrix.structure is Structure.DEFINITE
        triangle = matrix.blocks.size + matrix.diagonals.size
        if (triangle if is_definite else 2 * triangle) >= MOST_ENTRIES:
            raise SolverError("the matrix has more entries than 32-bit indices can number")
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
        """The diagonal of A, (n, b); where it has cancelled, the size of the row."""
        factors = invert_lower(self.scaling)
        return np.einsum("nij,nij->ni", factors, factors)

    def scale_load(self, load: Floats) -> Floats:
        return _blockwise("nij,nj->ni", self.row_scaling, load).ravel()

    def unscale(self, x: Floats) -> Floats:
        return _blockwise("nij,ni->nj", self.scaling, x.reshape(len(self.scaling), -1))

    def scale_space(self, columns: bsr_array) -> bsr_array:
        """Overwrite a space P of the original unknowns, in b × 1 blocks, with W⁻ᵀ P."""

        def scale(part: slice) -> None:
            ends = columns.indptr[part.start : part.stop + 1]
            factors = np.repeat(invert_lower(self.scaling[part]), np.diff(ends), axis=0)
            blocks = columns.data[ends[0] : ends[-1], :, 0]
            blocks[...] = np.einsum("nij,ni->nj", factors, blocks)

        map_chunks(scale, row_chunks(columns, _ENTRIES))
        return columns


@dataclass(frozen=True, eq=False)
class DefiniteSystem(ScaledSystem):
    """W A Wᵀ = I − N − Nᵀ."""

    sweeps: SymmetricSweeps

    @classmethod
    def of(cls, matrix: BlockMatrix) -> DefiniteSystem:
        from scipy.sparse import bsr_array

        scaling, (n, size, _) = matrix.diagonals, matrix.diagonals.shape

        def factorise(part: slice) -> bool:
            scaling[part], definite = inverse_factor(scaling[part])
            return bool(definite.all())

        if not all(map_chunks(factorise, slices(n, _ENTRIES // size**2))):
            raise SolverError("the system is singular in double precision")
        places = matrix.columns.astype(np.int32, copy=False), matrix.offsets.astype(np.int32)
        below = bsr_array((matrix.blocks, *places), shape=(n * size, n * size))
        chunks = row_chunks(below, _ENTRIES)
        map_chunks(lambda rows: _scale_rows(below, rows, -scaling[rows], scaling), chunks)
        return cls(scaling, scaling, SymmetricSweeps(below))

    def times(self, x: Floats) -> Floats:
        return self.sweeps.times(x)

    def whole(self) -> csr_array:
        return self.sweeps.whole()


@dataclass(frozen=True, eq=False)
class GeneralSystem(ScaledSystem):
    """W takes the symmetric part of a diagonal block to the identity, and V the whole block.

    In an indefinite matrix, a diagonal block may cancel or be indefinite itself. Such a block does
    not become the identity: there V = W, and they scale by the largest entry of its row.
    """

    matrix: bsr_array

    @classmethod
    def of(cls, matrix: BlockMatrix) -> GeneralSystem:
        diagonals = matrix.diagonals
        scaling, is_definite = inverse_factor((diagonals + diagonals.mT) / 2)
        system, largest = cls._scaled(matrix.in_blocks(), diagonals, scaling, is_definite)
        cancelled = is_definite & (largest > _MOST_COUPLING)
        if cancelled.any():
            return cls._scaled(matrix.in_blocks(), diagonals, scaling, is_definite & ~cancelled)[0]
        return system

    @classmethod
    def _scaled(
        cls, matrix: bsr_array, diagonals: Floats, scaling: Floats, is_definite: Bools
    ) -> tuple[GeneralSystem, Floats]:
        """Scale the matrix in place. Also give the largest entry of each block row."""
        identity = np.eye(scaling.shape[1])
        if not is_definite.all():
            sizes = _row_maxima(matrix.data, matrix.indptr)[~is_definite]
            if not (sizes > 0).all():
                raise SolverError("the system is singular in double precision")
            scaling[~is_definite] = identity / np.sqrt(sizes)[:, None, None]
        row_scaling = np.empty(scaling.shape)

        def scale(part: slice) -> Floats:
            pivots = product(scaling[part], diagonals[part], scaling[part].mT)
            pivots[~is_definite[part]] = identity
            row_scaling[part] = product(inverses(pivots), scaling[part])
            blocks = _scale_rows(matrix, part, row_scaling[part], scaling)
            ends = matrix.indptr[part.start : part.stop + 1]
            rows = np.repeat(np.arange(part.start, part.stop), np.diff(ends))
            is_diagonal = rows == matrix.indices[ends[0] : ends[-1]]
            blocks[np.flatnonzero(is_diagonal & is_definite[rows])] = identity
            return _row_maxima(blocks, ends - ends[0])

        largest = map_chunks(scale, row_chunks(matrix, _ENTRIES))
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


def _blockwise(subscripts: str, blocks: Floats, vectors: Floats) -> Floats:
    """The product of each block and its vector, in threads."""
    found = np.empty(vectors.shape)
    map_chunks(
        lambda rows: np.einsum(subscripts, blocks[rows], vectors[rows], out=found[rows]),
        slices(len(blocks), _ENTRIES // vectors.shape[1]),
    )
    return found


def _row_maxima(blocks: Floats, offsets: Ints) -> Floats:
    return np.maximum.reduceat(np.abs(blocks).ravel(), offsets[:-1] * blocks[0].size)
