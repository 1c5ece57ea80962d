"""Disks, sectors, slits and polygons."""

import json
import math
import pickle
from dataclasses import asdict

import numpy as np
import pytest
from scipy.spatial import KDTree

import wgcli
from tests.mesh.families.checks import fullness
from tests.mesh.families.rates import assert_optimal, last_rates
from tests.mesh.samples import boundary_measure
from wgcli.drivers.steady import solve
from wgcli.equations.problem import Problem
from wgcli.errors import MeshError, WgcliError, WgcliWarning
from wgcli.measure.error_integrals import measure_errors
from wgcli.mesh.families import FAMILIES, Family
from wgcli.mesh.geometry import cell_centroids, nonconvex_cells
from wgcli.mesh.repair import build_mesh, to_raw
from wgcli.method import Method
from wgcli.study.config.document import Document
from wgcli.study.config.meshes import read_families

THREE = ["simplex", "voronoi", "agglomerated"]
SQUARE = [[0, 0], [4, 0], [4, 4], [0, 4]]
# A spike, a neck, a short edge, a notch, and a vertex within an edge.
AWKWARD = [
    *([0, 0], [1, 0], [2, 0.01], [1, 0.03], [1, 0.5], [1.4, 0.5], [1.4, 0.3], [2, 0.3], [2, 1]),
    *([1.4, 1], [1.4, 0.51], [1, 0.51], [1, 0.99999], [0.99999, 1], [0.6, 1], [0.5, 0.4]),
    *([0.4, 1], [0, 1], [0, 0.3]),
]


def read(mesh, parameters="{}"):
    return read_families(Document(f"problem: {{parameters: {parameters}}}\nmesh: {{{mesh}}}"))


def sides(loop):
    return np.linalg.norm(np.roll(loop, -1, axis=0) - loop, axis=1)


def area(loop):
    x, y = (np.array(loop) - loop[0]).T
    return abs(x @ np.roll(y, -1) - y @ np.roll(x, -1)) / 2


def star(rng, count, radius):
    turns = (np.arange(count) + rng.uniform(0, 0.9, count)) * math.tau / count
    return (
        radius * rng.uniform(0.5, 1, (count, 1)) * np.column_stack([np.cos(turns), np.sin(turns)])
    )


def vertices_of(mesh, group):
    return mesh.points[np.unique(mesh.face_vertices.take(mesh.groups[group]).values)]


def measure_of(mesh, group):
    return mesh.face_measures[mesh.groups[group]].sum()


def assert_sound(mesh, holes=0):
    checked = build_mesh(to_raw(mesh), merge_points=False)
    assert [text for text in checked.repairs if "sides of a slit" not in text] == []
    assert (checked.n_cells, checked.n_faces) == (mesh.n_cells, mesh.n_faces)
    assert mesh.dim > 2 or len(mesh.points) - mesh.n_faces + mesh.n_cells == 1 - holes
    assert set(np.concatenate(list(mesh.groups.values()))) == set(mesh.boundary_faces)


def assert_covers(mesh, outer, holes=()):
    assert_sound(mesh, len(holes))
    assert mesh.cell_measures.sum() == pytest.approx(area(outer) - sum(map(area, holes)), rel=1e-9)
    edges = [measure_of(mesh, f"edge{i + 1}") for i in range(len(outer))]
    np.testing.assert_allclose(edges, sides(outer), rtol=1e-9)
    for name, loop in [("outer", outer), *((f"hole{i}", h) for i, h in enumerate(holes, 1))]:
        assert measure_of(mesh, name) == pytest.approx(sides(loop).sum(), rel=1e-9)


@pytest.mark.parametrize("name", THREE)
@pytest.mark.parametrize("seed", range(6))
def test_cells_cover_random_polygons_of_any_orientation_scale_and_offset(name, seed):
    rng = np.random.default_rng(seed)
    scale, turn = [1, 1e-9, 1e7][seed % 3], (-1) ** seed
    loops = [
        star(rng, 12 + 10 * seed, 1)[::turn],
        star(rng, 5, 0.15) - 0.17,
        star(rng, 4, 0.01) + 0.2,
    ]
    outer, *holes = (scale * (loop + 100 * seed) for loop in loops)
    domain = {"polygon": [*outer, outer[0]], "holes": holes}
    mesh = Family(name, domain=domain, seed=seed).generate(1 + 4 * seed)
    assert_covers(mesh, outer, holes)
    assert name != "simplex" or fullness(mesh).min() > 0.02


