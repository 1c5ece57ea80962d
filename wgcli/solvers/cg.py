"""Conjugate gradients, with the preconditioner of two_level.py."""

from itertools import pairwise

import numpy as np

from wgcli.errors import SolverError
from wgcli.numerics.arrays import Floats
from wgcli.solvers.hints import Hints
from wgcli.solvers.matrix import DefiniteSystem
from wgcli.solvers.two_level import TwoLevel
from wgcli.support.threads import map_chunks, slices

MOST_ITERATIONS = 2000  # This is twenty times what an anisotropy of 1e3 takes.
_USUAL = 60  # Usual systems stay within so many iterations, and err by at most their last step.
_RECENT = 4  # The slowest of so many steps gives the rate of convergence.
_NUMBERS = 2**16  # So many numbers of a vector stay in the cache.


def _add(vector: Floats, factor: float, other: Floats) -> Floats:
    """vector += factor × other, in threads, and in pieces that stay in the cache."""

    def add(rows: slice) -> None:
        vector[rows] += factor * other[rows]

    map_chunks(add, slices(len(vector), _NUMBERS))
    return vector


def _rate(gains: list[float]) -> float:
    """The factor by which the last steps fell, given the squared energy of each."""
    return max(new / old for old, new in pairwise(gains[-_RECENT:])) ** 0.5


class ConjugateGradients:
    """A solver for definite systems. Its own vectors are in the order of the sweeps."""

    def __init__(self, system: DefiniteSystem, hints: Hints) -> None:
        self.precondition, self.sweeps = TwoLevel(system, hints), system.sweeps
        self.limit = hints.most_iterations or MOST_ITERATIONS
        watched = np.einsum("ni,n->ni", system.scaling[:, :, 0], hints.weights)
        self.watched = watched.take(self.sweeps.order, axis=0)
        self.rate = 1.0  # The rate of the last steps also judges the first step for the next load.

    def solve(self, load: Floats, tolerance: float) -> tuple[Floats, int]:
        """The solution and the number of iterations.

        It stops when the error is within about `tolerance` of the solution, both in the energy norm
        and in that of the hints. The error is told from the last step: a fast iteration leaves a
        fraction of that step, and a slow one many steps.
        """
        x = np.zeros_like(load)
        residual = self.sweeps.forward(self.sweeps.sorted(load))
        direction = self.precondition(residual)
        product = float(residual @ direction)
        gains: list[float] = []
        for iteration in range(self.limit):
            if product == 0:
                return self.sweeps.unsorted(x), iteration
            step = self.sweeps.backward(direction)
            image = self.sweeps.image(step, direction)
            curvature = float(direction @ image)
            if not (curvature > 0 and product > 0):
                raise SolverError("the system is not positive definite in double precision")
            length = product / curvature
            _add(x, length, step)
            _add(residual, -length, image)
            # A step lowers the squared energy of the error by exactly this much.
            gains.append(length * product)
            self.rate = _rate(gains) if iteration else self.rate
            steps_left = self.rate / max(1 - self.rate, self.rate)
            limit = tolerance / (steps_left if iteration < _USUAL else iteration / _USUAL)
            if gains[-1] <= limit**2 * sum(gains) and self._is_small(step, x, limit / length):
                return self.sweeps.unsorted(x), iteration + 1
            del step, image  # The next ones can then take their memory.
            preconditioned = self.precondition(residual)
            previous, product = product, float(residual @ preconditioned)
            direction = _add(preconditioned, product / previous, direction)
        raise SolverError(f"conjugate gradients did not converge in {self.limit} iterations")

    def _is_small(self, step: Floats, x: Floats, limit: float) -> bool:
        """Whether the step is within `limit` times x, in the norm of the hints."""
        firsts = [
            np.einsum("ni,ni->n", self.watched, v.reshape(self.watched.shape)) for v in (step, x)
        ]
        return bool(np.linalg.norm(firsts[0]) <= limit * np.linalg.norm(firsts[1]))
