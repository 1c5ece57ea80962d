"""Results in each text format. Light to import, since `--help` lists the formats."""

from __future__ import annotations

import json
from collections.abc import Mapping
from itertools import chain, takewhile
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


def format_results(
    results: Mapping[str, Any],
    format: str = "table",
    growing: bool = False,
    settled: list[list[str]] | None = None,
) -> str:
    """The results of a study, of one solve or of an inspection, as text.

    If it is `growing`, the text of a study under way is the beginning of its final text. Give the
    same list as `settled` each time, and the tables of runs that have ended are set only once.
    """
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
            settled = [] if settled is None else settled
            return _laid_out(study_tables(study, growing, len(settled)), format, settled)
        lines: list[Any] = list(records.level_records(study))
        rows, tables = [records.study_row(line) for line in lines], []
    elif "errors" in results:
        level = cast(Level, results)
        lines, rows, tables = [level], [records.solve_row(level)], [facts.level_table(level)]
    else:
        lines, rows = [results], [records.flattened(results)]
        tables = [facts.inspection_table(cast(Inspection, results))]
    if format == "jsonl":
        return "".join(json.dumps(line, allow_nan=False) + "\n" for line in lines)
    return records.csv_text(rows) if format == "csv" else _laid_out(tables, format, [])


def _laid_out(tables: list[Table], format: str, settled: list[list[str]]) -> str:
    """The `settled` texts and then these tables, of which the leading final ones join them."""
    from wgcli.report.tabular import latex, layouts

    def pieces_of(table: Table) -> list[str]:
        if format == "latex":  # whose columns depend on all the rows
            return list(latex.floats_of(table)) if table.complete else []
        return [layouts.markdown(table) if format == "markdown" else layouts.plain(table)]

    final = list(takewhile(lambda table: table.final, tables))
    settled += map(pieces_of, final)
    pieces = list(chain(*settled, *map(pieces_of, tables[len(final) :])))
    if format == "latex":
        return latex.HEAD * bool(pieces) + latex.joined(pieces)
    return "\n".join(pieces)
