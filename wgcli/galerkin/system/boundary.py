"""The boundary conditions, as values of ub and as terms on the faces."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from wgcli.errors import ExpressionError
from wgcli.galerkin.space.blocks import Space
from wgcli.galerkin.space.integration import Doubt
from wgcli.galerkin.space.projection import face_masses, interpolate_on_faces, project_on_faces
from wgcli.numerics.arrays import Bools, Floats, Ints
from wgcli.problem.data import BoundaryPart, Datum, ProblemData


@dataclass(frozen=True, eq=False)
class Guess:
    """ub before the solve, which corrects it on the free faces."""

    values: Floats  # (n_faces, n_q)
    free: Bools
    from_exact: bool
    is_near: bool  # to the solution, as that or one of a lower degree is; or else it is zero
    scale: float  # the size of u, as far as the guess shows it
    doubts: list[Doubt]


def first_guess(space: Space, data: ProblemData, use_exact: bool, lower: Floats | None) -> Guess:
    """ub = Q_b g on the Dirichlet boundary, and elsewhere 0 unless something better is known.

    That is nearly Q_b u, if u is to be used, or `lower`: a solution's ub in the first functions of
    each face's basis.
    """
    mesh, from_exact = space.mesh, False
    values: Floats = np.zeros((mesh.n_faces, space.faces.size))
    if use_exact and data.exact:
        with suppress(ExpressionError):  # u need not have a value on the faces
            values, from_exact = interpolate_on_faces(space, data.exact), True
    scale = float(np.abs(values[:, 0]).max())
    if lower is not None and not from_exact:
        values[:, : lower.shape[1]] = lower
    free = np.ones(mesh.n_faces, dtype=bool)
    doubts = []
    for part in data.boundary:
        if part.kind == "dirichlet":
            found = project_on_faces(space, part.faces, part.value, scale, "the Dirichlet data")
            free[part.faces], values[part.faces] = False, found.means
            doubts.append(found.doubt)
    return Guess(values, free, from_exact, from_exact or lower is not None, scale, doubts)


@dataclass(frozen=True, eq=False)
class FluxCondition:
    """a∇u·n + alpha u = g on some faces."""

    faces: Ints
    loads: Floats  # <g, vb>_F, (n, n_q)
    masses: Floats | None  # <alpha ub, vb>_F, (n, n_q, n_q); None for a Neumann condition
    gaps: Floats  # (n,): how far the loads may be out
    of_loads: Doubt
    of_masses: Doubt

    @classmethod
    def of(cls, space: Space, faces: Ints, g: Datum, scale: float, what: str) -> FluxCondition:
        """With alpha = 0. `scale` is the size of the fluxes, and `what` names g."""
        found, measures = project_on_faces(space, faces, g, scale, what), space.mesh.face_measures
        loads, gaps = found.means * measures[faces, None], found.gaps * measures[faces]
        return cls(faces, loads, None, gaps, found.doubt, Doubt())


def flux_condition(space: Space, part: BoundaryPart, scale: float) -> FluxCondition:
    """<g, vb> and <alpha ub, vb> on a Neumann or Robin part. `scale` is the size of the fluxes."""
    found = FluxCondition.of(space, part.faces, part.value, scale, f"the data on '{part.name}'")
    if not part.alpha:
        return found
    masses, doubt = face_masses(space, part.faces, part.alpha, f"alpha on '{part.name}'")
    masses *= space.mesh.face_measures[part.faces, None, None]
    return replace(found, masses=masses, of_masses=doubt)
