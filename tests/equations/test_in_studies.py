"""Elasticity, Stokes flow and plates, with the commands, the formats and the API."""

import csv
import json
import pickle
from pathlib import Path

import meshio
import numpy as np
import pytest

import wgcli
from tests.cli.running import run, run_json
from tests.equations.studies import CASES, QUADRATIC, WAVES, solved
from tests.solving import REFERENCE

PROBLEMS = {
    "elasticity": {"exact": WAVES[2], "young": 2, "poisson": 0.4999},
    "stokes": {"exact": WAVES[2], "pressure": "x*y^2", "viscosity": 0.1},
    "biharmonic": {"exact": "sin(x + 2*y)", "boundary": [{"on": "x == 0", "type": "supported"}]},
}
each_equation = pytest.mark.parametrize("equation", PROBLEMS)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def config(equation, **sections):
    problem = {"equation": equation, **PROBLEMS[equation]}
    return json.dumps(
        {"problem": problem, "mesh": {"family": "zigzag", "levels": [2, 4]}} | sections
    )


@pytest.mark.parametrize("case", CASES, ids=lambda case: f"{case['kind']}-{case['mesh']}")
def test_the_figures_of_independent_prototypes_match(case):
    given = case["config"] | {"mesh": {"files": [str(REFERENCE / case["mesh"])]}}
    if "eigenvalues" in case:  # With true values, no reference need be solved.
        given["problem"] = given["problem"] | {"eigenvalues": [1294.93398, 5386.65658]}
    level = run_json("study", "-", input=json.dumps(given))["runs"][0]["levels"][0]
    expected = case.get("errors") or case["eigenvalues"]
    found = level.get("eigenvalues") or {norm: level["errors"][norm] for norm in expected}
    assert found == pytest.approx(expected, rel=2e-9) and not level["uncertain"]


@each_equation
def test_a_study_is_saved_resumed_and_reported(equation):
    Path("c.yaml").write_text(config(equation, columns=["integral", "flux"]))
    first = run("study", "c.yaml", "--resume", "kept", "-o", "o.json", "--report", "a.html")
    again = run("study", "c.yaml", "--resume", "kept", "-o", "o.jsonl", "--report", "a.tex")
    assert "Reused" in again.stderr
    assert first.stdout == again.stdout == run("report", "o.json").stdout
    assert first.stdout == run("report", "o.jsonl").stdout
    saved = json.loads(Path("o.json").read_text())
    level = saved["runs"][0]["levels"][1]
    row = list(csv.DictReader(run("report", "o.json", "--format", "csv").stdout.splitlines()))[1]
    assert {norm: float(row[norm]) for norm in level["errors"]} == level["errors"]
    assert wgcli.run_study(saved["config"])["runs"][0]["levels"][1]["errors"] == level["errors"]


@each_equation
def test_the_name_of_an_equation_may_have_capitals(equation):
    plain = run_json("study", "-", input=config(equation))
    typed = run_json("study", "-", "--equation", equation.title(), input=config(equation))
    assert typed["config"] == plain["config"]


def test_the_option_equation_admits_that_equations_keys():
    expected = run_json("study", "-", input=config("stokes"))["runs"][0]["levels"][0]["errors"]
    Path("c.yaml").write_text(config("stokes").replace('"equation": "stokes", ', ""))
    study = run_json("study", "c.yaml", "--equation", "stokes", "--set", "problem.reaction=0")
    run("mesh", "zigzag", "-n", 2, "-o", "m.json")
    level = run_json("solve", "m.json", "--config", "c.yaml", "--equation", "stokes")
    assert study["runs"][0]["levels"][0]["errors"] == pytest.approx(expected)
    assert level["errors"] == pytest.approx(expected)


def test_an_article_states_a_coefficient_once_if_a_parameter_has_its_symbol():
    changes = ["--set", "problem.viscosity=nu", "--set", "problem.parameters.nu=3"]
    run("study", "-", *changes, "--report", "a.tex", input=config("stokes"))
    text = Path("a.tex").read_text(encoding="utf-8").replace(" ", "")
    assert r"\nu=3" in text and r"\nu=\nu" not in text


