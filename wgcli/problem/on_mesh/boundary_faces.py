"""Which faces each boundary condition takes, once those in which one ends have been split.

A face's vertices mostly show on which side of a comparison it lies. Bounds on the halves of its
tiles, and on their halves, find what lies between the vertices, however narrow it is.
"""

import json
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from wgcli.bounds.intervals import Enclosure
from wgcli.findings import Finding, Kind
from wgcli.formulas.conditions import Condition, Truth, means_everywhere
from wgcli.formulas.formula import Formula, ProblemError
from wgcli.mesh.geometry import points_in_faces
from wgcli.mesh.mesh import EMPTY, Mesh, Origin
from wgcli.mesh.primitives.vectors import unit
from wgcli.mesh.refine.chords import LEAST_COSINE
from wgcli.mesh.refine.planes import Planes, split_faces
from wgcli.numerics.arrays import Bools, Floats, Ints
from wgcli.problem.law import ConditionKind
from wgcli.problem.on_mesh.interfaces import assign_interfaces
from wgcli.problem.on_mesh.selection import COMPARE, certain, defined_level
from wgcli.problem.on_mesh.survey import (
    Survey,
    bisect,
    halved,
    level_and_reach,
    level_at,
    mask_of,
    row_ranges,
)
from wgcli.problem.symbolic import BoundaryRule, SymbolicProblem
from wgcli.support.text import format_point, plural

_MOST_ROUNDS = 40  # Faces are split so often at most. A disc within one face takes about twenty.
_MOST_ADDED = 40  # A cell gains so many faces at most, since its cost grows as their cube.
_NO_PIN = (
    " A condition holds on whole faces, not at a point. A pure Neumann problem needs no pinned "
    "point: its mean is that of exact, or else zero. For one, remove this entry and write "
    "{on: all, type: neumann}."
)

_SIGNS = np.array([[-1], [1]])  # The two sides of a surface lie along the first axis of an array.
_HALVINGS = 44  # They reach 1e-13 of a face.
_KEPT = 2**12  # So many simplices are halved at once, beyond one for each face.
_CLEAR = 4  # A part must be so many tolerances deep to get a face of its own.
_ON_PLANE = 0.1  # A vertex within this share of its tolerance from a plane surely lies on it.
_ALONG = 0.45  # The normals of a chord and its curve have at least this cosine. A triangle has 0.5.
# A curve may cross a face by this share of its part's depth, so a disc gets 16 sides or so.
_BULGE = 0.03
_AROUND = 2  # That depth is taken within so many cell diameters.


def fitted_mesh(problem: SymbolicProblem, mesh: Mesh, is_curved: bool = True) -> Mesh:
    """The same cells, with each face split in which a condition ends, as far as that can be.

    If the geometry `is_curved`, a chord in 2D is split where the condition ends on its curve.
    """
    kinds = {leaf.kind for rule in problem.boundary for leaf in rule.where.leaves()}
    if mesh.dim not in (2, 3) or kinds <= {"name", "==", "!="}:
        return mesh
    limits = mesh.cell_faces.sizes + _MOST_ADDED
    for _ in range(_MOST_ROUNDS):
        split = _split_once(Survey(mesh, problem), mesh.cell_faces.sizes < limits, is_curved)
        if split.n_faces == mesh.n_faces:
            break
        mesh = split
    return mesh


def _split_once(survey: Survey, has_room: Bools, is_curved: bool) -> Mesh:
    """The mesh with one cut through each face in which a condition ends, if its cell has room."""
    selector, mesh = _Selector(survey), survey.mesh
    is_open = has_room[mesh.face_cells[selector.faces, 0]]
    faces, planes = [], []
    for rule in survey.problem.boundary:
        surely, maybe = selector.reach(rule.where)
        for leaf in (leaf for leaf in rule.where.leaves() if leaf in selector.judged):
            *_, can_split, extremes = selector.judged[leaf]
            if (chosen := is_open & maybe & ~surely & can_split).any():
                faces.append(selector.faces[chosen])
                planes.append(_tangent_planes(survey, leaf, faces[-1], extremes[chosen]))
                if is_curved and mesh.dim == 2 and mesh.curves:
                    planes[-1] = _on_curves(survey, leaf, faces[-1], extremes[chosen], planes[-1])
                is_open &= ~chosen
        is_open &= ~surely
    return split_faces(mesh, np.concatenate(faces), Planes.concatenate(planes)) if faces else mesh


