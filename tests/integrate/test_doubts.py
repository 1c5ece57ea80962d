"""What is said of integrals that are not resolved."""

import wgcli
from wgcli.findings import Kind


def test_the_doubts_about_one_datum_on_two_meshes_are_repeats():
    problem = wgcli.Problem(source="sin(1e9*x)")
    first, second = (wgcli.solve(wgcli.generate_mesh("box", n), problem).uncertain for n in (1, 2))
    assert first.topic == second.topic == ("unresolved-integrals", "source 'sin(1e9*x)'")
    assert first.kind is Kind.DOUBT and first.place != second.place
    assert first.statement.endswith("has over a million waves, which no rule resolves.")
    assert first.remedy == "Lower the frequency, or use a mesh that follows it."
