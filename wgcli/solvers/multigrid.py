"""One algebraic multigrid cycle, as an approximate inverse.

It is built from PyAMG's parts. With its default strength, PyAMG's own smoothed aggregation takes 32
iterations on `kershaw` where this takes 19. Tuned, it matches the counts but solves 20% to 40%
slower in 2D, since its set-up works in a block format that a scalar problem does not need.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from wgcli.numerics.arrays import Floats
from wgcli.solvers.direct import PIVOTING, factors

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_COARSEST = 2000  # unknowns, whose factorisation takes milliseconds
_STRONG = 0.45  # of the strongest coupling in its row
_DAMPING = 0.8  # of the Jacobi step: the best factor for smoothing the five-point Laplacian
_LEAST_COARSENING = 0.6  # a W-cycle visits a level twice, so one that keeps more does not pay
_SHIFT = 1e-12  # of the coarsest diagonal: above round-off, since its functions may be dependent


def sweep(matrix: csr_array, x: Floats, load: Floats, forward: bool) -> Floats:
    """One Gauss–Seidel sweep on x, in place. For a triangular matrix it is an exact solve."""
    from pyamg.amg_core import gauss_seidel

    rows = (0, len(x), 1) if forward else (len(x) - 1, -1, -1)
    gauss_seidel(matrix.indptr, matrix.indices, matrix.data, x, load, *rows)
    return x


def _prolongation(matrix: csr_array) -> csr_array:
    """The indicator functions of aggregates, smoothed by a Jacobi step along strong couplings.

    Only negative couplings count as strong, so that on sheared cells aggregates follow the shear.
    """
    from pyamg.aggregation import standard_aggregation
    from scipy.sparse import csr_array, diags_array

    sizes = np.diff(matrix.indptr)
    least = np.zeros(len(sizes))
    least[sizes > 0] = np.minimum.reduceat(matrix.data, matrix.indptr[:-1][sizes > 0])
    weights = np.where(
        matrix.data < np.repeat(_STRONG * np.minimum(least, 0), sizes), matrix.data, 0
    )
    strong = csr_array((weights, matrix.indices.copy(), matrix.indptr.copy()), shape=matrix.shape)
    strong.eliminate_zeros()
    tentative = csr_array(standard_aggregation(strong)[0], dtype=float)
    totals = strong @ np.ones(len(sizes))
    shares = np.divide(_DAMPING, totals, out=np.zeros_like(totals), where=totals < 0)
    strong.data *= np.repeat(shares, np.diff(strong.indptr))
    return (strong + diags_array(1 - shares * totals)) @ tentative


def _upwinded(matrix: csr_array) -> csr_array:
    """With enough diffusion that no coupling's skew part outweighs its symmetric part.

    Otherwise Gauss–Seidel diverges on the coarse levels of a flow.
    """
    from scipy.sparse import diags_array

    lack = (abs(matrix - matrix.T) - abs(matrix + matrix.T)).maximum(0) / 2
    return (matrix - lack + diags_array(lack @ np.ones(matrix.shape[0]))).tocsr()


class Multigrid:
    """A W-cycle of smoothed aggregation, symmetric for a positive semi-definite matrix.

    Any other matrix comes with `most_factorised`, and is coarsened only down to so many entries:
    coarse levels miss short waves and closed streamlines.
    """

    def __init__(self, matrix: csr_array, most_factorised: float | None = None) -> None:
        from scipy.sparse import diags_array

        self.levels: list[tuple[csr_array, csr_array, csr_array]] = []
        is_definite = most_factorised is None
        while matrix.shape[0] > _COARSEST and matrix.nnz > (most_factorised or 0):
            matrix = matrix if is_definite else _upwinded(matrix)
            lift = _prolongation(matrix if is_definite else matrix + matrix.T)
            if lift.shape[1] > _LEAST_COARSENING * lift.shape[0] or not lift.nnz:
                break
            self.levels.append((matrix, lift, lift.T.tocsr()))
            matrix = self.levels[-1][2] @ (matrix @ lift)
        diagonal = matrix.diagonal() if is_definite else np.abs(matrix.diagonal())
        shifts = np.where(diagonal > 0, _SHIFT * diagonal, 1.0)
        self.coarsest = factors(matrix + diags_array(shifts), 0.0 if is_definite else PIVOTING)

    def __call__(self, load: Floats, depth: int = 0) -> Floats:
        if depth == len(self.levels):
            return self.coarsest(load)
        matrix, lift, restriction = self.levels[depth]
        x = sweep(matrix, np.zeros_like(load), load, forward=True)
        residual = restriction @ (load - matrix @ x)
        correction = self(residual, depth + 1)
        if depth + 1 < len(self.levels):
            correction += self(residual - self.levels[depth + 1][0] @ correction, depth + 1)
        x += lift @ correction
        return sweep(matrix, x, load, forward=False)
