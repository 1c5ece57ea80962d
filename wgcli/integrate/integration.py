"""Integrals of the user's data, to a measured accuracy.

Items in which the bounds on the data show something narrow are cut to fit it. For the others a
sample settles the degree of the rule. After the pass over all of them, those that matter most are
checked against a finer rule and subdivided where it disagrees. So smooth data cost one low-order
rule.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import compress
from operator import attrgetter

import numpy as np

from wgcli.errors import ExpressionError
from wgcli.findings import Finding, Kind
from wgcli.integrate.datum import Feature
from wgcli.integrate.integrand import Integrand
from wgcli.integrate.narrow.subdivision import Subdivision, Trouble
from wgcli.numerics.arrays import Floats, Ints, equal_groups, offsets_of
from wgcli.numerics.dense import TINY
from wgcli.numerics.quadrature import rule_degree
from wgcli.support.text import format_point
from wgcli.support.threads import map_chunks

TOLERANCE = 2e-6  # This relative error is at most a fiftieth of the last of four printed digits.
CHEAP_TOLERANCE = 1e-10  # This is met too, while a pass has fewer than CHEAP_POINTS points.
CHEAP_POINTS = 100_000  # They take a few milliseconds.
# The integral of a smooth datum over an item has this relative tolerance. Its error moves u by
# about the same fraction, which must stay below the tenth digit.
_OF_FIRST = 3e-12

_SAMPLE, _SAMPLED_CHUNKS = 128, 6  # So many items from so many chunks settle the degree.
_MOST_EXTRA_DEGREE = 12  # Beyond this, subdividing is cheaper than a higher degree.
_FIRST_ROUND = 16  # So many items are checked first: about the cells round one singular point.
_MOST_FINER_RULES = 4  # So many are tried on an item before it is subdivided.
_REFINEMENT_POINTS = 16_000_000  # Halving may take so many points, or a few seconds.
_SINGULAR_ONE_IN = 8  # The worst of the sample may be singular, which no degree mends.
_ROUND_GROWTH = 3  # Each round checks this many times the items so far, so rounds are few.
_QUICK_GAIN = 10  # If a finer rule gains less than this factor, the data are not smooth.
_EXTRA_ON_PIECES = 4  # On pieces, halving gives the accuracy, so the degree need not.
# Uncut items may use the first fraction of the allowed error. Cut items may use the second, and so
# may a round that ends the search. That leaves room for what the checks do not see.
_UNREFINED, _SETTLED = 0.1, 0.25
# Along a curve each halving doubles the work. So with this fraction of the budget spent, this
# many times the error will do.
_COSTLY, _RELAXED = 0.1, 10
_LEAST_BUDGET = _REFINEMENT_POINTS / 4  # Each round gets this, lest the first starve the others.
_SAMPLED_POINTS = 5_000_000  # Halving may take so many where no bound leads it, as for a callable.
_GIVE_A_FORMULA = "Give it as text or in SymPy, with pieces for a jump"


@dataclass(frozen=True, eq=False)
class Doubt:
    """What is left of the integrals' error. It is false if that is within tolerance."""

    # Each quantity has this relative error: infinite if something may be missed, 0 if tolerated.
    relative_errors: Floats = field(default_factory=lambda: np.zeros(0))
    reason: str = ""  # This is a `Finding` that names the datum and the place, or else empty.
    tolerated: float = 0.0  # This is the largest relative error that is within tolerance.
    # The items that took a plain rule, without being cut, have these relative errors: in all their
    # means, and in the first alone, which for a datum is its integral.
    ruled: float = 0.0
    ruled_first: float = 0.0

    def __bool__(self) -> bool:
        return bool(self.reason)


@dataclass(frozen=True, eq=False)
class Integrals:
    means: list[Floats]  # Each integrand has an array.
    gaps: list[Floats] | None = None  # If any item was cut, the means may be out by so much.
    doubt: Doubt = Doubt()


