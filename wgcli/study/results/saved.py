"""Reading saved results, checked against the shapes in `schema`, and figures in CSV."""

import json
import math
import os
import re
from collections.abc import Mapping
from itertools import groupby
from typing import Any, Literal, NotRequired, TypedDict, cast

from wgcli.errors import ConfigError
from wgcli.formulas.formula import Key, name_key
from wgcli.study.results import Inspection, Level, Results, Run
from wgcli.study.results.imported import read_csv
from wgcli.study.results.rates import update_rates
from wgcli.study.results.schema import SCHEMA, RunHead, Source, is_comparison, new_results, new_run
from wgcli.study.results.verdict import judge
from wgcli.support.files import PathLike, read_bytes
from wgcli.support.text import decode

_REMEDY = "Save results with `wgcli study CONFIG -o results.json`."


class _Line(Level, RunHead):
    """A line of a study's JSON Lines."""

    expected: dict[str, float]
    meshes: list[str]


class _ImportedLevel(TypedDict):
    """A level of an imported run. It has a count only if its file gave it."""

    mesh: str
    n: int | None
    h: float
    dim: NotRequired[int]
    cells: NotRequired[int]
    unknowns: NotRequired[int]
    step: NotRequired[int]
    errors: dict[str, float | None]
    relative_errors: NotRequired[dict[str, float]]
    digits: dict[str, int]
    floors: dict[str, float]
    rates: dict[str, float | None]
    estimated: bool
    hashes: dict[str, str]
    repairs: list[str]
    warnings: list[str]


class _ImportedHead(TypedDict):
    """What an imported run and each of its JSON Lines have."""

    family: str | None
    k: int | None
    q: int | None
    r: str | None
    scheme: str | None
    name: NotRequired[str]
    source: Source
    expected: dict[str, None]
    meshes: list[str]


class _ImportedLine(_ImportedLevel, _ImportedHead):
    pass


class _ImportedRun(_ImportedHead):
    levels: list[_ImportedLevel]
    status: Literal["done", "interrupted"]
    estimated: bool
    fitted: dict[str, float | None]
    notes: list[str]
    warnings: list[str]
    failure: None


class _Judging(TypedDict):
    """What a study's config must hold for its lines to be rated and judged again."""

    rate_by: Literal["h", "cells", "unknowns", "dt"]
    expect: dict[str, float | str]


class _Time(TypedDict):
    end: float | str
    scheme: NotRequired[str | list[str]]
    steps: NotRequired[int | str | list[int | str]]


class _Showing(TypedDict, total=False):
    """What tables and plots read of a config."""

    rate_by: Literal["h", "cells", "unknowns", "dt"]
    table: Literal["separate", "stacked", "wide"]
    relative: bool
    columns: list[str]
    problem: dict[str, Any]
    time: _Time
    mesh: dict[str, Any]
    method: dict[str, Any] | list[dict[str, Any]]


def read_results(path: PathLike, label: str = "") -> Mapping[str, Any]:
    """What a command saved as JSON or JSON Lines, or the figures of a CSV file, also from "-".

    The runs of a CSV file go by the `label`, or else by the path.
    """
    name = "stdin" if path == "-" else str(path)
    text = decode(read_bytes(path, ConfigError))
    is_json = os.path.splitext(name)[1].lower() in (".json", ".jsonl")
    if not (is_json or text.lstrip().startswith("{")):
        return read_csv(text, name, label or name)
    records = _records(text, name)
    saved = records[0]
    _refuse_damage(name, damage(saved.get("config", {}), _Showing, ("config",)))
    if "expected" in saved:
        return _from_lines(records, name)
    if len(records) > 1:
        raise ConfigError(f"{name} holds {len(records)} separate results. Give one at a time.")
    if "errors" in saved or "stability" in saved:
        _refuse_damage(name, damage(saved, Level if "errors" in saved else Inspection))
        return saved
    _refuse_damage(name, _damage_of_each(saved.get("runs"), "runs", Run, _ImportedRun))
    _refuse_damage(name, damage(saved | {"runs": []}, Results) or _inconsistency(saved))
    return saved


def _damage_of_each(records: Any, name: str, own: Any, imported: Any) -> Key | None:
    """The first damage in a list of runs or of lines, each of which has one of two shapes."""
    if not isinstance(records, list):
        return (name,)
    for place, record in enumerate(records):
        shape = imported if isinstance(record, dict) and record.get("imported") else own
        if key := damage(record, shape, (name, place)):
            return key
        config = record.get("source", {}).get("config", {})
        if key := damage(config, _Showing, (name, place, "source", "config")):
            return key
    return None


