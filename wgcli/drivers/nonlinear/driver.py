"""Solve a steady nonlinear problem."""

from __future__ import annotations

from collections.abc import Iterable
from copy import copy
from dataclasses import replace

from wgcli.core import Posed
from wgcli.core.resonance import Resonance
from wgcli.core.state import State
from wgcli.core.tangent import has_negative_values
from wgcli.core.weight_rule import form_on
from wgcli.drivers.implicit import RightSides, Step
from wgcli.drivers.nonlinear.continuation import in_pseudo_time
from wgcli.drivers.nonlinear.newton import Newton
from wgcli.drivers.nonlinear.start import check_held, space_for, starts
from wgcli.drivers.outcome import Clock, Watch, check_size, solution_of
from wgcli.errors import ConvergenceError
from wgcli.findings import Finding, Kind
from wgcli.integrate.datum import Datum
from wgcli.measure.solution import Solution
from wgcli.mesh.mesh import Mesh
from wgcli.method import Method
from wgcli.problem.data import ProblemData

_REMEDY = (
    "The problem may have no solution. If it has one, give a start near it as problem.initial."
)


def solve(
    mesh: Mesh,
    data: ProblemData,
    method: Method,
    solver: str,
    watch: Watch,
    lower: Solution | None = None,
) -> Solution:
    """The solution that Newton's method reaches from `initial`, or else from a constant.

    Given a `lower` solution, of this problem on this mesh with a lower degree, it starts from that.
    """
    clock, space = Clock(), space_for(mesh, data, method)
    clock.end("assemble")
    check_held(data, space, solver)
    newton = Newton(solver, RightSides(), watch.progress)
    step = _last_step(newton, data, starts(data, space, lower))
    check_size(step.solve.u)
    u = solution_at(data, step)
    assert step.left is not None
    statement = "Newton's method stalls before the last digits, on rough integrals or round-off."
    reason = Finding("newton-stalls", space.mesh.source, statement, kind=Kind.DOUBT)
    uncertainty = u.uncertainty.with_unsettled(step.left, u.size, reason)
    figures = u.figures | {"newton": newton.steps}
    clock.end("solve")
    return replace(u, uncertainty=uncertainty, figures=figures, seconds=clock.seconds)


def _last_step(newton: Newton, data: ProblemData, starts: Iterable[State]) -> Step:
    """Newton's last step, from the first start at which it can take one."""
    failures = []
    for start in starts:
        try:
            return newton.solve(data, start.space, start)
        except ConvergenceError as error:
            failures.append(error)
        if failures[-1].has_started:
            if step := in_pseudo_time(newton, data, start):
                return step
            raise ConvergenceError(f"{failures[-1]} {_REMEDY}")
    raise ConvergenceError(f"{failures[0]} {_REMEDY}")


def solution_at(data: ProblemData, step: Step) -> Solution:
    """The solution of a last step, as that of the linear problem that is frozen at it."""
    w, operator = step.state, step.implicit.operator

    def frozen(datum: Datum) -> Datum:
        own = w.frozen(datum)
        is_signed = own.nonlinearity and own.name and Posed(data).equation.rank_of(own.name) == 0
        return replace(own, is_negative=has_negative_values(w.space, own)) if is_signed else own

    posed, space = Posed(data.changed(frozen)), copy(w.space)
    space.metric = posed.metric(space.mesh.dim)  # The norms and the estimator have this weight.
    whole = posed.operator(space).form
    forms = space.map_blocks(lambda block: form_on(space, whole, block))
    resonance = None if step.implicit.rate else Resonance.of(operator)
    return solution_of(posed.data, forms, replace(step.solve, resonance=resonance))
