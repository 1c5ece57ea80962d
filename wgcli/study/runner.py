"""Running a study: its results grow in the config's order, whatever order levels finish in."""

import codecs
import hashlib
import json
import math
import os
import warnings
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from importlib.util import find_spec
from typing import Any, Literal, TypedDict

from wgcli.errors import ConfigError, ExpressionError, WgcliError, WgcliWarning
from wgcli.findings import Finding
from wgcli.study.config.plans import Plan, Study
from wgcli.study.config.sequences import evaluated
from wgcli.study.results import Level, Results, Run
from wgcli.study.results.findings import store, warnings_of
from wgcli.study.results.rates import log_size, update_rates
from wgcli.study.results.saved import damage
from wgcli.study.results.schema import Failure, Theory, new_results, new_run
from wgcli.study.results.verdict import judge
from wgcli.study.results.view import add_relative_errors
from wgcli.study.run import Observer
from wgcli.study.run.jobs import Fault, Job, Outcome, next_source, run_serially
from wgcli.study.sources import Source, hashes_of, repairs_of
from wgcli.support.files import PathLike, append, check_writable, is_stream, read_bytes
from wgcli.support.signals import signals_held
from wgcli.version import __version__

# A polygon's defect falls as h², and must fall as h. From this step on, the two can be told apart.
_CLEAR_STEP = math.log(1.4)
# Constant data on a disc leave 1/8 of the slivers' share. Less comes of erratic cancellation.
_CANCELLED = 0.1

_INSTALL = (
    "Install the extra wgcli[cluster]. In a checkout of wgcli, run  pip install '.[cluster]'  or, "
    "if wgcli is a tool of uv,  uv tool install '.[cluster]'"
)


