"""An approximation of ub in twice the working precision, with its residual and its fluxes."""

from __future__ import annotations

from functools import partial

import numpy as np

from wgcli.core.conditions import Boundary
from wgcli.core.loads import Load
from wgcli.core.system.condensed_form import CondensedForm
from wgcli.numerics.arrays import Floats
from wgcli.numerics.dense import TINY
from wgcli.support.threads import map_chunks, slices

_EPS = float(np.finfo(float).eps)
_ROWS = 2**14  # Sums run over so many faces at once, which stay in the processor's cache.
# Where u is constant, all fluxes are round-off. So their changes are judged against at least this
# share of the flux that u would drive if it fell to 0 across one cell.
_LEAST_FLUX = 1e-10


class Iterate:
    """ub is `values` + `tail`. A face's first unknowns are its `means`, whose rows are fluxes."""

    def __init__(
        self, form: CondensedForm, load: Load, boundary: Boundary, guess: Floats | None
    ) -> None:
        self.form, self.load, self.jumps = form, load, boundary.jumps
        self.values = boundary.values.copy()
        if guess is not None:
            self.values[~form.fixed] = guess[~form.fixed]
        self.tail, self.means = form.space.face_zeros(), slice(form.space.components)
        carried = form.carried_to_faces(load.on_cells)
        # The loads on the cells add these to the left side, and to the fluxes.
        self.from_cells, self.carried = (
            carried[:, 0] + carried[:, 1],
            carried[..., self.means].copy(),
        )
        del carried  # The first residual can have its memory.
        self.outlets = np.flatnonzero(form.fixed | (form.space.mesh.face_cells[:, 1] < 0))
        self.supply = float(np.abs(load.on_cells[:, self.means]).sum())
        stiffness, loads = np.abs(form.stiffness), np.abs(self.carried)
        self.total_stiffness, self.least_stiffness = stiffness.sum() + TINY, stiffness.min()
        self.load_sizes = loads[:, 0] + loads[:, 1] + np.abs(load.on_faces[:, self.means])
        # Where the loads cancel, ub is only their round-off, and no yardstick.
        self.least_size = self.load_sizes.sum() / self.total_stiffness
        # These are what the last step did to u0, and to the fluxes through the outlets.
        self.step: Floats = form.space.cell_zeros()
        self.flux_step = 0.0
        self._evaluate()

    def _evaluate(self) -> None:
        form = self.form
        sides, self.cell_noise = form.times(self.values, self.tail, self.jumps)
        self.residual = form.less_face_terms(self.load.on_faces, self.values, self.tail)
        self.fluxes, given = np.empty(self.carried.shape), self.residual[form.natural, self.means]

        def subtract(rows: slice) -> None:
            np.add(sides[rows, :, self.means], self.carried[rows], out=self.fluxes[rows])
            for part in (self.from_cells[rows], sides[rows, 0], sides[rows, 1]):
                self.residual[rows] -= part

        map_chunks(subtract, slices(len(sides), _ROWS))
        self.fluxes[form.natural, 0] = given
        self.outflows = self.fluxes[self.outlets].sum(axis=1)
        self.residual[self.outlets[form.fixed[self.outlets]]] = 0.0
        self.size = float(np.abs(self.values[:, self.means]).max() + self.least_size + TINY)

    def add(self, parts: list[Floats], proposed: Floats) -> None:
        """Take a step, which counts as no smaller than the `proposed` correction."""
        for part in parts:
            map_chunks(partial(self._add_rows, part), slices(len(part), _ROWS))
        step = sum(parts[1:], parts[0])
        if step is not proposed:
            step = max(step, proposed, key=np.linalg.norm)
        before, self.step = self.outflows, self.form.cell_values(step)
        self._evaluate()
        self.flux_step = float(np.abs(self.outflows - before).sum())

    def _add_rows(self, part: Floats, rows: slice) -> None:
        """Add by Knuth's sum, whose rounding error goes to the tail."""
        old, addend = self.values[rows], part[rows] + self.tail[rows]
        total = old + addend
        taken = total - old
        self.tail[rows] = (old - (total - taken)) + (addend - taken)
        self.values[rows] = total

    def moved(self) -> Floats:
        """By what share the last step moved u0, and the fluxes."""
        return np.array([np.abs(self.step).max() / self.size, self.flux_step / self._turnover()])

    def unsolved(self) -> Floats:
        """The least moves that the residual calls for, since a solver can overlook it."""
        step = np.abs(self.residual).sum() / self.total_stiffness
        return np.array([step / self.size, self.imbalance() / self._turnover()])

    def _turnover(self) -> float:
        least = _LEAST_FLUX * self.size * self.least_stiffness
        return float(np.abs(self.outflows).sum() + self.supply + least + TINY)

    def imbalance(self) -> float:
        """By how much the fluxes miss the sources."""
        return float(sum(abs(column.sum()) for column in self.residual[:, self.means].T))

    def noise(self) -> Floats:
        """A load on each face's means that moves the solution as far as round-off may.

        Errors that add up to 0 in a cell act as a dipole, whose effect is less by the cell's share
        of the domain's width.
        """
        mesh, (in_row, in_sum) = self.form.space.mesh, self.cell_noise
        on_cells = in_sum + in_row * mesh.cell_diameters / np.ptp(mesh.points, axis=0).max()
        first, second = np.append(on_cells, 0.0)[mesh.face_cells.T]
        return (first + second)[:, None] + _EPS * self.load_sizes

    def is_round_off(self) -> bool:
        """Whether nothing else is left of the residual."""
        return bool(np.abs(self.residual).mean() <= self.cell_noise[0].mean() + self.noise().mean())
