"""The condensed system for the correction to a first guess of ub.

The guess holds the Dirichlet values, and elsewhere the exact solution if that is known. The
correction is then as small as the discretisation error, so a solver's relative error, and the
round-off of the assembled matrix, are both relative to the error that is to be printed.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from wgcli.errors import ExpressionError
from wgcli.galerkin.space.blocks import Block, Space
from wgcli.galerkin.space.projection import (
    face_masses,
    interpolate_on_faces,
    project_on_cells,
    project_on_faces,
)
from wgcli.galerkin.system.assembly import Assembler, face_sides
from wgcli.galerkin.system.condensation import Equation, Interior
from wgcli.mesh.geometry import components
from wgcli.numerics.arrays import Bools, Floats, Ints, put_rows
from wgcli.numerics.dense import apply
from wgcli.numerics.polynomials import dimension
from wgcli.problem.data import ProblemData
from wgcli.solvers.matrix import ScaledSystem
from wgcli.support.threads import map_chunks

# Weak gradients are kept for the energy norm if they take no more bytes than about this.
_KEEP_OPERATORS = 400e6
_COMPATIBLE = 1e-6


@dataclass(frozen=True, eq=False)
class Floating:
    """The connected components on which the solution is fixed only up to a constant."""

    labels: Ints  # per cell, from 0; -1 where the solution is fixed

    @property
    def count(self) -> int:
        return int(self.labels.max()) + 1

    def sums(self, cells: Ints | slice, values: Floats) -> Floats:
        return np.bincount(self.labels[cells] + 1, values, self.count + 1)[1:].astype(float)

    def spread(self, values: Floats, cells: Ints | slice) -> Floats:
        """Each component's value on these cells, and 0 on cells that do not float."""
        return np.append(values, 0.0)[self.labels[cells]]


