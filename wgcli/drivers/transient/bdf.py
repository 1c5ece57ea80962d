"""Steps of the backward differentiation formulas up to the order 5, chosen to meet a tolerance.

With the backward differences ∇ʲ of equal steps, the formula of the order q is

    Σ_(j ≤ q) ∇ʲu_(n+1) / j = Δt ∂u/∂t,    with the local error ∇^(q+1) u_(n+1) / (q + 1).

It needs one real matrix, and loses no order with moving boundary data. The step changes seldom,
since that takes a new matrix. The differences are then those of the same polynomial at the new
spacing. At a jump in the data the formulas start again from the order 1.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from wgcli.core.state import State
from wgcli.drivers.implicit import Inertia, Step
from wgcli.drivers.nonlinear.newton import ROUND_OFF
from wgcli.drivers.transient.stepper import LocalError, Stepper, Taken
from wgcli.errors import ConvergenceError
from wgcli.numerics.arrays import Floats
from wgcli.numerics.dense import TINY

MOST_ORDER = 5  # The order 6 is stable only within 18° of the real axis.
FIRST_TOLERANCE = 1e-4  # This is the tolerance of the first pass from t = 0 to the end.
_FEWEST_STEPS = 6  # The first pass takes at least so many. A lower tolerance raises that number.
_SAFETY = 0.8  # A new step has this share of the length that would just meet the tolerance.
_WORTH_A_MATRIX = 1.5  # A step is lengthened only by this factor or more.
_MOST_GROWTH, _MOST_CUT = 5, 0.1  # One change multiplies the step by a factor between these.
_REJECTED = 10  # A step is taken again only if its error is so many times too large.
_OF_NEWTON = 0.25  # Newton's method may leave this share of the tolerance.
_OF_NOISE = 10  # The differences magnify the errors of the data's integrals so many times.
# What changes within this share of the whole time is mostly gone by the end. So its error counts
# against the change over that time, and not against the solution.
_BRIEF = 1e-3
_NOTHING = 1e-200  # Any step may have this error, even if u is 0.
_FORCED = 1000  # For so many instants after a start, the shortest step is taken whatever its error.
_VANISHED = 1e-30  # A decay is not followed below this share of the largest size.
_USUAL = 1e-10  # The last pass mostly has about this tolerance.


class Differences:
    """∇ʲu_n for j up to two beyond the order, and the step to which they belong."""

    def __init__(self, u: State, velocity: Floats, dt: float) -> None:
        self.like, self.order, self.dt = u.like, 1, dt
        self.rows = np.zeros((MOST_ORDER + 3, len(u.vector)))
        self.rows[0], self.rows[1, : velocity.size] = u.vector, dt * velocity.ravel()

    def norm(self, row: int) -> float:
        return self.like(self.rows[row]).l2_norm

    def next_step(self) -> tuple[State, Inertia]:
        """The extrapolation to the next time, and the formula as an inertia."""
        rows = self.rows[: self.order + 1]
        sums = np.cumsum([0.0, *(1 / j for j in range(1, len(rows)))])
        history = self.like((1 - sums / sums[-1]) @ rows)
        return self.like(rows.sum(axis=0)), Inertia(sums[-1] / self.dt, history)

    def advance(self, change: Floats) -> None:
        """Take in a step, which has this difference from the extrapolation."""
        rows, order = self.rows, self.order
        rows[order + 2], rows[order + 1] = change - rows[order + 1], change
        for j in range(order, -1, -1):
            rows[j] += rows[j + 1]

    def _weights(self, steps: Floats) -> Floats:
        """Newton's backward formula: the weights of the rows, so many steps after the last."""
        j = np.arange(self.order)
        factors = np.column_stack([np.ones(len(steps)), (steps[:, None] + j) / (j + 1)])
        return np.cumprod(factors, axis=1)

    def at(self, last_time: float, time: float) -> State:
        weights = self._weights(np.array([(time - last_time) / self.dt]))[0]
        return self.like(weights @ self.rows[: self.order + 1])

    def respace(self, dt: float) -> None:
        count = self.order + 1
        values = self._weights(-dt / self.dt * np.arange(count))
        signs = [[(-1) ** i * math.comb(j, i) for i in range(count)] for j in range(count)]
        self.rows[:count], self.dt = np.triu(signs @ values) @ self.rows[:count], dt


def chosen_steps(stepper: Stepper, tolerance: float, least_size: float = 0.0) -> Iterator[Taken]:
    """Steps whose local errors are within this share of the solution.

    Until the solution first reaches the `least_size`, it counts as having that.
    """
    timeline, u = stepper.timeline, stepper.start
    for start, stop in timeline.spans:
        for taken in _Span(stepper, u, start, stop, tolerance, least_size).steps():
            u = taken.step.state
            least_size = least_size if u.l2_norm < least_size else 0.0
            yield taken


