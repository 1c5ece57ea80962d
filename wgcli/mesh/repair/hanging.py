"""List hanging nodes in the cells that leave them out, so that neighbours share whole faces."""

import numpy as np

from wgcli.mesh.mesh import Mesh
from wgcli.mesh.primitives.boxes import BoxTree, join_pairs, labelled
from wgcli.mesh.primitives.keys import distinct, pair_keys, scramble, unpair
from wgcli.mesh.primitives.loops import edge_keys, following, loop_keys
from wgcli.mesh.primitives.rows import group_values, join_indices, row_sums, substitute
from wgcli.mesh.primitives.tolerance import touching
from wgcli.mesh.primitives.vectors import dot, length
from wgcli.mesh.raw import RawMesh, announce
from wgcli.mesh.repair.assembly import to_raw
from wgcli.mesh.repair.contacts import Facing, lies_over, pinned
from wgcli.mesh.repair.edits import replace_loops, split_edges
from wgcli.numerics.arrays import Floats, Ints, Ragged
from wgcli.support.text import plural

# A point put on an edge can open the next cell round that edge, but not for long.
_MOST_PASSES = 32
_MOST_SLOPE = 0.1  # of a hanging node off its edge, seen from the nearer end
_COVERED = 0.01  # how far rounding may leave the areas of a face's pieces from adding up to it


def split_covered_edges(mesh: Mesh, facing: Facing, keep_slits: bool) -> RawMesh | None:
    """In 2D, put the ends of each boundary edge on the edges that it lies against."""
    pairs = facing.coplanar()
    edges = mesh.tiles
    ends = [_along(mesh.points, edges[pairs.one], end)[0] for end in edges[pairs.other].T]
    pairs = pairs.take((np.maximum(*ends) > 0) & (np.minimum(*ends) < 1))
    pairs = pairs.take(mesh.face_cells[pairs.one, 0] != mesh.face_cells[pairs.other, 0])
    if keep_slits:
        pairs = pinned(mesh, pairs)
    one = np.append(pairs.one, pairs.other).repeat(2)
    points = edges[np.append(pairs.other, pairs.one)].reshape(-1)
    shares, _ = _along(mesh.points, edges[one], points)
    inside = (shares > 0) & (shares < 1)
    one, points = one[inside], points[inside]
    if len(one) == 0:
        return None
    raw = split_edges(to_raw(mesh), edges[one, 0], edges[one, 1], points)
    nodes, cells = len(distinct(points)), len(distinct(mesh.face_cells[one, 0]))
    text = f"Added {plural(nodes, 'hanging node')} to {plural(cells, 'cell')} that left them out."
    return announce(raw, text)


def _along(points: Floats, ends: Ints, others: Ints) -> tuple[Floats, Floats]:
    """How far along each edge another point is, from 0 to 1, and how far from its line."""
    starts = points[ends[:, 0]]
    edges, spokes = points[ends[:, 1]] - starts, points[others] - starts
    shares = dot(spokes, edges) / np.maximum(dot(edges, edges), np.finfo(float).tiny)
    return shares, length(spokes - shares[:, None] * edges)


def close_shells(raw: RawMesh, shells: Ragged) -> tuple[RawMesh, int]:
    """Close sets of polygons in 3D that fail to only for want of vertices on their edges.

    Each point goes into every polygon that has the edge. Also returns how many points did.
    """
    added = []
    for _ in range(_MOST_PASSES):
        starts, ends, points = _points_on_loose_edges(raw, *_loose_edges(raw.layers[0], shells))
        if len(points) == 0:
            break
        raw = split_edges(raw, starts, ends, points)
        added.append(points)
    return raw, len(distinct(join_indices(added)))


