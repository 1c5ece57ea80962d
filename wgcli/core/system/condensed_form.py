"""The bilinear form with u0 eliminated, kept cell by cell so that its residuals are accurate.

An assembled matrix annihilates constants only to round-off, which a high contrast or a weak mass
term turns into the leading digits. So it only ever finds corrections. The equations themselves are
applied here, to each cell's ub less a constant.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from wgcli.core.conditions import FaceTerm, Holds, Jumps
from wgcli.core.dilation import dilation_of
from wgcli.core.floating import Floating
from wgcli.core.forms import BlockForm, Form
from wgcli.core.function import WeakFunction
from wgcli.core.projection import face_flows, face_masses
from wgcli.core.space import Space
from wgcli.core.system.assembly import Assembler
from wgcli.core.system.condensation import CondensedBlock, split_constants
from wgcli.core.system.enclosures import Enclosures
from wgcli.core.system.pressures import Pressures
from wgcli.core.weight_rule import form_on
from wgcli.integrate.integration import Doubt
from wgcli.numerics.arrays import Bools, Floats, Ints, put_rows
from wgcli.numerics.dense import apply
from wgcli.problem.data import BoundaryPart
from wgcli.solvers.catalogue import Structure
from wgcli.solvers.matrix import BlockMatrix
from wgcli.support.threads import map_chunks

if TYPE_CHECKING:
    from wgcli.core.system.transfer import Transfer


def structure_with(whole: Form, conditions: Sequence[BoundaryPart]) -> Structure:
    """The structure of the matrix of a form and of the Robin conditions together."""
    is_negative = any(part.alpha and part.alpha.is_negative for part in conditions)
    return min(whole.structure, Structure.SYMMETRIC) if is_negative else whole.structure


def robin_terms(
    space: Space, conditions: Sequence[BoundaryPart]
) -> tuple[list[FaceTerm], list[Doubt]]:
    """<alpha ub, vb> for each Robin condition, and the doubts about those integrals."""
    terms, doubts = [], []
    for condition in conditions:
        if condition.alpha:
            faces, what = condition.faces, f"alpha on '{condition.name}'"
            alpha = condition.alpha.on_curves(is_density=True)
            masses, doubt = face_masses(space, faces, alpha, what)
            masses = masses * space.mesh.face_measures[faces, None, None]
            terms.append(FaceTerm(faces, space.for_each_component(masses)))
            doubts.append(doubt)
    return terms, doubts


@dataclass(frozen=True, eq=False)
class CondensedForm:
    space: Space
    whole: Form
    fixed: Bools  # These faces have a Dirichlet condition.
    parts: list[CondensedBlock]
    assembler: Assembler  # It holds the cells' matrices until they are `assembled`.
    side_stiffness: Floats  # (n_faces, 2): each cell's diagonal entry for a face's first unknown
    robin: list[FaceTerm]
    doubts: list[Doubt]  # They are about the integrals of the weights.
    holds: Holds | None = None  # These faces are neither fixed nor free.
    pressures: Pressures | None = None
    enclosures: Enclosures | None = None
    floating: Floating | None = None
    pins: FaceTerm | None = None  # This term holds the kernel on each floating part.
    transfer: Transfer | None = None  # The curves add this, which the flat matrix lacks.

    @classmethod
    def of(
        cls, space: Space, whole: Form, fixed: Bools, conditions: Sequence[BoundaryPart]
    ) -> CondensedForm:
        is_curved = space.slivers is not None  # A curve that cannot be followed is refused at once.
        assembler = Assembler(space, ~fixed, structure_with(whole, conditions))
        parts = space.map_blocks(
            lambda block: CondensedBlock.of(form_on(space, whole, block), assembler)
        )
        robin, of_alpha = robin_terms(space, conditions)
        doubts = [own.doubt for part in parts for own in part.form.resolved.values()] + of_alpha
        form = cls(space, whole, fixed, parts, assembler, assembler.side_stiffness(), robin, doubts)
        form = replace(form, holds=Holds.of(space, conditions))._with_pressures()
        if is_curved:
            from wgcli.core.system.transfer import Transfer

            form = replace(form, transfer=Transfer.of(space, whole, parts, conditions))
        floating = Floating.of(space, form._held_cells(), form.holds)
        return form._pinned(floating) if floating else form

    def _with_pressures(self) -> CondensedForm:
        if not (term := dilation_of(self.whole)):
            return self
        parts = [(part.pressures, part.sides) for part in self.parts if part.pressures]
        pressures = Pressures.of(self.space, term, parts)
        doubts = self.doubts + [doubt for own, _ in parts for doubt in own.doubts]
        enclosures = Enclosures.of(pressures, self.is_closed)
        return replace(self, pressures=pressures, enclosures=enclosures, doubts=doubts)

    @property
    def is_closed(self) -> Bools:
        """The faces that are fixed, at least in their normal direction."""
        is_closed = self.fixed.copy()
        if self.holds:
            is_closed[self.holds.faces] = True
        return is_closed

    def _held_cells(self) -> Bools:
        """The cells with a Dirichlet or Robin condition, or with a term that sees constants."""
        mesh = self.space.mesh
        held = np.zeros(mesh.n_cells, dtype=bool)
        held[mesh.face_cells[self.fixed, 0]] = True
        if self.holds and self.space.slopes:  # A plate is held all around, at least in its values.
            held[mesh.face_cells[self.holds.faces, 0]] = True
        for part in self.parts:
            if part.interior.of_constants is not None:
                held[part.block.cells] |= part.interior.of_constants.any(axis=(1, 2))
        for term in self.robin:
            held[mesh.face_cells[term.faces[term.matrices[:, 0, 0] != 0], 0]] = True
        return held

    def _pinned(self, floating: Floating) -> CondensedForm:
        """The form with a term that holds the kernel on one face of each floating part.

        The face is the stiffest of the boundary, or with a flow that of most inflow, since nothing
        is held from downstream.
        """
        boundary, flow = self.space.mesh.boundary_faces, self.whole.flow
        ranks = face_flows(self.space, flow, boundary) if flow else -self.stiffness[boundary]
        faces = floating.first_faces(boundary[np.argsort(ranks, kind="stable")])
        pins = floating.pins(faces)
        matrices = self.stiffness[faces, None, None] * (pins @ pins.mT)
        return replace(self, floating=floating, pins=FaceTerm(faces, matrices))

    @property
    def forms(self) -> list[BlockForm]:
        return [part.form for part in self.parts]

    @property
    def face_terms(self) -> list[FaceTerm]:
        return [*self.robin, self.pins] if self.pins else self.robin

    @cached_property
    def stiffness(self) -> Floats:
        """What each face's cells add to the diagonal entry of its first unknown."""
        return self.side_stiffness[:, 0] + self.side_stiffness[:, 1]

    @cached_property
    def natural(self) -> Ints:
        """The boundary faces whose condition tells their flux better than their cell does.

        A Robin condition that is stiffer than the cell is nearly a Dirichlet one, and does not.
        """
        is_natural = ~self.fixed & (self.space.mesh.face_cells[:, 1] < 0)
        for term in self.robin:
            is_natural[term.faces] = np.abs(term.matrices[:, 0, 0]) <= self.stiffness[term.faces]
        if self.holds:
            is_natural[self.holds.faces] = False
        return np.flatnonzero(is_natural)

    def assembled(self) -> tuple[BlockMatrix, Ints]:
        """The matrix on the faces that are not fixed, and those faces in its order.

        It takes over the storage of the assembler, so it can be had only once. The directions
        that a condition holds stand alone in it.
        """
        for term in self.face_terms:
            self.assembler.add_faces(term.faces, term.matrices)
        matrix, free = self.assembler.finish()
        if self.holds:
            matrix.decouple(free.searchsorted(self.holds.faces), self.holds.projectors)
        return matrix, free

    def _side_zeros(self) -> Floats:
        return np.zeros((2, self.space.mesh.n_faces, self.space.face_size))

    def carried_to_faces(self, on_cells: Floats) -> Floats:
        """A_b0 A_00⁻¹ f_0 from each face's two cells, (2, n_faces, face_size)."""
        sides = self._side_zeros()

        def carry(part: CondensedBlock) -> None:
            part.put(sides, apply(part.interior.transfer, on_cells.take(part.block.cells, axis=0)))

        map_chunks(carry, self.parts)
        return sides

    def times(
        self, values: Floats, tail: Floats | None = None, jumps: Jumps | None = None
    ) -> tuple[Floats, Floats]:
        """S ub from each face's two cells, (2, n_faces, face_size), and their round-off, (3, n).

        ub is `values` + `tail`, a sum that may have more digits than one number holds.
        """
        sides, noise = self._side_zeros(), np.zeros((3, self.space.mesh.n_cells))
        tail, components = tail if tail is not None and tail.any() else None, self.space.components

        # A solve starts from Dirichlet values alone, which few cells see.
        is_seen = np.einsum("fq->f", values != 0) if tail is None and not jumps else None

        def multiply(part: CondensedBlock) -> None:
            if is_seen is not None:
                rows = np.flatnonzero(np.einsum("nf->n", is_seen[part.block.placement.faces]))
                if not len(rows):
                    return
                part = part.take(rows) if 2 * len(rows) < len(part.block) else part
            constants, variation = split_constants(values, part.block, components, jumps)
            if tail is not None:
                variation += split_constants(tail, part.block, components, None)[1]
            product, noise[:, part.block.cells] = part.times(constants, variation)
            part.put(sides, product)

        map_chunks(multiply, self.parts)
        return sides, noise

    def less_face_terms(self, load: Floats, *values: Floats) -> Floats:
        """A load on the faces, less what the terms on the faces alone make of these parts of ub."""
        left = load.copy()
        for term in self.face_terms:
            for part in values:
                left[term.faces] -= apply(term.matrices, part[term.faces])
        return left

    def forces(self, p: Floats) -> Floats:
        """What a pressure adds to `times`, on the true cells."""
        assert self.pressures
        sides = self.pressures.forces(p)
        if self.transfer:
            self.transfer.gains.add_pressure(sides, p)
        return sides

    def with_pressure(self, on_cells: Floats, p: Floats | None) -> Floats:
        """A load on the cells, with that of a pressure if there is one."""
        if self.pressures is None or p is None:
            return on_cells
        return on_cells + self.pressures.load_on_cells(p)

    def function(
        self, face_values: Floats, on_cells: Floats, jumps: Jumps | None, p: Floats | None
    ) -> WeakFunction:
        """The whole function, as the cells see it, for this ub, load and pressure."""
        on_cells = self.with_pressure(on_cells, p)
        cell_values = self.cell_values(face_values, on_cells, jumps)
        u = WeakFunction(self.space, cell_values, face_values, jumps, p)
        return self.transfer.on_chords(u, on_cells) if self.transfer else u

    def defects(self, u: WeakFunction) -> Floats:
        """What the pressure's own equations lack, but for their sums over enclosed parts."""
        assert self.pressures
        return self.without_means(self.pressures.defects(u))

    def without_means(self, values: Floats) -> Floats:
        return self.enclosures.without_means(values) if self.enclosures else values

    def cell_values(
        self, face_values: Floats, on_cells: Floats | None = None, jumps: Jumps | None = None
    ) -> Floats:
        """The unknowns of u0 that go with ub, for this load on the cells or for none."""
        values, components = self.space.cell_zeros(), self.space.components

        def recover(part: CondensedBlock) -> None:
            load = None if on_cells is None else on_cells.take(part.block.cells, axis=0)
            outer = split_constants(face_values, part.block, components, jumps)
            put_rows(values, part.block.cells, part.interior.recover(load, *outer))

        map_chunks(recover, self.parts)
        return values
