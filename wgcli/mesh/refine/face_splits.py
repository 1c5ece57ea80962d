"""Splitting chosen faces of a 2D or 3D mesh. Every cell keeps its shape and its number."""

from dataclasses import replace

import numpy as np

from wgcli.mesh.mesh import Mesh
from wgcli.mesh.primitives.loops import EdgePoints, edge_keys
from wgcli.mesh.primitives.pieces import list_pieces
from wgcli.mesh.refine.children import Children, build_children
from wgcli.mesh.refine.planes import Complex, Planes, cut_faces
from wgcli.numerics.arrays import Ints, Ragged


def split_faces(mesh: Mesh, faces: Ints, planes: Planes) -> Mesh:
    """Cut these faces by planes, of which there is one for each. Its origin lies in the face."""
    if mesh.dim == 2:
        points = np.concatenate([mesh.points, planes.origins])
        edges = edge_keys(*mesh.tiles[faces].T)
        new = EdgePoints(np.sort(edges), len(mesh.points) + np.argsort(edges))
        layers: tuple[Ragged, ...] = (new.insert(mesh.cell_vertices),)
        pieces, parents = new.split(mesh.face_vertices)
    else:
        own_planes = np.full((mesh.n_faces, 1), -1)  # These stand in for the faces' cells.
        own_planes[faces, 0] = np.arange(len(faces))
        cut = cut_faces(replace(Complex.of(mesh), cells=own_planes), planes, 0)
        points, pieces, parents = cut.points, cut.loops, cut.origins
        layers = (pieces, list_pieces(mesh.cell_faces, parents))
    children = Children(points, layers, np.arange(mesh.n_cells), pieces, parents)
    split = build_children(mesh, children, follow_curves=False)[0]
    return replace(split, cell_labels=mesh.cell_labels, repairs=mesh.repairs)
