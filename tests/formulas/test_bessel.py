"""Bessel functions, against mpmath, their series, their elementary forms and dense samples."""

import math
import subprocess
import sys

import mpmath
import numpy as np
import pytest

from tests.bounds.test_bounds import SCOPE, UNIT, read
from tests.problem.helpers import generated, interior, solved, value_of
from wgcli.bounds.breakpoints import profiles_of
from wgcli.bounds.intervals import bessel_range
from wgcli.bounds.roughness import spots_in
from wgcli.equations.problem import Problem
from wgcli.errors import ExpressionError
from wgcli.formulas.calculus import Calculus
from wgcli.formulas.constants import parse_number
from wgcli.formulas.program import Program
from wgcli.formulas.special import bessel_values
from wgcli.formulas.symbolic import CALLS
from wgcli.formulas.vocabulary import ALL_BESSEL, BESSEL, SCALED
from wgcli.measure.error_integrals import measure_errors

AROUND = ((-1, 1), (-1, 1))
LAYER = {"parameters": {"eps": 1e-6}, "diffusion": "eps^2", "reaction": 1}


def errors_of(problem, mesh, k=1):
    """In l2 and h1, with no warning and no doubt."""
    solution = solved(problem, mesh, k, "direct")
    errors = measure_errors(solution, ("l2", "h1"))
    assert not (solution.data.warnings or solution.uncertain or errors.uncertain)
    return np.array(list(errors.values.values()))


def derivatives(expr, x, count):
    exprs, calculus = [expr], Calculus(SCOPE.coordinates)
    for _ in range(count):
        exprs.append(calculus.derivative(exprs[-1], SCOPE.coordinates[0]))
    return Program(exprs, SCOPE.coordinates, SCOPE.normals)(np.array([[x], [0.0]]))[:, 0]


@pytest.mark.parametrize("letter", "jyik")
def test_every_spelling_is_the_function_of_mpmath(letter):
    function = getattr(mpmath, f"bessel{letter}")
    names = [f"bessel{letter}", f"bessel_{letter.upper()}", f"cyl_bessel_{letter}", f"{letter}v"]
    cases = {f"{name}(-2/3, A)": -2 / 3 for name in names}
    cases |= {f"{start}{letter}{n}(A)": n for n in (0, 1) for start in ("", "bessel")}
    cases |= {} if letter == "i" else {f"{letter}n(-3, A)": -3}
    for text, order in cases.items():
        wanted = pytest.approx(float(function(order, 0.7)), rel=1e-13)
        assert value_of(text.replace("A", "x"), 0.7) == wanted
        assert value_of("c", 0.5, c=text.replace("A", "0.7")) == wanted
        assert parse_number(text.replace("A", "a"), {"a": 0.7}) == wanted


@pytest.mark.parametrize("name", ["k0", "y1", "kn"])
def test_a_short_name_is_still_free_for_a_parameter(name):
    assert value_of(f"{name}^2*x + {name}", 0.5, **{name: 3}) == 7.5
    with pytest.raises(ExpressionError, match=rf"not a function.*write {name}\*\(x \+ 1\)"):
        value_of(f"{name}(x + 1)", 0.5, **{name: 3})
    with pytest.raises(ExpressionError, match=f"Unknown name '{name}'"):
        value_of(f"{name}^2", 0.5)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("besselj(r, 0)", "must be a constant.*order comes first"),
        ("besselj(r)", "takes 2 arguments, not 1. The order comes first"),
        ("j0(1, r)", "takes 1 argument, not 2"),
        ("besselj(1e6, r)", "the limit is 400"),
        ("besselj(300, r)/besselj(300, 1)", "underflows"),
        ("besselj(1/2, -1)", r"besselj\(0.5, -1\) is not finite or not real"),
        ("k0(0)", r"besselk\(0, 0\) is not finite"),
        ("besselj(2/3, x - 0.5)", r"not real at \(0, 0\).*Bessel function of a negative number"),
        ("k0(hypot(x - 0.3, y - 0.4))", r"not finite at \(0.3, 0.4\)"),
        ("abs(j0(5*x))", r"jumps by 5.19 at \(0.480965,"),
    ],
)
def test_refusals_say_why(text, message):
    with pytest.raises(ExpressionError, match=message):
        Problem(exact=text).on(generated())


