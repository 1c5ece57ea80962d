"""Unstructured grids in VTK's XML format, in the layout that every version of VTK reads.

VTK takes polygons and polyhedra to be convex, and is linear between their vertices. So cells are
cut into simplices, which have Lagrange nodes for a higher degree. Some convex cells can stay whole.
"""

import base64
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from xml.sax.saxutils import quoteattr

import numpy as np

from wgcli.formats.parsing.records import with_counts
from wgcli.formats.parsing.shapes import QUADRILATERAL, SIMPLICES, WEDGE
from wgcli.formats.vtk import vtk_cells
from wgcli.formats.vtk.vtk_cells import POINT_NUMBERS, POLYGON, POLYHEDRON, REGION_PREFIX, TYPES
from wgcli.formats.writers.cell_lists import in_space, other_cells, outward_layers, standard_cells
from wgcli.mesh.geometry import nonconvex_cells
from wgcli.mesh.mesh import Mesh
from wgcli.mesh.primitives.keys import Keys, label_equal, point_keys
from wgcli.mesh.primitives.vectors import are_convex
from wgcli.mesh.tiling.cell_tiles import cell_simplices
from wgcli.numerics.arrays import Floats, Ints, Ragged

_CHUNK = 1 << 20  # zlib gains nothing from compressing more bytes together.
_TYPE_NAMES = {"f": "Float", "i": "Int", "u": "UInt"}

Data = Mapping[str, np.ndarray]

_LAGRANGE = {2: 69, 3: 71}  # These are VTK's types for triangles and tetrahedra of any degree.
# VTK orders the nodes of a simplex by these edges, and then by these faces and its inside.
_EDGES = {1: [(0, 1)], 2: [(0, 1), (1, 2), (2, 0)]}
_EDGES[3] = [*_EDGES[2], (0, 3), (1, 3), (2, 3)]
_FACES: dict[int, list[tuple[int, ...]]] = {1: [], 2: [(0, 1, 2)]}
_FACES[3] = [(0, 1, 3), (2, 3, 1), (0, 3, 2), (0, 2, 1), (0, 1, 2, 3)]
# VTK draws and integrates a Lagrange cell as the linear simplices between its nodes. A coarse mesh
# gets further nodes, up to this many steps along an edge and this many such simplices in all.
_MOST_STEPS, _MOST_SIMPLICES = 12, 1 << 17
_ROUND_OFF = 1e-12  # Cutting a cell moves a vertex by far less than this fraction of it.

# VTK cells of one type: that type, the mesh's cell of each, (n,), and their corners, (n, m, d).
Parts = tuple[int, Ints, Floats]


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
        vtk_cells.GROUP_PREFIX + name: with_counts(mesh.face_vertices.take(faces)).values
        for name, faces in mesh.groups.items()
    }
    patches = {
        f"{vtk_cells.PATCH_PREFIX}{kind}:{name}": np.ones(1, np.uint8)
        for name, kind in mesh.patch_types.items()
    }
    numbers = {POINT_NUMBERS: vtk_cells.point_numbers(len(mesh.points))} if groups else {}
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
        cells[vtk_cells.STORED_MESH] = np.frombuffer(mesh_to_vtu(stored).encode(), np.uint8)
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


def drawn_cells(mesh: Mesh, degree: int) -> tuple[Grid, Ints, Ragged]:
    """The grid for a discontinuous function of this degree.

    Also returns the mesh's cell for each cell of the grid, in ascending order, and the grid's
    points for each cell of the mesh. The simplices of a cell share its points, and no other's.
    """
    parts = _whole_cells(mesh) if degree <= 1 else []
    nodes = [(corners, point_keys(corners, cells[:, None])) for _, cells, corners in parts]
    if len(cut := other_cells(mesh, parts)):
        part, steps = _with_steps(*_simplices(mesh, cut), degree)
        parts.append(part)
        nodes.append(_lagrange_nodes(*part[1:], steps))

    owners = np.concatenate([cells for _, cells, _ in parts])
    types = np.concatenate([np.full(len(cells), kind) for kind, cells, _ in parts])
    keys = Ragged.concatenate(Ragged.from_table(keys) for _, keys in nodes)
    points = np.concatenate([x.reshape(-1, mesh.dim) for x, _ in nodes])
    order = np.argsort(owners, kind="stable")
    entries = Ragged(np.arange(len(points)), keys.offsets).take(order)
    labels, first = label_equal(keys.values[entries.values])
    grid = Grid(points[entries.values[first]], types[order], Ragged(labels, entries.offsets))
    counts = np.bincount(owners[order][entries.owners[first]])
    return grid, owners[order], Ragged.from_sizes(np.arange(len(first)), counts)


