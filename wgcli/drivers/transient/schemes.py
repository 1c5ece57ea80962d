"""The classical schemes, with equal steps. Each takes the data at the new time."""

from collections.abc import Iterator
from math import comb

import numpy as np

from wgcli.core.state import State
from wgcli.drivers.implicit import Inertia
from wgcli.drivers.transient.stepper import Stepper, Taken
from wgcli.errors import ConvergenceError

_KEPT = 4  # The guess for a step is the polynomial through so many earlier states.


def equal_steps(stepper: Stepper, scheme: str, count: int) -> Iterator[Taken]:
    """The steps of a scheme, which takes ∂u/∂t at t_(n+1) to be one of these:

    backward-euler    (u_(n+1) − u_n) / Δt
    crank-nicolson    2 (u_(n+1) − u_n) / Δt − ∂u/∂t at t_n, which is the trapezoidal rule
    bdf2              (3 u_(n+1) − 4 u_n + u_(n−1)) / 2Δt, after one step of backward Euler
    """
    end, u = stepper.timeline.end, stepper.start
    dt, states = end / count, [u]
    if scheme == "crank-nicolson":
        u, velocity = stepper.settled(0.0, u)
    for index in range(1, count + 1):
        if scheme == "crank-nicolson":
            inertia = Inertia(2 / dt, u.like(u.vector.copy()))
            inertia.history.cell_values[...] += dt / 2 * velocity
        elif scheme == "bdf2" and index > 1:
            inertia = Inertia(3 / (2 * dt), u.like((4 * u.vector - states[-2].vector) / 3))
        else:
            inertia = Inertia(1 / dt, u)
        time = end if index == count else index * dt
        # An extrapolation only saves a linear solver some work, but might mislead Newton's method.
        guess = u if stepper.data.is_nonlinear or index <= _KEPT else _extrapolated(states)
        try:
            taken = Taken(time, stepper.take(time, inertia, guess, dt), inertia)
        except ConvergenceError as error:
            raise ConvergenceError(
                f"{error} That is at t = {time:.6g}. Take more steps, unless the solution blows up."
            ) from None
        u, velocity = taken.step.state, taken.velocity
        states = [*states[1 - _KEPT :], u]
        yield taken


def _extrapolated(states: list[State]) -> State:
    weights = [(-1) ** (back + 1) * comb(len(states), back) for back in range(len(states), 0, -1)]
    return states[0].like(np.dot(weights, [state.vector for state in states]))
