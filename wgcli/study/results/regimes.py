"""The orders that a run can keep up, and what dominant convection or an eigenvalue does to them."""

import math

from wgcli.method import ESTIMATOR, LINF
from wgcli.study.results.schema import Level, Run, method_of, name_levels

# The best approximation has the order k plus this, in the norms that it bounds from below. Where
# the reaction dominates, η has the order of the l2 error.
BEST_ORDERS = {"l2": 1, LINF: 1, "h1": 0, "h1_discrete": 0, ESTIMATOR: 1}
# The distance from an eigenvalue tends to 0 if it falls with at least this order in h. The
# eigenvalues' own error has the order 2k, or 4/3 at a re-entrant corner.
_VANISHING = 1.0


def is_convective(level: Level) -> bool:
    return level.get("peclet", 0.0) > 1


def regime_notes(run: Run) -> list[str]:
    return _convection_notes(run) + _eigenvalue_notes(run)


def _convection_notes(run: Run) -> list[str]:
    """The orders that the theory promises, where they are less than the expected ones."""
    levels, k, q, notes = run["levels"], run["k"], run["q"], []
    if dominated := list(filter(is_convective, levels)):
        peclet = max(level["peclet"] for level in dominated)
        promise = (
            f"only the orders k + 1/2 = {k + 0.5:g} in l2 and k - 1/2 = {k - 0.5:g} in h1, for a "
            "smooth solution. The full orders are usual all the same"
            if q == k
            else f"no more than the orders q + 1 = {q + 1} in l2 and q = {q} in h1. Take q = k"
        )
        notes.append(
            f"Convection dominates on {name_levels(dominated, levels)}, with cell Peclet numbers "
            f"up to {peclet:.3g}. There the theory promises {promise}."
        )
    elif q == 0 and method_of(run).order > 0 and any("peclet" in level for level in levels):
        notes.append("With q = 0 the upwind form has the order 1 in l2, not 2. Take q = k.")
    return notes if k else []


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


def regime_causes(finest: Level) -> list[str]:
    """What a flow or an eigenvalue may have to do with a rate that falls short."""
    causes = []
    if is_convective(finest):
        causes.append(
            "Convection dominates, which can cost half an order, and all of it at a layer that the "
            "mesh does not resolve or on closed streamlines. Set 'expect', or use 'mesh.breaks'."
        )
    if "eigenvalue_gap" in finest:
        causes.append("The reaction is at or near an eigenvalue, where rates come late or never.")
    return causes
