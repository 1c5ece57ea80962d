"""Elements of mixed shapes and dimensions as files list them, and their sides."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from wgcli.formats.parsing.mesh_file import Allowance
from wgcli.formats.parsing.records import gather
from wgcli.formats.parsing.refusals import bad_index, damaged
from wgcli.formats.parsing.shapes import Shape
from wgcli.mesh.primitives.keys import find_keys
from wgcli.mesh.primitives.loops import following, reverse_rows
from wgcli.mesh.primitives.rows import join_indices, out_of_range, set_keys
from wgcli.numerics.arrays import Bools, Ints, Ragged, offsets_of, ranges

OUTER = np.iinfo(np.int64).max  # This side's number stands for all that no other element shares.


@dataclass(frozen=True, eq=False)
class ElementBlock:
    """Elements of one dimension."""

    dim: int
    elements: Ints  # These are places in the file. The parts of one element have one place.
    loops: Ragged  # A row has the points of an element, or in 3D of one of its faces.
    face_counts: Ints | None = None  # Only 3D elements have these.
    high_order: bool = False

    def renumbered(self, numbers: Ints) -> ElementBlock:
        """The same elements, with these numbers in the place of `loops.values`."""
        return replace(self, loops=Ragged(numbers, self.loops.offsets))

    def take(self, rows: Ints) -> ElementBlock:
        if self.face_counts is None:
            return replace(self, elements=self.elements[rows], loops=self.loops.take(rows))
        counts = self.face_counts[rows]
        loops = self.loops.take(ranges(offsets_of(self.face_counts)[rows], counts))
        return replace(self, elements=self.elements[rows], loops=loops, face_counts=counts)


def shape_block(
    shape: Shape, elements: Ints, nodes: Ints, high_order: bool = False
) -> ElementBlock:
    """Standard elements from their nodes, (n, shape.n_corners or more).

    `high_order` says that they have further nodes, which `nodes` leaves out.
    """
    sizes = np.tile([len(loop) for loop in shape.loops], len(nodes))
    loops = Ragged.from_sizes(nodes[:, np.concatenate(shape.loops)].ravel(), sizes)
    counts = np.full(len(nodes), len(shape.loops)) if shape.dim == 3 else None
    high_order = high_order or nodes.shape[1] > shape.n_corners
    return ElementBlock(shape.dim, elements, loops, counts, high_order)


def polyhedra_block(
    elements: Ints,
    faces: Ragged,
    cells: Ragged,
    allowance: Allowance,
    base: int = 0,
    inward: Bools | None = None,
    labels: Ints | None = None,
) -> ElementBlock:
    """Cells that list `faces`, counted from `base`; those marked `inward` are reversed.

    Each use of a face is a copy, paid for from an allowance that the whole file shares.
    """
    outside = out_of_range(cells.values, len(faces), base)
    if outside.any():
        entry = outside.argmax()
        cell = (elements + base if labels is None else labels)[cells.owners[entry]]
        reason = f"the faces are numbered {base} to {base + len(faces) - 1}. Correct it."
        raise bad_index(cell, f"face {cells.values[entry]}", reason)
    listed = cells.values - base
    allowance.spend(8 * int(faces.sizes_of(listed).sum()))
    loops = faces.take(listed) if inward is None else reverse_rows(faces.take(listed), inward)
    return ElementBlock(3, elements, loops, cells.sizes)


def face_streams(streams: Ragged, places: Ints) -> ElementBlock:
    """Polyhedra from rows "n_faces m v1 ... vm m v1 ... vm ...". All advance a face at a time."""
    values, ends = streams.values, streams.offsets[1:]

    def refuse_unless(sound: np.ndarray, rows: Ints) -> None:
        if not sound.all():
            cell = places[rows[sound.argmin()]]
            raise damaged(f"the faces of cell {cell} (counting from 0) do not fit their counts")

    rows = np.arange(len(streams))
    refuse_unless(streams.sizes > 0, rows)
    counts, at = values[streams.offsets[:-1]], streams.offsets[:-1] + 1
    refuse_unless((counts > 0) & (counts < streams.sizes), rows)
    first = offsets_of(counts)
    starts = np.zeros(first[-1], np.int64)
    for face in range(counts.max(initial=0)):
        rows = rows[counts[rows] > face]
        refuse_unless(at[rows] < ends[rows], rows)
        sizes = values[at[rows]]
        refuse_unless(sizes > 0, rows)
        starts[first[rows] + face] = at[rows]
        at[rows] += sizes + 1
    refuse_unless(at == ends, np.arange(len(streams)))
    return ElementBlock(3, places, gather(values, starts + 1, values[starts]), counts)


def join_blocks(blocks: list[ElementBlock], dim: int) -> ElementBlock:
    """All the elements of one dimension, in the order of their places."""
    blocks = [block for block in blocks if block.dim == dim]
    elements = join_indices(block.elements for block in blocks)
    loops = blocks[0].loops if len(blocks) == 1 else Ragged.concatenate(b.loops for b in blocks)
    all_counts = [block.face_counts for block in blocks if block.face_counts is not None]
    counts = np.concatenate(all_counts) if all_counts else None
    joined = ElementBlock(dim, elements, loops, counts)
    in_order = (np.diff(elements) >= 0).all()
    return joined if in_order else joined.take(np.argsort(elements, kind="stable"))


def element_dimensions(blocks: list[ElementBlock], count: int) -> Ints:
    """The dimension of the element at each of `count` places."""
    dims = np.zeros(count, np.int64)
    for block in blocks:
        dims[block.elements] = block.dim
    return dims


def _side_loops(loops: Ragged, dim: int) -> Ragged:
    """The points of every side, from the loops of a `ElementBlock`, which in 3D are the sides."""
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
    """The sides of elements. Side i is a segment's end i, the edge from corner i, or face i."""

    places: Ints  # The places of the elements ascend.
    offsets: Ints  # Each element's sides start at this row of `loops`.
    loops: Ragged  # A row has the points of one side.

    @classmethod
    def of(cls, block: ElementBlock) -> Sides:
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
        chosen = np.where((sides >= 0) & (sides < counts), first + sides, len(self.loops))
        if outer.any():
            every = ranges(first[outer], counts[outer])
            free = self.outer()[every]
            chosen = np.append(chosen[~outer], every[free])
            rows = np.append(rows[~outer], np.repeat(rows[outer], counts[outer])[free])
        with_empty = Ragged.concatenate([self.loops, Ragged.from_rows([[]])])
        return rows, with_empty.take(chosen)
