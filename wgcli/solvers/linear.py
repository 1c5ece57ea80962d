"""Run the solvers in turn until one succeeds, and check what it returns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pkgutil import resolve_name
from typing import Protocol

import numpy as np

from wgcli.errors import SolverError
from wgcli.numerics.arrays import Floats
from wgcli.solvers.catalogue import SOLVERS
from wgcli.solvers.hints import Hints
from wgcli.solvers.matrix import ScaledSystem

# Iterations before the next solver takes over: three times what the hardest usual systems take.
_PATIENCE = 300
# A tolerance is on the error, and the residual can be larger by about √(condition number).
_RESIDUAL_OVER_TOLERANCE = 1e3
_ROUGH = 1 / _RESIDUAL_OVER_TOLERANCE  # above this a tolerance promises nothing of the residual
_RESIDUAL_ROUND_OFF = 1e-12  # of ‖x‖: a few thousand eps, for forming A x with a unit diagonal
_ROW_ROUNDINGS = 4  # eps of its diagonal entry, by which a row of a stiffness matrix may be off


class Solver(Protocol):
    """Is set up once, and solves for any number of loads. Failing, it raises SolverError."""

    def __init__(self, system: ScaledSystem, hints: Hints) -> None: ...

    def solve(self, load: Floats, tolerance: float) -> tuple[Floats, int]:
        """The solution, to this relative error or better, and the number of iterations."""


@dataclass(frozen=True)
class SolverReport:
    name: str
    iterations: int  # 0 for a factorisation
    residual: float  # ‖b − A x‖ / ‖b‖ of the scaled system


class LinearSolver:
    """Solves for loads, (n, b), with the first of the solvers `names` that succeeds."""

    def __init__(self, system: ScaledSystem, names: Sequence[str], hints: Hints) -> None:
        self.system, self._names, self._hints = system, list(names), hints
        self._solver: Solver | None = None

    def solve(self, load: Floats, tolerance: float) -> tuple[Floats, SolverReport]:
        scaled = self.system.scale_load(load)
        size = float(np.abs(scaled).max())
        if size == 0:
            return np.zeros_like(load), SolverReport(self._names[0], 0, 0.0)
        if not np.isfinite(size):
            raise SolverError("the load overflows double precision")
        scaled /= size
        x, report = self.solve_scaled(scaled, tolerance)
        return self.system.unscale(x) * size, report

    def solve_scaled(self, load: Floats, tolerance: float) -> tuple[Floats, SolverReport]:
        """Likewise for a load and a solution of the scaled system."""
        while True:
            try:
                return self._attempt(load, tolerance)
            except SolverError:
                if len(self._names) == 1:
                    raise
                self._names, self._solver = self._names[1:], None

    def rounding(self, x: Floats) -> Floats:
        """A load, (n, b), as large as what the rounding of the matrix adds to A x."""
        return _ROW_ROUNDINGS * np.finfo(float).eps * self.system.diagonal() * np.abs(x)

    def _attempt(self, load: Floats, tolerance: float) -> tuple[Floats, SolverReport]:
        name, *others = self._names
        if self._solver is None:
            hints = replace(self._hints, most_iterations=_PATIENCE if others else None)
            self._solver = resolve_name(SOLVERS[name].home)(self.system, hints)
        x, iterations = self._solver.solve(load, tolerance)
        # An iteration's own residual can drift from the true one.
        residual, norm = np.linalg.norm(load - self.system.times(x)), np.linalg.norm(load)
        limit = np.inf if tolerance > _ROUGH else _RESIDUAL_OVER_TOLERANCE * tolerance * norm
        if not residual <= max(limit, _RESIDUAL_ROUND_OFF * np.linalg.norm(x)):
            raise SolverError(f"the relative residual is still {residual / norm:.1e}")
        return x, SolverReport(name, iterations, float(residual / norm))
