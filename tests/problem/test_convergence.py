"""Coefficients and boundary conditions, from their text to the rates, on non-convex cells."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import quad

from tests.problem.helpers import generated, solved, with_names
from wgcli.equations.problem import Problem
from wgcli.errors import WgcliError
from wgcli.measure.error_integrals import measure_errors
from wgcli.mesh import geometry
from wgcli.mesh.repair import build_mesh, to_raw
from wgcli.numerics.arrays import Ragged

NORMS = ("l2", "h1", "energy")
FAMILY = {2: "zigzag", 3: "dented"}
LEVELS = {2: (8, 16), 3: (2, 4)}
SMOOTH = {2: "sin(2*x + y)*exp(y)", 3: "sin(2*x + y)*exp(y - z)"}
TENSOR = {
    2: [["2 + x^2", "x*y"], ["x*y", "1 + exp(y)"]],
    3: [["2 + x^2", "x*y", "sin(z)/2"], ["x*y", "1 + exp(y)", "x/3"], ["sin(z)/2", "x/3", "2 + z"]],
}
# Eigenvalues 1 and 1000, along the diagonals of the xy-plane.
ANISOTROPIC = {
    2: [[500.5, 499.5], [499.5, 500.5]],
    3: [[500.5, 499.5, 0], [499.5, 500.5, 0], [0, 0, 1]],
}
CORNER = Problem(exact="r^(2/3)*sin(2*theta/3)")


def problems(dim):
    u, wave = SMOOTH[dim], "sin(2*x - 1)*cos(y)" + "*exp(z)" * (dim == 3)
    return {
        "tensor": Problem(exact=u, diffusion=TENSOR[dim], reaction="1 + x*y"),
        "anisotropy": Problem(exact=u, diffusion=ANISOTROPIC[dim]),
        "jump": Problem(
            exact={"x < 0.5": wave, "else": f"{wave}/1e6"}, diffusion={"x < 0.5": 1, "else": 1e6}
        ),
        "neumann": Problem(exact=u, boundary=[{"on": "x == 0 or y == 1", "type": "neumann"}]),
        "robin": Problem(exact=u, boundary=[{"on": "all", "type": "robin", "alpha": "1 + x"}]),
        "pure neumann": Problem(exact=u, boundary=[{"on": "all", "type": "neumann"}]),
        "mixed": Problem(
            exact=u,
            diffusion=TENSOR[dim],
            boundary=[
                {"on": "x == 1", "type": "neumann"},
                {"on": "y == 0", "type": "robin", "alpha": 2},
            ],
        ),
    }


def errors_of(solution):
    values = measure_errors(solution, NORMS).values
    return np.array([values[norm] for norm in NORMS])


@pytest.mark.parametrize("k", [1, 2])
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("name", problems(2))
def test_both_solvers_give_the_optimal_rates(name, dim, k):
    meshes, found = [generated("zigzag", n, dim) for n in LEVELS[dim]], {}
    assert geometry.nonconvex_cells(meshes[0]).mean() >= 0.5
    for solver in ("direct", "cg"):
        solutions = [solved(problems(dim)[name], mesh, k, solver) for mesh in meshes]
        assert all(solver in s.solver.name and not s.data.warnings for s in solutions)
        coarse, fine = found[solver] = [errors_of(solution) for solution in solutions]
        rates = np.log(coarse / fine) / np.log(meshes[0].h / meshes[1].h)
        assert (rates > np.array([k + 1, k, k]) - 0.25).all()
    # Tables show four digits.
    np.testing.assert_allclose(found["cg"], found["direct"], rtol=2e-5)


def rates_of(problem, family, dim, k, levels, **options):
    meshes = (generated(family, n, dim, **options) for n in levels)
    coarse, fine = (errors_of(solved(problem, mesh, k)) for mesh in meshes)
    return np.log(coarse / fine) / np.log(levels[1] / levels[0])


@pytest.mark.parametrize(
    ("name", "family", "dim", "k", "levels"),
    [
        # On coarse meshes the anisotropic rates are above the theory's, and those on dented
        # cubes with no Dirichlet face are below it.
        ("anisotropy", "zigzag", 2, 2, (16, 32)),
        ("anisotropy", "zigzag", 3, 2, (8, 12)),
        ("pure neumann", "dented", 3, 1, (10, 16)),
        ("jump", "dented", 3, 2, (2, 4)),
        ("mixed", "u-shape", 2, 2, (8, 16)),
    ],
)
def test_the_rates_settle_on_those_of_the_theory(name, family, dim, k, levels):
    rates = rates_of(problems(dim)[name], family, dim, k, levels)
    np.testing.assert_allclose(rates, [k + 1, k, k], atol=0.25)


@pytest.mark.parametrize("solver", ["direct", "cg"])
@pytest.mark.parametrize("dim", [2, 3])
def test_values_written_by_hand_reproduce_a_polynomial(dim, solver):
    """u = x² + 3xy + 1 and a = [[2, 1], [1, 3]] give a∇u = (7x + 6y, 11x + 3y), and f = −10."""
    mesh = generated(FAMILY[dim], 2, dim)
    problem = Problem(
        source=-10,
        diffusion=np.array([[2, 1, 0], [1, 3, 0], [0, 0, 1]])[:dim, :dim],
        boundary=[
            {"on": "x == 0", "type": "neumann", "value": "-6*y"},
            {"on": "x == 1", "type": "neumann", "value": "7 + 6*y"},
            {"on": "y == 0", "type": "robin", "alpha": 2, "value": "-11*x + 2*x^2 + 2"},
            {"on": "y == 1", "type": "robin", "alpha": 1, "value": "x^2 + 14*x + 4"},
        ]
        + [{"on": "all", "type": "neumann", "value": 0}] * (dim == 3),
    )
    solution = solved(problem, mesh, 2, solver)
    points = np.random.default_rng(0).random((50, dim))
    x, y = points.T[:2]
    np.testing.assert_allclose(solution.probe(points), x**2 + 3 * x * y + 1, rtol=1e-9)
    fluxes = solution.fluxes()
    found = [fluxes[name] for name in ("x == 0", "x == 1", "y == 0", "y == 1", "total")]
    np.testing.assert_allclose(found, [-3, 10, -5.5, 8.5, 10], rtol=1e-9)


def test_energy_is_weighted_by_the_diffusion():
    mesh = generated("zigzag")
    plain, scaled = (solved(Problem(exact=SMOOTH[2], diffusion=a), mesh, 1) for a in (1, 9))
    np.testing.assert_allclose(errors_of(scaled) / errors_of(plain), [1, 1, 3], rtol=1e-9)


def two_squares():
    """The unit square, and a copy of it from x = 2 to 3."""
    raw = to_raw(generated("zigzag"))
    (loops,) = raw.layers
    copy = Ragged(loops.values + len(raw.points), loops.offsets)
    points = np.concatenate([raw.points, raw.points + np.array([2, 0])])
    return build_mesh(replace(raw, points=points, layers=(Ragged.concatenate([loops, copy]),)))


@pytest.mark.parametrize("solver", ["direct", "cg"])
@pytest.mark.parametrize("on", ["all", "x > 1.5"])
def test_each_floating_component_takes_the_mean_of_the_exact_solution(on, solver):
    problem = Problem(exact="x^2 - x*y + 5", boundary=[{"on": on, "type": "neumann"}])
    assert errors_of(solved(problem, two_squares(), 2, solver)).max() < 1e-9


@pytest.mark.parametrize("solver", ["direct", "cg"])
def test_with_no_exact_solution_each_component_has_mean_zero(solver):
    """−u'' = 2 with u' = −2 on the right of each square: u = 1/3 − s², for s from 0 to 1."""
    right = {"on": "x == 1 or x == 3", "type": "neumann", "value": -2}
    problem = Problem(source=2, boundary=[right, {"on": "all", "type": "neumann"}])
    found = solved(problem, two_squares(), 2, solver).probe(np.array([[0.3, 0.6], [2.9, 0.2]]))
    np.testing.assert_allclose(found, [1 / 3 - 0.09, 1 / 3 - 0.81], rtol=1e-9)


