"""Several files in one table, plot or report, unless their figures cannot be compared."""

import csv
import json
import math
import shutil
from pathlib import Path

import pytest

from tests.cli.running import ROOT, run, run_json
from tests.report.test_latex import compiled, needs_tex
from tests.report.test_plots_and_page import Page
from wgcli import run_study
from wgcli.report.drawing import plots
from wgcli.study.results.view import ARRANGEMENTS, FORMATS

FEM = "h,l2\n1/2,0.3200\n1/4,0.08000\n1/8,0.02000\n"
EPS = {"exact": "sin(x + y)", "diffusion": "eps"}


def save(name, problem=None, mesh=(), **config):
    mesh = {"family": "zigzag", "levels": [2, 4, 8], **dict(mesh)}
    config = {"problem": problem or {"exact": "sin(x + y)"}, "mesh": mesh, "norms": ["l2"]} | config
    results = run_study(config)
    Path(name).write_text(json.dumps(results))
    return results


@pytest.fixture(autouse=True)
def a(folder):
    Path("fem.csv").write_text(FEM)
    return save("a.json", method={"k": [1, 2]}, norms=["l2", "h1"])


def report(*arguments):
    return [" ".join(line.split()) for line in run("report", *arguments).stdout.splitlines()]


def refusal(*arguments, **options):
    return run("report", *arguments, status=2, **options).stderr


def figures(results, place, level):
    own = results["runs"][place]["levels"][level]
    return f"{own['errors']['l2']:.3e} {own['rates']['l2']:.2f}"


def has_row(lines, start, middle):
    return any(line.startswith(start) and middle in line for line in lines)


def test_two_studies_stand_side_by_side_with_their_own_levels_and_norms(a):
    b = save("b.json", mesh={"levels": [1, 2, 4]}, method={"k": [0, 1], "scheme": "hho"})
    lines = report("a.json", "b.json", "--table", "wide")
    assert lines[0] == "Errors and rates: zigzag, q = k" and ".json" not in "".join(lines)
    assert lines[2].endswith(
        "r = auto, auto-stabilized rate hho rate r = auto, auto-stabilized rate"
    )
    assert has_row(lines, "1 4 ", f"{figures(a, 0, 1)} {figures(b, 1, 2)}")
    keys = [line[:3] for line in lines if line[0].isdigit()]
    assert keys == ["0 1", "0 2", "0 4", "1 1", "1 2", "1 4", "1 8", "2 2", "2 4", "2 8"]


def test_imported_rows_have_nothing_of_their_neighbours(a):
    lines = report("a.json", "fem.csv", "--table", "stacked", "--columns", "cells,r,min,flux")
    assert lines[0] == "Errors and rates"
    (row,) = (line for line in lines if line.startswith("fem.csv - 1.250e-01"))
    assert [word for word in row.split() if word != "-"][2:] == ["2.000e-02", "2.00"]
    assert sum(line.startswith("expected") for line in lines) == 2
    assert "auto-stabilized: zigzag, q = k, r = auto." in lines


def test_rows_are_matched_by_n_or_else_by_h_and_never_by_their_order(a):
    assert has_row(report("a.json", "fem.csv", "--table", "wide"), "2.500e-01", "- - - - 8.000e-02")
    Path("n.csv").write_text("k,n,h,l2\n1,2,1/2,0.3200\n1,4,1/4,0.08000\n")
    lines = report("a.json", "n.csv", "--table", "wide")
    assert has_row(lines, "1 4 3.536e-01 2.500e-01 ", f"{figures(a, 0, 1)} 8.000e-02 2.00")


@pytest.mark.parametrize("table", ARRANGEMENTS)
def test_a_saved_comparison_shows_the_same_and_may_replace_its_own_files(table):
    save("b.json", mesh={"perturb": 0.1}, method={"name": "rough"})
    shown = ("a.json", "b.json", "fem.csv", "--table", table)
    for suffix in 2 * ("json", "jsonl", "csv", "md", "tex", "txt"):
        run("report", *shown, "-o", f"all.{suffix}")
    for format in FORMATS:
        text = run("report", *shown, "--format", format).stdout
        assert run("report", "all.json", "--format", format).stdout == text
        assert format == "json" or run("report", "all.jsonl", "--format", format).stdout == text
    errors = [
        [[level["errors"] for level in own["levels"]] for own in run_json("report", name)["runs"]]
        for name in ("all.json", "all.csv")
    ]
    assert errors[0] == errors[1]


