"""Every format's further nodes give the same curve, whatever their order."""

import meshio
import numpy as np
import pytest
import scipy.io

import wgcli
from tests.cases.bent import bend, bent_volume, enclosed
from tests.cases.shapes import second_order, write_gmsh
from wgcli.mesh.refine.chords import chords_of


def simplices(dim, move=bend):
    return second_order(wgcli.generate_mesh("simplex", 2, dim), move)


def rows(table, form="{}", start=1):
    return "".join(
        form.format(" ".join(map(repr, row)), i) + "\n"
        for i, row in enumerate(table.tolist(), start)
    )


def assert_is_the_bent_cube(path, tolerance=1e-13):
    mesh = wgcli.read_mesh(path)
    assert enclosed(mesh) == pytest.approx(bent_volume(mesh.dim), abs=tolerance)
    assert "curved boundaries" in mesh.repairs[0]
    assert not any("unused" in notice for notice in mesh.repairs)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("suffix", ["msh", "vtu", "vtk", "xdmf", "med", "inp", "mdpa"])
def test_files_that_meshio_writes(suffix, dim, tmp_path):
    points, cells = simplices(dim)
    cells = [("triangle6", cells)] if dim == 2 else [("tetra10", cells[:, [*range(8), 9, 8]])]
    path = tmp_path / f"a.{suffix}"
    mesh = meshio.Mesh(np.pad(points, [(0, 0), (0, 3 - dim)]), cells)
    mesh.write(path, "gmsh" if suffix == "msh" else None)
    path.write_bytes(path.read_bytes().replace(b"R3D6", b"CPS6"))
    assert_is_the_bent_cube(path)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("name", ["a.mesh", "a.vol", "a.node", "a.mat"])
def test_further_nodes_in_any_order(name, dim, tmp_path):
    points, cells = simplices(dim)
    cells = 1 + np.hstack([cells[:, : dim + 1], np.roll(cells[:, :dim:-1], 1, axis=1)])
    (n, width), path = cells.shape, tmp_path / name
    if name == "a.mesh":
        text = f"MeshVersionFormatted 2\nDimension {dim}\nVertices {len(points)}\n"
        text += rows(points, "{} 0") + f"{'Triangles' if dim == 2 else 'Tetrahedra'}P2 {n}\n"
        path.write_text(text + rows(cells, "{} 0") + "End\n")
    elif name == "a.vol":
        title, head = ("surfaceelements", "1 1 0 0") if dim == 2 else ("volumeelements", "1")
        text = f"mesh3d\ndimension\n{dim}\n{title}\n{n}\n" + rows(cells, f"{head} {width} {{}}")
        path.write_text(f"{text}points\n{len(points)}\n{rows(points)}endmesh\n")
    elif name == "a.node":
        path.write_text(f"{len(points)} {dim} 0 0\n" + rows(points, "{1} {0}"))
        path.with_suffix(".ele").write_text(f"{n} {width} 0\n" + rows(cells, "{1} {0}"))
    else:
        scipy.io.savemat(path, {"p": points.T, "t": cells.T})
    assert_is_the_bent_cube(path)


def test_mfem_numbers_edges_as_the_cells_first_use_them(tmp_path):
    edges = [[0.5, 0], [1, 0.5], [0.5, 0.5], [0.5, 1], [0, 0.5]]
    points = bend(np.array([[0, 0], [1, 0], [1, 1], [0, 1], *edges]))
    text = "MFEM mesh v1.0\ndimension\n2\nelements\n2\n1 2 0 1 2\n1 2 0 2 3\nboundary\n0\n"
    text += "vertices\n4\nnodes\nFiniteElementSpace\nFiniteElementCollection: H1_2D_P2\n"
    (tmp_path / "a.mesh").write_text(text + "VDim: 2\nOrdering: 1\n" + rows(points))
    assert_is_the_bent_cube(tmp_path / "a.mesh")