class Runner:
    """One running of a study. `results` holds the finished levels even if it is interrupted."""

    def __init__(
        self, study: Study, observer: Observer | None = None, resume: PathLike | None = None
    ) -> None:
        self.study = study
        self.observer = observer or Observer()
        self._resume = ResumeFile(resume) if resume else None
        self._finished: list[dict[int, Level | Fault]] = [{} for _ in study.plans]
        self._ended = 0  # So many runs have ended, and they end in order.
        # An adaptive run gains its sources level by level.
        self._sources = [list(plan.sequence.sources) for plan in study.plans]
        self.results = new_results(__version__, study.config, list(map(self._new_run, study.plans)))
        self.results["derived"] = study.derived
        self.results["warnings"] = store(self.results, study.warnings)

    def run(self, jobs: int = 1, scheduler: str | None = None) -> Results:
        """Solve each level that the resume file lacks: here, or on Dask if asked."""
        try:
            self._reuse()
            with closing(self._execute(jobs, scheduler)) as outcomes:
                for outcome in outcomes:
                    with signals_held():
                        self._record(outcome)
        finally:
            with signals_held():
                self._close()
        return self.results

    def _new_run(self, plan: Plan) -> Run:
        meshes = [source.name for source in plan.sequence.sources]
        parameters = evaluated(plan.settings.problem.parameters or {})
        parameters |= {name: x for name, x in plan.sequence.swept.items() if name not in parameters}
        method = plan.method
        record = method.describe() | {"parameters": parameters, "swept": plan.sequence.swept}
        record["theory"] = Theory(order=method.order, degree=method.degree)
        if plan.settings.equation.order == 4:
            record["theory"]["plate"] = True
        record["plugins"] = {file.name: file.sha256 for file in plan.plugins}
        run = new_run(plan.sequence.name, record, meshes, plan.expected)
        run["estimated"] = not plan.settings.problem.has_exact
        run["warnings"] = store(run, plan.warnings)
        return run

    def _reuse(self) -> None:
        if self._resume is None:
            return
        for text in self._resume.warnings:
            warnings.warn(text, WgcliWarning, stacklevel=1)
        for index, plan in enumerate(self.study.plans):
            for place, source in enumerate(self._sources[index]):
                if level := self._resume.get(_level_key(plan, place, source)):
                    # The file may have been moved or renamed since.
                    level["mesh"], level["hashes"] = source.name, hashes_of(source)
                    level["repairs"] = repairs_of(source)
                    self._finish(index, place, level)
                    self.observer.level_finished(self.results["runs"][index], level, True)
        self._publish()
        self.observer.results_changed(self.results)

    def _jobs(self) -> Iterator[Job]:
        for index, plan in enumerate(self.study.plans):
            sequence, finest = plan.sequence, plan.finest
            sources = self._sources[index]
            missing = [i for i in range(len(sources)) if i not in self._finished[index]]
            steps = self._levels_finished(index) if sequence.adapt else []
            earlier = tuple(finding for level in steps for finding in warnings_of(level))
            # Levels that share a reference are one job, so that it is solved for only once.
            groups = [tuple(missing)] if finest and missing else [(place,) for place in missing]
            for places in groups:
                yield Job(index, places, plan.at(places, sources), finest, earlier)

    def _levels_finished(self, index: int) -> list[Level]:
        results = (result for _, result in sorted(self._finished[index].items()))
        return [result for result in results if not isinstance(result, Fault)]

    def _execute(self, workers: int, scheduler: str | None) -> Generator[Outcome, None, None]:
        jobs = list(self._jobs())
        if workers == 1 and scheduler is None:
            yield from run_serially(jobs, self._wanted, self.observer.warn)
        else:
            _require_dask(is_local=not scheduler)
            with signals_held():
                from wgcli.study.run.cluster import run_on_cluster

            yield from run_on_cluster(jobs, self._wanted, self.observer.warn, workers, scheduler)

    def _wanted(self, job: Job) -> bool:
        """Whether a job is still to be run. It is not if an earlier level of its run has failed."""
        finished = self._finished[job.run].items()
        return not any(isinstance(got, Fault) and place < job.places[0] for place, got in finished)

    def _finish(self, index: int, place: int, result: Level | Fault) -> None:
        if self.study.config["relative"] and not isinstance(result, Fault):
            result = add_relative_errors(result.copy())  # The resume file serves any view.
        self._finished[index][place] = result
        adapt, sources = self.study.plans[index].sequence.adapt, self._sources[index]
        if not adapt or isinstance(result, Fault):
            return
        if source := next_source(adapt, sources[place], result):
            sources.append(source)
            self.results["runs"][index]["meshes"].append(source.name)

    def _record(self, outcome: Outcome) -> None:
        self._finish(outcome.run, outcome.place, result := outcome.result)
        plan, run = self.study.plans[outcome.run], self.results["runs"][outcome.run]
        if not isinstance(result, Fault):
            if self._resume:
                source = self._sources[outcome.run][outcome.place]
                self._resume.add(_level_key(plan, outcome.place, source), result)
            self.observer.level_finished(run, result, False)
        self._publish()
        self.observer.results_changed(self.results)

    def _publish(self) -> None:
        """Move finished levels into the results, as far as the first that is still missing."""
        while self._ended < len(self._finished):
            run, finished = self.results["runs"][self._ended], self._finished[self._ended]
            if run["status"] != "running":
                self._ended += 1
            elif (result := finished.get(len(run["levels"]))) is None:
                return
            elif isinstance(result, Fault):
                self._fail(run, result)
            elif fault := _lasting_defect([*run["levels"], result]):
                finished[len(run["levels"])] = fault
            else:
                run["levels"].append(result)
                update_rates(run, self.study.rate_by)
                if len(run["levels"]) == len(run["meshes"]):
                    run["status"] = "done"

    def _fail(self, run: Run, fault: Fault) -> None:
        message = fault.message
        if fault.key:
            message = self.study.document.locate(("problem", *fault.key), message)
        run["status"] = "failed"
        mesh = run["meshes"][len(run["levels"])]
        run["failure"] = Failure(mesh=mesh, message=message, exit_status=fault.exit_status)

    def _close(self) -> None:
        """Keep what an interrupted run has finished, with or without gaps, and judge the study."""
        self._publish()
        for index, run in enumerate(self.results["runs"]):
            if run["status"] == "running":
                run["levels"] = self._levels_finished(index)
                run["status"] = "interrupted"
                update_rates(run, self.study.rate_by)
        study = self.study
        self.results["verdict"] = judge(self.results["runs"], study.rate_by, study.tolerance)


