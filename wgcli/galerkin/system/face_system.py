"""The condensed system for the correction to a first guess of ub.

The guess holds the Dirichlet values, and elsewhere the exact solution if that is known. The
correction is then as small as the discretisation error, so a solver's relative error, and the
round-off of the assembled matrix, are both relative to the error that is to be printed.

`condense_cells` gives the matrix, and `add_data` completes the system with the loads.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from wgcli.galerkin.space.blocks import Block, Space
from wgcli.galerkin.space.integration import Doubt, Integrals
from wgcli.galerkin.space.source import project_source
from wgcli.galerkin.space.upwind import face_flows
from wgcli.galerkin.system.assembly import Assembler, face_sides
from wgcli.galerkin.system.boundary import FluxCondition, Guess, first_guess, flux_condition
from wgcli.galerkin.system.coefficient_rule import form_on
from wgcli.galerkin.system.coefficients import BlockForm, cell_convection, cell_diffusion
from wgcli.galerkin.system.condensation import Interior, condense_block, split_level
from wgcli.galerkin.system.floating import Floating, Loads
from wgcli.galerkin.system.interfaces import Jumps, flux_jump, from_first_cells
from wgcli.galerkin.system.terms import structure_of
from wgcli.numerics.arrays import Bools, Floats, Ints, put_rows
from wgcli.numerics.dense import TINY, apply
from wgcli.numerics.polynomials import dimension
from wgcli.problem.data import ProblemData
from wgcli.solvers.matrix import ScaledSystem
from wgcli.support.threads import map_chunks

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# Weak gradients are kept for the energy norm if they take no more bytes than about this.
_KEEP_OPERATORS = 400e6


@dataclass(frozen=True, eq=False)
class CondensedCells:
    """The cells' matrices and the guess's residual, which are in the assembler."""

    space: Space
    data: ProblemData
    guess: Guess
    jumps: Jumps | None
    assembler: Assembler
    forms: list[BlockForm]
    interiors: list[Interior]  # one for each form
    round_off: Floats | None  # like the guess: a bound on the round-off of its residual

    @property
    def blocks(self) -> list[Block]:
        return [form.block for form in self.forms]


@dataclass(frozen=True, eq=False)
class FaceSystem:
    cells: CondensedCells
    loads: list[Floats]  # (f, v0)_T for each block
    inflows: Loads  # <g, vb>_F for each condition on the flux
    floating: Floating | None
    springs: tuple[Ints, Floats] | None  # as `Floating.springs` gives them
    warnings: list[str]
    defect: float  # as in `Balance`
    gaps: tuple[list[Floats], Floats]  # like the loads on the cells, and like ub: their errors
    load_doubts: list[Doubt]  # about those loads
    other_doubts: list[Doubt]  # about the coefficients, the Dirichlet values and the jumps of u
    tolerated: float  # the relative error of the integrals that are not in doubt
    sources: list[Floats]  # for each block: the coefficients of Q_0 f, then the mean of f²

    def finish(self) -> tuple[ScaledSystem, Floats]:
        """The system for the correction, and its load. They use up the assembler."""
        matrix, load = self.cells.assembler.finish()
        return ScaledSystem.of(matrix), load

    def for_face_values(self, solved: Floats, removed: Floats | None) -> tuple[csr_array, Floats]:
        """The unscaled system for ub itself on the free faces. It uses up the assembler.

        Springs hold their faces where the `solved` ub has them, and so pick the same constant.
        `removed` is taken off the source on each cell.
        """
        assembler, guess = self.cells.assembler, self.cells.guess
        if self.springs:
            faces, matrices = self.springs
            assembler.add_boundary(faces, 0.0, apply(matrices, (solved - guess.values)[faces]))
        free, (half, load) = assembler.free, assembler.finish()
        if removed is not None:
            load -= self.condensed(self.loads_of(removed))[free]
        ascending = np.arange(load.size).reshape(load.shape)[np.argsort(free)].ravel()
        matrix = half.whole()[ascending][:, ascending].sorted_indices()
        return matrix, load.ravel()[ascending] + matrix @ guess.values[guess.free].ravel()

    def interior_values(
        self, face_values: Floats, loads: list[Floats] | None, jumps: Jumps | None = None
    ) -> Floats:
        """The coefficients of u0, (n_cells, n_0), for these loads on the cells, or for none."""
        values = np.empty((self.cells.space.mesh.n_cells, self.loads[0].shape[1]))

        def recover(index: int) -> None:
            block, interior = self.cells.forms[index].block, self.cells.interiors[index]
            load = loads[index] if loads else np.zeros_like(self.loads[index])
            found = interior.recover(load, *split_level(face_values, block, jumps))
            put_rows(values, block.cells, found)

        map_chunks(recover, range(len(self.loads)))
        return values

    def loads_of(self, source: Floats | Bools) -> list[Floats]:
        """For a source that has one value on each cell."""
        integrals = source * self.cells.space.mesh.cell_measures
        first = np.eye(self.loads[0].shape[1])[0]
        return [integrals[block.cells, None] * first for block in self.cells.blocks]

    def condensed(self, on_cells: list[Floats], on_faces: Floats | float = 0.0) -> Floats:
        """The load of the condensed system, like ub, for loads on the cells and on the faces."""
        total = np.zeros(self.cells.guess.values.shape) + on_faces
        for block, interior, load in zip(
            self.cells.blocks, self.cells.interiors, on_cells, strict=False
        ):
            faces = block.placement.faces
            np.subtract.at(total, faces, apply(interior.transfer, load).reshape(*faces.shape, -1))
        return total


def condense_cells(
    space: Space,
    data: ProblemData,
    *,
    share: bool = True,
    use_exact: bool = True,
    lower: Floats | None = None,
    with_round_off: bool = False,
    keep: bool = False,
) -> CondensedCells:
    """With `keep`, the blocks keep their weak gradients if these are not too large."""
    mesh, guess = space.mesh, first_guess(space, data, use_exact, lower)
    if (jumps := Jumps.of(space, data)) and guess.from_exact:
        guess = replace(guess, values=guess.values - from_first_cells(space, jumps))
    assembler = Assembler(space, guess.free, structure_of(data))
    columns = len(mesh.cell_faces.values) * space.faces.size
    keep &= 8 * mesh.dim * dimension(mesh.dim, space.method.k + 2) * columns <= _KEEP_OPERATORS
    bounds = np.zeros((2, *guess.values.shape)) if with_round_off and guess.is_near else None

    def add(block: Block) -> tuple[BlockForm, Interior]:
        form = form_on(space, data, block)
        schur, interior = condense_block(form)
        assembler.add_matrices(block.placement, schur)
        level, variation = split_level(guess.values, block, jumps)
        residual = -apply(schur, variation)
        if interior.uptake is not None:
            residual += level[:, None] * apply(interior.transfer, interior.uptake)
        assembler.add_loads(block.placement, residual)
        if bounds is not None:
            faces = block.placement.faces
            bound = np.finfo(float).eps * apply(np.abs(schur), np.abs(variation))
            bounds[face_sides(mesh, block.cells, faces), faces] = bound.reshape(*faces.shape, -1)
        light = block if keep else replace(block, element=block.element.lightened())
        return replace(form, block=light), interior

    found = space.map_blocks(add, share)
    forms, interiors = [form for form, _ in found], [interior for _, interior in found]
    round_off = None if bounds is None else bounds.sum(axis=0)
    return CondensedCells(space, data, guess, jumps, assembler, forms, interiors, round_off)


def add_data(cells: CondensedCells) -> FaceSystem:
    """Add the source, the Neumann and Robin conditions, and the jumps of the flux."""
    space, mesh, assembler = cells.space, cells.space.mesh, cells.assembler
    flux_scale, source_scale = _scales(cells)
    source = project_source(space, cells.blocks, cells.data, source_scale)
    loads: list[Floats] = [
        means[:, :-1] * form.measures[:, None]
        for means, form in zip(source.means, cells.forms, strict=True)
    ]
    parts = [part for part in cells.data.boundary if part.kind != "dirichlet"]
    conditions = [flux_condition(space, part, flux_scale) for part in parts]
    conditions += [flux_jump(space, interface) for interface in cells.data.interfaces]
    for condition in conditions:
        faces, masses = condition.faces, condition.masses
        assembler.add_boundary(faces, 0.0, condition.loads)
        if masses is not None:
            assembler.add_boundary(faces, masses, -apply(masses, cells.guess.values[faces]))

    gaps, defect, warnings, springs = _gaps(cells, source, conditions), 0.0, [], None
    inflows = [(condition.faces, condition.loads) for condition in conditions]
    flows = None
    if floating := Floating.of(mesh, _anchored(cells, conditions)):
        if b := cells.data.convection:  # with which only the solve can balance the data
            flows = face_flows(space, b, mesh.boundary_faces)
        else:
            every = loads + [load for _, load in inflows]
            size = sum(np.linalg.norm(load, axis=1).sum() for load in every) + TINY
            doubt = float(sum(gap.sum() for gap in [*gaps[0], gaps[1]]) / size)
            sources = list(zip([block.cells for block in cells.blocks], loads, strict=True))
            balance = floating.balance(sources, inflows, doubt, source_scale)
            defect, warnings = balance.defect, balance.warnings
            for own, load in sources:
                load[:, 0] -= balance.excess[own]
        springs = floating.springs(assembler, flows)
        assembler.add_boundary(*springs, 0.0)

    def add(index: int) -> None:
        moved = apply(cells.interiors[index].transfer, loads[index])
        assembler.add_loads(cells.forms[index].block.placement, -moved)

    map_chunks(add, range(len(loads)))
    of_loads = [source.doubt, *(condition.of_loads for condition in conditions)]
    others = [*cells.guess.doubts, *(condition.of_masses for condition in conditions)]
    others += cells.jumps.doubts if cells.jumps else []
    others += [own.doubt for form in cells.forms for own in form.resolved.values()]
    doubts = list(filter(None, of_loads)), list(filter(None, others))
    tolerated = max(own.tolerated for own in of_loads + others)
    return FaceSystem(
        cells,
        loads,
        inflows,
        floating,
        springs,
        warnings,
        defect,
        gaps,
        *doubts,
        tolerated,
        source.means,
    )


def _gaps(
    cells: CondensedCells, source: Integrals, conditions: list[FluxCondition]
) -> tuple[list[Floats], Floats]:
    """Each load's error as one of its mean, which moves u most."""
    on_cells, on_faces = [], np.zeros(cells.guess.values.shape)
    for form, gaps in zip(cells.forms, source.gaps or (), strict=False):
        on_cells.append(np.zeros((len(gaps), gaps.shape[1] - 1)))
        on_cells[-1][:, 0] = np.linalg.norm(gaps[:, :-1], axis=1) * form.measures
    for condition in conditions:
        on_faces[condition.faces, 0] = condition.gaps
    return on_cells, on_faces


