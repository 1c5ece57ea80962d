"""The pieces of a study that can run apart, and running them in this process."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from wgcli.errors import MethodError, WgcliError
from wgcli.galerkin.method import Method
from wgcli.study.config import Settings
from wgcli.study.config.document import Key
from wgcli.study.config.sources import MeshStore, Source
from wgcli.study.results import Level
from wgcli.study.run.levels import SolvedLevel, Warn
from wgcli.study.run.reference import estimated_levels
from wgcli.version import __version__


@dataclass(frozen=True)
class Job:
    """One level; or, with no exact solution, the levels of a run that share a reference."""

    run: int
    places: tuple[int, ...]  # of its levels in the run
    sources: tuple[Source, ...]
    method: Method
    settings: Settings
    finest: Source | None = None  # the run's finest mesh, if errors are to be estimated
    version: str = __version__

    def work(self) -> float:
        """A number that grows as the time does, to put jobs in order."""
        from wgcli.galerkin.cost import memory

        source = self.finest or self.sources[0]
        return memory(source.dim, *source.size(), self.method)


@dataclass(frozen=True)
class Fault:
    """Why a level failed, in a form that can cross from a worker."""

    message: str
    exit_status: int
    key: Key = ()  # within the config's `problem`


@dataclass(frozen=True)
class Outcome:
    run: int
    place: int
    result: Level | Fault


def outcomes_of(job: Job, meshes: MeshStore, warn: Warn) -> Iterator[Outcome]:
    """The job's levels in turn, up to and with the first that fails."""
    levels = _levels(job, meshes, warn)
    for place, source in zip(job.places, job.sources, strict=True):
        try:
            result: Level | Fault = next(levels)
        except WgcliError as error:
            result = Fault(str(error), error.exit_status, tuple(getattr(error, "key", None) or ()))
        except MemoryError:
            message = f"{source.name} ran out of memory. Take a coarser level or a lower degree."
            result = Fault(message, MethodError.exit_status)
        yield Outcome(job.run, place, result)
        if isinstance(result, Fault):
            return


def _levels(job: Job, meshes: MeshStore, warn: Warn) -> Iterator[Level]:
    if job.finest is not None:
        yield from estimated_levels(job.sources, job.finest, job.method, job.settings, meshes, warn)
        return
    for source in job.sources:
        solved = SolvedLevel(source, job.method, job.settings, meshes, warn)
        yield solved.record(solved.exact_errors())


def run_serially(
    jobs: Sequence[Job], wanted: Callable[[Job], bool], warn: Warn
) -> Iterator[Outcome]:
    """Run the jobs in order, building a mesh that several of them use only once."""
    meshes = MeshStore()
    for job in jobs:
        for source in job.sources:
            meshes.reserve(source)
    for job in jobs:
        if wanted(job):
            yield from outcomes_of(job, meshes, warn)
