import json

import pytest

from tests.mesh.families.rates import assert_optimal, last_rates
from wgcli.formats import read_mesh
from wgcli.mesh.families import Family
from wgcli.mesh.refine import refine

SINGULAR = "r^(2/3)*sin(2*theta/3)"
IRREGULAR = ["hexagon", "kershaw", "hanging", "voronoi", "agglomerated"]
SEQUENCES = [
    *("fvca5-triangles", "fvca5-hanging-nodes", "fvca5-kershaw", "hexagons"),
    *("polymesher", "mvem-nonconvex", "convex-concave"),
]


def pair(family, n):
    return [family.generate(n), family.generate(2 * n)]


@pytest.mark.parametrize("name", IRREGULAR)
@pytest.mark.parametrize(("k", "n"), [(1, 16), (2, 8)])
def test_rates_on_polygons(name, k, n):
    assert_optimal(last_rates(pair(Family(name), n), k), k)


@pytest.mark.parametrize(
    ("name", "k", "levels"),
    [
        ("hexagon", 1, (16, 20)),
        ("hexagon", 2, (4, 8)),
        ("kershaw", 1, (8, 12)),
        ("kershaw", 2, (8, 12)),
        ("hanging", 1, (4, 8)),
        ("hanging", 2, (4, 8)),
        ("voronoi", 1, (8, 12)),
        ("voronoi", 2, (4, 6)),
        ("agglomerated", 1, (8, 16)),
        ("agglomerated", 2, (4, 8)),
    ],
)
def test_rates_on_polyhedra(name, k, levels):
    assert_optimal(last_rates([Family(name, 3).generate(n) for n in levels], k), k)


@pytest.mark.parametrize("sequence", SEQUENCES)
@pytest.mark.parametrize("k", [1, 2])
def test_rates_on_published_sequences(shared_meshes, sequence, k):
    facts = json.loads((shared_meshes / "facts.json").read_text())
    files = sorted((f["cells"], f["file"]) for f in facts if f["sequence"] == sequence)
    meshes = [read_mesh(shared_meshes / file) for _, file in files[-2:]]
    assert_optimal(last_rates(meshes, k), k)


@pytest.mark.parametrize(("name", "dim"), [("voronoi", 2), ("u-shape", 2), ("dented", 3)])
@pytest.mark.parametrize("k", [1, 2])
def test_rates_under_refinement(name, dim, k):
    coarse = refine(Family(name, dim).generate({2: 4, 3: 2}[dim]))
    assert_optimal(last_rates([coarse, refine(coarse)], k), k)


@pytest.mark.parametrize("name", ["simplex", "hanging"])
@pytest.mark.parametrize(("k", "grading"), [(1, 2), (2, 3.5), (3, 5)])
def test_grading_restores_the_rates_at_a_reentrant_corner(name, k, grading):
    meshes = pair(Family(name, 2, "l-shape", grading=grading), 32)
    assert_optimal(last_rates(meshes, k, SINGULAR), k)


def test_without_grading_the_corner_sets_the_rates():
    rates = last_rates(pair(Family("simplex", 2, "l-shape"), 16), 2, SINGULAR)
    assert rates[1] == pytest.approx(2 / 3, abs=0.05)
