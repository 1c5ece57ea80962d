"""Copies of a user's mesh of the unit box."""

import dataclasses

import numpy as np
import pytest

import wgcli
from tests.mesh.families.checks import assert_tiles_domain
from wgcli.mesh.geometry import cell_centroids, nonconvex_cells

SQUARE = [[0, 0], [1, 0], [1, 1], [0, 1]]


def slanted(left=0.25, right=0.5, **names):
    """Two cells with a kinked line between them, which meets the sides at these heights."""
    points = [*SQUARE, [1, right], [0.5, 0.875], [0, left]]
    return wgcli.make_mesh(points, [[0, 1, 4, 5, 6], [6, 5, 4, 2, 3]], **names)


TILES = {
    "interval": lambda: wgcli.make_mesh([0, 0.3, 1], [[0, 1], [1, 2]]),
    "periodic": lambda: slanted(0.25, 0.25),
    "slanted": slanted,
    "voronoi": lambda: wgcli.generate_mesh("voronoi", 3),
    "dented": lambda: wgcli.generate_mesh("dented", 1, 3),
    "u-prisms": lambda: wgcli.generate_mesh("u-shape", 1, 3),
    "hanging": lambda: wgcli.generate_mesh("hanging", 2, 3),
    "voronoi-3d": lambda: wgcli.generate_mesh("voronoi", 2, 3),
    "zigzag-4d": lambda: wgcli.generate_mesh("zigzag", 1, 4),
}


def rows(values):
    """The rows in an order that round-off does not change."""
    return values[np.lexsort(values.round(9).T)]


@pytest.mark.parametrize("name", TILES)
def test_each_box_of_the_lattice_holds_the_cells_of_the_tile(name):
    tile, n = TILES[name](), 3
    mesh, d = wgcli.generate_mesh(tile, n), tile.dim
    assert_tiles_domain(mesh, 1, 2 * d)
    shifts = np.indices((n,) * d).reshape(d, -1).T
    centroids = (shifts[:, None] + cell_centroids(tile)).reshape(-1, d) / n
    expected = np.column_stack([centroids, np.tile(tile.cell_measures, n**d) / n**d])
    found = np.column_stack([cell_centroids(mesh), mesh.cell_measures])
    np.testing.assert_allclose(rows(found), rows(expected), rtol=0, atol=1e-12)
    assert nonconvex_cells(mesh).sum() == n**d * nonconvex_cells(tile).sum()


@pytest.mark.parametrize(
    ("family", "dim", "options"),
    [
        ("zigzag", 2, {}),
        ("zigzag", 2, {"domain": "slit", "grading": 2}),
        ("zigzag", 3, {"domain": "l-shape"}),
        ("dented", 3, {"breaks": {"x": [0, 0.1, 2]}}),
        ("simplex", 3, {"domain": [[0, 2], [1, 2], [-1, 0]]}),
        ("box", 1, {"grading": 3}),
    ],
)
def test_one_box_of_a_family_gives_that_family(family, dim, options):
    tile = wgcli.generate_mesh(family, 1, dim)
    ours, theirs = (wgcli.generate_mesh(own, 4, dim, **options) for own in (tile, family))
    assert {name: len(own) for name, own in ours.groups.items()} == {
        name: len(own) for name, own in theirs.groups.items()
    }
    found, expected = (wgcli.measure_errors(wgcli.solve(mesh)) for mesh in (ours, theirs))
    assert found == pytest.approx(expected, rel=1e-6)  # The rules depend on the order of vertices.


@pytest.mark.parametrize("name", [name for name in TILES if name != "zigzag-4d"])
@pytest.mark.parametrize("options", [{}, {"perturb": 0.3}, {"grading": 2}])
def test_a_linear_solution_is_reproduced_across_the_sides_of_the_copies(name, options):
    """With a Neumann condition of zero, a false boundary between copies would stop the flux."""
    tile = TILES[name]()
    mesh = wgcli.generate_mesh(tile, 2, **options)
    assert_tiles_domain(mesh, 1, 2 * tile.dim)
    if options:
        assert not np.allclose(mesh.cell_measures, wgcli.generate_mesh(tile, 2).cell_measures)
    walls = [{"on": "x > 0 and x < 1", "type": "neumann"}] if tile.dim > 1 else []
    solution = wgcli.solve(mesh, wgcli.Problem(dirichlet="x", boundary=walls))
    assert wgcli.measure_errors(solution, ["h1"], exact="x")["h1"] < 1e-8


