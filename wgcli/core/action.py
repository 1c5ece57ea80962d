"""What a form makes of a known function w: the load a(w, v), as time steps and Newton need it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from wgcli.cell.shapes import Rows
from wgcli.core.blocks import Block
from wgcli.core.conditions import on_own_faces
from wgcli.core.fields import Image, rows_of
from wgcli.core.forms import BlockForm, Form, Term
from wgcli.core.loads import DataLoad, Load
from wgcli.core.projection import OverCells, Projection, by_cell, reach_of
from wgcli.core.space import Space
from wgcli.core.state import State
from wgcli.core.system.assembly import face_sides
from wgcli.core.system.condensed_form import robin_terms
from wgcli.core.terms import Inner
from wgcli.core.weight_rule import form_on
from wgcli.integrate.integrand import moments
from wgcli.integrate.integration import integrate
from wgcli.numerics.arrays import Floats
from wgcli.numerics.dense import apply
from wgcli.numerics.polynomials import monomials
from wgcli.problem.data import BoundaryPart
from wgcli.support.threads import map_chunks


class Action:
    """Some terms of a form, and Robin conditions, as matrices that apply to any function.

    The terms are integrated by the rules that the `forms` have. So with an operator's own forms,
    solving for the load of w gives w again.
    """

    def __init__(
        self, forms: list[BlockForm], terms: Sequence[Term], conditions: Sequence[BoundaryPart] = ()
    ) -> None:
        self.space = forms[0].space
        of_constants = [term for term in terms if term.sees_constants]
        others = [term for term in terms if not term.sees_constants]
        self._matrices = map_chunks(lambda f: (f.sum_of(of_constants), f.sum_of(others)), forms)
        self._rest = _BeyondCells(self.space, Form(tuple(terms)), conditions)

    def on_cells(self) -> Floats:
        """Each cell's matrix of the terms that see constants, between u0 and v0."""
        size, found = self.space.cell_size, []
        for matrices, _ in self._matrices:
            assert matrices is not None
            found.append(matrices[:, :size, :size].reshape(len(matrices), -1))
        return by_cell(self.space.blocks, found).reshape(-1, size, size)

    def products(self, w: State) -> list[Floats]:
        """a_T(w, v) on each block. Columns for vb are left off if they are all zero."""

        def multiply(index: int) -> Floats:
            block, (of_constants, others) = self.space.blocks[index], self._matrices[index]
            found: list[Floats] = [np.zeros((len(block), self.space.cell_size))]
            for matrices, is_whole in ((of_constants, True), (others, False)):
                if matrices is not None:
                    found.append(apply(matrices, _local(w, block, matrices.shape[2], is_whole)))
            return _padded_sum(found)

        return map_chunks(multiply, range(len(self._matrices)))

    def load(self, w: State) -> DataLoad:
        return self._rest.load(w, self.products(w))


def measured_load(form: Form, conditions: Sequence[BoundaryPart], w: State) -> DataLoad:
    """a(w, v) for a form that is frozen at w, integrated to a measured accuracy.

    A weight such as |∇w|^(-1/2) has poles that no bounds know of. So it is not integrated by
    itself, but together with the image of w, which makes the flux that stays continuous.
    """
    space, flows = w.space, [term.flow for term in form.terms]
    weighted = [
        term
        for term in form.terms
        if isinstance(term, Inner) and term.given and term.given.nonlinearity
        if term.given not in flows  # The terms of one flow must share their rule.
    ]
    products: list[Floats] = [np.zeros((len(block), space.cell_size)) for block in space.blocks]
    errors: list[Floats] = [np.zeros(own.shape) for own in products]
    doubts = []
    if others := [term for term in form.terms if term not in weighted]:
        forms = space.map_blocks(lambda block: form_on(space, Form(tuple(others)), block))
        products = Action(forms, others).products(w)
        doubts += [own.doubt for each in forms for own in each.resolved.values()]
    for term in weighted:
        integrands = [_WeightedImage(block, term, w) for block in space.blocks]
        found = integrate(integrands, space.mesh.source, f"the {term.name}", polish=True)
        doubts.append(found.doubt)
        for index, integrand in enumerate(integrands):
            means = found.means[index]
            gaps = found.doubt.ruled_first * means + (found.gaps[index] if found.gaps else 0.0)
            products[index] = _padded_sum([products[index], integrand.tested(means)])
            errors[index] += integrand.as_source(gaps)
    load = _BeyondCells(space, form, conditions).load(w, products)
    load.errors.on_cells[...] = by_cell(space.blocks, errors)
    return replace(load, doubts=[*load.doubts, *doubts])


def _local(w: State, block: Block, count: int, is_whole: bool = True) -> Floats:
    """The first local unknowns of w. Unless they are whole, each cell's mean is taken out."""
    space, inner = w.space, w.cell_values.take(block.cells, axis=0)
    means = 0.0 if is_whole else inner[:, : space.components].copy()
    inner[:, : space.components] -= means
    if count <= space.cell_size:
        return inner[:, :count]
    outer = on_own_faces(w.function.face_values, block, w.function.jumps)
    outer.swapaxes(0, 1)[:, :, : space.components] -= means
    return np.concatenate([inner, outer.reshape(len(block), -1)], axis=1)


