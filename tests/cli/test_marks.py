"""A figure in doubt is marked wherever it is shown, and nothing is concluded from it."""

import csv
import math
import re
from dataclasses import replace
from decimal import Decimal
from pathlib import Path

import pytest

import wgcli
from tests.cli.running import run, run_json, untypeset
from wgcli.drivers import steady as solving
from wgcli.measure import round_off
from wgcli.measure.sensitivity import Shift
from wgcli.report.drawing import plots
from wgcli.report.tabular.columns import format_value

WHY = "The source <f> is 50% off near x_1."
STUDY = ["study", "study.yaml", "--set", "mesh={family: box, levels: [2, 4, 8, 16]}"]
BLIND = [*STUDY, "--set", "problem={source: 1}"]


@pytest.fixture
def doubt_h1(monkeypatch):
    """On the mesh of 16 cells."""
    monkeypatch.setattr(
        round_off, "uncertain", lambda u, *_: {"h1": WHY} if u.mesh.n_cells == 16 else {}
    )


def doubt_solutions(monkeypatch, cells, k):
    solve = solving.solve

    def doubting(mesh, data, method, *more, **options):
        solution = solve(mesh, data, method, *more, **options)
        is_chosen = (mesh.n_cells == cells or method.k > 1) and method.k in k
        doubted = replace(solution.uncertainty, shift=Shift(0 * solution.cell_values, True, WHY))
        return replace(solution, uncertainty=doubted) if is_chosen else solution

    monkeypatch.setattr(solving, "solve", doubting)


def test_a_marked_error_gives_no_rate_and_fails_the_check(doubt_h1):
    results = run_json(*STUDY, "--check", status=1)
    (found,) = results["runs"]
    levels = found["levels"]
    assert [level["uncertain"] for level in levels] == [{}, {"h1": WHY}, {}, {}]
    assert [level["rates"]["h1"] is None for level in levels] == [True, True, True, False]
    assert all(level["rates"]["l2"] for level in levels[1:])
    others = run_json(*STUDY, "--set", "mesh.levels=[2,8,16]", "--check")
    assert found["fitted"]["h1"] == others["runs"][0]["fitted"]["h1"]
    (failed,) = (finding for finding in results["verdict"]["findings"] if not finding["passed"])
    assert failed["norm"] == "h1" and failed["message"].endswith(f"on box n=4. {WHY}")


def test_a_marked_error_is_not_at_round_off(doubt_h1):
    exact = [*STUDY, "--set", "problem.exact=x", "--set", "mesh.levels=[2,4]", "--check"]
    assert "h1 is at round-off on box n=2, so" in run(*exact, status=1).stderr


@pytest.mark.parametrize(
    ("format", "mark", "reason"),
    [
        ("table", "?", WHY),
        ("markdown", "?", "&lt;f&gt; is 50%"),
        ("latex", r"\rlap{?}", r"\textless{}f\textgreater{} is 50\%"),
    ],
)
def test_tables_mark_it_as_they_grow_and_when_they_are_read_back(doubt_h1, format, mark, reason):
    saved = run_json(*STUDY, "--resume", "levels", "-o", "-")
    error = saved["runs"][0]["levels"][1]["errors"]["h1"]
    result = run(*STUDY, "--format", format)
    figures = re.findall(rf"(\d\.\d+e.\d+){re.escape(mark)}", untypeset(result.stdout))
    assert figures == [f"{error:.3e}"]
    assert reason in result.stdout and "marked ?" in result.stdout
    assert result.stderr.count(WHY) == 1
    if format != "latex":
        rows = [row for row in result.stdout.splitlines() if "e-0" in row]
        assert len({row.rindex("e") for row in rows}) == len(set(map(len, rows))) == 1
    for name in ("results.json", "results.jsonl"):
        resumed = run(*STUDY, "--resume", "levels", "-o", name)
        again = run("report", name, "--format", format)
        assert again.stdout == result.stdout
        assert "Reused 4" in resumed.stderr and WHY in resumed.stderr and WHY in again.stderr


def test_the_summary_and_csv_mark_it(doubt_h1):
    sweep = [*STUDY, "--set", "mesh.levels=[2,4]", "--set", "method.k=[1,2]"]
    summary = run(*sweep).stdout.split("Summary")[1]
    assert len(re.findall(r"\d\?", summary)) == 2 and summary.count(WHY) == 1
    rows = list(csv.DictReader(run(*sweep, "--format", "csv").stdout.splitlines()))
    assert [row["uncertain"] for row in rows if float(row["h1"])] == ["", "h1"] * 2


