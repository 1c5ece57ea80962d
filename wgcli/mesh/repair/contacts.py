"""Find boundary faces that lie against each other, and make their cells share whole faces.

In 3D, each overlap of two boundary faces in one plane becomes a face of both cells. What is left
of a face stays on the boundary.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from wgcli.mesh.mesh import Mesh, RawMesh, announce
from wgcli.mesh.primitives import proximity
from wgcli.mesh.primitives.keys import distinct, find_keys, pair_keys, scramble, unpair
from wgcli.mesh.primitives.loops import edge_keys, following, loop_keys, next_places
from wgcli.mesh.primitives.pieces import substitute
from wgcli.mesh.primitives.proximity import BoxTree, join_pairs, rounding_error, set_apart
from wgcli.mesh.primitives.rays import generic_points, meet
from wgcli.mesh.primitives.rows import (
    connect,
    group_values,
    join_indices,
    keep_values,
    range_pairs,
    row_sums,
    rows_with,
)
from wgcli.mesh.primitives.vectors import area_vectors, diameters, dot, length, unit
from wgcli.mesh.repair.assembly import to_raw
from wgcli.mesh.repair.checks import deepest_touch, face_warps
from wgcli.mesh.repair.tidy import replace_loops, split_edges, without_unused
from wgcli.numerics.arrays import Bools, Floats, Ints, Ragged, Table
from wgcli.support.text import plural

# A gap narrower than this fraction of a face's width is more likely a fault than a feature.
_NARROW = 0.1
# The most by which a narrow face is taken to magnify the rounding of its vertices.
_MOST_LEVER = 8
# Faces look for each other within the first multiple of the tolerance. The search for overlaps may
# miss the second, since it moves its edges inward.
_SEARCH, _DEPTH = 5, 10
_SHRINK = 1e-9  # This fraction of a face's width is above round-off, and below any real overlap.
_SLIVER = 0.1  # A sliver has less than this fraction of the mean area of its face's tiles.
_OPPOSITE = -0.9  # The two sides of a gap have this cosine: they are within 26° of parallel.

# A point put on an edge can open the next cell round that edge, but not for long.
_MOST_PASSES = 32
_MOST_SLOPE = 0.1  # A hanging node may be off its edge by this slope, seen from the nearer end.
_COVERED = 0.01  # Rounding may make the areas of a face's pieces miss it by this fraction.

# Corners are welded within so many tolerances, since a slanting edge magnifies a distance.
_WELD = 3
_DENT = 0.25  # A dent below this fraction of the tolerance is taken for rounding.


@dataclass(frozen=True, eq=False)
class Facing(Table):
    """Pairs of boundary faces that are near and look towards each other, listed both ways."""

    one: Ints
    other: Ints
    tolerance: Floats  # The faces touch if their gap is smaller.
    depth: Floats  # The search for overlaps may miss a smaller overlap.
    sizes: Floats  # This is the diameter of `one`.
    wider: Bools  # This says that `one` is at least as wide as `other`.
    warps: Floats  # The vertices of `one` lie so far from its plane.
    tilts: Floats  # Rounding may have moved the plane of `one` so far, where `other` is.
    distances: Floats  # The furthest vertex of `other` lies so far from the plane of `one`.

    def __len__(self) -> int:
        return len(self.one)

    def coplanar(self) -> "Facing":
        """The pairs in one plane, the wider face first, since its plane is the better known."""
        return self.take(self.wider & (self.distances <= self.tolerance + self.warps + self.tilts))


def find_facing(mesh: Mesh) -> Facing:
    """A sound mesh of a domain without slits or narrow gaps has next to no such pairs."""
    faces = mesh.boundary_faces
    rows, normals = mesh.face_vertices.take(faces), mesh.face_normals[faces]
    corners, starts = mesh.points[rows.values], rows.offsets[:-1]
    sizes, bends = diameters(mesh.points, rows), 2 * face_warps(mesh, faces)
    slack = proximity.touching(corners[starts], sizes, mesh.rounding)
    most = deepest_touch(mesh, mesh.face_cells[faces, 0])
    widths = _widths(mesh, faces, sizes)
    reach = _NARROW * widths + bends + _SEARCH * slack
    # The boxes grow only along the normals, and shrink a little otherwise, so that faces that
    # merely lie side by side do not pair up.
    margins = reach[:, None] * np.abs(normals) - _SHRINK * widths[:, None]
    lows, highs = np.minimum.reduceat(corners, starts), np.maximum.reduceat(corners, starts)
    i, j = _opposed(lows - margins, highs + margins, normals)
    others = rows.take(j)
    own = i[others.owners]
    heights = dot(mesh.points[others.values] - corners[starts[own]], normals[own])
    slack, most = np.maximum(slack[i], slack[j]), np.minimum(most[i], most[j])
    levers = np.clip(sizes[j] / (widths[i] + np.finfo(float).tiny ** 0.5) - 1, 0, _MOST_LEVER)
    pairs = Facing(
        one=faces[i],
        other=faces[j],
        tolerance=np.minimum(slack, most),
        depth=np.minimum(_DEPTH * slack, 2 * most),
        sizes=sizes[i],
        wider=widths[i] >= widths[j],
        warps=bends[i],
        tilts=np.minimum(rounding_error(mesh.dim, mesh.rounding, sizes[i]) * levers, most),
        distances=np.maximum.reduceat(np.abs(heights), others.offsets[:-1]),
    )
    foremost = np.maximum.reduceat(heights, others.offsets[:-1])
    return pairs.take(foremost >= -(pairs.depth + pairs.warps))


def _opposed(lows: Floats, highs: Floats, normals: Floats) -> tuple[Ints, Ints]:
    """The pairs, ascending, whose boxes meet and whose normals point against each other."""
    found = []
    for i, j in BoxTree(lows, highs).meeting(lows, highs) if len(lows) else []:
        opposed = dot(normals[i], normals[j]) < -0.5
        found.append((i[opposed], j[opposed]))
    i, j = join_pairs(found)
    order = np.lexsort((j, i))
    return i[order], j[order]


def _widths(mesh: Mesh, faces: Ints, sizes: Floats) -> Floats:
    return mesh.face_measures[faces] / np.maximum(sizes ** (mesh.dim - 2), np.finfo(float).tiny)


def _gaps(mesh: Mesh, faces: Ints, tiles: Ints, toward: int | None = None) -> Floats:
    """How far a point of each tile is in front of its face; infinite if it is off to one side."""
    points = generic_points(mesh.tile_points[mesh.tiles[tiles]], toward)
    found = np.full(len(faces), np.inf)
    first = mesh.tile_offsets[faces]
    for pair, tile in range_pairs(first, mesh.tile_offsets[faces + 1] - first):
        backward = -mesh.face_normals[faces[pair]]
        distance, least, _ = meet(mesh.tile_points[mesh.tiles[tile]], points[pair], backward)
        found[pair[least >= 0]] = distance[least >= 0]
    return found


def _tile_fractions(mesh: Mesh, faces: Ints) -> tuple[Ragged, Floats]:
    """The tiles of each face, and the fraction of its measure that each has."""
    tiles = mesh.tiles_of(faces)
    areas = length(area_vectors(mesh.tile_points[mesh.tiles[tiles.values]]))
    return tiles, areas / mesh.face_measures[faces[tiles.owners]]


def _lies_over(mesh: Mesh, pairs: Facing) -> Bools:
    """Whether a point well inside the other face is straight in front of the one, or behind it."""
    tiles, fractions = _tile_fractions(mesh, pairs.other)
    largest = tiles.values[np.lexsort((-fractions, tiles.owners))[tiles.offsets[:-1]]]
    return np.isfinite(_gaps(mesh, pairs.one, largest))


def touching_and_narrow(mesh: Mesh, pairs: Facing) -> tuple[Facing, Facing]:
    """The pairs that touch over some area, and those with a narrow gap between them."""
    tiles, fractions = _tile_fractions(mesh, pairs.other)
    # A sliver along an edge is no evidence: rounding can put it over the next face.
    solid = fractions > _SLIVER / tiles.sizes[tiles.owners]
    each, probed = pairs.take(tiles.owners[solid]), tiles.values[solid]
    gaps = np.array([_gaps(mesh, each.one, probed, c) for c in (None, *range(mesh.dim))])
    touch = (gaps <= each.tolerance) & (gaps >= -each.depth)
    # Near a corner, the two sides of a sharp notch are as close as faces that touch.
    touches = touch[0] | (touch.any(axis=0) & (each.distances <= each.depth))
    parallel = dot(mesh.face_normals[each.one], mesh.face_normals[each.other]) < _OPPOSITE
    narrow = (gaps[0] > 0) & (gaps[0] < _NARROW * _widths(mesh, each.one, each.sizes))
    return each.take(touches), each.take(narrow & parallel & ~touches)


def _pinned(mesh: Mesh, pairs: Facing) -> Facing:
    """The pairs whose first face has no vertex but those of its partners.

    That is so at a hanging node, but not along a slit, whose sides have points of their own.
    """
    own, theirs = mesh.face_vertices.take(pairs.one), mesh.face_vertices.take(pairs.other)
    known = pair_keys(pairs.one[theirs.owners], theirs.values)
    missing = find_keys(known, pair_keys(pairs.one[own.owners], own.values)) < 0
    return pairs.take(~rows_with(own, missing))


def split_covered_edges(mesh: Mesh, facing: Facing, keep_slits: bool) -> RawMesh | None:
    """In 2D, put the ends of each boundary edge on the edges that it lies against."""
    pairs = facing.coplanar()
    edges = mesh.tiles
    ends = [_along(mesh.points, edges[pairs.one], end)[0] for end in edges[pairs.other].T]
    pairs = pairs.take((np.maximum(*ends) > 0) & (np.minimum(*ends) < 1))
    pairs = pairs.take(mesh.face_cells[pairs.one, 0] != mesh.face_cells[pairs.other, 0])
    if keep_slits:
        pairs = _pinned(mesh, pairs)
    one = np.append(pairs.one, pairs.other).repeat(2)
    points = edges[np.append(pairs.other, pairs.one)].reshape(-1)
    fractions, _ = _along(mesh.points, edges[one], points)
    inside = (fractions > 0) & (fractions < 1)
    one, points = one[inside], points[inside]
    if len(one) == 0:
        return None
    raw = split_edges(to_raw(mesh), edges[one, 0], edges[one, 1], points)
    nodes, cells = len(distinct(points)), len(distinct(mesh.face_cells[one, 0]))
    text = f"Added {plural(nodes, 'hanging node')} to {plural(cells, 'cell')} that left them out."
    return announce(raw, text)


def _along(points: Floats, ends: Ints, others: Ints) -> tuple[Floats, Floats]:
    """How far along each edge another point is, from 0 to 1, and how far from its line."""
    starts = points[ends[:, 0]]
    edges, spokes = points[ends[:, 1]] - starts, points[others] - starts
    fractions = dot(spokes, edges) / np.maximum(dot(edges, edges), np.finfo(float).tiny)
    return fractions, length(spokes - fractions[:, None] * edges)


def close_shells(raw: RawMesh, shells: Ragged) -> tuple[RawMesh, int]:
    """Close sets of polygons in 3D that fail to only for want of vertices on their edges.

    Each point goes into every polygon that has the edge. Also returns how many points did.
    """
    added = []
    for _ in range(_MOST_PASSES):
        starts, ends, points = _points_on_loose_edges(raw, *_loose_edges(raw.layers[0], shells))
        if len(points) == 0:
            break
        raw = split_edges(raw, starts, ends, points)
        added.append(points)
    return raw, len(distinct(join_indices(added)))


def _loose_edges(loops: Ragged, shells: Ragged) -> tuple[Ints, Ints, Ints]:
    """The shell and the two ends of each edge that lies on an odd number of its polygons."""
    keys = edge_keys(loops.values, following(loops))
    marks = np.bitwise_xor.reduceat(scramble(keys), loops.offsets[:-1])
    unclosed = np.flatnonzero(np.bitwise_xor.reduceat(marks[shells.values], shells.offsets[:-1]))
    edges = substitute(shells.take(unclosed), Ragged(keys, loops.offsets))
    order = np.lexsort((edges.values, edges.owners))
    owners, keys = edges.owners[order], edges.values[order]
    first = np.flatnonzero(np.diff(owners, prepend=-1) | np.diff(keys, prepend=-1))
    loose = first[np.diff(first, append=len(keys)) % 2 == 1]
    return owners[loose], *unpair(keys[loose])


def _points_on_loose_edges(
    raw: RawMesh, shells: Ints, starts: Ints, ends: Ints
) -> tuple[Ints, Ints, Ints]:
    """The edges, by their ends, that another loose edge of the same shell ends on; and where."""
    if len(shells) == 0:
        return starts, ends, ends
    tip_shells, tips = unpair(distinct(pair_keys(np.tile(shells, 2), np.append(starts, ends))))
    a, b = raw.points[starts], raw.points[ends]
    lengths = length(b - a)
    slack = proximity.touching(a, lengths, raw.rounding)
    size = float(np.ptp(np.vstack([a, b]), axis=0).max())
    places = set_apart(raw.points[tips], tip_shells, size)
    lows = set_apart(np.minimum(a, b) - slack[:, None], shells, size)
    highs = set_apart(np.maximum(a, b) + slack[:, None], shells, size)
    found = []
    for edge, tip in BoxTree(places, places).meeting(lows, highs):
        points = tips[tip]
        fractions, offsets = _along(raw.points, np.column_stack([starts[edge], ends[edge]]), points)
        # A point that a tiny edge sets off to one side of an end is not on the edge.
        clear = np.minimum(fractions, 1 - fractions) * lengths[edge]
        on = (offsets <= slack[edge]) & (offsets < _MOST_SLOPE * clear)
        found.append((edge[on], points[on]))
    edges, inserted = join_pairs(found)
    return starts[edges], ends[edges], inserted


def split_covered_faces(mesh: Mesh, facing: Facing, keep_slits: bool) -> RawMesh | None:
    """In 3D, put in the place of a boundary face the faces that cover it exactly.

    They do if it forms a closed shell with them. That needs no plane, so it may be warped.
    """
    pairs = facing.take(facing.distances <= facing.tolerance + facing.warps)
    pairs = pairs.take(mesh.face_cells[pairs.one, 0] != mesh.face_cells[pairs.other, 0])
    pairs = pairs.take(_lies_over(mesh, pairs))
    if keep_slits:
        pairs = _pinned(mesh, pairs)
    fractions = mesh.face_measures[pairs.other] / mesh.face_measures[pairs.one]
    fractions *= -dot(mesh.face_normals[pairs.one], mesh.face_normals[pairs.other])
    pairs = pairs.take(np.abs(np.bincount(pairs.one, fractions)[pairs.one] - 1) < _COVERED)
    if len(pairs) == 0:
        return None
    large, owners = np.unique(pairs.one, return_inverse=True)
    members = np.append(large, pairs.other)
    shells = group_values(np.append(np.arange(len(large)), owners), members, len(large))
    raw, _ = close_shells(to_raw(mesh), shells)
    loops = raw.layers[0]
    closed = row_sums(shells, loop_keys(loops)[shells.values]) == 0
    if not closed.any():
        return None
    covered = np.isin(np.arange(len(loops)), large[closed])
    pairs = pairs.take(covered[pairs.one])
    raw = replace_loops(raw, covered, pairs.one, loops.take(pairs.other))
    return announce(
        raw,
        f"Split {plural(int(closed.sum()), 'face')} to match the faces of neighbouring cells "
        "(hanging nodes or edges that were not listed).",
    )


class _Polygons(NamedTuple):
    """Convex polygons in space. One that has been clipped away has no corners."""

    corners: Floats  # (n_corners, 3)
    loops: Ragged  # Each polygon lists rows of `corners`.
    parts: Ints  # Each polygon comes from this convex part of a face.

    def take(self, rows: Ints) -> "_Polygons":
        return _Polygons(self.corners, self.loops.take(rows), self.parts[rows])

    def present(self) -> Ints:
        return np.flatnonzero(self.loops.sizes >= 3)


class _ConvexParts(NamedTuple):
    """The convex parts of the faces to be joined."""

    polygons: _Polygons
    faces: Ints
    normals: Floats
    tolerance: Floats


def overlay_faces(mesh: Mesh, facing: Facing) -> RawMesh | None:
    """Cut faces that overlap into pieces that match."""
    pairs = facing.coplanar()
    pairs = pairs.take(mesh.face_cells[pairs.one, 0] != mesh.face_cells[pairs.other, 0])
    pairs = pairs.take(np.unique(edge_keys(pairs.one, pairs.other), return_index=True)[1])
    if len(pairs) == 0:
        return None
    parts = _convex_parts(mesh, pairs)
    of_face = group_values(parts.faces, np.arange(len(parts.faces)), mesh.n_faces)
    ones = of_face.take(pairs.one)
    others = of_face.take(pairs.other[ones.owners])
    one, other = ones.values[others.owners], others.values
    shared = _intersect(parts.polygons.take(other), one, parts)
    real = shared.present()
    if len(real) == 0:
        return None
    shared, one, other = shared.take(real), one[real], other[real]
    replaced = np.isin(np.arange(mesh.n_faces), parts.faces[np.append(one, other)])
    rest = _remainders(parts, np.flatnonzero(replaced[parts.faces]), one, other)
    pieces = _concatenate([shared, shared._replace(parts=one), *rest])
    points, loops = _weld(mesh, np.flatnonzero(replaced), pieces, _WELD * parts.tolerance)
    solid = np.flatnonzero(loops.sizes >= 3)
    raw = replace(to_raw(mesh), points=points)
    raw = replace_loops(raw, replaced, parts.faces[pieces.parts[solid]], loops.take(solid))
    raw, _ = close_shells(raw, raw.layers[1])
    return announce(
        without_unused(raw),
        f"Cut {plural(int(replaced.sum()), 'face')} that overlap in part, so that neighbouring "
        f"cells share {plural(len(real), 'piece')}.",
    )


def _convex_parts(mesh: Mesh, pairs: Facing) -> _ConvexParts:
    """A convex face is its own one part; another has its tiles."""
    tolerance = np.zeros(mesh.n_faces)
    np.maximum.at(tolerance, np.append(pairs.one, pairs.other), np.tile(pairs.tolerance, 2))
    faces = distinct(np.append(pairs.one, pairs.other))
    loops = mesh.face_vertices.take(faces)
    owners = faces[loops.owners]
    edges = mesh.points[following(loops)] - mesh.points[loops.values]
    after = edges[next_places(loops)]
    turns = dot(np.cross(edges, after), mesh.face_normals[owners])
    reflex = turns < -_DENT * tolerance[owners] * np.minimum(length(edges), length(after))
    dented = np.logical_or.reduceat(reflex, loops.offsets[:-1])
    tiles = mesh.tiles_of(faces[dented])
    triangles = Ragged.from_table(mesh.tiles[tiles.values])
    loops = Ragged.concatenate([loops.take(np.flatnonzero(~dented)), triangles])
    faces = np.append(faces[~dented], faces[dented][tiles.owners])
    polygons = _Polygons(mesh.points, loops, np.arange(len(loops)))
    return _ConvexParts(polygons, faces, mesh.face_normals[faces], tolerance[faces])


def _concatenate(all_polygons: list[_Polygons]) -> _Polygons:
    corners = np.vstack([p.corners[p.loops.values] for p in all_polygons])
    sizes = np.concatenate([p.loops.sizes for p in all_polygons])
    parts = np.concatenate([p.parts for p in all_polygons])
    return _Polygons(corners, Ragged.from_sizes(np.arange(len(corners)), sizes), parts)


def _clip(polygons: _Polygons, heights: Floats) -> _Polygons:
    """What lies at heights below zero, which are given at each corner (Sutherland and Hodgman)."""
    loops, corners = polygons.loops, polygons.corners[polygons.loops.values]
    after = next_places(loops)
    crosses = np.sign(heights) * np.sign(heights[after]) < 0
    fractions = heights / np.where(crosses, heights - heights[after], 1.0)
    both = np.stack([corners, corners + fractions[:, None] * (corners[after] - corners)], axis=1)
    survives = rows_with(loops, heights < 0)
    keep = np.column_stack([(heights <= 0) & survives[loops.owners], crosses]).reshape(-1)
    kept = keep_values(Ragged(np.cumsum(keep) - 1, 2 * loops.offsets), keep)
    return _Polygons(both.reshape(-1, 3)[keep], kept, polygons.parts)


def _heights(polygons: _Polygons, windows: Ints, side: int, parts: _ConvexParts) -> Floats:
    """How far each corner is outside one side of its window; -1 if that has no such side."""
    loops, points = parts.polygons.loops, parts.polygons.corners
    first, sizes = loops.offsets[windows], loops.sizes_of(windows)
    start, end = (points[loops.values[first + step % sizes]] for step in (side, side + 1))
    outward = unit(np.cross(end - start, parts.normals[windows]))
    tolerance = np.maximum(parts.tolerance[windows], parts.tolerance[polygons.parts])
    real: Bools = (side < sizes) & (length(end - start) > tolerance)
    owners = polygons.loops.owners
    heights = dot(polygons.corners[polygons.loops.values] - start[owners], outward[owners])
    heights[np.abs(heights) <= tolerance[owners]] = 0.0
    return np.where(real[owners], heights, -1.0)


def _intersect(polygons: _Polygons, windows: Ints, parts: _ConvexParts) -> _Polygons:
    for side in range(parts.polygons.loops.sizes_of(windows).max(initial=0)):
        polygons = _clip(polygons, _heights(polygons, windows, side, parts))
    return polygons


def _remainders(parts: _ConvexParts, chosen: Ints, one: Ints, other: Ints) -> list[_Polygons]:
    """Convex pieces of what the chosen parts do not share with any partner.

    Each piece loses one partner at a time and hands the others on to the fragments that they
    still overlap. Taking partners in scrambled order keeps the number of rounds small.
    """
    owners, partners = np.append(one, other), np.append(other, one)
    order = np.argsort(scramble(np.arange(len(owners))))
    windows = group_values(owners[order], partners[order], len(parts.faces)).take(chosen)
    pieces, done = parts.polygons.take(chosen), []
    while True:
        done.append(pieces.take(np.flatnonzero(windows.sizes == 0)))
        busy = np.flatnonzero(windows.sizes > 0)
        if len(busy) == 0:
            return done
        pieces, windows = pieces.take(busy), windows.take(busy)
        first, outside = windows.values[windows.offsets[:-1]], []
        for side in range(parts.polygons.loops.sizes_of(first).max()):
            heights = _heights(pieces, first, side, parts)
            outside.append(_clip(pieces, -heights))
            pieces = _clip(pieces, heights)
        pieces = _concatenate(outside)
        present = pieces.present()
        later = keep_values(windows, windows.values != first[windows.owners])
        pieces, windows = pieces.take(present), later.take(present % len(busy))
        overlaps = _intersect(pieces.take(windows.owners), windows.values, parts)
        windows = keep_values(windows, overlaps.loops.sizes >= 3)


def _weld(mesh: Mesh, faces: Ints, pieces: _Polygons, tolerance: Floats) -> tuple[Floats, Ragged]:
    """Number the pieces' corners: as the nearest vertex of the faces if they touch one."""
    known, corners = distinct(mesh.face_vertices.take(faces).values), pieces.corners
    reach = tolerance[pieces.parts[pieces.loops.owners], None]
    numbers, best = np.full(len(corners), -1), np.full(len(corners), np.inf)
    vertices = mesh.points[known]
    for corner, vertex in BoxTree(vertices, vertices).meeting(corners - reach, corners + reach):
        distances = length(corners[corner] - vertices[vertex])
        np.minimum.at(best, corner, distances)
        nearest = distances == best[corner]
        numbers[corner[nearest]] = known[vertex[nearest]]
    new = np.flatnonzero(numbers < 0)
    if len(new):
        corners, reach = corners[new], reach[new]
        close = join_pairs([*BoxTree(corners, corners).meeting(corners - reach, corners + reach)])
        numbers[new] = len(mesh.points) + connect(len(new), *close)
    loops = Ragged(numbers[pieces.loops.values], pieces.loops.offsets)
    points = np.vstack([mesh.points, pieces.corners[new]])
    return points, keep_values(loops, loops.values != following(loops))
