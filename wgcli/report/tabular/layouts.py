"""A table as aligned text or as Markdown.

The text of an incomplete table is the beginning of the complete one's, so rows can be printed
as they finish.
"""

import re
import textwrap
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import islice

from wgcli.report.tabular.grid import Column, Role, Row, Table, folded, label_span, spans
from wgcli.support.text import one_line

TERMINAL = 80  # columns
_GAP = 2  # This lies between columns. A mark may take half of it.
_LABEL = len("expected")  # No footer has a longer label.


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


def escape_markdown(text: str) -> str:
    text = re.sub(r"[\\`*\[\]|$~]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", one_line(text))
    return text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")


def markdown(table: Table) -> str:
    """The table with every column. A shared heading goes into the titles below it."""
    columns = [
        replace(c, title=f"{c.over}, {c.title}") if c.over and c.role is not Role.RATE else c
        for c in table.columns
    ]
    widths = _widths(replace(table, columns=columns), escape_markdown)
    if columns[0].width:
        widths[0] = max(widths[0], _LABEL)

    def cells(row: Row) -> Row:
        return list(map(_padded, columns, widths, map(escape_markdown, row)))

    ends = (": " if column.numeric else "- " for column in columns)
    rule = ["-" * max(width - 1, 1) + end for width, end in zip(widths, ends, strict=True)]
    rows = [cells([column.title for column in columns]), rule]
    rows += [cells(row) for band in table.bands for row in band.rows + band.footer]
    lines = [f"**{escape_markdown(table.title)}**", "", *_lines(rows, "| ", "| ", "|")]
    for remark in table.remarks:
        lines += ["", escape_markdown(remark)]
    return _text(lines)
