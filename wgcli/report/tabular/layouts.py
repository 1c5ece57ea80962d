"""A table as aligned text, Markdown or LaTeX.

The text of an incomplete table is the beginning of the complete one's, so rows can be printed
as they finish.
"""

import re
from collections.abc import Callable
from functools import lru_cache

from wgcli.report.tabular.tables import ESTIMATE, MARK, MISSING, Column, Table
from wgcli.support.text import one_line

Row = tuple[str, ...]

# A study's text is made anew after each level, so rows are remembered: more than any study has.
_REMEMBERED_ROWS = 2**16

_LATEX_ESCAPES = {
    **{sign: "\\" + sign for sign in "&%$#_{}"},
    **{sign: "{" + sign + "}" for sign in "[]*"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
}
_LATEX_TITLES = {
    **{letter: f"${letter}$" for letter in "nhkqr"},
    "l2": r"$\|u-u_0\|$",
    "h1": r"$\|\nabla(u-u_0)\|$",
    "energy": r"$\|Q_r\nabla u-\nabla_w u_h\|$",
    "h1_discrete": r"$\|u-u_h\|_{1,h}$",
    "l2_projected": r"$\|Q_0u-u_0\|$",
    "estimator": r"$\eta$",
    "energy_projected": r"$\|\nabla_w(Q_hu-u_h)\|$",
}


def escape_markdown(text: str) -> str:
    text = re.sub(r"[\\`*\[\]|$~]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", one_line(text))
    return text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")


def escape_latex(text: str) -> str:
    """Text that pdfLaTeX sets as it stands. A letter that its fonts lack becomes its code."""

    def escape(sign: str) -> str:
        if sign.isascii() or ("À" <= sign <= "ÿ" and sign not in "ÐÞðþ"):
            return _LATEX_ESCAPES.get(sign, sign)
        return f"(U+{ord(sign):04X})"

    return "".join(map(escape, one_line(text)))


def _text(lines: list[str]) -> str:
    return "".join(line.rstrip() + "\n" for line in lines)


def _aligned(table: Table, escape: Callable[[str], str], piped: bool) -> tuple[str, str, list[str]]:
    """The lines of the titles, of the rule, and of the rows and the footer."""
    texts = [[column.title for column in table.columns], *table.rows, *table.footer]
    titles, *rows = (tuple(map(escape, row)) for row in texts)
    columns = tuple(table.columns)
    # Where rows are printed as they finish, each is set alone: one that overflows moves no other.
    alone = all(column.width for column in columns)
    parts = [(), *((row,) for row in rows)] if alone else [tuple(rows)]
    found = [_tabulated(columns, titles, part, piped) for part in parts]
    rule, head = found[0][:2]
    return head, rule, [line for lines in found for line in lines[2:]]


@lru_cache(maxsize=_REMEMBERED_ROWS)
def _tabulated(
    columns: tuple[Column, ...], titles: Row, rows: tuple[Row, ...], piped: bool
) -> tuple[str, ...]:
    """The lines of the rule, the titles and the rows.

    Each cell takes in the first space after it, where a mark can stand without moving any digit.
    """
    from tabulate import DataRow, TableFormat, tabulate

    def plain_rule(widths: list[int], _: list[str]) -> str:
        return "  ".join("-" * (width - 1) for width in widths)

    def pipe_rule(widths: list[int], _: list[str]) -> str:
        ends = [":" if column.numeric else "-" for column in columns]
        cells = ["-" * max(width - 2, 1) + end for width, end in zip(widths, ends, strict=True)]
        return f"| {' | '.join(cells)} |"

    row = DataRow("| ", "| ", "|") if piped else DataRow("", " ", "")
    rule = pipe_rule if piped else plain_rule
    # tabulate knows no least width of a column, so a row that is dropped again holds it open.
    spacer = ["-" * column.width for column in columns]
    lines = tabulate(
        [
            [text if c.is_marked(text) else text + " " for c, text in zip(columns, r, strict=True)]
            for r in (spacer, titles, *rows)
        ],
        tablefmt=TableFormat(rule, None, None, None, row, row, 0, None),
        colalign=["right" if column.numeric else "left" for column in columns],
        disable_numparse=True,
        preserve_whitespace=True,
    ).split("\n")
    return lines[0], *lines[2:]


def plain(table: Table) -> str:
    head, rule, rows = _aligned(table, one_line, piped=False)
    count = len(table.rows)
    lines = [head, rule, *rows[:count], *([rule] if table.footer else []), *rows[count:]]
    return _text([one_line(table.title), *lines, *map(one_line, table.remarks)])


def markdown(table: Table) -> str:
    head, rule, rows = _aligned(table, escape_markdown, piped=True)
    lines = [f"**{escape_markdown(table.title)}**", "", head, rule, *rows]
    for remark in table.remarks:
        lines += ["", escape_markdown(remark)]
    return _text(lines)


def _latex_title(title: str) -> str:
    name = title.removesuffix(ESTIMATE)
    return _LATEX_TITLES.get(name, escape_latex(name)) + title[len(name) :]


def _latex_cell(column: Column, text: str) -> str:
    if column.is_marked(text):
        return rf"{escape_latex(text.removesuffix(MARK))}\rlap{{{MARK}}}"
    return "--" if text == MISSING else escape_latex(text)


def latex(table: Table) -> str:
    """A floating table, which needs the booktabs package."""
    rows = [[_latex_title(column.title) for column in table.columns]]
    rows += [list(map(_latex_cell, table.columns, row)) for row in table.rows + table.footer]
    titles, *body = (" & ".join(row) + r" \\" for row in rows)
    caption = re.sub(r"\b[kqr] = (k[+-])?\d+", r"$\g<0>$", escape_latex(table.title))
    caption = re.sub(r"\br = (?=auto|paper)", "$r$ = ", caption)
    alignment = "".join("r" if column.numeric else "l" for column in table.columns)
    lines = [
        r"\begin{table}[htbp]",
        r"\centering\footnotesize\setlength{\tabcolsep}{4pt}\setlength{\belowcaptionskip}{4pt}",
        rf"\caption{{{caption}}}",
        rf"\begin{{tabular}}{{{alignment}}}",
        *[r"\toprule", titles, r"\midrule", *body[: len(table.rows)]],
    ]
    if table.footer:
        lines += [r"\midrule", *body[len(table.rows) :]]
    if table.complete:
        lines += [r"\bottomrule", r"\end{tabular}"]
        lines += [r"\par\smallskip " + escape_latex(remark) for remark in table.remarks]
        lines.append(r"\end{table}")
    return _text(lines)


LAYOUTS = {"table": plain, "markdown": markdown, "latex": latex}
