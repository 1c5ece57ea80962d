"""What is read off a solution, and the integrals of rough data."""

import numpy as np
import pytest
from scipy.integrate import dblquad, quad

from tests.solving import errors, family_mesh, polygons, solved
from wgcli.drivers.steady import solve
from wgcli.equations.problem import Problem
from wgcli.errors import ConfigError, ExpressionError, MeshError
from wgcli.measure.distance import estimate_errors
from wgcli.measure.error_integrals import measure_errors
from wgcli.mesh.geometry import inner_points
from wgcli.method import Method

CORNER = "r^(2/3)*sin(2*theta/3)"


@pytest.mark.parametrize(("family", "dim"), [("u-shape", 2), ("voronoi", 2), ("dented", 3)])
def test_values_gradients_and_extrema_of_a_paraboloid(family, dim):
    mesh, peak = family_mesh(family, 3, dim), np.array([0.37, 0.61, 0.2])[:dim]
    solution = solved(mesh, "2" + "".join(f"-(x{i + 1}-{p})^2" for i, p in enumerate(peak)), k=2)
    points, cells = inner_points(mesh), np.arange(mesh.n_cells)
    np.testing.assert_allclose(solution.probe(points), 2 - ((points - peak) ** 2).sum(axis=1))
    for gradients in (solution.gradients, solution.weak_gradients):
        np.testing.assert_allclose(
            gradients(points.T[:, :, None], cells)[:, :, 0].T, 2 * (peak - points), atol=1e-11
        )
    assert solution.extrema() == pytest.approx(
        (2 - (np.maximum(peak, 1 - peak) ** 2).sum(), 2), abs=1e-11
    )
    assert solution.integral == pytest.approx(2 - (1 / 3 - peak + peak**2).sum(), abs=1e-12)


def test_a_probe_outside_is_refused():
    with pytest.raises(ConfigError, match="outside"):
        solved(family_mesh("box", 2, domain="l-shape")).probe([[0.5, -0.5]])


@pytest.mark.parametrize("scheme", ["auto-stabilized", "projected", "stabilized"])
def test_fluxes_balance_the_source_on_every_cell(scheme):
    mesh = family_mesh("voronoi", 6)
    problem = Problem(source=3, dirichlet="x*y", diffusion=[["1+x^2", 0.3], [0.3, 2]])
    fluxes = solve(mesh, problem.on(mesh), Method(2, 1, scheme=scheme)).face_fluxes()
    inner = mesh.face_cells[:, 1] >= 0
    np.testing.assert_allclose(fluxes[inner].sum(axis=1), 0, atol=1e-12)
    outflow = np.bincount(mesh.face_cells.ravel() + 1, fluxes.ravel())[1:]
    np.testing.assert_allclose(outflow, -3 * mesh.cell_measures, atol=1e-12)


def test_the_error_at_a_singular_corner_against_polar_integration():
    """With k = 0 there is no ∇u0, so `h1` is ‖∇u‖, and |∇u|² = (4/9) r^(−2/3)."""
    eighth = quad(lambda t: np.cos(t) ** (-4 / 3) / 3, 0, np.pi / 4)[0]
    for family in ("simplex", "zigzag"):
        found = errors(family_mesh(family, 16, domain="l-shape"), CORNER, ["h1"], k=0)
        assert found["h1"] == pytest.approx(np.sqrt(6 * eighth), rel=2e-6)


def test_a_narrow_source_between_the_points_of_a_coarse_rule():
    mesh = family_mesh("zigzag", 8)
    problem = Problem(source="exp(-((x-0.31)^2+(y-0.57)^2)/0.01^2)")
    total = solve(mesh, problem.on(mesh), Method()).fluxes()["total"]
    assert total == pytest.approx(-np.pi * 0.01**2, rel=1e-5)


def test_a_source_that_jumps_inside_cells():
    mesh = family_mesh("box", 5)
    problem = Problem(source={"(x-0.5)^2+(y-0.5)^2 < 0.1": 1, "else": 0})
    solution = solve(mesh, problem.on(mesh), Method())
    assert solution.fluxes()["total"] == pytest.approx(-0.1 * np.pi, rel=1e-4)


