"""Abaqus and Nastran: what may be abbreviated, left out or set apart, and sets of nodes."""

import numpy as np
import pytest

from tests.cli.running import run_json
from tests.formats.codes.test_decks import BRICK, box
from tests.formats.samples import facts, read_as, refused, set_measures

# Four unit squares in a row, with the nodes 1 to 5 below and 6 to 10 above.
NODES = "*NODE\n" + "".join(f"{i + 1}, {i % 5}., {i // 5}.\n" for i in range(10))
LEFT = "*ELEMENT, TYPE=CPS4\n1, 1, 2, 7, 6\n2, 2, 3, 8, 7\n"
RIGHT = "3, 3, 4, 9, 8\n4, 4, 5, 10, 9\n"
STRIP = NODES + LEFT + RIGHT
STRIP_FACTS = (4, 4, 10)


def sets_of(folder, text):
    return set_measures(read_as(folder, "a.inp", text))


@pytest.mark.parametrize(
    "rest",
    [
        "*ELEM, TYPE=CPS4\n" + RIGHT,
        "* e l e, t = cps 4\n" + RIGHT,
        "*ELEMENT,\n** a remark\nTY=CPS4\n" + RIGHT,
        "*\n" + RIGHT,
        "3, 3, 4, 9, 8\n4, 4, 5, 1 0, 9\n,,,\n",
        "3, 3, 4, 9, 8, 77, 78,\n4, 4, 5, 10, 9, 79, 80,\n",
        "3, 3, 4,\n9, 8,\n4, 4, 5, 10, 9, 79\n",
        "3, 1, 5, 10, 6\n" + RIGHT,
        "*INC, INP=right.txt\n",
        "*ELEM, I=right.txt, TYPE=CPS4\n",
        RIGHT + "*NODE P, NSET=A\nU\n*ELEMENT OUT\nS\n*SURFACE I, NAME=A\n*PARAMETER\na = 1\n",
    ],
)
def test_abaqus_elements_in_any_spelling(rest, tmp_path):
    (tmp_path / "right.txt").write_text(RIGHT)
    assert facts(read_as(tmp_path, "a.inp", NODES + LEFT + rest)) == STRIP_FACTS


def test_a_wedge_may_list_its_optional_nodes_on_a_second_line(tmp_path):
    midpoints = ", ".join(map(str, range(11, 20)))
    rows = f"1, 1, 2, 4, 5, 6, 8, {midpoints},\n20, 21, 22\n2, 2, 3, 4, 6, 7, 8, {midpoints}\n"
    mesh = read_as(tmp_path, "a.inp", BRICK + "*Element, type=C3D15V\n" + rows)
    assert facts(mesh) == pytest.approx((2, 30, 62))


@pytest.mark.parametrize(
    "line", ["*ELSET, ELSET=STEEL, GEN", "*ELS, E=STEEL, G, INT", "*ELSET, ELSET=STEEL,\n GENER"]
)
def test_an_abbreviated_parameter_keeps_its_meaning(line, tmp_path):
    text = STRIP + f"{line}\n1, 3, 1\n*SURF, NA=BOTTOM, TY=EL\nSTEEL, S1\n"
    assert sets_of(tmp_path, text) == ({"STEEL": 3}, {"BOTTOM": 3})


def test_blanks_count_only_within_quotes(tmp_path):
    text = STRIP + '*ELSET, ELSET=MY SET\n1,2\n*ELSET, ELSET="MY  SET"\n3,\n'
    text += '*SURFACE, NAME=B\nMYSET, S 1\n*SURFACE, NAME=C\n"my  set", S1\n'
    assert sets_of(tmp_path, text) == ({"MY SET": 2, "MY  SET": 1}, {"B": 2, "C": 1})