def assign_boundary(survey: Survey) -> tuple[list[tuple[BoundaryRule, Ints]], list[Finding]]:
    """Give each face to the first condition that selects it. The rest have a Dirichlet one."""
    selector = _Selector(survey)
    faces, mesh = selector.faces, survey.mesh
    # A face is free until it is assigned, and open until a condition holds on the whole of it.
    is_free, is_open, is_unnamed = np.ones((3, len(faces)), dtype=bool)
    assigned: list[tuple[BoundaryRule, Ints]] = []
    findings = []
    for rule in survey.problem.boundary:
        formula = rule.where.formula
        selected, _ = selector.reach(rule.where, is_exact=False)
        surely, maybe = selector.reach(rule.where)
        if not selected.any() and (_may_be_pin(rule) or not maybe.any()):
            raise survey.no_match(formula, remedy=_NO_PIN if _may_be_pin(rule) else "")
        for name in selector.dead_parts(rule.where):
            statement = f"{name} matches no boundary face of {mesh.source}."
            remedy = "Correct it or remove it."
            findings.append(Finding("matches-nothing", "", statement, remedy, subject=name))
        is_cut, selected = maybe & ~surely & is_open, selected & is_free
        if is_cut.any():
            findings.append(_cut_faces_finding(survey, rule, faces[is_cut]))
        if selected.any():
            _check_inner_faces(survey, rule, faces[selected & selector.is_inner])
            assigned.append((rule, faces[selected]))
            if selector.patches:
                is_unnamed &= ~(selected & selector.singled_out(rule.where))
        elif not is_cut.any():
            statement = f"{formula} has no effect: earlier conditions take all its faces."
            findings.append(Finding("no-effect", "", statement, subject=str(formula)))
        is_free &= ~selected
        is_open &= ~surely
    for name, rows in selector.patches.items():
        if mesh.patch_types[name] != EMPTY:
            if is_unnamed[rows].any():
                findings.append(_unnamed_patch_warning(survey, name))
        elif is_free[rows].any():
            if not (law := survey.problem.law).symmetry:
                raise ProblemError(
                    f"The patch {name!r} of {mesh.source} is a plane of symmetry, for which the "
                    f"{law.name} equation has no condition. Use a mesh of the lower dimension."
                )
            assigned.append((_implied_rule(name, law.symmetry), faces[rows[is_free[rows]]]))
            is_free[rows] = False
    is_free &= ~selector.is_inner
    if is_free.any():
        assigned.append((_implied_rule("rest", "dirichlet"), faces[is_free]))
    return assigned, findings


def _implied_rule(name: str, kind: ConditionKind) -> BoundaryRule:
    """A condition that the user did not write, and which so has no data of its own."""
    where = Condition("name", Formula(name, ("boundary",)), name=name)
    return BoundaryRule(where, kind)


def _unnamed_patch_warning(survey: Survey, name: str) -> Finding:
    """The warning about a special patch. Without an exact solution for its data, it is refused."""
    mesh, kind = survey.mesh, survey.mesh.patch_types[name]
    found = f"The patch {name!r} of {mesh.source} has the type {kind!r}, and no condition names it."
    if survey.problem.exact:
        statement = f"{found} It is taken as an ordinary boundary, with the data of exact."
        return Finding("unnamed-patch", "", statement, subject=name)
    names = json.dumps([own for own in mesh.patches if mesh.patch_types[own] == kind])
    entry = f"{{on: {names}, type: {survey.problem.law.symmetry or 'clamped'}}}"
    if kind.startswith(("symmetry", "wedge")):
        remedy = f"No flux passes such a patch, so add {entry} to problem.boundary in a config."
    else:
        remedy = (
            "wgcli cannot couple it to other faces. To solve with a wall there all the same, add "
            f"{entry} to problem.boundary in a config, or the same with type: dirichlet."
        )
    raise ProblemError(f"{found} {remedy}")


