"""What selectors, bounds and checks need to know of one mesh, and where to sample it."""

import re
from collections.abc import Callable, Iterator, Mapping
from copy import copy
from functools import cached_property
from typing import Self

import numpy as np

from wgcli.bounds.breakpoints import Profile
from wgcli.bounds.intervals import Box, Interval
from wgcli.bounds.level_sets import LevelSet
from wgcli.bounds.slicing import between, distances
from wgcli.formulas.formula import Formula, ProblemError
from wgcli.formulas.program import Program
from wgcli.formulas.symbolic import TIME
from wgcli.integrate.datum import Feature
from wgcli.mesh import geometry
from wgcli.mesh.mesh import Mesh
from wgcli.mesh.primitives.rows import join_indices
from wgcli.mesh.refine.chords import chords_of
from wgcli.mesh.tiling.cell_tiles import cell_simplices
from wgcli.numerics.arrays import Bools, Floats, Ints, Ragged
from wgcli.numerics.quadrature import halves
from wgcli.problem.reading import Piece
from wgcli.problem.symbolic import Causes, SymbolicProblem
from wgcli.support.text import format_point, one_line, suggest
from wgcli.support.threads import slices

TOLERANCE = 1e-6  # A vertex lies on a surface if it is within this share of the mesh's size.
_THIN = 1e-2  # That tolerance is at most this share of its cell's thickness.
_CHUNK = 30_000  # So many points are evaluated at once, so that their arrays stay in the cache.
_AGREEMENT = 1e-6  # No smaller relative difference tells two values apart, on any mesh.
_ROUNDING_MARGIN = 100  # The slopes of u may multiply a file's rounding by this much.
_ROUNDINGS_PER_UNIT = 1e11  # With so many, a gap of 1e-9 units is 100 roundings of a coordinate.
_MOST_LISTED = 30  # A message lists so many names at most.
# A file's rounding widens a tolerance to at most this share of the thickness.
_MOST_ROUNDING = 10 * _THIN
# A simplex whose bounds still hold a surface after this many halvings lies within 1e-4 of its own
# size from it, and counts as entered. So does one that is undecided among this many.
_HALVINGS, _MOST_UNDECIDED = 7, 2**16
SAMPLES = 400  # The checks probe so many places, so that they take as long on any mesh.
_GOLDEN = 0.6180339887  # The multiples of this fraction of the golden ratio spread most evenly.
_BISECTIONS = 55  # They pass the 53 bits of a double.

_ROUNDING = 8 * np.finfo(float).eps  # A point that is computed from corners is off by this share.
_INWARD = 4 * _ROUNDING  # A point moves by about this from a slanted face, which it is never on.

_FLAT = 1e-9  # A smaller angle between two faces is the round-off of their normals.
_CORNER = 0.9  # It is the sine of 64°: a hexagon may stand for a circle, but a square may not.


