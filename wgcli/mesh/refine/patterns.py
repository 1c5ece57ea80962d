"""Refinement by patterns, of some cells or of all: segments, polygons and standard solids.

A *leaf* is a cell as it was made, without the hanging nodes that its neighbours have added since.
Leaves are what is split, and the conforming mesh is made from them anew each time. Otherwise
hanging nodes would pass for corners, shapes would decay, and r would climb.
"""

from dataclasses import replace

import numpy as np

from wgcli.mesh.mesh import Leaves, Mesh
from wgcli.mesh.refine.children import Children, build_children, named_faces
from wgcli.mesh.refine.means import Means
from wgcli.mesh.refine.polygons import keeps_quads, split_polygons
from wgcli.mesh.refine.solids import face_pieces, faces_of, split_solids, standard_solids
from wgcli.mesh.tiling.diagonals import list_pieces, replace_rows
from wgcli.numerics.arrays import Bools, Ints, Ragged


def first_leaves(mesh: Mesh) -> Leaves | None:
    """The cells themselves, unless some are polyhedra that no pattern splits."""
    corners, none = mesh.cell_vertices, np.zeros(0, dtype=np.int64)
    if mesh.dim == 3:
        solids, other = standard_solids(mesh)
        if other.any():
            return None
        order = np.argsort(np.concatenate([cells for cells, _ in solids]))
        corners = Ragged.concatenate(Ragged.from_table(table) for _, table in solids).take(order)
    return Leaves(corners, mesh.face_vertices, none, none)


def split_leaves(mesh: Mesh, leaves: Leaves, chosen: Bools) -> Mesh:
    """The mesh with the chosen cells split, and with its leaves."""
    means, cells = Means(mesh.points, leaves.keys, leaves.middles), np.flatnonzero(chosen)
    old = leaves.corners.take(cells)
    if mesh.dim == 2:
        pieces = split_polygons(means, old, keeps_quads(leaves.corners))
    else:
        pieces = (_split_segments if mesh.dim == 1 else split_solids)(means, old)
    corners, parents = replace_rows(leaves.corners, cells, *pieces)

    if mesh.dim == 3:
        faces, lists = faces_of(corners)
        faces, origins = face_pieces(means, faces)
        layers: tuple[Ragged, ...] = (means.listed_in(faces), list_pieces(lists, origins))
    else:
        layers = (means.listed_in(corners) if mesh.dim == 2 else corners,)
    hanging = means.asked()

    named = named_faces(mesh)
    parts, origins = _pieces_of_faces(means, leaves.faces.take(named), mesh.dim)
    children = Children(means.points, layers, parents, parts, named[origins])
    finer, sources = build_children(mesh, children)
    faces = faces.take(sources) if mesh.dim == 3 else finer.face_vertices
    return replace(finer, leaves=Leaves(corners, faces, *hanging))


def _split_segments(means: Means, segments: Ragged) -> tuple[Ragged, Ints]:
    ends = segments.values.reshape(-1, 2)
    middles = means.add(ends)
    halves = np.column_stack([ends[:, 0], middles, middles, ends[:, 1]]).reshape(-1, 2)
    return Ragged.from_table(halves), np.arange(len(ends)).repeat(2)


def _pieces_of_faces(means: Means, faces: Ragged, dim: int) -> tuple[Ragged, Ints]:
    """The faces as the finer mesh lists them, and the old one of each. Edges halve once a step."""
    if dim == 3:
        pieces, origins = face_pieces(means, faces)
        return means.listed_in(pieces), origins
    if dim == 1:
        return faces, np.arange(len(faces))
    split = np.flatnonzero(means.find(faces.values.reshape(-1, 2)) >= 0)
    return replace_rows(faces, split, *_split_segments(means, faces.take(split)))
