"""Whether the exact solution solves the problem that is posed: jumps, and overriding data."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from wgcli.mesh import geometry
from wgcli.numerics.arrays import Bools, Floats, Ints, largest
from wgcli.problem.formulas.formula import Formula
from wgcli.problem.formulas.program import Program
from wgcli.problem.on_mesh.evaluation import Evaluator
from wgcli.problem.on_mesh.selection import Partition
from wgcli.problem.on_mesh.soundness.face_points import flat_points, oblique, points_on
from wgcli.problem.on_mesh.survey import AGREEMENT, Survey, level_at
from wgcli.support.text import format_point

_SAMPLES = 400  # places that are probed, so that the checks take as long on any mesh
_GAPS = (1e-5, 1e-7, 1e-9)  # from a surface, in units of the size of the mesh
_SLIDE = 1e-3  # along it
# Where a level only touches zero, cancellation takes half the digits of the distance from there.
_WIDE_GAPS = (1e-4, 1e-5, 1e-6)
_LEAST_HIDDEN_JUMP = 1e-3  # relative
_TOUCHING = 1e-14  # of the level's largest value
_PUSH = 10 * _SLIDE  # off a zero: on a surface of zeros, the way back ends further than _SLIDE away
_GOLDEN = 0.6180339887  # the golden ratio's fraction, whose multiples spread most evenly
_OFF_CENTRE = 0.137  # of the way from a cell's middle to a corner: any share that is not round
_NEWTON_STEPS = 20  # several times what a start within a cell's width needs
_BISECTIONS = 55  # which pass the 53 bits of a double
_ONE_BEND = 1e-6  # of the largest curvature: the others are none, as far as differences can tell
_ROUNDINGS_PER_UNIT = 1e11  # so that the least gap is 100 roundings of a coordinate
_LEAST_JUMP = 1e-10  # relative: above the round-off of the differences that measure it
_PERSISTS = 0.8  # from one gap to the next a jump keeps its size, and a smooth change falls
_RUNAWAY = 1e5  # over the gaps: a faint jump that grows faster than 1/gap is cancellation's noise
_CLEAR_GROWTH = 0.1  # of the size of u, where the last gap overflows and so cannot confirm it
_ZERO = 1e-14  # of the mesh's size: a smaller coordinate is round-off
_ASTRAY = 4  # roundings by which a point of a face may lie beyond it
_SEEN = 0.5  # of a jump: a face sees all of it or none, but a layer beside it blurs the comparison
_SUBJECTS = ("It", "Its flux a∇u·n")


class Jump(NamedTuple):
    subject: str
    size: float
    point: Floats
    formula: Formula
    is_pole: bool  # whether u itself is unbounded there
    faces: Ints | None = None  # all that have such a jump, if it is between pieces

    def __str__(self) -> str:
        return f"{self.subject} jumps by {self.size:.3g} at {format_point(self.point)}"


def spread(items: Ints) -> Ints:
    """A fixed sample, at steps that no row length of a regular mesh is in tune with."""
    if len(items) <= _SAMPLES:
        return items
    return items[np.unique((np.arange(_SAMPLES) * _GOLDEN % 1 * len(items)).astype(int))]


def _finite(values: Floats) -> Floats:
    return np.nan_to_num(values, posinf=0, neginf=0)


def _normals(level: Program, x: Floats) -> Floats:
    """Unit normals of the level's surfaces, (d, n); zero where there is none."""
    slopes = level(x)[1:]
    with np.errstate(all="ignore"):
        return _finite(slopes / np.linalg.norm(slopes, axis=0))


def _descend(level: Program, x: Floats, multiplicity: int, floor: float) -> tuple[Floats, Bools]:
    """Newton's method from x, (d, n), to zeros of the level; and which came within the floor."""
    with np.errstate(all="ignore"):
        for _ in range(_NEWTON_STEPS):
            values = level(x)
            arrived = np.abs(values[0]) <= floor
            step = _finite(multiplicity * values[0] * values[1:] / (values[1:] ** 2).sum(axis=0))
            x = np.where(arrived, x, x - step)
    return x, np.broadcast_to(arrived, x.shape[1:])


def _newton(level: Program, x: Floats, multiplicity: int) -> Floats:
    return _descend(level, x, multiplicity, 0.0)[0]


def _valley_normals(level: Program, x: Floats, step: float) -> tuple[Floats, Bools]:
    """At double zeros, the direction in which the level bends, and whether it is the only one."""
    with np.errstate(all="ignore"):
        moves = step * np.eye(len(x))[:, :, None]
        hessians = np.stack([level(x + move)[1:] - level(x - move)[1:] for move in moves])
    directions, bends, _ = np.linalg.svd(_finite(hessians).transpose(2, 0, 1))
    return directions[:, :, 0].T, bends[:, 1:].sum(axis=1) < _ONE_BEND * bends[:, 0]


