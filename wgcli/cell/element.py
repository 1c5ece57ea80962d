"""The weak gradient's matrices on a batch of shapes, and what is kept once their r is chosen."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from math import isqrt
from threading import Lock
from typing import NamedTuple

import numpy as np

from wgcli.cell.cell_basis import ArnoldiBasis, Basis, arnoldi_basis, monomial_basis
from wgcli.cell.face_basis import simplex_basis
from wgcli.cell.shapes import Filling, Rows, Shapes, face_points
from wgcli.cell.variant import Variant
from wgcli.cell.weak_gradient import Moments, normal_weights, weak_gradient
from wgcli.numerics.arnoldi import numbers_per_simplex
from wgcli.numerics.arrays import Bools, Floats, Ints
from wgcli.numerics.dense import apply, transposed
from wgcli.numerics.polynomials import dimension, exponents, monomials, product_indices
from wgcli.numerics.quadrature import rule_size, simplex_rule
from wgcli.support.threads import slices

CHUNK = 2**19  # A temporary array has at most so many numbers: 4 MB, about a processor's cache.
_MOST_MONOMIAL_DEGREE = 12  # Beyond this degree, monomials are accurate on no shape.


@dataclass(frozen=True, eq=False)
class Operators:
    """Matrices in the shapes' coordinates. The first n_0 of the n_s scalars are the basis of v0."""

    basis: Basis
    scalars: Floats  # (n, n_s, n_s): the basis of the scheme's scalars, in monomials
    gradient: Floats  # (n, d, n_r, n_local): B, the matrix of ∇w
    slopes: Floats  # (n, d, n_s, n_s): the gradients of the scalars
    traces: Floats  # (n, N n_q, n_s): Q_b of the scalars

    @property
    def _n_0(self) -> int:
        return self.gradient.shape[3] - self.traces.shape[1]

    @property
    def derivative(self) -> Floats:
        """∇v0, (n, d, n_0, n_0)."""
        return self.slopes[:, :, : self._n_0, : self._n_0]

    @property
    def trace(self) -> Floats:
        """Q_b v0, (n, N n_q, n_0)."""
        return self.traces[:, :, : self._n_0]

    def take(self, rows: Rows) -> Operators:
        arrays = (self.scalars, self.gradient, self.slopes, self.traces)
        return Operators(self.basis.take(rows), *(array[rows] for array in arrays))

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
    dim, degree = shapes.dim, variant.degree
    face_degree = degree + variant.trace_degree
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
    degree = variant.degree + max(variant.degree, variant.q)
    values = monomials(face_points(shapes, degree), variant.degree).transpose(1, 0, 2)
    weights = simplex_rule(shapes.dim - 1, degree)[1]
    basis, accurate = monomial_basis(shapes, values, weights, variant.degree, variant.scalar_degree)
    return _operators(Moments(shapes, variant, basis, values, degree), variant), accurate


def _operators(moments: Moments, variant: Variant) -> Operators:
    gradient = weak_gradient(moments, variant)
    return Operators(moments.basis, moments.scalars, gradient, moments.slopes, moments.traces)


