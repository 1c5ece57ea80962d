"""One mesh on its own: solved, or inspected."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from wgcli.cost import check_size
from wgcli.errors import ConfigError, ExpressionError, WgcliError
from wgcli.findings import Finding
from wgcli.formulas.constants import parse_number
from wgcli.measure.error_integrals import Errors
from wgcli.measure.point_values import located, probe_range, probed_range
from wgcli.measure.solution import Solution
from wgcli.measure.stability import Stability
from wgcli.measure.vector_values import stress_of
from wgcli.mesh import geometry
from wgcli.mesh.mesh import Mesh
from wgcli.method import ESTIMATOR, STRESS, Method
from wgcli.numerics.arrays import Bools, Floats
from wgcli.study.config.document import Document
from wgcli.study.config.domains import missing_curves
from wgcli.study.config.meshes import check_curves, with_curves
from wgcli.study.config.methods import check_for_equation, check_stabilizations, read_methods
from wgcli.study.config.plans import names_of
from wgcli.study.config.reader import read_settings
from wgcli.study.config.sequences import read_cases
from wgcli.study.results.findings import finite, store
from wgcli.study.results.schema import (
    METHOD_HEAD,
    SCHEMA,
    Inspection,
    Level,
    Probe,
    accuracy,
    method_title,
)
from wgcli.study.results.view import View, add_relative_errors
from wgcli.study.run import Announcement
from wgcli.study.run.levels import SolvedLevel, Warn
from wgcli.study.sources import Loaded, MeshStore
from wgcli.support.separators import doubtful_comma, doubtful_sign
from wgcli.support.text import format_point, plural
from wgcli.version import __version__

_LEAST_JUMP = 1e-10  # A jump below this share of the size of u0 does not show in ten digits.


def read_point(text: str) -> list[float]:
    """The coordinates in "0.5,1/3" or "0.5 0.25", with or without brackets."""
    inner = text.strip()
    if inner[:1] + inner[-1:] in ("()", "[]"):
        inner = inner[1:-1]
    parts = inner.split("," if "," in inner else None)
    for ambiguity in (doubtful_comma(inner), *(doubtful_sign(part, False) for part in parts)):
        if ambiguity:
            raise ConfigError(f"--probe {text}: {ambiguity}")
    try:
        return [parse_number(part) for part in parts]
    except WgcliError as error:
        raise ConfigError(f"--probe {text}: {error} Write a point as 0.5,0.25.") from None


def single_method(document: Document, warn: Warn) -> Method:
    """The first method of the config, for a command that runs no sweep."""
    first, *others = read_methods(document)[0]
    if others:
        title = method_title(first.describe())
        text = f"This command runs no sweep. It takes the first method: {title}."
        warn(Finding("no-sweep", "", text, subject="method"))
    for warning in first.warnings:
        warn(warning)
    return first


def solve_file(
    source: Loaded,
    document: Document,
    method: Method,
    points: Sequence[list[float]],
    warn: Warn,
    frames: bool = False,
) -> tuple[Level, Solution, Errors]:
    """Solve the config's problem on a mesh, and give the solution's values at the points.

    With `frames`, a solution in time keeps its series.
    """
    relative, (case, *others) = document.view(View()).relative, read_cases(document)
    if others:
        statement = f"This command runs no sweep. It takes the first values: {case.name}."
        warn(Finding("no-sweep", "", statement, subject="parameters"))
    source = with_curves(case.document, source)
    check_curves(case.document, source.mesh)
    settings, notices = read_settings(case, source)
    has_exact, entries = settings.problem.has_exact, {method: read_methods(document)[0][method]}
    check_for_equation(document, entries, settings.equation, source.dim)
    for warning in check_stabilizations(document, entries, settings.problem.parameters or {}):
        warn(warning)
    if document.get("norms") and settings.needs_reference:
        only = ", but only the estimator" if settings.equation.has_estimator else ""
        statement = f"With no exact solution there are no errors{only}."
        remedy = "`wgcli study` estimates those in l2, h1 and linf."
        notices.append(Finding("norms-left-out", "", statement, remedy))
    if settings.time and len(document.listed(("time", "steps"))) > 1:
        statement = f"This command runs no study in time. It takes {settings.time.steps} steps."
        warn(Finding("no-sweep", "", statement, subject="time"))
    if settings.time and isinstance(settings.time.steps, str):
        with document.blaming("time", "steps"):
            settings.time.on(
                names_of(source, source.mesh.h, method), settings.problem.parameters or {}
            )
    for notice in notices:
        warn(Announcement(notice))
    _check_points(source, points)
    check_size(source.dim, *source.size(), method, source.name)
    try:
        solved = SolvedLevel(source, method, settings, MeshStore(), warn, frames)
        errors = solved.own_errors()
        estimates = not has_exact and solved.solution.equation.has_estimator
        with solved.timing("errors"):
            estimate = float(np.linalg.norm(solved.solution.indicators())) if estimates else None
    except ExpressionError as error:
        if not getattr(error, "key", None):
            raise
        with document.blaming("problem"):
            raise
    solved.add_time("mesh", source.seconds)
    if method.geometry == "curved":
        solved.warnings += missing_curves([solved.solution.data])
    places, cells = located(solved.solution.space, np.reshape(points, (-1, source.dim)))
    solved.warnings += [_outside(source, point) for point in places[cells < 0]]
    level = solved.record(errors)
    if estimates:
        level["estimator"] = finite(estimate)
        if accuracy := solved.solution.estimator_accuracy:
            level["error_accuracy"] = {ESTIMATOR: accuracy}
    level["schema"], level["version"] = SCHEMA, __version__
    level["config"] = settings.describe() | {"method": method.describe(), "relative": relative}
    if relative:
        add_relative_errors(level)
    if points:
        level["probes"] = _probes(solved.solution, level, points, cells >= 0)
    return level, solved.solution, errors


def _outside(source: Loaded, point: Floats) -> Finding:
    statement = f"The probe {format_point(point)} is outside the domain, and so has no value."
    remedy = "`wgcli inspect` gives the bounding box."
    return Finding("probe-outside", source.name, statement, remedy, subject=str(point.tolist()))


def _probes(
    solution: Solution, level: Level, points: Sequence[list[float]], is_inside: Bools
) -> list[Probe]:
    """The probes. One has a range if the cells that meet at its point differ by more than noise."""

    def jumps(ends: Floats, size: float, kind: str) -> bool:
        noise = max(_LEAST_JUMP * size, 2 * accuracy([level], kind))
        return bool(np.max(ends[1] - ends[0]) > noise)

    size = float(np.abs([level["min"], level["max"]]).max())
    probes: list[Probe] = [{"point": point, "value": None} for point in points]
    inside = np.array(points)[is_inside]
    values, ranges = solution.probe(inside).tolist(), solution.probe_range(inside)
    rows = np.flatnonzero(is_inside).tolist()
    for row, value, ends in zip(rows, values, ranges, strict=True):
        probe, point = probes[row], points[row]
        probe["value"] = value
        if jumps(ends, size, "values"):
            probe["range"] = ends.tolist()
        if solution.equation.is_flow:
            probe["pressure"] = float(solution.probe_pressure(point))
            ends = probe_range(solution.pressure, point)
            if jumps(ends, np.abs(ends).max(), STRESS):
                probe["pressure_range"] = ends.tolist()
        elif solution.pressures is not None:
            probe["stress"] = solution.probe_stress(point).tolist()
            ends = probed_range(solution, point, partial(stress_of, solution))
            if jumps(ends, np.abs(ends).max(), STRESS):
                probe["stress_range"] = ends.tolist()
    return probes


def _check_points(source: Loaded, points: Sequence[list[float]]) -> None:
    for point in points:
        if len(point) != source.dim:
            raise ConfigError(
                f"--probe {format_point(point)} has {plural(len(point), 'coordinate')}, but "
                f"{source.name} is {source.dim}D. Give {source.dim}, separated by commas."
            )


def describe(mesh: Mesh, method: Method, stability: Stability) -> Inspection:
    """Counts, measures, groups and repairs, with the method's r and its constants c1 and c2."""
    ends = zip(mesh.points.min(axis=0).tolist(), mesh.points.max(axis=0).tolist(), strict=True)
    found: Inspection = {
        "schema": SCHEMA,
        "mesh": mesh.source,
        "dim": mesh.dim,
        "points": len(mesh.points),
        "cells": mesh.n_cells,
        "faces": mesh.n_faces,
        "boundary_faces": len(mesh.boundary_faces),
        "components": int(geometry.components(mesh).max()) + 1,
        "measure": float(mesh.cell_measures.sum()),
        "boundary_measure": float(mesh.face_measures[mesh.boundary_faces].sum()),
        "bounding_box": [[low, high] for low, high in ends],
        "h": mesh.h,
        "nonconvex_cells": int(geometry.nonconvex_cells(mesh).sum()),
        "max_faces_per_cell": int(mesh.cell_faces.sizes.max()),
        "groups": {name: len(faces) for name, faces in mesh.groups.items()},
        "regions": {name: len(cells) for name, cells in mesh.regions.items()},
        "repairs": list(mesh.repairs),
        "method": {key: value for key, value in method.describe().items() if key in METHOD_HEAD},
        "r_min": int(stability.r.min()),
        "r_max": int(stability.r.max()),
        "stabilized_cells": int(stability.stabilized_cells),
        "short_faces": int(stability.short_faces),
        "stability": {"c1": finite(stability.c1), "c2": finite(stability.c2)},
        "warnings": [],
    }
    found["warnings"] = store(found, [*method.warnings, *stability.warnings])
    return found
