"""The mesh in any dimension: as a file or a generator lists it, and as immutable flat arrays."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import MISSING, dataclass, field, fields, replace
from functools import partial, wraps
from inspect import signature
from itertools import combinations
from pathlib import Path
from pkgutil import resolve_name
from typing import Any, NoReturn, TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from wgcli.errors import ArgumentError, MeshError
from wgcli.mesh.curve import Curve
from wgcli.mesh.quadratic_patches import QuadraticPatches
from wgcli.numerics.arrays import Floats, Ints, Ragged, ranges
from wgcli.support.text import format_point, one_line, plural

EMPTY = "empty"  # The front and the back of a 2D case in one layer of 3D cells have this type.

Result = TypeVar("Result")
AnyMesh = TypeVar("AnyMesh", "RawMesh", "Mesh")


@dataclass(frozen=True)
class ReadOptions:
    merge_points: bool = True  # False keeps coincident points apart, for a domain with a slit.
    tags: tuple[str, ...] = ()  # These further files tag the mesh's cells or faces.
    # Whether the mesh may refer to files outside its folder. No config key sets this, since a
    # config or saved results may come from the same stranger as the mesh.
    allow_outside: bool = False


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
    # These are the curved sides of second-order cells. They have all the coordinates of `points`.
    quadratic_patches: QuadraticPatches | None = None
    n_further_nodes: int = 0  # So many points are nodes of high-order cells, but no corners.


def announce(mesh: AnyMesh, *notices: str) -> AnyMesh:
    """The same mesh, with further notices of what was changed or left out."""
    return replace(mesh, repairs=(*mesh.repairs, *notices))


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


class _Sets(dict[str, Any]):
    """A dict that cannot be changed."""

    def _refuse(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise ArgumentError(
            "A Mesh cannot be changed. dataclasses.replace(mesh, groups=..., regions=...) gives "
            "one with other names."
        )

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        return _Sets, (dict(self),)


def _read_only(value: Any) -> Any:
    """A view of each array within, so that whoever made it may go on writing to their own."""
    if isinstance(value, np.ndarray) and value.flags.writeable:
        value = value.view()
        value.flags.writeable = False
    elif isinstance(value, Ragged):
        value = Ragged(_read_only(value.values), _read_only(value.offsets))
    elif isinstance(value, Origin):
        value = Origin(value.mesh, _read_only(value.faces), _read_only(value.chords))
    elif isinstance(value, dict):
        value = _Sets(
            (name, entry if isinstance(entry, str) else _read_only(np.asarray(entry)))
            for name, entry in value.items()
        )
    elif isinstance(value, tuple):
        value = tuple(map(_read_only, value))
    return value


class _OrFromCells(type):
    """`Mesh(points, cells)` is `make_mesh`, which is found by name since it builds on this."""

    def __call__(cls, *args: Any, **kwargs: Any) -> Any:
        if len(args) + len(kwargs) < _REQUIRED:
            return resolve_name("wgcli:make_mesh")(*args, **kwargs)
        return super().__call__(*args, **kwargs)


@dataclass(frozen=True, eq=False, repr=False)
class Mesh(metaclass=_OrFromCells):
    """A conforming mesh of polytopes. A face is a facet of a cell, whatever the dimension d.

    A face has one unit normal, which points out of `face_cells[:, 0]`. In 2D a cell lists its
    faces counter-clockwise.
    """

    points: Floats  # (n_points, d)
    cell_faces: Ragged
    cell_signs: Ints  # Beside `cell_faces.values`, +1 says that the normal points outward.
    cell_vertices: Ragged  # Each vertex is listed once, in 2D counter-clockwise.
    face_cells: Ints  # (n_faces, 2); the second is -1 on the boundary
    face_vertices: Ragged  # Each vertex is listed once, in 3D counter-clockwise about the normal.
    face_layers: tuple[Ragged, ...]  # The faces are nested lists, as in `RawMesh.layers`.

    # A tile is a simplex of positive measure. A face's tiles fill it without overlap, and those of
    # face f are tiles[tile_offsets[f]:tile_offsets[f + 1]]. For d > 1 their corners p are so
    # ordered that det(normal, p1 - p0, p2 - p0, ...) > 0. A simplex is its own tile.
    tiles: Ints  # (n_tiles, d), rows of `tile_points`
    tile_offsets: Ints
    tile_points: Floats  # These are `points`, and for d > 3 any that the tiles add.

    face_normals: Floats  # (n_faces, d)
    face_measures: Floats  # A point has the measure 1.
    cell_measures: Floats
    cell_diameters: Floats

    source: str = "mesh"  # Messages call the mesh by its file's or its family's name.
    regions: dict[str, Ints] = field(default_factory=dict)  # Each is a set of cells.
    groups: dict[str, Ints] = field(default_factory=dict)  # Each is a set of faces.
    rounding: float = 0.0  # The file's number format may have moved a coordinate so far.
    cell_labels: Ints | None = None  # These are the file's numbers for the cells, if they differ.
    repairs: tuple[str, ...] = ()
    origin: Origin | None = None  # Only a refined mesh has one.
    curves: tuple[Curve, ...] = ()  # Refinement moves new vertices of their chords onto them.
    leaves: Leaves | None = None  # Only a locally refined mesh has them.
    patch_types: dict[str, str] = field(default_factory=dict)  # See `RawMesh`.

    def __post_init__(self) -> None:
        self.__setstate__(vars(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({name: _read_only(value) for name, value in state.items()})

    def __repr__(self) -> str:
        counts = f"{plural(self.n_cells, 'cell')}, {plural(self.n_faces, 'face')}"
        return f"<Mesh {one_line(self.source)}: {self.dim}D, {counts}, h = {self.h:.4g}>"

    @property
    def dim(self) -> int:
        return self.points.shape[1]

    @property
    def n_cells(self) -> int:
        return len(self.cell_faces)

    @property
    def n_faces(self) -> int:
        return len(self.face_cells)

    @property
    def h(self) -> float:
        """The largest cell diameter."""
        return float(self.cell_diameters.max())

    @property
    def width(self) -> float:
        """The longest side of the box around the mesh."""
        return max(float(column.max() - column.min()) for column in self.points.T)

    @property
    def boundary_faces(self) -> Ints:
        return (self.face_cells[:, 1] < 0).nonzero()[0]

    @property
    def patches(self) -> dict[str, Ints]:
        """The boundary faces of each *patch*: a group that has a type such as "empty"."""
        typed = {name: self.groups[name] for name in self.patch_types if name in self.groups}
        outer = {name: faces[self.face_cells[faces, 1] < 0] for name, faces in typed.items()}
        return {name: faces for name, faces in outer.items() if len(faces)}

    def tiles_of(self, faces: Ints) -> Ragged:
        """The rows of `tiles` that belong to each of these faces."""
        sizes = self.tile_offsets[faces + 1] - self.tile_offsets[faces]
        return Ragged.from_sizes(ranges(self.tile_offsets[faces], sizes), sizes)

    def name_cell(self, cell: int) -> str:
        """The cell as a message names it."""
        return name_cell(self.cell_labels, cell)


_REQUIRED = sum(own.default is own.default_factory is MISSING for own in fields(Mesh))
# The metaclass's `__call__` would hide the fields from `help` and `inspect`.
Mesh.__signature__ = signature(partial(Mesh.__init__, None))  # type: ignore[attr-defined, arg-type]


@dataclass(frozen=True, eq=False)
class Origin:
    """What a mesh was refined from. Only its boundary vertices lie on a curved boundary."""

    mesh: Mesh  # This mesh is not itself refined.
    faces: Ints  # Each refined boundary face lies in this face of `mesh`. Inner faces have -1.
    chords: dict[str, Ints] = field(default_factory=dict)  # These lie on each named curve.


@dataclass(frozen=True, eq=False)
class Leaves:
    """The cells and faces of a locally refined mesh without their hanging nodes."""

    corners: Ragged  # A cell has a segment's ends, a polygon's loop, or a solid's corners.
    faces: Ragged  # A face has its corners, or those of the warped one that it is a part of.
    keys: Ints  # These ascending keys name the edges and faces that are split on one side alone.
    middles: Ints  # Each of those edges and faces has this point in its middle.


def once_per_mesh(compute: Callable[[Mesh], Result]) -> Callable[[Mesh], Result]:
    """Keep the result, read-only, for as long as the mesh lives. It must not refer to the mesh."""
    known: WeakKeyDictionary[Mesh, Result] = WeakKeyDictionary()

    @wraps(compute)
    def recall(mesh: Mesh) -> Result:
        if mesh not in known:
            known[mesh] = _read_only(compute(mesh))
        return known[mesh]

    return recall


def name_cell(labels: Ints | None, cell: int) -> str:
    """A cell as a message names it, by the file's own numbers if there are any."""
    if labels is None:
        return f"cell {cell} (counting from 0)"
    return f"cell {labels[cell]} (as the file numbers it)"


def refusal(mesh: Mesh | RawMesh, cells: Ints, fault: str, remedy: str) -> MeshError:
    """The error for these cells. `fault` continues a sentence that begins with the first."""
    total = mesh.n_cells if isinstance(mesh, Mesh) else len(mesh.layers[-1])
    count = len(np.unique(cells))
    tally = f" {count} of {total} cells are affected." if count > 1 else ""
    name = name_cell(mesh.cell_labels, int(cells[0]))
    return MeshError(f"{mesh.source}: {name} {fault}.\n{remedy}{tally}")


def near(corners: Floats) -> str:
    """Where some points, (n, d), are."""
    return f"near {format_point(corners.mean(axis=0).tolist())}"


def near_face(mesh: Mesh, face: int) -> str:
    return near(mesh.points[mesh.face_vertices[face]])
