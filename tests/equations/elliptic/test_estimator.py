"""The estimator against its formula, and against the errors that it aims at."""

import numpy as np
import pytest
from numpy.polynomial.legendre import leggauss

import wgcli
from tests.solving import family_mesh, polynomial
from wgcli.measure.error_integrals import measure_errors
from wgcli.mesh.families import FAMILIES

SMOOTH = "sin(pi*x)*exp(y) + cos(2*y)"
THIN = {"diffusion": 1e-10, "reaction": 1}
ROBIN = {"on": "all", "type": "robin", "alpha": "1 + x"}


def measured(mesh, problem=None, **method):
    solution = wgcli.solve(mesh, problem and wgcli.Problem(**problem), wgcli.Method(**method))
    return measure_errors(solution, ["h1", "estimator"])


def on_squares(mesh, count=8):
    """A tensor Gauss rule on each cell of a mesh of equal squares."""
    t, w = leggauss(count)
    side, lows = mesh.h / 2**0.5, mesh.points[mesh.cell_vertices.table(np.arange(mesh.n_cells))]
    steps = side * (1 + np.array(np.meshgrid(t, t))).reshape(2, 1, -1) / 2
    return lows.min(axis=1).T[:, :, None] + steps, np.outer(w, w).ravel() * side**2 / 4


@pytest.mark.parametrize("k", [1, 3])
def test_with_polynomial_data_it_is_the_distance_between_the_two_gradients(k):
    mesh, a = family_mesh("box", 3), np.array([[2, 1], [1, 3]])
    problem = wgcli.Problem(source="1 + x", dirichlet="y", diffusion=a)
    solution, cells = wgcli.solve(mesh, problem, wgcli.Method(k)), np.arange(9)
    x, weights = on_squares(mesh)
    gap = solution.weak_gradients(x, cells) - solution.gradients(x, cells)
    squares = np.einsum("inm,ij,jnm,m->n", gap, a, gap, weights)
    assert solution.indicators() == pytest.approx(np.sqrt(squares), rel=1e-9)


def test_the_effectivity_is_against_the_energy_with_both_coefficients():
    mesh, cells = family_mesh("box", 4), np.arange(16)
    problem = wgcli.Problem(exact="exp(x + 2*y)", diffusion="1 + x*y", reaction="300*x")
    solution, (x, weights) = wgcli.solve(mesh, problem), on_squares(mesh)
    u = np.exp(x[0] + 2 * x[1])
    slopes = np.array([u, 2 * u]) - solution.gradients(x, cells)
    density = (1 + x[0] * x[1]) * (slopes**2).sum(axis=0)
    density += 300 * x[0] * (u - solution.values(x, cells)) ** 2
    errors = measure_errors(solution, ["estimator"])
    assert list(errors.values) == ["estimator"]
    true = np.sqrt((density @ weights).sum())
    assert errors.effectivity == pytest.approx(errors.values["estimator"] / true, rel=1e-6)


@pytest.mark.parametrize(
    ("name", "dim"),
    [("box", 1), *((n, 2) for n in FAMILIES if n != "dented"), *((n, 3) for n in FAMILIES)],
)
def test_the_effectivity_is_near_one_on_every_family(name, dim):
    for k in (1, 2, 3) if dim < 3 else (1,):
        errors = measured(family_mesh(name, 8 if dim < 3 else 3, dim), k=k)
        assert errors.effectivity == errors.values["estimator"] / errors.values["h1"]
        assert 0.6 < errors.effectivity < 2


@pytest.mark.parametrize("name", ["simplex", "voronoi"])
@pytest.mark.parametrize(
    "method",
    [
        {"k": 1, "q": 0, "scheme": "projected"},
        {"k": 2, "q": 1, "scheme": "projected"},
        {"k": 1, "scheme": "stabilized"},
        {"k": 2, "q": 1, "scheme": "stabilized"},
        {"k": 2, "q": 1},
        {"k": 1, "r": "paper"},
    ],
    ids=str,
)
def test_and_for_every_scheme(method, name):
    assert 0.6 < measured(family_mesh(name, 8), **method).effectivity < 2


def test_and_in_four_dimensions():
    assert 0.6 < measured(family_mesh("box", 2, 4)).effectivity < 2


