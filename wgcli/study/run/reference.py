"""Errors with no exact solution: each level's distance from a far more accurate solution."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from wgcli.errors import MethodError, WgcliError
from wgcli.galerkin.method import ESTIMATOR, LINF, Method
from wgcli.study.config import Plan
from wgcli.study.config.meshes.sources import Generated, Listed, MeshStore, Source
from wgcli.study.config.plans import reference_steps
from wgcli.study.results import Level
from wgcli.study.run.levels import SolvedLevel, Warn
from wgcli.support.machine import available_memory

if TYPE_CHECKING:
    from wgcli.galerkin.solution import Solution
    from wgcli.problem.data import ProblemData

# A reference is good enough when it differs from the one before by at most these shares of the
# finest level's error. Its own error comes off an L2 estimate directly, and off an H1 estimate in
# squares. After halving h, that error is no more than the difference, even for u ~ r^(1/2).
# After raising the degree it can be more, so the shares are smaller.
SETTLED_BY_REFINING = {"l2": 0.2, "h1": 0.55}
SETTLED_BY_DEGREE = {"l2": 0.15, "h1": 0.4}
# In the maximum norm its error comes off directly, and at a corner is about twice the difference.
SETTLED_IN_LINF = 0.1
# A gap at the boundary is a layer, and no error of the scheme, if the reference keeps this share of
# it. An estimate is marked if it misses a layer of this share of itself, which adds 20% in squares.
_LASTING, _MISSED = 0.5, 0.65
# The last reference is held while the next is solved.
MEMORY_SHARE = 0.3


@dataclass(frozen=True)
class Reference:
    solution: Solution
    name: str
    warnings: tuple[str, ...] = ()
    least_linf: float = 0.0  # a smaller estimate in that norm is not confirmed

    @property
    def doubt(self) -> str:
        why = self.solution.uncertain
        return why and f"The reference for the estimates, {self.name}, is in doubt. {why}"


def estimated_levels(plan: Plan, finest: Listed, meshes: MeshStore, warn: Warn) -> Iterator[Level]:
    """The plan's levels, with estimates for errors. `finest` is the whole run's finest mesh."""
    from wgcli.galerkin.measure.distance import estimate_errors
    from wgcli.galerkin.measure.error_integrals import with_estimator
    from wgcli.galerkin.measure.round_off import floors_of
    from wgcli.galerkin.measure.u_norms import u_norms

    sources, method, settings = plan.sequence.sources, plan.method, plan.settings
    if finest not in sources:
        meshes.reserve(finest)
    best = SolvedLevel(finest, method, settings, meshes, warn)
    start = time.perf_counter()
    reference = _settled_reference(best, finest)
    sizes = u_norms(reference.solution, floors_of(reference.solution, settings.norms))
    best.seconds["reference"] = time.perf_counter() - start
    is_singular = reference.solution.mesh is not best.solution.mesh
    layers = _missed_layers(best.solution, reference.solution)
    for source in sources:
        solved = best if source == finest else SolvedLevel(source, method, settings, meshes, warn)
        with solved.timing("errors"):
            pair = solved.solution, reference.solution
            # The distance is integrated over the cells of the first. A reference that had to be
            # refined is singular, and only its own cells resolve that.
            errors = estimate_errors(*(pair[::-1] if is_singular else pair), settings.norms)
        if errors.floors.get(LINF, 0.0) < errors.values.get(LINF, 0.0) < reference.least_linf:
            why = (
                f"{source.name}: the estimate in linf may be out by more than 20%, since its "
                f"reference, {reference.name}, is not confirmed in that norm. A singular solution "
                "converges slowly in it. Give problem.exact, or judge by l2 and h1."
            )
            errors = replace(errors, uncertain=errors.uncertain | {LINF: why})
        if missed := [n for n, e in errors.values.items() if layers.get(n, 0.0) > _MISSED * e]:
            why = (
                f"The estimates miss a boundary layer that is too thin for their reference, "
                f"{reference.name}. Resolve it with mesh.breaks, or judge by the estimator."
            )
            errors = replace(errors, uncertain=errors.uncertain | dict.fromkeys(missed, why))
        if why := solved.solution.uncertain or reference.doubt:
            errors = replace(errors, uncertain=dict.fromkeys(errors.values, why))
        if ESTIMATOR in settings.norms:
            with solved.timing("errors"):
                errors = with_estimator(solved.solution, errors)
        level = solved.record(replace(errors, u_norms=sizes))
        level["reference"] = reference.name
        level["warnings"] += reference.warnings
        yield level


def _missed_layers(best: Solution, reference: Solution) -> dict[str, float]:
    """The norms of the layers that a flow makes and the reference does not resolve."""
    from wgcli.galerkin.measure.hidden_layers import hidden_layers

    if not reference.data.convection:
        return {}
    layers = hidden_layers(reference)
    return layers if layers["h1"] > _LASTING * hidden_layers(best)["h1"] else {}


def withheld_level(solved: SolvedLevel) -> Level:
    """A level with no reference, and so with None for its estimates."""
    from wgcli.galerkin.measure.round_off import floors_of

    level, norms = solved.record(solved.own_errors()), solved.settings.norms
    level["errors"], level["rates"] = dict.fromkeys(norms) | level["errors"], dict.fromkeys(norms)
    level["u_norms"] = dict.fromkeys(norms) | level["u_norms"]
    level["floors"], level["estimated"] = floors_of(solved.solution, norms), True
    return level


def _candidates(best: SolvedLevel, finest: Listed) -> Iterator[Reference]:
    from wgcli.galerkin.solve import solve
    from wgcli.mesh.refine import refine

    solution, mesh, data = best.solution, best.solution.mesh, best.solution.data
    for step, (source, method) in enumerate(reference_steps(finest, best.solution.method)):
        name = f"k = {method.k} on {source.name}"
        if step >= 1:
            _check_room(source, method, data, name)
        if source != best.source:
            is_generated = isinstance(source, Generated)
            mesh = MeshStore().take(source) if is_generated else refine(mesh)
            data = best.settings.problem.on(mesh)
        lower = solution if solution.mesh is mesh else None
        solution = solve(mesh, data, method, keep=False, lower=lower)
        yield Reference(solution, name)


def _check_room(source: Source, method: Method, data: ProblemData, name: str) -> None:
    from wgcli.galerkin import cost
    from wgcli.galerkin.system.terms import structure_of

    need = cost.memory(source.dim, *source.size(), method, structure_of(data))
    if need > MEMORY_SHARE * available_memory():
        raise MethodError(f"{name} would take too much of this machine's memory.")


def _settled_reference(best: SolvedLevel, finest: Listed) -> Reference:
    """The first candidate that the one before it confirms, or else the last, with a warning.

    If that is unconfirmed in `linf` alone, the levels that it affects are marked instead.
    """
    candidates = _candidates(best, finest)
    reference, unconfirmed = next(candidates), {"l2": math.inf, LINF: math.inf}
    reason = "The solution is very singular, or the meshes are too coarse for it."
    try:
        for better in candidates:
            previous, reference = reference, better
            unconfirmed = _unconfirmed(best, previous.solution, reference.solution)
            if not unconfirmed:
                return reference
    except WgcliError as error:
        reason = f"No better one could be computed: {error}"
    warning = (
        "The estimates on the finest levels may be more than 20% too low, since their reference, "
        f"{reference.name}, is not confirmed. {reason}"
    )
    least_linf = unconfirmed.pop(LINF, 0.0) / SETTLED_IN_LINF
    return replace(reference, warnings=(warning,) if unconfirmed else (), least_linf=least_linf)


def _unconfirmed(best: SolvedLevel, previous: Solution, reference: Solution) -> dict[str, float]:
    """The norms in which two references differ by too much for the finest level, and how much."""
    from wgcli.galerkin.measure.distance import estimate_errors

    change, errors = (
        estimate_errors(own, reference, best.settings.norms) for own in (previous, best.solution)
    )
    shares = SETTLED_BY_DEGREE if previous.mesh is reference.mesh else SETTLED_BY_REFINING
    if LINF in errors.values:
        shares = shares | {LINF: SETTLED_IN_LINF}
    return {
        norm: change.values[norm]
        for norm, share in shares.items()
        if not change.values[norm] <= max(share * errors.values[norm], change.floors[norm])
    }
