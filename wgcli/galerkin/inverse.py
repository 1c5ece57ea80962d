"""The inverse of the discrete operator: the solution, and what any other load does to it."""

from __future__ import annotations

import numpy as np

from wgcli.errors import SolverError
from wgcli.galerkin.system.coarse_space import solver_hints
from wgcli.galerkin.system.face_system import FaceSystem
from wgcli.numerics.arrays import Floats
from wgcli.solvers.catalogue import SOLVERS
from wgcli.solvers.linear import LinearSolver, SolverReport

TOLERANCE_OF_SIZES = 0.03  # where only the size of a response is wanted, and a margin is added


class Inverse:
    """With the first of the solvers `names` that succeeds. It uses up the system's assembler."""

    def __init__(self, system: FaceSystem, names: tuple[str, ...]) -> None:
        self.system, self.names, self.free = system, names, system.cells.assembler.free
        self._load: Floats = np.zeros(0)
        self._solver: LinearSolver | None = None
        if len(self.free):
            try:
                matrix, self._load = system.finish()
            except SolverError as error:
                raise self._failure(error) from error
            hints = solver_hints(system.cells.space, system.cells.data, self.free)
            self._solver = LinearSolver(matrix, names, hints)

    def correction(self, tolerance: float) -> tuple[Floats, SolverReport]:
        """What the solution's ub adds to the guess."""
        return self._solved(self._load, tolerance)

    def on_faces(self, load: Floats, tolerance: float) -> Floats:
        """ub for a condensed load, and 0 on the Dirichlet faces."""
        return self._solved(load[self.free], tolerance)[0]

    def _solved(self, load: Floats, tolerance: float) -> tuple[Floats, SolverReport]:
        values = np.zeros(self.system.cells.guess.values.shape)
        report = SolverReport(self.names[0], 0, 0.0)
        try:
            if self._solver:
                values[self.free], report = self._solver.solve(load, tolerance)
        except SolverError as error:
            raise self._failure(error) from error
        return values, report

    def response(
        self, on_cells: list[Floats], on_faces: Floats | float = 0.0
    ) -> tuple[Floats, Floats]:
        """Roughly u0 and ub, for loads on the cells of each block, or none, and on the faces."""
        values = self.on_faces(self.system.condensed(on_cells, on_faces), TOLERANCE_OF_SIZES)
        return self.system.interior_values(values, on_cells), values

    def rounding(self, correction: Floats) -> Floats:
        """A load on the faces as large as the round-off in the equations for this correction."""
        cells, noise = self.system.cells, np.zeros(correction.shape)
        if self._solver:
            noise[self.free] = self._solver.rounding(correction[self.free])
        factors = np.ones(cells.space.mesh.n_cells + 1)
        for block, interior in zip(cells.blocks, cells.interiors, strict=True):
            factors[block.cells] = interior.cancellation
        noise += 0.0 if cells.round_off is None else cells.round_off
        return noise * np.maximum(*factors[cells.space.mesh.face_cells.T])[:, None]

    def _failure(self, error: SolverError) -> SolverError:
        cells = self.system.cells
        remedy = "Look" if SOLVERS[self.names[-1]].factorises else "Try the direct solver, or look"
        text = (
            f"{cells.space.mesh.source}: the linear solver failed: {error}. {remedy} for "
            "degenerate cells (wgcli inspect) and extreme coefficients."
        )
        if cells.data.is_reaction_negative:
            text += " The negative reaction may be at an eigenvalue, where no solution is unique."
        if cells.data.convection:
            text += " Where diffusion is weak, the inflow needs a Dirichlet or Robin condition."
        return SolverError(text)
