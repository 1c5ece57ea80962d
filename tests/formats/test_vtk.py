"""Files that VTK itself writes, and our own files as VTK reads them."""

import itertools

import numpy as np
import pytest
from vtkmodules import vtkCommonDataModel as model
from vtkmodules import vtkIOLegacy, vtkIOXML
from vtkmodules.util.numpy_support import numpy_to_vtk, vtk_to_numpy
from vtkmodules.vtkCommonCore import vtkBitArray, vtkIdList, vtkPoints, vtkStringArray

from tests.formats.samples import (
    FIXTURES,
    expected,
    facts,
    mesh_files,
    read_as,
    set_measures,
    vertex_sets,
)
from wgcli.drivers.steady import solve
from wgcli.equations.problem import Problem
from wgcli.errors import MeshError
from wgcli.formats import read_mesh, write_mesh
from wgcli.measure.error_integrals import measure_errors
from wgcli.mesh.families import Family
from wgcli.method import Method
from wgcli.report.solution_file import write_solution


def with_points(data, points):
    data.SetPoints(vtkPoints())
    data.GetPoints().SetData(numpy_to_vtk(np.asarray(points), deep=True))
    return data


def grid_of(points, cells, kind=model.vtkUnstructuredGrid):
    grid = with_points(kind(), points)
    grid.Allocate(len(cells))
    for code, row in cells:
        ids = vtkIdList()
        for point in row:
            ids.InsertNextId(point)
        grid.InsertNextCell(code, ids)
    return grid


def add_array(attributes, name, values):
    array = numpy_to_vtk(np.asarray(values), deep=True)
    array.SetName(name)
    attributes.AddArray(array)


def open_vtu(path):
    reader = vtkIOXML.vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(path))
    reader.Update()
    return reader.GetOutput()


def through(writer, data, path, **settings):
    writer.SetInputData(data)
    writer.SetFileName(str(path))
    for name, value in settings.items():
        getattr(writer, f"Set{name}")(value)
    assert writer.Write() == 1
    return read_mesh(path)


def as_legacy(data, folder):
    """The mesh from text and binary files of versions 4.2 and 5.1."""
    for version, kind in itertools.product((42, 51), (1, 2)):
        writer = getattr(vtkIOLegacy, data.GetClassName() + "Writer")()
        yield through(writer, data, folder / "a.vtk", FileVersion=version, FileType=kind)


def in_all_formats(data, folder):
    writer = getattr(vtkIOXML, data.GetClassName().replace("vtk", "vtkXML") + "Writer")()
    return [through(writer, data, folder / "a.xml"), *as_legacy(data, folder)]


