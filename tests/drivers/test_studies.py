"""Time, nonlinear problems and eigenvalues, with all that a study offers."""

import json
import re
import shutil
from xml.etree import ElementTree

import meshio
import numpy as np
import pytest

import wgcli
from tests.cli.running import run, run_json
from tests.report.test_latex import compiled
from wgcli.cli import console
from wgcli.study.run import levels

MESH = {"family": "zigzag", "levels": [4, 8]}
IN_TIME = {"end": 1, "scheme": ["backward-euler", "bdf2"], "steps": [8, 16]}
CONFIGS = {
    "heat": {
        "problem": {"exact": "exp(-t)*sin(x + y)"},
        "time": {"end": 1, "scheme": "bdf2", "steps": "2*n"},
        "mesh": MESH,
        "norms": ["h1", "l2_max"],
    },
    "in time": {
        "problem": {"exact": "exp(t)*x"},
        "time": IN_TIME,
        "mesh": MESH | {"levels": [2]},
        "norms": ["l2"],
    },
    "nonlinear": {
        "problem": {"exact": "sin(x + y)", "diffusion": "1 + c*u^2", "parameters": {"c": [1, 2]}},
        "mesh": MESH,
    },
    "eigenvalues": {"problem": {"eigenvalues": ["2*pi^2", "5*pi^2"]}, "mesh": MESH},
    "estimated eigenvalues": {"problem": {"eigenvalues": 2}, "mesh": MESH},
}


def figures(results):
    names = ("errors", "rates", "steps", "dt", "newton", "eigenvalues")
    return [[[level.get(n) for n in names] for level in own["levels"]] for own in results["runs"]]


@pytest.mark.parametrize("name", CONFIGS)
def test_results_are_checked_resumed_saved_and_reported(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    config = json.dumps(CONFIGS[name])
    first = run("study", "-", "--check", "--resume", "levels", "-o", "a.json", input=config)
    saved = json.loads((tmp_path / "a.json").read_text())
    again = run("study", "-", "--resume", "levels", "--format", "json", input=config)
    assert "Reused" in again.stderr
    assert figures(json.loads(again.stdout)) == figures(saved)
    assert figures(run_json("study", "-", input=json.dumps(saved["config"]))) == figures(saved)
    assert run("report", "a.json").stdout == first.stdout

    run("report", "a.json", "-o", "a.jsonl", "--plot", "a.png", "--report", "a.html")
    assert figures(run_json("report", "a.jsonl")) == figures(saved)
    run("report", "a.json", "-o", "a.csv", "--report", "a.tex")
    imported = run_json("report", "a.csv")
    for own, other in zip(imported["runs"], saved["runs"], strict=True):
        assert own["levels"][-1]["rates"] == pytest.approx(other["levels"][-1]["rates"])
    if shutil.which("pdflatex"):
        assert compiled(tmp_path / "a.tex") == []


def test_jobs_give_the_same_figures():
    config = json.dumps(CONFIGS["in time"])
    alone = run_json("study", "-", input=config)
    assert figures(run_json("study", "-", "--jobs", 2, input=config)) == figures(alone)


@pytest.mark.parametrize(
    "change",
    ["time.end=2", "time.scheme=crank-nicolson", "time.steps=n", "problem.capacity=2"],
)
def test_resume_tells_other_steps_apart(change, tmp_path):
    options = ("study", "-", "--resume", tmp_path / "levels")
    run(*options, input=json.dumps(CONFIGS["heat"]))
    assert "Reused" not in run(*options, "--set", change, input=json.dumps(CONFIGS["heat"])).stderr


@pytest.mark.parametrize(("steps", "expected"), [("n", 1), ("n^2", 2), ("1/h^3", 3), (5, 3)])
def test_the_expected_order_is_the_lesser_of_space_and_time(steps, expected):
    config = {"problem": {"exact": "t*x"}, "mesh": MESH | {"levels": [2]}, "method": {"k": 2}}
    config["time"] = wgcli.Time(1, "backward-euler", steps)
    assert wgcli.run_study(config)["runs"][0]["expected"]["l2"] == expected


def test_curves_limit_the_order_of_an_eigenvalue():
    mesh = {"family": "simplex", "domain": "disk", "levels": [8, 16]}
    config = {"problem": {"eigenvalues": [5.783185962946785]}, "mesh": mesh, "method": {"k": 3}}
    (own,) = wgcli.run_study(config)["runs"]
    assert own["expected"] == {"lambda1": 5}
    assert own["levels"][-1]["rates"]["lambda1"] == pytest.approx(5, abs=0.3)


@pytest.mark.parametrize(
    ("given", "exact", "more"),
    [
        (
            {"initial": "sin(pi*x)", "dirichlet": 0},
            "exp(-pi^2*t)*sin(pi*x)",
            {"time": {"end": 0.1}},
        ),
        (
            {"initial": "sin(pi*x)", "dirichlet": 0},
            "exp(-pi^2*t)*sin(pi*x)",
            {"time": {"end": 0.1, "scheme": "backward-euler", "steps": "n"}},
        ),
        ({"source": "-2*u^3", "dirichlet": "1/(1 + x)"}, "1/(1 + x)", {}),
    ],
)
def test_estimates_are_near_the_true_errors(given, exact, more):
    config = {"mesh": {"family": "box", "dim": 1, "levels": [4, 8]}, "norms": ["l2", "h1"], **more}
    estimated, true = (
        wgcli.run_study(config | {"problem": problem})["runs"][0]["levels"]
        for problem in (given, given | {"exact": exact})
    )
    for own, other in zip(estimated, true, strict=True):
        assert own["estimated"] and not own["uncertain"]
        assert own["errors"] == pytest.approx(other["errors"], rel=0.01)


def test_a_study_in_time_with_no_exact_solution_has_the_time_error_alone():
    """u stays constant in space, and u' = −u."""
    problem = {"initial": 1, "reaction": 1, "boundary": [{"on": "all", "type": "neumann"}]}
    time = {"end": 1, "scheme": "backward-euler", "steps": [4, 8]}
    results = wgcli.run_study({"problem": problem, "time": time, "mesh": MESH | {"levels": [2]}})
    errors = [level["errors"]["l2"] for level in results["runs"][0]["levels"]]
    assert errors == pytest.approx([(1 + 1 / n) ** -n - np.exp(-1) for n in (4, 8)], rel=1e-6)


@pytest.mark.parametrize(
    "problem",
    [
        {"exact": "r^(2/3)*sin(2*theta/3)", "diffusion": "1 + u^2"},
        {"eigenvalues": [9.639723844]},
    ],
)
def test_adaptive_runs_have_their_orders(problem):
    mesh = {"family": "simplex", "domain": "l-shape", "levels": [4], "adapt": {"unknowns": 2000}}
    assert wgcli.run_study({"problem": problem, "mesh": mesh})["verdict"]["passed"]


def test_a_level_with_no_solution_fails_with_status_3_and_no_figure():
    options = ("--source", "4*exp(u)", "--family", "box", "--dim", 1, "--levels", "4,8")
    result = run("study", *options, status=3)
    assert "Its last residuals" in result.stderr
    assert not re.search(r"\d\.\d+e", result.stdout)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ("mesh.adapt={unknowns: 100}", "cannot be adapted to a problem in time"),
        ("time.steps=[2, 4]", "a study in time, on one mesh"),
        ("time.steps=null", "bdf2 needs steps"),
        ("time.scheme=null", "steps needs a scheme"),
        ("time.steps=0", "from 1 to 1,000,000"),
        ("time.steps=n^20", "from 1 to 1,000,000"),
        ("time.end=-1", "time.end"),
        ("time=null", "time"),
    ],
)
def test_bad_steps_are_refused_before_any_solve(change, cause):
    options = ["--set", change] + ["--levels", 4] * ("adapt" in change)
    result = run("study", "-", *options, input=json.dumps(CONFIGS["heat"]), status=2)
    assert cause in result.stderr
    assert not result.stdout