class FaceSystem:
    """Steps: `assemble`, `add_data`, `finish`, and after the linear solve `interior_values`."""

    def __init__(self, space: Space, data: ProblemData, *, guess: bool = True) -> None:
        self.space, self.data, mesh = space, data, space.mesh
        self.warnings: list[str] = []
        self.start: Floats = np.zeros((mesh.n_faces, space.faces.size))
        self.guessed = False
        if guess and data.exact:
            with suppress(ExpressionError):  # u need not have a value on the faces
                self.start, self.guessed = interpolate_on_faces(space, data.exact), True
        self.scale = float(np.abs(self.start[:, 0]).max())
        self.free = np.ones(mesh.n_faces, dtype=bool)
        for part in data.boundary:
            if part.kind == "dirichlet":
                self.free[part.faces] = False
                self.start[part.faces], found = project_on_faces(
                    space, part.faces, part.value, self.scale
                )
                self.warnings += found.warnings(mesh.source, "the Dirichlet data")
        self.assembler = Assembler(space, self.free)

    def assemble(self, share: bool = True, with_round_off: bool = False) -> None:
        """The matrix and the guess's residual; if asked, also a bound on its round-off."""
        mesh = self.space.mesh
        columns = len(mesh.cell_faces.values) * self.space.faces.size
        keep = (
            8 * mesh.dim * dimension(mesh.dim, self.space.method.k + 2) * columns <= _KEEP_OPERATORS
        )
        bounds = np.zeros((2, *self.start.shape)) if with_round_off and self.guessed else None

        def add(block: Block) -> tuple[Equation, Interior]:
            equation = Equation.on(self.space, self.data, block)
            schur, interior = equation.condense()
            self.assembler.add_matrices(block.placement, schur)
            level, variation = split_level(self.start, block)
            residual = -apply(schur, variation)
            if interior.uptake is not None:
                residual += level[:, None] * apply(interior.coupling.mT, interior.uptake)
            self.assembler.add_loads(block.placement, residual)
            if bounds is not None:
                faces = block.placement.faces
                bound = np.finfo(float).eps * apply(np.abs(schur), np.abs(variation))
                bounds[face_sides(mesh, block.cells, faces), faces] = bound.reshape(
                    *faces.shape, -1
                )
            light = block if keep else replace(block, element=block.element.lightened())
            return equation.on_block(light), interior

        found = self.space.map_blocks(add, share)
        self.round_off = None if bounds is None else bounds.sum(axis=0)
        self.equations = [equation for equation, _ in found]
        self.interiors = [interior for _, interior in found]

    def add_data(self) -> None:
        """The source, and the Neumann and Robin conditions."""
        mesh, blocks = self.space.mesh, [equation.block for equation in self.equations]
        width = float(np.ptp(mesh.points, axis=0).max())
        tensors = self.equations[0].cell_diffusion()
        flux_scale = self.scale / width * (1.0 if tensors is None else float(tensors.max()))
        found = project_on_cells(self.space, blocks, self.data.source, flux_scale / width)
        self.warnings += found.warnings(mesh.source, "the source")
        self.loads = [
            means[:, :-1] * equation.measures[:, None]
            for means, equation in zip(found.means, self.equations, strict=True)
        ]
        # Per cell: what the data put in, and a size against which to judge that.
        supply, turnover = np.zeros((2, mesh.n_cells))
        anchored = np.zeros(mesh.n_cells, dtype=bool)
        anchored[mesh.face_cells[~self.free, 0]] = True
        for block, load, interior in zip(blocks, self.loads, self.interiors, strict=True):
            supply[block.cells], turnover[block.cells] = load[:, 0], np.linalg.norm(load, axis=1)
            if interior.uptake is not None:
                anchored[block.cells] |= interior.uptake[:, 0] > 0

        doubt = found.doubt
        for part in self.data.boundary:
            if part.kind == "dirichlet":
                continue
            values, found = project_on_faces(self.space, part.faces, part.value, flux_scale)
            self.warnings += found.warnings(mesh.source, f"the data on '{part.name}'")
            doubt = max(doubt, found.doubt)
            measures, cells = mesh.face_measures[part.faces, None], mesh.face_cells[part.faces, 0]
            values *= measures
            np.add.at(supply, cells, values[:, 0])
            np.add.at(turnover, cells, np.linalg.norm(values, axis=1))
            self.assembler.add_boundary(part.faces, 0.0, values)
            if part.alpha is not None:
                masses = face_masses(self.space, part.faces, part.alpha) * measures[:, None]
                self.assembler.add_boundary(
                    part.faces, masses, -apply(masses, self.start[part.faces])
                )
                anchored[cells[masses[:, 0, 0] > 0]] = True

        self.floating = self._floating(anchored)
        if self.floating.count:
            noise = 1e-12 * flux_scale / width * mesh.cell_measures
            self._balance(supply, (_COMPATIBLE + 10 * doubt) * turnover + noise)

        def add(index: int) -> None:
            moved = apply(self.interiors[index].coupling.mT, self.loads[index])
            self.assembler.add_loads(blocks[index].placement, -moved)

        map_chunks(add, range(len(blocks)))

    def _floating(self, anchored: Bools) -> Floating:
        mesh = self.space.mesh
        if not self.free[mesh.boundary_faces].any():
            return Floating(np.full(mesh.n_cells, -1))
        labels = components(mesh)
        loose = np.bincount(labels, anchored) == 0
        return Floating(np.where(loose, np.cumsum(loose) - 1, -1)[labels])

    def _balance(self, supply: Floats, slack: Floats) -> None:
        """Check ∫f + ∫g = 0 on each floating component, make it exact, and anchor one face."""
        mesh, floating, everywhere = self.space.mesh, self.floating, slice(None)
        excess = floating.sums(everywhere, supply)
        wrong = np.abs(excess) > floating.sums(everywhere, slack)
        if wrong.any():
            cell = int(np.argmax(floating.labels == wrong.argmax()))
            whole = floating.count == 1 and floating.labels.min() == 0
            where = "the domain" if whole else f"the part that holds {mesh.name_cell(cell)}"
            raise ExpressionError(
                f"{mesh.source}: {where} has only Neumann conditions, and its data are not "
                f"compatible: the integrals of the source and of the boundary flux add up to "
                f"{excess[wrong.argmax()]:.6g}, not 0. There is no solution. Correct the source "
                "or the Neumann values, or put a Dirichlet or Robin condition somewhere."
            )
        density = excess / floating.sums(everywhere, mesh.cell_measures)
        for equation, load in zip(self.equations, self.loads, strict=True):
            load[:, 0] -= floating.spread(density, equation.block.cells) * equation.measures

        # With compatible data a spring on one unknown carries no load and only picks the constant.
        faces = mesh.boundary_faces
        faces = faces[np.argsort(-self.assembler.stiffness(faces), kind="stable")]
        labels, first = np.unique(floating.labels[mesh.face_cells[faces, 0]], return_index=True)
        faces = faces[first[labels >= 0]]
        springs = np.zeros((len(faces), self.space.faces.size, self.space.faces.size))
        springs[:, 0, 0] = self.assembler.stiffness(faces)
        self.assembler.add_boundary(faces, springs, 0.0)

    def finish(self) -> tuple[ScaledSystem, Floats]:
        """The system for the correction, and its load."""
        matrix, load = self.assembler.finish()
        return ScaledSystem.of(matrix), load

    def interior_values(self, face_values: Floats, loaded: bool = True) -> Floats:
        """The coefficients of u0, (n_cells, n_0), with or without the source."""
        values = np.empty((self.space.mesh.n_cells, self.loads[0].shape[1]))

        def recover(index: int) -> None:
            block, interior = self.equations[index].block, self.interiors[index]
            load = self.loads[index] if loaded else np.zeros_like(self.loads[index])
            level, variation = split_level(face_values, block)
            if interior.uptake is not None:
                load = load - level[:, None] * interior.uptake
            inner = apply(interior.inverse, load) - apply(interior.coupling, variation)
            inner[:, 0] += level
            put_rows(values, block.cells, inner)

        map_chunks(recover, range(len(self.equations)))
        return values


def split_level(face_values: Floats, block: Block) -> tuple[Floats, Floats]:
    """ub on the faces of each cell as a constant, (n,), plus a rest, (n, N n_q).

    A stiffness matrix annihilates constants only to round-off, and on equal cells that round-off
    adds up to an error of eps / h². Applying it to the rest alone avoids that.
    """
    rest = face_values.take(block.placement.faces, axis=0)
    level = rest[:, 0, 0].copy()
    rest[:, :, 0] -= level[:, None]
    return level, rest.reshape(len(level), -1)
