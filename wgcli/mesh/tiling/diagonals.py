"""Cutting batches of polygons along diagonals: quickly by ears, or so that no angle is thin."""

from collections.abc import Callable, Iterator

import numpy as np

from wgcli.errors import MeshError
from wgcli.mesh.primitives.loops import all_from_least, rolled
from wgcli.mesh.primitives.pieces import by_parent
from wgcli.mesh.primitives.rows import join_indices
from wgcli.mesh.primitives.vectors import cross_2d, dot, plane_axes, unit
from wgcli.numerics.arrays import Bools, Floats, Ints, Ragged
from wgcli.support.text import format_point
from wgcli.support.threads import slices

# A simplex with less than this fraction of its polytope's measure is round-off.
NEGLIGIBLE = 1e-13

# Corners are cut off in this order: straight ones, ears by their shape (0 to 1), and the rest.
_STRAIGHT, _BLOCKED, _REFLEX, _GONE = 2.0, -1.0, -2.0, -3.0
_ON_EAR = 1e-14  # A point within this fraction of the coordinates from an ear is on it.
_MOST_PASSES = 8  # A stuck polygon gets so many, which bounds the cost of one that is not simple.

_CHUNK = 2**17  # So many pairs of corners go at once, to stay in the cache.
# Scores are rounded to this many decimals, so that round-off does not choose between equals
# and copies of a polygon are cut alike.
TIE_DECIMALS = 8
_ROUND_OFF = 4e-15  # Some twenty roundings give a height this fraction of the coordinates.
_NEAR_PI = 1e-9  # An angle this near to π is not reflex but for round-off.


def clip_ears(loops: Floats) -> tuple[Ints, Floats]:
    """Cut counter-clockwise polygons, (n, m, 2), into m - 2 triangles each.

    Returns their corners, (n, m - 2, 3), and each one's fraction of its polygon's area. A straight
    angle costs a triangle with a negligible fraction. A negative fraction shows that the polygon is
    not simple.
    """
    count, size = loops.shape[:2]
    z = (loops[..., 0] - loops[:, :1, 0]) + 1j * (loops[..., 1] - loops[:, :1, 1])
    areas = _cross(z[:, 1:-1], z[:, 2:])
    total = np.maximum(np.abs(areas.sum(axis=1, keepdims=True)), np.finfo(float).tiny ** 0.5)
    steps = np.arange(1, size - 1)
    triangles = np.tile(np.stack([0 * steps, steps, steps + 1], axis=1), (count, 1, 1))
    if size > 3:
        edges = np.roll(z, -1, axis=1) - z
        straight = np.abs(_cross(np.roll(edges, 1, axis=1), edges)) <= NEGLIGIBLE * total
        hard = np.flatnonzero(straight.any(axis=1) | (areas <= NEGLIGIBLE * total).any(axis=1))
        if len(hard):
            triangles[hard], areas[hard] = _EarClipper(z[hard], total[hard, 0]).clip()
    return triangles, areas / total


def _cross(left: np.ndarray, right: np.ndarray) -> Floats:
    return left.real * right.imag - left.imag * right.real


