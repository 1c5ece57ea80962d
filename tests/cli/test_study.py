import csv
import hashlib
import io
import json
import math
import subprocess
import sys

import pytest

from tests.cli.running import run, run_json
from tests.study.samples import SMALL, figures
from wgcli.errors import SolverError
from wgcli.report.formats import FORMATS

SWEEP = ["study", "study.yaml", "--set", "method.k=[1,2]"]


def test_the_table_rounds_the_figures_of_the_json():
    coarse, fine = run_json("study", "study.yaml")["runs"][0]["levels"][1:]
    result = run("study", "-", input=SMALL)
    rate = math.log(coarse["errors"]["l2"] / fine["errors"]["l2"], coarse["h"] / fine["h"])
    rows = [line.split() for line in result.stdout.splitlines()]
    assert rows[1] == ["n", "h", "cells", "unknowns", "r", "l2", "rate", "h1", "rate"]
    assert rows[5][:3] == ["8", f"{math.sqrt(2) / 8:.3e}", "128"]
    assert rows[5][5:7] == [f"{fine['errors']['l2']:.3e}", f"{rate:.2f}"]
    assert rows[-1] == ["expected", "2.00", "1.00"]
    assert result.stderr == ""


def test_csv_and_jsonl_keep_full_precision():
    errors = [x["errors"]["h1"] for each in run_json(*SWEEP)["runs"] for x in each["levels"]]
    rows = list(csv.DictReader(io.StringIO(run(*SWEEP, "--format", "csv").stdout)))
    lines = [json.loads(line) for line in run(*SWEEP, "--format", "jsonl").stdout.splitlines()]
    assert [float(row["h1"]) for row in rows] == [x["errors"]["h1"] for x in lines] == errors
    assert [int(row["k"]) for row in rows] == [line["k"] for line in lines] == [1, 1, 1, 2, 2, 2]


@pytest.mark.parametrize("format", FORMATS)
def test_report_prints_what_the_study_streamed(format):
    sweep = [*SWEEP, "--set", "method.r=[auto,1,4]", "--condition", "--resume", "levels"]
    run(*sweep, "-o", "results.json", status=2)
    streamed = run(*sweep, "--format", format, status=2).stdout
    assert run("report", "results.json", "--format", format).stdout == streamed


def test_a_sweep_ends_with_a_summary():
    summary = run(*SWEEP).stdout.split("Summary")[1].splitlines()
    assert {"unknowns", "l2", "seconds"} <= set(summary[1].split())
    assert "zigzag" in summary[0]
    assert [row.split()[:2] for row in summary[3:]] == [["1", "128"], ["2", "128"]]


def test_output_takes_its_format_from_the_option_or_else_the_suffix(folder):
    assert "expected" in run("study", "study.yaml", "-o", "a.tex").stdout
    assert r"\bottomrule" in (folder / "a.tex").read_text()
    assert run("study", "study.yaml", "-o", "b.txt", "--format", "csv").stdout == ""
    assert (folder / "b.txt").read_text().startswith("family,k,q,r")


@pytest.mark.parametrize(
    "option",
    [
        *[("-o", name) for name in ("absent/a.json", "study.yaml", "a.vtu", "a.html")],
        *[("--plot", "a.bmp"), ("--report", "a.pdf")],
    ],
)
def test_a_bad_target_is_refused_before_solving(folder, option):
    assert run("study", "study.yaml", *option, status=2).stdout == ""
    assert (folder / "study.yaml").read_text() == SMALL


def test_saved_results_hold_what_reproduces_them(folder):
    run("mesh", "u-shape", "-n", 2, "-o", "m.json")
    saved = run_json("study", "study.yaml", "--set", "mesh.file=m.json", "--set", "mesh.refine=1")
    digest = hashlib.sha256((folder / "m.json").read_bytes()).hexdigest()
    assert saved["runs"][0]["levels"][1]["hashes"] == {"m.json": digest}
    assert f"wgcli {saved['version']}\n" == run("--version").stdout
    assert figures(run_json("study", "-", input=json.dumps(saved["config"]))) == figures(saved)


@pytest.mark.parametrize(
    ("format", "expected"),
    [
        ("latex", r"=a\_\%\textless{}b\textgreater{}\textbar{}\$\&.json"),
        ("markdown", r"=a\_%&lt;b&gt;\|\$&amp;.json"),
        ("csv", ",'=a_%<b>|$&.json,"),
    ],
)
def test_a_file_name_stays_text(format, expected):
    run("mesh", "box", "-n", 2, "-o", "=a_%<b>|$&.json")
    result = run("study", "study.yaml", "--set", "mesh.files='=*'", "--format", format)
    assert expected in result.stdout


def test_check_names_what_falls_short_and_why():
    lower = ["study", "study.yaml", "--check", "--set", "method={k: 2, q: 1}"]
    assert "projected" in run(*lower, "--set", "expect.tolerance=0.4").stderr
    result = run(*lower, "--set", "expect={l2: 3, h1: 0.5}", "--quiet", status=1)
    assert "the l2 rate" in result.stderr
    assert "the h1 rate" not in result.stderr
    assert "q < k" in result.stderr


@pytest.mark.parametrize("scale", ["1", "1e-20", "1e20"])
def test_round_off_is_judged_relative_to_the_solution(scale):
    exact = run("study", "study.yaml", "--check", "--set", f"problem.exact={scale}*(1 + x - y)")
    assert "round-off on every level" in exact.stderr
    (inexact,) = run_json("study", "study.yaml", "--set", f"problem.exact={scale}*exp(x)")["runs"]
    assert inexact["levels"][-1]["rates"]["l2"] == pytest.approx(2, abs=0.1)


