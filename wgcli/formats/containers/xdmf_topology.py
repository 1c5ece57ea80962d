"""XDMF's types of element, alone or mixed. Corners come first, in VTK's order."""

import re
from xml.etree.ElementTree import Element

import numpy as np

from wgcli.formats.parsing import elements as shapes
from wgcli.formats.parsing.elements import Block, face_streams, shape_block
from wgcli.formats.parsing.scanning import (
    damaged,
    gather,
    quoted,
    truncated,
    unreadable,
)
from wgcli.formats.parsing.xml_tree import count_attribute
from wgcli.numerics.arrays import Ints, Ragged, equal_groups

# By shape: the names that its types start with, and their codes with their numbers of nodes.
_TYPES = {
    shapes.SEGMENT: ("edge|line", {34: 3}),
    shapes.TRIANGLE: ("tri(angle)?", {4: 3, 36: 6}),
    shapes.QUADRILATERAL: ("quad(rilateral)?", {5: 4, 35: 9, 37: 8}),
    shapes.TETRAHEDRON: ("tet(rahedron)?", {6: 4, 38: 10}),
    shapes.PYRAMID: ("pyramid", {7: 5, 39: 13}),
    shapes.WEDGE: ("wedge", {8: 6, 40: 15, 41: 18}),
    shapes.HEXAHEDRON: ("hex(ahedron)?", {9: 8, 48: 20, 49: 24, 50: 27, 51: 64, 52: 125}),
}
_SHAPES = {code: (shape, n) for shape, (_, codes) in _TYPES.items() for code, n in codes.items()}
_COUNTED = {"polyvertex": 1, "polyline": 2, "polygon": 3}  # codes that a count of nodes follows
_POLYHEDRON = 16  # a count of faces follows, and then each face with its count
_OFFSETS = ("baseoffset", "offset")  # two names for the number of the first point


def topology_blocks(topology: Element, values: Ints, width: int) -> tuple[list[Block], int]:
    """The elements, with places from 0, and their number. `width` is that of the data item."""
    name = topology.get("topologytype", topology.get("type", "")).lower()
    if topology.get("order") or any(count_attribute(topology, key, 0) for key in _OFFSETS):
        raise unreadable("an XDMF topology with its own Order or BaseOffset")
    if name == "mixed":
        blocks, count = _mixed(values)
    else:
        stated = count_attribute(topology, "nodesperelement", 0)
        blocks = [_uniform(name, values, stated or width)]
        count = len(blocks[0].elements)
        if stated and len(values) != count * stated:
            raise damaged(f"its NodesPerElement does not suit the type {quoted(name)}")
    if name != "mixed" and count != count_attribute(topology, "numberofelements", count):
        raise truncated("exactly the elements that NumberOfElements announces")
    return blocks, count


def _uniform(name: str, values: Ints, width: int) -> Block:
    shape = None
    if name in _COUNTED:
        width = width or _COUNTED[name] * (name != "polygon")
    for known, (pattern, _) in _TYPES.items():
        if match := re.fullmatch(rf"(?:{pattern})(?:_?(?:spectral_)?(?P<n>\d{{1,4}}))?", name):
            shape, width = known, int(match["n"] or known.n_corners)
    if shape is None and name not in _COUNTED:
        raise unreadable(f"an XDMF topology of type {quoted(name)}")
    if width < (shape.n_corners if shape else 1) or len(values) % width:
        raise damaged(f"its elements of type {quoted(name)} do not come in rows of {width}")
    table = values.reshape(-1, width)
    if shape is None:
        return _counted(_COUNTED[name], np.arange(len(table)), Ragged.from_table(table))
    return shape_block(shape, np.arange(len(table)), table)


def _counted(code: int, places: Ints, nodes: Ragged) -> Block:
    if code == _COUNTED["polyline"] and (nodes.sizes != 2).any():
        raise unreadable("XDMF polylines of more than two points")
    return Block(code - 1, places, nodes)


def _mixed(values: Ints) -> tuple[list[Block], int]:
    starts = _starts(values)
    ends, blocks = np.append(starts[1:], len(values)), []
    for places in equal_groups(values[starts]):
        code, first = int(values[starts[places[0]]]), starts[places] + 1
        if code == _POLYHEDRON:
            blocks.append(face_streams(gather(values, first, ends[places] - first), places))
        elif code in _SHAPES:
            shape, n = _SHAPES[code]
            blocks.append(shape_block(shape, places, values[first[:, None] + np.arange(n)]))
        else:
            blocks.append(_counted(code, places, gather(values, first + 1, values[first])))
    return blocks, len(starts)


def _starts(values: Ints) -> Ints:
    """Where each element's code stands. A polyhedron's length depends on all its faces."""
    numbers, starts, at = memoryview(values.tobytes()).cast("q"), [], 0
    try:
        while at < len(values):
            starts.append(at)
            code, at = numbers[at], at + 1
            if code in _SHAPES:
                at += _SHAPES[code][1]
            elif code == _POLYHEDRON:
                faces, at = numbers[at], at + 1
                for _ in range(faces):
                    at += 1 + abs(numbers[at])
            elif code in _COUNTED.values() and numbers[at] > 0:
                at += 1 + numbers[at]
            else:
                raise unreadable(f"an XDMF element with the code {code}")
    except IndexError:
        at += 1
    if at != len(values):
        raise truncated("its mixed topology")
    return np.array(starts, np.int64)
