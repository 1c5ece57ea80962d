"""Where each level's mesh comes from: a family, a file, or refining or adapting another."""

from __future__ import annotations

import hashlib
import json
import time
from collections import Counter
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from wgcli.cost import MESH_BYTES, check_raw
from wgcli.errors import MeshError
from wgcli.mesh import repair
from wgcli.mesh.curve import Curve
from wgcli.mesh.families import Family
from wgcli.mesh.mesh import Mesh, ReadOptions, once_per_mesh
from wgcli.mesh.quadratic import QuadraticCurve
from wgcli.mesh.refine import refine, unpacked
from wgcli.support.files import file_hash
from wgcli.support.machine import available_memory


@dataclass(frozen=True)
class Generated:
    """A family's mesh with n cells per side."""

    family: Family
    n: int
    tile: Loaded | None = None  # The family's tile was made from this mesh.

    @property
    def name(self) -> str:
        return f"{self.family.title} n={self.n}"

    @property
    def dim(self) -> int:
        return self.family.dim

    def size(self) -> tuple[int, float]:
        """The number of cells, and their mean number of faces."""
        return self.family.size(self.n)

    def identity(self) -> Any:
        """All that determines the mesh, as plain values."""
        recipe = {name: value for name, value in vars(self.family).items() if name != "tile"}
        plain = json.loads(json.dumps(recipe, default=_hashable))
        return [plain, self.n, *(self.tile.identity() if self.tile else ())]


@dataclass(frozen=True, eq=False)
class Loaded:
    """A mesh that was read or given. It travels with its source, so a worker needs no file."""

    name: str
    mesh: Mesh
    hashes: dict[str, str] = field(default_factory=dict)
    merge_points: bool = True
    is_stored: bool = False  # All of it came from the files that are hashed.
    seconds: float = 0.0  # Reading it took so long.

    @classmethod
    def read(cls, path: str, options: ReadOptions, to_solve: bool = True) -> Loaded:
        from wgcli.formats.reading import read_raw

        start = time.perf_counter()
        raw = read_raw(path, options)
        if to_solve:
            check_raw(raw)
        hashes = {str(file): file_hash(file, MeshError) for file in raw.files}
        mesh = repair.build_mesh(raw, merge_points=options.merge_points)
        is_piped = any(each == "-" or Path(each).is_fifo() for each in (path, *options.tags))
        seconds = time.perf_counter() - start
        return cls(mesh.source, mesh, hashes, options.merge_points, not is_piped, seconds)

    @property
    def dim(self) -> int:
        return self.mesh.dim

    def following(self, curves: tuple[Curve, ...], keeps_own: bool = True) -> Loaded:
        """The mesh with these curves before its own. That of its file's nodes may be left out."""
        names = {curve.name for curve in curves}
        own = [curve for curve in self.mesh.curves if curve.name not in names]
        own = [curve for curve in own if keeps_own or not isinstance(curve, QuadraticCurve)]
        return replace(self, mesh=replace(self.mesh, curves=(*curves, *own)))

    def size(self) -> tuple[int, float]:
        return self.mesh.n_cells, len(self.mesh.cell_faces.values) / self.mesh.n_cells

    def identity(self) -> Any:
        curves = [curve.identity() for curve in self.mesh.curves]
        if self.is_stored:
            return [list(self.hashes.values()), self.merge_points, *curves]
        return [_digest(self.mesh)]  # It came from a caller or a pipe, and has no file to hash.


@once_per_mesh
def _digest(mesh: Mesh) -> str:
    """A hash of all that a mesh holds, but for what only messages use."""
    nameless = replace(mesh, source="", cell_labels=None, repairs=())
    return hashlib.sha256(json.dumps(vars(nameless), default=_hashable).encode()).hexdigest()


def _hashable(part: Any) -> Any:
    """A part of a mesh as values that JSON can hold, with a hash in place of an array."""
    if isinstance(part, np.ndarray | np.generic):
        return [part.dtype.str, part.shape, hashlib.sha256(part.tobytes()).hexdigest()]
    if isinstance(part, Mesh):
        return _digest(part)
    return part.identity() if isinstance(part, Curve) else vars(part)


class _Derived:
    """A mesh that is made from another."""

    base: Listed

    @property
    def dim(self) -> int:
        return self.base.dim


