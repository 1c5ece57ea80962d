"""Integrals over a block of cells, weighted by a coefficient of the equation."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import partial
from itertools import combinations_with_replacement

import numpy as np

from wgcli.cell.operators import CHUNK, Operators
from wgcli.cell.shapes import Rows
from wgcli.core.space import Block, Space, point_inside
from wgcli.integrate.datum import Datum
from wgcli.integrate.integrand import sums_by_rule
from wgcli.integrate.integration import Doubt
from wgcli.numerics.arrays import Floats, Ints
from wgcli.numerics.dense import gram, transposed
from wgcli.numerics.polynomials import monomials
from wgcli.numerics.quadrature import rule_size
from wgcli.numerics.small_products import combined, product
from wgcli.problem.data import ProblemData
from wgcli.support.threads import slices


@dataclass(frozen=True, eq=False)
class Resolved:
    """A coefficient's `sums` on the cells that one rule does not serve."""

    cells: Ints  # ascending
    sums: Floats
    doubt: Doubt


@dataclass(frozen=True, eq=False)
class RuleError:
    """How far a finer rule for the coefficients would move u_h, on a sample of a block's cells."""

    cells: Ints
    matrices: Floats  # from each cell's local unknowns to their change


@dataclass(frozen=True, eq=False)
class BlockForm:
    """All that the terms of the bilinear form need on one block."""

    space: Space
    data: ProblemData
    block: Block
    degree: int  # of the rule for variable coefficients
    resolved: dict[str, Resolved] = field(default_factory=dict)  # by the coefficient's name
    error: RuleError | None = None

    @property
    def measures(self) -> Floats:
        return self.space.mesh.cell_measures[self.block.cells]

    @property
    def operators(self) -> Operators:
        return self.block.element.operators

    def take(self, rows: Rows) -> BlockForm:
        return replace(self, block=self.block.take(rows))

    def with_resolved(self, name: str, sums: Floats) -> Floats:
        """The sums that the rule gave, overwritten on the cells that have their own."""
        if known := self.resolved.get(name):
            places = np.searchsorted(known.cells[:-1], self.block.cells)
            own = known.cells[places] == self.block.cells
            sums[own] = known.sums[places[own]]
        return sums

    def restored(self) -> BlockForm:
        """With operators that were dropped computed again, once for all terms."""
        return replace(self, block=replace(self.block, element=self.block.element.restored()))


class Coefficient:
    """A scalar, to be integrated against the products of two functions of P_k."""

    name = "reaction"
    orders_below = 2  # how many derivatives its term has fewer than the diffusion's

    def __init__(self, datum: Datum) -> None:
        self.datum = datum

    def entries(self, x: Floats, cells: Ints) -> Floats:
        """Its distinct entries, (c, n, m)."""
        return self.datum(x, cells)[None]

    def sums(self, block: Block, xi: Floats, weights: Floats, degree: int | None) -> Floats:
        """The entries' means against those products, (n, c, w), as for `Integrand.evaluate`."""
        phi = block.element.cell_basis @ monomials(xi, block.variant.k).transpose(1, 0, 2)
        entries = self.entries(block.placement.physical(xi), block.cells)
        sums = [(phi * (values * weights)[:, None]) @ phi.mT for values in entries]
        return np.stack(sums, axis=1).reshape(len(block), len(entries), -1)

    def on(self, form: BlockForm) -> Floats:
        """The `sums` on every cell: by the form's rule, or as they were resolved."""
        filling = form.block.element.simplices, form.block.element.volumes
        sums = sums_by_rule(partial(self.sums, form.block), *filling, form.degree)
        return form.with_resolved(self.name, sums)


class Velocity(Coefficient):
    """A vector, likewise."""

    name, orders_below = "convection", 1

    def entries(self, x: Floats, cells: Ints) -> Floats:
        return self.datum(x, cells)


class Diffusion(Coefficient):
    """A symmetric matrix, by its upper triangle, against the products of two functions of P_r."""

    name, orders_below = "diffusion", 0

    def entries(self, x: Floats, cells: Ints) -> Floats:
        return self.datum(x, cells)[np.triu_indices(len(x))]

    def sums(self, block: Block, xi: Floats, weights: Floats, degree: int | None) -> Floats:
        entries = self.entries(block.placement.physical(xi), block.cells)
        present = entries.any(axis=(1, 2))
        found = block.element.product_sums(xi, entries[present] * weights, degree)
        sums = np.zeros((len(block), len(entries), found.shape[2]))
        sums[:, present] = found.transpose(1, 0, 2)
        return sums


