"""How far the figures that are read off a solution may be from those of the scheme itself."""

import math

import numpy as np

from wgcli.integrate.integration import Doubt
from wgcli.measure.norms import INTEGRATED
from wgcli.measure.round_off import basic_norm, floors_of, norms_of
from wgcli.measure.solution import Solution
from wgcli.method import LINF, PRESSURE, STRESS
from wgcli.numerics.dense import TINY

_DIGITS = 4  # A table prints so many digits of an error.
_PEAK = 3  # The error of a stress at a point is at most about so many times its root mean square.


def accuracy_of(solution: Solution, is_marked: bool = False) -> dict[str, float]:
    """The accuracy of the integral, of values such as extrema and probes, and of fluxes.

    With a pressure, that of its values and of the stress's follows as `stress`.

    Each is absolute, since a small figure may be the difference of large ones. Of a solution that
    `is_marked`, unresolved integrals are left out, since its mark stands for them.
    """
    mesh = solution.mesh
    moved = floors_of(solution, ["l2", LINF, *([STRESS] if solution.space.pressure_size else [])])
    if solution.uncertainty.shift and not is_marked:
        shifts = norms_of(solution, solution.uncertainty.shift.values)
        moved = {norm: floor + shifts[norm] for norm, floor in moved.items()}
    integral = moved["l2"] * np.sqrt(mesh.cell_measures.sum())
    sizes = np.sqrt(np.einsum("na,na->n", solution.cell_values, solution.cell_values))
    share = integral / (mesh.cell_measures @ sizes + TINY)
    outflows = [own.face_fluxes(solution.outlets()).sum(axis=1) for own in solution.components]
    fluxes = solution.uncertainty.flux_round_off + min(share, 1.0) * np.abs(outflows).sum()
    found = {"integral": float(integral), "values": moved[LINF], "fluxes": float(fluxes)}
    if solution.pressures is not None:
        mean = moved[STRESS] / np.sqrt(mesh.cell_measures.sum())
        found[STRESS] = float(_PEAK * mean)
        of_pressure = _pressure_moved(solution) / np.sqrt(mesh.cell_measures.sum())
        found["fluxes"] += float(of_pressure * mesh.face_measures[solution.outlets()].sum())
    return found


def _pressure_moved(solution: Solution) -> float:
    """How far round-off, the solver and any steps in time may have moved the pressure, in L2."""
    moved = solution.uncertainty.pressure_round_off
    if moved is None:
        return 0.0
    return float(np.sqrt(solution.mesh.cell_measures @ np.square(moved).sum(axis=1)))


def shows(change: float, error: float, floor: float) -> bool:
    """Whether a change is above round-off, and above half a unit of the error's last digit."""
    unit = 10.0 ** (math.floor(math.log10(error)) + 1 - _DIGITS) if 0 < error < np.inf else 0.0
    return change > max(unit / 2, floor)


def unsettled_digits(solution: Solution, errors: dict[str, float]) -> dict[str, float]:
    """How far an iteration may have left each error, if that shows in its printed digits."""
    changes = dict.fromkeys(errors, 0.0)
    if (unsettled := solution.uncertainty.unsettled) is not None:
        moved = norms_of(solution, unsettled)
        changes = {norm: moved[basic_norm(norm)] for norm in errors}
    for norm in changes.keys() & {PRESSURE, STRESS}:
        # The pressure stands in each diagonal entry of the stress.
        entries = solution.mesh.dim if norm == STRESS else 1
        changes[norm] += _pressure_moved(solution) * entries**0.5
    return {norm: change for norm, change in changes.items() if shows(change, errors[norm], 0.0)}


def unresolved(
    solution: Solution,
    errors: dict[str, float],
    floors: dict[str, float],
    integrated: list[str],
    on_cells: Doubt,
    on_faces: Doubt,
) -> dict[str, str]:
    """The reason for each error in whose printed digits an unresolved integral may show.

    `on_cells` is about the squares of the `integrated` norms, and `on_faces` about Q_b u.
    """
    found, shift = {}, solution.uncertainty.shift
    shifts = norms_of(solution, shift.values) if shift else {}
    for norm, error in errors.items():
        integral = {LINF: "l2", "h1_discrete": "h1"}.get(norm, norm)
        causes = []  # Each is how far the error may be moved, and why.
        if shift:
            causes.append((np.inf if shift.unbounded else shifts[basic_norm(norm)], shift.reason))
        if on_cells:
            share = on_cells.relative_errors[integrated.index(integral)]
            # A maximum is no integral, but it misses what the integrals cannot follow.
            change = 0.0 if norm == LINF else share * error / 2
            causes.append((np.inf if np.isinf(share) else change, on_cells.reason))
        if on_faces and INTEGRATED[integral].needs_faces:
            moved = min(on_faces.relative_errors[0], 1.0) * np.abs(solution.cell_values)
            causes.append((norms_of(solution, moved)["energy"], on_faces.reason))
        if shows(sum(size for size, _ in causes), error, floors[norm]):
            found[norm] = max(causes)[1]
    return found
