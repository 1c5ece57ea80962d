"""Moving the vertices of a mesh of the unit box, so that its cells stay valid."""

from collections.abc import Callable
from dataclasses import replace
from itertools import product

import numpy as np

from wgcli.mesh.families.domain import Breaks
from wgcli.mesh.families.recipe import Recipe
from wgcli.mesh.mesh import RawMesh
from wgcli.mesh.primitives.pieces import list_pieces, replace_rows
from wgcli.mesh.primitives.vectors import signed_volumes
from wgcli.mesh.tiling.diagonals import triangulate, warps
from wgcli.numerics.arrays import Floats, Ints, Ragged

Placement = Callable[[Floats], Floats]

# No simplex of a cell's tiling may shrink below this fraction of its measure.
_LEAST_FRACTION = 0.1
_EVEN_FROM = 0.75  # The outer quarter of the rings is evenly spaced, which keeps h down.
_ON_NODE = 1e-9  # This fraction of a cell is far above round-off, and below any meant distance.
_ON_WALL = 1e-12  # This is such a fraction of the domain, or of an interval between breaks.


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


def move_polyhedra(raw: RawMesh, moves: Floats, place: Placement, cones: bool) -> RawMesh:
    """Move the vertices, and split the faces that this warps.

    Cells must be convex or, with `cones`, star-shaped about the first vertex that they list.
    """
    loops, cells = raw.layers
    triangles, parents = triangulate(raw.points, loops)
    rows = list_pieces(cells, parents)
    bases, owners = triangles[rows.values], rows.owners
    if cones:
        points, tips = raw.points, loops.values[loops.offsets[cells.values[cells.offsets[:-1]]]]
    else:
        starts, counts = rows.offsets[:-1], rows.sizes[:, None]
        points, moves = (
            np.concatenate([x, np.add.reduceat(x[bases].mean(axis=1), starts) / counts])
            for x in (raw.points, moves)
        )
        tips = len(raw.points) + np.arange(len(cells))
    simplices = np.column_stack([tips[owners], bases])[(bases != tips[owners, None]).all(axis=1)]
    return with_planar_faces(raw, move_safely(points, moves, simplices, place)[: len(raw.points)])


def with_planar_faces(raw: RawMesh, moved: Floats) -> RawMesh:
    """The 3D mesh on new points, each face that is no longer planar split into triangles."""
    loops, cells = raw.layers
    warped = np.flatnonzero(warps(moved, loops))
    triangles, parents = triangulate(raw.points, loops.take(warped))
    loops, origins = replace_rows(loops, warped, Ragged.from_table(triangles), parents)
    return replace(raw, points=moved, layers=(loops, list_pieces(cells, origins)))
