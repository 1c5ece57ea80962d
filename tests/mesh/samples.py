"""Small meshes for the tests, and checks of a `Mesh` by routes other than those that built it."""

import json
from itertools import permutations, product
from pathlib import Path

import numpy as np

from wgcli.mesh.mesh import RawMesh
from wgcli.mesh.primitives.vectors import area_vectors, signed_volumes
from wgcli.mesh.tiling.cell_tiles import cell_simplices
from wgcli.numerics.arrays import Ragged

REFERENCE = Path(__file__).parents[1] / "reference"
REFERENCE_MESHES = [
    *("intervals", "triangles", "hanging", "u-shape", "zigzag", "dented-cube", "twisted-prism"),
    *("squares+", "zigzag+", "u-shape++"),
]
U = [(0, 0), (3, 0), (3, 3), (2, 3), (2, 1), (1, 1), (1, 3), (0, 3)]


def nested(points, cells, dim=None, **more):
    """A RawMesh from cells written as in mesh JSON."""
    points = np.array(points, dtype=float)
    dim = dim or points.shape[1]
    layers = []
    for _ in range(dim - 2):
        sizes = np.array([len(cell) for cell in cells], dtype=int)
        layers.append(Ragged.from_sizes(np.arange(sizes.sum()), sizes))
        cells = [facet for cell in cells for facet in cell]
    return RawMesh(points, dim, (Ragged.from_rows(cells), *layers[::-1]), **more)


def reference(name):
    """The points and cells of a reference mesh, extruded once for each "+" after its name."""
    if name.endswith("+"):
        return extrude(*reference(name[:-1]))
    data = json.loads((REFERENCE / f"{name}.json").read_text())
    return data["points"], data["cells"]


def renumber(cell, change):
    return [renumber(part, change) for part in cell] if isinstance(cell, list) else change(cell)


def extrude(points, cells, low=0.0, high=1.0):
    """Prisms, one dimension up, over polygons or higher polytopes."""
    count = len(points)

    def prism(cell):
        if isinstance(cell[0], list):
            sides = [prism(facet) for facet in cell]
        else:
            edges = zip(cell, cell[1:] + cell[:1], strict=True)
            sides = [[a, b, b + count, a + count] for a, b in edges]
        return [cell, renumber(cell, lambda i: i + count), *sides]

    return [[*point, z] for z in (low, high) for point in points], [prism(c) for c in cells]


def squares(xs, ys):
    points = [[x, y] for x in xs for y in ys]
    step = len(ys)
    corners = [i * step + j for i in range(len(xs) - 1) for j in range(step - 1)]
    return points, [[c, c + step, c + step + 1, c + 1] for c in corners]


def join(*meshes, weld=True):
    """Several meshes as one, with points of equal coordinates made one or not."""
    points, cells, known = [], [], {}
    for own_points, own_cells in meshes:
        numbers = []
        for point in map(tuple, own_points):
            if not weld or point not in known:
                known[point] = len(points)
                points.append(list(point))
            numbers.append(known[point])
        cells += renumber(own_cells, numbers.__getitem__)
    return points, cells


def boxes(xs, ys, zs):
    return join(*(extrude(*squares(xs, ys), *zs[i : i + 2]) for i in range(len(zs) - 1)))


def shuffled(cell, rng):
    """The same polytope with its facets in random order and orientation."""
    if isinstance(cell[0], list):
        return [shuffled(cell[i], rng) for i in rng.permutation(len(cell))]
    return np.roll(cell[:: rng.choice([1, -1])], rng.integers(len(cell))).tolist()


def kuhn(n, dim):
    """The unit square or cube in simplices, built without a loop over them."""
    points = np.array(np.meshgrid(*[np.linspace(0, 1, n + 1)] * dim, indexing="ij"))
    strides = (n + 1) ** np.arange(dim)[::-1]
    corners = np.array(list(product(range(n), repeat=dim))) @ strides
    paths = [np.cumsum([0, *strides[list(order)]]) for order in permutations(range(dim))]
    table = (corners[:, None, None] + np.array(paths)).reshape(-1, dim + 1)
    layers = (Ragged.from_table(table),)
    if dim == 3:
        faces = table[:, [[0, 1, 2], [0, 3, 1], [1, 3, 2], [0, 2, 3]]].reshape(-1, 3)
        layers = Ragged.from_table(faces), Ragged.from_table(np.arange(len(faces)).reshape(-1, 4))
    return RawMesh(points.reshape(dim, -1).T.copy(), dim, layers)


