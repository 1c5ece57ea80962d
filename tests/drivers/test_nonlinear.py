"""Nonlinear problems, against a plain solver, closed forms and the theory's orders."""

import math
import pickle

import numpy as np
import pytest
import sympy
from scipy.optimize import brentq

import wgcli
from tests.drivers.test_time import MESH, SHAPE, rates
from tests.schemes.plain import System, X, Y, function
from wgcli import Method, Problem, generate_mesh, measure_errors, solve
from wgcli.errors import ConvergenceError

U, SLOPE = sympy.symbols("u grad_u")
CRITICAL = {1: 3.513830719, 2: 6.808124423}  # Bratu's problem has no solution beyond these.


def plain_picard(diffusion, reaction):
    """The errors for SHAPE, by freezing the coefficients again and again."""
    system = System(MESH, 1, 1, "auto-stabilized", r=lambda edges: 3)
    true = {U: SHAPE, SLOPE: sympy.sqrt(SHAPE.diff(X) ** 2 + SHAPE.diff(Y) ** 2)}
    f = reaction.subs(true) * SHAPE
    f -= sum((diffusion.subs(true) * SHAPE.diff(x)).diff(x) for x in (X, Y))
    load, boundary = system.load(function(f)), system.projected(function(SHAPE))
    coefficients, u = sympy.lambdify((U, SLOPE), (diffusion, reaction)), 0 * load
    for _ in range(60):
        stiffnesses, masses = [], []
        for cell, own, gradient in zip(system.cells, system.places, system.gradients, strict=True):
            low = cell.powers(cell.points, 1)
            a, c = coefficients(low @ u[own[:3]], np.linalg.norm(gradient @ u[own], axis=0))
            stiffnesses.append(cell.dot(gradient, np.reshape(a, (-1, 1)) * gradient))
            masses.append(cell.dot(low, np.reshape(c, (-1, 1)) * low))
        u = system.solved(system.assembled(stiffnesses) + system.assembled(masses), load, boundary)
    return system.errors(u, SHAPE)


@pytest.mark.parametrize(
    ("diffusion", "reaction"), [("1 + u**2/2", "3*u**2"), ("5 + grad_u**2/20 + u/2", "0")]
)
def test_the_solution_is_that_of_the_definition(diffusion, reaction):
    problem = Problem(exact=str(SHAPE), diffusion=diffusion, reaction=reaction)
    u = solve(MESH, problem, Method(1, r=3))
    expected = plain_picard(sympy.sympify(diffusion), sympy.sympify(reaction))
    assert measure_errors(u, expected) == pytest.approx(expected, rel=1e-7)
    assert 2 < u.figures["newton"] < 10  # It converges quadratically, and not from the solution.


@pytest.mark.parametrize("k", [1, 2])
@pytest.mark.parametrize(
    ("family", "dim", "levels"), [("zigzag", 2, (4, 8)), ("dented", 3, (2, 4))]
)
def test_the_orders_are_optimal(family, dim, levels, k):
    exact = "exp(x/2)*sin(y + 1)" + "*cos(z)" * (dim == 3)
    problem = Problem(exact=exact, diffusion="1 + u^2", reaction="u^2")
    assert rates(problem, family, levels, k, None, dim) == pytest.approx([k + 1, k], abs=0.2)


@pytest.mark.parametrize(("p", "k"), [(1.5, 1), (1.5, 2), (3, 1), (4, 2)])
@pytest.mark.filterwarnings("error")
def test_the_p_laplacian_has_its_orders_though_the_gradient_vanishes(p, k):
    problem = Problem(exact="sin(pi*x)*sin(pi*y)", diffusion="grad_u^(p-2)", parameters={"p": p})
    assert rates(problem, "zigzag", (4, 8), k, None) == pytest.approx([k + 1, k], abs=0.15)


@pytest.mark.parametrize("p", [1.5, 2.5, 4])
def test_the_p_laplacian_of_a_constant_source(p):
    """On (0, 1), u = (2^−s − |x − 1/2|^s) / s for s = p / (p − 1)."""
    s, problem = p / (p - 1), Problem(source=1, dirichlet=0, diffusion=f"grad_u^({p} - 2)")
    u = solve(generate_mesh("box", 32, 1), problem, Method(2))
    assert u.integral == pytest.approx(2**-s / (s + 1), rel=1e-5)


