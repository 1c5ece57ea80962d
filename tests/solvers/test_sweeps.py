"""Sweeps that threads share, and the cycles that are made of them."""

import numpy as np
import pytest
from scipy.sparse import csr_array

import wgcli
from tests.solving import family_mesh
from wgcli.core.space import Space
from wgcli.core.system import ordering
from wgcli.core.system.condensed_form import CondensedForm
from wgcli.solvers import cg, multigrid

PROBLEM = wgcli.Problem(exact="exp(x)*sin(3*x+1)", boundary=[{"on": "x == 1", "type": "neumann"}])
MESHES = [("box", 40, 1), ("agglomerated", 8, 2), ("voronoi", 9, 2), ("simplex", 3, 3)]


def in_parts(monkeypatch):
    monkeypatch.setattr(ordering, "_LEAST_PART", 1)
    monkeypatch.setattr(cg, "_LEAST_PART", 1)


@pytest.mark.parametrize("mesh", MESHES, ids=str)
def test_no_entry_joins_two_ranges_that_threads_sweep_at_once(monkeypatch, mesh):
    in_parts(monkeypatch)
    mesh = family_mesh(*mesh)
    matrix = CondensedForm.of(Space.on(mesh, wgcli.Method()), PROBLEM.on(mesh)).assembled()[0]
    (within, (between,)), size = matrix.stages, matrix.diagonals.shape[1]
    dense = matrix.whole().toarray()[::size, ::size]
    ends = [rows.stop for rows in within]
    assert [rows.start for rows in (*within, between)] == [0, *ends]
    assert len(within) == 4 and between.start > 0.6 * between.stop == 0.6 * len(dense)
    for rows in within:
        assert not dense[rows, rows.stop : between.start].any()


@pytest.mark.parametrize("mesh", MESHES, ids=str)
def test_parts_change_neither_the_solution_nor_its_matrix_and_threads_no_bit(monkeypatch, mesh):
    def solved(threads):
        monkeypatch.setenv("WGCLI_THREADS", threads)
        return wgcli.solve(family_mesh(*mesh), PROBLEM, wgcli.Method(2), "cg", start="zero")

    whole = solved("1")
    matrix, load = whole.matrix().toarray(), whole.rhs()
    in_parts(monkeypatch)
    one, three = solved("1"), solved("3")
    assert np.array_equal(one.face_values, three.face_values)
    assert one.solver.iterations <= whole.solver.iterations + 3
    assert one.cell_values == pytest.approx(whole.cell_values, abs=1e-9)
    assert np.abs(one.matrix().toarray() - matrix).max() < 1e-13 * np.abs(matrix).max()
    assert one.rhs() == pytest.approx(load, abs=1e-13 * np.abs(matrix).max())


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
    level = multigrid._Level(csr_array(matrix), csr_array(lift))
    assert level.coarse.toarray() == pytest.approx(coarse)
    assert level(load, lambda residual: np.linalg.solve(coarse, residual)) == pytest.approx(x)


def test_soft_patches_save_iterations(monkeypatch):
    def iterations():
        mesh = family_mesh("agglomerated", 16)
        return wgcli.solve(mesh, PROBLEM, wgcli.Method(2), "cg").solver.iterations

    with_patches = iterations()
    monkeypatch.setattr(cg, "_SOFT", 0.0)
    assert 1.5 * with_patches < iterations()


@pytest.mark.parametrize("solver", ["cg", "gmres"])
@pytest.mark.parametrize(
    "mesh", [("box", 2, 1), ("simplex", 1, 2), ("zigzag", 1, 2), ("box", 2, 3)]
)
def test_the_least_systems_with_no_block_below_the_diagonal_or_no_inner_vertex(
    monkeypatch, mesh, solver
):
    in_parts(monkeypatch)
    mesh, problem = family_mesh(*mesh), wgcli.Problem(source="exp(x)", dirichlet=0)
    one, other = (wgcli.solve(mesh, problem, wgcli.Method(2), name) for name in (solver, "direct"))
    assert one.cell_values == pytest.approx(other.cell_values, abs=1e-12)
