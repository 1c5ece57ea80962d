"""Correct an approximation of ub until it has settled, and tell how accurate it then is."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import partial

import numpy as np

from wgcli.core.conditions import Boundary
from wgcli.core.loads import Load
from wgcli.core.system.condensed_form import CondensedForm
from wgcli.core.system.corrector import Corrector
from wgcli.errors import SolverError
from wgcli.numerics.arrays import Floats
from wgcli.numerics.dense import TINY
from wgcli.solvers.linear import SolverReport
from wgcli.support.threads import map_chunks, slices

_EPS = float(np.finfo(float).eps)
_ROWS = 2**14  # Sums run over so many faces at once, which stay in the processor's cache.
# Where u is constant, all fluxes are round-off. So their changes are judged against at least this
# share of the flux that u would drive if it fell to 0 across one cell.
_LEAST_FLUX = 1e-10

# The following are shares of the values, or of the fluxes.
_TENTH_DIGIT = 1e-11  # This may be left to correct: well under half a unit of the last digit.
_OF_ERROR = 1e-5  # So may this share of the likely discretisation error, if that is less.
_ROUND_OFF = 8 * np.finfo(float).eps  # No solve aims at less than this.
_NOISE = 1e-12  # Below this, a correction that does not fall is round-off.
_UNSETTLED = 0.1  # Round-off above this leaves no solution.
_STALLED = 1e-9  # The last solver may stall below this, at the price of some digits.

# The first correction has one of these tolerances, and the second then takes the other digits.
_FIRST_TOLERANCE, _FROM_GUESS = 1e-8, 1e-5
# A solver that ends within so many iterations is believed to meet so many times its tolerance.
_FEW_ITERATIONS, _MARGIN = 60, 3
_TO_SPARE = 3  # The next guess of a series may be so many times worse than the last.
_FAST, _SLOW = 0.01, 0.5  # A correction is fast or slow by its ratio to the one before.
_LEFT_IF_FAST = 0.1  # A fast correction leaves this share of itself, if nothing else is known.
_STUCK = 0.2  # A step of less than this share of its correction is as good as none.
_OF_STRENGTH = 0.1  # With curves, no tolerance is below this share of `Transfer.strength`.
_OF_AIM = 0.01  # With curves, a direct solver's aim shrinks to this share, as its steps are cheap.
_PATIENCE = 30  # A solver fails if so many corrections together are slow.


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
        self.from_cells = carried[0] + carried[1]
        self.carried = carried[..., self.means].copy()
        del carried  # The first residual can have its memory.
        self.outlets = np.flatnonzero(form.fixed | (form.space.mesh.face_cells[:, 1] < 0))
        self.supply = float(np.abs(load.on_cells[:, self.means]).sum())
        stiffness, loads = np.abs(form.stiffness), np.abs(self.carried)
        self.total_stiffness, self.least_stiffness = stiffness.sum() + TINY, stiffness.min()
        self.load_sizes = loads[0] + loads[1] + np.abs(load.on_faces[:, self.means])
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
        if transfer := form.transfer:
            u0 = transfer.cell_values([self.values, self.tail], self.jumps, self.load.on_cells)
            transfer.add_fluxes(sides, u0, self.load.on_cells)
            transfer.gains.take_off_robin(self.residual, u0)
        self.fluxes, given = np.empty(self.carried.shape), self.residual[form.natural, self.means]

        def subtract(rows: slice) -> None:
            np.add(sides[:, rows, self.means], self.carried[:, rows], out=self.fluxes[:, rows])
            for part in (self.from_cells[rows], sides[0, rows], sides[1, rows]):
                self.residual[rows] -= part

        map_chunks(subtract, slices(sides.shape[1], _ROWS))
        self.fluxes[0, form.natural] = given
        self.outflows = self.fluxes[:, self.outlets].sum(axis=0)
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
        on_cells = in_sum + in_row * mesh.cell_diameters / mesh.width
        first, second = np.append(on_cells, 0.0)[mesh.face_cells.T]
        return (first + second)[:, None] + _EPS * self.load_sizes

    def is_round_off(self) -> bool:
        """Whether nothing else is left of the residual."""
        return bool(np.abs(self.residual).mean() <= self.cell_noise[0].mean() + self.noise().mean())


@dataclass(frozen=True, eq=False)
class Verified:
    """The solution for one load."""

    face_values: Floats
    fluxes: (
        Floats  # Each cell's residual for vb = 1 on a face is its flux, (2, n_faces, components).
    )
    left: Floats  # Further corrections would add about this to u0.
    flux_left: float  # They would move any sum of the fluxes out of the domain by at most this.
    noise: Floats  # This load on the faces' means stands for round-off.
    report: SolverReport

    @classmethod
    def of(cls, iterate: Iterate, left: float, report: SolverReport) -> Verified:
        """The result, if the share `left` of the iterate's last step may be left to add."""
        flux_left = left * iterate.flux_step + iterate.imbalance()
        step, noise = left * iterate.step, iterate.noise()
        return cls(iterate.values, iterate.fluxes, step, flux_left, noise, report)


