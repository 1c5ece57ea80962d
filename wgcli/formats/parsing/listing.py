"""The elements of a file and their sets, gathered as they come, and the raw mesh that they make."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from wgcli.errors import MeshError
from wgcli.formats.parsing.further_nodes import CellNodes, with_further_nodes
from wgcli.formats.parsing.mesh_file import Allowance
from wgcli.formats.parsing.records import Records, gather, tagged_sets
from wgcli.formats.parsing.refusals import bad_index, damaged, unreadable
from wgcli.formats.parsing.rounding import rounding_of
from wgcli.formats.parsing.shapes import Shape, polygon
from wgcli.mesh.mesh import RawMesh, announce
from wgcli.mesh.primitives.keys import distinct, find_keys
from wgcli.mesh.primitives.loops import following, reverse_rows
from wgcli.mesh.primitives.rows import join_indices, out_of_range, rows_with, set_keys
from wgcli.numerics.arrays import Bools, Floats, Ints, Ragged, equal_groups, offsets_of, ranges
from wgcli.support.text import plural

OUTER = np.iinfo(np.int64).max  # This side's number stands for all that no other element shares.

_UNNUMBERED = np.iinfo(np.int64).min


@dataclass(frozen=True, eq=False)
class ElementBlock:
    """Elements of one dimension."""

    dim: int
    elements: Ints  # These are places in the file. The parts of one element have one place.
    loops: Ragged  # A row has the points of an element, or in 3D of one of its faces.
    face_counts: Ints | None = None  # Only 3D elements have these.
    nodes: CellNodes | None = None  # Only elements of high order have these.

    @classmethod
    def of_shape(
        cls, shape: Shape, elements: Ints, nodes: Ints, are_control_points: bool = False
    ) -> ElementBlock:
        """Standard elements from their nodes, (n, shape.n_corners or more)."""
        sizes = np.tile([len(loop) for loop in shape.loops], len(nodes))
        loops = Ragged.from_sizes(nodes[:, np.concatenate(shape.loops)].ravel(), sizes)
        counts = np.full(len(nodes), len(shape.loops)) if shape.dim == 3 else None
        if nodes.shape[1] == shape.n_corners:
            return cls(shape.dim, elements, loops, counts)
        return cls(shape.dim, elements, loops, counts, CellNodes(shape, nodes, are_control_points))

    @classmethod
    def of_quadratic_polygons(cls, elements: Ints, nodes: Ragged) -> list[ElementBlock]:
        """Polygons that list their corners and then a node for each edge."""
        if (nodes.sizes < 2).any():
            raise damaged("a quadratic polygon lists no corners")
        return [
            cls.of_shape(polygon(table.shape[1] // 2), elements[rows], table)
            for rows, table in nodes.by_size()
        ]

    @classmethod
    def of_polyhedra(
        cls,
        elements: Ints,
        faces: Ragged,
        cells: Ragged,
        allowance: Allowance,
        base: int = 0,
        labels: Ints | None = None,
    ) -> ElementBlock:
        """Cells that list `faces`, counted from `base`.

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
        return cls(3, elements, faces.take(listed), cells.sizes)

    @classmethod
    def of_face_streams(cls, streams: Ragged, places: Ints) -> ElementBlock:
        """Polyhedra from rows "n_faces m v1 ... vm m v1 ... vm ...", read a face at a time."""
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
        return cls(3, places, gather(values, starts + 1, values[starts]), counts)

    @classmethod
    def join(cls, blocks: list[ElementBlock], dim: int) -> ElementBlock:
        """All the elements of one dimension, in the order of their places."""
        blocks = [block for block in blocks if block.dim == dim]
        elements = join_indices(block.elements for block in blocks)
        loops = blocks[0].loops if len(blocks) == 1 else Ragged.concatenate(b.loops for b in blocks)
        all_counts = [block.face_counts for block in blocks if block.face_counts is not None]
        counts = np.concatenate(all_counts) if all_counts else None
        joined = cls(dim, elements, loops, counts)
        in_order = (np.diff(elements) >= 0).all()
        return joined if in_order else joined.take(np.argsort(elements, kind="stable"))

    def renumbered(self, number: Callable[[Ints], Ints]) -> ElementBlock:
        """The same elements, with a new number for each point."""
        nodes = self.nodes and replace(self.nodes, table=number(self.nodes.table))
        return replace(
            self, loops=Ragged(number(self.loops.values), self.loops.offsets), nodes=nodes
        )

    def take(self, rows: Ints) -> ElementBlock:
        nodes = self.nodes and replace(self.nodes, table=self.nodes.table[rows])
        if self.face_counts is None:
            return ElementBlock(self.dim, self.elements[rows], self.loops.take(rows), None, nodes)
        counts = self.face_counts[rows]
        loops = self.loops.take(ranges(offsets_of(self.face_counts)[rows], counts))
        return ElementBlock(self.dim, self.elements[rows], loops, counts, nodes)


def element_dimensions(blocks: list[ElementBlock], count: int) -> Ints:
    """The dimension of the element at each of `count` places."""
    dims = np.zeros(count, np.int64)
    for block in blocks:
        dims[block.elements] = block.dim
    return dims


