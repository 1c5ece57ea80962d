"""A store for arrays that are costly to compute, bounded in bytes and safe in threads."""

from collections import OrderedDict
from collections.abc import Callable, Hashable
from threading import Lock

import numpy as np

from wgcli.numerics.arrays import Floats

Arrays = tuple[Floats, ...]
_BYTES_PER_ARRAY = 200  # An array's header and its part of the key take about so much.


class Memo:
    """A pure function that keeps its latest results.

    Arguments must agree to the bit, so no result depends on what is kept. Threads that miss at the
    same time each compute it.
    """

    def __init__(self, function: Callable[..., Arrays], most_bytes: int) -> None:
        self._function, self._most_bytes = function, most_bytes
        self._kept: OrderedDict[Hashable, tuple[Arrays, int]] = OrderedDict()
        self._bytes, self._lock = 0, Lock()

    def __call__(self, *arguments: Floats | int) -> Arrays:
        """The function's arrays, which are read-only."""
        given = [np.array(argument, order="C") for argument in arguments]
        key = tuple((array.dtype, array.shape, array.tobytes()) for array in given)
        with self._lock:
            if key in self._kept:
                self._kept.move_to_end(key)
                return self._kept[key][0]
        # On the copies, since the layout of an array in memory can change how its sums round.
        found = self._function(*(array if array.ndim else array.item() for array in given))
        for array in found:
            array.flags.writeable = False
        self._keep(key, found, sum(a.nbytes + _BYTES_PER_ARRAY for a in (*given, *found)))
        return found

    def _keep(self, key: Hashable, found: Arrays, size: int) -> None:
        with self._lock:
            if size > self._most_bytes or key in self._kept:
                return
            self._kept[key] = found, size
            self._bytes += size
            while self._bytes > self._most_bytes:
                self._bytes -= self._kept.popitem(last=False)[1][1]
