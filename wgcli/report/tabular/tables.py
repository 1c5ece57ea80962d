"""Results as tables, with their titles and the sentences below them.

A study has a table for each run, or its runs stand below each other or side by side. One solve, or
one inspected mesh, is a table of names and values.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from wgcli.findings import Finding
from wgcli.method import ESTIMATOR, OPTIONAL_KEYS, eigenvalue_norms
from wgcli.report.equation import with_equation
from wgcli.report.methods import kinds_of
from wgcli.report.tabular import columns
from wgcli.report.tabular.columns import Readout
from wgcli.report.tabular.grid import MARK, MISSING, Band, Column, Role, Row, Table
from wgcli.report.typeset import Text, escape_latex, formula, latex_of, math, phrase, symbol
from wgcli.study.results import Inspection, Level, Results, Run
from wgcli.study.results.findings import merge_repeats, restore, without_remedy
from wgcli.study.results.origins import cautions
from wgcli.study.results.rates import (
    at_round_off,
    by_size,
    fitted_levels,
    last_rate,
    log_size,
    superconvergence,
    trusted_error,
)
from wgcli.study.results.schema import (
    SOLUTION,
    accuracy,
    is_adaptive,
    is_comparison,
    is_imported,
    is_in_time,
    name_levels,
    new_run,
    problem_of,
)
from wgcli.study.results.traits import (
    FILE,
    NAME,
    Sort,
    Trait,
    grouped,
    is_on_one_mesh,
    side_by_side,
    traits_of,
)
from wgcli.study.results.view import View

Levels = list[Level | None]  # A row has a level of each run that stands side by side.
ByRun = dict[int, list[Level]]  # It has the levels to show of the run at each place.
Side = tuple[
    Readout, int | None
]  # A readout shows one of those levels, or with None what all share.

_WORDS = ("auto", "paper", "default")

_LEGEND = f"A figure marked {MARK} may be wrong in its printed digits, and gives no rate."
_ENDINGS = {"failed": "failed", "interrupted": "was interrupted", "running": "is under way"}

_ON_FACES = (
    "A probe with a range lies on faces, where the solution jumps. Its value is that of one of the "
    "cells that meet there, and its range covers them all."
)


def study_tables(results: Results) -> list[Table]:
    """The tables that the study's view asks for."""
    runs = results["runs"]
    if not any(run["levels"] for run in runs):
        return []
    sheet, every = Sheet(results), range(len(runs))
    if sheet.is_joint:
        return [sheet.table(every)]
    tables = [sheet.table([place]) for place in every if runs[place]["levels"]]
    if len(runs) > 1 and all(run["status"] != "running" for run in runs):
        tables.append(sheet.summary())
    return tables


