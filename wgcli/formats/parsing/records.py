"""Checked access to the numbers of a file: indices, rows, records, and tags of sets."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import product

import numpy as np

from wgcli.formats.parsing.refusals import bad_index, damaged, quoted, surplus, truncated
from wgcli.mesh.primitives.rows import join_indices
from wgcli.numerics.arrays import Ints, Ragged, equal_groups, ranges

_LARGEST_INTEGER = 2**53  # A double holds every whole number up to this.
_WINDOW = 1 << 16  # Values that are searched at once, to stay in the cache.

# Cell data with these names hold material or boundary tags. The surest name comes first.
TAG_NAMES = (
    r"gmsh.physical|physical.*",
    r"(.*[^a-z]|cell)?(material|region)s?.?(ids?|tags?|numbers?|index)?",
    r"(.*[^a-z]|cell)?(mat|attribute|(sub)?domain|zone|tag|marker|label|ref)s?.?(ids?|tags?)?",
    r"cellentityids|netgen.index|marker.cell.\dd|(element)?block.?ids?",
)
_MOST_TAGS = 10_000  # More distinct values are numbers of elements, and no regions.


def as_ints(values: np.ndarray, what: str) -> Ints:
    """Numbers of any type as integers, small enough for sums of a few not to overflow."""
    if values.dtype.kind == "f" or values.dtype.itemsize == 8:
        fit = (values < _LARGEST_INTEGER) & (values > -_LARGEST_INTEGER)
        if values.dtype.kind == "f":
            fit &= values == np.rint(values)
        if not fit.all():
            raise damaged(f"in {what}, {values[~fit][0]:g} is no valid count or index")
    return values.astype(np.int64, copy=False)


def parse_count(word: str) -> int:
    if not re.fullmatch(r"[0-9]{1,15}", word):
        raise damaged(f"{quoted(word)} stands where a count should")
    return int(word)


@dataclass(frozen=True, eq=False)
class Records(Ragged):
    """Rows of numbers from a file. A row that lacks what is asked of it is refused."""

    what: str  # The part of the file that the rows are from, for messages.

    def take(self, rows: Ints) -> "Records":
        taken = super().take(rows)
        return Records(taken.values, taken.offsets, self.what)

    def columns(self, start: int, count: int) -> np.ndarray:
        """The values from `start` on in each row, as a table of `count` columns."""
        if (self.sizes < start + count).any():
            raise truncated(f"row {self.sizes.argmin() + 1} of {self.what}")
        return self.values[self.offsets[:-1, None] + np.arange(start, start + count)]

    def int_columns(self, start: int, count: int) -> Ints:
        return as_ints(self.columns(start, count), self.what)

    def int_column(self, index: int) -> Ints:
        return self.int_columns(index, 1)[:, 0]

    def int_lists(self, starts: Ints | int, sizes: Ints | None = None) -> Ragged:
        """The `sizes` integers from `starts` on in each row, or else all the rest of it."""
        sizes = self.sizes - starts if sizes is None else sizes
        short = (sizes < 0) | (starts + sizes > self.sizes)
        if short.any():
            raise truncated(f"row {short.argmax() + 1} of {self.what}")
        found = gather(self.values, self.offsets[:-1] + starts, sizes)
        return Ragged(as_ints(found.values, self.what), found.offsets)


def record_starts(
    size: int,
    lengths_at: Callable[[Ints], Ints],
    what: str,
    n: int | None = None,
    more_may_follow: bool = False,
) -> Ints:
    """Where each of the records that fill `size` values starts. There are n, if that is given.

    `lengths_at(positions)` is the length that a record would have at each position; it is asked
    about any position below `size`. Runs of equal records are found at once, the rest by a walk.
    """
    found = []
    position, wanted = 0, size if n is None else n
    while position < size and wanted > 0:
        length = max(int(lengths_at(np.array([position]))[0]), 1)
        stop = min(size, position + length * _WINDOW // 8)
        starts: Ints = np.arange(position, stop, length)[:wanted]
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
    if position < size and not more_may_follow:
        raise surplus(what)
    return join_indices(found)


def _walk(lengths: list[int]) -> Ints:
    starts, position, size = [], 0, len(lengths)
    while position < size:
        starts.append(position)
        position += lengths[position]
    return np.array(starts)


def gather(values: np.ndarray, starts: Ints, sizes: Ints) -> Ragged:
    return Ragged.from_sizes(values[ranges(starts, sizes)], sizes)


def rows_between(values: Ints, offsets: Ints, what: str) -> Ragged:
    """Rows by offsets from a file, which must start at 0 and end with the values."""
    if offsets[:1].tolist() != [0] or (np.diff(offsets) < 0).any() or offsets[-1] != len(values):
        raise damaged(f"the offsets of {what} do not fit their {len(values)} entries")
    return Ragged(values, offsets)


def counted_rows(values: Ints, n: int | None, what: str) -> Ragged:
    """The n rows "m v1 ... vm" that `values` consists of."""
    starts = record_starts(len(values), lambda at: values[at] + 1, what, n)
    return gather(values, starts + 1, values[starts])


def with_counts(rows: Ragged) -> Ragged:
    """The rows, each with its count ahead: "m v1 ... vm"."""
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
        """Where each wanted number stands in the file, or -1."""
        if len(self.numbers) == 0:
            return np.full(wanted.shape, -1)
        first = self.numbers[0]
        ranks = wanted - first if self.consecutive else np.searchsorted(self.numbers, wanted)
        found = self.numbers.take(ranks, mode="clip") == wanted
        return np.where(found, self.order.take(ranks, mode="clip"), -1)

    def of_cells(self, table: Ints, labels: Ints, n_corners: int | None = None) -> Ints:
        """Where the numbers that these cells list stand in the file.

        Each must be found, but for those after the first `n_corners`, which are then −1.
        """
        found = self.find(table)
        if (missing := found[:, :n_corners] < 0).any():
            row, column = np.argwhere(missing)[0]
            reason = "the file does not define it. Export the mesh again."
            raise bad_index(labels[row], f"{self.noun} {table[row, column]}", reason)
        return found


def rows_ending_at(values: Ints, ends: Ints, what: str) -> Ragged:
    """The rows that end at these offsets from a file."""
    return rows_between(values, np.append(0, ends), what)


def tag_array(names: Iterable[str]) -> str | None:
    """Which of a file's cell data most likely holds material or boundary tags."""
    pairs = product(TAG_NAMES, names)
    return next((name for pattern, name in pairs if re.fullmatch(pattern, name, re.I)), None)


def tagged_sets(tags: np.ndarray, even_if_zero: bool = False) -> dict[str, Ints]:
    """The elements that carry each tag; nothing if these numbers are not tags, or all 0."""
    if tags.ndim != 1 or not (even_if_zero or tags.any()) or (tags % 1 != 0).any():
        return {}
    if len(np.unique(tags)) > _MOST_TAGS:
        return {}
    return {str(int(tags[members[0]])): members for members in equal_groups(tags)}