def test_sources_that_balance_only_over_all_components_together_are_refused():
    problem = Problem(
        source={"x < 1.5": 1, "else": -1}, boundary=[{"on": "all", "type": "neumann"}]
    )
    with pytest.raises(WgcliError, match="Neumann"):
        solved(problem, two_squares(), 1)


def test_the_integral_of_the_torsion_function():
    """∫u = (64/π⁶) Σ 1/(m²n²(m² + n²)) over odd m and n."""
    m, n = np.meshgrid(*[np.arange(1.0, 4000, 2) ** 2] * 2, sparse=True)
    series = 64 / np.pi**6 * (1 / (m * n * (m + n))).sum()
    assert series == pytest.approx(0.0351442537, abs=5e-11)
    problem = Problem(source=1, dirichlet=0)
    coarse, fine = (solved(problem, generated("zigzag", n), 1).integral - series for n in (16, 32))
    assert np.log2(coarse / fine) == pytest.approx(2, abs=0.1)
    assert solved(problem, generated("zigzag", 48), 4).integral == pytest.approx(series, abs=5e-11)


@pytest.mark.parametrize("k", [1, 2, 3])
def test_the_corner_limits_the_rates_whatever_the_degree(k):
    """The L2 error is h^(5/3) at the corner plus h^(4/3) everywhere, which wins only slowly."""
    l2, *others = rates_of(CORNER, "zigzag", 2, k, (16, 32), domain="l-shape")
    np.testing.assert_allclose(others, 2 / 3, atol=0.03)
    assert 4 / 3 < l2 < 5 / 3


