"""Splitting polyhedra into tetrahedra and pyramids about an inner point, where those are sound."""

import numpy as np

from wgcli.mesh.geometry import cell_centroids
from wgcli.mesh.mesh import Mesh
from wgcli.mesh.primitives.loops import following
from wgcli.mesh.primitives.rows import (
    blocks,
    by_parent,
    columns,
    first_values,
    list_pieces,
    replace_rows,
)
from wgcli.mesh.primitives.vectors import diameters, dot, length, loop_geometry
from wgcli.mesh.refine.children import Children
from wgcli.mesh.refine.solids import plain_faces
from wgcli.mesh.tiling.diagonals import split_until
from wgcli.numerics.arrays import Bools, Floats, Ints, Ragged

# A cone's |T| / h_T^3 must be at least this share of its cell's.
_LEAST_FULLNESS = 1 / 40
# The search for a centre: its steps, as shares of the cell's diameter.
_STEPS = 0.1 * 0.9 ** np.arange(40)
_LEAST_GAIN = 0.02  # of a cell's width: for less depth than that, the centre stays where it starts
_COPLANAR = 1e-4  # an angle, or a share of the diameter: above the rounding of six-digit files
_CHUNK = 4096  # faces at once: fewer than usual, as all pairs within a cell are compared


def split_into_cones(mesh: Mesh, chosen: Bools) -> Children | None:
    """Join the faces of each chosen cell to a centre. None if any of the cones would be thin.

    Faces other than triangles and convex quadrilaterals are split into triangles first.
    """
    odd = np.flatnonzero(~plain_faces(mesh))
    pieces = split_until(mesh.points, mesh.face_vertices.take(odd), strict=False)
    faces, origins = replace_rows(mesh.face_vertices, odd, *pieces)
    cells, kept = np.flatnonzero(chosen), np.flatnonzero(~chosen)
    lists = list_pieces(mesh.cell_faces.take(cells), origins)
    bases, old = faces.take(lists.values), origins[lists.values]
    owners = cells[lists.owners]

    inward = np.where(mesh.face_cells[old, 0] == owners, -1, 1)[:, None] * mesh.face_normals[old]
    anchors = mesh.points[first_values(bases)]
    widths = mesh.cell_diameters[cells]
    centres = _centres(cell_centroids(mesh)[cells], widths, lists, anchors, inward)
    points, tips = np.concatenate([mesh.points, centres]), len(mesh.points) + lists.owners

    heights = dot(points[tips] - anchors, inward)
    volumes = length(loop_geometry(points, bases)[0]) * heights / 3
    corners = Ragged.from_sizes(np.insert(bases.values, bases.offsets[1:], tips), bases.sizes + 1)
    least = _LEAST_FULLNESS * (mesh.cell_measures[cells] / widths**3)[lists.owners]
    if (volumes < least * diameters(points, corners) ** 3).any():
        return None

    walls = np.column_stack([bases.values, following(bases), tips[bases.owners]])
    numbers = np.insert(len(faces) + np.arange(len(walls)), bases.offsets[:-1], lists.values)
    cones = Ragged.from_sizes(numbers, corners.sizes)
    all_cells = Ragged.concatenate([list_pieces(mesh.cell_faces.take(kept), origins), cones])
    all_cells, parents = by_parent(all_cells, np.concatenate([kept, owners]))
    layers = (Ragged.concatenate([faces, Ragged.from_table(walls)]), all_cells)
    return Children(points, layers, parents, faces, origins)


def _centres(
    starts: Floats, widths: Floats, lists: Ragged, anchors: Floats, inward: Floats
) -> Floats:
    """For each cell, a point far inside all its faces' planes.

    From `starts`, each step moves away from the nearest plane. The start is kept unless a point
    is found that is clearly further in, so that symmetric cells are split symmetrically.
    """
    centres = starts.copy()
    for block in blocks(lists):
        places, rows = columns(lists, block).T, np.arange(len(block))
        normals = inward[places]
        heights = dot(starts[block, None] - anchors[places], normals)
        record = heights.min(axis=1) + _LEAST_GAIN * widths[block]
        shifts = np.zeros((len(block), 3))
        for step in _STEPS:
            move = normals[rows, heights.argmin(axis=1)] * (step * widths[block, None])
            shifts += move
            heights += dot(move[:, None], normals)
            better = heights.min(axis=1) > record
            record[better] = heights[better].min(axis=1)
            centres[block[better]] = starts[block[better]] + shifts[better]
    return centres


def are_parallelepipeds(mesh: Mesh, cells: Ints) -> bool:
    """Whether the faces of each of these cells lie in three pairs of parallel planes."""
    lists = mesh.cell_faces.take(cells)
    for block in blocks(lists, _CHUNK):
        faces = lists.table(block)
        normals, anchors = mesh.face_normals[faces], mesh.face_vertices.offsets[faces]
        x = mesh.points[mesh.face_vertices.values[anchors]]
        x = (x - x[:, :1]) / mesh.cell_diameters[cells[block], None, None]
        parallel = np.abs(normals @ normals.mT) > 1 - _COPLANAR**2
        coplanar = parallel & (np.abs(normals @ x.mT - dot(normals, x)[:, :, None]) < _COPLANAR)
        for alike, count in ((parallel, 3), (coplanar, 6)):
            if ((alike.argmax(axis=2) == np.arange(faces.shape[1])).sum(axis=1) != count).any():
                return False
    return True
