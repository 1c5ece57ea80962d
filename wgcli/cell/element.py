"""What is kept of a batch of shapes once its degree is chosen."""

from __future__ import annotations

from dataclasses import dataclass, field, fields, replace
from math import isqrt
from threading import Lock

import numpy as np

from wgcli.cell.cell_basis import ArnoldiBasis
from wgcli.cell.face_basis import simplex_basis
from wgcli.cell.operators import CHUNK, Operators, by_monomials
from wgcli.cell.shapes import Rows, Shapes, face_points
from wgcli.method import Variant
from wgcli.numerics.arrays import Floats, Ints
from wgcli.numerics.dense import apply, transposed
from wgcli.numerics.polynomials import monomials, product_indices
from wgcli.numerics.quadrature import simplex_rule
from wgcli.support.threads import slices


@dataclass(frozen=True, eq=False)
class Element:
    """Shapes with one variant. If there is one shape, it serves any number of cells."""

    variant: Variant
    shapes: Shapes
    cell_basis: Floats  # (n, n_0, n_0): the basis of v0 in monomials
    simplices: Floats  # (n, M, d + 1, d), filling each shape
    volumes: Floats  # (n, M), summing to 1
    kept: Operators | None  # It is None if they were dropped to save memory.
    _tables: dict[int, Floats] = field(default_factory=dict)
    _lock: Lock = field(default_factory=Lock)

    def __reduce__(self) -> tuple[type[Element], tuple[object, ...]]:
        """An element is pickled without its tables and its lock."""
        return Element, tuple(getattr(self, f.name) for f in fields(self) if f.name[0] != "_")

    @property
    def shared(self) -> bool:
        return len(self.shapes) == 1

    @property
    def operators(self) -> Operators:
        return self.kept or by_monomials(self.shapes, self.variant)[0]

    def take(self, rows: Rows) -> Element:
        if self.shared:
            return self
        arrays = (self.cell_basis[rows], self.simplices[rows], self.volumes[rows])
        return Element(
            self.variant, self.shapes.take(rows), *arrays, self.kept and self.kept.take(rows)
        )

    def lightened(self) -> Element:
        """The element without its operators, if they are large and cheap to compute again."""
        if self.shared or (self.kept and isinstance(self.kept.basis, ArnoldiBasis)):
            return self
        return replace(self, kept=None)

    def restored(self) -> Element:
        return self if self.kept else replace(self, kept=self.operators)

    def basis_on_rule(self, xi: Floats, degree: int | None) -> Floats:
        """The raw basis at points (d, n, m); `degree` names the rule if they are its points."""
        if degree is None or not self.shared:
            return self.operators.basis.raw(xi)
        with self._lock:
            if degree not in self._tables:
                if len(self._tables) > 1:  # Only the two latest tables are kept.
                    del self._tables[next(iter(self._tables))]
                self._tables[degree] = self.operators.basis.raw(xi)
            return self._tables[degree]

    def tested(self, rows: Rows, sums: Floats) -> Floats:
        """The means against the basis of v0 on these rows, from those against the monomials."""
        return apply(self.cell_basis if self.shared else self.cell_basis[rows], sums)

    def product_sums(self, xi: Floats, weights: Floats, degree: int | None) -> Floats:
        """Sums with weights (c, n, m), as (c, n, w), from which `grams` makes Σ weight φ_a φ_b."""
        basis = self.operators.basis
        if isinstance(basis, ArnoldiBasis):
            phi = self.basis_on_rule(xi, degree)
            _, n_r, m = phi.shape
            grams = np.zeros((*weights.shape[:2], n_r, n_r))
            for part in slices(weights.shape[1], CHUNK // (n_r * m)):
                for points in slices(m, max(CHUNK // n_r, n_r)):
                    own = (phi if len(phi) == 1 else phi[part])[:, :, points]
                    grams[:, part] += (own * weights[:, part, None, points]) @ own.mT
            return grams.reshape(*weights.shape[:2], -1)
        # A product of two monomials is a monomial, so far fewer sums make up the matrix.
        powers = monomials(xi, 2 * basis.degree).transpose(1, 2, 0)
        if len(powers) == 1:
            return weights @ powers[0]
        return (weights.transpose(1, 0, 2) @ powers).transpose(1, 0, 2)

    def grams(self, sums: Floats) -> Floats:
        """The matrices Σ weight φ_a φ_b, (n, a, b), from one weight's `product_sums`, (n, w)."""
        basis = self.operators.basis
        if isinstance(basis, ArnoldiBasis):
            return sums.reshape(len(sums), isqrt(sums.shape[1]), -1)
        raw = sums[:, product_indices(self.shapes.dim, basis.degree)]
        return basis.coefficients @ raw @ transposed(basis.coefficients)


def trace_remainders(element: Element) -> tuple[Floats, Ints]:
    """Rows R, (n, m, n_0), and their faces: mean_F (v0 − Q_b v0)² sums (R v0)² over F's rows."""
    shapes, variant = element.shapes, element.variant
    n, n_0 = element.cell_basis.shape[:2]
    barycentric, weights = simplex_rule(shapes.dim - 1, 2 * variant.k)
    powers = monomials(face_points(shapes, 2 * variant.k), variant.k).transpose(1, 0, 2)
    values = transposed(element.cell_basis @ powers).reshape(n, shapes.n_tiles, -1, n_0)
    trace = element.operators.trace.reshape(n, shapes.n_faces, -1, n_0)
    faces: Ints = np.arange(shapes.n_faces)[None]
    scales = np.sqrt(weights)[:, None]
    if shapes.compound:
        faces, scales = shapes.tile_faces, scales * np.sqrt(shapes.shares)[:, :, None, None]
        trace = shapes.transfers.swapaxes(2, 3) @ trace[np.arange(n)[:, None], faces]
    rows = (values - simplex_basis(barycentric.T, variant.q).T @ trace) * scales
    return rows.reshape(n, -1, n_0), np.repeat(faces, len(weights), axis=1)
