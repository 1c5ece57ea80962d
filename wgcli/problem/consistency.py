"""Whether the exact solution solves the problem that is posed: jumps, and overriding data."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from wgcli.arrays import Bools, Floats, Ints
from wgcli.mesh import geometry
from wgcli.problem.fields import Evaluator
from wgcli.problem.formula import Formula
from wgcli.problem.program import Program
from wgcli.problem.selection import Partition, Survey, level_at
from wgcli.text import format_point

_SAMPLES = 400
_AGREEMENT = 1e-6  # relative
_GAPS = (1e-5, 1e-7, 1e-9)  # from a surface, in units of the size of the mesh
_SUBJECTS = ("It", "Its flux a∇u·n")


class Jump(NamedTuple):
    subject: str
    size: float
    point: Floats
    formula: Formula

    def __str__(self) -> str:
        return f"{self.subject} jumps by {self.size:.3g} at {format_point(self.point)}"


def spread(items: Ints) -> Ints:
    """A fixed sample, at steps that no row length of a regular mesh is in tune with."""
    if len(items) <= _SAMPLES:
        return items
    return items[np.unique((np.arange(_SAMPLES) * 0.6180339887 % 1 * len(items)).astype(int))]


def _largest(values: Floats) -> float:
    return float(np.abs(values[np.isfinite(values)]).max(initial=0))


class Examiner:
    """Looks at u and a∇u, which `state` evaluates, at a bounded number of points."""

    def __init__(self, survey: Survey, state: Evaluator) -> None:
        self.survey, self.mesh, self.state = survey, survey.mesh, state
        self.cells = spread(np.arange(self.mesh.n_cells))
        inner = geometry.inner_points(self.mesh, self.cells).T
        corners = self.mesh.points[self.mesh.cell_vertices.table(self.cells)[:, 0]].T
        # The middle of a cell alone may be a zero of u by symmetry.
        self.points = np.stack([inner, inner + 0.137 * (corners - inner)], axis=2)
        values = state.unchecked(self.points, self.cells)
        self.sizes = np.array([_largest(values[0]), _largest(values[1:])])  # of u and of a∇u
        self.agreement = max(_AGREEMENT, 100 * survey.rounding / survey.extent)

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
                return Jump(subject, sizes[i], x[:, i], formula)
        return None

    def jump_between_cells(self, partitions: list[Partition]) -> Jump | None:
        """At the vertices of faces between pieces: only they lie on an interface that is curved."""
        mesh = self.mesh
        faces = np.flatnonzero(mesh.face_cells[:, 1] >= 0)
        pieces = np.stack([p.of_cells[mesh.face_cells[faces]] for p in partitions])
        faces = faces[(pieces[..., 0] != pieces[..., 1]).any(axis=0) & (pieces >= 0).all((0, 2))]
        rows = mesh.face_vertices.take(faces)
        faces, x = faces[rows.owners], mesh.points[rows.values].T
        if not len(faces):
            return None
        cells = mesh.face_cells[faces].T
        first, second = (self.state.unchecked(x[:, :, None], side) for side in cells)
        jumps = self._jumps(first, second, mesh.face_normals[faces].T)
        with np.errstate(all="ignore"):
            local = np.stack([np.abs(first[0, :, 0]), np.abs(first[1:, :, 0]).max(axis=0)])
            real = np.abs(jumps) > self.agreement * np.maximum(self.sizes[:, None], local)
        return self._worst(jumps, real, x, cells[0])

    def jump_across(self, level: Program, least: float = 1e-10) -> Jump | None:
        """A jump, of relative size above `least`, where the level changes sign within a piece.

        With j(δ) the difference between the points at δ on either side, 2j(δ) − j(2δ) tends to
        zero with δ if the function is continuous, as |x|^1.5 and its slope are, and else does not.
        """
        x, cells = self._crossings(level)
        if not len(cells):
            return None
        with np.errstate(all="ignore"):
            normals = level(x)[1:] / np.linalg.norm(level(x)[1:], axis=0)
        usable = np.isfinite(normals).all(axis=0)
        x, cells, normals = x[:, usable], cells[usable], normals[:, usable]

        def across(gap: float) -> Floats:
            sides = ((x + sign * gap * normals)[:, :, None] for sign in (1, -1))
            first, second = (self.state.unchecked(side, cells, sided=False) for side in sides)
            return self._jumps(first, second, normals)

        unit = max(self.survey.extent, 1e11 * float(np.spacing(np.abs(x).max(initial=0))))
        with np.errstate(all="ignore"):
            wide, middle, close = (
                np.abs(2 * across(g * unit) - across(2 * g * unit)) for g in _GAPS
            )
        real = (
            (middle > 0.8 * wide) & (close > 0.8 * middle) & (close > least * self.sizes[:, None])
        )
        if real.any():
            from wgcli.mesh.locate import Locator

            # A segment between two points of a non-convex domain may leave it.
            locator, step = Locator(self.mesh), _GAPS[0] * unit * normals
            real &= (locator.find((x + step).T) >= 0) & (locator.find((x - step).T) >= 0)
        return self._worst(close, real, x, cells)

    def _crossings(self, level: Program) -> tuple[Floats, Ints]:
        """Points where the level changes sign, (d, n), each with a cell that it is in or beside."""
        mesh, inner = self.mesh, self.survey.inner_points
        values = level_at(level, inner)
        signs = np.where(values < 0, -1, 1)
        pairs = mesh.face_cells[mesh.face_cells[:, 1] >= 0]
        pairs = spread(pairs[signs[pairs[:, 0]] != signs[pairs[:, 1]]])
        for _, partition in self.state.quantities:
            if partition is not None:
                first, second = partition.of_cells[pairs].T
                pairs = pairs[first == second]
        owners, vertices = mesh.cell_vertices.owners, mesh.cell_vertices.values
        spokes = spread(np.flatnonzero(self.survey.vertex_sides(level)[vertices] == -signs[owners]))
        cells = np.concatenate([pairs[:, 0], owners[spokes]])
        start = inner[:, cells]
        end = np.concatenate([inner[:, pairs[:, 1]], mesh.points[vertices[spokes]].T], axis=1)
        for _ in range(55 if len(cells) else 0):
            middle = (start + end) / 2
            same = (level_at(level, middle) < 0) == (signs[cells] < 0)
            start, end = np.where(same, middle, start), np.where(same, end, middle)
        return start, cells

    def source_mismatch(self, given: Evaluator, derived: Evaluator) -> list[str]:
        size = self.sizes[1] / self.survey.extent
        return self._mismatch(given, derived, self.points, self.cells, None, size)

    def boundary_mismatch(
        self, given: Evaluator, derived: Evaluator, faces: Ints, natural: bool
    ) -> list[str]:
        mesh, faces = self.mesh, spread(faces)
        corners = mesh.tile_points[mesh.tiles[mesh.tile_offsets[faces]]]
        weights = np.sqrt(np.arange(1, mesh.dim + 1))
        x = np.einsum("fcd,c->df", corners, weights / weights.sum())[:, :, None]
        cells, normals = mesh.face_cells[faces, 0], mesh.face_normals[faces].T[:, :, None]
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
        ours, theirs = (
            np.broadcast_to(field.unchecked(x, cells, normals)[0], x.shape[1:])
            for field in (derived, given)
        )
        with np.errstate(all="ignore"):
            gaps = np.nan_to_num(np.abs(ours - theirs), posinf=0)
        if gaps.max() <= self.agreement * max(size, _largest(ours)):
            return []
        row, column = divmod(int(gaps.argmax()), gaps.shape[1])
        formula, point = given.blame(x, cells, (row, column))
        return [
            f"{formula} is {theirs[row, column]:.7g} at {point}, where exact gives "
            f"{ours[row, column]:.7g}. So exact does not solve this problem, and the errors will "
            f"not tend to zero. Leave the value out to have it derived."
        ]
