"""Parts of the domain with only Neumann conditions, where u is fixed up to a constant."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from wgcli.errors import ExpressionError
from wgcli.mesh.geometry import chord_gaps, components
from wgcli.mesh.mesh import Mesh
from wgcli.numerics.arrays import Bools, Floats, Ints
from wgcli.numerics.dense import TINY

# How far pure Neumann data may be out of balance:
_COMPATIBLE = 1e-6  # of their size, which is about what their integrals are accurate to
_DOUBT_MARGIN = 10  # times the estimated error of those integrals, where that is more
_SOURCE_ROUND_OFF = 1e-12  # of the size of a u'', for data that vanish only up to round-off
_MOST_DEFECT = 0.05  # of their size, on a curved boundary: an octagon leaves 4% of a disc's
_STEEP_DATA = 2  # on the polygon's error, for data that grow towards the boundary as r^10 does

Loads = list[tuple[Ints, Floats]]  # cells or faces, with a datum tested against their bases


@dataclass(frozen=True, eq=False)
class Balance:
    excess: Floats  # per cell: what to take off its load, so that the data are compatible
    defect: float  # the share of the data that a curved boundary accounts for; else 0
    warnings: list[str]


@dataclass(frozen=True, eq=False)
class Floating:
    """The connected components that nothing anchors."""

    mesh: Mesh
    labels: Ints  # per cell, from 0; -1 where the solution is fixed

    @classmethod
    def of(cls, mesh: Mesh, anchored: Bools) -> Floating | None:
        """Given the cells in which a condition or the reaction fixes the constant."""
        if anchored[mesh.face_cells[mesh.boundary_faces, 0]].all():
            return None
        labels = components(mesh)
        loose = np.bincount(labels, anchored) == 0
        return cls(mesh, np.where(loose, np.cumsum(loose) - 1, -1)[labels]) if loose.any() else None

    def sums(self, values: Floats) -> Floats:
        """Of values per cell, over each component."""
        return np.bincount(self.labels + 1, values)[1:].astype(float)

    def means(self, integrals: Floats) -> Floats:
        """From integrals over the cells, the mean over each cell's component; 0 if it is fixed."""
        means = self.sums(integrals) / self.sums(self.mesh.cell_measures)
        return np.append(means, 0.0)[self.labels]

    def balance(self, sources: Loads, inflows: Loads, doubt: float, scale: float) -> Balance:
        """Make ∫f + ∫g = 0 on each component, or refuse data that are too far from it.

        `doubt` is the relative error of the loads, and `scale` the size of a u''.
        """
        mesh = self.mesh
        (of_f, f_sizes), (of_g, g_sizes) = (
            _totals(sources, mesh.n_cells),
            _totals(inflows, mesh.n_faces),
        )
        supply = of_f + self._on_cells(of_g)
        excess, turnover = self.sums(supply), self.sums(f_sizes + self._on_cells(g_sizes))
        slack = (_COMPATIBLE + _DOUBT_MARGIN * doubt) * turnover
        slack += _SOURCE_ROUND_OFF * scale * self.sums(mesh.cell_measures)
        removed, beyond = self.means(supply) * mesh.cell_measures, np.abs(excess) - slack
        if not (parts := np.flatnonzero(beyond > 0)).size:
            return Balance(removed, 0.0, [])
        allowed = np.minimum(self._polygon_error(f_sizes, g_sizes), _MOST_DEFECT * turnover)
        if (wrong := np.flatnonzero(beyond > allowed)).size:
            raise ExpressionError(
                f"{self._name(wrong[0])} has only Neumann conditions, and its data are not "
                f"compatible: the integrals of the source and of the boundary flux add up to "
                f"{excess[wrong[0]]:.6g}, not 0. There is no solution. Correct the source "
                "or the Neumann values, or put a Dirichlet or Robin condition somewhere."
                + " If the boundary is curved, a mesh that follows it more closely may do."
                * bool(allowed[wrong[0]])
            )
        shares = np.abs(excess[parts]) / turnover[parts]
        worst, defect = parts[shares.argmax()], float(shares.max())
        warning = (
            f"{self._name(worst)} has only Neumann conditions, and the integrals of the source and "
            f"of the boundary flux add up to {excess[worst]:.6g}, not 0. Flat faces in place of a "
            f"curved boundary can explain this defect, {100 * defect:.2g}% of the data, so it was "
            "removed from the source. It should fall as h^2."
        )
        return Balance(removed, defect, [warning])

    def judge(self, excess: Floats, sources: Loads, inflows: Loads) -> list[str]:
        """Warn of, or refuse, the constant that a flow makes each component's source too large."""
        mesh = self.mesh
        sizes = _totals(sources, mesh.n_cells)[1] + self._on_cells(
            _totals(inflows, mesh.n_faces)[1]
        )
        shares = np.abs(excess) * self.sums(mesh.cell_measures) / (self.sums(sizes) + TINY)
        worst = int(shares.argmax())
        found = (
            f"{self._name(worst)} has only Neumann conditions, and with this convection its data "
            f"are compatible only if {excess[worst]:.6g} is taken off the source."
        )
        if shares[worst] > _MOST_DEFECT:
            raise ExpressionError(
                f"{found} There is no solution. Correct the source or the Neumann values, or put a "
                "Dirichlet or Robin condition somewhere."
            )
        removed = f"{found} That was done. Unless it falls to 0 with h, there is no solution."
        return [removed] if shares[worst] > _COMPATIBLE else []

    def _polygon_error(self, f_sizes: Floats, g_sizes: Floats) -> Floats:
        """How far flat faces in place of a curved boundary can move ∫f + ∫g on each component.

        The sliver beside a face holds some of f. Across it, g and the face's measure change on
        the scale of the curve's radius, or of the domain if that is less.
        """
        mesh, (gaps, curvatures) = self.mesh, chord_gaps(self.mesh)
        slivers = self._on_cells(gaps * mesh.face_measures) / mesh.cell_measures
        steepness = np.maximum(curvatures, 2 / np.ptp(mesh.points, axis=0).max())
        errors = slivers * f_sizes + self._on_cells(gaps * steepness * g_sizes)
        return _STEEP_DATA * self.sums(errors)

    def _on_cells(self, values: Floats) -> Floats:
        """Of values per face, which vanish inside, the sum over each cell."""
        return np.bincount(self.mesh.face_cells[:, 0], values, self.mesh.n_cells).astype(float)

    def _name(self, part: int) -> str:
        mesh, cell = self.mesh, int(np.argmax(self.labels == part))
        whole = (self.labels == 0).all()
        where = "the domain" if whole else f"the part that holds {mesh.name_cell(cell)}"
        return f"{mesh.source}: {where}"

    def first_faces(self, faces: Ints) -> Ints:
        """Of these boundary faces, the first in each component."""
        labels, first = np.unique(self.labels[self.mesh.face_cells[faces, 0]], return_index=True)
        return faces[first[labels >= 0]]


def _totals(loads: Loads, count: int) -> tuple[Floats, Floats]:
    """The integral of a datum over each cell or face, and a bound on that of its size."""
    integrals, sizes = np.zeros((2, count))
    for own, load in loads:
        integrals[own], sizes[own] = load[:, 0], np.linalg.norm(load, axis=1)
    return integrals, sizes
