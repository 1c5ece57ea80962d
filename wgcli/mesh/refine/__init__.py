"""Refinement of any mesh in one, two or three dimensions.

Segments, polygons and standard solids are split by patterns, and other polyhedra by planes.

A *leaf* is a cell as it was made, without the hanging nodes that its neighbours have added since.
Patterns split the leaves, and the conforming mesh is made from them anew each time. Otherwise
hanging nodes would pass for corners, shapes would decay, and r would climb.
"""

from dataclasses import replace

import numpy as np

from wgcli.errors import MeshError
from wgcli.mesh.mesh import Leaves, Mesh
from wgcli.mesh.primitives.pieces import list_pieces, replace_rows
from wgcli.mesh.primitives.rows import NO_INDICES
from wgcli.mesh.refine import solids
from wgcli.mesh.refine.bisection import bisect_cells
from wgcli.mesh.refine.children import Children, build_children, named_faces
from wgcli.mesh.refine.means import Means
from wgcli.mesh.refine.polygons import keeps_quads, split_polygons
from wgcli.numerics.arrays import Bools, Ints, Ragged

# A marked cell takes along the neighbours that are wider than it by this factor, which is midway
# between a cell of its own generation and one of the last.
_WIDER = 2**0.5


def refine(mesh: Mesh, marked: Bools | None = None) -> Mesh:
    """A conforming mesh whose cells are pieces of this one's, and about half as wide.

    If some cells are `marked`, only those are split, with the neighbours that would be left more
    than twice as wide. The others list the new vertices as hanging nodes.

    Pieces of a cell are in its regions, and pieces of a face in its groups. Its `origin` lets a
    boundary face keep its parent's condition.
    """
    if mesh.dim > 3:
        raise MeshError(
            f"{mesh.source} is a mesh in {mesh.dim} dimensions, and refinement stops at 3. "
            "List a sequence of files, or use a family."
        )
    if marked is not None and not marked.any():
        return mesh
    uniform = marked is None and mesh.leaves is None
    chosen = np.ones(mesh.n_cells, dtype=bool) if marked is None else _balanced(mesh, marked)
    try:
        if uniform and mesh.dim == 3:
            return _split_polyhedra(mesh)
        leaves = mesh.leaves or _first_leaves(mesh)
        if leaves is None:
            return build_children(mesh, bisect_cells(mesh, chosen, np.inf))[0]
        finer = _split_leaves(mesh, leaves, chosen)
        return replace(finer, leaves=None) if uniform else finer
    except MeshError as error:
        raise MeshError(f"{mesh.source} cannot be refined. {error}") from None


def _balanced(mesh: Mesh, marked: Bools) -> Bools:
    pairs, widths = mesh.face_cells[mesh.face_cells[:, 1] >= 0], mesh.cell_diameters
    pairs = np.concatenate([pairs, pairs[:, ::-1]])
    small, large = pairs[widths[pairs[:, 1]] > _WIDER * widths[pairs[:, 0]]].T
    marked = marked.copy()
    while len(behind := large[marked[small] & ~marked[large]]):
        marked[behind] = True
    return marked


def _split_polyhedra(mesh: Mesh) -> Mesh:
    """Standard solids by their patterns; other cells into standard solids, or else by planes.

    Cells that can become standard solids do so in the first step, so that every later step is
    alike and the rates between them are those of the method.
    """
    h = mesh.h
    found, other = solids.standard_solids(mesh)
    if (cones := _cones(mesh, other)) is not None:
        mesh = cones
        found, other = solids.standard_solids(mesh)
    if found:
        children = solids.split_standard_solids(mesh, found, other)
        mesh, other = build_children(mesh, children)[0], other[children.parents]
    if not other.any():
        return mesh
    mesh = build_children(mesh, bisect_cells(mesh, other, h))[0]
    return _cones(mesh, solids.standard_solids(mesh)[1]) or mesh


def _cones(mesh: Mesh, chosen: Bools) -> Mesh | None:
    """The mesh with these cells split into cones, unless planes would serve them better.

    Planes split boxes with hanging nodes into boxes.
    """
    if solids.are_parallelepipeds(mesh, np.flatnonzero(chosen)):
        return None
    children = solids.split_into_cones(mesh, chosen)
    return None if children is None else build_children(mesh, children)[0]


def _first_leaves(mesh: Mesh) -> Leaves | None:
    """The cells themselves, unless some are polyhedra that no pattern splits."""
    corners = mesh.cell_vertices
    if mesh.dim == 3:
        found, other = solids.standard_solids(mesh)
        if other.any():
            return None
        order = np.argsort(np.concatenate([cells for cells, _ in found]))
        corners = Ragged.concatenate(Ragged.from_table(table) for _, table in found).take(order)
    return Leaves(corners, mesh.face_vertices, NO_INDICES, NO_INDICES)


def _split_leaves(mesh: Mesh, leaves: Leaves, chosen: Bools) -> Mesh:
    """The mesh with the chosen cells split, and with its leaves."""
    means, cells = Means(mesh.points, leaves.keys, leaves.middles), np.flatnonzero(chosen)
    old = leaves.corners.take(cells)
    if mesh.dim == 2:
        pieces = split_polygons(means, old, keeps_quads(leaves.corners))
    else:
        pieces = _split_segments(means, old) if mesh.dim == 1 else solids.split_solids(means, old)
    corners, parents = replace_rows(leaves.corners, cells, *pieces)

    if mesh.dim == 3:
        faces, lists = solids.faces_of(corners)
        faces, origins = solids.face_pieces(means, faces)
        layers: tuple[Ragged, ...] = (means.listed_in(faces), list_pieces(lists, origins))
    else:
        layers = (means.listed_in(corners) if mesh.dim == 2 else corners,)
    hanging = means.asked()

    named = named_faces(mesh)
    parts, origins = leaves.faces.take(named), np.arange(len(named))
    if mesh.dim == 3:
        parts, origins = solids.face_pieces(means, parts)
        parts = means.listed_in(parts)
    elif mesh.dim == 2:  # An edge is halved at most once in a step.
        split = np.flatnonzero(means.find(parts.values.reshape(-1, 2)) >= 0)
        parts, origins = replace_rows(parts, split, *_split_segments(means, parts.take(split)))
    children = Children(means.points, layers, parents, parts, named[origins])
    finer, sources = build_children(mesh, children)
    faces = faces.take(sources) if mesh.dim == 3 else finer.face_vertices
    return replace(finer, leaves=Leaves(corners, faces, *hanging))


def _split_segments(means: Means, segments: Ragged) -> tuple[Ragged, Ints]:
    ends = segments.values.reshape(-1, 2)
    middles = means.add(ends)
    halves = np.column_stack([ends[:, 0], middles, middles, ends[:, 1]]).reshape(-1, 2)
    return Ragged.from_table(halves), np.arange(len(ends)).repeat(2)
