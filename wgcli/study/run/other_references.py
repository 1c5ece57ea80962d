"""Estimates for a study in time and for eigenvalues. reference.py has all the others."""

from __future__ import annotations

import time
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from wgcli import cost
from wgcli.drivers.choice import solve
from wgcli.errors import MethodError, WgcliError
from wgcli.findings import Finding, Kind
from wgcli.measure.distance import estimate_errors
from wgcli.measure.error_integrals import Errors, with_estimator
from wgcli.measure.round_off import basic_norm, floors_of, norms_of
from wgcli.measure.spectrum import Spectrum, eigenvalue_errors
from wgcli.measure.u_norms import u_norms
from wgcli.mesh.mesh import Mesh
from wgcli.mesh.refine import bulk
from wgcli.method import ESTIMATOR, Method, eigenvalue_norms
from wgcli.numerics.arrays import Floats
from wgcli.numerics.dense import TINY
from wgcli.stepping import Time
from wgcli.study.config.plans import Plan, reference_method
from wgcli.study.results import Level
from wgcli.study.run import reference
from wgcli.study.run.indication import squared_indicators
from wgcli.study.run.levels import SolvedLevel, Warn, watch_for
from wgcli.study.run.reference_meshes import refined
from wgcli.study.sources import Listed, MeshStore
from wgcli.support.machine import available_memory

_OF_ESTIMATOR = 1.5  # An eigenvalue's error is taken to be at least so many times its η².
_SOLVES, _SOLVES_EACH = 4, 0.7  # An eigensolver is worth so many solves, and more for each value.


def levels_in_time(plan: Plan, meshes: MeshStore, warn: Warn) -> Iterator[Level]:
    """The levels of a study in time, with their distances from the solution with no time error."""
    exact, settings = None, plan.settings
    assert settings.time
    for place, source in enumerate(plan.sequence.sources):
        solved = SolvedLevel(source, plan.method, plan.settings_at(place), meshes, warn)
        u = solved.solution
        if exact is None:
            start, watch = time.perf_counter(), watch_for(f"{source.name}, the reference", warn)
            data, whole_time = u.data.as_given, Time(settings.time.end)
            exact = solve(solved.mesh, data, plan.method, settings.solver, whole_time, watch)
            solved.seconds["reference"] = time.perf_counter() - start
        with solved.timing("errors"):
            errors, own = estimate_errors(u, exact, settings.norms), exact.uncertainty
            moved = norms_of(exact, np.abs(own.round_off) + (own.shift.values if own.shift else 0))
            accuracy = {n: known + moved[basic_norm(n)] for n, known in errors.accuracy.items()}
            why = u.uncertain or exact.uncertain
            doubts = dict.fromkeys(errors.values, why) if why else errors.uncertain
            sizes = u_norms(exact, floors_of(exact, settings.norms))
            errors = replace(errors, accuracy=accuracy, uncertain=doubts, u_norms=sizes)
            errors = with_estimator(u, errors) if ESTIMATOR in settings.norms else errors
        level = solved.record(errors)
        level["reference"] = f"k = {plan.method.k} on {source.name}, with no time error"
        yield level


@dataclass(frozen=True, eq=False)
class _Limits:
    """The eigenvalues of a reference, and how far each may be from the true one."""

    spectrum: Spectrum
    mesh: Mesh
    method: Method
    indicators: Floats  # η_T² of each eigenfunction, (eigenvalues, cells)
    bounds: Floats

    @classmethod
    def of(cls, spectrum: Spectrum, mesh: Mesh, method: Method, before: _Limits | None) -> _Limits:
        """An eigenvalue's error is about η², and as much more as the last step has shown."""
        squares = np.array([squared_indicators(own) for own in spectrum.eigenfunctions])
        factors: Floats | float = _OF_ESTIMATOR
        if before:
            changes = np.abs(spectrum.eigenvalues - before.spectrum.eigenvalues)
            noise = spectrum.eigenvalue_accuracy + before.spectrum.eigenvalue_accuracy + TINY
            factors = _OF_ESTIMATOR * np.maximum(
                changes / (before.indicators.sum(axis=1) + noise), 1
            )
        bounds = factors * squares.sum(axis=1) + spectrum.eigenvalue_accuracy
        return cls(spectrum, mesh, method, squares, bounds)

    def shares(self, level: Spectrum) -> Floats:
        """Each bound as a share of the level's error, or 0 if all of that is round-off."""
        errors = np.abs(level.eigenvalues - self.spectrum.eigenvalues)
        noise = 3 * (level.eigenvalue_accuracy + self.spectrum.eigenvalue_accuracy)
        return np.where(
            np.maximum(errors, self.bounds) <= noise, 0.0, self.bounds / (errors + TINY)
        )


