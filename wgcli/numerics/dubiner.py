"""Products with the barycentric coordinates, in Dubiner's orthonormal basis of a simplex.

A simplex is a cone over a lower one. With s the distance from the apex, as a share of the height,
each function χ of the lower simplex, of degree a, gives the functions χ s^a p_n(s) of degree a + n.
The p_n are orthonormal on (0, 1) for the weight s^α, α = 2a + dim − 1. The basis is in order of
degree, and within a degree in the order of the χ. It is never evaluated.
"""

from functools import cache
from math import sqrt

import numpy as np

from wgcli.numerics.arrays import Floats
from wgcli.numerics.polynomials import dimension, of_degrees


def _connection(alpha: int, n: int, m: int) -> float:
    """C[n, m], with p_n = Σ_m C[n, m] p'_m for the weights s^α and s^(α + 1)."""
    if m < 0 or n - m not in (0, 1):
        return 0.0
    total = n + m + alpha + 1
    return (n + alpha + 1 if m == n else n) / sqrt(total * (total + 1))


def _radial(dim: int, a: int, n: int, b: int, m: int) -> float:
    """∫ s (s^a p_n)(s^b p_m) s^(dim − 1) ds, for |a − b| ≤ 1."""
    if a > b:
        return _radial(dim, b, m, a, n)
    alpha = 2 * a + dim - 1
    return sum(
        _connection(alpha, n, i)
        * (_connection(alpha, m, i) if a == b else _connection(alpha + 1, i, m))
        for i in (n - 1, n)
    )


def _between(dim: int, one: int, other: int) -> Floats:
    """mean(λ_c χ χ'), (dim + 1, ·, ·), for the functions χ and χ' of these two degrees."""
    means = np.zeros((dim + 1, dimension(dim - 1, one), dimension(dim - 1, other)))
    for a in range(one + 1 if dim > 1 else 1):
        for b in range(max(a - 1, 0), min(a + 1, other if dim > 1 else 0) + 1):
            radial = _radial(dim, a, one - a, b, other - b)
            block = means[:, of_degrees(dim - 1, a, a), of_degrees(dim - 1, b, b)]
            block[:dim] = radial * (_lower(dim - 1, a, b) if dim > 1 else 1.0)
            if a == b:  # the apex has λ = 1 − s
                np.fill_diagonal(block[dim], (one == other) - radial)
    return means


_lower = cache(_between)


@cache
def _band(dim: int, degree: int) -> Floats:
    """The same for λ_1 to λ_dim, from the three degrees that reach this one."""
    near = range(max(degree - 1, 0), degree + 2)
    return np.concatenate([_between(dim, one, degree)[1:] for one in near], axis=1)


def times_barycentric(polynomials: Floats, dim: int, degree: int) -> Floats:
    """p, λ_1 p, ..., λ_dim p, (dim + 1, m, ·), for the coefficients, (m, ·), of p in P_degree."""
    count, size = polynomials.shape
    products = np.empty((dim + 1, count, dimension(dim, degree + 1)))
    products[0, :, :size], products[0, :, size:] = polynomials, 0.0
    for to in range(degree + 2):
        near = polynomials[:, of_degrees(dim, to - 1, to + 1)]
        band = _band(dim, to)[:, : near.shape[1]]
        np.matmul(near, band, out=products[1:, :, of_degrees(dim, to, to)])
    return products
