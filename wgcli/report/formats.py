"""Results in each text format: all at once, or piece by piece while a study is under way.

CSV and JSON Lines hold flat records at full precision.
"""

import csv
import io
import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

from wgcli.errors import ConfigError
from wgcli.method import ESTIMATOR
from wgcli.report.tabular import grid, latex
from wgcli.report.tabular.columns import (
    by_component,
    flux_names,
    may_gain_columns,
    named_probes,
    probed_values,
)
from wgcli.report.tabular.grid import Band, Table
from wgcli.report.tabular.tables import Sheet, inspection_table, level_table, study_tables
from wgcli.study.results import Inspection, Level, Results
from wgcli.study.results.origins import evaluated_values
from wgcli.study.results.schema import RunHead, levels_of
from wgcli.study.results.view import FORMATS, View
from wgcli.support.text import coordinate_names, one_line, suggest

_RUN_COLUMNS = ("family", "k", "q", "r", "scheme")
# These follow if any run has them.
_GIVEN_COLUMNS = ("name", "stabilization", "load", "pressure_degree")
_LEVEL_COLUMNS = (
    "mesh", "n", "step", "dim", "cells", "faces", "h", "unknowns",
    "r_min", "r_max", "stabilized_cells", "short_faces",
)  # fmt: skip


def format_results(results: Mapping[str, Any], format: str = "table") -> str:
    """The results of a study, of one solve or of an inspection, as text."""
    if format not in FORMATS:
        hint = suggest(format, FORMATS)
        raise ConfigError(f"Unknown format '{format}'.{hint} Choose from {', '.join(FORMATS)}.")
    if format == "json":
        return json.dumps(results, indent=2, allow_nan=False) + "\n"
    if "runs" in results:
        study = cast(Results, results)
        if format not in ("jsonl", "csv"):
            return _laid_out(study_tables(study), format)
        if format == "csv":
            return _study_csv(study, _given_columns(study["runs"]))
        lines: list[Any] = list(_level_records(study))
        rows, tables = [], []
    elif "errors" in results:
        level = cast(Level, results)
        lines, rows, tables = [level], [_solve_row(level)], [level_table(level)]
    else:
        figures = {key: value for key, value in results.items() if key != "findings"}
        lines, rows = [results], [_flattened(figures)]
        tables = [inspection_table(cast(Inspection, results))]
    if format == "jsonl":
        return "".join(json.dumps(line, allow_nan=False) + "\n" for line in lines)
    return _csv_text(rows) if format == "csv" else _laid_out(tables, format)


def _laid_out(tables: list[Table], format: str) -> str:
    if format == "latex":
        return latex.HEAD + latex.latex_tables(tables) if tables else ""
    return "\n".join(map(grid.markdown if format == "markdown" else grid.plain, tables))


class Stream:
    """The text of a study under way, in pieces that add up to its final text.

    Only new levels, and a run that has just ended, are laid out. So a level costs the same in a
    run or a sweep of any length.
    """

    def __init__(self, format: str) -> None:
        self.format = format
        self._sheet: Sheet | None = None
        self._given: list[str] = []  # The rows of CSV have these columns, for some run's sake.
        self._place = 0  # This is the first run whose text may still grow.
        self._start = 0  # That run's text starts here within the whole.
        self._levels = 0  # So many of its levels are in the pieces so far.
        self.length = 0  # The pieces so far have this many characters.
        self._floats = 0  # They have this many floats of LaTeX.

    def more(self, results: Results) -> str:
        """The next piece: what the study has gained since the last, and will not change."""
        runs = results["runs"]
        if self.format == "json" or not (self._sheet or any(run["levels"] for run in runs)):
            return ""
        if runs[-1]["status"] != "running":  # Runs end in their order.
            return self.rest(results)
        if not self._sheet:
            self._sheet, self._given = Sheet(results, growing=True), _given_columns(runs)
        pieces = []
        while runs[self._place]["status"] != "running":
            text = self._text_of_run(self._sheet)
            pieces.append(text[self.length - self._start :])
            self._start = self.length = self._start + len(text)
            self._place, self._levels = self._place + 1, 0
        if text := self._text_of_run(self._sheet, self._levels):
            self.length += len(text)
            self._levels = len(runs[self._place]["levels"])
        return "".join([*pieces, text])

    def rest(self, results: Mapping[str, Any]) -> str:
        """The last piece, which is all the text of results that came at once."""
        text = format_results(results, self.format)
        start, self.length = self.length, len(text)
        return text[start:]

    def _text_of_run(self, sheet: Sheet, first: int = 0) -> str:
        """The text of the run under way from its `first` level on, with any heading it needs."""
        run = sheet.runs[self._place]
        shares_heading = self.format == "csv" or sheet.is_joint
        is_open = shares_heading or run["status"] == "running"
        if is_open and self.format != "jsonl" and may_gain_columns(sheet.results):
            return ""  # A heading that is printed cannot be widened.
        if self.format in ("jsonl", "csv"):
            part: Results = {**sheet.results, "runs": [run | {"levels": run["levels"][first:]}]}
            if self.format == "jsonl":
                return format_results(part, self.format)
            text = _study_csv(part, self._given)
            return text.partition("\n")[2] if self._start or first else text
        if sheet.across or not (sheet.is_joint or run["levels"]):
            return ""
        if self.format == "latex":
            return "" if sheet.is_joint or run["status"] == "running" else self._latex(sheet)
        lay_out = grid.markdown if self.format == "markdown" else grid.plain
        table = sheet.table([self._place], first)
        if not (sheet.is_joint or first):
            return ("\n" if self._start else "") + lay_out(table)
        table = replace(table, remarks=[], complete=False)
        heading = lay_out(replace(table, bands=[Band([])] if first or not sheet.rated else []))
        return lay_out(table)[len(heading) :] if self._start or first else lay_out(table)

    def _latex(self, sheet: Sheet) -> str:
        """The floats of a run that has ended. Their columns depend on all its rows."""
        floats = list(latex.floats_of(sheet.table([self._place])))
        text = ("\n" if self._start else latex.HEAD) + latex.joined(floats, self._floats)
        self._floats += len(floats)
        return text


