"""Polygons that stand for curves: their conditions, their estimates and their Neumann data."""

from dataclasses import replace

import numpy as np
import pytest

import wgcli
from tests.cases.shapes import NUMBERS, ball, fan, files_of, moved
from tests.cli.running import run
from tests.problem.helpers import generated, with_names
from wgcli.mesh.geometry import cell_centroids
from wgcli.study.config.reader import read_document, read_study
from wgcli.study.results.findings import FACETED
from wgcli.study.run import reference

NEUMANN_DISC = NUMBERS / "neumann-disc.yaml"


def only_run(config, *overrides, **options):
    (found,) = wgcli.run_study(config, overrides, **options)["runs"]
    return found


def withheld(folder, meshes, **problem):
    config = {"problem": {"source": 1} | problem, "mesh": files_of(folder, meshes)}
    return read_study(read_document(config)).plans[0].withheld


def neumann(source, value):
    return {"source": source, "boundary": [{"on": "all", "type": "neumann", "value": value}]}


def test_an_arc_keeps_its_condition_on_every_level():
    found = only_run(NUMBERS / "arc-after-refinement.yaml")
    assert found["levels"][-1]["integral"] == pytest.approx(0.1680070913, abs=1e-10)
    assert found["levels"][-1]["rates"]["l2"] == pytest.approx(2, abs=0.05)
    assert [level["warnings"] for level in found["levels"]] == [[]] * 4


def test_a_refined_reference_keeps_the_arcs_condition(monkeypatch):
    monkeypatch.setattr(reference, "_SPREAD", 1)  # so that the degree is not raised instead
    (level,) = only_run(NUMBERS / "arc-after-refinement.yaml", "mesh.refine=0")["levels"]
    assert "refined to" in level["reference"]
    assert level["errors"]["l2"] == pytest.approx(2.73e-2, rel=0.02)


def test_estimates_are_withheld_where_the_domain_changes(monkeypatch, tmp_path):
    monkeypatch.delattr(reference, "find_reference")
    saved, page = tmp_path / "results.jsonl", tmp_path / "page.html"
    config = NUMBERS / "discs-no-exact.yaml"
    result = run("study", config, "--check", "-o", saved, "--report", page, status=1)
    assert result.stderr.count("Warning: The domain changes from level to level") == 1
    assert "No errors are estimated" in result.stdout
    assert run("report", saved).stdout == result.stdout
    found = only_run(config)
    for level in found["levels"]:
        assert level["errors"] == level["rates"] == found["fitted"] == {"l2": None, "h1": None}
    # u = 1 − r², whose integral is π/2.
    assert found["integral"]["extrapolated"] == pytest.approx(np.pi / 2, rel=1e-3)


def test_the_whole_run_decides_on_the_estimates_also_when_it_is_resumed(tmp_path):
    config = {"problem": {"source": 4}, "mesh": files_of(tmp_path, [ball(2), ball(4)])}
    alone = f"mesh.files={config['mesh']['files'][1]}"
    for overrides in ([alone], [], [alone], []):
        level = only_run(config, *overrides, resume=tmp_path / "levels")["levels"][-1]
        assert (level["errors"]["l2"] is None) == (not overrides)


@pytest.mark.parametrize(
    ("move", "figure"),
    [
        (lambda x: x * 1.001, "measure"),
        (lambda x: x + 0.01, "lower corner"),
        (lambda x: x * [2, 0.5], "boundary measure"),
        (lambda x: -x, "centroid"),
    ],
)
def test_any_change_of_the_domain_is_seen(tmp_path, move, figure):
    meshes = [generated(n=2, domain="l-shape"), moved(generated(domain="l-shape"), move)]
    assert f"the {figure} of the domain" in withheld(tmp_path, meshes)
    assert not withheld(tmp_path, meshes, exact="x")


def test_rounded_coordinates_are_no_change(tmp_path):
    turn = np.array([[np.cos(1), np.sin(1)], [-np.sin(1), np.cos(1)]])
    meshes = [moved(generated("voronoi", n), lambda x: (x @ turn).round(4)) for n in (3, 7)]
    assert withheld(tmp_path, meshes)  # as exact coordinates
    assert not withheld(tmp_path, [replace(mesh, rounding=5e-5) for mesh in meshes])


def test_an_interface_that_each_mesh_follows_with_its_own_polygon_is_a_change(tmp_path):
    def round_inside(x):
        square, radius = np.abs(x).max(axis=1), np.linalg.norm(x, axis=1)
        return x * np.where((square > 0) & (square < 0.6), square / (radius + 1e-300), 1)[:, None]

    meshes = [moved(generated(n=n, domain=((-1, 1),) * 2), round_inside) for n in (4, 8)]
    assert not withheld(tmp_path, meshes)
    assert "'r < 0.5'" in withheld(tmp_path, meshes, diffusion={"r < 0.5": 2, "else": 1})


