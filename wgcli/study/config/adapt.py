"""The key `mesh.adapt`: how much an adaptive run refines at each step, and when it ends."""

from dataclasses import dataclass
from math import comb
from typing import Any

from wgcli.method import Method
from wgcli.study.config import keys
from wgcli.study.config.document import Document
from wgcli.study.sources import Source

KEY = ("mesh", "adapt")
DEFAULT_FRACTION = 0.5  # The unknowns then grow by about half at each step, for k = 1.
MOST_STEPS = 1000  # The most singular problems take about a fifth of this.
_ENDS = "Give unknowns, tolerance or steps, as in 'adapt: {unknowns: 20000}'."


@dataclass(frozen=True)
class Adapt:
    """The limits of an adaptive run, which ends at the first that it reaches."""

    unknowns: int | None = None  # The first level with more is the last.
    tolerance: float | None = None  # The first level whose η is within it is the last.
    steps: int | None = None  # The mesh is refined at most so many times.
    fraction: float = DEFAULT_FRACTION  # The marked cells hold this share of η².

    def describe(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if value is not None}

    def size(self, first: Source, method: Method) -> tuple[float, float]:
        """The least number of cells of a last mesh with `unknowns`, and the faces of a cell."""
        cells, faces = first.size()
        each = faces / 2 * comb(method.q + first.dim - 1, method.q)
        return max(cells, min(self.unknowns or 0, 10**100) / each), faces


def read_adapt(document: Document) -> Adapt | None:
    if (section := document.get(*KEY)) is None:
        return None
    given: dict[str, Any] = {}
    for name, value in section.items():
        key = (*KEY, name)
        if value is None:
            continue
        if name in ("unknowns", "steps"):
            given[name] = keys.whole(document, key, value, 1)
            continue
        given[name] = keys.real(document, key, value)
        if given[name] <= 0 or (name == "fraction" and given[name] > 1):
            wanted = "a number above 0" if name == "tolerance" else "a share above 0, up to 1"
            raise document.error(key, f"found {value!r}. Give {wanted}.")
    if not given.keys() - {"fraction"}:
        raise document.error(KEY, f"nothing says when to stop. {_ENDS}")
    if given.get("steps", 0) > MOST_STEPS:
        raise document.error((*KEY, "steps"), f"the limit is {MOST_STEPS}. Give fewer.")
    return Adapt(**given)
