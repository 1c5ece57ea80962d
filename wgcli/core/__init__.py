"""Spaces, forms and the operator, for any equation. The names below are the core's public ones.

This solves −Δu + u = f with u = g on the boundary:

    space = Space(mesh, Method(k=2))
    operator = Operator(space, lambda u, v: inner(grad(u), grad(v)) + inner(u, v))
    u = operator.solve(source_load(space, f), boundary_values(space, g))
"""

from wgcli.core.dilation import dilation, incompressibility
from wgcli.core.equation import Coefficients, Equation, Posed
from wgcli.core.fields import (
    DIM,
    Field,
    Image,
    Reconstruction,
    cell_grad,
    constants,
    div,
    grad,
    laplacian,
    project,
    rigid_motions,
    strain,
    sym,
)
from wgcli.core.forms import Form
from wgcli.core.function import WeakFunction
from wgcli.core.loads import Load
from wgcli.core.operator import Operator
from wgcli.core.plain_data import as_datum, boundary_values, interpolate, mass_load, source_load
from wgcli.core.space import Space
from wgcli.core.terms import inner, stabilizer
from wgcli.problem.law import Scalar, Tensor, Unknown, Vector

__all__ = [
    "DIM",
    "Coefficients",
    "Equation",
    "Field",
    "Form",
    "Image",
    "Load",
    "Operator",
    "Posed",
    "Reconstruction",
    "Scalar",
    "Space",
    "Tensor",
    "Unknown",
    "Vector",
    "WeakFunction",
    "as_datum",
    "boundary_values",
    "cell_grad",
    "constants",
    "dilation",
    "div",
    "grad",
    "incompressibility",
    "inner",
    "interpolate",
    "laplacian",
    "mass_load",
    "project",
    "rigid_motions",
    "source_load",
    "stabilizer",
    "strain",
    "sym",
]
