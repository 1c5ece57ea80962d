"""Legal files that are written otherwise than most: each is read as its format describes."""

import numpy as np
import pytest

from tests.formats import test_xdmf_tags as xdmf
from tests.formats.codes import test_matlab as matlab
from tests.formats.codes.test_deck_syntax import STRIP, STRIP_FACTS, sets_of
from tests.formats.codes.test_decks import BRICK
from tests.formats.codes.test_openfoam import slab
from tests.formats.codes.test_set_names import BOX, TRIANGLES, exodus
from tests.formats.codes.test_set_names import STRIP as RECTANGLES
from tests.formats.samples import facts, read_as, set_measures
from wgcli.errors import MeshError
from wgcli.formats import read_mesh


@pytest.mark.parametrize("keyword", ["*NOD", "* node", "*N O D E, NS=A"])
def test_an_abaqus_deck_with_no_suffix_is_told_by_an_abbreviation(keyword, tmp_path):
    text = STRIP.replace("*NODE", keyword).replace("*ELEMENT", "*ELEM")
    assert facts(read_as(tmp_path, "deck", text)) == STRIP_FACTS


def test_an_abaqus_deck_may_close_with_end(tmp_path):
    assert facts(read_as(tmp_path, "a.inp", STRIP + "*END\n")) == STRIP_FACTS


def test_a_number_in_quotes_is_an_abaqus_set_and_no_label(tmp_path):
    text = STRIP + '*ELSET, ELSET="2"\n3, 4\n*ELSET, ELSET=A\n"2", +1\n*SURFACE, NAME=B\n"2", S1\n'
    assert sets_of(tmp_path, text) == ({"2": 2, "A": 3}, {"B": 2})


def test_a_shell_on_a_solid_is_a_face_of_a_surface_that_names_no_side(tmp_path):
    text = BRICK + "*Element, type=C3D8\n1, 1, 2, 3, 4, 5, 6, 7, 8\n"
    text += "*Element, type=S4\n2, 1, 2, 3, 4\n*Surface, name=caps\n2,\n1, S2\n"
    assert sets_of(tmp_path, text)[1] == pytest.approx({"caps": 12})


@pytest.mark.parametrize(
    "card",
    [
        "CHEXA   1       1       1       2       3       4       5       6        A",
        "CHEXA,1,1,1,2,3,4,5,6,+A,",
    ],
)
def test_a_nastran_mark_may_start_with_a_blank_or_end_in_a_comma(card, tmp_path):
    grids = "".join(f"GRID,{i},,{x}.,{y}.,{z}\n" for i, (x, y, z) in enumerate(BOX, 1))
    mesh = read_as(tmp_path, "a.bdf", f"{card}\n{grids}+A,7,8\n")
    assert facts(mesh) == pytest.approx((1, 30, 62))


def test_a_semicolon_may_follow_an_openfoam_patch(tmp_path):
    path = slab(tmp_path) / "boundary"
    path.write_bytes(path.read_bytes().replace(b"2;}", b"2;};").replace(b"4;}", b"4;};"))
    assert sorted(read_mesh(path.parent).groups) == ["caps", "ends", "sides"]


@pytest.mark.parametrize("line", [("BAR2", [[2, 3]]), ("SHELL3", [[2, 3, 7]])])
def test_side_1_of_an_exodus_line_in_2d_is_all_of_it(line, tmp_path):
    points = np.array([*RECTANGLES, [2, 0, 0]])[:, :2]
    mesh = exodus(tmp_path, points, [*TRIANGLES, line], [[(5, 1), (1, 1)]])
    assert set_measures(mesh) == (pytest.approx({"1": 3}), pytest.approx({"1": 3, "2": 2}))


def test_side_1_alone_is_the_face_of_a_triangle_whose_first_edge_is_on_the_boundary(tmp_path):
    mesh = exodus(tmp_path, RECTANGLES, TRIANGLES, [[(3, 1)]])
    assert set_measures(mesh) == (pytest.approx({"1": 3, "sideset:1": 1}), {})
    mesh = exodus(tmp_path, BOX, [("TETRA", [[1, 2, 4, 5]]), ("TRI3", [[1, 2, 4]])], [[(2, 1)]])
    assert set_measures(mesh)[1] == pytest.approx({"1": 3, "2": 3})


def squares(nx, ny):
    node = np.array([[i, j] for j in range(ny + 1) for i in range(nx + 1)], float)
    first = [j * (nx + 1) + i + 1 for j in range(ny) for i in range(nx)]
    return node, np.add.outer(first, [0, 1, nx + 2, nx + 1])


@pytest.mark.parametrize(("nx", "ny"), [(3, 1), (2, 2), (11, 10)])
def test_matlab_squares_that_are_laid_out_unlike_their_points(nx, ny, tmp_path):
    node, elem = squares(nx, ny)
    mesh = matlab.read(tmp_path, {"node": node.T, "elem": elem})
    assert facts(mesh) == pytest.approx((nx * ny, nx * ny, 2 * (nx + ny)))
    assert "Took each row of 'elem' for a cell." in mesh.repairs


def test_a_matlab_subdomain_may_have_the_number_of_a_vertex(tmp_path):
    mesh = matlab.read(tmp_path, matlab.PET | {"t": np.vstack([matlab.ELEM.T, [1, 2, 3, 4]])})
    assert set_measures(mesh)[0] == pytest.approx(dict.fromkeys("1234", 0.25))


def test_a_pressure_and_a_time_are_no_second_matlab_mesh(tmp_path):
    results = {"p": np.ones((5, 3)), "t": np.linspace(0, 1, 3)}
    mesh = matlab.read(tmp_path, {"results": results} | results | matlab.FINE)
    assert facts(mesh) == pytest.approx((4, 1, 4))
    with pytest.raises(MeshError, match="in 't'"):
        matlab.read(tmp_path, results)


def test_an_xdmf_set_named_2_is_not_the_tag_2(tmp_path):
    named = f'<Set Name="2" SetType="Cell">{xdmf.item([0])}</Set>'
    grid = xdmf.grid("Triangle", xdmf.CELLS, xdmf.GEOMETRY, xdmf.attribute([1, 2]), named)
    mesh = read_as(tmp_path, "a.xdmf", f"<Xdmf><Domain>{grid}</Domain></Xdmf>")
    regions = {name: cells.tolist() for name, cells in mesh.regions.items()}
    assert regions == {"1": [0], "number:2": [1], "name:2": [0]}


def test_two_dolfin_files_of_tags_have_numbers_of_their_own(tmp_path):
    for name, facet in (("inlet", 2), ("outlet", 0)):
        value = f'<value cell_index="0" local_entity="{facet}" value="1"/>'
        table = f'<mesh_value_collection dim="1">{value}</mesh_value_collection>'
        (tmp_path / f"{name}.xml").write_text(f"<dolfin>{table}</dolfin>")
    text = """<dolfin><mesh celltype="triangle" dim="2"><vertices><vertex index="0" x="0" y="0"/>
        <vertex index="1" x="3" y="0"/><vertex index="2" x="0" y="4"/></vertices>
        <cells><triangle index="0" v0="0" v1="1" v2="2"/></cells></mesh></dolfin>"""
    mesh = read_as(tmp_path, "a.xml", text, tags=[tmp_path / "inlet.xml", tmp_path / "outlet.xml"])
    assert set_measures(mesh)[1] == pytest.approx({"inlet:1": 3, "outlet:1": 5})
