"""Neper's tessellations, with the sides of the domain as groups. Everything counts from 1."""

import re

import numpy as np

from wgcli.formats.parsing.listing import Listing
from wgcli.formats.parsing.mesh_file import MeshFile
from wgcli.formats.parsing.records import as_ints, gather, record_starts
from wgcli.formats.parsing.refusals import damaged, truncated, unreadable
from wgcli.formats.parsing.scanning import Cursor
from wgcli.formats.parsing.shapes import POINT, SEGMENT
from wgcli.mesh.mesh import RawMesh
from wgcli.mesh.primitives.rows import out_of_range
from wgcli.numerics.arrays import Floats, Ints, Ragged

_ENTITIES = ("vertex", "edge", "face")  # These go by dimension.
# After a face's edges: four numbers of its plane, and five on how it is warped.
_FACE_TAIL = 9
_WORD_AND_NUMBERS = re.compile(rb"(?<!\S)([A-Za-z]\S*)((?:\s+[-+\d]\S*)++)")


def read(file: MeshFile) -> RawMesh:
    text, listing = file.text, Listing(base=1)
    if not re.search(rb"\*\*\*end", text, re.IGNORECASE):
        raise truncated("a tessellation, as '***end' is missing")
    sections = _sections(text, rb"\*\*")

    def section(name: str) -> Cursor:
        if name not in sections:
            raise truncated(f"a tessellation, as '**{name}' is missing")
        return Cursor.on_excerpt(sections[name], f"the section '**{name}'")

    if re.match(rb"\s*\d+\s+\d", section("general").unread):  # A seed stands for the dimension.
        raise unreadable("the layout of Neper 1", "Generate it again with a later Neper.")
    dim, fields = section("general").dimension(), _sections(sections.get("cell", b""), rb"\*")
    ids = Cursor.on_excerpt(fields["id"], "the field '*id'").ints() if "id" in fields else None
    points = _table(section("vertex"), 5)[:, 1:4]
    edges = as_ints(_table(section("edge"), 4)[:, 1:3], "the edges")
    if dim == 1:
        facets = listing.add(POINT, np.arange(1, len(points) + 1)[:, None])
        cells = listing.add(SEGMENT, edges, ids)
    elif dim == 2:
        facets = listing.add(SEGMENT, edges)
        cells = listing.add_polygons(_records(section("face"), with_edges=True), ids)
    else:
        faces = _records(section("face"), with_edges=True)
        signed = _records(section("polyhedron"), with_edges=False)
        facets = listing.add_polygons(faces)
        listed = Ragged(np.abs(signed.values), signed.offsets)
        cells = listing.add_polyhedra(faces, listed, ids, inward=signed.values < 0)
    domain = _sections(sections.get("domain", b""), rb"\*").get(_ENTITIES[dim - 1], b"")
    for label, members in _sides(domain, len(facets)):
        listing.name(label, facets[members - 1])
    if groups := fields.get("group"):
        listing.tag(cells, Cursor.on_excerpt(groups, "the field '*group'").ints(len(cells)))
    return listing.mesh(points)


def _sections(text: bytes, stars: bytes) -> dict[str, bytes]:
    parts = re.split(rb"(?<!\S)%s\*?(\w+)" % stars, text)
    names = [name.decode().lower() for name in parts[1::2]]
    return dict(zip(names, parts[2::2], strict=True))


def _check_ids(ids: np.ndarray, what: str) -> None:
    if (ids != np.arange(1, len(ids) + 1)).any():
        raise damaged(f"{what} does not number its rows in turn from 1")


def _table(cursor: Cursor, width: int) -> Floats:
    table = cursor.table(width, "f8")
    _check_ids(table[:, 0], cursor.what)
    return table


def _records(cursor: Cursor, with_edges: bool) -> Ragged:
    """The first counted list of each record "id m v1 ... vm", after which a face has more."""
    count, values = cursor.count(), cursor.floats()
    sizes = np.nan_to_num(values).clip(-1, len(values)).astype(np.int64)

    def lengths_at(at: Ints) -> Ints:
        listed = sizes.take(at + 1, mode="clip")
        length = 3 + 2 * listed + _FACE_TAIL if with_edges else 2 + listed
        return np.where(listed > 0, length, 0)

    starts = record_starts(len(values), lengths_at, cursor.what, count)
    _check_ids(values[starts], cursor.what)
    rows = gather(values, starts + 2, sizes[starts + 1])
    return Ragged(as_ints(rows.values, cursor.what), rows.offsets)


def _sides(domain: bytes, n_facets: int) -> list[tuple[str, Ints]]:
    """The label and the facets of each side of the domain. Newer files put its type first."""
    runs, sides = _WORD_AND_NUMBERS.findall(domain), []
    typed = len(runs) == 2 * Cursor.on_excerpt(domain or b"0", "the domain").count()
    for label, numbers in runs[1::2] if typed else runs:
        cursor = Cursor.on_excerpt(numbers, "the domain")
        members = cursor.ints(cursor.count())
        if out_of_range(members, n_facets, base=1).any():
            raise damaged("a side of the domain lists a face that is out of range")
        sides.append((label.decode(), members))
    return sides
