"""Which errors are in doubt because some integral of the data was not resolved."""

import math

import numpy as np

from wgcli.galerkin.measure import round_off
from wgcli.galerkin.measure.norms import INTEGRATED
from wgcli.galerkin.solution import Solution
from wgcli.galerkin.space.integration import Doubt
from wgcli.galerkin.system.coefficients import cell_diffusion
from wgcli.numerics.arrays import Floats

_DIGITS = 4  # that a table prints of an error


def unresolved(
    solution: Solution,
    errors: dict[str, float],
    floors: dict[str, float],
    integrated: list[str],
    on_cells: Doubt | None,
    on_faces: Doubt | None,
) -> dict[str, str]:
    """The reason for each error that may be out by half a unit of its last printed digit.

    `on_cells` is about the squares of the `integrated` norms, and `on_faces` about Q_b u.
    """
    found, shifts = {}, _shifts(solution)
    for norm, error in errors.items():
        own, causes = norm if norm in integrated else "h1", []
        if solution.doubt:
            causes.append((shifts[round_off.column(norm)], solution.doubt.reason))
        if on_cells:
            share = on_cells.shares[integrated.index(own)]
            causes.append((share if np.isinf(share) else share * error / 2, on_cells.reason))
        if on_faces and INTEGRATED[own].needs_faces:
            causes.append((on_faces.shares[0] * error, on_faces.reason))
        unit = 10.0 ** (math.floor(math.log10(error)) + 1 - _DIGITS) if 0 < error < np.inf else 0.0
        if sum(size for size, _ in causes) > max(unit / 2, floors[norm]):
            found[norm] = max(causes)[1]
    return found


def _shifts(solution: Solution) -> Floats:
    """Bounds on the L2, H1 and energy norms of the solution's `doubt`."""
    if not solution.doubt or solution.doubt.unbounded:
        return np.full(3, np.inf if solution.doubt else 0.0)
    squares = np.zeros(3)
    for form in solution.forms:
        moved = form.measures[:, None] * solution.doubt.values[form.block.cells] ** 2
        inverses, tensors = form.block.placement.inverses, cell_diffusion(form)
        h1 = np.einsum("nij,nij->n", inverses, inverses) * moved[:, 1:].sum(axis=1)
        energy = h1 if tensors is None else h1 * np.einsum("nii->n", tensors)
        squares += moved.sum(), h1.sum(), energy.sum()
    return np.sqrt(squares)
