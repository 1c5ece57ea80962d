"""The formats that meshio reads for us."""

import pickle
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from wgcli.errors import MeshError
from wgcli.mesh.formats.classical import meshio_process
from wgcli.mesh.formats.parsing import elements as shapes
from wgcli.mesh.formats.parsing.elements import Block, assemble, shape_block, tag_array, tagged_sets
from wgcli.mesh.formats.parsing.mesh_file import MeshFile, suffix_of
from wgcli.mesh.formats.parsing.scanning import as_utf8, damaged, quoted, whole
from wgcli.mesh.raw import RawMesh
from wgcli.numerics.arrays import Ints, Ragged, offsets_of
from wgcli.support.text import wide_encoding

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
_ALWAYS_TEXT = ("abaqus", "avsucd", "mdpa", "nastran", "netgen", "permas", "su2", "tecplot", "wkt")
_WITH_COMPANIONS = ("xdmf", "dolfin-xml", "ugrid")  # other files, or its own name, complete these

# A bound on wall time, where processor time cannot be limited: for a slow start, on a busy machine.
_START_SECONDS, _BUSY = 60, 10


def xdmf_arrays(path: Path) -> list[Path]:
    """The file in which an XDMF file usually keeps its numbers."""
    return [path.with_suffix(".h5")] if suffix_of(path) in (".xdmf", ".xmf") else []


def read_with_meshio(file: MeshFile, file_format: str, suffix: str) -> RawMesh:
    """`file_format` is meshio's name for the format, and `suffix` its usual one."""
    data = file.data
    path = file.path if file.path and not file.packed and file.path.is_file() else None
    is_text = file_format in _ALWAYS_TEXT or data.startswith(b"\xef\xbb\xbf")
    if is_text or (wide_encoding(data) and data[:2] in (b"\xff\xfe", b"\xfe\xff")):
        plain = as_utf8(data)
        if file_format == "nastran" and b"BEGIN BULK" not in plain:  # Gmsh leaves this line out
            plain = b"BEGIN BULK\n" + plain
        data, path = plain, path if plain == data else None
    if path is not None and path.suffix != suffix and file_format not in _WITH_COMPANIONS:
        path = None
    found = _run_meshio(data, file_format, suffix, path)
    if "missing" in found:
        raise MeshError(
            f"reading the {file_format} format needs another package. "
            f"Install it: pip install {found['missing']}"
        )
    if not found:
        raise MeshError(
            f"meshio cannot read it in the {file_format} format. If it is truncated or damaged, "
            "export it again; otherwise save it as Gmsh or VTU."
        )
    points = np.asarray(found["points"])
    if points.ndim != 2 or points.dtype.kind not in "fiu" or points.size == 0:
        raise MeshError("it holds no points and no cells. Export the mesh again.")
    starts = offsets_of(np.array([len(cells) for _, cells in found["blocks"]], np.int64))
    blocks = [
        _block(kind, cells, start + np.arange(len(cells)))
        for (kind, cells), start in zip(found["blocks"], starts, strict=False)
        if len(cells)
    ]
    with np.errstate(invalid="ignore"):
        points = points.astype(np.float64)
    return assemble(points, blocks, sets=_sets(found, starts))


def _run_meshio(data: bytes, file_format: str, suffix: str, path: Path | None) -> dict[str, Any]:
    size = len(data)
    if path is not None and file_format == "xdmf":
        size += sum(file.stat().st_size for file in path.parent.glob("*.h5") if file.is_file())
    with tempfile.TemporaryDirectory() as folder:
        result = Path(folder, "result")
        if path is None:
            path = Path(folder, "mesh" + suffix)
            path.write_bytes(data)
        program = [sys.executable, "-P", meshio_process.__file__]
        with suppress(subprocess.TimeoutExpired):
            process = subprocess.run(
                [*program, str(path), file_format, str(size), str(result)],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                timeout=_START_SECONDS + _BUSY * meshio_process.seconds_allowed(size),
                check=False,
            )
            if process.returncode == 0:
                return pickle.loads(result.read_bytes())
    return {}


def _block(kind: str, cells: Any, places: Ints) -> Block:
    if kind.startswith("polyhedron"):
        loops = Ragged.from_rows([face for cell in cells for face in cell])
        return Block(3, places, loops, np.array([len(cell) for cell in cells]))
    table = np.asarray(cells)
    shape = _SHAPES.get(kind.rstrip("0123456789"))
    if shape is None and not kind.startswith("polygon"):
        raise MeshError(f"its cells of type {quoted(kind)} cannot be read. Save it as Gmsh or VTU.")
    corners = shape.n_corners if shape else 3
    if table.ndim != 2 or table.dtype.kind not in "fiu" or table.shape[1] < corners:
        raise damaged(f"its cells of type {quoted(kind)} have too few points")
    table = whole(table, "the cells")
    return (
        shape_block(shape, places, table) if shape else Block(2, places, Ragged.from_table(table))
    )


def _sets(found: dict[str, Any], starts: Ints) -> dict[str, Ints]:
    """The named sets of elements and the tagged ones. meshio lists both block by block."""
    sets = {}
    if (name := tag_array(found["cell_data"])) and found["cell_data"][name]:
        tags = np.concatenate([np.ravel(part) for part in found["cell_data"][name]])
        if len(tags) == starts[-1] and tags.dtype.kind in "fiu":
            sets = tagged_sets(tags)
    for name, parts in found["cell_sets"].items():
        members = [
            start + np.asarray(part, np.int64).ravel()
            for part, start in zip(parts, starts, strict=False)
            if part is not None
        ]
        if members:
            sets[str(name)] = np.concatenate(members)
    return sets
