"""Errors with no exact solution: each level's distance from a far more accurate solution."""

from __future__ import annotations

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from wgcli.errors import MeshError, MethodError
from wgcli.galerkin.method import Method
from wgcli.study.config import Settings, check_size
from wgcli.study.levels import SolvedLevel, Warn
from wgcli.study.results import Level
from wgcli.study.sources import MeshStore, Source

if TYPE_CHECKING:
    from wgcli.galerkin.solution import Solution

# A reference is good enough when it differs from the one before by at most these shares of the
# finest level's error. Even for u ~ r^(1/2), what is left of its own error is no more than that
# difference. In L2 it comes off the estimate directly; in H1 it does so in squares.
SETTLED = {"l2": 0.15, "h1": 0.4}
MOST_REFINEMENTS = 2


@dataclass(frozen=True)
class Reference:
    solution: Solution
    name: str
    warnings: tuple[str, ...] = ()


def estimated_levels(
    sources: Sequence[Source],
    finest: Source,
    method: Method,
    settings: Settings,
    meshes: MeshStore,
    warn: Warn,
) -> Iterator[Level]:
    """These levels of a run whose finest mesh is `finest`, with estimates for errors."""
    from wgcli.galerkin.estimate import estimate_errors

    # The finest level and its references share their meshes.
    meshes.reserve(finest)
    best = SolvedLevel(finest, method, settings, meshes, warn)
    start = time.perf_counter()
    reference = _settled_reference(best, meshes)
    best.seconds["reference"] = time.perf_counter() - start
    for source in sources:
        solved = best if source == finest else SolvedLevel(source, method, settings, meshes, warn)
        with solved.timing("errors"):
            errors = estimate_errors(solved.solution, reference.solution)
        level = solved.record(errors)
        level["estimated"] = True
        level["reference"] = reference.name
        level["warnings"] += reference.warnings
        yield level


def _candidates(best: SolvedLevel, meshes: MeshStore) -> Iterator[Reference]:
    """Degrees k + 1 and k + 2 on the finest mesh, then k + 2 on finer ones."""
    from wgcli.galerkin.solve import solve

    source, given = best.source, best.solution
    meshes.take(source)
    mesh, data = given.mesh, given.data
    for step in range(2 + MOST_REFINEMENTS):
        method = Method(
            max(given.method.k, 1) + min(step + 1, 2), quadrature=given.method.quadrature
        )
        if step >= 2:
            source = source.finer()
        check_size(source, method)
        if step >= 2:
            mesh = meshes.take(source)
            data = best.settings.problem.on(mesh)
        yield Reference(solve(mesh, data, method, "auto"), f"k = {method.k} on {source.name}")


def _settled_reference(best: SolvedLevel, meshes: MeshStore) -> Reference:
    """The first candidate that the one before it confirms, or else the last, with a warning."""
    candidates = _candidates(best, meshes)
    reference = next(candidates)
    reason = "the solution is very singular, or the meshes are too coarse for it"
    try:
        for better in candidates:
            previous, reference = reference, better
            if _is_settled(best.solution, previous.solution, reference.solution):
                return reference
    except (MeshError, MethodError) as error:
        reason = f"a better one cannot be computed. {str(error).rstrip('.')}"
    warning = (
        f"The estimates on the finest levels may be more than 20% too low. Their reference, "
        f"{reference.name}, had not settled: {reason}."
    )
    return replace(reference, warnings=(warning,))


def _is_settled(finest: Solution, previous: Solution, reference: Solution) -> bool:
    from wgcli.galerkin.estimate import estimate_errors

    change, errors = estimate_errors(previous, reference), estimate_errors(finest, reference)
    return all(
        change.values[norm] <= max(share * errors.values[norm], change.floors[norm])
        for norm, share in SETTLED.items()
    )
