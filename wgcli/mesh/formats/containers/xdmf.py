"""XDMF: the first grid is the mesh, and later grids on its points tag its cells or facets."""

from dataclasses import dataclass
from xml.etree.ElementTree import Element

import numpy as np

from wgcli.errors import MeshError
from wgcli.mesh.formats.containers.xdmf_items import dimensions, load_items, referred_to
from wgcli.mesh.formats.containers.xdmf_topology import topology_blocks
from wgcli.mesh.formats.parsing.elements import Block, join_blocks, tag_array, tagged_sets
from wgcli.mesh.formats.parsing.listing import Listing
from wgcli.mesh.formats.parsing.mesh_file import MeshFile
from wgcli.mesh.formats.parsing.scanning import damaged, quoted, unreadable, whole
from wgcli.mesh.formats.parsing.xml_tree import parse_xml
from wgcli.mesh.primitives.rows import find_keys, set_keys
from wgcli.mesh.raw import RawMesh
from wgcli.numerics.arrays import Floats, Ints, Ragged, offsets_of
from wgcli.support.text import decode

_WIDTHS = {"xyz": 3, "xy": 2, "x": 1, "x_y_z": 1, "x_y": 1}  # of each data item of a geometry
_DEEPEST = 20  # collections within collections; real files have two
_ONE_MESH = "Write the mesh to a file of its own."

Values = dict[Element, np.ndarray]


@dataclass(frozen=True)
class _Grid:
    """The elements of the XML that matter, with references followed."""

    name: str
    topology: Element | None
    geometry: Element | None
    cells: list[Element]  # the data items of the topology
    coordinates: list[Element]
    tags: list[Element]  # at most one
    timed: bool


def read_xdmf(file: MeshFile) -> RawMesh:
    root = parse_xml(decode(file.data), "Xdmf", plain_entities=True)
    if any(node.tag == "include" and node.get("href") for node in root.iter()):
        raise unreadable("an xi:include of another XDMF file", "Name the file that has the mesh.")
    tops = [_grids(grid, root, False, 0) for grid in root.iterfind("domain/grid")]
    complete = (g for g in tops if g and all(grid.cells and grid.coordinates for grid in g))
    if (pieces := next(complete, None)) is None:
        raise MeshError("no grid in it has both a Topology and a Geometry. Write the mesh too.")
    others = [grid for grids in tops if grids is not pieces for grid in grids]
    later = [grid for grid in others if _holds_tags(grid, pieces)]
    items = [item for grid in pieces + later for item in grid.cells + grid.coordinates + grid.tags]
    values, listing = load_items(file, items), Listing()
    parts, n_points = list[Floats](), 0
    for grid in pieces:
        own = _points(grid, values)
        blocks, count = _blocks(grid, values, len(own))
        places = listing.add_blocks(blocks, count, n_points)
        for item in grid.tags:
            if len(values[item]) == count:
                listing.tag(places, values[item])
        if n_points and parts[0].shape[1] != own.shape[1]:
            raise damaged("its grids differ in the number of coordinates")
        if not n_points:
            parts.clear()  # an empty grid may have any number of coordinates
        parts.append(own)
        n_points += len(own)
    points = np.concatenate(parts)
    taken: set[tuple[int, str]] = set()
    for grid in later:
        if grid.coordinates and not np.array_equal(_points(grid, values), points):
            raise unreadable(f"a second mesh, the grid {quoted(grid.name)}", _ONE_MESH)
        _add_tags(listing, grid, values, len(points), taken)
    return listing.mesh(points)


def _grids(grid: Element, root: Element, timed: bool, depth: int) -> list[_Grid]:
    """The grid, the parts of a collection in space, or the first step of one in time."""
    kind = grid.get("gridtype", grid.get("type", "uniform")).lower()
    if kind in ("collection", "tree") and depth < _DEEPEST:
        children = grid.findall("grid")
        if grid.get("collectiontype", "").lower() == "temporal":
            children, timed = children[:1], True
        return [each for child in children for each in _grids(child, root, timed, depth + 1)]
    if kind != "uniform" or grid.get("reference"):
        raise unreadable(f"an XDMF grid of type {quoted(grid.get('reference') or kind)}")

    def items(parent: Element | None) -> list[Element]:
        found = [] if parent is None else parent.findall("dataitem")
        return [referred_to(item, root) for item in found]

    topology, geometry = (
        next((referred_to(part, root) for part in grid.iterfind(tag)), None)
        for tag in ("topology", "geometry")
    )
    name = "" if topology is None else topology.get("topologytype", topology.get("type", ""))
    if name.lower().endswith("mesh"):
        raise unreadable(f"a structured XDMF grid of type {quoted(name)}")
    on_cells = {
        each.get("name", ""): items(each)[:1]
        for each in grid.iterfind("attribute")
        if each.get("center", "").lower() == "cell"
    }
    tags = _tag_item(on_cells, any_name=geometry is None or not timed)
    parts = (topology, geometry, items(topology)[:1], items(geometry))
    return [_Grid(grid.get("name", ""), *parts, tags, timed)]


