"""Telling a mesh file's format from its contents, and failing that from its name."""

import re

from wgcli.errors import MeshError
from wgcli.mesh.formats.parsing.scanning import as_utf8, without_comments

_HEAD = 1 << 16
# Marks that settle the format, in the start of the text as it is.
_MARKS = {
    "matlab": rb"\AMATLAB \d\.\d MAT-file",
    "json": rb"\A\s*\{",
    "legacy vtk": rb"\A\s*#\s*vtk\s+DataFile",
    "vtk xml": rb"\A\s*<(?s:.*?)(?<=<)VTKFile",
    "gmsh": rb"^[ \t]*\$(MeshFormat|NOD\s)",
    "ply": rb"\Aply\s",
    "xdmf": rb"<Xdmf",
    "dolfin-xml": rb"<dolfin",
}
# Keywords that settle it, once comments are gone.
_KEYWORDS = {
    "off": rb"\A\s*(ST)?C?N?4?n?OFF(?![a-z])",
    "medit text": rb"^[ \t]*MeshVersionFormatted",
    "fvca6": rb"^[ \t]*(Volumes ?->|Number of control volume|Nombre de volumes)",
    "netgen": rb"\A\s*mesh3d\s",
    "su2": rb"^[ \t]*NDIME[ \t]*=",
    "abaqus": rb"^\*NODE\b",
    "stl": rb"\A\s*solid\b(?s:.*?)facet",
    "mdpa": rb"^Begin (ModelPartData|Nodes)",
    "nastran": rb"^BEGIN BULK",
    "permas": rb"^\$ENTER COMPONENT",
    "wkt": rb"\A\s*TIN\s*\(",
}
# Signs that count only if the name does not point to a format of meshio's.
_HINTS = {
    "medit text": rb"^[ \t]*Dimension\s+[23]\s+Vertices",
    "fvca5": rb"^[ \t]*(vertices|sommets)[\s:]+\d",
    "obj": rb"^[ \t]*v[ \t]+[\d.+-]",
    "ansys": rb"\A\s*\(\d+[ \t(]",
    "tecplot": rb"^[ \t]*VARIABLES[ \t]*=",
    "flac3d": rb"^\* ?GRIDPOINTS",
    "node and ele": rb"\A\s*\d+[ \t]+([23][ \t]+\d+[ \t]+[01]|0|(3|4|6|10)[ \t]+\d)[ \t]*\n",
}
# meshio's names for its formats, with their suffixes, the usual one first.
MESHIO_SUFFIXES = {
    "abaqus": (".inp",),
    "ansys": (".msh",),
    "avsucd": (".avs",),
    "cgns": (".cgns",),
    "dolfin-xml": (".xml",),
    "exodus": (".exo", ".e", ".ex2"),
    "flac3d": (".f3grid",),
    "h5m": (".h5m",),
    "hmf": (".hmf",),
    "mdpa": (".mdpa",),
    "med": (".med",),
    "medit": (".meshb",),
    "nastran": (".bdf", ".fem", ".nas"),
    "netgen": (".vol",),
    "permas": (".post", ".dato"),
    "ply": (".ply",),
    "stl": (".stl",),
    "su2": (".su2",),
    "tecplot": (".dat", ".tec"),
    "ugrid": (".ugrid",),
    "wkt": (".wkt",),
    "xdmf": (".xdmf", ".xmf"),
}
_AMBIGUOUS_SUFFIXES = (".msh", ".dat")
_OWN_SUFFIXES = {
    ".json": "json",
    ".node": "node and ele",
    ".ele": "node and ele",
    ".off": "off",
    ".obj": "obj",
}


def detect_format(data: bytes, suffix: str) -> str:
    """The name of the format; `suffix` is the file's, in lower case."""
    text = as_utf8(data[:_HEAD])
    if not text.strip() and len(data) <= _HEAD:
        raise MeshError("it is empty. Check the command that wrote it.")
    if text.startswith(b"version https://git-lfs"):
        raise MeshError("it is a Git LFS pointer and not the mesh. Fetch it with `git lfs pull`.")
    if data[124:128] in (b"\0\1IM", b"\1\0MI"):
        return "matlab"
    bare = without_comments(text)
    if found := _search(_MARKS, text) or _search(_KEYWORDS, bare):
        return found
    by_suffix = next((name for name, known in MESHIO_SUFFIXES.items() if suffix in known), None)
    if by_suffix and suffix not in _AMBIGUOUS_SUFFIXES:
        return by_suffix
    found = _search(_HINTS, bare) or _binary_format(data) or _OWN_SUFFIXES.get(suffix)
    if suffix == ".off" and found == "node and ele":  # its keyword is optional
        return "off"
    if found == "fvca5" and b"->" in data and re.search(_KEYWORDS["fvca6"], data, re.I | re.M):
        return "fvca6"
    if found:
        return found
    if suffix == ".mat":
        raise MeshError("it is no MATLAB file of level 5. Save it again with `save -v7`.")
    raise MeshError(
        "it is in no known mesh format, or its start is damaged. The formats are mesh JSON, Gmsh, "
        "VTU, legacy VTK, FVCA5, FVCA6, .node with .ele, MATLAB, OFF, OBJ, Medit and meshio's."
    )


def _search(patterns: dict[str, bytes], text: bytes) -> str | None:
    flags = re.IGNORECASE | re.MULTILINE
    return next((name for name, sign in patterns.items() if re.search(sign, text, flags)), None)


def _binary_format(data: bytes) -> str | None:
    if len(data) > 84 and len(data) == 84 + 50 * int.from_bytes(data[80:84], "little"):
        return "stl"
    if data[:4] == b"\1\0\0\0" and data[4:8] in (bytes([v, 0, 0, 0]) for v in (1, 2, 3, 4)):
        return "medit"
    return None
