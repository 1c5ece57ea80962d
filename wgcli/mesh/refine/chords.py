"""Faces that stand for a curve, and moving their new vertices onto it. Faces stay flat."""

from collections.abc import Sequence

import numpy as np

from wgcli.errors import MeshError
from wgcli.mesh.curve import MOST_SAG, NEWTON_STEPS, Curve
from wgcli.mesh.geometry import vertex_averages
from wgcli.mesh.mesh import Mesh, once_per_mesh
from wgcli.mesh.primitives.keys import distinct, scramble
from wgcli.mesh.primitives.proximity import MOST_ROUNDING, touching
from wgcli.mesh.primitives.vectors import diameters, dot, length
from wgcli.mesh.quadratic import CutQuadraticCurve, QuadraticCurve
from wgcli.mesh.repair.curved_sides import faces_on
from wgcli.numerics.arrays import Bools, Floats, Ints, Ragged
from wgcli.support.text import format_point

# The normals of a chord and of its curve have at least this cosine. A thin triangle on a sphere can
# have 0.3, and a cylinder's lid has 0.
LEAST_COSINE = 0.1
_STEPS = 1e3  # The normals of two faces in one plane agree when rounded to so many steps.
_SAME_NORMAL = 1e-6  # Two constraints on a point count as one below this squared angle.


@once_per_mesh
def chords_of(mesh: Mesh) -> tuple[Ints, ...]:
    """The chords of each curve of the mesh. A chord's pieces are chords, whatever their shape.

    A face that lies along several curves is a chord of the first alone.
    """
    known = mesh.origin.chords if mesh.origin else {}
    found, is_free = [], np.ones(mesh.n_faces, dtype=bool)
    for curve in mesh.curves:
        faces = known[curve.name] if curve.name in known else chords(mesh, curve)
        found.append(faces[is_free[faces]])
        is_free[faces] = False
    return tuple(found)


def chords(mesh: Mesh, curve: Curve) -> Ints:
    """The faces along the curve: on the boundary, or with a cell on each side of it."""
    if isinstance(curve, QuadraticCurve):
        return faces_on(mesh, curve)[0]
    distances, rows = curve.offsets(mesh.points)[0], mesh.face_vertices
    on = np.abs(distances) <= vertex_slack(mesh)
    on |= _are_fan_centres(mesh, on)
    faces = np.flatnonzero(np.logical_and.reduceat(on[rows.values], rows.offsets[:-1]))
    if not len(faces):
        return faces
    rows = rows.take(faces)
    centres = np.add.reduceat(mesh.points[rows.values], rows.offsets[:-1]) / rows.sizes[:, None]
    moved = curve.project(centres)
    along = np.linalg.norm(moved - centres, axis=1) <= MOST_SAG * diameters(mesh.points, rows)
    along &= np.abs(dot(curve.offsets(moved)[1], mesh.face_normals[faces])) >= LEAST_COSINE

    along &= ~continue_flat(mesh, faces)

    # A cell lies on the side of its vertices or, if they are all on the curve, of its centre.
    off = np.nan_to_num(np.where(on, 0.0, distances))[mesh.cell_vertices.values]
    sides = np.sign(np.add.reduceat(off, mesh.cell_vertices.offsets[:-1]))
    sides = np.where(sides == 0, np.sign(curve.offsets(vertex_averages(mesh))[0]), sides)
    one, other = mesh.face_cells[faces].T
    return faces[along & ((other < 0) | (sides[one] != sides[other]))]


@once_per_mesh
def vertex_slack(mesh: Mesh) -> Floats:
    """For each vertex, the distance within which it lies on a curve."""
    sizes = np.full(len(mesh.points), np.inf)
    np.minimum.at(sizes, mesh.cell_vertices.values, mesh.cell_diameters[mesh.cell_vertices.owners])
    extents = np.full(len(sizes), mesh.width)
    return np.minimum(touching(mesh.points, extents, mesh.rounding), MOST_ROUNDING * sizes)


def _are_fan_centres(mesh: Mesh, on: Bools) -> Bools:
    """Which vertices are the mean of a fan of four triangles whose other corners are `on` a curve.

    The repair of a warped quadrilateral, as a hexahedron has on a sphere, adds such a vertex.
    """
    rows, count = mesh.face_vertices, len(on)
    if mesh.dim < 3:
        return np.zeros(count, dtype=bool)
    counts = np.add.reduceat(on[rows.values], rows.offsets[:-1], dtype=int)
    is_fan = (rows.sizes == 3) & (counts == 2)
    triangles = rows.table(np.flatnonzero(is_fan)).reshape(-1, 3)
    centres, pulls = triangles[~on[triangles]], np.zeros(mesh.points.shape)
    np.add.at(pulls, centres, mesh.points[triangles].mean(axis=1) - mesh.points[centres])
    fans = np.bincount(centres, minlength=count)
    is_whole = (fans == 4) & (fans == np.bincount(rows.values, minlength=count))
    return is_whole & (length(pulls) <= fans * vertex_slack(mesh))


