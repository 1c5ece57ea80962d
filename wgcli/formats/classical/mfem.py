"""MFEM's meshes: conforming ones, curved ones by their corners, and the leaves of refined ones."""

import re

import numpy as np

from wgcli.formats.classical.mfem_points import mfem_points
from wgcli.formats.parsing import elements as shapes
from wgcli.formats.parsing.listing import Listing
from wgcli.formats.parsing.mesh_file import MeshFile
from wgcli.formats.parsing.scanning import (
    Cursor,
    as_utf8,
    column,
    find_section,
    needed_section,
    part_rows,
    quoted,
    record_starts,
    sections_before,
    surplus,
    truncated,
    unreadable,
    without_comment_lines,
)
from wgcli.mesh.primitives.rows import keep_values
from wgcli.mesh.raw import RawMesh
from wgcli.mesh.repair.edits import without_unused
from wgcli.numerics.arrays import Ragged

# By the number of the geometry.
_SHAPES = dict(enumerate((
    shapes.POINT, shapes.SEGMENT, shapes.TRIANGLE, shapes.QUADRILATERAL,
    shapes.TETRAHEDRON, shapes.HEXAHEDRON, shapes.WEDGE, shapes.PYRAMID,
)))  # fmt: skip
_CORNERS = np.array([shape.n_corners for shape in _SHAPES.values()])
_HEADER = re.compile(rb"\s*MFEM (NC )?mesh v1\.([0-3])\s", re.IGNORECASE)
_KNOWN = (
    r'mfem .*|dimension|elements|boundary|vertices|(bdr_)?attribute_sets|".*|vertex_parents'
    r"|coarse_elements|root_state|coordinates|nodes|finiteelement.*|vdim|ordering|mfem_mesh_end"
)
_NAMED_SET = re.compile(rb'\s*"((?:\\.|[^"\\\n])*)"')  # a backslash escapes a letter
_AS_VTU = "Save it from MFEM as one serial mesh with Mesh::PrintVTU, or with mesh-explorer."


def read_mfem(file: MeshFile) -> RawMesh:
    text, listing = without_comment_lines(as_utf8(file.data)), Listing()
    if not (header := _HEADER.match(text)):
        raise unreadable(f"a mesh of the kind {quoted(Cursor(text, '').line())}", _AS_VTU)
    sections, closed = sections_before(text, rb"mfem_mesh_end")
    for name, _ in sections:
        if not re.fullmatch(_KNOWN, name):
            raise unreadable(f"the MFEM section {quoted(name)}", _AS_VTU)
    if not closed and (header[1] or header[2] in b"23"):
        raise truncated("a mesh, as 'mfem_mesh_end' is missing")
    cells = needed_section(sections, "elements")
    rows = _leaves(cells.counted_lines()) if header[1] else _elements(cells)
    _add(listing, rows, _set_names(text, b"attribute_sets"))
    if boundary := find_section(sections, "boundary"):
        _add(listing, _elements(boundary), _set_names(text, b"bdr_attribute_sets"))
    raw = listing.mesh(mfem_points(sections, listing, bool(header[1]), _AS_VTU))
    # A refined mesh leaves gaps in the numbers of its vertices, and a gap is no point.
    return without_unused(raw) if header[1] else raw


def _elements(cursor: Cursor) -> Ragged:
    """Rows "attribute geometry v1 v2 ...", wherever the lines break."""
    count, values = cursor.count(), cursor.ints()
    lengths = 2 + _CORNERS.take(np.roll(values, -1), mode="clip")
    starts, end = record_starts(len(values), lengths.take, cursor.what, count)
    if end < len(values):
        raise surplus(cursor.what)
    return Ragged(values, np.append(starts, end))


def _leaves(rows: Ragged) -> Ragged:
    """Of rows "rank attribute geometry refinement ...", the unrefined ones as plain elements."""
    what = "the elements"
    rows = rows.take(np.flatnonzero(column(rows, 2, what) >= 0))  # the others are free slots
    rows = rows.take(np.flatnonzero(column(rows, 3, what) == 0))
    if column(rows, 0, what).any():
        raise unreadable("one rank's part of a parallel mesh", _AS_VTU)
    kept = np.ones(len(rows.values), bool)
    kept[rows.offsets[:-1]] = kept[rows.offsets[:-1] + 3] = False
    return keep_values(rows, kept)


def _add(listing: Listing, rows: Ragged, names: dict[int, list[str]]) -> None:
    """Add the elements of rows "attribute geometry v1 v2 ..."."""
    what = "the elements"
    attributes, types = column(rows, 0, what), column(rows, 1, what)
    places = listing.add_mixed(_SHAPES, types, part_rows(rows, 2, None, what), what)
    listing.tag(places, attributes, names)


def _set_names(text: bytes, title: bytes) -> dict[int, list[str]]:
    """The names of each attribute, from rows of a name in quotes and its counted attributes."""
    names: dict[int, list[str]] = {}
    if heading := re.search(rb"(?im)^[ \t]*%s\s" % title, text):
        cursor = Cursor(text, f"the section {quoted(title)}", heading.end())
        for _ in range(cursor.count()):
            if not (row := _NAMED_SET.match(text, cursor.position)):
                raise truncated(cursor.what)
            cursor.position = row.end()
            for attribute in cursor.ints(cursor.count()).tolist():
                names.setdefault(attribute, []).append(re.sub(r"\\(.)", r"\1", row[1].decode()))
    return names