def test_sides_that_differ_get_hanging_nodes_and_those_that_nearly_agree_get_none():
    n = 4
    plain, noisy, other = (
        wgcli.generate_mesh(slanted(0.25, y), n) for y in (0.25, 0.25 + 1e-12, 0.5)
    )
    assert noisy.n_faces == plain.n_faces
    assert other.n_faces == plain.n_faces + n * (n - 1)  # Each inner side has 3 faces, and not 2.


@pytest.mark.parametrize("domain", ["unit", "l-shape"])
def test_regions_are_repeated(domain):
    tile = slanted(regions={"low": [0]})
    mesh = wgcli.generate_mesh(tile, 4, domain=domain)
    heights = np.abs(cell_centroids(mesh)[:, 1]) * (4 if domain == "unit" else 2) % 1
    assert sorted(mesh.regions["low"]) == list(np.flatnonzero(heights < 0.5))


def test_a_curve_cuts_the_copies_unless_that_would_change_a_region():
    options = {"domain": [[-1, 1], [-1, 1]], "curves": "r == 0.6"}
    mesh = wgcli.generate_mesh(slanted(regions={"all": [0, 1]}), 8, **options)
    assert len(mesh.regions["all"]) == mesh.n_cells
    problem = wgcli.Problem(source={"r < 0.6": 1, "else": 0})
    assert wgcli.solve(mesh, problem).fluxes()["total"] == pytest.approx(-0.36 * np.pi, rel=1e-8)
    with pytest.raises(wgcli.WgcliError, match="would change the region 'low'"):
        wgcli.generate_mesh(slanted(regions={"low": [0]}), 8, **options)


def test_a_cell_that_grading_would_fold_is_refused():
    tile = wgcli.make_mesh([*SQUARE, [0.501, 0.5]], [[0, 1, 2, 4], [0, 4, 2], [0, 2, 3]])
    with pytest.raises(wgcli.WgcliError, match="Lower grading"):
        wgcli.generate_mesh(tile, 4, grading=3)


def frame():
    inner = (0.25 + 0.5 * np.array(SQUARE)).tolist()
    cells = [[i, (i + 1) % 4, 4 + (i + 1) % 4, 4 + i] for i in range(4)]
    return wgcli.make_mesh([*SQUARE, *inner], cells)


def slit():
    points = [*SQUARE, [0.5, 0.5], [1, 0.5], [1, 0.5], [0, 0.5]]
    return wgcli.make_mesh(points, [[0, 1, 5, 4, 7], [7, 4, 6, 2, 3]], merge_points=False)


@pytest.mark.parametrize(
    ("tile", "options", "cause"),
    [
        (lambda: wgcli.generate_mesh("box", 1, domain=[[0, 1], [0, 2]]), {}, "y runs from 0 to 2"),
        (frame, {}, "boundary inside that.* cover 75%"),
        (slit, {}, r"boundary inside that, near \(0.75, 0.5\)"),
        (lambda: wgcli.make_mesh(SQUARE[:3], [[0, 1, 2]]), {}, "cover 50%"),
        (lambda: wgcli.make_mesh([0, 0.4, 0.6, 1], [[0, 1], [2, 3]]), {}, "cover 80%"),
        (lambda: wgcli.generate_mesh("u-shape", 1, 4), {}, "x2 = 0 and x2 = 1|y = 0 and y = 1"),
        (lambda: wgcli.generate_mesh("box", 8, curves="r == 0.6"), {}, "has curved faces"),
        (TILES["zigzag-4d"], {"perturb": 0.1}, "cannot take perturb"),
        (TILES["zigzag-4d"], {"grading": 2}, "cannot take grading"),
        (slanted, {"domain": "disk"}, "cannot fill a disk"),
        (slanted, {"dim": 3}, "is 2D"),
        (slanted, {"lloyd": 3}, "Leave it out"),
        (slanted, {"n": 30_000}, "GB of memory"),
    ],
)
def test_what_cannot_be_tiled_is_refused_with_the_cause(tile, options, cause):
    with pytest.raises(wgcli.WgcliError, match=cause):
        wgcli.generate_mesh(tile(), **{"n": 2} | options)


def test_rounded_coordinates_are_as_uncertain_in_the_copies_as_in_the_tile():
    tile = dataclasses.replace(wgcli.generate_mesh("box", 1), rounding=5e-7)
    mesh = wgcli.generate_mesh(tile, 5, domain=[[0, 10], [0, 10]])
    assert mesh.rounding == pytest.approx(1e-6)
