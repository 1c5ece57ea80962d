"""Runs with settings of their own, and meshes that are chosen from the solutions."""

from dataclasses import replace

import pytest

from tests.study.samples import SMALL, figures, study_of
from wgcli.errors import MeshError
from wgcli.study.config.sequences import MeshSequence
from wgcli.study.config.sources import Generated
from wgcli.study.runner import Runner


class UntilSettled(MeshSequence):
    """Halves h until ∫u0 is within 1% of ∫u = 4/π²."""

    fixed = False

    def next_source(self, done, last):
        if abs(last.integral / 0.4052847 - 1) < 0.01:
            return None
        return Generated(self.sources[0].family, 2 ** (done + 1))


class Stuck(UntilSettled):
    def next_source(self, done, last):
        if done == 2:
            raise MeshError("It cannot be refined.")
        return super().next_source(done, last)


def study_with(kind):
    study = study_of(SMALL, "mesh.levels=[2]")
    (plan,) = study.plans
    return replace(study, plans=[replace(plan, sequence=kind(**vars(plan.sequence)))])


def test_a_sequence_can_choose_its_meshes_and_its_end(tmp_path):
    for _ in range(2):  # the second time, it must not stop at a level from the resume file
        results = Runner(study_with(UntilSettled), resume=tmp_path / "levels").run()
        (run,) = results["runs"]
        sizes = [level["n"] for level in run["levels"]]
        gaps = [abs(level["integral"] / 0.4052847 - 1) for level in run["levels"]]
        assert len(sizes) > 1 and gaps[-2] > 0.01 > gaps[-1]
        listed = Runner(study_of(SMALL, f"mesh.levels={sizes}")).run()
        assert figures(results) == figures(listed)
        assert (run["meshes"], run["status"]) == (listed["runs"][0]["meshes"], "done")


def test_a_sequence_that_fails_keeps_its_earlier_levels():
    (run,) = Runner(study_with(Stuck)).run()["runs"]
    assert (run["status"], run["failure"]["mesh"]) == ("failed", "zigzag n=4")
    assert [level["n"] for level in run["levels"]] == [2]


def test_each_plan_has_its_own_problem_also_in_the_resume_file(tmp_path):
    study, tripled = study_of(SMALL), study_of(SMALL.replace("exact: ", "exact: 3*"))
    both = replace(study, plans=study.plans + tripled.plans)
    for _ in range(2):
        one, other = Runner(both, resume=tmp_path / "levels").run()["runs"]
        for a, b in zip(one["levels"], other["levels"], strict=True):
            assert b["errors"]["h1"] == pytest.approx(3 * a["errors"]["h1"])
