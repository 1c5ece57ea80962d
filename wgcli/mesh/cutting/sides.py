"""Which side of a curve a point is on."""

import numpy as np

from wgcli.mesh.curve import Curve
from wgcli.mesh.primitives.vectors import length
from wgcli.numerics.arrays import Floats, Ints


def sides_of(curve: Curve, points: Floats, reach: Floats) -> Ints:
    """The sign of ψ at each point, or 0 within `reach` of the curve and where ψ is not real."""
    values, gradients = curve.level(points)
    slopes = np.nan_to_num(length(gradients), posinf=0)
    return np.where(np.abs(values) > reach * slopes, np.sign(values), 0).astype(np.int64)
