"""From a file, or from a caller's arrays, to a mesh that is checked and repaired.

A file is unpacked, and its format found in `FORMATS`. Arrays and lists are read as mesh JSON is.
"""

import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from wgcli.errors import MeshError
from wgcli.formats import borrowed, mesh_json
from wgcli.formats.classical import dolfin_xml, freefem, gmsh, medit, mfem, netgen, su2
from wgcli.formats.containers import exodus, matlab, med, xdmf
from wgcli.formats.decks import abaqus, nastran
from wgcli.formats.mesh_json import collector_paused, from_document
from wgcli.formats.parsing.libraries import is_hdf5, is_netcdf
from wgcli.formats.parsing.mesh_file import MeshFile, source_name
from wgcli.formats.parsing.refusals import DAMAGED, SAVE_AS, blaming
from wgcli.formats.parsing.scanning import as_utf8, without_comments
from wgcli.formats.polytopal import fvca, gedim, neper, node_ele, off_obj, openfoam, ovm, vem_lists
from wgcli.formats.vtk import vtk_hdf, vtk_legacy, vtk_xml
from wgcli.mesh.mesh import Mesh, RawMesh, ReadOptions, simplex_mesh
from wgcli.mesh.repair import build_mesh
from wgcli.support.files import PathLike
from wgcli.support.text import format_point, plural

_HEAD = 1 << 16  # So many bytes are searched, which is quick and leaves room for a licence.

# A pattern for the start of the text, or a test of the file and that text.
Sign = bytes | Callable[[MeshFile, bytes], bool]

_FOAM = rb"^[ \t]*FoamFile\s*\{"
_OFF = rb"\A\s*(ST)?C?N?4?n?OFF(?![a-z])"
_MEDIT = rb"^[ \t]*Dimension\s+[23]\s+Vertices"
_GRID = rb"^GRID\*?[ \t,]+\d"
_FVCA = rb"^[ \t]*(vertices|sommets)[\s:]+\d"
_FVCA6 = rb"^[ \t]*(Volumes ?->|Number of control volume|Nombre de volumes)"
_COUNTS = rb"\A\s*\d+[ \t]+([123][ \t]+\d+[ \t]+[01]|0|(3|4|6|10)[ \t]+\d)[ \t]*\n"
_ROW = rb"\s*\S+(?:[ \t]+\S+){%d}[ \t]*\n"  # This matches a row of n + 1 words.
_THREE_COUNTS = rb"\A\s*\d+[ \t]+\d+[ \t]+\d+[ \t]*\n"

Sets = Mapping[str, Any]

_WITH_TAG_FILES = ("XDMF", "DOLFIN XML")  # These may keep their tags in further files.

_FLAT = 1e-9  # A coordinate is constant if it varies by less than this fraction of the mesh.


@dataclass(frozen=True)
class Format:
    """A reader, and the signs of its files from the surest to the least sure."""

    name: str
    read: Callable[[MeshFile], RawMesh]
    mark: Sign | None = None  # A mark is looked for in the text as it is.
    keyword: Sign | None = None  # A keyword is looked for once comments are gone.
    suffixes: tuple[str, ...] = ()  # No other format uses these.
    hint: Sign | None = None  # A hint is like a keyword, but other formats may show it too.
    loose_suffixes: tuple[str, ...] = ()  # Other formats use these too.
    folder: Callable[[Path], bool] | None = None  # This tells a folder that holds such a mesh.
    listed: bool = True  # The message for a file of no known format names it.


def _shows(sign: Sign | None, file: MeshFile, text: bytes) -> bool:
    if isinstance(sign, bytes):
        return bool(re.search(sign, text, re.IGNORECASE | re.MULTILINE))
    return sign is not None and sign(file, text)


