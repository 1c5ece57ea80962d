"""What the tables hold, as plain text. Each output format lays these out and escapes them."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

from wgcli.galerkin.method import ESTIMATOR
from wgcli.study.results.rates import fitted_levels
from wgcli.study.results.schema import (
    SOLUTION,
    Level,
    Results,
    Run,
    accuracy,
    doubt,
    is_adaptive,
    name_levels,
    run_title,
)

MISSING = "-"
ESTIMATE = " (est.)"
MARK = "?"  # follows a figure that is in doubt
_DIGITS = 10  # of a value: round-off and the solver's tolerance leave about as many
_LEGEND = f"A figure marked {MARK} may be wrong in its printed digits, and gives no rate."


@dataclass(frozen=True)
class Column:
    title: str
    numeric: bool = True  # if not, it may hold a user's text, and is aligned left
    width: int = 0  # enough for rows still to come, so that they can be printed as they finish

    def is_marked(self, text: str) -> bool:
        return self.numeric and text.endswith(MARK)


@dataclass(frozen=True)
class Table:
    title: str
    columns: list[Column]
    rows: list[list[str]]
    footer: list[list[str]] = field(default_factory=list)  # rows below a rule
    remarks: list[str] = field(default_factory=list)  # sentences that belong to the figures
    complete: bool = True  # False while more rows may come


def format_error(value: float | None) -> str:
    """Four significant digits."""
    return MISSING if value is None else f"{value:.3e}"


def format_rate(value: float | None) -> str:
    # Adding zero turns -0.0 into 0.0.
    return MISSING if value is None else f"{round(value, 2) + 0.0:.2f}"


def format_value(value: float | None, error: float = 0.0) -> str:
    """Ten significant digits, for integrals and the like, or those that the error leaves right."""
    if value is None:
        return MISSING
    digits = _DIGITS
    if value and error:
        unit = math.ceil(math.log10(2 * error))
        digits = min(digits, math.floor(math.log10(abs(value))) + 1 - unit)
    return f"{value + 0.0:.{digits}g}" if digits > 0 else "0"


def format_range(least: int, most: int) -> str:
    return str(least) if least == most else f"{least}-{most}"


def error_text(level: Level, norm: str) -> str:
    return format_error(level["errors"][norm]) + MARK * bool(doubt(level, norm))


def value_text(level: Level, value: float, kind: str = "values") -> str:
    """A figure that is read off the level's solution. `kind` is as in its `accuracy`."""
    return format_value(value, accuracy([level], kind)) + MARK * bool(doubt(level, SOLUTION))


def integral_text(level: Level) -> str:
    return value_text(level, level["integral"], "integral")


def doubt_remarks(levels: Sequence[Level], shows_solution: bool = True) -> list[str]:
    """What the mark means, if the table has one, and each reason with its figures and levels."""
    remarks, figures = [], {name for level in levels for name in level.get("uncertain", {})}
    if figures - {SOLUTION} or (figures and shows_solution):
        remarks.append(_LEGEND)
    for why in dict.fromkeys(
        why for level in levels for why in level.get("uncertain", {}).values()
    ):
        own = [level for level in levels if why in level.get("uncertain", {}).values()]
        names = dict.fromkeys(
            n for level in own for n in level["uncertain"] if doubt(level, n) == why
        )
        where = f" on {name_levels(own, levels)}" * (len(levels) > 1)
        remarks.append(f"In doubt{where} ({', '.join(names)}): {why}")
    return remarks


def norm_title(norm: str, estimated: bool) -> str:
    return norm + ESTIMATE if estimated and norm != ESTIMATOR else norm


def run_table(run: Run) -> Table:
    """A row for each level, then the fitted and the expected orders."""
    cells = _level_cells(run)
    complete = run["status"] != "running"
    return Table(
        run_title(run) + (" (errors are estimates)" if run["estimated"] else ""),
        [column for column, _ in cells],
        [[text(level) for _, text in cells] for level in run["levels"]],
        _orders(run, [column.title for column, _ in cells]) if complete else [],
        _remarks(run) if complete else [],
        complete,
    )


def summary_table(results: Results) -> Table:
    """The runs side by side, each on its finest finished level."""
    first = results["runs"][0]
    norms = list(first["expected"])
    columns = [Column("mesh", numeric=False), *map(Column, "kqr"), Column("scheme", numeric=False)]
    columns += [Column("cells"), Column("unknowns")]
    for norm in norms:
        columns += [
            Column(norm_title(norm, first["estimated"])),
            Column("fitted" if any(map(is_adaptive, results["runs"])) else "rate"),
        ]
    columns.append(Column("seconds"))
    rows, remarks = [], []
    for run in results["runs"]:
        row = [run["family"], str(run["k"]), str(run["q"]), str(run["r"]), run["scheme"]]
        if run["levels"]:
            finest = max(reversed(run["levels"]), key=lambda level: level["cells"])
            row += _summary_cells(
                finest, run["fitted"] if is_adaptive(run) else finest["rates"], norms
            )
            remarks += doubt_remarks([finest], shows_solution=False)
        rows.append(row + [MISSING] * (len(columns) - len(row)))
    if any(run["status"] != "done" for run in results["runs"]):
        columns.append(Column("status", numeric=False))
        rows = [[*row, run["status"]] for row, run in zip(rows, results["runs"], strict=True)]
    remarks = list(dict.fromkeys(remarks))
    return Table("Summary: the finest level of each run", columns, rows, remarks=remarks)