class Survey:
    """The geometry that the checks of a problem share. Arrays are computed when asked for."""

    def __init__(self, mesh: Mesh, problem: SymbolicProblem) -> None:
        self.mesh, self.problem = mesh, problem
        self.box: Box = tuple((float(axis.min()), float(axis.max())) for axis in mesh.points.T)
        self.extent = max(high - low for low, high in self.box)  # It is the box's longest side.
        # Floating-point numbers are so far apart at the largest coordinate.
        self.spacing = float(np.spacing(np.abs(self.box).max()))
        # A coordinate may be so far from what its author meant.
        self.rounding = max(mesh.rounding, 2 * self.spacing)
        # Two values on this mesh count as one if their relative difference is less than this.
        self.agreement = max(_AGREEMENT, _ROUNDING_MARGIN * self.rounding / self.extent)
        self.features: dict[Causes, tuple[Feature, ...]] = {}
        # The terms of div(flux), which may cancel, have this size if u is known.
        self.source_size = 0.0
        self._latest: dict[float, Self] = {}  # It has the survey that `at` gave last.

    def at(self, time: float) -> Self:
        """The survey for the problem at another time. Features that do not move are shared."""
        if time not in self._latest:
            self.centres  # noqa: B018 (It is computed here, and so once for all times.)
            survey = copy(self)
            survey.problem, survey._latest = self.problem.at(time), {}
            survey.features = {
                causes: features
                for causes, features in self.features.items()
                if not any(isinstance(own, Piece) and own.uses(TIME) for own in causes)
            }
            self._latest = {time: survey}
        return self._latest[time]

    @cached_property
    def inner_points(self) -> Floats:
        """A point inside each cell, (d, n_cells)."""
        return np.ascontiguousarray(geometry.inner_points(self.mesh).T)

    @cached_property
    def centres(self) -> Floats:
        """The mean of each cell's vertices. It is cheap, but may lie outside a non-convex cell."""
        return np.ascontiguousarray(geometry.vertex_averages(self.mesh).T)

    @cached_property
    def chord_gaps(self) -> tuple[Floats, Floats]:
        return geometry.chord_gaps(self.mesh)

    def unit(self, lengths: Floats | float = np.inf) -> Floats:
        """The size of the mesh, or these lengths if they are less, as far as rounding allows."""
        return np.maximum(np.minimum(lengths, self.extent), _ROUNDINGS_PER_UNIT * self.spacing)

    def thickness(self, cells: Ints | slice = slice(None)) -> Floats:
        """The measure of each cell over its diameter to the power d − 1."""
        mesh = self.mesh
        return mesh.cell_measures[cells] / mesh.cell_diameters[cells] ** (mesh.dim - 1)

    def vertices(self) -> Iterator[tuple[Floats, Ints, Bools]]:
        """The vertices in chunks, (d, n, 1), with a cell for each, and which are on the boundary.

        Quadrature points miss the vertices, where a singularity is likeliest.
        """
        mesh = self.mesh
        cells = np.full(len(mesh.points), -1)
        cells[mesh.cell_vertices.values] = mesh.cell_vertices.owners
        outer = mask_of(len(cells), mesh.face_vertices.take(mesh.boundary_faces).values)
        used = np.flatnonzero(cells >= 0)
        for chunk in (used[part] for part in slices(len(used), _CHUNK)):
            yield mesh.points[chunk].T[:, :, None], cells[chunk], outer[chunk]

    def depths(self, x: Floats, cells: Ints) -> tuple[Ints, Ints, Floats]:
        """Each face of these cells, the row of its point in x, (d, n), and their distance."""
        mesh, rows = self.mesh, self.mesh.cell_faces.take(cells)
        faces, own = rows.values, rows.owners
        spokes = mesh.tile_points[mesh.tiles[mesh.tile_offsets[faces], 0]] - x.T[own]
        return faces, own, np.abs((spokes * mesh.face_normals[faces]).sum(axis=1))

    @cached_property
    def tolerances(self) -> Floats:
        """For each vertex, the distance within which it lies on a surface."""
        mesh, thickness = self.mesh, self.thickness()
        # The rounding is that of the largest coordinate, and may exceed a cell near the origin.
        least = np.minimum(2 * self.rounding, _MOST_ROUNDING * thickness)
        of_cells = np.maximum(np.minimum(TOLERANCE * self.extent, _THIN * thickness), least)
        found = np.full(len(mesh.points), of_cells.max())
        np.minimum.at(found, mesh.cell_vertices.values, of_cells[mesh.cell_vertices.owners])
        return found

    def vertex_sides(self, level: Program, vertices: Ints | None = None) -> Ints:
        """The sign of a level at vertices: 0 if a move within the tolerance can cancel it."""
        vertices = np.arange(len(self.mesh.points)) if vertices is None else vertices
        sides = np.empty(len(vertices), dtype=np.int8)
        for chunk in slices(len(vertices), _CHUNK):
            x, step = self.mesh.points[vertices[chunk]].T, self.tolerances[vertices[chunk]]
            value, reach = level_and_reach(level, x, step)
            sides[chunk] = np.where(np.abs(value) > reach, np.sign(value), 0)
        return sides

    def ranges(self, level: LevelSet) -> Interval:
        """Bounds on the level's function ψ over each cell."""
        return level.within(self.affine_ranges)

    def affine_ranges(self, slopes: Floats) -> Interval:
        """Bounds on slopes·x over each cell."""
        if not slopes.any():
            return np.zeros(self.mesh.n_cells), np.zeros(self.mesh.n_cells)
        rows = self.mesh.cell_vertices
        return row_ranges((self.mesh.points @ slopes)[rows.values], rows)

    def entered(self, profile: Profile, depths: Floats, bulging: Bools | None = None) -> Bools:
        """The cells that a surface on which the profile jumps enters by more than these depths.

        A `bulging` cell has vertices on the surface. It is entered only if that reaches as far
        beyond them as the cell's inner point lies before them.
        """
        level, jumps = profile.level, profile.slicing.jump_levels
        low, high = self.ranges(level)
        if level.is_plane:
            return between(jumps, low + level.slope * depths, high - level.slope * depths)
        cells: Ints = np.flatnonzero(between(jumps, low, high))
        entered = np.zeros(self.mesh.n_cells, dtype=bool)
        if not len(cells):
            return entered
        slack = np.zeros(len(entered))
        if bulging is not None:
            inner = level.at(self.inner_points.T[cells])[0]
            slack[cells] = np.where(bulging[cells], distances(jumps, inner), 0.0)
        cells, corners = cell_simplices(self.mesh, cells)
        values, gradients = level.at_corners(corners)
        reach = np.nan_to_num(np.linalg.norm(gradients, axis=2), posinf=0) * depths[cells, None]
        is_on = distances(jumps, values) <= reach
        np.maximum.at(slack, cells, np.where(is_on, reach, 0.0).max(axis=1))
        for _ in range(_HALVINGS):
            values, margins = level.at_corners(corners)[0], slack[cells]
            seen = between(jumps, values.min(axis=1) + margins, values.max(axis=1) - margins)
            entered[cells[seen]] = True
            low, high = level.over(corners)
            undecided = between(jumps, low + margins, high - margins) & ~entered[cells]
            cells = cells[undecided]
            if not 0 < len(cells) <= _MOST_UNDECIDED:
                break
            cells, corners = halved(cells, corners[undecided])
        entered[cells] = True
        return entered

    def face_simplices(self, faces: Ints) -> tuple[Ints, Floats]:
        """The tiles of these faces, as the face of each and its corners, (n, d, d)."""
        tiles = self.mesh.tiles_of(faces)
        return faces[tiles.owners], self.mesh.tile_points[self.mesh.tiles[tiles.values]]

    def flat_points(self, faces: Ints) -> Floats:
        """A point of each face, (d, n), off its middle."""
        return off_middle(self.mesh.tile_points[self.mesh.tiles[self.mesh.tile_offsets[faces]]])

    def points_on(self, faces: Ints, x: Floats | None = None) -> tuple[Floats, Ints, Floats]:
        """A point of each face, (d, n, 1), its cell, and the normal there, (d, n, 1).

        The points are near x, (d, n), if that is given.
        """
        mesh = self.mesh
        x = np.array((self.flat_points(faces) if x is None else x).T)
        cells, normals = mesh.face_cells[faces, 0], mesh.face_normals[faces]
        for curve, chords in zip(mesh.curves, chords_of(mesh), strict=True):
            own = np.isin(faces, chords)  # Their data are meant for the curve itself.
            x[own] = curve.project(x[own])
            across = curve.offsets(x[own])[1]
            normals[own] = across * np.sign((across * normals[own]).sum(axis=1, keepdims=True))
        return x.T[:, :, None], cells, normals.T[:, :, None]

    def bends(self, faces: Ints) -> Floats:
        """How far each face's normal may be from that of a smooth surface through the vertices.

        It is the sine of the largest angle to a neighbouring face, but for the angles of corners.
        """
        from scipy.sparse import csr_array

        rows, normals = self.mesh.face_vertices.take(faces), self.mesh.face_normals[faces]
        shape = len(faces), len(self.mesh.points)
        incidence = csr_array((np.ones(len(rows.values)), rows.values, rows.offsets), shape)
        one, other = (incidence @ incidence.T).nonzero()
        cosines = (normals[one] * normals[other]).sum(axis=1, keepdims=True)
        sines = np.linalg.norm(normals[other] - cosines * normals[one], axis=1)
        found = np.zeros(len(faces))
        np.maximum.at(found, one, np.where((sines > _FLAT) & (sines < _CORNER), sines, 0.0))
        return found

    def confined(self, x: Floats, cells: Ints) -> Floats:
        """The points (d, n, m), within their cells. A face along the axes gives its coordinate.

        Rounding may put a point just outside, and a callable's table may end where its region does.
        """
        boxes, is_slanted = self._boxes
        low, high = boxes[:, :, cells, None]
        slack = _ROUNDING * np.maximum(-low, high)
        # Within the cell only the face's own rounding counts, which spares points near the origin.
        x = np.where((low - slack <= x) & (x <= low + _ROUNDING / 2 * np.abs(low)), low, x)
        x = np.where((high - _ROUNDING / 2 * np.abs(high) <= x) & (x <= high + slack), high, x)
        first, last = np.transpose(self.box)[:, :, None, None]
        if len(rows := np.flatnonzero(is_slanted[cells])):
            own = x[:, rows]
            shares = _INWARD * np.abs(own).max(axis=0) / self.thickness(cells[rows])[:, None]
            moved = own + shares * (self.inner_points[:, cells[rows], None] - own)
            is_on_box = ((own == first) | (own == last)).all(axis=2, keepdims=True)
            x[:, rows] = np.where(is_on_box, own, moved)
        return np.where(self._has_chords[cells, None], x, x.clip(first, last))

    @cached_property
    def is_chord(self) -> Bools:
        """Which faces stand for one of the mesh's curves."""
        return mask_of(self.mesh.n_faces, join_indices(chords_of(self.mesh)))

    @cached_property
    def _has_chords(self) -> Bools:
        """Which cells have such a face, and so may reach beyond the mesh's box."""
        cells = self.mesh.face_cells[self.is_chord]
        return mask_of(self.mesh.n_cells, cells[cells >= 0])

    @cached_property
    def _boxes(self) -> tuple[Floats, Bools]:
        """The box of each cell, (2, d, n), and which cells touch a slanted face of the boundary."""
        mesh, faces = self.mesh, self.mesh.boundary_faces
        rows, corners = mesh.cell_vertices, mesh.face_vertices.take(faces)
        boxes = np.array(row_ranges(mesh.points[rows.values], rows)).transpose(0, 2, 1)
        low, high = row_ranges(mesh.points[corners.values], corners)
        return boxes, self.cells_touching(faces[(high - low).min(axis=1) > 0])

    def cells_touching(self, faces: Ints) -> Bools:
        """Which cells share a vertex with one of these faces."""
        vertices = mask_of(len(self.mesh.points), self.mesh.face_vertices.take(faces).values)
        return row_ranges(vertices[self.mesh.cell_vertices.values], self.mesh.cell_vertices)[1]

    def no_match(self, formula: Formula, name: str = "", remedy: str = "") -> ProblemError:
        """The error that a selector, or this name in it, matches no cell or no boundary face."""
        mesh, (low, high) = self.mesh, np.transpose(self.box)
        if formula.key[0] == "boundary":
            item, noun, title, named = "boundary face", "group", "boundary groups", mesh.groups
        else:
            item, noun, title, named = "cell", "region", "regions", mesh.regions
            if name in mesh.groups or "==" in formula.text:
                remedy = " To set a value on part of the boundary, use the key boundary."
        found = f"{mesh.source} has no {noun} '{name}'.{_likely(name, named)}"
        return formula.error(
            f"{found if name else f'It matches no {item} of {mesh.source}.'} "
            f"{listing(title, named)} It spans {format_point(low)} to {format_point(high)}.{remedy}"
        )