class Sheet:
    """A study's runs as tables, with a band of rows for each group that stands side by side."""

    def __init__(self, results: Results, growing: bool = False) -> None:
        """While the results are `growing`, a table holds only what will not change."""
        self.results, self.runs, self.growing = results, results["runs"], growing
        self.view, self.traits = View.of(results), traits_of(self.runs)
        self.rate_by = results["config"].get("rate_by", "h")
        self.first = next(run for run in self.runs if run["levels"])
        self.is_comparison, self.kinds = is_comparison(results), kinds_of(self.runs)
        self.level = columns.level_readout(self.runs)
        self.rated = not is_on_one_mesh(self.runs)
        # Joint runs share one table, and stand side by side if they differ in the traits `across`.
        self.is_joint = not self.rated or (len(self.runs) > 1 and self.view.table != "separate")
        self.across = side_by_side(self.varying()) if self.view.table == "wide" else []

    def varying(self, sort: Sort | None = None) -> list[Trait]:
        """The traits that labels give."""
        return [t for t in self.traits if t.varies and not t.is_implied and sort in (None, t.sort)]

    def table(self, places: Sequence[int], start: int = 0) -> Table:
        """The levels from `start` on of one run, or of some of the runs that share a table."""
        runs, is_alone = [self.runs[place] for place in places], not self.is_joint
        shown = [level for run in runs for level in run["levels"]] or self.first["levels"]
        firsts = [level for run in runs for level in run["levels"][:1]] or shown
        # The runs of one study all have the same columns.
        samples = runs if self.is_comparison else [self.first]
        level = columns.level_readout(runs) if self.is_comparison else self.level
        readouts = [level] if level and self.rated else []
        readouts += self._details(self.rate_by if self.rated else "", shown, firsts)
        rate_title = "rate" if self.rated else ""
        errors = columns.error_readouts(self.results, samples, self.kinds, rate_title)
        readouts += columns.with_eigenvalues(errors, firsts)
        readouts += columns.own_readouts(samples, self.kinds, self.rated)
        further = columns.further_readouts(self.view.columns, shown, self.kinds)
        readouts += [readout for readout in further if readout not in readouts]
        if is_alone:
            own = [t for t in self.traits if t.sort is Sort.PARAMETER or t.name == FILE]
            heading = title(runs[0], [trait.at(places) for trait in own])
        else:
            heading = self._heading("Errors and rates" if self.rated else "Errors", ": ")
        if any(run["estimated"] for run in samples):
            heading = phrase(heading, " (errors are estimates)")
        levels = {place: self.runs[place]["levels"][start:] for place in places}
        table = self._arrange(heading, levels, readouts, self.across)
        folds = not self.view.columns and (is_alone or self.view.table == "separate")
        return replace(table, folds=folds)

    def summary(self, across: Sequence[Trait] = ()) -> Table:
        """Each run on its finest level, with the rates that the check judges."""
        levels = {place: self._finest(place) for place in range(len(self.runs))}
        shown = [level for own in levels.values() for level in own]
        # The files of a comparison may end on different meshes, and may give no size but h.
        size = self.rate_by if self.is_comparison else "" if across else "unknowns"
        size = "dt" if self.rate_by == "dt" else size
        sizes = ("cells", "unknowns", size)
        readouts = [r for r in self._details(size, shown, shown) if r.column.title in sizes]
        readouts = [readout.but(role=Role.DETAIL) for readout in readouts]
        rate_title = "fitted" if all("step" in level for level in shown) else "rate"
        readouts += columns.error_readouts(self.results, self.runs, self.kinds, rate_title)
        seconds = columns.further_readouts(() if across else ("seconds",), (), self.kinds)
        readouts += [readout for readout in seconds if any(map(readout.serves, shown))]
        heading = self._heading("Summary: the finest level of each run", "; ")
        return self._arrange(heading, levels, readouts, across, is_summary=True)

    def _details(self, size: str, shown: list[Level], firsts: list[Level]) -> list[Readout]:
        """The details that any level has. The first of each run shows those of its driver."""
        keys = {key for level in firsts for key in level}
        # The levels of a study in time are told apart by their steps, which then are no detail.
        keys -= {"steps"} if all(map(is_in_time, self.runs)) else set()
        readouts = columns.detail_readouts(self.view, size, keys)
        return [readout for readout in readouts if any(map(readout.serves, shown))]

    def _heading(self, subject: str, between: str) -> str:
        """The subject, followed by what all runs have in common."""
        shared = label([trait for trait in self.traits if not trait.varies], 0)
        return phrase(subject, shared, between=between) if shared else subject

    def _finest(self, place: int) -> list[Level]:
        run = self.runs[place]
        levels = by_size(run, self.rate_by) if run["levels"] else []
        rates = {n: last_rate(run, levels, n, self.rate_by) for n in run["expected"]}
        return [{**level, "rates": rates} for level in levels[-1:]]

    def _arrange(
        self,
        heading: str,
        levels: ByRun,
        readouts: list[Readout],
        across: Sequence[Trait],
        is_summary: bool = False,
    ) -> Table:
        keys = [t for t in self.varying() if t not in across] if self.is_joint or is_summary else []
        by_level = self.rated and not is_summary
        groups = grouped(levels, keys) if across else [[place] for place in levels]
        if across:  # The methods of a list may begin with different k.
            groups = self._by_degree(groups, keys)
        label_of = {place: label(across, place) for place in levels}
        labels = list(dict.fromkeys(label_of.values()))
        by_label = [{label_of[place]: place for place in group} for group in groups]
        # Saved results that were cut short may lack some of a group's runs.
        lines = [[places.get(name) for name in labels] for places in by_label]
        key = next(r for r in readouts if r.column.role is Role.KEY) if by_level else None
        rows = [
            self._aligned([[] if p is None else levels[p] for p in line], key) for line in lines
        ]
        sides = _side_by_side(readouts, labels, [row for own in rows for row in own])
        bands, complete = [], True
        for (place, *_), line, own in zip(groups, lines, rows, strict=True):
            first = [value_of(trait, place) or MISSING for trait in keys]
            complete = not self.growing or self.runs[place]["status"] != "running"
            if not own and not by_level and complete:
                own = [[None] * len(line)]
            body = [first + [_text(readout, side, row) for readout, side in sides] for row in own]
            footer = self._orders(line, sides, len(keys)) if by_level and complete else []
            if body:
                bands.append(Band(body, footer))
            if not complete:
                break
        if not by_level:
            bands = [Band([row for band in bands for row in band.rows])]
        heads = [Column(name_of(trait), trait.needs_name, trait.width, Role.KEY) for trait in keys]
        heads += [readout.column for readout, _ in sides]
        remarks = self._remarks(levels, readouts, is_summary) if complete else []
        heading = with_equation(heading, problem_of(self.results))
        return Table(heading, heads, bands, remarks, complete)

    def _by_degree(self, groups: list[list[int]], keys: list[Trait]) -> list[list[int]]:
        """The groups by rising k, among those that agree in all else."""
        by_first = {group[0]: group for group in groups}
        alike = grouped(by_first, [trait for trait in keys if not trait.is_degree])
        ordered = (sorted(own, key=lambda place: self.runs[place]["k"] or 0) for own in alike)
        return [by_first[first] for own in ordered for first in own]

    def _aligned(self, levels: list[list[Level]], key: Readout | None) -> list[Levels]:
        """Rows that each hold the levels with one `key`, or else the only level of each run."""
        rows: dict[tuple[str, int], Levels] = {}
        sizes = {}
        for side, own in sorted(enumerate(levels), key=lambda pair: -len(pair[1])):
            seen: Counter[str] = Counter()
            for level in own:
                name = key.text(level) if key else ""
                seen[name] += 1
                rows.setdefault((name, seen[name]), [None] * len(levels))[side] = level
                sizes[name] = int(name) if name.isdecimal() else -log_size(level, self.rate_by)
        # Each file of a comparison has levels of its own, which go from coarse to fine together.
        is_merged = self.is_comparison and len(rows) > max(map(len, levels))
        order = sorted(rows, key=lambda row: sizes[row[0]]) if is_merged else rows
        return [rows[row] for row in order]

    def _orders(self, line: list[int | None], sides: list[Side], keys: int) -> list[Row]:
        """The footer of orders. Among other runs, only an adaptive one needs its fitted orders."""

        def order(name: str, readout: Readout, side: int | None) -> str:
            place = line[side or 0]
            if place is None or not readout.norm or readout.column.role is not Role.RATE:
                return ""
            run = self.runs[place]
            orders = run["fitted"] if name == "fitted" else run["expected"]
            return columns.format_rate(orders[readout.norm]) if readout.norm in orders else ""

        runs = [self.runs[place] for place in line if place is not None]
        is_fitted = any(map(is_adaptive, runs if self.is_comparison else [self.first]))
        names = ["fitted"] if is_fitted or not (keys or len(line) > 1) else []
        rows = []
        for name in names if all(map(is_imported, runs)) else [*names, "expected"]:
            cells = [""] * keys + [order(name, *side) for side in sides]
            rows.append([name, *cells[1:]])
        return rows

    def _remarks(self, levels: ByRun, readouts: list[Readout], is_summary: bool) -> list[str]:
        titles = [readout.column.title for readout in readouts]
        shows_solution = any(
            t.startswith(("min", "max", "integral", "flux", "force")) for t in titles
        )
        by_run, varying = [], self.varying()
        for place, own in levels.items():
            run = self.runs[place]
            remarks = _doubt_remarks(own, shows_solution) + _relative_remarks(own)
            if not is_summary:
                remarks += _run_remarks(run, self.rate_by)
            elif is_adaptive(run) and "fitted" not in titles:
                remarks.append("The rates are the fitted orders of an adaptive run.")
            remarks += _ending_remarks(run)
            by_run.append((label(varying, place) if remarks else "", remarks))
        meanings = self._meanings(list(levels)) if self.is_joint or is_summary else []
        limits = cautions([self.runs[place] for place in levels], self.results)
        return meanings + _merged_remarks(by_run) + limits

    def _meanings(self, places: list[int]) -> list[str]:
        """What the name of each method stands for, since labels do not give that."""
        implied = [trait for trait in self.traits if trait.is_implied]
        remarks: list[str] = []
        for names in (trait for trait in self.traits if trait.name == NAME):
            for place, *_ in grouped(places, [names]):
                name = names.values[place]
                if meaning := label([t for t in implied if t.values[place] != name], place):
                    remarks.append(phrase(name, ": ", meaning, "."))
        return remarks


