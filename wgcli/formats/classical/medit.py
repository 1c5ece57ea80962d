"""Medit's format, as text or binary, in which every element ends in a reference number."""

import re

import numpy as np

from wgcli.formats.parsing import shapes
from wgcli.formats.parsing.listing import Listing
from wgcli.formats.parsing.mesh_file import MeshFile
from wgcli.formats.parsing.records import as_ints
from wgcli.formats.parsing.refusals import quoted, truncated, unreadable
from wgcli.formats.parsing.scanning import ByteOrder, Cursor, Sections
from wgcli.formats.parsing.shapes import Shape
from wgcli.mesh.mesh import RawMesh
from wgcli.mesh.primitives.keys import distinct

# Each shape has keywords, and binary codes with their numbers of nodes for the degrees 1 to 4.
_TYPES = {
    shapes.SEGMENT: ("edges", {5: 2, 25: 3, 92: 4, 93: 5}),
    shapes.TRIANGLE: ("triangles", {6: 3, 24: 6, 90: 10, 91: 15}),
    shapes.QUADRILATERAL: ("quadrilaterals|quadrangles", {7: 4, 27: 9, 88: 16, 89: 25}),
    shapes.TETRAHEDRON: ("tetrahedra", {8: 4, 30: 10, 96: 20, 97: 35}),
    shapes.PYRAMID: ("pyramids", {49: 5, 87: 14, 100: 30, 101: 55}),
    shapes.WEDGE: ("prisms|pentahedra", {9: 6, 86: 18, 102: 40, 103: 75}),
    shapes.HEXAHEDRON: ("hexah?edra", {10: 8, 33: 27, 98: 64, 99: 125}),
}
_KEYWORDS = {
    code: f"{names.partition('|')[0].replace('?', '')}p{degree}"
    for names, codes in _TYPES.values()
    for degree, code in enumerate(codes, 1)
}
# The other binary keywords that matter. The rest say nothing of the cells.
_KEYWORDS |= {3: "dimension", 4: "vertices", 46: "polyhedra", 47: "polygons", 54: "end"}
_KEYWORDS |= dict.fromkeys(range(127, 155), "ordering")
_KEYWORDS |= dict.fromkeys(range(200, 209), "polyhedra")
# Text keywords of libMeshb, Mmg and FreeFEM that say nothing of the cells.
_HARMLESS = (
    r"meshversion|dimension|vertices$|corners|ridges|required|tangent|normal|angleof|.*solat"
    r"|.*ongeom|subdomain|fault_|extravertices|boundingbox|privatetable|iterations|time|coarsehexa"
    r"|comments|periodic|parallel|[id]refgroups|bezier|byteflow|floatingpoint|.*reference"
    r"|boundarylayers|domains|.*gid$|identifier|geometry|mesh(support|of)|.*onsupport"
    r"|[hm]\w*vertices|cracked|equivalen|numberof|global"
)
# A keyword may stand anywhere on a line. After free text it must open one, and have a number.
_KEYWORD = re.compile(rb"[A-Za-z](?<!\S.)\w{2,}+(?<!(?i:nan|inf))")
_KEYWORD_AFTER_TEXT = re.compile(rb"(?im)^[ \t]*(?:[a-z]\w*(?=\s+\d+\s)|end[ \t]*$)")
_FREE_TEXT = ("comments", "identifier", "geometry", "referencestrings")
_EXPORT = "Export the mesh with standard elements, or as VTU."


def read(file: MeshFile) -> RawMesh:
    text, sections = re.sub(rb'"[^"\n]*"|#[^\n]*', b"", file.text), Sections()
    word = _KEYWORD.search(text)
    while word and (name := word[0].strip().decode().lower()) != "end":
        start = word.end()
        word = (_KEYWORD_AFTER_TEXT if name in _FREE_TEXT else _KEYWORD).search(text, start)
        end = word.start() if word else len(text)
        sections.append((name, Cursor(text, f"the section {quoted(name)}", start, end)))
    raw = _mesh(sections, "i4", "f8")
    # Some writers leave out the closing keyword, so its absence alone shows no truncation.
    linear = raw.n_further_nodes == 0
    if word is None and linear and len(distinct(raw.layers[0].values)) < len(raw.points):
        raise truncated("its cells, as vertices are left over and 'End' is missing")
    return raw


