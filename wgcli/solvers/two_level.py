"""Gauss–Seidel sweeps around a correction from a coarse space, for a definite matrix.

With A = I − N − Nᵀ, M = I − N, the coarse space P and a multigrid cycle C for Pᵀ A P, a forward
sweep, the coarse correction and a backward sweep together are the preconditioner

    M⁻ᵀ (I + Q C Qᵀ) M⁻¹,    Q = N P.

So a Krylov method runs on M⁻¹ A M⁻ᵀ with the preconditioner I + Q C Qᵀ. By Eisenstat's identity,
M⁻¹ A M⁻ᵀ p = t + M⁻¹ (p − t) with t = M⁻ᵀ p, an iteration reads the matrix once, not four times.

Between the sweeps, patches of blocks that are nearly singular together are also solved exactly.
Their orthonormal vectors Z are further columns of P, on which C is the identity.
"""

import numpy as np
from scipy.sparse import bsr_array, csr_array, hstack, vstack

from wgcli.numerics.arrays import Floats, Ints, Ragged, offsets_of
from wgcli.numerics.dense import inverse_factor, is_definite
from wgcli.solvers.hints import Hints
from wgcli.solvers.matrix import DefiniteSystem
from wgcli.solvers.multigrid import Multigrid
from wgcli.solvers.sweeps import row_range, take_rows, unknowns_of
from wgcli.support.threads import map_chunks, slices

_PATCH_ENTRIES = 2**17  # So many entries of the patches' matrices stay in the cache.
_SOFT = 0.05  # A patch with a smaller eigenvalue is too slow for Gauss–Seidel.


class TwoLevel:
    """The sweeps, and I + Q C Qᵀ. Its vectors are in the order of the sweeps."""

    def __init__(self, system: DefiniteSystem, hints: Hints) -> None:
        self.sweeps = system.sweeps
        self.sweeps.sort_by_colour()
        below, order, size = self.sweeps.below, self.sweeps.order, system.scaling.shape[1]
        parts = self.sweeps.parts
        self.parts = [slice(rows.start * size, rows.stop * size) for rows in parts]
        space = take_rows(system.scale_space(hints.coarse()), order)
        patches = hints.patches()
        patches = Ragged(self.sweeps.places[patches.values], patches.offsets)
        self.lifts, coarse = _coarsen(below, space, _patch_vectors(below, patches), parts)
        self.cycle = Multigrid(coarse, motions=hints.motions() if hints.motions else None)
        self.smooth = slice(space.shape[1])

    def __call__(self, residual: Floats) -> Floats:
        """(I + Q C Qᵀ) r."""
        parts = list(zip(self.lifts, self.parts, strict=True))
        restricted = map_chunks(lambda part: part[0].T @ residual[part[1]], parts)
        coarse, corrected = sum(restricted[1:], restricted[0]), np.empty_like(residual)
        coarse[self.smooth] = self.cycle(coarse[self.smooth])
        map_chunks(
            lambda part: np.add(part[0] @ coarse, residual[part[1]], out=corrected[part[1]]), parts
        )
        return corrected


def _patch_matrices(below: bsr_array, patches: Ints) -> Floats:
    """The part of I − N − Nᵀ on each patch of blocks, (n, c)."""
    (n, count), width = patches.shape, patches.shape[1] * below.blocksize[0]
    rows = Ragged(below.indices, below.indptr)
    places, owners = rows.positions(patches.ravel()), rows.take(patches.ravel()).owners
    found, columns = np.nonzero(below.indices[places, None] == patches[owners // count])
    offsets = offsets_of(np.bincount(owners[found], minlength=patches.size))
    structure = below.data.take(places[found], axis=0), columns, offsets
    half = bsr_array(structure, shape=(n * width, width)).tocsr().toarray().reshape(n, width, -1)
    return np.eye(width) - half - half.mT


def _patch_vectors(below: bsr_array, patches: Ragged) -> bsr_array | None:
    """Z, in b × 1 blocks, with Z Zᵀ the sum of the inverses of the soft patches' matrices."""
    size = below.blocksize[0]

    def vectors(blocks: Ints) -> csr_array:
        matrices, width = _patch_matrices(below, blocks), blocks.shape[1] * size
        soft = ~is_definite(matrices - _SOFT * np.eye(width))
        factors = inverse_factor(matrices[soft])[0]
        unknowns = unknowns_of(blocks, size)[soft]
        indices = np.repeat(unknowns, width, axis=0)
        structure = factors.ravel(), indices.ravel(), np.arange(len(indices) + 1) * width
        return csr_array(structure, shape=(len(indices), below.shape[0]))

    chunks = [
        blocks[part]
        for _, blocks in patches.by_size()
        for part in slices(len(blocks), _PATCH_ENTRIES // (blocks.shape[1] * size) ** 2)
    ]
    parts = map_chunks(vectors, chunks)
    return vstack(parts).T.tocsr().tobsr((size, 1)) if any(part.nnz for part in parts) else None


def _as_csr(matrix: bsr_array) -> csr_array:
    """View a matrix whose blocks have one entry as a CSR matrix, without a copy."""
    return csr_array((matrix.data.ravel(), matrix.indices, matrix.indptr), shape=matrix.shape)


def _coarsen(
    below: bsr_array, space: bsr_array, patches: bsr_array | None, parts: list[slice]
) -> tuple[list[csr_array], csr_array]:
    """Q in ranges of rows, and Pᵀ A P, which is H + Hᵀ for H = Pᵀ P / 2 − Pᵀ Q."""

    def work(rows: slice) -> tuple[csr_array, csr_array]:
        own, couplings = row_range(space, rows), row_range(below, rows)
        restriction, lift = own.T, couplings @ space
        half = _as_csr(restriction @ own) / 2 - _as_csr(restriction @ lift)
        if patches is None:
            return lift.tocsr(), half
        return hstack([lift.tocsr(), (couplings @ patches).tocsr()], format="csr"), half

    lifts, halves = map(list, zip(*map_chunks(work, parts), strict=True))
    while len(halves) > 1:
        pairs = [halves[first : first + 2] for first in range(0, len(halves), 2)]
        halves = map_chunks(lambda pair: sum(pair[1:], pair[0]), pairs)
    return lifts, halves[0] + halves[0].T
