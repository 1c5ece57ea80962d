"""The cells near a curve, as Python lists that can be changed a few cells at a time."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import count
from typing import NamedTuple

import numpy as np

from wgcli.mesh.curve import Curve
from wgcli.mesh.mesh import Mesh, RawMesh
from wgcli.mesh.primitives.pieces import by_parent
from wgcli.mesh.primitives.vectors import cross_2d, dot
from wgcli.mesh.refine.chords import chords
from wgcli.mesh.repair import build_mesh
from wgcli.mesh.repair.tidy import without_unused
from wgcli.numerics.arrays import Bools, Floats, Ints, Ragged

NO_CURVE = -1  # A straight fence has this in place of the number of its curve.
_IN_LINE = 1e-9  # Two fences whose angle has a smaller tangent differ only by round-off.

Edge = tuple[int, int]
Loop = tuple[int, ...]


class Fence(NamedTuple):
    """What an edge stands for if it must be kept: the boundary, a break, or a curve."""

    curve: int
    groups: tuple[str, ...] = ()


Fences = dict[Edge, Fence | None]  # Fences to be set, each both ways, with None for one that goes.


class Cell(NamedTuple):
    loop: Loop  # The vertices run counter-clockwise.
    parent: int  # This cell of the uncut mesh sets the size and the shape to aim for.


class Change(NamedTuple):
    """New cells that fill the place of some old ones."""

    old: Sequence[int]
    new: Sequence[Cell]
    fences: Fences


def edges_of(loop: Loop) -> Iterator[Edge]:
    return zip(loop, loop[1:] + loop[:1], strict=True)


def both_ways(edges: Iterable[Edge], fence: Fence | None) -> Fences:
    return {edge: fence for a, b in edges for edge in ((a, b), (b, a))}


def starting_at(loop: Loop, vertex: int) -> Loop:
    place = loop.index(vertex)
    return loop[place:] + loop[:place]


def divided(cell: Cell, a: int, b: int) -> list[Cell]:
    """The two parts of a cell on either side of the line between two of its vertices."""
    loop = starting_at(cell.loop, a)
    place = loop.index(b)
    return [Cell(loop[: place + 1], cell.parent), Cell((*loop[place:], a), cell.parent)]


class Band:
    """Some cells of a 2D mesh. The edges that they share with the other cells never change."""

    def __init__(self, mesh: Mesh, chosen: Bools, curves: Sequence[Curve], breaks: Bools) -> None:
        """The mesh follows all `curves` but the last, and `breaks` marks faces to be kept."""
        self.mesh, self.curves, self.points = mesh, curves, mesh.points
        self.cells: dict[int, Cell] = {}
        self.left_of: dict[Edge, int] = {}  # It has the cell on the left of each edge.
        self.around: dict[int, set[int]] = {}  # It has the cells at each vertex.
        self.fences: dict[Edge, Fence] = {}
        self._numbers = count()
        self._means: dict[tuple[Loop, int], int] = {}
        self._unplaced: list[tuple[Loop, int]] = []

        self._others, own = np.flatnonzero(~chosen), np.flatnonzero(chosen)
        loops = map(tuple, mesh.cell_vertices.take(own).tolist())
        self.apply(Change((), list(map(Cell, loops, own.tolist())), {}))
        self._inner = np.minimum(*np.append(chosen, True)[mesh.face_cells.T])
        shared = np.append(chosen, False)[mesh.face_cells].any(axis=1) & ~self._inner
        self.rim = set(mesh.face_vertices.take(np.flatnonzero(shared)).values.tolist())
        self._find_fences(np.flatnonzero(self._inner | shared), breaks)

    def _find_fences(self, faces: Ints, breaks: Bools) -> None:
        mesh, curves = self.mesh, np.full(self.mesh.n_faces, NO_CURVE)
        for number, curve in enumerate(self.curves[:-1]):
            curves[chords(mesh, curve)] = number
        faces = faces[(mesh.face_cells[faces, 1] < 0) | breaks[faces] | (curves[faces] >= 0)]
        names: dict[int, tuple[str, ...]] = dict.fromkeys(faces.tolist(), ())
        for name, members in mesh.groups.items():
            for face in members[self._inner[members]].tolist():
                names[face] += (name,)
        for face, (a, b) in zip(names, mesh.face_vertices.take(faces).tolist(), strict=True):
            self.fences[a, b] = self.fences[b, a] = Fence(int(curves[face]), names[face])

    def neighbours(self, vertex: int) -> list[int]:
        """The vertices that share an edge with this one."""
        loops = [starting_at(self.cells[cell].loop, vertex) for cell in self.around[vertex]]
        return sorted({loop[step] for loop in loops for step in (1, -1)})

    def ways(self, vertex: int) -> tuple[list[int], Fence | None]:
        """The neighbours towards which a vertex may move, and the fence that it must stay on.

        A vertex is pinned, and has no such neighbours, at a corner and where fences meet.
        """
        if vertex in self.rim:
            return [], None
        neighbours = self.neighbours(vertex)
        along = [other for other in neighbours if (vertex, other) in self.fences]
        if not along:
            return neighbours, None
        fence = self.fences[vertex, along[0]]
        if len(along) != 2 or self.fences[vertex, along[1]] != fence:
            return [], fence
        if fence.curve == NO_CURVE:
            back, ahead = self.points[along] - self.points[vertex]
            if abs(cross_2d(back, ahead)) >= -_IN_LINE * dot(back, ahead):
                return [], fence
        return along, fence

    def onto(self, points: Floats, curves: Ints) -> Floats:
        """Each point moved onto the curve with its number, unless that is `NO_CURVE`."""
        points = points.copy()
        for number, curve in enumerate(self.curves):
            if (own := curves == number).any():
                points[own] = curve.project(points[own])
        return points

    def add_points(self, points: Floats) -> list[int]:
        self.points = np.concatenate([self.points, points])
        return list(range(len(self.points) - len(points), len(self.points)))

    def mean_of(self, vertices: Iterable[int], fence: Fence | None) -> int:
        """A number for the mean of some vertices, on a fence. `place_means` then computes it."""
        key = tuple(sorted(vertices)), fence.curve if fence else NO_CURVE
        if key not in self._means:
            self._means[key] = len(self.points) + len(self._unplaced)
            self._unplaced.append(key)
        return self._means[key]

    def place_means(self) -> None:
        """Compute the new means together, since a curve is slow to evaluate point by point."""
        if self._unplaced:
            vertices, curves = zip(*self._unplaced, strict=True)
            rows = Ragged.from_rows(vertices)
            means = np.add.reduceat(self.points[rows.values], rows.offsets[:-1])
            self.add_points(self.onto(means / rows.sizes[:, None], np.array(curves)))
            self._unplaced = []

    def with_vertices(self, inserted: dict[Edge, Loop]) -> Change:
        """The change that puts these vertices, in their order, within each of these edges."""
        inserted = inserted | {(b, a): within[::-1] for (a, b), within in inserted.items()}
        old = sorted({self.left_of[edge] for edge in inserted if edge in self.left_of})
        new: list[Cell] = []
        fences: Fences = {}
        for loop, parent in map(self.cells.__getitem__, old):
            longer = (v for edge in edges_of(loop) for v in (edge[0], *inserted.get(edge, ())))
            new.append(Cell(tuple(longer), parent))
        for (a, b), within in inserted.items():
            if fence := self.fences.get((a, b)):
                fences[a, b] = None
                fences |= dict.fromkeys(zip((a, *within), (*within, b), strict=True), fence)
        return Change(old, new, fences)

    def allows(self, change: Change) -> bool:
        """Whether each edge would still have at most one cell on each side."""
        edges = [edge for cell in change.new for edge in edges_of(cell.loop)]
        holders = {self.left_of[edge] for edge in edges if edge in self.left_of}
        return len(set(edges)) == len(edges) and holders <= set(change.old)

    def apply(self, change: Change) -> list[int]:
        """Make the change, and return the numbers of the new cells."""
        for number in change.old:
            for edge in edges_of(self.cells.pop(number).loop):
                del self.left_of[edge]
                self.around[edge[0]].remove(number)
        numbers = [next(self._numbers) for _ in change.new]
        for number, cell in zip(numbers, change.new, strict=True):
            self.cells[number] = cell
            for edge in edges_of(cell.loop):
                self.left_of[edge] = number
                self.around.setdefault(edge[0], set()).add(number)
        for edge, fence in change.fences.items():
            if fence:
                self.fences[edge] = fence
            else:
                del self.fences[edge]
        return numbers

    def chords(self) -> Ints:
        """The ends of the edges that stand for the last curve, (n, 2)."""
        last = len(self.curves) - 1
        edges = [(a, b) for (a, b), fence in self.fences.items() if a < b and fence.curve == last]
        return np.array(edges, dtype=np.int64).reshape(-1, 2)

    def whole_mesh(self) -> Mesh:
        """The mesh with the band's cells, each numbered in the place of its parent."""
        mesh, (loops, parents) = self.mesh, zip(*self.cells.values(), strict=True)
        cells = Ragged.concatenate([mesh.cell_vertices.take(self._others), Ragged.from_rows(loops)])
        cells, origins = by_parent(cells, np.append(self._others, parents))
        regions: dict[str, Ints] = {
            name: np.flatnonzero(np.isin(origins, own)) for name, own in mesh.regions.items()
        }
        members: dict[str, list[Edge]] = {name: [] for name in mesh.groups}
        for edge, fence in self.fences.items():
            for name in fence.groups if edge in self.left_of else ():
                members[name].append(edge)
        groups = {}
        for name, faces in mesh.groups.items():
            kept = mesh.face_vertices.take(faces[~self._inner[faces]])
            groups[name] = Ragged.concatenate([kept, Ragged.from_rows(members[name])])
        raw = RawMesh(self.points, 2, (cells,), mesh.source, regions, groups, mesh.rounding)
        return replace(build_mesh(without_unused(raw), trusted=True), curves=mesh.curves)
