"""Solve one steady problem on one mesh."""

from contextlib import suppress
from dataclasses import replace
from time import perf_counter

import numpy as np

from wgcli.core import Posed, Space, WeakFunction
from wgcli.core.conditions import Boundary, from_first_cells
from wgcli.core.projection import interpolate_on_faces, project_on_cells, size_of
from wgcli.core.resonance import Resonance
from wgcli.errors import ExpressionError
from wgcli.integrate.datum import Datum
from wgcli.measure.sensitivity import Sensitivity
from wgcli.measure.solution import Solution
from wgcli.mesh.mesh import Mesh
from wgcli.method import Method
from wgcli.problem.data import ProblemData

# A solve that starts from a solution of lower degree serves only to measure the error of that one.
# It may stop once this share of the distance between the two is left to correct.
_REDUCTION_FROM_LOWER = 1e-4


def solve(
    mesh: Mesh,
    data: ProblemData,
    method: Method,
    solver: str = "auto",
    *,
    share: bool = True,
    guess: bool = False,
    keep: bool = True,
    lower: Solution | None = None,
) -> Solution:
    """The weak Galerkin solution of a problem, with its accuracy and its equation's checks.

    `share` and `keep` are as for `Space`, and with `guess` the solver starts from the exact
    solution. These change only the time, the memory and the round-off. Given a `lower` solution, of
    this problem on this mesh with a lower degree, the solver starts from it, and goes only as far
    as its error needs.
    """
    posed, times = Posed(data), [perf_counter()]
    space = posed.space(mesh, method, share=share, keep=keep)
    operator, boundary = posed.operator(space, solver), posed.boundary(space)
    forms = operator.condensed.forms
    times.append(perf_counter())
    given, leeway = posed.load(operator)
    times.append(perf_counter())

    start = _near(space, data.exact, boundary) if guess and data.exact else None
    # With curves, the first correction mostly moves ub from the chords to the curves. Its size is
    # then no measure of the lower solution's error.
    reduction = _REDUCTION_FROM_LOWER if lower and not space.slivers else 0.0
    u = operator.solve(given.load, boundary, start or lower, leeway=leeway, reduction=reduction)
    if (floating := operator.condensed.floating) and data.exact:
        size = size_of(space, data.exact)
        u = floating.fitted(u, project_on_cells(space, data.exact, size, "the exact solution")[0])

    resonance = Resonance.of(operator)
    solution = Solution(
        space,
        u.cell_values,
        u.face_values,
        u.jumps,
        data=data,
        forms=forms,
        sources=given.sources,
        side_fluxes=given.true_fluxes(u.verified.fluxes),
        solver=u.verified.report,
        balance=u.balance,
        degrees=space.degrees(),
        uncertainty=Sensitivity(operator, resonance, given, boundary, u).uncertainty(),
    )
    findings, figures = posed.equation.check(solution, operator, resonance)
    times.append(perf_counter())
    warnings = (*solution.degrees.warnings, *u.balance.warnings, *findings)
    seconds = dict(zip(("assemble", "load", "solve"), np.diff(times).tolist(), strict=True))
    return replace(solution, warnings=warnings, figures=figures, seconds=seconds)


def _near(space: Space, exact: Datum, boundary: Boundary) -> WeakFunction | None:
    """A function whose ub is nearly Q_b u, unless u lacks a value on some face."""
    with suppress(ExpressionError):
        values = interpolate_on_faces(space, exact) - from_first_cells(space, boundary.jumps)
        return WeakFunction(space, space.cell_zeros(), values)
    return None
