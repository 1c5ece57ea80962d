"""Sweeps over parameters and degrees, and studies with no config."""

import csv
import io
import json
import math
from pathlib import Path

import pytest

from tests.cli.running import run, run_json
from tests.study.samples import figures
from wgcli import read_mesh

SWEEP = """\
problem:
  parameters: {w: [1, 3/2], eps: [0.1, 0.01], twice: 2*eps}
  exact: exp(x/w)*sin(y)
  diffusion: twice
  reaction: 1
mesh:
  family: box
  domain: [[0, w], [0, 1]]
  breaks: {y: [0, eps, 1]}
  levels: [2, 4]
norms: [l2, h1]
"""
CASES = [(1, 0.1), (1, 0.01), (1.5, 0.1), (1.5, 0.01)]
LINE = ["study", "--exact", "sin(pi*x)*sin(pi*y)", "--family", "zigzag", "--levels", "2,4,8"]
DEGREES = ["study", "--exact", "exp(x)*sin(3*y)", "--family", "zigzag", "--levels", "2"]


@pytest.fixture(autouse=True)
def config(folder):
    Path("s.yaml").write_text(SWEEP)


def test_each_run_of_a_sweep_is_the_study_with_those_values_written_out():
    runs = run_json("study", "s.yaml")["runs"]
    assert [r["parameters"] for r in runs] == [{"w": w, "eps": e, "twice": 2 * e} for w, e in CASES]
    for swept, (w, eps) in zip(runs, CASES, strict=True):
        problem = {"exact": f"exp(x/{w})*sin(y)", "diffusion": 2 * eps, "reaction": 1}
        mesh = {"family": "box", "domain": [[0, w], [0, 1]], "breaks": {"y": [0, eps, 1]}}
        config = json.dumps({"problem": problem, "mesh": mesh | {"levels": [4]}})
        (alone,) = run_json("study", "-", "--norms", "l2,h1", input=config)["runs"][0]["levels"]
        assert swept["levels"][1]["errors"] == pytest.approx(alone["errors"], rel=1e-9)
        assert swept["levels"][1]["h"] == pytest.approx(math.hypot(w / 4, (1 - eps) / 2))


def test_a_grading_and_an_expected_order_follow_their_parameter():
    config = """
    problem: {parameters: {g: [1, 2]}, exact: r^(1/3)}
    mesh: {family: box, grading: g, levels: [8, 16]}
    norms: [h1]
    rate_by: cells
    expect: {h1: g/3, tolerance: 0.05}
    """
    runs = run_json("study", "-", "--check", input=config)["runs"]
    assert [each["expected"]["h1"] for each in runs] == [1 / 3, 2 / 3]
    rates = [each["levels"][1]["rates"]["h1"] for each in runs]
    assert rates == pytest.approx([1 / 3, 2 / 3], abs=0.05)


def test_a_sweep_is_resumed_read_back_and_computed_again():
    run("study", "s.yaml", "--set", "problem.parameters.eps=0.01", "--resume", "levels")
    whole = run("study", "s.yaml", "--resume", "levels", "-o", "a.json", "--save-mesh", "m.json")
    assert "Reused 4" in whole.stderr
    saved = json.loads(Path("a.json").read_text())
    assert figures(run_json("study", "-", input=json.dumps(saved["config"]))) == figures(saved)
    lines = run("report", "a.json", "--format", "jsonl").stdout
    assert run("report", "-", input=lines).stdout == whole.stdout
    rows = csv.DictReader(io.StringIO(run("report", "a.json", "--format", "csv").stdout))
    assert [(float(row["w"]), float(row["eps"])) for row in rows][::2] == CASES
    widths = [read_mesh(f"m-{number}.json").points[:, 0].max() for number in (1, 2, 3, 4)]
    assert widths == [w for w, _ in CASES]


@pytest.mark.parametrize(
    ("assignment", "message"),
    [
        ("eps=[]", "the list is empty"),
        ("eps=0.1, 0.01", "Write [0.1, 0.01]"),
        ("eps=[0.1, [1]]", "give numbers or expressions"),
        ("eps=[0.1, 2]", "This is with w = 1, eps = 2"),
        ("esp=[1, 2]", "no expression uses a parameter 'esp'"),
    ],
)
def test_a_bad_value_is_refused_before_any_solve(assignment, message):
    result = run("study", "s.yaml", "--set", f"problem.parameters.{assignment}", status=2)
    assert message in result.stderr and result.stdout == ""


def test_a_degree_study_is_one_table_with_a_row_for_each_k():
    result = run(*DEGREES, "-k", "1,2,3,4", "--check", "-o", "a.json")
    _, header, _, *rows = map(str.split, result.stdout.splitlines())
    assert header[0] == "k" and "rate" not in header and "errors fall" in result.stderr
    for k, row in enumerate(rows, 1):
        (level,) = run_json(*DEGREES, "-k", k)["runs"][0]["levels"]
        assert (row[0], row[header.index("l2")]) == (str(k), f"{level['errors']['l2']:.3e}")
    assert len(rows) == 4


def test_a_degree_study_whose_errors_do_not_fall_fails_its_check():
    wrong = run(*DEGREES, "-k", "1,2,3", "-q", "0", "--check", status=1)
    assert "error is not below that of k = 1" in wrong.stderr


def test_options_alone_give_the_study_of_the_config():
    assert run(*LINE, "--norms", "l2,h1").stdout == run("study", "study.yaml").stdout


def test_options_override_a_config():
    options = ["--family", "simplex", "--dim", "3", "--levels", "1,2", "--exact", "x*y*z"]
    options += ["-k", "2,3", "-q", "k-1", "-r", "k+2", "--scheme", "projected", "--norms", "h1"]
    runs = run_json("study", "study.yaml", *options)["runs"]
    assert [(r["k"], r["q"], r["levels"][0]["r_min"]) for r in runs] == [(2, 1, 4), (3, 2, 5)]
    assert [level["cells"] for level in runs[0]["levels"]] == [6, 48]
    quadratic, cubic = (each["levels"][1]["errors"]["h1"] for each in runs)
    assert quadratic > 1e-3 and cubic < 1e-11


@pytest.mark.parametrize(
    "words",
    [
        ["--files", "m*.json"],
        ["--files", "m2.json,m4.json"],
        ["--files", "m2.json", "m4.json"],
        ["--files", "m2.json", "--files", "m4.json"],
        ["--files", "m2.json", "m4.json", "study.yaml"],
    ],
)
def test_files_are_taken_as_a_pattern_a_list_or_what_a_shell_makes_of_one(words):
    for n in (2, 4):
        run("mesh", "box", "-n", n, "-o", f"m{n}.json")
    (only,) = run_json("study", "--exact", "x^2", *words)["runs"]
    assert [level["cells"] for level in only["levels"]] == [4, 16]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ([], "--family"),
        (["--family", "box", "--files", "a.msh"], "--files"),
        (["--family", "box", "--levels", "4,x"], "--levels"),
        (["--family", "box", "--exact", "sin(x"], "--exact"),
        (["--family", "box", "--plot", "a.png", "--against", "eps"], "h, unknowns, dt, k"),
    ],
)
def test_a_bad_option_is_named(words, message):
    result = run("study", *words, status=2)
    assert message in result.stderr and result.stdout == ""
