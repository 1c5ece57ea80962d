"""Points at which the exact solution or a coefficient is unbounded, and whether that may be.

Let the singular set have the codimension c, as a point has c = d. A shell at the distance ρ from it
has a volume like ρ^c. So u is in H¹ if the sum of |∇u|² ρ^c over ever smaller shells converges.
With the flux σ, its energy is finite if that of |∇u| |σ| ρ^c does. What passes through a shell is
like |σ| ρ^(c−1), and f holds no point source if the sum of its squares converges.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from wgcli.formulas.program import Program
from wgcli.numerics.arrays import Bools, Floats, Ints, largest
from wgcli.problem.on_mesh.evaluation import Evaluator, split_components
from wgcli.problem.on_mesh.face_points import oblique
from wgcli.problem.on_mesh.soundness.level_zeros import GAPS, PERSISTS, normals_of, unit_of
from wgcli.problem.on_mesh.survey import level_at

_CLEAR_GROWTH = 0.1  # If the last gap overflows, a field must grow by this share of its size.
_SLOWEST = 0.01  # Two shells must differ by this logarithm, as those of r^-0.499 do in 3D.
_INDEPENDENT = 1e-3  # Normals span a direction with this share of their largest singular value.
_VANISHING = 0.1  # On its zero, a level is below this share of its values nearby.


def grows(field: Evaluator, x: Floats, cells: Ints) -> bool:
    """Whether a field grows without bound, if only as a logarithm, towards a point x, (d, 1)."""
    survey, unit = field.survey, float(unit_of(field.survey))
    around = tuple((a - GAPS[1] * unit, a + GAPS[1] * unit) for a in x[:, 0])
    if field.is_bounded(around, field.codes(x[:, :, None], cells)[0]):
        return False
    ray = x[:, None] + oblique(len(x))[:, None] * unit * np.array(GAPS)
    size = largest(field.unchecked(survey.inner_points[:, cells, None], cells))
    with np.errstate(all="ignore"):
        first, second = np.abs(np.diff(field.sampled(ray, cells, sided=False)[:, 0])).T
        # Terms that cancel can overflow at the last gap, also where there is a limit.
        least = np.where(np.isfinite(second), survey.agreement, _CLEAR_GROWTH)
        return bool(((second > PERSISTS * first) & (PERSISTS * first > least * size)).any())


def are_admissible(state: Evaluator, levels: Sequence[Program], x: Floats, cells: Ints) -> Bools:
    """Whether u and its flux, which `state` evaluates, are mild enough around points (d, n).

    The singular set is where one of the `levels` vanishes.
    """
    survey, dim = state.survey, len(x)
    inward = survey.inner_points[:, cells] - x  # A formula need not exist in other directions.
    ways = np.random.default_rng(0).standard_normal((dim, 1, dim + 1)).repeat(len(cells), axis=1)
    ways = np.concatenate([inward[:, :, None], ways, -ways], axis=2)
    gaps = unit_of(survey) * np.array(GAPS)
    with np.errstate(all="ignore"):
        ways = np.nan_to_num(ways / np.linalg.norm(ways, axis=0), nan=1.0)
        codimensions = _codimensions(levels, x, gaps[1] * ways)
        shells = []
        for gap in gaps:
            near, far = (
                state.sampled(x[:, :, None] + np.longdouble(step) * ways, cells, sided=False)
                for step in (gap, 2 * gap)
            )
            u, flux = split_components(near, dim)
            slope = np.abs(u - split_components(far, dim)[0]).max(axis=0) / gap
            flux = np.linalg.norm(flux, axis=1).max(axis=0)
            squares = np.fmax.reduce([slope**2, slope * flux, flux**2], axis=2)
            powers = np.array([codimensions, codimensions, 2 * codimensions - 2])
            shells.append(squares * gap**powers)
        first, second = -np.diff(np.log(shells), axis=0)
        # A power falls at one rate throughout. A power of log ρ slows down, and by Kummer's test
        # its sum converges if the reciprocal of the rate gains less than 1 from shell to shell.
        converges = (np.minimum(first, second) > _SLOWEST) & (1 / second - 1 / first < 1)
    in_h1, has_energy, has_no_source = converges | (shells[-1] == 0)
    return in_h1 & has_energy & (has_no_source | (codimensions == 1))


def _codimensions(levels: Sequence[Program], x: Floats, steps: Floats) -> Ints:
    """How many directions the normals of a level span, at these steps, (d, n, m), from its zero."""
    found, around = np.ones(x.shape[1], dtype=int), x[:, :, None] + steps
    for level in levels:
        nearby = np.fmax.reduce(np.abs(level_at(level, around)), axis=1)
        vanishes = np.abs(level_at(level, x)) < _VANISHING * nearby
        normals = np.broadcast_to(normals_of(level, around), around.shape)
        ranks = np.linalg.matrix_rank(normals.transpose(1, 0, 2), rtol=_INDEPENDENT)
        found = np.maximum(found, np.where(vanishes, ranks, 1))
    return found