def _side_by_side(readouts: list[Readout], labels: list[str], rows: list[Levels]) -> list[Side]:
    """The columns of each figure, together under its name. A spare detail that differs goes."""
    if len(labels) == 1:
        return [(readout, None) for readout in readouts]
    sides: list[Side] = []
    for readout, following in zip(readouts, [*readouts[1:], None], strict=True):
        column = readout.column
        rates = [following] if following and following.column.role is Role.RATE else []
        if column.role in (Role.KEY, Role.DETAIL):
            if all(len({_shown(readout, level) for level in row if level}) < 2 for row in rows):
                sides.append((readout, None))
                continue
            readout = readout.but(role=Role.DETAIL)
        if column.role is not Role.RATE and not column.spare:
            for side, name in enumerate(labels):
                levels = [level for row in rows if (level := row[side])]
                if levels and not any(map(readout.serves, levels)):
                    continue
                over = (
                    phrase(column.over, column.title, between=" ") if column.over else column.title
                )
                for own in (readout.but(title=name), *rates):
                    sides.append((own.but(over=over), side))
    return sides


def _text(readout: Readout, side: int | None, row: Levels) -> str:
    level = next(filter(None, row), None) if side is None else row[side]
    return _shown(readout, level)


def _shown(readout: Readout, level: Level | None) -> str:
    return readout.text(level) if level and readout.serves(level) else MISSING


