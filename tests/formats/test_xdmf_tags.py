"""Tags in XDMF, also in files of their own, as meshio, legacy DOLFIN and DOLFINx write them."""

import itertools
from pathlib import Path

import meshio
import numpy as np
import pytest

from tests.formats.samples import FIXTURES, set_measures
from wgcli import read_mesh
from wgcli.errors import MeshError

# The rectangle (0, 3) x (0, 2), cut along a diagonal.
POINTS = np.array([[0, 0], [3, 0], [3, 2], [0, 2]], float)
CELLS = [[0, 1, 2], [0, 2, 3]]
FACETS, TAGS = np.array([[3, 0], [0, 1], [2, 0]]), [1, 2, 15]
GROUPS = {"1": 2, "2": 3, "15": 13**0.5}
INCLUDE = '<xi:include xpointer="xpointer(/Xdmf/Domain/Grid/Geometry)"/>'
REFERENCE = '<Geometry Reference="XML">/Xdmf/Domain/Grid/Geometry</Geometry>'


@pytest.fixture(autouse=True)
def cells_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    by_meshio("cells.xdmf", POINTS, "triangle", CELLS, [1, 2])


def by_meshio(name, points, kind, elements, tags, form="XML"):
    mesh = meshio.Mesh(points, [(kind, np.array(elements))], cell_data={"name_to_read": [tags]})
    mesh.write(name, data_format=form)
    return name


def item(values):
    shape = " ".join(map(str, np.shape(values)))
    flat = np.array(values, object).ravel()
    return f'<DataItem Dimensions="{shape}">{" ".join(map(str, flat))}</DataItem>'


GEOMETRY = f'<Geometry GeometryType="XY">{item(POINTS)}</Geometry>'


def attribute(values, name="f", center="Cell"):
    return f'<Attribute Name="{name}" Center="{center}">{item(values)}</Attribute>'


def grid(kind, elements, *parts):
    topology = f'<Topology TopologyType="{kind}">{item(elements)}</Topology>' if kind else ""
    return f'<Grid Name="mesh">{topology}{"".join(parts)}</Grid>'


def by_hand(*grids):
    namespace = 'xmlns:xi="https://www.w3.org/2001/XInclude"'
    Path("a.xdmf").write_text(f"<Xdmf {namespace}><Domain>{''.join(grids)}</Domain></Xdmf>")
    return "a.xdmf"


