"""The classical schemes, with equal steps. Each takes the data at the new time."""

from collections.abc import Iterator

import numpy as np

from wgcli.core.state import State
from wgcli.drivers.implicit import Inertia
from wgcli.drivers.transient.stepper import Stepper, Taken
from wgcli.errors import ConvergenceError

_MOST_DIFFERENCES = 6  # The guess for a step is a polynomial of at most this degree.
_HALVED = 2  # For a flow, so many steps of the trapezoidal rule are halved.
_SAMPLED = 7  # One entry in so many tells the size of a difference.


def equal_steps(stepper: Stepper, scheme: str, count: int) -> Iterator[Taken]:
    """The steps of a scheme, which takes ∂u/∂t at t_(n+1) to be one of these:

    backward-euler    (u_(n+1) − u_n) / Δt
    crank-nicolson    2 (u_(n+1) − u_n) / Δt − ∂u/∂t at t_n, which is the trapezoidal rule
    bdf2              (3 u_(n+1) − 4 u_n + u_(n−1)) / 2Δt, after one step of backward Euler

    The trapezoidal rule never damps what is wrong in a flow's first pressure. So for a flow its
    first two steps are each two halves of backward Euler, as Rannacher proposed.
    """
    end, u = stepper.timeline.end, stepper.start
    dt, before, guesses = end / count, u, _Guesses(u)
    halved = _HALVED if scheme == "crank-nicolson" and stepper.space.pressure_size else 0
    if scheme == "crank-nicolson" and not halved:
        u, velocity = stepper.settled(0.0, u)
    for index in range(1, count + 1):
        if index <= halved:
            halfway = stepper.take((index - 0.5) * dt, Inertia(2 / dt, u), u, dt).state
            inertia = Inertia(2 / dt, halfway)
        elif scheme == "crank-nicolson":
            inertia = Inertia(2 / dt, u.like(u.vector.copy()))
            inertia.history.cell_values[...] += dt / 2 * velocity
        elif scheme == "bdf2" and index > 1:
            inertia = Inertia(3 / (2 * dt), u.like((4 * u.vector - before.vector) / 3))
        else:
            inertia = Inertia(1 / dt, u)
        time = end if index == count else index * dt
        # An extrapolation only saves a linear solver some work, but might mislead Newton's method.
        guess = u if stepper.data.is_nonlinear else guesses.next()
        try:
            taken = Taken(time, stepper.take(time, inertia, guess, dt), inertia)
        except ConvergenceError as error:
            raise ConvergenceError(
                f"{error} That is at t = {time:.6g}. Take more steps, unless the solution blows up."
            ) from None
        before, u, velocity = u, taken.step.state, taken.velocity
        if index == halved:  # The rule goes on from a ∂u/∂t of the second order.
            change = 3 * u.cell_values - 4 * inertia.history.cell_values + before.cell_values
            velocity = change / dt
        guesses.add(u)
        yield taken


class _Guesses:
    """The backward differences of the steps so far, whose sum extrapolates them."""

    def __init__(self, u: State) -> None:
        self._last, self._differences = u, [u.vector]

    def add(self, u: State) -> None:
        differences = [u.vector]
        for old in self._differences[:_MOST_DIFFERENCES]:
            differences.append(differences[-1] - old)
        self._last, self._differences = u, differences

    def next(self) -> State:
        """The sum goes up to the least difference, beyond which there is only noise."""
        sizes = [np.abs(own[::_SAMPLED]).max() for own in self._differences]
        return self._last.like(sum(self._differences[1 : np.argmin(sizes) + 1], self._last.vector))
