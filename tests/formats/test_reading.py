"""Every reader on our own fixtures, however an editor or a pipe has treated them."""

import bz2
import gzip
import io
import json
import lzma
import re
import sys
from pathlib import Path

import meshio
import numpy as np
import pytest
import scipy.io

from tests.formats.samples import (
    FIXTURES,
    FOLDERS,
    NAMES,
    ROOT,
    TEXT_NAMES,
    edited,
    entry,
    expected,
    facts,
    mesh_files,
    read_as,
    repairs,
    set_measures,
)
from wgcli.errors import MeshError
from wgcli.formats import read_mesh
from wgcli.formats.reading import read_raw

UNORIENTED = ["house-fvca6.msh", "house-gedim", "triangles-dolfinx"]  # as their formats are
ONE_FILE = [name for name in NAMES if not name.endswith((".node", ".ele"))]


def pipe(monkeypatch, data):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(data)))
    return read_mesh("-")


@pytest.mark.parametrize("name", NAMES + FOLDERS)
def test_fixture_is_read_silently_and_needs_no_repair(name, capfd):
    mesh = read_mesh(entry(FIXTURES / name))
    assert facts(mesh) == expected(name)
    assert mesh.rounding == 0
    assert name in UNORIENTED or repairs(mesh) == []
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("name", ONE_FILE)
def test_format_is_told_from_the_contents(name, monkeypatch):
    assert facts(pipe(monkeypatch, (FIXTURES / name).read_bytes())) == expected(name)


@pytest.mark.parametrize("stem", ["house", "triangles"])
def test_node_and_ele_are_one_mesh(stem, monkeypatch):
    monkeypatch.chdir(FIXTURES)
    files = [Path(f"{stem}.node"), Path(f"{stem}.ele")]
    assert mesh_files(files[0]) == files
    assert mesh_files(files[1]) == files[::-1]
    assert facts(pipe(monkeypatch, b"".join(file.read_bytes() for file in files))) == expected(stem)
    for file in files:
        with pytest.raises(MeshError, match=r"standard input.*pipe both"):
            pipe(monkeypatch, file.read_bytes())


SAVED_AS = {
    "windows": lambda text: text.replace("\n", "\r\n"),
    "old mac": lambda text: text.replace("\n", "\r"),
    "marked utf-8": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "unmarked utf-16": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "blank lines": lambda text: "\n\n" + text.replace("\n", "  \n\n \t"),
    "no last line end": str.rstrip,
    "gzip": lambda text: gzip.compress(text.encode()),
    "bzip2": lambda text: bz2.compress(text.encode()),
    "xz": lambda text: lzma.compress(text.encode(), preset=0),
}
REWRITTEN = {
    "upper case": str.upper,
    "lower case": str.lower,
    "tabs": lambda text: re.sub(r"(?<=\d) (?=\d)", "\t", text),
    "fortran": lambda text: re.sub(r"(?<!\S)1\.(0|25|375)(?!\S)", r"0.1\1D+001", text),
    "trailing section": lambda text: text + "\n$Notes\nécrit à la main\n1 2 3\n$EndNotes\n",
}
# Nastran's fields have their columns, and in Abaqus all that follows a keyword is its data.
AGAINST_THE_SYNTAX = {"mixed.bdf": ["blank lines", "fortran"], "mixed.inp": ["trailing section"]}


@pytest.mark.parametrize("name", TEXT_NAMES)
def test_the_way_a_file_is_saved_makes_no_difference(name, tmp_path):
    text = (FIXTURES / name).read_text()
    variants = {way: save(text) for way, save in SAVED_AS.items()}
    if not name.endswith(".json") and "zlib" not in name:
        variants |= {way: rewrite(text).encode("latin-1") for way, rewrite in REWRITTEN.items()}
    for way in AGAINST_THE_SYNTAX.get(name, []):
        del variants[way]
    for way, contents in variants.items():
        assert facts(read_as(tmp_path, name, contents)) == expected(name), way


