"""Writing the two plain-text formats: Gmsh 2.2 and OFF."""

import re
from itertools import count

import numpy as np

from wgcli.errors import MeshError
from wgcli.mesh.core import Mesh
from wgcli.mesh.formats.classical.gmsh_sections import TYPES
from wgcli.mesh.formats.parsing.scanning import with_counts
from wgcli.mesh.formats.writers.cell_lists import (
    Standard,
    in_space,
    other_cells,
    standard_cells,
    standard_loops,
)
from wgcli.numerics.arrays import Ints
from wgcli.support.text import plural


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
    """Format 2.2, which the most programs read. It repeats an element for each of its groups."""
    cells = standard_cells(mesh)
    if len(others := other_cells(mesh, cells)):
        kind = "polygon" if mesh.dim == 2 else "polyhedron"
        raise MeshError(
            f"Gmsh's format has no element for {mesh.name_cell(others[0])}, a {kind} with "
            f"{mesh.cell_faces.sizes[others[0]]} faces ({len(others):,} of "
            f"{plural(mesh.n_cells, 'cell')} are affected). Write .vtu or .json."
        )
    faces = standard_loops(mesh.face_vertices) if mesh.groups else []
    region_tags, group_tags = _physical_tags(mesh.regions), _physical_tags(mesh.groups)
    names = [
        f'{dim} {tag} "{name}"\n'
        for dim, tags in ((mesh.dim - 1, group_tags), (mesh.dim, region_tags))
        for name, tag in tags.items()
    ]
    regions = {region_tags[name]: members for name, members in mesh.regions.items()}
    regions[0] = np.setdiff1d(np.arange(mesh.n_cells), np.concatenate([[], *regions.values()]))
    groups = {group_tags[name]: members for name, members in mesh.groups.items()}
    elements = _elements(cells, regions) + _elements(faces, groups)
    nodes = np.column_stack([np.arange(1, len(mesh.points) + 1), in_space(mesh.points)])
    sections = {
        "MeshFormat": "2.2 0 8\n",
        "PhysicalNames": f"{len(names)}\n" + "".join(names) if names else "",
        "Nodes": f"{len(nodes)}\n" + _lines(nodes, "%d %r %r %r"),
        "Elements": f"{len(elements)}\n"
        + "".join([f"{number} {line}\n" for number, line in enumerate(elements, 1)]),
    }
    return "".join(f"${name}\n{body}$End{name}\n" for name, body in sections.items() if body)


def _physical_tags(sets: dict[str, Ints]) -> dict[str, int]:
    """A set that is named by a number keeps that number."""
    kept = {name for name in sets if re.fullmatch(r"[1-9][0-9]{0,8}", name)}
    free = (tag for tag in count(1) if str(tag) not in kept)
    return {name: int(name) if name in kept else next(free) for name in sets}


def _elements(standard: list[Standard], sets: dict[int, Ints]) -> list[str]:
    """A line "type 2 physical entity nodes..." for each member of each set, in the mesh's order."""
    lines: list[str] = []
    numbers: list[Ints] = [np.zeros(0, np.int64)]
    for shape, rows, corners in standard:
        for tag, members in sets.items():
            chosen = np.isin(rows, members)
            form = f"{next(iter(TYPES[shape]))} 2 {tag} {tag + 1}" + " %d" * shape.n_corners
            lines += _lines(corners[chosen] + 1, form).splitlines()
            numbers.append(rows[chosen])
    return [lines[i] for i in np.argsort(np.concatenate(numbers), kind="stable").tolist()]