def test_the_same_run_in_two_files_is_labelled_by_file():
    Path("old").mkdir()
    shutil.copy("a.json", "old/a.json")
    lines = run("report", "a.json", "--format", "jsonl").stdout
    text = run("report", "a.json", "old/a.json", "-", "--table", "wide", input=lines).stdout
    assert "a.json rate old/a.json rate stdin rate" in " ".join(text.split())
    run("report", "a.json", "fem.csv", "-o", "all.json")
    files = [own["source"]["file"] for own in run_json("report", "all.json", "a.json")["runs"]]
    assert files == [*2 * ["a.json in all.json"], "fem.csv", *2 * ["a.json"]]


@pytest.mark.parametrize(
    ("changes", "remark"),
    [
        ({"mesh": {"perturb": 0.1}}, "perturb: 0 in a.json; 0.1 in b.json."),
        ({"method": {"k": 3, "quadrature": 9}}, "quadrature: the default in a.json; 9 in b.json."),
    ],
)
def test_a_difference_that_no_label_shows_is_told(changes, remark):
    save("b.json", **{"method": {"k": 3}} | changes)
    lines = report("a.json", "b.json", "--table", "stacked")
    assert has_row(lines, "3 b.json 8 ", "") and lines[-1] == f"The files differ in {remark}"
    assert remark in run("report", "a.json", "b.json", "--format", "csv").stderr


def test_parameters_that_differ_become_a_sweep():
    save("b.json", EPS | {"parameters": {"eps": 1}})
    c = save("c.json", EPS | {"parameters": {"eps": [0.1, 0.01]}})
    assert has_row(report("b.json", "c.json", "--table", "stacked"), "0.01 8 ", figures(c, 1, 2))
    rows = csv.DictReader(run("report", "b.json", "c.json", "--format", "csv").stdout.splitlines())
    assert [float(row["eps"]) for row in rows][::3] == [1, 0.1, 0.01]
    _, lines = plots.series_of(run_json("report", "b.json", "c.json"), "eps")
    assert [x for x, _ in lines[0].points] == [0.01, 0.1, 1]


def test_runs_on_one_mesh_each_say_which_mesh():
    save("b.json", mesh={"levels": [2]}, method={"k": [1, 2]})
    save("c.json", mesh={"levels": [4]}, method={"k": [3]})
    lines = report("b.json", "c.json")
    assert "n =" not in lines[0] and [line[:3] for line in lines[3:]] == ["2 1", "2 2", "4 3"]


def test_all_rates_refer_to_one_size(a):
    save("steps.json", mesh={"levels": [2], "adapt": {"steps": 2}})
    coarse, fine = a["runs"][0]["levels"][1:]
    rate = 2 * math.log(
        coarse["errors"]["l2"] / fine["errors"]["l2"], fine["unknowns"] / coarse["unknowns"]
    )
    both = run_json("report", "a.json", "steps.json")
    assert both["runs"][0]["levels"][2]["rates"]["l2"] == pytest.approx(rate, rel=1e-12)
    for table in ARRANGEMENTS:
        text = " ".join(report("a.json", "steps.json", "--table", table))
        assert "The rates of a.json are computed anew, against the number of unknowns." in text
    assert "Give fem.csv the columns 'unknowns' and 'dim'" in refusal("steps.json", "fem.csv")
    save("cells.json", rate_by="cells")
    assert run_json("report", "cells.json", "fem.csv")["config"]["rate_by"] == "h"


def test_relative_and_absolute_errors_are_not_mixed(a):
    save("b.json", relative=True, method={"k": 3})
    assert "rel." not in "".join(report("a.json", "b.json"))
    levels = [
        own["levels"][0] for own in run_json("report", "a.json", "b.json", "--relative")["runs"]
    ]
    assert all(x["relative_errors"]["l2"] == x["errors"]["l2"] / x["u_norms"]["l2"] for x in levels)
    assert "fem.csv has a run with no relative errors" in refusal("b.json", "fem.csv")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"problem": {"exact": "x^3"}}, "problem.exact: sin(x + y) in a.json, and x^3 in b.json"),
        ({"problem": {"exact": "sin(x+y)", "reaction": 1}}, "reaction: not given in a.json, and 1"),
        ({"mesh": {"domain": "l-shape"}}, "domain: unit in a.json, and l-shape in b.json"),
        ({"mesh": {"dim": 3, "levels": [2]}}, "the dimension: 2 in a.json, and 3 in b.json"),
    ],
)
def test_other_problems_are_labelled_by_file_and_not_stated_as_one(changes, message):
    b = save("b.json", **changes)
    message = message.replace(", and", ";")
    for table in ("separate", "stacked", "wide"):
        text = " ".join(report("a.json", "b.json", "--table", table))
        assert message in text and f"{b['runs'][0]['levels'][0]['errors']['l2']:.3e}" in text
    run("report", "a.json", "b.json", "--report", "r.tex", "--plot", "p.png", "-o", "both.json")
    run("report", "both.json", "--report", "r.html")
    is_one_problem = "domain" in message
    assert ("We solve" in Path("r.tex").read_text()) == is_one_problem
    assert ("<h2>Problem</h2>" in Path("r.html").read_text()) == is_one_problem


