"""What VTK finds in a solution file, and what is left of our files after VTK's filters."""

import re
from dataclasses import replace

import meshio
import numpy as np
import pytest
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonDataModel import vtkPlane, vtkPolyData
from vtkmodules.vtkCommonTransforms import vtkTransform
from vtkmodules.vtkFiltersCore import vtkAppendFilter, vtkExtractCells, vtkProbeFilter, vtkThreshold
from vtkmodules.vtkFiltersGeneral import (
    vtkClipDataSet,
    vtkTableBasedClipDataSet,
    vtkTransformFilter,
)
from vtkmodules.vtkFiltersParallel import vtkIntegrateAttributes
from vtkmodules.vtkIOHDF import vtkHDFWriter
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridWriter

from tests.formats.samples import repairs, set_measures, vertex_sets
from tests.formats.test_vtk import in_all_formats, open_vtu, through, with_points
from wgcli.drivers.steady import solve
from wgcli.equations.problem import Problem
from wgcli.formats import read_mesh, write_mesh
from wgcli.formats.writers import vtu_writer
from wgcli.mesh.families import FAMILIES, Family
from wgcli.method import Method
from wgcli.report.solution_file import write_solution

EVERY_FAMILY = [(name, dim) for name in FAMILIES for dim in (2, 3) if (name, dim) != ("dented", 2)]


def run(kind, *inputs, **settings):
    step = kind()
    for data in inputs:
        step.AddInputDataObject(data)
    for name, value in settings.items():
        getattr(step, f"Set{name}")(value)
    step.Update()
    return step.GetOutput()


def written(mesh, k, path):
    exact = "*".join(f"sin(pi*{x})" for x in "xyz"[: mesh.dim])
    solution = solve(mesh, Problem(exact=exact).on(mesh), Method(k=k))
    write_solution(solution, path)
    return solution, open_vtu(path)


def integrated(grid, dim):
    total = run(vtkIntegrateAttributes, grid)
    measure = total.GetCellData().GetArray(["Length", "Area", "Volume"][dim - 1])
    return measure.GetValue(0), total.GetPointData().GetArray("u").GetValue(0)


@pytest.mark.parametrize("k", [1, 2])
@pytest.mark.parametrize(("family", "dim"), [("box", 1), *EVERY_FAMILY])
def test_vtk_finds_the_measure_and_the_integral(family, dim, k, tmp_path):
    mesh = Family(family, dim).generate(4 if dim < 3 else 2)
    solution, grid = written(mesh, k, tmp_path / "u.vtu")
    measure, integral = integrated(grid, dim)
    assert measure == pytest.approx(1, rel=1e-10)
    # VTK is linear between the nodes, at a distance s = h/12. That errs by at most d (π s)² / 8.
    tolerance = 1e-12 if k == 1 else dim * (np.pi * mesh.h / 12) ** 2 / 8
    assert integral == pytest.approx(solution.integral, rel=tolerance)
    owners = np.concatenate(meshio.read(tmp_path / "u.vtu").cell_data["cell"])
    assert np.unique(owners).tolist() == list(range(mesh.n_cells))


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("degree", [2, 3, 5, 12])
def test_lagrange_nodes_are_where_vtk_expects_them(dim, degree, monkeypatch, tmp_path):
    monkeypatch.setattr(vtu_writer, "_MOST_STEPS", degree)
    _, grid = written(Family("simplex", dim).generate(1), 2, tmp_path / "u.vtu")
    cell = grid.GetCell(0)
    nodes = vtk_to_numpy(cell.GetPoints().GetData())
    local = np.reshape(cell.GetParametricCoords(), (-1, 3))[:, :dim]
    assert cell.GetOrder() == degree
    np.testing.assert_allclose(
        nodes, nodes[0] + local @ (nodes[1 : dim + 1] - nodes[0]), atol=1e-14
    )


@pytest.mark.parametrize(("k", "tolerance"), [(1, 1e-12), (3, 1e-6)])
def test_vtk_finds_u0_between_the_points_of_non_convex_cells(k, tolerance, tmp_path):
    solution, grid = written(Family("zigzag", 2).generate(2), k, tmp_path / "u.vtu")
    x = np.random.default_rng(0).random((50, 3)) * [1, 1, 0]
    probed = run(
        vtkProbeFilter,
        with_points(vtkPolyData(), x),
        SourceData=grid,
        ComputeTolerance=0,
        Tolerance=1e-9,
    )
    found = vtk_to_numpy(probed.GetPointData().GetArray("u"))
    np.testing.assert_allclose(found, solution.probe(x[:, :2]), atol=tolerance)


def test_convex_cells_stay_whole_for_a_linear_solution(tmp_path):
    for mesh in (Family("voronoi", 2).generate(3), Family("box", 3).generate(2)):
        assert written(mesh, 1, tmp_path / "u.vtu")[1].GetNumberOfCells() == mesh.n_cells


def sided(family, dim):
    """The unit box with the region x < 1/2, and groups at x = 0, at x = 1 and on the rest."""
    mesh = Family(family, dim).generate(4 if dim < 3 else 2)
    faces = mesh.boundary_faces
    x = np.array([mesh.points[mesh.face_vertices[face], 0].mean() for face in faces])
    groups = {"in let": faces[x == 0], "outlet": faces[x == 1], "walls": faces[x % 1 > 0]}
    left = [
        i for i, row in enumerate(mesh.cell_vertices.tolist()) if mesh.points[row, 0].max() <= 0.5
    ]
    groups = {name: faces for name, faces in groups.items() if len(faces)}
    return replace(mesh, groups=groups, regions={"left": np.array(left)})


