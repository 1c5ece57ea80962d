"""How the variable coefficients are integrated on a block.

Most cells share one rule, whose degree a sample settles. A cell in which a coefficient is narrow or
rough gets integrals of its own, and so does the boundary of one on which the flow turns.
"""

from dataclasses import replace

import numpy as np

from wgcli.galerkin.cell.filling import rule_on
from wgcli.galerkin.cell.shapes import Rows
from wgcli.galerkin.narrow.integrand import Integrand, narrow_cells
from wgcli.galerkin.space.blocks import Block, Space
from wgcli.galerkin.space.integration import integrate
from wgcli.galerkin.space.projection import NOISE
from wgcli.galerkin.space.upwind import resolved_upwind, turning_cells
from wgcli.galerkin.system.coefficients import (
    BlockForm,
    Coefficient,
    Resolved,
    cell_diffusion,
    coefficients_of,
)
from wgcli.galerkin.system.convection import UPWIND
from wgcli.galerkin.system.terms import bilinear_form, terms_of
from wgcli.numerics.arrays import Bools, Floats, Ints
from wgcli.numerics.dense import TINY
from wgcli.numerics.quadrature import rule_degree, rule_size
from wgcli.problem.data import ProblemData

# A coefficient's rule is raised until the local matrices change by less than this. The solution
# changes far less, since the rule's error sits in the highest modes, which it barely has.
_MATRIX_TOLERANCE = 1e-6
_MOST_EXTRA_DEGREE = 10  # beyond this, the cells that still differ are better subdivided
_SAMPLE = 5  # cells, spread evenly over the block, so that trying rules costs next to nothing
_STEEPEST = 3  # more cells, by each of two measures, if a coefficient varies unevenly
_CHEAP_POINTS = 20_000  # with fewer in a block, the finer rule is kept even where it is not needed
_NEGLIGIBLE = 1e-6  # of a's largest entry, a/h for b, a/h² for c: smaller ones need fewer digits


def form_on(space: Space, data: ProblemData, block: Block) -> BlockForm:
    least = 2 * (block.variant.degree if data.diffusion_varies else block.variant.k)
    form = BlockForm(space, data, block, max(least, space.least_degree))
    if not any(term.needs_rule for term in terms_of(data)):
        return form
    coefficients = coefficients_of(data)
    features = sum((c.datum.features for c in coefficients), ())
    own = narrow_cells(features, block.cells)
    turning = np.zeros_like(own)
    if data.convection and data.convection_varies:
        turning = turning_cells(space, block, data.convection) & ~own
    ruled = form = _with_upwind(form, turning)
    if len(plain := np.flatnonzero(~own)):
        ruled, settled = _with_degree(form, _sample(form, plain), least + _MOST_EXTRA_DEGREE)
        if not settled or any(feature.is_sampled for feature in features):
            rest = ruled.take(plain)
            finer = replace(rest, degree=rest.degree + 2)
            own[plain] = ~_agree(bilinear_form(rest), bilinear_form(finer))
    own[0] |= any(feature.unseen for feature in features)  # whose integrals carry the doubt
    if not own.any():
        return ruled
    part = form.take(np.flatnonzero(own)).restored()
    ruled = replace(ruled, resolved={c.name: _resolved(part, c) for c in coefficients})
    return _with_upwind(ruled, turning | own)


def _with_upwind(form: BlockForm, own: Bools) -> BlockForm:
    """With the upwind weights of these cells resolved."""
    if not (form.data.convection and form.data.convection_varies and own.any()):
        return form
    rows = np.flatnonzero(own)
    block = form.block.take(rows[np.argsort(form.block.cells[rows])])
    found = Resolved(block.cells, *resolved_upwind(form.space, block, form.data.convection))
    return replace(form, resolved=form.resolved | {UPWIND: found})


def _sample(form: BlockForm, rows: Ints) -> Ints:
    """Some of these rows: evenly spread, and those across which a coefficient changes most."""
    chosen = [np.linspace(0, len(rows) - 1, _SAMPLE).astype(int)]
    for coefficient in coefficients_of(form.data):
        if coefficient.datum.features:
            block = form.block.take(rows)
            xi = rule_on(block.element.simplices, block.element.volumes, 2)[0]
            values = coefficient.entries(block.placement.physical(xi), block.cells)
            changes = np.ptp(values, axis=2).max(axis=0)
            sizes = np.abs(values).max(axis=(0, 2)) + _NEGLIGIBLE * changes.max() + TINY
            chosen += [np.argsort(-measure)[:_STEEPEST] for measure in (changes, changes / sizes)]
    return rows[np.unique(np.concatenate(chosen))]


