"""Refinement that follows curves."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial import ConvexHull

from tests.cases.shapes import following
from tests.solving import polygons
from wgcli.errors import MeshError
from wgcli.mesh.families import Family
from wgcli.mesh.families.structured import extrude
from wgcli.mesh.geometry import nonconvex_cells
from wgcli.mesh.mesh import RawMesh, simplex_mesh
from wgcli.mesh.refine import refine
from wgcli.mesh.refine.chords import chords
from wgcli.mesh.repair import build_mesh, to_raw
from wgcli.numerics.arrays import Ragged


def ring(count, radius=1.0):
    angles = 2 * np.pi * np.arange(count) / count
    return radius * np.column_stack([np.cos(angles), np.sin(angles)])


def randomly(mesh, times):
    rng = np.random.default_rng(0)
    for _ in range(times):
        mesh = refine(mesh, rng.random(mesh.n_cells) < 0.4)
    assert build_mesh(to_raw(mesh)).repairs == ()
    return mesh


def vertices(mesh, faces):
    return mesh.points[mesh.face_vertices.take(faces).values]


def test_a_square_in_a_circle_becomes_the_regular_polygons_but_its_diagonal_stays():
    mesh = following(polygons(ring(4), [[0, 1, 2], [0, 2, 3]]), "r == 1")
    for sides in (8, 16, 32):
        mesh = refine(mesh)
        assert mesh.cell_measures.sum() == pytest.approx(sides / 2 * np.sin(2 * np.pi / sides))


def test_a_chord_with_both_cells_on_one_side_is_no_part_of_the_curve():
    mesh = following(polygons(ring(8), [[0, 1, 2], [0, 2, 3, 4, 5, 6, 7]]), "x^2 + y^2 == 1")
    assert chords(mesh, mesh.curves[0]).tolist() == mesh.boundary_faces.tolist()


def test_an_interface_is_followed_from_both_sides_also_by_hanging_nodes():
    cells = [[i, i + 8, (i + 1) % 8 + 8, (i + 1) % 8] for i in range(8)] + [list(range(8))]
    first = polygons(np.vstack([ring(8, 0.5), ring(8)]), cells)
    mesh = randomly(following(replace(first, regions={"core": np.array([8])}), "r == 0.5"), 4)
    inside = np.isin(mesh.face_cells, mesh.regions["core"])
    between = np.flatnonzero(inside[:, 0] != inside[:, 1])
    assert len(between) > 24
    assert np.linalg.norm(vertices(mesh, between), axis=1) == pytest.approx(0.5, rel=1e-14)
    assert mesh.cell_measures.sum() == pytest.approx(first.cell_measures.sum())


@pytest.mark.parametrize("name", ["simplex", "voronoi"])
def test_a_cylinder_keeps_flat_lids_and_flat_faces(name):
    base = replace(to_raw(Family(name, domain="disk").generate(2)), groups={})
    first = following(build_mesh(extrude(base, np.arange(2.0))), "x^2 + y^2 == 1")
    for mesh in (refine(first), randomly(first, 2)):
        outer = mesh.boundary_faces
        lids = np.isclose(abs(mesh.face_normals[outer, 2]), 1)
        assert np.hypot(*vertices(mesh, outer[~lids])[:, :2].T) == pytest.approx(1, rel=1e-14)
        assert set(vertices(mesh, outer[lids])[:, 2].round(14)) == {0, 1}
        assert first.cell_measures.sum() < mesh.cell_measures.sum() < np.pi


def test_a_dome_keeps_its_floor_and_its_volume_converges_at_second_order():
    """One triangle of the floor has all its vertices on the sphere."""
    rim = np.column_stack([ring(8, 0.8), np.full(8, 0.6)])
    points = np.vstack([rim, [[-0.1, -0.1, 0.6], [0, 0, 1]]])
    floor = [(0, 1, 2), (0, 2, 8), *((i, (i + 1) % 8, 8) for i in range(2, 8))]
    mesh = following(build_mesh(simplex_mesh(points, np.array([(*t, 9) for t in floor]))), "r == 1")
    gaps = []
    for _ in range(3):
        mesh = refine(mesh)
        gaps.append(np.pi * 0.4**2 * (3 - 0.4) / 3 - mesh.cell_measures.sum())
    assert mesh.points[:, 2].min() == pytest.approx(0.6, rel=1e-14)
    assert gaps[1] / gaps[2] == pytest.approx(4, rel=0.05)
    assert mesh.cell_measures.sum() == pytest.approx(ConvexHull(mesh.points).volume, rel=0.01)


def test_a_move_that_would_fold_a_cell_is_refused():
    a, b = ring(4)[:2]
    thin = following(polygons([a, b, [0.55, 0.55]], [[0, 2, 1]]), "r == 1")
    with pytest.raises(MeshError, match=r"new vertices are on r == 1, cell.*shorter faces"):
        refine(thin)


def thin_ring():
    """Eight quadrilaterals, whose outer arcs bulge by more than half their thickness."""
    cells = [[i, i + 8, (i + 1) % 8 + 8, (i + 1) % 8] for i in range(8)]
    return polygons(np.vstack([ring(8, 0.9), ring(8)]), cells)


THIN_RING_AREA = 8 * np.sin(np.pi / 8) * (1 - 0.9**2)  # It lies between two regular 16-gons.


def test_the_centres_of_a_thin_ring_move_with_their_midpoints():
    mesh = refine(following(thin_ring(), "r == 1", "r == 0.9"))
    assert mesh.n_cells == 32 and not nonconvex_cells(mesh).any()
    assert mesh.cell_measures.sum() == pytest.approx(THIN_RING_AREA, rel=1e-13)
    assert set(np.linalg.norm(mesh.points, axis=1).round(12)) == {0.9, 0.95, 1}
    randomly(following(thin_ring(), "r == 1", "r == 0.9"), 3)


@pytest.mark.parametrize("locally", [False, True])
def test_the_centres_of_a_thin_pipe_move_with_their_midpoints(locally):
    pipe = build_mesh(extrude(to_raw(thin_ring()), np.array([0.0, 1.0])))
    pipe = following(pipe, "x^2 + y^2 == 1", "x^2 + y^2 == 0.81")
    mesh = refine(pipe, np.ones(8, dtype=bool) if locally else None)
    assert mesh.n_cells == 64 and (mesh.cell_faces.sizes == 6).all()
    assert mesh.cell_measures.sum() == pytest.approx(THIN_RING_AREA, rel=1e-13)
    assert set(np.linalg.norm(mesh.points[:, :2], axis=1).round(12)) == {0.9, 0.95, 1}


def test_a_thin_shell_of_prisms_keeps_its_middle_layer():
    """The prisms stand on the faces of an octahedron, and reach from one sphere to another."""
    tips = np.vstack([np.eye(3), -np.eye(3)])
    faces = []
    for a, b, c in ConvexHull(tips).simplices.tolist():
        walls = [[i, j, j + 6, i + 6] for i, j in ((a, b), (b, c), (c, a))]
        faces += [[a, b, c], [a + 6, b + 6, c + 6], *walls]
    layers = Ragged.from_rows(faces), Ragged.from_table(np.arange(40).reshape(8, 5))
    shell = build_mesh(RawMesh(np.vstack([0.9 * tips, tips]), 3, layers))
    mesh = refine(following(shell, "r == 1", "r == 0.9"))
    assert set(np.linalg.norm(mesh.points, axis=1).round(12)) == {0.9, 0.95, 1}
