"""The maximum norm, against closed forms and against scipy's search on each simplex."""

from dataclasses import replace
from itertools import product
from math import exp, isnan

import numpy as np
import pytest
from scipy.optimize import minimize

import wgcli
from tests.solving import family_mesh, solved
from wgcli.drivers.steady import solve
from wgcli.equations.problem import Problem
from wgcli.integrate.narrow import search
from wgcli.measure import error_integrals
from wgcli.measure.error_integrals import measure_errors
from wgcli.mesh.tiling.cell_tiles import cell_simplices
from wgcli.method import Method

CORNER = "r^(2/3)*sin(2*theta/3)"


def linf(solution):
    found = measure_errors(solution, ["linf"])
    assert not found.uncertain
    return found.values["linf"], found.u_norms["linf"]


def searched(solution, u):
    """max |u − u0| for u(x, cells), by SLSQP from the best points of a lattice."""
    dim, steps = solution.mesh.dim, 24 if solution.mesh.dim < 3 else 10
    cells, corners = cell_simplices(solution.mesh, np.arange(solution.mesh.n_cells))
    grid = np.array([p for p in product(range(steps + 1), repeat=dim) if sum(p) <= steps]) / steps

    def error(rows, places):
        own = corners[rows]
        x = (own[:, :1] + places @ (own[:, 1:] - own[:, :1])).transpose(2, 0, 1)
        return np.abs(u(x, cells[rows]) - solution.values(x, cells[rows]))

    sampled = error(slice(None), grid)
    tops = [
        minimize(
            lambda p, row=row: -error([row], p[None])[0, 0] / sampled.max(),
            grid[sampled[row].argmax()],
            method="SLSQP",
            bounds=[(0, 1)] * dim,
            constraints={"type": "ineq", "fun": lambda p: 1 - p.sum()},
            options={"ftol": 1e-12},
        ).fun
        for row in np.argsort(-sampled.max(axis=1))[:3]
    ]
    return -min(tops) * sampled.max()


def with_u(mesh, exact, u0=0.0):
    """A constant u0 beside this u, so that the error has a closed form."""
    solution = solved(mesh, str(u0))
    return replace(solution, data=Problem(exact=exact).on(mesh))


def test_in_one_dimension_the_error_is_that_of_the_projection():
    """u0 = Q_0 u, so x² leaves h²/6 times Legendre's P_2, at the ends of every cell."""
    assert linf(solved(family_mesh("box", 5, 1), "x^2")) == pytest.approx((1 / 150, 1), rel=1e-9)


@pytest.mark.parametrize(
    ("family", "dim", "n", "k", "exact", "u"),
    [
        ("zigzag", 2, 2, 3, "sin(7*x)*cos(5*y)", lambda x, y: np.sin(7 * x) * np.cos(5 * y)),
        (
            "box",
            2,
            1,
            1,
            "sin(11*x + 17*y)*exp(x)",
            lambda x, y: np.sin(11 * x + 17 * y) * np.exp(x),
        ),
        (  # the peak lies in a dip of ψ between the two faces of a join
            *("voronoi", 2, 2, 1, "exp(-63.1*((x - 0.207)^2 + 1.8*(y - 0.691)^2))"),
            lambda x, y: np.exp(-63.1 * ((x - 0.207) ** 2 + 1.8 * (y - 0.691) ** 2)),
        ),
        (
            "zigzag",
            3,
            1,
            1,
            "sin(4*x + y)*sin(3*z)",
            lambda x, y, z: np.sin(4 * x + y) * np.sin(3 * z),
        ),
    ],
)
def test_it_is_the_maximum_that_scipy_finds(family, dim, n, k, exact, u):
    solution = solved(family_mesh(family, n, dim), exact, k=k)
    assert linf(solution)[0] == pytest.approx(searched(solution, lambda x, _: u(*x)), rel=1e-7)


