"""Refinement of any mesh in one, two or three dimensions."""

from dataclasses import replace

import numpy as np

from wgcli.errors import MeshError
from wgcli.mesh.mesh import Mesh
from wgcli.mesh.refine.bisection import bisect_cells
from wgcli.mesh.refine.children import build_children
from wgcli.mesh.refine.cones import are_parallelepipeds, split_into_cones
from wgcli.mesh.refine.patterns import first_leaves, split_leaves
from wgcli.mesh.refine.solids import split_standard_solids, standard_solids
from wgcli.numerics.arrays import Bools

__all__ = ["refine"]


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
        if (leaves := mesh.leaves or first_leaves(mesh)) is None:
            return build_children(mesh, bisect_cells(mesh, chosen, np.inf))[0]
        finer = split_leaves(mesh, leaves, chosen)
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
    h, (solids, other) = mesh.h, standard_solids(mesh)
    if (cones := _cones(mesh, other)) is not None:
        mesh = cones
        solids, other = standard_solids(mesh)
    if solids:
        children = split_standard_solids(mesh, solids, other)
        mesh, other = build_children(mesh, children)[0], other[children.parents]
    if not other.any():
        return mesh
    mesh = build_children(mesh, bisect_cells(mesh, other, h))[0]
    return _cones(mesh, standard_solids(mesh)[1]) or mesh


def _cones(mesh: Mesh, chosen: Bools) -> Mesh | None:
    """The mesh with these cells split into cones, unless planes would serve them better.

    Planes split boxes with hanging nodes into boxes.
    """
    if are_parallelepipeds(mesh, np.flatnonzero(chosen)):
        return None
    children = split_into_cones(mesh, chosen)
    return None if children is None else build_children(mesh, children)[0]
