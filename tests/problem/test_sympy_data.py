"""SymPy objects as data mean what SymPy takes them to."""

import numpy as np
import pytest
import sympy as sp
from sympy.abc import x, y

import wgcli
from wgcli import Problem

MESH = wgcli.generate_mesh("box", 2)
HALF = sp.Rational(1, 2)


@pytest.mark.parametrize(
    "expr",
    [
        sp.sin(sp.pi * x) * sp.E - x**2 / 3,
        -(2**-x) * (x + 1) ** -sp.Rational(2, 3) / (y + 1) ** 2 + (-0.1) ** 2 * x ** (y**2),
        sp.log(x + 1, 3) + sp.atan2(y, x + 1) + sp.GoldenRatio * (1 + y) ** -0.123456789012345,
        sp.Max(x, y) - sp.Abs(y - HALF) * sp.sign(x - HALF) + sp.Heaviside(x - HALF),
        1 + sp.Piecewise((x, (x < HALF) & (y > HALF)), (y, (x < HALF) | (y > HALF)), (3, True)),
    ],
)
def test_values_are_sympys_own(expr):
    points = np.array(
        [MESH.points[MESH.cell_vertices[c]].T @ [0.1, 0.2, 0.3, 0.4] for c in range(4)]
    )
    found = Problem(source=expr).on(MESH).source(points.T[:, :, None], np.arange(4))[:, 0]
    assert found == pytest.approx([float(expr.subs({x: a, y: b})) for a, b in points], rel=1e-13)


def test_every_part_of_a_problem_takes_them_in_a_study_too():
    eps = sp.Symbol("eps", positive=True)
    given = {
        "exact": sp.sin(x),
        "diffusion": sp.Matrix([[2, x], [x, 2 + eps]]),
        "parameters": {eps: HALF},
        "boundary": [{"on": sp.Eq(x, 0), "type": "robin", "alpha": y}],
    }
    text = {
        "exact": "sin(x)",
        "diffusion": [[2, "x"], ["x", "eps + 2"]],
        "parameters": {"eps": "1/2"},
        "boundary": [{"on": "x == 0", "type": "robin", "alpha": "y"}],
    }
    assert Problem(**given) == Problem(**text)
    results = wgcli.run_study({"problem": given, "mesh": {"family": "box", "levels": [1]}})
    assert results["config"]["problem"] == text


@pytest.mark.parametrize(
    ("expr", "message"),
    [
        (sp.Function("sin")(x), "undefined function"),
        (sp.Derivative(x**2, x), r"doit\(\)"),
        (sp.Symbol("x + 1") * 2, "is not a name"),
        (sp.zeta(x), "Unknown function 'zeta'"),
        (sp.Symbol("q") * x, "Unknown name 'q'"),
        (sp.oo * x, "finite"),
    ],
)
def test_what_the_grammar_lacks_is_refused(expr, message):
    with pytest.raises(wgcli.WgcliError, match=f"source .*{message}"):
        Problem(source=expr).on(MESH)
