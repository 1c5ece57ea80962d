"""How the slivers of neighbouring tiles fit together, and so which way leads to the curve.

A *ridge* is a facet of a tile. If it is off the curve, as an edge in 3D is, the ways from its
points make a *wall* of the tile's sliver. A wall lies between two slivers, or it continues a *lid*:
a flat face of the boundary or of an interface, such as the end of a pipe.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander

from wgcli.mesh.curve import NEWTON_STEPS, Borders, Charts
from wgcli.mesh.geometry import coordinate_error
from wgcli.mesh.mesh import Mesh
from wgcli.mesh.primitives.keys import pair_keys
from wgcli.mesh.primitives.vectors import dot, length, unit
from wgcli.numerics.arrays import Floats, Ints, Table, equal_groups, matches

ROUNDINGS = 8  # A point within so many roundings of a curve lies on it.
_BENT = 1e-4  # A ridge that sags by less of its tile's size is off its curve only by rounding.
_TANGENT = 0.2  # Two surfaces meet at a tangent if the sine of their angle is below this.
_BULGE_TERMS = 14  # So many follow an arc of 60° to round-off.


@dataclass(frozen=True, eq=False)
class Walls(Table):
    """The ridges that are off their curves, each once for every tile that has it."""

    rows: Ints  # This is the place of the tile among those of the chords.
    corners: Ints  # The ridge lies opposite this corner of the tile.
    keys: Ints  # The walls of one ridge share this number. It ascends.


@dataclass(frozen=True, eq=False)
class Lids(Table):
    """The faces that walls continue, each once for every such ridge that it has."""

    faces: Ints
    keys: Ints  # They are those of the `Walls`, and ascend.


def charts_of(
    mesh: Mesh, tiles: Ints, curves: Ints, flat: Ints, borders: Borders | None
) -> tuple[Charts, Walls, Lids]:
    """The charts of some tiles of chords, whose corners they list in ascending order.

    `curves` has each tile's place in `mesh.curves`. Any of the `flat` faces may be a lid. On the
    cells of the `borders`, the ways to the curve run parallel to their planes where they can.
    """
    corners = np.sort(mesh.tiles[tiles], axis=1)
    points, (ridges, keys) = mesh.tile_points[corners], _ridges(mesh, corners)
    # A ridge is sampled off its middle, where a wave might cross it.
    weights = np.arange(1, mesh.dim) / np.arange(1, mesh.dim).sum()
    sags = np.abs(offsets(mesh, curves, weights @ mesh.tile_points[ridges])[0])
    walls = _walls(keys, keys[sags > ROUNDINGS * coordinate_error(mesh.points, 0.0)])
    bent = _walls(keys, keys[sags > _BENT * np.ptp(points, axis=1).max(axis=1, keepdims=True)])

    of_flat = mesh.tiles_of(flat)
    found = _walls(_ridges(mesh, np.sort(mesh.tiles[of_flat.values], axis=1))[1], walls.keys)
    lids = Lids(flat[of_flat.owners[found.rows]], found.keys)

    wall, lid = matches(bent.keys, lids.keys)
    held, across = ridges[bent.rows[wall], bent.corners[wall]], mesh.face_normals[lids.faces[lid]]
    normals = offsets(mesh, curves, points)[1]
    normals *= np.sign(dot(normals, normals[:, :1]))[:, :, None]
    directions = _along_planes(normals, corners, held, across)
    if borders:
        rows, border = on_borders(mesh, tiles, borders)
        all_held = np.concatenate([held, *ridges[rows].swapaxes(0, 1)])
        all_across = np.concatenate([across, *[borders.normals[border]] * mesh.dim])
        directions = _along_planes(directions, corners, all_held, all_across)
        # A lid and a border that are nearly parallel have counted as one plane. The lid must win.
        directions = _along_planes(directions, corners, held, across)
    return Charts(points, directions, _bulges(mesh, curves, points, bent)), walls, lids


def on_borders(mesh: Mesh, tiles: Ints, borders: Borders) -> tuple[Ints, Ints]:
    """All pairs of a place among these tiles and a border in that tile's first cell."""
    faces, order = mesh.tile_offsets.searchsorted(tiles, "right") - 1, np.argsort(borders.cells)
    rows, places = matches(mesh.face_cells[faces, 0], borders.cells[order])
    return rows, order[places]


