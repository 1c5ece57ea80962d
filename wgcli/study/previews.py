"""The coarsest meshes of finished runs, built again from the results so that they can be drawn."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from wgcli.errors import WgcliError
from wgcli.galerkin.method import Method
from wgcli.study.config import read_document
from wgcli.study.config.sequences import MeshSequence, read_sequences
from wgcli.study.config.sources import MeshStore
from wgcli.study.results.schema import Results, method_title

if TYPE_CHECKING:
    from wgcli.mesh.core import Mesh
    from wgcli.numerics.arrays import Ints

MOST_PREVIEWS = 12  # pictures: a few rows of the page
MOST_CELLS = 20_000  # more cannot be told apart in a small picture


def saved_sequences(results: Results) -> list[MeshSequence]:
    """The sequences of saved results; none if their files can no longer be read."""
    try:
        return read_sequences(read_document({"mesh": results["config"].get("mesh")}))[0]
    except WgcliError:
        return []


def previews(results: Results, sequences: list[MeshSequence]) -> Iterator[tuple[str, Mesh, Ints]]:
    """A caption, the mesh and r on each cell. A file that has changed since is left out."""
    from wgcli.galerkin.measure.stability import stability_of

    sources = {source.name: source for sequence in sequences for source in sequence.sources}
    runs = [run for run in results["runs"] if run["levels"]]
    # One level of each run, or two where there is room.
    for run in runs[:MOST_PREVIEWS]:
        levels = sorted(run["levels"], key=lambda level: level["cells"])
        for level in levels[: 2 if len(runs) <= 2 else 1]:
            source = sources.get(level["mesh"])
            if source is None or level["dim"] not in (2, 3) or level["cells"] > MOST_CELLS:
                continue
            if list(source.hashes.values()) == list(level["hashes"].values()):
                mesh = MeshStore().take(source)
                method = Method(run["k"], run["q"], run["r"], run["scheme"])
                yield f"{source.name}: {method_title(run)}", mesh, stability_of(mesh, method).r
