"""Simplices that fill a shape, and rules on them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from wgcli.cell.shapes import Rows, Shapes, map_rule
from wgcli.mesh.tiling.cell_tiles import tile_polytopes
from wgcli.numerics.arrays import Floats
from wgcli.numerics.dense import determinants
from wgcli.numerics.quadrature import simplex_rule


@dataclass(frozen=True, eq=False)
class Filling:
    """The simplices of n shapes. A shape that needs fewer than M is padded with flat ones."""

    simplices: Floats  # (n, M, d + 1, d)
    volumes: Floats  # (n, M), summing to 1

    def of(self, rows: Rows) -> tuple[Floats, Floats]:
        """The simplices and volumes of these rows, with no more padding than they need."""
        simplices, volumes = self.simplices[rows], self.volumes[rows]
        used = volumes.any(axis=0)
        return (simplices, volumes) if used.all() else (simplices[:, used], volumes[:, used])


def rule_on(simplices: Floats, volumes: Floats, degree: int) -> tuple[Floats, Floats]:
    """Points (D, n, m) and weights (n, m) on simplices (n, M, c, D) with these volumes."""
    barycentric, weights = simplex_rule(simplices.shape[2] - 1, degree)
    points = map_rule(simplices, barycentric)
    n = len(simplices)
    return points.reshape(len(points), n, -1), (volumes[:, :, None] * weights).reshape(n, -1)


def fill(shapes: Shapes) -> Filling:
    corners = shapes.corners
    if shapes.n_tiles == shapes.dim + 1:
        # A simplex is its first tile and that corner of the second which the first lacks.
        gaps = np.abs(corners[:, 1, :, None] - corners[:, 0, None]).max(axis=3).min(axis=2)
        apex = corners[np.arange(len(shapes)), 1, gaps.argmax(axis=1)]
        simplices = np.concatenate([corners[:, 0], apex[:, None]], axis=1)[:, None]
    else:
        swapped = corners[:, :, [1, 0, *range(2, shapes.dim)]]
        simplices = tile_polytopes(np.where(shapes.outward[:, :, None, None], corners, swapped))
    volumes = np.abs(determinants(simplices[:, :, 1:] - simplices[:, :, :1]))
    return Filling(simplices, volumes / volumes.sum(axis=1, keepdims=True))
