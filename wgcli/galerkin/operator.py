"""The discrete operator, which solves for any number of loads and verifies each result.

A solver only proposes corrections. Each is added to ub in twice the working precision, and the
residual is formed anew, cell by cell. A solution stands once a correction moves neither its values
nor its fluxes. That last correction, and the response to round-off, tell how accurate it is.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from wgcli.errors import SolverError
from wgcli.galerkin.system.condensed_form import CondensedForm, Load
from wgcli.galerkin.system.corrector import Corrector
from wgcli.galerkin.system.interfaces import Jumps
from wgcli.numerics.arrays import Floats
from wgcli.numerics.dense import TINY
from wgcli.solvers.catalogue import SOLVERS
from wgcli.solvers.linear import SolverReport

_EPS = float(np.finfo(float).eps)
# What may be left to correct, as a share of the values or of the fluxes:
_TENTH_DIGIT = 1e-11  # well under half a unit of the last digit that is printed
_OF_ERROR = 1e-5  # of the likely discretisation error, if that is less
_ROUND_OFF = 8 * _EPS  # but never less than this
_NOISE = 1e-12  # below this share, a correction that does not fall is round-off
_UNSETTLED = 0.1  # and round-off above this leaves no solution
_STALLED = 1e-9  # the last solver may stall below this, at the price of some digits

_FIRST_TOLERANCE, _FROM_GUESS = 1e-8, 1e-5  # the second correction then takes the other digits
_MARGIN = 3  # on the error that a correction is thought to leave
_FAST, _SLOW = 0.01, 0.5  # ratios of a correction to the one before
_STUCK = 0.2  # of a correction, for a step that is as good as none
_PATIENCE = 30  # a solver fails if so many corrections together are slow
_LEAST_FLUX = 1e-10  # of the flux that a step of |u| across a cell drives; less needs no digits


@dataclass(frozen=True, eq=False)
class Boundary:
    """What is prescribed of ub."""

    values: Floats  # like ub: Q_b g on the Dirichlet faces, and 0 elsewhere
    jumps: Jumps | None = None


@dataclass(frozen=True, eq=False)
class Verified:
    """The solution for one load."""

    face_values: Floats
    fluxes: Floats  # (n_faces, 2): the residual for vb = 1 of the equations of each face's cells
    left: Floats  # like u0: the size of what further corrections would add
    flux_left: float  # and how far they would move any sum of the fluxes out of the domain
    noise: Floats  # per face: a load on its mean that stands for round-off
    report: SolverReport


class Operator:
    """With the first of the solvers `names` that succeeds. It is set up once, when first needed."""

    def __init__(self, form: CondensedForm, names: tuple[str, ...]) -> None:
        self.form, self.names = form, names

    @cached_property
    def corrector(self) -> Corrector | None:
        """None if there are no unknowns."""
        try:
            return None if self.form.fixed.all() else Corrector(self.form, self.names)
        except SolverError as error:
            raise self._failure(error) from error

    def solve(
        self,
        load: Load,
        boundary: Boundary | None = None,
        guess: Floats | None = None,
        of_guess: float = 0.0,
    ) -> Verified:
        """With Dirichlet values of 0 unless they are given.

        A `guess` of ub saves only time. If just its error is wanted, a correction may be the last
        once it is the share `of_guess` of the first.
        """
        boundary, corrector = boundary or Boundary(self.form.zeros()), self.corrector
        while True:
            iterate = _Iterate(self.form, load, boundary, guess)
            if not corrector:
                return iterate.verified(0.0, SolverReport(self.names[0], 0, 0.0))
            try:
                return _settle(iterate, corrector, guess is not None, of_guess)
            except SolverError as error:
                if not corrector.solver.give_way():
                    raise self._failure(error) from error

    def response(self, load: Load) -> tuple[Floats, Floats]:
        """Roughly u0 and ub for a load, with Dirichlet values of 0. It is not verified."""
        values, carried = self.form.zeros(), self.form.carried_to_faces(load.on_cells)
        residual = load.on_faces - carried[:, 0] - carried[:, 1]
        while self.corrector:
            try:
                values = sum(self.corrector.correction(residual, self.corrector.rough)[0], values)
                break
            except SolverError as error:
                if not self.corrector.solver.give_way():
                    raise self._failure(error) from error
        return self.form.cell_values(values, load.on_cells), values

    def _failure(self, error: SolverError) -> SolverError:
        data = self.form.data
        remedy = "Look" if SOLVERS[self.names[-1]].factorises else "Try the direct solver, or look"
        text = (
            f"{self.form.space.mesh.source}: the linear solver failed: {error}. {remedy} for "
            "degenerate cells (wgcli inspect) and extreme coefficients."
        )
        if data.is_reaction_negative or data.is_alpha_negative:
            datum = "reaction" if data.is_reaction_negative else "alpha"
            text += f" The negative {datum} may be at an eigenvalue, where no solution is unique."
        if data.convection:
            text += " Where diffusion is weak, the inflow needs a Dirichlet or Robin condition."
        return SolverError(text)


class _Iterate:
    """ub as `values` + `tail`, with its residual and its fluxes."""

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

    def moved(self) -> tuple[float, float]:
        """By what share the last step moved u0, and the fluxes."""
        return float(np.abs(self.step).max() / self.size), self.flux_step / self._turnover()

    def unsolved(self) -> tuple[float, float]:
        """The least moves that the residual calls for, since a solver can overlook it."""
        step = np.abs(self.residual).sum() / (np.abs(self.form.stiffness).sum() + TINY)
        return float(step / self.size), self.imbalance() / self._turnover()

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

    def aim(self) -> float:
        """The share of the values that may be left to correct.

        The top coefficients of ub are about h^q, and the error of u0 is a power of h less.
        """
        mesh, method = self.form.space.mesh, self.form.space.method
        error = (mesh.n_cells ** (-1 / mesh.dim)) ** (method.k + 1 - method.q)
        error *= np.abs(self.values[:, -1]).max() / self.size
        return float(np.clip(_OF_ERROR * error, _ROUND_OFF, _TENTH_DIGIT))

    def verified(self, left: float, report: SolverReport) -> Verified:
        """If this share of the last step may be left to add."""
        fluxes, flux_left = self.sides[:, :, 0].copy(), left * self.flux_step + self.imbalance()
        return Verified(self.values, fluxes, left * self.step, flux_left, self.noise(), report)


def _settle(iterate: _Iterate, corrector: Corrector, is_near: bool, of_guess: float) -> Verified:
    """Correct until what is left is within the aim, or is round-off.

    A correction leaves a share of itself: its tolerance, or its ratio to the one before if that is
    more. So the first shows nothing, and there are always two.
    """
    first, iterations = corrector.size(iterate.residual), 0
    tolerance, mixing = _FROM_GUESS if is_near else _FIRST_TOLERANCE, _Mixing()
    history: list[float] = []
    while True:
        parts, spent = corrector.correction(iterate.residual, tolerance)
        iterations += spent
        iterate.add(mixing.step(parts, iterate), proposed=mixing.corrections[-1])
        of_values, of_fluxes = iterate.moved()
        if not np.isfinite(moved := max(of_values, of_fluxes)):
            raise SolverError("the solution overflows double precision")
        unsolved = iterate.unsolved()
        moved = max(moved, *unsolved)
        ratio = moved / (history[-1] + TINY) if history else 0.0
        history.append(moved)
        left = 1.0 if ratio > _FAST else _MARGIN * max(tolerance, ratio)
        aim = max(iterate.aim(), of_guess * history[0])
        shares = np.maximum(left * np.array([of_values, of_fluxes]), unsolved)
        excess = max(shares / [aim, max(aim, _TENTH_DIGIT)])
        if excess <= 1 and (len(history) > 1 or not moved):
            break
        if ratio > _SLOW and (moved < _NOISE or iterate.is_round_off()):
            break
        recent = history[-_PATIENCE:]
        if min(recent) > _SLOW * min(history[:-_PATIENCE], default=np.inf):
            if max(recent) > _STALLED or corrector.solver.has_successor:
                raise SolverError("the system is too ill-conditioned for double precision")
            left = sum(recent) / moved
            break
        if ratio > _SLOW:
            corrector.tighten()
        tolerance = float(np.clip(1 / (excess + TINY), _FIRST_TOLERANCE, corrector.rough))
    if left * moved > _UNSETTLED:
        raise SolverError("the system is singular in double precision")
    residual = corrector.size(iterate.residual) / (first + TINY)
    return iterate.verified(left, SolverReport(corrector.solver.name, iterations, residual))


@dataclass(eq=False)
class _Mixing:
    """Anderson's acceleration, for a matrix whose round-off has spoilt a few smooth modes.

    That happens on very thin domains. Corrections then fall slowly, or grow.
    """

    corrections: list[Floats] = field(default_factory=list)
    steps: list[Floats] = field(default_factory=list)
    length: float = np.inf  # of the last correction

    def step(self, parts: list[Floats], iterate: _Iterate) -> list[Floats]:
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
