"""VTK's legacy format, versions 1 to 5.1, as text or binary."""

import math
import re
from urllib.parse import unquote

import numpy as np

from wgcli.errors import MeshError
from wgcli.formats.parsing.mesh_file import Allowance, MeshFile
from wgcli.formats.parsing.records import as_ints, counted_rows, parse_count, rows_ending_at
from wgcli.formats.parsing.refusals import damaged, quoted, truncated
from wgcli.formats.parsing.scanning import ByteOrder, Cursor, as_utf8
from wgcli.formats.parsing.shapes import HEXAHEDRON, QUADRILATERAL, SEGMENT
from wgcli.formats.vtk import vtk_cells
from wgcli.formats.vtk.vtk_cells import FIELD_PREFIXES, GHOSTS, POINT_NUMBERS, Piece, poly_data
from wgcli.mesh.mesh import RawMesh
from wgcli.mesh.primitives.rows import rows_with
from wgcli.numerics.arrays import Floats, Ints, Ragged

_HEADER_BYTES = 4096  # The header has four lines, of which the title has 256 bytes at most.
_HEADER = re.compile(rb"\n\s*(ASCII|BINARY)\s+DATASET\s+(\w+)", re.IGNORECASE)
_NUMBERS = {
    "char": "i1", "signed_char": "i1", "unsigned_char": "u1", "short": "i2", "unsigned_short": "u2",
    "int": "i4", "unsigned_int": "u4", "long": "i8", "unsigned_long": "u8", "vtkidtype": "i4",
    "float": "f4", "double": "f8", "vtktypefloat32": "f4", "vtktypefloat64": "f8",
} | {f"vtktype{s}{8 * n}": f"{s[0]}{n}" for s in ("int", "uint") for n in (1, 2, 4, 8)}  # fmt: skip
_POLY_DATA = ("vertices", "lines", "polygons", "triangle_strips")
_COMPONENTS = {
    "vectors": 3, "normals": 3, "tensors": 9, "tensors6": 6, "global_ids": 1, "pedigree_ids": 1,
}  # fmt: skip
# These may not be passed over after a section of unknown length.
_CHANGES_CELLS = re.compile(
    rb"vtkGhost|\n\s*(CELLS|LINES|POLYGONS|TRIANGLE_STRIPS)\s", re.IGNORECASE
)
_GRID_KEYWORDS = ("dimensions", "origin", "spacing", "aspect_ratio")
_GRIDS = ("structured_points", "structured_grid", "rectilinear_grid")


def read(file: MeshFile) -> RawMesh:
    data = file.data
    header = _HEADER.search(data, 0, _HEADER_BYTES)
    if header is None or header[1].upper() == b"ASCII":
        data = as_utf8(data)
        header = _HEADER.search(data, 0, _HEADER_BYTES)
    if header is None:
        raise damaged("its header lacks ASCII or BINARY, followed by DATASET")
    byte_order: ByteOrder | None = ">" if header[1].upper() == b"BINARY" else None
    found = _File(Cursor(data, "the header", header.end(), byte_order=byte_order))
    found.read_geometry()
    kind = header[2].decode().lower()
    if kind in _GRIDS:
        points, types, cells = _grid(found.arrays, kind, len(data))
    elif kind == "polydata":
        points = _get(found.arrays, "points")
        types, cells = poly_data([found.lists[name] for name in _POLY_DATA])
    elif kind == "unstructured_grid":
        points, types = _get(found.arrays, "points"), _get(found.arrays, "cell_types")
        cells = found.lists["cells"]
    else:
        raise MeshError(f"the data set {quoted(kind)} is no mesh. Save an unstructured grid.")
    cell_data, point_data = found.attributes()
    if kind in _GRIDS and GHOSTS in point_data:
        cell_data[GHOSTS] = _blanked(cells, cell_data.get(GHOSTS), point_data[GHOSTS], len(points))
    numbers = point_data.get(POINT_NUMBERS)
    piece = Piece(points, types, cells, None, cell_data, found.fields, numbers, found.single)
    return vtk_cells.assemble_pieces([piece])


def _blanked(cells: Ragged, flags: np.ndarray | None, at_points: np.ndarray, n_points: int) -> Ints:
    """The flags of a structured grid's cells, in which a hidden point hides its cells."""
    flags = np.zeros(len(cells)) if flags is None else flags
    if len(at_points) != n_points or len(flags) != len(cells):
        raise damaged(f"{GHOSTS} does not have one value for each point or cell")
    is_hidden = as_ints(at_points, GHOSTS) & vtk_cells.HIDDEN_POINT != 0
    hiding = np.where(rows_with(cells, is_hidden[cells.values]), vtk_cells.HIDDEN_CELL, 0)
    return as_ints(flags, GHOSTS) | hiding


