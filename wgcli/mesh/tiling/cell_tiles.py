"""Fill cells and faces of any dimension with simplices that do not overlap."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain

import numpy as np

from wgcli.errors import MeshError
from wgcli.mesh.mesh import Mesh, refusal
from wgcli.mesh.primitives.keys import find_keys, point_keys, stable_order
from wgcli.mesh.primitives.loops import from_least
from wgcli.mesh.primitives.rows import CHUNK, blocks, columns, entries
from wgcli.mesh.primitives.vectors import area_vectors, dot, length, signed_volumes, unit
from wgcli.mesh.tiling.convex_pieces import cut_into_simplices
from wgcli.mesh.tiling.diagonals import NEGLIGIBLE, clip_ears, flatten_loops, main_axes
from wgcli.numerics.arrays import Floats, Ints, Ragged, equal_groups, offsets_of, put_rows, ranges
from wgcli.support.threads import map_chunks, slices

Simplices = tuple[Ints, Floats]  # Each has its polytope, (m,), and its corners, (m, d + 1, d).

# Inverted simplices may lose these fractions of a polytope's measure. The second is the last
# resort, for a polytope whose rounded coordinates make it cross itself ever so slightly.
_STRICT, _LENIENT = 10 * NEGLIGIBLE, 1e-6
_PAIRS = 16  # A chunk holds CHUNK boundary simplices, or this many times as many pairs of them.
_CELLS = 2**13  # A thread fills so many at once, enough for blocks of equal size to form.
_FIRST_APEXES, _MOST_APEXES = 24, 1000  # A fan tries so many corners: at first, and at most.
_FLATTEST = 1e-16  # About eps keeps the map of a flat polytope finite.
# Each step of the interior-point method for a kernel point aims at this fraction of the duality
# gap, and stops this far on the way to a constraint. A dozen steps gain up to eight digits.
_CENTRING, _TO_BOUNDARY, _STEPS = 0.2, 0.95, 12
_REGULARISER = 1e-9  # This allows for normals that do not span the space.

_CHUNK = 1 << 13  # Fewer simplices than usual go at once, as each has a matrix of corners.


class TilingError(MeshError):
    """Some polytopes cannot be filled with simplices."""

    polytopes: Ints  # These are their places in the batch.


@dataclass(frozen=True, eq=False)
class Tiles:
    """Oriented simplices that tile each of some polytopes, laid out as in `Mesh`."""

    corners: Ints
    offsets: Ints
    points: Floats

    @property
    def rows(self) -> Ragged:
        """The rows of `corners` that belong to each polytope."""
        return Ragged(np.arange(len(self.corners)), self.offsets)

    def of(self, polytopes: Ragged, signs: Ints) -> "Tiles":
        """The boundaries of the polytopes that list these as facets, with these signs."""
        sizes = self.offsets[polytopes.values + 1] - self.offsets[polytopes.values]
        corners = self.corners[ranges(self.offsets[polytopes.values], sizes)]
        corners = _turn(corners, np.flatnonzero(np.repeat(signs < 0, sizes)))
        return Tiles(corners, offsets_of(sizes)[polytopes.offsets], self.points)


def _turn(corners: Ints, rows: Ints) -> Ints:
    corners[rows, -2:] = corners[rows, :-3:-1]
    return corners


def _turn_positive(corners: Floats) -> Floats:
    """The d-simplices, (n, d + 1, d), after swapping in place two corners of each negative one."""
    inverted = signed_volumes(corners) < 0
    corners[inverted, :2] = corners[inverted, 1::-1]
    return corners


def tile_polytopes(boundary: Floats) -> Floats:
    """Positively oriented simplices, (n, m, d + 1, d), that fill each of n polytopes.

    `boundary`, (n, s, d, d), holds outward-oriented simplices; in 2D, the edges in loop order.
    It may be padded with simplices whose corners coincide. So is the result, at a point that is
    strictly inside the polytope.
    """
    count, dim = len(boundary), boundary.shape[-1]
    owners, corners = _fill_polytopes(boundary)
    sizes = np.bincount(owners, minlength=count)
    most = sizes.max(initial=0)
    if len(owners) == count * most:
        return corners.reshape(count, most, dim + 1, dim)
    centres = largest_centres(owners, corners)
    tiles = centres.repeat(most * (dim + 1), axis=0).reshape(-1, dim + 1, dim)
    put_rows(tiles, ranges(most * np.arange(count), sizes), corners)
    return tiles.reshape(count, most, dim + 1, dim)


def _fill_polytopes(boundary: Floats) -> Simplices:
    """The simplices of `tile_polytopes` as one list in order of polytope, with no padding.

    The ways of doing it are tried in order of the number of simplices that they give.
    """
    count, size, dim = boundary.shape[:3]
    ways: list[Callable[[Floats], Simplices]]
    if dim == 2:
        ways = [_by_ears, _cut, partial(_by_ears, slack=_LENIENT)]
    else:
        ways = [_fan_from_first_corners, _fan_from_any_corner, _fan_from_centroid, _fan_from_kernel]
        ways += [_cut, partial(_fan_from_centroid, slack=_LENIENT)]
    found: list[Simplices] = [(np.zeros(0, dtype=np.int64), np.zeros((0, dim + 1, dim)))]
    for part in slices(count, _PAIRS * CHUNK // max(size * size, _PAIRS * size, 1)):
        left = np.arange(part.start, part.stop)
        for way in ways:
            owners, corners = way(boundary[left])
            found.append((left[owners], corners))
            left = left[np.bincount(owners, minlength=len(left)) == 0]
            if len(left) == 0:
                break
        else:
            error = TilingError(
                "A cell cannot be cut into simplices: it is flat, or its faces cross each other. "
                "Split it into simpler cells."
            )
            error.polytopes = left
            raise error
    return _in_order(found)


def cell_simplices(mesh: Mesh, cells: Ints) -> Simplices:
    """Simplices that fill these cells: the cell of each, (m,), and its corners, (m, d + 1, d).

    They come in the order of `cells` and are positively oriented.
    """
    cells = np.asarray(cells, dtype=np.int64)
    simple = mesh.cell_vertices.sizes_of(cells) == mesh.dim + 1
    rest = np.flatnonzero(~simple)
    table = mesh.cell_vertices.offsets[cells[simple], None] + np.arange(mesh.dim + 1)
    corners = _turn_positive(mesh.points[mesh.cell_vertices.values[table]])

    def fill(part: slice) -> list[Simplices]:
        found: list[Simplices] = []
        places = rest[part]
        for block, origins, boundary in cell_boundaries(mesh, cells[places]):
            try:
                owners, corners = _fill_polytopes(boundary)
            except TilingError as error:
                fault = "cannot be cut into simplices: its faces cross, or all but do"
                faulty = cells[places[block[error.polytopes]]]
                raise refusal(mesh, faulty, fault, "Split it into simpler cells.") from None
            found.append((places[block[owners]], corners + origins.take(owners, axis=0)[:, None]))
        return found

    filled = map_chunks(fill, slices(len(rest), _CELLS))
    places, corners = _in_order([(np.flatnonzero(simple), corners), *chain(*filled)])
    return cells[places], corners


def cell_boundaries(mesh: Mesh, cells: Ints) -> Iterator[tuple[Ints, Floats, Floats]]:
    """Chunks of places in `cells`, with a vertex of each cell and its boundary from that vertex.

    The boundary is as `tile_polytopes` takes it, with no padding.
    """
    of_faces = Tiles(mesh.tiles, mesh.tile_offsets, mesh.tile_points)
    for part in slices(len(cells), CHUNK):
        signs = mesh.cell_signs[mesh.cell_faces.positions(cells[part])]
        outward = of_faces.of(mesh.cell_faces.take(cells[part]), signs)
        rows, tiles = outward.rows, outward.corners
        for block in blocks(rows):
            corners = mesh.tile_points.take(tiles.take(columns(rows, block).T, axis=0), axis=0)
            origins = corners[:, 0, 0]
            yield part.start + block, origins, corners - origins[:, None, None]


def largest_centres(owners: Ints, corners: Floats) -> Floats:
    """The centre of the largest simplex in each run of equal `owners`."""
    volumes = signed_volumes(corners)
    starts = np.flatnonzero(np.diff(owners, prepend=-1))
    largest = np.fmax.reduceat(volumes, starts).repeat(np.diff(starts, append=len(owners)))
    best = np.flatnonzero(~(volumes < largest))
    return corners[best[np.searchsorted(best, starts)]].mean(axis=1)


def _in_order(found: Sequence[tuple[Ints, np.ndarray]]) -> tuple[Ints, np.ndarray]:
    owners, corners = (np.concatenate(parts) for parts in zip(*found, strict=True))
    if (owners[1:] >= owners[:-1]).all():
        return owners, corners
    order = stable_order(owners)
    return owners[order], corners.take(order, axis=0)


def _by_ears(boundary: Floats, slack: float = _STRICT) -> Simplices:
    x, y = boundary[..., 0], boundary[..., 1]
    real = (x[..., 0] != x[..., 1]) | (y[..., 0] != y[..., 1])
    sizes = real.sum(axis=1)
    found: list[Simplices] = [(np.zeros(0, dtype=np.int64), np.zeros((0, 3, 2)))]
    for group in equal_groups(sizes):
        if sizes[group[0]] < 3:
            continue
        own = boundary.take(group, axis=0).reshape(-1, 2, 2).compress(real[group].ravel(), axis=0)
        edges = own.reshape(len(group), -1, 2, 2)
        # With the polygons on the last axis, NumPy finds the maximum of each far sooner.
        starts, ends = edges.transpose(2, 1, 3, 0).copy()
        gaps = np.abs(np.roll(starts, -1, axis=0) - ends).max(axis=(0, 1))
        triangles, fractions = clip_ears(edges[:, :, 0])
        good = gaps <= NEGLIGIBLE * np.abs(starts).max(axis=(0, 1))
        good &= (fractions >= -slack).all(axis=1)
        kept = np.flatnonzero((fractions > NEGLIGIBLE) & good[:, None])
        owners = kept // fractions.shape[1]
        places = triangles.reshape(-1, 3).take(kept, axis=0) + len(starts) * owners[:, None]
        found.append((group[owners], own[:, 0].take(places, axis=0)))
    return _in_order(found)


def _fan(boundary: Floats, apexes: Floats, slack: float = _STRICT) -> Simplices:
    """Cone the boundary to the best of its candidate apexes, (n, c, d), where one serves.

    The signed cones add up to the polytope. So if none is negative, none overlaps another or
    leaves the polytope.
    """
    vectors, origins = area_vectors(boundary), boundary[:, :1, 0]
    levels = dot(vectors, boundary[:, :, 0] - origins)
    cones = levels[:, None, :] - (apexes - origins) @ vectors.transpose(0, 2, 1)
    total = np.abs(levels.sum(axis=1))[:, None, None]
    solid = cones > NEGLIGIBLE * total
    serves = (cones >= -slack * total).all(axis=2)
    best = np.where(serves, solid.sum(axis=2), cones.shape[2] + 1).argmin(axis=1)
    rows = np.arange(len(boundary))
    owners, bases = np.nonzero(solid[rows, best] & serves[rows, best, None])
    return owners, np.concatenate([apexes[owners, best[owners], None], boundary[owners, bases]], 1)


def _fan_from_first_corners(boundary: Floats) -> Simplices:
    return _fan(boundary, boundary[:, :: 1 + boundary.shape[1] // _FIRST_APEXES, 0])


def _fan_from_any_corner(boundary: Floats) -> Simplices:
    corners = boundary.reshape(len(boundary), -1, boundary.shape[-1])
    return _fan(boundary, corners[:, :: 1 + corners.shape[1] // _MOST_APEXES])


def _fan_from_centroid(boundary: Floats, slack: float = _STRICT) -> Simplices:
    origins = boundary[:, 0, 0]
    local = boundary - origins[:, None, None]
    cones = dot(area_vectors(local), local[:, :, 0])
    total = cones.sum(axis=1, keepdims=True) * (boundary.shape[-1] + 1)
    centroids = origins + np.einsum("ns,nsci->ni", cones, local) / np.where(total > 0, total, 1.0)
    return _fan(boundary, centroids[:, None], slack)


def _normalised(boundary: Floats) -> tuple[Floats, Floats, Floats]:
    """The boundary mapped into the unit ball and made round: x = centre + y @ axes."""
    # The padding is first moved onto a vertex.
    real = (boundary != boundary[:, :, :1]).any(axis=(2, 3))
    vertex = boundary[np.arange(len(boundary)), real.argmax(axis=1), 0]
    boundary = np.where(real[:, :, None, None], boundary, vertex[:, None, None])
    centres = boundary.mean(axis=(1, 2))
    local = (boundary - centres[:, None, None]).reshape(len(boundary), -1, boundary.shape[-1])
    _, spreads, turns = np.linalg.svd(local, full_matrices=False)
    turns[:, 0] *= np.sign(np.linalg.det(turns))[:, None]
    spreads = np.maximum(spreads, _FLATTEST * spreads[:, :1] + np.finfo(float).tiny)
    rounded = local @ turns.transpose(0, 2, 1) / spreads[:, None]
    radii = np.maximum(length(rounded).max(axis=1), _FLATTEST)[:, None, None]
    return (rounded / radii).reshape(boundary.shape), centres, radii * spreads[:, :, None] * turns


def _fan_from_kernel(boundary: Floats) -> Simplices:
    return _fan(boundary, deepest_points(boundary)[:, None])


def deepest_points(boundary: Floats) -> Floats:
    """The point, (n, d), about which each polytope is most nearly star-shaped.

    It maximises t with n·x + t <= n·p on every face, by a primal-dual interior-point method.
    """
    local, centres, axes = _normalised(boundary)
    vectors = area_vectors(local)
    real = length(vectors) > NEGLIGIBLE
    normals = np.where(real[:, :, None], unit(vectors), 0.0)
    matrix = np.concatenate([normals, np.ones((*real.shape, 1))], axis=2)
    transposed = matrix.transpose(0, 2, 1)
    goal = np.eye(matrix.shape[2])[-1]
    point = np.tile(-2 * goal, (len(local), 1))
    slack = np.where(real, dot(normals, local[:, :, 0]), 1.0) + 2
    dual = np.full(real.shape, 1 / real.shape[1])
    for _ in range(_STEPS):
        target = _CENTRING * (slack * dual).mean(axis=1, keepdims=True) / slack
        hessian = (transposed * (dual / slack)[:, None]) @ matrix + _REGULARISER * np.eye(len(goal))
        step = np.linalg.solve(hessian, goal[:, None] - transposed @ target[:, :, None])
        used = (matrix @ step)[:, :, 0]
        change = target - dual + dual / slack * used
        worst = np.maximum(used / slack, -change / dual).max(axis=1, keepdims=True)
        fraction = _TO_BOUNDARY / np.maximum(worst, _TO_BOUNDARY)
        point = point + fraction * step[:, :, 0]
        slack, dual = slack - fraction * used, dual + fraction * change
    return centres + (point[:, None, :-1] @ axes)[:, 0]


def _cut(boundary: Floats) -> Simplices:
    """Cut into convex pieces. Their volume is wrong if the boundary is not a simple surface."""
    local, centres, axes = _normalised(boundary)
    volumes = dot(area_vectors(local), local[:, :, 0]).sum(axis=1) / boundary.shape[-1]
    owners, corners = cut_into_simplices(local)
    corners = _turn_positive(corners)
    sizes = signed_volumes(corners)
    good = np.abs(np.bincount(owners, sizes, len(local)) - volumes) <= _LENIENT * volumes
    keep = good[owners] & (sizes > NEGLIGIBLE * volumes[owners])
    owners = owners[keep]
    return _in_order([(owners, centres[owners, None] + corners[keep] @ axes[owners])])


def tile_loops(points: Floats, loops: Ragged, vectors: Floats | None = None) -> Tiles:
    """Triangles of positive area on each polygon's own vertices, running as the polygon does."""
    if len(loops.values) == 3 * len(loops):
        return Tiles(loops.values.reshape(-1, 3), np.arange(len(loops) + 1), points)

    def tile(block: Ints) -> tuple[Ints, Ints]:
        table = entries(loops, block).T
        if table.shape[1] == 3:
            return block, table
        # Copies of a polygon are tiled alike, so that the solver sees their cells as copies.
        table, backward = from_least(table)
        corners, signs = points.take(table, axis=0), np.where(backward, -1.0, 1.0)[:, None]
        flat = flatten_loops(corners, None if vectors is None else signs * vectors[block])
        triangles, fractions = clip_ears(flat)
        keep = fractions > NEGLIGIBLE
        keep[:, 0] |= ~keep.any(axis=1)
        rows, which = np.nonzero(keep)
        tiles = table[rows[:, None], triangles[rows, which]]
        return block[rows], _turn(tiles, np.flatnonzero(backward[rows]))

    return _collect(map_chunks(tile, blocks(loops)), len(loops), points)


