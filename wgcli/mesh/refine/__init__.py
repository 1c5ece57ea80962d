"""Refinement of any mesh in one, two or three dimensions."""

import numpy as np

from wgcli.arrays import Ragged
from wgcli.errors import MeshError
from wgcli.mesh.core import Mesh
from wgcli.mesh.refine.bisection import bisect_cells
from wgcli.mesh.refine.children import Children, build_children
from wgcli.mesh.refine.polygons import split_polygons
from wgcli.mesh.refine.solids import split_standard_solids

__all__ = ["refine"]


def refine(mesh: Mesh) -> Mesh:
    """A conforming mesh whose cells are pieces of this one's, and about half as wide.

    Pieces of a cell are in its regions, and pieces of a face in its groups.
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
    """Standard solids by their patterns, and then all other cells by planes."""
    children, whole = split_standard_solids(mesh)
    finer = mesh if whole.all() else build_children(mesh, children)
    if not whole.any():
        return finer
    return build_children(finer, bisect_cells(finer, whole[children.parents], mesh.h))
