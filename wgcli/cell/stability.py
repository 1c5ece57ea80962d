"""The tests that a degree r is stable on a cell."""

import numpy as np

from wgcli.cell.element import CHUNK, Candidate, Operators, narrowed
from wgcli.cell.shapes import DIAMETER, Metrics, Shapes
from wgcli.numerics.arrays import Bools, Floats
from wgcli.numerics.dense import TINY, gram, is_definite, transposed
from wgcli.support.threads import slices

# These bound the second eigenvalue of a shape's stiffness matrix against its block diagonal. The
# first was chosen on the families: a higher bound raises r, and gains no accuracy overall. Below
# the second, only rounding or the guard keeps the matrix from being singular.
STABLE, REGULAR = 0.002**2, 1e-10
# This is the bound of the test in the metric. STABLE would leave errors up to 70 times as large
# under an anisotropy of 1e6. A higher bound raises r, which costs in `l2` what it gains in `h1`.
CONTROLLED = 0.02**2

_SHORT = 1 / 20  # A face is short if its least width is below this share of its cell's diameter.
_LOST = 1e-7  # A mode of vb with less weight than this is lost in the stiffness matrix's round-off.
GUARD = 1e-10  # The stabilizer has this weight on a short face: above round-off, below any digit.


def short_below(q: int) -> float:
    """The width, over its cell's diameter, below which a face is short.

    On a face of relative width ε, the highest mode of vb has ε^q times the weight of the mean. So
    from q = 6, wider faces are short too.
    """
    return max(_SHORT, float(_LOST ** (1 / q))) if q else _SHORT


def is_stable(candidate: Candidate, metrics: Metrics) -> Bools:
    """Which cells pass the test on their shape and, if they are stretched, that in their metric."""
    cells, shapes, operators = candidate
    stable = np.broadcast_to(exceeds(shapes, operators, STABLE), len(cells)).copy()
    tested = stable & metrics.stretched[cells]
    if not tested.any():
        return stable
    cells, shapes, operators = narrowed(candidate, tested)
    own = metrics.take(cells)
    if len(shapes) == 1:
        models, labels = own.classes()
        parts = slices(len(models), CHUNK // operators.gradient.size + 1)
        passed = [_in_metric(shapes, operators, own.take(models[part])) for part in parts]
        stable[tested] = np.concatenate(passed)[labels]
    else:
        stable[tested] = _in_metric(shapes, operators, own)
    return stable


def exceeds(shapes: Shapes, operators: Operators, bound: float) -> Bools:
    """The test for r on the shape: whether λ_2 > τ in A v = λ D v, for the bound τ.

    A is the stiffness matrix of the shape and D its block diagonal. The constants, 1, give the
    first eigenvalue, 0. So λ_2 > τ exactly if A − τ D + (D 1)(D 1)ᵀ / (1ᵀ D 1) is definite.
    """
    n_b, n_0 = operators.trace.shape[1:]
    n_q = n_b // shapes.n_faces
    matrix, blocks = _stiffness(shapes, operators), _diagonal_blocks(n_0, n_q, shapes.n_faces)
    ones = np.zeros(n_0 + n_b)
    ones[0] = ones[n_0::n_q] = 1.0
    rows, columns = np.nonzero(blocks * ones)
    d_ones = matrix[:, rows, columns]
    matrix *= 1 - bound * blocks
    matrix += np.einsum("ni,nj->nij", d_ones, d_ones / (d_ones @ ones + TINY)[:, None])
    return is_definite(matrix)


def controls_trace_gaps(lifts: Floats, smooth: Floats, guards: Floats, bound: float) -> Bools:
    """The test for r on the cell: whether ‖D v‖² ≥ τ Σ_F |Q_b v0 − vb|²_F for all v.

    D is a weak derivative, with the columns `lifts` for vb, and |·|_F is the norm of that face's
    diagonal block. For given trace gaps Q_b v0 − vb, the left side is least once the derivatives
    of all {v0, Q_b v0} are projected out. `smooth` is an orthonormal basis of those.
    """
    n_faces = guards.shape[1]
    face_size = lifts.shape[2] // n_faces
    diagonal = gram(lifts) * _diagonal_blocks(0, face_size, n_faces)
    matrix = gram(lifts - smooth @ (smooth.mT @ lifts)) - bound * diagonal
    np.einsum("nii->ni", matrix)[:] += np.repeat(guards, face_size, axis=1)
    return is_definite(matrix)


def _in_metric(shapes: Shapes, operators: Operators, metrics: Metrics) -> Bools:
    """Which cells' weak gradient, measured in their metric, controls the trace gaps."""
    count, dim, _, size = operators.gradient.shape
    rows = metrics.roots @ operators.gradient.reshape(count, dim, -1)
    of_v0, lifts = np.dsplit(rows.reshape(len(metrics), -1, size), [operators.trace.shape[2]])
    smooth = np.linalg.qr((of_v0 + lifts @ operators.trace)[:, :, 1:])[0]
    return controls_trace_gaps(lifts, smooth, guards(shapes, metrics), CONTROLLED)


def derivative_controls_trace_gaps(
    rows: Floats, trace: Floats, kernel_size: int, guards: Floats, bound: float
) -> Bools:
    """The cells on which a derivative, given by its rows, vanishes on its kernel alone."""
    of_v0, lifts = np.dsplit(rows, [trace.shape[2]])
    rank = trace.shape[2] - kernel_size
    smooth, sizes, _ = np.linalg.svd(of_v0 + lifts @ trace, full_matrices=False)
    has_rank = np.count_nonzero(sizes > REGULAR * sizes[:, :1], axis=1) >= rank
    return has_rank & controls_trace_gaps(lifts, smooth[:, :, :rank], guards, bound)


def guards(shapes: Shapes, metrics: Metrics) -> Floats:
    """The weight of the stabilizer on each short face, over |T|, and 0 on the others: (n, N)."""
    return GUARD * shapes.short * metrics.face_weights(shapes)


def _stiffness(shapes: Shapes, operators: Operators) -> Floats:
    """mean_T(∇w u · ∇w v) on each shape, with the guard on its short faces."""
    n, _, _, size = operators.gradient.shape
    stiffness = gram(operators.gradient.reshape(n, -1, size))
    guarded = np.flatnonzero(shapes.short.any(axis=1))
    if len(guarded):
        areas = np.linalg.norm(shapes.area_normals[guarded], axis=2)
        weights = GUARD / DIAMETER * shapes.short[guarded] * areas
        stiffness[guarded] += trace_gap_penalty(operators.trace[guarded], weights)
    return stiffness


def _diagonal_blocks(cell_size: int, face_size: int, n_faces: int) -> Bools:
    """Which entries of a cell's matrix lie in the block of v0, or in that of one face."""
    block = np.concatenate([np.full(cell_size, -1), np.arange(n_faces * face_size) // face_size])
    return block[:, None] == block


def trace_gap_penalty(trace: Floats, weights: Floats) -> Floats:
    """The matrix of Σ_F weights_F mean_F((Q_b u0 − ub)(Q_b v0 − vb)), for weights (n, N)."""
    _, n_b, n_0 = trace.shape
    weights = np.repeat(weights, n_b // weights.shape[1], axis=1)
    weighted = weights[:, :, None] * trace
    matrix = np.zeros((len(weights), n_0 + n_b, n_0 + n_b))
    matrix[:, :n_0, :n_0] = transposed(trace) @ weighted
    matrix[:, n_0:, :n_0] = -weighted
    matrix[:, :n_0, n_0:] = -weighted.mT
    np.einsum("nii->ni", matrix)[:, n_0:] = weights
    return matrix
