"""What is left to do on floating parts, where u is fixed only up to a constant."""

import numpy as np

from wgcli.core.loads import DataLoad, on_cells
from wgcli.core.operator import Operator
from wgcli.core.projection import project_on_cells
from wgcli.core.system.condensed_form import CondensedForm
from wgcli.core.system.iterate import Boundary
from wgcli.numerics.arrays import Floats


def rebalance(operator: Operator, given: DataLoad, boundary: Boundary) -> tuple[Floats, list[str]]:
    """Make the load compatible with a flow, in place.

    No sum of the data tells how. But compatible data leave the springs unloaded, so the constant
    that does that is taken off the source. Gives it for each cell, with warnings.
    """
    form, load = operator.form, given.load
    assert form.floating and form.springs
    floating, held = form.floating, form.springs.faces
    stretch = operator.solve(load, boundary).face_values[held, 0]
    excess = stretch / operator.solve(form.load_of(floating.labels >= 0)).face_values[held, 0]
    warnings = (
        [] if form.data.exact else floating.judge(excess, on_cells(form, load), given.inflows)
    )
    removed = np.append(excess, 0.0)[floating.labels]
    for own, less in zip(load.on_cells, form.load_of(removed).on_cells, strict=True):
        own -= less
    return removed, warnings


def constants(form: CondensedForm, cell_values: Floats, scale: float) -> Floats:
    """What to add on each cell, so that u0 has the mean of u, or 0 if u is unknown."""
    gaps = -cell_values[:, 0]
    assert form.floating
    if exact := form.data.exact:
        found = project_on_cells(form.space, form.blocks, exact, scale, "the exact solution")
        for block, means in zip(form.blocks, found.means, strict=True):
            gaps[block.cells] += means[:, 0]
    return form.floating.means(gaps * form.space.mesh.cell_measures)
