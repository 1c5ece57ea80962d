"""Checked access to the numbers of a file: indices, rows and records of varying length."""

from collections.abc import Callable

import numpy as np

from wgcli.errors import MeshError
from wgcli.formats.parsing.refusals import damaged, surplus, truncated
from wgcli.numerics.arrays import Ints, Ragged, ranges

_LARGEST_INTEGER = 2**53  # up to which a double holds every whole number
_WINDOW = 1 << 16  # Values that are searched at once, to stay in the cache.


def whole(values: np.ndarray, what: str) -> Ints:
    """Numbers of any type as integers, small enough for sums of a few not to overflow."""
    if values.dtype.kind == "f" or values.dtype.itemsize == 8:
        with np.errstate(invalid="ignore", over="ignore"):
            fit = (values < _LARGEST_INTEGER) & (values > -_LARGEST_INTEGER)
            if values.dtype.kind == "f":
                fit &= values == np.rint(values)
        if not fit.all():
            raise damaged(f"in {what}, {values[~fit][0]:g} is no valid count or index")
    return values.astype(np.int64, copy=False)


def record_starts(
    size: int, lengths_at: Callable[[Ints], Ints], what: str, n: int | None = None
) -> tuple[Ints, int]:
    """Where n records start, or as many as fill `size` values, and where the last one ends.

    `lengths_at(positions)` is the length that a record would have at each position; it is asked
    about any position below `size`. Runs of equal records are found at once, the rest by a walk.
    """
    found: list[Ints] = [np.zeros(0, np.int64)]
    position, wanted = 0, size if n is None else n
    while position < size and wanted > 0:
        length = max(int(lengths_at(np.array([position]))[0]), 1)
        starts: Ints = np.arange(position, min(size, position + length * _WINDOW // 8), length)[
            :wanted
        ]
        if (lengths_at(starts) != length).any():
            window = np.arange(position, min(size, position + _WINDOW))
            starts = position + _walk(np.maximum(lengths_at(window), 1).tolist())[:wanted]
        lengths = lengths_at(starts)
        if lengths.min() < 1:
            raise damaged(f"{what} has a record whose type or length is not valid")
        found.append(starts)
        position, wanted = int(starts[-1]) + int(lengths[-1]), wanted - len(starts)
    if position > size or (n is not None and wanted > 0):
        raise truncated(what)
    return np.concatenate(found), position


def _walk(lengths: list[int]) -> Ints:
    starts, position, size = [], 0, len(lengths)
    while position < size:
        starts.append(position)
        position += lengths[position]
    return np.array(starts)


def gather(values: np.ndarray, starts: Ints, sizes: Ints) -> Ragged:
    return Ragged.from_sizes(values[ranges(starts, sizes)], sizes)


def columns(rows: Ragged, start: int, count: int, what: str) -> np.ndarray:
    """The values from `start` on in each row, as a table of `count` columns."""
    if (rows.sizes < start + count).any():
        raise truncated(f"row {rows.sizes.argmin() + 1} of {what}")
    return rows.values[rows.offsets[:-1, None] + np.arange(start, start + count)]


def column(rows: Ragged, index: int, what: str) -> Ints:
    return whole(columns(rows, index, 1, what)[:, 0], what)


def part_rows(rows: Ragged, starts: Ints | int, sizes: Ints | None, what: str) -> Ragged:
    """From each row, `sizes` integers from `starts` on, or else all the rest."""
    sizes = rows.sizes - starts if sizes is None else sizes
    if (short := (sizes < 0) | (starts + sizes > rows.sizes)).any():
        raise truncated(f"row {short.argmax() + 1} of {what}")
    found = gather(rows.values, rows.offsets[:-1] + starts, sizes)
    return Ragged(whole(found.values, what), found.offsets)


def rows_between(values: Ints, offsets: Ints, what: str) -> Ragged:
    """Rows by offsets from a file, which must start at 0 and end with the values."""
    if offsets[:1].tolist() != [0] or (np.diff(offsets) < 0).any() or offsets[-1] != len(values):
        raise damaged(f"the offsets of {what} do not fit their {len(values)} entries")
    return Ragged(values, offsets)


def counted_rows(values: Ints, n: int | None, what: str) -> Ragged:
    """The n rows "m v1 ... vm" that `values` consists of."""
    starts, end = record_starts(len(values), lambda at: values[at] + 1, what, n)
    if end < len(values):
        raise surplus(what)
    return gather(values, starts + 1, values[starts])


def with_counts(rows: Ragged) -> Ragged:
    """Each row as "m v1 ... vm"."""
    values = np.insert(rows.values.astype(np.int64), rows.offsets[:-1], rows.sizes)
    return Ragged.from_sizes(values, rows.sizes + 1)


class Numbering:
    """The numbers may be sparse and in any order. `noun` is what they number."""

    def __init__(self, numbers: Ints, noun: str) -> None:
        self.noun = noun
        self.order = np.argsort(numbers, kind="stable")
        self.numbers = numbers[self.order]
        steps = np.diff(self.numbers)
        if not steps.all():
            raise damaged(f"{noun} {self.numbers[steps.argmin()]} is defined twice")
        self.consecutive = bool((steps == 1).all())

    def find(self, wanted: Ints) -> Ints:
        """Where each stands in the file, or -1."""
        if len(self.numbers) == 0:
            return np.full(wanted.shape, -1)
        first = self.numbers[0]
        ranks = wanted - first if self.consecutive else np.searchsorted(self.numbers, wanted)
        found = self.numbers.take(ranks, mode="clip") == wanted
        return np.where(found, self.order.take(ranks, mode="clip"), -1)

    def of_cells(self, table: Ints, labels: Ints) -> Ints:
        """The same for the rows of the cells with these labels, where each must be found."""
        found = self.find(table)
        if (found < 0).any():
            row, column = np.argwhere(found < 0)[0]
            raise MeshError(
                f"cell {labels[row]} (as the file numbers it) lists {self.noun} "
                f"{table[row, column]}, which is out of range: the file does not define it. "
                "Export the mesh again."
            )
        return found
