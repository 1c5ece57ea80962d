"""From a mesh to a file, in the format that the file's name ends in."""

import json
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import count, filterfalse, groupby
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from wgcli.errors import MeshError, WgcliWarning
from wgcli.formats.classical.gmsh import NO_REGION, TYPES
from wgcli.formats.mesh_json import VERSION, collector_paused
from wgcli.formats.parsing.records import with_counts
from wgcli.formats.parsing.refusals import blaming
from wgcli.formats.parsing.rounding import rounding_of
from wgcli.formats.writers import cell_lists
from wgcli.formats.writers.cell_lists import Standard, in_space, outward_layers
from wgcli.formats.writers.vtu_writer import mesh_to_vtu
from wgcli.mesh.mesh import Mesh
from wgcli.mesh.primitives.keys import distinct, label_equal, scramble
from wgcli.mesh.primitives.rows import join_indices
from wgcli.mesh.quadratic import QuadraticCurve
from wgcli.mesh.repair import to_raw
from wgcli.mesh.repair.contacts import find_facing, touching_and_narrow
from wgcli.numerics.arrays import Floats, Ints
from wgcli.support.files import PathLike, write_atomically
from wgcli.support.text import plural

_NUMBER = re.compile(r"[1-9][0-9]{0,8}")  # Such a name can be a physical tag.
_BY_NAME_ALONE = (
    "Gmsh's format 2.2 gives an element one physical group, so the regions and groups that have "
    "both a name and numbers go by their names alone. Write .vtu or .json to keep both."
)

Sets = dict[str, Ints]


class _Element(NamedTuple):
    dim: int
    entity: int
    code: int  # This is Gmsh's number for the type.
    nodes: str


class _Part(NamedTuple):
    """What a file holds of one dimension. An entity is the elements that are in the same sets."""

    names: list[str]  # These are the lines of $PhysicalNames.
    physicals: list[list[int]]  # Each entity has these tags.
    elements: list[_Element]


def _lines(table: np.ndarray, form: str) -> str:
    return (form + "\n") * len(table) % tuple(table.ravel().tolist())


def _mesh_to_off(mesh: Mesh) -> str:
    polygons = with_counts(mesh.cell_vertices).tolist()
    return (
        f"OFF\n{len(mesh.points)} {mesh.n_cells} {mesh.n_faces}\n"
        + _lines(mesh.points, "%r %r 0")
        + "".join([" ".join(map(str, polygon)) + "\n" for polygon in polygons])
    )


def _mesh_to_gmsh(mesh: Mesh) -> str:
    """The text of a Gmsh file. No element is repeated, since readers would take it for a new cell.

    Format 2.2, which the most programs read, gives an element one physical group. Sets that overlap
    need format 4.1.
    """
    cells = cell_lists.standard_cells(mesh)
    if len(others := cell_lists.other_cells(mesh, cells)):
        kind = "polygon" if mesh.dim == 2 else "polyhedron"
        raise MeshError(
            f"Gmsh's format has no element for {mesh.name_cell(others[0])}, a {kind} with "
            f"{mesh.cell_faces.sizes[others[0]]} faces ({len(others):,} of "
            f"{plural(mesh.n_cells, 'cell')} are affected). Write .vtu or .json."
        )
    faces = cell_lists.standard_loops(mesh.face_vertices) if mesh.groups else []
    # If there are physical groups, Gmsh saves only their elements, so every cell then needs one.
    rest = np.setdiff1d(np.arange(mesh.n_cells), join_indices(mesh.regions.values()))
    regions = mesh.regions | ({NO_REGION: rest} if len(rest) else {})
    named_regions, region_tags = _named(regions)
    named_groups, group_tags = _named(mesh.groups)
    if not mesh.regions and not mesh.groups:
        region_tags[NO_REGION] = 0  # The tag 0 means no group.
    if _overlap(named_regions) or _overlap(named_groups):
        group_tags, region_tags = _tags(mesh.groups), _tags(regions)
        parts = [_part(faces, mesh.groups, group_tags), _part(cells, regions, region_tags)]
        version, sections = "4.1", _sections_4(in_space(mesh.points), *parts)
    else:
        parts = [_part(faces, named_groups, group_tags), _part(cells, named_regions, region_tags)]
        version, sections = "2.2", _sections_2(in_space(mesh.points), *parts)
        if len(named_regions) + len(named_groups) < len(regions) + len(mesh.groups):
            warnings.warn(_BY_NAME_ALONE, WgcliWarning, stacklevel=1)
    names = parts[0].names + parts[1].names
    header = {"MeshFormat": f"{version} 0 8\n"}
    if names:
        header["PhysicalNames"] = f"{len(names)}\n" + "".join(names)
    return "".join(f"${name}\n{body}$End{name}\n" for name, body in (header | sections).items())


