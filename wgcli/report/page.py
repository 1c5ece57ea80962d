"""A whole study as one HTML page that needs no other file and runs no script."""

import base64
import json
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from html import escape

import numpy as np

from wgcli.errors import MethodError, WgcliError, WgcliWarning
from wgcli.findings import Finding
from wgcli.measure.stability import stability_of
from wgcli.mesh.mesh import Mesh
from wgcli.method import Method
from wgcli.numerics.arrays import Ints
from wgcli.report.drawing.pictures import mesh_thumbnail
from wgcli.report.drawing.plots import SIZES, axes_for, error_plot, has_slopes
from wgcli.report.equation import problem_rows
from wgcli.report.methods import Kind, kinds_of, method_sentences
from wgcli.report.tabular.grid import Column, Role, Row, Table, label_span, spans
from wgcli.report.tabular.tables import study_tables
from wgcli.study.config.sequences import MeshSequence, source_of
from wgcli.study.results import Level, Results, Run
from wgcli.study.results.findings import merge_repeats, warnings_of, without_remedy
from wgcli.study.results.origins import configs_of, versions_of
from wgcli.study.results.schema import (
    failure_outcome,
    file_of,
    is_adaptive,
    is_comparison,
    is_imported,
    levels_of,
    method_title,
    problem_of,
    run_title,
)
from wgcli.study.results.traits import is_on_one_mesh
from wgcli.study.results.view import View, degree_series, shown_error
from wgcli.study.sources import MeshStore
from wgcli.support.text import plural, printable

MOST_PREVIEWS = 12  # So many pictures fill a few rows of the page.
MOST_CELLS = 20_000  # More cannot be told apart in a small picture.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; background: #fff;
       max-width: 64rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere; }
