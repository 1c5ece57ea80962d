"""Which boundary faces each condition takes."""

from collections.abc import Sequence

import numpy as np

from wgcli.numerics.arrays import Bools, Ints
from wgcli.problem.equations import BoundaryRule
from wgcli.problem.formulas.conditions import EVERYWHERE, Condition, Truth
from wgcli.problem.on_mesh.selection import COMPARE
from wgcli.problem.on_mesh.survey import (
    Survey,
    certain,
    defined_level,
    level_at,
    mask_of,
    row_ranges,
)
from wgcli.support.text import format_point, plural

Share = tuple[BoundaryRule | None, Ints]  # a condition, or None for the rest, and its faces


def share_boundary(survey: Survey, rules: Sequence[BoundaryRule]) -> tuple[list[Share], list[str]]:
    """Give each boundary face to the first condition that selects it; and the warnings."""
    faces = survey.mesh.boundary_faces
    free = np.ones(len(faces), dtype=bool)
    shares: list[Share] = []
    warnings = []
    for rule in rules:
        selected, cut = select_faces(survey, rule.where, faces)
        if not selected.any():
            raise survey.no_faces(rule.where.formula)
        if (cut := cut & free).any():
            warnings.append(_cut_faces_warning(survey, rule, faces[cut]))
        if (selected := selected & free).any():
            shares.append((rule, faces[selected]))
        else:
            warnings.append(
                f"{rule.where.formula} has no effect: earlier conditions take all its faces."
            )
        free &= ~selected
    if free.any():
        shares.append((None, faces[free]))
    return shares, warnings


def _cut_faces_warning(survey: Survey, rule: BoundaryRule, faces: Ints) -> str:
    near = survey.mesh.points[survey.mesh.face_vertices[faces[0]]].mean(axis=0)
    return (
        f"{rule.where.formula} ends inside {plural(len(faces), 'boundary face')}, the first "
        f"near {format_point(near)}. Such a face is taken whole if its centre is selected."
    )


def select_faces(survey: Survey, condition: Condition, faces: Ints) -> tuple[Bools, Bools]:
    """Which of these faces are selected, and which are cut, and so judged at their centres."""
    mesh, rows = survey.mesh, survey.mesh.face_vertices.take(faces)
    centres = np.add.reduceat(mesh.points[rows.values], rows.offsets[:-1]).T / rows.sizes

    def judge(leaf: Condition) -> tuple[Bools, Bools]:
        if leaf.level is None:
            return _named_faces(survey, leaf)[faces], np.zeros(len(faces), dtype=bool)
        low, high = row_ranges(survey.vertex_sides(leaf.level, rows.values), rows)
        cut = (low < 0) & (high > 0)
        middle = np.where(defined_level(leaf, centres) < 0, -1, 1)
        holds = COMPARE[leaf.kind](np.where(cut, middle, low + high), 0)
        if leaf.kind in ("<", ">") and not (holds | cut).any():
            # With nothing clearly beyond it, x < 1e-12 means the side x = 0; x < 0 does not.
            within = (low == 0) & (high == 0)
            values = level_at(leaf.level, mesh.points[rows.values].T)[within[rows.owners]]
            holds = within & COMPARE[leaf.kind](values, 0).any()
        return holds, cut & (leaf.kind not in ("==", "!="))

    def throughout(leaf: Condition) -> Truth:
        holds, cut = judge(leaf)
        return holds & ~cut, holds | cut

    surely, maybe = condition.truth(throughout, mesh.groups)
    if np.array_equal(surely, maybe):
        return surely, surely ^ maybe
    return condition.truth(lambda leaf: certain(judge(leaf)[0]), mesh.groups)[0], surely ^ maybe


def _named_faces(survey: Survey, leaf: Condition) -> Bools:
    mesh = survey.mesh
    if leaf.name not in mesh.groups and leaf.name not in EVERYWHERE:
        raise survey.no_faces(leaf.formula, leaf.name)
    return mask_of(mesh.n_faces, mesh.groups.get(leaf.name, slice(None)))
