"""Static condensation on a block: u0 is eliminated, and the way back to it is kept."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from wgcli.core.forms import BlockForm
from wgcli.errors import MethodError
from wgcli.numerics.arrays import Bools, Floats, Ints
from wgcli.numerics.dense import TINY, apply, checked_inverses, inverse_factor, product
from wgcli.solvers.catalogue import Structure

# A cell's own eigenvalue may magnify a negative term so far. Condensing loses twice as many digits.
_MOST_RESONANCE = 1e6
# In each dimension, this factor of the cancellation does a definite matrix no harm in patch tests.
_HARMLESS = 4
_DEGENERATE = "The cell is too thin, or the coefficients too anisotropic; mend the mesh there."


@dataclass(frozen=True, eq=False)
class Interior:
    """What is kept of the eliminated equations, A_00 u0 + A_0b ub = f_0."""

    inverse: Floats  # A_00⁻¹, (n, n_0, n_0)
    coupling: Floats  # A_00⁻¹ A_0b, (n, n_0, n_b)
    # This is A times the constant 1 in each component, (n, rows, components), or None for zero. It
    # has rows for vb only if they are not zero.
    of_constants: Floats | None
    cancellation: Floats  # S keeps this many times more round-off than its own size explains.
    adjoint: Floats | None = None  # This is (A_b0 A_00⁻¹)ᵀ, or None if that is the coupling.

    @property
    def transfer(self) -> Floats:
        """A_b0 A_00⁻¹, which carries a load to the faces."""
        return (self.coupling if self.adjoint is None else self.adjoint).mT

    def take(self, rows: Ints) -> Interior:
        arrays = {name: array for name, array in vars(self).items() if array is not None}
        return replace(self, **{name: array.take(rows, axis=0) for name, array in arrays.items()})

    def schur_of_constant(self, component: int) -> Floats | None:
        """S times the constant 1 in this component, (n, n_b), or None for zero."""
        if self.of_constants is None:
            return None
        of_v0, of_vb = np.hsplit(self.of_constants[:, :, component], [self.inverse.shape[1]])
        carried = apply(self.transfer, of_v0)
        return of_vb - carried if of_vb.size else -carried

    def recover(self, load: Floats | None, constants: Floats, variation: Floats) -> Floats:
        """u0 = A_00⁻¹ (f_0 − A_0b ub), for ub as `split_constants` gives it."""
        values = -apply(self.coupling, variation)
        if self.of_constants is not None:
            of_v0 = self.of_constants[:, : values.shape[1]]
            load = (0.0 if load is None else load) - (of_v0 * constants[:, None]).sum(axis=2)
        if load is not None:
            values += apply(self.inverse, load)
        values[:, : constants.shape[1]] += constants
        return values


def condense(form: BlockForm) -> tuple[Floats, Interior]:
    """S = A_bb − A_b0 A_00⁻¹ A_0b, the matrix for ub alone, and the way back to u0."""
    matrix, mass = form.matrices()
    n_0, structure = form.space.cell_size, form.whole.structure
    (a_00, a_0b), (a_b0, a_bb) = (np.dsplit(rows, [n_0]) for rows in np.hsplit(matrix, [n_0]))
    if structure is Structure.DEFINITE:  # Cholesky's method keeps S exactly symmetric.
        factor, definite = inverse_factor(a_00)  # This is W, with A_00⁻¹ = WᵀW.
        _check(form, definite, _DEGENERATE)
        half = product(factor, a_0b)
        schur = a_bb - product(half.mT, half)
        inverse, coupling = product(factor.mT, factor), product(factor.mT, half)
    else:
        inverse = _inverse(form, a_00, mass)
        coupling = product(inverse, a_0b)
        schur = a_bb - product(a_b0, coupling)
    adjoint = product(a_b0, inverse).mT if structure is Structure.GENERAL else None
    of_constants = None if mass is None else _times_constants(form, mass)
    cancellation = _cancellation(form, a_bb, schur)
    return schur, Interior(inverse, coupling, of_constants, cancellation, adjoint)


def _times_constants(form: BlockForm, matrices: Floats) -> Floats:
    """The matrices times the function 1 in each component, whose means are 1 and the rest 0."""
    space = form.space
    starts = [0, *range(space.cell_size, matrices.shape[2], space.face_size)]
    return np.sum([matrices[:, :, start : start + space.components] for start in starts], axis=0)


def _cancellation(form: BlockForm, a_bb: Floats, schur: Floats) -> Floats:
    """S keeps the round-off of A_bb, which is larger by about (r + 1)² in 1D."""
    step = form.space.face_size
    before, after = (np.einsum("nij->n", np.abs(a[:, ::step, ::step])) for a in (a_bb, schur))
    factors = 1 + before / (after + TINY)
    if form.whole.structure is Structure.DEFINITE:
        return np.maximum(factors / _HARMLESS**form.space.mesh.dim, 1)
    return factors


def _inverse(form: BlockForm, matrices: Floats, mass: Floats | None) -> Floats:
    """The inverses, by LU with pivoting. `mass` is the part of the terms that see constants."""
    inverse, regular = checked_inverses(matrices)
    if mass is not None and (negative := form.whole.negative_terms):
        magnified = np.abs(inverse @ mass[:, : inverse.shape[1]]).max(axis=(1, 2))
        reason = (
            f"The negative {negative[0].name} meets an eigenvalue of that one cell, so the mesh is "
            "too coarse for the wave number. Refine it."
        )
        _check(form, magnified < _MOST_RESONANCE, reason)
    _check(form, regular, _DEGENERATE)
    return inverse


def _check(form: BlockForm, sound: Bools, reason: str) -> None:
    if sound.all():
        return
    space, cell = form.space, form.block.cells[sound.argmin()]
    if reason is _DEGENERATE and (known := form.block.instability.refusal):
        raise MethodError(known)
    if reason is _DEGENERATE and space.plugins and not form.block.stretched:
        raise MethodError(space.singular_form(cell))
    raise MethodError(
        f"{space.mesh.source}: the matrix of {space.mesh.name_cell(cell)} is singular in double "
        f"precision. {reason}"
    )
