"""The bilinear form with u0 eliminated, kept cell by cell so that its residuals are accurate.

An assembled matrix annihilates constants only to round-off, which a high contrast or a weak
reaction turns into the leading digits. So it only ever finds corrections. The equations themselves
are applied here, to each cell's ub less a constant.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from wgcli.core.floating import Floating
from wgcli.core.forms import structure_of
from wgcli.core.interfaces import Jumps
from wgcli.core.projection import face_masses
from wgcli.core.space import Block, Space
from wgcli.core.system.assembly import Assembler
from wgcli.core.system.condensation import split_level
from wgcli.core.system.condensed_block import CondensedBlock
from wgcli.core.weight_rule import form_on
from wgcli.core.weights import BlockForm
from wgcli.equations.elliptic.upwind import face_flows
from wgcli.integrate.integration import Doubt
from wgcli.numerics.arrays import Bools, Floats, Ints, put_rows
from wgcli.numerics.dense import apply
from wgcli.numerics.polynomials import dimension
from wgcli.problem.data import ProblemData
from wgcli.solvers.matrix import BlockMatrix
from wgcli.support.threads import map_chunks

# Weak gradients are kept for the energy norm if they take no more bytes than about this.
_KEEP_OPERATORS = 400e6


@dataclass(frozen=True, eq=False)
class Load:
    """The right side of the equations."""

    on_faces: Floats  # <g, vb>_F, like ub
    on_cells: list[Floats] = field(default_factory=list)  # (f, v0)_T for each block, or none


@dataclass(frozen=True, eq=False)
class FaceTerm:
    """A term on some faces alone, as <alpha ub, vb>_F is."""

    faces: Ints
    matrices: Floats  # (n, n_q, n_q)


@dataclass(frozen=True, eq=False)
class CondensedForm:
    space: Space
    data: ProblemData
    parts: list[CondensedBlock]
    assembler: Assembler  # which holds the cells' matrices until they are `assembled`
    side_stiffness: Floats  # (n_faces, 2): each cell's diagonal entry for the mean of ub
    robin: list[FaceTerm]
    doubts: list[Doubt]  # about the integrals of the coefficients
    floating: Floating | None = None
    springs: FaceTerm | None = None  # that fix the constants of the floating parts

    @classmethod
    def of(
        cls, space: Space, data: ProblemData, *, share: bool = True, keep: bool = False
    ) -> CondensedForm:
        """With `keep`, the blocks keep their weak gradients if these are not too large."""
        mesh = space.mesh
        columns = len(mesh.cell_faces.values) * space.faces.size
        keep &= 8 * mesh.dim * dimension(mesh.dim, space.method.k + 2) * columns <= _KEEP_OPERATORS
        assembler = Assembler(space, ~data.fixed_faces(mesh.n_faces), structure_of(data))
        parts = space.map_blocks(
            lambda block: CondensedBlock.of(form_on(space, data, block), assembler, keep), share
        )
        robin, doubts = [], [own.doubt for part in parts for own in part.form.resolved.values()]
        for condition in data.boundary:
            if condition.alpha:
                faces, what = condition.faces, f"alpha on '{condition.name}'"
                masses, doubt = face_masses(space, faces, condition.alpha, what)
                robin.append(FaceTerm(faces, masses * mesh.face_measures[faces, None, None]))
                doubts.append(doubt)
        form = cls(space, data, parts, assembler, assembler.side_stiffness(), robin, doubts)
        floating = Floating.of(mesh, form._anchored())
        return form._with_springs(floating) if floating else form

    def _anchored(self) -> Bools:
        """The cells with a Dirichlet or Robin condition, or with reaction."""
        mesh = self.space.mesh
        anchored = np.zeros(mesh.n_cells, dtype=bool)
        anchored[mesh.face_cells[self.fixed, 0]] = True
        for part in self.parts:
            if part.interior.uptake is not None:
                anchored[part.block.cells] |= part.interior.uptake.any(axis=1)
        for term in self.robin:
            anchored[mesh.face_cells[term.faces[term.matrices[:, 0, 0] != 0], 0]] = True
        return anchored

    def _with_springs(self, floating: Floating) -> CondensedForm:
        """With compatible data a spring on the mean of a face carries no load.

        The face is the stiffest of the boundary, or with a flow that of most inflow, since nothing
        is held from downstream.
        """
        space, boundary, b = self.space, self.space.mesh.boundary_faces, self.data.convection
        ranks = face_flows(space, b, boundary) if b else -self.stiffness[boundary]
        faces = floating.first_faces(boundary[np.argsort(ranks, kind="stable")])
        matrices = np.zeros((len(faces), space.faces.size, space.faces.size))
        matrices[:, 0, 0] = self.stiffness[faces]
        return replace(self, floating=floating, springs=FaceTerm(faces, matrices))

    @property
    def forms(self) -> list[BlockForm]:
        return [part.form for part in self.parts]

    @property
    def blocks(self) -> list[Block]:
        return [part.block for part in self.parts]

    @property
    def cell_size(self) -> int:
        """The number of coefficients of u0."""
        return dimension(self.space.mesh.dim, self.space.method.k)

    @property
    def face_terms(self) -> list[FaceTerm]:
        return [*self.robin, self.springs] if self.springs else self.robin

    @cached_property
    def fixed(self) -> Bools:
        """The faces with a Dirichlet condition."""
        return self.data.fixed_faces(self.space.mesh.n_faces)

    @cached_property
    def stiffness(self) -> Floats:
        """Per face: what its cells add to the diagonal entry of the mean of ub."""
        return self.side_stiffness[:, 0] + self.side_stiffness[:, 1]

    @cached_property
    def natural(self) -> Ints:
        """The boundary faces whose condition tells their flux better than their cell does.

        A Robin condition that is stiffer than the cell is nearly a Dirichlet one, and does not.
        """
        is_natural = ~self.fixed & (self.space.mesh.face_cells[:, 1] < 0)
        for term in self.robin:
            is_natural[term.faces] = np.abs(term.matrices[:, 0, 0]) <= self.stiffness[term.faces]
        return np.flatnonzero(is_natural)

    def zeros(self) -> Floats:
        """An array like ub."""
        return np.zeros((self.space.mesh.n_faces, self.space.faces.size))

    def assembled(self) -> tuple[BlockMatrix, Ints]:
        """The matrix on the faces that are not fixed, and those faces in its order.

        It takes over the storage of the assembler, so it can be had only once.
        """
        for term in self.face_terms:
            self.assembler.add_faces(term.faces, term.matrices)
        return self.assembler.finish()

    def carried_to_faces(self, on_cells: list[Floats]) -> Floats:
        """A_b0 A_00⁻¹ f_0 from each face's two cells, (n_faces, 2, n_q)."""
        sides = np.zeros((self.space.mesh.n_faces, 2, self.space.faces.size))

        def carry(index: int) -> None:
            part = self.parts[index]
            part.put(sides, apply(part.interior.transfer, on_cells[index]))

        map_chunks(carry, range(len(on_cells)))
        return sides

    def times(
        self, values: Floats, tail: Floats | None = None, jumps: Jumps | None = None
    ) -> tuple[Floats, Floats]:
        """S ub from each face's two cells, (n_faces, 2, n_q), and the cells' round-off, (2, n).

        ub is `values` + `tail`, a sum that may have more digits than one number holds.
        """
        mesh = self.space.mesh
        sides, noise = np.zeros((mesh.n_faces, 2, values.shape[1])), np.zeros((2, mesh.n_cells))
        tail = tail if tail is not None and tail.any() else None

        # A solve starts from Dirichlet values alone, which few cells see.
        is_seen = np.einsum("fq->f", values != 0) if tail is None and not jumps else None

        def multiply(part: CondensedBlock) -> None:
            if is_seen is not None:
                rows = np.flatnonzero(np.einsum("nf->n", is_seen[part.block.placement.faces]))
                if not len(rows):
                    return
                part = part.take(rows) if 2 * len(rows) < len(part.block) else part
            level, variation = split_level(values, part.block, jumps)
            if tail is not None:
                variation += split_level(tail, part.block, None)[1]
            product, noise[:, part.block.cells] = part.times(level, variation)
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

    def cell_values(
        self, face_values: Floats, on_cells: list[Floats], jumps: Jumps | None = None
    ) -> Floats:
        """The coefficients of u0, (n_cells, n_0), for these loads on the cells, or for none."""
        values = np.empty((self.space.mesh.n_cells, self.cell_size))

        def recover(index: int) -> None:
            part, load = self.parts[index], on_cells[index] if on_cells else None
            found = part.interior.recover(load, *split_level(face_values, part.block, jumps))
            put_rows(values, part.block.cells, found)

        map_chunks(recover, range(len(self.parts)))
        return values

    def load_of(self, source: Floats | Bools) -> Load:
        """For a source that has one value on each cell."""
        integrals = source * self.space.mesh.cell_measures
        first = np.eye(self.cell_size)[0]
        return Load(self.zeros(), [integrals[block.cells, None] * first for block in self.blocks])
