"""L2 projections of the user's data onto P_k in the cells and P_q on the faces."""

from abc import abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from wgcli.cell.face_basis import simplex_basis
from wgcli.cell.filling import rule_on
from wgcli.cell.shapes import Rows
from wgcli.core.space import Block, Space
from wgcli.errors import ExpressionError
from wgcli.integrate.datum import Datum
from wgcli.integrate.integrand import POINTS, Integrand, moments, weighted_sums
from wgcli.integrate.integration import Doubt, Integrals, integrate
from wgcli.numerics.arrays import Floats, Ints
from wgcli.numerics.dense import TINY
from wgcli.numerics.polynomials import monomials
from wgcli.numerics.quadrature import rule_size
from wgcli.support.threads import map_chunks, slices

# Of a value of the data, which a formula of some dozen steps gives.
NOISE = 50 * np.finfo(float).eps
_LEAST, _MOST = 1e-100, 1e100  # squared, these leave 1e±100 for the measures of the cells
_SAMPLED_FACES = 1000  # that show the size of a function, at next to no cost
_EXTRA_DEGREE = 12  # for Robin's alpha: the most that `integrate` adds, and cheap on the boundary


def check_range(source: str, size: float, what: str, least: float = _LEAST) -> None:
    """Refuse a size whose squares, with the mesh's measures, could overflow or underflow."""
    if size != 0 and not least <= size <= _MOST:
        raise ExpressionError(
            f"{source}: the {what} reach a size of {size:.0e}, too extreme for their squares to be "
            "summed in double precision. Scale the problem so that it is nearer to 1."
        )


class Projection(Integrand):
    """The coefficients of a function's projection, then the mean of its square.

    The coefficients must be right relative to what the projection leaves out, since that
    remainder is of the size of the discretisation error. Of a function narrower than the item
    nearly all is left out, and there they must be right relative to themselves.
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
        kept = means[:, 0] ** 2 + varying
        remainder = self.remainder(means, kept)
        noise = NOISE * (np.sqrt(kept) + self.scale + np.sqrt(varying) * self.reach[rows])
        return (self.measures[rows] * remainder)[:, None], (self.measures[rows] * noise)[:, None]

    def remainder(self, means: Floats, kept: Floats) -> Floats:
        """The size that the coefficients are judged by, given the sum of their squares."""
        return np.sqrt(np.clip(means[:, -1] - kept, 0, kept))

    def misfit(self, rows: Rows, means: Floats, better: Floats) -> Floats:
        change = means[:, :-1] - better[:, :-1]
        return (self.measures[rows] * np.sqrt(np.einsum("na,na->n", change, change)))[:, None]


class Means(Projection):
    """Means that approximate no function, and so must be right relative to themselves."""

    def remainder(self, means: Floats, kept: Floats) -> Floats:
        return np.sqrt(kept)


def _reach(space: Space, cells: Ints) -> Floats:
    mesh = space.mesh
    vertices = mesh.points[mesh.cell_vertices.values[mesh.cell_vertices.offsets[cells]]]
    return np.einsum("nd->n", np.abs(vertices)) / mesh.cell_diameters[cells]


class OnCells(Projection):
    def __init__(self, space: Space, block: Block, function: Datum, scale: float) -> None:
        self.block, self.function, self.scale = block, function, scale
        self.cells, self.degree = block.cells, max(2 * block.variant.k + 2, space.least_degree)
        self.width, self.features = block.element.cell_basis.shape[1] + 1, function.features
        self.simplices, self.volumes = block.element.simplices, block.element.volumes
        self.measures = space.mesh.cell_measures[block.cells]
        self.source, self.reach = space.mesh.source, _reach(space, block.cells)

    def physical(self, rows: Rows, xi: Floats) -> Floats:
        return self.block.placement.take(rows).physical(xi)

    def sample(self, rows: Rows, xi: Floats, weights: Floats) -> tuple[Floats, Floats]:
        values, element = (
            self.function(self.physical(rows, xi), self.cells[rows]),
            self.block.element,
        )
        powers = monomials(xi, element.variant.k).transpose(1, 0, 2)
        return values, element.tested(rows, moments(values[None], weights, powers)[:, 0])


class FaceTiles(Projection):
    """A function on the tiles of some faces, seen from each face's first cell."""

    def __init__(
        self, space: Space, faces: Ints, function: Datum, scale: float, items: Rows = slice(None)
    ) -> None:
        """`items` chooses among those tiles, and may repeat some."""
        self.space, self.function, self.scale, mesh = space, function, scale, space.mesh
        self.tiles, self.owners = (each[items] for each in space.faces.tiles_of(faces))
        self.faces = faces[self.owners]
        self.cells, self.features = mesh.face_cells[self.faces, 0], function.features
        self.width = space.faces.size + 1
        self.degree = max(space.method.k + space.method.q + 2, space.least_degree)
        self.simplices, self.volumes = np.eye(mesh.dim)[None, None], np.ones((1, 1))
        self.measures = mesh.face_measures[self.faces] * space.faces.shares[self.tiles]
        self.source, self.reach = mesh.source, _reach(space, self.cells)

    def physical(self, rows: Rows, xi: Floats) -> Floats:
        mesh = self.space.mesh
        numbers = self.space.faces.corners.take(self.tiles[rows], axis=0)
        corners = mesh.tile_points.take(numbers, axis=0).T.copy()
        # Stepping from a corner keeps a coordinate that is constant on the face exactly so.
        x = np.repeat(corners[:, 0, :, None], xi.shape[2], axis=2)
        for corner in range(1, mesh.dim):
            x += (corners[:, corner] - corners[:, 0])[:, :, None] * xi[corner]
        return x

    def tests(self, xi: Floats) -> Floats:
        return simplex_basis(xi, self.space.method.q)

    def values(self, rows: Rows, xi: Floats) -> Floats:
        mesh, faces = self.space.mesh, self.faces[rows]
        normals = mesh.face_normals.take(faces, axis=0).T[:, :, None]
        beyond = [mesh.face_cells[faces, 1]] if self.function.two_sided else []
        return self.function(self.physical(rows, xi), self.cells[rows], normals, *beyond)

    def sample(self, rows: Rows, xi: Floats, weights: Floats) -> tuple[Floats, Floats]:
        values = self.values(rows, xi)
        return values, moments(values[None], weights, self.tests(xi).transpose(1, 0, 2))[:, 0]


