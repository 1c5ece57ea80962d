"""How the variable coefficients are integrated on a block.

Most cells share one rule, whose degree a sample settles. A cell in which a coefficient is narrow or
rough gets integrals of its own, and so does the boundary of one on which the flow turns.
"""

from dataclasses import replace

import numpy as np

from wgcli.cell.filling import rule_on
from wgcli.cell.shapes import Rows
from wgcli.core.forms import bilinear_form, terms_of
from wgcli.core.projection import NOISE
from wgcli.core.space import Block, Space
from wgcli.core.weights import (
    BlockForm,
    Coefficient,
    Resolved,
    RuleError,
    cell_diffusion,
    coefficients_of,
)
from wgcli.equations.elliptic.convection import UPWIND
from wgcli.equations.elliptic.upwind import resolved_upwind, turning_cells
from wgcli.integrate.integrand import Integrand, narrow_cells
from wgcli.integrate.integration import CHEAP_POINTS, integrate
from wgcli.numerics.arrays import Bools, Floats, Ints
from wgcli.numerics.dense import TINY
from wgcli.numerics.quadrature import rule_degree, rule_size
from wgcli.problem.data import ProblemData

# A coefficient's rule is raised until the local matrices change by less than this. The solution
# changes far less, since the rule's error sits in the highest modes, which it barely has.
_TOLERANCE, _CHEAP_TOLERANCE = 1e-6, 1e-10  # the second while the rule has few points in all
_MOST_EXTRA_DEGREE = 10  # beyond this, the cells that still differ are better subdivided
_SAMPLE = 5  # cells, spread evenly over the block, so that trying rules costs next to nothing
_STEEPEST = 3  # more cells, by each of two measures, if a coefficient varies unevenly
_NEGLIGIBLE = 1e-6  # of a's largest entry, a/h for b, a/h² for c: smaller ones need fewer digits

Matrices = tuple[Floats, Floats | None]  # as `bilinear_form` gives them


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
        is_sampled = any(feature.is_sampled for feature in features)
        ruled, own[plain] = _with_degree(form, plain, least + _MOST_EXTRA_DEGREE, is_sampled)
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


def _with_degree(
    form: BlockForm, rows: Ints, most: int, is_sampled: bool
) -> tuple[BlockForm, Bools]:
    """With the least degree that a finer rule confirms on a sample of these rows, or the most.

    Also which of the rows that rule does not serve.
    """
    mesh, sample, degree = form.space.mesh, _sample(form, rows), form.degree
    simplices = mesh.n_cells * form.block.element.volumes.shape[1]
    previous = bilinear_form(form.take(sample))
    while True:
        finer = rule_degree(mesh.dim, degree) + 2
        is_cheap = simplices * rule_size(mesh.dim, finer) < CHEAP_POINTS and not is_sampled
        tolerance = _CHEAP_TOLERANCE if is_cheap else _TOLERANCE
        better = bilinear_form(replace(form.take(sample), degree=finer))
        is_settled = np.abs(change := _change(better, previous)).max() <= tolerance
        if is_settled or degree >= most:
            break
        degree, previous = finer, better
    form, unserved = replace(form, degree=degree), np.zeros(len(rows), dtype=bool)
    if is_sampled or not is_settled:
        better = bilinear_form(replace(form.take(rows), degree=finer))
        change, sample = _change(better, bilinear_form(form.take(rows))), rows
        unserved = np.abs(change).max(axis=(1, 2)) > tolerance
        change[unserved] = 0.0
    scales = _scales(better)
    shifts = change * scales[:, None] / (scales[:, :, None] + TINY)
    return replace(form, error=RuleError(form.block.cells[sample], shifts)), unserved


def _scales(form: Matrices) -> Floats:
    """The root of the size of each unknown's terms, (n, n_local)."""
    matrices, mass = form
    # A negative reaction may cancel the diagonal, and inflow leaves next to nothing on it.
    sizes = np.einsum("nii->ni", matrices).copy()
    if mass is not None:
        sizes[:, : mass.shape[1]] += 2 * np.maximum(-np.einsum("nii->ni", mass), 0)
    return np.sqrt(np.abs(sizes) + np.abs(matrices - matrices.mT).max(axis=2))


def _change(one: Matrices, other: Matrices) -> Floats:
    """The difference of the matrices, relative to each unknown's terms."""
    scales = _scales(one)
    return (one[0] - other[0]) / (scales[:, :, None] * scales[:, None] + TINY)


def _resolved(form: BlockForm, coefficient: Coefficient) -> Resolved:
    integrand = _Products(form, coefficient)
    found = integrate([integrand], form.space.mesh.source, f"the {coefficient.name}", polish=True)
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
