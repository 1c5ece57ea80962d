"""From lists of points and cells to a checked and repaired `Mesh`."""

from wgcli.mesh.build.connect import to_raw
from wgcli.mesh.build.pipeline import build_mesh

__all__ = ["build_mesh", "to_raw"]