def test_a_long_run_shows_its_progress(monkeypatch):
    monkeypatch.setattr(levels, "_PROGRESS_SECONDS", 0)
    monkeypatch.setattr(console, "_PROGRESS_SECONDS", 0)
    config = json.dumps(CONFIGS["heat"])
    assert "zigzag n=8, k = 1: t = 0.5, step 8 of 16" in run("study", "-", input=config).stderr
    assert not run("study", "-", "--quiet", input=config).stderr


@pytest.mark.parametrize(
    ("steps", "count"), [((), 51), (("--time-scheme", "bdf2", "--steps", 4), 5)]
)
def test_a_series_holds_the_solution_at_each_time(steps, count, tmp_path):
    mesh = run("mesh", "zigzag", "-n", 2).stdout
    for _ in range(2):  # The second run replaces the files of the first.
        options = ("--exact", "(1 + t)*x", "--end", 2, *steps, "-o", tmp_path / "u.pvd")
        run("solve", "-", *options, input=mesh)
    frames = ElementTree.parse(tmp_path / "u.pvd").findall(".//DataSet")
    assert [float(own.get("timestep")) for own in frames] == pytest.approx(np.linspace(0, 2, count))
    for frame in frames[::2]:
        grid = meshio.read(tmp_path / frame.get("file"))
        expected = (1 + float(frame.get("timestep"))) * grid.points[:, 0]
        assert grid.point_data["u"] == pytest.approx(expected, abs=1e-9)


def test_a_series_replaces_no_file_of_another_kind(tmp_path):
    (tmp_path / "u-003.vtu").write_text("mine")
    options = ("--exact", "t*x", "--end", 1, "-o", tmp_path / "u.pvd")
    run("solve", "-", *options, input=run("mesh", "box", "-n", 1).stdout, status=2)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_eigenfunctions_are_saved_and_drawn(tmp_path):
    options = ("-k", 4, "--eigenvalues", 2, "-o", tmp_path / "u.vtu", "--plot", tmp_path / "u.svg")
    run("solve", "-", *options, input=run("mesh", "box", "--dim", 1).stdout)
    grid = meshio.read(tmp_path / "u.vtu")
    for number in (1, 2):
        expected = np.sqrt(2) * np.sin(number * np.pi * grid.points[:, 0])
        assert np.abs(grid.point_data[f"u{number}"]) == pytest.approx(np.abs(expected), abs=1e-4)
    assert (tmp_path / "u.svg").stat().st_size


def test_an_eigenfunction_is_not_drawn_on_its_nodal_plane(tmp_path):
    """The fourth is nearly sin(πx) sin(πy) sin(2πz), and the others are largest at z = 1/2."""
    mesh = wgcli.generate_mesh("dented", 4, 3)
    u = wgcli.solve(mesh, wgcli.Problem(eigenvalues=4), wgcli.Method(2))
    wgcli.plot_solution(u, tmp_path / "u.svg")
    levels = re.findall(r"z = ([\d.]+)", (tmp_path / "u.svg").read_text(encoding="utf-8"))
    assert [level == "0.5" for level in levels] == [True, True, True, False]
