"""The polynomials on some cells, in which a scheme writes its gradient, gaps and potential."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from wgcli.cell.element import Element
from wgcli.cell.shapes import Metrics, Placement
from wgcli.numerics.arrays import Floats
from wgcli.numerics.dense import (
    combined,
    least_squares,
    mapped,
    matmul,
    product,
    shape_matrices,
    solve_definite,
)
from wgcli.numerics.polynomials import dimension, of_degrees, products


class Cells:
    """n cells with the same degrees and the same number of faces.

    A set of polynomials is an array whose last axis counts them. In a linear map, that axis runs
    over the local unknowns, as in `v0`, `vb` and `weak_gradient`. Arrays of one kind can be added,
    scaled, and joined along that axis. A plug-in relies on no other axis. There are three kinds:

    scalars of the scheme's `degree`, (n or 1, coefficients, count);
    fields in [P_r]^d, as gradients in the shapes' coordinates, (n, d, coefficients, count);
    traces in P_q on each face in turn, (n or 1, faces × coefficients, count).
    """

    def __init__(
        self,
        placement: Placement,
        element: Element,
        metric: Floats | None,
        metric_varies: bool,
        potential: Callable[[Cells], Floats],
    ) -> None:
        """`metric` is the weight of the equation's leading term, (n, d, d), or None for 1."""
        variant = element.variant
        self.k, self.q, self.r = variant.k, variant.q, variant.r
        self.dim, self.n_faces = element.shapes.dim, element.shapes.n_faces
        self.metric_varies = metric_varies  # Whether that weight may vary within a cell.
        self._placement, self._operators, self._metric = placement, element.operators, metric
        self._make_potential = potential
        self._potential: Floats | None = None
        _, self._n_b, self._n_scalar = self._operators.traces.shape
        _, _, self._n_r, self._n_local = self._operators.gradient.shape

    def __len__(self) -> int:
        return len(self._placement)

    @property
    def v0(self) -> Floats:
        """The scalar v0 of each local unknown."""
        return self.project(np.eye(self._n_scalar, self._n_local)[None], self.k)

    @property
    def vb(self) -> Floats:
        """The trace vb of each local unknown."""
        return np.eye(self._n_local)[None, -self._n_b :]

    @property
    def weak_gradient(self) -> Floats:
        """The paper's ∇w v in [P_r]^d, for each local unknown."""
        return self._on_each(self._operators.gradient)

    @property
    def potential(self) -> Floats:
        """What the scheme's `potential` gives, which is computed only once."""
        if self._potential is None:
            self._potential = self._make_potential(self)
        return self._potential

    def scalars(self, degree: int, least: int = 0) -> Floats:
        """A basis of P_degree, or of its part that is orthogonal to the degrees below `least`."""
        if dimension(self.dim, degree) > self._n_scalar:
            raise ValueError(f"scalars of degree {degree} need a scheme with that `degree`")
        return np.eye(self._n_scalar)[None, :, of_degrees(self.dim, least, degree)]

    def vectors(self, degree: int) -> Floats:
        """A basis of [P_degree]^d."""
        if degree > self.r:
            raise ValueError(f"vectors of degree {degree} need r >= {degree}, but r is {self.r}")
        basis = np.kron(np.eye(self.dim), np.eye(self._n_r, dimension(self.dim, degree)))
        # Fields along a thin cell's own axes stay far from parallel in every metric.
        axes = np.linalg.svd(self._placement.maps)[2].mT
        return mapped(axes, basis.reshape(1, self.dim, self._n_r, basis.shape[1]))

    def project(self, functions: Floats, degree: int) -> Floats:
        """The L2 projection of scalars or of fields onto the polynomials of this degree."""
        kept = np.arange(functions.shape[-2]) < dimension(self.dim, degree)
        return functions * kept[:, None]

    def trace(self, scalars: Floats) -> Floats:
        """Q_b p on each face."""
        return matmul(self._operators.traces, scalars)

    def grad(self, scalars: Floats) -> Floats:
        """The fields ∇p, projected onto [P_r]^d."""
        return self._on_each(self._applied(self._operators.slopes, scalars))

    def times_x(self, scalars: Floats) -> Floats:
        """The fields (x − x_T) p, for the centroid x_T and p of a degree below r."""
        if np.any(scalars[:, dimension(self.dim, self.r - 1) :]):
            raise ValueError(f"times_x takes polynomials of a degree below r, which is {self.r}")
        basis, maps = self._operators.basis, self._placement.maps
        in_monomials = basis.expansion(self.dim, basis.degree)
        raised = in_monomials[:, None, : self._n_scalar] @ products(self.dim, basis.degree)
        times_xi = (raised @ np.linalg.inv(in_monomials)[:, None]).mT
        return mapped(maps.mT @ maps, self._applied(times_xi, scalars))

    def transform(self, matrix: ArrayLike, fields: Floats) -> Floats:
        """The fields M g, for a d by d matrix M in the axes of the mesh."""
        placement = self._placement
        return mapped(placement.maps.mT @ np.asarray(matrix, float) @ placement.inverses.mT, fields)

    def nearest(self, fields: Floats, among: Floats) -> Floats:
        """The L2 projection of fields onto the span of others, which may be dependent."""
        span = once_if_equal(among)
        coefficients = _fitted(self._placement.inverses.mT, span, once_if_equal(fields))
        return matmul(_stacked(span), coefficients).reshape(fields.shape)

    def elliptic_part(self, degree: int) -> Floats:
        """For each unknown, the p in P_degree of mean 0 with (a∇p, ∇z) = (a∇w v, ∇z) for all z.

        a is the weight of the equation's leading term if that is constant on each cell, and else 1.
        """
        tests = self.scalars(degree, least=1)
        slopes = self._applied(self._operators.slopes, tests)
        roots = Metrics.of(self._placement, None if self.metric_varies else self._metric).roots
        return matmul(tests, _fitted(roots, slopes, self._operators.gradient))

    def _on_each(self, fields: Floats) -> Floats:
        """Fields with a row for each cell, so that any can be joined. None is copied."""
        return np.broadcast_to(fields, (len(self), *fields.shape[1:]))

    def _applied(self, operator: Floats, scalars: Floats) -> Floats:
        """An operator from scalars to fields, applied and then cut or padded to the degree r."""
        operator = operator[:, :, : self._n_r]
        operator = np.pad(operator, [(0, 0), (0, 0), (0, self._n_r - operator.shape[2]), (0, 0)])
        found = matmul(_stacked(operator), scalars)
        return found.reshape(len(found), self.dim, self._n_r, scalars.shape[2])


