"""Whether the jumps that are written for an interface are those of the exact solution."""

from __future__ import annotations

from functools import partial

import numpy as np

from wgcli.numerics.arrays import Floats, Ints, largest
from wgcli.problem.on_mesh.evaluation import Evaluator
from wgcli.problem.on_mesh.soundness.comparison import Read, difference, places_on
from wgcli.problem.on_mesh.soundness.consistency import mismatch_warning, spread
from wgcli.problem.on_mesh.soundness.face_points import flat_points
from wgcli.problem.on_mesh.two_sided import TwoSided


def _sides(jump: TwoSided, read: Read, x: Floats, faces: Ints, normals: Floats) -> list[Floats]:
    """At one point of each face, (d, n, 1)."""
    cells, others = jump.field.survey.mesh.face_cells[faces].T
    sides = jump.sides(partial(read, jump.field), x, cells, normals, others)
    return [values[0, :, 0] for values in sides]


def size_on(derived: TwoSided) -> float:
    """Of the values whose difference it is."""
    mesh, faces = derived.field.survey.mesh, spread(derived.claim.faces)
    x, normals = flat_points(mesh, faces)[:, :, None], mesh.face_normals[faces].T[:, :, None]
    return largest(np.array(_sides(derived, Evaluator.sampled, x, faces, normals)))


def jump_mismatch(given: TwoSided, derived: TwoSided, size: float) -> list[str]:
    survey, claim = given.field.survey, given.claim

    def pair(read: Read, x: Floats, faces: Ints, normals: Floats) -> list[Floats]:
        """The written jump plus the second side's value, and the first side's."""
        first, second = _sides(derived, read, x, faces, normals)
        return [_sides(given, read, x, faces, normals)[0] + second, first]

    places = places_on(survey, claim.faces, given.field.features + derived.field.features)
    if not (found := difference(survey, pair, places, np.full(len(places.x), size))):
        return []
    normal = survey.mesh.face_normals[found.item].T[:, :, None]
    written = _sides(given, Evaluator.sampled, found.point, found.item, normal)[0][0]
    cell = claim.cells[np.searchsorted(claim.faces, found.item)]
    formula, point = given.field.blame(found.point, cell, (0, 0))
    remedy = "It is the first side's less the second's. Leave the value out to have it derived."
    return [mismatch_warning(formula, point, written, written + found.second - found.first, remedy)]
