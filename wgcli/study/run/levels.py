"""One level: build the mesh, solve, measure, and record what came out."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import cast

from wgcli import cost
from wgcli.drivers.choice import solve
from wgcli.drivers.outcome import Watch
from wgcli.errors import SolverError
from wgcli.measure.accuracy import accuracy_of
from wgcli.measure.error_integrals import Errors
from wgcli.measure.errors import errors_of
from wgcli.measure.solution import DOUBTFUL
from wgcli.measure.spectrum import Spectrum
from wgcli.mesh.geometry import chord_gaps, has_reentrant_corner
from wgcli.mesh.primitives.rows import NO_INDICES
from wgcli.method import ESTIMATOR, L2_MAX, LINF, PRESSURE, Method, eigenvalue_number
from wgcli.study.config.plans import Settings, names_of
from wgcli.study.results.findings import finite, store
from wgcli.study.results.schema import SOLUTION, Level, numbers_in
from wgcli.study.run import Progress
from wgcli.study.sources import Generated, MeshStore, Source, hashes_of, repairs_of

Warn = Callable[[str], None]

_OF_U0 = {"l2", "h1", LINF, L2_MAX, PRESSURE}  # These norms need no weak gradient.
_PROGRESS_SECONDS = 1.0  # A solve tells its progress at most this often.


def watch_for(name: str, warn: Warn, errors: bool = False, frames: bool = False) -> Watch:
    """The watch that passes on the progress of a solve, once that has taken a while."""
    last = time.monotonic()

    def progress(text: str) -> None:
        nonlocal last
        if time.monotonic() - last >= _PROGRESS_SECONDS:
            last = time.monotonic()
            warn(Progress(f"{name}: {text}"))

    return Watch(progress, errors, frames)


class SolvedLevel:
    """A solution, with the time that each phase took.

    `warn` is told at once of what should not wait for a long solve. With `frames`, a solution in
    time keeps its series.
    """

    def __init__(
        self,
        source: Source,
        method: Method,
        settings: Settings,
        meshes: MeshStore,
        warn: Warn,
        frames: bool = False,
    ) -> None:
        self.source, self.settings = source, settings
        self.seconds: dict[str, float] = {}
        self._total = 0.0
        with self.timing("mesh"):
            # The solution's mesh has the same cells, but may have more faces.
            self.mesh = mesh = meshes.take(source)
        with self.timing("problem"):
            data = settings.problem.on(mesh, method.geometry)
        self.warnings = [*data.warnings, *cost.cost_warnings(mesh, method)]
        for text in self.warnings:
            warn(text)
        guess = settings.start == "exact"
        keep = not all(norm in _OF_U0 or eigenvalue_number(norm) for norm in settings.norms)
        steps = settings.time and settings.time.on(
            names_of(source, mesh.h, method), data.parameters
        )
        follows = L2_MAX in settings.norms and settings.problem.has_exact
        watch = watch_for(f"{source.name}, k = {method.k}", warn, follows, frames)
        with self.timing(None):
            solution = solve(
                mesh, data, method, settings.solver, steps, watch, guess=guess, keep=keep
            )
        self.solution = solution
        self.seconds |= solution.seconds

    @contextmanager
    def timing(self, phase: str | None) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.add_time(phase, time.perf_counter() - start)

    def add_time(self, phase: str | None, seconds: float) -> None:
        self._total += seconds
        if phase:
            self.seconds[phase] = self.seconds.get(phase, 0.0) + seconds

    def own_errors(self) -> Errors:
        """The errors that need no reference: all with an exact solution, and else the estimator."""
        has_exact = self.settings.problem.has_exact
        norms = [norm for norm in self.settings.norms if has_exact or norm == ESTIMATOR]
        if not norms:
            return Errors({}, {}, None)
        with self.timing("errors"):
            return errors_of(self.solution, norms)

    def record(self, errors: Errors) -> Level:
        """The level as results hold it, with no rates yet."""
        solution, mesh = self.solution, self.solution.mesh
        norms = [norm for norm in self.settings.norms if norm in errors.values]
        with self.timing("summary"):
            least, most = solution.extrema()
            fluxes = solution.fluxes()
            slivers = solution.space.slivers
            reentrant = bool(has_reentrant_corner(mesh, slivers.faces if slivers else NO_INDICES))
        warnings = [*self.warnings, *solution.warnings, *errors.warnings]
        doubts = {norm: errors.uncertain.get(norm) for norm in norms}
        # With an exact solution, its errors judge whether unresolved integrals matter.
        shift = solution.uncertainty.shift
        reason = shift.reason if shift and solution.accuracy > DOUBTFUL else ""
        doubts[SOLUTION] = solution.uncertain or (reason if reason in doubts.values() else "")
        uncertain = {figure: why for figure, why in doubts.items() if why}
        solver, residual = solution.solver, finite(solution.solver.residual)
        level: Level = {
            "mesh": self.source.name,
            "n": self.source.n if isinstance(self.source, Generated) else None,
            "hashes": hashes_of(self.source),
            "dim": mesh.dim,
            "cells": mesh.n_cells,
            "faces": mesh.n_faces,
            "h": mesh.h,
            "reentrant_corner": reentrant,
            "unknowns": int(solution.unknowns),
            "r_min": int(solution.r.min()),
            "r_max": int(solution.r.max()),
            "stabilized_cells": int(solution.degrees.stabilized_cells),
            "short_faces": int(solution.degrees.short_faces),
            "integral": solution.integral,
            "min": least,
            "max": most,
            "fluxes": fluxes,
            "errors": {norm: float(errors.values[norm]) for norm in norms},
            "floors": {norm: float(errors.floors[norm]) for norm in norms},
            "u_norms": {norm: finite(errors.u_norms[norm]) for norm in norms},
            "rates": dict.fromkeys(norms),
            "uncertain": {figure: str(why) for figure, why in uncertain.items()},
            "estimated": bool(norms) and not self.settings.problem.has_exact,
            "solver": {"name": solver.name, "iterations": solver.iterations, "residual": residual},
            "seconds": {},
            "repairs": repairs_of(self.source),
            "warnings": [],
        }
        level["warnings"] = store(level, [*warnings, *uncertain.values()])
        if isinstance(solution, Spectrum):
            level["eigenvalues"] = solution.eigenvalues.tolist()
            level["eigenvalue_accuracy"] = solution.eigenvalue_accuracy.tolist()
            if self.settings.problem.has_exact:
                level["true_eigenvalues"] = cast("list[float]", list(solution.data.eigenvalues))
        elif ESTIMATOR in norms:
            level["effectivity"] = finite(errors.effectivity)
        _check_finite(level)
        with self.timing("summary"):
            level["accuracy"] = accuracy_of(solution, is_marked=SOLUTION in uncertain)
        if known := {n: errors.accuracy[n] for n in norms if n in errors.accuracy}:
            level["error_accuracy"] = known
        if solution.data.mismatches:
            level["mismatches"] = store(level, solution.data.mismatches)
        if solution.data.singularities:
            level["singularities"] = store(level, solution.data.singularities)
        if slivers:
            level["chords"] = int(slivers.is_chord.sum())
        if solution.balance.defect:
            missed = chord_gaps(mesh)[0] @ mesh.face_measures / mesh.cell_measures.sum()
            level["defect"], level["slivers"] = solution.balance.defect, float(missed)
        level.update(cast("Level", solution.figures))
        if self.settings.condition:
            with self.timing("condition"):
                level["condition"] = finite(solution.condition_number())
        seconds = self.seconds | {"total": self._total}
        level["seconds"] = {phase: round(float(value), 6) for phase, value in seconds.items()}
        return level


def _check_finite(level: Level) -> None:
    figures = numbers_in([level["integral"], level["min"], level["max"], *level["fluxes"].values()])
    figures += [*filter(None, level["errors"].values()), *level["floors"].values()]
    if not all(map(math.isfinite, figures)):
        raise SolverError(
            f"{level['mesh']}: the solution or its error is too large for floating point. "
            "Scale the data or the mesh so that they are nearer to 1."
        )