@pytest.mark.parametrize(
    "problem",
    [
        {"exact": SMOOTH, "diffusion": [[3e6, 1e6], [1e6, "1e6*(1 + x)"]]},
        {"exact": SMOOTH, "diffusion": [[1, 0], [0, 1e-6]]},
        {"exact": SMOOTH, "reaction": "1000*(1 + x)"},
        {"exact": SMOOTH, "diffusion": 1e-4, "reaction": 1},
        {"exact": SMOOTH, **THIN},
        {"exact": "exp(-x/1e-5)", **THIN},
        {"exact": "exp(-x/1e-5)", **THIN, "boundary": [{"on": "all", "type": "neumann"}]},
        {"exact": SMOOTH, "boundary": [{"on": "all", "type": "neumann"}]},
        {"exact": SMOOTH, "boundary": [ROBIN]},
        {"exact": SMOOTH, "boundary": [{"on": "all", "type": "robin", "alpha": 1e8}]},
        {"exact": "r^(1/2)"},  # whose source is not square-integrable
    ],
    ids=str,
)
def test_and_for_every_coefficient_and_condition(problem):
    """This mesh has short faces, on which ub says little."""
    mesh = family_mesh("voronoi", 8)
    for k in (1, 3):
        assert 0.6 < measured(mesh, problem, k=k).effectivity < 2


@pytest.mark.parametrize(
    ("place", "problem"),
    [
        ((0.3, 0.6), {"exact": "exp(-((x - 0.3)^2 + (y - 0.6)^2) / 1e-10)"}),
        ((0.3, 0), {"exact": "1e-3*(y + 1e-3) / ((x - 0.3)^2 + (y + 1e-3)^2)"}),
        (
            (0.3, 0),
            {
                "exact": "1e-3*(y + 1e-3) / ((x - 0.3)^2 + (y + 1e-3)^2)",
                "boundary": [{"on": "y == 0", "type": "neumann"}],
            },
        ),
    ],
    ids=["source", "dirichlet", "neumann"],
)
def test_a_peak_that_the_solution_misses_is_found_with_about_its_energy(place, problem):
    mesh = family_mesh("box", 4)
    solution = wgcli.solve(mesh, wgcli.Problem(**problem))
    corners = mesh.points[mesh.cell_vertices[solution.indicators().argmax()]]
    assert (corners.min(axis=0) <= place).all() and (corners.max(axis=0) >= place).all()
    assert 0.4 < measure_errors(solution, ["estimator"]).effectivity < 2


@pytest.mark.parametrize("more", [{}, THIN, {"boundary": [{"on": "x < 1", "type": "neumann"}]}])
def test_it_is_at_round_off_for_a_solution_in_the_space(more):
    errors = measured(family_mesh("zigzag", 4), {"exact": polynomial(2, 2), **more}, k=2)
    assert errors.values["estimator"] <= errors.floors["estimator"] < 1e-9
    assert errors.effectivity is None and not errors.uncertain


@pytest.mark.parametrize("problem", [{}, {"reaction": "50*x"}, {"boundary": [ROBIN]}], ids=str)
def test_its_printed_digits_do_not_depend_on_the_rules_even_on_a_coarse_mesh(problem):
    mesh, problem = family_mesh("voronoi", 2), {"exact": "sin(9*x + 5*y)", **problem}
    usual, careful = (measured(mesh, problem, quadrature=q).values for q in (None, 40))
    assert usual["estimator"] == pytest.approx(careful["estimator"], rel=1e-5)


def test_a_pole_of_alpha_in_the_middle_of_a_face_does_not_stop_it():
    boundary = [{"on": "y == 0", "type": "robin", "alpha": "abs(x - 1/2)^-0.3"}]
    solution = wgcli.solve(family_mesh("box", 3), wgcli.Problem(source=1, boundary=boundary))
    assert (solution.indicators() > 0).all() and not solution.uncertain
    beside = [boundary[0] | {"alpha": "abs(x - 1/2 - 1e-7)^-0.3"}]
    other = wgcli.solve(solution.mesh, wgcli.Problem(source=1, boundary=beside))
    assert solution.integral == pytest.approx(other.integral, rel=1e-6)


def test_it_scales_with_the_data_and_the_domain_and_needs_no_exact_solution():
    def estimate(length, size):
        mesh = family_mesh("simplex", 3, domain=((0, length),) * 2)
        wave = f"{size}*sin(40*x/{length})"
        problem = wgcli.Problem(source=f"{wave}/{length}^2", dirichlet=wave)
        return wgcli.measure_errors(wgcli.solve(mesh, problem), ["estimator"])["estimator"] / size

    assert estimate(1e-6, 1e60) == pytest.approx(estimate(1, 1), rel=1e-3)
    with pytest.raises(wgcli.WgcliError, match="the only norm is 'estimator'"):
        wgcli.measure_errors(wgcli.solve(family_mesh("box", 2), wgcli.Problem(source=1)), ["l2"])
