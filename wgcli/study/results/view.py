"""How results are shown: the choices of the config, and the traits that set runs apart.

Neither changes a figure, so saved results can be shown in any way.
"""

import copy
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from typing import Any

from wgcli.errors import ConfigError
from wgcli.study.results import Level, Run
from wgcli.study.results.schema import is_adaptive, levels_of, parameter_label, parameter_text

SUFFIXES = {
    ".txt": "table", ".json": "json", ".jsonl": "jsonl", ".csv": "csv", ".md": "markdown",
    ".tex": "latex",
}  # fmt: skip
FORMATS = tuple(SUFFIXES.values())
ARRANGEMENTS = ("separate", "stacked", "wide")
# The last four are there anyway while a table has room for them.
COLUMNS = (
    "min", "max", "integral", "flux", "iterations", "seconds", "h", "cells", "unknowns", "r",
)  # fmt: skip


@dataclass(frozen=True)
class View:
    """The choices of what tables show. Each field is a key of the config."""

    table: str = ARRANGEMENTS[0]
    relative: bool = False
    columns: tuple[str, ...] = ()

    @classmethod
    def of(cls, results: Mapping[str, Any]) -> "View":
        """The view that the results of a study or of one solve were saved with."""
        config = results.get("config", {})
        return cls(
            config.get("table", cls.table),
            config.get("relative", cls.relative),
            tuple(config.get("columns", cls.columns)),
        )

    def describe(self) -> dict[str, Any]:
        return vars(self) | {"columns": list(self.columns)}


def viewed(results: Mapping[str, Any], view: View, name: str) -> Mapping[str, Any]:
    """Results of any kind, as if they had been computed for this view."""
    if view == View.of(results):
        return results
    changed: Any = copy.deepcopy(dict(results))
    changed["config"] = changed.get("config", {}) | view.describe()
    for level in [changed] if "errors" in changed else levels_of(changed):
        level.pop("relative_errors", None)
        if view.relative:
            if "u_norms" not in level:
                raise ConfigError(
                    f"{name} was saved without the norms of u, which relative errors need. "
                    "Compute it again; its 'config' is a config."
                )
            add_relative_errors(level)
    return changed


def add_relative_errors(level: Level) -> Level:
    """Add each error divided by the same norm of u, or None where that is zero or unknown."""
    sizes = level.get("u_norms", {})
    level["relative_errors"] = {n: _ratio(e, sizes.get(n)) for n, e in level["errors"].items()}
    return level


def _ratio(error: float | None, size: float | None) -> float | None:
    return error / size if error is not None and size and math.isfinite(error / size) else None


def shown_error(level: Level, norm: str, relative: bool) -> float | None:
    return level.get("relative_errors", {}).get(norm) if relative else level["errors"].get(norm)


class Sort(Enum):
    FAMILY = auto()
    PARAMETER = auto()
    METHOD = auto()


@dataclass(frozen=True)
class Trait:
    """Something in which runs may differ, with its value in each run."""

    name: str
    sort: Sort
    values: tuple[str, ...]

    @cached_property
    def varies(self) -> bool:
        return len(set(self.values)) > 1

    @cached_property
    def width(self) -> int:
        """The length of its longest value."""
        return max(map(len, self.values))

    @property
    def is_degree(self) -> bool:
        return self.name == "k"

    @property
    def needs_name(self) -> bool:
        """Whether a label must name it. A family and a scheme are known by their values alone."""
        return self.name not in ("mesh", "scheme")


def traits_of(runs: Sequence[Run]) -> list[Trait]:
    """The family, the swept parameters, and the method."""
    traits = [Trait("mesh", Sort.FAMILY, tuple(run["family"] for run in runs))]
    for name in runs[0].get("swept", {}):
        values = tuple(parameter_text(run["swept"][name]) for run in runs)
        traits.append(Trait(parameter_label(name), Sort.PARAMETER, values))
    for name in ("k", "q", "r", "scheme"):
        texts = _face_degrees(runs) if name == "q" else [str(run.get(name)) for run in runs]
        traits.append(Trait(name, Sort.METHOD, tuple(texts)))
    return traits


def _face_degrees(runs: Sequence[Run]) -> list[str]:
    """The q of each run, written as "k" or "k-1" if it follows k."""
    fixed = [str(run["q"]) for run in runs]
    following = ["k" if run["q"] == run["k"] else f"k{run['q'] - run['k']}" for run in runs]
    return following if len(set(following)) < len(set(fixed)) else fixed


def grouped(places: Iterable[int], traits: Sequence[Trait]) -> list[list[int]]:
    """The runs at these places, in groups that agree in the traits."""
    groups: dict[tuple[str, ...], list[int]] = {}
    for place in places:
        groups.setdefault(tuple(trait.values[place] for trait in traits), []).append(place)
    return list(groups.values())


def is_on_one_mesh(runs: Sequence[Run]) -> bool:
    """Whether the study is a sweep with one level to a run, and so with no rates."""
    return len(runs) > 1 and all(len(run["meshes"]) == 1 and not is_adaptive(run) for run in runs)


def degree_series(runs: Sequence[Run]) -> list[list[int]]:
    """The groups of a degree study's runs that differ only in k, by rising k. Others have none."""
    if not is_on_one_mesh(runs) or len({run["k"] for run in runs}) < 2:
        return []
    others = [trait for trait in traits_of(runs) if not trait.is_degree]
    return grouped(sorted(range(len(runs)), key=lambda place: runs[place]["k"]), others)
