"""A block's equations for ub alone, and how they are applied without losing digits."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from wgcli.core.forms import form_times, terms_of
from wgcli.core.space import Block
from wgcli.core.system.assembly import Assembler, face_sides
from wgcli.core.system.condensation import Interior, condense
from wgcli.core.weights import BlockForm, metric_roots, shape_matrices
from wgcli.numerics.arrays import Floats, Ints, put_rows
from wgcli.numerics.dense import apply
from wgcli.numerics.small_products import product

_EPS = np.finfo(float).eps


class _Schur(Protocol):
    def __call__(self, form: BlockForm, interior: Interior, variation: Floats) -> Floats:
        """S times ub less a constant, (n, n_b)."""


@dataclass(frozen=True, eq=False)
class _Stored:
    """S itself, for each cell or for each class of translates."""

    matrices: Floats
    labels: Ints | None

    def __call__(self, form: BlockForm, interior: Interior, variation: Floats) -> Floats:
        if self.labels is None or len(self.matrices) == 1:
            return apply(self.matrices, variation)
        return apply(self.matrices.take(self.labels, axis=0), variation)

    def take(self, rows: Ints) -> _Stored:
        if self.labels is None:
            return _Stored(self.matrices[rows], None)
        return _Stored(self.matrices, self.labels[rows])


@dataclass(frozen=True, eq=False)
class _Halved:
    """The lower triangle of a symmetric S, entry by entry, (entries, n)."""

    entries: Floats

    def __call__(self, form: BlockForm, interior: Interior, variation: Floats) -> Floats:
        rows, columns = np.indices(2 * variation.shape[1:])
        larger = np.maximum(rows, columns)
        whole = self.entries[larger * (larger + 1) // 2 + np.minimum(rows, columns)]
        return np.einsum("ijn,jn->in", whole, variation.T.copy()).T

    def take(self, rows: Ints) -> _Halved:
        return _Halved(self.entries[:, rows])


def _by_shape(form: BlockForm, interior: Interior, variation: Floats) -> Floats:
    """For the Laplacian on one shape, whose d² matrices serve every cell. It takes no memory."""
    local = np.concatenate([-apply(interior.coupling, variation).T, variation.T])
    (n, n_b), roots = variation.shape, metric_roots(form)
    rows = shape_matrices(form.operators.gradient[0])[:, -n_b:].reshape(-1, len(local))
    metrics = product(roots.mT, roots).reshape(n, -1).T
    return np.einsum("cn,cbn->bn", metrics, (rows @ local).reshape(-1, n_b, n)).T


def _by_factors(form: BlockForm, interior: Interior, variation: Floats) -> Floats:
    """For stretched cells, where the round-off of S would swamp the weak directions."""
    inner = -apply(interior.coupling, variation)
    whole = form_times(form, np.concatenate([inner, variation], axis=1))
    of_v0, of_vb = np.hsplit(whole, [inner.shape[1]])
    return of_vb - apply(interior.transfer, of_v0)


@dataclass(frozen=True, eq=False)
class CondensedBlock:
    form: BlockForm
    interior: Interior
    schur: _Schur
    rounding: Floats  # (n,): the error of a row of S ub, for a variation of size 1
    sides: Ints  # (n, N): 2f where the cell is the first of its face f, and else 2f + 1

    @classmethod
    def of(cls, form: BlockForm, assembler: Assembler, keep: bool) -> CondensedBlock:
        """Condense the cells, once for all translates of one, and add them to the assembler.

        The block keeps its weak gradients if asked to, or if it needs them.
        """
        block, faces = form.block, form.block.placement.faces
        models, labels = _translates(form) or (slice(None), None)
        matrices, interior = condense(form if labels is None else form.take(models))
        rounding, schur = _rounding(form, matrices, interior), _schur(form, matrices, labels)
        if labels is not None:
            matrices, interior = matrices.take(labels, axis=0), interior.take(labels)
            rounding = rounding[labels]
        assembler.add_cells(block.placement, matrices)
        if not (keep or block.stretched):
            form = replace(form, block=replace(block, element=block.element.lightened()))
        sides = 2 * faces + face_sides(form.space.mesh, block.cells, faces)
        return cls(form, interior, schur, rounding, sides.astype(faces.dtype))

    @property
    def block(self) -> Block:
        return self.form.block

    def take(self, rows: Ints) -> CondensedBlock:
        schur = self.schur.take(rows) if isinstance(self.schur, _Stored | _Halved) else self.schur
        interior, rounding = self.interior.take(rows), self.rounding[rows]
        return CondensedBlock(self.form.take(rows), interior, schur, rounding, self.sides[rows])

    def put(self, on_sides: Floats, values: Floats) -> None:
        """Write values for each cell's ub, (n, n_b), into an array (n_faces, 2, n_q)."""
        put_rows(on_sides.reshape(-1, on_sides.shape[2]), self.sides, values)

    def times(self, level: Floats, variation: Floats) -> tuple[Floats, Floats]:
        """S ub, for ub as `split_level` gives it, and two sizes of round-off, (2, n).

        The first is that in a row. The second is that in the sum of a cell's fluxes, which acts as
        a source, and so adds up over the cells. Without a flow, symmetry tells what that sum is.
        """
        interior, size = self.interior, self.form.space.faces.size
        found = self.schur(self.form, interior, variation)
        in_sum = in_row = self._row_error(variation, found)
        of_one = None if interior.uptake is None else -apply(interior.transfer, interior.uptake)
        if not self.form.data.convection:
            total = 0.0 if of_one is None else np.einsum("na,na->n", of_one, variation)
            found[:, 0] = total - np.einsum("nf->n", found[:, size::size])
            in_sum = np.zeros(len(found))
        if of_one is not None:
            found += level[:, None] * of_one
            in_sum = in_sum + _EPS * interior.cancellation * np.abs(level * of_one[:, 0])
        return found, np.stack([in_row, in_sum])

    def _row_error(self, variation: Floats, fluxes: Floats) -> Floats:
        if self.block.stretched:
            return _EPS * self.interior.cancellation * np.einsum("na->n", np.abs(fluxes))
        return self.rounding * np.sqrt(np.einsum("na,na->n", variation, variation))


def _schur(form: BlockForm, matrices: Floats, labels: Ints | None) -> _Schur:
    block, is_stabilized = form.block, form.space.strengths(form.block).any()
    if block.stretched:
        return _by_factors
    if labels is None and _is_plain(form) and not is_stabilized:
        return _by_shape
    if labels is None and not form.data.convection:
        return _Halved(matrices.transpose(1, 2, 0)[np.tril_indices(matrices.shape[1])])
    return _Stored(matrices, labels)


def _is_plain(form: BlockForm) -> bool:
    """Whether the cells have one shape, and the equation no coefficient."""
    has_coefficient = any(term.has_coefficient for term in terms_of(form.data))
    return form.block.element.shared and not has_coefficient


def _translates(form: BlockForm) -> tuple[Ints, Ints] | None:
    """If few cells' matrices serve all: the rows of those cells, and which of them serves each."""
    block = form.block
    if _is_plain(form) and (found := block.placement.translates()):
        short = form.space.short[block.placement.faces]
        if (short == short[found[0][found[1]]]).all():
            return found
    return None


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
