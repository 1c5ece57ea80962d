"""Bases of P_r on a batch of shapes, orthonormal in the mean and in order of degree."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from wgcli.cell.shapes import Rows, Shapes
from wgcli.numerics.arnoldi import recurrence
from wgcli.numerics.arrays import Bools, Floats, Ints
from wgcli.numerics.dense import inverse_factor
from wgcli.numerics.memo import Memo
from wgcli.numerics.polynomials import (
    dimension,
    exponents,
    monomials,
    of_degrees,
    product_indices,
    products,
)
from wgcli.support.threads import map_chunks, slices

# Monomials serve up to this loss of orthogonality. Above degree k a loss only perturbs the scheme
# by as much; up to degree k it is an inconsistency, and must be near round-off.
_LOSS = 1e-9
_LOSS_TO_DEGREE_K = 2e-12
# A process keeps this much of recurrences: ten polyhedra with r = 18, or 600 polygons with r = 20.
MOST_KEPT_BYTES = 2**26
# The recurrence runs on so many values at once, to stay in the cache, but on no fewer points.
_VALUES, _LEAST_POINTS = 2**19, 256

_recurrence = Memo(recurrence, MOST_KEPT_BYTES)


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
        """Moments of φ from those of the raw functions, both laid out as (n, m, n_r)."""
        if len(self.coefficients) == 1:
            return np.tensordot(raw, self.coefficients[0].T, axes=1)
        return raw @ self.coefficients.mT

    def expansion(self, dim: int, degree: int) -> Floats:
        """The first functions, up to this degree, in monomials."""
        size = dimension(dim, degree)
        return self.coefficients[:, :size, :size].copy()


@dataclass(frozen=True, eq=False)
class ArnoldiBasis:
    """Degree by degree, φ_(j+1) = steps[j] @ (φ_(j−1), φ_j, ξ_1 φ_j, ..., ξ_d φ_j)."""

    steps: tuple[Floats, ...]

    @property
    def degree(self) -> int:
        return len(self.steps)

    def take(self, rows: Rows) -> ArnoldiBasis:
        return ArnoldiBasis(tuple(step[rows] for step in self.steps))

    def raw(self, xi: Floats) -> Floats:
        dim, n, m = xi.shape
        values = np.empty((n, dimension(dim, self.degree), m))
        values[:, 0] = 1.0

        def evaluate(part: slice) -> None:
            coordinates = xi[:, :, part].transpose(1, 0, 2)[:, :, None]
            self._recur(values[:, :, part], dim, self.degree, lambda last: coordinates * last)

        map_chunks(evaluate, slices(m, max(_VALUES // (n * values.shape[1]), _LEAST_POINTS)))
        return values

    def _recur(
        self, functions: Floats, dim: int, degree: int, times: Callable[[Floats], Floats]
    ) -> None:
        """Fill in functions (n, a, m) from the first. `times` multiplies by each coordinate."""
        n, _, m = functions.shape
        for j, step in enumerate(self.steps[:degree]):
            recent = functions[:, of_degrees(dim, j - 1, j)]
            new = functions[:, of_degrees(dim, j + 1, j + 1)]
            raised = times(functions[:, None, of_degrees(dim, j, j)]).reshape(n, -1, m)
            np.matmul(step[:, :, recent.shape[1] :], raised, out=new)
            new += step[:, :, : recent.shape[1]] @ recent

    def combine(self, raw: Floats) -> Floats:
        return raw

    combine_rows = combine

    def expansion(self, dim: int, degree: int) -> Floats:
        size = dimension(dim, degree)
        expanded = np.zeros((len(self.steps[0]), size, size))
        expanded[:, 0, 0] = 1.0
        self._recur(expanded, dim, degree, lambda last: last @ products(dim, degree))
        return expanded


Basis = MonomialBasis | ArnoldiBasis


@cache
def _cone_factors(dim: int, degree: int) -> Floats:
    """The mean of m_a m_b on a cone with its apex at 0, over the mean on its base."""
    degrees = exponents(dim, degree).sum(axis=1)
    return dim / (dim + degrees[:, None] + degrees)


@cache
def _factorisations(dim: int, degree: int) -> Ints:
    """The place of each m_a m_b among the products m_c m_e with m_e = 1 or of the top degree."""
    indices = product_indices(dim, degree)
    computed = np.column_stack([indices[:, 0], indices[:, of_degrees(dim, degree, degree)]])
    return np.unique(computed, return_index=True)[1][indices]


def _monomial_grams(dim: int, degree: int, values: Floats, weights: Floats) -> Floats:
    """Σ weight m_a m_b, for weights (n, 1, m). Many are equal, so only half are computed."""
    top = values[:, of_degrees(dim, degree, degree)]
    weighted = np.empty((1 + top.shape[1], len(values), values.shape[2])).transpose(1, 0, 2)
    weighted[:, :1] = weights
    np.multiply(top, weights, out=weighted[:, 1:])
    sums = (values @ weighted.mT).reshape(len(values), -1)
    return sums.take(_factorisations(dim, degree), axis=1)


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
    gram = _monomial_grams(shapes.dim, degree, values, signed) * factors
    coefficients, accurate = inverse_factor(gram)
    coefficients[:, 0, 0] = 1.0

    # Entry (a, b) is in error by about eps √(g_a g_b), where g is the diagonal without the
    # cancellation between cones. Row a of the factor magnifies that.
    sizes = np.einsum("naa->na", gram).copy()
    dented = np.flatnonzero((shapes.cones < 0).any(axis=1))
    if len(dented):
        unsigned = np.einsum("nam,nm->na", values[dented] ** 2, np.abs(signed[dented, 0]))
        sizes[dented] = unsigned * np.diagonal(factors)
    loss = np.finfo(float).eps * np.einsum("nab,nb->na", coefficients**2, sizes)
    limits = np.full(loss.shape[1], _LOSS)
    limits[: dimension(shapes.dim, k)] = _LOSS_TO_DEGREE_K
    return MonomialBasis(degree, coefficients), accurate & (loss <= limits).all(axis=1)


def arnoldi_basis(simplices: Floats, volumes: Floats, degree: int) -> ArnoldiBasis:
    """The basis on shapes that these simplices fill. Later meshes with these shapes reuse it."""
    return ArnoldiBasis(_recurrence(simplices, volumes, degree))
