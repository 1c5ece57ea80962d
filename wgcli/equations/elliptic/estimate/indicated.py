"""The error of a solution in `l2`, `h1` and `linf`, as far as it can be read off that solution.

These are rough sizes, cell by cell, that overlook nothing: η in each norm, and what η does not
count, which is a diffusion that the cells do not resolve.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from wgcli.cell.shapes import Rows
from wgcli.core.blocks import Block
from wgcli.core.function import gradient_polynomials
from wgcli.core.projection import OverCells
from wgcli.equations.elliptic.estimate.hidden_layers import (
    Layers,
    cell_rates,
    has_layers,
    hidden_layers,
    top_degree,
)
from wgcli.equations.elliptic.estimate.oscillation import source_oscillation
from wgcli.equations.elliptic.estimate.scales import scales_of
from wgcli.integrate.datum import Feature
from wgcli.integrate.integrand import moments, narrow_cells, weighted_sums
from wgcli.integrate.integration import integrate
from wgcli.measure.solution import Solution
from wgcli.method import LINF
from wgcli.numerics.arrays import Bools, Floats
from wgcli.numerics.dense import TINY
from wgcli.numerics.polynomials import monomials
from wgcli.problem.data import ProblemData
from wgcli.support.threads import map_chunks

_EXTRA_DEGREE = 6  # A rule so far above 2k sees what P_k leaves of a diffusion in plain view.
_DOMINANT = 0.1  # From this share of the diffusion's weight, other terms make layers within a cell.
_STEEP = 1e-3  # If more of a squared gradient is missed, one rule may miss a peak of 1/a.
_DIFFUSION_FLOOR = 1e-8  # This share of a cell's diffusion is added to it, to make 1/a² integrable.
_ROUGH_TOLERANCE = 0.1  # A narrow diffusion is integrated only so well here.
_CANCELLED = 1e-12  # A difference below this share of a figure may be round-off.


@dataclass(frozen=True, eq=False)
class Indicated:
    """How far u0 with its hidden layers is from u."""

    layers: Layers
    energies: Floats  # This is the square of the error's energy on each cell.
    # The cells' parts add up to the error in each norm, but in `linf` the largest counts.
    parts: dict[str, Floats]
    layer_parts: dict[str, Floats]  # These add up to how far the norms of the layers may be off.
    shift: float  # The diffusion spreads this part of the error in `l2`.
    integral: float  # This is the integral of u0 and its layers.
    dominated: float  # This share of `h1` lies where the flow or the reaction rivals the diffusion.

    @property
    def energy(self) -> float:
        return float(np.sqrt(self.energies.sum()))

    def beside_layers(self, norm: str) -> float:
        """The error on the cells that have a hidden layer."""
        parts = self.parts[norm]
        own = total(norm, parts[np.unique(self.layers.cells)])
        return own if norm == LINF else float(np.sqrt(own * parts.sum()))


def total(norm: str, parts: Floats) -> float:
    """The error that the cells' parts make up."""
    return float(parts.max(initial=0.0) if norm == LINF else parts.sum())


class _Effects(NamedTuple):
    """What some causes of error do on each cell."""

    energies: Floats  # This is the square of the error's energy.
    slopes: Floats  # This is the size of the error's gradient.
    drops: Floats  # The error changes by so much across the cell.
    shifts: Floats  # The cell moves u0 by so much in the whole domain, so these add up.

    def plus(self, other: _Effects) -> _Effects:
        energies, slopes = self.energies + other.energies, np.hypot(self.slopes, other.slopes)
        return _Effects(energies, slopes, self.drops + other.drops, self.shifts + other.shifts)


def indicated_error(u: Solution) -> Indicated:
    """The error that u indicates.

    An error of the size ε on a cell has the energy (κ² + κ_b + |c|) ε² |T|, and the slope κ ε.
    """
    mesh, scales, k = u.mesh, scales_of(u), max(u.degree, 1)
    measures = mesh.cell_measures
    weights = (scales.stiffness + scales.mass) * measures
    kappa = k * np.linalg.norm(u.inverses(np.arange(mesh.n_cells)), axis=(1, 2))

    layers, sizes = _layers_and_sizes(u, weights)
    energies = sizes**2 * weights
    energies[layers.cells] = 0.0  # A layer's disturbance stays in its cell.
    slopes = sizes * np.sqrt(kappa * np.maximum(kappa, _rates_within(u)))
    effects = _Effects(energies, slopes, *np.zeros((2, mesh.n_cells)))
    if u.space.metric and u.space.metric.varies:
        effects = effects.plus(_effects_of_diffusion(u, kappa))

    parts = _error_parts(u, sizes, effects)
    is_dominated = scales.mass > _DOMINANT * scales.stiffness
    return Indicated(
        layers,
        effects.energies,
        parts,
        layer_parts={norm: _layer_parts(layers, norm, mesh.n_cells) for norm in parts},
        shift=float(effects.shifts.sum() * np.sqrt(measures.sum())),
        integral=u.integral + float(layers.weights @ (layers.amplitudes / layers.rates)),
        dominated=float(parts["h1"][is_dominated].sum() / (parts["h1"].sum() + TINY)),
    )


