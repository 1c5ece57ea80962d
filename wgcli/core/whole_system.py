"""The condensed system as users ask for it: its matrix, its right side, its condition number."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from wgcli.checks import cost
from wgcli.core.forms import structure_of
from wgcli.core.function import WeakFunction
from wgcli.core.loads import DataLoad
from wgcli.core.projection import size_of
from wgcli.core.system.coarse_space import solver_hints
from wgcli.core.system.condensed_form import CondensedForm
from wgcli.errors import SolverError
from wgcli.numerics.arrays import Floats
from wgcli.numerics.dense import apply
from wgcli.solvers.matrix import ScaledSystem
from wgcli.solvers.spectrum import Kernel, condition_number

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# Beyond this condition number, the round-off of the matrix reaches the fourth digit of that number.
_MOST_CONDITION = 1e12


def matrix(form: CondensedForm) -> csr_array:
    """Unscaled, for ub on the free faces in their own order."""
    blocks, free = form.assembled()
    size = form.space.faces.size
    ascending = (np.argsort(free)[:, None] * size + np.arange(size)).ravel()
    return blocks.whole()[ascending][:, ascending].sorted_indices()


def rhs(form: CondensedForm, solved: WeakFunction, removed: Floats | None) -> Floats:
    """Its right side, with `removed` taken off the source on each cell.

    Springs hold their faces where the `solved` ub has them, and so pick the same constant.
    """
    load = DataLoad.of(form, size_of(form.space, form.data.exact)).load
    sides = form.carried_to_faces(load.on_cells)
    if removed is not None:
        sides -= form.carried_to_faces(form.load_of(removed).on_cells)
    prescribed = solved.face_values * form.fixed[:, None]
    sides += form.times(prescribed, jumps=solved.jumps)[0]
    total = load.on_faces - sides.sum(axis=1)
    if springs := form.springs:
        total[springs.faces] += apply(springs.matrices, solved.face_values[springs.faces])
    return total[~form.fixed].ravel()


def condition(form: CondensedForm) -> float:
    """That of the scaled matrix; infinite if it is too large to be told in double precision."""
    space, data = form.space, form.data
    if form.fixed.all():
        return 1.0
    names = cost.solvers_to_try(space.mesh, data, space.method, "auto", structure_of(data))
    blocks, free = replace(form, springs=None).assembled()
    kernel = None
    if form.springs:
        springs = np.zeros((len(form.springs.faces), len(free), space.faces.size))
        springs[:, :, 0] = form.springs.faces[:, None] == free
        kernel = Kernel(ScaledSystem.of(CondensedForm.of(space, data).assembled()[0]), springs)
    try:
        hints = solver_hints(space, data, free)
        found = condition_number(ScaledSystem.of(blocks), names, hints, kernel)
    except SolverError:
        return np.inf
    return found if 0 < found <= _MOST_CONDITION else np.inf
