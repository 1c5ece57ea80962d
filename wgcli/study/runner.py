"""Running a study: its results grow in the config's order, whatever order levels finish in."""

from collections.abc import Generator, Iterator
from contextlib import closing
from itertools import product

from wgcli.galerkin.method import Method
from wgcli.study.config.reader import Study, method_warnings
from wgcli.study.config.sequences import MeshSequence
from wgcli.study.results.rates import update_rates
from wgcli.study.results.schema import SCHEMA, Level, Results, Run, new_run
from wgcli.study.results.verdict import judge
from wgcli.study.run.jobs import Fault, Job, Outcome, run_serially
from wgcli.study.run.observer import Observer
from wgcli.study.run.resume import ResumeFile, level_key
from wgcli.support.files import PathLike
from wgcli.version import __version__


class Runner:
    """Runs a study once. `results` holds the finished levels even if it is interrupted."""

    def __init__(
        self, study: Study, observer: Observer | None = None, resume: PathLike | None = None
    ) -> None:
        self.study = study
        self.observer = observer or Observer()
        self._resume = ResumeFile(resume) if resume else None
        self._plans = list(product(study.sequences, study.methods))
        self._finished: list[dict[int, Level | Fault]] = [{} for _ in self._plans]
        self.results: Results = {
            "schema": SCHEMA,
            "version": __version__,
            "config": study.config,
            "derived": study.settings.problem.derived(study.dim),
            "runs": [self._new_run(*plan) for plan in self._plans],
            "warnings": list(study.warnings),
            "verdict": None,
        }

    def run(self, jobs: int = 1, scheduler: str | None = None) -> Results:
        """Solve each level that the resume file lacks: here, or on Dask if asked."""
        try:
            self._reuse()
            with closing(self._execute(jobs, scheduler)) as outcomes:
                for outcome in outcomes:
                    self._record(outcome)
        finally:
            self._close()
        return self.results

    def _new_run(self, sequence: MeshSequence, method: Method) -> Run:
        meshes = [source.name for source in sequence.sources]
        run = new_run(sequence.name, vars(method), meshes, self.study.expected(method))
        run["estimated"] = not self.study.settings.problem.has_exact
        run["warnings"] = method_warnings(method)
        return run

    def _key(self, index: int, place: int) -> str:
        sequence, method = self._plans[index]
        finest = sequence.finest if self.results["runs"][index]["estimated"] else None
        return level_key(sequence.sources[place], method, self.study.settings, finest)

    def _reuse(self) -> None:
        if self._resume is None:
            return
        for text in self._resume.warnings:
            self.observer.warn(text)
        for index, (sequence, _) in enumerate(self._plans):
            for place, source in enumerate(sequence.sources):
                if level := self._resume.get(self._key(index, place)):
                    # The file may have been moved or renamed since.
                    level["mesh"], level["hashes"] = source.name, source.hashes
                    level["repairs"] = source.repairs
                    self._finished[index][place] = level
                    self.observer.level_finished(self.results["runs"][index], level, True)
        self._publish()
        self.observer.results_changed(self.results)

    def _jobs(self) -> Iterator[Job]:
        settings = self.study.settings
        for index, (sequence, method) in enumerate(self._plans):
            sources = sequence.sources
            places = tuple(i for i in range(len(sources)) if i not in self._finished[index])
            if settings.problem.has_exact:
                yield from (Job(index, (i,), (sources[i],), method, settings) for i in places)
            elif places:
                missing = tuple(sources[i] for i in places)
                yield Job(index, places, missing, method, settings, sequence.finest)

    def _execute(self, workers: int, scheduler: str | None) -> Generator[Outcome, None, None]:
        jobs = list(self._jobs())
        if workers == 1 and scheduler is None:
            yield from run_serially(jobs, self._wanted, self.observer.warn)
        else:
            from wgcli.study.run.cluster import require_dask, run_on_cluster

            require_dask()
            yield from run_on_cluster(jobs, self._wanted, self.observer.warn, workers, scheduler)

    def _wanted(self, job: Job) -> bool:
        """A run ends at its first failure, so the levels after that are not."""
        finished = self._finished[job.run].items()
        return not any(isinstance(got, Fault) and place < job.places[0] for place, got in finished)

    def _record(self, outcome: Outcome) -> None:
        self._finished[outcome.run][outcome.place] = result = outcome.result
        if not isinstance(result, Fault):
            if self._resume:
                self._resume.add(self._key(outcome.run, outcome.place), result)
            self.observer.level_finished(self.results["runs"][outcome.run], result, False)
        self._publish()
        self.observer.results_changed(self.results)

    def _publish(self) -> None:
        """Move finished levels into the results, as far as the first that is still missing."""
        for run, finished in zip(self.results["runs"], self._finished, strict=True):
            while run["status"] == "running":
                result = finished.get(len(run["levels"]))
                if result is None:
                    return
                if isinstance(result, Fault):
                    self._fail(run, result)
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
        run["failure"] = {
            "mesh": run["meshes"][len(run["levels"])],
            "message": message,
            "exit_status": fault.exit_status,
        }

    def _close(self) -> None:
        """Keep what an interrupted run has finished, with or without gaps, and judge the study."""
        for run, finished in zip(self.results["runs"], self._finished, strict=True):
            if run["status"] == "running":
                results = (finished[place] for place in sorted(finished))
                run["levels"] = [result for result in results if not isinstance(result, Fault)]
                run["status"] = "interrupted"
                update_rates(run, self.study.rate_by)
        study = self.study
        self.results["verdict"] = judge(self.results["runs"], study.rate_by, study.tolerance)
