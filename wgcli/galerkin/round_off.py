"""The size below which an error is round-off. The factors bound what patch tests leave."""

from collections.abc import Sequence

import numpy as np

from wgcli.arrays import Floats
from wgcli.galerkin.local import Equation
from wgcli.galerkin.solution import Solution

FLOOR = 200.0  # times the noise
_ON_SHORT_FACES = 1e5  # the square root of the guard's weight, inverted


def noise(solution: Solution, equation: Equation) -> Floats:
    """Each cell's part, (n, 3), of the squared round-off in the L2, H1 and energy norms.

    Values of u are uncertain by eps |u|, and by |∇u| times the rounding of the coordinates or the
    warp of the faces. That grows with r, and beyond k = 9 with the size of u0's coefficients in
    monomials. A derivative magnifies it by k over the cell's width.
    """
    block, k = equation.block, max(solution.method.k, 1)
    placement, values = block.placement, solution.cell_values[block.cells]
    eps = np.finfo(float).eps * max((block.form.r + 1) / 3, 1) * 3.0 ** max(k - 9, 0)
    steepness = np.einsum("nij,nij->n", placement.inverses, placement.inverses)
    varying = np.einsum("na,na->n", values[:, 1:], values[:, 1:])
    shift = eps**2 * np.einsum("ni,ni->n", placement.centres, placement.centres)
    shift += (3 * solution.space.faces.warp / FLOOR) ** 2
    l2 = equation.measures * (eps**2 * (values[:, 0] ** 2 + varying) + shift * varying * steepness)
    h1 = k**2 * steepness * l2
    tensors = equation.cell_diffusion()
    return np.column_stack([l2, h1, h1 if tensors is None else h1 * np.einsum("nii->n", tensors)])


def column(norm: str) -> int:
    """The column of `noise` for a norm."""
    return 0 if norm.startswith("l2") else 1 if norm.startswith("h1") else 2


def floors(solution: Solution, noises: list[Floats], norms: Sequence[str]) -> dict[str, float]:
    """From the `noise` of every block."""
    mesh = solution.mesh
    sizes = FLOOR * np.sqrt(np.concatenate(noises).sum(axis=0))
    if not solution.guessed:  # the round-off of the whole matrix then enters, and grows as 1 / h²
        sizes *= max(mesh.n_cells ** (2 / mesh.dim) / 20, 20)
    found = {norm: float(sizes[column(norm)]) for norm in norms}
    if "h1_discrete" in found and solution.short_faces:
        found["h1_discrete"] *= _ON_SHORT_FACES
    return found
