"""The keys of the `mesh` section that describe generated meshes."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from wgcli.study.config import keys
from wgcli.study.config.document import Document, Key
from wgcli.study.config.sources import Generated

if TYPE_CHECKING:
    from wgcli.mesh.families import Family

# By dimension: levels that take about a second.
DEFAULT_LEVELS = {1: (8, 16, 32, 64), 2: (4, 8, 16, 32), 3: (2, 4, 8)}
DEFAULT_LEVELS_BEYOND = (2, 4)


def read_family(document: Document, name: Any, ignored: str = "") -> Family:
    """The named family, with the options of the `mesh` section but the ignored one."""
    from wgcli.mesh.families import FAMILIES, Family

    name = keys.choice(document, ("mesh", "family"), name, list(FAMILIES))
    dim, domain = document.get("mesh", "dim"), document.get("mesh", "domain")
    options: dict[str, Any] = {"dim": 3 if name == "dented" else 2}
    if dim is not None:
        options = {"dim": keys.whole(document, ("mesh", "dim"), dim, 1)}
    elif isinstance(domain, list):
        options = {"dim": len(_domain(document, ("mesh", "domain"), domain))}
    with document.blaming("mesh", "family" if dim is None else "dim"):
        family = Family(name, **options)
    readers = {"domain": _domain, "perturb": keys.real, "grading": keys.real}
    # One option at a time, so that a refusal is blamed on the line that caused it.
    for option in ("domain", "perturb", "lloyd", "seed", "grading"):
        if (value := document.get("mesh", option)) is not None and option != ignored:
            options[option] = readers.get(option, keys.whole)(document, ("mesh", option), value)
            with document.blaming("mesh", option):
                family = Family(name, **options)
    return family


def _domain(document: Document, key: Key, value: Any) -> Any:
    if isinstance(value, str) and "," not in value:
        return keys.choice(document, key, value, ["unit", "l-shape"])
    axes = value if isinstance(value, list) else []
    if not axes or not all(isinstance(ends, list) and len(ends) == 2 for ends in axes):
        example = "[[0, 2], [-1, 1]]"
        raise document.error(key, f"give unit, l-shape, or the ends of each axis, as {example}.")
    return tuple(tuple(keys.real(document, key, end) for end in ends) for ends in axes)


def read_families(document: Document) -> tuple[list[tuple[Generated, ...]], dict[str, Any]]:
    """The levels of each family, and the section with its defaults filled in."""
    names = [str(name).lower() for _, name in keys.items(document, ("mesh", "family"))]
    # In a sweep, `lloyd` is meant for the one family that takes it.
    families = [
        read_family(document, name, "lloyd" if "voronoi" in names and name != "voronoi" else "")
        for name in dict.fromkeys(names)
    ]
    families = list(dict.fromkeys(families))
    first, key = families[0], ("mesh", "levels")
    if any(family.dim != first.dim for family in families):
        raise document.error(("mesh", "family"), "these differ in dimension. Set mesh.dim.")
    default = DEFAULT_LEVELS.get(first.dim, DEFAULT_LEVELS_BEYOND)
    levels = [keys.whole(document, key, n, 1) for _, n in keys.items(document, key, default)]
    section = {
        "family": keys.one_or_list([family.name for family in families]),
        "dim": first.dim,
        "levels": levels,
        "domain": first.domain if isinstance(first.domain, str) else [*map(list, first.domain)],
        "perturb": first.perturb,
        "lloyd": next((family.lloyd for family in families if family.lloyd is not None), None),
        "seed": first.seed,
        "grading": first.grading,
    }
    return [tuple(Generated(family, n) for n in levels) for family in families], section
