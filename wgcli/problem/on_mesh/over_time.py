"""A problem that depends on time, on a mesh: checked at several times, and with its timeline."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from wgcli.bounds.breakpoints import Profile
from wgcli.bounds.intervals import Box, Enclosure
from wgcli.bounds.slicing import between
from wgcli.findings import Finding
from wgcli.formulas.formula import ProblemError
from wgcli.formulas.symbolic import TIME
from wgcli.mesh.mesh import Mesh
from wgcli.numerics.arrays import Floats, largest
from wgcli.problem.data import ProblemData, Timeline
from wgcli.problem.on_mesh.binding import Binding
from wgcli.problem.on_mesh.survey import spread
from wgcli.problem.symbolic import SymbolicProblem

# The problem is checked at these shares of each span between two jumps, which are no usual zeros.
_SHARES, _MOST_CHECKS = (0.0731, 0.5377), 6
_GAPS = (1e-7, 1e-11)  # A jump is as large across each of these shares of the whole time.
_PERSISTS = 0.8  # From the first gap to the second, a jump keeps this share of its size.
_SAME_TIME = 1e-12  # Two jumps within this share of the whole time are one.
_MOST_SWEEP = 1.25  # In one step, a moving feature's level may span so many times its own range.
_MOST_UNSEEN = 4  # A face may meet so many times as much of a feature as a step's two ends show.


def data_over_time(problem: SymbolicProblem, mesh: Mesh, is_curved: bool) -> ProblemData:
    """The data at the end, with the findings of other times too."""
    end = problem.end
    assert end
    binding = Binding(problem.at(end), mesh, is_curved)
    data, box = binding.data(), binding.survey.box
    moving = tuple((piece,) for piece in problem.every_piece() if piece.uses(TIME))
    profiles = [own for causes in moving for own in problem.profiles_over_time(causes, box)]
    profiles = [profile for profile in profiles if profile.level.expr.has(TIME)]
    jumps = _jumps(profiles, end)
    findings = {finding.topic: finding for finding in _initial_mismatches(problem, binding)}
    for time in jumps if problem.exact else ():
        _check_continuous(binding, time)
    times = [a + share * (b - a) for a, b in pairwise([0.0, *jumps, end]) for share in _SHARES]
    for time in times[:: -(-len(times) // _MOST_CHECKS)] if moving else ():
        try:
            found = Binding(problem.at(time), mesh, is_curved).data().findings
        except ProblemError as error:
            raise ProblemError(f"{error} (This is at t = {time:.4g}.)", error.key) from None
        findings = {own.topic: _dated(own, time) for own in found} | findings
    for finding in data.findings:
        findings.pop(finding.topic, None)
    features = _Features(tuple(profiles), box, problem, binding.mesh)
    timeline = Timeline(end, jumps, features.are_resolved)
    return replace(data, timeline=timeline, findings=(*data.findings, *findings.values()))


def _dated(found: Finding, time: float) -> Finding:
    statement = f"{found.statement} That is at t = {time:.4g}."
    parts = found.remedy, found.kind, found.subject, found.size
    return Finding(found.code, found.place, statement, *parts)


def _initial_mismatches(problem: SymbolicProblem, binding: Binding) -> list[Finding]:
    if not (problem.exact and problem.initial):
        return []
    return Binding(problem.at(0.0), binding.mesh).initial_mismatches()


def _is_of_time_alone(profile: Profile) -> bool:
    return bool(profile.level.expr.free_symbols == {TIME})


def _jumps(profiles: list[Profile], end: float) -> tuple[float, ...]:
    """The times within (0, end) at which a datum, or a derivative, jumps or has a pole."""
    times = [0.0]
    for profile in filter(_is_of_time_alone, profiles):  # Their level is t itself.
        times += [*profile.slicing.jump_levels.tolist(), *profile.slicing.poles.tolist()]
    distinct = [b for a, b in pairwise(sorted(times)) if b - a > _SAME_TIME * end]
    return tuple(time for time in distinct if _SAME_TIME < time / end < 1 - _SAME_TIME)


def _check_continuous(binding: Binding, time: float) -> None:
    """Refuse an exact solution that jumps at this time."""
    survey, problem = binding.survey, binding.problem
    cells, exact = spread(np.arange(binding.mesh.n_cells)), binding.field(problem.exact)
    x, end = survey.inner_points[:, cells, None], problem.end or 0.0
    wide, narrow = (
        [exact.at(time + side * gap * end).sampled(x, cells) for side in (-1, 1)] for gap in _GAPS
    )
    jump = largest(narrow[1] - narrow[0])
    if jump > max(_PERSISTS * largest(wide[1] - wide[0]), survey.agreement * largest(narrow[1])):
        raise problem.exact[0].formula.error(
            f"It jumps by {jump:.3g} at t = {time:.4g}, so f holds a delta function then. Choose "
            "a solution that is continuous in t."
        )


@dataclass(frozen=True, eq=False)
class _Features:
    """The layers, peaks and jumps of the data that move with t, or that lie in t alone."""

    profiles: tuple[Profile, ...]
    box: Box
    problem: SymbolicProblem
    mesh: Mesh

    def are_resolved(self, start: float, stop: float) -> bool:
        """Whether nothing can pass unseen between two times.

        That is so if the data are smooth over what a level spans meanwhile, or if their features
        cross only a small part of the domain and meet no face unnoticed.
        """
        coordinates = [*self.problem.scope.coordinates, TIME]
        during, at_stop = (
            Enclosure.on_box(coordinates, (*self.box, (first, stop))) for first in (start, stop)
        )
        for profile in self.profiles:
            slicing, (low, high) = profile.slicing, during(profile.level.expr)
            is_rough = slicing.span(low, high, with_shells=False)[0] > 1
            if not _is_of_time_alone(profile):
                is_rough |= between(slicing.jump_levels, low, high)[0]
            own = np.ptp(at_stop(profile.level.expr))
            if is_rough and high[0] - low[0] > _MOST_SWEEP * own:
                return False
            if is_rough and self._visits_a_face(profile, start, stop):
                return False
        return True

    def _visits_a_face(self, profile: Profile, start: float, stop: float) -> bool:
        """Whether the feature may reach a face and leave it again between two times.

        It would then load the cell beyond for a while, of which neither time shows anything.
        """
        slicing, level = profile.slicing, profile.level.expr
        first, last = (self._on_faces(time, time)(level) for time in (start, stop))
        seen = np.minimum(first[0], last[0]), np.maximum(first[1], last[1])
        during = self._on_faces(start, stop)(level)
        met, shown = (slicing.span(low, high, with_shells=False) for low, high in (during, seen))
        has_jump = between(slicing.jump_levels, *during) & ~between(slicing.jump_levels, *seen)
        return bool((has_jump | (met > _MOST_UNSEEN * np.maximum(shown, 1))).any())

    def _on_faces(self, start: float, stop: float) -> Enclosure:
        """Bounds on each face, over the times from start to stop."""
        corners = self._face_corners
        ends = [np.insert(corners, self.mesh.dim, time, axis=2) for time in (start, stop)]
        return Enclosure.on_simplices([*self.problem.scope.coordinates, TIME], np.concatenate(ends))

    @cached_property
    def _face_corners(self) -> Floats:
        """The vertices of each face, (most vertices, n_faces, d). A face repeats its last one."""
        vertices = self.mesh.face_vertices
        places = np.minimum(np.arange(vertices.sizes.max())[:, None], vertices.sizes - 1)
        return self.mesh.points[vertices.values[vertices.offsets[:-1] + places]]
