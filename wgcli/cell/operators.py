"""The matrices of the weak gradient on a batch of shapes, in the cheapest accurate basis."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from wgcli.cell.cell_basis import Basis, arnoldi_basis, monomial_basis
from wgcli.cell.filling import Filling
from wgcli.cell.shapes import Rows, Shapes, face_points
from wgcli.cell.weak_gradient import Moments, weak_gradient
from wgcli.method import Variant
from wgcli.numerics.arnoldi import numbers_per_simplex
from wgcli.numerics.arrays import Bools, Floats, Ints
from wgcli.numerics.dense import apply
from wgcli.numerics.polynomials import dimension, monomials
from wgcli.numerics.quadrature import rule_size, simplex_rule
from wgcli.support.threads import slices

CHUNK = 2**19  # A temporary array has at most so many numbers: 4 MB, about a processor's cache.
_MOST_MONOMIAL_DEGREE = 12  # Beyond this degree, monomials are accurate on no shape.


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

    def trace_gaps(self) -> Floats:
        """The coefficients of Q_b v0 − vb, (n, N n_q, n_local)."""
        n, size, _ = self.trace.shape
        return np.concatenate([self.trace, np.broadcast_to(-np.eye(size), (n, size, size))], axis=2)


class Candidate(NamedTuple):
    """Some cells of a batch, with the operators of one degree r."""

    cells: Ints  # Their rows in the batch.
    shapes: Shapes  # There is one for each cell, or one for all.
    operators: Operators


def narrowed(candidate: Candidate, kept: Bools) -> Candidate:
    """The candidate on those of its cells that are `kept`."""
    cells, shapes, operators = candidate
    if len(shapes) == 1 or kept.all():
        return Candidate(cells[kept], shapes, operators)
    rows = np.flatnonzero(kept)
    return Candidate(cells[rows], shapes.take(rows), operators.take(rows))


def local_size(shapes: Shapes, k: int, q: int) -> int:
    return dimension(shapes.dim, k) + shapes.n_faces * dimension(shapes.dim - 1, q)


def chunk_length(shapes: Shapes, variant: Variant) -> int:
    """How many shapes to treat at once."""
    dim, size = shapes.dim, local_size(shapes, variant.k, variant.q)
    points = shapes.n_tiles * rule_size(dim - 1, 2 * variant.degree)
    return CHUNK // max(dimension(dim, variant.degree) * max(points, dim * size), size**2) + 1


def candidates(
    shapes: Shapes, filling: Filling, cells: Ints, variant: Variant
) -> Iterator[Candidate]:
    """The operators on these cells of a batch, in chunks."""
    if len(shapes) > 1:
        return _build(shapes, filling, cells, variant)
    found = _build(shapes, filling, np.zeros(1, dtype=int), variant)
    return (Candidate(cells, shapes, candidate.operators) for candidate in found)


def _build(shapes: Shapes, filling: Filling, rows: Ints, variant: Variant) -> Iterator[Candidate]:
    """The operators by monomials where those are accurate, and by Arnoldi's method elsewhere."""
    if variant.degree <= _MOST_MONOMIAL_DEGREE:
        inaccurate = []
        for part in slices(len(rows), chunk_length(shapes, variant)):
            chunk = shapes.take(rows[part])
            operators, accurate = by_monomials(chunk, variant)
            if accurate.any():
                yield narrowed(Candidate(rows[part], chunk, operators), accurate)
            inaccurate.append(rows[part][~accurate])
        rows = np.concatenate(inaccurate)
    if len(rows):
        yield from _by_arnoldi(shapes, filling, rows, variant)


def _by_arnoldi(
    shapes: Shapes, filling: Filling, rows: Ints, variant: Variant
) -> Iterator[Candidate]:
    dim, degree, face_degree = shapes.dim, variant.degree, variant.degree + variant.k
    counts = np.count_nonzero(filling.volumes[rows], axis=1)
    at_faces = shapes.n_tiles * rule_size(dim - 1, face_degree) * dimension(dim, degree)
    numbers = max(int(counts.max()) * numbers_per_simplex(dim, degree), at_faces)
    # A chunk is padded to the most simplices of its shapes, so these go in order of that number.
    rows = rows[np.argsort(counts, kind="stable")]
    for part in slices(len(rows), 2 * CHUNK // numbers):
        own = np.sort(rows[part])
        chunk, basis = shapes.take(own), arnoldi_basis(*filling.of(own), degree)
        values = basis.raw(face_points(chunk, face_degree))
        moments = Moments(chunk, variant, basis, values, face_degree)
        yield Candidate(own, chunk, _operators(moments, variant))


def by_monomials(shapes: Shapes, variant: Variant) -> tuple[Operators, Bools]:
    """The operators in a basis made from monomials, and the shapes on which that is accurate."""
    degree = 2 * variant.degree
    values = monomials(face_points(shapes, degree), variant.degree).transpose(1, 0, 2)
    weights = simplex_rule(shapes.dim - 1, degree)[1]
    basis, accurate = monomial_basis(shapes, values, weights, variant.degree, variant.k)
    return _operators(Moments(shapes, variant, basis, values, degree), variant), accurate


def _operators(moments: Moments, variant: Variant) -> Operators:
    gradient = weak_gradient(moments, variant)
    return Operators(moments.basis, moments.cell_basis, gradient, moments.derivative, moments.trace)
