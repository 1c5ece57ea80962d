"""`solve`, `inspect` and `mesh`."""

import json

import pytest

from tests.cli.running import ROOT, run, run_json, untypeset
from wgcli.report.formats import FORMATS

# Two squares side by side, each with its own copy of the points between them.
UNJOINED = {
    "points": [[0, 0], [1, 0], [1, 1], [0, 1], [1, 0], [2, 0], [2, 1], [1, 1]],
    "cells": [[0, 1, 2, 3], [4, 5, 6, 7]],
}


@pytest.fixture
def mesh():
    run("mesh", "zigzag", "-n", 4, "-o", "mesh.json")
    return "mesh.json"


def test_a_piped_mesh_gives_the_studys_level_and_announces_the_default_solution():
    result = run("solve", "-", "--format", "json", input=run("mesh", "zigzag", "-n", 4).stdout)
    level = run_json("study", "study.yaml")["runs"][0]["levels"][1]
    assert json.loads(result.stdout)["errors"]["l2"] == pytest.approx(level["errors"]["l2"])
    assert "sin(pi*x)*sin(pi*y)" in result.stderr


def test_solve_reports_the_facts_of_a_quadratic(mesh):
    """u = x² + y has the integral 5/6 and, as Δu = 2, the total flux 2."""
    data = ["--source", "-2", "--dirichlet", "x^2 + y", "-k", 2]
    level = run_json("solve", mesh, *data, "--probe", "1/3,0.5", "--probe", "(1 1)")
    assert level["errors"] == {}
    assert [level["integral"], level["min"], level["max"]] == pytest.approx([5 / 6, 0, 2], abs=1e-9)
    assert [probe["value"] for probe in level["probes"]] == pytest.approx([1 / 9 + 0.5, 2])
    assert level["fluxes"]["total"] == pytest.approx(2)


def test_solve_takes_a_config_and_options_override_it():
    arguments = [ROOT / "meshes/two-materials.msh", "--config", ROOT / "configs/fluxes.yaml"]
    level = run_json("solve", *arguments, "--source", 0, "-k", 2)
    # The resistances in series are 1/2, 1/20 and 1/alpha = 1/2.
    expected = {"inlet": 1 / 1.05, "outlet": -1 / 1.05, "walls": 0, "total": 0}
    assert level["fluxes"] == pytest.approx(expected, abs=1e-9)
    assert level["config"]["method"]["k"] == 2


@pytest.mark.parametrize("format", FORMATS)
def test_every_format_serves_solve_report_and_inspect(mesh, format):
    level = json.loads(run("solve", mesh, "--format", "json").stdout)
    text = run("report", "-", "--format", format, input=json.dumps(level)).stdout
    error = level["errors"]["l2"]
    shown = repr(error) if format in ("json", "jsonl", "csv") else f"{error:.3e}"
    assert shown in untypeset(text)
    assert "c1" in run("inspect", mesh, "--format", format).stdout


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        (["--probe", "0.5"], "2D"),
        (["--probe", "a,b"], "--probe a,b"),
        (["--exact", "sine(x)"], "--exact 'sine(x)'"),
        (["--exact", "log(x - 1/2)"], "--exact"),
        (["--norms", "l3"], "--norms"),
        (["-k", "1", "-q", "k-2"], "-q: q = -1"),
        (["-o", "u.xyz"], ".vtu"),
        (["-o", "mesh.json"], "already read"),
    ],
)
def test_solve_refuses_bad_options(mesh, options, expected):
    result = run("solve", mesh, *options, status=2)
    assert expected in result.stderr
    assert result.stdout == ""


def test_files_and_pictures_are_written(folder, mesh):
    run("solve", mesh, "-o", "u.vtu", "--plot", "u.png")
    run("mesh", mesh, "--refine", 1, "-o", "fine.vtu", "--plot", "fine.pdf")
    assert b"<VTKFile" in (folder / "u.vtu").read_bytes()
    assert (folder / "u.png").read_bytes().startswith(b"\x89PNG")
    assert (folder / "fine.pdf").read_bytes().startswith(b"%PDF")
    assert run_json("inspect", "fine.vtu")["cells"] > 3 * 32


def test_inspect_gives_the_geometry_and_the_papers_degree():
    text = run("mesh", "zigzag", "-n", 3, "--domain", "[[0, 2], [0, 3]]").stdout
    found = run_json("inspect", "-", "-k", 2, "-r", "paper", input=text)
    assert (found["cells"], found["nonconvex_cells"], found["boundary_faces"]) == (18, 18, 12)
    assert (found["measure"], found["boundary_measure"]) == pytest.approx((6, 10))
    assert found["r_min"] == found["r_max"] == 2 * 5 + 2 - 1
    assert 0 < found["stability"]["c1"] < found["stability"]["c2"]


def test_coincident_points_are_merged_with_a_warning_or_kept_apart(folder):
    (folder / "two.json").write_text(json.dumps(UNJOINED))
    assert "erge" in run("solve", "two.json").stderr
    assert run_json("inspect", "two.json")["boundary_faces"] == 6
    assert run_json("inspect", "two.json", "--no-merge-points")["boundary_faces"] == 8
    assert run_json("solve", "two.json", "--no-merge-points")["faces"] == 8
    study = run_json("study", "-", input="mesh: {file: two.json, merge_points: no}")
    assert study["runs"][0]["levels"][0]["faces"] == 8


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        (["vornoi"], "Did you mean 'voronoi'"),
        (["absent.msh"], "no such file"),
        (["dented", "--dim", 2], "--dim"),
        (["box", "--domain", "round"], "--domain"),
        (["box", "-n", 40000], "memory"),
        (["box", "--refine", 25], "memory"),
        (["study.yaml", "-n", 3], "for a family"),
    ],
)
def test_mesh_refuses_bad_options(arguments, expected):
    assert expected in run("mesh", *arguments, status=2).stderr
