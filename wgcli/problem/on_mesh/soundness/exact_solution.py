"""Whether the exact solution is one that a problem can have: finite, and without hidden jumps."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from wgcli.bounds.intervals import magnitudes
from wgcli.bounds.overflow import underflows
from wgcli.findings import Finding, Kind
from wgcli.formulas.formula import Formula, ProblemError
from wgcli.formulas.program import Program
from wgcli.formulas.symbolic import function_of, subexpressions
from wgcli.numerics.arrays import Floats, Ints
from wgcli.problem.on_mesh.evaluation import Evaluator
from wgcli.problem.on_mesh.interfaces import entries_for
from wgcli.problem.on_mesh.soundness.differences import check_gradient
from wgcli.problem.on_mesh.soundness.examiner import Examiner
from wgcli.problem.on_mesh.soundness.level_zeros import GAPS
from wgcli.problem.on_mesh.soundness.singular_points import are_admissible
from wgcli.problem.on_mesh.survey import Survey
from wgcli.support.text import format_point

_NO_CONVERGENCE = "so exact does not solve this problem, and the errors will not tend to zero."


def check_exact_solution(examiner: Examiner) -> list[Finding]:
    """Refuse an exact solution that no data could give, and find the jumps that it has."""
    survey, problem = examiner.survey, examiner.survey.problem
    bounds = problem.bounds(survey.box)
    # A level such as x² + eps² cannot vanish on this mesh.
    kinks = [level for level in problem.kinks if magnitudes(*bounds(level.exprs[0]))[0] <= 0]
    _check_underflow(survey)
    exact = examiner.exact
    for x, cells, _ in survey.vertices():
        x = exact.off_gaps(x, cells)
        poles = exact.poles(x, cells)
        _check_poles(examiner, kinks, x[:, poles, 0], cells[poles], "not finite or not real")
    if exact.is_sampled:
        check_gradient(examiner, Evaluator(survey, exact.quantities, problem.with_gradient))
    for level in kinks:  # log(r) is harmonic but for a point source, which may lie inside a cell.
        _check_poles(examiner, kinks, *examiner.poles(level, exact), "not finite")
        quantities = examiner.state.quantities[1:]
        for name, quantity in zip(problem.flux_coefficients, quantities, strict=True):
            places = examiner.poles(level, Evaluator(survey, [quantity], problem.entries))
            _check_poles(examiner, kinks, *places, f"too steep for the {name}")
    return _jump_at_kinks(examiner, kinks) + _jump_between_pieces(examiner)


def _check_underflow(survey: Survey) -> None:
    """Refuse a solution that underflows, since it would be reproduced with no error at all."""
    bounds = survey.problem.bounds(survey.box)
    pieces = [u for u in survey.problem.exact if not u.equals(0)]
    if not pieces or any(u.is_sampled for u in pieces):
        return
    if all(underflows(expr, bounds) for u in pieces for expr in u.exprs if expr != 0):
        raise pieces[0].formula.error(
            f"It is below 1e-308 throughout {survey.mesh.source}, so it underflows to 0. "
            "Scale it so that it is nearer to 1."
        )


def _check_poles(
    examiner: Examiner, kinks: Sequence[Program], x: Floats, cells: Ints, fault: str
) -> None:
    """Refuse the solution unless it is mild enough around these singular points, (d, n)."""
    if not len(cells):
        return
    is_mild = are_admissible(examiner.state, kinks, x, cells)
    if not is_mild.all():
        x = np.where(np.abs(x) < GAPS[1] * examiner.survey.extent, 0, x)  # It is known no better.
        formula, point = examiner.state.blame(x[:, :, None], cells, (int(is_mild.argmin()), 0))
        raise _pole_error(examiner, formula, point, fault)


def _pole_error(examiner: Examiner, formula: Formula, point: str, fault: str) -> ProblemError:
    return formula.error(
        f"It is {fault} at {point}, in {examiner.mesh.source}. An exact solution may be unbounded "
        "only if it is in H1, with a finite energy and no point source. Weaken the singularity, or "
        "move it outside the domain."
    )


def _jump_at_kinks(examiner: Examiner, kinks: Sequence[Program]) -> list[Finding]:
    """The first jump within a piece. It is refused if f has to be derived across it."""
    problem = examiner.survey.problem
    jumps = (examiner.jump_across([level]) or examiner.jump_along_valley(level) for level in kinks)
    jump = next(filter(None, jumps), None)
    if jump is None:
        return []
    if jump.is_pole:
        raise _pole_error(examiner, jump.formula, format_point(jump.point), "not finite")
    remedy = (
        "If the jump is meant, name its two sides in problem.interfaces, on a mesh that follows "
        f"it. For a curved or a hidden one, also write "
        f"{' and '.join(['exact', *problem.flux_coefficients])} in pieces, one for each side."
    )
    if problem.source:
        statement = f"{jump}, {_NO_CONVERGENCE}"
        return [Finding("jump-at-kink", jump.formula, statement, remedy, Kind.MISMATCH)]
    parts = subexpressions(*(expr for piece in problem.exact for expr in piece.exprs))
    if any(function_of(part) == "theta" for part in parts):
        remedy += " Mind that theta jumps on the ray at problem.theta_from, by default -pi/4."
    raise jump.formula.error(
        f"{jump}, so f holds a delta function there. Choose a solution with u and "
        f"{problem.law.normal_flux} continuous, such as abs(x)^3 in place of abs(x). {remedy}"
    )


def _jump_between_pieces(examiner: Examiner) -> list[Finding]:
    """The plainest jump where two pieces meet, if no interface declares it."""
    partitions = examiner.state.partitions
    if not partitions:
        return []
    levels = [leaf.level for own in partitions for leaf in own.cutting() if leaf.level]
    jump = examiner.jump_between_cells() or examiner.jump_across(levels, examiner.survey.agreement)
    if not jump:
        return []
    if jump.faces is None:
        way = "use a mesh that follows it, and name its two sides in problem.interfaces."
    else:
        way = f"add to problem.interfaces: {entries_for(partitions, jump.faces)}"
    statement, remedy = f"{jump} on an interface, {_NO_CONVERGENCE}", f"If the jump is meant, {way}"
    return [Finding("jump-between-pieces", jump.formula, statement, remedy, Kind.MISMATCH)]