def _lasting_defect(levels: Sequence[Level]) -> Fault | None:
    """The refusal, if a level's defect has not fallen since the next clearly coarser level."""
    # An adaptive step need not refine the boundary at all.
    for fine in (level for level in levels if "defect" in level and "step" not in level):
        coarser = [(step, x) for x in levels if (step := _step(x, fine)) >= _CLEAR_STEP]
        if not coarser:
            continue
        step, coarse = min(coarser, key=lambda pair: pair[0])
        before, after, shrink = coarse.get("defect", 0.0), fine["defect"], math.exp(-step)
        is_closer = fine["slivers"] <= shrink * coarse.get("slivers", math.inf)
        if after > shrink * before and not (is_closer and after < _CANCELLED * fine["slivers"]):
            return Fault(
                f"The Neumann data are not compatible: their defect is {100 * before:.2g}% of them "
                f"on {coarse['mesh']} and {100 * after:.2g}% on {fine['mesh']}, so it does not "
                "fall with h as a curved boundary's would. There is no solution. Correct the "
                "source or the Neumann values, or give meshes that each have their boundary "
                "vertices on the curve: refinement keeps the polygon.",
                ExpressionError.exit_status,
            )
    return None


def _step(coarse: Level, fine: Level) -> float:
    """The logarithm of how much finer a level is, both by h and by its number of cells."""
    return min(log_size(coarse, by) - log_size(fine, by) for by in ("h", "cells"))


def _level_key(plan: Plan, place: int, source: Source) -> str:
    method = {key: value for key, value in plan.method.describe().items() if key != "name"}
    inputs = [__version__, source.identity(), method, plan.settings_at(place).describe()]
    inputs.append(finest.identity() if (finest := plan.finest) else bool(plan.withheld))
    inputs += ["in time"] if plan.times and finest else []  # Such a study has its own reference.
    inputs += [plan.sequence.adapt.fraction] if plan.sequence.adapt else []
    inputs += [digest for file in plan.plugins for digest in (file.sha256, *file.imported)]
    # Keys are not sorted, since the first piece of a piecewise value that matches wins.
    return hashlib.sha256(json.dumps(inputs).encode()).hexdigest()


class _Record(TypedDict):
    """A line of a resume file. Its key is a hash of the version and all that the level needs."""

    wgcli_resume: Literal[1]  # This is the version of the file's format.
    key: str
    level: Level


class ResumeFile:
    """A file of finished levels, so that a study that was stopped need not start again."""

    def __init__(self, path: PathLike) -> None:
        check_writable(path)
        self.path = path
        is_file = os.path.exists(path) and not is_stream(path)
        data = read_bytes(path, ConfigError) if is_file else b""
        lines = [line for line in data.splitlines() if line.strip()]
        records = [_parse(line) for line in lines]
        usable = (record for record in records if damage(record, _Record) is None)
        self._levels = {record["key"]: record["level"] for record in usable}
        if not _is_resume_file(data):
            raise ConfigError(
                f"{path} was not written by --resume, and is left as it is. Choose another name."
            )
        self._mid_line = bool(data) and not data.endswith(b"\n")
        self._unstored: list[str] = []
        damaged = sum(record is None for record in records)
        statement = f"incomplete lines were passed over ({damaged})."
        self.warnings = [Finding("resume-damaged", path, statement)] if damaged else []

    def get(self, key: str) -> Level | None:
        level = self._levels.get(key)
        return level.copy() if level else None

    def add(self, key: str, level: Level) -> None:
        """Append a level, and see it onto the disk. If that fails, the next call tries again."""
        self._unstored.append(json.dumps(_Record(wgcli_resume=1, key=key, level=level)) + "\n")
        try:
            while self._unstored:
                line = ("\n" if self._mid_line else "") + self._unstored[0]
                self._mid_line = True
                append(self.path, line.encode())
                self._mid_line = False
                self._unstored.pop(0)
        except WgcliError as error:
            text = f"{error} The study goes on, but may have to solve its levels again if it stops."
            warnings.warn(Finding("resume-not-saved", "", text), WgcliWarning, stacklevel=1)


def _is_resume_file(data: bytes) -> bool:
    """Whether --resume wrote this. It may be empty, or a crash may have left it cut or zeroed."""
    start = b'{"wgcli_resume"'
    text = data.removeprefix(codecs.BOM_UTF8).replace(b"\0", b"").strip()
    return start.startswith(text) or any(line.startswith(start) for line in text.splitlines())


def _parse(line: bytes) -> Any:
    try:
        return json.loads(line)
    except (ValueError, RecursionError):
        return None


def _require_dask(is_local: bool) -> None:
    if find_spec("distributed") is None:
        raise ConfigError(f"--jobs and --scheduler need Dask Distributed. {_INSTALL}")
    if is_local and find_spec("cryptography") is None:
        raise ConfigError(
            f"--jobs needs the package cryptography to keep other users off its workers. {_INSTALL}"
        )
