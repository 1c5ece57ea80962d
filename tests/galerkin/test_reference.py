"""The six norms and the stability constants, against values computed in 512-bit arithmetic."""

import json

import pytest

from tests.galerkin.support import REFERENCE, errors
from wgcli.drivers.steady import solve
from wgcli.equations.problem import Problem
from wgcli.formats import read_mesh
from wgcli.measure.error_integrals import measure_errors
from wgcli.measure.stability import stability_of
from wgcli.method import Method

CASES = json.loads((REFERENCE / "cases.json").read_text())
KEYS = ("k", "q", "r", "scheme")


def name(case):
    return "-".join(str(case[key]) for key in ("mesh", *KEYS))


def close(expected):
    return {
        key: pytest.approx(value, rel=1e-7, abs=0 if value else 1e-9)
        for key, value in expected.items()
    }


@pytest.mark.parametrize("case", CASES, ids=name)
def test_reference_case(case):
    mesh, method = read_mesh(REFERENCE / case["mesh"]), {key: case[key] for key in KEYS}
    assert errors(mesh, case["exact"], quadrature=14, **method) == close(case["errors"])
    stability = stability_of(mesh, Method(**method))
    assert {"c1": stability.c1, "c2": stability.c2} == close(case["stability"])


@pytest.mark.parametrize("case", [c for c in CASES if c["r"] != "paper"], ids=name)
@pytest.mark.parametrize("options", [{"solver": "cg"}, {"share": False, "guess": False}], ids=str)
def test_default_rules_and_other_paths_give_the_same_values(case, options):
    mesh, method = read_mesh(REFERENCE / case["mesh"]), {key: case[key] for key in KEYS}
    assert errors(mesh, case["exact"], **method, **options) == close(case["errors"])


@pytest.mark.parametrize("case", json.loads((REFERENCE / "transport.json").read_text()))
@pytest.mark.parametrize(
    ("quadrature", "options"),
    [(14, {}), (None, {"solver": "gmres"}), (None, {"share": False, "guess": False})],
    ids=str,
)
def test_convection_a_negative_reaction_and_jumps(case, quadrature, options):
    """These values come from an independent solver in double precision."""
    mesh = read_mesh(REFERENCE / case["mesh"])
    method = Method(case["k"], r=case["r"], quadrature=quadrature)
    solution = solve(mesh, Problem(**case["problem"]).on(mesh), method, **options)
    assert measure_errors(solution, list(case["errors"])).values == close(case["errors"])
