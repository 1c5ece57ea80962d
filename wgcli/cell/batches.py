"""Sort cells into batches, and find the shape of each.

All that depends on r is computed on the shape. Cells with one shape share that work: every
simplex, and cells that are copies of one another up to translation and scaling of the axes.
"""

from functools import reduce

import numpy as np

from wgcli.cell.face_basis import FaceBasis
from wgcli.cell.shapes import SAME_SHAPE, Batch, Placement, Shapes
from wgcli.mesh.primitives.rows import entries, sort_columns
from wgcli.numerics.arrays import Bools, Floats, Ints, equal_groups
from wgcli.numerics.dense import determinants, inverse_factor, inverses, invert_lower, transposed
from wgcli.support.threads import map_chunks, slices

# A shape gets a batch of its own if this many cells have it, or if it is among the commonest.
_MANY_COPIES = 64
_COMMONEST = 24
# Among many cells a few keys meet by chance, and a few copies would save nothing. So a shape needs
# one more copy for each so many cells.
_CELLS_PER_CHANCE = 1000
_SHIFT = 1e-13  # The inertia's diagonal grows by this share, to keep its factor finite on a needle.
_TILES, _SIMPLICES = 2**15, 2**13  # So many are placed at once, which keeps them in the cache.


def batches(basis: FaceBasis, short: Bools, share: bool = True) -> list[Batch]:
    """All cells, sorted into batches with equal numbers of faces and of tiles."""
    mesh = basis.mesh
    n_tiles = n_faces = mesh.cell_faces.sizes
    if len(mesh.tiles) > mesh.n_faces:
        counts = np.diff(mesh.tile_offsets).take(mesh.cell_faces.values)
        n_tiles = np.add.reduceat(counts, mesh.cell_faces.offsets[:-1])
    found: list[Batch] = []
    for cells in equal_groups(n_tiles * (n_faces.max() + 1) + n_faces):
        count = int(n_tiles[cells[0]])
        if share and count == mesh.dim + 1:
            found.append(_simplices(basis, cells))
        else:
            batch = _general(basis, short, cells, count)
            found.extend(_split_copies(*batch) if share else [batch])
    return found


