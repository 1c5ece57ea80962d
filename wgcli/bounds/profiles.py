"""What some formulas do within a box: a ladder for each family of level surfaces."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from sympy import Expr

from wgcli.bounds.intervals import Enclosure
from wgcli.bounds.ladder import Ladder
from wgcli.bounds.level_sets import LevelSet, Separator
from wgcli.bounds.roughness import Kind, Spot
from wgcli.bounds.rungs import ladder_of


@dataclass(frozen=True, eq=False)
class Profile:
    """The surfaces on which ψ is constant, and what the formulas do across them."""

    level: LevelSet
    ladder: Ladder
    causes: tuple[int, ...]  # which of the formulas are rough across them
    kinked: tuple[int, ...]  # which of those jump
    side: LevelSet | None  # if given, they are rough only where this is positive


def profiles_of(formulas: Sequence[Sequence[Spot]], bounds: Enclosure) -> list[Profile]:
    """From the spots of each formula. Smooth formulas cost one bound for each, and give none."""
    separator = Separator()
    found: dict[Expr, list[tuple[int, Spot]]] = {}
    for cause, spots in enumerate(formulas):
        for spot in spots:
            low, high = bounds(spot.argument)
            if not (spot := spot.below(float(high[0]))).is_calm(low, high)[0]:
                level, g = separator.separate(spot.argument)
                found.setdefault(level, []).append((cause, replace(spot, argument=g)))
    profiles = []
    for level, own in found.items():
        low, high = bounds(level)
        if low[0] == high[0]:
            continue
        ladder = ladder_of(list(dict.fromkeys(spot for _, spot in own)), low[0], high[0])
        if len(ladder.rungs) > 2 or ladder.oscillates or not ladder.complete:
            causes = tuple(dict.fromkeys(cause for cause, _ in own))
            kinked = tuple(cause for cause, spot in own if spot.kind is Kind.JUMP)
            side, *others = {spot.side for _, spot in own}
            only = None if side is None or others else LevelSet(side, bounds)
            profiles.append(Profile(LevelSet(level, bounds), ladder, causes, kinked, only))
    return profiles
