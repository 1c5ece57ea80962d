"""Refinement of polygons.

A polygon's *corners* are the vertices that matter to its shape, so not hanging nodes or both
ends of a tiny edge. One *node* is chosen near the middle of each side between corners. Three
nodes are joined to one another, and more to their mean, which splits triangles and
quadrilaterals in the usual way. With five or more corners, these are nodes too. That gives a fan
of triangles, whose children are all similar. A polygon that none of this would halve, such as a
non-convex one, is first cut along diagonals. A tiny edge is left whole until the cells come down
to its size.
"""

from functools import partial

import numpy as np

from wgcli.mesh.primitives.loops import following
from wgcli.mesh.primitives.pieces import by_parent
from wgcli.mesh.primitives.vectors import cross_2d, dot
from wgcli.mesh.refine.children import Means, interleaved
from wgcli.mesh.tiling.diagonals import TIE_DECIMALS, batches, dents, flatten, split_until
from wgcli.numerics.arrays import Bools, Floats, Ints, Ragged, ranges

# A polygon with shallower dents than this counts as convex.
_LEAST_DENT = 0.01
# The triangle at a corner has at least this fraction of the area: in a quadrilateral that is to
# stay one, as any other polygon's fourth corner, as a further one, and in a near-parallelogram.
LEAST_QUAD_CORNER = 0.04
_LEAST_FOURTH_CORNER = 0.12
_LEAST_CORNER = 0.02
_EVEN_CORNER = 0.45
# A vertex is preferred to a new point even if it is further from a side's middle by the first
# fraction of the side. A node may be off the middle by the second.
_VERTEX_BONUS = 0.03
_MOST_OFF_CENTRE = 0.07
# In a fan, a side is not halved if it is shorter than this fraction of the longest.
_SHORT_SIDE = 0.4


def keeps_quads(loops: Ragged) -> bool:
    """Whether quadrilaterals stay so: in a mesh of them, not as chance shapes among polygons."""
    return bool(loops.sizes.max() == 4 or (loops.sizes == 4).mean() > 0.5)


def split_polygons(means: Means, polygons: Ragged, keep_quads: bool) -> tuple[Ragged, Ints]:
    """The pieces, which list only the midpoints that they need, and the polygon of each."""
    pieces, parents = split_until(means.points, polygons, partial(_is_ready, keep_quads))
    # Each vertex of each piece may be a node, and so may the next midpoint.
    nodes = np.zeros((len(pieces.values), 2), dtype=bool)
    for rows, table in batches(pieces):
        xy = flatten(means.points[table])
        nodes[pieces.positions(rows)] = _nodes(xy, _corners(xy, keep_quads))[0].reshape(-1, 2)

    halved, middles = nodes[:, 1], np.full(len(nodes), -1)
    middles[halved] = means.add(np.column_stack([pieces.values, following(pieces)])[halved])
    loops = interleaved(pieces.values, middles, pieces.offsets)
    is_node = nodes[np.column_stack([np.ones_like(halved), halved])]
    cells, origins = _join_nodes(means, loops, np.flatnonzero(is_node))
    return cells, parents[origins]


def _nearest_marked(marked: Bools) -> tuple[Ints, Ints]:
    """Round each row: the last marked column at or before each column, and the first after it."""
    m = marked.shape[1]
    twice, columns = np.tile(marked, 2), np.arange(2 * m)
    before = np.maximum.accumulate(np.where(twice, columns, 0), axis=1)[:, m:]
    after = np.minimum.accumulate(np.where(twice, columns, 2 * m)[:, ::-1], axis=1)[:, ::-1]
    return before % m, after[:, 1 : m + 1] % m


def _corner_fractions(xy: Floats, corners: Bools) -> Floats:
    """The fraction of the area in the triangle of each corner and the two beside it; else inf."""
    before, after = _nearest_marked(corners)
    rows, before = np.arange(len(xy))[:, None], np.roll(before, 1, axis=1)
    areas = cross_2d(xy[:, :-1], xy[:, 1:]).sum(axis=1, keepdims=True)
    fractions = cross_2d(xy[rows, after] - xy, xy[rows, before] - xy) / areas
    return np.where(corners, fractions.round(TIE_DECIMALS), np.inf)


