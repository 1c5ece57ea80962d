"""What the files of a comparison say of their runs: what they vary, share and differ in."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

from wgcli.errors import ConfigError
from wgcli.formulas.formula import STAND_IN
from wgcli.study.results import Results, Run
from wgcli.study.results.schema import (
    TIME_SCHEME,
    file_of,
    is_adaptive,
    is_imported,
    is_in_time,
    parameter_text,
    problem_of,
)

Config = Mapping[str, Any]

# These keys change the meshes in ways that tables do not show. Each has its default here.
PLAIN_MESH = {
    "perturb": 0, "lloyd": 0, "seed": 0, "grading": 1, "breaks": {}, "curves": [], "adapt": None,
}  # fmt: skip
_SIZES = {
    "h": "h",
    "cells": "the number of cells",
    "unknowns": "the number of unknowns",
    "dt": "the time step",
}


def config_of(run: Run, results: Results) -> Config:
    """The config that a run was computed from, which is empty for imported figures."""
    return run["source"].get("config", {}) if "source" in run else results["config"]


def configs_of(runs: Sequence[Run]) -> dict[str, Config]:
    """The config of each file of a comparison that has one."""
    sources = (run["source"] for run in runs if "source" in run)
    return {source["file"]: source["config"] for source in sources if "config" in source}


def versions_of(results: Results) -> list[str]:
    """The versions of wgcli that computed any of the runs."""
    sources = (run.get("source", results) for run in results["runs"])
    return list(dict.fromkeys(source["version"] for source in sources if "version" in source))


def written(value: Any) -> str:
    """A value of a config as YAML writes it on one line."""
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key}: {written(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(written, value))}]"
    return parameter_text(value)


def common_size(runs: Sequence[Run], asked: Collection[str]) -> str:
    """The one size that all rates refer to: a count that a file asks for and all have, or h."""

    def lacking(size: str) -> list[Run]:
        return [run for run in runs if any({size, "dim"} - x.keys() for x in run["levels"])]

    for size in ("dt", "unknowns", "cells"):
        if size in asked and not lacking(size):
            return size
    adaptive = [run for run in runs if is_adaptive(run)]
    if adaptive and lacking("unknowns"):
        raise ConfigError(
            f"{file_of(adaptive[0])} is adaptive, so rates refer to the unknowns and not to h. "
            f"Give {file_of(lacking('unknowns')[0])} the columns 'unknowns' and 'dim', with a "
            "figure on every row."
        )
    return "h"


def swept_values(runs: Sequence[Run]) -> dict[str, list[float | str | None]]:
    """The value in each run of all that is swept, within a file or from one file to the next."""
    names = dict.fromkeys(name for run in runs for name in run.get("swept", {}))
    given = [_parameters(config) for config in configs_of(runs).values()]
    for name in dict.fromkeys(name for own in given for name in own):
        if len({written(own.get(name)).replace(" ", "") for own in given}) > 1:
            names[name] = None
    if len({written(_time(config).get("scheme")) for config in configs_of(runs).values()}) > 1:
        names[TIME_SCHEME] = None
    return {name: [_swept_value(run, name) for run in runs] for name in names}


def _parameters(config: Config) -> Config:
    return config.get("problem", {}).get("parameters", {})


def _time(config: Config) -> Config:
    return config.get("time", {})


def _swept_value(run: Run, name: str) -> float | str | None:
    config = run["source"].get("config", {}) if "source" in run else {}
    in_mesh = config.get("mesh", {}).get(name.removeprefix("mesh."))
    in_mesh = _time(config).get("scheme") if name == TIME_SCHEME else in_mesh
    return run.get("swept", {}).get(name, _parameters(config).get(name, in_mesh))


def evaluated_values(runs: Sequence[Run]) -> dict[str, list[float | str | None]]:
    """The `swept_values`, with its number in the place of a parameter's formula."""
    return {
        name: [run.get("parameters", {}).get(name, x) for run, x in zip(runs, own, strict=True)]
        for name, own in swept_values(runs).items()
    }