def _whole_cells(mesh: Mesh) -> list[Parts]:
    """The cells on which VTK is right for a linear function.

    Wedges are not among them, as VTK's versions orient them differently. Nor are convex polyhedra,
    which meshio does not take beside other cells.
    """
    parts: list[Parts] = []
    is_convex = ~nonconvex_cells(mesh)
    for shape, cells, corners in standard_cells(mesh):
        if shape is not WEDGE:
            kept = is_convex[cells]
            parts.append((TYPES[shape][0], cells[kept], mesh.points[corners[kept]]))
    if mesh.dim == 2:
        for cells, loops in mesh.cell_vertices.by_size():
            if loops.shape[1] > 4:
                kept = are_convex(mesh.points[loops])
                parts.append((POLYGON, cells[kept], mesh.points[loops[kept]]))
    return parts


def _simplices(mesh: Mesh, cells: Ints) -> tuple[Ints, Floats]:
    """The `cell_simplices`, with the vertices exact to the last bit: a formula may jump at one."""
    from scipy.spatial import KDTree

    owners, corners = cell_simplices(mesh, cells)
    distances, nearest = KDTree(mesh.points).query(corners)
    is_vertex = distances <= _ROUND_OFF * mesh.cell_diameters[owners, None]
    return owners, np.where(is_vertex[:, :, None], mesh.points[nearest], corners)


def _with_steps(cells: Ints, corners: Floats, degree: int) -> tuple[Parts, int]:
    """These simplices as VTK cells for a function of this degree, and the degree of those cells."""
    dim = corners.shape[2]
    linear = TYPES[SIMPLICES[dim]][0]
    if degree <= 1:
        return (linear, cells, corners), 1
    steps = max(degree, min(_MOST_STEPS, int((_MOST_SIMPLICES / len(cells)) ** (1 / dim))))
    if dim > 1:
        return (_LAGRANGE[dim], cells, corners), steps
    # VTK's integration leaves out all or part of a Lagrange curve, so each step is a segment.
    x = np.linspace(corners[:, 0], corners[:, 1], steps + 1, axis=1)
    segments = np.stack([x[:, :-1], x[:, 1:]], axis=2).reshape(-1, 2, 1)
    return (linear, np.repeat(cells, steps), segments), 1


def _lagrange_nodes(cells: Ints, corners: Floats, degree: int) -> tuple[Floats, Keys]:
    """The nodes of these simplices, (n, m, d), and a key that equal nodes of one cell share."""
    weights = _lattice(corners.shape[2], degree)
    # Counted from its nearest corner, a node on a side such as x = 0.3 lies exactly on it.
    nearest = corners[:, weights.argmax(axis=1)]
    shifts = sum(w[:, None] * (corners[:, i, None] - nearest) for i, w in enumerate(weights.T))
    keys = point_keys(corners, cells[:, None]) @ weights.T.astype(np.uint64)
    return nearest + shifts / degree, keys


@cache
def _lattice(dim: int, degree: int) -> Ints:
    """The barycentric coordinates of a simplex's nodes times the degree, in VTK's order.

    That is the corners, the nodes along each edge, and those inside each face and inside the
    simplex, which are ordered in turn as those of a smaller simplex.
    """
    unit = np.eye(dim + 1, dtype=np.int64)
    if degree <= 0:
        return np.zeros((1 if degree == 0 else 0, dim + 1), np.int64)
    steps = np.arange(1, degree)[:, None]
    along = [(degree - steps) * unit[start] + steps * unit[end] for start, end in _EDGES[dim]]
    inside = [(1 + _lattice(len(f) - 1, degree - len(f))) @ unit[list(f)] for f in _FACES[dim]]
    return np.concatenate([degree * unit, *along, *inside])
