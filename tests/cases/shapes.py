"""Meshes of curved domains, with their boundary vertices on the curve."""

from dataclasses import replace
from pathlib import Path

import numpy as np

import wgcli
from tests.mesh.samples import nested
from wgcli.mesh.repair import build_mesh, to_raw

NUMBERS = Path(__file__).with_name("numbers")


def moved(mesh, move):
    return build_mesh(replace(to_raw(mesh), points=move(mesh.points.copy())))


def ball(n, dim=2, axes=None, family="simplex", **options):
    """The cube [-1, 1]^dim made round in its first axes: with 2 of 3, a cylinder."""

    def rounded(points):
        x = points[:, :axes]
        lengths = np.linalg.norm(x, axis=1, keepdims=True)
        x *= np.abs(x).max(axis=1, keepdims=True) / np.where(lengths > 0, lengths, 1)
        return points

    return moved(wgcli.generate_mesh(family, n, dim, domain=[[-1, 1]] * dim, **options), rounded)


def fan(angles):
    """Triangles from the origin to the points of the unit circle at these angles."""
    points = [[0, 0], *np.column_stack([np.cos(angles), np.sin(angles)]).tolist()]
    cells = [[0, i + 1, (i + 1) % len(angles) + 1] for i in range(len(angles))]
    return build_mesh(nested(points, cells))


def files_of(folder, meshes):
    """The `mesh` section of a config for these meshes, which are written to the folder."""
    paths = [str(folder / f"m{index}.json") for index in range(len(meshes))]
    for mesh, path in zip(meshes, paths, strict=True):
        wgcli.write_mesh(mesh, path)
    return {"files": paths}
