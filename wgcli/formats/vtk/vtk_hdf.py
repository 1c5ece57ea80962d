"""VTKHDF: unstructured grids and poly data, partitioned or in blocks, at their first time step."""

from collections.abc import Iterator

import numpy as np

from wgcli.formats.parsing.libraries import Container, open_container
from wgcli.formats.parsing.listing import ElementBlock
from wgcli.formats.parsing.mesh_file import Allowance, MeshFile
from wgcli.formats.parsing.records import as_ints, rows_between
from wgcli.formats.parsing.refusals import damaged, quoted, truncated, unreadable
from wgcli.formats.vtk import vtk_cells
from wgcli.formats.vtk.vtk_cells import FIELD_PREFIXES, POINT_NUMBERS, WANTED, Piece, poly_data
from wgcli.mesh.mesh import RawMesh, announce
from wgcli.numerics.arrays import Ints, Ragged

_ROOT = "VTKHDF"
_WANTED = (  # Results are left out.
    rf"{_ROOT}(?!.*/(Point|Field|Cell)Data/).*|.*/CellData/({WANTED})"
    rf"|.*/FieldData/({'|'.join(FIELD_PREFIXES)}).*|.*/PointData/{POINT_NUMBERS}"
)
_POLY_DATA = ("Vertices/", "Lines/", "Polygons/", "Strips/")
_COMPOSITE = ("PartitionedDataSetCollection", "MultiBlockDataSet")
_MERGE_BLOCKS = "Save it as an unstructured grid, in ParaView with the filter Merge Blocks."
_MOVING = "Warning: The mesh changes in time; took the first step."


def read(file: MeshFile) -> RawMesh:
    found, allowance = open_container(file, _WANTED), Allowance(len(file.data))
    grids = [_ROOT]
    if found.text(_ROOT, "Type") in _COMPOSITE:
        grids = [name for name in found.children(_ROOT) if found.text(name, "Type")]
    pieces = [piece for grid in grids for piece in _Grid(found, grid, allowance).pieces()]
    raw = vtk_cells.assemble_pieces(pieces)
    steps = [f"{grid}/Steps/PointOffsets" for grid in grids]
    moves = any(name in found and found.ints(name).any() for name in steps)
    return announce(raw, _MOVING) if moves else raw


class _Grid:
    """A data set, whose arrays hold its partitions one after another and are read off in turn."""

    def __init__(self, found: Container, root: str, allowance: Allowance) -> None:
        self.found, self.root, self.allowance = found, root, allowance
        self.taken: dict[str, int] = {}

    def pieces(self) -> Iterator[Piece]:
        kind = self.found.text(self.root, "Type")
        if kind not in ("UnstructuredGrid", "PolyData"):
            raise unreadable(f"a VTKHDF data set of type {quoted(kind)}", _MERGE_BLOCKS)
        fields = {
            name: self.found.numbers(f"{self.root}/FieldData/{name}").ravel()
            for name in self._names("FieldData")
        }
        for _ in range(self._partitions()):
            points, polyhedra = self._take("Points", self._count("NumberOfPoints")), None
            if points.shape[1:] != (3,):
                raise damaged("its points do not have three coordinates")
            if kind == "PolyData":
                types, cells = poly_data([self._cells(folder) for folder in _POLY_DATA])
            else:
                cells = self._cells("")
                types = self._ints("Types", len(cells))
                polyhedra = self._polyhedra(types)
            single = points.dtype.itemsize == 4
            data = self._data("CellData", len(types))
            numbers = self._data("PointData", len(points)).get(POINT_NUMBERS)
            points = points.astype(np.float64)
            yield Piece(points, types, cells, polyhedra, data, fields, numbers, single)

    def _partitions(self) -> int:
        """The number of partitions of the first time step, whose data come first in every array."""
        found, steps = self.found, f"{self.root}/Steps"
        for name in found.children(steps):
            if name in found.arrays and name.endswith("Offsets") and found.arrays[name][:1].any():
                raise unreadable("time steps that are stored out of order", _MERGE_BLOCKS)
        if f"{steps}/NumberOfParts" in found:
            return int(found.ints(f"{steps}/NumberOfParts")[:1].sum())
        listed = len(found.ints(f"{self.root}/NumberOfPoints"))
        starts = found.ints(f"{steps}/PartOffsets") if f"{steps}/PartOffsets" in found else None
        return int(starts[starts > 0].min(initial=listed)) if starts is not None else listed

    def _take(self, name: str, count: int) -> np.ndarray:
        values, start = self.found.numbers(f"{self.root}/{name}"), self.taken.get(name, 0)
        if not 0 <= count <= len(values) - start:
            raise truncated(f"the array {quoted(name)}")
        self.taken[name] = start + count
        return values[start : start + count]

    def _ints(self, name: str, count: int) -> Ints:
        values = self._take(name, count)
        if values.size != count:
            raise damaged(f"the array {quoted(name)} is no list")
        return as_ints(values.ravel(), f"the array {quoted(name)}")

    def _count(self, name: str) -> int:
        return int(self._ints(name, 1)[0])

    def _rows(self, values: str, offsets: str, count: int) -> Ragged:
        ends = self._ints(offsets, count + 1)
        return rows_between(self._ints(values, int(ends[-1:].sum())), ends, quoted(values))

    def _cells(self, folder: str) -> Ragged:
        count = self._count(f"{folder}NumberOfCells")
        return self._rows(f"{folder}Connectivity", f"{folder}Offsets", count)

    def _polyhedra(self, types: Ints) -> ElementBlock | None:
        places = np.flatnonzero(types == vtk_cells.POLYHEDRON)
        if f"{self.root}/NumberOfFaces" not in self.found:
            if len(places):
                raise unreadable("polyhedra without their faces", "Save it as VTU.")
            return None
        # VTK's writer gives a partition without polyhedra either no count of faces, or 0.
        counts = [len(self.found.ints(f"{self.root}/NumberOf{n}")) for n in ("Faces", "Points")]
        if len(places) == 0 and counts[0] < counts[1]:
            return None
        if (n_faces := self._count("NumberOfFaces")) == 0 and len(places) == 0:
            return None
        faces = self._rows("FaceConnectivity", "FaceOffsets", n_faces)
        cells = self._rows("PolyhedronToFaces", "PolyhedronOffsets", len(types))
        return ElementBlock.of_polyhedra(places, faces, cells.take(places), self.allowance)

    def _names(self, folder: str) -> list[str]:
        """The arrays of numbers in one of the grid's folders."""
        arrays = self.found.arrays
        return [
            name.rpartition("/")[2]
            for name in self.found.children(f"{self.root}/{folder}")
            if name in arrays and arrays[name].dtype.kind in "fiu"
        ]

    def _data(self, folder: str, count: int) -> dict[str, np.ndarray]:
        return {name: self._take(f"{folder}/{name}", count).ravel() for name in self._names(folder)}
