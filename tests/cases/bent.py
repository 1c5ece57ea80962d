"""The unit cube under a quadratic map, which second-order cells of any shape follow exactly."""

from itertools import product
from math import factorial

import numpy as np

import wgcli
from tests.cases.shapes import second_order, write_gmsh
from wgcli.mesh.curve import Charts
from wgcli.mesh.primitives.vectors import cross
from wgcli.mesh.refine.chords import chords_of
from wgcli.numerics.quadrature import simplex_rule

# Component i of the map is x_i + x·Q_i x. It bends and twists every side, and shifts its nodes.
FORMS = np.random.default_rng(5).uniform(-0.09, 0.09, (3, 3, 3))


def bend(x):
    dim = x.shape[-1]
    return x + np.einsum("...j,ijk,...k->...i", x, FORMS[:dim, :dim, :dim], x)


def unbend(y):
    x = y
    for _ in range(60):
        x = x + y - bend(x)
    return x


def bent_volume(dim):
    """The integral of the map's Jacobian, which is a cubic, by Gauss's rule."""
    forms = FORMS[:dim, :dim, :dim]
    x = np.array(list(product(0.5 + np.array([-0.5, 0.5]) / 3**0.5, repeat=dim)))
    return np.linalg.det(np.eye(dim) + np.einsum("ijk,nk->nij", forms + forms.mT, x)).mean()


def bent_simplices(path, n, dim, move=bend):
    cube = wgcli.generate_mesh("simplex", n, dim)
    return wgcli.read_mesh(write_gmsh(path, *second_order(cube, move)))


def images(mesh, faces, barycentric, curve=-1):
    """The images of points of the faces' tiles, their tangents, and each tile's face."""
    tiles = mesh.tiles_of(faces)
    corners = mesh.tile_points[mesh.tiles[tiles.values]]
    unused = np.full_like(corners, np.nan)
    barycentric = np.broadcast_to(barycentric, (len(corners), *barycentric.shape))
    return *mesh.curves[curve].images(Charts(corners, unused, unused), barycentric), faces[
        tiles.owners
    ]


def enclosed(mesh, weights=None):
    """The volume within the images of the boundary's chords, as the flux of a field with div = 1.

    The field is weights * x, and must have no flux through the other faces.
    """
    weights = np.full(mesh.dim, 1 / mesh.dim) if weights is None else weights
    barycentric, rule = simplex_rule(mesh.dim - 1, 10)
    outer = np.intersect1d(chords_of(mesh)[-1], mesh.boundary_faces)
    x, tangents, faces = images(mesh, outer, barycentric)
    areas = cross(tangents) / factorial(mesh.dim - 1)
    assert (np.einsum("nmd,nd->nm", areas, mesh.face_normals[faces]) > 0).all(), "a tile is folded"
    return np.einsum("nmd,nmd,m", weights * x, areas, rule)
