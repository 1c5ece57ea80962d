"""Each term against integrals of polynomials, and each way of computing it against the others."""

from dataclasses import replace

import numpy as np
import pytest

from wgcli import Method, Problem, generate_mesh, solve
from wgcli.core import (
    DIM,
    Field,
    Operator,
    Space,
    as_datum,
    cell_grad,
    div,
    grad,
    inner,
    interpolate,
    project,
    stabilizer,
    sym,
)
from wgcli.core.conditions import on_own_faces
from wgcli.core.system.condensation import condense
from wgcli.core.weight_rule import form_on
from wgcli.solvers.catalogue import Structure

VECTOR = Field((DIM,))
MESHES = {
    "one shape": ("simplex", 3, {"perturb": 0.2}),
    "many shapes": ("voronoi", 3, {}),
    "stretched": ("box", 8, {"grading": 4}),
}


def constant(value):
    return replace(as_datum(lambda x: value), varies=False)


def scalar_u(x):
    return x[0] ** 2 + x[0] * x[1]


def scalar_v(x):
    return x[1] ** 2 + 3 * x[0]


def vector_u(x):
    return [scalar_u(x), 2 * x[1] ** 2]


def vector_v(x):
    return [x[0] * x[1], scalar_v(x)]


# Each form comes with its integrand for the functions above, written out by hand.
SCALAR_FORMS = {
    "stiffness": (lambda u, v: inner(grad(u), grad(v)), lambda x, y: 3 * (2 * x + y) + 2 * x * y),
    "mass": (lambda u, v: inner(u, v, 2.5), lambda x, y: 2.5 * (x * x + x * y) * (y * y + 3 * x)),
    "matrix": (
        lambda u, v: inner(grad(u), grad(v), constant([[2, 1], [1, 3]])),
        lambda x, y: 3 * (5 * x + 2 * y) + 2 * y * (5 * x + y),
    ),
    "varying matrix": (
        lambda u, v: inner(grad(u), grad(v), as_datum(lambda x: [[2, x[0]], [x[0], 3]])),
        lambda x, y: 3 * (4 * x + 2 * y + x * x) + 2 * y * (x * (2 * x + y) + 3 * x),
    ),
    "along a flow": (
        lambda u, v: inner(cell_grad(u), v, as_datum(lambda x: [x[1], 2])),
        lambda x, y: (y * (2 * x + y) + 2 * x) * (y * y + 3 * x),
    ),
    "against a flow": (
        lambda u, v: -2 * inner(u, grad(v), constant([1, 4])),
        lambda x, y: -2 * (x * x + x * y) * (3 + 8 * y),
    ),
    "stabilizer": (stabilizer, lambda x, y: 0 * x),
}
VECTOR_FORMS = {
    "gradient": (
        lambda u, v: inner(grad(u), grad(v)),
        lambda x, y: (2 * x + y) * y + x * x + 8 * y * y,
    ),
    "strain": (
        lambda u, v: inner(sym(grad(u)), sym(grad(v)), constant(2)),
        lambda x, y: 2 * ((2 * x + y) * y + x * (x + 3) / 2 + 8 * y * y),
    ),
    "varying divergence": (
        lambda u, v: inner(project(div(u), 2), project(div(v), 2), as_datum(lambda x: 1 + x[0])),
        lambda x, y: (1 + x) * (2 * x + 5 * y) * 3 * y,
    ),
    "unlike images": (
        lambda u, v: inner(div(u), v, constant([1, 0])),
        lambda x, y: (2 * x + 5 * y) * x * y,
    ),
}


def local(u, block):
    outer = on_own_faces(u.face_values, block, None).reshape(len(block), -1)
    return np.concatenate([u.cell_values[block.cells], outer], axis=1)


