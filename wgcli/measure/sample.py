"""u and u − u_h at the points of a rule, and the pieces that their norms are made of."""

from functools import cached_property

import numpy as np

from wgcli.core.blocks import Block
from wgcli.core.function import polynomial_values
from wgcli.integrate.integrand import moments, weighted_sums
from wgcli.measure.solution import Solution
from wgcli.numerics.arrays import Floats
from wgcli.numerics.dense import apply
from wgcli.numerics.polynomials import monomials


class Sample:
    """u on n cells, at points ξ, (d, n or 1, m), with weights that may cover only a part of each.

    With no exact solution u0 stands for u. All that it gives is linear in the weights, so the parts
    of a cell add up.
    """

    def __init__(
        self, solution: Solution, block: Block, xi: Floats, weights: Floats, with_gradient: bool
    ) -> None:
        self._solution, self._block, self._xi, self._weights = solution, block, xi, weights
        self._x = x = block.placement.physical(xi)
        data = solution.data
        if not data.exact:
            found = self._u0(with_gradient)
            value, gradient = found[0], found[1:]
        elif with_gradient:
            assert data.exact_with_gradient
            value, gradient = data.exact_with_gradient(x, block.cells)
        else:
            value, gradient = data.exact(x, block.cells), x[:0]
        self.value = value[None]  # (1, n, m)
        self.gradient = gradient  # (d, n, m), if it was asked for

    @cached_property
    def _powers(self) -> Floats:
        return monomials(self._xi, self._solution.degree).transpose(1, 0, 2)

    def _u0(self, with_gradient: bool) -> Floats:
        """u0 and then its gradient, (1 or 1 + d, n, m)."""
        block, polynomials = self._block, self._solution.polynomials(self._block)
        return polynomial_values(
            polynomials, block, self._powers, self._solution.degree, with_gradient
        )

    def mean_square(self, values: Floats) -> Floats:
        """mean_T |g|², (n,), for the components of g at the points."""
        return self.mean_product(values, values)

    def mean_energy(self, field: Floats) -> Floats:
        """mean_T(g·a g), for a vector field g at the points and the space's metric a."""
        metric = self._solution.space.metric
        if not metric:
            return self.mean_square(field)
        a = metric(self._x if metric.varies else self._x[..., :1], self._block.cells)
        mapped = a * field if a.ndim == 2 else np.einsum("ijnm,jnm->inm", a, field)
        return self.mean_product(mapped, field)

    def mean_mass(self, values: Floats) -> Floats | float:
        """mean_T(|c| g²), for g at the points and the weight c of the form's term in u0 and v0."""
        c = self._solution.form.mass
        if not c:
            return 0.0
        return self.mean_product(values * np.abs(c(self._x, self._block.cells)), values)

    def mean_product(self, one: Floats, other: Floats) -> Floats:
        """mean_T(g·g'), (n,), for their components at the points."""
        return weighted_sums(one * other, self._weights).sum(axis=0)


class ErrorSample(Sample):
    """A sample of u and of u − u_h. What needs no integration is spread evenly over the weights.

    Polynomials are coefficients in the cell's orthonormal basis, and vector fields are in the
    shape's coordinates, (n, d n_r).
    """

    def __init__(
        self,
        solution: Solution,
        block: Block,
        rule: tuple[Floats, Floats, int | None],
        with_gradient: bool,
        face_errors: Floats | None,
    ) -> None:
        """`rule` is as for `Integrand.evaluate`, and `face_errors` is Q_b u − ub on every face."""
        super().__init__(solution, block, *rule[:2], with_gradient)
        self._degree, self._face_errors = rule[2], face_errors
        self._share = self._weights.sum(axis=1, keepdims=True)
        u0 = self._u0(with_gradient)
        self.error = np.subtract(self.value, u0[:1], out=u0[:1])  # u − u0
        self.gradient_error = np.subtract(self.gradient, u0[1:], out=u0[1:])  # ∇(u − u0)

    def cell_error(self) -> Floats:
        """Q_0 u − u0, where u0 is the cell's unknown even if the scheme has a potential."""
        u, cells, basis = self._solution, self._block.cells, self._block.element.cell_basis
        size = basis.shape[1]
        found = apply(basis, moments(self.error, self._weights, self._powers[:, :size])[:, 0])
        return found + self._share * (u.potential[cells, :size] - u.cell_values[cells])

    def q_r(self, values: Floats) -> Floats:
        """Q_r g, for a vector field g at the points."""
        element = self._block.element
        degree = self._degree if len(self._block) > 1 else None  # No table is kept for one cell.
        raw = moments(values, self._weights, element.basis_on_rule(self._xi, degree))
        n_r = element.operators.gradient.shape[2]
        means = element.operators.basis.combine_rows(raw)[:, :, :n_r]
        return (self._block.placement.maps.mT @ means).reshape(len(means), -1)

    def weak_gradient(self, local: Floats) -> Floats:
        """∇w v, for the local unknowns of v."""
        return self._block.gradient_of(local)

    def local_error(self) -> Floats:
        """The local unknowns of Q_h u − u_h, where Q_h u = {Q_0 u, Q_b u}."""
        assert self._face_errors is not None
        faces = self._block.placement.faces
        on_faces = self._share * self._face_errors[faces].reshape(len(faces), -1)
        return np.hstack([self.cell_error(), on_faces])

    def gradient_gap(self) -> Floats:
        """∇w u_h − ∇u0."""
        return self._share * self._solution.gradient_gap(self._block)
