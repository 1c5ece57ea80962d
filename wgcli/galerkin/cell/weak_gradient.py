"""The weak gradient of one degree on a batch of shapes.

Local unknowns are those of v0, then those of vb face by face. With φ orthonormal in the mean,
the coefficients of ∇w v are

    B_i[a] v = mean_T(∂_i v0 φ_a) + Σ_F (|F| n_i / |T|) mean_F((vb − v0) φ_a),

where the projected schemes put Q_b v0 for v0 in the second term.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from wgcli.galerkin.cell.cell_basis import ArnoldiBasis, Basis, arnoldi_basis, monomial_basis
from wgcli.galerkin.cell.face_basis import simplex_basis
from wgcli.galerkin.cell.filling import fill, rule_on
from wgcli.galerkin.cell.shapes import Rows, Shapes, map_rule
from wgcli.numerics.arrays import Bools, Floats, Ints
from wgcli.numerics.dense import apply, invert_lower, transposed
from wgcli.numerics.polynomials import derivatives, dimension, monomials
from wgcli.numerics.quadrature import rule_size, simplex_rule
from wgcli.support.threads import slices

CHUNK = 2**19  # numbers in the largest temporary array
_MOST_MONOMIAL_DEGREE = 12  # no shape passes the test of accuracy beyond this


@dataclass(frozen=True)
class Form:
    """The degrees and the variant of the scheme on one cell."""

    k: int
    q: int
    r: int
    projected: bool
    stabilized: bool

    @property
    def degree(self) -> int:
        """Of the basis, which serves both v0 and the weak gradient."""
        return max(self.k, self.r)


@dataclass(frozen=True, eq=False)
class Operators:
    """Matrices on the local unknowns, in the shapes' coordinates."""

    basis: Basis
    cell_basis: Floats  # (n, n_0, n_0): the basis of v0 in monomials
    gradient: Floats  # (n, d, n_r, n_local): B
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


def chunk_length(shapes: Shapes, form: Form) -> int:
    """How many shapes to treat at once."""
    dim, size = shapes.dim, local_size(shapes, form.k, form.q)
    points = shapes.n_tiles * rule_size(dim - 1, 2 * form.degree)
    return CHUNK // max(dimension(dim, form.degree) * max(points, dim * size), size**2) + 1


