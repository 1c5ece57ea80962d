"""What an iterative solver is told of a system besides its entries."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from wgcli.numerics.arrays import Floats, Ints, Ragged

if TYPE_CHECKING:
    from scipy.sparse import bsr_array


@dataclass(frozen=True, eq=False)
class Hints:
    """The callables are run only if a solver asks."""

    # The errors that Gauss–Seidel leaves are smooth, or lie in patches.
    coarse: Callable[[], bsr_array]  # columns that span the smooth vectors
    patches: Callable[[], Ragged]  # sets of blocks, each ascending, that may be nearly dependent
    downwind: Callable[[], Ints]  # the blocks, each after those that the flow comes from
    # The first unknown of each block is to be watched in the 2-norm with these weights, since the
    # energy norm overlooks smooth errors and regions of small diffusion.
    weights: Floats
    most_factorised: float  # entries, up to which the factors of a coarse matrix are cheap
    most_iterations: int | None = None  # if fewer than the solver's own limit
