"""Mesh JSON: points, and cells as nested lists, in any dimension."""

import gc
import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from wgcli.errors import MeshError
from wgcli.formats.parsing.mesh_file import MeshFile
from wgcli.formats.parsing.rounding import rounding_of
from wgcli.mesh.mesh import RawMesh
from wgcli.mesh.primitives.rows import out_of_range
from wgcli.numerics.arrays import Floats, Ints, Ragged
from wgcli.support.text import decode, plural, suggest

VERSION = 1  # This is the version of the format.
_LARGEST = 1e300  # A rounding below this can be multiplied without overflow.
_REQUIRED = ("points", "cells")
_KEYS = (*_REQUIRED, "version", "regions", "groups", "patch_types", "rounding", "merge_points")
_CELL_FORM = (
    "A segment is its two ends, a polygon is its loop of points, and a higher polytope is the "
    "list of its facets."
)


@contextmanager
def collector_paused() -> Iterator[None]:
    """Pause the garbage collector, which would scan millions of small lists over and over."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def read(file: MeshFile) -> RawMesh:
    return from_document(_parse(decode(file.data)))


def from_document(document: dict[str, Any]) -> RawMesh:
    """The mesh of a document of plain lists, under the keys of the format."""
    for key in _REQUIRED:
        if not isinstance(document[key], list) or not document[key]:
            raise MeshError(f"there are no {key}: '{key}' must be a list that is not empty.")
    points = _points(document["points"])
    layers, repairs = _layers(document["cells"])
    dim = 1 if len(layers) == 1 and (layers[0].sizes == 2).all() else len(layers) + 1
    n_cells = len(layers[-1])
    regions = {
        name: _indices(cells, f"region '{name}'", n_cells)
        for name, cells in _named_lists(document, "regions").items()
    }
    groups = {
        name: _faces(faces, f"group '{name}'", len(points))
        for name, faces in _named_lists(document, "groups").items()
    }
    rounding = document["rounding"] if "rounding" in document else rounding_of(points, layers[0])
    if type(rounding) not in (int, float) or not 0 <= rounding < _LARGEST:
        raise MeshError("'rounding' must be a distance: a number, 0 or more.")
    merge_points = document.get("merge_points", True)
    if not isinstance(merge_points, bool):
        raise MeshError("'merge_points' must be true or false.")
    repairs += tuple(
        f"Ignored the unknown key '{key}'.{hint}"
        for key in document
        if key not in _KEYS and (hint := suggest(key, _KEYS))
    )
    patch_types = document.get("patch_types", {})
    if not isinstance(patch_types, dict) or not _all_are(patch_types.values(), str):
        raise MeshError('\'patch_types\' must have the form {"group": "empty"}.')
    if unknown := [name for name in patch_types if name not in groups]:
        raise MeshError(f"'patch_types' names {unknown[0]!r}, which is no group. Correct it.")
    raw = RawMesh(points, dim, layers, regions=regions, groups=groups, patch_types=patch_types)
    return replace(raw, rounding=rounding, repairs=repairs, may_merge=merge_points)


def _parse(text: str) -> dict[str, Any]:
    try:
        document = json.loads(text, object_pairs_hook=_without_repeats)
    except json.JSONDecodeError as error:
        ends = error.pos >= len(text.rstrip()) or error.msg.startswith("Unterminated")
        remedy = "The file is truncated; write or copy it again." if ends else "Mend it there."
        raise MeshError(
            f"not valid JSON at line {error.lineno}, column {error.colno}: {error.msg}. {remedy}"
        ) from None
    except (RecursionError, ValueError):
        raise MeshError("the JSON is nested too deeply, or has too long a number.") from None
    if not isinstance(document, dict):
        document = {}
    version = document.get("version", VERSION)
    if type(version) not in (int, float) or version < 1 or version % 1 != 0:
        raise MeshError(f"'version' must be a whole number, such as {VERSION}.")
    if version > VERSION:
        raise MeshError(
            f"this is mesh JSON version {version}, which is newer than the version {VERSION} "
            "that this wgcli reads. Upgrade wgcli."
        )
    for key in _REQUIRED:
        if key not in document:
            raise MeshError(
                f"the key '{key}' is missing. "
                'Mesh JSON is {"points": [[x, y], ...], "cells": [[0, 1, 2], ...]}.'
            )
    return document


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    members: dict[str, Any] = {}
    for key, value in pairs:
        if key in members:
            raise MeshError(f"the key '{key}' is given twice. Remove one.")
        members[key] = value
    return members


def _all_are(items: Any, *kinds: type) -> bool:
    return set(map(type, items)) <= set(kinds)


def _points(rows: list[Any]) -> Floats:
    if _all_are(rows, int, float):
        rows = [[x] for x in rows]
    width = len(rows[0]) if isinstance(rows[0], list) else 0

    def are_points(some: list[Any]) -> bool:
        sized = width > 0 and _all_are(some, list) and set(map(len, some)) == {width}
        return sized and _all_are(chain.from_iterable(some), int, float)

    if not are_points(rows):
        point = next(i for i, row in enumerate(rows) if not are_points([row]))
        raise MeshError(
            f"point {point} (counting from 0) is {_quote(rows[point])}. Every point must be a "
            "list of finite numbers, as long as the first."
        )
    try:
        return np.fromiter(chain.from_iterable(rows), np.float64).reshape(-1, width)
    except OverflowError:
        raise MeshError("a coordinate is too large to be finite. Correct it.") from None


def _layers(cells: list[Any]) -> tuple[tuple[Ragged, ...], tuple[str, ...]]:
    """Peel the nested lists from the cells down to the point numbers."""
    depth, first = 0, cells[0]
    while isinstance(first, list) and first:
        depth, first = depth + 1, first[0]
    upper: list[Ragged] = []
    repairs: tuple[str, ...] = ()
    rows = cells
    for below in reversed(range(max(depth, 1))):
        if not _all_are(rows, list) or not all(rows):
            row = next(i for i, row in enumerate(rows) if type(row) is not list or not row)
            raise MeshError(f"{_cell(upper, row)} has {_quote(rows[row])} for a list. {_CELL_FORM}")
        if below == 1 and (completed := _complete_prisms(rows, upper)):
            repairs = (
                f"Completed the sides of {plural(completed, 'prism')} from their two caps; "
                "the file lists only two points of each side.",
            )
        sizes = np.fromiter(map(len, rows), np.int64, len(rows))
        rows = list(chain.from_iterable(rows))
        upper.append(Ragged.from_sizes(np.arange(len(rows)), sizes))
    if (entry := _first_non_index(rows)) is not None:
        raise MeshError(
            f"{_cell(upper, entry)} has {_quote(rows[entry])} for a point's number. {_CELL_FORM}"
        )
    loops = Ragged(np.array(rows, dtype=np.int64), upper.pop().offsets)
    return (loops, *reversed(upper)), repairs


def _first_non_index(entries: list[Any]) -> int | None:
    if _all_are(entries, int) and max(map(abs, entries), default=0) < 2**53:
        return None
    for i, entry in enumerate(entries):
        if type(entry) not in (int, float) or not abs(entry) < 2**53 or entry % 1:
            return i
    return None


def _cell(upper: list[Ragged], row: int) -> str:
    """Name the cell that a row belongs to, given the layers above it from the cells down."""
    for layer in reversed(upper):
        row = int(layer.owners[row])
    return f"cell {row} (counting from 0)"


def _complete_prisms(polyhedra: list[Any], upper: list[Ragged]) -> int:
    """Give four-point sides, in place, to prisms that list two points of each. Count them."""
    faces = list(chain.from_iterable(polyhedra))
    if not _all_are(faces, list) or 2 not in set(map(len, faces)):
        return 0
    completed = 0
    for row, polyhedron in enumerate(polyhedra):
        pairs = [face for face in polyhedron if len(face) == 2]
        if not pairs or _first_non_index(list(chain.from_iterable(polyhedron))) is not None:
            continue
        caps = [face for face in polyhedron if len(face) != 2]
        sides = _prism_sides(caps, pairs)
        if not sides:
            raise MeshError(
                f"{_cell(upper, row)} has the face {pairs[0]}, with only two points. "
                "List each face of a polyhedron as its whole loop of three or more points."
            )
        polyhedra[row] = sides + caps
        completed += 1
    return completed


def _prism_sides(caps: list[list[int]], pairs: list[list[int]]) -> list[list[int]]:
    """The sides between two disjoint m-point caps, if the m pairs are all edges of that prism."""
    m = len(pairs)
    if m < 3 or [len(cap) for cap in caps] != [m, m] or len({*caps[0], *caps[1]}) != 2 * m:
        return []
    a, b = caps
    sides = [[a[i], a[(i + 1) % m], b[(i + 1) % m], b[i]] for i in range(m)]
    edges = {frozenset((side[i - 1], side[i])) for side in sides for i in range(4)}
    return sides if all(frozenset(pair) in edges for pair in pairs) else []


def _named_lists(document: dict[str, Any], key: str) -> dict[str, list[Any]]:
    named = document.get(key, {})
    if not isinstance(named, dict) or not _all_are(named.values(), list):
        member = "cell" if key == "regions" else "[point, ...]"
        raise MeshError(f"'{key}' must have the form {{\"name\": [{member}, ...]}}.")
    return named


def _indices(entries: list[Any], what: str, count: int) -> Ints:
    wrong = _first_non_index(entries)
    if wrong is None:
        indices = np.array(entries, dtype=np.int64)
        outside = out_of_range(indices, count)
        if not outside.any():
            return indices
        wrong = int(outside.argmax())
    raise MeshError(
        f"{what} lists {_quote(entries[wrong])}, which is out of range: "
        f"it must be a number from 0 to {count - 1}."
    )


def _faces(faces: list[Any], what: str, n_points: int) -> Ragged:
    if not _all_are(faces, list) or not all(faces):
        raise MeshError(f"{what} must list each of its faces as the list of that face's points.")
    sizes = np.fromiter(map(len, faces), np.int64, len(faces))
    return Ragged.from_sizes(_indices(list(chain.from_iterable(faces)), what, n_points), sizes)


def _quote(value: Any) -> str:
    text = json.dumps(value, default=repr, skipkeys=True)
    return text if len(text) <= 40 else text[:37] + "..."
