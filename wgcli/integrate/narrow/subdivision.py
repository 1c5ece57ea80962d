"""Integrate some items over simplices that are fitted to the data, and halve those, worst first."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wgcli.bounds.ladder import distances
from wgcli.bounds.roughness import RATIO
from wgcli.integrate.integrand import Integrand
from wgcli.integrate.narrow.fitting import RESOLUTION, Fitted, fit, is_tiny
from wgcli.integrate.narrow.leaves import Sums, points_in_joins, sums_over
from wgcli.integrate.narrow.parts import Parts
from wgcli.numerics.arrays import Bools, Floats, Ints, equal_groups
from wgcli.support.threads import slices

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
        if any(feature.ladder.oscillates for feature in self.features):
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
        if feature and len(feature.ladder.poles) and sums.doubt[worst].any():
            point = corners[distances(feature.ladder.poles, feature.level.at(corners)[0]).argmin()]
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