def held_inner_faces(survey: Survey) -> Bools:
    """The faces between cells that have a Dirichlet condition, across which the flux may jump."""
    mesh, held = survey.mesh, np.zeros(survey.mesh.n_faces, dtype=bool)
    is_inner = mesh.face_cells[:, 1] >= 0
    if any(is_inner[faces].any() for faces in mesh.groups.values()):
        for _, faces in assign_boundary(survey)[0]:
            held[faces] = is_inner[faces]
    return held


def _may_be_pin(rule: BoundaryRule) -> bool:
    """Whether a Dirichlet condition may be meant for one point, as `r == 0` is."""
    kinds = [leaf.kind for leaf in rule.where.leaves() if leaf.level is not None]
    return rule.kind == "dirichlet" and ("==" in kinds or len(kinds) > 1)


def _cut_faces_finding(survey: Survey, rule: BoundaryRule, faces: Ints) -> Finding:
    """The doubt about faces in which a condition ends. With exact errors it is a warning."""
    mesh, formula = survey.mesh, rule.where.formula
    near = format_point(points_in_faces(mesh, faces[:1])[0])
    return Finding(
        "condition-cuts-faces",
        "",
        f"{formula} ends inside {plural(len(faces), 'face')} of {mesh.source} that cannot be split "
        f"there, the first near {near}. Such a face is taken whole if its centre is selected, so a "
        "part of the boundary is lost or misplaced.",
        "Use a mesh with vertices where the condition ends, as mesh.breaks gives.",
        Kind.WARNING if survey.problem.exact else Kind.DOUBT,
        subject=str(formula),
    )


def _check_inner_faces(survey: Survey, rule: BoundaryRule, faces: Ints) -> None:
    """Refuse all but a Dirichlet condition between two cells, where a flux has two sides."""
    if not len(faces):
        return
    mesh, formula = survey.mesh, rule.where.formula
    found = (
        f"It holds {plural(len(faces), 'face')} inside {mesh.source}, the first near "
        f"{format_point(points_in_faces(mesh, faces[:1])[0])}."
    )
    if rule.kind != "dirichlet":
        raise formula.error(
            f"{found} Only a Dirichlet condition can hold between two cells. For a source there, "
            "give flux_jump in problem.interfaces. For a wall, use a mesh with a slit. To leave "
            f"those faces out, write '({formula.text}) and on_boundary'."
        )
    for claim in assign_interfaces(survey)[0]:
        if np.isin(faces, claim.faces).any():
            raise formula.error(
                f"{found} The Dirichlet condition and the jumps of {claim.rule.formula} cannot "
                "hold on the same face. Remove one of them."
            )


class _Judgement(NamedTuple):
    """The outcome of one comparison on some faces. Each array has a row for each face."""

    holds: Bools  # A cut face is judged in its middle.
    is_cut: Bools
    can_split: Bools  # Whether both sides reach clearly beyond the tolerance.
    extremes: Floats  # In a cut face, the level was least and greatest at these points, (n, 2, d).


