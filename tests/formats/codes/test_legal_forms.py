"""What the descriptions of the text formats allow a file to run together, reorder or leave out."""

import pytest

from tests.formats.samples import edited, expected, facts, read_as, refused, set_measures

# Each mesh is the rectangle (0, 2) x (0, 1) in two triangles, unless it is a fixture.
RECTANGLE = (2, 2, 6)
CORNERS = ["0 0 0", "2 0 0", "2 1 0", "0 1 0"]
POINTS = "".join(f"{corner}\n" for corner in CORNERS)
MEDIT = f"MeshVersionFormatted 2\nDimension 2\nVertices\n4\n{POINTS}"
OBJ = "".join(f"v {corner}\n" for corner in CORNERS)
SU2_CELLS = "NELEM= 2\n5 0 1 2\n5 0 2 3\n"


@pytest.mark.parametrize(
    "text",
    [
        f"{MEDIT}Triangles 2 1 2 3 1 1 3 4 2 Edges 1 1 2 5 End".replace("\n", " "),
        f"{MEDIT}Triangles\n2\n1 2 3 1\n1 3 4 2\nCorners 1 1 Edges 1 1 2 5\nEnd",
        f"{MEDIT}Triangles 1 1 2 3 1\nEdges 1 1 2 5\nCorners 1 1 Triangles 1 1 3 4 2\nEnd",
        f"{MEDIT}Comments\n2\nEdges are marked\nEnd of the remarks\nEdges 1 1 2 5\n"
        'Geometry\n"a #1.geo"\nTriangles 2 1 2 3 1 1 3 4 2\n'
        "ReferenceStrings\n2\n6 1 steel\n6 2 air\nEnd",
    ],
)
def test_a_medit_keyword_stands_anywhere_but_in_free_text(text, tmp_path):
    assert set_measures(read_as(tmp_path, "a.mesh", text)) == ({"1": 1, "2": 1}, {"5": 2})


def test_mfem_ignores_line_breaks_and_escapes_quotes(tmp_path):
    text = edited("mixed-mfem.mesh", "4 5\n2 2 1 2 3\n", "4 5 2 2\n1 2 3 ")
    regions, _ = set_measures(read_as(tmp_path, "a.mesh", text.replace("left", r"3\" pipe")))
    assert regions == {'3" pipe': 1, "both halves": 2, "1": 1, "2": 1}


def test_netgens_material_0_is_its_material_1(tmp_path):
    text = "mesh3d\nvolumeelements\n1\n0 4 1 3 2 4\npoints\n4\n0 0 0\n1 0 0\n0 2 0\n0 0 3\n"
    mesh = read_as(tmp_path, "a.vol", f"{text}materials\n1\n1 steel\nendmesh")
    assert set_measures(mesh)[0] == pytest.approx({"steel": 1, "1": 1})


def su2_markers(*names):
    rows = [f"MARKER_TAG= {name}\nMARKER_ELEMS= 1\n3 {i} {i + 1}\n" for i, name in enumerate(names)]
    return f"NMARK= {len(names)}\n" + "".join(rows)


def test_su2_with_a_late_dimension_and_a_percent_sign_in_names(tmp_path):
    text = f"{SU2_CELLS}NDIME= 2%flat\nNPOIN= 4\n{POINTS}" + su2_markers("c5%a", "c5%b % the side")
    groups = {"c5%a": 2, "c5%b": 1, "1": 2, "2": 1}
    assert set_measures(read_as(tmp_path, "a.su2", text))[1] == groups


def test_su2_zones_go_by_their_numbers_and_keep_their_markers_apart(tmp_path):
    head = f"NDIME= 2\n{SU2_CELLS}NPOIN= 4\n"
    text = f"NZONE= 2\nIZONE= 2\n{head}{POINTS}{su2_markers('a')}"
    text += f"IZONE= 1\n{head}2 0\n5 0\n5 1\n2 1\n{su2_markers('b')}"
    regions, groups = set_measures(read_as(tmp_path, "a.su2", text))
    assert (regions["zone1"], regions["zone2"]) == (3, 2)
    assert groups == {"a": 2, "b": 3, "1": 2, "2": 3}


@pytest.mark.parametrize(
    "text",
    [
        f"OFF\n4\n2\n0\n{POINTS}3 0 1 2\n3 0 2 3\n",
        f"OFF\n4 2 0\n{' '.join(CORNERS)}\n3 0 1 2 1 0 0\n3 0 2 3 7\n",
        f"CNOFF\n4 2 0\n{' 0 0 1 1 1 1 1 '.join([*CORNERS, ''])}3 0 1 2 3 0 2 3\n",
        f"noff\n4 2 0\n{' 0 0 1 '.join([*CORNERS, ''])}3 0 1 2 3 0 2 3\n",
    ],
)
def test_line_breaks_in_off_matter_only_to_the_colours_of_polygons(text, tmp_path):
    assert facts(read_as(tmp_path, "a.off", text)) == pytest.approx(RECTANGLE)


@pytest.mark.parametrize(
    "names", [("Material #1", "Material #2"), ("a#1", "a#2"), ("soft clay", "hard clay")]
)
def test_an_obj_material_has_one_whole_name(names, tmp_path):
    text = f"{OBJ}usemtl {names[0]}\nf 1 2 3 #1\nusemtl {names[1]} # the lid\nfo 1 3 4\n"
    assert set_measures(read_as(tmp_path, "a.obj", text))[0] == dict.fromkeys(names, 1)


def test_a_comma_may_follow_each_number_of_triangle(tmp_path):
    (tmp_path / "a.node").write_text("4, 2, 0, 0\n1, 0, 0\n2, 2, 0\n3, 2, 1\n4, 0, 1\n")
    mesh = read_as(tmp_path, "a.ele", "2, 3, 0\n1, 1, 2, 3\n2, 1, 3, 4\n")
    assert facts(mesh) == pytest.approx(RECTANGLE)


def test_fvca6_materials_in_any_order(tmp_path):
    mesh = read_as(tmp_path, "a.msh", edited("house-fvca6.msh", "1 1\n2 2\n", "2 7\n1 5\n"))
    assert set_measures(mesh)[0] == pytest.approx({"5": 1, "7": 0.125})


def test_fvca6_has_as_many_cells_as_its_header_says(tmp_path):
    text = edited("house-fvca6.msh", "Volumes->faces 2", "Volumes->faces 9")
    assert facts(read_as(tmp_path, "a.msh", text)) == expected("house")


def test_neper_cells_go_by_their_ids(tmp_path):
    text = edited("strip.tess", "*group", "*id\n7 8 20\n*group")
    assert read_as(tmp_path, "a.tess", text).cell_labels.tolist() == [7, 8, 20]


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("strip.obj", "g right", "surf 0 1 0 1 1 2 6 5\ng right", "free-form surface"),
        ("strip.obj", "g right", "call more.obj\ng right", "included file"),
        ("strip.off", "3 6 3 4", "3 6 3 4\nOFF\n0 0 0", "several OFF objects"),
        ("strip.typ1", "quadrangles", "quads", "section 'quads'"),
        ("strip.tess", "2 standard", "100 1 standard poisson", "Neper 1"),
    ],
)
def test_what_may_hold_cells_is_refused_by_name(name, old, new, message, tmp_path):
    refused(tmp_path, name, edited(name, old, new), message)