def _named(sets: Sets) -> tuple[Sets, dict[str, int]]:
    """The sets without the numbered ones that make up a named one, and a tag for each that is left.

    Netgen and others give an element both a name and a number. A name for one number keeps it.
    """
    number_of = np.zeros(max((m.max(initial=0) for m in sets.values()), default=0) + 1, np.int64)
    for name in filter(_NUMBER.fullmatch, sets):
        number_of[sets[name]] = int(name)
    kept, tags = dict(sets), _tags(sets)
    for name in filterfalse(_NUMBER.fullmatch, sets):
        numbers = [str(number) for number in distinct(number_of[sets[name]])]
        if "0" not in numbers and sum(len(sets[each]) for each in numbers) == len(sets[name]):
            for number in numbers:
                kept.pop(number, None)
            if len(numbers) == 1:
                tags[name] = int(numbers[0])
    return kept, tags


def _tags(sets: Sets) -> dict[str, int]:
    """A set that is named by a number keeps that number."""
    free = (tag for tag in count(1) if str(tag) not in sets)
    return {name: int(name) if _NUMBER.fullmatch(name) else next(free) for name in sets}


def _overlap(sets: Sets) -> bool:
    members = join_indices(sets.values())
    return len(distinct(members)) < len(members)


def _part(standard: list[Standard], sets: Sets, tags: dict[str, int]) -> _Part:
    """The members of these sets, in the mesh's order."""
    if not sets:
        return _Part([], [], [])
    dim, size = standard[0][0].dim, sum(len(rows) for _, rows, _ in standard)
    keys = np.zeros(size, np.uint64)
    for name, members in sets.items():
        keys[members] += scramble(np.array([tags[name]]))
    used, entity_of = np.flatnonzero(keys), np.zeros(size, np.int64)
    # A point entity holds one node.
    entity_of[used] = 1 + label_equal(keys[used] if dim > 0 else used)[0]
    physicals: list[list[int]] = [[] for _ in range(entity_of.max())]
    for name, members in sets.items():
        for entity in distinct(entity_of[members]):
            physicals[entity - 1].append(tags[name])
    elements: dict[int, _Element] = {}
    for shape, rows, corners in standard:
        code, is_used = next(iter(TYPES[shape])), entity_of[rows] > 0
        lines = _lines(corners[is_used] + 1, " %d" * shape.n_corners).splitlines()
        rows = rows[is_used]
        for row, entity, nodes in zip(rows.tolist(), entity_of[rows].tolist(), lines, strict=True):
            elements[row] = _Element(dim, entity, code, nodes)
    names = [f'{dim} {tags[name]} "{name}"\n' for name in sets if tags[name]]
    return _Part(names, physicals, [elements[row] for row in used.tolist()])


def _sections_2(points: Floats, faces: _Part, cells: _Part) -> dict[str, str]:
    nodes = np.column_stack([np.arange(1, len(points) + 1), points])
    elements = [
        f"{code} 2 {part.physicals[entity - 1][0]} {entity}{corners}\n"
        for part in (cells, faces)
        for _, entity, code, corners in part.elements
    ]
    numbered = [f"{number} {line}" for number, line in enumerate(elements, 1)]
    return {
        "Nodes": f"{len(nodes)}\n" + _lines(nodes, "%d %r %r %r"),
        "Elements": f"{len(numbered)}\n" + "".join(numbered),
    }


