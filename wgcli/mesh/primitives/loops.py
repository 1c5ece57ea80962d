"""Joining directed edges into loops."""

import numpy as np

from wgcli.mesh.primitives.rows import connect, find_keys
from wgcli.numerics.arrays import Ints, Ragged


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
