"""Each repair gives the domain its true boundary, says so, and keeps groups and regions."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

from tests.mesh.samples import (
    U,
    assert_sound,
    boundary_measure,
    boxes,
    extrude,
    join,
    kuhn,
    nested,
    renumber,
    rotation,
    squares,
)
from wgcli.mesh.repair import build_mesh, to_raw
from wgcli.mesh.repair.checks import face_warps
from wgcli.numerics.arrays import Ragged

HALVES, THIRDS = [0, 0.5, 1], [0, 1 / 3, 2 / 3, 1]


def says(mesh, text):
    return any(text in note for note in mesh.repairs)


def soup(points, cells):
    return join(*((points, [cell]) for cell in cells), weld=False)


def triangulated(points, cells, start=0):
    """The same polyhedra with each quadrilateral cut along a diagonal."""

    def halves(face):
        a, b, c, d = np.roll(face, start - np.argmin(face)).tolist()
        return [[a, b, c], [a, c, d]]

    return points, [[half for face in cell for half in halves(face)] for cell in cells]


def random_tree(dim, rng, low, size, depth):
    """The leaves of an unbalanced quadtree or octree, each a plain box."""
    if depth == 0 or (size < 1 and rng.random() < 0.6):
        return [(squares if dim == 2 else boxes)(*([x, x + size] for x in low))]
    lows = [low + np.array(corner) * size / 2 for corner in np.ndindex(*[2] * dim)]
    return [leaf for at in lows for leaf in random_tree(dim, rng, at, size / 2, depth - 1)]


LEFT = boxes([0, 1], [0, 1], [0, 1])
# Each case: the parts, and the measure of the boundary of their union.
JOINS = {
    "hanging nodes": ([squares([0, 1], [0, 1]), squares([1, 2], THIRDS)], 6),
    "edges that do not match": ([squares([0, 1], HALVES), squares([1, 2], THIRDS)], 6),
    "staggered squares": ([squares([0, 1], [0, 1]), squares([1, 2], [0.5, 1.5])], 7),
    "plug in a U": ([(U, [list(range(8))]), squares([1, 1.5, 2], [1, 2, 3])], 12),
    "four faces on one": ([LEFT, boxes([1, 2], HALVES, HALVES)], 10),
    "nine faces on one": ([LEFT, boxes([1, 2], THIRDS, THIRDS)], 10),
    "two triangles on a square": ([LEFT, triangulated(*boxes([1, 2], [0, 1], [0, 1]))], 10),
    "crossed diagonals": (
        [triangulated(*LEFT), triangulated(*boxes([1, 2], [0, 1], [0, 1]), 1)],
        10,
    ),
    "faces that do not match": ([boxes([0, 1], HALVES, THIRDS), boxes([1, 2], THIRDS, HALVES)], 10),
    "triangles that do not match": (
        [
            triangulated(*boxes([0, 1], HALVES, HALVES)),
            triangulated(*boxes([1, 2], THIRDS, THIRDS)),
        ],
        10,
    ),
    "staggered cubes": ([LEFT, boxes([1, 2], [0.5, 1.5], [0.25, 1.25])], 11.25),
    "small cubes on a face": ([LEFT, boxes([1, 2], [0.25, 0.5, 0.75], [0.25, 0.4, 0.75])], 8),
    "lid on a U": ([extrude(U, [list(range(8))]), boxes([0, 1.5, 3], [0, 2, 3], [1, 2])], 46),
}


@pytest.mark.parametrize("name", JOINS)
@pytest.mark.parametrize("weld", [True, False])
@pytest.mark.parametrize(
    ("scale", "shift", "rounding"), [(1, 0, 0), (1e-9, 0, 0), (1, 5e6, 0), (1, 0, 5e-7)]
)
def test_no_boundary_is_left_between_parts(name, weld, scale, shift, rounding):
    parts, expected = JOINS[name]
    points, cells = join(*parts, weld=weld)
    dim = len(points[0])
    points = points @ rotation(dim, np.random.default_rng(2)) * scale + shift
    mesh = build_mesh(nested(points.round(6) if rounding else points, cells, rounding=rounding))
    tolerance = 1e-12 + 10 * rounding + 1e-14 * shift
    assert boundary_measure(mesh) == pytest.approx(expected * scale ** (dim - 1), rel=tolerance)
    assert says(mesh, "hanging") or says(mesh, "overlap in part")
    assert mesh.n_cells == len(cells)
    assert_sound(mesh, tolerance)
    assert build_mesh(replace(to_raw(mesh), repairs=())).repairs == ()


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("merge_points", [True, False])
def test_unbalanced_trees(dim, seed, merge_points):
    leaves = random_tree(dim, np.random.default_rng(seed), np.zeros(dim), 1.0, 6 - dim)
    mesh = build_mesh(nested(*join(*leaves)), merge_points=merge_points)
    assert boundary_measure(mesh) == pytest.approx(2 * dim, rel=1e-13)
    assert_sound(mesh)


def unrelated_blocks(seed):
    """Two Delaunay meshes of neighbouring cubes, which share only four corners."""
    from scipy.spatial import Delaunay

    rng, parts = np.random.default_rng(seed), []
    for shift in 0, 1:
        on_join = rng.random((12, 3)) * [0, 1, 1] + [1, 0, 0]
        corners = np.array(LEFT[0]) + np.array([shift, 0, 0])
        points = np.vstack([corners, on_join, rng.random((20, 3)) + np.array([shift, 0, 0])])
        tetrahedra = Delaunay(points).simplices
        solid = np.abs(np.linalg.det(points[tetrahedra[:, 1:]] - points[tetrahedra[:, :1]])) > 1e-14
        faces = tetrahedra[solid][:, [[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]]]
        parts.append((points.tolist(), faces.tolist()))
    return join(*parts)


@pytest.mark.parametrize("seed", range(6))
def test_blocks_of_unrelated_tetrahedra(seed):
    mesh = build_mesh(nested(*unrelated_blocks(seed)))
    assert boundary_measure(mesh) == pytest.approx(10, rel=1e-9)
    assert_sound(mesh, 1e-9)


@pytest.mark.parametrize(
    ("parts", "digits"),
    [
        (unrelated_blocks(0), 6),  # slivers, whose planes the rounding tilts
        (unrelated_blocks(0), 4),  # edges that cross at small angles
        (join(boxes([0, 1], HALVES, HALVES), boxes([1, 2], THIRDS, THIRDS)), 4),
        (join(squares([0, 1], np.linspace(0, 1, 41)), squares([1, 2], np.linspace(0, 1, 61))), 4),
    ],
)
def test_slanted_joins_printed_with_few_digits(parts, digits):
    points, cells = parts
    dim = len(points[0])
    points = (points @ rotation(dim, np.random.default_rng(0))).round(digits)
    mesh = build_mesh(nested(points, cells, rounding=0.5 * 10.0**-digits))
    assert boundary_measure(mesh) == pytest.approx(4 * dim - 2, rel=10.0 ** (1 - digits))
    assert not says(mesh, "gap")


def test_a_cell_with_thousands_of_faces_takes_little_memory():
    angles = np.linspace(0, 2 * np.pi, 3000, endpoint=False)
    raw = nested(np.column_stack([np.cos(angles), np.sin(angles)]), [range(3000)])
    tracemalloc.start()
    try:
        build_mesh(raw)
        assert tracemalloc.get_traced_memory()[1] < 3000**2 * 4  # half a double per pair of faces
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("name", ["four faces on one", "two triangles on a square"])
def test_a_warped_face_is_matched_with_those_that_cover_it(name):
    points, cells = join(*JOINS[name][0])
    x, y, z = np.transpose(points)
    mesh = build_mesh(nested(np.column_stack([x + 0.3 * y * z * (x == 1), y, z]), cells))
    centres = np.array(
        [mesh.points[mesh.face_vertices[f]].mean(axis=0) for f in mesh.boundary_faces]
    )
    assert np.isclose(centres * [0.5, 1, 1], np.round(centres * [0.5, 1, 1])).any(axis=1).all()
    assert mesh.cell_measures.sum() == pytest.approx(2, rel=1e-13)
    assert_sound(mesh)


def test_a_cell_that_lists_small_faces_but_not_their_vertices_on_its_other_faces():
    points, cells = join(*JOINS["four faces on one"][0])
    on_join = [[all(points[i][0] == 1 for i in face) for face in cell] for cell in cells]
    cells[0][on_join[0].index(True) : on_join[0].index(True) + 1] = [
        cell[marks.index(True)] for cell, marks in zip(cells[1:], on_join[1:], strict=True)
    ]
    mesh = build_mesh(nested(points, cells))
    assert says(mesh, "Added 4 hanging nodes")
    assert boundary_measure(mesh) == pytest.approx(10)


def test_a_face_of_zero_area_is_dropped():
    points = [[0, 0, 0], [2, 0, 0], [0, 2, 0], [0, 0, 2], [1, 0, 0]]
    cell = [[0, 1, 2], [0, 2, 3], [1, 2, 3], [0, 4, 3], [4, 1, 3], [0, 1, 4]]
    mesh = build_mesh(nested(points, [cell]))
    assert says(mesh, "1 face of zero area")
    assert_sound(mesh)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("noise", [0, 1e-15, 1e-8])
def test_a_soup_is_joined(dim, noise):
    raw = kuhn(3, dim)
    loops, per_cell = raw.layers[0], 3 if dim == 2 else 12
    keys = np.arange(len(loops.values)) // per_cell * 100 + loops.values
    _, first, values = np.unique(keys, return_index=True, return_inverse=True)
    points = raw.points[loops.values[first]]
    points += noise * np.random.default_rng(0).uniform(-1, 1, points.shape)
    layers = (Ragged(values, loops.offsets), *raw.layers[1:])
    mesh = build_mesh(replace(raw, points=points, layers=layers))
    assert len(mesh.points) == 4**dim
    assert says(mesh, f"Warning: Merged {len(points) - 4**dim} coincident points")
    assert boundary_measure(mesh) == pytest.approx(2 * dim, rel=1e-7)


def test_tiny_edges_survive_merging():
    mesh = build_mesh(nested(*soup(*squares([0, 1, 1 + 1e-12, 2], [0, 1, 1 + 1e-12, 2]))))
    assert (len(mesh.points), len(mesh.boundary_faces)) == (16, 12)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("lower", [[0, 1], HALVES, [0, 0.3, 1]])
def test_a_slit_is_kept_on_request(dim, lower):
    """The slit runs from (0, 1) to (1, 1). Its two sides need not have the same nodes."""
    above, below = squares([0, 1, 2], [1, 2]), squares([*lower, 2], [0, 1])
    above[0][0][0] = -0.5  # a mark, so that this point is not welded
    points, cells = join(above, below)
    points[0][0] = 0
    raw = nested(*(extrude(points, cells) if dim == 3 else (points, cells)))
    closed, ends = build_mesh(raw), 8 * (dim - 2)
    assert boundary_measure(closed) == pytest.approx(8 + ends)
    assert says(closed, "Warning: Merged")
    kept = build_mesh(raw, merge_points=False)
    assert boundary_measure(kept) == pytest.approx(10 + ends)
    assert len(kept.points) == len(raw.points)
    assert says(kept, "slit")


@pytest.mark.parametrize("gap", [1e-5, 1e-2])
@pytest.mark.parametrize("dim", [2, 3, 4])
def test_a_narrow_gap_is_warned_of(gap, dim):
    shape = join(squares([0, 1], [0, 1]), squares([1 + gap, 2], THIRDS))
    for _ in range(dim - 2):
        shape = extrude(*shape)
    assert says(build_mesh(nested(*shape)), "narrow gap")


def test_a_warped_face_becomes_the_fan_about_its_vertex_average():
    """Lifting one top corner by t lifts the fan, on average, by t/4."""
    points = np.array(LEFT[0], dtype=float)
    points[-1, 2] += 0.2
    mesh = build_mesh(nested(points, LEFT[1]))
    assert says(mesh, "Split 1 warped face into 4 triangles")
    assert mesh.cell_measures == pytest.approx([1.05], rel=1e-14)
    assert_sound(mesh)


def test_a_warped_face_that_its_average_cannot_see_is_triangulated():
    points, cells = extrude(U, [list(range(8))])
    points[-1][2] += 0.1
    mesh = build_mesh(nested(points, cells))
    assert says(mesh, "into 6 triangles")
    assert face_warps(mesh, np.arange(mesh.n_faces)).max() < 1e-14
    assert_sound(mesh)


@pytest.mark.parametrize(("rounding", "split"), [(5e-7, False), (0.0, True)])
def test_a_warp_within_the_rounding_is_let_be(rounding, split):
    points = np.round(LEFT[0] @ rotation(3, np.random.default_rng(0)) * 1.1 + 0.1234567, 6)
    assert says(build_mesh(nested(points, LEFT[1], rounding=rounding)), "warped") == split


def test_small_faults_of_a_listing():
    points = [[9, np.nan, 0], [0, 0, 7], [1, 0, 7], [1, 1, 7], [0, 1, 7]]
    cells = [[1, 2, 3, 1], [3, 2, 1], [1, 4, 3]]
    regions = {"a": np.array([0, 1]), "b": np.array([1, 2])}
    groups = {
        "side": Ragged.from_rows([[2, 1], [0, 1], [2, 4]]),
        "inner": Ragged.from_rows([[1, 3]]),
    }
    mesh = build_mesh(nested(points, cells, 2, regions=regions, groups=groups))
    assert mesh.repairs == (
        "Dropped 1 unused point.",
        "Dropped the constant coordinate z = 7: the mesh is 2D.",
        "Removed a repeated vertex from 1 cell.",
        "Dropped 1 duplicate cell, listed more than once.",
        "Reoriented 1 cell listed clockwise.",
        "Warning: Left 2 faces out of the group 'side', as no cell has such a face.",
    )
    assert {name: cells.tolist() for name, cells in mesh.regions.items()} == {"a": [0], "b": [0, 1]}
    assert mesh.face_measures[mesh.groups["side"]] == [1]
    assert mesh.face_measures[mesh.groups["inner"]] == [np.sqrt(2)]
    assert mesh.name_cell(1).startswith("cell 2 ")


@pytest.mark.parametrize("merge_points", [True, False])
def test_a_closing_vertex_that_differs_by_round_off(merge_points):
    angles = np.linspace(0, 2 * np.pi, 7)
    raw = nested(np.column_stack([np.cos(angles), np.sin(angles)]), [list(range(7))])
    mesh = build_mesh(raw, merge_points=merge_points)
    assert (mesh.n_faces, mesh.repairs) == (6, ("Removed a repeated vertex from 1 cell.",))


def test_a_mesh_in_another_coordinate_plane():
    mesh = build_mesh(nested([[0, 3, 0], [2, 3, 0], [0, 3, 1]], [[0, 1, 2]], 2))
    assert mesh.cell_measures == [1]
    assert says(mesh, "x, z became x, y")


def test_a_hexahedron_collapsed_to_a_pyramid():
    mesh = build_mesh(nested(LEFT[0], renumber(LEFT[1], lambda i: min(i, 4))))
    assert mesh.n_faces == 5
    assert mesh.cell_measures == pytest.approx([1 / 3])


@pytest.mark.parametrize("name", JOINS)
def test_groups_survive_every_join(name):
    """Each face of each cell is a group of its own, and keeps its measure."""
    points, cells = join(*JOINS[name][0], weld=False)
    dim = len(points[0])
    if dim == 2:
        faces = [[cell[i - 1], cell[i]] for cell in cells for i in range(len(cell))]
        measures = [np.linalg.norm(np.subtract(points[a], points[b])) for a, b in faces]
    else:
        faces = [face for cell in cells for face in cell]
        loops = [np.array(points, dtype=float)[face] for face in faces]
        measures = [np.linalg.norm(np.cross(p, np.roll(p, 1, 0)).sum(axis=0)) / 2 for p in loops]
    groups = {str(i): Ragged.from_rows([sorted(face)]) for i, face in enumerate(faces)}
    mesh = build_mesh(nested(points, cells, groups=groups))
    found = [mesh.face_measures[mesh.groups[group]].sum() for group in groups]
    np.testing.assert_allclose(found, measures, rtol=1e-13)


def test_a_group_follows_a_warped_face():
    points = np.array(LEFT[0], dtype=float)
    points[-1, 2] += 0.2
    mesh = build_mesh(nested(points, LEFT[1], groups={"top": Ragged.from_rows([[4, 5, 6, 7]])}))
    assert (mesh.face_measures * mesh.face_normals[:, 2])[
        mesh.groups["top"]
    ].sum() == pytest.approx(1)
