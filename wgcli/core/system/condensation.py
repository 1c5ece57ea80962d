"""A block with u0 eliminated, whose condensed matrices are applied to full accuracy."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from wgcli.core.blocks import Block
from wgcli.core.conditions import Jumps, on_own_faces
from wgcli.core.dilation import dilation_of
from wgcli.core.forms import BlockForm
from wgcli.core.system.assembly import Assembler, face_sides
from wgcli.core.system.interior import Interior, condense
from wgcli.core.system.pressures import BlockPressures
from wgcli.core.terms import Inner, Stabilizer
from wgcli.numerics.arrays import Floats, Ints, put_rows
from wgcli.numerics.dense import (
    apply,
    product,
    shape_matrices,
)
from wgcli.solvers.catalogue import Structure

_EPS = np.finfo(float).eps


def split_constants(
    face_values: Floats, block: Block, components: int, jumps: Jumps | None
) -> tuple[Floats, Floats]:
    """ub on the faces of each cell as a constant, (n, components), plus a variation, (n, n_b).

    A stiffness matrix annihilates constants only to round-off, and on equal cells that round-off
    adds up to an error of eps / h². Applying it to the variation alone avoids that.
    """
    variation = on_own_faces(face_values, block, jumps)
    constants = variation[:, 0, :components].copy()
    for i in range(components):
        variation[:, :, i] -= constants[:, i, None]
    return constants, variation.reshape(len(constants), -1)


class _Schur:
    """A way to multiply by the condensed matrices S. This one goes through the form's terms.

    It serves stretched cells and plates, where the round-off of S would swamp the weak directions.
    """

    def times(self, form: BlockForm, interior: Interior, variation: Floats) -> Floats:
        """S times ub less a constant, (n, n_b)."""
        inner = -apply(interior.coupling, variation)
        whole = form.times(np.concatenate([inner, variation], axis=1))
        of_v0, of_vb = np.hsplit(whole, [inner.shape[1]])
        return of_vb - apply(interior.transfer, of_v0)

    def take(self, rows: Ints) -> Self:
        return self


@dataclass(frozen=True, eq=False)
class _Stored(_Schur):
    """S itself, for each cell, or for each class of translates that the labels name."""

    matrices: Floats
    labels: Ints | None

    def times(self, form: BlockForm, interior: Interior, variation: Floats) -> Floats:
        if self.labels is None or len(self.matrices) == 1:
            return apply(self.matrices, variation)
        return apply(self.matrices.take(self.labels, axis=0), variation)

    def take(self, rows: Ints) -> Self:
        if self.labels is None:
            return replace(self, matrices=self.matrices[rows])
        return replace(self, labels=self.labels[rows])


@dataclass(frozen=True, eq=False)
class _Halved(_Schur):
    """The lower triangle of a symmetric S."""

    entries: Floats  # (entries, n)

    def times(self, form: BlockForm, interior: Interior, variation: Floats) -> Floats:
        rows, columns = np.indices(2 * variation.shape[1:])
        larger = np.maximum(rows, columns)
        whole = self.entries[larger * (larger + 1) // 2 + np.minimum(rows, columns)]
        return np.einsum("ijn,jn->in", whole, variation.T.copy()).T

    def take(self, rows: Ints) -> Self:
        return replace(self, entries=self.entries[:, rows])


@dataclass(frozen=True, eq=False)
class _FromShape(_Schur):
    """For one term on scalars and one shape, whose d² matrices serve every cell with no memory."""

    term: Inner

    def times(self, form: BlockForm, interior: Interior, variation: Floats) -> Floats:
        n, n_b = variation.shape
        local = np.concatenate([-apply(interior.coupling, variation).T, variation.T])
        image = self.term.trial.matrices(form.block)[0]
        rows = self.term.factor * shape_matrices(image, image)[:, -n_b:].reshape(-1, len(local))
        roots = self.term.weighted_tensors(form)[0][:, :, 0]
        metrics = product(roots.mT, roots).reshape(n, -1).T
        return np.einsum("cn,cbn->bn", metrics, (rows @ local).reshape(-1, n_b, n)).T


@dataclass(frozen=True, eq=False)
class CondensedBlock:
    form: BlockForm
    interior: Interior
    schur: _Schur
    rounding: Floats  # For each cell, the error of a row of S ub for a variation of size 1.
    sides: Ints  # For each cell's face f, this is f if the cell is its first, else f + n_faces.
    pressures: BlockPressures | None = None  # Some rows that are taken have none.

    @classmethod
    def of(cls, form: BlockForm, assembler: Assembler) -> CondensedBlock:
        """Condense the cells, once for all translates of one, and add them to the assembler."""
        block, faces = form.block, form.block.placement.faces
        models, labels = _translates(form) or (slice(None), None)
        matrices, interior = condense(form if labels is None else form.take(models))
        rounding, schur = _rounding(form, matrices, interior), _schur(form, matrices, labels)
        if labels is not None:
            matrices, interior = matrices.take(labels, axis=0), interior.take(labels)
            rounding = rounding[labels]
        term = dilation_of(form.whole)
        pressures = BlockPressures.of(form, term, interior) if term else None
        assembler.add_cells(
            block.placement, matrices + pressures.stiffness() if pressures else matrices
        )
        mesh = form.space.mesh
        sides = faces + mesh.n_faces * face_sides(mesh, block.cells, faces)
        form = replace(form, block=form.space.as_kept(block))
        pressures = pressures and replace(pressures, block=form.block)
        return cls(form, interior, schur, rounding, sides.astype(faces.dtype), pressures)

    @property
    def block(self) -> Block:
        return self.form.block

    def take(self, rows: Ints) -> CondensedBlock:
        parts = self.form.take(rows), self.interior.take(rows), self.schur.take(rows)
        return CondensedBlock(*parts, self.rounding[rows], self.sides[rows])

    def put(self, on_sides: Floats, values: Floats) -> None:
        """Write values for each cell's ub, (n, n_b), into an array (2, n_faces, face_size)."""
        put_rows(on_sides.reshape(-1, on_sides.shape[2]), self.sides, values)

    def times(self, constants: Floats, variation: Floats) -> tuple[Floats, Floats]:
        """S ub, for ub as `split_constants` gives it, and three sizes of round-off, (3, n).

        The first is that in a row. The second is that in the sum of a cell's fluxes, which acts as
        a source, and so adds up over the cells. If S is symmetric, that sum is (S 1)·ub. The third
        is what the rounding of an image puts into a row, if that is a weak Laplacian, or a vector's
        on a stretched cell. It is large, but hardly moves u.
        """
        interior, size = self.interior, self.form.space.face_size
        is_symmetric = self.form.whole.structure >= Structure.SYMMETRIC
        found = self.schur.times(self.form, interior, variation)
        in_row = self._row_error(variation, found)
        in_sum = np.zeros(len(found)) if is_symmetric else in_row
        of_ones = [interior.schur_of_constant(i) for i in range(constants.shape[1])]
        for i, of_one in enumerate(of_ones) if is_symmetric else ():
            total = 0.0 if of_one is None else np.einsum("na,na->n", of_one, variation)
            found[:, i] = total - np.einsum("nf->n", found[:, size + i :: size])
        for i, of_one in enumerate(of_ones):
            if of_one is not None:
                found += constants[:, i, None] * of_one
                size_of_one = np.abs(constants[:, i] * of_one[:, i])
                in_sum = in_sum + _EPS * interior.cancellation * size_of_one
        in_image: Floats = np.zeros(len(found))
        if self.block.slopes or (self.block.stretched and len(of_ones) > 1):
            in_image = self._by_size(variation)
        return found, np.stack([in_row, in_sum, in_image])

    def _row_error(self, variation: Floats, fluxes: Floats) -> Floats:
        if self.block.has_weak_directions:
            return _EPS * self.interior.cancellation * np.einsum("na->n", np.abs(fluxes))
        return self._by_size(variation)

    def _by_size(self, variation: Floats) -> Floats:
        return self.rounding * np.sqrt(np.einsum("na,na->n", variation, variation))


