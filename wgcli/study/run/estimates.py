"""Errors with no exact solution: each level's distance from a reference, and how right that is."""

from __future__ import annotations

import time
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

from wgcli.findings import Finding, Kind
from wgcli.method import ESTIMATOR
from wgcli.study.config import Plan
from wgcli.study.results import Level
from wgcli.study.results.findings import as_finding, without_remedy
from wgcli.study.run.levels import SolvedLevel, Warn
from wgcli.study.sources import Listed, MeshStore

if TYPE_CHECKING:
    from wgcli.measure.error_integrals import Errors
    from wgcli.study.run.reference import Reference

# A small bound on the error of an estimate can be seven times too tight, as studies with a hidden
# solution show. So it is multiplied by _MARGIN, as long as it stays below the share _SMALL of the
# estimate.
_MARGIN, _SMALL = 8, 0.01


def estimated_levels(plan: Plan, finest: Listed, meshes: MeshStore, warn: Warn) -> Iterator[Level]:
    """The plan's levels, with estimates for errors. `finest` is the whole run's finest mesh."""
    from wgcli.measure.error_integrals import with_estimator
    from wgcli.study.run.reference import find_reference

    sources, method, settings = plan.sequence.sources, plan.method, plan.settings
    if finest not in sources:
        meshes.reserve(finest)
    best = SolvedLevel(finest, method, settings, meshes, warn)
    start = time.perf_counter()
    reference = find_reference(best, warn)
    sizes = reference.u_norms(settings.norms)
    best.seconds["reference"] = time.perf_counter() - start
    for source in sources:
        solved = best if source == finest else SolvedLevel(source, method, settings, meshes, warn)
        with solved.timing("errors"):
            known = reference.finest if solved is best else None
            errors = known or reference.distances(solved.solution)
            errors = _with_accuracy(errors, solved, reference)
            if ESTIMATOR in settings.norms:
                errors = with_estimator(solved.solution, errors)
        level = solved.record(replace(errors, u_norms=sizes))
        level["reference"] = reference.name
        level["reference_integral"] = [reference.indicated.integral, reference.integral_error]
        yield level


def _with_accuracy(errors: Errors, solved: SolvedLevel, reference: Reference) -> Errors:
    """The estimates with their accuracy: in doubt if either solution is, or if that is poor."""
    from wgcli.study.run.reference import CONFIRMED, unconfirmed

    accuracy = {n: errors.accuracy[n] + reference.accuracy(n, e) for n, e in errors.values.items()}
    doubts = dict(errors.uncertain)
    if solved.solution.uncertain:
        doubts = dict.fromkeys(errors.values, solved.solution.uncertain)
    elif reference.solution.uncertain:
        statement = f"The reference for the estimates, {reference.name}, is in doubt."
        why = _doubt("reference-in-doubt", statement, reference.solution.uncertain)
        doubts = dict.fromkeys(errors.values, why)
    else:
        statement = (
            "The estimate may be out by more than 20%, since its reference, "
            f"{reference.name}, is not confirmed."
        )
        why = _doubt("reference-unconfirmed", statement, reference.obstacle)
        doubts |= dict.fromkeys(unconfirmed(errors, accuracy, CONFIRMED), why)
    for norm, bound in accuracy.items():
        accuracy[norm] = max(bound, min(_MARGIN * bound, _SMALL * errors.values[norm]))
    return replace(errors, uncertain=doubts, accuracy=accuracy)


def _doubt(code: str, statement: str, cause: str) -> Finding:
    """A doubt whose statement goes on with its cause, if one is known, and that has its remedy."""
    found = as_finding(cause)
    return Finding(
        code, "", f"{statement} {without_remedy(found)}".strip(), found.remedy, Kind.DOUBT
    )


def withheld_level(solved: SolvedLevel) -> Level:
    """A level with no reference, and so with None for its estimates."""
    from wgcli.measure.round_off import floors_of

    level, norms = solved.record(solved.own_errors()), solved.settings.norms
    level["errors"], level["rates"] = dict.fromkeys(norms) | level["errors"], dict.fromkeys(norms)
    level["u_norms"] = dict.fromkeys(norms) | level["u_norms"]
    level["floors"], level["estimated"] = floors_of(solved.solution, norms), True
    return level
