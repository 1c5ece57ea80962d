"""The slivers between chords and their curves, by which the true cells differ from the flat ones.

Each point x of a chord has a point x̂ on the curve, and the segments from x to x̂ fill the sliver.
Its measure has a sign: it is positive where the curve lies beyond the chord, along the face's
normal. So the face's first cell gains the sliver, and its second cell loses it.
charts.py explains the walls and the lids of slivers.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from math import factorial

import numpy as np

from wgcli.errors import MeshError
from wgcli.mesh.charts import ROUNDINGS, Lids, Walls, charts_of, offsets
from wgcli.mesh.curve import MOST_SAG, Charts, Curve
from wgcli.mesh.geometry import coordinate_error, points_in_faces
from wgcli.mesh.mesh import Mesh, near, near_face
from wgcli.mesh.primitives.proximity import touching
from wgcli.mesh.primitives.vectors import cross, dot, length, unit
from wgcli.mesh.quadratic import QuadraticCurve
from wgcli.mesh.refine.chords import chords_of
from wgcli.numerics.arrays import Bools, Floats, Ints, equal_groups, matches
from wgcli.numerics.quadrature import simplex_rule

_LEAN = 0.5  # A sliver may overhang its tile by this share of its height.
_CHECKED_DEGREE = 12  # The points of a rule of this degree show whether a chord follows its curve.
_LEAST_STRETCH = 0.05  # A curve whose measure falls below this share of the chord's folds over it.
_ACROSS = 0.45  # A face that sags by this share of its length cuts across, as a diameter does.
_LEAST_LEFT = 0.1  # A true cell has at least this share of its flat one's measure.
# The rules must give the curve's measure to the first figure, with a degree up to the second.
_MEASURE_TOLERANCE, _MOST_DEGREE = 1e-14, 40


@dataclass(frozen=True, eq=False)
class Lifted:
    """Points x of tiles and their points x̂ on the curve, (n, m, d)."""

    flat: Floats
    curved: Floats
    # These are the derivatives of x and of x̂ along each tile's edges, (n, 1 or m, d − 1, d).
    edges: Floats
    tangents: Floats
    scales: Floats  # (n, 1): the tile's measure, signed as its corners are ordered, times (d − 1)!

    @cached_property
    def areas(self) -> Floats:
        """The curve's normal ν, times its measure over the chord's."""
        return cross(self.tangents) / self.scales[..., None]

    def between(self, heights: Floats) -> tuple[Floats, Floats]:
        """The points x + t (x̂ − x), (n, m, t, d), and their derivatives, (n, m, t, d, d).

        The first derivative is that in t, and the others are those along the tile's edges.
        """
        ways = (self.curved - self.flat)[:, :, None]
        slopes = self.edges[:, :, None] + (
            heights[:, None, None] * (self.tangents - self.edges)[:, :, None]
        )
        first = np.broadcast_to(ways[:, :, :, None], (*slopes.shape[:3], 1, ways.shape[3]))
        return self.flat[:, :, None] + heights[:, None] * ways, np.concatenate([first, slopes], 3)

    def within(self, heights: Floats) -> tuple[Floats, Floats]:
        """Those points, and the sliver's signed measure per unit of t and of the tile's measure."""
        points, slopes = self.between(heights)
        return points, dot(slopes[..., 0, :], cross(slopes[..., 1:, :])) / self.scales[..., None]


@dataclass(frozen=True, eq=False)
class Slivers:
    """The tiles of a mesh's chords, with a row for each. A tile's corners ascend."""

    mesh: Mesh
    tiles: Ints  # They are in ascending order.
    faces: Ints
    curves: Ints  # These are places in `mesh.curves`.
    charts: Charts
    walls: Walls
    lids: Lids

    @classmethod
    def of(cls, mesh: Mesh, seams: Ints) -> Slivers | None:
        """The slivers of the boundary and of the `seams`, the inner faces at which data change.

        It is None if there are none. A curve that its chords do not follow is refused.
        """
        matters = mesh.face_cells[:, 1] < 0
        matters[seams] = True
        numbers = np.full(mesh.n_faces, -1)
        for number, faces in enumerate(chords_of(mesh)):
            _check_others(mesh, mesh.curves[number], np.setdiff1d(np.flatnonzero(matters), faces))
            faces = faces[matters[faces]]
            numbers[faces[~_are_on_curve(mesh, mesh.curves[number], faces)]] = number
        chords = np.flatnonzero(numbers >= 0)
        if not len(chords):
            return None
        tiles = mesh.tiles_of(chords)
        faces, flat = chords[tiles.owners], np.flatnonzero(matters & (numbers < 0))
        found = charts_of(mesh, tiles.values, numbers[faces], flat)
        slivers = cls(mesh, tiles.values, faces, numbers[faces], *found)
        slivers._check()
        return slivers

    def __len__(self) -> int:
        return len(self.tiles)

    def rows_of(self, tiles: Ints) -> Ints:
        """The row of each of the mesh's tiles, or −1."""
        rows = np.minimum(self.tiles.searchsorted(tiles), len(self) - 1)
        return np.where(self.tiles[rows] == tiles, rows, -1)

    @cached_property
    def is_chord(self) -> Bools:
        """Which faces of the mesh have a sliver."""
        return np.bincount(self.faces, minlength=self.mesh.n_faces) > 0

    @cached_property
    def _scales(self) -> Floats:
        corners = self.charts.corners
        return dot(cross(corners[:, 1:] - corners[:, :1]), self.mesh.face_normals[self.faces])

    @property
    def measures(self) -> Floats:
        """The measure of each tile."""
        return np.abs(self._scales) / factorial(self.mesh.dim - 1)

    def lift(self, rows: Ints, barycentric: Floats) -> Lifted:
        """The points of these tiles with the barycentric coordinates (n, m, d), or (m, d)."""
        barycentric = np.broadcast_to(barycentric, (len(rows), *barycentric.shape[-2:]))
        charts, dim = self.charts.take(rows), self.mesh.dim
        curved = np.empty(barycentric.shape)
        tangents = np.empty((*curved.shape[:2], dim - 1, dim))
        for own in equal_groups(self.curves[rows]):
            curve = self.mesh.curves[self.curves[rows[own[0]]]]
            curved[own], tangents[own] = curve.images(charts.take(own), barycentric[own])
        edges = (charts.corners[:, 1:] - charts.corners[:, :1])[:, None]
        flat = barycentric @ charts.corners
        return Lifted(flat, curved, edges, tangents, self._scales[rows, None])

    @cached_property
    def degree(self) -> int:
        """The degree that a rule on the tiles needs for the curves' own shape."""
        rows, before = np.arange(len(self)), np.zeros(len(self))
        noise = coordinate_error(self.mesh.points, 0.0) / self._diameters
        for degree in range(2, _MOST_DEGREE, 2):
            points, weights = simplex_rule(self.mesh.dim - 1, degree + 2)
            stretches = length(self.lift(rows, points).areas) @ weights
            is_open = np.abs(stretches - before) > _MEASURE_TOLERANCE + ROUNDINGS * noise[rows]
            rows, before = rows[is_open], stretches[is_open]
            if not len(rows):
                break
        return degree

    @cached_property
    def sizes(self) -> tuple[Floats, Floats]:
        """The true measure of each of the mesh's cells, and of each face but the lids."""
        mesh, (on_tiles, weights) = self.mesh, simplex_rule(self.mesh.dim - 1, self.degree)
        heights, across = simplex_rule(1, mesh.dim - 1)
        lifted = self.lift(np.arange(len(self)), on_tiles)
        volumes = self.measures * (lifted.within(heights[:, 1])[1] @ across @ weights)
        gains = self.measures * (length(lifted.areas) @ weights - 1)
        cells = np.append(mesh.cell_measures, 0.0)  # The last entry takes the −1 of no cell.
        np.add.at(cells, mesh.face_cells[self.faces], volumes[:, None] * [1, -1])
        return cells[:-1], mesh.face_measures + np.bincount(self.faces, gains, mesh.n_faces)

    def on_walls(self, walls: Walls, degree: int) -> tuple[Floats, Floats]:
        """The points of a rule on some walls, (n, m, d), and its weights times the outward normal.

        Like its measure, that normal changes its sign with the sliver.
        """
        dim, count = self.mesh.dim, len(walls.rows)
        on_ridge, weights = simplex_rule(dim - 2, degree + self.degree)
        heights, height_weights = simplex_rule(1, degree)
        on_tile = np.array([np.insert(on_ridge, corner, 0.0, axis=1) for corner in range(dim)])
        lifted = self.lift(walls.rows, on_tile[walls.corners])
        points, slopes = lifted.between(heights[:, 1])
        # A cofactor is the Jacobian times the gradient of a barycentric coordinate.
        cofactors = np.array([(-1) ** j * cross(np.delete(slopes, j, 3)) for j in range(1, dim)])
        inward = np.concatenate([-cofactors.sum(axis=0)[None], cofactors])
        areas = -inward[walls.corners, np.arange(count)] * np.sign(lifted.scales)[..., None, None]
        areas *= np.outer(weights, height_weights)[:, :, None] / factorial(dim - 2)
        return points.reshape(count, -1, dim), areas.reshape(count, -1, dim)

    def lids_of(self, walls: Walls, sides: Ints) -> tuple[Ints, Ints]:
        """The lid that each wall continues for the cell on this side of its chord, or −1.

        Also gives the side of the lid on which the sliver lies.
        """
        faces, mesh = self.faces[walls.rows], self.mesh
        wall, lids = matches(walls.keys, self.lids.keys)
        lids, anchors = self.lids.faces[lids], self.charts.corners[walls.rows[wall], 0]
        heights = dot(unit(points_in_faces(mesh, lids) - anchors), mesh.face_normals[faces[wall]])
        # Of several lids, a cell has the one that lies furthest on its own side of the chord.
        order = np.argsort(np.where(sides[wall] == 0, -heights, heights), kind="stable")
        found = np.full(len(faces), -1)
        found[wall[order]] = lids[order]
        spokes = self.charts.corners[walls.rows].mean(axis=1) - points_in_faces(mesh, found.clip(0))
        is_second = (dot(spokes, mesh.face_normals[found]) > 0) & (mesh.face_cells[found, 1] >= 0)
        return found, is_second.astype(np.int64)

    def holding(self, points: Floats) -> tuple[Ints, Ints]:
        """For each of some points, (n, d), the chord whose sliver holds it, or −1, and its side.

        The side is 0 if the point is in the true cell that is the chord's first, and else 1.
        """
        from scipy.spatial import KDTree

        centres = self.charts.corners.mean(axis=1)
        nearby = KDTree(points).query_ball_point(centres, self._diameters + self._reaches)
        rows = np.arange(len(self)).repeat([len(own) for own in nearby])
        which = np.concatenate(nearby).astype(np.int64)
        is_held, sides = self.holds(rows, points[which], is_typed=True)
        found, found_sides = np.full((2, len(points)), -1)
        found[which[is_held]], found_sides[which[is_held]] = (
            self.faces[rows[is_held]],
            sides[is_held],
        )
        return found, found_sides

    def holds(self, rows: Ints, points: Floats, is_typed: bool = False) -> tuple[Bools, Ints]:
        """Whether each of these tiles' slivers holds its point, (n, d), and on which side that is.

        A point that `is_typed` is within the boundary if it misses that only in its last digits.
        """
        mesh, corners = self.mesh, self.charts.corners[rows]
        normals, slack = mesh.face_normals[self.faces[rows]], self._slack(rows)
        heights = dot(points - corners[:, 0], normals)
        aside = dot(points[:, None] - np.roll(corners, 1, axis=1), self._ridge_normals[rows])
        is_near = np.abs(heights) <= self._reaches[rows]
        is_near &= aside.max(axis=1) <= _LEAN * np.abs(heights) + slack
        beyond = np.zeros(len(rows))
        beyond[is_near] = self.beyond(rows[is_near], points[is_near])
        is_outer = mesh.face_cells[self.faces[rows], 1] < 0
        is_beyond = beyond > np.where(is_outer & is_typed, slack, 0.0)
        is_between = np.where(is_beyond, heights <= slack, heights >= -slack)
        return is_near & is_between, is_beyond.astype(np.int64)

    def beyond(self, rows: Ints, points: Floats) -> Floats:
        """About how far each point lies beyond its tile's curve, along the face's normal."""
        distances, across = offsets(self.mesh, self.curves[rows], points)
        return distances * np.sign(dot(across, self.mesh.face_normals[self.faces[rows]]))

    @cached_property
    def _ridge_normals(self) -> Floats:
        """Within each tile's plane, the outward normal of the ridge opposite each corner."""
        corners = self.charts.corners
        gradients = np.linalg.pinv(corners[:, 1:] - corners[:, :1]).mT
        return unit(np.concatenate([gradients.sum(axis=1, keepdims=True), -gradients], axis=1))

    @cached_property
    def gaps(self) -> tuple[Floats, Floats]:
        """About the least and the greatest signed distance of the curve from each tile."""
        lifted = self._checked
        heights = dot(lifted.curved - lifted.flat, self.mesh.face_normals[self.faces, None])
        return heights.min(axis=1), heights.max(axis=1)

    def _slack(self, rows: Ints) -> Floats:
        return touching(self.charts.corners[rows, 0], self._diameters[rows], self.mesh.rounding)

    @cached_property
    def _diameters(self) -> Floats:
        corners = self.charts.corners
        return length(corners[:, :, None] - corners[:, None]).max(axis=(1, 2))

    @cached_property
    def _checked(self) -> Lifted:
        points = simplex_rule(self.mesh.dim - 1, _CHECKED_DEGREE // (self.mesh.dim - 1))[0]
        return self.lift(np.arange(len(self)), points)

    @cached_property
    def _reaches(self) -> Floats:
        """A distance from each tile within which all its sliver lies."""
        return 2 * np.abs(self.gaps).max(axis=0) + self._slack(np.arange(len(self)))

    def _check(self) -> None:
        mesh, lifted = self.mesh, self._checked
        sizes = mesh.cell_diameters[mesh.face_cells[self.faces, 0], None]
        stretches = dot(lifted.areas, mesh.face_normals[self.faces, None])
        follows = length(lifted.curved - lifted.flat) <= MOST_SAG * sizes
        follows &= stretches >= _LEAST_STRETCH
        self._refuse(~follows, "it strays too far from a face")
        # The two sides of a curve change places where another branch crosses it.
        sides = dot(offsets(mesh, self.curves, lifted.curved)[1], lifted.areas) > 0
        if len(rows := np.flatnonzero((sides != sides[:, :1]).any(axis=1))):
            curve = mesh.curves[self.curves[rows[0]]]
            raise _crossing(mesh, curve, lifted.curved[rows[0]])
        is_lost = np.append(self.sizes[0] < _LEAST_LEFT * mesh.cell_measures, False)
        self._refuse(is_lost[mesh.face_cells[self.faces]], "it leaves too little of a cell")

    def _refuse(self, is_faulty: Bools, fault: str) -> None:
        """Refuse the curve of the first tile whose row of `is_faulty` is true anywhere."""
        if is_faulty.any():
            raise self.refusal(int(is_faulty.any(axis=1).argmax()), fault)

    def refusal(self, row: int, fault: str) -> MeshError:
        """The error that this tile's face cannot stand for its curve."""
        return _too_coarse(self.mesh, self.mesh.curves[self.curves[row]], self.faces[row], fault)


def _too_coarse(mesh: Mesh, curve: Curve, face: int, fault: str) -> MeshError:
    return MeshError(
        f"{mesh.source} is too coarse for the curve {curve.name} {near_face(mesh, face)}: {fault}. "
        "Use a mesh with shorter faces there, or solve on its faces with 'method.geometry: flat'."
    )


def _crossing(mesh: Mesh, curve: Curve, points: Floats) -> MeshError:
    return MeshError(
        f"{mesh.source}: the curve {curve.name} crosses itself {near(points)}, and has no normal "
        "there. Give each of its branches an equation of its own."
    )


def _check_others(mesh: Mesh, curve: Curve, faces: Ints) -> None:
    """Refuse a curve in the plane if one of these faces was surely meant to be its chord."""
    if mesh.dim != 2 or mesh.origin or not len(faces) or isinstance(curve, QuadraticCurve):
        return
    ends, sizes = mesh.points[mesh.tiles[faces]], mesh.face_measures[faces]
    with np.errstate(all="ignore"):
        values, gradients = curve.level(ends.reshape(-1, 2))
        if (is_flat := (values == 0) & (gradients == 0).all(axis=1)).any():
            raise _crossing(mesh, curve, ends.reshape(-1, 2)[is_flat][:1])
        distances = np.abs(values / length(gradients)).reshape(-1, 2).max(axis=1)
    is_on = distances <= touching(ends[:, 0], sizes, mesh.rounding)
    middles = ends[is_on].mean(axis=1)
    sags = length(curve.project(middles) - middles) / sizes[is_on] if is_on.any() else sizes[:0]
    if len(strays := faces[is_on][(sags > MOST_SAG) & (sags < _ACROSS)]):
        raise _too_coarse(mesh, curve, strays[0], "it strays too far from a face that ends on it")


def _are_on_curve(mesh: Mesh, curve: Curve, faces: Ints) -> Bools:
    """Which chords coincide with their curve, as those of a straight line do."""
    if not len(faces):
        return np.zeros(0, dtype=bool)
    tiles = mesh.tiles_of(faces)
    points = simplex_rule(mesh.dim - 1, 3)[0] @ mesh.tile_points[mesh.tiles[tiles.values]]
    distances = curve.offsets(points.reshape(-1, mesh.dim))[0].reshape(points.shape[:2])
    is_on = (np.abs(distances) <= ROUNDINGS * coordinate_error(mesh.points, 0.0)).all(axis=1)
    return np.bincount(tiles.owners, ~is_on, len(faces)) == 0
