"""The error of a solution in `l2`, `h1` and `linf`, as far as it can be read off that solution.

These are rough sizes, cell by cell, that overlook nothing: η in each norm, and what η does not
count, which is a diffusion that the cells do not resolve and the gap to a curve.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache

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

_EXTRA_DEGREE = 6  # above 2k, for a rule that sees what P_k leaves of a diffusion in plain view
_BULGE = 0.25  # a misfit that rises to δ along a face has the energy of this share of δ in its cell
_RIVAL = 0.1  # of the diffusion's weight: from there, other terms make layers within a cell
_STEEP = 1e-3  # with more of a squared gradient missed, one rule may miss a peak of 1/a
_DEEPEST = 1e-8  # of a cell's diffusion is added to it, so that 1/a² has an integral
_ROUGHLY = 0.1  # is how well a narrow diffusion is integrated here
_CANCELLED = 1e-12  # of a figure: a smaller difference from it may be round-off


@dataclass(frozen=True, eq=False)
class Indicated:
    """How far u0 with its hidden layers is from u."""

    layers: Layers
    energies: Floats  # the square of the error's energy on each cell
    # Per norm and cell. They add up to the error, but in `linf` the largest counts.
    parts: dict[str, Floats]
    layer_parts: dict[str, Floats]  # the same for how far the norms of the layers may be off
    shift: float  # the part of the error in `l2` that the diffusion and the curves spread
    integral: float  # of u0 and its layers, up to the curves
    dominated: float  # the share of `h1` in cells where the flow or the reaction rivals diffusion

    @property
    def energy(self) -> float:
        return float(np.sqrt(self.energies.sum()))

    def beside_layers(self, norm: str) -> float:
        """The error on the cells that have a hidden layer."""
        parts = self.parts[norm]
        own = total(norm, parts * np.isin(np.arange(len(parts)), self.layers.cells))
        return own if norm == LINF else float(np.sqrt(own * parts.sum()))


def total(norm: str, parts: Floats) -> float:
    return float(parts.max() if norm == LINF else parts.sum())


def indicated_error(u: Solution, data: ProblemData) -> Indicated:
    """An error of the size ε on a cell has the energy (κ² + κ_b + |c|) ε² |T|, and slope κ ε.

    `data` are the problem's own, which those of u may differ from along a curve.
    """
    mesh, scales, k = u.mesh, scales_of(u), max(u.method.k, 1)
    measures, every = mesh.cell_measures, np.arange(mesh.n_cells)
    weights = (scales.stiffness + scales.mass) * measures
    steepness = k * np.linalg.norm(u.inverses(every), axis=(1, 2))

    @cache
    def noise() -> Floats:
        """The size of the error where η is that of a layer: u0's top degree, and the source's."""
        top = top_degree(u) ** 2
        unseen = source_oscillation(u, scales, top * weights).squares / weights
        return np.sqrt(top + unseen) + _CANCELLED * np.abs(u.cell_values).max()

    layers, sizes = hidden_layers(u, noise), u.indicators() / np.sqrt(weights)
    if len(layers.cells):
        sizes[layers.cells] = np.minimum(sizes, noise())[layers.cells]
    energies = sizes**2 * weights
    energies[layers.cells] = 0.0  # a layer's disturbance stays in its cell
    slopes = sizes * np.sqrt(steepness * np.maximum(steepness, _rates_within(u)))

    # Both further causes move u0 in the whole domain, so their effects on the cells add up.
    (moved, drops), integral = np.zeros((2, mesh.n_cells)), u.integral
    volume, width = measures.sum(), np.ptp(mesh.points, axis=0).max()
    if u.space.metric and u.space.metric.varies:
        (resistances, steepening), gradients = _unresolved_diffusion(u), _gradient_sizes(u)
        energies += resistances * (gradients / steepness) ** 2 * scales.stiffness * measures
        slopes = np.hypot(slopes, np.sqrt(steepening) * gradients)
        drops += resistances * gradients * mesh.cell_diameters / 2
        moved += resistances * gradients * measures / volume * width / (2 * np.pi)
    if mesh.curves:
        from wgcli.equations.elliptic.estimate.curve_gaps import curve_gaps

        gaps = curve_gaps(u, data, _gradient_sizes(u))
        misfits, integral = gaps.misfits, integral + gaps.sliver_integral
        energies += (_BULGE * misfits / k) ** 2 * weights
        slopes = np.hypot(slopes, _BULGE * misfits * steepness / k)
        drops, moved = drops + misfits, moved + misfits * gaps.shares
        # A layer belongs on the curve, which may lie further from the face than the layer is wide.
        misplaced = np.minimum(gaps.widths[layers.cells] * layers.rates, 1)
        layers = replace(layers, doubts=layers.doubts + misplaced)
    peaks = sizes * np.sqrt(u.cell_values.shape[1]) + drops
    parts = {
        "l2": _parts_of_root(measures * sizes**2) + moved * np.sqrt(volume),
        "h1": _parts_of_root(measures * slopes**2),
        LINF: peaks + moved.sum() * peaks / (peaks.max() + TINY),
    }
    layer_parts: dict[str, Floats] = {norm: np.zeros(mesh.n_cells) for norm in parts}
    for norm, own in layer_parts.items():
        squares = layers.squares(norm)
        if norm == LINF:
            np.maximum.at(own, layers.cells, layers.doubts * np.sqrt(squares))
        else:
            np.add.at(own, layers.cells, layers.doubts * _parts_of_root(squares))
    integral += float(layers.weights @ (layers.amplitudes / layers.rates))
    shift = float(moved.sum() * np.sqrt(volume))
    is_dominated = scales.mass > _RIVAL * scales.stiffness
    dominated = float(parts["h1"] @ is_dominated / (parts["h1"].sum() + TINY))
    return Indicated(layers, energies, parts, layer_parts, shift, integral, dominated)


def _parts_of_root(squares: Floats) -> Floats:
    return squares / (np.sqrt(squares.sum()) + TINY)


def cell_features(data: ProblemData) -> tuple[Feature, ...]:
    """Those of the source and the coefficients."""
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
        slopes = gradient_polynomials(u.polynomials(block), block.placement.inverses, u.method.k)
        orthonormal = slopes.transpose(1, 0, 2) @ np.linalg.inv(block.element.cell_basis)
        found[block.cells] = np.linalg.norm(orthonormal, axis=(1, 2))
    return found


def _unresolved_diffusion(u: Solution) -> Floats:
    """Per cell, the two figures of `_Resistance`, (2, n)."""
    mesh, found = u.mesh, np.zeros((2, u.mesh.n_cells))
    # The diffusion may vanish on a face with no flux through it, such as an axis, and do no harm.
    is_free = np.zeros(mesh.n_cells, dtype=bool)
    is_free[mesh.face_cells[(mesh.face_cells[:, 1] < 0) & ~u.fixed_faces(), 0]] = True

    def by_one_rule(block: Block) -> _Resistance | None:
        """Gives the cells that need more, since a is narrow or 1/a is."""
        whole, cells = _Resistance(u, block, None), block.cells
        means = whole.by_rule(whole.degree)
        own = whole.figures(slice(None), means).T
        found[:, cells] = np.where(is_free[cells], own[0], own)
        rows = np.flatnonzero(whole.narrow() | (found[1, cells] > _STEEP))
        return (
            _Resistance(u, block.take(rows), whole.diffusions(means[rows])) if len(rows) else None
        )

    if rough := list(filter(None, map_chunks(by_one_rule, u.blocks))):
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
        self.diffusion, self.count, dim = (
            u.data.coefficients["diffusion"],
            u.space.cell_size,
            u.mesh.dim,
        )
        super().__init__(block, 2 * u.method.k + _EXTRA_DEGREE, self.diffusion.features)
        # The axes show the diagonal of a, and an oblique direction shows its other entries.
        directions = np.vstack([np.eye(dim), np.sqrt(np.arange(2, 2 + dim))])
        self.along = directions[:, :, None] * directions[:, None]
        self.width = len(directions) * (2 * self.count + 1)
        self.measures = u.mesh.cell_measures[block.cells, None]
        self.least = np.full((len(block), 1), TINY**0.25)
        if diffusions is not None:
            self.least = self.least + _DEEPEST * diffusions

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
        return means[:, :: 2 * self.count + 1]

    def figures(self, rows: Rows, means: Floats) -> Floats:
        """The missed resistance and the missed square of the gradient, (n, 2)."""
        means = means.reshape(len(means), len(self.along), -1)
        a, inverse, squares = means[..., : self.count], means[..., self.count : -1], means[..., -1]
        resistances = np.abs((a * inverse).sum(axis=2) - 1) - _CANCELLED
        left = np.maximum((1 - _CANCELLED) * squares - np.square(inverse).sum(axis=2), 0)
        if self.least.shape[1] > 1:
            # P_k may hold a and still miss a peak of 1/a, whose mass is at least this.
            resistances = np.maximum(
                resistances,
                a[..., 0] * inverse[..., 0] * (left / np.maximum(squares, left + TINY)) ** 2,
            )
        return np.maximum(np.stack([resistances, a[..., 0] ** 2 * left], axis=2).max(axis=1), 0)

    def sizes(self, rows: Rows, means: Floats) -> tuple[Floats, Floats]:
        own = self.measures[rows] * self.figures(rows, means)
        return own, _ROUGHLY * own + _CANCELLED * self.measures[rows]

    def misfit(self, rows: Rows, means: Floats, better: Floats) -> Floats:
        return self.measures[rows] * np.abs(self.figures(rows, means) - self.figures(rows, better))
