"""From a file to a mesh: unpack it, detect its format, read it, then check and repair it."""

import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from wgcli.errors import MeshError
from wgcli.mesh.build import build_mesh
from wgcli.mesh.core import Mesh
from wgcli.mesh.formats.classical.gmsh import read_gmsh
from wgcli.mesh.formats.classical.medit import read_medit
from wgcli.mesh.formats.classical.meshio_formats import read_with_meshio
from wgcli.mesh.formats.detection import MESHIO_SUFFIXES, detect_format
from wgcli.mesh.formats.parsing.compression import unpack_file
from wgcli.mesh.formats.polytopal.fvca import read_fvca5, read_fvca6
from wgcli.mesh.formats.polytopal.matlab import read_matlab
from wgcli.mesh.formats.polytopal.mesh_json import read_json
from wgcli.mesh.formats.polytopal.node_ele import read_node_ele
from wgcli.mesh.formats.polytopal.off_obj import read_obj, read_off
from wgcli.mesh.formats.vtk.vtk_cells import assemble_pieces
from wgcli.mesh.formats.vtk.vtk_legacy import read_legacy_vtk
from wgcli.mesh.formats.vtk.vtk_xml import VtkXmlFile
from wgcli.mesh.raw import RawMesh
from wgcli.support.files import PathLike, read_bytes

# The formats whose meshes are whole in one file.
_READERS: dict[str, Callable[[bytes], RawMesh]] = {
    "gmsh": read_gmsh,
    "legacy vtk": read_legacy_vtk,
    "fvca5": read_fvca5,
    "fvca6": read_fvca6,
    "matlab": read_matlab,
    "medit text": read_medit,
    "off": read_off,
    "obj": read_obj,
}
_PACKED_SUFFIXES = (".gz", ".bz2", ".xz")


def read_mesh(path: PathLike, *, merge_points: bool = True) -> Mesh:
    """Read, check and repair the mesh in a file of any known format, or in standard input ("-").

    `merge_points=False` keeps coincident points apart, for a domain with a slit.
    """
    raw, may_merge = read_raw(path)
    return build_mesh(raw, merge_points=merge_points and may_merge)


def read_raw(path: PathLike) -> tuple[RawMesh, bool]:
    """The mesh as the file lists it, and whether the file lets coincident points be merged."""
    data = read_bytes(path, MeshError)
    file = None if os.fspath(path) == "-" else Path(path)
    source = "standard input" if file is None else os.fspath(path)
    try:
        raw, may_merge = _parse(data, file)
    except MeshError as error:
        raise MeshError(f"{source}: {error}") from None
    return replace(raw, source=source), may_merge


def mesh_files(path: PathLike) -> list[Path]:
    """The files that a mesh consists of, starting with the one named; none for standard input."""
    if os.fspath(path) == "-":
        return []
    file = Path(path)
    others: list[Path] = []
    if _suffix(file) in (".node", ".ele"):
        others = [_partner(file)]
    elif _suffix(file) in (".pvtu", ".pvtp"):
        with suppress(MeshError):  # reading the mesh reports it
            others = [file.parent / name for name in VtkXmlFile(_contents(file)).sources()]
    elif _suffix(file) in MESHIO_SUFFIXES["xdmf"]:
        others = [file.with_suffix(".h5")]
    return [file, *filter(os.path.isfile, others)]


def _parse(packed: bytes, file: Path | None) -> tuple[RawMesh, bool]:
    data = unpack_file(packed)
    name = detect_format(data, _suffix(file) if file else "")
    if name == "json":
        return read_json(data)
    if name == "vtk xml":
        raw = _read_vtk_xml(data, file)
    elif name == "node and ele":
        raw = _read_pair(data, file)
    elif name in _READERS:
        raw = _READERS[name](data)
    else:
        on_disk = file if data is packed and file and file.is_file() else None
        raw = read_with_meshio(data, name, MESHIO_SUFFIXES[name][0], on_disk)
    return raw, True


def _read_vtk_xml(data: bytes, file: Path | None) -> RawMesh:
    document = VtkXmlFile(data)
    if not (sources := document.sources()):
        return assemble_pieces(document.pieces())
    pieces = []
    for source in sources:
        part = (file.parent if file else Path()) / source
        if not os.path.isfile(part):
            raise MeshError(f"its piece {part} is missing. Keep the pieces beside their index.")
        try:
            pieces += VtkXmlFile(_contents(part)).pieces()
        except MeshError as error:
            raise MeshError(f"its piece {source}: {error}") from None
    return assemble_pieces(pieces)


def _read_pair(data: bytes, file: Path | None) -> RawMesh:
    if file is None or _suffix(file) not in (".node", ".ele"):
        return read_node_ele(data)
    partner = _partner(file)
    if not partner.is_file():
        raise MeshError(f"its other half, {partner.name}, is missing. Put it in the same folder.")
    other = _contents(partner)
    return read_node_ele(data, other) if _suffix(file) == ".node" else read_node_ele(other, data)


def _contents(file: Path) -> bytes:
    return unpack_file(read_bytes(file, MeshError))


def _suffix(file: Path) -> str:
    """In lower case, and ahead of any suffix for compression."""
    packed = file.suffix.lower() in _PACKED_SUFFIXES
    return (Path(file.stem) if packed else file).suffix.lower()


def _partner(file: Path) -> Path:
    """The .ele file of a .node file, and the reverse."""
    own = _suffix(file)
    other = ".ele" if own == ".node" else ".node"
    start = file.name.lower().rindex(own)
    stem, written, packing = file.name[:start], file.name[start:], file.name[start + len(own) :]
    return file.with_name(stem + (other.upper() if written.isupper() else other) + packing)
