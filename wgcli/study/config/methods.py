"""The section `method`: one mapping or a list of them, each of which is a sweep."""

import math
import re
from collections.abc import Mapping
from dataclasses import replace
from itertools import product
from typing import Any

from wgcli.core import Equation
from wgcli.equations.catalogue import equation_named
from wgcli.findings import Finding
from wgcli.formulas.vocabulary import NAME
from wgcli.method import GEOMETRIES, LOADS, Method
from wgcli.schemes.catalogue import SCHEMES
from wgcli.study.config.document import Document, Key, one_or_list
from wgcli.study.config.sequences import MOST_RUNS
from wgcli.support.separators import doubtful_comma
from wgcli.support.text import plain_dashes

METHOD_KEYS = (
    "k",
    "q",
    "r",
    "scheme",
    "stabilization",
    "quadrature",
    "geometry",
    "name",
    "load",
    "pressure_degree",
)
_DEFAULTS = Method().describe() | {"q": "k"}
_NOT_SWEPT = {"quadrature": "one degree", "geometry": "curved or flat"}
_TRIAL_DIAMETER = 0.0123  # A stabilization is tried on a cell so wide, before any mesh is made.

Options = dict[str, list[Any]]  # It has the values that each key of an entry takes.


def entry_keys(document: Document) -> list[Key]:
    """Where the mappings of the section stand."""
    section = document.get("method")
    if not isinstance(section, list):
        return [("method",)]
    if not section:
        raise document.error(("method",), "the list is empty. Give at least one method.")
    return [("method", index) for index in range(len(section))]


def equation_of(document: Document) -> Equation:
    problem = document.get("problem")
    with document.blaming("problem"):
        return equation_named(problem.get("equation") if isinstance(problem, dict) else None)


def read_methods(document: Document) -> tuple[dict[Method, Key], Any]:
    """Each distinct method with the key of its entry, and the section with its defaults."""
    methods: dict[Method, Key] = {}
    entries, count = [], 0
    for key in entry_keys(document):
        options = _read_options(document, key)
        count += math.prod(map(len, options.values()))
        if count > MOST_RUNS:
            raise document.error(("method",), f"more than {MOST_RUNS} runs. Shorten the lists.")
        for each in product(*options.values()):
            values = _applicable(dict(zip(options, each, strict=True)), options["scheme"])
            methods.setdefault(_method(document, key, values), key)
        entries.append({name: one_or_list(values) for name, values in options.items()})
    _check_told_apart(document, methods)
    return methods, entries if isinstance(document.get("method"), list) else entries[0]


def _read_options(document: Document, key: Key) -> Options:
    options: Options = {}
    for name, default in (_DEFAULTS | {"k": equation_of(document).default_k}).items():
        listed = document.listed((*key, name), [default])
        options[name] = list(dict.fromkeys(_value(document, (*key, name), v) for v in listed))
    for name, wanted in _NOT_SWEPT.items():
        if len(options[name]) > 1:
            raise document.error((*key, name), f"give {wanted}; it cannot be swept.")
    if (weight := document.get(*key, "stabilization")) is not None:
        if isinstance(weight, str) and (ambiguity := doubtful_comma(weight)):
            raise document.error((*key, "stabilization"), ambiguity)
        weights = document.listed((*key, "stabilization"))
        if not all(isinstance(each, int | float | str) for each in weights):
            raise document.error((*key, "stabilization"), "give a formula, such as 10/h.")
        options["stabilization"] = list(dict.fromkeys(weights))
    for name in ("load", "pressure_degree"):
        if document.get(*key, name) is not None:
            listed = document.listed((*key, name))
            options[name] = list(dict.fromkeys(_value(document, (*key, name), v) for v in listed))
    if (name := document.get(*key, "name")) is not None:
        if isinstance(name, list | dict):
            message = "give one text. Put it in quotes if it has a comma, a colon or brackets."
            raise document.error((*key, "name"), message)
        options["name"] = [str(name)]
    return options


def _value(document: Document, key: Key, value: Any) -> Any:
    name = key[-1]
    if name == "scheme":
        remedy = " For a scheme of your own, pass its file with --plugin."
        return document.choice(key, value, tuple(SCHEMES), remedy)
    if name == "geometry":
        return document.choice(key, value, GEOMETRIES)
    if name == "load":
        return document.choice(key, value, LOADS)
    if name == "quadrature" and value is None:
        return None
    if name in ("q", "r", "pressure_degree") and isinstance(value, str) and not value.isdecimal():
        word = compact(document, key, value)
        if name == "r" and word.isalpha() and len(word) > 1:
            return document.choice(key, word, ["auto", "paper", "k+1", "k+2", "N+k-1"])
        return word
    return document.whole(key, value)


def compact(document: Document, key: Key, text: str) -> str:
    """A degree or an order with no spaces, and no capital but a lone N: "k+1" for "K + 1"."""
    if found := re.search(r"[0-9.]+\s+[0-9.]+", text):
        message = f"the space in {found[0]} parts two numbers. Remove it, or put a comma or a sign."
        raise document.error(key, message)
    lower = NAME.sub(lambda name: name[0] if name[0] == "N" else name[0].lower(), text)
    return plain_dashes(lower).replace(" ", "")


def _applicable(values: dict[str, Any], schemes: list[str]) -> dict[str, Any]:
    """In a sweep of schemes, r and the stabilization are for those schemes that take them."""
    schemes_taking = {
        "r": [name for name in schemes if not SCHEMES[name].defines("r")],
        "stabilization": [name for name in schemes if SCHEMES[name].stabilization],
    }
    applicable = dict(values)
    for key, names in schemes_taking.items():
        # If no scheme of the sweep takes the key, it stays, and the method refuses it.
        if names and values["scheme"] not in names:
            applicable.pop(key, None)
    return applicable


def _method(document: Document, key: Key, values: dict[str, Any]) -> Method:
    """The method. Its values are added one by one, so that a refusal names the right line."""
    given = {}
    for name, value in values.items():
        given[name] = value
        with document.blaming(*key, name):
            method = Method(**given)
    return method


def _check_told_apart(document: Document, methods: Mapping[Method, Key]) -> None:
    """Refuse two methods whose runs would have one label, since tables show neither difference."""
    seen: set[Method] = set()
    for method, key in methods.items():
        if (label := replace(method, quadrature=None, geometry=GEOMETRIES[0])) in seen:
            raise document.error(
                key,
                "this method differs from an earlier one only in its quadrature or its geometry, "
                "which tables do not show. Give each a name of its own.",
            )
        seen.add(label)


def check_for_equation(
    document: Document, methods: Mapping[Method, Key], equation: Equation, dim: int
) -> None:
    """Refuse a method that does not suit the equation."""
    for method, entry in methods.items():
        with document.blaming(*entry):
            equation.check_method(method, dim)


def check_stabilizations(
    document: Document, methods: Mapping[Method, Key], parameters: Mapping[str, Any]
) -> list[Finding]:
    """Refuse a stabilization that cannot be read, and warn if its h is no diameter."""
    warnings = []
    for method, entry in methods.items():
        if method.stabilization is None:
            continue
        key = (*entry, "stabilization")
        with document.blaming(*key):
            method.stabilizer_weights([_TRIAL_DIAMETER], parameters)
        if "h" in parameters and "h" in NAME.findall(method.stabilization):
            statement = "h is the problem's parameter here, and not the cell's diameter."
            remedy = "For the diameter, write h_T."
            warnings.append(Finding("hidden-diameter", document.place(key), statement, remedy))
    return warnings
