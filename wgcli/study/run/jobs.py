"""The pieces of a study that can run apart, and running them in this process."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from wgcli.errors import MethodError, WgcliError
from wgcli.findings import Finding
from wgcli.formulas.formula import Key
from wgcli.study.config import Plan
from wgcli.study.config.plans import first_reference
from wgcli.study.results import Level
from wgcli.study.run.adaptive import adaptive_levels
from wgcli.study.run.estimates import estimated_levels, withheld_level
from wgcli.study.run.levels import SolvedLevel, Warn
from wgcli.study.sources import Listed, MeshStore, Source


@dataclass(frozen=True)
class Job:
    """One level; or the levels of a run that share a reference, or that follow from each other."""

    run: int
    places: tuple[int, ...]  # Its levels have these places in the run.
    plan: Plan  # Its sequence lists only those levels, so that no other mesh travels.
    finest: Listed | None = None  # This is the run's finest mesh, if errors are to be estimated.
    earlier: tuple[Finding, ...] = ()  # The resumed steps of an adaptive run had these warnings.

    @property
    def largest(self) -> Source:
        return self.finest or self.plan.sequence.sources[0]

    def place_after(self, place: int) -> int:
        return next((later for later in self.places if later > place), place + 1)

    def memory(self) -> float:
        """The job's bytes at its peak, as far as they are known. Its time grows with them."""
        from wgcli.cost import memory

        source, method, adapt = self.largest, self.plan.method, self.plan.sequence.adapt
        if adapt and not adapt.tolerance and not adapt.steps:
            return memory(source.dim, *adapt.size(source, method), method, self.plan.structure)
        if self.finest:
            source, method = first_reference(self.finest, method)
        return memory(source.dim, *source.size(), method, self.plan.structure)


@dataclass(frozen=True)
class Fault:
    """Why a level failed, in a form that can cross from a worker."""

    message: str
    exit_status: int
    key: Key = ()  # The fault lies at this key within the config's `problem`.


@dataclass(frozen=True)
class Outcome:
    run: int
    place: int
    result: Level | Fault
    has_more: bool = False  # The job has a further level.


def outcomes_of(job: Job, meshes: MeshStore, warn: Warn) -> Iterator[Outcome]:
    """The job's levels in turn, up to and with the first that fails."""
    levels, place = _levels(job, meshes, warn), job.places[0]
    source: Source | None = job.plan.sequence.sources[0]
    while source:
        result: Level | Fault
        try:
            result, next_source = next(levels)
        except (WgcliError, MemoryError) as error:
            result, next_source = _fault(error, source), None
        yield Outcome(job.run, place, result, next_source is not None)
        source, place = next_source, job.place_after(place)


def _fault(error: WgcliError | MemoryError, source: Source) -> Fault:
    if isinstance(error, WgcliError):
        return Fault(str(error), error.exit_status, tuple(getattr(error, "key", None) or ()))
    message = f"{source.name} ran out of memory. Take a coarser level or a lower degree."
    return Fault(message, MethodError.exit_status)


def _levels(job: Job, meshes: MeshStore, warn: Warn) -> Iterator[tuple[Level, Source | None]]:
    """Each level, with the mesh that follows it."""
    plan, sequence = job.plan, job.plan.sequence
    if sequence.adapt:
        yield from adaptive_levels(plan, sequence.adapt, meshes, warn, job.earlier)
    elif job.finest is not None:
        levels = estimated_levels(plan, job.finest, meshes, warn)
        yield from zip(levels, [*sequence.sources[1:], None], strict=True)
    else:
        solved = SolvedLevel(sequence.sources[0], plan.method, plan.settings, meshes, warn)
        yield withheld_level(solved) if plan.withheld else solved.record(solved.own_errors()), None


def run_serially(
    jobs: Sequence[Job], wanted: Callable[[Job], bool], warn: Warn
) -> Iterator[Outcome]:
    """Run the jobs in order, building a mesh that several of them use only once."""
    meshes = MeshStore()
    for job in jobs:
        for source in job.plan.sequence.sources:
            meshes.reserve(source)
    for job in jobs:
        if wanted(job):
            yield from outcomes_of(job, meshes, warn)
