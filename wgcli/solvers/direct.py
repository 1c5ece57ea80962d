"""Sparse factorisation, for small systems."""

from collections.abc import Callable

import numpy as np

from wgcli.arrays import Floats
from wgcli.errors import SolverError
from wgcli.solvers.system import ScaledSystem

# If a step of iterative refinement changes the solution by more, it has too few right digits.
_MOST_CHANGE = 1e-5


def factorise(system: ScaledSystem) -> Callable[[Floats], Floats]:
    from scipy.sparse.linalg import splu

    try:
        factors = splu(
            system.whole().T,
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0.0,
            options={"SymmetricMode": True},
        )
    except (RuntimeError, MemoryError) as error:
        raise SolverError(f"the factorisation failed ({error or 'out of memory'})") from error

    def solve(load: Floats) -> Floats:
        x = factors.solve(load)
        change = factors.solve(load - system.times(x))
        if not np.linalg.norm(change) <= _MOST_CHANGE * np.linalg.norm(x):
            raise SolverError("the system is too ill-conditioned for double precision")
        return x + change

    return solve
