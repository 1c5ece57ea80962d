"""Stokes and Brinkman flow: its orders, its robustness, its eigenvalues and its steps in time."""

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

OUTLET = {"on": "x == 1", "type": "neumann"}


def flow(mesh, k=1, **problem):
    return solved("stokes", mesh, k, **problem)


@pytest.mark.parametrize("family", PLANAR)
def test_a_quadratic_is_exact_on_every_family_though_the_viscosity_is_tiny(family):
    solution = flow((family, 4), 2, exact=QUADRATIC[2], pressure="x*y", viscosity=1e-6)
    assert_exact(solution, within=1e-8)


@pytest.mark.parametrize("kind", ["dirichlet", "neumann", "slip"])
@pytest.mark.parametrize("mesh", [("zigzag", 3), ("dented", 1, 3)])
def test_a_quadratic_is_exact_with_any_condition_all_around(mesh, kind):
    boundary = [{"on": "all", "type": kind}]
    exact = QUADRATIC[(*mesh, 2)[2]]
    assert_exact(flow(mesh, 2, exact=exact, pressure="x*y + 3", boundary=boundary))


@pytest.mark.parametrize("k", [1, 2])
@pytest.mark.parametrize(
    ("family", "dim", "levels"), [("zigzag", 2, (8, 16)), ("dented", 3, (2, 4))]
)
def test_the_orders_are_optimal_on_cells_that_are_not_convex(family, dim, levels, k):
    meshes = [(family, n, dim) for n in levels]
    found = rates("stokes", meshes, k, exact=WAVES[dim], pressure="x*exp(y)")
    assert_orders(found, l2=k + 1, h1=k, energy=k, pressure=k)


@pytest.mark.parametrize("k", [3, 4, 6])
def test_the_robust_load_is_exact_for_a_source_with_a_curl(k):
    exact = [f"(x + y)^{k} + y^{k}", f"-(x + y)^{k}"]
    assert_exact(flow(("zigzag", 2), k, exact=exact, pressure=f"x^{k - 1}*y"))


def test_brinkman_flow_has_the_same_orders():
    data = {"exact": WAVES[2], "pressure": "x*exp(y)", "reaction": "10 + x", "viscosity": "1 + y"}
    found = rates("stokes", [("u-shape", 4), ("u-shape", 8)], 2, boundary=[OUTLET], **data)
    assert_orders(found, l2=3, h1=2, pressure=2)


@pytest.mark.parametrize("mesh", [("zigzag", 8), ("agglomerated", 6), ("dented", 2, 3)])
def test_the_velocity_does_not_feel_the_pressure(mesh):
    def error(viscosity, **method):
        data = {"exact": WAVES[(*mesh, 2)[2]], "pressure": "x^3*y", "viscosity": viscosity}
        return wgcli.measure_errors(flow(mesh, method=method, **data))["h1"]

    assert error(1e-6) == pytest.approx(error(1), rel=1e-6)
    assert error(1e-6, load="plain") > 100 * error(1)


@pytest.mark.parametrize("k", [1, 3])
def test_a_gradient_moves_no_fluid(k):
    still = flow(("voronoi", 4), k, source=["5*x^4", "-1"], viscosity=1e-6)
    assert np.abs(still.extrema()).max() < 1e-9
    rise = still.probe_pressure([[0.2, 0.1], [0.2, 0.9]])
    assert rise[0] - rise[1] == pytest.approx(0.8, abs=0.01)


@pytest.mark.parametrize("width", [1, 1e-3])
def test_poiseuille_flow_has_its_pressure_drop_and_its_drag(width):
    mesh = wgcli.generate_mesh("zigzag", 4, domain=[[0, 1], [0, width]])
    inlet = {"on": "x == 0", "type": "dirichlet", "value": [f"y*({width} - y)", 0]}
    channel = flow(mesh, 2, viscosity=3, boundary=[inlet, OUTLET])
    assert channel.probe_pressure([0.3, width / 3]) == pytest.approx(6 * 0.7, rel=1e-7)
    assert channel.fluxes()["rest"][0] == pytest.approx(-6 * width, rel=1e-7)


@pytest.mark.parametrize("boundary", [[], [{"on": "x > 0", "type": "neumann"}]])
def test_the_order_is_full_on_a_disk(boundary):
    meshes = [wgcli.generate_mesh("simplex", n, domain="disk") for n in (8, 16)]
    found = rates("stokes", meshes, 3, exact=WAVES[2], pressure="x*exp(y)", boundary=boundary)
    assert_orders(found, l2=4, h1=3, pressure=3)


