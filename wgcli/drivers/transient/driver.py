"""Solve a problem from t = 0 to its end: by a classical scheme, or so well that time does not show.

For the latter the whole time is passed at least twice, with ever smaller local errors. The
difference of the last two passes measures the error of the first of them, whatever has damped or
magnified it on the way. The last one's error is less as its local errors are.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from wgcli.core.projection import project_on_cells, size_of
from wgcli.core.state import State
from wgcli.drivers.nonlinear.newton import Newton
from wgcli.drivers.outcome import Clock, Watch
from wgcli.drivers.transient.bdf import FIRST_TOLERANCE, MOST_ORDER, chosen_steps
from wgcli.drivers.transient.schemes import equal_steps
from wgcli.drivers.transient.stepper import Stepper
from wgcli.drivers.transient.trail import Trail
from wgcli.findings import Finding, Kind
from wgcli.measure.evolution import Evolution, with_time_error
from wgcli.mesh.mesh import Mesh
from wgcli.method import Method
from wgcli.numerics.dense import TINY
from wgcli.numerics.polynomials import dimension
from wgcli.problem.data import ProblemData
from wgcli.stepping import Time

# The time error may have these shares of the space's error, and of the solution.
_OF_ERROR, _OF_SOLUTION = 1e-5, 1e-8
_ROUGH = 300  # A solution that only serves to measure another may have so many times as much.
_LEAST_TOLERANCE = 3e-14  # Below this, the differences are round-off.
_LEAST_GAIN = 64  # Each pass has a tolerance at least so many times less, which halves its steps.
_POWER = MOST_ORDER / (MOST_ORDER + 1)  # The error at the end falls as this power of the tolerance.
_MARGIN = 4  # The estimate of the last pass's error is multiplied by this.
_SAFETY = 3  # A pass aims so many times lower than it must, lest another be needed.
_UNNOTICED = 1e-3  # Until u reaches this share of its largest size, its error counts against that.
_LIKELY = 0.03  # The space's error is likely this share of u0's top degree, times h over the width.


def solve(
    mesh: Mesh,
    data: ProblemData,
    method: Method,
    time: Time,
    solver: str,
    watch: Watch,
    *,
    keep: bool = True,
    is_rough: bool = False,
) -> Evolution:
    """The solution at the end. If it `is_rough`, the time error need only be below the space's."""
    clock = Clock()
    stepper = Stepper(mesh, data, method, solver, keep)
    clock.end("assemble")
    if time.scheme:
        assert isinstance(time.steps, int)
        trail = Trail(stepper, equal_steps(stepper, time.scheme, time.steps), watch, time.steps)
        u, largest = trail.solution(), trail.largest_error()
        figures = {"steps": time.steps, "dt": time.end / time.steps}
    else:
        trail, before, share = _last_passes(stepper, watch, _ROUGH if is_rough else 1)
        u, figures = trail.solution(), {"steps": len(trail.times) - 1}
        moved = share * (u.cell_values - before.last.step.state.cell_values)
        # Two errors are the same in every pass, so the difference misses them: that of skipping an
        # instant at each jump, and that of steps which could not be made short enough.
        left_out = len(stepper.timeline.jumps) * stepper.timeline.instant / time.end
        left_out += trail.total_error.unmet / (max(trail.sizes) + TINY)
        moved += _MARGIN * left_out * u.cell_values
        statement = (
            "the time steps do not settle. The solution may be singular in t or chaotic, or may "
            "have decayed to almost nothing."
        )
        reason = Finding("time-unsettled", u.mesh.source, statement, kind=Kind.DOUBT)
        u = replace(u, uncertainty=u.uncertainty.with_unsettled(moved, u.size, reason))
        if (known := u.uncertainty.pressure_round_off) is not None:
            later, earlier = (own.last.step.state.pressures for own in (trail, before))
            assert later is not None and earlier is not None
            change = later - earlier
            uncertainty = replace(u.uncertainty, pressure_round_off=known + share * np.abs(change))
            u = replace(u, uncertainty=uncertainty)
        largest = with_time_error(trail.largest_error(), before.largest_error(), share)
    if isinstance(stepper.steps, Newton):
        figures["newton"] = stepper.steps.steps
    clock.end("solve")
    u = replace(u, figures=u.figures | figures, seconds=clock.seconds)
    return Evolution.of(u, time=time, frames=tuple(trail.frames), largest_error=largest)


def _last_passes(stepper: Stepper, watch: Watch, slack: float) -> tuple[Trail, Trail, float]:
    """The last pass, the one before, and the share of their difference that may be left."""
    least_size, timeline = 0.0, stepper.timeline
    if not (stepper.start.l2_norm and timeline.is_resolved(0.0, timeline.end)):
        crude = Trail(stepper, chosen_steps(stepper, np.inf), Watch(watch.progress))
        least_size = _UNNOTICED * max(crude.sizes)
    tolerance, gain, number = FIRST_TOLERANCE, float(_LEAST_GAIN), 1
    steps = chosen_steps(stepper, tolerance, least_size)
    trail = Trail(stepper, steps, replace(watch, frames=False), label=" of pass 1")
    while True:
        before, tolerance, number = trail, tolerance / gain, number + 1
        steps = chosen_steps(stepper, tolerance, least_size)
        trail = Trail(stepper, steps, watch, label=f" of pass {number}")
        total = trail.total_error
        ratio = min(max(gain**-_POWER, total.share / (before.total_error.share + TINY)), 1.0)
        u, share = trail.last.step.state, min(_MARGIN * ratio, 1.0)
        error = ratio * u.like(u.vector - before.last.step.state.vector).l2_norm
        excess = _MARGIN * error / (slack * _aim(stepper, u) + TINY)
        is_last = tolerance < _LEAST_GAIN**0.5 * _LEAST_TOLERANCE or (share == 1 and total.is_noise)
        if excess <= 1 or is_last:
            return trail, before, share
        wanted = min(_SAFETY * excess, 1 / _LEAST_TOLERANCE) ** (1 / _POWER)
        gain = min(max(wanted, _LEAST_GAIN), tolerance / _LEAST_TOLERANCE)


def _aim(stepper: Stepper, u: State) -> float:
    """The time error, in L2, that would not show in the printed digits of any figure."""
    space, mesh, exact = u.space, u.space.mesh, stepper.data.exact
    top = u.cell_values[:, space.components * dimension(mesh.dim, space.method.k - 1) :]
    shares = (mesh.cell_diameters / mesh.width) ** (1 + space.method.degree - space.method.k)
    error = _LIKELY * np.sqrt(mesh.cell_measures @ (shares**2 * np.square(top).sum(axis=1)))
    if exact:
        gaps = project_on_cells(space, exact, size_of(space, exact), "the exact solution")[0]
        error = np.sqrt(mesh.cell_measures @ np.square(gaps - u.cell_values).sum(axis=1))
    return float(min(_OF_ERROR * error, _OF_SOLUTION * u.l2_norm))
