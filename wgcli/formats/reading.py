"""From a file, or from a caller's arrays, to a mesh that is checked and repaired.

A file is unpacked, and its format detected. Arrays and lists are read as mesh JSON is.
"""

import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np

from wgcli.errors import MeshError
from wgcli.formats.mesh_json import collector_paused, from_document
from wgcli.formats.parsing.mesh_file import MeshFile, source_name
from wgcli.formats.parsing.refusals import blaming
from wgcli.formats.registry import FORMATS, detect_format
from wgcli.mesh.mesh import Mesh, RawMesh, ReadOptions, simplex_mesh
from wgcli.mesh.repair import build_mesh
from wgcli.support.files import PathLike
from wgcli.support.text import format_point, plural

Sets = Mapping[str, Any]

_WITH_TAG_FILES = ("XDMF", "DOLFIN XML")  # These may keep their tags in further files.

_FLAT = 1e-9  # A coordinate is constant if it varies by less than this fraction of the mesh.


def read_mesh(path: PathLike, **options: Any) -> Mesh:
    """Read, check and repair the mesh in a file or folder of any known format.

    "-" is standard input. The keywords are the fields of `ReadOptions`.
    """
    chosen = ReadOptions(**options)
    return build_mesh(read_raw(path, chosen), merge_points=chosen.merge_points)


def read_raw(path: PathLike, options: ReadOptions | None = None) -> RawMesh:
    """The mesh as the file lists it."""
    name, options = os.fspath(path), options or ReadOptions()
    file, *tags = (MeshFile.named(each, options.allow_outside) for each in (name, *options.tags))
    with blaming(source := source_name(name)):
        found = detect_format(file, FORMATS)
        if tags and found.name not in _WITH_TAG_FILES:
            raise MeshError(
                f"its format is {found.name}, and only {' and '.join(_WITH_TAG_FILES)} take files "
                f"of tags. Leave out {source_name(options.tags[0])}."
            )
        # A damaged file may hold any number. Those that are not finite are refused later.
        with np.errstate(all="ignore"), collector_paused():
            raw = found.read(replace(file, tags=tuple(tags)))
    files = dict.fromkeys(used for each in (file, *tags) for used in each.used)
    return replace(raw, source=source, files=tuple(files))


def make_mesh(points: Any, cells: Any, regions: Sets, groups: Sets, merge_points: bool) -> Mesh:
    """The checked and repaired mesh, which shares no array with the caller."""
    with blaming("make_mesh"), collector_paused():
        cells = _listed(cells, "cells")
        regions = {str(n): _members(own, f"region '{n}'", cells) for n, own in regions.items()}
        groups = {str(n): _listed(own, f"group '{n}'") for n, own in groups.items()}
        document = {"points": _listed(points), "cells": cells, "regions": regions, "groups": groups}
        raw = from_document(document)
        _check_points(raw)
        raw = _with_simplices(raw)
    return build_mesh(raw, merge_points=merge_points)


def _listed(value: Any, numbering: str = "") -> Any:
    """The value as nested lists of Python's numbers, which in a `numbering` must be integers."""
    if hasattr(value, "__array__") and not np.ma.isMaskedArray(value):
        value = np.asarray(value)
        if value.dtype.kind in ("biu" if numbering else "biuf"):
            return (value.astype(float) if value.dtype.kind == "f" else value).tolist()
    value = value.tolist() if hasattr(value, "tolist") else value
    if numbering and isinstance(value, float):
        raise MeshError(
            f"there is the floating-point number {value} in {numbering}. Give integers, such as "
            "astype(int) makes of whole numbers."
        )
    if numbering == "cells" and isinstance(value, set | frozenset):
        raise MeshError("there is a set in cells, and a set has no order. Give a list.")
    if not isinstance(value, Iterable) or isinstance(value, str | bytes | Mapping):
        return value
    return [item if type(item) is int else _listed(item, numbering) for item in value]


def _members(region: Any, what: str, cells: Any) -> Any:
    """The numbers of its cells, also if it is a mask."""
    members = _listed(region, what)
    if not isinstance(members, list) or not isinstance(cells, list):
        return members
    kinds, is_for_each = set(map(type, members)), len(members) == len(cells)
    if kinds == {bool}:
        if not is_for_each:
            raise MeshError(f"{what} is a mask of length {len(members)}. Give one for each cell.")
        return np.flatnonzero(members).tolist()
    if is_for_each and kinds == {int} and len(set(members)) < len(members):
        raise MeshError(
            f"{what} has a number for each cell, and some of them repeat, so it may be meant as a "
            "mask: use astype(bool), or compare it with a tag. Or list each of its cells once."
        )
    return members


def _check_points(raw: RawMesh) -> None:
    (count, width), numbers = raw.points.shape, raw.layers[0].values
    if count <= numbers.max() <= width and count < width:
        raise MeshError(
            f"points has the shape {raw.points.shape}, which is {plural(count, 'point')} of "
            f"{width} coordinates. Give a row for each point and for each cell: try points.T."
        )
    if (numbers.min(), numbers.max()) == (1, count):
        raise MeshError(
            f"cells lists the points 1 to {count}, and {count} is out of range, since points "
            "count from 0. Subtract 1."
        )
    if (bad := ~np.isfinite(raw.points).all(axis=1)).any():
        raise MeshError(
            f"point {bad.argmax()} (counting from 0) is {format_point(raw.points[bad][0])}, which "
            "is not finite. Correct it."
        )


def _with_simplices(raw: RawMesh) -> RawMesh:
    """The mesh with rows of d + 1 points as simplices, if the points fill d > 2 dimensions."""
    spreads, rows = np.ptp(raw.points, axis=0), raw.layers[0]
    dim = int((spreads > _FLAT * spreads.max()).sum())
    if raw.dim != 2 or dim < 3:
        return raw
    if (rows.sizes == dim + 1).all():
        corners = rows.values.reshape(-1, dim + 1)
        facets = np.sort(corners[:, list(combinations(range(dim + 1), dim))].reshape(-1, dim))
        # The quadrilaterals of a surface share edges, but never three points.
        if len(corners) == 1 or len(np.unique(facets, axis=0)) < len(facets):
            return replace(raw, dim=dim, layers=simplex_mesh(raw.points, corners).layers)
    raise MeshError(
        f"the points fill {dim} dimensions, but the cells are polygons, as on a surface. Give "
        f"each cell as the list of its facets, or give simplices of {dim + 1} points that meet in "
        "their facets."
    )
