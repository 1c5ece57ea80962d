"""Solve one steady linear problem on one mesh."""

from dataclasses import replace

from wgcli.core import Posed
from wgcli.core.resonance import Resonance
from wgcli.core.state import State
from wgcli.drivers.outcome import Clock, check_size, solution_of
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
    clock, posed = Clock(), Posed(data)
    space = posed.space(mesh, method, share=share, keep=keep)
    operator, boundary = posed.operator(space, solver), posed.boundary(space)
    forms = operator.condensed.forms
    clock.end("assemble")
    given, leeway = posed.load(operator)
    clock.end("load")

    start = None
    if guess and data.exact:
        start = State.near(space, data.exact, space.cell_zeros(), boundary.jumps).guess
    # With curves, the first correction mostly moves ub from the chords to the curves. Its size is
    # then no measure of the lower solution's error.
    reduction = _REDUCTION_FROM_LOWER if lower and not space.slivers else 0.0
    u = operator.solve(given.load, boundary, start or lower, leeway=leeway, reduction=reduction)
    check_size(u)
    found = Sensitivity(operator, Resonance.of(operator), given, boundary, u)
    solution = solution_of(data, forms, found)
    clock.end("solve")
    return replace(solution, seconds=clock.seconds)