def offsets(mesh: Mesh, curves: Ints, points: Floats) -> tuple[Floats, Floats]:
    """`Curve.offsets` for points (n, ..., d) of which each row has a curve of its own."""
    distances, normals = np.empty(points.shape[:-1]), np.empty(points.shape)
    for own in equal_groups(curves):
        found = mesh.curves[curves[own[0]]].offsets(points[own].reshape(-1, mesh.dim))
        distances[own] = found[0].reshape(len(own), *points.shape[1:-1])
        normals[own] = found[1].reshape(len(own), *points.shape[1:])
    return distances, normals


def _ridges(mesh: Mesh, corners: Ints) -> tuple[Ints, Ints]:
    """The vertices of the ridge opposite each corner of some tiles, (n, d, d − 1), and its key."""
    vertices = np.stack([np.delete(corners, i, axis=1) for i in range(mesh.dim)], axis=1)
    return vertices, pair_keys(vertices[..., 0].astype(np.int64), vertices[..., -1])


def _walls(keys: Ints, wanted: Ints) -> Walls:
    """All the ridges, given by their keys (n, d), that are among the wanted ones."""
    rows, corners = np.nonzero(np.isin(keys, wanted))
    return Walls(rows, corners, keys[rows, corners]).take(
        np.argsort(keys[rows, corners], kind="stable")
    )


def _along_planes(normals: Floats, corners: Ints, held: Ints, across: Floats) -> Floats:
    """The normals at the tiles' corners, each turned into all the planes that hold its vertex.

    Each row of vertices in `held` lies in a plane with the normal `across`.
    """
    vertices, places = np.unique(held, return_inverse=True)
    planes = np.zeros((len(vertices), *normals.shape[1:]))
    np.add.at(planes, places.reshape(held.shape), across[:, None, None] * across[:, None, :, None])
    blocked = np.linalg.pinv(planes, _TANGENT**2, hermitian=True) @ planes
    directions, is_held = normals.copy(), np.isin(corners, vertices)
    own = normals[is_held]
    free = own - dot(blocked[vertices.searchsorted(corners[is_held])], own[:, None])
    directions[is_held] = np.where(length(free)[:, None] > _TANGENT, unit(free), own)
    return directions


def _bulges(mesh: Mesh, curves: Ints, points: Floats, walls: Walls) -> Floats:
    """The bulges of `Charts`. The line in which two curves meet is found by Newton's method."""
    one, other = matches(walls.keys, walls.keys)
    differ = curves[walls.rows[one]] != curves[walls.rows[other]]
    if mesh.dim < 3 or not differ.any():
        return np.zeros((len(points), mesh.dim, 0, mesh.dim))
    pairs = curves[walls.rows[one[differ]]], curves[walls.rows[other[differ]]]
    walls, nodes = walls.take(one[differ]), chebpts1(_BULGE_TERMS)[:, None]
    a, b = (points[walls.rows, (walls.corners + step) % mesh.dim, None] for step in (1, 2))
    x = straight = (a + b) / 2 + nodes * (b - a) / 2
    for _ in range(NEWTON_STEPS):
        distances, normals = zip(*(offsets(mesh, own, x) for own in pairs), strict=True)
        steps = np.linalg.pinv(np.nan_to_num(np.stack(normals, axis=2)), _TANGENT / 2)
        x = x - dot(steps, np.stack(distances, axis=2)[:, :, None])
    bulges = np.zeros((len(points), mesh.dim, _BULGE_TERMS, mesh.dim))
    to_series = np.linalg.inv(chebvander(nodes[:, 0], _BULGE_TERMS - 1))
    bulges[walls.rows, walls.corners] = to_series @ ((x - straight) * 4 / (1 - nodes**2))
    return bulges
