"""The *further nodes* of high-order cells, which follow their corners, and the patches they give.

Each format has its own order for them, so the order is found from where they lie. A *site* is an
edge, a face or the whole of a cell, and a second-order cell has at most one node at each site.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from wgcli.formats.parsing.shapes import Shape
from wgcli.mesh.mesh import RawMesh, announce
from wgcli.mesh.primitives.keys import find_keys, label_equal
from wgcli.mesh.primitives.loops import following
from wgcli.mesh.primitives.proximity import touching
from wgcli.mesh.primitives.rows import keep_values, out_of_range, rows_with, set_keys
from wgcli.mesh.primitives.vectors import dot, length, unit
from wgcli.mesh.quadratic_patches import QuadraticPatches
from wgcli.numerics.arrays import Bools, Floats, Ints, Ragged
from wgcli.support.text import plural

_SAMPLE = 500  # So many cells of a kind are ample to show the order of their nodes.
_FURTHEST = 0.5  # A semicircle's node is this share of its edge's length from the edge's middle.
_LARGEST = 1e30  # A mesh with a larger coordinate is refused later.


@dataclass(frozen=True, eq=False)
class CellNodes:
    """All the nodes of cells of one kind, a row each. A number out of range is a blank."""

    shape: Shape
    table: Ints
    are_control_points: bool = False  # Those of a Bézier cell do not lie on its sides.


@dataclass(frozen=True, eq=False)
class _Sites:
    """Edges or faces, each listed once, with their nodes."""

    corners: Ints  # (n, 2) or (n, 4)
    nodes: Ints

    def nodes_at(self, corners: Ints) -> Ints:
        """The node of the site with each row of corners, or −1."""
        return np.append(self.nodes, -1)[find_keys(_keys(self.corners), _keys(corners))]


class _UnusableError(Exception):
    """The further nodes cannot be used. The text says why."""


def with_further_nodes(raw: RawMesh, listed: list[CellNodes], base: int) -> RawMesh:
    """The mesh with the patches of its high-order cells, and a notice of what became of them."""
    if not listed:
        return raw
    kinds = _pooled(listed, len(raw.points), base)
    # A blank is the last of these points, which is NaN.
    points = np.vstack([raw.points, np.full(raw.points.shape[1], np.nan)]).astype(np.float64)
    points[~(np.abs(points) <= _LARGEST).all(axis=1)] = np.nan
    is_further = np.zeros(len(points), dtype=bool)
    for kind in kinds:
        is_further[kind.table] = True
    is_further[raw.layers[0].values] = False
    raw = replace(raw, n_further_nodes=int(is_further[:-1].sum()))

    took = (
        f"Took {plural(sum(len(kind.table) for kind in kinds), 'high-order cell')} by the corners"
    )
    patches = None
    try:
        patches = _patches(raw, kinds, points) if 1 < raw.dim <= points.shape[1] else None
    except _UnusableError as reason:
        if not all(_are_straight(kind, points, raw.rounding) for kind in kinds):
            return announce(
                raw,
                f"Warning: {took} alone, so curved sides became straight: {reason}. Export cells "
                "of the second order, or give the curves' equations in mesh.curves.",
            )
    if patches is None:
        return announce(raw, f"{took} alone, as the sides are straight.")
    notice = f"{took}. The other nodes give the shape of curved boundaries and interfaces."
    return announce(replace(raw, quadratic_patches=patches), notice)


def _pooled(listed: list[CellNodes], n_points: int, base: int) -> list[CellNodes]:
    """One table for each kind of cell, with the points counted from 0, and −1 for a blank."""
    tables: dict[tuple[Shape, int, bool], list[Ints]] = {}
    for each in listed:
        table = np.where(out_of_range(each.table, n_points, base), base - 1, each.table) - base
        tables.setdefault((each.shape, table.shape[1], each.are_control_points), []).append(table)
    return [CellNodes(key[0], np.concatenate(own), key[2]) for key, own in tables.items()]


def _keys(corners: Ints) -> Ints:
    return set_keys(Ragged.from_table(corners))


def _slack(corners: Floats, rounding: float) -> Floats:
    """How far a node may be from its place on sides with these corners, (n, c, d)."""
    return touching(
        corners[:, 0], length(corners[:, 0] - corners[:, corners.shape[1] // 2]), rounding
    )


def _are_off_lines(ends: Floats, nodes: Floats, rounding: float) -> Bools:
    """Which nodes, (n, m, d), are off the lines through these ends, (n, 2, d). A blank is not."""
    ways, offsets = unit(ends[:, 1:] - ends[:, :1]), nodes - ends[:, :1]
    return length(offsets - dot(offsets, ways)[..., None] * ways) > _slack(ends, rounding)[:, None]


def _are_straight(kind: CellNodes, points: Floats, rounding: float) -> bool:
    """Whether every edge has one of its cell's further nodes on it, whatever their order."""
    nodes = points[kind.table[:, kind.shape.n_corners :]]
    ends = (points[kind.table[:, edge]] for edge in kind.shape.edges)
    return not any(_are_off_lines(own, nodes, rounding).all(axis=1).any() for own in ends)


