"""L2 projections of the user's data onto P_k in the cells and P_q on the faces."""

from abc import abstractmethod
from collections.abc import Callable

import numpy as np

from wgcli.errors import ExpressionError
from wgcli.galerkin.cell.face_basis import simplex_basis
from wgcli.galerkin.cell.filling import rule_on
from wgcli.galerkin.cell.shapes import Rows
from wgcli.galerkin.space.blocks import Block, Space
from wgcli.galerkin.space.integration import (
    POINTS,
    Integrals,
    Integrand,
    integrate,
    moments,
    weighted_sums,
)
from wgcli.numerics.arrays import Floats, Ints
from wgcli.numerics.dense import apply
from wgcli.numerics.polynomials import monomials
from wgcli.numerics.quadrature import rule_size
from wgcli.problem.data import BoundaryField, Field
from wgcli.support.threads import map_chunks, slices

# Of a value of the data, which a formula of some dozen steps gives.
NOISE = 50 * np.finfo(float).eps
_LEAST, _MOST = 1e-100, 1e100  # squared, these leave 1e±100 for the measures of the cells
_EXTRA_DEGREE = 12  # for Robin's alpha: the most that `integrate` adds, and cheap on the boundary


def check_range(source: str, size: float, what: str, least: float = _LEAST) -> None:
    """Refuse a size whose squares, with the mesh's measures, could overflow or underflow."""
    if size != 0 and not least <= size <= _MOST:
        raise ExpressionError(
            f"{source}: the {what} reach a size of {size:.0e}, too extreme for their squares to be "
            "summed in double precision. Scale the problem so that it is nearer to 1."
        )


