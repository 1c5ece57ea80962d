"""How results are shown. It changes no figure, so saved results can be shown in any way."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

ARRANGEMENTS = ("separate", "stacked", "wide")
# The last four are there anyway while a table has room for them.
COLUMNS = (
    "min", "max", "integral", "flux", "iterations", "seconds", "h", "cells", "unknowns", "r",
)  # fmt: skip


@dataclass(frozen=True)
class View:
    """Each field is a key of the config."""

    table: str = ARRANGEMENTS[0]
    relative: bool = False
    columns: tuple[str, ...] = ()

    @classmethod
    def of(cls, results: Mapping[str, Any]) -> "View":
        """That of a study or of one solve."""
        config = results.get("config", {})
        return cls(
            config.get("table", cls.table),
            config.get("relative", cls.relative),
            tuple(config.get("columns", cls.columns)),
        )

    def describe(self) -> dict[str, Any]:
        return vars(self) | {"columns": list(self.columns)}
