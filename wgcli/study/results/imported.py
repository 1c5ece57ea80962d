"""The figures of a CSV file as runs, which hold nothing that the file does not give."""

import math
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from decimal import Decimal
from itertools import pairwise
from typing import Any

from wgcli.errors import ConfigError
from wgcli.findings import Finding
from wgcli.method import NORMS, NORMS_IN_TIME, OPTIONAL_KEYS, eigenvalue_number
from wgcli.study.results import Results, Run
from wgcli.study.results.csv_text import Cell, Rows, read_rows
from wgcli.study.results.findings import store
from wgcli.study.results.origins import common_size
from wgcli.study.results.rates import update_rates
from wgcli.study.results.schema import is_adaptive, is_in_time, new_results, new_run
from wgcli.support.text import one_line
from wgcli.version import __version__

_RATE = "rate"
_PARAMETER, _RELATIVE, _ESTIMATE = "parameter_", "_relative", "_estimate"
# Each column goes by these titles, once all but their letters and digits are dropped.
_TITLES = {
    "h": "h hmax meshsize",
    "n": "n",
    "cells": "cells ncells elements nelements nelem",
    "unknowns": "unknowns dof dofs ndof ndofs",
    "dim": "dim dimension",
    "k": "k degree",
    "name": "name method scheme label",
    "step": "step",
    **{norm: norm.replace("_", "") for norm in NORMS_IN_TIME},
    "h1": "h1 h1semi h1seminorm",
    "linf": "linf linfty linfinity loo",
}
_COLUMN_OF = {title: column for column, titles in _TITLES.items() for title in titles.split()}
_RATE_WORDS = {"rate", "rates", "order", "orders", "eoc", "ooc", "slope", "ratio"}
_ERROR_WORDS = {"error", "errors", "err", "e", "norm"}
_KIND_WORDS = {"rel": _RELATIVE, "relative": _RELATIVE, "est": _ESTIMATE, "estimate": _ESTIMATE}
_LEAST = {
    "n": 1, "cells": 1, "unknowns": 0, "dim": 1, "step": 0, "r_min": 0, "r_max": 0, "steps": 1,
    "newton": 0,
}  # fmt: skip

# A file that wgcli wrote is known by the first of these columns. The others are not read, and any
# further one is a swept parameter.
_OURS = ("k", "q", "r", "scheme", "mesh", "r_min", "r_max", "uncertain")
_OUR_OPTIONAL = (
    "family",
    "name",
    "stabilization",
    "load",
    "pressure_degree",
    "file",
    "h",
    "dt",
    *_LEAST,
)
# After the column `seconds`, these too are parameters.
_ALSO_PARAMETERS = ("steps", "dt", "newton", "load", "pressure_degree", "stress", "pressure")
_UNREAD = re.compile(
    r"faces|stabilized_cells|short_faces|effectivity|integral_rate|(integral|min|max)(_u\d+)?"
    r"|condition|solver|iterations|seconds|(flux|force)_.*|(u\d*|p|sigma\d+)\(.*|eigenvalue\d+"
)
_ESTIMATE_DIGITS = 2  # An estimate has at least so many right, and the file does not say how many.

Row = dict[str, Cell]  # It has the cells that are not blank, under the names of their columns.


def read_csv(text: str, name: str, label: str) -> Results:
    """The runs of the file `name`, whose `source` is `label`."""
    found = read_rows(text, name, _is_header, lambda title: _column(title) in (_RATE, ""))
    if not found:
        raise ConfigError(
            f"{name} is not results in JSON, and no line of it is a CSV header with h and a norm. "
            f"Begin a CSV file with a line such as h,l2,h1. The norms are {', '.join(NORMS)}."
        )
    table = _Table.of(found, name)
    runs = [table.run(rows, label) for rows in table.groups()]
    if not (runs := [run for run in runs if run["expected"]]):
        raise ConfigError(f"{name} has no errors below its header. Give a row for each mesh.")
    levels = [level for run in runs for level in run["levels"]]
    is_relative = all(error is None for level in levels for error in level["errors"].values())
    if len({level["dim"] for level in levels if "dim" in level}) > 1:
        raise ConfigError(f"{name} has rows of several dimensions. Give each a file of its own.")
    rate_by = common_size(runs, set(map(_own_size, runs)))
    for run in runs:
        update_rates(run, rate_by)
    results = new_results(__version__, {"rate_by": rate_by, "relative": is_relative}, runs)
    if table.unread:
        statement = f"These columns are not read: {', '.join(table.unread)}."
        remedy = f"If one is an error, give it the name of its norm: {', '.join(NORMS)}."
        results["warnings"] = store(results, [Finding("columns-unread", name, statement, remedy)])
    return results


