"""SciPy's GMRES for a saddle point, with the preconditioner [[A, 0], [B, −S]] from the right.

For A⁻¹ it takes the cycle of two_level.py. For the inverse of the Schur complement S it takes that
of Cahouet and Chabard: the inverse of a mass matrix, plus a multigrid cycle for Darcy's matrix if a
drag rivals the viscosity. So the iterations grow neither with λ nor with 1/ν, and they grow with
the mesh only where that cycle is weak, as on strongly sheared cells.
MINRES, with the two blocks side by side, needs twice as many at the same cost.

If the viscosity is small, a load is mostly the gradient of a pressure, and its rest lies in the
last digits. That pressure is found first, by least squares, for the price of a Poisson problem.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array, diags_array
from scipy.sparse.linalg import LinearOperator, cg, gmres

from wgcli.errors import SolverError
from wgcli.numerics.arrays import Floats
from wgcli.solvers.catalogue import krylov_vectors
from wgcli.solvers.hints import Hints
from wgcli.solvers.multigrid import Multigrid
from wgcli.solvers.saddle import SaddleSystem
from wgcli.solvers.sweeps import unknowns_of
from wgcli.solvers.two_level import TwoLevel

MOST_ITERATIONS = 2000
_FIRST_RESTART = 15  # Further vectors cost more than they gain, unless the iteration is slow.
_SLOW = 0.85  # It is slow if each iteration leaves this share, and then keeps twice the vectors.
_MARGIN = 0.1  # It aims at this share of the tolerance, since it minimises only the residual.
# Least squares are tried to the first tolerance. If they leave less than the second share of the
# load, they go on to the third.
_TRIAL, _MOSTLY_PRESSURE, _FINE = 1e-3, 0.02, 1e-12
_MOST_FOR_PRESSURE = 50  # They stop after so many iterations, since they only save time.


class SaddleGmres:
    """A solver for saddle points. Its own vectors are in the order of the sweeps."""

    def __init__(self, system: SaddleSystem, hints: Hints) -> None:
        self.system, self.first = system, TwoLevel(system.first, hints)
        self.limit, self.restart = hints.most_iterations or MOST_ITERATIONS, _FIRST_RESTART
        self.sweeps = sweeps = self.first.sweeps
        self.rows = system.rows[:, unknowns_of(sweeps.order, system.first.scaling.shape[1])]
        self.columns = self.rows.T.tocsr()
        self.weights = 1 / (system.masses + system.compliances)
        self.darcy = None if system.darcy is None else self._cycle(system.darcy)
        self.squares = csr_array(self.rows @ self.columns + diags_array(system.compliances))
        self.least_squares = self._cycle(self.squares)

    def _cycle(self, matrix: csr_array) -> Callable[[Floats], Floats]:
        """A multigrid cycle for the multipliers, which works on them as they were unscaled."""
        scales = self.system.scales
        units = 1 / np.where(scales > 0, scales, 1.0)
        plain = csr_array(diags_array(units) @ matrix @ diags_array(units))
        places = plain.indices.astype(np.int32), plain.indptr.astype(np.int32)
        cycle = Multigrid(csr_array((plain.data, *places), plain.shape))
        return lambda load: units * cycle(units * load)

    def solve(self, load: Floats, tolerance: float) -> tuple[Floats, int]:
        """The solution and the number of iterations."""
        f, g = self.system.split(load)
        f = self.sweeps.sorted(f)
        start = self._pressure_of(f)
        f, g = f - self.columns @ start, g + self.system.compliances * start
        found, count = self._iterate(np.append(self.sweeps.forward(f), g), _MARGIN * tolerance)
        _, x, _, y = self._precondition(found)
        return np.append(self.sweeps.unsorted(x), start + y), count

    def _pressure_of(self, f: Floats) -> Floats:
        """The multipliers whose forces are nearest to a load, if they are most of it; else 0."""
        target, y = self.rows @ f, np.zeros(len(self.weights))
        cycle = LinearOperator(self.squares.shape, self.least_squares, dtype=float)
        for tolerance in (_TRIAL, _FINE) if target.any() else ():
            found = cg(
                self.squares, target, y, rtol=tolerance, maxiter=_MOST_FOR_PRESSURE, M=cycle
            )[0]
            if not np.linalg.norm(f - self.columns @ found) < _MOSTLY_PRESSURE * np.linalg.norm(f):
                break
            y = found
        return y

    def _iterate(self, load: Floats, tolerance: float) -> tuple[Floats, int]:
        """The vector that the preconditioner takes to the solution, and the iterations."""
        matrix = LinearOperator((len(load), len(load)), self._times, dtype=float)
        x, residual, count = np.zeros(len(load)), load, 0
        goal = tolerance * np.linalg.norm(load)
        while (size := float(np.linalg.norm(residual))) > goal:
            if count >= self.limit:
                raise SolverError(f"GMRES did not converge in {self.limit} iterations")
            shares: list[float] = []
            options = {"restart": self.restart, "maxiter": 1, "callback_type": "pr_norm"}
            x += gmres(matrix, residual, rtol=goal / size, callback=shares.append, **options)[0]
            count += len(shares)
            if len(shares) < self.restart:
                break
            residual = load - self._times(x)
            if shares[-1] > _SLOW ** len(shares):
                self.restart = min(2 * self.restart, krylov_vectors(len(load)))
        return x, count

    def _precondition(self, residual: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """The first unknowns before and after the backward sweep, B times those, multipliers."""
        f, g = self.system.split(residual)
        corrected = self.first(f)
        x = self.sweeps.backward(corrected)
        constrained = self.rows @ x
        left = constrained - g
        y = self.weights * left + (self.darcy(left) if self.darcy else 0.0)
        return corrected, x, constrained, y

    def _times(self, residual: Floats) -> Floats:
        """The matrix, with a forward sweep after it, times the preconditioned residual."""
        corrected, x, constrained, y = self._precondition(residual)
        image = self.sweeps.image(x, corrected + self.columns @ y)
        return np.append(image, constrained - self.system.compliances * y)
