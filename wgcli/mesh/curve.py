"""A curve, or in 3D a surface, that some flat faces of a mesh stand for."""

from abc import ABC, abstractmethod
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from wgcli.numerics.arrays import Floats, Ints, Table

# A face is no chord if its middle is further from the curve than this fraction of its diameter.
# The sides of a triangle in a circle have 0.29, and a diameter has 0.5.
MOST_SAG = 0.3
NEWTON_STEPS = 12  # From within that distance, about five steps reach round-off.
# After a step of Newton's method below these shares of a tile and of its coordinates, the next one
# is round-off.
_SETTLED, _ROUND_OFF = 1e-8, 64 * np.finfo(float).eps


@dataclass(frozen=True, eq=False)
class Charts(Table):
    """Tiles of chords, and the way from each of their points to the curve.

    The point with the barycentric coordinates λ starts at Σ λ_i corners_i, and moves along
    Σ λ_i directions_i. Tiles that share corners agree on both, so the parts of the curve that they
    stand for neither overlap nor leave gaps. If two curves meet in the edge from corner a to corner
    b, the start has the bulge λ_a λ_b P(λ_b − λ_a), which bends that edge onto both.
    """

    corners: Floats  # (n, d, d)
    directions: Floats  # (n, d, d): the curve's normal, but along a flat face that it meets
    # The edge opposite each corner has these Chebyshev coefficients of P, (n, d, terms, d).
    bulges: Floats

    def starts(self, barycentric: Floats) -> tuple[Floats, Floats]:
        """The starts, (n, m, d), and their derivatives in each λ_i, (n, m or 1, d, d)."""
        x, slopes = barycentric @ self.corners, self.corners[:, None]
        if not self.bulges.any():
            return x, slopes
        from numpy.polynomial.chebyshev import chebder, chebvander

        slopes, degree = slopes.repeat(x.shape[1], axis=1), self.bulges.shape[2] - 1
        for corner, series in enumerate(self.bulges.swapaxes(0, 1)):
            a, b = (corner + 1) % x.shape[2], (corner + 2) % x.shape[2]
            first, second = barycentric[:, :, a, None], barycentric[:, :, b, None]
            table = chebvander((second - first)[:, :, 0], degree)
            values, rises = table @ series, table[:, :, :-1] @ chebder(series, axis=1)
            x = x + first * second * values
            slopes[:, :, a] += second * (values - first * rises)
            slopes[:, :, b] += first * (values + second * rises)
        return x, slopes


@dataclass(frozen=True, eq=False)
class Borders(Table):
    """Planes in which a boundary condition ends, each on the chords of one cell."""

    cells: Ints
    origins: Floats
    normals: Floats
    tolerances: Floats  # A point within this distance of the plane lies in it.


@dataclass(frozen=True)
class Curve(ABC):
    """The points where some function ψ vanishes."""

    name: str  # The name is the equation, for messages.

    @abstractmethod
    def level(self, points: Floats) -> tuple[Floats, Floats]:
        """ψ and ∇ψ at points (n, d), as (n,) and (n, d)."""

    def identity(self) -> Any:
        """All that determines the curve, as plain values."""
        return asdict(self)

    def offsets(self, points: Floats) -> tuple[Floats, Floats]:
        """To first order, each point's signed distance, and the unit normal. NaN if ∇ψ = 0."""
        with np.errstate(all="ignore"):
            values, gradients = self.level(points)
            slopes = np.linalg.norm(gradients, axis=1)
            slopes = np.where(slopes > 0, slopes, np.nan)
            return values / slopes, gradients / slopes[:, None]

    def project(self, points: Floats) -> Floats:
        """The points moved onto the curve along its normals, by Newton's method."""
        for _ in range(NEWTON_STEPS):
            distances, normals = self.offsets(points)
            points = points - distances[:, None] * normals
        return points

    def images(self, charts: Charts, barycentric: Floats) -> tuple[Floats, Floats]:
        """The points of the curve, (n, m, d), for points of tiles, (n, m, d), and the tangents.

        Those are the derivatives along the edges from a tile's first corner, (n, m, d − 1, d).
        Where the curve is not found, the results are NaN.
        """
        corners, directions = charts.corners, charts.directions
        x, moves = charts.starts(barycentric)
        ways, lengths = barycentric @ directions, np.zeros((*x.shape[:2], 1))
        settled = _SETTLED * np.ptp(corners, axis=1) + _ROUND_OFF * np.abs(corners[:, 0])
        settled = settled.max(axis=1)[:, None, None]
        with np.errstate(all="ignore"):
            is_last = np.zeros(lengths.shape, dtype=bool)
            for _ in range(NEWTON_STEPS):
                distances, normals = self.offsets((x + lengths * ways).reshape(-1, x.shape[2]))
                normals = normals.reshape(x.shape)
                slopes = (normals * ways).sum(axis=2, keepdims=True)
                if is_last.all():
                    break
                steps = distances.reshape(slopes.shape) / slopes
                lengths, is_last = lengths - steps, np.abs(steps) <= settled
            lengths = np.where(is_last, lengths, np.nan)
            moves = moves + lengths[..., None] * directions[:, None]
            moves = moves[:, :, 1:] - moves[:, :, :1]
            tangents = moves - (moves @ normals[..., None]) * (ways / slopes)[:, :, None]
        return x + lengths * ways, tangents


@dataclass(frozen=True)
class UnitCircle(Curve):
    name: str = "r == 1"

    def level(self, points: Floats) -> tuple[Floats, Floats]:
        radii = np.linalg.norm(points, axis=1)
        return radii - 1, points / radii[:, None]