h1 { font-size: 1.7rem; margin: 0; }
h2 { font-size: 1.2rem; margin: 2.2rem 0 .6rem; border-bottom: 1px solid #ddd; }
h3 { font-size: 1rem; margin: 1.5rem 0 .4rem; }
code, pre { font: 13px/1.5 ui-monospace, monospace; white-space: pre-wrap; }
pre { background: #f6f6f6; padding: .8rem; }
dl { display: grid; grid-template-columns: fit-content(30%) 1fr; gap: .25rem 1.5rem;
     align-items: baseline; }
dt, .quiet, figcaption, .order, .detail { color: #5c5c5c; }
dd { margin: 0; }
li { white-space: pre-line; }
.wide { overflow-x: auto; }
table { border-collapse: collapse; border-block: 2px solid #222; font-size: 13.5px;
        font-variant-numeric: tabular-nums; white-space: nowrap; }
tbody { border-top: 1px solid #222; }
.over { text-align: center; border-bottom: 1px solid #aaa; border-inline: 4px solid #fff; }
th, td { padding: .2rem .45rem; text-align: right; }
.text { text-align: left; }
.marked { color: #c0392b; padding-right: 0; }
.figures { display: flex; flex-wrap: wrap; gap: 1.2rem 2rem; align-items: flex-end; }
figure { margin: 0; max-width: 100%; }
figcaption { font-size: 13px; text-align: center; }
img { max-width: 100%; }
.meshes figure { width: 14.4rem; }
.verdict { margin-top: 1.2rem; padding: .1rem 1rem; border-left: 5px solid #888;
           background: #f4f4f4; }
.passed { border-color: #1a7f4b; background: #edf8f1; }
.failed { border-color: #c0392b; background: #fcf0ee; }
summary { cursor: pointer; margin: .5rem 0; }
@media (max-width: 480px) {
  body { margin: 1rem auto; padding: 0 .6rem; }
  table { font-size: 11.5px; }
  th, td { padding: .15rem .2rem; }
  th, td.text { white-space: normal; overflow-wrap: normal; }
  td.text.name { overflow-wrap: anywhere; min-width: 4.5em; max-width: 7em; }
}
@media print { table, figure { break-inside: avoid; } h2, h3 { break-after: avoid; } }
"""


def page_text(results: Results, thumbnails: Iterable[tuple[str, bytes]] = ()) -> str:
    """The page. Each of the `thumbnails` is a caption and a PNG of a mesh."""
    derived = [(f"derived {name}", text) for name, text in results["derived"].items()]
    runs, problem = results["runs"], problem_of(results)
    is_posed = "problem" in results["config"]
    sections = {
        "Errors": "".join(map(_table, study_tables(results))),
        "Plots": _plots(results),
        "Problem": _definitions([*problem_rows(problem), *derived]) if is_posed else "",
        "Methods": "".join(_tag("p", text) for text in method_sentences(runs, problem)),
        "Meshes": _figures("meshes", (_figure(png, "png", name, True) for name, png in thumbnails)),
        "Warnings and notes": _warnings(results),
        "To reproduce": _provenance(results),
    }
    facts = ["Weak Galerkin method"] if kinds_of(runs) == {Kind.WEAK_GALERKIN} else []
    facts.append(f"{plural(len(runs), 'run')}, {plural(len(levels_of(results)), 'level')}")
    facts.append(f"wgcli {' and '.join(versions_of(results)) or results['version']}")
    families = ", ".join(dict.fromkeys(run["family"] or file_of(run) for run in runs))
    lines = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        _tag("title", f"Convergence study: {families}"),
        f"<style>{_STYLE}</style>\n</head>\n<body>\n<h1>Convergence study</h1>",
        _tag("div", " · ".join(facts), "quiet"),
        _verdict(results),
        *(f"<h2>{title}</h2>\n{body}" for title, body in sections.items() if body),
        "</body>\n</html>\n",
    ]
    return "\n".join(lines)


def _tag(name: str, text: object, style: str = "", span: int = 1) -> str:
    """An element that holds plain text. All text on the page passes through here."""
    attributes = f' class="{style}"' if style else ""
    attributes += f' colspan="{span}"' if span > 1 else ""
    return f"<{name}{attributes}>{escape(printable(str(text)))}</{name}>"


def _list(items: Iterable[str]) -> str:
    entries = "\n".join(_tag("li", item) for item in items)
    return f"<ul>\n{entries}\n</ul>" if entries else ""


def _definitions(rows: Iterable[tuple[str, object]]) -> str:
    entries = "\n".join(f"{_tag('dt', term)}<dd>{_tag('code', text)}</dd>" for term, text in rows)
    return f"<dl>\n{entries}\n</dl>" if entries else ""


def _details(summary: str, body: str) -> str:
    return f"<details>{_tag('summary', summary)}{body}</details>" if body else ""


def _warnings(results: Results) -> str:
    """Every repair, warning, note and failure of the study, with repeats merged in each run."""
    items = list(map(_finding, warnings_of(results)))
    for run in results["runs"]:
        items += map(_finding, warnings_of(run))
        items += [_tag("li", repair) for level in run["levels"] for repair in level["repairs"]]
        items += [_finding(each.worst, each.extent(run)) for each in merge_repeats(run["levels"])]
        items += [_tag("li", f"{run_title(run)}: {note}") for note in run["notes"]]
        if failure := run["failure"]:
            items.append(_tag("li", f"{failure['message']}\n{failure_outcome(run, failure)}"))
    return "\n".join(["<ul>", *dict.fromkeys(items), "</ul>"]) if items else ""


def _finding(finding: Finding, extent: str = "") -> str:
    """A list item that says what was found and where, and then in grey what can be done."""
    found = _tag("span", f"{without_remedy(finding)} {extent}".rstrip())
    remedy = " " + _tag("span", finding.remedy, "quiet") if finding.remedy else ""
    return f"<li>{found}{remedy}</li>"


def _verdict(results: Results) -> str:
    if is_comparison(results):
        return '<div class="verdict"><p><b>No verdict:</b> a comparison is not judged.</p></div>'
    if not (verdict := results["verdict"]):
        return '<div class="verdict"><p><b>No verdict:</b> the study did not finish.</p></div>'
    is_degrees = bool(degree_series(results["runs"]))
    if is_on_one_mesh(results["runs"]) and not is_degrees:
        return '<div class="verdict"><p><b>No verdict:</b> one level gives no rate.</p></div>'
    met = [check["message"] for check in verdict["findings"] if check["passed"]]
    missed = [check["message"] for check in verdict["findings"] if not check["passed"]]
    word = "Passed" if verdict["passed"] else "Failed"
    judged = "fitted order" if any(map(is_adaptive, results["runs"])) else "last observed rate"
    rule = f"A {judged} may be at most {verdict['tolerance']:g} below its expected order."
    rule = "The errors must fall as k rises." if is_degrees else rule
    summary = f"{len(met)} of {plural(len(met + missed), 'check')} passed. {rule}"
    parts = [f"<p><b>{word}.</b> {_tag('span', summary)}</p>", _list(missed)]
    parts += [_tag("p", cause) for cause in verdict["causes"]]
    parts.append(_details("Checks that passed", _list(met)))
    return f'<div class="verdict {word.lower()}">{"".join(parts)}</div>'


def _table(table: Table) -> str:
    """A table with the details of the meshes last, so that a narrow screen shows the errors."""
    places = range(len(table.columns))
    is_late = [
        c.role is Role.DETAIL or (c.role is Role.KEY and c.title in SIZES) for c in table.columns
    ]
    table = table.part(sorted(places, key=is_late.__getitem__))
    columns, details = table.columns, len(places) - sum(is_late)

    def style(place: int, column: Column, text: str) -> str:
        if not column.numeric:
            return "text name" if column.title == "mesh" else "text"
        if column.is_marked(text):
            return "marked"
        return "detail" if place >= details else ""

    def line(cell: str, row: Row, start: int = 0) -> str:
        cells = zip(places, columns, row, strict=True)
        return "".join(_tag(cell, t, style(i, c, t)) for i, c, t in cells if i >= start)

    def footer(row: Row) -> str:
        span = label_span(row)
        return f'<tr class="order">{_tag("td", row[0], "text", span)}{line("td", row, span)}</tr>'

    headings = "".join(_tag("th", text, "over" if text else "", n) for text, n in spans(columns))
    lines = ["<thead>", f"<tr>{headings}</tr>" if any(column.over for column in columns) else ""]
    lines.append(f"<tr>{line('th', [column.title for column in columns])}</tr></thead>")
    for band in table.bands:
        rows = (f"<tr>{line('td', row)}</tr>" for row in band.rows)
        lines += ["<tbody>", *rows, *map(footer, band.footer), "</tbody>"]
    body, remarks = "\n".join(lines), "".join(_tag("p", text, "quiet") for text in table.remarks)
    return f'{_tag("h3", table.title)}<div class="wide"><table>{body}</table></div>{remarks}\n'


def _plots(results: Results) -> str:
    levels, relative = levels_of(results), View.of(results).relative
    if all(shown_error(x, norm, relative) is None for x in levels for norm in x["errors"]):
        return ""
    plots = (
        _figure(error_plot(results, "svg", axis), "svg+xml", f"Errors against {axis}", False)
        for axis in axes_for(results["runs"])
    )
    note = _tag("p", "The triangles show the expected slopes.", "quiet")
    return _figures("plots", plots) + (note if has_slopes(results["runs"]) else "")


def _figures(style: str, figures: Iterable[str]) -> str:
    body = "\n".join(figures)
    return f'<div class="figures {style}">\n{body}\n</div>' if body else ""


def _figure(data: bytes, kind: str, name: str, captioned: bool) -> str:
    source = f"data:image/{kind};base64,{base64.b64encode(data).decode()}"
    caption = _tag("figcaption", name) if captioned else ""
    return f'<figure><img alt="{escape(printable(name))}" src="{source}">{caption}</figure>'


def _provenance(results: Results) -> str:
    runs = results["runs"]
    if is_comparison(results):
        configs = {f"The config of {file}": config for file, config in configs_of(runs).items()}
    else:
        configs = {"The config": results["config"]}
    parts = [
        _details(
            f"{name}, with its defaults", _tag("pre", json.dumps(x, indent=2, ensure_ascii=False))
        )
        for name, x in configs.items()
    ]
    meshes = dict.fromkeys(pair for level in levels_of(results) for pair in level["hashes"].items())
    plugins = dict.fromkeys(pair for run in runs for pair in run.get("plugins", {}).items())
    parts.append(_details("SHA-256 of the mesh files", _definitions(meshes)))
    return "".join([*parts, _details("SHA-256 of the plug-ins", _definitions(plugins))])


def thumbnails_of(
    results: Results, sequences_of: Callable[[Run], list[MeshSequence]]
) -> Iterator[tuple[str, bytes]]:
    """A caption and a picture of the coarsest meshes, and of an adaptive run's last."""
    runs = [run for run in results["runs"] if run["levels"] and not is_imported(run)]
    for run in runs[:MOST_PREVIEWS]:
        levels = run["levels"]
        if is_adaptive(run):
            places = [*dict.fromkeys([len(levels) - 1, 0])]
        else:
            places = sorted(range(len(levels)), key=lambda place: levels[place]["cells"])
        # One level of each run is drawn, or two where there is room.
        for place in sorted(places[: 2 if len(runs) <= 2 else 1], key=lambda i: levels[i]["cells"]):
            is_small = levels[place]["cells"] <= MOST_CELLS
            is_wanted = is_adaptive(run) or (is_small and levels[place]["dim"] in (2, 3))
            if is_wanted and (source := source_of(run, place, sequences_of(run))):
                try:
                    mesh = MeshStore().take(source)
                except WgcliError as error:
                    finding = Finding("mesh-not-drawn", "", f"{source.name} is not drawn. {error}")
                    warnings.warn(finding, WgcliWarning, stacklevel=1)
                    continue
                r = _degrees(mesh, run, levels[place]) if is_small else None
                caption = ": ".join(filter(None, (file_of(run), source.name, method_title(run))))
                yield caption, mesh_thumbnail(mesh, r)


def _degrees(mesh: Mesh, run: Run, level: Level) -> Ints | None:
    """The r of each cell, unless it takes a plug-in to find it."""
    if level["r_min"] == level["r_max"]:
        return np.full(mesh.n_cells, level["r_min"])
    with suppress(MethodError):
        if "plugins" not in run:
            return stability_of(mesh, Method(run["k"], run["q"], run["r"], run["scheme"])).r
    return None