def _tag_item(on_cells: dict[str, list[Element]], any_name: bool) -> list[Element]:
    """The attribute named like a tag, or else the only one: FEniCS lets users name it."""
    if (name := tag_array(on_cells)) is not None:
        return on_cells[name]
    plain = [item for items in on_cells.values() for item in items if len(item) == 0]
    return plain if any_name and len(on_cells) == 1 else []


def _holds_tags(grid: _Grid, pieces: list[_Grid]) -> bool:
    """Whether a later grid is more than results on the mesh, which may repeat its points."""
    if not grid.timed:
        return bool(grid.cells)
    sizes = [[dimensions(item) for item in each.coordinates] for each in (grid, *pieces)]
    if grid.coordinates and sizes[0] not in sizes[1:]:
        raise unreadable(f"a second mesh, the grid {quoted(grid.name)}", _ONE_MESH)
    return False


def _points(grid: _Grid, values: Values) -> Floats:
    assert grid.geometry is not None  # it has coordinates
    kind = grid.geometry.get("geometrytype", grid.geometry.get("type", "xyz")).lower()
    if kind not in _WIDTHS or grid.geometry.get("origin", "0").strip("0. "):
        raise unreadable(f"an XDMF geometry of type {quoted(kind)}, or with its own Origin")
    parts, width = [values[item] for item in grid.coordinates], _WIDTHS[kind]
    sizes = {len(part) for part in parts}
    if len(parts) != kind.count("_") + 1 or len(sizes) > 1 or sizes.pop() % width:
        raise damaged(f"its coordinates do not suit the geometry type {quoted(kind)}")
    with np.errstate(invalid="ignore"):
        return np.hstack([part.reshape(-1, width) for part in parts]).astype(np.float64)


def _blocks(grid: _Grid, values: Values, n_points: int) -> tuple[list[Block], int]:
    assert grid.topology is not None  # it has cells
    item = grid.cells[0]
    width = dimensions(item)[-1] if len(dimensions(item)) == 2 else 0
    blocks, count = topology_blocks(grid.topology, whole(values[item], "the topology"), width)
    if any(((b.loops.values < 0) | (b.loops.values >= n_points)).any() for b in blocks):
        raise damaged(f"the grid {quoted(grid.name)} lists a point that is out of range")
    return blocks, count


def _add_tags(
    listing: Listing, grid: _Grid, values: Values, n_points: int, taken: set[tuple[int, str]]
) -> None:
    """A number that an earlier grid has `taken` in the same dimension becomes "grid:number"."""
    blocks, count = _blocks(grid, values, n_points)
    dim = listing.dim
    own_dim = max((block.dim for block in blocks), default=0)
    if own_dim < dim:
        places = listing.add_blocks(blocks, count)
    else:
        cells, listed = join_blocks(listing.blocks, dim), join_blocks(blocks, own_dim)
        found = find_keys(_keys(cells), _keys(listed))
        if (found < 0).any() or len(found) != count:
            raise unreadable(f"a second mesh, the grid {quoted(grid.name)}", _ONE_MESH)
        places = cells.elements[found]
    for item in grid.tags:
        if len(values[item]) == count:
            for number, rows in tagged_sets(values[item], even_if_zero=True).items():
                name = f"{grid.name}:{number}" if (own_dim, number) in taken else number
                taken.add((own_dim, number))
                listing.name(name, places[rows])


def _keys(block: Block) -> Ints:
    """A key that the same element shares, wherever its list of points starts."""
    loops = block.loops
    if block.face_counts is not None:
        loops = Ragged(loops.values, loops.offsets[offsets_of(block.face_counts)])
    return set_keys(loops)
