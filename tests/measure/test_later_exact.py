"""Errors against an exact solution that is given after the solve."""

import math
import pickle
import warnings

import numpy as np
import pytest
import sympy

import wgcli
from wgcli.method import SCALAR_NORMS

WAVE = "cos(pi*x)*cos(pi*y)"
INSULATED = [{"on": "x >= 0", "type": "neumann"}]
X, Y = sympy.symbols("x y")
# Each case has data whose zeros are implied, and their solution.
CASES = {
    "zero boundary": (
        {"source": "2*pi^2*sin(pi*x)*sin(pi*y)"},
        sympy.sin(sympy.pi * X) * sympy.sin(sympy.pi * Y),
    ),
    "callable": ({"dirichlet": "exp(x)*sin(y)"}, lambda x, y: np.exp(x) * np.sin(y)),
    "free constant": ({"source": f"2*pi^2*{WAVE}", "boundary": INSULATED}, f"{WAVE} + 7"),
    "held by a reaction": (
        {"source": f"(1 + 2*pi^2)*{WAVE}", "reaction": 1, "boundary": INSULATED},
        WAVE,
    ),
    "pieces": (
        {
            "diffusion": {"x < 0.5": 1, "else": "a"},
            "parameters": {"a": 4},
            "source": "sin(x - 0.5)",
            "dirichlet": {"x < 0.5": "sin(x - 0.5)", "else": "sin(x - 0.5)/a"},
        },
        {"x < 0.5": "sin(x - 0.5)", "else": "sin(x - 0.5)/a"},
    ),
    "narrow layer": (
        {"diffusion": 1e-8, "reaction": 1, "dirichlet": "exp(-1e4*x)"},
        "exp(-1e4*x)",
    ),
}


def measured(solution, norms, **given):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return wgcli.measure_errors(solution, norms, **given), [str(w.message) for w in caught]


@pytest.mark.parametrize("scheme", ["auto-stabilized", "hho"])
@pytest.mark.parametrize("name", CASES)
def test_the_errors_are_those_of_a_problem_that_names_the_solution(name, scheme):
    (data, exact), mesh = CASES[name], wgcli.generate_mesh("zigzag", 4)
    method = wgcli.Method(2, scheme=scheme)
    before = wgcli.solve(mesh, wgcli.Problem(exact, **data), method)
    after = pickle.loads(pickle.dumps(wgcli.solve(mesh, wgcli.Problem(**data), method)))
    (found, said), (expected, told) = (
        measured(after, SCALAR_NORMS, exact=exact),
        measured(before, SCALAR_NORMS),
    )
    assert found == pytest.approx(expected, rel=1e-5) and said == told


def test_errors_cover_the_curved_domain():
    """u0 is 1 − r² on the unit disk, so its distance from 0 is known."""
    mesh = wgcli.generate_mesh("voronoi", 4, domain="disk")
    solution = wgcli.solve(mesh, wgcli.Problem(source=4), wgcli.Method(2))
    assert wgcli.measure_errors(solution, "l2", exact="1 - r^2")["l2"] < 1e-10
    with pytest.warns(wgcli.WgcliWarning, match="does not solve this problem"):
        found = wgcli.measure_errors(solution, ["l2", "h1"], exact=0)
    assert found == pytest.approx({"l2": (np.pi / 3) ** 0.5, "h1": (2 * np.pi) ** 0.5}, rel=1e-8)


@pytest.mark.parametrize(
    ("data", "exact", "named"),
    [
        ({"dirichlet": "x^2"}, "x^2", "source"),
        ({}, "x", "dirichlet"),
        ({"dirichlet": "x", "boundary": [{"on": "x == 1", "type": "neumann"}]}, "x", "value"),
        ({"exact": "x"}, "x + y", "another exact solution"),
    ],
)
def test_a_function_that_does_not_solve_the_problem_is_warned_of(data, exact, named):
    solution = wgcli.solve(wgcli.generate_mesh("box", 2), wgcli.Problem(**data))
    (said,) = measured(solution, ["l2"], exact=exact)[1]
    assert named in said and "Correct exact" in said


def test_the_problems_own_solution_may_be_given_again():
    solution = wgcli.solve(wgcli.generate_mesh("box", 2), wgcli.Problem(exact="(x + y)^2"))
    found, said = measured(solution, ["l2"], exact="x^2 + 2*x*y + y^2")
    assert found == pytest.approx(wgcli.measure_errors(solution, ["l2"])) and not said


def test_a_callable_with_no_formula_needs_its_gradient():
    exp, mesh = np.vectorize(math.exp), wgcli.generate_mesh("box", 2)
    solution = wgcli.solve(mesh, wgcli.Problem(source="-exp(x)", dirichlet="exp(x)"))
    with pytest.raises(wgcli.WgcliError, match="gradient"):
        wgcli.measure_errors(solution, exact=lambda x, y: exp(x))
    found = wgcli.measure_errors(
        solution, exact=lambda x, y: exp(x), gradient=lambda x, y: [exp(x), 0]
    )
    assert found == pytest.approx(wgcli.measure_errors(solution, exact="exp(x)"), rel=1e-6)
