"""From a file to a mesh."""

from dataclasses import replace
from pathlib import Path

from wgcli.errors import MeshError
from wgcli.files import PathLike, read_bytes
from wgcli.mesh.core import Mesh
from wgcli.mesh.formats.mesh_json import read_json


def read_mesh(path: PathLike, *, merge_points: bool = True) -> Mesh:
    """Read, check and repair the mesh in a file."""
    from wgcli.mesh.build import build_mesh

    data = read_bytes(path, MeshError)
    try:
        raw, merge = read_json(data)
    except MeshError as error:
        raise MeshError(f"{path}: {error}") from None
    return build_mesh(replace(raw, source=str(path)), merge_points=merge_points and merge)


def mesh_files(path: PathLike) -> list[Path]:
    """The files that a mesh consists of."""
    return [Path(path)]
