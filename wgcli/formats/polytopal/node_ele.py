"""A .node file with an .ele file: polyhedra in the RF format, or Triangle's and TetGen's cells."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from wgcli.errors import MeshError
from wgcli.formats.parsing.listing import ElementBlock, Listing
from wgcli.formats.parsing.mesh_file import MeshFile, stored_as, unpacked_name
from wgcli.formats.parsing.records import as_ints, gather, tagged_sets
from wgcli.formats.parsing.refusals import damaged, surplus, truncated, unreadable
from wgcli.formats.parsing.scanning import Cursor, next_heading, without_comments
from wgcli.formats.parsing.shapes import SEGMENT, SIMPLICES, TETRAHEDRON, TRIANGLE
from wgcli.mesh.mesh import RawMesh
from wgcli.numerics.arrays import Floats, Ints

_HEADER = re.compile(rb"\d{1,15}(\s+\d{1,6}){0,3}")
_OTHER_HALF = {".node": ".ele", ".ele": ".node"}
# The number of nodes tells the shape.
_SHAPES = {2: SEGMENT, 3: TRIANGLE, 6: TRIANGLE, 4: TETRAHEDRON, 10: TETRAHEDRON}
_MARKED_FACES = {2: (".edge", ".poly"), 3: (".face",)}  # These files may list the faces.
_QUADRATIC_FACE = 6  # TetGen lists so many nodes from version 1.5 on.
_PAIR = (
    "a .node file and an .ele file make one mesh. Keep both in one folder under one name, or "
    "pipe both: `cat mesh.node mesh.ele | wgcli inspect -`."
)


def read(file: MeshFile) -> RawMesh:
    nodes, elements = _halves(file)
    points, base = _points(nodes)
    if elements is not None:
        nodes.finish()
    elif nodes.peek():
        elements = Cursor(nodes.data, "the .ele file", nodes.position)
    else:
        raise MeshError(_PAIR)
    count, n_nodes, n_attributes = _header(elements, points.shape[1] + 1, 0)
    shape, listing = _SHAPES.get(n_nodes), Listing(base)
    if n_nodes < 2:
        labels, block = _polyhedra(elements.ints(), count, elements.what)
        listing.add_blocks([block], count, labels)
        return listing.mesh(points)
    if shape is None or shape.dim > points.shape[1]:
        raise unreadable(f"cells of {n_nodes} nodes in {points.shape[1]}D")
    # Each row is a line. Triangle and TetGen pass over any further numbers on it.
    rows = elements.last_lines(count).columns(0, 1 + n_nodes + n_attributes)
    numbers = as_ints(rows[:, : 1 + n_nodes], elements.what)
    cells = listing.add(shape, numbers[:, 1:], numbers[:, 0])
    if n_attributes:  # The last attribute is the region.
        _name_sets(listing, cells, rows[:, -1])
    if file.suffix in _OTHER_HALF:
        _add_marked_faces(listing, file, shape.dim, n_nodes > shape.n_corners)
    return listing.mesh(points)


def _halves(file: MeshFile) -> tuple[Cursor, Cursor | None]:
    """The .node file and the .ele file, or one text that holds the second after the first."""
    if file.suffix not in _OTHER_HALF:
        both = _cursor(file, ".node")
        if len(replace(both).line().split()) < 4:
            raise MeshError(_PAIR)
        return both, None
    other = file.open(_beside(file, _OTHER_HALF[file.suffix]), "other half")
    nodes, elements = (file, other) if file.suffix == ".node" else (other, file)
    return _cursor(nodes, ".node"), _cursor(elements, ".ele")


def _beside(file: MeshFile, suffix: str) -> Path:
    assert file.path is not None  # The file has a suffix.
    name = unpacked_name(file.path)
    return name.with_suffix(suffix.upper() if name.suffix.isupper() else suffix)


def _cursor(file: MeshFile, suffix: str) -> Cursor:
    return Cursor(without_comments(file.text).replace(b", ", b" "), f"the {suffix} file")


def _header(cursor: Cursor, *defaults: int) -> list[int]:
    """A count, and the numbers after it, which may be left out. The rows end at a line of text."""
    line = cursor.line()
    if not _HEADER.fullmatch(line):
        raise damaged(f"{cursor.what} does not open with a line of counts")
    cursor.end = next_heading(cursor.data, cursor.position - 1)
    numbers = [int(word) for word in line.split()][: 1 + len(defaults)]
    return [*numbers, *defaults[len(numbers) - 1 :]]


def _points(cursor: Cursor) -> tuple[Floats, int]:
    """The points, and the number of the first."""
    count, dim = _header(cursor, 0)
    dim = dim or len(replace(cursor).line().split()) - 1
    if not 1 <= dim <= 3 or count == 0:
        raise unreadable(f"a .node file of {count} points in {dim}D")
    rows = cursor.next_lines(count, "f8").columns(0, 1 + dim)
    rows = rows[np.argsort(rows[:, 0], kind="stable")]
    if rows[0, 0] not in (0, 1) or (rows[:, 0] != rows[0, 0] + np.arange(count)).any():
        raise damaged("the .node file does not number its points in turn from 0 or 1")
    return rows[:, 1:], int(rows[0, 0])


def _name_sets(listing: Listing, places: Ints, tags: np.ndarray) -> None:
    for number, rows in tagged_sets(tags).items():
        listing.name(number, places[rows])


def _add_marked_faces(listing: Listing, file: MeshFile, dim: int, is_quadratic: bool) -> None:
    """Add the rows "id nodes... marker" of the first file that has markers. 0 is no marker."""
    for suffix in _MARKED_FACES.get(dim, ()):
        if stored_as(path := _beside(file, suffix)) is None:
            continue
        cursor = _cursor(file.open(path, "list of faces"), suffix)
        # A .poly file with points of its own is Triangle's input, and numbers them in its own way.
        if suffix == ".poly" and _header(cursor)[0] > 0:
            continue
        count, has_markers = _header(cursor, 0)
        if has_markers and count:
            # In a .poly file the holes follow.
            rows = cursor.next_lines(count) if suffix == ".poly" else cursor.last_lines(count)
            is_long = dim == 3 and is_quadratic and rows.sizes.min() > 1 + _QUADRATIC_FACE
            markers = rows.int_column(1 + (_QUADRATIC_FACE if is_long else dim))
            corners = rows.int_columns(1, dim)[markers != 0]
            _name_sets(listing, listing.add(SIMPLICES[dim - 1], corners), markers[markers != 0])
            return


def _polyhedra(values: Ints, count: int, what: str) -> tuple[Ints, ElementBlock]:
    """Records "id n_faces", each followed by one "id m v1 ... vm" for each face."""
    if 2 * count > len(values):
        raise truncated(what)
    # Where a record starts depends on all those before it, so this one walk is sequential.
    numbers, is_size = values.data, bytearray(len(values))
    heads, at = np.zeros(count, np.int64), 1
    if len(values) and values.min() < 0:
        raise MeshError(f"{what} has the index {values.min()}, which is out of range. Correct it.")
    try:
        for cell in range(count):
            heads[cell] = at
            n_faces = numbers[at]
            at += 2
            for _ in range(n_faces):
                is_size[at] = 1
                at += numbers[at] + 2
    except IndexError:
        raise truncated(what) from None
    if at - 1 != len(values):
        raise truncated(what) if at - 1 > len(values) else surplus(what)
    faces = np.flatnonzero(np.frombuffer(is_size, np.uint8))
    loops = gather(values, faces + 1, values[faces])
    return values[heads - 1], ElementBlock(3, np.arange(count), loops, values[heads])
