"""The weak Laplacian of a function {v0, vb, vn}, whose faces also hold a normal slope.

For all φ in P_r(T), with the outward normal n and the face's own normal n_F,

    (Δw v, φ)_T = (Δv0, φ)_T + <v0 − vb, ∇φ·n>_∂T − <∇v0·n − vn n_F·n, φ>_∂T.

So it is Δv0 plus the lift of two gaps, which vanish to round-off if v is a polynomial of degree k.
A face has the unknowns of vb, and then those of vn in P_(q−1), times a length of the face's own.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from wgcli.cell.element import Element
from wgcli.cell.shapes import Placement
from wgcli.numerics.arrays import Floats, Ints
from wgcli.numerics.polynomials import dimension


@dataclass(frozen=True, eq=False)
class Slopes:
    """How the faces of a mesh hold their slopes."""

    size: int  # Each face has so many unknowns for vn.
    first_cells: Ints  # Each face's normal n_F points out of this cell.
    lengths: Floats  # The unknowns are vn times these, and so have the units of vb.

    def units(self, placement: Placement) -> Floats:
        """What takes each cell's outward slopes to the unknowns of its faces, (n, N)."""
        is_first = self.first_cells[placement.faces] == placement.cells[:, None]
        return np.where(is_first, 1.0, -1.0) * self.lengths[placement.faces]

    def padded(self, matrices: Floats, element: Element) -> Floats:
        """Matrices on the unknowns of v0 and vb, with zero columns for those of vn."""
        n_0, n_faces = element.cell_basis.shape[1], element.shapes.n_faces
        n_q = (matrices.shape[-1] - n_0) // n_faces
        ends = n_0 + n_q * np.arange(1, n_faces + 1)
        return np.insert(matrices, ends.repeat(self.size), 0.0, axis=-1)


def harmonic_dimension(dim: int, k: int) -> int:
    """The number of independent harmonic polynomials up to the degree k."""
    return dimension(dim, k) - dimension(dim, k - 2)


def gaps_with_slopes(element: Element, placement: Placement, slopes: Slopes) -> Floats:
    """Face by face, Q_b v0 − vb and then the unknowns of ∇v0·n_F − vn: (n, n_b, n_local)."""
    operators, (n, n_faces) = element.operators, placement.faces.shape
    areas = element.shapes.area_normals @ placement.inverses  # |F| n / |T|
    along = areas @ placement.inverses.mT
    along *= (slopes.units(placement) / np.linalg.norm(areas, axis=2))[:, :, None]
    values = operators.trace.reshape(len(operators.trace), n_faces, -1, operators.trace.shape[2])
    partials = values[:, :, None, : slopes.size] @ operators.derivative[:, None]
    of_slopes = (along[:, :, :, None, None] * partials).sum(axis=2)
    of_values = np.broadcast_to(values, (n, *values.shape[1:]))
    of_v0 = np.concatenate([of_values, of_slopes], axis=2).reshape(n, -1, values.shape[3])
    size = of_v0.shape[1]
    return np.concatenate([of_v0, np.broadcast_to(-np.eye(size), (n, size, size))], axis=2)


def weak_laplacian(element: Element, placement: Placement, slopes: Slopes, gaps: Floats) -> Floats:
    """The coefficients of Δw v for each local unknown, (n, n_r, n_local)."""
    metrics = placement.inverses @ placement.inverses.mT
    found = _lifts(element, placement, slopes, metrics) @ gaps
    derivative = element.operators.derivative
    of_v0 = (metrics[:, :, :, None, None] * (derivative[:, :, None] @ derivative[:, None])).sum(
        axis=(1, 2)
    )
    below = dimension(element.shapes.dim, element.variant.k - 2)
    found[:, :below, : of_v0.shape[2]] += of_v0[:, :below]
    return found


def _lifts(element: Element, placement: Placement, slopes: Slopes, metrics: Floats) -> Floats:
    """The polynomials that stand for <·, ∇φ·n>_∂T and for −<·, φ>_∂T, (n, n_r, n_b).

    The weak gradient's columns for vb are the means of φ n on the faces, and ∇φ is in P_r too.
    """
    normals, (n, n_faces) = element.shapes.area_normals, placement.faces.shape
    of_vb = element.operators.gradient[..., element.cell_basis.shape[1] :]
    count, dim, n_r, _ = of_vb.shape
    pairs = (element.basis_slopes[:, :, None].mT @ of_vb[:, None]).reshape(count, dim**2, -1)
    of_values = (metrics.reshape(n, 1, -1) @ pairs).reshape(n, n_r, n_faces, -1)

    duals = normals / np.square(normals).sum(axis=2, keepdims=True)
    by_face = of_vb.reshape(count, dim, n_r, n_faces, -1)[..., : slopes.size]
    means = np.einsum("niafj,nfi->nafj", by_face, duals)
    weights = np.linalg.norm(normals @ placement.inverses, axis=2) / slopes.units(placement)
    of_slopes = -weights[:, None, :, None] * means
    return np.concatenate([of_values, of_slopes], axis=3).reshape(n, n_r, -1)
