"""The grids of an XDMF file: the parts of its XML that hold points, elements and tags."""

from dataclasses import dataclass
from xml.etree.ElementTree import Element

from wgcli.formats.containers.xdmf_items import referred_to
from wgcli.formats.parsing.elements import tag_array
from wgcli.formats.parsing.mesh_file import MeshFile
from wgcli.formats.parsing.scanning import quoted, unreadable
from wgcli.formats.parsing.xml_tree import parse_xml
from wgcli.support.text import decode

_DEEPEST = 20  # collections within collections; real files have two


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