def _corners(xy: Floats, keep_quads: bool) -> Bools:
    """Drop the vertex with the smallest triangle while that is small, leaving at least three."""
    m = xy.shape[1]
    fourth = LEAST_QUAD_CORNER if keep_quads and m == 4 else _LEAST_FOURTH_CORNER
    corners, rows = np.ones(xy.shape[:2], dtype=bool), np.arange(len(xy))
    for left in range(m, 3, -1):
        fractions = _corner_fractions(xy[rows], corners[rows])
        small = fractions.min(axis=1) < (fourth if left == 4 else _LEAST_CORNER)
        rows = rows[small]
        if not len(rows):
            break
        corners[rows, fractions[small].argmin(axis=1)] = False
    return corners


def _nodes(xy: Floats, corners: Bools) -> tuple[Bools, Bools]:
    """Which of the vertices and the edges' midpoints, in turn, are nodes: (n, 2 m).

    Also, for each polygon, whether every side has a node close to its middle.
    """
    (n, m), rows = corners.shape, np.arange(len(xy))[:, None]
    if m <= 4 and corners.all():
        return np.tile([False, True], (n, m)), np.ones(n, dtype=bool)
    before, after = (columns.repeat(2, axis=1) for columns in _nearest_marked(corners))
    places = np.stack([xy, (xy + np.roll(xy, -1, axis=1)) / 2], axis=2).reshape(n, 2 * m, 2)
    start, side = xy[rows, before], xy[rows, after] - xy[rows, before]
    squares = dot(side, side)
    offsets = np.abs(dot(places - start, side) / squares - 0.5).round(TIE_DECIMALS)
    cost = offsets.copy()
    cost[:, ::2] = np.where(corners, np.inf, cost[:, ::2] - _VERTEX_BONUS)
    sides = (rows * m + before).reshape(-1)
    order = np.lexsort((cost.reshape(-1), sides))
    nodes = np.zeros((n, 2 * m), dtype=bool)
    nodes.flat[order[np.diff(sides[order], prepend=-1) > 0]] = True
    centred = np.where(nodes, offsets, 0).max(axis=1) <= _MOST_OFF_CENTRE

    fans = corners.sum(axis=1) > 4
    nodes[fans] &= (squares >= _SHORT_SIDE**2 * squares.max(axis=1, keepdims=True))[fans]
    nodes[fans, ::2] |= corners[fans]
    return nodes, centred


def _is_ready(keep_quads: bool, xy: Floats) -> Bools:
    """Which polygons are split into pieces half as wide by joining their nodes."""
    ready = dents(xy) < _LEAST_DENT
    xy = xy[ready]
    corners = _corners(xy, keep_quads)
    counts, even = corners.sum(axis=1), _corner_fractions(xy, corners).min(axis=1) >= _EVEN_CORNER
    has_pattern = (counts == 3) | even | keep_quads
    ready[ready] = (counts > 4) | (has_pattern & _nodes(xy, corners)[1])
    return ready


def _join_nodes(means: Means, loops: Ragged, places: Ints) -> tuple[Ragged, Ints]:
    """Cut loops at the nodes, given by their places in `loops.values`.

    Returns the pieces, and the loop of each piece.
    """
    owners = loops.owners[places]
    nodes = Ragged.from_sizes(places, np.bincount(owners))
    centred = nodes.sizes > 3
    sums = np.add.reduceat(means.points[loops.values[places]], nodes.offsets[:-1])
    centres = np.full(len(nodes), -1)
    centres[centred] = means.append((sums / nodes.sizes[:, None])[centred])

    # Each arc runs from one node to the next, and has one more place if it has a centre.
    lengths = loops.sizes[owners]
    sizes = (following(nodes) - places) % lengths + np.where(centred[owners], 2, 1)
    starts = loops.offsets[owners]
    steps = ranges(places - starts, sizes) % lengths.repeat(sizes)
    arcs = Ragged.from_sizes(loops.values[starts.repeat(sizes) + steps], sizes)
    arcs.values[arcs.offsets[1:][centred[owners]] - 1] = centres[owners[centred[owners]]]

    middles = Ragged.from_table(loops.values[places[~centred[owners]]].reshape(-1, 3))
    parents = np.append(owners, np.flatnonzero(~centred))
    return by_parent(Ragged.concatenate([arcs, middles]), parents)
