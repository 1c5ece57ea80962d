"""The formats that meshio reads for us, each after an audit of the file.

An audit refuses a file that meshio would misread. Otherwise it says how many elements the file
lists, where meshio does not count them itself, and what else meshio leaves out.
"""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from wgcli.errors import MeshError
from wgcli.formats.parsing import shapes
from wgcli.formats.parsing.libraries import is_hdf5, open_container, run_library
from wgcli.formats.parsing.listing import Listing
from wgcli.formats.parsing.mesh_file import MeshFile
from wgcli.formats.parsing.records import as_ints, tag_array, tagged_sets
from wgcli.formats.parsing.refusals import SAVE_AS, damaged, quoted, truncated, unreadable
from wgcli.formats.parsing.scanning import Cursor
from wgcli.mesh.mesh import RawMesh, announce
from wgcli.numerics.arrays import Floats, Ints, Ragged
from wgcli.support.text import plural

_SHAPES = {
    "vertex": shapes.POINT,
    "line": shapes.SEGMENT,
    "triangle": shapes.TRIANGLE,
    "quad": shapes.QUADRILATERAL,
    "tetra": shapes.TETRAHEDRON,
    "pyramid": shapes.PYRAMID,
    "wedge": shapes.WEDGE,
    "hexahedron": shapes.HEXAHEDRON,
}
_ALWAYS_TEXT = ("avsucd", "mdpa", "permas", "tecplot", "wkt")
_MARKS = (b"\xef\xbb\xbf", b"\xff\xfe", b"\xfe\xff")  # These open text in UTF-8 or UTF-16.

FROM_FLUENT = (
    "Convert it with OpenFOAM's fluentMeshToFoam, or open it in ParaView, apply Merge Blocks and "
    "save it as VTU."
)
_FROM_CGNS = "Convert it with Gmsh, as in `gmsh mesh.cgns -0 -o mesh.msh`, or with ParaView to VTU."
WITH_PARAVIEW = "Open it in ParaView, apply Merge Blocks and save it as VTU."
# meshio reads a Kratos block rightly if it names a geometry, or if meshio's guess from the number
# of nodes is right.
_KRATOS_BLOCKS = (
    r"\w+ \w*(Line|Triangle|Quadrilateral|Tetrahedra|Hexahedra|Prism|Point)[23]D\d*"
    r"|Elements \w*(2D3|3D3|3D4|3D8|3D10|3D20|3D27|[23]D2)N|Conditions \w*([23]D[12]|3D3)N"
)
# These are all the names that meshio's own CGNS files hold.
_OWN_CGNS = (
    r"Base(/Zone1(/GridCoordinates(/.*)?|/GridElements(/Element(Range|Connectivity)(/.*)?)?)?)?"
)


@dataclass(frozen=True)
class Audit:
    """What a look at the file tells, beside what meshio reads from it."""

    elements: int | None = None  # The number of elements of all dimensions.
    region: str = ""  # The name that the file gives to all its elements.
    unread_sets: str = ""  # The format's word for the sets that meshio drops, if there are any.
    points: Floats | None = None  # The coordinates, if meshio would round them.


def read_with_meshio(file: MeshFile, title: str) -> RawMesh:
    """The mesh that meshio reads from a file in the format with this title."""
    file_format, audit = _FORMATS[title]
    if file_format in _ALWAYS_TEXT or file.data.startswith(_MARKS):
        file = replace(file, data=file.text, packed=True)
    expected, found = audit(file), run_library("meshio", file, file_format)
    if not found:
        raise MeshError(
            f"meshio cannot read this {title} file: it uses a part of the format that meshio "
            f"lacks, or it is incomplete. {SAVE_AS}"
        )
    count = sum(len(cells) for _, cells in found["blocks"])
    if expected.elements not in (None, count):
        raise MeshError(
            f"meshio finds {plural(count, 'element')} in this {title} file, which lists "
            f"{expected.elements:,}. Correct its counts, or convert it to VTU or Gmsh."
        )
    points = np.asarray(found["points"]) if expected.points is None else expected.points
    if points.ndim != 2 or points.dtype.kind not in "fiu" or points.size == 0:
        raise MeshError(f"meshio finds no points in this {title} file. {SAVE_AS}")
    listing, start = Listing(), 0
    for kind, cells in found["blocks"]:
        if len(cells):
            _add_elements(listing, kind, np.asarray(cells), start + np.arange(len(cells)))
            start += len(cells)
    for name, places in _sets(found, count, expected.region).items():
        listing.name(name, places)
    raw = listing.mesh(points.astype(np.float64))
    lost = f"Warning: The file's {expected.unread_sets} are not read. To keep them, convert it."
    return announce(raw, lost) if expected.unread_sets else raw


