"""Where the levels of a study go when it does not end as planned."""

import json
import os
from pathlib import Path

import pytest

from tests.cli.running import run, saved_levels
from wgcli.errors import SolverError
from wgcli.mesh.families import Family

STUDY = ["study", "study.yaml"]


@pytest.fixture
def stop_at(monkeypatch):
    """Makes the level n raise."""
    generate = Family.generate

    def arm(level, error=KeyboardInterrupt):
        def trapped(family, n):
            if n == level:
                raise error
            return generate(family, n)

        monkeypatch.setattr(Family, "generate", trapped)

    return arm


def test_unfinished_results_give_way_only_to_as_many_and_a_whole_run_tidies_up(stop_at):
    for level, status, saved, beside in [
        (4, 130, [2], []),
        (8, 130, [2, 4], []),
        (4, 130, [2, 4], [2]),
        (None, 0, [2, 4, 8], []),
        (8, 130, [2, 4, 8], [2, 4]),
    ]:
        stop_at(level)
        run(*STUDY, "-o", "o.json", status=status)
        assert (saved_levels("o.json"), saved_levels("o.partial.json")) == (saved, beside)


def test_tables_plots_and_pages_survive_an_interrupted_rerun_too(stop_at):
    names = ["o.csv", "p.svg", "r.html"]
    for name in names:
        Path(name).write_text("complete")
    stop_at(8)
    stderr = run(*STUDY, "-o", "o.csv", "--plot", "p.svg", "--report", "r.html", status=130).stderr
    for name in names:
        assert Path(name).read_text() == "complete"
        assert Path(beside := name.replace(".", ".partial.")).stat().st_size > 100
        assert beside in stderr


def test_a_failure_replaces_the_results_of_another_study_but_not_those_of_the_same(stop_at):
    run(*STUDY, "-o", "o.json")
    stop_at(8, SolverError("out of luck"))
    run(*STUDY, "-o", "o.json", status=3)
    assert (saved_levels("o.json"), saved_levels("o.partial.json")) == ([2, 4, 8], [2, 4])
    run(*STUDY, "-o", "o.json", "--set", "method.k=2", status=3)
    assert json.loads(Path("o.json").read_text())["runs"][0]["status"] == "failed"


@pytest.mark.parametrize("option", ["--plot", "--report", "-o", "--resume"])
def test_a_name_that_is_too_long_is_refused_before_solving(option, stop_at):
    stop_at(2, AssertionError)
    suffix = {"--plot": ".png", "--report": ".html"}.get(option, "")
    assert "name too long" in run(*STUDY, option, "a" * 300 + suffix, status=2).stderr


def test_an_output_cannot_replace_an_input_under_another_name():
    os.link("study.yaml", "same.txt")
    assert "already read" in run(*STUDY, "-o", "same.txt", status=2).stderr


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
def test_what_cannot_be_saved_is_printed():
    run("mesh", "box", "-n", 2, "-o", "m.json")
    os.symlink("/dev/full", "u.vtu")
    assert "integral" in run("solve", "m.json", "-o", "u.vtu", status=2).stdout
    result = run(*STUDY, "--format", "csv", "-o", "/dev/full", status=2)
    assert len(result.stdout.splitlines()) == 4 and "no space left" in result.stderr
    result = run(*STUDY, "--resume", "/dev/full", "-o", "o.json", status=2)
    assert saved_levels("o.json") == [2] and result.stderr.count("Error") == 1
