"""Netgen's .vol, with materials and boundary conditions by name. Everything counts from 1."""

import re
from dataclasses import replace

import numpy as np

from wgcli.formats.parsing import shapes
from wgcli.formats.parsing.listing import Listing
from wgcli.formats.parsing.mesh_file import MeshFile
from wgcli.formats.parsing.records import Records, as_ints
from wgcli.formats.parsing.refusals import quoted, truncated, unreadable
from wgcli.formats.parsing.scanning import Cursor, sections_before, without_comment_lines
from wgcli.mesh.mesh import RawMesh
from wgcli.numerics.arrays import Ints

# Surface and volume elements go by their numbers of nodes.
_SURFACES = dict.fromkeys((3, 6), shapes.TRIANGLE) | dict.fromkeys((4, 8), shapes.QUADRILATERAL)
_SOLIDS = shapes.SOLIDS | shapes.QUADRATIC_SOLIDS | {12: shapes.WEDGE}
_SOLIDS = {count: shape.mirrored() for count, shape in _SOLIDS.items()}
# Each section has a dimension, its shapes, and the columns of its tag and of its number of nodes.
_COUNTED = {
    "volumeelements": (3, _SOLIDS, 0, 1),
    "surfaceelements(uv|gi)?": (2, _SURFACES, 1, 4),
}
_EDGE_NUMBER = 8  # This column has a segment's tag in 3D, where column 0 has its surface.
_NO_END = "Warning: The file does not close with 'endmesh'. If it was cut short, names are missing."


def read(file: MeshFile) -> RawMesh:
    text, listing = without_comment_lines(file.text), Listing(base=1)
    sections, closed = sections_before(text, rb"^[ \t]*endmesh")  # The geometry follows.
    points = sections.need("points").counted_lines("f8")
    dimension = sections.find("dimension")
    dim = dimension.dimension() if dimension else 3
    names = {
        dim - lower: _names(sections.find(title))
        for lower, title in enumerate(("materials", "bcnames", "cd2names", "cd3names"))
    }
    for name, cursor in sections:
        if added := _add_section(listing, name, cursor, dim):
            element_dim, places, tags = added
            listing.tag(places, tags, names.get(element_dim))
    if not closed:
        listing.notices.append(_NO_END)
    width = 3 if (points.sizes > 2).any() else dim
    return listing.mesh(points.columns(0, width).astype(np.float64))


def _add_section(
    listing: Listing, name: str, cursor: Cursor, space_dim: int
) -> tuple[int, Ints, Ints] | None:
    """The dimension, places and tags of its elements, if it lists any."""
    what = cursor.what
    for pattern, (dim, known, tag, count) in _COUNTED.items():
        if re.fullmatch(pattern, name):
            rows = cursor.counted_lines("f8")
            sizes = rows.int_column(count)
            places = listing.add_mixed(known, sizes, rows.int_lists(count + 1, sizes), what)
            tags = rows.int_column(tag)
            return dim, places, np.maximum(tags, 1) if dim == 3 else tags  # Netgen loads 0 as 1.
    if name == "pointelements":
        table = cursor.table(2)
        return 0, listing.add(shapes.POINT, table[:, :1]), table[:, 1]
    if re.fullmatch(r"edgesegments(gi[23]?)?", name):
        rows = _segment_rows(cursor)
        if name.endswith("3"):  # The ends come first, and last a tag that counts from 0.
            first, tags = 0, as_ints(rows.values[rows.offsets[1:] - 1], what) + 1
        else:
            by_edge = name.endswith("2") and space_dim == 3
            first, tags = 2, rows.int_column(_EDGE_NUMBER if by_edge else 0)
        return 1, listing.add(shapes.SEGMENT, rows.int_columns(first, 2)), tags
    if re.search(r"elements|segments", name) and not re.match(r"curved|singular", name):
        raise unreadable(f"the Netgen section {quoted(name)}", "Export it from Netgen as Gmsh2.")
    return None


def _segment_rows(cursor: Cursor) -> Records:
    """A row for each segment, though some versions of Netgen put a segment on two lines."""
    count, rows = cursor.count(), cursor.next_lines(dtype="f8")
    if len(rows) not in (count, 2 * count):
        raise truncated(f"exactly the count of {cursor.what}")
    return rows if len(rows) == count else replace(rows, offsets=rows.offsets[::2])


def _names(cursor: Cursor | None) -> dict[int, list[str]]:
    """A count, and rows "number name"."""
    if cursor is None:
        return {}
    count = cursor.count()
    rows = re.findall(rb"(?m)^[ \t]*(\d{1,9})(?!\S)([^\n]*)", cursor.unread)
    if len(rows) < count:
        raise truncated(cursor.what)
    names = {int(number): name.decode().strip() for number, name in rows}
    return {number: [name] for number, name in names.items() if name}
