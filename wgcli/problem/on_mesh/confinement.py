"""Points that rounding has put just outside their cells, moved back for a callable's sake.

A table may end exactly where the domain or its region does.
"""

from __future__ import annotations

import numpy as np

from wgcli.mesh.mesh import Mesh, once_per_mesh
from wgcli.numerics.arrays import Bools, Floats, Ints
from wgcli.problem.on_mesh.survey import Survey, mask_of, row_ranges

_ROUNDING = 8 * np.finfo(float).eps  # A point that is computed from corners is off by this share.
_INWARD = 4 * _ROUNDING  # A point moves by about this from a slanted face, which it is never on.


def confined(survey: Survey, x: Floats, cells: Ints) -> Floats:
    """The points (d, n, m), within their cells. A face along the axes gives its coordinate."""
    boxes, is_slanted = _boxes(survey.mesh)
    low, high = boxes[:, :, cells, None]
    slack = _ROUNDING * np.maximum(-low, high)
    # Within the cell only the face's own rounding counts, which keeps the points beside the origin.
    x = np.where((low - slack <= x) & (x <= low + _ROUNDING / 2 * np.abs(low)), low, x)
    x = np.where((high - _ROUNDING / 2 * np.abs(high) <= x) & (x <= high + slack), high, x)
    first, last = np.transpose(survey.box)[:, :, None, None]
    if len(rows := np.flatnonzero(is_slanted[cells])):
        own = x[:, rows]
        shares = _INWARD * np.abs(own).max(axis=0) / survey.thickness(cells[rows])[:, None]
        moved = own + shares * (survey.inner_points[:, cells[rows], None] - own)
        is_on_box = ((own == first) | (own == last)).all(axis=2, keepdims=True)
        x[:, rows] = np.where(is_on_box, own, moved)
    return x.clip(first, last, out=x)


@once_per_mesh
def _boxes(mesh: Mesh) -> tuple[Floats, Bools]:
    """The box of each cell, (2, d, n), and which cells touch a slanted face of the boundary."""
    rows, faces = mesh.cell_vertices, mesh.boundary_faces
    boxes = np.array(row_ranges(mesh.points[rows.values], rows)).transpose(0, 2, 1)
    corners = mesh.face_vertices.take(faces)
    low, high = row_ranges(mesh.points[corners.values], corners)
    is_slanted = (high - low).min(axis=1) > 0
    vertices = mask_of(len(mesh.points), corners.values[is_slanted[corners.owners]])
    return boxes, row_ranges(vertices[rows.values], rows)[1]
