"""Results in each text format. Light to import, since `--help` lists the formats."""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Any, cast

from wgcli.errors import ConfigError
from wgcli.report.tabular import facts, records
from wgcli.report.tabular.layouts import LAYOUTS
from wgcli.report.tabular.tables import study_tables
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
_LATEX_HEAD = "% Needs \\usepackage{booktabs}\n"


def format_results(results: Mapping[str, Any], format: str = "table") -> str:
    """The results of a study, of one solve or of an inspection, as text.

    Except in JSON, the text of a study under way is the beginning of its final text.
    """
    if format not in FORMATS:
        hint = suggest(format, FORMATS)
        raise ConfigError(f"Unknown format '{format}'.{hint} Choose from {', '.join(FORMATS)}.")
    if format == "json":
        return json.dumps(results, indent=2, allow_nan=False) + "\n"
    if "runs" in results:
        study = cast(Results, results)
        lines: list[Any] = list(records.level_records(study))
        rows, tables = [records.study_row(line) for line in lines], study_tables(study)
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
    head = _LATEX_HEAD if format == "latex" and tables else ""
    return head + "\n".join(map(LAYOUTS[format], tables))
