"""SciPy's GMRES with a downwind sweep, a correction from the coarse space, and another sweep.

Where convection dominates, a Gauss–Seidel sweep along the flow is nearly a solve. Where diffusion
does, the coarse space takes the smooth errors. Its matrix Pᵀ A P is stable in between, since the
condensed cells add diffusion along the flow. So one cycle serves every Péclet number.

The cycle is applied from the left, so GMRES minimises something like the error and not the
residual. That can still deceive, so a solution stands only once a further correction is small.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from wgcli.errors import SolverError
from wgcli.numerics.arrays import Floats, Ints
from wgcli.solvers.accuracy import ILL_CONDITIONED, MOST_CHANGE, most_residual
from wgcli.solvers.hints import Hints
from wgcli.solvers.matrix import ScaledSystem
from wgcli.solvers.multigrid import Multigrid, sweep

if TYPE_CHECKING:
    from scipy.sparse import csr_array

MOST_ITERATIONS = 1000  # ten times what closed streamlines or short waves take
RESTART = 60  # vectors kept: each eigenvalue near a wave number needs one
_COST = 3  # of an iteration, in those of conjugate gradients
_MARGIN = 0.3  # of the tolerance, to aim at, so that the first check passes
_CHECK = 0.03  # to which a correction is found that is only to show the size of the error
_MOST_GAIN = 1e-8  # of one run, beyond which its own residual parts from the true one
_LEAST_GAIN = 0.5  # in the true residual, of a correction that is believed
_ROUNDINGS = 4  # eps of |A| |x| + |b|, below which a residual is round-off


class Gmres:
    def __init__(self, system: ScaledSystem, hints: Hints) -> None:
        size, slow = system.scaling.shape[1], hints.slow_modes()
        self.limit = (hints.most_iterations or _COST * MOST_ITERATIONS) // _COST
        self.order = (hints.downwind()[:, None] * size + np.arange(size)).ravel()
        self.matrix = _reordered(system.whole(), self.order)
        # From a scaled unknown to its share of the norm of the hints.
        self.weights = (hints.weights[:, None] / np.sqrt(system.diagonal())).ravel()[self.order]
        self.restriction = system.scale_space(slow.coarse)[self.order].T.tocsr()
        self.restriction = self.restriction[_by_last_column(self.restriction)]
        self.lift = self.restriction.T.tocsr()
        self.coarse = Multigrid(self.restriction @ self.matrix @ self.lift, slow.most_factorised)

    def solve(self, load: Floats, tolerance: float) -> tuple[Floats, int]:
        """The solution and the number of iterations.

        Stops when a correction is within `tolerance` of the solution, both as it is scaled and in
        the norm of the hints, or when the residual that it corrects is round-off.
        """
        load = load[self.order]
        x, residual, aim, count = np.zeros_like(load), load, _MARGIN * tolerance, 0
        while count < self.limit:
            with np.errstate(all="ignore"):
                step, steps, converged = self._correction(residual, x, aim, self.limit - count)
                previous, x, count = residual, x + step, count + steps
                residual = load - self.matrix @ x
                left, change = np.linalg.norm(residual), self._share(step, x)
            if not np.isfinite(left):
                raise SolverError("GMRES diverged")
            is_believed = converged and left <= _LEAST_GAIN * np.linalg.norm(previous)
            if is_believed and change <= tolerance and left <= most_residual(load, x, tolerance):
                break
            if not left or (converged and self._is_round_off(previous, x, load)):
                if left and change > max(MOST_CHANGE, tolerance):
                    raise SolverError(ILL_CONDITIONED)
                break
        else:
            raise SolverError(f"GMRES did not converge in {self.limit} iterations")
        solution = np.empty_like(x)
        solution[self.order] = x
        return solution, count

    def _correction(
        self, residual: Floats, x: Floats, aim: float, most: int
    ) -> tuple[Floats, int, bool]:
        """One run without a restart: the step, the iterations, and whether it reached its goal.

        The goal is an error of `aim` times the solution, and at least a `_CHECK` of the step.
        """
        from scipy.sparse.linalg import LinearOperator, gmres

        first = self._cycle(residual)
        like = x if x.any() else first
        # In these units the 2-norm holds both norms, each relative to the solution.
        units = np.hypot(
            1 / np.linalg.norm(like), self.weights / np.linalg.norm(self.weights * like)
        )
        first *= units
        goal = np.clip(aim / np.linalg.norm(first), _MOST_GAIN, _CHECK)

        def precondition(load: Floats) -> Floats:
            """SciPy asks twice for that of the residual."""
            return first if np.array_equal(load, residual) else units * self._cycle(load)

        gains: list[float] = []
        step, _ = gmres(
            LinearOperator(self.matrix.shape, lambda y: self.matrix @ (y / units), dtype=float),
            residual,
            rtol=goal,
            restart=min(RESTART, most),
            maxiter=1,
            M=LinearOperator(self.matrix.shape, precondition, dtype=float),
            callback=gains.append,
            callback_type="pr_norm",
        )
        reached = len(gains) < min(RESTART, most)
        return step / units, max(len(gains), 1), reached

    def _cycle(self, load: Floats) -> Floats:
        x = sweep(self.matrix, np.zeros_like(load), load, forward=True)
        x += self.lift @ self.coarse(self.restriction @ (load - self.matrix @ x))
        return sweep(self.matrix, x, load, forward=True)

    def _share(self, part: Floats, whole: Floats) -> float:
        """The larger ratio of their norms, of the scaled one and that of the hints."""
        ratios = [np.linalg.norm(w * part) / np.linalg.norm(w * whole) for w in (1, self.weights)]
        return float(np.max(ratios))

    def _is_round_off(self, residual: Floats, x: Floats, load: Floats) -> bool:
        if np.linalg.norm(residual) > most_residual(load, x, tolerance=0.0):
            return False
        sizes = abs(self.matrix) @ np.abs(x) + np.abs(load)
        return self._share(residual, sizes) <= _ROUNDINGS * np.finfo(float).eps


def _reordered(matrix: csr_array, order: Ints) -> csr_array:
    """With its rows and its columns in this order."""
    places = np.empty(len(order), dtype=np.int32)
    places[order] = np.arange(len(order))
    matrix = matrix[order]
    matrix.indices = places[matrix.indices]
    matrix.has_sorted_indices = False
    return matrix


def _by_last_column(matrix: csr_array) -> Ints:
    """The rows in the order of their last entries, which puts the coarse space downwind too."""
    return np.argsort(np.append(0, matrix.indices)[matrix.indptr[1:]], kind="stable")
