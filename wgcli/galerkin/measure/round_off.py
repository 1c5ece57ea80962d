"""The size below which an error is round-off. The factors bound what patch tests leave."""

from collections.abc import Sequence

import numpy as np

from wgcli.galerkin.solution import Solution
from wgcli.galerkin.system.condensation import Equation
from wgcli.numerics.arrays import Floats

FLOOR = 200.0  # times the noise
_MARGIN = 3.0  # times the solver's response to round-off
_ILL_CONDITIONED = 1e-9
_ON_SHORT_FACES = 1e5  # the square root of the guard's weight, inverted


def noise(solution: Solution, equation: Equation) -> Floats:
    """Each cell's part, (n, 3), of the squared round-off in the L2, H1 and energy norms.

    Values of u are uncertain by eps |u|, and by |∇u| times the rounding of the coordinates or the
    warp of the faces. That grows with r, and beyond k = 9 with the size of u0's coefficients in
    monomials. A derivative magnifies it by k over the cell's width. Thin cells, anisotropy and a
    nearly singular problem magnify it further, which the solver measures.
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
    if solution.round_off is not None:
        moved = (
            equation.measures[:, None] * (_MARGIN / FLOOR * solution.round_off[block.cells]) ** 2
        )
        l2 += moved.sum(axis=1)
        h1 += steepness * moved[:, 1:].sum(axis=1)
    tensors = equation.cell_diffusion()
    return np.column_stack([l2, h1, h1 if tensors is None else h1 * np.einsum("nii->n", tensors)])


def column(norm: str) -> int:
    """The column of `noise` for a norm."""
    return 0 if norm.startswith("l2") else 1 if norm.startswith("h1") else 2


def floors(solution: Solution, noises: list[Floats], norms: Sequence[str]) -> dict[str, float]:
    """From the `noise` of every block."""
    mesh = solution.mesh
    sizes = FLOOR * np.sqrt(np.concatenate(noises).sum(axis=0))
    per_side = mesh.n_cells ** (1 / mesh.dim)
    if not solution.guessed:  # the round-off of the whole matrix enters, and grows as 1 / h²
        sizes *= max(per_side**2 / 20, 20)
    elif solution.round_off is None:  # that of the fluxes adds up over equal cells
        sizes[0] *= max(per_side / 32, 1)
    found = {norm: float(sizes[column(norm)]) for norm in norms}
    if "h1_discrete" in found and solution.short_faces:
        found["h1_discrete"] *= _ON_SHORT_FACES
    return found


def warnings(solution: Solution, errors: dict[str, float], floors: dict[str, float]) -> list[str]:
    """For errors just above their floors, and for floors far above the precision of u."""
    mesh, found = solution.mesh, []
    if near := [norm for norm, floor in floors.items() if floor < errors[norm] < 3 * floor]:
        found.append(
            f"{mesh.source}: the error in {', '.join(near)} is close to round-off, so its last "
            "digits are uncertain."
        )
    if solution.round_off is not None and any(errors[norm] <= floors[norm] for norm in floors):
        moved, size = (
            np.abs(values).max() for values in (solution.round_off, solution.cell_values)
        )
        if moved > _ILL_CONDITIONED * size:
            found.append(
                f"{mesh.source}: round-off may reach {moved / size:.0e} of the solution, and hides "
                "smaller errors. Very thin cells, strong anisotropy, or Neumann conditions with "
                "little reaction magnify it so."
            )
    return found
