"""On which side of a comparison each face lies, and where the comparison changes within one.

A face's vertices show most of that. Bounds on the halves of its tiles, and on their halves, find
what lies between the vertices, however narrow it is.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from wgcli.bounds.intervals import Enclosure
from wgcli.formulas.conditions import Condition
from wgcli.mesh.geometry import chord_gaps
from wgcli.mesh.primitives.vectors import unit
from wgcli.mesh.refine.planes import Planes
from wgcli.numerics.arrays import Bools, Floats, Ints
from wgcli.problem.on_mesh.face_points import points_on
from wgcli.problem.on_mesh.survey import (
    Survey,
    bisect,
    defined_level,
    face_simplices,
    halved,
    level_and_reach,
    level_at,
    row_ranges,
)

_SIGNS = np.array([[-1], [1]])  # The two sides of a surface lie along the first axis of an array.
_HALVINGS = 44  # They reach 1e-13 of a face.
_KEPT = 2**12  # So many simplices are halved at once, beyond one for each face.
_CLEAR = 4  # A part must be so many tolerances deep to get a face of its own.
_ON_PLANE = 0.1  # A vertex within this share of its tolerance from a plane surely lies on it.
_ALONG = 0.45  # The normals of a chord and its curve have at least this cosine. A triangle has 0.5.
# A curve may cross a face by this share of its part's depth, so a disc gets 16 sides or so.
_BULGE = 0.03
_AROUND = 2  # That depth is taken within so many cell diameters.


class Sides(NamedTuple):
    """How some faces lie to the surface of a comparison. Each array has a row for each face."""

    signs: Ints  # They are the level's: 0 on the surface, and that in the middle of a cut face.
    is_cut: Bools
    can_split: Bools  # Whether both sides reach clearly beyond the tolerance.
    extremes: Floats  # In a cut face, the level was least and greatest at these points, (n, 2, d).


class Crossings:
    """One comparison on some faces. Its level is the difference of its two sides."""

    def __init__(self, survey: Survey, leaf: Condition, faces: Ints) -> None:
        assert leaf.level is not None
        self.survey, self.mesh, self.leaf, self.level = survey, survey.mesh, leaf, leaf.level
        self.faces, self.rows = faces, self.mesh.face_vertices.take(faces)
        self.corners = self.mesh.points[self.rows.values]
        self.tolerances = survey.tolerances[self.rows.values]
        self.values, self.reaches = level_and_reach(self.level, self.corners.T, self.tolerances)
        self.is_on = ~(np.abs(self.values) > self.reaches)
        self.coordinates = survey.problem.bounds(survey.box).coordinates

    def sides(self) -> Sides:
        rows, is_inequality = self.rows, self.leaf.kind not in ("==", "!=")
        looks_within = is_inequality and self.mesh.dim > 1
        all_on = row_ranges(self.is_on, rows)[0]
        # On each side, take the vertex of each face that lies deepest.
        heights = _SIGNS * np.where(self.is_on, 0.0, self.values)
        tops = np.array([np.lexsort((-own, rows.owners))[rows.offsets[:-1]] for own in heights])
        depths, extremes = np.take_along_axis(heights, tops, axis=1), self.corners[tops]
        seen, is_shallow = depths > 0, np.zeros(len(self.faces), dtype=bool)
        if looks_within:  # A side that no vertex shows may still reach in between them.
            bulges, is_chord = self._curvature(all_on)
            seen = depths > bulges
            margins = np.maximum(bulges, row_ranges(self.reaches * self.is_on, rows)[1])
            hidden, points = self._search(np.where(seen | is_chord, np.inf, margins))
            seen |= hidden
            extremes[hidden], owners = points[hidden], hidden.nonzero()[1]
            steps = _CLEAR * row_ranges(self.tolerances, rows)[1][owners]
            values, reaches = level_and_reach(self.level, points[hidden].T, steps)
            is_shallow[owners[np.abs(values) <= reaches]] = True
        below, above = seen
        signs, is_cut = above.astype(int) - below, below & above
        middles = np.add.reduceat(self.corners, rows.offsets[:-1]).T / rows.sizes
        by_middle = (signs == 0) & (is_cut | ~all_on)
        signs[by_middle] = np.where(defined_level(self.leaf, middles) < 0, -1, 1)[by_middle]
        can_split = is_cut & ~is_shallow & is_inequality
        if looks_within:
            is_cut = is_cut | self._pinched(seen, signs) | self._missed(seen)
        return Sides(signs, is_cut, can_split, extremes.swapaxes(0, 1))

    def _curvature(self, all_on: Bools) -> tuple[Floats, Bools]:
        """How far the level may cross a face whose rim follows it, and which faces are its chords.

        A flat surface may not cross at all. A curved one may by its sag over the face, as long as
        that is little beside the depth of the part that it bounds.
        """
        mesh, rows = self.mesh, self.rows
        normals = mesh.face_normals[self.faces[rows.owners]]
        slopes = np.broadcast_to(self.level(self.corners.T)[1:].T, normals.shape)
        with np.errstate(all="ignore"):
            across = (slopes * normals).sum(axis=1)
            low, high = row_ranges(across / np.linalg.norm(slopes, axis=1), rows)
            along = np.nan_to_num(slopes - across[:, None] * normals, posinf=0, neginf=0)
        is_chord = (low > _ALONG) | (high < -_ALONG)
        if not all_on[is_chord].all():
            is_chord &= all_on | (chord_gaps(mesh)[0][self.faces] > 0)
        # The gradients within a face span a second direction only if the surface bends there.
        spans = np.add.reduceat(along[:, None] * along[:, :, None], rows.offsets[:-1])
        bends = np.sqrt(np.abs(np.linalg.eigvalsh(spans)[:, -2]) / rows.sizes)
        widths = mesh.cell_diameters[mesh.face_cells[self.faces, 0]]
        centres = self.corners[rows.offsets[:-1]]

        def around(slopes: Floats) -> tuple[Floats, Floats]:
            reach = _AROUND * widths * np.abs(slopes).sum()
            return centres @ slopes - reach, centres @ slopes + reach

        low, high = Enclosure(self.coordinates, around)(self.leaf.difference)
        # An arc of curvature κ rises by κ w² / 8 over a chord of width w.
        sags = bends * widths / 8
        return np.clip(_BULGE * np.minimum(high, -low), 0, sags), is_chord

    def _search(self, margins: Floats, on_curves: bool = False) -> tuple[Bools, Floats]:
        """Which sides of the faces, (2, n), pass these margins, and a deep point of each."""
        depths, points = margins.copy(), np.zeros((*margins.shape, self.mesh.dim))
        faces, corners = face_simplices(self.mesh, self.faces[np.isfinite(margins).any(axis=0)])
        own: Ints = np.searchsorted(self.faces, faces)
        for _ in range(_HALVINGS):
            hull = np.concatenate([corners.mean(axis=1)[None], corners.swapaxes(0, 1)])
            if on_curves:
                faces, flat = np.tile(self.faces[own], len(hull)), np.concatenate(hull).T
                hull = points_on(self.mesh, faces, flat)[0].T.reshape(hull.shape)
            for side, heights in enumerate(_SIGNS * level_at(self.level, hull[0].T)):
                np.fmax.at(depths[side], own, heights)
                is_best = heights == depths[side, own]
                points[side, own[is_best]] = hull[0, is_best]
            bounds = _SIGNS * Enclosure.on_simplices(self.coordinates, hull)(self.leaf.difference)
            # A simplex is halved if it may pass the margin, or double a depth that was found.
            gains = bounds > np.where(depths > margins, 2 * depths, margins)[:, own]
            promise = np.where(gains, bounds, 0).max(axis=0)
            rows = np.argsort(-promise, kind="stable")[: np.count_nonzero(promise)]
            if not len(rows):
                break
            rows = rows[: _KEPT + len(self.faces)]
            own, corners = halved(own[rows], corners[rows])
        return depths > margins, points

    def _pinched(self, seen: Bools, signs: Ints) -> Bools:
        """The faces around a vertex that is alone on its side, which the tolerance has hidden."""
        rows, found = self.rows, np.zeros(len(self.faces), dtype=bool)
        noise = self.reaches * (2 * self.survey.rounding / self.tolerances)
        for heights, reached in zip(_SIGNS * self.values, seen | (signs == 0), strict=True):
            alone = self.is_on & (heights > noise)
            alone[alone] = ~np.isin(rows.values[alone], rows.values[reached[rows.owners]])
            found[rows.owners[alone]] = True
        return found

    def _missed(self, seen: Bools) -> Bools:
        """The chords that pass by a part of their curve, if no face at all reaches that part."""
        if not self.mesh.curves or seen.any(axis=1).all() or self.is_on.any():
            return np.zeros(len(self.faces), dtype=bool)
        margins = np.where(seen, np.inf, 0.0)
        below, above = self._search(margins, on_curves=True)[0]
        return below | above


def tangent_planes(survey: Survey, leaf: Condition, faces: Ints, extremes: Floats) -> Planes:
    """The planes, upright on the faces, that touch the surface between their extremes."""
    level, mesh = leaf.level, survey.mesh
    assert level is not None
    below, above = extremes.swapaxes(0, 1)
    x, normals = bisect(partial(level_at, level), above.T, below.T).T, mesh.face_normals[faces]
    with np.errstate(all="ignore"):
        slopes = level(x.T)[1:].T
        slopes = slopes - (slopes * normals).sum(axis=1, keepdims=True) * normals
        sizes = np.linalg.norm(slopes, axis=1, keepdims=True)
    slopes = np.where((sizes > 0) & np.isfinite(sizes), slopes, above - below)
    rows = mesh.face_vertices.take(faces)
    least_tolerances = row_ranges(survey.tolerances[rows.values], rows)[0]
    return Planes(x, unit(slopes), _ON_PLANE * least_tolerances)
