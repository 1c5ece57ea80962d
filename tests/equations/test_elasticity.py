"""Elasticity: its orders, its freedom from locking, and values from the literature."""

import numpy as np
import pytest

import wgcli
from tests.equations.studies import (
    PLANAR,
    QUADRATIC,
    WAVES,
    assert_exact,
    assert_orders,
    rates,
    solved,
)

FREE = {"on": "all", "type": "neumann"}
COOK = [
    {"on": "x == 0", "type": "dirichlet", "value": [0, 0]},
    {"on": "x == 48", "type": "neumann", "value": [0, "1/16"]},
    FREE,
]


def solid(mesh, k=1, **problem):
    return solved("elasticity", mesh, k, **problem)


@pytest.mark.parametrize("family", PLANAR)
def test_a_quadratic_is_exact_on_every_family_though_lambda_is_huge(family):
    solution = solid((family, 4), 2, exact=QUADRATIC[2], lambda_=1e8)
    assert_exact(solution, within=1e-11)
    assert solution.degrees.stabilized_cells == 0


@pytest.mark.parametrize("lam", [-0.5, 0, 1e4, "1e6*(1 + x)"])
@pytest.mark.parametrize("mesh", [("zigzag", 3), ("dented", 1, 3)])
def test_a_displacement_that_dilates_is_exact(mesh, lam):
    exact = ["x^2 + y", "x*y", "z*x"][: (*mesh, 2)[2]]
    boundary = [{"on": "x == 1", "type": "neumann"}, {"on": "y == 0", "type": "slip"}]
    assert_exact(solid(mesh, 2, exact=exact, mu=2, lambda_=lam, boundary=boundary), within=1e-6)


@pytest.mark.parametrize("k", [1, 2])
@pytest.mark.parametrize(
    ("family", "dim", "levels"), [("zigzag", 2, (8, 16)), ("dented", 3, (2, 4))]
)
def test_the_orders_are_optimal_on_cells_that_are_not_convex(family, dim, levels, k):
    meshes = [(family, n, dim) for n in levels]
    found = rates("elasticity", meshes, k, exact=WAVES[dim], lambda_=1e8)
    assert_orders(found, l2=k + 1, h1=k, energy=k, stress=k)


@pytest.mark.parametrize("mesh", [("zigzag", 8), ("u-shape", 4), ("simplex", 8), ("dented", 2, 3)])
def test_nothing_locks(mesh):
    soft, stiff = (
        wgcli.measure_errors(solid(mesh, exact=WAVES[(*mesh, 2)[2]], lambda_=lam))
        for lam in (1, 1e8)
    )
    assert stiff["h1"] == pytest.approx(soft["h1"], rel=0.2)
    assert stiff["stress"] < 2 * soft["stress"]


@pytest.mark.parametrize(
    ("family", "degrees"), [("simplex", [2, 3, 4]), ("box", [4, 5, 6]), ("zigzag", [3, 4, 5])]
)
def test_r_is_the_least_that_an_independent_prototype_found_stable(family, degrees):
    assert [solid((family, 2), k).r.max() for k in (1, 2, 3)] == degrees


@pytest.mark.parametrize(
    ("material", "tip"),
    [
        ({"young": 1, "poisson": "1/3", "plane": "stress"}, 23.97),
        ({"lambda_": 7500, "mu": 0.375}, 16.43),
    ],
)
def test_cooks_membrane(material, tip):
    domain = {"polygon": [[0, 0], [48, 44], [48, 60], [0, 44]]}
    mesh = wgcli.generate_mesh("agglomerated", 48, domain=domain)
    solution = solid(mesh, 3, boundary=COOK, **material)
    assert solution.probe([48, 52])[1] == pytest.approx(tip, abs=0.02)
    assert solution.fluxes()["x == 0"] == pytest.approx([0, -1], abs=1e-8)