def _slide(level: Program, x: Floats, distance: float) -> Floats:
    """Other points of the surface, reached in a direction that is parallel to no axis."""
    return _newton(level, x + distance * oblique(len(x)), 1)


class Examiner:
    """Looks at u and a∇u, which `state` evaluates, at a bounded number of points.

    They may jump on the faces that are `declared` as interfaces.
    """

    def __init__(self, survey: Survey, state: Evaluator, declared: Bools) -> None:
        self.survey, self.mesh, self.state, self.declared = survey, survey.mesh, state, declared
        self.cells = spread(np.arange(self.mesh.n_cells))
        inner = geometry.inner_points(self.mesh, self.cells).T
        corners = self.mesh.points[self.mesh.cell_vertices.table(self.cells)[:, 0]].T
        # The middle of a cell alone may be a zero of u by symmetry.
        self.points = np.stack([inner, inner + _OFF_CENTRE * (corners - inner)], axis=2)
        values = state.unchecked(self.points, self.cells)
        self.sizes = np.array([largest(values[0]), largest(values[1:])])  # of u and of a∇u
        self.unit = max(survey.extent, _ROUNDINGS_PER_UNIT * survey.spacing)

    def _jumps(self, first: Floats, second: Floats, normals: Floats) -> Floats:
        """Of u and of a∇u·n, (2, n), from the state on both sides, each (1 + d, n, 1)."""
        with np.errstate(all="ignore"):
            change = np.broadcast_to((first - second)[:, :, 0], (1 + len(normals), len(normals.T)))
            return np.stack([change[0], (change[1:] * normals).sum(axis=0)])

    def _worst(self, jumps: Floats, real: Bools, x: Floats, cells: Ints) -> Jump | None:
        for subject, sizes, found in zip(_SUBJECTS, np.abs(jumps), real, strict=True):
            if found.any():
                i = int(np.where(found, sizes, 0).argmax())
                formula, _ = self.state.blame(x[:, :, None], cells, (i, 0))
                is_pole = self._grows(x[:, i : i + 1], cells[i : i + 1])
                return Jump(subject, sizes[i], self._tidy(x[:, i]), formula, is_pole)
        return None

    def jump_between_cells(self, partitions: list[Partition]) -> Jump | None:
        """At the vertices of faces between pieces: only they lie on an interface that is curved."""
        mesh = self.mesh
        faces = np.flatnonzero((mesh.face_cells[:, 1] >= 0) & ~self.declared)
        pieces = np.stack([p.of_cells[mesh.face_cells[faces]] for p in partitions])
        faces = faces[(pieces[..., 0] != pieces[..., 1]).any(axis=0) & (pieces >= 0).all((0, 2))]
        rows = mesh.face_vertices.take(faces)
        faces, x = faces[rows.owners], mesh.points[rows.values].T
        if not len(faces):
            return None
        cells = mesh.face_cells[faces].T
        share = _GAPS[-1] * self.state.is_sampled  # on the face, a callable knows no sides
        first, second = (
            self.state.unchecked(self.state.inward(x[:, :, None], side, share), side)
            for side in cells
        )
        jumps = self._jumps(first, second, mesh.face_normals[faces].T)
        with np.errstate(all="ignore"):
            local = np.stack([np.abs(first[0, :, 0]), np.abs(first[1:, :, 0]).max(axis=0)])
            real = np.abs(jumps) > self.survey.agreement * np.maximum(self.sizes[:, None], local)
        jump = self._worst(jumps, real, x, cells[0])
        return jump and jump._replace(faces=np.unique(faces[real.any(axis=0)]))

    def jump_across(self, level: Program, least: float = _LEAST_JUMP) -> Jump | None:
        """A jump, of relative size above `least`, where the level changes sign within a piece."""
        x, cells = self._crossings(level)
        if not len(cells):
            return None
        sizes, real = self._jumps_at(x, _normals(level, x), cells, least)
        if real.any() and self.mesh.dim > 1:
            # A jump extends along the surface. A singular point that lies on it does not.
            moved = (_slide(level, x, step * self.unit) for step in (_SLIDE, -_SLIDE))
            found = (self._jumps_at(y, _normals(level, y), cells, least)[1] for y in moved)
            real &= np.logical_or(*found)
        return self._worst(sizes, real, x, cells)

    def jump_along_valley(self, level: Program) -> Jump | None:
        """A jump on a surface where the level only touches zero, as in sqrt(1 − cos x)."""
        start = self.points[:, :, 1]
        floor = _TOUCHING * largest(level_at(level, start))
        x, found = _descend(level, start, 2, floor)
        if not found.any():
            return None
        x = x[:, found]
        normals, found = _valley_normals(level, x, _GAPS[0] * self.unit)
        if self.mesh.dim > 1:
            moved, arrived = _descend(level, x + _PUSH * self.unit * oblique(len(x)), 2, floor)
            found &= arrived & (np.linalg.norm(moved - x, axis=0) > _SLIDE * self.unit)
        if not found.any():
            return None
        x, normals = x[:, found], normals[:, found]
        cells = self._cells_at(x)
        if not (inside := cells >= 0).any():
            return None
        x, normals, cells = x[:, inside], normals[:, inside], cells[inside]
        sizes, real = self._jumps_at(x, normals, cells, _LEAST_HIDDEN_JUMP, _WIDE_GAPS)
        return self._worst(sizes, real, x, cells)

    def _jumps_at(
        self, x: Floats, normals: Floats, cells: Ints, least: float, gaps: Sequence[float] = _GAPS
    ) -> tuple[Floats, Bools]:
        """The jumps of u and of a∇u·n at points of the surface, (2, n), and which are real.

        With j(δ) the difference between the points at δ on either side, 2j(δ) − j(2δ) tends to
        zero with δ if the function is continuous, as |x|^1.5 and its slope are, and else does not.
        """

        def across(gap: float) -> Floats:
            # The extra digits, where there are any, keep sin(x)/x from looking rough near 0.
            sides = (x + np.longdouble(sign * gap * self.unit) * normals for sign in (1, -1))
            first, second = (self.state.unchecked(y[:, :, None], cells, sided=False) for y in sides)
            return self._jumps(first, second, normals)

        with np.errstate(all="ignore"):
            wide, middle, close = (
                np.abs(2 * across(g) - across(2 * g)).astype(float) for g in gaps
            )
        real = (wide > least * self.sizes[:, None]) & (middle > _PERSISTS * wide)
        real &= close > _PERSISTS * middle
        real &= (wide > _LEAST_HIDDEN_JUMP * self.sizes[:, None]) | (close < _RUNAWAY * wide)
        if real.any():  # a segment between two points of a non-convex domain may leave it
            step = gaps[0] * self.unit * normals
            ahead, behind = self._cells_at(x + step), self._cells_at(x - step)
            real &= (ahead >= 0) & (behind >= 0) & ~self._on_slit(x, normals, ahead)
        return close, real

    def _on_slit(self, x: Floats, normals: Floats, cells: Ints) -> Bools:
        """Whether the surface at each point runs along a boundary face of the cell beside it."""
        mesh, (faces, own, depths) = self.mesh, self.survey.depths(x, np.maximum(cells, 0))
        near = depths < _GAPS[0] * self.unit
        along = np.abs((normals.T[own] * mesh.face_normals[faces]).sum(axis=1)) > 1 - AGREEMENT
        return np.bincount(own, near & along & (mesh.face_cells[faces, 1] < 0)) > 0

    @cached_property
    def _cells_at(self) -> Callable[[Floats], Ints]:
        from wgcli.mesh.locate import Locator

        locator = Locator(self.mesh)
        return lambda x: locator.find(x.T)

    def pole(self, level: Program) -> tuple[Formula, str] | None:
        """A point of the domain where the level touches zero, as r² does, and u is unbounded."""
        heights = np.abs(level_at(level, self.survey.centres))
        cells = np.array([heights.argmin()])
        x = _newton(level, self.survey.centres[:, cells], 2)
        touches = abs(level_at(level, x)[0]) <= _TOUCHING * largest(heights)
        if not touches or not self._grows(x, cells):
            return None
        if (cells := self._cells_at(x))[0] < 0 or not self._grows(x, cells):
            return None
        return self.state.blame(self._tidy(x)[:, None], cells, (0, 0))

    def _tidy(self, x: Floats) -> Floats:
        """For a message: with 0 for the coordinates that are round-off."""
        return np.where(np.abs(x) < _ZERO * self.survey.extent, 0, x)

    def _grows(self, x: Floats, cells: Ints) -> bool:
        """Whether u grows without bound, if only as a logarithm, towards one point x, (d, 1)."""
        ray = x[:, None] + oblique(len(x))[:, None] * self.unit * np.array(_GAPS)
        with np.errstate(all="ignore"):
            u = np.broadcast_to(self.state.unchecked(ray, cells, sided=False)[0, 0], len(_GAPS))
            first, second = np.abs(np.diff(u))
            # Terms that cancel can overflow at the last gap, also where there is a limit.
            least = self.survey.agreement if np.isfinite(second) else _CLEAR_GROWTH
            return bool(second > _PERSISTS * first > least * self.sizes[0])

    def _crossings(self, level: Program) -> tuple[Floats, Ints]:
        """Points where the level changes sign, (d, n), each with a cell that it is in or beside."""
        mesh, inner = self.mesh, self.survey.centres
        values = level_at(level, inner)
        signs = np.where(values < 0, -1, 1)
        one, other = mesh.face_cells.T
        crossed = (other >= 0) & (signs[one] != signs[other])
        if len(named := np.flatnonzero(crossed & self.declared)):
            crossed[named] = ~self._carry(named, level)
        faces = spread(np.flatnonzero(crossed))
        for _, partition in self.state.quantities:
            if partition is not None:  # `jump_between_cells` has those that are not declared
                first, second = partition.of_cells[mesh.face_cells[faces]].T
                faces = faces[(first == second) | self.declared[faces]]
        pairs = mesh.face_cells[faces]
        owners, vertices = mesh.cell_vertices.owners, mesh.cell_vertices.values
        spokes = spread(np.flatnonzero(self.survey.vertex_sides(level)[vertices] == -signs[owners]))
        cells = np.concatenate([pairs[:, 0], owners[spokes]])
        start = inner[:, cells]
        end = np.concatenate([inner[:, pairs[:, 1]], mesh.points[vertices[spokes]].T], axis=1)
        for _ in range(_BISECTIONS if len(cells) else 0):
            middle = (start + end) / 2
            same = (level_at(level, middle) < 0) == (signs[cells] < 0)
            start, end = np.where(same, middle, start), np.where(same, end, middle)
        if len(rows := np.flatnonzero(self.declared[faces])):  # only one of the two pieces holds
            cells[rows] = np.where(
                (found := self._cells_at(start[:, rows])) < 0, cells[rows], found
            )
        return start, cells

    def _carry(self, faces: Ints, level: Program) -> Bools:
        """Whether the two cells of each face see on it the jumps that the level's surface has.

        They do not if that is curved, or if rounding decides the side, as in sqrt(x^2).
        """
        cells, normals = self.mesh.face_cells[faces].T, self.mesh.face_normals[faces].T
        x, step = flat_points(self.mesh, faces), self.unit * normals

        def across(x: Floats, gap: float, sided: bool) -> Floats:
            first, second = (
                self.state.unchecked((x + sign * gap * step)[:, :, None], own, sided=sided)
                for sign, own in zip((-1, 1), cells, strict=True)
            )
            return self._jumps(first, second, normals)

        seen = across(x, -_ASTRAY * np.spacing(np.abs(x).max() + self.unit) / self.unit, sided=True)
        real = across(nearest := _newton(level, x, 1), _GAPS[-1], sided=False)
        reach = self.survey.tolerances[self.mesh.face_vertices.table(faces)[:, 0]]
        with np.errstate(all="ignore"):
            slack = _SEEN * np.abs(real) + self.survey.agreement * self.sizes[:, None]
            is_seen = ~(np.abs(seen - real) > slack).any(axis=0)
            return is_seen & (np.linalg.norm(nearest - x, axis=0) <= reach)

    def source_mismatch(self, given: Evaluator, derived: Evaluator) -> list[str]:
        size = self.sizes[1] / self.survey.extent
        return self._mismatch(given, derived, self.points, self.cells, None, size)

    def boundary_mismatch(
        self, given: Evaluator, derived: Evaluator, faces: Ints, natural: bool
    ) -> list[str]:
        x, cells, normals = points_on(self.mesh, spread(faces))
        return self._mismatch(given, derived, x, cells, normals, self.sizes[int(natural)])

    def _mismatch(
        self,
        given: Evaluator,
        derived: Evaluator,
        x: Floats,
        cells: Ints,
        normals: Floats | None,
        size: float,
    ) -> list[str]:
        ours, theirs = (field.sampled(x, cells, normals)[0] for field in (derived, given))
        with np.errstate(all="ignore"):
            gaps = np.nan_to_num(np.abs(ours - theirs), posinf=0)
        if gaps.max() <= self.survey.agreement * max(size, largest(ours)):
            return []
        row, column = divmod(int(gaps.argmax()), gaps.shape[1])
        formula, point = given.blame(x, cells, (row, column))
        remedy = "Leave the value out to have it derived."
        return [mismatch_warning(formula, point, theirs[row, column], ours[row, column], remedy)]


def mismatch_warning(formula: Formula, point: str, given: float, ours: float, remedy: str) -> str:
    return (
        f"{formula} is {given:.7g} at {point}, where exact gives {ours:.7g}. So exact does not "
        f"solve this problem, and the errors will not tend to zero. {remedy}"
    )
