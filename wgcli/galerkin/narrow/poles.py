"""What a function may reach beside a pole, nearer to it than points can be placed."""

from collections.abc import Sequence

import numpy as np

from wgcli.galerkin.narrow.fitting import Fitted, corners_on_pole, is_tiny
from wgcli.galerkin.narrow.tails import aitken
from wgcli.numerics.arrays import Floats
from wgcli.problem.data import Feature, Field

_BLUR = 256  # roundings: well beyond those by which a corner may miss its pole
_DISTANCES = np.array([1e4, 1e2, 1.0])  # times the blur
# A ratio of two steps from which on no limit shows. A logarithm has 1, and r^0.023 has this.
_NO_LIMIT = 0.9


def reach_at_poles(
    f: Field, fitted: Fitted, features: Sequence[Feature], noise: float
) -> tuple[Floats, Floats]:
    """A bound on |f| at each corner that misses a pole by rounding, (n,); and the corners, (n, d).

    The steps of a power on the way to its pole are a geometric series. The bound is infinite if
    they do not shrink, and else 0 at a corner that is the pole exactly, where f can be evaluated.
    """
    parts = fitted.parts
    specks = is_tiny(parts) & (fitted.singular | fitted.blind)
    near = np.repeat(specks[:, None], parts.x.shape[1], axis=1)
    missed = near.copy()
    for feature in features:
        if len(feature.ladder.poles):
            on_pole = corners_on_pole(feature, parts) & feature.present[parts.cells, None]
            near |= on_pole
            missed |= on_pole & ~np.isin(feature.level.at(parts.x)[0], feature.ladder.poles)
    rows, corners = np.nonzero(near)
    own, x = parts.take(rows), parts.x[rows, corners]
    if not len(rows):
        return np.zeros(0), x
    inward = own.x.mean(axis=1) - x
    # The least share of that way that rounding does not hide.
    blur = _BLUR / (np.abs(inward) / own.rounding).max(axis=1)
    blur = np.where(specks[rows], np.maximum(blur, _BLUR**0.5), np.minimum(blur, 1 / _DISTANCES[0]))
    values = f(x.T[:, :, None] + inward.T[:, :, None] * (blur[:, None] * _DISTANCES), own.cells)
    with np.errstate(all="ignore"):
        limits, ratios = (found[:, -1] for found in aitken(values))
    last, moves = values[:, -1], np.abs(values[:, -1] - values[:, -2]) > noise
    limits = np.where(moves & np.isfinite(limits), limits, last)
    reach = np.where(missed[rows, corners], np.abs(limits) + np.abs(limits - last) / 2, 0.0)
    return np.where(moves & (ratios > _NO_LIMIT), np.inf, reach), x
