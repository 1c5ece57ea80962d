"""A .node file with an .ele file: polyhedra in the RF format, or Triangle's and TetGen's cells."""

import re

import numpy as np

from wgcli.errors import MeshError
from wgcli.mesh.formats.parsing.elements import (
    TETRAHEDRON,
    TRIANGLE,
    Block,
    assemble,
    shape_block,
    tagged_sets,
)
from wgcli.mesh.formats.parsing.mesh_file import MeshFile, unpacked_name
from wgcli.mesh.formats.parsing.scanning import (
    Cursor,
    as_utf8,
    damaged,
    gather,
    next_heading,
    surplus,
    truncated,
    whole,
    without_comments,
)
from wgcli.mesh.raw import RawMesh
from wgcli.numerics.arrays import Floats, Ints

_HEADER = re.compile(rb"\d{1,15}(\s+\d{1,6}){1,3}")
_OTHER_HALF = {".node": ".ele", ".ele": ".node"}
_PAIR = (
    "a .node file and an .ele file make one mesh. Keep both in one folder under one name, or "
    "pipe both: `cat mesh.node mesh.ele | wgcli inspect -`."
)


def read_node_ele(file: MeshFile) -> RawMesh:
    if file.path is None or file.suffix not in _OTHER_HALF:
        return _read(file.data)
    name, suffix = unpacked_name(file.path), _OTHER_HALF[file.suffix]
    partner = name.with_suffix(suffix.upper() if name.suffix.isupper() else suffix)
    other = file.open(partner, "other half").data
    return _read(file.data, other) if file.suffix == ".node" else _read(other, file.data)


def _read(nodes: bytes, elements: bytes | None = None) -> RawMesh:
    """The mesh of the two files, or of `nodes` alone if it holds one after the other."""
    node_cursor = Cursor(without_comments(as_utf8(nodes)), "the .node file")
    if elements is None and len(_header(Cursor(node_cursor.data, "the file"))) < 4:
        raise MeshError(_PAIR)
    points, base = _points(node_cursor)
    if elements is not None:
        node_cursor.end = next_heading(node_cursor.data, node_cursor.position)
        node_cursor.finish()
        cursor = Cursor(without_comments(as_utf8(elements)), "the .ele file")
    elif node_cursor.peek():
        cursor = Cursor(node_cursor.data, "the .ele file", node_cursor.position)
    else:
        raise MeshError(_PAIR)
    count, n_nodes, *rest = _header(cursor)
    cursor.end = next_heading(cursor.data, cursor.position - 1)
    if n_nodes > 1:
        return _simplices(cursor, points, base, count, n_nodes, rest[0] if rest else 0)
    labels, block = _polyhedra(cursor.ints(), count, cursor.what)
    return assemble(points, [block], labels=labels, base=base)


def _header(cursor: Cursor) -> list[int]:
    line = cursor.line()
    if not _HEADER.fullmatch(line):
        raise damaged(f"{cursor.what} does not open with a line of counts")
    return [int(word) for word in line.split()]


def _points(cursor: Cursor) -> tuple[Floats, int]:
    """The points, and the number of the first."""
    count, dim, *extras = _header(cursor)
    if dim not in (2, 3) or count == 0:
        raise damaged(f"the .node file announces {count} points of dimension {dim}")
    rows = cursor.floats(count * (1 + dim + sum(extras))).reshape(count, -1)
    rows = rows[np.argsort(rows[:, 0], kind="stable")]
    if rows[0, 0] not in (0, 1) or (rows[:, 0] != rows[0, 0] + np.arange(count)).any():
        raise damaged("the .node file does not number its points in turn from 0 or 1")
    return rows[:, 1 : 1 + dim], int(rows[0, 0])


def _simplices(
    cursor: Cursor, points: Floats, base: int, count: int, n_nodes: int, n_attributes: int
) -> RawMesh:
    """Rows "id nodes... attributes...", where the last attribute is the region."""
    shape = {3: TRIANGLE, 6: TRIANGLE, 4: TETRAHEDRON, 10: TETRAHEDRON}.get(n_nodes)
    if shape is None or shape.dim > points.shape[1]:
        raise damaged(f"the .ele file has {n_nodes} nodes to a cell in {points.shape[1]}D")
    width = 1 + n_nodes + n_attributes
    rows = cursor.take(count * width, "i8").reshape(count, width)
    cursor.finish()
    numbers = whole(rows[:, : 1 + n_nodes], cursor.what)
    block = shape_block(shape, np.arange(count), numbers[:, 1:])
    sets = tagged_sets(rows[:, -1]) if n_attributes else {}
    return assemble(points, [block], sets=sets, labels=numbers[:, 0], base=base)


def _polyhedra(values: Ints, count: int, what: str) -> tuple[Ints, Block]:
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
    return values[heads - 1], Block(3, np.arange(count), loops, values[heads])
