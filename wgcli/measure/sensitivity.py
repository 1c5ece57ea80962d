"""How far round-off, the solver and the errors of the data's integrals may have moved u_h."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from wgcli.core.conditions import Boundary, on_own_faces
from wgcli.core.function import WeakFunction
from wgcli.core.loads import DataLoad, Load
from wgcli.core.operator import Operator, Solved
from wgcli.core.resonance import Resonance
from wgcli.integrate.integration import Doubt
from wgcli.mesh.geometry import points_in_faces
from wgcli.numerics.arrays import Floats
from wgcli.numerics.dense import apply

# The floors multiply an effect by 3, so it need be right only to a third. Its solve may therefore
# have this many times the tolerance of other responses.
_SLACK = 10
# A solution has cancelled if it is below this share of what its source makes within one cell.
_CANCELLED = 1e-8
_OF_DIVERGENCE = 10 * float(np.finfo(float).eps)  # A pressure feels this share of u in div_w u.
ILL_CONDITIONED = 1e-9  # A response to round-off above this share of the solution is magnified.


@dataclass(frozen=True, eq=False)
class Shift:
    """How far unresolved integrals, or an iteration that stopped, may have moved a solution."""

    values: Floats  # They are laid out as u0 is.
    unbounded: bool  # Whether it may be any amount further.
    reason: str  # It says which datum, and where.

    def plus(self, other: Shift | None) -> Shift:
        """The two together, with the reason of the larger."""
        if other is None:
            return self
        worse = max(self, other, key=lambda shift: (shift.unbounded, shift.values.max()))
        return replace(worse, values=self.values + other.values)


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """How far a computed solution may be from that of the scheme itself."""

    # Round-off, the solver and the rules for the data may have moved u0 by the first, and any sum
    # of the fluxes out of the domain by the second.
    round_off: Floats
    flux_round_off: float
    shift: Shift | None
    cancelled_size: float  # If the source cancels by symmetry, u0 might have had this size.
    magnification: float = 1.0  # Extending u0 to a curve magnifies round-off by this factor.
    # This part of `round_off` is what time steps, Newton's method or an eigensolver have left.
    unsettled: Floats | None = None
    pressure_round_off: Floats | None = None  # This is to a pressure what `round_off` is to u0.

    def with_unsettled(self, moved: Floats, size: float, reason: str) -> Uncertainty:
        """With what an iteration has left of a u0 of this size. If it is small, it is round-off."""
        if np.abs(moved).max() > ILL_CONDITIONED * size:
            return self.with_shift(Shift(np.abs(moved), False, reason))
        round_off = self.round_off + np.copysign(1.0, np.vdot(self.round_off, moved)) * moved
        return replace(self, round_off=round_off, unsettled=moved)

    def with_shift(self, shift: Shift) -> Uncertainty:
        return replace(self, shift=shift.plus(self.shift))


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """A solution, with all that went into it."""

    operator: Operator
    resonance: Resonance | None
    given: DataLoad
    boundary: Boundary
    u: Solved

    def uncertainty(self) -> Uncertainty:
        transfer = self.operator.condensed.transfer
        most = max(transfer.strength, 1.0) if transfer else 1.0
        moved, of_fluxes = self._round_off()
        found = moved.cell_values, of_fluxes, self.shift(), self._cancelled_size(), most
        return Uncertainty(*found, pressure_round_off=moved.pressures)

    @property
    def _other_doubts(self) -> list[Doubt]:
        """The doubts about all integrals but the load's."""
        return [*self.boundary.doubts, *self.operator.condensed.doubts]

    def _effect_of(self, load: Load) -> WeakFunction:
        """How far a load of these sizes can move u.

        A load of one sign moves it most, unless a mode resonates: then one with its signs may.
        """
        if self.operator.space.pressure_size:
            return self.operator.response(self._swirling(load), _SLACK)
        if not self.resonance:
            return self.operator.response(load, _SLACK)
        u0, ub = self.resonance.mode.cell_values, self.resonance.mode.face_values
        signed = Load(load.on_cells * np.sign(u0), load.on_faces * np.sign(ub))
        effects = [self.operator.response(own) for own in (load, signed)]
        return max(effects, key=lambda effect: np.abs(effect.cell_values).max())

    def _swirling(self, load: Load) -> Load:
        """The load with each component put on one half of the domain, so that it turns too.

        An even load of one sign is a gradient, which a pressure would take up.
        """
        mesh = self.u.mesh
        offsets = points_in_faces(mesh, np.arange(mesh.n_faces))
        offsets -= np.median(offsets, axis=0)
        on_faces = 2.0 * (np.roll(offsets, -1, axis=1) * (-1) ** np.arange(mesh.dim) >= 0)
        on_cells = on_faces[mesh.cell_faces.values[mesh.cell_faces.offsets[:-1]]]
        pairs = zip((load.on_cells, load.on_faces), (on_cells, on_faces), strict=True)
        return Load(*(own * np.tile(weights, own.shape[1] // mesh.dim) for own, weights in pairs))

    def _round_off(self) -> tuple[WeakFunction, float]:
        """How far u and any sum of the fluxes may be from those of the scheme itself.

        That is through round-off, through what the solver has left, and through the errors of those
        integrals that are within their tolerance.
        """
        space, found, form = self.operator.space, self.u.verified, self.operator.condensed
        load = Load.zero(space)
        load.on_faces[:, : space.components] = found.noise
        if not any(self.given.doubts):
            load += self.given.errors
        effect = self._effect_of(load)
        moved = effect.cell_values
        tolerated = max((d.tolerated + d.ruled_first for d in self._other_doubts), default=0.0)
        by_rule = [self._by_rule()] if any(own.error for own in form.forms) else []
        for more in (found.left, tolerated * self.u.cell_values, *by_rule):
            moved += np.copysign(1.0, np.vdot(moved, more)) * more
        supplied = load.on_faces.sum() + load.on_cells[:, : space.components].sum()
        driven = (self.boundary.rounding * form.stiffness).max()
        if form.pressures and effect.pressures is not None and self.u.pressures is not None:
            of_p = (
                np.abs(effect.pressures)
                + np.abs(found.pressure_left)
                + tolerated * np.abs(self.u.pressures)
            )
            of_p[:, 0] += _OF_DIVERGENCE * np.abs(self.u.cell_values).max() * form.pressures.scales
            of_p += form.enclosures.error_for(self.boundary) if form.enclosures else 0.0
            effect = replace(effect, pressures=of_p)
        return effect, float(found.flux_left + supplied + driven)

    def _by_rule(self) -> Floats:
        """How far the rule for the weights may have moved u0.

        On a cell outside the sample that is taken to be the median of the sample.
        """
        u, moved = self.u, self.operator.space.cell_zeros()
        for form in self.operator.condensed.forms:
            if error := form.error:
                order = np.argsort(form.block.cells)
                rows = order[np.searchsorted(form.block.cells[order], error.cells)]
                block = form.block.take(rows)
                outer = on_own_faces(u.face_values, block, u.jumps).reshape(len(block), -1)
                local = np.concatenate([u.cell_values[error.cells], outer], axis=1)
                sizes = np.abs(apply(error.matrices, local)).max(axis=1, keepdims=True)
                moved[form.block.cells], moved[error.cells] = np.median(sizes), sizes
        return moved

    def shift(self) -> Shift | None:
        """How far unresolved integrals may have moved u0."""
        of_loads = [doubt for doubt in self.given.doubts if doubt]
        others = [doubt for doubt in self._other_doubts if doubt]
        if not of_loads and not others:
            return None
        moved = (
            self._effect_of(self.given.errors).cell_values if of_loads else 0 * self.u.cell_values
        )
        unbounded = [doubt for doubt in of_loads if np.isinf(doubt.relative_errors).any()]
        worst = max(unbounded + others, key=lambda doubt: doubt.relative_errors.max(), default=None)
        share = float(worst.relative_errors.max()) if worst else 0.0
        by_share = min(share, 1.0) * self.u.cell_values
        is_by_share = share >= 1 or np.abs(by_share).max() >= np.abs(moved).max()
        reason = worst.reason if worst and is_by_share else of_loads[0].reason
        return Shift(np.abs(moved) + np.abs(by_share), share >= 1, reason)

    def _cancelled_size(self) -> float:
        """If u0 is only the round-off of a source that cancels, the size that it might have had."""
        sizes = np.sqrt(np.abs(sum(source[:, -1] for source in self.given.sources)))
        total = 0.0
        for part in self.operator.condensed.parts:
            local = sizes[part.block.cells] * np.abs(part.interior.inverse[:, 0, 0])
            total += local @ part.form.measures**2
        size = float(total / self.u.mesh.cell_measures.sum())
        return size if np.abs(self.u.cell_values).max() < _CANCELLED * size else 0.0
