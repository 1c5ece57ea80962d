"""The forms that the text files of finite element and polytopal codes take."""

import gzip
import shutil

import pytest
import scipy.io

from tests.formats.samples import FIXTURES, edited, expected, facts, read_as, refused, set_measures
from wgcli.errors import MeshError
from wgcli.formats import read_mesh

ONE_SQUARE = "MFEM mesh v1.0\ndimension\n2\nelements\n1\n1 3 0 1 2 3\nboundary\n0\nvertices\n4\n"
NODES = "nodes\nFiniteElementSpace\nFiniteElementCollection: {}\nVDim: 2\nOrdering: {}\n"
X, Y = [0, 2, 2, 0, 1, 2, 1, 0, 1], [0, 0, 3, 3, -1, 1, 3, 1, 1]  # the lower edge is curved


@pytest.mark.parametrize("ordering", [0, 1])
def test_mfem_nodes_start_with_the_vertices(ordering, tmp_path):
    values = [f"{x} {y}" for x, y in zip(X, Y, strict=True)] if ordering else list(map(str, X + Y))
    head = ONE_SQUARE + NODES.format("H1_2D_P2", ordering)
    mesh = read_as(tmp_path, "a.mesh", head + "\n".join(values))
    assert facts(mesh) == (1, 6, 10)
    assert "high-order" in mesh.repairs[0]
    with pytest.raises(MeshError, match="exactly the nodes of degree 2"):
        read_as(tmp_path, "a.mesh", head + "\n".join(values[:-2]))


def test_the_cells_of_a_refined_mfem_mesh_are_its_leaves(tmp_path):
    rows = ["-1 1 3 1 1 2", "0 1 3 0 0 4 5 3", "0 2 3 0 4 1 2 5"]
    text = "\n".join(["MFEM NC mesh v1.0\ndimension\n2\nelements\n3", *rows, "boundary\n0"])
    text += (
        "\nvertex_parents\n2\n4 0 1\n5 2 3\ncoordinates\n4\n2\n0 0\n2 0\n4 1\n0 1\nmfem_mesh_end"
    )
    assert set_measures(read_as(tmp_path, "a.mesh", text))[0] == {"1": 1.5, "2": 1.5}


def test_netgens_newest_segments_count_their_names_from_0(tmp_path):
    old = "edgesegmentsgi2\n1\n1 0 6 1 -1 -1 1 0 1 0 1 1"
    text = edited("mixed.vol", old, "edgesegmentsgi3\n2\n6 1 -1 -1 0 1 0\n1 2 -1 -1 0 1 1")
    text = text.replace("1\n1 inlet", "2\n1 wall\n2 wall") + "geometry follows\n1 2 3\n"
    assert set_measures(read_as(tmp_path, "a.vol", text))[1] == {"wall": 2, "1": 1, "2": 1}


@pytest.mark.parametrize("keyword", ["QuadrilateralsQ2", "Quadrilaterals"])
def test_high_order_medit_under_either_keyword(keyword, tmp_path):
    vertices = "".join(f"{x} {y} 0\n" for x, y in zip(X, Y, strict=True))
    text = f"MeshVersionFormatted 2\nDimension 2\nVertices 9\n{vertices}"
    mesh = read_as(tmp_path, "a.mesh", text + f"{keyword} 1\n1 2 3 4 5 6 7 8 9 42\nEnd\n")
    assert set_measures(mesh)[0] == {"42": 6}


def test_quadratic_su2_cells(tmp_path):
    points = "".join(f"{x} {y}\n" for x, y in zip(X, Y, strict=True))
    mesh = read_as(
        tmp_path, "a.su2", f"NDIME= 2\nNELEM= 1\n28 0 1 2 3 4 5 6 7 8\nNPOIN= 9\n{points}"
    )
    assert facts(mesh) == (1, 6, 10)
    assert "high-order" in mesh.repairs[0]


