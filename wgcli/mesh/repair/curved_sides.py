"""From the quadratic patches that a file lists to the curve of its repaired mesh."""

from dataclasses import replace

import numpy as np

from wgcli.mesh.mesh import Mesh
from wgcli.mesh.primitives.keys import distinct, label_equal
from wgcli.mesh.primitives.loops import edge_keys
from wgcli.mesh.primitives.proximity import touching
from wgcli.mesh.primitives.rows import rows_with
from wgcli.mesh.quadratic import QuadraticCurve
from wgcli.mesh.quadratic_patches import QuadraticPatches
from wgcli.numerics.arrays import Bools, Ints


def with_curve(mesh: Mesh, patches: QuadraticPatches) -> Mesh:
    """The mesh with the curve of those patches that bound something, if there are any."""
    patches = _on_vertices(mesh, patches)
    rows = faces_on(mesh, QuadraticCurve(patches=patches), _may_be_curved(mesh))[1]
    if not len(rows):
        return mesh
    return replace(mesh, curves=(QuadraticCurve(patches=patches.take(distinct(rows))),))


def faces_on(mesh: Mesh, curve: QuadraticCurve, among: Bools | bool = True) -> tuple[Ints, Ints]:
    """The faces that are the flat faces of patches or pieces of them, and the patch of each."""
    is_far = ~curve.are_near(mesh.points)[mesh.face_vertices.values]
    faces = np.flatnonzero(among & ~rows_with(mesh.face_vertices, is_far))
    tiles = mesh.tiles_of(faces)
    corners = mesh.tile_points[mesh.tiles[tiles.values]]
    rows, _, gaps = curve.locate(corners)
    sizes = np.ptp(corners, axis=1).max(axis=1)
    is_on = gaps <= touching(corners[:, 0], sizes, mesh.rounding)
    kept = ~rows_with(tiles, ~is_on)
    return faces[kept], rows[tiles.offsets[:-1][kept]]


def _on_vertices(mesh: Mesh, patches: QuadraticPatches) -> QuadraticPatches:
    """The patches made to meet exactly, also where merging has moved a corner a little."""
    from scipy.spatial import KDTree

    vertices = KDTree(mesh.points).query(patches.corners)[1]
    edges, firsts = label_equal(edge_keys(vertices, np.roll(vertices, -1, axis=1)).ravel())
    bulges = patches.bulges.copy()
    bulges[:, :-1] = bulges[:, :-1].reshape(-1, mesh.dim)[firsts[edges].reshape(vertices.shape)]
    return QuadraticPatches(mesh.points[vertices], bulges)


def _may_be_curved(mesh: Mesh) -> Bools:
    """All edges in 2D. In 3D, the faces on the boundary, between regions or in groups.

    Refinement would cut the other faces into triangles, and gain nothing by it.
    """
    one, other = mesh.face_cells.T
    found = (other < 0) | (mesh.dim == 2)
    for faces in mesh.groups.values():
        found[faces] = True
    for cells in mesh.regions.values():
        is_inside = np.bincount(cells, minlength=mesh.n_cells) > 0
        found |= is_inside[one] != is_inside[other]
    return found
