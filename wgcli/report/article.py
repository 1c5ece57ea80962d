"""A whole study as the numerical section of a paper: a LaTeX document that compiles as it is."""

from collections.abc import Iterator

from wgcli.report.drawing.plots import SIZES, axes_for
from wgcli.report.equation import norm_sentences, problem_sentences
from wgcli.report.tabular.latex import latex_tables, loose_remark
from wgcli.report.tabular.tables import Sheet, study_tables, worded
from wgcli.report.typeset import escape_latex, phrase, symbol, typewriter
from wgcli.study.results.findings import merge_repeats, restore
from wgcli.study.results.schema import Results, levels_of, problem_of
from wgcli.study.results.view import Sort, View, is_on_one_mesh, shown_error

# These keys change a family's meshes, which the tables do not show. Each has its default here.
_PLAIN_MESH = {
    "perturb": 0, "lloyd": 0, "seed": 0, "grading": 1, "breaks": {}, "curves": [], "adapt": None,
}  # fmt: skip
_PREAMBLE = r"""\documentclass{article}
\usepackage{booktabs}
\usepackage{graphicx}
\begin{document}
\section{Numerical results}
"""


def has_plot(results: Results) -> bool:
    relative = View.of(results).relative
    return any(shown_error(x, norm, relative) for x in levels_of(results) for norm in x["errors"])


def article_text(results: Results, figure: str, against: str | None) -> str:
    """The document. If the study has a plot, it includes the file `figure` from its own folder."""
    runs, view = results["runs"], View.of(results)
    tables = study_tables(results)
    if tables and view.table != "separate" and not is_on_one_mesh(runs):
        sheet = Sheet(results)
        if sheet.varying(Sort.PARAMETER):
            across = sheet.varying(Sort.METHOD) if view.table == "wide" else []
            tables.append(sheet.summary(across))
    sentences = "\n".join([*problem_sentences(problem_of(results)), *_method(results)])
    parts = [_PREAMBLE + f"{{\\sloppy\n{sentences}\\par}}\n", latex_tables(tables)]
    parts += dict.fromkeys(_mismatches(results))
    if has_plot(results):
        parts.append(_figure(figure, against or axes_for(runs)[0], not is_on_one_mesh(runs)))
    return "\n".join([*parts, "\\end{document}\n"])


def _method(results: Results) -> Iterator[str]:
    config, runs, levels = results["config"], results["runs"], levels_of(results)
    mesh = config.get("mesh", {})
    if levels and (domain := mesh.get("domain")):
        cube = f"$(0,1)^{{{levels[0]['dim']}}}$"
        text = str(domain).replace("'", "")
        yield f"The domain is {cube if domain == 'unit' else typewriter(text)}."
    shaping = [
        key for key, plain in _PLAIN_MESH.items() if mesh.get(key, plain) not in (plain, None)
    ]
    if shaping:
        options = [f"{key}: {mesh[key]}".replace("'", "") for key in shaping]
        yield f"The meshes have {typewriter(options)}."
    yield (
        r"The weak Galerkin solution $u_h=\{u_0,u_b\}$ has degree $k$ in the cells and $q$ on the "
        r"faces, and its weak gradient $\nabla_w u_h$ has degree $r$."
    )
    if any("chords" in level for level in levels):
        yield (
            "The faces are flat, but the data are taken on the curves that they stand for, and "
            "carried to them by $u_0$. Integrals of $u$ and $u_0$ are over the curved domain."
        )
    relative = View.of(results).relative
    yield from norm_sentences(list(runs[0]["expected"]), problem_of(results), relative)
    size = config.get("rate_by", "h")
    size = "the largest diameter $h$" if size == "h" else f"$N^{{-1/d}}$, for $N$ {size}"
    if not is_on_one_mesh(runs):
        yield f"Rates refer to {size}."
    yield f"All was computed with wgcli {escape_latex(results['version'])}."


def _mismatches(results: Results) -> Iterator[str]:
    """Remarks that u does not solve the stated problem, without which the tables would mislead."""
    for run in results["runs"]:
        for repeats in merge_repeats(run["levels"], lambda x: restore(x, x.get("mismatches", []))):
            remark = phrase(worded(repeats.worst), repeats.extent(run), between=" ")
            yield loose_remark(remark.latex.rstrip()) + "\n"


def _figure(name: str, against: str, has_slopes: bool) -> str:
    axis = "the number of unknowns" if against == "unknowns" else f"${symbol(against.split()[-1])}$"
    slopes = " The triangles show the expected slopes." if has_slopes and against in SIZES else ""
    # The picture shrinks to fit the page, and never grows.
    picture = rf"\includegraphics{{{name}}}"
    picture = r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{" + picture + "}"
    height = r"\ifdim\height>0.8\textheight 0.8\textheight\else\height\fi"
    return (
        f"\\begin{{figure}}[!htbp]\n\\centering\\resizebox{{!}}{{{height}}}{{%\n{picture}}}\n"
        f"\\caption{{Errors against {axis}.{slopes}}}\n\\end{{figure}}\n"
    )
