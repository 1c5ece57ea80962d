"""Observed orders of convergence, and why one is sometimes missing."""

import math
from collections.abc import Sequence
from itertools import pairwise
from statistics import linear_regression
from typing import cast

from wgcli.method import ESTIMATOR, L2_MAX, LINF
from wgcli.study.results import Level, Run, schema
from wgcli.study.results.schema import SOLUTION, Extrapolation

# Sizes whose logarithms differ by less than this count as equal.
LEAST_STEP = 1e-3
# Changes of the integral below this share of it are round-off.
INTEGRAL_NOISE = 1e-13
ORDER_RANGE = (0.05, 60.0)  # Outside these orders, the integral's changes follow no power of h.
_BISECTIONS = 60  # So many narrow that range to round-off.
# Other evidence may differ from an extrapolation by the first of these shares of its step from the
# finest level. With no reference, it is taken to be off by the second at least.
_STEADY, _LEAST_GAP = 0.5, 0.1
# h lags if it takes under this share of the step that the cell count implies, which doubles a rate.
# Steps in log h below the second figure are too small to tell.
_LAGGING, _CLEAR_STEP = 0.5, 0.1
_DECADE = 10  # Single adaptive steps give erratic rates, and the first ones are not asymptotic.
# Above its order by this much, a rate shows the least usual gain, of half an order.
_WELL_ABOVE = 0.4

# The best approximation has the order of its degree plus this, in the norms that it bounds from
# below. Where the reaction dominates, η has the order of the l2 error.
BEST_ORDERS = {"l2": 1, L2_MAX: 1, LINF: 1, "h1": 0, "h1_discrete": 0, ESTIMATOR: 1}
# The distance from an eigenvalue tends to 0 if it falls with at least this order in h. The
# eigenvalues' own error has the order 2k, or 4/3 at a re-entrant corner.
_VANISHING = 1.0


def log_size(level: Level, rate_by: str) -> float:
    """The logarithm of h, of the time step, of cells^(-1/d) or of unknowns^(-1/d)."""
    if rate_by == "dt":
        return math.log(level["dt"])
    if rate_by == "h":
        return math.log(level["h"])
    count = level["cells"] if rate_by == "cells" else max(level["unknowns"], 1)
    return -math.log(count) / level["dim"]


def fitted_levels(run: Run) -> list[Level]:
    """The levels to fit: all, or an adaptive run's last decade of unknowns, and at least two."""
    levels = run["levels"]
    if not schema.is_adaptive(run):
        return levels
    count = sum(_DECADE * level["unknowns"] >= levels[-1]["unknowns"] for level in levels)
    return levels[-max(count, 2) :]


def trusted_error(level: Level, norm: str) -> float | None:
    """The error, unless it is withheld or in doubt."""
    return None if schema.doubt(level, norm) else level["errors"][norm]


def at_round_off(level: Level, norm: str) -> bool:
    error = trusted_error(level, norm)
    return error is not None and error <= level["floors"][norm]


def _log_error(level: Level, norm: str) -> float | None:
    """The logarithm of an error that a rate may be formed from."""
    error = trusted_error(level, norm)
    return None if error is None or at_round_off(level, norm) else math.log(error)


def _observed_rate(coarse: Level, fine: Level, norm: str, rate_by: str) -> float | None:
    """log(e1 / e2) / log(h1 / h2), unless that would mean nothing."""
    step = log_size(coarse, rate_by) - log_size(fine, rate_by)
    first, second = _log_error(coarse, norm), _log_error(fine, norm)
    if abs(step) < LEAST_STEP or first is None or second is None:
        return None
    return (first - second) / step


def fitted_rate(levels: Sequence[Level], norm: str, rate_by: str) -> float | None:
    """The least-squares slope of log e against log h, over the errors that can give a rate."""
    usable = [(level, e) for level in levels if (e := _log_error(level, norm)) is not None]
    sizes = [log_size(level, rate_by) for level, _ in usable]
    if not sizes or max(sizes) - min(sizes) < LEAST_STEP:
        return None
    return linear_regression(sizes, [e for _, e in usable]).slope


