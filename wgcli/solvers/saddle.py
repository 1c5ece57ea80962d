"""A saddle point: a definite matrix A, with constraints B whose multipliers are pressures."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from wgcli.errors import SolverError
from wgcli.numerics.arrays import Floats
from wgcli.solvers.matrix import DefiniteSystem, ScaledSystem

if TYPE_CHECKING:
    from scipy.sparse import csr_array


@dataclass(frozen=True, eq=False)
class SaddleSystem:
    """[[A, Bᵀ], [B, −C]] for a diagonal C ≥ 0. A is scaled as it stands, and B to rows of length 1.

    A vector is flat, with the multipliers last. If they have constants that B does not feel, a load
    must be compatible with those.

    B A⁻¹ Bᵀ is about the diagonal `masses` where viscosity rules, and `darcy` where a drag does.
    """

    first: DefiniteSystem
    rows: csr_array
    compliances: Floats
    scales: Floats  # Each row was multiplied by this. It is 0 for a row that is 0.
    masses: Floats
    darcy: csr_array | None  # It includes C.

    @classmethod
    def of(
        cls,
        first: ScaledSystem,
        rows: csr_array,
        compliances: Floats,
        masses: Floats,
        darcy: csr_array | None,
    ) -> SaddleSystem:
        from scipy.sparse import bsr_array, csr_array, diags_array

        if not isinstance(first, DefiniteSystem):
            raise SolverError("a pressure needs a form that is symmetric and positive")
        places = np.arange(len(first.scaling) + 1)
        rows = rows @ bsr_array((first.scaling.mT, places[:-1], places)).tocsr()
        lengths = np.sqrt(rows.multiply(rows).sum(axis=1))
        scales = np.divide(1, lengths, out=np.zeros(len(lengths)), where=lengths > 0)
        rows = csr_array(diags_array(scales) @ rows)
        compliances = np.where(lengths > 0, scales**2 * compliances, 1.0)
        if darcy is not None:
            darcy = csr_array(
                diags_array(scales) @ darcy @ diags_array(scales) + diags_array(compliances)
            )
        return cls(first, rows, compliances, scales, scales**2 * masses, darcy)

    def split(self, vector: Floats) -> tuple[Floats, Floats]:
        """The first unknowns, and the multipliers."""
        return vector[: self.first.size], vector[self.first.size :]

    def scale_load(self, load: Floats) -> Floats:
        f, g = self.split(load)
        return np.append(
            self.first.scale_load(f.reshape(len(self.first.scaling), -1)), self.scales * g
        )

    def unscale(self, vector: Floats) -> Floats:
        x, y = self.split(vector)
        return np.append(self.first.unscale(x), self.scales * y)
