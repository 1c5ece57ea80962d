"""A user's program: the examples of the manual's page on the API, and the names that it adds."""

import pickle

import numpy as np
import sympy
from scipy.sparse.linalg import spsolve

import wgcli

results = wgcli.run_study(
    {
        "problem": {"exact": "exp(x)*sin(y)"},
        "mesh": {"family": "zigzag", "levels": [4, 8, 16]},
        "method": {"k": 2},
    }
)
assert "zigzag" in wgcli.format_results(results, "markdown", table="stacked", relative=True)
assert results["verdict"]["passed"]
assert results["runs"][0]["levels"][-1]["rates"]["l2"] > 2.8

mesh = wgcli.refine(wgcli.generate_mesh("voronoi", 8, seed=1))
problem = wgcli.Problem(exact="x^2 - y^2", boundary=[{"on": "x == 1", "type": "neumann"}])
solution = wgcli.solve(mesh, problem, wgcli.Method(k=2))

assert wgcli.measure_errors(solution, ["l2"])["l2"] < 1e-9
assert np.allclose(solution.probe(np.array([[0.5, 0.25]])), 0.1875)
assert np.isclose(solution.fluxes()["x == 1"], 2)

wgcli.write_mesh(mesh, "mesh.vtu")
assert wgcli.inspect_mesh(wgcli.read_mesh("mesh.vtu"))["cells"] == mesh.n_cells

points = [[0, 0], [1, 0], [2, 0], [2, 1], [1, 1], [0, 1]]
cells = [[0, 1, 4, 5], [1, 2, 3], [1, 4, 3]]
mesh = wgcli.make_mesh(points, cells, regions={"steel": [0]}, groups={"inlet": [[5, 0]]})
assert mesh.repairs == ("Reoriented 1 cell listed clockwise.",)

problem = wgcli.Problem(
    source=lambda x: np.exp(-(x**2).sum(axis=0)),
    diffusion=lambda x, y: [[2 + x, 0], [0, 1]],
    reaction={"steel": lambda x, y: 1 + y, "else": 0},
    boundary=[{"on": "inlet", "type": "neumann", "value": lambda x: x[1]}],
)
assert not wgcli.solve(mesh, problem).warnings

x, y = sympy.symbols("x y")
assert wgcli.Problem(exact=sympy.sin(x) * y) == wgcli.Problem(exact="y*sin(x)")

mesh = wgcli.generate_mesh("simplex", 2, domain="l-shape")
problem = wgcli.Problem(exact="r^(2/3)*sin(2*theta/3)")
while True:
    solution = wgcli.solve(mesh, problem, wgcli.Method(k=2))
    eta = solution.indicators()
    if np.linalg.norm(eta) < 0.06:
        break
    mesh = wgcli.refine(mesh, marked=eta > 0.5 * eta.max())

error = wgcli.measure_errors(solution, ["h1"])["h1"]
assert np.isclose(error, np.linalg.norm(eta), rtol=0.1) and mesh.n_cells < 60

assert np.allclose(spsolve(solution.matrix(), solution.rhs()), solution.vector())
assert len(solution.free_faces()) * 3 == solution.unknowns
assert solution.uncertain == "" and 0 <= solution.accuracy < 1e-4
assert pickle.loads(pickle.dumps(solution)).integral == solution.integral
assert issubclass(wgcli.WgcliWarning, UserWarning)

mesh = wgcli.generate_mesh("box", 4, breaks={"x": [0, 0.25, 1]})
assert len(mesh.cell_vertices[0]) == 4 and len(mesh.face_vertices[0]) == 2
assert wgcli.Mesh(points, cells).n_cells == 3
problem = wgcli.Problem(
    exact=lambda x, y: x + 2 * y,
    gradient=lambda x, y: [1, 2],
    source=3,
    convection=[1, 1],
    theta_from=0,
    interfaces=[],
)
for start in ("exact", "zero"):
    solution = wgcli.solve(mesh, problem, solver="gmres", start=start)
    assert np.isclose(solution.integral, 1.5)
    assert np.allclose(solution.probe([0.3, 0.4]), 1.1)
