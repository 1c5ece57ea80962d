"""The nodes, elements, sets and surfaces of one Abaqus instance, or of the model around them."""

from __future__ import annotations

import re
from dataclasses import dataclass, field

import numpy as np

from wgcli.errors import MeshError
from wgcli.mesh.formats.decks.abaqus_elements import element_rows, element_type, side_number
from wgcli.mesh.formats.decks.abaqus_keywords import Keyword
from wgcli.mesh.formats.parsing.listing import Listing
from wgcli.mesh.formats.parsing.numbering import Numbering
from wgcli.mesh.formats.parsing.scanning import quoted, unreadable, whole
from wgcli.mesh.formats.parsing.sides import OUTER
from wgcli.mesh.primitives.rows import distinct
from wgcli.numerics.arrays import Ints

WHOLE = -1  # in place of a side's number: the element itself
_NONE: Ints = np.zeros(0, np.int64)


@dataclass
class Members:
    """A set or surface: for each side's number, the places of the elements that give it."""

    name: str  # as first spelt
    parts: dict[int, list[Ints]] = field(default_factory=dict)

    def add(self, places: Ints, side: int = WHOLE) -> None:
        self.parts.setdefault(side, []).append(places)

    def places(self, side: int = WHOLE) -> Ints:
        parts = self.parts.setdefault(side, [])
        if len(parts) != 1:
            parts[:] = [distinct(np.concatenate([_NONE, *parts]))]
        return parts[0]


class Scope:
    """It numbers its own elements. The model's also sees those of its `instances`."""

    def __init__(self, instances: dict[str, Scope] | None = None) -> None:
        self.instances = instances or {}
        self.sets: dict[str, Members] = {}  # by their names in lower case
        self.surfaces: dict[str, Members] = {}
        self.places, self.labels = _NONE, Numbering(_NONE, "element")

    def read(self, keywords: list[Keyword], listing: Listing, nodes: Numbering, rows: Ints) -> None:
        """Node i of `nodes` is the point `rows[i]` of the whole mesh."""
        runs: dict[Keyword, tuple[Ints, Ints]] = {}
        for keyword in keywords:
            if keyword.name == "element" and (kind := element_type(keyword)):
                labels, corners = element_rows(keyword, *kind)
                table, high_order = (
                    rows[nodes.of_cells(corners, labels)],
                    kind[1] > corners.shape[1],
                )
                runs[keyword] = labels, listing.add(kind[0], table, labels, high_order)
        labels, self.places = map(np.concatenate, zip((_NONE, _NONE), *runs.values(), strict=True))
        self.labels = Numbering(labels, "element")
        for keyword in keywords:
            if keyword.name == "element" and keyword.options.get("elset"):
                _named(self.sets, keyword.option("elset")).add(runs.get(keyword, (_NONE,))[-1])
            elif keyword.name == "elset":
                self._read_set(keyword)
        for keyword in keywords:
            if (
                keyword.name == "surface"
                and keyword.options.get("type", "element").lower() == "element"
            ):
                self._read_surface(keyword)

    def _read_set(self, keyword: Keyword) -> None:
        scope = (
            self._instance(keyword.option("instance")) if "instance" in keyword.options else self
        )
        if "generate" in keyword.options:
            places = [scope._generated(row, keyword) for row in keyword.numbers("i8").tolist()]
        elif re.fullmatch(rb"[\d\s,]*", keyword.data):
            places = [scope._labelled(whole(keyword.numbers("i8").values, keyword.title))]
        else:
            places = [scope._members([word for row in keyword.words() for word in row], keyword)]
        _named(self.sets, keyword.option("elset")).add(np.concatenate([_NONE, *places]))

    def _read_surface(self, keyword: Keyword) -> None:
        """Rows "elements, side". Without a side, all the outer faces of those elements."""
        surface = _named(self.surfaces, keyword.option("name"))
        how = keyword.options.get("combine", "").lower()
        if how == "union":
            for word in (word for row in keyword.words() for word in row):
                scope, name = self._resolve(word, surfaces=True)
                if (other := scope.surfaces.get(name)) is not None:  # or else it is of nodes
                    for side in list(other.parts):
                        surface.add(other.places(side), side)
        elif how or "crop" in keyword.options:
            raise unreadable(f"the derived surface {keyword.title}", "List its sides instead.")
        else:
            by_side: dict[int | None, list[str]] = {}
            for member, *rest in keyword.words():
                by_side.setdefault(side_number(rest[0]) if rest else OUTER, []).append(member)
            for number, words in by_side.items():
                surface.add(self._members(words, keyword), WHOLE if number is None else number)

    def _members(self, words: list[str], keyword: Keyword) -> Ints:
        """The elements of labels and sets, each perhaps after an instance's name and a dot."""
        places, labels = [_NONE], dict[Scope, list[int]]()
        for word in dict.fromkeys(words):
            scope, name = self._resolve(word)
            if re.fullmatch(r"[0-9]{1,15}", name):
                labels.setdefault(scope, []).append(int(name))
            elif name in scope.sets:
                places.append(scope.sets[name].places())
            else:
                raise MeshError(
                    f"{keyword.title} lists {quoted(word)}, which is no element set. Define it."
                )
        places += [scope._labelled(np.array(numbers)) for scope, numbers in labels.items()]
        return distinct(np.concatenate(places))

    def _resolve(self, word: str, surfaces: bool = False) -> tuple[Scope, str]:
        instance, _, name = word.lower().rpartition(".")
        own = word.lower() in (self.surfaces if surfaces else self.sets)
        if own or instance not in self.instances:
            return self, word.lower()
        return self.instances[instance], name

    def _instance(self, name: str) -> Scope:
        if name.lower() not in self.instances:
            raise MeshError(f"a set names the instance {quoted(name)}, which it lacks. Define it.")
        return self.instances[name.lower()]

    def _labelled(self, labels: Ints) -> Ints:
        """As in Abaqus, a label that no element has is passed over."""
        found = self.labels.find(labels)
        return self.places[found[found >= 0]]

    def _generated(self, row: list[int], keyword: Keyword) -> Ints:
        """Of "first, last, step"."""
        filled = row + [row[0], 1][len(row) - 1 :]
        first, last, step = whole(np.array(filled[:3]), keyword.title)
        numbers = self.labels.numbers
        between = numbers[np.searchsorted(numbers, first) : np.searchsorted(numbers, last, "right")]
        return self._labelled(between[(between - first) % (step or 1) == 0])


def _named(known: dict[str, Members], name: str) -> Members:
    return known.setdefault(name.lower(), Members(name))