def _records(text: str, name: str) -> list[dict[str, Any]]:
    """The JSON values that follow one another in the text, each of this version's schema."""
    records: list[dict[str, Any]] = []
    decoder, blank = json.JSONDecoder(), re.compile(r"\s*")
    position = len(text) - len(text.lstrip())
    try:
        while position < len(text) or not records:
            record, end = decoder.raw_decode(text, position)
            records.append(record)
            position = cast(re.Match[str], blank.match(text, end)).end()
    except (ValueError, RecursionError) as error:
        raise ConfigError(f"{name} is not results in JSON: {error}. {_REMEDY}") from None
    for record in records:
        schema = record.get("schema") if isinstance(record, dict) else None
        if schema is None:
            raise ConfigError(f"{name} holds no results: it has no 'schema'. {_REMEDY}")
        if schema != SCHEMA:
            raise ConfigError(
                f"{name} has schema {schema}, and this version reads schema {SCHEMA}. "
                "Upgrade wgcli."
            )
    return records


def _refuse_damage(name: str, key: Key | None) -> None:
    if key is not None:
        raise ConfigError(f"{name} is damaged: {name_key(key)} is missing or wrong. {_REMEDY}")


def _from_lines(lines: list[dict[str, Any]], name: str) -> Results:
    """The study that these levels belong to. A run that lacks a level counts as interrupted."""
    config, version = lines[0].get("config", {}), str(lines[0].get("version"))
    _refuse_damage(name, _damage_of_each(lines, "lines", _Line, _ImportedLine))
    if any(line.get("config") != config for line in lines):
        raise ConfigError(f"{name} holds the lines of several studies. Give one at a time.")
    runs = []
    for _, group in groupby(lines, lambda line: [line.get(key) for key in RunHead.__annotations__]):
        first, *_ = members = list(group)
        run = new_run(first["family"], first, members[-1]["meshes"], first["expected"])
        own = Level.__annotations__.keys() - {"schema", "version", "config"}
        run["levels"] = [cast(Level, {k: v for k, v in x.items() if k in own}) for x in members]
        run["estimated"] = first["estimated"]
        run["status"] = "done" if len(members) == len(run["meshes"]) else "interrupted"
        runs.append(run)
    _refuse_damage(name, _inconsistency({"runs": runs, "config": config}))
    results = new_results(version, config, runs)
    for run in runs:
        update_rates(run, config.get("rate_by", "h"))
    if not is_comparison(results):
        _refuse_damage(name, damage(config, _Judging, ("config",)))
        tolerance = config["expect"].get("tolerance")
        _refuse_damage(name, damage(tolerance, float, ("config", "expect", "tolerance")))
        results["verdict"] = judge(runs, config["rate_by"], tolerance)
    return results


def _inconsistency(saved: Any) -> Key | None:
    """The first level that lacks one of its run's norms or sizes, or a run with no meshes."""
    if not saved["runs"]:
        return ("runs",)
    first, rate_by = saved["runs"][0], saved["config"].get("rate_by", "h")
    for i, run in enumerate(saved["runs"]):
        # Only in a comparison do the runs differ in their norms and in what they sweep.
        like = run if "source" in first else first
        norms = like["expected"].keys()
        if not run["meshes"] or not norms == run["expected"].keys() == run["fitted"].keys():
            return ("runs", i)
        if ("source" in run) != ("source" in first):
            return ("runs", i, "source")
        if run.get("swept", {}).keys() != like.get("swept", {}).keys():
            return ("runs", i, "swept")
        for j, level in enumerate(run["levels"]):
            complete = all(norms <= level[part].keys() for part in ("errors", "floors", "rates"))
            complete &= ("step" in level) == ("step" in run["levels"][0])
            complete &= rate_by == "h" or {rate_by, "dim"} <= level.keys()
            if not complete or min(level.get(size, 1) for size in ("h", "cells", "dim")) <= 0:
                return ("runs", i, "levels", j)
    return None


def damage(value: Any, shape: Any, key: Key = ()) -> Key | None:
    """The first place where the value at a key is not of this type. Further keys are allowed."""
    import msgspec

    try:
        msgspec.convert(value, shape)
    except msgspec.ValidationError as error:
        # Such as "Object missing required field `h` - at `$.runs[0].levels[1]`".
        fault, _, place = str(error).rpartition(" - at `$")
        missing = re.findall(r"required field `(\w+)`", fault or place)
        steps = re.findall(r"\w+", place) if fault else []
        return (*key, *(int(step) if step.isdecimal() else step for step in steps), *missing)
    return _not_finite(value, key)


def _not_finite(value: Any, key: Key) -> Key | None:
    """The place of a NaN or an infinity, which Python's reader of JSON lets through."""
    pending = [(key, value)]
    while pending:
        key, value = pending.pop()
        if isinstance(value, float) and not math.isfinite(value):
            return key
        if isinstance(value, dict | list):
            parts = value.items() if isinstance(value, dict) else enumerate(value)
            pending += [((*key, name), part) for name, part in parts]
    return None
