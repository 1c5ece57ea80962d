"""Sound meshes, listed in any way, are built right and left as they are."""

import json

import numpy as np
import pytest

from tests.mesh.samples import (
    REFERENCE_MESHES,
    U,
    assert_sound,
    boundary_measure,
    boxes,
    extrude,
    join,
    kuhn,
    nested,
    reference,
    rotation,
    shuffled,
    squares,
    voxel_cell,
)
from wgcli.drivers.steady import solve
from wgcli.equations.problem import Problem
from wgcli.errors import MeshError
from wgcli.formats import read_mesh
from wgcli.measure.error_integrals import measure_errors
from wgcli.mesh.geometry import cell_centroids, nonconvex_cells
from wgcli.mesh.repair import build_mesh, to_raw
from wgcli.method import Method


@pytest.mark.parametrize("name", REFERENCE_MESHES)
@pytest.mark.parametrize("trusted", [False, True])
def test_orientation_of_the_listing_makes_no_difference(name, trusted):
    points, cells = reference(name)
    rng = np.random.default_rng(0)
    plain = build_mesh(nested(points, cells), trusted=trusted)
    mixed = build_mesh(nested(points, [shuffled(cell, rng) for cell in cells]), trusted=trusted)
    assert_sound(mixed)
    assert mixed.n_faces == plain.n_faces
    np.testing.assert_allclose(mixed.cell_measures, plain.cell_measures, rtol=1e-13)
    assert all(note.startswith("Reoriented") and not trusted for note in mixed.repairs)


@pytest.mark.parametrize("name", REFERENCE_MESHES)
def test_a_built_mesh_needs_no_further_repair(name):
    mesh = build_mesh(nested(*reference(name)), trusted=True)
    again = build_mesh(to_raw(mesh))
    assert again.repairs == ()
    np.testing.assert_array_equal(again.face_cells, mesh.face_cells)
    np.testing.assert_allclose(again.face_normals, mesh.face_normals, atol=1e-14)


@pytest.mark.parametrize("dim", [2, 3, 4, 5])
def test_turned_prisms_over_a_u_have_its_measures(dim):
    """The U has area 7 and perimeter 16; each further dimension adds two ends of measure 7."""
    rng, shape = np.random.default_rng(dim), (U, [list(range(8))])
    for _ in range(dim - 2):
        shape = extrude(*shape)
    mesh = build_mesh(nested(shape[0] @ rotation(dim, rng), [shuffled(shape[1][0], rng)]))
    assert_sound(mesh)
    assert mesh.cell_measures == pytest.approx([7], rel=1e-13)
    assert boundary_measure(mesh) == pytest.approx(16 + 14 * (dim - 2), rel=1e-13)
    assert mesh.h == pytest.approx(np.sqrt(18 + dim - 2), rel=1e-13)


@pytest.mark.parametrize("shape", ["cavity", "ring", "pinched"])
def test_cells_that_are_not_balls(shape):
    filled = np.ones((3, 3, 3), dtype=bool)
    if shape == "pinched":  # two of its cubes meet along an edge only
        filled[0, 0, 1] = filled[1, 1, 1] = False
    else:
        filled[1, 1, 1 if shape == "cavity" else slice(None)] = False
    points, cell = voxel_cell(filled)
    mesh = build_mesh(nested(points, [shuffled(cell, np.random.default_rng(0))]))
    assert_sound(mesh)
    assert mesh.cell_measures == pytest.approx([filled.sum()], rel=1e-13)


@pytest.mark.parametrize("dim", [2, 3])
def test_faces_are_numbered_as_the_cells_first_use_them(dim):
    mesh = build_mesh(kuhn(4, dim), trusted=True)
    assert (np.diff(mesh.face_cells[:, 0]) >= 0).all()
    assert len(mesh.boundary_faces) == {2: 16, 3: 192}[dim]


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_extreme_grading_is_no_fault(dim):
    xs = [0.0, *np.logspace(-24 if dim == 1 else -11, 0, 7)]
    listing = {
        1: ([[x] for x in xs], [[i, i + 1] for i in range(7)]),
        2: squares(xs, xs),
        3: boxes(xs, xs, xs),
    }[dim]
    mesh = build_mesh(nested(*listing))
    assert [note for note in mesh.repairs if not note.startswith("Reoriented")] == []
    assert len(mesh.boundary_faces) == 2 * dim * 7 ** (dim - 1)


@pytest.mark.parametrize("dim", [2, 3])
def test_a_hole_an_island_and_a_thin_plate_are_no_faults(dim):
    grid = squares if dim == 2 else boxes
    points, cells = grid(*[[0, 1, 2, 3]] * dim)
    del cells[len(cells) // 2]
    island, plate = grid(*[[1.25, 1.75]] * dim), grid([4, 4 + 1e-8], *[[0, 1, 2]] * (dim - 1))
    mesh = build_mesh(nested(*join((points, cells), island, plate)))
    assert [note for note in mesh.repairs if not note.startswith("Reoriented")] == []


def third_party(folder):
    """Each mesh that has cells, with its independently computed facts."""
    for facts in json.loads((folder / "facts.json").read_text()):
        if facts["cells"]:
            yield read_mesh(folder / facts["file"]), facts
        else:
            with pytest.raises(MeshError):
                read_mesh(folder / facts["file"])


def listed_boundary_measure(mesh):
    """With each fan of triangles counted, as facts.json counts it, by its summed area vector."""
    faces = mesh.boundary_faces
    vectors = mesh.face_normals[faces] * mesh.face_measures[faces, None]
    centres = mesh.face_vertices.table(faces).max(axis=1)  # added points come last
    sums = np.zeros_like(mesh.points)
    np.add.at(sums, centres, vectors)
    return np.linalg.norm(sums, axis=1).sum()


def test_third_party_meshes_have_their_known_measures_and_hold_a_linear_solution(shared_meshes):
    for mesh, facts in third_party(shared_meshes):
        name = facts["file"]
        all_warped = name.endswith("RandMesh4.msh")
        boundary = (listed_boundary_measure if all_warped else boundary_measure)(mesh)
        found = mesh.cell_measures.sum(), boundary, mesh.h
        known = facts["measure"], facts["boundary_measure"], facts["h_max"]
        # Single precision may be read as the digits in the file or as the nearest float.
        precision = 2e-7 if "Float32" in facts["notes"] else 1e-10
        assert found == pytest.approx(known, rel=precision), name
        assert mesh.n_cells == facts["cells"], name
        assert not any("narrow gap" in note for note in mesh.repairs), name
        if facts["nonconvex_cells"] is not None:
            assert mesh.n_faces == facts["faces"], name
            assert nonconvex_cells(mesh).sum() == facts["nonconvex_cells"], name
        assert linear_error(mesh) < 1e-6, name


def linear_error(mesh):
    """The relative L2 error of the method for a linear solution."""
    slopes = np.array([1, 2, 3][: mesh.dim])
    exact = "+".join(f"({slope})*{axis}" for slope, axis in zip(slopes, "xyz", strict=False))
    solution = solve(mesh, Problem(exact=exact).on(mesh), Method())
    least_norm = np.sqrt(mesh.cell_measures @ (cell_centroids(mesh) @ slopes) ** 2)
    return measure_errors(solution, ["l2"]).values["l2"] / least_norm