def _rated_levels(run: Run, levels: Sequence[Level]) -> Sequence[Level]:
    """Some levels of a run. Where it was imported with relative errors alone, those are rated."""
    if not schema.is_imported(run):
        return levels
    norms = [n for n in run["expected"] if all(x["errors"][n] is None for x in run["levels"])]
    return [
        {**x, "errors": x["errors"] | {n: x.get("relative_errors", {}).get(n) for n in norms}}
        for x in levels
    ]


def by_size(run: Run, rate_by: str) -> list[Level]:
    """The levels that the run is judged on, from coarse to fine."""
    return sorted(fitted_levels(run), key=lambda level: -log_size(level, rate_by))


def last_rate(run: Run, levels: Sequence[Level], norm: str, rate_by: str) -> float | None:
    """The rate of the last of these levels against the nearest before it that gives one.

    An adaptive run has its fitted order in its place.
    """
    if schema.is_adaptive(run):
        return run["fitted"][norm]
    levels = _rated_levels(run, levels)
    rates = (_observed_rate(level, levels[-1], norm, rate_by) for level in reversed(levels[:-1]))
    return next((rate for rate in rates if rate is not None), None)


def superconvergence(run: Run, rate_by: str) -> str:
    """A sentence, if the last two rates of a norm are well above the theory's and the config's."""
    levels, found, can_last = by_size(run, rate_by), [], True
    if len(levels) < 2 or schema.is_imported(run) or rate_by == "dt":
        return ""
    degree = schema.theory_of(run)["degree"]
    for norm, expected in run["expected"].items():
        if norm not in BEST_ORDERS.keys() - {ESTIMATOR} and any(map(is_convective, levels)):
            continue  # Its weights change with the Péclet number, or it has the order k + 1/2.
        theory = schema.expected_order(run, norm)
        last, before = (last_rate(run, own, norm, rate_by) for own in (levels, levels[:-1]))
        least = max(theory, expected) + _WELL_ABOVE
        if last is not None and last >= least and (before is None or before >= least):
            found.append(f"{last:.2f} in {norm} (theory: {theory})")
            can_last &= last < degree + BEST_ORDERS.get(norm, math.inf) + _WELL_ABOVE
    if not found:
        return ""
    rates = f"rate{' is' if len(found) == 1 else 's are'} {', '.join(found)}"
    if can_last:
        caveat = ", or levels too coarse to tell" if len(levels) == 2 else ""
        return f"Superconvergence{caveat}: the {rates}."
    return (
        f"The {rates}. That is too high even for superconvergence, since no polynomial of degree "
        f"{degree} keeps it up: the rates have not settled."
    )


def extrapolate(sizes: Sequence[float], values: Sequence[float], noise: float) -> Extrapolation:
    """The p and I for which three values are I + C h^p, given log h for each.

    With a = log(h1 / h2) and b = log(h2 / h3), p solves

        (I1 − I2) / (I2 − I3) = (e^(a p) − 1) / (1 − e^(−b p)),

    whose right side grows with p. Then I = I3 + (I3 − I2) / (e^(b p) − 1).
    """
    nothing: Extrapolation = {"order": None, "extrapolated": None}
    if len(values) < 3:
        return nothing
    sizes, values = zip(*sorted(zip(sizes, values, strict=True), reverse=True), strict=True)
    a, b = sizes[0] - sizes[1], sizes[1] - sizes[2]
    first, second = values[0] - values[1], values[1] - values[2]
    if min(a, b) < LEAST_STEP or min(abs(first), abs(second)) <= noise or first / second < 0:
        return nothing

    def excess(p: float) -> float:
        return a * p + math.log(math.expm1(-a * p) / math.expm1(-b * p) * second / first)

    low, high = ORDER_RANGE
    if excess(low) > 0 or excess(high) < 0:
        return nothing
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        low, high = (low, middle) if excess(middle) > 0 else (middle, high)
    return {"order": low, "extrapolated": values[2] - second / math.expm1(b * low)}


