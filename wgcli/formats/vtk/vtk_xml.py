"""VTK's XML formats for unstructured grids and poly data, in every encoding."""

import binascii
import re
from bisect import bisect_right
from xml.etree.ElementTree import Element

import numpy as np

from wgcli.errors import MeshError
from wgcli.formats.parsing.listing import ElementBlock
from wgcli.formats.parsing.mesh_file import Allowance, MeshFile, unpack
from wgcli.formats.parsing.records import as_ints, rows_ending_at
from wgcli.formats.parsing.refusals import blaming, damaged, quoted, truncated
from wgcli.formats.parsing.scanning import ByteOrder, Cursor, as_utf8, count_attribute, parse_xml
from wgcli.formats.vtk import vtk_cells
from wgcli.formats.vtk.vtk_cells import POINT_NUMBERS, STORED_MESH, Piece, assemble_pieces
from wgcli.mesh.mesh import RawMesh
from wgcli.numerics.arrays import Ints, Ragged
from wgcli.support.text import decode, is_wide

_NUMBERS = {f"{kind}{8 * n}": f"{kind[0]}{n}" for kind in ("int", "uint") for n in (1, 2, 4, 8)}
_NUMBERS |= {"float32": "f4", "float64": "f8"}
_COMPRESSORS = {f"vtk{method}datacompressor": method for method in ("zlib", "lz4", "lzma")}
_APPENDED = re.compile(rb"<AppendedData([^>]*)>\s*_", re.IGNORECASE)


def read(file: MeshFile) -> RawMesh:
    document = VtkXmlFile(file.data)
    if not (sources := document.sources()):
        return assemble_pieces(document.mesh_file().pieces())
    pieces = []
    for source in sources:
        data = file.open(file.folder / source, "piece").data
        with blaming(f"its piece {source}"):
            pieces += VtkXmlFile(data).pieces()
    return assemble_pieces(pieces)