def name_of(trait: Trait) -> str:
    if not trait.needs_name or trait.name in OPTIONAL_KEYS:
        return trait.name
    prefix, _, name = trait.name.rpartition(" ")
    return phrase(f"{prefix} " if prefix else "", math(name, symbol(name)))


def value_of(trait: Trait, place: int) -> str:
    value = trait.values[place]
    is_word = not (value and trait.needs_name) or (trait.sort is Sort.METHOD and value in _WORDS)
    return value if is_word else formula(value)


def label(traits: Sequence[Trait], place: int) -> str:
    """The traits of the run at this place, such as "k = 2, projected"."""
    parts = []
    for trait in (trait for trait in traits if trait.values[place]):
        value = value_of(trait, place)
        if trait.needs_name:
            both = phrase(name_of(trait), value, between=" = ")
            value = Text(both, latex_of(both).replace("$ = $", " = "))
        parts.append(value)
    return phrase(*dict.fromkeys(parts), between=", ")


def title(run: Run, further: Sequence[Trait] = ()) -> str:
    """The text of `run_title`, typeset, which ends with the `further` traits of that run."""
    method = label([*(t for t in traits_of([run]) if t.sort is Sort.METHOD), *further], 0)
    return phrase(run["family"] or "Errors", method, between=": ")


def worded(finding: Finding) -> Text:
    """The whole text, but in LaTeX without the remedy, which is no advice for a paper's reader."""
    return Text(finding, escape_latex(without_remedy(finding)))


def _doubt_remarks(levels: Sequence[Level], shows_solution: bool = True) -> list[str]:
    """What the mark means, if the table has one, and each reason with its figures and levels."""
    remarks, figures = [], {name for level in levels for name in level.get("uncertain", {})}
    if figures - {SOLUTION} or (figures and shows_solution):
        remarks.append(_LEGEND)
    for repeats in merge_repeats(levels, lambda x: restore(x, x.get("uncertain", {}).values())):
        names: list[str] = []
        for level, finding in zip(repeats.levels, repeats.findings, strict=True):
            names += [name for name, why in level["uncertain"].items() if why == finding]
        where = f" on {name_levels(repeats.levels, levels)}" if len(levels) > 1 else ""
        lead = f"In doubt{where} ({', '.join(dict.fromkeys(names))}): "
        remarks.append(phrase(lead, worded(repeats.worst)))
    return remarks


def _relative_remarks(levels: Sequence[Level]) -> list[str]:
    """Why a relative error is missing where there is an error."""
    norms = dict.fromkeys(
        norm
        for level in levels
        for norm, error in level.get("relative_errors", {}).items()
        if error is None and level["errors"].get(norm) is not None
    )
    why = "that norm of u is zero, or could not be integrated"
    return [f"There is no relative error in {', '.join(norms)}: {why}."] if norms else []