def coefficients_of(data: ProblemData) -> list[Coefficient]:
    """Those that need a rule."""
    kinds = {
        Diffusion: data.diffusion_varies and data.diffusion,
        Velocity: data.convection_varies and data.convection,
        Coefficient: data.reaction,
    }
    return [kind(datum) for kind, datum in kinds.items() if datum]


def cell_diffusion(form: BlockForm) -> Floats | None:
    """a at one point inside each cell, (n, d, d); None for the identity."""
    element = form.block.element
    return form.space.tensors(form.block.placement, element.simplices, element.volumes)


def cell_convection(form: BlockForm) -> Floats:
    """b at that point, (n, d)."""
    assert form.data.convection
    block = form.block
    x = point_inside(block.placement, block.element.simplices, block.element.volumes)
    return form.data.convection(x, block.cells)[:, :, 0].T


def weighted_gram(form: BlockForm, fields: Floats) -> Floats:
    """∫_T (J⁻ᵀ g)·a (J⁻ᵀ g') for columns g, g' of `fields`, (n or 1, d, n_r, m): (n, m, m)."""
    if form.data.diffusion and form.data.diffusion_varies:
        return _gram_by_rule(form, Diffusion(form.data.diffusion), fields)
    count, dim, n_r, m = fields.shape
    roots = metric_roots(form)
    if count < len(roots):  # one shape: its d² matrices serve every cell
        return combined(product(roots.mT, roots).reshape(-1, dim**2), shape_matrices(fields[0]))
    rows = (roots @ fields.reshape(count, dim, -1)).reshape(count, dim * n_r, m)
    return gram(rows)


def metric_roots(form: BlockForm) -> Floats:
    """R, (n, d, d), with RᵀR = |T| J⁻¹ a J⁻ᵀ, for an a that is constant on each cell."""
    roots = transposed(form.block.placement.inverses) * np.sqrt(form.measures)[:, None, None]
    tensors = cell_diffusion(form)
    return roots if tensors is None else product(np.linalg.cholesky(tensors).mT, roots)


def shape_matrices(fields: Floats) -> Floats:
    """The mean of g_i g'_j on a shape, for columns g, g' of `fields`, (d, n_r, m): (d², m, m)."""
    return (fields[:, None].mT @ fields).reshape(-1, fields.shape[2], fields.shape[2])


def _gram_by_rule(form: BlockForm, diffusion: Diffusion, fields: Floats) -> Floats:
    count, dim, n_r, m = fields.shape
    mapped = form.block.placement.inverses.mT @ fields.reshape(count, dim, -1)
    mapped = mapped.reshape(-1, dim, n_r, m)
    matrix = np.zeros((len(mapped), m, m))
    restored = replace(form, block=form.block.restored())
    pairs = list(combinations_with_replacement(range(dim), 2))
    for part in _chunks(form, len(pairs) * (1 if restored.block.element.shared else n_r)):
        own = restored.take(part)
        for (i, j), sums in zip(pairs, diffusion.on(own).transpose(1, 0, 2), strict=True):
            if sums.any():
                mass = own.block.element.grams(sums)[:, :n_r, :n_r]
                term = transposed(mapped[part, i]) @ mass @ mapped[part, j]
                matrix[part] += term / 2 if i == j else term
    # Monomials leave a mass unsymmetric by 1e-9, and one triangle alone would move constants.
    return (matrix + matrix.mT) * form.measures[:, None, None]


def weighted_mass(form: BlockForm, weight: Datum) -> Floats:
    """∫_T weight φ_a φ_b for the basis of v0, (n, n_0, n_0)."""
    return weighted_masses(form, Coefficient(weight))[:, 0]


def weighted_masses(form: BlockForm, weights: Coefficient) -> Floats:
    """Likewise for each entry of a coefficient, (n, c, n_0, n_0)."""
    n, n_0 = len(form.block), form.block.element.cell_basis.shape[1]
    parts = [weights.on(form.take(part)) for part in _chunks(form, n_0)]
    return np.concatenate(parts).reshape(n, -1, n_0, n_0) * form.measures[:, None, None, None]


def _chunks(form: BlockForm, numbers_per_point: int) -> list[slice]:
    points = form.block.element.volumes.shape[1] * rule_size(form.space.mesh.dim, form.degree)
    return slices(len(form.block), 2 * CHUNK // (numbers_per_point * points))
