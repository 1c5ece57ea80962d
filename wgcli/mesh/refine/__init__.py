"""Refinement of any mesh in one, two or three dimensions."""

import numpy as np

from wgcli.errors import MeshError
from wgcli.mesh.core import Mesh
from wgcli.mesh.refine.bisection import bisect_cells
from wgcli.mesh.refine.children import Children, build_children
from wgcli.mesh.refine.cones import are_parallelepipeds, split_into_cones
from wgcli.mesh.refine.polygons import split_polygons
from wgcli.mesh.refine.solids import split_standard_solids, standard_solids
from wgcli.numerics.arrays import Bools, Ragged

__all__ = ["refine"]


def refine(mesh: Mesh) -> Mesh:
    """A conforming mesh whose cells are pieces of this one's, and about half as wide.

    Pieces of a cell are in its regions, and pieces of a face in its groups. Its `origin` lets a
    boundary face keep its parent's condition.
    """
    if mesh.dim > 3:
        raise MeshError(
            f"{mesh.source} is a mesh in {mesh.dim} dimensions, and refinement stops at 3. "
            "List a sequence of files, or use a family."
        )
    try:
        if mesh.dim < 3:
            return build_children(mesh, (_split_segments, split_polygons)[mesh.dim - 1](mesh))
        return _split_polyhedra(mesh)
    except MeshError as error:
        raise MeshError(f"{mesh.source} cannot be refined. {error}") from None


def _split_segments(mesh: Mesh) -> Children:
    ends = mesh.cell_vertices.values.reshape(-1, 2)
    middles = len(mesh.points) + np.arange(mesh.n_cells)
    halves = np.column_stack([ends[:, 0], middles, middles, ends[:, 1]]).reshape(-1, 2)
    return Children(
        points=np.concatenate([mesh.points, mesh.points[ends].mean(axis=1)]),
        layers=(Ragged.from_table(halves),),
        parents=np.arange(mesh.n_cells).repeat(2),
        faces=mesh.face_vertices,
        face_parents=np.arange(mesh.n_faces),
    )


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
        mesh, other = build_children(mesh, children), other[children.parents]
    if not other.any():
        return mesh
    mesh = build_children(mesh, bisect_cells(mesh, other, h))
    return _cones(mesh, standard_solids(mesh)[1]) or mesh


def _cones(mesh: Mesh, chosen: Bools) -> Mesh | None:
    """The mesh with these cells split into cones, unless planes would serve them better.

    Planes split boxes with hanging nodes into boxes.
    """
    if are_parallelepipeds(mesh, np.flatnonzero(chosen)):
        return None
    children = split_into_cones(mesh, chosen)
    return None if children is None else build_children(mesh, children)
