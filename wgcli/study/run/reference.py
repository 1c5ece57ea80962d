"""Errors with no exact solution: distances from a reference, whose own error is bounded.

Two solutions can overlook the same feature, so their agreement confirms nothing. The reference is
raised in degree and refined until the error that it indicates is small too, or its budget is spent.
indication.py tells what it indicates.
"""

from __future__ import annotations

import time
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from wgcli import cost
from wgcli.core import Posed
from wgcli.drivers.choice import solve
from wgcli.equations.elliptic.estimate.hidden_layers import has_layers
from wgcli.equations.elliptic.estimate.indicated import (
    Indicated,
    cell_features,
    total,
)
from wgcli.errors import MethodError, WgcliError
from wgcli.findings import Finding, Kind
from wgcli.integrate.integrand import narrow_cells
from wgcli.measure.distance import estimate_errors
from wgcli.measure.error_integrals import Errors, with_estimator
from wgcli.measure.round_off import floors_of, uncertain
from wgcli.measure.solution import Solution
from wgcli.measure.u_norms import u_norms
from wgcli.mesh.mesh import Mesh
from wgcli.mesh.refine import bulk, refine
from wgcli.method import ESTIMATOR, LINF, PRESSURE, Method
from wgcli.numerics.arrays import Floats, Ints
from wgcli.numerics.dense import TINY
from wgcli.problem.data import ProblemData
from wgcli.stepping import Time
from wgcli.study.config.plans import Plan, reference_method
from wgcli.study.results import Level
from wgcli.study.results.findings import as_finding, without_remedy
from wgcli.study.run import Announcement
from wgcli.study.run.indication import indicated_by
from wgcli.study.run.levels import SolvedLevel, Warn, watch_for
from wgcli.study.run.reference_meshes import (
    fitted_to_features,
    fitted_to_layers,
    refined,
    with_thinner_slabs,
)
from wgcli.study.sources import Listed, MeshStore
from wgcli.support.machine import available_memory
from wgcli.support.text import format_point, plural

# An estimate may be off by some share of itself.
CONFIRMED = 1 / 6  # Up to this share it is within 20% of the true error. Beyond, it is marked.
_NEEDED = 0.14  # This is the reference's part of that share, and is worth the whole budget.
_FAIR, _FAIR_BUDGET = 0.02, 0.2  # Nearly two digits are worth this share of the budget.
_GOOD = 0.003  # Two or three digits are worth a moment.
_ZERO = 1e-130  # The guards against a division by zero leave at most this of an error of 0.

# Work is counted in the bytes of `cost.memory`, since the time of a solve grows as they do. So the
# same study always gets the same reference. A core gets through about 5e8 in a second.
_MOMENT, _ANNOUNCED = 1e8, 2e8
LEAST_BUDGET, BUDGET_PER_LEVEL = 2e9, 40  # The second is a multiple of the finest level's work.
# Beside its matrices a solve takes the first figure, and the second for each cell with narrow data,
# times the third for each dimension.
PER_SOLVE, _PER_NARROW_CELL, _PER_DIMENSION = 1.5e7, 8e3, 8
# Cells share no matrices if the diffusion varies, and new cells have a high r as well. That takes
# so many times the work.
_VARYING, _NEW = 3, 6
_IN_TIME, _NEWTON = 20, 3  # Steps in time, and those of Newton's method, take so many times more.
_SLAB_BUDGET = 0.2  # This share of the budget may go into the first solve on a mesh of slabs.
MEMORY_SHARE = 0.3  # One solve gets so much, since the last reference is held meanwhile.

BULK = 0.8  # This share of the error lies in the cells that a step refines.
_PEAKED = 4  # This power of an error in linf ranks the cells, so that the largest stand out.
_SPREAD = 0.25  # An error that fills this share of the cells may call for a higher degree.
# A step leaves a share of the error's energy: at most the first if the solution is smooth, and at
# least the second if the step was of the wrong kind. It is never taken to be above the third.
SMOOTH, _SLOW, _SLOWEST = 0.6, 0.85, 0.95
_NOTABLE = 0.1  # A step that changes u0 by this share of its error was of the right kind too.
# The error of a better solution is nearly orthogonal to its distance from a worse one: in h1 where
# the diffusion rules, and in l2 unless it has spread. The cosine of their angle is at least this.
_OBLIQUE = 0.25

