"""Parts of the domain that nothing can leave, where the mean pressure needs an equation of its own.

If u·n is prescribed all around a part, a constant pressure exerts no force on its unknowns. In a
flow that constant is then arbitrary, and the prescribed fluxes must add up to 0. In a stiff solid
it is λ times their sum. Either way the solve leaves the constant out, and sets it afterwards.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from wgcli.core.conditions import Boundary
from wgcli.core.floating import COMPATIBLE, ERROR_MARGIN, MOST_DEFECT, name_part, polygon_errors
from wgcli.core.projection import NOISE, project_on_cells, size_of
from wgcli.core.space import Space
from wgcli.core.system.pressures import Pressures
from wgcli.errors import ExpressionError
from wgcli.findings import Finding
from wgcli.integrate.datum import Datum
from wgcli.mesh.primitives.rows import connect
from wgcli.numerics.arrays import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class Enclosures:
    """The enclosed parts of a mesh. Arrays with a row for each part end with one for the rest."""

    space: Space
    labels: Ints  # Each cell's part counts from 0, and is −1 if it is not enclosed.
    # These are the coefficients of Q(1/λ) on each enclosed cell, or of 1 if λ is infinite.
    compliances: Floats
    is_incompressible: bool

    @classmethod
    def of(cls, pressures: Pressures, is_closed: Bools) -> Enclosures | None:
        """Given the faces on which u·n is prescribed."""
        space, mesh = pressures.space, pressures.space.mesh
        is_inner = mesh.face_cells[:, 1] >= 0
        roots = connect(mesh.n_cells, *mesh.face_cells[is_inner & ~is_closed].T)
        is_enclosed = roots == np.arange(mesh.n_cells)
        is_enclosed[roots[mesh.face_cells[~is_inner & ~is_closed, 0]]] = False
        is_enclosed[roots[~pressures.is_stiff]] = False
        if not is_enclosed.any():
            return None
        labels = np.where(is_enclosed, np.cumsum(is_enclosed) - 1, -1)[roots]
        compliances, one = pressures.zeros(), np.eye(space.pressure_size)[0]
        compliances[labels >= 0] = one
        if not pressures.is_incompressible:
            compliances[labels >= 0] = np.linalg.solve(pressures.laws.moduli[labels >= 0], one)
        return cls(space, labels, compliances, pressures.is_incompressible)

    def _sums(self, values: Floats) -> Floats:
        return np.append(np.bincount(self.labels + 1, values)[1:], 0.0)

    @cached_property
    def _flat_weights(self) -> Floats:
        """They take a pressure to ∫ p/λ on each flat cell, or to ∫ p."""
        return self.compliances * self.space.mesh.cell_measures[:, None]

    @cached_property
    def _true_weights(self) -> Floats:
        """They do the same on the true cells."""
        space, padded = self.space, self.space.cell_zeros()
        own = np.s_[:, : space.pressure_size * space.components : space.components]
        padded[own] = self._flat_weights
        return space.true_moments(padded)[own]

    def _constants(self, totals: Floats, weights: Floats) -> Floats:
        """The pressure that is constant on each part, and has these totals with these weights."""
        found = np.zeros(weights.shape)
        found[:, 0] = np.append(totals[:-1] / self._sums(weights[:, 0])[:-1], 0.0)[self.labels]
        return found

    def without_means(self, values: Floats) -> Floats:
        """Pressures, or the defects of their equations, with the constants taken out."""
        weights = self._flat_weights
        totals = self._sums(np.einsum("na,na->n", weights, values))
        return values - self._constants(totals, weights)

    def shift_to(self, p: Floats, integrals: Floats) -> Floats:
        """The constants that give p these integrals of p/λ, or of p, which come cell by cell."""
        weights = self._true_weights
        return self._constants(self._sums(integrals - np.einsum("na,na->n", weights, p)), weights)

    def shift_to_mean_of(self, p: Floats, exact: Datum) -> Floats:
        """The constants that give a flow's pressure the means of a function."""
        scalar, what = self.space.of_one_component(), "the pressure"
        size = size_of(scalar, exact)
        integrals = project_on_cells(scalar, exact, size, what)[0][:, 0] * scalar.mesh.cell_measures
        if true := scalar.true_cells:
            added = true.integrals(
                lambda *at: exact(*at)[None], exact.features, np.array([NOISE * size]), what
            )[0]
            np.add.at(integrals, true.sides.cells, added[:, 0])
        return self.shift_to(p, integrals)

    def shift_for(self, p: Floats, boundary: Boundary) -> Floats:
        """The constants that give a flow's pressure the mean 0, and a solid's its true one."""
        if self.is_incompressible or boundary.outflows is None:
            return self.shift_to(p, np.zeros(len(p)))
        return self.shift_to(p, -boundary.outflows.fluxes)

    def error_for(self, boundary: Boundary) -> Floats:
        """How far the errors of the prescribed fluxes may have moved those constants."""
        if self.is_incompressible or boundary.outflows is None:
            return np.zeros(self.compliances.shape)
        return self._constants(self._sums(boundary.outflows.errors), self._true_weights)

    def check_balance(self, boundary: Boundary) -> list[Finding]:
        """Refuse a flow whose prescribed fluxes do not add up to 0, or warn of a small defect."""
        if not self.is_incompressible or boundary.outflows is None:
            return []
        mesh, outflows = self.space.mesh, boundary.outflows
        sizes = np.linalg.norm(boundary.values, axis=1) * mesh.face_measures
        excess, turnover = self._sums(outflows.fluxes), self._on_faces(sizes)
        slack = COMPATIBLE * turnover + self._sums(ERROR_MARGIN * outflows.errors + outflows.noise)
        beyond = np.abs(excess) - slack
        if not (beyond > 0).any():
            return []
        of_polygon = self._on_faces(sizes * polygon_errors(self.space)[1])
        allowed = np.minimum(of_polygon, MOST_DEFECT * turnover)
        part = int(np.where(beyond > 0, beyond - allowed, -np.inf).argmax())
        found = (
            f"the velocity is prescribed all around {name_part(mesh, self.labels, part)}, but its "
            f"outward flux adds up to {excess[part]:.6g}, not 0."
        )
        if beyond[part] > allowed[part]:
            raise ExpressionError(
                f"{mesh.source}: {found} No incompressible flow has such boundary values. Make the "
                "inflow and the outflow balance, or give the outlet 'type: neumann'."
            )
        share = abs(excess[part]) / turnover[part]
        statement = (
            f"{found} Flat faces in place of a curved boundary can explain this defect, "
            f"{100 * share:.2g}% of the data, so it was spread over the cells. "
            "It should fall as h^2."
        )
        return [Finding("flux-defect", mesh.source, statement, size=share)]

    def _on_faces(self, values: Floats) -> Floats:
        """The sums of some values over the faces of each part."""
        mesh = self.space.mesh
        return self._sums(
            np.add.reduceat(values[mesh.cell_faces.values], mesh.cell_faces.offsets[:-1])
        )
