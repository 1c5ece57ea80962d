"""Problems whose assembled matrix has lost their solution, against what is known of it."""

import numpy as np
import pytest

import wgcli
from tests.solving import family_mesh, operator_of
from wgcli.core.system.islands import Islands
from wgcli.measure.error_integrals import measure_errors

SOLVERS = ["direct", "cg", "gmres"]
INSULATED = {"on": "all", "type": "neumann"}
INSIDE = "abs(x - 0.5) < 0.25 and abs(y - 0.5) < 0.25"
CORE = "abs(x - 0.5) < 0.125 and abs(y - 0.5) < 0.125"


def held(selector, value):
    return {"on": selector, "type": "dirichlet", "value": value}


def solved(mesh, solver="auto", k=1, start="zero", **data):
    solution = wgcli.solve(mesh, wgcli.Problem(**data), wgcli.Method(k), solver, start=start)
    assert not solution.uncertain
    return solution


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("contrast", [1e9, 1e12])
def test_two_layers_in_series_carry_one_flux(contrast, solver):
    boundary = [held("x == 0", 1), held("x == 1", 0), INSULATED]
    diffusion = {"x < 0.5": contrast, "else": 1}
    fluxes = solved(
        family_mesh("simplex", 16), solver, diffusion=diffusion, boundary=boundary
    ).fluxes()
    flux = 2 / (1 + 1 / contrast)
    expected = {"x == 0": flux, "x == 1": -flux, "all": 0, "total": 0}
    assert fluxes == pytest.approx(expected, abs=2e-11)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    "pieces",
    [
        lambda a: {INSIDE: a},
        lambda a: {CORE: a, INSIDE: a**0.5},
        lambda a: {CORE: 1, INSIDE: a},
        lambda a: {"sin(8*pi*x)*sin(8*pi*y) > 0": a},
    ],
    ids=["block", "nested", "ring", "checkerboard"],
)
def test_floating_conductors_tend_to_their_limit(pieces, solver):
    """The solution is analytic in the inverse contrast, so moderate contrasts give that limit."""
    mesh = family_mesh("box", 16)
    low, high, extreme = (
        solved(mesh, name, source=1, diffusion=pieces(a) | {"else": 1})
        for a, name in ((1e4, "direct"), (1e6, "direct"), (1e12, solver))
    )
    assert extreme.fluxes()["total"] == pytest.approx(-1, abs=2e-11)
    assert abs(extreme.integral - high.integral) < 0.12 * abs(high.integral - low.integral)
    assert extreme.solver.iterations <= 90


def test_the_floating_conductor_has_its_maximum():
    solution = solved(family_mesh("box", 64), source=1, diffusion={INSIDE: 1e12, "else": 1})
    assert solution.extrema()[1] == pytest.approx(0.05279, abs=5e-6)


def test_a_conductor_may_cut_the_cells_or_lie_in_a_flow():
    data = {"source": 1, "diffusion": {INSIDE: 1e10, "else": 1}}
    for mesh, flow in ((family_mesh("voronoi", 8), None), (family_mesh("box", 16), [10, 3])):
        total = solved(mesh, convection=flow, **data).fluxes()["total"]
        assert total == pytest.approx(-1, abs=1e-10)


def test_only_regions_that_are_weakly_held_are_islands():
    def count(**data):
        form = operator_of(family_mesh("box", 8), wgcli.Problem(source=1, **data)).condensed
        return len(Islands.of(form, *form.assembled()) or ())

    assert (
        count(diffusion={INSIDE: 10, "else": 1})
        == count(diffusion={"x < 0.5": 1e9, "else": 1})
        == 0
    )
    assert count(reaction=10, boundary=[INSULATED]) == 0
    assert (
        count(reaction=1e-6, boundary=[INSULATED]) == count(diffusion={INSIDE: 1e9, "else": 1}) == 1
    )
    assert count(diffusion={CORE: 1e12, INSIDE: 1e6, "else": 1}) == 2


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_small_chip_of_copper_gives_off_its_heat(solver):
    mesh = wgcli.generate_mesh("simplex", 32, domain=[[0, 1e-4], [0, 1e-4]])
    cooled = [{"on": "all", "type": "robin", "alpha": 10, "value": 2930}]
    solution = solved(mesh, solver, 2, source=1e6, diffusion=400, boundary=cooled)
    assert solution.fluxes()["total"] == pytest.approx(-0.01, rel=1e-11)
    assert solution.face_values[mesh.boundary_faces, 0].mean() == pytest.approx(295.5, rel=1e-12)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_weak_reaction_fixes_the_constant(solver):
    data = {"source": "1e-14*(1 + x)", "reaction": 1e-14, "boundary": [INSULATED]}
    solution = solved(family_mesh("zigzag", 8), solver, **data)
    assert solution.extrema() == pytest.approx((1.5, 1.5), rel=1e-11)


