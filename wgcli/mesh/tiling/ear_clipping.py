"""Triangulate batches of simple polygons on their own vertices."""

import numpy as np

from wgcli.numerics.arrays import Bools, Floats, Ints

# A simplex with less than this fraction of its polytope's measure is round-off.
NEGLIGIBLE = 1e-13

# Corners are cut off in this order: straight ones, ears by their shape (0 to 1), and the rest.
_STRAIGHT, _BLOCKED, _REFLEX, _GONE = 2.0, -1.0, -2.0, -3.0
_ROUND_OFF = 1e-14  # A point within this fraction of the coordinates from an ear is on it.
_MOST_PASSES = 8  # A stuck polygon gets so many, which bounds the cost of one that is not simple.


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
        self.slack = _ROUND_OFF * np.abs(z).max(axis=1)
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
