"""Random unions of simplices, grown from seeds so that each is a ball of bounded diameter."""

from itertools import combinations

import numpy as np

from wgcli.mesh.families.recipe import Recipe
from wgcli.mesh.families.structured import distort_simplices, kuhn_simplices
from wgcli.mesh.mesh import RawMesh
from wgcli.mesh.primitives.keys import twins_of
from wgcli.mesh.primitives.loops import trace_loops
from wgcli.mesh.primitives.vectors import signed_volumes
from wgcli.numerics.arrays import Bools, Floats, Ints, Ragged

# Each dimension has a number of lattice steps per cell, and a greatest squared diameter in steps.
# Many cells reach that bound, so h is proportional to 1/n whatever the seed. It has a margin for
# the round-off of a lattice in an outline.
STEPS = {2: 2, 3: 1}
_SQUARED_DIAMETER = {2: 13.001, 3: 6.001}
_MOST_SIMPLICES = {2: 10, 3: 8}
_SEED_GAP = 3  # Seeds are so many simplices apart, which leaves each one room to grow.


class FineMesh:
    """The simplices that cells are made of. No cell grows across a facet whose twin is -1."""

    def __init__(self, nodes: Floats | Ints, simplices: Ints, twins: Ints, scales: Floats) -> None:
        """`nodes` are in lattice steps, and `scales` are sizes beside those of the lattice."""
        self.nodes, self.simplices, self.twins = nodes, simplices, twins
        self.neighbours = twins // simplices.shape[1]
        # A cell that is long beside its smallest simplex has many coplanar faces, and no stable r.
        self.limits = _SQUARED_DIAMETER[nodes.shape[1]] * scales**2


