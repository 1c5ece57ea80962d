"""One solve, or one inspected mesh, as a table of names and values."""

from dataclasses import replace
from typing import Any

from wgcli.method import ESTIMATOR
from wgcli.report.equation import norm_name
from wgcli.report.tabular.columns import (
    error_accuracy,
    error_text,
    format_error,
    format_range,
    format_rate,
    format_value,
    integral_text,
    mark,
    value_text,
)
from wgcli.report.tabular.grid import MARK, Band, Column, Role, Table
from wgcli.report.tabular.records import named_probes
from wgcli.report.tabular.tables import doubt_remarks, relative_remarks, title
from wgcli.report.typeset import math, number, phrase
from wgcli.study.results.schema import SOLUTION, Inspection, Level, new_run, problem_of
from wgcli.study.results.view import View, traits_of
from wgcli.support.text import plural

_ON_FACES = (
    "A probe with a range lies on faces, where the solution jumps. Its value is that of one of the "
    "cells that meet there, and its range covers them all."
)


def _table(name: str, method: Any, facts: list[tuple[str, object]]) -> Table:
    columns = [Column("quantity", False, role=Role.KEY), Column("value", False)]
    rows = [[label, str(value)] for label, value in facts]
    heading = title(traits_of([new_run(name, method, [], {})])) if method else name
    return Table(heading, columns, [Band(rows)])


def _degrees(record: Level | Inspection) -> list[tuple[str, object]]:
    return [
        (math("r", "r"), format_range(record["r_min"], record["r_max"])),
        ("stabilized cells", record["stabilized_cells"]),
        ("short faces", record["short_faces"]),
    ]


def level_table(level: Level) -> Table:
    solver = level["solver"]
    steps = f", {plural(solver['iterations'], 'iteration')}" if solver["iterations"] else ""
    facts: list[tuple[str, object]] = [
        ("dimension", level["dim"]),
        ("cells", level["cells"]),
        ("faces", level["faces"]),
        (math("h", "h"), format_error(level["h"])),
        ("unknowns", level["unknowns"]),
        *_degrees(level),
    ]
    relative, config = View.of(level).relative, level.get("config", {})
    for norm in level["errors"]:
        parts = [norm_name(norm, problem_of(level))]
        if norm != ESTIMATOR:
            parts.append(" error (est.)" if level["estimated"] else " error")
        if relative:
            parts.append(" (rel.)")
        facts.append((phrase(*parts), error_text(level, norm, relative)))
    if "estimator" in level and ESTIMATOR not in level["errors"]:
        known = error_accuracy(level, ESTIMATOR)
        facts.append((ESTIMATOR, format_error(level["estimator"], known) + mark(level, SOLUTION)))
    if "effectivity" in level and not level["estimated"]:
        facts.append(("effectivity", format_rate(level["effectivity"])))
    facts += [
        ("integral", integral_text(level)),
        ("min", value_text(level, level["min"])),
        ("max", value_text(level, level["max"])),
    ]
    for point, probe in named_probes(level):
        facts.append((f"u at {point}", value_text(level, probe["value"])))
        if "range" in probe:
            ends = (value_text(level, end).partition(MARK) for end in probe["range"])
            texts = (phrase(number(digits), sign) for digits, sign, _ in ends)
            facts.append((f"range at {point}", phrase(*texts, between=" to ")))
    for name, flux in level["fluxes"].items():
        facts.append((f"flux: {name}", value_text(level, flux, "fluxes")))
    if "peclet" in level:
        facts.append(("cell Peclet number", format_error(level["peclet"])))
    if "condition" in level:
        facts.append(("condition number", format_error(level["condition"])))
    facts += [("solver", solver["name"] + steps), ("seconds", f"{level['seconds']['total']:.2f}")]
    table = _table(level["mesh"], config.get("method"), facts)
    remarks = doubt_remarks([level]) + relative_remarks([level])
    if any("range" in probe for probe in level.get("probes", [])):
        remarks.append(_ON_FACES)
    return replace(table, remarks=remarks)


def inspection_table(found: Inspection) -> Table:
    box = " x ".join(
        "[" + ", ".join(map(format_value, ends)) + "]" for ends in found["bounding_box"]
    )
    facts: list[tuple[str, object]] = [
        ("dimension", found["dim"]),
        ("points", found["points"]),
        ("cells", found["cells"]),
        ("non-convex cells", found["nonconvex_cells"]),
        ("most faces of a cell", found["max_faces_per_cell"]),
        ("faces", found["faces"]),
        ("boundary faces", found["boundary_faces"]),
        ("components", found["components"]),
        ("measure", format_value(found["measure"])),
        ("boundary measure", format_value(found["boundary_measure"])),
        ("bounding box", box),
        (math("h", "h"), format_error(found["h"])),
    ]
    facts += [(f"group {name}", plural(n, "face")) for name, n in found["groups"].items()]
    facts += [(f"region {name}", plural(n, "cell")) for name, n in found["regions"].items()]
    facts += _degrees(found)
    facts += [(name, format_error(value)) for name, value in found["stability"].items()]
    facts += [("repair", text) for text in found["repairs"] or ["none"]]
    return _table(found["mesh"], found["method"], facts)
