"""u and u − u_h at the points of a rule, and the pieces that their norms are made of."""

from functools import cached_property

import numpy as np

from wgcli.core.blocks import Block
from wgcli.core.dilation import divergence_rows
from wgcli.core.function import polynomial_values
from wgcli.core.projection import interleaved
from wgcli.integrate.integrand import moments, weighted_sums
from wgcli.measure.solution import Solution
from wgcli.measure.vector_values import exact_of, stress_from
from wgcli.method import STRESS
from wgcli.numerics.arrays import Floats
from wgcli.numerics.dense import apply
from wgcli.numerics.polynomials import dimension, monomials


class Sample:
    """u on n cells, at points ξ, (d, n or 1, m), with weights that may cover only a part of each.

    With no exact solution u_h stands for u. All that it gives is linear in the weights, so the
    parts of a cell add up.
    """

    def __init__(
        self, solution: Solution, block: Block, xi: Floats, weights: Floats, with_gradient: bool
    ) -> None:
        self._solution, self._block, self._xi, self._weights = solution, block, xi, weights
        self._x = x = block.placement.physical(xi)
        if not (exact := solution.data.exact):
            value, gradient = self._u0(with_gradient)
        elif with_gradient:
            value, gradient = exact_of(solution, x, block.cells)
        else:
            value = exact(x, block.cells).reshape(-1, *x.shape[1:])
            gradient = value[:, None][:, :0]
        self.value = value  # (components, n, m)
        self.gradient = gradient  # (components, d, n, m), if it was asked for

    @cached_property
    def _powers(self) -> Floats:
        return monomials(self._xi, self._solution.degree).transpose(1, 0, 2)

    def _u0(self, with_gradient: bool) -> tuple[Floats, Floats]:
        """u0, and its gradient if that is wanted."""
        block, degree = self._block, self._solution.degree
        parts = [
            polynomial_values(own.polynomials(block), block, self._powers, degree, with_gradient)
            for own in self._solution.components
        ]
        found = parts[0][None] if len(parts) == 1 else np.stack(parts)
        return found[:, 0], found[:, 1:]

    @cached_property
    def _p_h(self) -> Floats:
        polynomials = self._solution.pressure.polynomials(self._block)
        degree = self._solution.degree
        return polynomial_values(polynomials, self._block, self._powers, degree, False)[0]

    @cached_property
    def pressure(self) -> Floats:
        """p, (n, m)."""
        u = self._solution
        if not u.data.exact:
            return self._p_h
        return u.equation.exact_pressure(u.data, self._x, self._block.cells, self.gradient)

    def stress(self, gradient: Floats, pressure: Floats) -> Floats:
        return stress_from(self._solution, self._x, self._block.cells, gradient, pressure)

    def laplacian(self) -> Floats:
        """The exact Δu, (1, n, m)."""
        assert self._solution.data.exact_laplacian
        return self._solution.data.exact_laplacian(self._x, self._block.cells)[None]

    def mean_square(self, values: Floats) -> Floats:
        """mean_T |g|², (n,), for the entries of g at the points."""
        return self.mean_product(values, values)

    def mean_energy(self, field: Floats) -> Floats:
        """mean_T(g·a g), for gradients g at the points and the space's metric a."""
        metric = self._solution.space.metric
        if not metric:
            return self.mean_square(field)
        a = metric(self._x if metric.varies else self._x[..., :1], self._block.cells)
        mapped = a * field if a.ndim == 2 else np.einsum("ijnm,cjnm->cinm", a, field)
        return self.mean_product(mapped, field)

    def mean_own_energy(self) -> Floats:
        """mean_T of the energy of u itself: (Δu)² for a plate, σ:∇u for a solid, or ∇u·a∇u."""
        if self._block.slopes:
            return self.mean_square(self.laplacian())
        if STRESS in self._solution.equation.norms:
            return self.mean_product(self.stress(self.gradient, self.pressure), self.gradient)
        return self.mean_energy(self.gradient)

    def mean_mass(self, values: Floats) -> Floats | float:
        """mean_T(|c| g²), for g at the points and the weight c of the form's term in u0 and v0."""
        c = self._solution.form.mass
        if not c:
            return 0.0
        return self.mean_product(values * np.abs(c(self._x, self._block.cells)), values)

    def mean_product(self, one: Floats, other: Floats) -> Floats:
        """mean_T(g·g'), (n,), for their entries at the points."""
        sums = weighted_sums(one * other, self._weights)
        return sums.reshape(-1, sums.shape[-1]).sum(axis=0)


