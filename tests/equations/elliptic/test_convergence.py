"""The patch test, and the orders of convergence that the theory gives."""

import numpy as np
import pytest

from tests.solving import errors, family_mesh, polynomial, solved
from wgcli.measure.error_integrals import measure_errors
from wgcli.method import SCALAR_NORMS

PLANAR = ("simplex", "box", "zigzag", "u-shape")
SOLID = (*PLANAR, "dented")
DEFAULT = ("l2", "h1", "energy")


def assert_exact(solution, norms=SCALAR_NORMS):
    """Every error is at round-off, and is known to be."""
    found = measure_errors(solution, norms)
    for norm in norms:
        assert found.values[norm] <= found.floors[norm], norm
        if norm != "h1_discrete" or not solution.degrees.short_faces:
            assert found.values[norm] < 1e-10 and found.floors[norm] < 1e-6, norm


def rates(family, dim, levels, **method):
    meshes = [family_mesh(family, n, dim) for n in levels]
    coarse, fine = (errors(mesh, norms=DEFAULT, **method) for mesh in meshes)
    ratio = np.log(meshes[0].h / meshes[1].h)
    return {norm: np.log(coarse[norm] / fine[norm]) / ratio for norm in DEFAULT}


def assert_order(found, order, family):
    assert found["l2"] == pytest.approx(order + 1, abs=0.25)
    assert found["h1"] == pytest.approx(order, abs=0.25)
    # On intervals and boxes the weak gradient superconverges.
    assert order - 0.25 < found["energy"] < order + (2.25 if family == "box" else 0.25)


@pytest.mark.parametrize("scheme", ["auto-stabilized", "projected", "stabilized"])
@pytest.mark.parametrize(
    ("family", "dim", "k"),
    [
        ("box", 1, 5),
        *((family, 2, k) for family in (*PLANAR, "voronoi", "hanging") for k in (1, 3, 6)),
        *((family, 3, 2) for family in (*SOLID, "voronoi")),
        ("dented", 3, 3),
        ("simplex", 4, 2),
        ("zigzag", 4, 1),
        ("simplex", 5, 1),
    ],
)
def test_patch(family, dim, k, scheme):
    mesh = family_mesh(family, {1: 5, 2: 4, 3: 2}.get(dim, 1), dim)
    # Without the guess, so that the solver has to find the polynomial.
    assert_exact(solved(mesh, polynomial(dim, k), guess=False, k=k, scheme=scheme))


@pytest.mark.parametrize("family", PLANAR)
def test_patch_with_the_papers_degree(family):
    solution = solved(family_mesh(family, 2), polynomial(2, 3), guess=False, k=3, r="paper")
    assert solution.r.max() == {"simplex": 5, "box": 6, "zigzag": 12, "u-shape": 18}[family]
    assert_exact(solution)


@pytest.mark.parametrize("family", PLANAR)
@pytest.mark.parametrize(
    ("k", "r"),
    [(1, "auto"), (2, "auto"), (3, "auto"), (4, "auto"), (1, "paper"), (2, "paper"), (3, "paper")],
)
def test_rates_in_2d(family, k, r):
    # The paper's high degrees add an error of higher order, which has to die down first.
    late = {("zigzag", 1): 64, ("u-shape", 1): 128, ("u-shape", 2): 64}
    n = late.get((family, k), 16) if r == "paper" else 16
    levels = n, 2 * n
    assert_order(rates(family, 2, levels, k=k, r=r), k, family)


@pytest.mark.parametrize("family", SOLID)
@pytest.mark.parametrize("k", [1, 2])
def test_rates_in_3d(family, k):
    assert_order(rates(family, 3, (10, 14) if k == 1 else (8, 10), k=k), k, family)


@pytest.mark.parametrize("k", [1, 2, 3, 4])
def test_rates_in_1d(k):
    assert_order(rates("simplex", 1, (8, 16), k=k), k, "box")


@pytest.mark.parametrize(
    ("family", "levels"),
    [("simplex", (4, 5)), ("box", (4, 6)), ("zigzag", (4, 5)), ("u-shape", (4, 5))],
)
def test_rates_in_4d(family, levels):
    meshes = [family_mesh(family, n, 4) for n in levels]
    coarse, fine = (errors(mesh, "x*y+z*w+x^2-w^2+y*z", DEFAULT) for mesh in meshes)
    found = {n: np.log(coarse[n] / fine[n]) / np.log(levels[1] / levels[0]) for n in ("l2", "h1")}
    assert found == pytest.approx({"l2": 2, "h1": 1}, abs=0.25)


@pytest.mark.parametrize("family", ["simplex", "zigzag"])
@pytest.mark.parametrize("k", [2, 3])
def test_a_lower_face_degree_costs_an_order_and_projection_restores_it(family, k):
    assert_order(rates(family, 2, (32, 64), k=k, q=k - 1), k - 1, family)
    for scheme in ("projected", "stabilized"):
        assert_order(rates(family, 2, (16, 32), k=k, q=k - 1, scheme=scheme), k, family)


@pytest.mark.parametrize("k", [0, 1])
def test_nothing_converges_with_constants_on_the_faces(k):
    assert abs(rates("zigzag", 2, (32, 64), k=k, q=0)["l2"]) < 0.25


def test_projection_makes_constants_on_the_faces_converge():
    assert_order(rates("zigzag", 2, (16, 32), k=1, q=0, scheme="projected"), 1, "zigzag")


def test_round_off_does_not_grow_with_the_square_of_the_mesh_size():
    """On equal cells the matrices' round-off is the same in every cell, and would add up."""
    mesh = family_mesh("box", 128)
    assert errors(mesh, "1000 + x*y", ["l2"], k=2, solver="direct")["l2"] < 1000 * 1e-14
