"""The language: what it reads, what it refuses, and that nothing in it can run or hang."""

import contextlib
import math
import pickle
import random
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import yaml

from tests.problem.helpers import generated, interior, value_of
from wgcli.equations.problem import Problem, default_problem
from wgcli.errors import ExpressionError
from wgcli.formulas.constants import parse_number
from wgcli.formulas.vocabulary import BESSEL, FUNCTIONS

X, Y = 0.3, 0.7


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (3, 3),
        ("1e-10", 1e-10),
        ("-x^2", -(X**2)),
        ("2^-x", 2**-X),
        ("2^3^2", 512),
        ("x**y", X**Y),
        ("x.^2.*y", X**2 * Y),
        ("1/2/x", 0.5 / X),
        ("1 - x - y + .5", 0.5),
        ("x - -y", X + Y),
        ("x1*x2", X * Y),
        ("π·x² − y", math.pi * X**2 - Y),
        ("e^x + E", math.exp(X) + math.e),
        ("ln(x) + log10(y) + log2(8)", math.log(X) + math.log10(Y) + 3),
        ("arctan(x) + arctan2(y, -x)", math.atan(X) + math.atan2(Y, -X)),
        ("r*cos(theta)", X),
        ("Max(x, y, 0.5) + min(x, y)", 1),
        ("sign(x - y) + Abs(x - y) + heaviside(y - x)", 0.4),
        ("sqrt((x - y)^2)", 0.4),
        ("((x - y)^2)^(3/2)", 0.4**3),
        ("(-2*(x - y))^0.5", 0.8**0.5),
        ("cbrt(x - y)", -(0.4 ** (1 / 3))),
        ("(12*x)^0.123456789", 3.6**0.123456789),
        ("x^pi + sqrt(2)*y^-2.5", X**math.pi + 2**0.5 * Y**-2.5),
        ("sec(x)*cot(y) + erfc(x)", 1 / math.cos(X) / math.tan(Y) + math.erfc(X)),
        ("x +\n\ty", 1),
    ],
)
def test_expressions_mean_what_they_do_on_paper(text, expected):
    assert value_of(text, X, Y) == pytest.approx(expected, rel=1e-14, abs=0)


@pytest.mark.parametrize(
    "name", ["lambda", "beta", "gamma", "N", "S", "I", "E", "sin", "r", "w", "in", "or", "κ", "_a"]
)
def test_a_parameter_may_have_any_name(name):
    found = value_of(f"{name}*sin(x)", X, Y, **{name: "2*later", "later": "1 + y"})
    assert found == pytest.approx(2 * (1 + Y) * math.sin(X), rel=1e-14)


def test_coordinates_beyond_the_fourth_are_numbered():
    assert value_of("x5 + 10*w", 0, 0, 0, 0.5, 0.25) == 5.25


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("2x", r"write 2\*x"),
        ("(x+1)(y+1)", r"write \(x\+1\)\*\(y\+1\)"),
        ("x(1-x)", r"write x\*\("),
        ("xy", r"Did you mean 'x\*y'"),
        ("sin x", r"sin\(x\)"),
        ("sin^-1(x)", "inverse is asin"),
        ("sinn(x)", "Did you mean 'sin'"),
        ("thetta", "Did you mean 'theta'"),
        ("z", "in 2D the coordinates are x, y"),
        ("nx", "only in the value of a boundary"),
        ("np.sin(x)", "without a prefix"),
        ("__import__('os')", "not allowed"),
        ("x.__class__", "not allowed"),
        ("eval(x)", "Unknown function"),
        ("|x|", r"abs\(x\)"),
        ("sin(x", "ends where"),
        ("x +* y", "column 4"),
        ("", "empty"),
        ("sin(x, y)", "takes 1 argument"),
        ("(x < 1)*y", "mapping"),
        ("1/(x - x)", "not finite"),
        ("sqrt(-1)*x", "not real"),
        ("(-8)^(1/3)", "not real"),
        ("log(0)", "not finite"),
        ("1e999999999999", "too large"),
        ("9^9^9", "too large"),
        ("exp(exp(exp(9)))", "too large"),
        ("x^1e9", "limit is 1000"),
        ("((2*x)^999)^999", "too large"),
        ("x^x^x^x^x", "tower"),
        ("(" * 2000 + "x" + ")" * 2000, "nested beyond"),
        ("x+" * 6000 + "x", "longer than"),
        ("*".join(f"sin({i}*x*y)" for i in range(1, 300)), "too large to differentiate"),
    ],
    ids=lambda value: value[:24],
)
def test_refusals_quote_the_expression_and_say_why(text, message):
    with pytest.raises(ExpressionError, match=message) as caught:
        Problem(exact=text).check(2)
    assert f"'{text[:50]}" in str(caught.value)
    assert caught.value.key == ("exact",)


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"a": "b", "b": "2*a"}, "a -> b -> a"),
        ({"x": 1}, "is a coordinate"),
        ({"a b": 1}, "not a name"),
        ({"a": True}, "expected a number"),
        ({"a": math.inf}, "not finite"),
        ({"a": 10**400}, "too large"),
        ({"a0": "x"} | {f"a{i + 1}": f"sin(a{i})+cos(a{i})" for i in range(60)}, "limit"),
        ({f"a{i}": f"a{i + 1}" for i in range(2000)} | {"a2000": 1}, "nested beyond"),
    ],
)
def test_bad_parameters_are_refused(parameters, message):
    with pytest.raises(ExpressionError, match=message) as caught:
        Problem(exact="x", parameters=parameters).check(2)
    assert caught.value.key[0] == "parameters"