def as_grid(mesh, folder, numbered=True):
    """Without the numbers of its points it is a file as version 0.2.0 wrote it."""
    write_mesh(mesh, folder / "m.vtu")
    grid = open_vtu(folder / "m.vtu")
    if not numbered:
        grid.GetPointData().RemoveArray("point_number")
    return grid


def saved(grid, folder):
    return through(vtkXMLUnstructuredGridWriter(), grid, folder / "a.vtu")


def part(grid, value):
    """The cells in the region if the value is 1, and the others if it is 0."""
    step = vtkThreshold()
    step.SetInputArrayToProcess(0, 0, 0, 1, "region:left")
    return run(lambda: step, grid, LowerThreshold=value, UpperThreshold=value)


def moved(grid, shift):
    transform = vtkTransform()
    transform.Translate(shift, 0, 0)
    return run(vtkTransformFilter, grid, Transform=transform)


def group_places(mesh):
    """The least and the greatest x of each group, and its measure."""
    x = {name: mesh.points[mesh.face_vertices.take(f).values, 0] for name, f in mesh.groups.items()}
    sizes = set_measures(mesh)[1]
    return {name: (x[name].min(), x[name].max(), round(sizes[name], 9)) for name in x}


SIDED = [("box", 1), ("simplex", 2), ("zigzag", 2), ("box", 3), ("dented", 3)]


@pytest.mark.parametrize("k", [1, 2])
@pytest.mark.parametrize(("family", "dim"), SIDED)
def test_a_solution_file_is_read_as_its_mesh(family, dim, k, tmp_path):
    mesh = sided(family, dim)
    _, grid = written(mesh, k, tmp_path / "u.vtu")
    found = read_mesh(tmp_path / "u.vtu")
    assert (vertex_sets(found), found.n_faces) == (vertex_sets(mesh), mesh.n_faces)
    assert (group_places(found), repairs(found)) == (group_places(mesh), [])
    half = saved(part(grid, 1), tmp_path)
    assert half.cell_measures.sum() == pytest.approx(0.5)
    is_cut = half.n_cells > len(mesh.regions["left"])
    assert any("parts of one cell" in note for note in half.repairs) == is_cut


@pytest.mark.parametrize(("family", "dim"), SIDED)
def test_groups_follow_the_points_through_filters(family, dim, tmp_path):
    mesh = sided(family, dim)
    grid = as_grid(mesh, tmp_path)
    right = {"outlet": (1, 1, 1)} | ({"walls": (0.5, 1, dim - 1)} if dim > 1 else {})
    extract = vtkExtractCells()
    others = np.setdiff1d(np.arange(mesh.n_cells), mesh.regions["left"]).tolist()
    extract.SetCellIds(others, len(others))
    for half in (part(grid, 0), run(lambda: extract, grid)):
        assert all(group_places(found) == right for found in in_all_formats(half, tmp_path))
    assert group_places(saved(moved(grid, 2), tmp_path))["outlet"] == (3, 3, 1)
    for merge in (False, True):
        joined = run(vtkAppendFilter, part(grid, 0), part(grid, 1), MergePoints=merge)
        assert group_places(saved(joined, tmp_path)) == group_places(mesh)


@pytest.mark.parametrize("dim", [1, 2])
def test_groups_are_dropped_with_a_warning_where_their_faces_are_unknown(dim, tmp_path):
    mesh = sided("simplex", dim)
    grid, plane = as_grid(mesh, tmp_path), vtkPlane()
    plane.SetOrigin(0.375, 0, 0)
    plane.SetNormal(1, 0, 0)
    changed = [
        run(kind, grid, ClipFunction=plane) for kind in (vtkClipDataSet, vtkTableBasedClipDataSet)
    ]
    changed.append(run(vtkAppendFilter, grid, moved(grid, 1), MergePoints=True))
    changed += [part(as_grid(mesh, tmp_path, numbered=False), value) for value in (0, 1)]
    for data in changed:
        found = saved(data, tmp_path)
        assert found.groups == {}
        assert any(note.startswith(f"Warning: Dropped {dim + 1} groups") for note in found.repairs)


@pytest.mark.parametrize(("family", "dim"), SIDED)
def test_groups_without_point_numbers_hold_if_the_points_are_unchanged(family, dim, tmp_path):
    mesh = sided(family, dim)
    for found in in_all_formats(as_grid(mesh, tmp_path, numbered=False), tmp_path):
        assert (group_places(found), repairs(found)) == (group_places(mesh), [])


@pytest.mark.parametrize(("family", "dim"), SIDED)
def test_a_group_without_point_numbers_does_not_move_to_the_cut(family, dim, tmp_path):
    """In the right half of a regular mesh, the numbers of the points at x = 0 go to x = 1/2."""
    mesh = sided(family, dim)
    mesh = replace(mesh, groups={"in let": mesh.groups["in let"]})
    for found in in_all_formats(part(as_grid(mesh, tmp_path, numbered=False), 0), tmp_path):
        assert found.groups == {}
        assert any(note.startswith("Warning: Dropped 1 group") for note in found.repairs)
    as_written = re.sub(r"(?s)<PointData.*</PointData>", "", (tmp_path / "m.vtu").read_text())
    (tmp_path / "old.vtu").write_text(as_written)
    assert group_places(read_mesh(tmp_path / "old.vtu")) == group_places(mesh)


def test_groups_are_kept_in_vtkhdf(tmp_path):
    mesh = sided("simplex", 2)
    old = through(vtkHDFWriter(), as_grid(mesh, tmp_path, numbered=False), tmp_path / "a.vtkhdf")
    assert group_places(old) == group_places(mesh)
    half = through(vtkHDFWriter(), part(as_grid(mesh, tmp_path), 0), tmp_path / "b.vtkhdf")
    assert group_places(half) == {"outlet": (1, 1, 1), "walls": (0.5, 1, 1)}
