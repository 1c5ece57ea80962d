"""What an XDMF file holds: grids, their data items, and the elements of their topologies.

The numbers of a data item are in the XML, in an HDF5 file or in a raw binary one.
"""

import math
import os
import re
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from wgcli.formats.containers.container import open_container
from wgcli.formats.parsing import shapes
from wgcli.formats.parsing.compression import Allowance
from wgcli.formats.parsing.elements import ElementBlock, face_streams, shape_block, tag_array
from wgcli.formats.parsing.mesh_file import MeshFile
from wgcli.formats.parsing.records import gather, parse_count
from wgcli.formats.parsing.refusals import blaming, damaged, quoted, truncated, unreadable
from wgcli.formats.parsing.scanning import Cursor
from wgcli.formats.parsing.xml_tree import count_attribute, parse_xml
from wgcli.numerics.arrays import Ints, Ragged, equal_groups
from wgcli.support.text import decode

_DEEPEST = 20  # collections within collections; real files have two

_KINDS = {"float": "f", "int": "i", "uint": "u", "char": "i", "uchar": "u"}
_STEP = re.compile(r"""/(\w+)(?:\[@(\w+)\s*=\s*["']([^"']*)["']\])?(?:\[([1-9]\d{0,8})\])?""")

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


@dataclass(frozen=True)
class Grid:
    """The elements of the XML that matter, with references followed."""

    name: str
    topology: Element | None
    geometry: Element | None
    cells: list[Element]  # the data items of the topology
    coordinates: list[Element]
    tags: list[Element]  # at most one
    sets: list[tuple[str, Element]]  # the name of each set of cells, and its data item
    unread: list[str]  # the names of the sets and tags that lie on its faces or edges
    timed: bool

    @property
    def items(self) -> list[Element]:
        return [*self.cells, *self.coordinates, *self.tags, *(item for _, item in self.sets)]


def top_grids(file: MeshFile) -> list[list[Grid]]:
    """Each of the file's outermost grids, as the list of its pieces."""
    root = parse_xml(decode(file.data), "Xdmf", plain_entities=True)
    for node in root.iter("include"):
        if name := node.get("href"):
            remedy = "Name the file that has the mesh, and give files of tags with --tags."
            raise unreadable(f"an xi:include of the file {quoted(name)}", remedy)
    return [_pieces(grid, root, False, 0) for grid in root.iterfind("domain/grid")]


def _pieces(grid: Element, root: Element, timed: bool, depth: int) -> list[Grid]:
    """The grid, the parts of a collection in space, or the first step of one in time."""
    kind = _type(grid, "gridtype", "uniform")
    if kind in ("collection", "tree") and depth < _DEEPEST:
        children = grid.findall("grid")
        if grid.get("collectiontype", "").lower() == "temporal":
            children, timed = children[:1], True
        elif grid.find("include") is not None:
            raise unreadable("a collection that takes its grids from an xi:include")
        return [each for child in children for each in _pieces(child, root, timed, depth + 1)]
    if kind != "uniform" or grid.get("reference"):
        raise unreadable(f"an XDMF grid of type {quoted(grid.get('reference') or kind)}")
    return [_uniform_grid(grid, root, timed)]


def _uniform_grid(grid: Element, root: Element, timed: bool) -> Grid:
    def parts(parent: Element | None, tag: str = "dataitem") -> list[Element]:
        return [] if parent is None else [referred_to(each, root) for each in parent.iterfind(tag)]

    topology, geometry = (next(iter(parts(grid, tag)), None) for tag in ("topology", "geometry"))
    if topology is not None and (kind := _type(topology, "topologytype")).endswith("mesh"):
        raise unreadable(f"a structured XDMF grid of type {quoted(kind)}")
    on_cells, sets, unread = {}, list[tuple[str, Element]](), []
    for attribute in parts(grid, "attribute"):
        name, center = attribute.get("name", ""), attribute.get("center", "").lower()
        if center == "cell":
            on_cells[name] = parts(attribute)[:1]
        elif center in ("face", "edge") and tag_array([name]):
            unread.append(name)
    for each in parts(grid, "set"):
        name, kind = each.get("name", ""), _type(each, "settype", "node")
        if kind == "cell" and name:
            sets += [(name, item) for item in parts(each)[:1]]
        elif kind != "node":
            unread.append(name)
    cells, tags = parts(topology)[:1], _tag_item(on_cells, any_name=not timed)
    name = grid.get("name", "")
    return Grid(name, topology, geometry, cells, parts(geometry), tags, sets, unread, timed)


def _type(element: Element, key: str, default: str = "") -> str:
    """Each kind of element has its own key for its type, and "Type" serves for all."""
    return element.get(key, element.get("type", default)).lower()


def _tag_item(on_cells: dict[str, list[Element]], any_name: bool) -> list[Element]:
    """The attribute named like a tag, or else the only one: FEniCS lets users name it."""
    if (name := tag_array(on_cells)) is not None:
        return on_cells[name]
    plain = [item for items in on_cells.values() for item in items if len(item) == 0]
    return plain if any_name and len(on_cells) == 1 else []