def test_the_page_and_its_plot_mark_it(doubt_h1, monkeypatch):
    drawn = []
    monkeypatch.setattr(
        plots, "render", lambda figure, *_, **__: drawn.append(figure.axes[0].lines[:]) or b""
    )
    levels = run_json(*STUDY, "--report", "page.html")["runs"][0]["levels"]
    error, page = levels[1]["errors"]["h1"], Path("page.html").read_text(encoding="utf-8")
    assert f'<td class="marked">{error:.3e}?</td>' in page
    assert "&lt;f&gt;" in page and "<f>" not in page
    (line,) = (line for line in drawn[0] if error in line.get_ydata())
    assert (line.get_markerfacecolor(), line.get_linestyle()) == ("white", "None")


@pytest.mark.parametrize(
    ("cells", "k", "estimates", "integrals"),
    [(16, [1], [0, 1, 0, 0], [0, 1, 0, 0]), (256, [2, 3], [1] * 4, [0] * 4)],
    ids=["level", "reference"],
)
def test_estimates_share_the_doubt_of_either_solution(monkeypatch, cells, k, estimates, integrals):
    doubt_solutions(monkeypatch, cells, k)
    results = run_json(*BLIND, "--check", status=1)
    (found,) = results["runs"]
    for figure, marked in (("l2", estimates), ("h1", estimates), ("solution", integrals)):
        assert [WHY in level["uncertain"].get(figure, "") for level in found["levels"]] == marked
    assert (found["integral"]["extrapolated"] is None) == any(estimates)
    assert len(re.findall(r"\d\?", wgcli.format_results(results))) == 2 * sum(estimates) + sum(
        integrals
    )


def test_a_solution_in_doubt_fails_the_check_and_marks_all_that_is_read_off_it(monkeypatch):
    doubt_solutions(monkeypatch, 16, [1])
    result = run(*STUDY, "--check", status=1)
    assert "the solution is in doubt on box n=4" in result.stderr and WHY in result.stdout
    run("mesh", "box", "-n", 4, "-o", "m.json")
    result = run("solve", "m.json", "--probe", "0.3,0.3")
    marked = [row.split()[0] for row in result.stdout.splitlines() if row.endswith("?")]
    assert marked == ["l2", "h1", "energy", "integral", "min", "max", "u", "flux:"]
    assert result.stdout.count(WHY) == result.stderr.count(WHY) == 1


def test_the_api_warns_of_it(doubt_h1, recwarn):
    solution = wgcli.solve(wgcli.generate_mesh("box", 4))
    assert wgcli.measure_errors(solution, ["l2"]) and not recwarn
    with pytest.warns(UserWarning, match=f"h1 error is in doubt. {WHY}"):
        wgcli.measure_errors(solution)


def _is_right_as_printed(text, value):
    return abs(float(text) - value) <= 10.0 ** Decimal(text).as_tuple().exponent


@pytest.mark.parametrize("n", [3, 12, 64])
@pytest.mark.parametrize(
    ("source", "total"),
    [
        ("step(1/16 - (x - 0.47)**2 - (y - 0.51)**2)", math.pi / 16),
        ("exp(-((x - 0.47)**2 + (y - 0.51)**2) / 1e-8) / 1e-8", math.pi),
        ("x**-0.7", 1 / 0.3),
        ("1/cosh((x - 0.3) / 0.004)**2", 0.008),
    ],
)
def test_a_flux_of_rough_data_has_only_the_digits_that_are_right(source, total, n):
    """What leaves through the boundary is the integral of the source."""
    run("mesh", "simplex", "-n", n, "-o", "m.json")
    command = ["solve", "m.json", "--source", source, "--dirichlet", "0"]
    (text,) = re.findall(r"flux: .* -?(\S+)$", run(*command).stdout, re.MULTILINE)
    assert _is_right_as_printed(text, total)
    assert float(text) == pytest.approx(total, rel=1e-4)


def test_smooth_data_keep_ten_digits():
    levels = run_json(*BLIND)["runs"][0]["levels"]
    assert all(level["accuracy"]["integral"] < 5e-11 * level["integral"] for level in levels)
    assert f"{levels[-1]['integral']:.10g}" in run(*BLIND).stdout


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.123456789123, 0, "0.1234567891"),
        (0.123456789123, 4e-7, "0.123457"),
        (0.123456789123, 6e-7, "0.12346"),
        (-123456.7, 3, "-1.2346e+05"),
        (-3e-9, 1e-7, "0"),
    ],
)
def test_a_value_is_cut_where_its_error_begins(value, error, text):
    assert format_value(value, error) == text