class _Selector:
    """Judges conditions on the boundary faces of one mesh, and on the groups that they name."""

    def __init__(self, survey: Survey) -> None:
        mesh = survey.mesh
        self.survey, self.mesh = survey, mesh
        parts = (part for rule in survey.problem.boundary for part in _parts(rule.where))
        named = [mesh.groups[part.name] for part in parts if part.name in mesh.groups]
        self.faces = np.unique(np.concatenate([mesh.boundary_faces, *named])).astype(np.int64)
        self.rows = mesh.face_vertices.take(self.faces)
        self.is_inner = mesh.face_cells[self.faces, 1] >= 0
        self.patches = {name: self.faces.searchsorted(own) for name, own in mesh.patches.items()}
        self.patch_types = np.full(len(self.faces), "", dtype=object)  # An ordinary face has "".
        for name, own in self.patches.items():
            self.patch_types[own] = mesh.patch_types[name]
        self.is_empty = self.patch_types == EMPTY
        self.judged: dict[Condition, _Judgement] = {}

    def reach(self, condition: Condition, is_exact: bool = True) -> Truth:
        """The faces that are selected throughout, and those that may be in part.

        Inner faces and empty patches are selected only if they are singled out.
        """
        surely, maybe = self._truth(condition, is_exact)
        eligible = ~(self.is_inner | self.is_empty)
        if not eligible.all():
            eligible |= self.singled_out(condition)
        return surely & eligible, maybe & eligible

    def singled_out(self, condition: Condition) -> Bools:
        """The faces that a condition selects by their group's name, not as `all` or x > 0 would.

        Patches are also singled out by a condition that selects one type alone, as z == 0 may.
        """
        holds = self._truth(condition, is_exact=True)[1]
        if condition.name in self.mesh.groups:
            return holds
        parts = condition.parts if condition.kind != "not" else ()
        found = holds & np.any([self.singled_out(part) for part in parts], axis=0)
        outer = holds & ~self.is_inner
        is_narrow = len(set(self.patch_types[outer])) == 1 and not (outer | self.is_inner).all()
        return found | outer if is_narrow else found

    def _truth(self, condition: Condition, is_exact: bool) -> Truth:
        """Where a condition holds. Unless `is_exact`, a cut face is judged at its centre."""

        def of_leaf(leaf: Condition) -> Truth:
            if leaf.level is None:
                return certain(_named_faces(self.survey, leaf)[self.faces])
            holds, is_cut = self._judge(leaf)[:2]
            return (holds & ~is_cut, holds | is_cut) if is_exact else certain(holds)

        return condition.truth(of_leaf, self.mesh.groups)

    def dead_parts(self, condition: Condition) -> Iterator[str]:
        """The entries of a list, and the parts of an `or`, that select nothing."""
        parts = () if condition.name in self.mesh.groups else condition.parts
        for number, part in enumerate(parts, 1):
            if condition.kind != "or" or self.reach(part)[1].any():
                yield from self.dead_parts(part)
            elif part.formula is condition.formula:
                yield f"{part.formula}: part {number} of its 'or'"
            else:
                yield str(part.formula)

    def _judge(self, leaf: Condition) -> _Judgement:
        """The outcome of a comparison, which a refined face inherits where it can."""
        if leaf not in self.judged:
            holds, is_kept, is_cut, can_split = np.zeros((4, len(self.faces)), dtype=bool)
            extremes = np.zeros((len(self.faces), 2, self.mesh.dim))
            if self.mesh.origin:
                is_kept, holds = self._inherit(leaf, self.mesh.origin)
            if len(new := np.flatnonzero(~is_kept)):
                found = _Crossings(self.survey, leaf, self.faces[new]).judge(holds[is_kept].any())
                holds[new], is_cut[new], can_split[new], extremes[new] = found
            is_cut &= leaf.kind not in ("==", "!=")
            self.judged[leaf] = _Judgement(holds, is_cut, can_split, extremes)
        return self.judged[leaf]

    def _inherit(self, leaf: Condition, origin: Origin) -> tuple[Bools, Bools]:
        """Which faces are in one that the comparison does not cut, and whether it holds there.

        New vertices lie on chords, so they may cross a curve that the old ones follow. One that
        crosses by more than a chord's gap shows a cut between the old vertices.
        """
        assert leaf.level is not None
        coarse, rows = self._coarse, self.rows
        parents = np.searchsorted(coarse.faces, origin.faces[self.faces])
        old = coarse.survey.vertex_sides(leaf.level, coarse.rows.values)
        holds, cut = _Crossings(coarse.survey, leaf, coarse.faces).judge()[:2]
        above, sides = parents[rows.owners], self.survey.vertex_sides(leaf.level, rows.values)
        sides[self.is_inner[rows.owners]] = 0
        lowest, highest = row_ranges(old, coarse.rows)
        old_sides = lowest + highest  # It is 0 for a face with vertices on both sides.
        crossed = np.flatnonzero(sides * old_sides[above] < 0)
        if len(crossed):
            with np.errstate(all="ignore"):
                level, *slopes = leaf.level(self.mesh.points[rows.values[crossed]].T)
                reach = coarse._gaps[above[crossed]] * np.sqrt(sum(s**2 for s in slopes))
            cut[above[crossed[np.abs(level) > reach]]] = True
        return ~cut[parents] & ~self.is_inner, holds[parents]

    @cached_property
    def _coarse(self) -> "_Selector":
        """The selector of the mesh from which this one was refined."""
        assert self.mesh.origin
        return _Selector(Survey(self.mesh.origin.mesh, self.survey.problem))

    @cached_property
    def _gaps(self) -> Floats:
        """For each face, the greatest gap of a chord that it shares a vertex with."""
        rows, at_vertices = self.rows, np.zeros(len(self.mesh.points))
        np.maximum.at(at_vertices, rows.values, self.survey.chord_gaps[0][self.faces[rows.owners]])
        return np.maximum.reduceat(at_vertices[rows.values], rows.offsets[:-1])