def test_data_are_evaluated_inside_the_cell_only():
    """The centroid of this U lies in its notch, where the solution is not real."""
    loop = [(0, 0), (1, 0), (1, 1), (0.75, 1), (0.75, 0.25), (0.25, 0.25), (0.25, 1), (0, 1)]
    solution = solved(polygons(loop, [list(range(8))]), "sqrt((x-0.5)^2+(y-0.5)^2-0.02)", k=2)

    def square(y, x):
        u0 = solution.values(np.array([x, y]).reshape(2, 1, 1), np.array([0]))[0, 0]
        return (np.sqrt((x - 0.5) ** 2 + (y - 0.5) ** 2 - 0.02) - u0) ** 2

    boxes = [(0, 1, 0, 0.25), (0, 0.25, 0.25, 1), (0.75, 1, 0.25, 1)]
    expected = np.sqrt(sum(dblquad(square, *box)[0] for box in boxes))
    assert measure_errors(solution, ["l2"]).values["l2"] == pytest.approx(expected, rel=1e-6)


def test_estimates_on_meshes_that_are_not_nested():
    solution = solved(family_mesh("zigzag", 5))
    estimated = estimate_errors(solution, solved(family_mesh("voronoi", 9), k=3)).values
    assert estimated == pytest.approx(measure_errors(solution, ["l2", "h1"]).values, rel=0.01)
    with pytest.raises(MeshError, match="one domain"):
        estimate_errors(solution, solved(family_mesh("box", 2, domain=((0, 0.5), (0, 1)))))


@pytest.mark.parametrize(
    ("family", "dim"), [("simplex", 2), ("zigzag", 2), ("voronoi", 2), ("voronoi", 3)]
)
@pytest.mark.parametrize("share", [True, False])
def test_the_distance_between_two_polynomials_on_one_mesh(family, dim, share):
    """They differ by x y. Without `share`, a simplex has other coordinates in the second."""
    mesh = family_mesh(family, 2, dim)
    pair = solved(mesh, "1+x-2*y", k=1), solved(mesh, "1+x-2*y+x*y", k=2, share=share)
    for one, other in (pair, pair[::-1]):
        found = estimate_errors(one, other).values
        assert found == pytest.approx({"l2": 1 / 3, "h1": np.sqrt(2 / 3)}, rel=1e-9)


@pytest.mark.parametrize("size", [1e-200, 1e-80, 1e80, 1e200])
def test_errors_scale_with_the_solution_or_are_refused(size):
    mesh = family_mesh("zigzag", 4)
    if abs(np.log10(size)) > 100:
        with pytest.raises(ExpressionError, match="Scale the problem"):
            errors(mesh, f"{size}*sin(x+y)")
    else:
        expected = {norm: size * value for norm, value in errors(mesh, "sin(x+y)").items()}
        assert errors(mesh, f"{size}*sin(x+y)") == pytest.approx(expected, rel=1e-8, abs=0)


@pytest.mark.parametrize("solver", ["direct", "cg"])
@pytest.mark.parametrize(
    ("domain", "data"),
    [
        ("unit", {"reaction": 1e-6, "boundary": [{"on": "all", "type": "neumann"}]}),
        (
            "unit",
            {
                "diffusion": [[1, 0], [0, 1e-6]],
                "boundary": [{"on": "x == 0 or x == 1", "type": "neumann"}],
            },
        ),
    ],
    ids=["nearly singular", "anisotropic"],
)
def test_magnified_round_off_is_not_taken_for_an_error(domain, data, solver):
    mesh = family_mesh("zigzag", 16, domain=domain)
    solution = solve(mesh, Problem(exact="1 + x + y", **data).on(mesh), Method(), solver)
    found = measure_errors(solution, ["l2", "h1"])
    assert found.values["l2"] > 1e-12  # the rounding of the data alone moves it so far
    assert all(found.values[norm] <= found.floors[norm] for norm in found.values)
    assert found.floors["l2"] < 1e-6


@pytest.mark.parametrize("dim", [1, 2])
def test_a_source_that_is_not_integrable_is_refused(dim):
    with pytest.raises(ExpressionError, match="do not settle"):
        solved(family_mesh("box", 4, dim), "x^0.75")
