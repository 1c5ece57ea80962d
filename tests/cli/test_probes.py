"""A probe on faces gives the range of the cells that meet there."""

import csv
import itertools

import numpy as np
import pytest

import wgcli
from tests.cli.running import run, run_json, untypeset
from wgcli.measure.point_values import probe_range

# The scheme reproduces this solution, which jumps from 0.5 to 2 + y across x = 0.5.
JUMP = """\
problem:
  diffusion: {x < 0.5: 1, else: 1000}
  exact: {x < 0.5: x, else: 2 + y}
  interfaces: [{between: [x < 0.5, else]}]
"""
SOLVE = "solve", "m.json", "--config", "jump.yaml"


@pytest.fixture
def jump(folder):
    (folder / "jump.yaml").write_text(JUMP)
    run("mesh", "simplex", "-n", 4, "-o", "m.json")


def probes(*points):
    return [word for point in points for word in ("--probe", point)]


def test_only_a_probe_across_which_the_solution_jumps_has_a_range(jump):
    points = "0.5,0.5", "0.5,0.1", "0.5,1", "0.25,0.25", "0.3,0.4", "0.5-1e-9,0.1", "0.5+1e-9,0.1"
    found = run_json(*SOLVE, *probes(*points))["probes"]
    ranges = [probe["range"] for probe in found[:3]]
    np.testing.assert_allclose(ranges, [[0.5, 2.5], [0.5, 2.1], [0.5, 3]], rtol=1e-9)
    assert found[1]["value"] in found[1]["range"]
    assert not any("range" in probe for probe in found[3:])
    assert [probe["value"] for probe in found[3:]] == pytest.approx([0.25, 0.3, 0.5, 2.1])


def test_every_format_gives_the_range(jump):
    run(*SOLVE, *probes("0.5,0.5", "0.3,0.4"), "-o", "u.json")
    for format in ("table", "markdown", "latex"):
        text = untypeset(run("report", "u.json", "--format", format).stdout)
        assert "0.5 to 2.5" in text and "lies on faces" in text and text.count("range at") == 1
    (row,) = csv.DictReader(run("report", "u.json", "--format", "csv").stdout.splitlines())
    assert [float(row[f"u(0.5, 0.5)_{end}"]) for end in ("min", "max")] == pytest.approx([0.5, 2.5])
    assert '"range"' in run("report", "u.json", "--format", "jsonl").stdout
    assert "range" not in run(*SOLVE, *probes("0.3,0.4")).stdout


def test_probes_on_the_two_sides_of_a_face_keep_their_own_columns(jump):
    text = run(*SOLVE, *probes("0.4999999,0.1", "0.5000001,0.1"), "--format", "csv").stdout
    (row,) = csv.DictReader(text.splitlines())
    found = float(row["u(0.4999999, 0.1)"]), float(row["u(0.5000001, 0.1)"])
    assert found == pytest.approx((0.4999999, 2.1))


@pytest.mark.parametrize(
    ("family", "dim", "corner", "width"),
    [
        *[("box", 1, 0, 1), ("zigzag", 2, 0, 1), ("voronoi", 2, 0, 1e-6)],
        *[("simplex", 2, 5e6, 100), ("dented", 3, 0, 1), ("box", 4, 0, 1)],
    ],
)
def test_the_range_at_a_vertex_is_that_of_the_cells_that_list_it(family, dim, corner, width):
    mesh = wgcli.generate_mesh(family, 2, dim, domain=[[corner, corner + width]] * dim)
    solution = wgcli.solve(mesh, wgcli.Problem(source=f"exp((x - {corner})/{width})"))
    values = [[] for _ in mesh.points]
    for cell in range(mesh.n_cells):
        vertices = mesh.cell_vertices[cell]
        own = solution.values(mesh.points[vertices].T[:, None], np.array([cell]))[0]
        for vertex, value in zip(vertices, own, strict=True):
            values[vertex].append(value)
    expected = np.array([(min(each), max(each)) for each in values])
    assert np.ptp(expected, axis=1).max() > 1e-3 * expected.max()
    found = probe_range(solution, mesh.points)
    np.testing.assert_allclose(found, expected, atol=1e-12 * expected.max())


def test_cells_much_thinner_than_they_are_long_are_told_apart():
    mesh = wgcli.generate_mesh("box", 4, breaks={"x": [0, 1e-10, 1]})
    solution = wgcli.solve(mesh, wgcli.Problem(source=1))
    inside = list(itertools.product([2e-11, 7e-11], [0.1, 0.6]))
    least, most = probe_range(solution, inside).T
    assert list(least) == list(most) == list(solution.probe(inside))