@pytest.mark.parametrize(
    ("rows", "corners"),
    [
        (",,\n,,,,,1,90", [[-1, 0], [0, 4]]),
        (", 2.", [[0, 2], [4, 3]]),
        ("- 1., 1 E1", [[-1, 10], [3, 11]]),
    ],
)
def test_a_blank_field_of_an_instance_is_zero(rows, corners, tmp_path):
    text = f"*Part, n=P Q\n{STRIP}*End P\n*Ass, n=A\n*Inst, n=I, p=PQ\n{rows}\n*End I\n*End A\n"
    assert box(read_as(tmp_path, "a.inp", text)) == corners


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("*NGE\n1, 9\n", r"keyword '\*NGE'"),
        ("*EL, TYPE=CPS4\n", "may stand for element or elset"),
        ("*ELEMNT, TYPE=CPS4\n5, 1, 2, 7, 6\n", r"Write \*ELEMENT"),
        ("*ELSET, ELSET=A, IN\n1\n", "may stand for instance or internal"),
        ("*ELSET, ELSET=A, GENERATED\n1, 3\n", "parameter 'GENERATED'"),
        ("*ELEMENT, TYPE=COH2D4, OFFSET=5\n5, 1, 2\n", "parameter 'OFFSET'"),
        ("*NODE, SCALE=2\n11, 0, 0\n", "parameter 'SCALE'"),
        ("*NSET, NSET=A, SURFACE=B\n", "parameter 'SURFACE'"),
        ("*SURFACE, NAME=A, CROP\nB\n", "parameter 'CROP'"),
        ("*SURFACE, NAME=A, TYPE=FACE\n1, S1\n", "type 'FACE'"),
        ("*NSET, NSET=A\nB\n", "'b', which is no node set"),
        ("*PARAMETER\nw = 2\n*NODE\n11, <w>, 0\n", "Parameter '<w>'"),
        ("*ELEMENT, TYPE=CPS4\n5, 1, 2, 7,\n6, 2, 3, 8, 7\n", "element 5 do not add up"),
    ],
)
def test_abaqus_that_is_not_understood_is_refused_by_name(text, message, tmp_path):
    refused(tmp_path, "a.inp", STRIP + text, message)


@pytest.mark.parametrize(
    ("text", "groups"),
    [
        ("*Nset, nset=a\n1, 2, 3, 5\n", {"a": 2}),
        ("*Nset, nset=inner\n2, 7\n", {}),
        ("*Nset, nset=a, gen\n1, 6, 5\n*Nset, nset=b\nA, 2\n", {"a": 1, "b": 2}),
        ("*Node, nset=a\n5, 4, 0\n10, 4, 1\n", {"a": 1}),
        ("*Elset, elset=e\n1\n*Nset, nset=a, elset=e\n", {"a": 3}),
        ("*Surface, name=s, type=node\n1, 0.5\n2, 0.5\n", {"s": 1}),
        ("*Nset, nset=A\n1, 2\n*Surface, name=a\n1, S1\n", {"a": 1}),
        ("*Nset, nset=a\n1, 2, 3\n*Surface, name=a\n1, S1\n", {"a": 1, "nset:a": 2}),
    ],
)
def test_a_node_set_gives_the_boundary_faces_whose_vertices_it_holds(text, groups, tmp_path):
    assert sets_of(tmp_path, STRIP + text)[1] == groups


def test_sets_of_three_kinds_that_share_a_name_stay_apart(tmp_path):
    text = STRIP + "*Element, type=T2D2, elset=a\n5, 1, 6\n*Elset, elset=e\n1, 2\n"
    text += "*Surface, name=a\ne, S1\n*Nset, nset=a\n6, 7, 8, 9\n"
    assert sets_of(tmp_path, text)[1] == {"elset:a": 1, "surface:a": 2, "nset:a": 3}


def test_node_sets_of_instances(tmp_path):
    text = f"""*Part, name=P\n{STRIP}*Nset, nset=end\n1, 6\n*End Part
*Instance, name=A, part=P\n*End Instance
*Instance, name=B, part=P\n0, 5\n*End Instance
*Nset, nset=top, instance=B, generate\n6, 10
*Nset, nset=mixed\nA.end, B.1, B.2
"""
    assert sets_of(tmp_path, text)[1] == {"top": 4, "mixed": 2, "end": 2, "A.end": 1, "B.end": 1}


def test_a_node_set_on_warped_and_collapsed_faces(tmp_path):
    rows = "1, 1, 2, 4, 4, 5, 6, 8, 8\n2, 2, 3, 4, 4, 6, 7, 8, 8\n"
    text = BRICK.replace("*Node", "*Node, nset=skin").replace("7, 2, 3, 5", "7, 2.1, 3, 5")
    mesh = read_as(tmp_path, "a.inp", text + "*Element, type=C3D8\n" + rows)
    assert np.array_equal(mesh.groups["skin"], mesh.boundary_faces)
    assert not any("Left" in repair for repair in mesh.repairs)


