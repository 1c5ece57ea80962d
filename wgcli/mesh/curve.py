"""A curve, or in 3D a surface, that some flat faces of a mesh stand for."""

from abc import ABC, abstractmethod
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from wgcli.numerics.arrays import Floats, Table

# A face is no chord if its middle is further from the curve than this fraction of its diameter.
# The sides of a triangle in a circle have 0.29, and a diameter has 0.5.
MOST_SAG = 0.3
NEWTON_STEPS = 12  # From within that distance, about five steps reach round-off.
_SETTLED = 1e-9  # After a Newton step below this share of a tile, the next is round-off.


@dataclass(frozen=True, eq=False)
class Charts(Table):
    """Tiles of chords, and the way from each of their points to the curve.

    The point with the barycentric coordinates λ starts at Σ λ_i corners_i + Σ λ_i λ_j bulges_ij,
    and moves along Σ λ_i directions_i. Tiles that share corners agree on both, so the parts of the
    curve that they stand for neither overlap nor leave gaps.
    """

    corners: Floats  # (n, d, d)
    directions: Floats  # (n, d, d): the curve's normal, but along a flat face that it meets
    bulges: Floats  # (n, d, d, d): zero, but on an edge in which two curves meet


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

        Those are the derivatives along the d − 1 edges from a tile's first corner, (n, m, d − 1, d).
        Where the curve is not found, the results are NaN.
        """
        corners, directions, bulges = charts.corners, charts.directions, charts.bulges
        bent = np.einsum("nmi,njid->nmjd", barycentric, bulges)
        x = barycentric @ corners + np.einsum("nmj,nmjd->nmd", barycentric, bent)
        ways, lengths = barycentric @ directions, np.zeros((*x.shape[:2], 1))
        settled = _SETTLED * np.ptp(corners, axis=1).max(axis=1)[:, None, None]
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
            moves = corners[:, None] + 2 * bent + lengths[..., None] * directions[:, None]
            moves = moves[:, :, 1:] - moves[:, :, :1]
            tangents = moves - (moves @ normals[..., None]) * (ways / slopes)[:, :, None]
        return x + lengths * ways, tangents


@dataclass(frozen=True)
class UnitCircle(Curve):
    name: str = "r == 1"

    def level(self, points: Floats) -> tuple[Floats, Floats]:
        radii = np.linalg.norm(points, axis=1)
        return radii - 1, points / radii[:, None]