# A small bound on the error of an estimate can be seven times too tight, as studies with a hidden
# solution show. So it is multiplied by _MARGIN, as long as it stays below the share _SMALL of the
# estimate.
_MARGIN, _SMALL = 8, 0.01


@dataclass(frozen=True, eq=False)
class Reference:
    """A solution with the layers that it cannot show. The finest level is the first of these."""

    solution: Solution
    name: str
    step: _Step  # This step gave it.
    indicated: Indicated
    errors: dict[str, float]  # These bound its own error in each norm.
    integral_error: float = np.inf
    contraction: float = 0.0  # Its step left this share of the error's energy.
    # In each norm, the last global step changed u0 by so many times the indicated error. That is
    # above 1 where errors spread, as they do near an eigenvalue.
    amplifications: dict[str, float] = field(default_factory=dict)
    finest: Errors | None = None  # These are the finest level's distances from it, with the layers.
    cosine: float = 1.0  # This bounds the cosine between its error and that distance, in `l2`.
    has_gained: bool = True  # Whether its step was of the right kind.
    obstacle: str = ""  # This `Finding` says why there is no better reference, if one was wanted.

    def distances(self, level: Solution) -> Errors:
        """The level's estimates, with the accuracy of their integrals alone."""
        found = estimate_errors(level, self.solution, self.errors)
        values = self.indicated.layers.added_to(found.values, self.solution, level)
        accuracy, layers = dict(found.accuracy), self.indicated.layers.squares(LINF)
        if LINF in values:  # The points of a layer may miss half of a peak of the level's error.
            accuracy[LINF] += min(found.values[LINF], float(layers.max(initial=0)) ** 0.5) / 2
        doubts = uncertain(level, values, found.floors)
        return replace(found, values=values, accuracy=accuracy, uncertain=doubts)

    def accuracy(self, norm: str, estimate: float) -> float:
        """How far the reference's own error may move an estimate of this size."""
        cosines = {"l2": self.cosine, "h1": max(_OBLIQUE, self.indicated.dominated)}
        own, cosine = self.errors[norm], cosines.get(norm, 1.0)
        moved = np.sqrt(estimate**2 + own**2 + 2 * cosine * estimate * own) - estimate
        moved += self.indicated.shift if norm == "l2" else 0.0
        return float(min(moved, own) + total(norm, self.indicated.layer_parts[norm]))

    def u_norms(self, norms: Sequence[str]) -> dict[str, float]:
        """The norms of u, with the hidden layers where the norm has no weight."""
        u, layers = self.solution, self.indicated.layers
        sizes = u_norms(u, floors_of(u, norms))
        for norm in sizes.keys() & {"l2", "h1"}:
            sizes[norm] = float(np.sqrt(sizes[norm] ** 2 + layers.squares(norm).sum()))
        return sizes


class _Step(NamedTuple):
    """What to solve next."""

    mesh: Mesh
    method: Method
    is_global: bool  # Whether it improves every cell.
    suspects: Ints = np.zeros(0, dtype=int)  # These vertices may be singular points.
    normals: Sequence[Floats] = ()  # The mesh has slabs with these normals that may be halved.


def _unconfirmed(estimates: Errors, accuracy: dict[str, float], share: float) -> list[str]:
    """The norms in which estimates may be off by over this share, unless all of it is round-off."""
    found = []
    for norm, value in estimates.values.items():
        is_round_off = max(accuracy[norm], value) <= max(estimates.floors[norm], _ZERO)
        if not (accuracy[norm] <= share * value or is_round_off):
            found.append(norm)
    return found


