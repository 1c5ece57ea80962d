"""The runs of several files as the results of one study, if they can be compared."""

from collections.abc import Mapping, Sequence
from typing import Any, cast

from wgcli.errors import ConfigError
from wgcli.study.results import Results, Run
from wgcli.study.results.findings import store, warnings_of
from wgcli.study.results.origins import (
    Config,
    common_size,
    configs_of,
    problem_differences,
    written,
)
from wgcli.study.results.rates import update_rates
from wgcli.study.results.schema import file_of, is_imported, new_results
from wgcli.study.results.view import View
from wgcli.version import __version__


def compared(studies: Mapping[str, Mapping[str, Any]]) -> Results:
    """The runs of the studies, each of which is under the label of its file.

    Each run keeps its own config as its `source`. The config of the whole has what they share,
    and so has no problem if they differ in that.
    """
    runs: list[Run] = []
    for label, study in studies.items():
        if "runs" not in study:
            raise ConfigError(
                f"{label} holds one mesh, and only studies can be compared. Report it alone, or "
                "solve on its mesh with `wgcli study --files`."
            )
        taken = {*map(file_of, runs), *studies} - {label}
        runs += [_with_source(run, cast(Results, study), label, taken) for run in study["runs"]]
    _refuse_estimates_beside_errors(runs)
    parts = [cast(Results, study) for study in studies.values()]
    rate_by = common_size(runs, {part["config"].get("rate_by", "h") for part in parts})
    config = {"rate_by": rate_by, **_shared_view(parts).describe()}
    for run in runs:
        update_rates(run, rate_by)
    configs = list(configs_of(runs).values())
    if configs and not problem_differences(runs):
        config = {"problem": _shared_problem(configs), **_shared_time(configs), **config}
    results = new_results(__version__, config, runs)
    derived = [part["derived"] for part in parts if part["derived"]]
    if derived and all(own == derived[0] for own in derived):
        results["derived"] = derived[0]
    results["warnings"] = store(results, (x for part in parts for x in warnings_of(part)))
    return results


def _shared_time(configs: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """The section `time` of files that have one end, with the schemes and the steps of them all."""
    times = [config["time"] for config in configs if "time" in config]
    shared = dict(times[0]) if times else {}
    for key in ("scheme", "steps"):
        if any(time.get(key) != shared.get(key) for time in times):
            given = (time[key] for time in times if key in time)
            values = (x for own in given for x in (own if isinstance(own, list) else [own]))
            shared[key] = list(dict.fromkeys(values))
    return {"time": shared} if shared else {}


def _with_source(run: Run, study: Results, label: str, taken: set[str]) -> Run:
    """A run of an earlier comparison keeps its source, under a name that no other file has."""
    run = run.copy()
    if "source" not in run:
        run["source"] = {"file": label, "version": study["version"], "config": study["config"]}
    elif file_of(run) in taken:
        run["source"] = {**run["source"], "file": f"{file_of(run)} in {label}"}
    return run


def _refuse_estimates_beside_errors(runs: Sequence[Run]) -> None:
    exact = [run for run in runs if not (run["estimated"] or is_imported(run))]
    if exact and (estimated := [run for run in runs if run["estimated"]]):
        raise ConfigError(
            f"{file_of(estimated[0])} has estimates, and {file_of(exact[0])} has errors against an "
            "exact solution. One table cannot hold both. Report the files one at a time."
        )


def _shared_view(parts: Sequence[Results]) -> View:
    """Each choice that all the files with a config agree on, and else the default."""
    own = [part for part in parts if not all(map(is_imported, part["runs"]))]
    views = [View.of(part) for part in own or parts]
    choices: Any = {
        key: value
        for key, value in vars(views[0]).items()
        if all(vars(view)[key] == value for view in views)
    }
    return View(**choices)


def _shared_problem(configs: Sequence[Config]) -> dict[str, Any]:
    """The problem, with all the values that each parameter takes in any file."""
    values: dict[str, dict[str, Any]] = {}
    for config in configs:
        for name, given in config.get("problem", {}).get("parameters", {}).items():
            for value in given if isinstance(given, list) else [given]:
                values.setdefault(name, {})[written(value)] = value
    parameters = {
        name: list(own.values()) if len(own) > 1 else next(iter(own.values()))
        for name, own in values.items()
    }
    return {**configs[0].get("problem", {}), **({"parameters": parameters} if parameters else {})}