def test_a_blank_node_of_nastran_leaves_its_edge_straight(tmp_path):
    grids = [[0, 0], [1, 0], [0, 1], [0.6, 0.6]]
    text = "".join(f"GRID,{i},,{x:.1f},{y:.1f},0.\n" for i, (x, y) in enumerate(grids, 1))
    (tmp_path / "a.bdf").write_text(f"BEGIN BULK\n{text}CTRIA6,1,1,1,2,3,,4,\nENDDATA\n")
    mesh = wgcli.read_mesh(tmp_path / "a.bdf")
    assert len(chords_of(mesh)[0]) == 1
    assert enclosed(mesh) == pytest.approx(0.5 + 2 / 3 * 0.2)


def vtk_cell(path, code, points):
    text = "# vtk DataFile Version 3.0\na\nASCII\nDATASET UNSTRUCTURED_GRID\n"
    text += f"POINTS {len(points)} double\n{rows(points, '{} 0')}CELLS 1 {len(points) + 1}\n"
    path.write_text(
        text + rows(np.array([[len(points), *range(len(points))]])) + f"CELL_TYPES 1\n{code}\n"
    )
    return wgcli.read_mesh(path)


def with_hypotenuse_at(*nodes):
    """The triangle with these nodes on its long side, and as many on each of the two axes."""
    steps = np.arange(1, len(nodes) + 1)[:, None] / (len(nodes) + 1)
    return np.vstack([[[0, 0], [1, 0], [0, 1]], steps * [1, 0], nodes, steps[::-1] * [0, 1]])


@pytest.mark.parametrize("code", [22, 36, 69])
def test_quadratic_triangles_and_polygons_and_lagrange_cells(code, tmp_path):
    mesh = vtk_cell(tmp_path / "a.vtk", code, with_hypotenuse_at([0.6, 0.6]))
    assert enclosed(mesh) == pytest.approx(0.5 + 2 / 3 * 0.2)


@pytest.mark.parametrize(
    ("code", "points", "reason"),
    [
        (76, with_hypotenuse_at([0.6, 0.6]), "Bézier"),
        (69, np.vstack([with_hypotenuse_at([0.7, 0.4], [0.4, 0.7]), [0.3, 0.3]]), "above two"),
        (22, with_hypotenuse_at([2, 2]), "not clear"),
    ],
)
def test_curved_sides_that_are_lost_give_a_warning(code, points, reason, tmp_path):
    mesh = vtk_cell(tmp_path / "a.vtk", code, points)
    assert mesh.curves == () and mesh.repairs[0].startswith("Warning") and reason in mesh.repairs[0]


@pytest.mark.parametrize(
    ("code", "points"),
    [
        (22, with_hypotenuse_at([0.75, 0.25])),  # A crack tip has its nodes at the quarters.
        (76, with_hypotenuse_at([0.5, 0.5])),
        (69, np.vstack([with_hypotenuse_at([2 / 3, 1 / 3], [1 / 3, 2 / 3]), [0.3, 0.3]])),
    ],
)
def test_straight_sides_give_no_curve_and_no_warning(code, points, tmp_path):
    mesh = vtk_cell(tmp_path / "a.vtk", code, points)
    assert mesh.curves == () and "the sides are straight" in mesh.repairs[0]


@pytest.mark.parametrize("dim", [2, 3])
def test_rounding_does_not_bend_a_side(dim, tmp_path):
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(dim, dim)))[0]
    path = write_gmsh(tmp_path / "a.msh", *simplices(dim, lambda x: np.round(x @ turn, 5)))
    assert wgcli.read_mesh(path).curves == ()


def test_cells_that_disagree_on_a_node_give_a_warning(tmp_path):
    points, cells = simplices(2)
    cells[0, 3:] = np.roll(cells[0, 3:], 1)
    mesh = wgcli.read_mesh(write_gmsh(tmp_path / "a.msh", points, cells))
    assert mesh.curves == () and "different nodes" in mesh.repairs[0]


def test_a_boundary_layer_whose_nodes_are_nearer_to_other_edges(tmp_path):
    def arch(x):
        return np.column_stack([x[:, 0], 1e-3 * x[:, 1] + 0.4 * x[:, 0] * (1 - x[:, 0])])

    mesh = wgcli.read_mesh(write_gmsh(tmp_path / "a.msh", *simplices(2, arch)))
    assert enclosed(mesh, np.array([0, 1])) == pytest.approx(1e-3, abs=1e-14)