class _Projection(Integrand):
    """The coefficients of a function's projection, then the mean of its square.

    The coefficients must be right relative to what the projection leaves out, since that
    remainder is of the size of the discretisation error.
    """

    source: str
    measures: Floats
    reach: Floats  # each item's distance from the origin over its size
    scale: float  # a size of the function below whose round-off nothing matters

    @abstractmethod
    def sample(self, rows: Rows, xi: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """The function's values and its coefficients."""

    def evaluate(self, rows: Rows, xi: Floats, weights: Floats, degree: int | None) -> Floats:
        values, coefficients = self.sample(rows, xi, weights)
        check_range(self.source, float(np.abs(coefficients).max()), "data", least=0.0)
        return np.column_stack([coefficients, weighted_sums(values * values, weights)])

    def sizes(self, rows: Rows, means: Floats) -> tuple[Floats, Floats]:
        varying = np.einsum("na,na->n", means[:, 1:-1], means[:, 1:-1])
        remainder = np.sqrt(np.maximum(means[:, -1] - means[:, 0] ** 2 - varying, 0))
        noise = NOISE * (np.sqrt(means[:, -1]) + self.scale + np.sqrt(varying) * self.reach[rows])
        return (self.measures[rows] * remainder)[:, None], (self.measures[rows] * noise)[:, None]

    def misfit(self, rows: Rows, means: Floats, better: Floats) -> Floats:
        return (self.measures[rows] * np.linalg.norm((means - better)[:, :-1], axis=1))[:, None]


def _reach(space: Space, cells: Ints) -> Floats:
    mesh = space.mesh
    vertices = mesh.points[mesh.cell_vertices.values[mesh.cell_vertices.offsets[cells]]]
    return np.einsum("nd->n", np.abs(vertices)) / mesh.cell_diameters[cells]


class _OnCells(_Projection):
    def __init__(self, space: Space, block: Block, function: Field, scale: float) -> None:
        self.block, self.function, self.scale = block, function, scale
        self.count, self.degree = len(block), max(2 * block.variant.k + 2, space.least_degree)
        self.simplices, self.volumes = block.element.simplices, block.element.volumes
        self.measures = space.mesh.cell_measures[block.cells]
        self.source, self.reach = space.mesh.source, _reach(space, block.cells)

    def sample(self, rows: Rows, xi: Floats, weights: Floats) -> tuple[Floats, Floats]:
        placement, element = self.block.placement.take(rows), self.block.element
        values = self.function(placement.physical(xi), placement.cells)
        powers = monomials(xi, element.variant.k).transpose(1, 0, 2)
        basis = element.cell_basis if element.shared else element.cell_basis[rows]
        return values, apply(basis, moments(values[None], weights, powers)[:, 0])


class FaceTiles(_Projection):
    """A function on the tiles of some faces, seen from each face's first cell."""

    def __init__(self, space: Space, faces: Ints, function: BoundaryField, scale: float) -> None:
        self.space, self.function, self.scale, mesh = space, function, scale, space.mesh
        self.tiles, owners = space.faces.tiles_of(faces)
        self.faces = faces[owners]
        self.count = len(self.tiles)
        self.degree = max(space.method.k + space.method.q + 2, space.least_degree)
        self.simplices, self.volumes = np.eye(mesh.dim)[None, None], np.ones((1, 1))
        self.measures = mesh.face_measures[self.faces] * space.faces.shares[self.tiles]
        self.source, self.reach = mesh.source, _reach(space, mesh.face_cells[self.faces, 0])

    def values(self, rows: Rows, barycentric: Floats) -> Floats:
        mesh, faces = self.space.mesh, self.faces[rows]
        numbers = self.space.faces.corners.take(self.tiles[rows], axis=0)
        corners = mesh.tile_points.take(numbers, axis=0).T.copy()
        # Stepping from a corner keeps a coordinate that is constant on the face exactly so.
        x = np.repeat(corners[:, 0, :, None], barycentric.shape[2], axis=2)
        for corner in range(1, mesh.dim):
            x += (corners[:, corner] - corners[:, 0])[:, :, None] * barycentric[corner]
        return self.function(
            x, mesh.face_cells[faces, 0], mesh.face_normals.take(faces, axis=0).T[:, :, None]
        )

    def sample(self, rows: Rows, xi: Floats, weights: Floats) -> tuple[Floats, Floats]:
        values = self.values(rows, xi)
        basis = simplex_basis(xi, self.space.method.q).transpose(1, 0, 2)
        return values, moments(values[None], weights, basis)[:, 0]


def project_on_cells(space: Space, blocks: list[Block], function: Field, scale: float) -> Integrals:
    """Per block, the coefficients of Q_0 f and then the mean of f²."""
    return integrate([_OnCells(space, block, function, scale) for block in blocks])


def _face_chunks(space: Space, faces: Ints, degree: int) -> list[Ints]:
    mesh = space.mesh
    points = rule_size(mesh.dim - 1, degree) * -(-len(mesh.tiles) // mesh.n_faces)
    return [faces[part] for part in slices(len(faces), POINTS // points)]


def project_on_faces(
    space: Space, faces: Ints, function: BoundaryField, scale: float
) -> tuple[Floats, Integrals]:
    """The coefficients of Q_b g, (n_faces, n_q), and the integrals that they come from."""
    chunks = _face_chunks(space, faces, 2 * space.method.k + 2)
    found = integrate([FaceTiles(space, chunk, function, scale) for chunk in chunks])
    parts = [
        space.faces.gather(chunk, means[:, :-1, None])[:, :, 0]
        for chunk, means in zip(chunks, found.means, strict=True)
    ]
    return np.concatenate(parts), found


def _by_rule(
    space: Space, faces: Ints, function: Field, degree: int, tests: Callable[[Floats], Floats]
) -> list[tuple[Ints, FaceTiles, Floats]]:
    xi, weights = rule_on(np.eye(space.mesh.dim)[None, None], np.ones((1, 1)), degree)
    table = (tests(simplex_basis(xi[:, 0], space.method.q)) * weights).T

    def work(chunk: Ints) -> tuple[Ints, FaceTiles, Floats]:
        tiles = FaceTiles(space, chunk, lambda x, cells, _: function(x, cells), 0.0)
        return chunk, tiles, tiles.values(slice(None), xi) @ table

    return map_chunks(work, _face_chunks(space, faces, degree))


def interpolate_on_faces(space: Space, function: Field) -> Floats:
    """Nearly Q_b u on every face, by one rule that is exact if u is in P_k."""
    faces, degree = np.arange(space.mesh.n_faces), space.method.k + space.method.q
    found = _by_rule(space, faces, function, degree, lambda basis: basis)
    return np.concatenate([space.faces.gather(f, m[:, :, None])[:, :, 0] for f, _, m in found])


def face_masses(space: Space, faces: Ints, weight: Field) -> Floats:
    """mean_F(weight ψ_i ψ_j), (n_faces, n_q, n_q)."""
    size, degree = space.faces.size, max(2 * space.method.q + _EXTRA_DEGREE, space.least_degree)
    found = _by_rule(space, faces, weight, degree, lambda b: (b[:, None] * b).reshape(size**2, -1))
    return np.concatenate(
        [
            space.faces.gather(
                chunk, means.reshape(-1, size, size) @ space.faces.transfer(tiles.tiles).mT
            )
            for chunk, tiles, means in found
        ]
    )