def detect_format(file: MeshFile, formats: Sequence[Format]) -> Format:
    """The format with the surest sign; of several, the first."""
    if file.is_folder:
        if found := next((row for row in formats if row.folder and row.folder(file.folder)), None):
            return found
        names = " or ".join(row.name for row in formats if row.folder)
        raise MeshError(f"it is a folder, and holds no mesh of {names}. Give the name of a file.")
    text = as_utf8(file.data[:_HEAD])
    # A .foam file is a mere marker.
    if not text.strip() and len(file.data) <= _HEAD and file.suffix != ".foam":
        raise MeshError("it is empty. Check the command that wrote it.")
    if text.startswith(b"version https://git-lfs"):
        raise MeshError("it is a Git LFS pointer and not the mesh. Fetch it with `git lfs pull`.")
    if found := next(_candidates(file, text, formats), None):
        return found
    names = ", ".join(sorted((row.name for row in formats if row.listed), key=str.lower))
    raise MeshError(
        f"it is in no known mesh format, or its start is lost. {SAVE_AS} The formats are {names} "
        "and most of meshio's formats."
    )


def _candidates(file: MeshFile, text: bytes, formats: Sequence[Format]) -> Iterator[Format]:
    yield from (row for row in formats if _shows(row.mark, file, text))
    bare = without_comments(text)
    yield from (row for row in formats if _shows(row.keyword, file, bare))
    yield from (row for row in formats if file.suffix in row.suffixes)
    yield from (row for row in formats if _shows(row.hint, file, bare))
    yield from (row for row in formats if file.suffix in row.loose_suffixes)


def _meshio(title: str, **signs: Any) -> Format:
    """A format that meshio reads."""
    return Format(title, partial(borrowed.read_with_meshio, title=title), listed=False, **signs)


def _unread(title: str, remedy: str, **signs: Any) -> Format:
    """A format that is recognized only to say how it is converted."""

    def refuse(file: MeshFile) -> NoReturn:
        raise MeshError(f"it is {title}, which wgcli cannot read. {remedy}")

    return Format(title, refuse, listed=False, **signs)


def _keywordless(title: str, read: Callable[[MeshFile], RawMesh], hint: Sign) -> Format:
    """A format of bare numbers. A file that only starts like one may be sound in another."""

    def read_or_doubt(file: MeshFile) -> RawMesh:
        try:
            return read(file)
        except MeshError as error:
            finding = str(error).removesuffix(DAMAGED).rstrip()
            raise MeshError(
                f"it starts like a {title} file, but {finding} It may be of a format that wgcli "
                f"does not know. {SAVE_AS}"
            ) from None

    return Format(title, read_or_doubt, hint=hint)


def _container_of(*names: bytes) -> Sign:
    """An HDF5 or netCDF file with these names in it, which both store as plain text."""
    return lambda file, _: (
        (is_hdf5(file.data) or is_netcdf(file.data)) and all(name in file.data for name in names)
    )


def _is_long_fvca6(file: MeshFile, text: bytes) -> bool:
    """The vertices may fill all the text that is searched."""
    return _shows(_FVCA, file, text) and b"->" in file.data and _shows(_FVCA6, file, file.data)


def _is_bare_off(file: MeshFile, text: bytes) -> bool:
    """Whether this is OFF without its optional keyword, which starts as a .node file does."""
    return file.suffix == ".off" and _shows(_COUNTS, file, text)


def _is_freefem(file: MeshFile, text: bytes) -> bool:
    """Whether the file starts like FreeFEM's. In 3D an .ele file may too, so the suffix decides."""
    solid = file.suffix == ".msh" and _shows(_THREE_COUNTS + _ROW % 3, file, text)
    return solid or (file.suffix != ".off" and _shows(_THREE_COUNTS + _ROW % 2, file, text))


def _is_binary_medit(file: MeshFile, text: bytes) -> bool:
    """The 32-bit number 1, and then the version."""
    forms = (b"\1\0\0\0%c\0\0\0", b"\0\0\0\1\0\0\0%c")
    return file.data[:8] in (form % version for form in forms for version in (1, 2, 3, 4))