def _general(basis: FaceBasis, short: Bools, cells: Ints, n_tiles: int) -> Batch:
    chunks = slices(len(cells), _TILES // n_tiles)
    parts = map_chunks(lambda part: _own_shapes(basis, short, cells[part]), chunks)
    return Placement.concatenate([p for p, _ in parts]), Shapes.concatenate([s for _, s in parts])


def _own_shapes(basis: FaceBasis, short: Bools, cells: Ints) -> Batch:
    """A shape for each cell. J is the Cholesky factor of the cell's inertia."""
    mesh, n = basis.mesh, len(cells)
    dim, positions = mesh.dim, mesh.cell_faces.positions(cells)
    faces, signs = mesh.cell_faces.values[positions], mesh.cell_signs[positions]
    tiles, owners = (array.reshape(n, -1) for array in basis.tiles_of(faces))
    orientation = signs[owners] * basis.parity[tiles]
    if dim == 1:  # A point has no order of corners to orient it.
        orientation = orientation * mesh.face_normals[faces[owners], 0]

    corners = mesh.tile_points.take(basis.corners.take(tiles, axis=0), axis=0)
    origins = corners[:, 0, 0].copy()
    corners -= origins[:, None, None]
    offsets, inertia = _centroids_and_inertia(corners, orientation)
    centres = origins + offsets
    corners -= (centres - origins)[:, None, None]  # This uses the centre as it was rounded.
    inertia += _SHIFT * inertia * np.eye(dim)
    inverse_maps = inverse_factor(inertia)[0]
    maps = invert_lower(inverse_maps)
    corners = (corners.reshape(n, -1, dim) @ transposed(inverse_maps)).reshape(corners.shape)

    cones = determinants(corners) * orientation
    areas = mesh.face_normals.take(faces, axis=0) * (mesh.face_measures[faces] * signs)[:, None]
    faces = faces.reshape(n, -1)
    compound = tiles if tiles.size > faces.size else tiles[:, :0]
    shapes = Shapes(
        corners=corners,
        outward=orientation > 0,
        cones=cones / cones.sum(axis=1, keepdims=True),
        area_normals=areas.reshape(n, -1, dim) @ maps / mesh.cell_measures[cells, None, None],
        short=short[faces],
        tile_faces=owners[:, : compound.shape[1]] % faces.shape[1],
        shares=basis.shares[compound],
        transfers=basis.transfer(compound),
    )
    return Placement(cells, faces, centres, maps, inverse_maps), shapes


def _centroids_and_inertia(corners: Floats, orientation: Ints) -> tuple[Floats, Floats]:
    """The centroid and the inertia of polytopes, from signed cones over their tiles.

    On the cone with corners 0, c_1, ..., c_d and s = Σ c_i, the mean of x is s / (d + 1) and
    the mean of x xᵀ is (s sᵀ + Σ c_i c_iᵀ) / ((d + 1)(d + 2)).
    """
    n, _, _, dim = corners.shape
    weights = determinants(corners) * orientation
    weights /= weights.sum(axis=1, keepdims=True)
    sums = np.einsum("nscd->nsd", corners)
    centroids = np.einsum("ns,nsd->nd", weights, sums) / (dim + 1)
    vectors = np.concatenate([corners, sums[:, :, None]], axis=2)
    weighted = (vectors * weights[:, :, None, None]).reshape(n, -1, dim)
    second = weighted.mT @ vectors.reshape(n, -1, dim) / ((dim + 1) * (dim + 2))
    return centroids, second - centroids[:, :, None] * centroids[:, None, :]


def _simplices(basis: FaceBasis, cells: Ints) -> Batch:
    """Simplices as images of the regular one, vertices in ascending order of their numbers."""
    mesh, dim = basis.mesh, basis.mesh.dim
    # Orthonormal columns that each sum to zero give the vertices of a regular simplex.
    frame = np.linalg.qr(np.eye(dim + 1)[:, 1:] - 1.0 / (dim + 1))[0]
    radius = np.sqrt((dim + 1) * (dim + 2))
    others = np.array([np.delete(np.arange(dim + 1), i) for i in range(dim + 1)])

    faces, centres = np.empty((len(cells), dim + 1), dtype=np.int64), np.empty((len(cells), dim))
    maps, inverse_maps = np.empty((len(cells), dim, dim)), np.empty((len(cells), dim, dim))
    coordinates = transposed(mesh.tile_points)

    def place(part: slice) -> None:
        own = entries(mesh.cell_faces, cells[part])
        corners = basis.corners.take(mesh.tile_offsets.take(own), axis=0)
        sums = reduce(np.add, corners.transpose(2, 0, 1))
        omitted = sums.sum(axis=0) // dim - sums  # Each vertex lies on d faces.
        pairs = omitted << 32 | own  # Once these are sorted, face i omits vertex i.
        sort_columns(pairs)
        np.stack(list(pairs & 0xFFFFFFFF), axis=1, out=faces[part])
        vertices = coordinates.take(pairs >> 32, axis=1)
        edges = (vertices[:, 1:] - vertices[:, :1]).transpose(2, 0, 1).reshape(-1, dim)
        np.matmul(edges, frame[1:] / radius, out=maps[part].reshape(-1, dim))
        centres[part] = vertices[:, 0].T + (edges @ np.full(dim, 1.0 / (dim + 1))).reshape(-1, dim)
        inverse_maps[part] = inverses(maps[part])

    corners = (radius * frame)[others][None]
    shape = Shapes(
        corners=corners,
        outward=determinants(corners) > 0,
        cones=np.full((1, dim + 1), 1.0 / (dim + 1)),
        area_normals=-dim / radius * frame[None],  # On a simplex |F| n / |T| is −d ∇λ.
        short=np.zeros((1, dim + 1), dtype=bool),
        tile_faces=np.zeros((1, 0), dtype=int),
        shares=np.zeros((1, 0)),
        transfers=np.zeros((1, 0, basis.size, basis.size)),
    )
    map_chunks(place, slices(len(cells), _SIMPLICES))
    return Placement(cells, faces, centres, maps, inverse_maps), shape


def _split_copies(placement: Placement, shapes: Shapes) -> list[Batch]:
    """One batch for each common shape, and one for the remaining cells."""
    n = len(shapes)
    traits = [
        array.reshape(n, -1)
        for array in (shapes.corners, shapes.short, shapes.tile_faces, shapes.transfers)
    ]
    # Copies have one key, so sorting puts them side by side. They are then compared in full.
    rng = np.random.default_rng(0)
    keys = sum(trait @ (rng.random(trait.shape[1]) / max(trait.shape[1], 1)) for trait in traits)
    order = np.argsort(keys)
    starts = np.flatnonzero(np.diff(np.take(keys, order), prepend=-np.inf) > 2 * SAME_SHAPE)
    sizes = np.diff(starts, append=n)
    ranked = np.flatnonzero(sizes > 1 + min(n // _CELLS_PER_CHANCE, _MANY_COPIES // 2))
    ranked = ranked[np.argsort(-sizes[ranked], kind="stable")]

    tolerances = placement.rounding()
    found: list[Batch] = []
    alone = np.ones(n, dtype=bool)
    for run in ranked[: max(_COMMONEST, np.count_nonzero(sizes >= _MANY_COPIES))]:
        rows = np.sort(order[starts[run] : starts[run] + sizes[run]])
        model = rows[np.argmin(tolerances[rows])]
        for trait in traits:
            gaps = np.abs(np.subtract(trait[rows], trait[model], dtype=float))
            rows = rows[(gaps <= tolerances[rows, None]).all(axis=1)]
        alone[rows] = False
        found.append((placement.take(rows), shapes.take(np.array([model]))))
    if not found:
        return [(placement, shapes)]
    rest = np.flatnonzero(alone)
    return [*found, (placement.take(rest), shapes.take(rest))] if len(rest) else found