def _layers_and_sizes(u: Solution, weights: Floats) -> tuple[Layers, Floats]:
    """The hidden layers, and the size ε of the other error on each cell, from η_T² = weight ε²."""

    @cache
    def noise() -> Floats:
        """The size of the error where η is that of a layer: u0's top degree, and the source's."""
        top = top_degree(u) ** 2
        unseen = source_oscillation(u, scales_of(u), top * weights).squares / weights
        return np.sqrt(top + unseen) + _CANCELLED * np.abs(u.cell_values).max()

    layers, sizes = hidden_layers(u, noise), u.indicators() / np.sqrt(weights)
    if len(layers.cells):
        sizes[layers.cells] = np.minimum(sizes, noise())[layers.cells]
    return layers, sizes


def _effects_of_diffusion(u: Solution, kappa: Floats) -> _Effects:
    """What comes of a diffusion that the cells do not resolve."""
    mesh, measures, gradients = u.mesh, u.mesh.cell_measures, _gradient_sizes(u)
    resistances, missed_squares = _unresolved_diffusion(u)
    width = mesh.width
    return _Effects(
        energies=resistances * (gradients / kappa) ** 2 * scales_of(u).stiffness * measures,
        slopes=np.sqrt(missed_squares) * gradients,
        drops=resistances * gradients * mesh.cell_diameters / 2,
        shifts=resistances * gradients * measures / measures.sum() * width / (2 * np.pi),
    )


def _error_parts(u: Solution, sizes: Floats, effects: _Effects) -> dict[str, Floats]:
    measures = u.mesh.cell_measures
    peaks = sizes * np.sqrt(u.potential.shape[1]) + effects.drops
    return {
        "l2": parts_of_root(measures * sizes**2) + effects.shifts * np.sqrt(measures.sum()),
        "h1": parts_of_root(measures * effects.slopes**2),
        LINF: peaks + effects.shifts.sum() * peaks / (peaks.max() + TINY),
    }


def _layer_parts(layers: Layers, norm: str, n_cells: int) -> Floats:
    parts, squares = np.zeros(n_cells), layers.squares(norm)
    if norm == LINF:
        np.maximum.at(parts, layers.cells, layers.doubts * np.sqrt(squares))
    else:
        np.add.at(parts, layers.cells, layers.doubts * parts_of_root(squares))
    return parts


def parts_of_root(squares: Floats) -> Floats:
    """Parts in proportion to the squares, which add up to the root of their sum."""
    return squares / (np.sqrt(squares.sum()) + TINY)


def cell_features(data: ProblemData) -> tuple[Feature, ...]:
    """The features of the source and the coefficients."""
    every = [data.source, *data.coefficients.values()]
    return tuple(feature for datum in every for feature in datum.features)


def _narrow_data(u: Solution) -> Bools:
    """The cells in which some datum is narrower than one rule can see."""
    found = narrow_cells(cell_features(u.data), np.arange(u.mesh.n_cells))
    for part in u.data.boundary:
        cells = u.mesh.face_cells[part.faces, 0]
        found[cells] |= narrow_cells(part.value.features, cells)
    return found


def _rates_within(u: Solution) -> Floats:
    """The ρ of the thinnest layer that narrow data may make within each cell, or 0."""
    found, rows = np.zeros(u.mesh.n_cells), u.mesh.cell_faces
    if has_layers(u.data):
        own = _narrow_data(u)[rows.owners]
        cells, faces = rows.owners[own], rows.values[own]
        normals = u.mesh.face_normals[faces] * u.mesh.cell_signs[own, None]
        if len(cells):
            np.maximum.at(found, cells, cell_rates(u, cells, faces, normals))
    return found


def _gradient_sizes(u: Solution) -> Floats:
    """The root mean square of |∇u0| on each cell."""
    found = np.empty(u.mesh.n_cells)
    for block in u.blocks:
        slopes = gradient_polynomials(u.polynomials(block), block.placement.inverses, u.degree)
        orthonormal = slopes.transpose(1, 0, 2) @ np.linalg.inv(block.element.basis_of(u.degree))
        found[block.cells] = np.linalg.norm(orthonormal, axis=(1, 2))
    return found


