"""Each cell as an affine image, x = centre + J ξ, of a shape with unit inertia."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from wgcli.numerics.arrays import Bools, Floats, Ints, Table
from wgcli.numerics.quadrature import simplex_rule

Rows = Ints | slice

DIAMETER = 4  # A shape is about so wide: with unit inertia a disk has 4 and a square 4.9.
_ROUNDINGS = 8  # A coordinate may be rounded so often on its way into a shape.
SAME_SHAPE = 1e-10  # Shapes that differ by more are never shared, so no printed digit moves.
_KEY_STEPS = 1e8  # Maps are sorted by half their digits, and then compared in full.
_LEAST_TRANSLATES = 4  # With fewer of each cell on average, copying their matrices gains nothing.


@dataclass(frozen=True, eq=False)
class Shapes(Table):
    """Polytopes with N faces in S tiles, centred at 0, with (1/|T|) ∫ ξ ξᵀ = I."""

    corners: Floats  # (n, S, d, d): each tile's corners, in the order of `FaceBasis.corners`
    outward: Bools  # (n, S): whether that order gives the outward orientation
    cones: Floats  # (n, S): the signed volume of the cone from 0 over the tile, over |T|
    area_normals: Floats  # (n, N, d): |F| n / |T|, for the outward normal n
    short: Bools  # (n, N): the faces that carry the short-face guard in the stability test
    # These three have no columns if each face is one tile.
    tile_faces: Ints  # (n, S): the face of each tile
    shares: Floats  # (n, S): |tile| / |face|
    transfers: Floats  # (n, S, n_q, n_q), as in `FaceBasis`

    def __len__(self) -> int:
        return len(self.corners)

    @property
    def dim(self) -> int:
        return self.corners.shape[-1]

    @property
    def n_faces(self) -> int:
        return self.area_normals.shape[1]

    @property
    def n_tiles(self) -> int:
        return self.corners.shape[1]

    @property
    def compound(self) -> bool:
        """Whether some face has several tiles."""
        return self.n_tiles > self.n_faces


@dataclass(frozen=True, eq=False)
class Placement(Table):
    """Where the shapes lie in the mesh."""

    cells: Ints  # (n,)
    faces: Ints  # (n, N), in the order of the shape's faces
    centres: Floats  # (n, d)
    maps: Floats  # (n, d, d): J
    inverses: Floats  # (n, d, d): J⁻¹

    def __len__(self) -> int:
        return len(self.cells)

    def physical(self, xi: Floats) -> Floats:
        """The points x, (d, n, m), for ξ of shape (d, n, m) or (d, 1, m)."""
        n, dim = self.centres.shape
        if xi.shape[1] == 1:
            affine = np.concatenate([self.maps, self.centres[:, :, None]], axis=2)
            lifted = np.concatenate([xi[:, 0], np.ones((1, xi.shape[2]))])
            return (affine.transpose(1, 0, 2).reshape(-1, dim + 1) @ lifted).reshape(dim, n, -1)
        x = np.empty(xi.shape)
        np.matmul(self.maps, xi.transpose(1, 0, 2), out=x.transpose(1, 0, 2))
        x += self.centres.T[:, :, None]
        return x

    def rounding(self) -> Floats:
        """How far the rounding of its coordinates may have moved each cell's shape."""
        reach = np.abs(self.centres).max() + DIAMETER * np.abs(self.maps).max()
        steepness = np.einsum("nij->n", np.abs(self.inverses))
        return np.minimum(_ROUNDINGS * np.finfo(float).eps * reach * steepness, SAME_SHAPE)

    def translates(self) -> tuple[Ints, Ints] | None:
        """If the maps J take few values: a row with each, and which of those each cell has."""
        n, dim = self.centres.shape
        maps = self.maps.reshape(n, -1)
        keys = np.round(
            maps @ np.sqrt(np.arange(2, 2 + dim**2)) * (_KEY_STEPS / np.abs(maps).max())
        )
        if _LEAST_TRANSLATES * (1 + np.count_nonzero(np.diff(np.sort(keys)))) > n:
            return None
        _, models, labels = np.unique(keys, return_index=True, return_inverse=True)
        gaps = self.inverses @ self.maps.take(models[labels], axis=0) - np.eye(dim)
        return (models, labels) if (np.abs(gaps) <= self.rounding()[:, None, None]).all() else None


Batch = tuple[Placement, Shapes]  # There is one shape for each cell, or one for all.


def map_rule(simplices: Floats, barycentric: Floats) -> Floats:
    """The images, (d, n, S, m), of barycentric points (m, c) on simplices (n, S, c, d)."""
    n, count, corners, dim = simplices.shape
    flat = np.moveaxis(simplices, 3, 0).reshape(-1, corners)
    return (flat @ barycentric.T).reshape(dim, n, count, -1)


def face_points(shapes: Shapes, degree: int) -> Floats:
    """The points of the rule of this degree on every tile, (d, n, S m)."""
    points = map_rule(shapes.corners, simplex_rule(shapes.dim - 1, degree)[0])
    return points.reshape(shapes.dim, len(shapes), -1)
