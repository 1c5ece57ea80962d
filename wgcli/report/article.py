"""A whole study as the numerical section of a paper: a LaTeX document that compiles as it is."""

from collections.abc import Iterator, Mapping
from typing import Any

from wgcli.report.drawing.series import SIZES, axes_for
from wgcli.report.tabular.latex import latex_tables, loose_remark
from wgcli.report.tabular.remarks import worded
from wgcli.report.tabular.tables import Sheet, study_tables
from wgcli.report.typeset import escape_latex, formula, latex_of, norm_name, phrase, symbol
from wgcli.study.results.findings import merge_repeats, restore
from wgcli.study.results.relative import shown_error
from wgcli.study.results.schema import Results, has_diffusion, levels_of, parameter_text
from wgcli.study.results.traits import Sort, is_on_one_mesh
from wgcli.study.results.view import View

_SYMBOLS = {"exact": "u", "diffusion": "a", "convection": "b", "reaction": "c", "source": "f"}
# The keys that change a family's meshes, which the tables do not show, with their defaults.
_PLAIN_MESH = {
    "perturb": 0, "lloyd": 0, "seed": 0, "grading": 1, "breaks": {}, "curves": [], "adapt": None,
}  # fmt: skip
_LONGEST_ROW = 32  # signs, of a matrix that is set as one: it cannot break across lines
_FLUX = r"a\nabla u\cdot n"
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
    """If it has a plot, it includes the file named `figure`, from its own folder."""
    runs, view = results["runs"], View.of(results)
    tables = study_tables(results)
    if tables and view.table != "separate" and not is_on_one_mesh(runs):
        sheet = Sheet(results)
        if sheet.varying(Sort.PARAMETER):
            across = sheet.varying(Sort.METHOD) if view.table == "wide" else []
            tables.append(sheet.summary(across))
    sentences = "\n".join([*_problem(results["config"].get("problem", {})), *_method(results)])
    parts = [_PREAMBLE + f"{{\\sloppy\n{sentences}\\par}}\n", latex_tables(tables)]
    parts += dict.fromkeys(_mismatches(results))
    if has_plot(results):
        parts.append(_figure(figure, against or axes_for(runs)[0], not is_on_one_mesh(runs)))
    return "\n".join([*parts, "\\end{document}\n"])


def _equation(left: str, value: Any) -> str:
    """In pieces, if the value has them."""
    if isinstance(value, Mapping):
        where = {name: "elsewhere" if name == "else" else f"on {_code(name)}" for name in value}
        return " and ".join(f"{_equation(left, piece)} {where[n]}" for n, piece in value.items())
    return f"${left}={{}}${_value(value)}".replace("{}$$", "")


def _value(value: Any) -> str:
    if not isinstance(value, list):
        return latex_of(formula(parameter_text(value)))
    if all(isinstance(row, list) and len(str(row)) <= _LONGEST_ROW for row in value):
        rows = r"\\".join("&".join(rf"\mbox{{{_value(x)}}}" for x in row) for row in value)
        return rf"$\left(\begin{{array}}{{{'c' * len(value)}}}{rows}\end{{array}}\right)$"
    return "[" + ", ".join(map(_value, value)) + "]"


def _code(selector: Any) -> str:
    names = selector if isinstance(selector, list) else [selector]
    return ", ".join(rf"\texttt{{{escape_latex(str(name))}}}" for name in names)


