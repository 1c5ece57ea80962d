"""Results in each text format. Light to import, since `--help` lists the formats."""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Any, cast

from wgcli.errors import ConfigError
from wgcli.study.results import Inspection, Level, Results
from wgcli.support.text import suggest

FORMATS = ("table", "json", "jsonl", "csv", "markdown", "latex")
SUFFIXES = {
    ".txt": "table",
    ".json": "json",
    ".jsonl": "jsonl",
    ".csv": "csv",
    ".md": "markdown",
    ".tex": "latex",
}


def format_results(results: Mapping[str, Any], format: str = "table", growing: bool = False) -> str:
    """The results of a study, of one solve or of an inspection, as text.

    If it is `growing`, the text of a study under way is the beginning of its final text.
    """
    from wgcli.report.tabular import facts, latex, layouts, records
    from wgcli.report.tabular.tables import study_tables

    if format not in FORMATS:
        hint = suggest(format, FORMATS)
        raise ConfigError(f"Unknown format '{format}'.{hint} Choose from {', '.join(FORMATS)}.")
    if format == "json":
        return json.dumps(results, indent=2, allow_nan=False) + "\n"
    if "runs" in results:
        study = cast(Results, results)
        lines: list[Any] = list(records.level_records(study))
        rows = [records.study_row(line) for line in lines]
        tables = [] if format in ("jsonl", "csv") else study_tables(study, growing)
    elif "errors" in results:
        level = cast(Level, results)
        lines, rows, tables = [level], [records.solve_row(level)], [facts.level_table(level)]
    else:
        lines, rows = [results], [records.flattened(results)]
        tables = [facts.inspection_table(cast(Inspection, results))]
    if format == "jsonl":
        return "".join(json.dumps(line, allow_nan=False) + "\n" for line in lines)
    if format == "csv":
        return records.csv_text(rows)
    if format == "latex":  # whose columns depend on all the rows
        tables = [table for table in tables if table.complete]
        return latex.HEAD * bool(tables) + latex.latex_tables(tables)
    return "\n".join(map(layouts.markdown if format == "markdown" else layouts.plain, tables))
