"""Small meshes, and data evaluated at chosen points."""

from dataclasses import replace
from functools import cache, wraps

import numpy as np

from tests.mesh.samples import face_centroids
from wgcli import make_mesh
from wgcli.drivers.steady import solve
from wgcli.equations.problem import Problem
from wgcli.mesh import geometry
from wgcli.mesh.families import Family
from wgcli.method import Method


@cache
def generated(name="box", n=4, dim=2, **options):
    return Family(name, dim, **options).generate(n)


def solved(problem, mesh, k, solver="auto"):
    return solve(mesh, problem.on(mesh), Method(k), solver)


def untraceable(data):
    """The same data, with each callable made to need its points as numbers, as a table does."""
    if isinstance(data, dict):
        return {name: untraceable(value) for name, value in data.items()}
    if isinstance(data, list):
        return list(map(untraceable, data))
    if not callable(data) or isinstance(data, np.ufunc):
        return data

    @wraps(data)
    def of_numbers(*x):
        float(x[0].flat[0])
        return data(*x)

    return of_numbers


def with_names(mesh):
    """Regions `soft` (x < 1/2) and `hard rock`; groups `left`, `7` (x = 1) and `in and out`."""
    x = geometry.cell_centroids(mesh)[:, 0]
    faces = mesh.boundary_faces
    across = face_centroids(mesh)[faces, 0]
    left, right = faces[across < 1e-9], faces[across > 1 - 1e-9]
    return replace(
        mesh,
        regions={"soft": np.flatnonzero(x < 0.5), "hard rock": np.flatnonzero(x > 0.5)},
        groups={"left": left, "7": right, "in and out": np.union1d(left, right)},
    )


def interior(mesh, count=5):
    """Random points in each convex cell, (d, n_cells, count), and the cells."""
    cells = np.arange(mesh.n_cells)
    corners = mesh.points[mesh.cell_vertices.table(cells)]
    weights = np.random.default_rng(0).dirichlet(np.ones(corners.shape[1]), (len(cells), count))
    return np.einsum("cmv,cvd->dcm", weights, corners), cells


def on_faces(mesh, part):
    """The centres of a boundary part's faces, (d, n, 1), and its value there, (n,)."""
    x = face_centroids(mesh)[part.faces].T[:, :, None]
    normals = mesh.face_normals[part.faces].T[:, :, None]
    return x[:, :, 0], part.value(x, mesh.face_cells[part.faces, 0], normals)[:, 0]


def value_of(text, *point, **parameters):
    """An expression at one point of the unit box."""
    data = Problem(source=text, parameters=parameters).on(generated(n=1, dim=len(point)))
    return data.source(np.reshape(point, (-1, 1, 1)).astype(float), np.array([0]))[0, 0]


@cache
def inclusion(count=12):
    """Triangles within a polygon on r = 1/2, the region 1, and a ring to r = 1, the region 2."""
    steps = np.arange(count)
    angles = 2 * np.pi * (steps + 0.2 * np.sin(3.0 * steps)) / count
    circle = np.stack([np.cos(angles), np.sin(angles)], axis=1)
    pairs = list(zip(steps.tolist(), np.roll(steps, -1).tolist(), strict=True))
    cells = [[2 * count, i, j] for i, j in pairs] + [[i, count + i, count + j, j] for i, j in pairs]
    mesh = make_mesh(np.concatenate([circle / 2, circle, [[0, 0]]]), cells)
    inner = np.linalg.norm(geometry.cell_centroids(mesh), axis=1) < 0.5
    return replace(mesh, regions={"1": np.flatnonzero(inner), "2": np.flatnonzero(~inner)})
