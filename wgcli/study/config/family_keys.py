"""The keys of the `mesh` section that describe generated meshes."""

import re
from dataclasses import replace
from typing import Any

from wgcli.equations.problem import Problem
from wgcli.errors import ExpressionError, MeshError
from wgcli.formulas.constants import parse_number
from wgcli.formulas.vocabulary import NAME
from wgcli.mesh.families import FAMILIES, Family
from wgcli.mesh.families.domain import FORMS, NAMES, plain_domain
from wgcli.study.config import keys
from wgcli.study.config.curves import read_curves
from wgcli.study.config.document import Document, Key
from wgcli.study.sources import Generated

# In each dimension, these levels take about a second.
DEFAULT_LEVELS = {1: (8, 16, 32, 64), 2: (4, 8, 16, 32), 3: (2, 4, 8)}
DEFAULT_LEVELS_BEYOND = (2, 4)


def read_family(document: Document, name: Any, ignored: str = "", n: int | None = None) -> Family:
    """The named family, with the options of the `mesh` section but the ignored one.

    It has its breaks only if it is told the level n, on which they may depend.
    """
    name = keys.choice(document, ("mesh", "family"), name, list(FAMILIES))
    dim, domain = document.get("mesh", "dim"), document.get("mesh", "domain")
    options: dict[str, Any] = {"dim": 3 if name == "dented" else 2}
    if dim is not None:
        options = {"dim": keys.whole(document, ("mesh", "dim"), dim, 1)}
    elif isinstance(domain, list):
        options = {"dim": len(_domain(document, ("mesh", "domain"), domain))}
    with document.blaming("mesh", "family" if dim is None else "dim"):
        family = Family(name, **options)
    family = replace(family, curves=read_curves(document, family.dim))
    readers = {"domain": _domain, "perturb": keys.real, "grading": _number}
    # The options are added one by one, so that a refusal is blamed on the line that caused it.
    for option in ("domain", "perturb", "lloyd", "seed", "grading"):
        if (value := document.get("mesh", option)) is not None and option != ignored:
            options = {option: readers.get(option, keys.whole)(document, ("mesh", option), value)}
            with document.blaming("mesh", option):
                family = replace(family, **options)
    return family if n is None else _with_breaks(document, family, n)


def _number(document: Document, key: Key, value: Any, **level: int) -> float:
    """A number that may use the problem's parameters."""
    if isinstance(value, str):
        with document.blaming("problem"):
            parameters = Problem(parameters=document.get("problem", "parameters")).parameters or {}
        if level.keys() & parameters.keys() & set(NAME.findall(value)):
            raise document.error(key, "n is both the level and a parameter. Rename the parameter.")
        try:
            value = parse_number(value, {**level, **parameters})
        except ExpressionError as error:
            raise ExpressionError(document.locate(key, f"{_at(level)}{error}")) from None
    return keys.real(document, key, value)


def _at(level: dict[str, int]) -> str:
    return "".join(f"with {name} = {value}: " for name, value in level.items())


def _numbers(document: Document, key: Key, value: Any, **level: int) -> Any:
    """Nested lists with their entries evaluated. Their shape is for the family to judge."""
    if isinstance(value, str) and re.fullmatch(r"\([^(),]*,.*\)", value):
        raise document.error(key, f"found {value}. Write lists and points in square brackets.")
    if isinstance(value, list):
        return [_numbers(document, (*key, i), item, **level) for i, item in enumerate(value)]
    return None if value is None else _number(document, key, value, **level)


def _domain(document: Document, key: Key, value: Any) -> Any:
    if isinstance(value, dict):
        known = ("sector", "polygon", "holes")
        return {
            name.lower(): _numbers(document, (*key, name), part) if name.lower() in known else part
            for name, part in value.items()
        }
    if isinstance(value, str) and "," not in value and not value.lower().startswith(("sec", "pol")):
        return keys.choice(document, key, value, NAMES)
    axes = value if isinstance(value, list) else []
    if not axes or not all(isinstance(ends, list) and len(ends) == 2 for ends in axes):
        raise document.error(key, FORMS.replace("Give", "give", 1))
    return [[_number(document, key, end) for end in ends] for ends in axes]


def _with_breaks(document: Document, family: Family, n: int) -> Family:
    key = ("mesh", "breaks")
    if (breaks := document.get(*key)) is None:
        return family
    if isinstance(breaks, dict):
        breaks = {name: _numbers(document, (*key, name), e, n=n) for name, e in breaks.items()}
    if family.domain == "unit" and document.get("mesh", "domain") is not None:
        family = replace(family, domain=((0, 1),) * family.dim)  # A box keeps its ends.
    try:
        family = replace(family, breaks=breaks)
        family.check(n)
    except MeshError as error:
        level = "" if f"n = {n}" in str(error) else _at({"n": n})
        raise MeshError(document.locate(key, f"{level}{error}")) from None
    return family


def read_families(document: Document) -> tuple[list[tuple[Generated, ...]], dict[str, Any]]:
    """The levels of each family, and the section with its defaults filled in."""
    names = [str(name).lower() for name in keys.values(document, ("mesh", "family"))]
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
    levels = [keys.whole(document, key, n, 1) for n in keys.values(document, key, default)]
    runs = [tuple(Generated(_with_breaks(document, f, n), n) for n in levels) for f in families]
    domain, *others = dict.fromkeys(source.family.domain for source in runs[0])
    if others:
        message = "their ends change with n, and the domain with them. Give ends without n."
        raise document.error(("mesh", "breaks"), message)
    section = {
        "family": keys.one_or_list([family.name for family in families]),
        "dim": first.dim,
        "levels": levels,
        "domain": plain_domain(domain),
        "perturb": first.perturb,
        "lloyd": next((family.lloyd for family in families if family.lloyd is not None), None),
        "seed": first.seed,
        "grading": first.grading,
    }
    if breaks := document.get("mesh", "breaks"):
        section["breaks"] = breaks
    return runs, section
