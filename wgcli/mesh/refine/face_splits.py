"""Splitting chosen faces of a 2D or 3D mesh. Every cell keeps its shape and its number."""

from dataclasses import replace

import numpy as np

from wgcli.mesh.mesh import Mesh
from wgcli.mesh.primitives.rows import list_pieces, replace_rows
from wgcli.mesh.refine.children import Children, build_children
from wgcli.mesh.refine.cutting import Complex, cut_faces
from wgcli.mesh.refine.planes import Planes
from wgcli.mesh.repair.assembly import to_raw
from wgcli.mesh.repair.edits import split_edges
from wgcli.numerics.arrays import Ints, Ragged


def split_faces(mesh: Mesh, faces: Ints, planes: Planes) -> Mesh:
    """Cut these faces by planes, of which there is one for each. Its origin lies in the face."""
    if mesh.dim == 2:
        points = np.concatenate([mesh.points, planes.origins])
        new, (starts, ends) = np.arange(len(mesh.points), len(points)), mesh.tiles[faces].T
        layers = split_edges(replace(to_raw(mesh), points=points), starts, ends, new).layers
        halves = Ragged.from_table(np.column_stack([starts, new, new, ends]).reshape(-1, 2))
        owners = np.arange(len(faces)).repeat(2)
        pieces, parents = replace_rows(mesh.face_vertices, faces, halves, owners)
    else:
        own_planes = np.full((mesh.n_faces, 1), -1)  # in the place of the cells that have planes
        own_planes[faces, 0] = np.arange(len(faces))
        whole = Complex(mesh.points, mesh.face_vertices, own_planes, np.arange(mesh.n_faces))
        cut = cut_faces(whole, planes, 0)
        points, pieces, parents = cut.points, cut.loops, cut.origins
        layers = (pieces, list_pieces(mesh.cell_faces, parents))
    children = Children(points, layers, np.arange(mesh.n_cells), pieces, parents)
    split = build_children(mesh, children, follow_curves=False)[0]
    return replace(split, cell_labels=mesh.cell_labels, repairs=mesh.repairs)
