"""GeDiM's CSV files, one for each dimension. Markers become regions and groups."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from wgcli.formats.parsing.listing import Listing
from wgcli.formats.parsing.mesh_file import MeshFile, stored_as
from wgcli.formats.parsing.records import Records
from wgcli.formats.parsing.refusals import blaming, damaged, quoted, surplus, unreadable
from wgcli.formats.parsing.scanning import Cursor
from wgcli.formats.parsing.shapes import POINT, SEGMENT
from wgcli.mesh.mesh import RawMesh
from wgcli.numerics.arrays import Ragged

_MARKER, _ACTIVE, _BODY = 1, 2, 3  # These columns follow the id.
_SEPARATORS = bytes.maketrans(b';,"', b"   ")


def is_mesh_folder(folder: Path) -> bool:
    return stored_as(folder / "Cell0Ds.csv") is not None


def read(file: MeshFile) -> RawMesh:
    """The mesh of the active rows, in 2D if Cell3Ds.csv is absent. All rows have numbers."""
    solid = stored_as(file.folder / "Cell3Ds.csv") is not None
    tables, listing = [_table(file, dim) for dim in range(4 if solid else 3)], Listing()
    points = replace(tables[0], what="Cell0Ds.csv").columns(_BODY, 3).astype(np.float64)
    for dim, table in enumerate(tables):
        with blaming(f"its file Cell{dim}Ds.csv"):
            active = table.take(np.flatnonzero(table.int_column(_ACTIVE)))
            ids, markers = active.int_column(0), active.int_column(_MARKER)
            if dim == 0:
                places = listing.add(POINT, ids[:, None])
            elif dim == 1:
                places = listing.add(SEGMENT, active.int_columns(_BODY, 2), ids)
            elif dim == 2:
                places = listing.add_polygons(_lists(active, 2)[0], ids)
            else:
                places = listing.add_polyhedra(_lists(tables[2], 2)[0], _lists(active, 3)[2], ids)
        listing.tag(places[markers != 0], markers[markers != 0])
    return listing.mesh(points)


def _table(file: MeshFile, dim: int) -> Records:
    name = f"Cell{dim}Ds.csv"
    text = file.open(file.folder / name, "GeDiM file").text.translate(_SEPARATORS)
    with blaming(f"its file {name}"):
        cursor = Cursor(text, "its rows")
        header = cursor.line()
        if not re.match(rb"id\s+marker\s+active\b", header, re.IGNORECASE):
            remedy = "Export it with GeDiM's ExportMeshToCsv, whose rows start Id;Marker;Active."
            raise unreadable(f"the columns {quoted(header)}", remedy)
        rows = cursor.next_lines(dtype="i8" if dim else "f8")
        if (rows.int_column(0) != np.arange(len(rows))).any():
            raise damaged("its ids do not count from 0")
        return rows


def _lists(rows: Records, count: int) -> list[Ragged]:
    """The counted lists that each row consists of."""
    lists, at = [], np.full(len(rows), _BODY)
    for _ in range(count):
        sizes = rows.int_lists(at, np.ones_like(at)).values
        lists.append(rows.int_lists(at + 1, sizes))
        at = at + 1 + sizes
    if (at < rows.sizes).any():
        raise surplus(f"row {(at < rows.sizes).argmax() + 1}")
    return lists
