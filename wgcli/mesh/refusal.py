"""The form that every refusal of a mesh takes: the file, the cell, the fault and the remedy."""

import numpy as np

from wgcli.errors import MeshError
from wgcli.mesh.mesh import Mesh, name_cell
from wgcli.mesh.raw import RawMesh
from wgcli.numerics.arrays import Floats, Ints
from wgcli.support.text import format_point


def refusal(mesh: Mesh | RawMesh, cells: Ints, fault: str, remedy: str) -> MeshError:
    """The error for these cells. `fault` continues a sentence that begins with the first."""
    total = mesh.n_cells if isinstance(mesh, Mesh) else len(mesh.layers[-1])
    count = len(np.unique(cells))
    tally = f" {count} of {total} cells are affected." if count > 1 else ""
    name = name_cell(mesh.cell_labels, int(cells[0]))
    return MeshError(f"{mesh.source}: {name} {fault}.\n{remedy}{tally}")


def near(corners: Floats) -> str:
    """Where some points, (n, d), are."""
    return f"near {format_point(corners.mean(axis=0).tolist())}"
