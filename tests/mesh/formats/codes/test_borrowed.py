"""meshio reads a format only as far as it is right. The rest is refused with a way to convert."""

import meshio
import numpy as np
import pytest

from tests.mesh.formats.samples import FIXTURES, expected, facts, read_as, refused, set_measures
from wgcli.mesh.formats import read_mesh

POINTS = "1 0 0 0\n2 2 0 0\n3 0 3 0\n4 2 3 0\n"


@pytest.mark.parametrize("suffix", ["avs", "hmf", "h5m", "mdpa", "post", "dat", "wkt", "b8.ugrid"])
def test_what_meshio_writes_passes_its_audit(suffix, tmp_path):
    mesh = read_mesh(FIXTURES / "triangles.ele")
    cells = [("triangle", np.int32(mesh.cell_vertices.tolist()))]
    meshio.write_points_cells(
        tmp_path / f"a.{suffix}", np.pad(mesh.points, [(0, 0), (0, 1)]), cells
    )
    assert facts(read_mesh(tmp_path / f"a.{suffix}")) == expected("triangles")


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
