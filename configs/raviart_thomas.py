"""A plug-in: the first weak Galerkin scheme, of Wang and Ye, for triangles and tetrahedra.

Its weak gradient lies in the Raviart–Thomas space RT_k = [P_k]^d + x P_k. On a simplex that is
rich enough to need no stabilizer, and it converges from k = 0:

    wgcli study --plugin configs/raviart_thomas.py --scheme raviart-thomas --family simplex

docs/plugins.md describes the names that a plug-in can use.
"""

import numpy as np

from wgcli.plugin import Cells, Scheme


class RaviartThomas(Scheme):
    name = "raviart-thomas"

    def check(self, k: int, q: int) -> str | None:
        """The normal components of RT_k have the degree k, and so must vb."""
        return None if q == k else "The raviart-thomas scheme needs q = k."

    def r(self, k: int, q: int) -> int:
        """RT_k lies within [P_(k+1)]^d."""
        return k + 1

    def order(self, k: int, q: int) -> int:
        """RT_k holds [P_k]^d, so the gradient has one order more than ∇u0."""
        return k + 1

    def gradient(self, cells: Cells) -> np.ndarray:
        """The ∇w v in RT_k with (∇w v, φ) = (∇v0, φ) + <vb − v0, φ·n> for all φ in RT_k.

        The paper's weak gradient meets that for all φ of degree r, so this is its projection.
        """
        polynomials = cells.vectors(cells.k)
        radial = cells.times_x(cells.scalars(cells.k, least=cells.k))
        space = np.concatenate([polynomials, radial], axis=-1)
        return cells.nearest(cells.weak_gradient, among=space)
