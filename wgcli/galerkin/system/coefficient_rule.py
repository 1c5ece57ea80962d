"""The degree of the rule for the variable coefficients on a block, settled on a sample."""

from dataclasses import replace

import numpy as np

from wgcli.galerkin.space.blocks import Block, Space
from wgcli.galerkin.system.coefficients import BlockForm
from wgcli.galerkin.system.terms import bilinear_form, terms_of
from wgcli.numerics.arrays import Floats
from wgcli.numerics.quadrature import rule_degree, rule_size
from wgcli.problem.data import ProblemData

# A coefficient's rule is raised until the local matrices change by less than this. The solution
# changes far less, since the rule's error sits in the highest modes, which it barely has.
_MATRIX_TOLERANCE = 1e-6
_MOST_EXTRA_DEGREE = 10  # bounds the work on a coefficient that is rough, and never settles
_SAMPLE = 5  # cells, spread evenly over the block, so that trying rules costs next to nothing
_CHEAP_POINTS = 20_000  # with fewer in a block, the finer rule is kept even where it is not needed


def form_on(space: Space, data: ProblemData, block: Block) -> BlockForm:
    least = 2 * (block.variant.degree if data.diffusion_varies else block.variant.k)
    form = BlockForm(space, data, block, max(least, space.least_degree))
    if not any(term.needs_rule for term in terms_of(data)):
        return form
    dim, degree = space.mesh.dim, form.degree
    sample = form.take(np.unique(np.linspace(0, len(block) - 1, _SAMPLE).astype(int)))
    previous = bilinear_form(sample)[0]
    while degree < least + _MOST_EXTRA_DEGREE:
        finer = rule_degree(dim, degree) + 2
        matrix = bilinear_form(replace(sample, degree=finer))[0]
        if _agree(matrix, previous):
            cheap = len(block) * rule_size(dim, finer) < _CHEAP_POINTS
            return replace(form, degree=finer if cheap else degree)
        degree, previous = finer, matrix
    return replace(form, degree=degree)


def _agree(matrices: Floats, others: Floats) -> bool:
    scales = np.sqrt(np.abs(np.einsum("nii->ni", matrices)))
    limits = _MATRIX_TOLERANCE * scales[:, :, None] * scales[:, None]
    return bool((np.abs(matrices - others) <= limits).all())
