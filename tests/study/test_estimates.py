"""Estimates, on problems whose solution is known but withheld."""

import pytest

import wgcli
from tests.cases.shapes import NUMBERS
from wgcli.study.run import reference

SMOOTH = ("sin(pi*x)*exp(y)", "(pi^2 - 1)*sin(pi*x)*exp(y)")
CORNER = ("r^(2/3)*sin(2*theta/3)", 0)
CRACK = ("r^(1/2)*sin(theta/2)", 0)
TORSION = {"problem": {"source": 1, "dirichlet": 0}, "mesh": {"family": "zigzag"}}


def assert_within_a_fifth(solution, mesh, **method):
    exact, source = solution
    config = {"mesh": mesh, "method": method, "norms": ["l2", "h1"]}
    (known,) = wgcli.run_study(config | {"problem": {"exact": exact}})["runs"]
    (blind,) = wgcli.run_study(config | {"problem": {"source": source, "dirichlet": exact}})["runs"]
    assert blind["estimated"] and not known["estimated"]
    assert blind["status"] == "done"
    for estimate, truth in zip(blind["levels"], known["levels"], strict=True):
        assert estimate["errors"] == pytest.approx(truth["errors"], rel=0.2, abs=0)


@pytest.mark.parametrize(
    ("solution", "mesh", "k"),
    [
        (SMOOTH, {"family": "zigzag", "levels": [2, 4, 8]}, 1),
        (SMOOTH, {"family": "voronoi", "levels": [3, 5, 8]}, 2),
        (SMOOTH, {"family": "dented", "levels": [2, 3]}, 1),
        (CORNER, {"family": "zigzag", "domain": "l-shape", "levels": [2, 4, 8]}, 1),
        (CORNER, {"family": "simplex", "domain": "l-shape", "levels": [2, 4]}, 5),
        (CRACK, {"family": "box", "domain": [[-1, 1], [0, 1]], "levels": [2, 4]}, 2),
    ],
)
def test_every_level_of_a_family_is_within_a_fifth(solution, mesh, k):
    assert_within_a_fifth(solution, mesh, k=k)


@pytest.mark.parametrize("solution", [SMOOTH, CORNER])
def test_every_level_of_files_is_within_a_fifth(tmp_path, solution):
    for n in (4, 6):
        mesh = wgcli.generate_mesh("zigzag", n, domain="l-shape", perturb=0.1)
        wgcli.write_mesh(mesh, tmp_path / f"{n}.json")
    assert_within_a_fifth(solution, {"files": str(tmp_path / "*.json")}, k=2)


@pytest.mark.parametrize("k", [11, 12])
def test_the_highest_degrees_are_within_a_fifth(k):
    assert_within_a_fifth(
        ("sin(30*x)", "900*sin(30*x)"), {"family": "box", "dim": 1, "levels": [2, 4]}, k=k
    )


def test_the_highest_degree_takes_a_finer_mesh_for_its_reference(monkeypatch):
    monkeypatch.setattr(reference, "MEMORY_SHARE", 0)  # a second reference takes seconds more
    (run,) = wgcli.run_study(NUMBERS / "high-degree-no-exact.yaml", ["mesh.levels=2"])["runs"]
    assert run["status"] == "done"
    assert run["levels"][-1]["reference"] == "k = 12 on box n=4"
    assert run["levels"][-1]["integral"] == pytest.approx(0.0351442537, rel=1e-6)


def test_extrapolation_nears_the_known_torsion_integral():
    (run,) = wgcli.run_study(TORSION, ["mesh.levels=[8,12,24]"])["runs"]
    error = abs(run["levels"][-1]["integral"] - 0.0351442537)
    assert run["integral"]["order"] == pytest.approx(2, abs=0.25)
    assert abs(run["integral"]["extrapolated"] - 0.0351442537) < error / 5


@pytest.mark.parametrize("format", ["table", "markdown", "latex", "csv", "json", "jsonl"])
def test_estimates_are_labelled_in_every_format(format):
    text = wgcli.format_results(wgcli.run_study(TORSION, ["mesh.levels=[2]"]), format)
    assert {"csv": "l2_estimate", "json": '"estimated": true'}.get(format[:4], "(est.)") in text


def test_a_reference_that_cannot_be_confirmed_is_warned_of(monkeypatch):
    monkeypatch.setattr(reference, "MEMORY_SHARE", 0)
    (run,) = wgcli.run_study(TORSION, ["mesh.levels=[2]"])["runs"]
    assert any("too low" in text and "memory" in text for text in run["levels"][0]["warnings"])