def _columns(kind: CellNodes, points: Floats) -> dict[tuple[int, ...], int]:
    """The column of the table that holds the node of each site, for the sites that have one.

    The order is the one with the least sum of squared distances between nodes and the middles of
    their sites. Unlike taking the nearest middle, that is right for thin cells too, as it does not
    change when two sides bend alike. Most cells must agree that no two nodes should change places.
    """
    from scipy.optimize import linear_sum_assignment

    shape, count = kind.shape, kind.table.shape[1] - kind.shape.n_corners
    sites = list(dict.fromkeys([*shape.edges, *shape.loops, tuple(range(shape.n_corners))]))
    if kind.are_control_points:
        raise _UnusableError("their nodes are the control points of Bézier cells")
    if count > len(sites):
        raise _UnusableError("their order is above two")
    if count == 1:  # A lone node is the cell's centre.
        return {}
    # The sample favours the cells with the fewest blanks, and is spread over the file.
    order = np.lexsort((np.arange(len(kind.table)) % _SAMPLE, (kind.table < 0).sum(axis=1)))
    cells = points[kind.table[order[:_SAMPLE]]]
    nodes = cells[:, shape.n_corners :]
    middles = np.stack([cells[:, site].mean(axis=1) for site in sites], axis=1)
    sizes = np.stack([length(np.ptp(cells[:, site], axis=1)) for site in sites], axis=1)
    gaps = length(nodes[:, :, None] - middles[:, None])
    costs = np.minimum(np.nan_to_num(gaps / sizes.max(axis=1)[:, None, None]), 1) ** 2
    costs = costs.mean(axis=0) - count * (np.arange(len(sites)) < len(shape.edges))  # Edges first.
    columns, chosen = linear_sum_assignment(costs)

    middles = middles[:, chosen]
    are_crossed = (
        dot(nodes[:, None] - nodes[:, :, None], middles[:, None] - middles[:, :, None]) < 0
    )
    are_far = gaps[:, columns, chosen] > _FURTHEST * sizes[:, chosen]
    if (are_crossed.any(axis=2) | are_far).any(axis=1).mean() >= 0.5:
        raise _UnusableError("it is not clear which side each node belongs to")
    return {sites[site]: shape.n_corners + column for column, site in enumerate(chosen)}


def _sites(kinds: list[CellNodes], points: Floats, rounding: float) -> tuple[_Sites, _Sites]:
    """The edges that have nodes, and the quadrilateral faces that do."""
    found: dict[int, list[Ints]] = {size: [np.zeros((0, size + 1), np.int64)] for size in (2, 4)}
    for kind in kinds:
        for site, column in _columns(kind, points).items():
            if site in kind.shape.edges or (len(site) == 4 < kind.shape.n_corners):
                found[len(site)].append(kind.table[:, [*site, column]])

    def once(table: Ints) -> _Sites:
        table = table[np.isfinite(points[:, 0])[table].all(axis=1)]
        corners, nodes = table[:, :-1], table[:, -1]
        labels, firsts = label_equal(_keys(corners))
        rivals = np.flatnonzero(nodes != nodes[firsts[labels]])
        gaps = length(points[nodes[rivals]] - points[nodes[firsts[labels[rivals]]]])
        if (gaps > _slack(points[corners[rivals]], rounding)).any():
            raise _UnusableError("two cells have different nodes on the side that they share")
        return _Sites(corners[firsts], nodes[firsts])

    return once(np.concatenate(found[2])), once(np.concatenate(found[4]))


def _patches(raw: RawMesh, kinds: list[CellNodes], points: Floats) -> QuadraticPatches | None:
    """The sides whose nodes lie in no line, or in 3D in no plane. It is None if none is curved.

    So a warped quadrilateral with straight edges is a patch, but only beside curved sides.
    """
    edges, faces = _sites(kinds, points, raw.rounding)
    is_bent = _are_off_lines(points[edges.corners], points[edges.nodes, None], raw.rounding)[:, 0]
    domes = length(points[faces.nodes] - points[faces.corners].mean(axis=1))
    if not (is_bent.any() or (domes > _slack(points[faces.corners], raw.rounding)).any()):
        return None
    loops = edges.corners[is_bent]
    loops = loops if raw.dim == 2 else _faces_to_try(raw.layers[0], loops)
    loops = loops[np.isfinite(points[loops, 0]).all(axis=1)]

    ends = np.stack([loops, np.roll(loops, -1, axis=1)], axis=2)
    middles = points[edges.nodes_at(ends.reshape(-1, 2))].reshape(points[loops].shape)
    corners, straight = points[loops], points[ends].mean(axis=2)
    bulges = np.nan_to_num(middles - straight)
    # This is the centre of the surface that the eight nodes of a quadrilateral's edges span.
    centres = corners.mean(axis=1) + bulges.sum(axis=1) / 2
    domes = np.nan_to_num(points[faces.nodes_at(loops)] - centres)

    spokes = np.concatenate([corners, straight + bulges], axis=1)
    spokes = np.concatenate([spokes, (spokes.mean(axis=1) + domes)[:, None]], axis=1)
    spokes -= spokes.mean(axis=1, keepdims=True)
    normals = np.linalg.svd(spokes, full_matrices=False)[2][:, raw.dim - 1, None]
    is_curved = np.ptp(dot(spokes, normals), axis=1) > _slack(corners, raw.rounding)
    patches = QuadraticPatches(corners, np.concatenate([bulges, domes[:, None]], axis=1))
    return patches.take(is_curved) if is_curved.any() else None


def _faces_to_try(loops: Ragged, bent_edges: Ints) -> Ints:
    """The quadrilaterals, and the triangles at these edges with their last corner twice, (n, 4)."""
    loops = keep_values(loops, loops.values != following(loops))  # A solid may be collapsed.
    is_touched = rows_with(loops, np.isin(loops.values, bent_edges))
    loops = loops.take(np.flatnonzero((loops.sizes == 4) | ((loops.sizes == 3) & is_touched)))
    rows = label_equal(set_keys(loops))[1]
    return loops.values[
        loops.offsets[rows, None] + np.minimum(range(4), loops.sizes[rows, None] - 1)
    ]
