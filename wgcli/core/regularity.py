"""Whether a system is regular as a whole, where its cells do not vouch for that.

They do not if a prescribed r leaves some of them singular, or if the form is a plug-in's. A solver
can end on a singular system, with any multiple of the kernel in its answer. So the system is solved
again from far away, and must give the same answer.
"""

from __future__ import annotations

import numpy as np

from wgcli.core.function import WeakFunction
from wgcli.core.space import Space
from wgcli.core.system.condensed_form import CondensedForm
from wgcli.errors import MethodError
from wgcli.numerics.arrays import Floats

# The second solve starts this many times the solution's size away, in a random direction. Of that,
# a kernel keeps about 1/√unknowns.
_FAR = 1e3
_SAME = 1e-3  # Two answers are the same within this share of their size.
_ROUND_OFF = 1e-13  # A stiffness below this share of the others in its cell counts as 0.


def may_be_singular(space: Space) -> bool:
    return bool(space.plugins) or any(block.instability.singular for block in space.blocks)


def check_interiors(form: CondensedForm) -> None:
    """Refuse a cell in which some u0 has no energy, but for round-off."""
    for part in form.parts:
        stiffness = np.abs(form.stiffness[part.block.placement.faces]).max(axis=1)
        is_loose = _ROUND_OFF * stiffness * np.abs(part.interior.inverse).max(axis=(1, 2)) > 1
        if is_loose.any():
            raise singular_system(form.space, int(part.block.cells[is_loose.argmax()]))


def far_start(space: Space, face_values: Floats) -> WeakFunction:
    """A start far from this solution. Short faces stay, since only their guard holds them."""
    noise = np.random.default_rng(0).standard_normal(face_values.shape)
    far = face_values + _FAR * np.abs(face_values).max() * noise * ~space.short[:, None]
    return WeakFunction(space, space.cell_zeros(), far)


def check_same(space: Space, first: Floats, second: Floats) -> None:
    """Refuse a system that gave two different ub."""
    gaps = np.abs(first - second).max(axis=1) * ~space.short
    if gaps.max() > _SAME * np.abs(first).max():
        raise singular_system(space, int(space.mesh.face_cells[gaps.argmax(), 0]))


def singular_cell(form: CondensedForm) -> int | None:
    """A cell whose own matrix vanishes on more than the equation's kernel, if there is one."""
    kernel = form.space.field.cell_kernel(form.space.mesh.dim, form.space.method.k)
    for part in form.parts:
        sizes = np.linalg.svd(part.form.matrices()[0], compute_uv=False)
        if (is_singular := sizes[:, -1 - kernel] < _ROUND_OFF * sizes[:, 0]).any():
            return int(part.block.cells[is_singular.argmax()])
    return None


def singular_system(space: Space, cell: int) -> MethodError:
    """The refusal. It names a cell that failed the test for r if one did, and else this one."""
    known = [block for block in space.blocks if block.instability.refusal]
    if known:
        nearest = max(known, key=lambda block: cell in block.cells)
        return MethodError(nearest.instability.refusal)
    return MethodError(space.singular_form(cell))
