"""Refuse loops that do not bound one domain with holes."""

from collections.abc import Sequence

import numpy as np

from wgcli.errors import MeshError
from wgcli.mesh.curve import Curve
from wgcli.mesh.planar.contour import Contour
from wgcli.mesh.primitives.boxes import BoxTree, bounds
from wgcli.mesh.primitives.tolerance import TOUCHING
from wgcli.mesh.primitives.vectors import cross_2d, dot, length
from wgcli.numerics.arrays import Bools, Floats
from wgcli.support.text import format_point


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


def _loop_name(loop: int) -> str:
    return f"hole {loop}" if loop else "the polygon"


def _check_loop(points: Floats, loop: int, extent: float) -> None:
    """Refuse what is wrong with the vertices of one loop, whatever curves join them."""
    spokes = points - points[0]
    far = spokes[length(spokes).argmax()]
    if np.abs(cross_2d(spokes, far)).max() <= TOUCHING * extent * length(far):
        raise MeshError(
            f"{_loop_name(loop)} has no area: its vertices lie on one line, to within "
            f"{TOUCHING:g} of the domain's size. Check their coordinates."
        )
    short = np.flatnonzero(length(np.roll(points, -1, axis=0) - points) <= TOUCHING * extent)
    if len(short):
        raise MeshError(
            f"vertices {short[0] + 1} and {(short[0] + 1) % len(points) + 1} of {_loop_name(loop)} "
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
    """Whether it is in the domain or on its boundary."""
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
        # Heights of each edge's two ends over the other edge.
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
    return f"{noun} {index - (contour.loops == loop).argmax() + 1} of {_loop_name(loop)}{along}"