# Where signs are equally sure, the earlier row wins.
FORMATS = [
    Format(
        "MATLAB", matlab.read, mark=lambda f, _: matlab.is_matlab(f.data), loose_suffixes=(".mat",)
    ),
    Format("VTKHDF", vtk_hdf.read, mark=_container_of(b"VTKHDF"), suffixes=(".vtkhdf",)),
    Format("MED", med.read, mark=_container_of(b"ENS_MAA"), suffixes=(".med", ".rmed")),
    Format("Exodus", exodus.read, mark=_container_of(b"eb_prop1"), suffixes=(".exo", ".e", ".ex2")),
    _meshio(
        "CGNS",
        mark=_container_of(b"GridCoordinates"),
        keyword=rb"\A.{0,9}ADF Database",
        suffixes=(".cgns",),
    ),
    _meshio("MOAB", mark=_container_of(b"tstt", b"elemtypes"), suffixes=(".h5m",)),
    _meshio("HMF", mark=lambda file, _: file.suffix == ".hmf"),
    _unread("a UGRID netCDF file", borrowed.WITH_PARAVIEW, mark=_container_of(b"mesh_topology")),
    _unread("a Fluent HDF5 file", borrowed.FROM_FLUENT, mark=_container_of(b"zoneTopology")),
    _unread(
        "an HDF5 or netCDF file of unknown layout",
        f"If it holds the arrays of an XDMF file, name that file. {borrowed.WITH_PARAVIEW}",
        hint=_container_of(),
    ),
    Format("mesh JSON", mesh_json.read, mark=rb"\A\s*\{", loose_suffixes=(".json",)),
    Format("legacy VTK", vtk_legacy.read, mark=rb"\A\s*#\s*vtk\s+DataFile"),
    Format("VTU", vtk_xml.read, mark=rb"\A\s*<(?s:.*?)(?<=<)VTKFile"),
    Format("Gmsh", gmsh.read, mark=rb"^[ \t]*\$(MeshFormat|NOD\s)"),
    Format("XDMF", xdmf.read, mark=rb"<Xdmf", suffixes=(".xdmf", ".xmf")),
    Format("DOLFIN XML", dolfin_xml.read, mark=rb"<dolfin"),
    Format(
        "OpenFOAM", openfoam.read, mark=_FOAM, suffixes=(".foam",), folder=openfoam.is_mesh_folder
    ),
    Format("GeDiM", gedim.read, mark=rb"\A\s*Id[;,]\s*Marker[;,]", folder=gedim.is_mesh_folder),
    Format("Neper", neper.read, mark=rb"\A\s*\*\*\*tess\s", suffixes=(".tess",)),
    Format("MFEM", mfem.read, mark=rb"\A\s*MFEM\s"),
    _unread(
        "a binary OVM file",
        "Save it as text (.ovm) with ovm_converter.",
        mark=rb"\AOVMB|\AOVM BINARY",
    ),
    Format("OVM", ovm.read, keyword=rb"\A\s*OVM\s", suffixes=(".ovm",)),
    Format("OFF", off_obj.read_off, keyword=_OFF, hint=_is_bare_off, loose_suffixes=(".off",)),
    Format("Medit", medit.read, keyword=rb"^[ \t]*MeshVersionFormatted", hint=_MEDIT),
    Format(
        "binary Medit", medit.read_binary, suffixes=(".meshb",), hint=_is_binary_medit, listed=False
    ),
    Format("FVCA6", fvca.read_fvca6, keyword=_FVCA6, hint=_is_long_fvca6),
    Format("FVCA5", fvca.read_fvca5, hint=_FVCA),
    Format("OBJ", off_obj.read_obj, hint=rb"^[ \t]*v[ \t]+[\d.+-]", loose_suffixes=(".obj",)),
    Format("Netgen", netgen.read, keyword=rb"\A\s*mesh3d\s", suffixes=(".vol",)),
    Format("SU2", su2.read, keyword=rb"^[ \t]*(NDIME|NZONE)[ \t]*=", suffixes=(".su2",)),
    _unread(
        "an LS-DYNA deck", "Export it as Abaqus or Nastran.", keyword=rb"^\*(KEYWORD|ELEMENT_)"
    ),
    _meshio(
        "AVS UCD", keyword=rb"\A\s*\d+([ \t]+\d+){4}[ \t]*\n" + _ROW % 3, suffixes=(".avs", ".ucd")
    ),
    Format("Abaqus", abaqus.read, keyword=abaqus.TELLING_KEYWORD, suffixes=(".inp",)),
    Format(
        "Nastran",
        nastran.read,
        keyword=rb"^BEGIN BULK",
        suffixes=(".bdf", ".fem", ".nas"),
        hint=_GRID,
    ),
    _meshio("Fluent", hint=rb"\A\s*\(\d+[ \t(]"),
    _meshio("Tecplot", suffixes=(".tec",), hint=rb"^[ \t]*VARIABLES[ \t]*="),
    _meshio("FLAC3D", suffixes=(".f3grid",), hint=rb"^\* ?GRIDPOINTS"),
    _keywordless("FreeFEM", freefem.read, _is_freefem),
    Format(".node with .ele", node_ele.read, suffixes=(".node", ".ele"), hint=_COUNTS),
    _keywordless("Veamy or VEMLab", vem_lists.read, vem_lists.OPENING),
    _meshio("PLY", mark=rb"\Aply\s", suffixes=(".ply",)),
    _meshio(
        "STL",
        keyword=rb"\A\s*solid\b(?s:.*?)facet",
        suffixes=(".stl",),
        hint=lambda file, _: borrowed.is_binary_stl(file.data),
    ),
    _meshio("Kratos", keyword=rb"^Begin (ModelPartData|Nodes)", suffixes=(".mdpa",)),
    _meshio("PERMAS", keyword=rb"^\$ENTER COMPONENT", suffixes=(".post", ".dato")),
    _meshio("WKT", keyword=rb"\A\s*TIN\s*\(", suffixes=(".wkt",)),
    _meshio("AFLR UGRID", suffixes=(".ugrid",)),
    _unread(
        "an I-DEAS universal (UNV) file",
        "Convert it with Gmsh, as in `gmsh mesh.unv -0 -o mesh.msh`. From Salome, export MED.",
        keyword=rb"\A\s*-1[ \t]*\n\s*\d+[ \t]*\n",
        suffixes=(".unv",),
    ),
    _unread("a Gambit neutral file", borrowed.WITH_PARAVIEW, keyword=rb"\*\* GAMBIT NEUTRAL FILE"),
    _unread("a binary Tecplot file", borrowed.WITH_PARAVIEW, mark=rb"\A#!(TDV|SZPLT)"),
    _unread("an EnSight case", borrowed.WITH_PARAVIEW, keyword=rb"\A\s*FORMAT\s+type:\s*ensight"),
    _unread("a COMSOL mesh", "Export it from COMSOL as Nastran.", suffixes=(".mphtxt", ".mphbin")),
    _unread(
        "a Neper raster", "Write the tessellation with `-format tess`.", mark=rb"\A\s*\*\*\*tesr"
    ),
]


