"""The recurrence of the orthonormal polynomials on a union of simplices, by Arnoldi's method.

A polynomial is carried as its coefficients in each simplex's own orthonormal basis, times the root
of that simplex's volume. A mean of a product is then a dot product, and no rule is needed.
"""

from collections.abc import Callable
from functools import partial, reduce
from operator import iadd
from typing import TypeVar

import numpy as np

from wgcli.numerics.arrays import Floats
from wgcli.numerics.dense import inverse_factor, transposed
from wgcli.numerics.dubiner import times_barycentric
from wgcli.numerics.polynomials import dimension
from wgcli.support.threads import map_chunks, slices

Result = TypeVar("Result")

_GROUP = 2**17  # A group of one domain's simplices with so many numbers is worth a thread.

# For each group of simplices, this holds b polynomials on n domains: (n, simplices, b, terms).
Pieces = list[Floats]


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