def _schur(form: BlockForm, matrices: Floats, labels: Ints | None) -> _Schur:
    """The cheapest way to multiply by these matrices that keeps their digits."""
    if form.block.has_weak_directions:
        return _Schur()
    if labels is not None or form.whole.structure is Structure.GENERAL:
        return _Stored(matrices, labels)
    if _is_uniform(form) and form.space.components == 1:
        first, *others = form.whole.terms
        is_alone = all(isinstance(t, Stabilizer) and t.face_weights(form) is None for t in others)
        is_alone &= not form.block.scheme.defines(
            "gradient"
        )  # Such a one differs from cell to cell.
        if is_alone and isinstance(first, Inner) and not first.trial.reconstruction.is_in_p_k:
            return _FromShape(first)
    return _Halved(matrices.transpose(1, 2, 0)[np.tril_indices(matrices.shape[1])])


def _is_uniform(form: BlockForm) -> bool:
    """Whether the cells have one shape, and no datum tells them apart."""
    return form.block.is_uniform and not any(term.datum for term in form.whole.terms)


def _translates(form: BlockForm) -> tuple[Ints, Ints] | None:
    """If few cells' matrices serve all: the rows of those cells, and which of them serves each."""
    found = form.block.placement.translates() if _is_uniform(form) else None
    if found is None:
        return None
    models, labels = found
    short = form.space.short[form.block.placement.faces]
    return found if (short == short[models[labels]]).all() else None


def _rounding(form: BlockForm, schur: Floats, interior: Interior) -> Floats:
    """The error of a row of S: what it does wrong to a constant, and no less than is usual."""
    size = form.space.face_size
    error = np.einsum("nij->ni", schur[:, :, ::size])
    if (right := interior.schur_of_constant(0)) is not None:
        error = error - right
    measured = np.sqrt(np.einsum("ni,ni->n", error, error))
    diagonals = np.abs(np.einsum("nii->ni", schur)[:, ::size])
    return np.maximum(measured, _EPS * interior.cancellation * diagonals.mean(axis=1))
