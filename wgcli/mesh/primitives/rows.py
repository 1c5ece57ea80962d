"""Batched operations on rows of indices.

A *block* is some rows of one length, which NumPy treats together as one table.
"""

from collections.abc import Iterable, Iterator
from itertools import combinations, pairwise

import numpy as np

from wgcli.mesh.primitives.keys import Keys, distinct, pair_keys, scramble, stable_order, unpair
from wgcli.numerics.arrays import Bools, Ints, Ragged, equal_groups, offsets_of, ranges
from wgcli.support.threads import slices

# Entries per chunk: a few arrays of this length stay in the processor's cache.
CHUNK = 1 << 16
NO_INDICES: Ints = np.zeros(0, dtype=np.int64)


def join_indices(parts: Iterable[Ints]) -> Ints:
    """Arrays of indices, one after another. There may be none."""
    return np.concatenate([NO_INDICES, *parts])


def out_of_range(indices: Ints, count: int, base: int = 0) -> Bools:
    """Which indices name none of `count` items that are numbered from `base`."""
    return (indices < base) | (indices >= base + count)


def blocks(rows: Ragged, size: int = CHUNK) -> list[Ints]:
    """The row numbers, in blocks of about this many entries."""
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
    """Sort each column in place, by exchanges: on a few rows that is far quicker than NumPy."""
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
    if top < len(values) and values.min() >= 0:  # Values repeat, so a table is quicker.
        return row_sums(rows, scramble(np.arange(top + 1))[values])
    return row_sums(rows, scramble(values))


def rows_with(rows: Ragged, marked: Bools) -> Bools:
    """Which rows hold a value that is marked."""
    return np.bincount(rows.owners[marked], minlength=len(rows)) > 0


def keep_values(rows: Ragged, keep: Bools) -> Ragged:
    """The rows with only the values that `keep` marks."""
    return Ragged(rows.values[keep], offsets_of(keep.view(np.int8))[rows.offsets])


def group_values(owners: Ints, values: Ints, count: int) -> Ragged:
    """`count` rows, of which row i holds in order the values whose owner is i."""
    return Ragged.from_sizes(values[stable_order(owners)], np.bincount(owners, minlength=count))


def distinct_in_rows(rows: Ragged) -> Ragged:
    """The rows in ascending order, with each value once. The values must not be negative."""
    owners, values = unpair(distinct(pair_keys(rows.owners, rows.values)))
    return Ragged.from_sizes(values, np.bincount(owners, minlength=len(rows)))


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
