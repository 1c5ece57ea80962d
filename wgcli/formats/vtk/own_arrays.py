"""The arrays that wgcli adds to a VTK file, and whether they still hold when it is read.

VTK's filters renumber points and cells, and carry point data and cell data along. Field data they
leave as they are, right or not.
"""

from dataclasses import replace

import numpy as np

from wgcli.formats.parsing.elements import are_sides, cover_boundary
from wgcli.formats.parsing.records import as_ints, counted_rows
from wgcli.mesh.primitives.keys import find_keys
from wgcli.mesh.primitives.rows import rows_with
from wgcli.mesh.raw import RawMesh, announce
from wgcli.numerics.arrays import Floats, Ints, Ragged
from wgcli.support.text import plural

REGION_PREFIX = "region:"  # This cell data is 1 in the region, and 0 elsewhere.
GROUP_PREFIX = "group:"  # This field data has "m v1 ... vm" for each face.
PATCH_PREFIX = "patch:"  # The name of this field data goes on as "TYPE:GROUP".
POINT_NUMBERS = "point_number"  # The groups list the points by this point data.
FIELD_PREFIXES = (GROUP_PREFIX, PATCH_PREFIX)
# A solution file keeps the bytes of its mesh's VTU file in this array of its section Cells. There
# other programs pass over it, so none can carry it along to cells that it has changed.
STORED_MESH = "wgcli_mesh"
OWNER = "cell"  # In a solution file, this cell data names the mesh's cell that each is a part of.


def point_numbers(count: int) -> Floats:
    """The rows (n, n²). A point that a filter adds gets a mean of them, which lacks this form."""
    numbers = np.arange(count, dtype=np.float64)
    return np.column_stack([numbers, numbers * numbers])


def with_groups(
    raw: RawMesh, fields: dict[str, np.ndarray], numbers: Floats | None, is_from_vtk: bool
) -> RawMesh:
    """The mesh with the groups of its field data, or with a warning if their faces are unknown.

    `numbers` are the values of `POINT_NUMBERS`, if the file has them. `is_from_vtk` says that VTK
    has saved the file, so that a filter may have renumbered its points.
    """
    listed = {
        name.removeprefix(GROUP_PREFIX): counted_rows(as_ints(values, "a group"), None, "a group")
        for name, values in fields.items()
        if name.startswith(GROUP_PREFIX) and len(values)
    }
    if not listed:
        return raw
    faces = Ragged.concatenate(listed.values())
    if numbers is not None:
        points = _find_points(raw, faces.values, numbers)
    else:
        points = faces.values if _keeps_its_numbers(raw, faces, is_from_vtk) else None
    if points is None:
        return announce(
            raw,
            f"Warning: Dropped {plural(len(listed), 'group')}, since another program may have cut, "
            "merged or renumbered the points of their faces. Select the boundary by a condition "
            "on the coordinates, or use the mesh as wgcli wrote it.",
        )
    is_left = ~rows_with(faces, points < 0)
    renumbered, groups, start = Ragged(points, faces.offsets), dict(raw.groups), 0
    for name, own in listed.items():
        if len(rows := start + np.flatnonzero(is_left[start : start + len(own)])):
            groups[name] = renumbered.take(rows)
        start += len(own)
    patch_types = {}
    for name in fields:
        kind, _, group = name.removeprefix(PATCH_PREFIX).partition(":")
        if name.startswith(PATCH_PREFIX) and group in groups:
            patch_types[group] = kind
    raw = replace(raw, groups=groups, patch_types=patch_types)
    notice = "The groups hold only those of their faces that are left in this part of the mesh."
    return raw if is_left.all() else announce(raw, notice)


def _keeps_its_numbers(raw: RawMesh, faces: Ragged, is_from_vtk: bool) -> bool:
    """Whether the points of a file without `POINT_NUMBERS` still have the numbers that faces list.

    In a part of a regular mesh, the old numbers often make real faces in the wrong place. But they
    do not make the whole of the new boundary.
    """
    cells = raw.layers[0], raw.dim
    return are_sides(faces, *cells) and (not is_from_vtk or cover_boundary(faces, *cells))


def _find_points(raw: RawMesh, wanted: Ints, numbers: Floats) -> Ints | None:
    """The point with each wanted number, or -1 if it is gone; None if the numbers are spoilt."""
    if numbers.size != 2 * len(raw.points):
        return None
    number, square = numbers.reshape(-1, 2).T
    if not ((number % 1 == 0) & (number * number == square)).all():
        return None
    # Pieces repeat the points that they share. Two places with one number are of two meshes.
    _, first, inverse = np.unique(number, return_index=True, return_inverse=True)
    if not np.array_equal(raw.points[first[inverse]], raw.points):
        return None
    return find_keys(as_ints(number, POINT_NUMBERS), wanted)
