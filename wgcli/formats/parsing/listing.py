"""The elements of a file and their sets, gathered as they come, and the raw mesh that they make."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from wgcli.errors import MeshError
from wgcli.formats.parsing.elements import (
    ElementBlock,
    Sides,
    element_dimensions,
    join_blocks,
    polyhedra_block,
    shape_block,
)
from wgcli.formats.parsing.mesh_file import Allowance
from wgcli.formats.parsing.records import Records
from wgcli.formats.parsing.refusals import bad_index, damaged, unreadable
from wgcli.formats.parsing.rounding import rounding_of
from wgcli.formats.parsing.shapes import Shape
from wgcli.formats.parsing.tags import tagged_sets
from wgcli.mesh.primitives.keys import distinct
from wgcli.mesh.primitives.rows import join_indices, out_of_range, rows_with
from wgcli.mesh.raw import RawMesh
from wgcli.numerics.arrays import Bools, Floats, Ints, Ragged, equal_groups, ranges
from wgcli.support.text import plural

_UNNUMBERED = np.iinfo(np.int64).min


class SetKey(NamedTuple):
    """How a file calls a set. Each kind, such as "name" or "number", has its own words."""

    word: str
    kind: str = "name"
    is_alias: bool = False  # An alias is the number of a set that has a name too.


class Listing:
    """The elements of a file. Each `add` returns their places, by which they are put into sets.

    Points count from `base`. `labels` are the file's numbers for the elements; without them the
    cells are counted from `base` too.
    """

    def __init__(self, base: int = 0) -> None:
        self.base = base
        self.blocks: list[ElementBlock] = []
        self.notices: list[str] = []
        self._count = 0
        self._allowance: Allowance | None = None  # All blocks of polyhedra draw on it.
        self._labels: list[Ints] = []
        self._named: dict[SetKey, list[Ints]] = {}
        self._tags: list[tuple[Ints, np.ndarray]] = []
        self._with_named_tags: list[Ints] = []
        self._sides: list[tuple[SetKey, Ints, Ints]] = []

    def add(
        self, shape: Shape, nodes: Ints, labels: Ints | None = None, high_order: bool = False
    ) -> Ints:
        """Elements of one shape, a row of nodes each."""
        if nodes.ndim != 2 or nodes.shape[1] < shape.n_corners:
            raise damaged(f"elements with {shape.n_corners} corners list fewer points")
        places = self._places(len(nodes), labels)
        self.blocks.append(shape_block(shape, places, nodes, high_order))
        return places

    def add_mixed(self, known: Mapping[int, Shape], types: Ints, nodes: Ragged, what: str) -> Ints:
        """Elements whose shapes are `known` by the numbers of their types."""
        places, records = self._places(len(types), None), Records(nodes.values, nodes.offsets, what)
        for rows in equal_groups(types):
            shape = known.get(int(types[rows[0]]))
            if shape is None:
                raise unreadable(f"the element type {types[rows[0]]} in {what}")
            corners = records.take(rows).columns(0, shape.n_corners)
            high_order = bool((nodes.sizes_of(rows) > shape.n_corners).any())
            self.blocks.append(shape_block(shape, places[rows], corners, high_order))
        return places

    def add_polygons(
        self, loops: Ragged, labels: Ints | None = None, high_order: bool = False
    ) -> Ints:
        places = self._places(len(loops), labels)
        self.blocks.append(ElementBlock(2, places, loops, high_order=high_order))
        return places

    def add_polyhedra(
        self,
        faces: Ragged,
        cells: Ragged,
        labels: Ints | None = None,
        inward: Bools | None = None,
    ) -> Ints:
        """Cells as lists of `faces`. `inward` marks the entries whose loops are to be reversed."""
        places = self._places(len(cells), labels)
        self._allowance = self._allowance or Allowance(len(faces.values))
        block = polyhedra_block(places, faces, cells, self._allowance, self.base, inward, labels)
        self.blocks.append(block)
        return places

    def add_blocks(
        self,
        blocks: list[ElementBlock],
        count: int,
        labels: Ints | None = None,
        first_point: int = 0,
    ) -> Ints:
        """Blocks of `count` elements, whose places count from 0 and points from `first_point`."""
        places = self._places(count, labels)
        for block in blocks:
            shifted = block.renumbered(block.loops.values + first_point)
            self.blocks.append(replace(shifted, elements=places[block.elements]))
        return places

    def name(self, name: str, places: Ints, kind: str = "name") -> None:
        """Put elements into a set, which grows if it is named again with the same `kind`."""
        self._named.setdefault(SetKey(name, kind), []).append(places)

    def name_sides(self, name: str, places: Ints, sides: Ints, kind: str = "name") -> None:
        """Put sides of elements into a set, as `Sides` numbers them."""
        self._sides.append((SetKey(name, kind), places, sides))

    def tag(
        self, places: Ints, tags: np.ndarray, names: Mapping[int, list[str]] | None = None
    ) -> None:
        """Give each element a number. It names a set, and so do the names that it may have."""
        self._tags.append((places, tags))
        if names:
            for members in equal_groups(tags):
                for name in names.get(int(tags[members[0]]), []):
                    self.name(name, places[members])
                    self._with_named_tags.append(places[members])

    @property
    def dim(self) -> int:
        """The highest dimension of the elements so far, which is that of the cells."""
        return max((block.dim for block in self.blocks if len(block.elements)), default=0)

    @property
    def dims(self) -> Ints:
        """The dimension of each element so far."""
        return element_dimensions(self.blocks, self._count)

    def sides(self, dim: int) -> Sides:
        return Sides.of(join_blocks(self.blocks, dim))

    def mesh(self, points: Floats, *, single: bool = False) -> RawMesh:
        """The mesh of the elements of the highest dimension, in the file's order.

        Sets of cells become regions, and sets of faces become groups. `single` says that the file
        declares single precision.
        """
        dim, base = self.dim, self.base
        if dim == 0 or len(points) == 0:
            raise MeshError("it holds no cells. Mesh the domain, and export its cells too.")
        faulty = self._add_sides()
        blocks = [block for block in self.blocks if len(block.elements)]
        cells, faces = join_blocks(blocks, dim), join_blocks(blocks, dim - 1)
        labels = join_indices(self._labels)[cells.elements]
        labels = np.where(labels == _UNNUMBERED, base + np.arange(len(labels)), labels)
        self._check_points_exist(cells, labels, len(points))
        layers: tuple[Ragged, ...] = (Ragged(cells.loops.values - base, cells.loops.offsets),)
        if cells.face_counts is not None:
            layers += (Ragged.from_sizes(np.arange(len(cells.loops)), cells.face_counts),)

        sets = self._sets()
        regions, region_notices = _unique_names(_sets_in(cells, sets), "regions")
        face_sets, group_notices = _unique_names(_sets_in(faces, sets), "groups")
        groups = {}
        for name, rows in face_sets.items():
            loops = faces.loops.take(rows)
            if out_of_range(loops.values, len(points), base).any():
                raise MeshError(f"group '{name}' has a point out of range. Export the mesh again.")
            groups[name] = Ragged(loops.values - base, loops.offsets)
        for name in faulty:
            groups.setdefault(name, Ragged.from_rows([]))
        return RawMesh(
            points,
            dim,
            layers,
            regions=regions,
            groups=groups,
            rounding=rounding_of(points, layers[0], single=single),
            cell_labels=None if np.array_equal(labels, np.arange(len(labels))) else labels,
            repairs=(*self.notices, *_losses(blocks, cells), *region_notices, *group_notices),
        )

    def _check_points_exist(self, cells: ElementBlock, labels: Ints, n_points: int) -> None:
        outside = out_of_range(cells.loops.values, n_points, self.base)
        if outside.any():
            entry = outside.argmax()
            cell = cells.loops.owners[entry]
            if cells.face_counts is not None:
                cell = np.searchsorted(cells.face_counts.cumsum(), cell, side="right")
            reason = (
                f"the points are numbered {self.base} to {self.base + n_points - 1}. Correct the "
                f"index, and mind that this file counts from {self.base}."
            )
            raise bad_index(labels[cell], f"point {cells.loops.values[entry]}", reason)

    def _places(self, count: int, labels: Ints | None) -> Ints:
        if labels is not None and len(labels) != count:
            raise damaged(f"it has {len(labels):,} numbers for a block of {count:,} elements")
        self._labels.append(np.full(count, _UNNUMBERED) if labels is None else labels)
        self._count += count
        return np.arange(self._count - count, self._count)

    def _add_sides(self) -> list[str]:
        """Make the named sides elements, all at once, as a file may have thousands of sets.

        Returns a set's name for each side that its element does not have.
        """
        if not self._sides:
            return []
        keys, places, sides = zip(*self._sides, strict=True)
        owners, faulty = np.repeat(np.arange(len(keys)), [len(each) for each in places]), []
        wanted = np.concatenate(places), np.concatenate(sides)
        for dim in (1, 2, 3):
            rows, loops = self.sides(dim).find(*wanted)
            sound = loops.sizes > 0
            faulty += [keys[owner].word for owner in owners[rows[~sound]]]
            owned, added = owners[rows[sound]], self._places(int(sound.sum()), None)
            self.blocks.append(ElementBlock(dim - 1, added, loops.take(np.flatnonzero(sound))))
            for members in equal_groups(owned):
                self._named.setdefault(keys[owned[members[0]]], []).append(added[members])
        if faulty:
            self.notices.append(
                f"Warning: Left out {plural(len(faulty), 'side')} that the element named does not "
                f"have, the first in the group {faulty[0]!r}. Other sides may be wrong too."
            )
        return faulty

    def _sets(self) -> dict[SetKey, Ints]:
        sets = {key: np.concatenate(parts) for key, parts in self._named.items()}
        if not self._tags:
            return sets
        has_name = np.zeros(self._count, bool)
        has_name[join_indices(self._with_named_tags)] = True
        places, tags = map(np.concatenate, zip(*self._tags, strict=True))
        for number, rows in tagged_sets(tags).items():
            tagged = places[rows]
            sets[SetKey(number, "number")] = tagged[~has_name[tagged]]
            sets[SetKey(number, "number", is_alias=True)] = tagged[has_name[tagged]]
        return sets


def _sets_in(block: ElementBlock, sets: Mapping[SetKey, Ints]) -> dict[SetKey, Ints]:
    """The rows of the block that are in each set, for the sets that have any."""
    found = {}
    for key, members in sets.items():
        places = distinct(members)
        first = np.searchsorted(block.elements, places, side="left")
        rows = ranges(first, np.searchsorted(block.elements, places, side="right") - first)
        if len(rows):
            found[key] = rows
    return found


def _unique_names(sets: Mapping[SetKey, Ints], noun: str) -> tuple[dict[str, Ints], list[str]]:
    """The sets by their names, and a notice for each word that stands for different sets.

    Those sets go by "kind:word", so that the word alone selects nothing. But if all of them but
    one are aliases, that one keeps the word. The members of each set must be ascending.
    """
    by_word: dict[str, list[SetKey]] = {}
    for key in sets:
        by_word.setdefault(key.word, []).append(key)
    named, notices = {}, []
    for word, keys in by_word.items():
        if all(np.array_equal(sets[key], sets[keys[0]]) for key in keys[1:]):
            named[word] = sets[keys[0]]
            continue
        owners = [key for key in keys if not key.is_alias]
        names = {key: word if owners == [key] else f"{key.kind}:{word}" for key in keys}
        named |= {name: sets[key] for key, name in names.items()}
        listed = " and ".join(map(repr, names.values()))
        notices.append(f"In the file, {word!r} stands for different {noun}. They go by {listed}.")
    return named, notices


def _losses(blocks: list[ElementBlock], cells: ElementBlock) -> Iterator[str]:
    """Notices of what the cells leave out: the nodes of high order, and stray elements."""
    curved = sum(len(each.elements) for each in blocks if each.high_order and each.dim == cells.dim)
    if curved:
        yield f"Took {plural(curved, 'high-order cell')} by the corners alone, with straight sides."
    # Shells or beams beside the cells would otherwise show only as points that are unused.
    lower = Ragged.concatenate(block.loops for block in blocks if 0 < block.dim < cells.dim)
    if len(lower) and (
        strays := rows_with(lower, ~np.isin(lower.values, cells.loops.values)).sum()
    ):
        yield (
            f"Warning: Left out {plural(int(strays), 'element')} of lower dimension lying outside "
            f"the {cells.dim}D cells."
        )
