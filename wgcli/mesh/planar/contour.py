"""The boundary of a plane domain: loops of edges, each straight or along a curve."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from wgcli.mesh.curve import MOST_SAG, Curve
from wgcli.mesh.primitives.loops import following
from wgcli.mesh.primitives.vectors import cross_2d, dot, length, unit
from wgcli.numerics.arrays import Floats, Ints, Ragged, offsets_of, ranges

_ON_CURVE = 5e-3  # of an edge's length: its ends may be typed with three digits
_TRACED_SAG = 5e-3  # of a piece's length, in a trace that stands for the arc itself
_TANGENT = 1e-4  # of an arc: so short a chord is within a hundredth of a degree of its tangent
_EVENING_STEPS = 3  # each spaces the points of an arc by the lengths found in the last
_WHOLE = 1e-4  # by which round-off may put a number of pieces above a whole number
_WIDTH_PROBES = 256  # enough to find any neck that is long enough to add many cells


@dataclass(frozen=True, eq=False)
class Contour:
    """Edge i runs from corner i to corner `after[i]`. Loop 0 is the outer one."""

    corners: Floats
    after: Ints
    loops: Ints  # of each corner
    arcs: Ints  # the curve that each edge follows, or -1
    curves: tuple[Curve, ...]

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, loops: Sequence[Sequence[Sequence[float]]], curves: tuple[Curve, ...]) -> Contour:
        """An edge is an arc if it is a chord of a curve. Its ends are then put exactly on that."""
        corners = np.concatenate([np.array(loop, float) for loop in loops])
        rows = Ragged.from_sizes(np.arange(len(corners)), np.array([len(loop) for loop in loops]))
        after = following(rows)
        lengths = length(corners[after] - corners)
        arcs, least = np.full(len(corners), -1), _ON_CURVE * lengths
        for number, curve in enumerate(curves):
            misses = np.abs(curve.offsets(corners)[0])
            misses, middles = np.maximum(misses, misses[after]), (corners + corners[after]) / 2
            sags = length(curve.project(middles) - middles)
            chords = (misses < least) & (sags <= MOST_SAG * lengths)
            arcs[chords], least[chords] = number, misses[chords]
        contour, edges = cls(corners, after, rows.owners, arcs, curves), np.arange(len(corners))
        for _ in curves:  # in turn, for a corner where two curves meet
            corners = contour.onto(contour.onto(corners, edges), contour.before)
        return replace(contour, corners=corners)

    @cached_property
    def before(self) -> Ints:
        return np.argsort(self.after)

    @cached_property
    def vectors(self) -> Floats:
        return self.corners[self.after] - self.corners

    @cached_property
    def areas(self) -> Floats:
        """Of each loop, with arcs taken as straight; negative if it runs clockwise."""
        return np.bincount(self.loops, cross_2d(self.corners - self.corners[0], self.vectors)) / 2

    @cached_property
    def trace(self) -> tuple[Contour, Ints]:
        """A polygon that follows the arcs closely, and the edge that each of its edges is on."""
        points, after, edges = self.divided(np.inf, _TRACED_SAG)
        return Contour(points, after, self.loops[edges], np.full(len(edges), -1), ()), edges

    @cached_property
    def angles(self) -> Floats:
        """At each corner, on the left of its edges."""

        def tangents(edges: Ints, chords: Floats) -> Floats:
            along = self.onto(self.corners + _TANGENT * chords, edges) - self.corners
            return np.where(self.arcs[edges, None] < 0, chords, along)

        out = tangents(np.arange(len(self.corners)), self.vectors)
        back = tangents(self.before, -self.vectors[self.before])
        return np.arctan2(cross_2d(out, back), dot(out, back)) % (2 * np.pi)

    @cached_property
    def extent(self) -> float:
        """The longer side of the bounding box."""
        return float(np.ptp(self.trace[0].corners, axis=0).max())

    @cached_property
    def widths(self) -> Floats:
        """How far it is across the domain, at evenly spaced places along the boundary."""
        traced = self.trace[0]
        ends = np.append(0, np.cumsum(length(traced.vectors)))
        places = (np.arange(_WIDTH_PROBES) + 0.5) * ends[-1] / _WIDTH_PROBES
        edges, shares = np.divmod(np.interp(places, ends, np.arange(len(ends))), 1)
        edges = edges.astype(np.int64)
        starts = traced.corners[edges] + shares[:, None] * traced.vectors[edges]
        rays = unit(traced.vectors[edges, None, ::-1] * [-1, 1])
        spokes = traced.corners - starts[:, None]
        with np.errstate(all="ignore"):
            slopes = cross_2d(rays, traced.vectors)
            far, along = cross_2d(spokes, traced.vectors) / slopes, cross_2d(spokes, rays) / slopes
        hits = (slopes > 0) & (far > 0) & (along >= 0) & (along <= 1)
        widths = np.where(hits, far, np.inf).min(axis=1)
        return np.maximum(widths, np.roll(widths, 1))  # a mere pinch is no neck

    def counts(self, n: int) -> tuple[float, float, int]:
        """With n steps across: the lattice's boxes, the boundary's pieces, and the corners."""
        traced, step = self.trace[0], self.extent / n
        pieces = length(traced.vectors).sum() * np.mean(1 / np.minimum(self.widths, step))
        return float(traced.areas.sum() / step**2), float(pieces), len(self.corners)

    def relative_width(self, n: int) -> float:
        """The least of a step, an edge and a neck, relative to the largest coordinate."""
        least = min(self.extent / n, length(self.vectors).min(), self.widths.min())
        return float(least / np.abs(self.corners).max())

    def turned_left(self) -> tuple[Contour, Ints]:
        """The same with the domain on the left of every edge, and each edge's new number."""
        areas = self.trace[0].areas
        backward = ((areas > 0) != (np.arange(len(areas)) == 0))[self.loops]
        numbers = np.where(backward, self.after, np.arange(len(self.after)))
        after = np.where(backward, self.before, self.after)
        return replace(self, after=after, arcs=self.arcs[np.argsort(numbers)]), numbers

    def onto(self, points: Floats, edges: Ints) -> Floats:
        """Each point moved onto the curve of its edge, if that has one."""
        points = points.copy()
        for number, curve in enumerate(self.curves):
            if (chosen := self.arcs[edges] == number).any():
                points[chosen] = curve.project(points[chosen])
        return points

    def divided(self, longest: float, most_sag: float) -> tuple[Floats, Ints, Ints]:
        """Each edge in equal pieces: their first points, the next of each, and their edges.

        The corners come first. `most_sag` is a share of a piece's length.
        """
        count, chords = len(self.corners), length(self.vectors)
        edges, middles = np.arange(count), self.corners + self.vectors / 2
        sags = length(self.onto(middles, edges) - middles) / chords
        lengths = chords * (1 + 8 / 3 * sags**2)  # of a parabola's arc
        pieces = np.ceil(np.maximum(lengths / longest, sags / most_sag) - _WHOLE)
        pieces = np.maximum(pieces, 1).astype(np.int64)
        # Each edge is listed with both its ends, and `places` count along all of them in turn.
        owners, firsts = edges.repeat(pieces + 1), offsets_of(pieces + 1)[:-1]
        even = ranges(np.zeros_like(pieces), pieces + 1) / pieces[owners]
        points: Floats = self.corners[owners] + even[:, None] * self.vectors[owners]
        curved = self.arcs[owners] >= 0
        for _ in range(_EVENING_STEPS if curved.any() else 0):
            points = self.onto(points, owners)
            places = np.append(0, np.cumsum(length(np.diff(points, axis=0))))
            low, high = places[firsts][owners], places[firsts + pieces][owners]
            wanted = (low + even * (high - low))[curved]
            points[curved] = np.column_stack([np.interp(wanted, places, x) for x in points.T])
        inner = (even > 0) & (even < 1)
        numbers = np.where(even == 0, owners, self.after[owners])
        numbers[inner] = count + np.arange(inner.sum())
        after = np.empty(count + inner.sum(), np.int64)
        after[numbers[even < 1]] = numbers[even > 0]
        points = np.concatenate([self.corners, self.onto(points[inner], owners[inner])])
        return points, after, np.append(edges, owners[inner])