@dataclass(frozen=True, eq=False)
class Element:
    """Shapes with one variant. If there is one shape, it serves any number of cells."""

    variant: Variant
    shapes: Shapes
    scalars: Floats  # They are as in `Operators`.
    simplices: Floats  # (n, M, d + 1, d), filling each shape
    volumes: Floats  # (n, M), summing to 1
    kept: Operators | None  # It is None if they were dropped to save memory.
    _tables: dict[int, Floats] = field(default_factory=dict)
    _lock: Lock = field(default_factory=Lock)

    def __reduce__(self) -> tuple[type[Element], tuple[object, ...]]:
        """An element is pickled without its tables and its lock."""
        return Element, tuple(getattr(self, f.name) for f in fields(self) if f.name[0] != "_")

    @property
    def shared(self) -> bool:
        return len(self.shapes) == 1

    def basis_of(self, degree: int) -> Floats:
        """The basis of the scalars up to this degree, in monomials."""
        size = dimension(self.shapes.dim, degree)
        return self.scalars[:, :size, :size]

    @property
    def cell_basis(self) -> Floats:
        """The basis of v0 in monomials, (n, n_0, n_0)."""
        return self.basis_of(self.variant.k)

    @property
    def operators(self) -> Operators:
        return self.kept or by_monomials(self.shapes, self.variant)[0]

    def basis_at(self, xi: Floats) -> Floats:
        """The basis of P_r at points (d, n, m), as (n, n_r, m)."""
        basis = self.operators.basis
        return basis.combine(basis.raw(xi))[:, : dimension(self.shapes.dim, self.variant.r)]

    @cached_property
    def basis_slopes(self) -> Floats:
        """mean_T(φ_a ∂_i φ_b) for the basis of P_r, (n, d, n_r, n_r).

        It is 0 unless φ_b has the higher degree, and is then the mean of φ_a φ_b n_i on the faces.
        """
        shapes, r = self.shapes, self.variant.r
        degrees = exponents(shapes.dim, r).sum(axis=1)
        phi = self.basis_at(face_points(shapes, 2 * r))[:, None]
        on_faces = (phi * normal_weights(shapes, 2 * r)[:, :, None]) @ phi.mT
        return on_faces * (degrees[:, None] < degrees)

    def take(self, rows: Rows) -> Element:
        if self.shared:
            return self
        arrays = (self.scalars[rows], self.simplices[rows], self.volumes[rows])
        return Element(
            self.variant, self.shapes.take(rows), *arrays, self.kept and self.kept.take(rows)
        )

    def lightened(self) -> Element:
        """The element without its operators, if they are large and cheap to compute again."""
        if self.shared or (self.kept and isinstance(self.kept.basis, ArnoldiBasis)):
            return self
        return replace(self, kept=None)

    def restored(self) -> Element:
        return self if self.kept else replace(self, kept=self.operators)

    def basis_on_rule(self, xi: Floats, degree: int | None) -> Floats:
        """The raw basis at points (d, n, m); `degree` names the rule if they are its points."""
        if degree is None or not self.shared:
            return self.operators.basis.raw(xi)
        with self._lock:
            if degree not in self._tables:
                if len(self._tables) > 1:  # Only the two latest tables are kept.
                    del self._tables[next(iter(self._tables))]
                self._tables[degree] = self.operators.basis.raw(xi)
            return self._tables[degree]

    def tested(self, rows: Rows, sums: Floats) -> Floats:
        """The means against the basis of v0 on these rows, from those against the monomials."""
        return apply(self.cell_basis if self.shared else self.cell_basis[rows], sums)

    def product_sums(self, xi: Floats, weights: Floats, degree: int | None) -> Floats:
        """Sums with weights (c, n, m), as (c, n, w), from which `grams` makes Σ weight φ_a φ_b."""
        basis = self.operators.basis
        if isinstance(basis, ArnoldiBasis):
            phi = self.basis_on_rule(xi, degree)
            _, n_r, m = phi.shape
            grams = np.zeros((*weights.shape[:2], n_r, n_r))
            for part in slices(weights.shape[1], CHUNK // (n_r * m)):
                for points in slices(m, max(CHUNK // n_r, n_r)):
                    own = (phi if len(phi) == 1 else phi[part])[:, :, points]
                    grams[:, part] += (own * weights[:, part, None, points]) @ own.mT
            return grams.reshape(*weights.shape[:2], -1)
        # A product of two monomials is a monomial, so far fewer sums make up the matrix.
        powers = monomials(xi, 2 * basis.degree).transpose(1, 2, 0)
        if len(powers) == 1:
            return weights @ powers[0]
        return (weights.transpose(1, 0, 2) @ powers).transpose(1, 0, 2)

    def grams(self, sums: Floats) -> Floats:
        """The matrices Σ weight φ_a φ_b, (n, a, b), from one weight's `product_sums`, (n, w)."""
        basis = self.operators.basis
        if isinstance(basis, ArnoldiBasis):
            return sums.reshape(len(sums), isqrt(sums.shape[1]), -1)
        raw = sums[:, product_indices(self.shapes.dim, basis.degree)]
        return basis.coefficients @ raw @ transposed(basis.coefficients)


def trace_remainders(element: Element) -> tuple[Floats, Ints]:
    """Rows R, (n, m, n_0), and their faces: mean_F (v0 − Q_b v0)² sums (R v0)² over F's rows."""
    shapes, variant = element.shapes, element.variant
    n, n_0 = element.cell_basis.shape[:2]
    barycentric, weights = simplex_rule(shapes.dim - 1, 2 * variant.k)
    powers = monomials(face_points(shapes, 2 * variant.k), variant.k).transpose(1, 0, 2)
    values = transposed(element.cell_basis @ powers).reshape(n, shapes.n_tiles, -1, n_0)
    trace = element.operators.trace.reshape(n, shapes.n_faces, -1, n_0)
    faces: Ints = np.arange(shapes.n_faces)[None]
    scales = np.sqrt(weights)[:, None]
    if shapes.compound:
        faces, scales = shapes.tile_faces, scales * np.sqrt(shapes.shares)[:, :, None, None]
        trace = shapes.transfers.swapaxes(2, 3) @ trace[np.arange(n)[:, None], faces]
    rows = (values - simplex_basis(barycentric.T, variant.q).T @ trace) * scales
    return rows.reshape(n, -1, n_0), np.repeat(faces, len(weights), axis=1)
