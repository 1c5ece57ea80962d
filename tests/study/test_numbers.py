"""The configs in tests/cases/numbers with narrow, singular or overflowing data."""

from math import cos, hypot, pi, sin, sqrt

import numpy as np
import pytest
from scipy.integrate import quad

import wgcli
from tests.cases.shapes import NUMBERS
from wgcli.study.config.reader import read_document


def study(name, *overrides):
    results = wgcli.run_study(NUMBERS / f"{name}.yaml", overrides)
    (run,) = results["runs"]
    assert run["status"] == "done", run["failure"]
    assert not any(level["uncertain"] for level in run["levels"])
    return run["levels"], results["verdict"]["passed"]


def column(levels, norm):
    return np.array([level["errors"][norm] for level in levels])


def refusal(name, *overrides):
    try:
        return wgcli.run_study(NUMBERS / f"{name}.yaml", overrides)["runs"][0]["failure"]["message"]
    except wgcli.WgcliError as error:
        return str(error)


@pytest.mark.parametrize(
    ("name", "norm", "value", "tolerance"),
    [
        ("layer-at-one-side", "h1", sqrt(1 / 2e-5), 1e-5),
        ("layers-at-a-corner", "l2", 1e-3, 1e-4),
        ("layers-at-a-corner", "h1", 1e3, 1e-5),
        ("narrow-peak", "l2", sqrt(pi / 2e5), 5e-3),  # at n = 8 its rim reaches a face
        ("narrow-peak", "h1", sqrt(pi), 1e-5),
    ],
)
def test_the_error_of_what_no_cell_resolves_is_its_own_norm(name, norm, value, tolerance):
    levels, passed = study(name)
    np.testing.assert_allclose(column(levels, norm), value, rtol=tolerance)
    assert not passed


@pytest.mark.parametrize(
    ("name", "total"),
    [("layered-source", 0.5), ("narrow-source", 1), ("two-small-discs", 2 * pi * 0.05**2)],
)
def test_the_flux_is_the_whole_source(name, total):
    for level in study(name)[0]:
        assert level["fluxes"]["total"] == pytest.approx(-total, rel=1e-7)


def test_a_local_reaction_gets_the_rule_that_it_needs():
    (level,) = study("local-reaction", "mesh.levels=32")[0]
    assert level["errors"]["l2"] == pytest.approx(4.927e-6, rel=1e-4)


def test_an_inner_front_is_as_on_a_line():
    """On boxes with k = 1, u0 has one slope in each cell: so ‖∇(u − u0)‖ ≥ its best fit."""
    levels, _ = study("inner-front")
    least = [sqrt(8000 / 3 - 2 * level["n"]) for level in levels]
    assert (column(levels, "h1") > least).all()
    assert abs(levels[0]["fluxes"]["total"]) < 1e-8


@pytest.mark.parametrize(("name", "rate"), [("line-singularity", 0.6), ("strong-corner", 0.25)])
def test_an_integrable_singularity_gives_its_rate(name, rate):
    assert study(name)[0][-1]["rates"]["h1"] == pytest.approx(rate, abs=0.01)


def test_the_flux_of_a_line_singularity_is_whole_and_a_stronger_one_is_refused():
    assert study("line-singularity")[0][0]["fluxes"]["total"] == pytest.approx(1.1, rel=1e-8)
    message = refusal("line-singularity", "problem.exact=x^0.6")
    assert "diverge at a singularity of exact 'x^0.6', near (0, " in message


def test_a_diffusion_may_vanish_on_the_boundary_but_not_inside():
    levels, passed = study("degenerate-on-the-boundary")
    assert passed and levels[-1]["rates"]["l2"] == pytest.approx(2, abs=0.1)
    for faulty in ("(x - 0.5)^2", "x - 0.01"):
        message = refusal("degenerate-on-the-boundary", f"problem.diffusion={faulty}")
        assert "not positive definite" in message


@pytest.mark.parametrize("eps", [5e-4, 1e-6])
def test_huge_cosh_gives_the_table_of_decaying_exponentials(eps):
    given = f"problem.parameters.eps={eps}"
    decaying = study("cosh-overflow", given, "problem.exact=1 - exp(-x/eps) - exp((x - 1)/eps)")[0]
    for norm in ("l2", "h1"):
        found = column(study("cosh-overflow", given)[0], norm)
        np.testing.assert_allclose(found, column(decaying, norm), rtol=1e-7)


def test_sources_that_balance_within_cells_are_compatible():
    (level,) = study("five-spot")[0]
    assert abs(level["fluxes"]["total"]) < 1e-10 and level["max"] > 0 > level["min"]
    assert "defect" not in level


def test_kellogg_has_the_error_that_integration_by_parts_gives():
    """‖∇(u − u0)‖² = ‖∇u‖² − 2 Σ_T ∇u0·∮ u n + ‖∇u0‖², with ‖∇u‖² in polar coordinates."""
    g, rho, sigma = 0.1, pi / 4, -14.92256510455152
    heights = [cos(g * a) for a in (pi / 2 - sigma, rho, sigma, pi / 2 - rho)]
    phases = [pi / 2 - rho, pi - sigma, pi + rho, 3 * pi / 2 + sigma]

    def u(x, y):
        theta = np.arctan2(y, x) % (2 * pi)
        quadrant = min(int(theta / (pi / 2)), 3)
        return hypot(x, y) ** g * heights[quadrant] * cos(g * (theta - phases[quadrant]))

    radial = 2 * quad(lambda t: max(cos(t), sin(t)) ** (-2 * g), 0, pi / 4)[0]
    square = g / 2 * radial * sum(height**2 for height in heights)
    problem = wgcli.Problem(**read_document(NUMBERS / "kellogg.yaml").get("problem"))
    mesh = wgcli.generate_mesh("simplex", 4, domain=[[-1, 1], [-1, 1]])
    solution = wgcli.solve(mesh, problem)
    for cell in range(mesh.n_cells):
        corners = mesh.points[mesh.cell_vertices[cell]]
        slope = solution.gradients(corners.T[:, None], np.array([cell]))[:, 0, 0]
        square += mesh.cell_measures[cell] * slope @ slope
        for a, b in zip(corners, np.roll(corners, -1, axis=0), strict=True):
            mean = quad(lambda t, a=a, b=b: u(*(a + t * (b - a))), 0, 1)[0]
            square -= 2 * mean * slope @ [b[1] - a[1], a[0] - b[0]]
    h1 = column(study("kellogg")[0], "h1")
    assert h1[0] == pytest.approx(sqrt(square), rel=1e-6)
    np.testing.assert_allclose(h1, [0.312, 0.292, 0.273], rtol=5e-3)


def test_kellogg_without_its_cut_is_refused_with_the_key():
    assert "problem.theta_from" in refusal("kellogg", "problem.theta_from=null")
    assert "theta_from '90': Give an angle" in refusal("kellogg", "problem.theta_from=90")