@pytest.mark.parametrize(
    "data",
    [
        {"boundary": [{"on": "x == 1", "type": "robin", "alpha": "u^3"}], "exact": "2 + x"},
        {"convection": ["u", 1], "diffusion": 0.1},
        {"diffusion": "1 + grad_u", "boundary": [{"on": "all", "type": "neumann"}]},
        {"diffusion": [["1 + u^2", 0], [0, 2]]},
    ],
)
def test_a_solution_in_the_space_is_found_to_round_off(data):
    u = solve(MESH, Problem(**{"exact": "1 + x - y/2"} | data), Method(1, r=4))
    assert max(measure_errors(u).values()) < 1e-10


def test_a_body_radiates_what_its_source_supplies():
    """On (0, 1) each end gives off 500, and u is a parabola between them."""
    law = {"on": "all", "type": "robin", "alpha": "5.67e-8*u^3", "value": "5.67e-8*300^4"}
    u = solve(generate_mesh("box", 3, 1), Problem(source=1000, boundary=[law]), Method(2))
    at_the_ends = (300**4 + 500 / 5.67e-8) ** 0.25
    assert u.integral == pytest.approx(at_the_ends + 1000 / 12, rel=1e-11)


def bratu(share, dim, **data):
    problem = Problem(source=f"{share * CRITICAL[dim]}*exp(u)", dirichlet=0, **data)
    return solve(generate_mesh("zigzag" if dim == 2 else "box", 8, dim), problem, Method(3))


@pytest.mark.parametrize(("initial", "bracket"), [(None, (0, 4.798)), ("2*sin(pi*x)", (4.799, 9))])
def test_the_start_chooses_the_branch_of_bratus_problem(initial, bracket):
    """u(1/2) = 2 log cosh(θ/4), where θ = √(2λ) cosh(θ/4)."""
    theta = brentq(lambda z: z - math.sqrt(2 * 0.99 * CRITICAL[1]) * math.cosh(z / 4), *bracket)
    top = bratu(0.99, 1, initial=initial).probe([[0.5]])
    assert top == pytest.approx([2 * math.log(math.cosh(theta / 4))], rel=1e-4)


@pytest.mark.parametrize("dim", [1, 2])
def test_bratus_problem_ends_at_its_critical_parameter(dim):
    assert not bratu(0.99, dim).uncertain
    with pytest.raises(ConvergenceError, match=r"last residuals.* were \d\.\d\de"):
        bratu(1.01, dim)


def test_steps_in_pseudo_time_find_a_front_that_newtons_method_misses():
    problem = Problem(exact="tanh(7*(x - 0.5))", diffusion=0.01, reaction="u^2 - 1")
    assert measure_errors(solve(generate_mesh("zigzag", 8), problem, Method(2)))["l2"] < 1e-3


def test_newtons_method_ignores_the_exact_solution():
    """Both 0 and 2 solve this problem, and the method starts at 0."""
    insulated = [{"on": "all", "type": "neumann"}]
    problem = Problem(exact="2", reaction="u - 2", boundary=insulated)
    assert solve(MESH, problem, start="exact").integral == pytest.approx(0, abs=1e-12)


def test_an_exact_solution_that_is_given_afterwards_fixes_a_free_constant():
    natural = [{"on": "all", "type": "neumann", "value": "2*nx"}]
    u = solve(MESH, Problem(source=0, diffusion="1 + grad_u", boundary=natural))
    assert measure_errors(u, ["l2"], exact="x + 7")["l2"] < 1e-10


def test_a_solution_can_be_pickled():
    u = solve(MESH, Problem(exact="x^2", diffusion="1 + u^2"))
    assert measure_errors(pickle.loads(pickle.dumps(u))) == measure_errors(u)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ({"exact": "x", "reaction": "grad_u"}, "only diffusion may use"),
        ({"source": 1, "dirichlet": "u"}, "uses the solution u"),
        (
            {"exact": "x", "diffusion": "1 + u^2", "boundary": [{"on": "all", "type": "neumann"}]},
            "a family of solutions",
        ),
    ],
)
def test_a_problem_that_is_not_posed_is_refused(data, cause):
    with pytest.raises(wgcli.WgcliError, match=cause):
        solve(MESH, Problem(**data))