def test_a_drop_has_the_pressure_of_its_surface_tension():
    mesh = wgcli.generate_mesh("box", 8, domain=[[-1, 1], [-1, 1]], curves="r == 0.6")
    tension = {"between": ["r < 0.6", "r > 0.6"], "flux_jump": ["-x/r/0.6", "-y/r/0.6"]}
    drop = flow(mesh, 3, interfaces=[tension])
    inside, outside = drop.probe_pressure([[0.1, 0.1], [0.9, 0.9]])
    assert inside - outside == pytest.approx(1 / 0.6, rel=1e-4)


def test_the_first_eigenvalue_of_the_square():
    values = flow(("zigzag", 8), 6, eigenvalues=3).eigenvalues
    assert values[0] == pytest.approx(52.34469117, abs=1e-7)
    assert values[1] == pytest.approx(values[2], rel=1e-7)


def test_gradients_are_no_eigenfunctions():
    with pytest.raises(wgcli.WgcliError, match="only 20 eigenvalues, not 24"):
        flow(("box", 2), eigenvalues=24)


def in_time(time, **data):
    problem = wgcli.Problem(equation="stokes", **data)
    return wgcli.solve(wgcli.generate_mesh("zigzag", 2), problem, wgcli.Method(4), time=time)


UNSTEADY = {"exact": ["cos(2*t)*y^2", "exp(t)*x^2"], "pressure": "cos(3*t)*x*y"}


@pytest.mark.parametrize(
    ("scheme", "order"), [("backward-euler", 1), ("crank-nicolson", 2), ("bdf2", 2)]
)
def test_the_schemes_in_time_have_their_orders(scheme, order):
    coarse, fine = (
        wgcli.measure_errors(in_time(wgcli.Time(1, scheme, steps), **UNSTEADY))
        for steps in (16, 32)
    )
    found = {norm: np.log2(coarse[norm] / fine[norm]) for norm in coarse}
    assert_orders(found, l2=order, pressure=order)


@pytest.mark.parametrize(("viscosity", "is_lost"), [(1e-2, False), (1e-6, True)])
def test_a_drag_or_an_inertia_that_spoils_the_velocity_is_warned_of(viscosity, is_lost):
    data = {"exact": WAVES[2], "viscosity": viscosity}
    brinkman = flow(("voronoi", 8), reaction=1, **data)
    assert (wgcli.measure_errors(brinkman)["l2"] > 0.05) == is_lost
    for solution in (brinkman, in_time(wgcli.Time(1, "bdf2", 20), **data)):
        assert ("unresolved-drag" in [own.code for own in solution.warnings]) == is_lost


def test_with_no_scheme_a_vortex_decays_at_its_rate():
    vortex = ["sin(pi*x)*cos(pi*y)", "-cos(pi*x)*sin(pi*y)"]
    data = {"initial": vortex, "viscosity": 0.1, "boundary": [{"on": "all", "type": "slip"}]}
    point, decay = np.array([0.3, 0.2]), np.exp(-2 * np.pi**2 * 0.1 * 0.5)
    expected = decay * np.sin(np.pi * point[0]) * np.cos(np.pi * point[1])
    assert in_time(wgcli.Time(0.5), **data).probe(point)[0] == pytest.approx(expected, rel=5e-3)


@pytest.mark.parametrize("mesh", [("voronoi", 12), ("dented", 3, 3)])
def test_the_iteration_finds_what_the_factorisation_finds(mesh):
    data = {"exact": WAVES[(*mesh, 2)[2]], "pressure": "x^3*y", "viscosity": 1e-4, "reaction": 1}
    direct, iterated = (flow(mesh, solver=name, **data) for name in ("direct", "gmres"))
    assert iterated.solver.name == "gmres"
    assert wgcli.measure_errors(iterated) == pytest.approx(wgcli.measure_errors(direct), rel=1e-7)


def test_the_iterations_grow_neither_with_the_mesh_nor_as_the_viscosity_falls():
    data = {"solver": "gmres", "exact": WAVES[2], "pressure": "x^3*y"}
    counts = [
        flow(("simplex", n), viscosity=nu, **data).solver.iterations
        for n, nu in ((16, 1), (48, 1), (48, 1e-6))
    ]
    assert max(counts) < 1.4 * counts[0] < 100


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"exact": ["y", "x + 1e-6*y"]}, "Its divergence is 1e-06"),
        ({"dirichlet": ["x", 0]}, "outward flux adds up to 1, not 0"),
        ({"exact": ["y", "x"], "pressure": "sign(x - 0.3)"}, "f holds a delta function"),
        ({"exact": ["y", "x"], "reaction": -1}, "nowhere negative"),
    ],
)
def test_data_that_no_flow_has_are_refused(data, message):
    with pytest.raises(wgcli.WgcliError, match=message):
        flow(("box", 2), **data)
