"""Each method of a list has a label of its own, and nothing false is said of it."""

import copy
import csv
import json
from pathlib import Path

import pytest

from tests.cli.running import run, run_json
from tests.report.test_latex import compiled, needs_tex
from tests.report.test_plots_and_page import Page
from wgcli import format_results, run_study
from wgcli.report.article import article_text
from wgcli.report.drawing import plots
from wgcli.report.page import page_text
from wgcli.study.results.view import ARRANGEMENTS

METHODS = [
    {"name": "paper", "k": [1, 2], "r": "N+k-1"},
    {"name": "classical", "k": [1, 2], "scheme": "stabilized", "stabilization": "10/h"},
    {"name": "HHO", "k": [0, 1], "scheme": "hho"},
]
ODD_NAME = r"# <b>$\oops{$ & *50%* |_"


def config(methods, levels=(2, 4), norms=("l2",)):
    mesh = {"family": "zigzag", "levels": list(levels)}
    return {"problem": {"exact": "sin(x + y)"}, "mesh": mesh, "method": methods, "norms": [*norms]}


@pytest.fixture(scope="module")
def named():
    return run_study(config(METHODS, norms=("l2", "triple_bar")))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def lines_of(results, table):
    return [" ".join(line.split()) for line in format_results(results, table=table).splitlines()]


def test_a_title_has_the_name_and_what_the_method_has(named):
    lines = lines_of(named, "separate")
    assert "zigzag: classical, k = 2, q = 2, r = auto, stabilized, stabilization = 10/h" in lines
    assert "zigzag: HHO, k = 0, q = 0, hho" in lines
    assert named["verdict"]["findings"][-1]["message"].startswith("zigzag: HHO, k = 1, q = 1, hho:")


def test_names_label_the_rows_and_a_remark_explains_them(named):
    lines = lines_of(named, "stacked")
    assert lines[0] == "Errors and rates: zigzag, q = k" and lines[1].startswith("method k n h ")
    assert lines[-3:] == [
        "paper: r = N+k-1, auto-stabilized.",
        "classical: r = auto, stabilized, stabilization = 10/h.",
        "HHO: hho.",
    ]


def test_a_wide_table_has_rows_for_each_k_and_columns_for_each_method(named):
    lines = lines_of(named, "wide")
    assert lines[2].endswith(2 * " paper rate classical rate HHO rate")
    last = [own["levels"][1] for own in named["runs"]]
    pair = [f"{level['errors']['l2']:.3e} {level['rates']['l2']:.2f}" for level in last]
    wanted = [f"- - - - {pair[4]}", f"{pair[0]} {pair[2]} {pair[5]}", f"{pair[1]} {pair[3]} - -"]
    rows = [line for line in lines if line[1:4] == " 4 "]
    assert [row[0] for row in rows] == ["0", "1", "2"]
    assert all(own in row for own, row in zip(wanted, rows, strict=True))


@pytest.mark.parametrize(
    ("methods", "labels"),
    [
        ([{"name": "A"}, {"name": "B"}], ["A", "B"]),
        ([{"name": "A"}, {"scheme": "hho"}], ["A", "hho"]),
        ([{"name": "hho", "scheme": "hho"}, {"scheme": "hho"}], ["hho", "unnamed hho"]),
        ([{"r": "paper"}, {"scheme": "hho"}], ["r = paper, auto-stabilized", "hho"]),
        ([{"name": "A", "r": [3, 4]}, {"name": "B", "r": 3}], ["A, r = 3", "A, r = 4", "B, r = 3"]),
        ([{"k": [1, 2], "q": ["k", "k+1"]}], ["q = k", "q = k+1"]),
        (
            [{"scheme": "stabilized"}, {"scheme": "stabilized", "stabilization": 5}],
            ["stabilization = default", "stabilization = 5"],
        ),
    ],
)
def test_methods_are_told_apart(methods, labels):
    results = run_study(config(methods))
    assert lines_of(results, "wide")[2].endswith(" ".join(f"{label} rate" for label in labels))
    _, lines = plots.series_of(results, "h")
    assert len({(line.colour, line.marker) for line in lines}) == len(results["runs"])
    legend = {part for x in lines for part in f"{x.colour}, {x.marker}".split(", ")}
    assert legend >= {part for label in labels for part in label.split(", ")}


