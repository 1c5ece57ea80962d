"""Layers along faces that are too thin for a solution to show, from their asymptotic form.

Where the diffusion across a face is weak, u0 is smooth up to it and misses the condition there.
The true solution mends that by δ exp(−ρs) at the distance s, where (n·an) ρ² = (b·n) ρ + c + t,
and t stands for the transport along the face. That layer carries the flux μδ, with μ = (n·an) ρ.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from wgcli.cell.shapes import rule_on
from wgcli.core.projection import FaceTiles
from wgcli.equations.elliptic.estimate.oscillation import jump_misfit
from wgcli.equations.elliptic.estimate.scales import coefficients_of, scales_of
from wgcli.measure.solution import Solution
from wgcli.method import LINF
from wgcli.numerics.arrays import Floats, Ints
from wgcli.numerics.dense import TINY
from wgcli.numerics.polynomials import dimension
from wgcli.problem.data import BoundaryPart, Interface, ProblemData

_THIN = 3  # A layer is hidden if ρ is so many times the κ that P_k resolves.
_INSIDE = 1e-7  # This share of a cell's width is a depth that rounding does not undo.
_CLEAR = 5  # A δ is a layer if it is so many times what the error of u0 explains.

_Condition = BoundaryPart | Interface | None  # None stands for continuity.


@dataclass(frozen=True, eq=False)
class Layers:
    """The hidden layers, at n points of a rule on their faces."""

    cells: Ints  # The layer lies in these cells.
    faces: Ints  # It lies along these faces.
    points: Floats  # (d, n), just within the cells
    normals: Floats  # (d, n), out of the cells
    weights: Floats
    amplitudes: Floats  # δ
    rates: Floats  # ρ
    doubts: Floats  # δ, or the root of ρ, may be off by this share.

    def squares(self, norm: str) -> Floats:
        """Each point's part of the square of `l2` or `h1`; in `linf`, the square there."""
        profiles = {"l2": self.weights / self.rates / 2, "h1": self.weights * self.rates / 2}
        return self.amplitudes**2 * profiles.get(norm, 1.0)

    def added_to(
        self, distances: dict[str, float], u: Solution, level: Solution
    ) -> dict[str, float]:
        """The norms of w + the layers on the level's domain, from those of w = u0 − the level's."""
        if not len(self.cells):
            return distances
        x, hosts = self.points[:, :, None], self.cells
        if level.mesh is not u.mesh:
            hosts = level.space.locate(self.points.T)
        w = (u.values(x, self.cells) - level.values(x, hosts))[:, 0]
        slopes = (u.gradients(x, self.cells) - level.gradients(x, hosts))[:, :, 0]
        # These are the inner products of w with the profile exp(−ρs), across the layer.
        products = {"l2": w / self.rates, "h1": (slopes * self.normals).sum(axis=0)}
        found, is_inside = {}, hosts >= 0
        for norm, product in products.items():
            added = self.squares(norm) + 2 * self.weights * self.amplitudes * product
            found[norm] = float(np.sqrt(max(distances[norm] ** 2 + added[is_inside].sum(), 0.0)))
        if LINF in distances:
            found[LINF] = float(np.abs(self.amplitudes + w)[is_inside].max(initial=distances[LINF]))
        return found


def no_layers(dim: int) -> Layers:
    none = np.zeros(0, dtype=int)
    return Layers(none, none, *np.zeros((2, dim, 0)), *np.zeros((4, 0)))


def hidden_layers(u: Solution, noise: Callable[[], Floats]) -> Layers:
    """The layers that u0 hides. If one is thin, `noise` is called for u0's error in each cell."""
    found = [no_layers(u.mesh.dim)]
    if has_layers(u.data):
        cells = u.mesh.face_cells
        faces = np.broadcast_to(np.arange(u.mesh.n_faces)[:, None], cells.shape)
        normals = u.mesh.face_normals[faces] * np.array([1.0, -1.0])[:, None]
        is_thin = (cells >= 0) & (cell_rates(u, cells, faces, normals) > 0)
        for part, own in _parts(u):
            thin = own[is_thin[own].any(axis=1)]
            if len(thin):
                found += _layers_on(u, part, thin, noise())
    columns = zip(*(vars(layers).values() for layers in found), strict=True)
    return Layers(*(np.concatenate(column, axis=-1) for column in columns))


