"""What a function may reach beside a pole, nearer to it than points can be placed."""

from collections.abc import Sequence

import numpy as np

from wgcli.integrate.datum import Feature, PointFunction
from wgcli.integrate.narrow.fitting import Fitted, fit, is_tiny, poles_in
from wgcli.integrate.narrow.parts import Parts
from wgcli.integrate.narrow.tails import aitken
from wgcli.numerics.arrays import Bools, Floats

_MOST_HALVINGS = 20_000  # Some points need far fewer, and no number would do for a curve.
_BLUR, _BLUR_OF_SPECK = 256, 16  # A pole lies well within so many roundings, or sizes of a speck.
_DISTANCES = np.array([1e4, 1e2, 1.0])  # f is sampled at these multiples of that distance.
# From this ratio of two steps on, no limit shows: log has 1, log log 0.85, and r^0.06 has this.
_NO_LIMIT = 0.75
_AGREEMENT = 0.1  # A value at the pole is the limit if it is within this fraction of the last gap.


def fit_to_poles(parts: Parts, features: Sequence[Feature]) -> tuple[Fitted, Bools]:
    """Fit simplices so that each cusp is at a corner or in a speck, a tiny one; and mark those."""
    done, specks, allowed = [], [], _MOST_HALVINGS
    while len(parts):
        fitted = fit(parts, features)
        hiding = np.any([poles_in(feature, fitted.parts)[1] for feature in features], axis=0)
        tiny = is_tiny(fitted.parts)
        halving = hiding & ~tiny & ~fitted.lost
        allowed -= int(halving.sum())
        if allowed < 0:
            fitted.lost[halving], halving = True, np.zeros_like(halving)
        done.append(fitted.take(np.flatnonzero(~halving)))
        specks.append((tiny & (hiding | fitted.blind))[~halving])
        parts = fitted.parts.take(np.flatnonzero(halving)).halved()
    return Fitted.concatenate(done), np.concatenate(specks)


def reach_at_poles(
    f: PointFunction, parts: Parts, specks: Bools, features: Sequence[Feature], noise: float
) -> tuple[Floats, Floats]:
    """A bound on |f| at each corner of a speck or on a pole, (n,); and those corners, (n, d).

    The steps of a power on the way to its pole are a geometric series, and the bound is infinite
    if they hardly shrink. It is 0 if the corner is the pole exactly, and f has its limit there.
    """
    near = np.repeat(specks[:, None], parts.x.shape[1], axis=1)
    missed = near.copy()
    for feature in features:
        on_pole = poles_in(feature, parts)[0]
        if on_pole.any():
            near |= on_pole
            missed |= on_pole & ~np.isin(feature.level.at(parts.x)[0], feature.ladder.poles)
    rows, corners = np.nonzero(near)
    own, x = parts.take(rows), parts.x[rows, corners]
    if not len(rows):
        return np.zeros(0), x
    inward = own.x.mean(axis=1) - x
    fractions = _BLUR * own.rounding.max(axis=1) / np.abs(inward).max(axis=1)
    fractions = np.where(specks[rows], _BLUR_OF_SPECK, np.minimum(fractions, 1 / _DISTANCES[0]))
    steps = inward.T[:, :, None] * (fractions[:, None] * np.append(_DISTANCES, 0.0))
    values = f(x.T[:, :, None] + steps, own.cells)
    before, last, at_corner = values[:, -3:].T
    with np.errstate(all="ignore"):
        limits, ratios = (found[:, -1] for found in aitken(values[:, :-1]))
    moves = np.abs(last - before) > noise
    limits = np.where(moves & np.isfinite(limits), limits, last)
    rest = np.abs(limits - last)
    is_known = ~missed[rows, corners] & (np.abs(at_corner - limits) < _AGREEMENT * rest)
    reach = np.where(moves & (ratios > _NO_LIMIT), np.inf, np.abs(limits) + _AGREEMENT * rest)
    return np.where(is_known, 0.0, reach), x