def test_a_constant_loads_scipy_only_for_a_bessel_function():
    script = """
import sys
from wgcli.formulas.constants import parse_number
assert parse_number("2*k0", {"k0": 3}) == 6 and "numpy" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=120)


@pytest.mark.parametrize("order", ["0", "2/3", "-pi"])
@pytest.mark.parametrize("name", BESSEL)
def test_derivatives_satisfy_bessels_equation_and_match_a_difference(name, order):
    nu, x, sign = parse_number(order), 1.3, 1 if name[-1] in "jy" else -1
    z = derivatives(read(f"{name}({order}, x)"), x, 3)
    ahead, behind = (float(getattr(mpmath, name)(nu, x + h)) for h in (1e-5, -1e-5))
    assert z[1] == pytest.approx((ahead - behind) / 2e-5, rel=1e-6)
    stiffness = sign * x**2 - nu**2
    assert x**2 * z[2] == pytest.approx(-x * z[1] - stiffness * z[0], rel=1e-11)
    rest = 3 * x * z[2] + (1 + stiffness) * z[1] + 2 * sign * x * z[0]
    assert x**2 * z[3] == pytest.approx(-rest, rel=1e-11)


@pytest.mark.parametrize(("name", "sign"), [("besseli", -1), ("besselk", 1)])
def test_the_scaled_functions_are_right_beyond_the_range_of_scipy(name, sign):
    for order in (1, 2.5, 400):
        for a in (1e4, 3e9):
            wanted = getattr(mpmath, name)(order, a) * mpmath.exp(sign * a)
            assert bessel_values(SCALED[name], order, a) == pytest.approx(float(wanted), 1e-12, 0)
    scaled = derivatives(CALLS[SCALED[name]](2, SCOPE.coordinates[0]), 1.3, 2)
    assert scaled == pytest.approx(derivatives(read(f"{name}(2, x)*exp({sign}*x)"), 1.3, 2))


@pytest.mark.parametrize(
    ("text", "dim"),
    [
        ("j0(3*r)", 2),
        ("j0(3*r)", 3),
        ("k0(hypot(2*x + 1, 2*y))", 3),
        ("i0(hypot(x, 2*y))", 2),
        ("besseli(2/3, 3*r)*sin(2*theta/3 + 1)*exp(x)", 2),
        ("bessely(-2, hypot(2*x + 2, 2*y))*cos(2*atan2(y, x + 1))", 3),
        ("besselj(2, 3*r)*cos(theta)", 2),
    ],
)
def test_the_shortcut_for_modes_gives_the_source_of_the_chain_rule(text, dim):
    mesh, short = generated(n=2, dim=dim), Problem(exact=text)
    x, cells = interior(mesh)
    wanted = Problem(exact=text, diffusion=np.eye(dim)).on(mesh).source(x, cells)
    for problem in (short, Problem(source=short.derived(dim)["f"])):
        np.testing.assert_allclose(problem.on(mesh).source(x, cells), wanted, rtol=1e-9)


@pytest.mark.parametrize("text", ["i0(1e4*x)/i0(1e4)", "k0(1e4*(2 - x))/k0(1e4)"])
def test_the_printed_source_of_a_layer_reads_back(text):
    problem, x = Problem(exact=text), 0.9999
    wanted = problem.on(generated(n=1, dim=1)).source(np.full((1, 1, 1), x), np.array([0]))[0, 0]
    assert wanted == pytest.approx(-1e8 / math.e, rel=1e-3)
    assert value_of(problem.derived(1)["f"], x) == pytest.approx(wanted, rel=1e-9)


@pytest.mark.parametrize("name", ALL_BESSEL)
def test_bounds_hold_every_value_and_close_in_on_it(name):
    rng = np.random.default_rng(0)
    for order in (0, 1, 2, 0.5, 7.3, 40, *(() if "k" in name else (-0.5, -4 / 3))):
        middles = rng.choice([-1, 1, 1], 150) * 10 ** rng.uniform(-2, 2, 150)
        low, high = middles + [[-1], [1]] * 10 ** rng.uniform(-2, 1.3, 150)
        values = bessel_values(name, order, np.linspace(low, high, 30))
        near = np.abs(middles)
        with np.errstate(all="ignore"):
            least, most = bessel_range(name, order, low, high)
            slack = 1e-11 * np.abs(values)
            assert not ((values < least - slack) | (values > most + slack)).any()
            least, most = bessel_range(name, order, near, near * (1 + 1e-10))
        assert (most - least < 1e-6 * np.maximum(np.abs(most), 1)).all()


def test_what_is_rough():
    def slicings(text):
        return [profile.slicing for profile in profiles_of([spots_in(read(text))], UNIT)]

    assert slicings("j0(3*x)*besseli(2, y)*k0(x + 1)") == []
    for text in ("besselj(2/3, x - 0.3)", "y0(x - 0.3)", "k1(x - 0.3)"):
        assert slicings(text)[0].poles == pytest.approx([0.3])
    assert np.array_equal(
        slicings("j0(200*x)")[0].breakpoints, slicings("sin(200*x)")[0].breakpoints
    )
    assert np.array_equal(
        slicings("i0(90*x)")[0].breakpoints, slicings("cosh(90*x)")[0].breakpoints
    )
    assert slicings("besselj(100, x)")[0].widths.min() < 0.05


@pytest.mark.parametrize(
    ("exact", "family", "domain", "levels"),
    [
        ("besselj(0, 3*r)", "simplex", "disk", (8, 16)),
        ("besselj(1, 3*r)*cos(theta)", "box", AROUND, (5, 9)),
    ],
)
def test_modes_are_smooth_at_the_origin(exact, family, domain, levels):
    problem = Problem(exact=exact, diffusion="2 + x")
    coarse, fine = (errors_of(problem, generated(family, n, domain=domain), 2) for n in levels)
    assert np.log(coarse / fine) / np.log(levels[1] / levels[0]) == pytest.approx([3, 2], abs=0.2)


def test_a_quotient_keeps_its_digits_beside_its_removable_pole():
    source = Problem(exact="(1 - j0(x))/x^2").on(generated(n=1, dim=1)).source
    assert source(np.full((1, 1, 1), 1e-5), np.array([0]))[0, 0] == pytest.approx(1 / 32, rel=1e-9)


def test_the_corner_has_the_errors_of_its_series():
    terms = (f"{(-1) ** m / math.factorial(m) / math.gamma(m + 5 / 3)}*r^{2 * m}" for m in range(9))
    texts = ("besselj(2/3, 2*r)", f"({' + '.join(terms)})*r^(2/3)")
    ours, series = (Problem(exact=f"{text}*sin(2*theta/3)") for text in texts)
    mesh = generated("box", 2, domain="l-shape")
    np.testing.assert_allclose(errors_of(ours, mesh, 2), errors_of(series, mesh, 2), rtol=2e-6)


@pytest.mark.parametrize(
    ("ours", "elementary"),
    [
        ("bessely(1/2, 60*(x + 1))", "-cos(60*(x + 1))/sqrt(30*pi*(x + 1))"),
        ("besseli(1/2, (x + 1)/eps)/besseli(1/2, 2/eps)", "sqrt(2/(x + 1))*exp((x - 1)/eps)"),
        ("besselk(1/2, (x + 1)/eps)/besselk(1/2, 1/eps)", "exp(-x/eps)/sqrt(x + 1)"),
    ],
)
def test_half_orders_have_the_errors_of_their_elementary_forms(ours, elementary):
    mesh = generated(dim=1)
    found, wanted = (errors_of(Problem(exact=text, **LAYER), mesh) for text in (ours, elementary))
    np.testing.assert_allclose(found, wanted, rtol=2e-6)


def test_the_layer_on_the_disk_has_the_errors_of_its_asymptotic_form():
    """The two differ by a share of about eps."""
    mesh, texts = generated("simplex", 4, domain="disk"), ("i0(r/eps)/i0(1/eps)", "exp((r-1)/eps)")
    found, wanted = (errors_of(Problem(exact=text, **LAYER), mesh) for text in texts)
    np.testing.assert_allclose(found, wanted, rtol=1e-5)


def test_a_condition_may_hold_one():
    rule = {"on": "j0(2.404825557695773*x) == 0", "type": "neumann"}
    mesh = generated()
    faces = Problem(boundary=[rule]).on(mesh).boundary[0].faces
    assert len(faces) == 4 and (mesh.points[mesh.face_vertices.take(faces).values, 0] == 1).all()


@pytest.mark.parametrize("letter", "jy")
@pytest.mark.parametrize("order", [-7.5, 2 / 3, 2, 40, 400])
def test_many_values_at_once_are_those_of_mpmath(letter, order):
    a = np.append(np.geomspace(1, 3e4, 4000), 2.0 ** np.arange(3, 16))
    found = bessel_values(f"bessel{letter}", order, a)
    for i in [*range(0, 4000, 199), *range(4000, len(a))]:
        j, y = (f(order, a[i], maxprec=100_000) for f in (mpmath.besselj, mpmath.bessely))
        wanted = float(j if letter == "j" else y)
        size = float(mpmath.hypot(j, y)) if a[i] > abs(order) else abs(wanted)
        if 1e-250 < size < 1e250:
            assert abs(found[i] - wanted) < 1e-13 * max(abs(order), 2) * size