def top_degree(u: Solution) -> Floats:
    """The size on each cell of u0's terms of degree k, which is about the error without them."""
    return np.linalg.norm(u.potential[:, dimension(u.mesh.dim, u.degree - 1) :], axis=1)


def has_layers(data: ProblemData) -> bool:
    """Whether the equation may make layers. The Laplacian alone makes none."""
    return bool(data.coefficients)


def cell_rates(u: Solution, cells: Ints, faces: Ints, normals: Floats) -> Floats:
    """ρ from one value of each coefficient in a cell, or 0 where the cell can show such a layer."""
    scales = scales_of(u)
    a = scales.diffusion_across(cells, faces)
    b = np.zeros(normals.shape) if scales.velocities is None else scales.velocities[cells]
    traces = u.mesh.dim if scales.tensors is None else np.einsum("nii->n", scales.tensors)[cells]
    along = _transport_along(u, np.linalg.norm(b, axis=-1), traces - u.mesh.dim * a)
    rates = _rate(a, (b * normals).sum(axis=-1), scales.reaction[cells] + along)
    return np.where(rates > _THIN * _resolved_rates(u, cells, normals), rates, 0.0)


def _transport_along(u: Solution, speeds: Floats, excesses: Floats) -> Floats:
    """t, from |b| and from how much stronger the diffusion is along the face than across it."""
    width = u.mesh.width
    return speeds / width + np.maximum(excesses, 0) * (np.pi / width) ** 2


def _rate(a: Floats, flow: Floats, decay: Floats) -> Floats:
    """The positive root of a ρ² = flow ρ + decay, in a form that does not cancel."""
    sums = np.abs(flow) + np.sqrt(flow**2 + 4 * a * decay) + TINY
    return np.where(flow > 0, sums / (2 * a + TINY), 2 * decay / sums) + TINY**0.5


def _resolved_rates(u: Solution, cells: Ints, normals: Floats) -> Floats:
    """κ, the fastest decay along the normals that P_k can follow."""
    inverses = u.inverses(cells.ravel()).reshape(*normals.shape, -1)
    steepness = np.linalg.norm(np.einsum("...ij,...j->...i", inverses, normals), axis=-1)
    return max(u.degree, 1) * steepness


def _parts(u: Solution) -> Iterator[tuple[_Condition, Ints]]:
    """All faces, by the condition on them and their number of cells."""
    is_inner = u.mesh.face_cells[:, 1] >= 0
    plain = is_inner.copy()
    parts: list[BoundaryPart | Interface] = [*u.data.boundary, *u.data.interfaces]
    for part in parts:
        plain[part.faces] = False
        yield part, part.faces[is_inner[part.faces]]
        yield part, part.faces[~is_inner[part.faces]]
    yield None, np.flatnonzero(plain)


class _Side:
    """What one cell of each face has at the points x, (d, n, m). Its normals point out of it."""

    def __init__(self, u: Solution, x: Floats, across: Floats, faces: Ints, side: int) -> None:
        """The normals `across` point out of the first cells, and follow any curve."""
        diffusion, convection, reaction = coefficients_of(u.data)
        self.cells = cells = u.mesh.face_cells[faces, side]
        normals = -u.mesh.face_normals[faces] if side else u.mesh.face_normals[faces]
        self.normals = -across if side else across
        kappa = _resolved_rates(u, cells, normals)[:, None]
        # The coefficients are read just within the cell, since they may jump on the face.
        self.points = inside = x - _INSIDE * self.normals / kappa
        conormals, b, c = self.normals, np.zeros(x.shape), np.zeros(x.shape[1:])
        traces = np.full(c.shape, float(len(x)))
        if diffusion:
            tensors = diffusion(inside, cells)
            conormals, traces = (tensors * self.normals).sum(axis=1), np.trace(tensors)
        if convection:
            b += convection(inside, cells)
        if reaction:
            c += np.maximum(reaction(inside, cells), 0)
        a, flow = (conormals * self.normals).sum(axis=0), (b * self.normals).sum(axis=0)
        along = _transport_along(u, np.linalg.norm(b, axis=0), traces - len(x) * a)
        self.rates = _rate(a, flow, c + along)
        # A layer that t makes has no one width, so its ρ is right only in its order of size.
        self.rate_doubts = (1 - _rate(a, flow, c) / self.rates) / 2
        self.is_thin = (cell_rates(u, cells, faces, normals)[:, None] > 0) & (self.rates > kappa)
        self.mu = a * np.maximum(self.rates, kappa)
        self.flux_per_error = a * kappa  # An error of 1 in u0 puts its flux out by so much.
        self.values, self.fluxes = u.values(x, cells), (conormals * u.gradients(x, cells)).sum(0)


