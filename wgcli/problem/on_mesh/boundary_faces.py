"""Which boundary faces each condition takes."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from wgcli.mesh.core import Origin
from wgcli.mesh.geometry import chord_gaps
from wgcli.numerics.arrays import Bools, Floats, Ints
from wgcli.problem.equations import BoundaryRule
from wgcli.problem.formulas.conditions import Condition, Truth, means_everywhere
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

_NO_PIN = (
    " A condition holds on whole faces, not at a point. A pure Neumann problem needs no pinned "
    "point: its mean is that of exact, or else zero. For one, remove this entry and write "
    "{on: all, type: neumann}."
)


def share_boundary(survey: Survey, rules: Sequence[BoundaryRule]) -> tuple[list[Share], list[str]]:
    """Give each boundary face to the first condition that selects it; and the warnings."""
    selector = _Selector(survey)
    faces = selector.faces
    free = np.ones(len(faces), dtype=bool)
    shares: list[Share] = []
    warnings = []
    for rule in rules:
        selected, cut = selector.select(rule.where)
        if not selected.any():
            raise survey.no_faces(rule.where.formula, remedy=_NO_PIN * _may_be_pin(rule))
        warnings += [
            f"{name} matches no boundary face of {survey.mesh.source}. Correct it or remove it."
            for name in selector.dead_parts(rule.where)
        ]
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


def _may_be_pin(rule: BoundaryRule) -> bool:
    """As `r == 0` and `x < 1e-14 and y < 1e-14` are."""
    kinds = [leaf.kind for leaf in rule.where.leaves() if leaf.level is not None]
    return rule.kind == "dirichlet" and ("==" in kinds or len(kinds) > 1)


def _cut_faces_warning(survey: Survey, rule: BoundaryRule, faces: Ints) -> str:
    near = survey.mesh.points[survey.mesh.face_vertices[faces[0]]].mean(axis=0)
    return (
        f"{rule.where.formula} ends inside {plural(len(faces), 'boundary face')}, the first "
        f"near {format_point(near)}. Such a face is taken whole if its centre is selected."
    )


class _Selector:
    """Judges conditions on the boundary faces of one mesh."""

    def __init__(self, survey: Survey) -> None:
        self.survey, self.mesh, self.faces = survey, survey.mesh, survey.mesh.boundary_faces
        self.rows = self.mesh.face_vertices.take(self.faces)
        self._judged: dict[Condition, tuple[Bools, Bools]] = {}

    def select(self, condition: Condition) -> tuple[Bools, Bools]:
        """Which faces are selected, and which are cut, and so judged at their centres."""

        def throughout(leaf: Condition) -> Truth:
            holds, cut = self._judge(leaf)
            return holds & ~cut, holds | cut

        surely, maybe = condition.truth(throughout, self.mesh.groups)
        holds = condition.truth(lambda leaf: certain(self._judge(leaf)[0]), self.mesh.groups)[0]
        return holds, surely ^ maybe

    def dead_parts(self, condition: Condition) -> Iterator[str]:
        """The entries of a list, and the parts of an `or`, that select nothing."""
        parts = () if condition.name in self.mesh.groups else condition.parts
        for number, part in enumerate(parts, 1):
            if condition.kind != "or" or self.select(part)[0].any():
                yield from self.dead_parts(part)
            elif part.formula is condition.formula:
                yield f"{part.formula}: part {number} of its 'or'"
            else:
                yield str(part.formula)

    def _judge(self, leaf: Condition) -> tuple[Bools, Bools]:
        """Where a name or a comparison holds, and which faces it cuts."""
        if leaf.level is None:
            return _named_faces(self.survey, leaf)[self.faces], np.zeros(len(self.faces), bool)
        if leaf not in self._judged:
            sides = self.survey.vertex_sides(leaf.level, self.rows.values)
            holds, cut = self._compare(leaf, sides)
            if self.mesh.origin:
                kept, held = self._inherit(leaf, sides, self.mesh.origin)
                holds, cut = np.where(kept, held, holds), cut & ~kept
            self._judged[leaf] = holds, cut & (leaf.kind not in ("==", "!="))
        return self._judged[leaf]

    def _compare(self, leaf: Condition, sides: Ints) -> tuple[Bools, Bools]:
        assert leaf.level is not None
        rows, corners = self.rows, self.mesh.points[self.rows.values]
        centres = np.add.reduceat(corners, rows.offsets[:-1]).T / rows.sizes
        low, high = row_ranges(sides, rows)
        cut = (low < 0) & (high > 0)
        middle = np.where(defined_level(leaf, centres) < 0, -1, 1)
        holds = COMPARE[leaf.kind](np.where(cut, middle, low + high), 0)
        if leaf.kind in ("<", ">") and not (holds | cut).any():
            # With nothing clearly beyond it, x < 1e-12 means the side x = 0; x < 0 does not.
            within = (low == 0) & (high == 0)
            values = level_at(leaf.level, corners.T)[within[rows.owners]]
            holds = within & COMPARE[leaf.kind](values, 0).any()
        return holds, cut

    def _inherit(self, leaf: Condition, sides: Ints, origin: Origin) -> tuple[Bools, Bools]:
        """Which faces are in one that the comparison does not cut, and whether it holds there.

        New vertices lie on chords, so they may cross a curve that the old ones follow. One that
        crosses by more than a chord's gap shows a cut between the old vertices.
        """
        assert leaf.level is not None
        coarse, rows = self._coarse, self.rows
        parents = np.searchsorted(coarse.faces, origin.faces[self.faces])
        old = coarse.survey.vertex_sides(leaf.level, coarse.rows.values)
        holds, cut = coarse._compare(leaf, old)
        above = parents[rows.owners]
        crossed = np.flatnonzero(sides * np.add(*row_ranges(old, coarse.rows))[above] < 0)
        if len(crossed):
            with np.errstate(all="ignore"):
                level, *slopes = leaf.level(self.mesh.points[rows.values[crossed]].T)
                reach = coarse._gaps[above[crossed]] * np.sqrt(sum(s**2 for s in slopes))
            cut[above[crossed[np.abs(level) > reach]]] = True
        return ~cut[parents], holds[parents]

    @cached_property
    def _coarse(self) -> _Selector:
        assert self.mesh.origin
        return _Selector(Survey(self.mesh.origin.mesh, self.survey.equations))

    @cached_property
    def _gaps(self) -> Floats:
        """For each face, the greatest gap of a chord that it shares a vertex with."""
        rows, at_vertices = self.rows, np.zeros(len(self.mesh.points))
        np.maximum.at(at_vertices, rows.values, chord_gaps(self.mesh)[0][self.faces[rows.owners]])
        return np.maximum.reduceat(at_vertices[rows.values], rows.offsets[:-1])


def _named_faces(survey: Survey, leaf: Condition) -> Bools:
    mesh = survey.mesh
    is_all = means_everywhere(leaf.name, mesh.groups) or leaf.name == "on_boundary"  # of FEniCS
    if leaf.name not in mesh.groups and not is_all:
        raise survey.no_faces(leaf.formula, leaf.name)
    return mask_of(mesh.n_faces, mesh.groups.get(leaf.name, slice(None)))
