"""New points, each named by the corners whose mean it is, so that neighbours find the same one."""

import numpy as np

from wgcli.mesh.primitives.keys import label_equal, scramble
from wgcli.mesh.primitives.loops import edge_keys, following
from wgcli.mesh.primitives.rows import NO_INDICES
from wgcli.numerics.arrays import Floats, Ints, Ragged

_TRIANGLES = 1 << 62  # The keys of triangles lie above those of all edges.


class Means:
    """The edges, triangles and quadrilaterals that have been split, with the point in each.

    They are given as rows of 2, 3 or 4 corners. A triangle gets no point of its own.
    """

    def __init__(self, points: Floats, keys: Ints = NO_INDICES, numbers: Ints = NO_INDICES) -> None:
        self.points, self._keys, self._numbers = points, keys, numbers  # The keys ascend.
        self._asked = np.zeros(len(keys), dtype=bool)

    @staticmethod
    def _key(corners: Ints) -> Ints:
        """A quadrilateral's is minus that of its lower diagonal."""
        if corners.shape[1] == 2:
            return edge_keys(*corners.T)
        if corners.shape[1] == 3:
            return (scramble(corners).sum(axis=1) >> np.uint64(2)).astype(np.int64) | _TRIANGLES
        return -np.minimum(edge_keys(*corners.T[::2]), edge_keys(*corners.T[1::2]))

    def find(self, corners: Ints) -> Ints:
        """The number of each row's mean, or -1 if the row has not been split."""
        if not len(self._keys):
            return np.full(len(corners), -1)
        wanted = self._key(corners)
        places = np.minimum(np.searchsorted(self._keys, wanted), len(self._keys) - 1)
        known = self._keys[places] == wanted
        self._asked[places[known]] = True
        return np.where(known, self._numbers[places], -1)

    def add(self, corners: Ints) -> Ints:
        """The number of each row's mean, after splitting in their order the rows that were not."""
        found = self.find(corners)
        missing = np.flatnonzero(found < 0)
        keys = self._key(corners[missing])
        labels, firsts = label_equal(keys)
        new = corners[missing[firsts]]
        numbers = new[:, 0] if new.shape[1] == 3 else self.append(self.points[new].mean(axis=1))
        found[missing] = numbers[labels]
        keys = np.append(self._keys, keys[firsts])
        order = np.argsort(keys, kind="stable")
        self._keys, self._numbers = keys[order], np.append(self._numbers, numbers)[order]
        self._asked = np.zeros(len(keys), dtype=bool)
        return found

    def append(self, points: Floats) -> Ints:
        """Numbers for points that no neighbour will ask for."""
        self.points = np.concatenate([self.points, points])
        return np.arange(len(self.points) - len(points), len(self.points))

    def asked(self) -> tuple[Ints, Ints]:
        """The keys and numbers that were found since the last `add`."""
        return self._keys[self._asked], self._numbers[self._asked]

    def listed_in(self, loops: Ragged) -> Ragged:
        """The loops with the midpoints of their edges, those of the halves, and so on."""
        while True:
            middles = self.find(np.column_stack([loops.values, following(loops)]))
            if (middles < 0).all():
                return loops
            loops = interleaved(loops.values, middles, loops.offsets)


def interleaved(first: Ints, second: Ints, offsets: Ints) -> Ragged:
    """Rows in which each value of `first` is followed by that of `second`, unless that is -1."""
    pairs = np.column_stack([first, second])
    return Ragged(pairs[pairs >= 0], offsets + np.append(0, np.cumsum(second >= 0))[offsets])
