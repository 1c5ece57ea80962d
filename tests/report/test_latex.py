"""LaTeX sets names and numbers as a paper does, and fits the page of `article`."""

import copy
import re
import shutil
import subprocess

import pytest

from tests.cli.running import run, untypeset
from wgcli import format_results, run_study
from wgcli.method import SCALAR_NORMS
from wgcli.report.article import article_text
from wgcli.report.page import page_text
from wgcli.report.typeset import formula, latex_of, number
from wgcli.study.config.sequences import KINDS

needs_tex = pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
ODD_NAME = r"A_long_name_with_50%_&_$5_#1_{x}_~^\input{a}_網格_é_and_WWWWWWWWWWWWWWWWWWWWWW.msh"


@pytest.fixture(scope="module")
def sweep():
    problem = {"exact": "exp(x)*sin(y)", "diffusion": "eps", "parameters": {"eps": [1, 1e-6]}}
    mesh = {"family": "box", "levels": [2, 4]}
    config = {
        "problem": problem,
        "mesh": mesh,
        "method": {"k": [1, 2, 3]},
        "norms": [*SCALAR_NORMS],
    }
    return run_study(config)


def compiled(path):
    """The complaints of pdflatex."""
    command = ["pdflatex", "-interaction=nonstopmode", "-no-shell-escape", path.name]
    done = subprocess.run(command, cwd=path.parent, capture_output=True, stdin=subprocess.DEVNULL)
    log = done.stdout.decode(errors="replace")
    assert done.returncode == 0, log
    return re.findall(r"Overfull.*|.*too large.*|.*Missing character.*", log)


@pytest.mark.parametrize(
    ("text", "code"),
    [
        ("-(x+1)^2/(2*eps)", r"$-(x+1)^{2}/(2\varepsilon)$"),
        ("a/b*c - 2*3", r"$a/b\cdotc-2\cdot3$"),
        ("x-(y-1e-6)", r"$x-(y-10^{-6})$"),
        ("sin(pi*x)^beta_1", r"$\sin(\pix)^{\beta_{1}}$"),
        (r"50% \x", r"50\%\textbackslash{}x"),
    ],
)
def test_a_formula_keeps_its_meaning(text, code):
    assert re.sub(r"\\allowbreak| ", "", latex_of(formula(text))) == code


def test_names_and_numbers_are_typeset(sweep):
    assert latex_of(number("2.220e-02")) == r"$2.220{\times}10^{-2}$"
    text = format_results(sweep, "latex", table="stacked")
    assert all(part in text for part in (r"$\varepsilon$", "$10^{-6}$", r"$\|u-u_0\|$"))
    assert not re.search(r"\de[-+]\d|l2|h1", re.sub(r"\\par\\smallskip.*", "", text))
    for level in (level for each in sweep["runs"] for level in each["levels"]):
        assert all(f"{error:.3e}" in untypeset(text) for error in level["errors"].values())


@needs_tex
@pytest.mark.parametrize("size", [10, 12])
def test_every_table_fits_the_page(sweep, size, tmp_path):
    named = copy.deepcopy(sweep)
    for each in named["runs"]:
        each["family"] = ODD_NAME
        for index, level in enumerate(each["levels"]):
            level |= {"n": None, "mesh": f"{index}{ODD_NAME}", "uncertain": {"h1": ODD_NAME}}
    texts = [
        format_results(results, "latex", table=table, **more)
        for table in ("separate", "stacked", "wide")
        for results, more in ((sweep, {"relative": True, "columns": ["min", "flux"]}), (named, {}))
    ]
    head = rf"\documentclass[{size}pt]{{article}}\usepackage{{booktabs}}\begin{{document}}"
    path = tmp_path / "paper.tex"
    path.write_text("\n\\clearpage\n".join([head, *texts, r"\end{document}"]), encoding="utf-8")
    assert compiled(path) == []


def test_an_article_has_the_problem_both_tables_and_the_figure(sweep):
    results = sweep | {"config": sweep["config"] | {"table": "wide"}}
    text = article_text(results, "a-figure.pdf", None)
    assert r"-\nabla\cdot(a\nabla u)=f" in text and "{a-figure.pdf}" in text
    assert "Errors and rates" in text and "Summary" in text


@pytest.mark.parametrize("key", sorted({*KINDS["family"]} - {"levels", "dim", "domain"}))
def test_an_article_states_each_option_that_shapes_its_meshes(key, sweep):
    runs = [own | {"levels": []} for own in sweep["runs"]]
    results = sweep | {"runs": runs, "config": sweep["config"] | {"mesh": {key: 3}}}
    assert rf"The meshes have \texttt{{{key}: 3}}." in article_text(results, "a-figure.pdf", None)


def test_reports_state_the_convection_and_the_interfaces(sweep):
    terms = {"convection": ["2+y", 1], "interfaces": [{"between": ["<b>_%", "else"], "jump": "y"}]}
    results = sweep | {"config": sweep["config"] | {"problem": sweep["config"]["problem"] | terms}}
    results["runs"] = [own | {"levels": []} for own in sweep["runs"]]
    text, page = article_text(results, "a-figure.pdf", None), page_text(results)
    assert r"+b\cdot\nabla u=f" in text and "$u_A-u_B=y$" in text and r"\_\%" in text
    assert "+ b·∇u = f" in page and "[2+y, 1]" in page and "u_A − u_B = y" in page
    assert "A: &lt;b&gt;_% and B: else" in page


@needs_tex
def test_an_article_compiles_whatever_its_name_and_data(tmp_path):
    config = """
    problem:
      source: {x < 0.5: sqrt(1+x^2)*abs(y-2), else: 1e-3}
      diffusion: [[2, 0], [0, 1+x]]
      convection: [-1-y, 1/2]
      interfaces: [{between: [x < 0.5, else], jump: y*(1-y)}]
      boundary: [{on: x == 0, type: robin, alpha: 2, value: y}, {on: y > 0.99, type: neumann}]
    mesh: {family: box, levels: [2, 4], breaks: {x: [0, 1/2, 1]}}
    """
    run("study", "-", "--report", tmp_path / "my section.tex", input=config)
    assert "The meshes have \\texttt{breaks" in (tmp_path / "my section.tex").read_text()
    assert compiled(tmp_path / "my section.tex") == []
