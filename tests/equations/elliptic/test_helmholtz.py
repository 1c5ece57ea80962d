"""A negative reaction: its orders, and what is said of waves and eigenvalues."""

import math
import re

import pytest

import wgcli
from tests.cli.running import run
from tests.solving import ERRORS, family_mesh, polynomial
from wgcli.drivers.steady import solve
from wgcli.equations.problem import Problem
from wgcli.errors import MethodError
from wgcli.measure.error_integrals import measure_errors
from wgcli.method import Method

PI2 = math.pi**2


def solved(mesh, k=1, solver="auto", **problem):
    return solve(mesh, Problem(**problem).on(mesh), Method(k), solver)


@pytest.mark.parametrize("k", [1, 2])
@pytest.mark.parametrize(("dim", "levels"), [(2, (8, 16)), (3, (4, 7))])
def test_the_rates_are_optimal_on_non_convex_cells(dim, levels, k):
    data = {"exact": "sin(2*x1 + 1)*exp(x2)" + " + cos(2*x3)" * (dim > 2), "reaction": -150}
    coarse, fine = (
        measure_errors(solved(family_mesh("zigzag", n, dim), k, **data), ["l2", "h1", "estimator"])
        for n in levels
    )
    for norm, order in (("l2", k + 1), ("h1", k)):
        rate = math.log(coarse.values[norm] / fine.values[norm], levels[1] / levels[0])
        assert rate > order - 0.1
    assert 0.7 < fine.effectivity < 1.3 and not fine.uncertain


@pytest.mark.parametrize(
    ("n", "k", "more", "advice"),
    [
        (8, 1, {}, "number 20,.*below 0.079"),
        (8, 3, {}, None),
        (32, 1, {}, None),
        (32, 1, {"diffusion": [[1, 0], [0, 0.01]]}, "number 200,"),
        (8, 1, {"convection": [24, 0]}, "number 16,"),
        (8, 1, {"convection": [400, 0], "diffusion": 1e-6}, None),
    ],
)
def test_a_mesh_is_too_coarse_with_under_four_steps_to_a_wavelength(n, k, more, advice):
    solution = solved(family_mesh("box", n), k, source=1, reaction=-400, **more)
    found = [text for text in solution.warnings if "too coarse for the wave number" in text]
    assert [bool(re.search(advice, text)) for text in found] == [True] * bool(advice)


@pytest.mark.parametrize("solver", ["direct", "gmres"])
@pytest.mark.parametrize(
    ("dim", "problem", "gap"),
    [
        (2, {"reaction": -100}, 10 * PI2 / 100 - 1),
        (2, {"reaction": -48.5}, 5 * PI2 / 48.5 - 1),  # whose modes the source does not excite
        (1, {"reaction": -80, "diffusion": 2}, 8 * PI2 / 80 - 1),
        (2, {"reaction": -10, "boundary": [{"on": "all", "type": "neumann"}]}, PI2 / 10 - 1),
        (2, {"reaction": -24, "convection": [4, 0]}, (2 * PI2 + 4) / 24 - 1),
        (2, {"reaction": -150}, None),
        (2, {"reaction": "30*(x - 0.1)"}, None),
    ],
)
def test_the_distance_from_a_near_eigenvalue_is_the_analytic_one(dim, problem, gap, solver):
    solution = solved(family_mesh("box", 8, dim), 3, solver, source=1, **problem)
    assert solution.figures.get("eigenvalue_gap") == (gap and pytest.approx(gap, rel=0.05))
    assert any("near an eigenvalue" in text for text in solution.warnings) == bool(gap)


@pytest.mark.parametrize(("c", "is_at"), [("-5*pi^2", True), (-50, False)])
def test_a_study_tells_at_from_near(c, is_at):
    config = {"problem": {"exact": "exp(x)*y", "reaction": c}, "norms": ["l2"]}
    found = wgcli.run_study(config | {"mesh": {"family": "simplex", "levels": [16, 32]}})["runs"][0]
    assert all("eigenvalue_gap" in level for level in found["levels"])
    assert any("seems to be at an eigenvalue" in note for note in found["notes"]) == is_at


def test_the_check_fails_at_an_eigenvalue_and_names_it():
    config = "problem: {exact: sin(pi*x)*sin(pi*y), reaction: -2*pi^2}\n"
    config += "mesh: {family: simplex, levels: [8, 16]}"
    result = run("study", "-", "--check", input=config, status=1)
    assert "at or near an eigenvalue, where rates come late" in result.stderr


def test_an_eigenvalue_of_one_cell_is_refused():
    """With k = 0 and r = 1 on a square of side h, ‖∇w {1, 0}‖² is 24/h² times ‖1‖²."""
    mesh = family_mesh("box", 4)
    with pytest.raises(MethodError, match="too coarse for the wave number"):
        solve(mesh, Problem(source=1, reaction=-24 * 16).on(mesh), Method(0, r=1))


def test_the_floors_grow_with_a_mode_that_loads_of_one_sign_do_not_excite():
    mesh, data = family_mesh("box", 16), {"exact": "x*(1 - x) + y*(1 - y)"}
    plain, near = (
        measure_errors(solved(mesh, 3, reaction=c, **data), ERRORS)
        for c in (-40, -5 * PI2 * (1 + 1e-6))
    )
    assert near.values["l2"] > 10 * plain.floors["l2"]
    assert [norm for norm in ERRORS if near.values[norm] > near.floors[norm]] == []


@pytest.mark.parametrize(
    ("c", "guess"), [(-PI2 * 1.0001, True), (-PI2 * 1.0001, False), (5, False)]
)
def test_the_floors_hold_where_condensation_cancels_most(c, guess):
    """In 1D the diagonal of A_bb is (r + 1)² times that of S."""
    mesh = family_mesh("simplex", 200, 1)
    data = Problem(exact=polynomial(1, 5), reaction=c).on(mesh)
    errors = measure_errors(solve(mesh, data, Method(5), guess=guess), ["l2", "h1"])
    assert all(errors.values[norm] <= floor for norm, floor in errors.floors.items())


@pytest.mark.parametrize("gap", [1e-12, 1e-11, 3e-11])
def test_a_solution_that_is_mostly_round_off_is_marked(gap):
    solution = solved(
        family_mesh("simplex", 16, 1), 3, "direct", source=1, reaction=-PI2 * (1 + gap)
    )
    assert "nearly singular" in solution.uncertain
