"""Families that are cut along curves."""

import numpy as np
import pytest

import wgcli
from tests.mesh.families.checks import assert_tiles_domain
from wgcli.errors import MeshError
from wgcli.measure.stability import stability_of
from wgcli.mesh import FAMILY_DIMENSIONS
from wgcli.mesh.families import Family
from wgcli.mesh.refine import refine
from wgcli.mesh.refine.chords import chords
from wgcli.study.config.meshes import WrittenCurve

PLANE = [name for name, (least, most) in FAMILY_DIMENSIONS.items() if least <= 2 <= most]
SQUARE = ((-1, 1), (-1, 1))
FLOWER = "r == 0.5 + 0.1*sin(5*theta)"


def cut(name, n, *equations, domain=SQUARE, **options):
    curves = tuple(WrittenCurve(text, "{}") for text in equations)
    return Family(name, domain=domain, curves=curves, **options).generate(n)


def ends(mesh, faces):
    """The ends of some faces as complex numbers, (n, 2)."""
    return mesh.points[mesh.face_vertices.table(faces)] @ [1, 1j]


def total_length(mesh, faces):
    return mesh.face_measures[faces].sum()


def assert_follows_circle(mesh, radius, curve=0):
    """The chords go round once, and no other face has points on both sides of the circle."""
    faces = chords(mesh, mesh.curves[curve])
    z = ends(mesh, faces)
    np.testing.assert_allclose(np.abs(z), radius, rtol=1e-14)
    assert np.abs(np.angle(z[:, 1] / z[:, 0])).sum() == pytest.approx(2 * np.pi, rel=1e-13)
    a, b = ends(mesh, np.setdiff1d(np.arange(mesh.n_faces), faces)).T
    nearest = a + (-a / (b - a)).real.clip(0, 1) * (b - a)
    reaches_out = np.maximum(np.abs(a), np.abs(b)) > radius * (1 + 1e-13)
    assert not (reaches_out & (np.abs(nearest) < radius * (1 - 1e-13))).any()


@pytest.mark.parametrize("name", PLANE)
@pytest.mark.parametrize("options", [{}, {"perturb": 0.2, "seed": 1}])
def test_every_family_follows_a_circle_with_its_own_h_and_about_its_own_r(name, options):
    """Unperturbed, the circle touches the lines of the lattice at four of its nodes."""
    mesh, uncut = cut(name, 8, "r == 0.5", **options), cut(name, 8, **options)
    assert_tiles_domain(mesh, 4, 8, sample=0)
    assert_follows_circle(mesh, 0.5)
    # Only where one cell alone is the widest can the curve happen to cut it, and so lower h.
    assert (0.9 if options else 1) - 1e-12 < mesh.h / uncut.h < 1 + 1e-12
    new, old = (stability_of(each, wgcli.Method()) for each in (mesh, uncut))
    assert new.r.max() <= old.r.max() + 1
    assert new.short_faces <= old.short_faces and new.stabilized_cells <= old.stabilized_cells


@pytest.mark.parametrize("n", [4, 40])
def test_a_coarse_and_a_fine_grid_follow_a_circle_the_same_way_each_time(n):
    mesh = cut("box", n, "r == 0.5")
    assert_follows_circle(mesh, 0.5)
    np.testing.assert_array_equal(mesh.points, cut("box", n, "r == 0.5").points)


def test_a_line_across_a_circle_in_the_disk_has_vertices_on_both_circles():
    mesh = cut("voronoi", 10, "r == 0.6", "y == 0.2", domain="disk")
    assert_follows_circle(mesh, 0.6)
    assert_follows_circle(mesh, 1, curve=2)
    line = chords(mesh, mesh.curves[1])
    assert total_length(mesh, line) == pytest.approx(2 * np.sqrt(1 - 0.2**2), rel=1e-14)
    np.testing.assert_array_equal(mesh.groups["circle"], mesh.boundary_faces)


