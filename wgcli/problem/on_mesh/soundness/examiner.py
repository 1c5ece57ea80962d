"""Find the jumps and the poles of an exact solution and of its flux."""

from collections.abc import Iterable, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from wgcli.formulas.formula import Formula
from wgcli.formulas.program import Program
from wgcli.mesh import geometry
from wgcli.mesh.locate import locator_of
from wgcli.mesh.mesh import Mesh
from wgcli.numerics.arrays import Bools, Floats, Ints, largest
from wgcli.problem.on_mesh.evaluation import Evaluator, Read, split_components
from wgcli.problem.on_mesh.selection import Partition
from wgcli.problem.on_mesh.soundness.comparison import CONFIRMATIONS, CONFIRMED, Places, Sites
from wgcli.problem.on_mesh.survey import SAMPLES, TOLERANCE, bisect, level_at, oblique, spread
from wgcli.support.text import format_point

_SLIDE = 1e-3  # A jump must persist so far along its surface, in units of the size of the mesh.
# Where a level only touches zero, cancellation takes half the digits of the distance from there.
_WIDE_GAPS = np.array([1e-4, 1e-5, 1e-6])
_LEAST_HIDDEN_JUMP = 1e-3  # There a smaller relative jump cannot be told from that cancellation.
_TOUCHING = 1e-14  # A level touches zero if it comes within this share of its largest value.
# A point that is pushed so far off a surface of zeros returns to it further than _SLIDE away.
_PUSH = 10 * _SLIDE
_OFF_CENTRE = 0.137  # A second point lies this odd share of the way from a cell's middle outward.
_LEAST_JUMP = 1e-10  # A smaller relative jump may be the round-off of the differences that find it.
_RUNAWAY = 1e5  # A faint jump that grows by more over the gaps is the noise of cancellation.
_ZERO = 1e-14  # A coordinate below this share of the mesh's size is round-off.
_ASTRAY = 4  # A point of a face may lie so many roundings beyond it.
_SEEN = 0.5  # A face sees a jump if it sees this share, since a layer beside it blurs the rest.
_UNIT_OF_SITE = 100  # A site's unit is so many widths, so the widest gap is a thousandth of one.
_BEYOND = 1.001  # A way to a corner is so much longer, to cross a surface through that corner too.
_NOISE = 16  # A point that was found may be so many spacings of the coordinates off its surface.
_PARALLEL = 1 - 1e-6  # A surface runs along a face if their normals have at least this cosine.
_MOST_POLES = 16  # So many poles of one level are examined. If there are more, they form a line.

GAPS = np.array([1e-5, 1e-7, 1e-9])  # They are taken from a surface, in units of the mesh's size.
_PERSISTS = 0.8  # From one gap to the next a jump keeps this share, and a smooth change does not.
_NEWTON_STEPS = 20  # This is several times what a start within a cell's width needs.
_CLEAR_GROWTH = 0.1  # If the last gap overflows, a field must grow by this share of its size.
_ONE_BEND = 1e-6  # Differences cannot tell a curvature below this share of the largest from none.


class Jump(NamedTuple):
    subject: str
    size: float
    point: Floats
    formula: Formula
    is_pole: bool  # Whether u itself is unbounded there.
    faces: Ints | None = None  # If it is between pieces, all these faces have such a jump.

    def __str__(self) -> str:
        return f"{self.subject} jumps by {self.size:.3g} at {format_point(self.point)}"


class _Zeros(NamedTuple):
    """Points at which a level vanishes."""

    level: Program
    x: Floats  # (d, n)
    cells: Ints  # Each point is in or beside this cell.
    units: Floats  # The gaps at each point are measured in this length.


def faces_between(mesh: Mesh, partitions: Sequence[Partition]) -> Ints:
    """The faces whose two cells have different pieces, where neither is cut by a piece's edge."""
    cells = mesh.face_cells
    differ, whole = np.zeros(len(cells), dtype=bool), cells[:, 1] >= 0
    for partition in partitions:
        first, second = partition.of_cells[cells].T
        differ |= first != second
        whole &= (first >= 0) & (second >= 0)
    return np.flatnonzero(differ & whole)


