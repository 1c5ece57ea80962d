"""A downwind sweep, a correction from the coarse space and another sweep, for any matrix.

Where a flow dominates, a Gauss–Seidel sweep along it is nearly a solve. Where the symmetric part
does, the coarse space takes the smooth errors. Its matrix Pᵀ A P is stable in between, since the
condensed cells add dissipation along the flow. So one cycle serves every Péclet number.

With A = M + U, the unit lower triangle M in downwind order, and an inverse C of Pᵀ A P, it is

    (I − M⁻¹ U (I − P C Pᵀ U)) M⁻¹.

Since M⁻¹ A = I + M⁻¹ U, an iteration reads the matrix twice, not four times.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from wgcli.numerics.arrays import Bools, Floats, Ints, Ragged, offsets_of, ranges
from wgcli.numerics.block_rows import ThreadedRows, take_rows, unknowns_of
from wgcli.solvers.hints import Hints
from wgcli.solvers.matrix import ScaledSystem
from wgcli.solvers.multigrid import Multigrid
from wgcli.solvers.sweeps import sweep
from wgcli.support.threads import map_chunks

if TYPE_CHECKING:
    from scipy.sparse import bsr_array, csr_array

_STILL = 1e-9  # A net flow below this fraction of the flows between two cells is round-off.


def downwind_ranks(pairs: Ints, flows: Floats, velocities: Floats, centres: Floats) -> Ints:
    """Each cell's place, after the cells that feed it as far as that can be.

    `flows` are from the first cell of each of the `pairs`, (m, 2), to the second. `velocities` and
    `centres` are the cells', (n, d).
    """
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import connected_components

    n, dim = centres.shape
    places = tuple(pairs.T.astype(np.int32))
    forth = csr_array((flows - _STILL * np.abs(flows), places), shape=(n, n))
    back = csr_array((flows + _STILL * np.abs(flows), places), shape=(n, n))
    feeders = (back < forth.T).tocoo()
    fed, feeder = feeders.row, feeders.col

    def loops(kept: Bools) -> Ints:
        """Label the strong components. SciPy numbers each after all that it leads to."""
        graph = csr_array((kept[kept], (fed[kept], feeder[kept])), shape=(n, n))
        return connected_components(graph, connection="strong")[1]

    labels = loops(np.ones(len(fed), dtype=bool))
    # A closed streamline is cut where it turns towards one direction, which no mesh follows.
    ahead = velocities @ np.exp(-np.arange(dim) / 2) > 0
    cut = (labels[fed] == labels[feeder]) & ahead[fed] & ~ahead[feeder]
    if cut.any():
        labels = loops(~cut)
    # The loops that are left, as among non-convex cells, are passed along their mean velocity.
    means = np.column_stack([np.bincount(labels, speeds) for speeds in velocities.T])
    ranks = np.empty(n, dtype=np.int64)
    ranks[np.lexsort((np.einsum("nd,nd->n", means[labels], centres), labels))] = np.arange(n)
    return ranks


class Cycle:
    """The preconditioner. Its vectors are in downwind order: `x[order]` for an x of the system."""

    def __init__(self, system: ScaledSystem, hints: Hints) -> None:
        downwind = hints.downwind()
        self.order = unknowns_of(downwind, system.scaling.shape[1])
        lower, upper = _split(system.in_blocks(), downwind)
        space = _in_order(system.scale_space(hints.coarse()), downwind)
        self.lift, self.defect, coarse = _coarsen(lower, upper, space)
        del space
        self.lower, self.upper = lower.tocsr(), ThreadedRows(upper)
        del lower  # PyAMG sweeps up to three times as fast entry by entry as in blocks.
        self.lower.eliminate_zeros()
        self.coarse = Multigrid(coarse, hints.most_factorised)

    def times(self, x: Floats) -> Floats:
        """A x."""
        return self.lower @ x + self.upper @ x

    def start(self, load: Floats) -> Floats:
        """M⁻¹ b, which is the first sweep."""
        return sweep(self.lower, load)

    def start_on_product(self, x: Floats) -> Floats:
        """M⁻¹ A x."""
        return x + sweep(self.lower, self.upper @ x)

    def finish(self, x: Floats) -> Floats:
        """The rest of the cycle, after its start."""
        corrected = x - self.lift @ self.coarse(self.defect @ x)
        return x - sweep(self.lower, self.upper @ corrected)


def _coarsen(lower: bsr_array, upper: bsr_array, space: bsr_array) -> tuple[csr_array, ...]:
    """P, Pᵀ U and Pᵀ A P, from M, U and P."""
    restriction = space.T

    def restrict(triangle: bsr_array) -> tuple[bsr_array, csr_array]:
        rows = restriction @ triangle
        return rows, (rows @ space).tocsr()

    (_, of_lower), (defect, of_upper) = map_chunks(restrict, [lower, upper])
    return space.tocsr(), defect.tocsr(), of_lower + of_upper


def _in_order(space: bsr_array, order: Ints) -> bsr_array:
    """The space with its block rows in this order, and its columns in that of their last rows.

    Multigrid then sweeps downwind too.
    """
    space = take_rows(space, order)
    last_rows = np.zeros(space.shape[1], dtype=np.int64)
    np.maximum.at(last_rows, space.indices, Ragged(space.indices, space.indptr).owners)
    numbers = np.argsort(np.argsort(last_rows, kind="stable"))
    space.indices[:] = numbers[space.indices]
    return space


def _split(matrix: bsr_array, order: Ints) -> list[bsr_array]:
    """M and U, with the blocks in this order. What a diagonal block has beyond I goes to U."""
    from scipy.sparse import bsr_array

    places = np.empty(len(order), dtype=np.int32)
    places[order] = np.arange(len(order))
    counts = np.diff(matrix.indptr)[order]
    rows = np.repeat(np.arange(len(order), dtype=np.int32), counts)
    sources = ranges(matrix.indptr[order], counts)
    columns, identity = places[matrix.indices[sources]], np.eye(matrix.blocksize[0])
    is_above, diagonal = columns > rows, np.flatnonzero(columns == rows)
    is_above[diagonal] = (matrix.data.take(sources[diagonal], axis=0) != identity).any(axis=(1, 2))

    def triangle(is_lower: bool) -> bsr_array:
        kept = np.flatnonzero(columns <= rows if is_lower else is_above)
        blocks = matrix.data.take(sources[kept], axis=0)
        on_diagonal = np.flatnonzero(rows[kept] == columns[kept])
        blocks[on_diagonal] = identity if is_lower else blocks[on_diagonal] - identity
        offsets = offsets_of(np.bincount(rows[kept], minlength=len(order))).astype(np.int32)
        return bsr_array((blocks, columns[kept], offsets), shape=matrix.shape)

    return map_chunks(triangle, [True, False])
