"""What every driver ends with: a `Solution`, made from its last solve."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from time import perf_counter

import numpy as np

from wgcli.core.equation import Posed
from wgcli.core.forms import BlockForm
from wgcli.core.function import WeakFunction
from wgcli.core.projection import check_range, project_on_cells, size_of
from wgcli.core.state import CellPolynomials
from wgcli.integrate.datum import Datum
from wgcli.measure.sensitivity import Sensitivity
from wgcli.measure.solution import Solution
from wgcli.measure.vector_values import values_of
from wgcli.numerics.arrays import Floats, Ints
from wgcli.numerics.dense import apply
from wgcli.problem.data import ProblemData


def _say_nothing(text: str) -> None:
    pass


@dataclass(frozen=True)
class Watch:
    """What a caller wants of a solve on the way. None of it changes the solution."""

    progress: Callable[[str], None] = _say_nothing  # It is told often how far the solve has come.
    errors: bool = False  # Whether to measure the error of each time step, for `l2_max`.
    frames: bool = False  # Whether to keep the solution at a series of times.


class Clock:
    """The seconds that each phase of a driver takes."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}
        self._last = perf_counter()

    def end(self, phase: str) -> None:
        """Note that a phase, which began when the one before ended, is over."""
        now = perf_counter()
        self.seconds[phase], self._last = now - self._last, now


def check_size(u: WeakFunction) -> None:
    """Refuse a final solution whose squares would underflow. One on the way may be that small."""
    check_range(u.mesh.source, float(np.abs(u.cell_values).max()), "values of the solution")


def solution_of(data: ProblemData, forms: list[BlockForm], solve: Sensitivity) -> Solution:
    """The solution that a solve has found, with its accuracy and its equation's checks.

    `data` and `forms` are those of a steady linear problem that it solves.
    """
    space, operator, u = forms[0].space, solve.operator, solve.u
    if (floating := operator.condensed.floating) and data.exact:
        size = size_of(space, data.exact)
        u = floating.fitted(u, project_on_cells(space, data.exact, size, "the exact solution")[0])
    pressures, enclosures = operator.condensed.pressures, operator.condensed.enclosures
    if enclosures and data.pressure and u.pressures is not None:
        u = operator.with_more_pressure(u, enclosures.shift_to_mean_of(u.pressures, data.pressure))
    solution = Solution(
        space,
        u.cell_values,
        u.face_values,
        u.jumps,
        u.pressures,
        data=data,
        forms=forms,
        sources=solve.given.sources,
        side_fluxes=solve.given.true_fluxes(u.verified.fluxes),
        solver=u.verified.report,
        balance=u.balance,
        degrees=space.degrees(),
        uncertainty=replace(solve, u=u).uncertainty(),
        moduli=pressures.laws.moduli if pressures and not pressures.is_incompressible else None,
        enclosures=enclosures,
    )
    # The resonance of a Jacobian tells how far its solution may be out, but is no wave's.
    resonance = None if data.is_nonlinear else solve.resonance
    findings, figures = Posed(data).equation.check(solution, operator, resonance)
    warnings = (*solution.degrees.warnings, *u.balance.warnings, *findings)
    return replace(solution, warnings=warnings, figures=figures)


def with_further_source(u: Solution, cell_values: Floats, masses: Floats) -> Solution:
    """The solution as that of a steady problem whose source gains the capacity times a v0.

    That is λ u0, or −∂u0/∂t. The estimator then serves as it is. `masses` are those of `Implicit`.
    """
    space, data = u.space, u.data
    further = CellPolynomials(space, cell_values, space.face_zeros())
    features = data.source.features + (data.capacity.features if data.capacity else ())
    source = Datum(partial(_whole_source, data.source, data.capacity, further), features)
    added, sources = apply(masses, cell_values) / space.mesh.cell_measures[:, None], []
    for index, old in enumerate(u.sources):
        new = old[:, :-1] + added[:, index :: space.components]
        left_out = old[:, -1] - np.square(old[:, :-1]).sum(axis=1)
        sources.append(np.column_stack([new, left_out + np.square(new).sum(axis=1)]))
    data = replace(data.derived(), source=source, source_by_parts=None)
    return replace(u, data=data, sources=sources)


def _whole_source(
    source: Datum, capacity: Datum | None, further: CellPolynomials, x: Floats, cells: Ints
) -> Floats:
    values = values_of(further, x, cells) if further.space.shape else further.values(x, cells)
    return source(x, cells) + (capacity(x, cells) if capacity else 1.0) * values
