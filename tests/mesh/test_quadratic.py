"""The curve of a file's second-order cells: its images, its offsets, and refinement onto it."""

import pickle
from dataclasses import replace
from itertools import product

import numpy as np
import pytest

import wgcli
from tests.cases.bent import bend, bent_simplices, bent_volume, enclosed, images, unbend
from tests.cases.shapes import second_order, second_order_ball, write_gmsh
from wgcli.mesh.curve import UnitCircle
from wgcli.mesh.mesh import ReadOptions
from wgcli.mesh.refine import refine
from wgcli.mesh.refine.chords import chords_of
from wgcli.mesh.refine.planes import Planes, split_faces
from wgcli.study.sources import Loaded

ROUND_OFF = 1e-13
CORNERS = np.array([[x, y, z] for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))])


def boxes(path, dim, move=bend, centres=True):
    """One quadrilateral or hexahedron, with its further nodes in an order that no format has."""
    others = [x for x in product((0, 0.5, 1), repeat=dim) if 0 < x.count(0.5) <= 1 + 2 * centres]
    points = np.vstack([CORNERS[: 2**dim, :dim], others])
    kind = {8: 16, 9: 10, 20: 17, 27: 12}[len(points)]
    return wgcli.read_mesh(write_gmsh(path, move(points), np.arange(len(points))[None], kind))


def cut(mesh, seed=0):
    """The mesh with each boundary face cut in two, and its new vertices left on the flat faces."""
    faces, rng = mesh.boundary_faces, np.random.default_rng(seed)
    corners = mesh.points[mesh.tiles[mesh.tile_offsets[faces]]]
    origins = np.einsum("nc,ncd->nd", rng.dirichlet([9] * mesh.dim, len(faces)), corners)
    normals = corners[:, 1] - corners[:, 0]
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    return split_faces(mesh, faces, Planes(origins, normals, np.full(len(faces), 1e-9)))


def locally(mesh):
    for _ in range(2):
        mesh = refine(mesh, np.arange(mesh.n_cells) == mesh.face_cells[mesh.boundary_faces[0], 0])
    return mesh


def off_the_cube(points):
    return np.abs(np.abs(unbend(points) - 0.5).max(axis=-1) - 0.5).max()


