"""The curved sides of second-order cells, each a polynomial map from a segment, triangle or square.

A *quadratic patch* is its flat face plus a *bulge* for each edge, which is the step from the edge's
middle to its node. A quadrilateral has one more, from the surface of its edges to its ninth node.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from wgcli.mesh.primitives.proximity import round_off
from wgcli.mesh.primitives.vectors import cross, dot, length, unit
from wgcli.numerics.arrays import Bools, Floats, Ints, Table

SETTLED = 1e-10  # Parameters that change by less than this have been found.
_MOST_STEPS = 30  # A point on a patch needs about five steps, and one on its flat face about ten.
_ROUND_OFFS = 32  # Evaluating a patch and taking means of its points loses less than this.


def _segment(u: Floats) -> list[Floats]:
    """The weights of a patch's corners, and then those of its bulges."""
    return [1 - u, u, 4 * u * (1 - u), 0 * u, 0 * u]


def _triangle(u: Floats, v: Floats) -> list[Floats]:
    w = 1 - u - v
    return [w, u, v, 0 * u, 4 * w * u, 4 * u * v, 0 * u, 4 * v * w, 0 * u]


def _square(u: Floats, v: Floats) -> list[Floats]:
    s, t, p, q = 1 - u, 1 - v, 4 * u * (1 - u), 4 * v * (1 - v)
    return [s * t, u * t, u * v, s * v, p * t, u * q, p * v, s * q, p * q]


def _in_powers(weights: Callable[..., list[Floats]], count: int) -> Floats:
    """The coefficients of the weights, a row for each product of powers of `count` parameters."""
    values = np.reshape(weights(*np.indices([3] * count) / 2), (-1, 3**count))
    from_values = np.array([[1.0, 0, 0], [-3, 4, -1], [2, -4, 2]])  # They are at 0, 1/2 and 1.
    return reduce(np.kron, [from_values] * count) @ values.T


# For each dimension of the mesh, these are the weights and the corners of its kinds of patch.
_WEIGHTS = {
    2: np.array([_in_powers(_segment, 1)]),
    3: np.array([_in_powers(_square, 2), _in_powers(_triangle, 2)]),
}
_CORNERS = {
    2: np.array([[[0.0], [1]]]),
    3: np.array([[[0.0, 0], [1, 0], [1, 1], [0, 1]], [[0, 0], [1, 0], [0, 1], [0, 1]]]),
}


