"""Meshes, problems and methods in a study; curves, solution files and pictures from Python."""

import dataclasses
import json
import subprocess
import sys
from pathlib import Path

import matplotlib
import numpy as np
import pytest

import wgcli
from tests.cli.running import ROOT, run

CIRCLE = ROOT / "tests" / "cases" / "curves" / "circ.msh"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def errors(results):
    return [level["errors"] for own in results["runs"] for level in own["levels"]]


def test_a_study_of_objects_has_the_figures_of_their_solves():
    coarse = wgcli.generate_mesh("voronoi", 4, domain="disk")
    meshes = [coarse, wgcli.refine(coarse)]
    boundary = [{"on": "circle", "type": "robin", "alpha": 2, "value": "2*x^3 + 3*x^3"}]
    problem = wgcli.Problem(exact=lambda x, y: x**3, boundary=boundary)
    methods = [wgcli.Method(1), wgcli.Method(2, q=1, scheme="projected", name="ours")]
    expected = [
        pytest.approx(wgcli.measure_errors(wgcli.solve(mesh, problem, method)), rel=1e-9)
        for method in methods
        for mesh in meshes
    ]
    for section in (meshes, {"files": meshes}, {"file": coarse, "refine": 1}):
        results = wgcli.run_study({"problem": problem, "mesh": section, "method": methods})
        assert errors(json.loads(json.dumps(results))) == expected
        assert len(set(results["runs"][0]["meshes"])) == 2
    one = wgcli.run_study({"problem": problem, "mesh": coarse, "method": methods[0]}, "method.k=1")
    assert errors(one) == expected[:1]


def test_the_resume_key_is_the_content_of_a_mesh():
    def stored(mesh):
        wgcli.run_study({"mesh": {"file": mesh, "refine": [1]}}, resume="levels")
        return len(Path("levels").read_text().splitlines())

    def disk(**options):
        return wgcli.generate_mesh("simplex", 4, domain="disk", **options)

    assert stored(disk()) == stored(dataclasses.replace(disk(), source="other")) == 1
    assert stored(disk(perturb=0.1)) == 2
    assert stored(dataclasses.replace(disk(), curves=())) == 3
    assert stored(dataclasses.replace(disk(), regions={"a": [0]})) == 4
    assert stored(dataclasses.replace(disk(), regions={"a": [1]})) == 5