def _own_size(run: Run) -> str:
    if is_in_time(run):
        return "dt"
    return "unknowns" if is_adaptive(run) else "h"


def _column(title: str) -> str:
    """What a title stands for, such as "l2" for "L2 error"; or "" if it is not known."""
    if title.startswith(_PARAMETER) and title != _PARAMETER:
        return title
    plain = unicodedata.normalize("NFKC", title).lower().replace("∞", "inf")
    if plain.replace(" ", "") == "1/h":
        return "1/h"
    if re.search(r"[/%*+]|\^\{?-", plain):  # It is computed from the figure that it names.
        return ""
    words = re.findall(r"[^\W_]+", re.sub(r"^(err|error)(?=[lh])|(?<=\d)(?=err)", r"\g<0> ", plain))
    if _RATE_WORDS & set(words):
        return _RATE
    if column := _COLUMN_OF.get("".join(words)):
        return column
    kind = "".join(_KIND_WORDS.get(word, "") for word in words)
    name = "".join(word for word in words if word not in {*_ERROR_WORDS, *_KIND_WORDS})
    norm = _norm_of(_COLUMN_OF.get(name, name if eigenvalue_number(name) else ""))
    return f"{norm}{kind}" if norm and kind in ("", _RELATIVE, _ESTIMATE) else ""


def _norm_of(column: str) -> str:
    """The norm whose errors a column holds, or ""."""
    norm = column.removesuffix(_RELATIVE).removesuffix(_ESTIMATE)
    return norm if norm in NORMS_IN_TIME or eigenvalue_number(norm) else ""


def _is_header(titles: list[str]) -> bool:
    columns = set(map(_column, titles))
    return bool(columns & {"h", "1/h"}) and any(map(_norm_of, columns))


def _our_column(title: str) -> str:
    """What a title stands for in a file that wgcli wrote."""
    is_figure = _norm_of(title) or _norm_of(title.removesuffix("_rate"))
    if is_figure or title in _OURS + _OUR_OPTIONAL or title.startswith(_PARAMETER):
        return title
    return "" if not title or _UNREAD.fullmatch(title) else _PARAMETER + title


