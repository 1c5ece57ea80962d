"""From a file to a mesh: unpack it, detect its format, read it, then check and repair it."""

import os
from dataclasses import replace
from pathlib import Path

from wgcli.errors import MeshError
from wgcli.mesh.build import build_mesh
from wgcli.mesh.core import Mesh
from wgcli.mesh.formats.detection import detect_format
from wgcli.mesh.formats.parsing.mesh_file import MeshFile
from wgcli.mesh.formats.registry import FORMATS
from wgcli.mesh.raw import RawMesh
from wgcli.support.files import PathLike, read_bytes


def read_mesh(path: PathLike, *, merge_points: bool = True) -> Mesh:
    """Read, check and repair the mesh in a file of any known format, or in standard input ("-").

    `merge_points=False` keeps coincident points apart, for a domain with a slit.
    """
    return build_mesh(read_raw(path), merge_points=merge_points)


def read_raw(path: PathLike) -> RawMesh:
    """The mesh as the file lists it."""
    stored, piped = read_bytes(path, MeshError), os.fspath(path) == "-"
    source = "standard input" if piped else os.fspath(path)
    try:
        file = MeshFile.of(stored, None if piped else Path(path))
        return replace(detect_format(file, FORMATS).read(file), source=source)
    except MeshError as error:
        raise MeshError(f"{source}: {error}") from None


def mesh_files(path: PathLike) -> list[Path]:
    """The files that a mesh consists of, starting with the one named; none for standard input."""
    if os.fspath(path) == "-":
        return []
    others = [file for row in FORMATS if row.companions for file in row.companions(Path(path))]
    return [Path(path), *filter(os.path.isfile, others)]