def find_reference(best: SolvedLevel, warn: Warn) -> Reference:
    """Two steps that improve every cell, and then as many as the finest level's estimates need."""
    level, asked = best.solution, best.settings.norms
    norms = ("l2", "h1", *(norm for norm in (LINF, PRESSURE) if norm in asked))
    step, unknown = _Step(best.mesh, level.method, False), dict.fromkeys(norms, np.inf)
    indicated = indicated_by(level)
    reference = Reference(level, best.source.name, step, indicated, unknown)
    budget = max(LEAST_BUDGET, BUDGET_PER_LEVEL * _work(step, level.data, best.mesh))
    spent, work, allowed, wanted, count = 0.0, 0.0, budget, list(norms), 0
    # An aim that is worth less than the budget is dropped if one more such step would cost more.
    while wanted and (allowed == budget or spent + work < allowed):
        try:
            step = _next_step(reference, wanted, count) if count else _first_step(reference, budget)
            is_same = step.mesh is reference.step.mesh
            last = reference.solution
            data = last.data.as_given if is_same else best.settings.problem.on(step.mesh)
            work = _work(step, data, best.mesh)
            if count:
                _check_room(step, data, spent + work - allowed)
            if spent <= _ANNOUNCED < spent + work:
                warn(_announcement(best, step))
            u = _solved(step, data, best, warn, lower=last if is_same else None)
            if count > 1 and u.uncertain and not last.uncertain:
                raise MethodError(f"A better one is in doubt: {u.uncertain}")
            reference = _improved(reference, step, u, best)
        except WgcliError as error:
            if not count:
                raise
            return replace(reference, obstacle=_obstacle(reference, wanted, error))
        spent, count = spent + work, count + 1
        if count > 1:
            wanted, allowed = _next_aim(reference, asked, budget)
    return reference


def _solved(
    step: _Step, data: ProblemData, best: SolvedLevel, warn: Warn, lower: Solution | None
) -> Solution:
    """The solution of a step. In time it takes no classical scheme, whatever the levels do."""
    watch = watch_for(name_of(best, step.mesh, step.method), warn)
    time = Time(data.timeline.end) if data.timeline else None
    return solve(step.mesh, data, step.method, "auto", time, watch, lower=lower, is_reference=True)


def aims(budget: float) -> list[tuple[float, float]]:
    """The shares of itself by which an estimate may be off, each with the work that it is worth."""
    return [(_NEEDED, budget), (_FAIR, _FAIR_BUDGET * budget), (_GOOD, _MOMENT)]


def _next_aim(
    reference: Reference, asked: Collection[str], budget: float
) -> tuple[list[str], float]:
    """The norms whose estimates are furthest from right, and the whole work that they are worth."""
    finest = reference.finest
    assert finest
    accuracy = {norm: reference.accuracy(norm, value) for norm, value in finest.values.items()}
    for share, worth in aims(budget):
        wanted = [norm for norm in _unconfirmed(finest, accuracy, share) if norm in asked]
        if wanted:
            return wanted, worth
    return [], 0.0


def _memory(step: _Step, data: ProblemData) -> float:
    mesh = step.mesh
    faces = float(np.sqrt(np.square(mesh.cell_faces.sizes).mean()))
    kind = Posed(data).structure(mesh.dim), Posed(data).equation.field.weight(mesh.dim)
    return cost.memory(mesh.dim, mesh.n_cells, faces, step.method, *kind)


def _work(step: _Step, data: ProblemData, given: Mesh) -> float:
    """The work of a solve on a mesh that was refined from the given one."""
    narrow = narrow_cells(cell_features(data), np.arange(step.mesh.n_cells)).sum()
    new_share = 1 - given.n_cells / step.mesh.n_cells
    diffusion = data.coefficients.get("diffusion")
    factor = (_VARYING if diffusion and diffusion.varies else 1) + _NEW * new_share
    matrices = factor * _memory(step, data)
    once = matrices + PER_SOLVE + _PER_NARROW_CELL * _PER_DIMENSION**step.mesh.dim * narrow
    return float(once * (_IN_TIME if data.timeline else 1) * (_NEWTON if data.is_nonlinear else 1))


def _check_room(step: _Step, data: ProblemData, excess: float) -> None:
    if excess > 0:
        raise MethodError("A better one would cost too much beside the levels.")
    if _memory(step, data) > MEMORY_SHARE * available_memory():
        raise MethodError("A better one would take too much of this machine's memory.")