def test_p_and_t_by_rows_and_without_subdomains(tmp_path):
    saved = scipy.io.loadmat(FIXTURES / "triangles-pet.mat")
    scipy.io.savemat(tmp_path / "a.mat", {"p": saved["p"].T, "t": saved["t"][:3].T})
    assert facts(read_mesh(tmp_path / "a.mat")) == expected("triangles")


def test_dolfin_tags_in_a_file_beside_the_mesh(tmp_path):
    values = "".join(f'<entity index="{i}" value="{3 + (i == 2)}"/>' for i in range(4))
    tags = f'<dolfin><mesh_function type="uint" dim="2" size="4">{values}</mesh_function></dolfin>'
    (tmp_path / "a_physical_region.xml").write_text(tags)
    text = (FIXTURES / "triangles-dolfin.xml").read_text()
    assert read_as(tmp_path, "a.xml", text).regions["4"].tolist() == [2]
    (tmp_path / "a_facet_region.xml").write_text(tags.replace('dim="2"', 'dim="1"'))
    refused(tmp_path, "a.xml", text, "a_facet_region.xml.*numbering only DOLFIN knows")


@pytest.mark.parametrize("source", ["house-foam", "house-foam-binary"])
@pytest.mark.parametrize("named", [".", "constant", "a.foam", "constant/polyMesh/owner.gz"])
def test_a_compressed_openfoam_case_by_any_of_its_names(source, named, tmp_path):
    folder = tmp_path / "constant" / "polyMesh"
    folder.mkdir(parents=True)
    (tmp_path / "a.foam").touch()
    for file in (FIXTURES / source).iterdir():
        (folder / f"{file.name}.gz").write_bytes(gzip.compress(file.read_bytes()))
    assert set_measures(read_mesh(tmp_path / named)) == set_measures(read_mesh(FIXTURES / source))


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("house-foam/boundary", "type wall;", '#include "more"', "directive '#include'"),
        ("house-foam/owner", "10\n(", "900000000000{0}(", "unpack to over"),
        ("house-foam/points", "9\n(", "900000000000\n(", "too little data"),
        ("house-foam/neighbour", "1\n(1)", "0\n()", "do not add up"),
        ("house-gedim/Cell2Ds.csv", "Marker;Active;", "", "the columns 'Id NumVertices"),
    ],
)
def test_refusal_names_the_file_in_the_folder(file, old, new, message, tmp_path):
    folder = shutil.copytree((FIXTURES / file).parent, tmp_path / file.partition("/")[0])
    (tmp_path / file).write_text(edited(file, old, new))
    with pytest.raises(MeshError, match=message):
        read_mesh(folder)


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("mixed.mesh", "End", "Polygons\n1\n1 2 3 4 0\nEnd", "Medit keyword 'polygons'"),
        ("mixed-mfem.mesh", "MFEM mesh v1.3", "MFEM NURBS mesh v1.0", "NURBS"),
        ("mixed-mfem.mesh", "mfem_mesh_end", "communication_groups\n", "communication_groups"),
        ("mixed.su2", "NMARK", "NBLOCK= 2\nNMARK", "SU2 keyword 'NBLOCK'"),
        ("mixed.su2", "= floor", "= SEND_RECEIVE", "partitioned mesh"),
        ("mixed.vol", "volumeelements", "polyelements", "Netgen section 'polyelements'"),
        ("triangles-dolfin.xml", '"triangle"', '"quadrilateral"', "type 'quadrilateral'"),
        ("strip-veamy.txt", "5 1 2 7", "1 5 1 2 7", "may be of a format that wgcli does not know"),
    ],
)
def test_what_is_not_understood_is_refused_by_name(name, old, new, message, tmp_path):
    refused(tmp_path, name, edited(name, old, new), message)


def test_a_periodic_mfem_mesh_is_refused(tmp_path):
    refused(tmp_path, "a.mesh", ONE_SQUARE + NODES.format("L2_T1_2D_P1", 1), "L2_T1_2D_P1")
