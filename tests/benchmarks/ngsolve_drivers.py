"""Peer timing: the heat equation and eigenvalues by NGSolve's hybrid DG.

    ngsolve_drivers.py heat|eigenvalues DIM N K

The mesh and the form are those of ngsolve_peer.py, with a perturbation of 0.1, and the condensed
matrix is factorised once. `heat` takes 100 steps of BDF2 to t = 1 for u = cos(t) prod sin(pi x_i).
`eigenvalues` finds the ten lowest for Dirichlet conditions. Prints one JSON line.
"""

import json
import math
import sys

import ngsolve as ng
from ngsolve_peer import make_mesh


class Laplacian:
    def __init__(self, dim, n, k):
        self.dim, self.k, self.mesh = dim, k, make_mesh(dim, n, 0.1)
        self.cells = ng.L2(self.mesh, order=k)
        self.space = space = self.cells * ng.FacetFESpace(self.mesh, order=k, dirichlet="wall")
        (u, ub), (v, vb) = space.TnT()
        normal, sides = ng.specialcf.normal(dim), ng.dx(element_boundary=True)
        penalty = (dim + 1) * k * (k + dim - 1) / ng.specialcf.mesh_size
        on_sides = penalty * (u - ub) * (v - vb)
        on_sides -= ng.grad(u) * normal * (v - vb) + ng.grad(v) * normal * (u - ub)
        self.form = ng.BilinearForm(space, condense=True, symmetric=True)
        self.form += (ng.grad(u) * ng.grad(v)).Compile() * ng.dx + on_sides.Compile() * sides
        self.mass = space.Embedding(0) @ self.cells.Mass(1) @ space.Restriction(0)
        self.u, self.v, self.solution = u, v, ng.GridFunction(space)

    def inverse(self):
        form, one = self.form.Assemble(), ng.IdentityMatrix()
        faces = form.mat.Inverse(self.space.FreeDofs(True), inverse="sparsecholesky")
        extended = (one + form.harmonic_extension) @ faces @ (one + form.harmonic_extension_trans)
        return extended + form.inner_solve


def eigenvalues(problem):
    from scipy.sparse.linalg import LinearOperator, eigsh

    inverse, whole, size = problem.inverse(), problem.solution.vec, problem.cells.ndof
    load, in_cells = whole.CreateVector(), problem.solution.components[0].vec
    in_cells[:] = 1
    load.data = problem.mass * whole
    roots = load.FV().NumPy()[:size] ** 0.5  # The mass matrix is diagonal.

    def apply(z):
        load[:] = 0
        load.FV().NumPy()[:size] = roots * z
        whole.data = inverse * load
        return roots * in_cells.FV().NumPy()

    matrix = LinearOperator((size, size), apply, dtype=float)
    return {"eigenvalues": sorted(1 / eigsh(matrix, 10, tol=1e-10, return_eigenvectors=False))}


def heat(problem, dt=0.01):
    shape = math.prod(ng.sin(math.pi * x) for x in (ng.x, ng.y, ng.z)[: problem.dim])
    problem.form += 1.5 / dt * problem.u * problem.v * ng.dx
    inverse, now, time = problem.inverse(), problem.solution.vec, ng.Parameter(0)
    right, before = now.CreateVector(), now.CreateVector()
    problem.solution.components[0].Set(shape, bonus_intorder=2)
    before.data = math.cos(dt) * now
    source = (problem.dim * math.pi**2 * ng.cos(time) - ng.sin(time)) * shape
    load = ng.LinearForm((source * problem.v).Compile() * ng.dx(bonus_intorder=2))
    for step in range(1, round(1 / dt) + 1):
        time.Set(step * dt)
        before *= -0.5 / dt
        before.data += (2 / dt) * now
        right.data = load.Assemble().vec + problem.mass * before
        before.data = now
        now.data = inverse * right
    error = problem.solution.components[0] - shape * math.cos(1)
    square = ng.Integrate((error * error).Compile(), problem.mesh, order=2 * problem.k + 2)
    return {"l2": math.sqrt(square)}


if __name__ == "__main__":
    task = {"heat": heat, "eigenvalues": eigenvalues}[sys.argv[1]]
    ng.ngsglobals.msg_level = 0
    ng.SetNumThreads(2)
    with ng.TaskManager():
        found = task(Laplacian(*map(int, sys.argv[2:])))
    print(json.dumps({"peer": f"ngsolve {ng.__version__}", **found}))
