"""Names for the array types, and rows of unequal length held in two flat arrays."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, fields
from itertools import chain
from typing import Self

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating]
Ints = NDArray[np.integer]
Bools = NDArray[np.bool_]


def offsets_of(sizes: Ints) -> Ints:
    """The start of each row of these sizes, and last the end of the final one."""
    offsets = np.zeros(len(sizes) + 1, dtype=np.int64)
    np.cumsum(sizes, out=offsets[1:])
    return offsets


def ranges(starts: Ints, sizes: Ints) -> Ints:
    """The ranges starts[i], ..., starts[i] + sizes[i] - 1, one after another."""
    offsets = offsets_of(sizes)
    return np.repeat(starts - offsets[:-1], sizes) + np.arange(offsets[-1])


def matches(keys: Ints, ascending: Ints) -> tuple[Ints, Ints]:
    """All pairs of places, in some keys and in an ascending array, that have the same value."""
    first, last = ascending.searchsorted(keys), ascending.searchsorted(keys, "right")
    return np.arange(len(keys)).repeat(last - first), ranges(first, last - first)


def largest(values: Floats) -> float:
    """The greatest size of a finite value, or 0 if there is none."""
    return float(np.abs(values[np.isfinite(values)]).max(initial=0))


def put_rows(target: Floats, rows: Ints, values: Floats) -> None:
    """`target[rows] = values` for a contiguous target; several times quicker on short rows."""
    row = np.dtype((np.void, target[:1].nbytes))
    if target.size:
        source = np.ascontiguousarray(values, dtype=target.dtype).reshape(-1).view(row)
        target.reshape(-1).view(row)[rows.reshape(-1)] = source


def equal_groups(keys: Ints) -> list[Ints]:
    """The positions of each distinct key, in ascending order of key and of position."""
    if len(keys) == 0:
        return []
    if keys.min() == keys.max():
        return [np.arange(len(keys))]
    order = np.argsort(keys, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(keys[order])) + 1)


@dataclass(frozen=True, eq=False)
class Table:
    """Arrays, or further tables, with one row for each item."""

    def take(self, rows: Ints | Bools | slice) -> Self:
        columns = (getattr(self, field.name) for field in fields(self))
        return type(self)(*(c.take(rows) if isinstance(c, Table) else c[rows] for c in columns))

    @classmethod
    def concatenate(cls, parts: list[Self]) -> Self:
        columns = ([getattr(part, field.name) for part in parts] for field in fields(cls))
        return cls(*((c[0] if isinstance(c[0], Table) else np).concatenate(c) for c in columns))


@dataclass(frozen=True, eq=False)
class Ragged:
    """Rows of integers: row i is `values[offsets[i]:offsets[i + 1]]`."""

    values: Ints
    offsets: Ints

    @classmethod
    def from_sizes(cls, values: Ints, sizes: Ints) -> Ragged:
        return cls(values, offsets_of(sizes))

    @classmethod
    def from_table(cls, table: Ints) -> Ragged:
        """The rows of a 2D array."""
        return cls(table.reshape(-1), np.arange(len(table) + 1) * table.shape[1])

    @classmethod
    def from_rows(cls, rows: Sequence[Sequence[int]]) -> Ragged:
        sizes = np.fromiter(map(len, rows), np.int64, len(rows))
        return cls.from_sizes(np.fromiter(chain.from_iterable(rows), np.int64), sizes)

    @classmethod
    def concatenate(cls, parts: Iterable[Ragged]) -> Ragged:
        parts = [*parts] or [cls.from_rows([])]
        values = np.concatenate([part.values for part in parts])
        return cls.from_sizes(values, np.concatenate([part.sizes for part in parts]))

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def __getitem__(self, row: int) -> Ints:
        return self.values[self.offsets[row] : self.offsets[row + 1]]

    @property
    def sizes(self) -> Ints:
        return np.diff(self.offsets)

    @property
    def owners(self) -> Ints:
        """The row that each value is in."""
        return np.repeat(np.arange(len(self)), self.sizes)

    def sizes_of(self, rows: Ints) -> Ints:
        return self.offsets[rows + 1] - self.offsets[rows]

    def positions(self, rows: Ints) -> Ints:
        """Where the values of these rows lie in `values`, row after row."""
        return ranges(self.offsets[rows], self.sizes_of(rows))

    def take(self, rows: Ints) -> Ragged:
        return Ragged.from_sizes(self.values[self.positions(rows)], self.sizes_of(rows))

    def table(self, rows: Ints) -> Ints:
        """These rows as a 2D array, the shorter ones padded with their last value."""
        sizes = self.sizes_of(rows)
        columns = np.minimum(np.arange(sizes.max(initial=0)), sizes[:, None] - 1)
        return self.values[self.offsets[rows, None] + columns]

    def by_size(self) -> Iterator[tuple[Ints, Ints]]:
        """For each row length: the numbers of those rows, and the rows as a 2D array."""
        for rows in equal_groups(self.sizes):
            yield rows, self.table(rows)

    def tolist(self) -> list[list[int]]:
        values, offsets = self.values.tolist(), self.offsets.tolist()
        return [values[offsets[i] : offsets[i + 1]] for i in range(len(self))]
