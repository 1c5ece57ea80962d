"""Adaptive runs and the estimator, as the commands print, save and draw them."""

import csv
import json
import os
import re
import signal
from pathlib import Path

import meshio
import numpy as np
import pytest

import wgcli
from tests.cli.running import PATIENCE, ROOT, run, run_json, saved_levels, start, wait_for
from tests.study.samples import figures

LSHAPE = ROOT / "meshes" / "lshape.msh"
CONFIG = """\
problem: {exact: exp(3*x*y)}
mesh: {family: zigzag, levels: [2], adapt: {steps: 3}}
norms: [h1]
"""


@pytest.fixture(autouse=True)
def config(folder):
    Path("a.yaml").write_text(CONFIG)


@pytest.mark.parametrize("format", ["table", "jsonl", "csv", "markdown", "latex"])
def test_the_rows_printed_step_by_step_are_those_of_the_finished_study(format):
    printed = run("study", "a.yaml", "--set", "method.k=[1,2]", "--format", format).stdout
    saved = run("study", "a.yaml", "--set", "method.k=[1,2]", "--format", "jsonl").stdout
    again = run("report", "-", "--format", format, input=saved).stdout

    def timeless(text):
        return re.sub(r'"seconds": \{.*?\}|[\d.e-]+(?=(,| \||\$ \\\\|)\n)|-+ *\n', "", text).split()

    assert timeless(printed) == timeless(again)
    assert "effectivity" in printed and "step" in printed and "Incomplete" not in again


def test_with_no_exact_solution_the_table_has_the_estimator_and_the_integral():
    arguments = ["study", "a.yaml", "--set", "problem={source: 1}"]
    result = run(*arguments)
    assert result.stdout.split("\n")[1].split()[-3:] == ["estimator", "rate", "integral"]
    assert "an adaptive run has only the estimator. Left out: h1." in result.stderr
    row = next(csv.DictReader(run(*arguments, "--format", "csv").stdout.splitlines()))
    assert row["step"] == "0" and float(row["estimator"]) > 0 and "effectivity" not in row


def test_on_listed_meshes_the_estimator_stands_beside_estimates_or_alone():
    arguments = ["study", "study.yaml", "--set", "problem={source: 1}", "--set"]
    both = run_json(*arguments, "norms=[h1, estimator]")["runs"][0]["levels"][-1]
    alone = run_json(*arguments, "norms=[estimator]")["runs"][0]["levels"][-1]
    assert "reference" in both and "reference" not in alone
    assert alone["errors"] == {"estimator": both["errors"]["estimator"]}
    assert both["errors"]["estimator"] == pytest.approx(both["errors"]["h1"], rel=0.2)


def test_the_last_meshes_are_saved_and_drawn_also_from_saved_results():
    sweep = ["--set", "method.k=[1,2]", "-o", "o.json"]
    run("study", "a.yaml", *sweep, "--save-mesh", "last.json", "--plot", "p.svg")
    run("report", "o.json", "--save-mesh", "again.vtu", "--report", "page.html")
    for number, saved in enumerate(json.loads(Path("o.json").read_text())["runs"], 1):
        for name in (f"last-{number}.json", f"again-{number}.vtu"):
            level = run_json("solve", name, "--config", "a.yaml", "-k", saved["k"])
            assert level["faces"] == saved["levels"][-1]["faces"]
            assert level["errors"]["h1"] == pytest.approx(saved["levels"][-1]["errors"]["h1"])
    page = Path("page.html").read_text()
    assert page.count("<figcaption>zigzag n=2 step 3") == 2 and "against h" not in page
    assert "unknowns" in Path("p.svg").read_text()


def test_damaged_steps_cost_the_page_only_its_picture():
    saved = run_json("study", "a.yaml")
    saved["runs"][0]["levels"][1]["marked"] = "8:AAAA"
    assert (
        "is not drawn" in run("report", "-", "--report", "p.html", input=json.dumps(saved)).stderr
    )
    assert Path("p.html").read_text().count("<figcaption>") == 1
    del saved["runs"][0]["levels"][1]["step"]
    assert "is damaged" in run("report", "-", input=json.dumps(saved), status=2).stderr


