"""SciPy's GMRES, preconditioned with the `Cycle`.

That is applied from the left, so GMRES minimises something like the error and not the residual.
It can still deceive, so a solution stands only once a further correction is small.
"""

from __future__ import annotations

import numpy as np

from wgcli.errors import SolverError
from wgcli.numerics.arrays import Floats
from wgcli.solvers.accuracy import ILL_CONDITIONED, MOST_CHANGE, ROUGH, most_residual
from wgcli.solvers.catalogue import krylov_vectors
from wgcli.solvers.cycle import Cycle
from wgcli.solvers.hints import Hints
from wgcli.solvers.matrix import ScaledSystem

MOST_ITERATIONS = 1000  # enough for a wave with three cells to its length
_COST = 3  # of an iteration with its share of the vectors kept, in those of conjugate gradients
_MARGIN = 0.3  # of the tolerance, to aim at, so that the first check passes
_CHECK = 0.03  # to which a correction is found that is only to show the size of the error
_MOST_GAIN = 1e-8  # of one run, beyond which its own residual parts from the true one
_LEAST_GAIN = 0.5  # of a run: in its own residual to go on, and in the true one to be believed
_MOST_LEFT = 1e-6  # of the load, in the residual: the error can be as large a share of x
_MOST_GROWTH = 1e11  # of ‖x‖ / ‖b‖, at which round-off in the residual is `MOST_CHANGE` of b
_ROUNDINGS = 4  # eps of |A| |x| + |b|, below which a residual is round-off


class Gmres:
    def __init__(self, system: ScaledSystem, hints: Hints) -> None:
        self.cycle = Cycle(system, hints)
        self.restart = krylov_vectors(system.size)
        self.limit = (hints.most_iterations or _COST * MOST_ITERATIONS) // _COST
        # From a scaled unknown to its share of the norm of the hints.
        weights = hints.weights[:, None] / np.sqrt(system.diagonal())
        self.weights = weights.ravel()[self.cycle.order]

    def solve(self, load: Floats, tolerance: float) -> tuple[Floats, int]:
        """The solution and the number of iterations."""
        x = np.empty_like(load)
        with np.errstate(all="ignore"):
            x[self.cycle.order], count = self._refine(load[self.cycle.order], tolerance)
        # A correction can overlook the one mode that round-off has free play in.
        if not np.linalg.norm(x) <= _MOST_GROWTH * np.linalg.norm(load):
            raise SolverError(ILL_CONDITIONED)
        return x, count

    def _refine(self, load: Floats, tolerance: float) -> tuple[Floats, int]:
        """Correct x until a step is within `tolerance` of it, or only round-off is left.

        A sweep that diverges makes any step look converged, so the true residual must fall too.
        And a step can overlook a mode that A⁻¹ magnifies as it does the load, so the residual must
        be a small share of the load, unless a second step from round-off is small.
        """
        x, residual, aim, count = np.zeros_like(load), load, _MARGIN * tolerance, 0
        was_round_off = False
        while count < self.limit:
            step, steps, reached = self._run(residual, x, aim, self.limit - count)
            previous, x, is_first, count = residual, x + step, not count, count + steps
            residual = load - self.cycle.times(x)
            left, change = np.linalg.norm(residual), self._share(step, x)
            if not reached:
                continue
            is_small = tolerance > ROUGH or left <= _MOST_LEFT * np.linalg.norm(load)
            most = min(_LEAST_GAIN * np.linalg.norm(previous), most_residual(load, x, tolerance))
            if left == 0 or (is_small and change <= tolerance and left <= most):
                return x, count
            if is_first:
                continue
            is_round_off = self._is_round_off(residual, x, load)
            is_settled = is_round_off and (is_small or was_round_off)
            if is_settled and change <= max(MOST_CHANGE, tolerance):
                return x, count
            if is_round_off and was_round_off:
                raise SolverError(ILL_CONDITIONED)
            # The cycle has understated the error, or round-off keeps it from falling.
            aim, was_round_off = aim * _CHECK, is_round_off
        raise SolverError(f"GMRES did not converge in {self.limit} iterations")

    def _run(self, residual: Floats, x: Floats, aim: float, most: int) -> tuple[Floats, int, bool]:
        """Without a restart: a step, its iterations, and whether it reached its goal.

        The goal is an error of `aim` times the solution, and at most `_CHECK` times the step.
        """
        from scipy.sparse.linalg import LinearOperator, gmres

        cycle, shape = self.cycle, self.cycle.upper.shape
        swept = cycle.start(residual)
        length = np.linalg.norm(swept)
        first = cycle.finish(swept)
        like = x if x.any() else first
        # In these units the 2-norm holds both norms, each relative to the solution.
        units = (self.weights / np.linalg.norm(self.weights * like)) ** 2
        units = np.sqrt(units + 1 / (like @ like))
        first *= units
        if not 0 < (size := np.linalg.norm(first)) < np.inf:
            raise SolverError("GMRES diverged")
        goal, gains = np.clip(aim / size, _MOST_GAIN, _CHECK), [np.inf]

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
        return step / units, max(len(gains) - 1, 1), bool(gains[-1] <= goal)

    def _share(self, part: Floats, whole: Floats) -> float:
        """The larger ratio of their norms, of the scaled one and that of the hints."""
        ratios = [np.linalg.norm(w * part) / np.linalg.norm(w * whole) for w in (1, self.weights)]
        return float(np.max(ratios))

    def _is_round_off(self, residual: Floats, x: Floats, load: Floats) -> bool:
        if not np.linalg.norm(residual) <= most_residual(load, x, tolerance=0.0):
            return False
        sizes = self.cycle.sizes(x) + np.abs(load)
        return bool(self._share(residual, sizes) <= _ROUNDINGS * np.finfo(float).eps)
