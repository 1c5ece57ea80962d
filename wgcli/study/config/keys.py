"""The keys that a config may hold, and what may be meant by one that it may not."""

import re
from collections.abc import Sequence
from typing import Any

from wgcli.equations.catalogue import problem_keys
from wgcli.formulas.formula import STAND_IN
from wgcli.method import NORMS
from wgcli.problem.definition import LISTS
from wgcli.study.config.document import Document, Key, key_name
from wgcli.support.text import suggest

SECTIONS = {
    "problem": problem_keys(),
    "mesh": (
        "family", "dim", "levels", "domain", "perturb", "lloyd", "seed", "grading", "breaks",
        "files", "file", "tags", "refine", "merge_points", "curves", "adapt",
    ),
    "method": ("k", "q", "r", "scheme", "quadrature"),
    "expect": (*NORMS, "tolerance"),
}  # fmt: skip
ADAPT_KEYS = ("unknowns", "tolerance", "steps", "fraction")
TOP_KEYS = (
    *SECTIONS, "norms", "rate_by", "solver", "start", "condition", "table", "relative", "columns",
)  # fmt: skip

# These words from the paper and from other codes are too far from ours for a spelling match.
_SYNONYMS = {
    **{"f": "source", "g": "dirichlet", "u": "exact", "n": "levels", "degree": "k"},
    **dict.fromkeys(("facets", "facet_tags", "markers", "meshtags"), "tags"),
    **dict.fromkeys(("advection", "velocity", "b", "beta", "wind"), "convection"),
    **dict.fromkeys(("interface", "jump", "jumps", "flux_jump"), "interfaces"),
    **{"sides": "between", "on": "between", "value": "jump", "flux": "flux_jump"},
}
_ADAPT_SYNONYMS = {"dofs": "unknowns", "tol": "tolerance", "levels": "steps", "theta": "fraction"}


def check_keys(document: Document) -> None:
    """Refuse any key that means nothing where it stands."""
    _check_mapping(document, (), TOP_KEYS)
    problem = document.get("problem")
    with document.blaming("problem"):
        allowed = problem_keys(problem.get("equation") if isinstance(problem, dict) else None)
    allowed += ("gradient",) if _holds_callable(problem) else ()
    for section, keys in (SECTIONS | {"problem": allowed}).items():
        _check_mapping(document, (section,), keys)
    _check_mapping(document, ("mesh", "adapt"), ADAPT_KEYS)
    for name, (keys, example) in LISTS.items():
        entries = document.get("problem", name)
        if entries is not None and not isinstance(entries, list):
            raise document.error(("problem", name), f"give a list, with lines like '- {example}'.")
        for index in range(len(entries or [])):
            _check_mapping(document, ("problem", name, index), keys)


def _holds_callable(value: Any) -> bool:
    """Whether a value holds a callable, or the text by which saved results name one."""
    if isinstance(value, dict):
        value = [*value, *value.values()]
    if isinstance(value, list):
        return any(map(_holds_callable, value))
    return callable(value) or str(value).startswith(STAND_IN)


def _check_mapping(document: Document, key: Key, known: Sequence[str]) -> None:
    mapping = document.get(*key)
    listed = ", ".join(known)
    if mapping is not None and not isinstance(mapping, dict):
        hint = " Put a space after the colon." if re.match(r"\w+:\S", str(mapping)) else ""
        message = f"found {mapping!r} where keys belong.{hint} The keys are {listed}."
        raise document.error(key, message)
    for name in mapping or {}:
        if name not in known:
            message = f"unknown key '{name}'.{_hint(name, known)} The keys are {listed}."
            raise document.error((*key, name), message)


def _hint(name: str, known: Sequence[str]) -> str:
    if name == "schema":
        return " If these are saved results, `wgcli report` shows them."
    if name.replace("-", "_") == "allow_outside":
        return " A config cannot allow that, since it may come with the mesh. Pass --allow-outside."
    if ":" in name:
        return " Put a space after the colon."
    if _SYNONYMS.get(name) in known:
        return f" Did you mean '{_SYNONYMS[name]}'?"
    if known == ADAPT_KEYS:
        return suggest(_ADAPT_SYNONYMS.get(name, name), known)
    if name in TOP_KEYS:
        return " It belongs at the top level, with no indentation."
    if name in ADAPT_KEYS and known == SECTIONS["mesh"]:
        return f" Did you mean 'adapt: {{{name}: ...}}'?"
    homes = [section for section, keys in SECTIONS.items() if name in keys]
    if homes:
        return f" Did you mean '{key_name((homes[0], name))}'? It belongs under '{homes[0]}'."
    return suggest(name, known)
