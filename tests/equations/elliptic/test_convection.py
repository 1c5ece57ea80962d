"""The upwind form: its weights, orders, fluxes and estimator, and what is said of it."""

import math

import numpy as np
import pytest
from scipy.integrate import quad

import wgcli
from tests.solving import ERRORS, family_mesh, polynomial
from wgcli.drivers.steady import solve
from wgcli.equations.elliptic.estimate.hidden_layers import hidden_layers
from wgcli.equations.problem import Problem
from wgcli.errors import ExpressionError
from wgcli.measure.error_integrals import measure_errors
from wgcli.method import Method

SMOOTH = {2: "sin(2*x + 1)*exp(y)", 3: "sin(x + 1)*exp(y) + cos(z - x)"}
STRAIGHT, VORTEX = [2, 1, -1], ["1/2 - y", "x - 1/2", "1/4"]
CAVITY = ["sin(pi*x)*cos(pi*y)", "-cos(pi*x)*sin(pi*y)"]
INSULATED = [{"on": "all", "type": "neumann"}]
LAYER = "x - (exp((x - 1)/eps) - exp(-1/eps))/(1 - exp(-1/eps))"  # for b = (1, 0) and f = 1
SIDES = [{"on": "y == 0 or y == 1", "type": "neumann"}]


def solved(mesh, k=1, method=None, guess=True, **problem):
    return solve(mesh, Problem(**problem).on(mesh), Method(k, **method or {}), guess=guess)


def study(problem, levels, family="box", mesh=None, **more):
    mesh = {"family": family, "levels": levels, **(mesh or {})}
    return wgcli.run_study({"problem": problem, "mesh": mesh, **more})


@pytest.mark.parametrize("k", [1, 2])
@pytest.mark.parametrize(("dim", "levels"), [(2, (8, 16)), (3, (3, 6))])
@pytest.mark.parametrize(
    ("b", "c", "a"),
    [(STRAIGHT, 0, 1), (STRAIGHT, 0, 1e-3), (STRAIGHT, 0, 1e-10), (VORTEX, 1, 1e-10)],
)
def test_the_rates_are_optimal_on_non_convex_cells(b, c, a, dim, levels, k):
    data = {"exact": SMOOTH[dim], "convection": b[:dim], "reaction": c, "diffusion": a}
    coarse, fine = (
        measure_errors(solved(family_mesh("zigzag", n, dim), k, **data), ["l2", "h1"])
        for n in levels
    )
    for norm, order in (("l2", k + 1), ("h1", k)):
        assert math.log2(coarse.values[norm] / fine.values[norm]) == pytest.approx(order, abs=0.15)
    assert not fine.uncertain


@pytest.mark.parametrize(
    ("family", "dim", "n"), [("simplex", 1, 200), ("box", 2, 6), ("voronoi", 3, 2), ("box", 4, 2)]
)
@pytest.mark.parametrize(("a", "guess"), [(1, False), (1e-10, True), (1e-10, False)])
def test_a_polynomial_is_reproduced_within_the_floors(family, dim, n, a, guess):
    """On boxes most faces lie along the flow, and only the diffusion holds them."""
    k, b = 3 if dim < 3 else 1, ["1 + x1/2", *[0] * (dim - 1)]
    data = {"exact": polynomial(dim, k), "convection": b, "diffusion": a, "reaction": 1}
    errors = measure_errors(
        solved(family_mesh(family, n, dim), k, guess=guess, **data), [*ERRORS, "estimator"]
    )
    assert [norm for norm, error in errors.values.items() if error > errors.floors[norm]] == []
    assert errors.floors["l2"] < 1e-9 and not errors.uncertain


@pytest.mark.parametrize(
    ("dim", "speed", "outflow"),
    [
        (2, "tanh((y - 0.3)/1e-6)", 0.7 - 1e-6 * math.log(2)),
        (
            2,
            "cos(9*y)",
            quad(lambda y: max(math.cos(9 * y), 0), 0, 1, points=[0.17, 0.52, 0.87])[0],
        ),
        (3, "0.64 - y^2 - z^2", math.pi * 0.8**4 / 8),
        (3, "0.04 - (y - 0.3)^2 - (z - 0.6)^2", math.pi * 0.2**4 / 2),  # between all vertices
        (4, "y + z + w - 2", 1 / 24),
    ],
)
def test_the_weights_are_integrated_across_the_turn_of_the_flow(dim, speed, outflow):
    """On the face x = 1 of one box, the entry for ub = vb = 1 is the integral of (b·n)⁺."""
    mesh = family_mesh("box", 1, dim)
    form = solved(mesh, convection=[speed, *[0] * (dim - 1)], source=1).forms[0]
    place = mesh.face_normals[form.block.placement.faces[0], 0].argmax()
    row = dim + 1 + place * dim
    assert upwinding(form)[0, row, row] == pytest.approx(outflow, rel=1e-7)


def upwinding(form):
    return form.sum_of([term for term in form.whole.terms if term.flow])


