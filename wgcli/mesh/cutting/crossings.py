"""The plain cut: a vertex wherever the curve crosses an edge, and chords between those.

It leaves thin pieces, and even pieces that are folded, for `mending` to remove.
"""

from cmath import phase
from itertools import pairwise
from math import tau

import numpy as np

from wgcli.mesh.cutting.band import (
    NO_CURVE,
    Band,
    Cell,
    Change,
    Edge,
    Fence,
    Fences,
    Loop,
    both_ways,
    divided,
    edges_of,
    starting_at,
)
from wgcli.mesh.cutting.penalties import bends_of
from wgcli.mesh.cutting.refusals import too_coarse_to_cut
from wgcli.mesh.cutting.sides import sides_of
from wgcli.mesh.primitives.proximity import round_off
from wgcli.mesh.primitives.vectors import length
from wgcli.mesh.refine.chords import vertex_slack
from wgcli.numerics.arrays import Floats, Ints

# An edge is searched for crossings in so many parts. Two crossings within one part are missed, and
# the mending then moves the edge out of the curve's way.
_PARTS = 8
# A chord at a greater angle to the curve is halved before the mending. More halvings than these
# would give short faces.
_MOST_FIRST_BEND, _MOST_HALVINGS = 0.45, 3
_BISECTIONS = 52  # They pass the last bit of a double.
_ROUNDINGS = 16  # A formula's own round-off may put a point of the curve so many roundings off it.


def cut_cells(band: Band) -> list[int]:
    """Cut the band along its last curve. Returns the cells that have a vertex on that."""
    curve, chord = band.curves[-1], Fence(len(band.curves) - 1)
    edge_sides, on = _cross_edges(band)
    normals = dict(zip(on, _as_complex(curve.offsets(band.points[on])[1]), strict=True))
    for number in sorted({cell for vertex in on for cell in band.around[vertex]}):
        cell = band.cells[number]
        at = dict(zip(cell.loop, _as_complex(band.points[list(cell.loop)]), strict=True))
        pieces = [cell]
        fences: Fences = {}
        for a, b in edges_of(cell.loop):
            if edge_sides[a, b] == 0 and (a, b) not in band.fences:
                fences |= both_ways([(a, b)], chord)
        starts, ends = _arc_ends(cell.loop, at, normals, edge_sides)
        arcs = _paired(starts, ends, at, normals)
        if len(arcs) < len(starts):
            raise too_coarse_to_cut(band.mesh, curve, band.points[starts].mean(axis=0))
        for a, b in arcs:
            piece = next((each for each in pieces if a in each.loop and b in each.loop), None)
            if piece is None:
                raise too_coarse_to_cut(band.mesh, curve, band.points[a])
            parts, path = _along_arc(band, piece, a, b)
            pieces = [each for each in pieces if each is not piece] + parts
            fences |= both_ways(path, chord)
        band.apply(Change([number], pieces, fences))
    band.place_means()
    _halve_bent_chords(band)
    return sorted({cell for end in {*on, *band.chords().flat} for cell in band.around[end]})


def _halve_bent_chords(band: Band) -> None:
    """Give the chords more vertices where the curve turns much within one cell."""
    for _ in range(_MOST_HALVINGS):
        ends = band.chords()
        bends = np.abs(bends_of(band.curves[-1], band.points[ends])).max(axis=(1, 2))
        edges = [(a, b) for a, b in ends[bends > _MOST_FIRST_BEND].tolist()]
        band.apply(band.with_vertices({e: (band.mean_of(e, band.fences[e]),) for e in edges}))
        band.place_means()


def _as_complex(points: Floats) -> list[complex]:
    return (points[:, 0] + 1j * points[:, 1]).tolist()


