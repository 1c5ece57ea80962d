"""Meshes of curved domains, with their boundary vertices on the curve."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

import wgcli
from tests.mesh.samples import nested
from wgcli.mesh.repair import build_mesh, to_raw
from wgcli.study.config.meshes import WrittenCurve

NUMBERS = Path(__file__).with_name("numbers")
CURVES = Path(__file__).with_name("curves")


def following(mesh, *equations):
    """The mesh with these curves, as a config's `mesh.curves` gives them."""
    return replace(mesh, curves=tuple(WrittenCurve(text, "{}") for text in equations))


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


def second_order(mesh, move):
    """The points and the nodes of each simplex in Gmsh's order, after `move` has bent the mesh."""
    corners = mesh.cell_vertices.values.reshape(mesh.n_cells, -1)
    pairs = [(0, 1), (1, 2), (2, 0), (3, 0), (3, 2), (3, 1)][: 3 * (mesh.dim - 1)]
    edges, numbers = np.unique(
        np.sort(corners[:, pairs]).reshape(-1, 2), axis=0, return_inverse=True
    )
    points = np.vstack([mesh.points, mesh.points[edges].mean(axis=1)])
    return move(points), np.hstack([corners, len(mesh.points) + numbers.reshape(len(corners), -1)])


def write_gmsh(path, points, cells, kind=None):
    """A file of format 2.2, whose cells are second-order simplices unless `kind` is Gmsh's type."""
    kind = kind or {6: 9, 10: 11}[cells.shape[1]]
    points = np.pad(points, [(0, 0), (0, 3 - points.shape[1])])
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$Nodes", str(len(points))]
    lines += [f"{i} {x!r} {y!r} {z!r}" for i, (x, y, z) in enumerate(points.tolist(), 1)]
    lines += ["$EndNodes", "$Elements", str(len(cells))]
    lines += [f"{i} {kind} 0 {' '.join(map(str, row))}" for i, row in enumerate(cells + 1, 1)]
    Path(path).write_text("\n".join([*lines, "$EndElements", ""]))
    return str(path)


def second_order_ball(path, n, dim=2, axes=None):
    """Write `ball` as a second-order Gmsh file, with the nodes of its round sides at radius 1."""
    mesh = ball(n, dim, axes)
    points, cells = second_order(mesh, np.copy)
    radii = np.linalg.norm(points[:, :axes], axis=1, keepdims=True)
    faces = mesh.face_vertices.table(mesh.boundary_faces)
    faces = faces[np.abs(mesh.face_normals[mesh.boundary_faces, axes or dim :]).sum(axis=1) < 0.5]
    middles = (mesh.points[faces] + mesh.points[np.roll(faces, 1, axis=1)]) / 2
    outer = KDTree(points).query(middles.reshape(-1, dim))[1]
    points[outer, :axes] /= radii[outer]
    return write_gmsh(path, points, cells)
