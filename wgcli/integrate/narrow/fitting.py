"""Cut simplices until each has a rule that cannot miss a feature of the data.

That is a plain Gauss rule if all features are in view of its points. One feature may be as narrow
as it likes, if it separates some of the corners from the others: see `joins`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wgcli.bounds.ladder import between
from wgcli.bounds.roughness import RATIO
from wgcli.cell.shapes import Rows
from wgcli.integrate.datum import Feature
from wgcli.integrate.narrow.parts import EPS, Parts, across_longest, changes_sign
from wgcli.numerics.arrays import Bools, Floats, Ints

# Scales of a feature that fit across a simplex, up to which a rule's points see it. It is just
# more than the whole of an exponential layer has.
_IN_VIEW = 14
_FAN = _IN_VIEW * (RATIO - 1) / RATIO  # the ratio of two distances from a pole that is in view
_JUMP = 1e30  # the span of a jump: more than any other
_ROUNDINGS = 16  # that a corner may have met in being cut out
RESOLUTION = 3e4  # roundings across the thinnest piece: some 1e-11 of the coordinates
# Halvings in one fitting, and more for each simplex that it began with. Many more are needed only
# where curved features meet along a curve, and there no number would do.
_MOST_HALVINGS, _HALVINGS_EACH = 40_000, 8
# A fitting may make so many simplices, and so many more for each that it began with. That is some
# seconds' work. Only waves or layers that cross each other by the hundred need more.
_MOST_SIMPLICES, _SIMPLICES_EACH = 200_000, 200
_MOST_ROUNDS = 300  # twice what takes a tetrahedron down to RESOLUTION


@dataclass(frozen=True, eq=False)
class Fitted:
    """Simplices, with their corners in ascending order of the leading feature's ψ."""

    parts: Parts
    lead: Ints  # that feature; −1 for a plain rule
    below: Ints  # how many corners lie before it; 0 for a plain rule
    singular: Bools  # whether the simplex touches a pole that its rule does not follow
    meeting: (
        Bools  # (n, c): the corners where that pole meets the one that it follows, if only there
    )
    blind: Bools  # whether it is too small to cut further, and its rule may miss something
    lost: Bools  # likewise, but for want of time

    def take(self, rows: Rows) -> Fitted:
        parts, *arrays = vars(self).values()
        return Fitted(parts.take(rows), *(array[rows] for array in arrays))

    @classmethod
    def given_up(cls, parts: Parts) -> Fitted:
        """The simplices uncut and with plain rules, and marked as lost."""
        n, c, _ = parts.x.shape
        singular, blind = np.zeros((2, n), dtype=bool)
        lead, below, meeting = np.full(n, -1), np.zeros(n, dtype=int), np.zeros((n, c), dtype=bool)
        return cls(parts, lead, below, singular, meeting, blind, lost=np.ones(n, dtype=bool))

    @classmethod
    def concatenate(cls, all_of: Sequence[Fitted]) -> Fitted:
        parts, *arrays = zip(*(vars(fitted).values() for fitted in all_of), strict=True)
        return cls(Parts.concatenate(list(parts)), *map(np.concatenate, arrays))


def fit(parts: Parts, features: Sequence[Feature]) -> Fitted:
    """If the features would cut them into too many, the simplices stay whole and are lost."""
    done: list[Fitted] = []
    allowed = _MOST_HALVINGS + _HALVINGS_EACH * len(parts)
    whole, room = parts, _MOST_SIMPLICES + _SIMPLICES_EACH * len(parts)
    while len(parts):
        if len(parts) > room:
            return Fitted.given_up(whole)
        with np.errstate(all="ignore"):  # ψ and its bounds may be infinite
            fitted, heights, halving = _judge(parts, features)
        allowed -= int(halving.sum())
        fitted.lost[halving] = allowed < 0
        fitted.lost[changes_sign(heights)] |= len(done) > _MOST_ROUNDS
        heights[fitted.lost | fitted.blind] = 0.0
        ready = ~changes_sign(heights)
        done.append(fitted.take(np.flatnonzero(ready)))
        room -= int(ready.sum())
        parts = fitted.parts.take(np.flatnonzero(~ready)).cut(heights[~ready])
    return Fitted.concatenate(done)


