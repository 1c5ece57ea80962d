"""Batched operations on loops of points, such as the vertices of polygons, and on their edges."""

from dataclasses import dataclass

import numpy as np

from wgcli.mesh.primitives.keys import Keys, find_keys, pair_keys, scramble, unpair
from wgcli.mesh.primitives.rows import blocks, columns, connect, entries
from wgcli.numerics.arrays import Bools, Ints, Ragged, ranges


def following(loops: Ragged) -> Ints:
    """The value after each of `loops.values` in its loop."""
    values = np.roll(loops.values, -1)
    bounds = loops.offsets.compress(np.diff(loops.offsets, prepend=-1) > 0)
    values[bounds[1:] - 1] = loops.values.take(bounds[:-1])
    return values


def next_places(loops: Ragged) -> Ints:
    """The position in `loops.values` of the value after each one in its loop."""
    return following(Ragged(np.arange(len(loops.values)), loops.offsets))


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


def all_from_least(loops: Ragged) -> Ragged:
    """Loops of any sizes as `from_least` turns them, so that all listings of a loop are equal."""
    values = loops.values.copy()
    for rows, table in loops.by_size():
        values[loops.positions(rows)] = from_least(table)[0].reshape(-1)
    return Ragged(values, loops.offsets)


def edge_keys(starts: Ints, ends: Ints) -> Ints:
    """One integer for each edge, whichever way it runs."""
    return pair_keys(np.minimum(starts, ends).astype(np.int64), np.maximum(starts, ends))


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
    after = find_keys(pair_keys(owners, starts), pair_keys(owners, ends))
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


@dataclass(frozen=True, eq=False)
class EdgePoints:
    """Points that lie within edges, sorted by edge and then from its lower-numbered end."""

    edges: Ints  # The `edge_keys` of the edge of each point.
    points: Ints

    def insert(self, loops: Ragged) -> Ragged:
        """The loops, with the points listed within their edges."""
        walks = self._walks(loops.values, following(loops))
        return Ragged(walks.values, walks.offsets[loops.offsets])

    def split(self, segments: Ragged) -> tuple[Ragged, Ints]:
        """The pieces into which the points cut these segments, and the segment of each piece."""
        starts, ends = segments.values.reshape(-1, 2).T
        walks = self._walks(starts, ends)
        after = np.roll(walks.values, -1)
        after[walks.offsets[1:] - 1] = ends
        return Ragged.from_table(np.column_stack([walks.values, after])), walks.owners

    def _walks(self, starts: Ints, ends: Ints) -> Ragged:
        """For each edge, its start and then the points on the way to its end."""
        # Few edges have points, so only those between the ends of such edges are looked up.
        marked = np.concatenate(unpair(self.edges))
        likely = np.flatnonzero(np.isin(starts, marked) & np.isin(ends, marked))
        wanted = edge_keys(starts[likely], ends[likely])
        first = np.searchsorted(self.edges, wanted)
        counts = np.searchsorted(self.edges, wanted, side="right") - first
        inner = Ragged.from_sizes(self.points[ranges(first, counts)], counts)
        inner = reverse_rows(inner, starts[likely] > ends[likely])
        sizes = np.ones(len(starts), np.int64)
        sizes[likely] += counts
        return Ragged.from_sizes(np.insert(starts, likely.repeat(counts) + 1, inner.values), sizes)
