"""Choose a solver, run it, and check what it returns."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from wgcli.errors import SolverError
from wgcli.numerics.arrays import Floats
from wgcli.solvers.cg import ConjugateGradients, SlowModes
from wgcli.solvers.direct import factorise
from wgcli.solvers.matrix import ScaledSystem

_ROUGH = 1e-3
_PATIENCE = 300  # iterations, before a direct solver that is at hand takes over


@dataclass(frozen=True)
class SolverReport:
    name: str  # "direct" or "cg"
    iterations: int  # 0 for the direct solver
    residual: float  # ‖b − A x‖ / ‖b‖ of the scaled system


class LinearSolver:
    """Solves for loads, (n, b), with the first of the solvers `names` that succeeds.

    CG also watches the first unknown of each block in the 2-norm with these `weights`, since the
    energy norm overlooks smooth errors and regions of small diffusion.
    """

    def __init__(
        self,
        system: ScaledSystem,
        names: tuple[str, ...],
        slow: Callable[[], SlowModes],
        weights: Floats,
    ) -> None:
        self.system, self._names, self._slow = system, list(names), slow
        self._first = system.scaling[:, :, 0] * weights[:, None]
        self._factors: Callable[[Floats], Floats] | None = None
        self._cg: ConjugateGradients | None = None

    def solve(self, load: Floats, tolerance: float) -> tuple[Floats, SolverReport]:
        scaled = self.system.scale_load(load)
        size = float(np.abs(scaled).max())
        if size == 0:
            return np.zeros_like(load), SolverReport(self._names[0], 0, 0.0)
        if not np.isfinite(size):
            raise SolverError("the load overflows double precision")
        scaled /= size
        while True:
            try:
                x, report = self._attempt(scaled, tolerance)
                return self.system.unscale(x) * size, report
            except SolverError:
                if len(self._names) == 1:
                    raise
                self._names, self._cg = self._names[1:], None

    def _measure(self, x: Floats) -> float:
        firsts = np.einsum("ni,ni->n", self._first, x.reshape(self._first.shape))
        return float(np.linalg.norm(firsts))

    def _attempt(self, load: Floats, tolerance: float) -> tuple[Floats, SolverReport]:
        name, patience = self._names[0], _PATIENCE if len(self._names) > 1 else None
        if name == "direct":
            self._factors = self._factors or factorise(self.system)
            x, iterations = self._factors(load), 0
        else:
            self._cg = self._cg or ConjugateGradients(self.system, self._slow())
            x, iterations = self._cg.solve(load, tolerance, self._measure, patience)
        residual, norm = np.linalg.norm(load - self.system.times(x)), np.linalg.norm(load)
        # The recurrence can drift from the true residual. A rough solve promises nothing of it.
        limit = np.inf if tolerance > _ROUGH else 1e3 * tolerance * norm
        if not residual <= max(limit, 1e-12 * np.linalg.norm(x)):
            raise SolverError(f"the relative residual is still {residual / norm:.1e}")
        return x, SolverReport(name, iterations, float(residual / norm))


def condition_number(system: ScaledSystem, direct: bool, slow: Callable[[], SlowModes]) -> float:
    """The ratio of the largest eigenvalue of the scaled matrix to the smallest."""
    from scipy.sparse.linalg import LinearOperator, eigsh

    if system.size <= 400:
        spectrum = np.linalg.eigvalsh(system.whole().toarray())
        return float(spectrum[-1] / spectrum[0])
    if direct:
        inverse = factorise(system)
    else:
        solver = ConjugateGradients(system, slow())

        def inverse(load: Floats) -> Floats:
            return solver.solve(load, 1e-8)[0]

    start = np.random.default_rng(0).random(system.size)

    def largest(operator: Callable[[Floats], Floats], vectors: int) -> float:
        linear = LinearOperator(system.lower.shape, operator, dtype=float)
        return float(eigsh(linear, 1, v0=start, ncv=vectors, tol=1e-4, which="LA")[0][0])

    return largest(system.times, 30) * largest(inverse, 8)
