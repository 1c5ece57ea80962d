"""Each scheme gives the errors that its definition gives, and has its orders."""

import numpy as np
import pytest

import wgcli
from tests.cli.running import ROOT
from tests.schemes.plain import plain_errors
from tests.solving import ERRORS, REFERENCE, polynomial
from wgcli import Method, Problem, generate_mesh, measure_errors, solve
from wgcli.measure import error_integrals
from wgcli.plugin.loading import plugins_loaded

QUINTIC, BUBBLE = "x^4*y-3*x*y^3+y^2", "16*x*(1-x)*y*(1-y)*(1+x)+y^3"
SEXTIC, SMOOTH = "x**4*y - 3*x*y**3 + y**2 + x**6", "exp(x)*sin(2*y) + cos(3*x*y)"
NORMS = ["l2", "h1", "triple_bar"]
TENSOR, VARYING = [[3, 1], [1, 0.5]], [["2 + x", "y/2"], ["y/2", "2 - x"]]
RT = "raviart-thomas"


@pytest.fixture(autouse=True)
def example():
    with plugins_loaded([ROOT / "configs" / "raviart_thomas.py"]):
        yield


def errors_of(mesh, method, **data):
    return measure_errors(solve(mesh, Problem(exact=SEXTIC, **data), method), NORMS)


def close(expected):
    """Both sides have exact integrals. The plain solver's monomials lose up to five digits."""
    return pytest.approx(expected, rel=1e-9, abs=0)


@pytest.mark.parametrize(
    ("mesh", "exact", "method", "l2", "h1"),
    [
        (
            "zigzag",
            BUBBLE,
            (1, 1, 0, "stabilized", 24, "curved", "5*h^(-3/2)"),
            0.1531712892,
            2.046065582,
        ),
        ("zigzag", QUINTIC, (2, 2, "auto", "hho", 24), 0.001240587728, 0.02692477448),
        ("squares", BUBBLE, (0, 0, "auto", "hho", 24), 1.121760265, 2.172900045),
        ("triangles", QUINTIC, (1, 1, "auto", RT, 24), 0.05216484754, 0.9385173843),
    ],
)
def test_the_errors_are_those_of_an_independent_solver(mesh, exact, method, l2, h1):
    """The figures have ten digits."""
    given = wgcli.read_mesh(REFERENCE / f"{mesh}.json"), Problem(exact=exact), Method(*method)
    found = measure_errors(solve(*given), ["l2", "h1"])
    assert found == pytest.approx({"l2": l2, "h1": h1}, rel=1e-9, abs=0)


@pytest.mark.parametrize("diffusion", [1, TENSOR, VARYING], ids=["one", "tensor", "varying"])
@pytest.mark.parametrize(("k", "q"), [(0, 0), (1, 1), (3, 3), (2, 1), (1, 2)])
@pytest.mark.parametrize("family", ["zigzag", "simplex"])
def test_hho_is_its_definition(family, k, q, diffusion):
    mesh, data = generate_mesh(family, 3, perturb=0.2), {"diffusion": diffusion, "reaction": 2}
    expected = plain_errors(mesh, SEXTIC, k, q, "hho", **data)
    assert errors_of(mesh, Method(k, q, scheme="hho"), **data) == close(expected)


@pytest.mark.parametrize("diffusion", [1, TENSOR, VARYING], ids=["one", "tensor", "varying"])
@pytest.mark.parametrize("k", [0, 1, 2])
def test_the_example_is_the_raviart_thomas_scheme(k, diffusion):
    mesh = generate_mesh("simplex", 3, perturb=0.2)
    expected = plain_errors(mesh, SEXTIC, k, k, RT, diffusion=diffusion)
    assert errors_of(mesh, Method(k, scheme=RT), diffusion=diffusion) == close(expected)