def _add_elements(listing: Listing, kind: str, table: np.ndarray, labels: Ints) -> None:
    shape = _SHAPES.get(kind.rstrip("0123456789"))
    if shape is None and not kind.startswith("polygon"):
        raise unreadable(f"cells of type {quoted(kind)}")
    corners = shape.n_corners if shape else 3
    if table.ndim != 2 or table.dtype.kind not in "fiu" or table.shape[1] < corners:
        raise damaged(f"its cells of type {quoted(kind)} have too few points")
    if shape:
        listing.add(shape, as_ints(table, "the cells"), labels)
    else:
        listing.add_polygons(Ragged.from_table(as_ints(table, "the cells")), labels)


def _sets(found: dict[str, Any], count: int, region: str) -> dict[str, Ints]:
    """The tagged and the named sets among `count` elements. A `region` holds them all."""
    sets = {}
    if (name := tag_array(found["cell_data"])) and found["cell_data"][name]:
        tags = np.concatenate([np.ravel(part) for part in found["cell_data"][name]])
        if len(tags) == count and tags.dtype.kind in "fiu":
            sets = tagged_sets(tags)
    # Only FLAC3D has named sets, and their members count through all the blocks.
    sets |= {str(name): np.concatenate(parts) for name, parts in found["cell_sets"].items()}
    return sets | {region: np.arange(count)} if region else sets


def _find(pattern: bytes, file: MeshFile) -> list:
    return re.findall(pattern, file.data, re.IGNORECASE | re.MULTILINE)


def _audit_ugrid(file: MeshFile) -> Audit:
    """meshio rounds text to single precision, so the points are read here, after seven counts."""
    if b"\0" in file.data:  # The file is binary.
        return Audit()
    cursor = Cursor(file.data, "the points")
    n_points = int(cursor.ints(7)[0])
    return Audit(points=cursor.floats(3 * n_points).reshape(-1, 3))


def _audit_avs(file: MeshFile) -> Audit:
    element = rb"^[ \t]*\d+[ \t]+-?\d+[ \t]+(?:pt|line|tri|quad|tet|pyr|prism|hex)"
    return Audit(len(_find(element, file)))


def _audit_fluent(file: MeshFile) -> Audit:
    """meshio reads the files that it writes, whose cells list points. Fluent's list only faces."""
    if _find(rb"\(\s*(?:20|30)?13\s*\(\s*0*[1-9a-f]", file):
        raise unreadable("a Fluent mesh given by its faces", FROM_FLUENT)
    if len(_find(rb"^\s*\(\s*(?:20|30)?10\s*\(\s*0*[1-9a-f]", file)) > 1:
        raise unreadable("a Fluent mesh with several zones of nodes", FROM_FLUENT)
    ranges = _find(rb"^\s*\(\s*(?:20|30)?12\s*\(\s*0*[1-9a-f]\w*\s+([\da-f]+)\s+([\da-f]+)\s", file)
    return Audit(sum(int(last, 16) - int(first, 16) + 1 for first, last in ranges))