def _parts(condition: Condition) -> Iterator[Condition]:
    """A condition and all the conditions within it."""
    yield condition
    for part in condition.parts:
        yield from _parts(part)


def _named_faces(survey: Survey, leaf: Condition) -> Bools:
    mesh = survey.mesh
    if leaf.name in mesh.groups:
        return mask_of(mesh.n_faces, mesh.groups[leaf.name])
    # FEniCS has the latter name.
    if means_everywhere(leaf.name, mesh.groups) or leaf.name == "on_boundary":
        return mesh.face_cells[:, 1] < 0
    raise survey.no_match(leaf.formula, leaf.name)


class _Crossings:
    """One comparison on some faces. Its level is the difference of its two sides."""

    def __init__(self, survey: Survey, leaf: Condition, faces: Ints) -> None:
        assert leaf.level is not None
        self.survey, self.mesh, self.leaf, self.level = survey, survey.mesh, leaf, leaf.level
        self.faces, self.rows = faces, self.mesh.face_vertices.take(faces)
        self.corners = self.mesh.points[self.rows.values]
        self.tolerances = survey.tolerances[self.rows.values]
        self.values, self.reaches = level_and_reach(self.level, self.corners.T, self.tolerances)
        self.is_on = ~(np.abs(self.values) > self.reaches)
        self.coordinates = survey.problem.scope.coordinates

    def judge(self, holds_elsewhere: bool | np.bool_ = False) -> _Judgement:
        rows, is_inequality = self.rows, self.leaf.kind not in ("==", "!=")
        looks_within = is_inequality and self.mesh.dim > 1
        all_on = row_ranges(self.is_on, rows)[0]
        if self.mesh.dim == 3 and not is_inequality:
            all_on &= ~self._cut_across()
        # On each side, take the vertex of each face that lies deepest.
        heights = _SIGNS * np.where(self.is_on, 0.0, self.values)
        tops = np.array([np.lexsort((-own, rows.owners))[rows.offsets[:-1]] for own in heights])
        depths, extremes = np.take_along_axis(heights, tops, axis=1), self.corners[tops]
        seen, is_shallow = depths > 0, np.zeros(len(self.faces), dtype=bool)
        if looks_within:  # A side that no vertex shows may still reach in between them.
            bulges, is_chord = self._curvature(all_on)
            seen = depths > bulges
            margins = np.maximum(bulges, row_ranges(self.reaches * self.is_on, rows)[1])
            hidden, points = self._search(np.where(seen | is_chord, np.inf, margins))
            seen |= hidden
            extremes[hidden], owners = points[hidden], hidden.nonzero()[1]
            steps = _CLEAR * row_ranges(self.tolerances, rows)[1][owners]
            values, reaches = level_and_reach(self.level, points[hidden].T, steps)
            is_shallow[owners[np.abs(values) <= reaches]] = True
        below, above = seen
        # The sign is the level's: 0 on the surface, and that in the middle of a cut face.
        signs, is_cut = above.astype(int) - below, below & above
        middles = np.add.reduceat(self.corners, rows.offsets[:-1]).T / rows.sizes
        by_middle = (signs == 0) & (is_cut | ~all_on)
        signs[by_middle] = np.where(defined_level(self.leaf, middles) < 0, -1, 1)[by_middle]
        can_split = is_cut & ~is_shallow & is_inequality
        if looks_within:
            is_cut = is_cut | self._pinched(seen, signs) | self._missed(seen)
        holds = COMPARE[self.leaf.kind](signs, 0)
        if self.leaf.kind in ("<", ">") and not (holds_elsewhere or (holds | is_cut).any()):
            # With nothing clearly beyond it, x < 1e-12 means the side x = 0; x < 0 does not.
            values = self.values[(signs == 0)[rows.owners]]
            holds = (signs == 0) & COMPARE[self.leaf.kind](values, 0).any()
        return _Judgement(holds, is_cut, can_split, extremes.swapaxes(0, 1))

    def _cut_across(self) -> Bools:
        """The faces that stand upright on the surface, as the lid of a cylinder does."""
        normals = self.mesh.face_normals[self.faces[self.rows.owners]]
        with np.errstate(all="ignore"):
            slopes = np.broadcast_to(self.level(self.corners.T)[1:].T, normals.shape)
            cosines = (slopes * normals).sum(axis=1) / np.linalg.norm(slopes, axis=1)
        return row_ranges(np.abs(cosines) < LEAST_COSINE, self.rows)[0]

    def _curvature(self, all_on: Bools) -> tuple[Floats, Bools]:
        """How far the level may cross a face whose rim follows it, and which faces are its chords.

        A flat surface may not cross at all. A curved one may by its sag over the face, as long as
        that is little beside the depth of the part that it bounds.
        """
        mesh, rows = self.mesh, self.rows
        normals = mesh.face_normals[self.faces[rows.owners]]
        slopes = np.broadcast_to(self.level(self.corners.T)[1:].T, normals.shape)
        with np.errstate(all="ignore"):
            across = (slopes * normals).sum(axis=1)
            low, high = row_ranges(across / np.linalg.norm(slopes, axis=1), rows)
            along = np.nan_to_num(slopes - across[:, None] * normals, posinf=0, neginf=0)
        is_chord = (low > _ALONG) | (high < -_ALONG)
        if not all_on[is_chord].all():
            is_chord &= all_on | (self.survey.chord_gaps[0][self.faces] > 0)
        # The gradients within a face span a second direction only if the surface bends there.
        spans = np.add.reduceat(along[:, None] * along[:, :, None], rows.offsets[:-1])
        bends = np.sqrt(np.abs(np.linalg.eigvalsh(spans)[:, -2]) / rows.sizes)
        widths = mesh.cell_diameters[mesh.face_cells[self.faces, 0]]
        centres = self.corners[rows.offsets[:-1]]

        def around(slopes: Floats) -> tuple[Floats, Floats]:
            reach = _AROUND * widths * np.abs(slopes).sum()
            return centres @ slopes - reach, centres @ slopes + reach

        low, high = Enclosure(self.coordinates, around)(self.leaf.difference)
        # An arc of curvature κ rises by κ w² / 8 over a chord of width w.
        sags = bends * widths / 8
        return np.clip(_BULGE * np.minimum(high, -low), 0, sags), is_chord

    def _search(self, margins: Floats, on_curves: bool = False) -> tuple[Bools, Floats]:
        """Which sides of the faces, (2, n), pass these margins, and a deep point of each."""
        depths, points = margins.copy(), np.zeros((*margins.shape, self.mesh.dim))
        faces, corners = self.survey.face_simplices(self.faces[np.isfinite(margins).any(axis=0)])
        own: Ints = np.searchsorted(self.faces, faces)
        for _ in range(_HALVINGS):
            hull = np.concatenate([corners.mean(axis=1)[None], corners.swapaxes(0, 1)])
            if on_curves:
                faces, flat = np.tile(self.faces[own], len(hull)), np.concatenate(hull).T
                hull = self.survey.points_on(faces, flat)[0].T.reshape(hull.shape)
            for side, heights in enumerate(_SIGNS * level_at(self.level, hull[0].T)):
                np.fmax.at(depths[side], own, heights)
                is_best = heights == depths[side, own]
                points[side, own[is_best]] = hull[0, is_best]
            bounds = _SIGNS * Enclosure.on_simplices(self.coordinates, hull)(self.leaf.difference)
            # A simplex is halved if it may pass the margin, or double a depth that was found.
            gains = bounds > np.where(depths > margins, 2 * depths, margins)[:, own]
            promise = np.where(gains, bounds, 0).max(axis=0)
            rows = np.argsort(-promise, kind="stable")[: np.count_nonzero(promise)]
            if not len(rows):
                break
            rows = rows[: _KEPT + len(self.faces)]
            own, corners = halved(own[rows], corners[rows])
        return depths > margins, points

    def _pinched(self, seen: Bools, signs: Ints) -> Bools:
        """The faces around a vertex that is alone on its side, which the tolerance has hidden."""
        rows, found = self.rows, np.zeros(len(self.faces), dtype=bool)
        noise = self.reaches * (2 * self.survey.rounding / self.tolerances)
        for heights, reached in zip(_SIGNS * self.values, seen | (signs == 0), strict=True):
            alone = self.is_on & (heights > noise)
            alone[alone] = ~np.isin(rows.values[alone], rows.values[reached[rows.owners]])
            found[rows.owners[alone]] = True
        return found

    def _missed(self, seen: Bools) -> Bools:
        """The chords that pass by a part of their curve, if no face at all reaches that part."""
        if not self.mesh.curves or seen.any(axis=1).all() or self.is_on.any():
            return np.zeros(len(self.faces), dtype=bool)
        margins = np.where(seen, np.inf, 0.0)
        below, above = self._search(margins, on_curves=True)[0]
        return below | above


