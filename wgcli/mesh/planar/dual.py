"""The Voronoi cells of a triangulation's points, within its domain."""

import numpy as np

from wgcli.mesh.planar.triangulation import TIE, Triangulation
from wgcli.mesh.primitives.cycles import trace_loops
from wgcli.mesh.primitives.rows import connect
from wgcli.numerics.arrays import Floats, Ints, Ragged

_REENTRANT = 1.2 * np.pi  # a cell round a wider corner would be far from convex


def singular_corners(mesh: Triangulation) -> Ints:
    """The re-entrant corners, and a straight one at the origin, as is half of a slit's tip."""
    least = np.where(mesh.contour.corners.any(axis=1), _REENTRANT, np.pi - TIE)
    return np.flatnonzero(mesh.contour.angles > least)


def voronoi_cells(mesh: Triangulation) -> tuple[Floats, Ragged, Ints]:
    """The vertices, the cells' loops, and each vertex's side, as a `Triangulation` has them.

    Vertices are the contour's corners, the circumcentres, and the middles of the boundary's
    edges. Cell i is that of point i. The cell at a singular corner is cut in two, and the
    further halves come last.
    """
    count, n_corners, twins = len(mesh.points), len(mesh.contour.corners), mesh.twins
    edges, outer = np.arange(len(twins)), np.flatnonzero(twins < 0)
    (starts, ends), cotangents = mesh.ends(edges), mesh.cotangents(edges)
    a, b = mesh.points[starts[::3]], mesh.points[ends[::3]]
    centres = (a + b + cotangents[::3, None] * (b - a)[:, ::-1] * [-1, 1]) / 2
    points = np.concatenate([mesh.contour.corners, centres, mesh.middles(outer)])
    sides = np.concatenate([np.arange(n_corners), np.full(len(a), -1), mesh.sides[starts[outer]]])

    # Each edge is crossed from right to left by a face of the cell at its start.
    ties = np.flatnonzero((twins >= 0) & (cotangents + cotangents[twins] < 2 * TIE))
    left = n_corners + connect(len(a), ties // 3, twins[ties] // 3).repeat(3)
    right = left[twins]
    right[outer] = n_corners + len(a) + np.arange(len(outer))
    cut = singular_corners(mesh)
    fans, places, lasts = mesh.half_fans(cut)
    owners, halves = starts.copy(), count + np.arange(len(cut))
    owners[fans] = count + places

    # Along the boundary, a face runs from middle to middle, or to a corner between them.
    entering = np.empty(count, np.int64)
    entering[ends[outer]] = right[outer]
    entering[:n_corners] = np.arange(n_corners)
    closing = outer[ends[outer] < n_corners]
    faces = np.hstack(
        [
            [owners, right, left],
            [ends[outer], left[outer], right[outer]],
            [owners[outer], entering[starts[outer]], right[outer]],
            [ends[closing], right[closing], ends[closing]],
            [halves, left[lasts], cut],
            [cut, cut, left[lasts]],
        ]
    )
    faces = faces[:, faces[1] != faces[2]]
    return points, trace_loops(*faces[:, np.argsort(faces[0], kind="stable")])[0], sides
