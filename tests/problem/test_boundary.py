"""Which faces a boundary condition selects."""

from dataclasses import replace

import numpy as np
import pytest

from tests.cases.shapes import ball, fan
from tests.problem.helpers import generated, on_faces, with_names
from wgcli import make_mesh
from wgcli.equations.problem import Problem
from wgcli.errors import ExpressionError
from wgcli.formats import read_mesh
from wgcli.mesh.refine import refine


def neumann_on(selector, mesh):
    return Problem(boundary=[{"on": selector, "type": "neumann"}]).on(mesh)


def measure_of(selector, mesh):
    data = neumann_on(selector, mesh)
    assert not data.warnings
    faces = np.concatenate([part.faces for part in data.boundary])
    np.testing.assert_array_equal(np.sort(faces), data.mesh.boundary_faces)
    return data.mesh.face_measures[data.boundary[0].faces].sum()


@pytest.mark.parametrize("noise", [0, 1e-9, 1e-7])
@pytest.mark.parametrize(
    ("selector", "length"),
    [
        ("x == 0", 1),
        ("x = 1", 1),
        ("x != 0", 3),
        ("x > 0", 3),
        ("x >= 1", 1),
        ("x < 0.5", 2),
        ("0.25 < x < 0.75", 1),
        ("y == 0 and x <= 0.25", 0.25),
        ("x == 0 || y == 1", 2),
        ("not (x == 0 or x == 1)", 2),
        ("abs(x - 0.5) == 0.5", 2),
        ("x*y == 0", 2),
        ("left", 1),
        (7, 1),
        (["left", 7, "y == 0"], 3),
        ("in and out", 2),
        ("left and y > 0.5", 0.5),
        ("all", 4),
    ],
)
def test_selectors_take_the_faces_that_they_name(selector, length, noise):
    mesh = with_names(generated())
    moves = noise * np.random.default_rng(0).uniform(-1, 1, mesh.points.shape)
    mesh = replace(mesh, points=mesh.points + moves)
    assert measure_of(selector, mesh) == pytest.approx(length)


@pytest.mark.parametrize("selector", ["x < 1e-12", "abs(x) < 1e-6", "x <= 1e-9", "x < 1e-7"])
def test_a_side_may_be_written_with_a_tolerance(selector):
    mesh = generated()
    part, _ = neumann_on(selector, mesh).boundary
    assert mesh.face_normals[part.faces, 0].tolist() == [-1] * 4


@pytest.mark.parametrize(("low", "high"), [(0.1, 0.3), (1e-9, 3e-9), (5e6, 5e6 + 0.3)])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_the_tolerance_is_relative_to_the_mesh(low, high, dim):
    mesh = generated(n=3, dim=dim, domain=((low, high),) * dim)
    side = (high - low) ** (dim - 1)
    assert measure_of(f"x == {low} + 3*({high} - {low})/3", mesh) == pytest.approx(
        side, abs=0, rel=1e-6
    )


def test_the_tolerance_shrinks_with_the_cells():
    mesh = generated("simplex", 32, domain="l-shape", grading=6.0)
    faces = neumann_on("x == 0 and y < 0", mesh).boundary[0].faces
    assert mesh.face_measures[faces].min() < 1e-6
    assert np.abs(mesh.face_normals[neumann_on("x == 0", mesh).boundary[0].faces, 0]).min() == 1
    assert measure_of("theta == 3*pi/2", mesh) == pytest.approx(1, rel=1e-12)
    assert measure_of("theta == 0", mesh) == pytest.approx(1, rel=1e-12)


def test_a_curved_boundary_is_found_by_its_vertices():
    mesh = generated()
    x, y = mesh.points.T
    points = np.stack([(1 + x) * np.cos(y), (1 + x) * np.sin(y)], axis=1)
    ring, arc = make_mesh(points, mesh.cell_vertices.tolist()), 8 * np.sin(1 / 8)
    found = [measure_of(on, ring) for on in ("r == 1", "r == 2", "r < 2", "r > 1")]
    assert found == pytest.approx([arc, 2 * arc, 2 + arc, 2 + 2 * arc])


def test_the_sides_of_a_polymesher_mesh_are_found(shared_meshes):
    mesh = read_mesh(shared_meshes / "mvem" / "meshdata512.mat")
    for selector, length in [("x == 0", 1), ("y == 1", 1), ("x > 0", 3)]:
        assert measure_of(selector, mesh) == pytest.approx(length, rel=1e-6)


