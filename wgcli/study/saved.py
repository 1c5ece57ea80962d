"""Reading saved results, checked against the shapes in `results`."""

import json
import math
from functools import cache
from types import UnionType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints, is_typeddict

from wgcli.errors import ConfigError
from wgcli.files import PathLike, read_bytes
from wgcli.study.document import Key, key_name
from wgcli.study.results import SCHEMA, Level, Results
from wgcli.text import decode

_hints = cache(get_type_hints)


def read_results(path: PathLike) -> Results | Level:
    """What `study` or `solve` saved as JSON, from a file or from "-"."""
    name = "stdin" if path == "-" else path
    remedy = "Save results with `wgcli study CONFIG -o results.json`."
    try:
        saved = json.loads(decode(read_bytes(path, ConfigError)))
    except (ValueError, RecursionError) as error:
        raise ConfigError(f"{name} is not results in JSON: {error}. {remedy}") from None
    schema = saved.get("schema") if isinstance(saved, dict) else None
    if schema is None:
        raise ConfigError(f"{name} holds no results: it has no 'schema'. {remedy}")
    if schema != SCHEMA:
        raise ConfigError(
            f"{name} has schema {schema}, and this version reads schema {SCHEMA}. Upgrade wgcli."
        )
    key = _mismatch(saved, Level if "errors" in saved else Results, ())
    if key is None:
        key = _inconsistency(saved)
    if key is not None:
        raise ConfigError(f"{name} is damaged: {key_name(key)} is missing or wrong. {remedy}")
    return saved


def is_level(value: Any) -> bool:
    return _mismatch(value, Level, ()) is None


def _inconsistency(saved: Any) -> Key | None:
    """The first level that lacks one of its run's norms, or a run with no meshes."""
    if saved.get("runs") == []:
        return ("runs",)
    for i, run in enumerate(saved.get("runs", [])):
        norms = saved["runs"][0]["expected"].keys()
        if not run["meshes"] or not norms == run["expected"].keys() == run["fitted"].keys():
            return ("runs", i)
        for j, level in enumerate(run["levels"]):
            complete = all(norms <= level[part].keys() for part in ("errors", "floors", "rates"))
            if not complete or min(level["h"], level["cells"], level["dim"]) <= 0:
                return ("runs", i, "levels", j)
    return None


def _mismatch(value: Any, shape: Any, key: Key) -> Key | None:
    """The first place where a value is not of its annotated type. Further keys are allowed."""
    origin, arguments = get_origin(shape), get_args(shape)
    if origin in (Union, UnionType):
        found = [_mismatch(value, option, key) for option in arguments]
        return None if None in found else found[0]
    if origin is Literal:
        return None if value in arguments else key
    if shape is float:
        return None if type(value) in (int, float) and math.isfinite(value) else key
    if shape is not Any and not isinstance(value, dict if is_typeddict(shape) else origin or shape):
        return key
    parts: list[tuple[str | int, Any, Any]] = []
    if is_typeddict(shape):
        if missing := sorted(shape.__required_keys__ - value.keys()):
            return (*key, missing[0])
        parts = [(name, value[name], hint) for name, hint in _hints(shape).items() if name in value]
    elif origin:
        pairs = value.items() if origin is dict else enumerate(value)
        parts = [(name, item, arguments[-1]) for name, item in pairs]
    return next(filter(None, (_mismatch(v, hint, (*key, name)) for name, v, hint in parts)), None)
