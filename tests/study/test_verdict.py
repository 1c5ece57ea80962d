"""The check passes only what shows convergence, and names the true cause."""

import json

import pytest

import wgcli
from tests.cli.running import run
from tests.study.samples import made_up_run
from wgcli.study.results.rates import update_rates
from wgcli.study.results.verdict import judge

WAVE = "sin(pi*x)*sin(pi*y)"


def verdict_of(problem, levels, k=1, norms=("l2", "h1"), dim=2, family="box", **more):
    mesh = {"family": family, "dim": dim, "levels": levels}
    config = {"problem": problem, "mesh": mesh, "method": {"k": k}, "norms": list(norms)}
    return wgcli.run_study(config | more)["verdict"]


def failed(verdict):
    return {finding["norm"] for finding in verdict["findings"] if not finding["passed"]}


@pytest.mark.parametrize(
    ("exact", "width", "dim", "degrees"),
    [
        (f"exp(-x/1e-5) + {WAVE}", 1e-5, 2, [1, 2, 3, 4]),
        ("exp(-x/1e-3) + sin(pi*x)", 1e-3, 1, [1, 2]),
        # The smooth part's error falls so far from k = 1 to 2 that it hides the stall after it.
        ("exp(-x/1e-4) + 200*sin(pi*x)", 1e-4, 1, [1, 2, 3, 4]),
        ("exp(-x/1e-4) + 50*x^2 + 40*sin(2*pi*x)", 1e-4, 1, [1, 4, 5]),
    ],
)
def test_a_degree_study_fails_if_no_degree_sees_a_layer(exact, width, dim, degrees):
    """Each h1 error stays near that of the layer alone, 1/√(2 width)."""
    problem = {"exact": exact, "diffusion": width**2, "reaction": 1}
    assert "h1" in failed(verdict_of(problem, [4], degrees, dim=dim))


@pytest.mark.parametrize(
    ("exact", "n"),
    [
        ("sin(pi*x)", 1),  # by symmetry, every second degree adds nothing
        ("exp(-x/0.02)", 2),
        ("x^3", 2),
        ("x^1.6", 2),  # the errors fall only like a power of k
    ],
)
def test_a_degree_study_that_converges_passes(exact, n):
    assert verdict_of({"exact": exact}, [n], [1, 2, 3, 4, 5, 6, 7], dim=1)["passed"]


@pytest.mark.parametrize("dim", [1, 2])
@pytest.mark.parametrize("levels", [[4, 8, 16], [8, 16]])
def test_a_rate_that_comes_of_a_resonance_fails(dim, levels):
    """n = 8 resonates, so every last rate is high, though n = 16 is far off."""
    norms = {"l2", "h1", "energy", "linf", "l2_projected"}
    problem = {"exact": "sin(40*x)", "reaction": -1600}
    verdict = verdict_of(problem, levels, norms=sorted(norms), dim=dim)
    assert all(finding["rate"] > finding["expected"] for finding in verdict["findings"])
    assert failed(verdict) == norms
    assert "box n=16 does not resolve the solution" in verdict["causes"][0]


def judged(errors, size_of_u=1.0, expected=2, **changes):
    made = made_up_run(
        [2.0**-i for i in range(4, 4 + len(errors))], errors, expected={"l2": expected}
    )
    made["levels"] = [x | {"u_norms": {"l2": size_of_u}} | changes for x in made["levels"]]
    update_rates(made, "h")
    return judge([made], "h", 0.2)


@pytest.mark.parametrize(
    ("errors", "passed"),
    [
        ([0.01, 0.04, 0.01], False),  # only back to where it was
        ([0.01, 0.04, 0.01, 0.0025], True),
        ([3.6, 0.9], False),  # hardly better than u0 = 0
        ([14.4, 3.6, 0.9], True),  # a large constant, but a steady order
        ([0.9, 0.1], False),  # the rate 3.2, from a level that tells nothing
        ([0.01, 0.001], True),  # as when locking fades
        ([0.01, 0.0001], False),
        ([0.04, 0.01, 0.0001], True),
    ],
)
def test_a_rate_must_not_be_an_accident_of_the_level_before(errors, passed):
    assert judged(errors)["passed"] is passed


