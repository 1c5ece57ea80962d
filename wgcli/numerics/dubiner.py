"""Products with the barycentric coordinates, in Dubiner's orthonormal basis of a simplex.

A simplex is a cone over a lower one. With s the distance from the apex, over the height,
each function χ of the lower simplex, of degree a, gives the functions χ s^a p_n(s) of degree a + n.
The p_n are orthonormal on (0, 1) for the weight s^α, α = 2a + dim − 1. The basis is in order of
degree, and within a degree in the order of the χ. It is never evaluated.
"""

from functools import cache
from math import sqrt

import numpy as np

from wgcli.numerics.arrays import Floats
from wgcli.numerics.polynomials import dimension, of_degrees

_LEAST_COLUMNS = 16  # A product with a narrower band costs more to call than to compute.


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
            if a == b:  # The apex has λ = 1 − s.
                np.fill_diagonal(block[dim], (one == other) - radial)
    return means


_lower = cache(_between)


@cache
def _band(dim: int, least: int, most: int) -> Floats:
    """The means for λ_1 to λ_dim, from degrees least − 1 ... most + 1 to degrees least ... most."""
    rows, columns = of_degrees(dim, least - 1, most + 1), of_degrees(dim, least, most)
    band = np.zeros((dim, rows.stop - rows.start, columns.stop - columns.start))
    for to in range(least, most + 1):
        near = [_between(dim, one, to)[1:] for one in range(max(to - 1, 0), to + 2)]
        top, left = dimension(dim, to - 2) - rows.start, dimension(dim, to - 1) - columns.start
        block = np.concatenate(near, axis=1)
        band[:, top : top + block.shape[1], left : left + block.shape[2]] = block
    return band


@cache
def _bands(dim: int, degree: int) -> list[tuple[slice, Floats, slice]]:
    """The products of P_degree in bands: the coefficients taken, their matrix, those given."""
    parts, least = [], 0
    while least <= degree + 1:
        most = least
        while dimension(dim, most) - dimension(dim, least - 1) < _LEAST_COLUMNS:
            most += 1
        taken = of_degrees(dim, least - 1, min(most + 1, degree))
        given = of_degrees(dim, least, min(most, degree + 1))
        band = _band(dim, least, most)[:, : taken.stop - taken.start, : given.stop - given.start]
        parts.append((taken, band, given))
        least = most + 1
    return parts


def times_barycentric(polynomials: Floats, dim: int, degree: int) -> Floats:
    """p, λ_1 p, ..., λ_dim p, (dim + 1, m, ·), for the coefficients, (m, ·), of p in P_degree."""
    count, size = polynomials.shape
    products = np.empty((dim + 1, count, dimension(dim, degree + 1)))
    products[0, :, :size], products[0, :, size:] = polynomials, 0.0
    for taken, band, given in _bands(dim, degree):
        np.matmul(polynomials[:, taken], band, out=products[1:, :, given])
    return products
