"""Correct an approximation of ub until it has settled, and tell how accurate it then is."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import partial

import numpy as np

from wgcli.core.conditions import Boundary
from wgcli.core.function import WeakFunction
from wgcli.core.loads import Load
from wgcli.core.system.condensed_form import CondensedForm
from wgcli.core.system.corrector import Correction, Corrector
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
    """ub is `values` + `tail`. A face's first unknowns are its `means`, whose rows are fluxes.

    Any pressure is kept with the mean 0 on each enclosed part.
    """

    def __init__(
        self, form: CondensedForm, load: Load, boundary: Boundary, guess: WeakFunction | None
    ) -> None:
        self.form, self.load, self.jumps = form, load, boundary.jumps
        self.values = boundary.values.copy()
        self.pressures = form.pressures.zeros() if form.pressures else None
        if guess is not None:
            self._start_from(guess)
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
        self.pressure_step = form.pressures.zeros() if form.pressures else None
        self.defects: Floats | None = None  # They are those of the pressure's own equations.
        self._evaluate()

    def _start_from(self, guess: WeakFunction) -> None:
        """Take what is not prescribed from a guess, which may have a lower degree."""
        form, start = self.form, self.form.space.face_zeros()
        first, own_first = (own.components * own.faces.size for own in (guess.space, form.space))
        values, slopes = np.hsplit(guess.face_values, [first])
        start[:, :first], start[:, own_first : own_first + slopes.shape[1]] = values, slopes
        if form.holds:
            form.holds.clear(start)
        self.values[~form.fixed] += start[~form.fixed]
        if self.pressures is not None and guess.pressures is not None:
            self.pressures[:, : guess.pressures.shape[1]] = guess.pressures
            self.pressures = form.without_means(self.pressures)

    def _evaluate(self) -> None:
        form, p = self.form, self.pressures
        sides, self.cell_noise = form.times(self.values, self.tail, self.jumps)
        self.residual = form.less_face_terms(self.load.on_faces, self.values, self.tail)
        if p is not None:
            sides += form.forces(p)
            self.defects = form.defects(
                form.function(self.values, self.load.on_cells, self.jumps, p)
            )
        if transfer := form.transfer:
            on_cells = form.with_pressure(self.load.on_cells, p)
            u0 = transfer.cell_values([self.values, self.tail], self.jumps, on_cells)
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
        if form.holds:
            form.holds.clear(self.residual)
        self.size = float(np.abs(self.values[:, self.means]).max() + self.least_size + TINY)

    def packed(self, correction: Correction) -> list[Floats]:
        """The parts of a correction. With a pressure it is one flat array, in the units of u."""
        if not (pressures := self.form.pressures):
            return correction.parts
        assert correction.pressures is not None
        return [np.append(correction.parts[0], correction.pressures / pressures.scales[:, None])]

    def _unpacked(self, step: Floats) -> tuple[Floats, Floats | None]:
        if not (pressures := self.form.pressures):
            return step, None
        of_ub, of_p = np.split(step, [self.values.size])
        of_p = of_p.reshape(len(pressures.scales), -1) * pressures.scales[:, None]
        return of_ub.reshape(self.values.shape), of_p

    def add(self, parts: list[Floats], proposed: Floats) -> None:
        """Take a `packed` step, which counts as no smaller than the `proposed` correction."""
        for of_ub, of_p in map(self._unpacked, parts):
            map_chunks(partial(self._add_rows, of_ub), slices(len(of_ub), _ROWS))
            if self.pressures is not None and of_p is not None:
                self.pressures += of_p
        step = sum(parts[1:], parts[0])
        if step is not proposed:
            step = max(step, proposed, key=np.linalg.norm)
        step, self.pressure_step = self._unpacked(step)
        on_cells = None
        if self.form.pressures and self.pressure_step is not None:
            on_cells = self.form.pressures.load_on_cells(self.pressure_step)
        before, self.step = self.outflows, self.form.cell_values(step, on_cells)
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
        """By what share the last step moved u0, and the fluxes or any pressure."""
        of_fluxes = self.flux_step / self._turnover()
        if self.form.pressures and self.pressures is not None and self.pressure_step is not None:
            sizes = np.abs(self.pressures).max() + self.size * self.form.pressures.scales[:, None]
            of_fluxes = max(of_fluxes, np.abs(self.pressure_step / sizes).max())
        return np.array([np.abs(self.step).max() / self.size, of_fluxes])

    def _leak(self) -> float:
        """The least move of u that the pressure's equations call for."""
        pressures = self.form.pressures
        return pressures.leak(self.defects) if pressures and self.defects is not None else 0.0

    def unsolved(self) -> Floats:
        """The least moves that the residual calls for, since a solver can overlook it."""
        step = np.abs(self.residual).sum() / self.total_stiffness + self._leak()
        return np.array([step / self.size, self.imbalance() / self._turnover()])

    def _turnover(self) -> float:
        least = _LEAST_FLUX * self.size * self.least_stiffness
        least += self.flux_noise() / _TENTH_DIGIT
        return float(np.abs(self.outflows).sum() + self.supply + least + TINY)

    def flux_noise(self) -> float:
        """How far the rounding of the images of u may move any sum of the fluxes."""
        return float(self.cell_noise[2, self.form.space.mesh.face_cells[self.outlets, 0]].sum())

    def imbalance(self) -> float:
        """By how much the fluxes miss the sources."""
        return float(sum(abs(column.sum()) for column in self.residual[:, self.means].T))

    def noise(self) -> Floats:
        """A load on each face's means that moves the solution as far as round-off may.

        Errors that add up to 0 in a cell act as a dipole, whose effect is less by the cell's share
        of the domain's width.
        """
        mesh, (in_row, in_sum, _) = self.form.space.mesh, self.cell_noise
        on_cells = in_sum + in_row * mesh.cell_diameters / mesh.width
        first, second = np.append(on_cells, 0.0)[mesh.face_cells.T]
        sizes = self.load_sizes
        if self.pressures is not None:
            of_cells = np.append(np.abs(self.pressures).sum(axis=1), 0.0)[mesh.face_cells]
            sizes = sizes + (mesh.face_measures * of_cells.sum(axis=1))[:, None]
        return (first + second)[:, None] + _EPS * sizes

    def is_hidden(self) -> bool:
        """Whether the rounding of the images of u hides all that is left of the residual."""
        return bool(np.abs(self.residual).mean() < self.cell_noise[2].mean())

    def is_round_off(self) -> bool:
        """Whether nothing else is left of the residual."""
        noise = self.cell_noise[0].mean() + self.noise().mean()
        return bool(
            np.abs(self.residual).mean() <= noise and self._leak() <= _ROUND_OFF * self.size
        )


