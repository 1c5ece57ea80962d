"""Families from a tile, and sweeps of perturb and seed, in configs and on the command line."""

import json
from pathlib import Path

import numpy as np
import pytest

import wgcli
from tests.cli.running import run, run_json
from tests.mesh.families.test_tiles import slanted


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("in").mkdir()
    tile = slanted(regions={"low part": [0]}, groups={"floor": [[0, 1]]})
    wgcli.write_mesh(tile, "in/t.json")
    Path("in/s.yaml").write_text("mesh: {tile: t.json, levels: [2, 4]}\nproblem: {exact: x*y^2}")


def errors(results):
    return [[level["errors"] for level in own["levels"]] for own in results["runs"]]


def test_a_tile_has_the_figures_of_its_copies_in_a_file():
    found = run("study", "in/s.yaml", "--format", "json")
    assert "t.json: Left out its groups ('floor')" in found.stderr
    results, tile = json.loads(found.stdout), wgcli.read_mesh("in/t.json")
    shifts = np.indices((4, 4)).reshape(2, -1).T
    points = (shifts[:, None] + tile.points).reshape(-1, 2) / 4
    cells = [
        own + 7 * i for i in range(16) for own in (tile.cell_vertices[0], tile.cell_vertices[1])
    ]
    solution = wgcli.solve(wgcli.make_mesh(points, cells), wgcli.Problem(exact="x*y^2"))
    assert errors(results)[0][1] == pytest.approx(wgcli.measure_errors(solution), rel=1e-9)
    assert (results["runs"][0]["family"], results["config"]["mesh"]["tile"]) == (
        "t.json",
        "in/t.json",
    )
    assert errors(wgcli.run_study(results["config"])) == errors(results)


def test_a_list_of_tiles_is_a_sweep_and_an_option_replaces_the_family():
    run("mesh", "in/t.json", "-o", "in/t.vtu")
    results = run_json("study", "in/s.yaml", "--set", "mesh.tile=[t.json, t.vtu]")
    assert [own["family"] for own in results["runs"]] == ["t.json", "t.vtu"]
    config = "mesh: {family: voronoi, lloyd: 2, levels: [2, 4]}\nproblem: {exact: x*y^2}"
    assert errors(run_json("study", "-", "--tile", "in/t.vtu", input=config)) == errors(results)[:1]


def test_resuming_follows_the_content_of_the_tile():
    arguments = ("study", "in/s.yaml", "--resume", "levels")
    run(*arguments)
    assert "Reused 2 levels" in run(*arguments).stderr
    wgcli.write_mesh(slanted(0.3), "in/t.json")
    assert "Reused" not in run(*arguments).stderr


def test_saved_results_give_the_mesh_until_the_tile_changes():
    run("study", "in/s.yaml", "--set", "mesh.perturb=0.2", "--set", "mesh.seed=3,4", "-o", "r.json")
    run("report", "r.json", "--save-mesh", "m.json", "--report", "r.html")
    assert "t.json n=2" in Path("r.html").read_text()
    expected = run("mesh", "--tile", "in/t.json", "-n", 4, "--perturb", 0.2, "--seed", 4).stdout
    assert Path("m-2.json").read_text() == expected != Path("m-1.json").read_text()
    wgcli.write_mesh(slanted(0.3), "in/t.json")
    assert "gone or changed" in run("report", "r.json", "--save-mesh", "n.json", status=2).stderr


@pytest.mark.parametrize(
    "command",
    [
        "study in/s.yaml --save-mesh in/t.json",
        "mesh --tile in/t.json -o in/t.json",
        "solve m.json --config in/s.yaml -o in/t.json",
        "report r.json --save-mesh in/t.json",
    ],
)
def test_a_tile_is_never_overwritten(command):
    run("study", "in/s.yaml", "-o", "r.json", "--save-mesh", "m.json")
    before = Path("in/t.json").read_bytes()
    run(*command.split(), status=2)
    assert Path("in/t.json").read_bytes() == before