@dataclass(frozen=True, eq=False)
class QuadraticPatches(Table):
    """Loops of c corners, with c = 2 in 2D and c = 4 in 3D. A triangle repeats its last corner.

    The methods take `rows`, which name a patch for each point.
    """

    corners: Floats  # (n, c, d)
    bulges: Floats  # (n, c + 1, d): of the edge from each corner to the next, and of the centre

    @property
    def dim(self) -> int:
        return self.corners.shape[2]

    @cached_property
    def flat(self) -> QuadraticPatches:
        """The same patches with straight edges."""
        return replace(self, bulges=np.zeros_like(self.bulges))

    @cached_property
    def sizes(self) -> Floats:
        return length(np.ptp(self.corners, axis=1))

    @cached_property
    def noise(self) -> Floats:
        """The distance from each patch that round-off explains."""
        return _ROUND_OFFS * round_off(self.corners[:, 0], self.sizes)

    @cached_property
    def _are_triangles(self) -> Bools:
        return (self.corners[:, -1] == self.corners[:, -2]).all(axis=1)

    @cached_property
    def _coefficients(self) -> Floats:
        """Those of each patch less its first corner, as (3, d, n) in 2D and (3, 3, d, n) in 3D."""
        vectors = np.concatenate([self.corners - self.corners[:, :1], self.bulges], axis=1)
        powers = _WEIGHTS[self.dim][self._are_triangles.astype(int)] @ vectors
        return np.moveaxis(powers, 0, -1).reshape(*[3] * (self.dim - 1), self.dim, -1).copy()

    def at(self, rows: Ints, parameters: Floats) -> tuple[Floats, Floats]:
        """The points (n, m, d) at parameters (n, m, d − 1), and derivatives (n, m, d − 1, d)."""
        found = [self._coefficients.take(rows, axis=-1)[..., None, :]]
        for t in np.ascontiguousarray(parameters.T):  # This is Horner's rule in each parameter.
            slope = found[0][1] + 2 * t * found[0][2]
            found = [*(c[0] + t * (c[1] + t * c[2]) for c in found), slope]
        return self.corners[rows, :1] + found[0].T, np.stack(found[1:], axis=1).T

    def nearest(self, rows: Ints, points: Floats) -> tuple[Floats, Floats]:
        """The parameters of the patches' points that are nearest to these, and the distances.

        This is Gauss and Newton's method, with each step cut short at the patch's edges.
        """
        parameters, distances = np.full((len(rows), self.dim - 1), 0.4), np.zeros(len(rows))
        open_ = np.arange(len(rows))
        for _ in range(_MOST_STEPS):
            own, old = rows[open_], parameters[open_]
            x, tangents = (each[:, 0] for each in self.at(own, old[:, None]))
            new = old + _along(tangents, points[open_] - x)
            excess = np.maximum(np.einsum("ni->n", new) - 1, 0) * self._are_triangles[own]
            new = np.clip(new - excess[:, None] / 2, 0, 1)
            x = x + np.einsum("ni,nid->nd", new - old, tangents)
            parameters[open_], distances[open_] = new, length(points[open_] - x)
            if not len(open_ := open_[length(new - old) > SETTLED]):
                break
        return parameters, distances

    def with_edges_kept(self, rows: Ints, points: Floats, parameters: Floats) -> Floats:
        """The parameters, but on the edge for each point that lies on a chord of a patch's edge.

        Such a point is in the plane of the edge's parabola. It goes to the parabola at right
        angles to the straight edge, so both patches at the edge give it the same image.
        """
        parameters, least = parameters.copy(), np.full(len(rows), np.inf)
        places, count = _CORNERS[self.dim][self._are_triangles[rows].astype(int)], 2 * self.dim - 2
        for first in range(count):
            second = (first + 1) % count
            ends = self.corners[rows, first], self.corners[rows, second]
            shares, gaps = _on_parabolas(*ends, self.bulges[rows, first], points, self.noise[rows])
            own = np.flatnonzero(gaps < least)
            start, end = places[own, first], places[own, second]
            parameters[own], least[own] = start + shares[own, None] * (end - start), gaps[own]
        return parameters


def _along(tangents: Floats, vectors: Floats) -> Floats:
    """The least-squares coordinates of vectors along tangents, by Cramer's rule, or else 0."""
    normals, steps = cross(tangents), []
    for axis in range(tangents.shape[1]):
        changed = tangents.copy(order="K")
        changed[:, axis] = vectors
        steps.append(dot(cross(changed), normals))
    squares = dot(normals, normals)
    return np.column_stack(steps) / np.where(squares > 0, squares, np.inf)[:, None]


@np.errstate(all="ignore")
def _on_parabolas(
    starts: Floats, ends: Floats, bulges: Floats, points: Floats, noise: Floats
) -> tuple[Floats, Floats]:
    """The parameter s of each point on start + s (end − start) + 4 s (1 − s) bulge, and its gap.

    The gap is infinite unless the point is in the parabola's plane, between its ends and its apex.
    """
    # Measuring from the nearer end makes both ends exact, even those of a folded edge.
    is_late = (length(points - ends) < length(points - starts))[:, None]
    edges = np.where(is_late, starts - ends, ends - starts)
    offsets, squares = points - np.where(is_late, ends, starts), dot(edges, edges)
    along, shifts = dot(offsets, edges) / squares, dot(bulges, edges) / squares
    rises = bulges - shifts[:, None] * edges
    along, upward = np.maximum(along, 0), unit(rises)
    heights = np.clip(dot(offsets, upward), 0, length(rises))
    is_beside = length(offsets - along[:, None] * edges - heights[:, None] * upward) <= noise
    slopes = 1 + 4 * shifts
    s = np.where(along > 0, 2 * along / (slopes + np.sqrt(slopes**2 - 16 * shifts * along)), 0)
    gaps = np.abs(heights - 4 * s * (1 - s) * length(rises))
    return np.where(is_late[:, 0], 1 - s, s), np.where(is_beside, gaps, np.inf)
