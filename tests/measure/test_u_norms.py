"""The norms of u, against their closed forms."""

from math import atan, e, isnan, pi, sin, sqrt

import pytest
from scipy.integrate import quad

import wgcli
from tests.solving import family_mesh
from wgcli.drivers.steady import solve
from wgcli.equations.problem import Problem
from wgcli.measure.error_integrals import measure_errors
from wgcli.method import Method

SINES = "sin(pi*x)*sin(pi*y)"
CORNER = sqrt(2 / 3 * quad(lambda s: (1 + s * s) ** (-1 / 3), 0, 1)[0])
CASES = [  # the problem, ‖u‖, ‖∇u‖, ‖a^½∇u‖ and ‖c^½u‖
    ({"exact": SINES, "diffusion": [[3, 1], [1, 5]]}, 0.5, pi / sqrt(2), pi * sqrt(2), 0),
    ({"exact": "r^(2/3)*sin(2*theta/3)"}, None, CORNER, CORNER, 0),
    (
        {"exact": "exp(-((x - 0.4)^2 + (y - 0.47)^2)/1e-10)"},
        *(1e-5 * sqrt(pi / 2), sqrt(pi), sqrt(pi), 0),
    ),
    (  # the scheme has no error to resolve
        {"exact": "y", "diffusion": "1 + 1e-4/(1e-8 + (x - 0.5)^2)", "reaction": "exp(x)"},
        *(sqrt(1 / 3), 1, sqrt(1 + 2 * atan(5e3)), sqrt((e - 1) / 3)),
    ),
    (
        {"exact": "sin(9*y)", "diffusion": {"x < 0.3": 100, "else": 1}},
        *(sqrt(0.5 - sin(18) / 36), None, 9 * sqrt(30.7 * (0.5 + sin(18) / 36)), 0),
    ),
]


def u_norms(norms, n=1, **data):
    mesh = family_mesh("box", n)
    return measure_errors(solve(mesh, Problem(**data).on(mesh), Method()), norms).u_norms


@pytest.mark.parametrize(("data", "l2", "h1", "energy", "uptake"), CASES)
def test_the_norms_of_u_on_the_coarsest_meshes(data, l2, h1, energy, uptake):
    expected = {"l2": l2, "l2_projected": l2, "h1": h1, "h1_discrete": h1, "energy": energy}
    expected |= {"energy_projected": energy, "estimator": sqrt(energy**2 + uptake**2)}
    for norms in (list(expected), ["h1", "energy"], ["energy_projected"]):
        found = u_norms(norms, **data)
        assert list(found) == norms
        known = [norm for norm in norms if expected[norm]]
        assert [found[n] for n in known] == pytest.approx([expected[n] for n in known], rel=1e-6)


def test_a_norm_that_is_round_off_or_unresolved_is_no_number():
    assert u_norms(["l2", "h1"], exact="3") == {"l2": pytest.approx(3), "h1": 0.0}
    assert isnan(u_norms(["h1"], exact="1 + 1e-17*x")["h1"])
    mesh = family_mesh("box", 2, 1)
    solution = solve(mesh, Problem(exact="x", diffusion="2 + sin(1e6*x)").on(mesh), Method())
    assert isnan(measure_errors(solution, ["energy"]).u_norms["energy"])


def test_with_no_exact_solution_they_are_those_of_the_best_solution():
    problem = {"source": f"(4*pi^2 + 3)*{SINES}", "diffusion": 2, "reaction": 3}
    expected = {"l2": 0.5, "h1": pi / sqrt(2), "estimator": sqrt(pi**2 + 0.75)}
    config = {
        "problem": problem,
        "mesh": {"family": "box", "levels": [2, 8]},
        "norms": list(expected),
    }
    for level in wgcli.run_study(config)["runs"][0]["levels"]:
        assert level["u_norms"] == pytest.approx(expected, rel=1e-4)
    own = u_norms(["estimator"], n=16, **problem)
    assert own == pytest.approx({"estimator": expected["estimator"]}, rel=1e-2)
