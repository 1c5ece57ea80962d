"""The sides of elements, for the formats that give a face as an element and a local number."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from wgcli.formats.parsing.elements import Block
from wgcli.mesh.primitives.rows import find_keys, following, set_keys
from wgcli.numerics.arrays import Bools, Ints, Ragged, offsets_of, ranges

OUTER = np.iinfo(np.int64).max  # in place of a side's number: all that no other element shares


def _side_loops(loops: Ragged, dim: int) -> Ragged:
    """The points of every side, from the loops of a `Block`, which in 3D are the sides."""
    if dim == 3:
        return loops
    return Ragged.from_table(np.column_stack([loops.values, following(loops)][:dim]))


def are_sides(faces: Ragged, loops: Ragged, dim: int) -> bool:
    """Whether each face is a side of one of the elements that have these loops."""
    return bool((find_keys(set_keys(_side_loops(loops, dim)), set_keys(faces)) >= 0).all())


def cover_boundary(faces: Ragged, loops: Ragged, dim: int) -> bool:
    """Whether the faces include each side that belongs to only one of the elements."""
    keys, counts = np.unique(set_keys(_side_loops(loops, dim)), return_counts=True)
    return bool(np.isin(keys[counts == 1], set_keys(faces)).all())


@dataclass(frozen=True, eq=False)
class Sides:
    """Side i, counted from 0, is a segment's end i, a polygon's edge from corner i, or face i."""

    places: Ints  # of the elements, ascending
    offsets: Ints  # of each element's first side
    loops: Ragged  # the points of every side

    @classmethod
    def of(cls, block: Block) -> Sides:
        counts = block.loops.sizes if block.face_counts is None else block.face_counts
        return cls(block.elements, offsets_of(counts), _side_loops(block.loops, block.dim))

    def outer(self) -> Bools:
        """Which sides belong to one element only."""
        keys = set_keys(self.loops)
        _, inverse, counts = np.unique(keys, return_inverse=True, return_counts=True)
        return counts[inverse] == 1

    def find(self, places: Ints, sides: Ints) -> tuple[Ints, Ragged]:
        """The sides of those of the places that are here, each with the row that asks for it.

        A side that its element does not have comes back empty.
        """
        rows = np.flatnonzero(np.isin(places, self.places))
        at, sides = np.searchsorted(self.places, places[rows]), sides[rows]
        first, counts, outer = self.offsets[at], np.diff(self.offsets)[at], sides == OUTER
        chosen = np.where((sides >= 0) & (sides < counts), first + sides * ~outer, len(self.loops))
        if outer.any():
            every = ranges(first[outer], counts[outer])
            free = self.outer()[every]
            chosen = np.append(chosen[~outer], every[free])
            rows = np.append(rows[~outer], np.repeat(rows[outer], counts[outer])[free])
        with_empty = Ragged(
            self.loops.values, np.append(self.loops.offsets, len(self.loops.values))
        )
        return rows, with_empty.take(chosen)
