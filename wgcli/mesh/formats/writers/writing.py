"""From a mesh to a file, in the format that the file's name ends in."""

from collections.abc import Callable
from pathlib import Path

from wgcli.errors import MeshError
from wgcli.mesh.core import Mesh
from wgcli.mesh.formats.writers.gmsh_off import mesh_to_gmsh, mesh_to_off
from wgcli.mesh.formats.writers.json_writer import mesh_to_json
from wgcli.mesh.formats.writers.vtu_writer import mesh_to_vtu
from wgcli.support.files import PathLike, write_atomically

# By suffix: the writer, and the dimensions that the format holds, or None for all.
WRITERS: dict[str, tuple[Callable[[Mesh], str], tuple[int, ...] | None]] = {
    ".json": (mesh_to_json, None),
    ".vtu": (mesh_to_vtu, (1, 2, 3)),
    ".msh": (mesh_to_gmsh, (1, 2, 3)),
    ".off": (mesh_to_off, (2,)),
}


def write_mesh(mesh: Mesh, path: PathLike) -> None:
    """Write mesh JSON (.json), VTU (.vtu), Gmsh (.msh) or OFF (.off), atomically."""
    suffix = Path(path).suffix.lower()
    if suffix not in WRITERS:
        raise MeshError(f"{path}: the name of a mesh to write must end in {', '.join(WRITERS)}.")
    fitting = [name for name, (_, dims) in WRITERS.items() if dims is None or mesh.dim in dims]
    if suffix not in fitting:
        others = " or ".join(fitting)
        raise MeshError(f"{path}: this format cannot hold a {mesh.dim}D mesh. Write {others}.")
    try:
        text = WRITERS[suffix][0](mesh)
    except MeshError as error:
        raise MeshError(f"{path}: {error}") from None
    write_atomically(path, text)