@pytest.mark.parametrize(
    ("dim", "exact", "top"),
    [
        (1, "x*exp(-x/1e-7)/1e-7", exp(-1)),
        (2, "exp(-((x - 0.4)^2 + (y - 0.47)^2)/1e-12) + 0.9*x^2*y^2", 1 + 0.9 * 0.188**2),
        (2, "exp(-((x + 2*y - 1.3)/1e-6)^2)*(2 - (x - 0.37)^2)", 2),
        (2, "exp(-((r - 0.6)/1e-5)^2)*(1 + x*y)", 1.18),
        (2, "1 - (x - 0.41*y - 0.23)^2 - 1e-4*(y - 0.77)^2", 1),  # along a flat, oblique ridge
        (3, "1 + z - (x - 0.31)^2 - (y - 0.43*x - 0.5)^2", 2),  # within a face
        (2, "3 - ((x - 0.3)^2 + (y - 0.4)^2)^0.05", 3),  # a cusp that 1e-16 would miss by 0.025
        (2, "3 - (sin(x - 0.3)^2 + (y - 0.4)^2)^(1/3)", 3),  # one that no cut goes through
    ],
)
def test_layers_peaks_ridges_and_cusps(dim, exact, top):
    found = linf(with_u(family_mesh("box", 1, dim), exact, 0.125))
    assert found == pytest.approx((top - 0.125, top), rel=1e-7)


def test_a_singular_corner():
    solution = solved(family_mesh("zigzag", 2, domain="l-shape"), CORNER)

    def u(x, _):
        return np.hypot(*x) ** (2 / 3) * np.sin(
            2 * ((np.arctan2(x[1], x[0]) + 1) % (2 * np.pi) - 1) / 3
        )

    assert linf(solution) == pytest.approx((searched(solution, u), 2 ** (1 / 3)), rel=1e-6)


@pytest.mark.parametrize("end", [0.5, 0.4])
def test_each_piece_holds_up_to_its_end(end):
    """On a face, and within a cell. The supremum is a limit that u itself does not take."""
    pieces = {f"x < {end}": "x*(1 + y)", "else": "0.1*x"}
    assert linf(with_u(family_mesh("box", 2), pieces))[0] == pytest.approx(2 * end, rel=2e-6)


def test_an_unbounded_u_is_marked():
    exact = "log(abs(log(((x - 0.3)^2 + (y - 0.4)^2)/9)))"
    found = measure_errors(with_u(family_mesh("box", 2), exact), ["l2", "linf"])
    assert list(found.uncertain) == ["linf"] and isnan(found.u_norms["linf"])
    assert "may be unbounded or is too rough near (0.3, 0.4)" in found.uncertain["linf"]


def test_a_sharp_cusp_that_no_point_meets_is_marked():
    exact = "3 - (sin(x - 0.3)^2 + (y - 0.4)^2)^0.05"
    found = measure_errors(with_u(family_mesh("box", 1), exact), ["linf"])
    assert "too rough near (0.3, 0.4)" in found.uncertain["linf"]


def test_a_search_that_is_cut_short_is_marked(monkeypatch):
    monkeypatch.setattr(search, "_BUDGET", 0)
    found = measure_errors(solved(family_mesh("box", 1), "sin(37*x)*sin(31*y)"), ["linf"])
    assert "did not settle" in found.uncertain["linf"]


def test_it_costs_nothing_unless_asked_for_and_moves_no_other_norm(monkeypatch):
    solution = solved(family_mesh("box", 2))
    both = measure_errors(solution, ["l2", "linf", "estimator"]).values
    monkeypatch.delattr(error_integrals, "maxima")
    assert measure_errors(solution, ["l2", "estimator"]).values.items() < both.items()


def test_a_pure_neumann_problem_loses_its_constant():
    mesh = family_mesh("box", 5, 1)
    problem = Problem(exact="7 + x^2", boundary=[{"on": "x > -1", "type": "neumann"}])
    assert linf(solve(mesh, problem.on(mesh), Method())) == pytest.approx((1 / 150, 8), rel=1e-8)


def study(problem, **mesh):
    config = {"problem": problem, "mesh": {"family": "box"} | mesh, "norms": ["linf"]}
    return wgcli.run_study(config)["runs"][0]


def test_the_rate_is_that_of_l2():
    run = study({"exact": "exp(x)*sin(y)"}, levels=[8, 16])
    assert run["expected"]["linf"] == 2 == pytest.approx(run["levels"][1]["rates"]["linf"], abs=0.1)


@pytest.mark.filterwarnings("ignore::wgcli.WgcliWarning")
@pytest.mark.parametrize(("u", "domain"), [("exp(x)*sin(y)", {}), (CORNER, {"domain": "l-shape"})])
def test_an_estimate_is_within_a_fifth_even_at_a_corner(u, domain):
    runs = (study({key: u}, levels=[2, 4], **domain)["levels"] for key in ("dirichlet", "exact"))
    for guess, true in zip(*runs, strict=True):
        assert not guess["uncertain"]
        assert guess["errors"] == pytest.approx(true["errors"], rel=0.2 if domain else 0.01)
        assert guess["u_norms"] == pytest.approx(true["u_norms"], rel=1e-3)
