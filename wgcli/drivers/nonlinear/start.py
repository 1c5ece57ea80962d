"""What Newton's method needs before any u is known: a space, and a place to start."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from wgcli.core import Posed, Space
from wgcli.core.projection import project_on_cells
from wgcli.core.state import State
from wgcli.drivers.nonlinear.newton import Failure, Jacobian, centres
from wgcli.errors import ExpressionError, MethodError
from wgcli.integrate.datum import Datum
from wgcli.measure.solution import Solution
from wgcli.mesh.geometry import points_in_faces
from wgcli.mesh.mesh import Mesh
from wgcli.method import Method
from wgcli.numerics.arrays import Floats, Ints
from wgcli.problem.data import ProblemData

_DECIMALS = 12  # The mean of the Dirichlet data is rounded so, since zeros have round-off.


def _usual_values(mesh: Mesh, data: ProblemData) -> Iterator[float]:
    """Constants that u may be near: the mean of the Dirichlet data or else 0, and then others."""
    total = measure = 0.0
    for part in (part for part in data.boundary if part.kind == "dirichlet"):
        x, cells = points_in_faces(mesh, part.faces).T[:, :, None], mesh.face_cells[part.faces, 0]
        with suppress(ExpressionError):
            values = part.value(x, cells, mesh.face_normals[part.faces].T[:, :, None])[:, 0]
            total += float(values @ mesh.face_measures[part.faces])
            measure += float(mesh.face_measures[part.faces].sum())
    yield round(total / measure, _DECIMALS) if measure else 0.0
    yield from (1.0, 0.5)
    if data.initial:
        yield float(data.initial(centres(mesh), np.arange(mesh.n_cells)).mean())


def _at_constant(
    function: Callable[..., Floats],
    value: float,
    x: Floats,
    cells: Ints,
    normals: Floats | None = None,
) -> Floats:
    return function(x, cells, normals, np.broadcast_to([[[value]], [[1.0]]], (2, *x.shape[1:])))


def space_for(mesh: Mesh, data: ProblemData, method: Method) -> Space:
    """The space, whose r and stabilizer are those for grad_u = 1 and a usual constant u."""
    faults = []
    for value in _usual_values(data.mesh or mesh, data):

        def frozen(datum: Datum, value: float = value) -> Datum:
            own = datum.nonlinearity
            return replace(datum, values=partial(_at_constant, own.values, value)) if own else datum

        space = Posed(data.changed(frozen)).space(mesh, method, keep=True)
        try:
            space.map_blocks(len)  # This makes the blocks, which evaluates the coefficients.
        except ExpressionError as error:
            faults.append(error)
        else:
            return space
    raise faults[0]


def starts(data: ProblemData, space: Space, lower: Solution | None) -> Iterator[State]:
    """Where to start. The next start is tried only if no step can be taken from this one."""
    if given := Datum(lower.values) if lower else data.initial:
        cell_values = project_on_cells(space, given, 0.0, "the initial value")[0]
        yield State.near(space, given, cell_values, Posed(data).boundary(space).jumps)
    else:
        yield from (State.constant(space, value) for value in _usual_values(space.mesh, data))


def check_held(data: ProblemData, space: Space, solver: str) -> None:
    """Refuse a part with only Neumann conditions, unless a constant can be added to u there."""
    if not any(own.uses_value for own in data.coefficients.values()):
        return
    for value in _usual_values(space.mesh, data):
        w = replace(State.constant(space, value), least_slope=1.0)
        with suppress(*Failure):
            if not Jacobian(data, w, solver, 0.0).implicit.operator.condensed.floating:
                return
    raise MethodError(
        f"{space.mesh.source}: only Neumann conditions hold u, and a coefficient depends on u. So "
        "there is a family of solutions that differ by more than a constant. Put a Dirichlet or "
        "Robin condition somewhere, or add a reaction."
    )