def test_the_few_faces_on_which_the_flow_turns_are_found_among_many():
    """The outflow of each column of cells is ∫|b·n| dy."""
    solution = solved(family_mesh("box", 20), convection=["y - 0.63", 0], source=1)
    total = sum(np.einsum("nii->i", upwinding(form))[3::2].sum() for form in solution.forms)
    assert total == pytest.approx(20 * (0.63**2 + 0.37**2) / 2, rel=1e-10)


def test_the_flux_is_that_of_diffusion_and_convection():
    """With u = x + y², (a∇u − bu)·n is known on each side."""
    boundary = [{"on": "x == 1", "type": "neumann"}, {"on": "y == 0", "type": "dirichlet"}]
    data = {"exact": "x + y^2", "convection": [2, "x"], "diffusion": 3, "boundary": boundary}
    fluxes = solved(family_mesh("voronoi", 4), 2, **data).fluxes()
    assert fluxes["x == 1"] == pytest.approx(3 - 2 * 4 / 3)
    assert fluxes["y == 0"] == pytest.approx(1 / 3)
    assert fluxes["total"] == pytest.approx(6 - 2 - 1 / 2)


@pytest.mark.parametrize("dim", [2, 3])
def test_the_fluxes_balance_on_each_cell_and_face(dim):
    mesh = family_mesh("voronoi", 3, dim)
    solution = solved(mesh, source=2, dirichlet="y", convection=VORTEX[:dim], diffusion=1e-3)
    fluxes, inner = solution.face_fluxes(), mesh.face_cells[:, 1] >= 0
    sums = np.bincount(mesh.face_cells.ravel() + 1, fluxes.ravel())[1:]
    assert sums == pytest.approx(-2 * mesh.cell_measures, abs=1e-10)
    assert np.abs(fluxes[inner].sum(axis=1)).max() < 1e-10 < np.abs(fluxes[inner]).max()


@pytest.mark.parametrize("a", [1, 1e-3, 1e-10])
@pytest.mark.parametrize("method", [{}, {"q": "k-1", "scheme": "projected"}], ids=str)
def test_the_effectivity_stays_near_one_as_the_diffusion_vanishes(a, method):
    data = {"exact": SMOOTH[2], "convection": ["2 + y", 1], "diffusion": a}
    errors = measure_errors(solved(family_mesh("zigzag", 8), 2, method, **data), ["estimator"])
    assert 0.8 < errors.effectivity < 1.5


def test_the_estimator_finds_the_energy_of_a_layer_that_no_cell_shows():
    """The layer exp(−s/eps) has eps ‖∇u‖² = 1/2, and ‖u‖² = eps/2."""
    data = {"source": 1, "convection": [1, 0], "diffusion": 1e-8, "boundary": SIDES}
    solution = solved(mesh := family_mesh("box", 4), **data)
    eta = solution.indicators()
    assert np.linalg.norm(eta) == pytest.approx(0.5**0.5, rel=1e-4)
    assert {mesh.points[mesh.cell_vertices[c], 0].max() for c in np.flatnonzero(eta > 1e-3)} == {1}
    expected = {"l2": 0.5e-8**0.5, "h1": 0.5e8**0.5}
    layers = hidden_layers(solution, lambda: np.full(mesh.n_cells, 1e-4))
    found = {norm: layers.squares(norm).sum() ** 0.5 for norm in expected}
    assert found == pytest.approx(expected, rel=1e-4)


def test_an_adaptive_run_finds_a_source_that_the_first_mesh_misses():
    """Its integral is 0, and so are the loads: only the oscillation sees it."""
    problem = {"source": "(x - 0.4)*exp(-((x - 0.4)^2 + (y - 0.6)^2)/1e-6)", "diffusion": 1e-8}
    eta = solved(mesh := family_mesh("box", 4), convection=[2, 1], **problem).indicators()
    assert mesh.points[mesh.cell_vertices[eta.argmax()]].mean(axis=0) == pytest.approx(
        [3 / 8, 5 / 8]
    )
    # Its square is ‖f‖² / κ_b, with ‖f‖² = π w⁴/8 and κ_b = |b| √12 / h.
    assert eta.max() ** 2 == pytest.approx(math.pi * 1e-12 / 8 / (4 * 60**0.5), rel=0.02)


def test_an_outflow_layer_converges_uniformly_on_a_shishkin_mesh():
    problem = {"exact": f"({LAYER})*sin(pi*y)", "diffusion": "eps", "convection": [1, 0]}
    problem["parameters"] = {"eps": [1e-4, 1e-7, 1e-10]}
    breaks = {"breaks": {"x": [0, "1 - min(1/2, 3*eps*log(n))", 1]}}
    runs = study(problem, [16, 32], mesh=breaks, method={"k": 2}, norms=["h1"])["runs"]
    errors = [
        [level["errors"]["h1"] * run["swept"]["eps"] ** 0.5 for level in run["levels"]]
        for run in runs
    ]
    assert errors[1:] == [pytest.approx(errors[0], rel=1e-3)] * 2
    step = math.log(2 * math.log(16) / math.log(32))  # of log(n)/n
    assert math.log(errors[2][0] / errors[2][1]) / step == pytest.approx(2, abs=0.1)