@dataclass(frozen=True, eq=False)
class Sides:
    """The sides of elements. Side i is a segment's end i, the edge from corner i, or face i."""

    places: Ints  # The places of the elements ascend.
    offsets: Ints  # Each element's sides start at this row of `loops`.
    loops: Ragged  # A row has the points of one side.

    def include(self, faces: Ragged) -> bool:
        """Whether each of the faces is one of the sides."""
        return bool((find_keys(set_keys(self.loops), set_keys(faces)) >= 0).all())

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

    def add(self, shape: Shape, nodes: Ints, labels: Ints | None = None) -> Ints:
        """Elements of one shape, a row of nodes each. A further node that is −1 is a blank."""
        if nodes.ndim != 2 or nodes.shape[1] < shape.n_corners:
            raise damaged(f"elements with {shape.n_corners} corners list fewer points")
        places = self._places(len(nodes), labels)
        self.blocks.append(ElementBlock.of_shape(shape, places, nodes))
        return places

    def add_mixed(self, known: Mapping[int, Shape], types: Ints, nodes: Ragged, what: str) -> Ints:
        """Elements whose shapes are `known` by the numbers of their types."""
        places, records = self._places(len(types), None), Records(nodes.values, nodes.offsets, what)
        for rows in equal_groups(types):
            shape = known.get(int(types[rows[0]]))
            if shape is None:
                raise unreadable(f"the element type {types[rows[0]]} in {what}")
            width = max(int(nodes.sizes_of(rows).min()), shape.n_corners)
            table = records.take(rows).columns(0, width)
            self.blocks.append(ElementBlock.of_shape(shape, places[rows], table))
        return places

    def add_polygons(self, loops: Ragged, labels: Ints | None = None) -> Ints:
        places = self._places(len(loops), labels)
        self.blocks.append(ElementBlock(2, places, loops))
        return places

    def add_polyhedra(
        self, faces: Ragged, cells: Ragged, labels: Ints | None = None, inward: Bools | None = None
    ) -> Ints:
        """Cells as lists of `faces`. `inward` marks the entries whose loops are to be reversed."""
        places = self._places(len(cells), labels)
        self._allowance = self._allowance or Allowance(len(faces.values))
        block = ElementBlock.of_polyhedra(places, faces, cells, self._allowance, self.base, labels)
        if inward is not None:
            block = replace(block, loops=reverse_rows(block.loops, inward))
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
            shifted = block.renumbered(lambda numbers: numbers + first_point)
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
        block = ElementBlock.join(self.blocks, dim)
        loops = block.loops
        counts = loops.sizes if block.face_counts is None else block.face_counts
        if dim < 3:  # In 3D the loops are the sides already.
            ends = [loops.values, following(loops)] if dim == 2 else [loops.values]
            loops = Ragged.from_table(np.column_stack(ends))
        return Sides(block.elements, offsets_of(counts), loops)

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
        cells, faces = ElementBlock.join(blocks, dim), ElementBlock.join(blocks, dim - 1)
        labels = join_indices(self._labels)[cells.elements]
        labels = np.where(labels == _UNNUMBERED, base + np.arange(len(labels)), labels)
        self._check_points_exist(cells, labels, len(points))
        layers: tuple[Ragged, ...] = (Ragged(cells.loops.values - base, cells.loops.offsets),)
        if cells.face_counts is not None:
            layers += (Ragged.from_sizes(np.arange(len(cells.loops)), cells.face_counts),)

        sets = self._sets()
        regions, region_notices = _unique_names(_sets_in(cells, sets), "regions")
        face_sets, face_notices = _unique_names(_sets_in(faces, sets), "groups")
        groups = {}
        for name, rows in face_sets.items():
            loops = faces.loops.take(rows)
            if out_of_range(loops.values, len(points), base).any():
                raise MeshError(f"group '{name}' has a point out of range. Export the mesh again.")
            groups[name] = Ragged(loops.values - base, loops.offsets)
        for name in faulty:
            groups.setdefault(name, Ragged.from_rows([]))
        rounding = rounding_of(points, layers[0], single=single)
        raw = RawMesh(points, dim, layers, regions=regions, groups=groups, rounding=rounding)
        if not np.array_equal(labels, np.arange(len(labels))):
            raw = replace(raw, cell_labels=labels)
        high_order = [block.nodes for block in blocks if block.nodes and block.dim == dim]
        raw = with_further_nodes(announce(raw, *self.notices), high_order, base)
        return announce(raw, *_strays(blocks, cells), *region_notices, *face_notices)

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


def _strays(blocks: list[ElementBlock], cells: ElementBlock) -> Iterator[str]:
    """A notice of the elements of lower dimension that the cells leave out, if there are any."""
    # Shells or beams beside the cells would otherwise show only as points that are unused.
    lower = Ragged.concatenate(block.loops for block in blocks if 0 < block.dim < cells.dim)
    strays = rows_with(lower, ~np.isin(lower.values, cells.loops.values)).sum() if len(lower) else 0
    if strays:
        yield (
            f"Warning: Left out {plural(int(strays), 'element')} of lower dimension lying outside "
            f"the {cells.dim}D cells."
        )