def agglomerated(family: Recipe, n: int, rng: np.random.Generator) -> RawMesh:
    """About n^d cells on the unit box, one grown from each box of the lattice."""
    d, steps = family.dim, STEPS[family.dim]
    points, simplices = kuhn_simplices(n * steps, d)
    nodes = np.rint(points * n * steps).astype(np.int32)
    twins = _twins(simplices, nodes)
    for x, places in zip(points.T, family.walls, strict=False):
        slabs = np.searchsorted(places, x[simplices].mean(axis=1))
        twins[slabs[twins // (d + 1)] != slabs[:, None]] = -1

    boxes = (nodes[simplices[:, 0]] // steps) @ n ** np.arange(d)
    in_box = np.argsort(boxes, kind="stable").reshape(n**d, -1)
    seeds = in_box[np.arange(n**d), rng.integers(in_box.shape[1], size=n**d)]
    layers = unions(FineMesh(nodes, simplices, twins, np.ones(len(simplices))), seeds, rng)
    return RawMesh(distort_simplices(points, simplices, n * steps, family, rng), d, layers)


def unions(fine: FineMesh, seeds: Ints, rng: np.random.Generator) -> tuple[Ragged, ...]:
    """The layers of cells that grow from the seeds, and from more where simplices are left over."""
    cells = np.full(len(fine.simplices), -1)
    while len(seeds):
        _grow(cells, seeds, fine, rng)
        seeds = _spread_seeds(cells < 0, fine.neighbours, rng)
    # Number the cells in the lattice's order, which keeps neighbours close in memory.
    firsts = np.full(cells.max() + 1, len(cells))
    np.minimum.at(firsts, cells, np.arange(len(cells)))
    cells = np.argsort(np.argsort(firsts))[cells]
    return _boundaries(cells, fine)


def _twins(simplices: Ints, nodes: Ints) -> Ints:
    """Across the facet opposite each corner, the far corner's place in `simplices`, or -1."""
    d = nodes.shape[1]
    # Facets of Kuhn simplices differ in their centres.
    codes = (nodes @ (d * int(nodes.max()) + 1) ** np.arange(d))[simplices]
    centres = (codes.sum(axis=1, keepdims=True) - codes).reshape(-1)
    return twins_of(centres).reshape(simplices.shape)


def _grow(cells: Ints, seeds: Ints, fine: FineMesh, rng: np.random.Generator) -> None:
    """Start a new cell at each seed and, in rounds, let each take one free simplex beside it.

    A simplex joins only if it brings a new vertex. It then meets the cell in one facet alone,
    so the cell never touches itself or encloses a hole.
    """
    nodes, simplices, limits = fine.nodes, fine.simplices, fine.limits
    d, first = nodes.shape[1], cells.max() + 1
    most = _MOST_SIMPLICES[d]
    cells[seeds] = first + np.arange(len(seeds))
    members = np.repeat(seeds[:, None], most, axis=1)
    vertices = np.pad(simplices[seeds], ((0, 0), (0, most - 1)), mode="edge")
    sizes, growing = np.ones(len(seeds), np.int64), np.arange(len(seeds))
    tried = np.zeros((len(seeds), most, d + 1), dtype=bool)
    while len(growing):
        width = sizes[growing].max()
        beside = fine.neighbours[members[growing, :width]]
        free = (beside >= 0) & (cells[beside] < 0) & ~tried[growing, :width]
        free &= (np.arange(width) < sizes[growing, None])[:, :, None]
        draws = np.where(free, rng.random(free.shape, np.float32) + 1, 0)
        member, facet = np.divmod(draws.reshape(len(growing), -1).argmax(axis=1), d + 1)
        able = free.any(axis=(1, 2))
        growing, member, facet = growing[able], member[able], facet[able]
        tried[growing, member, facet] = True

        across = fine.twins[members[growing, member], facet]
        wanted, tips = across // (d + 1), simplices.take(across)
        squares = ((nodes[vertices[growing]] - nodes[tips, None]) ** 2).sum(axis=2)
        limit = np.minimum(limits[members[growing]].min(axis=1), limits[wanted])
        fits = np.flatnonzero(((squares > 0) & (squares <= limit[:, None])).all(axis=1))
        fits = rng.permutation(fits)
        fits = fits[np.unique(wanted[fits], return_index=True)[1]]
        takers = growing[fits]
        cells[wanted[fits]] = first + takers
        members[takers, sizes[takers]] = wanted[fits]
        vertices[takers, sizes[takers] + d] = tips[fits]
        sizes[takers] += 1
        growing = growing[sizes[growing] < most]


def _spread_seeds(free: Bools, neighbours: Ints, rng: np.random.Generator) -> Ints:
    """Some of the free simplices, at least one in each cluster, and none within _SEED_GAP."""
    draws = np.append(np.where(free, rng.permutation(len(free)), -1), -1)
    best, rows = draws.copy(), np.flatnonzero(free)
    for _ in range(_SEED_GAP):
        best[rows] = np.maximum(best[rows], best[neighbours[rows]].max(axis=1))
    return rows[best[rows] == draws[rows]]


def _boundaries(cells: Ints, fine: FineMesh) -> tuple[Ragged, ...]:
    """The layers of the mesh whose faces are the facets between different cells."""
    nodes, simplices, neighbours = fine.nodes, fine.simplices, fine.neighbours
    d = nodes.shape[1]
    order = np.argsort(cells, kind="stable")
    rows, facets = np.nonzero(((neighbours < 0) | (cells[neighbours] != cells[:, None]))[order])
    rows = order[rows]
    opposite = np.array(list(combinations(range(d + 1), d)))[::-1]  # Row i leaves out corner i.
    faces = simplices[rows[:, None], opposite[facets]]
    if d == 3:
        lists = Ragged.from_sizes(np.arange(len(faces)), np.bincount(cells[rows]))
        return Ragged.from_table(faces), lists
    # A triangle's middle facet is listed against its turn.
    backwards = (signed_volumes(nodes[simplices].astype(float)) < 0)[rows] != (facets == 1)
    faces[backwards] = faces[backwards, ::-1]
    return (trace_loops(cells[rows], faces[:, 0], faces[:, 1])[0],)
