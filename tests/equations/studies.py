"""What the tests of elasticity, Stokes flow and plates share."""

import json

import numpy as np

import wgcli
from tests.solving import REFERENCE
from wgcli.measure.error_integrals import measure_errors

CASES = json.loads((REFERENCE / "equations.json").read_text(encoding="utf-8"))
PLANAR = [
    "simplex",
    "box",
    "zigzag",
    "u-shape",
    "hexagon",
    "kershaw",
    "hanging",
    "voronoi",
    "agglomerated",
]

# These are free of divergence.
QUADRATIC = {2: ["x^2 + y^2 + 1", "x - 2*x*y"], 3: ["x^2 + y*z", "z^2 - 2*x*y", "x*y + 1"]}
WAVES = {
    2: ["2*sin(x)*cos(2*y)", "-cos(x)*sin(2*y)"],
    3: ["sin(x)*cos(y) + sin(z)", "cos(x + z) - cos(x)*sin(y)", "sin(x + y)"],
}


def solved(equation, mesh, k=1, solver="auto", method=None, **problem):
    """`mesh` is a mesh, or the arguments that generate one."""
    mesh = wgcli.generate_mesh(*mesh) if isinstance(mesh, tuple) else mesh
    method = wgcli.Method(k, **method or {})
    return wgcli.solve(mesh, wgcli.Problem(equation=equation, **problem), method, solver)


def assert_exact(solution, within=1e-9):
    """Each error is below its floor, and the floor of `l2` is tight enough to mean something."""
    errors = measure_errors(solution, solution.equation.norms)
    assert [norm for norm, error in errors.values.items() if error > errors.floors[norm]] == []
    assert errors.floors["l2"] < within and not errors.uncertain


def rates(equation, meshes, k, norms=None, **problem):
    solutions = [solved(equation, mesh, k, **problem) for mesh in meshes]
    coarse, fine = (wgcli.measure_errors(solution, norms) for solution in solutions)
    cells = solutions[1].mesh.n_cells / solutions[0].mesh.n_cells
    halvings = np.log2(cells) / solutions[0].mesh.dim
    return {norm: np.log2(coarse[norm] / fine[norm]) / halvings for norm in coarse}


def assert_orders(found, **orders):
    assert all(found[norm] > order - 0.2 for norm, order in orders.items()), found
