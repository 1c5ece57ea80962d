"""The recurrence of the orthonormal polynomials on a union of simplices, by Arnoldi's method.

A polynomial is carried as its coefficients in each simplex's own orthonormal basis, times the root
of that simplex's volume. A mean of a product is then a dot product, and no rule is needed.

That basis is Dubiner's. A simplex is a cone over a lower one. With s the distance from the apex,
over the height, each function χ of the lower simplex, of degree a, gives the functions χ s^a p_n(s)
of degree a + n. The p_n are orthonormal on (0, 1) for the weight s^α, α = 2a + dim − 1. The basis
is in order of degree, and within a degree in the order of the χ. It is never evaluated.
"""

from collections.abc import Callable
from functools import cache, partial, reduce
from math import sqrt
from operator import iadd
from typing import TypeVar

import numpy as np

from wgcli.numerics.arrays import Floats
from wgcli.numerics.dense import inverse_factor, transposed
from wgcli.numerics.polynomials import dimension, of_degrees
from wgcli.support.threads import map_chunks, slices

_LEAST_COLUMNS = 16  # A product with a narrower band costs more to call than to compute.

Result = TypeVar("Result")

_GROUP = 2**17  # A group of one domain's simplices with so many numbers is worth a thread.

# For each group of simplices, this holds b polynomials on n domains: (n, simplices, b, terms).
Pieces = list[Floats]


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


def numbers_per_simplex(dim: int, degree: int) -> int:
    """The size of the recurrence's largest array, the last products with the coordinates."""
    return dim * dimension(dim - 1, max(degree - 1, 0)) * dimension(dim, degree)


def is_large(dim: int, degree: int) -> bool:
    """Whether each simplex of a domain is worth a thread."""
    return numbers_per_simplex(dim, degree) >= _GROUP


def recurrence(simplices: Floats, volumes: Floats, degree: int) -> tuple[Floats, ...]:
    """The R_j with φ_(j+1) = R_j @ (φ_(j−1), φ_j, x_1 φ_j, ..., x_d φ_j), for j below the degree.

    φ_j are the polynomials of degree j, orthonormal in the mean over each of n domains. These have
    simplices (n, S, d + 1, d), with volumes (n, S) that sum to 1. A product x_i φ_j is orthogonal
    to all before φ_(j−1). A second pass takes out what rounding left of the first.
    """
    dim = simplices.shape[3]
    groups = slices(volumes.shape[1], _GROUP // numbers_per_simplex(dim, degree))
    origins = simplices[:, :, :1]
    maps = transposed(np.concatenate([origins, simplices[:, :, 1:] - origins], axis=2))
    recent = last = [np.sqrt(volumes[:, group, None, None]) for group in groups]
    steps = []
    for j in range(degree):
        products = _each(partial(_times_coordinates, j), [maps[:, g] for g in groups], last)
        leading = partial(_leading_directions, dimension(dim - 1, j + 1))
        rough, lift, lower = _orthonormalise(products, recent, leading)
        del products
        new, polish, rest = _orthonormalise(rough, recent, lambda gram: inverse_factor(gram)[0])
        steps.append(np.concatenate([-(polish @ lower + rest), polish @ lift], axis=2))
        recent, last = _each(_stacked, last, new), new
    return tuple(steps)


def _orthonormalise(
    candidates: Pieces, known: Pieces, whiten: Callable[[Floats], Floats]
) -> tuple[Pieces, Floats, Floats]:
    """W c − L φ, which is orthonormal and orthogonal to the known φ; and W and L.

    `whiten` gives W, with W G Wᵀ = I, for the Gram matrix G of what φ leaves of the candidates c.
    """
    means = _each(_means, candidates, known)
    overlap, gram = (reduce(iadd, parts) for parts in zip(*means, strict=True))
    lift = whiten(gram - overlap @ transposed(overlap))
    lower = lift @ overlap
    return _each(partial(_combined, lift, lower), candidates, known), lift, lower


def _leading_directions(count: int, gram: Floats) -> Floats:
    """Whiten the strongest directions of the products, which span a degree several times over."""
    strengths, directions = np.linalg.eigh(gram)
    return transposed(directions[:, :, -count:] / np.sqrt(strengths[:, None, -count:]))


def _each(work: Callable[[Floats, Floats], Result], ones: Pieces, others: Pieces) -> list[Result]:
    if len(ones) == 1:
        return [work(*ones, *others)]
    return map_chunks(lambda pair: work(*pair), zip(ones, others, strict=True))


def _times_coordinates(degree: int, maps: Floats, piece: Floats) -> Floats:
    """x_i p for each i, where x = maps @ (1, λ_1, ..., λ_d) on each simplex."""
    n, count, dim, _ = maps.shape
    products = times_barycentric(piece.reshape(-1, piece.shape[3]), dim, degree)
    mapped = maps @ products.reshape(dim + 1, n, count, -1).transpose(1, 2, 0, 3)
    return mapped.reshape(n, count, -1, products.shape[2])


def _means(candidates: Floats, known: Floats) -> tuple[Floats, Floats]:
    """One group's terms of mean(c φᵀ) and of mean(c cᵀ)."""
    overlap = candidates[..., : known.shape[3]] @ known.mT
    return overlap.sum(axis=1), (candidates @ candidates.mT).sum(axis=1)


def _combined(lift: Floats, lower: Floats, candidates: Floats, known: Floats) -> Floats:
    combined = lift[:, None] @ candidates
    combined[..., : known.shape[3]] -= lower[:, None] @ known
    return combined


def _stacked(last: Floats, new: Floats) -> Floats:
    """The polynomials of two degrees, with as many coefficients."""
    n, count, rows, size = last.shape
    both = np.zeros((n, count, rows + new.shape[2], new.shape[3]))
    both[:, :, :rows, :size], both[:, :, rows:] = last, new
    return both
