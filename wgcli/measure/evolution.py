"""The solution at the end of a problem in time, with what was kept of the way there."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from wgcli.core.function import WeakFunction
from wgcli.measure.accuracy import shows
from wgcli.measure.error_integrals import Errors
from wgcli.measure.solution import Solution
from wgcli.method import L2_MAX
from wgcli.stepping import Time

FRAMES = 50  # A series has so many after the first, or one for each of up to twice as many steps.
_BESIDE = 2  # The largest error is sought in a polynomial through so many steps on each side.
_SAMPLES = 201  # That is sampled at so many times, which leaves 1e-4 of what it adds.


class Frame(NamedTuple):
    time: float
    u: WeakFunction


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Evolution(Solution):
    """u_h at the end. Its data are those of the steady problem with f − capacity ∂u0/∂t."""

    time: Time
    frames: tuple[Frame, ...] = ()  # They are kept only on request.
    largest_error: Errors | None = None  # This is `l2_max`, which is measured only on request.

    def series(self) -> Iterator[tuple[float, Solution]]:
        """Each frame's time, and its function with the exact solution at that time."""
        data = self.data.as_given
        for time, u in self.frames:
            now, p = data.at(time), u.pressures
            if self.enclosures and now.pressure and p is not None:
                p = p + self.enclosures.shift_to_mean_of(p, now.pressure)
            own = replace(self, cell_values=u.cell_values, face_values=u.face_values, jumps=u.jumps)
            yield time, replace(own, pressures=p, data=now)


def largest_error(
    steps: Sequence[Errors], times: Sequence[float] | None, jumps: Sequence[float]
) -> Errors:
    """`l2_max`, from the `l2` errors at the start and after each step.

    If the steps only sample a smooth error at these `times`, a polynomial finds its top.
    """
    values = np.array([step.values["l2"] for step in steps])
    sizes = np.array([step.u_norms["l2"] for step in steps])
    doubts = [why for step in steps if (why := step.uncertain.get("l2"))]
    floor = max(step.floors["l2"] for step in steps) * len(steps)
    return Errors(
        {L2_MAX: _top(values, times, jumps)},
        {L2_MAX: floor},
        None,
        uncertain={L2_MAX: doubts[0]} if doubts else {},
        u_norms={L2_MAX: _top(sizes, times, jumps) if np.isfinite(sizes).any() else np.nan},
    )


def _top(values: np.ndarray, times: Sequence[float] | None, jumps: Sequence[float]) -> float:
    best = int(np.nanargmax(values))
    around = slice(best - _BESIDE, best + _BESIDE + 1)
    if times is None or not _BESIDE <= best < len(values) - _BESIDE:
        return float(values[best])
    first, *_, last = times[around]
    if any(first < time < last for time in jumps) or not np.isfinite(values[around]).all():
        return float(values[best])
    curve = np.polynomial.Polynomial.fit(times[around], values[around], 2 * _BESIDE)
    return float(curve(np.linspace(times[best - 1], times[best + 1], _SAMPLES)).max())


def with_time_error(last: Errors | None, before: Errors | None, share: float) -> Errors | None:
    """`l2_max` of the last pass, which may be out by this share of its last change."""
    if not (last and before):
        return None
    value = last.values[L2_MAX]
    change = share * abs(value - before.values[L2_MAX])
    floors = {L2_MAX: max(last.floors[L2_MAX], change)}
    return replace(
        last, floors=floors, accuracy={L2_MAX: change} if shows(change, value, 0.0) else {}
    )
