"""A diffusion that vanishes on the boundary, against heat conduction in a cylinder."""

import numpy as np
import pytest
import yaml
from scipy import special

import wgcli
from tests.formulas.test_spellings import hints
from tests.problem.helpers import generated, solved
from wgcli.equations.problem import Problem
from wgcli.errors import ExpressionError
from wgcli.measure.error_integrals import measure_errors

AXIS = {"on": "x == 0", "type": "neumann"}
TOP = {"on": "y == 1", "type": "dirichlet"}


@pytest.mark.parametrize("rules", [[AXIS, TOP], [TOP]])
def test_a_mode_of_the_cylinder_has_optimal_rates_its_flux_and_a_sharp_estimator(rules):
    """The axis may be Dirichlet, since its data are those of the solution."""
    problem = Problem(exact="j0(2*x)*exp(2*y)", source=0, diffusion="x", boundary=rules)
    solutions = [solved(problem, generated("simplex", n), 2, "direct") for n in (4, 8)]
    coarse, fine = (measure_errors(s, ("l2", "h1", "energy")) for s in solutions)
    assert not (solutions[1].data.warnings or solutions[1].uncertain or fine.uncertain)
    rates = [np.log2(coarse.values[norm] / error) for norm, error in fine.values.items()]
    assert rates == pytest.approx([3, 2, 2], abs=0.1)
    assert solutions[1].fluxes()["y == 1"] == pytest.approx(special.j1(2) * np.e**2, rel=1e-4)
    assert 1 < np.linalg.norm(solutions[1].indicators()) / fine.values["energy"] < 2


def test_a_polynomial_is_reproduced_below_the_floors():
    problem = Problem(exact="1 - x^2 + x*y", diffusion="x", boundary=[AXIS])
    errors = measure_errors(
        solved(problem, generated("simplex"), 2, "direct"), ("l2", "h1", "energy")
    )
    assert all(error <= errors.floors[norm] < 1e-10 for norm, error in errors.values.items())


def test_the_remedy_for_a_forgotten_axis_gives_the_heated_rod():
    """-div(x∇u) = 4x with insulated ends has u = 1 - x²."""
    rod, ends = {"source": "4*x", "diffusion": "x"}, {"on": "y == 0 or y == 1", "type": "neumann"}
    with pytest.raises(ExpressionError, match=r"vanishes .* at \(0, .*the default") as caught:
        wgcli.solve(generated(), Problem(**rod, boundary=[ends]))
    rule = yaml.load(hints(str(caught.value))[-1], yaml.BaseLoader)
    solution = solved(Problem(**rod, boundary=[rule, ends]), generated(), 2, "direct")
    assert solution.probe([0, 0.3]) == pytest.approx(1, rel=1e-11)
    assert solution.fluxes()["rest"] == pytest.approx(-2, rel=1e-11)


@pytest.mark.parametrize(
    ("diffusion", "rule", "mesh"),
    [
        ("x", {"type": "neumann", "value": 1}, {}),
        ("x", {"type": "robin", "alpha": 1}, {}),
        ("x*(2 - x)", {}, {"dim": 1}),
        ("y", {}, {"dim": 3, "n": 1}),
        ("1 - 2*x + x^2", {}, {}),
        ("cos(pi*x/2)", {}, {}),
        ([[1, 0], [0, "y"]], {}, {}),
        ("1 - r^2", {}, {"name": "simplex", "domain": "disk"}),
    ],
)
def test_only_zero_flux_is_well_posed_where_the_reciprocal_has_no_integral(diffusion, rule, mesh):
    rules = [{"on": "all", "type": "dirichlet"} | rule]
    with pytest.raises(ExpressionError, match="not well posed"):
        Problem(source=1, diffusion=diffusion, boundary=rules).on(generated(**mesh))


@pytest.mark.parametrize(
    ("diffusion", "rule"),
    [
        *((text, {}) for text in ("sqrt(x)", "x + 1e-12", "x^2 + 1e-20", "r", "exp(-60*x)")),
        ([[1, 0], [0, "x"]], {}),
        ("x", {"type": "robin", "alpha": "x", "value": "2*x"}),
    ],
)
def test_conditions_that_are_well_posed_are_kept(diffusion, rule):
    rules = [{"on": "all", "type": "dirichlet"} | rule]
    assert not Problem(source=1, diffusion=diffusion, boundary=rules).on(generated()).warnings


@pytest.mark.parametrize("diffusion", ["abs(x - 0.5)", "x - 1e-4", "max(x - 0.1, 0)", "-x"])
def test_a_zero_inside_or_a_negative_value_is_refused(diffusion):
    with pytest.raises(ExpressionError, match="may vanish only on the boundary"):
        Problem(source=1, diffusion=diffusion, boundary=[AXIS]).on(generated())
