"""A list of methods in a config."""

import pytest

import wgcli
from tests.cli.running import run, run_json

LISTED = """
problem:
  exact: exp(x)*sin(y)
  parameters: {rho: 10}
mesh: {family: zigzag, levels: [2, 4]}
method:
  - {name: the paper's r, k: [1, 2], r: paper}
  - {Name: 1.0, K: 1, q: k+1, r: N + K - 1}
  - {name: "classical, ρ = 10", scheme: stabilized, stabilization: rho/h}
  - {k: 0, scheme: hho}
"""


def heads(results):
    keys = ("name", "k", "q", "r", "scheme", "stabilization")
    return [tuple(own.get(key) for key in keys) for own in results["runs"]]


def errors(results):
    return [own["levels"][-1]["errors"] for own in results["runs"]]


def test_each_entry_is_a_sweep_of_its_own_and_the_saved_config_runs_again():
    results = run_json("study", "-", input=LISTED)
    assert heads(results) == [
        ("the paper's r", 1, 1, "paper", "auto-stabilized", None),
        ("the paper's r", 2, 2, "paper", "auto-stabilized", None),
        ("1.0", 1, 2, "N+k-1", "auto-stabilized", None),
        ("classical, ρ = 10", 1, 1, "auto", "stabilized", "rho/h"),
        (None, 0, 0, "auto", "hho", None),
    ]
    mesh, problem = wgcli.generate_mesh("zigzag", 4), wgcli.Problem(exact="exp(x)*sin(y)")
    alone = wgcli.solve(mesh, problem, wgcli.Method(scheme="stabilized", stabilization="10/h"))
    assert errors(results)[3] == pytest.approx(wgcli.measure_errors(alone), rel=1e-9)
    assert results["runs"][4]["expected"] == {"l2": 2, "h1": 1, "energy": 1}
    again = wgcli.run_study(results["config"])
    assert (heads(again), errors(again)) == (heads(results), errors(results))


def test_three_methods_need_no_fourth():
    methods = [{"r": "paper"}, {"r": "auto"}, {"scheme": "stabilized"}]
    config = {"mesh": {"family": "zigzag", "levels": [4, 8, 16]}, "norms": ["l2", "energy"]}
    results = wgcli.run_study(config | {"method": [{"k": [1, 2, 3, 4]} | own for own in methods]})
    assert [own["status"] for own in results["runs"]] == 12 * ["done"]


def test_an_override_is_for_every_entry_unless_it_has_an_index():
    results = run_json("study", "-", "--set", "method.k=2", "--set", "method[3].k=3", input=LISTED)
    assert [own["k"] for own in results["runs"]] == [2, 2, 2, 3]


def test_in_a_sweep_of_schemes_each_takes_the_keys_that_it_has():
    options = ("--scheme", "auto-stabilized,stabilized,hho", "-r", "k+1,max(3, N-1)")
    results = run_json(
        "study", "--family", "box", "--levels", "2", *options, "--stabilization", "2/h"
    )
    assert [head[3:] for head in heads(results)] == [
        ("k+1", "auto-stabilized", None),
        ("k+1", "stabilized", "2/h"),
        ("auto", "hho", "2/h"),
        ("max(3,N-1)", "auto-stabilized", None),
        ("max(3,N-1)", "stabilized", "2/h"),
    ]


def test_a_name_solves_nothing_again_but_a_weight_does(tmp_path):
    def stored(text):
        run("study", "-", "--resume", tmp_path / "levels", input=text)
        return len((tmp_path / "levels").read_text().splitlines())

    edits = LISTED, LISTED.replace("classical", "old"), LISTED.replace("rho/h", "2*rho/h")
    assert list(map(stored, edits)) == [10, 10, 12]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("rho/h", "rho/x", "line 9, method[2].stabilization: 'rho/x': Unknown name 'x'"),
        ("rho/h", "-1", "line 9, method[2].stabilization: stabilization = -1 is -1"),
        ("stabilization:", "stabilisation:", "Did you mean 'stabilization'"),
        ("scheme: stabilized, ", "", "has no stabilizer to weigh"),
        ("N + K - 1", "n + k", "the number of faces N"),
        ("N + K - 1", "N/2", "r = 2.5 with k = 1 on a cell with 5 faces"),
        ("k: 0,", "k: 0, r: 2,", "line 10, method[3].scheme: The hho scheme has its own r"),
        ("{k: 0, scheme: hho}", "hho", "line 10, method[3]: found 'hho' where keys belong"),
        ("{k: 0, scheme: hho}", "{k: 3}\n  - {k: 3, geometry: flat}", "a name of its own"),
    ],
)
def test_a_fault_is_named_with_its_entry(old, new, message):
    assert message in run("study", "-", input=LISTED.replace(old, new), status=2).stderr


def test_a_parameter_h_in_a_stabilization_is_warned_of():
    results = run_json("study", "-", "--set", "problem.parameters.h=2", input=LISTED)
    assert any("write h_T" in warning for warning in results["warnings"])
