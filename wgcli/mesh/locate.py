"""Find the cell that holds each of many points."""

from functools import cached_property
from math import factorial

import numpy as np

from wgcli.mesh.mesh import Mesh, once_per_mesh
from wgcli.mesh.primitives.proximity import BoxTree, bounds, join_pairs, round_off, touching
from wgcli.mesh.primitives.rows import CHUNK, join_indices
from wgcli.mesh.primitives.vectors import cross, dot, length, signed_volumes
from wgcli.mesh.tiling.cell_tiles import cell_simplices
from wgcli.numerics.arrays import Floats, Ints, Ragged, ranges
from wgcli.support.threads import map_chunks, slices

# The grid leaves to the tree the simplices in more buckets, and those further down a bucket.
_MOST_BUCKETS = 256
_MOST_TRIES = 48
# A typical simplex is so many buckets across: fewer from 3D on, where it lies in many more.
_ACROSS, _ACROSS_3D = 1.7, 1.1
_BUCKETS_EACH, _NEARLY = 4, 1.01  # This most per simplex, to within 1%, bounds the memory.
_ON_FACE = 1e-12  # A barycentric coordinate has this round-off.
# Mesh generators misplace points by less than this fraction of the thinnest simplex nearby.
_MEANT_ON_FACE = 1e-9


