"""Files of other codes have the facts that were computed without wgcli."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest

from tests.cli.running import run, run_json
from tests.formats.samples import FIXTURES, facts, set_measures
from wgcli.errors import MeshError
from wgcli.formats import read_mesh

OWN = Path(__file__).parent / "own"
KNOWN = {known["file"]: known for known in json.loads((OWN / "facts.json").read_text())}
# What the refusal of a file that may be refused calls it. All the other formats are read.
UNREAD = ["CGNS", "Fluent", "Tecplot", "UGRID", "UNV"]


def check(path, known):
    if unread := next((name for name in UNREAD if name in known["format"]), None):
        assert known["may_refuse"]
        with pytest.raises(MeshError, match=f"{unread}.*(Gmsh|ParaView)") as caught:
            read_mesh(path)
        assert not re.search("damaged|truncated", str(caught.value))
        return
    mesh = read_mesh(path)
    # The facts have 12 digits. They count a warped face by its vector area, less than its fan's.
    warped = known.get("planar_faces") is False
    assert (mesh.dim, mesh.n_cells) == (known["dim"], known["cells"])
    assert facts(mesh)[1] == pytest.approx(known["measure"], rel=1e-9)
    assert facts(mesh)[2] == pytest.approx(known["boundary_measure"], rel=1e-2 if warped else 1e-9)
    corners = np.array([mesh.points.min(axis=0), mesh.points.max(axis=0)])
    assert corners == pytest.approx(np.array(known["bbox"]), rel=1e-9, abs=1e-11)
    for sets, counts in ((mesh.regions, known["regions"]), (mesh.groups, known["groups"])):
        for name, count in counts.items():
            assert count in (None, len(sets[name])), name
    for name, measure in known.get("region_measures", {}).items():
        assert set_measures(mesh)[0][name] == pytest.approx(measure, rel=1e-9), name


@pytest.mark.parametrize("file", KNOWN)
def test_file_with_one_trap_has_its_known_facts(file):
    check(OWN / file, KNOWN[file])


def test_every_third_party_file_has_its_known_facts(shared_formats):
    for known in json.loads((shared_formats / "facts.json").read_text()):
        if not known["file"].startswith("own/"):
            print(known["file"])  # shown if it fails
            check(shared_formats / known["file"], known)


def study_of(folder, mesh):
    config = folder / "study.yaml"
    config.write_text(f"mesh: {{file: {mesh}, refine: 1}}\nproblem: {{exact: 'exp(x + y)'}}\n")
    return config


def levels(results):
    return [level for each in results["runs"] for level in each["levels"]]


@pytest.mark.parametrize("file", [file for file, known in KNOWN.items() if "change" in known])
def test_resume_sees_a_change_in_any_file_of_the_mesh(file, tmp_path):
    change, name = KNOWN[file]["change"], Path(file).name
    folder = shutil.copytree((OWN / file).parent, tmp_path / "mesh")
    config, store = study_of(folder, name), tmp_path / "store"
    before = run_json("study", config, "--resume", store)
    stored = store.read_text()
    run("study", config, "--resume", store)
    assert store.read_text() == stored

    shutil.copy(folder / change["copy"], folder / change["over"])
    after = run_json("study", config, "--resume", store)
    assert read_mesh(folder / name).cell_measures.sum() == pytest.approx(change["measure"])
    scale = (change["measure"] / KNOWN[file]["measure"]) ** 0.5
    sizes = [[level["h"] for level in levels(results)] for results in (before, after)]
    assert sizes[1] == pytest.approx([scale * h for h in sizes[0]])
    assert {Path(path).name for path in levels(after)[0]["hashes"]} == {name, change["over"]}


def test_a_folder_is_hashed_file_by_file_and_solved_on_workers(tmp_path):
    shutil.copytree(FIXTURES / "house-foam", tmp_path / "constant" / "polyMesh")
    config = study_of(tmp_path, ".")
    serial, parallel = run_json("study", config), run_json("study", config, "--jobs", 2)
    names = {path.name for path in (FIXTURES / "house-foam").iterdir()}
    assert {Path(path).name for path in levels(parallel)[0]["hashes"]} == names
    errors = [[level["errors"] for level in levels(results)] for results in (serial, parallel)]
    assert errors[0] == errors[1]


@pytest.mark.parametrize("command", ["mesh", "solve"])
def test_no_output_replaces_a_file_that_the_mesh_was_read_from(command, tmp_path):
    folder = shutil.copytree(OWN / "ghosts", tmp_path / "mesh")
    result = run(command, folder / "whole.pvtu", "-o", folder / "part_1.vtu", status=2)
    assert "part_1.vtu" in result.stderr and "Choose another name" in result.stderr
    assert (folder / "part_1.vtu").read_bytes() == (OWN / "ghosts" / "part_1.vtu").read_bytes()
