"""Gmsh's formats 2 and 4.0 to 4.2, as text or binary. Physical groups become regions and groups."""

import re
from dataclasses import dataclass

import numpy as np

from wgcli.errors import MeshError
from wgcli.formats.parsing import shapes
from wgcli.formats.parsing.listing import ElementBlock, Listing
from wgcli.formats.parsing.mesh_file import MeshFile
from wgcli.formats.parsing.records import Numbering, as_ints, record_starts
from wgcli.formats.parsing.refusals import damaged, quoted, truncated
from wgcli.formats.parsing.scanning import ByteOrder, Cursor, as_utf8
from wgcli.mesh.mesh import RawMesh, announce
from wgcli.numerics.arrays import Floats, Ints, equal_groups, ranges
from wgcli.support.text import decode

NO_REGION = "(no region)"  # wgcli writes the cells of no region into this physical group.

_ENTITIES = ("Point", "Curve", "Surface", "Volume")
_SAVE_ALL = (
    "The file names physical groups but puts no element in them, as Mesh.SaveAll does in format "
    "2.2. Save it in format 4.1 to keep the groups."
)

_LARGEST = 1e150  # The square of this coordinate is still finite.
_BENT = 1e-2  # No rounding moves a flat mesh off its plane by this fraction of its extent.

# Each shape has Gmsh's element types, with their numbers of nodes. The linear type comes first.
# fmt: off
TYPES = {
    shapes.POINT: {15: 1},
    shapes.SEGMENT: {1: 2, 8: 3, 26: 4, 27: 5, 28: 6, 62: 7, 63: 8, 64: 9, 65: 10, 66: 11},
    shapes.TRIANGLE: {
        2: 3, 9: 6, 21: 10, 23: 15, 25: 21, 42: 28, 43: 36, 44: 45, 45: 55, 46: 66,
        20: 9, 22: 12, 24: 15, 52: 18, 53: 21, 54: 24, 55: 27, 56: 30,
    },
    shapes.QUADRILATERAL: {
        3: 4, 10: 9, 36: 16, 37: 25, 38: 36, 47: 49, 48: 64, 49: 81, 50: 100, 51: 121,
        16: 8, 39: 12, 40: 16, 41: 20, 57: 24, 58: 28, 59: 32, 60: 36, 61: 40,
    },
    shapes.TETRAHEDRON: {
        4: 4, 11: 10, 29: 20, 30: 35, 31: 56, 71: 84, 72: 120, 73: 165, 74: 220, 75: 286,
        137: 16, 32: 22, 33: 28, 79: 34, 80: 40, 81: 46, 82: 52, 83: 58,
    },
    shapes.HEXAHEDRON: {
        5: 8, 12: 27, 92: 64, 93: 125, 94: 216, 95: 343, 96: 512, 97: 729, 98: 1000,
        17: 20, 99: 32, 100: 44, 101: 56, 102: 68, 103: 80, 104: 92, 105: 104,
    },
    shapes.WEDGE: {
        6: 6, 13: 18, 90: 40, 91: 75, 106: 126, 107: 196, 108: 288, 109: 405, 110: 550,
        18: 15, 111: 24, 112: 33, 113: 42, 114: 51, 115: 60, 116: 69, 117: 78,
    },
    shapes.PYRAMID: {
        7: 5, 14: 14, 118: 30, 119: 55, 120: 91, 121: 140, 122: 204, 123: 285, 124: 385,
        19: 13, 125: 21, 126: 29, 127: 37, 128: 45, 129: 53, 130: 61, 131: 69,
    },
}
# fmt: on
_SHAPES = {code: (shape, n) for shape, codes in TYPES.items() for code, n in codes.items()}
_NODE_COUNTS = np.array([_SHAPES[code][1] if code in _SHAPES else 0 for code in range(256)])
_FORMAT = re.compile(rb"\$MeshFormat\s+(\d+(?:\.\d+)?)\s+([01])\s+(\d+)[ \t\r]*\n?", re.IGNORECASE)
_FORMAT_1 = re.compile(rb"\$NOD\s", re.IGNORECASE)  # Format 1 has no header.
_OPENING = re.compile(rb"\$(?!End)(\w+)[ \t\r]*\n?", re.IGNORECASE)
_BYTE_ORDERS: dict[bytes, ByteOrder] = {b"\1\0\0\0": "<", b"\0\0\0\1": ">"}
_NEEDED = ("nodes", "parametricnodes", "elements", "polytopes", "entities", "partitionedentities")

Physicals = dict[tuple[int, int], list[int]]  # The keys are (dimension, entity).