def _judge(parts: Parts, features: Sequence[Feature]) -> tuple[Fitted, Floats, Bools]:
    """The simplices with their rules; the cuts that some need first; and which of those halve."""
    n, c, _ = parts.x.shape
    span, hidden = np.zeros((2, len(features) + 1, n))
    poles, unbounded = np.zeros((2, len(features) + 1, n), dtype=bool)
    on_pole = np.zeros((len(features) + 1, n, c), dtype=bool)
    span[-1] = 1.0  # the last row is for no feature, and leads where none spans more
    for index, feature in enumerate(features):
        if len(rows := np.flatnonzero(feature.present[parts.cells])):
            view = _View(feature, parts.take(rows))
            span[index, rows], hidden[index, rows] = view.span(), view.span(with_shells=False)
            poles[index, rows], on_pole[index, rows] = view.pole, view.on_pole()
            unbounded[index, rows] = ~np.isfinite(view.high - view.low)
    unseen = hidden > _IN_VIEW
    unseen |= poles & (unseen & unbounded).any(axis=0)  # cutting a pole off bounds the others
    crowded = unseen.sum(axis=0) > 1
    steep = span > _IN_VIEW
    alone = unseen | (steep & (steep.sum(axis=0) == 1))  # cuts for two would undo each other
    flatness = [[2 * f.level.is_plane + f.level.is_angle] for f in features]
    ranks = unseen * (c + np.array([*flatness, [0]])) + ~unseen * steep * on_pole.sum(axis=2)
    lead = (span + 2 * _JUMP * ranks).argmax(axis=0)

    order, below = np.tile(np.arange(c), (n, 1)), np.zeros(n, dtype=int)
    heights, blind = np.zeros((n, c)), is_tiny(parts)
    lengths, halving = parts.lengths(), unseen.sum(axis=0) > 0
    for index in np.unique(lead[lead < len(features)]):
        rows = np.flatnonzero(lead == index)
        view = _View(features[index], parts.take(rows))
        order[rows] = np.argsort(view.values, axis=1)
        if view.level.is_angle:
            heights[rows] = view.along_ray() * unseen[index, rows, None]
        elif view.level.is_plane:
            corner = view.through_corner() * alone[index, rows, None]
            heights[rows] = np.where(crowded[rows, None], view.at_rung(), corner)
            below[rows] = view.widest_gap() * ~crowded[rows]
            blind[rows] = crowded[rows] & (
                view.high - view.low < RESOLUTION / _ROUNDINGS * view.slack
            )
        else:
            below[rows] = view.separation(order[rows]) * ~crowded[rows]
            heights[rows] = view.through_centre() * (below[rows, None] == 0)
            if view.level.is_convex:
                bends, fans = view.fanning()
                own = fans | ~crowded[rows]
                lengths[rows[own]], halving[rows[fans]] = bends[own], True
    halving &= (below == 0) & ~changes_sign(heights)
    heights[halving] = across_longest(lengths[halving])
    blind &= changes_sign(heights)
    below[blind] = 0
    poles[lead[below > 0], np.flatnonzero(below)] = False
    lead[below == 0] = -1
    meeting = (on_pole & poles[:, :, None]).any(axis=0)
    meeting &= (meeting <= on_pole[lead, np.arange(n)]).all(axis=1, keepdims=True)
    meeting, lost = np.take_along_axis(meeting, order, axis=1), np.zeros_like(blind)
    fitted = Fitted(
        parts.reordered(order), lead, below, poles.sum(axis=0) > 0, meeting, blind, lost
    )
    return fitted, np.take_along_axis(heights, order, axis=1), halving & ~blind


def is_tiny(parts: Parts) -> Bools:
    return (np.ptp(parts.x, axis=1) <= RESOLUTION * parts.rounding).all(axis=1)


def poles_in(feature: Feature, parts: Parts) -> tuple[Bools, Bools]:
    """The corners on a pole, (n, c); and where one may hide that ψ only touches, like r², (n,)."""
    on_pole, hiding = np.zeros(parts.x.shape[:2], dtype=bool), np.zeros(len(parts), dtype=bool)
    poles, rows = feature.ladder.poles, np.flatnonzero(feature.present[parts.cells])
    if len(poles) and len(rows):
        with np.errstate(all="ignore"):
            view = _View(feature, parts.take(rows))
            on_pole[rows] = view.on_pole()
        crossed = between(poles, view.values.min(axis=1), view.values.max(axis=1))
        hiding[rows] = view.pole & ~crossed & ~on_pole[rows].any(axis=1)
    return on_pole, hiding


