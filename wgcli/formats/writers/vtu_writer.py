"""Unstructured grids in VTK's XML format, in the layout that every version of VTK reads."""

import base64
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from xml.sax.saxutils import quoteattr

import numpy as np

from wgcli.formats.parsing.records import with_counts
from wgcli.formats.parsing.shapes import QUADRILATERAL, WEDGE
from wgcli.formats.vtk import own_arrays
from wgcli.formats.vtk.own_arrays import POINT_NUMBERS, REGION_PREFIX
from wgcli.formats.vtk.vtk_cells import POLYGON, POLYHEDRON, TYPES
from wgcli.formats.writers.cell_lists import in_space, other_cells, outward_layers, standard_cells
from wgcli.mesh.mesh import Mesh
from wgcli.mesh.primitives.vectors import are_convex
from wgcli.numerics.arrays import Floats, Ints, Ragged

_CHUNK = 1 << 20  # zlib gains nothing from compressing more bytes together.
_TYPE_NAMES = {"f": "Float", "i": "Int", "u": "UInt"}

Data = Mapping[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class Grid:
    """Cells in VTK's terms."""

    points: Floats
    types: Ints
    cells: Ragged
    polyhedra: tuple[Ragged, Ragged] | None = None  # These are the `outward_layers`.

    @classmethod
    def of(cls, mesh: Mesh) -> "Grid":
        """The grid whose cell i is cell i of the mesh."""
        standard = standard_cells(mesh)
        types, cells = np.full(mesh.n_cells, POLYGON), mesh.cell_vertices
        # Some readers take polyhedra only unmixed, and VTK's versions orient wedges differently.
        if mesh.dim == 3 and len(other_cells(mesh, [s for s in standard if s[0] != WEDGE])):
            return cls(mesh.points, np.full_like(types, POLYHEDRON), cells, outward_layers(mesh))
        values = cells.values.copy()
        for shape, rows, corners in standard:
            # VTK draws a quadrilateral as two triangles that take it to be convex.
            convex = are_convex(mesh.points[corners]) if shape is QUADRILATERAL else True
            types[rows] = np.where(convex, TYPES[shape][0], POLYGON)
            values[cells.positions(rows)] = corners.ravel()
        return cls(mesh.points, types, Ragged(values, cells.offsets))


def region_data(mesh: Mesh) -> dict[str, np.ndarray]:
    """Each region as cell data that is 1 inside it and 0 outside."""
    cells = np.arange(mesh.n_cells)
    regions = mesh.regions.items()
    return {REGION_PREFIX + name: np.isin(cells, own).astype(np.uint8) for name, own in regions}


def mesh_to_vtu(mesh: Mesh) -> str:
    groups = {
        own_arrays.GROUP_PREFIX + name: with_counts(mesh.face_vertices.take(faces)).values
        for name, faces in mesh.groups.items()
    }
    patches = {
        f"{own_arrays.PATCH_PREFIX}{kind}:{name}": np.ones(1, np.uint8)
        for name, kind in mesh.patch_types.items()
    }
    numbers = {POINT_NUMBERS: own_arrays.point_numbers(len(mesh.points))} if groups else {}
    return grid_to_vtu(Grid.of(mesh), numbers, region_data(mesh), groups | patches)


def grid_to_vtu(
    grid: Grid, point_data: Data, cell_data: Data, field_data: Data, stored: Mesh | None = None
) -> str:
    """The text of a VTU file. `stored` is a mesh for wgcli to read in place of the grid."""
    cells: dict[str, np.ndarray] = {
        "connectivity": grid.cells.values.astype(np.int64),
        "offsets": grid.cells.offsets[1:].astype(np.int64),
        "types": grid.types.astype(np.uint8),
    }
    if grid.polyhedra:
        loops, faces = grid.polyhedra
        records = with_counts(loops)
        starts = records.offsets[faces.offsets]
        cells["faces"] = np.insert(records.values, starts[:-1], faces.sizes)
        cells["faceoffsets"] = (starts + np.arange(len(starts)))[1:].astype(np.int64)
    if stored is not None:
        cells[own_arrays.STORED_MESH] = np.frombuffer(mesh_to_vtu(stored).encode(), np.uint8)
    shown = ' Scalars="u"' if "u" in point_data else ""
    lines = [
        '<?xml version="1.0" encoding="UTF-8"?>',
        '<VTKFile type="UnstructuredGrid" version="1.0" byte_order="LittleEndian" '
        'header_type="UInt64" compressor="vtkZLibDataCompressor">',
        "<UnstructuredGrid>",
        f'<Piece NumberOfPoints="{len(grid.points)}" NumberOfCells="{len(grid.cells)}">',
        *_section("PointData", point_data, shown),
        *_section("CellData", cell_data),
        *_section("Points", {"Points": in_space(grid.points)}),
        *_section("Cells", cells),
        "</Piece>",
        *_section("FieldData", field_data),
        "</UnstructuredGrid>",
        "</VTKFile>\n",
    ]
    return "\n".join(lines)


def _section(tag: str, arrays: Data, attributes: str = "") -> list[str]:
    lines = []
    for name, values in arrays.items():
        kind = f"{_TYPE_NAMES[values.dtype.kind]}{8 * values.dtype.itemsize}"
        sizes = f' NumberOfComponents="{values.shape[1]}"' if values.ndim > 1 else ""
        if tag == "FieldData":
            sizes += f' NumberOfTuples="{len(values)}"'
        opening = f'<DataArray type="{kind}" Name={quoteattr(name)}{sizes} format="binary">'
        lines += [opening, _encode(values), "</DataArray>"]
    return [f"<{tag}{attributes}>", *lines, f"</{tag}>"] if lines else []


def _encode(values: np.ndarray) -> str:
    """A table of the compressed chunks, then the chunks, each part in base64."""
    data = values.astype(values.dtype.newbyteorder("<"), copy=False).tobytes()
    chunks = [zlib.compress(data[i : i + _CHUNK], 1) for i in range(0, len(data), _CHUNK)]
    table = np.array([len(chunks), _CHUNK, len(data) % _CHUNK, *map(len, chunks)], "<u8")
    return (base64.b64encode(table.tobytes()) + base64.b64encode(b"".join(chunks))).decode()
