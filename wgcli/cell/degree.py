"""The degree r of the weak gradient on each cell, and the test that it is stable."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from wgcli.cell.filling import Filling, fill
from wgcli.cell.metric import Metrics
from wgcli.cell.operators import CHUNK, Operators, Trial, local_size, narrowed, trials
from wgcli.cell.shapes import DIAMETER, Shapes
from wgcli.method import Method, Variant
from wgcli.numerics.arrays import Bools, Floats
from wgcli.numerics.dense import TINY, gram, is_definite, transposed
from wgcli.numerics.polynomials import dimension
from wgcli.support.threads import slices

# Bounds on the second eigenvalue of a shape's stiffness matrix against its block diagonal.
STABLE = 0.002**2  # chosen on the families: a higher bound raises r, and gains no accuracy overall
REGULAR = 1e-10  # below this only rounding or the guard keeps the matrix from being singular
# The bound of the test in the metric. STABLE would leave errors up to 70 times as large under an
# anisotropy of 1e6. A higher bound raises r, which costs as much in `l2` as it gains in `h1`.
CONTROLLED = 0.02**2

GUARD = 1e-10  # the stabilizer's weight on a short face: above round-off, below printed digits
SHORT = 1 / 20  # a face is short if its least width is below this share of its cell's diameter

# By dimension, how far above k `auto` goes. A higher degree costs much and gives larger errors.
_MOST_ABOVE_K, _MOST_ABOVE_K_BEYOND = {1: 10, 2: 10, 3: 6}, 4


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


def stable_degrees(
    shapes: Shapes, filling: Filling, metrics: Metrics, method: Method
) -> Iterator[tuple[Variant, Trial]]:
    """Give each cell the least stable r ≥ k + 1, or else the stabilized form with r = k."""
    pending = np.arange(len(metrics))
    first = least_degree(shapes.dim, local_size(shapes, method.k, method.q), method.k + 1)
    for r in range(first, most_degree(shapes.dim, method.k) + 1):
        variant, failed = variant_of(method, r), []
        for trial in trials(shapes, filling, pending, variant):
            if (stable := is_stable(trial, metrics)).any():
                yield variant, narrowed(trial, stable)
            failed.append(trial[0][~stable])
        if not len(pending := np.concatenate(failed)):
            return
    variant = replace(variant_of(method, method.k), projected=True, stabilized=True)
    yield from ((variant, trial) for trial in trials(shapes, filling, pending, variant))


def is_stable(trial: Trial, metrics: Metrics) -> Bools:
    """Which cells pass the test on their shape and, if they are stretched, that in their metric."""
    cells, shapes, operators = trial
    stable = np.broadcast_to(exceeds(shapes, operators, STABLE), len(cells)).copy()
    if (tested := stable & metrics.stretched[cells]).any():
        cells, shapes, operators = narrowed(trial, tested)
        own = metrics.take(cells)
        if len(shapes) == 1:
            models, labels = own.classes()
            parts = slices(len(models), CHUNK // operators.gradient.size + 1)
            found = [controls_jumps(shapes, operators, own.take(models[part])) for part in parts]
            stable[tested] = np.concatenate(found)[labels]
        else:
            stable[tested] = controls_jumps(shapes, operators, own)
    return stable


def least_regular_degree(shape: Shapes, method: Method, above: int) -> int | None:
    """The least r above a failed one, up to the cap, at which one shape is not singular."""
    first = least_degree(shape.dim, local_size(shape, method.k, method.q), above + 1)
    filling, cell = fill(shape), np.zeros(1, dtype=int)
    for r in range(first, most_degree(shape.dim, method.k) + 1):
        _, _, operators = next(trials(shape, filling, cell, variant_of(method, r)))
        if exceeds(shape, operators, REGULAR).all():
            return r
    return None


def exceeds(shapes: Shapes, operators: Operators, bound: float) -> Bools:
    """The test for r on the shape: whether λ_2 > τ in A v = λ D v, for the bound τ.

    A is the stiffness matrix of the shape and D its block diagonal. The constants, 1, give the
    first eigenvalue, 0. So λ_2 > τ exactly if A − τ D + (D 1)(D 1)ᵀ / (1ᵀ D 1) is definite.
    """
    n_b, n_0 = operators.trace.shape[1:]
    n_q = n_b // shapes.n_faces
    matrix, blocks = _stiffness(shapes, operators), _diagonal_blocks(n_0, n_q, shapes.n_faces)
    ones = constant_mode(n_0, n_q, shapes.n_faces)
    rows, columns = np.nonzero(blocks * ones)
    pulled = matrix[:, rows, columns]  # D 1
    matrix *= 1 - bound * blocks
    matrix += np.einsum("ni,nj->nij", pulled, pulled / (pulled @ ones + TINY)[:, None])
    return is_definite(matrix)


def controls_jumps(shapes: Shapes, operators: Operators, metrics: Metrics) -> Bools:
    """The test for r in the metric: whether ‖∇w v‖²_M ≥ τ Σ_F |Q_b v0 − vb|²_F for all v.

    |·|_F is the norm of that face's diagonal block. For given jumps the left side is least once
    the gradients of all {v0, Q_b v0} are projected out.
    """
    (count, dim, _, size), (n_b, n_0) = operators.gradient.shape, operators.trace.shape[1:]
    n_q = n_b // shapes.n_faces
    rows = (metrics.roots @ operators.gradient.reshape(count, dim, -1)).reshape(
        len(metrics), -1, size
    )
    lifts = rows[:, :, n_0:]
    smooth = np.linalg.qr((rows[:, :, :n_0] + lifts @ operators.trace)[:, :, 1:])[0]
    diagonal = gram(lifts) * _diagonal_blocks(0, n_q, shapes.n_faces)
    matrix = gram(lifts - smooth @ (smooth.mT @ lifts)) - CONTROLLED * diagonal
    guards = GUARD * shapes.short * metrics.face_weights(shapes)
    np.einsum("nii->ni", matrix)[:] += np.repeat(guards, n_q, axis=1)
    return is_definite(matrix)


def _stiffness(shapes: Shapes, operators: Operators) -> Floats:
    """mean_T(∇w u · ∇w v) on each shape, with the guard on its short faces."""
    n, _, _, size = operators.gradient.shape
    stiffness = gram(operators.gradient.reshape(n, -1, size))
    if len(guarded := np.flatnonzero(shapes.short.any(axis=1))):
        areas = np.linalg.norm(shapes.fluxes[guarded], axis=2)
        weights = GUARD / DIAMETER * shapes.short[guarded] * areas
        stiffness[guarded] += jump_penalty(operators.trace[guarded], weights)
    return stiffness


def _diagonal_blocks(n_0: int, n_q: int, n_faces: int) -> Bools:
    """The entries in the block of v0, and in that of each face."""
    block = np.concatenate([np.full(n_0, -1), np.arange(n_faces * n_q) // n_q])
    return block[:, None] == block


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
