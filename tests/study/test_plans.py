"""Runs with settings of their own."""

from dataclasses import replace

import pytest

from tests.study.samples import SMALL, study_of
from wgcli.study.runner import Runner


def test_each_plan_has_its_own_problem_also_in_the_resume_file(tmp_path):
    study, tripled = study_of(SMALL), study_of(SMALL.replace("exact: ", "exact: 3*"))
    both = replace(study, plans=study.plans + tripled.plans)
    for _ in range(2):
        one, other = Runner(both, resume=tmp_path / "levels").run()["runs"]
        for a, b in zip(one["levels"], other["levels"], strict=True):
            assert b["errors"]["h1"] == pytest.approx(3 * a["errors"]["h1"])
