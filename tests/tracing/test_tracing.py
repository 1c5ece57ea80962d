"""A NumPy callable is traced into its formula, and is then as safe as text."""

import functools
import json

import numpy as np
import pytest
import scipy.special
import sympy
from numpy import pi

import wgcli
from tests.problem.helpers import generated, interior
from wgcli import Problem, WgcliError

MESH = generated("simplex")
CENTRE, MATRIX = np.array([0.3, 0.4]), np.array([[2.0, 1.0], [1.0, 3.0]])
SITES = np.random.default_rng(0).random((8, 2))
X, Y = sympy.symbols("x y")


def bump(x):
    values, r = np.zeros(x.shape[1]), np.linalg.norm(x - CENTRE[:, None], axis=0)
    values[r < 0.3] = np.exp(-0.1 / (0.09 - r[r < 0.3] ** 2))
    return values


def in_place(x):
    first, second = np.asarray(x, dtype=float)
    values = np.ones_like(first)
    values[(first > 0.5) & ~(second < 0.2)] *= 3
    values += second
    return values


def by_indices(x):
    values, rows, above = np.zeros_like(x[0]), np.where(x[0] > 0.3)[0], x[1] > 0.7
    values[rows] = x[:, rows].prod(axis=0)
    if above.any():
        values[above] = 1
    return values


def overlapping(x):
    """Two small discs, which add up where they meet. The points must stay as they are."""
    shifted, values = np.copy(x), np.zeros_like(x[0])
    shifted[0] -= 0.1
    values[:] = np.hypot(*(x - 0.4)) < 0.1
    values += np.hypot(*(shifted - 0.4)) < 0.1
    return np.maximum(values * x[1], 0.1)


class Rows:
    scale = 2

    def __call__(self, x):
        values = np.empty((2, len(x[0])))
        values[0], values[1] = self.scale * x[1], 0
        values[1, x[0] > 0.5] = 2
        return values.sum(0)


def angle(x, y):
    theta = np.arctan2(y, x)
    theta[theta < 0] += 2 * pi
    return theta


@pytest.mark.parametrize(
    "function",
    [
        *(bump, in_place, by_indices, overlapping, Rows()),
        functools.partial(lambda x, a: np.full(x.shape[1], a) + x[0], a=2),
        sympy.lambdify([(X, Y)], sympy.Piecewise((X, (X < 0.5) & (Y > 0.2)), (X * Y, True))),
        lambda x: np.vectorize(lambda a, b: max(a, b) if a > 0.5 else 0.0)(*x),
        lambda x: np.array([a * b if a < b else 1.0 for a, b in x.T]),
        lambda x: np.einsum("im,ij,jm->m", x, MATRIX, x) + CENTRE @ x + np.dot(x.T, CENTRE),
        lambda x: np.prod(np.sin(pi * x), axis=0) - x.mean(0) + np.column_stack(x).max(axis=1),
        lambda x: np.stack([x[0], x[1] ** 2], axis=-1) @ CENTRE / np.linalg.norm(x, 1, axis=0),
        lambda x: np.exp(-((x[:, :, None] - SITES.T[:, None]) ** 2).sum(0)) @ np.arange(8),
        lambda x: np.any([np.hypot(*(x.T - site).T) < 0.1 for site in SITES], axis=0),
        lambda x: np.all(abs(x - 0.5) < 0.2, axis=0).astype(float) + (x > 0.5).sum(0),
        lambda x: 2.0 * ((x[0] < 0.5) + (x[1] < 0.5)) + ((x[0] < 0.3) ^ (x[1] < 0.3)),
        lambda x: np.select([x[0] < 0.2, x[1] < 0.5], [1, x[1]], 3),
        lambda x: np.piecewise(x[0], [x[0] < 0.7, x[0] > 0.6], [np.square, 2, 1]),
        lambda x: np.clip(x[0], 0.2, 0.6) + np.interp(x[1], [0.1, 0.3, 0.8], [1, 2, 0]),
        lambda x: np.sinc(x[0]) + np.sign(x[1] - 0.5) + np.heaviside(x[0] - 0.2, 1),
        lambda x: scipy.special.jv(2 / 3, x[0]) + scipy.special.erf(x[1]) + np.log1p(x[0]),
        lambda x: np.polyval([1, 2, 3], x[0]) - 2 ** -x[1] / (1 + x[0]) / (2 * x[1] + 1),
        lambda x: np.where(x[0] > 0.5, np.sqrt(x[0] - 0.5), np.log(0.5 - x[0])),
        lambda x: np.where(np.where(x[0] < 0.5, 1, 2) == 2, x[1], x[0]),
        lambda x: np.maximum(0, 0.2 - np.hypot(*(x - 0.5))) > 0,
        lambda x: np.divide(np.sin(x[0]), x[0], out=np.ones_like(x[0]), where=x[0] != 0),
        lambda x: np.array([1.0, 5.0, 2.0])[np.searchsorted([0.3, 0.6], x[0])],
        lambda x: angle(*(x - 0.5)) + np.mod(np.arctan2(*(x - 0.4)) + 1, 2 * pi),
    ],
)
def test_what_users_write_has_a_formula_with_the_same_values(function):
    source, (x, cells) = Problem(source=function).on(MESH).source, interior(MESH, 50)
    assert not any(feature.is_sampled for feature in source.features)
    with np.errstate(invalid="ignore"):
        expected = 1.0 * function(x.reshape(2, -1))
    assert source(x, cells).ravel() == pytest.approx(expected, rel=1e-12, abs=1e-13)


