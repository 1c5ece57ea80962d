import json
import subprocess
import sys
from itertools import product

import numpy as np
import pytest

from tests.mesh.families.checks import assert_tiles_domain, crosses_itself, fullness
from tests.mesh.samples import REFERENCE
from wgcli.errors import MeshError
from wgcli.mesh.families import FAMILIES, Family
from wgcli.mesh.geometry import cell_centroids, nonconvex_cells

KINDS = [(name, dim) for name in FAMILIES for dim in (2, 3) if (name, dim) != ("dented", 2)]
UNGRADED = {("kershaw", 2), ("kershaw", 3), ("zigzag", 3), ("u-shape", 3)}
GRADED = [kind for kind in KINDS if kind not in UNGRADED]
OTHER_DIMENSIONS = [("simplex", 1), ("box", 1)] + [(name, 4) for name in FAMILIES[:4]]


def corner_sets(points, cells):
    return {frozenset(tuple(points[i]) for i in cell) for cell in cells}


def flat(cell):
    return [cell] if isinstance(cell, int) else [i for part in cell for i in flat(part)]


@pytest.mark.parametrize(
    ("name", "dim", "n", "file"),
    [
        ("simplex", 2, 2, "triangles"),
        ("zigzag", 2, 2, "zigzag"),
        ("u-shape", 2, 1, "u-shape"),
        ("dented", 3, 1, "dented-cube"),
        ("zigzag", 3, 1, "zigzag-prisms"),
    ],
)
def test_families_are_the_reference_meshes(name, dim, n, file):
    listed = json.loads((REFERENCE / f"{file}.json").read_text())
    mesh = Family(name, dim).generate(n)
    expected = corner_sets(listed["points"], map(flat, listed["cells"]))
    assert corner_sets(mesh.points, mesh.cell_vertices.tolist()) == expected


@pytest.mark.parametrize(("name", "dim"), KINDS + OTHER_DIMENSIONS)
@pytest.mark.parametrize("perturb", [0, 0.45])
def test_cells_tile_the_unit_box_and_size_counts_them(name, dim, perturb):
    family = Family(name, dim, perturb=perturb)
    for n in {1: (1, 5), 2: (1, 2, 7), 3: (1, 3), 4: (2,)}[dim]:
        mesh = family.generate(n)
        assert_tiles_domain(mesh, 1, 2 * dim, sample=30)
        if name != "agglomerated":
            assert family.size(n)[0] == mesh.n_cells
    assert family.size(n) == pytest.approx((mesh.n_cells, mesh.cell_faces.sizes.mean()), rel=0.35)


@pytest.mark.parametrize(("name", "dim"), [*KINDS, ("zigzag", 4)])
def test_cells_tile_the_l_shape(name, dim):
    mesh = Family(name, dim, "l-shape", perturb=0.1).generate(4 if dim < 4 else 2)
    assert_tiles_domain(mesh, 2**dim - 1, dim * 2**dim, sample=0)
    x = cell_centroids(mesh)
    assert not ((x[:, 0] > 0) & (x[:, 1:] < 0).all(axis=1)).any()


@pytest.mark.parametrize(("name", "dim"), KINDS)
def test_cells_tile_any_box(name, dim):
    ends = ((-1.0, 2.0), (0.1, 0.7), (5.0, 7.0))[:dim]
    mesh = Family(name, dim, ends).generate(3)
    sides = np.ptp(ends, axis=1)
    assert_tiles_domain(mesh, sides.prod(), 2 * (sides.prod() / sides).sum(), sample=0)
    np.testing.assert_array_equal(np.column_stack([mesh.points.min(0), mesh.points.max(0)]), ends)


@pytest.mark.parametrize(("name", "dim"), GRADED)
@pytest.mark.parametrize("grading", [2, 6])
def test_graded_cells_are_valid_and_keep_their_shape(name, dim, grading):
    family = Family(name, dim, grading=grading)
    assert_tiles_domain(family.generate({2: 12, 3: 4}[dim]), 1, 2 * dim, sample=40)
    coarse, fine = family.generate(8), family.generate(16)
    # The map has a kink along the diagonal, where cells are the most distorted.
    along = np.ptp(cell_centroids(fine), axis=1) < fine.cell_diameters / 3
    assert not any(crosses_itself(fine, cell) for cell in np.flatnonzero(along)[-40:])
    # Decay would cost a factor of about 2^(grading - 1) per level; random cells vary by chance.
    slack = 0.1 if name in ("voronoi", "agglomerated") else 0.7
    assert fullness(fine).min() > slack * fullness(coarse).min()
    if name != "voronoi":
        nearest = [np.sort(mesh.points.max(axis=1))[1] for mesh in (coarse, fine)]
        assert nearest[0] / nearest[1] == pytest.approx(2**grading)


@pytest.mark.parametrize(("name", "dim"), [kind for kind in GRADED if kind != ("hexagon", 3)])
def test_grading_and_perturb_combine(name, dim):
    mesh = Family(name, dim, perturb=0.3, grading=3).generate({2: 6, 3: 3}[dim])
    assert_tiles_domain(mesh, 1, 2 * dim, sample=40)


