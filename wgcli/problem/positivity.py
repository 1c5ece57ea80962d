"""What the coefficients must satisfy for the problem to be well posed."""

import math
from collections.abc import Callable

import numpy as np

from wgcli.formulas.formula import Formula
from wgcli.numerics.arrays import Bools, Floats

# From the index of a value, the formula that gave it and its point as text.
Blame = Callable[[tuple[int, ...]], tuple[Formula, str]]

_SYMMETRIC = 1e-12  # of the diagonal: the round-off between two ways of writing one entry
_LEAST_PIVOT = 1e-15  # of its diagonal entry: a few eps


def first_index(mask: Bools) -> tuple[int, ...]:
    return tuple(int(i) for i in np.unravel_index(mask.argmax(), mask.shape))


def check_diffusion(entries: Floats, blame: Blame) -> None:
    """Refuse a scalar, (1, ...), or a matrix, (d², ...), unless it is SPD at every point."""
    d = math.isqrt(len(entries))
    matrix = entries.reshape(d, d, *entries.shape[1:])
    for fault, find in (("symmetric", _unsymmetric), ("positive definite", _indefinite)):
        if (bad := find(matrix)).any():
            index = first_index(bad)
            formula, point = blame(index)
            rows = [", ".join(f"{a[index]:z.6g}" for a in row) for row in matrix]
            shown = rows[0] if d == 1 else "[[" + "], [".join(rows) + "]]"
            raise formula.error(
                f"It is {shown} at {point}, which is not {fault}. "
                "The diffusion must be symmetric positive definite, and may vanish only on the "
                "boundary."
            )


def is_faulty(entries: Floats) -> Bools:
    """Where `check_diffusion` would refuse them."""
    matrix = entries.reshape(math.isqrt(len(entries)), -1, *entries.shape[1:])
    return _unsymmetric(matrix) | _indefinite(matrix)


def _unsymmetric(matrix: Floats) -> Bools:
    bad = np.zeros(matrix.shape[2:], dtype=bool)
    for i, j in zip(*np.triu_indices(len(matrix), 1), strict=True):
        if not np.array_equal(matrix[i, j], matrix[j, i]):
            size = np.sqrt(np.abs(matrix[i, i])) * np.sqrt(np.abs(matrix[j, j]))
            bad |= np.abs(matrix[i, j] - matrix[j, i]) > _SYMMETRIC * size
    return bad


def _indefinite(matrix: Floats) -> Bools:
    """Gaussian elimination: every pivot must stand clear of the rounding in its diagonal entry."""
    bad, rest = np.zeros(matrix.shape[2:], dtype=bool), matrix
    with np.errstate(all="ignore"):
        for i in range(len(matrix)):
            bad |= ~(rest[0, 0] > _LEAST_PIVOT * np.abs(matrix[i, i]))
            rest = rest[1:, 1:] - rest[1:, :1] * (rest[:1, 1:] / rest[0, 0])
    return bad
