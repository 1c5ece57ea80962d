"""A config that a caller gives as a dict, which may hold arrays, SymPy objects and callables."""

import json
import os
from collections.abc import Mapping
from typing import Any

from wgcli.errors import ConfigError
from wgcli.formulas.formula import Key, is_sympy, name_key, stand_in
from wgcli.study.config.document import Document


def document_of(config: Mapping[str, Any]) -> Document:
    """Its values are those that a file could hold. A text stands in for each callable."""
    callables: dict[str, Any] = {}
    try:
        text = json.dumps(_plain(config, (), callables), default=os.fspath, ensure_ascii=False)
    except (RecursionError, TypeError, ValueError) as error:
        raise ConfigError(f"The config must hold plain values: {error}.") from None
    document = Document(text)
    document.callables = callables
    return document


def _plain(value: Any, key: Key, callables: dict[str, Any]) -> Any:
    if is_sympy(value):
        from wgcli.formulas.sympy_text import plain_value

        return plain_value(value, key)
    if isinstance(value, Mapping):
        named = ((_plain(name, key, callables), item) for name, item in value.items())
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