class _Span:
    """The steps between two times, within which the data do not jump."""

    def __init__(
        self,
        stepper: Stepper,
        u: State,
        start: float,
        stop: float,
        tolerance: float,
        least_size: float,
    ) -> None:
        self.stepper, self.timeline, self.time, self.stop = stepper, stepper.timeline, start, stop
        self.start, self.tolerance = start, tolerance
        self.least_size, self.largest = least_size, 0.0
        # The steps of the last pass are likely shorter than those of this one by this factor.
        self.fineness = min((_USUAL / min(tolerance, _BRIEF)) ** (1 / (MOST_ORDER + 1)), 1.0)
        shorter = min(tolerance / FIRST_TOLERANCE, 1.0) ** (1 / (MOST_ORDER + 1))
        self.longest = shorter * self.timeline.end / _FEWEST_STEPS
        u, velocity = stepper.settled(start, u)
        self.differences = Differences(u, velocity, stop - start)
        self.steps_left = 0  # So many steps of the present length lead to the stop.
        self.equal_steps = 0  # So many have been taken since the length was last changed.
        speed, size = self.differences.norm(1), u.l2_norm + least_size
        share = math.sqrt(min(tolerance, 1.0)) * min(size / (speed + TINY) + _BRIEF, 1.0)
        self._change(share * (stop - start))

    @property
    def is_shortest(self) -> bool:
        return self.differences.dt <= 2 * self.timeline.instant

    def _change(self, dt: float) -> None:
        """Take equal steps to the stop, of about this length, or shorter ones that miss no data."""
        left, shortest = self.stop - self.time, self.timeline.instant
        dt = max(min(dt, left, self.longest), shortest)
        while dt > 2 * shortest and not self.timeline.is_resolved(self.time, self.time + dt):
            dt /= 2
        self.steps_left, self.equal_steps = math.ceil(left / dt * (1 - ROUND_OFF)), 0
        self.differences.respace(left / self.steps_left)

    def steps(self) -> Iterator[Taken]:
        differences, rejections = self.differences, 0
        while self.steps_left:
            dt, order = differences.dt, differences.order
            time = self.stop - (self.steps_left - 1) * dt
            if self.equal_steps and not self.timeline.is_resolved(self.time, time):
                self._change(dt / 2)
                continue
            guess, inertia = differences.next_step()
            try:
                of_newton = max(_OF_NEWTON * min(self.tolerance, _BRIEF), ROUND_OFF)
                step = self.stepper.take(time, inertia, guess, self.fineness * dt, of_newton)
            except ConvergenceError as failure:
                self._reject(_MOST_CUT, str(failure))
                continue
            change = step.state.vector - guess.vector
            size, error = self._size(step), guess.like(change).l2_norm / (order + 1)
            noise = _noise(step, self.stepper.forcing.is_noisy)
            allowed = self.tolerance * size + noise + _NOTHING
            # Data such as √t have no step that is short enough at the start.
            is_forced = self.is_shortest and time - self.start < _FORCED * self.timeline.instant
            if error > _REJECTED * allowed and not is_forced:
                rejections += 1
                differences.order = max(order - (rejections > 2), 1)
                self._reject(_SAFETY * (allowed / error) ** (1 / (order + 1)))
                continue
            differences.advance(change)
            self.time, rejections = time, 0
            self.steps_left -= 1
            self.equal_steps += 1
            self.least_size = self.least_size if step.state.l2_norm < self.least_size else 0.0
            unmet = error if is_forced and error > allowed else 0.0
            local = LocalError(error / (size + TINY), noise > self.tolerance * size, unmet)
            yield Taken(time, step, inertia, local, partial(differences.at, time))
            if self.steps_left and self.equal_steps > order:
                self._choose(allowed)

    def _size(self, step: Step) -> float:
        """The size against which a local error is judged."""
        speed = self.differences.norm(1) / self.differences.dt
        size = step.state.l2_norm + _BRIEF * self.timeline.end * speed
        self.largest = max(self.largest, step.state.l2_norm)
        return max(size, self.least_size, _VANISHED * self.largest)

    def _reject(self, factor: float, cause: str = "") -> None:
        dt = self.differences.dt
        if self.is_shortest:
            cause = cause or f"{self.stepper.space.mesh.source}: no time step is short enough."
            raise ConvergenceError(
                f"{cause} That is near t = {self.time:.2g}, where the solution may blow up. Take "
                "an earlier time.end."
            )
        self._change(dt * max(factor, _MOST_CUT))

    def _choose(self, allowed: float) -> None:
        """Change to the order beside this one, or the same, that allows the longest step."""
        differences = self.differences
        dt, now = differences.dt, differences.order

        def factor(order: int) -> float:
            error = differences.norm(order + 1) / (order + 1)
            return min(_SAFETY * (allowed / (error + TINY)) ** (1 / (order + 1)), _MOST_GROWTH)

        # With no tolerance the steps grow at every change, which only backward Euler can bear.
        most = MOST_ORDER if self.tolerance < np.inf else 1
        factors = {order: factor(order) for order in (now + 1, now, now - 1) if 1 <= order <= most}
        best = max(factors, key=factors.__getitem__)
        length = min(max(factors[best], _MOST_CUT) * dt, self.longest)
        if length < _SAFETY**2 * dt or (
            length >= _WORTH_A_MATRIX * dt
            and self.timeline.is_resolved(self.time, self.time + _WORTH_A_MATRIX * dt)
        ):
            differences.order = best
            self._change(length)
        elif best > now:
            differences.order = best
            self._change(dt)


def _noise(step: Step, is_integrated: bool) -> float:
    """How far the errors of the data's integrals, and Newton's method, may move u0 in one step.

    The former count only if the data were integrated for this step, and not interpolated.
    """
    solve, u = step.solve, step.state
    sources = np.linalg.norm(solve.given.errors.on_cells, axis=1) * is_integrated
    moved = _OF_NOISE * sources / (step.implicit.rate * step.implicit.masses[:, 0, 0])
    moved += 0.0 if step.left is None else np.linalg.norm(step.left, axis=1)
    of_faces = is_integrated * max((own.tolerated for own in solve.boundary.doubts), default=0.0)
    return float(np.sqrt(u.space.mesh.cell_measures @ moved**2)) + of_faces * u.l2_norm
