"""Cut simplices until each has a rule that cannot miss a feature of the data.

That is a plain Gauss rule if all features are in view of its points. One feature may be as narrow
as it likes, if it separates some of the corners from the others: see rules.py.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from wgcli.bounds.slicing import RATIO, between
from wgcli.integrate.datum import Feature
from wgcli.integrate.integrand import Integrand
from wgcli.numerics.arrays import Bools, Floats, Ints, Table

EPS = np.finfo(float).eps

# A rule's points see a feature if at most so many of its scales fit across the simplex. That is
# just more than the whole of an exponential layer has.
_IN_VIEW = 14
_FAN = _IN_VIEW * (RATIO - 1) / RATIO  # Two distances from a pole in this ratio are in view.
_JUMP = 1e30  # A jump has this span, and nothing has more.
_ROUNDINGS = 16  # A corner may have met so many roundings in being cut out.
RESOLUTION = 3e4  # The thinnest piece is so many roundings across: some 1e-11 of the coordinates.
# A fitting may halve so often, and more for each simplex that it began with. Many more halvings are
# needed only where curved features meet along a curve, and there no number would do.
_MOST_HALVINGS, _HALVINGS_EACH = 40_000, 8
# A fitting may make so many simplices, and so many more for each that it began with. That is some
# seconds' work. Only waves or layers that cross each other by the hundred need more.
_MOST_SIMPLICES, _SIMPLICES_EACH = 200_000, 200
_MOST_ROUNDS = 300  # Half as many take a tetrahedron down to RESOLUTION.


@dataclass(frozen=True, eq=False)
class Parts(Table):
    """Simplices, each of which lies in one item of an integrand."""

    owners: Ints  # This is the number of the integrand.
    rows: Ints  # This is the number of the item.
    cells: Ints
    xi: Floats  # (n, c, D): the corners, in the item's coordinates
    x: Floats  # (n, c, d): the corners, in the mesh's coordinates
    volumes: Floats  # They are fractions of the item's volume.
    rounding: Floats  # (n, d): the rounding of each coordinate of a point in the item

    def __len__(self) -> int:
        return len(self.rows)

    @classmethod
    def of(cls, integrands: Sequence[Integrand], owner: int, rows: Ints) -> Parts:
        """The simplices that fill these items."""
        integrand = integrands[owner]
        simplices, volumes = integrand.pieces(rows)
        volumes = np.broadcast_to(volumes, (len(rows), volumes.shape[1]))
        item, piece = np.nonzero(volumes)
        xi, own = simplices[item % len(simplices), piece], rows[item]
        x = integrand.physical(own, xi.transpose(2, 0, 1)).transpose(1, 2, 0)
        rounding = np.zeros((len(rows), x.shape[2]))
        np.maximum.at(rounding, item, EPS * np.abs(x).max(axis=1))
        owners = np.full(len(own), owner)
        return cls(owners, own, integrand.cells[own], xi, x, volumes[item, piece], rounding[item])

    @classmethod
    def in_cells(cls, cells: Ints, xi: Floats, x: Floats) -> Parts:
        """Simplices of a mesh that belong to no integrand, so each is an item of its own."""
        rows, rounding = np.arange(len(cells)), EPS * np.abs(x).max(axis=1)
        return cls(np.zeros_like(rows), rows, cells, xi, x, np.ones(len(rows)), rounding)

    def reordered(self, order: Ints) -> Parts:
        """The simplices with their corners in this order, (n, c)."""
        xi, x = (np.take_along_axis(a, order[:, :, None], axis=1) for a in (self.xi, self.x))
        return replace(self, xi=xi, x=x)

    def within(self, rows: Ints, corners: Floats) -> Parts:
        """Smaller simplices within those of these rows, from corners in barycentric coordinates."""
        own = self.take(rows)
        volumes = own.volumes * np.abs(np.linalg.det(corners))
        return replace(own, xi=corners @ own.xi, x=corners @ own.x, volumes=volumes)

    def cut(self, heights: Floats) -> Parts:
        """Cut along the planes on which affine functions vanish, given at the corners, (n, c).

        Each step splits one edge that a plane crosses, so no simplex is left on both sides.
        """
        done, parts = [], self
        while True:
            crossed = changes_sign(heights)
            done.append(parts.take(np.flatnonzero(~crossed)))
            if not crossed.any():
                return Parts.concatenate(done)
            parts, heights = parts.take(np.flatnonzero(crossed)), heights[crossed]
            n, low, high = np.arange(len(parts)), heights.argmin(axis=1), heights.argmax(axis=1)
            below, above = -heights[n, low], heights[n, high]
            lower, upper = below / (below + above), above / (below + above)
            halves = []
            for moved, fraction in ((high, lower), (low, upper)):  # This end moves to the plane.
                xi, x, own = parts.xi.copy(), parts.x.copy(), heights.copy()
                for corners in (xi, x):
                    start = corners[n, low]
                    corners[n, moved] = start + lower[:, None] * (corners[n, high] - start)
                own[n, moved] = 0.0
                halves.append((replace(parts, xi=xi, x=x, volumes=parts.volumes * fraction), own))
            parts = Parts.concatenate([half for half, _ in halves])
            heights = np.concatenate([own for _, own in halves])

    def lengths(self) -> Floats:
        """The squared lengths of the edges, (n, c, c)."""
        return np.square(self.xi[:, :, None] - self.xi[:, None]).sum(axis=3)

    def halved(self, below: Ints | None = None) -> Parts:
        """Halve the longest edge; if `below` is given, of those within either face of the join."""
        if below is None or self.xi.shape[1] == 2:
            return self.cut(across_longest(self.lengths()))
        sides = np.arange(self.xi.shape[1]) < below[:, None]
        is_on_one_side = sides[:, :, None] == sides[:, None]
        return self.cut(across_longest(np.where(is_on_one_side, self.lengths(), 0.0)))


def across_longest(lengths: Floats) -> Floats:
    """Heights that halve the longest edge of each simplex."""
    n, c, _ = lengths.shape
    first, second = np.divmod(lengths.reshape(n, c * c).argmax(axis=1), c)
    return np.eye(c)[first] - np.eye(c)[second]


def changes_sign(heights: Floats) -> Bools:
    """Whether the heights at the corners of each simplex, along axis 1, have both signs."""
    return (heights.min(axis=1) < 0) & (heights.max(axis=1) > 0)


@dataclass(frozen=True, eq=False)
class Fitted(Table):
    """Simplices, with their corners in ascending order of the leading feature's ψ."""

    parts: Parts
    lead: Ints  # This is the number of that feature, or −1 for a plain rule.
    below: Ints  # So many corners lie before the feature; a plain rule has 0.
    singular: Bools  # The simplex touches a pole that its rule does not follow.
    meeting: Bools  # (n, c): it touches that pole only at these corners, where it follows another.
    blind: Bools  # It is too small to cut further, and its rule may miss something.
    lost: Bools  # There was no time to cut it further, and its rule may miss something.

    @classmethod
    def given_up(cls, parts: Parts) -> Fitted:
        """The simplices uncut and with plain rules, and marked as lost."""
        n, c, _ = parts.x.shape
        singular, blind = np.zeros((2, n), dtype=bool)
        lead, below, meeting = np.full(n, -1), np.zeros(n, dtype=int), np.zeros((n, c), dtype=bool)
        return cls(parts, lead, below, singular, meeting, blind, lost=np.ones(n, dtype=bool))


