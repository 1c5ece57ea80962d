"""How results are shown. It changes no figure, so saved results can be shown in any way."""

import copy
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from wgcli.errors import ConfigError
from wgcli.study.results.schema import Level, levels_of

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