def _layers_on(u: Solution, part: _Condition, faces: Ints, noise: Floats) -> Iterator[Layers]:
    """The layers on each side of these faces that stand clear of the error of u0."""
    tiles = FaceTiles(u.space, faces, u.data.source.on_curves(), 0.0)
    xi, weights = rule_on(tiles.simplices, tiles.volumes, 2 * u.degree + 2)
    x, normals, stretches = tiles.place(slice(None), xi)
    weights = tiles.measures[:, None] * weights * stretches
    count = 1 if u.mesh.face_cells[faces[0], 1] < 0 else 2
    sides = [_Side(u, x, normals, tiles.faces, side) for side in range(count)]
    noises = np.max([noise[side.cells] for side in sides], axis=0)[:, None]
    # Reading the diffusion off the face puts the fluxes out as such an error of u0 would.
    noises = noises + _INSIDE * np.abs(sides[0].fluxes) / (sides[0].flux_per_error + TINY)
    # Unless a reaction holds it in place, an error is carried to the face from anywhere.
    carried = 0.0
    if u.form.flow or not u.form.mass:
        carried = np.sqrt(np.average(top_degree(u) ** 2, weights=u.mesh.cell_measures))
    for side, amplitudes, gain in _amplitudes(u, part, x, sides):
        errors = np.broadcast_to(gain * noises, weights.shape)
        least = _CLEAR * np.maximum(errors, gain * carried)
        is_clear = (weights * (amplitudes**2 - least**2)).sum(axis=1) > 0
        kept = side.is_thin & is_clear[:, None] & (amplitudes != 0)
        doubts = errors / (np.abs(amplitudes) + errors + TINY) + side.rate_doubts
        rows = np.nonzero(kept)[0]
        place = side.points[:, kept], np.broadcast_to(side.normals, x.shape)[:, kept], weights[kept]
        profile = amplitudes[kept], side.rates[kept], doubts[kept]
        yield Layers(side.cells[rows], tiles.faces[rows], *place, *profile)


def _amplitudes(
    u: Solution, part: _Condition, x: Floats, sides: list[_Side]
) -> Iterator[tuple[_Side, Floats, Floats | float]]:
    """The δ of each side for which u0 and the layers meet the condition at the points x.

    With each δ comes the factor by which an error of u0 enters it.
    """
    first = sides[0]
    place = x, first.cells, first.normals
    if isinstance(part, BoundaryPart) and part.kind == "dirichlet":
        values = part.value(*place)
        yield from ((side, values - side.values, 1.0) for side in sides)
    elif isinstance(part, BoundaryPart):
        alpha = part.alpha(*place) if part.alpha else 0.0
        misfit = part.value(*place) - alpha * first.values - first.fluxes
        total = np.abs(alpha) + first.mu
        yield first, misfit / total, (np.abs(alpha) + first.flux_per_error) / total
    else:
        second = sides[1]
        jumps, misfit = second.values - first.values, -first.fluxes - second.fluxes
        if part:
            signs = np.where(np.isin(first.cells, part.cells), 1.0, -1.0)[:, None]
            jumps = signs * jump_misfit(u, part)(*place, second.cells)
            misfit = misfit + part.flux_jump(*place, second.cells)
        total, per_error = first.mu + second.mu, first.flux_per_error + second.flux_per_error
        yield first, (misfit + second.mu * jumps) / total, (second.mu + per_error) / total
        yield second, (misfit - first.mu * jumps) / total, (first.mu + per_error) / total
