"""Studies and single solves on curves, as users run them."""

import json

import numpy as np
import pytest
import yaml

import wgcli
from tests.cases.shapes import CURVES, ball, files_of, second_order_ball
from tests.cli.running import run, run_json

PIPE_CURVES = "[x^2 + y^2 == 0.02^2, x^2 + y^2 == 0.03^2, x^2 + y^2 == 0.06^2]"
# Heat passes the steel, the insulation and the skin of a quarter pipe in series.
PIPE_RESISTANCES = np.log(1.5) / 50, np.log(2) / 0.5, 1 / (10 * 0.06)
PIPE_FLUX = 0.05 * np.pi / 2 * 180 / sum(PIPE_RESISTANCES)
PIPE_SKIN = 20 + 180 * PIPE_RESISTANCES[2] / sum(PIPE_RESISTANCES)
DISK = ("study", "--family", "voronoi", "--domain", "disk", "-k", 3)


def levels_of(*arguments):
    (found,) = run_json(*arguments)["runs"]
    assert found["warnings"] == [] == [text for x in found["levels"] for text in x["warnings"]]
    return found["levels"]


def test_the_circular_interface_needs_no_entry_for_its_full_order():
    arguments = "study", CURVES / "circle.yaml", "-k", 3, "--set", "mesh.refine=2", "--check"
    rates = levels_of(*arguments)[-1]["rates"]
    assert rates["l2"] > 4 - 0.1
    assert rates["h1"] == pytest.approx(3, abs=0.2)


def test_the_inclusion_is_solved_exactly():
    for level in levels_of("study", CURVES / "inclusion.yaml", "--check"):
        assert max(level["errors"].values()) < 1e-11


def test_a_constant_source_on_the_disk_gives_the_paraboloid():
    for level in levels_of(*DISK, "--source", 4, "--levels", "8,16", "--check"):
        assert level["errors"]["l2"] < 1e-12
        assert level["integral"] == pytest.approx(np.pi / 2, abs=1e-12)
        assert (level["min"], level["max"]) == pytest.approx((0, 1), abs=1e-11)


def test_derived_data_are_those_of_the_circle(tmp_path):
    arguments = *DISK, "--exact", "cos(pi*r^2/2)", "--levels", "16,32", "--norms", "l2"
    derived = levels_of(*arguments, "--report", tmp_path / "d.tex")
    assert "the data are taken on the curves" in (tmp_path / "d.tex").read_text()
    given = levels_of(*arguments, "--dirichlet", 0)
    assert derived[-1]["rates"]["l2"] == pytest.approx(4, abs=0.2)
    assert derived[-1]["errors"] == pytest.approx(given[-1]["errors"], rel=1e-7)


def test_an_adaptive_run_on_the_disk_has_its_area():
    (level,) = levels_of("study", CURVES / "adapt-disk.yaml", "--check")
    assert level["integral"] == pytest.approx(np.pi, abs=1e-12)


def test_an_adaptive_run_on_a_sector_has_the_optimal_order():
    """The given value 0 is right on the arc alone."""
    config = {
        "problem": {"exact": "(1 - r^2)*r^(2/3)*sin(2*theta/3)", "dirichlet": 0},
        "mesh": {"family": "simplex", "domain": {"sector": "3*pi/2"}, "levels": [4]},
        "method": {"k": 3},
        "norms": ["h1", "estimator"],
    }
    results = wgcli.run_study(config, ["mesh.adapt={unknowns: 6000}"])
    assert results["verdict"]["passed"]
    assert 0.6 < results["runs"][0]["levels"][-1]["effectivity"] < 1.5


@pytest.mark.parametrize("name", ["circle.yaml", "disk"])
def test_estimates_are_those_of_the_true_domain(name):
    config = {
        "problem": {"exact": "(1 - r^2)*exp(x)", "source": "(3 + 4*x + r^2)*exp(x)"},
        "mesh": {"family": "voronoi", "domain": "disk", "levels": [4, 8]},
    }
    if name != "disk":
        config = yaml.safe_load((CURVES / name).read_text())
        config["mesh"] |= {"file": str(CURVES / "circ.msh"), "refine": 1}
        config["problem"] |= {"source": "-25*r^3", "dirichlet": config["problem"]["exact"]["outer"]}
    config |= {"method": {"k": 2}, "norms": ["l2", "h1", "linf"]}
    true = wgcli.run_study(config)["runs"][0]["levels"]
    estimated = wgcli.run_study(config, ["problem.exact=null"])["runs"][0]["levels"]
    for one, other in zip(true, estimated, strict=True):
        assert other["uncertain"] == {}
        assert other["errors"] == pytest.approx(one["errors"], rel=0.05)


def test_files_of_one_round_domain_have_estimates(tmp_path):
    mesh = files_of(tmp_path, [ball(2), ball(4)]) | {"curves": ["r == 1"]}
    (found,) = wgcli.run_study({"problem": {"source": 4}, "mesh": mesh})["runs"]
    true = wgcli.run_study({"problem": {"exact": "1 - r^2"}, "mesh": mesh})["runs"][0]
    for one, other in zip(found["levels"], true["levels"], strict=True):
        assert one["errors"]["h1"] == pytest.approx(other["errors"]["h1"], rel=0.02)


