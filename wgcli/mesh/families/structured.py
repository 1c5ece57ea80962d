"""The families that repeat a pattern, on the unit box with n cells per side."""

from itertools import combinations, permutations

import numpy as np

from wgcli.mesh.families.copies import extrude, lattice, tile
from wgcli.mesh.raw import RawMesh
from wgcli.mesh.repair.edits import without_unused
from wgcli.numerics.arrays import Floats, Ints, Ragged

_SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
# The sheared band of a Kershaw mesh: its lower edge at x = 0, 1/4, ..., 1, and its height.
_KERSHAW_FLOOR = (0.05, 0.45, 0.25, 0.05, 0.45)
_KERSHAW_BAND = 0.45


def _block(points: list, *layers: list) -> RawMesh:
    return RawMesh(np.array(points, float), len(points[0]), tuple(map(Ragged.from_rows, layers)))


def kuhn_simplices(n: int, dim: int) -> tuple[Floats, Ints]:
    """The lattice's points, and the d! simplices along each box's diagonal, (d! n^d, d + 1)."""
    nodes = lattice((n + 1,) * dim)
    strides = (n + 1) ** np.arange(dim - 1, -1, -1)
    paths = np.cumsum([(0, *steps) for steps in permutations(strides)], axis=1)
    starts = lattice((n,) * dim) @ strides
    return nodes / n, (starts[:, None, None] + paths).reshape(-1, dim + 1)


def simplex_mesh(points: Floats, simplices: Ints) -> RawMesh:
    """Simplices in any dimension, each with its own copy of its facets."""
    dim = points.shape[1]
    if dim <= 2:
        return RawMesh(points, dim, (Ragged.from_table(simplices),))
    below: list[tuple[int, ...]] = list(combinations(range(dim + 1), 3))
    layers = [Ragged.from_table(simplices[:, below].reshape(-1, 3))]
    for size in range(4, dim + 2):
        number = {corners: row for row, corners in enumerate(below)}
        below = list(combinations(range(dim + 1), size))
        local = np.array([[number[f] for f in combinations(c, size - 1)] for c in below])
        rows = local + len(number) * np.arange(len(simplices))[:, None, None]
        layers.append(Ragged.from_table(rows.reshape(-1, size)))
    return RawMesh(points, dim, tuple(layers))


def boxes(n: int, dim: int) -> RawMesh:
    """Squares, or cubes if dim = 3."""
    squares = tile(_block(_SQUARE, [[0, 1, 2, 3]]), n)
    return squares if dim == 2 else extrude(squares, np.arange(n + 1) / n)


def zigzag(n: int) -> RawMesh:
    points = [*_SQUARE, (0.75, 0.375), (0.25, 0.625)]
    return tile(_block(points, [[0, 1, 2, 4, 5], [0, 5, 4, 2, 3]]), n)


def u_shapes(n: int) -> RawMesh:
    """Rows open upwards and downwards in turn, so that plug meets plug and each U has 8 faces."""
    points = [*_SQUARE, (0.75, 1), (0.75, 0.25), (0.25, 0.25), (0.25, 1)]
    return tile(_block(points, [[0, 1, 2, 4, 5, 6, 7, 3], [6, 5, 4, 7]]), n, mirror_rows=True)


def dented(n: int) -> RawMesh:
    """Each cell is a cone about the dent's apex, which is the first vertex that it lists."""
    points = [(x, y, z) for z in (0, 1) for x, y in _SQUARE] + [(0.5, 0.375, 0.25)]
    dent = [[8, 4 + i, 4 + (i + 1) % 4] for i in range(4)]
    walls = [[i, (i + 1) % 4, 4 + (i + 1) % 4, 4 + i] for i in range(4)]
    faces = [*dent, *walls, [0, 1, 2, 3], [4, 5, 6, 7]]
    return tile(_block(points, faces, [list(range(9)), [0, 1, 2, 3, 9]]), n)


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
    nodes, blocks = lattice((2 * n + 1,) * dim), lattice((n,) * dim)
    half = (n + 1) // 2
    used = (nodes <= 2 * half).all(axis=1) | (nodes % 2 == 0).all(axis=1)
    coarse, fine = 2 * blocks[(blocks >= half).any(axis=1)], lattice((2 * half,) * dim)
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
        faces = loops(starts, (widths - split)[face], u[face], v[face])
        layers = (faces, Ragged.from_sizes(np.arange(len(face)), np.bincount(face // 6)))
    return without_unused(RawMesh(nodes / (2 * n), dim, layers))
