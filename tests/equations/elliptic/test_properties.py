"""What must not change the errors, and cells that must not break the patch test."""

import json

import numpy as np
import pytest

from tests.solving import ERRORS, errors, family_mesh, polygons, polynomial, solved
from wgcli.formats import mesh_to_json, read_mesh
from wgcli.measure.stability import stability_of
from wgcli.method import Method

MESHES = [
    ("simplex", 2, 3, {"perturb": 0.2}),
    ("zigzag", 2, 3, {}),
    ("u-shape", 2, 2, {}),
    ("voronoi", 2, 3, {}),
    ("dented", 3, 2, {}),
    ("zigzag", 3, 2, {}),
    ("voronoi", 3, 2, {}),
    ("zigzag", 4, 1, {}),
]
EXACT = "exp({0}/2)*sin(2*{1}+{0}) + {0}*{last}^3"
# Coarse meshes are integrated to about 1e-10; in 3D and 4D their rules stop a little earlier.
SAME = {"rel": 2e-7}


def exact_in(coordinates):
    return EXACT.format(*(f"({c})" for c in coordinates), last=f"({coordinates[-1]})")


def rebuilt(mesh, tmp_path, points, cells=None):
    listed = {"points": points.tolist(), "cells": cells or json.loads(mesh_to_json(mesh))["cells"]}
    (tmp_path / "mesh.json").write_text(json.dumps(listed))
    return read_mesh(tmp_path / "mesh.json")


def scrambled(polytope, numbers, rng):
    if isinstance(polytope[0], int):
        return numbers[np.roll(polytope, rng.integers(9))[:: rng.choice([-1, 1])]].tolist()
    return [scrambled(polytope[i], numbers, rng) for i in rng.permutation(len(polytope))]


@pytest.mark.parametrize(("family", "dim", "n", "options"), MESHES)
@pytest.mark.parametrize("method", [{"k": 1}, {"k": 2, "q": 1}], ids=str)
def test_numbering_and_orientation_do_not_matter(family, dim, n, options, method, tmp_path):
    rng, mesh = np.random.default_rng(1), family_mesh(family, n, dim, **options)
    numbers = rng.permutation(len(mesh.points))
    cells = scrambled(json.loads(mesh_to_json(mesh))["cells"], numbers, rng)
    other = rebuilt(mesh, tmp_path, mesh.points[np.argsort(numbers)], cells)
    exact = exact_in("xyzw"[:dim])
    assert errors(other, exact, **method) == pytest.approx(errors(mesh, exact, **method), **SAME)
    first, second = (stability_of(m, Method(**method)) for m in (mesh, other))
    assert (second.c1, second.c2) == pytest.approx((first.c1, first.c2), rel=1e-6)


@pytest.mark.parametrize(("family", "dim", "n", "options"), MESHES)
@pytest.mark.parametrize(("scale", "distance"), [(1e-9, 3), (50.0, 1e4)])
def test_similar_problems_have_scaled_errors(family, dim, n, options, scale, distance, tmp_path):
    rng, mesh = np.random.default_rng(2), family_mesh(family, n, dim, **options)
    rotation = np.linalg.qr(rng.standard_normal((dim, dim)))[0]
    shift = scale * distance * rng.random(dim)
    other = rebuilt(mesh, tmp_path, scale * mesh.points @ rotation + shift)
    back = [
        "+".join(f"({a:.17g})*(x{j + 1}-{shift[j]:.17g})" for j, a in enumerate(row / scale))
        for row in rotation
    ]
    expected = {
        norm: value * scale ** (dim / 2 - (not norm.startswith("l2")))
        for norm, value in errors(mesh, exact_in("xyzw"[:dim])).items()
    }
    assert errors(other, exact_in(back)) == pytest.approx(expected, abs=0, **SAME)


def random_simple_polygon(rng, count):
    """Random points, joined in an order that is untangled by reversing crossed stretches."""
    points = rng.random((count, 2))

    def left(a, b, c):
        (p, q), (r, s) = points[b] - points[a], points[c] - points[a]
        return p * s > q * r

    apart = [(i, j) for i in range(count) for j in range(i + 2, count - (i == 0))]
    while True:
        for i, j in apart:
            a, b, c, d = i, i + 1, j, (j + 1) % count
            if left(a, b, c) != left(a, b, d) and left(c, d, a) != left(c, d, b):
                points[b : c + 1] = points[b : c + 1][::-1].copy()
                break
        else:
            return points


@pytest.mark.parametrize("seed", range(24))
def test_patch_on_random_simple_polygons(seed):
    rng = np.random.default_rng(seed)
    count, k = int(rng.integers(4, 13)), 1 + seed % 4
    mesh = polygons(random_simple_polygon(rng, count), [list(range(count))])
    found = errors(mesh, polynomial(2, k), k=k)
    assert max(found.values()) < 1e-10


@pytest.mark.parametrize("width", 10.0 ** -np.arange(1, 13))
@pytest.mark.parametrize("k", [1, 2, 4])
@pytest.mark.parametrize("solver", ["direct", "cg"])
def test_patch_with_a_short_interior_face(width, k, solver):
    """Four cells about the centre of the square, two of which share an edge of this width."""
    step = width * np.array([0.3, 0.2])
    rim = [(0, 0), (0.5, 0), (1, 0), (1, 0.5), (1, 1), (0.5, 1), (0, 1), (0, 0.5)]
    cells = [[0, 1, 8, 7], [1, 2, 3, 9, 8], [9, 3, 4, 5], [7, 8, 9, 5, 6]]
    mesh = polygons([*rim, 0.5 - step, 0.5 + step], cells)
    assert mesh.n_faces == 13
    assert solved(mesh, "x").degrees.short_faces == (width < 0.05)
    norms = [norm for norm in ERRORS if norm != "h1_discrete"]
    found = errors(mesh, polynomial(2, k), norms, k=k, solver=solver, guess=False)
    assert max(found.values()) < 1e-10


@pytest.mark.parametrize("width", [1e-3, 1e-6, 1e-9, 1e-12])
def test_patch_with_a_narrow_face_in_3d(width, tmp_path):
    flat = [
        (0, 0),
        (0.5, 0),
        (1, 0),
        (1, 1),
        (0.6, 1),
        (0, 1),
        (0.5, 0.5),
        (0.5 + width / 2, 0.5 + width),
    ]
    points = np.array([(*p, z) for z in (0, 1) for p in flat])
    cells = [
        [
            loop,
            [v + 8 for v in loop],
            *([a, b, b + 8, a + 8] for a, b in zip(loop, loop[1:] + loop[:1], strict=True)),
        ]
        for loop in ([0, 1, 6, 7, 4, 5], [1, 2, 3, 4, 7, 6])
    ]
    mesh = rebuilt(None, tmp_path, points, cells)
    assert (
        max(errors(mesh, polynomial(3, 2), ("l2", "h1", "energy"), k=2, guess=False).values())
        < 1e-10
    )
