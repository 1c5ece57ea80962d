"""Meshes from a caller's arrays, and refinement of the cells that a caller marks."""

import inspect
import json
import math
import pickle

import numpy as np
import pytest
from scipy.spatial import ConvexHull, Delaunay

import wgcli

SQUARE = [[0, 0], [1, 0], [1, 1], [0, 1]]
PYRAMID = [[0, 1, 2, 3], [0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 0, 4]]


@pytest.mark.parametrize(
    ("points", "cells", "measures"),
    [
        ([0, 0.25, 1], [[1, 2], [0, 1]], [0.75, 0.25]),
        ([*SQUARE, [0.5, 0.25]], [(0, 4, 1, 2, 3), np.array([0, 1, 4])], [0.875, 0.125]),
        ([*([*p, 0] for p in SQUARE), [0, 0, 2]], [PYRAMID], [2 / 3]),
    ],
)
def test_cells_keep_their_order_and_are_those_of_mesh_json(points, cells, measures, tmp_path):
    text = json.dumps({"points": points, "cells": cells}, default=np.ndarray.tolist)
    (path := tmp_path / "m.json").write_text(text)
    for mesh in (wgcli.make_mesh(points, cells), wgcli.Mesh(points, cells=cells)):
        assert mesh.cell_measures == pytest.approx(measures)
        assert np.array_equal(mesh.face_cells, wgcli.read_mesh(path).face_cells)
        assert pickle.loads(pickle.dumps(mesh)).n_cells == len(cells)
    assert "cell_faces" in inspect.signature(wgcli.Mesh).parameters


@pytest.mark.parametrize("dim", [2, 3, 4])
def test_simplices_may_be_rows_of_corners(dim):
    points = np.random.default_rng(dim).random((dim + 4, dim))
    cells = Delaunay(points).simplices
    mesh = wgcli.make_mesh(points, cells)
    volumes = np.abs(np.linalg.det(np.diff(points[cells], axis=1))) / math.factorial(dim)
    assert mesh.cell_measures == pytest.approx(volumes)
    assert mesh.face_measures[mesh.boundary_faces].sum() == pytest.approx(ConvexHull(points).area)


def test_repairs_are_announced_and_leave_the_callers_arrays_alone():
    points, cells = np.array([*SQUARE, [5, 5]], dtype=float), np.array([[0, 1, 2], [0, 3, 2]])
    mask, before = np.array([False, True]), (points.copy(), cells.copy())
    mesh = wgcli.make_mesh(points, cells, regions={"top": mask}, groups={"left": [[0, 3]]})
    assert "1 unused point" in str(mesh.repairs) and "Reoriented 1 cell" in str(mesh.repairs)
    assert np.array_equal(points, before[0]) and np.array_equal(cells, before[1])
    whole = wgcli.make_mesh(points[:4], cells[:, ::-1])
    points[:], cells[:], mask[:] = 7, 0, False
    assert mesh.points.tolist() == whole.points.tolist() == SQUARE
    assert mesh.regions["top"].tolist() == [1]
    assert sorted(mesh.face_vertices[mesh.groups["left"][0]]) == [0, 3]


@pytest.mark.parametrize(
    ("points", "cells", "message"),
    [
        (SQUARE, [[1, 2, 3, 4]], "cells lists the points 1 to 4.* Subtract 1"),
        (SQUARE, [[0, 1, -1]], "cell 0 .* out of range"),
        (SQUARE, np.array([[0.0, 1, 2]]), "in cells. Give integers"),
        (SQUARE, [{0, 1, 2, 3}], "set in cells.* Give a list"),
        (SQUARE, [], "'cells' must be a list that is not empty"),
        (SQUARE, [[0, 2, 1, 3]], "self-intersecting"),
        (np.transpose(SQUARE), [[0, 1, 2, 3]], r"try points\.T"),
        ([[0, 0], [1, 0], [0, np.nan]], [[0, 1, 2]], "point 2 .* not finite"),
        ([[0, 0], [1, 0], [0, 1j]], [[0, 1, 2]], "point 2 .* finite numbers"),
        (list(np.ndindex(2, 2, 2)), [range(8)], "list of its facets"),
    ],
)
def test_bad_arrays_are_refused(points, cells, message):
    with pytest.raises(wgcli.WgcliError, match=message):
        wgcli.make_mesh(points, cells)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_only_the_marked_cell_is_split(dim):
    mesh = wgcli.generate_mesh("box", 3, dim)
    corners, mask = mesh.points[mesh.cell_vertices[2]], np.arange(mesh.n_cells) == 2
    for marked in ([2], mask):
        finer = wgcli.refine(mesh, marked=marked)
        assert finer.n_cells == 3**dim - 1 + 2**dim
        small = np.flatnonzero(np.isclose(finer.cell_measures, 6.0**-dim))
        centres = [finer.points[finer.cell_vertices[cell]].mean(axis=0) for cell in small]
        assert np.abs(centres - corners.mean(axis=0)) == pytest.approx(1 / 12)
    assert wgcli.refine(mesh, []).n_cells == mesh.n_cells


@pytest.mark.parametrize(
    ("marked", "message"),
    [
        ([4], "lists 4"),
        ([-1], "lists -1"),
        ([True, False], "is a mask of length 2"),
        ([0.5], r"is \[0.5\]"),
        ([0, 0, 0, 1], r"has a 0 or a 1 .* astype\(bool\)"),
    ],
)
def test_bad_marks_are_refused(marked, message):
    with pytest.raises(wgcli.WgcliError, match=f"the argument marked {message}"):
        wgcli.refine(wgcli.generate_mesh("box", 2), marked)


@pytest.mark.parametrize("region", [[0, 0, 0, 1], np.ones(4, np.uint8), np.array([1, 2, 2, 1])])
def test_a_mask_of_integers_is_not_taken_for_a_list_of_cells(region):
    points, cells = np.arange(5)[:, None], [[0, 1], [1, 2], [2, 3], [3, 4]]
    with pytest.raises(wgcli.WgcliError, match=r"region 'steel' .* astype\(bool\)"):
        wgcli.make_mesh(points, cells, regions={"steel": region})
    assert len(wgcli.make_mesh(points, cells, regions={"all": [3, 2, 1, 0]}).regions["all"]) == 4
