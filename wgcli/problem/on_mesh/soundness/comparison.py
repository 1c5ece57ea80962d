"""Where two quantities that must be equal differ for sure.

The rounding of the coordinates excuses a difference, and so does a flat face that stands for a
curved surface. What is left is confirmed in hundreds of digits, so that it is not cancellation.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from wgcli.integrate.datum import Feature
from wgcli.numerics.arrays import Bools, Floats, Ints, Table
from wgcli.problem.on_mesh.evaluation import Evaluator
from wgcli.problem.on_mesh.face_points import bends
from wgcli.problem.on_mesh.soundness.sites import sites_on_faces
from wgcli.problem.on_mesh.survey import Survey

_ROUNDINGS = 4  # A point may be so many roundings off the place that it stands for.
CONFIRMATIONS = 8  # So many differences are tried in many digits, at some milliseconds each.
CONFIRMED = 0.5  # Those digits must leave this share of a difference.

# This is `Evaluator.sampled` or `Evaluator.precise`, with points (d, n, 1), cells and normals.
Read = Callable[[Evaluator, Floats, Ints, Floats], Floats]
# A pair gives two quantities, each (c, n), from points (d, n, 1), their items and the normals.
Pair = Callable[[Read, Floats, Ints, Floats], Sequence[Floats]]


@dataclass(frozen=True, eq=False)
class Places(Table):
    """Points at which two quantities are compared."""

    x: Floats  # (n, d)
    items: Ints  # Each point lies in this cell or face.
    rounds: Ints  # So many halvings led to each point.
    normals: Floats  # They are (n, d), and zero in a cell.
    turns: Floats  # The true normal may be so far from that one.

    @property
    def points(self) -> Floats:
        """The points as fields take them, (d, n, 1)."""
        return self.x.T[:, :, None]


class Difference(NamedTuple):
    point: Floats  # (d, 1, 1)
    item: Ints  # The point lies in this cell or face, (1,).
    component: int
    first: float
    second: float
    items: Ints  # The two quantities differ on all of these.


def places_on(
    survey: Survey, faces: Ints, features: Sequence[Feature], turns: Floats | None = None
) -> Places:
    """Places within the flat faces, and at the vertices of those that stand for a curve.

    `turns` are the `bends` of the faces, for a caller who knows them better.
    """
    mesh = survey.mesh
    of_faces = np.zeros(mesh.n_faces)
    of_faces[faces] = bends(mesh, faces) if turns is None else turns
    sags = of_faces[faces] * mesh.cell_diameters[mesh.face_cells[faces, 0]]
    is_flat = sags <= _ROUNDINGS * survey.rounding
    sites = sites_on_faces(survey, faces[is_flat], features)
    vertices = mesh.face_vertices.take(faces[~is_flat])
    items = np.concatenate([sites.items, faces[~is_flat][vertices.owners]])
    x = np.concatenate([sites.points.T, mesh.points[vertices.values]])
    rounds = np.pad(sites.rounds, (0, len(vertices.values)))
    return Places(x, items, rounds, mesh.face_normals[items], of_faces[items])


def difference(survey: Survey, pair: Pair, places: Places, sizes: Floats) -> Difference | None:
    """The plainest difference in the first component that has one.

    `sizes` are those of the terms that may cancel at each place.
    """
    components = range(survey.problem.components)
    found = (_difference_in(component, survey, pair, places, sizes) for component in components)
    return next(filter(None, found), None)


def _difference_in(
    component: int, survey: Survey, pair: Pair, places: Places, sizes: Floats
) -> Difference | None:
    with np.errstate(all="ignore"):
        first, second = _values(pair, places)[:, component]
        # Each round has a size of its own, or a narrow peak would hide all else.
        largest = np.zeros(places.rounds.max(initial=0) + 1)
        np.maximum.at(largest, places.rounds, np.nan_to_num(np.abs(second), posinf=0))
        sizes = np.fmax(sizes, np.maximum(largest[places.rounds], largest[0]))
        gaps = np.nan_to_num(np.abs(first - second), posinf=0)
        rows = np.flatnonzero(gaps > survey.agreement * sizes)
        if len(rows):
            slack = _slack(survey, pair, places.take(rows))[component]
            rows = rows[gaps[rows] > survey.agreement * sizes[rows] + slack]
        rows = rows[np.lexsort((-gaps[rows], places.rounds[rows]))]
        # The largest difference of each round is tried first.
        leading: Bools = np.diff(places.rounds[rows], prepend=-1) > 0
        for row in rows[np.argsort(~leading, kind="stable")[:CONFIRMATIONS]]:
            own = places.take(slice(row, row + 1))
            if np.ptp(_values(pair, own, Evaluator.precise)[:, component]) > CONFIRMED * gaps[row]:
                items = np.unique(places.items[rows])
                values = first[row], second[row] + 0.0  # The sum turns −0 into 0.
                return Difference(own.points, own.items, component, *values, items)
    return None


def _values(
    pair: Pair,
    places: Places,
    read: Read = Evaluator.sampled,
    move: Floats | float = 0.0,
    tilt: Floats | float = 0.0,
) -> Floats:
    """Both quantities, (2, c, n), with the points moved and the normals tilted by these."""
    normals = places.normals + tilt
    normals = np.nan_to_num(normals / np.linalg.norm(normals, axis=1, keepdims=True))
    return np.array(
        pair(read, (places.x + move).T[:, :, None], places.items, normals.T[:, :, None])
    )


def _slack(survey: Survey, pair: Pair, places: Places) -> Floats:
    """What the doubt about each point and its normal may do to the difference."""
    values = _values(pair, places)
    slack = np.zeros(values.shape[1:])
    for axis in np.eye(survey.mesh.dim):
        move = _ROUNDINGS * survey.rounding * axis
        moved = [_values(pair, places, move=sign * move) - values for sign in (1, -1)]
        slack += np.nan_to_num(np.abs(moved)).sum(axis=1).max(axis=0)
        if places.turns.any():
            tilt = places.turns[:, None] * (
                axis - places.normals * (places.normals @ axis)[:, None]
            )
            tilted = [_values(pair, places, tilt=sign * tilt) - values for sign in (1, -1)]
            slack += np.nan_to_num(np.abs(np.diff(tilted, axis=1)[:, 0])).max(axis=0)
    return slack
