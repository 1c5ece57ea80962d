"""Static condensation: u0 is eliminated cell by cell, and recovered from ub."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from wgcli.core.forms import bilinear_form, structure_of
from wgcli.core.interfaces import Jumps, on_own_faces
from wgcli.core.space import Block
from wgcli.core.weights import BlockForm
from wgcli.errors import MethodError
from wgcli.numerics.arrays import Bools, Floats, Ints
from wgcli.numerics.dense import TINY, apply, checked_inverses, inverse_factor
from wgcli.numerics.small_products import product
from wgcli.solvers.catalogue import Structure

# How far a cell's own eigenvalue may magnify its reaction. Condensing loses twice as many digits.
_MOST_RESONANCE = 1e6
_FORGIVEN = 4  # of the cancellation in a definite matrix, for each dimension, as patch tests show
_DEGENERATE = "The cell is too thin, or the diffusion too anisotropic; mend the mesh there."
_RESONANT = (
    "The negative reaction meets an eigenvalue of that one cell, so the mesh is too coarse for the "
    "wave number. Refine it."
)


@dataclass(frozen=True, eq=False)
class Interior:
    """What is kept of the eliminated equations, A_00 u0 + A_0b ub = f_0."""

    inverse: Floats  # A_00⁻¹, (n, n_0, n_0)
    coupling: Floats  # A_00⁻¹ A_0b, (n, n_0, n_b)
    uptake: Floats | None  # A applied to the constant 1, (n, n_0); None for zero
    cancellation: Floats  # (n,): by how much S keeps more round-off than its own size explains
    adjoint: Floats | None = None  # (A_b0 A_00⁻¹)ᵀ; None if that is the coupling

    @property
    def transfer(self) -> Floats:
        """A_b0 A_00⁻¹, which carries a load to the faces."""
        return (self.coupling if self.adjoint is None else self.adjoint).mT

    def take(self, rows: Ints) -> Interior:
        uptake, adjoint = (None if a is None else a[rows] for a in (self.uptake, self.adjoint))
        inverse, coupling = self.inverse.take(rows, axis=0), self.coupling.take(rows, axis=0)
        return Interior(inverse, coupling, uptake, self.cancellation[rows], adjoint)

    def recover(self, load: Floats | None, level: Floats, variation: Floats) -> Floats:
        """u0 = A_00⁻¹ (f_0 − A_0b ub), for ub as `split_level` gives it."""
        values = -apply(self.coupling, variation)
        if self.uptake is not None:
            load = (0.0 if load is None else load) - level[:, None] * self.uptake
        if load is not None:
            values += apply(self.inverse, load)
        values[:, 0] += level
        return values


def condense(form: BlockForm) -> tuple[Floats, Interior]:
    """S = A_bb − A_b0 A_00⁻¹ A_0b, the matrix for ub alone, and the way back to u0."""
    matrix, mass = bilinear_form(form)
    n_0, structure = form.block.element.cell_basis.shape[1], structure_of(form.data)
    (a_00, a_0b), (a_b0, a_bb) = (np.dsplit(rows, [n_0]) for rows in np.hsplit(matrix, [n_0]))
    uptake = None if mass is None else mass[:, :, 0].copy()
    if structure is Structure.DEFINITE:  # where Cholesky's method keeps S exactly symmetric
        factor = _inverse_factor(form, a_00)  # W, with A_00⁻¹ = WᵀW
        half = product(factor, a_0b)
        schur = a_bb - product(half.mT, half)
        inverse, coupling = product(factor.mT, factor), product(factor.mT, half)
    else:
        inverse = _inverse(form, a_00, mass)
        coupling = product(inverse, a_0b)
        schur = a_bb - product(a_b0, coupling)
    adjoint = product(a_b0, inverse).mT if structure is Structure.GENERAL else None
    return schur, Interior(inverse, coupling, uptake, _cancellation(form, a_bb, schur), adjoint)


def _cancellation(form: BlockForm, a_bb: Floats, schur: Floats) -> Floats:
    """S keeps the round-off of A_bb, which is larger by about (r + 1)² in 1D."""
    step, is_definite = form.space.faces.size, structure_of(form.data) is Structure.DEFINITE
    before, after = (np.einsum("nij->n", np.abs(a[:, ::step, ::step])) for a in (a_bb, schur))
    factors = 1 + before / (after + TINY)
    return np.maximum(factors / _FORGIVEN**form.space.mesh.dim, 1) if is_definite else factors


def _inverse_factor(form: BlockForm, matrices: Floats) -> Floats:
    factor, definite = inverse_factor(matrices)
    _check(form, definite, _DEGENERATE)
    return factor


def _inverse(form: BlockForm, matrices: Floats, mass: Floats | None) -> Floats:
    """By LU with pivoting. `mass` is the reaction's part of the matrices."""
    inverse, regular = checked_inverses(matrices)
    if mass is not None and form.data.is_reaction_negative:
        _check(form, np.abs(inverse @ mass).max(axis=(1, 2)) < _MOST_RESONANCE, _RESONANT)
    _check(form, regular, _DEGENERATE)
    return inverse


def _check(form: BlockForm, sound: Bools, reason: str) -> None:
    if not sound.all():
        mesh = form.space.mesh
        raise MethodError(
            f"{mesh.source}: the matrix of {mesh.name_cell(form.block.cells[sound.argmin()])} "
            f"is singular in double precision. {reason}"
        )


def split_level(face_values: Floats, block: Block, jumps: Jumps | None) -> tuple[Floats, Floats]:
    """ub on the faces of each cell as a constant, (n,), plus a rest, (n, N n_q).

    A stiffness matrix annihilates constants only to round-off, and on equal cells that round-off
    adds up to an error of eps / h². Applying it to the rest alone avoids that.
    """
    rest = on_own_faces(face_values, block, jumps)
    level = rest[:, 0, 0].copy()
    rest[:, :, 0] -= level[:, None]
    return level, rest.reshape(len(level), -1)
