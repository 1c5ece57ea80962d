"""What a caller's own solver or adaptive loop takes from a solution."""

import numpy as np
import pytest
from scipy.sparse import csr_array
from scipy.sparse.linalg import spsolve

import wgcli

ROBIN = [{"on": "x == 0", "type": "robin", "alpha": 2}]
NEUMANN = [{"on": "all", "type": "neumann"}]


@pytest.mark.parametrize(
    ("dim", "data"),
    [
        (1, {"source": 1, "dirichlet": "1 + x"}),
        (2, {"exact": "exp(x)*y", "diffusion": "1 + x", "reaction": 3, "boundary": ROBIN}),
        (2, {"exact": "exp(x)*y", "boundary": NEUMANN}),
        (2, {"source": "x - 0.5", "boundary": NEUMANN}),
        (3, {"source": 1, "dirichlet": "x*z"}),
    ],
)
def test_scipy_finds_the_face_unknowns(dim, data):
    mesh = wgcli.generate_mesh("simplex", 2, dim)
    solution = wgcli.solve(mesh, wgcli.Problem(**data), solver="direct")
    matrix = solution.matrix()
    assert isinstance(matrix, csr_array) and matrix.shape == (solution.unknowns,) * 2
    assert (matrix != matrix.T).nnz == 0 and np.linalg.eigvalsh(matrix.toarray())[0] > 1e-3
    assert spsolve(matrix, solution.rhs()) == pytest.approx(solution.vector(), abs=1e-11)


@pytest.mark.parametrize("start", ["exact", "zero"])
@pytest.mark.parametrize(
    "data",
    [
        {"reaction": -150},
        {"convection": ["1 + y", 1], "diffusion": 1e-3, "boundary": ROBIN},
        {"convection": [2, 1], "boundary": NEUMANN},
    ],
)
def test_scipy_finds_them_if_the_matrix_is_not_definite(data, start):
    mesh, problem = wgcli.generate_mesh("zigzag", 4), wgcli.Problem(exact="exp(x)*y", **data)
    solution = wgcli.solve(mesh, problem, solver="direct", start=start)
    matrix = solution.matrix()
    assert isinstance(matrix, csr_array)
    assert ((matrix != matrix.T).nnz > 0) == ("convection" in data)
    assert spsolve(matrix, solution.rhs()) == pytest.approx(solution.vector(), abs=1e-11)


def test_with_convection_in_one_dimension_a_row_holds_what_flows_in():
    mesh = wgcli.make_mesh(np.linspace(0, 1, 5), [[i, i + 1] for i in range(4)])
    solution = wgcli.solve(mesh, wgcli.Problem(source=1, convection=[3], diffusion=1e-12))
    order = np.argsort([mesh.face_vertices[face][0] for face in solution.free_faces()])
    expected = 3 * (np.eye(3) - np.eye(3, k=-1))
    assert solution.matrix().toarray()[np.ix_(order, order)] == pytest.approx(expected, abs=1e-9)
    assert solution.rhs() == pytest.approx(0.25)


def test_in_one_dimension_it_is_the_matrix_of_linear_elements():
    mesh = wgcli.make_mesh(np.linspace(0, 1, 5), [[i, i + 1] for i in range(4)])
    solution = wgcli.solve(mesh, wgcli.Problem(source=1))
    order = np.argsort([mesh.face_vertices[face][0] for face in solution.free_faces()])
    expected = 4 * (2 * np.eye(3) - np.eye(3, k=1) - np.eye(3, k=-1))
    assert solution.matrix().toarray()[np.ix_(order, order)] == pytest.approx(expected)
    assert solution.rhs() == pytest.approx(0.25)


def test_the_first_unknown_of_a_face_is_its_mean():
    mesh = wgcli.generate_mesh("voronoi", 3)
    solution = wgcli.solve(mesh, wgcli.Problem(exact="x + 2*y", boundary=ROBIN), wgcli.Method(2))
    means = [mesh.points[mesh.face_vertices[f]].mean(0) @ [1, 2] for f in solution.free_faces()]
    assert spsolve(solution.matrix(), solution.rhs())[::3] == pytest.approx(means)


def test_indicators_follow_the_order_of_the_cells():
    mesh, problem = wgcli.generate_mesh("voronoi", 4), wgcli.Problem(exact="exp(6*(x + y))")
    order = np.random.default_rng(0).permutation(mesh.n_cells)
    shuffled = wgcli.make_mesh(mesh.points, [mesh.cell_vertices[cell] for cell in order])
    eta = wgcli.solve(mesh, problem).indicators()
    assert wgcli.solve(shuffled, problem).indicators() == pytest.approx(eta[order])
    assert mesh.points[mesh.cell_vertices[eta.argmax()]].sum(axis=1).max() == pytest.approx(2)
