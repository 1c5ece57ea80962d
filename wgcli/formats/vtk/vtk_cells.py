"""What VTK's formats share: the cell types, and the arrays that wgcli adds to a file.

VTK's filters renumber points and cells, and carry point data and cell data along. Field data they
leave as they are, right or not.
"""

import re
from dataclasses import dataclass, field, replace

import numpy as np

from wgcli.errors import MeshError
from wgcli.formats.parsing import shapes
from wgcli.formats.parsing.listing import ElementBlock, Listing, Sides
from wgcli.formats.parsing.records import TAG_NAMES, as_ints, counted_rows, tag_array
from wgcli.formats.parsing.refusals import damaged
from wgcli.mesh.mesh import RawMesh, announce
from wgcli.mesh.primitives.keys import find_keys
from wgcli.mesh.primitives.rows import out_of_range, rows_with, set_keys
from wgcli.numerics.arrays import Bools, Floats, Ints, Ragged, equal_groups, ranges
from wgcli.support.text import plural

REGION_PREFIX = "region:"  # This cell data is 1 in the region, and 0 elsewhere.
GROUP_PREFIX = "group:"  # This field data has "m v1 ... vm" for each face.
PATCH_PREFIX = "patch:"  # The name of this field data goes on as "TYPE:GROUP".
POINT_NUMBERS = "point_number"  # The groups list the points by this point data.
FIELD_PREFIXES = (GROUP_PREFIX, PATCH_PREFIX)
# A solution file keeps the bytes of its mesh's VTU file in this array of its section Cells. There
# other programs pass over it, so none can carry it along to cells that it has changed.
STORED_MESH = "wgcli_mesh"
OWNER = "cell"  # In a solution file, this cell data names the mesh's cell that each is a part of.


# Each shape has a linear type, and then those of higher order.
TYPES = {
    shapes.SEGMENT: (3, 21, 35, 68, 75),
    shapes.TRIANGLE: (5, 22, 34, 69, 76),
    shapes.QUADRILATERAL: (9, 23, 28, 30, 70, 77),
    shapes.TETRAHEDRON: (10, 24, 71, 78),
    shapes.HEXAHEDRON: (12, 25, 29, 33, 72, 79),
    shapes.WEDGE: (13, 26, 31, 32, 73, 80),
    shapes.PYRAMID: (14, 27, 37, 74, 81),
    shapes.PENTAGONAL_PRISM: (15,),
    shapes.HEXAGONAL_PRISM: (16,),
}
# VTK's numbers for its other types of cell.
POLYGON, POLYHEDRON = 7, 42
_EMPTY, _VERTEX, _POLY_VERTEX, _POLY_LINE, _STRIP, _PIXEL, _VOXEL = 0, 1, 2, 4, 6, 8, 11
_QUADRATIC_POLYGON, _CONVEX_POINT_SET = 36, 41
_BEZIER = range(75, 82)
# The lists of a PolyData set have these types, in the order in which its cells are numbered.
_POLY_DATA = (_POLY_VERTEX, _POLY_LINE, POLYGON, _STRIP)
GHOSTS, HIDDEN_CELL, HIDDEN_POINT = "vtkGhostType", 32, 2  # This array has these two flags.

# The bits that mark a cell as another piece's or as hidden. Before VTK 6.3, any level did.
_ABSENT = {GHOSTS: 1 | HIDDEN_CELL, "vtkGhostLevels": 0xFF}
# The names of cell data that may say which region or cell a cell is in, or that it is absent.
WANTED = "|".join(
    [*_ABSENT, OWNER, f"(?s:{REGION_PREFIX}.*)", *(f"(?i:{name})" for name in TAG_NAMES)]
)
SHAPES = {code: shape for shape, codes in TYPES.items() for code in codes}
SHAPES |= {_PIXEL: shapes.QUADRILATERAL, _VOXEL: shapes.HEXAHEDRON}
_LINEAR = {_PIXEL, _VOXEL, *(codes[0] for codes in TYPES.values())}
FROM_LEXICOGRAPHIC = [0, 1, 3, 2, 4, 5, 7, 6]
_ON_PLANE = 1e-6  # This fraction of a cell's size is some ten roundings in single precision.
_PARTS_OF_CELLS = (
    f"Warning: Several cells have the same value of '{OWNER}'. If this is a solution file that "
    "another program has saved again, they are the parts of one cell, and are taken as cells."
)