class ErrorSample(Sample):
    """A sample of u and of u − u_h. What needs no integration is spread evenly over the weights.

    Polynomials are coefficients in the cell's orthonormal basis, and gradients are in the shape's
    coordinates, (n, d n_r). For a vector, each coefficient has all the components in turn.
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
        values, gradients = self._u0(with_gradient)
        self.error = np.subtract(self.value, values, out=values)  # u − u0
        self.gradient_error = np.subtract(self.gradient, gradients, out=gradients)  # ∇(u − u0)

    def _q_0(self, values: Floats) -> Floats:
        """Q_0 g, for a scalar g at the points."""
        basis = self._block.element.cell_basis
        powers = self._powers[:, : basis.shape[1]]
        return apply(basis, moments(values[None], self._weights, powers)[:, 0])

    def cell_error(self) -> Floats:
        """Q_0 u − u0, where u0 is the cell's unknown even if the scheme has a potential."""
        cells, found = self._block.cells, []
        for u, error in zip(self._solution.components, self.error, strict=True):
            own = u.cell_values[cells]
            found.append(
                self._q_0(error) + self._share * (u.potential[cells, : own.shape[1]] - own)
            )
        return interleaved(found)

    @cached_property
    def _raw_basis(self) -> Floats:
        degree = self._degree if len(self._block) > 1 else None  # No table is kept for one cell.
        return self._block.element.basis_on_rule(self._xi, degree)

    def _q_r(self, values: Floats) -> Floats:
        """Q_r of some scalars at the points, (n, scalars, n_r)."""
        raw, basis = moments(values, self._weights, self._raw_basis), self._block.operators.basis
        return basis.combine_rows(raw)[:, :, : dimension(len(self._xi), self._block.variant.r)]

    def derivative_error(self) -> Floats:
        """Q_r∇u − ∇w u_h, where Q_r∇u = Q_r∇(u − u0) + ∇u0; for a plate, Q_rΔu − Δw u_h."""
        u, block, found = self._solution, self._block, []
        if block.slopes:
            return self._q_r(self.laplacian())[:, 0] - self._share * u.weak_laplacian(block)[:, 0]
        for own, error in zip(u.components, self.gradient_error, strict=True):
            projected = (block.placement.maps.mT @ self._q_r(error)).reshape(len(block), -1)
            found.append(projected - self._share * own.gradient_gap(block))
        return interleaved(found)

    def divergence_error(self) -> Floats:
        """Q div u − div_w u_h in the space of a solid's pressure, and else nothing: (n, m or 0)."""
        u, block = self._solution, self._block
        if u.moduli is None:
            return np.zeros((len(block), 0))
        discrete = apply(divergence_rows(u.space, block), u.local_values(block))
        return self._q_0(np.trace(self.gradient))[:, : discrete.shape[1]] - self._share * discrete

    def pressure_error(self) -> Floats:
        """p − p_h at the points."""
        return self.pressure - self._p_h

    def stress_error(self) -> Floats:
        """σ − σ_h at the points."""
        weak = np.stack(
            [own.weak_gradient(self._block) for own in self._solution.components], axis=1
        )
        phi = self._block.operators.basis.combine(self._raw_basis)[:, None, : weak.shape[3]]
        return self.stress(
            self.gradient - (weak @ phi).transpose(1, 2, 0, 3), self.pressure_error()
        )

    def weak_gradient(self, local: Floats) -> Floats:
        """∇w v, for the local unknowns of v."""
        count = self._solution.space.components
        return interleaved([self._block.gradient_of(local[:, i::count]) for i in range(count)])

    def local_error(self) -> Floats:
        """The local unknowns of Q_h u − u_h, where Q_h u = {Q_0 u, Q_b u}."""
        assert self._face_errors is not None
        faces = self._block.placement.faces
        on_faces = self._share * self._face_errors[faces].reshape(len(faces), -1)
        return np.hstack([self.cell_error(), on_faces])