def spread(items: Ints) -> Ints:
    """A fixed sample, at steps that no row length of a regular mesh is in tune with."""
    if len(items) <= SAMPLES:
        return items
    return items[np.unique((np.arange(SAMPLES) * _GOLDEN % 1 * len(items)).astype(int))]


def halved(cells: Ints, corners: Floats) -> tuple[Ints, Floats]:
    """The children of simplices (n, corners, d), and the cell or face that each lies in."""
    children = halves(corners.shape[1] - 1)
    parts = (children @ corners[:, None]).reshape(-1, *corners.shape[1:])
    return cells.repeat(len(children)), parts


def bisect(function: Callable[[Floats], Floats], start: Floats, end: Floats) -> Floats:
    """The last point before a function changes sign on the way between two points, each (d, n)."""
    is_negative = function(start) < 0
    for _ in range(_BISECTIONS if start.size else 0):
        middle = (start + end) / 2
        same = (function(middle) < 0) == is_negative
        start, end = np.where(same, middle, start), np.where(same, end, middle)
    return start


def level_at(level: Program, x: Floats) -> Floats:
    """The value of a level at points (d, ...), without its gradient."""
    return np.broadcast_to(level(x)[0], x.shape[1:])


def level_and_reach(level: Program, x: Floats, steps: Floats) -> tuple[Floats, Floats]:
    """The level at points (d, n), and the most that a step along an axis changes it."""
    value, reach = level_at(level, x), np.zeros(len(steps))
    with np.errstate(invalid="ignore"):
        for move in (*np.eye(len(x)), *-np.eye(len(x))):
            reach = np.fmax(reach, np.abs(level_at(level, x + move[:, None] * steps) - value))
    return value, reach


