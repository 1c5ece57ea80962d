"""The six norms and the stability constants, against values computed in 512-bit arithmetic."""

import json

import pytest

from tests.solving import REFERENCE, errors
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


@pytest.mark.parametrize(
    "wanted",
    [
        "u-shape.json-1-1-5-auto-stabilized",
        "triangles.json-2-1-paper-auto-stabilized",
        "zigzag-prisms.json-2-1-3-projected",
    ],
)
def test_the_oracle_gives_the_stored_values_and_notices_a_wrong_one(wanted):
    """`python -m tests.reference.oracle` computes every case."""
    pytest.importorskip("flint", reason="The oracle needs python-flint, from the dev extra.")
    from tests.reference.oracle import disagreements

    (case,) = (case for case in CASES if name(case) == wanted)
    off = case["stability"] | {"c1": case["stability"]["c1"] * (1 + 1e-10)}
    assert list(disagreements(case | {"stability": off})) == ["c1"]  # All the others agree.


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
