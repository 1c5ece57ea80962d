"""Shapes of cells and domains, and point location, against values worked out by hand."""

import gc
import weakref

import numpy as np
import pytest

from tests.mesh.samples import (
    U,
    boxes,
    extrude,
    face_centroids,
    inside_polygon,
    join,
    kuhn,
    nested,
    reference,
    rotation,
    squares,
)
from wgcli.mesh import geometry
from wgcli.mesh.locate import Locator, locator_of
from wgcli.mesh.primitives.keys import label_equal, stable_order
from wgcli.mesh.primitives.loops import following
from wgcli.mesh.primitives.proximity import BoxTree, join_pairs
from wgcli.mesh.primitives.rows import connect
from wgcli.mesh.repair import build_mesh
from wgcli.numerics.arrays import Ragged


def raised(shape, dim):
    for _ in range(dim - 2):
        shape = extrude(*shape)
    return shape


@pytest.mark.parametrize("dim", [2, 3, 4])
def test_a_u_and_its_plug(dim):
    mesh = build_mesh(nested(*raised((U, [list(range(8)), [5, 4, 3, 6]]), dim)))
    rest = [0.5] * (dim - 2)
    assert geometry.nonconvex_cells(mesh).tolist() == [True, False]
    np.testing.assert_allclose(
        geometry.cell_centroids(mesh), [[1.5, 9.5 / 7, *rest], [1.5, 2, *rest]]
    )
    inner = geometry.inner_points(mesh)
    assert inside_polygon(np.array(U), inner[:, :2]).tolist() == [True, False]
    np.testing.assert_array_equal(geometry.inner_points(mesh, np.array([1, 0])), inner[::-1])
    assert not geometry.has_reentrant_corner(mesh)
    # The divergence theorem for the field x, through the faces' centroids.
    outer = mesh.boundary_faces
    flux = (face_centroids(mesh) * mesh.face_normals).sum(axis=1) * mesh.face_measures
    assert flux[outer].sum() == pytest.approx(9 * dim)


def test_the_tiles_of_a_non_convex_face_have_its_centroid():
    mesh = build_mesh(nested(*extrude(U, [list(range(8))])))
    np.testing.assert_allclose(face_centroids(mesh)[0], [1.5, 9.5 / 7, 0])


@pytest.mark.parametrize("dim", [2, 3])
def test_a_straight_angle_stays_straight_when_rounded(dim):
    points, cells = raised(reference("hanging"), dim)
    rounded = np.round(points @ rotation(dim, np.random.default_rng(1)), 5)
    assert not geometry.nonconvex_cells(build_mesh(nested(rounded, cells, rounding=5e-6))).any()


def test_face_widths():
    points, cells = boxes([0, 1e-3], [0, 2], [0, 3])
    mesh = build_mesh(nested(points @ rotation(3, np.random.default_rng(0)), cells))
    np.testing.assert_allclose(np.sort(geometry.face_widths(mesh)), [1e-3] * 4 + [2] * 2)
    widths = geometry.face_widths(build_mesh(kuhn(1, 3)))
    np.testing.assert_allclose(np.unique(widths.round(12)), np.sqrt([1 / 2, 2 / 3]))
    assert np.isinf(geometry.face_widths(build_mesh(nested(*reference("intervals"))))).all()


def test_cells_that_share_only_a_vertex_are_not_connected():
    mesh = build_mesh(nested(*join(squares([0, 1, 2], [0, 1]), squares([2, 3], [1, 2, 3]))))
    assert geometry.components(mesh).tolist() == [0, 0, 1, 1]
    assert not geometry.has_reentrant_corner(mesh)


@pytest.mark.parametrize("dim", [2, 3, 4])
def test_an_l_shape_has_a_reentrant_corner(dim):
    points, cells = squares([0, 1, 2], [0, 1, 2])
    assert geometry.has_reentrant_corner(build_mesh(nested(*raised((points, cells[1:]), dim))))