@dataclass(frozen=True, eq=False)
class Piece:
    points: Floats
    types: Ints
    cells: Ragged
    polyhedra: ElementBlock | None = None  # These are the cells of type POLYHEDRON.
    cell_data: dict[str, np.ndarray] = field(default_factory=dict)  # Each name `is_wanted`.
    fields: dict[str, np.ndarray] = field(default_factory=dict)  # Names have FIELD_PREFIXES.
    point_numbers: np.ndarray | None = None  # This is the point data POINT_NUMBERS.
    single: bool = False
    is_from_vtk: bool = True  # This is False for XML that VTK itself has not written.


def is_wanted(name: str) -> bool:
    return re.fullmatch(WANTED, name) is not None


def poly_data(lists: list[Ragged]) -> tuple[Ints, Ragged]:
    """The types and points of the cells of a PolyData set, from its four lists in turn."""
    return np.repeat(_POLY_DATA, list(map(len, lists))), Ragged.concatenate(lists)


def assemble_pieces(pieces: list[Piece]) -> RawMesh:
    """One mesh of all the pieces. The points that they share are left for the repairs to merge."""
    listing, n_points, n_cells, n_absent = Listing(), 0, 0, 0
    names = [name for piece in pieces for name in _cell_data(piece)]
    tag_name = None if any(name.startswith(REGION_PREFIX) for name in names) else tag_array(names)
    for piece in pieces:
        blocks, present, count = _blocks(piece), _present(piece), len(piece.types)
        if len(pieces) > 1:
            for block in blocks:
                _check_within_piece(block.loops, len(piece.points))
        if not present.all():
            blocks = [block.take(np.flatnonzero(present[block.elements])) for block in blocks]
        places = listing.add_blocks(blocks, count, n_cells + np.arange(count), n_points)
        for name, values in _cell_data(piece).items():
            if name.startswith(REGION_PREFIX):
                listing.name(name.removeprefix(REGION_PREFIX), places[np.flatnonzero(values)])
            elif name == tag_name:
                listing.tag(places[present], values[present])
        n_points, n_cells = n_points + len(piece.points), n_cells + count
        n_absent += int((~present).sum())
    points = np.concatenate([np.zeros((0, 3)), *(piece.points for piece in pieces)])
    raw = listing.mesh(points, single=any(piece.single for piece in pieces))
    raw = _with_groups(raw, listing, pieces)
    owners = [piece.cell_data[OWNER] for piece in pieces if OWNER in piece.cell_data]
    if any(len(np.unique(each)) < len(each) for each in owners):
        raw = announce(raw, _PARTS_OF_CELLS)
    notice = f"Left out {plural(n_absent, 'cell')} that the file marks as ghost or hidden."
    return announce(raw, notice) if n_absent else raw


def _check_within_piece(cells: Ragged, n_points: int) -> None:
    if out_of_range(cells.values, n_points).any():
        raise damaged(f"a cell lists a point out of range: its piece has {n_points} points")


def _cell_data(piece: Piece) -> dict[str, np.ndarray]:
    return {name: a for name, a in piece.cell_data.items() if len(a) == len(piece.types)}


def _present(piece: Piece) -> Bools:
    """Which cells are part of the mesh."""
    present = np.ones(len(piece.types), bool)
    for name, bits in _ABSENT.items():
        if (flags := piece.cell_data.get(name)) is not None:
            if len(flags) != len(present):
                raise damaged(f"{name} does not have one value for each cell")
            present &= as_ints(flags, name) & bits == 0
    return present


