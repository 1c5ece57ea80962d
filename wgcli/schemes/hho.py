"""The hybrid high-order method of Di Pietro, Ern and Lemaire."""

from __future__ import annotations

from typing import TYPE_CHECKING

from wgcli.schemes.scheme import Scheme

if TYPE_CHECKING:
    from wgcli.numerics.arrays import Floats
    from wgcli.schemes.cells import Cells


class HybridHighOrder(Scheme):
    """(a∇p(u), ∇p(v)) with a stabilizer, where the potential p has one degree more than vb."""

    name = "hho"
    projected = True
    stabilization = "1/h"

    def check(self, k: int, q: int) -> str | None:
        if abs(k - q) > 1:
            return f"The hho scheme needs q = k - 1, k or k + 1, and not q = {q} with k = {k}."
        return None

    def order(self, k: int, q: int) -> int:
        return q + 1

    def r(self, k: int, q: int) -> int:
        return q

    def degree(self, k: int, q: int) -> int:
        return q + 1

    def potential(self, cells: Cells) -> Floats:
        """The p in P_(q+1) with the mean of v0, and (a∇p, ∇z) = (a∇w v, ∇z) for each z there."""
        return cells.project(cells.v0, 0) + cells.elliptic_part(cells.q + 1)

    def gradient(self, cells: Cells) -> Floats:
        """∇p, or the weak gradient in [P_q]^d where a varies within the cells.

        There the flux a∇u is not close to the gradient of any polynomial, so the form (a∇p, ∇p)
        would lose its order.
        """
        return cells.weak_gradient if cells.metric_varies else cells.grad(cells.potential)

    def gaps(self, cells: Cells) -> Floats:
        """Q_b(p − Q_0 p) + Q_b v0 − vb, which vanishes on the interpolant of all of P_(q+1)."""
        p = cells.potential
        return cells.trace(p - cells.project(p, cells.k)) + super().gaps(cells)