class VtkXmlFile:
    """The XML tree, with tags and attribute names in lower case, and the data appended to it."""

    def __init__(self, data: bytes) -> None:
        data = as_utf8(data) if is_wide(data) else data
        self.allowance = Allowance(len(data))
        self.appended, self.appended_is_raw = b"", False
        if opening := _APPENDED.search(data):
            self.appended = data[opening.end() :]
            self.appended_is_raw = b"raw" in opening[1].lower()
            if b"</" not in self.appended:
                raise truncated("its appended data")
            root = re.search(rb"<(VTKFile)", data, re.IGNORECASE)
            data = data[: opening.start()] + b"</%s>" % (root[1] if root else b"VTKFile")
        self.root = parse_xml(decode(data), "VTKFile")
        self.byte_order: ByteOrder = ">" if self._setting("byte_order") == "bigendian" else "<"
        self.header_type = "u8" if self._setting("header_type") == "uint64" else "u4"
        appended = self.root.iterfind(".//*[@offset]")
        self.offsets = sorted(count_attribute(array, "offset") for array in appended)

    def _setting(self, name: str) -> str:
        return self.root.get(name, "").lower()

    def sources(self) -> list[str]:
        """The files of the pieces, if this is the index of a parallel data set."""
        return [piece.attrib["source"] for piece in self.root.iterfind("*/piece[@source]")]

    def mesh_file(self) -> "VtkXmlFile":
        """The file of the mesh that a solution file holds, or else this file."""
        stored = _named(self.root.find("*/piece/cells")).get(STORED_MESH)
        return self if stored is None else VtkXmlFile(self._array(stored).tobytes())

    def pieces(self) -> list[Piece]:
        kind = self._setting("type")
        if kind not in ("unstructuredgrid", "polydata"):
            raise MeshError(
                f"a VTK data set of type {quoted(self.root.get('type', ''))} cannot be read. "
                "Save it as one unstructured grid (.vtu), in ParaView with the filter Merge Blocks."
            )
        fields = {
            name: self._array(array)
            for name, array in _named(self.root.find(f"{kind}/fielddata")).items()
            if name.startswith(vtk_cells.FIELD_PREFIXES)
        }
        pieces = self.root.iterfind(f"{kind}/piece")
        return [
            self._piece(each, fields) for each in pieces if count_attribute(each, "numberofpoints")
        ]

    def _piece(self, piece: Element, fields: dict[str, np.ndarray]) -> Piece:
        array = piece.find("points/dataarray")
        if array is None:
            raise damaged("a piece has no points")
        count = count_attribute(piece, "numberofpoints")
        width = count_attribute(array, "numberofcomponents", 3)
        values = self._array(array)
        if not 1 <= width <= 3 or len(values) != count * width:
            raise truncated(f"exactly {count:,} points")
        points = np.zeros((count, 3))
        points[:, :width] = values.reshape(count, width)

        polyhedra = None
        if self._setting("type") == "polydata":
            lists = [self._cells(piece, name) for name in ("verts", "lines", "polys", "strips")]
            types, cells = vtk_cells.poly_data(lists)
        else:
            cells = self._cells(piece, "cells")
            types = self._ints(piece.find("cells"), "types") if len(cells) else cells.values
            if (types == vtk_cells.POLYHEDRON).any():
                polyhedra = self._polyhedra(piece.find("cells"), types)
        data = {
            name: self._array(each)
            for name, each in _named(piece.find("celldata")).items()
            if vtk_cells.is_wanted(name) and each.get("type", "").lower() in _NUMBERS
        }
        single = array.get("type", "").lower() == "float32"
        numbered = _named(piece.find("pointdata")).get(POINT_NUMBERS)
        numbers = None if numbered is None else self._array(numbered)
        # VTK notes the range of each array that it writes.
        is_from_vtk = "rangemin" in array.attrib
        return Piece(points, types, cells, polyhedra, data, fields, numbers, single, is_from_vtk)

    def _cells(self, piece: Element, name: str) -> Ragged:
        count = count_attribute(piece, f"numberof{name}", 0)
        if count == 0:
            return Ragged.from_rows([])
        values, ends = (self._ints(piece.find(name), key) for key in ("connectivity", "offsets"))
        if len(ends) == count + 1 and ends[0] == 0:
            ends = ends[1:]
        if len(ends) != count:
            raise truncated(f"exactly {count:,} cells")
        return rows_ending_at(values, ends, "the cells")

    def _polyhedra(self, cells: Element | None, types: Ints) -> ElementBlock:
        places = np.flatnonzero(types == vtk_cells.POLYHEDRON)

        def rows(values: str, offsets: str) -> Ragged:
            ends = self._ints(cells, offsets)
            if len(ends) != len(types):
                raise truncated(f"the array '{offsets}'")
            return rows_ending_at(self._ints(cells, values), ends[places], "the polyhedra")

        if "face_connectivity" not in map(str.lower, _named(cells)):
            return ElementBlock.of_face_streams(rows("faces", "faceoffsets"), places)
        points, ends = self._ints(cells, "face_connectivity"), self._ints(cells, "face_offsets")
        faces = rows_ending_at(points, ends, "the faces")
        polyhedra = rows("polyhedron_to_faces", "polyhedron_offsets")
        return ElementBlock.of_polyhedra(places, faces, polyhedra, self.allowance)

    def _ints(self, parent: Element | None, name: str) -> Ints:
        array = {key.lower(): each for key, each in _named(parent).items()}.get(name)
        if array is None:
            raise damaged(f"the array '{name}' is missing")
        return as_ints(self._array(array), f"the array '{name}'")

    def _array(self, array: Element) -> np.ndarray:
        what = f"the array {quoted(array.get('name', 'Points'))}"
        dtype, form = _NUMBERS.get(array.get("type", "").lower()), array.get("format", "").lower()
        if dtype is None or form not in ("", "ascii", "binary", "appended"):
            raise damaged(f"{what} has an unknown type or format")
        text = "".join([array.text or "", *(child.tail or "" for child in array)]).encode()
        if form in ("", "ascii"):
            return Cursor.on_excerpt(text, what).take(None, dtype)
        if form == "appended":
            start = count_attribute(array, "offset")
            following = self.offsets[bisect_right(self.offsets, start) :]
            text = self.appended[start : following[0] if following else None]
        if form == "binary" or not self.appended_is_raw:
            text = _from_base64(text.partition(b"<")[0], what)
        contents = self._contents(Cursor(text, what, byte_order=self.byte_order))
        return Cursor(contents, what, byte_order=self.byte_order).take(None, dtype)

    def _contents(self, cursor: Cursor) -> bytes:
        """The bytes behind a header: their count, or else a table of compressed blocks."""
        if not (compressor := self._setting("compressor")):
            return cursor.take(cursor.count(self.header_type), "u1").tobytes()
        if compressor not in _COMPRESSORS:
            raise MeshError(f"the compressor {quoted(compressor)} is unknown. Save it with zlib.")
        n_blocks, full_size, last_size = cursor.ints(3, self.header_type).tolist()
        packed_sizes = cursor.ints(n_blocks, self.header_type).tolist()
        sizes = [full_size] * n_blocks
        if n_blocks and last_size:
            sizes[-1] = last_size
        self.allowance.spend(sum(sizes))
        blocks = []
        for packed_size, size in zip(packed_sizes, sizes, strict=True):
            packed = cursor.take(packed_size, "u1").tobytes()
            blocks.append(unpack(packed, _COMPRESSORS[compressor], size)[0])
            if len(blocks[-1]) != size:
                raise damaged(f"{cursor.what} does not unpack to the size that it declares")
        return b"".join(blocks)


def _named(parent: Element | None) -> dict[str, Element]:
    arrays = [] if parent is None else parent.findall("dataarray")
    return {array.get("name", ""): array for array in arrays}


def _from_base64(text: bytes, what: str) -> bytes:
    """A header and its data may be encoded apart, so padding can come in the middle."""
    parts = text.translate(None, b" \t\r\n").split(b"=")
    try:
        return b"".join(
            binascii.a2b_base64(part + b"=" * (-len(part) % 4), strict_mode=True) for part in parts
        )
    except binascii.Error:
        raise damaged(f"{what} is not valid base64") from None
