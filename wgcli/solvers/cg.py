"""Conjugate gradients with Gauss–Seidel sweeps around a correction from a coarse space.

With A = I + L + Lᵀ, M = I + L, the coarse space P and a multigrid cycle C for Pᵀ A P, a forward
sweep, the coarse correction and a backward sweep together are the preconditioner

    M⁻ᵀ (I + Q C Qᵀ) M⁻¹,    Q = L P.

So CG runs on M⁻¹ A M⁻ᵀ with the preconditioner I + Q C Qᵀ. By Eisenstat's identity,
M⁻¹ A M⁻ᵀ p = t + M⁻¹ (p − t) with t = M⁻ᵀ p, an iteration reads the matrix once, not four times.

Between the sweeps, patches of blocks that are nearly singular together are also solved exactly.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from wgcli.errors import SolverError
from wgcli.numerics.arrays import Floats, Ragged
from wgcli.numerics.dense import inverse_factor, is_definite
from wgcli.solvers.hints import Hints
from wgcli.solvers.matrix import DefiniteSystem, row_range
from wgcli.solvers.multigrid import Multigrid, sweep
from wgcli.support.threads import map_chunks, slices

if TYPE_CHECKING:
    from scipy.sparse import csr_array

MOST_ITERATIONS = 2000  # twenty times what an anisotropy of 1e3 takes
_BRISK = 60  # iterations that usual systems stay within, whose error is about their last step
_PARTS, _LEAST_PART = 4, 2**15  # Q is cut by rows, for threads
_SOFT = 0.05  # a patch with a smaller eigenvalue is too slow for Gauss–Seidel


def _patch_factors(system: DefiniteSystem, patches: Ragged) -> csr_array | None:
    """Z with Z Zᵀ the sum of the inverses of the soft patches' matrices."""
    from scipy.sparse import csr_array, vstack

    size, parts = system.scaling.shape[1], []
    for _, blocks in patches.by_size():
        unknowns = (blocks[:, :, None] * size + np.arange(size)).reshape(len(blocks), -1)
        width = unknowns.shape[1]
        rows, columns = np.nonzero(np.arange(width)[:, None] // size > np.arange(width) // size)
        matrices = np.tile(np.eye(width), (len(blocks), 1, 1))
        entries = system.lower[unknowns[:, rows].ravel(), unknowns[:, columns].ravel()]
        matrices[:, rows, columns] = matrices[:, columns, rows] = entries.reshape(len(blocks), -1)
        soft = ~is_definite(matrices - _SOFT * np.eye(width))
        if soft.any():
            factors = inverse_factor(matrices[soft])[0]
            indices = np.repeat(unknowns[soft], width, axis=0)
            structure = factors.ravel(), indices.ravel(), np.arange(len(indices) + 1) * width
            parts.append(csr_array(structure, shape=(len(indices), system.size)))
    return vstack(parts).T.tocsr() if parts else None


def _coarsen(
    system: DefiniteSystem, space: csr_array, parts: list[slice]
) -> tuple[list[csr_array], csr_array]:
    """Q in ranges of rows, and Pᵀ A P, which is H + Hᵀ for H = Pᵀ (Q + P/2)."""

    def work(rows: slice) -> tuple[csr_array, csr_array]:
        own = row_range(space, rows)
        # The difference would keep room for the entries of both terms.
        lift = (row_range(system.lower, rows) @ space - own).copy()
        return lift, own.T.tocsr() @ (lift + own / 2)

    lifts, halves = map(list, zip(*map_chunks(work, parts), strict=True))
    while len(halves) > 1:
        halves.append(halves.pop(0) + halves.pop(0))
    return lifts, (halves[0] + halves.pop().T).copy()


class ConjugateGradients:
    def __init__(self, system: DefiniteSystem, hints: Hints) -> None:
        self.lower, slow = system.lower, hints.slow_modes()
        self.limit = hints.most_iterations or MOST_ITERATIONS
        self.watched = system.scaling[:, :, 0] * hints.weights[:, None]
        self.parts = slices(system.size, max(-(-system.size // _PARTS), _LEAST_PART))
        self.lifts, coarse = _coarsen(system, system.scale_space(slow.coarse), self.parts)

        def multigrid() -> None:
            self.cycle = Multigrid(coarse)

        def transpose() -> None:
            self.upper = system.lower.T.tocsr()
            self.patches = _patch_factors(system, slow.patches)

        map_chunks(lambda task: task(), [multigrid, transpose])

    def solve(self, load: Floats, tolerance: float) -> tuple[Floats, int]:
        """The solution and the number of iterations.

        Stops when the error in the energy norm, and the last step in the norm of the hints,
        are both within about `tolerance` of the solution. A slow iteration leaves an error of many
        steps, so it is held to as much less.
        """
        x = np.zeros_like(load)
        residual = sweep(self.lower, np.zeros_like(load), load, forward=True)
        direction = self._precondition(residual)
        product = float(residual @ direction)
        step, image, energy = np.zeros_like(load), np.zeros_like(load), 0.0
        for iteration in range(self.limit):
            if product == 0:
                return x, iteration
            sweep(self.upper, step, direction, forward=False)
            sweep(self.lower, image, direction - step, forward=True)
            image += step
            curvature = float(direction @ image)
            if not (curvature > 0 and product > 0):
                raise SolverError("the system is not positive definite in double precision")
            length = product / curvature
            step *= length
            x += step
            image *= length
            residual -= image
            # A step lowers the squared energy of the error by exactly this much.
            gain = length * product
            energy += gain
            share = tolerance * _BRISK / max(iteration, _BRISK)
            if gain <= share**2 * energy and self._norm(step) <= share * self._norm(x):
                return x, iteration + 1
            preconditioned = self._precondition(residual)
            previous, product = product, float(residual @ preconditioned)
            direction *= product / previous
            direction += preconditioned
        raise SolverError(f"conjugate gradients did not converge in {self.limit} iterations")

    def _norm(self, x: Floats) -> float:
        firsts = np.einsum("ni,ni->n", self.watched, x.reshape(self.watched.shape))
        return float(np.linalg.norm(firsts))

    def _precondition(self, residual: Floats) -> Floats:
        parts = list(zip(self.lifts, self.parts, strict=True))
        restricted = map_chunks(lambda part: part[0].T @ residual[part[1]], parts)
        coarse, corrected = self.cycle(sum(restricted[1:], restricted[0])), np.empty_like(residual)
        map_chunks(
            lambda part: np.add(part[0] @ coarse, residual[part[1]], out=corrected[part[1]]), parts
        )
        if self.patches is not None:
            local = self.patches @ (self.patches.T @ (self.upper @ residual - residual))
            corrected += self.lower @ local - local
        return corrected