@pytest.mark.parametrize(
    ("plane", "strains"), [("stress", [1, -0.3]), ("strain", [1 - 0.3**2, -0.3 * 1.3])]
)
@pytest.mark.parametrize(
    "steel", [{"young": 2e11, "poisson": 0.3}, {"mu": 2e11 / 2.6, "lambda_": 2e11 * 0.3 / 0.52}]
)
def test_a_quarter_of_a_bar_under_tension_follows_hookes_law(steel, plane, strains):
    boundary = [
        {"on": "x == 0 or y == 0", "type": "slip"},
        {"on": "x == 1", "type": "neumann", "value": [4e8, 0]},
        FREE,
    ]
    bar = solid(("voronoi", 3), plane=plane, boundary=boundary, **steel)
    assert bar.probe([1, 1]) == pytest.approx(2e-3 * np.array(strains), rel=1e-10)
    assert bar.probe_stress([0.3, 0.4]) == pytest.approx(np.diag([4e8, 0]), abs=1e-3)


def test_two_materials_in_series_share_their_stress():
    boundary = [{"on": "x == 1", "type": "neumann", "value": [6, 0]}, {"on": "all", "type": "slip"}]
    materials = {"mu": {"x < 0.5": 1, "else": 2}, "lambda_": {"x < 0.5": 1, "else": 1e8}}
    end = solid(("box", 4), boundary=boundary, **materials).probe([1, 0.3])
    assert end == pytest.approx([3 / (2 + 1) + 3 / (4 + 1e8), 0], abs=1e-12)


def test_a_body_that_tractions_alone_hold_is_compressed_and_does_not_turn():
    boundary = [FREE | {"value": ["-nx", "-ny", "-nz"]}]
    cube = solid(("dented", 2, 3), mu=1, lambda_=2, boundary=boundary)
    assert cube.probe([1, 0.2, 0.7]) == pytest.approx(-np.array([0.5, -0.3, 0.2]) / 8, abs=1e-12)


@pytest.mark.parametrize(("source", "fault"), [([1, 0], "integrals"), (["y - 1/2", 0], "moments")])
def test_forces_or_moments_out_of_balance_are_refused(source, fault):
    with pytest.raises(wgcli.WgcliError, match=f"the {fault} of the source"):
        solid(("box", 2), source=source, boundary=[FREE])


def test_a_pipe_under_pressure_has_lames_solution_up_to_its_curves():
    """With radii 1 and 2 and an inner pressure of 1, u_r = (r/(λ + μ) + 4/(μ r)) / 6."""
    domain = {"polygon": [[1, 0], [2, 0], [0, 2], [0, 1]]}
    mesh = wgcli.generate_mesh("voronoi", 12, domain=domain, curves=["r == 1", "r == 2"])
    boundary = [
        {"on": "x == 0 or y == 0", "type": "slip"},
        {"on": "r == 1", "type": "neumann", "value": ["-nx", "-ny"]},
        FREE,
    ]
    pipe = solid(mesh, 3, lambda_=1e6, boundary=boundary)
    radial = (1.5 / (1e6 + 1) + 4 / 1.5) / 6
    assert pipe.probe([0.9, 1.2]) == pytest.approx(radial * np.array([0.6, 0.8]), rel=2e-5)


def test_a_free_body_has_its_rigid_motions_as_eigenfunctions():
    """A free square has Lamé's mode, with the eigenvalue 2μπ² whatever λ."""
    values = solid(("zigzag", 4), 4, eigenvalues=7, boundary=[FREE]).eigenvalues
    assert values[:3] == pytest.approx(0, abs=1e-9) and values[3] > 10
    assert np.abs(values / (2 * np.pi**2) - 1).min() < 1e-6


def test_an_incompressible_solid_has_the_eigenvalue_of_stokes_flow():
    values = solid(("box", 8), 6, eigenvalues=1, lambda_=1e8).eigenvalues
    assert values == pytest.approx([52.34469117], rel=1e-7)


def test_the_iterations_grow_neither_with_lambda_nor_with_the_mesh():
    counts = [
        solid(("simplex", n), solver="gmres", exact=WAVES[2], lambda_=lam).solver.iterations
        for n, lam in ((16, 1e2), (16, 1e8), (48, 1e8))
    ]
    assert max(counts) < 1.3 * counts[0] < 100


def test_a_beam_a_thousand_times_as_long_as_thick_is_solved_to_its_round_off():
    mesh = wgcli.generate_mesh("simplex", 4, domain=[[0, 1], [0, 1e-3]])
    boundary = [{"on": "x > 0", "type": "neumann"}]
    beam = solid(mesh, 2, exact=QUADRATIC[2], young=2e11, poisson=0.3, boundary=boundary)
    assert_exact(beam, within=1e-5)
