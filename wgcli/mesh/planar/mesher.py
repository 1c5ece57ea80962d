"""Well-shaped triangles in a contour: a lattice inside, joined to the boundary by refinement."""

from collections.abc import Callable

import numpy as np

from wgcli.errors import MeshError
from wgcli.mesh.planar.contour import Contour
from wgcli.mesh.planar.triangulation import TIE, Triangulation, cuts, edges_of
from wgcli.mesh.primitives.keys import distinct, find_keys, pair_keys
from wgcli.mesh.primitives.rows import connect, join_indices
from wgcli.mesh.primitives.vectors import cross_2d, dot, length, unit
from wgcli.numerics.arrays import Bools, Floats, Ints, ranges
from wgcli.support.text import format_point

_LEAST_ANGLE = np.radians(25)  # In practice, refinement ends for angles up to about 30°.
_SHARP = np.radians(60)  # Across a sharper corner the least angle is less in proportion.
_MOST_SAG = 0.06  # An edge sags by this fraction at most, so a circle has 14 edges or more.
_CLEARANCE = 0.55  # Nodes keep so many steps from the boundary, outside its edges' circles.
_SAG_MARGIN = 1.5  # A circumcentre or an edge clears an arc's bulge by this factor.
# Qhull sees the points sheared by this, so that all squares of the lattice get the same diagonal.
_SHEAR = 1e-3
_FRAME = 3 * np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])  # No edge lies on Qhull's hull.
_MOST_HALVINGS = 24  # Qhull cannot tell apart the ends of an edge that is halved more often.
_MOST_ROUNDS = 2000  # The strongest grading takes a few hundred rounds of refinement.


def lattice_in(contour: Contour, step: float, stagger: float = 0.0) -> Floats:
    """The nodes of a lattice that lie in the domain. Odd rows are shifted by `stagger` steps.

    If the origin is a corner, it is a node, so that the mesh round it is alike for every step.
    """
    points, after, _ = contour.divided(step, _MOST_SAG)
    low = points.min(axis=0) if contour.corners.any(axis=1).all() else np.zeros(2)
    x, y = ((points - low) / step).T
    first, last = np.ceil(np.sort([y, y[after]], axis=0)).astype(np.int64)
    edges, rows = np.arange(len(x)).repeat(last - first), ranges(first, last - first)
    crossings = x[edges] + (rows - y[edges]) * (x[after] - x)[edges] / (y[after] - y)[edges]
    order = np.lexsort((crossings, rows))
    shifts, rows = stagger * (rows[order] % 2), rows[order]
    enter, leave = np.ceil(crossings[order] - shifts).astype(np.int64).reshape(-1, 2).T
    runs = 2 * np.arange(len(enter)).repeat(leave - enter)
    return low + step * np.column_stack([ranges(enter, leave - enter) + shifts[runs], rows[runs]])


