"""Results in each text format. Light to import, since `--help` lists the formats."""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, cast

from wgcli.errors import ConfigError
from wgcli.study.results import Inspection, Level, Results
from wgcli.support.text import suggest

if TYPE_CHECKING:
    from wgcli.report.tabular.grid import Table

FORMATS = ("table", "json", "jsonl", "csv", "markdown", "latex")
SUFFIXES = {
    ".txt": "table",
    ".json": "json",
    ".jsonl": "jsonl",
    ".csv": "csv",
    ".md": "markdown",
    ".tex": "latex",
}


def format_results(results: Mapping[str, Any], format: str = "table") -> str:
    """The results of a study, of one solve or of an inspection, as text."""
    from wgcli.report.tabular import facts, records
    from wgcli.report.tabular.tables import study_tables

    if format not in FORMATS:
        hint = suggest(format, FORMATS)
        raise ConfigError(f"Unknown format '{format}'.{hint} Choose from {', '.join(FORMATS)}.")
    if format == "json":
        return json.dumps(results, indent=2, allow_nan=False) + "\n"
    if "runs" in results:
        study = cast(Results, results)
        if format not in ("jsonl", "csv"):
            return _laid_out(study_tables(study), format)
        lines: list[Any] = list(records.level_records(study))
        rows, tables = records.study_rows(lines), []
    elif "errors" in results:
        level = cast(Level, results)
        lines, rows, tables = [level], [records.solve_row(level)], [facts.level_table(level)]
    else:
        figures = {key: value for key, value in results.items() if key != "findings"}
        lines, rows = [results], [records.flattened(figures)]
        tables = [facts.inspection_table(cast(Inspection, results))]
    if format == "jsonl":
        return "".join(json.dumps(line, allow_nan=False) + "\n" for line in lines)
    return records.csv_text(rows) if format == "csv" else _laid_out(tables, format)


def _laid_out(tables: list[Table], format: str) -> str:
    from wgcli.report.tabular import latex, layouts

    if format == "latex":
        return latex.HEAD + latex.latex_tables(tables) if tables else ""
    return "\n".join(map(layouts.markdown if format == "markdown" else layouts.plain, tables))