class Examiner:
    """Looks for jumps and poles in u and its flux, at a bounded number of points.

    The `state` evaluates both. They may jump on the faces that are `declared` as interfaces.
    """

    def __init__(self, state: Evaluator, declared: Bools) -> None:
        self.state, self.declared = state, declared
        self.survey, self.mesh = state.survey, state.survey.mesh
        self.exact = Evaluator(self.survey, state.quantities[:1])
        self._subjects = ("It", f"Its flux {state.problem.law.normal_flux}")
        if state.problem.law.order == 4:
            self._subjects = ("It or its Laplacian", "Its slope or that of its Laplacian")
        self.cells = spread(np.arange(self.mesh.n_cells))
        inner = geometry.inner_points(self.mesh, self.cells).T
        corners = self.mesh.points[self.mesh.cell_vertices.table(self.cells)[:, 0]].T
        # The middle of a cell alone may be a zero of u by symmetry.
        self.points = np.stack([inner, inner + _OFF_CENTRE * (corners - inner)], axis=2)
        self.unit = float(self.survey.unit())

    def _magnitudes(self, state: Floats) -> Floats:
        """The sizes of u and of its flux, (2, n), from the state at n points."""
        u, flux = split_components(np.abs(state[:, :, 0]), self.mesh.dim)
        return _finite_or_zero(np.stack([u.max(axis=0), flux.max(axis=(0, 1))]))

    def _jumps(self, first: Floats, second: Floats, normals: Floats) -> Floats:
        """The jumps of u and of flux·n, (2, c, n), from the state on both sides of n points."""
        with np.errstate(all="ignore"):
            change = np.broadcast_to((first - second)[:, :, 0], (len(first), normals.shape[1]))
            u, flux = split_components(change, self.mesh.dim)
            return np.stack([u, (flux * normals).sum(axis=1)])

    def _worst(
        self, jumps: Floats, real: Bools, x: Floats, cells: Ints, steps: Floats
    ) -> Jump | None:
        """The plainest real jump that many digits confirm, at these steps from x, (d, n)."""
        gaps = np.linalg.norm(steps, axis=0)
        for index, (subject, sizes) in enumerate(zip(self._subjects, np.abs(jumps), strict=True)):
            rows = np.flatnonzero(real[index])
            for i in rows[np.lexsort((-sizes[rows], -np.frexp(gaps[rows])[1]))[:CONFIRMATIONS]]:
                point, step, cell = x[:, [i]], steps[:, [i]], cells[[i]]
                sides = [self.state.precise((point + s)[:, :, None], cell) for s in (step, -step)]
                jump = self._jumps(sides[0], sides[1], step / gaps[i])[index]
                if not np.abs(jump).max() < CONFIRMED * sizes[i]:
                    formula, _ = self.state.blame(point[:, :, None], cell, (0, 0))
                    is_pole = _grows(self.exact, point, cell)
                    return Jump(subject, sizes[i], self._tidy(x[:, i]), formula, is_pole)
        return None

    @cached_property
    def sites(self) -> Sites:
        return Sites.in_cells(self.state)

    @cached_property
    def sizes(self) -> Floats:
        """The sizes of u and of its flux. A narrow feature's flux counts as spread over a cell."""
        u, flux = split_components(self.state.unchecked(self.points, self.cells), self.mesh.dim)
        found = np.array([largest(u), largest(flux)])
        if not self.state.features:
            return found
        sites = self.sites
        u, flux = self._magnitudes(self.state.sampled(sites.points[:, :, None], sites.items))
        return np.maximum(found, [u.max(), (flux / 2.0**sites.rounds).max()])

    def sizes_at(self, x: Floats, cells: Ints) -> Floats:
        """The `sizes`, or the values at these points where they are larger, (2, n)."""
        return np.maximum(self.sizes[:, None], self._magnitudes(self.state.sampled(x, cells)))

    def jump_between_cells(self) -> Jump | None:
        """A jump on the faces between pieces that are not declared."""
        mesh, state = self.mesh, self.state
        faces = faces_between(mesh, state.partitions)
        faces = faces[~self.declared[faces]]
        if not len(faces):
            return None
        share = GAPS[-1] if state.is_sampled else 0.0  # On the face, a callable knows no sides.

        def pair(is_flux: int, read: Read, x: Floats, faces: Ints, normals: Floats) -> list[Floats]:
            sides = []
            for cells in mesh.face_cells[faces].T:
                values = read(state, state.inward(x, cells, share), cells, normals)
                u, flux = split_components(values, mesh.dim)
                sides.append(((flux * normals).sum(axis=1) if is_flux else u)[:, :, 0])
            return sides

        places = Places.on_faces(self.survey, faces, state.features)
        sizes = self.sizes_at(places.points, mesh.face_cells[places.items, 0])
        found = [places.difference(self.survey, partial(pair, i), sizes[i]) for i in range(2)]
        for subject, own in zip(self._subjects, found, strict=True):
            if own:
                formula, _ = state.blame(own.point, mesh.face_cells[own.item, 0], (0, 0))
                faces = np.unique(np.concatenate([each.items for each in found if each]))
                size, point = abs(own.first - own.second), self._tidy(own.point[:, 0, 0])
                return Jump(subject, size, point, formula, False, faces)
        return None

    def jump_across(self, levels: Sequence[Program], least: float = _LEAST_JUMP) -> Jump | None:
        """A jump, of relative size above `least`, where a level changes sign within a piece.

        The levels are examined together, since each look at the state goes through all the pieces.
        """
        wide = self._jump_on(map(self._crossings, levels), least)
        return wide or self._jump_on(map(self._narrow_crossings, levels), least)

    def _jump_on(self, found: Iterable[_Zeros], least: float) -> Jump | None:
        """A jump at some zeros of levels."""
        zeros = [own for own in found if len(own.cells)]
        if not zeros:
            return None
        cells = np.concatenate([own.cells for own in zeros])
        units = np.concatenate([own.units for own in zeros])

        def with_normals(points: list[Floats]) -> tuple[Floats, Floats]:
            normals = [normals_of(own.level, x) for own, x in zip(zeros, points, strict=True)]
            return np.hstack(points), np.hstack(normals)

        def are_real_beside(step: float) -> Bools:
            """Whether the jumps are real at other points of their surfaces."""
            way = oblique(self.mesh.dim)
            moved = [_descend(own.level, own.x + step * own.units * way, 1)[0] for own in zeros]
            return self._jumps_at(*with_normals(moved), cells, units, least, GAPS)[1]

        x, normals = with_normals([own.x for own in zeros])
        sizes, real = self._jumps_at(x, normals, cells, units, least, GAPS)
        if real.any() and self.mesh.dim > 1:
            # A jump extends along the surface. A singular point that lies on it does not.
            real &= are_real_beside(_SLIDE) | are_real_beside(-_SLIDE)
        return self._worst(sizes, real, x, cells, GAPS[-1] * units * normals)

    def jump_along_valley(self, level: Program) -> Jump | None:
        """A jump on a surface where the level only touches zero, as in sqrt(1 − cos x)."""
        is_wide = self.sites.widths > _SLIDE * self.unit  # The gaps would span a narrower site.
        start = np.concatenate([self.points[:, :, 1], self.sites.points[:, is_wide]], axis=1)
        floor = _TOUCHING * largest(level_at(level, start))
        x, found = _descend(level, start, 2, floor)
        if not found.any():
            return None
        x = x[:, found]
        normals, found = _valley_normals(level, x, GAPS[0] * self.unit)
        if self.mesh.dim > 1:
            moved, arrived = _descend(level, x + _PUSH * self.unit * oblique(len(x)), 2, floor)
            found &= arrived & (np.linalg.norm(moved - x, axis=0) > _SLIDE * self.unit)
        if not found.any():
            return None
        x, normals = x[:, found], normals[:, found]
        cells = self._cells_at(x)
        inside = cells >= 0
        if not inside.any():
            return None
        x, normals, cells = x[:, inside], normals[:, inside], cells[inside]
        units = np.full(len(cells), self.unit)
        sizes, real = self._jumps_at(x, normals, cells, units, _LEAST_HIDDEN_JUMP, _WIDE_GAPS)
        return self._worst(sizes, real, x, cells, _WIDE_GAPS[-1] * units * normals)

    def _jumps_at(
        self, x: Floats, normals: Floats, cells: Ints, units: Floats, least: float, gaps: Floats
    ) -> tuple[Floats, Bools]:
        """The jumps of u and of flux·n at points of the surface, (2, n), and which are real.

        With j(δ) the difference between the points at δ on either side, 2j(δ) − j(2δ) tends to
        zero with δ if the function is continuous, as |x|^1.5 and its slope are, and else does not.
        """

        def beside(gap: float) -> Floats:
            # The extra digits, where there are any, keep sin(x)/x from looking rough near 0.
            y = x + np.longdouble(gap) * units * normals
            return self.state.sampled(y[:, :, None], cells, sided=False)

        def across(gap: float) -> Floats:
            return self._jumps(beside(gap), beside(-gap), normals)

        with np.errstate(all="ignore"):
            wide, middle, close = (
                np.abs(2 * across(g) - across(2 * g)).astype(float) for g in gaps
            )
            both = [self._magnitudes(beside(gap)) for gap in (gaps[0], -gaps[0])]
            local = np.max(both, axis=0)[:, None]
            sizes = np.maximum(self.sizes[:, None, None], local)
            noise = _NOISE * self.survey.spacing / (gaps[0] * units) * local
        real = (wide > least * sizes + noise) & (middle > _PERSISTS * wide)
        real &= close > _PERSISTS * middle
        real &= (wide > _LEAST_HIDDEN_JUMP * sizes) | (close < _RUNAWAY * wide)
        if real.any():  # A segment between two points of a non-convex domain may leave it.
            ahead, behind = self._cells_beside(x, normals, gaps[0] * units)
            real &= (ahead >= 0) & (behind >= 0) & ~self._on_slit(x, normals, ahead)
        return np.where(real, close, 0.0).max(axis=1), real.any(axis=1)

    def _cells_beside(self, x: Floats, normals: Floats, gaps: Floats) -> tuple[Ints, Ints]:
        """The cells at these gaps ahead of the points and behind them, or −1 outside the mesh."""
        steps = np.maximum(gaps, _ASTRAY * self.survey.rounding) * normals
        return self._cells_at(x + steps), self._cells_at(x - steps)

    def _on_slit(self, x: Floats, normals: Floats, cells: Ints) -> Bools:
        """Whether the surface at each point runs along a boundary face of the cell beside it."""
        mesh = self.mesh
        faces, own, depths = self.survey.depths(x, np.maximum(cells, 0))
        near = depths < max(TOLERANCE * self.unit, _ASTRAY * self.survey.rounding)
        along = np.abs((normals.T[own] * mesh.face_normals[faces]).sum(axis=1)) > _PARALLEL
        return np.bincount(own, near & along & (mesh.face_cells[faces, 1] < 0)) > 0

    def _cells_at(self, x: Floats) -> Ints:
        return locator_of(self.mesh).find(x.T)

    def poles(self, level: Program, field: Evaluator) -> tuple[Floats, Ints]:
        """The points, (d, n), at which a level vanishes and a field grows, and their cells."""
        if field.is_bounded(self.survey.box):
            return np.zeros((self.mesh.dim, 0)), self.cells[:0]
        starts = np.concatenate([self.survey.centres, self.sites.points], axis=1)
        heights = np.abs(level_at(level, starts))
        rows = np.argsort(heights)[:SAMPLES]
        # A zero may be double, as that of r² is, or simple.
        x = np.hstack([_descend(level, starts[:, rows], order)[0] for order in (2, 1)])
        cells = np.tile(np.append(np.arange(self.mesh.n_cells), self.sites.items)[rows], 2)
        rows = np.flatnonzero(np.abs(level_at(level, x)) <= _TOUCHING * largest(heights))
        places = np.round(x[:, rows] / (GAPS[0] * self.unit))
        rows = rows[np.sort(np.unique(places, axis=1, return_index=True)[1])[:_MOST_POLES]]
        found = [i for i in rows if _grows(field, x[:, [i]], cells[[i]])]
        if found:  # Only then is it worth locating them.
            cells[found] = self._cells_at(x[:, found])
        found = [i for i in found if cells[i] >= 0 and _grows(field, x[:, [i]], cells[[i]])]
        return self._tidy(x[:, found]), cells[found]

    def _tidy(self, x: Floats) -> Floats:
        """The points for a message, with 0 for the coordinates that are round-off."""
        return np.where(np.abs(x) < _ZERO * self.survey.extent, 0, x)

    def _crossings(self, level: Program) -> _Zeros:
        """Points at which a level changes sign, on the ways from cells' middles outward."""
        mesh, inner = self.mesh, self.survey.centres
        values = level_at(level, inner)
        signs = np.where(values < 0, -1, 1)
        one, other = mesh.face_cells.T
        crossed = (other >= 0) & (signs[one] != signs[other])
        if len(named := np.flatnonzero(crossed & self.declared)):
            crossed[named] = ~self._show_jumps(named, level)
        faces = spread(np.flatnonzero(crossed))
        for partition in self.state.partitions:  # `jump_between_cells` judges the other faces.
            first, second = partition.of_cells[mesh.face_cells[faces]].T
            faces = faces[(first == second) | self.declared[faces]]
        pairs = mesh.face_cells[faces]
        owners, vertices = mesh.cell_vertices.owners, mesh.cell_vertices.values
        spokes = spread(np.flatnonzero(self.survey.vertex_sides(level)[vertices] == -signs[owners]))
        cells = np.concatenate([pairs[:, 0], owners[spokes]])
        end = np.concatenate([inner[:, pairs[:, 1]], mesh.points[vertices[spokes]].T], axis=1)
        start = bisect(partial(level_at, level), inner[:, cells], end)
        # Only one of the two pieces holds there.
        if len(rows := np.flatnonzero(self.declared[faces])):
            located = self._cells_at(start[:, rows])
            cells[rows] = np.where(located < 0, cells[rows], located)
        return _Zeros(level, start, cells, np.full(len(cells), self.unit))

    def _narrow_crossings(self, level: Program) -> _Zeros:
        """Points at which a level changes sign within the sites, with units that suit those."""
        sites, start = self.sites, self.sites.points
        ends = start[:, :, None] + _BEYOND * (sites.corners.transpose(2, 0, 1) - start[:, :, None])
        crossed = np.sign(level_at(level, ends)) * np.sign(level_at(level, start))[:, None] < 0
        rows = np.flatnonzero(crossed.any(axis=1))
        ends = ends[:, rows, crossed[rows].argmax(axis=1)]
        x = bisect(partial(level_at, level), start[:, rows], ends)
        cells, units = sites.items[rows], self.survey.unit(_UNIT_OF_SITE * sites.widths[rows])
        # What lies on an interface, or on the faces between pieces, is judged there.
        declared = np.flatnonzero(self.declared)
        faces = np.union1d(faces_between(self.mesh, self.state.partitions), declared)
        if len(faces) and len(rows):
            ahead, behind = self._cells_beside(x, normals_of(level, x), GAPS[0] * units)
            is_beside = self.survey.cells_touching(faces)[cells]
            kept = ~is_beside | ((ahead == cells) & (behind == cells))
            return _Zeros(level, x[:, kept], cells[kept], units[kept])
        return _Zeros(level, x, cells, units)

    def _show_jumps(self, faces: Ints, level: Program) -> Bools:
        """Whether the two cells of each face see on it the jumps that the level's surface has.

        They do not if that is curved, or if rounding decides the side, as in sqrt(x^2).
        """
        cells, normals = self.mesh.face_cells[faces].T, self.mesh.face_normals[faces].T
        x, step = self.survey.flat_points(faces), self.unit * normals

        def across(x: Floats, gap: float, sided: bool) -> Floats:
            first, second = (
                self.state.unchecked((x + sign * gap * step)[:, :, None], own, sided=sided)
                for sign, own in zip((-1, 1), cells, strict=True)
            )
            return self._jumps(first, second, normals)

        seen = across(x, -_ASTRAY * np.spacing(np.abs(x).max() + self.unit) / self.unit, sided=True)
        nearest = _descend(level, x, 1)[0]
        real = across(nearest, GAPS[-1], sided=False)
        reach = self.survey.tolerances[self.mesh.face_vertices.table(faces)[:, 0]]
        with np.errstate(all="ignore"):
            slack = _SEEN * np.abs(real) + self.survey.agreement * self.sizes[:, None, None]
            is_seen = ~(np.abs(seen - real) > slack).any(axis=(0, 1))
            return is_seen & (np.linalg.norm(nearest - x, axis=0) <= reach)


