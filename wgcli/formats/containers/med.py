"""MED, from version 2.2, with its groups. Everything counts from 1."""

from itertools import chain

import numpy as np

from wgcli.errors import MeshError
from wgcli.formats.parsing import shapes
from wgcli.formats.parsing.libraries import Container, open_container
from wgcli.formats.parsing.listing import ElementBlock, Listing
from wgcli.formats.parsing.mesh_file import MeshFile
from wgcli.formats.parsing.records import rows_between
from wgcli.formats.parsing.refusals import damaged, quoted, unreadable
from wgcli.mesh.mesh import RawMesh
from wgcli.numerics.arrays import Ints

# Each shape has MED's types, with their numbers of nodes.
_TYPES = {
    shapes.POINT: {"PO1": 1},
    shapes.SEGMENT: {"SE2": 2, "SE3": 3, "SE4": 4},
    shapes.TRIANGLE: {"TR3": 3, "TR6": 6, "TR7": 7},
    shapes.QUADRILATERAL: {"QU4": 4, "QU8": 8, "QU9": 9},
    shapes.TETRAHEDRON: {"TE4": 4, "T10": 10},
    shapes.PYRAMID: {"PY5": 5, "P13": 13},
    shapes.WEDGE: {"PE6": 6, "P15": 15, "P18": 18},
    shapes.HEXAHEDRON: {"HE8": 8, "H20": 20, "H27": 27},
    shapes.HEXAGONAL_PRISM: {"O12": 12},
}
_SHAPES = {name: (shape, n) for shape, types in _TYPES.items() for name, n in types.items()}
_POLYGON, _QUADRATIC_POLYGON, _POLYHEDRON = "POG", "PO2", "POE"
_FROM_SALOME = "In Salome, export one unstructured mesh in Cartesian coordinates to a new MED file."


def read(file: MeshFile) -> RawMesh:
    found, listing = open_container(file, r"(?s)(ENS_MAA|FAS)/.*"), Listing(base=1)
    mesh = _only_mesh(found)
    steps = sorted(step for step in [mesh, *found.children(mesh)] if f"{step}/NOE/COO" in found)
    if not steps:
        raise damaged("its mesh has no nodes")
    if len(steps) > 1:
        listing.notices.append(f"Warning: The mesh has {len(steps)} time steps; took the first.")
    groups, is_version_2 = _groups(found, mesh), steps[0] == mesh  # Version 2 has no time steps.
    for entity in ("MAI", "FAC", "ARE"):  # Faces and edges may be listed apart from cells.
        for block in found.children(f"{steps[0]}/{entity}"):
            places = _add_block(found, listing, block, is_version_2)
            if f"{block}/FAM" in found:
                listing.tag(places, found.ints(f"{block}/FAM", len(places)), groups)
    dim = found.integer(mesh, "ESP") or found.integer(mesh, "DIM")
    coordinates = found.floats(f"{steps[0]}/NOE/COO").ravel()
    return listing.mesh(_by_columns(coordinates, dim, "its coordinates"))


def _only_mesh(found: Container) -> str:
    meshes = found.children("ENS_MAA")
    if len(meshes) != 1:
        names = ", ".join(quoted(mesh.removeprefix("ENS_MAA/")) for mesh in meshes[:6])
        raise MeshError(f"it holds {len(meshes)} MED meshes ({names or 'none'}). {_FROM_SALOME}")
    if found.integer(meshes[0], "TYP"):
        raise unreadable("a structured MED mesh", _FROM_SALOME)
    # Version 2 keeps the coordinate system with the coordinates.
    if any(found.integer(name, "REP") in (1, 2) for name in (meshes[0], f"{meshes[0]}/NOE/COO")):
        raise unreadable("a cylindrical or spherical coordinate system", _FROM_SALOME)
    return meshes[0]


def _by_columns(values: np.ndarray, width: int, what: str) -> np.ndarray:
    """A table that is stored as all first entries, then all second ones."""
    if width < 1 or len(values) % width:
        raise damaged(f"{what} do not come in rows of {width}")
    return values.reshape(width, -1).T


def _groups(found: Container, mesh: str) -> dict[int, list[str]]:
    """The names of the groups that each family is in."""
    # Before version 3 the families are inside the mesh.
    folders = (f"FAS/{mesh.removeprefix('ENS_MAA/')}/ELEME", f"{mesh}/FAS/ELEME")
    groups = {}
    for family in chain(*map(found.children, folders)):
        names = found.names(f"{family}/GRO/NOM", width=80)
        groups[found.integer(family, "NUM")] = [name for name in names if name]
    return groups


def _add_block(found: Container, listing: Listing, block: str, is_version_2: bool) -> Ints:
    kind = block.rpartition("/")[2]
    if f"{block}/DES" in found and f"{block}/NOD" not in found:
        raise unreadable("MED cells in descending connectivity", _FROM_SALOME)
    if found.text(block, "PFL") not in ("", "MED_NO_PROFILE_INTERNAL"):
        raise unreadable(f"the MED profile {quoted(found.text(block, 'PFL'))}", _FROM_SALOME)
    if kind not in (*_SHAPES, _POLYGON, _QUADRATIC_POLYGON, _POLYHEDRON):
        raise unreadable(f"MED elements of type {quoted(kind)}", _FROM_SALOME)
    nodes, what = found.ints(f"{block}/NOD"), f"its {kind} elements"
    labels = found.ints(f"{block}/NUM") if f"{block}/NUM" in found else None
    if kind in _SHAPES:
        shape, width = _SHAPES[kind]
        return listing.add(shape.mirrored(), _by_columns(nodes, width, what), labels)
    if kind == _POLYHEDRON:
        of_faces, of_cells = ("IFN", "INN") if is_version_2 else ("INN", "IFN")
        faces = rows_between(nodes, found.ints(f"{block}/{of_faces}") - 1, what)
        cells = rows_between(np.arange(len(faces)) + 1, found.ints(f"{block}/{of_cells}") - 1, what)
        return listing.add_polyhedra(faces, cells, labels)
    loops = rows_between(nodes, found.ints(f"{block}/INN") - 1, what)
    if kind == _QUADRATIC_POLYGON:
        blocks = ElementBlock.of_quadratic_polygons(np.arange(len(loops)), loops)
        return listing.add_blocks(blocks, len(loops), labels)
    return listing.add_polygons(loops, labels)
