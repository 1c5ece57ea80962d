"""Agreement with other groups' weak Galerkin codes, and with published values."""

import pytest

import wgcli
from tests.conftest import third_party
from tests.drivers.test_eigenvalues import L_SHAPE, L_SHAPE_NEUMANN
from wgcli import Method, Problem, generate_mesh, measure_errors, solve

SINES = Problem(exact="sin(pi*x)*sin(pi*y)")
WITH_REACTION = Problem(exact="exp(x)*cos(2*y)", reaction=3)
INSULATED = {"on": "all", "type": "neumann", "value": 0}

# From WeakGalerkinSpace2d of FEALPy 1.1.20 (weihuayi/fealpy, 05436d837), built at degree r with the
# unknowns up to degree k = q, and with the diameter for h_T. Each row has the family at n = 4, k,
# r, the scheme, and the errors in l2 and h1 for u = exp(x) cos(2y).
FEALPY = [
    ("zigzag", 2, 4, "auto-stabilized", 0.0006119568673832, 0.0287423166957),
    ("zigzag", 3, 5, "auto-stabilized", 2.354823171673e-05, 0.001616522393257),
    ("u-shape", 1, 4, "auto-stabilized", 0.01906393751994, 0.4358266351168),
    ("u-shape", 2, 6, "auto-stabilized", 0.001224841825319, 0.03900880297708),
    ("hexagon", 1, 6, "auto-stabilized", 0.02004387382235, 0.4206019069965),
    ("voronoi", 1, 4, "auto-stabilized", 0.02104359913567, 0.4490559569987),
    ("zigzag", 1, 1, "stabilized", 0.01431920028963, 0.4182482437256),
    ("u-shape", 2, 2, "stabilized", 0.001002763751164, 0.03978853805837),
]
# From WGFEMPoisson, by Zhai, R. Wang and Mu (MollyRaver/WGFEMPoisson, c9dc80a), in Octave on
# uniform triangles. A stabilizer coefficient of 0 gives the auto-stabilized scheme. Each row has
# the problem, n, k, q, r, the scheme, and the errors in l2_projected and triple_bar.
WGFEMPOISSON = [
    (SINES, 4, 1, 1, 2, "auto-stabilized", 0.02505517079, 0.4232246442),
    (SINES, 8, 1, 1, 2, "auto-stabilized", 0.006709072036, 0.2140206161),
    (SINES, 32, 1, 1, 2, "auto-stabilized", 0.0004294037462, 0.05365857826),
    (WITH_REACTION, 4, 1, 1, 2, "auto-stabilized", 0.008173884992, 0.2341681161),
    (WITH_REACTION, 16, 1, 1, 2, "auto-stabilized", 0.0005076398599, 0.05875518287),
    (WITH_REACTION, 32, 1, 1, 2, "auto-stabilized", 0.0001268750997, 0.02938412375),
    (SINES, 8, 2, 1, 1, "stabilized", 0.002093222961, 0.04898713816),
    (WITH_REACTION, 4, 2, 1, 1, "stabilized", 0.003301971919, 0.04220957859),
    (SINES, 4, 2, 2, 3, "auto-stabilized", 0.001288924185, 0.06414608026),
    (SINES, 8, 2, 2, 3, "auto-stabilized", 0.0001559593073, 0.01617521819),
    (WITH_REACTION, 8, 2, 2, 3, "auto-stabilized", 2.101682301e-05, 0.002355905969),
    (SINES, 4, 1, 1, 3, "auto-stabilized", 0.04233157577, 0.7953535302),
    (WITH_REACTION, 4, 1, 1, 3, "auto-stabilized", 0.01316572328, 0.5159260723),
    (WITH_REACTION, 8, 1, 1, 3, "auto-stabilized", 0.003258634682, 0.2617553945),
]


@pytest.mark.parametrize(("family", "k", "r", "scheme", "l2", "h1"), FEALPY)
def test_the_errors_on_polygons_are_those_of_fealpy(family, k, r, scheme, l2, h1):
    if family == "voronoi":
        mesh = wgcli.read_mesh(third_party("reference/outside") / "voronoi.json")
    else:
        mesh = generate_mesh(family, 4)
    solution = solve(mesh, Problem(exact="exp(x)*cos(2*y)"), Method(k, k, r, scheme))
    # The codes differ in their quadrature and round-off, by up to 3e-10.
    assert measure_errors(solution, ["l2", "h1"]) == pytest.approx(
        {"l2": l2, "h1": h1}, rel=1e-8, abs=0
    )


@pytest.mark.parametrize(("problem", "n", "k", "q", "r", "scheme", "l2", "bar"), WGFEMPOISSON)
def test_the_errors_on_triangles_are_those_of_wgfempoisson(problem, n, k, q, r, scheme, l2, bar):
    solution = solve(generate_mesh("simplex", n), problem, Method(k, q, r, scheme))
    found = measure_errors(solution, ["l2_projected", "triple_bar"])
    # The codes differ by up to 2e-9, and in triple_bar by 3e-8 on the coarsest mesh. A rule of
    # degree 24 moves our figure there by 5e-14.
    assert found["l2_projected"] == pytest.approx(l2, rel=1e-8, abs=0)
    assert found["triple_bar"] == pytest.approx(bar, rel=1e-7, abs=0)