def _blocks(piece: Piece) -> list[ElementBlock]:
    if len(piece.types) != len(piece.cells):
        raise damaged(f"it has {len(piece.cells)} cells but {len(piece.types)} cell types")
    blocks = []
    for places in equal_groups(piece.types):
        code, cells = int(piece.types[places[0]]), piece.cells.take(places)
        if code in SHAPES:
            blocks += _standard(code, places, cells)
        elif code == POLYGON:
            blocks.append(ElementBlock(2, places, cells))
        elif code == _QUADRATIC_POLYGON:
            blocks += ElementBlock.of_quadratic_polygons(places, cells)
        elif code in (_POLY_LINE, _STRIP):
            shape = shapes.SEGMENT if code == _POLY_LINE else shapes.TRIANGLE
            blocks.append(_chain(shape, places, cells))
        elif code in (_VERTEX, _POLY_VERTEX):
            points = Ragged.from_table(cells.values[:, None])
            blocks.append(ElementBlock(0, places[cells.owners], points))
        elif code == _CONVEX_POINT_SET:
            blocks.append(_convex_hulls(piece.points, places, cells))
        elif code == POLYHEDRON:
            blocks.append(piece.polyhedra or ElementBlock.of_face_streams(cells, places))
        elif code != _EMPTY:
            raise MeshError(
                f"cell {places[0]} (counting from 0) has the VTK type {code}, which cannot be "
                "read. Export standard cells, polygons or polyhedra."
            )
    return blocks


def _refuse_sizes(wrong: np.ndarray, places: Ints, cells: Ragged) -> None:
    if wrong.any():
        row = wrong.argmax()
        raise damaged(
            f"cell {places[row]} (counting from 0) has {cells.sizes[row]} points, "
            "which does not suit its type"
        )


def _standard(code: int, places: Ints, cells: Ragged) -> list[ElementBlock]:
    """A block for each number of nodes, since the cells of one type may differ in their order."""
    shape, sizes = SHAPES[code], cells.sizes
    n = shape.n_corners
    _refuse_sizes(sizes != n if code in _LINEAR else sizes < n, places, cells)
    columns = FROM_LEXICOGRAPHIC[:n] if code in (_PIXEL, _VOXEL) else slice(None)
    return [
        ElementBlock.of_shape(shape, places[rows], table[:, columns], code in _BEZIER)
        for rows, table in cells.by_size()
    ]


def _chain(shape: shapes.Shape, places: Ints, cells: Ragged) -> ElementBlock:
    """Every two consecutive points of a poly-line, or every three of a strip."""
    counts = cells.sizes - shape.dim
    _refuse_sizes(counts < 1, places, cells)
    nodes = cells.values[ranges(cells.offsets[:-1], counts)[:, None] + np.arange(shape.n_corners)]
    if shape is shapes.TRIANGLE:
        odd = ranges(0 * counts, counts) % 2 == 1
        nodes[odd] = nodes[odd, ::-1]
    # A strip turns a corner by repeating a point.
    proper = (nodes != np.roll(nodes, 1, axis=1)).all(axis=1)
    return ElementBlock.of_shape(shape, np.repeat(places, counts)[proper], nodes[proper])


def _convex_hulls(points: Floats, places: Ints, cells: Ragged) -> ElementBlock:
    from scipy.spatial import QhullError

    _check_within_piece(cells, len(points))
    polyhedra = []
    for row, place in enumerate(places):
        try:
            polyhedra.append([cells[row][face] for face in _hull_faces(points[cells[row]])])
        except (QhullError, ValueError):
            raise MeshError(
                f"cell {place} (counting from 0) is flat: its points span no volume. Remove it."
            ) from None
    loops = Ragged.from_rows([face.tolist() for faces in polyhedra for face in faces])
    return ElementBlock(3, places, loops, np.array([len(faces) for faces in polyhedra]))


