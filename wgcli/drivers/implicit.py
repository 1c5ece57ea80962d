"""One implicit step, rate (capacity (u0 − history), v0) + a(u, v) = load(v), for a linear form.

A time step has this shape, and so has the shifted inverse of an eigenvalue problem.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from wgcli.core import Form, Operator, Posed, Space
from wgcli.core.action import Action
from wgcli.core.conditions import Boundary
from wgcli.core.floating import Leeway
from wgcli.core.forms import BlockForm
from wgcli.core.loads import DataLoad
from wgcli.core.state import State
from wgcli.measure.sensitivity import Sensitivity
from wgcli.numerics.arrays import Floats
from wgcli.problem.data import BoundaryPart, ProblemData

Result = TypeVar("Result")


class Inertia(NamedTuple):
    """A time step takes ∂u/∂t to be rate × (u0 − history)."""

    rate: float
    history: State


def lowest_rate(data: ProblemData, space: Space) -> float:
    """About the size of a low eigenvalue, from the metric, the capacity and the domain's width."""
    stiffness, capacity = np.inf, 0.0
    for block in space.blocks:
        tensors = block.tensors()
        stiffness = min(stiffness, 1.0 if tensors is None else np.einsum("nii->ni", tensors).min())
        capacity = max(capacity, block.values_inside(data.capacity).max() if data.capacity else 1.0)
    return float(stiffness / capacity / space.mesh.width**data.law.order)


class Implicit:
    """The operator of a form plus rate (capacity u0, v0). By default the form is the problem's."""

    def __init__(
        self,
        data: ProblemData,
        space: Space,
        solver: str,
        rate: float,
        form: Form | None = None,
        conditions: Sequence[BoundaryPart] | None = None,
    ) -> None:
        posed, u = Posed(data), space.unknown
        self.rate, self._mass = rate, rate * posed.mass(u, u)
        whole = (posed.form(u, u) if form is None else form) + self._mass
        self.operator = Operator(space, lambda u, v: whole, conditions or data.boundary, solver)

    @cached_property
    def mass(self) -> Action:
        """The term with the rate."""
        return Action(self.operator.condensed.forms, self._mass.terms)

    @cached_property
    def masses(self) -> Floats:
        """The matrix of (capacity u0, v0) on each cell."""
        return self.mass.on_cells() / self.rate

    @property
    def steady_form(self) -> Form:
        return Form(tuple(own for own in self.operator.form.terms if own not in self._mass.terms))

    @property
    def steady_forms(self) -> list[BlockForm]:
        """The form on each block, without the term with the rate."""
        whole = self.steady_form
        return [replace(form, whole=whole) for form in self.operator.condensed.forms]


class Latest(Generic[Result]):
    """The last result of some work, which is done again only if what it depends on has changed."""

    def __init__(self) -> None:
        self._key: list[object] | None = None
        self._result: Result | None = None

    def get(self, key: list[object], work: Callable[[], Result]) -> Result:
        if self._result is None or key != self._key:
            self._result = None  # The new result can then have its memory.
            self._key, self._result = key, work()
        return self._result

    def forget(self) -> None:
        self._result = None


@dataclass(frozen=True, eq=False)
class Step:
    """The solution of an implicit step, with all that went into it."""

    implicit: Implicit
    solve: Sensitivity
    left: Floats | None = None  # Further steps of Newton's method would add about this to u0.

    @cached_property
    def state(self) -> State:
        return State.of(self.solve.u)


class RightSides:
    """The load and the boundary values of a problem, each integrated only when its data change."""

    def __init__(self) -> None:
        self._load: Latest[tuple[DataLoad, Leeway]] = Latest()
        self._boundary: Latest[Boundary] = Latest()

    def load(self, data: ProblemData, operator: Operator) -> tuple[DataLoad, Leeway]:
        return self._load.get([*data.of_load], lambda: Posed(data).load(operator))

    def boundary(self, data: ProblemData, space: Space) -> Boundary:
        return self._boundary.get([*data.of_boundary], lambda: Posed(data).boundary(space))

    def solve(
        self,
        data: ProblemData,
        implicit: Implicit,
        guess: State,
        inertia: Inertia | None,
        more: DataLoad | None = None,
    ) -> Step:
        """The step for these data, with `more` added to their load."""
        operator = implicit.operator
        given, leeway = self.load(data, operator)
        boundary = self.boundary(data, operator.space)
        given = given + implicit.mass.load(inertia.history) if inertia else given
        given = given + more if more else given
        u = operator.solve(given.load, boundary, guess.guess, leeway=leeway)
        return Step(implicit, Sensitivity(operator, None, given, boundary, u))


class LinearSteps:
    """Implicit steps of a linear problem. A matrix is set up again only if it has changed."""

    def __init__(self, solver: str, sides: RightSides) -> None:
        self.solver, self.sides = solver, sides
        self._implicit: Latest[Implicit] = Latest()

    def solve(
        self, data: ProblemData, space: Space, guess: State, inertia: Inertia, tolerance: float
    ) -> Step:
        """The solve is verified, whatever the tolerance."""
        implicit = self._implicit.get(
            [inertia.rate, *data.of_operator],
            lambda: Implicit(data, space, self.solver, inertia.rate),
        )
        return self.sides.solve(data, implicit, guess, inertia)
