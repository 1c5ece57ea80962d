"""The weak gradient, as a matrix on the local unknowns: those of v0, then of vb face by face.

The basis φ of P_r is orthonormal in the mean. So each term below, divided by |T|, is a part of the
coefficients of ∇w v, as (n, d, n_r, unknowns) for n shapes.
"""

from __future__ import annotations

import numpy as np

from wgcli.cell.cell_basis import ArnoldiBasis, Basis
from wgcli.cell.face_basis import simplex_basis
from wgcli.cell.shapes import Shapes
from wgcli.cell.variant import Variant
from wgcli.numerics.arrays import Floats
from wgcli.numerics.dense import invert_lower, transposed
from wgcli.numerics.polynomials import derivatives, dimension
from wgcli.numerics.quadrature import simplex_rule


def weak_gradient(shape: Moments, variant: Variant) -> Floats:
    """(∇w v, φ)_T = (∇v0, φ)_T + <vb − v0, φ·n>_∂T for all φ in [P_r(T)]^d.

    The projected forms put Q_b v0 for v0 in the last term.
    """
    of_vb = face_term(shape)
    if variant.projected or variant.q >= variant.k:  # For q ≥ k, Q_b v0 is v0.
        of_v0 = projected_trace_term(shape, of_vb)
    else:
        of_v0 = trace_term(shape)
    return np.concatenate([cell_term(shape, variant) - of_v0, of_vb], axis=-1)


def cell_term(shape: Moments, variant: Variant) -> Floats:
    """(∇v0, φ)_T, which is zero for φ beyond degree k − 1."""
    n, dim = shape.slopes.shape[:2]
    term, below = np.zeros((n, dim, shape.n_r, shape.n_0)), dimension(dim, variant.k - 1)
    term[:, :, :below] = shape.slopes[:, :, :below, : shape.n_0]
    return term


def face_term(shape: Moments) -> Floats:
    """<vb, φ·n>_∂T = Σ_F |F| n_F mean_F(vb φ)."""
    return np.multiply(shape.area_normals[:, :, None], shape.on_faces[:, None], order="C")


def projected_trace_term(shape: Moments, of_vb: Floats) -> Floats:
    """<Q_b v0, φ·n>_∂T: the face term, applied to vb = Q_b v0."""
    n, dim, n_r, n_b = of_vb.shape
    trace = shape.traces[:, :, : shape.n_0]
    return (of_vb.reshape(n, dim * n_r, n_b) @ trace).reshape(n, dim, n_r, -1)


def trace_term(shape: Moments) -> Floats:
    """<v0, φ·n>_∂T, by a rule on the faces."""
    phi, weights = shape.at_face_points()
    v0 = transposed(phi[:, None, : shape.n_0])
    return (phi[:, None] @ (weights[..., None] * v0))[:, :, : shape.n_r]


class Moments:
    """The integrals that the terms are made of, for the bases φ on n shapes and ψ on their faces.

    The first n_0 functions φ serve v0, and the first n_s any scalar of the scheme. `values` are the
    raw basis at `face_points` of this degree.
    """

    def __init__(
        self, shapes: Shapes, variant: Variant, basis: Basis, values: Floats, degree: int
    ) -> None:
        self.basis, self._shapes, self._values, self._degree = basis, shapes, values, degree
        self.n_0, self.n_r = dimension(shapes.dim, variant.k), dimension(shapes.dim, variant.r)
        means = basis.combine(_face_moments(shapes, values, variant.q, degree))
        self.on_faces = means[:, : self.n_r]  # mean_F(φ_a ψ_j), (n, n_r, n_b)
        dim, n_s = shapes.dim, dimension(shapes.dim, variant.scalar_degree)
        self.traces = transposed(means[:, :n_s])  # Q_b φ, (n, n_b, n_s)
        n_q = means.shape[2] // shapes.n_faces
        self.area_normals = np.repeat(shapes.area_normals.mT, n_q, axis=2)  # by ψ_j, (n, d, n_b)

        self.scalars = basis.expansion(dim, variant.scalar_degree)  # in monomials, (n, n_s, n_s)
        invert = np.linalg.inv if isinstance(basis, ArnoldiBasis) else invert_lower
        slopes = np.tensordot(self.scalars, derivatives(dim, variant.scalar_degree), axes=(2, 1))
        slopes = slopes.reshape(len(slopes), -1, n_s) @ invert(self.scalars)
        # The slopes are mean_T(φ_a ∂_i φ_b), as (n, d, n_s, n_s).
        self.slopes = slopes.reshape(-1, n_s, dim, n_s).transpose(0, 2, 3, 1).copy()

    def at_face_points(self) -> tuple[Floats, Floats]:
        """φ, (n, a, S m), and the `normal_weights` of those points."""
        return self.basis.combine(self._values), normal_weights(self._shapes, self._degree)


def normal_weights(shapes: Shapes, degree: int) -> Floats:
    """Weights, (n, d, S m), that give (1/|T|) ∫_∂T n_i of a function at its `face_points`."""
    normals = shapes.area_normals
    if shapes.compound:
        normals = np.take_along_axis(normals, shapes.tile_faces[:, :, None], axis=1)
        normals = normals * shapes.shares[:, :, None]
    weights = normals.mT[..., None] * simplex_rule(shapes.dim - 1, degree)[1]
    return weights.reshape(len(shapes), shapes.dim, -1)


def _face_moments(shapes: Shapes, values: Floats, q: int, degree: int) -> Floats:
    """mean_F(ψ_j u_a), (n, a, N n_q), for functions u, (n, a, S m), at a face rule."""
    barycentric, weights = simplex_rule(shapes.dim - 1, degree)
    n, count = values.shape[:2]
    tests = simplex_basis(barycentric.T, q) * weights
    if not shapes.compound:
        flat = values.transpose(1, 0, 2).reshape(-1, len(weights)) @ tests.T
        return flat.reshape(count, n, -1).transpose(1, 0, 2)
    transfers = shapes.transfers * shapes.shares[:, :, None, None]
    tests = (transfers.reshape(-1, len(tests)) @ tests).reshape(*transfers.shape[:3], -1)
    by_tile = tests @ values.reshape(n, count, shapes.n_tiles, -1).transpose(0, 2, 3, 1)
    membership = (shapes.tile_faces[:, None] == np.arange(shapes.n_faces)[:, None]).astype(float)
    by_face = membership @ by_tile.reshape(n, shapes.n_tiles, -1)
    return transposed(by_face.reshape(n, -1, count))