@pytest.mark.parametrize(
    ("domain", "focus"),
    [
        ("l-shape", (0, 0)),
        (((1, 2), (3, 5)), (1, 3)),
        (((-1, 2), (-3, 1)), (0, 0)),
        (((-1, 0), (-1, 1)), (0, 0)),
    ],
)
def test_grading_aims_at_the_origin_or_else_the_lower_corner(domain, focus):
    mesh = Family("box", 2, domain, grading=3).generate(8)
    smallest = mesh.points[mesh.cell_vertices[mesh.cell_measures.argmin()]]
    assert (smallest == focus).all(axis=1).any()
    assert mesh.cell_diameters.min() < mesh.h / 20


@pytest.mark.parametrize(("name", "dim"), KINDS)
def test_h_is_proportional_to_one_over_n(name, dim):
    n = {2: 8, 3: 4}[dim]
    coarse, fine = (Family(name, dim, seed=3).generate(m).h for m in (n, 2 * n))
    # 2% in the ratio moves a third-order rate by under 0.1.
    assert coarse / fine == pytest.approx(2, rel=0.02)


@pytest.mark.parametrize("dim", [2, 3])
def test_perturb_draws_the_moves_of_the_inner_lattice_points_in_order(dim):
    grid = np.array(list(product(range(5), repeat=dim)))
    inner, expected = ((grid > 0) & (grid < 4)).all(axis=1), grid / 4
    expected[inner] += np.random.default_rng(0).uniform(-1, 1, (inner.sum(), dim)) * 0.1 / 4
    found = Family("simplex", dim, perturb=0.1).generate(4).points
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-15)


@pytest.mark.parametrize(("name", "dim"), KINDS)
def test_the_seed_fixes_the_mesh(name, dim):
    first, again, other = (Family(name, dim, perturb=0.1, seed=s).generate(3) for s in (1, 1, 2))
    np.testing.assert_array_equal(first.points, again.points)
    np.testing.assert_array_equal(first.cell_faces.values, again.cell_faces.values)
    assert not np.array_equal(first.points, other.points)


@pytest.mark.parametrize("dim", [2, 3])
def test_each_family_has_its_feature(dim):
    assert nonconvex_cells(Family("agglomerated", dim).generate(6)).mean() > 0.6
    assert not nonconvex_cells(Family("voronoi", dim).generate(5)).any()
    assert Family("hanging", dim).generate(4).cell_faces.sizes.max() == 2 * dim - 1 + 2 ** (dim - 1)
    assert np.median(Family("hexagon", dim).generate(8).cell_faces.sizes) == 2 * dim + 2
    assert set(Family("kershaw", dim).generate(4).cell_faces.sizes) == {2 * dim}
    assert set(Family("u-shape", dim).generate(3).cell_faces.sizes) == {2 * dim, 2 * dim + 4}


@pytest.mark.parametrize(("dim", "n", "steps"), [(2, 2, 300), (2, 8, 40), (3, 3, 20)])
def test_lloyd_steps_even_out_the_cells(dim, n, steps):
    rough, smooth = (Family("voronoi", dim, lloyd=count).generate(n) for count in (0, steps))
    assert_tiles_domain(smooth, 1, 2 * dim)
    assert smooth.cell_measures.std() < rough.cell_measures.std() / 2


def test_voronoi_shells_join_without_a_seam():
    """Large or strongly graded sets of seeds are triangulated in several shells."""
    assert_tiles_domain(Family("voronoi").generate(150), 1, 4, sample=0)
    assert_tiles_domain(Family("voronoi", grading=6).generate(64), 1, 4)


@pytest.mark.parametrize(
    ("options", "n", "message"),
    [
        ({"name": "vornoi"}, 4, "Did you mean 'voronoi'"),
        ({"name": "dented"}, 4, "Set dim to 3,"),
        ({"name": "hexagon", "dim": 4}, 4, "2 or 3"),
        ({"dim": True}, 4, "whole number"),
        ({"dim": 1, "domain": "l-shape"}, 4, "no l-shape"),
        ({"domain": "lshape"}, 4, "Did you mean 'l-shape'"),
        ({"domain": ((0, 1),)}, 4, "dim = 2"),
        ({"domain": (0, 1)}, 4, "not a domain"),
        ({"domain": ((0, 1), (1, 0))}, 4, "low end first"),
        ({"domain": ((0, 1), (0, float("nan")))}, 4, "axis 2"),
        ({"domain": ((1e12, 1e12 + 1), (0, 1))}, 4, "precision"),
        ({"domain": "l-shape"}, 5, "even number"),
        ({"perturb": 0.5}, 4, "perturb"),
        ({"perturb": float("nan")}, 4, "perturb"),
        ({"seed": -1}, 4, "seed"),
        ({"lloyd": 3}, 4, "box has none"),
        ({"grading": 0.5}, 4, "exponent"),
        ({"name": "kershaw", "grading": 2}, 4, "cannot take grading"),
        ({"name": "hexagon", "dim": 3, "grading": 2, "perturb": 0.1}, 4, "not both"),
        ({}, 0, "from 1 up"),
        ({}, 2.0, "whole number"),
        ({}, 10**400, "memory"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_options_are_refused_with_a_remedy(options, n, message):
    with pytest.raises(MeshError, match=message):
        Family(**{"name": "box", **options}).check(n)


def test_only_what_is_needed_is_imported():
    script = """
import sys
from wgcli.mesh.families import Family
Family("agglomerated").generate(4)
assert "scipy" not in sys.modules
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