def _level_records(results: Results) -> Iterator[dict[str, Any]]:
    """Each level, with its run and its study: each line stands alone, and `report` reads them."""
    for run in results["runs"]:
        shared = {name: value for name, value in run.items() if name in RunHead.__annotations__}
        study = {"version": results["version"], "config": results["config"]}
        for level in run["levels"]:
            # A line is printed once, so it lists only the adaptive steps that were known by then.
            known = level["step"] + 2 if "step" in level else None
            context = {"expected": run["expected"], "meshes": run["meshes"][:known]}
            yield {"schema": results["schema"], **shared, **level, **context, **study}


def _given_columns(methods: Sequence[Mapping[str, Any]]) -> list[str]:
    return [name for name in _GIVEN_COLUMNS if any(name in method for method in methods)]


def _study_csv(results: Results, given: list[str]) -> str:
    """A row for each level, with the columns that any level has."""
    runs = results["runs"]
    fluxes = flux_names(levels_of(results)) if "flux" in View.of(results).columns else []
    places = [place for place, run in enumerate(runs) for _ in run["levels"]]
    rows = [_row(record, given, fluxes) for record in _level_records(results)]
    taken = {*_LEVEL_COLUMNS, *(name for row in rows for name in row)}
    for name, values in evaluated_values(runs).items():
        for row, place in zip(rows, places, strict=True):
            row[f"parameter_{name}" if name in taken else name] = values[place]
            row["uncertain"] = row.pop("uncertain")
    return _csv_text(rows)


def _row(record: Mapping[str, Any], given: list[str], fluxes: Iterable[str]) -> dict[str, Any]:
    """The row of a level, which is merged with its run. An imported one has fewer columns."""

    def present(*names: str) -> dict[str, Any]:
        return {name: record[name] for name in names if name in record}

    row = present(*_RUN_COLUMNS) | {name: record.get(name) for name in given}
    if "source" in record:
        row["file"] = record["source"]["file"]
    # An imported level has blank cells here, so that the file is known as one of ours.
    row |= {name: record.get(name) for name in _LEVEL_COLUMNS if name != "step" or name in record}
    row |= present("steps", "dt", "newton")
    row |= {f"eigenvalue{i}": value for i, value in enumerate(record.get("eigenvalues", ()), 1)}
    for norm, error in record["errors"].items():
        row[f"{norm}_estimate" if record["estimated"] and norm != ESTIMATOR else norm] = error
        row[f"{norm}_rate"] = record["rates"].get(norm)
    if not record["estimated"]:
        row |= present("effectivity")
    for name, figure in present("integral", "min", "max").items():
        row |= {title.replace(" ", "_"): value for title, value in by_component(name, figure)}
    if record["estimated"]:
        row["integral_rate"] = record.get("integral_rate")
    row |= present("condition")
    if solver := record.get("solver"):
        row |= {"solver": solver["name"], "iterations": solver["iterations"]}
        row["seconds"] = record["seconds"]["total"]
    for norm, error in record.get("relative_errors", {}).items():
        row[f"{norm}_relative"] = error
    for name in fluxes:
        flux = record.get("fluxes", {}).get(name)
        if isinstance(record.get("min"), list):
            axes = coordinate_names(record["dim"])
            row |= {f"force_{x}_{name}": flux[i] if flux else None for i, x in enumerate(axes)}
        else:
            row[f"flux_{name}"] = flux
    return row | {"uncertain": " ".join(record.get("uncertain", {}))}


def _solve_row(level: Level) -> dict[str, Any]:
    method = level.get("config", {}).get("method", {})
    row = _row(method | dict(level), _given_columns([method]), level["fluxes"])
    rates = {f"{name}_rate" for name in (*level["errors"], "integral")}
    row = {name: value for name, value in row.items() if name not in rates}
    for point, probe in named_probes(level):
        for name, value, ends in probed_values(probe):
            row[f"{name}{point}"] = value
            if ends:
                row[f"{name}{point}_min"], row[f"{name}{point}_max"] = ends
    if "estimator" in level:
        row[ESTIMATOR] = level["estimator"]
    row["uncertain"] = row.pop("uncertain")  # It is the last column, as in a study.
    return row


def _flattened(record: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested keys joined with dots, and lists as text."""
    row: dict[str, Any] = {}
    for name, value in record.items():
        if isinstance(value, dict):
            row |= _flattened(value, f"{prefix}{name}.")
        else:
            row[prefix + name] = " ".join(map(str, value)) if isinstance(value, list) else value
    return row


def _columns(rows: Sequence[Mapping[str, Any]]) -> list[str]:
    """The names in any row. One that earlier rows lack comes before the one that it precedes."""
    names: list[str] = []
    for own in dict.fromkeys(map(tuple, rows)):
        place = len(names)
        for name in reversed(own):
            if name not in names:
                names.insert(place, name)
            place = names.index(name)
    return names


def _csv_text(rows: Sequence[Mapping[str, Any]]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    if names := _columns(rows):
        writer.writerow(map(_csv_value, names))
    writer.writerows([_csv_value(row.get(name)) for name in names] for row in rows)
    return text.getvalue()


def _csv_value(value: Any) -> Any:
    """A value for CSV. Text is one line, after an apostrophe if it might pass for a formula."""
    if not isinstance(value, str):
        return value
    text = one_line(value)
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text
