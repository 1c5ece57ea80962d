"""Integrate some items over simplices that are fitted to the data, and halve those, worst first."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from wgcli.bounds.slicing import RATIO, distances
from wgcli.cell.shapes import rule_on
from wgcli.errors import ExpressionError
from wgcli.integrate.integrand import POINTS, Integrand
from wgcli.integrate.narrow.fitting import EPS, RESOLUTION, Fitted, Parts, fit, is_tiny
from wgcli.integrate.narrow.rules import UNSEEN, Join, Panels, summed
from wgcli.numerics.arrays import Bools, Floats, Ints, Table, equal_groups, offsets_of
from wgcli.numerics.quadrature import rule_size
from wgcli.support.threads import map_chunks, slices

_ALONG, _MORE_ALONG = 10, 3  # A panel is made for so many points. The finer rule has so many more.
_PLAIN_AT_ONCE, _JOINS_AT_ONCE = 1024, 64  # Tasks of so many simplices keep two threads busy.
_UNFOLLOWED = 10  # Beside x^(−0.9), a rule errs by so many times its difference from the next.
_AGREEMENT = 4  # A plain rule confirms an extrapolation if it is within so many of its errors.
_SLIVER = 1e-10  # No simplex is cut on purpose to a smaller fraction of its item.

Items = Sequence[tuple[int, Ints]]  # Each is the number of an integrand, and some of its rows.

_MOST_ROUNDS = 40  # So many rounds of quartering reach 1e-11 of a cell in 2D.
_MOST_MORE = 6  # A join gains two orders in a round, up to these, since halving shortens no panel.
_LEFT_ONE_IN = 20  # A round leaves alone the best simplices, which hold this part of the misfit.
_NOISE_MARGIN = 2  # A gap within so many times what rounding explains is noise.
# Work may grow by this factor, from the first pass and so many points more, before the misfit
# halves. Beyond it the misfit is noise: that of a thin cell's coordinates, or of cancellation.
_PATIENCE, _FEW_POINTS = 16, 50_000
# A pass may take so many quadrature points, and so many more for each simplex that it began with.
# Data with hundreds of waves across a cell in 3D need more, and are left in doubt.
_MOST_POINTS, _POINTS_EACH = 50_000_000, 100_000
_SPECK = 1e-6  # A speck is a simplex with less than this fraction of its item's width.
_AT_ONCE = 2048  # The misfits of so many simplices are formed together.


@dataclass(frozen=True, eq=False)
class Sums(Table):
    """The integral of each function over each simplex, and what is known of its error, (n, w)."""

    value: Floats  # This comes from the finer rule.
    gap: Floats  # The coarser rule gives so much more.
    doubt: Floats  # This is an error that neither rule shows.
    noise: Floats  # Rounding explains a gap of this size.
    diverging: Floats  # This is not 0 if the integral does not exist.
    points: Ints  # (n,): so many were evaluated.


def sums_over(integrands: Sequence[Integrand], fitted: Fitted, extra: int, more: int) -> Sums:
    """Integrate by rules of `extra` degrees above the least, with `more` orders on joins."""
    parts, corners = fitted.parts, fitted.parts.x.shape[1]
    width = max(integrand.width for integrand in integrands)
    value, gap, doubt, noise, diverging = np.zeros((5, len(parts), width))
    found = Sums(value, gap, doubt, noise, diverging, np.zeros(len(parts), dtype=int))
    # Simplices of one kind have the same integrand, leading feature and number of lower corners.
    kinds = (parts.owners * (fitted.lead.max() + 2) + fitted.lead + 1) * corners + fitted.below
    tasks = [
        rows[part]
        for rows in equal_groups(kinds)
        for part in slices(len(rows), _JOINS_AT_ONCE if fitted.below[rows[0]] else _PLAIN_AT_ONCE)
    ]
    map_chunks(partial(_fill, found, integrands, fitted, extra, more), tasks)
    found.doubt[fitted.singular] += _UNFOLLOWED * np.abs(found.gap[fitted.singular])
    found.doubt[fitted.blind] += UNSEEN * np.abs(found.value[fitted.blind])
    return found


def points_in_joins(integrand: Integrand, fitted: Fitted, extra: int) -> int:
    """About how many points `sums_over` would take on the joins, whose waves may be any number.

    The shells round a pole do not count: they are few, and many are too thin to be evaluated.
    """
    degree, total = integrand.degree + extra, 0
    for rows in equal_groups(fitted.lead * fitted.parts.x.shape[1] + fitted.below):
        lead = fitted.lead[rows[0]]
        if lead >= 0:
            join = Join(integrand.features[lead], fitted.parts.take(rows), fitted.below[rows[0]])
            size = join.size(degree, _ALONG)
            size += join.size(integrand.finer(degree) | 1, _ALONG + _MORE_ALONG)
            first, counts = join.panel_ranges()
            before = offsets_of((join.slicing.tails < 0).astype(int))
            total += size * int((before[first + counts] - before[first]).sum())
    return total


def _fill(
    found: Sums,
    integrands: Sequence[Integrand],
    fitted: Fitted,
    extra: int,
    more: int,
    rows: Ints,
    is_plain: bool = False,
) -> None:
    """Put the sums over these simplices, which are of one kind, into `found`."""
    work = partial(_fill, found, integrands, fitted, extra, more)
    parts, corners = fitted.parts, fitted.parts.x.shape[1]
    integrand, own = integrands[parts.owners[rows[0]]], parts.take(rows)
    degree, lead = integrand.degree + extra, fitted.lead[rows[0]]
    try:
        if lead < 0 or is_plain:
            sums = _plain(integrand, own, degree)
        else:
            join = Join(integrand.features[lead], own, fitted.below[rows[0]])
            count = max(_ALONG, (degree + corners) // 2 + 2)
            sums = _joined(integrand, join, degree + more, count + more)
    except ExpressionError:  # A point may be rounded onto a pole that the rule does not follow.
        joined = lead >= 0 and not is_plain
        suspects = fitted.singular[rows] & (joined | (own.volumes < _SLIVER))
        if not suspects.any():
            raise
        if not suspects.all():
            work(rows[~suspects], is_plain)
        if joined:  # A plain rule keeps further away.
            work(rows[suspects], is_plain=True)
        elif len(rows) > 1:  # Only a sliver that is no thicker than rounding is left out.
            for half in np.array_split(rows[suspects], min(suspects.sum(), 2)):
                work(half, is_plain)
        return
    found.points[rows] = sums.points
    for name in ("value", "gap", "doubt", "noise", "diverging"):
        getattr(found, name)[rows, : integrand.width] = getattr(sums, name)


def _plain(integrand: Integrand, parts: Parts, degree: int) -> Sums:
    def by_rule(degree: int) -> Floats:
        at_once = POINTS // 4 // rule_size(integrand.dim, degree)
        chunks = map(parts.take, slices(len(parts), at_once))
        rules = ((c.rows, *rule_on(c.xi[:, None], c.volumes[:, None], degree)) for c in chunks)
        return np.concatenate([integrand.evaluate(*rule, None) for rule in rules])

    degrees = integrand.for_rough_data(degree), integrand.finer(degree)
    coarse, fine = map(by_rule, degrees)
    points = np.full(len(parts), sum(rule_size(integrand.dim, d) for d in degrees))
    none = np.zeros_like(fine)
    return Sums(fine, coarse - fine, none, EPS * np.abs(fine), none, points)


def _joined(integrand: Integrand, join: Join, degree: int, count: int) -> Sums:
    """Add up the panels of a join. A tail with shells too thin to evaluate is extrapolated."""
    every, n = join.panels(), len(join.parts)
    panels = every.take(np.flatnonzero(~every.thin))
    orders = (degree, count), (integrand.finer(degree) | 1, count + _MORE_ALONG)
    values = np.zeros((2, len(panels.parts), integrand.width))
    for own, order in zip(values, orders, strict=True):
        for part in slices(len(own), POINTS // 2 // join.size(*order)):
            chunk = panels.take(part)
            rule = join.rule(chunk, *order)
            own[part] = integrand.evaluate(join.parts.rows[chunk.parts], *rule, None)

    def tails_of(these: Panels) -> Ints:
        """A key for each panel, which is the same within one tail of one simplex."""
        return these.parts * (join.slicing.tails.max() + 2) + join.slicing.tails[these.numbers] + 1

    coarse, fine, doubt, noise, diverging = totals = np.zeros((5, n, integrand.width))
    tails = tails_of(panels)
    in_tail = np.isin(tails, tails_of(every)[every.thin])
    rest, shells = np.flatnonzero(~in_tail), np.flatnonzero(in_tail)
    np.add.at(totals[:2].swapaxes(0, 1), panels.parts[rest], values[:, rest].swapaxes(0, 1))
    np.add.at(noise, panels.parts[rest], np.abs(values[1, rest]) * (panels.noise[rest, None] + EPS))
    points = np.bincount(panels.parts, minlength=n) * sum(join.size(*order) for order in orders)
    if len(shells):
        # Each tail becomes a row of a table, with the shell nearest to its pole last.
        _, starts, counts = np.unique(tails[shells], return_index=True, return_counts=True)
        from_pole = np.arange(counts.max() + 1)[::-1]
        is_above = join.slicing.tails[panels.numbers[shells[starts]], None] % 2 == 1
        places = starts[:, None] + np.where(is_above, from_pole, counts[:, None] - 1 - from_pole)
        present = from_pole < counts[:, None]
        table = np.where(present[:, :, None], values[:, shells[np.where(present, places, 0)]], 0.0)
        sums, error, last = summed(table, present)
        found = np.stack([*sums, error, error, np.abs(last)], axis=1)
        np.add.at(totals.swapaxes(0, 1), panels.parts[shells[starts]], found)
        _prefer_plain(integrand, join.parts, np.unique(panels.parts[shells]), degree, totals)
    return Sums(fine, coarse - fine, doubt, noise, diverging, points)


def _prefer_plain(
    integrand: Integrand, parts: Parts, rows: Ints, degree: int, totals: Floats
) -> None:
    """A pole may be removable, as in sin(x)/x. Then only a rule that keeps away loses no digits."""
    try:
        plain = _plain(integrand, parts.take(rows), degree + 2 * _MORE_ALONG)
    except ExpressionError:  # One of its points is on a pole, which therefore is real.
        return
    coarse, fine, doubt, _, diverging = totals[:, rows]
    error = np.abs(coarse - fine) + doubt
    is_sharper = np.abs(plain.gap) * UNSEEN < error
    agrees = np.abs(plain.value - fine) < _AGREEMENT * error
    own = [plain.value + plain.gap, plain.value, plain.doubt, plain.noise, plain.diverging]
    totals[:, rows] = np.where(is_sharper & agrees & (diverging == 0), own, totals[:, rows])


@dataclass(frozen=True)
class Trouble:
    """Where an integral is least certain."""

    point: Floats
    name: str  # This names the datum, if a feature of it is there.
    misfit: float  # This is the error there, as a multiple of what is allowed.
    diverges: bool
    lost: bool  # Something may have been missed altogether.


class Subdivision:
    """Some items, cut into simplices. It keeps their means up to date, in place."""

    def __init__(
        self, integrands: Sequence[Integrand], means: Sequence[Floats], items: Items, extra: int
    ) -> None:
        self.integrands, self.means, self.extra = integrands, means, extra
        self.features = integrands[0].features
        parts = Parts.concatenate([Parts.of(integrands, owner, rows) for owner, rows in items])
        self.trusted = np.inf  # `Split.trusted` says what this means.
        for feature in self.features:
            if feature.split:
                rows, corners, trusted = feature.split(parts.x, parts.cells)
                parts, self.trusted = parts.within(rows, corners), min(self.trusted, trusted)
        self._most_points = _MOST_POINTS + _POINTS_EACH * len(parts)
        self.fitted = fit(parts, self.features)
        if points_in_joins(integrands[0], self.fitted, extra) > self._most_points:
            self.fitted = Fitted.given_up(parts)
        self.sums = sums_over(integrands, self.fitted, extra, 0)
        self.spent = self._spent_then = self._rounds = 0
        self._first_points = int(self.sums.points.sum()) + _FEW_POINTS
        rows = np.flatnonzero(self.fitted.singular)
        self._first = self.fitted.parts.take(rows), np.abs(self.sums.value[rows])
        self._add_up(self.sums.value, self.means)

    def _add_up(self, values: Floats, totals: Sequence[Floats]) -> None:
        parts = self.fitted.parts
        for group in equal_groups(parts.owners):
            own, rows = totals[parts.owners[group[0]]], parts.rows[group]
            own[rows] = 0.0
            np.add.at(own, rows, values[group, : own.shape[1]])

    def _misfits(self, parts: Parts, changes: Floats, allowed: Floats) -> Floats:
        """What each simplex's change does, as a multiple of what is allowed, (n, g)."""
        found = np.zeros((len(parts), len(allowed)))
        changed = np.flatnonzero(changes.any(axis=1))
        for group in equal_groups(parts.owners[changed]):
            for own in (changed[group[part]] for part in slices(len(group), _AT_ONCE)):
                owner, rows = parts.owners[own[0]], parts.rows[own]
                means = self.means[owner][rows]
                moved = means + changes[own, : means.shape[1]]
                found[own] = self.integrands[owner].misfit(rows, moved, means) / allowed
        return found

    def _gains(self, fitted: Fitted, sums: Sums, allowed: Floats) -> Floats:
        """The misfit that halving each simplex can take away."""
        errors = np.abs(sums.gap) + sums.doubt
        errors[fitted.blind | fitted.lost | is_tiny(fitted.parts)] = 0.0
        gains = self._misfits(fitted.parts, errors, allowed)
        noise = self._misfits(fitted.parts, _NOISE_MARGIN * sums.noise, allowed)
        return np.where(gains > noise, gains, 0.0).max(axis=1)

    def refine(self, allowed: Floats, target: float, budget: float) -> None:
        """Halve until the misfit is this fraction of what is allowed, or the budget is spent."""
        if any(feature.slicing.oscillates for feature in self.features):
            budget = min(budget, self._first_points)  # Halving helps only where waves have faded.
        gains = self._gains(self.fitted, self.sums, allowed)
        best = gains.sum()
        while gains.sum() > target and self.spent < budget and self._rounds < _MOST_ROUNDS:
            if gains.sum() < best / 2:
                best, self._spent_then = gains.sum(), self.spent
            is_stalled = self.spent > _PATIENCE * max(self._spent_then, self._first_points)
            if is_stalled or self._diverging(allowed).any():
                return
            order = np.argsort(-gains, kind="stable")
            wanted = gains.sum() - max(target / 2, gains.sum() / _LEFT_ONE_IN)
            count = np.searchsorted(np.cumsum(gains[order]), wanted)
            costs = np.cumsum(self.sums.points[order])
            affordable = np.searchsorted(costs, (budget - self.spent) / 4)
            split, kept = np.split(order, [min(count, affordable) + 1])
            self._rounds += 1
            fitted = fit(self._children(split), self.features)
            more = min(2 * self._rounds, _MOST_MORE)
            if points_in_joins(self.integrands[0], fitted, self.extra + more) > self._most_points:
                self._rounds = _MOST_ROUNDS
                return
            sums = sums_over(self.integrands, fitted, self.extra, more)
            self.spent += int(sums.points.sum())
            self.fitted = Fitted.concatenate([self.fitted.take(kept), fitted])
            self.sums = Sums.concatenate([self.sums.take(kept), sums])
            self._add_up(self.sums.value, self.means)
            gains = np.concatenate([gains[kept], self._gains(fitted, sums, allowed)])

    def _children(self, rows: Ints) -> Parts:
        """Halve across the segments of a join, and then any way, unless that would cost shells.

        Where two poles meet, cut off that place: halving would make a fan of ever more simplices.
        """
        chosen = self.fitted.take(rows)
        met = chosen.meeting.any(axis=1)
        tailed = self.sums.doubt[rows].any(axis=1) & ~chosen.singular
        masks = met, tailed, ~met & ~tailed
        at_poles, with_tails, others = (chosen.take(np.flatnonzero(mask)) for mask in masks)
        shells = at_poles.parts.cut(np.where(at_poles.meeting, -1.0, RATIO - 1))
        halves = with_tails.parts.halved(with_tails.below)
        return Parts.concatenate([shells, halves, others.parts.halved(others.below).halved()])

    def add_gaps(self, gaps: Sequence[Floats]) -> None:
        """Set how far the means of each item may be out. Its simplices' gaps are of either sign."""
        doubts = [np.zeros_like(own) for own in gaps]
        self._add_up(self.sums.gap, gaps)
        self._add_up(self.sums.doubt, doubts)
        for own, doubt in zip(gaps, doubts, strict=True):
            np.add(np.abs(own), doubt, out=own)

    def trouble(self, allowed: Floats) -> Trouble:
        """Describe the simplex whose integrals are least certain."""
        fitted, sums, parts = self.fitted, self.sums, self.fitted.parts
        misfits = self._misfits(parts, np.abs(sums.gap) + sums.doubt, allowed).max(axis=1)
        misfits[fitted.lost] = np.inf
        diverging = self._diverging(allowed)
        worst = int(np.argmax(diverging if diverging.any() else misfits))
        lead, corners = fitted.lead[worst], parts.x[worst]
        near = (feature for feature in self.features if feature.narrow[parts.cells[worst]])
        feature = self.features[lead] if lead >= 0 else next(near, None)
        point = corners.mean(axis=0)
        if feature and len(feature.slicing.poles) and sums.doubt[worst].any():
            point = corners[distances(feature.slicing.poles, feature.level.at(corners)[0]).argmin()]
        point = np.where(np.abs(point) > RESOLUTION * parts.rounding[worst], point, 0)
        name, diverges = feature.name if feature else "", bool(diverging.any())
        misfit = np.inf if diverges else misfits[worst]
        return Trouble(point, name, misfit, diverges, bool(fitted.lost.any()))

    def _diverging(self, allowed: Floats) -> Bools:
        """Where shells do not shrink, or a speck beside a pole holds as much as a simplex did."""
        fitted, parts = self.fitted, self.fitted.parts
        specks = fitted.singular & (parts.volumes < _SPECK ** self.integrands[0].dim)
        held = self._misfits(parts, np.where(specks[:, None], np.abs(self.sums.value), 0), allowed)
        at_first = self._misfits(*self._first, allowed).max(axis=0, initial=0.0)
        grown = (held > np.maximum(at_first / 2, 1)) & (at_first > 0)
        return (grown | (self._misfits(parts, self.sums.diverging, allowed) > 1)).any(axis=1)
