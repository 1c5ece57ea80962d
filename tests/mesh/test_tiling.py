"""The simplices of a tiling cover each point of the polytope once and no other point."""

import numpy as np
import pytest

from tests.mesh.samples import (
    U,
    boxes,
    extrude,
    inside_polygon,
    nested,
    random_polygon,
    reference,
    rotation,
    voxel_cell,
)
from wgcli.mesh.primitives.vectors import signed_volumes
from wgcli.mesh.repair import build_mesh
from wgcli.mesh.tiling.cell_tiles import cell_boundaries, cell_simplices, tile_polytopes


def cover_counts(simplices, points):
    """How many of the simplices hold each point."""
    simplices = simplices[signed_volumes(simplices) > 0]
    edges = (simplices[:, 1:] - simplices[:, :1]).mT
    weights = np.linalg.solve(edges, (points - simplices[:, :1]).mT)
    return ((weights > 0).all(axis=1) & (weights.sum(axis=1) < 1)).sum(axis=0)


def edges_of(loop):
    return np.stack([loop, np.roll(loop, -1, axis=0)], axis=1)


@pytest.mark.parametrize("seed", range(20))
def test_random_polygons_with_straight_angles_and_tiny_edges(seed):
    rng = np.random.default_rng(seed)
    loop = random_polygon(4 + seed, rng)
    edges = np.roll(loop, -1, axis=0) - loop
    nudge = 1e-12 * (edges + edges[:, ::-1] * [0.1, -0.1])
    listed = np.stack([loop, loop + nudge, loop + edges / 3], axis=1).reshape(-1, 2)
    tiles = tile_polytopes(edges_of(listed)[None])[0]
    points = rng.random((500, 2))
    np.testing.assert_array_equal(cover_counts(tiles, points), inside_polygon(loop, points))
    assert (signed_volumes(tiles) > 0).all()
    assert len(tiles) <= 2 * len(loop) - 2


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("noise", [0, 1e-12, 1e-7, 1e-4])
def test_random_unions_of_cubes(seed, noise):
    """With noise, as from a file's rounding, the planes of coplanar faces all but coincide."""
    rng = np.random.default_rng(seed)
    filled = rng.random((3, 3, 2)) < 0.6
    filled[1, :, 0] = filled[:, 1, 0] = True
    corners, cell = voxel_cell(filled)
    turn = rotation(3, rng)
    corners = corners @ turn + noise * rng.uniform(-1, 1, (len(corners), 3))
    mesh = build_mesh(nested(corners, [cell]))
    _, tiles = cell_simplices(mesh, np.array([0]))
    points = rng.integers(filled.shape, size=(300, 3)) + rng.uniform(0.001, 0.999, (300, 3))
    expected = filled[tuple(points.astype(int).T)]
    np.testing.assert_array_equal(cover_counts(tiles, points @ turn), expected)
    enclosed = np.linalg.det(next(cell_boundaries(mesh, np.array([0])))[2]).sum() / 6
    assert signed_volumes(tiles).sum() == pytest.approx(enclosed, rel=1e-10)


@pytest.mark.parametrize("dim", [3, 4])
def test_prisms_that_are_star_shaped_about_no_point(dim):
    rng = np.random.default_rng(dim)
    for loop in np.array(U) / 3, random_polygon(11, rng):
        shape = loop.tolist(), [list(range(len(loop)))]
        for _ in range(dim - 2):
            shape = extrude(*shape)
        _, tiles = cell_simplices(build_mesh(nested(*shape)), np.array([0]))
        points = rng.random((300, dim))
        np.testing.assert_array_equal(
            cover_counts(tiles, points), inside_polygon(loop, points[:, :2])
        )


def test_a_prism_with_no_tetrahedra_on_its_own_vertices():
    """The twisted prism and three tetrahedra fill their convex hull."""
    from scipy.spatial import Delaunay

    corners, cells = reference("twisted-prism")
    _, tiles = cell_simplices(build_mesh(nested(corners, cells)), np.arange(4))
    points = np.random.default_rng(0).uniform(-1, 1, (2000, 3))
    expected = Delaunay(corners).find_simplex(points) >= 0
    np.testing.assert_array_equal(cover_counts(tiles, points), expected)


def test_a_kernel_point_serves_where_no_vertex_and_not_the_centroid_does():
    """The twisted prism, under a spire so tall that it holds the centroid."""
    corners, (prism, *_) = reference("twisted-prism")
    spire = [[3, 4, 6], [4, 5, 6], [5, 3, 6]]
    mesh = build_mesh(nested([*corners, [0, 0, 60]], [[prism[0], *prism[2:], *spire]]))
    _, tiles = cell_simplices(mesh, np.array([0]))
    assert len(tiles) == 10
    assert np.abs(signed_volumes(tiles)).sum() == pytest.approx(mesh.cell_measures[0], rel=1e-13)


def test_a_cube_takes_six_simplices_and_a_square_with_hanging_nodes_two():
    cube = build_mesh(nested(*boxes([0, 1], [0, 1], [0, 1])))
    assert len(cell_simplices(cube, np.array([0]))[0]) == 6
    loop = np.array([[0, 0], [1, 0], [2, 0], [2, 1], [2, 2], [1, 2], [0, 2], [0, 1]], dtype=float)
    assert tile_polytopes(edges_of(loop)[None]).shape == (1, 2, 3, 2)


@pytest.mark.parametrize("dim", [2, 3])
def test_padding_is_ignored_and_given_inside(dim):
    shapes = [(U, [list(range(8))]), ([(0, 0), (3, 0), (0, 3)], [[0, 1, 2]])]
    meshes = [build_mesh(nested(*(extrude(*s) if dim == 3 else s))) for s in shapes]
    own = [next(cell_boundaries(mesh, np.array([0]))) for mesh in meshes]
    batch = np.full((2, 40, dim, dim), 1.5)
    for row, (_, origin, boundary) in zip(batch, own, strict=True):
        row[: boundary.shape[1]] = boundary[0] + origin
    tiles = tile_polytopes(batch)
    np.testing.assert_allclose(signed_volumes(tiles).sum(axis=1), [7, 4.5], rtol=1e-13)
    padding = tiles[1, -1]
    assert (padding == padding[0]).all()
    assert cover_counts(tiles[1], padding[:1]) == 1