def test_a_degree_study_has_a_line_for_each_method_and_judges_none_with_one_k():
    results = run_study(config([*METHODS, {"name": "alone", "k": 3}], levels=[4]))
    _, lines = plots.series_of(results, "k")
    found = {line.colour: [k for k, _ in line.points] for line in lines}
    assert found == {"paper": [1, 2], "classical": [1, 2], "HHO": [0, 1], "alone": [3]}
    (failed,) = (check for check in results["verdict"]["findings"] if not check["passed"])
    assert failed["run"] == 6 and "one level gives no rate" in failed["message"]


def test_csv_and_json_lines_have_the_names_as_they_are_printed_and_saved():
    text = json.dumps(config([{"k": 1}, METHODS[1] | {"name": "=1+1"}]))
    printed = run("study", "-", "--format", "csv", input=text).stdout
    rows = [(row["name"], row["stabilization"]) for row in csv.DictReader(printed.splitlines())]
    assert rows == 2 * [("", "")] + 4 * [("'=1+1", "10/h")]
    for name in 2 * ("a.csv", "a.jsonl"):
        run("study", "-", "-o", name, input=text)
    last = run_json("report", "a.jsonl")["runs"][2]
    assert (last["name"], last["stabilization"], last["theory"]["order"]) == ("=1+1", "10/h", 2)


def test_one_solve_has_its_stabilization_and_may_replace_its_own_files():
    run("mesh", "zigzag", "-n", 2, "-o", "m.json")
    for name in 2 * ("a.csv", "a.txt"):
        run("solve", "m.json", "--scheme", "hho", "--stabilization", "3/h", "-o", name)
    assert Path("a.txt").read_text().startswith("m.json: k = 1, q = 1, hho, stabilization = 3/h\n")
    assert Path("a.csv").read_text().startswith("k,q,r,scheme,stabilization,mesh,")


def test_an_article_says_what_each_method_and_norm_is(named):
    text = article_text(named, "f.pdf", None)
    for part in (
        r"for the weak Galerkin schemes, $L^2$ is $\|u-u_0\|$",
        r"for the hybrid high-order method, $L^2$ is $\|u-p\|$",
        "$|||Q_hu-u_h|||$ is $a_h(e,e)^{1/2}$",
        "$N$ for the number of a cell's faces",
        "The stabilization is the weight",
    ):
        assert part in text
    alone = article_text(named | {"runs": named["runs"][4:]}, "f.pdf", None)
    assert r"{$\|u-p\|$}" in alone
    assert r"$\min u_h$" in format_results(named, "latex", columns=["min"])
    assert not any(part in alone for part in ("Galerkin", "u_0", "auto"))


def test_results_are_shown_without_their_plug_in(named):
    results = copy.deepcopy(named | {"runs": named["runs"][2:4], "verdict": None})
    results["config"]["problem"] |= {"equation": "drift", "velocity": 1}
    for own in results["runs"]:
        own |= {"scheme": "mine", "plugins": {"code/mine.py": 64 * "a"}}
        own["levels"][0]["r_max"] += 1
    for name in 2 * ("r.html", "r.tex"):
        run("report", "-", "--report", name, input=json.dumps(results))
    page, article = Page(Path("r.html").read_text()), Path("r.tex").read_text()
    assert {"The plug-in is mine.py.", 64 * "a"} < set(page.texts)
    assert sum(attrs.get("src", "").startswith("data:image/png") for _, attrs in page.tags) == 4
    assert not any(
        part in article + "".join(page.texts) for part in ("Galerkin", "u_0", "r = auto")
    )


@pytest.fixture
def odd(named):
    runs = [own | {"name": ODD_NAME} if own["name"] == "paper" else own for own in named["runs"]]
    return named | {"runs": runs}


def test_a_name_stays_text(odd):
    page = Page(page_text(odd))
    assert ODD_NAME in page.texts
    remark = r"\# &lt;b&gt;\$\\oops{\$ &amp; \*50%\* \|\_: r = N+k-1, auto-stabilized."
    assert remark in format_results(odd, "markdown").splitlines()


@needs_tex
@pytest.mark.parametrize("table", ARRANGEMENTS)
def test_an_article_of_named_methods_compiles(odd, table):
    run("report", "-", "--table", table, "--report", "r.tex", input=json.dumps(odd))
    assert compiled(Path("r.tex").resolve()) == []