def _grows(field: Evaluator, x: Floats, cells: Ints) -> bool:
    """Whether a field grows without bound, if only as a logarithm, towards a point x, (d, 1)."""
    survey, unit = field.survey, float(field.survey.unit())
    around = tuple((a - GAPS[1] * unit, a + GAPS[1] * unit) for a in x[:, 0])
    if field.is_bounded(around, field.codes(x[:, :, None], cells)[0]):
        return False
    ray = x[:, None] + oblique(len(x))[:, None] * unit * GAPS
    size = largest(field.unchecked(survey.inner_points[:, cells, None], cells))
    with np.errstate(all="ignore"):
        first, second = np.abs(np.diff(field.sampled(ray, cells, sided=False)[:, 0])).T
        # Terms that cancel can overflow at the last gap, also where there is a limit.
        least = np.where(np.isfinite(second), survey.agreement, _CLEAR_GROWTH)
        return bool(((second > _PERSISTS * first) & (_PERSISTS * first > least * size)).any())


def _finite_or_zero(values: Floats) -> Floats:
    return np.nan_to_num(values, posinf=0, neginf=0)


def normals_of(level: Program, x: Floats) -> Floats:
    """The unit normals of the level's surfaces, (d, n), or zero where there is none."""
    slopes = level(x)[1:]
    with np.errstate(all="ignore"):
        return _finite_or_zero(slopes / np.linalg.norm(slopes, axis=0))


def _descend(level: Program, x: Floats, order: int, floor: float = 0) -> tuple[Floats, Bools]:
    """Newton's method for zeros of this order: the points, (d, n), and which reach the floor."""
    with np.errstate(all="ignore"):
        for _ in range(_NEWTON_STEPS):
            values = level(x)
            arrived = np.abs(values[0]) <= floor
            step = order * values[0] * values[1:] / (values[1:] ** 2).sum(axis=0)
            x = np.where(arrived, x, x - _finite_or_zero(step))
    return x, np.broadcast_to(arrived, x.shape[1:])


def _valley_normals(level: Program, x: Floats, step: float) -> tuple[Floats, Bools]:
    """At double zeros, the direction in which the level bends, and whether it is the only one."""
    with np.errstate(all="ignore"):
        moves = step * np.eye(len(x))[:, :, None]
        hessians = np.stack([level(x + move)[1:] - level(x - move)[1:] for move in moves])
    directions, bends, _ = np.linalg.svd(_finite_or_zero(hessians).transpose(2, 0, 1))
    return directions[:, :, 0].T, bends[:, 1:].sum(axis=1) < _ONE_BEND * bends[:, 0]
