"""How the weights that vary are integrated on a block.

Most cells share one rule, whose degree a sample settles. A cell in which a weight is narrow or
rough gets integrals of its own, and so does a cell that some term finds hard.
"""

from dataclasses import replace

import numpy as np

from wgcli.cell.shapes import Rows, rule_on
from wgcli.core.blocks import Block
from wgcli.core.forms import BlockForm, Form, Resolved, RuleError, Term, Weight
from wgcli.core.projection import NOISE, OverCells
from wgcli.core.space import Space
from wgcli.errors import PluginError
from wgcli.integrate.integrand import narrow_cells
from wgcli.integrate.integration import CHEAP_POINTS, integrate
from wgcli.numerics.arrays import Bools, Floats, Ints
from wgcli.numerics.dense import TINY
from wgcli.numerics.quadrature import rule_degree, rule_size

# The rule is raised until the local matrices change by less than the first figure, or by less than
# the second while the rule has few points in all. The solution changes far less, since the rule's
# error sits in the highest modes, which the solution barely has.
_TOLERANCE, _CHEAP_TOLERANCE = 1e-6, 1e-10
_MOST_EXTRA_DEGREE = 10  # Beyond this, the cells that still differ are better subdivided.
# A sample has so many cells spread evenly, so that trying rules costs next to nothing. If a weight
# varies unevenly, it also has so many of the steepest, by each of two measures.
_SAMPLE, _STEEPEST = 5, 3
# An entry needs fewer digits if it is below this share of the largest, or of the leading term.
_NEGLIGIBLE = 1e-6

Matrices = tuple[Floats, Floats | None]  # This is what `BlockForm.matrices` gives.


def form_on(space: Space, whole: Form, block: Block) -> BlockForm:
    """The form on a block, with a rule and with integrals that resolve its weights there."""
    try:
        for term in whole.terms:
            term.check(block)
    except TypeError as error:
        if not space.plugins:
            raise
        raise PluginError(f"{space.plugins[0].name}, in its form: {error}") from error
    weights = whole.weights
    is_in_p_k = all(weight.is_in_p_k for weight in weights)
    least = 2 * max(block.variant.trace_degree, 0 if is_in_p_k else block.variant.r)
    extra = 2 * block.variant.k if any(own.datum.is_approximate for own in weights) else 0
    form = BlockForm(space, whole, block, max(least + extra, space.least_degree))
    weights = [weight for weight in weights if not weight.datum.is_approximate]
    if not weights:
        return form
    features = sum((weight.datum.features for weight in weights), ())
    narrow = narrow_cells(features, block.cells)
    hard = {term: term.hard_cells(space, block) for term in whole.terms}
    hard_cells = {term: cells for term, cells in hard.items() if cells is not None}
    for term, cells in hard_cells.items():
        form = _with_term_resolved(form, term, cells & ~narrow)

    ruled, unserved = form, narrow.copy()
    plain = np.flatnonzero(~narrow)
    if len(plain):
        # Neither a callable nor a weight that depends on u has bounds, so all cells are checked.
        is_sampled = any(feature.is_sampled for feature in features)
        is_sampled |= any(weight.datum.nonlinearity for weight in weights)
        ruled, unserved[plain] = _with_degree(form, plain, least + _MOST_EXTRA_DEGREE, is_sampled)
    # If a callable may hide a layer, one cell is resolved, so that its integrals carry the doubt.
    unserved[0] |= any(feature.unseen for feature in features)
    if not unserved.any():
        return ruled
    part = form.take(np.flatnonzero(unserved)).restored()
    ruled = replace(ruled, resolved={weight: _resolved(part, weight) for weight in weights})
    for term, cells in hard_cells.items():
        ruled = _with_term_resolved(ruled, term, cells | unserved)
    return ruled


def _with_term_resolved(form: BlockForm, term: Term, chosen: Bools) -> BlockForm:
    rows = np.flatnonzero(chosen)
    if not len(rows):
        return form
    block = form.block.take(rows[np.argsort(form.block.cells[rows])])
    return replace(form, resolved=form.resolved | {term: term.resolve(form.space, block)})


def _sample(form: BlockForm, rows: Ints) -> Ints:
    """Some of these rows: evenly spread, and those across which a weight changes most."""
    chosen = [np.linspace(0, len(rows) - 1, _SAMPLE).astype(int)]
    for weight in form.whole.weights:
        if weight.datum.features:
            block = form.block.take(rows)
            xi = rule_on(block.element.simplices, block.element.volumes, 2)[0]
            values = weight.entries(block.placement.physical(xi), block.cells)
            changes = np.ptp(values, axis=2).max(axis=0)
            sizes = np.abs(values).max(axis=(0, 2)) + _NEGLIGIBLE * changes.max() + TINY
            chosen += [np.argsort(-measure)[:_STEEPEST] for measure in (changes, changes / sizes)]
    return rows[np.unique(np.concatenate(chosen))]


