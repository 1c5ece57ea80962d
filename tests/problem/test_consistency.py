"""Whether `exact` solves the problem: nothing narrow is missed, and no true solution is blamed."""

import re

import numpy as np
import pytest

from tests.problem.helpers import generated, inclusion
from wgcli.equations.problem import Problem
from wgcli.errors import ExpressionError

MESHES = [("box", 1), ("box", 2), ("zigzag", 2), ("voronoi", 2), ("simplex", 3)]
SPOT = "exp(-((x - 0.31)^2 + (y - 0.43)^2)/1e-10)"
RIDGE = "exp(-((y - 0.43)/1e-6)^2)"
HALVES = [{"between": ["x < 0.5", "else"]}]


def distance_from(centre):
    return "sqrt(" + " + ".join(f"({x} - {c})^2" for x, c in zip("xyz", centre, strict=False)) + ")"


def point_in(message):
    return np.array(re.search(r" at \(([^)]*)\)", message)[1].split(","), dtype=float)


@pytest.mark.parametrize("radius", [1e-3, 1e-7])
@pytest.mark.parametrize(("family", "dim"), MESHES)
def test_the_rim_of_a_small_cone_is_found(family, dim, radius):
    centre = np.random.default_rng(dim).uniform(0.1, 0.9, dim).round(4)
    height, mesh = f"max(0, {radius} - {distance_from(centre)})", generated(family, 3, dim)
    with pytest.raises(ExpressionError, match=r"jumps by [12] at .*delta function") as refusal:
        Problem(exact=f"sin(x) + {height}").on(mesh)
    # A message gives six digits.
    distance = np.linalg.norm(point_in(str(refusal.value)) - centre)
    assert distance == pytest.approx(radius, abs=1e-6) or dim == 1
    if dim > 1:  # its square has a continuous slope, but for the tip
        assert not Problem(exact=f"sin(x) + {height}^2/{radius}").on(mesh).warnings


@pytest.mark.parametrize(
    "exact",
    [
        f"abs(x - 0.31)*{SPOT}",
        f"x + abs(x - 0.5)*{RIDGE}",  # along faces
        "x + heaviside(1e-5 - abs(x - 0.31))*heaviside(1e-5 - abs(y - 0.43))",
        f"max({SPOT}, 0.5)",
        "max(0, 1e-3 - r)",  # around a vertex
        "abs(x - 3e-6)",
        "max(0, sin(5*x)*sin(7*y) - 0.999999)",
        "abs(x - 0.31)*exp(-((x - 0.31)/1e-7)^2)",
    ],
)
def test_a_kink_is_found_wherever_it_hides(exact):
    with pytest.raises(ExpressionError, match="delta function"):
        Problem(exact=exact).on(generated())
    assert Problem(exact=exact, source=0).on(generated()).mismatches


@pytest.mark.parametrize(
    ("given", "blamed"),
    [
        ({"source": SPOT}, "source"),
        ({"source": {"hypot(x - 0.31, y - 0.43) < 1e-4": 1, "else": 0}}, "source"),
        ({"source": "heaviside(1e-5 - x)"}, "source"),
        ({"source": 0, "exact": f"x + {SPOT}"}, "source"),
        ({"dirichlet": f"x + {RIDGE}"}, "dirichlet"),
        ({"boundary": [{"on": "x == 1", "type": "neumann", "value": f"1 + {RIDGE}"}]}, "boundary"),
        ({"interfaces": [{**HALVES[0], "flux_jump": RIDGE}]}, "interfaces"),
        ({"exact": {"x < 0.5": "x", "else": f"x + {RIDGE}"}}, "exact"),
        ({"exact": {"x < 0.5": "x", "else": "x + sin(4*pi*y)"}}, "exact"),  # 0 at the vertices
    ],
)
@pytest.mark.parametrize("dim", [2, 3])
def test_a_narrow_disagreement_is_found(given, blamed, dim):
    (mismatch,) = Problem(**{"exact": "x", **given}).on(generated(dim=dim)).mismatches
    assert mismatch.startswith(blamed)


@pytest.mark.parametrize(
    "source", ["exp(-((x - 0.31)^2 + (y - 0.43)^2)/4e-6)", {"max(x, y) < 1/128": 1, "else": 0}]
)
def test_a_disagreement_in_a_few_cells_of_many_is_found(source):
    assert Problem(exact="x", source=source).on(generated(n=128)).mismatches


@pytest.mark.parametrize(
    "given",
    [
        {
            "exact": "tanh((x + y - 0.9)/1e-8)",
            "source": "4e16*tanh(1e8*x + 1e8*y - 9e7)*sech(1e8*x + 1e8*y - 9e7)^2",
            "dirichlet": "1 - 2/(1 + exp(2e8*(x + y - 0.9)))",
        },
        {
            "exact": "max(0, x - 0.3)^2",
            "source": {"x < 0.3": 0, "else": -2},
            "dirichlet": {"x < 0.3": 0, "else": "(x - 0.3)^2"},
        },
        {"exact": "(sin(x) - sin(y))/(x - y)"},
        {"exact": "exp(-((x - 0.31)^2 + (y - 0.01)^2)/1e-6)", "dirichlet": 0},
        {"exact": "log(hypot(x + 1e-7, y - 0.3))", "source": 0},
        {  # beside the line, the first form loses all of its digits
            "exact": "x",
            "source": "(1 - cos(x - 0.3) - 2*sin((x - 0.3)/2)^2)/abs(x - 0.3)^2.5",
        },
    ],
)
def test_data_that_agree_are_not_blamed(given):
    assert not Problem(**given).on(generated("simplex")).mismatches


@pytest.mark.parametrize(("factor", "count"), [(1, 0), (1.5, 1)])
@pytest.mark.parametrize(
    "given",
    [
        {"exact": "r^2", "dirichlet": "c"},
        {"exact": "x", "boundary": [{"on": "all", "type": "neumann", "value": "c*x"}]},
        {"exact": {"1": "x/2", "2": "x*(1 - 1/(8*r^2))"}, "diffusion": {"1": "3*c", "2": 1}},
        {"exact": "max(0, r^2 - 1/4)^2", "source": {"1": 0, "2": "c*(2 - 16*r^2)"}},
    ],
)
def test_data_for_a_circle_are_not_blamed_on_its_polygon(given, factor, count):
    assert len(Problem(**given, parameters={"c": factor}).on(inclusion(24)).mismatches) == count


def test_a_singular_point_on_a_valley_is_no_kink():
    angle = "(heaviside(-y)*(2*pi - acos(x/r)) + heaviside(y)*acos(x/r))"
    problem = Problem(exact=f"r^(2/3)*sin(2*{angle}/3)")
    assert not problem.on(generated("simplex", domain="l-shape")).warnings