def settle(iterate: Iterate, corrector: Corrector, is_near: bool, reduction: float) -> Verified:
    """Correct until what is left is within the aim, or is round-off.

    Moves and aims are pairs of shares: of the values, and of the fluxes. The first correction shows
    nothing of what it leaves, so there are at least two. But in a series of solves from good
    guesses, as in time, one will do once the solver has been seen to meet its tolerance.
    """
    first, iterations = corrector.size(iterate.residual), 0
    tolerance, mixing = _FROM_GUESS if is_near else _FIRST_TOLERANCE, _Mixing()
    sufficient, transfer = corrector.sufficient if is_near else None, iterate.form.transfer
    tolerance = first_tolerance = sufficient or tolerance
    # The matrix knows nothing of the curves, so a correction gains no more than they allow.
    least = _OF_STRENGTH * transfer.strength if transfer else 0.0
    moves: list[Floats] = []
    while True:
        tolerance = max(tolerance, min(least, corrector.rough))
        parts, spent = corrector.correction(iterate.residual, tolerance)
        iterations += spent
        iterate.add(mixing.step(parts, iterate), proposed=mixing.corrections[-1])
        moved, unsolved = iterate.moved(), iterate.unsolved()
        if not np.isfinite(moved).all():
            raise SolverError("the solution overflows double precision")
        moves.append(np.maximum(moved, unsolved))
        left = _left(moves, tolerance, spent)
        aims = np.maximum([_aim(iterate), _TENTH_DIGIT], reduction * moves[0][0])
        aims *= _OF_AIM if least and not spent else 1.0
        excess = (np.maximum(left * moved, unsolved) / aims).max()
        if excess <= 1 and (len(moves) > 1 or sufficient or not moves[0].any()):
            break
        sizes = np.max(moves, axis=1)
        if len(moves) > 1 and sizes[-1] > _SLOW * sizes[-2]:
            if sizes[-1] < _NOISE or iterate.is_round_off():
                break
            corrector.tighten()
        earlier, recent = sizes[:-_PATIENCE], sizes[-_PATIENCE:]
        if recent.min() > _SLOW * earlier.min(initial=np.inf):
            if recent.max() > _STALLED or corrector.solver.has_successor:
                raise SolverError("the system is too ill-conditioned for double precision")
            left = recent.sum() / sizes[-1]
            break
        tolerance = float(np.clip(1 / (excess + TINY), _FIRST_TOLERANCE, corrector.rough))
    if is_near and not transfer:
        corrector.sufficient = _sufficient(moves, aims, first_tolerance, corrector, spent)
    if left * moves[-1].max() > _UNSETTLED:
        raise SolverError("the system is singular in double precision")
    residual = corrector.size(iterate.residual) / (first + TINY)
    return Verified.of(iterate, left, SolverReport(corrector.name, iterations, residual))


def _sufficient(
    moves: list[Floats], aims: Floats, tolerance: float, corrector: Corrector, iterations: int
) -> float | None:
    """The tolerance at which one correction would have done, unless the solver is in doubt."""
    is_believed = iterations <= _FEW_ITERATIONS and len(moves) <= 2
    allowed = np.maximum(_MARGIN * tolerance * moves[0], aims)
    if not is_believed or any((move > allowed).any() for move in moves[1:]):
        return None
    wanted = (aims / (_TO_SPARE * _MARGIN * moves[0] + TINY)).min()
    return float(np.clip(wanted, _FROM_GUESS, corrector.rough if iterations else _FROM_GUESS))


def _left(moves: list[Floats], tolerance: float, iterations: int) -> float:
    """The share of itself that the last correction has left to correct."""
    before = np.clip(moves[-2], _NOISE, 1.0) if len(moves) > 1 else np.inf
    if (ratio := float((moves[-1] / before).max())) > _FAST:
        return 1.0
    is_believed = len(moves) == 1 or 0 < iterations <= _FEW_ITERATIONS
    return _MARGIN * max(tolerance, ratio) if is_believed else _LEFT_IF_FAST


def _aim(iterate: Iterate) -> float:
    """The share of the values that may be left to correct.

    The top coefficients of ub are about h^q, and the error of u0 is a power of h less.
    """
    mesh, method = iterate.form.space.mesh, iterate.form.space.method
    highest = max(method.k, method.q, method.order)
    error = (mesh.n_cells ** (-1 / mesh.dim)) ** (highest + 1 - method.q)
    error *= np.abs(iterate.values[:, -iterate.form.space.components :]).max() / iterate.size
    return float(np.clip(_OF_ERROR * error, _ROUND_OFF, _TENTH_DIGIT))


@dataclass(eq=False)
class _Mixing:
    """Anderson's acceleration, for a matrix whose round-off has spoilt a few smooth modes.

    That happens on very thin domains. Corrections then fall slowly, or grow.
    """

    corrections: list[Floats] = field(default_factory=list)
    steps: list[Floats] = field(default_factory=list)
    length: float = np.inf  # This is the size of the last correction.

    def step(self, parts: list[Floats], iterate: Iterate) -> list[Floats]:
        """What to add for this correction: itself, unless it is slow, and more than round-off."""
        correction = sum(parts[1:], parts[0])
        last, length = self.length, float(np.abs(correction).max())
        self.length = length
        is_fast = len(self.steps) < 2 and not length > _FAST * last
        if is_fast or not length > _NOISE * iterate.size or iterate.is_round_off():
            self.corrections, self.steps = [correction], [correction]
            return parts
        self.corrections.append(correction)
        changes = np.diff(self.corrections, axis=0)
        columns = changes.reshape(len(changes), -1).T
        lengths = np.linalg.norm(columns, axis=0) + TINY
        weights = np.linalg.lstsq(columns / lengths, correction.ravel())[0] / lengths
        step = correction - np.tensordot(weights, changes + self.steps, axes=1)
        # If the last step changed next to nothing, another short one would not either.
        is_stuck = max(np.abs(changes[-1]).max(), np.abs(step).max()) < _STUCK * length
        self.steps.append(correction if is_stuck else step)
        return self.steps[-1:]
