"""Which cell each pixel shows: in a plane section of a mesh, or with a corner cut away in 3D.

Sorting faces by depth, as matplotlib does, draws non-convex cells and uneven faces wrongly.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np

from wgcli.mesh import geometry
from wgcli.mesh.locate import Locator
from wgcli.mesh.mesh import Mesh
from wgcli.numerics.arrays import Floats, Ints, equal_groups, ranges
from wgcli.support.threads import map_chunks, slices

# The plane is tried at these fractions of the mesh's extent along each further axis.
_FRACTIONS = (0.5, 0.25, 0.75, 0.375, 0.625)
_CHUNK = 20_000  # So many pixels at once stay in the cache.
_OFF_PIXEL, _OFF_LEVEL = 0.01, 1e-6  # Shifts by these shares of a pixel and the mesh do not show.
_TRIAL_PIXELS = 48  # The quick sections from which one is chosen have so many per side.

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


@dataclass(frozen=True, eq=False)
class Section:
    """The plane on which the coordinates after the second are `levels`, and its pixels."""

    mesh: Mesh
    levels: Floats
    points: Floats  # (rows, columns, d), from the bottom left
    cells: Ints  # (rows, columns); −1 outside the mesh

    def sample(self, field: Callable[[Floats, Ints], Floats]) -> Floats:
        """A field's value at each pixel, NaN outside the mesh."""
        inside = self.cells >= 0
        x, cells = self.points[inside].T[:, :, None], self.cells[inside]
        parts = map_chunks(lambda s: field(x[:, s], cells[s])[:, 0], slices(len(cells), _CHUNK))
        values = np.full(inside.shape, np.nan)
        values[inside] = np.concatenate([np.zeros(0), *parts])
        return values

    def edges(self, faces: Ints) -> Floats:
        """The segments, (n, 2, 2), in which the plane meets these faces."""
        mesh, starts = self.mesh, self.mesh.tile_offsets[faces]
        tiles = mesh.tiles[ranges(starts, mesh.tile_offsets[faces + 1] - starts)]
        corners = mesh.tile_points[tiles]
        for level in self.points[0, 0, :1:-1]:
            corners = cut_simplices(corners, level)
        return corners


def find_section(
    mesh: Mesh, pixels: int, field: Callable[[Floats, Ints], Floats] | None = None
) -> Section:
    """The middle plane, unless it misses the mesh or the field hardly varies on it."""
    locator = Locator(mesh)
    low, high = mesh.points.min(axis=0), mesh.points.max(axis=0)

    def section(levels: Floats, count: int) -> Section:
        points = np.empty((count, count, mesh.dim))
        # The points lie just off the pixels' centres and the levels, where faces tend to lie.
        x, y = (
            low[i] + (np.arange(count) + 0.5 + _OFF_PIXEL * i) * size[i] / count for i in (0, 1)
        )
        points[..., 0], points[..., 1] = x, y[:, None]
        points[..., 2:] = levels + _OFF_LEVEL * size[2:] * np.sqrt(np.arange(2, mesh.dim))
        cells = locator.find(points.reshape(-1, mesh.dim)).reshape(count, count)
        return Section(mesh, levels, points, cells)

    def variation(levels: Floats) -> float:
        values = section(levels, _TRIAL_PIXELS).sample(field or (lambda x, _: x[0]))
        values = values[np.isfinite(values)]
        return float(np.ptp(values)) if len(values) else -1.0

    size = high - low
    if mesh.dim == 2:
        return section(low[2:], pixels)
    choices = [low[2:] + fraction * size[2:] for fraction in _FRACTIONS]
    choices.append(geometry.inner_points(mesh, np.array([mesh.cell_measures.argmax()]))[0, 2:])
    scores = np.array([variation(levels) for levels in choices])
    return section(choices[int((scores >= scores.max() / 2).argmax())], pixels)


def cut_simplices(corners: Floats, level: float) -> Floats:
    """Simplices, (m, s − 1, d − 1), that fill the cut of (n, s, d) by last coordinate = level.

    With a corners below and b above, the cut is a product of two simplices whose vertices lie on
    the a × b edges that cross. Each monotone path through that table of edges is one simplex.
    """
    _, size, dim = corners.shape
    below = (corners[:, :, -1] <= level).sum(axis=1)
    crossing = (below > 0) & (below < size)
    corners, below = corners[crossing], below[crossing]
    corners = np.take_along_axis(corners, corners[:, :, -1:].argsort(axis=1), axis=1)
    pieces = [np.zeros((0, size - 1, dim - 1))]
    for group in equal_groups(below):
        count = int(below[group[0]])
        under, over = corners[group, :count, None], corners[group, None, count:]
        fractions = (level - under[..., -1:]) / (over[..., -1:] - under[..., -1:])
        table = (under + fractions * (over - under))[..., :-1]
        pieces += [table[:, i, j] for i, j in _paths(count, size - count)]
    return np.concatenate(pieces)


def _paths(rows: int, columns: int) -> Iterator[tuple[Ints, Ints]]:
    steps = np.arange(rows + columns - 1)
    for downward in combinations(steps[1:], rows - 1):
        row = np.isin(steps, downward).astype(int).cumsum()
        yield row, steps - row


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
