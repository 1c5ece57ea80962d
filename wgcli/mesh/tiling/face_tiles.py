"""Measure and tile the faces of a mesh in three or more dimensions."""

import numpy as np

from wgcli.mesh.primitives.keys import find_keys, point_keys, stable_order
from wgcli.mesh.primitives.loops import from_least
from wgcli.mesh.primitives.rows import blocks, columns, entries
from wgcli.mesh.primitives.vectors import area_vectors, dot, plane_axes, unit
from wgcli.mesh.tiling.cell_tiles import Tiles, TilingError, fill_polytopes, turn_tiles
from wgcli.mesh.tiling.ear_clipping import NEGLIGIBLE, clip_ears
from wgcli.numerics.arrays import Floats, Ints, Ragged, offsets_of
from wgcli.support.threads import map_chunks

_CHUNK = 1 << 13  # Fewer simplices than usual go at once, as each has a matrix of corners.


def flatten_loops(corners: Floats, vectors: Floats | None = None) -> Floats:
    """Polygons in space, (n, m, d), counter-clockwise in axes of their own planes: (n, m, 2).

    In 3D, their area vectors save finding those planes.
    """
    spokes = corners - corners[:, :1]
    if vectors is not None:
        return spokes @ plane_axes(unit(vectors)).transpose(0, 2, 1)
    flat = spokes @ _main_axes(spokes, 2).transpose(0, 2, 1)
    areas = (flat[:, :-1, 0] * flat[:, 1:, 1] - flat[:, :-1, 1] * flat[:, 1:, 0]).sum(axis=1)
    flat[areas < 0, :, 0] *= -1
    return flat


def _main_axes(spokes: Floats, count: int) -> Floats:
    return np.linalg.svd(spokes, full_matrices=False)[2][:, :count]


def tile_loops(points: Floats, loops: Ragged, vectors: Floats | None = None) -> Tiles:
    """Triangles of positive area on each polygon's own vertices, running as the polygon does."""
    if len(loops.values) == 3 * len(loops):
        return Tiles(loops.values.reshape(-1, 3), np.arange(len(loops) + 1), points)

    def tile(block: Ints) -> tuple[Ints, Ints]:
        table = entries(loops, block).T
        if table.shape[1] == 3:
            return block, table
        # Copies of a polygon are tiled alike, so that the solver sees their cells as copies.
        table, backward = from_least(table)
        corners, signs = points.take(table, axis=0), np.where(backward, -1.0, 1.0)[:, None]
        flat = flatten_loops(corners, None if vectors is None else signs * vectors[block])
        triangles, fractions = clip_ears(flat)
        keep = fractions > NEGLIGIBLE
        keep[:, 0] |= ~keep.any(axis=1)
        rows, which = np.nonzero(keep)
        return block[rows], turn_tiles(table[rows[:, None], triangles[rows, which]], backward[rows])

    return _collect(map_chunks(tile, blocks(loops)), len(loops), points)


def tile_solids(boundaries: Tiles) -> Tiles:
    """Simplices that fill the polytopes with these boundaries, each within its own subspace."""
    rows = boundaries.rows
    dim = boundaries.corners.shape[1]
    found, points = [], [boundaries.points]
    for block in blocks(rows, _CHUNK):
        table = boundaries.corners[columns(rows, block).T].reshape(len(block), -1)
        origins = boundaries.points[table[:, 0]]
        spokes = boundaries.points[table] - origins[:, None]
        axes = _main_axes(spokes, dim)
        local = (spokes @ axes.transpose(0, 2, 1)).reshape(len(block), -1, dim, dim)
        mirrored = dot(area_vectors(local), local[:, :, 0]).sum(axis=1) < 0
        local[mirrored, ..., 0] *= -1
        axes[mirrored, 0] *= -1
        try:
            owners, corners = fill_polytopes(local)
        except TilingError as error:
            error.polytopes = block[error.polytopes]
            raise
        known = point_keys(local.reshape(len(block), -1, dim), np.arange(len(block))[:, None])
        wanted = point_keys(corners, owners[:, None])
        places = find_keys(known.ravel(), wanted.ravel()).reshape(wanted.shape)
        numbers = table.ravel()[places]
        simplex, corner = np.nonzero(places < 0)
        numbers[simplex, corner] = sum(map(len, points)) + np.arange(len(simplex))
        shifts = np.einsum("ni,nij->nj", corners[simplex, corner], axes[owners[simplex]])
        points.append(origins[owners[simplex]] + shifts)
        found.append((block[owners], numbers))
    return _collect(found, len(rows), np.concatenate(points))


def _collect(found: list[tuple[Ints, Ints]], count: int, points: Floats) -> Tiles:
    owners, corners = (np.concatenate(parts) for parts in zip(*found, strict=True))
    offsets = offsets_of(np.bincount(owners, minlength=count))
    return Tiles(corners.take(stable_order(owners), axis=0), offsets, points)
