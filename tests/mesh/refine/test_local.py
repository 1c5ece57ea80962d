"""Refinement of marked cells."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest

from tests.mesh.families.checks import assert_tiles_domain, fullness
from tests.mesh.samples import boundary_measure, face_centroids
from wgcli.errors import MeshError
from wgcli.mesh.families import FAMILIES, Family
from wgcli.mesh.families.structured import extrude
from wgcli.mesh.geometry import cell_centroids
from wgcli.mesh.locate import Locator
from wgcli.mesh.mesh import RawMesh
from wgcli.mesh.refine import bulk, packed, refine, splittable, unpacked
from wgcli.mesh.repair import build_mesh, to_raw
from wgcli.numerics.arrays import Ragged

POINT = np.array([0.31, 0.43, 0.37])


def towards(mesh, point, times):
    """Refined again and again in the one cell that holds a point."""
    for _ in range(times):
        cell = Locator(mesh).find(point[None, : mesh.dim])[0]
        mesh = refine(mesh, np.arange(mesh.n_cells) == cell)
    return mesh


def widest_ratio(mesh):
    widths = mesh.cell_diameters[mesh.face_cells[mesh.face_cells[:, 1] >= 0]]
    return (widths.max(axis=1) / widths.min(axis=1)).max()


@pytest.mark.parametrize(
    ("name", "dim"),
    [("box", 1), *((n, 2) for n in FAMILIES if n != "dented"), *((n, 3) for n in FAMILIES)],
)
def test_cells_keep_their_shape_and_few_faces_however_deep_the_refinement(name, dim):
    first, times = Family(name, dim).generate(2 if dim == 3 else 4), 4 if dim == 3 else 14
    mesh = towards(first, POINT, times)
    assert_tiles_domain(mesh, 1, boundary_measure(first), 10)
    assert mesh.cell_diameters.min() < 0.65**times * first.h
    assert mesh.n_cells < 16 * first.n_cells + 40 * dim**2 * times
    assert fullness(mesh).min() > fullness(first).min() / 8
    assert mesh.cell_faces.sizes.max() <= 2 ** (dim - 1) * first.cell_faces.sizes.max() + 2
    assert widest_ratio(mesh) < 6


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("name", ["simplex", "box"])
def test_pieces_of_standard_cells_are_similar_to_them_and_balanced_two_to_one(name, dim):
    first = Family(name, dim).generate(2)
    mesh = towards(first, POINT, 7)
    assert mesh.cell_diameters.min() == pytest.approx(first.h / 2**7)
    assert fullness(mesh) == pytest.approx(fullness(first)[0])
    assert widest_ratio(mesh) == pytest.approx(2)


@pytest.mark.parametrize(("dim", "faces"), [(1, 2), (2, 5), (3, 9)])
def test_one_marked_box_is_split_and_its_neighbours_only_gain_faces(dim, faces):
    mesh = towards(Family("box", dim).generate(3), np.full(3, 0.5), 1)
    assert mesh.n_cells == 3**dim - 1 + 2**dim
    assert mesh.cell_faces.sizes.max() == faces


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("name", ["simplex", "box", "kershaw"])
def test_marking_the_cells_in_turn_gives_the_uniform_refinement(name, dim):
    """Hanging nodes that were taken for corners, or made twice, would show."""
    first = Family(name, dim).generate(4 if name == "kershaw" else 2)
    chosen = np.arange(first.n_cells) == first.cell_diameters.argmax()
    half = refine(first, chosen)
    parents = Locator(first).find(cell_centroids(half))
    whole, uniform = refine(half, ~chosen[parents]), refine(first)
    assert (len(whole.points), whole.n_faces) == (len(uniform.points), uniform.n_faces)
    assert np.sort(whole.cell_measures) == pytest.approx(np.sort(uniform.cell_measures))
    assert len(whole.leaves.keys) == 0


def test_prisms_and_pyramids_are_refined_by_their_patterns():
    prisms = build_mesh(extrude(to_raw(Family("simplex").generate(2)), np.arange(3) / 2))
    corners = np.array([(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0.4, 0.4, 1.0)])
    faces = [[0, 1, 2, 3], [0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 0, 4]]
    pyramid = build_mesh(RawMesh(corners, 3, tuple(map(Ragged.from_rows, (faces, [range(5)])))))
    for first, kinds in ((prisms, {6}), (pyramid, {4, 5})):
        mesh = towards(first, POINT, 4)
        assert_tiles_domain(mesh, first.cell_measures.sum(), boundary_measure(first), 10)
        assert set(mesh.leaves.corners.sizes) == kinds


@pytest.mark.parametrize(
    ("name", "dim"), [("box", 1), ("zigzag", 2), ("simplex", 3), ("box", 3), ("zigzag", 3)]
)
def test_regions_groups_and_origins_follow(name, dim):
    def sets(mesh):
        x, left = face_centroids(mesh)[:, 0], cell_centroids(mesh)[:, 0] < 0.5
        on = {"wall": np.isclose(x, 0), "inner": np.isclose(x, 0.5)}
        on = {k: v & np.isclose(abs(mesh.face_normals[:, 0]), 1) for k, v in on.items()}
        return {"left": np.flatnonzero(left)}, {k: np.flatnonzero(v) for k, v in on.items()}

    first = Family(name, dim).generate(2)
    regions, groups = sets(first)
    mesh, rng = replace(first, regions=regions, groups=groups), np.random.default_rng(1)
    for _ in range(3):
        mesh = refine(mesh, rng.random(mesh.n_cells) < 0.3)
    np.testing.assert_equal((dict(mesh.regions), dict(mesh.groups)), sets(mesh))
    outer = mesh.boundary_faces
    areas = np.bincount(mesh.origin.faces[outer], mesh.face_measures[outer], first.n_faces)
    assert areas == pytest.approx(first.face_measures * (first.face_cells[:, 1] < 0))


@pytest.mark.parametrize("dim", [2, 3])
def test_a_slit_stays_open_when_one_side_is_refined(dim):
    first = Family("simplex", dim, domain="slit").generate(2)
    mesh = towards(first, np.array([0.3, 1e-3, 0.2]), 5)
    assert boundary_measure(mesh) == pytest.approx(boundary_measure(first))
    assert len(mesh.groups["upper"]) > len(mesh.groups["lower"])
    for side in ("upper", "lower"):
        assert mesh.face_measures[mesh.groups[side]].sum() == pytest.approx(2 ** (dim - 2))


@pytest.mark.parametrize("fraction", [0.1, 0.5, 0.9])
def test_the_marked_cells_are_the_fewest_that_hold_the_fraction(fraction):
    for indicators in np.random.default_rng(0).random((10, 8)):
        marked, needed = bulk(indicators, fraction), fraction * (indicators**2).sum()
        assert (indicators[marked] ** 2).sum() >= needed
        assert max(map(sum, combinations(indicators**2, marked.sum() - 1))) < needed


def test_equal_indicators_are_marked_together_and_the_whole_fraction_marks_all():
    assert bulk(np.array([1, 1 + 1e-7, 0.5, 1 - 1e-7]), 0.2).tolist() == [1, 1, 0, 1]
    assert bulk(np.array([1, 1e-20, 0]), 1).all()


def test_cells_can_be_far_smaller_at_the_origin_than_elsewhere():
    first = Family("box", 1).generate(2)
    assert splittable(towards(first, np.array([1e-200]), 80)).all()
    assert not splittable(towards(first, np.array([0.3]), 32)).all()


def test_marks_survive_as_text_and_are_refused_on_another_mesh():
    mesh = Family("simplex").generate(5)
    marked = np.random.default_rng(0).random(mesh.n_cells) < 0.3
    text = packed(marked)
    assert (unpacked(text, mesh) == marked).all()
    for wrong in (
        packed(marked[:-1]),
        text[:-6],
        "",
        "50:é",
        "50:" + packed(np.ones(999, bool))[4:],
    ):
        with pytest.raises(MeshError, match="saved steps do not fit"):
            unpacked(wrong, mesh)
