"""Find boundary faces that lie against each other, and so are no true boundary."""

from dataclasses import dataclass, fields

import numpy as np

from wgcli.arrays import Bools, Floats, Ints, Ragged, ranges
from wgcli.mesh.assemble import diameters
from wgcli.mesh.boxes import BoxTree, join_pairs
from wgcli.mesh.core import Mesh
from wgcli.mesh.flatness import warps
from wgcli.mesh.rays import meet, odd_points
from wgcli.mesh.rows import find_keys, range_pairs
from wgcli.mesh.tolerance import round_off, touching
from wgcli.mesh.vectors import area_vectors, dot, length

# A gap narrower than this share of a face's width is more likely a fault than a feature.
NARROW = 0.1


@dataclass(frozen=True, eq=False)
class Facing:
    """Pairs of boundary faces that are near and look towards each other, listed both ways."""

    one: Ints
    other: Ints
    tolerance: Floats  # the gap below which they touch
    sizes: Floats  # the diameter of the one
    larger: Bools  # whether the one is at least as large as the other
    warps: Floats  # of the one
    distances: Floats  # of the other's furthest vertex from the plane of the one

    def __len__(self) -> int:
        return len(self.one)

    def take(self, which: Ints | Bools) -> "Facing":
        return Facing(*(getattr(self, field.name)[which] for field in fields(self)))

    def coplanar(self) -> "Facing":
        """The pairs in one plane, the larger face first, since its plane is the better known."""
        return self.take(self.larger & (self.distances <= self.tolerance + self.warps))


def thicknesses(mesh: Mesh, cells: Ints) -> Floats:
    """Measure over surface measure: half the thickness of a thin cell."""
    faces = mesh.cell_faces.take(cells)
    surfaces = np.add.reduceat(mesh.face_measures[faces.values], faces.offsets[:-1])
    return mesh.cell_measures[cells] / np.where(surfaces > 0, surfaces, 1.0)


def find_facing(mesh: Mesh) -> Facing:
    """A sound mesh of a domain without slits or narrow gaps has next to no such pairs."""
    faces = mesh.boundary_faces
    rows, normals = mesh.face_vertices.take(faces), mesh.face_normals[faces]
    corners, starts = mesh.points[rows.values], rows.offsets[:-1]
    sizes, bends = diameters(mesh.points, rows), warps(mesh, faces)
    slack = touching(corners[starts], sizes, mesh.rounding)
    # The two sides of a thin cell must not be taken for touching.
    most = 0.2 * thicknesses(mesh, mesh.face_cells[faces, 0]) + round_off(corners[starts], sizes)
    reach = NARROW * _widths(mesh, faces, sizes) + slack + 2 * bends
    lows, highs = np.minimum.reduceat(corners, starts), np.maximum.reduceat(corners, starts)
    found = []
    if len(faces):
        margins = reach[:, None] * np.abs(normals) + slack[:, None]
        for i, j in BoxTree(lows - margins, highs + margins).meeting(
            lows - margins, highs + margins
        ):
            opposed = dot(normals[i], normals[j]) < -0.5
            found.append((i[opposed], j[opposed]))
    i, j = join_pairs(found)
    order = np.lexsort((j, i))
    i, j = i[order], j[order]
    others = rows.take(j)
    heights = dot(
        mesh.points[others.values] - corners[starts[i[others.owners]]], normals[i[others.owners]]
    )
    tolerance = np.minimum(np.maximum(slack[i], slack[j]), np.minimum(most[i], most[j]))
    distances = np.maximum.reduceat(np.abs(heights), others.offsets[:-1])
    pairs = Facing(
        faces[i], faces[j], tolerance, sizes[i], sizes[i] >= sizes[j], 2 * bends[i], distances
    )
    ahead = np.maximum.reduceat(heights, others.offsets[:-1]) >= -(tolerance + 2 * bends[i])
    return pairs.take(ahead)


def _widths(mesh: Mesh, faces: Ints, sizes: Floats) -> Floats:
    return mesh.face_measures[faces] / np.maximum(sizes ** (mesh.dim - 2), np.finfo(float).tiny)


def gaps(mesh: Mesh, pairs: Facing, probe: int | None = None) -> Floats:
    """How far a point of the other face is in front of the one; infinite if it is to one side.

    The point is well inside the other's largest tile, or near that tile's corner `probe`.
    """
    corners = mesh.tile_points[mesh.tiles[_largest_tiles(mesh, pairs.other)]]
    points = odd_points(corners, probe)
    found = np.full(len(pairs), np.inf)
    first = mesh.tile_offsets[pairs.one]
    for pair, tile in range_pairs(first, mesh.tile_offsets[pairs.one + 1] - first):
        backward = -mesh.face_normals[pairs.one[pair]]
        distance, least, _ = meet(mesh.tile_points[mesh.tiles[tile]], points[pair], backward)
        found[pair[least >= 0]] = distance[least >= 0]
    return found


def _largest_tiles(mesh: Mesh, faces: Ints) -> Ints:
    sizes = mesh.tile_offsets[faces + 1] - mesh.tile_offsets[faces]
    tiles = Ragged.from_sizes(ranges(mesh.tile_offsets[faces], sizes), sizes)
    areas = length(area_vectors(mesh.tile_points[mesh.tiles[tiles.values]]))
    return tiles.values[np.lexsort((-areas, tiles.owners))[tiles.offsets[:-1]]]


def touching_and_narrow(mesh: Mesh, pairs: Facing) -> tuple[Facing, Facing]:
    """The pairs that touch over some area, and those with a narrow gap between them."""
    found = np.array([gaps(mesh, pairs, probe) for probe in (None, *range(mesh.dim))])
    touch = (np.abs(found) <= pairs.tolerance).any(axis=0)
    touch &= np.isfinite(found[0]) | (pairs.distances <= 10 * pairs.tolerance)
    parallel = dot(mesh.face_normals[pairs.one], mesh.face_normals[pairs.other]) < -0.9
    narrow = (found[0] > 0) & (found[0] < NARROW * _widths(mesh, pairs.one, pairs.sizes))
    return pairs.take(touch), pairs.take(narrow & parallel & ~touch)


def pinned(mesh: Mesh, pairs: Facing) -> Facing:
    """The pairs whose first face has no vertex but those of its partners.

    That is so at a hanging node, but not along a slit, whose sides have points of their own.
    """
    own, theirs = mesh.face_vertices.take(pairs.one), mesh.face_vertices.take(pairs.other)
    known = (pairs.one[theirs.owners] << 32) | theirs.values
    missing = find_keys(known, (pairs.one[own.owners] << 32) | own.values) < 0
    return pairs.take(np.bincount(own.owners[missing], minlength=len(pairs)) == 0)