@pytest.mark.parametrize(("dim", "ball"), [(1, 2), (2, pi), (3, 4 * pi / 3)])
@pytest.mark.parametrize("radius", [0.02, 1e-4])
def test_a_unit_source_in_a_small_ball_has_a_unit_flux(dim, ball, radius):
    def source(x):
        distance = np.linalg.norm(x.T - [0.3, 0.4, 0.6][:dim], axis=1)
        return (distance < radius) / (ball * radius**dim)

    solution = wgcli.solve(generated("simplex", 2, dim), Problem(source=source))
    assert not solution.warnings and solution.fluxes()["total"] == pytest.approx(-1, rel=2e-6)


def test_an_exact_solution_needs_no_gradient_and_no_source():
    mesh = generated("simplex", 2, domain="l-shape")
    traced = Problem(
        exact=lambda x, y: np.hypot(x, y) ** (2 / 3) * np.sin(2 * angle(x, y) / 3),
        diffusion=lambda x, y: np.array([[2 + 0 * x, 0 * x], [0 * x, 2 + 0 * x]]),
        convection=lambda x: x[::-1],
        reaction=lambda x: x[0] ** 2,
        boundary=[{"on": lambda x: np.isclose(x[0], -1), "type": "robin", "alpha": lambda x: 3}],
    )
    text = Problem(
        exact="r^(2/3)*sin(2*theta/3)",
        diffusion=[[2, 0], [0, 2]],
        convection=["y", "x"],
        reaction="x^2",
        boundary=[{"on": "x == -1", "type": "robin", "alpha": 3}],
    )
    found, expected = (wgcli.solve(mesh, problem) for problem in (traced, text))
    assert found.fluxes() == pytest.approx(expected.fluxes(), rel=1e-6)
    assert wgcli.measure_errors(found) == pytest.approx(wgcli.measure_errors(expected), rel=1e-6)


def test_a_guard_at_a_singular_point_is_no_jump():
    def u(x, y):
        r = np.hypot(x, y)
        return np.where(np.isclose(r, 0), 0, r ** (2 / 3) * np.sin(2 * angle(x, y) / 3))

    assert not Problem(exact=u).on(generated("simplex", 2, domain="l-shape")).warnings


