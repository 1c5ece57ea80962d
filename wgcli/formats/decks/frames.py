"""Local coordinate systems and rigid motions, with angles in degrees."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from wgcli.errors import MeshError
from wgcli.numerics.arrays import Floats

_RIGHT_ANGLE = 90  # degrees


@dataclass(frozen=True, eq=False)
class Frame:
    origin: Floats = field(default_factory=lambda: np.zeros(3))
    axes: Floats = field(default_factory=lambda: np.eye(3))  # Each row is an axis.

    @classmethod
    def spanned(cls, origin: Floats, first: Floats, second: Floats) -> Frame:
        """The frame whose first axis is along `first`, and whose first two axes span `second`."""
        along = _unit(first)
        normal = _unit(np.cross(along, second))
        return cls(origin, np.array([along, np.cross(normal, along), normal]))

    @classmethod
    def rotation(cls, start: Floats, end: Floats, angle: float) -> Frame:
        """The rotation about the axis from `start` to `end`, by Rodrigues' formula."""
        axis, (cos, sin) = _unit(end - start), cos_sin(np.array(angle))
        axes = cos * np.eye(3) + sin * np.cross(axis, np.eye(3)) + (1 - cos) * np.outer(axis, axis)
        return cls(start - start @ axes, axes)

    def place(self, points: Floats) -> Floats:
        """The global coordinates of points that are given in this frame."""
        return self.origin + points @ self.axes


def _unit(vector: Floats) -> Floats:
    if not 0 < (length := np.linalg.norm(vector)) < np.inf:
        raise MeshError("the points of a coordinate system or an axis span none. Correct them.")
    return vector / length


def cos_sin(degrees: Floats) -> tuple[Floats, Floats]:
    """The cosines and sines, which are exact at right angles so that a flat mesh stays flat."""
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    square = degrees % _RIGHT_ANGLE == 0
    return np.where(square, np.rint(cos), cos), np.where(square, np.rint(sin), sin)


def from_cylindrical(points: Floats) -> Floats:
    """The Cartesian coordinates of rows (r, θ, z)."""
    cos, sin = cos_sin(points[:, 1])
    return np.column_stack([points[:, 0] * cos, points[:, 0] * sin, points[:, 2]])


def from_spherical(points: Floats) -> Floats:
    """The Cartesian coordinates of rows (r, θ, φ), with θ from the z axis."""
    cos, sin = cos_sin(points[:, 1])
    return from_cylindrical(np.column_stack([points[:, 0] * sin, points[:, 2], points[:, 0] * cos]))
