"""Choose a solver, run it, and check what it returns."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from wgcli.arrays import Floats
from wgcli.errors import SolverError
from wgcli.solvers.cg import ConjugateGradients, SlowModes
from wgcli.solvers.direct import factorise
from wgcli.solvers.system import ScaledSystem

_PATIENCE = 300  # iterations, before a direct solver that is at hand takes over


@dataclass(frozen=True)
class SolverReport:
    name: str  # "direct" or "cg"
    iterations: int  # 0 for the direct solver
    residual: float  # ‖b − A x‖ / ‖b‖ of the scaled system


def solve_system(
    system: ScaledSystem,
    load: Floats,
    names: tuple[str, ...],
    slow: Callable[[], SlowModes],
    tolerance: float,
    weights: Floats,
) -> tuple[Floats, SolverReport]:
    """Solve for a load, (n, b), with the first of the solvers `names` that succeeds.

    CG also watches the first unknown of each block in the 2-norm with these `weights`, since the
    energy norm overlooks smooth errors and regions of small diffusion.
    """
    scaled = system.scale_load(load)
    size = float(np.abs(scaled).max())
    if size == 0:
        return np.zeros_like(load), SolverReport(names[0], 0, 0.0)
    if not np.isfinite(size):
        raise SolverError("the load overflows double precision")
    scaled /= size
    first = system.scaling[:, :, 0] * weights[:, None]

    def measure(x: Floats) -> float:
        return float(np.linalg.norm(np.einsum("ni,ni->n", first, x.reshape(first.shape))))

    def attempt(name: str, last: bool) -> tuple[Floats, SolverReport]:
        if name == "direct":
            x, iterations = factorise(system)(scaled), 0
        else:
            solver = ConjugateGradients(system, slow())
            x, iterations = solver.solve(scaled, tolerance, measure, None if last else _PATIENCE)
        residual, norm = np.linalg.norm(scaled - system.times(x)), np.linalg.norm(scaled)
        if not residual <= max(1e3 * tolerance * norm, 1e-12 * np.linalg.norm(x)):
            raise SolverError(f"the relative residual is still {residual / norm:.1e}")
        return system.unscale(x) * size, SolverReport(name, iterations, float(residual / norm))

    for name in names[:-1]:
        try:
            return attempt(name, last=False)
        except SolverError:
            continue
    return attempt(names[-1], last=True)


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
