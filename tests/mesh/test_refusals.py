"""What cannot be repaired is refused, with the file, the cell and a remedy."""

import re
from dataclasses import replace

import numpy as np
import pytest

from tests.mesh.samples import (
    REFERENCE_MESHES,
    assert_sound,
    boundary_measure,
    boxes,
    extrude,
    join,
    kuhn,
    nested,
    random_polygon,
    reference,
    renumber,
    rotation,
    squares,
)
from wgcli.errors import MeshError
from wgcli.mesh.repair import build_mesh
from wgcli.numerics.arrays import Ragged

SQUARE, CUBE = squares([0, 1], [0, 1]), boxes([0, 1], [0, 1], [0, 1])
CORNERS = [[0, 0], [1, 0], [1, 1], [0, 1]]
STAR = [[np.cos(0.8 * np.pi * i), np.sin(0.8 * np.pi * i)] for i in range(5)]
TETRAHEDRON = [[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]]


def moved(shape, index, point):
    return [point if i == index else old for i, old in enumerate(shape[0])], shape[1]


def dented_cube(tip):
    points, (cell,) = CUBE
    top = cell[1]
    return [*points, tip], [[cell[0], *cell[2:], *([top[i - 1], top[i], 8] for i in range(4))]]


FAULTS = {
    "bow tie": ((CORNERS, [[0, 1, 3, 2]]), "self-intersecting"),
    "lopsided bow tie": (([[0, 0], [3, 0], [0, 1], [1, 1]], [[0, 1, 2, 3]]), "self-intersecting"),
    "pentagram": ((STAR, [list(range(5))]), "self-intersecting"),
    "crossing at a vertex": (
        ([[0, 0], [4, 0], [4, 1], [2, 0], [0, -2]], [list(range(5))]),
        "self-intersecting",
    ),
    "vertex twice": (([*CORNERS, [2, 1], [2, 2]], [[0, 1, 2, 4, 5, 2, 3]]), "passes twice"),
    "flat triangle": (([[0, 0], [0.1, 0.1], [0.3, 0.3]], [[0, 1, 2]]), "flat"),
    "two vertices": ((CORNERS, [[0, 1]]), "flat"),
    "one vertex thrice": ((CORNERS, [[0, 1, 2], [0, 0, 0]]), "cell 1 .* flat"),
    "flat tetrahedron": (([[*p, 0] for p in CORNERS], [TETRAHEDRON]), "flat"),
    "null segment": (([[0], [1], [1]], [[0, 1], [1, 2]]), "cell 1 .* flat"),
    "open cube": ((CUBE[0], [CUBE[1][0][1:]]), "not closed"),
    "face of two vertices": ((CUBE[0], [[*CUBE[1][0][1:], [0, 1]]]), "not closed"),
    "face listed twice": ((CUBE[0], [[*CUBE[1][0], CUBE[1][0][0]]]), "not closed"),
    "twisted hexahedron": (
        (CUBE[0], renumber(CUBE[1], lambda i: {6: 7, 7: 6}.get(i, i))),
        "self-intersecting",
    ),
    "dent through the floor": (dented_cube([0.4, 0.45, -0.2]), "self-intersecting"),
    "prism over a pentagram": (extrude(STAR, [list(range(5))]), "self-intersecting"),
    "face in three cells": (
        ([*CORNERS, [0.5, -1]], [[0, 1, 2], [0, 1, 3], [0, 1, 4]]),
        r"in 3 cells \(0, 1, 2\)",
    ),
    "folded triangles": ((CORNERS, [[0, 1, 2], [0, 1, 3]]), "overlaps cell"),
    "folded tetrahedra": (
        (
            [*CUBE[0][:3], [0, 0, 1], [1, 1, 2]],
            [TETRAHEDRON, renumber(TETRAHEDRON, [0, 1, 2, 4].__getitem__)],
        ),
        "overlaps cell",
    ),
    "square in a square": (join(SQUARE, squares([0.2, 0.4], [0.2, 0.4])), "cell 1 .* overlaps"),
    "square in a corner": (join(SQUARE, squares([0, 0.4], [0, 0.4])), "overlaps"),
    "shifted squares": (join(SQUARE, squares([0.99, 2], [0, 1])), "overlaps"),
    "crossed strips": (join(squares([0, 99], [1, 1.1]), squares([9, 9.1], [0, 99])), "overlaps"),
    "cube in a cube": (join(CUBE, boxes(*[[0.2, 0.4]] * 3)), "cell 1 .* overlaps"),
    "corner in a cube": (join(CUBE, boxes(*[[0.999, 2]] * 3)), "overlaps"),
    "shifted cubes": (join(CUBE, boxes([0.99, 2], [0, 1], [0, 1])), "overlaps"),
    "coarse over fine": (join(CUBE, boxes(*[[0, 0.5, 1]] * 3)), "overlaps"),
    "segments that overlap": (
        ([[0], [2], [1], [3]], [[0, 1], [2, 3]]),
        "cell 1 .* overlaps cell 0",
    ),
    "hanging nodes in 4D": (
        extrude(*extrude(*join(SQUARE, squares([1, 2], [0, 0.5, 1])))),
        "false boundary",
    ),
    "warped in 4D": (moved(extrude(*CUBE), 15, [1, 1, 1, 1.2]), "warped"),
    "open in 4D": ((extrude(*CUBE)[0], [extrude(*CUBE)[1][0][1:]]), "not closed"),
}


