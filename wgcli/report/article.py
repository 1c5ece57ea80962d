"""A whole study as the numerical section of a paper: a LaTeX document that compiles as it is."""

from collections.abc import Iterator

from wgcli.report.drawing.plots import SIZES, axes_for, has_slopes
from wgcli.report.equation import problem_sentences
from wgcli.report.methods import Kind, kinds_of, method_sentences, norm_sentences
from wgcli.report.tabular.latex import latex_tables, loose_remark
from wgcli.report.tabular.tables import Sheet, study_tables, worded
from wgcli.report.typeset import escape_latex, phrase, symbol, typewriter
from wgcli.study.results.findings import merge_repeats, restore
from wgcli.study.results.origins import PLAIN_MESH, config_of, versions_of, written
from wgcli.study.results.schema import Results, file_of, is_imported, levels_of, problem_of
from wgcli.study.results.traits import Sort, is_on_one_mesh
from wgcli.study.results.view import View, shown_error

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
    is_posed = "problem" in results["config"]
    posed = [*problem_sentences(problem_of(results)), *_meshes(results)] if is_posed else []
    sentences = "\n".join([*posed, *_method(results)])
    parts = [_PREAMBLE + f"{{\\sloppy\n{sentences}\\par}}\n", latex_tables(tables)]
    parts += dict.fromkeys(_mismatches(results))
    if has_plot(results):
        parts.append(_figure(figure, against or axes_for(runs)[0], has_slopes(runs)))
    return "\n".join([*parts, "\\end{document}\n"])


def _meshes(results: Results) -> Iterator[str]:
    """What all the runs that wgcli computed share. The tables say where its files differ."""
    runs = [run for run in results["runs"] if not is_imported(run)]
    first, *others = (config_of(run, results).get("mesh", {}) for run in runs)
    mesh = {key: x for key, x in first.items() if all(other.get(key) == x for other in others)}
    if (levels := levels_of({"runs": runs})) and (domain := mesh.get("domain")):
        cube = f"$(0,1)^{{{levels[0]['dim']}}}$"
        yield f"The domain is {cube if domain == 'unit' else typewriter(written(domain))}."
    shaping = [key for key, plain in PLAIN_MESH.items() if mesh.get(key) not in (plain, None)]
    if shaping:
        yield f"The meshes have {typewriter([f'{key}: {written(mesh[key])}' for key in shaping])}."


def _method(results: Results) -> Iterator[str]:
    runs, problem = results["runs"], problem_of(results)
    yield from (sentence.latex for sentence in method_sentences(runs, problem))
    if any("chords" in level for level in levels_of(results)):
        u0 = "$u_0$" if kinds_of(runs) == {Kind.WEAK_GALERKIN} else "the discrete solution"
        yield (
            "The faces are flat, but the data are taken on the curves that they stand for, and "
            f"carried to them by {u0}. Integrals of $u$ and {u0} are over the curved domain."
        )
    yield from norm_sentences(runs, problem, View.of(results).relative)
    imported = list(dict.fromkeys(file_of(run) for run in runs if is_imported(run)))
    size = results["config"].get("rate_by", "h")
    h = "$h$" if imported else "the largest diameter $h$"
    if size == "dt":
        yield r"Rates refer to the time step $\Delta t$."
    elif not is_on_one_mesh(runs):
        yield f"Rates refer to {h if size == 'h' else f'$N^{{-1/d}}$, for $N$ {size}'}."
    if imported:
        yield f"The figures of {typewriter(imported)} are imported."
    if versions := escape_latex(" and ".join(versions_of(results))):
        yield f"All {'else ' if imported else ''}was computed with wgcli {versions}."
    else:
        yield f"All was typeset with wgcli {escape_latex(results['version'])}."


def _mismatches(results: Results) -> Iterator[str]:
    """Remarks that u does not solve the stated problem, without which the tables would mislead."""
    for run in results["runs"]:
        for repeats in merge_repeats(run["levels"], lambda x: restore(x, x.get("mismatches", []))):
            remark = phrase(worded(repeats.worst), repeats.extent(run), between=" ")
            yield loose_remark(remark.latex.rstrip()) + "\n"


def _figure(name: str, against: str, is_sloped: bool) -> str:
    axis = "the number of unknowns" if against == "unknowns" else f"${symbol(against.split()[-1])}$"
    axis = r"$\Delta t$" if against == "dt" else axis
    slopes = " The triangles show the expected slopes." if is_sloped and against in SIZES else ""
    # The picture shrinks to fit the page, and never grows.
    picture = rf"\includegraphics{{{name}}}"
    picture = r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{" + picture + "}"
    height = r"\ifdim\height>0.8\textheight 0.8\textheight\else\height\fi"
    return (
        f"\\begin{{figure}}[!htbp]\n\\centering\\resizebox{{!}}{{{height}}}{{%\n{picture}}}\n"
        f"\\caption{{Errors against {axis}.{slopes}}}\n\\end{{figure}}\n"
    )
