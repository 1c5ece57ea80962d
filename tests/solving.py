"""Shorthands shared by the tests of the discretisation."""

from pathlib import Path

import numpy as np

from wgcli.core import Posed
from wgcli.drivers.steady import solve
from wgcli.equations.problem import Problem, default_problem
from wgcli.measure.error_integrals import measure_errors
from wgcli.mesh.families import Family
from wgcli.mesh.mesh import RawMesh
from wgcli.mesh.repair import build_mesh
from wgcli.method import ESTIMATOR, LINF, SCALAR_NORMS, TRIPLE_BAR, Method
from wgcli.numerics.arrays import Ragged

REFERENCE = Path(__file__).parent / "reference"
# The 512-bit references have these norms.
ERRORS = tuple(norm for norm in SCALAR_NORMS if norm not in (LINF, ESTIMATOR, TRIPLE_BAR))


def polygons(points, cells):
    return build_mesh(RawMesh(np.array(points, dtype=float), 2, (Ragged.from_rows(cells),)))


def family_mesh(name, n, dim=2, **options):
    return Family(name, dim=dim, **options).generate(n)


def solved(mesh, exact=None, solver="auto", share=True, guess=False, **method):
    problem = Problem(exact=exact) if exact else default_problem(mesh.dim)
    return solve(mesh, problem.on(mesh), Method(**method), solver, share=share, guess=guess)


def operator_of(mesh, problem, method=None):
    posed = Posed(problem.on(mesh))
    return posed.operator(posed.space(mesh, method or Method()))


def errors(mesh, exact=None, norms=ERRORS, **options):
    return measure_errors(solved(mesh, exact, **options), norms).values


def polynomial(dim, k):
    """A full polynomial of degree k, of size about 1 on the unit box."""
    first = "+".join(f"{0.9 - 0.5 * i}*x{i + 1}" for i in range(dim))
    second = "+".join(f"{0.3 + 0.1 * i}*x{i + 1}" for i in range(dim))
    return f"(0.2+{first})^{k} + 0.5*(1-({second}))^{k}".replace("+-", "-")