def test_a_constant_that_the_rounding_of_the_data_moves_loses_digits_or_is_marked():
    """The source has no mean, so neither has u. Its rounding is divided by the reaction."""
    for c, is_marked in ((1e-8, False), (1e-14, True)):
        problem = wgcli.Problem(source="x - 0.5", reaction=c, boundary=[INSULATED])
        solution = wgcli.solve(family_mesh("zigzag", 4), problem)
        assert abs(solution.integral) <= solution.accuracy * solution.size
        assert bool(solution.uncertain) == is_marked


@pytest.mark.parametrize("n", [1, 2])
def test_a_solution_that_vanishes_by_symmetry_is_not_taken_for_a_singular_one(n):
    solution = solved(family_mesh("box", n), source="sin(2*pi*x)*sin(2*pi*y)")
    assert np.abs(solution.face_values).max() < 1e-16 and solution.accuracy < 1e-12


def test_a_strong_reaction_leaves_the_floors_at_round_off():
    mesh = wgcli.generate_mesh("box", 8, domain=[[0, 100], [0, 100]])
    solution = solved(mesh, k=2, exact="sin(x/30 + y/70 + 2)", diffusion=6e-11, reaction=10)
    errors = measure_errors(solution, ["l2"])
    assert not errors.uncertain and errors.floors["l2"] < 1e-10


@pytest.mark.parametrize(
    ("family", "width"), [("box", 1e-5), ("voronoi", 1e-5), ("simplex", 1e-6), ("simplex", 1e-7)]
)
def test_a_thin_strip_is_solved(family, width):
    mesh = wgcli.generate_mesh(family, 16, domain=[[0, 1], [0, width]])
    solution = solved(mesh, k=2, source=2, boundary=[held("x == 0 or x == 1", 0), INSULATED])
    x = np.linspace(0, 1, 11)
    assert solution.probe(np.c_[x, x * width]) == pytest.approx(x * (1 - x), abs=2e-11)
    assert solution.fluxes()["total"] == pytest.approx(-2 * width, rel=1e-10)


def test_a_constant_on_a_conductor_drives_no_flux():
    boundary = [held("x == 0", 0.7), held("all", 0.7)]
    diffusion = {"y < 0.5": 1e12, "else": 1}
    solution = solved(family_mesh("box", 8), k=2, source=0, diffusion=diffusion, boundary=boundary)
    assert solution.fluxes()["x == 0"] == pytest.approx(0, abs=1e-15)


@pytest.mark.parametrize("contrast", [1e6, 1e7])
@pytest.mark.parametrize("start", ["zero", "exact"])
def test_no_start_flatters_the_error_on_a_checkerboard(contrast, start):
    black = "sin(32*pi*x)*sin(32*pi*y) > 0"
    data = {
        "exact": "sin(pi*x)*sin(pi*y)",
        "diffusion": {black: contrast, "else": 1},
        "interfaces": [{"between": [black, "else"]}],
    }
    errors = measure_errors(solved(family_mesh("simplex", 64), "cg", 1, start, **data), ["l2"])
    assert f"{errors.values['l2']:.3e}" == "1.482e-04" and not errors.uncertain


@pytest.mark.parametrize("start", ["zero", "exact"])
def test_a_flux_has_ten_digits_from_either_start(start):
    exact = "sin(pi*x)*sin(pi*y)*sin(pi*z)"
    solution = solved(family_mesh("simplex", 8, 3), "cg", 1, start, exact=exact)
    assert solution.fluxes()["total"] == pytest.approx(-24 / np.pi, rel=2e-11)


@pytest.mark.parametrize("flow", [None, [1, 2]])
@pytest.mark.parametrize("n", [4, 12])
def test_the_condition_number_of_a_pure_neumann_problem_leaves_out_its_kernel(n, flow):
    """Against the singular values of the matrix without its pin, in two numberings."""
    mesh, random = family_mesh("box", n), np.random.default_rng(1)
    cells = [mesh.cell_vertices[cell].tolist() for cell in random.permutation(mesh.n_cells)]
    data = {"exact": "cos(pi*x)", "convection": flow, "boundary": [INSULATED]}
    first, second = (solved(own, **data) for own in (mesh, wgcli.make_mesh(mesh.points, cells)))
    dense = first.matrix().toarray()
    dense[::2, ::2] -= np.diag(dense[::2, ::2].sum(axis=1))
    blocks = dense * np.kron(np.eye(len(dense) // 2), np.ones((2, 2)))
    values, vectors = np.linalg.eigh((blocks + blocks.T) / 2)
    root = vectors * np.sqrt(values) @ vectors.T
    sigma = np.linalg.svd(root @ np.linalg.solve(blocks, dense) @ np.linalg.inv(root))[1]
    for solution in (first, second):
        assert solution.condition_number() == pytest.approx(sigma[0] / sigma[-2], rel=2e-4)