def mask_of(count: int, members: Ints | slice) -> Bools:
    mask = np.zeros(count, dtype=bool)
    mask[members] = True
    return mask


def row_ranges(values: np.ndarray, rows: Ragged) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest of the values in each row."""
    starts = rows.offsets[:-1]
    return np.minimum.reduceat(values, starts), np.maximum.reduceat(values, starts)


def _likely(name: str, named: Mapping[str, Ints]) -> str:
    """A sentence that offers the nearest name, unless that drops other names or a negation."""
    if meanings := [f"'{one_line(each)}'" for each in named if each.partition(":")[2] == name]:
        return f" It could mean {' or '.join(meanings)}; write the one that you mean."
    words = re.split(r"[\s,;+]+", name)
    if len(words) > 1 and set(words) <= named.keys():
        return f" For several, write {' or '.join(words)}."
    negated = re.fullmatch(r"(?:-|no[nt][-_]?)(.+)", name, re.IGNORECASE)
    if negated and negated[1] in named:
        return f" For all but {negated[1]}, write not {negated[1]}."
    return "" if set(words) & {"not", "and", "or"} else suggest(name, named)


def listing(noun: str, named: Mapping[str, Ints]) -> str:
    """A sentence that lists the mesh's regions or groups."""
    if not named:
        return f"The mesh has no named {noun}; use a condition on the coordinates."
    names = ", ".join(f"'{one_line(name)}'" for name in list(named)[:_MOST_LISTED])
    return f"Its {noun} are {names}{', ...' if len(named) > _MOST_LISTED else ''}."


def oblique(dim: int) -> Floats:
    """A direction, (d, 1), that is parallel to no axis."""
    return np.sqrt(np.arange(1, dim + 1))[:, None]


def off_middle(corners: Floats) -> Floats:
    """A point, (d, n), within each of some simplices, (n, c, d), off its middle."""
    weights = oblique(corners.shape[1])[:, 0]
    return np.einsum("ncd,c->dn", corners, weights / weights.sum())
