"""Shapes of the cells, the faces and the domain of a mesh."""

import numpy as np

from wgcli.mesh.mesh import Mesh, once_per_mesh
from wgcli.mesh.primitives.keys import label_equal
from wgcli.mesh.primitives.loops import edge_keys, following
from wgcli.mesh.primitives.proximity import rounding_error
from wgcli.mesh.primitives.rows import CHUNK, NO_INDICES, blocks, columns, connect, entries
from wgcli.mesh.primitives.vectors import area_vectors, cross_2d, dot, length, plane_axes, unit
from wgcli.mesh.tiling.cell_tiles import cell_boundaries, cell_simplices, largest_centres
from wgcli.numerics.arrays import Bools, Floats, Ints, Ragged
from wgcli.support.threads import map_chunks

# Rounded coordinates can give a convex cell this sine of an angle, and a dent of this fraction.
STRAIGHT, _DENT = 1e-6, 1e-5
_WELL_INSIDE = 0.05  # An inner point lies under each face by this fraction of the mean depth.
_SLIT = 1e-9  # Two faces whose cosine is this near to −1 are opposite but for round-off.
_CORNER_DEGREES = 20  # A smaller turn of the boundary is taken for a curve's, and no corner.
CURVE_DEGREES = 55  # A curve's chords turn by less than this: a heptagon's, not a hexagon's.
TILT = 4  # Rounding can make a bend of this many times a point's error over a face's width.
_ONE_SIDED = 1e3  # A face above a plane reaches so many times further than rounding below.


def coordinate_error(points: Floats, rounding: float) -> float:
    """The most that a file's number format and double precision may have moved any point."""
    spacing = np.finfo(float).eps * float(np.abs(points).max(initial=0.0))
    return float(np.sqrt(points.shape[1]) * (rounding + 2 * spacing))