@dataclass(frozen=True, eq=False)
class Run:
    """Elements of one type that are in the same physical groups."""

    shape: shapes.Shape
    places: Ints  # Places count through all the elements of the file.
    tags: Ints
    nodes: Ints  # (n, nodes per element)
    physicals: list[int]


def read(file: MeshFile) -> RawMesh:
    sections = GmshFile(file.data)
    names, entities = sections.names(), sections.entities()
    node_tags, points = sections.nodes()
    runs = [run for run in sections.elements(entities) if len(run.tags)]
    dim = max((run.shape.dim for run in runs), default=0)
    model_dim = max((entity_dim for entity_dim, _ in entities), default=0)
    if dim < model_dim:
        raise _only_boundary(model_dim)
    if len(node_tags) == 0:
        raise MeshError("it holds no nodes and no cells. Mesh the domain before saving it.")

    listing, nodes = Listing(), Numbering(node_tags, "node")
    labels, blocks = np.zeros(sum(len(run.tags) for run in runs), np.int64), []
    for run in runs:
        labels[run.places] = run.tags
        if run.shape.dim >= dim - 1:
            table = nodes.of_cells(run.nodes, run.tags, run.shape.n_corners)
            blocks.append(ElementBlock.of_shape(run.shape, run.places, table))
        for tag in run.physicals:
            name = names.get((run.shape.dim, tag))
            if name != NO_REGION:
                listing.name(name or str(tag), run.places, "name" if name else "number")
    listing.add_blocks(blocks, len(labels), labels)
    raw = listing.mesh(points)
    if not entities and _is_bent(raw):
        raise _only_boundary(dim + 1)
    return announce(raw, _SAVE_ALL) if names and not any(run.physicals for run in runs) else raw


def _is_bent(raw: RawMesh) -> bool:
    """Whether the cells are far from lying on one line, if segments, or one plane, if polygons."""
    if raw.dim == 3:
        return False
    points = raw.points[np.bincount(raw.layers[0].values, minlength=len(raw.points)) > 0]
    if len(points) <= raw.dim + 1 or not (np.abs(points) < _LARGEST).all():
        return False
    extents = np.linalg.svd(points - points.mean(axis=0), compute_uv=False)
    return bool(extents[raw.dim] > _BENT * extents[raw.dim - 1])


def _only_boundary(dim: int) -> MeshError:
    entity = _ENTITIES[dim]
    found = {3: "a surface in 3D", 2: "curves"}.get(dim, "points")
    return MeshError(
        f"it has no {dim}D cells: at most the boundary was saved ({found}). Once a model has "
        f"physical groups, Gmsh saves only their elements. Add a Physical {entity} for the domain "
        f"or set Mesh.SaveAll = 1, and mesh with `gmsh -{dim}`."
    )


