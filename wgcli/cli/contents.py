"""Which levels a file of a study holds, so that two can be compared, whatever their format.

A level is known by its figures. Those are the same in every run of one study, and differ between
studies.
"""

import csv
import json
import re
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from wgcli.cli.kinds import FileKind
from wgcli.errors import WgcliError
from wgcli.study.results.schema import Level, has_ended
from wgcli.support.files import read_bytes

# Tables give h and the errors with a power of ten, in plain text or in LaTeX.
_SCIENTIFIC = rb"\b\d(?:\.\d+)?(?:e[-+]\d\d+\b|\{\\times\}10\^\{-?\d+\})"
# An integral has more decimals than a rate or a time. The one that follows a colon is extrapolated,
# and belongs to no level.
_INTEGRAL = rb"(?<!: )(?<!: -)-?\b\d+\.\d{5,}\b"
_FIGURE = _SCIENTIFIC + b"|" + _INTEGRAL
_PLOTTED = rb"wgcli plotted: ([^<()\0]*?);"  # This stands in a plot's metadata.


@dataclass(frozen=True)
class Contents:
    """The levels in a file. With none, the file is unknown and counts as more than any other."""

    levels: Counter[Hashable] = field(default_factory=Counter)
    size: int = 0  # It compares two files of one format that hold different studies.
    was_stopped: bool = False  # The file says that its study did not end, which only JSON can.

    def is_within(self, other: "Contents") -> bool:
        return bool(self.levels) and self.levels <= other.levels

    def is_no_larger_than(self, other: "Contents") -> bool:
        return bool(self.levels) and self.size <= other.size


def contents_of_file(path: str, kind: FileKind) -> Contents:
    with suppress(WgcliError, ValueError, LookupError, TypeError, csv.Error):
        if kind is not FileKind.MESH:
            return contents_of(read_bytes(path), kind)
        from wgcli.formats import read_mesh

        mesh = read_mesh(path)
        return Contents(Counter([_mesh_key(mesh.n_cells, mesh.h)]), mesh.n_cells)
    return Contents()


def contents_of_last_mesh(levels: list[Level]) -> Contents:
    """The contents of a run's last mesh, which stands for all that the run has gone through."""
    meshes = Counter(_mesh_key(level["cells"], level["h"]) for level in levels)
    return Contents(meshes, levels[-1]["cells"])


def contents_of(data: bytes, kind: FileKind) -> Contents:
    if kind is FileKind.PICTURE:
        return _of_figures(b"".join(re.findall(_PLOTTED, data)))
    if re.match(rb'\{"schema": 1, "family"', data):
        return _of_records(map(json.loads, data.splitlines()))
    if re.match(rb"\s*\{", data):
        study = json.loads(data)
        records = (run | level for run in study["runs"] for level in run["levels"])
        return _of_records(records, not has_ended(study))
    if data.startswith(b"family,"):
        return _of_records(csv.DictReader(data.decode().splitlines()))
    return _of_figures(data)


def _of_records(records: Iterable[Mapping[str, Any]], was_stopped: bool = False) -> Contents:
    levels = Counter(map(_level_key, records))
    return Contents(levels, levels.total(), was_stopped)


def _of_figures(text: bytes) -> Contents:
    figures: set[Hashable] = set(re.findall(_FIGURE, text))
    return Contents(Counter(figures), len(figures))


def _level_key(record: Mapping[str, Any]) -> Hashable:
    """The mesh, the method, and the solution in digits that round-off does not reach."""
    low, high, integral = (float(record[name]) for name in ("min", "max", "integral"))
    scale = max(-low, high) or 1.0
    solution = f"{scale:.6e}", *(round(value / scale, 6) for value in (low, high, integral))
    return *(str(record[name]) for name in ("mesh", "k", "q", "r", "scheme")), solution


def _mesh_key(cells: int, h: float) -> Hashable:
    return cells, f"{h:.6e}"
