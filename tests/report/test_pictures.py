"""Pictures of meshes and solutions: the geometry behind them, and what reaches the file."""

import io
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.image import imread

from tests.problem.helpers import generated
from wgcli import Method, Problem, solve
from wgcli.errors import WgcliError
from wgcli.mesh.locate import Locator
from wgcli.mesh.tiling.cell_tiles import cell_simplices
from wgcli.report.drawing import pictures, solutions
from wgcli.report.drawing.pictures import (
    VIEW,
    cut_away,
    cut_simplices,
    find_section,
    nearest_triangles,
)


@pytest.fixture
def figures(monkeypatch):
    """The figures that would have been saved."""
    drawn = []
    for module in (pictures, solutions):
        monkeypatch.setattr(module, "save", lambda figure, path: drawn.append(figure))
    return drawn


@pytest.mark.parametrize(("family", "dim"), [("dented", 3), ("simplex", 4), ("simplex", 5)])
@pytest.mark.parametrize("level", [0.3, 0.5])
def test_the_slices_of_all_cells_fill_the_square(family, dim, level):
    mesh = generated(family, 2, dim)
    _, corners = cell_simplices(mesh, np.arange(mesh.n_cells))
    for _ in range(dim - 2):
        corners = cut_simplices(corners, level)
    areas = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / 2
    assert areas.sum() == pytest.approx(1, rel=1e-12)
    np.testing.assert_allclose(areas @ corners.mean(axis=1), 0.5, rtol=1e-12)


@pytest.mark.parametrize("dim", [2, 3, 4])
def test_a_section_shows_non_convex_cells_as_they_are(dim):
    mesh = generated("u-shape", 1, dim)
    section = find_section(mesh, 200)
    np.testing.assert_allclose(np.bincount(section.cells.ravel()) / 200**2, mesh.cell_measures)
    outline = section.edges(mesh.boundary_faces)
    assert np.linalg.norm(outline[:, 1] - outline[:, 0], axis=1).sum() == pytest.approx(4)


def test_the_nearer_of_two_crossing_triangles_is_seen():
    rising = [[0, 0, 0], [20, 0, 20], [0, 20, 0]]
    flat = [[0, 0, 7.5], [20, 0, 7.5], [0, 20, 7.5]]
    seen = nearest_triangles(np.array([rising, flat], dtype=float))
    row, column = np.indices(seen.shape)
    np.testing.assert_array_equal(seen, np.where(row + column < 20, column < 7.5, -1))


def test_the_cutaway_shows_the_cell_that_a_ray_meets_first():
    mesh = generated("dented", 1, 3)
    faces, cells, _, is_cut = cut_away(mesh, 60)
    flat = mesh.points @ VIEW[:2].T
    rows, columns = np.nonzero(faces >= 0)
    screen = (np.stack([columns, rows], axis=1) - 6) * np.ptp(flat, axis=0).max() / 60
    rays = ((screen + flat.min(axis=0)) @ VIEW[:2])[::7, None]
    points = rays + np.linspace(1.1, -0.8, 400)[:, None] * VIEW[2]
    met = Locator(mesh).find(points.reshape(-1, 3)).reshape(len(rays), -1)
    first = met[np.arange(len(met)), (met >= 0).argmax(axis=1)]
    # A ray that grazes an edge may step over the first cell.
    assert (first == cells[rows, columns][::7]).mean() > 0.95
    assert set(first) >= {0, 1} and not is_cut


def test_each_cell_has_the_colour_of_its_degree():
    mesh = generated("u-shape", 2)
    r = np.where(mesh.cell_faces.sizes == 4, 3, 2)
    pixels = imread(io.BytesIO(pictures.mesh_thumbnail(mesh, r)))[..., :3] * 255
    orange, blue = (
        (pixels.round() == c).all(axis=2).sum() for c in ([253, 191, 134], [168, 209, 236])
    )
    assert orange / (orange + blue) == pytest.approx(mesh.cell_measures[r == 3].sum(), abs=0.02)


@pytest.mark.filterwarnings("ignore:The font of the pictures lacks")
@pytest.mark.parametrize(("dim", "kind"), [(1, "png"), (2, "PDF"), (3, "png"), (4, "svg")])
def test_meshes_of_every_dimension_are_written(dim, kind, tmp_path):
    mesh = replace(generated(n=2, dim=dim), source=r"_$\oops$ <網>.msh")
    pictures.plot_mesh(mesh, tmp_path / f"mesh.{kind}", 10 * np.arange(mesh.n_cells))
    start = {"png": b"\x89PNG", "PDF": b"%PDF", "svg": b"<?xml"}[kind]
    data = (tmp_path / f"mesh.{kind}").read_bytes()
    assert data.startswith(start) and b"/Type3" not in data


@pytest.mark.parametrize("name", ["mesh.jpg", "mesh", "missing/mesh.png"])
def test_a_path_that_cannot_take_a_picture_is_refused(name, tmp_path):
    with pytest.raises(WgcliError, match=r"\.png, \.pdf or \.svg|no folder"):
        pictures.plot_mesh(generated(), tmp_path / name)


def test_the_images_hold_the_solution_and_its_error(figures):
    """The data are those of x + 2y, which k = 1 reproduces, but exact is x² higher."""
    problem = Problem(exact="x + 2*y + x^2", source=0, dirichlet="x + 2*y")
    solutions.plot_solution(solve(generated("zigzag", domain="l-shape"), problem), "u.png")
    values, errors = (axes.images[0].get_array() for axes in figures[0].axes)
    x, y = np.meshgrid(*[np.linspace(-1, 1, 2 * len(values) + 1)[1::2]] * 2)
    np.testing.assert_array_equal(values.mask, (x > 0) & (y < 0))
    assert np.abs(values - x - 2 * y).max() < 1e-4 and np.abs(errors - x**2).max() < 1e-4


def test_the_slice_avoids_a_plane_on_which_the_solution_vanishes(figures):
    solutions.plot_solution(
        solve(generated("box", 1, 3), Problem(exact="x*(z - 0.5)"), Method(2)), "u.png"
    )
    axes = figures[0].axes[0]
    assert axes.get_title().endswith("z = 0.25")
    assert axes.images[0].get_array().min() == pytest.approx(-0.25, abs=1e-3)


def test_on_many_cells_the_error_is_a_mean_per_cell(figures):
    problem = Problem(exact=3, source=0, dirichlet=0)
    solutions.plot_solution(solve(generated(n=72), problem), "u.png")
    axes = figures[0].axes[1]
    assert "RMS" in axes.get_title()
    np.testing.assert_allclose(axes.images[0].get_array(), 3)


def test_a_curve_with_no_exact_solution_has_one_panel(figures):
    solutions.plot_solution(solve(generated(dim=1), Problem(source=2), Method(2)), "u.png")
    (axes,) = figures[0].axes
    x, y = axes.lines[0].get_data()
    np.testing.assert_allclose(y, x * (1 - x), atol=1e-13)