def _audit_cgns(file: MeshFile) -> Audit:
    """meshio reads the files that it writes, which lack the labels of real CGNS."""
    if not is_hdf5(file.data) or b"CGNSLibraryVersion" in file.data:
        raise unreadable("a CGNS mesh", _FROM_CGNS)
    if not all(re.fullmatch(_OWN_CGNS, name) for name in open_container(file, ".*").attributes):
        raise unreadable("a CGNS mesh", _FROM_CGNS)
    return Audit()


def _audit_flac3d(file: MeshFile) -> Audit:
    if b"\0" in file.data[:8]:  # The file is binary, and meshio follows its counts.
        return Audit()
    return Audit(len(_find(rb"^[ \t]*(?:Z|F|ZONE|FACE)[ \t]+[A-Z]\d", file)))


def _audit_moab(file: MeshFile) -> Audit:
    found = open_container(file, r"tstt/(nodes/coordinates|sets/list)")
    if found.integer("tstt/nodes/coordinates", "start_id", 1) != 1:
        raise unreadable(
            "MOAB nodes that do not count from 1", "Convert it: `mbconvert a.h5m a.vtk`."
        )
    return Audit(unread_sets="entity sets" if "tstt/sets/list" in found else "")


def _audit_hmf(file: MeshFile) -> Audit:
    """meshio keeps only the last block of each type."""
    found = open_container(file, r"domain/grid/Topology[^/]*")
    return Audit(sum(map(len, found.arrays.values())))


def _audit_kratos(file: MeshFile) -> Audit:
    remedy = "Write it from Kratos with VtkOutputProcess."
    count, ids = 0, []
    opening = rb"^[ \t]*Begin[ \t]+((?:Nodes|Elements|Conditions|Geometries)\b[^\n/]*)[^\n]*"
    for heading, body in _find(opening + rb"((?s:.*?))(?:^[ \t]*End\b|\Z)", file):
        title = " ".join(heading.decode().split())
        if title == "Nodes":
            ids.append(Cursor.on_excerpt(body, "the nodes").floats()[::4].tolist())
        elif title.startswith("Geo") or not re.fullmatch(_KRATOS_BLOCKS, title):
            raise unreadable(f"the Kratos block {quoted(title)}", remedy)
        else:
            count += len(re.findall(rb"(?m)^[ \t]*\d", body))
    if len(ids) > 1 or any(each != list(range(1, len(each) + 1)) for each in ids):
        raise unreadable("Kratos nodes that are not numbered in turn in one block", remedy)
    has_parts = _find(rb"Begin SubModelPart", file)
    return Audit(count, unread_sets="sub-model parts" if has_parts else "")


def _audit_permas(file: MeshFile) -> Audit:
    """meshio keeps only the last nodes, takes them as Cartesian, and misorders quadratic cells."""
    remedy = (
        "Export linear elements and one Cartesian $COOR block, or convert it to Nastran or VTU."
    )
    quadratic = (
        rb"\$ELEMENT[ \t]+TYPE[ \t]*=[ \t]*(?:\w*(?:A[689]|S[689]|E2\d|10|15|LA3|L3))(?<!PENTA6)\b"
    )
    unread = rb"^[ \t]*(\$(?:INCLUDE|COOR[ \t]+(?!CART\s*$)\w)[^\n]*|%s)" % quadratic
    if lines := _find(unread, file):
        raise unreadable(f"the PERMAS line {quoted(lines[0])}", remedy)
    if len(_find(rb"^[ \t]*\$COOR", file)) > 1:
        raise unreadable("several PERMAS $COOR blocks", remedy)
    bodies = _find(rb"^[ \t]*\$ELEMENT[^\n]*([^$]*)", file)
    count = sum(len(re.findall(rb"(?m)^[ \t]*\d[^\n]*(?<!!)$", body)) for body in bodies)
    return Audit(count, unread_sets="element sets" if _find(rb"^[ \t]*\$ESET", file) else "")