def continue_flat(mesh: Mesh, faces: Ints) -> Bools:
    """Which of these faces in 3D meet another boundary face in one plane, as on a dome's floor."""
    others = np.setdiff1d(mesh.boundary_faces, faces) if mesh.dim == 3 else faces[:0]

    def keys(own: Ints) -> tuple[Ints, Ints]:
        rows = mesh.face_vertices.take(own)
        normals = np.rint(_STEPS * mesh.face_normals[own[rows.owners]]).astype(np.int64)
        return rows.owners, np.sum([*map(scramble, [rows.values, *normals.T], range(4))], axis=0)

    owners, own = keys(faces)
    return np.bincount(owners, np.isin(own, keys(others)[1]), len(faces)) > 0


def curves_of_children(mesh: Mesh, follow_curves: bool) -> tuple[Curve, ...]:
    """The curves for a mesh of this one's pieces, whose new vertices have been moved or not."""

    def passed_on(curve: Curve, faces: Ints) -> Curve:
        if not isinstance(curve, QuadraticCurve):
            return curve
        if follow_curves or mesh.dim == 2:
            return QuadraticCurve(patches=curve.patches)
        return CutQuadraticCurve.of(
            curve, mesh.tile_points[mesh.tiles[mesh.tiles_of(faces).values]]
        )

    return tuple(map(passed_on, mesh.curves, chords_of(mesh)))


def onto_curves(
    mesh: Mesh, along: Sequence[Ints], points: Floats, pieces: Ragged, parents: Ints
) -> Floats:
    """The points, with the new vertices of the chords `along` each curve moved onto it.

    `pieces` are of the faces `parents`. A point that is both on a file's patch and on a curve with
    an equation goes to the patch first, so the equation has the last word.
    """
    equations = {}
    for curve, faces in zip(mesh.curves, along, strict=True):
        if isinstance(curve, QuadraticCurve):
            is_own = np.isin(parents, faces)
            points = _onto_patches(mesh, curve, points, pieces, parents, is_own)
            pieces, parents = pieces.take(np.flatnonzero(~is_own)), parents[~is_own]
        else:
            equations[curve] = faces
    return _onto_level_sets(mesh, equations, points, pieces, parents) if equations else points


def _onto_patches(
    mesh: Mesh, curve: QuadraticCurve, points: Floats, pieces: Ragged, parents: Ints, is_own: Bools
) -> Floats:
    """The points, with the vertices of the pieces that are the curve's own on their patches.

    Old vertices move too, unless other faces hold them: the repair of a warped face leaves its
    centre off the patch, and that dent would not shrink with the cells.
    """
    is_held = np.zeros(len(points), dtype=bool)
    is_held[pieces.values[~is_own[pieces.owners]]] = True
    is_held[len(mesh.points) :] = False
    entries = np.flatnonzero(is_own[pieces.owners] & ~is_held[pieces.values])
    vertices, firsts = np.unique(pieces.values[entries], return_index=True)
    tiles = mesh.tiles[mesh.tile_offsets[parents[pieces.owners[entries[firsts]]]]]
    rows = curve.locate(mesh.tile_points[tiles])[0]
    placed = curve.placed(rows, points[vertices])
    is_off = (rows >= 0) & (length(placed - points[vertices]) > curve.patches.noise[rows])
    points = points.copy()
    points[vertices[is_off]] = placed[is_off]
    return points


def _onto_level_sets(
    mesh: Mesh, along: dict[Curve, Ints], points: Floats, pieces: Ragged, parents: Ints
) -> Floats:
    """The points, with the new vertices of these curves' chords where their equations hold.

    A point on several curves goes to where they meet, and one that is also on a flat part of the
    boundary stays in its plane. That is Gauss and Newton's method.
    """
    is_loose = np.arange(len(points)) >= len(mesh.points)
    for curve, faces in along.items():  # The centre of a fan is still off its curve.
        old = mesh.face_vertices.take(faces).values
        is_loose[old[np.abs(curve.offsets(mesh.points[old])[0]) > vertex_slack(mesh)[old]]] = True
    new = is_loose[pieces.values]
    vertices, faces = pieces.values[new], parents[pieces.owners[new]]
    bent = [np.isin(faces, own) for own in along.values()]
    moving = distinct(vertices[np.any(bent, axis=0)])
    rows = [np.searchsorted(moving, distinct(vertices[own])) for own in bent]
    flat = ~np.any(bent, axis=0) & np.isin(vertices, moving) & (mesh.face_cells[faces, 1] < 0)
    planes, normals = np.zeros((len(moving), mesh.dim, mesh.dim)), mesh.face_normals[faces[flat]]
    projections = normals[:, None] * normals[:, :, None]
    np.add.at(planes, np.searchsorted(moving, vertices[flat]), projections)

    x = points[moving]
    for _ in range(NEWTON_STEPS):
        matrices, pulls = planes.copy(), np.zeros_like(x)
        for curve, own in zip(along, rows, strict=True):
            distances, normals = curve.offsets(x[own])
            if (lost := ~np.isfinite(distances)).any():
                where = format_point(points[moving[own][lost][0]])
                raise MeshError(f"The curve {curve.name} has no normal near {where}.")
            matrices[own] += normals[:, None] * normals[:, :, None]
            pulls[own] += distances[:, None] * normals
        x = x - dot(np.linalg.pinv(matrices, _SAME_NORMAL, hermitian=True), pulls[:, None])
    points = points.copy()
    points[moving] = x
    return points
