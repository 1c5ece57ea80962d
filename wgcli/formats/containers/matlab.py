"""Meshes in MATLAB files: of PolyMesher and the VEM codes, and PDE Toolbox's p, e and t."""

import io
import re
import warnings
from collections.abc import Callable, Iterator
from itertools import product
from typing import Any

import numpy as np

from wgcli.errors import MeshError
from wgcli.formats.parsing.libraries import run_library
from wgcli.formats.parsing.listing import ElementBlock, Listing
from wgcli.formats.parsing.mesh_file import MeshFile
from wgcli.formats.parsing.records import as_ints
from wgcli.formats.parsing.refusals import unreadable
from wgcli.formats.parsing.shapes import SEGMENT, SIMPLICES, SOLIDS
from wgcli.mesh.mesh import RawMesh, announce
from wgcli.mesh.primitives.vectors import are_convex
from wgcli.mesh.repair import build_mesh
from wgcli.numerics.arrays import Floats, Ints, Ragged

# The names of the points and of the cells that go together, the surest first.
_LAYOUTS = (
    (("node3",), ("elem3",)),
    (
        ("node", "nodes", "vertices", "vertex", "coordinates", "coords", "coord", "points"),
        ("elem", "element", "elements", "elems", "cells", "connectivity", "connect", "faces"),
    ),
    (("p",), ("t",)),
)
_SIMPLEX_NODES = {2: (3, 6), 3: (4, 10)}  # Each dimension has a linear and a quadratic simplex.
_SOLIDS = SOLIDS | {10: SIMPLICES[3]}  # Solids go by their numbers of nodes.
_EDGE_ROWS, _SEGMENT_ROW = 7, 4  # `e` has so many rows, and this one numbers the boundary segments.
_MANY = 100  # A side of a table that is longer than this most likely counts the cells.
_NEAR_MIDDLE = 0.2  # A curved edge may move its middle node by this fraction of its length.

Variables = dict[str, Any]


def is_matlab(data: bytes) -> bool:
    """Whether the data have the version and byte order, or the title, of a MAT-file's header."""
    titled = re.match(rb"MATLAB \d\.\d MAT-file", data, re.IGNORECASE)
    return data[124:128] in (b"\0\1IM", b"\1\0MI") or bool(titled)


def read(file: MeshFile) -> RawMesh:
    variables = _variables(file)
    if not (meshes := _meshes(variables)):
        raise MeshError(
            f"its variables ({', '.join(map(repr, list(variables)[:12])) or 'none'}) do not hold a "
            "mesh. Save the points as 'node' and the cells as 'elem', or save 'p', 'e' and 't'; "
            "meshToPet gives those from a mesh object."
        )
    fullest = max(meshes.values(), key=lambda raw: len(raw.regions) + len(raw.groups))
    if not all(_are_same(raw, fullest) for raw in meshes.values()):
        raise MeshError(
            f"it holds several meshes: {', '.join(map(repr, list(meshes)[:12]))}. Save each in a "
            "file of its own, as with save('mesh.mat', 'node', 'elem')."
        )
    return fullest


def _variables(file: MeshFile) -> Variables:
    """SciPy can crash on a damaged file, so a process of its own tries the file first."""
    from scipy.io import loadmat

    if not is_matlab(file.data) or file.data[124:128] in (b"\0\2IM", b"\2\0MI"):
        raise MeshError(
            "only MATLAB's formats -v6 and -v7 can be read, not -v7.3 or Octave's text. "
            "Save it again: save('mesh.mat', 'node', 'elem', '-v7')."
        )
    if not run_library("scipy.io", file):
        raise MeshError(
            "SciPy cannot read it, or its variables would unpack to over the limit on memory. If "
            "it is truncated, copy it again; otherwise save only the mesh's variables, with -v6."
        )
    with warnings.catch_warnings(action="ignore"):
        variables = loadmat(io.BytesIO(file.data))
    return {name: value for name, value in variables.items() if name[:2] != "__"}


