"""What is near what: the gap below which things touch, and which of many boxes meet."""

from collections.abc import Iterator, Sequence

import numpy as np

from wgcli.mesh.primitives.rows import CHUNK, join_indices
from wgcli.numerics.arrays import Floats, Ints
from wgcli.support.threads import slices

# This fraction of the local size always counts as touching, and rounding can add the second. The
# cap is there because coordinates of few digits are more often exact than rounded.
TOUCHING = 1e-6
MOST_ROUNDING = 1e-2

_SAMPLE = 32  # So many boxes of a node are enough to tell its widest axis.


def round_off(places: Floats, sizes: Floats) -> Floats:
    """How far double precision may move a point of things of these sizes at these places."""
    return 2 * np.finfo(float).eps * (np.einsum("...i->...", np.abs(places)) + sizes)


def rounding_error(dim: int, rounding: float, sizes: Floats, most: float = MOST_ROUNDING) -> Floats:
    """How far apart a file's number format may put two copies of a point."""
    return np.minimum(2 * np.sqrt(dim) * rounding, most * sizes)


def touching(places: Floats, sizes: Floats, rounding: float) -> Floats:
    """The gap below which things of these sizes, (n,), at these places, (n, d), touch."""
    moved = rounding_error(places.shape[-1], rounding, sizes)
    return TOUCHING * sizes + moved + 2 * round_off(places, sizes)


def bounds(corners: Floats) -> tuple[Floats, Floats]:
    """The lowest and highest coordinates of each set of corners: (n, c, d) to (n, d) twice."""
    each = list(corners.transpose(1, 0, 2))
    return np.minimum.reduce(each), np.maximum.reduce(each)


def set_apart(points: Floats, labels: Ints, extent: float) -> Floats:
    """The points with one more coordinate, which sets those of different labels far apart."""
    return np.column_stack([points, labels * (2 * extent + np.finfo(float).tiny)])


class BoxTree:
    """A balanced binary tree of bounding boxes, built and searched a level at a time."""

    def __init__(self, lows: Floats, highs: Floats) -> None:
        count, dim = lows.shape
        depth = max(count - 1, 1).bit_length()
        # Empty boxes, spread evenly among the real ones, bring the count to a power of two.
        copies = np.arange(1 << depth) * count >> depth
        order = np.arange(1 << depth)
        centres = np.ascontiguousarray((lows + highs)[copies].T)
        for level in range(depth - 1):
            nodes = centres.reshape(dim, 1 << level, -1)
            sample = np.ascontiguousarray(nodes[:, :, :: 1 + nodes.shape[2] // _SAMPLE].T)
            widest = (sample.max(axis=0) - sample.min(axis=0)).argmax(axis=1)
            keys = nodes[widest, np.arange(1 << level)]
            halves = np.argpartition(keys, keys.shape[1] // 2, axis=1)
            moves = (halves + np.arange(0, 1 << depth, keys.shape[1])[:, None]).reshape(-1)
            order, centres = order[moves], centres.take(moves, axis=1)
        self._boxes = copies[order]
        # A box is held as (low, -high), so that one comparison serves for both ends.
        level_boxes = np.concatenate([lows, -highs], axis=1)[self._boxes].T.copy()
        level_boxes[:, (np.diff(copies, prepend=-1) == 0)[order]] = np.inf
        self._levels = [level_boxes]
        for _ in range(depth):
            self._levels.insert(0, np.minimum(self._levels[0][:, ::2], self._levels[0][:, 1::2]))

    def meeting(self, lows: Floats, highs: Floats) -> Iterator[tuple[Ints, Ints]]:
        """The pairs (given box, box of the tree) that meet, in chunks of bounded size."""
        limits = np.concatenate([highs, -lows], axis=1).T.copy()
        for part in slices(len(lows), CHUNK // 8):
            given = np.arange(part.start, part.stop)
            pending = [(0, given, np.zeros_like(given))]
            while pending:
                level, given, nodes = pending.pop()
                meets = np.ones(len(given), dtype=bool)
                for side, limit in zip(self._levels[level], limits, strict=True):
                    meets &= side[nodes] <= limit[given]
                kept = np.flatnonzero(meets)
                given, nodes = given[kept], nodes[kept]
                if level + 1 == len(self._levels):
                    yield given, self._boxes[nodes]
                    continue
                for piece in slices(len(given), CHUNK // 2):
                    left = 2 * nodes[piece]
                    pending.append((level + 1, np.tile(given[piece], 2), np.append(left, left + 1)))


def join_pairs(chunks: Sequence[tuple[Ints, Ints]]) -> tuple[Ints, Ints]:
    """Chunks of pairs as two arrays, which are empty if there is no chunk."""
    return join_indices(left for left, _ in chunks), join_indices(right for _, right in chunks)
