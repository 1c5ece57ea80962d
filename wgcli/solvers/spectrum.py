"""The condition number of a scaled system."""

from collections.abc import Callable, Sequence

import numpy as np

from wgcli.numerics.arrays import Floats
from wgcli.solvers.hints import Hints
from wgcli.solvers.linear import LinearSolver
from wgcli.solvers.matrix import GeneralSystem, ScaledSystem

_DENSE = 400  # unknowns up to which the whole spectrum takes milliseconds
_TOLERANCE = 1e-4  # of an eigenvalue, for the four digits that are printed
_SOLVER_TOLERANCE = _TOLERANCE**2  # so that Lanczos sees the inverse as exact
# Lanczos vectors. The top of the spectrum is crowded, and the top of the inverse's is not.
_VECTORS, _VECTORS_FOR_INVERSE = 30, 8


def condition_number(system: ScaledSystem, names: Sequence[str], hints: Hints) -> float:
    """σ_max(A) / σ_min(A) = ‖A‖ ‖A⁻¹‖, with A⁻¹ applied by the named solvers."""
    from scipy.sparse.linalg import LinearOperator, eigsh

    if system.size <= _DENSE:
        return float(np.linalg.cond(system.whole().toarray()))
    # ‖A‖² is the largest eigenvalue of AᵀA, and ‖A‖ that of A itself if it is definite.
    factors = [system, system.transposed()] if isinstance(system, GeneralSystem) else [system]
    solvers = [LinearSolver(factor, names, hints) for factor in factors]
    start = np.random.default_rng(0).random(system.size)

    def product(x: Floats) -> Floats:
        for factor in factors:
            x = factor.times(x)
        return x

    def inverse(x: Floats) -> Floats:
        for solver in solvers:
            x = solver.solve_scaled(x, _SOLVER_TOLERANCE)[0]
        return x

    def largest(operator: Callable[[Floats], Floats], vectors: int) -> float:
        linear = LinearOperator((system.size, system.size), operator, dtype=float)
        return float(eigsh(linear, 1, v0=start, ncv=vectors, tol=_TOLERANCE, which="LA")[0][0])

    ratio = largest(product, _VECTORS) * largest(inverse, _VECTORS_FOR_INVERSE)
    return float(ratio ** (1 / len(factors)))
