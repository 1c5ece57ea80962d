"""Whether the jumps that are written for an interface are those of the exact solution."""

from __future__ import annotations

import numpy as np

from wgcli.mesh.core import Mesh
from wgcli.numerics.arrays import Floats, Ints
from wgcli.problem.on_mesh.checks.consistency import flat_points, largest, mismatch_warning, spread
from wgcli.problem.on_mesh.two_sided import TwoSided

_FLAT = 1e-9  # radians: a smaller bend between two faces is the round-off of their normals


def bends(mesh: Mesh, faces: Ints, signs: Floats) -> Floats:
    """How far each face's normal may be from that of a smooth surface through the vertices.

    The `signs` turn all the normals to one side.
    """
    rows = mesh.face_vertices.take(faces)
    normals = (signs[:, None] * mesh.face_normals[faces])[rows.owners]
    vertices, places = np.unique(rows.values, return_inverse=True)
    low, high = np.full((2, len(vertices), mesh.dim), [[[np.inf]], [[-np.inf]]])
    np.minimum.at(low, places, normals)
    np.maximum.at(high, places, normals)
    found = np.maximum.reduceat(np.linalg.norm(high - low, axis=1)[places], rows.offsets[:-1])
    return np.where(found > _FLAT, found, 0.0)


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


def jump_mismatch(given: TwoSided, derived: TwoSided, size: float, agreement: float) -> list[str]:
    """Only the vertices lie on an interface that is curved, and its normal there is not known."""
    mesh, claim = given.field.survey.mesh, given.claim
    signs = np.where(claim.in_a[mesh.face_cells[claim.faces, 0]], 1.0, -1.0)
    chosen = spread(np.arange(len(signs)))
    turns, rows = bends(mesh, claim.faces, signs), mesh.face_vertices.take(claim.faces[chosen])
    flat = chosen[turns[chosen] == 0]
    x = np.concatenate([mesh.points[rows.values].T, flat_points(mesh, claim.faces[flat])], axis=1)
    chosen = np.concatenate([chosen[rows.owners], flat])
    faces, normals = claim.faces[chosen], mesh.face_normals[claim.faces[chosen]].T

    def compared(normals: Floats) -> Floats:
        normals = normals / np.linalg.norm(normals, axis=0)
        ours = np.subtract(*_sides(derived, x, faces, normals))
        return np.array([_sides(given, x, faces, normals)[0], ours])

    with np.errstate(all="ignore"):
        theirs, ours = compared(normals)
        slack = np.full(len(faces), agreement * size)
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
