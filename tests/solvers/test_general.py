"""Matrices that are not definite or not symmetric, against dense solves and the SVD."""

import numpy as np
import pytest
from scipy.linalg import block_diag, eigvals

import wgcli
from tests.solving import operator_of
from tests.study.samples import study_of
from wgcli import cost
from wgcli.core.system.corrector import solver_hints
from wgcli.errors import MethodError, SolverError
from wgcli.measure.error_integrals import measure_errors
from wgcli.solvers import catalogue, gmres, linear, multigrid
from wgcli.solvers.catalogue import Structure
from wgcli.solvers.hints import Hints
from wgcli.solvers.linear import LinearSolver
from wgcli.solvers.matrix import BlockMatrix, ScaledSystem

SKEW = "exp(x)*sin(3*y+1)"
NORMS = ["l2", "h1", "energy", "h1_discrete"]
VORTEX = ["0.5 - y", "x - 0.5"]
CELLULAR = ["sin(pi*x)*cos(pi*y)", "-cos(pi*x)*sin(pi*y)"]
OUTFLOW = [{"on": "x == 1", "type": "neumann"}]
INSIDE = "abs(x - 0.5) < 0.25 and abs(y - 0.5) < 0.25"
NO_HINTS = Hints(None, None, None, None, 0)


def solved(mesh, solver="gmres", k=1, start="zero", **data):
    problem = wgcli.Problem(**{"exact": SKEW} | data)
    return wgcli.solve(mesh, problem, wgcli.Method(k), solver, start=start)


def prepared(mesh, k=1, **data):
    """The dense matrix as it is assembled, and the hints."""
    operator = operator_of(mesh, wgcli.Problem(exact=SKEW, **data), wgcli.Method(k))
    matrix, free = operator.condensed.assembled()
    return matrix.whole().toarray(), solver_hints(operator.space, operator.form, free)


def gap(one, other):
    return np.abs(one.cell_values - other.cell_values).max() / np.abs(one.cell_values).max()


def in_blocks(dense, size, structure=Structure.GENERAL):
    n = len(dense) // size
    rows, columns = np.tril_indices(n, -1)
    lower, upper = (own.reshape(n, size, n, size)[rows, :, columns] for own in (dense, dense.T))
    diagonals = dense.reshape(n, size, n, size)[np.arange(n), :, np.arange(n)]
    offsets, mirror = np.cumsum([0, *range(n)]), upper if structure < Structure.SYMMETRIC else None
    return BlockMatrix(diagonals, lower, columns.astype(np.int32), offsets, structure, mirror)


@pytest.mark.parametrize(
    ("family", "dim", "n", "k", "data"),
    [
        ("box", 1, 40, 2, {"exact": "sin(5*x)", "convection": [-1], "diffusion": 1e-3}),
        ("simplex", 2, 10, 3, {"convection": [2, 1]}),
        ("box", 2, 14, 2, {"convection": [1, 0], "diffusion": 1e-10, "boundary": OUTFLOW}),
        ("zigzag", 2, 8, 2, {"convection": VORTEX, "diffusion": 1e-8}),
        ("agglomerated", 2, 8, 1, {"convection": [2, 1], "diffusion": 1e-5, "start": "exact"}),
        ("voronoi", 2, 10, 2, {"reaction": -150, "start": "exact"}),
        ("kershaw", 2, 12, 1, {"reaction": -150, "convection": [2, 1]}),
        ("simplex", 3, 3, 1, {"convection": [2, 1, -1], "diffusion": 1e-2}),
        ("hexagon", 2, 8, 1, {}),
    ],
)
def test_gmres_prints_the_errors_of_the_direct_solver(family, dim, n, k, data):
    mesh = wgcli.generate_mesh(family, n, dim)
    direct, iterative = (solved(mesh, name, k, **data) for name in ("direct", "gmres"))
    assert iterative.solver.name == "gmres" and iterative.solver.iterations > 0
    expected = measure_errors(direct, NORMS).values
    assert measure_errors(iterative, NORMS).values == pytest.approx(expected, rel=1e-6, abs=0)