def test_a_condition_on_a_node_set(tmp_path):
    """With u = 0 at x = 0 and no flux elsewhere, u = x (8 - x) / 2."""
    (tmp_path / "a.inp").write_text(STRIP + "*Nset, nset=left\n1, 6\n")
    config = "problem: {source: 1, boundary: [{on: not left, type: neumann}]}\nmethod: {k: 2}\n"
    (tmp_path / "a.yaml").write_text(config)
    found = run_json("solve", tmp_path / "a.inp", "--config", tmp_path / "a.yaml")
    assert found["integral"] == pytest.approx(64 / 3)


GRIDS = "GRID,1,,0.,0.,0.\nGRID,2,,1.,0.,0.\nGRID,3,,1.,1.,0.\nGRID,4,,0.,1.,0.\n"
TRIANGLES = "CTRIA3,7,,1,2,3\nCTRIA3,8,,1,3,4\n"


@pytest.mark.parametrize(
    ("cards", "regions", "groups"),
    [
        ("PSHELL,7,1,.1\nPSHELL,8,1,.1\n", ["7", "8"], []),
        ("CROD,9,,1,2\nCBAR,10,,2,3\nBAROR,,5\nCBEAM,11,6,3,4\n", ["7", "8"], ["5", "6", "9"]),
        ("PARAM,POST,0\nGRID,1,,0.,0.,0.\n", [], []),
    ],
)
def test_a_blank_property_has_its_default(cards, regions, groups, tmp_path):
    mesh = read_as(tmp_path, "a.bdf", GRIDS + TRIANGLES + cards)
    assert (sorted(mesh.regions), sorted(mesh.groups)) == (regions, groups)


SYSTEMS = """CORD2R         1       0      0.      0.      0.      0.      0.      1.+A
CORD2R         2       0      5.      0.      0.      5.      0.      1.+B
"""
MARKED = "+A            0.      1.      0.\n+B            6.      0.      0.\n"
IN_SYSTEM = "GRID,1,1,0.,0.,0.\nGRID,2,1,1.,0.,0.\nGRID,3,1,1.,2.,0.\nCTRIA3,1,1,1,2,3\n"


@pytest.mark.parametrize(
    "text",
    [
        SYSTEMS + IN_SYSTEM + MARKED,
        SYSTEMS + MARKED + IN_SYSTEM,
        MARKED + IN_SYSTEM + SYSTEMS,
        "CORD2R*,1,0,0.,0.,*1\n*2,0.,1.,0.\n" + IN_SYSTEM + "*1,0.,0.,0.,1.,*2\n",
        "CORD2R,1,0,0.,0.,0.,0.,0.,1.,+C\n+C,0.,1.\nSPC1,1,,,,,,,,+C\n+C,1\n" + IN_SYSTEM,
        "INCLUDE'systems.bdf'\n" + IN_SYSTEM,
    ],
)
def test_continuations_go_by_their_marks(text, tmp_path):
    """System 1 has its x axis along y."""
    (tmp_path / "systems.bdf").write_text(SYSTEMS + MARKED)
    assert box(read_as(tmp_path, "a.bdf", text)) == [[-2, 0], [0, 1]]


def test_a_signed_number_after_the_last_large_field_is_no_mark(tmp_path):
    text = GRIDS.replace("GRID,4,,0.,1.,0.", "GRID*,4,,0.,0.,-6.") + "CTETRA,1,1,1,2,3,4\n"
    assert facts(read_as(tmp_path, "a.bdf", text))[1] == pytest.approx(1)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (GRIDS + TRIANGLES + "=,*1,==\n=(3)\n", "replication statement"),
        (GRIDS + "GRID,*1,=,2.,==\n" + TRIANGLES, r"replication '\*1'"),
        (GRIDS + "GRID,5,,0.,\n1.,0.\n" + TRIANGLES, "statement '1.,0.'"),
        (GRIDS + TRIANGLES + "/,7\n", "statement '/,7'"),
        (SYSTEMS + IN_SYSTEM, "system 1 lacks its continuation"),
        (SYSTEMS.replace("+B", "+A") + IN_SYSTEM + MARKED, "its mark is used twice"),
    ],
)
def test_nastran_that_is_not_understood_is_refused_by_name(text, message, tmp_path):
    refused(tmp_path, "a.bdf", text, message)