@pytest.mark.parametrize(
    ("scheme", "r", "weight", "of_h"),
    [
        ("stabilized", 1, "10/h", lambda h: 10 / h),
        ("stabilized", 3, "rho*k^2*h^-1.5", lambda h: 3 * 4 * h**-1.5),
        ("stabilized", 2, 7, lambda h: 7),
        ("hho", "auto", "max(1, 0.4/h)", lambda h: max(1, 0.4 / h)),
    ],
)
def test_the_stabilization_weighs_each_cell_by_its_own_diameter(scheme, r, weight, of_h):
    mesh, method = generate_mesh("voronoi", 3), Method(2, 2, r, scheme, stabilization=weight)
    expected = plain_errors(mesh, SEXTIC, 2, 2, scheme, lambda n: r, of_h)
    assert errors_of(mesh, method, parameters={"rho": 3}) == close(expected)


@pytest.mark.parametrize(("weight", "factor"), [("1/h", 1), ("10/h", 10)])
@pytest.mark.parametrize(("scheme", "r"), [("stabilized", 0), ("hho", "auto")])
@pytest.mark.parametrize(("height", "diffusion"), [(1 / 200, 1), (1, [[1, 0], [0, 1e-5]])])
def test_a_stabilization_is_used_as_written_on_stretched_cells(
    height, diffusion, scheme, r, weight, factor
):
    mesh = generate_mesh("zigzag", 3, domain=[[0, 1], [0, height]])
    expected = plain_errors(
        mesh, SEXTIC, 1, 1, scheme, lambda n: r, lambda h: factor / h, diffusion
    )
    method = Method(1, 1, r, scheme, stabilization=weight)
    assert errors_of(mesh, method, diffusion=diffusion) == close(expected)


def test_a_parameter_h_is_not_hidden_and_a_weight_of_0_leaves_no_stabilizer():
    mesh = generate_mesh("zigzag", 3)

    def weighted(weight, **data):
        return errors_of(mesh, Method(1, 1, 2, "stabilized", stabilization=weight), **data)

    assert weighted("10/h", parameters={"h": 5}) == close(weighted(2))
    assert weighted("h/h_T", parameters={"h": 5}) == close(weighted("5/h"))
    assert weighted(None, parameters={"h": 5}) == close(weighted("1/h"))
    assert weighted(0) == close(errors_of(mesh, Method(1, 1, 2)))
    with pytest.raises(wgcli.WgcliError, match="positive on every cell"):
        weighted("h - 1")
    with pytest.raises(wgcli.WgcliError, match=r"(?s)singular.*positive weight"):
        errors_of(mesh, Method(scheme="stabilized", stabilization=0))


@pytest.mark.parametrize(
    ("family", "k", "q", "r", "of_faces"),
    [
        ("simplex", 1, "k+1", "q", lambda n: 2),
        ("zigzag", 1, 3, "2*q", lambda n: 6),
        ("hexagon", 1, 1, "N+k-1", lambda n: n),
        ("hexagon", 1, 1, "max(3, 2N - 2d - 3)", lambda n: max(3, 2 * n - 7)),
    ],
)
def test_q_above_k_and_formulas_for_r(family, k, q, r, of_faces):
    mesh, method = generate_mesh(family, 3), Method(k, q, r)
    expected = plain_errors(mesh, SEXTIC, k, method.q, "auto-stabilized", of_faces)
    assert errors_of(mesh, method) == pytest.approx(expected, rel=1e-7)  # Monomials of degree 6.


def test_a_degree_that_is_stable_only_as_a_whole_is_solved_with_a_warning():
    mesh = generate_mesh("hexagon", 4)
    expected = plain_errors(mesh, SEXTIC, 2, 2, "auto-stabilized", lambda n: 4)
    for solver in ("direct", "cg"):
        solution = solve(mesh, Problem(exact=SEXTIC), Method(2, r=4), solver)
        assert measure_errors(solution, NORMS) == close(expected)
        assert [finding.code for finding in solution.warnings] == ["singular-cells"]


