"""Convection and a negative reaction: their data, and where the form is not coercive."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
import sympy

from tests.problem.helpers import generated, inclusion, interior, with_names
from wgcli.drivers.steady import solve
from wgcli.equations.problem import Problem
from wgcli.errors import ExpressionError
from wgcli.method import Method

X, Y = sympy.symbols("x y")
WELL = "1 - 1e3*exp(-((x - 0.3)^2 + (y - 0.4)^2)/1e-8)"


def natural(on, **alpha):
    return [{"on": on, "type": "robin" if alpha else "neumann", **alpha}]


@pytest.mark.parametrize(
    "b",
    [
        ["y", "-speed*x"],
        lambda x: np.stack([x[1], -2 * x[0]]),
        [lambda x, y: y, "-2*x"],
        sympy.Matrix([Y, -2 * X]),
        {"soft": ["y", "-2*x"], "else": lambda x, y: [y, -2 * x]},
    ],
)
def test_the_source_holds_the_convection(b):
    mesh = with_names(generated())
    data = Problem(exact="x^2*y", convection=b, reaction=3, parameters={"speed": 2}).on(mesh)
    (x, y), _ = points = interior(mesh)
    lower = 2 * x * y**2 - 2 * x**3 + 3 * x**2 * y
    np.testing.assert_allclose(data.coefficients["convection"](*points), [y, -2 * x])
    np.testing.assert_allclose(data.source(*points), lower - 2 * y, atol=1e-14)
    np.testing.assert_allclose(data.source_by_parts(*points), [lower, 2 * x * y, x**2], atol=1e-14)
    assert data.coefficients["convection"].varies
    assert data.warnings == ()


@pytest.mark.parametrize(
    "b",
    [
        {"y < 0.5": np.array([1, 2]), "else": 0},
        sympy.Piecewise((sympy.Matrix([1, 2]), Y < 0.5), (sympy.zeros(2, 1), True)),
        sympy.Matrix([sympy.Piecewise((n, Y < 0.5), (0, True)) for n in (1, 2)]),
    ],
)
def test_a_convection_in_pieces_survives_pickling(b):
    problem, points = Problem(source=1, convection=b), interior(generated())
    data = pickle.loads(pickle.dumps(Problem(**problem.describe()).on(generated())))
    below = points[0][1] < 0.5
    np.testing.assert_array_equal(data.coefficients["convection"](*points), [below, 2 * below])
    assert not data.coefficients["convection"].varies


def test_zero_is_no_convection_and_one_dimension_needs_no_list():
    assert Problem(source=1, convection=[0, "x - x"]).on(generated()).coefficients == {}
    assert Problem(exact="x^2", convection=3).derived(1)["f"] == "6*x - 2"
    assert Problem(exact="x").describe() == {"exact": "x"}


@pytest.mark.parametrize(
    "u", [{"exact": "x*y"}, {"exact": lambda x, y: x * y, "gradient": ["y", "x"]}]
)
def test_a_source_that_leaves_out_the_convection_is_noticed(u):
    assert Problem(**u, convection=[1, 2], source="y + 2*x").on(generated()).warnings == ()
    (warning,) = Problem(**u, convection=[1, 2], source=0).on(generated()).warnings
    assert "exact does not solve" in warning


@pytest.mark.parametrize(
    ("b", "message"),
    [
        *((text, r"Write \[1, 2\]") for text in ("1, 2", "(1, 2)", "[1 2]", ["1 2"])),
        (1, "1 component, but the mesh is 2D"),
        ([1, 2, 3], "3 components"),
        ([[1, 0], [0, 1]], "one vector"),
        (["max(x", "y)", 1], "Quote that component"),
    ],
)
def test_what_is_no_vector_is_refused(b, message):
    with pytest.raises(ExpressionError, match=message):
        Problem(convection=b).check(2)


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({"convection": ["x", "3*y"], "reaction": 0.5}, "c - div(b)/2 is -1.5 at"),
        ({"convection": lambda x, y: [x, 3 * y], "reaction": 0.5}, "c - div(b)/2 is -1.5 at"),
        ({"convection": [1, 0], "reaction": WELL}, "is -999 at (0.3, 0.4)"),
        ({"convection": ["y*(1 - y)", 0], "boundary": natural("x == 0")}, "-0.25 at (0, 0.5)"),
        ({"convection": [3, 0], "boundary": natural("x == 0", alpha=1)}, "b·n/2 is -0.5 at (0, 0)"),
        ({"convection": {"x < 0.5": [1, 0], "else": [3, 0]}}, "rises by 2 across"),
        ({"convection": ["sign(x - 0.5)", 0]}, "rises by 2 across"),
    ],
)
def test_a_study_has_one_warning_where_the_form_is_not_coercive(given, expected):
    meshes = generated(), generated("simplex", 6)
    (warning,) = {text for mesh in meshes for text in Problem(source=1, **given).on(mesh).warnings}
    assert "coercive" in warning
    assert expected in warning


@pytest.mark.parametrize(
    "given",
    [
        {"reaction": -1},
        {"convection": ["x", "3*y"], "reaction": 2},
        {"convection": lambda x, y: [x, 3 * y], "reaction": 2},
        {"convection": ["(x + 1e-3)/((x + 1e-3)^2 + y^2)", "y/((x + 1e-3)^2 + y^2)"]},
        {
            "convection": ["sin(pi*x)^2*sin(2*pi*y)", "-sin(2*pi*x)*sin(pi*y)^2"],
            "boundary": natural("all"),
        },
        {"convection": [3, 0], "boundary": natural("x > 0")},
        {"convection": [3, 0], "boundary": natural("x == 0", alpha=1.5)},
        {"convection": {"x < 0.5": [3, 0], "else": [1, 5]}},
    ],
)
def test_a_coercive_form_has_no_warning(given):
    assert Problem(source=1, **given).on(generated()).warnings == ()


@pytest.mark.parametrize("is_known", [True, False])
def test_a_flow_along_a_curve_does_not_cross_it(is_known):
    disk = generated("simplex", 8, domain="disk")
    disk = disk if is_known else replace(disk, curves=())
    for b, count in ((["-y", "x"], 0), (["-y - x/2", "x - y/2"], 1)):
        assert len(Problem(convection=b, boundary=natural("all")).on(disk).warnings) == count
    for b, count in ((["-y", "x"], 0), (["-x", "-y"], 1)):
        assert len(Problem(convection={"1": b, "2": 0}).on(inclusion()).warnings) == count


def test_only_inflow_carries_a_value_in_where_the_diffusion_vanishes():
    Problem(source=1, diffusion="x", convection=[1, 0]).on(generated())
    flux = [{"on": "x == 0", "type": "neumann", "value": 1}]
    for b, boundary in (([-1, 0], ()), ([0, 1], ()), (["x", 0], ()), ([1, 0], flux)):
        with pytest.raises(ExpressionError, match="not well posed"):
            Problem(source=1, diffusion="x", convection=b, boundary=boundary).on(generated())


@pytest.mark.parametrize(
    ("c", "is_negative"),
    [
        *((c, True) for c in (-1e-30, "x - 0.01", WELL, "1 - 2*exp(-x/1e-7)")),
        ({"hypot(x - 0.3, y - 0.4) < 1e-3": -5, "else": 1}, True),
        (lambda x, y: x - 0.05, True),
        *((c, False) for c in ("x", "sin(pi*x)", "x^2 - 2*x*y + y^2", "sin(x)^2 + cos(x)^2 - 1")),
        ({"x < 0.5": "0.5 - x", "else": "x - 0.5"}, False),
        (lambda x, y: np.sin(np.pi * x), False),
    ],
)
def test_a_reaction_is_negative_only_with_a_witness(c, is_negative):
    assert (
        Problem(source=1, reaction=c).on(generated()).coefficients["reaction"].is_negative
        == is_negative
    )


def test_what_lies_outside_is_no_witness():
    hole = [[np.cos(t) / 2, np.sin(t) / 2] for t in np.arange(12) * np.pi / 6]
    ring = {"polygon": [[-1, -1], [1, -1], [1, 1], [-1, 1]], "holes": [hole]}
    for mesh, c in (
        (generated(domain="l-shape"), "max(-x, y)"),
        (generated.__wrapped__("simplex", 4, domain=ring), "r - 0.5"),
        (inclusion(), {"r < 0.5": 1, "else": "r - 0.5"}),
    ):
        assert not Problem(reaction=c).on(mesh).coefficients["reaction"].is_negative


def test_negative_values_are_given():
    points = interior(generated())
    data = Problem(reaction="x - 0.5").on(generated())
    np.testing.assert_allclose(data.coefficients["reaction"](*points), points[0][0] - 0.5)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize(
    ("alpha", "is_negative"),
    [
        *((a, True) for a in (-1e-30, "nx", "x - 0.01", "1 - 2*exp(-((x - 0.3)/1e-5)^2)")),
        ("1e12*heaviside(0.5 - x) - 1", True),
        (lambda x: x[0] - 0.05, True),
        *((a, False) for a in ("1 + nx", "max(-nx, 0)", "sin(pi*x)", "x*nx", "x^2 - 2*x*y + y^2")),
        (lambda x: np.sin(np.pi * x[0]), False),
    ],
)
def test_a_negative_alpha_is_found_and_warned_of(alpha, is_negative, dim):
    data = Problem(source=1, boundary=natural("all", alpha=alpha)).on(generated(dim=dim))
    assert data.boundary[0].alpha.is_negative == is_negative
    assert ["coercive" in text for text in data.warnings] == [True] * is_negative


@pytest.mark.parametrize(
    ("dim", "b", "alpha", "on", "warning"),
    [
        (1, [2], -2, "x == 1", "alpha + b·n/2 is -1 at (1)"),
        (2, [1, 0.5], "max(-(nx + 0.5*ny), 0)", "all", ""),
        (2, [1, 0.5], "-(nx + 0.5*ny)/2", "x > 0", ""),
        (3, [0, 0, 0], "nx/2", "x != 1", "alpha is -0.5 at (0, 0, 0)"),
    ],
)
def test_a_quadratic_is_reproduced_whatever_the_sign_of_alpha(dim, b, alpha, on, warning):
    problem = Problem(exact="1 + x + x^2", convection=b, boundary=natural(on, alpha=alpha))
    mesh = generated(n=2, dim=dim)
    data = problem.on(mesh)
    assert [warning in text for text in data.warnings] == [True] * bool(warning)
    assert solve(mesh, data, Method(k=2), guess=False).integral == pytest.approx(11 / 6, rel=1e-10)
