"""The condensed system as users ask for it: its matrix, its right side, its condition number."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from wgcli.core.function import WeakFunction
from wgcli.core.loads import Load
from wgcli.core.operator import Operator
from wgcli.core.system.coarse_space import solver_hints
from wgcli.errors import SolverError
from wgcli.numerics.arrays import Floats
from wgcli.numerics.dense import apply
from wgcli.solvers.matrix import ScaledSystem
from wgcli.solvers.spectrum import Kernel, condition_number

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# Beyond this condition number, the round-off of the matrix reaches the fourth digit of that number.
_MOST_CONDITION = 1e12


def matrix(operator: Operator) -> csr_array:
    """The matrix, unscaled, for ub on the free faces in their own order."""
    blocks, free = operator.condense().assembled()
    size = operator.space.face_size
    ascending = (np.argsort(free)[:, None] * size + np.arange(size)).ravel()
    return blocks.whole()[ascending][:, ascending].sorted_indices()


def rhs(operator: Operator, load: Load, solved: WeakFunction) -> Floats:
    """The right side for a compatible load, with the Dirichlet values of its solution.

    The pins hold their faces where the `solved` ub has them, and so pick the same solution.
    """
    form = operator.condensed
    prescribed = solved.face_values * form.fixed[:, None]
    sides = form.carried_to_faces(load.on_cells) + form.times(prescribed, jumps=solved.jumps)[0]
    total = load.on_faces - sides.sum(axis=1)
    if pins := form.pins:
        total[pins.faces] += apply(pins.matrices, solved.face_values[pins.faces])
    return total[~form.fixed].ravel()


def condition(operator: Operator) -> float:
    """The condition number of the scaled matrix; infinite if double precision cannot tell it."""
    if operator.fixed.all():
        return 1.0
    form, kernel = operator.condense(), None
    blocks, free = replace(form, pins=None).assembled()
    if form.floating and form.pins:
        is_pinned = form.pins.faces[:, None] == free
        loads = np.einsum("pf,pam->pmfa", is_pinned, form.floating.pins(form.pins.faces))
        regular = ScaledSystem.of(operator.condense().assembled()[0])
        kernel = Kernel(regular, loads.reshape(-1, *loads.shape[2:]))
    try:
        hints = solver_hints(operator.space, operator.form, free)
        found = condition_number(ScaledSystem.of(blocks), operator.solvers, hints, kernel)
    except SolverError:
        return np.inf
    return found if 0 < found <= _MOST_CONDITION else np.inf