@pytest.mark.parametrize("solver", ["direct", "cg", "gmres"])
@pytest.mark.parametrize(
    ("family", "k", "r"),
    [("simplex", 1, 0), ("simplex", 1, 1), ("box", 2, 2), ("u-shape", 1, 2), ("u-shape", 2, 3)],
)
@pytest.mark.parametrize("data", [{"exact": SEXTIC}, {"exact": "x + y"}], ids=str)
def test_a_system_that_is_singular_as_a_whole_is_refused(family, k, r, data, solver):
    """A linear solution makes the equations consistent, so that a solver may well end."""
    with pytest.raises(wgcli.WgcliError, match=r"(?s)cell \d+ .*is singular.*least r that works"):
        solve(generate_mesh(family, 4), Problem(**data), Method(k, r=r), solver)


def test_triple_bar_is_the_whole_form_with_its_robin_and_upwind_terms():
    """With no source and a linear u, u_h is u. So another exact solution gives a known error e."""
    rules = [{"on": "x == 1", "type": "robin", "alpha": 3}, {"on": "all", "type": "dirichlet"}]
    problem = Problem(exact="0", boundary=rules, reaction=5, convection=[2, 0], diffusion=7)
    for method in (Method(), Method(1, "k+1"), Method(scheme="hho"), Method(scheme="stabilized")):
        solution = solve(generate_mesh("zigzag", 2), problem, method)
        with pytest.warns(wgcli.WgcliWarning):
            found = measure_errors(solution, ["triple_bar"], exact="x")["triple_bar"]
        # For e = x: 7 ∫|∇e|² + ∫ 2 e + 5 ∫ e² + 3 ∫ e² on the side x = 1.
        assert found**2 == pytest.approx(7 + 1 + 5 / 3 + 3, rel=1e-12)


def test_triple_bar_is_refused_where_the_form_is_negative():
    solution = solve(generate_mesh("box", 4), Problem(exact="0", reaction=-30))
    with pytest.raises(wgcli.WgcliError, match=r"-9.000e\+00.*no norm"):  # It is 1 − 30/3.
        measure_errors(solution, ["triple_bar"], exact="x")


def last_rates(problem, mesh, method, norms=("l2", "h1")):
    config = {"problem": problem, "mesh": mesh, "method": method, "norms": list(norms)}
    runs = wgcli.run_study(config | {"rate_by": "cells"})["runs"]
    return np.array([list(run["levels"][-1]["rates"].values()) for run in runs])


HHO = {"k": [0, 1, 2, 3], "scheme": "hho"}
ORDERS = np.array([[k + 2, k + 1] for k in HHO["k"]])
PIECES = {"x < 0.5": SMOOTH, "else": "x*y^5"}


@pytest.mark.parametrize(
    ("data", "mesh"),
    [
        ({}, {"family": "u-shape"}),
        ({"exact": f"z*({SMOOTH})"}, {"family": "dented", "dim": 3, "levels": [6, 10]}),
        ({"diffusion": "2 + sin(3*x*y)", "reaction": "1 + x"}, {}),
        ({"diffusion": TENSOR}, {}),
        ({"boundary": [{"on": "x == 0", "type": "robin", "alpha": "2 + y"}]}, {}),
        ({"boundary": [{"on": "all", "type": "neumann"}]}, {"family": "voronoi", "domain": "disk"}),
        ({}, {"family": "voronoi", "domain": "disk"}),
        (
            {
                "exact": PIECES,
                "diffusion": {"x < 0.5": 1000, "else": 1},
                "interfaces": [{"between": ["x < 0.5", "else"]}],
            },
            {},
        ),
    ],
    ids=["2D", "3D", "varying", "tensor", "robin", "neumann", "disk", "interface"],
)
def test_hho_has_its_orders(data, mesh):
    mesh = {"family": "zigzag", "levels": [16, 32]} | mesh
    assert (last_rates({"exact": SMOOTH} | data, mesh, HHO) > ORDERS - 0.2).all()


