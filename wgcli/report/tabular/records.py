"""Results as flat records at full precision, for CSV and JSON Lines."""

import csv
import io
import sys
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from wgcli.method import ESTIMATOR
from wgcli.study.results.schema import Level, Probe, Results, RunHead
from wgcli.study.results.view import View
from wgcli.support.text import format_point, one_line

_RUN_COLUMNS = ("family", "k", "q", "r", "scheme")
_LEVEL_COLUMNS = (
    "mesh", "n", "step", "dim", "cells", "faces", "h", "unknowns",
    "r_min", "r_max", "stabilized_cells", "short_faces",
)  # fmt: skip


def level_records(results: Results) -> Iterator[dict[str, Any]]:
    """Each level, with its run and its study: each line stands alone, and `report` reads them."""
    for run in results["runs"]:
        shared = {name: value for name, value in run.items() if name in RunHead.__annotations__}
        study = {"version": results["version"], "config": results["config"]}
        for level in run["levels"]:
            # A line is printed once, so it lists only the adaptive steps that were known by then.
            known = level["step"] + 2 if "step" in level else None
            context = {"expected": run["expected"], "meshes": run["meshes"][:known]}
            yield {"schema": results["schema"], **shared, **level, **context, **study}


def flux_names(levels: Iterable[Mapping[str, Any]]) -> list[str]:
    """The parts of the boundary that any of the levels has a flux through, with the total last."""
    names = dict.fromkeys(name for level in levels for name in level["fluxes"])
    return sorted(names, key=lambda name: name == "total")


def study_rows(records: Sequence[Mapping[str, Any]]) -> list[dict[str, Any]]:
    """A row for each of the `level_records`. All have the same columns."""
    names = flux_names(record for record in records if "flux" in View.of(record).columns)
    return [_study_row(record, names) for record in records]


def _study_row(record: Mapping[str, Any], fluxes: Iterable[str]) -> dict[str, Any]:
    row = {name: record[name] for name in _RUN_COLUMNS + _LEVEL_COLUMNS if name in record}
    for norm, error in record["errors"].items():
        row[f"{norm}_estimate" if record["estimated"] and norm != ESTIMATOR else norm] = error
        row[f"{norm}_rate"] = record["rates"].get(norm)
    if "effectivity" in record and not record["estimated"]:
        row["effectivity"] = record["effectivity"]
    row |= {name: record[name] for name in ("integral", "min", "max")}
    if record["estimated"]:
        row["integral_rate"] = record.get("integral_rate")
    if "condition" in record:
        row["condition"] = record["condition"]
    solver = record["solver"]
    row |= {"solver": solver["name"], "iterations": solver["iterations"]}
    row["seconds"] = record["seconds"]["total"]
    for norm, error in record.get("relative_errors", {}).items():
        row[f"{norm}_relative"] = error
    row |= {f"flux_{name}": record["fluxes"].get(name) for name in fluxes}
    for name in record.get("swept", {}):
        is_taken = name in (*row, *_LEVEL_COLUMNS, "uncertain")
        row[f"parameter_{name}" if is_taken else name] = record.get("parameters", {}).get(name)
    return row | {"uncertain": " ".join(record.get("uncertain", {}))}


def named_probes(level: Level) -> Iterator[tuple[str, Probe]]:
    """Each probe after a text for its point, which no other point has."""
    probes = level.get("probes", [])
    counts = Counter(map(_point_text, {tuple(probe["point"]) for probe in probes}))
    for probe in probes:
        text = _point_text(probe["point"])
        yield text if counts[text] == 1 else f"({', '.join(map(str, probe['point']))})", probe


def _point_text(point: Sequence[float]) -> str:
    """A point whose decimals have the digits that were typed. A value such as 1/3 is rounded."""

    def coordinate(x: float) -> str:
        rounded, typed = format_point([x]).strip("()"), f"{x:.{sys.float_info.dig}g}"
        return typed if float(typed) == x and float(rounded) != x else rounded

    return f"({', '.join(map(coordinate, point))})"


def solve_row(level: Level) -> dict[str, Any]:
    row = _study_row(level.get("config", {}).get("method", {}) | dict(level), level["fluxes"])
    rates = {f"{name}_rate" for name in (*level["errors"], "integral")}
    row = {name: value for name, value in row.items() if name not in rates}
    for point, probe in named_probes(level):
        row[f"u{point}"] = probe["value"]
        if "range" in probe:
            row[f"u{point}_min"], row[f"u{point}_max"] = probe["range"]
    if "estimator" in level:
        row[ESTIMATOR] = level["estimator"]
    row["uncertain"] = row.pop("uncertain")  # It is the last column, as in a study.
    return row


def flattened(record: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested keys joined with dots, and lists as text."""
    row: dict[str, Any] = {}
    for name, value in record.items():
        if isinstance(value, dict):
            row |= flattened(value, f"{prefix}{name}.")
        else:
            row[prefix + name] = " ".join(map(str, value)) if isinstance(value, list) else value
    return row


def csv_text(rows: Sequence[Mapping[str, Any]]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    if rows:
        writer.writerow(map(_csv_value, rows[0]))
    writer.writerows([_csv_value(row.get(name)) for name in rows[0]] for row in rows)
    return text.getvalue()


def _csv_value(value: Any) -> Any:
    """A value for CSV. Text is one line, after an apostrophe if it might pass for a formula."""
    if not isinstance(value, str):
        return value
    text = one_line(value)
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text
