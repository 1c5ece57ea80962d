"""Files of tags, files outside a mesh's folder, and the paths that results hold."""

import json
import os
import shutil
from pathlib import Path

import meshio
import numpy as np
import pytest

import wgcli
from tests.cli.running import run, run_json
from tests.formats.samples import FIXTURES
from wgcli.errors import MeshError
from wgcli.support.paths import relative_path

# With u = x, the outward flux is -1 through the left side and 1 through the right one.
FLUXES = {"1": -1, "2": 1}
PROBLEM = "problem: {exact: x, boundary: [{on: 2, type: neumann}]}\n"


def fenics_pair(n, folder="."):
    """The unit square as cells_N.xdmf, with its left and right sides in facets_N.xdmf."""
    points = np.array([[i / n, y] for i in range(n + 1) for y in (0, 1)])
    quads = 2 * np.arange(n)[:, None] + [0, 2, 3, 1]
    sides = [("line", np.array([[0, 1], [2 * n, 2 * n + 1]]))]
    facets = meshio.Mesh(points, sides, cell_data={"name_to_read": [[1, 2]]})
    facets.write(f"{folder}/facets_{n}.xdmf", data_format="XML")
    meshio.Mesh(points, [("quad", quads)]).write(f"{folder}/cells_{n}.xdmf", data_format="XML")


def fluxes(level):
    return pytest.approx({name: level["fluxes"][name] for name in FLUXES})


def levels(results):
    return results["runs"][0]["levels"]


def test_each_command_on_one_mesh_takes_tags():
    fenics_pair(2)
    pair = ("cells_2.xdmf", "--tags", "facets_2.xdmf")
    assert run_json("inspect", *pair)["groups"] == {"1": 1, "2": 1}
    assert list(json.loads(run("mesh", *pair).stdout)["groups"]) == ["1", "2"]
    assert fluxes(run_json("solve", *pair, "--exact", "x")) == FLUXES
    assert "not a family" in run("mesh", "box", *pair[1:], status=2).stderr


def test_a_study_pairs_its_files_with_their_tags():
    os.mkdir("in")
    for n in (2, 10):
        fenics_pair(n, "in")
    Path("in/s.yaml").write_text(PROBLEM + "mesh: {files: cells_*.xdmf, tags: facets_*.xdmf}")
    results = run_json("study", "in/s.yaml")
    assert [fluxes(level) for level in levels(results)] == [FLUXES] * 2
    assert results["config"]["mesh"]["tags"] == ["in/facets_2.xdmf", "in/facets_10.xdmf"]
    names = [f"in/{kind}_{n}.xdmf" for kind in ("cells", "facets") for n in (10, 2)]
    typed = run_json("study", "--exact", "x", "--files", *names[:2], "--tags", *names[2:])
    assert typed["config"]["mesh"] == results["config"]["mesh"]
    assert fluxes(run_json("solve", names[0], "--config", "in/s.yaml")) == FLUXES
    shutil.copy(names[0], "other.xdmf")
    assert "no group" in run("solve", "other.xdmf", "--config", "in/s.yaml", status=2).stderr
    assert "one for each mesh" in run("study", "in/s.yaml", "--tags", names[2], status=2).stderr


def test_tags_are_refined_resumed_and_reported_with_their_mesh():
    fenics_pair(2)
    mesh = "mesh: {file: cells_2.xdmf, tags: facets_2.xdmf, refine: 1}"
    Path("s.yaml").write_text(PROBLEM + mesh)
    study = ("study", "s.yaml", "--resume", "kept.jsonl", "-o", "r.json")
    run(*study)
    assert fluxes(levels(json.loads(Path("r.json").read_text()))[1]) == FLUXES
    run("report", "r.json", "--save-mesh", "last.json")
    assert len(wgcli.read_mesh("last.json").groups["2"]) == 2
    assert "Reused 2" in run(*study).stderr
    tags = Path("facets_2.xdmf")
    tags.write_text(tags.read_text().replace("\n1\n2\n", "\n2\n1\n"))
    assert "Reused" not in run(*study).stderr


