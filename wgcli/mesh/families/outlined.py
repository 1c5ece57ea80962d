"""The families on a disk, a sector or a polygon, from a constrained Delaunay triangulation.

That starts as a lattice inside, and is joined to the boundary by refinement in batches. Its tests
use only differences of nearby points, so they hold however strongly it is graded.
"""

from collections.abc import Callable

import numpy as np
from scipy.spatial import Delaunay, KDTree

from wgcli.errors import MeshError
from wgcli.mesh.families.agglomerated import STEPS, FineMesh, unions
from wgcli.mesh.families.contour import Contour
from wgcli.mesh.families.recipe import GRADED_FRACTION, Recipe
from wgcli.mesh.families.structured import move_safely
from wgcli.mesh.families.voronoi import LEAST_SCATTER, centroids
from wgcli.mesh.mesh import RawMesh
from wgcli.mesh.primitives.keys import distinct, find_keys, pair_keys, scramble, twins_of
from wgcli.mesh.primitives.loops import edge_keys, following, trace_loops
from wgcli.mesh.primitives.rows import connect, join_indices
from wgcli.mesh.primitives.vectors import cross_2d, diameters, dot, length, unit
from wgcli.mesh.repair.tidy import without_unused
from wgcli.numerics.arrays import Bools, Floats, Ints, Ragged, ranges
from wgcli.support.text import format_point

# Two triangles whose cotangents add up to less than this share a circumcircle. It is ten times
# the round-off in cells that keep six digits.
_TIE = 1e-5

_REENTRANT = 1.2 * np.pi  # A cell round a wider corner would be far from convex.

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

# These lengths are in lattice steps. No triangle is longer than the lattice's diagonal, which is h.
_DIAGONAL = 2**0.5
# A Voronoi seed scatters so far per axis. Nearer to a honeycomb, the l2 rate for k = 1 comes late.
_SCATTER = 0.45
_CLOSEST = 0.45  # A closer pair of seeds would be refined into a cluster of small cells.
_RIM = 1.25  # Seeds on the boundary are so far apart that their half cells are as wide as others.
# Many Voronoi cells would be wider, and are refined. So the widest is always close
# to this, and h is proportional to 1/n.
_WIDEST_CELL = 1.55
# Nearer the origin than this, nodes scatter less, so a singular error depends less on chance.
_STEADY_RADIUS = 3
# The nodes under `agglomerated` scatter so far that inner cells are as irregular as those along the
# boundary. Else the error's constant would grow from level to level.
_JITTER, _JITTERED_DIAGONAL = 0.1, 1.7
_FULL_SIZE = 0.75  # A triangle longer than this fraction of the diagonal counts as full size.


def _edges_of(triangles: Ints) -> Ints:
    return (3 * triangles[:, None] + np.arange(3)).reshape(-1)


def turned(edges: Ints, steps: int) -> Ints:
    """The edge so many steps further round the same triangle."""
    return edges - edges % 3 + (edges + steps) % 3


def _cuts(contour: Contour, points: Floats, starts: Ints, ends: Ints, sides: Ints) -> Floats:
    """Where to split pieces of the boundary: in the middle, but for those at an acute corner.

    There it is a power of two from the corner, so that the points on its two edges pair up and
    do not force each other ever closer to it.
    """
    acute = np.flatnonzero(np.abs(contour.angles - np.pi) > np.pi / 2 + _TIE)
    first, second = np.isin(starts, acute), np.isin(ends, acute)
    vectors = points[ends] - points[starts]
    lengths = length(vectors) / contour.extent
    shells = 2 ** np.rint(np.log2(lengths / 2)) / lengths
    fractions = np.where(first == second, 0.5, np.where(first, shells, 1 - shells))
    return contour.onto(points[starts] + fractions[:, None] * vectors, sides)


