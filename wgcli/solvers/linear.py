"""The solvers that may serve a system, each of which gives way to the next if it fails."""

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
from wgcli.solvers.saddle import SaddleSystem

# The next solver takes over after three times the iterations of the hardest usual systems.
_PATIENCE = 300


class Solver(Protocol):
    """A solver is set up once, and solves for any number of loads, or raises SolverError."""

    def __init__(self, system: ScaledSystem, hints: Hints) -> None: ...

    def solve(self, load: Floats, tolerance: float) -> tuple[Floats, int]:
        """The solution, to about this relative error, and the number of iterations."""


@dataclass(frozen=True)
class SolverReport:
    name: str
    iterations: int  # A factorisation has 0.
    residual: float  # ‖b − A x‖ / ‖b‖ of the scaled system


class LinearSolver:
    """Solves for the system's loads with the first solver of `names` that has not given way."""

    def __init__(
        self, system: ScaledSystem | SaddleSystem, names: Sequence[str], hints: Hints
    ) -> None:
        self.system, self._names, self._hints = system, list(names), hints
        self._solver: Solver | None = None

    @property
    def name(self) -> str:
        return self._names[0]

    @property
    def has_successor(self) -> bool:
        return len(self._names) > 1

    def give_way(self) -> bool:
        """Turn to the next solver, and tell whether there is one."""
        if not self.has_successor:
            return False
        self._names, self._solver = self._names[1:], None
        return True

    def solve(self, load: Floats, tolerance: float) -> tuple[Floats, int]:
        """The solution and the number of iterations."""
        scaled = self.system.scale_load(load)
        size = float(np.maximum(scaled.max(), -scaled.min()))
        if size == 0:
            return np.zeros_like(load), 0
        if not np.isfinite(size):
            raise SolverError("the load overflows double precision")
        scaled /= size
        x, iterations = self.solve_scaled(scaled, tolerance)
        x *= size
        return self.system.unscale(x), iterations

    def solve_scaled(self, load: Floats, tolerance: float) -> tuple[Floats, int]:
        """As `solve`, but the load and the solution are those of the scaled system."""
        return self.set_up().solve(load, tolerance)

    def set_up(self) -> Solver:
        """The present solver, which is set up when it is first asked for."""
        if self._solver is None:
            limit = _PATIENCE if self.has_successor else None
            hints = replace(self._hints, most_iterations=limit)
            entry = SOLVERS[self.name]
            home = entry.saddle_home if isinstance(self.system, SaddleSystem) else entry.home
            self._solver = resolve_name(home)(self.system, hints)
        return self._solver
