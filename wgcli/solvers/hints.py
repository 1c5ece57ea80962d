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
    most_iterations: int | None = None  # If given, this replaces the solver's own limit.
