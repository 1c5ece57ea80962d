"""Factorisations of many small matrices at once.

LAPACK stops a whole batch at its first indefinite matrix, and is slow to call on tiny ones.
These loop over columns instead, with the batch on the fastest axis.
"""

import numpy as np

from wgcli.arrays import Bools, Floats

# A pivot below this share of its diagonal entry is round-off.
LEAST_PIVOT = 1e-14


def transposed(matrices: Floats) -> Floats:
    """Each matrix transposed, as a copy: NumPy multiplies small contiguous matrices fastest."""
    return np.ascontiguousarray(matrices.swapaxes(-1, -2))


def _factor(matrices: Floats) -> tuple[Floats, Bools]:
    """L in the lower triangle of an (n, n, batch) array, and which matrices are definite."""
    work = matrices.transpose(1, 2, 0).copy()
    definite = np.ones(len(matrices), dtype=bool)
    least = LEAST_PIVOT * np.abs(np.einsum("iic->ic", work))
    for j in range(len(work)):
        column = work[j:, j]
        if j:
            column -= np.einsum("ikc,kc->ic", work[j:, :j], work[j, :j])
        definite &= column[0] > least[j]
        if not definite.all():
            column[:, ~definite] = 0.0
            column[0, ~definite] = 1.0
        column /= np.sqrt(column[0])
    return work, definite


def is_definite(matrices: Floats) -> Bools:
    """Which symmetric matrices, (batch, n, n), are positive definite."""
    return _factor(matrices)[1]


def inverse_factor(matrices: Floats) -> tuple[Floats, Bools]:
    """The lower triangular W with W A Wᵀ = I, and for which A there is one."""
    factor, definite = _factor(matrices)
    inverse = np.zeros_like(factor)
    for i in range(len(factor)):
        inverse[i, i] = 1.0 / factor[i, i]
        if i:
            row = np.einsum("kc,kjc->jc", factor[i, :i], inverse[:i, :i])
            inverse[i, :i] = row * -inverse[i, i]
    return np.ascontiguousarray(inverse.transpose(2, 0, 1)), definite