def rotation(dim, rng):
    matrix = np.linalg.qr(rng.standard_normal((dim, dim)))[0]
    return matrix * np.sign(np.linalg.det(matrix)) ** (np.arange(dim) == 0)


def boundary_measure(mesh):
    return mesh.face_measures[mesh.boundary_faces].sum()


def assert_sound(mesh, tolerance=1e-11):
    """Everything that `Mesh` promises, with the divergence theorem as the judge."""
    faces, owners, signs = mesh.cell_faces.values, mesh.cell_faces.owners, mesh.cell_signs
    assert (mesh.face_cells[faces, (signs < 0) * 1] == owners).all()
    assert len(faces) == (mesh.face_cells >= 0).sum()
    corners = mesh.tile_points[mesh.tiles]
    tile_faces = np.repeat(np.arange(mesh.n_faces), np.diff(mesh.tile_offsets))
    areas = np.ones(mesh.n_faces)
    if mesh.dim > 1:
        areas = (area_vectors(corners) * mesh.face_normals[tile_faces]).sum(axis=1)
    assert (areas > 0).all()
    np.testing.assert_allclose(np.bincount(tile_faces, areas), mesh.face_measures, rtol=1e-6)
    centres = corners.mean(axis=1) - mesh.points[0]
    moments = np.add.reduceat(areas[:, None] * centres, mesh.tile_offsets[:-1])
    # The integral of x nᵀ over a cell's boundary is its measure times the identity.
    terms = signs[:, None, None] * moments[faces, :, None] * mesh.face_normals[faces, None, :]
    found = np.add.reduceat(terms, mesh.cell_faces.offsets[:-1])
    slack = tolerance * mesh.cell_measures.sum()
    expected = mesh.cell_measures[:, None, None] * np.eye(mesh.dim)
    np.testing.assert_allclose(found, expected, rtol=0, atol=slack)
    cells, simplices = cell_simplices(mesh, np.arange(mesh.n_cells))
    volumes = np.abs(signed_volumes(simplices))
    np.testing.assert_allclose(np.bincount(cells, volumes), mesh.cell_measures, rtol=0, atol=slack)


def voxel_cell(filled):
    """The union of the marked unit cubes as one polyhedron: its points and its faces."""
    points, cubes = boxes(*(list(range(size + 1)) for size in filled.shape))
    faces = {}
    for cube in cubes:
        if filled[tuple(np.min([points[i] for face in cube for i in face], axis=0))]:
            for face in cube:
                if faces.pop(frozenset(face), None) is None:
                    faces[frozenset(face)] = face
    used = sorted({i for face in faces.values() for i in face})
    return [points[i] for i in used], renumber(list(faces.values()), used.index)


def random_polygon(size, rng):
    """A simple polygon, counter-clockwise: a random tour with its crossings undone."""
    z = rng.random(size) + 1j * rng.random(size)

    def side(a, b, c):
        return ((z[b % size] - z[a]).conjugate() * (z[c % size] - z[a])).imag > 0

    while crossing := next(
        (
            (i, j)
            for i in range(size)
            for j in range(i + 2, size - (i == 0))
            if side(i, i + 1, j) != side(i, i + 1, j + 1)
            and side(j, j + 1, i) != side(j, j + 1, i + 1)
        ),
        None,
    ):
        i, j = crossing
        z[i + 1 : j + 1] = z[j:i:-1].copy()
    z = z if (z.conjugate() * np.roll(z, -1)).imag.sum() > 0 else z[::-1]
    return np.column_stack([z.real, z.imag])


def inside_polygon(loop, points):
    """By the angle that the loop sweeps about each point."""
    spokes = (loop @ [1, 1j])[:, None] - points @ [1, 1j]
    return np.abs(np.angle(np.roll(spokes, -1, axis=0) / spokes).sum(axis=0)) > np.pi


def face_centroids(mesh):
    """The centre of mass of each face, from its tiles."""
    corners, starts = mesh.tile_points[mesh.tiles], mesh.tile_offsets[:-1]
    edges = corners[:, 1:] - corners[:, :1]
    weights = np.sqrt(np.abs(np.linalg.det(edges @ edges.mT)))[:, None]
    return np.add.reduceat(weights * corners.mean(axis=1), starts) / np.add.reduceat(
        weights, starts
    )
