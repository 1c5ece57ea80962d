"""Find boundary faces that lie against each other, and so are no true boundary."""

from dataclasses import dataclass

import numpy as np

from wgcli.mesh.mesh import Mesh
from wgcli.mesh.primitives.boxes import BoxTree, join_pairs
from wgcli.mesh.primitives.keys import find_keys, pair_keys
from wgcli.mesh.primitives.rays import generic_points, meet
from wgcli.mesh.primitives.rows import range_pairs, rows_with
from wgcli.mesh.primitives.tolerance import round_off, rounding_error, touching
from wgcli.mesh.primitives.vectors import area_vectors, diameters, dot, length
from wgcli.mesh.repair.flatness import face_warps, thicknesses
from wgcli.numerics.arrays import Bools, Floats, Ints, Ragged, Table

# A gap narrower than this fraction of a face's width is more likely a fault than a feature.
_NARROW = 0.1
# The most by which a narrow face is taken to magnify the rounding of its vertices.
_MOST_LEVER = 8
_DEEPEST = 0.2  # Moved by this fraction of its thickness, a cell's sides are still well apart.
# Faces look for each other within the first multiple of the tolerance. The search for overlaps may
# miss the second, since it moves its edges inward.
_SEARCH, _DEPTH = 5, 10
_SHRINK = 1e-9  # This fraction of a face's width is above round-off, and below any real overlap.
_SLIVER = 0.1  # A sliver has less than this fraction of the mean area of its face's tiles.
_OPPOSITE = -0.9  # The two sides of a gap have this cosine: they are within 26° of parallel.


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


def deepest_touch(mesh: Mesh, cells: Ints) -> Floats:
    """A cap on tolerances, so that the two sides of a thin cell are not taken for touching."""
    places = mesh.points[mesh.cell_vertices.values[mesh.cell_vertices.offsets[cells]]]
    return _DEEPEST * thicknesses(mesh, cells) + round_off(places, mesh.cell_diameters[cells])


def find_facing(mesh: Mesh) -> Facing:
    """A sound mesh of a domain without slits or narrow gaps has next to no such pairs."""
    faces = mesh.boundary_faces
    rows, normals = mesh.face_vertices.take(faces), mesh.face_normals[faces]
    corners, starts = mesh.points[rows.values], rows.offsets[:-1]
    sizes, bends = diameters(mesh.points, rows), 2 * face_warps(mesh, faces)
    slack = touching(corners[starts], sizes, mesh.rounding)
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


def lies_over(mesh: Mesh, pairs: Facing) -> Bools:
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


def pinned(mesh: Mesh, pairs: Facing) -> Facing:
    """The pairs whose first face has no vertex but those of its partners.

    That is so at a hanging node, but not along a slit, whose sides have points of their own.
    """
    own, theirs = mesh.face_vertices.take(pairs.one), mesh.face_vertices.take(pairs.other)
    known = pair_keys(pairs.one[theirs.owners], theirs.values)
    missing = find_keys(known, pair_keys(pairs.one[own.owners], own.values)) < 0
    return pairs.take(~rows_with(own, missing))
