"""The largest eigenvalues μ of the shifted inverse, by ARPACK, with none left out.

One Krylov space holds a multiple eigenvalue only once. So the search goes on from a new start, at
right angles to all that is found, until what is left is clearly less than the last that is wanted.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigs, eigsh

from wgcli.drivers.spectral.inverse import Inverse
from wgcli.numerics.arrays import Floats

# ARPACK's residuals are below these shares of μ: if T is applied to round-off, if it is applied by
# one run of an iterative solver, and if only a bound on the largest μ is wanted.
_EXACT, _QUICK, BOUND = 1e-13, 1e-8, 1e-2
_OF_SOLVER, _LOOSEST = 0.1, 1e-4  # The solver has this share of ARPACK's tolerance, up to that.
_DENSE = 60  # T is formed whole if it has no more rows than this, plus four for each eigenvalue.
MOST_RESTARTS = 500  # With a fitting shift, ARPACK needs a few.
CLUSTER = 1e-3  # Two μ within this share of each other are in one cluster.
_MOST_BEYOND = 12  # So many μ of the last wanted one's cluster are found too, to make it accurate.


class Pairs(NamedTuple):
    """Eigenvalues, and real vectors of length 1. A complex pair gives its two parts."""

    values: Floats
    vectors: Floats  # Each is a column.
    rest: float = 0.0  # No other μ is larger than this.


def largest(
    inverse: Inverse,
    number: int,
    tolerance: float,
    known: Floats | None = None,
    restarts: int = MOST_RESTARTS,
) -> Pairs:
    """The largest μ at right angles to some known orthonormal columns. It may miss multiples."""
    basis = np.zeros((inverse.size, 0)) if known is None else known

    def deflated(z: Floats) -> Floats:
        return z - basis @ (basis.T @ z)

    def multiply(z: Floats) -> Floats:
        return deflated(inverse(deflated(z), min(_OF_SOLVER * tolerance, _LOOSEST)))

    start = deflated(np.random.default_rng(basis.shape[1]).standard_normal(inverse.size))
    matrix = LinearOperator((inverse.size, inverse.size), multiply, dtype=float)
    arpack = eigsh if inverse.is_symmetric else eigs
    return _real(*arpack(matrix, number, v0=start, tol=tolerance, maxiter=restarts))


def _real(values: Floats, vectors: Floats) -> Pairs:
    """The pairs by falling μ."""
    order = np.argsort(-values.real, kind="stable")
    parts = np.where(values.imag < 0, vectors.imag, vectors.real)[:, order]
    return Pairs(values.real[order], parts / np.linalg.norm(parts, axis=0))


def all_largest(inverse: Inverse, wanted: int, restarts: int) -> Pairs:
    """The wanted μ, and the rest of the last one's cluster. The first run has so many restarts."""
    if inverse.size <= _DENSE + 4 * wanted:
        inverse.is_verified = True
        return _without_rest(_within(inverse, np.eye(inverse.size)), wanted, 0.0)
    tolerance = _EXACT if inverse.is_exact else _QUICK
    values, vectors, _ = largest(inverse, wanted, tolerance, restarts=restarts)
    basis, beyond = np.linalg.qr(vectors)[0], 0
    while beyond < _MOST_BEYOND:
        last = np.sort(values)[-wanted]
        (value,), vector, rest = _next(inverse, basis, tolerance, (1 - CLUSTER) * last)
        if rest < (1 - CLUSTER) * last:
            break
        beyond += value <= last * (1 + 2 * tolerance)
        values, basis = np.append(values, value), np.linalg.qr(np.hstack([basis, vector]))[0]
    # If T is symmetric, the columns are its eigenvectors already.
    pairs = _real(values, basis) if inverse.is_symmetric else _within(inverse, basis)
    return _without_rest(pairs, wanted, rest)


def _next(inverse: Inverse, basis: Floats, tolerance: float, least: float) -> Pairs:
    """The largest μ beside a basis, with a bound on it. It is rough if that is below the least."""
    for own in (BOUND, tolerance):
        found = largest(inverse, 1, own, basis)
        if (bound := found.values[0] * (1 + 2 * own)) < least:
            break
    return found._replace(rest=bound)


def _within(inverse: Inverse, basis: Floats) -> Pairs:
    """The pairs within an invariant space that has this orthonormal basis."""
    matrix = basis.T @ np.column_stack([inverse(z) for z in basis.T])
    values, vectors, _ = _real(*(np.linalg.eigh if inverse.is_symmetric else np.linalg.eig)(matrix))
    return Pairs(values, basis @ vectors)


def _without_rest(pairs: Pairs, wanted: int, rest: float) -> Pairs:
    kept = np.count_nonzero(pairs.values >= (1 - CLUSTER) * pairs.values[wanted - 1])
    return Pairs(
        pairs.values[:kept], pairs.vectors[:, :kept], pairs.values[kept:].max(initial=rest)
    )