def _tangent_planes(survey: Survey, leaf: Condition, faces: Ints, extremes: Floats) -> Planes:
    """The planes, upright on the faces, that touch the surface between their extremes."""
    level, mesh = leaf.level, survey.mesh
    assert level is not None
    below, above = extremes.swapaxes(0, 1)
    x, normals = bisect(partial(level_at, level), above.T, below.T).T, mesh.face_normals[faces]
    with np.errstate(all="ignore"):
        slopes = level(x.T)[1:].T
        slopes = slopes - (slopes * normals).sum(axis=1, keepdims=True) * normals
        sizes = np.linalg.norm(slopes, axis=1, keepdims=True)
    slopes = np.where((sizes > 0) & np.isfinite(sizes), slopes, above - below)
    rows = mesh.face_vertices.take(faces)
    least_tolerances = row_ranges(survey.tolerances[rows.values], rows)[0]
    return Planes(x, unit(slopes), _ON_PLANE * least_tolerances)


def _on_curves(
    survey: Survey, leaf: Condition, faces: Ints, extremes: Floats, planes: Planes
) -> Planes:
    """The planes, moved to where the surface crosses the curves of the chords among the faces."""
    assert leaf.level is not None
    level, (below, above) = leaf.level, extremes.transpose(1, 2, 0)

    def on_curves(x: Floats) -> Floats:
        return survey.points_on(faces, x)[0][:, :, 0]

    def level_there(x: Floats) -> Floats:
        return level_at(level, on_curves(x))

    crosses = survey.is_chord[faces] & (level_there(below) < 0) & (level_there(above) > 0)
    found = on_curves(bisect(level_there, above, below)).T
    return replace(planes, origins=np.where(crosses[:, None], found, planes.origins))
