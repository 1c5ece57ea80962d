"""Abaqus and Nastran: where their nodes end up, their sets, and what is refused by name."""

import numpy as np
import pytest

from tests.formats.samples import FIXTURES, edited, facts, read_as, refused, set_measures

BRICK = """*Node
1, 0, 0, 0
2, 2, 0, 0
3, 2, 3, 0
4, 0, 3, 0
5, 0, 0, 5
6, 2, 0, 5
7, 2, 3, 5
8, 0, 3, 5
"""
SQUARE = """*Node
1, 0, 0
2, 2, 0
3, 2, 1
4, 0, 1
*Element, type=CPS4R, elset=all
1, 1, 2, 3, 4
"""


def box(mesh):
    return [mesh.points.min(axis=0).tolist(), mesh.points.max(axis=0).tolist()]


@pytest.mark.parametrize(
    ("kind", "nodes", "sides"),
    [
        ("C3D8R", "12345678", ["1234", "5678", "1265", "2376", "3487", "4158"]),
        ("F3D8", "12345678", ["1234", "5678", "1265", "2376", "3487", "4158"]),
        ("DC3D4", "1245", ["124", "125", "245", "145"]),
        ("C3D6", "124568", ["124", "568", "1265", "2486", "4158"]),
    ],
)
def test_sides_have_the_nodes_that_the_manual_gives_them(kind, nodes, sides, tmp_path):
    text = BRICK + f"*Element, type={kind}\n9, {', '.join(nodes)}\n"
    text += "".join(f"*Surface, name=side{i}\n9, S{i}\n" for i in range(1, len(sides) + 1))
    mesh = read_as(tmp_path, "a.inp", text)
    points = np.loadtxt(BRICK.splitlines()[1:], delimiter=",")[:, 1:]
    for i, side in enumerate(sides, 1):
        found = mesh.points[mesh.face_vertices.table(mesh.groups[f"side{i}"])[0]]
        assert sorted(found.tolist()) == sorted(points[[int(n) - 1 for n in side]].tolist())


def test_instances_are_translated_and_then_rotated_and_keep_their_sets_apart(tmp_path):
    text = f"""*Part, name=P\n{SQUARE}*End Part
*Part, name=Spare\n{SQUARE}*End Part
*Assembly, name=A
*Instance, name=Flat, part=P
*End Instance
*Instance, name=Upright, part=p
1, 0, 0
0, 0, 0, 0, 0, 1, 90
*End Instance
*Surface, name=skin
Flat.all
*Surface, name=top
Upright.1, S2
*End Assembly
"""
    mesh = read_as(tmp_path, "a.inp", text)
    assert box(mesh) == [[-1, 0], [2, 3]]
    regions = {"all": 4, "Flat": 2, "Flat.all": 2, "Upright": 2, "Upright.all": 2}
    assert set_measures(mesh) == (regions, {"skin": 6, "top": 1})
    assert mesh.points[mesh.face_vertices.table(mesh.groups["top"]), 1].min() == 3
    assert "no instance: 'Spare'" in mesh.repairs[0]


@pytest.mark.parametrize(("side", "warnings"), [("E3", 0), ("S3", 1)])
def test_the_side_of_a_shell_that_the_codes_number_differently(side, warnings, tmp_path):
    text = SQUARE.replace("CPS4R", "S4R") + f"*Surface, name=top\nall, {side}\n"
    mesh = read_as(tmp_path, "a.inp", text)
    assert mesh.points[mesh.face_vertices.table(mesh.groups["top"]), 1].min() == 1
    assert sum("CalculiX" in repair for repair in mesh.repairs) == warnings


def test_cylindrical_nodes_in_a_shifted_system(tmp_path):
    text = "*System\n5, 7, 0\n*Node, system=C\n1, 0, 0\n2, 2, 90\n3, 3, 180\n"
    mesh = read_as(tmp_path, "a.inp", text + "*Element, type=CPE3\n1, 1, 2, 3\n")
    assert box(mesh) == [[2, 7], [5, 9]]


def test_a_long_row_goes_on_and_data_may_be_in_other_files(tmp_path):
    (tmp_path / "sub").mkdir()
    (tmp_path / "sub" / "nodes.txt").write_text(BRICK.partition("\n")[2])
    (tmp_path / "cells.inp").write_text("*Element,\n type=C3D8\n1, 1, 2, 3, 4,\n5, 6, 7, 8\n")
    text = '*Node, input="sub\\nodes.txt"\n*Include, input=cells.inp\n'
    assert facts(read_as(tmp_path, "a.inp", text)) == pytest.approx((1, 30, 62))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("*Ngen\n1, 9\n", r"keyword '\*Ngen'"),
        ("*ELGEN, ELSET=a\n1, 2\n", "ELGEN"),
        ("*Node, system=S\n5, 1, 0, 0\n", "coordinate system"),
        ("*Element, type=U12\n2, 1, 2, 3\n", "type 'U12'"),
        ("*Element, type=F3D4\n2, 1, 2, 3, 4\n", "type 'F3D4'"),
        ("*Surface, name=s, combine=intersection\na, b\n", "derived surface"),
        ("*Elset, elset=s\nnone\n", "'none', which is no element set"),
        ("*Include, input=absent.inp\n", "absent.inp, is missing"),
        ("*Include, input=a.inp\n", "includes itself"),
    ],
)
def test_abaqus_that_could_change_the_cells_is_refused_by_name(text, message, tmp_path):
    refused(tmp_path, "a.inp", SQUARE + text, message)


def test_includes_cannot_multiply_without_bound(tmp_path):
    for i in range(12):
        (tmp_path / f"{i}.inp").write_text(f"*Include, input={i + 1}.inp\n" * 10)
    (tmp_path / "12.inp").write_text("** a remark\n" * 1000)
    refused(tmp_path, "a.inp", "*Include, input=0.inp\n", "unpack to over")


def test_nastran_systems_nest(tmp_path):
    # System 2 is cylindrical, about (10, 0). System 1 has its x axis along y.
    cards = """CORD2R,1,0,10.,0.,0.,10.,0.,1.
,10.,1.,0.
CORD2C,2,1,0.,0.,0.,0.,0.,1.
,1.,0.,0.
GRID,1,2,0.,0.,0.
GRID,2,2,2.,0.,0.
GRID,3,2,3.,90.,0.
CTRIA3,1,1,1,2,3
"""
    assert box(read_as(tmp_path, "a.bdf", cards)) == [[7, 0], [10, 2]]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("CTRIA3,3", "CHEXCZ,3", "card 'CHEXCZ'"),
        ("CORD2R", "CORD1R", "coordinate system 'CORD1R'"),
        ("CTRIA3,3,2,2,4,5", "=,*1,=,=,*1,*1", "statement"),
        ("CQUAD4", " " * 8 + "CQUAD4", "not in their columns"),
        ("ENDDATA", "BEGIN SUPER=2\nENDDATA", "BEGIN SUPER"),
    ],
)
def test_nastran_that_could_change_the_cells_is_refused_by_name(old, new, message, tmp_path):
    refused(tmp_path, "a.bdf", edited("mixed.bdf", old, new), message)


def test_elements_beside_the_cells_are_not_dropped_as_unused_points(tmp_path):
    text = (FIXTURES / "mixed.inp").read_text() + "*Node\n7, 9, 9\n*Element, type=B21\n4, 4, 7\n"
    assert "Warning: Left out 1 element" in read_as(tmp_path, "a.inp", text).repairs[0]
