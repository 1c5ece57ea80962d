"""The condition number of a scaled system."""

from collections.abc import Callable

import numpy as np

from wgcli.numerics.arrays import Floats
from wgcli.solvers.hints import Hints
from wgcli.solvers.linear import set_up
from wgcli.solvers.matrix import ScaledSystem

_DENSE = 400  # unknowns up to which the whole spectrum takes milliseconds
_TOLERANCE = 1e-4  # of an eigenvalue, for the four digits that are printed
_SOLVER_TOLERANCE = _TOLERANCE**2  # so that Lanczos sees the inverse as exact
# Lanczos vectors. The top of the spectrum is crowded, and the top of the inverse's is not.
_VECTORS, _VECTORS_FOR_INVERSE = 30, 8


def condition_number(system: ScaledSystem, solver: str, hints: Hints) -> float:
    """λ_max(A) / λ_min(A) = λ_max(A) λ_max(A⁻¹), with A⁻¹ applied by the named solver."""
    from scipy.sparse.linalg import LinearOperator, eigsh

    if system.size <= _DENSE:
        spectrum = np.linalg.eigvalsh(system.whole().toarray())
        return float(spectrum[-1] / spectrum[0])
    inverse = set_up(solver, system, hints)
    start = np.random.default_rng(0).random(system.size)

    def largest(operator: Callable[[Floats], Floats], vectors: int) -> float:
        linear = LinearOperator(system.lower.shape, operator, dtype=float)
        return float(eigsh(linear, 1, v0=start, ncv=vectors, tol=_TOLERANCE, which="LA")[0][0])

    return largest(system.times, _VECTORS) * largest(
        lambda load: inverse.solve(load, _SOLVER_TOLERANCE)[0], _VECTORS_FOR_INVERSE
    )
