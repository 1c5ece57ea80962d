"""A mesh as a file or a generator lists it, before it is checked and repaired."""

from dataclasses import dataclass, field, replace
from itertools import combinations
from pathlib import Path

import numpy as np

from wgcli.numerics.arrays import Floats, Ints, Ragged

EMPTY = "empty"  # The front and the back of a 2D case in one layer of 3D cells have this type.


@dataclass(frozen=True, eq=False)
class RawMesh:
    """Points and cells, in any orientation, with shared faces listed once or twice.

    `layers[0]` lists points: the two ends of each segment in 1D, else the loop of each polygon.
    Each later layer lists rows of the one before it, and the last holds the cells. So there is
    one layer in 1D and 2D, two in 3D (polygons, polyhedra) and three in 4D. Indices count from 0.
    """

    points: Floats  # (n_points, dim or more); further coordinates must be constant
    dim: int  # This is the dimension of the cells.
    layers: tuple[Ragged, ...]
    source: str = "mesh"  # Messages call the mesh by its file's name.
    regions: dict[str, Ints] = field(default_factory=dict)  # Sets of cells may overlap.
    groups: dict[str, Ragged] = field(default_factory=dict)  # A row has a face's points.
    rounding: float = 0.0  # The file's number format may have moved a coordinate so far.
    cell_labels: Ints | None = None  # These are the file's numbers, if it does not count from 0.
    repairs: tuple[str, ...] = ()  # These say what has been changed or dropped so far.
    may_merge: bool = True  # A file may say that coincident points stay apart.
    files: tuple[Path, ...] = ()  # The mesh was read from these, unless it came through a pipe.
    # The groups that are no ordinary boundary, each with OpenFOAM's word for it, such as "cyclic".
    patch_types: dict[str, str] = field(default_factory=dict)


def announce(raw: RawMesh, *notices: str) -> RawMesh:
    """The same mesh, with further notices of what was changed or left out."""
    return replace(raw, repairs=(*raw.repairs, *notices))


def simplex_mesh(points: Floats, simplices: Ints) -> RawMesh:
    """Simplices in any dimension, each with its own copy of its facets."""
    dim = simplices.shape[1] - 1
    if dim <= 2:
        return RawMesh(points, dim, (Ragged.from_table(simplices),))
    below: list[tuple[int, ...]] = list(combinations(range(dim + 1), 3))
    layers = [Ragged.from_table(simplices[:, below].reshape(-1, 3))]
    for size in range(4, dim + 2):
        number = {corners: row for row, corners in enumerate(below)}
        below = list(combinations(range(dim + 1), size))
        local = np.array([[number[f] for f in combinations(c, size - 1)] for c in below])
        rows = local + len(number) * np.arange(len(simplices))[:, None, None]
        layers.append(Ragged.from_table(rows.reshape(-1, size)))
    return RawMesh(points, dim, tuple(layers))
