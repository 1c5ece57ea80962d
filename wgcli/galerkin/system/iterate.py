"""An approximation of ub in twice the working precision, with its residual and its fluxes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from wgcli.galerkin.system.condensed_form import CondensedForm, Load
from wgcli.galerkin.system.interfaces import Jumps
from wgcli.numerics.arrays import Floats
from wgcli.numerics.dense import TINY

_EPS = float(np.finfo(float).eps)
_LEAST_FLUX = 1e-10  # of the flux that a step of |u| across a cell drives; less needs no digits


@dataclass(frozen=True, eq=False)
class Boundary:
    """What is prescribed of ub."""

    values: Floats  # like ub: Q_b g on the Dirichlet faces, and 0 elsewhere
    jumps: Jumps | None = None


class Iterate:
    """ub is `values` + `tail`."""

    def __init__(
        self, form: CondensedForm, load: Load, boundary: Boundary, guess: Floats | None
    ) -> None:
        self.form, self.load, self.jumps = form, load, boundary.jumps
        self.values = boundary.values.copy()
        if guess is not None:
            self.values[~form.fixed] = guess[~form.fixed]
        self.tail: Floats | None = None
        self.carried = form.carried_to_faces(load.on_cells)
        self.outlets = np.flatnonzero(form.fixed | (form.space.mesh.face_cells[:, 1] < 0))
        self.supply = float(sum(np.abs(own[:, 0]).sum() for own in load.on_cells))
        # Where the loads cancel, ub is only their round-off, and no yardstick.
        loads = np.abs(self.carried[:, :, 0]).sum() + np.abs(load.on_faces[:, 0]).sum()
        self.least_size = loads / (np.abs(form.stiffness).sum() + TINY)
        # What the last step did to u0, and to the fluxes through the outlets.
        self.step: Floats = np.zeros((form.space.mesh.n_cells, form.cell_size))
        self.flux_step = 0.0
        self._evaluate()

    def _evaluate(self) -> None:
        self.sides, self.cell_noise = self.form.times(self.values, self.tail, self.jumps)
        self.sides += self.carried
        given = self.form.less_face_terms(self.load.on_faces, self.values)
        if self.tail is not None:
            given = self.form.less_face_terms(given, self.tail)
        self.residual = given - self.sides[:, 0] - self.sides[:, 1]
        self.sides[self.form.natural, 0, 0] = given[self.form.natural, 0]
        self.outflows = self.sides[self.outlets, :, 0].sum(axis=1)
        self.residual[self.form.fixed] = 0.0
        self.size = float(np.abs(self.values[:, 0]).max() + self.least_size + TINY)

    def add(self, parts: list[Floats], proposed: Floats) -> None:
        """By Knuth's sum, whose rounding error goes to the tail.

        If the step falls short of the `proposed` correction, it is taken to be as large as that.
        """
        for part in parts:
            addend = part if self.tail is None else part + self.tail
            total = self.values + addend
            taken = total - self.values
            self.values, self.tail = total, (self.values - (total - taken)) + (addend - taken)
        step = max(sum(parts[1:], parts[0]), proposed, key=np.linalg.norm)
        before, self.step = self.outflows, self.form.cell_values(step, [])
        self._evaluate()
        self.flux_step = float(np.abs(self.outflows - before).sum())

    def moved(self) -> Floats:
        """By what share the last step moved u0, and the fluxes."""
        return np.array([np.abs(self.step).max() / self.size, self.flux_step / self._turnover()])

    def unsolved(self) -> Floats:
        """The least moves that the residual calls for, since a solver can overlook it."""
        step = np.abs(self.residual).sum() / (np.abs(self.form.stiffness).sum() + TINY)
        return np.array([step / self.size, self.imbalance() / self._turnover()])

    def _turnover(self) -> float:
        least = _LEAST_FLUX * self.size * np.abs(self.form.stiffness).min()
        return float(np.abs(self.outflows).sum() + self.supply + least + TINY)

    def imbalance(self) -> float:
        """By how much the fluxes miss the sources."""
        return abs(float(self.residual[:, 0].sum()))

    def noise(self) -> Floats:
        """Per face: a load on its mean that moves the solution as far as round-off may.

        Errors that add up to 0 in a cell act as a dipole, whose effect is less by the cell's share
        of the domain's width.
        """
        mesh, (in_row, in_sum) = self.form.space.mesh, self.cell_noise
        on_cells = in_sum + in_row * mesh.cell_diameters / np.ptp(mesh.points, axis=0).max()
        first, second = np.append(on_cells, 0.0)[mesh.face_cells.T]
        loads = (self.carried[:, 0, 0], self.carried[:, 1, 0], self.load.on_faces[:, 0])
        return first + second + _EPS * sum(map(np.abs, loads))

    def is_round_off(self) -> bool:
        """Whether nothing else is left of the residual."""
        return bool(np.abs(self.residual).mean() <= self.cell_noise[0].mean() + self.noise().mean())