MESHES = {
    "triangles": lambda path: bent_simplices(path, 2, 2),
    "tetrahedra": lambda path: bent_simplices(path, 1, 3),
    "quadrilateral": lambda path: boxes(path, 2),
    "hexahedron of 20": lambda path: boxes(path, 3, centres=False),
    "hexahedron of 27": lambda path: boxes(path, 3),
}
CHANGES = {
    "as read": lambda mesh: mesh,
    "refined": refine,
    "refined locally": locally,
    "cut twice": lambda mesh: cut(cut(mesh), seed=1),
    "refined and cut": lambda mesh: cut(refine(mesh)),
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("kind", MESHES)
def test_the_images_cover_the_files_surface_once(kind, change, tmp_path):
    mesh = CHANGES[change](MESHES[kind](tmp_path / "a.msh"))
    assert enclosed(mesh) == pytest.approx(bent_volume(mesh.dim), abs=ROUND_OFF)
    anywhere = np.random.default_rng(0).dirichlet([1] * mesh.dim, 3)
    assert off_the_cube(images(mesh, mesh.boundary_faces, anywhere)[0]) < ROUND_OFF


@pytest.mark.parametrize("kind", MESHES)
def test_refinement_puts_every_boundary_vertex_on_the_surface(kind, tmp_path):
    mesh = refine(MESHES[kind](tmp_path / "a.msh"))
    assert (
        off_the_cube(mesh.points[mesh.face_vertices.take(mesh.boundary_faces).values]) < ROUND_OFF
    )


@pytest.mark.parametrize("kind", MESHES)
def test_tangents_are_the_derivatives_along_a_tiles_edges(kind, tmp_path):
    mesh = MESHES[kind](tmp_path / "a.msh")
    dim, faces = mesh.dim, mesh.boundary_faces
    start, steps = np.arange(1, dim + 1) / sum(range(dim + 1)), np.eye(dim)[1:] - np.eye(dim)[0]
    ahead, behind = (images(mesh, faces, start + t * steps)[0] for t in (1e-5, -1e-5))
    # Central differences miss by the step squared, and by round-off over the step.
    np.testing.assert_allclose(
        images(mesh, faces, start[None])[1][:, 0], (ahead - behind) / 2e-5, rtol=0, atol=1e-9
    )


@pytest.mark.parametrize("dim", [2, 3])
def test_offsets_lead_back_to_the_surface(dim, tmp_path):
    mesh = bent_simplices(tmp_path / "a.msh", 2, dim)
    x, tangents, faces = images(mesh, mesh.boundary_faces, np.full((1, dim), 1 / dim))
    normals = np.linalg.svd(tangents[:, 0])[2][:, -1]
    offsets = np.linspace(-0.03, 0.03, len(faces))[:, None] * normals
    distances, found = mesh.curves[0].offsets(x[:, 0] + offsets)
    np.testing.assert_allclose(distances[:, None] * found, offsets, rtol=0, atol=1e-10)
    np.testing.assert_allclose(mesh.curves[0].project(x[:, 0] + offsets), x[:, 0], atol=1e-10)
    assert np.isnan(mesh.curves[0].project(np.full((1, dim), np.nan))).all()
    # Beyond the corner at the origin, that corner is the nearest point.
    np.testing.assert_allclose(mesh.curves[0].project(np.full((1, dim), -0.1)), 0, atol=1e-10)


def test_a_disk_has_the_area_that_archimedes_gives_its_parabolas(tmp_path):
    mesh = wgcli.read_mesh(second_order_ball(tmp_path / "a.msh", 2))
    chord, sag = 2 * np.sin(np.pi / 8), 1 - np.cos(np.pi / 8)
    assert enclosed(mesh) == pytest.approx(8 * (np.sin(np.pi / 4) / 2 + 2 / 3 * chord * sag))
    assert chords_of(mesh)[0].tolist() == mesh.boundary_faces.tolist()
    assert not any("unused" in notice for notice in mesh.repairs)


def test_a_lid_is_no_patch_and_its_rim_stays_in_its_plane(tmp_path):
    mesh = wgcli.read_mesh(second_order_ball(tmp_path / "a.msh", 2, 3, axes=2))
    volume = enclosed(mesh, np.array([0.5, 0.5, 0]))
    assert volume == pytest.approx(2 * np.pi, rel=2e-3)
    for each in (mesh, refine(refine(mesh))):
        lids = np.setdiff1d(each.boundary_faces, chords_of(each)[0])
        assert np.isin(chords_of(each)[0], each.boundary_faces).all()
        assert (np.abs(each.points[each.face_vertices.take(lids).values, 2]) == 1).all()
        assert enclosed(each, np.array([0.5, 0.5, 0])) == pytest.approx(volume, abs=ROUND_OFF)


@pytest.mark.parametrize("change", ["as read", "cut twice"])
@pytest.mark.parametrize("dim", [2, 3])
def test_a_shell_far_thinner_than_its_sag_keeps_its_two_sides_apart(dim, change, tmp_path):
    def arch(x):
        return np.column_stack([x[:, :-1], 1e-3 * x[:, -1] + 0.4 * x[:, 0] * (1 - x[:, 0])])

    mesh = CHANGES[change](boxes(tmp_path / "a.msh", dim, arch))
    assert enclosed(mesh, np.eye(dim)[-1]) == pytest.approx(1e-3, abs=ROUND_OFF)


def test_a_warped_face_with_straight_edges_is_a_patch_only_beside_curved_ones(tmp_path):
    def twisted(x, rise=0.0):
        x, y, z = x.T
        return np.column_stack([x, y, z * (1 + 0.3 * x * y) - rise * (1 - z) * x * (1 - x)])

    assert boxes(tmp_path / "a.msh", 3, twisted).curves == ()
    mesh = boxes(tmp_path / "a.msh", 3, lambda x: twisted(x, rise=0.3))
    assert enclosed(mesh, np.eye(3)[2]) == pytest.approx(1 + 0.3 / 4 + 0.3 / 6, abs=ROUND_OFF)


def test_inner_faces_are_chords_in_2d_and_between_regions(tmp_path):
    mesh = bent_simplices(tmp_path / "a.msh", 2, 2)
    assert len(chords_of(mesh)[0]) == mesh.n_faces
    mesh = bent_simplices(tmp_path / "a.msh", 2, 3)
    assert chords_of(mesh)[0].tolist() == mesh.boundary_faces.tolist()
    text = (tmp_path / "a.msh").read_text().replace("\n1 11 0 ", "\n1 11 2 7 7 ")
    (tmp_path / "a.msh").write_text(text)
    mesh = wgcli.read_mesh(tmp_path / "a.msh")
    assert set(chords_of(mesh)[0]) == {*mesh.boundary_faces, *mesh.cell_faces[0]}


@pytest.mark.parametrize("dim", [2, 3])
def test_the_curve_survives_merging_and_a_spare_coordinate(dim, tmp_path):
    points, cells = second_order(wgcli.generate_mesh("simplex", 2, dim), bend)
    copies = points[cells.ravel()] + np.random.default_rng(0).normal(0, 1e-9, (cells.size, dim))
    copies = np.pad(copies, [(0, 0), (3 - dim, 0)], constant_values=7)
    path = write_gmsh(tmp_path / "a.msh", copies, np.arange(cells.size).reshape(cells.shape))
    mesh = pickle.loads(pickle.dumps(wgcli.read_mesh(path)))
    assert enclosed(mesh) == pytest.approx(bent_volume(dim), abs=1e-8)
    assert enclosed(refine(mesh)) == pytest.approx(enclosed(mesh), abs=ROUND_OFF)


def test_a_folded_edge_is_read_and_shows_in_its_images(tmp_path):
    points = np.array([[0, 0], [1, 0], [0, 1], [0.9, -0.1], [0.5, 0.5], [0, 0.5]])
    mesh = wgcli.read_mesh(write_gmsh(tmp_path / "a.msh", points, np.arange(6)[None]))
    with pytest.raises(AssertionError, match="folded"):
        enclosed(mesh)


@pytest.mark.parametrize("dim", [2, 3])
def test_a_written_curve_takes_its_faces_and_leaves_the_others(dim, tmp_path):
    points, cells = second_order(wgcli.generate_mesh("simplex", 2, dim), np.copy)
    # The side x = 1 goes to the unit sphere, and the side x = 0 to one of half its radius.
    ways = np.column_stack([np.ones(len(points)), 0.6 * (points[:, 1:] - 0.5)])
    points = ways * ((1 + points[:, 0]) / 2 / np.linalg.norm(ways, axis=1))[:, None]
    points[:, 1] *= 1 + 0.3 * (1 - np.linalg.norm(points, axis=1))  # This bends the other sides.
    loaded = Loaded.read(write_gmsh(tmp_path / "a.msh", points, cells), ReadOptions())
    mesh = refine(refine(loaded.following((UnitCircle(),)).mesh))
    written, own = chords_of(mesh)
    assert len(written) == (8 if dim == 2 else 128) and not np.isin(own, written).any()
    radii = np.linalg.norm(mesh.points[mesh.face_vertices.take(written).values], axis=1)
    np.testing.assert_allclose(radii, 1, rtol=0, atol=ROUND_OFF)
    x = images(mesh, own, np.eye(dim))[0]
    # Only the vertices that the written curve has drawn to itself are off their patches.
    moved = np.linalg.norm(x - mesh.points[mesh.tiles[mesh.tiles_of(own).values]], axis=2)
    assert moved.max() < 1e-3 and moved[np.linalg.norm(x, axis=2) < 0.99].max() < ROUND_OFF


def test_a_written_curve_may_take_all_the_faces(tmp_path):
    loaded = Loaded.read(second_order_ball(tmp_path / "a.msh", 2), ReadOptions())
    mesh = refine(loaded.following((UnitCircle(),)).mesh)
    assert [len(faces) for faces in chords_of(mesh)] == [16, 0]
    assert chords_of(mesh) is chords_of(mesh)
    assert mesh.curves[1].project(np.zeros((0, 2))).shape == (0, 2)


def test_the_resume_key_of_a_piped_mesh_covers_its_further_nodes(tmp_path):
    def key(rise):
        points = np.array([[0, 0], [1, 0], [0, 1], [0.5, -rise], [0.5, 0.5], [0, 0.5]])
        path = write_gmsh(tmp_path / "a.msh", points, np.arange(6)[None])
        return replace(Loaded.read(path, ReadOptions()), is_stored=False).following(()).identity()

    assert key(0.1) == key(0.1) != key(0.2)
