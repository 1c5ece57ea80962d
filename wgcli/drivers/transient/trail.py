"""What is kept of the steps as they pass: their errors, their frames, and their round-off."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from wgcli.core import Posed
from wgcli.core.state import State
from wgcli.drivers.implicit import Implicit
from wgcli.drivers.nonlinear import driver as nonlinear
from wgcli.drivers.outcome import Watch, check_size, solution_of, with_further_source
from wgcli.drivers.transient.stepper import LocalError, Stepper, Taken
from wgcli.measure.error_integrals import Errors, measure_errors
from wgcli.measure.evolution import FRAMES, Frame, largest_error
from wgcli.measure.sensitivity import Shift
from wgcli.measure.solution import Solution
from wgcli.numerics.dense import TINY

_UNSEEN = 1e-10  # Unless round-off may add up to this share of u, its decay is not worth finding.
_INVERSE_ITERATIONS = 6  # So many give the slowest decay, wherever that is fast enough to matter.


class Trail:
    """One pass from t = 0 to the end. `count` is the number of its steps, if they are equal."""

    def __init__(
        self,
        stepper: Stepper,
        steps: Iterable[Taken],
        watch: Watch,
        count: int = 0,
        label: str = "",
    ) -> None:
        self.stepper, self.watch, self.count = stepper, watch, count
        self.times, self.sizes = [0.0], [stepper.start.l2_norm]
        self.local_errors: list[LocalError] = []
        self.frames = [Frame(0.0, stepper.start.function)] if watch.frames else []
        self.errors: list[Errors] = []
        self._shift: Shift | None = None
        self._model: Solution | None = None
        for taken in steps:
            self._add(taken)
            of_all = f" of {count:,}" if count else ""
            watch.progress(f"t = {taken.time:.4g}, step {len(self.times) - 1:,}{of_all}{label}")

    def _add(self, taken: Taken) -> None:
        self.last, solve = taken, taken.step.solve
        # A flow starts with its first step's pressure.
        if len(self.times) == len(self.frames) == 1:
            self.frames[0] = Frame(0.0, replace(self.frames[0].u, pressures=solve.u.pressures))
        self.times.append(taken.time)
        self.sizes.append(taken.step.state.l2_norm)
        self.local_errors.append(taken.error)
        if taken.time < self.stepper.timeline.end and (shift := solve.shift()):
            self._shift = shift.plus(self._shift)
        if self.watch.errors:
            if not self.errors:
                self._model = self._solution_at(taken)
                self.errors.append(self._l2_error(0.0, self.stepper.start))
            self.errors.append(self._l2_error(taken.time, taken.step.state))
        if self.watch.frames:
            self._add_frames(taken)

    @property
    def total_error(self) -> LocalError:
        """The sum of the local errors. It is noise if most of it is."""
        shares, is_noise, unmet = np.transpose(self.local_errors)
        return LocalError(shares.sum(), 2 * shares @ is_noise >= shares.sum(), unmet.sum())

    def _add_frames(self, taken: Taken) -> None:
        end = self.stepper.timeline.end
        if taken.between:
            while (time := end * (len(self.frames) / FRAMES)) <= taken.time:
                self.frames.append(Frame(time, taken.between(time).function))
        elif taken.time == end or (len(self.times) - 1) % -(-self.count // (2 * FRAMES)) == 0:
            self.frames.append(Frame(taken.time, taken.step.state.function))

    def _l2_error(self, time: float, u: State) -> Errors:
        assert self._model
        own = replace(self._model, **vars(u.function), data=self.stepper.data.at(time))
        return replace(measure_errors(own, ["l2"]), cell_l2=None)

    def largest_error(self) -> Errors | None:
        if not self.errors:
            return None
        return largest_error(
            self.errors, None if self.count else self.times, self.stepper.timeline.jumps
        )

    def _solution_at(self, taken: Taken) -> Solution:
        data, step = self.stepper.data.at(taken.time), taken.step
        if data.is_nonlinear:
            return nonlinear.solution_at(data, step)
        return solution_of(data, step.implicit.steady_forms, step.solve)

    def solution(self) -> Solution:
        """The solution at the end, with what all the steps have done to its accuracy."""
        last = self.last
        check_size(last.step.solve.u)
        u = with_further_source(self._solution_at(last), -last.velocity, last.step.implicit.masses)
        own, factor = u.uncertainty, self._accumulation(u)
        left = 0.0 if last.step.left is None else np.abs(last.step.left)
        uncertainty = replace(
            own, round_off=factor * (np.abs(own.round_off) + (left if self.count else 0.0))
        )
        for doubt in filter(None, self.stepper.doubts):
            share = float(doubt.relative_errors.max())
            values = min(share, 1.0) * np.abs(u.cell_values)
            uncertainty = uncertainty.with_shift(Shift(values, share >= 1, doubt.reason))
        return replace(
            u, uncertainty=uncertainty.with_shift(self._shift) if self._shift else uncertainty
        )

    def _accumulation(self, u: Solution) -> float:
        """How many times the last step's round-off is left of that of all the steps.

        Each step's is in proportion to u, and decays no faster than the slowest mode. If the
        operator changes, it is taken to keep at least its share of u, which may grow.
        """
        data = self.stepper.data
        last = max(self.sizes[-1], self.last.inertia.history.l2_norm) + TINY
        shares, times = np.array(self.sizes[1:]) / last, np.array(self.times[1:])
        most = float(np.maximum(shares, 1.0).sum())
        if most * np.abs(u.uncertainty.round_off).max() < _UNSEEN * u.size:
            return most
        decay = self._slowest_decay(u)
        shares *= np.exp(-decay * (times[-1] - times))
        changes = data.is_nonlinear or any(datum.at_time for datum in data.of_operator)
        return float(np.maximum(shares, 1.0 if changes or not decay else 0.0).sum())

    def _slowest_decay(self, u: Solution) -> float:
        """About the least eigenvalue of the form at the end, or 0 if it may be less."""
        space, rate = u.space, 1 / self.stepper.timeline.end
        if Posed(u.data).operator(space).form.negative_terms:
            return 0.0
        implicit, w = Implicit(u.data, space, "auto", rate), State.constant(space, 1.0)
        if space.pressure_size:  # A constant is a gradient, which moves no flow.
            w.cell_values[...] += np.random.default_rng(0).standard_normal(w.cell_values.shape)
        for _ in range(_INVERSE_ITERATIONS):
            w = State.of(implicit.operator.response(implicit.mass.load(w).load / w.l2_norm))
        return max(rate / w.l2_norm - rate, 0.0)