def test_hho_has_its_orders_with_convection_from_k_1():
    problem, mesh = {"exact": SMOOTH, "convection": ["1 + y", 2]}, {"family": "zigzag"}
    assert (last_rates(problem, mesh, HHO)[1:] > ORDERS[1:] - 0.2).all()


@pytest.mark.parametrize("dim", [2, 3])
def test_the_example_converges_from_k_0(dim):
    mesh = {"family": "simplex", "dim": dim, "levels": [4, 8], "perturb": 0.1}
    norms = ["l2", "energy", "l2_projected"]
    rates = last_rates({"exact": SMOOTH}, mesh, {"k": [0, 1], "scheme": RT}, norms)
    assert (rates > np.array([[1, 1, 2], [2, 2, 3]]) - 0.2).all()


@pytest.mark.parametrize(
    ("family", "dim", "options"),
    [
        ("simplex", 1, {}),
        ("agglomerated", 2, {}),
        ("simplex", 2, {"domain": [[0, 1], [0, 1e-3]], "perturb": 0.2}),
        ("zigzag", 2, {"domain": [[0, 1], [0, 1e-6]], "perturb": 0.2}),
        ("voronoi", 3, {}),
        ("box", 4, {}),
    ],
)
@pytest.mark.parametrize("k", [0, 2])
def test_hho_reproduces_one_degree_more_to_its_floors(family, dim, options, k):
    mesh = generate_mesh(family, 8 if dim < 3 else 2, dim, **options)
    tensor = [[1, 0.999], [0.999, 1]] if dim == 2 else None
    problem = Problem(exact=polynomial(dim, k + 1), diffusion=tensor)
    solution = solve(mesh, problem, Method(k, scheme="hho"))
    errors = error_integrals.measure_errors(solution, [*ERRORS, "triple_bar", "linf", "estimator"])
    assert [norm for norm, error in errors.values.items() if error > errors.floors[norm]] == []
    assert errors.floors["l2"] < 1e-10


@pytest.mark.parametrize(("scheme", "k"), [("hho", 0), ("hho", 1), ("stabilized", 1)])
def test_round_off_in_the_weak_direction_stays_below_the_floors_with_q_0(scheme, k):
    problem = Problem(exact=polynomial(2, 1), diffusion=[[1, 0], [0, 1e-8]])
    solution = solve(generate_mesh("simplex", 6, perturb=0.2), problem, Method(k, 0, scheme=scheme))
    errors = error_integrals.measure_errors(solution, [*ERRORS, "estimator"])
    assert [norm for norm, error in errors.values.items() if error > errors.floors[norm]] == []
    assert max(errors.floors.values()) < 1e-6


def test_all_that_is_read_off_hho_is_its_potential():
    """With k = 0, u0 is constant on each cell, and the potential is the linear u itself."""
    problem, method = Problem(exact="1 + 2*x - y"), Method(0, scheme="hho")
    solution = solve(generate_mesh("zigzag", 3), problem, method)
    assert solution.probe([0.1, 0.7]) == pytest.approx(0.5)
    assert solution.extrema() == pytest.approx((0, 3), abs=1e-12)
    assert solution.integral == pytest.approx(1.5)
    assert solution.indicators().max() < 1e-12


def test_the_estimates_of_hho_are_its_errors():
    config = {"mesh": {"family": "zigzag", "levels": [2, 4]}, "method": HHO, "norms": ["l2", "h1"]}
    known = wgcli.run_study(config)
    blind = wgcli.run_study(config | {"problem": {"source": "2*pi^2*sin(pi*x)*sin(pi*y)"}})
    for one, other in zip(known["runs"], blind["runs"], strict=True):
        assert other["levels"][1]["errors"] == pytest.approx(one["levels"][1]["errors"], rel=0.02)
