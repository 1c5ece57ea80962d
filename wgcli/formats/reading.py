"""From a file to a mesh: unpack it, detect its format, read it, then check and repair it."""

import os
from dataclasses import replace
from typing import Any

import numpy as np

from wgcli.errors import MeshError
from wgcli.formats.parsing.mesh_file import MeshFile, source_name
from wgcli.formats.parsing.refusals import blaming
from wgcli.formats.polytopal.mesh_json import collector_paused
from wgcli.formats.registry import FORMATS, detect_format
from wgcli.mesh.mesh import Mesh
from wgcli.mesh.raw import RawMesh
from wgcli.mesh.read_options import ReadOptions
from wgcli.mesh.repair import build_mesh
from wgcli.support.files import PathLike

_WITH_TAG_FILES = ("XDMF", "DOLFIN XML")  # These may keep their tags in further files.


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
