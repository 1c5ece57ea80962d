"""Eigenvalues, against dense matrices, closed forms and published values."""

import math
import pickle

import numpy as np
import pytest
from scipy.linalg import eigvalsh
from scipy.optimize import brentq
from scipy.special import jn_zeros

import wgcli
from tests.schemes.plain import System
from wgcli import Method, Problem, generate_mesh, measure_errors, solve

# The first are quoted by fem4m, and the second are Dauge's benchmark.
L_SHAPE = [9.639723844, 15.19725193, 2 * math.pi**2, 29.52148111, 31.91263596]
L_SHAPE_NEUMANN = [0, 1.475621824, 3.534031367, math.pi**2, math.pi**2]


@pytest.mark.parametrize(("solver", "shift"), [("direct", -70), ("gmres", -70), ("cg", 5)])
@pytest.mark.parametrize(
    ("family", "scheme", "count"),
    [("box", "auto-stabilized", 14), ("zigzag", "auto-stabilized", 3), ("box", "hho", 8)],
)
def test_they_are_the_lowest_of_the_matrices_with_their_multiplicity(
    family, scheme, count, solver, shift
):
    mesh = generate_mesh(family, 8)
    system = System(mesh, 1, 1, scheme, r=lambda edges: 3)
    mass = system.weighted_mass(lambda p: 1 + (p[:, 0] - 0.5) ** 2 + (p[:, 1] - 0.5) ** 2)
    a, m = (own[system.free][:, system.free].toarray() for own in (system.matrix, mass))
    expected = 1 / eigvalsh(m, a)[::-1][:count] + shift
    capacity = "1 + (x - 1/2)^2 + (y - 1/2)^2"
    problem = Problem(eigenvalues=count, capacity=capacity, reaction=f"{shift}*({capacity})")
    method = Method(1, scheme=scheme, **({} if scheme == "hho" else {"r": 3}))
    u = solve(mesh, problem, method, solver)
    assert u.eigenvalues == pytest.approx(expected, abs=2e-9)
    assert u.eigenvalue_accuracy.max() < 1e-8


def test_an_eigenvalue_of_multiplicity_six_comes_six_times():
    values = solve(generate_mesh("box", 4, 3), Problem(eigenvalues=18), Method(2)).eigenvalues
    true = [3, *[6] * 3, *[9] * 3, *[11] * 3, 12, *[14] * 6, 17]
    assert values / math.pi**2 == pytest.approx(true, rel=0.03)
    assert np.ptp(values[11:17]) < 1e-9


@pytest.mark.parametrize("k", [1, 2])
@pytest.mark.parametrize(
    ("family", "dim", "levels"), [("zigzag", 2, (8, 16)), ("dented", 3, (6, 12))]
)
def test_the_order_is_2k(family, dim, levels, k):
    problem = Problem(eigenvalues=[f"{dim}*pi^2"])
    coarse, fine = (
        measure_errors(solve(generate_mesh(family, n, dim), problem, Method(k)))["lambda1"]
        for n in levels
    )
    assert math.log2(coarse / fine) == pytest.approx(2 * k, abs=0.25)


def test_the_disk_has_the_zeros_of_bessels_functions():
    true = np.square([jn_zeros(order, 1)[0] for order in (0, 1, 1)])
    u = solve(generate_mesh("simplex", 8, domain="disk"), Problem(eigenvalues=3), Method(4))
    assert u.eigenvalues == pytest.approx(true, rel=5e-6)


@pytest.mark.parametrize("alpha", [3, -3])
def test_a_robin_condition(alpha):
    """On (0, 1), the first eigenfunction is cos or cosh of ω (x − 1/2)."""
    slope = math.tan if alpha > 0 else math.tanh
    omega = brentq(lambda z: z * slope(z / 2) - 3, 0.1, 3.1 if alpha > 0 else 9)
    problem = Problem(eigenvalues=1, boundary=[{"on": "all", "type": "robin", "alpha": alpha}])
    u = solve(generate_mesh("box", 8, 1), problem, Method(4))
    assert u.eigenvalues[0] == pytest.approx(math.copysign(omega**2, alpha), rel=1e-9)


def test_close_eigenvalues_of_a_thin_strip_are_told_apart():
    mesh = generate_mesh("box", 16, domain=[[0, 1], [0, 0.01]])
    values = solve(mesh, Problem(eigenvalues=3), Method(3)).eigenvalues
    assert values / math.pi**2 - 1e4 == pytest.approx([1, 4, 9], abs=1e-3)


def test_the_eigenfunctions_are_normalised_and_can_be_pickled():
    u = solve(generate_mesh("box", 8, 1), Problem(eigenvalues=2, capacity=2), Method(5))
    x = np.array([0.2, 0.7])
    first, second = (own.probe(x[:, None]) for own in pickle.loads(pickle.dumps(u)).eigenfunctions)
    assert first == pytest.approx(np.sin(np.pi * x), abs=1e-7)
    assert second * np.sign(second[0]) == pytest.approx(np.sin(2 * np.pi * x), abs=1e-5)


@pytest.mark.parametrize("k", [1, 2])
def test_estimates_are_near_the_true_errors(k):
    mesh = {"family": "zigzag", "domain": "l-shape", "levels": [4, 8]}
    results = wgcli.run_study({"problem": {"eigenvalues": 5}, "mesh": mesh, "method": {"k": k}})
    for level in results["runs"][0]["levels"]:
        true = np.abs(np.subtract(level["eigenvalues"], L_SHAPE))
        assert list(level["errors"].values()) == pytest.approx(true, rel=0.05)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ({"eigenvalues": 100}, "only 12 eigenvalues, not 100"),
        ({"eigenvalues": 1, "convection": [1, 0]}, "may be complex"),
        ({"eigenvalues": 1, "diffusion": "1 + u"}, "is linear"),
        ({"eigenvalues": 1, "dirichlet": 1}, "homogeneous"),
        ({"eigenvalues": [5, 2]}, "rising order"),
    ],
)
def test_a_problem_that_is_not_posed_is_refused(data, cause):
    with pytest.raises(wgcli.WgcliError, match=cause):
        solve(generate_mesh("box", 2), Problem(**data))
