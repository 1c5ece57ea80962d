"""The size below which an error is round-off. The factors bound what patch tests leave."""

from collections.abc import Sequence

import numpy as np

from wgcli.galerkin.solution import Solution
from wgcli.galerkin.system.coefficients import BlockForm, cell_diffusion
from wgcli.numerics.arrays import Floats

FLOOR = 200.0  # times the noise
_MARGIN = 3.0  # times the solver's response to round-off
_ON_SHORT_FACES = 1e5  # the square root of the guard's weight, inverted
_WARP_MARGIN = 3  # times the warp of the faces
_PLAIN_R = 2  # beyond this r, round-off grows as r + 1
_PLAIN_K, _GROWTH_WITH_K = 9, 3.0  # beyond this k, by this factor with each degree
# With m cells per side and no guess, the whole matrix's round-off grows as m², from this m on.
_MATRIX_GROWS_FROM = 20
# With a guess, that of the fluxes adds up over equal cells, as m from this m on.
_FLUXES_GROW_FROM = 32

_NEAR = 3  # an error within this factor of its floor is warned of
_ILL_CONDITIONED = 1e-9  # of the solution: a response to round-off far above eps is explained


def noise(solution: Solution, form: BlockForm) -> Floats:
    """Each cell's part, (n, 3), of the squared round-off in the L2, H1 and energy norms.

    Values of u are uncertain by eps |u|, and by |∇u| times the rounding of the coordinates or the
    warp of the faces. That grows with r, and beyond k = 9 with the size of u0's coefficients in
    monomials. A derivative magnifies it by k over the cell's width. Thin cells, anisotropy and a
    nearly singular problem magnify it further, which the solver measures.
    """
    block, k = form.block, max(solution.method.k, 1)
    placement, values = block.placement, solution.cell_values[block.cells]
    eps = np.finfo(float).eps * max((block.variant.r + 1) / (_PLAIN_R + 1), 1)
    eps *= _GROWTH_WITH_K ** max(k - _PLAIN_K, 0)
    steepness = np.einsum("nij,nij->n", placement.inverses, placement.inverses)
    varying = np.einsum("na,na->n", values[:, 1:], values[:, 1:])
    shift = eps**2 * np.einsum("ni,ni->n", placement.centres, placement.centres)
    shift += (_WARP_MARGIN * solution.space.faces.warp / FLOOR) ** 2
    l2 = form.measures * (eps**2 * (values[:, 0] ** 2 + varying) + shift * varying * steepness)
    h1 = k**2 * steepness * l2
    if solution.round_off is not None:
        moved = form.measures[:, None] * (_MARGIN / FLOOR * solution.round_off[block.cells]) ** 2
        l2 += moved.sum(axis=1)
        h1 += steepness * moved[:, 1:].sum(axis=1)
    tensors = cell_diffusion(form)
    return np.column_stack([l2, h1, h1 if tensors is None else h1 * np.einsum("nii->n", tensors)])


def column(norm: str) -> int:
    """The column of `noise` for a norm."""
    return 0 if norm.startswith("l2") else 1 if norm.startswith("h1") else 2


def floors(solution: Solution, noises: list[Floats], norms: Sequence[str]) -> dict[str, float]:
    """From the `noise` of every block."""
    mesh = solution.mesh
    sizes = FLOOR * np.sqrt(np.concatenate(noises).sum(axis=0))
    per_side = mesh.n_cells ** (1 / mesh.dim)
    if not solution.guessed:
        sizes *= max(per_side, _MATRIX_GROWS_FROM) ** 2 / _MATRIX_GROWS_FROM
    elif solution.round_off is None:
        sizes[0] *= max(per_side / _FLUXES_GROW_FROM, 1)
    found = {norm: float(sizes[column(norm)]) for norm in norms}
    if "h1_discrete" in found and solution.short_faces:
        found["h1_discrete"] *= _ON_SHORT_FACES
    return found


def warnings(solution: Solution, errors: dict[str, float], floors: dict[str, float]) -> list[str]:
    """For errors just above their floors, and for floors far above the precision of u."""
    mesh, found = solution.mesh, []
    if near := [norm for norm in floors if floors[norm] < errors[norm] < _NEAR * floors[norm]]:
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


def uncertain(
    solution: Solution, errors: dict[str, float], floors: dict[str, float]
) -> dict[str, str]:
    """For each norm whose printed digits round-off puts in doubt, a sentence that says so."""
    return {}
