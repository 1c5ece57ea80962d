"""The bilinear form on each cell, term by term. Rows are for v and columns for u."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from operator import iadd

import numpy as np

from wgcli.cell.degree import jump_penalty
from wgcli.core.weights import (
    BlockForm,
    weighted_gram,
    weighted_mass,
)
from wgcli.equations.elliptic.convection import convection
from wgcli.numerics.arrays import Floats
from wgcli.numerics.dense import apply
from wgcli.problem.data import ProblemData
from wgcli.solvers.catalogue import Structure


def diffusion(form: BlockForm) -> Floats:
    """(a ∇w u, ∇w v)_T."""
    gradient = form.operators.gradient
    if form.block.stretched:  # sums of a shared shape's matrices would lose the weak directions
        gradient = np.broadcast_to(gradient, (len(form.block), *gradient.shape[1:]))
    return weighted_gram(form, gradient)


def diffusion_times(form: BlockForm, local: Floats) -> Floats:
    """The same for one u, whose weak gradient is formed first."""
    gradient = form.operators.gradient
    gradient = np.broadcast_to(gradient, (len(local), *gradient.shape[1:]))
    of_u = form.operators.weak_gradient(local).reshape(*gradient.shape[:3], 1)
    return weighted_gram(form, np.concatenate([gradient, of_u], axis=3))[:, :-1, -1]


def stabilizer(form: BlockForm) -> Floats | None:
    """s w_F <Q_b u0 − ub, Q_b v0 − vb>_∂T, with w_F as in `Space.penalties`.

    s is 1 in the stabilized form. In the others it is the guard on short faces, and else 0.
    """
    strengths = form.space.strengths(form.block)
    if not strengths.any():
        return None
    return jump_penalty(form.operators.trace, strengths * form.space.penalties(form.block))


def stabilizer_times(form: BlockForm, local: Floats) -> Floats | None:
    """The same for one u, whose gaps are formed first."""
    strengths = form.space.strengths(form.block)
    if not strengths.any():
        return None
    weights = np.repeat(strengths * form.space.penalties(form.block), form.space.faces.size, axis=1)
    jumps = form.operators.jumps()
    return apply(jumps.mT, weights * apply(jumps, local))


def reaction(form: BlockForm) -> Floats | None:
    """(c u0, v0)_T."""
    return weighted_mass(form, form.data.reaction) if form.data.reaction else None


@dataclass(frozen=True)
class Term:
    """A term vanishes for a constant u, unless it is `interior`: in u0 and v0 alone.

    The two kinds are summed apart, so that constants can be taken out before the first is applied.
    """

    # (n, n_local, n_local), or (n, n_0, n_0) if interior, as a new array; None for zero
    matrices: Callable[[BlockForm], Floats | None]
    structure: Structure  # definite, if it is symmetric and never negative
    has_coefficient: bool  # if no term has, translates of one cell share their matrix
    needs_rule: bool  # whether that coefficient is integrated with `BlockForm.degree`
    interior: bool = False
    # The matrices times local unknowns, if it is more accurate not to form them.
    times: Callable[[BlockForm, Floats], Floats | None] | None = None


def terms_of(data: ProblemData) -> list[Term]:
    """The table of terms."""
    a, b, c = (datum is not None for datum in (data.diffusion, data.convection, data.reaction))
    of_b = Structure.GENERAL if b else Structure.DEFINITE
    of_c = Structure.SYMMETRIC if data.is_reaction_negative else Structure.DEFINITE
    definite, varies = Structure.DEFINITE, data.diffusion_varies
    return [
        Term(diffusion, definite, has_coefficient=a, needs_rule=varies, times=diffusion_times),
        Term(stabilizer, definite, has_coefficient=a, needs_rule=False, times=stabilizer_times),
        Term(convection, of_b, has_coefficient=b, needs_rule=data.convection_varies),
        Term(reaction, of_c, has_coefficient=c, needs_rule=c, interior=True),
    ]


def structure_of(data: ProblemData) -> Structure:
    """That of the whole matrix, which is the weakest of the terms' and the Robin conditions'."""
    of_alpha = Structure.SYMMETRIC if data.is_alpha_negative else Structure.DEFINITE
    return min(of_alpha, *(term.structure for term in terms_of(data)))


def bilinear_form(form: BlockForm) -> tuple[Floats, Floats | None]:
    """a_T(u, v) = (a ∇w u, ∇w v)_T + s_T(u, v) + b_T(u, v) + (c u0, v0)_T.

    s_T is the stabilizer, and b_T the upwind form. Gives the local matrices, and the part of them
    that comes from the interior terms.
    """
    matrix, mass = _sum(form.restored(), interior=False), _sum(form, interior=True)
    assert matrix is not None  # every problem has diffusion
    if mass is not None:
        matrix[:, : mass.shape[1], : mass.shape[1]] += mass
    return matrix, mass


def form_times(form: BlockForm, local: Floats) -> Floats:
    """a_T(u, v) for each v, (n, n_local), given the local unknowns of u."""
    total = np.zeros(local.shape)
    for term in terms_of(form.data):
        if term.times:
            product = term.times(form, local)
        elif (matrices := term.matrices(form)) is not None:
            product = apply(matrices, local[:, : matrices.shape[2]])
        else:
            continue
        if product is not None:
            total[:, : product.shape[1]] += product
    return total


def _sum(form: BlockForm, interior: bool) -> Floats | None:
    found = [term.matrices(form) for term in terms_of(form.data) if term.interior == interior]
    matrices = [matrix for matrix in found if matrix is not None]
    return reduce(iadd, matrices) if matrices else None