class _View:
    """One feature, as some simplices meet it."""

    def __init__(self, feature: Feature, parts: Parts) -> None:
        self.level, self.ladder, self.parts = feature.level, feature.ladder, parts
        self.jumps = feature.jumps[parts.cells]
        self.values, self.gradients = self.level.at_corners(parts.x)
        self.low, self.high = self.level.over(parts.x)
        moves = _ROUNDINGS * parts.rounding[:, None]
        slack = ((np.abs(self.gradients) + moves) * moves).sum(axis=2)
        slack = np.fmin.reduce(slack + _ROUNDINGS * EPS * np.abs(self.values), axis=1)
        self.slack = np.nan_to_num(slack, posinf=0.0)  # within which two values of ψ are one
        self.pole = between(self.ladder.poles, self.low - self.slack, self.high + self.slack)
        # Rounding moves the corners, but not an extreme value between them.
        self.low = self.low - self.slack * (self.low < self.values.min(axis=1) - self.slack)
        self.high = self.high + self.slack * (self.high > self.values.max(axis=1) + self.slack)

    def on_pole(self) -> Bools:
        """Which corners are, (n, c)."""
        slack = self.slack[:, None]
        return between(self.ladder.poles, self.values - slack, self.values + slack)

    def span(
        self, low: Floats | None = None, high: Floats | None = None, with_shells: bool = True
    ) -> Floats:
        """As for a `Ladder`, by default over the whole simplex."""
        low = (self.low if low is None else low) + self.slack
        high = (self.high if high is None else high) - self.slack
        jumps = self.jumps & between(self.ladder.jumps, low, high)
        return np.where(jumps, _JUMP, np.minimum(self.ladder.span(low, high, with_shells), _JUMP))

    def _heights(self, target: Floats) -> Floats:
        heights = self.values - target[:, None]
        return np.where(np.abs(heights) > self.slack[:, None], heights, 0.0)

    def _middle_rung(self) -> Floats:
        """Of those within the simplex, the nearest to its middle."""
        middle = (self.low + self.high) / 2
        pairs = self.ladder.rungs[self.ladder.panel(middle) + np.arange(2)[:, None]]
        within = (pairs > self.low + self.slack) & (pairs < self.high - self.slack)
        return np.choose(np.where(within, np.abs(pairs - middle), np.inf).argmin(axis=0), pairs)

    def along_ray(self) -> Floats:
        """For an angle: the cut at the rung nearest the middle."""
        heights = self.level.above(self.parts.x, self._middle_rung())
        on_ray = np.abs(heights) < RESOLUTION * EPS * np.abs(heights).max(axis=1, keepdims=True)
        return np.where(on_ray, 0.0, heights)

    def at_rung(self) -> Floats:
        """For a plane: the cut at the rung nearest the middle."""
        return self._heights(self._middle_rung())

    def through_corner(self) -> Floats:
        """For a plane: the next cut towards simplices whose corners are all lowest or highest."""
        above = self._heights(self.low) > 0
        return self._heights(np.where(above, self.values, self.high[:, None]).min(axis=1))

    def widest_gap(self) -> Ints:
        """How many corners lie below the largest step in ψ."""
        return np.diff(np.sort(self.values, axis=1), axis=1).argmax(axis=1) + 1

    def separation(self, order: Ints) -> Ints:
        """How many of the corners, in this order, a curved feature has on its lower side; else 0.

        The two faces that they and the others make must each have all in view, and ψ must rise
        from one to the other.
        """
        x = self.parts.reordered(order).x
        rises, worst = self.level.rises(x), [np.full(len(x), float(_IN_VIEW))]
        for below in range(1, x.shape[1]):
            # A convex ψ may dip below the lower face, so that must be clear of a jump.
            top = self.level.over(x[:, :below])[1] + 2 * self.slack * self.level.is_convex
            spans = np.maximum(self.span(high=top), self.span(low=self.level.over(x[:, below:])[0]))
            worst.append(np.where(rises[:, :below, below:].all(axis=(1, 2)), spans, np.inf))
        return np.argmin(worst, axis=0) * np.isfinite(self.values).all(axis=1)

    def _slopes(self) -> Floats:
        """For a quadratic ψ: its gradient at each corner, with 0 for what is only rounding."""
        noise = _ROUNDINGS * self.parts.rounding.max(axis=1)[:, None, None]
        beyond = np.abs(self.gradients) > noise * np.abs(self.level.hessian).sum(axis=1)
        return np.where(beyond & self.level.is_quadratic, self.gradients, 0.0)

    def through_centre(self) -> Floats:
        """For a quadratic ψ: a cut on which a derivative vanishes. These meet in its centre."""
        slopes = self._slopes()
        return slopes[np.arange(len(slopes)), :, changes_sign(slopes).argmax(axis=1)]

    def fanning(self) -> tuple[Floats, Bools]:
        """For a convex ψ: how it bends along each edge; and where that is too much to go unhalved.

        It is if ψ is least at a corner, and the face opposite comes far nearer to that corner in
        one place than in another. Then only the edges of that face count.
        """
        x, slopes = self.parts.x, self._slopes()
        central = np.abs(slopes).max(axis=2) == 0
        highest = x[np.arange(len(x)), self.values.argmax(axis=1), None]
        opposite = self.level.over(np.where(central[:, :, None], highest, x))
        low, high = opposite - self.values.min(axis=1)
        fans = central.any(axis=1) & (high > _FAN * np.maximum(low, 0))
        edges, far = x[:, :, None] - x[:, None], ~(central & fans[:, None])
        bends = ((edges @ self.level.hessian) * edges).sum(axis=3)
        return bends * far[:, :, None] * far[:, None], fans