class CellSides(FaceTiles):
    """The tiles of each face of a block's cells, cell after cell, as that cell sees them."""

    def __init__(
        self, space: Space, block: Block, function: Datum, scale: float, items: Rows = slice(None)
    ) -> None:
        faces = block.placement.faces
        super().__init__(space, faces.ravel(), function, scale, items)
        self.block = block
        self.rows, self.places = np.divmod(self.owners, faces.shape[1])  # of each in `faces`
        signs = np.where(self.cells == block.cells[self.rows], 1.0, -1.0)
        self.normals = signs[:, None] * space.mesh.face_normals.take(self.faces, axis=0)
        self.cells = block.cells[self.rows]

    def local(self, rows: Rows, x: Floats) -> Floats:
        """The cells' coordinates ξ, (d, n, m)."""
        placement, own = self.block.placement, self.rows[rows]
        offsets = x - placement.centres.take(own, axis=0).T[:, :, None]
        return np.einsum("nij,jnm->inm", placement.inverses.take(own, axis=0), offsets)


class _FaceProducts(Means, FaceTiles):
    """A weight against the products of two functions of P_q."""

    def __init__(self, space: Space, faces: Ints, function: Datum) -> None:
        super().__init__(space, faces, function, 0.0)
        self.degree = max(2 * space.method.q + _EXTRA_DEGREE, space.least_degree)
        self.width = space.faces.size**2 + 1

    def tests(self, xi: Floats) -> Floats:
        basis = super().tests(xi)
        return (basis[:, None] * basis).reshape(-1, *basis.shape[1:])


def project_on_cells(
    space: Space, blocks: list[Block], function: Datum, scale: float, what: str
) -> Integrals:
    """Per block, the coefficients of Q_0 f and then the mean of f². `what` names f."""
    integrands = [OnCells(space, block, function, scale) for block in blocks]
    return integrate(integrands, space.mesh.source, what, polish=True)


