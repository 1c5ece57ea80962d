"""One algebraic multigrid cycle, as an approximate inverse.

Only the aggregates are PyAMG's. With its default strength, its own smoothed aggregation takes 32
iterations on `kershaw` where this takes 19. Tuned, it matches the counts but solves 20% to 40%
slower in 2D, since its set-up works in a block format that a scalar problem does not need. A vector
does need it, and takes PyAMG's prolongations too.
"""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array, diags_array

from wgcli.numerics.arrays import Bools, Floats
from wgcli.numerics.dense import TINY
from wgcli.solvers.direct import PIVOTING, factors
from wgcli.solvers.sweeps import sweep
from wgcli.support.threads import map_chunks

_COARSEST = 2000  # To factorise a matrix with so many unknowns takes milliseconds.
_STRONG = 0.45  # A coupling is strong from this fraction of the strongest in its row.
_DAMPING = 0.8  # This factor on the Jacobi step smooths the five-point Laplacian best.
_OVER_ROW_SUM = 2 * _DAMPING  # For a vector, that step is this over the row's sum of sizes.
_LEAST_COARSENING = 0.6  # A W-cycle visits a level twice, so one that keeps more does not pay.
_SHIFT = 1e-12  # The coarsest diagonal gains this fraction, since its functions may be dependent.


def _entries(matrix: csr_array, mask: Bools) -> csr_array:
    """The matrix with only these of its stored entries."""
    places = np.flatnonzero(mask)
    offsets = np.searchsorted(places, matrix.indptr).astype(matrix.indptr.dtype)
    return csr_array((matrix.data[places], matrix.indices[places], offsets), shape=matrix.shape)


def _strong(matrix: csr_array) -> csr_array:
    """The strong couplings. Only negative ones count, so that aggregates follow a shear."""
    sizes = np.diff(matrix.indptr)
    least = np.zeros(len(sizes))
    least[sizes > 0] = np.minimum.reduceat(matrix.data, matrix.indptr[:-1][sizes > 0])
    return _entries(matrix, matrix.data < np.repeat(_STRONG * np.minimum(least, 0), sizes))


def _vector_prolongation(
    matrix: csr_array, motions: Floats, count: int
) -> tuple[csr_array, Floats]:
    """Some motions on each aggregate, smoothed by a Jacobi step; and those on the next level.

    `motions` is (nodes, unknowns of a node, motions). The first so many of both are translations.
    """
    from pyamg.aggregation import fit_candidates, standard_aggregation

    _, size, number = motions.shape
    blocks = matrix.tobsr((size, size))
    traces = np.einsum("nii->n", blocks.data[:, :count, :count])
    nodes = csr_array((traces, blocks.indices, blocks.indptr), (len(motions), len(motions)))
    aggregates = standard_aggregation(_strong(nodes))[0]
    tentative, coarse = fit_candidates(aggregates, motions.reshape(-1, number))
    tentative = csr_array(tentative)
    weights = _OVER_ROW_SUM / (abs(matrix) @ np.ones(matrix.shape[0]) + TINY)
    lift = tentative - diags_array(weights) @ (matrix @ tentative)
    return csr_array(lift), coarse.reshape(-1, number, number)


def _prolongation(matrix: csr_array) -> csr_array:
    """The indicator functions of aggregates, smoothed by a Jacobi step along strong couplings."""
    from pyamg.aggregation import standard_aggregation

    strong = _strong(matrix)
    tentative = csr_array(standard_aggregation(strong)[0], dtype=float)
    totals = strong @ np.ones(matrix.shape[0])
    scales = np.divide(_DAMPING, totals, out=np.zeros_like(totals), where=totals < 0)
    strong.data *= np.repeat(scales, np.diff(strong.indptr))
    return (strong + diags_array(1 - scales * totals)) @ tentative


def _upwinded(matrix: csr_array) -> csr_array:
    """Add so much dissipation that no coupling's skew part outweighs its symmetric part.

    Otherwise Gauss–Seidel diverges on the coarse levels of a flow.
    """
    lack = (abs(matrix - matrix.T) - abs(matrix + matrix.T)).maximum(0) / 2
    return (matrix - lack + diags_array(lack @ np.ones(matrix.shape[0]))).tocsr()


class Level:
    """A forward sweep, a correction C from the coarse space P, and a backward sweep.

    With A = D + L + U, and its strict triangles L and U, these together are

        (D + U)⁻¹ (D + L P C Pᵀ U) (D + L)⁻¹,

    which reads the matrix once, not three times. An empty row stays zero.
    """

    def __init__(self, matrix: csr_array, lift: csr_array) -> None:
        self.matrix, self.diagonal = matrix, matrix.diagonal()
        restriction = lift.T.tocsr()
        rows = np.arange(matrix.shape[0], dtype=np.int32).repeat(np.diff(matrix.indptr))

        def lower_part() -> csr_array:
            self.lower = _entries(matrix, matrix.indices <= rows)
            self.up = _entries(matrix, matrix.indices < rows) @ lift
            return restriction @ (self.up + diags_array(self.diagonal, format="csr") @ lift)

        def upper_part() -> csr_array:
            self.upper = _entries(matrix, matrix.indices >= rows)
            self.down = restriction @ _entries(matrix, matrix.indices > rows)
            return self.down @ lift

        of_lower, of_upper = map_chunks(lambda task: task(), [lower_part, upper_part])
        self.coarse = of_lower + of_upper  # Pᵀ A P

    def __call__(self, load: Floats, correct: Callable[[Floats], Floats]) -> Floats:
        x = sweep(self.lower, load)
        return sweep(self.upper, self.diagonal * x + self.up @ correct(self.down @ x), "backward")


class Multigrid:
    """A W-cycle of smoothed aggregation, symmetric for a positive semi-definite matrix.

    Any other matrix comes with `most_factorised`, and is coarsened only down to so many entries:
    coarse levels miss short waves and closed streamlines. That of a vector comes with the `motions`
    that have no energy, as in `Hints`.
    """

    def __init__(
        self, matrix: csr_array, most_factorised: float | None = None, motions: Floats | None = None
    ) -> None:
        self.levels: list[Level] = []
        count = 1 if motions is None else motions.shape[1]
        is_definite = most_factorised is None
        while matrix.shape[0] > _COARSEST and matrix.nnz > (most_factorised or 0):
            matrix = matrix if is_definite else _upwinded(matrix)
            if motions is None:
                lift = _prolongation(matrix if is_definite else matrix + matrix.T)
            else:
                lift, motions = _vector_prolongation(matrix, motions, count)
            if lift.shape[1] > _LEAST_COARSENING * lift.shape[0] or not lift.nnz:
                break
            self.levels.append(Level(matrix, lift))
            matrix = self.levels[-1].coarse
        diagonal = matrix.diagonal() if is_definite else np.abs(matrix.diagonal())
        shifts = np.where(diagonal > 0, _SHIFT * diagonal, 1.0)
        self.coarsest = factors(matrix + diags_array(shifts), 0.0 if is_definite else PIVOTING)

    def __call__(self, load: Floats, depth: int = 0) -> Floats:
        if depth == len(self.levels):
            return self.coarsest(load)
        return self.levels[depth](load, lambda residual: self._twice(residual, depth + 1))

    def _twice(self, load: Floats, depth: int) -> Floats:
        x = self(load, depth)
        if depth < len(self.levels):
            x = x + self(load - self.levels[depth].matrix @ x, depth)
        return x
