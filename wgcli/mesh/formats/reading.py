"""From a file to a mesh: unpack it, detect its format, read it, then check and repair it."""

import os
from dataclasses import replace
from pathlib import Path

from wgcli.mesh.build import build_mesh
from wgcli.mesh.core import Mesh
from wgcli.mesh.formats.detection import detect_format
from wgcli.mesh.formats.parsing.mesh_file import MeshFile, blaming, source_name
from wgcli.mesh.formats.registry import FORMATS
from wgcli.mesh.raw import RawMesh
from wgcli.support.files import PathLike


def read_mesh(path: PathLike, *, merge_points: bool = True) -> Mesh:
    """Read, check and repair the mesh in a file or folder of any known format.

    "-" is standard input. `merge_points=False` keeps coincident points apart, for a domain with a
    slit.
    """
    return build_mesh(read_raw(path), merge_points=merge_points)


def read_raw(path: PathLike) -> RawMesh:
    """The mesh as the file lists it."""
    name = os.fspath(path)
    file, source = MeshFile.named(name), source_name(name)
    with blaming(source):
        raw = detect_format(file, FORMATS).read(file)
    piped = file.path is None or file.path.is_fifo()
    return replace(raw, source=source, files=() if piped else tuple(dict.fromkeys(file.used)))


def mesh_files(path: PathLike) -> list[Path]:
    """The files that a mesh is read from, starting with the one named; none for standard input."""
    return [] if os.fspath(path) == "-" else list(read_raw(path).files)
