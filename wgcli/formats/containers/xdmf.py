"""XDMF: the first grid is the mesh. Later grids, and those of further files, tag its elements.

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

from wgcli.errors import MeshError
from wgcli.formats.parsing import shapes
from wgcli.formats.parsing.libraries import open_container
from wgcli.formats.parsing.listing import ElementBlock, Listing, SetKey, element_dimensions
from wgcli.formats.parsing.mesh_file import Allowance, MeshFile
from wgcli.formats.parsing.records import as_ints, gather, parse_count, tag_array, tagged_sets
from wgcli.formats.parsing.refusals import blaming, damaged, quoted, truncated, unreadable
from wgcli.formats.parsing.scanning import Cursor, count_attribute, parse_xml
from wgcli.mesh.mesh import RawMesh
from wgcli.mesh.primitives.keys import find_keys
from wgcli.mesh.primitives.rows import out_of_range, set_keys
from wgcli.numerics.arrays import Floats, Ints, Ragged, equal_groups, offsets_of
from wgcli.support.text import decode

_DEEPEST = 20  # Collections may be nested so deeply. Real files have two levels.

_KINDS = {"float": "f", "int": "i", "uint": "u", "char": "i", "uchar": "u"}
_STEP = re.compile(r"""/(\w+)(?:\[@(\w+)\s*=\s*["']([^"']*)["']\])?(?:\[([1-9]\d{0,8})\])?""")

# Each shape has the names that its types start with, and their codes with their numbers of nodes.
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
_COUNTED = {"polyvertex": 1, "polyline": 2, "polygon": 3}  # A count of nodes follows these codes.
_POLYHEDRON = 16  # A count of faces follows this code, and then each face with its count.
_OFFSETS = ("baseoffset", "offset")  # Both name the number of the first point.

_WIDTHS = {"xyz": 3, "xy": 2, "x": 1, "x_y_z": 1, "x_y": 1}  # An item has so many coordinates.
# DOLFIN leaves the largest value of a type on the elements that have no tag.
_NO_TAG = (2.0**31 - 1, 2.0**32 - 1, 2.0**63, 2.0**64)
_SAME_POINT = 1e-6  # Two files may differ by this fraction of the mesh, as in single precision.

Values = dict[Element, np.ndarray]


def read(file: MeshFile) -> RawMesh:
    tops = _top_grids(file)
    complete = (g for g in tops if g and all(grid.cells and grid.coordinates for grid in g))
    if (pieces := next(complete, None)) is None:
        raise MeshError(
            "no grid in it has both a Topology and a Geometry. If it holds only tags, name the "
            "mesh's own file, and give this one with --tags."
        )
    others = [grid for grids in tops if grids is not pieces for grid in grids]
    later = [_with_cells(grid, pieces[0]) for grid in others if _holds_tags(grid, pieces)]
    values = _load_items(file, [item for grid in pieces + later for item in grid.items])
    mesh = _TaggedMesh(pieces, values)
    for grid in later:
        is_same = not grid.coordinates or np.array_equal(_points(grid, values), mesh.points)
        blocks, count = _blocks(grid, values, len(mesh.points))
        if not is_same or not mesh.add(grid.name, blocks, count, _sets(grid, values, count)):
            raise _second_mesh(grid)
    mesh.listing.notices += _unread(pieces + others)
    for other in file.tags:
        with blaming(f"its file of tags {other.path or '-'}"):
            _add_file(mesh, other)
    return mesh.listing.mesh(mesh.points)


@dataclass(frozen=True)
class Grid:
    """The elements of the XML that matter, with references followed."""

    name: str
    topology: Element | None
    geometry: Element | None
    cells: list[Element]  # These are the data items of the topology.
    coordinates: list[Element]
    tags: list[Element]  # There is at most one.
    sets: list[tuple[str, Element]]  # Each set of cells has a name and a data item.
    unread: list[str]  # These sets and tags lie on faces or edges, and are left out.
    timed: bool

    @property
    def items(self) -> list[Element]:
        return [*self.cells, *self.coordinates, *self.tags, *(item for _, item in self.sets)]


def _top_grids(file: MeshFile) -> list[list[Grid]]:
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
        return [] if parent is None else [_referred_to(each, root) for each in parent.iterfind(tag)]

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
    """The type of an XML element, from its own `key` or from "Type", which serves for all."""
    return element.get(key, element.get("type", default)).lower()


def _tag_item(on_cells: dict[str, list[Element]], any_name: bool) -> list[Element]:
    """The attribute named like a tag, or else the only one: FEniCS lets users name it."""
    if (name := tag_array(on_cells)) is not None:
        return on_cells[name]
    plain = [item for items in on_cells.values() for item in items if len(item) == 0]
    return plain if any_name and len(on_cells) == 1 else []


def _referred_to(element: Element, root: Element) -> Element:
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


def _dimensions(item: Element) -> list[int]:
    return [parse_count(word) for word in item.get("dimensions", "").split()]


def _load_items(file: MeshFile, items: list[Element]) -> dict[Element, np.ndarray]:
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
        if _dimensions(item) and len(array) != math.prod(_dimensions(item)):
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
    return cursor.take(math.prod(_dimensions(item)), f"{_KINDS[name]}{size}")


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
    return ElementBlock.of_shape(shape, np.arange(len(table)), table)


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
            blocks.append(
                ElementBlock.of_face_streams(gather(values, first, ends[places] - first), places)
            )
        elif code in _SHAPES:
            shape, n = _SHAPES[code]
            blocks.append(
                ElementBlock.of_shape(shape, places, values[first[:, None] + np.arange(n)])
            )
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


class _TaggedMesh:
    """The points and elements of the first grid, to which other grids add facets and sets."""

    def __init__(self, pieces: list[Grid], values: Values) -> None:
        self.listing = Listing()
        self._taken: set[tuple[int, str]] = set()  # Each set takes a dimension and a name.
        parts, n_points = list[Floats](), 0
        # Tags that are all 0 make no region.
        is_tagged = any(values[item].any() for grid in pieces for item in grid.tags)
        for grid in pieces:
            points = _points(grid, values)
            blocks, count = _blocks(grid, values, len(points))
            places = self.listing.add_blocks(blocks, count, first_point=n_points)
            sets = _sets(grid if is_tagged else replace(grid, tags=[]), values, count)
            dims = element_dimensions(blocks, count)
            for key, rows in sets.items():
                self._name(key, places[rows], set(dims[rows].tolist()))
            if n_points and parts[0].shape[1] != points.shape[1]:
                raise damaged("its grids differ in the number of coordinates")
            if not n_points:
                parts.clear()  # An empty grid may have any number of coordinates.
            parts.append(points)
            n_points += len(points)
        self.points = np.concatenate(parts)
        self.cells = ElementBlock.join(self.listing.blocks, self.listing.dim)

    def add(
        self, title: str, blocks: list[ElementBlock], count: int, sets: dict[SetKey, Ints]
    ) -> bool:
        """Take another grid's sets and facets. Returns False if it has a cell that the mesh lacks.

        A name that an earlier grid has in the same dimension becomes "title:name".
        """
        dim = self.cells.dim
        listed = ElementBlock.join(blocks, dim)
        found = find_keys(_keys(self.cells), _keys(listed))
        if (found < 0).any() or any(block.dim > dim for block in blocks):
            return False
        places = self.listing.add_blocks([block for block in blocks if block.dim < dim], count)
        places[listed.elements] = self.cells.elements[found]
        dims, taken = element_dimensions(blocks, count), set(self._taken)
        for key, rows in sets.items():
            own_dims = set(dims[rows].tolist())
            while any((each, key.word) in taken for each in own_dims):
                key = key._replace(word=f"{title}:{key.word}")
            self._name(key, places[rows], own_dims)
        return True

    def _name(self, key: SetKey, places: Ints, dims: set[int]) -> None:
        self._taken.update((dim, key.word) for dim in dims)
        self.listing.name(key.word, places, key.kind)


def _add_file(mesh: _TaggedMesh, file: MeshFile) -> None:
    """Add the tags of a further file. Its points, if it has any, may be numbered otherwise."""
    grids = [grid for pieces in _top_grids(file) for grid in pieces]
    with_points = next((grid for grid in grids if grid.coordinates), None)
    grids = [_with_cells(grid, grids[0]) for grid in grids if grid.tags or grid.sets]
    grids = [grid for grid in grids if grid.cells]
    shared = with_points.coordinates if with_points else []
    values = _load_items(file, shared + [item for grid in grids for item in grid.items])
    dim, is_tagged = mesh.cells.dim, False
    for grid in grids:
        holder = grid if grid.coordinates else with_points
        points = _points(holder, values) if holder else mesh.points
        blocks, count = _blocks(grid, values, len(points))
        numbers, sets = _point_numbers(points, mesh.points), _sets(grid, values, count)
        blocks = [block.renumbered(numbers.take) for block in blocks]
        if not (
            all((block.loops.values >= 0).all() for block in blocks)
            and mesh.listing.sides(dim).include(ElementBlock.join(blocks, dim - 1).loops)
            and mesh.add(file.path.stem if file.path else grid.name, blocks, count, sets)
        ):
            raise MeshError(
                f"the elements of its grid {quoted(grid.name)} are not all cells or faces of this "
                "mesh. Give the file that was written with the mesh."
            )
        is_tagged |= bool(sets) and any(block.dim >= dim - 1 for block in blocks)
    if not is_tagged:
        raise MeshError(
            "it tags no cells or facets. The tags must be whole numbers, in a grid's only cell "
            "attribute or in one that is named 'tags'."
        )
    mesh.listing.notices += _unread(grids)


def _point_numbers(points: Floats, own: Floats) -> Ints:
    """Which of the mesh's `own` points each point is; -1 if none is there, or two are as near."""
    points, own = (np.pad(each, ((0, 0), (0, 3 - each.shape[1]))) for each in (points, own))
    if not (len(own) and np.isfinite(points).all() and np.isfinite(own).all()):
        return np.full(len(points), -1)
    tolerance = _SAME_POINT * np.ptp(own, axis=0).max()
    if points.shape == own.shape and np.abs(points - own).max() <= tolerance:
        return np.arange(len(own))
    from scipy.spatial import KDTree

    distances, nearest = KDTree(own).query(points, k=2)
    is_found = (distances[:, 0] <= tolerance) & (distances[:, 0] < distances[:, 1])
    return np.where(is_found, nearest[:, 0], -1)


