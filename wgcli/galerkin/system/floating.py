"""Parts of the domain with only Neumann conditions, where u is fixed up to a constant."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from wgcli.errors import ExpressionError
from wgcli.galerkin.system.assembly import Assembler
from wgcli.mesh.core import Mesh
from wgcli.mesh.geometry import components
from wgcli.numerics.arrays import Bools, Floats, Ints

# How far pure Neumann data may be out of balance:
_COMPATIBLE = 1e-6  # of their size, which is about what their integrals are accurate to
_DOUBT_MARGIN = 10  # times the estimated error of those integrals, where that is more
_SOURCE_ROUND_OFF = 1e-12  # of the size of a u'', for data that vanish only up to round-off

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
        """`doubt` is the relative error of the loads, and `scale` the size of a u''."""
        mesh = self.mesh
        supply, turnover = np.zeros((2, mesh.n_cells))
        for own, load in sources + [(mesh.face_cells[faces, 0], load) for faces, load in inflows]:
            np.add.at(supply, own, load[:, 0])
            np.add.at(turnover, own, np.linalg.norm(load, axis=1))
        noise = _SOURCE_ROUND_OFF * scale * mesh.cell_measures
        self.check_balance(supply, (_COMPATIBLE + _DOUBT_MARGIN * doubt) * turnover + noise)
        return Balance(self.means(supply) * mesh.cell_measures, 0.0, [])

    def check_balance(self, supply: Floats, slack: Floats) -> None:
        """Refuse data unless ∫f + ∫g = 0 on each component, given each cell's part and slack."""
        mesh, excess = self.mesh, self.sums(supply)
        wrong = np.abs(excess) > self.sums(slack)
        if wrong.any():
            cell = int(np.argmax(self.labels == wrong.argmax()))
            whole = (self.labels == 0).all()
            where = "the domain" if whole else f"the part that holds {mesh.name_cell(cell)}"
            raise ExpressionError(
                f"{mesh.source}: {where} has only Neumann conditions, and its data are not "
                f"compatible: the integrals of the source and of the boundary flux add up to "
                f"{excess[wrong.argmax()]:.6g}, not 0. There is no solution. Correct the source "
                "or the Neumann values, or put a Dirichlet or Robin condition somewhere."
            )

    def springs(self, assembler: Assembler) -> tuple[Ints, Floats]:
        """The stiffest boundary face of each component, and a matrix that holds its mean.

        With compatible data such a spring carries no load, and only picks the constant.
        """
        faces = self.mesh.boundary_faces
        faces = faces[np.argsort(-assembler.stiffness(faces), kind="stable")]
        labels, first = np.unique(self.labels[self.mesh.face_cells[faces, 0]], return_index=True)
        faces = faces[first[labels >= 0]]
        matrices = np.zeros((len(faces), assembler.size, assembler.size))
        matrices[:, 0, 0] = assembler.stiffness(faces)
        return faces, matrices
