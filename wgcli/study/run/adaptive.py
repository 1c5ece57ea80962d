"""Adaptive runs: solve, estimate, mark, refine.

A level records the cells that were marked on it. The next mesh follows from that record alone,
so a run can be resumed, and its last mesh built again, without solving.
"""

import re
from collections.abc import Iterable, Iterator

from wgcli.method import ESTIMATOR
from wgcli.study.config import Plan
from wgcli.study.config.meshes.adapt import MOST_STEPS, Adapt
from wgcli.study.meshes.sources import Adapted, MeshStore, Source
from wgcli.study.results import Level
from wgcli.study.results.rates import at_round_off, trusted_error
from wgcli.study.run.levels import SolvedLevel, Warn
from wgcli.support.text import format_point

_NUMBER = re.compile(r"-?\d[\d.,]*(e[-+]?\d+)?|s\b")  # and the s of a plural
_MOST_STUCK = 0.5  # of η² in cells that cannot be split: with more, η cannot fall much further


def adaptive_levels(
    plan: Plan, adapt: Adapt, meshes: MeshStore, warn: Warn
) -> Iterator[tuple[Level, Source | None]]:
    """From the plan's one source: each level, with the mesh that follows it."""
    source: Source | None = plan.sequence.sources[0]
    said: list[str] = []

    def warn_once(text: str) -> None:
        if news([text], said):
            said.append(text)
            warn(text)

    while source:
        level = _step(
            SolvedLevel(source, plan.method, plan.settings, meshes, warn_once), adapt, meshes
        )
        source = following(adapt, source, level)
        yield level, source


def news(warnings: Iterable[str], earlier: Iterable[str]) -> list[str]:
    """Without those that earlier steps gave but for the numbers, or they would bury the table."""
    known = {_NUMBER.sub("", text) for text in earlier}
    return [text for text in warnings if _NUMBER.sub("", text) not in known]


def following(adapt: Adapt, source: Source, level: Level) -> Adapted | None:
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


def _step(solved: SolvedLevel, adapt: Adapt, meshes: MeshStore) -> Level:
    from wgcli.equations.elliptic.estimate.estimator import weights_near_jumps
    from wgcli.mesh.refine.marks import bulk, packed, splittable

    errors, mesh, source = solved.own_errors(), solved.mesh, solved.source
    indicators, able = solved.solution.indicators(), splittable(mesh)
    level = solved.record(errors)
    level["step"] = len(source.marks) if isinstance(source, Adapted) else 0
    if (jumps := solved.solution.data.dirichlet_jumps) is not None:
        indicators *= weights_near_jumps(mesh, jumps)
    stuck = indicators * ~able
    if jumps is not None and indicators @ indicators <= (adapt.tolerance or 0) ** 2:
        level["warnings"].append(
            f"The run ends with {source.name}: the estimator meets the tolerance once it is "
            "weighted by the root of the distance from the jump of the Dirichlet data."
        )
    elif stuck @ stuck > _MOST_STUCK * (indicators @ indicators) or not able.any():
        cell = int(stuck.argmax())
        level["warnings"].append(
            f"The run ends with {source.name}: its error lies in cells near "
            f"{format_point(mesh.points[mesh.cell_vertices[cell][0]])} that are too small to be "
            f"split in double precision ({mesh.cell_diameters[cell]:.0e} wide). Cells can be "
            "smallest at the origin, so put the singularity there."
        )
    else:
        level["marked"] = packed(bulk(indicators * able, adapt.fraction) & able)
    if level["step"] == MOST_STEPS and not adapt.steps:
        level["warnings"].append(
            f"The run ends with {source.name}, at the limit of steps. Raise adapt.fraction."
        )
    meshes.offer(source, mesh)
    return level
