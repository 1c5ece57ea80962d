"""What people bring from other languages and from print, and the hints for what is refused."""

import math
import re

import numpy as np
import pytest
import yaml

import wgcli
from tests.problem.helpers import generated, value_of, with_names
from wgcli.equations.problem import Problem
from wgcli.errors import ExpressionError
from wgcli.formulas.constants import parse_number

X, Y = 0.3, 0.7
sin, pi = math.sin, math.pi


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1e−3*x", X / 1000),
        ("1 – x", 1 - X),
        ("1.5d0*x", 1.5 * X),
        ("2D-1*dsin(x) + 1.0_dp", 0.2 * sin(X) + 1),
        ("x²³", X**23),
        ("x⁴", X**4),
        ("10⁻³⋅x÷y", X / Y / 1000),
        ("x²^3", X**6),
        ("2^x²", 2 ** (X * X)),
        ("-x²", -X * X),
        ("eˣ⁺ʸ", math.exp(X + Y)),
        ("sin^2(x)", sin(X) ** 2),
        ("sin²(π*x)/y", sin(pi * X) ** 2 / Y),
        ("√(𝑥 + 𝜋)", math.sqrt(X + pi)),
        ("x₁*x₂", X * Y),
        ("max_value(x, y)*DOLFIN_PI", Y * pi),
        ("1./x.^2", X**-2),
    ],
)
def test_a_spelling_with_one_meaning_is_understood(text, value):
    assert value_of(text, X, Y) == pytest.approx(value, rel=1e-14)


def test_numbers_and_parameters_take_the_same_spellings():
    assert (parse_number("1e−3"), parse_number("2.5d-1"), parse_number("10⁻²")) == (
        1e-3,
        0.25,
        0.01,
    )
    assert value_of("step^2*k₀", X, Y, step=3, **{"k₀": 2}) == 18
    with pytest.raises(ExpressionError, match="is not a name"):
        Problem(parameters={"a²": 2})


def refusal(text, dim=2, **parameters):
    with pytest.raises(ExpressionError) as caught:
        Problem(exact=text, parameters=parameters).check(dim)
    return str(caught.value).split("': ", 1)[1]


def hints(message):
    """Each text that a message says to write."""
    pattern = (
        r"(?:[Ww]rite |if not, |divided, |Did you mean ')(.+?)(?:'\?|[.;](?: |$)|, with| alone)"
    )
    return re.findall(pattern, message)


# The formula, the part that a hint replaces, and the value of each reading that it may have.
@pytest.mark.parametrize(
    ("text", "part", "readings"),
    [
        ("sin(pi*x[0])*x[1]", None, [sin(pi * X) * Y]),
        ("x(1)^2", None, [X * X, Y * Y]),
        ("u = sin(x)", None, [sin(X)]),
        ("u(x, y) = x*y", None, [X * Y]),
        ("@(x,y) x.*y", None, [X * Y]),
        ("lambda x, y: x**2", None, [X * X]),
        ("where(x<0.5,1,2)", None, [1]),
        ("y*merge(1, 2 + x, x > 0.5)^2", None, [Y * (2 + X) ** 2]),
        ("log1p(x)", None, [math.log1p(X)]),
        ("1/expm1(x + y)", "expm1(x + y)", [1 / math.expm1(X + Y)]),
        ("sind(x + 30)", None, [sin(math.radians(X + 30))]),
        ("atan(y, -x)", None, [math.atan2(Y, -X)]),
        ("sin pi*x", None, [sin(pi * X)]),
        ("sin pi*x*sin(y) + 1", "sin pi*x", [sin(pi * X) * sin(Y) + 1]),
        ("sin pi/2*x", None, [sin(pi / 2 * X), 0]),
        ("2sin(x)", None, [2 * sin(X)]),
        ("x(1-x)", None, [X * (1 - X)]),
        ("1/2x", "2x", [1 / (2 * X), X / 2]),
        ("e^-2x", "2x", [math.exp(-2 * X), math.exp(-2) * X]),
        ("1/xy", "xy", [1 / (X * Y)]),
        ("sinx^2", "sinx", [sin(X) ** 2]),
        ("sni(x)", "sni", [sin(X)]),
        ("y2", None, [Y * Y]),
        ("1,5*x", "1,5", [1.5 * X]),
        ("1,000*x", "1,000", [X, 1000 * X]),
        ("sin(0,5*x)", "0,5", [sin(X / 2)]),
        ("1 e3*x", "1 e3", [1000 * X]),
        ("x^½", "½", [X**0.5]),
    ],
)
def test_a_hint_if_followed_keeps_the_meaning(text, part, readings):
    followed = [text.replace(part or text, hint) for hint in hints(refusal(text))]
    formulas = [yaml.safe_load(f) if f.startswith("{") else f for f in followed]
    assert [value_of(formula, X, Y) for formula in formulas] == pytest.approx(readings, abs=1e-12)


