"""Sparse factorisation, for small systems."""

from collections.abc import Callable

from scipy.sparse import csr_array
from scipy.sparse.linalg import splu

from wgcli.errors import SolverError
from wgcli.numerics.arrays import Floats
from wgcli.solvers.hints import Hints
from wgcli.solvers.matrix import DefiniteSystem, ScaledSystem

# A diagonal pivot is kept down to this fraction of its column, since any other spoils the ordering.
# The corrections win back the three digits that this may lose.
PIVOTING = 1e-3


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