def _unresolved_diffusion(u: Solution) -> Floats:
    """The two `figures` of `_Resistance` on each cell, (2, n)."""
    mesh, found = u.mesh, np.zeros((2, u.mesh.n_cells))
    # The diffusion may vanish on a face with no flux through it, such as an axis, and do no harm.
    is_free = np.zeros(mesh.n_cells, dtype=bool)
    is_free[mesh.face_cells[(mesh.face_cells[:, 1] < 0) & ~u.fixed_faces(), 0]] = True

    def by_one_rule(block: Block) -> _Resistance | None:
        """Fill in the figures, and return the cells that need more, since a or 1/a is narrow."""
        whole, cells = _Resistance(u, block, None), block.cells
        means = whole.by_rule(whole.degree)
        own = whole.figures(slice(None), means).T
        found[:, cells] = np.where(is_free[cells], own[0], own)
        rows = np.flatnonzero(whole.narrow() | (found[1, cells] > _STEEP))
        if not len(rows):
            return None
        return _Resistance(u, block.take(rows), whole.diffusions(means[rows]))

    rough = [own for own in map_chunks(by_one_rule, u.blocks) if own]
    if rough:
        means = integrate(rough, mesh.source, "the diffusion", patient=False).means
        for own, each in zip(rough, means, strict=True):
            found[:, own.cells] = own.figures(slice(None), each).T
    return found


class _Resistance(OverCells):
    """The projections of a and of 1/a on P_k, and the mean of 1/a², along a few directions.

    The scheme sees the arithmetic mean of what P_k leaves of a, where a flux across it meets the
    harmonic mean. So it misses the share mean(Q_0 a · Q_0 a⁻¹) − 1 of a cell's resistance, and a
    gradient whose square is mean(a)² mean((a⁻¹ − Q_0 a⁻¹)²) times that of its own.
    """

    def __init__(self, u: Solution, block: Block, diffusions: Floats | None) -> None:
        """`diffusions` are rough means of a, (n, directions), a share of which is added to it."""
        self.diffusion, self.count = u.data.coefficients["diffusion"], u.space.cell_size
        super().__init__(block, 2 * u.method.k + _EXTRA_DEGREE, self.diffusion.features)
        # The axes show the diagonal of a, and an oblique direction shows its other entries.
        directions = np.vstack([np.eye(u.mesh.dim), np.sqrt(np.arange(2, 2 + u.mesh.dim))])
        self.along = directions[:, :, None] * directions[:, None]
        self.width = len(directions) * (2 * self.count + 1)
        self.measures = u.mesh.cell_measures[block.cells, None]
        self.least, self.is_rough = np.full((len(block), 1), TINY**0.25), diffusions is not None
        if diffusions is not None:
            self.least = self.least + _DIFFUSION_FLOOR * diffusions

    def evaluate(self, rows: Rows, xi: Floats, weights: Floats, degree: int | None) -> Floats:
        tensors = self.diffusion(self.physical(rows, xi), self.cells[rows])
        a = np.tensordot(self.along, tensors, axes=2) + self.least[rows].T[:, :, None]
        powers = monomials(xi, self.block.variant.k).transpose(1, 0, 2)
        basis, inverse = self.block.element.take(rows).cell_basis.mT, 1 / a
        columns: list[Floats] = [
            moments(values, weights, powers) @ basis for values in (a, inverse)
        ]
        columns.append(weighted_sums(inverse * inverse, weights).T[:, :, None])
        return np.concatenate(columns, axis=2).reshape(a.shape[1], -1)

    def diffusions(self, means: Floats) -> Floats:
        """The mean of a along each direction."""
        return means[:, :: 2 * self.count + 1]

    def figures(self, rows: Rows, means: Floats) -> Floats:
        """The missed resistance and the missed square of the gradient, (n, 2)."""
        means = means.reshape(len(means), len(self.along), -1)
        a, inverse, squares = means[..., : self.count], means[..., self.count : -1], means[..., -1]
        resistances = np.abs((a * inverse).sum(axis=2) - 1) - _CANCELLED
        left = np.maximum((1 - _CANCELLED) * squares - np.square(inverse).sum(axis=2), 0)
        if self.is_rough:
            # P_k may hold a and still miss a peak of 1/a, whose mass is at least this.
            share_left = left / np.maximum(squares, left + TINY)
            resistances = np.maximum(resistances, a[..., 0] * inverse[..., 0] * share_left**2)
        return np.maximum(np.stack([resistances, a[..., 0] ** 2 * left], axis=2).max(axis=1), 0)

    def sizes(self, rows: Rows, means: Floats) -> tuple[Floats, Floats]:
        own = self.measures[rows] * self.figures(rows, means)
        return own, _ROUGH_TOLERANCE * own + _CANCELLED * self.measures[rows]

    def misfit(self, rows: Rows, means: Floats, better: Floats) -> Floats:
        return self.measures[rows] * np.abs(self.figures(rows, means) - self.figures(rows, better))
