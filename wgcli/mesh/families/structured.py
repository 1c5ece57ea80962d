"""Meshes on a lattice, made of copies of a pattern, and distortions that keep them valid.

The families that repeat a pattern fill the unit box, with n cells per side.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import permutations, product

import numpy as np

from wgcli.errors import MeshError
from wgcli.mesh.families.domain import Breaks, Layout
from wgcli.mesh.families.recipe import Recipe
from wgcli.mesh.families.tile import Tile, sides_of
from wgcli.mesh.mesh import RawMesh
from wgcli.mesh.primitives.loops import following
from wgcli.mesh.primitives.pieces import list_pieces, replace_rows
from wgcli.mesh.primitives.vectors import signed_volumes
from wgcli.mesh.repair import build_mesh, to_raw
from wgcli.mesh.repair.tidy import without_unused
from wgcli.mesh.tiling.diagonals import triangulate, warps
from wgcli.numerics.arrays import Floats, Ints, Ragged

_SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
# The lower edge of a Kershaw mesh's sheared band has these heights at x = 0, 1/4, ..., 1.
_KERSHAW_FLOOR = (0.05, 0.45, 0.25, 0.05, 0.45)
_KERSHAW_BAND = 0.45

Placement = Callable[[Floats], Floats]

# No simplex of a cell's tiling may shrink below this fraction of its measure.
_LEAST_FRACTION = 0.1
_FLAT_CONE = 1e-9  # A cone below this fraction of its cell's measure is flat but for round-off.
_EVEN_FROM = 0.75  # The outer quarter of the rings is evenly spaced, which keeps h down.
_ON_NODE = 1e-9  # This fraction of a cell is far above round-off, and below any meant distance.
_ON_WALL = 1e-12  # This is such a fraction of the domain, or of an interval between breaks.


def lattice(shape: tuple[int, ...]) -> Ints:
    """All index tuples below `shape`, (count, d), the last index running fastest."""
    return np.indices(shape).reshape(len(shape), -1).T


def _repeated(rows: Ragged, values: Ints) -> Ragged:
    """One copy of `rows` for each row of `values`, (copies, len(rows.values))."""
    return Ragged.from_sizes(values.reshape(-1), np.tile(rows.sizes, len(values)))


def _copies(pattern: RawMesh, points: Floats, numbers: Ints) -> RawMesh:
    """Copies of a pattern and its regions, on the `points` with these numbers, (copies, points)."""
    layers = [_repeated(pattern.layers[0], numbers[:, pattern.layers[0].values])]
    copies = np.arange(len(numbers))[:, None]
    for below, layer in zip(pattern.layers, pattern.layers[1:], strict=False):
        layers.append(_repeated(layer, layer.values + len(below) * copies))
    starts = len(pattern.layers[-1]) * copies
    regions: dict[str, Ints] = {
        name: (starts + cells).ravel() for name, cells in pattern.regions.items()
    }
    return without_unused(replace(pattern, points=points, layers=tuple(layers), regions=regions))


def _fill_with(pattern: RawMesh, n: int, mirror_rows: bool = False) -> RawMesh:
    """Fill the unit box with n^d copies of a mesh of it, the lattice's nodes numbered first.

    With `mirror_rows`, every other row is upside down, so that the pattern's top need not match
    its bottom.
    """
    d = pattern.dim
    corners, nodes = lattice((n,) * d), lattice((n + 1,) * d)
    strides = (n + 1) ** np.arange(d - 1, -1, -1)
    versions = np.stack([pattern.points] * (2 if mirror_rows else 1))
    if mirror_rows:
        versions[1, :, 1] = 1 - versions[1, :, 1]
    # A point is a node of the lattice plus one of a few shifts.
    steps = np.floor(versions).astype(np.int64)
    shifts, kinds = np.unique((versions - steps).reshape(-1, d), axis=0, return_inverse=True)
    local = kinds.reshape(len(versions), -1) * len(nodes) + steps @ strides
    numbers = (corners @ strides)[:, None] + (local[corners[:, 1] % 2] if mirror_rows else local)
    points = (nodes + shifts[:, None]).reshape(-1, d) / n
    return replace(_copies(pattern, points, numbers), rounding=pattern.rounding / n)


def tiled(tile: Tile, n: int, may_warp: bool) -> RawMesh:
    """n^d copies of a tile. Where their sides do not match, they are repaired as a file is.

    Faces that `may_warp` are listed once, so that both cells get the same pieces of them.
    """
    raw = replace(_fill_with(tile.pattern, n), source=f"{tile.name} n={n}")
    if tile.is_periodic:
        return to_raw(build_mesh(raw, trusted=True)) if may_warp else raw
    try:
        sides_of(mesh := build_mesh(raw))
    except MeshError as error:
        raise MeshError(
            f"The opposite sides of {tile.name} have different faces, and its copies cannot be cut "
            f"to match. Give opposite sides the same faces.\n{str(error).splitlines()[0]}"
        ) from None
    return replace(to_raw(mesh), repairs=())


def mirror(raw: RawMesh, layout: Layout) -> RawMesh:
    """Map a mesh of the unit box to each box of the layout, and join them where they touch."""
    focus, corners = np.array(layout.focus), np.array(layout.corners)
    points = (focus * (1 - raw.points) + corners[:, None] * raw.points).reshape(-1, raw.dim)
    raw = replace(raw, rounding=raw.rounding * float(np.abs(corners - focus).min()))
    if len(corners) == 1:
        return replace(raw, points=points + 0.0)
    # Two boxes share a point if they differ only along axes on which it is at the focus.
    differ = corners[:, None] != corners
    shared = ~(differ @ (raw.points != 0).T)
    if layout.slit:
        shared &= ~(differ[:, :, 1:2] & (points[:, 0] > 0).reshape(len(corners), -1))
    numbers = shared.argmax(axis=1) * len(raw.points) + np.arange(len(raw.points))
    return _copies(raw, points + 0.0, numbers)


def extrude(base: RawMesh, heights: Floats) -> RawMesh:
    """Prisms over the cells of a mesh with d >= 2, between successive heights on a new axis.

    The polytopes of each dimension j are those of the base at every height, and after them the
    prisms over its polytopes of dimension j - 1 in every slab.
    """
    count, levels = len(base.points), np.arange(len(heights))[:, None]
    slabs = levels[:-1]
    points = np.column_stack([np.tile(base.points, (len(heights), 1)), heights.repeat(count)])

    loops = base.layers[0]
    ends = np.sort([loops.values, following(loops)], axis=0)
    keys, edges = np.unique(ends[0] * count + ends[1], return_inverse=True)
    a, b = np.divmod(keys, count)
    walls = np.column_stack([a, b, b + count, a + count]) + count * slabs[:, :, None]
    flat = _repeated(loops, loops.values + count * levels)
    layers = [Ragged.concatenate([flat, Ragged.from_table(walls.reshape(-1, 4))])]

    facets, n_facets = Ragged(edges, loops.offsets), len(keys)
    for upper in (*base.layers[1:], None):
        rows = len(facets)
        prisms = Ragged.from_sizes(np.empty(0, np.int64), facets.sizes + 2)
        values = np.empty((len(slabs), prisms.offsets[-1]), np.int64)
        sides = np.arange(len(facets.values)) + 2 * facets.owners
        values[:, sides] = rows * len(levels) + facets.values + n_facets * slabs
        values[:, prisms.offsets[1:] - 2] = np.arange(rows) + rows * slabs
        values[:, prisms.offsets[1:] - 1] = np.arange(rows) + rows * (slabs + 1)
        parts = [_repeated(prisms, values)]
        if upper is not None:
            parts.insert(0, _repeated(upper, upper.values + rows * levels))
            facets, n_facets = upper, rows
        layers.append(Ragged.concatenate(parts))
    return RawMesh(points, base.dim + 1, tuple(layers))


def _pattern(points: list, *layers: list) -> RawMesh:
    return RawMesh(np.array(points, float), len(points[0]), tuple(map(Ragged.from_rows, layers)))


def kuhn_simplices(n: int, dim: int) -> tuple[Floats, Ints]:
    """The lattice's points, and the d! simplices along each box's diagonal, (d! n^d, d + 1)."""
    nodes = lattice((n + 1,) * dim)
    strides = (n + 1) ** np.arange(dim - 1, -1, -1)
    paths = np.cumsum([(0, *steps) for steps in permutations(strides)], axis=1)
    starts = lattice((n,) * dim) @ strides
    return nodes / n, (starts[:, None, None] + paths).reshape(-1, dim + 1)


def boxes(n: int, dim: int) -> RawMesh:
    """Squares, or cubes if dim = 3."""
    squares = _fill_with(_pattern(_SQUARE, [[0, 1, 2, 3]]), n)
    return squares if dim == 2 else extrude(squares, np.arange(n + 1) / n)


def zigzag(n: int) -> RawMesh:
    points = [*_SQUARE, (0.75, 0.375), (0.25, 0.625)]
    return _fill_with(_pattern(points, [[0, 1, 2, 4, 5], [0, 5, 4, 2, 3]]), n)


def u_shapes(n: int) -> RawMesh:
    """U-shaped cells and their plugs. Rows open up and down in turn, so that each U has 8 faces."""
    points = [*_SQUARE, (0.75, 1), (0.75, 0.25), (0.25, 0.25), (0.25, 1)]
    pattern = _pattern(points, [[0, 1, 2, 4, 5, 6, 7, 3], [6, 5, 4, 7]])
    return _fill_with(pattern, n, mirror_rows=True)


def dented(n: int) -> RawMesh:
    """Cubes with a dent, and its plug. Each is a cone about the dent's apex, its first vertex."""
    points = [(x, y, z) for z in (0, 1) for x, y in _SQUARE] + [(0.5, 0.375, 0.25)]
    dent = [[8, 4 + i, 4 + (i + 1) % 4] for i in range(4)]
    walls = [[i, (i + 1) % 4, 4 + (i + 1) % 4, 4 + i] for i in range(4)]
    faces = [*dent, *walls, [0, 1, 2, 3], [4, 5, 6, 7]]
    return _fill_with(_pattern(points, faces, [list(range(9)), [0, 1, 2, 3, 9]]), n)


