"""Tags: the numbers by which a file puts its elements into regions and groups."""

import re
from collections.abc import Iterable

import numpy as np

from wgcli.numerics.arrays import Ints, equal_groups

# Cell data with these names hold material or boundary tags. The surest name comes first.
TAG_NAMES = (
    r"gmsh.physical|physical.*",
    r"(.*[^a-z]|cell)?(material|region)s?.?(ids?|tags?|numbers?|index)?",
    r"(.*[^a-z]|cell)?(mat|attribute|(sub)?domain|zone|tag|marker|label|ref)s?.?(ids?|tags?)?",
    r"cellentityids|netgen.index|marker.cell.\dd|(element)?block.?ids?",
)
_MOST_TAGS = 10_000  # More distinct values are numbers of elements, and no regions.


def tag_array(names: Iterable[str]) -> str | None:
    """Which of a file's cell data most likely holds material or boundary tags."""
    names = list(names)
    for pattern in TAG_NAMES:
        for name in names:
            if re.fullmatch(pattern, name, re.IGNORECASE):
                return name
    return None


def tagged_sets(tags: np.ndarray, even_if_zero: bool = False) -> dict[str, Ints]:
    """The elements that carry each tag; nothing if these numbers are not tags, or all 0."""
    if tags.ndim != 1 or not (even_if_zero or tags.any()) or (tags % 1 != 0).any():
        return {}
    if len(np.unique(tags)) > _MOST_TAGS:
        return {}
    return {str(int(tags[members[0]])): members for members in equal_groups(tags)}