@pytest.mark.parametrize("name", THREE)
@pytest.mark.parametrize("options", [{}, {"perturb": 0.45, "grading": 4}])
def test_cells_cover_an_awkward_polygon(name, options):
    family = Family(name, domain={"polygon": AWKWARD}, **options)
    assert_covers(family.generate(12), AWKWARD)


def test_triangles_keep_their_angles_at_a_short_edge_and_in_a_neck():
    mesh = Family("simplex", domain={"polygon": AWKWARD[:2] + AWKWARD[4:]}).generate(8)
    a, b, c = np.sort(mesh.face_measures[mesh.cell_faces.values].reshape(-1, 3)).T
    assert np.degrees(np.arccos((b**2 + c**2 - a**2) / (2 * b * c))).min() >= 25
    assert mesh.n_cells < 600


@pytest.mark.parametrize("name", THREE)
@pytest.mark.parametrize("angle", [None, 0.02, math.pi, 4.7, math.tau])
@pytest.mark.parametrize("n", [1, 11])
def test_the_rim_of_a_disk_or_sector_is_on_the_circle(name, angle, n):
    family = Family(name, domain={"sector": angle} if angle else "disk")
    mesh, rim = family.generate(n), "arc" if angle else "circle"
    assert_sound(mesh)
    np.testing.assert_allclose(np.linalg.norm(vertices_of(mesh, rim), axis=1), 1, rtol=1e-15)
    turns = 2 * np.arcsin(mesh.face_measures[mesh.groups[rim]] / 2)
    assert turns.sum() == pytest.approx(angle or math.tau)
    assert mesh.cell_measures.sum() == pytest.approx(np.sin(turns).sum() / 2)
    assert [curve.name for curve in mesh.curves] == ["r == 1"]
    assert family.is_curved
    for part, normal in {"start": -1j, "end": 1j * np.exp(1j * angle)}.items() if angle else ():
        assert measure_of(mesh, part) == pytest.approx(1)
        np.testing.assert_allclose(mesh.face_normals[mesh.groups[part]] @ [1, 1j], normal)


@pytest.mark.parametrize(
    ("name", "dim"),
    [*((name, 2) for name in FAMILIES if name != "dented"), ("dented", 3), ("voronoi", 3)],
)
def test_the_two_sides_of_the_slit_are_apart(name, dim):
    mesh = Family(name, dim, "slit", perturb=0.1).generate(4)
    assert_sound(mesh)
    assert boundary_measure(mesh) == pytest.approx(dim * 2**dim + 2 ** (dim - 1))
    for part, side in (("upper", 1), ("lower", -1)):
        assert measure_of(mesh, part) == pytest.approx(2 ** (dim - 2))
        assert (side * cell_centroids(mesh)[mesh.face_cells[mesh.groups[part], 0], 1] > 0).all()
    upper, lower = (mesh.face_vertices.take(mesh.groups[g]).values for g in ("upper", "lower"))
    shared = mesh.points[np.intersect1d(upper, lower)]
    assert len(shared) > 0 and not shared[:, :2].any()


def test_json_keeps_a_slit_and_other_formats_say_how_to(tmp_path):
    mesh = wgcli.generate_mesh("voronoi", 4, domain={"sector": math.tau})
    wgcli.write_mesh(mesh, tmp_path / "a.json")
    with pytest.warns(WgcliWarning, match="--no-merge-points"):
        wgcli.write_mesh(mesh, tmp_path / "a.vtu")
    for name, merge in (("a.json", True), ("a.vtu", False)):
        again = wgcli.read_mesh(tmp_path / name, merge_points=merge)
        assert measure_of(again, "end") == pytest.approx(1)
        assert again.n_faces == mesh.n_faces


