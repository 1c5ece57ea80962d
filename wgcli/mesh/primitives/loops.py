"""Batched operations on loops of points, such as the vertices of polygons, and on their edges."""

import numpy as np

from wgcli.mesh.primitives.rows import Keys, blocks, connect, entries, find_keys, scramble
from wgcli.numerics.arrays import Bools, Ints, Ragged


def following(loops: Ragged) -> Ints:
    """Beside `loops.values`, the value after each in its loop."""
    values = np.roll(loops.values, -1)
    bounds = loops.offsets.compress(np.diff(loops.offsets, prepend=-1) > 0)
    values[bounds[1:] - 1] = loops.values.take(bounds[:-1])
    return values


def rolled(table: Ints, starts: Ints) -> Ints:
    """Each row, turned to begin at its column `starts`."""
    order = (starts[:, None] + np.arange(table.shape[1])) % table.shape[1]
    return table[np.arange(len(table))[:, None], order]


def from_least(loops: Ints) -> tuple[Ints, Bools]:
    """Loops, (n, m), from their least point towards its lesser neighbour; which run backward."""
    loops = rolled(loops, loops.argmin(axis=1))
    backward = loops[:, -1] < loops[:, 1]
    loops[backward, 1:] = loops[backward, :0:-1]
    return loops, backward


def edge_keys(starts: Ints, ends: Ints) -> Ints:
    """One integer for each edge, whichever way it runs."""
    return (np.minimum(starts, ends).astype(np.int64) << 32) | np.maximum(starts, ends)


def loop_keys(loops: Ragged) -> Keys:
    """The shoelace sum of each loop, modulo 2^64, with its points at random integer places.

    It does not depend on where the loop starts, changes sign with its direction, and adds up to
    zero over loops whose edges cancel.
    """
    numbers = np.arange(loops.values.max(initial=0) + 1)
    x, y = scramble(numbers), scramble(numbers, 1)
    keys = np.zeros(len(loops), dtype=np.uint64)
    for block in blocks(loops):
        table = entries(loops, block)
        xs, ys = x.take(table), y.take(table)
        keys[block] = (xs * (np.roll(ys, -1, axis=0) - np.roll(ys, 1, axis=0))).sum(axis=0)
    return keys


def unsigned(keys: Keys) -> Keys:
    """One key for a loop and its reverse."""
    return np.minimum(keys, -keys)


def trace_loops(owners: Ints, starts: Ints, ends: Ints) -> tuple[Ragged, Ints]:
    """The loops of vertices that the edges of each owner form, and the owner of each loop.

    Within an owner, exactly one edge must leave and one must enter each of its vertices.
    Loops come in the order of their first edges.
    """
    after = find_keys(owners << 32 | starts, owners << 32 | ends)
    edges = np.arange(len(after))
    roots = connect(len(after), edges, after)
    firsts = np.flatnonzero(roots == edges)
    loops = Ragged.from_sizes(np.empty_like(starts), np.bincount(roots)[firsts])
    current: Ints = firsts
    places, stops = loops.offsets[:-1], loops.offsets[1:]
    while len(places):
        loops.values[places] = starts[current]
        going = places + 1 < stops
        places, current, stops = places[going] + 1, after[current[going]], stops[going]
    return loops, owners[firsts]
