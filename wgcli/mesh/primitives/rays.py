"""Where straight lines meet (d - 1)-simplices."""

import numpy as np

from wgcli.mesh.primitives.vectors import dot
from wgcli.numerics.arrays import Floats, Ints
from wgcli.numerics.dense import determinants

_TOWARD = 10  # a corner's weight over all the others', for a point about a tenth away from it
_ROUND_OFF = 1e-15  # of a small determinant: a few eps


def odd_numbers(count: int, seed: int = 0) -> Floats:
    """Numbers between 1 and 2 that bear no simple relation to each other or to any mesh."""
    return 1 + np.exp(np.sqrt(np.arange(count) + 2.3 + 7.7 * seed) + 5) % 1


def odd_direction(dim: int) -> Floats:
    """A unit vector along which a line all but surely misses every edge."""
    direction = odd_numbers(dim)
    return direction / np.sqrt(direction @ direction)


def odd_points(corners: Floats, toward: int | None = None) -> Floats:
    """A point on no line of symmetry of each simplex, (n, c, d): well inside, or near a corner."""
    weights = odd_numbers(corners.shape[1], seed=5)
    if toward is not None:
        weights[toward] *= _TOWARD * len(weights)
    return corners[:, 0] + (weights / weights.sum()) @ (corners - corners[:, :1])


def meet(corners: Floats, origins: Floats, directions: Floats) -> tuple[Floats, Floats, Floats]:
    """Where the line origin + t direction meets the plane of each simplex, (n, d, d).

    Returns t, the least barycentric coordinate there (negative for a miss), and the sign of
    direction·normal. A line along the plane misses.
    """
    spokes = corners - origins[:, None]
    weights = np.empty(corners.shape[:2])
    for corner in range(corners.shape[1]):
        matrices = spokes.copy()
        matrices[:, corner] = directions
        weights[:, corner] = determinants(matrices)
    total = weights.sum(axis=1)
    # Below this the line lies in the plane, and the weights are round-off.
    reach = np.sqrt(dot(spokes[:, 0], spokes[:, 0])) + np.abs(spokes[:, -1]).sum(axis=1)
    size = np.abs(corners[:, -1] - corners[:, 0]).sum(axis=1)
    noise = _ROUND_OFF * reach * size ** max(corners.shape[1] - 2, 0)
    along = np.abs(total) <= noise * np.sqrt(dot(directions, directions))
    total[along] = 1.0
    least = np.where(along, -1.0, (weights / total[:, None]).min(axis=1))
    return determinants(spokes) / total, least, np.sign(total)


def crossings(corners: Floats, origins: Floats, direction: Floats) -> Ints:
    """+1 where the ray from each origin leaves through its simplex, -1 where it enters, else 0.

    Over a closed, outward-oriented surface these add up to its winding number about the origin.
    """
    distance, least, side = meet(corners, origins, direction)
    return np.where((distance > 0) & (least >= 0), side, 0).astype(np.int64)