def _with_cells(grid: Grid, first: Grid) -> Grid:
    """A grid with no Topology of its own takes that of the first, by an xi:include."""
    if grid.topology is not None:
        return grid
    return replace(grid, topology=first.topology, cells=first.cells)


def _holds_tags(grid: Grid, pieces: list[Grid]) -> bool:
    """Whether a later grid is more than results on the mesh, which may repeat its points."""
    if not grid.timed:
        return bool(grid.cells or (grid.topology is None and (grid.tags or grid.sets)))
    sizes = [[_dimensions(item) for item in each.coordinates] for each in (grid, *pieces)]
    if grid.coordinates and sizes[0] not in sizes[1:]:
        raise _second_mesh(grid)
    return False


def _points(grid: Grid, values: Values) -> Floats:
    assert grid.geometry is not None  # It has coordinates.
    kind = _type(grid.geometry, "geometrytype", "xyz")
    if kind not in _WIDTHS or grid.geometry.get("origin", "0").strip("0. "):
        raise unreadable(f"an XDMF geometry of type {quoted(kind)}, or with its own Origin")
    parts, width = [values[item] for item in grid.coordinates], _WIDTHS[kind]
    sizes = {len(part) for part in parts}
    shape = _dimensions(grid.coordinates[0])
    has_other_rows = len(shape) == 2 and {shape[1], width} == {2, 3}
    if has_other_rows or len(parts) != kind.count("_") + 1 or len(sizes) > 1 or sizes.pop() % width:
        raise damaged(f"its coordinates do not suit the geometry type {quoted(kind)}")
    return np.hstack([part.reshape(-1, width) for part in parts]).astype(np.float64)


