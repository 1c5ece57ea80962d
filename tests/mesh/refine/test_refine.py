from dataclasses import replace

import numpy as np
import pytest

from tests.mesh.families.checks import assert_tiles_domain, fullness
from tests.mesh.samples import REFERENCE, boundary_measure, face_centroids
from wgcli.errors import MeshError
from wgcli.formats import read_mesh
from wgcli.mesh.families import FAMILIES, Family
from wgcli.mesh.families.structured import extrude
from wgcli.mesh.geometry import cell_centroids, inner_points
from wgcli.mesh.locate import Locator
from wgcli.mesh.mesh import RawMesh
from wgcli.mesh.refine import refine
from wgcli.mesh.repair import build_mesh, to_raw
from wgcli.numerics.arrays import Ragged


def mesh_of(points, *layers):
    points = np.array(points, dtype=float)
    return build_mesh(RawMesh(points, points.shape[1], tuple(map(Ragged.from_rows, layers))))


def refined(mesh, times):
    """The mesh and its refinements, each checked to tile the same domain with h about halved."""
    meshes = [mesh]
    for _ in range(times):
        meshes.append(refine(meshes[-1]))
        assert_tiles_domain(meshes[-1], mesh.cell_measures.sum(), boundary_measure(mesh), 15)
        assert 0.25 <= meshes[-1].h / meshes[-2].h < 0.71
    return meshes


def voxels(filled):
    """One cell: the union of unit cubes at these places."""
    numbers, faces = {}, []
    for cube in filled:
        for axis, side in np.ndindex(3, 2):
            normal, u, v = np.roll(np.eye(3, dtype=int), -axis, axis=0)
            if tuple(cube + (2 * side - 1) * normal) not in filled:
                corners = cube + side * normal + np.array([0 * u, u, u + v, v])
                faces.append([numbers.setdefault(tuple(x), len(numbers)) for x in corners])
    return mesh_of(list(numbers), faces, [list(range(len(faces)))])


@pytest.mark.parametrize("name", [name for name in FAMILIES if name != "dented"])
@pytest.mark.parametrize("perturb", [0, 0.2])
def test_polygons_keep_their_shape(name, perturb):
    meshes = refined(Family(name, perturb=perturb).generate(3), 4)
    least = [fullness(mesh).min() for mesh in meshes]
    assert least[1] > least[0] / 10
    assert least[4] > least[1] / 3
    # A tiny Voronoi edge costs its cell some shape once, when it ceases to be tiny.
    assert name == "voronoi" or least[4] > 0.8 * least[3]


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("perturb", [0, 0.2])
def test_polyhedra_keep_their_shape(name, perturb):
    n = 1 if name in ("zigzag", "u-shape", "dented", "hexagon", "agglomerated") else 2
    meshes = refined(Family(name, 3, perturb=perturb).generate(n), 2)
    least = [fullness(mesh).min() for mesh in meshes]
    assert least[1] > least[0] / 40
    assert least[2] > least[1] / 3


@pytest.mark.parametrize(
    ("name", "dim", "perturb"),
    [("box", 1, 0.3), ("simplex", 2, 0.2), ("box", 2, 0.2), ("simplex", 3, 0.2), ("kershaw", 3, 0)],
)
def test_standard_cells_stay_of_their_kind(name, dim, perturb):
    coarse, _, fine = refined(Family(name, dim, perturb=perturb).generate(2), 2)
    assert fine.n_cells == 4**dim * coarse.n_cells
    assert set(fine.cell_faces.sizes) == set(coarse.cell_faces.sizes)


def test_prisms_stay_prisms_and_pyramids_give_pyramids_and_tetrahedra():
    base = to_raw(Family("simplex", perturb=0.2).generate(2))
    assert set(refined(build_mesh(extrude(base, np.arange(2.0))), 1)[1].cell_vertices.sizes) == {6}
    corners = [(0, 0, 0), (1, 0, 0), (1.2, 1, 0), (0, 0.8, 0), (0.3, 0.4, 1)]
    faces = [[0, 1, 2, 3], [0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 0, 4]]
    fine = refined(mesh_of(corners, faces, [range(5)]), 1)[1]
    assert sorted(fine.cell_vertices.sizes) == [4] * 4 + [5] * 6


@pytest.mark.parametrize("dim", [2, 3])
def test_boxes_with_hanging_nodes_give_the_next_such_mesh(dim):
    fine, direct = refine(Family("hanging", dim).generate(2)), Family("hanging", dim).generate(4)
    assert fine.n_faces == direct.n_faces
    found, expected = (np.unique(cell_centroids(mesh).round(9), axis=0) for mesh in (fine, direct))
    np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("width", [1e-2, 1e-5])
