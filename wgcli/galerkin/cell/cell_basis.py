"""Bases of P_r on a batch of shapes, orthonormal in the mean and in order of degree."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np

from wgcli.galerkin.cell.shapes import Rows, Shapes
from wgcli.numerics.arrays import Bools, Floats
from wgcli.numerics.dense import inverse_factor, transposed
from wgcli.numerics.polynomials import dimension, exponents, monomials, products

# The loss of orthogonality up to which monomials serve. Above degree k a loss only perturbs the
# scheme by as much; up to degree k it is an inconsistency, and must be near round-off.
_LOSS = 1e-9
_LOSS_TO_DEGREE_K = 2e-12


@dataclass(frozen=True, eq=False)
class MonomialBasis:
    """φ = coefficients @ monomials(ξ)."""

    degree: int
    coefficients: Floats  # (n, n_r, n_r), lower triangular

    def take(self, rows: Rows) -> MonomialBasis:
        return MonomialBasis(self.degree, self.coefficients[rows])

    def raw(self, xi: Floats) -> Floats:
        """Functions that span P_r, (n, n_r, m), at points (d, n, m)."""
        return monomials(xi, self.degree).transpose(1, 0, 2)

    def combine(self, raw: Floats) -> Floats:
        """Values or moments of φ, (n, n_r, m), from those of the raw functions."""
        return self.coefficients @ raw

    def combine_rows(self, raw: Floats) -> Floats:
        """The same for moments laid out as (n, m, n_r)."""
        if len(self.coefficients) == 1:
            return np.tensordot(raw, self.coefficients[0].T, axes=1)
        return raw @ self.coefficients.mT

    def expansion(self, dim: int, degree: int) -> Floats:
        """The first functions, up to this degree, in monomials."""
        size = dimension(dim, degree)
        return self.coefficients[:, :size, :size].copy()


@dataclass(frozen=True, eq=False)
class ArnoldiBasis:
    """Degree by degree, φ_new = lift @ (ξ_i φ_last, for each i) − lower @ φ_all."""

    lifts: tuple[Floats, ...]
    lowers: tuple[Floats, ...]

    def take(self, rows: Rows) -> ArnoldiBasis:
        return ArnoldiBasis(tuple(a[rows] for a in self.lifts), tuple(a[rows] for a in self.lowers))

    def raw(self, xi: Floats) -> Floats:
        dim, n, m = xi.shape
        values = np.empty((n, dimension(dim, len(self.lifts)), m))
        values[:, 0] = 1.0
        for degree, (lift, lower) in enumerate(zip(self.lifts, self.lowers, strict=True)):
            start, end, stop = (dimension(dim, degree + i) for i in (-1, 0, 1))
            values[:, end:stop] = lift @ _times(xi, values[:, start:end]) - lower @ values[:, :end]
        return values

    def combine(self, raw: Floats) -> Floats:
        return raw

    combine_rows = combine

    def expansion(self, dim: int, degree: int) -> Floats:
        size = dimension(dim, degree)
        expanded = np.zeros((len(self.lifts[0]), size, size))
        expanded[:, 0, 0] = 1.0
        for below in range(degree):
            start, end, stop = (dimension(dim, below + i) for i in (-1, 0, 1))
            raised = expanded[:, None, start:end] @ products(dim, degree)
            expanded[:, end:stop] = self.lifts[below] @ raised.reshape(len(expanded), -1, size)
            expanded[:, end:stop] -= self.lowers[below] @ expanded[:, :end]
        return expanded


Basis = MonomialBasis | ArnoldiBasis


def _times(xi: Floats, block: Floats) -> Floats:
    """Each function of a block, (n, b, m), times each coordinate: (n, d b, m)."""
    product = xi.transpose(1, 0, 2)[:, :, None] * block[:, None]
    return product.reshape(len(block), -1, block.shape[2])


@cache
def _cone_factors(dim: int, degree: int) -> Floats:
    degrees = exponents(dim, degree).sum(axis=1)
    return dim / (dim + degrees[:, None] + degrees)


def monomial_basis(
    shapes: Shapes, values: Floats, weights: Floats, degree: int, k: int
) -> tuple[MonomialBasis, Bools]:
    """Orthonormalise monomials by Cholesky, and say on which shapes that is accurate.

    `values`, (n, n_r, S m), are the monomials at a face rule of twice their degree, whose
    `weights` are (m,). No interior points are needed, since for homogeneous p

        ∫_T p = Σ_F (ξ·n)_F ∫_F p / (d + deg p).
    """
    signed = (shapes.cones[:, :, None] * weights).reshape(len(shapes), 1, -1)
    factors = _cone_factors(shapes.dim, degree)
    gram = (values * signed) @ values.transpose(0, 2, 1) * factors
    coefficients, accurate = inverse_factor(gram)
    coefficients[:, 0, 0] = 1.0

    # Entry (a, b) is in error by about eps √(g_a g_b), where g is the diagonal without the
    # cancellation between cones. Row a of the factor magnifies that.
    sizes = np.einsum("naa->na", gram).copy()
    if len(dented := np.flatnonzero((shapes.cones < 0).any(axis=1))):
        unsigned = np.einsum("nam,nm->na", values[dented] ** 2, np.abs(signed[dented, 0]))
        sizes[dented] = unsigned * np.diagonal(factors)
    loss = np.finfo(float).eps * np.einsum("nab,nab,nb->na", coefficients, coefficients, sizes)
    limits = np.full(loss.shape[1], _LOSS)
    limits[: dimension(shapes.dim, k)] = _LOSS_TO_DEGREE_K
    return MonomialBasis(degree, coefficients), accurate & (loss <= limits).all(axis=1)


def arnoldi_basis(xi: Floats, weights: Floats, degree: int) -> ArnoldiBasis:
    """Vandermonde with Arnoldi, on a positive interior rule of twice the degree.

    Takes points (d, n, m) and weights (n, m) that sum to 1. The products of the last block with
    the coordinates span the next degree several times over, and keeping their leading directions
    is what makes the recurrence stable.
    """
    dim, n, m = xi.shape
    values = np.empty((n, dimension(dim, degree), m))
    values[:, 0] = np.sqrt(weights)
    lifts, lowers = [], []
    for below in range(degree):
        before, start, end, stop = (dimension(dim, below + i) for i in (-2, -1, 0, 1))
        candidates = _times(xi, values[:, start:end])
        # In exact arithmetic the products are orthogonal to all but the last two blocks.
        recent, known = values[:, before:end], values[:, :end]
        overlap = candidates @ recent.transpose(0, 2, 1)
        candidates -= overlap @ recent
        strengths, directions = np.linalg.eigh(candidates @ candidates.transpose(0, 2, 1))
        lift = transposed(
            directions[:, :, end - stop :] / np.sqrt(strengths[:, None, end - stop :])
        )
        block = lift @ candidates
        lower = block @ known.transpose(0, 2, 1)
        block -= lower @ known
        lower[:, :, before:] += lift @ overlap
        polish = inverse_factor(block @ block.transpose(0, 2, 1))[0]
        values[:, end:stop] = polish @ block
        lifts.append(polish @ lift)
        lowers.append(polish @ lower)
    return ArnoldiBasis(tuple(lifts), tuple(lowers))
