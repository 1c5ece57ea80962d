"""Whether the data that are written beside an exact solution are those that follow from it."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from wgcli.findings import Finding, Kind
from wgcli.formulas.formula import name_key
from wgcli.mesh.refine.chords import chords_of
from wgcli.numerics.arrays import Bools, Floats, Ints, largest
from wgcli.problem.on_mesh.evaluation import Evaluator
from wgcli.problem.on_mesh.face_points import bends, flat_points, points_on
from wgcli.problem.on_mesh.interfaces import TwoSided
from wgcli.problem.on_mesh.soundness.comparison import Places, Read, difference, places_on
from wgcli.problem.on_mesh.soundness.examiner import Examiner, faces_between
from wgcli.problem.on_mesh.soundness.sites import Sites, sites_in_cells
from wgcli.problem.on_mesh.survey import mask_of, spread

_LEAVE_OUT = "Leave the value out to have it derived."


def mismatch(
    given: Evaluator,
    x: Floats,
    cell: Ints,
    component: int,
    values: tuple[float, float],
    remedy: str,
) -> Finding:
    """The finding that a datum has the first value at x, (d, 1, 1), and should have the second."""
    formula, point = given.blame(x, cell, (0, 0))
    subject = str(formula)
    if given.problem.law.rank:
        subject = f"Component {component} (counting from 0) of {formula}"
    statement = (
        f"{subject} is {values[0]:.7g} at {point}, where exact gives {values[1]:.7g}. So exact "
        "does not solve this problem, and the errors will not tend to zero."
    )
    return Finding("datum-mismatch", "", statement, remedy, Kind.MISMATCH, name_key(formula.key))


def source_mismatch(examiner: Examiner, given: Evaluator, derived: Evaluator) -> list[Finding]:
    mesh, sites = examiner.mesh, sites_in_cells(given, derived)
    sites = sites.take(np.flatnonzero(~_in_slivers(sites, given, derived)))
    x = np.concatenate([examiner.points.reshape(mesh.dim, -1), sites.points], axis=1).T
    cells = np.append(examiner.cells.repeat(2), sites.items)
    rounds = np.pad(sites.rounds, (2 * len(examiner.cells), 0))
    places = Places(x, cells, rounds, np.zeros_like(x), np.zeros(len(x)))
    # The terms of the divergence are as large as the flux over the length in which it changes.
    sizes = examiner.sizes_at(places.points, cells)[1] / examiner.survey.extent * 2.0**rounds
    return _mismatch_at(given, derived, places, np.arange(mesh.n_cells), sizes)


def _in_slivers(sites: Sites, given: Evaluator, derived: Evaluator) -> Bools:
    """Which sites lie so near to a face between pieces that its curve may pass on either side."""
    mesh = given.survey.mesh
    turns = np.zeros(mesh.n_faces)
    for partition in {*given.partitions, *derived.partitions}:
        faces = faces_between(mesh, [partition])
        turns[faces] = np.maximum(turns[faces], bends(mesh, faces))
    faces, own, depths = given.survey.depths(sites.points, sites.items)
    sags = turns[faces] * mesh.cell_diameters[sites.items[own]] / 2
    return mask_of(len(sites.items), own[depths < sags])


def boundary_mismatch(
    examiner: Examiner, given: Evaluator, derived: Evaluator, faces: Ints, is_natural: bool
) -> list[Finding]:
    mesh = examiner.mesh
    on_curves = np.isin(faces, np.concatenate([faces[:0], *chords_of(mesh)]))
    turns = np.where(on_curves, 0.0, bends(mesh, faces))
    places = places_on(examiner.survey, faces, given.features + derived.features, turns)
    x, cells, normals = points_on(mesh, places.items, places.x.T)
    places = replace(places, x=x[:, :, 0].T, normals=normals[:, :, 0].T)
    size_of_u, size_of_flux = examiner.sizes_at(x, cells)
    sizes = size_of_flux if is_natural else size_of_u
    return _mismatch_at(given, derived, places, mesh.face_cells[:, 0], sizes)


def _mismatch_at(
    given: Evaluator, derived: Evaluator, places: Places, cells: Ints, sizes: Floats
) -> list[Finding]:
    """The plainest mismatch. `cells` has the cell of every item that a place may lie in."""

    def pair(read: Read, x: Floats, items: Ints, normals: Floats) -> list[Floats]:
        return [read(field, x, cells[items], normals)[:, :, 0] for field in (given, derived)]

    found = difference(given.survey, pair, places, sizes)
    if not found:
        return []
    values = found.first, found.second
    return [mismatch(given, found.point, cells[found.item], found.component, values, _LEAVE_OUT)]


def _sides(jump: TwoSided, read: Read, x: Floats, faces: Ints, normals: Floats) -> list[Floats]:
    """The components on each side, (c, n), at one point of each face, (d, n, 1)."""
    cells, others = jump.field.survey.mesh.face_cells[faces].T
    sides = jump.sides(partial(read, jump.field), x, cells, normals, others)
    return [values[:, :, 0] for values in sides]


def size_on(derived: TwoSided) -> float:
    """The size of the values on the two sides of an interface."""
    mesh, faces = derived.field.survey.mesh, spread(derived.claim.faces)
    x, normals = flat_points(mesh, faces)[:, :, None], mesh.face_normals[faces].T[:, :, None]
    return largest(np.array(_sides(derived, Evaluator.sampled, x, faces, normals)))


def jump_mismatch(given: TwoSided, derived: TwoSided, size: float) -> list[Finding]:
    survey, claim = given.field.survey, given.claim

    def pair(read: Read, x: Floats, faces: Ints, normals: Floats) -> list[Floats]:
        """The written jump plus the second side's value, and the first side's value."""
        first, second = _sides(derived, read, x, faces, normals)
        return [_sides(given, read, x, faces, normals)[0] + second, first]

    places = places_on(survey, claim.faces, given.field.features + derived.field.features)
    found = difference(survey, pair, places, np.full(len(places.x), size))
    if not found:
        return []
    normal = survey.mesh.face_normals[found.item].T[:, :, None]
    (written,) = _sides(given, Evaluator.sampled, found.point, found.item, normal)
    value = written[found.component, 0]
    values = value, value + found.second - found.first
    cell = claim.cells[np.searchsorted(claim.faces, found.item)]
    remedy = f"It is the first side's less the second's. {_LEAVE_OUT}"
    return [mismatch(given.field, found.point, cell, found.component, values, remedy)]
