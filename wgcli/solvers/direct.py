"""Sparse factorisation, for small systems."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from wgcli.errors import SolverError
from wgcli.numerics.arrays import Floats
from wgcli.solvers.matrix import ScaledSystem

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# If a step of iterative refinement changes the solution by more, it has too few right digits.
_MOST_CHANGE = 1e-5


def factors(matrix: csr_array) -> Callable[[Floats], Floats]:
    """The solve with the LU factors of a symmetric matrix, which needs no pivoting."""
    from scipy.sparse.linalg import splu

    try:
        return splu(
            matrix.T,
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0.0,
            options={"SymmetricMode": True},
        ).solve
    except (RuntimeError, MemoryError) as error:
        raise SolverError(f"the factorisation failed ({str(error) or 'out of memory'})") from error


def factorise(system: ScaledSystem) -> Callable[[Floats], Floats]:
    """The solve with one step of iterative refinement."""
    inverse = factors(system.whole())

    def solve(load: Floats) -> Floats:
        x = inverse(load)
        change = inverse(load - system.times(x))
        if not np.linalg.norm(change) <= _MOST_CHANGE * np.linalg.norm(x):
            raise SolverError("the system is too ill-conditioned for double precision")
        return x + change

    return solve
