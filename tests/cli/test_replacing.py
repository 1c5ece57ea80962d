"""An output replaces neither an input nor a file of another kind, and does replace its own."""

import errno
import json
import os
import re
import shutil
from pathlib import Path

import pytest
from matplotlib.figure import Figure

from tests.cli.running import ROOT, run, run_json, shell
from wgcli.cli.saving import FileKind, kind_of
from wgcli.report.article import article_text
from wgcli.report.formats import FORMATS, format_results
from wgcli.study.results.schema import levels_of
from wgcli.support.files import write_atomically

RELEASED = ROOT / "tests" / "released" / "outputs-0.2.0"
LINE = ["study", "--family", "box", "--dim", 1, "--levels", "2,8", "--norms", "l2"]
TEXT = ("json", "jsonl", "csv", "md", "tex", "txt")
# For each file that 0.2.0 wrote, a command that writes another under its name.
WRITERS = {
    **{f"study.{suffix}": [*LINE, "-o"] for suffix in TEXT},
    **{f"solve.{suffix}": ["solve", "input.json", "-o"] for suffix in TEXT},
    **{f"mesh.{suffix}": ["mesh", "box", "-n", 2, "-o"] for suffix in ("json", "msh", "off")},
    **{name: [*LINE, "--plot"] for name in ("plot.png", "plot.svg", "report-figure.pdf")},
    **{name: [*LINE, "--report"] for name in ("report.html", "report.tex")},
    "last.vtu": [*LINE, "--save-mesh"],
    "solution.vtu": ["solve", "input.json", "-o"],
}


@pytest.fixture(autouse=True)
def mesh(folder):
    run("mesh", "box", "-n", 2, "-o", "input.json")


def files():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def refusal(*arguments):
    """The message of a command that must be refused, and change no file."""
    before = files()
    result = run(*arguments, status=2)
    assert files() == before and result.stdout == ""
    return result.stderr


@pytest.mark.parametrize("name", WRITERS)
def test_a_rerun_replaces_what_a_release_wrote_and_then_its_own_output(name):
    shutil.copy(RELEASED / name, name)
    run(*WRITERS[name], name)
    assert Path(name).read_bytes() != (RELEASED / name).read_bytes()
    os.utime(name, (0, 0))
    names = set(files())
    run(*WRITERS[name], name)
    assert os.stat(name).st_mtime > 0 and set(files()) == names


@pytest.mark.parametrize("name", ["m.json", "m.vtu", "m.msh"])
def test_a_mesh_with_overlapping_sets_replaces_itself(name):
    mesh = {"points": [[0], [1], [2]], "cells": [[0, 1], [1, 2]], "groups": {"u": [[0]]}}
    Path("in.json").write_text(json.dumps(mesh | {"regions": {"both": [0, 1], "a": [0]}}))
    for refinements in (0, 1):
        run("mesh", "in.json", "--refine", refinements, "-o", name)
        run("solve", name, "-o", "u.vtu")
    assert run_json("inspect", name)["cells"] == 4


@pytest.mark.parametrize("suffix", TEXT)
def test_results_are_known_in_any_arrangement_and_with_windows_line_ends(suffix):
    sweep = ["--set", "problem.parameters={a_rather_long_name_for_a_parameter: [1, 2]}"]
    sweep += ["--set", "problem.exact=x^3*a_rather_long_name_for_a_parameter", "-k", "1,2"]
    run(*LINE, *sweep, "-o", "saved.json")
    for table in ("separate", "stacked", "wide", "separate"):
        run("report", "saved.json", "--table", table, "-o", name := f"o.{suffix}")
        Path(name).write_bytes(Path(name).read_bytes().replace(b"\n", b"\r\n"))


@pytest.mark.parametrize("study", ["family", "file", "adaptive", "with many remarks"])
def test_every_text_of_a_stored_study_is_known_again(study):
    stored = RELEASED.with_name("0.2.0") / f"{study if ' ' not in study else 'file'}.json"
    results = json.loads(stored.read_text())
    for place, level in enumerate(levels_of(results) if " " in study else ()):
        level["uncertain"] = {"l2": f"Doubt number {place} takes many lines. " * 100}
    for table in ("separate", "stacked", "wide"):
        results["config"]["table"] = table
        texts = {format_results(results, format): FileKind.STUDY for format in FORMATS}
        for text, kind in (texts | {article_text(results, "f.pdf", None): FileKind.REPORT}).items():
            Path("o").write_text(text, encoding="utf-8")
            assert kind_of("o") is kind, text


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize(
    "text", ["{problem: {exact: x}}", '{"schema": 1}\n', "Title\na  b\n-  -\n1  2\n", "\n"]
)
def test_no_output_replaces_a_users_text(name, text):
    Path(name).write_text(text)
    assert f"{name} holds something that is not as wgcli writes it" in refusal(*WRITERS[name], name)


@pytest.mark.parametrize(
    ("held", "writer", "kind"),
    [
        ("mesh.json", "study.json", "a mesh"),
        ("mesh.msh", "study.txt", "a mesh"),
        ("study.json", "mesh.json", "the results of a study"),
        *[(f"study.{suffix}", "solve.json", "the results of a study") for suffix in TEXT],
        ("report.tex", "study.tex", "a report"),
        ("study.tex", "report.tex", "the results of a study"),
        ("last.vtu", "solution.vtu", "a mesh"),
        ("solution.vtu", "last.vtu", "a solution"),
        ("../0.2.0/file.resume", "study.txt", "the levels of --resume"),
    ],
)
def test_no_output_replaces_one_of_another_kind(held, writer, kind):
    shutil.copy(RELEASED / held, name := Path(held).name)
    assert f"{name} holds {kind}," in refusal(*WRITERS[writer], name)