def _cross_edges(band: Band) -> tuple[dict[Edge, int], list[int]]:
    """Give each crossing a vertex. Returns the side of each edge, and the vertices on the curve.

    An edge that is a chord of another curve is searched along its arc, so that the new vertex lies
    on both curves. An edge that runs along the curve has the side 0.
    """
    curve, edges = band.curves[-1], sorted({(min(edge), max(edge)) for edge in band.left_of})
    ends = np.array(edges)
    bent = np.array([band.fences.get(edge, Fence(NO_CURVE)).curve for edge in edges])
    first, vectors = band.points[ends[:, 0]], np.diff(band.points[ends], axis=1)[:, 0]

    def along(rows: Ints, fractions: Floats) -> Floats:
        return band.onto(first[rows] + fractions[:, None] * vectors[rows], bent[rows])

    rows, parts = np.divmod(np.arange(len(edges) * (_PARTS - 1)), _PARTS - 1)
    x = along(rows, (parts + 1) / _PARTS)
    inner = sides_of(curve, x, _ROUNDINGS * round_off(x, length(vectors)[rows]))
    at_vertices = _vertex_sides(band, ends)
    sides = np.column_stack(
        [at_vertices[ends[:, 0]], inner.reshape(len(edges), -1), at_vertices[ends[:, 1]]]
    )
    on_rim = np.isin(ends, list(band.rim)).all(axis=1)
    sides[on_rim] = sides[on_rim, :1]
    # A sample on the curve takes the side of one beside it, so that a mere touch is no crossing.
    for order in (sides.T, sides.T[::-1]):
        for before, column in pairwise(order):
            column[column == 0] = before[column == 0]

    rows, parts = np.nonzero(sides[:, :-1] != sides[:, 1:])
    low, high = parts / _PARTS, (parts + 1) / _PARTS
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        is_past = curve.level(along(rows, middle))[0] * sides[rows, parts] <= 0
        low, high = np.where(is_past, low, middle), np.where(is_past, middle, high)
    crossings = band.add_points(along(rows, high))

    inserted: dict[Edge, Loop] = {}
    for row, vertex in zip(rows.tolist(), crossings, strict=True):
        inserted[edges[row]] = (*inserted.get(edges[row], ()), vertex)
    band.apply(band.with_vertices(inserted))
    edge_sides = {}
    for (start, end), side in zip(edges, sides[:, 0].tolist(), strict=True):
        for stop in (*inserted.get((start, end), ()), end):
            edge_sides[start, stop] = edge_sides[stop, start] = side
            start, side = stop, -side
    return edge_sides, [*np.unique(ends[at_vertices[ends] == 0]).tolist(), *crossings]


def _vertex_sides(band: Band, ends: Ints) -> Ints:
    """The side of each of the band's vertices, or 0 if it is on the curve to round-off.

    A pinned vertex cannot give way to a crossing beside it, so it gets the tolerance of a chord.
    """
    curve, vertices = band.curves[-1], np.unique(ends)
    x, sides = band.points[vertices], np.ones(len(band.points), dtype=np.int64)
    loose = vertex_slack(band.mesh)[vertices]
    sides[vertices] = sides_of(curve, x, _ROUNDINGS * round_off(x, loose))
    for vertex in vertices[sides_of(curve, x, loose) == 0].tolist():
        if not band.ways(vertex)[0]:
            sides[vertex] = 0
    return sides


def _arc_ends(
    loop: Loop, at: dict[int, complex], normals: dict[int, complex], edge_sides: dict[Edge, int]
) -> tuple[list[int], list[int]]:
    """The vertices at which the curve enters a cell and leaves it, with ψ < 0 on its left."""
    # An edge along the curve counts as being on the side that the cell is on there.
    sides = [
        edge_sides[a, b] or (1 if (normals[a] * (at[b] - at[a]).conjugate()).imag > 0 else -1)
        for a, b in edges_of(loop)
    ]
    starts, ends = [], []
    for place, vertex in enumerate(loop):
        if vertex not in normals:
            continue
        before, after = sides[place - 1], sides[place]
        passes = False
        if before == after:  # The curve passes within the cell if the other side is in the angle.
            back, ahead = (at[loop[(place + step) % len(loop)]] - at[vertex] for step in (-1, 1))
            turns = (
                phase(way * ahead.conjugate()) % tau for way in (-after * normals[vertex], back)
            )
            passes = next(turns) < next(turns)
        if before < after or passes:
            starts.append(vertex)
        if before > after or passes:
            ends.append(vertex)
    return starts, ends


def _paired(
    starts: list[int], ends: list[int], at: dict[int, complex], normals: dict[int, complex]
) -> list[Edge]:
    """Join each start to the nearest end that lies ahead of it along the curve, if there is one."""

    def rank(arc: Edge) -> tuple[bool, float]:
        chord = at[arc[1]] - at[arc[0]]
        return any((chord * normals[end].conjugate()).imag <= 0 for end in arc), abs(chord)

    arcs: list[Edge] = []
    for a, b in sorted(((a, b) for a in starts for b in ends if a != b), key=rank):
        if all(a != start and b != end and (b, a) != (start, end) for start, end in arcs):
            arcs.append((a, b))
    return arcs


def _along_arc(band: Band, piece: Cell, a: int, b: int) -> tuple[list[Cell], list[Edge]]:
    """The parts of a piece of a cell on the two sides of an arc, and the chords between them."""
    if starting_at(piece.loop, b)[1] == a:
        a, b = b, a
    loop = starting_at(piece.loop, a)
    if loop[1] != b:
        return divided(piece, a, b), [(a, b)]
    if (a, b) not in band.fences:  # The arc bulges over an edge, which becomes its chord.
        return [piece], [(a, b)]
    middle = band.mean_of((a, b), Fence(len(band.curves) - 1))
    parts = [Cell((a, b, middle), piece.parent), Cell((a, middle, *loop[1:]), piece.parent)]
    return parts, [(a, middle), (middle, b)]