def test_the_temperature_of_nafems_t4():
    """The value is that of the series solution. The mesh is finer where the conditions clash."""
    boundary = [
        {"on": "y == 0", "type": "dirichlet", "value": 100},
        {"on": "x == 0", "type": "neumann", "value": 0},
        {"on": "all", "type": "robin", "alpha": 750, "value": 0},
    ]
    breaks = {"x": [0, 0.45, 0.57, 0.597, 0.6], "y": [0, 0.003, 0.03, 0.3, 1]}
    mesh = generate_mesh("box", 32, domain=[[0, 0.6], [0, 1]], breaks=breaks)
    solution = solve(mesh, Problem(source=0, diffusion=52, boundary=boundary), Method(4))
    # This and the next three tolerances are a few times the error of the mesh.
    assert solution.probe([0.6, 0.2]) == pytest.approx(18.2537565, abs=1e-6)


def test_the_solution_of_motzs_problem():
    """The value is the sum of the published series, whose first coefficient is 401.162453745234."""
    boundary = [
        {"on": "y == 0 and x < 0", "type": "dirichlet", "value": 0},
        {"on": "x == 1", "type": "dirichlet", "value": 500},
        INSULATED,
    ]
    mesh = generate_mesh("box", 32, domain=[[-1, 1], [0, 1]], grading=6)
    solution = solve(mesh, Problem(source=0, boundary=boundary), Method(4))
    assert solution.probe([0.3, 0.4]) == pytest.approx(257.8720, abs=2e-4)


def test_the_torsion_constant_of_the_square():
    """The value is that of the series solution."""
    solution = solve(generate_mesh("u-shape", 32), Problem(source=4, dirichlet=0), Method(4))
    assert solution.integral == pytest.approx(0.140577014955, abs=5e-9)


@pytest.mark.parametrize(
    ("boundary", "eigenvalue"),
    [*(([], x) for x in L_SHAPE), *(([INSULATED], x) for x in L_SHAPE_NEUMANN[1:4])],
)
def test_a_resonance_is_at_an_eigenvalue_of_the_l_shape(boundary, eigenvalue):
    """A level says by what share its reaction misses the nearest eigenvalue."""
    reaction = -1.001 * eigenvalue
    config = {
        "problem": {"source": 1, "reaction": reaction, "boundary": boundary},
        "mesh": {"family": "simplex", "domain": "l-shape", "levels": [16], "grading": 5},
        "method": {"k": 4},
        "norms": ["estimator"],
    }
    (level,) = wgcli.run_study(config)["runs"][0]["levels"]
    assert -reaction * (1 + level["eigenvalue_gap"]) == pytest.approx(eigenvalue, rel=1e-5)


@pytest.mark.parametrize(("true", "boundary"), [(L_SHAPE, []), (L_SHAPE_NEUMANN, [INSULATED])])
def test_adaptive_meshes_reach_the_eigenvalues_of_the_l_shape(true, boundary):
    mesh = {"family": "simplex", "domain": "l-shape", "levels": [4], "adapt": {"unknowns": 12000}}
    problem = {"eigenvalues": len(true), "boundary": boundary}
    results = wgcli.run_study({"problem": problem, "mesh": mesh, "method": {"k": 5}})
    assert results["runs"][0]["levels"][-1]["eigenvalues"] == pytest.approx(true, abs=1e-6)


def test_the_heat_flow_of_iso_10211_case_2():
    """The standard allows 9.5 ± 0.1 W/m, as quoted by Feel++."""
    diffusion = {
        "y > 0.0415": 1.15,
        "y > 0.0365 and x < 0.015": 0.12,
        "y < 0.0015 or (x < 0.0015 and y < 0.0365) or (x < 0.015 and y > 0.035)": 230,
        "else": 0.029,
    }
    boundary = [
        {"on": "y == 0.0475", "type": "robin", "alpha": "1/0.06", "value": 0},
        {"on": "y == 0", "type": "robin", "alpha": "1/0.11", "value": "20/0.11"},
        INSULATED,
    ]
    breaks = {
        "x": [0, 0.0015, 0.015, 0.05, 0.15, 0.5],
        "y": [0, 0.0015, 0.035, 0.0365, 0.0415, 0.0475],
    }
    mesh = generate_mesh("box", 20, domain=[[0, 0.5], [0, 0.0475]], breaks=breaks)
    problem = Problem(source=0, diffusion=diffusion, boundary=boundary)
    fluxes = solve(mesh, problem, Method(3)).fluxes()
    assert (fluxes["y == 0"], fluxes["y == 0.0475"]) == pytest.approx((9.5, -9.5), abs=0.1)