@pytest.mark.parametrize("compressor", range(4))
@pytest.mark.parametrize(("mode", "encoded"), [(0, 0), (1, 0), (2, 0), (2, 1)])
def test_every_xml_encoding(compressor, mode, encoded, tmp_path):
    mesh = Family("dented", 3).generate(2)
    write_mesh(mesh, tmp_path / "ours.vtu")
    grid = open_vtu(tmp_path / "ours.vtu")
    add_array(grid.GetCellData(), "MaterialID", np.int16(np.arange(16) // 12))
    for order, bits, block in itertools.product((0, 1), (32, 64), (64, 32768)):
        settings = {"ByteOrder": order, "HeaderType": bits, "IdType": bits, "BlockSize": block}
        settings |= {"CompressorType": compressor, "DataMode": mode, "EncodeAppendedData": encoded}
        writer = vtkIOXML.vtkXMLUnstructuredGridWriter()
        found = through(writer, grid, tmp_path / "a.vtu", **settings)
        assert vertex_sets(found) == vertex_sets(mesh)
        assert found.regions["1"].tolist() == [12, 13, 14, 15]


def test_damaged_lz4_data_is_refused(tmp_path):
    data = bytearray((FIXTURES / "house-lz4-raw.vtu").read_bytes())
    start = data.index(b"_", data.index(b"<AppendedData")) + 1
    start += 32 if b'header_type="UInt64"' in data else 16
    data[start : start + 8] = b"\xff" * 8
    with pytest.raises(MeshError, match="lz4 data cannot be unpacked"):
        read_as(tmp_path, "a.vtu", bytes(data))


# By the measure of their reference cells.
SHAPES = {
    1: "Line QuadraticEdge CubicLine Pixel Quad QuadraticQuad BiQuadraticQuad QuadraticLinearQuad "
    "Voxel Hexahedron QuadraticHexahedron TriQuadraticHexahedron BiQuadraticQuadraticHexahedron",
    1 / 2: "Triangle QuadraticTriangle BiQuadraticTriangle Wedge QuadraticWedge "
    "QuadraticLinearWedge BiQuadraticQuadraticWedge",
    1 / 3: "Pyramid QuadraticPyramid",
    1 / 6: "Tetra QuadraticTetra",
    None: "PentagonalPrism HexagonalPrism",
}


@pytest.mark.parametrize(
    ("name", "measure"), [(name, size) for size, names in SHAPES.items() for name in names.split()]
)
def test_every_cell_type_with_fixed_points(name, measure, tmp_path):
    cell = getattr(model, f"vtk{name}")()
    points = np.reshape(cell.GetParametricCoords(), (-1, 3))
    if name == "CubicLine":  # its reference cell is (-1, 1)
        points = points / 2
    if measure is None:
        x, y, _ = points[: len(points) // 2].T
        measure = abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2
    for mesh in in_all_formats(
        grid_of(points, [(cell.GetCellType(), range(len(points)))]), tmp_path
    ):
        assert mesh.dim == cell.GetCellDimension()
        assert mesh.cell_measures == pytest.approx([measure], rel=1e-5)
        assert any("high-order" in note for note in mesh.repairs) != bool(cell.IsLinear())


LADDER = [[x, y, 0.0] for x in range(4) for y in (0, 1)]
CUBES = [[x, y, z + 0.0] for x in range(3) for y in (0, 1) for z in (0, 1)]


@pytest.mark.parametrize(
    ("points", "cells", "known"),
    [
        (LADDER, [(0, []), (1, [0]), (2, [1, 2]), (6, range(8)), (4, [0, 2, 4])], (6, 3, 8)),
        (LADDER, [(6, [0, 1, 2, 3, 3, 2, 2, 3, 4, 5]), (7, [4, 6, 7, 5])], (5, 3, 8)),
        (LADDER, [(4, [0, 2, 4]), (3, [4, 6])], (3, 3, 2)),
        (LADDER, [(36, [0, 4, 5, 1, 2, 6, 3, 7])], (1, 2, 6)),
        (LADDER, [(69, [0, 4, 5, 2, 6, 3]), (76, [0, 5, 1])], (2, 2, 6)),
        (CUBES, [(41, [5, 0, 3, 6, 1, 2, 7, 4]), (11, range(4, 12))], (2, 2, 10)),
        (CUBES, [(12, [0, 4, 6, 6, 1, 5, 7, 7])], (1, 0.5, 3 + 2**0.5)),
    ],
)
def test_cell_types_with_any_number_of_points(points, cells, known, tmp_path):
    for mesh in in_all_formats(grid_of(points, cells), tmp_path):
        assert facts(mesh) == pytest.approx(known)


def test_polyhedra_in_legacy_files(tmp_path):
    for mesh in as_legacy(open_vtu(FIXTURES / "house.vtu"), tmp_path):
        assert facts(mesh) == expected("house")


def test_tags_are_found_behind_any_other_data(tmp_path):
    cells = [(1, [0]), (3, [0, 1]), (9, [0, 2, 3, 1]), (6, range(2, 8))]
    for kind in (model.vtkUnstructuredGrid, model.vtkPolyData):
        data = grid_of(LADDER, cells, kind)
        add_array(data.GetFieldData(), "time", [0.5])
        add_array(data.GetPointData(), "region", np.arange(8))
        add_array(data.GetPointData(), "2d flow", np.ones((8, 3)))
        data.GetPointData().SetActiveVectors("2d flow")
        data.GetPoints().GetData().GetRange(-1)  # makes the writer add METADATA
        words, bits = vtkStringArray(), vtkBitArray()
        for word in ("a b", "", "x" * 70, "c"):
            words.InsertNextValue(word)
            bits.InsertNextValue(1)
        for name, array in (("words", words), ("bits", bits)):
            array.SetName(name)
            data.GetCellData().AddArray(array)
        add_array(data.GetCellData(), "colour", np.ones((4, 3), np.uint8))
        data.GetCellData().SetActiveScalars("colour")
        add_array(data.GetCellData(), "material id", [9, 5, 1, 2])
        for mesh in in_all_formats(data, tmp_path):
            assert set_measures(mesh) == ({"1": 1, "2": 2}, {"5": 1})
            assert mesh.cell_labels.tolist() == [2, 3, 3, 3, 3]


@pytest.mark.parametrize(
    ("counts", "known"), [((3, 1, 1), (2, 1, 2)), ((3, 4, 1), (6, 3, 8)), ((3, 4, 2), (6, 6, 22))]
)
def test_structured_grids(counts, known, tmp_path):
    image, rectilinear = model.vtkStructuredPoints(), model.vtkRectilinearGrid()
    image.SetSpacing(0.5, 1, 2)
    for axis, count, step in zip("XYZ", counts, (0.5, 1.0, 2.0), strict=True):
        getattr(rectilinear, f"Set{axis}Coordinates")(numpy_to_vtk(step * np.arange(count), True))
    points = [(i / 2, j, 2 * k) for k, j, i in np.ndindex(counts[::-1])]
    for grid in (image, rectilinear, with_points(model.vtkStructuredGrid(), points)):
        grid.SetDimensions(counts)
        for mesh in as_legacy(grid, tmp_path):
            assert facts(mesh) == pytest.approx(known)


def test_pieces_are_joined(tmp_path):
    pieces = []
    for i in range(2):
        grid = grid_of(LADDER[2 * i : 2 * i + 4], [(8, [0, 2, 1, 3])])
        add_array(grid.GetCellData(), "region", [i + 1])
        through(vtkIOXML.vtkXMLUnstructuredGridWriter(), grid, tmp_path / f"{i}.vtu", DataMode=0)
        head, rest = (tmp_path / f"{i}.vtu").read_text().split("<UnstructuredGrid>")
        pieces.append(rest.partition("</UnstructuredGrid>")[0])
    index = '<Piece Source="0.vtu"/><Piece Source="1.vtu"/>'
    texts = {
        "a.vtu": f"{head}<UnstructuredGrid>{''.join(pieces)}</UnstructuredGrid></VTKFile>",
        "a.pvtu": '<VTKFile type="PUnstructuredGrid">'
        f"<PUnstructuredGrid>{index}</PUnstructuredGrid></VTKFile>",
    }
    for name, text in texts.items():
        mesh = read_as(tmp_path, name, text)
        assert facts(mesh) == pytest.approx((2, 2, 6))
        assert set_measures(mesh)[0] == {"1": 1, "2": 1}
    assert [file.name for file in mesh_files(tmp_path / "a.pvtu")] == ["a.pvtu", "0.vtu", "1.vtu"]


def cell_points(grid, cell):
    ids = grid.GetCell(cell).GetPointIds()
    return [ids.GetId(i) for i in range(ids.GetNumberOfIds())]


def signed_measure(cell):
    """By the divergence theorem, so it is right only if the faces are closed and outward."""
    points = vtk_to_numpy(cell.GetPoints().GetData())
    if cell.GetCellDimension() == 1:
        return abs(points[1, 0] - points[0, 0])
    if cell.GetCellDimension() == 2:
        return np.cross(points, np.roll(points, -1, axis=0))[:, 2].sum() / 2
    volume = 0
    for face in range(cell.GetNumberOfFaces()):
        points = vtk_to_numpy(cell.GetFace(face).GetPoints().GetData())
        volume += np.cross(points, np.roll(points, -1, axis=0)).sum(axis=0) @ points[0] / 6
    return volume


MESHES = [("box", 1), ("simplex", 2), ("zigzag", 2), ("simplex", 3), ("box", 3), ("voronoi", 3)]


@pytest.mark.parametrize(("family", "dim"), MESHES)
def test_vtk_finds_our_cells_in_order_with_their_measures(family, dim, tmp_path):
    mesh = Family(family, dim).generate(2)
    write_mesh(mesh, tmp_path / "a.vtu")
    grid = open_vtu(tmp_path / "a.vtu")
    measures = [signed_measure(grid.GetCell(i)) for i in range(grid.GetNumberOfCells())]
    assert measures == pytest.approx(mesh.cell_measures)


def solved(mesh, exact, method, path):
    solution = solve(mesh, Problem(exact=exact).on(mesh), method)
    errors = measure_errors(solution, ("l2",))
    write_solution(solution, path, errors)
    grid = open_vtu(path)
    point_data, cell_data = (
        {
            data.GetArrayName(i): vtk_to_numpy(data.GetArray(i))
            for i in range(data.GetNumberOfArrays())
        }
        for data in (grid.GetPointData(), grid.GetCellData())
    )
    return solution, errors, grid, point_data, cell_data


@pytest.mark.parametrize(("family", "dim"), MESHES)
def test_solution_file_holds_a_polynomial_and_its_gradient(family, dim, tmp_path):
    exact = " + ".join(["1", "x^2", "2*y", "3*z"][: dim + 1])
    mesh = Family(family, dim).generate(2)
    _, _, grid, point_data, _ = solved(mesh, exact, Method(k=2), tmp_path / "u.vtu")
    x, y, z = vtk_to_numpy(grid.GetPoints().GetData()).T
    gradient = np.column_stack([2 * x, 2 + 0 * y, 3 + 0 * z]) * (np.arange(3) < dim)
    for name in ("u", "exact"):
        np.testing.assert_allclose(point_data[name], 1 + x**2 + 2 * y + 3 * z, atol=1e-9)
    np.testing.assert_allclose(point_data["weak_gradient"], gradient, atol=1e-7)


@pytest.mark.parametrize(("family", "dim"), [("voronoi", 2), ("dented", 3)])
def test_each_value_is_on_its_own_cell(family, dim, tmp_path):
    mesh = Family(family, dim).generate(5 - dim)
    solution, errors, grid, point_data, cell_data = solved(
        mesh, "exp(2*x + y)", Method(k=1), tmp_path / "u.vtu"
    )
    points = vtk_to_numpy(grid.GetPoints().GetData())[:, :dim]
    owners = cell_data["cell"]
    copies = [
        sorted({point for part in np.flatnonzero(owners == i) for point in cell_points(grid, part)})
        for i in range(mesh.n_cells)
    ]
    assert sorted(itertools.chain(*copies)) == list(range(len(points)))
    assert [np.unique(points[own], axis=0).tolist() for own in copies] == vertex_sets(mesh)
    for cell, own in enumerate(copies):
        values = solution.values(points[own].T[:, None], np.array([cell]))[0]
        assert point_data["u"][own] == pytest.approx(values)
    exact = np.exp(2 * points[:, 0] + points[:, 1])
    assert point_data["error"] == pytest.approx(exact - point_data["u"])
    assert cell_data["r"].tolist() == solution.r[owners].tolist()
    assert cell_data["error"].tolist() == errors.cell_l2[owners].tolist()
    once = np.unique(owners, return_index=True)[1]
    assert np.linalg.norm(cell_data["error"][once]) == pytest.approx(errors.values["l2"])


def test_a_vertex_where_the_formula_has_no_value_is_sampled_from_inside(tmp_path):
    mesh = Family("box", 2).generate(2)
    _, _, grid, point_data, _ = solved(mesh, "r^2*log(r)", Method(k=1), tmp_path / "u.vtu")
    r = np.linalg.norm(vtk_to_numpy(grid.GetPoints().GetData()), axis=1)
    np.testing.assert_allclose(point_data["exact"], r**2 * np.log(r + (r == 0)), atol=1e-5)
