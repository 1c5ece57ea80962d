"""The degree r of the weak gradient on each cell, and the test that it is stable."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from wgcli.galerkin.cell.operators import Operators, build_operators, local_size
from wgcli.galerkin.cell.shapes import DIAMETER, Shapes
from wgcli.galerkin.method import Method, Variant
from wgcli.numerics.arrays import Bools, Floats, Ints
from wgcli.numerics.dense import TINY, gram, is_definite, transposed
from wgcli.numerics.polynomials import dimension

# Bounds on the second eigenvalue of a shape's stiffness matrix against its block diagonal.
STABLE = 0.002**2  # chosen on the families: a higher bound raises r, and gains no accuracy overall
REGULAR = 1e-10  # below this only rounding or the guard keeps the matrix from being singular

GUARD = 1e-10  # the stabilizer's weight on a short face: above round-off, below printed digits
SHORT = 1 / 20  # a face is short if its least width is below this share of its cell's diameter

# By dimension, how far above k `auto` goes. A higher degree costs much and gives larger errors.
_MOST_ABOVE_K, _MOST_ABOVE_K_BEYOND = {1: 10, 2: 10, 3: 6}, 4

Choice = tuple[Ints, Variant, Operators]  # rows of the shapes, with their variant and operators


def most_degree(dim: int, k: int) -> int:
    """Where `auto` gives up."""
    return k + _MOST_ABOVE_K.get(dim, _MOST_ABOVE_K_BEYOND)


def variant_of(method: Method, r: int) -> Variant:
    projected = method.scheme != "auto-stabilized"
    return Variant(method.k, method.q, r, projected, method.scheme == "stabilized")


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
        variant, failed = variant_of(method, r), []
        tried = shapes if r == first else shapes.take(pending)
        for rows, operators in build_operators(tried, variant):
            rows = pending[rows]
            (stable,) = exceeds(shapes.take(rows), operators, [STABLE])
            if stable.all():
                yield rows, variant, operators
                continue
            if stable.any():
                yield rows[stable], variant, operators.take(np.flatnonzero(stable))
            failed.append(rows[~stable])
        if not failed:
            return
        pending = np.concatenate(failed)
    variant = replace(variant_of(method, method.k), projected=True, stabilized=True)
    for rows, operators in build_operators(shapes.take(pending), variant):
        yield pending[rows], variant, operators


def least_regular_degree(shape: Shapes, method: Method, above: int) -> int | None:
    """The least r above a failed one, up to the cap, at which one shape is not singular."""
    first = least_degree(shape.dim, local_size(shape, method.k, method.q), above + 1)
    for r in range(first, most_degree(shape.dim, method.k) + 1):
        _, operators = next(build_operators(shape, variant_of(method, r)))
        if exceeds(shape, operators, [REGULAR])[0].all():
            return r
    return None


def exceeds(shapes: Shapes, operators: Operators, bounds: list[float]) -> list[Bools]:
    """The test for r: for each bound τ, whether λ_2 > τ in A v = λ D v.

    A is the stiffness matrix of the shape and D its block diagonal. The constants, 1, give the
    first eigenvalue, 0. So λ_2 > τ exactly if A − τ D + (D 1)(D 1)ᵀ / (1ᵀ D 1) is definite.
    """
    n_b, n_0 = operators.trace.shape[1:]
    n_q = n_b // shapes.n_faces
    stiffness = _stiffness(shapes, operators)
    diagonal = _block_diagonal(stiffness, n_0, n_q)
    stiffness += _deflation(diagonal, constant_mode(n_0, n_q, shapes.n_faces))
    return [is_definite(stiffness - bound * diagonal) for bound in bounds]


def _stiffness(shapes: Shapes, operators: Operators) -> Floats:
    """mean_T(∇w u · ∇w v) on each shape, with the guard on its short faces."""
    n, _, _, size = operators.gradient.shape
    stiffness = gram(operators.gradient.reshape(n, -1, size))
    if len(guarded := np.flatnonzero(shapes.short.any(axis=1))):
        areas = np.linalg.norm(shapes.fluxes[guarded], axis=2)
        weights = GUARD / DIAMETER * shapes.short[guarded] * areas
        stiffness[guarded] += jump_penalty(operators.trace[guarded], weights)
    return stiffness


def _block_diagonal(matrices: Floats, n_0: int, n_q: int) -> Floats:
    """The block of v0, and that of each face."""
    block = np.concatenate([np.full(n_0, -1), np.arange(matrices.shape[1] - n_0) // n_q])
    return matrices * (block[:, None] == block)


def _deflation(matrices: Floats, vector: Floats) -> Floats:
    """(D z)(D z)ᵀ / (zᵀ D z) for each matrix D."""
    pulled = (matrices.reshape(-1, len(vector)) @ vector).reshape(len(matrices), -1)
    return np.einsum("ni,nj->nij", pulled, pulled / (pulled @ vector + TINY)[:, None])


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