def _padded_sum(parts: list[Floats]) -> Floats:
    """The sum of arrays whose missing last columns are zero."""
    total = np.zeros((len(parts[0]), max(part.shape[1] for part in parts)))
    for part in parts:
        total[:, : part.shape[1]] += part
    return total


class _BeyondCells:
    """What Robin conditions and curves add to the flat cells' a_T(w, v)."""

    def __init__(self, space: Space, form: Form, conditions: Sequence[BoundaryPart]) -> None:
        self.robin, self.doubts = robin_terms(space, conditions)
        self.gains = None
        if space.slivers:
            from wgcli.core.system.transfer import Gains

            self.gains = Gains.of(space, form, conditions)

    def load(self, w: State, products: list[Floats]) -> DataLoad:
        space, mesh = w.space, w.space.mesh
        on_cells = by_cell(space.blocks, [own[:, : space.cell_size] for own in products])
        load, errors = Load(on_cells, space.face_zeros()), Load.zero(space)
        for term in self.robin:
            load.on_faces[term.faces] += apply(term.matrices, w.face_values[term.faces])
        if not self.gains and all(own.shape[1] == space.cell_size for own in products):
            return DataLoad(load, errors, self.doubts, [])
        sides = np.zeros((2, *load.on_faces.shape))
        for block, own in zip(space.blocks, products, strict=True):
            if (of_vb := own[:, space.cell_size :]).size:
                faces = block.placement.faces
                sides[face_sides(mesh, block.cells, faces), faces] = of_vb.reshape(*faces.shape, -1)
        if self.gains:
            # An operator extends any load on the cells into the slivers, which this takes back.
            self.gains.add_to(sides, w.cell_values, on_cells)
            self.gains.take_off_robin(load.on_faces, -w.cell_values)
        load.on_faces[...] += sides[0] + sides[1]
        return DataLoad(load, errors, self.doubts, [], sides[:, :, : space.components])


class _WeightedImage(Projection, OverCells):
    """A term's weight times its image of w, against the polynomials of its image of v."""

    has_hidden_kinks = True

    def __init__(self, block: Block, term: Inner, w: State) -> None:
        assert term.given
        space, block = w.space, block.restored()
        self.term, self.weight, self.space = term, term.given, space
        self.is_in_p_k = term.trial.is_in_p_k and term.test.is_in_p_k
        trial, self.test = _rows(term.trial, block), _rows(term.test, block)
        local = _local(w, block, trial.shape[3], is_whole=term.sees_constants)
        self.image = np.einsum("neau,nu->nea", trial, local)
        degree = block.variant.k + (block.variant.k if self.is_in_p_k else block.variant.r) + 2
        super().__init__(block, max(degree, space.least_degree), term.given.features)
        self.width = self.test.shape[1] * self.test.shape[2] + 1
        self.source, self.reach = space.mesh.source, reach_of(space, block.cells)
        self.measures, self.scale = space.mesh.cell_measures[block.cells], 0.0

    def sample(self, rows: Rows, xi: Floats, weights: Floats) -> tuple[Floats, Floats]:
        element = self.block.element.take(rows)
        if self.is_in_p_k:
            phi: Floats = element.cell_basis @ monomials(xi, element.variant.k).transpose(1, 0, 2)
        else:
            phi = element.operators.basis.combine(element.operators.basis.raw(xi))
        image = (self.image[rows] @ phi[:, : self.image.shape[2]]).transpose(1, 0, 2)
        values = weighted(self.weight(self.physical(rows, xi), self.cells[rows]), image)
        means = moments(values, weights, phi[:, : self.test.shape[2]])
        return np.sqrt(np.einsum("enm,enm->nm", values, values)), means.reshape(len(means), -1)

    def tested(self, means: Floats) -> Floats:
        """The term for each v, (n, local unknowns), from the means."""
        means = means[:, :-1].reshape(self.test.shape[:3])
        return self.term.factor * np.einsum("n,nea,neau->nu", self.measures, means, self.test)

    def as_source(self, gaps: Floats) -> Floats:
        """A load on u0 that moves the solution as far as these gaps in the means may.

        A gap in a flux acts as a dipole, whose effect is less by the cell's share of the width.
        """
        found, mesh = np.zeros((len(gaps), self.space.cell_size)), self.space.mesh
        sizes = np.linalg.norm(gaps[:, :-1], axis=1) * abs(self.term.factor)
        found[:, 0] = sizes * self.measures / mesh.width**self.term.test.reconstruction.order
        return found


def _rows(image: Image, block: Block) -> Floats:
    return rows_of(image.tensors(block), image.matrices(block))


def weighted(weights: Floats, image: Floats) -> Floats:
    """A scalar, a vector or a matrix times an image's entries, (e, n, m), at the same points."""
    if weights.ndim == 2:
        return weights * image
    return np.einsum("fenm,enm->fnm", weights.reshape(-1, *image.shape), image)
