"""How far round-off, the solver and the errors of the data's integrals may have moved u_h."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from wgcli.core.function import WeakFunction
from wgcli.core.interfaces import on_own_faces
from wgcli.core.loads import DataLoad
from wgcli.core.operator import Operator
from wgcli.core.system.condensed_form import Load
from wgcli.core.system.settling import Verified
from wgcli.equations.elliptic.resonance import Resonance
from wgcli.integrate.integration import Doubt
from wgcli.measure.solution import Shift
from wgcli.numerics.arrays import Floats
from wgcli.numerics.dense import apply

# The floors multiply an effect by 3, so it need be right only to a third. Its solve may therefore
# have this many times the tolerance of other responses.
_SLACK = 10


@dataclass(frozen=True, eq=False)
class Sensitivity:
    operator: Operator
    resonance: Resonance | None
    given: DataLoad
    others: list[Doubt]  # about the coefficients, the Dirichlet values and the jumps of u
    u: WeakFunction

    def effect_of(self, load: Load) -> Floats:
        """How far a load of these sizes can move u0.

        A load of one sign moves it most, unless a mode resonates: then one with its signs may.
        """
        moved = self.operator.response(load, 1.0 if self.resonance else _SLACK)[0]
        if not self.resonance:
            return moved
        mode, blocks = self.resonance.mode, self.operator.form.blocks
        pairs = zip(load.on_cells, blocks, strict=False)
        signed = [own * np.sign(mode.cell_values[block.cells]) for own, block in pairs]
        other = self.operator.response(Load(load.on_faces * np.sign(mode.face_values), signed))[0]
        return other if np.abs(other).max() > np.abs(moved).max() else moved

    def round_off(self, found: Verified) -> tuple[Floats, float]:
        """How far u0 and any sum of the fluxes may be from those of the scheme itself.

        That is through round-off, through what the solver has left, and through the errors of those
        integrals that are within their tolerance.
        """
        form, errors = self.operator.form, self.given.errors
        load = Load(form.zeros(), [])
        load.on_faces[:, 0] = found.noise
        if not any(self.given.doubts):
            load = Load(load.on_faces + errors.on_faces, errors.on_cells)
        moved = self.effect_of(load)
        tolerated = max((doubt.tolerated + doubt.ruled_first for doubt in self.others), default=0.0)
        by_rule = [self._by_rule()] if any(own.error for own in form.forms) else []
        for more in (found.left, tolerated * self.u.cell_values, *by_rule):
            moved += np.copysign(1.0, np.vdot(moved, more)) * more
        supplied = load.on_faces.sum() + sum(own[:, 0].sum() for own in load.on_cells)
        return moved, float(found.flux_left + supplied)

    def _by_rule(self) -> Floats:
        """How far the rule for the coefficients may have moved u0.

        On a cell outside the sample that is taken to be the median of the sample.
        """
        u, moved = self.u, np.zeros(self.u.cell_values.shape)
        for form in u.forms:
            if error := form.error:
                order = np.argsort(form.block.cells)
                block = form.block.take(
                    order[np.searchsorted(form.block.cells[order], error.cells)]
                )
                outer = on_own_faces(u.face_values, block, u.jumps).reshape(len(block), -1)
                local = np.concatenate([u.cell_values[error.cells], outer], axis=1)
                sizes = np.abs(apply(error.matrices, local)).max(axis=1, keepdims=True)
                moved[form.block.cells], moved[error.cells] = np.median(sizes), sizes
        return moved

    def doubt(self) -> Shift | None:
        """How far unresolved integrals may have moved u0."""
        of_loads, others = (list(filter(None, own)) for own in (self.given.doubts, self.others))
        if not of_loads + others:
            return None
        moved = self.effect_of(self.given.errors) if of_loads else 0 * self.u.cell_values
        unbounded = [doubt for doubt in of_loads if np.isinf(doubt.shares).any()]
        worst = max(unbounded + others, key=lambda d: d.shares.max(), default=None)
        share = float(worst.shares.max()) if worst else 0.0
        by_share = min(share, 1.0) * self.u.cell_values
        is_by_share = worst and (share >= 1 or np.abs(by_share).max() >= np.abs(moved).max())
        reason = worst.reason if worst and is_by_share else of_loads[0].reason
        return Shift(np.abs(moved) + np.abs(by_share), share >= 1, reason)
