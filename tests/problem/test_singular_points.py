"""Solutions and diffusions that are unbounded at a point, and yet make a well-posed problem."""

import numpy as np
import pytest
from scipy.integrate import dblquad

from tests.problem.helpers import generated, solved
from wgcli import measure_errors
from wgcli.equations.problem import Problem
from wgcli.errors import ExpressionError
from wgcli.measure.max_norm import maxima
from wgcli.measure.u_norms import u_norms

INSIDE = "sqrt((x - 0.3)^2 + (y - 0.4)^2 + (z - 0.45)^2)"


def test_an_unbounded_solution_in_h1_has_its_norm_and_its_orders():
    coarse, fine = (
        solved(Problem(exact="r^(-1/4)"), generated("simplex", n, 3), 1) for n in (2, 4)
    )
    # By the divergence theorem, ∫r^-p over the cube is 3/(3 − p) times that over the face x = 1.
    square = 6 / 16 * dblquad(lambda y, z: (1 + y * y + z * z) ** -1.25, 0, 1, 0, 1)[0]
    assert u_norms(coarse, {"h1": 1e-14})["h1"] ** 2 == pytest.approx(square, rel=1e-5)
    first, second = (measure_errors(u, ["l2", "h1"]) for u in (coarse, fine))
    rates = [np.log2(first[norm] / second[norm]) for norm in ("l2", "h1")]
    np.testing.assert_allclose(rates, [1.25, 0.25], atol=0.03)
    found = maxima(coarse, 1e-14)
    assert "unbounded" in found.doubt and "(0, 0, 0)" in found.doubt and np.isnan(found.u)


@pytest.mark.parametrize(
    ("dim", "given"),
    [
        (3, {"exact": "r^-0.49"}),
        (3, {"exact": "log(r)"}),
        (3, {"exact": "x/r^1.25"}),
        (3, {"exact": f"{INSIDE}^-0.25"}),
        (4, {"exact": "r^-0.9"}),
        (2, {"exact": "log(1 - log(r/2))"}),
        (2, {"exact": "r^1.5", "diffusion": "r^-0.5"}),
    ],
)
def test_a_mild_pole_is_accepted(dim, given):
    assert not Problem(**given).on(generated(n=2, dim=dim)).warnings


@pytest.mark.parametrize(
    ("dim", "given"),
    [
        (3, {"exact": "r^-0.5"}),
        (3, {"exact": "sin(x) + 1e-4/r"}),
        (3, {"exact": f"{INSIDE}^-0.6"}),
        (3, {"exact": f"r^-0.25 + 1/{INSIDE}"}),
        (3, {"exact": "log(hypot(x, y))"}),
        (2, {"exact": "r^-0.05"}),
        (2, {"exact": "(-log(r/2))^0.6"}),
        (1, {"exact": "x^-0.1"}),
        (2, {"exact": "r^0.5", "diffusion": "r^-0.5"}),  # its flux is that of a point source
    ],
)
def test_a_pole_outside_h1_or_with_a_point_source_is_refused(dim, given):
    with pytest.raises(ExpressionError, match=r"at \(.*only if it is in H1"):
        Problem(**given).on(generated(n=2, dim=dim))


def test_a_diffusion_with_a_pole_gives_the_known_solution():
    """−(u′/√x)′ = 1 has u = 0.4 (x^1.5 − x^2.5)."""
    solution = solved(Problem(source=1, diffusion="x^-0.5"), generated(n=16, dim=1), 3)
    x = np.array([[[0.53]]])
    expected = 0.4 * (0.53**1.5 - 0.53**2.5)
    assert solution.values(x, np.array([8])).item() == pytest.approx(expected, rel=1e-4)


def test_a_pole_of_the_diffusion_at_a_vertex_keeps_the_order():
    problem = Problem(exact="r^3.5", diffusion="r^-0.5")  # whose flux is smooth
    first, second = (
        measure_errors(solved(problem, generated("simplex", n), 2), ["h1"])["h1"] for n in (4, 8)
    )
    assert np.log2(first / second) == pytest.approx(2, abs=0.1)


def test_a_diffusion_with_no_integral_is_refused():
    with pytest.raises(ExpressionError, match="diverge"):
        solved(Problem(source=1, diffusion="1 + r^-2"), generated("simplex", 2), 1)


def test_a_pole_of_the_diffusion_may_lie_in_the_middle_of_a_cell():
    """With t = |x − 1/2|, −(u′/√t)′ = 1 has u = 0.4 (2^-2.5 − t^2.5)."""
    solution = solved(Problem(source=1, diffusion="abs(x - 0.5)^-0.5"), generated(n=15, dim=1), 3)
    assert solution.integral == pytest.approx(2**-2.5 * 2 / 7, rel=1e-4)
