"""The load and the boundary values at any time. Integrating them costs more than a step does.

But they mostly change far more smoothly than the solution, and each pass needs them again. So they
are integrated at a few times and interpolated, to round-off or to the accuracy of their integrals.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from wgcli.core import Operator, Space
from wgcli.core.conditions import Boundary
from wgcli.core.floating import Leeway
from wgcli.core.loads import DataLoad, Load
from wgcli.core.projection import size_of
from wgcli.drivers.implicit import Latest, RightSides
from wgcli.integrate.datum import Datum
from wgcli.numerics.arrays import Floats
from wgcli.numerics.interpolant import Interpolant, Rest, Sample
from wgcli.problem.data import ProblemData

_ROUND_OFF = 1e-14  # Boundary values below this share of the exact solution do not matter.
_NOTHING = 1e-130  # A value below this, as in the tail of a pulse, counts as 0 lest it underflow.


class Forcing(RightSides):
    """The right sides at the time that `move_to` has set. The end's are never interpolated."""

    def __init__(self, data: ProblemData) -> None:
        super().__init__()
        assert data.timeline
        self.data, self.time, self._spacing = data, data.timeline.end, np.inf
        self._end, spans = data.timeline.end, data.timeline.spans
        self._has_linear_load = not any(datum.nonlinearity for datum in data.of_load)
        self._loads: Interpolant[tuple[DataLoad, Leeway]]
        self._loads = Interpolant(spans, data.timeline.is_resolved)
        self._boundaries: Interpolant[Boundary] = Interpolant(spans, data.timeline.is_resolved)
        self.is_noisy = False  # Whether data that change were integrated anew for this time.
        self._data: Latest[ProblemData] = Latest()

    def move_to(self, time: float, spacing: float) -> ProblemData:
        """Set the time, and give the data for a step to it. Other steps are about `spacing` apart.

        The coefficients in those data are at this time. The right sides may still be at the end,
        since `load` and `boundary` find them here.
        """
        self.time, self._spacing = time, spacing
        self.is_noisy = time == self._end or not self._has_linear_load
        if time == self._end or not self._has_linear_load:
            return self.data.at(time)
        if not (moving := [datum for datum in self.data.of_operator if datum.at_time]):
            return self.data
        return self.data.changed(lambda datum: datum.at(time) if datum in moving else datum)

    def _is_interpolated(self, data: Iterable[Datum]) -> bool:
        return self.time < self._end and any(datum.at_time for datum in data)

    def _value(
        self, interpolant: Interpolant[Rest], function: Callable[[float], Sample[Rest]]
    ) -> Sample[Rest]:
        found = interpolant.at(self.time, self._spacing, function)
        self.is_noisy |= found is None
        found = found or function(self.time)
        return found._replace(vector=found.vector * (np.abs(found.vector) > _NOTHING))

    def load(self, data: ProblemData, operator: Operator) -> tuple[DataLoad, Leeway]:
        if not (self._has_linear_load and self._is_interpolated(self.data.of_load)):
            return super().load(data, operator)
        function = partial(self._sample_load, operator)
        found = self._value(self._loads, function)
        given, leeway = found.rest
        parts = _parts(found.vector, given.load.on_cells, given.load.on_faces)
        return replace(given, load=Load(*parts)), leeway

    def _sample_load(self, operator: Operator, time: float) -> Sample[tuple[DataLoad, Leeway]]:
        given, _ = found = super().load(self._at(time), operator)
        load, errors = (_joined(own.on_cells, own.on_faces) for own in (given.load, given.errors))
        return Sample(load, float(np.linalg.norm(errors)), found, any(given.doubts))

    def boundary(self, data: ProblemData, space: Space) -> Boundary:
        if not self._is_interpolated(self.data.of_boundary):
            return super().boundary(data, space)
        function = partial(self._sample_boundary, space)
        found = self._value(self._boundaries, function)
        own = found.rest
        if not own.jumps:
            return replace(own, values=found.vector.reshape(own.values.shape))
        values, jumps = _parts(found.vector, own.values, own.jumps.values)
        return replace(own, values=values, jumps=replace(own.jumps, values=jumps))

    def _sample_boundary(self, space: Space, time: float) -> Sample[Boundary]:
        data = self._at(time)
        own = super().boundary(data, space)
        vector = _joined(own.values, *([own.jumps.values] if own.jumps else []))
        share = max((doubt.tolerated + doubt.ruled for doubt in own.doubts), default=0.0)
        error = np.linalg.norm(own.rounding) + share * np.linalg.norm(vector)
        error += _ROUND_OFF * size_of(space, data.exact)
        return Sample(vector, float(error), own, any(own.doubts))

    def _at(self, time: float) -> ProblemData:
        """The data at a time. The same object serves each of Newton's steps."""
        return self._data.get([time], partial(self.data.at, time))


def _joined(*arrays: Floats) -> Floats:
    return np.concatenate([array.ravel() for array in arrays])


def _parts(vector: Floats, first: Floats, second: Floats) -> tuple[Floats, Floats]:
    """A joined vector as two arrays like these."""
    return vector[: first.size].reshape(first.shape), vector[first.size :].reshape(second.shape)
