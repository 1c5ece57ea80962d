"""A sweep is printed piece by piece, and its text takes work in proportion to its runs."""

from copy import deepcopy

import pytest

from tests.work import steps_of
from wgcli import run_study
from wgcli.report.formats import FORMATS, Stream, format_results
from wgcli.study.results.verdict import judge

ARRANGEMENTS = ("separate", "stacked", "wide", "one mesh")


@pytest.fixture(scope="module")
def sample():
    problem = {"source": "a", "parameters": {"a": [1]}}
    return run_study({"problem": problem, "mesh": {"family": "box", "levels": [2, 4, 8]}})


def sweep(sample, count, arrangement):
    """Copies of one run, each with a value and a remark of its own."""
    runs = [deepcopy(sample["runs"][0]) for _ in range(count)]
    for value, run in enumerate(runs, 1000):
        run["swept"] = run["parameters"] = {"a": value}
        run["integral"] = {"order": 2.0, "extrapolated": float(value), "accuracy": 0.0}
        if arrangement == "one mesh":
            del run["levels"][1:], run["meshes"][1:]
    table = "separate" if arrangement == "one mesh" else arrangement
    return sample | {"runs": runs, "config": sample["config"] | {"table": table}}


def stages(final):
    """The same results after each level, as the runner changes them in place."""
    runs = [run | {"status": "running", "levels": []} for run in final["runs"]]
    results = final | {"runs": runs}
    for run, whole in zip(runs, final["runs"], strict=True):
        for level in whole["levels"][:-1]:
            run["levels"].append(level)
            yield results
        run.update(whole)
        yield results


@pytest.mark.parametrize("arrangement", ARRANGEMENTS)
@pytest.mark.parametrize("format", FORMATS)
@pytest.mark.parametrize("empty", [(), (0, 2)])
def test_the_pieces_add_up_to_the_final_text(sample, format, arrangement, empty):
    final, stream = sweep(sample, 16, arrangement), Stream(format)
    for place in empty:
        final["runs"][place] |= {"status": "failed", "levels": []}
    pieces = [stream.more(results) for results in stages(final)]
    assert "".join(pieces) + stream.rest(final) == format_results(final, format)
    if format in ("csv", "jsonl") or (format in ("table", "markdown") and arrangement != "wide"):
        assert empty or all(pieces)


@pytest.mark.parametrize("arrangement", ARRANGEMENTS)
@pytest.mark.parametrize("format", ["table", "latex", "csv"])
def test_a_level_takes_the_same_work_in_a_sweep_of_any_length(sample, format, arrangement):
    def last_but_one(count):
        final, stream = sweep(sample, count, arrangement), Stream(format)
        growing = stages(final)
        for _ in range((count - 1) * len(final["runs"][0]["levels"]) - 1):
            stream.more(next(growing))
        results = next(growing)
        return steps_of(lambda: stream.more(results))

    assert last_but_one(40) <= 1.05 * last_but_one(4)


@pytest.mark.parametrize("arrangement", ARRANGEMENTS)
@pytest.mark.parametrize("format", ["table", "markdown", "latex"])
def test_the_work_of_the_final_text_grows_as_the_runs(sample, format, arrangement):
    few, many = (sweep(sample, count, arrangement) for count in (10, 50))
    work = [steps_of(lambda own=own: format_results(own, format)) for own in (few, many)]
    assert work[1] <= 6 * work[0]


@pytest.mark.parametrize("arrangement", ["separate", "stacked"])
@pytest.mark.parametrize("format", ["table", "markdown", "csv", "jsonl"])
def test_a_level_takes_the_same_work_in_a_run_of_any_length(sample, format, arrangement):
    def last_but_one(count):
        final, stream = sweep(sample, 2, arrangement), Stream(format)
        run = final["runs"][0]
        run["levels"], run["meshes"] = run["levels"] * count, run["meshes"] * count
        growing = stages(final)
        pieces = [stream.more(next(growing)) for _ in range(len(run["levels"]) - 2)]
        results = next(growing)
        work = steps_of(lambda: pieces.append(stream.more(results)))
        pieces.append(stream.more(results))  # Nothing is new, so nothing is added.
        assert "".join(pieces) + stream.rest(final) == format_results(final, format)
        return work

    # One pass over the levels remains, of a step for each.
    assert last_but_one(30) <= 1.1 * last_but_one(2)


def test_the_work_of_the_verdict_grows_as_the_runs(sample):
    few, many = (sweep(sample, count, "separate")["runs"] for count in (10, 100))
    assert steps_of(lambda: judge(many, "h", 0.2)) <= 10 * steps_of(lambda: judge(few, "h", 0.2))