@pytest.mark.parametrize("name", THREE)
def test_edges_on_a_curve_stand_for_its_arcs(name):
    """The hole is off centre and close to the rim, and its vertices have three digits."""
    hole = "[[0.99, 0], [0.245, 0.43], [0.245, -0.43]]"
    runs, _ = read(
        f"family: {name}, levels: [2, 24], curves: [r == 1, (x - a)^2 + y^2 == (0.99 - a)^2], "
        f"domain: {{polygon: [[0, 1], [1, 0], [0, -1], [-1, 0]], holes: [{hole}]}}",
        "{a: 0.4933}",
    )
    for source in runs[0]:
        mesh = source.family.generate(source.n)
        assert_sound(mesh, holes=1)
        for part, centre, radius in (("outer", 0, 1), ("hole1", 0.4933, 0.4967)):
            radii = np.linalg.norm(vertices_of(mesh, part) - [centre, 0], axis=1)
            np.testing.assert_allclose(radii, radius, rtol=1e-14)
    assert mesh.cell_measures.sum() == pytest.approx(math.pi * (1 - 0.4967**2), rel=2e-3)
    assert source.family.is_curved and len(mesh.curves) == 2
    assert pickle.loads(pickle.dumps(source.family)) in {source.family}
    json.dumps(asdict(source.family))


@pytest.mark.parametrize("name", THREE)
def test_h_is_proportional_to_one_over_n_and_the_rates_are_optimal(name):
    family = Family(name, domain={"polygon": [[0, 0], [1.3, 0.1], [1.1, 0.9], [0.6, 0.6], [0, 1]]})
    meshes = [family.generate(n) for n in (12, 24)]
    assert meshes[0].h / meshes[1].h == pytest.approx(2, rel=0.03)
    assert family.size(24)[0] == pytest.approx(meshes[1].n_cells, rel=0.15)
    assert not family.is_curved
    if name != "agglomerated":  # whose cells take seconds to solve on
        assert_optimal(last_rates(meshes, 2), 2)


@pytest.mark.parametrize(
    ("name", "domain", "power", "grading", "rate"),
    [
        ("simplex", "slit", 1 / 2, 1, 1 / 2),
        ("voronoi", {"sector": math.tau}, 1 / 2, 1, 1 / 2),
        ("simplex", {"sector": 1.5 * math.pi}, 2 / 3, 1, 2 / 3),
        ("simplex", {"sector": 1.5 * math.pi}, 2 / 3, 2, 1),
    ],
)
def test_the_corner_sets_the_rate_and_grading_restores_it(name, domain, power, grading, rate):
    problem = Problem(exact=f"r^{power}*sin({power}*theta)", theta_from=0)
    meshes = [Family(name, domain=domain, grading=grading).generate(n) for n in (12, 24)]
    a, b = (measure_errors(solve(m, problem.on(m), Method(1)), ("h1",)).values for m in meshes)
    found = math.log(a["h1"] / b["h1"], meshes[0].h / meshes[1].h)
    assert found == pytest.approx(rate, abs=0.1)


@pytest.mark.parametrize("name", THREE)
def test_the_strongest_grading_keeps_its_exponent(name):
    coarse, fine = (Family(name, domain={"sector": 4}, grading=6).generate(n) for n in (16, 32))
    assert_sound(fine)
    # Sizes come in steps of up to 2.
    assert 2**5 <= coarse.cell_diameters.min() / fine.cell_diameters.min() * 1.01 <= 2**7.1


def test_voronoi_cells_are_convex_and_lloyd_steps_make_them_centroidal():
    rough, smooth = (Family("voronoi", domain="disk", lloyd=m).generate(10) for m in (0, 30))
    assert_sound(smooth)
    assert not nonconvex_cells(rough).any()

    def unevenness(mesh):
        """Of the distances from an inner vertex to the three nearest centroids."""
        inner = mesh.points[np.linalg.norm(mesh.points, axis=1) < 0.7]
        return np.ptp(KDTree(cell_centroids(mesh)).query(inner, 3)[0], axis=1).mean() / mesh.h

    assert unevenness(smooth) < 0.03 < unevenness(rough)


