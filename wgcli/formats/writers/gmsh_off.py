"""Writing the two plain-text formats: Gmsh and OFF."""

import re
import warnings
from itertools import count, filterfalse, groupby
from typing import NamedTuple

import numpy as np

from wgcli.errors import MeshError, WgcliWarning
from wgcli.formats.classical.gmsh import NO_REGION, TYPES
from wgcli.formats.parsing.records import with_counts
from wgcli.formats.writers import cell_lists
from wgcli.formats.writers.cell_lists import Standard, in_space
from wgcli.mesh.mesh import Mesh
from wgcli.mesh.primitives.keys import distinct, label_equal, scramble
from wgcli.mesh.primitives.rows import join_indices
from wgcli.numerics.arrays import Floats, Ints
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


def mesh_to_off(mesh: Mesh) -> str:
    polygons = with_counts(mesh.cell_vertices).tolist()
    return (
        f"OFF\n{len(mesh.points)} {mesh.n_cells} {mesh.n_faces}\n"
        + _lines(mesh.points, "%r %r 0")
        + "".join([" ".join(map(str, polygon)) + "\n" for polygon in polygons])
    )


def mesh_to_gmsh(mesh: Mesh) -> str:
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