def test_errors_are_estimated_unless_the_problem_uses_a_repeated_region():
    mesh = {"tile": "in/t.json", "levels": [2, 4]}
    known = {"source": "2*pi^2*sin(pi*x)*sin(pi*y)"}
    estimated = wgcli.run_study({"mesh": mesh, "problem": known, "norms": ["h1"]})
    true = wgcli.run_study({"mesh": mesh, "norms": ["h1"]})
    assert errors(estimated)[0][1] == pytest.approx(errors(true)[0][1], rel=0.02)
    moving = known | {"diffusion": {"low part": 10, "else": 1}}
    results = wgcli.run_study({"mesh": mesh, "problem": moving, "norms": ["h1"]})
    assert errors(results) == [[{"h1": None}] * 2]
    assert "The problem changes from level to level" in results["runs"][0]["warnings"][0]
    adaptive = {"tile": "in/t.json", "levels": [2], "adapt": {"steps": 2}}
    assert len(errors(wgcli.run_study({"mesh": adaptive, "problem": moving}))[0]) == 3


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("mesh", "Give one of"),
        ("mesh box --tile in/t.json", "Give one of"),
        ("mesh in/t.json -n 2", "--tile FILE makes a family"),
        ("study --family in/t.json", "give it as mesh.tile or --tile"),
        ("study in/s.yaml --dim 3", "--dim: dim = 3, but t.json is 2D"),
        ("study in/s.yaml --domain disk", "--domain: The tile family cannot fill a disk"),
        ("study in/s.yaml --curves r==0.5", "--curves: A cut along a curve"),
        ("study in/s.yaml --levels 20000", "GB"),
        ("study in/s.yaml --set mesh.refine=2", "'refine' does not go with 'tile'"),
        ("study in/s.yaml --set mesh.perturb=[0.1,0.7]", "(This is with perturb = 0.7.)"),
        ("study in/s.yaml --set mesh.perturb=0,05", "decimal comma"),
        ("study in/s.yaml --set mesh.seed=[1,2.5]", "Give a whole number"),
        ("study in/s.yaml --set mesh.seed=[]", "the list is empty"),
    ],
)
def test_bad_input_is_refused_with_its_place(command, message):
    assert message in run(*command.split(), status=2).stderr


SWEEP = {
    "problem": {"exact": "sin(a*x*y)", "parameters": {"a": [1, 2]}},
    "mesh": {"family": "box", "levels": [3], "perturb": [0.1, "1/5"], "seed": [5, 6, 5]},
}


def test_each_run_of_a_sweep_is_the_solve_that_its_label_names():
    results = wgcli.run_study(SWEEP, resume="levels")
    labels = [{"a": a, "perturb": p, "seed": s} for a in (1, 2) for p in (0.1, 0.2) for s in (5, 6)]
    assert [own["swept"] for own in results["runs"]] == labels
    for (found,), label in zip(errors(results), labels, strict=True):
        mesh = wgcli.generate_mesh("box", 3, perturb=label["perturb"], seed=label["seed"])
        problem = wgcli.Problem(exact=f"sin({label['a']}*x*y)")
        assert found == pytest.approx(wgcli.measure_errors(wgcli.solve(mesh, problem)), rel=1e-9)
    assert len(results["derived"]) == 4  # These are f and the gradient, for each a.
    assert errors(wgcli.run_study(results["config"], resume="levels")) == errors(results)
    assert len(Path("levels").read_text().splitlines()) == len(labels)
    assert wgcli.format_results(results, "csv").splitlines()[1].endswith(",1,0.1,5,")


def test_a_parameter_may_have_the_name_of_a_swept_key():
    problem = {"exact": "sin(seed*x*y)", "parameters": {"seed": [1, 2]}}
    results = wgcli.run_study(SWEEP | {"problem": problem}, ["mesh.perturb=0.1"])
    assert results["runs"][1]["swept"] == {"seed": 1, "mesh.seed": 6}
    assert errors(results) == errors(wgcli.run_study(SWEEP, ["mesh.perturb=0.1"]))


def test_seeds_that_change_nothing_are_warned_of():
    assert "equal runs" in wgcli.run_study(SWEEP, ["mesh.perturb=0"])["warnings"][0]
    assert not wgcli.run_study(SWEEP, ["mesh.perturb=0", "mesh.family=voronoi"])["warnings"]


def test_one_solve_passes_over_a_sweep_of_the_meshes():
    config = json.dumps(SWEEP | {"problem": {"exact": "x"}})
    assert "sweep" not in run("solve", "in/t.json", "--config", "-", input=config).stderr


def test_a_parameter_may_serve_only_the_stabilization():
    method = [{"scheme": "stabilized", "stabilization": "rho/h"}]
    config = {
        "problem": {"exact": "x^2"},
        "mesh": {"family": "box", "levels": [2]},
        "method": method,
    }
    assert not wgcli.run_study(config, ["problem.parameters.rho=[1, 10]"])["warnings"]
