"""Errors divided by the same norm of u."""

import copy
import math
from collections.abc import Mapping
from typing import Any

from wgcli.errors import ConfigError
from wgcli.study.results.schema import Level, levels_of
from wgcli.study.results.view import View


def viewed(results: Mapping[str, Any], view: View, name: str) -> Mapping[str, Any]:
    """Results of any kind, as if they had been computed for this view."""
    if view == View.of(results):
        return results
    changed: Any = copy.deepcopy(dict(results))
    changed["config"] = changed.get("config", {}) | view.describe()
    for level in levels_of(changed) + [changed] * ("errors" in changed):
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
    """One is None where that norm of u is zero or unknown."""
    sizes = level.get("u_norms", {})
    level["relative_errors"] = {n: _ratio(e, sizes.get(n)) for n, e in level["errors"].items()}
    return level


def _ratio(error: float | None, size: float | None) -> float | None:
    return error / size if error is not None and size and math.isfinite(error / size) else None


def shown_error(level: Level, norm: str, relative: bool) -> float | None:
    return level.get("relative_errors", {}).get(norm) if relative else level["errors"].get(norm)