@pytest.mark.parametrize("name", THREE)
def test_the_seed_fixes_the_mesh(name):
    a, b, c = (Family(name, domain="disk", perturb=0.2, seed=s).generate(6) for s in (1, 1, 2))
    assert np.array_equal(a.points, b.points) and not np.array_equal(a.points, c.points)


def test_the_saved_section_reads_back_and_entries_may_use_parameters():
    domain = "{polygon: [[0, 0], [b, 0], [0, b]], holes: [[[1, 1], [a, 1], [1, a]]]}"
    runs, section = read(f"family: simplex, grading: a, domain: {domain}", "{a: 2, b: 3*a}")
    assert (section["domain"]["polygon"][1], section["grading"]) == ([6, 0], 2)
    assert "breaks" not in section
    assert read_families(Document(json.dumps({"mesh": section}))) == (runs, section)


@pytest.mark.parametrize(
    ("domain", "message"),
    [
        ("{polygon: [[0, 0], [1, 1], [1, 0], [0, 1]]}", r"edge 1 .* crosses edge 3 .*\(0.5, 0.5\)"),
        ("{polygon: [[0, 0], [2, 0], [2, 2], [1, 0], [0, 2]]}", r"touches .* at \(1, 0\)"),
        ("{polygon: [[0, 0], [1, 0], [1, 0], [0, 1]]}", "vertices 2 and 3"),
        ("{polygon: [[0, 0], [1, 1], [0, 0]]}", "3 or more vertices, and has 2"),
        ("{polygon: [[0, 0], [1, 1], [2, 2]]}", "no area"),
        ("{polygon: [[0, 0], [1, 0], [1, 1e-4]]}", "vertex 1 .* angle"),
        ("{polygon: [[0, 0], [1, 0, 0], [1, 1]]}", "vertex 2 .* not two numbers"),
        ("{polygon: [(0, 0), (1, 0), (1, 1)]}", "square brackets"),
        ("{polygon: SQUARE, holes: [[1, 1], [2, 1], [2, 2]]}", r"holes: \[\[\["),
        ("{polygon: SQUARE, holes: [[[5, 5], [6, 5], [6, 6]]]}", "hole 1.* is outside"),
        ("{polygon: SQUARE, holes: [[[3, 1], [6, 1], [6, 2]]]}", "crosses edge 1 of hole 1"),
        ("{polygon: SQUARE, holes: [[[3, 1], [4, 1], [3, 2]]]}", "touches edge 2 of hole 1"),
        (
            "{polygon: SQUARE, holes: [[[2, 1.2], [2.5, 2], [2, 1.5]], [[1, 1], [3, 1], [3, 3]]]}",
            "hole 1.* lies in hole 2",
        ),
        ("{polygon: SQUARE, hole: []}", "Did you mean 'holes'"),
        ("{polygon: [[1, 1], [2, 1], [2, 2]]}, grading: 2", "origin"),
        ("{sector: 270}", "radians"),
        ("{sector: 6.283185}", r"exactly 2\*pi"),
        ("{sector: loop}", "loop -> loop"),
        ("disk, dim: 3", "Set dim to 2"),
    ],
)
def test_a_faulty_domain_is_refused_with_its_place(domain, message):
    with pytest.raises(WgcliError, match=f"line 2, mesh.*{message}"):
        read(f"family: simplex, domain: {domain.replace('SQUARE', str(SQUARE))}", "{loop: loop}")


def test_limits_are_met_before_the_work():
    with pytest.raises(MeshError, match="Choose from simplex, voronoi, agglomerated"):
        Family("box", domain="disk")
    with pytest.raises(MeshError, match="limit of 2,000"):
        Family("simplex", domain={"polygon": star(np.random.default_rng(0), 2001, 1)})
    with pytest.raises(MeshError, match="memory"):
        Family("simplex", domain="disk").check(10**6)
    with pytest.raises(MeshError, match="precision"):
        Family("simplex", domain={"polygon": np.add(SQUARE, 1e12)}).check(4)
    strip = Family("simplex", domain={"polygon": [[0, 0], [1, 0], [1, 1e-3], [0, 1e-3]]})
    assert strip.size(4)[0] == pytest.approx(strip.generate(4).n_cells, rel=0.5)
