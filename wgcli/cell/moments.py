"""The integrals of basis functions that the weak gradient is put together from."""

import numpy as np

from wgcli.cell.cell_basis import ArnoldiBasis, Basis
from wgcli.cell.face_basis import simplex_basis
from wgcli.cell.shapes import Shapes, map_rule
from wgcli.method import Variant
from wgcli.numerics.arrays import Floats
from wgcli.numerics.dense import invert_lower, transposed
from wgcli.numerics.polynomials import derivatives, dimension
from wgcli.numerics.quadrature import simplex_rule


class Moments:
    """Of the basis φ on n shapes, whose first n_0 functions serve v0, and ψ on their faces.

    `values` are the raw basis at the `face_points` of this degree.
    """

    def __init__(
        self, shapes: Shapes, variant: Variant, basis: Basis, values: Floats, degree: int
    ) -> None:
        self.basis, self._shapes, self._values, self._degree = basis, shapes, values, degree
        self.n_0, self.n_r = dimension(shapes.dim, variant.k), dimension(shapes.dim, variant.r)
        means = basis.combine(_face_moments(shapes, values, variant.q, degree))
        self.on_faces = means[:, : self.n_r]  # mean_F(φ_a ψ_j), (n, n_r, n_b)
        self.trace = transposed(means[:, : self.n_0])  # Q_b v0, (n, n_b, n_0)
        # |F| n_F / |T| for the face of each ψ_j, (n, d, n_b)
        self.fluxes = np.repeat(shapes.fluxes.mT, means.shape[2] // shapes.n_faces, axis=2)

        self.cell_basis = basis.expansion(shapes.dim, variant.k)  # in monomials, (n, n_0, n_0)
        invert = np.linalg.inv if isinstance(basis, ArnoldiBasis) else invert_lower
        (n, n_0, _), dim = self.cell_basis.shape, shapes.dim
        slopes = np.tensordot(self.cell_basis, derivatives(dim, variant.k), axes=(2, 1))
        slopes = slopes.reshape(n, -1, n_0) @ invert(self.cell_basis)
        # mean_T(φ_a ∂_i φ_b), (n, d, n_0, n_0)
        self.derivative = slopes.reshape(n, n_0, dim, n_0).transpose(0, 2, 3, 1).copy()

    def at_face_points(self) -> tuple[Floats, Floats]:
        """φ, (n, a, S m), and weights, (n, d, S m), that give (1/|T|) ∫_∂T n_i of a function."""
        shapes, fluxes = self._shapes, self._shapes.fluxes
        if shapes.compound:
            fluxes = np.take_along_axis(fluxes, shapes.tile_faces[:, :, None], axis=1)
            fluxes = fluxes * shapes.shares[:, :, None]
        weights = fluxes.mT[..., None] * simplex_rule(shapes.dim - 1, self._degree)[1]
        return self.basis.combine(self._values), weights.reshape(len(shapes), shapes.dim, -1)


def face_points(shapes: Shapes, degree: int) -> Floats:
    """The points of the rule of this degree on every tile, (d, n, S m)."""
    points = map_rule(shapes.corners, simplex_rule(shapes.dim - 1, degree)[0])
    return points.reshape(shapes.dim, len(shapes), -1)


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
