"""Newton's method, damped where it must be.

With the data frozen at w, the problem is a(w; u, v) = load(w; v). Given a Jacobian J, the next
iterate is the u with

    J(u, v) = load(w; v) − a(w; w, v) + J(w, v).

The linear terms of a and J cancel on the right, and so are never applied. Any J leaves the solution
as it is, so an old one serves while the steps fall quickly. A step is judged by the next one that
the same J gives (Deuflhard's test), which needs no norm of a residual.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from wgcli.core import Form, Posed, Space
from wgcli.core.action import Action, measured_load
from wgcli.core.state import State
from wgcli.core.tangent import is_nonlinear, tangent, tangent_condition
from wgcli.drivers.implicit import Implicit, Inertia, Latest, RightSides, Step
from wgcli.errors import ConvergenceError, ExpressionError, MethodError, SolverError
from wgcli.formulas.formula import ProblemError
from wgcli.integrate.datum import Datum
from wgcli.mesh.geometry import inner_points
from wgcli.mesh.mesh import Mesh
from wgcli.numerics.arrays import Floats
from wgcli.numerics.dense import TINY
from wgcli.problem.data import BoundaryPart, ProblemData

MOST_STEPS = 100  # From a start that is 1e9 times too large, u⁴ takes 70.
# The following are shares of the solution's size.
ROUND_OFF = 1e-14  # A step below this ends the iteration.
_NOISE = 1e-12  # So does one below this that falls slowly.
_STALLED = 1e-7  # So does one below this that does not fall at all, as rough integrals cause.
_VANISHED = 1e-6  # A solution that has fallen to this share of the largest iterate is taken as 0.
_SHORTEST = 1e-4  # No damped step is below this, unless it is also so much of the full one.

_FAST = 0.1  # A step falls slowly unless it is below this share of the one before.
_REUSED, _REUSED_IN_TIME = 1e-3, 0.03  # A Jacobian is kept while the steps fall by these factors.
_DESCENT = 1e-4  # A damped step must gain this share of what it would if the problem were linear.
_FAR_TOO_LONG = 10  # A step that makes the next one so many times longer is cut as much.
_SMOOTHING = (1e-8, 0.1)  # A Jacobian takes no slope below a share, within these, of the mean one.
_SHOWN = 5  # A failure shows so many residuals.

Failure = (ExpressionError, MethodError, SolverError)  # An iterate may cause any of these.


class Jacobian:
    """The derivative of a problem at w, as an operator."""

    def __init__(self, data: ProblemData, w: State, solver: str, rate: float) -> None:
        frozen = data.changed(w.frozen)
        linear, nonlinear = _split(frozen, w.space)
        capacity = data.capacity
        inertia = Datum(lambda x, cells: rate * capacity(x, cells)) if capacity else rate
        derivative = tangent(nonlinear, frozen.source, w, inertia)
        changed = {part: tangent_condition(part, w) for part in _nonlinear_parts(data)}
        conditions = [changed.get(part, part) for part in data.boundary]
        self.implicit = Implicit(data, w.space, solver, rate, linear + derivative, conditions)
        forms = self.implicit.operator.condensed.forms
        self.nonlinear = Action(forms, derivative.terms, list(changed.values()))


def _split(data: ProblemData, space: Space) -> tuple[Form, Form]:
    """The terms of the form that do not depend on u, and those that do."""
    terms = Posed(data).form(space.unknown, space.unknown).terms
    linear = tuple(term for term in terms if not is_nonlinear(term.datum))
    return Form(linear), Form(tuple(term for term in terms if term not in linear))


def _nonlinear_parts(data: ProblemData) -> list[BoundaryPart]:
    return [part for part in data.boundary if is_nonlinear(part.alpha) or is_nonlinear(part.value)]


class _Trial(NamedTuple):
    """An iterate, and the step that a Jacobian takes from it."""

    w: State
    step: Step
    length: float

    @property
    def change(self) -> State:
        return self.w.like(self.step.state.vector - self.w.vector)


class Newton:
    """Newton's method for a steady problem, or for one time step after another."""

    def __init__(
        self, solver: str, sides: RightSides, progress: Callable[[str], None] | None = None
    ) -> None:
        self.solver, self.sides, self.progress = solver, sides, progress
        self.steps = 0  # It has taken so many in all.
        self._jacobian: Latest[Jacobian] = Latest()
        self._smoothing = _SMOOTHING[1]
        self._made_at: State | None = None  # The Jacobian is that of this iterate.
        self._is_flat = False  # Whether that iterate had no slope, so that 1 stood in for it.

    @np.errstate(over="ignore", invalid="ignore")
    def solve(
        self,
        data: ProblemData,
        space: Space,
        guess: State,
        inertia: Inertia | None = None,
        tolerance: float = ROUND_OFF,
    ) -> Step:
        """The step from an iterate that is right to this share of its size."""
        attempt = partial(self._attempt, data, inertia)
        lengths: list[float] = []
        largest = 0.0
        try:
            trial = attempt(State(space, guess.vector))
            while True:
                largest = max(largest, trial.w.largest)
                size = max(trial.step.state.largest, _VANISHED * largest) + TINY
                is_slow = bool(lengths) and trial.length > _FAST * lengths[-1]
                lengths.append(trial.length)
                if trial.length <= size * (max(_NOISE, tolerance) if is_slow else tolerance):
                    break
                if self.progress:
                    self.progress(f"Newton's step {len(lengths)}, of size {trial.length:.1e}")
                if len(lengths) > MOST_STEPS:
                    raise SolverError(f"It has taken {MOST_STEPS} steps")
                self._smoothing = float(np.clip(trial.length / size, *_SMOOTHING))
                is_small = trial.length <= _STALLED * size
                if (better := self._improved(attempt, trial, inertia, is_small)) is None:
                    break
                trial, self.steps = better, self.steps + 1
        except Failure as error:
            self._jacobian.forget()
            raise _failure(space.mesh, lengths, error) from error
        return replace(trial.step, left=trial.change.cell_values)

    def _attempt(self, data: ProblemData, inertia: Inertia | None, w: State) -> _Trial:
        """The step from w, by the Jacobian at hand or else by that of w."""
        rate = inertia.rate if inertia else 0.0
        linear = [datum for datum in data.of_operator if not datum.nonlinearity]
        jacobian = self._jacobian.get([rate, *linear], lambda: self._jacobian_at(data, w, rate))
        frozen = data.changed(w.frozen)
        whole = measured_load(_split(frozen, w.space)[1], _nonlinear_parts(frozen), w)
        more = jacobian.nonlinear.load(w) + -whole
        step = self.sides.solve(frozen, jacobian.implicit, w, inertia, more)
        return _Trial(w, step, w.like(step.state.vector - w.vector).largest)

    def _jacobian_at(self, data: ProblemData, w: State, rate: float) -> Jacobian:
        """A weight such as |∇u|² vanishes with the slope, so that is kept from 0."""
        self._made_at, self._is_flat = w, False
        if _uses_slope(data):
            mesh = w.space.mesh
            gradients = w.function.weak_gradients(centres(mesh), np.arange(mesh.n_cells))
            mean = np.average(
                np.linalg.norm(gradients[:, :, 0], axis=0), weights=mesh.cell_measures
            )
            self._is_flat = mean <= ROUND_OFF * w.largest / mesh.cell_diameters.min()
            w = replace(w, least_slope=1.0 if self._is_flat else self._smoothing * float(mean))
        return Jacobian(data, w, self.solver, rate)

    def _improved(
        self,
        attempt: Callable[[State], _Trial],
        trial: _Trial,
        inertia: Inertia | None,
        is_small: bool,
    ) -> _Trial | None:
        """The next iterate and its step. It is None if a small step cannot be improved on."""
        better = None
        if self._made_at is not trial.w:  # An old Jacobian may only take whole steps.
            with suppress(*Failure):
                better = attempt(trial.step.state)
            if better is None or better.length > trial.length / 2:
                self._jacobian.forget()
                trial, better = attempt(trial.w), None
        if better is None:
            better = self._damped(attempt, trial, is_small)
        reused = _REUSED_IN_TIME if inertia else _REUSED
        if better and better.length > max(reused * trial.length, _NOISE * better.w.largest):
            self._jacobian.forget()
            return attempt(better.w)
        return better

    def _damped(
        self, attempt: Callable[[State], _Trial], trial: _Trial, is_small: bool
    ) -> _Trial | None:
        """The iterate on the way of a step whose own step is shortest, as halving finds it."""
        w, change, share = trial.w, trial.change.vector, 1.0
        best: _Trial | None = None
        obstacle = "No damped step comes nearer to a solution"
        while share > _SHORTEST or share * trial.length > _SHORTEST * (w.largest or ROUND_OFF):
            try:
                found = attempt(w.like(w.vector + share * change))
                ratio = found.length / trial.length
            except Failure as error:
                ratio = np.inf
                if isinstance(error, ProblemError):  # A formula has no value there, or a wrong one.
                    obstacle = f"A step leads out of range: {error}"
            if best and not ratio < best.length / trial.length:
                return best
            # With a slope that only stands in, a step may be far too short to show a gain.
            if ratio < (1 + _DESCENT if self._is_flat else 1 - _DESCENT * share):
                best = found
                if ratio <= 1 - share / 2:
                    return best
            if is_small and share < 1:
                return None
            share /= _FAR_TOO_LONG if ratio > _FAR_TOO_LONG else 2
        if best is None:
            raise SolverError(obstacle)
        return best


def _failure(mesh: Mesh, lengths: list[float], cause: Exception) -> ConvergenceError:
    reason = str(cause).removeprefix(f"{mesh.source}: ").rstrip(".")
    shown = ", ".join(f"{length:.2e}" for length in lengths[-_SHOWN:])
    residuals = f" Its last residuals, as changes of u, were {shown}." if lengths else ""
    return ConvergenceError(
        f"{mesh.source}: Newton's method did not converge.{residuals} {reason[:1].upper()}"
        f"{reason[1:]}.",
        has_started=bool(lengths),
    )


def _uses_slope(data: ProblemData) -> bool:
    return any(own.nonlinearity and own.nonlinearity.by_slope for own in data.of_operator)


def centres(mesh: Mesh) -> Floats:
    return inner_points(mesh).T[:, :, None]
