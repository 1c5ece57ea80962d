"""Integer keys, by which equal things are found with one sort."""

import numpy as np
from numpy.typing import NDArray

from wgcli.numerics.arrays import Floats, Ints

Keys = NDArray[np.uint64]


def pair_keys(first: Ints, second: Ints) -> Ints:
    """One 64-bit integer for each pair of 32-bit indices. The keys sort as the pairs do."""
    return first << 32 | second


def unpair(keys: Ints) -> tuple[Ints, Ints]:
    """The pairs that `pair_keys` was given."""
    return keys >> 32, keys & 0xFFFFFFFF


def scramble(values: Ints, salt: int = 0) -> Keys:
    """A one-to-one map of 64-bit integers whose results look random (SplitMix64's finaliser)."""
    keys = values.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15) + np.uint64(1 + salt)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        keys ^= keys >> np.uint64(shift)
        keys *= np.uint64(factor)
    return keys ^ (keys >> np.uint64(31))


def point_keys(points: Floats, owners: Ints | None = None) -> Keys:
    """A key that points (..., d) share if they are equal, and have the same owner if given one."""
    keys = np.zeros(points.shape[:-1], np.uint64) if owners is None else scramble(owners)
    for coordinate in np.moveaxis(points, -1, 0):
        bits = (coordinate + 0.0).view(np.uint64)  # The sum turns -0 into 0.
        keys = scramble(keys + scramble(bits))
    return keys


def stable_order(keys: Ints) -> Ints:
    """The result of `np.argsort(keys, kind="stable")`, but several times quicker.

    NumPy sorts numbers far sooner than places, so each key carries its place in its last bits.
    Keys that had to give up bits for it come out nearly in order, which a stable sort then mends.
    """
    packed, spare = keys.astype(np.uint64), len(keys).bit_length()
    packed -= keys.min(initial=0).astype(np.uint64)
    lost = max(int(packed.max(initial=0)).bit_length() + spare - 64, 0)
    packed >>= lost
    packed <<= spare
    packed |= np.arange(len(keys), dtype=np.uint64)
    packed.sort()
    packed &= (1 << spare) - 1
    order = packed.view(np.int64)
    if lost and ((ordered := keys.take(order))[1:] < ordered[:-1]).any():
        return order.take(np.argsort(ordered, kind="stable"))
    return order


def label_equal(keys: Ints) -> tuple[Ints, Ints]:
    """Number the distinct keys as they first appear: each key's number, each number's place."""
    order = stable_order(keys)
    ordered, fresh = keys.take(order), np.ones(len(keys), dtype=bool)
    fresh[1:] = ordered[1:] != ordered[:-1]
    leaders, is_first = order.compress(fresh), np.zeros(len(keys), dtype=bool)
    is_first[leaders] = True
    first, labels = np.flatnonzero(is_first), np.empty_like(order)
    labels[first] = np.arange(len(first))
    labels[order] = labels.take(leaders).take(np.cumsum(fresh) - 1)
    return labels, first


def find_keys(keys: Ints, wanted: Ints) -> Ints:
    """A position in `keys` of each wanted key, or -1."""
    if len(wanted) == 0 or len(keys) == 0:
        return np.full(len(wanted), -1)
    order = np.argsort(keys)
    found = order[np.minimum(np.searchsorted(keys[order], wanted), len(keys) - 1)]
    return np.where(keys[found] == wanted, found, -1)


def distinct(values: Ints) -> Ints:
    """The values in ascending order, each once."""
    ordered = np.sort(values, axis=None)
    return ordered.compress(np.append(True, ordered[1:] != ordered[:-1])[: len(ordered)])


def twins_of(keys: Ints) -> Ints:
    """For each key, the position of the one other key that equals it, or -1."""
    order = stable_order(keys)
    same = np.flatnonzero(np.diff(keys[order]) == 0)
    twins = np.full(len(keys), -1)
    twins[order[same]], twins[order[same + 1]] = order[same + 1], order[same]
    return twins