class GmshFile:
    def __init__(self, data: bytes) -> None:
        header = _FORMAT.search(data)
        if header is None or header[2] == b"0":
            data = as_utf8(data)
            header = _FORMAT.search(data)
        if header is None and not _FORMAT_1.search(data):
            raise MeshError(
                "it has no valid $MeshFormat section. Save it from Gmsh in format 4.1 or 2.2."
            )
        self.version = float(header[1]) if header else 1
        if header is None or not (2 <= self.version < 3 or self.version in (4.0, 4.1, 4.2)):
            raise MeshError(
                f"Gmsh format {self.version:g} cannot be read. Save it in format 4.1 or 2.2, as "
                "`gmsh old.msh -save -o new.msh` does."
            )
        self.size_type = "u4" if header[3] == b"4" else "u8"
        self.tag_type = self.size_type if self.version >= 4.1 else "i4"
        self.byte_order: ByteOrder | None = None
        if header[2] == b"1":
            one = data[header.end() : header.end() + 4]
            self.byte_order = _BYTE_ORDERS.get(one)
            if self.byte_order is None:
                raise damaged("its $MeshFormat section shows no byte order")
        self.sections = self._split(data)
        if "polytopes" in self.sections:
            raise MeshError(
                "it has a section $Polytopes, whose cells cannot be read. Save polygons and "
                "polyhedra as VTU."
            )

    def _split(self, data: bytes) -> dict[str, list[Cursor]]:
        sections: dict[str, list[Cursor]] = {}
        position = 0
        while opening := _OPENING.search(data, position):
            name = opening[1].decode()
            # A name may hold the very word that closes its section.
            own_line = rb'(?![^\r\n]*")' if name.lower() == "physicalnames" else b""
            ending = re.compile(rb"\$End" + opening[1] + own_line, re.IGNORECASE)
            closing = ending.search(data, opening.end())
            if closing is None:
                if name.lower() in _NEEDED or "elements" not in sections:
                    raise truncated(f"the section {quoted('$' + name)}, which has no end")
                break
            cursor = Cursor(data, f"${name}", opening.end(), closing.start(), self.byte_order)
            sections.setdefault(name.lower(), []).append(cursor)
            position = closing.end()
        return sections

    def names(self) -> dict[tuple[int, int], str]:
        """The name of each physical group, by its dimension and tag."""
        entry = re.compile(r"^[ \t]*(?:(\d)[ \t]+)?(\d{1,10})[ \t]+(\S.*)", re.MULTILINE)
        names = {}
        for cursor in self.sections.get("physicalnames", []):
            for dim, tag, name in entry.findall(decode(cursor.unread)):
                for each in [int(dim)] if dim else range(4):  # Version 2.0 gives no dimension.
                    names[each, int(tag)] = name.strip().strip('"')
        return names

    def entities(self) -> Physicals:
        physicals: Physicals = {}
        if self.version < 4:
            return physicals
        for name in ("entities", "partitionedentities"):
            for cursor in self.sections.get(name, []):
                partitioned = name != "entities"
                if partitioned:
                    cursor.count(self.size_type)  # This counts the partitions.
                    cursor.skip(2 * cursor.count(self.size_type), "i4")  # Skip the ghost entities.
                for dim, count in enumerate(cursor.ints(4, self.size_type)):
                    for _ in range(count):
                        tag, tags = self._entity(cursor, dim, partitioned)
                        physicals[dim, tag] = tags
        return physicals

    def _entity(self, cursor: Cursor, dim: int, partitioned: bool) -> tuple[int, list[int]]:
        tag = int(cursor.ints(1)[0])
        if partitioned:
            cursor.skip(2, "i4")  # Skip the parent entity.
            cursor.skip(cursor.count(self.size_type), "i4")
        cursor.skip(3 if dim == 0 and self.version >= 4.1 else 6, "f8")
        tags = np.abs(cursor.ints(cursor.count(self.size_type))).tolist()
        if dim > 0:
            cursor.skip(cursor.count(self.size_type), "i4")
        if dim > 0 and self.version >= 4.2:  # Each embedded entity has a dimension and a tag.
            cursor.skip(2 * cursor.count(self.size_type), "i4")
        return tag, tags

    def nodes(self) -> tuple[Ints, Floats]:
        """The tags of the nodes, and their coordinates."""
        parts: list[tuple[Ints, Floats]] = [(np.zeros(0, np.int64), np.zeros((0, 3)))]
        for cursor in self.sections.get("nodes", []):
            if self.version < 4:
                parts.append(_tagged_points(cursor, _leading_count(cursor), 3))
            else:
                parts += [self._node_block(cursor) for _ in range(self._block_count(cursor))]
            cursor.finish()
        parts += map(_parametric_nodes, self.sections.get("parametricnodes", []))
        return np.concatenate([tags for tags, _ in parts]), np.concatenate([x for _, x in parts])

    def _block_count(self, cursor: Cursor) -> int:
        return int(cursor.ints(4 if self.version >= 4.1 else 2, self.size_type)[0])

    def _block_header(self, cursor: Cursor) -> tuple[int, int, int, int]:
        """A block's dimension, its entity's tag, its type or parametric flag, and its count."""
        dim, entity, kind = cursor.ints(3).tolist()
        if self.version == 4.0:
            dim, entity = entity, dim
        if not 0 <= dim <= 3:
            raise damaged(f"{cursor.what} has a block of dimension {dim}")
        return dim, entity, kind, cursor.count(self.size_type)

    def _node_block(self, cursor: Cursor) -> tuple[Ints, Floats]:
        dim, _, parametric, count = self._block_header(cursor)
        width = 3 + (dim if parametric else 0)
        if self.version == 4.0:
            return _tagged_points(cursor, count, width)
        tags = cursor.ints(count, self.tag_type)
        return tags, cursor.floats(count * width).reshape(count, width)[:, :3]

    def elements(self, physicals: Physicals) -> list[Run]:
        if "elements" not in self.sections:
            raise truncated("a mesh, as it has no $Elements section")
        runs: list[Run] = []
        for cursor in self.sections["elements"]:
            place = sum(len(run.tags) for run in runs)
            if self.version < 4:
                runs += _version_2_elements(cursor, place)
                continue
            for _ in range(self._block_count(cursor)):
                dim, entity, code, count = self._block_header(cursor)
                shape, n_nodes = _shape(code)
                rows = cursor.ints(count * (1 + n_nodes), self.tag_type).reshape(-1, 1 + n_nodes)
                places, tags = place + np.arange(count), physicals.get((dim, entity), [])
                runs.append(Run(shape, places, rows[:, 0], rows[:, 1:], tags))
                place += count
            cursor.finish()
        return runs


