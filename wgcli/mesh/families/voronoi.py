"""Voronoi cells in the unit box, from the Delaunay simplices of seeds and their mirror images.

A Voronoi vertex is fixed by d + 1 *sites*: seeds at equal distance, and walls that it lies on.
Seeds are numbered from 0, and the wall x_a = side is site `len(seeds) + 2 a + side`. Naming
vertices by their sites, not by coordinates, merges exactly the cospherical simplices that
mirroring makes.

Vertices are numbered in the order of Qhull's simplices. So other shells, mirror images or options
give the same cells with other numbers, and in 3D with other tiles.
"""

from functools import partial, reduce
from itertools import combinations, pairwise

import numpy as np
from scipy.spatial import Delaunay

from wgcli.errors import MeshError
from wgcli.mesh.families.recipe import Recipe
from wgcli.mesh.families.structured import grade_along_rays, lattice
from wgcli.mesh.mesh import RawMesh
from wgcli.mesh.primitives.loops import following
from wgcli.mesh.primitives.rows import blocks, columns, group_values
from wgcli.mesh.primitives.vectors import cross_2d
from wgcli.numerics.arrays import Floats, Ints, Ragged
from wgcli.support.threads import map_chunks

# A seed starts this many cell widths per axis from its place in the staggered lattice.
_SCATTER = 0.25
_STAGGER = 0.2  # Layers shift to and fro by so many cell widths, to avoid a square lattice.
# Relaxation tends to lattices, where more than d + 1 cells would meet at a vertex.
LEAST_SCATTER = 0.01
_SHELL_SEEDS = {2: 10_000, 3: 16_000}
_THINNEST_SHELL = 16  # Shells are so many cells thick on average, so that they overlap little.
_MOST_SCALES = 1e3  # Qhull's precision limits the ratio of the seeds' spacings in one shell.
_MIRROR_MARGIN = 1.25  # This factor on the reach allows for seeds that have moved.


def voronoi(family: Recipe, n: int, rng: np.random.Generator) -> RawMesh:
    """n^d convex cells. Relaxation, `perturb` and grading move the seeds, in that order."""
    seeds = _scattered_lattice(n, family.dim, rng)
    for _ in range(family.lloyd or 0):
        seeds = centroids(_diagram(seeds, n, 1.0), seeds)
    if reach := max(family.perturb, LEAST_SCATTER if family.lloyd else 0):
        room = np.minimum(seeds, 1 - seeds) / 2
        seeds = seeds + rng.uniform(-1, 1, seeds.shape) * np.minimum(reach / n, room)
    return _diagram(seeds, n, family.grading)


def _scattered_lattice(n: int, dim: int, rng: np.random.Generator) -> Floats:
    """One random seed in each box of a lattice whose rows are staggered like bricks.

    The widest of many random cells would vary by a tenth from one n to the next, and blur the
    rates against h. So the seeds at the upper corner stand as far from it as the scatter allows:
    the cell there is the widest, and h is proportional to 1/n.
    """
    boxes = lattice((n,) * dim)
    scatter = rng.uniform(-_SCATTER, _SCATTER, boxes.shape)
    corner = (boxes >= n - 2).all(axis=1)
    scatter[corner] = rng.uniform(-_SCATTER, 2 * LEAST_SCATTER - _SCATTER, (corner.sum(), dim))
    seeds = boxes + 0.5 + scatter
    seeds[:, :-1] += _STAGGER * (-1) ** (n - boxes[:, -1:])
    return seeds / n


def _diagram(even_seeds: Floats, n: int, grading: float) -> RawMesh:
    """The Voronoi mesh of the seeds after grading."""
    seeds, d = grade_along_rays(even_seeds, grading), even_seeds.shape[1]
    reach = 1.0
    while True:
        search = partial(_shell_vertices, seeds, even_seeds * n, n, reach)
        found = map_chunks(search, _shells(n, d, grading))
        sites, points = map(np.concatenate, zip(*found, strict=True))
        if _is_closed(sites, len(seeds)) and ((points >= 0) & (points <= 1)).all():
            layers = _polygons if d == 2 else _polyhedra
            return RawMesh(points, d, layers(points, seeds, sites))
        if reach > n:
            raise MeshError(
                f"The Voronoi cells for n = {n} cannot be told apart in floating point. "
                "Choose another seed, or lower grading."
            )
        reach *= 2


