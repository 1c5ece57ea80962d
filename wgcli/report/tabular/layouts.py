"""A table as aligned text, Markdown or LaTeX.

The text of an incomplete table is the beginning of the complete one's, so rows can be printed
as they finish.
"""

import re
from collections.abc import Callable

from wgcli.report.tabular.tables import ESTIMATE, MISSING, Table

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
    "energy_projected": r"$\|\nabla_w(Q_hu-u_h)\|$",
}


def one_line(text: str) -> str:
    return "".join(sign if sign.isprintable() else " " for sign in text)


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


def _aligned(table: Table, rows: list[list[str]]) -> list[list[str]]:
    """The rows, of which the first holds the titles, padded to their columns."""
    widths = [
        max(column.width, *(len(row[i]) for row in (rows[:1] if column.width else rows)))
        for i, column in enumerate(table.columns)
    ]
    return [
        [
            text.rjust(width) if column.numeric else text.ljust(width)
            for text, width, column in zip(row, widths, table.columns, strict=True)
        ]
        for row in rows
    ]


def _escaped(table: Table, escape: Callable[[str], str]) -> list[list[str]]:
    rows = [[column.title for column in table.columns], *table.rows, *table.footer]
    return [[escape(text) for text in row] for row in rows]


def _text(lines: list[str]) -> str:
    return "".join(line.rstrip() + "\n" for line in lines)


def plain(table: Table) -> str:
    titles, *rows = _aligned(table, _escaped(table, one_line))
    rule = ["-" * len(title) for title in titles]
    count = len(table.rows)
    rows = [titles, rule, *rows[:count], *([rule] if table.footer else []), *rows[count:]]
    lines = ["  ".join(row) for row in rows]
    return _text([one_line(table.title), *lines, *map(one_line, table.remarks)])


def markdown(table: Table) -> str:
    titles, *rows = _aligned(table, _escaped(table, escape_markdown))
    rule = [
        "-" * max(len(title) - 1, 1) + (":" if column.numeric else "-")
        for title, column in zip(titles, table.columns, strict=True)
    ]
    lines = [f"**{escape_markdown(table.title)}**", ""]
    lines += [f"| {' | '.join(row)} |" for row in [titles, rule, *rows]]
    for remark in table.remarks:
        lines += ["", escape_markdown(remark)]
    return _text(lines)


def _latex_title(title: str) -> str:
    name = title.removesuffix(ESTIMATE)
    return _LATEX_TITLES.get(name, escape_latex(name)) + title[len(name) :]


def latex(table: Table) -> str:
    """A floating table, which needs the booktabs package."""
    rows = _escaped(table, lambda text: "--" if text == MISSING else escape_latex(text))
    rows[0] = [_latex_title(column.title) for column in table.columns]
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
