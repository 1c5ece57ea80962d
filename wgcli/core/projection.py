"""L2 projections of the user's data onto P_k in the cells and P_q on the faces."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from wgcli.cell.face_basis import simplex_basis
from wgcli.cell.shapes import Rows, rule_on
from wgcli.core.blocks import Block
from wgcli.core.space import Space
from wgcli.errors import ExpressionError
from wgcli.integrate.datum import Datum, Feature
from wgcli.integrate.integrand import POINTS, Integrand, moments, weighted_sums
from wgcli.integrate.integration import Doubt, integrate
from wgcli.mesh.geometry import points_in_faces
from wgcli.numerics.arrays import Floats, Ints, put_rows
from wgcli.numerics.dense import TINY
from wgcli.numerics.polynomials import monomials
from wgcli.numerics.quadrature import rule_size
from wgcli.support.threads import map_chunks, slices

NOISE = 50 * np.finfo(float).eps  # A formula of some dozen steps has this relative round-off.
_LEAST, _MOST = 1e-100, 1e100  # Squared, these leave 1e±100 for the measures of the cells.
_SAMPLED_FACES = 1000  # So many faces show the size of a function, at next to no cost.
# Some data on the boundary get the most that `integrate` adds, since the boundary is cheap.
_EXTRA_DEGREE = 12


def check_range(source: str, size: float, what: str, least: float = _LEAST) -> None:
    """Refuse a size whose squares, with the mesh's measures, could overflow or underflow."""
    if size != 0 and not least <= size <= _MOST:
        raise ExpressionError(
            f"{source}: the {what} reach a size of {size:.0e}, too extreme for their squares to be "
            "summed in double precision. Scale the problem so that it is nearer to 1."
        )


def components_of(space: Space, function: Datum) -> list[Datum]:
    """A function that has values like those of the space's field, as scalar functions."""
    if not space.shape:
        return [function]

    def component(index: tuple[int, ...], *place: Floats | Ints) -> Floats:
        return function.values(*place)[index]

    indices = np.ndindex(space.shape)
    return [replace(function, values=partial(component, index)) for index in indices]


def interleaved(components: list[Floats]) -> Floats:
    """The coefficients of each component, (n, a), as the space's unknowns, (n, a components)."""
    if len(components) == 1:
        return components[0]
    return np.stack(components, axis=2).reshape(len(components[0]), -1)


def inside_cells(space: Space, datum: Datum | None, default: float = 1.0) -> Floats:
    """A scalar coefficient at one point of each cell, or its default if it is None."""
    if datum is None:
        return np.full(space.mesh.n_cells, default)
    blocks = space.blocks
    return by_cell(blocks, [block.values_inside(datum)[:, None] for block in blocks])[:, 0]


def by_cell(blocks: list[Block], rows: list[Floats]) -> Floats:
    """One array with a row for each cell of the mesh, from each block's rows."""
    whole = np.empty((sum(map(len, blocks)), rows[0].shape[1]))
    for block, own in zip(blocks, rows, strict=True):
        put_rows(whole, block.cells, own)
    return whole


class OverCells(Integrand):
    """An integrand whose items are the cells of a block."""

    def __init__(self, block: Block, degree: int, features: tuple[Feature, ...]) -> None:
        self.block, self.cells, self.degree, self.features = block, block.cells, degree, features
        self.simplices, self.volumes = block.element.simplices, block.element.volumes

    def physical(self, rows: Rows, xi: Floats) -> Floats:
        return self.block.placement.take(rows).physical(xi)


class Projection(Integrand):
    """The coefficients of a function's projection, then the mean of its square.

    The coefficients must be right relative to what the projection leaves out, since that
    remainder is of the size of the discretisation error. Of a function narrower than the item
    nearly all is left out, and there they must be right relative to themselves.
    """

    source: str
    measures: Floats
    reach: Floats  # Each item's distance from the origin, over its size.
    scale: float  # A size of the function, below whose round-off nothing matters.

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


def reach_of(space: Space, cells: Ints) -> Floats:
    """Each cell's distance from the origin, over its size."""
    mesh = space.mesh
    vertices = mesh.points[mesh.cell_vertices.values[mesh.cell_vertices.offsets[cells]]]
    return np.einsum("nd->n", np.abs(vertices)) / mesh.cell_diameters[cells]