def _meshes(variables: Variables) -> dict[str, RawMesh]:
    """The meshes that the variables hold, by the names of their points and cells."""
    meshes: dict[str, RawMesh] = {}
    for (point_names, cell_names), (prefix, fields) in product(_LAYOUTS, _scopes(variables)):
        points = _find(fields, point_names)
        cells = _find(fields, cell_names) if points else None
        if points and cells:
            try:
                meshes[f"{prefix}{points} with {prefix}{cells}"] = _mesh(fields, points, cells)
            except MeshError:
                # Beside a mesh, a p and a t that make none are results, as pressure and time are.
                if cell_names != ("t",) or not meshes:
                    raise
    return meshes


def _scopes(variables: Variables, prefix: str = "") -> Iterator[tuple[str, Variables]]:
    """The variables, and the fields of each structure, with what MATLAB writes ahead of them."""
    yield prefix, variables
    for name, value in variables.items():
        if isinstance(value, np.ndarray) and value.dtype.names:
            for i, record in enumerate(value.ravel(order="F"), 1):
                fields = {field: record[field] for field in value.dtype.names}
                index = f"({i})" if value.size > 1 else ""
                yield from _scopes(fields, f"{prefix}{name}{index}.")


def _find(variables: Variables, names: tuple[str, ...]) -> str | None:
    """The first of the names that an array has, in any case. A single number is no array."""
    arrays = [
        name
        for name, value in variables.items()
        if isinstance(value, np.ndarray) and (value.size > 1 or value.dtype.kind == "O")
    ]
    for name in names:
        spellings = [each for each in arrays if each.lower() == name]
        if len(spellings) > 1 and len(name) > 1:
            raise MeshError(f"it holds both {spellings[0]!r} and {spellings[1]!r}. Save only one.")
        if spellings:  # Beside e and t, E and T are more likely a modulus and a temperature.
            return name if name in spellings else spellings[0]
    return None


def _are_same(one: RawMesh, other: RawMesh) -> bool:
    same_cells = np.array_equal(one.layers[0].values, other.layers[0].values)
    return one is other or (same_cells and np.array_equal(one.points, other.points))


def _matrix(variables: Variables, name: str) -> Floats:
    value = variables[name]
    if value.dtype.kind not in "fiu" or value.ndim != 2:
        raise MeshError(f"{name!r} is not a matrix of real numbers. Save it as one.")
    return np.asarray(value, np.float64)


def _mesh(variables: Variables, points_name: str, cells_name: str) -> RawMesh:
    """PDE Toolbox has a column for each point and cell, and most other codes a row."""
    points = _matrix(variables, points_name)
    by_columns = points.shape[0] <= 3 < points.shape[1] or points.shape in ((1, 3), (2, 3))
    points = points.T if by_columns else points
    if variables[cells_name].dtype.kind == "O":
        listing, cells = Listing(base=1), variables[cells_name]
        listing.add_blocks([_listed_cells(cells)], cells.size)
        return listing.mesh(points)

    def mesh_of(rows: Floats) -> RawMesh:
        if cells_name.lower() == "t":
            return _toolbox_mesh(variables, points, as_ints(rows, "'t'"), by_columns)
        return _table_mesh(rows, points)

    table = _matrix(variables, cells_name)
    # The cells are laid out as the points are, unless only the other way makes a sound mesh.
    alike, other = (table.T, table) if by_columns else (table, table.T)
    if len(alike) > _MANY:
        return mesh_of(alike)
    readings = [other, alike] if len(other) > _MANY else [alike, other]
    chosen = next((rows for rows in readings if _is_sound(mesh_of, rows)), readings[0])
    if chosen is alike:
        return mesh_of(alike)
    way = "row" if by_columns else "column"
    return announce(mesh_of(other), f"Took each {way} of {cells_name!r} for a cell.")


def _is_sound(mesh_of: Callable[[Floats], RawMesh], rows: Floats) -> bool:
    try:
        build_mesh(mesh_of(rows))
    except MeshError:
        return False
    return True


def _listed_cells(array: np.ndarray) -> ElementBlock:
    """The cells of a cell array: rows for polygons, and cell arrays or matrices for polyhedra."""
    cells, places = array.ravel(order="F").tolist(), np.arange(array.size)
    try:
        if all(cell.dtype.kind != "O" and cell.size in cell.shape for cell in cells):
            loops = _loops(cells)
            return ElementBlock(1 if (loops.sizes == 2).all() else 2, places, loops)
        faces = [cell.ravel(order="F") if cell.dtype.kind == "O" else cell for cell in cells]
        loops = _loops([face for of_cell in faces for face in of_cell])
        return ElementBlock(3, places, loops, np.array([len(of_cell) for of_cell in faces]))
    except (AttributeError, TypeError, ValueError):
        raise MeshError(
            "the cells hold something other than numbers. Save rows of point numbers."
        ) from None


