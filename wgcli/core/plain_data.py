"""Loads, boundary values and functions of a space, from Python functions of the points.

A function takes x, (d, ...), and gives an array like x[0], or a list of those for a vector. It is
taken to be smooth: data with narrow features need a `Statement`, whose formulas can be bounded.
"""

import warnings
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from wgcli.core.conditions import Boundary
from wgcli.core.function import WeakFunction
from wgcli.core.loads import DataLoad, Load
from wgcli.core.projection import interpolate_on_faces, project_on_cells
from wgcli.core.space import Space
from wgcli.errors import WgcliWarning
from wgcli.integrate.datum import Datum
from wgcli.integrate.integration import Doubt
from wgcli.numerics.arrays import Floats
from wgcli.problem.data import BoundaryPart

Function = Callable[[Floats], Any] | Datum


def as_datum(function: Function) -> Datum:
    """The function as the core takes it, for a weight or a boundary condition."""
    if isinstance(function, Datum):
        return function

    def filled(values: Any, shape: tuple[int, ...]) -> Floats:
        if isinstance(values, list | tuple):
            return np.stack([filled(entry, shape) for entry in values])
        return values + np.zeros(shape)

    return Datum(lambda x, *_: filled(function(x), x.shape[1:]))


def interpolate(space: Space, u: Function) -> WeakFunction:
    """Q_h u = {Q_0 u, Q_b u}. Its ub is taken by one rule, and so serves as a guess."""
    cell_values, doubts = project_on_cells(space, as_datum(u), 0.0, "the function")
    _warn(doubts)
    return WeakFunction(space, cell_values, interpolate_on_faces(space, as_datum(u)))


def source_load(space: Space, f: Function) -> Load:
    """(f, v0)."""
    given = DataLoad.of(space, as_datum(f))
    _warn(given.doubts)
    return given.load


def mass_load(u: WeakFunction) -> Load:
    """(u0, v0)."""
    return Load.of_polynomials(u.space, u.cell_values)


def boundary_values(space: Space, g: Function) -> Boundary:
    """ub = Q_b g on the whole boundary."""
    whole = BoundaryPart("the boundary", "dirichlet", space.mesh.boundary_faces, as_datum(g))
    boundary = Boundary.of(space, [whole])
    _warn(boundary.doubts)
    return boundary


def _warn(doubts: Iterable[Doubt]) -> None:
    for doubt in filter(None, doubts):
        warnings.warn(doubt.reason, WgcliWarning, stacklevel=3)
