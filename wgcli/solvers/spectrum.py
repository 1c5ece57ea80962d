"""The condition number of a matrix, once it is scaled."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from wgcli.errors import SolverError
from wgcli.numerics.arrays import Floats
from wgcli.numerics.dense import apply
from wgcli.solvers.hints import Hints
from wgcli.solvers.linear import LinearSolver
from wgcli.solvers.matrix import GeneralSystem, ScaledSystem

_DENSE = 400  # Up to so many unknowns, the whole spectrum takes milliseconds.
_TOLERANCE = 1e-4  # An eigenvalue is found to the four digits that are printed.
_SOLVER_TOLERANCE = _TOLERANCE**2  # With this, Lanczos sees the inverse as exact.
# Lanczos keeps so many vectors. The top of the spectrum is crowded, but not that of the inverse.
_VECTORS, _VECTORS_FOR_INVERSE = 30, 8

Map = Callable[[Floats], Floats]


@dataclass(frozen=True, eq=False)
class Kernel:
    """A singular system, made regular by pinning some unknowns; and which those are."""

    pinned: ScaledSystem
    pins: Floats  # (count, n, b): a unit load on each pinned unknown


def condition_number(
    system: ScaledSystem, names: Sequence[str], hints: Hints, kernel: Kernel | None = None
) -> float:
    """σ_max over the least σ that is not 0, with the inverse applied by the named solvers."""
    from scipy.sparse.linalg import LinearOperator, eigsh

    if system.size <= _DENSE:
        values = np.linalg.svd(system.whole().toarray(), compute_uv=False)
        return float(values[0] / values[-1 - (len(kernel.pins) if kernel else 0)])
    # ‖A‖² is the largest eigenvalue of AᵀA, and ‖A‖ that of A itself if it is definite.
    regular = kernel.pinned if kernel else system
    products, inverses = [system.times], [_inverse(regular, names, hints)]
    if isinstance(system, GeneralSystem) and isinstance(regular, GeneralSystem):
        against = replace(hints, downwind=lambda: hints.downwind()[::-1])
        products.append(system.transposed().times)
        inverses.append(_inverse(regular.transposed(), names, against))
    if kernel:
        inverses = _pseudo_inverses(system, kernel, inverses[0], inverses[-1])[: len(inverses)]
    start = np.random.default_rng(0).random(system.size)

    def largest(maps: Sequence[Map], vectors: int) -> float:
        both = maps[0] if len(maps) == 1 else lambda x: maps[1](maps[0](x))
        linear = LinearOperator((system.size, system.size), both, dtype=float)
        return float(eigsh(linear, 1, v0=start, ncv=vectors, tol=_TOLERANCE, which="LA")[0][0])

    ratio = largest(products, _VECTORS) * largest(inverses, _VECTORS_FOR_INVERSE)
    return float(ratio ** (1 / len(products)))


def _inverse(system: ScaledSystem, names: Sequence[str], hints: Hints) -> Map:
    solver = LinearSolver(system, names, hints)

    def inverse(load: Floats) -> Floats:
        while True:
            try:
                return solver.solve_scaled(load, _SOLVER_TOLERANCE)[0]
            except SolverError:
                if not solver.give_way():
                    raise

    return inverse


def _pseudo_inverses(system: ScaledSystem, kernel: Kernel, inverse: Map, adjoint: Map) -> list[Map]:
    """The pseudo-inverses of a system and its transpose, from the inverses of the pinned one.

    Those invert the system too, but for a vector of the kernel, which is their response to a load
    on a pinned unknown.
    """
    pinned = kernel.pinned
    rows = pinned.row_scaling @ np.linalg.inv(system.row_scaling)
    columns = pinned.scaling @ np.linalg.inv(system.scaling)

    def blockwise(matrices: Floats, x: Floats) -> Floats:
        return apply(matrices, x.reshape(len(matrices), -1)).ravel()

    def forth(load: Floats) -> Floats:
        return blockwise(columns.mT, inverse(blockwise(rows, load)))

    def back(load: Floats) -> Floats:
        return blockwise(rows.mT, adjoint(blockwise(columns, load)))

    def without_kernel(solve: Map, scaling: Floats) -> Map:
        vectors = [solve(blockwise(scaling, pin)) for pin in kernel.pins]
        basis = np.linalg.qr(np.column_stack(vectors))[0]
        return lambda x: x - basis @ (x @ basis)

    right, left = without_kernel(forth, system.row_scaling), without_kernel(back, system.scaling)
    return [lambda load: right(forth(left(load))), lambda load: left(back(right(load)))]