def name_of(best: SolvedLevel, mesh: Mesh, method: Method) -> str:
    """The name of a reference for the finest level."""
    name, cells = f"k = {method.k} on {best.source.name}", plural(mesh.n_cells, "cell")
    return name if mesh is best.mesh else f"{name}, refined to {cells}"


def _announcement(best: SolvedLevel, step: _Step) -> Announcement:
    has_estimator = best.solution.equation.has_estimator
    other_way = " 'norms: [estimator]' needs no reference." if has_estimator else ""
    return Announcement(
        f"Waiting for the reference that the errors of k = {best.solution.method.k} are estimated "
        f"against: {name_of(best, step.mesh, step.method)}, and a better one if need be. "
        f"The rows follow it.{other_way}"
    )


def _obstacle(reference: Reference, wanted: Collection[str], error: WgcliError) -> Finding:
    mesh = reference.solution.mesh
    corners = mesh.points[mesh.cell_vertices[int(_priorities(reference, wanted).argmax())]]
    statement = f"Its own error is largest near {format_point(corners.mean(axis=0))}. {error}"
    remedy = "Add a finer level, or resolve the solution there with mesh.breaks or mesh.grading."
    return Finding("no-better-reference", "", statement, remedy, Kind.DOUBT)


def _priorities(reference: Reference, wanted: Collection[str]) -> Floats:
    """Each cell's share of the error in these norms.

    What the cells do not indicate has spread from where the error's energy is.
    """
    indicated = reference.indicated
    found = np.zeros(len(indicated.energies))
    for norm in wanted:
        parts = indicated.parts[norm] * reference.amplifications.get(norm, 1.0)
        spread = max(reference.errors[norm] - total(norm, parts), 0.0)
        parts = parts + indicated.layer_parts[norm]
        parts += spread * (indicated.energies / (total(norm, indicated.energies) + TINY))
        parts /= total(norm, parts) + TINY
        parts = parts**_PEAKED if norm == LINF else parts
        found += parts / (parts.sum() + TINY)
    return found


def _first_step(level: Reference, budget: float) -> _Step:
    """A higher degree, or else a finer mesh. Where the data are narrow, it is cut into slabs."""
    step, data = level.step, level.solution.data
    higher = reference_method(step.method)
    if narrow_cells(cell_features(data), np.arange(step.mesh.n_cells)).any():
        per_cell = _NEW * _memory(step._replace(method=higher), data) / step.mesh.n_cells
        mesh, normals = fitted_to_features(step.mesh, data, _SLAB_BUDGET * budget / per_cell)
        step = step._replace(mesh=mesh, normals=normals)
    if higher.k > step.method.degree:
        return step._replace(method=higher, is_global=True)
    return _Step(refine(step.mesh), higher, True)


def _next_step(reference: Reference, wanted: Collection[str], count: int) -> _Step:
    """The second step improves every cell if it can, and so does each beyond three dimensions."""
    last = reference.step
    higher = reference_method(last.method)
    if higher.k > last.method.degree and (count == 1 or last.mesh.dim > 3):
        return last._replace(method=higher, is_global=True)
    return _adaptive_step(reference, _priorities(reference, wanted))


def _adaptive_step(reference: Reference, priorities: Floats) -> _Step:
    """The first that applies of: slabs along layers, thinner slabs, a higher k, smaller cells."""
    last, layers = reference.step, reference.indicated.layers
    mesh, method, normals = last.mesh, last.method, last.normals
    u = reference.solution
    if u.equation.has_estimator and has_layers(u.data) and not mesh.curves:
        fitted, more = fitted_to_layers(mesh, u, layers, priorities)
        if more:
            return _Step(fitted, method, False, normals=[*normals, *more])
    marked = bulk(np.sqrt(priorities), BULK)
    if last.is_global or reference.has_gained:
        thinner = with_thinner_slabs(mesh, normals, marked)
        if thinner:
            return _Step(thinner, method, False, normals=normals)
    higher = reference_method(method)
    if higher.k > method.degree and marked.mean() > _SPREAD and reference.contraction < SMOOTH:
        return last._replace(method=higher, is_global=True)
    is_singular = reference.contraction > SMOOTH
    finer, suspects = refined(mesh, marked, last.suspects if is_singular else last.suspects[:0])
    return _Step(finer, method, False, suspects, normals if last.suspects.size == 0 else ())