@dataclass(frozen=True)
class _Table:
    """The rows of a file under the numbers of their lines, with its columns named as ours."""

    name: str
    rows: dict[int, Row]
    columns: list[str]
    unread: list[str]  # These titles name nothing that is known.
    is_ours: bool
    marks: set[str]  # Its numbers have these decimal marks.

    @classmethod
    def of(cls, found: Rows, name: str) -> "_Table":
        titles = found.header
        is_ours = set(_OURS) <= set(titles)
        columns = [_our_column(title) if is_ours else _column(title) for title in titles]
        if is_ours and "seconds" in titles:
            for place in range(titles.index("seconds"), len(titles)):
                if titles[place] in _ALSO_PARAMETERS:
                    columns[place] = _PARAMETER + titles[place]
        if not {"dim", "unknowns"} <= set(columns):  # Adaptive steps are rated by these.
            columns = ["" if column == "step" else column for column in columns]
        if "h" in columns:
            columns = ["" if column == "1/h" else column for column in columns]
        places: dict[str, int] = {}
        for place, column in enumerate(columns):
            if column not in ("", _RATE) and places.setdefault(column, place) != place:
                raise ConfigError(
                    f"{name}, line {found.header_line}: the columns '{titles[places[column]]}' and "
                    f"'{titles[place]}' both stand for {column}. Keep one. To give several runs, "
                    "put their rows below each other, with a column 'name'."
                )
        rows = {}
        for line, fields in found.by_line.items():
            cells = {
                column: Cell(fields[place], f"{name}, line {line}, column '{titles[place]}'")
                for column, place in places.items()
                if place < len(fields)
            }
            rows[line] = {
                column: cell
                for column, cell in cells.items()
                if (cell.text if column == "name" else not cell.is_blank)
            }
        reals = [c for c in places if c in ("h", "1/h") or _norm_of(c)]
        marks = {row[c].decimal_mark for row in rows.values() for c in reals if c in row} - {""}
        unread = [t for t, column in zip(titles, columns, strict=True) if t and not column]
        return cls(name, rows, list(places), [] if is_ours else unread, is_ours, marks)

    def groups(self) -> list[dict[int, Row]]:
        """The rows of each run. Runs that differ only in k come by rising k."""
        groups: dict[str, dict[int | None, dict[int, Row]]] = {}
        for line, row in self.rows.items():
            head = self._head(row)
            k = head.pop("k")
            groups.setdefault(repr(head), {}).setdefault(k, {})[line] = row
        if not self.is_ours:
            self._refuse_gaps("name", self.rows)
            for by_k in groups.values():
                self._refuse_gaps("k", {n: r for rows in by_k.values() for n, r in rows.items()})
        return [by_k[k] for by_k in groups.values() for k in sorted(by_k, key=lambda k: k or 0)]

    def _refuse_gaps(self, column: str, rows: dict[int, Row]) -> None:
        """An empty cell may repeat the one above it, as a merged cell does, or may mean none."""
        lacking = [line for line, row in rows.items() if column not in row]
        if 0 < len(lacking) < len(rows):
            raise ConfigError(
                f"{self.name}, line {min(lacking)}: the {column} is missing, though other rows "
                "have one. Give it on every row of a run."
            )

    def _head(self, row: Row) -> dict[str, Any]:
        """What tells a row's run from the others."""
        texts = ("family", "r", "scheme", *OPTIONAL_KEYS, "file")
        head: dict[str, Any] = {key: _text(row[key]) if key in row else None for key in texts}
        head |= {key: row[key].whole(0) if key in row else None for key in ("k", "q")}
        head["swept"] = head["parameters"] = {
            column.removeprefix(_PARAMETER): _value(cell)
            for column, cell in row.items()
            if column.startswith(_PARAMETER)
        }
        return head

    def run(self, rows: dict[int, Row], label: str) -> Run:
        """The run of these rows, with its levels from coarse to fine."""
        given = [c for c in self.columns if _norm_of(c) and any(c in r for r in rows.values())]
        norms: Any = dict.fromkeys(map(_norm_of, given))
        estimated = any(column.endswith(_ESTIMATE) for column in given)
        if estimated and (exact := set(given) & set(norms) - {"estimator"}):
            raise ConfigError(
                f"{self.name}, line {min(rows)}: this run has both estimates and the true error in "
                f"{min(exact)}. Keep the columns of one kind."
            )
        self._refuse_gaps("step", rows)
        levels = {line: self._level(line, row, norms, estimated) for line, row in rows.items()}
        self._refuse_repeats(levels)
        _restore_dropped_zeros(list(levels.values()))
        lines = sorted(rows, key=lambda line: _fineness(levels[line]))
        head = self._head(rows[lines[0]])
        head["source"] = {"file": f"{head['file']} in {label}" if head["file"] else label}
        meshes = [levels[line]["mesh"] for line in lines]
        run = new_run(head["family"], head | {"imported": True}, meshes, norms)
        run["levels"] = [levels[line] for line in lines]
        run["status"], run["estimated"] = "done", estimated
        for line, figure, finding in self._doubts(rows, lines, norms, label):
            levels[line].setdefault("uncertain", {})[figure] = store(levels[line], [finding])[0]
        return run

    def _level(self, line: int, row: Row, norms: list[str], estimated: bool) -> Any:
        size = row.get("h") or row.get("1/h")
        value, digits = size.real(self.marks) if size else (0.0, None)
        if not value:
            raise ConfigError(f"{self.name}, line {line}: h is missing or 0. Give the mesh's size.")
        h = value if "h" in row else 1 / value
        level: dict[str, Any] = {"mesh": f"h={h:.4g}", "n": None, "h": h, "digits": {}}
        # A size such as 0.25 is exact, and one such as 0.35 has been rounded.
        if digits and not math.isclose(1 / h, round(1 / h)):
            level["digits"]["h"] = digits
        level |= {key: row[key].whole(least) for key, least in _LEAST.items() if key in row}
        if "dt" in row:
            level["dt"] = row["dt"].real(self.marks)[0]
        if "mesh" in row or level["n"]:
            level["mesh"] = _text(row["mesh"]) if "mesh" in row else f"n={level['n']}"
        level |= {"errors": dict.fromkeys(norms), "floors": dict.fromkeys(norms, 0.0)}
        for column in filter(_norm_of, row):
            norm, (error, digits) = _norm_of(column), row[column].real(self.marks)
            is_relative = column.endswith(_RELATIVE)
            level.setdefault("relative_errors" if is_relative else "errors", {})[norm] = error
            if estimated and self.is_ours and norm != "estimator":
                digits = _ESTIMATE_DIGITS
            if digits:
                level["digits"][column.removesuffix(_ESTIMATE)] = digits
        return level | {"estimated": estimated, "hashes": {}, "repairs": [], "warnings": []}

    def _refuse_repeats(self, levels: dict[int, Any]) -> None:
        """Two rows for one mesh belong to two runs, which nothing tells apart."""
        seen: dict[object, int] = {}
        for line, level in levels.items():
            key = level.get("step", level["mesh"] if self.is_ours else level["h"]), level.get("dt")
            if seen.setdefault(key, line) != line:
                raise ConfigError(
                    f"{self.name}, line {line}: h = {level['h']:g} is on line {seen[key]} too. "
                    "Remove one row, or tell their runs apart by a column 'name', 'k' or such as "
                    "'parameter_eps'."
                )

    def _doubts(
        self, rows: dict[int, Row], lines: list[int], norms: list[str], label: str
    ) -> Iterator[tuple[int, str, Finding]]:
        """The line, the norm and the reason of each error that wgcli did not trust as it wrote it.

        The file does not say which errors are round-off, but it gives them no rate. Nor does it
        give one to the first level of a run, or to the level after one that it marks.
        """
        for norm in norms if self.is_ours else ():
            marked = [n for n in lines if norm in _words(rows[n].get("uncertain"))]
            unrated = [n for n in lines if f"{norm}_rate" not in rows[n]]
            for line in marked:
                yield line, norm, Finding("marked", "", f"{label} marks it as uncertain.")
            sound = {*marked, *(line for before, line in pairwise(lines) if before in marked)}
            if len(unrated) == 1:
                continue
            if lines[1:] and (lines[1] in marked or lines[1] not in unrated):
                sound.add(lines[0])
            why = f"{label} gives no rate for it, so it may be round-off."
            yield from ((n, norm, Finding("unrated", "", why)) for n in unrated if n not in sound)