@pytest.mark.parametrize("mesh", MESHES)
@pytest.mark.parametrize("name", [*SCALAR_FORMS, *VECTOR_FORMS])
def test_a_form_on_quadratics_is_its_integral(name, mesh):
    """The weak gradient of Q_h u is ∇u for such a u. Gauss's rule on the square is exact."""
    (family, n, options), is_scalar = MESHES[mesh], name in SCALAR_FORMS
    write, integrand = (SCALAR_FORMS | VECTOR_FORMS)[name]
    space = Space(generate_mesh(family, n, **options), Method(2), Field() if is_scalar else VECTOR)
    functions = (scalar_u, scalar_v) if is_scalar else (vector_u, vector_v)
    u, v = (interpolate(space, function) for function in functions)
    whole, by_matrices, by_times = write(space.unknown, space.unknown), 0.0, 0.0
    for block in space.blocks:
        form, of_u, of_v = form_on(space, whole, block.restored()), local(u, block), local(v, block)
        by_matrices += np.einsum("ni,nij,nj->", of_v, form.matrices()[0], of_u)
        by_times += np.vdot(of_v, form.times(of_u))
    x, weights = np.polynomial.legendre.leggauss(5)
    expected = weights @ integrand(*np.meshgrid((x + 1) / 2, (x + 1) / 2)) @ weights / 4
    assert [by_matrices, by_times] == pytest.approx([expected] * 2, rel=1e-9, abs=1e-9)


def test_projecting_the_gradient_onto_constants_takes_its_mean():
    """On the unit square ∇(x² + xy) has the mean (3/2, 1/2)."""
    space = Space(generate_mesh("box", 1), Method(2))
    (block,), mean = space.blocks, project(grad(space.unknown), 0)
    of_u = local(interpolate(space, scalar_u), block)[0]
    assert of_u @ form_on(space, inner(mean, mean), block).matrices()[0][0] @ of_u == pytest.approx(
        2.5
    )


def test_a_form_has_the_weakest_structure_of_its_terms():
    u = Field().unknown(2, 1)
    stiffness = inner(grad(u), grad(u))
    assert (stiffness + inner(u, u, 3)).structure is Structure.DEFINITE
    assert (stiffness + inner(u, u, -3)).structure is Structure.SYMMETRIC
    assert (stiffness + inner(cell_grad(u), u, constant([1, 0]))).structure is Structure.GENERAL


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda u, v: inner(grad(u), v), r"does not take an image of shape \(2,\) to one of"),
        (lambda u, v: inner(grad(u), grad(v), constant([[2, 1], [0, 2]])), "must be symmetric"),
        (lambda u, v: inner(grad(grad(u)), v), "not to an image of it"),
        (lambda u, v: inner(div(u), v), "div takes a vector"),
        (lambda u, v: inner(sym(grad(u)), v), "sym takes a square matrix"),
    ],
)
def test_a_form_that_makes_no_sense_is_refused(write, message):
    with pytest.raises(TypeError, match=message):
        Operator(Space(generate_mesh("box", 2), Method()), write).condense()


@pytest.mark.parametrize("more", [{}, {"convection": ["1 - 2*y", 1], "reaction": "x - 30"}])
def test_the_condensed_matrix_inverts_the_face_block_of_the_inverse(more):
    """(A⁻¹)_bb = S⁻¹, and the reaction makes A regular."""
    data = {"diffusion": [["2 + y", "x/2"], ["x/2", 1]], "reaction": "1 + x^2"} | more
    mesh = generate_mesh("zigzag", 3, perturb=0.2)
    form = solve(mesh, Problem(source=1, **data), Method(2, scheme="stabilized")).forms[0]
    corner = np.linalg.inv(form.matrices()[0])[:, 6:, 6:]
    assert np.abs(condense(form)[0] @ corner - np.eye(15)).max() < 1e-9


def test_the_rule_for_a_diffusion_that_barely_varies_gives_the_digits_of_a_constant_one():
    """At r near 8 the masses from monomials have their largest round-off."""
    mesh = generate_mesh("agglomerated", 12)
    fixed, varying = (
        solve(mesh, Problem(source="exp(x)", dirichlet=0, diffusion=a), Method(2))
        for a in (1, "1 + 1e-30*x")
    )
    assert varying.space.metric.varies and varying.r.max() >= 8
    assert varying.integral == pytest.approx(fixed.integral, rel=1e-12, abs=0)


def test_the_velocity_of_a_drift_is_not_taken_for_the_mass():
    u, velocity, decay = Field().unknown(dim=2, k=1), constant([1, 2]), constant(3)
    drift = inner(grad(u), grad(u)) - inner(u, grad(u), velocity)
    assert drift.mass is None
    assert (drift + inner(u, u, decay)).mass is decay
