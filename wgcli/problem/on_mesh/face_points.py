"""Where to sample data on flat faces, which may stand for a curved surface."""

from __future__ import annotations

import numpy as np

from wgcli.mesh.mesh import Mesh
from wgcli.mesh.refine.chords import chords_of
from wgcli.numerics.arrays import Floats, Ints

_FLAT = 1e-9  # A smaller angle between two faces is the round-off of their normals.
_CORNER = 0.9  # It is the sine of 64°: a hexagon may stand for a circle, but a square may not.


def oblique(dim: int) -> Floats:
    """A direction, (d, 1), that is parallel to no axis."""
    return np.sqrt(np.arange(1, dim + 1))[:, None]


def flat_points(mesh: Mesh, faces: Ints) -> Floats:
    """A point of each face, (d, n), off its middle."""
    corners = mesh.tile_points[mesh.tiles[mesh.tile_offsets[faces]]]
    weights = oblique(mesh.dim)[:, 0]
    return np.einsum("fcd,c->df", corners, weights / weights.sum())


def points_on(mesh: Mesh, faces: Ints, x: Floats | None = None) -> tuple[Floats, Ints, Floats]:
    """A point of each boundary face, (d, n, 1), its cell, and the normal there, (d, n, 1).

    The points are near x, (d, n), if that is given.
    """
    x = np.array((flat_points(mesh, faces) if x is None else x).T)
    cells, normals = mesh.face_cells[faces, 0], mesh.face_normals[faces]
    for curve, chords in zip(mesh.curves, chords_of(mesh), strict=True):
        own = np.isin(faces, chords)  # Their data are meant for the curve itself.
        x[own] = curve.project(x[own])
        across = curve.offsets(x[own])[1]
        normals[own] = across * np.sign((across * normals[own]).sum(axis=1, keepdims=True))
    return x.T[:, :, None], cells, normals.T[:, :, None]


def bends(mesh: Mesh, faces: Ints) -> Floats:
    """How far each face's normal may be from that of a smooth surface through all their vertices.

    It is the sine of the largest angle to a neighbouring face, but for the angles of corners.
    """
    from scipy.sparse import csr_array

    rows, normals = mesh.face_vertices.take(faces), mesh.face_normals[faces]
    shape = len(faces), len(mesh.points)
    incidence = csr_array((np.ones(len(rows.values)), rows.values, rows.offsets), shape)
    one, other = (incidence @ incidence.T).nonzero()
    cosines = (normals[one] * normals[other]).sum(axis=1, keepdims=True)
    sines = np.linalg.norm(normals[other] - cosines * normals[one], axis=1)
    found = np.zeros(len(faces))
    np.maximum.at(found, one, np.where((sines > _FLAT) & (sines < _CORNER), sines, 0.0))
    return found