class OnCells(Projection, OverCells):
    """A scalar function against the basis of P_k on each cell of a block."""

    def __init__(self, space: Space, block: Block, function: Datum, scale: float) -> None:
        super().__init__(block, max(2 * block.variant.k + 2, space.least_degree), function.features)
        self.function, self.scale = function, scale
        self.has_hidden_kinks = function.nonlinearity is not None
        self.width = block.element.cell_basis.shape[1] + 1
        self.measures = space.mesh.cell_measures[block.cells]
        self.source, self.reach = space.mesh.source, reach_of(space, block.cells)

    def sample(self, rows: Rows, xi: Floats, weights: Floats) -> tuple[Floats, Floats]:
        element = self.block.element
        values = self.function(self.physical(rows, xi), self.cells[rows])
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
        slivers = space.slivers if function.is_on_curves else None
        self.slivers = slivers if slivers and slivers.is_chord[faces].any() else None
        self.degree += self.slivers.degree if self.slivers else 0
        self.simplices, self.volumes = np.eye(mesh.dim)[None, None], np.ones((1, 1))
        self.measures = mesh.face_measures[self.faces] * space.faces.shares[self.tiles]
        self.source, self.reach = mesh.source, reach_of(space, self.cells)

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

    def place(self, rows: Rows, xi: Floats) -> tuple[Floats, Floats, Floats | float]:
        """Where the function is read, the normals there, and their measure over the tile's."""
        x, slivers = self.physical(rows, xi), self.slivers
        normals = self.space.mesh.face_normals.take(self.faces[rows], axis=0).T[:, :, None]
        if not slivers:
            return x, normals, 1.0
        own = slivers.rows_of(self.tiles[rows])
        chords, areas = own >= 0, np.broadcast_to(normals, x.shape).copy()
        barycentric = np.moveaxis(np.broadcast_to(xi, x.shape)[:, chords], 0, 2)
        lifted = slivers.lift(own[chords], barycentric)
        x[:, chords], areas[:, chords] = (
            np.moveaxis(a, 2, 0) for a in (lifted.curved, lifted.areas)
        )
        stretches = np.where(chords[:, None], np.linalg.norm(areas, axis=0), 1.0)
        return x, areas / stretches, stretches

    def datum_at(self, rows: Rows, xi: Floats) -> Datum:
        """The function, which if it depends on u then has ub at these points."""
        if not (function := self.function).on_tiles:
            return function
        places = self.tiles[rows], self.faces[rows], self.cells[rows]
        return function.on_tiles(*places, xi, function.is_on_curves)

    def values(self, rows: Rows, xi: Floats) -> Floats:
        x, normals, stretches = self.place(rows, xi)
        beyond = (
            [self.space.mesh.face_cells[self.faces[rows], 1]] if self.function.two_sided else []
        )
        values = self.datum_at(rows, xi)(x, self.cells[rows], normals, *beyond)
        return values * stretches if self.function.is_density else values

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
        # Each tile belongs to the face in this row and this place of `faces`.
        self.rows, self.places = np.divmod(self.owners, faces.shape[1])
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
    space: Space, function: Datum, scale: float, what: str
) -> tuple[Floats, list[Doubt]]:
    """The coefficients of Q_0 f, like the unknowns of the cells. `what` names f in messages."""
    coefficients, doubts = [], []
    for component in components_of(space, function):
        integrands = [OnCells(space, block, component, scale) for block in space.blocks]
        found = integrate(integrands, space.mesh.source, what, polish=True)
        coefficients.append(by_cell(space.blocks, found.means)[:, :-1])
        doubts.append(found.doubt)
    return interleaved(coefficients), doubts


