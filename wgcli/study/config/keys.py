"""The keys that a config may hold, and readers that check each kind of value."""

import math
import re
from collections.abc import Sequence
from typing import Any

from wgcli.equations.catalogue import problem_keys
from wgcli.formulas.constants import parse_number
from wgcli.formulas.formula import STAND_IN
from wgcli.method import NORMS
from wgcli.problem.definition import LISTS
from wgcli.study.config.document import Document, Key, key_name
from wgcli.support.text import plain_dashes, suggest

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
_TRUTH = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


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
            hint = _hint(name, known)
            raise document.error(
                (*key, name), f"unknown key '{name}'.{hint} The keys are {listed}."
            )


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


def values(document: Document, key: Key, default: Sequence[Any] = ()) -> list[Any]:
    """The values of a key that takes one or several."""
    value = document.get(*key)
    if value is None:
        return list(default)
    if value == []:
        raise document.error(key, "the list is empty. Give at least one value.")
    listed = value if isinstance(value, list) else [value]
    return [item for entry in listed for item in _separated(entry)]


def _separated(value: Any) -> list[Any]:
    """The parts of "4, 8, 16", of "4; 8; 16", and of "4 8 16" as MATLAB and shells write it."""
    if not isinstance(value, str):
        return [value]
    parts = [part.strip() for part in re.split("[,;]", value)]
    words = re.compile(r"\w[\w-]*(\s+(?!0\d)\w[\w-]*)+")  # It spares "k - 1" and "1 024".
    return [word for part in parts for word in (part.split() if words.fullmatch(part) else [part])]


def whole(document: Document, key: Key, value: Any, least: int = 0) -> int:
    """A whole number from `least` up."""
    if isinstance(value, str) and value.isascii() and value.isdecimal() and len(value) < 30:
        value = int(value)
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, int) or value < least:
        # The ends and the step of a range mean something else in each language.
        is_range = re.search(r"[0-9]\s*(:|\.\.|-|–|to )|range|\^|\*", str(value))
        hint = " For several, list each one, as in [4, 8, 16]." if is_range else ""
        raise document.error(key, f"found {value!r}. Give a whole number from {least} up.{hint}")
    return value


def real(document: Document, key: Key, value: Any) -> float:
    """A finite number, which may be written as 4/3 or pi."""
    if isinstance(value, str):
        with document.blaming(*key):
            value = parse_number(value)
    if isinstance(value, bool) or not isinstance(value, int | float) or not math.isfinite(value):
        raise document.error(key, f"found {value!r}. Give one number.")
    return float(value)


def choice(document: Document, key: Key, value: Any, options: Sequence[str]) -> str:
    """One of the options, whatever its letter case, and with - and _ alike."""
    spellings = {option.replace("_", "-"): option for option in options}
    word = plain_dashes(str(value)).lower().replace("_", "-")
    if word not in spellings:
        hint = suggest(value, options)
        raise document.error(
            key, f"unknown value '{value}'.{hint} Choose from {', '.join(options)}."
        )
    return spellings[word]


def setting(document: Document, name: str, options: Sequence[str]) -> str:
    """A top-level choice, whose default is the first option."""
    value = document.get(name)
    return options[0] if value is None else choice(document, (name,), value, options)


def truth(document: Document, key: Key, default: bool) -> bool:
    value = document.get(*key)
    if value is not None and str(value).lower() not in _TRUTH:
        raise document.error(key, f"found {value!r}. Give true or false.")
    return default if value is None else _TRUTH[str(value).lower()]


def one_or_list(given: Sequence[Any]) -> Any:
    """Values as a config writes them: a list only if there are several."""
    distinct = list(dict.fromkeys(given))
    return distinct[0] if len(distinct) == 1 else distinct
