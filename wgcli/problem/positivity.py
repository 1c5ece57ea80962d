"""Whether a scalar is positive, or a matrix symmetric positive definite, at many points."""

import math
from collections.abc import Callable

import numpy as np

from wgcli.formulas.formula import Formula
from wgcli.numerics.arrays import Bools, Floats
from wgcli.problem.law import Coefficient

# From the index of a value, this gives the formula that it came from, and its point as text.
Blame = Callable[..., tuple[Formula, str]]

_SYMMETRIC = 1e-12  # Two ways of writing one entry may differ by this share of the diagonal.
_LEAST_PIVOT = 1e-15  # A pivot must exceed this share of its diagonal entry, which is a few eps.


def first_index(mask: Bools) -> tuple[int, ...]:
    return tuple(int(i) for i in np.unravel_index(mask.argmax(), mask.shape))


def check_positive(kind: Coefficient, entries: Floats, blame: Blame) -> None:
    """Refuse a scalar, (1, ...), or a matrix, (d², ...), unless it is SPD at every point."""
    matrix = _as_matrix(entries)
    definite = "positive definite" if kind.rank else "positive"
    for fault, find in (("symmetric", _unsymmetric), (definite, _indefinite)):
        if (bad := find(matrix)).any():
            index = first_index(bad)
            formula, point = blame(index)
            rows = [", ".join(f"{a[index]:z.6g}" for a in row) for row in matrix]
            shown = rows[0] if len(rows) == 1 else "[[" + "], [".join(rows) + "]]"
            subject = f"The {formula.key[0]} must be symmetric" if kind.rank else "It must be"
            raise formula.error(
                f"It is {shown} at {point}, which is not {fault}. "
                f"{subject} {definite}, and may vanish only on the boundary."
            )


def is_faulty(entries: Floats) -> Bools:
    """The points at which `check_positive` would refuse these entries."""
    matrix = _as_matrix(entries)
    return _unsymmetric(matrix) | _indefinite(matrix)


def _as_matrix(entries: Floats) -> Floats:
    d = math.isqrt(len(entries))
    return entries.reshape(d, d, *entries.shape[1:])


def _unsymmetric(matrix: Floats) -> Bools:
    bad = np.zeros(matrix.shape[2:], dtype=bool)
    for i, j in zip(*np.triu_indices(len(matrix), 1), strict=True):
        if not np.array_equal(matrix[i, j], matrix[j, i]):
            size = np.sqrt(np.abs(matrix[i, i])) * np.sqrt(np.abs(matrix[j, j]))
            bad |= np.abs(matrix[i, j] - matrix[j, i]) > _SYMMETRIC * size
    return bad


def _indefinite(matrix: Floats) -> Bools:
    """The points at which a pivot of Gaussian elimination is not clearly positive."""
    bad, rest = np.zeros(matrix.shape[2:], dtype=bool), matrix
    with np.errstate(all="ignore"):
        for i in range(len(matrix)):
            bad |= ~(rest[0, 0] > _LEAST_PIVOT * np.abs(matrix[i, i]))
            rest = rest[1:, 1:] - rest[1:, :1] * (rest[:1, 1:] / rest[0, 0])
    return bad
