"""Faceted circles, cylinders and spheres are recognised, and nothing else is."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
import yaml
from scipy.spatial import ConvexHull, Delaunay

import wgcli
from tests.cases.shapes import ball, moved
from wgcli.mesh import FAMILY_DIMENSIONS
from wgcli.mesh.curved.faceted import round_surfaces
from wgcli.mesh.curved.rounds import RoundCurve, Rounds
from wgcli.mesh.mesh import simplex_mesh
from wgcli.mesh.refine.chords import chords
from wgcli.mesh.repair import build_mesh
from wgcli.study.config.meshes import WrittenCurve

pytestmark = pytest.mark.filterwarnings("error")


def arc(first, last, n, radius=1.0, centre=(0, 0)):
    """The n + 1 ends of n equal chords between two angles in degrees."""
    angles = np.radians(np.linspace(first, last, n + 1))
    return centre + radius * np.column_stack([np.cos(angles), np.sin(angles)])


def regular(n, radius=1.0):
    return arc(0, 360, n, radius)[:-1]


def polygon(*parts):
    """Triangles from the mean of these points to the loop that they form."""
    loop = np.vstack(parts)
    sides = np.arange(len(loop))
    cells = np.column_stack([sides, np.roll(sides, -1), np.full(len(loop), len(loop))])
    return build_mesh(simplex_mesh(np.vstack([loop, loop.mean(axis=0)]), cells))


def hull(points):
    """Tetrahedra from the mean of these points to their convex hull."""
    faces = ConvexHull(points).simplices
    cells = np.column_stack([faces, np.full(len(faces), len(points))])
    return build_mesh(simplex_mesh(np.vstack([points, points.mean(axis=0)]), cells))


def prism(loop):
    """One polyhedron, whose sides are quadrilaterals."""
    n = len(loop)
    points = [[x, y, z] for z in (0, 1) for x, y in np.asarray(loop).tolist()]
    sides = [[i, (i + 1) % n, n + (i + 1) % n, n + i] for i in range(n)]
    return wgcli.make_mesh(points, [[*sides, list(range(n)), list(range(n, 2 * n))]])


def turned(profile, n=12, stagger=0.0):
    """The convex solid with a ring of n vertices for each (radius, height)."""
    rings = [
        np.column_stack([arc(i * stagger, 360 + i * stagger, n, radius)[:-1], np.full(n, z)])
        for i, (radius, z) in enumerate(profile)
    ]
    return hull(np.vstack(rings))


def scattered(n):
    """Points spread irregularly over the unit sphere."""
    heights, angles = 1 - (2 * np.arange(n) + 1) / n, np.arange(n) * np.pi * (1 + np.sqrt(5))
    radii = np.sqrt(1 - heights**2)
    return np.column_stack([radii * np.cos(angles), radii * np.sin(angles), heights])


def rough_cylinder():
    """A unit cylinder about the z axis, none of whose inner edges runs along the axis."""
    rng = np.random.default_rng(0)
    angles = np.radians(20 * (np.arange(18) + rng.uniform(-0.3, 0.3, (6, 18))))
    heights = 0.3 * (np.arange(6)[:, None] + 0 * angles)
    heights[1:-1] += rng.uniform(-0.05, 0.05, (4, 18))
    points = np.stack([np.cos(angles), np.sin(angles), heights], axis=2).reshape(-1, 3)
    here = np.arange(108).reshape(6, 18)
    after = np.roll(here, -1, axis=1)
    sides = [(here[:-1], after[:-1], after[1:]), (here[:-1], after[1:], here[1:])]
    triangles = np.vstack([np.stack(corners, axis=2).reshape(-1, 3) for corners in sides])
    return wgcli.make_mesh(points, [[*triangles.tolist(), here[0].tolist(), here[-1].tolist()]])


def six_digits(mesh):
    """The mesh as it is read from a file with six significant digits."""
    points = np.vectorize(lambda x: float(f"{x:.6g}"))(mesh.points)
    rounding = 5e-6 * 10 ** np.floor(np.log10(np.abs(points).max()))
    return replace(moved(mesh, lambda _: points), rounding=rounding)


def found(mesh, faces=None):
    """The number of chords for each equation, which must give just those in a config."""
    faces = mesh.boundary_faces if faces is None else faces
    surfaces = round_surfaces(mesh, faces)
    pasted = yaml.safe_load(f"[{', '.join(surface.equation for surface in surfaces)}]")
    assert len(set(pasted)) == len(surfaces)
    for surface, text in zip(surfaces, pasted, strict=True):
        own = np.intersect1d(chords(mesh, WrittenCurve(text, "{}")), faces)
        np.testing.assert_array_equal(surface.faces, own)
    return {surface.equation: len(surface.faces) for surface in surfaces}


def rounded_rectangle(n):
    centres = [(1, 0.5), (-1, 0.5), (-1, -0.5), (1, -0.5)]
    return np.vstack([arc(90 * i, 90 * i + 90, n, 0.25, c) for i, c in enumerate(centres)])


def chamfered(cut):
    corner = np.array([[1, 1 - 2 * cut], [1 - 2 * cut, 1]])
    return np.vstack([corner, corner[::-1] * [-1, 1], -corner, corner[::-1] * [1, -1]])


def dome(least):
    """The unit ball above a height. Some triangles of its floor have all vertices on the sphere."""
    points, rim = scattered(200), regular(24, np.sqrt(1 - least**2))
    top = np.vstack([np.c_[rim, np.full(24, least)], points[points[:, 2] > least + 0.1]])
    roof = [face for face in ConvexHull(top).simplices.tolist() if max(face) >= 24]
    ears = [[i, i + 1, (i + 2) % 24] for i in range(0, 24, 2)]
    middle = [[i, (i + 2) % 24, len(top)] for i in range(0, 24, 2)]
    return wgcli.make_mesh([*top.tolist(), [0, 0, least]], [roof + ears + middle])


CAPSULE = [(1, -1), (1, -0.5), *arc(0, 75, 5)]
ROUND = {
    "heptagon": (lambda: polygon(regular(7, 0.5)), {"r == 0.5": 7}),
    "sector": (lambda: polygon([[0, 0]], arc(0, 60, 4)), {"r == 1": 4}),
    "half disk": (lambda: polygon(arc(0, 180, 9)), {"r == 1": 9}),
    "shifted": (
        lambda: polygon(regular(400, 0.25) + np.array([1, -0.5])),
        {"(x - 1)^2 + (y + 0.5)^2 == 0.25^2": 400},
    ),
    "fillets": (
        lambda: polygon(rounded_rectangle(4)),
        {f"(x {a} 1)^2 + (y {b} 0.5)^2 == 0.25^2": 4 for a in "+-" for b in "+-"},
    ),
    "tangent arcs": (
        lambda: polygon(arc(0, 90, 12)[:-1], arc(90, 180, 8, 0.5, (0, 0.5))),
        {"r == 1": 12, "x^2 + (y - 0.5)^2 == 0.5^2": 8},
    ),
    "parts of one circle": (
        lambda: polygon(arc(0, 70, 6), arc(150, 220, 5), arc(300, 310, 1)),
        {"r == 1": 15},
    ),
    "octagonal prism": (lambda: prism(regular(8, 0.02)), {"x^2 + y^2 == 0.02^2": 8}),
    "filleted prism": (
        lambda: prism(rounded_rectangle(4)),
        {f"(x {a} 1)^2 + (y {b} 0.5)^2 == 0.25^2": 4 for a in "+-" for b in "+-"},
    ),
    "boxes": (lambda: ball(3, 3, 2, "box"), {"x^2 + y^2 == 1^2": 36}),
    "unstructured": (rough_cylinder, {"x^2 + y^2 == 1^2": 180}),
    "coin": (lambda: turned([(1, 0), (1, 0.002)], 100, 1.8), {"x^2 + y^2 == 1^2": 200}),
    "coarse sphere": (lambda: ball(2, 3), {"r == 1": 48}),
    "sphere": (
        lambda: hull(2 * scattered(100) + [0, 0, 3]),
        {"x^2 + y^2 + (z - 3)^2 == 2^2": 196},
    ),
}


@pytest.mark.parametrize("write", [lambda mesh: mesh, six_digits], ids=["exact", "six digits"])
@pytest.mark.parametrize("name", ROUND)
def test_rounds_get_their_simplest_equations(name, write):
    build, expected = ROUND[name]
    assert found(write(build())) == expected


def test_uneven_chords_of_polygons_are_found():
    mesh = wgcli.generate_mesh("voronoi", 4, domain="disk")
    assert found(mesh) == {"r == 1": len(mesh.boundary_faces)}


def test_the_floor_of_a_dome_is_no_part_of_it():
    mesh = dome(0.5)
    assert found(mesh) == {"r == 1": np.sum(mesh.face_normals[mesh.boundary_faces, 2] > -0.99)}


def test_a_cylinder_and_the_sphere_that_ends_it_are_told_apart():
    mesh = turned(CAPSULE)
    kinds = {s.kind: s.equation for s in round_surfaces(mesh, mesh.boundary_faces)}
    assert kinds == {"cylinder": "x^2 + y^2 == 1^2", "sphere": "r == 1"}


def test_parts_of_a_circle_share_an_equation_although_their_fits_differ():
    parts = [arc(first, first + 60, 5, 1 / 3, (1 / 7, 1 / 9)) for first in (0, 115, 240)]
    assert list(found(six_digits(polygon(*parts))).values()) == [18]


def test_a_long_radius_leaves_the_centre_at_the_origin():
    assert found(six_digits(polygon([[0, 0]], arc(0, 90, 8, 1 / 3)))) == {"r == 0.333333": 8}


def test_an_interface_is_found_whatever_its_orientation_and_its_branches():
    points = np.vstack([regular(12, 0.5), regular(12), [[0, 0]]])
    inner = [[i, (i + 1) % 12, 24] for i in range(12)]
    outer = [[i, i + 12, (i + 1) % 12 + 12, (i + 1) % 12] for i in range(12)]
    mesh = wgcli.make_mesh(points, inner[::2] + outer + inner[1::2])
    circle = chords(mesh, WrittenCurve("r == 0.5", "{}"))
    starts = mesh.points[mesh.face_vertices.table(circle)[:, 0]]
    assert np.sum(np.sum(mesh.face_normals[circle] * starts, axis=1) > 0) == 6
    assert found(mesh, np.arange(mesh.n_faces)) == {"r == 0.5": 12, "r == 1": 12}


def test_an_inner_sphere_is_found():
    points = np.vstack([[[0, 0, 0]], scattered(60), 3 * scattered(20)])
    cells = np.random.default_rng(0).permutation(Delaunay(points).simplices)
    mesh = wgcli.make_mesh(points, cells)
    assert found(mesh, chords(mesh, WrittenCurve("r == 1", "{}"))) == {"r == 1": 116}


@pytest.mark.parametrize(
    ("axis", "equation"),
    [
        ([1, 0, 0], "y^2 + z^2 == 1^2"),
        ([1, -1, 0], "z^2 + (x + y)^2/2 == 1^2"),
        ([1, 2, 3], "((2*x - y)^2 + (3*x - z)^2 + (3*y - 2*z)^2)/14 == 1^2"),
    ],
)
def test_a_cylinder_may_have_any_axis(axis, equation):
    frame = np.linalg.svd([axis])[2][::-1]
    mesh = moved(rough_cylinder(), lambda x: x @ frame)
    assert found(mesh) == found(six_digits(mesh)) == {equation: 180}


@pytest.mark.parametrize(
    ("scale", "shift", "write"),
    [(1e-6, 0, six_digits), (1e6, 0, six_digits), (1, 20, six_digits)]
    + [(scale, shift, lambda mesh: mesh) for scale, shift in [(1e-6, 0), (1e6, 0), (1, 4e6)]],
)
@pytest.mark.parametrize("name", ["heptagon", "half disk", "unstructured", "sphere"])
def test_equations_work_at_any_scale_and_place(name, scale, shift, write):
    build, expected = ROUND[name]
    mesh, rng = build(), np.random.default_rng(1)
    frame = np.linalg.qr(rng.standard_normal((mesh.dim, mesh.dim)))[0]
    mesh = write(moved(mesh, lambda x: scale * np.pi * (x @ frame + 1 / 3) + shift))
    assert list(found(mesh).values()) == list(expected.values())


def test_vertices_may_miss_as_they_do_where_cad_surfaces_meet():
    noise = np.random.default_rng(0).uniform(-2e-8, 2e-8, (108, 3))
    assert found(moved(rough_cylinder(), lambda x: x + noise)) == {"x^2 + y^2 == 1^2": 180}


def test_the_curve_measures_distances_and_can_be_pickled():
    mesh = prism(regular(8, 2))
    (surface,) = round_surfaces(mesh, mesh.boundary_faces)
    curve = pickle.loads(pickle.dumps(surface.curve))
    distances, normals = curve.offsets(np.array([[3.0, 4.0, 7.0]]))
    assert curve == surface.curve and curve.name == surface.equation
    np.testing.assert_allclose([*distances, *normals[0]], [3, 0.6, 0.8, 0], atol=1e-15)


NOT_ROUND = {
    "pentagon": lambda: polygon(regular(5)),
    "hexagon": lambda: polygon(regular(6)),
    "hexagonal prism": lambda: prism(regular(6)),
    "tetrahedron": lambda: hull(np.vstack([np.eye(3), [[0, 0, 0]]])),
    "small chamfers": lambda: polygon(chamfered(0.1)),
    "large chamfers": lambda: polygon(chamfered(0.25)),
    "chamfered prism": lambda: prism(chamfered(1 / 3)),
    "three chords": lambda: polygon([[0, 0]], arc(0, 90, 3)),
    "zigzag": lambda: polygon([[9, -40], *([9 - i, 0.2 * (i % 2)] for i in range(10)), [0, -40]]),
    "frustum": lambda: turned([(1, 0), (0.7, 0.4)]),
    "cone": lambda: turned([(1, 0), (0.8, 0.3), (0.6, 0.6), (0.4, 0.9)]),
    "spheroid": lambda: turned(arc(-75, 75, 7) * [1, 1.2]),
    "ellipsoid": lambda: hull(scattered(200) * [1, 0.9, 1.1]),
    "elliptic prism": lambda: prism(regular(40) * [1, 0.8]),
}


@pytest.mark.parametrize("name", NOT_ROUND)
def test_other_shapes_get_no_equation(name):
    mesh = NOT_ROUND[name]()
    assert found(mesh) == found(six_digits(mesh)) == {}


@pytest.mark.parametrize("n", [12, 60, 400, 1500])
@pytest.mark.parametrize("aspect", [1.01, 1.1, 2])
def test_no_run_of_an_ellipse_passes_for_an_arc(n, aspect):
    mesh = polygon(regular(n, 0.45) * [aspect, 1])
    assert found(mesh) == found(six_digits(mesh)) == {}


def test_a_run_that_is_too_short_for_its_digits_is_no_arc():
    assert found(six_digits(polygon([[0, 0]], arc(-4, 4, 6) * [2, 1]))) == {}


@pytest.mark.parametrize("family", FAMILY_DIMENSIONS)
def test_no_faces_of_a_family_look_round(family):
    least, most = FAMILY_DIMENSIONS[family]
    for dim in range(least, min(most, 4) + 1):
        mesh = wgcli.generate_mesh(family, 6 if dim < 3 else 2, dim)
        for faces in mesh.boundary_faces, np.arange(mesh.n_faces), np.arange(0):
            assert round_surfaces(mesh, faces) == []


def test_a_thousand_circles_are_found_at_once(monkeypatch):
    disk = polygon(regular(12, 0.25))
    cells = disk.cell_vertices.table(np.arange(12)) + 13 * np.arange(1000)[:, None, None]
    points = disk.points + np.column_stack(np.divmod(np.arange(1000), 40))[:, None]
    mesh = build_mesh(simplex_mesh(points.reshape(-1, 2), cells.reshape(-1, 3)), trusted=True)
    counts, spokes = [], Rounds.spokes

    def counted(rounds, points):
        counts.append(points[..., 0].size)
        return spokes(rounds, points)

    monkeypatch.setattr(Rounds, "spokes", counted)
    monkeypatch.delattr(RoundCurve, "level")
    surfaces = round_surfaces(mesh, mesh.boundary_faces)
    # A look at the whole mesh for each circle would measure each point a thousand times.
    assert len(counts) < 100 and sum(counts) < 50 * len(mesh.points)
    assert len(surfaces) == 1000 and {len(surface.faces) for surface in surfaces} == {12}
    assert surfaces[-1].equation == "(x - 24)^2 + (y - 39)^2 == 0.25^2"