def _shape(code: int) -> tuple[shapes.Shape, int]:
    if code not in _SHAPES:
        raise MeshError(
            f"it has elements of type {code}, which is none of Gmsh's standard types. "
            "Save polygons and polyhedra as VTU."
        )
    return _SHAPES[code]


def _leading_count(cursor: Cursor) -> int:
    """The count that opens a section in version 2, which is text even in a binary file."""
    if cursor.byte_order is None:
        return cursor.count()
    return Cursor.on_excerpt(cursor.line(), cursor.what).count()


def _tagged_points(cursor: Cursor, count: int, width: int) -> tuple[Ints, Floats]:
    """Records "tag x y z ...", with `width` numbers after the tag."""
    if cursor.byte_order:
        records = cursor.take(count, np.dtype([("tag", "i4"), ("x", "f8", width)]))
        return records["tag"].astype(np.int64), records["x"][:, :3].astype(np.float64)
    rows = cursor.floats(count * (1 + width)).reshape(count, 1 + width)
    return as_ints(rows[:, 0], cursor.what), rows[:, 1:4]


def _parametric_nodes(cursor: Cursor) -> tuple[Ints, Floats]:
    """Records "tag x y z dim entity", followed by u on a curve and by u v on a surface."""
    count = _leading_count(cursor)
    words = cursor.take(None, "i4" if cursor.byte_order else "f8")
    real = 2 if cursor.byte_order else 1  # A real number takes so many words.

    def lengths_at(at: Ints) -> Ints:
        dim = words.take(at + 1 + 3 * real, mode="clip")
        n_parameters = np.select([dim == 1, dim == 2], [1, 2])
        return 3 + real * (3 + n_parameters)

    starts = record_starts(len(words), lengths_at, cursor.what, count, more_may_follow=True)
    points = words[starts[:, None] + 1 + np.arange(3 * real)]
    if cursor.byte_order:
        points = points.view(cursor.byte_order + "f8").astype(np.float64)
    return as_ints(words[starts], cursor.what), points


def _version_2_elements(cursor: Cursor, first_place: int) -> list[Run]:
    count = _leading_count(cursor)
    values = cursor.ints()
    locate = _binary_records if cursor.byte_order else _text_records
    tags, codes, first_tags, n_tags = locate(values, cursor.what)
    if len(tags) < count:
        raise truncated(cursor.what)
    physicals = np.where(n_tags > 0, np.abs(values.take(first_tags, mode="clip")), 0)
    runs = []
    for members in equal_groups(physicals * len(_NODE_COUNTS) + codes):
        shape, n_nodes = _shape(int(codes[members[0]]))
        nodes = values[(first_tags + n_tags)[members, None] + np.arange(n_nodes)]
        physical = int(physicals[members[0]])
        groups = [physical] if physical else []
        runs.append(Run(shape, first_place + members, tags[members], nodes, groups))
    return runs


def _record_sizes(codes: Ints, n_tags: Ints) -> Ints:
    """How many tags and nodes an element lists; very negative if it is not valid."""
    n_nodes = _NODE_COUNTS.take(codes, mode="clip")
    return np.where((n_nodes > 0) & (n_tags >= 0) & (n_tags < 2**20), n_tags + n_nodes, -9)


def _text_records(values: Ints, what: str) -> tuple[Ints, Ints, Ints, Ints]:
    """Each element's own tag, type, first tag's position and number of tags.

    A record is "tag type n_tags tags... nodes...".
    """

    def lengths_at(at: Ints) -> Ints:
        return 3 + _record_sizes(values.take(at + 1, mode="clip"), values.take(at + 2, mode="clip"))

    starts = record_starts(len(values), lengths_at, what)
    return values[starts], values[starts + 1], starts + 3, values[starts + 2]


def _binary_records(values: Ints, what: str) -> tuple[Ints, Ints, Ints, Ints]:
    """What `_text_records` gives, from "type count n_tags" and then rows "tag tags... nodes..."."""

    def lengths_at(at: Ints) -> Ints:
        counts = values.take(at + 1, mode="clip")
        sizes = 1 + _record_sizes(values[at], values.take(at + 2, mode="clip"))
        return np.where((counts >= 0) & (sizes > 0), 3 + counts * sizes, 0)

    heads = record_starts(len(values), lengths_at, what)
    counts = values[heads + 1]
    owners = np.repeat(heads, counts)
    codes, n_tags = values[owners], values[owners + 2]
    starts = owners + 3 + ranges(0 * counts, counts) * (1 + _record_sizes(codes, n_tags))
    return values[starts], codes, starts + 1, n_tags
