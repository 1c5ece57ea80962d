"""Find breakpoints for some functions of ψ, by cutting intervals until each is resolved."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from sympy import Expr

from wgcli.bounds.intervals import Enclosure
from wgcli.bounds.level_sets import PSI, LevelSet, Separator
from wgcli.bounds.roughness import RATIO, Kind, Spot
from wgcli.bounds.slicing import Slicing
from wgcli.numerics.arrays import Bools, Floats
from wgcli.support.threads import slices

_PARTS = 16  # An interval is cut into so many at once, and 13 rounds reach its last digit.
_MOST_INTERVALS = 2**15  # A round with so many takes a few milliseconds.
_SPOTS_AT_ONCE = 64  # Their zeros are sought together, and each is tried on the intervals of all.
_MOST_PANELS = 2000  # They take a second, and as many Gauss rules on each line across a cell.
_MOST_WAVES = 1e6  # No halving resolves more waves across the domain, even in 1D.
_LOOK_AHEAD = 512  # One panel may join so many intervals, which are those of 30 rounds.
# ψ is clipped to the first. The second, as a fraction of its range, is the shortest interval: the
# square of the round-off in the smallest adapted cell.
_LARGEST, _SMALLEST = 1e30, 1e-90
_ROUNDINGS = 8 * np.finfo(float).eps  # Two values of ψ with this relative distance are one.
_MARGIN = 1e-3  # The range grows by this fraction at each end, so that a pole there lies inside.
_BLURRED = 1e-6  # A zero is known to this fraction of the range. A double one is blurred over 1e-8.
_SHELLS = 144  # So many shells reach _SMALLEST.
_RADII = 44  # So many halvings reach 1e-13 of the range.


def partition_for(spots: Sequence[Spot], low: float, high: float) -> Slicing:
    """Cut the range of ψ into panels on which these spots, with arguments in PSI, are resolved."""
    ends = _widened(low, high)
    jump_zones, has_all_jumps = _zeros([spot for spot in spots if spot.kind is Kind.JUMP], ends)
    pole_zones, has_all_poles = _zeros([spot for spot in spots if spot.kind is Kind.POLE], ends)
    jump_levels, poles = jump_zones.mean(axis=1), pole_zones.mean(axis=1)
    for start, end in pole_zones:  # A jump at a pole is part of it.
        blur = _ROUNDINGS * abs(end) + end - start
        jump_levels[(jump_levels >= start - blur) & (jump_levels <= end + blur)] = (start + end) / 2
    smooth = [spot for spot in spots if spot.kind is not Kind.JUMP]
    stops = np.concatenate([ends, poles, jump_levels])
    shells = [_shells(smooth, zone, side, stops) for zone in pole_zones for side in (-1, 1)]
    # The shells of two poles meet halfway, and rounding must not make them overlap.
    gaps = np.maximum.accumulate([ends[0], *(own[0] for own in shells), ends[1]]).reshape(-1, 2)
    runs = [_panels(smooth, gap) for gap in gaps]
    if None in runs and any(spot.kind is Kind.WAVE for spot in spots):
        found = partition_for([spot for spot in spots if spot.kind is not Kind.WAVE], low, high)
        return replace(found, oscillates=_count_waves(spots, ends) > _MOST_WAVES)

    panels: list[tuple[float, ...]] = []  # Each is its lower breakpoint, its scale and its tail.
    for gap, run in zip(gaps, runs, strict=True):
        panels += [(gap[0], np.inf, -1)] if run is None else [(*panel, -1) for panel in run]
    for tail, own in enumerate(shells):
        panels += [(start, end - start, tail) for start, end in pairwise(np.sort(own))]
    starts, widths, tails = np.array(sorted(panels, key=lambda panel: (panel[0], panel[2]))).T
    points = np.unique([*starts, *jump_levels, ends[1]])
    owners = np.searchsorted(starts, points[:-1], "right") - 1
    complete = has_all_jumps and has_all_poles and None not in runs
    tails = tails[owners].astype(int)
    return Slicing(points, widths[owners], tails, np.unique(jump_levels), poles, complete)


def pole_radii(spots: Sequence[Spot], low: float, high: float) -> Iterator[tuple[float, Floats]]:
    """Each pole, with ever smaller distances from it within which nothing else is rough."""
    ends = _widened(low, high)
    for zone in _zeros([spot for spot in spots if spot.kind is Kind.POLE], ends)[0]:
        pole, radii = zone.mean(), (ends[1] - ends[0]) / 2.0 ** np.arange(_RADII)
        yield pole, radii[_are_resolved(_others(spots, zone), pole - radii, pole + radii)]


def _widened(low: float, high: float) -> Floats:
    ends = np.clip([low, high], -_LARGEST, _LARGEST)
    return ends + _MARGIN * (ends[1] - ends[0]) * np.array([-1, 1])


def _count_waves(spots: Sequence[Spot], ends: Floats) -> float:
    """Count the waves from a typical part of the range, which leaves out those of sin(1/x) at 0."""
    grid = np.linspace(ends[0], ends[1], _PARTS + 1)
    bounds = Enclosure.on_simplices([PSI], np.array([grid[:-1], grid[1:]])[:, :, None])
    with np.errstate(all="ignore"):
        phases = [np.ptp(bounds(spot.argument), axis=0) for spot in spots if spot.kind is Kind.WAVE]
        return _PARTS * float(np.median(phases, axis=1).max()) / (2 * np.pi)


def _others(spots: Sequence[Spot], zone: Floats) -> list[Spot]:
    """The spots that have no part in the pole within this zone."""
    blur = zone[1] - zone[0]
    return [spot for spot in spots if _are_resolved([spot], zone[:1] - blur, zone[1:] + blur)[0]]


def _are_resolved(spots: Sequence[Spot], low: Floats, high: Floats) -> Bools:
    bounds = Enclosure.on_simplices([PSI], np.array(np.broadcast_arrays(low, high))[:, :, None])
    resolved = np.ones(max(np.size(low), np.size(high)), dtype=bool)
    for spot in spots:
        resolved &= spot.is_resolved(*bounds(spot.argument))
    return resolved


def _subdivide(spots: Sequence[Spot], ends: Floats) -> tuple[Floats, Floats]:
    """Cut up an interval. Give all the ends tried, and the parts, (n, 2), that stay unresolved."""
    least = _SMALLEST * min(ends[1] - ends[0], 1.0)
    grid = np.array([[ends[0], 0.0, ends[1]]] if ends[0] < 0 < ends[1] else [ends])
    tried, left = [], []
    while True:
        tried.append(grid.ravel())
        rough = np.column_stack([grid[:, :-1].ravel(), grid[:, 1:].ravel()])
        rough = rough[~_are_resolved(spots, *rough.T)]
        last = rough[:, 1] - rough[:, 0] <= _ROUNDINGS / 2 * np.abs(rough[:, 0]) + least
        last |= len(rough) * _PARTS > _MOST_INTERVALS
        left.append(rough[last])
        if last.all():
            return np.unique(np.concatenate(tried)), np.concatenate(left)
        grid = np.linspace(rough[~last, 0], rough[~last, 1], _PARTS + 1, axis=1)


def _zeros(spots: Sequence[Spot], ends: Floats) -> tuple[Floats, bool]:
    """Tiny intervals, (n, 2), that hold the zeros of the arguments; and whether they hold all."""
    spots = [spot.as_jump() for spot in spots]
    found = [_subdivide(spots[part], ends)[1] for part in slices(len(spots), _SPOTS_AT_ONCE)]
    left = np.concatenate([np.zeros((0, 2)), *found])
    if not len(left):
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
    """Breakpoints towards a pole, from where nothing else is rough, and last the pole itself."""
    pole, blur = zone.mean(), zone[1] - zone[0]
    distances = side * (others - pole)
    radii = distances[distances > blur].min(initial=np.inf) / 2 / float(RATIO) ** np.arange(_SHELLS)
    radii = radii[(radii > RATIO * blur) & np.isfinite(radii)]
    rest = _others(spots, zone)
    radii = (
        radii[_are_resolved(rest, np.array([pole]), pole + side * radii)] if len(radii) else radii
    )
    return pole + side * np.append(radii, 0.0)


def _panels(spots: Sequence[Spot], ends: Floats) -> list[tuple[float, float]] | None:
    """The start and the scale of each panel that fills an interval; None if too many would."""
    points, left = _subdivide(spots, ends)
    if np.diff(left).sum() > _BLURRED * (ends[1] - ends[0]):
        return None
    places = [0]
    while places[-1] < len(points) - 1:
        start = places[-1]
        resolved = _are_resolved(
            spots, points[start : start + 1], points[start + 1 : start + _LOOK_AHEAD]
        )
        places.append(start + max(int(np.append(resolved, False).argmin()), 1))
        if len(places) > _MOST_PANELS:
            return None
    widths = np.diff(points[places])
    if len(widths):  # The last panel is only what was left over.
        widths[-1] = widths[-2:].max() if len(widths) > 1 else np.inf
    return list(zip(points[places[:-1]], widths, strict=True))


@dataclass(frozen=True, eq=False)
class Profile:
    """The surfaces on which ψ is constant, and what the formulas do across them."""

    level: LevelSet
    slicing: Slicing
    causes: tuple[int, ...]  # These are the numbers of the formulas that are rough across them.
    kinked: tuple[int, ...]  # These are the causes that jump.
    side: LevelSet | None  # If it is given, they are rough only where it is positive.


def profiles_of(formulas: Sequence[Sequence[Spot]], bounds: Enclosure) -> list[Profile]:
    """Find the profiles, given the spots of each formula. A smooth spot costs only one bound."""
    separator = Separator()
    found: dict[Expr, list[tuple[int, Spot]]] = {}
    for cause, spots in enumerate(formulas):
        for spot in spots:
            low, high = bounds(spot.argument)
            spot = spot.below(float(high[0]))
            if not spot.is_resolved(low, high)[0]:
                level, g = separator.separate(spot.argument)
                found.setdefault(level, []).append((cause, replace(spot, argument=g)))
    profiles = []
    for level, own in found.items():
        low, high = bounds(level)
        if low[0] == high[0]:
            continue
        slicing = partition_for(list(dict.fromkeys(spot for _, spot in own)), low[0], high[0])
        if len(slicing.breakpoints) > 2 or slicing.oscillates or not slicing.complete:
            causes = tuple(dict.fromkeys(cause for cause, _ in own))
            kinked = tuple(cause for cause, spot in own if spot.kind is Kind.JUMP)
            side, *others = {spot.side for _, spot in own}
            only = None if side is None or others else LevelSet(side, bounds)
            profiles.append(Profile(LevelSet(level, bounds), slicing, causes, kinked, only))
    return profiles