def _improved(last: Reference, step: _Step, u: Solution, best: SolvedLevel) -> Reference:
    """The reference that the solution of a step makes."""
    indicated, change = indicated_by(u), estimate_errors(u, last.solution, last.errors)
    contraction = min(indicated.energy / (last.indicated.energy + TINY), _SLOWEST)
    amplifications = _amplifications(last, change) if step.is_global else last.amplifications
    errors = {}
    for norm in change.values:
        # There are two bounds on the error, of which the larger counts.
        shown = amplifications[norm] * total(norm, indicated.parts[norm])
        errors[norm] = max(_left_after(change, norm, contraction, last.indicated, indicated), shown)
    tail = max(contraction / (1 - contraction), 1.0)
    integral_error = tail * abs(indicated.integral - last.indicated.integral)
    integral_error += indicated.shift * float(np.sqrt(u.mesh.cell_measures.sum()))
    has_gained = contraction < _SLOW or change.values["h1"] > _NOTABLE * last.errors["h1"]
    name = name_of(best, step.mesh, step.method)
    found = Reference(u, name, step, indicated, errors, integral_error, contraction, amplifications)
    finest, cosine = found.distances(best.solution), 1.0
    if last.finest and contraction < _SLOW:
        # How much of the change showed in the estimate tells the angle. Twice that is a bound.
        seen = abs(finest.values["l2"] - last.finest.values["l2"]) / (change.values["l2"] + TINY)
        cosine = min(max(2 * seen, _OBLIQUE if step.is_global else last.cosine), 1.0)
    return replace(found, cosine=cosine, finest=finest, has_gained=has_gained)


def _amplifications(last: Reference, change: Errors) -> dict[str, float]:
    """The change that a global step made, over the error that was indicated before it."""
    found = {}
    for norm, value in change.values.items():
        expected = total(norm, last.indicated.parts[norm]) + change.floors[norm] + TINY
        found[norm] = max(value / expected, 1.0)
    return found


def _left_after(
    change: Errors, norm: str, theta: float, before: Indicated, after: Indicated
) -> float:
    """The error that is left, if each step leaves the share θ of it and this one changed u0 by d.

    That is d θ / (1 − θ), or in `h1`, where changes add in squares, d θ / √(1 − θ²).
    """
    factor = theta / (np.sqrt(1 - theta**2) if norm == "h1" else 1 - theta)
    # Neither round-off nor what hidden layers do to their cells shrinks from step to step.
    steady = change.floors[norm] + after.beside_layers(norm)
    return factor * max(change.values[norm] - steady - before.beside_layers(norm), 0.0)


def estimated_levels(plan: Plan, finest: Listed, meshes: MeshStore, warn: Warn) -> Iterator[Level]:
    """The plan's levels, with estimates for errors. `finest` is the whole run's finest mesh."""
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
        if not solved.solution.space.shape:
            level["reference_integral"] = [reference.indicated.integral, reference.integral_error]
        yield level


def _with_accuracy(errors: Errors, solved: SolvedLevel, reference: Reference) -> Errors:
    """The estimates with their accuracy: in doubt if either solution is, or if that is poor."""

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
        doubts |= dict.fromkeys(_unconfirmed(errors, accuracy, CONFIRMED), why)
    for norm, bound in accuracy.items():
        accuracy[norm] = max(bound, min(_MARGIN * bound, _SMALL * errors.values[norm]))
    return replace(errors, uncertain=doubts, accuracy=accuracy)


def _doubt(code: str, statement: str, cause: str) -> Finding:
    """A doubt whose statement goes on with its cause, if one is known, and that has its remedy."""
    found = as_finding(cause)
    statement = f"{statement} {without_remedy(found)}".strip()
    return Finding(code, "", statement, found.remedy, Kind.DOUBT)
