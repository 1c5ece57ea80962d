"""The formats of the FVCA5 (2D) and FVCA6 (3D) benchmarks. Both count from 1."""

import re

import numpy as np

from wgcli.mesh.build.edits import announce
from wgcli.mesh.formats.parsing.compression import Allowance
from wgcli.mesh.formats.parsing.elements import Block, assemble, polyhedra_block, tagged_sets
from wgcli.mesh.formats.parsing.mesh_file import MeshFile
from wgcli.mesh.formats.parsing.scanning import (
    Cursor,
    Sections,
    as_utf8,
    counted_list,
    find_section,
    keyword_sections,
    needed_section,
    truncated,
    without_comments,
    words_per_line,
)
from wgcli.mesh.primitives.rows import distinct
from wgcli.mesh.raw import RawMesh
from wgcli.numerics.arrays import Floats, Ints, Ragged

_VERTICES = r"vertices|sommets"
_BOUNDARY = r"edges of the boundary|ar[eê]tes du bord"
_NO_EDGES = "Warning: No edges follow the cells. If the file was cut short, cells are missing."
_CORNERS = {"tri": 3, "qua": 4, "pen": 5, "hex": 6}


def read_fvca5(file: MeshFile) -> RawMesh:
    """A .typ2 file lists cells with their sizes; a .typ1 file has a section for each size."""
    sections = keyword_sections(without_comments(as_utf8(file.data)))
    points = needed_section(sections, "vertices", _VERTICES).table(2, "f8")
    if cursor := find_section(sections, r"cells|control volumes|volumes|cellules|mailles"):
        return _polygon_mesh(points, counted_list(cursor))
    raw = _polygon_mesh(points, _typ1_cells(sections, len(points)))
    return raw if find_section(sections, _BOUNDARY) else announce(raw, _NO_EDGES)


def read_fvca6(file: MeshFile) -> RawMesh:
    sections = keyword_sections(without_comments(as_utf8(file.data)))
    points = needed_section(sections, "vertices", _VERTICES).table(3, "f8")
    cells = counted_list(needed_section(sections, "volumes->faces", r"volumes ?-> ?faces"))
    faces = counted_list(
        needed_section(sections, "faces->vertices", r"faces ?-> ?(vertices+|sommets)")
    )
    for pattern in (r"faces ?-> ?(control )?volumes", r"edges|ar[eê]tes"):
        _check_complete(find_section(sections, pattern), 2)
    block = polyhedra_block(
        np.arange(len(cells)), faces, cells, Allowance(len(faces.values)), base=1
    )
    return assemble(points, [block], sets=_materials(sections, len(cells)), base=1)


def _polygon_mesh(points: Floats, loops: Ragged) -> RawMesh:
    return assemble(points, [Block(2, np.arange(len(loops)), loops)], base=1)


def _check_complete(cursor: Cursor | None, width: int) -> None:
    """A section that the mesh does not need still shows whether the file was cut short."""
    if cursor is not None:
        cursor.skip(width * cursor.count(), "i4")


def _typ1_cells(sections: Sections, n_points: int) -> Ragged:
    loops = Ragged.concatenate(
        _polygons(cursor, _CORNERS.get(name[:3]))
        for name, cursor in sections
        if re.fullmatch(r"\w+(angle|gone?|lateral)s", name)
    )
    boundary = find_section(sections, _BOUNDARY)
    _check_complete(boundary, 2)
    _check_complete(find_section(sections, r"all edges"), 4)
    if boundary is None and len(distinct(loops.values)) < n_points:
        raise truncated("its cells, as vertices are left over and no edges follow")
    return loops


def _polygons(cursor: Cursor, corners: int | None) -> Ragged:
    """Polygons with this many corners; the names of larger ones are not to be trusted."""
    count = cursor.count()
    if corners is None and count > 0:
        sizes = words_per_line(cursor.unread)
        if np.count_nonzero(sizes) == count:
            return Ragged.from_sizes(cursor.ints(int(sizes.sum())), sizes[sizes > 0])
        corners = int(sizes.sum()) // count
    corners = max(corners or 0, 3)
    table = cursor.ints(count * corners).reshape(count, corners)
    cursor.finish()
    return Ragged.from_table(table)


def _materials(sections: Sections, n_cells: int) -> dict[str, Ints]:
    """The optional rows "cell material ...", after the number of materials."""
    cursor = find_section(sections, r"material numbers?")
    values = cursor.floats()[1:] if cursor else np.zeros(0)
    if n_cells == 0 or len(values) < 2 * n_cells or len(values) % n_cells:
        return {}
    rows = values.reshape(n_cells, -1)
    return tagged_sets(rows[:, 1]) if (rows[:, 0] == np.arange(1, n_cells + 1)).all() else {}
