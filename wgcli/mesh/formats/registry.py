"""The table of the formats that are read. Where signs are equally sure, the earlier row wins."""

from functools import partial
from typing import Any

from wgcli.mesh.formats.classical.gmsh import read_gmsh
from wgcli.mesh.formats.classical.medit import read_medit
from wgcli.mesh.formats.classical.meshio_formats import read_with_meshio, xdmf_arrays
from wgcli.mesh.formats.detection import Format, shows
from wgcli.mesh.formats.parsing.mesh_file import MeshFile
from wgcli.mesh.formats.polytopal.fvca import read_fvca5, read_fvca6
from wgcli.mesh.formats.polytopal.matlab import is_matlab, read_matlab
from wgcli.mesh.formats.polytopal.mesh_json import read_json
from wgcli.mesh.formats.polytopal.node_ele import other_half, read_node_ele
from wgcli.mesh.formats.polytopal.off_obj import read_obj, read_off
from wgcli.mesh.formats.vtk.vtk_legacy import read_legacy_vtk
from wgcli.mesh.formats.vtk.vtk_xml import piece_files, read_vtk_xml

_FVCA = rb"^[ \t]*(vertices|sommets)[\s:]+\d"
_FVCA6 = rb"^[ \t]*(Volumes ?->|Number of control volume|Nombre de volumes)"
_COUNTS = rb"\A\s*\d+[ \t]+([23][ \t]+\d+[ \t]+[01]|0|(3|4|6|10)[ \t]+\d)[ \t]*\n"
_AMBIGUOUS_SUFFIXES = (".msh", ".dat")


def _meshio(name: str, *suffixes: str, **signs: Any) -> Format:
    """A format by meshio's name for it, with its usual suffix first."""
    read = partial(read_with_meshio, file_format=name, suffix=suffixes[0])
    own = tuple(suffix for suffix in suffixes if suffix not in _AMBIGUOUS_SUFFIXES)
    return Format(name, read, suffixes=own, listed=False, **signs)


def _is_long_fvca6(file: MeshFile, text: bytes) -> bool:
    """The vertices may fill all the text that is searched."""
    return shows(_FVCA, file, text) and b"->" in file.data and shows(_FVCA6, file, file.data)


def _is_bare_off(file: MeshFile, text: bytes) -> bool:
    """Without its optional keyword it starts as a .node file does."""
    return file.suffix == ".off" and shows(_COUNTS, file, text)


def _is_binary_stl(file: MeshFile, text: bytes) -> bool:
    """An 80-byte header, a count, and 50 bytes for each triangle."""
    data = file.data
    return len(data) > 84 and len(data) == 84 + 50 * int.from_bytes(data[80:84], "little")


def _is_binary_medit(file: MeshFile, text: bytes) -> bool:
    """The 32-bit number 1, and then the version."""
    return file.data[:8] in (bytes([1, 0, 0, 0, version, 0, 0, 0]) for version in (1, 2, 3, 4))


FORMATS = [
    Format("MATLAB", read_matlab, mark=lambda f, _: is_matlab(f.data), loose_suffixes=(".mat",)),
    Format("mesh JSON", read_json, mark=rb"\A\s*\{", loose_suffixes=(".json",)),
    Format("legacy VTK", read_legacy_vtk, mark=rb"\A\s*#\s*vtk\s+DataFile"),
    Format("VTU", read_vtk_xml, mark=rb"\A\s*<(?s:.*?)(?<=<)VTKFile", companions=piece_files),
    Format("Gmsh", read_gmsh, mark=rb"^[ \t]*\$(MeshFormat|NOD\s)"),
    Format(
        "OFF",
        read_off,
        keyword=rb"\A\s*(ST)?C?N?4?n?OFF(?![a-z])",
        hint=_is_bare_off,
        loose_suffixes=(".off",),
    ),
    Format(
        "Medit",
        read_medit,
        keyword=rb"^[ \t]*MeshVersionFormatted",
        hint=rb"^[ \t]*Dimension\s+[23]\s+Vertices",
    ),
    Format("FVCA6", read_fvca6, keyword=_FVCA6, hint=_is_long_fvca6),
    Format("FVCA5", read_fvca5, hint=_FVCA),
    Format("OBJ", read_obj, hint=rb"^[ \t]*v[ \t]+[\d.+-]", loose_suffixes=(".obj",)),
    _meshio("ansys", ".msh", hint=rb"\A\s*\(\d+[ \t(]"),
    _meshio("tecplot", ".dat", ".tec", hint=rb"^[ \t]*VARIABLES[ \t]*="),
    _meshio("flac3d", ".f3grid", hint=rb"^\* ?GRIDPOINTS"),
    Format(
        ".node with .ele",
        read_node_ele,
        hint=_COUNTS,
        loose_suffixes=(".node", ".ele"),
        companions=other_half,
    ),
    _meshio("ply", ".ply", mark=rb"\Aply\s"),
    _meshio("xdmf", ".xdmf", ".xmf", mark=rb"<Xdmf", companions=xdmf_arrays),
    _meshio("dolfin-xml", ".xml", mark=rb"<dolfin"),
    _meshio("netgen", ".vol", keyword=rb"\A\s*mesh3d\s"),
    _meshio("su2", ".su2", keyword=rb"^[ \t]*NDIME[ \t]*="),
    _meshio("abaqus", ".inp", keyword=rb"^\*NODE\b"),
    _meshio("stl", ".stl", keyword=rb"\A\s*solid\b(?s:.*?)facet", hint=_is_binary_stl),
    _meshio("mdpa", ".mdpa", keyword=rb"^Begin (ModelPartData|Nodes)"),
    _meshio("nastran", ".bdf", ".fem", ".nas", keyword=rb"^BEGIN BULK"),
    _meshio("permas", ".post", ".dato", keyword=rb"^\$ENTER COMPONENT"),
    _meshio("wkt", ".wkt", keyword=rb"\A\s*TIN\s*\("),
    _meshio("medit", ".meshb", hint=_is_binary_medit),
    _meshio("avsucd", ".avs"),
    _meshio("cgns", ".cgns"),
    _meshio("exodus", ".exo", ".e", ".ex2"),
    _meshio("h5m", ".h5m"),
    _meshio("hmf", ".hmf"),
    _meshio("med", ".med"),
    _meshio("ugrid", ".ugrid"),
]
