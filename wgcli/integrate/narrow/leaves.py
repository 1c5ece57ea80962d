"""The integrals over fitted simplices, each by two rules."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from wgcli.cell.shapes import rule_on
from wgcli.errors import ExpressionError
from wgcli.integrate.integrand import POINTS, Integrand
from wgcli.integrate.narrow.fitting import Fitted
from wgcli.integrate.narrow.joins import Join, Panels
from wgcli.integrate.narrow.parts import EPS, Parts
from wgcli.integrate.narrow.tails import UNSEEN, summed
from wgcli.numerics.arrays import Floats, Ints, Table, equal_groups, offsets_of
from wgcli.numerics.quadrature import rule_size
from wgcli.support.threads import map_chunks, slices

_ALONG, _MORE_ALONG = 10, 3  # A panel is made for so many points. The finer rule has so many more.
_PLAIN_AT_ONCE, _JOINS_AT_ONCE = 1024, 64  # Tasks of so many simplices keep two threads busy.
_UNFOLLOWED = 10  # Beside x^(−0.9), a rule errs by so many times its difference from the next.
_AGREEMENT = 4  # A plain rule confirms an extrapolation if it is within so many of its errors.
_SLIVER = 1e-10  # No simplex is cut on purpose to a smaller fraction of its item.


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
            before = offsets_of((join.ladder.tails < 0).astype(int))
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

    degrees = degree, integrand.finer(degree)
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
        return these.parts * (join.ladder.tails.max() + 2) + join.ladder.tails[these.numbers] + 1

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
        is_above = join.ladder.tails[panels.numbers[shells[starts]], None] % 2 == 1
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
