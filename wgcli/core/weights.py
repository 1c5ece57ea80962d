"""A weight that varies within the cells, integrated against products of basis functions."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from wgcli.core.blocks import Block
from wgcli.integrate.datum import Datum
from wgcli.integrate.integration import Doubt
from wgcli.numerics.arrays import Floats, Ints
from wgcli.numerics.polynomials import monomials


@dataclass(frozen=True)
class Weight:
    """A datum between two images."""

    datum: Datum
    is_in_p_k: bool  # Whether both images are. If not, it is integrated against all of P_r.
    is_symmetric: bool  # If it is, a matrix is known by its upper triangle.
    derivatives: int  # How many the two images take together.

    def entries(self, x: Floats, cells: Ints) -> Floats:
        """Its distinct entries at the points, (entries, n, m)."""
        values = self.datum(x, cells)
        if self.is_symmetric and values.ndim == 4:
            return values[np.triu_indices(len(values))]
        return values.reshape(-1, *values.shape[-2:])

    def sums(self, block: Block, xi: Floats, weights: Floats, degree: int | None) -> Floats:
        """The sums, (n, entries, w), from which `masses` follow, as for `Integrand.evaluate`."""
        entries = self.entries(block.placement.physical(xi), block.cells)
        if self.is_in_p_k:
            phi = block.element.cell_basis @ monomials(xi, block.variant.k).transpose(1, 0, 2)
            masses = [(phi * (values * weights)[:, None]) @ phi.mT for values in entries]
            return np.stack(masses, axis=1).reshape(len(block), len(entries), -1)
        present = entries.any(axis=(1, 2))
        found = block.element.product_sums(xi, entries[present] * weights, degree)
        sums = np.zeros((len(block), len(entries), found.shape[2]))
        sums[:, present] = found.transpose(1, 0, 2)
        return sums

    def masses(self, block: Block, sums: Floats) -> Floats:
        """mean_T(w φ_a φ_b), (n, a, b), from the sums of one entry w."""
        if self.is_in_p_k:
            return sums.reshape(len(sums), block.element.cell_basis.shape[1], -1)
        return block.element.grams(sums)


@dataclass(frozen=True, eq=False)
class Resolved:
    """A weight's sums on the cells that the block's rule does not serve."""

    cells: Ints  # (n,), ascending
    sums: Floats
    doubt: Doubt


@dataclass(frozen=True, eq=False)
class RuleError:
    """How far a finer rule for the weights would move u_h, on a sample of a block's cells."""

    cells: Ints
    matrices: Floats  # They take each cell's local unknowns to their change.
