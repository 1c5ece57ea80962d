"""From lists of points and cells to a checked and repaired `Mesh`."""

from wgcli.mesh.repair.assembly import to_raw
from wgcli.mesh.repair.pipeline import build_mesh

__all__ = ["build_mesh", "to_raw"]
