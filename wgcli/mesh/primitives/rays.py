"""Where straight lines meet (d - 1)-simplices, and what that tells of closed surfaces."""

from itertools import combinations

import numpy as np

from wgcli.mesh.primitives.proximity import BoxTree, bounds, set_apart, touching
from wgcli.mesh.primitives.vectors import area_vectors, dot, length, unit
from wgcli.numerics.arrays import Floats, Ints
from wgcli.numerics.dense import TINY, determinants

_TOWARD = 10  # A corner with so many times the others' weight draws a point to a tenth from it.
_ROUND_OFF = 1e-15  # A small determinant has a round-off of a few eps.

# An edge may pierce a face just where two of its tiles meet. It is then tried again, this many
# times the slack inside its own simplex.
_INSET = 50
_SLOPE = 0.03  # A ray close to an axis keeps the shadows of stretched, aligned simplices narrow.


def generic_numbers(count: int, seed: int = 0) -> Floats:
    """Numbers between 1 and 2 that bear no simple relation to each other or to any mesh."""
    return 1 + np.exp(np.sqrt(np.arange(count) + 2.3 + 7.7 * seed) + 5) % 1


def generic_direction(dim: int) -> Floats:
    """A unit vector along which a line all but surely misses every edge."""
    direction = generic_numbers(dim)
    return direction / np.sqrt(direction @ direction)


def generic_points(corners: Floats, toward: int | None = None) -> Floats:
    """A point on no line of symmetry of each simplex, (n, c, d): well inside, or near a corner."""
    weights = generic_numbers(corners.shape[1], seed=5)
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


class Surfaces:
    """Simplices, (n, d, d), each with the label of the surface that it is part of."""

    def __init__(self, corners: Floats, labels: Ints, rounding: float, places: Floats) -> None:
        """`places` says where each simplex is in the mesh, which sets its round-off."""
        self.corners, self.labels = corners, labels
        self.lows, self.highs = bounds(corners)
        self.extent = float((self.highs.max(axis=0) - self.lows.min(axis=0)).max())
        sizes, vectors = length(self.highs - self.lows), area_vectors(corners)
        self.normals = unit(vectors)
        dim = corners.shape[1]
        self.widths = length(vectors) / np.maximum(sizes ** (dim - 2), np.finfo(float).tiny)
        self.slack = touching(places, sizes, rounding)

    def crossing_points(self) -> tuple[Ints, Ints, Floats]:
        """Pairs of simplices of one surface of which an edge of the first pierces the second."""
        lows, highs = (set_apart(x, self.labels, self.extent) for x in (self.lows, self.highs))
        dim = self.corners.shape[1]
        found = [(self.labels[:0], self.labels[:0], np.zeros((0, dim)))]
        for one, other in BoxTree(lows, highs).meeting(lows, highs):
            slack = np.maximum(self.slack[one], self.slack[other])
            origins, normals = self.corners[other, 0], self.normals[other]
            heights = np.array([dot(self.corners[one, c] - origins, normals) for c in range(dim)])
            sides = np.where(np.abs(heights) > slack, np.sign(heights), 0)
            for a, b in combinations(range(dim), 2):
                at = np.flatnonzero(sides[a] * sides[b] < 0)
                for inset in (0, _INSET):
                    starts, ends = self._edges(one[at], a, b, inset * slack[at])
                    fractions, least, _ = meet(self.corners[other[at]], starts, ends - starts)
                    depths = least * self.widths[other[at]] / slack[at]
                    hit = (depths > 1) & (fractions > 0) & (fractions < 1)
                    points = starts[hit] + fractions[hit, None] * (ends - starts)[hit]
                    found.append((one[at[hit]], other[at[hit]], points))
                    at = at[np.abs(depths) <= 1]
        one, other, points = (np.concatenate(parts) for parts in zip(*found, strict=True))
        return one, other, points

    def _edges(self, simplices: Ints, a: int, b: int, insets: Floats) -> tuple[Floats, Floats]:
        """The ends of an edge of each simplex, moved about so far into the simplex."""
        corners = self.corners[simplices]
        fractions = np.minimum(insets / np.maximum(self.widths[simplices], insets + TINY), 0.5)
        inner = generic_points(corners)
        start, end = (corners[:, c] + fractions[:, None] * (inner - corners[:, c]) for c in (a, b))
        return start, end

    def probes(self, heights: Floats, corner: int | None = None) -> Floats:
        """A point at these heights outside each simplex, near one corner if that is given."""
        return generic_points(self.corners, corner) + heights[:, None] * self.normals

    def wrongly_wound(self, points: Floats, labels: Ints) -> Ints:
        """The points about which their surface winds other than once or not at all.

        Those found are tried along a second ray, in case the first grazed an edge.
        """
        suspects = np.arange(len(points))
        for seed in (0, 1):
            if len(suspects):
                counts = self._windings(points[suspects], labels[suspects], seed)
                suspects = suspects[(counts < 0) | (counts > 1)]
        return suspects

    def _windings(self, points: Floats, labels: Ints, seed: int) -> Ints:
        slopes = _SLOPE * generic_numbers(points.shape[1] - 1, seed)
        shadows = bounds(self.corners[:, :, 1:] - self.corners[:, :, :1] * slopes)
        tree = BoxTree(*(set_apart(x, self.labels, self.extent) for x in shadows))
        spots = set_apart(points[:, 1:] - points[:, :1] * slopes, labels, self.extent)
        counts, direction = np.zeros(len(points), dtype=np.int64), np.append(1.0, slopes)
        for point, simplex in tree.meeting(spots, spots):
            np.add.at(counts, point, crossings(self.corners[simplex], points[point], direction))
        return counts
