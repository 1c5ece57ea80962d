"""Normals, volumes, planes and diameters of batches of simplices and polytopes."""

from math import factorial

import numpy as np

from wgcli.mesh.primitives.rows import blocks, entries
from wgcli.numerics.arrays import Floats, Ints, Ragged
from wgcli.numerics.dense import determinants
from wgcli.support.threads import map_chunks


def dot(left: Floats, right: Floats) -> Floats:
    """Scalar products along the last axis."""
    return np.einsum("...i,...i->...", left, right)


def length(vectors: Floats) -> Floats:
    return np.sqrt(dot(vectors, vectors))


def unit(vectors: Floats) -> Floats:
    """The vectors scaled to length one; zero stays zero."""
    lengths = length(vectors)
    return vectors / np.where(lengths > 0, lengths, 1.0)[..., None]


def cross(edges: Floats) -> Floats:
    """The vector c with c·v = det(v, e_1, ..., e_{d-1}) for all v: (..., d - 1, d) to (..., d)."""
    dim = edges.shape[-1]
    if dim == 1:
        return np.ones((*edges.shape[:-2], 1))
    if dim == 2:
        return np.stack([edges[..., 0, 1], -edges[..., 0, 0]], axis=-1)
    if dim == 3:
        a, b = edges[..., 0, :], edges[..., 1, :]
        pairs = ((1, 2), (2, 0), (0, 1))
        return np.stack([a[..., i] * b[..., j] - a[..., j] * b[..., i] for i, j in pairs], axis=-1)
    minors = [(-1) ** i * determinants(np.delete(edges, i, axis=-1)) for i in range(dim)]
    return np.stack(minors, axis=-1)


def cross_2d(a: Floats, b: Floats) -> Floats:
    """det(a, b) of vectors in the plane, which broadcast against each other."""
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def area_vectors(corners: Floats) -> Floats:
    """Measure times unit normal of (d - 1)-simplices: (..., d, d) to (..., d)."""
    return cross(corners[..., 1:, :] - corners[..., :1, :]) / factorial(corners.shape[-1] - 1)


def signed_volumes(corners: Floats) -> Floats:
    """The signed volumes of d-simplices, (..., d + 1, d)."""
    return determinants(corners[..., 1:, :] - corners[..., :1, :]) / factorial(corners.shape[-1])


def plane_axes(normals: Floats) -> Floats:
    """Orthonormal axes t of each plane, with det(normal, t) = 1: (n, d) to (n, d - 1, d).

    They are rows of the Householder reflection that takes the normal to the first axis.
    """
    sign = np.where(normals[:, 0] < 0, -1.0, 1.0)
    mirror = normals.copy()
    mirror[:, 0] += sign
    scaled = mirror[:, 1:] / np.abs(mirror[:, :1])
    axes = np.eye(normals.shape[1])[1:] - scaled[:, :, None] * mirror[:, None, :]
    axes[:, :1] *= sign[:, None, None]
    return axes


def diameters(points: Floats, vertices: Ragged) -> Floats:
    """The greatest distance between two vertices of each row."""
    coordinates, squares = np.ascontiguousarray(points.T), np.zeros(len(vertices))

    def measure(block: Ints) -> None:
        corners = coordinates.take(entries(vertices, block), axis=1)
        most = np.zeros(len(block))
        for shift in range(1, corners.shape[1]):
            gaps = corners[:, shift:] - corners[:, :-shift]
            np.maximum(most, np.einsum("imn,imn->mn", gaps, gaps).max(axis=0), out=most)
        squares[block] = most

    map_chunks(measure, blocks(vertices))
    return np.sqrt(squares)


def loop_geometry(points: Floats, loops: Ragged) -> tuple[Floats, Floats]:
    """Each 3D polygon's area vector, and its vertex average less its first vertex."""
    coordinates = np.ascontiguousarray(points.T)
    vectors, offsets = np.empty((len(loops), 3)), np.empty((len(loops), 3))

    def measure(block: Ints) -> None:
        corners = coordinates.take(entries(loops, block), axis=1)
        spokes = corners[:, 1:] - corners[:, :1]
        a, b = spokes[:, :-1], spokes[:, 1:]
        for axis, (i, j) in enumerate(((1, 2), (2, 0), (0, 1))):
            vectors[block, axis] = (a[i] * b[j] - a[j] * b[i]).sum(axis=0) / 2
            offsets[block, axis] = spokes[axis].sum(axis=0) / corners.shape[1]

    map_chunks(measure, blocks(loops))
    return vectors, offsets


def are_convex(polygons: Floats) -> np.ndarray:
    """Which of these counter-clockwise loops, (n, m, 2), turn left at every vertex."""
    sides = np.roll(polygons, -1, axis=1) - polygons
    after = np.roll(sides, -1, axis=1)
    return np.all(sides[..., 0] * after[..., 1] > sides[..., 1] * after[..., 0], axis=1)
