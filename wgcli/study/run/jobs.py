"""The pieces of a study that can run apart, and running them in this process.

An adaptive level records the cells that were marked on it. The next mesh follows from that record
alone, so a run can be resumed, and its last mesh built again, without solving.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

from wgcli.cost import memory
from wgcli.equations.elliptic.estimate.estimator import weights_near_jumps
from wgcli.errors import MethodError, WgcliError
from wgcli.findings import Finding
from wgcli.formulas.formula import Key
from wgcli.measure.round_off import floors_of
from wgcli.mesh.refine import bulk, packed, splittable
from wgcli.method import ESTIMATOR, eigenvalue_number
from wgcli.study.config.plans import Plan, first_reference
from wgcli.study.config.sequences import MOST_STEPS, Adapt
from wgcli.study.results import Level
from wgcli.study.results.findings import as_finding, store, warnings_of
from wgcli.study.results.rates import at_round_off, trusted_error
from wgcli.study.run.levels import SolvedLevel, Warn
from wgcli.study.sources import Adapted, Listed, MeshStore, Source
from wgcli.support.text import format_point

_MOST_STUCK = 0.5  # With more than this share of η² in cells that cannot be split, η hardly falls.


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
        source, method, adapt = self.largest, self.plan.method, self.plan.sequence.adapt
        if adapt and not adapt.tolerance and not adapt.steps:
            return memory(source.dim, *adapt.size(source, method), method, self.plan.structure)
        if self.finest:
            source, method = first_reference(self.finest, method)
        weight = self.plan.settings.equation.field.weight(source.dim)
        return memory(source.dim, *source.size(), method, self.plan.structure, weight)


Wanted = Callable[[Job], bool]  # It tells whether a job is still to be run.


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
        yield from _adaptive_levels(plan, sequence.adapt, meshes, warn, job.earlier)
    elif job.finest is not None:
        from wgcli.study.run import other_references, reference

        if plan.times:
            levels = other_references.levels_in_time(plan, meshes, warn)
        elif plan.settings.problem.eigenvalue_count:
            levels = other_references.levels_of_eigenvalues(plan, job.finest, meshes, warn)
        else:
            levels = reference.estimated_levels(plan, job.finest, meshes, warn)
        yield from zip(levels, [*sequence.sources[1:], None], strict=True)
    else:
        solved = SolvedLevel(sequence.sources[0], plan.method, plan.settings_at(0), meshes, warn)
        level = solved.record(solved.own_errors())
        yield _withheld(level, solved) if plan.withheld else level, None


def run_serially(jobs: Sequence[Job], wanted: Wanted, warn: Warn) -> Iterator[Outcome]:
    """Run the jobs in order, building a mesh that several of them use only once."""
    meshes = MeshStore()
    for job in jobs:
        for source in job.plan.sequence.sources:
            meshes.reserve(source)
    for job in jobs:
        if wanted(job):
            yield from outcomes_of(job, meshes, warn)


def _adaptive_levels(
    plan: Plan, adapt: Adapt, meshes: MeshStore, warn: Warn, earlier: Iterable[Finding]
) -> Iterator[tuple[Level, Source | None]]:
    """Each level from the plan's one source on, with the mesh that follows it.

    `warn` is not told of repeats, whether of these levels' findings or of the `earlier` ones.
    """
    source: Source | None = plan.sequence.sources[0]
    topics = {finding.topic for finding in earlier}

    def warn_if_new(text: str) -> None:
        if as_finding(text).topic not in topics:
            warn(text)

    while source:
        solved = SolvedLevel(source, plan.method, plan.settings, meshes, warn_if_new)
        level = _record_and_mark(solved, adapt)
        topics.update(finding.topic for finding in warnings_of(level))
        if source := next_source(adapt, source, level):
            meshes.offer(source, solved.mesh)
        yield level, source


def next_source(adapt: Adapt, source: Source, level: Level) -> Adapted | None:
    """The mesh after a level, unless the run ends with it."""
    estimate = trusted_error(level, ESTIMATOR)
    ends = (
        adapt.unknowns is not None and level["unknowns"] > adapt.unknowns,
        adapt.tolerance is not None and estimate is not None and estimate <= adapt.tolerance,
        level.get("step", 0) >= (adapt.steps or MOST_STEPS),
        at_round_off(level, ESTIMATOR),
    )
    marked = "" if any(ends) else level.get("marked")
    return Adapted.after(source, marked, level["cells"]) if marked else None


def _record_and_mark(solved: SolvedLevel, adapt: Adapt) -> Level:
    """The level with the cells that are to be refined, or else with the reason why none is."""
    errors, mesh, source = solved.own_errors(), solved.mesh, solved.source
    indicators, can_split = solved.solution.indicators(), splittable(mesh)
    level = solved.record(errors)
    level["step"] = len(source.marks) if isinstance(source, Adapted) else 0

    def add_ending(code: str, reason: str, remedy: str = "") -> None:
        ending = Finding(code, "", f"The run ends with {source.name}{reason}", remedy)
        level["warnings"] += store(level, [ending])

    if (jumps := solved.solution.data.dirichlet_jumps) is not None:
        indicators *= weights_near_jumps(mesh, jumps)
    stuck = indicators * ~can_split
    if jumps is not None and indicators @ indicators <= (adapt.tolerance or 0) ** 2:
        add_ending(
            "weighted-tolerance-met",
            ": the estimator meets the tolerance once it is weighted by the root of the distance "
            "from the jump of the Dirichlet data.",
        )
    elif stuck @ stuck > _MOST_STUCK * (indicators @ indicators) or not can_split.any():
        cell = int(stuck.argmax())
        add_ending(
            "cells-too-small",
            f": its error lies in cells near "
            f"{format_point(mesh.points[mesh.cell_vertices[cell][0]])} that are too small to be "
            f"split in double precision ({mesh.cell_diameters[cell]:.0e} wide).",
            "Cells can be smallest at the origin, so put the singularity there.",
        )
    else:
        level["marked"] = packed(bulk(indicators * can_split, adapt.fraction) & can_split)
    if level["step"] == MOST_STEPS and not adapt.steps:
        add_ending("step-limit", ", at the limit of steps.", "Raise adapt.fraction.")
    return level


def _withheld(level: Level, solved: SolvedLevel) -> Level:
    """The level of a run with no reference, and so with None for its estimates."""
    norms = solved.settings.norms
    level["errors"], level["rates"] = dict.fromkeys(norms) | level["errors"], dict.fromkeys(norms)
    level["u_norms"] = dict.fromkeys(norms) | level["u_norms"]
    of_u = [norm for norm in norms if not eigenvalue_number(norm)]
    level["floors"] = dict.fromkeys(norms, 0.0) | floors_of(solved.solution, of_u)
    level["estimated"] = True
    return level