@pytest.mark.parametrize(("rate", "passed"), [(0.1, True), (0.0, False), (-0.05, False)])
def test_errors_that_do_not_fall_fail_whatever_is_expected(rate, passed):
    assert judged([0.1 * 2 ** (-rate * i) for i in range(3)], expected=0.1)["passed"] is passed


def test_superconvergence_and_exact_solutions_pass():
    verdict = verdict_of({"exact": "cos(pi*x)*sin(pi*y)"}, [8, 16], norms=["energy"])
    assert verdict["passed"] and verdict["findings"][0]["rate"] > 1.9
    assert verdict_of({"exact": "1 + x - 2*y"}, [2, 4])["passed"]
    # One cell gives these errors almost exactly, by symmetry.
    norms = ["l2_projected", "energy_projected"]
    assert verdict_of({"exact": "sin(2*pi*x)*sin(2*pi*y)"}, [1, 2, 4], norms=norms)["passed"]


@pytest.mark.parametrize(
    "data",
    [
        {"source": f"2.001*pi^2*{WAVE}"},
        {"dirichlet": 1e-4},
        {"boundary": [{"on": "x == 1", "type": "neumann", "value": "-3.14*sin(pi*y)"}]},
    ],
)
@pytest.mark.parametrize(("levels", "k"), [([4, 8], 1), ([2], [1, 2, 3])])
def test_data_that_disagree_with_the_exact_solution_fail_though_the_errors_fall(data, levels, k):
    verdict = verdict_of({"exact": WAVE} | data, levels, k)
    assert failed(verdict) == {None} and verdict["causes"] == []
    assert "the exact solution does not solve this problem" in verdict["findings"][0]["message"]


def test_a_mismatch_fails_again_when_it_is_resumed_or_read_back(tmp_path):
    study = "study", "--family", "box", "--levels", "4,8", "--exact", WAVE, "--check"
    options = "--source", f"2.001*pi^2*{WAVE}", "--resume", tmp_path / "r", "--format", "jsonl"
    run(*study, *options, status=1)
    again = run(*study, *options, status=1)
    assert "Reused 2 levels" in again.stderr
    saved = run("report", "-", "--format", "json", input=again.stdout).stdout
    assert not json.loads(saved)["verdict"]["passed"]


def test_a_known_singularity_displaces_the_possible_causes():
    known = {"singularities": ["The data jump."], "peclet": 100.0}
    assert judged([0.1, 0.1], **known)["causes"] == ["The data jump."]
    assert judged([0.1, 0.025], **known)["causes"] == []
    in_doubt = judged([0.1, 0.025], uncertain={"l2": "No reference confirms it."}, **known)
    assert in_doubt["causes"] == ["The data jump."]


@pytest.mark.parametrize(
    ("mesh", "k"),
    [({"levels": [4], "adapt": {"unknowns": 400}}, 2), ({"levels": [2, 4]}, 1)],
    ids=["adaptive", "uniform"],
)
def test_dirichlet_data_that_jump_are_named_as_the_cause_and_convection_is_not(mesh, k):
    """Graetz's problem: the energy is infinite at the corner between the inlet and the wall."""
    boundary = [
        {"on": "x == 0", "type": "dirichlet", "value": 0},
        {"on": "y == 0", "type": "dirichlet", "value": 1},
        {"on": "all", "type": "neumann"},
    ]
    config = {
        "problem": {"source": 0, "convection": ["100*y*(2 - y)", 0], "boundary": boundary},
        "mesh": {"family": "box", "domain": [[0, 10], [0, 1]]} | mesh,
        "method": {"k": k},
    }
    verdict = wgcli.run_study(config)["verdict"]
    (cause,) = verdict["causes"]
    assert not verdict["passed"] and "jump" in cause and "(0, 0)" in cause