def triangulated(contour: Contour, step: float, nodes: Floats) -> Triangulation:
    """The boundary in pieces of at most `step`, with those of the nodes that are clear of it."""
    from scipy.spatial import KDTree

    points, after, sides = contour.divided(step, _MOST_SAG)
    rim = KDTree(contour.divided(step / 4, _MOST_SAG)[0])
    nodes = nodes[np.isinf(rim.query(nodes, distance_upper_bound=_CLEARANCE * step)[0])]
    # The boundary alone is quick, and mostly settles it.
    for inner in (nodes[:0], nodes):
        for _ in range(_MOST_HALVINGS):
            cloud = np.concatenate([points, inner])
            corners = _delaunay((cloud - points[0]) / contour.extent)
            starts, ends = corners[:, [1, 2, 0]].reshape(-1), corners[:, [2, 0, 1]].reshape(-1)
            near = np.flatnonzero(np.maximum(starts, ends) < len(points))
            wanted = pair_keys(np.arange(len(points)), after)
            found = find_keys(pair_keys(starts[near], ends[near]), wanted)
            apexes = cloud.take(corners.reshape(-1)[near[found]], axis=0, mode="clip")
            crowded = _crowded(contour, points, after, sides, apexes)
            if len(lost := np.flatnonzero((found < 0) | crowded)) == 0:
                break
            fresh = cuts(contour, points, lost, after[lost], sides[lost])
            after, sides = np.append(after, after[lost]), np.append(sides, sides[lost])
            after[lost] = len(points) + np.arange(len(lost))
            points = np.concatenate([points, fresh])
        else:
            raise _too_fine(points[-1])
    sides = np.append(sides, np.full(len(nodes), -1))
    whole, walls = Triangulation(contour, cloud, sides, corners), near[found]
    whole.twins[walls] = -1
    links = np.flatnonzero((whole.twins >= 0) & (whole.twins[whole.twins] >= 0))
    parts = connect(len(corners), links // 3, whole.twins[links] // 3)
    corners = corners[parts == parts[walls[0] // 3]]
    used = np.bincount(corners.reshape(-1), minlength=len(cloud)) > 0
    # The triangles take the order of the lattice, which keeps neighbours close in memory.
    corners = (np.cumsum(used) - 1)[corners[np.lexsort(np.sort(corners).T)]]
    mesh = Triangulation(contour, cloud[used], sides[used], corners)
    mesh.make_delaunay()
    return mesh


def _crowded(contour: Contour, points: Floats, after: Ints, sides: Ints, apexes: Floats) -> Bools:
    """Which pieces of the boundary have an arc that may pass a point, or leave their triangle."""
    from scipy.spatial import KDTree

    chords, middles = points[after] - points, (points + points[after]) / 2
    passes = KDTree(points).query(middles)[0] < length(chords) / 3
    bulges = cross_2d(chords, contour.onto(middles, sides) - middles)
    levers = 1 + 2 * np.abs(dot(apexes - middles, chords)) / dot(chords, chords)
    leaves = _SAG_MARGIN * bulges * levers > np.abs(cross_2d(chords, apexes - middles))
    return (contour.arcs[sides] >= 0) & (passes | leaves)


def _delaunay(points: Floats) -> Ints:
    """Counter-clockwise triangles of points within (-1, 1)², and of a frame numbered after them."""
    from scipy.spatial import Delaunay

    points = np.concatenate([points, _FRAME])
    points[:, 0] -= _SHEAR * points[:, 1]
    return Delaunay(points, qhull_options="Qbb Qt Q5 Q12").simplices.astype(np.int64)


def add_points(
    mesh: Triangulation, longest: Callable[[Floats], Floats | float], marked: Ints | None = None
) -> None:
    """Add points until every triangle is well shaped, and has its circumcentre in the domain.

    `longest` gives the most that a triangle's edges may measure, from its corners. If triangles
    are `marked`, the others must be good already, and a point is added at or near each.
    """
    rows = np.arange(len(mesh.corners)) if marked is None else marked
    if marked is not None:
        rows = distinct(np.append(rows, mesh.split(_terminal_edges(mesh, rows))))
    for _ in range(_MOST_ROUNDS):
        x, lengths = mesh.points[mesh.corners[rows]], mesh.lengths(rows)
        areas = cross_2d(x[:, 1] - x[:, 0], x[:, 2] - x[:, 0])
        if not (areas > 0).all():
            raise _too_fine(x[(areas > 0).argmin(), 0])
        sines = areas / np.sort(lengths)[:, 1:].prod(axis=1)  # These are the least angles'.
        thin = sines < np.sin(_LEAST_ANGLE)
        spanned = _spanned_angles(mesh, 3 * rows[thin] + lengths[thin].argmin(axis=1))
        thin[thin] = sines[thin] < spanned / _SHARP * np.sin(_LEAST_ANGLE)
        edges = _encroached(mesh, edges_of(rows))
        rows = rows[thin | (lengths.max(axis=1) > longest(x) * (1 + TIE))]
        if len(rows) + len(edges) == 0:
            return
        changed = mesh.split(np.append(edges, _terminal_edges(mesh, rows)))
        rows = distinct(np.concatenate([rows, edges // 3, changed]))
    raise _too_fine(mesh.points[-1])


def _terminal_edges(mesh: Triangulation, rows: Ints) -> Ints:
    """The ends of Rivara's paths, which cross longest edges until there is none longer."""
    found = []
    while len(rows):
        lengths = mesh.lengths(rows)
        edges = 3 * rows + lengths.argmax(axis=1)
        beyond = mesh.twins[edges] // 3
        going = (beyond >= 0) & (mesh.lengths(beyond).max(axis=1) > lengths.max(axis=1))
        found.append(edges[~going])
        rows = distinct(beyond[going])
    return join_indices(found)


def _encroached(mesh: Triangulation, edges: Ints) -> Ints:
    """The boundary edges whose triangle has its circumcentre on the edge or beyond it."""
    edges = edges[mesh.twins[edges] < 0]
    a, b = (mesh.points[end] for end in mesh.ends(edges))
    bulges = 2 * cross_2d(unit(b - a), mesh.middles(edges) - a) / length(b - a)
    return edges[mesh.cotangents(edges) < _SAG_MARGIN * np.maximum(bulges, 0) + TIE]


def _spanned_angles(mesh: Triangulation, edges: Ints) -> Floats:
    """The angle of the corner, if any, from one of whose sides each edge runs to the other."""
    contour, ends = mesh.contour, np.array(mesh.ends(edges))
    onward = mesh.sides[ends]
    backward = np.where(ends < len(contour.corners), contour.before[onward], onward)
    # One end is on the edge that leaves the corner, and the other on the edge that enters it.
    spans = (contour.before[backward] == onward[::-1]) & (onward >= 0).all(axis=0)
    return np.where(spans, contour.angles[backward], np.inf).min(axis=0)


def _too_fine(point: Floats) -> MeshError:
    return MeshError(
        f"The domain is too narrow to be meshed near {format_point(point)}. Widen it there, or "
        "give a curved edge there more vertices."
    )
