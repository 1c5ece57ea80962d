"""A user's program: every name, argument and attribute in the manual's page on the API."""

from pathlib import Path

import numpy as np

import wgcli

assert isinstance(wgcli.__version__, str)

config = {
    "problem": {"exact": "exp(x)*sin(y)"},
    "mesh": {"family": "zigzag", "levels": [4, 8]},
}
results = wgcli.run_study(config, ["method.k=2"], resume="api.resume", jobs=1, scheduler=None)
assert results["verdict"]["passed"]
assert abs(results["runs"][0]["levels"][-1]["rates"]["l2"] - 3) < 0.1
assert wgcli.run_study(config="file.yaml", overrides=["mesh.refine=0"])["runs"][0]["estimated"]
assert wgcli.format_results(results).startswith("zigzag")
for name in ("table", "json", "jsonl", "csv", "markdown", "latex"):
    assert "zigzag" in wgcli.format_results(results=results, format=name)

coarse = wgcli.generate_mesh(
    family="voronoi", n=4, dim=2, domain=[[0, 1], [0, 2]], perturb=0.1, lloyd=1, seed=1, grading=1
)
assert wgcli.generate_mesh("box", 2, 3).n_cells == 8
wgcli.write_mesh(mesh=wgcli.refine(mesh=coarse), path=Path("api.vtu"))
mesh = wgcli.read_mesh(path="api.vtu", merge_points=True)
assert isinstance(mesh, wgcli.Mesh)
assert (mesh.dim, mesh.points.shape[1]) == (2, 2)
assert mesh.n_faces > mesh.n_cells > coarse.n_cells == 16
assert mesh.h < coarse.h
assert np.isclose(mesh.cell_measures.sum(), 2)
assert all(isinstance(text, str) for text in mesh.repairs)
named = wgcli.read_mesh("mesh.json")
assert set(named.groups) == {"inlet", "outlet", "walls"}
assert np.isclose(named.cell_measures[named.regions["left"]].sum(), 0.5)

found = wgcli.inspect_mesh(mesh=mesh, method=wgcli.Method(2))
assert found["cells"] == wgcli.inspect_mesh(mesh)["cells"] == mesh.n_cells
assert "boundary faces" in wgcli.format_results(found, "markdown")

# u = x² + y is in P_2, so the solution is u itself.
problem = wgcli.Problem(
    exact="x^2 + y",
    source="-2*a + x^2 + y",
    dirichlet="x^2 + y",
    diffusion="a",
    reaction=1,
    parameters={"a": 3},
    boundary=[{"on": "x == 1", "type": "neumann"}],
)
method = wgcli.Method(k=2, q="k", r="auto", scheme="auto-stabilized", quadrature=None)
assert method == wgcli.Method(2, "k", "auto", "auto-stabilized", None)
in_order = wgcli.Problem("x^2 + y", "-2*a + x^2 + y", "x^2 + y", "a", 1, {"a": 3}, [])
assert np.isclose(wgcli.solve(mesh, in_order, method, "direct").integral, 8 / 3)
for solver in ("auto", "direct", "cg"):
    solution = wgcli.solve(mesh=mesh, problem=problem, method=method, solver=solver)
    assert isinstance(solution, wgcli.Solution)
    assert solution.mesh is mesh
    assert len(solution.r) == mesh.n_cells and solution.r.min() >= 3
    assert 0 < solution.unknowns < 3 * mesh.n_faces
    assert np.isclose(solution.integral, 8 / 3)
    assert list(solution.warnings) == []
    assert np.allclose(solution.extrema(), (0, 3))
    assert np.allclose(solution.probe(points=np.array([[0.5, 0.25]])), 0.5)
    assert np.isclose(solution.fluxes()["x == 1"], 12)
    assert wgcli.measure_errors(solution=solution, norms=["l2"])["l2"] < 1e-9
assert solution.condition_number() > 1
assert list(wgcli.measure_errors(wgcli.solve(mesh))) == ["l2", "h1", "energy"]

try:
    wgcli.read_mesh("missing.msh")
except wgcli.WgcliError as error:
    assert "missing.msh" in str(error)
else:
    raise AssertionError("a missing file was read")