class _File:
    def __init__(self, cursor: Cursor) -> None:
        self.cursor = cursor
        self.arrays: dict[str, np.ndarray] = {}
        self.lists = dict.fromkeys(("cells", *_POLY_DATA), Ragged.from_rows([]))
        self.fields: dict[str, np.ndarray] = {}
        self.single = False
        self.components = 1  # The last array had so many.

    def read_geometry(self) -> None:
        """Read up to the point or cell data, or to a section that is not known."""
        while keyword := self._peek():
            self.cursor.what = keyword.upper()
            if keyword == "points":
                count, dtype = self._count_and_type()
                self.single, self.components = dtype == "f4", 3
                self.arrays[keyword] = self.cursor.floats(3 * count, dtype).reshape(-1, 3)
            elif keyword in self.lists:
                self.lists[keyword] = self._cells()
            elif keyword == "cell_types":
                self.arrays[keyword] = self.cursor.ints(parse_count(self._line(2)[1]))
            elif keyword in ("x_coordinates", "y_coordinates", "z_coordinates"):
                self.arrays[keyword] = self.cursor.floats(*self._count_and_type())
            elif keyword in _GRID_KEYWORDS:
                line = Cursor.on_excerpt(" ".join(self._line(4)[1:]).encode(), keyword)
                self.arrays[keyword] = line.ints(3) if keyword == "dimensions" else line.floats(3)
            elif keyword == "field":
                self._field(self.fields)
            elif keyword[0] in "0123456789+-.":
                raise damaged("it has more numbers in a section than its count announces")
            else:
                return

    def attributes(self) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
        """The cell data and point data that are wanted, as far as they are of known kinds."""
        data: dict[str, dict[str, np.ndarray]] = {"cell_data": {}, "point_data": {}}
        found, count = data["cell_data"], 0
        try:
            while keyword := self._peek():
                self.cursor.what, start = keyword.upper(), self.cursor.position
                if keyword in data:
                    found, count = data[keyword], parse_count(self._line(2)[1])
                elif keyword == "field":
                    self._field(found)
                else:
                    self._attribute(keyword, count, found)
        except _UnknownData:
            if _CHANGES_CELLS.search(self.cursor.data, start):
                raise
        return data["cell_data"], data["point_data"]

    def _peek(self) -> str:
        """The next keyword, after any METADATA, which ends with a blank line."""
        cursor = self.cursor
        while (word := cursor.peek().decode("latin-1").lower()) == "metadata":
            cursor.word()
            if cursor.peek().lower() == b"component_names":
                cursor.word()
                self._skip_lines(self.components + 1)  # A name may be a blank line.
                cursor.position -= 1
            blank = re.compile(rb"\n[ \t\r]*\n").search(cursor.data, cursor.position)
            cursor.position = blank.end() if blank else cursor.end
        return word

    def _skip_lines(self, count: int) -> None:
        cursor = self.cursor
        for _ in range(count):
            cursor.position = cursor.data.find(b"\n", cursor.position) + 1
            if cursor.position == 0:
                raise truncated(cursor.what)

    def _line(self, n_words: int) -> list[str]:
        """The words of a heading. In a text file, numbers may follow on the same line."""
        if self.cursor.byte_order:
            words = self.cursor.line().split()[:n_words]
        else:
            words = [self.cursor.word() for _ in range(n_words)]
        if len(words) < n_words or not all(words):
            raise truncated(self.cursor.what)
        return [word.decode(errors="replace") for word in words]

    def _count_and_type(self) -> tuple[int, str]:
        _, count, name = self._line(3)
        return parse_count(count), _dtype(name)

    def _cells(self) -> Ragged:
        count, size = map(parse_count, self._line(3)[1:])
        cursor = self.cursor
        if self._peek() != "offsets":
            return counted_rows(cursor.ints(size), count, cursor.what)
        offsets = cursor.ints(count, _dtype(self._line(2)[1]))
        if self._peek() != "connectivity":
            raise truncated("CONNECTIVITY")
        return rows_ending_at(cursor.ints(size, _dtype(self._line(2)[1])), offsets[1:], cursor.what)

    def _field(self, found: dict[str, np.ndarray]) -> None:
        for _ in range(parse_count(self._line(3)[2])):
            if self._peek() == "null_array":
                self._line(1)
                continue
            name, components, count, kind = self._line(4)
            self._values(name, parse_count(count), parse_count(components), kind, found)

    def _attribute(self, keyword: str, count: int, found: dict[str, np.ndarray]) -> None:
        colour = "unsigned_char"  # Colours in text are only skipped, whatever their type.
        if keyword == "scalars":
            words = self.cursor.line().decode(errors="replace").split()
            if len(words) < 3:
                raise truncated("SCALARS")
            if self._peek() == "lookup_table":
                self._line(2)
            self._values(words[1], count, parse_count([*words, "1"][3]), words[2], found)
        elif keyword in _COMPONENTS:
            _, name, kind = self._line(3)
            self._values(name, count, _COMPONENTS[keyword], kind, found)
        elif keyword == "texture_coordinates":
            _, _, components, kind = self._line(4)
            self._values("", count, parse_count(components), kind, found)
        elif keyword in ("color_scalars", "lookup_table"):
            _, name, size = self._line(3)
            if name == GHOSTS:
                raise _UnknownData(f"it holds {GHOSTS} as colours. Save it as VTU.")
            n = parse_count(size)
            shape = (n, 4) if keyword == "lookup_table" else (count, n)
            self._values("", *shape, colour, found)
        else:
            raise _UnknownData(f"it has the unknown section {quoted(keyword)}. Save it as VTU.")

    def _values(
        self, name: str, rows: int, components: int, kind: str, found: dict[str, np.ndarray]
    ) -> None:
        name, count, self.components = unquote(name), rows * components, components
        if kind.lower() in ("string", "utf8_string"):
            self._skip_strings(count)
        elif kind.lower() == "bit":
            self.cursor.skip((count + 7) // 8 if self.cursor.byte_order else count, "u1")
        elif vtk_cells.is_wanted(name) or name.startswith((*FIELD_PREFIXES, POINT_NUMBERS)):
            found[name] = self.cursor.take(count, _dtype(kind))
        else:
            self.cursor.skip(count, _dtype(kind))

    def _skip_strings(self, count: int) -> None:
        """Skip strings. Each is a line, or follows a length whose top two bits give its width."""
        cursor = self.cursor
        if cursor.byte_order is None:
            self._skip_lines(count + 1)
            return
        for _ in range(count):
            first = cursor.count("u1")
            rest = cursor.take((7, 3, 1, 0)[first >> 6], "u1").tobytes()
            cursor.skip(int.from_bytes(bytes([first & 0x3F]) + rest), "u1")


class _UnknownData(MeshError):
    """Data of a kind whose length is not known, so that nothing after it can be read."""


def _dtype(name: str) -> str:
    if name.lower() not in _NUMBERS:
        raise _UnknownData(f"the data type {quoted(name)} is unknown. Export the mesh again.")
    return _NUMBERS[name.lower()]


def _get(arrays: dict[str, np.ndarray], keyword: str) -> np.ndarray:
    if keyword not in arrays:
        raise truncated(f"a mesh, as {keyword.upper()} is missing")
    return arrays[keyword]


def _grid(arrays: dict[str, np.ndarray], kind: str, size: int) -> tuple[Floats, Ints, Ragged]:
    """The points, cell types and cells of a structured grid, in which x varies fastest."""
    counts = _get(arrays, "dimensions").tolist()
    if min(counts) < 1 or max(counts) < 2:
        raise damaged(f"its DIMENSIONS, {counts}, hold no cells")
    Allowance(size).spend(24 * math.prod(counts))
    if kind == "structured_grid":
        points = _get(arrays, "points")
    else:
        if kind == "rectilinear_grid":
            axes = [_get(arrays, f"{axis}_coordinates") for axis in "xyz"]
        else:
            origin = arrays.get("origin", np.zeros(3))
            steps = arrays.get("spacing", arrays.get("aspect_ratio", np.ones(3)))
            axes = [origin[i] + steps[i] * np.arange(counts[i]) for i in range(3)]
        if [len(axis) for axis in axes] != counts:
            raise damaged("its coordinates do not match its DIMENSIONS")
        points = np.stack(np.meshgrid(*axes[::-1], indexing="ij")[::-1], axis=-1).reshape(-1, 3)
    if len(points) != math.prod(counts):
        raise damaged("its points do not match its DIMENSIONS")
    numbers = np.arange(len(points)).reshape(counts[::-1]).squeeze()
    shape = (SEGMENT, QUADRILATERAL, HEXAHEDRON)[numbers.ndim - 1]
    first_cell = numbers[(slice(2),) * numbers.ndim].ravel()
    corners = first_cell[vtk_cells.FROM_LEXICOGRAPHIC[: shape.n_corners]]
    table = numbers[(slice(-1),) * numbers.ndim].reshape(-1, 1) + corners
    return points, np.full(len(table), vtk_cells.TYPES[shape][0]), Ragged.from_table(table)
