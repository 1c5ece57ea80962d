"""Whether the jumps that are written for an interface are those of the exact solution."""

from __future__ import annotations

import numpy as np

from wgcli.numerics.arrays import Floats, Ints, largest
from wgcli.problem.on_mesh.soundness.consistency import mismatch_warning, spread
from wgcli.problem.on_mesh.soundness.face_points import bends, flat_points, surface_points
from wgcli.problem.on_mesh.two_sided import TwoSided


def _sides(jump: TwoSided, x: Floats, faces: Ints, normals: Floats) -> list[Floats]:
    """At one point of each face, (d, n)."""
    cells, others = jump.field.survey.mesh.face_cells[faces].T
    sides = jump.sides(jump.field.sampled, x[:, :, None], cells, normals[:, :, None], others)
    return [values[0, :, 0] for values in sides]


def size_on(derived: TwoSided) -> float:
    """Of the values whose difference it is."""
    mesh, faces = derived.field.survey.mesh, spread(derived.claim.faces)
    sides = _sides(derived, flat_points(mesh, faces), faces, mesh.face_normals[faces].T)
    return largest(np.array(sides))


def jump_mismatch(given: TwoSided, derived: TwoSided, size: float) -> list[str]:
    """Only the vertices lie on an interface that is curved, and its normal there is not known."""
    mesh, claim = given.field.survey.mesh, given.claim
    chosen, turns = spread(np.arange(len(claim.faces))), bends(mesh, claim.faces)
    x, rows = surface_points(mesh, claim.faces[chosen], turns[chosen] == 0)
    chosen = chosen[rows]
    faces, normals = claim.faces[chosen], mesh.face_normals[claim.faces[chosen]].T

    def compared(normals: Floats) -> Floats:
        normals = normals / np.linalg.norm(normals, axis=0)
        ours = np.subtract(*_sides(derived, x, faces, normals))
        return np.array([_sides(given, x, faces, normals)[0], ours])

    with np.errstate(all="ignore"):
        theirs, ours = compared(normals)
        slack = np.full(len(faces), given.field.survey.agreement * size)
        for axis in np.eye(mesh.dim)[:, :, None] if turns.any() else ():
            tilt = turns[chosen] * (axis - normals * (axis * normals).sum(axis=0))
            moved = [np.subtract(*compared(normals + sign * tilt)) for sign in (1, -1)]
            slack += np.abs(np.array(moved) - (theirs - ours)).max(axis=0)
        gaps = np.nan_to_num(np.abs(theirs - ours), posinf=0)
        gaps = np.where(gaps > slack, gaps, 0.0)
    if not gaps.any():
        return []
    i = int(gaps.argmax())
    formula, point = given.field.blame(x[:, :, None], claim.cells[chosen], (i, 0))
    remedy = "It is the first side's less the second's. Leave the value out to have it derived."
    return [mismatch_warning(formula, point, theirs[i], ours[i] + 0.0, remedy)]
