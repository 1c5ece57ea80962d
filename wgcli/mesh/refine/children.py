"""The pieces that cells and faces are cut into, and the mesh that they make."""

from dataclasses import dataclass, replace

import numpy as np

from wgcli.mesh.build import build_mesh
from wgcli.mesh.build.connect import group_places
from wgcli.mesh.core import Mesh, Origin
from wgcli.mesh.raw import RawMesh
from wgcli.mesh.tiling.diagonals import warps
from wgcli.numerics.arrays import Floats, Ints, Ragged

_WARP_GROWTH = 4  # a new face joins points of several old ones, whose warps can add up
_ROUND_OFF = 1e-12  # of the smallest cell, for a mesh whose faces are exactly flat


@dataclass(frozen=True, eq=False)
class Children:
    points: Floats
    layers: tuple[Ragged, ...]  # as in `RawMesh`
    parents: Ints  # the old cell that each new one is in
    faces: Ragged  # the points of each piece of an old face, if on the boundary or in a group
    face_parents: Ints  # that old face


def build_children(mesh: Mesh, children: Children) -> Mesh:
    """The finer mesh, with the regions, the groups and the origin of the coarser."""

    def pieces(parents: Ints, members: Ints) -> Ints:
        return np.flatnonzero(np.isin(parents, members))

    raw = RawMesh(
        children.points,
        mesh.dim,
        children.layers,
        source=mesh.source,
        regions={name: pieces(children.parents, cells) for name, cells in mesh.regions.items()},
        groups={
            name: children.faces.take(pieces(children.face_parents, faces))
            for name, faces in mesh.groups.items()
        },
        rounding=mesh.rounding,
    )
    finer = build_mesh(raw, trusted=True)
    outer = pieces(children.face_parents, mesh.boundary_faces)
    boundary = replace(raw, groups={"boundary": children.faces.take(outer)})
    origin = mesh.origin or Origin(mesh, np.arange(mesh.n_faces))
    ancestors = np.full(finer.n_faces, -1)
    places = group_places(boundary, finer.face_vertices)["boundary"]
    ancestors[places] = origin.faces[children.face_parents[outer]]
    return replace(finer, origin=Origin(origin.mesh, ancestors))


def interleaved(first: Ints, second: Ints, offsets: Ints) -> Ragged:
    """Rows in which each value of `first` is followed by that of `second`, unless that is -1."""
    pairs = np.column_stack([first, second])
    return Ragged(pairs[pairs >= 0], offsets + np.append(0, np.cumsum(second >= 0))[offsets])


def allowed_warp(mesh: Mesh) -> float:
    """How far a new face may leave its plane: about as far as rounding has warped the old ones."""
    return (
        _WARP_GROWTH * float(warps(mesh.points, mesh.face_vertices).max())
        + _ROUND_OFF * mesh.cell_diameters.min()
    )