def integrate(
    integrands: Sequence[Integrand],
    source: str,
    what: str,
    patient: bool = True,
    polish: bool = False,
) -> Integrals:
    """Integrate over every item. All the integrands must have the same features.

    Messages call the mesh `source` and the integrands `what`. Unless `patient`, whatever would take
    long to resolve is left in doubt. With `polish`, for data that figures of ten digits depend on,
    every item is held to the cheap tolerance.
    """
    narrow = [integrand.narrow() for integrand in integrands]
    plain = [np.flatnonzero(~own) for own in narrow]
    extra = _extra_degree(
        [(i, rows) for i, rows in zip(integrands, plain, strict=True) if len(rows)], polish
    )

    def first_pass(index: int) -> Floats:
        integrand, rows = integrands[index], plain[index]
        if len(rows) == len(integrand.cells):
            return integrand.by_rule(integrand.degree + extra)
        means = np.zeros((len(integrand.cells), integrand.width))
        if len(rows):
            means[rows] = integrand.by_rule(integrand.degree + extra, rows)
        return means

    def change_by_finer_rule(index: int) -> Floats:
        integrand = integrands[index]
        better = integrand.by_rule(integrand.finer(integrand.degree + extra))
        return integrand.misfit(slice(None), means[index], better)

    def magnitude(index: int) -> float:
        return (
            integrands[index].misfit(slice(None), np.zeros_like(means[index]), means[index]).sum()
        )

    means = map_chunks(first_pass, range(len(integrands)))
    items = [(index, np.flatnonzero(own)) for index, own in enumerate(narrow) if own.any()]
    cut = [Subdivision(integrands, means, items, _EXTRA_ON_PIECES)] if items else []
    sizes, allowed = _allowance(integrands, means)
    has_narrow_samples = any(f.is_sampled and f.narrow.any() for f in integrands[0].features)
    budget = _SAMPLED_POINTS if has_narrow_samples else _REFINEMENT_POINTS
    for subdivision in cut:
        subdivision.refine(allowed, _cheap_fraction(sizes, allowed), CHEAP_POINTS)
        _refine(subdivision, allowed, budget if patient else budget * _COSTLY**2)
        sizes, allowed = _allowance(integrands, means)
    if integrands[0].is_sampled or integrands[0].has_hidden_kinks:
        # With no bounds, a small item is as suspect as a large one.
        suspicion = np.concatenate(map_chunks(change_by_finer_rule, range(len(integrands))))
    else:
        suspicion = sizes
    importance = np.where(np.concatenate(narrow), -np.inf, (suspicion / allowed).max(axis=1))
    points = sum(len(own.cells) * own.points(own.degree + extra) for own in integrands)
    is_cheap = polish and points < CHEAP_POINTS and not integrands[0].is_sampled
    aim = _cheap_fraction(sizes, allowed) if is_cheap else 1.0
    more, left = _correct(integrands, means, sizes, importance, allowed, extra, aim)
    cut += more
    gaps, doubt = _measured(integrands, means, cut, sizes.sum(axis=0), allowed)
    if polish:
        whole = sum(map_chunks(magnitude, range(len(means))))
        of_all, of_first = np.minimum(left / (np.array([sizes.sum(), whole]) + TINY), TOLERANCE)
        doubt = replace(doubt, ruled=float(of_all), ruled_first=float(of_first))
    trouble = max((own.trouble(allowed) for own in cut), key=attrgetter("misfit"), default=None)
    _refuse_divergence(trouble, source, what)
    spent = sum(own.spent for own in cut)
    is_unsettled = any(spent >= own.trusted for own in cut)
    doubt = _explained(doubt, trouble, integrands[0].features, is_unsettled, source, what)
    return Integrals(means, gaps, doubt)


def _allowance(integrands: Sequence[Integrand], means: list[Floats]) -> tuple[Floats, Floats]:
    """Each item's part of each quantity, and the error that each quantity may have."""
    found = map_chunks(lambda i: integrands[i].sizes(slice(None), means[i]), range(len(means)))
    sizes = np.concatenate([own for own, _ in found])
    noise = sum(noise.sum(axis=0) for _, noise in found)
    return sizes, TOLERANCE * sizes.sum(axis=0) + noise + TINY**0.5


def _cheap_fraction(sizes: Floats, allowed: Floats) -> float:
    """The error that the cheap tolerance allows, as a fraction of the allowed one."""
    return float((1 - (TOLERANCE - CHEAP_TOLERANCE) * sizes.sum(axis=0) / allowed).min())


def _refine(subdivision: Subdivision, allowed: Floats, budget: float) -> None:
    subdivision.refine(allowed, _SETTLED, _COSTLY * budget)
    subdivision.refine(allowed, _RELAXED * _SETTLED, budget)


