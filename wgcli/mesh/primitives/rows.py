"""Batched operations on rows of indices: matching them, replacing them, joining them up."""

from collections.abc import Iterable, Iterator
from itertools import combinations, pairwise

import numpy as np
from numpy.typing import NDArray

from wgcli.numerics.arrays import Bools, Floats, Ints, Ragged, equal_groups, offsets_of, ranges
from wgcli.support.threads import slices

Keys = NDArray[np.uint64]

# Entries per chunk: a few arrays of this length stay in the processor's cache.
CHUNK = 1 << 16
NO_INDICES: Ints = np.zeros(0, dtype=np.int64)


def join_indices(parts: Iterable[Ints]) -> Ints:
    """Arrays of indices, one after another. There may be none."""
    return np.concatenate([NO_INDICES, *parts])


def out_of_range(indices: Ints, count: int, base: int = 0) -> Bools:
    """Which indices name none of `count` items that are numbered from `base`."""
    return (indices < base) | (indices >= base + count)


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


def blocks(rows: Ragged, size: int = CHUNK) -> list[Ints]:
    """The row numbers, in chunks of one row length and about this many entries."""
    sizes = rows.sizes
    return [
        group[part]
        for group in equal_groups(sizes)
        for part in slices(len(group), size // max(int(sizes[group[0]]), 1))
    ]


def columns(rows: Ragged, block: Ints) -> Ints:
    """The positions in `rows.values` of rows of one length m, as an (m, n) array."""
    size = rows.offsets[block[0] + 1] - rows.offsets[block[0]]
    return rows.offsets[block] + np.arange(size)[:, None]


def entries(rows: Ragged, block: Ints) -> Ints:
    """The values of one of the `blocks`, as an (m, n) array."""
    start, stop = rows.offsets[block[0]], rows.offsets[block[-1] + 1]
    if block[-1] - block[0] == len(block) - 1:
        return rows.values[start:stop].reshape(len(block), -1).T.copy()
    return rows.values.take(columns(rows, block))


def sort_columns(table: Ints) -> None:
    """In place, by exchanges: on a few rows that is several times quicker than NumPy's sort."""
    for upper, lower in combinations(table, 2):
        upper[:], lower[:] = np.minimum(upper, lower), np.maximum(upper, lower)


def row_sums(rows: Ragged, keys: Keys) -> Keys:
    """The sum modulo 2^64 of each row's keys, which lie beside `rows.values`."""
    running = np.zeros(len(keys) + 1, dtype=np.uint64)
    np.cumsum(keys, out=running[1:])
    return np.diff(running[rows.offsets])


def set_keys(rows: Ragged) -> Keys:
    """A key that rows share if they hold the same values, in whatever order."""
    values, top = rows.values, rows.values.max(initial=0)
    if top < len(values) and values.min() >= 0:  # values repeat, so a table is quicker
        return row_sums(rows, scramble(np.arange(top + 1))[values])
    return row_sums(rows, scramble(values))


def point_keys(points: Floats, owners: Ints | None = None) -> Keys:
    """A key that points (..., d) share if they are equal, and have the same owner if given one."""
    keys = np.zeros(points.shape[:-1], np.uint64) if owners is None else scramble(owners)
    for coordinate in np.moveaxis(points, -1, 0):
        bits = (coordinate + 0.0).view(np.uint64)  # the sum turns -0 into 0
        keys = scramble(keys + scramble(bits))
    return keys


def stable_order(keys: Ints) -> Ints:
    """`np.argsort(keys, kind="stable")`, but several times quicker.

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


def reverse_rows(rows: Ragged, which: Bools) -> Ragged:
    """The rows, with those that `which` marks read backwards."""
    if not which.any():
        return rows
    values = rows.values.copy()
    for block in blocks(rows):
        if len(chosen := block.compress(which[block])):
            places = columns(rows, chosen)
            values[places] = rows.values.take(places)[::-1]
    return Ragged(values, rows.offsets)


def rows_with(rows: Ragged, marked: Bools) -> Bools:
    """Which rows hold a value that is marked."""
    return np.bincount(rows.owners[marked], minlength=len(rows)) > 0


def keep_values(rows: Ragged, keep: Bools) -> Ragged:
    """The rows with only the values that `keep` marks."""
    return Ragged(rows.values[keep], offsets_of(keep.view(np.int8))[rows.offsets])


def group_values(owners: Ints, values: Ints, count: int) -> Ragged:
    """`count` rows, of which row i holds in order the values whose owner is i."""
    return Ragged.from_sizes(values[stable_order(owners)], np.bincount(owners, minlength=count))


def substitute(rows: Ragged, parts: Ragged) -> Ragged:
    """The rows with each value v replaced by the values of `parts[v]`."""
    taken = parts.take(rows.values)
    return Ragged(taken.values, taken.offsets[rows.offsets])


def distinct_in_rows(rows: Ragged) -> Ragged:
    """The rows in ascending order, with each value once. The values must not be negative."""
    owners, values = unpair(distinct(pair_keys(rows.owners, rows.values)))
    return Ragged.from_sizes(values, np.bincount(owners, minlength=len(rows)))


def union_of_rows(rows: Ragged, parts: Ragged) -> Ragged:
    """For each row, the distinct values of the parts that it lists, in ascending order."""
    pieces = []
    for part in slices(len(rows), CHUNK * len(rows) // max(len(rows.values), 1)):
        offsets = rows.offsets[part.start : part.stop + 1]
        chunk = Ragged(rows.values[offsets[0] : offsets[-1]], offsets - offsets[0])
        pieces.append(distinct_in_rows(substitute(chunk, parts)))
    return Ragged.concatenate(pieces)


def range_pairs(starts: Ints, sizes: Ints) -> Iterator[tuple[Ints, Ints]]:
    """The pairs (i, j) with starts[i] <= j < starts[i] + sizes[i], in chunks of bounded size."""
    offsets = offsets_of(sizes)
    cuts = np.searchsorted(offsets, np.arange(0, offsets[-1], 2 * CHUNK))
    for low, high in pairwise(distinct(np.append(cuts, len(sizes)))):
        part = slice(low, high)
        yield np.repeat(np.arange(low, high), sizes[part]), ranges(starts[part], sizes[part])


def connect(count: int, left: Ints, right: Ints) -> Ints:
    """For each of `count` items, the lowest item that the links (left, right) join it to."""
    roots = np.arange(count)
    while len(left):
        np.minimum.at(roots, np.maximum(left, right), np.minimum(left, right))
        while not np.array_equal(higher := roots[roots], roots):
            roots = higher
        left, right = roots[left], roots[right]
        apart = left != right
        left, right = left[apart], right[apart]
    return roots


def replace_rows(rows: Ragged, chosen: Ints, pieces: Ragged, parents: Ints) -> tuple[Ragged, Ints]:
    """Put pieces in the place of the chosen rows; piece i comes from row chosen[parents[i]].

    Returns the new rows and the old row of each.
    """
    kept = np.delete(np.arange(len(rows)), chosen)
    origins = np.concatenate([kept, chosen[parents]])
    order = np.argsort(origins, kind="stable")
    numbers = np.concatenate([kept, len(rows) + np.arange(len(pieces))])
    return Ragged.concatenate([rows, pieces]).take(numbers[order]), origins[order]


def list_pieces(lists: Ragged, origins: Ints) -> Ragged:
    """Replace each entry of the lists by its pieces, given the origin of every piece."""
    return substitute(lists, group_values(origins, np.arange(len(origins)), 0))