def _fit_integral(levels: Sequence[Level], rate_by: str) -> Extrapolation:
    last = levels[-3:]
    # Adaptive steps follow no power of one size, and an eigenfunction's integral is no result.
    is_unfit = any(level.keys() & {"step", "eigenvalues"} for level in last)
    is_unfit |= any(isinstance(level["integral"], list) for level in last)
    if len(last) < 3 or is_unfit or any(schema.doubt(level, SOLUTION) for level in last):
        return {"order": None, "extrapolated": None}
    sizes = [log_size(level, rate_by) for level in last]
    return extrapolate(sizes, list(map(_integral, last)), _integral_noise(last))


def _integral(level: Level) -> float:
    """The integral of a scalar."""
    return cast(float, level["integral"])


def _integral_noise(levels: Sequence[Level]) -> float:
    # The L2 floor is the round-off of u times √|Ω|, and cells · h^d is at least |Ω|.
    level = levels[-1]
    root = math.sqrt(level["cells"]) * level["h"] ** (level["dim"] / 2)
    noise = max(level["floors"].get("l2", 0.0) * root, INTEGRAL_NOISE * abs(_integral(level)))
    return max(noise, schema.accuracy(levels, "integral"))


def _steady_extrapolation(run: Run, rate_by: str) -> Extrapolation:
    """The fit of the last three levels, whose limit stands only if the order is steady.

    Any three values fit some order, so other evidence must give nearly the same limit. That is the
    reference's integral. With no reference it is the fit one level earlier, or the limit for the
    order of the theory, which is 2 at a curved boundary.
    """
    levels = run["levels"]
    fit = _fit_integral(levels, rate_by)
    if (limit := fit["extrapolated"]) is None:
        return fit
    second, finest = sorted(levels[-3:], key=lambda level: -log_size(level, rate_by))[1:]
    gain = abs(limit - _integral(finest))
    if known := finest.get("reference_integral"):
        gap = abs(limit - known[0]) + known[1]
    else:
        step = log_size(second, rate_by) - log_size(finest, rate_by)
        change = _integral(finest) - _integral(second)
        orders = 2, 2 * max(schema.theory_of(run)["order"], 1)
        orders = (1, 2) if rate_by == "dt" else orders
        others = [_integral(finest) + change / math.expm1(step * order) for order in orders]
        earlier = _fit_integral(levels[:-1], rate_by)["extrapolated"]
        gap = min(abs(limit - other) for other in [*others, earlier] if other is not None)
        gap = max(gap, _LEAST_GAP * gain)
    gap += _integral_noise(levels[-3:])
    if gap > _STEADY * gain or schema.doubt(finest, "l2"):
        return {"order": fit["order"], "extrapolated": None}
    return {"order": fit["order"], "extrapolated": limit, "accuracy": gap}


def update_rates(run: Run, rate_by: str) -> None:
    """Fill in the rates, the fitted orders, the extrapolation and the notes of a run."""
    levels, norms = _rated_levels(run, run["levels"]), list(run["expected"])
    for index, level in enumerate(run["levels"]):
        level["rates"] = {
            norm: _observed_rate(levels[index - 1], levels[index], norm, rate_by) if index else None
            for norm in norms
        }
    fitted = _rated_levels(run, fitted_levels(run))
    run["fitted"] = {norm: fitted_rate(fitted, norm, rate_by) for norm in norms}
    if schema.is_imported(run):
        return
    for index, level in enumerate(levels):
        level["integral_rate"] = _fit_integral(levels[: index + 1], rate_by)["order"]
    run["integral"] = _steady_extrapolation(run, rate_by)
    run["notes"] = _round_off_notes(run) + _convection_notes(run) + _eigenvalue_notes(run)
    if sentence := superconvergence(run, rate_by):
        run["notes"].append(
            f"{sentence} Such a gain comes of uniform meshes, a special solution or coarse levels. "
            "Try 'mesh.perturb', another family or a finer level."
        )
    if not schema.is_adaptive(run):
        run["notes"] += _size_notes(levels, rate_by) + _integral_notes(run)


def _round_off_notes(run: Run) -> list[str]:
    """One note for all the norms that are at round-off on the same levels."""
    norms_by_levels: dict[str, list[str]] = {}
    for norm in run["expected"]:
        if found := [level for level in run["levels"] if at_round_off(level, norm)]:
            norms_by_levels.setdefault(schema.name_levels(found, run["levels"]), []).append(norm)
    return [
        f"The error in {', '.join(norms)} is at round-off on {where}, so no rate is formed from it."
        for where, norms in norms_by_levels.items()
    ]