def read_mesh(path: PathLike, **options: Any) -> Mesh:
    """Read, check and repair the mesh in a file or folder of any known format.

    "-" is standard input. The keywords are the fields of `ReadOptions`.
    """
    chosen = ReadOptions(**options)
    return build_mesh(read_raw(path, chosen), merge_points=chosen.merge_points)


def read_raw(path: PathLike, options: ReadOptions | None = None) -> RawMesh:
    """The mesh as the file lists it."""
    name, options = os.fspath(path), options or ReadOptions()
    file, *tags = (MeshFile.named(each, options.allow_outside) for each in (name, *options.tags))
    with blaming(source := source_name(name)):
        found = detect_format(file, FORMATS)
        if tags and found.name not in _WITH_TAG_FILES:
            raise MeshError(
                f"its format is {found.name}, and only {' and '.join(_WITH_TAG_FILES)} take files "
                f"of tags. Leave out {source_name(options.tags[0])}."
            )
        # A damaged file may hold any number. Those that are not finite are refused later.
        with np.errstate(all="ignore"), collector_paused():
            raw = found.read(replace(file, tags=tuple(tags)))
    files = dict.fromkeys(used for each in (file, *tags) for used in each.used)
    return replace(raw, source=source, files=tuple(files))


def make_mesh(points: Any, cells: Any, regions: Sets, groups: Sets, merge_points: bool) -> Mesh:
    """The checked and repaired mesh, which shares no array with the caller."""
    with blaming("make_mesh"), collector_paused():
        cells = _listed(cells, "cells")
        regions = {str(n): _members(own, f"region '{n}'", cells) for n, own in regions.items()}
        groups = {str(n): _listed(own, f"group '{n}'") for n, own in groups.items()}
        document = {"points": _listed(points), "cells": cells, "regions": regions, "groups": groups}
        raw = from_document(document)
        _check_points(raw)
        raw = _with_simplices(raw)
    return build_mesh(raw, merge_points=merge_points)