def _restore_dropped_zeros(levels: list[Any]) -> None:
    """Give each error of a column the digits of the longest, unless all have equally many decimals.

    Many programs write 0.02 for 0.02000. With a fixed number of decimals, a small error has few.
    """
    for figure in {name for level in levels for name in level["digits"]} - {"h"}:
        given = [level for level in levels if figure in level["digits"]]
        kind = "relative_errors" if figure.endswith(_RELATIVE) else "errors"
        last_places = {
            Decimal(repr(level[kind][_norm_of(figure)])).adjusted() - level["digits"][figure]
            for level in given
        }
        most = max(level["digits"][figure] for level in given)
        for level in given if len(last_places) > 1 else ():
            level["digits"][figure] = most


def _fineness(level: Any) -> tuple[float, ...]:
    return level.get("step", 0), -level["h"], level.get("cells", 0), level.get("steps", 0)


def _words(cell: Cell | None) -> list[str]:
    return cell.text.split() if cell else []


def _text(cell: Cell) -> str:
    """A text without the apostrophe that keeps a spreadsheet from taking it for a formula."""
    text = re.sub(r"^'(?=\s*[=+\-@])", "", unicodedata.normalize("NFC", cell.text))
    return " ".join(one_line(text).split())


def _value(cell: Cell) -> float | str:
    """A parameter's value, which is a text unless it is a plain number."""
    try:
        value = float(_text(cell).replace(",", "."))
    except ValueError:
        return _text(cell)
    return value if math.isfinite(value) else _text(cell)
