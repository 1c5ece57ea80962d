"""One solve, or one inspected mesh, as a table of names and values."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from wgcli.galerkin.method import ESTIMATOR
from wgcli.report.tabular.tables import (
    MARK,
    Column,
    Table,
    doubt_remarks,
    error_text,
    format_error,
    format_range,
    format_rate,
    format_value,
    integral_text,
    value_text,
)
from wgcli.study.results.schema import SOLUTION, Inspection, Level, doubt, method_title
from wgcli.support.text import format_point, plural


def _table(name: str, method: Any, facts: list[tuple[str, object]]) -> Table:
    columns = [Column("quantity", numeric=False), Column("value", numeric=False)]
    rows = [[label, str(value)] for label, value in facts]
    return Table(f"{name}: {method_title(method)}" if method else name, columns, rows)


def _degrees(record: Level | Inspection) -> list[tuple[str, object]]:
    return [
        ("r", format_range(record["r_min"], record["r_max"])),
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
        ("h", format_error(level["h"])),
        ("unknowns", level["unknowns"]),
        *_degrees(level),
    ]
    kind = "error (est.)" if level["estimated"] else "error"
    for norm in level["errors"]:
        facts.append((norm if norm == ESTIMATOR else f"{norm} {kind}", error_text(level, norm)))
    if "estimator" in level and ESTIMATOR not in level["errors"]:
        mark = MARK * bool(doubt(level, SOLUTION))
        facts.append((ESTIMATOR, format_error(level["estimator"]) + mark))
    if "effectivity" in level and not level["estimated"]:
        facts.append(("effectivity", format_rate(level["effectivity"])))
    facts += [
        ("integral", integral_text(level)),
        ("min", value_text(level, level["min"])),
        ("max", value_text(level, level["max"])),
    ]
    for probe in level.get("probes", []):
        facts.append((f"u at {format_point(probe['point'])}", value_text(level, probe["value"])))
    for name, flux in level["fluxes"].items():
        facts.append((f"flux: {name}", value_text(level, flux, "fluxes")))
    if "condition" in level:
        facts.append(("condition number", format_error(level["condition"])))
    facts += [("solver", solver["name"] + steps), ("seconds", f"{level['seconds']['total']:.2f}")]
    table = _table(level["mesh"], level.get("config", {}).get("method"), facts)
    return replace(table, remarks=doubt_remarks([level]))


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
        ("h", format_error(found["h"])),
    ]
    facts += [(f"group {name}", plural(n, "face")) for name, n in found["groups"].items()]
    facts += [(f"region {name}", plural(n, "cell")) for name, n in found["regions"].items()]
    facts += _degrees(found)
    facts += [(name, format_error(value)) for name, value in found["stability"].items()]
    facts += [("repair", text) for text in found["repairs"] or ["none"]]
    return _table(found["mesh"], found["method"], facts)
