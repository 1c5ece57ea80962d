"""From a mesh to a file."""

from wgcli.files import PathLike, write_atomically
from wgcli.mesh.core import Mesh
from wgcli.mesh.formats.mesh_json import mesh_to_json


def write_mesh(mesh: Mesh, path: PathLike) -> None:
    """Write a mesh."""
    write_atomically(path, mesh_to_json(mesh))
