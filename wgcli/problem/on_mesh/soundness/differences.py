"""Callables have no derivatives, so difference quotients check a gradient and a source."""

from __future__ import annotations

import numpy as np

from wgcli.findings import Finding
from wgcli.numerics.arrays import Bools, Floats, Ints, largest
from wgcli.problem.on_mesh.evaluation import Evaluator, split_components
from wgcli.problem.on_mesh.soundness.examiner import Examiner
from wgcli.problem.on_mesh.soundness.mismatches import mismatch
from wgcli.problem.positivity import first_index

# These shares of a cell's thickness are so far apart that their quotients agree only if right.
_STEPS = (1e-3, 1e-6)
MARGIN = 10  # A value is wrong if it differs from a quotient by so many times its uncertainty.
_SETTLED = 0.01  # A quotient shows nothing if its uncertainty exceeds this share of its size.


def check_gradient(examiner: Examiner, exact: Evaluator) -> None:
    """Refuse a wrong gradient, which would pass for an error in h1. `exact` gives u and ∇u."""
    x, cells, d = examiner.points, examiner.cells, examiner.mesh.dim
    slopes, doubts = (own[:, :: 1 + d].swapaxes(0, 1) for own in quotients(exact, x, cells))
    given = split_components(_at(exact, x, cells), d)[1]
    if (wrong := _differ(examiner, given, slopes, doubts, 0.0)).any():
        index = first_index(wrong)
        formula, point = exact.blame(x, cells, index[2:])
        entry = list(index[:2]) if exact.problem.law.rank else index[1]
        raise formula.error(
            f"The gradient does not match it: component {entry} (counting from 0) is "
            f"{given[index]:.7g} at {point}, where differences of exact give {slopes[index]:.7g}. "
            "Correct gradient."
        )


def source_mismatch_by_differences(
    examiner: Examiner, source: Evaluator, parts: Evaluator
) -> list[Finding]:
    """`parts` gives the lower-order terms and the flux of the exact solution."""
    x, cells, d = examiner.points, examiner.cells, examiner.mesh.dim
    divergence, doubts = (
        np.einsum("ciinm->cnm", split_components(own.swapaxes(0, 1), d)[1])
        for own in quotients(examiner.state, x, cells)
    )
    with np.errstate(all="ignore"):
        ours = split_components(_at(parts, x, cells), d)[0] - divergence
    given, size = _at(source, x, cells), examiner.sizes[1] / examiner.survey.extent
    if not (wrong := _differ(examiner, given, ours, doubts, size)).any():
        return []
    component, row, column = index = first_index(wrong)
    point, values = x[:, row, column, None, None], (given[index], ours[index])
    return [mismatch(source, point, cells[[row]], component, values, "Correct it.")]


def _at(field: Evaluator, x: Floats, cells: Ints) -> Floats:
    return field.sampled(x, cells, sided=False)


def quotients(field: Evaluator, x: Floats, cells: Ints) -> tuple[Floats, Floats]:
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
    """Where the given values surely differ from our quotients, which have these doubts."""
    with np.errstate(all="ignore"):
        size = max(size, largest(ours), largest(np.median(np.abs(given), keepdims=True)))
        beyond = np.abs(given - ours) > MARGIN * doubts + examiner.survey.agreement * size
        return beyond & np.isfinite(given) & (doubts < _SETTLED * size)