def _problem(problem: Mapping[str, Any]) -> Iterator[str]:
    operator = r"-\nabla\cdot(a\nabla u)" if "diffusion" in problem else r"-\Delta u"
    data = [_equation(name, problem[key]) for key, name in _SYMBOLS.items() if key in problem]
    for name, value in problem.get("parameters", {}).items():
        values = value if isinstance(value, list) else [value]
        data.append(", ".join([_equation(symbol(name), values[0]), *map(_value, values[1:])]))
    operator += r"+b\cdot\nabla u" * ("convection" in problem)
    equation = operator + "+cu" * ("reaction" in problem) + "=f"
    yield f"We solve ${equation}$" + f" with {'; '.join(data)}" * bool(data) + "."
    flux = _FLUX if "diffusion" in problem else _FLUX[1:]
    for rule in problem.get("boundary", ()):
        left = {"dirichlet": "u", "neumann": flux}.get(rule["type"], rf"{flux}+\alpha u")
        given = _equation(left, rule["value"]) if "value" in rule else f"${left}$ is given"
        alpha = ", with " + _equation(r"\alpha", rule["alpha"]) if "alpha" in rule else ""
        yield f"On {_code(rule['on'])}, {given}{alpha}."
    given = _equation("u", problem["dirichlet"]) if "dirichlet" in problem else "$u$ is given"
    yield f"On {'any other' if problem.get('boundary') else 'the'} boundary, {given}."
    for rule in problem.get("interfaces", ()):
        yield _interface(rule, "a" * ("diffusion" in problem), "exact" in problem)
    yield "All other data " + ("follow from $u$." if "exact" in problem else "are zero.")


def _interface(rule: Mapping[str, Any], a: str, has_exact: bool) -> str:
    first, second = ("the rest" if side == "else" else _code(side) for side in rule["between"])
    lefts = {"jump": "u_A-u_B", "flux_jump": rf"({a}\nabla u_A-{a}\nabla u_B)\cdot n"}
    jumps = [
        f"${left}$ is given" if has_exact and key not in rule else _equation(left, rule.get(key, 0))
        for key, left in lefts.items()
    ]
    sides = f"Between $A$ ({first}) and $B$ ({second})"
    return f"{sides}, {' and '.join(jumps)}, with $n$ from $A$ into $B$."


def _method(results: Results) -> Iterator[str]:
    mesh, config = results["config"].get("mesh", {}), results["config"]
    if (levels := levels_of(results)) and (domain := mesh.get("domain")):
        cube = f"$(0,1)^{{{levels[0]['dim']}}}$"
        text = str(domain).replace("'", "")
        yield f"The domain is {cube if domain == 'unit' else _code(text)}."
    shaping = [
        key for key, plain in _PLAIN_MESH.items() if mesh.get(key, plain) not in (plain, None)
    ]
    if shaping:
        options = [f"{key}: {mesh[key]}".replace("'", "") for key in shaping]
        yield f"The meshes have {_code(options)}."
    yield (
        r"The weak Galerkin solution $u_h=\{u_0,u_b\}$ has degree $k$ in the cells and $q$ on the "
        r"faces, and its weak gradient $\nabla_w u_h$ has degree $r$."
    )
    if "convection" in config.get("problem", {}):
        yield "The convection is upwinded."
    weighted = has_diffusion(results)
    names = [latex_of(norm_name(norm, weighted)) for norm in results["runs"][0]["expected"]]
    divided = ", each divided by the same norm of $u$" * View.of(results).relative
    yield f"The tables give {', '.join(names)}{divided}."
    if any(name.endswith("_a$") for name in names):
        yield r"Here $\|v\|_a=\|a^{1/2}v\|$."
    size = config.get("rate_by", "h")
    size = "the largest diameter $h$" if size == "h" else f"$N^{{-1/d}}$, for $N$ {size}"
    if not is_on_one_mesh(results["runs"]):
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
    slopes = " The triangles show the expected slopes." * (has_slopes and against in SIZES)
    picture = rf"\includegraphics{{{name}}}"  # which shrinks to fit, and never grows
    picture = r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{" + picture + "}"
    height = r"\ifdim\height>0.8\textheight 0.8\textheight\else\height\fi"
    return (
        f"\\begin{{figure}}[!htbp]\n\\centering\\resizebox{{!}}{{{height}}}{{%\n{picture}}}\n"
        f"\\caption{{Errors against {axis}.{slopes}}}\n\\end{{figure}}\n"
    )