def fit(parts: Parts, features: Sequence[Feature]) -> Fitted:
    """Cut simplices to fit the features. If that would make too many, they stay whole and lost."""
    done: list[Fitted] = []
    allowed = _MOST_HALVINGS + _HALVINGS_EACH * len(parts)
    whole, room = parts, _MOST_SIMPLICES + _SIMPLICES_EACH * len(parts)
    while len(parts):
        if len(parts) > room:
            return Fitted.given_up(whole)
        with np.errstate(all="ignore"):  # ψ and its bounds may be infinite.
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


class _Survey:
    """What each feature does on each simplex, (features + 1, n). The last row is for no feature."""

    def __init__(self, parts: Parts, features: Sequence[Feature]) -> None:
        (n, c, _), count = parts.x.shape, len(features) + 1
        self.span, without_shells = np.zeros((2, count, n))
        self.has_pole, is_unbounded = np.zeros((2, count, n), dtype=bool)
        self.on_pole = np.zeros((count, n, c), dtype=bool)
        self.span[-1] = 1.0
        for index, feature in enumerate(features):
            if len(rows := np.flatnonzero(feature.present[parts.cells])):
                view, own = _View(feature, parts.take(rows)), (index, rows)
                self.span[own], without_shells[own] = view.span(), view.span(with_shells=False)
                self.has_pole[own], self.on_pole[own] = view.has_pole, view.on_pole()
                is_unbounded[own] = ~np.isfinite(view.high - view.low)
        # A rule's points show that they do not resolve a steep feature, but may miss an unseen one.
        self.steep, self.unseen = self.span > _IN_VIEW, without_shells > _IN_VIEW
        # To cut a pole off bounds the other features.
        self.unseen |= self.has_pole & (self.unseen & is_unbounded).any(axis=0)

    def leaders(self, features: Sequence[Feature]) -> Ints:
        """The row of the feature that each simplex is fitted to. Of equals, the first leads."""
        is_plane = np.array([*(f.level.is_plane for f in features), False])[:, None]
        is_angle = np.array([*(f.level.is_angle for f in features), False])[:, None]
        corners_on_pole = np.where(self.steep & ~self.unseen, self.on_pole.sum(axis=2), 0)
        is_urgent = self.unseen | (corners_on_pole > 0)
        priorities = [
            self.unseen & is_plane,
            self.unseen & is_angle,
            self.unseen,
            corners_on_pole,
            self.span >= _JUMP,
            np.where(is_urgent, 0.0, self.span),  # So no feature leads where none spans over 1.
        ]
        is_best = np.ones(self.span.shape, dtype=bool)
        for priority in priorities:
            is_best &= priority == priority.max(axis=0, initial=0, where=is_best)
        return is_best.argmax(axis=0)