def test_links_join_what_a_graph_search_joins():
    from scipy.sparse import coo_array, csgraph

    left, right = np.random.default_rng(0).integers(500, size=(2, 300))
    _, labels = csgraph.connected_components(coo_array((left + 1, (left, right)), (500, 500)))
    np.testing.assert_array_equal(
        np.unique(connect(500, left, right), return_inverse=True)[1], labels
    )


@pytest.mark.parametrize(
    "pool",
    [
        np.arange(-20, 20),
        np.array([-(2**63), -1, 0, 1, 2, 2**62, 2**62 + 1, 2**63 - 1]),
        np.array([0, 1, 2**63, 2**64 - 2, 2**64 - 1], dtype=np.uint64),
    ],
    ids=["short", "long", "unsigned"],
)
@pytest.mark.parametrize("count", [0, 1, 256, 1000])
def test_keys_are_sorted_and_numbered_as_python_does_it(pool, count):
    """Long keys that differ in their last bits alone leave no room for their places."""
    keys = np.random.default_rng(0).choice(pool, count)
    listed = keys.tolist()
    assert stable_order(keys).tolist() == sorted(range(count), key=listed.__getitem__)
    kinds, (labels, first) = list(dict.fromkeys(listed)), label_equal(keys)
    assert labels.tolist() == [kinds.index(key) for key in listed]
    assert first.tolist() == [listed.index(kind) for kind in kinds]


def test_loops_close_also_beside_empty_ones():
    loops = Ragged.from_rows([[], [1, 2, 3], [], [], [4], [5, 6], []])
    assert following(loops).tolist() == [2, 3, 1, 4, 6, 5]


def test_what_is_kept_for_a_mesh_is_its_own_and_goes_with_it():
    bent = build_mesh(nested(U, [list(range(8))]))
    square = build_mesh(nested(*squares([0, 1], [0, 1])))
    found = geometry.nonconvex_cells(bent)
    assert (found.tolist(), geometry.nonconvex_cells(square).tolist()) == ([True], [False])
    assert geometry.nonconvex_cells(bent) is found
    assert not found.flags.writeable
    locator = weakref.ref(locator_of(bent))
    assert locator_of(bent) is locator()
    del bent
    gc.collect()
    assert locator() is None


@pytest.mark.parametrize("count", [1, 2, 37, 300])
def test_the_box_tree_finds_what_trying_all_pairs_finds(count):
    lows, sizes = np.random.default_rng(count).random((2, count, 3)) ** 3
    highs = lows + sizes
    found = join_pairs([*BoxTree(lows, highs).meeting(lows, highs)])
    expected = np.argwhere(((lows[:, None] <= highs) & (highs[:, None] >= lows)).all(axis=2))
    assert sorted(np.transpose(found).tolist()) == expected.tolist()


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("power", [1, 8])
def test_points_are_found_in_their_boxes(dim, power):
    xs = np.linspace(0, 1, 9) ** power
    listing = {
        1: (xs[:, None], [[i, i + 1] for i in range(8)]),
        2: squares(xs, xs),
        3: boxes(xs, xs, xs),
    }[dim]
    mesh = build_mesh(nested(*listing))
    points = np.random.default_rng(0).random((3000, dim)) ** power
    found = Locator(mesh).find(points)
    centres = geometry.cell_centroids(mesh)[found]
    assert (found >= 0).all()
    np.testing.assert_array_equal(np.searchsorted(xs, centres), np.searchsorted(xs, points))


@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1e-9, 0), (1, 5e6)])
def test_points_on_the_boundary_are_found_and_those_beyond_are_not(scale, shift):
    turn = scale * rotation(2, np.random.default_rng(0))
    locator = Locator(build_mesh(nested(U @ turn + shift, [list(range(8))])))
    on = np.vstack([U, (U + np.roll(U, 1, axis=0)) / 2])
    assert (locator.find(on @ turn + shift) == 0).all()
    off = np.array([[1.5, 2], [1.5, 1.0001], [-1e-4, 1], [1e9, 0]]) @ turn + shift
    assert (locator.find(np.vstack([off, [np.nan, 0], [np.inf, 1]])) == -1).all()
