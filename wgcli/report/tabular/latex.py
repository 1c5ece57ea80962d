"""Tables as LaTeX floats that fit the page of `article`, at 10, 11 or 12 points."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

from wgcli.report.tabular import grid
from wgcli.report.tabular.grid import MARK, MISSING, Band, Column, Role, Row, Table
from wgcli.report.typeset import Text, latex_of, number

HEAD = "% Needs \\usepackage{booktabs}\n"

# Widths are in points, of Computer Modern at 8 points: \footnotesize in a 10-point article.
_EM = 8.5
_ROOM = 345.0 * 0.96  # This is the text's width, less what type gains on it at 11 and 12 points.
_LEAST_GAP, _BEST_GAP = 0.6 * _EM, 1.5 * _EM  # The gaps lie between columns.
_WIDEST_TEXT = 0.55 * _ROOM  # Columns of text wrap if together they are wider than this.
_LETTERS = (  # No sign of each group is wider than so many ems.
    (" fijlrt.,:;'!()[]-|", 0.39),
    ("0123456789acegosz/?", 0.5),
    ("mwMW@%&+=<>", 1.03),
)
_SMALL, _CAPITAL = 0.56, 0.8
_MACROS = {"times": 0.78, "|": 0.5}
_MACROS |= dict.fromkeys(("allowbreak", "rlap", "hphantom", "mathit", "mathrm"), 0.0)
_MACRO, _OPERATOR = 0.85, 1.34  # Any other macro is so wide, and so are + − = with their spaces.
_SCRIPT = 0.88  # A subscript or a superscript is smaller by this factor.
_LINES = 46  # A float may have so many, with its caption and rules. A page has 57.
_EXPONENT = re.compile(r"\{\\times\}10\^\{(-?[0-9]+)\}\$")
_FLOATS = 12  # After so many, those that wait are set. LaTeX holds at most 52.


def latex_tables(tables: Sequence[Table]) -> str:
    return joined([own for table in tables for own in floats_of(table)])


def joined(floats: Sequence[str], earlier: int = 0) -> str:
    """The text of floats that follow so many `earlier` ones."""
    return "\n".join(
        f"\\clearpage\n{text}" if count and count % _FLOATS == 0 else text
        for count, text in enumerate(floats, earlier)
    )


def floats_of(table: Table) -> Iterator[str]:
    """The table, folded to the page's width and cut to its height."""
    table = _typeset(table)
    wraps = _wrapping(table)
    widths = [wrap or width for wrap, width in zip(wraps, _widths(table), strict=True)]

    def width(places: list[int], gap: float = 0.0) -> float:
        total = _width([table.columns[i] for i in places], [widths[i] for i in places])
        return total + (len(places) - 1) * gap

    parts = grid.folded(table.columns, lambda own: width(own, _LEAST_GAP) <= _ROOM)
    gap = min(_BEST_GAP, *((_ROOM - width(own)) / max(len(own) - 1, 1) for own in parts))
    pages: list[list[str]] = [[]]
    room: float = _LINES
    for places in parts:
        own = [wraps[place] for place in places]
        for piece in _pieces(table.part(places), own):
            if (height := _height(piece, own)) > room and pages[-1]:
                pages.append([])
                room = _LINES
            pages[-1].append(_tabular(piece, own))
            room -= height
    remarks = [latex_of(remark) for remark in table.remarks]
    is_roomy = sum(_text_width(remark) // _ROOM + 1.5 for remark in remarks) <= room
    for index, tabulars in enumerate(pages):
        is_last, is_continued = index == len(pages) - 1, index > 0
        same_number = r"\addtocounter{table}{-1}" if is_continued else ""
        lines = [
            r"\begin{table}[htbp]",
            rf"\centering\footnotesize\setlength{{\tabcolsep}}{{{max(gap, 0) / 2 / _EM:.2f}em}}",
            r"\setlength{\belowcaptionskip}{4pt}" + same_number,
            rf"\caption{{{latex_of(table.title)}{' (continued)' if is_continued else ''}}}",
            "\n\\par\\medskip\n".join(tabulars),
            *(rf"\par\smallskip {remark}" for remark in remarks if is_last and is_roomy),
            r"\end{table}",
            *(loose_remark(remark) for remark in remarks if is_last and not is_roomy),
        ]
        yield "\n".join(lines) + "\n"


def loose_remark(code: str) -> str:
    """A remark that stands outside any float."""
    return rf"\par{{\footnotesize\raggedright {code}\par}}"


def _typeset(table: Table) -> Table:
    """The table with its cells as LaTeX, and a figure's name as a heading over it and its rate."""
    columns = list(table.columns)
    for place, column in enumerate(columns):
        if column.role is Role.RATE and not column.over:
            name, kind = _name_and_kind(columns[place - 1].title)
            columns[place - 1] = replace(columns[place - 1], over=name, title=kind)
            columns[place] = replace(column, over=name)

    def cells(rows: list[Row]) -> list[Row]:
        return [list(map(_cell, columns, row)) for row in rows]

    by_column = [_aligned(texts) for texts in zip(*cells(table.rows), strict=True)]
    rows = zip(*by_column, strict=True)
    bands = [
        Band(_without_repeats(columns, [list(next(rows)) for _ in b.rows]), cells(b.footer))
        for b in table.bands
    ]
    columns = [replace(c, title=latex_of(c.title), over=latex_of(c.over)) for c in columns]
    return replace(table, columns=columns, bands=bands)


def _name_and_kind(title: str) -> tuple[str, str]:
    """A title such as "l2 (est.)" in two parts: the norm's name, and "error (est.)"."""
    name, _, qualifier = title.partition(" (")
    tail = f" ({qualifier}" if qualifier else ""
    kind = "value" if name in ("integral", "estimator") else "error"
    return Text(name, latex_of(title).removesuffix(tail)), kind + tail


def _cell(column: Column, text: str) -> str:
    if isinstance(text, Text) or (column.role is Role.KEY and not column.numeric):
        return latex_of(text)
    if text.endswith(MARK) and isinstance(figure := number(text.removesuffix(MARK)), Text):
        return rf"{figure.latex}\rlap{{{MARK}}}" if column.numeric else figure.latex + MARK
    if column.numeric and (text == MISSING or re.fullmatch(r"[0-9]+-[0-9]*", text)):
        return text.replace("-", "--")
    return text if text.isdecimal() else latex_of(number(text))


def _aligned(cells: Sequence[str]) -> list[str]:
    """A column's cells with their powers of ten padded to one width, so that digits line up."""
    found = [match[1] for match in map(_EXPONENT.search, cells) if match]
    has_sign = any("-" in exponent for exponent in found)
    digits = max((len(exponent.strip("-")) for exponent in found), default=0)

    def padded(match: re.Match[str]) -> str:
        room = "-" if has_sign and "-" not in match[1] else ""
        room += "0" * (digits - len(match[1].strip("-")))
        return match[0][:-1] + rf"\hphantom{{^{{{room}}}}}$" if room else match[0]

    return [_EXPONENT.sub(padded, cell) for cell in cells]


def _without_repeats(columns: list[Column], rows: list[Row]) -> list[Row]:
    """The rows of a band, with the keys that they share on the first row alone."""
    count = 0
    while len(rows) > 1 and columns[count + 1].role is Role.KEY and columns[count].role is Role.KEY:
        if len({row[count] for row in rows}) > 1:
            break
        count += 1
    return rows[:1] + [[""] * count + row[count:] for row in rows[1:]]


def _text_width(code: str) -> float:
    """An upper estimate of the width of LaTeX as this module writes it."""
    total, is_math, previous = 0.0, False, ""
    for token in re.findall(r"\\rlap\{.\}|[_^]\{[^{}]*\}|\\[A-Za-z]+|\\.|.", code):
        if token == "$":
            is_math = not is_math
        elif token[0] in "_^" and is_math:
            total += _SCRIPT * _text_width(f"${token[2:-1]}$") / _EM + 0.06 if token[1:] else 0.0
        elif token[0] == "\\":
            total += _MACROS.get(token[1:].partition("{")[0], _MACRO)
        elif is_math and token in "+-=":
            total += _MACROS["times"] if previous == "$" else _OPERATOR
        elif is_math and token in " .":
            total += 0.28 if token == "." else 0.0
        elif token not in "{}":
            letter = next((em for signs, em in _LETTERS if token in signs), None)
            letter = letter or (_SMALL if token.islower() else _CAPITAL)
            total += max(letter, _SMALL) if is_math and token.isalpha() else letter
        previous = token
    return total * _EM


def _widths(table: Table) -> list[float]:
    rows = [[column.title for column in table.columns], *table.rows, *table.footers]
    return [max(map(_text_width, texts)) for texts in zip(*rows, strict=True)]


def _wrapping(table: Table) -> list[float]:
    """The width at which each column wraps, or 0 if it need not."""
    pairs = list(zip(table.columns, _widths(table), strict=True))
    texts = sorted(width for column, width in pairs if not column.numeric)
    share = (_ROOM - _BEST_GAP if len(texts) == len(pairs) else _WIDEST_TEXT) / max(len(texts), 1)
    for index, width in enumerate(texts[:-1]):  # A narrow one leaves more for the others.
        share += max(share - width, 0) / (len(texts) - index - 1)
    limits = [(_WIDEST_TEXT / 2 if column.numeric else share, width) for column, width in pairs]
    return [limit if width > limit else 0.0 for limit, width in limits]


def _width(columns: list[Column], widths: list[float]) -> float:
    """The width of columns without their gaps. A heading may be wider than those below it."""
    total, below = 0.0, iter(widths)
    for heading, count in grid.spans(columns):
        own = sum(next(below) for _ in range(count))
        total += max(own, _text_width(heading) - (count - 1) * _LEAST_GAP)
    return total


def _row_height(row: Row, wraps: list[float]) -> float:
    """The height of a row in lines, of which a wrapped one may be a fifth empty."""
    pairs = zip(row, wraps, strict=True)
    return max(1 + (_text_width(text) // (0.8 * wrap) if wrap else 0) for text, wrap in pairs)


def _height(table: Table, wraps: list[float]) -> float:
    rows = [row for band in table.bands for row in band.rows + band.footer]
    return 4 + len(table.bands) + sum(_row_height(row, wraps) for row in rows)


def _pieces(table: Table, wraps: list[float]) -> Iterator[Table]:
    """The table in pieces that fit a page. A band is cut only if it alone is too long."""

    def fits(*bands: Band) -> bool:
        return _height(replace(table, bands=list(bands)), wraps) <= _LINES

    page: list[Band] = []
    for band in table.bands:
        if page and not fits(*page, band):
            yield replace(table, bands=page)
            page = []
        rows = band.rows
        while len(rows) > _LINES or (len(rows) > 1 and not fits(Band(rows, band.footer))):
            cut = min(len(rows) - 1, _LINES)
            while cut > 1 and not fits(Band(rows[:cut])):
                cut -= 1
            yield replace(table, bands=[Band(rows[:cut])])
            rows = rows[cut:]
        page.append(Band(rows, band.footer))
    if page:
        yield replace(table, bands=page)


def _tabular(table: Table, wraps: list[float]) -> str:
    columns = table.columns
    alignment = "".join(
        f"p{{{wrap / _EM:.1f}em}}" if wrap else "r" if column.numeric else "l"
        for column, wrap in zip(columns, wraps, strict=True)
    )

    def line(cells: Row) -> str:
        return " & ".join(cells) + r" \\"

    def wrapped(row: Row) -> str:
        pairs = zip(row, wraps, strict=True)
        return line([rf"\rightskip=0pt plus 1fil {t}" if wrap else t for t, wrap in pairs])

    lines = [rf"\begin{{tabular}}{{@{{}}{alignment}@{{}}}}", r"\toprule"]
    if any(column.over for column in columns):
        lines += _headings(columns)
    lines.append(wrapped([column.title for column in columns]))
    for band in table.bands:
        lines += [r"\midrule", *map(wrapped, band.rows)]
        if len(band.footer) > 1:
            lines.append(r"\midrule")
        for row in band.footer:
            count = grid.label_span(row)
            lines.append(line([rf"\multicolumn{{{count}}}{{@{{}}l}}{{{row[0]}}}", *row[count:]]))
    return "\n".join([*lines, r"\bottomrule", r"\end{tabular}"])


def _headings(columns: list[Column]) -> list[str]:
    cells, rules, end = [], "", 0
    for heading, count in grid.spans(columns):
        end += count
        alignment, trim = ("c@{}", "l") if end == len(columns) else ("c", "lr")
        if heading:
            cells.append(rf"\multicolumn{{{count}}}{{{alignment}}}{{{heading}}}")
            rules += rf"\cmidrule({trim}){{{end - count + 1}-{end}}}"
        else:
            cells += [""] * count
    return [" & ".join(cells) + r" \\", rules]
