"""The degree r of the weak gradient on each cell, and the test that it is stable."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from wgcli.galerkin.cell.shapes import Shapes
from wgcli.galerkin.cell.weak_gradient import Form, Operators, build_operators, local_size
from wgcli.galerkin.method import Method
from wgcli.numerics.arrays import Bools, Floats, Ints
from wgcli.numerics.dense import gram, is_definite, transposed
from wgcli.numerics.polynomials import dimension

# Bounds on the second eigenvalue of a shape's stiffness matrix against its block diagonal.
STABLE = 0.002**2
REGULAR = 1e-10  # below this only rounding or the guard keeps the matrix from being singular

GUARD = 1e-10  # the weight of the stabilizer on a short face
SHORT = 1 / 20  # a face is short if its least width is below this share of its cell's diameter

Choice = tuple[Ints, Form, Operators]  # rows of the shapes, with their form and operators


def most_degree(dim: int, k: int) -> int:
    """Where `auto` gives up. A higher degree costs much and gives larger errors."""
    return k + {1: 10, 2: 10, 3: 6}.get(dim, 4)


def form_of(method: Method, r: int) -> Form:
    projected = method.scheme != "auto-stabilized"
    return Form(method.k, method.q, r, projected, method.scheme == "stabilized")


def least_degree(dim: int, unknowns: int, start: int) -> int:
    """The least r from `start` at which only the constants need have no weak gradient."""
    r = start
    while dim * dimension(dim, r) < unknowns - 1:
        r += 1
    return r


def stable_degrees(shapes: Shapes, method: Method) -> Iterator[Choice]:
    """Give each shape the least stable r ≥ k + 1, or else the stabilized form with r = k."""
    pending = np.arange(len(shapes))
    first = least_degree(shapes.dim, local_size(shapes, method.k, method.q), method.k + 1)
    for r in range(first, most_degree(shapes.dim, method.k) + 1):
        form, failed = form_of(method, r), []
        tried = shapes if r == first else shapes.take(pending)
        for rows, operators in build_operators(tried, form):
            rows = pending[rows]
            (stable,) = exceeds(shapes.take(rows), operators, [STABLE])
            if stable.all():
                yield rows, form, operators
                continue
            if stable.any():
                yield rows[stable], form, operators.take(np.flatnonzero(stable))
            failed.append(rows[~stable])
        if not failed:
            return
        pending = np.concatenate(failed)
    form = replace(form_of(method, method.k), projected=True, stabilized=True)
    for rows, operators in build_operators(shapes.take(pending), form):
        yield pending[rows], form, operators


def least_regular_degree(shape: Shapes, method: Method, above: int) -> int | None:
    """The least r above a failed one, up to the cap, at which one shape is not singular."""
    first = least_degree(shape.dim, local_size(shape, method.k, method.q), above + 1)
    for r in range(first, most_degree(shape.dim, method.k) + 1):
        _, operators = next(build_operators(shape, form_of(method, r)))
        if exceeds(shape, operators, [REGULAR])[0].all():
            return r
    return None


def exceeds(shapes: Shapes, operators: Operators, bounds: list[float]) -> list[Bools]:
    """For each bound τ, whether the second eigenvalue of A v = λ D v exceeds it.

    A is the stiffness matrix of the shape and D its block diagonal. The constants, 1, give the
    first eigenvalue, 0. So λ_2 > τ exactly if A − τ D + (D 1)(D 1)ᵀ / (1ᵀ D 1) is definite.
    """
    n, _, _, size = operators.gradient.shape
    n_0 = operators.trace.shape[2]
    n_q = (size - n_0) // shapes.n_faces
    stiffness = gram(operators.gradient.reshape(n, -1, size))
    if len(guarded := np.flatnonzero(shapes.short.any(axis=1))):
        # A shape's diameter is about 4.
        weights = GUARD / 4 * shapes.short[guarded] * np.linalg.norm(shapes.fluxes[guarded], axis=2)
        stiffness[guarded] += jump_penalty(operators.trace[guarded], weights)

    block = np.concatenate([np.full(n_0, -1), np.arange(size - n_0) // n_q])
    diagonal = stiffness * (block[:, None] == block)
    constant = constant_mode(n_0, n_q, shapes.n_faces)
    pulled = (diagonal.reshape(-1, size) @ constant).reshape(n, size)
    stiffness += np.einsum("ni,nj->nij", pulled, pulled / (pulled @ constant + 1e-300)[:, None])
    return [is_definite(stiffness - bound * diagonal) for bound in bounds]


def constant_mode(n_0: int, n_q: int, n_faces: int) -> Floats:
    """The local unknowns of the function 1."""
    mode = np.zeros(n_0 + n_faces * n_q)
    mode[0] = mode[n_0::n_q] = 1.0
    return mode


def jump_penalty(trace: Floats, weights: Floats) -> Floats:
    """The matrix of Σ_F weights_F mean_F((Q_b u0 − ub)(Q_b v0 − vb)), for weights (n, N)."""
    _, n_b, n_0 = trace.shape
    weights = np.repeat(weights, n_b // weights.shape[1], axis=1)
    weighted = weights[:, :, None] * trace
    matrix = np.zeros((len(weights), n_0 + n_b, n_0 + n_b))
    matrix[:, :n_0, :n_0] = transposed(trace) @ weighted
    matrix[:, n_0:, :n_0] = -weighted
    matrix[:, :n_0, n_0:] = -weighted.transpose(0, 2, 1)
    np.einsum("nii->ni", matrix)[:, n_0:] = weights
    return matrix
