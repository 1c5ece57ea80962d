"""Tile polytopes that are star-shaped about no point, by cutting along their own face planes.

This is a binary space partition, run on all the polytopes at once. Each region is convex and is
held as its vertices, with the planes that each lies on. It also holds the fragments of the
boundary that pass through it. A region that has no fragment left is wholly inside or outside.

The regions are cut in exact integer arithmetic. In floating point, planes that all but coincide,
as those of a rounded or slightly warped face do, give vertices that fit no polytope.
"""

from dataclasses import dataclass, replace

import numpy as np

from wgcli.mesh.primitives.rays import crossings, generic_direction, generic_numbers
from wgcli.mesh.primitives.vectors import area_vectors, dot, length, unit
from wgcli.numerics.arrays import Bools, Floats, Ints, Table, offsets_of, ranges

# A fragment this small, or this near to a plane, needs no cut of its own.
_TOLERANCE = 1e-12
_UNIT = 2**58  # The coefficients of a plane are integers, in which this stands for 1.
# The ranking of planes sets only the number of pieces. It has a distance that is round-off, a
# weight of the area that only breaks ties, and a penalty for each simplex that a plane would cut.
_ON_PLANE, _TIE, _STRADDLE = 1e-9, 1e-6, 0.25


@dataclass(frozen=True, eq=False)
class _Regions(Table):
    """The vertices of convex regions, in ascending order of region."""

    region: Ints  # (n,)
    exact: np.ndarray  # (n, d + 1): homogeneous coordinates, as Python integers
    planes: Bools  # (n, planes so far)

    @property
    def points(self) -> Floats:
        return (self.exact[:, :-1] / self.exact[:, -1:]).astype(float)


@dataclass(frozen=True, eq=False)
class _Fragments(Table):
    region: Ints  # (n,)
    corners: Floats  # (n, d, d)
    source: Ints  # (n,): the boundary simplex that it is part of

    def without_slivers(self) -> "_Fragments":
        return self.take(length(area_vectors(self.corners)) > _TOLERANCE)


