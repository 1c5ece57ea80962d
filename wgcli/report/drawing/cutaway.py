"""A 3D mesh with its nearest corner removed, drawn with a depth buffer.

Sorting faces by depth, as matplotlib does, draws non-convex cells and uneven faces wrongly.
"""

from typing import NamedTuple

import numpy as np

from wgcli.mesh import geometry
from wgcli.mesh.mesh import Mesh
from wgcli.numerics.arrays import Floats, Ints, ranges
from wgcli.support.threads import slices

_TOWARDS_EYE = np.array([0.52, -0.72, 0.46]) / np.linalg.norm([0.52, -0.72, 0.46])
_RIGHT = np.cross([0, 0, 1], _TOWARDS_EYE) / np.hypot(*_TOWARDS_EYE[:2])
VIEW = np.array([_RIGHT, np.cross(_TOWARDS_EYE, _RIGHT), _TOWARDS_EYE])
_LIGHT = np.array([0.2, -0.55, 0.81])
_MARGIN = 6  # pixels
_FEW_CELLS = 8  # A mesh with fewer is shown whole.
_TILES_AT_ONCE = 2000  # This bounds the memory for their pixels.
_OFF_CENTRE = 1e-9  # This share of the mesh's size keeps a cell whose centre is on a middle plane.
_AMBIENT, _DIRECT = 0.8, 0.24  # This light, chosen by eye, shows the form and keeps the colours.
_DEPTHS = 2**30  # So many steps of depth fit in the upper half of a 64-bit integer.


class Cutaway(NamedTuple):
    """Images from the bottom left: the face at each pixel (or −1), its cell, and its lighting."""

    faces: Ints
    cells: Ints
    light: Floats
    is_cut: bool


def cut_away(mesh: Mesh, pixels: int) -> Cutaway:
    low, high = mesh.points.min(axis=0), mesh.points.max(axis=0)
    offsets = (geometry.cell_centroids(mesh) - (low + high) / 2) / (high - low)
    is_in_corner = (offsets * np.sign(_TOWARDS_EYE) > _OFF_CENTRE).all(axis=1)
    removed = is_in_corner & (mesh.n_cells >= _FEW_CELLS)
    kept = np.append(~removed, False)[mesh.face_cells]
    facing = mesh.face_normals @ _TOWARDS_EYE
    faces = np.flatnonzero((kept[:, 0] != kept[:, 1]) & (kept[:, 0] == (facing > 0)))
    sizes = np.diff(mesh.tile_offsets)[faces]
    corners = (mesh.tile_points[mesh.tiles[ranges(mesh.tile_offsets[faces], sizes)]] - low) @ VIEW.T
    corners -= corners.min(axis=(0, 1))
    tiles = nearest_triangles(corners * (pixels / corners[..., :2].max()) + _MARGIN)
    seen = np.where(tiles < 0, -1, np.repeat(faces, sizes)[tiles])
    owners = np.where(kept[:, 0], *mesh.face_cells.T)
    light = _AMBIENT + _DIRECT * (mesh.face_normals @ _LIGHT) * np.sign(facing)
    return Cutaway(seen, owners[seen], np.minimum(light, 1)[seen], bool(removed.any()))


def nearest_triangles(corners: Floats) -> Ints:
    """For triangles, (n, 3, 3), as column, row and depth: the one in front at each pixel, or −1."""
    width, height = corners[..., :2].max(axis=(0, 1)).astype(int) + _MARGIN + 1
    # The depth is in the high bits and the triangle in the low ones, so one maximum finds both.
    buffer = np.full(width * height, -1, dtype=np.int64)
    corners = np.take_along_axis(corners, corners[:, :, 1:2].argsort(axis=1), axis=1)
    scale = _DEPTHS / max(corners[..., 2].max(), 1)
    for chunk in slices(len(corners), _TILES_AT_ONCE):
        owners, rows, left, right = _spans(corners[chunk])
        spans, columns = _integers_between(left[:, 0], right[:, 0])
        fractions = (columns - left[spans, 0]) / (right[:, 0] - left[:, 0])[spans]
        depths = left[spans, 2] + fractions * (right[:, 2] - left[:, 2])[spans]
        keys = (scale * depths).astype(np.int64) << 32 | (chunk.start + owners[spans])
        np.maximum.at(buffer, rows[spans] * width + columns, keys)
    return np.where(buffer < 0, -1, buffer & 0xFFFFFFFF).reshape(height, width)


def _integers_between(low: Floats, high: Floats) -> tuple[Ints, Ints]:
    """The integers in each [low, high), and the interval that each is from."""
    first = np.ceil(low).astype(np.int64)
    counts = np.ceil(high).astype(np.int64) - first
    return np.repeat(np.arange(len(first)), counts), ranges(first, counts)


def _spans(corners: Floats) -> tuple[Ints, Ints, Floats, Floats]:
    """Where each row of pixels enters and leaves each triangle, whose corners ascend by row."""
    owners, rows = _integers_between(corners[:, 0, 1], corners[:, 2, 1])
    bottom, middle, top = corners[owners].transpose(1, 0, 2)

    def along(start: Floats, end: Floats) -> Floats:
        return start + ((rows - start[:, 1]) / (end[:, 1] - start[:, 1]))[:, None] * (end - start)

    lower = (rows < middle[:, 1])[:, None]
    long = along(bottom, top)
    short = along(np.where(lower, bottom, middle), np.where(lower, middle, top))
    ordered = long[:, :1] < short[:, :1]
    return owners, rows, np.where(ordered, long, short), np.where(ordered, short, long)
