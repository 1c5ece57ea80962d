"""The boundary conditions, as values of ub and as loads on the faces."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from wgcli.core.projection import at_centres, project_on_faces
from wgcli.core.space import Space
from wgcli.integrate.datum import Datum
from wgcli.integrate.integration import Doubt
from wgcli.numerics.arrays import Floats, Ints
from wgcli.problem.data import ProblemData

_ROUNDING = 8 * np.finfo(float).eps  # of a projection's coefficients, relative to its mean


@dataclass(frozen=True, eq=False)
class DirichletValues:
    values: Floats  # like ub: Q_b g on the Dirichlet faces, and 0 elsewhere
    rounding: Floats  # per face: how far that may be out
    doubts: list[Doubt]


def dirichlet_values(space: Space, data: ProblemData, scale: float) -> DirichletValues:
    """ub = Q_b g. `scale` is the size of u, or 0.

    Where g is constant it is kept exactly: in a good conductor, its last bit drives a flux.
    """
    mesh, one = space.mesh, np.eye(space.faces.size)[0]
    found = DirichletValues(np.zeros((mesh.n_faces, len(one))), np.zeros(mesh.n_faces), [])
    for part in data.boundary:
        if part.kind == "dirichlet":
            own = project_on_faces(space, part.faces, part.value, scale, "the Dirichlet data")
            flat = at_centres(space, part.faces, part.value)[:, None] * one
            rounding = _ROUNDING * np.abs(own.means[:, 0])
            is_flat = np.abs(own.means - flat).max(axis=1) <= rounding
            found.values[part.faces] = np.where(is_flat[:, None], flat, own.means)
            if not is_flat.all() or np.ptp(flat[:, 0]):
                found.rounding[part.faces] = rounding
            found.doubts.append(own.doubt)
    return found


@dataclass(frozen=True, eq=False)
class FluxCondition:
    """The data g of a∇u·n + alpha u = g on some faces."""

    faces: Ints
    loads: Floats  # <g, vb>_F, (n, n_q)
    gaps: Floats  # (n,): how far the loads may be out
    doubt: Doubt


def flux_condition(space: Space, faces: Ints, g: Datum, scale: float, what: str) -> FluxCondition:
    """<g, vb>_F. `scale` is the size of the fluxes, and `what` names g."""
    found, measures = (
        project_on_faces(space, faces, g, scale, what),
        space.mesh.face_measures[faces],
    )
    return FluxCondition(faces, found.means * measures[:, None], found.gaps * measures, found.doubt)