def _work(mesh: Mesh, method: Method, level: Spectrum) -> float:
    faces = float(np.sqrt(np.square(mesh.cell_faces.sizes).mean()))
    count, weight = len(level.eigenvalues), level.space.field.weight(mesh.dim)
    memory = cost.memory(mesh.dim, mesh.n_cells, faces, method, components=weight)
    if memory > reference.MEMORY_SHARE * available_memory():
        raise MethodError("A better one would take too much of this machine's memory.")
    return (_SOLVES + _SOLVES_EACH * count) * (memory + reference.PER_SOLVE)


def _find_limits(best: SolvedLevel, warn: Warn) -> tuple[_Limits, str]:
    """A higher degree twice, then smaller cells while they are worth it; and what stopped that."""
    level, problem = best.solution, best.settings.problem
    assert isinstance(level, Spectrum)
    limits = _Limits.of(level, best.mesh, level.method, None)
    work = _work(best.mesh, level.method, level)
    budget = max(reference.LEAST_BUDGET, reference.BUDGET_PER_LEVEL * work)
    spent, steps, contraction, suspects = 0.0, 0, 0.0, np.zeros(0, dtype=int)
    while True:
        shares = limits.shares(level)
        worths = (worth for share, worth in reference.aims(budget) if shares.max() > share)
        allowed = next(worths, 0.0) if steps > 1 else np.inf
        if spent + work >= allowed:
            return limits, "A better one would cost too much beside the levels."
        try:
            mesh, method = limits.mesh, reference_method(limits.method)
            is_smooth = steps < 2 or contraction < reference.SMOOTH**4 or mesh.dim > 3
            if not (is_smooth and method.k > limits.method.degree):
                weights = shares / (limits.indicators.sum(axis=1) + TINY)
                marked = bulk(np.sqrt(weights @ limits.indicators), reference.BULK)
                (mesh, suspects), method = refined(mesh, marked, suspects), limits.method
            work = _work(mesh, method, level)
            name = reference.name_of(best, mesh, method)
            spectrum = solve(mesh, problem.on(mesh), method, watch=watch_for(name, warn))
        except WgcliError as error:
            if not steps:
                raise
            return limits, str(error)
        assert isinstance(spectrum, Spectrum)
        before, limits = limits, _Limits.of(spectrum, mesh, method, limits)
        contraction = limits.indicators.sum() / (before.indicators.sum() + TINY)
        contraction = contraction if mesh is before.mesh else 1.0
        spent, steps = spent + work, steps + 1


def levels_of_eigenvalues(
    plan: Plan, finest: Listed, meshes: MeshStore, warn: Warn
) -> Iterator[Level]:
    """The plan's levels, with estimates of their eigenvalues' errors."""
    sources, method, settings = plan.sequence.sources, plan.method, plan.settings
    if finest not in sources:
        meshes.reserve(finest)
    best, start = SolvedLevel(finest, method, settings, meshes, warn), time.perf_counter()
    limits, obstacle = _find_limits(best, warn)
    best.seconds["reference"] = time.perf_counter() - start
    name = reference.name_of(best, limits.mesh, limits.method)
    statement = (
        f"The estimate may be out by more than 20%, since its reference, {name}, is not confirmed. "
        f"{obstacle}"
    )
    unconfirmed = Finding("reference-unconfirmed", "", statement, "Add a finer level.", Kind.DOUBT)
    for source in sources:
        solved = best if source == finest else SolvedLevel(source, method, settings, meshes, warn)
        with solved.timing("errors"):
            errors = _estimates(solved, limits, unconfirmed)
        level = solved.record(errors)
        level["reference"], level["true_eigenvalues"] = name, limits.spectrum.eigenvalues.tolist()
        yield level


def _estimates(solved: SolvedLevel, limits: _Limits, unconfirmed: Finding) -> Errors:
    u, norms = solved.solution, solved.settings.norms
    assert isinstance(u, Spectrum)
    errors = eigenvalue_errors(u, limits.spectrum.eigenvalues.tolist(), norms)
    shares = limits.shares(u)
    for index, norm in enumerate(eigenvalue_norms(len(shares))):
        if norm in norms:
            errors.floors[norm] += 3 * float(limits.spectrum.eigenvalue_accuracy[index])
            errors.accuracy[norm] = float(limits.bounds[index] + u.eigenvalue_accuracy[index])
            if shares[index] > reference.CONFIRMED:
                errors.uncertain.setdefault(norm, unconfirmed)
    if ESTIMATOR in norms:
        errors = with_estimator(u, errors)
        errors.u_norms.update(u_norms(u, {ESTIMATOR: errors.floors[ESTIMATOR]}))
    return errors