class _EarClipper:
    """Polygons as linked lists of complex points, each losing its best corner at every step."""

    def __init__(self, z: np.ndarray, total: Floats) -> None:
        count, self.size = z.shape
        self.z, self.negligible = z, NEGLIGIBLE * total
        self.slack = _ON_EAR * np.abs(z).max(axis=1)
        self.rows = np.arange(count)
        self.before = np.tile(np.roll(np.arange(self.size), 1), (count, 1))
        self.after = np.tile(np.roll(np.arange(self.size), -1), (count, 1))
        self.scores = np.zeros(z.shape)

    def clip(self) -> tuple[Ints, Floats]:
        rows = self.rows
        self._score_all(rows)
        triangles = np.empty((len(rows), self.size - 2, 3), dtype=np.int64)
        rescored = np.zeros(len(rows), dtype=np.int64)
        for step in range(self.size - 2):
            # Losing a straight corner can free an ear that is not its neighbour. Polygons that
            # stay stuck are not simple, and must not cost a full pass at every step.
            stuck = rows[(self.scores.max(axis=1) < 0) & (rescored < _MOST_PASSES)]
            if len(stuck):
                self._score_all(stuck)
                rescored[stuck] += 1
            tip = self.scores.argmax(axis=1)
            left, right = self.before[rows, tip], self.after[rows, tip]
            triangles[:, step] = np.stack([left, tip, right], axis=1)
            self.after[rows, left], self.before[rows, right] = right, left
            self.scores[rows, tip] = _GONE
            if step < self.size - 3:
                self._score(rows, left)
                self._score(rows, right)
        a, b, c = (self.z[rows[:, None], triangles[..., i]] for i in range(3))
        return triangles, _cross(b - a, c - a)

    def _score_all(self, rows: Ints) -> None:
        for corner in range(self.size):
            alive = rows[self.scores[rows, corner] > _GONE]
            self._score(alive, np.full(len(alive), corner))

    def _score(self, rows: Ints, tips: Ints) -> None:
        a = self.z[rows, self.before[rows, tips]]
        b = self.z[rows, tips]
        c = self.z[rows, self.after[rows, tips]]
        area = _cross(b - a, c - b)
        scores = np.where(np.abs(area) <= self.negligible[rows], _STRAIGHT, _REFLEX)
        convex = area > self.negligible[rows]
        a, b, c = a[convex], b[convex], c[convex]
        shape = area[convex] / (abs(b - a) ** 2 + abs(c - b) ** 2 + abs(a - c) ** 2)
        shape = shape.astype(np.float32)  # Round-off must not choose between equal ears.
        scores[convex] = np.where(self._holds_a_vertex(rows[convex], a, b, c), _BLOCKED, shape)
        self.scores[rows, tips] = scores

    def _holds_a_vertex(self, rows: Ints, a: np.ndarray, b: np.ndarray, c: np.ndarray) -> Bools:
        # With the polygons on the last axis, NumPy's inner loops are long.
        z, slack = self.z.take(rows, axis=0).T.copy(), self.slack[rows]
        inside = self.scores.take(rows, axis=0).T.copy() > _GONE
        for start, end in ((a, b), (b, c), (c, a)):
            edge = end - start
            inside &= (_cross(edge, z - start) >= -slack * abs(edge)) & (z != start)
        return np.logical_or.reduce(inside)


