"""OFF and OBJ: polygons in a plane."""

import re

import numpy as np

from wgcli.errors import MeshError
from wgcli.formats.parsing import scanning
from wgcli.formats.parsing.listing import Listing
from wgcli.formats.parsing.mesh_file import MeshFile
from wgcli.formats.parsing.records import Records, as_ints, counted_rows
from wgcli.formats.parsing.refusals import damaged, truncated, unreadable
from wgcli.formats.parsing.scanning import Cursor, next_heading, without_comments
from wgcli.mesh.mesh import RawMesh
from wgcli.numerics.arrays import Ints, Ragged, equal_groups, offsets_of

_OFF_KEYWORD = re.compile(
    rb"(?i)\s*(?:(?P<texture>ST)?(?P<colour>C)?(?P<normal>N)??(?P<homogeneous>4)?"
    rb"(?:(?-i:(?P<dimension>n)OFF)|OFF))?(?P<binary>[ \t]+BINARY)?"
)
_OFF_EXTRAS = {"texture": 2, "colour": 4, "normal": 3}  # Each adds so many numbers to a point.
_NO_EDGE_COUNT = re.compile(rb"[ \t]*\n(?!\s*\d+[ \t]*\n)")
_OBJ_STATEMENT = re.compile(rb"(?i)\n[ \t]*(v|fo?|g|usemtl|surf|call)(?!\S)([^\n]*)")
_AFTER_NAME = re.compile(rb"\s#(?!\d).*")  # This is a comment, but "Material #1" is a name.


def read_off(file: MeshFile) -> RawMesh:
    text = without_comments(file.text)
    keyword = _OFF_KEYWORD.match(text)
    if keyword is None or keyword["homogeneous"] or keyword["binary"]:
        raise MeshError("binary and homogeneous OFF cannot be read. Save it as plain OFF text.")
    end = next_heading(text, keyword.end())
    if re.search(rb"(?m)^[ \t]*\w{0,6}OFF\b", text[end:]):
        raise unreadable("several OFF objects", "Save them as one.")
    cursor = Cursor(text, "the points and polygons", keyword.end(), end)
    dim = cursor.count() if keyword["dimension"] else 3
    n_points, n_cells = cursor.count(), cursor.count()
    if not _NO_EDGE_COUNT.match(text, cursor.position):
        cursor.count()
    lines = cursor.next_lines(dtype="f8")
    if n_points == 0 or dim == 0:
        raise MeshError("it holds no points and no cells. Export the mesh again.")
    # Texture, colour and normal follow a point. Writers differ on them, so equal lines decide.
    width = dim + sum(size for prefix, size in _OFF_EXTRAS.items() if keyword[prefix])
    if len(lines) == n_points + n_cells and np.ptp(lines.sizes[:n_points]) == 0:
        width = int(lines.sizes[0])
    if n_points * width > len(lines.values):
        raise truncated("the points")
    points = lines.values[: n_points * width].reshape(n_points, width)[:, :dim]
    listing = Listing()
    listing.add_polygons(_off_polygons(lines, n_points * width, n_cells))
    return listing.mesh(points.astype(np.float64, copy=False))


def _off_polygons(lines: Ragged, start: int, count: int) -> Ragged:
    """The polygons from the value `start` on. If each has its own line, a colour may follow it."""
    what, offsets = "the polygons", lines.offsets[lines.offsets >= start]
    if len(offsets) == count + 1 and offsets[0] == start:
        sizes = as_ints(lines.values[offsets[:-1]], what)
        if ((sizes >= 0) & (sizes < np.diff(offsets))).all():
            return Records(lines.values, offsets, what).int_lists(1, sizes)
    return counted_rows(as_ints(lines.values[start:], what), count, what)


def read_obj(file: MeshFile) -> RawMesh:
    text = b"\n" + re.sub(rb"\\[ \t]*\n", b" ", scanning.without_comment_lines(file.text))
    statements = _OBJ_STATEMENT.findall(text)
    keys = np.frombuffer(b"".join([key[:1] for key, _ in statements]).lower(), "S1")
    if np.isin(keys, (b"s", b"c")).any():
        raise unreadable("a free-form surface ('surf') or an included file ('call')")

    def numbers(key: bytes, what: str) -> tuple[Cursor, Ints]:
        lines = b"\n".join([statements[i][1] for i in np.flatnonzero(keys == key).tolist()])
        lines = re.sub(rb"/\S*", b"", without_comments(lines))  # Drop textures and normals.
        return Cursor.on_excerpt(lines, what), scanning.words_per_line(lines)

    if not (keys == b"f").any():
        raise MeshError("it holds no cells: no line starts with 'f'. Export the faces too.")
    cursor, sizes = numbers(b"v", "the 'v' lines")
    dim = min(int(sizes.max()), 3)
    if sizes.min() < max(dim, 2):
        raise damaged(f"point {sizes.argmin() + 1} has too few coordinates")
    points = cursor.floats(int(sizes.sum()))[offsets_of(sizes)[:-1, None] + np.arange(dim)]

    cursor, sizes = numbers(b"f", "the 'f' lines")
    indices = cursor.ints(int(sizes.sum()))
    # A negative index counts back from the last point so far.
    so_far = np.repeat(np.cumsum(keys == b"v")[keys == b"f"], sizes)
    loops = Ragged.from_sizes(np.where(indices < 0, indices + so_far + 1, indices), sizes)
    listing = Listing(base=1)
    listing.add_polygons(loops)
    for key, kind in ((b"g", "group"), (b"u", "material")):
        lines, latest = np.flatnonzero(keys == key), np.cumsum(keys == key)[keys == b"f"] - 1
        for cells in equal_groups(latest):
            line = statements[lines[latest[cells[0]]]][1] if latest[cells[0]] >= 0 else b""
            words = _AFTER_NAME.sub(b"", line).decode().split()
            # A face may be in several groups, but has one material.
            for name in [" ".join(words)] if words and kind == "material" else words:
                listing.name(name, cells, kind)
    return listing.mesh(points)