def test_the_load_and_the_degree_of_the_pressure_are_swept():
    method = {"load": ["robust", "plain"], "pressure_degree": ["k", "k-1"]}
    runs = run_json("study", "-", input=config("stokes", method=method))["runs"]
    assert [(own["load"], own["pressure_degree"]) for own in runs][1] == ("robust", "k-1")
    assert len({own["levels"][0]["errors"]["l2"] for own in runs}) == 4


def test_options_state_a_vector_problem_and_probes_give_its_stress():
    run("mesh", "zigzag", "-n", 2, "-o", "m.json")
    options = ["--equation", "elasticity", "--exact", "[x^2, y]", "-k", 2, "--probe", "0.3,0.4"]
    level = run_json("solve", "m.json", *options)
    assert level["probes"][0]["value"] == pytest.approx([0.09, 0.4])
    assert np.allclose(level["probes"][0]["stress"], [[2.8, 0], [0, 3.6]])
    assert level["fluxes"]["total"] == pytest.approx([6, 0], abs=1e-10)


@pytest.mark.parametrize(
    ("problem", "name", "ends"),
    [
        # Two materials are stretched side by side, so σ_yy = 2μ jumps, although u is smooth.
        (
            {"equation": "elasticity", "mu": {"x < 0.5": 1, "else": 3}, "lambda": 0},
            "sigma22",
            "2 to 6",
        ),
        # A membrane holds a jump of 2 in the pressure of a uniform flow along it.
        (
            {
                "equation": "stokes",
                "dirichlet": [0, 1],
                "interfaces": [{"between": ["x < 0.5", "else"], "flux_jump": [2, 0]}],
            },
            "p",
            "-1 to 1",
        ),
    ],
)
def test_a_probe_on_a_jump_of_the_stress_or_the_pressure_has_its_range(problem, name, ends):
    run("mesh", "box", "-n", 2, "-o", "m.json")
    Path("c.yaml").write_text(json.dumps({"problem": {"dirichlet": [0, "y"]} | problem}))
    probes = ["--probe", "0.5,0.3", "--probe", "0.2,0.3", "--probe", "0.2,0.5"]
    shown = run("solve", "m.json", "--config", "c.yaml", *probes, "-o", "o.json").stdout
    assert f"range of {name} at (0.5, 0.3) {ends} " in " ".join(shown.split())
    assert "range of u" not in shown and "A probe with a range" in shown
    assert not any("range" in line and "(0.2," in line for line in shown.splitlines())
    assert run("report", "o.json").stdout == shown


def test_the_solution_file_holds_vectors_stress_and_pressure():
    solid = solved("elasticity", ("zigzag", 2), 2, exact=["x^2", "y"], mu=1, lambda_=3)
    wgcli.write_solution(solid, "u.vtu")
    file = meshio.read("u.vtu")
    (x, y, zero), arrays = file.points.T, file.point_data
    assert np.allclose(arrays["u"].T, [x**2, y, zero])
    assert np.allclose(arrays["pressure"], -3 * (2 * x + 1))
    assert np.allclose(arrays["stress"][:, ::4].T, [10 * x + 3, 6 * x + 5, 6 * x + 3])
    assert np.allclose(arrays["von_mises"], np.sqrt(16 * x**2 - 8 * x + 4))


@each_equation
def test_a_solution_is_drawn_and_pickled(equation):
    solution = solved(equation, ("zigzag", 2), 2, **PROBLEMS[equation])
    errors = wgcli.measure_errors(solution)
    wgcli.plot_solution(solution, "u.svg")
    titles = {"elasticity": "von Mises stress", "stokes": "pressure", "biharmonic": "error"}
    assert titles[equation] in Path("u.svg").read_text(encoding="utf-8")
    assert wgcli.measure_errors(pickle.loads(pickle.dumps(solution))) == errors