def _sections_4(points: Floats, faces: _Part, cells: _Part) -> dict[str, str]:
    """The sections of format 4.1. All nodes are in one entity, and all entities have one box."""
    dim, size = cells.elements[0].dim, len(points)
    counts = [0] * (dim - 1) + [len(faces.physicals), len(cells.physicals)] + [0] * (3 - dim)
    entities, box = [counts], [*points.min(axis=0).tolist(), *points.max(axis=0).tolist()]
    for part in (faces, cells):
        for entity, tags in enumerate(part.physicals, 1):
            if part is faces and dim == 1:
                point = points[int(faces.elements[entity - 1].nodes) - 1].tolist()
                entities.append([entity, *point, len(tags), *tags])
            else:
                entities.append([entity, *box, len(tags), *tags, 0])
    blocks, numbers = [], count(1)
    elements = cells.elements + faces.elements
    for (own_dim, entity, code), run in groupby(elements, lambda element: element[:3]):
        lines = [f"{next(numbers)}{element.nodes}\n" for element in run]
        blocks.append(f"{own_dim} {entity} {code} {len(lines)}\n" + "".join(lines))
    return {
        "Entities": "".join(" ".join(map(str, row)) + "\n" for row in entities),
        "Nodes": f"1 {size} 1 {size}\n{dim} 1 0 {size}\n"
        + _lines(np.arange(1, size + 1), "%d")
        + _lines(points, "%r %r %r"),
        "Elements": f"{len(blocks)} {len(elements)} 1 {len(elements)}\n" + "".join(blocks),
    }


class NameRule(NamedTuple):
    unfit: re.Pattern[str]  # A name cannot have these characters.
    most_bytes: int = sys.maxsize


XML_NAMES = NameRule(re.compile("[\0-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]|\\s\\Z"))
_GMSH_NAMES = NameRule(re.compile('["\0-\x08\n-\x1f\x85\xa0\u2028\u2029\ud800-\udfff]|^$'), 128)


def with_fit_names(mesh: Mesh, rule: NameRule, path: PathLike) -> Mesh:
    """The mesh with names that keep the rule and are still distinct. Each change is announced."""

    def fitted(name: str, ending: str = "") -> str:
        data = rule.unfit.sub(_stand_in, name).encode()
        return data[: rule.most_bytes - len(ending)].decode(errors="ignore") + ending

    def renamed(kind: str, sets: dict[str, Ints]) -> dict[str, Ints]:
        found: dict[str, Ints] = {}
        for name, members in sets.items():
            new = fitted(name)
            if new != name:
                options = (fitted(name, f" ({n})" if n > 1 else "") for n in count(1))
                new = next(each for each in options if each not in sets and each not in found)
                text = f"{path} cannot hold the name {name!r}, so that {kind} is renamed {new!r}."
                warnings.warn(text, WgcliWarning, stacklevel=1)
            found[new] = members
        return found

    groups, regions = renamed("group", mesh.groups), renamed("region", mesh.regions)
    return replace(mesh, groups=groups, regions=regions)


def _stand_in(match: re.Match[str]) -> str:
    """Readers drop a space at the end."""
    return "'" if match[0] == '"' else "_" if match.end() == len(match.string) else " "


@collector_paused()
def mesh_to_json(mesh: Mesh) -> str:
    """The mesh as one line of mesh JSON, which reads back as the same mesh."""
    raw = to_raw(mesh)
    layers = outward_layers(mesh) if mesh.dim == 3 else raw.layers
    cells: list[Any] = layers[0].tolist()
    for layer in layers[1:]:
        cells = [[cells[facet] for facet in row] for row in layer.tolist()]
    document: dict[str, Any] = {"version": VERSION, "points": raw.points.tolist(), "cells": cells}
    if raw.regions:
        document["regions"] = {name: members.tolist() for name, members in raw.regions.items()}
    if raw.groups:
        document["groups"] = {name: faces.tolist() for name, faces in raw.groups.items()}
    if patches := mesh.patches:
        document["patch_types"] = {name: mesh.patch_types[name] for name in patches}
    if mesh.rounding != rounding_of(raw.points, raw.layers[0]):
        document["rounding"] = mesh.rounding
    if _has_slit(mesh):
        document["merge_points"] = False
    return json.dumps(document, separators=(",", ":"), check_circular=False) + "\n"