def honeycomb(n: int) -> RawMesh:
    """Hexagons whose centres are 1/n apart on each axis. The boundary runs through centres."""
    i, j = lattice((2 * n + 1, n + 2)).T
    heights = np.clip((j - 0.5 + np.where((i + j) % 2, -1, 1) / 6) / n, 0, 1)
    points = np.column_stack([i / (2 * n), heights])

    row, middle = lattice((n + 1, 2 * n + 1)).T
    row, middle = (index[(row + middle) % 2 == 1, None] for index in (row, middle))
    along, up = np.array([-1, 0, 1, 1, 0, -1]), np.array([0, 0, 0, 1, 1, 1])
    i, j = middle + along, row + up
    straight = (along == 0) & (j % (n + 1) == 0) & (i % (2 * n) != 0)
    keep = (i >= 0) & (i <= 2 * n) & ~straight
    loops = Ragged.from_sizes((i * (n + 2) + j)[keep], keep.sum(axis=1))
    return without_unused(RawMesh(points, 2, (loops,)))


def kershaw_shear(points: Floats) -> Floats:
    """Move the band from 1/4 to 1/2 of each later axis up and down in a Z as x grows.

    The planes x = const stay, so boxes keep planar faces. The widest cells are the
    parallelograms in the band, so h is proportional to 1/n when 4 divides n.
    """
    knots = np.linspace(0, 1, len(_KERSHAW_FLOOR))
    floor, rest = np.interp(points[:, :1], knots, _KERSHAW_FLOOR), points[:, 1:]
    top = floor + _KERSHAW_BAND
    heights = [4 * rest * floor, floor + (4 * rest - 1) * _KERSHAW_BAND]
    sheared = np.select([rest <= 0.25, rest <= 0.5], heights, 1 - 2 * (1 - rest) * (1 - top))
    return np.column_stack([points[:, 0], sheared])


