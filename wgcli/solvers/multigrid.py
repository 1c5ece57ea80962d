"""One algebraic multigrid cycle, as an approximate inverse."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from wgcli.arrays import Floats

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_COARSEST = 2000


def sweep(matrix: csr_array, x: Floats, load: Floats, forward: bool) -> Floats:
    """One Gauss–Seidel sweep on x, in place. For a triangular matrix it is an exact solve."""
    from pyamg.amg_core import gauss_seidel

    rows = (0, len(x), 1) if forward else (len(x) - 1, -1, -1)
    gauss_seidel(matrix.indptr, matrix.indices, matrix.data, x, load, *rows)
    return x


class Multigrid:
    """A symmetric cycle of smoothed aggregation for a positive semi-definite matrix."""

    def __init__(self, matrix: csr_array) -> None:
        from pyamg import smoothed_aggregation_solver
        from scipy.sparse import diags_array
        from scipy.sparse.linalg import splu

        levels = smoothed_aggregation_solver(
            matrix.tocsr(),
            strength=("symmetric", {"theta": 0.05}),
            smooth=("jacobi", {"weighting": "local"}),
            improve_candidates=None,
            presmoother=None,
            postsmoother=None,
            max_coarse=_COARSEST,
        ).levels
        self.levels = [(level.A.tocsr(), level.P.tocsr()) for level in levels[:-1]]
        last = levels[-1].A.tocsc()
        # The coarse functions may be dependent; a small shift makes up for that.
        diagonal = last.diagonal()
        shifted = last + diags_array(np.where(diagonal > 0, 1e-12 * diagonal, 1.0))
        self.coarsest = splu(
            shifted.tocsc(),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0.0,
            options={"SymmetricMode": True},
        )

    def __call__(self, load: Floats, depth: int = 0) -> Floats:
        if depth == len(self.levels):
            return self.coarsest.solve(load)
        matrix, lift = self.levels[depth]
        x = sweep(matrix, np.zeros_like(load), load, forward=True)
        sweep(matrix, x, load, forward=False)
        for _ in range(1 if depth == 0 else 2):
            x += lift @ self(lift.T @ (load - matrix @ x), depth + 1)
        sweep(matrix, x, load, forward=True)
        return sweep(matrix, x, load, forward=False)