def _listed(value: Any, numbering: str = "") -> Any:
    """The value as nested lists of Python's numbers, which in a `numbering` must be integers."""
    if hasattr(value, "__array__") and not np.ma.isMaskedArray(value):
        value = np.asarray(value)
        if value.dtype.kind in ("biu" if numbering else "biuf"):
            return (value.astype(float) if value.dtype.kind == "f" else value).tolist()
    value = value.tolist() if hasattr(value, "tolist") else value
    if numbering and isinstance(value, float):
        raise MeshError(
            f"there is the floating-point number {value} in {numbering}. Give integers, such as "
            "astype(int) makes of whole numbers."
        )
    if numbering == "cells" and isinstance(value, set | frozenset):
        raise MeshError("there is a set in cells, and a set has no order. Give a list.")
    if not isinstance(value, Iterable) or isinstance(value, str | bytes | Mapping):
        return value
    return [item if type(item) is int else _listed(item, numbering) for item in value]


def _members(region: Any, what: str, cells: Any) -> Any:
    """The numbers of its cells, also if it is a mask."""
    members = _listed(region, what)
    if not isinstance(members, list) or not isinstance(cells, list):
        return members
    kinds, is_for_each = set(map(type, members)), len(members) == len(cells)
    if kinds == {bool}:
        if not is_for_each:
            raise MeshError(f"{what} is a mask of length {len(members)}. Give one for each cell.")
        return np.flatnonzero(members).tolist()
    if is_for_each and kinds == {int} and len(set(members)) < len(members):
        raise MeshError(
            f"{what} has a number for each cell, and some of them repeat, so it may be meant as a "
            "mask: use astype(bool), or compare it with a tag. Or list each of its cells once."
        )
    return members


def _check_points(raw: RawMesh) -> None:
    (count, width), numbers = raw.points.shape, raw.layers[0].values
    if count <= numbers.max() <= width and count < width:
        raise MeshError(
            f"points has the shape {raw.points.shape}, which is {plural(count, 'point')} of "
            f"{width} coordinates. Give a row for each point and for each cell: try points.T."
        )
    if (numbers.min(), numbers.max()) == (1, count):
        raise MeshError(
            f"cells lists the points 1 to {count}, and {count} is out of range, since points "
            "count from 0. Subtract 1."
        )
    if (bad := ~np.isfinite(raw.points).all(axis=1)).any():
        raise MeshError(
            f"point {bad.argmax()} (counting from 0) is {format_point(raw.points[bad][0])}, which "
            "is not finite. Correct it."
        )


def _with_simplices(raw: RawMesh) -> RawMesh:
    """The mesh with rows of d + 1 points as simplices, if the points fill d > 2 dimensions."""
    spreads, rows = np.ptp(raw.points, axis=0), raw.layers[0]
    dim = int((spreads > _FLAT * spreads.max()).sum())
    if raw.dim != 2 or dim < 3:
        return raw
    if (rows.sizes == dim + 1).all():
        corners = rows.values.reshape(-1, dim + 1)
        facets = np.sort(corners[:, list(combinations(range(dim + 1), dim))].reshape(-1, dim))
        # The quadrilaterals of a surface share edges, but never three points.
        if len(corners) == 1 or len(np.unique(facets, axis=0)) < len(facets):
            return replace(raw, dim=dim, layers=simplex_mesh(raw.points, corners).layers)
    raise MeshError(
        f"the points fill {dim} dimensions, but the cells are polygons, as on a surface. Give "
        f"each cell as the list of its facets, or give simplices of {dim + 1} points that meet in "
        "their facets."
    )
