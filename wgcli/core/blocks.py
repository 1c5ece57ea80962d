"""A block: some cells that are treated together, in one array operation."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from wgcli.cell.element import Element, Operators
from wgcli.cell.shapes import Placement, Rows
from wgcli.cell.variant import Variant
from wgcli.errors import ExpressionError
from wgcli.integrate.datum import Datum
from wgcli.numerics.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Block:
    """Cells with the same degrees and equal numbers of faces. Arrays have a row for each."""

    placement: Placement
    element: Element
    stretched: bool = False  # Whether any of the cells is stretched in the space's metric.
    barely_stable: int = 0  # How many cells a prescribed r leaves regular but not stable.

    def __len__(self) -> int:
        return len(self.placement)

    @property
    def cells(self) -> Ints:
        return self.placement.cells

    @property
    def variant(self) -> Variant:
        return self.element.variant

    @property
    def operators(self) -> Operators:
        return self.element.operators

    def take(self, rows: Rows) -> Block:
        return Block(self.placement.take(rows), self.element.take(rows), self.stretched)

    def lightened(self) -> Block:
        """The block without its operators, if they are large and cheap to compute again."""
        return replace(self, element=self.element.lightened())

    def restored(self, rows: Rows = slice(None)) -> Block:
        """These rows with their operators, which are computed once for a row that repeats."""
        if self.element.kept:
            return self.take(rows)
        distinct, places = np.unique(np.arange(len(self))[rows], return_inverse=True)
        element = self.element.take(distinct).restored()
        if not np.array_equal(places, np.arange(len(places))):
            element = element.take(places)
        return Block(self.placement.take(rows), element, self.stretched)

    def values_inside(self, datum: Datum) -> Floats:
        """The datum at one point inside each cell, (n, ...)."""
        return values_inside(datum, self.placement, self.element.simplices, self.element.volumes)


def values_inside(datum: Datum, placement: Placement, simplices: Floats, volumes: Floats) -> Floats:
    """The datum, (n, ...), in the middle of the largest of the simplices that fill each cell."""
    largest = simplices[np.arange(len(volumes)), volumes.argmax(axis=1)]

    def at(corners: Floats) -> Floats:
        x = placement.physical(corners.mean(axis=1).T[:, :, None])
        return np.moveaxis(datum(x, placement.cells)[..., 0], -1, 0)

    try:
        return at(largest)
    except ExpressionError:  # An integrable pole may lie on that very point.
        uneven = np.sqrt(np.arange(1, largest.shape[1] + 1))
        return at(largest * (uneven / uneven.mean())[:, None])