def test_the_deepest_nesting_allowed_is_differentiated():
    mesh = generated()
    x, cells = interior(mesh)
    data = Problem(exact="tanh(" * 32 + "x" + ")" * 32).on(mesh)
    value, slope, bend = x[0], 1, 0
    for _ in range(32):
        value = np.tanh(value)
        slope, bend = (1 - value**2) * slope, (1 - value**2) * (bend - 2 * value * slope**2)
    np.testing.assert_allclose(data.source(x, cells), -bend, rtol=1e-12)


def random_text(rng, depth):
    if depth == 0:
        return rng.choice(["x", "y", "r", "theta", "0", "1", "2", "0.37", "pi", "1e300", "1e-300"])
    a, b = (random_text(rng, rng.randrange(depth)) for _ in range(2))
    name = rng.choice(FUNCTIONS)
    takes_two = name in ("atan2", "max", "min", "pow", "hypot", *BESSEL)
    call = f"{name}({a}, {b})" if takes_two else f"{name}({a})"
    return rng.choice([call, call, f"-{a}", *(f"({a}){sign}({b})" for sign in "+-*/^")])


def test_random_formulas_give_finite_data_or_a_clean_refusal():
    rng, mesh, accepted = random.Random(0), generated(n=2), 0
    for _ in range(200):
        problem = Problem(exact=random_text(rng, 6))
        with contextlib.suppress(ExpressionError):
            assert np.isfinite(problem.on(mesh).source(*interior(mesh))).all()
            assert problem.derived(2)["f"]
            accepted += 1
    assert accepted > 60


@pytest.mark.parametrize(
    ("text", "value"), [("(1 - 900*x)/1^x", 1 - 900 * X), ("(x^sign(x))^y", X**Y)]
)
def test_a_call_may_become_constant(text, value):
    assert value_of(text, X, Y) == pytest.approx(value, rel=1e-13)


def test_numbers_may_be_written_as_expressions():
    assert [parse_number(t) for t in ("4/3", "1e-10", "-pi", 2)] == [4 / 3, 1e-10, -math.pi, 2]
    for text in ("x", "1/0", "nan", "9^9^9", None):
        with pytest.raises(ExpressionError):
            parse_number(text)


def test_a_problem_survives_pickling_and_its_own_description():
    problem = Problem(
        exact={"x < 0.5": "x", "else": "x"},
        diffusion=np.eye(2),
        boundary=[{True: "x == 0", "type": "Neumann"}],
    )
    problem.check(2)
    assert pickle.loads(pickle.dumps(problem)) == problem == Problem(**problem.describe())
    assert problem.describe()["boundary"] == [{"on": "x == 0", "type": "neumann"}]
    assert Problem(exact=0).describe() == {"exact": 0}
    assert len({default_problem(2), default_problem(2), default_problem(3)}) == 2


def test_sympy_loads_at_first_use_from_any_thread():
    script = """
import sys
from concurrent.futures import ThreadPoolExecutor
from wgcli.equations.problem import default_problem
from wgcli.formulas.constants import parse_number
parse_number("4/3"), default_problem(2).describe()
assert "sympy" not in sys.modules
texts = list(ThreadPoolExecutor(4).map(lambda _: default_problem(1).derived(1)["f"], range(4)))
assert texts == ["pi^2*sin(pi*x)"] * 4, texts
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=120)


def test_the_manual_names_every_function_and_its_examples_are_sound():
    manual = (Path(__file__).parents[2] / "docs" / "problems.md").read_text(encoding="utf-8")
    assert set(FUNCTIONS) <= set(re.findall(r"\w+", manual))
    examples = re.findall(r"```yaml\n(.*?)```", manual, re.DOTALL)
    problems = [Problem(**yaml.safe_load(example)["problem"]) for example in examples]
    assert [problem.on(generated()).warnings for problem in problems] == [()] * 5


@pytest.mark.parametrize("gap", [1e-5, 1e-9, 1e-13])
def test_the_cosine_keeps_its_digits_beside_its_zero(gap):
    angle = math.pi / 2 - gap
    assert value_of("cos(2*x)", angle / 2) == pytest.approx(math.cos(angle), rel=1e-15, abs=0)
