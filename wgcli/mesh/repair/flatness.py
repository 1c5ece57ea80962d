"""Make every face flat and of positive measure, since the method takes each to be so."""

from dataclasses import replace

import numpy as np

from wgcli.mesh.mesh import Mesh, near, near_face, refusal
from wgcli.mesh.primitives.loops import following
from wgcli.mesh.primitives.rows import blocks, entries, keep_values
from wgcli.mesh.primitives.tolerance import round_off, rounding_error
from wgcli.mesh.primitives.vectors import area_vectors, diameters, dot, length
from wgcli.mesh.raw import RawMesh, announce
from wgcli.mesh.repair.assembly import to_raw
from wgcli.mesh.repair.edits import replace_loops, without_unused
from wgcli.numerics.arrays import Bools, Floats, Ints, Ragged
from wgcli.support.text import plural

# A warp of the first fraction of the cell's diameter is always ignored, and rounding excuses the
# second. A warp that is ignored limits the accuracy of the solution to about as much.
_FLAT = 1e-9
_MOST_WARP = 1e-5
_MOST_WARP_OF_MESH = 1e-6  # Rounding excuses at most this fraction of the whole mesh.
_MOST_WARP_OF_THICKNESS = 1e-3  # No warp may exceed this fraction of a cell's thickness.
_UPRIGHT = 1e-3  # A fan's triangle with this cosine to its face is clearly not folded over.
_CLEAR = 4  # A face of no area crosses itself if a triangle in it has so many times round-off.


def thicknesses(mesh: Mesh, cells: Ints) -> Floats:
    """Each cell's measure over that of its surface, which is half the thickness of a thin cell."""
    # A cell may be asked about once for each of its faces.
    cells, places = np.unique(cells, return_inverse=True)
    faces = mesh.cell_faces.take(cells)
    surfaces = np.add.reduceat(mesh.face_measures[faces.values], faces.offsets[:-1])
    return (mesh.cell_measures[cells] / np.where(surfaces > 0, surfaces, 1.0))[places]


def face_warps(mesh: Mesh, faces: Ints) -> Floats:
    """How far the vertices of each face lie from its plane through their average."""
    found = np.zeros(len(faces))
    bent = np.flatnonzero(mesh.face_vertices.sizes_of(faces) > mesh.dim)
    rows = mesh.face_vertices.take(faces[bent])
    for block in blocks(rows):
        corners = mesh.points.take(entries(rows, block), axis=0)
        heights = dot(corners - corners[0], mesh.face_normals[faces[bent[block]]])
        found[bent[block]] = np.abs(heights - heights.mean(axis=0)).max(axis=0)
    return found


def _warped(mesh: Mesh) -> Bools:
    faces = np.flatnonzero(mesh.face_vertices.sizes > mesh.dim)
    sizes = mesh.cell_diameters[mesh.face_cells[faces, 0]]
    places = mesh.points[mesh.face_vertices.values[mesh.face_vertices.offsets[faces]]]
    allowed = rounding_error(mesh.dim, mesh.rounding, sizes, _MOST_WARP)
    allowed = np.minimum(allowed, _MOST_WARP_OF_MESH * max(map(np.ptp, mesh.points.T)))
    found = face_warps(mesh, faces) - round_off(places, sizes)
    suspects = np.flatnonzero(found > 0)
    cells = mesh.face_cells[faces[suspects]]
    thinnest = np.minimum(thicknesses(mesh, cells[:, 0]), thicknesses(mesh, cells.max(axis=1)))
    allowed = np.minimum((allowed + _FLAT * sizes)[suspects], _MOST_WARP_OF_THICKNESS * thinnest)
    warped = np.zeros(mesh.n_faces, dtype=bool)
    warped[faces[suspects]] = found[suspects] > allowed
    return warped


def split_warped(mesh: Mesh, spared: Ints | None = None) -> RawMesh | None:
    """Fan each warped face about its vertex average, or else triangulate it on its vertices."""
    if mesh.dim < 3:
        return None
    warped = _warped(mesh)
    if spared is not None:
        warped[spared] = False
    faces = np.flatnonzero(warped)
    if len(faces) == 0:
        return None
    if mesh.dim > 3:
        where = near_face(mesh, faces[0])
        fault = f"has a warped face {where}, and only in 3D can such faces be split"
        raise refusal(mesh, mesh.face_cells[faces, 0], fault, "Split the face into simplices.")
    loops = mesh.face_vertices.take(faces)
    owners, firsts = loops.owners, mesh.points[loops.values[loops.offsets[:-1]]]
    spokes = np.add.reduceat(mesh.points[loops.values] - firsts[owners], loops.offsets[:-1])
    centres = firsts + spokes / loops.sizes[:, None]
    fans = np.column_stack([loops.values, following(loops), len(mesh.points) + owners])
    vectors = area_vectors(np.vstack([mesh.points, centres])[fans])
    upright = dot(vectors, mesh.face_normals[faces[owners]]) > _UPRIGHT * length(vectors)
    fanned = np.logical_and.reduceat(upright, loops.offsets[:-1])
    fans[:, 2] = len(mesh.points) + (np.cumsum(fanned) - 1)[owners]
    others = mesh.tiles_of(faces[~fanned])
    raw = replace(to_raw(mesh), points=np.vstack([mesh.points, centres[fanned]]))
    parents = np.append(faces[owners[fanned[owners]]], faces[~fanned][others.owners])
    triangles = Ragged.from_table(np.vstack([fans[fanned[owners]], mesh.tiles[others.values]]))
    text = f"Split {plural(len(faces), 'warped face')} into {plural(len(triangles), 'triangle')}."
    return announce(replace_loops(raw, warped, parents, triangles), text)


def drop_null_faces(mesh: Mesh) -> RawMesh | None:
    """Drop faces whose vertices lie on one line. Their neighbours must then be joined up."""
    sizes = mesh.cell_diameters[mesh.face_cells[:, 0]]
    noise = round_off(np.abs(mesh.points).max(axis=0), sizes)
    faces = np.flatnonzero(mesh.face_measures <= noise * sizes ** (mesh.dim - 2))
    if mesh.dim < 3 or len(faces) == 0:
        return None
    rows = mesh.face_vertices.take(faces)
    firsts, extents = mesh.points[rows.values[rows.offsets[:-1]]], diameters(mesh.points, rows)
    least = round_off(firsts, extents) * extents ** (mesh.dim - 2) / 2
    null = mesh.face_measures[faces] <= least
    if not null.any():
        return None
    if mesh.dim == 3:
        corners = mesh.points[np.column_stack([rows.values, following(rows)])]
        areas = length(area_vectors(np.concatenate([firsts[rows.owners, None], corners], axis=1)))
        crossed = null & (np.maximum.reduceat(areas, rows.offsets[:-1]) > _CLEAR * least)
        fault = "is self-intersecting: its face {} crosses itself"
    else:
        crossed, fault = null, "has a face of measure zero {}"
    if crossed.any():
        fault = fault.format(near(mesh.points[rows[int(crossed.argmax())]]))
        remedy = "Check the vertices of that face, and their order."
        raise refusal(mesh, mesh.face_cells[faces[crossed], 0], fault, remedy)
    cells = keep_values(mesh.cell_faces, ~np.isin(mesh.cell_faces.values, faces[null]))
    if (cells.sizes < 4).any():
        raise refusal(mesh, np.flatnonzero(cells.sizes < 4), "is flat", "Remove it from the mesh.")
    raw = without_unused(replace(to_raw(mesh), layers=(mesh.face_vertices, cells)))
    return announce(raw, f"Dropped {plural(int(null.sum()), 'face')} of zero area.")