MESH = grid("Triangle", CELLS, GEOMETRY)
ORDER = np.array([2, 0, 3, 1])
LAYOUTS = {
    "meshio": lambda: by_meshio("a.xdmf", POINTS, "line", FACETS, TAGS, "HDF"),
    "meshio, with other points": lambda: by_meshio(
        "a.xdmf", np.c_[POINTS[ORDER] + 1e-8, [0] * 4], "line", ORDER.argsort()[FACETS], TAGS
    ),
    "DOLFIN's MeshFunction": lambda: by_hand(
        grid(
            "PolyLine",
            [*FACETS, [1, 2], [2, 3]],
            GEOMETRY,
            attribute([*TAGS, 2**64 - 1, 2**32 - 1]),
        )
    ),
    "DOLFIN's MeshValueCollection": lambda: by_hand(
        MESH, grid("PolyLine", FACETS, REFERENCE, attribute(TAGS))
    ),
    "DOLFINx, with the mesh": lambda: by_hand(
        grid(
            "Triangle", ORDER.argsort()[CELLS], GEOMETRY.replace(item(POINTS), item(POINTS[ORDER]))
        ),
        grid("PolyLine", ORDER.argsort()[FACETS], INCLUDE, attribute(TAGS)),
    ),
    "DOLFINx, alone": lambda: by_hand(grid("PolyLine", FACETS, INCLUDE, attribute(TAGS))),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_file_of_facets_gives_the_groups(layout):
    regions, groups = set_measures(read_mesh("cells.xdmf", tags=LAYOUTS[layout]()))
    assert (regions, groups) == (pytest.approx({"1": 3, "2": 3}), pytest.approx(GROUPS))


def test_facets_and_cells_of_a_solid_from_two_files():
    points = np.array([[0, 0, 0], [2, 0, 0], [0, 3, 0], [0, 0, 1], [0, 0, -5]], float)
    by_meshio("cells.xdmf", points, "tetra", [[0, 1, 2, 3], [0, 2, 1, 4]], [0, 0])
    facets = by_meshio("f.xdmf", points, "triangle", [[3, 1, 0], [0, 1, 2]], [7, 8])
    cells = by_meshio("c.xdmf", points, "tetra", [[0, 1, 2, 4]], [7])
    regions, groups = set_measures(read_mesh("cells.xdmf", tags=[facets, Path(cells)]))
    assert (regions, groups) == (pytest.approx({"7": 5}), pytest.approx({"7": 1, "8": 3}))


def test_a_number_that_the_mesh_has_already_is_kept_apart():
    mesh = read_mesh("cells.xdmf", tags=by_meshio("more.xdmf", POINTS, "triangle", CELLS, [2, 3]))
    regions = {name: cells.tolist() for name, cells in mesh.regions.items()}
    assert regions == {"1": [0], "2": [1], "more:2": [0], "3": [1]}


@pytest.mark.parametrize(
    ("points", "facets", "tags", "message"),
    [
        (POINTS * 2, FACETS, TAGS, "not all cells or faces"),
        (POINTS, [[1, 3]], [1], "not all cells or faces"),
        (POINTS, FACETS, [0.5, 1, 2], "tags no cells or facets"),
    ],
)
def test_a_file_that_does_not_fit_is_refused(points, facets, tags, message):
    with pytest.raises(MeshError, match=f"cells.xdmf: its file of tags a.xdmf: .*{message}"):
        read_mesh("cells.xdmf", tags=by_meshio("a.xdmf", points, "line", facets, tags))


def test_a_format_with_no_files_of_tags_says_so():
    with pytest.raises(MeshError, match="only XDMF and DOLFIN XML take files of tags"):
        read_mesh(FIXTURES / "house.json", tags="cells.xdmf")


def test_dolfin_xml_takes_a_file_of_tags_of_any_name():
    values = "".join(f'<entity index="{i}" value="40"/>' for i in range(2))
    Path("t.xml").write_text(f'<dolfin><meshfunction dim="2">{values}</meshfunction></dolfin>')
    assert read_mesh(FIXTURES / "triangles-dolfin.xml", tags="t.xml").regions["40"].size == 2


def test_sets_of_cells_are_regions_and_those_of_faces_are_warned_of():
    sets = [f'<Set Name="{k}s" SetType="{k}">{item([1])}</Set>' for k in ("Cell", "Face", "Node")]
    mesh = read_mesh(by_hand(grid("Triangle", CELLS, GEOMETRY, *sets)))
    assert {name: cells.tolist() for name, cells in mesh.regions.items()} == {"Cells": [1]}
    assert [text.split(",")[0] for text in mesh.repairs] == ["Warning: Left out 'Faces'"]


def test_tags_of_a_grid_that_includes_the_first_ones_cells():
    mesh = read_mesh(by_hand(MESH, grid("", [], INCLUDE, attribute([4, 5]))))
    assert list(mesh.regions) == ["4", "5"]


SIX = f'<Geometry GeometryType="XY">{item(list(itertools.product(range(3), repeat=2)))}</Geometry>'


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (grid('Triangle" NodesPerElement="6', [[0, 6, 2, 3, 4, 1]], SIX), "NodesPerElement"),
        (grid('Triangle" Offset="1', [[1, 2, 4]], SIX), "BaseOffset"),
        (MESH.replace(item(POINTS), item(np.c_[POINTS, [0] * 4])), "geometry type 'xy'"),
        (MESH.replace('"4 2"', '"4 2" Major="Column"'), "by columns"),
        (grid("Triangle", CELLS, GEOMETRY, attribute([1, 2, 3])), "3 values for the 2 cells"),
        (f'<Grid GridType="Collection">{MESH}{INCLUDE}</Grid>', "grids from an xi:include"),
    ],
)
def test_what_would_be_misread_is_refused(text, message):
    with pytest.raises(MeshError, match=message):
        read_mesh(by_hand(text))