def face_chunks(space: Space, faces: Ints, degree: int) -> list[Ints]:
    mesh = space.mesh
    points = rule_size(mesh.dim - 1, degree) * -(-len(mesh.tiles) // mesh.n_faces)
    return [faces[part] for part in slices(len(faces), POINTS // points)]


@dataclass(frozen=True, eq=False)
class OnFaces:
    """The projection of a scalar function on some faces."""

    means: Floats  # The coefficients of Q_b g have a row for each face.
    gaps: Floats  # This is how far each row may be out.
    doubt: Doubt  # Its share is relative to the function itself.


def project_on_faces(
    space: Space, faces: Ints, function: Datum, scale: float, what: str, is_fine: bool = False
) -> OnFaces:
    """Q_b g for a scalar g, which `what` names. `scale` is a size whose round-off is negligible.

    If it `is_fine`, smooth data are integrated to round-off.
    """
    chunks = face_chunks(space, faces, 2 * space.method.k + 2)
    integrands = [FaceTiles(space, chunk, function, scale) for chunk in chunks]
    for integrand in integrands if is_fine else ():
        integrand.degree += _EXTRA_DEGREE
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
    if doubt and np.isfinite(doubt.relative_errors).all():
        doubt = replace(doubt, relative_errors=np.array([measures @ gaps / size]))
    return OnFaces(means, gaps, doubt)


def interpolate_on_faces(space: Space, function: Datum) -> Floats:
    """Nearly Q_b u on every face, by one rule that is exact if u is in P_k. Any slopes are 0."""
    faces, degree = np.arange(space.mesh.n_faces), space.method.k + space.method.q
    xi, weights = rule_on(np.eye(space.mesh.dim)[None, None], np.ones((1, 1)), degree)
    table = (simplex_basis(xi[:, 0], space.method.q) * weights).T

    def work(chunk: Ints) -> Floats:
        tiles = FaceTiles(space, chunk, function, 0.0)
        means = function(tiles.physical(slice(None), xi), tiles.cells) @ table
        means = np.moveaxis(means.reshape(space.components, *means.shape[-2:]), 0, 2)
        return space.faces.gather(chunk, means).reshape(len(chunk), -1)

    found = np.concatenate(map_chunks(work, face_chunks(space, faces, degree)))
    return np.pad(found, ((0, 0), (0, space.slopes.size))) if space.slopes else found


def size_of(space: Space, function: Datum | None) -> float:
    """The function's largest size on a sample of the faces; 0 if that cannot be told."""
    if function is None:
        return 0.0
    faces = np.unique(np.random.default_rng(0).integers(space.mesh.n_faces, size=_SAMPLED_FACES))
    values = [at_centres(space, faces, component) for component in components_of(space, function)]
    return float(np.abs(np.nan_to_num(values)).max())


def at_centres(space: Space, faces: Ints, function: Datum) -> Floats:
    """A scalar function at a centre on each face; all NaN if one has no value."""
    dim, owners = space.mesh.dim, space.faces.tiles_of(faces)[1]
    tiles = FaceTiles(space, faces, function, 0.0, np.flatnonzero(np.diff(owners, prepend=-1)))
    try:
        return tiles.values(slice(None), np.full((dim, 1, 1), 1 / dim))[:, 0]
    except ExpressionError:  # It may have a pole there.
        return np.full(len(faces), np.nan)


def face_masses(space: Space, faces: Ints, weight: Datum, what: str) -> tuple[Floats, Doubt]:
    """mean_F(weight ψ_i ψ_j), (n_faces, n_q, n_q)."""
    size, chunks = space.faces.size, face_chunks(space, faces, 2 * space.method.q + _EXTRA_DEGREE)
    integrands = [_FaceProducts(space, chunk, weight) for chunk in chunks]
    found = integrate(integrands, space.mesh.source, what, polish=True)
    parts = []
    for chunk, integrand, means in zip(chunks, integrands, found.means, strict=True):
        on_tiles = means[:, :-1].reshape(-1, size, size) @ space.faces.transfer(integrand.tiles).mT
        parts.append(space.faces.gather(chunk, on_tiles))
    return np.concatenate(parts), found.doubt


def face_flows(space: Space, b: Datum, faces: Ints) -> Floats:
    """For a velocity b, b·n out of each face's first cell, at one point of the face."""
    mesh = space.mesh
    x = points_in_faces(mesh, faces).T[:, :, None]
    return np.einsum("dn,nd->n", b(x, mesh.face_cells[faces, 0])[:, :, 0], mesh.face_normals[faces])
