"""Points at which a level vanishes, and the small gaps at which data are examined beside them."""

from __future__ import annotations

import numpy as np

from wgcli.formulas.program import Program
from wgcli.numerics.arrays import Bools, Floats
from wgcli.problem.on_mesh.face_points import oblique
from wgcli.problem.on_mesh.survey import Survey

GAPS = (1e-5, 1e-7, 1e-9)  # They are distances from a surface, in units of the size of the mesh.
PERSISTS = 0.8  # From one gap to the next a jump keeps this share, and a smooth change does not.
_NEWTON_STEPS = 20  # This is several times what a start within a cell's width needs.
_ONE_BEND = 1e-6  # Differences cannot tell a curvature below this share of the largest from none.
_ROUNDINGS_PER_UNIT = 1e11  # With so many, the least gap is 100 roundings of a coordinate.


def unit_of(survey: Survey, lengths: Floats | float = np.inf) -> Floats:
    """The size of the mesh, or these lengths if they are less, as far as rounding allows."""
    return np.maximum(np.minimum(lengths, survey.extent), _ROUNDINGS_PER_UNIT * survey.spacing)


def finite_or_zero(values: Floats) -> Floats:
    return np.nan_to_num(values, posinf=0, neginf=0)


def normals_of(level: Program, x: Floats) -> Floats:
    """The unit normals of the level's surfaces, (d, n), or zero where there is none."""
    slopes = level(x)[1:]
    with np.errstate(all="ignore"):
        return finite_or_zero(slopes / np.linalg.norm(slopes, axis=0))


def descend(level: Program, x: Floats, multiplicity: int, floor: float) -> tuple[Floats, Bools]:
    """Where Newton's method for a level leads from x, (d, n), and which points reach the floor."""
    with np.errstate(all="ignore"):
        for _ in range(_NEWTON_STEPS):
            values = level(x)
            arrived = np.abs(values[0]) <= floor
            step = multiplicity * values[0] * values[1:] / (values[1:] ** 2).sum(axis=0)
            x = np.where(arrived, x, x - finite_or_zero(step))
    return x, np.broadcast_to(arrived, x.shape[1:])


def newton(level: Program, x: Floats, multiplicity: int) -> Floats:
    return descend(level, x, multiplicity, 0.0)[0]


def valley_normals(level: Program, x: Floats, step: float) -> tuple[Floats, Bools]:
    """At double zeros, the direction in which the level bends, and whether it is the only one."""
    with np.errstate(all="ignore"):
        moves = step * np.eye(len(x))[:, :, None]
        hessians = np.stack([level(x + move)[1:] - level(x - move)[1:] for move in moves])
    directions, bends, _ = np.linalg.svd(finite_or_zero(hessians).transpose(2, 0, 1))
    return directions[:, :, 0].T, bends[:, 1:].sum(axis=1) < _ONE_BEND * bends[:, 0]


def slide(level: Program, x: Floats, distances: Floats) -> Floats:
    """Other points of the surface, reached in a direction that is parallel to no axis."""
    return newton(level, x + distances * oblique(len(x)), 1)
