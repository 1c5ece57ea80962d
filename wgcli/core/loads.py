"""The right side of the equations: a source, the data of the flux conditions, or any other load.

The source is integrated by parts where f itself cannot be. The f of a front of width w has two
lobes of mass 1/w that cancel, and rounding leaves nothing of their sum. If f = g − div σ was
derived from u, with the flux σ, then

    (f, v)_T = (g, v)_T + (σ, ∇v)_T − <σ·n, v>_∂T,

where the terms are smaller by the factor w.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from wgcli.cell.shapes import Rows
from wgcli.core.blocks import Block
from wgcli.core.conditions import flux_condition
from wgcli.core.projection import NOISE, CellSides, Means, OnCells, by_cell, components_of
from wgcli.core.robust_load import RobustLoad
from wgcli.core.space import Space
from wgcli.errors import ExpressionError
from wgcli.integrate.datum import Datum
from wgcli.integrate.integrand import moments, narrow_cells
from wgcli.integrate.integration import Doubt, Integrals, integrate
from wgcli.numerics.arrays import Floats
from wgcli.numerics.dense import TINY
from wgcli.numerics.polynomials import derivatives, monomials
from wgcli.problem.data import BoundaryPart, Interface

if TYPE_CHECKING:
    from wgcli.core.true_cells import TrueCells

_EPS = np.finfo(float).eps

_WHAT = "the source"
_GAIN_BY_PARTS = 100  # If integration by parts gains less at a pole, f itself is given more time.


@dataclass(frozen=True, eq=False)
class Load:
    """A linear form in v. Loads can be added, and multiplied or divided by numbers."""

    on_cells: Floats  # These are the (f, v0)_T, laid out as u0 is.
    on_faces: Floats  # These are the <g, vb>_F, laid out as ub is.

    @classmethod
    def zero(cls, space: Space) -> Load:
        return cls(space.cell_zeros(), space.face_zeros())

    @classmethod
    def of_polynomials(cls, space: Space, coefficients: Floats) -> Load:
        """(f, v0) for an f that is given as u0 is."""
        return cls(coefficients * space.mesh.cell_measures[:, None], space.face_zeros())

    def __add__(self, other: Load) -> Load:
        return Load(self.on_cells + other.on_cells, self.on_faces + other.on_faces)

    def __mul__(self, factor: float) -> Load:
        return Load(factor * self.on_cells, factor * self.on_faces)

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> Load:
        return (1 / divisor) * self

    def __sub__(self, other: Load) -> Load:
        return self + -1.0 * other


@dataclass(frozen=True, eq=False)
class DataLoad:
    """The load of a problem's data, and what is known of its errors."""

    load: Load
    errors: Load  # This is how far it may be out, all of one sign, which moves u most.
    doubts: list[Doubt]
    sources: list[Floats]  # For each component, each cell has Q_0 f and then the mean of f².
    # This much of the load on a face's sides, (2, n_faces, components), is a source and no flux.
    no_flux: Floats | None = None

    def __add__(self, other: DataLoad) -> DataLoad:
        """The sum, with the `sources` of the first."""
        sides = [own for own in (self.no_flux, other.no_flux) if own is not None]
        load, errors = self.load + other.load, self.errors + other.errors
        no_flux = sum(sides[1:], sides[0]) if sides else None
        return DataLoad(load, errors, self.doubts + other.doubts, self.sources, no_flux)

    def __neg__(self) -> DataLoad:
        no_flux = None if self.no_flux is None else -self.no_flux
        return replace(self, load=-1.0 * self.load, no_flux=no_flux)

    def true_fluxes(self, fluxes: Floats) -> Floats:
        """The fluxes out of the cells, given those that the operator has found for this load."""
        return fluxes if self.no_flux is None else fluxes - self.no_flux

    @classmethod
    def of(
        cls,
        space: Space,
        source: Datum,
        parts: Sequence[BoundaryPart] = (),
        interfaces: Sequence[Interface] = (),
        scales: tuple[float, float] = (0.0, 0.0),
        source_by_parts: Datum | None = None,
        is_robust: bool = False,
    ) -> DataLoad:
        """`scales` are the sizes of the flux and of the terms of f, if those are known.

        If it `is_robust`, the source's load is that of robust_load.py.
        """
        given = cls._of_source(space, source, source_by_parts, scales[1], is_robust)
        load, errors, doubts, step = given.load, given.errors, given.doubts, space.components
        conditions = [
            (part.faces, part.load, scales[0], f"the data on '{part.name}'")
            for part in parts
            if part.load
        ]
        for own in interfaces:
            what = f"the jump of the flux on {own.name}"
            conditions.append((own.faces, own.flux_jump, own.sizes[1], what))
        for faces, datum, scale, what in conditions:
            for i, g in enumerate(components_of(space, datum)):
                inflows, error, doubt = flux_condition(space, faces, g, scale, what)
                if slopes := space.slopes:  # This is the <Δu, vn> of a supported plate.
                    lengths = slopes.lengths[faces]
                    errors.on_faces[faces, -slopes.size] += error / lengths
                    load.on_faces[faces, -slopes.size :] += (
                        inflows[:, : slopes.size] / lengths[:, None]
                    )
                else:
                    errors.on_faces[faces, i] += error
                    load.on_faces[faces, i::step] += inflows
                doubts.append(doubt)
        return given

    @classmethod
    def _of_source(
        cls, space: Space, source: Datum, parts: Datum | None, scale: float, is_robust: bool
    ) -> DataLoad:
        load, errors, robust = Load.zero(space), Load.zero(space), None
        step, measures = space.components, space.mesh.cell_measures[:, None]
        if is_robust:
            robust = RobustLoad.of(space)
        tested = robust.raised if robust else space
        sides = np.zeros((2, *load.on_faces.shape)) if robust or space.slivers else None
        doubts, sources, projections = [], [], []
        by_parts = components_of(space, parts) if parts else [None] * step
        for i, f in enumerate(components_of(space, source)):
            found = project_source(tested, f, by_parts[i], scale)
            means = by_cell(tested.blocks, found.means)
            gaps = _source_errors(tested, means, found, space.cell_size // step)
            if robust:
                projections.append(means[:, :-1])
                means = np.hstack([robust.lowered(means[:, :-1, None])[:, :, 0], means[:, -1:]])
            load.on_cells[:, i::step] = means[:, :-1] * measures
            errors.on_cells[:, i::step] = gaps * measures
            doubts.append(found.doubt)
            sources.append(means)
            if space.slivers and sides is not None:
                on_cells, sides[:, :, i], error, doubt = _missed_in_slivers(space, f, means, scale)
                load.on_cells[:, i] += on_cells
                errors.on_faces[:, i] = error
                doubts.append(doubt)
        if sides is None:
            return cls(load, errors, doubts, sources)
        if robust:
            on_cells, on_sides = robust.correction(np.stack(projections, axis=2))
            load.on_cells[...] += on_cells
            sides += on_sides
            if true := space.true_cells:  # The operator takes it for a source in the slivers too.
                _take_off_slivers(true, sides, on_cells)
        load.on_faces[...] = sides[0] + sides[1]
        return cls(load, errors, doubts, sources, sides[:, :, :step].copy())

    def relative_error(self) -> float:
        """How far the whole load may be out, as a share of its size."""
        size = sum(np.linalg.norm(own, axis=1).sum() for own in vars(self.load).values())
        return float((self.errors.on_cells.sum() + self.errors.on_faces.sum()) / (size + TINY))


def _take_off_slivers(true: TrueCells, sides: Floats, on_cells: Floats) -> None:
    """Take off each chord's side what a load on its cell amounts to, if extended to its sliver."""
    own = on_cells[true.sides.cells].reshape(*true.side_masses.shape[:2], -1)
    amounts = np.einsum("na,nac->nc", true.side_masses[:, 0], own)
    places = true.sides.sides, true.slivers.faces[true.sides.rows]
    np.subtract.at(sides[:, :, : own.shape[2]], places, amounts)


def _source_errors(space: Space, means: Floats, found: Integrals, count: int) -> Floats:
    """How far so many coefficients of f may be out. A rule errs in the last of them most."""
    coefficients, squares = means[:, :-1], means[:, -1]
    left_out = squares - np.einsum("na,na->n", coefficients, coefficients)
    errors = np.zeros((len(means), count))
    errors[:, -1] = found.doubt.ruled * np.sqrt(np.abs(left_out))
    errors[:, 0] += (found.doubt.ruled_first + _EPS) * np.sqrt(np.abs(squares))
    if found.gaps:
        errors[:, 0] += np.linalg.norm(by_cell(space.blocks, found.gaps)[:, :-1], axis=1)
    return errors


def _missed_in_slivers(
    space: Space, f: Datum, means: Floats, scale: float
) -> tuple[Floats, Floats, Floats, Doubt]:
    """∫ (f − Q_0 f) over the slivers, which the operator misses as it extends a load into them.

    For a smooth f it joins each cell's load. A narrow one, such as a layer along the curve, acts
    where it lies: on the faces' two sides, (2, n_faces). Last come each face's error, and why.
    """
    true = space.true_cells
    assert true
    cells, faces = true.sides.cells, true.slivers.faces[true.sides.rows]
    noise = NOISE * (scale + np.sqrt(np.abs(means[cells, -1])).mean())
    whole, errors, doubt = true.integrals(f, f.features, np.array([noise]), _WHAT)
    extended = np.einsum("na,na->n", true.side_masses[:, 0], means[cells, :-1])
    mesh, is_narrow = space.mesh, narrow_cells(f.features, cells)
    missed = whole[:, 0] - extended * mesh.cell_measures[cells]
    # A cell's load is extended too, and so counts for the measure of its true cell.
    on_cells = np.bincount(cells, missed * ~is_narrow, mesh.n_cells) / true.slivers.sizes[0]
    on_faces, error = np.zeros((2, mesh.n_faces)), np.zeros(mesh.n_faces)
    np.add.at(on_faces, (true.sides.sides, faces), missed * is_narrow)
    np.add.at(error, faces, errors[:, 0])
    return on_cells * mesh.cell_measures, on_faces, error, doubt


def project_source(space: Space, source: Datum, parts: Datum | None, scale: float) -> Integrals:
    """For each block, the coefficients of Q_0 f and then the mean of f², for a scalar f.

    `parts` gives g and then σ, if they are known. Each cell takes the form whose error is less.
    """
    blocks = space.blocks
    integrands = [OnCells(space, block, source, scale) for block in blocks]
    found = integrate(integrands, space.mesh.source, _WHAT, patient=parts is None, polish=True)
    if (
        parts is None
        or not found.gaps
        or not found.doubt
        or np.isinf(found.doubt.relative_errors).any()
    ):
        return found
    rough = [(index, np.flatnonzero(gaps.any(axis=1))) for index, gaps in enumerate(found.gaps)]
    rough = [(index, rows) for index, rows in rough if len(rows)]
    try:
        others = _by_parts(space, [blocks[index].take(rows) for index, rows in rough], parts, scale)
    except ExpressionError:  # The flux need not have a value on the faces.
        return found
    before = sum(gaps[:, :-1].sum() for gaps in found.gaps)
    for (index, rows), means, gaps in zip(rough, others.means, others.gaps or (), strict=False):
        better = gaps[:, :-1].sum(axis=1) < found.gaps[index][rows, :-1].sum(axis=1)
        found.means[index][rows[better]] = means[better]
        found.gaps[index][rows[better]] = gaps[better]
    has_pole = any(len(own.slicing.poles) and own.narrow.any() for own in source.features)
    if has_pole and _GAIN_BY_PARTS * sum(gaps[:, :-1].sum() for gaps in found.gaps) > before:
        patiently = project_source(space, source, None, scale)
        return found if patiently.doubt else patiently
    return found


def _by_parts(space: Space, blocks: list[Block], parts: Datum, scale: float) -> Integrals:
    """The means by parts. They come with no gaps if something may have been missed."""
    mesh = space.mesh
    sides = [_Outflow(space, block, parts, scale) for block in blocks]
    inner = integrate([_Within(space, block, parts, scale) for block in blocks], mesh.source, _WHAT)
    outer = integrate(sides, mesh.source, _WHAT)
    gaps = inner.gaps or [np.zeros_like(means) for means in inner.means]
    for index, side in enumerate(sides):
        shares = (side.measures / mesh.cell_measures[side.cells])[:, None]
        np.subtract.at(inner.means[index], side.rows, shares * outer.means[index])
        if outer.gaps:
            np.add.at(gaps[index], side.rows, shares * outer.gaps[index])
    lost = any(np.isinf(found.doubt.relative_errors).any() for found in (inner, outer))
    return replace(inner, gaps=None if lost else gaps)


class _Within(Means, OnCells):
    """mean_T(g v + σ·∇v) on each cell."""

    def sample(self, rows: Rows, xi: Floats, weights: Floats) -> tuple[Floats, Floats]:
        values, k = self.function(self.physical(rows, xi), self.cells[rows]), self.block.variant.k
        values = np.broadcast_to(values, (len(values), len(self.cells[rows]), xi.shape[2]))
        sums = moments(values, weights, monomials(xi, k).transpose(1, 0, 2))
        along = self.block.placement.inverses[rows] @ sums[:, 1:]
        total = sums[:, 0] + np.einsum("nib,iab->na", along, derivatives(len(xi), k))
        return values[0], self.block.element.tested(rows, total)


class _Outflow(Means, CellSides):
    """mean(σ·n v) on each tile."""

    def __init__(self, space: Space, block: Block, parts: Datum, scale: float) -> None:
        super().__init__(space, block, parts, scale * space.mesh.cell_diameters.min())
        self.width = block.element.cell_basis.shape[1] + 1

    def sample(self, rows: Rows, xi: Floats, weights: Floats) -> tuple[Floats, Floats]:
        x = self.physical(rows, xi)
        flux = np.broadcast_to(self.function(x, self.cells[rows])[1:], x.shape)
        values = np.einsum("dnm,nd->nm", flux, self.normals[rows])
        powers = monomials(self.local(rows, x), self.block.variant.k).transpose(1, 0, 2)
        sums = moments(values[None], weights, powers)[:, 0]
        return values, self.block.element.tested(self.rows[rows], sums)
