"""GeDiM's CSV files, one for each dimension. Markers become regions and groups."""

import re
from pathlib import Path

import numpy as np

from wgcli.formats.parsing.listing import Listing
from wgcli.formats.parsing.mesh_file import MeshFile, stored_as
from wgcli.formats.parsing.records import column, columns, part_rows, whole
from wgcli.formats.parsing.refusals import blaming, damaged, quoted, surplus, unreadable
from wgcli.formats.parsing.scanning import Cursor, as_utf8
from wgcli.formats.parsing.shapes import POINT, SEGMENT
from wgcli.mesh.raw import RawMesh
from wgcli.numerics.arrays import Ints, Ragged

_MARKER, _ACTIVE, _BODY = 1, 2, 3  # columns, after the id
_SEPARATORS = bytes.maketrans(b';,"', b"   ")
_ROWS = "its rows"


def is_gedim_folder(folder: Path) -> bool:
    return stored_as(folder / "Cell0Ds.csv") is not None


def read_gedim(file: MeshFile) -> RawMesh:
    """Cell3Ds.csv may be absent. Inactive rows keep their numbers, but are no part of the mesh."""
    solid = stored_as(file.folder / "Cell3Ds.csv") is not None
    tables, listing = [_table(file, dim) for dim in range(3 + solid)], Listing()
    points = columns(tables[0], _BODY, 3, "Cell0Ds.csv").astype(np.float64)
    for dim, table in enumerate(tables):
        with blaming(f"its file Cell{dim}Ds.csv"):
            active = table.take(np.flatnonzero(column(table, _ACTIVE, _ROWS)))
            ids, markers = column(active, 0, _ROWS), column(active, _MARKER, _ROWS)
            if dim == 0:
                places = listing.add(POINT, ids[:, None])
            elif dim == 1:
                places = listing.add(SEGMENT, whole(columns(active, _BODY, 2, _ROWS), _ROWS), ids)
            elif dim == 2:
                places = listing.add_polygons(_lists(active, 2)[0], ids)
            else:
                places = listing.add_polyhedra(_lists(tables[2], 2)[0], _lists(active, 3)[2], ids)
        listing.tag(places[markers != 0], markers[markers != 0])
    return listing.mesh(points)


def _table(file: MeshFile, dim: int) -> Ragged:
    name = f"Cell{dim}Ds.csv"
    text = as_utf8(file.open(file.folder / name, "GeDiM file").data).translate(_SEPARATORS)
    with blaming(f"its file {name}"):
        cursor = Cursor(text, _ROWS)
        if not re.match(rb"id\s+marker\s+active\b", header := cursor.line(), re.IGNORECASE):
            remedy = "Export it with GeDiM's ExportMeshToCsv, whose rows start Id;Marker;Active."
            raise unreadable(f"the columns {quoted(header)}", remedy)
        rows = cursor.next_lines(dtype="i8" if dim else "f8")
        if (column(rows, 0, _ROWS) != np.arange(len(rows))).any():
            raise damaged("its ids do not count from 0")
        return rows


def _lists(rows: Ragged, count: int) -> list[Ragged]:
    """The counted lists that each row consists of."""
    lists, at = [], np.full(len(rows), _BODY)
    for _ in range(count):
        sizes: Ints = part_rows(rows, at, np.ones_like(at), _ROWS).values
        lists.append(part_rows(rows, at + 1, sizes, _ROWS))
        at = at + 1 + sizes
    if (at < rows.sizes).any():
        raise surplus(f"row {(at < rows.sizes).argmax() + 1}")
    return lists