def _blocks(grid: Grid, values: Values, n_points: int) -> tuple[list[ElementBlock], int]:
    """The elements, with places from 0, and their number."""
    topology, item = grid.topology, grid.cells[0]
    assert topology is not None  # It has cells.
    width = _dimensions(item)[-1] if len(_dimensions(item)) == 2 else 0
    name, nodes = _type(topology, "topologytype"), as_ints(values[item], "the topology")
    if topology.get("order") or any(count_attribute(topology, key, 0) for key in _OFFSETS):
        raise unreadable("an XDMF topology with its own Order or BaseOffset")
    if name == "mixed":
        blocks, count = _mixed(nodes)
    else:
        stated = count_attribute(topology, "nodesperelement", 0)
        blocks = [_uniform(name, nodes, stated or width)]
        count = len(blocks[0].elements)
        if stated and len(nodes) != count * stated:
            raise damaged(f"its NodesPerElement does not suit the type {quoted(name)}")
        if count != count_attribute(topology, "numberofelements", count):
            raise truncated("exactly the elements that NumberOfElements announces")
    if any(out_of_range(block.loops.values, n_points).any() for block in blocks):
        raise damaged(f"the grid {quoted(grid.name)} lists a point that is out of range")
    return blocks, count


def _sets(grid: Grid, values: Values, count: int) -> dict[SetKey, Ints]:
    """The elements that have each tag, and those of each named set. Vectors are no tags."""
    sets = {}
    for tags in (values[item] for item in grid.tags):
        if len(tags) == count:
            tagged = tagged_sets(tags, even_if_zero=True)
            sets = {SetKey(n, "number"): tagged[n] for n in tagged if float(n) not in _NO_TAG}
        elif count and len(tags) % count:
            raise unreadable(f"{len(tags):,} values for the {count:,} cells of {quoted(grid.name)}")
    for name, item in grid.sets:
        rows = as_ints(values[item], f"the set {quoted(name)}")
        if out_of_range(rows, count).any():
            raise damaged(f"the set {quoted(name)} lists a cell that is out of range")
        sets[SetKey(name)] = np.union1d(sets.get(SetKey(name), rows), rows)
    return sets


def _unread(grids: list[Grid]) -> list[str]:
    """XDMF does not say how the faces and edges of a cell are numbered."""
    return [
        f"Warning: Left out {quoted(name)}, which goes by the numbers of faces or edges. To keep "
        "it, write those as a grid of their own."
        for name in dict.fromkeys(name for grid in grids for name in grid.unread)
    ]


def _second_mesh(grid: Grid) -> MeshError:
    remedy = "Write the mesh to a file of its own."
    return unreadable(f"a second mesh, the grid {quoted(grid.name)}", remedy)


def _keys(block: ElementBlock) -> Ints:
    """A key that the same element shares, wherever its list of points starts."""
    loops = block.loops
    if block.face_counts is not None:
        loops = Ragged(loops.values, loops.offsets[offsets_of(block.face_counts)])
    return set_keys(loops)