def face_chunks(space: Space, faces: Ints, degree: int) -> list[Ints]:
    mesh = space.mesh
    points = rule_size(mesh.dim - 1, degree) * -(-len(mesh.tiles) // mesh.n_faces)
    return [faces[part] for part in slices(len(faces), POINTS // points)]


@dataclass(frozen=True, eq=False)
class OnFaces:
    means: Floats  # one row for each face
    gaps: Floats  # (n_faces,): how far they may be out
    doubt: Doubt  # with its share relative to the function itself


def project_on_faces(
    space: Space, faces: Ints, function: Datum, scale: float, what: str
) -> OnFaces:
    """The coefficients of Q_b g, (n_faces, n_q)."""
    chunks = face_chunks(space, faces, 2 * space.method.k + 2)
    integrands = [FaceTiles(space, chunk, function, scale) for chunk in chunks]
    found = integrate(integrands, space.mesh.source, what, polish=True)

    def gathered(parts: list[Floats]) -> Floats:
        pairs = zip(chunks, parts, strict=True)
        return np.concatenate([space.faces.gather(c, p[:, :-1, None])[:, :, 0] for c, p in pairs])

    gaps = np.linalg.norm(gathered(found.gaps), axis=1) if found.gaps else np.zeros(len(faces))
    means, measures, doubt = gathered(found.means), space.mesh.face_measures[faces], found.doubt
    own = measures @ np.linalg.norm(means, axis=1)
    size = own + scale * measures.sum() + TINY
    tolerated = 0.0 if doubt else measures @ gaps / size
    doubt = replace(doubt, tolerated=tolerated, ruled_first=doubt.ruled_first * own / size)
    if doubt and np.isfinite(doubt.shares).all():
        doubt = replace(doubt, shares=np.array([measures @ gaps / size]))
    return OnFaces(means, gaps, doubt)


def interpolate_on_faces(space: Space, function: Datum) -> Floats:
    """Nearly Q_b u on every face, by one rule that is exact if u is in P_k."""
    faces, degree = np.arange(space.mesh.n_faces), space.method.k + space.method.q
    xi, weights = rule_on(np.eye(space.mesh.dim)[None, None], np.ones((1, 1)), degree)
    table = (simplex_basis(xi[:, 0], space.method.q) * weights).T

    def work(chunk: Ints) -> Floats:
        tiles = FaceTiles(space, chunk, function, 0.0)
        means = function(tiles.physical(slice(None), xi), tiles.cells) @ table
        return space.faces.gather(chunk, means[:, :, None])[:, :, 0]

    return np.concatenate(map_chunks(work, face_chunks(space, faces, degree)))


def size_of(space: Space, function: Datum | None) -> float:
    """Its largest size at the centres of a sample of the faces; 0 if that cannot be told."""
    if function is None:
        return 0.0
    faces = np.unique(np.random.default_rng(0).integers(space.mesh.n_faces, size=_SAMPLED_FACES))
    return float(np.abs(np.nan_to_num(at_centres(space, faces, function))).max())


def at_centres(space: Space, faces: Ints, function: Datum) -> Floats:
    """Its value at the centre of a tile of each face; NaN for all if it lacks one."""
    dim, owners = space.mesh.dim, space.faces.tiles_of(faces)[1]
    tiles = FaceTiles(space, faces, function, 0.0, np.flatnonzero(np.diff(owners, prepend=-1)))
    try:
        return tiles.values(slice(None), np.full((dim, 1, 1), 1 / dim))[:, 0]
    except ExpressionError:  # it may have a pole there
        return np.full(len(faces), np.nan)


def face_masses(space: Space, faces: Ints, weight: Datum, what: str) -> tuple[Floats, Doubt]:
    """mean_F(weight ψ_i ψ_j), (n_faces, n_q, n_q)."""
    size, chunks = space.faces.size, face_chunks(space, faces, 2 * space.method.q + _EXTRA_DEGREE)
    integrands = [_FaceProducts(space, chunk, weight) for chunk in chunks]
    found = integrate(integrands, space.mesh.source, what, polish=True)
    parts = [
        space.faces.gather(
            c, means[:, :-1].reshape(-1, size, size) @ space.faces.transfer(i.tiles).mT
        )
        for c, i, means in zip(chunks, integrands, found.means, strict=True)
    ]
    return np.concatenate(parts), found.doubt
