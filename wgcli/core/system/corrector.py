"""The assembled matrix with its solver, which turn a residual into a correction."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from wgcli.core.system.coarse_space import solver_hints
from wgcli.core.system.condensed_form import CondensedForm
from wgcli.core.system.islands import Islands
from wgcli.numerics.arrays import Floats, put_rows
from wgcli.solvers.hints import Hints
from wgcli.solvers.linear import LinearSolver
from wgcli.solvers.matrix import ScaledSystem

_ROUGH, _TIGHTEST = 0.03, 1e-8  # `Corrector.rough` lies between these.


class Corrector:
    """An approximate inverse of a form that has unknowns, by the first of `names` that succeeds."""

    def __init__(self, form: CondensedForm, names: tuple[str, ...]) -> None:
        matrix, self.free = form.assembled()
        hints = solver_hints(form.space, form.whole, self.free)
        self.islands = Islands.of(form, matrix, self.free)
        if self.islands:
            matrix, hints = self.islands.bordered(matrix), _with_islands(hints, self.islands)
        self.solver = LinearSolver(ScaledSystem.of(matrix), names, hints)
        self.rough = _ROUGH  # This tolerance serves where only the size of a correction is wanted.

    def tighten(self) -> None:
        """Lower the rough tolerance, for a solver that has shown that it stops too early."""
        self.rough = max(self.rough * _ROUGH, _TIGHTEST)

    def _load(self, residual: Floats) -> Floats:
        load = residual.take(self.free, axis=0)
        return self.islands.load(load) if self.islands else load

    def size(self, residual: Floats) -> float:
        """The norm of a residual, which is like ub, in the scaled system."""
        return float(np.linalg.norm(self.solver.system.scale_load(self._load(residual))))

    def correction(self, residual: Floats, tolerance: float) -> tuple[list[Floats], int]:
        """Arrays like ub that add up to the correction, and the number of iterations.

        The islands' constants come apart, since the sum would round away what varies on them.
        """
        solution, iterations = self.solver.solve(self._load(residual), tolerance)
        parts: list[Floats] = [np.zeros(residual.shape) for _ in range(2 if self.islands else 1)]
        if self.islands:
            solution, parts[1][self.free, 0] = self.islands.split(solution)
        put_rows(parts[0], self.free, solution)
        return parts, iterations


def _with_islands(hints: Hints, islands: Islands) -> Hints:
    """The constants come last, and each weighs as much as its faces together."""
    own = len(hints.weights) + np.arange(len(islands))
    return replace(
        hints,
        coarse=lambda: islands.coarse_space(hints.coarse()),
        downwind=lambda: np.concatenate([hints.downwind(), own]),
        weights=np.concatenate([hints.weights, np.sqrt(islands.indicators.T @ hints.weights**2)]),
    )