@dataclass(frozen=True)
class Refined(_Derived):
    """Another mesh, refined once or more."""

    base: Generated | Loaded
    times: int

    @property
    def name(self) -> str:
        return f"{self.base.name}+{self.times}"

    @property
    def parent(self) -> Listed:
        return self.base if self.times == 1 else Refined(self.base, self.times - 1)

    def size(self) -> tuple[int, float]:
        """Lower estimates of the cells and their faces, since a step cuts a cell in 2^d or more."""
        cells, faces = self.base.size()
        return cells * 2 ** (self.dim * self.times), min(faces, 2.0 * self.dim)

    def identity(self) -> Any:
        return [self.base.identity(), self.times]


@dataclass(frozen=True)
class Adapted(_Derived):
    """Another mesh, with some of its cells refined at each of one or more steps."""

    base: Listed
    marks: tuple[str, ...]  # The cells that are refined at each step are packed in a text.
    cells: int = field(compare=False)  # The mesh had so many before the last step.

    @classmethod
    def after(cls, source: Source, marked: str, cells: int) -> Adapted:
        if isinstance(source, Adapted):
            return cls(source.base, (*source.marks, marked), cells)
        return cls(source, (marked,), cells)

    @property
    def name(self) -> str:
        return f"{self.base.name} step {len(self.marks)}"

    def size(self) -> tuple[int, float]:
        """Lower estimates of the number of cells and of their mean number of faces."""
        return self.cells, self.dim + 1.0

    def identity(self) -> Any:
        return [self.base.identity(), self.marks]


Listed = Generated | Loaded | Refined  # These are known before any level is solved.
Source = Listed | Adapted


def unrefined(source: Source) -> Generated | Loaded:
    return unrefined(source.base) if isinstance(source, Refined | Adapted) else source


def loaded_of(source: Source) -> Loaded | None:
    """The user's own mesh that this one is made from, if there is any."""
    base = unrefined(source)
    return base if isinstance(base, Loaded) else base.tile


def hashes_of(source: Source) -> dict[str, str]:
    """The SHA-256 of each file that the mesh comes from."""
    return base.hashes if (base := loaded_of(source)) else {}


def repairs_of(source: Source) -> list[str]:
    """The repairs, each after the file's name, since a study may have many files."""
    base = loaded_of(source)
    return [f"{base.name}: {text}" for text in base.mesh.repairs] if base else []


def is_curved(source: Source) -> bool:
    """Whether a finer mesh has another domain, or other interfaces."""
    base = unrefined(source)
    return bool(base.mesh.curves if isinstance(base, Loaded) else base.family.is_curved)


def check_mesh_size(source: Source) -> None:
    """Refuse a mesh that cannot fit in memory, even with nothing solved on it."""
    cells, faces = source.size()
    needed, available = min(cells, 10**100) * faces * source.dim * MESH_BYTES, available_memory()
    if needed > available:
        raise MeshError(
            f"{source.name} needs at least {needed / 1e9:.3g} GB of memory, and there are "
            f"{available / 1e9:.3g} GB. Take a coarser mesh."
        )


class MeshStore:
    """A store that builds each mesh once, and keeps it for the levels that have reserved it."""

    def __init__(self) -> None:
        self._reserved: Counter[Source] = Counter()
        self._kept: dict[Source, Mesh] = {}
        self._offered: tuple[Source, Mesh] | None = None

    def reserve(self, source: Source) -> None:
        self._reserved[source] += 1
        if self._reserved[source] == 1 and isinstance(source, Refined):
            self.reserve(source.parent)

    def offer(self, source: Source, mesh: Mesh) -> None:
        """Hold the mesh that this source is adapted from, in place of the last such."""
        self._offered = source, mesh

    def take(self, source: Source) -> Mesh:
        """The mesh, using up one reservation if there is any."""
        mesh = self._kept.pop(source, None) or self._build(source)
        if self._reserved[source] > 0:
            self._reserved[source] -= 1
        if self._reserved[source] > 0:
            self._kept[source] = mesh
        return mesh

    def _build(self, source: Source) -> Mesh:
        offered, self._offered = self._offered, None
        if isinstance(source, Generated):
            return source.family.generate(source.n)
        if isinstance(source, Loaded):
            return source.mesh
        if isinstance(source, Refined):
            return refine(self.take(source.parent))
        if offered and offered[0] == source:
            mesh, marks = offered[1], source.marks[-1:]
        else:
            mesh, marks = self.take(source.base), source.marks
        for marked in marks:
            mesh = refine(mesh, unpacked(marked, mesh))
        return mesh