def _judge(parts: Parts, features: Sequence[Feature]) -> tuple[Fitted, Floats, Bools]:
    """Choose each simplex's rule. Also give the cuts that some need first, and which of them halve.

    A cut is given by heights at the corners, (n, c), as for `Parts.cut`.
    """
    (n, c, _), survey = parts.x.shape, _Survey(parts, features)
    lead, unseen, steep = survey.leaders(features), survey.unseen, survey.steep
    crowded = unseen.sum(axis=0) > 1
    alone = unseen | (steep & (steep.sum(axis=0) == 1))  # Cuts for two would undo each other.
    order, below = np.tile(np.arange(c), (n, 1)), np.zeros(n, dtype=int)
    heights, blind = np.zeros((n, c)), is_tiny(parts)
    lengths, halving = parts.lengths(), unseen.sum(axis=0) > 0
    for index in np.unique(lead[lead < len(features)]):
        rows = np.flatnonzero(lead == index)
        view, is_crowded = _View(features[index], parts.take(rows)), crowded[rows]
        order[rows] = np.argsort(view.values, axis=1)
        if view.level.is_angle:
            heights[rows] = np.where(unseen[index, rows, None], view.along_ray(), 0.0)
        elif view.level.is_plane:
            at_corner = np.where(alone[index, rows, None], view.through_corner(), 0.0)
            heights[rows] = np.where(is_crowded[:, None], view.at_breakpoint(), at_corner)
            below[rows] = np.where(is_crowded, 0, view.widest_gap())
            blind[rows] = is_crowded & (view.high - view.low < RESOLUTION / _ROUNDINGS * view.slack)
        else:
            below[rows] = np.where(is_crowded, 0, view.separation(order[rows]))
            heights[rows] = np.where(below[rows, None] == 0, view.through_centre(), 0.0)
            if view.level.is_convex:
                bends, fans = view.fanning()
                by_bend = fans | ~is_crowded
                lengths[rows[by_bend]], halving[rows[fans]] = bends[by_bend], True
    halving &= (below == 0) & ~changes_sign(heights)
    heights[halving] = across_longest(lengths[halving])
    blind &= changes_sign(heights)
    below[blind] = 0
    lead[below == 0] = -1

    # A join follows the pole of its leading feature, and no other.
    unfollowed = survey.has_pole & (np.arange(len(features) + 1)[:, None] != lead)
    meeting = (survey.on_pole & unfollowed[:, :, None]).any(axis=0)
    meeting[(meeting & ~survey.on_pole[lead, np.arange(n)]).any(axis=1)] = False
    meeting = np.take_along_axis(meeting, order, axis=1)
    singular, lost = unfollowed.sum(axis=0) > 0, np.zeros_like(blind)
    fitted = Fitted(parts.reordered(order), lead, below, singular, meeting, blind, lost)
    return fitted, np.take_along_axis(heights, order, axis=1), halving & ~blind


