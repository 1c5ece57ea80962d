"""One step in time, of a linear or a nonlinear problem. The schemes differ only in its history."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from wgcli.core import Posed
from wgcli.core.action import measured_load
from wgcli.core.projection import project_on_cells, size_of
from wgcli.core.state import State
from wgcli.drivers.implicit import Inertia, LinearSteps, Step, lowest_rate
from wgcli.drivers.nonlinear.newton import ROUND_OFF, Newton
from wgcli.drivers.nonlinear.start import space_for
from wgcli.drivers.transient.forcing import Forcing
from wgcli.mesh.mesh import Mesh
from wgcli.method import Method
from wgcli.numerics.arrays import Floats
from wgcli.problem.data import ProblemData

# A flow settles in steps of at most these shares of the whole time, and of the time in which it
# diffuses across the domain. Their squares are what that leaves wrong.
_OF_TIME, _OF_DIFFUSION = 1e-6, 1e-7


class LocalError(NamedTuple):
    """The estimated error of one step."""

    share: float = 0.0  # It is this share of the solution.
    is_noise: bool = False  # Whether the errors of the data's integrals outweigh the tolerance.
    unmet: float = 0.0  # This is its L2 norm, if even the shortest step has missed the tolerance.


class Taken(NamedTuple):
    """A step that a scheme has taken."""

    time: float
    step: Step
    inertia: Inertia
    error: LocalError = LocalError()
    between: Callable[[float], State] | None = None  # It gives u at the times since the last step.

    @property
    def velocity(self) -> Floats:
        """∂u0/∂t, as the scheme has it."""
        return self.inertia.rate * (self.step.state.cell_values - self.inertia.history.cell_values)


class Stepper:
    """A problem on a space, whose r is that for the data at the end."""

    def __init__(
        self, mesh: Mesh, data: ProblemData, method: Method, solver: str, keep: bool
    ) -> None:
        assert data.timeline and data.initial
        self.data, self.timeline, self.forcing = data, data.timeline, Forcing(data)
        self.steps: Newton | LinearSteps
        if data.is_nonlinear:
            self.space, self.steps = space_for(mesh, data, method), Newton(solver, self.forcing)
        else:
            keep |= any(own.at_time for own in data.of_operator)  # Each step needs the cells again.
            self.space = Posed(data).space(mesh, method, keep=keep)
            self.steps = LinearSteps(solver, self.forcing)
        space, initial = self.space, data.initial
        found = project_on_cells(space, initial, size_of(space, initial), "the initial value")
        jumps = Posed(data.at(0.0)).boundary(space).jumps if data.interfaces else None
        self.start, self.doubts = State.near(space, initial, found[0], jumps), found[1]

    def take(
        self,
        time: float,
        inertia: Inertia,
        guess: State,
        spacing: float = np.inf,
        tolerance: float = ROUND_OFF,
    ) -> Step:
        """The u at this time, with rate × (u0 − history) for ∂u/∂t.

        The steps of all passes are likely to lie at this spacing around here.
        """
        data, space = self.forcing.move_to(time, spacing), self.space
        if (metric := space.metric) and not metric.nonlinearity and data is not self.data:
            space = space.with_metric(metric.at(time))
        return self.steps.solve(data, space, guess, inertia, tolerance)

    def settled(self, time: float, u: State) -> tuple[State, Floats]:
        """Just after a time, the state with the u0 of u and the ub that goes with it, and ∂u0/∂t.

        The equations on the faces have no ∂/∂t, so they fix ub. Those in the cells give ∂u0/∂t.
        """
        if self.space.pressure_size:
            return self._settled_flow(time, u)
        instant = self.timeline.instant
        step = self.take(time + instant, Inertia(1 / instant, u), u)
        w, data = step.state, self.data.at(time + instant).changed(step.state.frozen)
        w.cell_values[...] = u.cell_values
        posed = Posed(data)
        operator = posed.operator(w.space)
        load = posed.load(step.implicit.operator)[0].load - measured_load(operator.form, (), w).load
        return w, np.linalg.solve(step.implicit.masses, load.on_cells[:, :, None])[:, :, 0]

    def _settled_flow(self, time: float, u: State) -> tuple[State, Floats]:
        """The same, from two short steps. The first takes any divergence out of u0.

        In a mere instant, the pressure would be lost in the round-off of the rate.
        """
        slowest = 1 / lowest_rate(self.data, self.space)
        dt = max(min(_OF_TIME * self.timeline.end, _OF_DIFFUSION * slowest), self.timeline.instant)
        first = self.take(time + dt, Inertia(1 / dt, u), u).state
        second = self.take(time + 2 * dt, Inertia(1 / dt, first), u).state
        w = first.like(2 * first.vector - second.vector)
        assert w.pressures is not None
        w.pressures[...] = second.pressures
        return w, (second.cell_values - first.cell_values) / dt
