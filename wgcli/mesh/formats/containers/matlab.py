"""Meshes in MATLAB files: of PolyMesher and the VEM codes, and PDE Toolbox's p, e and t."""

import numpy as np

from wgcli.errors import MeshError
from wgcli.mesh.formats.containers.mat_file import Variable, listed_cells, matrix_of, variables_of
from wgcli.mesh.formats.parsing.elements import (
    SEGMENT,
    SIMPLICES,
    SOLIDS,
    Block,
    assemble,
    shape_block,
)
from wgcli.mesh.formats.parsing.listing import Listing
from wgcli.mesh.formats.parsing.mesh_file import MeshFile
from wgcli.mesh.formats.parsing.scanning import unreadable, whole
from wgcli.mesh.raw import RawMesh
from wgcli.numerics.arrays import Floats, Ints, Ragged

_POINT_NAMES = (
    "node3", "node", "nodes", "vertices", "vertex", "coordinates", "coords", "coord", "points",
)  # fmt: skip
_CELL_NAMES = (
    "elem3", "elem", "element", "elements", "elems", "cells", "connectivity", "connect", "faces",
)  # fmt: skip
_SIMPLEX_NODES = {2: (3, 6), 3: (4, 10)}  # by dimension: linear and quadratic
_EDGE_ROWS, _SEGMENT_ROW = 7, 4  # of `e`: how many, and the one with the boundary segment's number


def read_matlab(file: MeshFile) -> RawMesh:
    variables = variables_of(file.data)
    by_name = {name.lower(): array for name, array in variables.items()}
    nodes = next((by_name[name] for name in _POINT_NAMES if name in by_name), None)
    cells = next((by_name[name] for name in _CELL_NAMES if name in by_name), None)
    if nodes is not None and cells is not None:
        points = _points(nodes)
        if cells.is_cell_array:
            return assemble(points, [listed_cells(cells)], base=1)
        return assemble(points, [_table(matrix_of(cells, "the cells"), points)], base=1)
    if "p" in by_name and "t" in by_name:
        return _toolbox_mesh(by_name["p"], by_name["t"], by_name.get("e"))
    raise MeshError(
        f"its variables ({', '.join(map(repr, list(variables)[:12])) or 'none'}) do not hold a "
        "mesh. Save the points as 'node' and the cells as 'elem', or save 'p', 'e' and 't'; "
        "meshToPet gives those from a mesh object."
    )


def _points(array: Variable) -> Floats:
    points = matrix_of(array, "the points")
    by_columns = points.shape[0] <= 3 < points.shape[1] or points.shape == (2, 3)
    return points.T if by_columns else points


def _toolbox_mesh(p: Variable, t: Variable, e: Variable | None) -> RawMesh:
    """PDE Toolbox has a column for each item, and DistMesh a row. A last entry is a subdomain."""
    points, listing = _points(p), Listing(base=1)
    by_columns, dim = list(points.shape) != p.shape, points.shape[1]
    table = whole(matrix_of(t, "the cells of 't'"), "'t'")
    table = table.T if by_columns else table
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
    if dim == 2 and e is not None and _EDGE_ROWS in e.shape and 0 not in e.shape:
        edges = matrix_of(e, "the edges of 'e'")
        edges = edges.T if edges.shape[0] == _EDGE_ROWS and by_columns else edges
        if edges.shape[1] != _EDGE_ROWS:
            raise MeshError("'e' is not laid out as 'p' is. Transpose it.")
        ends, segments = whole(edges[:, :2], "'e'"), whole(edges[:, _SEGMENT_ROW], "'e'")
        listing.tag(listing.add(SEGMENT, ends), segments)
    return listing.mesh(points)


def _are_quadrilaterals(table: Ints, points: Floats) -> bool:
    """Whether four entries are the corners of convex cells, and no triangles with a subdomain."""
    if table.shape[1] != 4 or table.min() < 1 or table.max() > len(points):
        return False
    with np.errstate(all="ignore"):
        corners = points[table - 1, 0] + 1j * points[table - 1, 1]
        edges = np.roll(corners, -1, axis=1) - corners
        turns = np.sign((edges.conj() * np.roll(edges, -1, axis=1)).imag)
    return bool((np.abs(turns.sum(axis=1)) == 4).all())


def _table(table: Floats, points: Floats) -> Block:
    """Cells as the rows of a matrix, where shorter polygons are padded with 0 or NaN."""
    places, width = np.arange(len(table)), table.shape[1]
    if points.shape[1] == 1 and width == 2:
        return shape_block(SEGMENT, places, whole(table, "the cells"))
    if points.shape[1] == 3 and width in SOLIDS and (points != points[0]).any(axis=0).all():
        return shape_block(SOLIDS[width], places, whole(table, "the cells"))
    padding = np.isnan(table) | (table == 0)
    listed = ~np.logical_and.accumulate(padding[:, ::-1], axis=1)[:, ::-1]
    listed[:, :3] = True
    return Block(2, places, Ragged.from_sizes(whole(table[listed], "the cells"), listed.sum(1)))
