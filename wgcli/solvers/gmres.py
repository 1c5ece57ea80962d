"""SciPy's GMRES, preconditioned with the `Cycle`.

The cycle is applied from the left, so GMRES minimises something like the error, not the residual.
"""

from __future__ import annotations

import numpy as np

from wgcli.errors import SolverError
from wgcli.numerics.arrays import Floats
from wgcli.solvers.catalogue import krylov_vectors
from wgcli.solvers.cycle import Cycle
from wgcli.solvers.hints import Hints
from wgcli.solvers.matrix import ScaledSystem

MOST_ITERATIONS = 1000  # This is enough for a wave with three cells to its length.
_COST = 3  # An iteration, with its work on the vectors kept, costs as much as so many of CG.
# GMRES aims at this fraction of the tolerance, as it does not quite minimise the error.
_MARGIN = 0.3
_MOST_GAIN = 1e-8  # If one run gains more, its own residual parts from the true one.
_LEAST_GAIN = 0.5  # A run that ends in a restart must leave less than this, or it has stalled.


class Gmres:
    def __init__(self, system: ScaledSystem, hints: Hints) -> None:
        self.cycle = Cycle(system, hints)
        self.restart = krylov_vectors(system.size)
        self.limit = (hints.most_iterations or _COST * MOST_ITERATIONS) // _COST
        # From a scaled unknown to its term in the norm of the hints, multiply by these.
        weights = hints.weights[:, None] / np.sqrt(system.diagonal())
        self.weights = weights.ravel()[self.cycle.order]
        # The cycle has understated an error by up to this factor, as it does near an eigenvalue.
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
                x, count = x + step, count + steps
                goal = goal / gain if gain > goal else 1.0
        solution = np.empty_like(x)
        solution[cycle.order] = x
        return solution, count

    def _run(self, residual: Floats, goal: float, most: int) -> tuple[Floats, int, float]:
        """Run without a restart. Give a step, its iterations, and the fraction of error left."""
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
            """SciPy applies this twice to the load, for which it is known."""
            return first if np.array_equal(y, swept) else units * cycle.finish(y)

        step, _ = gmres(
            LinearOperator(shape, lambda y: cycle.start_on_product(y / units), dtype=float),
            swept,
            rtol=goal,
            restart=min(self.restart, most),
            maxiter=1,
            M=LinearOperator(shape, precondition, dtype=float),
            callback=lambda norm: gains.append(norm * length / size),
            callback_type="pr_norm",
        )
        if len(gains) > self.restart and not gains[-1] <= _LEAST_GAIN:
            raise SolverError("GMRES stalled")
        self.understated = max(self.understated, float(np.linalg.norm(step) / size))
        return step / units, max(len(gains) - 1, 1), float(gains[-1])
