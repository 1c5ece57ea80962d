"""A table as rows of text, whatever the format, and how it is folded to a width."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from itertools import groupby

MISSING = "-"
MARK = "?"  # This follows a figure that is in doubt.

Row = list[str]


class Role(Enum):
    KEY = auto()  # It tells which row it is, so each part of a folded table has it.
    DETAIL = auto()  # It describes the mesh or the method.
    FIGURE = auto()
    RATE = auto()  # It belongs to the figure before it, and is never parted from that.


@dataclass(frozen=True)
class Column:
    title: str
    numeric: bool = True  # If not, it may hold a user's text, and is aligned left.
    width: int = 0  # This is enough for rows still to come, so that each can be printed at once.
    role: Role = Role.FIGURE
    over: str = ""  # It shares this heading with its neighbours.
    spare: int = 0  # Unless this is 0, it is left out where room is short, the highest first.

    def is_marked(self, text: str) -> bool:
        return self.numeric and text.endswith(MARK)


@dataclass(frozen=True)
class Band:
    """Rows between two rules."""

    rows: list[Row]
    footer: list[Row] = field(default_factory=list)  # Each of these rows begins with its label.


@dataclass(frozen=True)
class Table:
    title: str
    columns: list[Column]
    bands: list[Band]
    remarks: list[str] = field(default_factory=list)  # These sentences belong to the figures.
    complete: bool = True  # It is False while more rows may come.
    folds: bool = True  # If not, plain text has each row on one line, however long.

    @property
    def rows(self) -> list[Row]:
        return [row for band in self.bands for row in band.rows]

    @property
    def footers(self) -> list[Row]:
        """The footers without their labels, which widen no column."""
        return [["", *row[1:]] for band in self.bands for row in band.footer]

    def part(self, places: Sequence[int]) -> "Table":
        """The table with only these columns, and without the footers that then have no figure."""

        def cut(rows: list[Row]) -> list[Row]:
            return [[row[place] for place in places] for row in rows]

        bands = [
            Band(cut(band.rows), [row for row in cut(band.footer) if any(row[1:])])
            for band in self.bands
        ]
        return replace(self, columns=[self.columns[place] for place in places], bands=bands)


def spans(columns: Sequence[Column]) -> list[tuple[str, int]]:
    """Each heading, empty or not, with the number of columns below it."""
    return [(over, len(list(group))) for over, group in groupby(c.over for c in columns)]


def label_span(footer: Row) -> int:
    """How many columns a footer's label may take: all before the first figure of any kind."""
    return next((i for i in range(1, len(footer)) if footer[i] or i == len(footer) - 1), 1)


def folded(columns: Sequence[Column], fits: Callable[[list[int]], bool]) -> list[list[int]]:
    """The columns of each part: as few parts as fit, and then as many spare columns as fit."""
    kept = [place for place, column in enumerate(columns) if not column.spare]
    best = _parts(columns, kept, fits)
    for _, place in sorted((c.spare, place) for place, c in enumerate(columns) if c.spare):
        parts = _parts(columns, sorted([*kept, place]), fits)
        if len(parts) <= len(best) and all(map(fits, parts)):
            kept, best = [*kept, place], parts
    return best


def _parts(
    columns: Sequence[Column], kept: list[int], fits: Callable[[list[int]], bool]
) -> list[list[int]]:
    keys = [place for place in kept if columns[place].role is Role.KEY]

    def units() -> Iterator[list[int]]:
        """Columns that stay together: those of a heading if they fit, or a figure and its rate."""
        others = (place for place in kept if place not in keys)
        for heading, group in groupby(others, lambda place: columns[place].over):
            own = list(group)
            if heading and fits(sorted(keys + own)):
                yield own
            else:
                starts = [i for i, p in enumerate(own) if columns[p].role is not Role.RATE]
                yield from (own[i:j] for i, j in zip(starts, [*starts[1:], None], strict=True))

    parts: list[list[int]] = [[]]
    for unit in units():
        has_figure = any(columns[place].role is Role.FIGURE for place in parts[-1])
        if has_figure and not fits(sorted(keys + parts[-1] + unit)):
            parts.append([])
        parts[-1] += unit
    return [sorted(keys + part) for part in parts]