def test_estimates_count_a_layer_of_any_width():
    problem = {"source": 1, "convection": [1, 0], "boundary": SIDES, "diffusion": "eps"}
    problem["parameters"] = {"eps": [0.05, 1e-8]}
    wide, thin = study(problem, [4, 8])["runs"]
    true = study(problem | {"exact": LAYER}, [4, 8], norms=["l2", "h1"])["runs"][0]
    assert wide["levels"][1]["errors"] == pytest.approx(true["levels"][1]["errors"], rel=0.05)
    assert not wide["levels"][1]["uncertain"]
    for level in thin["levels"]:
        assert level["errors"] == pytest.approx({"l2": 0.5e-8**0.5, "h1": 0.5e8**0.5}, rel=0.01)
        assert not level["uncertain"]


def test_a_smooth_solution_is_not_taken_for_a_layer():
    problem = {"source": "exp(x + y)*(3 - 2e-10)", "dirichlet": "exp(x + y)", "diffusion": 1e-10}
    level = study(problem | {"convection": [2, 1]}, [4, 8])["runs"][0]["levels"][1]
    true = solved(family_mesh("box", 8), exact="exp(x + y)", convection=[2, 1], diffusion=1e-10)
    assert level["errors"] == pytest.approx(measure_errors(true, ["l2", "h1"]).values, rel=0.02)
    assert not level["uncertain"]


def test_a_note_gives_the_promised_orders_where_convection_dominates():
    problem = {"exact": SMOOTH[2], "convection": [3, 4], "diffusion": [[1 / 3, 0], [0, 1 / 3]]}
    run = study(problem, [8, 16], method={"k": 2})["runs"][0]
    assert [level["peclet"] for level in run["levels"]] == pytest.approx(
        [7.5 * 2**0.5 / 8, 7.5 * 2**0.5 / 16]
    )
    (note,) = run["notes"]
    assert "n=8" in note and "n=16" not in note and "2.5 in l2" in note and "1.5 in h1" in note
    assert study(problem | {"diffusion": 1}, [8, 16], norms=["l2"])["runs"][0]["notes"] == []


@pytest.mark.parametrize(
    ("a", "q", "l2", "words"), [(1e-8, 1, 2, "= 2 in l2"), (0.1, 0, 1, "1 in l2")]
)
def test_with_q_below_k_the_note_gives_the_orders_that_are_seen(a, q, l2, words):
    problem = {"exact": SMOOTH[2], "convection": [2, 1], "diffusion": a}
    method = {"k": q + 1, "q": q, "scheme": "projected"}
    run = study(problem, [32, 64], method=method, norms=["l2"])["runs"][0]
    assert run["fitted"]["l2"] == pytest.approx(l2, abs=0.2) and words in run["notes"][0]


@pytest.mark.parametrize(
    ("b", "a", "c", "is_lost"),
    [
        (CAVITY, 1e-8, 0, True),
        (VORTEX[:2], 1e-8, 0, True),
        (CAVITY, 1e-8, 1, False),
        (CAVITY, 1e-2, 0, False),
        (["y*(1 - y)", 0], 1e-8, 0, False),
    ],
)
def test_a_trapped_flow_is_warned_of_where_it_spoils_the_solution(b, a, c, is_lost):
    solution = solved(
        family_mesh("zigzag", 12), exact="exp(x*y)", convection=b, diffusion=a, reaction=c
    )
    assert any("closed streamlines" in text for text in solution.warnings) == is_lost
    assert (measure_errors(solution, ["l2"]).values["l2"] > 2e-3) == is_lost


@pytest.mark.parametrize("b", [CAVITY, [2, "x"]])
def test_with_only_neumann_conditions_the_constant_is_that_of_exact(b):
    data = {"exact": SMOOTH[2], "convection": b, "boundary": INSULATED}
    coarse, fine = (
        measure_errors(solved(family_mesh("zigzag", n), **data), ["l2"]).values["l2"]
        for n in (6, 12)
    )
    assert math.log2(coarse / fine) == pytest.approx(2, abs=0.1)


def test_neumann_data_are_compatible_with_the_adjoint_weight():
    """For b = 1 on (0, 1), that is ∫ f exp(−x) = 0, and not ∫ f = 0."""
    mesh, data = family_mesh("simplex", 16, 1), {"convection": 1, "boundary": INSULATED}
    assert solved(mesh, 2, source="exp(x)*(x - 1/2)", **data).warnings == ()
    mended = solved(mesh, 2, source="exp(x)*(x - 1/2) + 0.002", **data)
    assert "if 0.002 is taken off the source" in mended.warnings[0]
    assert mended.matrix() @ mended.vector() == pytest.approx(mended.rhs(), abs=1e-12)
    with pytest.raises(ExpressionError, match=r"only if -0\.08\d+ is taken off.*no solution"):
        solved(mesh, 2, source="x - 1/2", **data)
