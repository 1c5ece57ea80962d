"""Which errors are in doubt because some integral of the data was not resolved."""

import math

import numpy as np

from wgcli.integrate.integration import Doubt
from wgcli.measure import round_off
from wgcli.measure.norms import INTEGRATED
from wgcli.measure.solution import Solution
from wgcli.method import LINF

_DIGITS = 4  # that a table prints of an error


def shows(change: float, error: float, floor: float) -> bool:
    """Whether a change is above round-off, and above half a unit of the error's last digit."""
    unit = 10.0 ** (math.floor(math.log10(error)) + 1 - _DIGITS) if 0 < error < np.inf else 0.0
    return change > max(unit / 2, floor)


def unresolved(
    solution: Solution,
    errors: dict[str, float],
    floors: dict[str, float],
    integrated: list[str],
    on_cells: Doubt,
    on_faces: Doubt,
) -> dict[str, str]:
    """The reason for each error that may be out by half a unit of its last printed digit.

    `on_cells` is about the squares of the `integrated` norms, and `on_faces` about Q_b u.
    """
    found, doubt = {}, solution.uncertainty.shift
    shifts = round_off.norms_of(solution, doubt.values) if doubt else np.zeros(4)
    for norm, error in errors.items():
        own, causes = norm if norm in integrated else "l2" if norm == LINF else "h1", []
        if doubt:
            causes.append(
                (np.inf if doubt.unbounded else shifts[round_off.column(norm)], doubt.reason)
            )
        if on_cells:
            share = on_cells.shares[integrated.index(own)]
            # A maximum is no integral, but it misses what the integrals cannot follow.
            shift = 0.0 if norm == LINF else share * error / 2
            causes.append((share if np.isinf(share) else shift, on_cells.reason))
        if on_faces and INTEGRATED[own].needs_faces:
            moved = min(on_faces.shares[0], 1.0) * np.abs(solution.cell_values)
            causes.append((round_off.norms_of(solution, moved)[2], on_faces.reason))
        if shows(sum(size for size, _ in causes), error, floors[norm]):
            found[norm] = max(causes)[1]
    return found