@pytest.mark.parametrize(
    ("name", "before", "added"),
    [
        ("report.tex", "\\begin{table}", "Our method is the best.\n"),
        ("report.tex", "The tables give", "We are surprised by this.\n"),
        ("report.tex", "\\begin{document}", "\\title{Mine}\n"),
        ("study.tex", None, "Table 1 shows it.\n"),
        ("study.md", None, "\n# My notes\n"),
    ],
)
def test_a_paper_that_has_grown_out_of_an_output_is_the_users(name, before, added):
    text = (RELEASED / name).read_text()
    Path(name).write_text(text.replace(before, added + before) if before else text + added)
    assert name in refusal(*WRITERS[name], name)


def test_the_figure_of_an_article_is_checked_too_and_each_article_has_its_own():
    Path("a-figure.pdf").write_text("%PDF-1.5\nmy drawing")
    assert "a-figure.pdf holds" in refusal(*LINE, "--report", "a.tex")
    figures = set()
    for name in ("结果.tex", "附录.tex", "b.c.tex", "b-c.tex"):
        run(*LINE, "--report", name)
        [figure] = re.findall(r"includegraphics\{([\w-]+\.pdf)\}", Path(name).read_text(), re.ASCII)
        assert Path(figure).read_bytes().startswith(b"%PDF")
        figures.add(figure)
    assert len(figures) == 4 and "b-c-figure.pdf" in figures


@pytest.mark.parametrize(
    "text", ["{problem: {exact: x}}", '{"problem": {}}\n', '{\n "problem": {}\n}', "mesh: {}"]
)
def test_resume_adds_to_no_other_file(text):
    Path("c.yaml").write_text(text)
    assert "not written by --resume" in refusal(*LINE, "--resume", "c.yaml")


def test_the_meshes_of_saved_results_and_of_a_config_count_as_inputs():
    os.mkdir("work")
    os.chdir("work")
    shutil.copy("../input.json", "m.json")
    run("study", "--files", "m.json", "-o", "r.json")
    assert "already read" in refusal("report", "r.json", "-o", "m.json")
    os.chdir("..")
    assert "already read" in refusal("report", "work/r.json", "--save-mesh", "work/m.json")
    run("solve", "input.json", "-o", "work/c.vtu")
    Path("work/c.yaml").write_text("mesh: {files: '*.vtu'}")
    arguments = ["solve", "input.json", "--config", "work/c.yaml", "-o", "work/c.vtu"]
    assert "already read" in refusal(*arguments)


@pytest.mark.parametrize(
    "command",
    ["mesh - --refine 1 -o input.json < input.json", "study - -o study.yaml < study.yaml"],
)
def test_the_file_on_standard_input_counts_as_an_input(command):
    before, done = files(), shell(f"wgcli {command}")
    assert (done.returncode, files()) == (2, before) and "already read" in done.stderr


@pytest.mark.parametrize("role", [[], ["--files", "o.partial.json"]])
def test_the_name_that_a_rerun_writes_meanwhile_is_checked_like_any_other(role):
    shutil.copy("input.json", "o.partial.json")
    run("study", "study.yaml", *role, "-o", "o.json")
    assert Path("o.partial.json").read_bytes() == Path("input.json").read_bytes()
    assert "o.partial.json" in refusal("study", "study.yaml", *role, "-o", "o.json")
    os.remove("o.partial.json")
    assert "already" in refusal(*LINE, "-o", "o.json", "--resume", "o.partial.json")


def test_a_mount_point_is_written_in_place(monkeypatch):
    def busy(*_):
        raise OSError(errno.EBUSY, "Device or resource busy")

    Path("o.json").touch()
    inode = os.stat("o.json").st_ino
    monkeypatch.setattr(Path, "replace", busy)
    for levels in ("2,4,8", "2"):
        run("study", "study.yaml", "--levels", levels, "-o", "o.json")
        assert len(json.loads(Path("o.json").read_text())["runs"][0]["levels"]) == len(levels[::2])
    assert os.stat("o.json").st_ino == inode
    assert sorted(os.listdir()) == ["input.json", "o.json", "study.yaml"]


@pytest.mark.skipif(os.name != "posix", reason="Windows deletes no open file")
def test_the_draft_of_a_killed_process_is_removed_but_not_one_being_written(monkeypatch):
    Path(".wgcli-0123456789ab.part").write_text("half")
    fsync, seen = os.fsync, []

    def run_another_command(number):
        monkeypatch.setattr(os, "fsync", fsync)
        run("mesh", "box", "-o", "input.json")
        seen.extend(path.read_text() for path in Path().glob(".wgcli-*"))

    monkeypatch.setattr(os, "fsync", run_another_command)
    write_atomically("mine.txt", "whole")
    assert seen == ["whole"] and not list(Path().glob(".wgcli-*"))


@pytest.mark.parametrize("name", ["mine.png", "mine.pdf", "mine.svg"])
def test_no_plot_replaces_a_figure_that_the_user_drew_with_matplotlib(name):
    figure = Figure()
    figure.subplots().plot([0, 1])
    figure.savefig(name)
    assert f"{name} holds something that is not as wgcli" in refusal(*LINE, "--plot", name)