def study_tables(results: Results) -> list[Table]:
    """A table for each run that has a level, and after a sweep has ended, the summary."""
    runs = results["runs"]
    tables = [run_table(run) for run in runs if run["levels"]]
    if tables and len(runs) > 1 and all(run["status"] != "running" for run in runs):
        tables.append(summary_table(results))
    return tables


_Cell = tuple[Column, Callable[[Level], str]]


def _level_cells(run: Run) -> list[_Cell]:
    """Each column, with what it shows of a level."""
    levels = run["levels"]
    cells: list[_Cell]
    if is_adaptive(run):
        cells = [(Column("step", width=8), lambda level: str(level["step"]))]
    elif all(level["n"] is not None for level in levels):
        cells = [(Column("n", width=8), lambda level: str(level["n"]))]
    else:
        width = max(8, *map(len, run["meshes"]))
        cells = [(Column("mesh", False, width), lambda level: level["mesh"])]
    cells += [
        (Column("h", width=9), lambda level: format_error(level["h"])),
        (Column("cells", width=7), lambda level: str(level["cells"])),
        (Column("unknowns", width=8), lambda level: str(level["unknowns"])),
        (Column("r", width=5), lambda level: format_range(level["r_min"], level["r_max"])),
    ]
    for norm in run["expected"]:
        cells += _norm_cells(norm, run["estimated"])
    if run["estimated"]:
        cells.append((Column("integral", width=16), integral_text))
    elif ESTIMATOR in run["expected"]:
        column = Column("effectivity", width=5)
        cells.append((column, lambda level: format_rate(level.get("effectivity"))))
    if run["estimated"] and not is_adaptive(run):
        column = Column("rate", width=5)
        cells.append((column, lambda level: format_rate(level.get("integral_rate"))))
    if any("condition" in level for level in levels):
        column = Column("condition", width=9)
        cells.append((column, lambda level: format_error(level.get("condition"))))
    return cells


def _norm_cells(norm: str, estimated: bool) -> list[_Cell]:
    column = Column(norm_title(norm, estimated), width=9)
    return [
        (column, lambda level: error_text(level, norm)),
        (Column("rate", width=5), lambda level: format_rate(level["rates"][norm])),
    ]


def _orders(run: Run, titles: list[str]) -> list[list[str]]:
    rows = []
    both: dict[str, Mapping[str, float | None]] = {
        "fitted": run["fitted"],
        "expected": run["expected"],
    }
    for name, orders in both.items():
        row = [name] + [""] * (len(titles) - 1)
        for norm, order in orders.items():
            row[titles.index(norm_title(norm, run["estimated"])) + 1] = format_rate(order)
        rows.append(row)
    return rows


def _remarks(run: Run) -> list[str]:
    remarks = doubt_remarks(run["levels"], shows_solution=run["estimated"])
    if run["estimated"] and run["levels"]:
        if reference := run["levels"][-1].get("reference"):
            remarks.append(f"Errors are estimated against the solution with {reference}.")
        elif list(run["expected"]) != [ESTIMATOR]:
            remarks.append("No errors are estimated: the domain changes from level to level.")
        if (limit := run["integral"]["extrapolated"]) is not None:
            order = format_rate(run["integral"]["order"])
            value = format_value(limit, accuracy(run["levels"][-3:], "integral"))
            remarks.append(f"Richardson extrapolation of the integral: {value} (order {order}).")
    if is_adaptive(run) and len(fitted := fitted_levels(run)) > 1:
        steps = f"steps {fitted[0]['step']} to {fitted[-1]['step']}"
        remarks.append(f"The orders are fitted over the last decade of unknowns, {steps}.")
    if run["status"] != "done":
        count = f"{len(run['levels'])}" + f" of {len(run['meshes'])}" * (not is_adaptive(run))
        remarks.append(f"Incomplete: the run {_ENDINGS[run['status']]} after {count} levels.")
    return remarks


_ENDINGS = {"failed": "failed", "interrupted": "was interrupted"}


def _summary_cells(level: Level, rates: Mapping[str, float | None], norms: list[str]) -> list[str]:
    cells = [str(level["cells"]), str(level["unknowns"])]
    for norm in norms:
        cells += [error_text(level, norm), format_rate(rates[norm])]
    return [*cells, f"{level['seconds']['total']:.2f}"]
