"""How far the figures that are read off a solution may be from those of the scheme itself."""

import numpy as np

from wgcli.measure import round_off
from wgcli.measure.solution import Solution
from wgcli.method import LINF
from wgcli.numerics.dense import TINY


def accuracy_of(solution: Solution, is_marked: bool = False) -> dict[str, float]:
    """For the integral, for values such as extrema and probes, and for fluxes.

    Each is absolute, since a small figure may be the difference of large ones. Of a solution that
    `is_marked`, unresolved integrals are left out, since its mark stands for them.
    """
    mesh, floors = solution.mesh, round_off.floors_of(solution, ["l2", LINF])
    in_mean, at_most = floors["l2"], floors[LINF]
    if solution.uncertainty.shift and not is_marked:
        shifts = round_off.norms_of(solution, solution.uncertainty.shift.values)
        in_mean += shifts[round_off.column("l2")]
        at_most += shifts[round_off.column(LINF)]
    integral = in_mean * np.sqrt(mesh.cell_measures.sum())
    sizes = np.sqrt(np.einsum("na,na->n", solution.cell_values, solution.cell_values))
    share = integral / (mesh.cell_measures @ sizes + TINY)
    turnover = np.abs(solution.face_fluxes(solution.outlets()).sum(axis=1)).sum()
    fluxes = solution.uncertainty.flux_round_off + min(share, 1.0) * turnover
    return {"integral": float(integral), "values": float(at_most), "fluxes": float(fluxes)}
