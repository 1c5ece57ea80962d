"""Make the ladder for some functions of ψ, by halving intervals until their bounds are calm."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from wgcli.bounds.intervals import Enclosure
from wgcli.bounds.ladder import Ladder
from wgcli.bounds.level_sets import PSI
from wgcli.bounds.roughness import RATIO, Kind, Spot
from wgcli.numerics.arrays import Bools, Floats
from wgcli.support.threads import slices

_PARTS = 16  # that an interval is cut into at once, so that 13 rounds reach its last digit
_MOST_INTERVALS = 2**15  # in a round: a few milliseconds' work
_SPOTS_AT_ONCE = 64  # whose zeros are sought together, each being tried on the intervals of all
_MOST_PANELS = 2000  # a second's work, and as many Gauss rules on each line across a cell
_MOST_WAVES = 1e6  # across the domain: no halving resolves more, even in 1D
_LOOK_AHEAD = 512  # intervals that one panel may join: those of 30 rounds
# Of ψ. The latter, of its range, is the square of the round-off in the smallest adapted cell.
_LARGEST, _SMALLEST = 1e30, 1e-90
_ROUNDINGS = 8 * np.finfo(float).eps  # within which two values of ψ are one
_MARGIN = 1e-3  # of the range, on either side, so that a pole at its end lies inside
_BLURRED = 1e-6  # of the range: cancellation blurs a double zero over 1e-8, and little else does
_SHELLS = 144  # which reach _SMALLEST
_CLEARINGS = 44  # halvings, to 1e-13 of the range


def ladder_of(spots: Sequence[Spot], low: float, high: float) -> Ladder:
    """For spots whose arguments are expressions in PSI, which stays within these."""
    ends = _widened(low, high)
    jumps, all_jumps = _zeros([spot for spot in spots if spot.kind is Kind.JUMP], ends)
    poles, all_poles = _zeros([spot for spot in spots if spot.kind is Kind.POLE], ends)
    stops = np.unique([*ends, *poles.mean(axis=1)])
    jumps = jumps.mean(axis=1)
    for start, end in poles:  # a jump at a pole is part of it
        blur = _ROUNDINGS * abs(end) + end - start
        jumps[(jumps >= start - blur) & (jumps <= end + blur)] = (start + end) / 2
    smooth = [spot for spot in spots if spot.kind is not Kind.JUMP]
    shells = [
        _shells(smooth, zone, side, np.append(stops, jumps)) for zone in poles for side in (-1, 1)
    ]
    # The shells of two poles meet halfway, and rounding must not make them overlap.
    gaps = np.maximum.accumulate([ends[0], *(own[0] for own in shells), ends[1]]).reshape(-1, 2)
    runs = [_panels(smooth, gap) for gap in gaps]
    if any(run is None for run in runs) and any(spot.kind is Kind.WAVE for spot in spots):
        ladder = ladder_of([spot for spot in spots if spot.kind is not Kind.WAVE], low, high)
        return replace(ladder, oscillates=_count_waves(spots, ends) > _MOST_WAVES)

    # Each panel as its lower rung, its scale and its tail.
    panels = [
        (rung, width, -1)
        for gap, run in zip(gaps, runs, strict=True)
        for rung, width in zip(*(run or ([gap[0]], [np.inf])), strict=True)
    ]
    panels += [
        (a, b - a, tail) for tail, own in enumerate(shells) for a, b in pairwise(np.sort(own))
    ]
    starts, widths, tails = np.array(sorted(panels, key=lambda p: (p[0], p[2]))).T
    rungs = np.unique([*starts, *jumps, ends[1]])
    owners = np.searchsorted(starts, rungs[:-1], "right") - 1
    complete = all_jumps and all_poles and all(run is not None for run in runs)
    return Ladder(
        rungs,
        widths[owners],
        tails[owners].astype(int),
        np.unique(jumps),
        poles.mean(axis=1),
        complete,
    )


def clearings(spots: Sequence[Spot], low: float, high: float) -> Iterator[tuple[float, Floats]]:
    """Each pole, with ever smaller distances from it within which nothing else is rough."""
    ends = _widened(low, high)
    for zone in _zeros([spot for spot in spots if spot.kind is Kind.POLE], ends)[0]:
        pole, radii = zone.mean(), (ends[1] - ends[0]) / 2.0 ** np.arange(_CLEARINGS)
        yield pole, radii[_calm(_others(spots, zone), pole - radii, pole + radii)]


def _widened(low: float, high: float) -> Floats:
    ends = np.clip([low, high], -_LARGEST, _LARGEST)
    return ends + _MARGIN * (ends[1] - ends[0]) * np.array([-1, 1])


def _count_waves(spots: Sequence[Spot], ends: Floats) -> float:
    """As in a typical part of the interval, so that those of sin(1/x) at 0 do not count."""
    grid = np.linspace(ends[0], ends[1], _PARTS + 1)
    bounds = Enclosure.on_simplices([PSI], np.array([grid[:-1], grid[1:]])[:, :, None])
    with np.errstate(all="ignore"):
        phases = [np.ptp(bounds(spot.argument), axis=0) for spot in spots if spot.kind is Kind.WAVE]
        return _PARTS * float(np.median(phases, axis=1).max()) / (2 * np.pi)


def _others(spots: Sequence[Spot], zone: Floats) -> list[Spot]:
    """Those that have no part in this pole."""
    blur = zone[1] - zone[0]
    return [spot for spot in spots if _calm([spot], zone[:1] - blur, zone[1:] + blur)[0]]


def _calm(spots: Sequence[Spot], low: Floats, high: Floats) -> Bools:
    bounds = Enclosure.on_simplices([PSI], np.array(np.broadcast_arrays(low, high))[:, :, None])
    calm = np.ones(max(np.size(low), np.size(high)), dtype=bool)
    for spot in spots:
        calm &= spot.is_calm(*bounds(spot.argument))
    return calm


def _subdivide(spots: Sequence[Spot], ends: Floats) -> tuple[Floats, Floats]:
    """The ends of all intervals that were tried; and those, (n, 2), that never became calm."""
    least = _SMALLEST * min(ends[1] - ends[0], 1.0)
    grid = np.array([[ends[0], 0.0, ends[1]]] if ends[0] < 0 < ends[1] else [ends])
    tried, left = [], []
    while True:
        tried.append(grid.ravel())
        rough = np.column_stack([grid[:, :-1].ravel(), grid[:, 1:].ravel()])
        rough = rough[~_calm(spots, *rough.T)]
        last = rough[:, 1] - rough[:, 0] <= _ROUNDINGS / 2 * np.abs(rough[:, 0]) + least
        last |= len(rough) * _PARTS > _MOST_INTERVALS
        left.append(rough[last])
        if last.all():
            return np.unique(np.concatenate(tried)), np.concatenate(left)
        grid = np.linspace(rough[~last, 0], rough[~last, 1], _PARTS + 1, axis=1)


def _zeros(spots: Sequence[Spot], ends: Floats) -> tuple[Floats, bool]:
    """Tiny intervals, (n, 2), that hold the zeros of the arguments; and whether they hold all."""
    jumps = [spot.as_jump() for spot in spots]
    found = [_subdivide(jumps[part], ends)[1] for part in slices(len(jumps), _SPOTS_AT_ONCE)]
    if not len(left := np.concatenate([np.zeros((0, 2)), *found])):
        return left, True
    left = left[np.argsort(left[:, 0])]
    left[:, 1] = np.maximum.accumulate(left[:, 1])
    apart = left[1:, 0] - left[:-1, 1] > _ROUNDINGS * np.abs(left[1:, 0])
    zones = np.column_stack([left[np.append(True, apart), 0], left[np.append(apart, True), 1]])
    at_zero = (zones[:, 0] <= 0) & (zones[:, 1] >= 0)
    zones[at_zero] = np.abs(zones[at_zero]).max(axis=1, keepdims=True) * [-1, 1]
    sharp = zones[:, 1] - zones[:, 0] <= _BLURRED * (ends[1] - ends[0])
    sharp &= len(zones) <= _MOST_PANELS
    return zones[sharp], bool(sharp.all())


def _shells(spots: Sequence[Spot], zone: Floats, side: int, others: Floats) -> Floats:
    """Rungs towards a pole, from where nothing else is rough, and last the pole itself."""
    pole, blur = zone.mean(), zone[1] - zone[0]
    distances = side * (others - pole)
    radii = distances[distances > blur].min(initial=np.inf) / 2 / float(RATIO) ** np.arange(_SHELLS)
    radii = radii[(radii > RATIO * blur) & np.isfinite(radii)]
    rest = _others(spots, zone)
    radii = radii[_calm(rest, np.array([pole]), pole + side * radii)] if len(radii) else radii
    return pole + side * np.append(radii, 0.0)


def _panels(spots: Sequence[Spot], ends: Floats) -> tuple[list[float], list[float]] | None:
    """The lower rungs and the scales of panels that fill an interval; None if too many would."""
    points, left = _subdivide(spots, ends)
    if np.diff(left).sum() > _BLURRED * (ends[1] - ends[0]):
        return None
    places = [0]
    while (start := places[-1]) < len(points) - 1:
        calm = _calm(spots, points[start : start + 1], points[start + 1 : start + _LOOK_AHEAD])
        places.append(start + max(int(np.append(calm, False).argmin()), 1))
        if len(places) > _MOST_PANELS:
            return None
    widths = np.diff(points[places])
    if len(widths):  # the last panel is only what was left over
        widths[-1] = widths[-2:].max() if len(widths) > 1 else np.inf
    return list(points[places[:-1]]), list(widths)
