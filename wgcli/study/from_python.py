"""A config that a caller gives as a dict, which may hold arrays, SymPy objects and callables."""

from collections.abc import Iterable, Mapping
from typing import Any

from wgcli.errors import ArgumentError, ConfigError
from wgcli.problem.formulas.formula import Key, is_sympy, name_key, stand_in
from wgcli.study.config import read_document
from wgcli.study.config.document import Document
from wgcli.support.files import PathLike

_NOT_SENT = "other processes may lack it, or what it refers to"
_OBSTACLES = {
    "resume": "a resume file cannot tell whether it has changed",
    "jobs": _NOT_SENT,
    "scheduler": _NOT_SENT,
}


def read_config(config: PathLike | Mapping[str, Any], overrides: Iterable[str]) -> Document:
    """Its values are those that a file could hold. A text stands in for each callable."""
    callables: dict[str, Any] = {}
    try:
        plain = _plain(config, (), callables)
    except (RecursionError, TypeError) as error:
        raise ConfigError(f"The config must hold plain values: {error}.") from None
    document = read_document(plain, overrides)
    document.callables = callables
    return document


def _plain(value: Any, key: Key, callables: dict[str, Any]) -> Any:
    if is_sympy(value):
        from wgcli.problem.sympy_text import plain_value

        return plain_value(value, key)
    if isinstance(value, Mapping):
        named = ((_plain(name, key, {}), item) for name, item in value.items())
        return {name: _plain(item, (*key, str(name)), callables) for name, item in named}
    if callable(value):
        if not name_key(key).lower().startswith("problem."):
            raise ConfigError(
                f"config, {name_key(key)}: only the problem's data can be callables. Give a "
                "number or text."
            )
        callables[text := f"{stand_in(value)} {len(callables)}"] = value  # names may repeat
        return text
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple):
        return [_plain(item, (*key, i), callables) for i, item in enumerate(value)]
    return value


def refuse_for_callables(**given: bool) -> None:
    """Of the arguments of `run_study`, those that were given and need the problem as text."""
    for name in filter(given.get, _OBSTACLES):
        raise ArgumentError(
            f"run_study: the argument {name} cannot be used with a callable in the problem, since "
            f"{_OBSTACLES[name]}. Leave {name} out, or give the data as text or in SymPy."
        )
