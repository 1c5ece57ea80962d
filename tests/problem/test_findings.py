"""What is found about a problem has a code, by which it is known again on another mesh."""

import pytest

from tests.problem.helpers import generated
from wgcli.equations.problem import Problem
from wgcli.findings import Kind

HALVES = ["x < 0.5", "else"]
INFLOW = [{"on": "x == 0", "type": "neumann"}]


@pytest.mark.parametrize(
    ("values", "code", "kind"),
    [
        ({"exact": "x - x"}, "zero-solution", Kind.WARNING),
        ({"exact": "x", "gradient": [1, 0]}, "no-effect", Kind.WARNING),
        ({"exact": "x", "source": 1}, "datum-mismatch", Kind.MISMATCH),
        ({"exact": "abs(x - 0.3)", "source": 0}, "jump-at-kink", Kind.MISMATCH),
        ({"exact": {"x < 0.5": 0, "else": 1}}, "jump-between-pieces", Kind.MISMATCH),
        ({"source": {"x < 0.3": 0, "else": 1}}, "pieces-cut-cells", Kind.WARNING),
        ({"dirichlet": "heaviside(x - 0.5)"}, "dirichlet-jump", Kind.SINGULARITY),
        ({"diffusion": {"abs(x - 0.3) < 0.001": 9, "else": 1}}, "narrow-material", Kind.DOUBT),
        ({"convection": ["x", 0]}, "not-coercive", Kind.WARNING),
        ({"convection": [1, 0], "boundary": INFLOW}, "natural-inflow", Kind.WARNING),
        ({"convection": {"x < 0.5": [1, 0], "else": [2, 0]}}, "convection-jumps", Kind.WARNING),
    ],
)
def test_a_finding_has_one_topic_on_all_meshes(values, code, kind):
    coarse, fine = (Problem(**values).on(generated(n=n)).findings for n in (4, 8))
    assert (coarse[0].code, coarse[0].kind) == (code, kind)
    assert [finding.topic for finding in coarse] == [finding.topic for finding in fine]


def test_mismatches_of_different_data_are_not_repeats():
    interfaces = [{"between": HALVES, "jump": 1, "flux_jump": 1}]
    data = Problem(exact="x", source=1, dirichlet="y", interfaces=interfaces).on(generated())
    assert data.warnings == data.mismatches
    assert len({finding.topic for finding in data.mismatches}) == 4