def _has_slit(mesh: Mesh) -> bool:
    """Whether the boundary touches itself, at coincident points or along faces."""
    points = mesh.points[np.unique(mesh.face_vertices.take(mesh.boundary_faces).values)]
    if len(np.unique(points, axis=0)) < len(points):
        return True
    return mesh.dim > 1 and len(touching_and_narrow(mesh, find_facing(mesh))[0]) > 0


class Writer(NamedTuple):
    text: Callable[[Mesh], str]
    dims: tuple[int, ...] | None = None  # None stands for all dimensions.
    names: NameRule | None = None  # With None, any name will do.
    has_names: bool = True
    keeps_slits: bool = False  # It can say that coincident points stay apart.
    keeps_patch_types: bool = False


WRITERS = {
    ".json": Writer(mesh_to_json, keeps_slits=True, keeps_patch_types=True),
    ".vtu": Writer(mesh_to_vtu, (1, 2, 3), XML_NAMES, keeps_patch_types=True),
    ".msh": Writer(_mesh_to_gmsh, (1, 2, 3), _GMSH_NAMES),
    ".off": Writer(_mesh_to_off, (2,), has_names=False),
}


def write_mesh(mesh: Mesh, path: PathLike) -> None:
    """Write mesh JSON (.json), VTU (.vtu), Gmsh (.msh) or OFF (.off), atomically."""
    suffix = Path(path).suffix.lower()
    if suffix not in WRITERS:
        raise MeshError(f"{path}: the name of a mesh to write must end in {', '.join(WRITERS)}.")
    fitting = [name for name, w in WRITERS.items() if w.dims is None or mesh.dim in w.dims]
    if suffix not in fitting:
        others = " or ".join(fitting)
        raise MeshError(f"{path}: this format cannot hold a {mesh.dim}D mesh. Write {others}.")
    writer = WRITERS[suffix]
    warn_of_losses(mesh, suffix, str(path))
    with blaming(str(path)):
        text = writer.text(with_fit_names(mesh, writer.names, path) if writer.names else mesh)
    write_atomically(path, text)


def warn_of_losses(mesh: Mesh, suffix: str, destination: str) -> None:
    """Warn of each thing that the format with this suffix drops from the mesh."""
    for loss in _losses(mesh, WRITERS[suffix]):
        warnings.warn(f"{destination}: this format {loss}", WgcliWarning, stacklevel=1)


def _losses(mesh: Mesh, writer: Writer) -> Iterator[str]:
    """What the format drops from the mesh, each as the rest of a sentence on "this format"."""
    if any(isinstance(curve, QuadraticCurve) for curve in mesh.curves):
        yield (
            "cannot record the curved sides of second-order cells, so they become flat. Solve on "
            "the original file, or give their equations in mesh.curves."
        )
    if not writer.has_names and (mesh.groups or mesh.regions):
        yield "holds no groups or regions. Write .vtu or .json to keep them."
    if not writer.keeps_patch_types and mesh.patches:
        lost = ", ".join(f"{name!r} is {mesh.patch_types[name]}" for name in mesh.patches)
        yield (
            f"cannot record the types of patches ({lost}), so they will be read as walls. Give "
            "each a boundary condition, or write .json or .vtu."
        )
    if not writer.keeps_slits and _has_slit(mesh):
        yield (
            "cannot record that the two sides of a slit stay apart. Read it with "
            "--no-merge-points (in a config, merge_points: false), or write .json."
        )
