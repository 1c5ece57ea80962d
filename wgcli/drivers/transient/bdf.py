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
from itertools import pairwise

import numpy as np

from wgcli.core.state import State
from wgcli.drivers.implicit import Inertia, Step
from wgcli.drivers.nonlinear.newton import ROUND_OFF
from wgcli.drivers.transient.stepper import INSTANT, Stepper, Taken
from wgcli.errors import ConvergenceError
from wgcli.numerics.arrays import Floats
from wgcli.numerics.dense import TINY

MOST_ORDER = 5  # The order 6 is stable only within 18° of the real axis.
_FEWEST_STEPS = 8  # No step is longer than the whole time over this.
_SAFETY = 0.8  # A new step has this share of the length that would just meet the tolerance.
_WORTH_A_MATRIX = 1.5  # A step is lengthened only by this factor or more.
_MOST_GROWTH, _MOST_CUT = 5, 0.1  # One change multiplies the step by a factor between these.
_REJECTED = 10  # A step is taken again only if its error is so many times too large.
_OF_NEWTON = 0.25  # Newton's method may leave this share of the tolerance.
_OF_NOISE = 10  # The differences magnify the errors of the data's integrals so many times.
# What changes within this share of the whole time is mostly gone by the end. So its error counts
# against the change over that time, and not against the solution.
_BRIEF = 1e-3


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
    for start, stop in pairwise([0.0, *timeline.jumps, timeline.end]):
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
        self.tolerance, self.least_size = tolerance, least_size
        u, velocity = stepper.settled(start, u)
        self.differences = Differences(u, velocity, stop - start)
        self.left = self.equal = 0  # So many steps are left, and so many were taken of this length.
        speed, size = self.differences.norm(1), u.l2_norm + least_size
        share = math.sqrt(min(tolerance, 1.0)) * min(size / (speed + TINY) + _BRIEF, 1.0)
        self._change(share * (stop - start))

    def _change(self, dt: float) -> None:
        """Take equal steps to the stop, of about this length, or shorter ones that miss no data."""
        left, shortest = self.stop - self.time, INSTANT * self.timeline.end
        dt = max(min(dt, left, self.timeline.end / _FEWEST_STEPS), shortest)
        while dt > 2 * shortest and not self.timeline.is_resolved(self.time, self.time + dt):
            dt /= 2
        self.left, self.equal = math.ceil(left / dt * (1 - ROUND_OFF)), 0
        self.differences.respace(left / self.left)

    def steps(self) -> Iterator[Taken]:
        differences, rejections = self.differences, 0
        while self.left:
            dt, order = differences.dt, differences.order
            time = self.stop - (self.left - 1) * dt
            if self.equal and not self.timeline.is_resolved(self.time, time):
                self._change(dt / 2)
                continue
            guess, inertia = differences.next_step()
            try:
                of_newton = max(_OF_NEWTON * min(self.tolerance, _BRIEF), ROUND_OFF)
                step = self.stepper.take(time, inertia, guess, of_newton)
            except ConvergenceError as failure:
                self._reject(_MOST_CUT, str(failure))
                continue
            change = step.state.vector - guess.vector
            size, error = self._size(step), guess.like(change).l2_norm / (order + 1)
            allowed = self.tolerance * size + _noise(step) + TINY
            if error > _REJECTED * allowed:
                rejections += 1
                differences.order = max(order - (rejections > 2), 1)
                self._reject(_SAFETY * (allowed / error) ** (1 / (order + 1)))
                continue
            differences.advance(change)
            self.time, self.left, self.equal, rejections = time, self.left - 1, self.equal + 1, 0
            self.least_size = self.least_size if step.state.l2_norm < self.least_size else 0.0
            yield Taken(time, step, inertia, error / (size + TINY), partial(differences.at, time))
            if self.left and self.equal > order:
                self._choose(allowed)

    def _size(self, step: Step) -> float:
        """The size against which a local error is judged."""
        speed = self.differences.norm(1) / self.differences.dt
        return max(step.state.l2_norm + _BRIEF * self.timeline.end * speed, self.least_size)

    def _reject(self, factor: float, cause: str = "") -> None:
        dt = self.differences.dt
        if dt <= 2 * INSTANT * self.timeline.end:
            size = self.differences.like(self.differences.rows[0]).largest
            found = (
                f"the time steps cannot pass t = {self.time:.6g}, where u has the size {size:.3g}."
            )
            raise ConvergenceError(
                f"{cause or f'{self.stepper.space.mesh.source}: {found}'} The solution may blow up "
                "then. Take an earlier time.end."
            )
        self._change(dt * max(factor, _MOST_CUT))

    def _choose(self, allowed: float) -> None:
        """Change to the order beside this one, or the same, that allows the longest step."""
        differences, end = self.differences, self.timeline.end
        dt, now = differences.dt, differences.order

        def factor(order: int) -> float:
            error = differences.norm(order + 1) / (order + 1)
            return min(_SAFETY * (allowed / (error + TINY)) ** (1 / (order + 1)), _MOST_GROWTH)

        factors = {
            order: factor(order) for order in (now + 1, now, now - 1) if 1 <= order <= MOST_ORDER
        }
        best = max(factors, key=factors.__getitem__)
        length = min(max(factors[best], _MOST_CUT) * dt, end / _FEWEST_STEPS)
        if length < _SAFETY**2 * dt or (
            length >= _WORTH_A_MATRIX * dt
            and self.timeline.is_resolved(self.time, self.time + _WORTH_A_MATRIX * dt)
        ):
            differences.order = best
            self._change(length)
        elif best > now:
            differences.order = best
            self._change(dt)


def _noise(step: Step) -> float:
    """How far the errors of the data's integrals, and Newton's method, may move u0 in one step."""
    solve, u = step.solve, step.state
    sources = np.linalg.norm(solve.given.errors.on_cells, axis=1)
    moved = _OF_NOISE * sources / (step.implicit.rate * step.implicit.masses[:, 0, 0])
    moved += 0.0 if step.left is None else np.linalg.norm(step.left, axis=1)
    of_faces = max((doubt.tolerated for doubt in solve.boundary.doubts), default=0.0)
    return float(np.sqrt(u.space.mesh.cell_measures @ moved**2)) + of_faces * u.l2_norm
