"""Monomials in any number of variables, in order of degree."""

from functools import cache
from itertools import combinations_with_replacement
from math import comb, factorial, prod

import numpy as np

from wgcli.numerics.arrays import Floats, Ints


def dimension(dim: int, degree: int) -> int:
    """The dimension of P_degree in `dim` variables; 0 for a negative degree."""
    return comb(dim + degree, dim) if degree >= 0 else 0


def of_degrees(dim: int, least: int, most: int) -> slice:
    """Where the functions of these degrees stand in a basis that is in order of degree."""
    return slice(dimension(dim, least - 1), dimension(dim, most))


@cache
def exponents(dim: int, degree: int) -> Ints:
    """The exponents of the monomials, (n, dim): 1, x, y, x², xy, y², ..."""
    rows = [
        [factors.count(axis) for axis in range(dim)]
        for total in range(degree + 1)
        for factors in combinations_with_replacement(range(dim), total)
    ]
    return np.array(rows, dtype=np.int64).reshape(len(rows), dim)


def monomials(x: Floats, degree: int) -> Floats:
    """The monomials at points x, (dim, ...), as (n, ...)."""
    dim = len(x)
    values = np.empty((dimension(dim, degree), *x.shape[1:]))
    values[0] = 1.0
    filled = 1
    for total in range(degree):
        end = filled
        for axis in range(dim):
            # The last `count` monomials of this degree are those free of the earlier variables.
            count = dimension(dim - axis - 1, total)
            np.multiply(values[end - count : end], x[axis], out=values[filled : filled + count])
            filled += count
    return values


@cache
def products(dim: int, degree: int) -> Floats:
    """X, (dim, n, n), with x_i m_a = Σ_b X[i, a, b] m_b for each m_a below the top degree."""
    powers = exponents(dim, degree)
    raised = powers + np.eye(dim, dtype=np.int64)[:, None]
    return (raised[:, :, None] == powers).all(axis=3).astype(float)


@cache
def product_indices(dim: int, degree: int) -> Ints:
    """P, (n, n), with m_a m_b = m_P[a, b] among the monomials of twice the degree."""
    places = {tuple(row): i for i, row in enumerate(exponents(dim, 2 * degree).tolist())}
    powers = exponents(dim, degree)
    return np.array([[places[tuple(sum_)] for sum_ in (row + powers).tolist()] for row in powers])


@cache
def derivatives(dim: int, degree: int) -> Floats:
    """D, (dim, n, n), with ∂_i m_a = Σ_b D[i, a, b] m_b."""
    return products(dim, degree).transpose(0, 2, 1) * exponents(dim, degree).T[:, :, None]


def substituted(polynomials: Floats, maps: Floats, shifts: Floats, degree: int) -> Floats:
    """p(Ax + b) in monomials of x, for polynomials p, (n, n_0), with A, (n, d, d), and b, (n, d).

    By Taylor's formula, the coefficient of x^a is ∂^a p(b) / a!, along the columns of A.
    """
    dim, found = shifts.shape[1], np.empty(polynomials.shape)
    at_shifts, slopes = monomials(shifts.T, degree).T, derivatives(dim, degree)
    derived = {(0,) * dim: polynomials}
    for place, powers in enumerate(map(tuple, exponents(dim, degree).tolist())):
        if place:
            axis = int(np.flatnonzero(powers)[0])
            lower = derived[(*powers[:axis], powers[axis] - 1, *powers[axis + 1 :])]
            along = maps[:, :, axis] / powers[axis]
            derived[powers] = np.einsum("ni,ina->na", along, lower @ slopes)
        found[:, place] = np.einsum("na,na->n", derived[powers], at_shifts)
    return found


def lattice_points(dim: int, k: int) -> Floats:
    """The barycentric points whose coordinates are multiples of 1/k."""
    powers = exponents(dim, k)
    return np.column_stack([k - powers.sum(axis=1), powers]) / k


@cache
def lattice(dim: int, k: int) -> tuple[Floats, Floats]:
    """Barycentric points, and the matrix from values there to Bernstein coefficients."""
    points = lattice_points(dim, k)
    powers = np.rint(k * points).astype(int)
    counts = [factorial(k) / prod(map(factorial, row)) for row in powers]
    return points, np.linalg.inv(np.prod(points[:, None] ** powers, axis=2) * counts).T
