"""SciPy's MINRES for a saddle point, with a preconditioner for each of its two blocks.

The first block has that of two_level.py. The Schur complement has Cahouet and Chabard's: the inverse
of a mass matrix, plus a multigrid cycle for Darcy's matrix if a drag rivals the viscosity. So the
iterations grow neither with the mesh, nor with λ, nor with the drag.

If the viscosity is small, a load is mostly the gradient of a pressure, and its rest lies in the last
digits. That pressure is found first, by least squares, at the price of one scalar Poisson problem.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress

import numpy as np
from scipy.sparse import csr_array, diags_array
from scipy.sparse.linalg import LinearOperator, cg, minres

from wgcli.errors import SolverError
from wgcli.numerics.arrays import Floats
from wgcli.solvers.hints import Hints
from wgcli.solvers.matrix import DefiniteSystem
from wgcli.solvers.multigrid import Multigrid
from wgcli.solvers.saddle import SaddleSystem
from wgcli.solvers.sweeps import unknowns_of
from wgcli.solvers.two_level import TwoLevel

MOST_ITERATIONS = 4000
_PACE = 2  # It needs so many times the iterations of CG, since every other one gains little.
_WINDOW = 4  # The error is told from the change over so many iterations.
_USUAL = 120  # Usual systems stay within so many iterations, and err by at most that change.
# Least squares are tried to the first tolerance. If they leave less than the second share of the
# load, they go on to the third.
_TRIAL, _MOSTLY_PRESSURE, _FINE = 1e-3, 0.02, 1e-12


class _Settled(Exception):  # noqa: N818
    """It ends SciPy's iteration, whose own test takes the size of x in another norm."""


class Minres:
    """A solver for saddle points, and for definite systems. Its vectors are in the sweeps' order."""

    def __init__(self, system: SaddleSystem | DefiniteSystem, hints: Hints) -> None:
        if isinstance(system, DefiniteSystem):
            system = SaddleSystem.of(system, csr_array((0, system.size)), np.zeros(0), np.zeros(0))
        self.system, self.first = system, TwoLevel(system.first, hints)
        self.limit = _PACE * hints.most_iterations if hints.most_iterations else MOST_ITERATIONS
        self.sweeps = sweeps = self.first.sweeps
        self.rows = system.rows[:, unknowns_of(sweeps.order, system.first.scaling.shape[1])]
        self.columns = self.rows.T.tocsr()
        self.weights = 1 / (system.masses + system.compliances)
        self.has_unit = system.scales > 0
        self.darcy = None
        if system.darcy is not None:
            self.darcy = self._cycle(system.darcy)
        self.squares = csr_array(self.rows @ self.columns + diags_array(system.compliances))
        scales = diags_array(self._units())
        self.least_squares = self._cycle(csr_array(scales @ self.squares @ scales), False)

    def _units(self) -> Floats:
        """The scaled multipliers of the pressure 1."""
        return 1 / np.where(self.has_unit, self.system.scales, 1.0)

    def _cycle(self, matrix: csr_array, more: bool = True) -> Callable[[Floats], Floats]:
        """A cycle for a matrix of the unscaled multipliers, in which constants are smooth."""
        units = self._units()
        if more:
            matrix = csr_array(matrix + diags_array(units**2 * self.system.compliances))
        matrix.indices, matrix.indptr = (
            matrix.indices.astype(np.int32),
            matrix.indptr.astype(np.int32),
        )
        cycle = Multigrid(matrix) if len(units) else np.copy
        return lambda load: units * cycle(units * load)

    def solve(self, load: Floats, tolerance: float) -> tuple[Floats, int]:
        """The solution and the number of iterations."""
        f, g = self.system.split(load)
        f = self.sweeps.sorted(f)
        start = self._pressure_of(f)
        f, g = f - self.columns @ start, g + self.system.compliances * start
        right = np.append(self.sweeps.forward(f), g)
        watch, shape = _Watch(self, right, tolerance), (len(load), len(load))
        matrix, inverse = (
            LinearOperator(shape, own, dtype=float) for own in (self._times, self._precondition)
        )
        with suppress(_Settled):
            try:
                watch.last, has_failed = minres(
                    matrix, right, rtol=0, maxiter=self.limit, M=inverse, callback=watch
                )
            except ValueError:
                raise SolverError(
                    "the system is not positive definite in double precision"
                ) from None
            if has_failed:
                raise SolverError(f"MINRES did not converge in {self.limit} iterations")
        x, y = self.system.split(watch.last)
        return np.append(self.sweeps.unsorted(self.sweeps.backward(x)), start + y), watch.count

    def _pressure_of(self, f: Floats) -> Floats:
        """The multipliers whose forces are nearest to a load, if they are most of it; else 0."""
        target, y = self.rows @ f, np.zeros(len(self.weights))
        cycle = LinearOperator(self.squares.shape, self.least_squares, dtype=float)
        for tolerance in (_TRIAL, _FINE) if target.any() else ():
            found = cg(self.squares, target, y, rtol=tolerance, maxiter=50, M=cycle)[0]
            if not np.linalg.norm(f - self.columns @ found) < _MOSTLY_PRESSURE * np.linalg.norm(f):
                break
            y = found
        return y

    def _times(self, vector: Floats) -> Floats:
        x, y = self.system.split(vector)
        t, image = self.sweeps.eisenstat(x, self.columns @ y)
        return np.append(image, self.rows @ t - self.system.compliances * y)

    def _precondition(self, residual: Floats) -> Floats:
        f, g = self.system.split(residual)
        return np.append(self.first(f), self.weights * g + (self.darcy(g) if self.darcy else 0.0))


class _Watch:
    """Counts the iterations, and ends them once both blocks of x have settled."""

    def __init__(self, solver: Minres, load: Floats, tolerance: float) -> None:
        self.split, self.roots = solver.system.split, 1 / np.sqrt(solver.weights)
        self.load, self.tolerance = load, tolerance
        self.last, self.count = np.zeros(len(load)), 0

    def _sizes(self, vector: Floats) -> Floats:
        x, y = self.split(vector)
        return np.array([np.linalg.norm(x), np.linalg.norm(self.roots * y)])

    def __call__(self, vector: Floats) -> None:
        self.count += 1
        if self.count % _WINDOW:
            return
        changes, self.last = self._sizes(vector - self.last), vector
        of_x, of_y = self._sizes(vector)
        # A block that is nearly 0 is judged against the energy of the other.
        sizes = np.array([of_x + of_y, of_y + np.sqrt(abs(vector @ self.load))])
        if (changes * max(self.count / _USUAL, 1) <= self.tolerance * sizes).all():
            raise _Settled
