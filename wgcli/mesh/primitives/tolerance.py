"""How far apart two things may be and still count as touching."""

import numpy as np

from wgcli.numerics.arrays import Floats

# This fraction of the local size always counts as touching, and rounding can add the second. The
# cap is there because coordinates of few digits are more often exact than rounded.
TOUCHING = 1e-6
MOST_ROUNDING = 1e-2


def round_off(places: Floats, sizes: Floats) -> Floats:
    """How far double precision may move a point of things of these sizes at these places."""
    return 2 * np.finfo(float).eps * (np.einsum("...i->...", np.abs(places)) + sizes)


def rounding_error(dim: int, rounding: float, sizes: Floats, most: float = MOST_ROUNDING) -> Floats:
    """How far apart a file's number format may put two copies of a point."""
    return np.minimum(2 * np.sqrt(dim) * rounding, most * sizes)


def touching(places: Floats, sizes: Floats, rounding: float) -> Floats:
    """The gap below which things of these sizes, (n,), at these places, (n, d), touch."""
    moved = rounding_error(places.shape[-1], rounding, sizes)
    return TOUCHING * sizes + moved + 2 * round_off(places, sizes)