def test_a_region_or_a_group_counts_only_if_the_problem_uses_it(tmp_path):
    first, second = with_names(generated(n=2)), with_names(generated())
    regions = {"soft": np.flatnonzero(cell_centroids(second)[:, 0] < 0.25)}
    groups = second.groups | {"left": second.groups["left"][:1]}
    meshes = [first, replace(second, regions=regions, groups=groups)]
    assert "region 'soft'" in withheld(tmp_path, meshes, diffusion={"soft": 2, "else": 1})
    assert "group 'left'" in withheld(
        tmp_path, meshes, boundary=[{"on": "left", "type": "neumann"}]
    )
    uses_neither = {
        "diffusion": {"x < 0.5": 2, "else": 1},
        "boundary": [{"on": 7, "type": "neumann"}],
    }
    assert not withheld(tmp_path, meshes, **uses_neither)


def test_the_defect_of_a_disc_is_its_polygons():
    found = only_run(NEUMANN_DISC)
    assert found["status"] == "done"
    for sides, level in zip((12, 24, 48), found["levels"], strict=True):
        source, flux = sides * np.sin(2 * np.pi / sides), 2 * sides * np.sin(np.pi / sides)
        assert level["defect"] == pytest.approx((flux - source) / (flux + source))
        assert [f"{source - flux:.6g}" in text for text in level["warnings"]] == [True]
        assert level["fluxes"]["total"] == pytest.approx(-flux)
    # u = 1/4 − r²/2 has mean zero.
    assert (level["min"], level["max"]) == pytest.approx((-0.25, 0.25), abs=0.01)


@pytest.mark.parametrize(
    ("dim", "axes", "source", "value"),
    [(3, 3, 3, -1), (3, 2, 2, "nz^2 - 1"), (2, 2, 0, "x^2 - 1/2")],
)
def test_a_ball_a_cylinder_and_a_varying_flux_are_forgiven(tmp_path, dim, axes, source, value):
    meshes = files_of(tmp_path, [ball(n, dim, axes) for n in (4, 6)])
    coarse, fine = only_run({"problem": neumann(source, value), "mesh": meshes})["levels"]
    assert coarse["defect"] / fine["defect"] == pytest.approx(1.5**2, rel=0.1)


def test_a_defect_that_happens_to_vanish_on_a_coarse_mesh_need_not_fall(tmp_path):
    lopsided = moved(ball(16), lambda x: x + [1e-4, 0] * x**2)
    found = only_run({"problem": neumann(0, "x"), "mesh": files_of(tmp_path, [ball(4), lopsided])})
    assert (found["status"], ["defect" in x for x in found["levels"]]) == ("done", [False, True])


@pytest.mark.parametrize(
    ("override", "finished"),
    [
        ("problem.source=1.98", 2),
        ("problem.source=2.02", 2),
        (f"mesh={{file: {NUMBERS / 'disc-2.json'}, refine: 1}}", 1),
        (f"mesh={{file: {NUMBERS / 'disc-2.json'}, refine: [1, 0]}}", 1),
    ],
)
def test_a_defect_that_does_not_fall_fails_the_run_also_when_resumed(tmp_path, override, finished):
    for _ in range(2):
        found = only_run(NEUMANN_DISC, override, resume=tmp_path / "levels")
        assert (len(found["levels"]), found["failure"]["exit_status"]) == (finished, 2)
        assert "does not fall" in found["failure"]["message"]


@pytest.mark.parametrize(
    ("mesh", "share"),
    [
        (lambda: generated(n=2), 1e-4),
        (lambda: generated("voronoi", 2, 3), 1e-4),
        (lambda: generated(n=2, domain="l-shape"), 1e-4),
        (lambda: moved(generated(n=2), lambda x: x @ [[1, 0], [2, 1]]), 1e-4),
        (lambda: fan(np.arange(6) * np.pi / 3), 1e-4),
        (lambda: moved(wgcli.refine(ball(2)), lambda x: x), 1e-4),
        (lambda: ball(2), 0.12),
        (lambda: ball(16), 0.04),
    ],
    ids=["square", "cube", "L", "rhomboid", "hexagon", "octagon", "too much", "too fine a disc"],
)
def test_what_no_curve_explains_is_refused(mesh, share):
    mesh = mesh()
    source = mesh.face_measures[mesh.boundary_faces].sum() / mesh.cell_measures.sum()
    balanced = wgcli.solve(mesh, wgcli.Problem(**neumann(source, -1)))
    assert {warning.code for warning in balanced.warnings} <= {FACETED}
    with pytest.raises(wgcli.WgcliError, match="not compatible"):
        wgcli.solve(mesh, wgcli.Problem(**neumann(source * (1 + share), -1)))