class Locator:
    """Point location in any mesh. One locator may serve several threads at once.

    The cells are cut into simplices. A uniform grid finds most points quickly. A tree of boxes
    takes the rest: where the mesh is strongly graded, and on or beyond the boundary.
    """

    def __init__(self, mesh: Mesh) -> None:
        cells, corners = cell_simplices(mesh, np.arange(mesh.n_cells))
        scales = signed_volumes(corners) * factorial(mesh.dim)
        solid = scales != 0
        self._cells, corners, scales = cells[solid], corners[solid], scales[solid]
        self._origins = corners[:, 0].copy()
        edges = corners[:, 1:] - corners[:, :1]
        minors = [(-1) ** i * cross(np.delete(edges, i, axis=1)) for i in range(mesh.dim)]
        self._gradients = np.stack(minors, axis=1) / scales[:, None, None]
        self._slack = touching(self._origins, mesh.cell_diameters[self._cells], mesh.rounding)
        self._lows, self._highs = bounds(corners)
        self._fill_grid(np.einsum("nci->ni", corners) / (mesh.dim + 1))

    def find(self, points: Floats) -> Ints:
        """The cell that holds each point, (n, d), or -1.

        A point on a face gets either of its cells. One that misses the boundary by no more than
        the rounding of the coordinates, or a millionth of the cell, gets the nearest.
        """
        points = np.asarray(points, dtype=float)
        parts = [points[part] for part in slices(len(points), CHUNK // 2)]
        found = join_indices(map_chunks(self._search_grid, parts))
        left = np.flatnonzero(found < 0)
        if len(left):
            found[left] = self._search_tree(points[left])
        return np.where(found < 0, -1, self._cells[found])

    def find_all(self, points: Floats) -> tuple[Ints, Ints]:
        """The pairs (point, cell) of each point, (n, d), with all the cells that it lies in or on.

        A pair may be repeated.
        """
        given, simplices = join_pairs(list(self._tree.meeting(points, points)))
        x, sizes = points[given], length(self._highs[simplices] - self._lows[simplices])
        slopes, steepest = self._slopes(simplices), np.zeros(len(points))
        np.maximum.at(steepest, given, slopes.max(axis=0))
        reach = _MEANT_ON_FACE / steepest[given] + 2 * round_off(x, sizes)
        holds = (self._barycentric(x, simplices) >= -reach * slopes).all(axis=0)
        return given[holds], self._cells[simplices[holds]]

    def _fill_grid(self, centres: Floats) -> None:
        """List in each bucket the simplices whose boxes meet it, the nearest first."""
        self._corner = self._lows.min(axis=0)
        extent = self._highs.max(axis=0) - self._corner
        across = _ACROSS if len(extent) < 3 else _ACROSS_3D
        steps = np.median(self._highs - self._lows, axis=0) / across
        shape = np.clip(extent / steps, 1, _BUCKETS_EACH * len(centres))
        while (excess := shape.prod() / (_BUCKETS_EACH * len(centres))) > _NEARLY:
            shape = np.maximum(shape / excess ** (1 / len(extent)), 1)
        self._shape = shape.astype(np.int64)
        self._steps = extent / self._shape
        first = self._buckets(self._lows)
        spans = self._buckets(self._highs) - first + 1
        listed = np.flatnonzero(spans.prod(axis=1) <= _MOST_BUCKETS)
        buckets, distances = np.zeros(len(listed), dtype=np.int64), np.zeros(len(listed))
        centres = (centres - self._corner) / self._steps - 0.5
        for axis, size in enumerate(self._shape):
            sizes = spans[listed, axis]
            index = ranges(first[listed, axis], sizes)
            listed, buckets = listed.repeat(sizes), buckets.repeat(sizes) * size + index
            distances = distances.repeat(sizes) + (index - centres[listed, axis]) ** 2
        order = np.argsort(buckets + distances / (1 + distances))
        sizes = np.bincount(buckets, minlength=self._shape.prod())
        self._grid = Ragged.from_sizes(listed[order], sizes)

    def _buckets(self, points: Floats) -> Ints:
        within = np.fmin(np.fmax(points - self._corner, 0), (self._shape - 0.5) * self._steps)
        return (within / self._steps).astype(np.int64)

    def _search_grid(self, points: Floats) -> Ints:
        found = np.full(len(points), -1)
        buckets = np.ravel_multi_index(tuple(self._buckets(points).T), tuple(self._shape))
        at, ends = self._grid.offsets[buckets], self._grid.offsets[buckets + 1]
        left = np.flatnonzero((at < ends) & np.isfinite(points).all(axis=1))
        for step in range(_MOST_TRIES):
            if len(left) == 0:
                break
            simplices = self._grid.values[at[left] + step]
            weights = self._barycentric(points.take(left, axis=0), simplices)
            inside = weights.min(axis=0) >= -_ON_FACE
            found[left[inside]] = simplices[inside]
            left = left[~inside & (at[left] + step + 1 < ends[left])]
        return found

    @cached_property
    def _tree(self) -> BoxTree:
        return BoxTree(self._lows - self._slack[:, None], self._highs + self._slack[:, None])

    def _search_tree(self, points: Floats) -> Ints:
        found, best = np.full(len(points), -1), np.full(len(points), -np.inf)
        for given, simplices in self._tree.meeting(points, points):
            weights = self._barycentric(points[given], simplices)
            depths = (weights / self._slopes(simplices)).min(axis=0)
            np.maximum.at(best, given, depths)
            chosen = (depths == best[given]) & (depths >= -self._slack[simplices])
            found[given[chosen]] = simplices[chosen]
        return found

    def _slopes(self, simplices: Ints) -> Floats:
        """The lengths of the gradients of the barycentric coordinates, (d + 1, n)."""
        gradients = self._gradients[simplices]
        return np.vstack([length(gradients).T, length(gradients.sum(axis=1))])

    def _barycentric(self, points: Floats, simplices: Ints) -> Floats:
        """(d + 1, n), with the weight of the first corner last."""
        offsets = points - self._origins.take(simplices, axis=0)
        gradients = self._gradients.take(simplices, axis=0)
        weights = [dot(gradients[:, i], offsets) for i in range(points.shape[1])]
        return np.array([*weights, 1 - sum(weights)])


@once_per_mesh
def locator_of(mesh: Mesh) -> Locator:
    """The mesh's one locator, for a mesh that is searched again and again."""
    return Locator(mesh)
