"""Merge points that are one and the same but listed apart, as along the join of two pieces."""

import numpy as np

from wgcli.mesh.primitives.boxes import join_pairs
from wgcli.mesh.primitives.rays import odd_direction
from wgcli.mesh.primitives.rows import (
    blocks,
    connect,
    entries,
    find_keys,
    following,
    group_values,
    label_equal,
    point_keys,
    range_pairs,
)
from wgcli.mesh.primitives.tolerance import round_off, touching
from wgcli.mesh.primitives.vectors import length
from wgcli.mesh.raw import RawMesh
from wgcli.mesh.refusal import near
from wgcli.mesh.repair.edits import announce, renumber_points
from wgcli.numerics.arrays import Bools, Floats, Ints
from wgcli.support.text import plural

# Of its shortest edge, how far a point may be from a copy of itself: well short of a neighbour.
_MOST_REACH = 0.3


def merge_coincident(raw: RawMesh, across_cells: bool) -> RawMesh:
    """Make one point of those that touch, or only of the ends of edges that are round-off.

    The two ends of any longer edge stay apart, however short it is.
    """
    shortest, longest = _edge_lengths(raw)
    if (shortest <= round_off(raw.points, longest)).any():
        raw = _collapse_null_edges(raw, round_off(raw.points, longest))
        shortest, longest = _edge_lengths(raw)
    if not across_cells:
        return raw
    count = len(raw.points)
    labels, first = label_equal(point_keys(raw.points))
    raw, where = _merge(raw, first[labels])
    if len(where):
        shortest, longest = _edge_lengths(raw)
    reach = np.minimum(touching(raw.points, longest, raw.rounding), _MOST_REACH * shortest)
    left, right = _close_pairs(raw.points, reach)
    apart = ~_share_a_loop(raw, left, right)
    raw, also = _merge(raw, connect(len(raw.points), left[apart], right[apart]))
    if len(raw.points) == count:
        return raw
    return announce(
        raw,
        f"Warning: Merged {plural(count - len(raw.points), 'coincident point')}, the first "
        f"{near(np.vstack([where, also])[:1])}. If they are the two sides of a slit, keep them "
        "apart with --no-merge-points.",
    )


def _collapse_null_edges(raw: RawMesh, noise: Floats) -> RawMesh:
    starts, ends = raw.layers[0].values, following(raw.layers[0])
    null = length(raw.points[starts] - raw.points[ends]) <= np.minimum(noise[starts], noise[ends])
    return _merge(raw, connect(len(raw.points), starts[null], ends[null]))[0]


def _merge(raw: RawMesh, roots: Ints) -> tuple[RawMesh, Floats]:
    """Each point becomes its root. Also returns the points that went."""
    kept = roots == np.arange(len(roots))
    gone = raw.points[~kept]
    if len(gone):
        raw = renumber_points(raw, (np.cumsum(kept) - 1)[roots], raw.points[kept])
    return raw, gone


def _edge_lengths(raw: RawMesh) -> tuple[Floats, Floats]:
    """For each point: its shortest edge to another, and the longest edge of its polygons."""
    loops, coordinates = raw.layers[0], np.ascontiguousarray(raw.points.T)
    shortest, longest = np.full(len(raw.points), np.inf), np.zeros(len(raw.points))
    for block in blocks(loops):
        table = entries(loops, block)
        corners = coordinates.take(table, axis=1)
        edges = corners - np.roll(corners, 1, axis=1)
        squares = np.einsum("imn,imn->mn", edges, edges)
        np.maximum.at(longest, table.ravel(), np.tile(squares.max(axis=0), len(table)))
        squares[table == np.roll(table, 1, axis=0)] = np.inf
        np.minimum.at(shortest, table.ravel(), np.minimum(squares, np.roll(squares, -1, 0)).ravel())
    return np.sqrt(shortest), np.sqrt(longest)


def _close_pairs(points: Floats, reach: Floats) -> tuple[Ints, Ints]:
    """The pairs that are each within the other's reach, from a sweep in an odd direction."""
    along = (points - points[0]) @ odd_direction(points.shape[1])
    order = np.argsort(along)
    along, after = along[order], np.arange(1, len(points) + 1)
    ends = np.searchsorted(along, along + reach[order], side="right")
    found = []
    for i, j in range_pairs(after, ends - after):
        left, right = order[i], order[j]
        close = length(points[left] - points[right]) <= np.minimum(reach[left], reach[right])
        found.append((left[close], right[close]))
    return join_pairs(found)


def _share_a_loop(raw: RawMesh, left: Ints, right: Ints) -> Bools:
    if len(left) == 0:
        return np.zeros(0, dtype=bool)
    loops = raw.layers[0]
    around = group_values(loops.values, loops.owners, len(raw.points)).take(left)
    wanted = (around.values << 32) | right[around.owners]
    shared = find_keys((loops.owners << 32) | loops.values, wanted) >= 0
    return np.bincount(around.owners[shared], minlength=len(left)) > 0
