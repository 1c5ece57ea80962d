"""Warnings and doubts keep their parts in results, are merged by topic, and suit each medium."""

import json
from pathlib import Path

import pytest

import wgcli
from tests.cli.running import ROOT, run, run_json
from wgcli import cost
from wgcli.cli.saving import FileKind, kind_of
from wgcli.findings import Finding, Kind
from wgcli.measure import round_off

LISTED = ["study", "study.yaml", "--set", "mesh={family: box, levels: [2, 4, 8]}"]
REMEDY = "Try another source."


def adaptive(steps):
    return [*LISTED[:3], f"mesh={{family: box, levels: [2], adapt: {{steps: {steps}}}}}"]


def rough(mesh, kind=Kind.WARNING, subject="source"):
    """A finding that is worst on the coarsest mesh."""
    size = 1 / mesh.n_cells
    statement = f"the {subject} is {size:.3f} off."
    return Finding("rough", mesh.source, statement, REMEDY, kind, subject, size)


@pytest.fixture
def find(monkeypatch):
    """Takes a function of the mesh that gives the warnings of a level before its solve."""

    def install(findings_on):
        monkeypatch.setattr(cost, "cost_warnings", lambda mesh, method: findings_on(mesh))

    return install


def warnings_in(result):
    return [line for line in result.stderr.splitlines() if line.startswith("Warning: ")]


def test_results_hold_plain_texts_and_their_parts(find):
    find(lambda mesh: [rough(mesh), Finding("wild", "", "Anything goes.", size=float("inf"))])
    results = wgcli.run_study({"mesh": {"family": "box", "levels": [2]}})
    level = results["runs"][0]["levels"][0]
    assert level["warnings"] == [f"box n=2: the source is 0.250 off. {REMEDY}", "Anything goes."]
    assert level["findings"][0] == {
        "code": "rough",
        "kind": "warning",
        "place": "box n=2",
        "statement": "the source is 0.250 off.",
        "remedy": REMEDY,
        "subject": "source",
        "size": 0.25,
    }
    assert [parts["code"] for parts in results["findings"]] == ["default-problem"]
    assert repr(json.loads(wgcli.format_results(results, "json"))) == repr(results)
    assert {type(text) for text in level["warnings"] + results["warnings"]} == {str}


def test_repeats_on_adaptive_steps_are_merged_alike_when_fresh_resumed_and_read_back(find):
    find(lambda mesh: [rough(mesh), rough(mesh, subject="flux")] if mesh.n_cells > 4 else [])
    fresh = warnings_in(run(*adaptive(4), "-o", "o.json"))
    assert fresh[2:] == [f"{line} This concerns steps 1 to 4." for line in fresh[:2]]
    assert "source" in fresh[0] and "flux" in fresh[1] and len(fresh) == 4
    levels = json.loads(Path("o.json").read_text())["runs"][0]["levels"]
    assert [len(level["warnings"]) for level in levels] == [0, 2, 2, 2, 2]

    run(*adaptive(2), "--resume", "levels")
    assert warnings_in(run(*adaptive(4), "--resume", "levels", "-o", "o.jsonl")) == fresh
    assert warnings_in(run("report", "o.json")) == warnings_in(run("report", "o.jsonl")) == fresh


def test_two_findings_of_one_topic_on_one_level_both_show(find):
    find(lambda mesh: [Finding("twice", "", "The first."), Finding("twice", "", "The second.")])
    assert warnings_in(run(*adaptive(2))) == ["Warning: The first.", "Warning: The second."]


def test_the_terminal_has_each_listed_level_and_the_page_merges_them(find):
    find(lambda mesh: [rough(mesh)])
    assert len(warnings_in(run(*LISTED, "--report", "page.html"))) == 3
    page = Path("page.html").read_text(encoding="utf-8")
    assert page.count(REMEDY) == 1
    assert "box n=2: the source is 0.250 off. This concerns box n=2, box n=4, box n=8." in page


def test_an_article_states_a_doubt_without_its_remedy(monkeypatch):
    monkeypatch.setattr(round_off, "uncertain", lambda u, *_: {"h1": rough(u.mesh, Kind.DOUBT)})
    table = " ".join(run(*LISTED, "-o", "o.json", "--report", "a.tex").stdout.split())
    doubt = "In doubt on every level (h1): box n=2: the source is 0.250 off."
    assert f"{doubt} {REMEDY}" in table and table.count("In doubt") == 1
    article = Path("a.tex").read_text()
    assert doubt in article and REMEDY not in article
    run("report", "o.json", "--report", "a.tex")
    assert Path("a.tex").read_text() == article


def test_an_article_says_if_its_exact_solution_does_not_solve_its_problem():
    run(*LISTED, "--exact", "x^3", "--source", 1, "--report", "a.tex")
    assert "exact does not solve this problem" in Path("a.tex").read_text()
    assert kind_of("a.tex") is FileKind.REPORT


@pytest.mark.parametrize("name", ["0.1.0/family", "0.2.0/family", "0.2.0/adaptive"])
def test_every_warning_of_a_released_file_shows_though_it_is_only_a_text(name):
    saved = json.loads((ROOT / "tests" / "released" / f"{name}.json").read_text(encoding="utf-8"))
    levels = saved["runs"][0]["levels"]
    texts = [f"The source is {index} percent off." for index in range(len(levels))]
    for level, text in zip(levels, texts, strict=True):
        level["warnings"].append(text)
    stderr = run("report", "-", "--report", "page.html", input=json.dumps(saved)).stderr
    page = Path("page.html").read_text(encoding="utf-8")
    assert all(stderr.count(text) == page.count(text) == 1 for text in texts)


def test_a_finding_of_the_run_is_stored_with_the_run():
    overrides = "mesh={family: simplex, domain: disk, levels: [2]}", "problem={source: 1}"
    options = [word for override in overrides for word in ("--set", override)]
    options += ["-k", 2, "--norms", "estimator", "--geometry", "flat"]
    (found,) = run_json(*LISTED, *options)["runs"]
    assert [parts["statement"] for parts in found["findings"]] == found["warnings"] != []