def _hull_faces(points: Floats) -> list[Ints]:
    """The loops of the convex hull, with coplanar triangles joined so that neighbours agree."""
    from scipy.spatial import ConvexHull

    points = (points - points.mean(axis=0)) / np.ptp(points, axis=0).max()
    planes = ConvexHull(points).equations
    on_plane = np.abs(planes[:, :3] @ points.T + planes[:, 3:]) < _ON_PLANE
    faces: list[Ints] = []
    for plane in np.unique(on_plane, axis=0, return_index=True)[1]:
        members = np.flatnonzero(on_plane[plane])
        spokes = points[members] - points[members].mean(axis=0)
        angles = np.arctan2(np.cross(spokes[0], spokes) @ planes[plane, :3], spokes @ spokes[0])
        faces.append(members[np.argsort(angles)])
    return faces


def point_numbers(count: int) -> Floats:
    """The rows (n, n²). A point that a filter adds gets a mean of them, which lacks this form."""
    numbers = np.arange(count, dtype=np.float64)
    return np.column_stack([numbers, numbers * numbers])


def _with_groups(raw: RawMesh, listing: Listing, pieces: list[Piece]) -> RawMesh:
    """The mesh with the groups of its field data, or with a warning if their faces are unknown."""
    fields = {name: values for piece in pieces for name, values in piece.fields.items()}
    listed = {
        name.removeprefix(GROUP_PREFIX): counted_rows(as_ints(values, "a group"), None, "a group")
        for name, values in fields.items()
        if name.startswith(GROUP_PREFIX) and len(values)
    }
    if not listed:
        return raw
    faces = Ragged.concatenate(listed.values())
    numbers = [piece.point_numbers.ravel() for piece in pieces if piece.point_numbers is not None]
    if numbers:
        points = _find_points(raw, faces.values, np.concatenate(numbers, dtype=np.float64))
    else:
        points = faces.values if _keeps_its_numbers(listing.sides(raw.dim), faces, pieces) else None
    if points is None:
        return announce(
            raw,
            f"Warning: Dropped {plural(len(listed), 'group')}, since another program may have cut, "
            "merged or renumbered the points of their faces. Select the boundary by a condition "
            "on the coordinates, or use the mesh as wgcli wrote it.",
        )
    is_left = ~rows_with(faces, points < 0)
    renumbered, groups, start = Ragged(points, faces.offsets), dict(raw.groups), 0
    for name, own in listed.items():
        if len(rows := start + np.flatnonzero(is_left[start : start + len(own)])):
            groups[name] = renumbered.take(rows)
        start += len(own)
    patch_types = {}
    for name in fields:
        kind, _, group = name.removeprefix(PATCH_PREFIX).partition(":")
        if name.startswith(PATCH_PREFIX) and group in groups:
            patch_types[group] = kind
    raw = replace(raw, groups=groups, patch_types=patch_types)
    notice = "The groups hold only those of their faces that are left in this part of the mesh."
    return raw if is_left.all() else announce(raw, notice)


def _keeps_its_numbers(sides: Sides, faces: Ragged, pieces: list[Piece]) -> bool:
    """Whether the points of a file without `POINT_NUMBERS` still have the numbers that faces list.

    If VTK has saved the file, a filter may have taken a part. In a part of a regular mesh, the old
    numbers often make real faces in the wrong place, but not the whole of the new boundary.
    """
    is_from_vtk = any(piece.is_from_vtk for piece in pieces)
    if is_from_vtk and not np.isin(set_keys(sides.loops)[sides.outer()], set_keys(faces)).all():
        return False
    return sides.include(faces)


def _find_points(raw: RawMesh, wanted: Ints, numbers: Floats) -> Ints | None:
    """The point with each wanted number, or -1 if it is gone; None if the numbers are spoilt."""
    if numbers.size != 2 * len(raw.points):
        return None
    number, square = numbers.reshape(-1, 2).T
    if not ((number % 1 == 0) & (number * number == square)).all():
        return None
    # Pieces repeat the points that they share. Two places with one number are of two meshes.
    _, first, inverse = np.unique(number, return_index=True, return_inverse=True)
    if not np.array_equal(raw.points[first[inverse]], raw.points):
        return None
    return find_keys(as_ints(number, POINT_NUMBERS), wanted)