def hanging(n: int, dim: int) -> RawMesh:
    """Boxes, of which those in the lower half of every axis are split into 2^d."""
    strides = (2 * n + 1) ** np.arange(dim - 1, -1, -1)
    nodes, corners = lattice((2 * n + 1,) * dim), lattice((n,) * dim)
    half = (n + 1) // 2
    used = (nodes <= 2 * half).all(axis=1) | (nodes % 2 == 0).all(axis=1)
    coarse, fine = 2 * corners[(corners >= half).any(axis=1)], lattice((2 * half,) * dim)
    starts = np.concatenate([coarse, fine]) @ strides
    widths = np.repeat([2, 1], [len(coarse), len(fine)])

    def loops(starts: Ints, widths: Ints, u: Ints, v: Ints) -> Ragged:
        """The squares from `starts` along the strides u and v, with their hanging nodes."""
        steps = np.outer(u, [0, 1, 2, 2, 2, 1, 0, 0]) + np.outer(v, [0, 0, 0, 1, 2, 2, 2, 1])
        ring = starts[:, None] + steps * widths[:, None] // 2
        keep = used[ring] & ((widths[:, None] == 2) | (np.arange(8) % 2 == 0))
        return Ragged.from_sizes(ring[keep], keep.sum(axis=1))

    if dim == 2:
        layers: tuple[Ragged, ...] = (loops(starts, widths, strides[:1], strides[1:]),)
    else:
        normal, u, v = (np.tile(np.roll(strides, -k).repeat(2), len(starts)) for k in range(3))
        widths = widths.repeat(6)
        starts = starts.repeat(6) + widths * normal * (np.arange(len(widths)) % 2)
        split = (widths == 2) & used[starts + u + v]
        face, part = np.nonzero(split[:, None] | (np.arange(4) == 0))
        starts = starts[face] + u[face] * (part // 2) + v[face] * (part % 2)
        faces = loops(starts, np.where(split, 1, widths)[face], u[face], v[face])
        layers = (faces, Ragged.from_sizes(np.arange(len(face)), np.bincount(face // 6)))
    return without_unused(RawMesh(nodes / (2 * n), dim, layers))


# Each of these patterns exists in one dimension only.
PATTERNS = {"zigzag": zigzag, "u-shape": u_shapes, "hexagon": honeycomb, "dented": dented}


def grade_along_rays(points: Floats, exponent: float) -> Floats:
    """Move points along their rays, so that the ring max(x) = t goes to C t^exponent.

    Cells stretch along the ray by about the exponent whatever their size, so shapes do not
    decay. The outer rings are evenly spaced, so that h is proportional to 1/n: under a pure
    power it would shrink more slowly at first, and overstate every rate against h.
    """
    if exponent == 1:
        return points

    def radius(t: Floats) -> Floats:
        outer = np.maximum(t / _EVEN_FROM - 1, 0)
        return np.minimum(t / _EVEN_FROM, 1) ** exponent + exponent * outer

    rings = points.max(axis=-1, keepdims=True)
    return points / np.where(rings > 0, rings, 1) * (radius(rings) / radius(np.ones(1)))


def grade(points: Floats, n: int, exponent: float) -> Floats:
    """Grade the nodes of the lattice of n^d boxes, and interpolate multilinearly in each box.

    That keeps the edges along the axes straight, and cells inside a box from folding.
    """
    if exponent == 1:
        return points
    nodes = np.floor(points * n + _ON_NODE)
    inside = points * n - nodes
    inside[inside < _ON_NODE] = 0
    graded = grade_along_rays(nodes / n, exponent)
    between = np.flatnonzero(inside.any(axis=1))
    nodes, inside, first = nodes[between], inside[between], graded[between]
    for corner in list(product((0, 1), repeat=points.shape[1]))[1:]:
        weights = np.where(corner, inside, 1 - inside).prod(axis=1, keepdims=True)
        graded[between] += weights * (grade_along_rays((nodes + corner) / n, exponent) - first)
    return graded


def follow_breaks(points: Floats, fractions: Floats, breaks: Breaks) -> Floats:
    """Map equal parts of each axis to its intervals. `fractions` are coordinates in [0, 1]."""
    points = points.copy()
    for axis, ends in enumerate(breaks):
        if ends:
            places = fractions[:, axis] * (len(ends) - 1)
            places = np.where(np.abs(places - places.round()) < _ON_WALL, places.round(), places)
            points[:, axis] = np.interp(places, np.arange(len(ends)), ends)
    return points


def random_moves(points: Floats, reach: float, walls: Breaks, rng: np.random.Generator) -> Floats:
    """Moves that are uniform in [-reach, reach] per axis; 0 on the boundary and across walls."""
    inner = ((points > 0) & (points < 1)).all(axis=1)
    moves = np.zeros_like(points)
    moves[inner] = rng.uniform(-1, 1, (inner.sum(), points.shape[1])) * reach
    for x, along, places in zip(points.T, moves.T, walls, strict=False):
        along[np.searchsorted(places, x - _ON_WALL) < np.searchsorted(places, x + _ON_WALL)] = 0
    return moves


def move_safely(points: Floats, moves: Floats, simplices: Ints, place: Placement) -> Floats:
    """The points place(points + moves), with moves halved until no simplex nearly collapses.

    If the simplices tile the box and all keep their orientation, they still tile it.
    """
    before, moves = signed_volumes(place(points)[simplices]), moves.copy()
    suspects: Ints | slice = slice(None)
    while True:
        moved = place(points + moves)
        corners = simplices[suspects]
        crushed = signed_volumes(moved[corners]) / before[suspects] < _LEAST_FRACTION
        if not crushed.any():
            return moved
        held = np.zeros(len(points), dtype=bool)
        held[corners[crushed]] = True
        moves[held] /= 2
        suspects = np.flatnonzero(held[simplices].any(axis=1))


def distort_simplices(
    points: Floats, simplices: Ints, n: int, family: Recipe, rng: np.random.Generator
) -> Floats:
    """The points of a mesh of Kuhn simplices, moved by up to `perturb` of 1/n and graded."""
    perturb, grading = family.perturb, family.grading
    if perturb == 0:
        return grade(points, n, grading)
    moves = random_moves(points, perturb / n, family.walls, rng)
    # The edges along a simplex's path are I + E with |E| <= 2 d perturb, so small moves are safe.
    if grading == 1 and 2 * points.shape[1] * perturb <= 1 - _LEAST_FRACTION:
        return points + moves
    return move_safely(points, moves, simplices, lambda x: grade(x, n, grading))


def move_polyhedra(
    raw: RawMesh, moves: Floats, place: Placement, family: Recipe, n: int
) -> RawMesh:
    """Move the vertices, and split the faces that this warps.

    Each cell is cut into cones from one point. If it is star-shaped about that, it cannot fold.
    """
    loops, cells = raw.layers
    triangles, parents = triangulate(raw.points, loops)
    rows = list_pieces(cells, parents)
    bases, owners = triangles[rows.values], rows.owners
    if family.name == "dented":
        points, tips = raw.points, loops.values[loops.offsets[cells.values[cells.offsets[:-1]]]]
    else:
        starts, counts = rows.offsets[:-1], rows.sizes[:, None]
        points, moves = (
            np.concatenate([x, np.add.reduceat(x[bases].mean(axis=1), starts) / counts])
            for x in (raw.points, moves)
        )
        tips = len(raw.points) + np.arange(len(cells))
        if family.tile:
            points[tips] = (lattice((n,) * 3)[:, None] + family.tile.centres).reshape(-1, 3) / n
    simplices = np.column_stack([tips[owners], bases])
    volumes = np.abs(signed_volumes(points[simplices]))
    simplices = simplices[volumes > _FLAT_CONE * np.bincount(owners, volumes)[owners]]
    return with_planar_faces(raw, move_safely(points, moves, simplices, place)[: len(raw.points)])


def with_planar_faces(raw: RawMesh, moved: Floats) -> RawMesh:
    """The 3D mesh on new points, each face that is no longer planar split into triangles."""
    loops, cells = raw.layers
    warped = np.flatnonzero(warps(moved, loops))
    triangles, parents = triangulate(raw.points, loops.take(warped))
    loops, origins = replace_rows(loops, warped, Ragged.from_table(triangles), parents)
    return replace(raw, points=moved, layers=(loops, list_pieces(cells, origins)))