def test_the_groups_of_a_slit_and_of_a_polygon_keep_their_lengths():
    slit = cut("zigzag", 8, "r == 0.52", domain="slit")
    lengths = {name: total_length(slit, faces) for name, faces in slit.groups.items()}
    assert lengths == pytest.approx({"upper": 1, "lower": 1, "outer": 8}, rel=1e-14)
    mesh = cut("simplex", 8, "r == 2.01", domain={"polygon": [[0, 0], [4, 0], [0, 3]]})
    lengths = {name: total_length(mesh, faces) for name, faces in mesh.groups.items()}
    assert lengths == pytest.approx({"outer": 12, "edge1": 4, "edge2": 5, "edge3": 3}, rel=1e-14)


def test_breaks_and_a_line_that_the_mesh_follows_stay_whole():
    mesh = cut("box", 8, "r == 0.52", "y == 0.25", breaks={"x": [-1, 0.3, 1]})
    z = ends(mesh, np.arange(mesh.n_faces))
    for on_line in (z.real == 0.3, np.abs(z.imag - 0.25) < 1e-15):
        assert total_length(mesh, on_line.all(axis=1)) == pytest.approx(2, rel=1e-14)


def test_each_component_of_an_equation_is_followed():
    mesh = cut("hexagon", 10, "(r - 0.4)*(r - 0.8) == 0")
    z = ends(mesh, chords(mesh, mesh.curves[0]))
    assert np.abs(np.angle(z[:, 1] / z[:, 0])).sum() == pytest.approx(4 * np.pi, rel=1e-13)


@pytest.mark.parametrize(
    ("name", "equation", "domain"),
    [("simplex", "y == x", SQUARE), ("box", "x*y == 0", SQUARE), ("voronoi", "r^2 == 1", "disk")],
)
def test_a_curve_that_the_mesh_follows_changes_nothing(name, equation, domain):
    mesh, uncut = cut(name, 4, equation, domain=domain), cut(name, 4, domain=domain)
    np.testing.assert_array_equal(mesh.points, uncut.points)
    np.testing.assert_array_equal(mesh.cell_vertices.values, uncut.cell_vertices.values)


def test_the_rest_of_a_fillets_circle_does_not_cut():
    corners = [[0, 0], [1, 0], [1, 0.7], [0.7, 1], [0, 1]]
    mesh = cut("simplex", 8, "(x - 0.7)^2 + (y - 0.7)^2 == 0.09", domain={"polygon": corners})
    np.testing.assert_array_equal(chords(mesh, mesh.curves[0]), mesh.groups["edge3"])


@pytest.mark.parametrize(
    ("equation", "message"),
    [
        ("(r - 0.5)*((x - 0.8)^2 + (y - 0.7)^2 - 1e-4) == 0", r"near \(0\.[78].*lost.*larger n"),
        ("x*y == 0", r"crosses itself near \(0, 0\)"),
        ("(x^2 + y^2)^2 == 0.7*(x^2 - y^2)", r"crosses itself near \(0, 0\)"),
        ("r == 0.5 + 0.05*sin(70*theta)", "too coarse.*larger n"),
        ("y == sqrt(x)", "not real at"),
    ],
)
def test_a_curve_that_cannot_be_followed_is_refused_with_the_place(equation, message):
    with pytest.raises(MeshError, match=message):
        cut("box", 7, equation)


def test_selectors_take_whole_cells_also_after_refinement():
    """A function that is linear on each side, with a jump, is then found to round-off."""
    inside = FLOWER.replace("==", "<")
    problem = wgcli.Problem(
        exact={inside: "1 + x", "else": "2*y"}, interfaces=[{"between": [inside, "else"]}]
    )
    mesh, rng = cut("voronoi", 10, FLOWER), np.random.default_rng(0)
    for each in (mesh, refine(mesh), refine(mesh, rng.random(mesh.n_cells) < 0.3)):
        solution = wgcli.solve(each, problem, wgcli.Method(1))
        assert wgcli.measure_errors(solution, ["l2"])["l2"] < 1e-9


def test_a_3d_family_is_not_cut():
    mesh = {"family": "box", "dim": 3, "levels": [2], "curves": ["r == 0.7"]}
    with pytest.raises(wgcli.WgcliError, match="Only 2D families are cut"):
        wgcli.run_study({"problem": {"exact": "x"}, "mesh": mesh})