def test_workers_get_meshes_and_tiles():
    pytest.importorskip("distributed")
    Path("script.py").write_text("""
import wgcli

def errors(config, jobs):
    return [level["errors"] for level in wgcli.run_study(config, jobs=jobs)["runs"][0]["levels"]]

if __name__ == "__main__":
    tile, problem = wgcli.generate_mesh("u-shape", 1), wgcli.Problem(source=1)
    for section in ([tile, wgcli.refine(tile)], {"tile": tile, "levels": [1, 2]}):
        config = {"mesh": section, "problem": problem, "norms": ["l2"]}
        serial = errors(config, 1)
        assert len(serial) == 2 and errors(config, 2) == serial
""")
    done = subprocess.run([sys.executable, "script.py"], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no SIGPIPE.")
def test_a_script_that_lets_sigpipe_end_it_outlives_its_workers():
    """`gmsh.initialize()` does that, and Dask writes to the workers that have been stopped."""
    pytest.importorskip("distributed")
    Path("script.py").write_text("""
import signal, wgcli

if __name__ == "__main__":
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)
    for _ in range(2):
        wgcli.run_study({"mesh": {"family": "box", "levels": [2, 4]}}, jobs=2)
""")
    done = subprocess.run([sys.executable, "script.py"], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_saved_results_are_reported_without_the_meshes_that_they_only_name():
    results = wgcli.run_study({"mesh": [wgcli.generate_mesh("box", n) for n in (2, 4)]})
    Path("r.json").write_text(json.dumps(results))
    assert "only names a Mesh" in run("report", "r.json", "--report", "r.html").stderr
    assert "box n=4" in Path("r.html").read_text()
    with pytest.raises(wgcli.WgcliError, match="only names a Mesh"):
        wgcli.run_study(results["config"])


@pytest.mark.parametrize(
    ("section", "message"),
    [
        (lambda mesh: {"file": mesh, "merge_points": False}, "read already"),
        (lambda mesh: {"family": mesh}, "mesh.family: found a Mesh"),
        (lambda mesh: [mesh, wgcli.generate_mesh("box", 1, 3)], "is 3D"),
        (lambda mesh: [mesh, 2.5j], r"mesh.files\[1\]"),
    ],
)
def test_a_misplaced_mesh_is_refused(section, message):
    with pytest.raises(wgcli.WgcliError, match=message):
        wgcli.run_study({"mesh": section(wgcli.generate_mesh("box", 2))})


def test_curves_make_a_disk_of_a_polygon_and_their_lack_is_warned_of():
    wgcli.write_mesh(wgcli.generate_mesh("simplex", 8, domain="disk"), "disk.json")
    flat, problem, method = wgcli.read_mesh("disk.json"), wgcli.Problem(source=4), wgcli.Method(2)
    for mesh in (
        wgcli.read_mesh("disk.json", curves="r == 1"),
        wgcli.make_mesh(flat.points, flat.cell_vertices.tolist(), curves=["x^2 + y^2 == 1"]),
    ):
        solution = wgcli.solve(mesh, problem, method)
        assert solution.integral == pytest.approx(np.pi / 2, rel=1e-9) and not solution.warnings
    printed = run("solve", "disk.json", "--source", 4).stderr
    (warning,) = wgcli.solve(flat, problem).warnings
    assert "curves: [r == 1]" in warning and warning in " ".join(printed.split())
    assert not wgcli.solve(flat, problem, wgcli.Method(geometry="flat")).warnings


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: wgcli.read_mesh(CIRCLE, curves="r == 7"), "read_mesh, curves: no face of"),
        (lambda: wgcli.generate_mesh("box", 2, 3, curves="r == 0.7"), "Only 2D families are cut"),
        (lambda: wgcli.generate_mesh("box", 2, curves=["r < 1"]), "generate_mesh, curves: "),
        (lambda: wgcli.generate_mesh("box", 2, curves=[len]), "generate_mesh, curves: "),
        (lambda: wgcli.make_mesh([0, 1], [[0, 1]], curves="x == 0"), "in 1D has no curves"),
    ],
)
def test_curves_are_checked_as_in_a_config(call, message):
    with pytest.raises(wgcli.WgcliError, match=message):
        call()


@pytest.mark.parametrize(
    "data", [{"exact": "x*y^2"}, {"source": 1}, {"source": "x - 0.5", "reaction": 1e-13}]
)
def test_files_and_pictures_are_those_of_the_command_line(data):
    """The last problem is nearly singular, and so is marked as in doubt."""
    data = data | ({"boundary": [{"on": "x >= 0", "type": "neumann"}]} if len(data) > 1 else {})
    wgcli.write_mesh(wgcli.generate_mesh("zigzag", 2), "m.json")
    config = json.dumps({"problem": data})
    run("solve", "m.json", "--config", "-", "-o", "a.vtu", "--plot", "a.png", input=config)
    solution = wgcli.solve(wgcli.read_mesh("m.json"), wgcli.Problem(**data))
    wgcli.write_solution(solution, "b.vtu")
    wgcli.plot_solution(solution, Path("b.png"))
    for suffix in ("vtu", "png"):
        assert Path(f"a.{suffix}").read_bytes() == Path(f"b.{suffix}").read_bytes()
    assert ("uncertain" in Path("b.vtu").read_text()) == ("boundary" in data)


def test_plots_are_those_of_the_command_line_and_leave_matplotlib_alone():
    run("study", "--family", "box", "--levels", "2,4", "-o", "r.json")
    run("report", "r.json", "--plot", "a.svg", "--against", "unknowns")
    run("mesh", "u-shape", "-n", 2, "--plot", "a.pdf")
    with matplotlib.rc_context({"font.size": 30}):
        before = dict.copy(matplotlib.rcParams)
        wgcli.plot_results(json.loads(Path("r.json").read_text()), "b.svg", against="unknowns")
        wgcli.plot_mesh(wgcli.generate_mesh("u-shape", 2), "b.pdf", wgcli.Method())
        assert dict.copy(matplotlib.rcParams) == before
    for suffix in ("svg", "pdf"):
        assert Path(f"a.{suffix}").read_bytes() == Path(f"b.{suffix}").read_bytes()
