"""Parts of a problem that are narrower than a face or a cell are kept, or else marked."""

import numpy as np
import pytest

from tests.problem.helpers import generated, solved, with_names
from tests.problem.test_boundary import measure_of, neumann_on
from wgcli.equations.problem import Problem
from wgcli.mesh.refine import refine


def contact(half_width):
    on = f"abs(x - 0.3) > {half_width} and y < 1"
    return Problem(dirichlet="1 - y", boundary=[{"on": on, "type": "neumann"}])


@pytest.mark.parametrize(
    ("family", "dim", "selector", "measure"),
    [
        ("box", 2, "y == 0 and x < 0.4", 0.4),
        ("box", 2, "x < 0.001", 1.002),
        ("box", 2, "y == 0 and abs(x - 0.375) < 0.125", 0.25),
        ("box", 2, "y == 0 and abs(x - 0.255) <= 0.005", 0.01),
        ("box", 2, "y == 1 and sin(10*pi*x) > 0", 0.5),
        ("box", 2, "y == 1 and heaviside(x - 0.3) > 0.5", 0.7),
        ("simplex", 2, "hypot(x - 0.3, y) < 1e-4", 2e-4),
        ("voronoi", 2, "y == 0 and 0.3 < x < 0.30001", 1e-5),
        ("zigzag", 2, "not abs(y - 0.3) > 0.01", 0.04),
        ("box", 3, "z == 0 and max(abs(x - 0.3), abs(y - 0.4)) < 0.01", 4e-4),
        ("simplex", 3, "z == 0 and abs(x - 0.3) < 0.01 and abs(y - 0.4) < 0.02", 8e-4),
        ("voronoi", 3, "x + y + z < 0.7", 3 * 0.7**2 / 2),
        ("zigzag", 3, "abs(x - 0.3) < 0.01", 0.08),
    ],
)
def test_faces_are_split_where_a_condition_ends(family, dim, selector, measure):
    mesh = generated(family, 4 if dim == 2 else 2, dim)
    assert measure_of(selector, mesh) == pytest.approx(measure, rel=1e-9)


@pytest.mark.parametrize(
    ("radius", "n", "error"), [(0.01, 2, 0.02), (0.3, 4, 0.01), (0.3, 12, 3e-3)]
)
def test_a_disc_on_a_side_becomes_a_polygon_that_follows_the_mesh(radius, n, error):
    found = measure_of(f"z == 0 and hypot(x - 0.35, y - 0.4) < {radius}", generated(n=n, dim=3))
    assert found == pytest.approx(np.pi * radius**2, rel=error)


@pytest.mark.parametrize(("family", "dim"), [("voronoi", 2), ("simplex", 3)])
def test_a_narrow_heater_delivers_its_flux_through_the_same_cells(family, dim):
    mesh = with_names(refine(generated(family, 2, dim)))
    boundary = [
        {"on": "left and abs(y - 0.3) < 0.001", "type": "neumann", "value": 500},
        {"on": "not 7", "type": "neumann"},
    ]
    u = solved(Problem(source=0, boundary=boundary), mesh, 1)
    assert (u.fluxes()["left"], u.fluxes()["7"]) == pytest.approx((1, -1), rel=1e-8)
    np.testing.assert_allclose(u.mesh.cell_measures, mesh.cell_measures)
    assert not u.uncertain


def test_a_split_chord_keeps_its_curve():
    disk = generated("simplex", 8, domain="disk")
    assert measure_of("r == 1 and x > 0.3", disk) == pytest.approx(2 * np.arccos(0.3), rel=0.01)
    assert measure_of("abs(theta - 1) < 0.01", disk) == pytest.approx(0.02, rel=0.01)


def test_a_small_contact_has_its_flux():
    """By conformal mapping it is 0.461. Tested with y, the equation makes it twice the integral."""
    mesh, problem = generated(), contact(0.01)
    for _ in range(14):
        indicators = solved(problem, mesh, 2).indicators()
        mesh = refine(mesh, indicators > 0.4 * indicators.max())
    u = solved(problem, mesh, 2)
    assert 2 * u.integral == pytest.approx(0.461, abs=2e-3)
    assert not u.uncertain


@pytest.mark.parametrize(
    ("selector", "mesh"),
    [
        ("abs(x - 0.3) > 1e-12", generated()),
        ("abs(x - 0.5) > 1e-8", generated()),
        ("y == 0 and sin(1e4*x) > 0", generated()),
        ("hypot(x - cos(1), y - sin(1)) > 0.001", generated("simplex", domain="disk")),
        ("x1 < 0.7", generated(n=2, dim=4)),
    ],
)
def test_a_face_that_cannot_be_split_puts_the_solution_in_doubt(selector, mesh):
    assert "cannot be split" in neumann_on(selector, mesh).doubts[0]


def test_a_contact_is_in_doubt_until_the_cells_are_about_as_small():
    assert "covers only 8% of a cell's side" in contact(0.01).on(generated()).doubts[0]
    assert "covers only 8%" in contact(0.01).on(generated(dim=3)).doubts[0]
    assert contact(0.01).on(generated(n=16)).doubts == ()
    assert neumann_on("x > 0.001", generated()).doubts == ()
    strip = generated(domain=((0, 1), (0, 1e-4)))
    assert neumann_on("0 < x < 1", strip).doubts == ()


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize(
    ("diffusion", "is_lost"),
    [
        ({"abs(x - 0.3) < 1e-4": 1e-6, "else": 1}, True),
        ({"x < 0.3": 1, "x > 0.3001": 1, "else": 1e-6}, True),
        ({"x > 0.75 or 0.1 < x < 0.11": 1e-6, "else": 1}, True),
        ({"x < 0.3": 2, "x >= 0.3": 1, "else": 5}, False),
        ({"r < 0.6": 2, "else": 1}, False),
    ],
)
def test_a_material_that_fills_no_cell_is_in_doubt(diffusion, is_lost, dim):
    doubts = Problem(source=1, diffusion=diffusion).on(generated(dim=dim)).doubts
    assert ["fills no cell" in text for text in doubts] == [True] * is_lost
