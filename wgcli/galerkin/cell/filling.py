"""Simplices that fill a shape, and rules on them."""

from __future__ import annotations

import numpy as np

from wgcli.galerkin.cell.shapes import Shapes, map_rule
from wgcli.mesh.tiling.cell_tiles import tile_polytopes
from wgcli.numerics.arrays import Floats
from wgcli.numerics.dense import determinants
from wgcli.numerics.quadrature import simplex_rule


def rule_on(simplices: Floats, volumes: Floats, degree: int) -> tuple[Floats, Floats]:
    """Points (D, n, m) and weights (n, m) on simplices (n, M, c, D) with these volumes."""
    barycentric, weights = simplex_rule(simplices.shape[2] - 1, degree)
    points = map_rule(simplices, barycentric)
    n = len(simplices)
    return points.reshape(len(points), n, -1), (volumes[:, :, None] * weights).reshape(n, -1)


def fill(shapes: Shapes) -> tuple[Floats, Floats]:
    """Simplices that fill each shape, and their shares of its volume."""
    corners = shapes.corners
    if shapes.n_tiles == shapes.dim + 1:
        gaps = np.abs(corners[:, 1, :, None] - corners[:, 0, None]).max(axis=3).min(axis=2)
        apex = corners[np.arange(len(shapes)), 1, gaps.argmax(axis=1)]
        simplices = np.concatenate([corners[:, 0], apex[:, None]], axis=1)[:, None]
    else:
        swapped = corners[:, :, [1, 0, *range(2, shapes.dim)]]
        simplices = tile_polytopes(np.where(shapes.outward[:, :, None, None], corners, swapped))
    volumes = np.abs(determinants(simplices[:, :, 1:] - simplices[:, :, :1]))
    return simplices, volumes / volumes.sum(axis=1, keepdims=True)