def read_binary(file: MeshFile) -> RawMesh:
    """The mesh of a binary file, where each keyword's code is followed by the next one's place."""
    data, sections = file.data, Sections()
    order: ByteOrder = "<" if data[:1] == b"\1" else ">"
    cursor = Cursor(data, "its keywords", 4, byte_order=order)
    if not 1 <= (version := cursor.count()) <= 4:
        raise unreadable(f"version {version} of binary Medit", _EXPORT)
    while (name := _KEYWORDS.get(cursor.count(), "comments")) != "end":
        end = cursor.count("i8" if version > 2 else "i4")
        if not cursor.position <= end <= len(data):
            raise truncated(f"the section {quoted(name)}")
        sections.append((name, Cursor(data, quoted(name), cursor.position, end, order)))
        cursor.position = end
    return _mesh(sections, "i8" if version == 4 else "i4", "f4" if version == 1 else "f8")


def _mesh(sections: Sections, integer: str, real: str) -> RawMesh:
    dimension, listing = sections.find("dimension"), Listing(base=1)
    dim = dimension.dimension() if dimension else None
    points = _vertices(sections.need("vertices"), dim, integer, real)
    for name, cursor in sections:
        if element := _element(name):
            rows = as_ints(_rows(cursor, element[1] + 1, integer), cursor.what)
            places = listing.add(element[0], rows[:, :-1], np.arange(1, len(rows) + 1))
            listing.tag(places, rows[:, -1])
        elif name.endswith("ordering"):
            _check_corners_come_first(name, cursor)
        elif not re.match(_HARMLESS, name):
            raise unreadable(f"the Medit keyword {quoted(name)}", _EXPORT)
    if sum(name == "vertices" for name, _ in sections) > 1:
        raise unreadable("a second list of vertices", _EXPORT)
    return listing.mesh(points, single=real == "f4")


def _element(keyword: str) -> tuple[Shape, int] | None:
    """The shape and the number of nodes of the elements under a keyword, if it lists any."""
    for shape, (names, codes) in _TYPES.items():
        if match := re.fullmatch(rf"(?:{names})(?:[pq]([1-4]))?", keyword):
            return shape, list(codes.values())[int(match[1] or 1) - 1]
    return None


def _vertices(cursor: Cursor, dim: int | None, integer: str, real: str) -> np.ndarray:
    """The points. If no dimension is given, the length of the lines shows it, or else it is 3."""
    if cursor.byte_order is None:
        rows = _rows(cursor, (dim or 3) + 1, real)
        return rows if rows.shape[1] == dim else rows[:, :-1]  # Some writers give no references.
    row = np.dtype([("point", real, dim or 3), ("reference", integer)])
    return cursor.take(cursor.count(integer), row)["point"].astype(np.float64)


def _rows(cursor: Cursor, width: int, dtype: str) -> np.ndarray:
    """Gmsh puts high-order elements under plain keywords: equal lines show the true width."""
    count = cursor.count(dtype if dtype[0] == "i" else "i4")
    if cursor.byte_order is None:
        sizes = cursor.line_sizes
        if 0 < count == len(sizes) and sizes.min() == sizes.max():
            width = int(sizes[0])
        return cursor.last_table(count, width, dtype)
    return cursor.take(count * width, dtype).reshape(count, width)


def _check_corners_come_first(name: str, cursor: Cursor) -> None:
    """An ordering gives each node's indices on the lattice. A corner's are 0 or the degree."""
    element = _element(name.removesuffix("ordering"))
    if element is not None:
        rows = cursor.counted_lines()
        corners = rows.values[: rows.offsets[min(element[0].n_corners, len(rows))]]
        if np.isin(corners, (0, rows.values.max(initial=0))).all():
            return
    raise unreadable(f"its own order of nodes, in {quoted(name)}", _EXPORT)