def test_the_corner_pollutes_the_whole_domain_at_the_rate_of_four_thirds():
    far = []
    for n in (16, 32):
        mesh = generated("zigzag", n, domain="l-shape")
        away = np.abs(geometry.cell_centroids(mesh)).max(axis=1) > 0.5
        far.append(np.linalg.norm(measure_errors(solved(CORNER, mesh, 3), NORMS).cell_l2[away]))
    assert np.log2(far[0] / far[1]) == pytest.approx(4 / 3, abs=0.02)


@pytest.mark.parametrize("k", [1, 2])
def test_grading_restores_the_rates(k):
    rates = rates_of(CORNER, "zigzag", 2, k, (16, 32), domain="l-shape", grading=2.0 * k)
    np.testing.assert_allclose(rates, [k + 1, k, k], atol=0.25)


def test_the_error_integrals_are_accurate_at_the_corner():
    """With u0 = 0 the H1 error is ‖∇u‖, and ‖∇u‖² = ∫ (4/9) r^(−2/3) = 2 ∫ sec^(4/3) to π/4."""
    mesh = generated("zigzag", domain="l-shape")
    problem = replace(CORNER, source=0, dirichlet=0)
    expected = np.sqrt(2 * quad(lambda t: np.cos(t) ** (-4 / 3), 0, np.pi / 4)[0])
    assert errors_of(solved(problem, mesh, 1))[1] == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("k", [1, 2])
@pytest.mark.parametrize("dim", [2, 3])
def test_the_flux_balances_the_source_on_every_cell(dim, k):
    mesh = with_names(generated(FAMILY[dim], 8 - 2 * dim, dim))
    problem = Problem(
        source="1 + 6*x",
        diffusion={"soft": TENSOR[dim], "else": 100},
        boundary=[{"on": 7, "type": "robin", "alpha": 3}, {"on": "y == 0", "type": "neumann"}],
    )
    solution = solved(problem, mesh, k, "direct")
    outward = solution.face_fluxes()
    net = np.bincount(mesh.face_cells.ravel() + 1, outward.ravel())[1:]
    sources = mesh.cell_measures * (1 + 6 * geometry.cell_centroids(mesh)[:, 0])
    np.testing.assert_allclose(net, -sources, rtol=0, atol=1e-11)
    assert np.abs(outward[mesh.face_cells[:, 1] >= 0].sum(axis=1)).max() < 1e-11
    fluxes = solution.fluxes()
    assert fluxes["total"] == pytest.approx(-4, rel=1e-11)
    assert fluxes["y == 0"] == pytest.approx(0, abs=1e-11)
    assert fluxes["in and out"] == pytest.approx(fluxes["left"] + fluxes["7"])
