"""A table as rows of text: folded to a width, and laid out as aligned text or as Markdown.

The text of an incomplete table is the beginning of the complete one's, so rows can be printed
as they finish.
"""

import re
import textwrap
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from itertools import groupby, islice

from wgcli.support.text import one_line

MISSING = "-"
MARK = "?"  # This follows a figure that is in doubt.

Row = list[str]

TERMINAL = 80  # columns
_GAP = 2  # This lies between columns. A mark may take half of it.
_LABEL = len("expected")  # No footer has a longer label.


class Role(Enum):
    KEY = auto()  # It tells which row it is, so each part of a folded table has it.
    DETAIL = auto()  # It describes the mesh or the method.
    FIGURE = auto()
    RATE = auto()  # It belongs to the figure before it, and is never parted from that.


@dataclass(frozen=True)
class Column:
    title: str
    numeric: bool = True  # If not, it may hold a user's text, and is aligned left.
    width: int = 0  # This is enough for rows still to come, so that each can be printed at once.
    role: Role = Role.FIGURE
    over: str = ""  # It shares this heading with its neighbours.
    spare: int = 0  # Unless this is 0, it is left out where room is short, the highest first.

    def is_marked(self, text: str) -> bool:
        return self.numeric and text.endswith(MARK)


@dataclass(frozen=True)
class Band:
    """Rows between two rules."""

    rows: list[Row]
    footer: list[Row] = field(default_factory=list)  # Each of these rows begins with its label.


@dataclass(frozen=True)
class Table:
    title: str
    columns: list[Column]
    bands: list[Band]
    remarks: list[str] = field(default_factory=list)  # These sentences belong to the figures.
    complete: bool = True  # It is False while more rows may come.
    folds: bool = True  # If not, plain text has each row on one line, however long.

    @property
    def rows(self) -> list[Row]:
        return [row for band in self.bands for row in band.rows]

    @property
    def footers(self) -> list[Row]:
        """The footers without their labels, which widen no column."""
        return [["", *row[1:]] for band in self.bands for row in band.footer]

    def part(self, places: Sequence[int]) -> "Table":
        """The table with only these columns, and without the footers that then have no figure."""

        def cut(rows: list[Row]) -> list[Row]:
            return [[row[place] for place in places] for row in rows]

        bands = [
            Band(cut(band.rows), [row for row in cut(band.footer) if any(row[1:])])
            for band in self.bands
        ]
        return replace(self, columns=[self.columns[place] for place in places], bands=bands)


def spans(columns: Sequence[Column]) -> list[tuple[str, int]]:
    """Each heading, empty or not, with the number of columns below it."""
    return [(over, len(list(group))) for over, group in groupby(c.over for c in columns)]


def label_span(footer: Row) -> int:
    """How many columns a footer's label may take: all before the first figure of any kind."""
    return next((i for i in range(1, len(footer)) if footer[i] or i == len(footer) - 1), 1)


def folded(columns: Sequence[Column], fits: Callable[[list[int]], bool]) -> list[list[int]]:
    """The columns of each part: as few parts as fit, and then as many spare columns as fit."""
    kept = [place for place, column in enumerate(columns) if not column.spare]
    best = _parts(columns, kept, fits)
    for _, place in sorted((c.spare, place) for place, c in enumerate(columns) if c.spare):
        parts = _parts(columns, sorted([*kept, place]), fits)
        if len(parts) <= len(best) and all(map(fits, parts)):
            kept, best = [*kept, place], parts
    return best


def _parts(
    columns: Sequence[Column], kept: list[int], fits: Callable[[list[int]], bool]
) -> list[list[int]]:
    keys = [place for place in kept if columns[place].role is Role.KEY]

    def units() -> Iterator[list[int]]:
        """Columns that stay together: those of a heading if they fit, or a figure and its rate."""
        others = (place for place in kept if place not in keys)
        for heading, group in groupby(others, lambda place: columns[place].over):
            own = list(group)
            if heading and fits(sorted(keys + own)):
                yield own
            else:
                starts = [i for i, p in enumerate(own) if columns[p].role is not Role.RATE]
                yield from (own[i:j] for i, j in zip(starts, [*starts[1:], None], strict=True))

    parts: list[list[int]] = [[]]
    for unit in units():
        has_figure = any(columns[place].role is Role.FIGURE for place in parts[-1])
        if has_figure and not fits(sorted(keys + parts[-1] + unit)):
            parts.append([])
        parts[-1] += unit
    return [sorted(keys + part) for part in parts]


def _widths(table: Table, escape: Callable[[str], str]) -> list[int]:
    """A column that states its width keeps it, so that a row which overflows moves no other."""
    rows, widths = table.rows + table.footers, []
    for place, column in enumerate(table.columns):
        texts = [column.title] if column.width else [column.title, *(row[place] for row in rows)]
        widths.append(max(column.width, *(len(escape(text)) for text in texts)))
    return widths


