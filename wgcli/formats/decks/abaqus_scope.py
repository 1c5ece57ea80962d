"""The nodes, elements, sets and surfaces of one Abaqus instance, or of the model around them."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from itertools import chain

import numpy as np

from wgcli.errors import MeshError
from wgcli.formats.decks.abaqus_syntax import (
    Keyword,
    element_rows,
    element_type,
    plain,
    side_number,
)
from wgcli.formats.parsing.elements import OUTER
from wgcli.formats.parsing.listing import Listing
from wgcli.formats.parsing.records import Numbering, whole
from wgcli.formats.parsing.refusals import quoted, unreadable
from wgcli.mesh.primitives.rows import NO_INDICES, distinct, join_indices
from wgcli.numerics.arrays import Bools, Ints

WHOLE = -1  # in place of a side's number: the member itself
NODES = -2  # in place of a side's number: the members of this surface are nodes
# The types after the first two describe surfaces that are not made of the mesh's faces.
_SURFACE_TYPES = (
    "element", "node", "segments", "cylinder", "revolution", "user", "bspline", "bezier",
    "cuttingsurface", "eulerianmaterial",
)  # fmt: skip


@dataclass
class Members:
    """A set or surface: for each side's number, the places of the members that give it."""

    name: str  # as first spelt
    parts: dict[int, list[Ints]] = field(default_factory=dict)

    def add(self, places: Ints, side: int = WHOLE) -> None:
        self.parts.setdefault(side, []).append(places)

    def places(self, side: int = WHOLE) -> Ints:
        parts = self.parts.setdefault(side, [])
        if len(parts) != 1:
            parts[:] = [distinct(join_indices(parts))]
        return parts[0]