def _scales(cells: CondensedCells) -> tuple[float, float]:
    """The sizes of a u' and of the terms of f, if u varies by its own size across the domain."""
    width = float(np.ptp(cells.space.mesh.points, axis=0).max())
    size, tensors = cells.guess.scale, cell_diffusion(cells.forms[0])
    flux = size / width * (1.0 if tensors is None else float(tensors.max()))
    source = flux / width
    if cells.data.convection:  # b·∇u cancels where u is constant along the flow
        source += size / width * max(np.abs(cell_convection(form)).max() for form in cells.forms)
    if cells.data.is_reaction_negative:  # and cu cancels the diffusion in a wave
        pairs = zip(cells.interiors, cells.forms, strict=True)
        source += size * max(
            np.abs(own.uptake[:, 0] / form.measures).max()
            for own, form in pairs
            if own.uptake is not None
        )
    return flux, source


def _anchored(cells: CondensedCells, conditions: list[FluxCondition]) -> Bools:
    """The cells with a Dirichlet or Robin condition, or with reaction."""
    mesh = cells.space.mesh
    anchored = np.zeros(mesh.n_cells, dtype=bool)
    anchored[mesh.face_cells[~cells.guess.free, 0]] = True
    for block, interior in zip(cells.blocks, cells.interiors, strict=True):
        if interior.uptake is not None:
            anchored[block.cells] |= interior.uptake.any(axis=1)
    for condition in conditions:
        if condition.masses is not None:
            anchored[mesh.face_cells[condition.faces[condition.masses[:, 0, 0] != 0], 0]] = True
    return anchored