def an_eigenvalue(mesh):
    """The reaction nearest −5π² that makes the matrix singular, by the secant method."""
    c = [-49.0, -50.0]
    for _ in range(4):
        first, second = (prepared(mesh, reaction=own)[0] for own in c[-2:])
        shares = eigvals(second, second - first).real
        c.append(c[-1] + (c[-2] - c[-1]) * shares[np.nanargmin(np.abs(shares))])
        if abs(c[-1] - c[-2]) < 1e-9:
            break
    return c[-1]


@pytest.mark.parametrize(
    "data",
    [
        {"convection": [1, 0], "diffusion": 1e-10},
        {"convection": CELLULAR, "diffusion": 1e-8},
        {"convection": VORTEX, "diffusion": {INSIDE: 1, "else": 1e-6}},
        {"convection": [2, 1], "diffusion": {INSIDE: 1e6, "else": 1}},
        {"reaction": -1e-9, "diffusion": {INSIDE: 1e-10, "else": 1}},
        {"diffusion": {INSIDE: [[1e-14, 0], [0, 1e-17]], "else": 1}},
        {"reaction": -49.35},
    ],
    ids=str,
)
@pytest.mark.parametrize("start", ["zero", "exact"])
def test_gmres_finds_the_error_wherever_it_hides(data, start):
    mesh = wgcli.generate_mesh("box", 12)
    assert gap(*(solved(mesh, name, 2, start, **data) for name in ("direct", "gmres"))) <= 1e-10


def test_a_small_correction_is_not_believed_beside_a_large_residual():
    """A⁻¹ magnifies this load by 3e8, in a mode that a rough correction does not find."""
    mesh = wgcli.generate_mesh("simplex", 12, domain="l-shape", grading=3)
    data = {"convection": [2, 1], "diffusion": 0.1, "reaction": -25}
    direct, iterative = (solved(mesh, name, 2, "exact", **data) for name in ("direct", "gmres"))
    assert gap(direct, iterative) <= direct.accuracy + iterative.accuracy <= 1e-9


@pytest.mark.parametrize("name", ["direct", "gmres"])
def test_at_an_eigenvalue_the_solution_is_refused_or_marked(name):
    mesh = wgcli.generate_mesh("simplex", 4, perturb=0.2)
    try:
        assert "nearly singular" in solved(mesh, name, reaction=an_eigenvalue(mesh)).uncertain
    except SolverError as error:
        assert "eigenvalue" in str(error)


def test_sweeps_that_diverge_give_no_wrong_solution(monkeypatch):
    """The waves are far too short for this mesh, and the first run of GMRES seems to converge."""
    monkeypatch.setattr(cost, "solvers_to_try", lambda *_: ("gmres", "direct"))
    solution = solved(wgcli.generate_mesh("voronoi", 10), k=3, reaction=-5000)
    expected = np.linalg.solve(solution.matrix().toarray(), solution.rhs())
    assert np.linalg.norm(solution.vector() - expected) <= 1e-6 * np.linalg.norm(expected)


@pytest.mark.parametrize("structure", [Structure.SYMMETRIC, Structure.GENERAL])
@pytest.mark.parametrize("block", [[0, 0], [1e-17, 1e-17], [1, 1e-15], [-1, 2]])
def test_a_diagonal_block_may_be_singular(block, structure):
    random = np.random.default_rng(1)
    dense = random.standard_normal((8, 8)) + 4 * np.eye(8)
    dense += dense.T if structure is Structure.SYMMETRIC else 0
    dense[:2, :2], load = np.diag(block), random.standard_normal((4, 2))
    solver = LinearSolver(ScaledSystem.of(in_blocks(dense, 2, structure)), ["direct"], NO_HINTS)
    expected = np.linalg.solve(dense, load.ravel())
    assert solver.solve(load, 1e-12)[0].ravel() == pytest.approx(expected, rel=1e-12)


def test_a_singular_matrix_is_an_error():
    for dense in (np.zeros((2, 2)), np.ones((2, 2))):
        with pytest.raises(SolverError):
            system = ScaledSystem.of(in_blocks(dense, 1))
            LinearSolver(system, ["direct"], NO_HINTS).solve(np.array([[1.0], [2.0]]), 1e-6)


