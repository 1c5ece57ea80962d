"""Each cell as an affine image, x = centre + J ξ, of a shape with unit inertia.

Simplices fill a shape for its rules, and the problem measures a gradient on it in a metric.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from wgcli.mesh.tiling.cell_tiles import tile_polytopes
from wgcli.numerics.arrays import Bools, Floats, Ints, Table
from wgcli.numerics.dense import determinants, inverse_factor, invert_lower
from wgcli.numerics.quadrature import simplex_rule

Rows = Ints | slice

DIAMETER = 4  # A shape is about so wide: with unit inertia a disk has 4 and a square 4.9.
_ROUNDINGS = 8  # A coordinate may be rounded so often on its way into a shape.
SAME_SHAPE = 1e-10  # Shapes that differ by more are never shared, so no printed digit moves.
_KEY_STEPS = 1e8  # Maps are sorted by half their digits, and then compared in full.
_LEAST_TRANSLATES = 4  # With fewer of each cell on average, copying their matrices gains nothing.

# A cell is stretched from this aspect, √(tr M tr M⁻¹), on: an anisotropy of 1e4. At 1e3 a higher
# r gains on the coarsest meshes only, and on finer ones can treble the error.
STRETCHED = 100.0
_CLASS_STEP = 0.05  # Roots within this share of their least singular value give like norms.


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


@dataclass(frozen=True, eq=False)
class Filling:
    """The simplices of n shapes. A shape that needs fewer than M is padded with flat ones."""

    simplices: Floats  # (n, M, d + 1, d)
    volumes: Floats  # (n, M), summing to 1

    def of(self, rows: Rows) -> tuple[Floats, Floats]:
        """The simplices and volumes of these rows, with no more padding than they need."""
        simplices, volumes = self.simplices[rows], self.volumes[rows]
        used = volumes.any(axis=0)
        return (simplices, volumes) if used.all() else (simplices[:, used], volumes[:, used])


def rule_on(simplices: Floats, volumes: Floats, degree: int) -> tuple[Floats, Floats]:
    """Points (D, n, m) and weights (n, m) on simplices (n, M, c, D) with these volumes."""
    barycentric, weights = simplex_rule(simplices.shape[2] - 1, degree)
    points = map_rule(simplices, barycentric)
    n = len(simplices)
    return points.reshape(len(points), n, -1), (volumes[:, :, None] * weights).reshape(n, -1)


def fill(shapes: Shapes) -> Filling:
    corners = shapes.corners
    if shapes.n_tiles == shapes.dim + 1:
        # A simplex is its first tile and that corner of the second which the first lacks.
        gaps = np.abs(corners[:, 1, :, None] - corners[:, 0, None]).max(axis=3).min(axis=2)
        apex = corners[np.arange(len(shapes)), 1, gaps.argmax(axis=1)]
        simplices = np.concatenate([corners[:, 0], apex[:, None]], axis=1)[:, None]
    else:
        swapped = corners[:, :, [1, 0, *range(2, shapes.dim)]]
        simplices = tile_polytopes(np.where(shapes.outward[:, :, None, None], corners, swapped))
    volumes = np.abs(determinants(simplices[:, :, 1:] - simplices[:, :, :1]))
    return Filling(simplices, volumes / volumes.sum(axis=1, keepdims=True))


@dataclass(frozen=True, eq=False)
class Metrics:
    """The metrics of n cells. M is kept as a root, since its own condition can exceed 1/eps."""

    roots: Floats  # (n, d, d): R, with M = RᵀR
    traces: Floats  # (n,): tr M
    inverse_traces: Floats  # (n,): tr M⁻¹

    @classmethod
    def of(cls, placement: Placement, tensors: Floats | None) -> Metrics:
        """`tensors` holds a on each cell, (n, d, d), or is None for the identity."""
        left, right = placement.inverses, placement.maps  # These become Rᵀ and its inverse.
        if tensors is not None and np.count_nonzero(tensors) == tensors.size // len(left.T):
            roots = np.sqrt(np.einsum("nii->ni", tensors))  # Here a is diagonal.
            left, right = left * roots[:, None], right / roots[:, :, None]
        elif tensors is not None:
            factor = inverse_factor(tensors[:1] if (tensors == tensors[0]).all() else tensors)[0]
            left, right = left @ invert_lower(factor), factor @ right
        return cls(left.mT, *(np.einsum("nij,nij->n", each, each) for each in (left, right)))

    def __len__(self) -> int:
        return len(self.roots)

    def take(self, rows: Rows) -> Metrics:
        return Metrics(self.roots[rows], self.traces[rows], self.inverse_traces[rows])

    @property
    def stretched(self) -> Bools:
        """The cells in which J and a together favour some directions by far."""
        return self.traces * self.inverse_traces > STRETCHED**2

    def classes(self) -> tuple[Ints, Ints]:
        """A row from each class of metrics, alike but for a factor, and each row's class."""
        keys = self.roots.reshape(len(self), -1) * np.sqrt(self.inverse_traces)[:, None]
        keys = np.round(keys / _CLASS_STEP)
        order = np.lexsort(keys.T)
        first = np.diff(keys[order], axis=0, prepend=np.inf).any(axis=1)
        labels = np.empty(len(self), dtype=int)
        labels[order] = np.cumsum(first) - 1
        return order[first], labels

    def face_weights(self, shapes: Shapes) -> Floats:
        """(ν·Mν) |F| / (h |T|) on the shape, whose faces have the normals ν: (n, N).

        It is a |F| / (h_T |T|) on a round cell with a scalar a, and no affine map changes it.
        """
        mapped = shapes.area_normals @ self.roots.mT
        return (mapped**2).sum(axis=2) / (DIAMETER * np.linalg.norm(shapes.area_normals, axis=2))