def test_data_may_be_callables_and_an_exact_solution_may_come_later():
    data = {"dirichlet": lambda x, y: [x**2 + y**2 + 1, x - 2 * x * y], "source": [-8, 0]}
    solid = solved(
        "elasticity", ("zigzag", 2), 2, young=lambda x: 5 + 0 * x[0], poisson=0.25, **data
    )
    assert wgcli.measure_errors(solid, ["h1"], exact=QUADRATIC[2])["h1"] < 1e-12


@pytest.mark.parametrize(
    ("exact", "given"),
    [
        (
            {"equation": "stokes", "exact": WAVES[2], "pressure": "x - 1/2"},
            {"dirichlet": WAVES[2], "source": [f"1 + 5*({WAVES[2][0]})", f"5*({WAVES[2][1]})"]},
        ),
        (
            {"equation": "elasticity", "exact": ["exp(x)*cos(y)", "-exp(x)*sin(y)"]},
            {"dirichlet": ["exp(x)*cos(y)", "-exp(x)*sin(y)"]},
        ),
        (
            {"equation": "biharmonic", "exact": "sin(pi*x)*sin(pi*y)"},
            {"source": "4*pi^4*sin(pi*x)*sin(pi*y)"},
        ),
    ],
)
def test_estimated_errors_are_the_true_ones(exact, given):
    common = {"equation": exact["equation"]}
    if exact["equation"] == "biharmonic":
        common["boundary"] = [{"on": "all", "type": "supported"}]
    true, estimated = (
        wgcli.run_study({"problem": common | own, "mesh": {"family": "zigzag", "levels": [2, 4]}})
        for own in (exact, given)
    )
    true, estimated = (own["runs"][0]["levels"][1] for own in (true, estimated))
    assert estimated["estimated"] and not estimated["uncertain"] and len(estimated["errors"]) > 1
    for norm, error in estimated["errors"].items():
        assert abs(error - true["errors"][norm]) <= estimated["error_accuracy"][norm] < 0.2 * error


DISK = {"family": "simplex", "domain": "disk", "levels": [4]}


@pytest.mark.parametrize(
    ("equation", "change", "message"),
    [
        ("stokes", "mesh={family: box, adapt: {steps: 2}}", "no estimator to adapt by"),
        ("stokes", "norms=[stress]", "stokes equation has no norm stress"),
        ("stokes", "solver=cg", "cg cannot find the pressure"),
        ("stokes", "condition=true", "is a saddle point"),
        ("stokes", "method.scheme=hho", "hho scheme is for a scalar"),
        ("stokes", "problem.viscosity=1+u", "no datum may use it"),
        ("elasticity", "time.end=1", "has no steps in time"),
        ("elasticity", "method.load=plain", "Only a flow has a choice of load"),
        ("elasticity", "problem.poisson=0.5", "above -1 and below 0.5"),
        ("elasticity", "problem.mu=1", "does not go with mu"),
        ("biharmonic", "method.k=1", "Take 2 <= k <= q"),
        ("biharmonic", "solver=gmres", "does not take a plate"),
        ("biharmonic", f"mesh={json.dumps(DISK)}", "a plate cannot have curves"),
        ("biharmonic", "problem.boundary.0.type=neumann", "Choose from clamped, supported"),
        ("biharmonic", "problem.equation=null", "a condition of the equation biharmonic"),
    ],
)
def test_what_is_not_built_is_refused_by_name(equation, change, message):
    result = run("study", "-", "--set", change, input=config(equation), status=2)
    assert message in " ".join(result.stderr.split()) and not result.stdout


def test_slip_along_a_curve_is_refused():
    mesh = wgcli.generate_mesh("simplex", 4, domain="disk")
    with pytest.raises(wgcli.WgcliError, match="built for planes alone"):
        solved("stokes", mesh, source=["y", 0], boundary=[{"on": "all", "type": "slip"}])