def test_a_faceted_pipe_is_told_its_curves_and_with_them_has_the_true_flux():
    arguments = "study", CURVES / "pipe.yaml", "--norms", "estimator", "--check"
    told = run(*arguments, status=1).stderr
    assert "boundary looks curved" in told
    assert f"'curves: {PIPE_CURVES}'" in told
    assert "re-entrant" not in told
    coarse, fine = levels_of(*arguments, "--curves", PIPE_CURVES)
    errors = [abs(level["fluxes"]["bore"] / PIPE_FLUX - 1) for level in (coarse, fine)]
    assert errors[0] < 3e-5
    assert errors[1] < errors[0] / 2**3.5
    assert fine["fluxes"]["sym"] == pytest.approx(0, abs=1e-13)
    assert fine["max"] == pytest.approx(200, abs=0.01)
    assert not fine["reentrant_corner"]


@pytest.mark.parametrize(("options", "share"), [((), 1e-3), (("--curves", PIPE_CURVES), 1e-4)])
def test_the_skin_of_the_pipe_has_a_value_and_a_probe_outside_costs_nothing(options, share):
    probes = "--probe", "0.0424264,0.0424264,0.025", "--probe", "0.0425,0.0425,0.025"
    arguments = "solve", CURVES / "pipe.msh", "--config", CURVES / "pipe.yaml", *probes, *options
    result = run(*arguments, "--format", "json")
    skin, outside = json.loads(result.stdout)["probes"]
    assert skin["value"] == pytest.approx(PIPE_SKIN, rel=share)
    assert outside["value"] is None
    assert "(0.0425, 0.0425, 0.025) is outside" in result.stderr
    assert ("looks curved" in result.stderr) == (not options)


@pytest.mark.parametrize("format", ["table", "csv", "markdown", "latex", "jsonl"])
def test_a_probe_outside_has_no_value_in_any_format(format):
    arguments = "solve", CURVES / "circ.msh", "--probe", "2,2", "--format", format
    assert "nan" not in run(*arguments).stdout.lower()


def test_solve_takes_the_curves_of_its_config():
    level = run_json("solve", CURVES / "inclusion.json", "--config", CURVES / "inclusion.yaml")
    assert level["errors"]["l2"] < 1e-12


def test_an_interface_without_its_curve_is_named_as_the_cause():
    arguments = "study", CURVES / "circle.yaml", "-k", 3, "--set", "mesh.refine=1", "--check"
    told = run(*arguments, "--set", "mesh.curves=[]", status=1).stderr
    assert "interface looks curved" in told
    assert "'curves: [r == 0.5]'" in told
    flat = run(*arguments, "--geometry", "flat", status=1).stderr
    assert "Possible cause: With 'geometry: flat'" in flat


def test_a_second_order_file_needs_no_curves_and_flat_takes_its_corners(tmp_path):
    mesh = {"file": second_order_ball(tmp_path / "disk.msh", 4), "refine": 1}
    config = {"problem": {"source": 4}, "mesh": mesh, "method": {"k": 2}, "norms": ["estimator"]}
    (curved,) = wgcli.run_study(config)["runs"]
    assert curved["warnings"] == []
    assert curved["levels"][-1]["integral"] == pytest.approx(np.pi / 2, rel=3e-4)
    flat = wgcli.run_study(config, ["method.geometry=flat"])["runs"][0]["levels"]
    assert flat[0]["integral"] == pytest.approx(flat[1]["integral"], rel=1e-3)
    assert flat[1]["integral"] < 0.96 * np.pi / 2


@pytest.mark.parametrize("output", ["-", "copy.vtu"])
def test_converting_a_second_order_file_warns_that_its_curved_sides_are_lost(tmp_path, output):
    path = second_order_ball(tmp_path / "disk.msh", 2)
    target = output if output == "-" else tmp_path / output
    assert "cannot record the curved sides" in run("mesh", path, "-o", target).stderr


def test_the_geometry_is_part_of_the_resume_key_and_cannot_be_swept(tmp_path):
    arguments = *DISK, "--source", 4, "--levels", 4, "--norms", "estimator"
    arguments += "--resume", tmp_path / "levels"
    curved, flat = (
        run_json(*arguments, "--geometry", own)["runs"][0]["levels"][0]["integral"]
        for own in ("curved", "flat")
    )
    assert curved - flat > 0.05
    sweep = run(*arguments, "--set", "method.geometry=[curved, flat]", status=2)
    assert "cannot be swept" in sweep.stderr


def test_a_thin_ring_is_refined_into_convex_cells():
    arguments = "mesh", CURVES / "thin_ring.json", "--refine", 1, "--curves", "[r==1, r==0.9]"
    found = run_json("inspect", "-", input=run(*arguments).stdout)
    assert (found["cells"], found["nonconvex_cells"]) == (32, 0)
    assert found["measure"] == pytest.approx(8 * np.sin(np.pi / 8) * (1 - 0.9**2), rel=1e-12)


@pytest.mark.parametrize("inside", [1e-3, 1e3])
def test_voronoi_cells_that_a_circle_cuts_have_the_full_order(inside):
    config = {
        "problem": {
            "diffusion": {"r < 0.5": inside, "else": 1},
            "exact": {"r < 0.5": f"(r^2 - 0.25)*exp(x)/{inside}", "else": "(r^2 - 0.25)*exp(x)"},
        },
        "mesh": {"family": "voronoi", "domain": [[-1, 1], [-1, 1]], "levels": [16, 32]},
        "method": {"k": 3},
        "norms": ["l2", "h1"],
        "rate_by": "cells",
    }
    results = wgcli.run_study(config, ["mesh.curves=[r == 0.5]"])
    assert results["verdict"]["passed"]
    assert [level["warnings"] for level in results["runs"][0]["levels"]] == [[], []]
