"""The pieces that cells and faces are cut into, and the mesh that they make."""

from dataclasses import dataclass, replace

import numpy as np

from wgcli.errors import MeshError
from wgcli.mesh.mesh import Mesh, Origin
from wgcli.mesh.primitives.keys import distinct
from wgcli.mesh.primitives.loops import all_from_least
from wgcli.mesh.primitives.pieces import list_pieces, replace_rows
from wgcli.mesh.raw import RawMesh
from wgcli.mesh.refine.chords import chords_of, onto_curves
from wgcli.mesh.repair import build_mesh
from wgcli.mesh.repair.assembly import find_faces, find_groups
from wgcli.mesh.repair.checks import check_cells, check_folds
from wgcli.mesh.tiling.diagonals import split_until, warps
from wgcli.numerics.arrays import Floats, Ints, Ragged

_WARP_GROWTH = 4  # A new face joins points of several old ones, whose warps can add up.
_ROUND_OFF = 1e-12  # Faces that are exactly flat may gain this fraction of the smallest cell.


@dataclass(frozen=True, eq=False)
class Children:
    points: Floats
    layers: tuple[Ragged, ...]  # These list the new cells, as `RawMesh.layers` do.
    parents: Ints  # Each new cell lies in this old one.
    faces: Ragged  # A row has the points of a piece of an old face. All `named_faces` are here.
    face_parents: Ints  # Each of those pieces lies in this old face.


def named_faces(mesh: Mesh) -> Ints:
    """The faces whose pieces `Children` must list: on the boundary, in groups or along curves."""
    return distinct(np.concatenate([mesh.boundary_faces, *mesh.groups.values(), *chords_of(mesh)]))


def build_children(mesh: Mesh, children: Children, follow_curves: bool = True) -> tuple[Mesh, Ints]:
    """The finer mesh, with the regions, the groups, the curves and the origin of the coarser.

    In 3D also, for each of its faces, a row of `children.layers[0]` that holds it. New vertices of
    chords move onto their curves only with `follow_curves`.
    """
    origin, rows = mesh.origin or Origin(mesh, np.arange(mesh.n_faces)), None
    chords = chords_of(mesh)
    if mesh.curves and follow_curves:
        points = onto_curves(mesh, chords, children.points, children.faces, children.face_parents)
        children = replace(children, points=points)
        if mesh.dim == 3:
            children, rows = _with_flat_faces(children, allowed_warp(origin.mesh))

    def pieces(parents: Ints, members: Ints) -> Ints:
        return np.flatnonzero(np.isin(parents, members))

    def faces_within(faces: Ints) -> Ragged:
        return children.faces.take(pieces(children.face_parents, faces))

    raw = RawMesh(
        children.points,
        mesh.dim,
        children.layers,
        source=mesh.source,
        regions={name: pieces(children.parents, cells) for name, cells in mesh.regions.items()},
        groups={name: faces_within(faces) for name, faces in mesh.groups.items()},
        rounding=mesh.rounding,
        patch_types=mesh.patch_types,
    )
    finer = replace(build_mesh(raw, trusted=True), curves=mesh.curves)
    if mesh.curves and follow_curves:
        _check_unfolded(finer)
    names = [curve.name for curve in mesh.curves]
    on_curves = dict(zip(names, map(faces_within, chords), strict=True))
    bent = find_groups(on_curves, finer.face_vertices)
    outer = pieces(children.face_parents, mesh.boundary_faces)
    ancestors = np.full(finer.n_faces, -1)
    places = find_faces(children.faces.take(outer), finer.face_vertices)
    ancestors[places] = origin.faces[children.face_parents[outer]]
    sources = np.zeros(finer.n_faces, dtype=np.int64)
    if mesh.dim == 3:
        sources[finer.cell_faces.values] = children.layers[1].values
    finer = replace(finer, origin=Origin(origin.mesh, ancestors, bent))
    return finer, sources if rows is None else rows[sources]


def _with_flat_faces(children: Children, allowed: float) -> tuple[Children, Ints]:
    """Cut the faces that are warped into triangles. Also gives the old row of each new one."""

    def flattened(loops: Ragged) -> tuple[Ragged, Ints]:
        loops = all_from_least(loops)  # All listings of a face must be judged alike.
        warped = np.flatnonzero(warps(children.points, loops) > allowed)
        return replace_rows(loops, warped, *split_until(children.points, loops.take(warped)))

    loops, rows = flattened(children.layers[0])
    faces, old = flattened(children.faces)
    layers, parents = (loops, list_pieces(children.layers[1], rows)), children.face_parents[old]
    return replace(children, layers=layers, faces=faces, face_parents=parents), rows


def _check_unfolded(mesh: Mesh) -> None:
    try:
        check_cells(mesh)
        check_folds(mesh)
    except MeshError as error:
        fault = str(error).splitlines()[0].removeprefix(f"{mesh.source}: ")
        raise MeshError(
            f"Once its new vertices are on {', '.join(curve.name for curve in mesh.curves)}, "
            f"{fault} Start from a mesh with shorter faces along the curve."
        ) from None


def allowed_warp(mesh: Mesh) -> float:
    """How far a new face may leave its plane: about as far as rounding has warped the old ones."""
    old_warp = float(warps(mesh.points, mesh.face_vertices).max())
    return _WARP_GROWTH * old_warp + _ROUND_OFF * mesh.cell_diameters.min()
