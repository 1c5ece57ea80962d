"""Reading and writing mesh files."""

from wgcli.formats.reading import make_mesh, read_mesh
from wgcli.formats.writers.writing import mesh_to_json, write_mesh

__all__ = ["make_mesh", "mesh_to_json", "read_mesh", "write_mesh"]
