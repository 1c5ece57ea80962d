"""Sparse factorisation, for small systems."""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array, diags_array
from scipy.sparse.linalg import splu

from wgcli.errors import SolverError
from wgcli.numerics.arrays import Floats
from wgcli.solvers.hints import Hints
from wgcli.solvers.matrix import DefiniteSystem, ScaledSystem
from wgcli.solvers.saddle import SaddleSystem

# A diagonal pivot is kept down to this fraction of its column, since any other spoils the ordering.
# The corrections win back the three digits that this may lose.
PIVOTING = 1e-3
# A saddle point is factorised with this penalty. It costs as many digits as each refinement gains.
_PENALTY, _MOST_REFINEMENTS = 1e7, 5


def factors(matrix: csr_array, pivoting: float = 0.0) -> Callable[[Floats], Floats]:
    """The solve with the LU factors of a matrix. Without `pivoting`, it must be definite."""
    try:
        return splu(
            matrix.tocsc() if pivoting else matrix.T,
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=pivoting,
            options={"SymmetricMode": True},
        ).solve
    except (RuntimeError, MemoryError) as error:
        raise SolverError(f"the factorisation failed ({str(error) or 'out of memory'})") from error


class Direct:
    """A solver that holds the LU factors of the matrix."""

    def __init__(self, system: ScaledSystem, hints: Hints) -> None:
        pivoting = 0.0 if isinstance(system, DefiniteSystem) else PIVOTING
        self.inverse = factors(system.whole(), pivoting)

    def solve(self, load: Floats, tolerance: float) -> tuple[Floats, int]:
        return self.inverse(load), 0


class Penalised:
    """A solver for a saddle point, by the factors of A + Bᵀ (C + 1/penalty)⁻¹ B and refinement.

    That matrix is definite, and has the sparsity of A. Pivoting on the saddle point would fill in.
    """

    def __init__(self, system: SaddleSystem, hints: Hints) -> None:
        self.system, self.matrix, rows = system, system.first.whole(), system.rows
        self.weights = 1 / (system.compliances + 1 / _PENALTY)
        self.inverse = factors(csr_array(self.matrix + rows.T @ diags_array(self.weights) @ rows))

    def solve(self, load: Floats, tolerance: float) -> tuple[Floats, int]:
        system, rows = self.system, self.system.rows
        (f, g), (x, y) = system.split(load), system.split(np.zeros(len(load)))
        for _ in range(_MOST_REFINEMENTS):
            defects = g - rows @ x + system.compliances * y
            step = self.inverse(f - self.matrix @ x - rows.T @ (y - self.weights * defects))
            x, y = x + step, y + self.weights * (rows @ step - defects)
            if np.linalg.norm(step) <= np.sqrt(tolerance) * np.linalg.norm(x):
                break
        return np.concatenate([x, y]), 0