def _loops(rows: list[np.ndarray]) -> Ragged:
    values = np.concatenate([np.zeros(0), *rows], axis=None, dtype=np.float64)
    sizes = np.array([row.size for row in rows], int)
    return Ragged.from_sizes(as_ints(values, "the cells"), sizes)


def _toolbox_mesh(variables: Variables, points: Floats, table: Ints, by_columns: bool) -> RawMesh:
    """Simplices, whose last entry may be a subdomain, and the boundary segments of `e`."""
    listing, dim, e = Listing(base=1), points.shape[1], _find(variables, ("e",))
    if dim == 3 and (points[:, 2] == points[0, 2]).all():
        dim = 2
    width, known = table.shape[1], _SIMPLEX_NODES.get(dim, ())
    if dim == 2 and e is None and _are_quadrilaterals(table, points):
        listing.add_polygons(Ragged.from_table(table))
    elif width in known:
        listing.add(SIMPLICES[dim], table)
    elif width - 1 in known:
        listing.tag(listing.add(SIMPLICES[dim], table[:, :-1]), table[:, -1])
    else:
        remedy = "Save the points as 'node' and the cells as 'elem', a row each."
        raise unreadable(f"a 't' of {width} entries to a cell in {dim}D", remedy)
    if dim == 2 and e is not None and _EDGE_ROWS in variables[e].shape:
        edges = _matrix(variables, e)
        if edges.shape[0] == _EDGE_ROWS and (by_columns or edges.shape[1] != _EDGE_ROWS):
            edges = edges.T
        ends, segments = as_ints(edges[:, :2], "'e'"), as_ints(edges[:, _SEGMENT_ROW], "'e'")
        listing.tag(listing.add(SEGMENT, ends), segments)
    return listing.mesh(points)


def _are_quadrilaterals(table: Ints, points: Floats) -> bool:
    """Whether four entries are the corners of convex cells, and no triangles with a subdomain."""
    if table.shape[1] != 4 or table.min() < 1 or table.max() > len(points):
        return False
    corners = points[table - 1, :2]
    return bool((are_convex(corners) | are_convex(corners[:, ::-1])).all())


def _are_quadratic_triangles(table: Floats, points: Floats) -> bool:
    """Whether the last three of six points lie in the middles of the edges between the others."""
    if not ((table >= 1) & (table <= len(points))).all():
        return False
    nodes = points[table.astype(np.int64) - 1]
    starts, ends = nodes[:, :3], np.roll(nodes[:, :3], -1, axis=1)
    gaps = np.linalg.norm(((starts + ends) / 2)[:, :, None] - nodes[:, None, 3:], axis=3)
    return bool((gaps.min(axis=2) < _NEAR_MIDDLE * np.linalg.norm(ends - starts, axis=2)).all())


def _table_mesh(table: Floats, points: Floats) -> RawMesh:
    """The mesh whose cells are the rows of a matrix. Shorter polygons are padded with 0 or NaN."""
    listing, width = Listing(base=1), table.shape[1]
    if points.shape[1] == 1 and width == 2:
        listing.add(SEGMENT, as_ints(table, "the cells"))
    elif points.shape[1] == 3 and width in _SOLIDS and (points != points[0]).any(axis=0).all():
        listing.add(_SOLIDS[width], as_ints(table, "the cells"))
    elif width == 6 and _are_quadratic_triangles(table, points):
        listing.add(SIMPLICES[2], as_ints(table, "the cells"))
    else:
        padding = np.isnan(table) | (table == 0)
        listed = ~np.logical_and.accumulate(padding[:, ::-1], axis=1)[:, ::-1]
        listed[:, :3] = True
        listing.add_polygons(Ragged.from_sizes(as_ints(table[listed], "the cells"), listed.sum(1)))
    return listing.mesh(points)