@pytest.mark.parametrize(
    ("name", "regions", "groups"),
    [
        ("strip.json", {"left": 1.125, "right": 0.875}, {"inlet": 1}),
        ("strip.obj", {"left": 1.125, "right": 0.875}, {}),
        ("strip.vtk", {"1": 1.125, "2": 0.875}, {}),
        ("mixed.mesh", {"1": 1, "2": 1}, {"7": 1}),
        ("mixed.inp", {"left": 1, "right": 1}, {}),
        ("mixed-v22.msh", {"left": 1, "right": 1}, {"inlet": 1}),
        ("mixed-v22-binary.msh", {"left": 1, "right": 1}, {"inlet": 1}),
        ("mixed-v41.msh", {"left": 1, "right": 1}, {"inlet": 1}),
        ("mixed-v41-binary.msh", {"left": 1, "right": 1}, {"inlet": 1}),
        ("triangles.ele", {"1": 1, "2": 1}, {}),
        ("house-fvca6.msh", {"1": 1, "2": 0.125}, {}),
        ("house-foam", {"attic": 0.125}, {"floor": 1, "walls": 4, "roof": 1.25}),
        ("house-foam-binary", {"attic": 0.125}, {"floor": 1, "walls": 4, "roof": 1.25}),
        ("house-gedim", {"1": 1, "2": 0.125}, {"7": 1}),
        ("house.exo", {"10": 1, "attic": 0.125}, {"floor": 1, "roof": 1.25}),
        ("house.med", {"all": 1.125, "attic": 0.125, "-3": 1, "-4": 0.125}, {"floor": 1, "-6": 1}),
        ("house.ovm", {"1": 1, "2": 0.125}, {}),
        ("house.tess", {"1": 1, "2": 0.125}, {"z0": 1}),
        ("house.vtkhdf", {"1": 1, "2": 0.125}, {}),
        ("house.xdmf", {"1": 1, "2": 0.125}, {}),
        ("mixed-mfem.mesh", {"left": 1, "both halves": 2, "1": 1, "2": 1}, {"inlet": 1, "7": 1}),
        ("mixed-parts.inp", {"left": 1, "right": 1}, {"inlet": 1}),
        ("mixed.bdf", {"1": 1, "2": 1}, {"7": 1}),
        ("mixed.meshb", {"1": 1, "2": 1}, {"7": 1}),
        ("mixed.su2", {"0": 2}, {"inlet": 1, "floor": 2, "1": 1, "2": 2}),
        ("mixed.vol", {"left": 1, "right": 1, "1": 1, "2": 1}, {"inlet": 1, "1": 1}),
        ("strip.exo", {"1": 2}, {"7": 1}),
        ("strip.tess", {"1": 1.125, "2": 0.875}, {"x0": 1}),
        ("triangles-dolfin.xml", {}, {"7": 1}),
        ("triangles-dolfinx", {"1": 1, "2": 1}, {"7": 1}),
        ("triangles-freefem.msh", {"1": 1, "2": 1}, {"7": 1}),
        ("triangles-pet.mat", {"1": 1, "2": 1}, {"7": 1}),
    ],
)
def test_names_and_tags_become_regions_and_groups(name, regions, groups):
    mesh = read_mesh(entry(FIXTURES / name))
    assert set_measures(mesh) == (pytest.approx(regions), pytest.approx(groups))
    # A group of measure 1 is the side x = 0 in 2D, and the floor in 3D.
    for group in (group for group, measure in groups.items() if measure == 1):
        corners = mesh.points[mesh.face_vertices.table(mesh.groups[group])]
        assert not corners[..., 0 if mesh.dim == 2 else 2].any()


@pytest.mark.parametrize(
    ("name", "labels"),
    [("mixed-v22.msh", [7, 8, 9]), ("strip.typ2", [1, 2, 3]), ("triangles.ele", [1, 2, 3, 4])],
)
def test_cells_keep_the_numbers_that_the_file_gives_them(name, labels):
    assert read_mesh(FIXTURES / name).cell_labels.tolist() == labels


