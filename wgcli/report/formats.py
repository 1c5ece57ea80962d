"""Results in each text format: all at once, or piece by piece while a study is under way."""

import json
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, cast

from wgcli.errors import ConfigError
from wgcli.report.tabular import facts, grid, latex, records
from wgcli.report.tabular.columns import may_gain_columns
from wgcli.report.tabular.grid import Band, Table
from wgcli.report.tabular.tables import Sheet, study_tables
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
    return "\n".join(map(grid.markdown if format == "markdown" else grid.plain, tables))


class Stream:
    """The text of a study under way, in pieces that add up to its final text.

    Only the run under way is laid out, so a level costs the same in a sweep of any length.
    """

    def __init__(self, format: str) -> None:
        self.format = format
        self._sheet: Sheet | None = None
        self._place = 0  # This is the first run whose text may still grow.
        self._start = 0  # That run's text starts here within the whole.
        self._length = 0  # The pieces so far have this many characters.
        self._floats = 0  # They have this many floats of LaTeX.

    @property
    def has_begun(self) -> bool:
        return self._length > 0

    def more(self, results: Results) -> str:
        """The next piece: what the study has gained since the last, and will not change."""
        runs = results["runs"]
        if self.format == "json" or not (self._sheet or any(run["levels"] for run in runs)):
            return ""
        if runs[-1]["status"] != "running":  # Runs end in their order.
            return self.rest(results)
        self._sheet = self._sheet or Sheet(results, growing=True)
        pieces = []
        while True:
            text = self._text_of_run(self._sheet)
            pieces.append(text[self._length - self._start :])
            self._length = self._start + len(text)
            if runs[self._place]["status"] == "running":
                return "".join(pieces)
            self._place, self._start = self._place + 1, self._length

    def rest(self, results: Mapping[str, Any]) -> str:
        """The last piece, which is all the text of results that came at once."""
        text = format_results(results, self.format)
        start, self._length = self._length, len(text)
        return text[start:]

    def _text_of_run(self, sheet: Sheet) -> str:
        """What the run under way adds to the text. The first run to add any brings the heading."""
        run = sheet.runs[self._place]
        shares_heading = self.format == "csv" or sheet.is_joint
        is_open = shares_heading or run["status"] == "running"
        if is_open and self.format != "jsonl" and may_gain_columns(sheet.results):
            return ""  # A heading that is printed cannot be widened.
        if self.format in ("jsonl", "csv"):
            text = format_results({**sheet.results, "runs": [run]}, self.format)
            return text.partition("\n")[2] if self._start and self.format == "csv" else text
        if sheet.across or not (sheet.is_joint or run["levels"]):
            return ""
        if self.format == "latex":
            return "" if sheet.is_joint or run["status"] == "running" else self._latex(sheet)
        lay_out = grid.markdown if self.format == "markdown" else grid.plain
        table = sheet.table([self._place])
        if not sheet.is_joint:
            return ("\n" if self._start else "") + lay_out(table)
        table = replace(table, remarks=[], complete=False)
        heading = lay_out(replace(table, bands=[] if sheet.rated else [Band([])]))
        return lay_out(table)[len(heading) :] if self._start else lay_out(table)

    def _latex(self, sheet: Sheet) -> str:
        """The floats of a run that has ended. Their columns depend on all its rows."""
        floats = list(latex.floats_of(sheet.table([self._place])))
        text = ("\n" if self._start else latex.HEAD) + latex.joined(floats, self._floats)
        self._floats += len(floats)
        return text
