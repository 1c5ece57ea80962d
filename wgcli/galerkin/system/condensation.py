"""Static condensation: u0 is eliminated cell by cell, and recovered from ub."""

from __future__ import annotations

from dataclasses import dataclass

from wgcli.errors import MethodError
from wgcli.galerkin.space.blocks import Block
from wgcli.galerkin.system.coefficients import BlockForm
from wgcli.galerkin.system.terms import bilinear_form, structure_of, terms_of
from wgcli.numerics.arrays import Floats, Ints
from wgcli.numerics.dense import apply, gram, inverse_factor
from wgcli.solvers.catalogue import Structure


@dataclass(frozen=True, eq=False)
class Interior:
    """What is kept of the eliminated equations, A_00 u0 + A_0b ub = f_0."""

    inverse: Floats  # A_00⁻¹, (n, n_0, n_0)
    coupling: Floats  # A_00⁻¹ A_0b, (n, n_0, n_b)
    uptake: Floats | None  # A applied to the constant 1, (n, n_0); None for zero

    @property
    def transfer(self) -> Floats:
        """A_b0 A_00⁻¹, which carries a load to the faces. It takes A to be symmetric."""
        return self.coupling.mT

    def take(self, rows: Ints) -> Interior:
        uptake = None if self.uptake is None else self.uptake[rows]
        return Interior(self.inverse.take(rows, axis=0), self.coupling.take(rows, axis=0), uptake)

    def recover(self, load: Floats, level: Floats, variation: Floats) -> Floats:
        """u0 = A_00⁻¹ (f_0 − A_0b ub), for ub as `split_level` gives it."""
        if self.uptake is not None:
            load = load - level[:, None] * self.uptake
        values = apply(self.inverse, load) - apply(self.coupling, variation)
        values[:, 0] += level
        return values


def condense(form: BlockForm) -> tuple[Floats, Interior]:
    """S = A_bb − A_b0 A_00⁻¹ A_0b, the matrix for ub alone, and the way back to u0."""
    matrix, mass = bilinear_form(form)
    n_0 = form.block.element.cell_basis.shape[1]
    factor = _inverse_factor(form, matrix[:, :n_0, :n_0])  # W, with A_00⁻¹ = WᵀW
    half = factor @ matrix[:, :n_0, n_0:]
    schur = matrix[:, n_0:, n_0:] - gram(half)
    uptake = None if mass is None else mass[:, :, 0].copy()
    return schur, Interior(gram(factor), factor.mT @ half, uptake)


def _inverse_factor(form: BlockForm, matrices: Floats) -> Floats:
    assert structure_of(form.data) is Structure.DEFINITE  # for Cholesky, and for A_b0 = A_0bᵀ
    factor, definite = inverse_factor(matrices)
    if not definite.all():
        mesh = form.space.mesh
        raise MethodError(
            f"{mesh.source}: the matrix of {mesh.name_cell(form.block.cells[definite.argmin()])} "
            "is singular in double precision. The cell is too thin, or the diffusion too "
            "anisotropic; mend the mesh there."
        )
    return factor


def condense_block(form: BlockForm) -> tuple[Floats, Interior]:
    """`condense`, done once for all translates of a cell where they have one matrix."""
    block, plain = form.block, not any(term.has_coefficient for term in terms_of(form.data))
    if plain and block.element.shared and (found := block.placement.translates()):
        models, labels = found
        short = form.space.short[block.placement.faces]
        if (short == short[models[labels]]).all():
            schur, interior = condense(form.take(models))
            return schur.take(labels, axis=0), interior.take(labels)
    return condense(form)


def split_level(face_values: Floats, block: Block) -> tuple[Floats, Floats]:
    """ub on the faces of each cell as a constant, (n,), plus a rest, (n, N n_q).

    A stiffness matrix annihilates constants only to round-off, and on equal cells that round-off
    adds up to an error of eps / h². Applying it to the rest alone avoids that.
    """
    rest = face_values.take(block.placement.faces, axis=0)
    level = rest[:, 0, 0].copy()
    rest[:, :, 0] -= level[:, None]
    return level, rest.reshape(len(level), -1)