def test_check_refuses_a_single_level():
    result = run("study", "study.yaml", "--check", "--set", "mesh.levels=[4]", status=2)
    assert "single level" in result.stderr
    assert result.stdout == ""


def test_k_zero_is_warned_of_unless_quiet():
    assert "does not converge" in run("study", "study.yaml", "--set", "method.k=0").stderr
    assert run("study", "study.yaml", "--set", "method.k=0", "--quiet").stderr == ""
    assert run("study", "study.yaml", "--verbose").stderr.count("seconds:") == 3


@pytest.mark.parametrize("format", FORMATS)
def test_a_failed_solver_exits_3_with_no_table(monkeypatch, format):
    def fail(*arguments, **options):
        raise SolverError("It did not converge.")

    monkeypatch.setattr("wgcli.drivers.steady.solve", fail)
    result = run("study", "study.yaml", "--format", format, "--check", status=3)
    assert result.stdout == ""
    assert "It did not converge." in result.stderr


def test_without_dask_the_message_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert "wgcli[cluster]" in run("study", "study.yaml", "--jobs", 2, status=2).stderr


def test_the_page_and_plot_come_from_a_study_or_its_saved_results(folder):
    run("study", "study.yaml", "-o", "a.json", "--report", "a.html")
    run("report", "a.json", "--report", "b.html", "--plot", "b.svg", "--against", "unknowns")
    for page in ("a.html", "b.html"):
        assert "zigzag n=2: k = 1" in (folder / page).read_text()
    assert "<svg" in (folder / "b.svg").read_text()


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ('"schema": 1', '"schema": 2', "Upgrade"),
        ('"cells": 8', '"cells": "many"', "runs[0].levels[0].cells"),
        ('"errors"', '"erors"', "runs[0].levels[0].errors"),
        ('"floors": {', '"floors": {}, "other": {', "runs[0].levels[0]"),
        ('"min": ', '"min": NaN, "other": ', "runs[0].levels[2].min is"),
        ('"errors": {', '"errors": {"linf": 1e999, ', "runs[0].levels[2].errors.linf is"),
        ('"derived"', '"other"', "damaged: derived is"),
        ("]", "", "not results in JSON"),
    ],
)
def test_damaged_results_are_refused(old, new, expected):
    text = run("study", "study.yaml", "--format", "json").stdout.replace(old, new)
    assert expected in run("report", "-", input=text, status=2).stderr


@pytest.mark.parametrize("problem", ["{exact: exp(x*y)}", "{source: 1}"])
def test_report_rebuilds_a_study_from_its_json_lines(problem):
    sweep = [*SWEEP, "--set", f"problem={problem}", "--set", "rate_by=cells", "--resume", "levels"]
    whole, lines = run_json(*sweep), run(*sweep, "--format", "jsonl").stdout
    assert run_json("report", "-", input=lines) == whole | {"derived": {}}
    first = lines.splitlines()[0]
    assert "after 1 of 3 levels" in run("report", "-", input=first).stdout
    other = first.replace('"rate_by": "cells"', '"rate_by": "h"')
    assert "several studies" in run("report", "-", input=lines + other, status=2).stderr
    damaged = lines.replace('"meshes"', '"other"')
    assert "lines[0].meshes" in run("report", "-", input=damaged, status=2).stderr


def test_report_reads_an_inspection():
    run("mesh", "zigzag", "-n", 1, "-o", "m.json")
    saved = run("inspect", "m.json", "--format", "json").stdout
    assert run("report", "-", input=saved).stdout == run("inspect", "m.json").stdout


def test_a_check_that_shows_no_convergence_fails(folder):
    options = ["--check", "--quiet", "--set", "method.k=[0,1]", "--set", "expect.tolerance=0.5"]
    said = run("study", "study.yaml", *options, status=1).stderr
    assert "With k = 0 the method does not converge" in said and "k = 1" not in said


def test_a_fault_of_the_problem_is_reported_once_for_a_sweep():
    result = run(*SWEEP, "--set", "problem.exact=abs(x - 0.3)", status=2)
    assert result.stderr.count("delta function") == 1


def test_a_start_from_zero_takes_more_iterations_to_the_same_figures():
    study = ["study", "study.yaml", "--condition", "--set", "solver=cg", "--set", "mesh.levels=48"]
    exact, zero = (run_json(*study, *more) for more in (["--start", "exact"], []))
    assert (exact["config"]["start"], zero["config"]["start"]) == ("exact", "zero")
    one, other = (results["runs"][0]["levels"][0] for results in (exact, zero))
    assert other["solver"]["iterations"] > one["solver"]["iterations"]
    assert other["errors"] == pytest.approx(one["errors"], rel=1e-5)
    assert other["condition"] == one["condition"]

    run("mesh", "zigzag", "-n", 48, "-o", "m.json")
    alone = run_json("solve", "m.json", "--solver", "cg")
    assert alone["solver"]["iterations"] == other["solver"]["iterations"]


def test_a_study_leaves_unloaded_what_scipy_imports_of_numpy_and_never_uses():
    script = """
import atexit, sys
heavy = ("numpy.f2py.", "numpy.testing.")
atexit.register(lambda: print([m for m in sys.modules if m.startswith(heavy)], file=sys.stderr))
from wgcli.cli import main
main()
"""
    arguments = ["study", "--family", "box", "--levels", "4", "--set", "solver=cg", "--quiet"]
    done = subprocess.run(
        [sys.executable, "-c", script, *arguments], capture_output=True, text=True
    )
    assert (done.returncode, done.stderr) == (0, "[]\n")