def _with_degree(
    form: BlockForm, rows: Ints, most: int, is_sampled: bool
) -> tuple[BlockForm, Bools]:
    """The form with the least degree that a finer rule confirms on a sample of these rows.

    The degree is at most `most`. The second result tells which rows that rule does not serve.
    """
    mesh, sample, degree = form.space.mesh, _sample(form, rows), form.degree
    simplices = mesh.n_cells * form.block.element.volumes.shape[1]
    previous = form.take(sample).matrices()
    while True:
        finer = rule_degree(mesh.dim, degree) + 2
        is_cheap = simplices * rule_size(mesh.dim, finer) < CHEAP_POINTS and not is_sampled
        tolerance = _CHEAP_TOLERANCE if is_cheap else _TOLERANCE
        better = replace(form.take(sample), degree=finer).matrices()
        change = _change(better, previous)
        is_settled = np.abs(change).max() <= tolerance
        if is_settled or degree >= most:
            break
        degree, previous = finer, better
    form, unserved = replace(form, degree=degree), np.zeros(len(rows), dtype=bool)
    if is_sampled or not is_settled:
        better = replace(form.take(rows), degree=finer).matrices()
        change, sample = _change(better, form.take(rows).matrices()), rows
        unserved = np.abs(change).max(axis=(1, 2)) > tolerance
        change[unserved] = 0.0
    scales = _scales(better)
    shifts = change * scales[:, None] / (scales[:, :, None] + TINY)
    return replace(form, error=RuleError(form.block.cells[sample], shifts)), unserved


def _scales(found: Matrices) -> Floats:
    """The root of the size of each unknown's terms, (n, local unknowns)."""
    matrices, masses = found
    # A negative mass may cancel the diagonal, and inflow leaves next to nothing on it.
    sizes = np.einsum("nii->ni", matrices).copy()
    if masses is not None:
        diagonals = np.diagonal(masses, axis1=1, axis2=2)
        sizes[:, : diagonals.shape[1]] += 2 * np.maximum(-diagonals, 0)
    return np.sqrt(np.abs(sizes) + np.abs(matrices - matrices.mT).max(axis=2))


def _change(one: Matrices, other: Matrices) -> Floats:
    """The difference of the matrices, relative to each unknown's terms."""
    scales = _scales(one)
    return (one[0] - other[0]) / (scales[:, :, None] * scales[:, None] + TINY)


def _resolved(form: BlockForm, weight: Weight) -> Resolved:
    integrand, what = _Products(form, weight), f"the {weight.datum.name or 'weight'}"
    found = integrate([integrand], form.space.mesh.source, what, polish=True)
    order = np.argsort(form.block.cells)
    sums = found.means[0][order].reshape(len(order), *integrand.shape)
    return Resolved(form.block.cells[order], sums, found.doubt)


class _Products(OverCells):
    """A weight times the products of two basis functions, right relative to each cell's own."""

    def __init__(self, form: BlockForm, weight: Weight) -> None:
        super().__init__(form.block, form.degree, weight.datum.features)
        self.weight = weight
        first = form.block.take(slice(1))
        self.shape = weight.sums(first, *rule_on(*self.pieces(slice(1)), 2), None).shape[1:]
        self.width = int(np.prod(self.shape))
        # A term with fewer derivatives rivals the leading one once its weight has this size.
        self.rival_size: Floats = np.zeros(len(form.block))
        if fewer := 2 - weight.derivatives:
            tensors = form.block.tensors()
            least = 1.0 if tensors is None else np.einsum("nii->ni", tensors).min(axis=1)
            self.rival_size = least / form.space.mesh.cell_diameters[self.cells] ** fewer

    def evaluate(self, rows: Rows, xi: Floats, weights: Floats, degree: int | None) -> Floats:
        return self.weight.sums(self.block.take(rows), xi, weights, degree).reshape(-1, self.width)

    def sizes(self, rows: Rows, means: Floats) -> tuple[Floats, Floats]:
        return np.ones((len(means), 1)), np.full((len(means), 1), NOISE)

    def misfit(self, rows: Rows, means: Floats, better: Floats) -> Floats:
        means, better = (values.reshape(len(values), *self.shape) for values in (means, better))
        sizes = np.maximum(np.abs(better), np.abs(means)).max(axis=2)
        sizes += _NEGLIGIBLE * (sizes.max(axis=1) + self.rival_size[rows])[:, None] + TINY
        return (np.abs(means - better).max(axis=2) / sizes).max(axis=1, keepdims=True)
