"""A costly function of time whose values are long vectors, as polynomials on pieces of its range.

The pieces come from halving, as they are needed. On each, the values at Chebyshev's points give a
series, which is accepted if its last terms are round-off or within the values' own errors.
"""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from wgcli.numerics.arrays import Floats, Ints

Rest = TypeVar("Rest")

_DEGREES = (8, 16, 32)  # These are tried in turn. Each has the points of the one before.
_TAIL = 3  # So many last terms must be negligible, since every other one may vanish by symmetry.
_ROUND_OFF = 2e-14  # A term is negligible below this share of the values.
_HOPEFUL = (1e-2, 1e-5)  # The next degree is tried only if the tail is below this share of them.
_USES = 2  # A point is worth its cost if the piece then serves so many times for each.
_MOST_BYTES = 3e8  # Beyond this, the pieces that were passed are forgotten.


class Sample(NamedTuple, Generic[Rest]):
    """The function at one time."""

    vector: Floats
    error: float  # The vector may be out by this norm.
    rest: Rest  # Whatever else came with it. A piece keeps that of its last sample.
    is_doubtful: bool = False  # If any of its samples are, it keeps that of the last of those.


@dataclass(frozen=True, eq=False)
class _Piece(Generic[Rest]):
    start: float
    stop: float
    size: int
    entries: Ints  # Only these entries of the vector are ever other than 0.
    terms: Floats  # Their coefficients in Chebyshev's polynomials, (terms, entries).
    rest: Rest

    def __call__(self, time: float) -> Sample[Rest]:
        place = np.clip(2 * (time - self.start) / (self.stop - self.start) - 1, -1.0, 1.0)
        vector = np.zeros(self.size)
        vector[self.entries] = np.cos(np.arange(len(self.terms)) * np.arccos(place)) @ self.terms
        return Sample(vector, 0.0, self.rest)


class Interpolant(Generic[Rest]):
    """The function on some spans, within each of which it does not jump.

    `is_resolved` says whether nothing can pass unseen between two times.
    """

    def __init__(
        self, spans: Sequence[tuple[float, float]], is_resolved: Callable[[float, float], bool]
    ) -> None:
        self._spans, self._is_resolved = spans, is_resolved
        self._pieces: dict[tuple[float, float], _Piece[Rest] | None] = {}  # None stands for halved.

    def at(
        self, time: float, spacing: float, function: Callable[[float], Sample[Rest]]
    ) -> Sample[Rest] | None:
        """The function's value, or None if it would be cheaper to call it.

        The caller expects to ask at times that are this far apart.
        """
        index = bisect_left(self._spans, time, key=lambda span: span[1])
        if index == len(self._spans) or time < self._spans[index][0]:
            return None
        start, stop = self._spans[index]
        while True:
            if (start, stop) not in self._pieces:
                degrees = [own for own in _DEGREES if _USES * own * spacing < stop - start]
                if len(degrees) < 2:
                    return None
                self._keep(start, stop, self._fitted(start, stop, degrees, function))
            if piece := self._pieces[start, stop]:
                return piece(time)
            middle = (start + stop) / 2
            start, stop = (start, middle) if time <= middle else (middle, stop)

    def _keep(self, start: float, stop: float, piece: _Piece[Rest] | None) -> None:
        if sum(own.terms.nbytes for own in self._pieces.values() if own) > _MOST_BYTES:
            self._pieces = {span: own for span, own in self._pieces.items() if not own}
        self._pieces[start, stop] = piece

    def _fitted(
        self,
        start: float,
        stop: float,
        degrees: list[int],
        function: Callable[[float], Sample[Rest]],
    ) -> _Piece[Rest] | None:
        """The piece with the least of these degrees that fits, if any does."""
        samples: _Samples[Rest] = _Samples()
        for degree, hopeful in zip(degrees, (*_HOPEFUL, 0.0), strict=False):
            angles = np.pi * np.arange(degree, -1, -1) / degree
            times = np.clip(start + (stop - start) * (1 + np.cos(angles)) / 2, start, stop).tolist()
            if not all(self._is_resolved(a, b) for a, b in pairwise(times)):
                continue
            for time in times:
                if time not in samples.sizes:
                    samples.add(time, function(time))
            entries, table = samples.table(times)
            terms = np.linalg.inv(np.cos(np.outer(angles, np.arange(degree + 1)))) @ table
            size, error = _least(samples.sizes, times), _least(samples.errors, times)
            norms, allowed = np.linalg.norm(terms, axis=1), _ROUND_OFF * size + error
            if norms[-_TAIL:].max() <= allowed:
                kept = samples.kept
                count = np.flatnonzero(norms > _ROUND_OFF * size / degree).max(initial=0) + 1
                return _Piece(start, stop, len(kept.vector), entries, terms[:count], kept.rest)
            if norms[-_TAIL:].max() > hopeful * norms.max():
                break
        return None


class _Samples(Generic[Rest]):
    """The samples of a piece by their times, without their zeros."""

    kept: Sample[Rest]

    def __init__(self) -> None:
        self.sizes: dict[float, float] = {}
        self.errors: dict[float, float] = {}
        self._rank = False, -np.inf
        self._sparse: dict[float, tuple[Ints, Floats]] = {}

    def add(self, time: float, sample: Sample[Rest]) -> None:
        entries = np.flatnonzero(sample.vector)
        self._sparse[time] = entries, sample.vector[entries]
        self.sizes[time], self.errors[time] = float(np.linalg.norm(sample.vector)), sample.error
        if (sample.is_doubtful, time) > self._rank:
            self.kept, self._rank = sample, (sample.is_doubtful, time)

    def table(self, times: list[float]) -> tuple[Ints, Floats]:
        """The entries that are not always 0, and their values at these times."""
        entries = np.flatnonzero(np.bincount(np.concatenate([self._sparse[t][0] for t in times])))
        table = np.zeros((len(times), len(entries)))
        for row, time in zip(table, times, strict=True):
            own, values = self._sparse[time]
            row[np.searchsorted(entries, own)] = values
        return entries, table


def _least(values: dict[float, float], times: list[float]) -> float:
    """The least that the values reach in each quarter of these times."""
    quarters = np.array_split(np.array([values[time] for time in times]), 4)
    return float(min(quarter.max() for quarter in quarters))
