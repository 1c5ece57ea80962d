"""The choice of a plane to cut each polyhedron by."""

from dataclasses import dataclass

import numpy as np

from wgcli.mesh.primitives.loops import following
from wgcli.mesh.primitives.rows import union_of_rows
from wgcli.mesh.primitives.vectors import dot, length, unit
from wgcli.mesh.tiling.diagonals import TIE_DECIMALS
from wgcli.numerics.arrays import Bools, Floats, Ints, Ragged, Table

# A plane parallel to a face is preferred by this factor, and one across two faces by less.
_PREFERENCE = np.repeat([1.2, 1.1, 1.0], 3)
# Distances from the centroid, in standard deviations. The nearest vertex's is tried too.
_SHIFTS = np.array([0, -0.15, 0.15, -0.7, 0.7])
# A vertex is clear of a plane if it is this many tolerances from it.
_CLEAR = 5
PLANE_COUNT = len(_PREFERENCE) * (len(_SHIFTS) + 1)
# Factors on a plane's score. It is full with a gap to the nearest vertex of a tenth of the spread.
_NO_GAP, _PER_GAP = 0.6, 4
_GRAZING = 0.01  # for a plane that is not clear of a vertex: the last resort
_NO_BALL = 0.3  # for each side that would fall into pieces, or have a hole


@dataclass(frozen=True, eq=False)
class Planes(Table):
    """For each cell, a plane and the distance within which a point is on it."""

    origins: Floats
    normals: Floats
    tolerances: Floats

    def heights(self, cells: Ints, points: Floats) -> Floats:
        heights = dot(points - self.origins[cells], self.normals[cells])
        return np.where(np.abs(heights) > self.tolerances[cells], heights, 0.0)


def choose_planes(
    points: Floats, loops: Ragged, cells: Ragged, tolerances: Floats, ranks: Ints
) -> tuple[Floats, Floats]:
    """A point and the normal of each cell's best plane, or its next best and so on by `ranks`.

    `cells` lists rows of `loops`, in order, which are oriented outwards. A good plane is across
    the cell's greatest spread, near its centroid, through vertices or clear of them, and leaves
    one piece on each side.
    """
    vertices = union_of_rows(cells, loops)
    anchors = points[vertices.values[vertices.offsets[:-1]]]
    centroids, covariances, areas = _moments(points, loops, cells, anchors)
    normals = np.concatenate(
        [_face_directions(areas, cells), np.linalg.eigh(covariances)[1].transpose(0, 2, 1)], axis=1
    )
    spreads = np.sqrt(np.abs(dot(normals @ covariances, normals)))[:, :, None]

    table = vertices.table(np.arange(len(cells)))
    heights = normals @ (points[table] - (anchors + centroids)[:, None]).transpose(0, 2, 1)
    nearest = np.abs(heights / spreads).round(TIE_DECIMALS).argmin(axis=2, keepdims=True)
    shifts = np.concatenate([spreads * _SHIFTS, np.take_along_axis(heights, nearest, 2)], axis=2)
    heights = heights[:, :, None] - shifts[:, :, :, None]
    off = np.abs(heights) > tolerances[:, None, None, None]
    gaps = np.where(off, np.abs(heights), np.inf).min(axis=3)

    scores = spreads / spreads.max(axis=1, keepdims=True) * _PREFERENCE[:, None]
    scores = scores / (1 + np.abs(shifts) / spreads)
    scores *= np.minimum(_NO_GAP + _PER_GAP * gaps / spreads, 1)
    scores *= np.where(gaps > _CLEAR * tolerances[:, None, None], 1, _GRAZING)
    scores = scores.reshape(len(cells), -1)
    for side in (heights > 0, heights < 0):
        marked = (side & off).reshape(len(cells), PLANE_COUNT, -1)
        scores *= np.where(_characteristics(marked, vertices, loops, cells) == 1, 1, _NO_BALL)
        scores *= marked.any(axis=2)
    rows = np.arange(len(cells))
    best = np.argsort(-scores.round(TIE_DECIMALS), axis=1, kind="stable")[rows, ranks]
    direction, shift = np.divmod(best, shifts.shape[2])
    normal = normals[rows, direction]
    return anchors + centroids + shifts[rows, direction, shift, None] * normal, normal


def _moments(
    points: Floats, loops: Ragged, cells: Ragged, anchors: Floats
) -> tuple[Floats, Floats, Floats]:
    """Each cell's centroid less its anchor, its covariance, and twice each face's area vector.

    On a tetrahedron with one corner at 0, the mean of x xᵀ is (Σ p pᵀ + Σ p Σ pᵀ) / 20.
    """
    owners, starts = cells.owners[loops.owners], loops.offsets[cells.offsets[:-1]]
    a, b = points[loops.values] - anchors[owners], points[following(loops)] - anchors[owners]
    c = a[loops.offsets[loops.owners]]
    areas = np.cross(a - c, b - c)
    weights = dot(areas, c)
    weights /= np.add.reduceat(weights, starts)[owners]
    corners = np.stack([a, b, c, a + b + c], axis=1)
    centroids = np.add.reduceat(weights[:, None] * corners[:, 3], starts) / 4
    squares = np.add.reduceat(corners.mT @ (weights[:, None, None] * corners), starts) / 20
    covariances = squares - centroids[:, :, None] * centroids[:, None]
    return centroids, covariances, np.add.reduceat(areas, loops.offsets[:-1])


def _face_directions(areas: Floats, cells: Ragged) -> Floats:
    """The normals of three large, independent faces, and then of the planes across two of them."""
    areas, rows = areas[cells.table(np.arange(len(cells)))], np.arange(len(cells))

    def largest(sizes: Floats) -> Floats:
        shares = (sizes / sizes.max(axis=1, keepdims=True)).round(TIE_DECIMALS)
        return unit(areas[rows, shares.argmax(axis=1)])

    a = largest(length(areas))
    b = largest(length(np.cross(areas, a[:, None])))
    c = largest(np.abs(dot(areas, np.cross(a, b)[:, None])))
    return unit(np.stack([a, b, c, np.cross(a, b), np.cross(b, c), np.cross(c, a)], axis=1))


def _characteristics(marked: Bools, vertices: Ragged, loops: Ragged, cells: Ragged) -> Ints:
    """Vertices - edges + faces among the marked vertices, (cells, planes, padded vertices).

    This is 1 if they span a disc of the cell's boundary.
    """
    owners = cells.owners[loops.owners]
    flat = marked[
        vertices.owners, :, np.arange(len(vertices.values)) - vertices.offsets[vertices.owners]
    ]
    local = np.searchsorted(vertices.owners << 32 | vertices.values, owners << 32 | loops.values)
    starts = flat[local]
    edges = starts & flat[following(Ragged(local, loops.offsets))]
    faces = np.logical_and.reduceat(starts, loops.offsets[:-1])

    def count(items: Bools, offsets: Ints) -> Ints:
        return np.add.reduceat(items, offsets[:-1], dtype=np.int32)

    halves = count(edges, loops.offsets[cells.offsets])
    return count(flat, vertices.offsets) - halves // 2 + count(faces, cells.offsets)
