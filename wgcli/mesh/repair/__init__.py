"""From a `RawMesh` to a `Mesh`: repair what can be repaired, and refuse the rest."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from wgcli.errors import MeshError
from wgcli.mesh.mesh import Mesh, RawMesh, announce, near_face, refusal
from wgcli.mesh.primitives.pieces import group_places
from wgcli.mesh.primitives.rows import NO_INDICES
from wgcli.mesh.repair import checks, contacts
from wgcli.mesh.repair.assembly import OpenCellError, assemble, to_raw
from wgcli.mesh.repair.contacts import Facing, find_facing
from wgcli.mesh.repair.curved_sides import with_curve
from wgcli.mesh.repair.tidy import check_loops_are_simple, tidy, with_standard_types, without_unused
from wgcli.support.text import plural

__all__ = ["build_mesh", "to_raw"]

_MESH_TOGETHER = "Mesh the parts together, so that they share their points and faces."
_LOOSER = (8, 16)  # These multiples of the rounding are tried in turn.


def build_mesh(raw: RawMesh, *, merge_points: bool = True, trusted: bool = False) -> Mesh:
    """Check, repair and connect a mesh. `Mesh.repairs` says what was changed.

    With `merge_points` off, points that coincide stay apart, and so do the two sides of a slit.
    A `trusted` mesh is conforming, with flat faces, but in any orientation: a generator's
    output. It is neither checked nor repaired.
    """
    raw = with_standard_types(raw)
    if trusted:
        return assemble(replace(raw, points=np.ascontiguousarray(raw.points[:, : raw.dim])))[0]
    merge_points = merge_points and raw.may_merge
    raw = tidy(raw, merge_points)
    mesh = _repaired(raw, merge_points)
    return with_curve(mesh, raw.quadratic_patches) if raw.quadratic_patches else mesh


def _repaired(raw: RawMesh, merge_points: bool) -> Mesh:
    mesh = _connect(raw, first=True)
    if dropped := checks.drop_null_faces(mesh):
        mesh = _connect(dropped)
    checks.check_faces(mesh)
    if mesh.dim == 1:
        checks.check_cells(mesh)
        checks.check_overlaps(mesh)
        return mesh
    try:
        return _join_neighbours(mesh, keep_slits=not merge_points)
    except MeshError:
        if mesh.dim == 3 and merge_points and (joined := _join_loosely(mesh)):
            return joined
        raise


def _connect(raw: RawMesh, first: bool = False) -> Mesh:
    """Assemble, if need be after closing cells whose own faces leave out hanging nodes."""
    try:
        mesh, turned = assemble(raw)
    except OpenCellError:
        raw, count = contacts.close_shells(raw, raw.layers[1]) if raw.dim == 3 else (raw, 0)
        if count == 0:
            raise
        check_loops_are_simple(raw)
        text = f"Added {plural(count, 'hanging node')} to the edges of faces that left them out."
        raw = announce(without_unused(raw), text)
        mesh, turned = assemble(raw)
    if not first:
        return mesh
    notes = []
    if turned:
        how = {1: "from right to left", 2: "clockwise"}.get(raw.dim, "with faces pointing inward")
        notes.append(f"Reoriented {plural(turned, 'cell')} listed {how}.")
    for name, places in group_places(raw.groups, mesh.face_vertices).items():
        if strays := int((places < 0).sum()):
            notes.append(
                f"Warning: Left {plural(strays, 'face')} out of the group {name!r}, "
                "as no cell has such a face."
            )
    return announce(mesh, *notes)


def _join_neighbours(mesh: Mesh, keep_slits: bool) -> Mesh:
    mesh, facing = _make_conforming(mesh, keep_slits)
    checks.check_overlaps(mesh)
    return _judge_contacts(mesh, facing, keep_slits)


def _join_loosely(mesh: Mesh) -> Mesh | None:
    """Try wider tolerances: where edges cross at a small angle, rounding moves the crossing far."""
    if mesh.rounding > 0 and len(find_facing(mesh).coplanar()):
        for factor in _LOOSER:
            with suppress(MeshError):
                loose = replace(mesh, rounding=factor * mesh.rounding)
                return replace(_join_neighbours(loose, keep_slits=False), rounding=mesh.rounding)
    return None


def _make_conforming(mesh: Mesh, keep_slits: bool) -> tuple[Mesh, Facing]:
    """Give neighbours the same flat faces. Also returns what still faces something else."""
    facing = find_facing(mesh)

    def apply(repaired: RawMesh | None) -> bool:
        nonlocal mesh, facing
        if repaired is not None:
            check_loops_are_simple(repaired)
            mesh = _connect(repaired)
            facing = find_facing(mesh)
        return repaired is not None

    if mesh.dim == 3:
        # Splitting a warped face first would hide that its neighbours' faces cover it.
        apply(contacts.split_covered_faces(mesh, facing, keep_slits))
    overlay = mesh.dim == 3 and not keep_slits
    # Faces that are flat enough to be overlaid wait: the centre of a fan could land on a vertex
    # of the other side.
    waiting = facing.one[facing.warps <= facing.tolerance] if overlay else NO_INDICES
    apply(checks.split_warped(mesh, spared=waiting))
    checks.check_cells(mesh)
    if mesh.dim == 2:
        changed = apply(contacts.split_covered_edges(mesh, facing, keep_slits))
    else:
        try:
            changed = overlay and apply(contacts.overlay_faces(mesh, facing))
        except MeshError as error:
            raise MeshError(
                f"{str(error).splitlines()[0]}\nIt became so when faces that overlap in part were "
                f"cut to match. {_MESH_TOGETHER} More digits in the coordinates may also help."
            ) from None
    if changed or len(waiting):
        apply(checks.split_warped(mesh))
        checks.check_cells(mesh)
    return mesh, facing


def _judge_contacts(mesh: Mesh, facing: Facing, keep_slits: bool) -> Mesh:
    """Never let a boundary that runs through the inside of the mesh pass in silence."""
    touching, narrow = contacts.touching_and_narrow(mesh, facing)
    if len(touching):
        where = near_face(mesh, touching.other[0])
        if not keep_slits:
            fault = (
                f"touches {mesh.name_cell(mesh.face_cells[touching.other[0], 0])} {where}, but "
                "their faces cannot be matched, which would leave a false boundary between them"
            )
            remedy = f"{_MESH_TOGETHER} If this is a slit, keep it with --no-merge-points."
            raise refusal(mesh, mesh.face_cells[touching.one, 0], fault, remedy)
        count = plural(len(np.union1d(touching.one, touching.other)), "face")
        mesh = announce(mesh, f"Kept {count} as the two sides of a slit, the first {where}.")
    if len(narrow):
        count = plural(len(np.union1d(narrow.one, narrow.other)), "boundary face")
        where = near_face(mesh, narrow.other[0])
        mesh = announce(
            mesh,
            f"Warning: {count} look at each other across a narrow gap, the first {where}. The gap "
            f"is taken as part of the boundary. If it is not meant, {_MESH_TOGETHER.lower()}",
        )
    return mesh
