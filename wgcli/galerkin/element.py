"""The weak gradient of one degree on a batch of shapes.

Local unknowns are those of v0, then those of vb face by face. With φ orthonormal in the mean,
the coefficients of ∇w v are

    B_i[a] v = mean_T(∂_i v0 φ_a) + Σ_F (|F| n_i / |T|) mean_F((vb − v0) φ_a),

where the projected schemes put Q_b v0 for v0 in the second term.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from threading import Lock

import numpy as np

from wgcli.arrays import Bools, Floats, Ints
from wgcli.dense import determinants, invert_lower, transposed
from wgcli.galerkin.basis import ArnoldiBasis, Basis, arnoldi_basis, monomial_basis
from wgcli.galerkin.faces import simplex_basis
from wgcli.galerkin.polynomials import derivatives, dimension, monomials, product_indices
from wgcli.galerkin.shapes import Rows, Shapes, map_rule
from wgcli.mesh.tiling import tile_polytopes
from wgcli.quadrature import rule_size, simplex_rule
from wgcli.threads import slices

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

    def jumps(self) -> Floats:
        """The coefficients of Q_b v0 − vb, (n, N n_q, n_local)."""
        n, size, _ = self.trace.shape
        return np.concatenate([self.trace, np.broadcast_to(-np.eye(size), (n, size, size))], axis=2)


@dataclass(frozen=True, eq=False)
class Element:
    """Shapes with one form. If there is one shape, it serves any number of cells."""

    form: Form
    shapes: Shapes
    cell_basis: Floats
    simplices: Floats  # (n, M, d + 1, d), filling each shape
    volumes: Floats  # (n, M), summing to 1
    kept: Operators | None  # None if they were dropped to save memory
    _tables: dict[int, Floats] = field(default_factory=dict)
    _lock: Lock = field(default_factory=Lock)

    @property
    def shared(self) -> bool:
        return len(self.shapes) == 1

    @property
    def operators(self) -> Operators:
        return self.kept or _by_monomials(self.shapes, self.form)[0]

    def take(self, rows: Rows) -> Element:
        if self.shared:
            return self
        arrays = (self.cell_basis[rows], self.simplices[rows], self.volumes[rows])
        return Element(
            self.form, self.shapes.take(rows), *arrays, self.kept and self.kept.take(rows)
        )

    def lightened(self) -> Element:
        """Without the operators, if they are large and cheap to compute again."""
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
                if len(self._tables) > 1:
                    del self._tables[next(iter(self._tables))]
                self._tables[degree] = self.operators.basis.raw(xi)
            return self._tables[degree]

    def weighted_grams(self, xi: Floats, weights: Floats, degree: int) -> Floats:
        """Σ_m weights[c, n, m] φ_a φ_b, (c, n, a, b), on the points of the rule of this degree."""
        basis = self.operators.basis
        if isinstance(basis, ArnoldiBasis):
            phi = self.basis_on_rule(xi, degree)
            grams = np.empty((*weights.shape[:2], phi.shape[1], phi.shape[1]))
            for part in slices(weights.shape[1], CHUNK // phi[0].size):
                own = phi if self.shared else phi[part]
                grams[:, part] = (own * weights[:, part, None]) @ own.mT
            return grams
        # A product of two monomials is a monomial, so far fewer sums make up the matrix.
        powers = monomials(xi, 2 * basis.degree).transpose(1, 2, 0)
        if self.shared:
            sums = weights @ powers[0]
        else:
            sums = (weights.transpose(1, 0, 2) @ powers).transpose(1, 0, 2)
        raw = sums[..., product_indices(len(xi), basis.degree)]
        return basis.coefficients @ raw @ transposed(basis.coefficients)


def rule_on(simplices: Floats, volumes: Floats, degree: int) -> tuple[Floats, Floats]:
    """Points (D, n, m) and weights (n, m) on simplices (n, M, c, D) with these volumes."""
    barycentric, weights = simplex_rule(simplices.shape[2] - 1, degree)
    points = map_rule(simplices, barycentric)
    n = len(simplices)
    return points.reshape(len(points), n, -1), (volumes[:, :, None] * weights).reshape(n, -1)


def fill(shapes: Shapes) -> tuple[Floats, Floats]:
    """Simplices that fill each shape, and their shares of its volume."""
    corners = shapes.corners
    if shapes.n_tiles == shapes.dim + 1:
        gaps = np.abs(corners[:, 1, :, None] - corners[:, 0, None]).max(axis=3).min(axis=2)
        apex = corners[np.arange(len(shapes)), 1, gaps.argmax(axis=1)]
        simplices = np.concatenate([corners[:, 0], apex[:, None]], axis=1)[:, None]
    else:
        swapped = corners[:, :, [1, 0, *range(2, shapes.dim)]]
        simplices = tile_polytopes(np.where(shapes.outward[:, :, None, None], corners, swapped))
    volumes = np.abs(determinants(simplices[:, :, 1:] - simplices[:, :, :1]))
    return simplices, volumes / volumes.sum(axis=1, keepdims=True)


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
        operators, accurate = _by_monomials(shapes.take(part), form)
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
            values = basis.raw(_face_points(chunk, form.degree + form.k))
            yield rows[part], _operators(chunk, form, basis, values, form.degree + form.k)


def _face_points(shapes: Shapes, degree: int) -> Floats:
    points = shapes.face_points(simplex_rule(shapes.dim - 1, degree)[0])
    return points.reshape(shapes.dim, len(shapes), -1)


def _by_monomials(shapes: Shapes, form: Form) -> tuple[Operators, Bools]:
    degree = 2 * form.degree
    values = monomials(_face_points(shapes, degree), form.degree).transpose(1, 0, 2)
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


def trace_remainders(element: Element) -> tuple[Floats, Ints]:
    """Rows R, (n, m, n_0), and their faces: mean_F (v0 − Q_b v0)² sums (R v0)² over F's rows."""
    shapes, form = element.shapes, element.form
    n, n_0 = element.cell_basis.shape[:2]
    barycentric, weights = simplex_rule(shapes.dim - 1, 2 * form.k)
    powers = monomials(_face_points(shapes, 2 * form.k), form.k).transpose(1, 0, 2)
    values = transposed(element.cell_basis @ powers).reshape(n, shapes.n_tiles, -1, n_0)
    trace = element.operators.trace.reshape(n, shapes.n_faces, -1, n_0)
    faces: Ints = np.arange(shapes.n_faces)[None]
    scales = np.sqrt(weights)[:, None]
    if shapes.compound:
        faces, scales = shapes.tile_faces, scales * np.sqrt(shapes.shares)[:, :, None, None]
        trace = shapes.transfers.swapaxes(2, 3) @ trace[np.arange(n)[:, None], faces]
    rows = (values - simplex_basis(barycentric.T, form.q).T @ trace) * scales
    return rows.reshape(n, -1, n_0), np.repeat(faces, len(weights), axis=1)