@pytest.mark.parametrize(
    "text",
    ["floor(x)", "mod(x,1)", "sinc(x)", "erfi(x)", "sqr(x)", "acot(x)", "gamma(x)", "ceil(x)"],
)
def test_a_function_that_we_lack_is_not_taken_for_a_product_or_for_another(text):
    message = refusal(text)
    assert "not supported" in message and not hints(message)


@pytest.mark.parametrize("text", ["phi", "psi*x", "beta*x", "R - r", "1 000*x", "1.2.3", "1_000"])
def test_no_hint_is_better_than_one_with_another_meaning(text):
    assert not hints(refusal(text))


def test_a_parameter_with_arguments_is_not_only_a_product():
    assert hints(refusal("f(x)", f="x^2")) == ["f", "f*(x)"]


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("sin(pi*x*(0))", "u = 0"),
        ("x2+y^2", "x2 is y"),
        ("x.^2.^3", "MATLAB"),
        *((fine, None) for fine in ("0", "x1*x2", "x*y", "e^x^2")),
    ],
)
def test_what_is_legal_but_hardly_meant_is_warned_of(text, warning):
    found = wgcli.solve(generated(n=2), Problem(exact=text)).warnings
    assert [warning in each for each in found] == [True] * bool(warning)


@pytest.mark.parametrize(
    "on",
    [
        "x == 0 OR x == 1",
        "NOT (y == 0 Or y == 1)",
        "x.eq.0.or.1.EQ.x",
        ".not. (x .gt. 0 .and. x .lt. 1)",
        "y ~= 0 && y /= 1",
        "~(0 < x < 1)",
        "on_boundary && (near(x, 0) || near(x, 1))",
        "ALL and (x = 0 ∨ x = 1)",
    ],
)
def test_conditions_in_other_spellings_select_the_same_faces(on):
    mesh = generated()
    part = Problem(boundary=[{"on": on, "type": "neumann"}]).on(mesh).boundary[0]
    assert sorted(part.faces) == [f for f in mesh.boundary_faces if mesh.face_normals[f, 0]]


@pytest.mark.parametrize(
    ("on", "count"), [("left, 7", 8), ("left 7", 8), ("-left", 12), ("not_left", 12), ("lfet", 4)]
)
def test_a_hint_for_a_selector_drops_no_name_and_no_negation(on, count):
    def selected(text):
        return Problem(boundary=[{"on": text, "type": "neumann"}]).on(with_names(generated()))

    with pytest.raises(ExpressionError) as caught:
        selected(on)
    (hint,) = hints(str(caught.value))
    assert len(selected(hint).boundary[0].faces) == count


def test_any_name_can_be_negated():
    problem = Problem(source={"!hard rock": 1, "else": 0})
    assert wgcli.solve(with_names(generated()), problem).fluxes()["left"] < -0.2


@pytest.mark.parametrize("point", ["x == 0 and y == 0", "x < 1e-14 and y < 1e-14"])
def test_a_pinned_point_is_said_to_be_needless(point):
    pin = {"on": point, "type": "dirichlet"}
    with pytest.raises(ExpressionError, match=r"no boundary face.*needs no pinned point") as caught:
        Problem(exact="x + y", boundary=[pin, {"on": "all", "type": "neumann"}]).on(generated())
    rule = yaml.load(hints(str(caught.value))[-1], yaml.BaseLoader)
    solution = wgcli.solve(generated(), Problem(exact="x + y", boundary=[rule]))
    assert [part.kind for part in solution.data.boundary] == ["neumann"]
    assert solution.probe([0, 0]) == pytest.approx(0, abs=1e-12)


def test_a_steep_sigmoid_needs_no_extended_precision(monkeypatch):
    """As on Windows and on Apple's processors."""
    problem = Problem(exact="1/(1+exp(2000*(x-0.5)))")
    errors = wgcli.measure_errors(wgcli.solve(generated(n=8, dim=1), problem))
    monkeypatch.setattr(np, "longdouble", np.float64)
    for dim in (2, 1):
        again = wgcli.measure_errors(wgcli.solve(generated(n=8, dim=dim), problem))
    assert again == pytest.approx(errors, rel=1e-9)
