"""Results in each text format."""

import json
from collections.abc import Mapping
from typing import Any, cast

from wgcli.errors import ConfigError
from wgcli.report.tabular import facts, latex, layouts, records
from wgcli.report.tabular.grid import Table
from wgcli.report.tabular.tables import study_tables
from wgcli.study.results import Inspection, Level, Results
from wgcli.study.results.view import FORMATS
from wgcli.support.text import suggest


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
    if format == "latex":
        return latex.HEAD + latex.latex_tables(tables) if tables else ""
    return "\n".join(map(layouts.markdown if format == "markdown" else layouts.plain, tables))
