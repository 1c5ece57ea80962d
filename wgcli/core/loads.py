"""The right side of the equations: a source, the data of the flux conditions, or any other load."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wgcli.core.conditions import flux_condition
from wgcli.core.projection import by_cell, components_of
from wgcli.core.source import project_source
from wgcli.core.space import Space
from wgcli.integrate.datum import Datum
from wgcli.integrate.integration import Doubt, Integrals
from wgcli.numerics.arrays import Floats
from wgcli.numerics.dense import TINY
from wgcli.problem.data import BoundaryPart, Interface

_EPS = np.finfo(float).eps


@dataclass(frozen=True, eq=False)
class Load:
    """A linear form in v. Loads can be added, and multiplied or divided by numbers."""

    on_cells: Floats  # These are the (f, v0)_T, laid out as u0 is.
    on_faces: Floats  # These are the <g, vb>_F, laid out as ub is.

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

    @classmethod
    def of(
        cls,
        space: Space,
        source: Datum,
        parts: Sequence[BoundaryPart] = (),
        interfaces: Sequence[Interface] = (),
        scales: tuple[float, float] = (0.0, 0.0),
        source_by_parts: Datum | None = None,
    ) -> DataLoad:
        """`scales` are the sizes of the flux and of the terms of f, if those are known."""
        load, errors = (Load(space.cell_zeros(), space.face_zeros()) for _ in range(2))
        doubts, sources = [], []
        step, measures = space.components, space.mesh.cell_measures[:, None]
        for i, f in enumerate(components_of(space, source)):
            found = project_source(space, f, None if space.shape else source_by_parts, scales[1])
            means = by_cell(space.blocks, found.means)
            load.on_cells[:, i::step] = means[:, :-1] * measures
            errors.on_cells[:, i::step] = _source_errors(space, means, found) * measures
            doubts.append(found.doubt)
            sources.append(means)

        conditions = [
            (part.faces, part.value, scales[0], f"the data on '{part.name}'")
            for part in parts
            if part.kind != "dirichlet"
        ]
        for own in interfaces:
            what = f"the jump of the flux on {own.name}"
            conditions.append((own.faces, own.flux_jump, own.sizes[1], what))
        for faces, datum, scale, what in conditions:
            for i, g in enumerate(components_of(space, datum)):
                inflows, errors.on_faces[faces, i], doubt = flux_condition(
                    space, faces, g, scale, what
                )
                load.on_faces[faces, i::step] += inflows
                doubts.append(doubt)
        return cls(load, errors, doubts, sources)

    def relative_error(self) -> float:
        """How far the whole load may be out, as a share of its size."""
        size = sum(np.linalg.norm(own, axis=1).sum() for own in vars(self.load).values())
        return float((self.errors.on_cells.sum() + self.errors.on_faces.sum()) / (size + TINY))


def _source_errors(space: Space, means: Floats, found: Integrals) -> Floats:
    """How far the coefficients of Q_0 f may be out. A rule errs in the last of them most."""
    coefficients, squares = means[:, :-1], means[:, -1]
    left_out = squares - np.einsum("na,na->n", coefficients, coefficients)
    errors = np.zeros(coefficients.shape)
    errors[:, -1] = found.doubt.ruled * np.sqrt(np.abs(left_out))
    errors[:, 0] += (found.doubt.ruled_first + _EPS) * np.sqrt(np.abs(squares))
    if found.gaps:
        errors[:, 0] += np.linalg.norm(by_cell(space.blocks, found.gaps)[:, :-1], axis=1)
    return errors
