import gc
import weakref

import pytest

import wgcli
from tests.study.samples import SMALL, figures, study_of
from wgcli.errors import ConfigError
from wgcli.mesh.families import Family
from wgcli.study import runner as running
from wgcli.study.run import Observer
from wgcli.study.runner import Runner


class Counter(Observer):
    def __init__(self):
        self.solved = 0

    def level_finished(self, run, level, reused):
        self.solved += not reused


def resumed(path, *overrides):
    """How many levels had to be solved, and the results."""
    counter = Counter()
    results = Runner(study_of(SMALL, *overrides), counter, path).run()
    return counter.solved, results


def test_a_sweep_generates_each_mesh_once_and_keeps_none(monkeypatch):
    made, generate = [], Family.generate

    def recording(family, n):
        mesh = generate(family, n)
        made.append(weakref.ref(mesh))
        return mesh

    monkeypatch.setattr(Family, "generate", recording)
    runner = Runner(study_of(SMALL, "method.k=[1,2]"))
    runner.run()
    gc.collect()
    assert [mesh() for mesh in made] == [None] * 3


def test_a_failed_run_does_not_lose_the_others():
    failed, done = Runner(study_of(SMALL, "method.r=[0,auto]")).run()["runs"]
    assert (failed["status"], failed["levels"], failed["failure"]["exit_status"]) == (
        "failed",
        [],
        2,
    )
    assert (done["status"], len(done["levels"])) == ("done", 3)


def test_a_fault_in_the_data_found_while_solving_names_its_line():
    (run,) = Runner(study_of(SMALL.replace("sin(pi*x)", "sqrt(x - 1/3)"))).run()["runs"]
    assert run["failure"]["message"].startswith("study.yaml, line 2, problem.exact")


@pytest.mark.parametrize(
    ("override", "solved"),
    [
        ("expect.l2=1", 0),
        ("mesh.levels=[2,4,6]", 1),
        ("method.k=[1,2]", 3),
        ("method.r=3", 3),
        ("method.quadrature=9", 3),
        ("problem.exact=exp(x)", 3),
        ("problem.reaction=1", 3),
        ("mesh.perturb=0.1", 3),
        ("norms=[l2,energy]", 3),
        ("solver=cg", 3),
        ("start=exact", 3),
        ("start=zero", 0),
        ("condition=true", 3),
    ],
)
def test_resume_solves_just_the_levels_whose_inputs_changed(tmp_path, override, solved):
    resumed(tmp_path / "levels")
    count, results = resumed(tmp_path / "levels", override)
    assert count == solved
    assert figures(results) == figures(resumed(None, override)[1])


def test_resume_reuses_nothing_of_another_version(tmp_path, monkeypatch):
    resumed(tmp_path / "levels")
    monkeypatch.setattr(running, "__version__", "99")
    assert resumed(tmp_path / "levels")[0] == 3


def test_resume_notices_a_changed_mesh_file(tmp_path):
    config = {"mesh": {"file": str(tmp_path / "m.json")}}
    for n in (2, 3):
        wgcli.write_mesh(wgcli.generate_mesh("box", n), tmp_path / "m.json")
        results = wgcli.run_study(config, resume=tmp_path / "levels")
        assert results["runs"][0]["levels"][0]["cells"] == n * n


def test_estimates_are_not_reused_once_their_reference_changes(tmp_path):
    blind = ["problem={source: 1}", "mesh.levels=[2,3]"]
    resumed(tmp_path / "levels", *blind)
    assert resumed(tmp_path / "levels", *blind)[0] == 0
    assert resumed(tmp_path / "levels", *blind, "mesh.levels=[2,3,4]")[0] == 3


@pytest.mark.filterwarnings("ignore:.*incomplete lines")
@pytest.mark.parametrize(("kept", "solved"), [(-40, 1), (-1, 0), (5, 3)])
def test_resume_survives_a_half_written_last_line(tmp_path, kept, solved):
    path = tmp_path / "levels"
    _, whole = resumed(path)
    path.write_bytes(path.read_bytes()[:kept])
    count, results = resumed(path)
    assert count == solved
    assert figures(results) == figures(whole)
    assert resumed(path)[0] == 0


def test_resume_leaves_a_file_that_is_not_its_own(tmp_path):
    (tmp_path / "notes").write_text(SMALL)
    with pytest.raises(ConfigError, match="not written by --resume"):
        resumed(tmp_path / "notes")
    assert (tmp_path / "notes").read_text() == SMALL
