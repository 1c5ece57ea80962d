"""A mesh where it meets a plane parallel to the first two axes. In 2D that is the whole mesh."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import combinations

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
