"""OpenFOAM: the widths of binary numbers, and the patches that are no walls."""

import json
import re
from pathlib import Path

import numpy as np
import pytest

from tests.cli.running import run, run_json
from tests.formats.samples import facts
from wgcli.errors import MeshError
from wgcli.formats import read_mesh
from wgcli.formats.polytopal.openfoam import FoamFile

CASE_2D = Path(__file__).parent / "cases" / "foam-2d"
# One cell, (0, 1) x (0, 1) x (0, 1/4), whose faces are at x = 0, 1, then y = 0, 1, then z = 0, 1/4.
POINTS = [[x, y, z] for z in (0, 0.25) for y in (0, 1) for x in (0, 1)]
FACES = [[0, 4, 6, 2], [1, 3, 7, 5], [0, 1, 5, 4], [2, 6, 7, 3], [0, 2, 3, 1], [4, 5, 7, 6]]
HEADER = b"FoamFile {format binary; class faceCompactList;}\n"
# Between the two ends -u'' = 1 gives u = x (1 - x) / 2, which k = 2 reproduces.
INTEGRAL = pytest.approx(0.25 / 12, rel=1e-10)
SIDES = "{on: sides, type: neumann}"


def binary(values, dtype):
    return b"%d\n(%s)\n" % (len(values), np.array(values, dtype).tobytes())


def slab(folder, sides="patch", caps="empty", label="<i4", scalar="<f8"):
    patches = [("ends", "wall"), ("sides", sides), ("caps", caps)]
    entries = [
        f"{n} {{type {t}; nFaces 2; startFace {2 * i};}}" for i, (n, t) in enumerate(patches)
    ]
    files = {
        "points": binary(POINTS, scalar),
        "faces": binary(range(0, 25, 4), label) + binary(np.ravel(FACES), label),
        "owner": binary([0] * 6, label),
        "neighbour": binary([], label),
        "boundary": f"3 ({' '.join(entries)})".encode(),
    }
    (folder := folder / "polyMesh").mkdir()
    for name, data in files.items():
        (folder / name).write_bytes(HEADER + data + b"\n// ***** //\n")
    return folder


def config(mesh, boundary, data="source: 1", more=""):
    path = mesh.parent / "study.yaml"
    problem = f"problem: {{{data}, boundary: [{boundary}]}}\nmethod: {{k: 2}}\n"
    path.write_text(problem + (f"mesh: {{file: {mesh.name}, {more}}}\n" if more else ""))
    return path


def solved(mesh, boundary, data="source: 1"):
    return run_json("solve", mesh, "--config", config(mesh, boundary, data))


@pytest.mark.parametrize("label", ["<i4", "<i8"])
@pytest.mark.parametrize("scalar", ["<f4", "<f8"])
def test_binary_numbers_of_either_width_need_no_arch(label, scalar, tmp_path):
    assert facts(read_mesh(slab(tmp_path, label=label, scalar=scalar))) == pytest.approx(
        (1, 0.25, 3)
    )


@pytest.mark.parametrize("label", ["<i4", "<i8"])
def test_a_label_that_reads_as_a_bracket_does_not_end_its_list(label):
    first, second = [ord(")")] * 4, [ord(")") * 0x01010101] * 9
    foam = FoamFile(HEADER + binary(first, label) + binary(second, label))
    assert [foam.labels().tolist(), foam.labels().tolist()] == [first, second]


def test_a_list_in_text_needs_no_count():
    header = b"FoamFile {format ascii;}\n"
    assert FoamFile(header + b"(3 1 2)").labels().tolist() == [3, 1, 2]
    assert FoamFile(header + b"((0 1 2) (3 4 5))").vectors().tolist() == [[0, 1, 2], [3, 4, 5]]
    with pytest.raises(MeshError, match="without their counts"):
        FoamFile(header + b"1 ((0 1 2))").faces()


def test_a_2d_case_has_the_solution_of_the_plane_problem():
    found = run_json("solve", CASE_2D, "--source", 1, "--dirichlet", 0)
    assert found["max"] == pytest.approx(0.07822, abs=5e-6)


@pytest.mark.parametrize(
    "rest",
    [
        "",
        "{on: all, type: dirichlet}",
        "{on: not sides, type: dirichlet}",
        "{on: x < 0.3 or x > 0.7, type: dirichlet}",
        "{on: caps, type: neumann}",
        "{on: z == 0 or z > 0.2499999, type: neumann}",
    ],
)
def test_an_empty_patch_takes_no_condition_that_is_meant_for_others(rest, tmp_path):
    assert solved(slab(tmp_path), f"{SIDES}, {rest}")["integral"] == INTEGRAL