def tile_solids(boundaries: Tiles) -> Tiles:
    """Simplices that fill the polytopes with these boundaries, each within its own subspace."""
    rows = boundaries.rows
    dim = boundaries.corners.shape[1]
    found, points = [], [boundaries.points]
    for block in blocks(rows, _CHUNK):
        table = boundaries.corners[columns(rows, block).T].reshape(len(block), -1)
        origins = boundaries.points[table[:, 0]]
        spokes = boundaries.points[table] - origins[:, None]
        axes = main_axes(spokes, dim)
        local = (spokes @ axes.transpose(0, 2, 1)).reshape(len(block), -1, dim, dim)
        mirrored = dot(area_vectors(local), local[:, :, 0]).sum(axis=1) < 0
        local[mirrored, ..., 0] *= -1
        axes[mirrored, 0] *= -1
        try:
            owners, corners = _fill_polytopes(local)
        except TilingError as error:
            error.polytopes = block[error.polytopes]
            raise
        known = point_keys(local.reshape(len(block), -1, dim), np.arange(len(block))[:, None])
        wanted = point_keys(corners, owners[:, None])
        places = find_keys(known.ravel(), wanted.ravel()).reshape(wanted.shape)
        numbers = table.ravel()[places]
        simplex, corner = np.nonzero(places < 0)
        numbers[simplex, corner] = sum(map(len, points)) + np.arange(len(simplex))
        shifts = np.einsum("ni,nij->nj", corners[simplex, corner], axes[owners[simplex]])
        points.append(origins[owners[simplex]] + shifts)
        found.append((block[owners], numbers))
    return _collect(found, len(rows), np.concatenate(points))


def _collect(found: list[tuple[Ints, Ints]], count: int, points: Floats) -> Tiles:
    owners, corners = _in_order(found)
    return Tiles(corners, offsets_of(np.bincount(owners, minlength=count)), points)
