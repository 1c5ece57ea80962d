"""The basis of P_q on each face. It belongs to the face, not to either of its cells.

Every basis in this package is orthonormal in the mean, (1/|F|) ∫_F ψ_i ψ_j = δ_ij, and starts
with the constant 1. An affine map therefore carries a basis to a basis.
"""

from dataclasses import dataclass
from functools import cache, reduce
from itertools import combinations

import numpy as np

from wgcli.mesh.mesh import Mesh
from wgcli.mesh.primitives.rows import sort_columns
from wgcli.numerics.arrays import Floats, Ints, equal_groups, ranges
from wgcli.numerics.dense import determinants, invert_lower, transposed
from wgcli.numerics.polynomials import dimension, monomials
from wgcli.numerics.quadrature import simplex_rule
from wgcli.support.threads import map_chunks, slices

_ENTRIES = 2**16  # So many entries of the transfers are made at once, to stay in the cache.
_LEAST_SHARE = 1e-100  # A tile of no area gets this weight, whose root can still be divided by.


def _triangular_factor(matrices: Floats) -> Floats:
    """The R of Gram–Schmidt, computed stably."""
    r = np.asarray(np.linalg.qr(matrices, mode="r"))
    return r * _diagonal_signs(r)[..., None]


def _diagonal_signs(matrices: Floats) -> Floats:
    return np.where(np.diagonal(matrices, axis1=-2, axis2=-1) < 0, -1.0, 1.0)


def _centred_monomials(barycentric: Floats, q: int) -> Floats:
    return monomials(barycentric[1:] - 1.0 / len(barycentric), q)


@cache
def _simplex_coefficients(dim: int, q: int) -> Floats:
    points, weights = simplex_rule(dim, 2 * q)
    r = _triangular_factor((_centred_monomials(points.T, q) * np.sqrt(weights)).T)
    coefficients = np.linalg.inv(r).T
    coefficients[0] = np.eye(len(r))[0]
    return coefficients


def simplex_basis(barycentric: Floats, q: int) -> Floats:
    """The basis of P_q on a simplex at points (dim + 1, ...), as (n_q, ...)."""
    coefficients = _simplex_coefficients(len(barycentric) - 1, q)
    return np.tensordot(coefficients, _centred_monomials(barycentric, q), axes=1)


@dataclass(frozen=True, eq=False)
class FaceBasis:
    """On tile t of a face, the face's basis is ψ = transfer(t) @ simplex_basis.

    Barycentric coordinates refer to a tile's corners in ascending order of their numbers.
    """

    mesh: Mesh
    q: int
    corners: Ints  # (n_tiles, d), ascending
    parity: Ints  # It is −1 where that order reverses the tile's orientation, and else 1.
    shares: Floats  # |tile| / |face|
    transfers: Floats  # (n, n_q, n_q); the first is the identity, for faces of one tile
    transfer_rows: Ints  # (n_tiles,): the row of each tile's transfer
    warp: float  # No vertex is further from the plane of its face, but for rounding.

    @property
    def size(self) -> int:
        return self.transfers.shape[1]

    def transfer(self, tiles: Ints) -> Floats:
        return self.transfers.take(self.transfer_rows[tiles], axis=0)

    def tiles_of(self, faces: Ints) -> tuple[Ints, Ints]:
        """The tiles of these faces, one face after another, and the position of each one's face."""
        offsets = self.mesh.tile_offsets
        counts = offsets[faces + 1] - offsets[faces]
        return ranges(offsets[faces], counts), np.repeat(np.arange(len(faces)), counts)

    def gather(self, faces: Ints, moments: Floats) -> Floats:
        """Means against ψ, (n_faces, n_q, m), from each tile's means against `simplex_basis`."""
        if len(moments) == len(faces):
            return moments
        tiles, owners = self.tiles_of(faces)
        weighted = self.shares[tiles, None, None] * (self.transfer(tiles) @ moments)
        return np.add.reduceat(weighted, np.flatnonzero(np.diff(owners, prepend=-1)))