@once_per_mesh
def nonconvex_cells(mesh: Mesh) -> Bools:
    """Which cells have a reflex angle. One that is straight but for rounding is not reflex.

    In 2D that is a sine below -1e-6; otherwise a vertex more than 1e-5 h_T outside a face's plane.
    """
    found = np.zeros(mesh.n_cells, dtype=bool)
    if mesh.dim == 1:
        return found
    test = _has_reflex_angle if mesh.dim == 2 else _has_vertex_outside
    chunks = blocks(mesh.cell_faces, CHUNK // 4)
    chunks = [block for block in chunks if len(mesh.cell_faces[block[0]]) > mesh.dim + 1]
    least = coordinate_error(mesh.points, 0.0)

    def judge(block: Ints) -> None:
        sizes = mesh.cell_diameters[block]
        noise = least + rounding_error(mesh.dim, mesh.rounding, sizes, _DENT) / 2
        found[block] = test(mesh, block, noise)

    map_chunks(judge, chunks)
    return found


def _has_reflex_angle(mesh: Mesh, cells: Ints, noise: Floats) -> Bools:
    corners = mesh.points.take(entries(mesh.cell_vertices, cells), 0)
    after = np.roll(corners, -1, axis=0) - corners
    before = np.roll(after, 1, axis=0)
    turns = cross_2d(before, after)
    a, b = length(before), length(after)
    return np.logical_or.reduce(turns < -STRAIGHT * a * b - 2 * noise * (a + b))


def _has_vertex_outside(mesh: Mesh, cells: Ints, noise: Floats) -> Bools:
    places = columns(mesh.cell_faces, cells).T
    faces = mesh.cell_faces.values[places]
    normals = mesh.face_normals[faces] * mesh.cell_signs[places][:, :, None]
    corners = mesh.points[mesh.cell_vertices.table(cells)]
    anchors = mesh.points[mesh.face_vertices.values[mesh.face_vertices.offsets[faces]]]
    heights = (normals @ (corners - corners[:, :1]).transpose(0, 2, 1)).max(axis=2)
    heights -= dot(normals, anchors - corners[:, :1])
    # Rounding tilts a narrow face by noise / width, which the cell's diameter then magnifies.
    sizes = mesh.cell_diameters[cells, None]
    outside = np.nonzero(heights > _DENT * sizes)
    widths = np.full(faces.shape, np.inf)
    widths[outside] = face_widths(mesh, faces[outside])
    return ((heights / sizes - _DENT) * widths > 2 * noise[:, None]).any(axis=1)


def face_widths(mesh: Mesh, faces: Ints | None = None) -> Floats:
    """Each face's least width within its plane; infinite in 1D, where a face is a point.

    That is the least extent across an edge of the face, which is exact for convex polygons.
    Above 3D it is the least extent along a principal axis, which is right to a small factor.
    """
    chosen = slice(None) if faces is None else faces
    if mesh.dim < 3:
        return mesh.face_measures[chosen] * (np.inf if mesh.dim == 1 else 1.0)
    vertices = mesh.face_vertices if faces is None else mesh.face_vertices.take(faces)
    normals, measures = mesh.face_normals[chosen], mesh.face_measures[chosen]
    widths = np.empty(len(vertices))

    def measure(block: Ints) -> None:
        corners = mesh.points.take(entries(vertices, block), axis=0)
        if len(corners) == 3:
            edges = np.roll(corners, 1, axis=0) - corners
            widths[block] = 2 * measures[block] / np.sqrt(dot(edges, edges).max(axis=0))
            return
        flat = (corners - corners[0]).transpose(1, 0, 2) @ plane_axes(normals[block]).mT
        if mesh.dim == 3:
            across = unit((np.roll(flat, 1, axis=1) - flat)[:, :, ::-1] * [1.0, -1.0])
        else:
            across = np.linalg.svd(flat - flat.mean(axis=1, keepdims=True), full_matrices=False)[2]
        heights = np.ascontiguousarray((flat @ across.mT).transpose(1, 2, 0))
        extents = heights.max(axis=0) - heights.min(axis=0)
        widths[block] = np.where(across.any(axis=2).T, extents, np.inf).min(axis=0)

    map_chunks(measure, blocks(vertices, CHUNK // 4))
    return widths


def cell_centroids(mesh: Mesh, cells: Ints | None = None) -> Floats:
    """The centre of mass of these cells, or all, (n, d). It can lie outside a non-convex cell."""
    centroids = vertex_averages(mesh, cells)
    cells = np.arange(mesh.n_cells) if cells is None else cells
    rest = np.flatnonzero(mesh.cell_vertices.sizes_of(cells) > mesh.dim + 1)
    for block, origins, boundary in cell_boundaries(mesh, cells[rest]):
        cones = dot(area_vectors(boundary), boundary[:, :, 0])
        moments = (cones[:, None] @ np.einsum("nsci->nsi", boundary))[:, 0] / (mesh.dim + 1)
        centroids[rest[block]] = origins + moments / cones.sum(axis=1, keepdims=True)
    return centroids


def vertex_averages(mesh: Mesh, cells: Ints | None = None) -> Floats:
    """The mean of the vertices of these cells, or of all, (n, d)."""
    vertices = mesh.cell_vertices if cells is None else mesh.cell_vertices.take(cells)
    averages = np.empty((len(vertices), mesh.dim))
    for block in blocks(vertices):
        corners = mesh.points.take(entries(vertices, block), axis=0)
        averages[block] = corners[0] + (corners - corners[0]).mean(axis=0)
    return averages


def inner_points(mesh: Mesh, cells: Ints | None = None) -> Floats:
    """A point strictly inside each of these cells: the centroid, if it sees the whole boundary."""
    cells = np.arange(mesh.n_cells) if cells is None else np.asarray(cells, dtype=np.int64)
    points = cell_centroids(mesh, cells)
    rest = np.flatnonzero(mesh.cell_vertices.sizes_of(cells) > mesh.dim + 1)
    hidden = np.zeros(len(cells), dtype=bool)
    for block, origins, boundary in cell_boundaries(mesh, cells[rest]):
        vectors = area_vectors(boundary)
        cones = dot(vectors, boundary[:, :, 0] - (points[rest[block]] - origins)[:, None])
        areas = length(vectors)
        depth = cones.sum(axis=1, keepdims=True) / areas.sum(axis=1, keepdims=True)
        hidden[rest[block]] = (cones < _WELL_INSIDE * depth * areas).any(axis=1)
    chosen, places = np.unique(cells[hidden], return_inverse=True)
    points[hidden] = largest_centres(*cell_simplices(mesh, chosen))[places]
    return points


def points_in_faces(mesh: Mesh, faces: Ints) -> Floats:
    """A point in each face, (n, d): the middle of its first tile, so it need not be convex."""
    return mesh.tile_points[mesh.tiles[mesh.tile_offsets[faces]]].mean(axis=1)


def components(mesh: Mesh) -> Ints:
    """A label from 0 up for each cell, which cells share if faces connect them."""
    left, right = mesh.face_cells[mesh.face_cells[:, 1] >= 0].T
    roots = connect(mesh.n_cells, left, right)
    return (np.cumsum(roots == np.arange(mesh.n_cells)) - 1)[roots]


def has_reentrant_corner(mesh: Mesh, chords: Ints = NO_INDICES) -> bool:
    """Whether two boundary faces meet at an inner angle of more than 200 degrees.

    The margin lets a finely resolved curve pass as smooth. The tip of a slit counts. Beside the
    `chords` of a known curve, the margin is as wide as a coarse polygon needs.
    """
    if mesh.dim == 1:
        return False
    faces = mesh.boundary_faces
    rows, first, second = _boundary_ridges(mesh)
    one, other = faces[rows.owners[first]], faces[rows.owners[second]]
    normals, others = mesh.face_normals[one], mesh.face_normals[other]
    cosines = dot(normals, others)
    if mesh.dim == 2:
        # The face that ends at the shared point comes first along the boundary.
        turns = cross_2d(normals, others)
        reflex = np.where(first % 2 == 1, turns, -turns) < 0
    elif mesh.dim == 3:
        edges = mesh.points[following(rows)[first]] - mesh.points[rows.values[first]]
        reflex = dot(np.cross(normals, others), edges) < 0
    else:
        reflex = _rises_over(mesh, other, rows.values[second], normals)
    slit = (cosines < -1 + _SLIT) & (mesh.face_cells[one, 0] != mesh.face_cells[other, 0])
    least = np.where(np.isin(one, chords) | np.isin(other, chords), CURVE_DEGREES, _CORNER_DEGREES)
    return bool((slit | (reflex & (cosines < np.cos(np.radians(least))))).any())


def _boundary_ridges(mesh: Mesh) -> tuple[Ragged, Ints, Ints]:
    """The ridges of each boundary face, and the two places there of each ridge that two share."""
    rows = mesh.face_layers[-1].take(mesh.boundary_faces)
    keys = edge_keys(rows.values, following(rows)) if mesh.dim == 3 else rows.values
    ridges, first = label_equal(keys)
    is_repeat = first[ridges] != np.arange(len(keys))
    second = np.flatnonzero(is_repeat & (np.bincount(ridges)[ridges] == 2))
    return rows, first[ridges[second]], second


def chord_gaps(mesh: Mesh) -> tuple[Floats, Floats]:
    """Bounds on each face's distance from the curved boundary it stands for, and on its curvature.

    Both are 0 on a boundary that is the polytope's own. A face is a chord if the boundary bends
    gently at each of its vertices. A bend by θ, beside a chord, adds θ w / 8 and θ / w to each of
    its two faces, whose width across the ridge is w.
    """
    if origin := mesh.origin:
        gaps, curvatures = (np.append(v, 0.0)[origin.faces] for v in chord_gaps(origin.mesh))
        return gaps, curvatures
    gaps, curvatures = np.zeros((2, mesh.n_faces))
    if mesh.dim == 1:
        return gaps, curvatures
    rows, *places = _boundary_ridges(mesh)
    pairs = mesh.boundary_faces[rows.owners[np.array(places)]]
    normals = mesh.face_normals[pairs]
    turns = 2 * np.arcsin(np.minimum(length(normals[0] - normals[1]) / 2, 1))
    bent = (turns > STRAIGHT) & (turns < np.radians(CURVE_DEGREES))
    pairs, normals, turns = pairs[:, bent], normals[:, bent], turns[bent]
    if not len(turns):
        return gaps, curvatures
    corners = mesh.face_vertices.table(pairs.ravel()).reshape(2, len(turns), -1)
    across = unit(normals[::-1] - np.cos(turns)[:, None] * normals)
    widths = np.ptp(dot(mesh.points[corners], across[:, :, None]), axis=2)
    real = turns * widths.min(axis=0) > TILT * coordinate_error(mesh.points, mesh.rounding)
    shared = (corners[0, :, :, None] == corners[1, :, None]).any(axis=2)
    on_bend = np.isin(corners, corners[0][shared & real[:, None]])
    turns = np.where(real & on_bend.all(axis=2).any(axis=0), turns, 0.0)
    np.add.at(gaps, pairs, turns * widths / 8)
    np.add.at(curvatures, pairs, turns / widths)
    return gaps, curvatures


def _rises_over(mesh: Mesh, faces: Ints, ridges: Ints, normals: Floats) -> Bools:
    """Whether each face lies wholly on the outer side of a plane through one of its ridges."""
    for layer in mesh.face_layers[-2::-1]:
        ridges = layer.values[layer.offsets[ridges]]
    spokes = mesh.points[mesh.face_vertices.table(faces)] - mesh.points[ridges, None]
    heights = dot(spokes, normals[:, None])
    return heights.max(axis=1) > -_ONE_SIDED * heights.min(axis=1)