def problem_differences(runs: Sequence[Run]) -> dict[str, dict[str, str]]:
    """The keys in which the files' problems differ as written, but for the values of parameters."""
    problems = {file: config.get("problem", {}) for file, config in configs_of(runs).items()}
    keys = dict.fromkeys(key for own in problems.values() for key in own if key != "parameters")
    found = {
        f"problem.{key}": {
            file: written(own.get(key, "not given")) for file, own in problems.items()
        }
        for key in keys
    }
    ends = {
        file: _time(config).get("end", "not given") for file, config in configs_of(runs).items()
    }
    found["time.end"] = {file: written(end) for file, end in ends.items()}
    found["the dimension"] = {
        file_of(run): str(x["dim"]) for run in runs for x in run["levels"][:1] if "dim" in x
    }
    return {
        key: own
        for key, own in found.items()
        if len({text.replace(" ", "").replace("**", "^") for text in own.values()}) > 1
    }


def differences(runs: Sequence[Run]) -> dict[str, dict[str, str]]:
    """What changes the figures and is in no label, with its value in each file, if they differ."""
    if len(configs := configs_of(runs)) < 2:
        return problem_differences(runs)
    found: dict[str, dict[str, str]] = {}
    for file, config in configs.items():
        own = [run for run in runs if file_of(run) == file]
        for key, value in _settings(config, own):
            found.setdefault(key, {})[file] = value
    parameters = {name for config in configs.values() for name in _parameters(config)}
    swept = {name.removeprefix("mesh.") for name in swept_values(runs).keys() - parameters}
    found = {
        key: own for key, own in found.items() if len({*own.values()}) > 1 and key not in swept
    }
    return problem_differences(runs) | found


def _settings(config: Config, runs: list[Run]) -> Iterator[tuple[str, str]]:
    mesh, method = config.get("mesh", {}), config.get("method", {})
    yield "domain", written(mesh.get("domain", "that of the mesh files"))
    for key, plain in (PLAIN_MESH | {"tags": [], "merge_points": True}).items():
        value = plain if mesh.get(key) is None else mesh[key]
        yield key, "none" if value in (None, [], {}) else written(value)
    if "steps" in _time(config) and not any(map(is_in_time, runs)):
        yield "time.steps", written(_time(config)["steps"])
    for key, default in (("geometry", "curved"), ("quadrature", "the default")):
        entries = method if isinstance(method, list) else [method]
        yield key, " and ".join(sorted({str(entry.get(key) or default) for entry in entries}))
    for level in (level for run in runs for level in run["levels"]):
        yield from ((f"the SHA-256 of {name}", sha[:8]) for name, sha in level["hashes"].items())
    if plugins := sorted({sha[:8] for run in runs for sha in run.get("plugins", {}).values()}):
        yield "the SHA-256 of their plug-ins", " and ".join(plugins)


def cautions(runs: Sequence[Run], results: Results) -> list[str]:
    """Sentences on how far these runs of a comparison can be compared."""
    rate_by, configs, found = results["config"].get("rate_by", "h"), configs_of(runs), []
    is_rated = any(len(run["meshes"]) > 1 for run in runs)
    if files := list(dict.fromkeys(file_of(run) for run in runs if is_imported(run))):
        rates = f", and their rates are computed against {_SIZES[rate_by]}" if is_rated else ""
        found.append(
            f"The figures of {', '.join(files)} are imported{rates}. Their problem, and their "
            "definitions of the sizes and the norms, are not checked."
        )
    files = [file for file, own in configs.items() if own.get("rate_by", "h") != rate_by]
    if files and is_rated:
        found.append(
            f"The rates of {', '.join(files)} are computed anew, against {_SIZES[rate_by]}."
        )
    for key, values in differences(runs).items():
        listed = "; ".join(f"{value} in {file}" for file, value in values.items())
        found.append(f"The files differ in {key}: {listed}.")
    if len(configs) > 1 and STAND_IN in str(problem_of(results)):
        found.append("The problem has Python functions, which may differ between the files.")
    if len({run["estimated"] for run in runs}) > 1:
        files = list(dict.fromkeys(file_of(run) for run in runs if run["estimated"]))
        found.append(f"Only the errors of {', '.join(files)} are known to be estimates.")
    return found