def test_what_cannot_be_done_is_refused_and_no_input_is_replaced():
    released = ROOT / "tests" / "released" / "0.2.0"
    assert "solve.json holds one mesh" in refusal("a.json", released / "solve.json")
    assert "file.csv has estimates" in refusal("a.json", released / "file.csv")
    assert "./a.json is the same file as a.json" in refusal("a.json", "./a.json")
    assert "given twice" in refusal("-", "-", input=FEM)
    assert "has no meshes" in refusal("a.json", "fem.csv", "--save-mesh", "m.json")
    assert "fem.csv does not give" in refusal("a.json", "fem.csv", "--against", "unknowns")
    for name in ("a.json", "fem.csv"):
        assert "already read" in refusal("a.json", "fem.csv", "-o", name)
    assert Path("fem.csv").read_text() == FEM


@pytest.mark.parametrize("release", ["0.1.0", "0.2.0"])
@pytest.mark.parametrize("name", ["family", "file"])
def test_the_files_of_earlier_releases_can_be_compared(release, name):
    paths = [
        ROOT / "tests" / "released" / release / f"{name}.{x}" for x in ("json", "jsonl", "csv")
    ]
    runs = run_json("report", *paths)["runs"]
    rates = [own["fitted"]["l2"] for own in runs]
    assert rates == pytest.approx(3 * rates[: len(runs) // 3])
    assert report(*paths, "--table", "wide")


def test_a_plot_has_the_imported_points_and_no_slope_for_them():
    title, lines = plots.series_of(run_json("report", "a.json", "fem.csv"), "h")
    assert (title, lines[-1].colour, lines[-1].slope) == ("", "fem.csv", 0)
    assert lines[-1].points == [(0.5, 0.32), (0.25, 0.08), (0.125, 0.02)]
    assert (lines[0].colour, lines[0].slope) == ("zigzag, auto-stabilized, k = 1", 2)


def test_a_degree_study_and_imported_degrees_share_a_panel():
    save("b.json", mesh={"levels": [4]}, method={"k": [1, 2]})
    Path("hp.csv").write_text("k,h,l2\n2,1/4,0.01\n1,1/4,0.1\n")
    _, lines = plots.series_of(run_json("report", "b.json", "hp.csv"), "k")
    labels = [("", "zigzag n=4, auto-stabilized"), ("", "h=0.25, hp.csv")]
    assert [(line.family, line.colour) for line in lines] == labels
    assert lines[1].points == [(1, 0.1), (2, 0.01)]


def test_each_run_has_the_mesh_of_its_own_file():
    save("b.json", mesh={"perturb": 0.2})
    run("report", "a.json", "b.json", "--save-mesh", "m.json")
    run("report", "b.json", "--save-mesh", "own.json")
    texts = [Path(f"{name}.json").read_text() for name in ("m-1", "m-3", "own")]
    assert texts[0] != texts[1] == texts[2]


def test_reports_of_a_csv_file_state_no_problem_and_no_method():
    for name in 2 * ("r.html", "r.tex"):
        run("report", "fem.csv", "--report", name)
    page, article = Path("r.html").read_text(), Path("r.tex").read_text()
    assert "8.000e-02" in Page(page).texts and r"{$L^2$}" in article
    for claim in ("Galerkin", "expected", "We solve", "equation", "u_0", "computed with"):
        assert claim not in article + "".join(Page(page).texts)


@needs_tex
@pytest.mark.parametrize("table", ARRANGEMENTS)
def test_an_article_of_several_files_compiles(table):
    Path("a_$1%.csv").write_text(FEM)
    for _ in range(2):
        run("report", "a.json", "a_$1%.csv", "--table", table, "--report", "r.tex")
    assert compiled(Path("r.tex").resolve()) == []
