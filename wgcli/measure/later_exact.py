"""A solution with an exact solution that is given only after the solve."""

from dataclasses import replace
from typing import Any

import numpy as np

from wgcli.core import Posed
from wgcli.core.projection import project_on_cells, size_of
from wgcli.findings import Finding, Kind
from wgcli.measure.solution import Solution
from wgcli.mesh.geometry import components
from wgcli.problem.data import ProblemData
from wgcli.problem.statement import Statement

_SAME = 1e-9  # Two formulas for one function differ by less than this share of its size.
_REMEDY = "Correct exact, or solve the problem that it belongs to."


def with_exact(solution: Solution, exact: Any, gradient: Any = None) -> Solution:
    """The solution as it would be had its problem named `exact`, with the data that it had.

    Its `warnings` are only those that come of `exact`, such as that it does not fit those data.
    """
    old = solution.data
    recipe = old.as_given.recipe
    assert recipe
    on, (mesh, geometry) = recipe
    problem: Statement = on.__self__  # type: ignore[attr-defined]
    values = problem.values if problem.has_exact else _with_zeros(problem.values, solution)
    values = values | {"exact": exact, "gradient": gradient}
    new = Statement(problem.law, **values).until(problem.end).on(mesh, geometry)
    found = [*map(_reworded, new.findings), *_other_exact(solution, new)]
    data = replace(
        old.derived(),
        exact=new.exact,
        exact_with_gradient=new.exact_with_gradient,
        findings=tuple(found),
    )
    warnings = tuple(text for text in data.warnings if text not in map(_reworded, old.findings))
    return _fitted(replace(solution, data=data, warnings=warnings))


def _with_zeros(values: dict[str, Any], solution: Solution) -> dict[str, Any]:
    """The values with 0 written out where it was implied, since `exact` would fill those gaps."""
    zero = np.zeros(solution.space.shape, dtype=int).tolist()
    zeros = {"source": zero} | ({"dirichlet": zero} if solution.fixed_faces().any() else {})
    zeros |= {"initial": zero} if solution.data.timeline else {}
    boundary = [
        rule if rule["type"] == "dirichlet" else {"value": zero} | rule
        for rule in values.get("boundary", ())
    ]
    interfaces = [{"jump": zero, "flux_jump": zero} | rule for rule in values.get("interfaces", ())]
    return zeros | values | {"boundary": boundary, "interfaces": interfaces}


def _reworded(finding: Finding) -> Finding:
    """The finding without the advice to have a datum derived, for which it is now too late."""
    if finding.code != "datum-mismatch":
        return finding
    place, statement = finding.place, finding.statement
    return Finding(finding.code, place, statement, _REMEDY, finding.kind, finding.subject)


def _other_exact(solution: Solution, new: ProblemData) -> list[Finding]:
    """A warning if the data were derived from an exact solution that is not this one."""
    if not (old := solution.data.exact):
        return []
    assert new.exact
    space, size = solution.space, size_of(solution.space, old)
    one, other = (
        project_on_cells(space, u, size, "the exact solution")[0] for u in (old, new.exact)
    )
    if np.abs(one - other).max() <= _SAME * np.abs(one).max():
        return []
    statement = (
        "The problem was solved with another exact solution, so the errors need not tend to zero."
    )
    return [Finding("other-exact", "", statement, _REMEDY, Kind.MISMATCH)]


def _fitted(solution: Solution) -> Solution:
    """The solution with the mean of the exact one, wherever no condition fixes its constant."""
    mesh, space, exact = solution.mesh, solution.space, solution.data.exact
    assert exact
    parts = components(mesh)
    uses_value = any(own.uses_value for own in (*solution.data.of_operator, *solution.data.of_load))
    is_fixed = np.isin(parts, parts[mesh.face_cells[solution.fixed_faces(), 0]]).all()
    if is_fixed or uses_value or solution.data.timeline:
        return solution
    if not (floating := Posed(solution.data).operator(space).condensed.floating):
        return solution
    target = project_on_cells(space, exact, size_of(space, exact), "the exact solution")[0]
    return floating.fitted(solution, target)
