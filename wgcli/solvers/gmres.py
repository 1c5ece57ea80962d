"""SciPy's GMRES, preconditioned with the `Cycle`.

That is applied from the left, so GMRES minimises something like the error and not the residual.
"""

from __future__ import annotations

import numpy as np

from wgcli.errors import SolverError
from wgcli.numerics.arrays import Floats
from wgcli.solvers.catalogue import krylov_vectors
from wgcli.solvers.cycle import Cycle
from wgcli.solvers.hints import Hints
from wgcli.solvers.matrix import ScaledSystem

MOST_ITERATIONS = 1000  # enough for a wave with three cells to its length
_COST = 3  # of an iteration with its share of the vectors kept, in those of conjugate gradients
_MARGIN = 0.3  # of the tolerance, to aim at, since what GMRES minimises is not quite the error
_MOST_GAIN = 1e-8  # of one run, beyond which its own residual parts from the true one
_LEAST_GAIN = 0.5  # of a run that ends in a restart, to go on


class Gmres:
    def __init__(self, system: ScaledSystem, hints: Hints) -> None:
        self.cycle = Cycle(system, hints)
        self.restart = krylov_vectors(system.size)
        self.limit = (hints.most_iterations or _COST * MOST_ITERATIONS) // _COST
        # From a scaled unknown to its share of the norm of the hints.
        weights = hints.weights[:, None] / np.sqrt(system.diagonal())
        self.weights = weights.ravel()[self.cycle.order]
        # The most by which the cycle has understated an error, as it does near an eigenvalue.
        self.understated = 1.0

    def solve(self, load: Floats, tolerance: float) -> tuple[Floats, int]:
        """The solution and the number of iterations."""
        cycle, goal = self.cycle, max(_MARGIN * tolerance / self.understated, _MOST_GAIN)
        load, x, count = load[cycle.order], np.zeros_like(load), 0
        with np.errstate(all="ignore"):
            while goal < 1:
                if count >= self.limit:
                    raise SolverError(f"GMRES did not converge in {self.limit} iterations")
                residual = load - cycle.times(x) if count else load
                step, steps, gain = self._run(residual, goal, self.limit - count)
                x, count, goal = x + step, count + steps, goal / gain if gain > goal else 1.0
        solution = np.empty_like(x)
        solution[cycle.order] = x
        return solution, count

    def _run(self, residual: Floats, goal: float, most: int) -> tuple[Floats, int, float]:
        """Without a restart: a step, its iterations, and the share of the error that it leaves."""
        from scipy.sparse.linalg import LinearOperator, gmres

        cycle, shape = self.cycle, self.cycle.lower.shape
        swept = cycle.start(residual)
        length = np.linalg.norm(swept)
        first = cycle.finish(swept)
        # In these units the 2-norm holds the scaled norm and that of the hints, in equal parts.
        units = (self.weights / np.linalg.norm(self.weights * first)) ** 2
        units = np.sqrt(units + 1 / (first @ first))
        first *= units
        if not 0 < (size := np.linalg.norm(first)) < np.inf:
            raise SolverError("GMRES diverged")
        gains = [0.0]

        def precondition(y: Floats) -> Floats:
            """SciPy asks twice for that of the load."""
            return first if np.array_equal(y, swept) else units * cycle.finish(y)

        step, _ = gmres(
            LinearOperator(shape, lambda y: cycle.start_on_product(y / units), dtype=float),
            swept,
            rtol=goal,
            restart=min(self.restart, most),
            maxiter=1,
            M=LinearOperator(shape, precondition, dtype=float),
            callback=lambda share: gains.append(share * length / size),
            callback_type="pr_norm",
        )
        if len(gains) > self.restart and not gains[-1] <= _LEAST_GAIN:
            raise SolverError("GMRES stalled")
        self.understated = max(self.understated, float(np.linalg.norm(step) / size))
        return step / units, max(len(gains) - 1, 1), float(gains[-1])