def _loose_edges(loops: Ragged, shells: Ragged) -> tuple[Ints, Ints, Ints]:
    """The shell and the two ends of each edge that lies on an odd number of its polygons."""
    keys = edge_keys(loops.values, following(loops))
    marks = np.bitwise_xor.reduceat(scramble(keys), loops.offsets[:-1])
    unclosed = np.flatnonzero(np.bitwise_xor.reduceat(marks[shells.values], shells.offsets[:-1]))
    edges = substitute(shells.take(unclosed), Ragged(keys, loops.offsets))
    order = np.lexsort((edges.values, edges.owners))
    owners, keys = edges.owners[order], edges.values[order]
    first = np.flatnonzero(np.diff(owners, prepend=-1) | np.diff(keys, prepend=-1))
    loose = first[np.diff(first, append=len(keys)) % 2 == 1]
    return owners[loose], *unpair(keys[loose])


def _points_on_loose_edges(
    raw: RawMesh, shells: Ints, starts: Ints, ends: Ints
) -> tuple[Ints, Ints, Ints]:
    """The edges, by their ends, that another loose edge of the same shell ends on; and where."""
    if len(shells) == 0:
        return starts, ends, ends
    tip_shells, tips = unpair(distinct(pair_keys(np.tile(shells, 2), np.append(starts, ends))))
    a, b = raw.points[starts], raw.points[ends]
    lengths = length(b - a)
    slack = touching(a, lengths, raw.rounding)
    size = float(np.ptp(np.vstack([a, b]), axis=0).max())
    places = labelled(raw.points[tips], tip_shells, size)
    lows = labelled(np.minimum(a, b) - slack[:, None], shells, size)
    highs = labelled(np.maximum(a, b) + slack[:, None], shells, size)
    found = []
    for edge, tip in BoxTree(places, places).meeting(lows, highs):
        points = tips[tip]
        shares, offsets = _along(raw.points, np.column_stack([starts[edge], ends[edge]]), points)
        # A point that a tiny edge sets off to one side of an end is not on the edge.
        clear = np.minimum(shares, 1 - shares) * lengths[edge]
        on = (offsets <= slack[edge]) & (offsets < _MOST_SLOPE * clear)
        found.append((edge[on], points[on]))
    edges, inserted = join_pairs(found)
    return starts[edges], ends[edges], inserted


def split_covered_faces(mesh: Mesh, facing: Facing, keep_slits: bool) -> RawMesh | None:
    """In 3D, put in the place of a boundary face the faces that cover it exactly.

    They do if it forms a closed shell with them. That needs no plane, so it may be warped.
    """
    pairs = facing.take(facing.distances <= facing.tolerance + facing.warps)
    pairs = pairs.take(mesh.face_cells[pairs.one, 0] != mesh.face_cells[pairs.other, 0])
    pairs = pairs.take(lies_over(mesh, pairs))
    if keep_slits:
        pairs = pinned(mesh, pairs)
    shares = mesh.face_measures[pairs.other] / mesh.face_measures[pairs.one]
    shares *= -dot(mesh.face_normals[pairs.one], mesh.face_normals[pairs.other])
    pairs = pairs.take(np.abs(np.bincount(pairs.one, shares)[pairs.one] - 1) < _COVERED)
    if len(pairs) == 0:
        return None
    large, owners = np.unique(pairs.one, return_inverse=True)
    members = np.append(large, pairs.other)
    shells = group_values(np.append(np.arange(len(large)), owners), members, len(large))
    raw, _ = close_shells(to_raw(mesh), shells)
    loops = raw.layers[0]
    closed = row_sums(shells, loop_keys(loops)[shells.values]) == 0
    if not closed.any():
        return None
    covered = np.isin(np.arange(len(loops)), large[closed])
    pairs = pairs.take(covered[pairs.one])
    raw = replace_loops(raw, covered, pairs.one, loops.take(pairs.other))
    return announce(
        raw,
        f"Split {plural(int(closed.sum()), 'face')} to match the faces of neighbouring cells "
        "(hanging nodes or edges that were not listed).",
    )