def cut_into_simplices(boundary: Floats) -> tuple[Ints, Floats]:
    """The owners and corners, (m, d + 1, d), of simplices within boundaries in the unit ball."""
    count, size, dim = boundary.shape[:3]
    simplices = boundary.reshape(-1, dim, dim)
    normals = unit(area_vectors(simplices))
    levels = dot(normals, simplices[:, 0])
    ranks = _ranks(boundary).reshape(-1)
    everything = np.arange(count * size)
    fragments = _Fragments(everything // size, simplices, everything).without_slivers()
    regions, owners = _enclosing_simplices(count, dim), np.arange(count)
    regions = regions.take(np.isin(regions.region, fragments.region))
    found = [(owners[:0], np.zeros((0, dim + 1, dim)))]
    while len(fragments.region):
        order = np.lexsort((ranks[fragments.source], fragments.region))
        chosen = np.zeros(len(owners), dtype=np.int64)
        chosen[fragments.region[order]] = fragments.source[order]  # The last one stays.
        plane = normals[chosen], levels[chosen]
        regions = _cut_regions(regions, *plane)
        fragments = fragments.take(fragments.source != chosen[fragments.region])
        fragments = _cut_fragments(fragments, *plane)
        # Region i has become 2i, behind the plane, and 2i + 1.
        owners = np.repeat(owners, 2)
        busy = np.bincount(fragments.region, minlength=len(owners)) > 0
        leaves, corners = _pull(_inside(regions.take(~busy[regions.region]), boundary, owners))
        found.append((owners[leaves], corners))
        numbers, owners = np.cumsum(busy) - 1, owners[busy]
        regions = regions.take(busy[regions.region])
        regions = replace(regions, region=numbers[regions.region])
        fragments = replace(fragments, region=numbers[fragments.region])
    owners, corners = map(np.concatenate, zip(*found, strict=True))
    return owners, corners


def _ranks(boundary: Floats) -> Floats:
    """Which planes to cut by first: large ones, and those that few other simplices straddle."""
    vectors = area_vectors(boundary)
    normals, areas = unit(vectors), length(vectors)
    levels = dot(normals, boundary[:, :, 0])[:, :, None]
    heights = [normals @ corner.transpose(0, 2, 1) for corner in boundary.transpose(2, 0, 1, 3)]
    above = np.maximum.reduce(heights) > levels + _ON_PLANE
    below = np.minimum.reduce(heights) < levels - _ON_PLANE
    coplanar_areas = dot((~above & ~below).astype(float), areas[:, None, :])
    return coplanar_areas * (1 + _TIE * areas) / (1 + _STRADDLE * (above & below).sum(axis=2))


def _enclosing_simplices(count: int, dim: int) -> _Regions:
    corners = np.vstack([np.zeros(dim, dtype=int), 4 * dim * np.eye(dim, dtype=int)]) - 2
    corners = np.column_stack([corners, np.ones(dim + 1, dtype=int)]).astype(object)
    planes = ~np.eye(dim + 1, dtype=bool)
    region = np.repeat(np.arange(count), dim + 1)
    return _Regions(region, np.tile(corners, (count, 1)), np.tile(planes, (count, 1)))


def _cut_fragments(fragments: _Fragments, normals: Floats, levels: Floats) -> _Fragments:
    """Halve fragments at edges that cross their region's plane, and drop those that lie in it."""
    region = fragments.region
    heights = dot(fragments.corners, normals[region, None]) - levels[region, None]
    heights[np.abs(heights) <= _TOLERANCE] = 0.0
    done = []
    while len(heights):
        above, below = heights.max(axis=1) > 0, heights.min(axis=1) < 0
        done.append(replace(fragments, region=2 * fragments.region + above).take(above != below))
        crossing = np.flatnonzero(above & below)
        fragments, heights = fragments.take(np.repeat(crossing, 2)), heights[crossing].repeat(2, 0)
        rows, top, bottom = np.arange(len(heights)), heights.argmax(axis=1), heights.argmin(axis=1)
        high, low = fragments.corners[rows, top], fragments.corners[rows, bottom]
        fraction = heights[rows, top] / (heights[rows, top] - heights[rows, bottom])
        moved = np.where(rows % 2, top, bottom)
        fragments.corners[rows, moved] = high + fraction[:, None] * (low - high)
        heights[rows, moved] = 0.0
    return _Fragments.concatenate([fragments, *done]).without_slivers()


def _partners(left: Ints, right: Ints) -> tuple[Ints, Ints]:
    """All (i, j) with left[i] == right[j], for ascending `right`."""
    starts = np.searchsorted(right, left)
    sizes = np.searchsorted(right, left, side="right") - starts
    return np.repeat(np.arange(len(left)), sizes), ranges(starts, sizes)


def _cut_regions(regions: _Regions, normals: Floats, levels: Floats) -> _Regions:
    """One step of the double description method, keeping both sides."""
    region, points, planes = regions.region, regions.exact, regions.planes
    equations = (np.column_stack([normals, -levels]) * _UNIT).astype(np.int64).astype(object)
    heights = (points * equations[region]).sum(axis=1)
    sides = np.sign(heights).astype(int)
    above, below = np.flatnonzero(sides > 0), np.flatnonzero(sides < 0)
    i, j = _partners(region[above], region[below])
    top, bottom = above[i], below[j]
    shared = planes[top] & planes[bottom]
    likely = shared.sum(axis=1) >= normals.shape[1] - 1
    top, bottom, shared = top[likely], bottom[likely], shared[likely]
    # Two vertices span an edge if no third lies on all the planes that they share.
    pair, third = _partners(region[top], region)
    edge = np.bincount(pair[(planes[third] | ~shared[pair]).all(axis=1)], minlength=len(top)) == 2
    top, bottom, shared = top[edge], bottom[edge], shared[edge]
    new = heights[top, None] * points[bottom] - heights[bottom, None] * points[top]
    new //= np.gcd.reduce(new, axis=1)[:, None]
    sides = np.concatenate([sides, np.zeros(len(new))])
    region, points = np.concatenate([region, region[top]]), np.vstack([points, new])
    planes = np.column_stack([np.vstack([planes, shared]), sides == 0])
    behind, before = np.flatnonzero(sides <= 0), np.flatnonzero(sides >= 0)
    both = np.concatenate([behind, before])
    halves = np.concatenate([2 * region[behind], 2 * region[before] + 1])
    return _Regions(halves, points[both], planes[both]).take(np.argsort(halves, kind="stable"))


def _inside(regions: _Regions, boundary: Floats, owners: Ints) -> _Regions:
    """The regions whose centres their polytopes wind about.

    The side of the last cut would tell too, but not if round-off put a fragment in the region.
    """
    names, starts, sizes = np.unique(regions.region, return_index=True, return_counts=True)
    weights = generic_numbers(sizes.max(initial=0))[ranges(0 * sizes, sizes), None]
    centres = np.add.reduceat(weights * regions.points, starts) / np.add.reduceat(weights, starts)
    size, dim = boundary.shape[1:3]
    simplices = boundary[owners[names]].reshape(-1, dim, dim)
    hits = crossings(simplices, centres.repeat(size, axis=0), generic_direction(dim))
    return regions.take(np.repeat(hits.reshape(-1, size).sum(axis=1) > 0, sizes))


def _pull(regions: _Regions) -> tuple[Ints, Floats]:
    """Triangulate convex regions: cone each face's first vertex over the facets that lack it."""
    dim = regions.exact.shape[1] - 1
    names, sizes = np.unique(regions.region, return_counts=True)
    if len(names) == 0:
        return names, np.zeros((0, dim + 1, dim))
    present = np.arange(sizes.max()) < sizes[:, None]
    table = np.where(present, offsets_of(sizes)[:-1, None] + np.arange(sizes.max()), 0)
    on = (regions.planes[table] & present[:, :, None]).transpose(0, 2, 1)  # (region, plane, vertex)
    useful = on.sum(axis=2) >= dim
    order = np.argsort(~useful, axis=1, kind="stable")[:, : max(useful.sum(axis=1).max(), 1)]
    on = np.take_along_axis(on, order[:, :, None], axis=1)
    owners, faces, apexes = np.arange(len(names)), present, present.argmax(axis=1)[:, None]
    for _ in range(dim):
        parts = faces[:, None, :] & on[owners]
        parts &= (parts != faces[:, None, :]).any(axis=2, keepdims=True)
        weights = parts.astype(np.float32)
        counts = weights.sum(axis=2)
        within = weights @ weights.transpose(0, 2, 1) == counts[:, :, None]
        # A facet is a part that lies in no larger one. Of equal parts, the last stands for all.
        is_later = ~np.tri(counts.shape[1], dtype=bool)
        gives_way = within & ((counts[:, None, :] > counts[:, :, None]) | is_later)
        facet = ~gives_way.any(axis=2) & (counts > 0)
        face, plane = np.nonzero(facet & ~parts[np.arange(len(parts)), :, apexes[:, -1]])
        owners, faces = owners[face], parts[face, plane]
        apexes = np.column_stack([apexes[face], faces.argmax(axis=1)])
    return names[owners], regions.points[table[owners[:, None], apexes]]
