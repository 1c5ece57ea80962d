"""Peer timing: elasticity and Stokes flow by NGSolve's hybrid DG.

    ngsolve_vectors.py elasticity|stokes DIM N K

The mesh is that of ngsolve_peer.py, with a perturbation of 0.1, and the condensed matrix is
factorised. With s = prod sin(pi x_i), the displacement is s in each component, for mu = lambda = 1.
The flow is (d/dy, -d/dx, 0) s^2, with the pressure cos(pi x). Prints one JSON line.
"""

import json
import math
import sys

import ngsolve as ng
from ngsolve_peer import make_mesh

dot, ON_SIDES = ng.InnerProduct, ng.dx(element_boundary=True)


class VectorProblem:
    def __init__(self, dim, n, k, has_pressure):
        self.dim, self.k, self.mesh = dim, k, make_mesh(dim, n, 0.1)
        self.axes, self.normal = (ng.x, ng.y, ng.z)[:dim], ng.specialcf.normal(dim)
        self.bump = math.prod(ng.sin(math.pi * x) for x in self.axes)
        faces = ng.FacetFESpace(self.mesh, order=k, dirichlet="wall")
        spaces = [ng.L2(self.mesh, order=k) ** dim, faces**dim]
        if has_pressure:
            spaces.append(ng.L2(self.mesh, order=k - 1, lowest_order_wb=True))
        self.space = ng.FESpace(spaces)
        self.trial, self.test = self.space.TnT()
        self.form = ng.BilinearForm(self.space, condense=True, symmetric=True)

    def add_divergence_of(self, flux, strength):
        (u, ub, *_), (v, vb, *_) = self.trial, self.test
        penalty = (self.dim + 1) * self.k * (self.k + self.dim - 1) / ng.specialcf.mesh_size
        of_u, of_v = flux(ng.Grad(u)), flux(ng.Grad(v))
        on_sides = strength * penalty * dot(u - ub, v - vb)
        on_sides -= dot(of_u * self.normal, v - vb) + dot(of_v * self.normal, u - ub)
        self.form += dot(of_u, ng.Grad(v)).Compile() * ng.dx + on_sides.Compile() * ON_SIDES

    def error(self, exact, source):
        form, one, solution = self.form.Assemble(), ng.IdentityMatrix(), ng.GridFunction(self.space)
        faces = form.mat.Inverse(self.space.FreeDofs(True), inverse="sparsecholesky")
        extended = (one + form.harmonic_extension) @ faces @ (one + form.harmonic_extension_trans)
        load = ng.LinearForm(dot(ng.CF(source), self.test[0]).Compile() * ng.dx(bonus_intorder=2))
        solution.vec.data = (extended + form.inner_solve) * load.Assemble().vec
        error = solution.components[0] - ng.CF(exact)
        return math.sqrt(ng.Integrate(dot(error, error).Compile(), self.mesh, order=2 * self.k + 2))


def elasticity(dim, n, k):
    problem = VectorProblem(dim, n, k, has_pressure=False)
    problem.add_divergence_of(lambda g: g + g.trans + ng.Trace(g) * ng.Id(dim), 2 + dim)
    s, axes = problem.bump, problem.axes
    divergence = sum(s.Diff(x) for x in axes)
    source = tuple(dim * math.pi**2 * s - 2 * divergence.Diff(x) for x in axes)
    return problem.error((s,) * dim, source)


def stokes(dim, n, k):
    problem = VectorProblem(dim, n, k, has_pressure=True)
    problem.add_divergence_of(lambda g: g, 1)
    (u, ub, p), (v, vb, q), normal = problem.trial, problem.test, problem.normal
    problem.form += (dot(ng.grad(p), v) + dot(ng.grad(q), u) - 1e-8 * p * q) * ng.dx
    problem.form += -(p * dot(vb, normal) + q * dot(ub, normal)) * ON_SIDES
    stream, pressure, axes = problem.bump * problem.bump, ng.cos(math.pi * ng.x), problem.axes
    exact = (stream.Diff(ng.y), -stream.Diff(ng.x), 0 * stream)[:dim]
    source = tuple(
        pressure.Diff(x) - sum(component.Diff(y).Diff(y) for y in axes)
        for component, x in zip(exact, axes, strict=True)
    )
    return problem.error(exact, source)


if __name__ == "__main__":
    task = {"elasticity": elasticity, "stokes": stokes}[sys.argv[1]]
    ng.ngsglobals.msg_level = 0
    ng.SetNumThreads(2)
    with ng.TaskManager():
        found = task(*map(int, sys.argv[2:]))
    print(json.dumps({"peer": f"ngsolve {ng.__version__}", "l2": found}))
