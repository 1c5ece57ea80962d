"""SU2's text format, with its markers as groups. Points count from 0 in each zone."""

import re

import numpy as np

from wgcli.formats.parsing.listing import Listing
from wgcli.formats.parsing.mesh_file import MeshFile
from wgcli.formats.parsing.records import Records
from wgcli.formats.parsing.refusals import damaged, quoted, truncated, unreadable
from wgcli.formats.parsing.scanning import Cursor, next_heading
from wgcli.formats.parsing.shapes import POINT
from wgcli.formats.vtk.vtk_cells import SHAPES
from wgcli.mesh.mesh import RawMesh
from wgcli.mesh.primitives.rows import out_of_range
from wgcli.numerics.arrays import Floats, Ints, Ragged

# SU2 has VTK's numbers for the types of element, here with their numbers of nodes. Gmsh also writes
# quadratic elements in this format.
_LINEAR = {1: 1, 3: 2, 5: 3, 9: 4, 10: 4, 12: 8, 13: 6, 14: 5}
_QUADRATIC = {21: 3, 22: 6, 23: 8, 28: 9, 24: 10, 25: 20, 29: 27, 26: 15, 32: 18}
_SHAPES = {code: SHAPES.get(code, POINT) for code in _LINEAR | _QUADRATIC}
_NODES = np.array([(_LINEAR | _QUADRATIC).get(code, 0) for code in range(34)])
_NEEDED = r"ndime|npoin|nelem|nmark|marker_(tag|elems)"
_HARMLESS = r"nperiodic|ao[as]_offset|periodic_.*|ffd_.*|bspl.*"
_KEYWORD = re.compile(rb"^[ \t]*([A-Za-z]\w*)[ \t]*=([^\n]*)", re.MULTILINE)
_COMMENT = re.compile(rb"(?i)(=(?<=tag=)[ \t]*\S+)|%[^\n]*")  # A marker's name may hold a %.

Zone = list[tuple[str, bytes, Cursor]]  # An entry is a keyword, its value and the numbers below.


def read(file: MeshFile) -> RawMesh:
    zones, listing = _zones(_COMMENT.sub(rb"\1", file.text)), Listing()
    parts: list[Floats] = []
    markers = [0]
    for number, zone in zones.items():
        dim = Cursor.on_excerpt(_only(zone, "ndime")[1], "NDIME").dimension()
        points = _rows(*_only(zone, "npoin"), "f8").columns(0, dim)
        cells = _add_zone(listing, zone, sum(map(len, parts)), len(points), markers)
        if len(zones) > 1:
            listing.name(f"zone{number}", cells)
        parts.append(points)
    if len({points.shape[1] for points in parts}) > 1:
        raise damaged("its zones differ in dimension")
    return listing.mesh(np.concatenate(parts))


def _zones(text: bytes) -> dict[int, Zone]:
    """The zones of the file, by the numbers that IZONE gives them."""
    zones: dict[int, Zone] = {}
    number, n_zones = 1, 1
    for match in _KEYWORD.finditer(text):
        key, value = match[1].decode().lower(), match[2].strip()
        if key == "nzone":
            n_zones = max(_count(key, value), 1)
        elif key == "izone":
            number = _count(key, value)
        elif re.fullmatch(_NEEDED, key):
            cursor = Cursor(text, key.upper(), match.end(), next_heading(text, match.end()))
            zones.setdefault(number, []).append((key, value, cursor))
        elif not re.fullmatch(_HARMLESS, key):
            raise unreadable(f"the SU2 keyword {quoted(match[1])}")
    if len(zones) < n_zones:
        raise truncated("its zones")
    return zones


def _count(key: str, value: bytes) -> int:
    return Cursor.on_excerpt(value, key.upper()).count()


def _rows(key: str, value: bytes, cursor: Cursor, dtype: str) -> Records:
    return cursor.last_lines(_count(key, value), dtype)


def _only(zone: Zone, wanted: str) -> tuple[str, bytes, Cursor]:
    found = [entry for entry in zone if entry[0] == wanted]
    if len(found) != 1:
        raise truncated(f"a mesh with one {wanted.upper()} to each zone")
    return found[0]


def _add_zone(
    listing: Listing, zone: Zone, first_point: int, n_points: int, markers: list[int]
) -> Ints:
    """The places of its cells. A marker also goes by a number, which is added to `markers`."""

    def add(key: str, value: bytes, cursor: Cursor) -> Ints:
        rows = _rows(key, value, cursor, "i4")
        types = rows.int_column(0)
        nodes = rows.int_lists(1, _NODES.take(types, mode="clip"))
        if first_point and out_of_range(nodes.values, n_points).any():
            raise damaged(f"{cursor.what} lists a point that is out of its zone's range")
        nodes = Ragged(nodes.values + first_point, nodes.offsets)
        return listing.add_mixed(_SHAPES, types, nodes, cursor.what)

    cells, name, n_markers = add(*_only(zone, "nelem")), "", 0
    listing.tag(cells, np.zeros_like(cells))
    for key, value, cursor in zone:
        if key == "marker_tag":
            name = value.decode().strip("\"'")
            markers.append(int(name) if re.fullmatch(r"[0-9]{1,9}", name) else markers[-1] + 1)
        elif key == "marker_elems":
            if name == "SEND_RECEIVE":
                raise unreadable("the halo cells of a partitioned mesh", "Use the serial mesh.")
            faces = add(key, value, cursor)
            listing.tag(faces, np.full(len(faces), markers[-1]), {markers[-1]: [name]})
            n_markers += 1
    if any(key == "nmark" and _count(key, value) > n_markers for key, value, _ in zone):
        raise truncated("the markers that NMARK announces")
    return cells
