"""A curve, or in 3D a surface, that some flat faces of a mesh stand for."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from wgcli.numerics.arrays import Floats

# A face is no chord if its middle is further from the curve than this fraction of its diameter.
# The sides of a triangle in a circle have 0.29, and a diameter has 0.5.
MOST_SAG = 0.3
NEWTON_STEPS = 12  # From within that distance, about five steps reach round-off.


@dataclass(frozen=True)
class Curve(ABC):
    """The points where some function ψ vanishes."""

    name: str  # The name is the equation, for messages.

    @abstractmethod
    def level(self, points: Floats) -> tuple[Floats, Floats]:
        """ψ and ∇ψ at points (n, d), as (n,) and (n, d)."""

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


@dataclass(frozen=True)
class UnitCircle(Curve):
    name: str = "r == 1"

    def level(self, points: Floats) -> tuple[Floats, Floats]:
        radii = np.linalg.norm(points, axis=1)
        return radii - 1, points / radii[:, None]
