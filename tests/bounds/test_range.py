"""Formulas whose constants or intermediate values leave floating point, or the real numbers."""

import mpmath
import numpy as np
import pytest
from mpmath import mpf

from tests.problem.helpers import generated, solved, value_of
from wgcli.equations.problem import Problem
from wgcli.errors import ExpressionError
from wgcli.formulas.vocabulary import ARITY, BESSEL
from wgcli.measure.u_norms import u_norms

POINTS = np.array([[0.0099, 0.0101, 0.003, 0.48, 0.999], [0.0098, 0.0102, 0.0031, 0.51, 0.3]])


@pytest.mark.parametrize(
    ("text", "u"),
    [
        ("x^300/(x^300 + 0.01^300)", lambda x, y: 1 / (1 + (100 * x) ** -300)),
        ("1/(1 + (r/0.014)^301)", lambda x, y: 1 / (1 + (mpmath.hypot(x, y) * 1000 / 14) ** 301)),
        ("(16*x*(1 - x)*y*(1 - y))^300", lambda x, y: (16 * x * (1 - x) * y * (1 - y)) ** 300),
        ("(2*x - 1)^999*2^2000/2^1999", lambda x, y: 2 * (2 * x - 1) ** 999),
        ("(x^400 + y^400)^(1/400)", lambda x, y: mpmath.root(x**400 + y**400, 400)),
        ("log(x^400 + 1e-800)", lambda x, y: mpmath.log(x**400 + mpf("1e-800"))),
        ("(0.01^300)^(1/300)*x^3", lambda x, y: x**3 / 100),
        ("hypot(1e-200*(x + 1), 1e-200*y)*1e200", lambda x, y: mpmath.hypot(x + 1, y)),
        (
            "atan2(exp(-2000*x), exp(-1990*y))",
            lambda x, y: mpmath.atan(mpmath.exp(1990 * y - 2000 * x)),
        ),
        ("exp(100*x)*erfc(5 + 5*x)", lambda x, y: mpmath.exp(100 * x) * mpmath.erfc(5 + 5 * x)),
        (
            "exp(3600*x)*erfc(30*x + 30)",
            lambda x, y: mpmath.exp(3600 * x) * mpmath.erfc(30 * x + 30),
        ),
    ],
)
def test_values_and_derivatives_survive_underflow_and_overflow(text, u):
    data, place = Problem(exact=text).on(generated(n=1)), (POINTS[:, None], np.array([0]))
    value, gradient = data.exact_with_gradient(*place)
    with mpmath.workdps(40):
        plain, slope, xx, yy = (
            np.array([float(mpmath.diff(u, tuple(map(mpf, point)), order)) for point in POINTS.T])
            for order in [(0, 0), (1, 0), (2, 0), (0, 2)]
        )
    # Exponents of some thousands cost three digits, and the terms of f cancel two more.
    for found, expected in ((value, plain), (gradient[0], slope), (data.source(*place), -xx - yy)):
        np.testing.assert_allclose(found[0], expected, rtol=0, atol=1e-9 * np.abs(expected).max())


def beta(a, b):
    return float(mpmath.beta(a, b) * mpf(4) ** (a - 1))


@pytest.mark.parametrize(
    ("text", "norm", "square"),
    [
        # With t = (100x)^n, ∫u′² is 100 n ∫ t^(1 − 1/n)/(1 + t)⁴ dt.
        ("x^300/(x^300 + 0.01^300)", "h1", 3e4 * float(mpmath.beta(2 - 1 / 300, 2 + 1 / 300))),
        ("(16*x*(1 - x)*y*(1 - y))^300", "l2", beta(601, 601) ** 2),
    ],
)
def test_the_integrals_see_what_high_powers_hide(text, norm, square):
    solution = solved(Problem(exact=text), generated(n=2), 1)
    assert not solution.uncertainty.shift
    assert u_norms(solution, {norm: 1e-14})[norm] ** 2 == pytest.approx(square, rel=1e-5)


def test_a_condition_keeps_its_sign_where_its_terms_underflow():
    pieces = {"x^400 + y^400 < 0.1^400": 1, "else": 2}
    assert [value_of(pieces, x, 0.05) for x in (0.099, 0.101)] == [1, 2]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("exp(-1000 - x)", "underflows"),
        ("1e-400*x", "underflows"),
        ("(x/100)^300", "underflows"),
        ("1e600*sin(x^300)", "too large"),
        ("1^1e99999999999*x", "too large"),
        ("tanh(1e99999999999)*x", "too large"),
    ],
)
def test_what_no_form_keeps_in_range_is_refused_with_the_cause(text, cause):
    with pytest.raises(ExpressionError, match=cause):
        Problem(exact=text).on(generated(n=1))


@pytest.mark.parametrize("name", ARITY)
def test_every_function_refuses_an_argument_that_is_not_real(name):
    first = "2/3, " if name in BESSEL else "y + 1, " if ARITY[name] == 2 else ""
    with pytest.raises(ExpressionError, match="not real at"):
        value_of(f"{name}({first}log(x - 2))", 0.5, 0.5)


def test_waves_that_no_rule_resolves_are_not_taken_for_a_pole():
    data = Problem(exact="besselj(2/3, 1e9*r)").on(generated(n=2))
    assert data.exact(np.zeros((2, 1, 1)), np.array([0])).item() == 0
    assert any(feature.slicing.oscillates for feature in data.exact.features)
