"""What some formulas do within a box: breakpoints for each family of level surfaces."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from sympy import Expr

from wgcli.bounds.breakpoints import partition_for
from wgcli.bounds.intervals import Enclosure
from wgcli.bounds.ladder import Ladder
from wgcli.bounds.level_sets import LevelSet, Separator
from wgcli.bounds.roughness import Kind, Spot


@dataclass(frozen=True, eq=False)
class Profile:
    """The surfaces on which ψ is constant, and what the formulas do across them."""

    level: LevelSet
    ladder: Ladder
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
        ladder = partition_for(list(dict.fromkeys(spot for _, spot in own)), low[0], high[0])
        if len(ladder.rungs) > 2 or ladder.oscillates or not ladder.complete:
            causes = tuple(dict.fromkeys(cause for cause, _ in own))
            kinked = tuple(cause for cause, spot in own if spot.kind is Kind.JUMP)
            side, *others = {spot.side for _, spot in own}
            only = None if side is None or others else LevelSet(side, bounds)
            profiles.append(Profile(LevelSet(level, bounds), ladder, causes, kinked, only))
    return profiles
