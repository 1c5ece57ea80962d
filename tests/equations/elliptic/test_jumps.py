"""Jumps of u and of its flux on interfaces."""

import math
import pickle

import numpy as np
import pytest

import wgcli
from tests.solving import ERRORS, family_mesh
from wgcli.drivers.steady import solve
from wgcli.equations.problem import Problem
from wgcli.measure.error_integrals import measure_errors
from wgcli.method import Method

LEFT = "x1 < 0.5"
CONTRAST = {LEFT: 1, "else": 1000}
DERIVED = [{"between": [LEFT, "else"]}]


def solved(mesh, k=1, method=None, **problem):
    return solve(mesh, Problem(**problem).on(mesh), Method(k, **method or {}))


@pytest.mark.parametrize("k", [1, 2])
@pytest.mark.parametrize(("dim", "levels"), [(2, (8, 16)), (3, (2, 4))])
def test_the_rates_are_optimal_on_non_convex_cells(dim, levels, k):
    exact = {LEFT: "exp(x1)*sin(2*x2)", "else": f"2 + cos(x1 + x{dim})"}
    data = {"exact": exact, "diffusion": CONTRAST, "interfaces": DERIVED}
    norms = ["l2", "h1", "h1_discrete", "energy_projected", "estimator"]
    coarse, fine = (
        measure_errors(solved(family_mesh("zigzag", n, dim), k, **data), norms) for n in levels
    )
    for norm in norms:
        rate = math.log2(coarse.values[norm] / fine.values[norm])
        assert rate == pytest.approx(k + (norm == "l2"), abs=0.15)
    assert 0.8 < fine.effectivity < 1.5


@pytest.mark.parametrize("b", [0, 3])
@pytest.mark.parametrize(
    "interface",
    [
        {"between": [LEFT, "else"], "jump": "y^2 - 3*y/2 + 5/4", "flux_jump": "1 - 30*y"},
        {"between": ["else", LEFT], "jump": "3*y/2 - y^2 - 5/4", "flux_jump": "nx*(30*y - 1)"},
    ],
)
@pytest.mark.parametrize("dim", [2, 3])
def test_written_jumps_reproduce_a_piecewise_polynomial(dim, interface, b):
    """u is x² + y² on the left and 3xy − 1 on the right. Nothing is derived from it."""
    solution = solved(
        family_mesh("zigzag", 2, dim),
        2,
        source={LEFT: f"2*{b}*x - 4", "else": f"3*{b}*y"},
        dirichlet={LEFT: "x^2 + y^2", "else": "3*x*y - 1"},
        diffusion={LEFT: 1, "else": 10},
        convection=[b, *[0] * (dim - 1)],
        interfaces=[interface],
    )
    points = np.random.default_rng(0).random((40, dim))
    x, y = points.T[:2]
    assert solution.probe(points) == pytest.approx(np.where(x < 0.5, x**2 + y**2, 3 * x * y - 1))
    assert np.linalg.norm(solution.indicators()) < 1e-10
    # The two sides' fluxes add up to ∫(flux_jump − b·n jump) over the interface.
    assert solution.face_fluxes()[solution.data.interfaces[0].faces].sum() == pytest.approx(
        -14 - b * 5 / 6
    )


@pytest.mark.parametrize(
    "method", [{}, {"q": 1, "scheme": "projected"}, {"scheme": "stabilized"}], ids=str
)
@pytest.mark.parametrize("between", [[LEFT, "else"], ["else", LEFT]])
def test_every_norm_sees_ub_from_its_own_side(method, between):
    exact = {LEFT: "100 + x^2 - y^2", "else": "x*y"}
    data = {
        "exact": exact,
        "diffusion": CONTRAST,
        "reaction": 2,
        "interfaces": [{"between": between}],
    }
    solution = pickle.loads(pickle.dumps(solved(family_mesh("box", 4), 2, method, **data)))
    errors = measure_errors(solution, [*ERRORS, "linf", "estimator"])
    assert [norm for norm, error in errors.values.items() if error > errors.floors[norm]] == []


def test_the_unknown_on_an_interface_is_that_of_side_b():
    mesh = family_mesh("simplex", 2, 1)
    for between, value in (([LEFT, "else"], 7), (["else", LEFT], 2)):
        solution = solved(mesh, exact={LEFT: 2, "else": 7}, interfaces=[{"between": between}])
        assert solution.vector() == pytest.approx([value])
        assert solution.matrix() @ solution.vector() == pytest.approx(solution.rhs())


def test_a_narrow_jump_of_the_flux_is_integrated_and_marked_for_refinement():
    interface = DERIVED[0] | {"flux_jump": "exp(-(y - 0.3)^2/1e-10)"}
    solution = solved(mesh := family_mesh("box", 4), source=0, interfaces=[interface])
    assert solution.fluxes()["total"] == pytest.approx(-1e-5 * math.sqrt(math.pi), rel=1e-6)
    centre = mesh.points[mesh.cell_vertices[solution.indicators().argmax()]].mean(axis=0)
    assert np.abs(centre - [0.5, 3 / 8]) == pytest.approx([1 / 8, 0])


def test_the_estimator_sees_a_jump_that_the_solution_misses():
    interface = DERIVED[0] | {"jump": "exp(-(y - 0.3)^2/1e-10)"}
    solution = solved(family_mesh("box", 4), source=0, interfaces=[interface])
    assert np.abs(solution.cell_values).max() < 1e-3 and solution.indicators().max() > 0.05


def test_with_only_neumann_conditions_the_jump_of_the_flux_balances_the_source():
    data = {"boundary": [{"on": "all", "type": "neumann"}], "source": -1}
    interface = DERIVED[0] | {"flux_jump": 1, "jump": 3}
    solution = solved(family_mesh("box", 2), 2, interfaces=[interface], **data)
    ends = solution.probe([[0, 0.5], [0.25, 0.5], [1, 0.5]])  # u is x²/2 + 3 and (x − 1)²/2
    assert ends - ends[2] == pytest.approx([3, 3 + 1 / 32, 0])
    with pytest.raises(wgcli.WgcliError, match="not compatible"):
        solved(family_mesh("box", 2), interfaces=[interface | {"flux_jump": -1}], **data)


def test_estimated_errors_are_near_the_true_ones():
    exact = {LEFT: "exp(x)*sin(y)", "else": "2 + exp(y)*cos(x)"}
    written = {"jump": "exp(x)*sin(y) - 2 - exp(y)*cos(x)"}
    written["flux_jump"] = "exp(x)*sin(y) + 1000*exp(y)*sin(x)"
    config = {"mesh": {"family": "zigzag", "levels": [2, 4]}, "norms": ["l2", "h1"]}
    true, estimated = (
        wgcli.run_study(config | {"problem": {"diffusion": CONTRAST, **data}})["runs"][0]["levels"]
        for data in (
            {"exact": exact, "interfaces": DERIVED},
            {"dirichlet": exact, "interfaces": [DERIVED[0] | written]},
        )
    )
    assert estimated[1]["errors"] == pytest.approx(true[1]["errors"], rel=0.01)