def is_tiny(parts: Parts) -> Bools:
    return (np.ptp(parts.x, axis=1) <= RESOLUTION * parts.rounding).all(axis=1)


def poles_in(feature: Feature, parts: Parts) -> tuple[Bools, Bools]:
    """The corners on a pole, (n, c); and where one may hide that ψ only touches, like r², (n,)."""
    on_pole, hiding = np.zeros(parts.x.shape[:2], dtype=bool), np.zeros(len(parts), dtype=bool)
    poles, rows = feature.slicing.poles, np.flatnonzero(feature.present[parts.cells])
    if len(poles) and len(rows):
        with np.errstate(all="ignore"):
            view = _View(feature, parts.take(rows))
            on_pole[rows] = view.on_pole()
        crossed = between(poles, view.values.min(axis=1), view.values.max(axis=1))
        hiding[rows] = view.has_pole & ~crossed & ~on_pole[rows].any(axis=1)
    return on_pole, hiding


class _View:
    """One feature, as some simplices meet it."""

    def __init__(self, feature: Feature, parts: Parts) -> None:
        self.level, self.slicing, self.parts = feature.level, feature.slicing, parts
        self.may_jump = feature.has_jump[parts.cells]
        self.values, self.gradients = self.level.at_corners(parts.x)
        self.low, self.high = self.level.over(parts.x)
        moves = _ROUNDINGS * parts.rounding[:, None]
        # Two values of ψ within this are one.
        slack = ((np.abs(self.gradients) + moves) * moves).sum(axis=2)
        slack = np.fmin.reduce(slack + _ROUNDINGS * EPS * np.abs(self.values), axis=1)
        self.slack = np.nan_to_num(slack, posinf=0.0)  # within which two values of ψ are one
        self.has_pole = between(self.slicing.poles, self.low - self.slack, self.high + self.slack)
        # Rounding moves the corners, but not an extreme value between them.
        dips = self.low < self.values.min(axis=1) - self.slack
        bulges = self.high > self.values.max(axis=1) + self.slack
        self.low = np.where(dips, self.low - self.slack, self.low)
        self.high = np.where(bulges, self.high + self.slack, self.high)

    def on_pole(self) -> Bools:
        """Which corners lie on a pole, (n, c)."""
        slack = self.slack[:, None]
        return between(self.slicing.poles, self.values - slack, self.values + slack)

    def span(
        self, low: Floats | None = None, high: Floats | None = None, with_shells: bool = True
    ) -> Floats:
        """How many scales of the feature lie between two levels, by default across the simplex."""
        low = (self.low if low is None else low) + self.slack
        high = (self.high if high is None else high) - self.slack
        is_cut = self.may_jump & between(self.slicing.jump_levels, low, high)
        return np.where(is_cut, _JUMP, np.minimum(self.slicing.span(low, high, with_shells), _JUMP))

    def _heights(self, target: Floats) -> Floats:
        heights = self.values - target[:, None]
        return np.where(np.abs(heights) > self.slack[:, None], heights, 0.0)

    def _middle_breakpoint(self) -> Floats:
        """The breakpoint within each simplex that is nearest to its middle."""
        middle = (self.low + self.high) / 2
        pairs = self.slicing.breakpoints[self.slicing.panel(middle) + np.arange(2)[:, None]]
        within = (pairs > self.low + self.slack) & (pairs < self.high - self.slack)
        return np.choose(np.where(within, np.abs(pairs - middle), np.inf).argmin(axis=0), pairs)

    def along_ray(self) -> Floats:
        """The cut along the ray on which an angle ψ has its middle breakpoint."""
        heights = self.level.above(self.parts.x, self._middle_breakpoint())
        on_ray = np.abs(heights) < RESOLUTION * EPS * np.abs(heights).max(axis=1, keepdims=True)
        return np.where(on_ray, 0.0, heights)

    def at_breakpoint(self) -> Floats:
        """The cut along the plane on which an affine ψ has its middle breakpoint."""
        return self._heights(self._middle_breakpoint())

    def through_corner(self) -> Floats:
        """The next cut towards simplices in which an affine ψ has only two values at corners."""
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
        # A convex ψ may dip below the lower face, so that must be clear of a jump.
        margin = 2 * self.slack if self.level.is_convex else 0.0
        for below in range(1, x.shape[1]):
            top = self.level.over(x[:, :below])[1] + margin
            spans = np.maximum(self.span(high=top), self.span(low=self.level.over(x[:, below:])[0]))
            worst.append(np.where(rises[:, :below, below:].all(axis=(1, 2)), spans, np.inf))
        return np.where(np.isfinite(self.values).all(axis=1), np.argmin(worst, axis=0), 0)

    def _slopes(self) -> Floats:
        """The gradient of a quadratic ψ at each corner, with 0 for what is only rounding."""
        noise = _ROUNDINGS * self.parts.rounding.max(axis=1)[:, None, None]
        beyond = np.abs(self.gradients) > noise * np.abs(self.level.hessian).sum(axis=1)
        return np.where(beyond & self.level.is_quadratic, self.gradients, 0.0)

    def through_centre(self) -> Floats:
        """A cut on which a derivative of a quadratic ψ vanishes. Such cuts meet in its centre."""
        slopes = self._slopes()
        return slopes[np.arange(len(slopes)), :, changes_sign(slopes).argmax(axis=1)]

    def fanning(self) -> tuple[Floats, Bools]:
        """How a convex ψ bends along each edge, and which simplices must be halved for that.

        That is so if ψ is least at a corner, and the face opposite comes far nearer to that corner
        in one place than in another. Then only the edges of that face count.
        """
        x, slopes = self.parts.x, self._slopes()
        central = np.abs(slopes).max(axis=2) == 0
        highest = x[np.arange(len(x)), self.values.argmax(axis=1), None]
        opposite = self.level.over(np.where(central[:, :, None], highest, x))
        low, high = opposite - self.values.min(axis=1)
        fans = central.any(axis=1) & (high > _FAN * np.maximum(low, 0))
        edges, far = x[:, :, None] - x[:, None], ~(central & fans[:, None])
        bends = ((edges @ self.level.hessian) * edges).sum(axis=3)
        return np.where(far[:, :, None] & far[:, None], bends, 0.0), fans
