"""Plates: their orders, their round-off, and values from the literature."""

import numpy as np
import pytest
from scipy.sparse.linalg import spsolve

import wgcli
from tests.equations.studies import PLANAR, assert_exact, assert_orders, rates, solved

CUBIC = "x^3 + x*y^2 + y + 2"
SUPPORTED = [{"on": "all", "type": "supported"}]


def plate(mesh, k=2, **problem):
    return solved("biharmonic", mesh, k, **problem)


@pytest.mark.parametrize("family", PLANAR)
def test_a_cubic_is_exact_on_every_family(family):
    solution = plate((family, 4), 3, exact=CUBIC, boundary=[{"on": "x == 0", "type": "supported"}])
    assert_exact(solution, within=1e-10)
    assert solution.degrees.stabilized_cells == 0


@pytest.mark.parametrize("mesh", [("box", 3000, 1), ("simplex", 40), ("dented", 2, 3)])
def test_round_off_stays_below_the_floors_where_no_shear_force_is_a_yardstick(mesh):
    assert_exact(plate(mesh, exact="x^2 + x + 2"), within=1e-9)


@pytest.mark.parametrize(
    ("family", "dim", "levels", "k", "exact"),
    [
        ("zigzag", 2, (8, 16), 2, "sin(x + 2*y)*exp(x)"),
        ("zigzag", 2, (8, 16), 3, "sin(x + 2*y)*exp(x)"),
        ("dented", 3, (3, 5), 2, "sin(x + 2*y)*exp(z)"),
        # A quartic shows the order soonest. For a wave, l2 has only reached 3.5 at n = 11.
        ("dented", 3, (4, 6), 3, "x^4 + y^4 + z^4 + x*y*z^2"),
    ],
)
def test_the_orders_are_optimal_on_cells_that_are_not_convex(family, dim, levels, k, exact):
    found = rates("biharmonic", [(family, n, dim) for n in levels], k, exact=exact)
    assert_orders(found, l2=2 if k == 2 else k + 1, h1=k, energy=k - 1)


def test_a_wave_in_3d_has_the_optimal_orders_in_h1_and_energy():
    meshes = [("dented", n, 3) for n in (3, 5)]
    assert_orders(rates("biharmonic", meshes, 3, exact="sin(x + 2*y)*exp(z)"), h1=3, energy=2)


@pytest.mark.parametrize(
    ("family", "degrees"), [("simplex", [5, 6]), ("box", [6, 8]), ("u-shape", [8, 10])]
)
def test_r_is_the_least_that_an_independent_prototype_found_stable(family, degrees):
    assert [plate((family, 2), k).r.max() for k in (2, 3)] == degrees


@pytest.mark.parametrize(("boundary", "centre"), [([], 0.00126532), (SUPPORTED, 0.00406235)])
def test_the_deflection_under_a_unit_load(boundary, centre):
    solution = plate(("zigzag", 8), 6, source=1, boundary=boundary)
    assert solution.probe([0.5, 0.5]) == pytest.approx(centre, abs=5e-9)
    assert solution.fluxes()["total"] == pytest.approx(-1, rel=1e-7)


def test_the_eigenvalues_of_a_clamped_and_of_a_supported_square():
    clamped = plate(("zigzag", 12), 7, eigenvalues=3).eigenvalues
    assert clamped == pytest.approx([1294.933980, 5386.65658, 5386.65658], rel=1e-8)
    supported = plate(("zigzag", 4), 6, eigenvalues=2, boundary=SUPPORTED).eigenvalues
    assert supported == pytest.approx(np.array([2, 5]) ** 2 * np.pi**4, rel=1e-6)


def test_a_supported_l_shape_is_not_two_poisson_problems():
    """Those give ∫u = 0.02075, with a u that is not in H²."""
    meshes = (wgcli.generate_mesh("box", n, domain="l-shape") for n in (12, 24))
    coarse, fine = (plate(mesh, 3, source=1, boundary=SUPPORTED).integral for mesh in meshes)
    assert 0.012 < fine < 0.0145 and abs(fine - coarse) < 0.001


def test_a_clamped_edge_takes_its_slope_and_a_supported_one_its_moment():
    """u = x³ − x solves u'''' = 0, with −u'(0) = 1 and u''(1) = 6."""
    boundary = [
        {"on": "x == 0", "type": "clamped", "slope": 1},
        {"on": "x == 1", "type": "supported", "laplacian": 6},
    ]
    assert plate(("box", 3, 1), 3, boundary=boundary).probe([0.5]) == pytest.approx(-0.375)


def test_the_matrix_and_the_right_side_give_the_solution():
    solution = plate(
        ("zigzag", 2), exact="sin(x + y)", boundary=[{"on": "x == 0", "type": "supported"}]
    )
    assert spsolve(solution.matrix(), solution.rhs()) == pytest.approx(solution.vector(), abs=1e-9)


@pytest.mark.parametrize(
    ("exact", "message"),
    [("abs(x - 0.3)^3", "delta function"), ("r^2*log(r)", "point load")],
)
def test_an_exact_solution_that_hides_a_load_is_refused(exact, message):
    with pytest.raises(wgcli.WgcliError, match=message):
        plate(wgcli.generate_mesh("box", 2, domain=[[-1, 1], [-1, 1]]), exact=exact)
