"""Tests of a mesh's validity and shape that share no code with the generators."""

import math

import numpy as np
import pytest

from tests.mesh.samples import boundary_measure
from wgcli.mesh.repair import build_mesh, to_raw


def fullness(mesh):
    """|T| / h_T^d for each cell."""
    return mesh.cell_measures / mesh.cell_diameters**mesh.dim


def _tiles_of(mesh, cell):
    ends = mesh.tile_offsets
    return np.concatenate([mesh.tiles[ends[f] : ends[f + 1]] for f in mesh.cell_faces[cell]])


def crosses_itself(mesh, cell):
    """Whether an edge of the cell's boundary passes through the inside of one of its tiles."""
    tiles = _tiles_of(mesh, cell)
    edges = np.column_stack([tiles.ravel(), np.roll(tiles, 1, axis=1).ravel()])
    x = (mesh.points - mesh.points[tiles[0, 0]]) / mesh.cell_diameters[cell]
    e, t = np.nonzero((edges[:, None, :, None] != tiles[None, :, None, :]).all(axis=(2, 3)))
    start, end, corners = x[edges[e, 0]], x[edges[e, 1]], x[tiles[t]]
    spans = np.concatenate([(start - end)[:, None], corners[:, 1:] - corners[:, :1]], axis=1)
    across = np.abs(np.linalg.det(spans)) > 1e-6 * np.linalg.norm(spans, axis=2).prod(axis=1)
    at = np.linalg.solve(spans[across].mT, (start - corners[:, 0])[across, :, None])[:, :, 0]
    return ((at > 1e-7).all(axis=1) & (at[:, 0] < 1 - 1e-7) & (at[:, 1:].sum(1) < 1 - 1e-7)).any()


def assert_tiles_domain(mesh, measure, boundary, sample=150):
    """Simple cells with planar faces fill the domain once, and the full checks change nothing."""
    assert mesh.cell_measures.min() > 0
    # Sums of a few thousand terms; a lost or doubled cell or face is far larger.
    assert math.fsum(mesh.cell_measures) == pytest.approx(measure, rel=1e-10)
    assert boundary_measure(mesh) == pytest.approx(boundary, rel=1e-10)
    signs = np.bincount(mesh.cell_faces.values, mesh.cell_signs)
    np.testing.assert_array_equal(signs, mesh.face_cells[:, 1] < 0)
    if mesh.dim in (2, 3):
        smallest = np.argsort(mesh.cell_measures)[:sample]
        assert not [cell for cell in smallest if crosses_itself(mesh, cell)]

    checked = build_mesh(to_raw(mesh))
    assert checked.repairs == ()
    assert (checked.n_cells, checked.n_faces) == (mesh.n_cells, mesh.n_faces)
    assert len(checked.boundary_faces) == len(mesh.boundary_faces)
