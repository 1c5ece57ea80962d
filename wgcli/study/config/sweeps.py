"""Lists in `problem.parameters`: the config once for each combination of their values."""

import json
import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import product

from wgcli.equations.problem import Problem
from wgcli.errors import ExpressionError, WgcliError
from wgcli.findings import Finding
from wgcli.formulas.constants import parse_number
from wgcli.formulas.vocabulary import NAME
from wgcli.study.config.document import Document
from wgcli.support.separators import doubtful_comma
from wgcli.support.text import suggest

KEY = ("problem", "parameters")
MOST_RUNS = 10_000  # A larger sweep is taken for a mistake.
MESH_KEYS = ("domain", "grading", "breaks", "curves")  # These may use parameters.

Values = dict[str, float | str]


@dataclass(frozen=True)
class Case:
    """The config with one value in the place of each list."""

    document: Document
    swept: Values  # These are those values, as they were written.

    @property
    def name(self) -> str:
        return ", ".join(f"{name} = {value}" for name, value in self.swept.items())

    @contextmanager
    def named(self) -> Iterator[None]:
        """Say with which values any failure within came about."""
        try:
            yield
        except WgcliError as error:
            if not self.swept:
                raise
            raise type(error)(f"{error} (This is with {self.name}.)") from None


def read_sweep(document: Document) -> dict[str, list[float | str]]:
    """The distinct values of each parameter that has a list."""
    given, sweep = document.get(*KEY), {}
    for name, values in given.items() if isinstance(given, dict) else ():
        if isinstance(values, str) and ", " in values and "(" not in values:
            advice = doubtful_comma(values) or f"a sweep needs brackets. Write [{values}]."
            raise document.error((*KEY, name), advice)
        if not isinstance(values, list):
            continue
        if not values:
            raise document.error((*KEY, name), "the list is empty. Give at least one value.")
        for index, value in enumerate(values):
            if isinstance(value, bool) or not isinstance(value, int | float | str):
                message = f"found {value!r}. A list is a sweep: give numbers or expressions."
                raise document.error((*KEY, name, index), message)
        sweep[name] = list(dict.fromkeys(values))
    if math.prod(map(len, sweep.values())) > MOST_RUNS:
        raise document.error(KEY, f"more than {MOST_RUNS} runs. Shorten the lists.")
    return sweep


def read_cases(document: Document) -> list[Case]:
    """The cases of the sweep, with the last parameter varying fastest. With no list, one case."""
    sweep = read_sweep(document)
    combinations = (dict(zip(sweep, each, strict=True)) for each in product(*sweep.values()))
    return [Case(document.with_parameters(swept), swept) for swept in combinations]


def evaluated(parameters: Mapping[str, float | str]) -> Values:
    """The parameters as numbers, but for those that depend on the coordinates."""
    values = dict(parameters)
    for name, value in parameters.items():
        with suppress(ExpressionError):
            values[name] = parse_number(value, parameters) if isinstance(value, str) else value
    return values


def check_use(case: Case, problem: Problem) -> list[Finding]:
    """Refuse an override of a parameter that nothing uses, and warn of a sweep over one.

    A misspelt name would define a new parameter, and leave the intended one as it was.
    """
    document, parameters = case.document, problem.parameters or {}
    texts = [problem.describe() | {"parameters": None}, list(parameters.values())]
    texts += [document.get("mesh", key) for key in MESH_KEYS]
    used = set(NAME.findall(json.dumps(texts, ensure_ascii=False)))
    warnings = []
    for name in (name for name in parameters if name not in used):
        message = f"no expression uses a parameter '{name}'"
        if document.is_new(key := (*KEY, name)):
            hint = suggest(name, [other for other in parameters if other != name])
            raise document.error(key, f"{message}.{hint}")
        if name in case.swept:
            statement = f"{message}, so its values give equal runs."
            warnings.append(Finding("unused-sweep", document.place(key), statement, subject=name))
    return warnings
