"""The formats that meshio reads for us, each checked against its file."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from wgcli.errors import MeshError
from wgcli.formats.borrowed.audits import Audit
from wgcli.formats.parsing import elements as shapes
from wgcli.formats.parsing.elements import Block, assemble, shape_block, tag_array, tagged_sets
from wgcli.formats.parsing.libraries import run_library
from wgcli.formats.parsing.mesh_file import MeshFile
from wgcli.formats.parsing.scanning import SAVE_AS, as_utf8, damaged, quoted, unreadable, whole
from wgcli.mesh.raw import RawMesh
from wgcli.mesh.repair.edits import announce
from wgcli.numerics.arrays import Ints, Ragged, offsets_of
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
_MARKS = (b"\xef\xbb\xbf", b"\xff\xfe", b"\xfe\xff")  # of text in UTF-8 and UTF-16


def read_with_meshio(
    file: MeshFile, title: str, file_format: str, audit: Callable[[MeshFile], Audit]
) -> RawMesh:
    """`title` is the format's name, and `file_format` is meshio's for it."""
    if file_format in _ALWAYS_TEXT or file.data.startswith(_MARKS):
        file = replace(file, data=as_utf8(file.data), packed=True)
    expected, found = audit(file), run_library("meshio", file, file_format)
    if not found:
        raise MeshError(
            f"meshio cannot read this {title} file: it uses a part of the format that meshio "
            f"lacks, or it is incomplete. {SAVE_AS}"
        )
    starts = offsets_of(np.array([len(cells) for _, cells in found["blocks"]], np.int64))
    if expected.elements not in (None, starts[-1]):
        raise MeshError(
            f"meshio finds {plural(int(starts[-1]), 'element')} in this {title} file, which lists "
            f"{expected.elements:,}. Correct its counts, or convert it to VTU or Gmsh."
        )
    points = np.asarray(found["points"])
    if points.ndim != 2 or points.dtype.kind not in "fiu" or points.size == 0:
        raise MeshError(f"meshio finds no points in this {title} file. {SAVE_AS}")
    blocks = [
        _block(kind, cells, start + np.arange(len(cells)))
        for (kind, cells), start in zip(found["blocks"], starts, strict=False)
        if len(cells)
    ]
    sets = _sets(found, starts) | (
        {expected.region: np.arange(starts[-1])} if expected.region else {}
    )
    with np.errstate(invalid="ignore"):
        raw = assemble(points.astype(np.float64), blocks, sets=sets)
    lost = f"Warning: The file's {expected.unread_sets} are not read. To keep them, convert it."
    return announce(raw, lost) if expected.unread_sets else raw


def _block(kind: str, cells: Any, places: Ints) -> Block:
    table = np.asarray(cells)
    shape = _SHAPES.get(kind.rstrip("0123456789"))
    if shape is None and not kind.startswith("polygon"):
        raise unreadable(f"cells of type {quoted(kind)}")
    corners = shape.n_corners if shape else 3
    if table.ndim != 2 or table.dtype.kind not in "fiu" or table.shape[1] < corners:
        raise damaged(f"its cells of type {quoted(kind)} have too few points")
    table = whole(table, "the cells")
    return (
        shape_block(shape, places, table) if shape else Block(2, places, Ragged.from_table(table))
    )


def _sets(found: dict[str, Any], starts: Ints) -> dict[str, Ints]:
    """The tagged sets of elements and the named ones."""
    sets = {}
    if (name := tag_array(found["cell_data"])) and found["cell_data"][name]:
        tags = np.concatenate([np.ravel(part) for part in found["cell_data"][name]])
        if len(tags) == starts[-1] and tags.dtype.kind in "fiu":
            sets = tagged_sets(tags)
    # Only FLAC3D has named sets, and their members count through all the blocks.
    return sets | {str(name): np.concatenate(parts) for name, parts in found["cell_sets"].items()}