@pytest.mark.parametrize(("family", "dim", "n"), [("voronoi", 2, 16), ("simplex", 3, 4)])
def test_a_downwind_sweep_solves_pure_transport(family, dim, n):
    flow = [-2, 1, 0.3][:dim]
    solution = solved(wgcli.generate_mesh(family, n, dim), convection=flow, diffusion=1e-12)
    assert solution.solver.iterations <= 3


def test_a_closed_streamline_is_cut_once():
    mesh = wgcli.generate_mesh("box", 16)
    dense, hints = prepared(mesh, convection=VORTEX, diffusion=1e-12)
    means = np.abs(dense[::2, ::2])[np.ix_(*2 * [hints.downwind()])]
    assert np.count_nonzero(np.triu(means, 1).max(axis=1) > 1e-9) <= 2 * 16


@pytest.mark.parametrize("diffusion", [1, 3e-3])
def test_iterations_stay_few_with_refinement_and_with_multigrid(diffusion, monkeypatch):
    """For the twelve digits from zero."""

    def count(n):
        mesh = wgcli.generate_mesh("simplex", n, perturb=0.2)
        return solved(mesh, convection=[2, 1], diffusion=diffusion).solver.iterations

    assert count(12) <= 20 and count(48) <= 20
    monkeypatch.setattr(catalogue, "_FACTORISED_IF_PLANAR", 0)
    monkeypatch.setattr(multigrid, "_COARSEST", 30)
    assert count(48) <= 25


def test_threads_do_not_change_a_bit(monkeypatch):
    mesh, found = wgcli.generate_mesh("simplex", 48, perturb=0.2), []
    for threads in "13":
        monkeypatch.setenv("WGCLI_THREADS", threads)
        found.append(solved(mesh, k=2, convection=[2, 1], diffusion=1e-3).vector())
    assert np.array_equal(*found)


def test_gmres_that_does_not_converge_fails_and_auto_turns_to_the_direct_solver(monkeypatch):
    mesh = wgcli.generate_mesh("box", 56)
    assert solved(mesh, "auto", convection=[2, 1]).solver.name == "gmres"
    monkeypatch.setattr(linear, "_PATIENCE", 6)
    monkeypatch.setattr(gmres, "MOST_ITERATIONS", 2)
    assert solved(mesh, "auto", convection=[2, 1]).solver.name == "direct"
    with pytest.raises(SolverError, match=r"GMRES did not converge.*direct solver"):
        solved(mesh, convection=[2, 1])


@pytest.mark.parametrize("data", ["convection: [2, 1]", "reaction: x - 0.5"])
def test_cg_is_refused_with_the_config(data):
    config = f"{{problem: {{exact: x, {data}}}, mesh: {{family: box, levels: [4]}}, solver: cg}}"
    with pytest.raises(MethodError, match=r"solver: .*Choose from auto, direct, gmres\."):
        study_of(config)
    assert study_of(config, "solver=gmres")


@pytest.mark.parametrize(
    ("n", "solver", "data"),
    [
        (4, "direct", {"convection": VORTEX, "diffusion": 1e-3}),
        (10, "direct", {"reaction": -60}),
        (10, "gmres", {"convection": [2, 1], "diffusion": 1e-2}),
    ],
)
def test_the_condition_number_is_a_ratio_of_singular_values(n, solver, data, monkeypatch):
    """Whichever root of the symmetric parts of the diagonal blocks scales the unknowns."""
    solution = solved(wgcli.generate_mesh("simplex", n, perturb=0.2), solver, **data)
    dense = solution.matrix().toarray()
    diagonal = block_diag(*(dense[i : i + 2, i : i + 2] for i in range(0, len(dense), 2)))
    values, vectors = np.linalg.eigh((diagonal + diagonal.T) / 2)
    root = vectors * np.sqrt(values) @ vectors.T
    sigma = np.linalg.svd(root @ np.linalg.solve(diagonal, dense) @ np.linalg.inv(root))[1]
    monkeypatch.setattr(cost, "solvers_to_try", lambda *_: (solver,))
    assert solution.condition_number() == pytest.approx(sigma[0] / sigma[-1], rel=2e-4)
