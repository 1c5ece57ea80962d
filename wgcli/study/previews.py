"""Meshes of finished runs, built again from the results so that they can be drawn or saved."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING

from wgcli.errors import WgcliError, WgcliWarning
from wgcli.findings import Finding
from wgcli.method import Method
from wgcli.study.config import read_document
from wgcli.study.config.sequences import MeshSequence, read_sequences
from wgcli.study.config.sweeps import read_cases
from wgcli.study.results.schema import Results, Run, is_adaptive, method_title
from wgcli.study.sources import Adapted, MeshStore, Source

if TYPE_CHECKING:
    from wgcli.mesh.mesh import Mesh
    from wgcli.numerics.arrays import Ints

MOST_PREVIEWS = 12  # So many pictures fill a few rows of the page.
MOST_CELLS = 20_000  # More cannot be told apart in a small picture.


def saved_sequences(results: Results, allow_outside: bool = False) -> list[MeshSequence]:
    """The sequences of saved results; none if their files can no longer be read."""
    config = {name: results["config"].get(name) for name in ("problem", "mesh")}
    try:
        found, _ = read_sequences(read_cases(read_document(config)), allow_outside)
    except WgcliError as error:
        finding = Finding("meshes-unreadable", "", f"The study's meshes cannot be read. {error}")
        warnings.warn(finding, WgcliWarning, stacklevel=1)
        return []
    return [sequence for own in found for sequence in own]


def source_of(run: Run, place: int, sequences: list[MeshSequence]) -> Source | None:
    """The source of one of a run's levels, unless its file has gone or changed since."""
    levels = run["levels"]
    first = levels[0 if is_adaptive(run) else place]
    own = [sequence for sequence in sequences if sequence.swept == run.get("swept", {})]
    for source in (source for sequence in own for source in sequence.sources):
        same_files = list(source.hashes.values()) == list(first["hashes"].values())
        if source.name == first["mesh"] and same_files:
            for level in levels[:place] if is_adaptive(run) else ():
                source = Adapted.after(source, level.get("marked", ""), level["cells"])
            return source
    return None


def previews(
    results: Results, sequences: list[MeshSequence]
) -> Iterator[tuple[str, Mesh, Ints | None]]:
    """A caption, the mesh and r on each cell: the coarsest meshes, and an adaptive run's last."""
    from wgcli.measure.stability import stability_of

    runs = [run for run in results["runs"] if run["levels"]]
    for run in runs[:MOST_PREVIEWS]:
        levels, method = run["levels"], Method(run["k"], run["q"], run["r"], run["scheme"])
        if is_adaptive(run):
            places = [*dict.fromkeys([len(levels) - 1, 0])]
        else:
            places = sorted(range(len(levels)), key=lambda place: levels[place]["cells"])
        # One level of each run is drawn, or two where there is room.
        for place in sorted(places[: 2 if len(runs) <= 2 else 1], key=lambda i: levels[i]["cells"]):
            is_small = levels[place]["cells"] <= MOST_CELLS
            is_wanted = is_adaptive(run) or (is_small and levels[place]["dim"] in (2, 3))
            if is_wanted and (source := source_of(run, place, sequences)):
                try:
                    mesh = MeshStore().take(source)
                except WgcliError as error:
                    finding = Finding("mesh-not-drawn", "", f"{source.name} is not drawn. {error}")
                    warnings.warn(finding, WgcliWarning, stacklevel=1)
                    continue
                r = stability_of(mesh, method).r if is_small else None
                yield f"{source.name}: {method_title(run)}", mesh, r