def build_operators(shapes: Shapes, form: Form) -> Iterator[tuple[Ints, Operators]]:
    """The operators in chunks, each with the rows of `shapes` that it is for."""
    hard = []
    for part in slices(len(shapes), chunk_length(shapes, form)):
        rows = np.arange(part.start, part.stop)
        if form.degree > _MOST_MONOMIAL_DEGREE:
            hard.append(rows)
            continue
        operators, accurate = by_monomials(shapes.take(part), form)
        if accurate.all():
            yield rows, operators
            continue
        if accurate.any():
            yield rows[accurate], operators.take(np.flatnonzero(accurate))
        hard.append(rows[~accurate])
    if hard:
        rows = np.concatenate(hard)
        simplices, volumes = fill(shapes.take(rows))
        points = volumes.shape[1] * rule_size(shapes.dim, 2 * form.degree)
        for part in slices(len(rows), 2 * CHUNK // (points * dimension(shapes.dim, form.degree))):
            used = volumes[part].any(axis=0)
            rule = rule_on(simplices[part][:, used], volumes[part][:, used], 2 * form.degree)
            chunk, basis = shapes.take(rows[part]), arnoldi_basis(*rule, form.degree)
            values = basis.raw(face_points(chunk, form.degree + form.k))
            yield rows[part], _operators(chunk, form, basis, values, form.degree + form.k)


def face_points(shapes: Shapes, degree: int) -> Floats:
    """The points of the rule of this degree on every tile, (d, n, S m)."""
    points = map_rule(shapes.corners, simplex_rule(shapes.dim - 1, degree)[0])
    return points.reshape(shapes.dim, len(shapes), -1)


def by_monomials(shapes: Shapes, form: Form) -> tuple[Operators, Bools]:
    degree = 2 * form.degree
    values = monomials(face_points(shapes, degree), form.degree).transpose(1, 0, 2)
    weights = simplex_rule(shapes.dim - 1, degree)[1]
    basis, accurate = monomial_basis(shapes, values, weights, form.degree, form.k)
    return _operators(shapes, form, basis, values, degree), accurate


def _face_moments(shapes: Shapes, values: Floats, q: int, degree: int) -> Floats:
    """mean_F(ψ_j u_a), (n, a, N n_q), for functions u, (n, a, S m), at a face rule."""
    barycentric, weights = simplex_rule(shapes.dim - 1, degree)
    n, count = values.shape[:2]
    tests = (simplex_basis(barycentric.T, q) * weights).T
    flat = values.transpose(1, 0, 2).reshape(-1, len(weights)) @ tests
    moments = flat.reshape(count, n, -1).transpose(1, 0, 2)
    if not shapes.compound:
        return moments
    by_tile = moments.reshape(n, count, shapes.n_tiles, -1).transpose(0, 2, 3, 1)
    by_tile = (shapes.transfers * shapes.shares[:, :, None, None]) @ np.ascontiguousarray(by_tile)
    membership = (shapes.tile_faces[:, None] == np.arange(shapes.n_faces)[:, None]).astype(float)
    by_face = membership @ by_tile.reshape(n, shapes.n_tiles, -1)
    return transposed(by_face.reshape(n, -1, count))


def _operators(shapes: Shapes, form: Form, basis: Basis, values: Floats, degree: int) -> Operators:
    """`values` are the raw basis at the face rule of this degree."""
    n, dim = len(shapes), shapes.dim
    n_0, n_r = dimension(dim, form.k), dimension(dim, form.r)
    moments = basis.combine(_face_moments(shapes, values, form.q, degree))
    trace = transposed(moments[:, :n_0])
    n_q = moments.shape[2] // shapes.n_faces

    gradient = np.empty((n, dim, n_r, n_0 + moments.shape[2]))
    fluxes = np.repeat(shapes.fluxes.transpose(0, 2, 1), n_q, axis=2)
    np.multiply(fluxes[:, :, None], moments[:, None, :n_r], out=gradient[..., n_0:])
    if form.projected or form.q == form.k:  # for q = k, Q_b v0 is v0
        lifted = gradient[..., n_0:].reshape(n, dim * n_r, -1) @ trace
        gradient[..., :n_0] = -lifted.reshape(n, dim, n_r, n_0)
    else:
        gradient[..., :n_0] = -_boundary_mass(shapes, basis, values, degree, n_0)[:, :, :n_r]

    cell_basis = basis.expansion(dim, form.k)
    invert = np.linalg.inv if isinstance(basis, ArnoldiBasis) else invert_lower
    slopes = cell_basis[:, None] @ derivatives(dim, form.k)
    derivative = transposed(slopes @ invert(cell_basis)[:, None])
    below = dimension(dim, form.k - 1)
    gradient[:, :, :below, :n_0] += derivative[:, :, :below]
    return Operators(basis, cell_basis, gradient, derivative, trace)


def _boundary_mass(shapes: Shapes, basis: Basis, values: Floats, degree: int, n_0: int) -> Floats:
    """(1/|T|) ∫_∂T n_i φ_a φ_b for b < n_0, as (n, d, a, b)."""
    fluxes = shapes.fluxes
    if shapes.compound:
        fluxes = np.take_along_axis(fluxes, shapes.tile_faces[:, :, None], axis=1)
        fluxes = fluxes * shapes.shares[:, :, None]
    weights = fluxes.transpose(0, 2, 1)[..., None] * simplex_rule(shapes.dim - 1, degree)[1]
    phi = basis.combine(values)
    trial = weights.reshape(len(shapes), shapes.dim, -1, 1) * transposed(phi[:, None, :n_0])
    return phi[:, None] @ trial