def _shells(n: int, dim: int, grading: float) -> list[tuple[float, float]]:
    """Ranges of max(x), in cell widths, that are triangulated apart.

    A shell is small enough for the cache, and its seeds are of one scale, as Qhull needs.
    """
    count = max(min(n**dim // _SHELL_SEEDS[dim], n // _THINNEST_SHELL), 1)
    bounds = list(n * (np.arange(1, count + 1) / count) ** (1 / dim))
    while bounds[0] ** grading > _MOST_SCALES and grading > 1:
        bounds.insert(0, bounds[0] / 2)
    return list(pairwise([0.0, *bounds]))


def _shell_vertices(
    seeds: Floats, places: Floats, n: int, reach: float, shell: tuple[float, float]
) -> tuple[Ints, Floats]:
    """The vertices whose first seed is in the shell: their sorted sites, (n, d + 1), and points.

    `places` are the ungraded seeds in cell widths. Seeds within `reach` of a wall are mirrored
    in it, and those within a few times that of the shell take part.
    """
    count, d = seeds.shape
    radii = places.max(axis=1)
    near = np.flatnonzero((radii > shell[0] - 2 * reach) & (radii <= shell[1] + 2 * reach))
    owners, walls, images = [near], [near], [seeds[near]]
    for wall in range(2 * d):
        axis, side = divmod(wall, 2)
        close = near[np.abs(places[near, axis] - side * n) < _MIRROR_MARGIN * reach]
        image = seeds[close]
        image[:, axis] = 2 * side - image[:, axis]
        owners.append(close)
        walls.append(np.full(len(close), count + wall))
        images.append(image)
    cloud = np.concatenate(images)
    simplices = Delaunay(cloud / cloud.max(), qhull_options="Qbb Qz Qt Q5 Q12").simplices
    simplices = simplices[(simplices < len(near)).any(axis=1)]
    simplices = simplices[(simplices < len(cloud)).all(axis=1)]

    sites = np.concatenate(owners)[simplices]
    mirrored = (simplices >= len(near)).any(axis=1)
    listed = np.sort(np.hstack([sites[mirrored], np.concatenate(walls)[simplices[mirrored]]]))
    fresh = np.diff(listed, prepend=-1) > 0
    whole = fresh.sum(axis=1) == d + 1
    on_walls = np.unique(listed[whole][fresh[whole]].reshape(-1, d + 1), axis=0)
    sites = np.concatenate([np.sort(sites[~mirrored]), on_walls])
    first = radii[sites[:, 0]]
    sites = sites.compress((first > shell[0]) & (first <= shell[1]), axis=0)
    return sites, _positions(seeds, sites)


def _positions(seeds: Floats, sites: Ints) -> Floats:
    """The vertices: solutions of d linear equations, a bisecting plane or a wall each."""
    count, d = seeds.shape
    origin, others = seeds.take(sites[:, 0], axis=0), sites[:, 1:]
    rows = seeds.take(others, axis=0, mode="clip") - origin[:, None]
    sides = np.einsum("vij,vij->vi", rows, rows) / 2
    vertex, row = np.nonzero(others >= count)
    axis, side = np.divmod(others[vertex, row] - count, 2)
    rows[vertex, row], sides[vertex, row] = np.eye(d)[axis], side - origin[vertex, axis]
    try:
        points = origin + np.linalg.solve(rows, sides[:, :, None])[:, :, 0]
    except np.linalg.LinAlgError:
        return np.full_like(origin, np.nan)
    points[vertex, axis] = side
    return points


def _is_closed(sites: Ints, count: int) -> bool:
    """Whether every seed has a cell, and every edge of a cell has two ends."""
    d = sites.shape[1] - 1
    # The keys wrap around beyond 2^64, where a clash is too unlikely to matter.
    digits, base = sites.T.astype(np.uint64, order="C"), np.uint64(count + 2 * d)
    edges = [
        reduce(lambda key, digit: key * base + digit, edge).compress(edge[0] < count)
        for edge in combinations(digits, d)
    ]
    keys = np.sort(np.concatenate(edges))
    paired = np.array_equal(keys[::2], keys[1::2]) and (np.diff(keys[::2]) > 0).all()
    return bool(paired and np.bincount(sites.reshape(-1), minlength=count)[:count].all())


def _in_turn(vertices: Ragged, xy: Floats) -> Ragged:
    """The rows in order of the angle of `xy`, (2, n), which is given beside their values."""
    values = np.empty_like(vertices.values)

    def sort(block: Ints) -> None:
        places = columns(vertices, block).T
        x, y = (axis.take(places) for axis in xy)
        values[places] = vertices.values.take(places[:, :1] + np.arctan2(y, x).argsort(axis=1))

    map_chunks(sort, blocks(vertices))
    return Ragged(values, vertices.offsets)


def _listing(sites: Ints, count: int) -> Ragged:
    """For each seed, the rows of `sites` that hold it."""
    places = np.flatnonzero(sites < count)
    return group_values(sites.take(places), places // sites.shape[1], count)


def _polygons(points: Floats, seeds: Floats, sites: Ints) -> tuple[Ragged, ...]:
    cells = _listing(sites, len(seeds))
    spokes = points.T.take(cells.values, axis=1)
    spokes -= seeds.T.repeat(cells.sizes, axis=1)
    return (_in_turn(cells, spokes),)


def _polyhedra(points: Floats, seeds: Floats, sites: Ints) -> tuple[Ragged, ...]:
    """A face is the set of vertices that share a seed and one more site."""
    count = len(seeds)
    pairs = sites[:, list(combinations(range(4), 2))].reshape(-1, 2)
    keys = pairs[:, 0] * (count + 6) + pairs[:, 1]
    order = np.argsort(keys)[: (pairs[:, 0] < count).sum()]
    starts = np.flatnonzero(np.diff(keys[order], prepend=-1))
    faces, pairs = Ragged(order // 6, np.append(starts, len(order))), pairs[order[starts]]

    # Seen along the axis nearest to its normal, a face is a convex polygon about its mean.
    normals = seeds[np.minimum(pairs[:, 1], count - 1)] - seeds[pairs[:, 0]]
    axes = np.where(pairs[:, 1] < count, np.abs(normals).argmax(axis=1), (pairs[:, 1] - count) // 2)
    other_axes = np.add.outer([1, 2], axes) % 3
    xy = points.take(3 * faces.values + other_axes.repeat(faces.sizes, axis=1))
    xy -= (np.add.reduceat(xy, starts, axis=1) / faces.sizes).repeat(faces.sizes, axis=1)
    return _in_turn(faces, xy), _listing(pairs, count)


def centroids(raw: RawMesh, seeds: Floats) -> Floats:
    """The centroids of convex cells, from the simplices between each seed and its boundary."""
    loops = raw.layers[0] if raw.dim == 2 else raw.layers[0].take(raw.layers[1].values)
    owners = loops.owners if raw.dim == 2 else raw.layers[1].owners[loops.owners]
    a = raw.points[loops.values] - seeds[owners]
    b = raw.points[following(loops)] - seeds[owners]
    if raw.dim == 2:
        weights, centres = cross_2d(a, b), (a + b) / 3
    else:
        c = a[loops.offsets[loops.owners]]
        weights, centres = np.abs((np.cross(a, b) * c).sum(axis=1)), (a + b + c) / 4
    moments = np.column_stack([np.bincount(owners, weights * x) for x in centres.T])
    return seeds + moments / np.bincount(owners, weights)[:, None]
