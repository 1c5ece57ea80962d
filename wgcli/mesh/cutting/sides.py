"""Which side of a curve a point is on."""

import numpy as np

from wgcli.mesh.curve import Curve
from wgcli.mesh.mesh import Mesh, once_per_mesh
from wgcli.mesh.primitives.proximity import MOST_ROUNDING, TOUCHING
from wgcli.mesh.primitives.vectors import length
from wgcli.numerics.arrays import Floats, Ints


def sides_of(curve: Curve, points: Floats, reach: Floats) -> Ints:
    """The sign of ψ at each point, or 0 within `reach` of the curve and where ψ is not real."""
    values, gradients = curve.level(points)
    slopes = np.nan_to_num(length(gradients), posinf=0)
    return np.where(np.abs(values) > reach * slopes, np.sign(values), 0).astype(np.int64)


@once_per_mesh
def tolerances(mesh: Mesh) -> Floats:
    """How far from a curve each vertex may be, and still count as the end of a chord."""
    sizes = np.full(len(mesh.points), np.inf)
    np.minimum.at(sizes, mesh.cell_vertices.values, mesh.cell_diameters[mesh.cell_vertices.owners])
    return np.minimum(TOUCHING * mesh.width, MOST_ROUNDING * sizes)