def _size_notes(levels: Sequence[Level], rate_by: str) -> list[str]:
    notes = []
    for one, other in pairwise(levels):
        pair = f"{one['mesh']} and {other['mesh']}"
        step = log_size(one, rate_by) - log_size(other, rate_by)
        by_cells = log_size(one, "cells") - log_size(other, "cells")
        hint = " Try 'rate_by: cells'." if abs(by_cells) >= LEAST_STEP else ""
        if abs(step) < LEAST_STEP:
            size = rate_by if rate_by in ("h", "dt") else f"number of {rate_by}"
            notes.append(f"{pair} have the same {size}, so no rate is formed from them.{hint}")
        elif rate_by == "h" and abs(by_cells) > _CLEAR_STEP and step / by_cells < _LAGGING:
            notes.append(f"From {pair}, h changes far less than the cell count implies.{hint}")
    return notes


def _integral_notes(run: Run) -> list[str]:
    found, has_integral = run["integral"], run["estimated"] and not schema.has_eigenvalues(run)
    has_integral &= not schema.is_of_vector(run)
    if not has_integral or found["extrapolated"] is not None or len(run["levels"]) == 1:
        return []
    if found["order"] is not None:
        return [
            f"The integral is not extrapolated: nothing confirms its last order, "
            f"{found['order']:.2f}, as steady. Finer levels may."
        ]
    if len(run["levels"]) < 3:
        return ["The integral's order and its extrapolation need three levels."]
    if any(schema.doubt(level, SOLUTION) for level in run["levels"][-3:]):
        return ["The integral is not extrapolated: it is in doubt on one of the last three levels."]
    return [
        "The integral is not extrapolated: over the last three levels its changes are at "
        "round-off or within its accuracy, or do not shrink steadily in one direction."
    ]


def is_convective(level: Level) -> bool:
    return level.get("peclet", 0.0) > 1


def _convection_notes(run: Run) -> list[str]:
    """The orders that the theory promises, where they are less than the expected ones."""
    levels, k, q, notes = run["levels"], run["k"], run["q"], []
    if dominated := list(filter(is_convective, levels)):
        peclet = max(level["peclet"] for level in dominated)
        promise = (
            f"only the orders k + 1/2 = {k + 0.5:g} in l2 and k - 1/2 = {max(k - 0.5, 0):g} in h1, "
            "for a smooth solution. "
        )
        if q < k:
            promise = f"no more than the orders q + 1 = {q + 1} in l2 and q = {q} in h1. Take q = k"
        elif schema.theory_of(run)["degree"] > k:
            promise += "The flow carries u0 and not the potential, so k + 1 and k are usual"
        else:
            promise += "The full orders are usual all the same"
        notes.append(
            f"Convection dominates on {schema.name_levels(dominated, levels)}, with cell Peclet "
            f"numbers up to {peclet:.3g}. There the theory promises {promise}."
        )
    elif (
        q == 0
        and schema.expected_order(run, "l2") > 1
        and any("peclet" in level for level in levels)
    ):
        remedy = "Take q = k." if k else "Take k >= 1."
        notes.append(f"With q = 0 the upwind form has the order 1 in l2, not 2. {remedy}")
    return notes if schema.theory_of(run)["order"] else []


def _eigenvalue_notes(run: Run) -> list[str]:
    """A note, if the finest two levels approach an eigenvalue and are not merely near one."""
    pair = sorted(run["levels"], key=lambda level: level["cells"])[-2:]
    if len(pair) < 2 or not all("eigenvalue_gap" in level for level in pair):
        return []
    before, after = (abs(level["eigenvalue_gap"]) for level in pair)
    shrink = math.pow(pair[0]["cells"] / pair[1]["cells"], _VANISHING / pair[0]["dim"])
    if not after < shrink * before or shrink == 1:
        return []
    return [
        f"The reaction seems to be at an eigenvalue: its distance from one falls from "
        f"{100 * before:.2g}% to {100 * after:.2g}% on the finest levels. Then no solution is "
        "unique, or none exists, and the errors do not tend to zero. Change the reaction."
    ]