@pytest.mark.parametrize(
    "text",
    [
        "OFF 3 1 0 0 0 0 1 0 0 0 1 0 3 0 1 2",
        "OFF3 1 0\n0 0 0\n1 0 0\n0 1 0\n3 0 1\n2\n",
        "3 1 0\n0 0 0\n1 0 0\n0 1 0\n3 0 1 2\n",
        "COFF\n3 1 3\n0 0 0 1 0 0 1\n1 0 0 1 0 0 1\n0 1 0 1 0 0 1\n3 0 1 2 0.5 0.5 0.5\n",
        "NOFF\n3 1\n0 0 0 0 0 1\n1 0 0 0 0 1\n0 1 0 0 0 1\n3 0 1 2\n",
        "nOFF\n2\n3 1 0\n0 0\n1 0\n0 1\n3 0 1 2\n",
        "OFF\n3 1 0\n0.5-100 0 0\n1 0 0\n0 1 0\n3 0 1 2\n",
    ],
)
def test_forms_of_off(text, tmp_path):
    assert facts(read_as(tmp_path, "a.off", text)) == pytest.approx((1, 0.5, 2 + 2**0.5))


def test_typ1_takes_the_size_of_large_polygons_from_their_rows(tmp_path):
    old = "quadrangles\n1\n2 3 4 7\npentagons\n1\n"
    text = edited("strip.typ1", old, "ennagons\n2\n2 3 4 7\n")
    assert facts(read_as(tmp_path, "a.typ1", text)) == expected("strip")


def cell_array(rows, dtype=float):
    array = np.empty(len(rows), object)
    array[:] = [None] * len(rows)
    for i, row in enumerate(rows):
        array[i] = np.array(row, dtype) + 1
    return array


