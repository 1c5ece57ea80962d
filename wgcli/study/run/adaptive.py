"""Adaptive runs: solve, estimate, mark, refine.

A level records the cells that were marked on it. The next mesh follows from that record alone,
so a run can be resumed, and its last mesh built again, without solving.
"""

from collections.abc import Iterable, Iterator

from wgcli.findings import Finding
from wgcli.method import ESTIMATOR
from wgcli.study.config import Plan
from wgcli.study.config.adapt import MOST_STEPS, Adapt
from wgcli.study.results import Level
from wgcli.study.results.findings import as_finding, store, warnings_of
from wgcli.study.results.rates import at_round_off, trusted_error
from wgcli.study.run.levels import SolvedLevel, Warn
from wgcli.study.sources import Adapted, MeshStore, Source
from wgcli.support.text import format_point

_MOST_STUCK = 0.5  # With more than this share of η² in cells that cannot be split, η hardly falls.


def adaptive_levels(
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
        meshes.offer(source, solved.mesh)
        topics.update(finding.topic for finding in warnings_of(level))
        source = next_source(adapt, source, level)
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
    from wgcli.equations.elliptic.estimate.estimator import weights_near_jumps
    from wgcli.mesh.refine.marks import bulk, packed, splittable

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
