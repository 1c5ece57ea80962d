"""meshio reads a format only as far as it is right. The rest is refused with a way to convert."""

import random
import re

import meshio
import numpy as np
import pytest

from tests.formats.samples import FIXTURES, expected, facts, mutate, read_as, refused, set_measures
from wgcli.errors import MeshError
from wgcli.formats import borrowed, read_mesh

POINTS = "1 0 0 0\n2 2 0 0\n3 0 3 0\n4 2 3 0\n"


def written(path, **options):
    mesh = read_mesh(FIXTURES / "triangles.ele")
    cells = [("triangle", np.int32(mesh.cell_vertices.tolist()))]
    meshio.write_points_cells(path, np.pad(mesh.points, [(0, 0), (0, 1)]), cells, **options)
    return path


@pytest.mark.parametrize("suffix", ["avs", "hmf", "h5m", "mdpa", "post", "dat", "wkt", "b8.ugrid"])
def test_what_meshio_writes_passes_its_audit(suffix, tmp_path):
    assert facts(read_mesh(written(tmp_path / f"a.{suffix}"))) == expected("triangles")


@pytest.mark.parametrize("suffix", ["avs", "mdpa", "post", "dat", "wkt", "ply", "stl", "msh"])
def test_a_mutated_file_is_audited_without_a_traceback(suffix, tmp_path, monkeypatch):
    """Only the audit runs in our process. meshio's failure is stood in for, as it is slow."""
    monkeypatch.setattr(borrowed, "run_library", lambda *arguments: {})
    options = {"binary": False} if suffix in ("ply", "msh") else {}
    rng, path = random.Random(suffix), written(tmp_path / f"a.{suffix}", **options)
    data = re.sub(rb"\d{4}-\d\d-\d\dT\S+", b"", path.read_bytes())  # less the time of writing
    for _ in range(100):
        with pytest.raises(MeshError, match=path.name):
            read_as(tmp_path, path.name, mutate(mutate(data, rng), rng))


def test_ucd_is_not_taken_for_abaqus(tmp_path):
    text = f"4 3 0 0 0\n{POINTS}1 5 tri 1 2 3\n2 6 tri 2 4 3\n3 7 line 1 2\n"
    assert set_measures(read_as(tmp_path, "a.inp", text)) == ({"5": 3, "6": 3}, {"7": 2})


TIN = "TIN (((0 0 0, 2 0 0, 0 3 0, 0 0 0)))\n"
KRATOS = f"Begin Nodes\n{POINTS}End Nodes\nBegin Elements {{}}\n1 0 1 2 4 3\nEnd Elements\n"


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.avs", f"4 1 0 0 0\n{POINTS}1 5 tri 1 2 3\n2 6 tri 2 4 3\n", "1 element .* lists 2"),
        ("a.wkt", TIN + TIN.replace("0 3 0", "0 -3 0"), "1 element .* lists 2"),
        ("a.mdpa", KRATOS.format("Element2D4N"), "Kratos block 'Elements Element2D4N'"),
        ("a.post", "$ENTER COMPONENT\n$COOR CYL\n", "PERMAS line"),
        ("a.dat", 'VARIABLES = "X" "Y"\nZONE I=2, J=2\n0 0\n', "ordered .* Tecplot zone"),
        ("a.msh", "(2 2)\n(13 (3 1 1 2 2) (\n1 2 1 0\n))\n", "Fluent.*fluentMeshToFoam"),
        ("a.cgns", "\xc0\xa8\xa3\xa9ADF Database Version", "CGNS.*gmsh"),
        ("a.unv", "    -1\n  2411\n", "UNV.*gmsh"),
        ("a.k", "*KEYWORD\n*NODE\n", "LS-DYNA.*Abaqus"),
        ("a.neu", "CONTROL INFO\n** GAMBIT NEUTRAL FILE\n", "Gambit.*ParaView"),
    ],
)
def test_what_meshio_would_misread_is_refused(name, text, message, tmp_path):
    refused(tmp_path, name, text.encode("latin-1"), message)


def test_ugrid_text_keeps_double_precision(tmp_path):
    points = [[0, 0, 0], [1 / 3, 0, 0], [0, 1 / 7, 0], [0, 0, np.pi]]
    rows = "".join(" ".join(map(repr, point)) + "\n" for point in points)
    mesh = read_as(tmp_path, "a.ugrid", f"4 1 0 1 0 0 0\n{rows}1 3 2\n5\n1 2 3 4\n")
    assert (mesh.points.tolist(), list(mesh.groups)) == (points, ["5"])
