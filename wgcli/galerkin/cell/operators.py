"""The matrices of the weak gradient on a batch of shapes, in the cheapest accurate basis."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from wgcli.galerkin.cell.cell_basis import Basis, arnoldi_basis, monomial_basis
from wgcli.galerkin.cell.filling import fill
from wgcli.galerkin.cell.moments import Moments, face_points
from wgcli.galerkin.cell.shapes import Rows, Shapes
from wgcli.galerkin.cell.weak_gradient import weak_gradient
from wgcli.galerkin.method import Variant
from wgcli.numerics.arnoldi import numbers_per_simplex
from wgcli.numerics.arrays import Bools, Floats, Ints
from wgcli.numerics.dense import apply
from wgcli.numerics.polynomials import dimension, monomials
from wgcli.numerics.quadrature import rule_size, simplex_rule
from wgcli.support.threads import slices

CHUNK = 2**19  # numbers in the largest temporary array: 4 MB, about a processor's cache
_MOST_MONOMIAL_DEGREE = 12  # no shape passes the test of accuracy beyond this


@dataclass(frozen=True, eq=False)
class Operators:
    """Matrices on the local unknowns, in the shapes' coordinates."""

    basis: Basis
    cell_basis: Floats  # (n, n_0, n_0): the basis of v0 in monomials
    gradient: Floats  # (n, d, n_r, n_local): B, the matrix of ∇w
    derivative: Floats  # (n, d, n_0, n_0): the part of B that is ∇v0
    trace: Floats  # (n, N n_q, n_0): Q_b v0

    def take(self, rows: Rows) -> Operators:
        arrays = (self.cell_basis, self.gradient, self.derivative, self.trace)
        return Operators(self.basis.take(rows), *(array[rows] for array in arrays))

    def weak_gradient(self, local: Floats) -> Floats:
        """B v, (n, d n_r), for local unknowns (n, n_local)."""
        return apply(self.gradient.reshape(len(self.gradient), -1, local.shape[1]), local)

    def jumps(self) -> Floats:
        """The coefficients of Q_b v0 − vb, (n, N n_q, n_local)."""
        n, size, _ = self.trace.shape
        return np.concatenate([self.trace, np.broadcast_to(-np.eye(size), (n, size, size))], axis=2)


def local_size(shapes: Shapes, k: int, q: int) -> int:
    return dimension(shapes.dim, k) + shapes.n_faces * dimension(shapes.dim - 1, q)


def chunk_length(shapes: Shapes, variant: Variant) -> int:
    """How many shapes to treat at once."""
    dim, size = shapes.dim, local_size(shapes, variant.k, variant.q)
    points = shapes.n_tiles * rule_size(dim - 1, 2 * variant.degree)
    return CHUNK // max(dimension(dim, variant.degree) * max(points, dim * size), size**2) + 1


def build_operators(shapes: Shapes, variant: Variant) -> Iterator[tuple[Ints, Operators]]:
    """The operators in chunks, each with the rows of `shapes` that it is for."""
    hard = []
    for part in slices(len(shapes), chunk_length(shapes, variant)):
        rows = np.arange(part.start, part.stop)
        if variant.degree > _MOST_MONOMIAL_DEGREE:
            hard.append(rows)
            continue
        operators, accurate = by_monomials(shapes.take(part), variant)
        if accurate.all():
            yield rows, operators
            continue
        if accurate.any():
            yield rows[accurate], operators.take(np.flatnonzero(accurate))
        hard.append(rows[~accurate])
    if hard:
        rows = np.concatenate(hard)
        for own, operators in _by_arnoldi(shapes.take(rows), variant):
            yield rows[own], operators


def _by_arnoldi(shapes: Shapes, variant: Variant) -> Iterator[tuple[Ints, Operators]]:
    dim, degree, face_degree = shapes.dim, variant.degree, variant.degree + variant.k
    simplices, volumes = fill(shapes)
    at_faces = shapes.n_tiles * rule_size(dim - 1, face_degree) * dimension(dim, degree)
    numbers = max(volumes.shape[1] * numbers_per_simplex(dim, degree), at_faces)
    # A chunk is padded to the most simplices of its shapes, so these go in order of that number.
    order = np.argsort(np.count_nonzero(volumes, axis=1), kind="stable")
    for part in slices(len(shapes), CHUNK // numbers):
        rows = np.sort(order[part])
        chunk, used = shapes.take(rows), volumes[rows].any(axis=0)
        basis = arnoldi_basis(simplices[rows][:, used], volumes[rows][:, used], degree)
        values = basis.raw(face_points(chunk, face_degree))
        yield rows, _operators(Moments(chunk, variant, basis, values, face_degree), variant)


def by_monomials(shapes: Shapes, variant: Variant) -> tuple[Operators, Bools]:
    degree = 2 * variant.degree
    values = monomials(face_points(shapes, degree), variant.degree).transpose(1, 0, 2)
    weights = simplex_rule(shapes.dim - 1, degree)[1]
    basis, accurate = monomial_basis(shapes, values, weights, variant.degree, variant.k)
    return _operators(Moments(shapes, variant, basis, values, degree), variant), accurate


def _operators(moments: Moments, variant: Variant) -> Operators:
    gradient = weak_gradient(moments, variant)
    return Operators(moments.basis, moments.cell_basis, gradient, moments.derivative, moments.trace)
