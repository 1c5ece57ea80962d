"""How results are shown. No choice here changes a figure, so saved results can take any."""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from wgcli.errors import ConfigError
from wgcli.study.results import Level, Run
from wgcli.study.results.schema import file_of, is_comparison, is_imported
from wgcli.study.results.traits import grouped, is_on_one_mesh, traits_of

SUFFIXES = {
    ".txt": "table", ".json": "json", ".jsonl": "jsonl", ".csv": "csv", ".md": "markdown",
    ".tex": "latex",
}  # fmt: skip
SERIES_SUFFIX = ".pvd"  # A solution in time is saved as a series under such a name.
FORMATS = tuple(SUFFIXES.values())
ARRANGEMENTS = ("separate", "stacked", "wide")
# From "h" on, they are there anyway while a table has room for them.
COLUMNS = (
    "min", "max", "integral", "flux", "iterations", "seconds", "h", "cells", "unknowns", "r",
    "steps", "dt", "newton",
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
    if view == View.of(results) and not is_comparison(results):
        return results
    changed: Any = copy.deepcopy(dict(results))
    changed["config"] = changed.get("config", {}) | view.describe()
    if "errors" in changed:
        _set_relative(changed, view.relative, name)
    for run in changed.get("runs", []):
        if is_imported(run):
            _check_imported(run, view.relative)
        else:
            for level in run["levels"]:
                _set_relative(level, view.relative, file_of(run) or name)
    return changed


def _set_relative(level: Level, relative: bool, name: str) -> None:
    level.pop("relative_errors", None)
    if relative:
        if "u_norms" not in level:
            raise ConfigError(
                f"{name} was saved without the norms of u, which relative errors need. "
                "Compute it again; its 'config' is a config."
            )
        add_relative_errors(level)


def _check_imported(run: Run, relative: bool) -> None:
    """Imported errors come without the norms of u, so neither kind follows from the other."""
    if all(shown_error(x, norm, relative) is None for x in run["levels"] for norm in x["errors"]):
        norm = next(iter(run["expected"]))
        if relative:
            remedy = f"Pass --absolute, or give it a column such as {norm}_relative."
        else:
            remedy = f"Pass --relative, or give it a column such as {norm}."
        kind = "relative" if relative else "absolute"
        raise ConfigError(f"{file_of(run)} has a run with no {kind} errors. {remedy}")


def add_relative_errors(level: Level) -> Level:
    """Add each error divided by the same norm of u, or None where that is zero or unknown."""
    sizes = level.get("u_norms", {})
    level["relative_errors"] = {n: _ratio(e, sizes.get(n)) for n, e in level["errors"].items()}
    return level


def _ratio(error: float | None, size: float | None) -> float | None:
    return error / size if error is not None and size and math.isfinite(error / size) else None


def shown_error(level: Level, norm: str, relative: bool) -> float | None:
    return level.get("relative_errors", {}).get(norm) if relative else level["errors"].get(norm)


def degree_series(runs: Sequence[Run]) -> list[list[int]]:
    """The groups of a degree study's runs that differ only in k, by rising k. Others have none."""
    if not is_on_one_mesh(runs) or any(run["k"] is None for run in runs):
        return []
    others = [trait for trait in traits_of(runs) if not trait.is_degree]
    groups = grouped(sorted(range(len(runs)), key=lambda place: runs[place]["k"]), others)
    return [group for group in groups if len(group) > 1]