@pytest.mark.parametrize("name", FAULTS)
@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1e-9, 0), (1, 5e6)])
def test_faults_are_refused_at_any_scale_and_place(name, scale, shift):
    (points, cells), pattern = FAULTS[name]
    turn = rotation(len(points[0]), np.random.default_rng(0)) if shift or scale != 1 else None
    points = points if turn is None else points @ turn * scale + shift
    with pytest.raises(MeshError, match=pattern) as caught:
        build_mesh(nested(points, cells, source="part.vtu"))
    assert re.fullmatch(r"part\.vtu: cell \d+ \(counting from 0\) .*\.\n.+\.", str(caught.value))


@pytest.mark.parametrize(
    ("points", "cells", "pattern"),
    [
        (CORNERS, [[0, 1, 2], [0, 2, 4]], "cell 17 .* out of range"),
        (CORNERS, [[0, 1, 2], [0, 2, -1]], "cell 17 .* out of range"),
        ([*CORNERS[:3], [0, np.nan]], [[0, 1, 2], [0, 2, 3]], "cell 17 .* not finite"),
        ([*CORNERS[:3], [0, -np.inf]], [[0, 1, 2], [0, 2, 3]], "cell 17 .* not finite"),
        ([*CORNERS[:3], [0, 1e200]], [[0, 1, 2], [0, 2, 3]], "cell 17 .* beyond"),
        (
            [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 1]],
            [[0, 1, 2], [0, 2, 3]],
            "cell 17 .* surface",
        ),
        (CORNERS, [], "no cells"),
    ],
)
def test_faulty_lists_are_refused_by_the_files_cell_numbers(points, cells, pattern):
    with pytest.raises(MeshError, match=pattern):
        build_mesh(nested(points, cells, 2, cell_labels=np.array([5, 17])))


@pytest.mark.parametrize("dim", [2, 3])
def test_a_vertex_pushed_through_its_neighbours(dim):
    raw = kuhn(4, dim)
    raw.points[len(raw.points) // 2, 0] += 0.3
    with pytest.raises(MeshError, match="folded"):
        build_mesh(raw)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("thickness", [1, 1e-7])
@pytest.mark.parametrize("sign", [1, -1])
def test_no_small_gap_or_overlap_passes_in_silence(dim, thickness, sign):
    """At every size it is closed, warned of or refused."""
    grid = squares if dim == 2 else boxes
    for gap in sign * thickness * np.logspace(-8, -1.3, 19):
        left = grid([-thickness, 0], *[[0, 1]] * (dim - 1))
        right = grid([gap, thickness], *[[0, 0.4, 1]] * (dim - 1))
        try:
            mesh = build_mesh(nested(*join(left, right)))
        except MeshError:
            continue
        closed = boundary_measure(mesh) < 2.1 + 4 * (dim - 1) * thickness
        assert closed or "narrow gap" in mesh.repairs[-1], gap


def test_a_fan_that_goes_round_twice():
    angles = np.arange(14) * 2 * np.pi / 7
    points = np.column_stack([np.cos(angles), np.sin(angles)]) * np.linspace(1, 2, 14)[:, None]
    with pytest.raises(MeshError, match="overlaps"):
        build_mesh(nested([*points, [0, 0]], [[14, i, (i + 1) % 14] for i in range(14)]))


@pytest.mark.parametrize("seed", range(30))
def test_a_polygon_is_refused_just_when_its_edges_cross(seed):
    rng = np.random.default_rng(seed)
    loop = random_polygon(9, rng)
    loop[0] += rng.uniform(-0.3, 0.3, 2)
    z = loop @ [1, 1j]
    edges = np.roll(z, -1) - z
    sides = (edges.conj()[:, None] * (z - z[:, None])).imag
    straddles = sides * np.roll(sides, -1, axis=1) < -1e-15
    if (straddles & straddles.T).any():
        with pytest.raises(MeshError, match="self-intersecting"):
            build_mesh(nested(loop, [list(range(9))]))
    else:
        assert_sound(build_mesh(nested(loop, [list(range(9))])))


def mutated(raw, rng):
    points, layers = raw.points.copy(), list(raw.layers)
    for _ in range(rng.integers(1, 3)):
        kind, depth = rng.integers(5), rng.integers(len(layers))
        point, other = rng.integers(len(points), size=2)
        values = layers[depth].values.copy()
        place, elsewhere = rng.integers(len(values), size=2)
        if kind == 0:
            points[point] = points[other]
        elif kind == 1:
            points[point, rng.integers(raw.dim)] = rng.choice([0, 0.25, 0.5, 1, -1, 1e9, 1e-300])
        elif kind == 2:
            points[point] += rng.standard_normal(raw.dim) * 10.0 ** rng.integers(-12, 1)
        elif kind == 3:
            values[place] = values[elsewhere]
        else:
            values[[place, place - 1]] = values[[place - 1, place]]
        layers[depth] = Ragged(values, layers[depth].offsets)
    return replace(raw, points=points, layers=tuple(layers))


@pytest.mark.parametrize("name", REFERENCE_MESHES)
def test_a_damaged_mesh_is_refused_or_made_sound(name):
    rng, raw = np.random.default_rng(0), nested(*reference(name))
    for _ in range(40):
        try:
            mesh = build_mesh(mutated(raw, rng))
        except MeshError as error:
            assert str(error).startswith("mesh: ")
        else:
            assert_sound(mesh, 1e-5)


@pytest.mark.parametrize("seed", range(12))
def test_a_slight_overlap_is_found_however_the_faces_are_tiled(seed):
    """The edges of one cube pierce the faces of the other on their diagonals."""
    points, cells = join(CUBE, boxes(*[[0.999, 2]] * 3))
    numbers = np.random.default_rng(seed).permutation(len(points))
    cells = [[numbers[face].tolist() for face in cell] for cell in cells]
    with pytest.raises(MeshError, match="overlaps"):
        build_mesh(nested(np.array(points)[np.argsort(numbers)], cells))