@pytest.fixture
def deck():
    """A mesh that includes a file beside its folder, and a config that names it."""
    os.mkdir("in")
    Path("nodes.inp").write_text("*Node\n1, 0, 0\n2, 3, 0\n3, 0, 2\n")
    include = f"*Include, input={os.path.abspath('nodes.inp')}\n"
    Path("in/m.inp").write_text(include + "*Element, type=CPS3\n1, 1, 3, 2\n")
    Path("in/s.yaml").write_text("mesh: {file: m.inp, refine: 1}\nexpect: {linf: 2}")
    return "in/m.inp"


@pytest.mark.parametrize("command", ["inspect", "mesh", "solve", "study --files"])
def test_each_command_keeps_a_mesh_within_its_folder(command, deck):
    assert "--allow-outside" in run(*command.split(), deck, status=2).stderr
    run(*command.split(), deck, "--allow-outside")


def test_neither_a_config_nor_saved_results_allow_files_outside(deck):
    run("study", "in/s.yaml", "--allow-outside", "-o", "r.json")
    report = ("report", "r.json", "--save-mesh", "last.json")
    assert "--allow-outside" in run(*report, status=2).stderr
    run(*report, "--allow-outside")
    refused = run("study", "in/s.yaml", "--set", "mesh.allow_outside=true", status=2)
    assert "A config cannot allow" in refused.stderr
    with pytest.raises(MeshError, match="allow_outside=True"):
        wgcli.run_study("in/s.yaml")


def test_nothing_that_a_study_saves_holds_an_absolute_path(deck, folder, monkeypatch):
    monkeypatch.setenv("HOME", str(folder))
    saved = ("-o", "r.json", "--report", "r.html", "--resume", "kept.jsonl", "--allow-outside")
    run("study", folder / "in/s.yaml", "--set", "mesh.file=~/in/m.inp", *saved)
    texts = [Path(name).read_text() for name in saved[1::2]]
    for command in ("solve", "inspect"):
        texts.append(run(command, folder / deck, "--allow-outside", "--format", "json").stdout)
    texts.append(
        json.dumps(wgcli.run_study({"mesh": {"files": folder / deck}}, allow_outside=True))
    )
    assert [text for text in texts if folder.name in text] == []
    results = json.loads(texts[0])
    assert results["warnings"][1].startswith("in/s.yaml, line 2")
    assert list(levels(results)[0]["hashes"]) == [deck, "nodes.inp"]
    again = run_json("study", "-", "--allow-outside", input=json.dumps(results["config"]))
    assert levels(again)[1]["errors"] == levels(results)[1]["errors"]


def test_a_repair_names_another_file_from_the_working_folder(folder):
    mesh = next((FIXTURES / "house-foam").rglob("points*")).parent
    for name in ("constant", "0.5"):
        shutil.copytree(mesh, f"case/{name}/polyMesh")
    assert "also has case/0.5/polyMesh" in run_json("inspect", folder / "case")["repairs"][0]


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ("home/a.msh", "a.msh"),  # by the name that the shell has for the working folder
        ("home/data/a.msh", "data/a.msh"),
        ("home/data/../a.msh", "data/../a.msh"),
        ("home/link.msh", "link.msh"),
        ("big/a.msh", "../big/a.msh"),
        ("work", "."),
    ],
)
def test_a_path_from_the_working_folder_is_the_same_file(given, expected, folder, monkeypatch):
    for name in ("work", "big/data"):
        os.makedirs(name)
    os.symlink("work", "home")
    os.symlink("../big/data", "work/data")
    os.symlink("../big/a.msh", "work/link.msh")
    monkeypatch.chdir("home")
    assert relative_path(folder / given) == expected
    assert os.path.realpath(expected) == os.path.realpath(folder / given)


def test_a_saved_failure_holds_no_absolute_path(folder):
    run("mesh", "box", "-n", 2, "-o", "m.json")
    Path("s.yaml").write_text(f"problem:\n  source: 1/r^4\nmesh:\n  file: {folder / 'm.json'}\n")
    results = wgcli.run_study(folder / "s.yaml")
    assert "m.json" in results["runs"][0]["failure"]["message"]
    assert folder.name not in json.dumps(results)