def test_a_mesh_that_cannot_be_saved_is_refused():
    assert (
        "end the name in .json or .vtu"
        in run("study", "a.yaml", "--save-mesh", "m.msh", status=2).stderr
    )
    assert (
        "already"
        in run("study", "a.yaml", "--save-mesh", "o.json", "-o", "o.json", status=2).stderr
    )
    Path("l.msh").write_bytes(LSHAPE.read_bytes())
    run("study", "a.yaml", "--set", "mesh.file=l.msh", "-o", "o.json")
    Path("l.msh").unlink()
    assert "has gone or changed" in run("report", "o.json", "--save-mesh", "m.vtu", status=2).stderr


@pytest.mark.skipif(os.name != "posix", reason="uses POSIX signals")
def test_ctrl_c_keeps_the_finished_steps_and_their_mesh_and_the_run_resumes_on_workers():
    pytest.importorskip("distributed")
    files = ["-o", "o.json", "--resume", "steps", "--save-mesh", "m.json"]
    with start(
        "study", "a.yaml", "--set", "mesh.adapt={steps: 99, fraction: 0.2}", *files
    ) as process:
        wait_for(lambda: len(saved_levels("o.json")) > 2)
        process.send_signal(signal.SIGINT)
        stdout, stderr = process.communicate(timeout=PATIENCE)
    levels = json.loads(Path("o.json").read_text())["runs"][0]["levels"]
    assert process.returncode == 130 and f"Stopped after {len(levels)} levels." in stderr
    assert f"was interrupted after {len(levels)} levels" in stdout
    assert wgcli.read_mesh("m.json").n_cells == levels[-1]["cells"]

    longer = ["study", "a.yaml", "--set", f"mesh.adapt={{steps: {len(levels) + 1}, fraction: 0.2}}"]
    resumed = run(*longer, "--resume", "steps", "--jobs", 2, "--format", "json")
    assert f"Reused {len(levels)} levels" in resumed.stderr
    assert figures(json.loads(resumed.stdout)) == figures(run_json(*longer))


def test_solve_gives_the_estimator_with_no_exact_solution_and_writes_it_per_cell():
    arguments = ["solve", LSHAPE, "--source", 1]
    level = run_json(*arguments, "-o", "u.vtu", "--plot", "u.svg")
    assert level["errors"] == {} and "estimator" in Path("u.svg").read_text()
    on_cells = np.concatenate(meshio.read("u.vtu").cell_data["estimator"])
    assert np.linalg.norm(on_cells) == pytest.approx(level["estimator"])
    asked = run_json(*arguments, "--norms", "estimator")
    assert asked["errors"] == {"estimator": level["estimator"]}
    for more in ([], ["--norms", "estimator"]):
        assert re.findall(r"estimator +(\S+)", run(*arguments, *more).stdout) == [
            f"{level['estimator']:.3e}"
        ]
    assert "effectivity" in run("solve", LSHAPE, "--norms", "estimator").stdout


def test_a_file_is_refined_onto_its_curves_and_the_limit_of_flat_faces_is_stated():
    run("mesh", "simplex", "--domain", "disk", "-n", 4, "-o", "disk.json")
    run("mesh", "disk.json", "--curves", "r == 1", "--refine", 2, "-o", "fine.json")
    assert wgcli.read_mesh("fine.json").cell_measures.sum() == pytest.approx(np.pi, rel=5e-3)
    assert "lies along" in run("mesh", "disk.json", "--curves", "r == 2", status=2).stderr

    mesh = {"file": "disk.json", "refine": 2, "curves": ["r == 1"]}
    config = {"mesh": mesh, "method": {"k": 2, "geometry": "flat"}, "norms": ["l2"]}
    problems = [{"exact": "cos(pi*r^2/2)"}, {"exact": "1 - r^2", "dirichlet": 0}, {"source": 4}]
    derived, given, estimated = (
        wgcli.run_study(config | {"problem": p})["runs"][0] for p in problems
    )
    assert derived["levels"][-1]["rates"]["l2"] > 2.8 and not derived["warnings"]
    for limited in (given, estimated):
        assert limited["levels"][-1]["rates"]["l2"] == pytest.approx(2, abs=0.15)
        assert "the faces take the place of the curves" in limited["warnings"][0]
    true = given["levels"][-1]["errors"]["l2"]
    assert estimated["levels"][-1]["errors"]["l2"] == pytest.approx(true, rel=0.2)
