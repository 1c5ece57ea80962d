"""What an iterative solver is told of a system besides its entries."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from wgcli.numerics.arrays import Bools, Floats, Ints, Ragged

if TYPE_CHECKING:
    from scipy.sparse import bsr_array

_STILL = 1e-9  # A net flow below this fraction of the flows between two cells is round-off.


@dataclass(frozen=True, eq=False)
class Hints:
    """Facts from the mesh and the equation. The callables are run only if a solver asks."""

    # The errors that Gauss–Seidel leaves are smooth, or lie in patches. The columns of `coarse`
    # span the smooth vectors, and each of the `patches` is a set of blocks that may be nearly
    # dependent.
    coarse: Callable[[], bsr_array]
    patches: Callable[[], Ragged]
    downwind: Callable[[], Ints]  # This lists each block after those that a flow comes from.
    # The first unknown of each block is to be watched in the 2-norm with these weights, since the
    # energy norm overlooks smooth errors and regions of small stiffness.
    weights: Floats
    most_factorised: float  # Up to so many entries, the factors of a coarse matrix are cheap.
    # For a vector, this gives the motions that have no energy, as combinations of the columns of
    # `coarse`: (vertices, components, motions).
    motions: Callable[[], Floats] | None = None
    most_iterations: int | None = None  # If given, this replaces the solver's own limit.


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
