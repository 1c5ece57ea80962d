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

from wgcli.mesh.curve import Borders, Charts
from wgcli.mesh.curved.charts import ROUNDINGS, Lids, Walls, offsets, on_borders
from wgcli.mesh.geometry import coordinate_error, points_in_faces
from wgcli.mesh.mesh import Mesh
from wgcli.mesh.primitives.proximity import touching
from wgcli.mesh.primitives.vectors import cross, dot, length, unit
from wgcli.numerics.arrays import Bools, Floats, Ints, equal_groups, matches
from wgcli.numerics.quadrature import simplex_rule

_LEAN = 0.5  # A sliver may overhang its tile by this share of its height.
_SAMPLED_DEGREE = 12  # The points of a rule of this degree sample a chord in the plane.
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

    def off_borders(self, borders: Borders) -> Ints:
        """The chords with a vertex or an edge in a border's plane whose image is not in it."""
        rows, own = on_borders(self.mesh, self.tiles, borders)
        corners, borders = np.eye(self.mesh.dim), borders.take(own)
        lifted = self.lift(rows, np.vstack([corners, (1 - corners) / (self.mesh.dim - 1)]))
        before, after = (
            np.abs(dot(x - borders.origins[:, None], borders.normals[:, None]))
            for x in (lifted.flat, lifted.curved)
        )
        tolerances = borders.tolerances[:, None]
        is_off = (before <= tolerances) & (after > 2 * tolerances)
        return np.unique(self.faces[rows[is_off.any(axis=1)]])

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
        found[which[is_held]] = self.faces[rows[is_held]]
        found_sides[which[is_held]] = sides[is_held]
        return found, found_sides

    def holds(self, rows: Ints, points: Floats, is_typed: bool = False) -> tuple[Bools, Ints]:
        """Whether each of these tiles' slivers holds its point, (n, d), and on which side that is.

        With `is_typed`, the points are a user's. One that lies outside the curved boundary only by
        the rounding of its digits then counts as inside.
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
        lifted = self.samples
        heights = dot(lifted.curved - lifted.flat, self.mesh.face_normals[self.faces, None])
        return heights.min(axis=1), heights.max(axis=1)

    def _slack(self, rows: Ints) -> Floats:
        return touching(self.charts.corners[rows, 0], self._diameters[rows], self.mesh.rounding)

    @cached_property
    def _diameters(self) -> Floats:
        corners = self.charts.corners
        return length(corners[:, :, None] - corners[:, None]).max(axis=(1, 2))

    @cached_property
    def samples(self) -> Lifted:
        """Enough points of every tile to show how it lies to its curve."""
        points = simplex_rule(self.mesh.dim - 1, _SAMPLED_DEGREE // (self.mesh.dim - 1))[0]
        return self.lift(np.arange(len(self)), points)

    @cached_property
    def _reaches(self) -> Floats:
        """A distance from each tile within which all its sliver lies."""
        return 2 * np.abs(self.gaps).max(axis=0) + self._slack(np.arange(len(self)))
