"""Interval bounds, against points and against mpmath's own interval arithmetic."""

import numpy as np
import pytest
import sympy
from mpmath import iv

from wgcli.bounds.breakpoints import profiles_of
from wgcli.bounds.intervals import Enclosure
from wgcli.bounds.level_sets import PSI, LevelSet, Separator
from wgcli.bounds.roughness import spots_in
from wgcli.formulas.formula import Formula
from wgcli.formulas.program import Program
from wgcli.formulas.symbolic import Scope
from wgcli.formulas.vocabulary import BESSEL, FUNCTIONS, SMOOTH

SCOPE = Scope(2, {})
UNIT = Enclosure.on_box(SCOPE.coordinates, ((0.0, 1.0), (0.0, 1.0)))


def read(text):
    return SCOPE.read(Formula(text))


def triangles(count=300):
    rng = np.random.default_rng(1)
    sizes = 10 ** rng.uniform(-3, 0.5, (count, 1, 1))
    corners = rng.uniform(-2, 2, (count, 1, 2)) + sizes * rng.normal(size=(count, 3, 2))
    return corners, rng.dirichlet([0.3] * 3, 200) @ corners


def assert_within(values, low, high):
    slack = 1e-9 * (1 + np.abs(values))
    with np.errstate(invalid="ignore"):
        assert not ((values < low[:, None] - slack) | (values > high[:, None] + slack)).any()


UNARY = [*SMOOTH, "abs", "heaviside", "cbrt"]
BINARY = ["atan2", "max", "min"]
POWERS = ["2", "3", "-1", "-2", "-3", "0.5", "-0.9"]


def test_every_function_of_the_grammar_is_tried():
    defined = {name for name in FUNCTIONS if name not in (*UNARY, *BINARY, *BESSEL)}
    for name in defined:
        text = f"{name}(x, y)" if name in ("pow", "hypot") else f"{name}(x)"
        assert {f.func.__name__ for f in read(text).atoms(sympy.Function)} <= set(UNARY)


@pytest.mark.parametrize(
    "text",
    [
        *(f"{name}(x*y - 0.3*x)" for name in UNARY),
        *(f"{name}(x - 0.2, y^3)" for name in BINARY),
        *(f"{name}(-4/3, 3*x*y - x)" for name in BESSEL),
        *(f"(x - y)^{power}" for power in POWERS),
        "theta*r",
        "(x - 0.3)^2 + 3*(x + y)^2",
    ],
)
def test_bounds_hold_every_value(text):
    expr, (corners, points) = read(text), triangles()
    values = Program([expr], SCOPE.coordinates, SCOPE.normals)(points.transpose(2, 0, 1))[0]
    assert_within(values, *Enclosure.on_simplices(SCOPE.coordinates, corners.swapaxes(0, 1))(expr))
    if text.startswith(("sin", "exp", "atan(", "abs", "max", "(x - 0.3)")):  # continuous
        assert_within(values, *LevelSet(expr, UNIT).over(corners))


def test_bounds_are_those_of_mpmath():
    x, y = iv.mpf([0.1, 0.7]), iv.mpf([-0.4, 2.0])
    theirs = iv.exp(-3 * x * y) / (2 + iv.cos(5 * x)) + iv.log(x) * iv.sin(y) ** 2
    bounds = Enclosure.on_box(SCOPE.coordinates, ((0.1, 0.7), (-0.4, 2.0)))
    low, high = bounds(read("exp(-3*x*y)/(2 + cos(5*x)) + log(x)*sin(y)^2"))
    assert [low[0], high[0]] == pytest.approx([float(theirs.a), float(theirs.b)], rel=1e-13)


def test_an_argument_is_a_function_of_its_level():
    separator, points = Separator(), np.random.default_rng(0).random((2, 9))
    texts = ["((r - 0.5)/1e-3)^2", "pi*(2*x^2 + 2*y^2 - 1)", "x - 2*y + sin(4*y - 2*x)", "x*y + x"]
    forms = [separator.separate(read(text)) for text in texts]
    assert forms[0][0] == forms[1][0] and LevelSet(forms[2][0], UNIT).is_plane
    for text, (level, g) in zip(texts, forms, strict=True):
        both = Program([read(text), g.subs(PSI, level)], SCOPE.coordinates, SCOPE.normals)(points)
        np.testing.assert_allclose(*both, rtol=1e-12)


@pytest.mark.parametrize("text", ["sin(pi*x)*sin(pi*y)", "exp(x)*cos(2*y)", "x^4/(2 + x*y)"])
def test_a_smooth_formula_has_no_profile(text):
    assert profiles_of([spots_in(read(text))], UNIT) == []


@pytest.mark.parametrize("eps", [1e-3, 1e-7])
def test_a_slicing_is_fine_in_the_layer_only_whatever_its_width(eps):
    (profile,) = profiles_of([spots_in(read(f"exp(-((x - 0.3)/{eps})^2)"))], UNIT)
    inner = profile.slicing.breakpoints[1:-1]
    assert 8 <= len(inner) <= 20 and np.abs(inner - 0.3).max() < 10 * eps


def test_the_shells_of_two_poles_meet_wherever_they_are():
    for first, second in np.random.default_rng(0).uniform(0.01, 0.99, (20, 2)) ** 4:
        spots = spots_in(read(f"1/(x - {first}) + 1/(x - {second})"))
        (profile,) = profiles_of([spots], UNIT)
        assert profile.slicing.complete
        assert profile.slicing.poles == pytest.approx(sorted([first, second]))
