"""Integrals of the user's data, to a measured accuracy.

A sample of the cells settles the degree of the rule. After the pass over all cells, those that
matter most are checked against a finer rule and subdivided where it disagrees. So a smooth
solution costs one low-order rule, and a corner singularity is still resolved.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from wgcli.errors import ExpressionError
from wgcli.galerkin.cell.filling import rule_on
from wgcli.galerkin.cell.shapes import Rows
from wgcli.numerics.arrays import Floats, Ints, equal_groups, offsets_of
from wgcli.numerics.dense import TINY
from wgcli.numerics.quadrature import halves, rule_degree, rule_size
from wgcli.support.threads import map_chunks, slices

TOLERANCE = 2e-6  # relative: a fiftieth of the last of four printed digits, at worst
CHEAP_TOLERANCE = 1e-10  # met as well while a pass has fewer than CHEAP_POINTS points
CHEAP_POINTS = 100_000  # a few milliseconds' work
DOUBTFUL = 1e-4  # an error beyond this may show in a printed digit
HOPELESS = 0.03  # beyond this the leading digits are in doubt, as for a divergent integral

POINTS = 2**16  # evaluated at once, so that the arrays of a formula stay in the cache
_SAMPLE, _SAMPLED_CHUNKS = 128, 6  # items that settle the degree: spread out, yet next to no work
_MOST_EXTRA_DEGREE = 12  # beyond this, subdividing is cheaper than a higher degree
_FIRST_ROUND = 16  # items that are checked first: about the cells round one singular point
_MOST_FINER_RULES = 4  # tried on an item before it is subdivided
_MOST_HALVINGS = 36  # to 1e-11 of a cell, near the rounding of its coordinates
_REFINEMENT_POINTS = 12_000_000  # for subdividing: a few seconds' work
_SINGULAR_ONE_IN = 8  # the worst of the sample may be singular, which no degree mends
_ROUND_GROWTH = 3  # each round checks this many times the items so far, so rounds are few
_QUICK_GAIN = 10  # a finer rule that gains less than this factor shows that the data are not smooth
_MOST_EXTRA_ON_PIECES = 4  # halving gives the accuracy there, so the degree need not
_LEFT_ONE_IN = 20  # a halving leaves alone the best pieces, which hold this part of the misfit
_POINT_SIZE = 1e-6  # of a cell: on a smaller piece, a point may be rounded onto a singularity
# Shares of the allowed error, which together leave room for what the checks do not see:
_UNREFINED = 0.1  # for the items of a round that are not subdivided
_SETTLED = 0.25  # for a round that ends the search, and for all the subdivided items
_LEAST_TARGET = 0.01  # for the subdivided items of any one chunk
# Along a curve each halving doubles the work. So with this share of the budget spent, this many
# times the error will do.
_COSTLY, _RELAXED = 0.1, 10
_LEAST_BUDGET = _REFINEMENT_POINTS / 4  # of a round, so that the first cannot starve the others


class Integrand(ABC):
    """Means of some functions over each item of a chunk. An item is a cell or a face's tile."""

    count: int
    simplices: Floats  # (count or 1, M, c, D), filling each item
    volumes: Floats  # (count or 1, M), summing to 1
    degree: int  # the least degree of the rule

    @abstractmethod
    def evaluate(self, rows: Rows, xi: Floats, weights: Floats, degree: int | None) -> Floats:
        """Weighted sums, (n, functions), over points (D, n or 1, m) with weights (n or 1, m).

        `degree` is given if the points are the rule of that degree on the whole item.
        """

    @abstractmethod
    def sizes(self, rows: Rows, means: Floats) -> tuple[Floats, Floats]:
        """Each item's part, (n, g), of the g quantities that must be right, and its round-off."""

    @abstractmethod
    def misfit(self, rows: Rows, means: Floats, better: Floats) -> Floats:
        """What the difference between two results does to those quantities, (n, g)."""

    @property
    def dim(self) -> int:
        return self.simplices.shape[2] - 1

    def points(self, degree: int) -> int:
        return self.simplices.shape[1] * rule_size(self.dim, degree)

    def pieces(self, rows: Rows) -> tuple[Floats, Floats]:
        if len(self.simplices) == 1:
            return self.simplices, self.volumes
        return self.simplices[rows], self.volumes[rows]

    def by_rule(self, degree: int, rows: Ints | None = None) -> Floats:
        parts = slices(self.count if rows is None else len(rows), POINTS // self.points(degree))
        chunks: list[Rows] = [part if rows is None else rows[part] for part in parts]
        return np.concatenate(
            [self.evaluate(c, *rule_on(*self.pieces(c), degree), degree) for c in chunks]
        )


@dataclass(frozen=True)
class Integrals:
    means: list[Floats]  # per integrand
    doubt: float  # the estimated relative error, if the tolerance was not met; else 0

    def warnings(self, source: str, what: str) -> list[str]:
        """A warning if the last digits are in doubt; an error if the first are."""
        if self.doubt <= DOUBTFUL:
            return []
        if self.doubt > HOPELESS:
            raise ExpressionError(
                f"{source}: the integrals of {what} do not settle as cells are subdivided. The "
                "method needs f and the boundary data to be integrable, and the errors need u in "
                "H1. Choose a less singular solution; for rough data, a finer mesh may do."
            )
        return [
            f"{source}: the integrals of {what} are accurate only to about {self.doubt:.0e}, so "
            "the last printed digits are uncertain. The data jump or are very singular within "
            "cells; a mesh whose faces follow the jumps avoids that."
        ]


def integrate(integrands: Sequence[Integrand]) -> Integrals:
    if not integrands:
        return Integrals([], 0.0)
    extra = _extra_degree(integrands)

    def first_pass(integrand: Integrand) -> tuple[Floats, Floats, Floats]:
        means = integrand.by_rule(integrand.degree + extra)
        return means, *integrand.sizes(slice(None), means)

    means, parts, noises = zip(*map_chunks(first_pass, integrands), strict=True)
    sizes = np.concatenate(parts)
    allowed = TOLERANCE * sizes.sum(axis=0) + sum(noise.sum(axis=0) for noise in noises) + TINY
    left = _correct(integrands, means, (sizes / allowed).max(axis=1), allowed, extra)
    return Integrals(list(means), TOLERANCE * left if left > 1 else 0.0)


def _finer(integrand: Integrand, degree: int) -> int:
    return rule_degree(integrand.dim, degree) + 2


def _extra_degree(integrands: Sequence[Integrand]) -> int:
    """How far above their least degrees the rules must be on most items."""
    counts = np.array([integrand.count for integrand in integrands])
    marks = (np.arange(_SAMPLED_CHUNKS) + 0.5) / _SAMPLED_CHUNKS * counts.sum()
    chosen = [integrands[i] for i in np.unique(np.searchsorted(np.cumsum(counts), marks))]
    rng, each = np.random.default_rng(0), _SAMPLE // len(chosen)
    sample = [(i, rng.choice(i.count, min(each, i.count), replace=False)) for i in chosen]
    known: dict[tuple[int, int], Floats] = {}

    def means(index: int, degree: int) -> Floats:
        integrand, rows = sample[index]
        key = index, rule_degree(integrand.dim, degree)
        if key not in known:
            known[key] = integrand.by_rule(degree, rows)
        return known[key]

    for extra in range(_MOST_EXTRA_DEGREE):
        judged = []
        for index, (integrand, rows) in enumerate(sample):
            degree = integrand.degree + extra
            coarse, fine = means(index, degree), means(index, _finer(integrand, degree))
            judged.append((integrand.misfit(rows, coarse, fine), *integrand.sizes(rows, fine)))
        misfits, sizes, noises = (np.concatenate(column) for column in zip(*judged, strict=True))
        cheap = sum(i.count * i.points(i.degree + extra + 1) for i in integrands) < CHEAP_POINTS
        allowed = (CHEAP_TOLERANCE if cheap else TOLERANCE / 2) * sizes + noises
        typical = np.sort(misfits, axis=0)[: len(misfits) - len(misfits) // _SINGULAR_ONE_IN]
        if (typical.mean(axis=0) <= allowed.mean(axis=0)).all():
            return extra
    return _MOST_EXTRA_DEGREE


def _correct(
    integrands: Sequence[Integrand],
    means: Sequence[Floats],
    importance: Floats,
    allowed: Floats,
    extra: int,
) -> float:
    """Improve the means in place, in growing rounds, until a round changes nothing that matters.

    Returns the error that is left, as a multiple of what is allowed.
    """
    offsets = offsets_of(np.array([integrand.count for integrand in integrands]))
    done, left, budget = 0, 0.0, float(_REFINEMENT_POINTS)

    def check(small: float, task: tuple[int, Ints]) -> list[float]:
        """Take finer rules while they gain quickly, and give the change that each made."""
        index, rows = task
        integrand, changes = integrands[index], []
        degree = integrand.degree + extra
        for _ in range(_MOST_FINER_RULES):
            degree = _finer(integrand, degree)
            better = integrand.by_rule(degree, rows)
            misfit = integrand.misfit(rows, means[index][rows], better)
            means[index][rows] = better
            changes.append(float((misfit / allowed).max(axis=1).sum()))
            slow = len(changes) > 1 and changes[-1] > changes[-2] / _QUICK_GAIN
            if changes[-1] <= small or slow:
                break
        return changes

    while done < len(importance):
        count = min(max(_ROUND_GROWTH * done, _FIRST_ROUND), len(importance) - done)
        items = np.sort(np.argpartition(-importance, count - 1)[:count])
        importance[items], done = -np.inf, done + count
        owners = np.searchsorted(offsets, items, side="right") - 1
        tasks = [(owners[g[0]], items[g] - offsets[owners[g]]) for g in equal_groups(owners)]
        small = _UNREFINED / len(tasks)
        changes = map_chunks(partial(check, small), tasks)
        if sum(change[0] for change in changes) <= _SETTLED:
            break
        rough = [
            (t, change[-1]) for t, change in zip(tasks, changes, strict=True) if change[-1] > small
        ]
        total = sum(misfit for _, misfit in rough)
        refiners = [
            _Refiner(integrands[index], means[index], rows, allowed, extra, misfit / total, budget)
            for (index, rows), misfit in rough
        ]
        left += sum(map_chunks(_Refiner.run, refiners))
        budget = max(budget - sum(r.spent for r in refiners), _LEAST_BUDGET)
    return left


@dataclass
class _Refiner:
    """Subdivides the simplices of some items, worst first, and updates their means."""

    integrand: Integrand
    means: Floats
    rows: Ints
    allowed: Floats
    extra: int
    share: float  # of the allowed error, and of the budget of points
    budget: float
    spent: int = 0

    def run(self) -> float:
        simplices, volumes = self.integrand.pieces(self.rows)
        volumes = np.broadcast_to(volumes, (len(self.rows), volumes.shape[1]))
        item, piece = np.nonzero(volumes)
        corners = simplices[item % len(simplices), piece]
        leaves = self._leaves(self.rows[item], corners, volumes[item, piece])
        children = halves(self.integrand.dim)
        target = max(self.share * _SETTLED, _LEAST_TARGET)

        for _ in range(_MOST_HALVINGS):
            rows, corners, volumes, _, misfits = leaves
            used = self.spent / (self.share * self.budget)
            if misfits.sum() <= target * (1 if used < _COSTLY else _RELAXED) or used > 1:
                break
            order = np.argsort(misfits, kind="stable")
            left = max(target / 2, misfits.sum() / _LEFT_ONE_IN)
            kept = np.searchsorted(np.cumsum(misfits[order]), left)
            split = order[kept:]
            try:
                fresh = self._leaves(
                    np.repeat(rows[split], len(children)),
                    (children @ corners[split, None]).reshape(-1, *corners.shape[1:]),
                    np.repeat(volumes[split] / len(children), len(children)),
                )
            except ExpressionError:
                if volumes[split].min() > _POINT_SIZE**self.integrand.dim:
                    raise
                break  # a point was rounded onto the singularity
            leaves = tuple(
                np.concatenate([old[order[:kept]], new])
                for old, new in zip(leaves, fresh, strict=True)
            )
        self.means[self.rows] = 0.0
        np.add.at(self.means, leaves[0], leaves[3])
        return float(leaves[4].sum())

    def _leaves(self, rows: Ints, corners: Floats, volumes: Floats) -> tuple[np.ndarray, ...]:
        """These simplices, with their parts of the means and the misfits of those."""
        integrand = self.integrand
        degree = integrand.degree + min(self.extra, _MOST_EXTRA_ON_PIECES)
        degrees = degree, _finer(integrand, degree)
        self.spent += len(rows) * sum(rule_size(integrand.dim, d) for d in degrees)
        values, misfits = [], []
        for part in slices(len(rows), POINTS // 4 // rule_size(integrand.dim, degrees[1])):
            own, simplices = rows[part], (corners[part, None], volumes[part, None])
            coarse, fine = (integrand.evaluate(own, *rule_on(*simplices, d), None) for d in degrees)
            misfit = integrand.misfit(own, self.means[own] + (coarse - fine), self.means[own])
            values.append(fine)
            misfits.append((misfit / self.allowed).max(axis=1))
        return rows, corners, volumes, np.concatenate(values), np.concatenate(misfits)


def weighted_sums(values: Floats, weights: Floats) -> Floats:
    """Σ_m values[..., n, m] weights[n or 0, m]."""
    if len(weights) == 1:
        return values @ weights[0]
    return np.einsum("...nm,nm->...n", values, weights)


def moments(values: Floats, weights: Floats, functions: Floats) -> Floats:
    """Σ_m values[c, n, m] weights[n or 0, m] functions[n or 0, a, m], as (n, c, a)."""
    if len(functions) == 1:
        return (values @ (functions[0] * weights).T).transpose(1, 0, 2)
    return (values * weights).transpose(1, 0, 2) @ functions.transpose(0, 2, 1)
