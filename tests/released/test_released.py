"""What users stored with a release, or wrote against it, still opens and runs.

Each folder here holds files as that version wrote them; 0.1.0 is commit 61958fd, and 0.2.0 is
commit 902dd10. They are never regenerated.
If a test fails, mend the product, with a migration if need be.
"""

import csv
import hashlib
import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import wgcli
from tests.cli.running import run, run_json
from wgcli.cli import wgcli as commands
from wgcli.study.config.reader import SECTIONS, TOP_KEYS
from wgcli.study.runner import ResumeFile

DIGESTS = {
    "0.1.0": "10fe31ad002b79251558d7b1d54305b57c53d011c747d3a799a7a43555560a0e",
    "0.2.0": "5a5e609afe5ab4b2af09fe82a4a62ecc785677ebff09239aeac156e776799af1",
}
STUDIES = [(release, name) for release in DIGESTS for name in ("family", "file")]
STUDIES += [("0.2.0", "adaptive")]
SINGLES = [(release, name) for release in DIGESTS for name in ("solve", "inspection")]
# These describe the computation and not its result, so only their presence is promised.
FREE = {"seconds", "version", "residual", "iterations", "floors", "start", "marked"}
WORDED = {"message", "notes", "warnings", "repairs", "causes", "derived", "reference"}
# With no exact solution these depend on the reference, which each release chooses for itself.
ESTIMATED = {"errors", "rates", "fitted", "u_norms", "rate", "l2_rate", "h1_rate"}
ESTIMATED |= {"l2_estimate", "h1_estimate"}


each_release = pytest.mark.parametrize("release", DIGESTS)
each_study = pytest.mark.parametrize(("release", "name"), STUDIES)