def once_if_equal(fields: Floats) -> Floats:
    """One row, if all rows are views of it."""
    return fields[:1] if fields.strides[0] == 0 else fields


def _fitted(roots: Floats, fields: Floats, targets: Floats) -> Floats:
    """The combinations of some fields that are nearest to others, in each cell's metric RᵀR.

    If the cells have one shape, their normal equations are sums of that shape's d² matrices.
    """
    if len(fields) == len(targets) == 1:
        metrics = product(roots.mT, roots).reshape(len(roots), -1)
        sides = [combined(metrics, shape_matrices(own[0], fields[0])) for own in (fields, targets)]
    else:
        rows = [_stacked(mapped(roots, own)) for own in (fields, targets)]
        sides = [product(rows[0].mT, own) for own in rows]
    found, is_accurate = solve_definite(*sides)
    if len(hard := np.flatnonzero(~is_accurate)):
        # Along the metric's own axes, a weak direction has rows that no strong one rounds away.
        _, strengths, axes = np.linalg.svd(roots[hard])
        parts = (own if len(own) == 1 else own[hard] for own in (fields, targets))
        graded = (_stacked(mapped(strengths[:, :, None] * axes, own)) for own in parts)
        found[hard] = least_squares(*graded)
    return found


def _stacked(fields: Floats) -> Floats:
    """Fields with their components one below the other."""
    n, dim, coefficients, count = fields.shape
    return fields.reshape(n, dim * coefficients, count)
