"""The formats of the FVCA5 (2D) and FVCA6 (3D) benchmarks. Both count from 1."""

import re

import numpy as np

from wgcli.formats.parsing.listing import Listing
from wgcli.formats.parsing.mesh_file import MeshFile
from wgcli.formats.parsing.records import counted_rows
from wgcli.formats.parsing.refusals import quoted, truncated, unreadable
from wgcli.formats.parsing.scanning import Cursor, Sections, keyword_sections, without_comments
from wgcli.mesh.mesh import RawMesh
from wgcli.mesh.primitives.keys import distinct
from wgcli.numerics.arrays import Ints, Ragged

_VERTICES = r"vertices|sommets"
_BOUNDARY = r"edges of the boundary|ar[eê]tes du bord"
_NO_EDGES = "Warning: No edges follow the cells. If the file was cut short, cells are missing."
_CORNERS = {"tri": 3, "qua": 4, "pen": 5, "hex": 6}


def read_fvca5(file: MeshFile) -> RawMesh:
    """A .typ2 file lists cells with their sizes; a .typ1 file has a section for each size."""
    sections = keyword_sections(without_comments(file.text))
    points = sections.need("vertices", _VERTICES).table(2, "f8")
    cursor = sections.find(r"cells|control volumes|volumes|cellules|mailles")
    listing = Listing(base=1)
    listing.add_polygons(cursor.counted_rows() if cursor else _typ1_cells(sections, len(points)))
    if not cursor and not sections.find(_BOUNDARY):
        listing.notices.append(_NO_EDGES)
    return listing.mesh(points)


def read_fvca6(file: MeshFile) -> RawMesh:
    sections = keyword_sections(without_comments(file.text))
    points = sections.need("vertices", _VERTICES).table(3, "f8")
    volumes = sections.need("volumes->faces", r"volumes ?-> ?faces")
    # The header's count holds, as HArDCore heads this list with the count of the vertices.
    header = sections.find(r"number of control volumes?|nombre de volumes")
    count = volumes.count()
    cells = counted_rows(volumes.ints(), header.count() if header else count, volumes.what)
    faces = sections.need("faces->vertices", r"faces ?-> ?(vertices+|sommets)").counted_rows()
    for pattern in (r"faces ?-> ?(control )?volumes", r"edges|ar[eê]tes"):
        _check_complete(sections.find(pattern), 2)
    listing = Listing(base=1)
    _tag_materials(listing, listing.add_polyhedra(faces, cells), sections)
    return listing.mesh(points)


def _check_complete(cursor: Cursor | None, width: int) -> None:
    """A section that the mesh does not need still shows whether the file was cut short."""
    if cursor is not None:
        cursor.skip(width * cursor.count(), "i4")


def _typ1_cells(sections: Sections, n_points: int) -> Ragged:
    parts, boundary = [], sections.find(_BOUNDARY)
    for name, cursor in sections:
        if re.fullmatch(r"\w+(angle|gone?|lateral)s", name):
            parts.append(_polygons(cursor, _CORNERS.get(name[:3])))
        elif boundary and cursor.end >= boundary.end:  # No cells follow the edges.
            continue
        elif not re.search(rf"{_VERTICES}|edges|center", name) and len(cursor.unread.split()) > 1:
            raise unreadable(f"the FVCA5 section {quoted(name)}")
    loops = Ragged.concatenate(parts)
    _check_complete(boundary, 2)
    _check_complete(sections.find(r"all edges"), 4)
    if boundary is None and len(distinct(loops.values)) < n_points:
        raise truncated("its cells, as vertices are left over and no edges follow")
    return loops


def _polygons(cursor: Cursor, corners: int | None) -> Ragged:
    """Polygons with this many corners; the names of larger ones are not to be trusted."""
    count = cursor.count()
    if corners is None and count > 0:
        sizes = cursor.line_sizes
        if len(sizes) == count:
            return Ragged.from_sizes(cursor.ints(int(sizes.sum())), sizes)
        corners = int(sizes.sum()) // count
    return Ragged.from_table(cursor.last_table(count, max(corners or 0, 3)))


def _tag_materials(listing: Listing, cells: Ints, sections: Sections) -> None:
    """Tag the cells by the optional rows "cell material ...", which follow a count in any order."""
    cursor = sections.find(r"material numbers?")
    values = cursor.floats()[1:] if cursor else np.zeros(0)
    if 0 < 2 * len(cells) <= len(values) and len(values) % len(cells) == 0:
        rows = values.reshape(len(cells), -1)
        if np.array_equal(np.sort(rows[:, 0]), cells + 1):
            listing.tag(cells, rows[np.argsort(rows[:, 0]), 1])