@pytest.mark.parametrize("on", ["caps", "z == 0 or z == 0.25"])
def test_an_empty_patch_takes_a_condition_that_singles_it_out(on, tmp_path):
    boundary = f"{{on: {on}, type: dirichlet}}, {{on: all, type: neumann}}"
    assert solved(slab(tmp_path), boundary)["integral"] == pytest.approx(0.25**3 / 12)


def test_a_pure_neumann_problem_balances_without_the_empty_patch(tmp_path):
    """The flux of -1/4 through the four sides takes out what the source puts in."""
    found = solved(slab(tmp_path), "{on: all, type: neumann, value: -0.25}")
    assert found["fluxes"]["caps"] == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize(
    "kind", ["cyclic", "cyclicAMI", "wedge", "symmetry", "symmetryPlane", "processor", "overset"]
)
@pytest.mark.parametrize(
    "boundary", ["", "{on: all, type: dirichlet}", "{on: not ends, type: dirichlet}"]
)
def test_a_constraint_must_be_named_and_the_hint_does_that(kind, boundary, tmp_path):
    mesh = slab(tmp_path, kind)
    message = run("solve", mesh, "--config", config(mesh, boundary), status=2).stderr
    assert re.search(f"Error: The patch 'sides' .* type '{kind}'", message)
    assert solved(mesh, re.search(r"\{on.*\}", message)[0])["integral"] == INTEGRAL


@pytest.mark.parametrize("kind", ["patch", "wall", "mappedWall", "mappedPatch"])
def test_other_patches_are_ordinary(kind, tmp_path):
    assert read_mesh(slab(tmp_path, kind, kind)).patch_types == {}


def test_a_zone_with_the_name_of_a_patch_does_not_take_its_type(tmp_path):
    (slab(tmp_path) / "faceZones").write_text("FoamFile {} 1 (caps {faceLabels 1(0);})")
    mesh = read_mesh(tmp_path)
    assert (mesh.patch_types, len(mesh.groups["zone:caps"])) == ({"patch:caps": "empty"}, 1)


def test_an_exact_solution_gives_the_data_on_every_patch(tmp_path):
    found = solved(slab(tmp_path, "cyclic"), "", "exact: x^2 + y*z + z")
    assert found["errors"]["l2"] < 1e-12
    assert ["'cyclic'" in warning for warning in found["warnings"]] == [True]


@pytest.mark.parametrize(
    ("more", "options"), [("refine: 1", ["--jobs", 2]), ("adapt: {steps: 1}", [])]
)
def test_finer_meshes_keep_the_patch_types(more, options, tmp_path):
    study = config(slab(tmp_path), SIDES, "source: 1, reaction: 1", more)
    for _ in range(2):
        results = run_json("study", study, "--resume", tmp_path / "store", *options)
        *_, finest = results["runs"][0]["levels"]
        # u = 1 - cosh(x - 1/2) / cosh(1/2). Walls at the caps would take 94% off its integral.
        assert finest["cells"] > 1
        assert finest["integral"] == pytest.approx((1 - 2 * np.tanh(0.5)) / 4, rel=1e-3)


def test_mesh_json_keeps_the_patch_types(tmp_path):
    text = run("mesh", slab(tmp_path, "wedge")).stdout
    document = json.loads(text)
    assert (document["version"], document["patch_types"]) == (
        1,
        {"sides": "wedge", "caps": "empty"},
    )
    assert "'wedge'" in run("solve", "-", "--source", 1, input=text, status=2).stderr
    assert any("'empty'" in note for note in run_json("inspect", "-", input=text)["repairs"])
    for types, message in ([["caps"], "must have the form"], [{"lid": "empty"}, "no group"]):
        text = json.dumps(document | {"patch_types": types})
        assert message in run("inspect", "-", input=text, status=2).stderr


def test_a_format_keeps_the_patch_types_or_says_that_it_loses_them(tmp_path):
    case = slab(tmp_path)
    assert "'caps' is empty" in run("mesh", case, "-o", tmp_path / "a.msh").stderr
    run("mesh", case, "-o", tmp_path / "a.vtu")
    assert read_mesh(tmp_path / "a.vtu").patch_types == {"caps": "empty"}
