"""The terms of η_T² for what the projections leave out of the data, and u_h therefore never saw.

A remainder R enters by ⟨R⟩_p = mean(|R|^p)^(1/p), with p = 2 where the data are in plain view.
Where they are narrow or singular, p is the one that scales as R's effect on the energy does, by
Sobolev's inequality. With p = 2, the source of a peak of width w would count h/w times too much,
and one that is not square-integrable without end.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from wgcli.cell.face_basis import simplex_basis
from wgcli.cell.shapes import Rows
from wgcli.core.equation import Approximation
from wgcli.core.projection import (
    NOISE,
    FaceTiles,
    OnCells,
    Projection,
    face_chunks,
    project_on_faces,
)
from wgcli.equations.elliptic.estimate.scales import JUMP_WEIGHT, Scales, coefficients_of
from wgcli.errors import ExpressionError
from wgcli.integrate.datum import Datum, just_inside
from wgcli.integrate.integrand import Integrand, narrow_cells, weighted_sums
from wgcli.integrate.integration import Integrals, integrate
from wgcli.mesh.primitives.rows import NO_INDICES
from wgcli.numerics.arrays import Floats, Ints
from wgcli.numerics.dense import TINY, apply
from wgcli.numerics.polynomials import monomials
from wgcli.problem.data import BoundaryPart, Interface

_NEGLIGIBLE = 1e-5  # This share of a cell's other terms does not reach the fourth digit of η.
_ROUGH_TOLERANCE = 0.02  # Where p is not 2, |R| has kinks and is integrated only so well.
_MOST_POWER = 8.0  # This p stands for ∞. It counts over half of a peak 1/100 as wide as its face.
_PROBES = (4, 8)  # A callable counts as narrow where rules with so many more degrees differ on R².
_CANCELLED = 1e-12  # Round-off may put this share of mean(f²) into the mean of (f − Q_0 f)².


class _Remainder(Integrand):
    """The means of |R|^p and of R² on the items of a projection, and the energy that they make."""

    width = 2

    def __init__(
        self,
        items: Projection,
        remainder: Callable[[Rows, Floats], tuple[Floats, Floats]],
        power: float,
        weights: tuple[Floats, Floats | float],
        others: Floats,
        unit: float = 1.0,
        noise: Floats | None = None,
    ) -> None:
        """`remainder` gives the two sides whose difference is R. `others` is the rest of η_T².

        R is measured in a `unit` that keeps its power within floating point. If it is a small
        difference of values, `noise` is the energy of their round-off on each item.
        """
        self.noise = np.zeros(len(items.cells)) if noise is None else noise
        self.items, self.remainder, self.others, self.unit = items, remainder, others, unit
        self.powers = np.where(items.narrow(), power, 2.0)[:, None]
        self.cells, self.degree, self.features = items.cells, items.degree + 1, items.features
        self.simplices, self.volumes = items.simplices, items.volumes
        self.weights = np.column_stack(np.broadcast_arrays(*weights)) * items.measures[:, None]
        if self.is_sampled:
            coarse, fine = (self.by_rule(self.degree + more)[:, 1] for more in _PROBES)
            self.powers[np.abs(fine - coarse) > _ROUGH_TOLERANCE * fine] = power

    def physical(self, rows: Rows, xi: Floats) -> Floats:
        return self.items.physical(rows, xi)

    def evaluate(self, rows: Rows, xi: Floats, weights: Floats, degree: int | None) -> Floats:
        whole, kept = self.remainder(rows, xi)
        left = np.maximum(np.abs(whole - kept) - NOISE * np.abs(kept), 0) / self.unit
        return weighted_sums(np.stack([left ** self.powers[rows], left**2]), weights).T

    def energies(self, rows: Rows, means: Floats) -> Floats:
        """The lesser of two bounds, |T| w ⟨R⟩_p² and |T| w' ⟨R⟩_2², where w' may be infinite."""
        squares = np.abs(means)
        squares[:, :1] **= 2 / self.powers[rows]
        squares = squares * self.unit**2 + TINY
        return (self.weights[rows] * squares).min(axis=1)

    def sizes(self, rows: Rows, means: Floats) -> tuple[Floats, Floats]:
        own, others = self.energies(rows, means)[:, None], self.others[self.cells[rows], None]
        tolerances = np.where(self.powers[rows] == 2, 0.0, _ROUGH_TOLERANCE)
        noise = self.noise[rows, None]
        return own, tolerances * own + _NEGLIGIBLE * others + 2 * np.sqrt(own * noise) + noise

    def misfit(self, rows: Rows, means: Floats, better: Floats) -> Floats:
        return np.abs(self.energies(rows, means) - self.energies(rows, better))[:, None]


class Oscillation(NamedTuple):
    squares: Floats  # (n_cells,)
    error: float  # Their sum may be out by so much.


def _summed(u: Approximation, remainders: Sequence[_Remainder]) -> Oscillation:
    total, error = np.zeros(u.mesh.n_cells), 0.0
    if not remainders:
        return Oscillation(total, error)
    try:
        found = integrate(remainders, u.mesh.source, "the estimator", patient=False)
    except ExpressionError:  # Then u has no finite energy, and one rule tells as much as any.
        means = [remainder.by_rule(remainder.degree) for remainder in remainders]
        found = Integrals(means, gaps=means)
    for index, (remainder, own) in enumerate(zip(remainders, found.means, strict=True)):
        np.add.at(total, remainder.cells, remainder.energies(slice(None), own))
        if found.gaps:
            error += float(remainder.misfit(slice(None), own + found.gaps[index], own).sum())
    return Oscillation(total, error)


def source_oscillation(u: Approximation, scales: Scales, others: Floats) -> Oscillation:
    """|T| min(⟨R⟩_p² / κ², ⟨R⟩_2² / (κ_b + c)), for R = (1 − Q_0)(f − b·∇u0 − c u0).

    Here p = 2d / (d + 2) ≥ 1. The load has given ⟨f − Q_0 f⟩_2, which shows on most cells that
    this is negligible. Beside a pole it shows nothing, since it may not exist.
    """
    data, remainders = u.data, []
    lower = [datum for datum in coefficients_of(data)[1:] if datum]
    features = sum((datum.features for datum in lower), data.source.features)
    for whole in u.blocks:
        means = u.sources[0][whole.cells]
        kept, cells = np.square(means[:, :-1]).sum(axis=1), whole.cells
        bounds = u.mesh.cell_measures[cells] * (means[:, -1] - (1 + _CANCELLED) * kept)
        matter = bounds > _NEGLIGIBLE * others[cells] * scales.stiffness[cells]
        rows = np.arange(len(cells))
        if not lower:
            rows = rows[matter | narrow_cells(features, cells)]
        if not len(rows):
            continue
        block, cells = whole.take(rows), cells[rows]
        coefficients = means[rows, :-1]
        if scales.lower_order is not None:
            coefficients -= scales.lower_order[cells]
        items = OnCells(u.space, block, Datum(data.source, features), 0.0)
        sides = partial(_source_sides, u, items, apply(block.element.cell_basis.mT, coefficients))
        with np.errstate(divide="ignore"):
            weights = 1 / scales.stiffness[cells], 1 / (scales.transport + scales.reaction)[cells]
        power = max(2 * u.mesh.dim / (u.mesh.dim + 2), 1)
        remainders.append(_Remainder(items, sides, power, weights, others))
    return _summed(u, remainders)


def _source_sides(
    u: Approximation, items: OnCells, projected: Floats, rows: Rows, xi: Floats
) -> tuple[Floats, Floats]:
    """f, and Lu0 + Q_0(f − Lu0) for L = b·∇ + c, whose last term is given in monomials."""
    x, cells = items.physical(rows, xi), items.cells[rows]
    kept = (projected[rows, None] @ monomials(xi, u.method.k).transpose(1, 0, 2))[:, 0]
    _, b, c = coefficients_of(u.data)
    if c:
        kept += c(x, cells) * u.values(x, cells)
    if b:
        kept += (b(x, cells) * u.gradients(x, cells)).sum(axis=0)
    return u.data.source(x, cells), kept


def boundary_oscillation(u: Approximation, scales: Scales, others: Floats) -> Oscillation:
    """On a Dirichlet face γ λ |F| ⟨R⟩_p², for R = (1 − Q_b)(g − u0) and p = 2 + 2/(d − 2) ≤ 8.

    On others λ |F| ⟨R⟩_p² / (λ + |alpha|)², for R = (1 − Q_b)(g − alpha u0) and p = 2 − 2/d.
    An interface has both: the first for its jump, and the second for that of the flux.
    On a chord, R is what Q_b leaves of the amount by which u0 misses the condition on the curve.
    """
    total, error, parts = np.zeros(u.mesh.n_cells), 0.0, list(u.data.boundary)
    if u.mesh.dim == 1:  # A face is a point, so Q_b leaves nothing out.
        return Oscillation(total, error)
    for own in u.data.interfaces:
        is_curved = _has_chords(u, own.faces)
        jump = jump_misfit(u, own) if u.hides_trace_gaps or is_curved else own.jump
        flux_jump = _flux_misfit(u, own) if is_curved else own.flux_jump
        parts.append(BoundaryPart(own.name, "dirichlet", own.faces, jump))
        parts.append(BoundaryPart(own.name, "neumann", own.faces, flux_jump))
    if len(chords := _plain_chords(u)):
        parts.append(BoundaryPart("the curves", "dirichlet", chords, jump_misfit(u, None)))
        parts.append(BoundaryPart("the curves", "neumann", chords, _flux_misfit(u, None)))
    for part in parts:
        found = _summed(u, _face_remainders(u, scales, others, part))
        total, error = total + found.squares, error + found.error
    return Oscillation(total, error)


def _face_remainders(
    u: Approximation, scales: Scales, others: Floats, part: BoundaryPart
) -> list[_Remainder]:
    space, is_dirichlet, dim = u.space, part.kind == "dirichlet", u.mesh.dim
    datum, means = _face_residual(u, part), u.face_values[part.faces]
    scale = float(np.abs(u.cell_values[:, 0]).max())
    if not is_dirichlet or datum is not part.value or datum.two_sided:
        means = project_on_faces(space, part.faces, datum, scale, "the estimator").means

    def sides(tiles: FaceTiles, rows: Rows, xi: Floats) -> tuple[Floats, Floats]:
        own = means[np.searchsorted(part.faces, tiles.faces[rows])]
        on_tiles = own[:, None] @ space.faces.transfer(tiles.tiles[rows])
        kept = on_tiles @ simplex_basis(xi, u.method.q).transpose(1, 0, 2)
        return tiles.values(rows, xi), kept[:, 0]

    dirichlet_power = 2 + 2 / (dim - 2) if dim > 2 else _MOST_POWER
    remainders, power = [], dirichlet_power if is_dirichlet else 2 - 2 / dim
    unit = float(np.abs(means).max()) or 1.0
    somewhere = np.sqrt(np.arange(2, 2 + dim))  # A tile's centre may be a pole of alpha.
    for chunk in face_chunks(space, part.faces, 2 * max(u.degree, u.method.q) + 2):
        tiles = FaceTiles(space, chunk, datum, 0.0)
        cells = u.mesh.face_cells[tiles.faces].T[: 2 if datum.two_sided else 1]
        lambdas = scales.misfit_weight(cells, tiles.faces)
        if is_dirichlet:
            weights = JUMP_WEIGHT * lambdas.min(axis=0)  # A jump is mended on the softer side.
        else:
            x, normals, _ = tiles.place(slice(None), (somewhere / somewhere.sum())[:, None, None])
            alpha = np.abs(part.alpha(x, tiles.cells, normals)[:, 0]) if part.alpha else 0.0
            weights = lambdas.sum(axis=0) * (lambdas.sum(axis=0) + alpha) ** -2.0
        sided = partial(sides, tiles)
        noise = None
        if _has_chords(u, chunk):
            noise = (NOISE * scale) ** 2 * lambdas.sum(axis=0) * tiles.measures
        remainders.append(_Remainder(tiles, sided, power, (weights, np.inf), others, unit, noise))
    return remainders


def _face_residual(u: Approximation, part: BoundaryPart) -> Datum:
    """g − alpha u0, or g − u0; but g alone if Q_b u0 is u0, or if ∇w has seen the rest of u0.

    On a curve neither u0 nor its flux is in P_q, so both count.
    """
    is_dirichlet, is_curved = part.kind == "dirichlet", _has_chords(u, part.faces)
    if part.value.two_sided or not (
        is_curved or part.alpha or (is_dirichlet and u.hides_trace_gaps)
    ):
        return part.value

    def residual(x: Floats, cells: Ints, normals: Floats) -> Floats:
        weight = part.alpha(x, cells, normals) if part.alpha else float(is_dirichlet)
        found = part.value(x, cells, normals) - weight * u.values(x, cells)
        return found - _outflow(u, x, cells, normals) if is_curved and not is_dirichlet else found

    features = part.value.features + (part.alpha.features if part.alpha else ())
    return Datum(residual, features).on_curves(is_density=not is_dirichlet)


def _has_chords(u: Approximation, faces: Ints) -> bool:
    return bool(u.space.slivers and u.space.slivers.is_chord[faces].any())


def _plain_chords(u: Approximation) -> Ints:
    """The chords across which u and its flux are continuous."""
    if not u.space.slivers:
        return NO_INDICES
    is_plain = u.space.slivers.is_chord.copy()
    for part in u.data.boundary:
        is_plain[part.faces] = False
    for interface in u.data.interfaces:
        is_plain[interface.faces] = False
    return np.flatnonzero(is_plain)


def _outflow(u: Approximation, x: Floats, cells: Ints, normals: Floats) -> Floats:
    """a∇u0·n on a face, with the diffusion a taken just inside the cell."""
    a, gradients = coefficients_of(u.data)[0], u.gradients(x, cells)
    if a:
        gradients = (a(just_inside(x, -normals), cells) * gradients).sum(axis=1)
    return (gradients * normals).sum(axis=0)


def _flux_misfit(u: Approximation, interface: Interface | None) -> Datum:
    """What the fluxes of u0 out of a face's two cells lack of an interface's jump, or of 0."""

    def misfit(x: Floats, cells: Ints, normals: Floats, beyond: Ints) -> Floats:
        found = _outflow(u, x, cells, normals) + _outflow(u, x, beyond, -normals)
        return (interface.flux_jump(x, cells, normals, beyond) if interface else 0.0) - found

    features = interface.flux_jump.features if interface else ()
    return Datum(misfit, features, two_sided=True).on_curves(is_density=True)


def jump_misfit(u: Approximation, interface: Interface | None) -> Datum:
    """What u0_A − u0_B lacks of an interface's jump. With none, the jump of u0 either way."""

    def misfit(x: Floats, cells: Ints, normals: Floats, beyond: Ints) -> Floats:
        found = u.values(x, cells) - u.values(x, beyond)
        if interface is None:
            return found
        signs = np.where(np.isin(cells, interface.cells), 1.0, -1.0)
        return interface.jump(x, cells, normals, beyond) - signs[:, None] * found

    return Datum(misfit, interface.jump.features if interface else (), two_sided=True).on_curves()