def face_basis(mesh: Mesh, q: int) -> FaceBasis:
    corners, parity = _ascending(mesh.tiles)
    size = dimension(mesh.dim - 1, q)
    if len(corners) == mesh.n_faces:  # Each face is its own tile.
        ones, zeros = (np.broadcast_to(value, len(corners)) for value in (1.0, 0))
        return FaceBasis(mesh, q, corners, parity, ones, np.eye(size)[None], zeros, 0.0)

    counts = np.diff(mesh.tile_offsets)
    compound = np.repeat(counts > 1, counts)
    rows = np.where(compound, np.cumsum(compound, dtype=np.int32), 0)
    transfers = np.empty((1 + np.count_nonzero(compound), size, size))
    transfers[0] = np.eye(size)
    shares = np.ones(len(corners))

    def fill(faces: Ints) -> float:
        tiles = mesh.tile_offsets[faces, None] + np.arange(counts[faces[0]])
        points = mesh.tile_points.take(corners.take(tiles, axis=0), axis=0)
        flat, warp = _flatten(points, mesh.face_normals[faces], mesh.face_measures[faces])
        shares[tiles], transfers[rows[tiles]] = _compound_basis(flat, q)
        return warp

    several, chunks = np.flatnonzero(counts > 1), []
    for group in equal_groups(counts[several]):
        alike = several[group]
        length = _ENTRIES // (size**2 * counts[alike[0]])
        chunks += [alike[part] for part in slices(len(alike), length)]
    warp = max(map_chunks(fill, chunks), default=0.0)
    return FaceBasis(mesh, q, corners, parity, shares, transfers, rows, warp)


def _ascending(tiles: Ints) -> tuple[Ints, Ints]:
    """The corners of each tile in order, and the sign of that permutation."""
    corners, parity = np.empty(tiles.shape, dtype=np.int64), np.empty(len(tiles), dtype=np.int8)

    def sort(part: slice) -> None:
        table = tiles[part].T.copy()
        odd = reduce(np.logical_xor, (a > b for a, b in combinations(table, 2)), np.False_)
        sort_columns(table)
        np.stack(list(table), axis=1, out=corners[part])
        parity[part] = np.where(odd, np.int8(-1), np.int8(1))

    map_chunks(sort, slices(len(tiles), _ENTRIES))
    return corners, parity


def _flatten(corners: Floats, normals: Floats, measures: Floats) -> tuple[Floats, float]:
    """Tile corners, (n, tiles, d, d), in d − 1 coordinates along each face, and the faces' warp.

    Rounding tilts the normal of a sliver, of length L, by eps L^(d − 1) / |F|, which is no warp.
    """
    corners = corners - corners[:, :1, :1]
    frame = np.concatenate([normals[:, None], corners[:, 0, 1:]], axis=1)
    axes, r = np.linalg.qr(frame.mT)
    local = corners.reshape(len(frame), -1, frame.shape[1]) @ (axes * _diagonal_signs(r)[:, None])
    extents, local = np.abs(local), local.reshape(corners.shape)
    lengths = np.einsum("nci,nci->n", extents, extents) ** 0.5
    tilts = np.finfo(float).eps * lengths ** (local.shape[-1] - 1) / measures
    return local[..., 1:], float((extents[..., 0] - (tilts * lengths)[:, None]).max(initial=0.0))


def _compound_basis(corners: Floats, q: int) -> tuple[Floats, Floats]:
    """The shares and transfers of faces with tiles (n, tiles, dim + 1, dim)."""
    n, _, _, dim = corners.shape
    shares = np.abs(determinants(corners[:, :, 1:] - corners[:, :, :1]))
    shares = np.maximum(shares / shares.sum(axis=1, keepdims=True), _LEAST_SHARE)
    roots = np.sqrt(shares)[:, :, None, None]

    def orthonormalise(functions: Floats) -> Floats:
        """Columns of `functions` are given tile by tile in an orthonormal basis of the tile."""
        stacked = (functions * roots).reshape(n, -1, functions.shape[-1])
        change = transposed(invert_lower(_triangular_factor(stacked).mT))
        return (functions.reshape(stacked.shape) @ change).reshape(functions.shape)

    def expand(coordinates: Floats, degree: int) -> Floats:
        """The monomials in these coordinates, in the orthonormal basis of each tile."""
        points, weights = simplex_rule(dim, 2 * degree)
        x = np.moveaxis(coordinates, 3, 0).reshape(dim, -1, dim + 1) @ points.T
        means = monomials(x, degree) @ (simplex_basis(points.T, degree) * weights).T
        return np.moveaxis(means, 0, 2).reshape(n, -1, len(means), len(means))

    linear = orthonormalise(expand(corners, 1))
    if q <= 1:
        size = dimension(dim, q)
        return shares, linear[:, :, :size, :size].swapaxes(2, 3)
    # The linear functions are coordinates with unit inertia, in which monomials are well scaled.
    scaled = simplex_basis(np.eye(dim + 1), 1).T @ linear[..., 1:]
    return shares, orthonormalise(expand(scaled, q)).swapaxes(2, 3)