@pytest.fixture(autouse=True)
def folder(release, tmp_path, monkeypatch):
    """Each test works in a copy of a release's folder."""
    shutil.copytree(Path(__file__).with_name(release), tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


def stored(name):
    return json.loads(Path(name).read_text(encoding="utf-8"))


def lines(text):
    return [json.loads(line) for line in text.splitlines()]


def rows(text):
    def value(field):
        try:
            return float(field)
        except ValueError:
            return field

    return [{k: value(v) for k, v in row.items()} for row in csv.DictReader(text.splitlines())]


def assert_holds(new, old, computed, place=(), is_estimated=False):
    """Every old field is there, with its value. Computed figures agree far past their print."""
    if isinstance(old, dict):
        is_estimated |= "l2_estimate" in old or any(
            run.get("estimated") for run in old.get("runs", [old])
        )
        for key in old:
            assert key in new, (*place, key)
            if not (computed and key in FREE | WORDED):
                assert_holds(new[key], old[key], computed, (*place, key), is_estimated)
    elif isinstance(old, list):
        assert len(new) == len(old), place
        for index, pair in enumerate(zip(new, old, strict=True)):
            assert_holds(*pair, computed, (*place, index), is_estimated)
    elif isinstance(old, float) and computed:
        # The condition number comes from an iteration that stops at 1e-4.
        share = 1e-3 if place[-1] == "condition" else 1e-5
        share = 0.01 if is_estimated and ESTIMATED & set(place) else share
        assert new == pytest.approx(old, rel=share, abs=1e-12), place
    else:
        assert new == old, place


@each_release
def test_the_files_are_as_they_were_released(release):
    digest = hashlib.sha256()
    for path in sorted(Path().glob("[a-z]*.*")):
        digest.update(path.name.encode() + path.read_bytes())
    assert digest.hexdigest() == DIGESTS[release]


@each_release
def test_every_command_flag_choice_and_config_key_is_still_there():
    interface = stored("interface.json")
    for name, flags in interface["commands"].items():
        known = {f: p for p in commands.commands[name].params for f in p.opts + p.secondary_opts}
        for flag, choices in flags.items():
            assert set(choices) <= set(getattr(known[flag].type, "choices", ())), (name, flag)
    keys = {*TOP_KEYS, *(f"{section}.{key}" for section in SECTIONS for key in SECTIONS[section])}
    assert set(interface["keys"]) <= keys


@each_study
def test_a_config_gives_the_results_that_it_gave(name):
    new = run_json("study", f"{name}.yaml", "--check", "--resume", "new.resume")
    assert_holds(new, stored(f"{name}.json"), computed=True)
    for format, read in (("jsonl", lines), ("csv", rows)):
        text = run("study", f"{name}.yaml", "--resume", "new.resume", "--format", format).stdout
        assert_holds(read(text), read(Path(f"{name}.{format}").read_text()), computed=True)


@each_study
def test_the_config_within_saved_results_runs(name):
    old = stored(f"{name}.json")
    assert_holds(run_json("study", "-", input=json.dumps(old["config"])), old, computed=True)


@each_release
def test_one_solve_and_an_inspection_give_what_they_gave():
    options = "--config", "file.yaml", "--probe", "0.3,0.4", "--condition"
    assert_holds(run_json("solve", "mesh.json", *options), stored("solve.json"), computed=True)
    assert_holds(run_json("inspect", "mesh.json", "-k", 2), stored("inspection.json"), True)


@pytest.mark.parametrize(("release", "name"), STUDIES + SINGLES)
def test_saved_json_opens_whole(name):
    assert_holds(run_json("report", f"{name}.json"), stored(f"{name}.json"), computed=False)
    for format in ("table", "markdown", "latex", "csv", "jsonl"):
        assert run("report", f"{name}.json", "--format", format).stdout


@each_study
def test_saved_json_lines_open_whole(name):
    text = run("report", f"{name}.jsonl", "--format", "jsonl").stdout
    assert_holds(lines(text), lines(Path(f"{name}.jsonl").read_text()), computed=False)


@each_study
def test_saved_results_can_be_drawn(name):
    run("report", f"{name}.json", "--report", "page.html")
    level = stored(f"{name}.json")["runs"][0]["levels"][-1]
    error = level.get("relative_errors", level["errors"])["h1"]
    assert f"{error:.3e}" in Path("page.html").read_text(encoding="utf-8")


@each_study
def test_a_resume_file_opens_whole_and_serves_its_own_version(name, release):
    path = Path(f"{name}.resume")
    before = path.read_text()
    records, resume = lines(before), ResumeFile(path)
    assert resume.warnings == []
    for record in records:
        assert_holds(resume.get(record["key"]), record["level"], computed=False)

    result = run("study", f"{name}.yaml", "--resume", path, "--format", "json")
    assert_holds(json.loads(result.stdout), stored(f"{name}.json"), computed=True)
    # Another version solves again, since it may have corrected a figure.
    assert (f"Reused {len(records)} levels" in result.stderr) == (wgcli.__version__ == release)
    assert path.read_text().startswith(before)


@each_release
def test_a_resume_file_brings_back_no_figure_of_its_release(monkeypatch):
    """Not even if the rest of the key is the same: the version alone keeps them apart."""
    with monkeypatch.context() as patch:
        patch.setattr("wgcli.study.runner.__version__", stored("family.json")["version"])
        run("study", "family.yaml", "--resume", "old.resume")
    assert "Reused" not in run("study", "family.yaml", "--resume", "old.resume").stderr


@pytest.mark.parametrize("release", ["0.2.0"])
@pytest.mark.parametrize("start", ["exact", "zero"])
def test_a_wrong_figure_in_a_resume_file_is_computed_again(start):
    old = [record["level"] for record in lines(Path("wrong.resume").read_text())]
    assert all(abs(level["fluxes"]["x == 0"] - 2) > 0.1 and not level["uncertain"] for level in old)

    options = "--resume", "wrong.resume", "--start", start, "--format", "json"
    result = run("study", "wrong.yaml", *options)
    assert "Reused" not in result.stderr
    assert len(lines(Path("wrong.resume").read_text())) == 2 * len(old)


@each_release
def test_mesh_json_opens_whole():
    assert wgcli.read_mesh("mesh.json").repairs == ()
    assert_holds(json.loads(run("mesh", "mesh.json").stdout), stored("mesh.json"), computed=False)


@each_release
def test_a_script_for_the_api_runs():
    done = subprocess.run([sys.executable, "script.py"], capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")