STRIP = json.loads((FIXTURES / "strip.json").read_text())
CORNER = np.vstack([np.zeros(3), np.eye(3)])
CORNER_FACTS = (1, 1 / 6, 1.5 + 3**0.5 / 2)


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize(
    ("variables", "known"),
    [
        ({"Node": STRIP["points"], "Element": cell_array(STRIP["cells"], "u1")}, (3, 2, 6)),
        (
            {"mesh": {"vertices": STRIP["points"], "elements": cell_array(STRIP["cells"])}},
            (3, 2, 6),
        ),
        (
            {
                "note": "padded",
                "node": np.transpose(STRIP["points"]).astype("f4"),
                "elem": [[1, 2, 7, 5, 6], [2, 3, 4, 7, np.nan], [7, 4, 5, 0, 0]],
            },
            (3, 2, 6),
        ),
        ({"node": CORNER, "elem": np.int32([[1, 2, 3, 4]])}, CORNER_FACTS),
        (
            {"node3": CORNER, "elem3": cell_array([[[0, 2, 1], [0, 1, 3], [1, 2, 3], [2, 0, 3]]])},
            CORNER_FACTS,
        ),
    ],
)
def test_forms_of_matlab_files(variables, known, compressed, tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", variables, do_compression=compressed)
    assert facts(read_mesh(tmp_path / "a.mat")) == pytest.approx(known)


@pytest.mark.parametrize("suffix", ["ply", "stl", "meshb", "vol", "su2", "bdf", "xml"])
def test_what_meshio_writes_is_read(suffix, tmp_path):
    mesh = read_mesh(FIXTURES / "triangles.ele")
    points = mesh.points if suffix in ("su2", "xml") else np.pad(mesh.points, ((0, 0), (0, 1)))
    cells = [("triangle", np.int32(mesh.cell_vertices.tolist()))]
    if suffix == "su2":  # meshio cannot write this one
        rows = [f"5 {a} {b} {c}" for a, b, c in cells[0][1]]
        rows = ["NDIME= 2", "NELEM= 4", *rows, "NPOIN= 6", *(f"{x} {y}" for x, y in points)]
        (tmp_path / "a.su2").write_text("\n".join(rows) + "\n")
    else:
        meshio.write_points_cells(tmp_path / f"a.{suffix}", points, cells)
    assert facts(read_mesh(tmp_path / f"a.{suffix}")) == expected("triangles")


def test_nastran_needs_no_begin_bulk(tmp_path):
    cards = ["GRID,1,0,0.,0.,0.", "GRID,2,0,2.,0.,0.", "GRID,3,0,0.,3.,0.", "CTRIA3,1,1,1,2,3"]
    mesh = read_as(tmp_path, "a.bdf", "\n".join(["$ Created by Gmsh", *cards, "ENDDATA", ""]))
    assert mesh.cell_measures.tolist() == [3]


def test_typ1_that_ends_with_its_cells_may_have_lost_some(tmp_path):
    text = (FIXTURES / "strip.typ1").read_text().split("edges of the boundary")[0]
    assert "cut short" in read_as(tmp_path, "a.typ1", text).repairs[0]


def test_shipped_meshes_are_as_described():
    lshape = read_mesh(ROOT / "meshes/lshape.msh")
    regions, groups = set_measures(lshape)
    assert regions | groups == pytest.approx({"domain": 3, "reentrant": 2, "outer": 6})
    assert not ((lshape.points[:, 0] > 1e-9) & (lshape.points[:, 1] < -1e-9)).any()

    square = read_mesh(ROOT / "meshes/two-materials.msh")
    regions, groups = set_measures(square)
    known = {"left": 0.5, "right": 0.5, "inlet": 1, "outlet": 1, "walls": 2}
    assert regions | groups == pytest.approx(known)
    assert square.points[square.cell_vertices.table(square.regions["left"]), 0].max() == 0.5
    assert square.points[square.face_vertices.table(square.groups["outlet"]), 0].min() == 1

    for level, n in enumerate((4, 8, 16, 32), 1):
        assert facts(read_mesh(ROOT / f"meshes/voronoi_{level}.vtu")) == pytest.approx(
            (n * n, 1, 4)
        )


def boundary_areas(raw):
    """Of quadrilaterals listed once: the area of their fans, and their vector areas' lengths."""
    quads = raw.layers[0].values.reshape(-1, 4)
    _, first, counts = np.unique(np.sort(quads), axis=0, return_index=True, return_counts=True)
    corners = raw.points[quads[first[counts == 1]]]
    spokes = corners - corners.mean(axis=1, keepdims=True)
    areas = np.cross(spokes, np.roll(spokes, 1, axis=1)) / 2
    return np.linalg.norm(areas, axis=2).sum(), np.linalg.norm(areas.sum(axis=1), axis=1).sum()


def test_every_third_party_mesh_has_its_known_facts(shared_meshes):
    for known in json.loads((shared_meshes / "facts.json").read_text()):
        path = shared_meshes / known["file"]
        if known["cells"] == 0:
            with pytest.raises(MeshError, match="Physical Surface"):
                read_mesh(path)
            continue
        mesh = read_mesh(path)
        # The facts have 12 digits. Where faces are warped by rounding, it moves the measures too.
        close = 1e-6 if mesh.rounding > 1e-9 and mesh.dim == 3 else 1e-10
        wanted = [known["cells"], known["measure"], known["boundary_measure"]]
        if known["file"] == "solverlab/RandMesh4.msh":
            # The facts give each warped face the length of its vector area, less than its fan's.
            fan_area, vector_area = boundary_areas(read_raw(path))
            assert vector_area == pytest.approx(wanted[2], rel=1e-10)
            wanted[2] = fan_area
        assert facts(mesh) == pytest.approx(wanted, rel=close), known["file"]
        for group in known.get("physical_groups") or []:
            sets = mesh.regions if group["dim"] == mesh.dim else mesh.groups
            assert len(sets[group["name"]]) == group["elements"], known["file"]