def test_a_tiny_face_makes_no_thin_cells(dim, width):
    points = np.array([(0, 0), (1, 0), (1, 1 - width), (1 - width, 1), (0, 1)])
    raw = RawMesh(points, 2, (Ragged.from_rows([range(5)]),))
    meshes = refined(build_mesh(raw if dim == 2 else extrude(raw, np.arange(2.0))), 3)
    assert fullness(meshes[-1]).min() > fullness(meshes[0]).min() / 3


def test_random_simple_polygons():
    rng = np.random.default_rng(0)
    for count in range(4, 24):
        angles = (np.arange(count) + rng.uniform(0, 0.9, count)) * 2 * np.pi / count
        points = rng.uniform(0.2, 1, (count, 1)) * np.column_stack([np.cos(angles), np.sin(angles)])
        mesh = mesh_of(points, [range(count)])
        fine = refine(refine(mesh))
        assert_tiles_domain(fine, mesh.cell_measures.sum(), boundary_measure(mesh), 10)
        assert fine.h < 0.4 * mesh.h


def test_cells_that_are_not_star_shaped():
    ring = [(i, j, 0) for i, j in np.ndindex(3, 3) if (i, j) != (1, 1)]
    cup = [(i, j, k) for i, j, k in np.ndindex(3, 3, 2) if (i, j, k) != (1, 1, 1)]
    for mesh in (read_mesh(REFERENCE / "twisted-prism.json"), voxels(ring), voxels(cup)):
        assert refined(mesh, 2)[-1].n_cells > 16


@pytest.mark.parametrize("name", ["hanging", "voronoi"])
@pytest.mark.parametrize(("scale", "shift", "digits"), [(1e-9, 0, 30), (100, 5e6, 9), (1, 0, 6)])
def test_tiny_distant_and_rounded_polyhedra(name, scale, shift, digits):
    raw = to_raw(Family(name, 3).generate(2))
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    points = (raw.points @ turn * scale + shift).round(digits)
    mesh = build_mesh(replace(raw, points=points, rounding=0.5 * 10.0**-digits))
    fine = refine(refine(mesh))
    # Rounded faces are warped by 1e-6, so their measures are defined no better than that.
    assert fine.cell_measures.sum() == pytest.approx(scale**3, rel=1e-5)
    assert boundary_measure(fine) == pytest.approx(6 * scale**2, rel=1e-5)
    assert fullness(fine).min() > 0.01


@pytest.mark.parametrize(
    ("name", "dim"),
    [("box", 1), ("u-shape", 2), ("voronoi", 2)]
    + [(name, 3) for name in ("simplex", "hanging", "u-shape", "dented", "voronoi")],
)
def test_regions_and_groups_cover_the_same_sets(name, dim):
    mesh = Family(name, dim).generate(2)
    regions = {"odd": np.arange(1, mesh.n_cells, 2), "first": np.array([0, 1])}
    left = np.flatnonzero(face_centroids(mesh)[:, 0] < 1e-12)
    groups = {"left": left, "inner": np.flatnonzero(mesh.face_cells[:, 1] >= 0)}
    mesh = replace(mesh, regions=regions, groups=groups)

    fine = refine(mesh)

    parents = Locator(mesh).find(inner_points(fine))
    np.testing.assert_allclose(np.bincount(parents, fine.cell_measures), mesh.cell_measures)
    for region, cells in regions.items():
        np.testing.assert_array_equal(fine.regions[region], np.flatnonzero(np.isin(parents, cells)))
    a, b = fine.face_cells.T
    between = np.flatnonzero((b >= 0) & (parents[a] != parents[b]))
    np.testing.assert_array_equal(fine.groups["inner"], between)
    on_left = np.flatnonzero(face_centroids(fine)[:, 0] < 1e-12)
    np.testing.assert_array_equal(fine.groups["left"], on_left)


def test_a_slit_stays_open():
    points = [(0, 0), (1, 0), (1, 1), (0, 1), (1, 0), (1, -1), (0, -1)]
    raw = RawMesh(np.array(points, float), 2, (Ragged.from_rows([[0, 1, 2, 3], [0, 4, 5, 6]]),))
    assert boundary_measure(refine(build_mesh(raw, merge_points=False))) == pytest.approx(8)


def test_four_dimensions_are_refused():
    with pytest.raises(MeshError, match="refinement stops at 3"):
        refine(Family("box", 4).generate(1))