def _run_remarks(run: Run, rate_by: str) -> list[str]:
    """Remarks on a run's rates, estimates and fit."""
    remarks = list(filter(None, [superconvergence(run, rate_by), _sides_remark(run["levels"])]))
    if run["estimated"] and run["levels"] and not is_imported(run):
        if reference := run["levels"][-1].get("reference"):
            remarks.append(f"Errors are estimated against the solution with {reference}.")
        elif list(run["expected"]) != [ESTIMATOR]:
            remarks.append("No errors are estimated: the domain changes from level to level.")
        if (limit := run["integral"]["extrapolated"]) is not None:
            order = columns.format_rate(run["integral"]["order"])
            error = run["integral"].get("accuracy", accuracy(run["levels"][-3:], "integral"))
            value = columns.format_value(limit, error)
            remarks.append(f"Richardson extrapolation of the integral: {value} (order {order}).")
    if is_adaptive(run) and len(fitted := fitted_levels(run)) > 1:
        steps = f"steps {fitted[0]['step']} to {fitted[-1]['step']}"
        remarks.append(f"The orders are fitted over the last decade of unknowns, {steps}.")
    return remarks


def _sides_remark(levels: Sequence[Level]) -> str:
    """Whether the eigenvalues lie above or below the true ones, as far as that is known."""
    sides: dict[str, set[bool]] = {}
    for level in levels:
        true = level.get("true_eigenvalues", [])
        for norm, found, limit in zip(
            eigenvalue_norms(len(true)), level.get("eigenvalues", ()), true, strict=False
        ):
            is_known = norm in level["errors"] and trusted_error(level, norm)
            if is_known and not at_round_off(level, norm):
                sides.setdefault(norm, set()).add(found > limit)
    names = {"above": {True}, "below": {False}, "on either side of": {True, False}}
    groups = {word: [n for n in sides if sides[n] == side] for word, side in names.items()}
    groups = {word: norms for word, norms in groups.items() if norms}
    if len(groups) == 1:
        return f"The eigenvalues lie {next(iter(groups))} the true ones."
    parts = [f"{word} the true ones for {', '.join(norms)}" for word, norms in groups.items()]
    return f"The values lie {'; '.join(parts)}." if parts else ""


def _ending_remarks(run: Run) -> list[str]:
    if run["status"] == "done":
        return []
    count = f"{len(run['levels'])}" + ("" if is_adaptive(run) else f" of {len(run['meshes'])}")
    return [f"Incomplete: the run {_ENDINGS[run['status']]} after {count} levels."]


def _merged_remarks(by_run: Sequence[tuple[str, list[str]]]) -> list[str]:
    """Each remark once. One that only some of the runs have begins with their labels."""
    labels_of: dict[str, list[str]] = {}
    for label, remarks in by_run:
        for remark in dict.fromkeys(remarks):
            labels_of.setdefault(remark, []).append(label)
    merged = []
    for remark, labels in labels_of.items():
        if remark == _LEGEND or len(labels) == len(by_run):
            merged.append(remark)
        else:
            merged.append(phrase(phrase(*labels, between="; "), remark, between=": "))
    return merged


def _fact_table(name: str, method: Any, facts: list[tuple[str, object]]) -> Table:
    heads = [Column("quantity", False, role=Role.KEY), Column("value", False)]
    rows = [[label, str(value)] for label, value in facts]
    heading = title(new_run(name, method, [], {})) if method else name
    return Table(heading, heads, [Band(rows)])


def level_table(level: Level) -> Table:
    method = level.get("config", {}).get("method")
    table = _fact_table(level["mesh"], method, columns.level_facts(level))
    remarks = _doubt_remarks([level]) + _relative_remarks([level])
    remarks += filter(None, [_sides_remark([level])])
    if "eigenvalues" in level:
        remarks.append(
            "The integral, the values and the fluxes are those of the first eigenfunction."
        )
    if any(key.endswith("range") for probe in level.get("probes", []) for key in probe):
        remarks.append(_ON_FACES)
    return replace(table, title=with_equation(table.title, problem_of(level)), remarks=remarks)


def inspection_table(found: Inspection) -> Table:
    return _fact_table(found["mesh"], found["method"], columns.inspection_facts(found))