def _extra_degree(items: Sequence[tuple[Integrand, Ints]], polish: bool) -> int:
    """How far above their least degrees the rules must be on most of these items."""
    if not items:
        return 0
    counts = np.array([len(rows) for _, rows in items])
    marks = (np.arange(_SAMPLED_CHUNKS) + 0.5) / _SAMPLED_CHUNKS * counts.sum()
    chosen = [items[i] for i in np.unique(np.searchsorted(np.cumsum(counts), marks))]
    rng, each = np.random.default_rng(0), _SAMPLE // len(chosen)
    sample = [(i, rng.choice(rows, min(each, len(rows)), replace=False)) for i, rows in chosen]
    known: dict[tuple[int, int], Floats] = {}

    def means(index: int, degree: int) -> Floats:
        integrand, rows = sample[index]
        key = index, rule_degree(integrand.dim, degree)
        if key not in known:
            known[key] = integrand.by_rule(degree, rows)
        return known[key]

    for extra in range(_MOST_EXTRA_DEGREE):
        judged, firsts = [], []
        for index, (integrand, rows) in enumerate(sample):
            degree = integrand.degree + extra
            coarse, fine = means(index, degree), means(index, integrand.finer(degree))
            judged.append((integrand.misfit(rows, coarse, fine), *integrand.sizes(rows, fine)))
            if polish:
                whole = integrand.misfit(rows, np.zeros_like(fine), fine)
                firsts.append([_misfit_of_first(integrand, rows, coarse, fine), whole])
        misfits, sizes, noises = (np.concatenate(column) for column in zip(*judged, strict=True))
        cheap = sum(len(rows) * i.points(i.degree + extra + 1) for i, rows in items) < CHEAP_POINTS
        allowed = (CHEAP_TOLERANCE if cheap else TOLERANCE / 2) * sizes + noises
        if polish:
            of_first, whole = np.concatenate(firsts, axis=1)
            if not _is_within(of_first, _OF_FIRST * whole + noises):
                continue
        if _is_within(misfits, allowed):
            return extra
    return _MOST_EXTRA_DEGREE


