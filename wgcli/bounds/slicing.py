"""The values of ψ between which the data are smooth enough for one Gauss rule."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from wgcli.numerics.arrays import Bools, Floats, Ints

RATIO = 4  # The two ends of a panel may be at distances from a pole in this ratio.


@dataclass(frozen=True, eq=False)
class Slicing:
    """A range of ψ in panels. Panel i lies between the breakpoints i and i + 1.

    Beside a pole the panels are shells, each a fixed fraction of the one before. The shells on one
    side of one pole make a tail.
    """

    breakpoints: Floats
    widths: Floats  # This is the scale of the data in each panel, which may exceed the panel.
    tails: Ints  # A panel has 2 i below pole i, 2 i + 1 above it, and −1 if it is no shell.
    jump_levels: Floats  # At these breakpoints, the data or their slopes jump.
    poles: Floats
    complete: bool = True  # It is false if there were too many breakpoints to list.
    oscillates: bool = False  # It is true if more waves are left out than any rule could follow.

    def panel(self, values: Floats, side: Literal["left", "right"] = "right") -> Ints:
        """The panel that holds each value; on a breakpoint, the one on this side."""
        return np.searchsorted(self.breakpoints[1:-1], values, side)

    def span(self, low: Floats, high: Floats, with_shells: bool = True) -> Floats:
        """How many times the finest scale between these values fits between them."""
        first = self.panel(low)
        last = np.maximum(self.panel(high, "left"), first)
        order = np.frexp(last - first + 1)[1] - 1
        table = self._least[int(with_shells)]
        finest = np.minimum(table[order, first], table[order, last + 1 - 2**order])
        ends = np.clip([low, high], self.breakpoints[0], self.breakpoints[-1])
        return np.maximum(ends[1] - ends[0], 0) / finest

    @cached_property
    def _least(self) -> Floats:
        """The least of the 2^j widths from i on, as [with shells or not, j, i]."""
        rows = [np.array([np.where(self.tails < 0, self.widths, np.inf), self.widths])]
        while (step := 2 ** (len(rows) - 1)) < len(self.widths):
            rows.append(np.minimum(rows[-1], np.roll(rows[-1], -step, axis=1)))
        return np.stack(rows, axis=1)


def between(points: Floats, low: Floats, high: Floats) -> Bools:
    """Whether any of the sorted points lies strictly between each low and high."""
    return np.searchsorted(points, high, "left") > np.searchsorted(points, low, "right")


def distances(points: Floats, values: Floats) -> Floats:
    """From each value to the nearest of the sorted points."""
    above = np.searchsorted(points[:-1], values)
    return np.minimum(np.abs(points[above] - values), np.abs(points[above - 1] - values))
