"""Meshes made of copies: of a block on a lattice, of a base in layers, of a box in mirrors."""

from dataclasses import replace

import numpy as np

from wgcli.mesh.families.domain import Layout
from wgcli.mesh.primitives.rows import following
from wgcli.mesh.raw import RawMesh
from wgcli.mesh.repair.edits import without_unused
from wgcli.numerics.arrays import Floats, Ints, Ragged


def lattice(shape: tuple[int, ...]) -> Ints:
    """All index tuples below `shape`, (count, d), the last index running fastest."""
    return np.indices(shape).reshape(len(shape), -1).T


def _repeated(rows: Ragged, values: Ints) -> Ragged:
    """One copy of `rows` for each row of `values`, (copies, len(rows.values))."""
    return Ragged.from_sizes(values.reshape(-1), np.tile(rows.sizes, len(values)))


def _copied_layers(block: RawMesh, numbers: Ints) -> tuple[Ragged, ...]:
    """The layers of copies of a block whose points have these numbers, (copies, points)."""
    layers = [_repeated(block.layers[0], numbers[:, block.layers[0].values])]
    copies = np.arange(len(numbers))[:, None]
    for below, layer in zip(block.layers, block.layers[1:], strict=False):
        layers.append(_repeated(layer, layer.values + len(below) * copies))
    return tuple(layers)


def tile(block: RawMesh, n: int, mirror_rows: bool = False) -> RawMesh:
    """Fill the unit box with n^d copies of a mesh of it, the lattice's nodes numbered first.

    With `mirror_rows`, every other row is upside down, so that the block's top need not match
    its bottom.
    """
    d = block.dim
    blocks, nodes = lattice((n,) * d), lattice((n + 1,) * d)
    strides = (n + 1) ** np.arange(d - 1, -1, -1)
    versions = np.stack([block.points] * (1 + mirror_rows))
    if mirror_rows:
        versions[1, :, 1] = 1 - versions[1, :, 1]
    # A point is a node of the lattice plus one of a few shifts.
    steps = np.floor(versions).astype(np.int64)
    shifts, kinds = np.unique((versions - steps).reshape(-1, d), axis=0, return_inverse=True)
    local = kinds.reshape(len(versions), -1) * len(nodes) + steps @ strides
    numbers = (blocks @ strides)[:, None] + (local[blocks[:, 1] % 2] if mirror_rows else local)
    points = (nodes + shifts[:, None]).reshape(-1, d) / n
    return without_unused(RawMesh(points, d, _copied_layers(block, numbers)))


def mirror(raw: RawMesh, layout: Layout) -> RawMesh:
    """Map a mesh of the unit box to each box of the layout, and join them where they touch."""
    focus, corners = np.array(layout.focus), np.array(layout.corners)
    points = (focus * (1 - raw.points) + corners[:, None] * raw.points).reshape(-1, raw.dim)
    if len(corners) == 1:
        return replace(raw, points=points + 0.0)
    # Two boxes share a point if they differ only along axes on which it is at the focus.
    differ = corners[:, None] != corners
    shared = ~(differ @ (raw.points != 0).T)
    if layout.slit:
        shared &= ~(differ[:, :, 1:2] & (points[:, 0] > 0).reshape(len(corners), -1))
    numbers = shared.argmax(axis=1) * len(raw.points) + np.arange(len(raw.points))
    return without_unused(RawMesh(points + 0.0, raw.dim, _copied_layers(raw, numbers)))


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