class Scope:
    """Each scope has its own labels and sets. The model's scope also sees its `instances`.

    Where a method takes a `kind`, that is the keyword of a set: "elset", "nset" or "surface".
    """

    def __init__(self, listing: Listing, instances: dict[str, Scope]) -> None:
        self.listing, self.instances = listing, instances
        self.sets: dict[str, dict[str, Members]] = {"elset": {}, "surface": {}, "nset": {}}
        self.labels: dict[str, Numbering] = {}
        self.places: dict[str, Ints] = {}  # of elements in the listing, and of nodes in the points

    def read(self, keywords: list[Keyword], nodes: dict[Keyword, Ints], first_point: int) -> None:
        """`nodes` has the labels that each *Node lists. Their points count from `first_point`."""
        numbers = join_indices(nodes.values())
        rows = np.flatnonzero(_is_last(numbers))
        self.labels["nset"] = Numbering(numbers[rows], "node")
        self.places["nset"] = first_point + rows
        defined = nodes | self._read_elements(keywords)
        for keyword in keywords:
            if keyword.name in ("elset", "nset"):
                self._read_set(keyword, keyword.name)
            elif keyword.name in ("element", "node"):
                kind = "nset" if keyword.name == "node" else "elset"
                if name := keyword.options.get(kind):
                    self._named(kind, name).add(
                        self._labelled(kind, defined.get(keyword, NO_INDICES))
                    )
        for keyword in keywords:
            if keyword.name == "surface":
                self._read_surface(keyword)

    def _read_elements(self, keywords: list[Keyword]) -> dict[Keyword, Ints]:
        """Returns the labels that each *Element lists."""
        types = {k: found for k in keywords if k.name == "element" and (found := element_type(k))}
        runs = {keyword: element_rows(keyword, *types[keyword]) for keyword in types}
        numbers = join_indices(labels for labels, _ in runs.values())
        is_last, start, places = _is_last(numbers), 0, []
        for (shape, count), (labels, corners) in zip(types.values(), runs.values(), strict=True):
            kept, start = is_last[start : start + len(labels)], start + len(labels)
            table = self.places["nset"][self.labels["nset"].of_cells(corners[kept], labels[kept])]
            places.append(self.listing.add(shape, table, labels[kept], count > corners.shape[1]))
        self.labels["elset"] = Numbering(numbers[is_last], "element")
        self.places["elset"] = join_indices(places)
        return {keyword: labels for keyword, (labels, _) in runs.items()}

    def _read_set(self, keyword: Keyword, kind: str) -> None:
        scope = self
        if "instance" in keyword.options:
            scope = self._instance(keyword.option("instance"))
        if "generate" in keyword.options:
            places = [scope._generated(row, keyword) for row in keyword.numbers("i8").tolist()]
        elif re.fullmatch(rb"[\d\s,]*", keyword.data):
            places = [scope._labelled(kind, whole(keyword.numbers("i8").values, keyword.title))]
        else:
            places = [scope._members(kind, list(chain(*keyword.words())), keyword)]
        if kind == "nset" and "elset" in keyword.options:  # it holds the nodes of those elements
            elements = scope._members("elset", [keyword.option("elset")], keyword)
            for block in self.listing.blocks:
                chosen = block.take(np.flatnonzero(np.isin(block.elements, elements)))
                places.append(chosen.loops.values)
        self._named(kind, keyword.option(kind)).add(join_indices(places))

    def _read_surface(self, keyword: Keyword) -> None:
        """Rows "elements, side". Without a side, all the outer faces of those elements."""
        surface = self._named("surface", keyword.option("name"))
        made_of = keyword.choice("type", _SURFACE_TYPES, "element")
        how = keyword.choice("combine", ("union", "intersection", "difference"))
        if how == "union":
            for word in chain(*keyword.words()):
                scope, name = self._resolve("surface", word)
                other = scope._set("surface", name, keyword)
                for side in list(other.parts):
                    surface.add(other.places(side), side)
        elif how:
            raise unreadable(f"the derived surface {keyword.title}", "List its sides instead.")
        elif made_of == "node":
            surface.add(self._members("nset", [row[0] for row in keyword.words()], keyword), NODES)
        elif made_of == "element":
            by_side: dict[int | None, list[str]] = {}
            for member, *rest in keyword.words():
                by_side.setdefault(side_number(rest[0]) if rest else OUTER, []).append(member)
            for number, words in by_side.items():
                places = self._members("elset", words, keyword)
                surface.add(places, WHOLE if number is None else number)

    def _members(self, kind: str, words: list[str], keyword: Keyword) -> Ints:
        """The places of labels and sets, each perhaps after an instance's name and a dot."""
        places, labels = [], dict[Scope, list[int]]()
        for word in dict.fromkeys(words):
            scope, name = self._resolve(kind, word)
            if re.fullmatch(r"\+?[0-9]{1,15}", name) and not word.endswith('"'):  # "2" is a set
                labels.setdefault(scope, []).append(int(name))
            else:
                places.append(scope._set(kind, name, keyword).places())
        places += [scope._labelled(kind, np.array(numbers)) for scope, numbers in labels.items()]
        return distinct(join_indices(places))

    def _resolve(self, kind: str, word: str) -> tuple[Scope, str]:
        word = plain(word)
        instance, _, name = word.rpartition(".")
        if word in self.sets[kind] or instance not in self.instances:
            return self, word
        return self.instances[instance], name

    def _set(self, kind: str, name: str, keyword: Keyword) -> Members:
        if name not in self.sets[kind]:
            noun = {"elset": "element set", "nset": "node set"}.get(kind, kind)
            raise MeshError(f"{keyword.title} lists {quoted(name)}, which is no {noun}. Define it.")
        return self.sets[kind][name]

    def _named(self, kind: str, name: str) -> Members:
        return self.sets[kind].setdefault(plain(name), Members(name.replace('"', "")))

    def _instance(self, name: str) -> Scope:
        if plain(name) not in self.instances:
            raise MeshError(f"a set names the instance {quoted(name)}, which it lacks. Define it.")
        return self.instances[plain(name)]

    def _labelled(self, kind: str, labels: Ints) -> Ints:
        """As in Abaqus, a label that nothing has is passed over."""
        found = self.labels[kind].find(labels)
        return self.places[kind][found[found >= 0]]

    def _generated(self, row: list[int], keyword: Keyword) -> Ints:
        """Of "first, last, step"."""
        defaults = [row[0], row[0], 1]
        filled = row + defaults[len(row) :]
        first, last, step = whole(np.array(filled[:3]), keyword.title)
        numbers = self.labels[keyword.name].numbers
        between = numbers[np.searchsorted(numbers, first) : np.searchsorted(numbers, last, "right")]
        return self._labelled(keyword.name, between[(between - first) % (step or 1) == 0])


def _is_last(labels: Ints) -> Bools:
    """Of a node or an element that is defined twice, the last definition holds."""
    is_last = np.zeros(len(labels), dtype=bool)
    is_last[len(labels) - 1 - np.unique(labels[::-1], return_index=True)[1]] = True
    return is_last