def batches(loops: Ragged) -> Iterator[tuple[Ints, Ints]]:
    """The tables of `loops.by_size()`, in parts small enough for work on all pairs of vertices."""
    for rows, table in loops.by_size():
        for part in slices(len(rows), _CHUNK // table.shape[1] ** 2):
            yield rows[part], table[part]


def _area_vectors(corners: Floats) -> Floats:
    spokes = corners[:, 1:] - corners[:, :1]
    return np.cross(spokes[:, :-1], spokes[:, 1:]).sum(axis=1)


def flatten_loops(corners: Floats, vectors: Floats | None = None) -> Floats:
    """Polygons in space, (n, m, d), counter-clockwise in axes of their own planes: (n, m, 2).

    In 3D, their area vectors save finding those planes.
    """
    spokes = corners - corners[:, :1]
    if vectors is not None:
        return spokes @ plane_axes(unit(vectors)).transpose(0, 2, 1)
    flat = spokes @ main_axes(spokes, 2).transpose(0, 2, 1)
    areas = (flat[:, :-1, 0] * flat[:, 1:, 1] - flat[:, :-1, 1] * flat[:, 1:, 0]).sum(axis=1)
    flat[areas < 0, :, 0] *= -1
    return flat


def main_axes(spokes: Floats, count: int) -> Floats:
    """The directions in which each set of vectors spreads the most: (n, m, d) to (n, count, d)."""
    return np.linalg.svd(spokes, full_matrices=False)[2][:, :count]


def flatten(corners: Floats) -> Floats:
    """Loops (n, m, 2 or 3), counter-clockwise in their own planes, the first vertex at 0."""
    if corners.shape[2] == 3:
        return flatten_loops(corners, _area_vectors(corners))
    xy = corners - corners[:, :1]
    xy[:, :, 1] *= np.sign(cross_2d(xy[:, :-1], xy[:, 1:]).sum(axis=1, keepdims=True))
    return xy


def warps(points: Floats, loops: Ragged) -> Floats:
    """How far each loop in 3D leaves its plane, beyond what round-off explains."""
    found = np.zeros(len(loops))
    for rows, table in batches(loops):
        if table.shape[1] > 3:
            corners = points[table]
            normals = unit(_area_vectors(corners))[:, None]
            heights = np.abs(dot(corners - corners[:, :1], normals)).max(axis=1)
            found[rows] = np.maximum(heights - _ROUND_OFF * np.abs(corners).max(axis=(1, 2)), 0)
    return found


def dents(xy: Floats) -> Floats:
    """The largest triangle between an edge and a vertex behind it, as a fraction of the area.

    Zero for a convex polygon, and unchanged by affine maps.
    """
    after = np.roll(xy, -1, axis=1)
    heights = cross_2d((after - xy)[:, :, None], xy[:, None] - xy[:, :, None])
    return -heights.min(axis=(1, 2)) / cross_2d(xy, after).sum(axis=1)


def halves(table: Ints, ends: Ints) -> Ragged:
    """Loops cut from their first vertex to column `ends`: all first parts, then all others."""
    closed, columns = np.column_stack([table, table[:, 0]]), np.arange(table.shape[1] + 1)
    masks = (columns <= ends[:, None], columns >= ends[:, None])
    return Ragged.concatenate(Ragged.from_sizes(closed[mask], mask.sum(axis=1)) for mask in masks)


def _turn(a: Floats, b: Floats) -> Floats:
    """The counter-clockwise angle from a to b, in [0, 2π)."""
    return np.arctan2(cross_2d(a, b), (a * b).sum(axis=-1)) % (2 * np.pi)


def _best_diagonals(xy: Floats, table: Ints) -> tuple[Ints, Ints, Bools]:
    """From the widest corner, the inner diagonal whose least angle with anything is greatest.

    Returns the corner's column, how many columns on the diagonal ends, and whether there is one.
    """
    ahead, back = np.roll(xy, -1, axis=1) - xy, np.roll(xy, 1, axis=1) - xy
    angles = _turn(ahead, back)
    starts = angles.round(TIE_DECIMALS).argmax(axis=1)
    order = np.arange(len(xy))[:, None], rolled(np.indices(table.shape)[1], starts)
    xy, ahead, angles, table = xy[order], ahead[order], angles[order], table[order]
    xy = xy - xy[:, :1]

    here, there = _turn(ahead[:, :1], xy), _turn(ahead, -xy)
    score = np.minimum(np.minimum(here, angles[:, :1] - here), np.minimum(there, angles - there))
    # Axis 1 is the diagonal, and axis 2 another vertex or the edge that starts at it.
    side, along = cross_2d(xy[:, :, None], xy[:, None]), xy @ xy.transpose(0, 2, 1)
    room = np.minimum(along, (xy * xy).sum(axis=2)[:, :, None] - along)
    other = (table[:, :, None] != table[:, None]) & (table != table[:, :1])[:, None]
    score = np.minimum(score, np.where(other, np.arctan2(np.abs(side), room), np.pi).min(axis=2))
    straddles = other & np.roll(other, -1, axis=2) & (side * np.roll(side, -1, axis=2) < 0)
    from_start = cross_2d(ahead, -xy)[:, None]
    from_end = cross_2d(ahead[:, None], xy[:, :, None] - xy[:, None])
    score[(straddles & (from_start * from_end < 0)).any(axis=2) | (table == table[:, :1])] = -1
    score[np.maximum(here, angles[:, :1] - here) > np.pi + _NEAR_PI] /= 2

    score = score[:, 2:-1]
    best = score.max(axis=1, keepdims=True)
    ends = (score >= best - np.abs(best) * 10.0**-TIE_DECIMALS).argmax(axis=1) + 2
    return starts, ends, best[:, 0] > 0


def split_until(
    points: Floats,
    loops: Ragged,
    finished: Callable[[Floats], Bools] | None = None,
    strict: bool = True,
) -> tuple[Ragged, Ints]:
    """Cut loops until each piece is a triangle or `finished`, which sees it flattened.

    A piece so flat that it has no diagonal is an error if `strict`, and is otherwise left whole.
    Returns the pieces, oriented as their loops and in their order, and the loop of each.
    """
    done, done_parents = [], []
    parents: Ints = np.arange(len(loops))
    while len(loops):
        rest, rest_parents = [], []
        for rows, table in batches(loops):
            cut = np.zeros(len(rows), dtype=bool)
            if table.shape[1] > 3:
                xy = flatten(points[table])
                cut = np.ones(len(rows), dtype=bool) if finished is None else ~finished(xy)
            if cut.any():
                starts, ends, found = _best_diagonals(xy[cut], table[cut])
                if strict and not found.all():
                    where = format_point(points[table[cut][~found][0, 0]])
                    raise MeshError(
                        f"The polygon with a vertex at {where} is too nearly flat or "
                        "self-touching to be split. Mend it in the mesh."
                    )
                cut[cut] = found
                rest.append(halves(rolled(table[cut], starts[found]), ends[found]))
                rest_parents.append(np.tile(parents[rows[cut]], 2))
            done.append(Ragged.from_table(table[~cut]))
            done_parents.append(parents[rows[~cut]])
        loops, parents = Ragged.concatenate(rest), join_indices(rest_parents)
    return by_parent(Ragged.concatenate(done), join_indices(done_parents))


def triangulate(points: Floats, loops: Ragged) -> tuple[Ints, Ints]:
    """Triangles (t, 3) that use every vertex of each loop, and the loop of each triangle.

    A loop gets the same triangles whichever way round, and from wherever, it is listed.
    """
    pieces, parents = split_until(points, all_from_least(loops))
    return pieces.values.reshape(-1, 3), parents
