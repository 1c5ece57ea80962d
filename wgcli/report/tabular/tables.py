"""The tables of a study: one for each run, or the runs below each other or side by side."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from wgcli.report.tabular.columns import (
    Field,
    detail_fields,
    error_fields,
    further_fields,
    level_field,
    own_fields,
)
from wgcli.report.tabular.digits import format_rate
from wgcli.report.tabular.grid import MISSING, Band, Column, Role, Row, Table
from wgcli.report.tabular.labels import label, name_of, title, value_of
from wgcli.report.tabular.remarks import (
    doubt_remarks,
    ending_remarks,
    merged_remarks,
    relative_remarks,
    run_remarks,
)
from wgcli.report.typeset import phrase
from wgcli.study.results.rates import by_size, last_rate
from wgcli.study.results.schema import Level, Results, is_adaptive
from wgcli.study.results.traits import Sort, Trait, grouped, is_on_one_mesh, traits_of
from wgcli.study.results.view import View

Levels = list[Level | None]  # A row has a level of each run that stands side by side.
Side = tuple[Field, int | None]  # A field shows one of those levels, or with None what all share.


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
        self.level = level_field(self.runs)
        self.rated = not is_on_one_mesh(self.runs)
        # Joint runs share one table, and stand side by side if they differ in the traits `across`.
        self.is_joint = not self.rated or (len(self.runs) > 1 and self.view.table != "separate")
        sorts = (Sort.METHOD, Sort.PARAMETER, Sort.FAMILY) if self.view.table == "wide" else ()
        self.across: list[Trait] = next(filter(None, map(self.varying, sorts)), [])

    def varying(self, sort: Sort | None = None) -> list[Trait]:
        return [trait for trait in self.traits if trait.varies and sort in (None, trait.sort)]

    def table(self, places: Sequence[int]) -> Table:
        """Every level of one run, or of some of the runs that share a table."""
        runs, is_alone = [self.runs[place] for place in places], not self.is_joint
        fields = detail_fields(self.view, self.rate_by if self.rated else "")
        fields += error_fields(self.results, "rate" if self.rated else "")
        fields += own_fields(self.first, self.rated)
        shown = [level for run in runs for level in run["levels"]] or self.first["levels"]
        further = further_fields(self.view.columns, shown)
        fields += [field for field in further if field not in fields]
        if is_alone:
            heading = title(traits_of(runs))
        else:
            subject = "Errors and rates" if self.rated else "Errors"
            heading = phrase(subject, self._shared(), between=": ")
        if self.first["estimated"]:
            heading = phrase(heading, " (errors are estimates)")
        levels = {place: self.runs[place]["levels"] for place in places}
        table = self._arrange(
            heading, levels, [self.level, *fields] if self.rated else fields, self.across
        )
        folds = not self.view.columns and (is_alone or self.view.table == "separate")
        return replace(table, folds=folds)

    def summary(self, across: Sequence[Trait] = ()) -> Table:
        """Each run on its finest level, with the rates that the check judges."""
        fields = detail_fields(self.view, "" if across else "unknowns")[1:3]
        fields = [field.but(role=Role.DETAIL) for field in fields]
        fields += error_fields(self.results, "fitted" if is_adaptive(self.first) else "rate")
        fields += further_fields(() if across else ("seconds",), ())
        levels = {place: self._finest(place) for place in range(len(self.runs))}
        heading = phrase("Summary: the finest level of each run", self._shared(), between="; ")
        return self._arrange(heading, levels, fields, across, is_summary=True)

    def _shared(self) -> str:
        """What all runs have in common, with their level if that is one."""
        shared, level = [t for t in self.traits if not t.varies], self.first["levels"][0]
        if not self.rated and level["n"] is not None:
            shared.append(Trait("n", Sort.FAMILY, (str(level["n"]),)))
        elif not self.rated:
            shared[0] = replace(shared[0], values=(level["mesh"],))
        return label(sorted(shared, key=lambda trait: trait.sort.value), 0)

    def _finest(self, place: int) -> list[Level]:
        run = self.runs[place]
        levels = by_size(run, self.rate_by) if run["levels"] else []
        rates = {n: last_rate(run, levels, n, self.rate_by) for n in run["expected"]}
        return [{**level, "rates": rates} for level in levels[-1:]]

    def _arrange(
        self,
        heading: str,
        levels: dict[int, list[Level]],
        fields: list[Field],
        across: Sequence[Trait],
        is_summary: bool = False,
    ) -> Table:
        keys = [t for t in self.varying() if t not in across] if self.is_joint or is_summary else []
        by_level = self.rated and not is_summary
        groups = grouped(levels, keys) if across else [[place] for place in levels]
        label_of = {place: label(across, place) for place in levels}
        labels = list(dict.fromkeys(label_of.values()))
        by_label = [{label_of[place]: place for place in group} for group in groups]
        # Saved results that were cut short may lack some of a group's runs.
        lines = [[places.get(name) for name in labels] for places in by_label]
        rows = [
            self._aligned([[] if p is None else levels[p] for p in line], by_level)
            for line in lines
        ]
        sides = _side_by_side(fields, labels, [row for own in rows for row in own])
        bands, complete = [], True
        for (place, *_), line, own in zip(groups, lines, rows, strict=True):
            first = [value_of(trait, place) for trait in keys]
            complete = not self.growing or self.runs[place]["status"] != "running"
            if not own and not by_level and complete:
                own = [[None] * len(line)]
            body = [first + [_text(field, side, row) for field, side in sides] for row in own]
            footer = self._orders(line, sides, len(keys)) if by_level and complete else []
            if body:
                bands.append(Band(body, footer))
            if not complete:
                break
        if not by_level:
            bands = [Band([row for band in bands for row in band.rows])]
        columns = [_key_column(trait) for trait in keys] + [field.column for field, _ in sides]
        remarks = self._remarks(levels, fields, is_summary) if complete else []
        return Table(heading, columns, bands, remarks, complete)

    def _aligned(self, levels: list[list[Level]], by_level: bool) -> list[Levels]:
        """Rows that each hold the levels of one name, or else the only level of each run."""
        rows: dict[tuple[str, int], Levels] = {}
        for side, own in sorted(enumerate(levels), key=lambda pair: -len(pair[1])):
            seen: Counter[str] = Counter()
            for level in own:
                name = self.level.text(level) if by_level else ""
                seen[name] += 1
                rows.setdefault((name, seen[name]), [None] * len(levels))[side] = level
        return list(rows.values())

    def _orders(self, line: list[int | None], sides: list[Side], keys: int) -> list[Row]:
        """The footer of orders. Among other runs, only an adaptive one needs its fitted orders."""

        def order(name: str, field: Field, side: int | None) -> str:
            place = line[side or 0]
            if place is None or not field.norm or field.column.role is not Role.RATE:
                return ""
            run = self.runs[place]
            return format_rate((run["fitted"] if name == "fitted" else run["expected"])[field.norm])

        is_fitted = is_adaptive(self.first) or not (keys or len(line) > 1)
        rows = []
        for name in ("fitted", "expected") if is_fitted else ("expected",):
            cells = [""] * keys + [order(name, *side) for side in sides]
            rows.append([name, *cells[1:]])
        return rows

    def _remarks(
        self, levels: dict[int, list[Level]], fields: list[Field], is_summary: bool
    ) -> list[str]:
        titles = [field.column.title for field in fields]
        shows_solution = any(t.startswith(("min", "max", "integral", "flux")) for t in titles)
        by_run, varying = [], self.varying()
        for place, own in levels.items():
            run = self.runs[place]
            remarks = doubt_remarks(own, shows_solution) + relative_remarks(own)
            remarks += [] if is_summary else run_remarks(run, self.rate_by)
            remarks += ending_remarks(run)
            by_run.append((label(varying, place) if remarks else "", remarks))
        return merged_remarks(by_run)


def _key_column(trait: Trait) -> Column:
    return Column(name_of(trait), trait.needs_name, trait.width, Role.KEY)


def _side_by_side(fields: list[Field], labels: list[str], rows: list[Levels]) -> list[Side]:
    """The columns of each figure, together under its name. A spare detail that differs goes."""
    if len(labels) == 1:
        return [(field, None) for field in fields]
    sides: list[Side] = []
    for field, following in zip(fields, [*fields[1:], None], strict=True):
        column = field.column
        rates = [following] if following and following.column.role is Role.RATE else []
        if column.role in (Role.KEY, Role.DETAIL):
            if all(len({field.text(level) for level in row if level}) < 2 for row in rows):
                sides.append((field, None))
                continue
            field = field.but(role=Role.DETAIL)
        if column.role is not Role.RATE and not column.spare:
            for side, name in enumerate(labels):
                for own in (field.but(title=name), *rates):
                    sides.append((own.but(over=column.title), side))
    return sides


def _text(field: Field, side: int | None, row: Levels) -> str:
    level = next(filter(None, row), None) if side is None else row[side]
    return field.text(level) if level else MISSING