def _with_degree(form: BlockForm, rows: Ints, most: int) -> tuple[BlockForm, bool]:
    """With the least degree that a finer rule confirms on these rows; and whether there is one."""
    dim, degree, sample = form.space.mesh.dim, form.degree, form.take(rows)
    previous = bilinear_form(sample)
    while degree < most:
        finer = rule_degree(dim, degree) + 2
        matrix = bilinear_form(replace(sample, degree=finer))
        if _agree(matrix, previous).all():
            cheap = len(form.block) * rule_size(dim, finer) < _CHEAP_POINTS
            return replace(form, degree=finer if cheap else degree), True
        degree, previous = finer, matrix
    return replace(form, degree=degree), False


def _agree(one: tuple[Floats, Floats | None], other: tuple[Floats, Floats | None]) -> Bools:
    """Whether two results of `bilinear_form` agree, relative to each unknown's terms."""
    (matrices, mass), others = one, other[0]
    # A negative reaction may cancel the diagonal, and inflow leaves next to nothing on it.
    sizes = np.einsum("nii->ni", matrices).copy()
    if mass is not None:
        sizes[:, : mass.shape[1]] += 2 * np.maximum(-np.einsum("nii->ni", mass), 0)
    scales = np.sqrt(np.abs(sizes) + np.abs(matrices - matrices.mT).max(axis=2))
    limits = _MATRIX_TOLERANCE * scales[:, :, None] * scales[:, None]
    return (np.abs(matrices - others) <= limits).all(axis=(1, 2))


def _resolved(form: BlockForm, coefficient: Coefficient) -> Resolved:
    integrand = _Products(form, coefficient)
    found = integrate([integrand], form.space.mesh.source, f"the {coefficient.name}")
    order = np.argsort(form.block.cells)
    sums = found.means[0][order].reshape(len(order), *integrand.shape)
    return Resolved(form.block.cells[order], sums, found.doubt)


class _Products(Integrand):
    """A coefficient times the products of two basis functions, right relative to each cell's."""

    def __init__(self, form: BlockForm, coefficient: Coefficient) -> None:
        self.block, self.coefficient = form.block, coefficient
        self.cells, self.degree = form.block.cells, form.degree
        self.simplices, self.volumes = form.block.element.simplices, form.block.element.volumes
        self.features = coefficient.datum.features
        first = form.block.take(slice(1))
        self.shape = coefficient.sums(first, *rule_on(*self.pieces(slice(1)), 2), None).shape[1:]
        tensors = cell_diffusion(form)
        scales = 1.0 if tensors is None else np.einsum("nii->ni", tensors).min(axis=1)
        diameters = form.space.mesh.cell_diameters[self.cells]
        order = coefficient.orders_below
        self.stiffness = bool(order) * scales / diameters**order
        self.width = int(np.prod(self.shape))

    def physical(self, rows: Rows, xi: Floats) -> Floats:
        return self.block.placement.take(rows).physical(xi)

    def evaluate(self, rows: Rows, xi: Floats, weights: Floats, degree: int | None) -> Floats:
        return self.coefficient.sums(self.block.take(rows), xi, weights, degree).reshape(
            -1, self.width
        )

    def sizes(self, rows: Rows, means: Floats) -> tuple[Floats, Floats]:
        return np.ones((len(means), 1)), np.full((len(means), 1), NOISE)

    def misfit(self, rows: Rows, means: Floats, better: Floats) -> Floats:
        means, better = (values.reshape(len(values), *self.shape) for values in (means, better))
        sizes = np.maximum(np.abs(better), np.abs(means)).max(axis=2)
        sizes += _NEGLIGIBLE * (sizes.max(axis=1) + self.stiffness[rows])[:, None] + TINY
        return (np.abs(means - better).max(axis=2) / sizes).max(axis=1, keepdims=True)
