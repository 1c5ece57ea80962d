"""Closed pieces of cells, each the image of a box, on which the data have nothing to hide.

A simplex is the union of the segments from its face A to its face B, as in `joins`. The first
coordinates of the unit cube choose a segment, and the last runs along it between two breakpoints.
So a layer of any width and shape is broad in the cube, and lies along its axes.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from wgcli.integrate.datum import Feature
from wgcli.integrate.narrow.fitting import Fitted
from wgcli.integrate.narrow.joins import Join, roots
from wgcli.numerics.arrays import Floats, Ints, Table, equal_groups


@dataclass(frozen=True, eq=False)
class Patches(Table):
    """Boxes in the unit cube, each with the simplex or the slab onto which that cube is mapped."""

    cells: Ints
    corners: Floats  # (n, c, d): the corners of the simplex, first those of A
    lead: Ints  # This feature's breakpoints end the segments. It is −1 if they are whole.
    below: Ints  # A has so many corners.
    ends: Floats  # (n, 2): the two breakpoints
    start: Floats  # (n, d): the box's least corner in the unit cube
    widths: Floats  # (n, d)

    def __len__(self) -> int:
        return len(self.cells)

    @classmethod
    def whole(cls, cells: Ints, corners: Floats) -> Patches:
        """Make one patch for each simplex."""
        one, box = np.ones_like(cells), np.ones_like(corners[:, 0])
        return cls(cells, corners, -one, one, np.zeros((len(cells), 2)), np.zeros_like(box), box)

    @classmethod
    def of(cls, fitted: Fitted, features: Sequence[Feature]) -> list[Patches]:
        """Make one patch for each slab of a join, and one for each other simplex."""
        parts, found = fitted.parts, []
        for rows in equal_groups((fitted.lead + 1) * parts.x.shape[1] + fitted.below):
            own = cls.whole(parts.cells[rows], parts.x[rows])
            lead, below = fitted.lead[rows[0]], fitted.below[rows[0]]
            if lead >= 0:
                kept, ends = _slabs(Join(features[lead], parts.take(rows), below))
                leads, belows = np.full_like(kept, lead), np.full_like(kept, below)
                own = replace(own.take(kept), lead=leads, below=belows, ends=ends)
            found.append(own)
        return found

    def halved(self, axes: Ints) -> Patches:
        """Halve each patch across its own axis."""
        steps = self.widths * np.eye(self.widths.shape[1])[axes] / 2
        lower = replace(self, widths=self.widths - steps)
        return Patches.concatenate([lower, replace(lower, start=self.start + steps)])

    def points(self, features: Sequence[Feature], across: Floats, along: Floats) -> Floats:
        """x, (d, n, s m), on s segments, (n or 1, s, d − 1), at places (n or 1, s or 1, m).

        The places `across` and `along` run from 0 to 1 in each box.
        """
        across = self.start[:, None, :-1] + self.widths[:, None, :-1] * across
        along = self.start[:, None, -1:] + self.widths[:, None, -1:] * along
        dim = self.corners.shape[2]
        x = np.empty((dim, len(self), across.shape[1], along.shape[2]))
        for rows in equal_groups((self.lead + 1) * (dim + 1) + self.below):
            lead, below = self.lead[rows[0]], self.below[rows[0]]
            t: Floats = along[rows]
            a = _on_face(self.corners[rows, :below], across[rows, :, : below - 1])
            b = _on_face(self.corners[rows, below:], across[rows, :, below - 1 :])
            if lead >= 0:
                level = features[lead].level
                first, last = (roots(level, a, b - a, end)[..., None] for end in self.ends[rows].T)
                t = _between(first, last, t)
            a, b = (np.moveaxis(end, 2, 0)[..., None] for end in (a, b))
            x[:, rows] = _between(a, b, t)
        return x.reshape(dim, len(self), -1)


def _slabs(join: Join) -> tuple[Ints, Floats]:
    """The simplex and the two ends of each slab, but for shells within rounding of a pole.

    Slabs are the panels, merged across the breakpoints that meet A or B. Such a breakpoint misses
    some of the segments, and would leave a panel that is empty in most of its cube.
    """
    panels, x = join.panels(), join.parts.x
    top, bottom = join.level.over(x[:, : join.below])[1], join.level.over(x[:, join.below :])[0]
    lower = panels.ends[:, 0]
    is_clear = (lower > top[panels.parts]) & (lower < bottom[panels.parts])
    first = np.flatnonzero(is_clear | np.isneginf(lower))
    last = np.append(first[1:], len(lower)) - 1
    kept = ~np.logical_and.reduceat(panels.thin, first)
    return panels.parts[first[kept]], np.column_stack([lower[first], panels.ends[last, 1]])[kept]


def _between(a: Floats, b: Floats, t: Floats) -> Floats:
    """(1 − t) a + t b, with no rounding at either end, nor in what the two have in common."""
    is_late = t > 0.5
    return np.where(is_late, b, a) + np.where(is_late, t - 1, t) * (b - a)


def _on_face(corners: Floats, places: Floats) -> Floats:
    """Duffy's map, (n, s, d), from the unit cube, (n, s, c − 1), onto simplices (n, c, d)."""
    x = corners[:, None, 0].repeat(places.shape[1], axis=1)
    for axis in range(places.shape[2]):
        x = _between(x, corners[:, None, axis + 1], places[:, :, axis, None])
    return x
