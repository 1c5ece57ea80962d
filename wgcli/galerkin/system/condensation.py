"""Static condensation: u0 is eliminated cell by cell, and recovered from ub."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from wgcli.errors import MethodError
from wgcli.galerkin.space.blocks import Block
from wgcli.galerkin.system.assembly import face_sides
from wgcli.galerkin.system.coefficients import BlockForm
from wgcli.galerkin.system.interfaces import Jumps, on_own_faces
from wgcli.galerkin.system.terms import bilinear_form, form_times, structure_of, terms_of
from wgcli.numerics.arrays import Bools, Floats, Ints, put_rows
from wgcli.numerics.dense import TINY, apply, checked_inverses, inverse_factor
from wgcli.numerics.small_products import product
from wgcli.solvers.catalogue import Structure

# How far a cell's own eigenvalue may magnify its reaction. Condensing loses twice as many digits.
_MOST_RESONANCE = 1e6
_FORGIVEN = 4  # of the cancellation in a definite matrix, for each dimension, as patch tests show
_EPS = np.finfo(float).eps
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


@dataclass(frozen=True, eq=False)
class CondensedBlock:
    """A block's equations for ub alone."""

    form: BlockForm
    interior: Interior
    matrices: Floats  # S for each cell, or for each class of translates
    labels: Ints | None  # each cell's class, if there are classes
    rounding: Floats  # (n,): the error of a row of S ub, for a variation of size 1
    sides: Ints  # (n, N): 2f where the cell is the first of its face f, and else 2f + 1

    @classmethod
    def of(cls, form: BlockForm, keep: bool) -> CondensedBlock:
        """Translates of a cell are condensed once where they have one matrix.

        The block keeps its weak gradients if asked to, or if `times` needs them.
        """
        block, faces = form.block, form.block.placement.faces
        if found := _translates(form):
            models, labels = found
            matrices, interior = condense(form.take(models))
            rounding = _rounding(form, matrices, interior)[labels]
            interior = interior.take(labels)
        else:
            (matrices, interior), labels = condense(form), None
            rounding = _rounding(form, matrices, interior)
        if not (keep or block.stretched):
            form = replace(form, block=replace(block, element=block.element.lightened()))
        sides = 2 * faces + face_sides(form.space.mesh, block.cells, faces)
        return cls(form, interior, matrices, labels, rounding, sides)

    @property
    def block(self) -> Block:
        return self.form.block

    @property
    def schur(self) -> Floats:
        """S for each cell."""
        return self._for_cells(self.matrices)

    def _for_cells(self, array: Floats) -> Floats:
        return array if self.labels is None else array.take(self.labels, axis=0)

    def diagonal(self) -> Floats:
        """The entries of S for the means of the faces, (n, N)."""
        return self._for_cells(
            np.einsum("nii->ni", self.matrices)[:, :: self.form.space.faces.size]
        )

    def put(self, on_sides: Floats, values: Floats) -> None:
        """Write values for each cell's ub, (n, n_b), into an array (n_faces, 2, n_q)."""
        put_rows(on_sides.reshape(-1, on_sides.shape[2]), self.sides, values)

    def times(self, level: Floats, variation: Floats) -> tuple[Floats, Floats]:
        """S ub, for ub as `split_level` gives it, and two sizes of round-off, (2, n).

        The first is that in a row. The second is that in the sum of a cell's fluxes, which acts as
        a source, and so adds up over the cells. Without a flow, symmetry tells what that sum is.
        """
        interior, size = self.interior, self.form.space.faces.size
        product, in_row = self._times_variation(variation)
        of_constant = (
            None if interior.uptake is None else -apply(interior.transfer, interior.uptake)
        )
        in_sum = in_row
        if not self.form.data.convection:
            total = 0.0 if of_constant is None else np.einsum("na,na->n", of_constant, variation)
            product[:, 0] = total - np.einsum("nf->n", product[:, size::size])
            in_sum = np.zeros(len(product))
        if of_constant is not None:
            product += level[:, None] * of_constant
            in_sum = in_sum + _EPS * interior.cancellation * np.abs(level * of_constant[:, 0])
        return product, np.stack([in_row, in_sum])

    def _times_variation(self, variation: Floats) -> tuple[Floats, Floats]:
        """On a stretched cell the round-off of S swamps its weak directions.

        There the terms are applied factor by factor, so that it is relative to the fluxes.
        """
        if not self.block.stretched:
            product = apply(self.matrices if len(self.matrices) == 1 else self.schur, variation)
            return product, self.rounding * np.sqrt(np.einsum("na,na->n", variation, variation))
        inner = -apply(self.interior.coupling, variation)
        whole = form_times(self.form, np.concatenate([inner, variation], axis=1))
        of_v0, of_vb = np.hsplit(whole, [inner.shape[1]])
        product = of_vb - apply(self.interior.transfer, of_v0)
        return product, _EPS * self.interior.cancellation * np.einsum("na->n", np.abs(product))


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


def _rounding(form: BlockForm, schur: Floats, interior: Interior) -> Floats:
    """The error of a row of S: what it does wrong to a constant, and no less than is usual."""
    size = form.space.faces.size
    of_constant = np.einsum("nij->ni", schur[:, :, ::size])
    if interior.uptake is not None:
        of_constant = of_constant + apply(interior.transfer, interior.uptake)
    measured = np.sqrt(np.einsum("ni,ni->n", of_constant, of_constant))
    usual = (
        _EPS * interior.cancellation * np.abs(np.einsum("nii->ni", schur)[:, ::size]).sum(axis=1)
    )
    return np.maximum(measured, usual / (schur.shape[1] // size))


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


def _translates(form: BlockForm) -> tuple[Ints, Ints] | None:
    """If few cells' matrices serve all: the rows of those cells, and which of them serves each."""
    block, plain = form.block, not any(term.has_coefficient for term in terms_of(form.data))
    if plain and block.element.shared and (found := block.placement.translates()):
        short = form.space.short[block.placement.faces]
        if (short == short[found[0][found[1]]]).all():
            return found
    return None


def split_level(face_values: Floats, block: Block, jumps: Jumps | None) -> tuple[Floats, Floats]:
    """ub on the faces of each cell as a constant, (n,), plus a rest, (n, N n_q).

    A stiffness matrix annihilates constants only to round-off, and on equal cells that round-off
    adds up to an error of eps / h². Applying it to the rest alone avoids that.
    """
    rest = on_own_faces(face_values, block, jumps)
    level = rest[:, 0, 0].copy()
    rest[:, :, 0] -= level[:, None]
    return level, rest.reshape(len(level), -1)