def referred_to(element: Element, root: Element) -> Element:
    """The element that this one stands for by a path such as /Xdmf/Domain/Grid[@Name='a'][1]."""
    if not (path := element.get("reference", "")):
        return element
    path = (element.text or "").strip() if path.upper() == "XML" else path
    found = [root]
    for tag, key, value, rank in _STEP.findall(path)[1:]:
        found = [child for parent in found for child in parent.iterfind(tag.lower())]
        found = [child for child in found if not key or child.get(key.lower()) == value]
        found = found[int(rank) - 1 : int(rank)] if rank else found
    if _STEP.sub("", path) or not found or found[0].get("reference"):
        raise unreadable(f"the XDMF reference {quoted(path)}")
    return found[0]


def dimensions(item: Element) -> list[int]:
    return [parse_count(word) for word in item.get("dimensions", "").split()]


def load_items(file: MeshFile, items: list[Element]) -> dict[Element, np.ndarray]:
    """The values of each, flat. Each file is opened once."""
    opened = cache(lambda path: file.open(path, "data file").data)
    values, in_hdf5 = {}, dict[Path, dict[Element, str]]()
    for item in items:
        form, text = item.get("format", "xml").lower(), (item.text or "").strip()
        if (kind := item.get("itemtype", item.get("type", "uniform"))).lower() != "uniform":
            raise unreadable(f"an XDMF data item of type {quoted(kind)}")
        if item.get("major", "row").lower() != "row":
            raise unreadable("an XDMF data item that is stored by columns (Major)")
        if form == "hdf":
            name, _, inner = text.rpartition(":/") if ":/" in text else text.rpartition(":")
            path = _find(file, name.strip())
            in_hdf5.setdefault(path, {})[item] = inner.strip("/ ")
        elif form == "binary":
            values[item] = _binary(opened(_find(file, text)), item)
        elif form == "xml" and len(item) == 0:
            values[item] = Cursor.on_excerpt(text.encode(), "a data item").take(None, "f8")
        else:
            raise unreadable(f"XDMF data in the format {quoted(form)}, or included from elsewhere")
    for path, names in in_hdf5.items():
        stored = file.need(path, "HDF5 file")
        with blaming(f"its HDF5 file {stored.name}"):
            unread = replace(file, data=b"", path=stored, packed=False)
            source = unread if stored.name == path.name else file.open(path, "HDF5 file")
            found = open_container(source, sorted(set(names.values())))
            values |= {item: found.numbers(name).ravel() for item, name in names.items()}
    for item, array in values.items():
        if dimensions(item) and len(array) != math.prod(dimensions(item)):
            raise truncated(f"exactly the dimensions {quoted(item.attrib['dimensions'])}")
    # Many items may name one array.
    stored_size = sum(path.stat().st_size for path in set(file.used)) + len(file.data)
    Allowance(stored_size).spend(sum(array.nbytes for array in values.values()))
    return values


def _find(file: MeshFile, name: str) -> Path:
    """meshio names a binary file from where it ran, which repeats the XDMF file's own folder."""
    path = Path(name.replace("\\", "/"))
    folders = path.parent.parts
    repeated = folders and Path(os.path.abspath(file.folder)).parts[-len(folders) :] == folders
    return file.first_of(file.folder / path, file.folder / (path.name if repeated else path))


def _binary(data: bytes, item: Element) -> np.ndarray:
    name = item.get("numbertype", item.get("datatype", "float")).lower()
    size = count_attribute(item, "precision", 1 if name.endswith("char") else 4)
    if name not in _KINDS or size not in ((4, 8) if name == "float" else (1, 2, 4, 8)):
        raise unreadable(f"binary numbers of type {quoted(name)} and {size} bytes")
    if item.get("compression", "raw").lower() != "raw":
        raise unreadable("compressed binary XDMF data")
    big = item.get("endian", "").lower() == "big"
    start = count_attribute(item, "seek", 0)
    cursor = Cursor(data, "a binary data item", start, byte_order=">" if big else "<")
    return cursor.take(math.prod(dimensions(item)), f"{_KINDS[name]}{size}")


def topology_blocks(topology: Element, values: Ints, width: int) -> tuple[list[ElementBlock], int]:
    """The elements, with places from 0, and their number. `width` is that of the data item."""
    name = topology.get("topologytype", topology.get("type", "")).lower()
    if topology.get("order") or any(count_attribute(topology, key, 0) for key in _OFFSETS):
        raise unreadable("an XDMF topology with its own Order or BaseOffset")
    if name == "mixed":
        return _mixed(values)
    stated = count_attribute(topology, "nodesperelement", 0)
    block = _uniform(name, values, stated or width)
    count = len(block.elements)
    if stated and len(values) != count * stated:
        raise damaged(f"its NodesPerElement does not suit the type {quoted(name)}")
    if count != count_attribute(topology, "numberofelements", count):
        raise truncated("exactly the elements that NumberOfElements announces")
    return [block], count


def _uniform(name: str, values: Ints, width: int) -> ElementBlock:
    shape = None
    if name in ("polyvertex", "polyline") and not width:
        width = 1 if name == "polyvertex" else 2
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


def _counted(code: int, places: Ints, nodes: Ragged) -> ElementBlock:
    if code == _COUNTED["polyline"] and (nodes.sizes != 2).any():
        raise unreadable("XDMF polylines of more than two points")
    return ElementBlock(code - 1, places, nodes)


def _mixed(values: Ints) -> tuple[list[ElementBlock], int]:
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