def _audit_ply(file: MeshFile) -> Audit:
    """meshio takes x, y, z first, then the faces, and in a binary file nothing else about those."""
    header = re.sub(rb"(?m)^(comment|obj_info)[^\n]*", b"", file.data.partition(b"end_header")[0])
    faces = re.search(
        rb"element face (\d{1,15})\s+property list \w+ \w+ vertex_indices\s*(\S?)", header
    )
    if b"end_header" not in file.data:
        raise truncated("its header")
    first = re.search(
        rb"1\.0\s+element vertex \d+\s+property \w+ x\s+property \w+ y\s+property \w+ z\s", header
    )
    if not (first and faces) or (faces[2] and b"format binary" in header):
        raise unreadable(
            "PLY elements other than x, y, z and vertex_indices", "Save it as OFF or OBJ."
        )
    if b"format ascii" in header:  # A row that is cut short would pass for a smaller polygon.
        count = int(faces[1])
        rows = Cursor(file.data.partition(b"end_header")[2], "its rows").next_lines(dtype="f8")
        last = rows.offsets[max(len(rows) - count, 0) : -1]
        if (rows.values[last] >= rows.sizes[len(rows) - len(last) :]).any():
            raise truncated("its faces")
    return Audit(int(faces[1]))


def _audit_stl(file: MeshFile) -> Audit:
    if is_binary_stl(file.data):
        return Audit()
    if len(_find(rb"^[ \t]*endsolid", file)) < len(_find(rb"^[ \t]*solid", file)):
        raise truncated("a solid, as 'endsolid' is missing")
    return Audit(len(_find(rb"^[ \t]*facet\s", file)))


def is_binary_stl(data: bytes) -> bool:
    """An 80-byte header, a count, and 50 bytes for each triangle."""
    return len(data) > 84 and len(data) == 84 + 50 * int.from_bytes(data[80:84], "little")


def _audit_tecplot(file: MeshFile) -> Audit:
    """meshio stops after the first zone, and takes only X, Y and Z for coordinates."""
    zones = _find(rb'^[ \t]*ZONE\b((?:"[^"]*"|[^\n]|\n(?![ \t]*[-+.\d]))*)', file)
    if len(zones) > 1:
        raise unreadable(f"several Tecplot zones ({len(zones)})", WITH_PARAVIEW)
    header = b"".join(zones)
    unstructured = rb"(?i)=\s*(FE)?(LINESEG|TRIANGLE|QUADRILATERAL|TETRAHEDRON|BRICK)"
    if header and not re.search(unstructured, header):
        raise unreadable("an ordered or polytopal Tecplot zone", WITH_PARAVIEW)
    if _find(rb'^[ \t]*VARIABLES[^\n]*(?:\n[ \t]*"[^\n]*)*?"(?:z[^\w"][^"]*|coordinatez)"', file):
        raise unreadable("a third Tecplot coordinate that is not named Z", "Rename it to Z.")
    title = re.search(rb'(?i)\bT\s*=\s*(?:"([^"]*)"|([^\s,]+))', header)
    return Audit(region=(title[1] or title[2] or b"").decode().strip() if title else "")


def _audit_wkt(file: MeshFile) -> Audit:
    """meshio stops after the first TIN."""
    return Audit(len(_find(rb"\(\s*\(\s*[-+.\d]", file)))


# Each format has its name in meshio, and its audit.
_FORMATS = {
    "CGNS": ("cgns", _audit_cgns),
    "MOAB": ("h5m", _audit_moab),
    "HMF": ("hmf", _audit_hmf),
    "AVS UCD": ("avsucd", _audit_avs),
    "Fluent": ("ansys", _audit_fluent),
    "Tecplot": ("tecplot", _audit_tecplot),
    "FLAC3D": ("flac3d", _audit_flac3d),
    "PLY": ("ply", _audit_ply),
    "STL": ("stl", _audit_stl),
    "Kratos": ("mdpa", _audit_kratos),
    "PERMAS": ("permas", _audit_permas),
    "WKT": ("wkt", _audit_wkt),
    "AFLR UGRID": ("ugrid", _audit_ugrid),
}