def _is_within(misfits: Floats, allowed: Floats) -> bool:
    """Whether a sample's misfits are allowed on average, leaving out its worst items."""
    typical = np.sort(misfits, axis=0)[: len(misfits) - len(misfits) // _SINGULAR_ONE_IN]
    return bool((typical.mean(axis=0) <= allowed.mean(axis=0)).all())


def _correct(
    integrands: Sequence[Integrand],
    means: Sequence[Floats],
    sizes: Floats,
    importance: Floats,
    allowed: Floats,
    extra: int,
    aim: float,
) -> tuple[list[Subdivision], Floats]:
    """Improve the means in place, in growing rounds, until a round changes nothing that matters.

    The `aim` is a fraction of what is allowed. Give the subdivisions, and the error of the other
    items and of their first means alone. Unchecked items count as those of the last round do.
    """
    offsets = offsets_of(np.array([len(integrand.cells) for integrand in integrands]))
    done, total = 0, int((importance > -np.inf).sum())
    budget: float = _SAMPLED_POINTS if integrands[0].is_sampled else _REFINEMENT_POINTS
    cut: list[Subdivision] = []

    def check(small: float, task: tuple[int, Ints]) -> tuple[list[float], Floats]:
        """Take finer rules while they gain quickly, and give the change that each made.

        Also give the last change of the items, that of their first means alone, and their size.
        """
        index, rows = task
        integrand, changes = integrands[index], []
        degree = integrand.degree + extra
        for _ in range(_MOST_FINER_RULES):
            degree = integrand.finer(degree)
            before, better = means[index][rows], integrand.by_rule(degree, rows)
            misfit = integrand.misfit(rows, before, better)
            means[index][rows] = better
            changes.append(float((misfit / allowed).max(axis=1).sum()))
            slow = len(changes) > 1 and changes[-1] > changes[-2] / _QUICK_GAIN
            if changes[-1] <= small or slow:
                break
        of_first = _misfit_of_first(integrand, rows, before, better).sum()
        return changes, np.array([misfit.sum(), of_first, integrand.sizes(rows, better)[0].sum()])

    left = np.zeros(2)
    while done < total:
        count = min(max(_ROUND_GROWTH * done, _FIRST_ROUND), total - done)
        items = np.sort(np.argpartition(-importance, count - 1)[:count])
        importance[items], done = -np.inf, done + count
        owners = np.searchsorted(offsets, items, side="right") - 1
        tasks = [(owners[g[0]], items[g] - offsets[owners[g]]) for g in equal_groups(owners)]
        small = aim * _UNREFINED / len(tasks)
        found = map_chunks(partial(check, small), tasks)
        if sum(changes[0] for changes, _ in found) <= aim * _SETTLED:
            *moved, size = sum((sums for _, sums in found), np.zeros(3))
            # Round-off in the changes says nothing of larger items, and those were checked first.
            factor = min(sizes[importance > -np.inf].sum() / (size + TINY), (total - done) / count)
            return cut, left + np.array(moved) * (factor + 1 / _QUICK_GAIN**2)
        is_rough = [changes[-1] > small for changes, _ in found]
        smooth = [sums[:2] for (_, sums), own in zip(found, is_rough, strict=True) if not own]
        left += sum(smooth) / _QUICK_GAIN**2
        if rough := list(compress(tasks, is_rough)):
            cut.append(Subdivision(integrands, means, rough, min(extra, _EXTRA_ON_PIECES)))
            cut[-1].refine(allowed, aim * _SETTLED, CHEAP_POINTS if aim < 1 else 0)
            _refine(cut[-1], allowed, budget)
            budget = max(budget - cut[-1].spent, _LEAST_BUDGET)
    return cut, left


def _misfit_of_first(integrand: Integrand, rows: Ints, means: Floats, better: Floats) -> Floats:
    """The misfit of the first means alone, which are the integrals that a solution feels most."""
    changed = np.column_stack([means[:, :1], better[:, 1:]])
    return integrand.misfit(rows, changed, better)


def _measured(
    integrands: Sequence[Integrand],
    means: list[Floats],
    cut: list[Subdivision],
    sizes: Floats,
    allowed: Floats,
) -> tuple[list[Floats] | None, Doubt]:
    """The gaps of the items that were cut, and the error that they leave in each quantity."""
    left = np.zeros(len(sizes))
    if not cut:
        return None, Doubt(left)
    gaps = [np.zeros_like(own) for own in means]
    for subdivision in cut:
        subdivision.add_gaps(gaps)
    for integrand, own, gap in zip(integrands, means, gaps, strict=True):
        if len(rows := np.flatnonzero(gap.any(axis=1))):
            left += integrand.misfit(rows, own[rows] + gap[rows], own[rows]).sum(axis=0)
    errors, is_beyond = left / (sizes + allowed), left > allowed
    is_above_noise = left > allowed - TOLERANCE * sizes
    tolerated = float(errors.max(initial=0.0, where=is_above_noise & ~is_beyond))
    return gaps, Doubt(np.where(is_beyond, errors, 0.0), tolerated=tolerated)


def _refuse_divergence(trouble: Trouble | None, source: str, what: str) -> None:
    if trouble and trouble.diverges:
        raise ExpressionError(
            f"{source}: the integrals of {what} do not settle: they diverge at a singularity of "
            f"{trouble.name or 'a datum'}, near {format_point(trouble.point)}. The method needs f, "
            "the coefficients and the boundary data to be integrable, and the errors need u in H1. "
            "Choose less singular data."
        )


def _explained(
    doubt: Doubt,
    trouble: Trouble | None,
    features: Sequence[Feature],
    is_unsettled: bool,
    source: str,
    what: str,
) -> Doubt:
    """Give the doubt its reason, if the integrals are beyond their tolerance or may be.

    A callable `is_unsettled` if it jumps within an item, or something thin has taken many points.
    """
    datum = trouble.name if trouble and trouble.name else "a datum"
    where = f"near {format_point(trouble.point)}" if trouble else ""
    crowded = [feature.name for feature in features if not feature.slicing.complete]
    waves = [feature.name for feature in features if feature.slicing.oscillates]
    sampled = [feature for feature in features if feature.is_sampled]
    layered = [feature for feature in sampled if feature.unseen]
    remedy, is_bounded = "Widen the feature", False
    if crowded:
        datum, cause = crowded[0], "has too many layers or jumps to follow"
    elif trouble and trouble.lost:
        cause = f"is too intricate to follow {where}"
    elif layered:
        datum, remedy = layered[0].name, _GIVE_A_FORMULA
        cause = f"has a layer or a jump beside the face at {layered[0].unseen}"
    elif sampled and (doubt.relative_errors.any() or is_unsettled):
        # Samples that have not settled bound nothing, not even their own error.
        datum, remedy = " or ".join(feature.name for feature in sampled), _GIVE_A_FORMULA
        cause = f"is too rough or too narrow {where}"
    elif not doubt.relative_errors.any():
        return doubt
    elif waves:
        datum, cause = waves[0], "has over a million waves, which no rule resolves"
        remedy, is_bounded = "Lower the frequency", True
    else:
        cause, is_bounded = f"is too rough or too narrow {where}", True
    reason = Finding(
        "unresolved-integrals",
        source,
        f"the integrals of {what} are not resolved, since {datum} {cause}.",
        f"{remedy}, or use a mesh that follows it.",
        Kind.DOUBT,
        subject=datum,
    )
    errors = doubt.relative_errors if is_bounded else np.full_like(doubt.relative_errors, np.inf)
    return replace(doubt, relative_errors=errors, reason=reason)