def test_the_first_match_wins_and_values_have_defaults():
    mesh = generated()
    data = Problem(
        dirichlet={"x < 0.5": 2, "else": 3},
        boundary=[
            {"on": "x == 0", "type": "neumann"},
            {"on": "x <= 0", "type": "dirichlet", "value": 9},
            {"on": "x == 0 or x == 1", "type": "robin", "alpha": 0, "value": "4*nx + ny"},
            {"on": "y == 0", "type": "dirichlet", "value": 5},
        ],
    ).on(mesh)
    found = [(part.kind, set(on_faces(mesh, part)[1])) for part in data.boundary]
    assert found == [("neumann", {0}), ("robin", {4}), ("dirichlet", {5}), ("dirichlet", {2, 3})]
    assert ["has no effect" in text for text in data.warnings] == [True, False]
    assert data.warnings[1:] == data.singularities


@pytest.mark.parametrize(
    ("dim", "axes", "selector"),
    [
        (1, 1, "x == 1"),
        (2, 2, "r == 1"),
        (2, 2, "r >= 1 and y > 0"),
        (2, 2, "r > 0.99"),
        (2, 2, ["x > 0", "x^2 + y^2 == 1"]),
        (3, 3, "r == 1 and z > 0"),
        (3, 2, "hypot(x, y) == 1 and abs(z) != 1"),
        (3, 2, "not hypot(x, y) < 1"),
    ],
)
def test_a_refined_face_keeps_its_parents_condition(dim, axes, selector):
    mesh = ball(2, dim, axes)
    finer = refine(refine(mesh))
    assert measure_of(selector, finer) == pytest.approx(measure_of(selector, mesh))


@pytest.mark.parametrize(
    ("name", "dim"), [("box", 1), ("voronoi", 2), ("zigzag", 2), ("voronoi", 3), ("dented", 3)]
)
def test_the_pieces_of_a_boundary_face_know_it(name, dim):
    mesh = generated(name, 2, dim)
    finer = refine(mesh)
    faces = finer.boundary_faces
    parents = finer.origin.faces[faces]
    np.testing.assert_allclose(finer.face_normals[faces], mesh.face_normals[parents], atol=1e-9)
    covered = np.bincount(parents, finer.face_measures[faces])[mesh.boundary_faces]
    np.testing.assert_allclose(covered, mesh.face_measures[mesh.boundary_faces])


@pytest.mark.parametrize(
    ("selector", "length"), [("y == 0 and x < 0.25", 0.25), ("abs(x - 0.5) < 0.25", 1)]
)
def test_a_comparison_that_cuts_the_parent_is_judged_anew(selector, length):
    assert measure_of(selector, refine(refine(generated(n=1)))) == pytest.approx(length)


def test_even_a_square_in_a_circle_keeps_its_condition():
    assert measure_of("r == 1", refine(fan(np.arange(4) * np.pi / 2))) == pytest.approx(32**0.5)


@pytest.mark.parametrize(
    ("selector", "named"),
    [
        (["left", "y == 2"], ["on 'y == 2' matches"]),
        (["x > 3", "left", "y == 2"], ["on 'x > 3' matches", "on 'y == 2' matches"]),
        ("left or y == 2", ["part 2 of its 'or'"]),
        ("y < 0.5 and (x == 2 or left)", ["part 1 of its 'or'"]),
    ],
)
def test_each_alternative_that_matches_no_face_is_warned_of(selector, named):
    warnings = neumann_on(selector, with_names(generated())).warnings
    assert all(name in text for name, text in zip(named, warnings, strict=True))


@pytest.mark.parametrize(
    ("entry", "key", "message"),
    [
        ({"on": "x == 0.5"}, "on", "matches no boundary face.*'left', '7', 'in and out'"),
        ({"on": "x > 1"}, "on", "matches no boundary face"),
        ({"on": "x == 1.001"}, "on", "matches no boundary face"),
        ({"on": "lefft"}, "on", "Did you mean 'left'"),
        ({"on": "left or top"}, "on", "no group 'top'"),
        ({"on": "z == 0"}, "on", "in 2D"),
        ({"on": "x == 0 and y + 1"}, "on", "must be a comparison"),
        ({"type": "nuemann"}, "type", "Did you mean 'neumann'"),
        ({"valeu": 1}, "valeu", "Did you mean 'value'"),
        ({"alpha": 1}, "alpha", "only type: robin"),
        ({"type": "robin"}, None, "needs alpha"),
        ({"type": "robin", "alpha": "nz"}, "alpha", "Unknown name"),
        ({"type": None}, None, "'type' is missing"),
    ],
)
def test_bad_conditions_are_refused_with_their_key(entry, key, message):
    with pytest.raises(ExpressionError, match=message) as caught:
        Problem(boundary=[{"on": "x == 0", "type": "neumann"} | entry]).on(with_names(generated()))
    assert caught.value.key == (("boundary", 0, key) if key else ("boundary", 0))