class Triangulation:
    """Counter-clockwise triangles. Edge 3t + i lies opposite corner i of triangle t.

    The contour's corners are the first points.
    """

    def __init__(self, contour: Contour, points: Floats, sides: Ints, corners: Ints) -> None:
        self.contour, self.points, self.corners = contour, points, corners
        self.sides = sides  # The contour's edge that runs on from each point is its side, or -1.
        self.twins = np.empty(corners.size, np.int64)  # The boundary's edges have -1.
        self._pair(np.arange(corners.size))

    def ends(self, edges: Ints) -> tuple[Ints, Ints]:
        flat = self.corners.reshape(-1)
        return flat[turned(edges, 1)], flat[turned(edges, 2)]

    def lengths(self, triangles: Ints) -> Floats:
        """The lengths of the three edges of each triangle."""
        x = self.points[self.corners[triangles]]
        return length(x[:, [2, 0, 1]] - x[:, [1, 2, 0]])

    def cotangents(self, edges: Ints) -> Floats:
        """The cotangent of the angle opposite each edge: the circumcentre's depth in half edges."""
        apexes = self.points[self.corners.reshape(-1)[edges]]
        a, b = (self.points[end] - apexes for end in self.ends(edges))
        return dot(a, b) / cross_2d(a, b)

    def middles(self, edges: Ints) -> Floats:
        """The middles of these edges of the boundary, on its curves."""
        starts, ends = self.ends(edges)
        return self.contour.onto((self.points[starts] + self.points[ends]) / 2, self.sides[starts])

    def make_delaunay(self, edges: Ints | None = None) -> Ints:
        """Flip these edges, or all, and those that follow from it. Returns what has changed."""
        edges = np.arange(len(self.twins)) if edges is None else edges
        changed: list[Ints] = []
        while True:
            edges = self._once(edges[self.twins[edges] >= 0])
            edges = edges[self.cotangents(edges) + self.cotangents(self.twins[edges]) < -_TIE]
            if len(edges) == 0:
                return join_indices(changed)
            chosen = self._apart(edges)
            twins, (a, b) = self.twins[chosen], self.ends(chosen)
            c, d = self.corners.reshape(-1)[[chosen, twins]]
            changed.append(np.append(chosen, twins) // 3)
            self._rewrite(changed[-1], np.hstack([[c, a, d], [d, b, c]]).T)
            edges = np.append(edges, _edges_of(changed[-1]))

    def split(self, edges: Ints) -> Ints:
        """Split as many of the edges as share no triangle. Returns the triangles that changed.

        An inner edge must be the longest of both its triangles. It gives way to their centre.
        """
        edges = self._apart(self._once(self._or_boundary(edges)))
        (a, b), twins, fresh = self.ends(edges), self.twins[edges], self._centres(edges)
        inner, apexes = twins >= 0, self.corners.reshape(-1)
        fresh[~inner] = _cuts(
            self.contour, self.points, a[~inner], b[~inner], self.sides[a[~inner]]
        )
        new = len(self.points) + np.arange(len(edges))
        self.points = np.concatenate([self.points, fresh])
        self.sides = np.append(self.sides, np.where(inner, -1, self.sides[a]))
        edges, new = np.append(edges, twins[inner]), np.append(new, new[inner])
        (a, b), c = self.ends(edges), apexes[edges]
        rows = np.append(edges // 3, len(self.corners) + np.arange(len(edges)))
        self._rewrite(rows, np.hstack([[c, a, new], [c, new, b]]).T)
        return np.append(rows, self.make_delaunay(_edges_of(rows)))

    def half_fans(self, corners: Ints) -> tuple[Ints, Ints, Ints]:
        """The edges that leave each corner in the first half of its angle.

        Returns them, the place of their corner in `corners`, and the last edge for each corner.
        """
        boundary = np.flatnonzero(self.twins < 0)
        last = boundary[find_keys(self.ends(boundary)[0], corners)]
        left, going = self.contour.angles[corners] / 2, np.arange(len(corners))
        edges, places = [], []
        while len(going):
            edges.append(last[going])
            places.append(going)
            left[going] -= np.arctan2(1, self.cotangents(turned(last[going], 1)))
            beyond = self.twins[turned(last[going], 2)]
            going, beyond = (x[(left[going] > 0) & (beyond >= 0)] for x in (going, beyond))
            last[going] = beyond
        return join_indices(edges), join_indices(places), last

    def _centres(self, edges: Ints) -> Floats:
        apexes = self.corners.reshape(-1)[[edges, self.twins[edges]]]
        return self.points[[*self.ends(edges), *apexes]].mean(axis=0)

    def _or_boundary(self, edges: Ints) -> Ints:
        """Each edge or, if its centre is in the circle on a boundary edge beside it, that one."""
        chosen, centres, twins = edges.copy(), self._centres(edges), self.twins[edges]
        for beside in (turned(side, steps) for side in (edges, twins) for steps in (1, 2)):
            a, b = (self.points[end] - centres for end in self.ends(beside))
            within = (twins >= 0) & (self.twins[beside] < 0) & (dot(a, b) < 0)
            chosen[within] = beside[within]
        return chosen

    def _once(self, edges: Ints) -> Ints:
        return distinct(np.maximum(edges, self.twins[edges]))

    def _apart(self, edges: Ints) -> Ints:
        """The edges that come first, in a scrambled order, at both their triangles."""
        edges = edges[np.argsort(scramble(edges))]
        rows = np.column_stack([edges, np.where(self.twins[edges] < 0, edges, self.twins[edges])])
        _, firsts, places = np.unique(rows.ravel() // 3, return_index=True, return_inverse=True)
        first_edges = firsts[places].reshape(-1, 2) // 2
        return edges[(first_edges == np.arange(len(edges))[:, None]).all(axis=1)]

    def _rewrite(self, rows: Ints, corners: Ints) -> None:
        """Give these triangles new corners. Rows past the end are added."""
        old = rows[rows < len(self.corners)]
        around = self.twins[_edges_of(old)]
        if added := len(rows) - len(old):
            self.corners = np.concatenate([self.corners, corners[:added]])
            self.twins = np.append(self.twins, np.full(3 * added, -1))
        self.corners[rows] = corners
        self._pair(distinct(np.append(_edges_of(rows), around[around >= 0])))

    def _pair(self, edges: Ints) -> None:
        twins = twins_of(edge_keys(*self.ends(edges)))
        self.twins[edges] = np.where(twins < 0, -1, edges[twins])


def _singular_corners(mesh: Triangulation) -> Ints:
    """The re-entrant corners, and a straight one at the origin, as is half of a slit's tip."""
    least = np.where(mesh.contour.corners.any(axis=1), _REENTRANT, np.pi - _TIE)
    return np.flatnonzero(mesh.contour.angles > least)


def _voronoi_cells(mesh: Triangulation) -> tuple[Floats, Ragged, Ints]:
    """The vertices, the cells' loops, and each vertex's side, as a `Triangulation` has them.

    Vertices are the contour's corners, the circumcentres, and the middles of the boundary's
    edges. Cell i is that of point i. The cell at a singular corner is cut in two, and the
    further halves come last.
    """
    count, n_corners, twins = len(mesh.points), len(mesh.contour.corners), mesh.twins
    edges, outer = np.arange(len(twins)), np.flatnonzero(twins < 0)
    (starts, ends), cotangents = mesh.ends(edges), mesh.cotangents(edges)
    a, b = mesh.points[starts[::3]], mesh.points[ends[::3]]
    centres = (a + b + cotangents[::3, None] * (b - a)[:, ::-1] * [-1, 1]) / 2
    points = np.concatenate([mesh.contour.corners, centres, mesh.middles(outer)])
    sides = np.concatenate([np.arange(n_corners), np.full(len(a), -1), mesh.sides[starts[outer]]])

    # Each edge is crossed from right to left by a face of the cell at its start.
    ties = np.flatnonzero((twins >= 0) & (cotangents + cotangents[twins] < 2 * _TIE))
    left = n_corners + connect(len(a), ties // 3, twins[ties] // 3).repeat(3)
    right = left[twins]
    right[outer] = n_corners + len(a) + np.arange(len(outer))
    cut = _singular_corners(mesh)
    fans, places, lasts = mesh.half_fans(cut)
    owners, halves = starts.copy(), count + np.arange(len(cut))
    owners[fans] = count + places

    # Along the boundary, a face runs from middle to middle, or to a corner between them.
    entering = np.empty(count, np.int64)
    entering[ends[outer]] = right[outer]
    entering[:n_corners] = np.arange(n_corners)
    closing = outer[ends[outer] < n_corners]
    faces = np.hstack(
        [
            [owners, right, left],
            [ends[outer], left[outer], right[outer]],
            [owners[outer], entering[starts[outer]], right[outer]],
            [ends[closing], right[closing], ends[closing]],
            [halves, left[lasts], cut],
            [cut, cut, left[lasts]],
        ]
    )
    faces = faces[:, faces[1] != faces[2]]
    return points, trace_loops(*faces[:, np.argsort(faces[0], kind="stable")])[0], sides


def _lattice_in(contour: Contour, step: float, stagger: float = 0.0) -> Floats:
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


def _triangulated(contour: Contour, step: float, nodes: Floats) -> Triangulation:
    """The boundary in pieces of at most `step`, with those of the nodes that are clear of it."""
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
            fresh = _cuts(contour, points, lost, after[lost], sides[lost])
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
    chords, middles = points[after] - points, (points + points[after]) / 2
    passes = KDTree(points).query(middles)[0] < length(chords) / 3
    bulges = cross_2d(chords, contour.onto(middles, sides) - middles)
    levers = 1 + 2 * np.abs(dot(apexes - middles, chords)) / dot(chords, chords)
    leaves = _SAG_MARGIN * bulges * levers > np.abs(cross_2d(chords, apexes - middles))
    return (contour.arcs[sides] >= 0) & (passes | leaves)


def _delaunay(points: Floats) -> Ints:
    """Counter-clockwise triangles of points within (-1, 1)², and of a frame numbered after them."""
    points = np.concatenate([points, _FRAME])
    points[:, 0] -= _SHEAR * points[:, 1]
    return Delaunay(points, qhull_options="Qbb Qt Q5 Q12").simplices.astype(np.int64)


def _add_points(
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
        edges = _encroached(mesh, _edges_of(rows))
        rows = rows[thin | (lengths.max(axis=1) > longest(x) * (1 + _TIE))]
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
    return edges[mesh.cotangents(edges) < _SAG_MARGIN * np.maximum(bulges, 0) + _TIE]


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


def outlined_mesh(family: Recipe, n: int, rng: np.random.Generator) -> RawMesh:
    """The mesh with n cells along the longer side of the bounding box, and its boundary's parts."""
    contour, parts = family.outline
    step = contour.extent / n
    if family.name == "voronoi":
        points, cells, sides = _voronoi_cells(_seeds(family, step, rng))
        faces = np.column_stack([cells.values, following(cells)])
        faces = faces[(sides[faces] >= 0).all(axis=1)]
    else:
        if family.name == "agglomerated":
            mesh, cells = _agglomerated(family, step / STEPS[2], rng)
        else:
            mesh = _triangulated(contour, step, _lattice_in(contour, step))
            _grade(mesh, step * _DIAGONAL, family.grading)
            cells = Ragged.from_table(mesh.corners)
        _perturb(mesh, family.perturb, rng)
        points, sides = mesh.points, mesh.sides
        faces = np.column_stack(mesh.ends(np.flatnonzero(mesh.twins < 0)))
    edges = sides[faces[:, 0]]
    groups = {name: Ragged.from_table(faces[np.isin(edges, at)]) for name, at in parts.items()}
    return without_unused(RawMesh(points, 2, (cells,), groups=groups))


def _grade(mesh: Triangulation, longest: float, grading: float) -> None:
    """Refine until edges at a distance r from the origin are at most like r^(1 - 1/γ).

    The i-th ring of cells is then at a distance like i^γ.
    """
    radius = GRADED_FRACTION * length(mesh.contour.corners).max()

    def limits(corners: Floats) -> Floats:
        return longest * np.minimum(length(corners).max(axis=1) / radius, 1) ** (1 - 1 / grading)

    _add_points(mesh, limits)


def _perturb(mesh: Triangulation, fraction: float, rng: np.random.Generator) -> None:
    """Move each inner point by up to that fraction of its shortest edge, per axis."""
    if fraction:
        rows, shortest = np.arange(len(mesh.corners)), np.full(len(mesh.points), np.inf)
        np.minimum.at(shortest, np.roll(mesh.corners, -1, axis=1), mesh.lengths(rows))
        _move(mesh, rng.uniform(-fraction, fraction, mesh.points.shape) * shortest[:, None])


def _move(mesh: Triangulation, moves: Floats) -> None:
    moves = np.where(mesh.sides[:, None] < 0, moves, 0)
    mesh.points = move_safely(mesh.points, moves, mesh.corners, lambda points: points)


def _scattered(nodes: Floats, step: float, fraction: float, rng: np.random.Generator) -> Floats:
    reach = fraction * step * np.minimum(length(nodes) / (_STEADY_RADIUS * step), 1) ** 4
    return nodes + reach[:, None] * rng.uniform(-1, 1, nodes.shape)


def _seeds(family: Recipe, step: float, rng: np.random.Generator) -> Triangulation:
    """A scattered lattice, staggered like bricks. Then come relaxation, `perturb` and grading."""
    contour, widest = family.outline.contour, _WIDEST_CELL * step
    nodes = _scattered(_lattice_in(contour, step, stagger=0.5), step, _SCATTER, rng)
    close = KDTree(nodes).query_pairs(_CLOSEST * step, output_type="ndarray")
    mesh = _triangulated(contour, _RIM * step, np.delete(nodes, close[:, 1], axis=0))
    _grade(mesh, widest, 1)
    for _ in range(family.lloyd or 0):
        points, cells, _ = _voronoi_cells(mesh)
        own = RawMesh(points, 2, (cells.take(np.arange(len(mesh.points))),))
        _move(mesh, centroids(own, mesh.points) - mesh.points)
        mesh.make_delaunay()
        _grade(mesh, widest, 1)
    _perturb(mesh, max(family.perturb, LEAST_SCATTER if family.lloyd else 0), rng)
    mesh.make_delaunay()
    _grade(mesh, widest, family.grading)
    while True:
        points, cells, _ = _voronoi_cells(mesh)
        seeds = np.append(np.arange(len(mesh.points)), _singular_corners(mesh))
        wide = np.isin(mesh.corners, seeds[diameters(points, cells) > widest])
        if not wide.any():
            return mesh
        rows, corners = np.nonzero(wide)
        lengths, owners = mesh.lengths(rows), mesh.corners[rows, corners]
        order = np.argsort(-lengths[:, 0] * np.hypot(1, mesh.cotangents(3 * rows)), kind="stable")
        # Refine the triangle with the largest circumcircle in each wide cell.
        largest = rows[order][np.unique(owners[order], return_index=True)[1]]
        _add_points(mesh, lambda _: widest, largest)


def _agglomerated(
    family: Recipe, step: float, rng: np.random.Generator
) -> tuple[Triangulation, Ragged]:
    """Cells grow from one triangle in each box of the lattice.

    The triangles at a singular corner stay alone. So no cell wraps round it, and the error there
    depends less on chance.
    """
    contour = family.outline.contour
    mesh = _triangulated(contour, step, _scattered(_lattice_in(contour, step), step, _JITTER, rng))
    _grade(mesh, step * _JITTERED_DIAGONAL, family.grading)
    nodes = (mesh.points - mesh.points.min(axis=0)) / step
    x, y = (nodes[mesh.corners].mean(axis=1) // STEPS[2]).astype(np.int64).T
    order = rng.permutation(len(x))
    seeds = order[np.unique(pair_keys(y, x)[order], return_index=True)[1]]
    alone = np.logical_or.reduce(np.isin(mesh.corners, _singular_corners(mesh)), axis=1)
    twins = mesh.twins.reshape(-1, 3)
    twins = np.where(alone[:, None] | alone[twins // 3], -1, twins)
    scales = mesh.lengths(np.arange(len(x))).max(axis=1) / (_DIAGONAL * step)
    scales[scales > _FULL_SIZE] = 1
    return mesh, unions(FineMesh(nodes, mesh.corners, twins, scales), seeds, rng)[0]