def test_callables_select_pieces_faces_and_interfaces_in_a_study_too():
    def left(x):
        return x[0] < 0.5

    problem = {
        "exact": {left: lambda x: 2 * x[0], "else": lambda x: x[0] + 1},
        "diffusion": {left: 1, lambda x, y: ~(x < 0.5): 2},
        "interfaces": [{"between": [left, "else"]}],
        "boundary": [{"on": [lambda x, y: np.isclose(x, 1) | (y == 0)], "type": "neumann"}],
    }
    solution = wgcli.solve(MESH, Problem(**problem))
    assert not solution.warnings and solution.fluxes()["x == 1 or y == 0"] == pytest.approx(2)
    results = wgcli.run_study({"problem": problem, "mesh": {"family": "box", "levels": [2]}})
    assert results["runs"][0]["levels"][0]["errors"]["l2"] < 1e-9
    with pytest.raises(WgcliError, match="only names a Python function"):
        wgcli.run_study(json.loads(wgcli.format_results(results, "json"))["config"])


@pytest.mark.parametrize(
    "source",
    [
        lambda x: np.exp(-50 * np.sum((x - 0.5) ** 2)),
        lambda x: x[0] + np.exp(-1e5 * np.sum((x - 0.3) ** 2)),
        lambda x: 1 if np.linalg.norm(x - 0.3) < 0.01 else 0,
        lambda x: np.max(abs(x - 0.3)) < 0.01,
    ],
)
def test_a_missing_axis_is_refused_however_narrow_the_datum(source):
    with pytest.raises(WgcliError, match="axis=0"):
        wgcli.solve(MESH, Problem(source=source))


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x[0] * (1 if x.dtype == float else 2),
        lambda x: np.exp(np.log(x[0]) - x.max()) * np.exp(x.max()),
    ],
)
def test_a_callable_whose_trace_is_of_no_use_keeps_its_own_values(function):
    found, expected = (wgcli.solve(MESH, Problem(source=f)).integral for f in (function, "x"))
    assert found == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize(
    "on_lid", [lambda y: y == 1, lambda y: y > 1 - 1e-12, lambda y: np.isclose(y, 0, atol=1e-14)]
)
def test_a_comparison_that_holds_only_on_the_boundary_is_not_lost(on_lid):
    """By symmetry, each side that is held at 1 adds a quarter to the integral."""
    solution = wgcli.solve(generated(), Problem(dirichlet=lambda x, y: 1.0 * on_lid(y)))
    assert solution.integral == pytest.approx(0.25, rel=1e-9)


def test_a_trace_leaves_nothing_in_the_callers_variables():
    seen, largest = [], 0.0

    def source(x):
        nonlocal largest
        seen.append(x.copy())
        largest = np.maximum(largest, x.max())
        return x[0]

    class Reaction:
        largest = 0.0

        def __call__(self, x):
            self.largest = max(self.largest, x.max())
            return x[1]

    wgcli.solve(MESH, Problem(source=source, reaction=(reaction := Reaction())))
    assert 0 < largest <= 1 and 0 < reaction.largest <= 1
    assert all(x.dtype == float for x in seen)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"exact": lambda x: scipy.special.gamma(1 + x[0])}, "no function gamma.* needs gradient"),
        ({"exact": lambda x: x[0] ** 2, "gradient": [1, 0]}, "gradient does not match"),
        ({"exact": lambda x: abs(x[0] - 0.4)}, "delta function"),
        ({"diffusion": {lambda x: x[0]: 1, "else": 2}}, "can select only.* not True or False"),
    ],
)
def test_a_refusal_names_the_cause(data, message):
    with pytest.raises(WgcliError, match=message):
        wgcli.solve(MESH, Problem(**data))


def test_a_bump_as_exact_solution_has_its_integral():
    """Beside its rim, the formula for the inside overflows. The integral is π E₂(1)/16."""

    def u(x):
        depth = 1 - 16 * ((x - 0.5) ** 2).sum(axis=0)
        return np.where(depth > 0, np.exp(-1 / depth), 0)

    solution = wgcli.solve(generated("voronoi", 16), Problem(exact=u), wgcli.Method(k=2))
    assert not solution.warnings
    assert solution.integral == pytest.approx(pi * scipy.special.expn(2, 1) / 16, rel=1e-3)
