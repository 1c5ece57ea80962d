"""Sweeps that threads share, and the cycles that are made of them."""

import numpy as np
import pytest
from scipy.sparse import bsr_array, csr_array

import wgcli
from tests.solving import family_mesh
from wgcli.solvers import two_level
from wgcli.solvers.multigrid import Level
from wgcli.solvers.sweeps import SymmetricSweeps

PROBLEM = wgcli.Problem(exact="exp(x)*sin(3*x+1)", boundary=[{"on": "x == 1", "type": "neumann"}])


def strictly_lower(size, count=25):
    """Blocks that repeat and are not sorted."""
    rng = np.random.default_rng(size)
    columns = np.concatenate([rng.integers(0, row, 4) for row in range(1, count)]).astype(np.int32)
    offsets = np.append(0, 4 * np.arange(count)).astype(np.int32)
    blocks = rng.normal(size=(len(columns), size, size)) / (4 * size)
    return bsr_array((blocks, columns, offsets), shape=(count * size, count * size))


@pytest.mark.parametrize("size", [1, 2, 3, 10])
def test_sweeps_by_colours_solve_with_the_triangles_of_the_renumbered_matrix(size):
    below, x = strictly_lower(size), np.random.default_rng(0).normal(size=25 * size)
    matrix, sweeps = np.eye(len(x)) - (below + below.T).toarray(), SymmetricSweeps(below)
    assert sweeps.whole().toarray() == pytest.approx(matrix, abs=1e-15)
    sweeps.sort_by_colour()
    assert sweeps.whole().toarray() == pytest.approx(matrix, abs=1e-15)
    assert sweeps.times(x) == pytest.approx(matrix @ x, abs=1e-13)
    assert np.array_equal(sweeps.unsorted(sweeps.sorted(x)), x)

    order = sweeps.sorted(np.arange(len(x)))
    matrix = matrix[order][:, order]
    inverse = np.linalg.inv(np.tril(matrix))
    step = sweeps.backward(x)
    image = sweeps.image(step, x)
    assert sweeps.forward(x) == pytest.approx(inverse @ x, abs=1e-13)
    assert step == pytest.approx(inverse.T @ x, abs=1e-13)
    assert image == pytest.approx(inverse @ matrix @ inverse.T @ x, abs=1e-13)


@pytest.mark.parametrize("solver", ["cg", "gmres"])
def test_threads_change_no_bit_of_a_solution(monkeypatch, solver):
    """The matrix has over a million entries, so that products and sweeps are cut into parts."""

    def solved(threads):
        monkeypatch.setenv("WGCLI_THREADS", threads)
        return wgcli.solve(family_mesh("box", 12, 3), PROBLEM, wgcli.Method(3), solver)

    assert np.array_equal(solved("1").face_values, solved("3").face_values)


def test_a_level_of_multigrid_is_a_sweep_a_correction_and_a_sweep_back():
    rng = np.random.default_rng(0)
    matrix = np.diag(rng.uniform(4, 9, 12)) + rng.normal(size=(12, 12)) * (
        rng.random((12, 12)) < 0.3
    )
    lift, load = rng.normal(size=(12, 3)), rng.normal(size=12)
    coarse = lift.T @ matrix @ lift
    x = np.linalg.solve(np.tril(matrix), load)
    x += lift @ np.linalg.solve(coarse, lift.T @ (load - matrix @ x))
    x += np.linalg.solve(np.triu(matrix), load - matrix @ x)
    level = Level(csr_array(matrix), csr_array(lift))
    assert level.coarse.toarray() == pytest.approx(coarse)
    assert level(load, lambda residual: np.linalg.solve(coarse, residual)) == pytest.approx(x)


def test_soft_patches_save_iterations(monkeypatch):
    def iterations():
        mesh = family_mesh("agglomerated", 16)
        return wgcli.solve(mesh, PROBLEM, wgcli.Method(2), "cg").solver.iterations

    with_patches = iterations()
    monkeypatch.setattr(two_level, "_SOFT", 0.0)
    assert 1.5 * with_patches < iterations()


@pytest.mark.parametrize("solver", ["cg", "gmres"])
@pytest.mark.parametrize(
    "mesh", [("box", 2, 1), ("simplex", 1, 2), ("zigzag", 1, 2), ("box", 2, 3)]
)
def test_the_least_systems_with_no_block_below_the_diagonal_or_no_inner_vertex(mesh, solver):
    mesh, problem = family_mesh(*mesh), wgcli.Problem(source="exp(x)", dirichlet=0)
    one, other = (wgcli.solve(mesh, problem, wgcli.Method(2), name) for name in (solver, "direct"))
    assert one.cell_values == pytest.approx(other.cell_values, abs=1e-12)