@dataclass(frozen=True, eq=False)
class Verified:
    """The solution for one load."""

    face_values: Floats
    pressures: Floats | None
    # Each cell's residual for vb = 1 on a face is its flux, (2, n_faces, components).
    fluxes: Floats
    left: Floats  # Further corrections would add about this to u0.
    flux_left: float  # They would move any sum of the fluxes out of the domain by at most this.
    pressure_left: Floats | float  # They would add about this to the pressure.
    noise: Floats  # This load on the faces' means stands for round-off.
    report: SolverReport

    @classmethod
    def of(cls, iterate: Iterate, left: float, report: SolverReport) -> Verified:
        """The result, if the share `left` of the iterate's last step may be left to add."""
        flux_left = left * iterate.flux_step + iterate.imbalance() + iterate.flux_noise()
        step, noise = left * iterate.step, iterate.noise()
        of_p = 0.0 if iterate.pressure_step is None else left * iterate.pressure_step
        found = iterate.values, iterate.pressures, iterate.fluxes
        return cls(*found, step, flux_left, of_p, noise, report)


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
        correction = corrector.correction(iterate.residual, iterate.defects, tolerance)
        parts, spent = iterate.packed(correction), correction.iterations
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
            is_far = recent.max() > _STALLED and not iterate.is_hidden()
            if is_far or corrector.solver.has_successor:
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
    space = iterate.form.space
    mesh, method, top = space.mesh, space.method, space.components * (space.faces.size - 1)
    highest = max(method.k, method.q, method.order)
    error = (mesh.n_cells ** (-1 / mesh.dim)) ** (highest + 1 - method.q)
    error *= np.abs(iterate.values[:, top : top + space.components]).max() / iterate.size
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
