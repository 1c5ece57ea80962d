"""The boundary of a plane domain: loops of straight or curved edges, and the checks on them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from wgcli.errors import MeshError
from wgcli.mesh.curve import MOST_SAG, Curve
from wgcli.mesh.primitives.loops import following
from wgcli.mesh.primitives.proximity import TOUCHING, BoxTree, bounds
from wgcli.mesh.primitives.vectors import cross_2d, dot, length, unit
from wgcli.numerics.arrays import Bools, Floats, Ints, Ragged, offsets_of, ranges
from wgcli.support.text import format_point

_ON_CURVE = 5e-3  # A chord's ends may miss by this fraction of it, as three typed digits do.
_TRACED_SAG = 5e-3  # A trace stands for an arc if its pieces sag by this fraction of them.
_TANGENT = 1e-4  # A chord over this fraction of an arc is within 0.01° of its tangent.
_EVENING_STEPS = 3  # Each step spaces an arc's points by the lengths found in the last.
_WHOLE = 1e-4  # Round-off may put a number of pieces so far above a whole number.
_WIDTH_PROBES = 256  # So many find any neck that is long enough to add many cells.


@dataclass(frozen=True, eq=False)
class Contour:
    """Loops of edges, the outer loop first. Edge i runs from corner i to corner `after[i]`."""

    corners: Floats
    after: Ints
    loops: Ints  # Each corner is in this loop.
    arcs: Ints  # Each edge follows this curve, or has -1.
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
        for _ in curves:  # Repeating settles a corner where two curves meet.
            corners = contour.onto(contour.onto(corners, edges), contour.before)
        return replace(contour, corners=corners)

    @cached_property
    def before(self) -> Ints:
        return np.argsort(self.after)

    @cached_property
    def vectors(self) -> Floats:
        return self.corners[self.after] - self.corners

    @cached_property
    def bent_curves(self) -> tuple[Curve, ...]:
        """The curves that bend some edge. A line that only runs along an edge is not among them."""
        edges = np.arange(len(self.corners))
        thirds = self.corners + self.vectors / 3  # An arc may cross its chord in the middle.
        bent = length(self.onto(thirds, edges) - thirds) > TOUCHING * length(self.vectors)
        return tuple(self.curves[number] for number in np.unique(self.arcs[bent]))

    @cached_property
    def areas(self) -> Floats:
        """The area of each loop, with arcs taken as straight; negative if it runs clockwise."""
        return np.bincount(self.loops, cross_2d(self.corners - self.corners[0], self.vectors)) / 2

    @cached_property
    def trace(self) -> tuple[Contour, Ints]:
        """A polygon that follows the arcs closely, and the edge that each of its edges is on."""
        points, after, edges = self.divided(np.inf, _TRACED_SAG)
        return Contour(points, after, self.loops[edges], np.full(len(edges), -1), ()), edges

    @cached_property
    def angles(self) -> Floats:
        """The angle at each corner, on the left of its edges."""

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
        edges, fractions = np.divmod(np.interp(places, ends, np.arange(len(ends))), 1)
        edges = edges.astype(np.int64)
        starts = traced.corners[edges] + fractions[:, None] * traced.vectors[edges]
        rays = unit(traced.vectors[edges, None, ::-1] * [-1, 1])
        spokes = traced.corners - starts[:, None]
        with np.errstate(all="ignore"):
            slopes = cross_2d(rays, traced.vectors)
            far, along = cross_2d(spokes, traced.vectors) / slopes, cross_2d(spokes, rays) / slopes
        hits = (slopes > 0) & (far > 0) & (along >= 0) & (along <= 1)
        widths = np.where(hits, far, np.inf).min(axis=1)
        return np.maximum(widths, np.roll(widths, 1))  # A mere pinch is no neck.

    def counts(self, n: int) -> tuple[float, float, int]:
        """How many lattice boxes, boundary pieces and corners there are with n steps across."""
        traced, step = self.trace[0], self.extent / n
        pieces = length(traced.vectors).sum() * np.mean(1 / np.minimum(self.widths, step))
        return float(traced.areas.sum() / step**2), float(pieces), len(self.corners)

    def relative_width(self, n: int) -> float:
        """The least of a step, an edge and a neck, relative to the largest coordinate."""
        least = min(self.extent / n, length(self.vectors).min(), self.widths.min())
        return float(least / np.abs(self.corners).max())

    def turned_left(self) -> tuple[Contour, Ints]:
        """The contour with the domain on the left of every edge, and each edge's new number."""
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

        The corners come first. `most_sag` is a fraction of a piece's length.
        """
        count, chords = len(self.corners), length(self.vectors)
        edges, middles = np.arange(count), self.corners + self.vectors / 2
        sags = length(self.onto(middles, edges) - middles) / chords
        lengths = chords * (1 + 8 / 3 * sags**2)  # This is the arc length of a parabola.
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


def checked_contour(
    loops: Sequence[Sequence[Sequence[float]]], curves: tuple[Curve, ...], least_degrees: float
) -> Contour:
    """The contour of an outer loop and its holes, with no corner sharper than `least_degrees`."""
    extent = np.ptp(np.concatenate([np.array(loop) for loop in loops]), axis=0).max()
    for number, loop in enumerate(loops):
        _check_loop(np.array(loop), number, extent)
    contour = Contour.of(loops, curves)
    _check_contacts(contour)
    _check_angles(contour, least_degrees)
    _check_holes(contour.trace[0])
    return contour


def loop_name(loop: int) -> str:
    return f"hole {loop}" if loop else "the polygon"


def _check_loop(points: Floats, loop: int, extent: float) -> None:
    """Refuse what is wrong with the vertices of one loop, whatever curves join them."""
    spokes = points - points[0]
    far = spokes[length(spokes).argmax()]
    if np.abs(cross_2d(spokes, far)).max() <= TOUCHING * extent * length(far):
        raise MeshError(
            f"{loop_name(loop)} has no area: its vertices lie on one line, to within "
            f"{TOUCHING:g} of the domain's size. Check their coordinates."
        )
    short = np.flatnonzero(length(np.roll(points, -1, axis=0) - points) <= TOUCHING * extent)
    if len(short):
        raise MeshError(
            f"vertices {short[0] + 1} and {(short[0] + 1) % len(points) + 1} of {loop_name(loop)} "
            f"are both at {format_point(points[short[0]])}, to within {TOUCHING:g} of the "
            "domain's size. Remove one."
        )


def _check_angles(contour: Contour, least_degrees: float) -> None:
    degrees = np.degrees(np.minimum(contour.angles, 2 * np.pi - contour.angles))
    if degrees[corner := int(degrees.argmin())] < least_degrees:
        raise MeshError(
            f"{_named(contour, corner, 'vertex')}, at {format_point(contour.corners[corner])}, "
            f"has an angle of {degrees[corner]:.2g}°. Widen it to {least_degrees}°, or cut it off."
        )


def _check_holes(traced: Contour) -> None:
    for hole in range(1, len(traced.areas)):
        point = traced.corners[(traced.loops == hole).argmax()]
        around, where = _encloses(traced, point), f"hole {hole}, at {format_point(point)},"
        around[hole] = False
        if not around[0]:
            raise MeshError(f"{where} is outside the polygon. Move it inside, or remove it.")
        if around[1:].any():
            raise MeshError(f"{where} lies in hole {around[1:].argmax() + 1}. Remove one of them.")


def _encloses(polygon: Contour, point: Floats) -> Bools:
    """Which loops go round the point: a ray to the right crosses them an odd number of times."""
    spokes = polygon.corners - point
    above = spokes[:, 1] > 0
    crossed = (above != above[polygon.after]) & ((cross_2d(spokes, polygon.vectors) < 0) == above)
    return np.bincount(polygon.loops, crossed) % 2 == 1


def holds_origin(contour: Contour) -> bool:
    """Whether the origin is in the domain or on its boundary."""
    traced, point = contour.trace[0], np.zeros(2)
    gaps = _distances(point, traced.corners, traced.vectors)
    return bool(_encloses(traced, point).sum() == 1 or gaps.min() <= TOUCHING * contour.extent)


def _distances(points: Floats, starts: Floats, vectors: Floats) -> Floats:
    along = np.clip(dot(points - starts, vectors) / dot(vectors, vectors), 0, 1)
    return length(points - starts - along[:, None] * vectors)


def _check_contacts(contour: Contour) -> None:
    (traced, edges), reach = contour.trace, TOUCHING * contour.extent
    points, vectors, after = traced.corners, traced.vectors, traced.after
    lows, highs = bounds(np.stack([points, points[after]], axis=1))
    for i, j in BoxTree(lows, highs).meeting(lows - reach, highs + reach):
        # Each pair comes both ways, and each vertex begins an edge.
        gaps = _distances(points[i], points[j], vectors[j])
        touches = (gaps <= reach) & (i != j) & (i != after[j])
        # These are the heights of each edge's two ends over the other edge.
        a, b = (cross_2d(points[end] - points[j], vectors[j]) for end in (i, after[i]))
        c, d = (cross_2d(points[end] - points[i], vectors[i]) for end in (j, after[j]))
        clear = np.minimum(np.abs(a), np.abs(b)) > reach * length(vectors[j])
        crosses = clear & (np.sign(a) != np.sign(b)) & (np.sign(c) * np.sign(d) < 0)
        if len(found := np.flatnonzero(touches | crosses)):
            at = found[np.lexsort((edges[j[found]], edges[i[found]]))[0]]
            point = points[i[at]] + (a[at] / (a[at] - b[at]) if crosses[at] else 0) * vectors[i[at]]
            one, other = sorted((int(edges[i[at]]), int(edges[j[at]])))
            remedy = "List the vertices in order along the boundary, and keep its edges apart."
            if contour.loops[one] != contour.loops[other]:
                remedy = "Keep each hole clear of the polygon's edges and of the other holes."
            raise MeshError(
                f"{_named(contour, one, 'edge')} {'crosses' if crosses[at] else 'touches'} "
                f"{_named(contour, other, 'edge')} at {format_point(point)}. {remedy}"
            )


def _named(contour: Contour, index: int, noun: str) -> str:
    loop, arc = contour.loops[index], contour.arcs[index]
    along = f" (an arc of {contour.curves[arc].name})" if noun == "edge" and arc >= 0 else ""
    return f"{noun} {index - (contour.loops == loop).argmax() + 1} of {loop_name(loop)}{along}"
