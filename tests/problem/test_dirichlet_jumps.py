"""Dirichlet data that jump, so that the solution has no finite energy."""

import pytest

from tests.problem.helpers import generated
from wgcli.equations.problem import Problem


def fixed(on, value):
    return {"on": on, "type": "dirichlet", "value": value}


INSULATED = {"on": "all", "type": "neumann"}


@pytest.mark.parametrize(
    ("given", "dim", "expected"),
    [
        ({"boundary": [fixed("x == 0", 0), fixed("y == 0", 1), INSULATED]}, 2, "by 1 at (0, 0)"),
        ({"boundary": [fixed("y == 1", "1e-9*(2 - x)")]}, 2, "by 2e-09 at (0, 1)"),
        ({"boundary": [fixed("z == 1", 3)]}, 3, "by 3 at (0, 0, 1)"),
        ({"dirichlet": "sign(x - 0.5)"}, 2, "by 2 at (0.5, 0)"),
        ({"dirichlet": "heaviside(0.01 - abs(x - 0.3))"}, 2, "by 1 at (0.29, 0)"),
        ({"dirichlet": {"x < 0.3": 1, "else": "x"}}, 3, "by 0.7 at (0.3, 0, 0)"),
        ({"dirichlet": "atan2(y, x)"}, 2, "by 1.57 at (0, 0)"),
    ],
)
def test_a_jump_is_named_alike_on_every_mesh(given, dim, expected):
    meshes = generated(dim=dim), generated("simplex", 3, dim)
    (sentence,) = {text for m in meshes for text in Problem(**given).on(m).singularities}
    assert expected in sentence


@pytest.mark.parametrize(
    ("given", "dim"),
    [
        ({"boundary": [fixed("x == 0", 1)]}, 1),
        ({"boundary": [fixed("y == 1", "sin(pi*x)")]}, 2),
        ({"boundary": [fixed("y == 1", "(x*(1 - x))^0.05")]}, 2),
        ({"boundary": [fixed("x == 1", "sin(pi*x)")]}, 2),
        ({"boundary": [fixed("x == 0", 0), fixed("x == 1", 1), INSULATED]}, 2),
        ({"dirichlet": "tanh((x - 0.5)/1e-7) + abs(x - 0.3)"}, 2),
        ({"dirichlet": "r^-0.1"}, 2),
        ({"dirichlet": "x/r"}, 3),
        ({"exact": {"x < 0.5": 1, "else": 0}, "interfaces": [{"between": ["x < 0.5", "else"]}]}, 2),
    ],
)
def test_what_is_continuous_or_meant_is_no_jump(given, dim):
    assert Problem(**given).on(generated(dim=dim)).singularities == ()