def _padded(column: Column, width: int, text: str, gap: int = 0) -> str:
    """A cell with the gap before it and one space after it, in which a mark may stand."""
    if not column.numeric:
        return f"{' ' * gap}{text:<{width}} "
    return (text if column.is_marked(text) else f"{text} ").rjust(gap + width + 1)


def _lines(rows: Iterable[Row], *signs: str) -> list[str]:
    """The lines of a table whose cells are padded already, with signs before, between and after.

    If tabulate aligned them, a late row that overflows would move those that are printed.
    """
    from tabulate import DataRow, TableFormat, tabulate

    form = TableFormat(None, None, None, None, DataRow(*signs), DataRow(*signs), 0, None)
    return tabulate(
        rows, tablefmt=form, stralign=None, disable_numparse=True, preserve_whitespace=True
    ).split("\n")


def _text(lines: list[str]) -> str:
    return "".join(line.rstrip() + "\n" for line in lines)


def _wrapped(text: str) -> list[str]:
    """The lines of a text, which is broken neither within "k = 1" nor within a name."""
    glued = one_line(text).replace(" = ", "\0=\0")
    lines = textwrap.wrap(
        glued, TERMINAL, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False
    )
    return [line.replace("\0", " ") for line in lines]


def plain(table: Table) -> str:
    widths = _widths(table, one_line)

    def fits(places: list[int]) -> bool:
        mark = 1 if table.columns[places[-1]].role is Role.FIGURE else 0
        return sum(widths[place] + _GAP for place in places) - _GAP + mark <= TERMINAL

    parts = folded(table.columns, fits)
    if len(parts) > 1 and not (table.folds and any(map(fits, parts))):
        parts = [list(range(len(widths)))]
    lines = _wrapped(table.title)
    for index, places in enumerate(parts if table.complete else parts[:1]):
        if index:
            lines.append("")
        rows = _plain_rows(table.part(places), [widths[place] for place in places])
        lines += _lines(rows, "", "", "")
    return _text(lines + [line for remark in table.remarks for line in _wrapped(remark)])


def _plain_rows(table: Table, widths: list[int]) -> Iterator[Row]:
    """The padded cells of each line. A rule, a heading or a label is one cell for its columns."""
    columns, rule = table.columns, [(" " * _GAP).join("-" * width for width in widths)]
    gaps = [0] + [_GAP - 1] * (len(columns) - 1)
    rooms = [gap + width + 1 for gap, width in zip(gaps, widths, strict=True)]

    def cells(row: Row) -> list[str]:
        return list(map(_padded, columns, widths, map(one_line, row), gaps))

    if any(column.over for column in columns):
        headings, rooms_below = [], iter(rooms)
        for text, count in spans(columns):
            room = sum(islice(rooms_below, count))
            ruled = f" {one_line(text)} ".center(room - _GAP, "-") if text else ""
            headings.append(f"{ruled} ".rjust(room))
        yield headings
    yield cells([column.title for column in columns])
    for band in table.bands:
        yield rule
        yield from map(cells, band.rows)
        if len(band.footer) > 1:
            yield rule
        for row in band.footer:
            count = label_span(row)
            yield [row[0].ljust(sum(rooms[:count])), *cells(row)[count:]]


def _escape_markdown(text: str) -> str:
    text = re.sub(r"[\\`*\[\]|$~]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", one_line(text))
    return text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")


def markdown(table: Table) -> str:
    """The table with every column. A shared heading goes into the titles below it."""
    columns = [
        replace(c, title=f"{c.over}, {c.title}") if c.over and c.role is not Role.RATE else c
        for c in table.columns
    ]
    widths = _widths(replace(table, columns=columns), _escape_markdown)
    if columns[0].width:
        widths[0] = max(widths[0], _LABEL)

    def cells(row: Row) -> Row:
        return list(map(_padded, columns, widths, map(_escape_markdown, row)))

    ends = (": " if column.numeric else "- " for column in columns)
    rule = ["-" * max(width - 1, 1) + end for width, end in zip(widths, ends, strict=True)]
    rows = [cells([column.title for column in columns]), rule]
    rows += [cells(row) for band in table.bands for row in band.rows + band.footer]
    lines = [f"**{_escape_markdown(table.title)}**", "", *_lines(rows, "| ", "| ", "|")]
    for remark in table.remarks:
        # A remark may begin with a user's name, which must not open a heading or a list.
        lines += ["", re.sub(r"^([0-9]+(?=[.)])|(?=[#+-]))", r"\1\\", _escape_markdown(remark))]
    return _text(lines)
