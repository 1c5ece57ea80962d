"""One algebraic multigrid cycle, as an approximate inverse."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from wgcli.arrays import Floats
from wgcli.solvers.direct import factors

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_COARSEST = 2000
_STRONG = 0.05
_DAMPING = 1.7


def sweep(matrix: csr_array, x: Floats, load: Floats, forward: bool) -> Floats:
    """One Gauss–Seidel sweep on x, in place. For a triangular matrix it is an exact solve."""
    from pyamg.amg_core import gauss_seidel

    rows = (0, len(x), 1) if forward else (len(x) - 1, -1, -1)
    gauss_seidel(matrix.indptr, matrix.indices, matrix.data, x, load, *rows)
    return x


def _prolongation(matrix: csr_array) -> csr_array:
    """The indicator functions of aggregates, smoothed by a Jacobi step."""
    from pyamg.aggregation import standard_aggregation
    from pyamg.strength import symmetric_strength_of_connection
    from scipy.sparse import csr_array, diags_array

    aggregates = standard_aggregation(symmetric_strength_of_connection(matrix, _STRONG))[0]
    tentative = csr_array(aggregates, dtype=float)
    # Gershgorin's bound stands in for the spectral radius, whose estimate would be random.
    bounds = abs(matrix) @ np.ones(matrix.shape[0])
    steps = np.divide(_DAMPING, bounds, out=np.zeros_like(bounds), where=bounds > 0)
    return tentative - diags_array(steps) @ (matrix @ tentative)


class Multigrid:
    """A symmetric W-cycle of smoothed aggregation, for a positive semi-definite matrix.

    It is built from PyAMG's parts, since PyAMG's own set-up spends most of its time on a block
    format that a scalar problem does not need.
    """

    def __init__(self, matrix: csr_array) -> None:
        from scipy.sparse import diags_array

        self.levels: list[tuple[csr_array, csr_array, csr_array]] = []
        while matrix.shape[0] > _COARSEST:
            lift = _prolongation(matrix)
            if lift.shape[1] > 0.8 * lift.shape[0]:
                break
            self.levels.append((matrix, lift, lift.T.tocsr()))
            matrix = self.levels[-1][2] @ (matrix @ lift)
        # The coarse functions may be dependent; a small shift makes up for that.
        diagonal = matrix.diagonal()
        self.coarsest = factors(matrix + diags_array(np.where(diagonal > 0, 1e-12 * diagonal, 1.0)))

    def __call__(self, load: Floats, depth: int = 0) -> Floats:
        if depth == len(self.levels):
            return self.coarsest(load)
        matrix, lift, restriction = self.levels[depth]
        x = sweep(matrix, np.zeros_like(load), load, forward=True)
        sweep(matrix, x, load, forward=False)
        for _ in range(2 if 0 < depth < len(self.levels) - 1 else 1):
            x += lift @ self(restriction @ (load - matrix @ x), depth + 1)
        sweep(matrix, x, load, forward=True)
        return sweep(matrix, x, load, forward=False)
