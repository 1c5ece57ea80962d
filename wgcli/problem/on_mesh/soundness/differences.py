"""Callables have no derivatives, so differences check a gradient, a source and a flow."""

from __future__ import annotations

import numpy as np

from wgcli.numerics.arrays import Bools, Floats, Ints, largest
from wgcli.problem.on_mesh.evaluation import Evaluator
from wgcli.problem.on_mesh.soundness.consistency import Examiner, mismatch_warning
from wgcli.problem.positivity import first_index

_STEPS = (1e-3, 1e-6)  # of a cell's thickness: far apart, so that their results agree only if right
_MARGIN = 10  # times the uncertainty of a difference quotient, before a value is called wrong
_SETTLED = 0.01  # of a quotient's size: with a greater uncertainty it shows nothing


def check_gradient(examiner: Examiner, exact: Evaluator) -> None:
    """Refuse a wrong one, which would pass for an error in h1. `exact` gives u and then ∇u."""
    slopes, doubts = (own[:, 0] for own in _slopes(exact, examiner.points, examiner.cells))
    given = _at(exact, examiner.points, examiner.cells)[1:]
    if (wrong := _differ(examiner, given, slopes, doubts, 0.0)).any():
        index = first_index(wrong)
        formula, point = exact.blame(examiner.points, examiner.cells, index[1:])
        raise formula.error(
            f"The gradient does not match it: component {index[0]} (counting from 0) is "
            f"{given[index]:.7g} at {point}, where differences of exact give {slopes[index]:.7g}. "
            "Correct gradient."
        )


def source_mismatch(examiner: Examiner, source: Evaluator, lower: Evaluator) -> list[str]:
    """`lower` gives b·∇u + cu."""
    x, cells, state = examiner.points, examiner.cells, examiner.state
    spread, doubts = (np.einsum("ii...->...", own[:, 1:]) for own in _slopes(state, x, cells))
    with np.errstate(all="ignore"):
        ours = _at(lower, x, cells)[0] - spread
    given, size = _at(source, x, cells)[0], examiner.sizes[1] / examiner.survey.extent
    if not (wrong := _differ(examiner, given, ours, doubts, size)).any():
        return []
    index = first_index(wrong)
    formula, point = source.blame(x, examiner.cells, index)
    return [mismatch_warning(formula, point, given[index], ours[index], "Correct it.")]


def divergence(vector: Evaluator, x: Floats, cells: Ints, size: float) -> tuple[Floats, Floats]:
    """At points (d, n, m), and how far it may be out, if the slopes have at least this size."""
    slopes, doubts = (np.einsum("ii...->i...", own) for own in _slopes(vector, x, cells))
    with np.errstate(all="ignore"):
        noise = vector.survey.agreement * (size + np.abs(slopes).sum(axis=0))
        return slopes.sum(axis=0), _MARGIN * doubts.sum(axis=0) + noise


def _at(field: Evaluator, x: Floats, cells: Ints) -> Floats:
    return field.sampled(x, cells, sided=False)


def _slopes(field: Evaluator, x: Floats, cells: Ints) -> tuple[Floats, Floats]:
    """Central differences along each axis, (d, expressions, n, m), and how far they may be out."""
    thickness = field.survey.thickness(cells)
    slopes, doubts = [], []
    with np.errstate(all="ignore"):
        values = _at(field, x, cells)
        is_single = (values == values.astype(np.float32)).all(axis=(1, 2), keepdims=True)
        noise = np.where(is_single, np.finfo(np.float32).eps, np.finfo(float).eps) * np.abs(values)
        for axis, unit in enumerate(np.eye(len(x))[:, :, None, None]):
            central = []
            for step in _STEPS:
                ends = [x + sign * step * thickness[:, None] * unit for sign in (1, -1)]
                ahead, behind = (_at(field, end, cells) for end in ends)
                width = (ends[0] - ends[1])[axis]
                central.append((ahead - behind) / width)
            kink = np.abs(ahead - 2 * values + behind)
            slopes.append(central[1])
            doubts.append(np.abs(central[0] - central[1]) + (kink + noise) / width)
    return np.array(slopes), np.array(doubts)


def _differ(examiner: Examiner, given: Floats, ours: Floats, doubts: Floats, size: float) -> Bools:
    with np.errstate(all="ignore"):
        size = max(size, largest(ours), largest(np.median(np.abs(given), keepdims=True)))
        beyond = np.abs(given - ours) > _MARGIN * doubts + examiner.survey.agreement * size
        return beyond & np.isfinite(given) & (doubts < _SETTLED * size)
